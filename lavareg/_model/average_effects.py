"""``fit_average_effects``: building its estimands, checking overlap, and its results."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lavareg._data.counterfactuals import Change, MovedDesign
from lavareg._data.subgroups import Subgroups, read_subgroups
from lavareg._data.targets import LevelAxis
from lavareg._model.base import ModelBase, restores
from lavareg._model.effect_results import EffectResults
from lavareg._model.effects import why_no_estimate
from lavareg._model.error_options import ErrorOptions, for_selection, read_dependence
from lavareg._model.model_data import ModelData
from lavareg._numerics.effects.averages import average_estimand, overlap
from lavareg._numerics.effects.estimation import (
    EFFECT_METHODS,
    NO_ESTIMATE,
    estimate_effects,
)
from lavareg._numerics.rows.in_memory import Rows
from lavareg._numerics.tuning.search import Settings
from lavareg._progress import Tracker
from lavareg._records import Average, AverageEffectRecord
from lavareg._reports import effect_plots, notes
from lavareg._storage.state import AverageEffectState
from lavareg._types import Floats, Ints
from lavareg._warnings import listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# An arm with fewer effective rows, and under half as many as it has, is being extrapolated.
_FEW_ROWS = 10


def average_effect_record(
    model_data: ModelData,
    variable: Any,
    arguments: dict[str, Any],
    settings: Settings,
    options: ErrorOptions,
    track: Tracker,
) -> AverageEffectRecord:
    """Estimate average effects. ``arguments`` has among, by, values and population."""
    schema, sample, source = (
        model_data.schema,
        model_data.state.sample,
        model_data.rows().source(track),
    )
    if sample is None or not isinstance(source, Rows):
        raise ValueError(
            "fit_average_effects needs the rows in memory, not on Dask. Select the columns "
            "that the model uses and call .compute()."
        )
    method = EFFECT_METHODS[settings.method]
    cov_type = options.checked_cov_type(method.cov_type)
    dependence, warnings = read_dependence(model_data, source, cov_type, options)
    moved = MovedDesign.of(schema, sample, model_data.data, variable)
    groups = read_subgroups(
        sample, model_data.data, arguments["among"], arguments["by"]
    )
    changes = moved.changes(groups.rows, arguments["values"])

    roles, estimands, cases = method.roles(model_data.column_roles()), [], []
    for change in changes:
        for code, level in enumerate(groups.levels):
            label = change.label + f":{groups.by}[{level}]" * bool(groups.by)
            own: Any = (
                np.flatnonzero(groups.codes == code) if groups.by else slice(None)
            )
            rows = groups.rows[own]
            w = np.ones(len(rows)) if sample.weights is None else sample.weights[rows]
            parts = moved.columns, moved.orders, change.D[own], w / w.sum(), rows
            if (estimand := average_estimand(roles, *parts, schema.nobs)) is None:
                raise ValueError(
                    f"By the formula, the average effect of {label} is exactly zero in these "
                    f"rows. Add {moved.name} itself as a term."
                )
            estimands.append(
                estimand
                if arguments["population"]
                else estimand._replace(extra_scores=None)
            )
            cases.append((label, level, rows, change))
    try:
        record = estimate_effects(
            for_selection(model_data, source), estimands, dependence, settings, track
        )
    except NO_ESTIMATE as error:
        remedy = (
            "Some of the averaged rows may have no counterpart at the other value: leave them "
            "out with among=, or use fewer interactions."
            + " method='bias-aware' allows for such rows."
            * (settings.method != "bias-aware")
        )
        raise ValueError(
            why_no_estimate(schema, error, cases[error.args[0]][0], remedy)
        ) from None

    averages = []
    for (label, level, rows, change), (column, own_roles, _), controls in zip(
        cases, estimands, record.controls, strict=True
    ):
        assert own_roles.recoding is not None
        assert controls.weight_coef is not None
        found = (
            overlap(source, controls.weight_coef, change.arms, rows)
            if change.arms
            else (None, None)
        )
        contrast = own_roles.recoding.contrast
        averages.append(
            Average(
                label, level, len(rows), column, contrast, own_roles.unpenalized, *found
            )
        )
        warnings += _about_overlap(averages[-1], change, rows, groups)
    if functions := moved.functions_of_it(schema, sample):
        warnings.append(
            f"{listing(functions)} is a function of {moved.name}, but is held fixed as that "
            f"changes. Write it in the formula instead, as in I({moved.name}**2) or "
            f"{moved.name}:x."
        )
    if not record.exact:
        warnings += notes.unconverged_selection(settings.solver.exceeded)
    fields: dict[str, Any] = vars(record) | {
        "targets": len(schema.names) + np.arange(len(averages)),
        "warnings": [*warnings, *groups.left_out],
    }
    described = _in_words(changes, groups, averages, arguments["population"])
    return AverageEffectRecord(
        **fields, averages=averages, moved=moved.columns, by=groups.by, notes=described
    )


def _about_overlap(
    average: Average, change: Change, rows: Ints, groups: Subgroups
) -> list[str]:
    """Return a warning for each arm from which an average has to extrapolate."""
    if change.arms is None or average.effective_rows is None:
        return []
    found, (first, second) = [], (groups.codes[arm[groups.rows]] for arm in change.arms)
    levels_have_both = bool(len(np.intersect1d(first, second)))
    for arm, name, effective in zip(
        change.arms, change.names, average.effective_rows, strict=True
    ):
        if levels_have_both and not arm[rows].any():
            reason = f"none of its rows has {name}"
        elif effective < min(_FEW_ROWS, (arm[rows].sum() or arm.sum()) / 2):
            reason = f"the arm with {name} has {effective:.2g} effective rows"
        else:
            continue
        found.append(
            f"The estimate for {average.label} extrapolates, as {reason}. The arms overlap too "
            "little: see balance(), and average over comparable rows with among=."
        )
    return found


def _in_words(
    changes: list[Change], groups: Subgroups, averages: list[Average], population: bool
) -> list[str]:
    """Return the summary's notes on what was averaged, over which rows, and on overlap."""
    what = listing([each.words for each in changes], 3)
    within = f", within each level of {groups.by}" * bool(groups.by)
    errors = (
        "allow for those rows being a sample" if population else "hold those rows fixed"
    )
    found = [
        f"The estimand is the average {what}, over {groups.words}{within}. "
        f"Standard errors {errors}."
    ]
    if len(averages) == 1 and (effective := averages[0].effective_rows) is not None:
        arms = (
            f"{count:,.1f} with {name}"
            for count, name in zip(effective, changes[0].names, strict=True)
        )
        found.append(f"Effective rows: {' and '.join(arms)}.")
    return found


@restores(AverageEffectState, "linear")
class AverageEffectResults(EffectResults):
    """Average effects, as returned by `LavaRegression.fit_average_effects`.

    It has all that `EffectResults` has, and:

    Attributes
    ----------
    effective_rows : DataFrame or None
        For two values or categories, each estimate's effective number of rows in the arms
        ``treated`` and ``control``, by Kish's formula. Few mean that it extrapolates.

    Examples
    --------
    >>> import lavareg
    >>> from statsmodels.datasets import randhie
    >>> model = lavareg.lava("mdvis ~ idp * (disea + physlm)", randhie.load_pandas().data)
    >>> model.fit_average_effects("idp").params.round(1).to_dict()
    {'idp': -0.5}
    """

    __module__ = "lavareg"
    _record: AverageEffectRecord

    def __init__(
        self, model: ModelBase, model_data: ModelData, record: AverageEffectRecord
    ) -> None:
        super().__init__(model, model_data, record)
        counts = [each.effective_rows for each in record.averages]
        self.effective_rows = None
        if counts[0] is not None:
            index = self._named.column_index(record.targets)
            self.effective_rows = pd.DataFrame(counts, index, ["treated", "control"])

    def _with_estimates_as_columns(self, model_data: ModelData) -> ModelData:
        names = [
            *model_data.schema.names,
            *(each.label for each in self._record.averages),
        ]
        schema = replace(model_data.schema, names=names, design=None)
        return ModelData(replace(model_data.state, schema=schema, sample=None), None)

    def _level_axis(self) -> LevelAxis | None:
        by, levels = self._record.by, [each.level for each in self._record.averages]
        is_numeric = all(
            pd.api.types.is_number(v) and not isinstance(v, bool) for v in levels
        )
        if by is None or not is_numeric or not 2 < len(levels) == len(set(levels)):
            return None
        return LevelAxis(by, levels, list(range(len(levels))), [])

    def balance(self, target: Any = None) -> pd.DataFrame:
        """Compare each arm's controls with those of the averaged rows.

        Parameters
        ----------
        target : str, optional
            The name of one estimate, if there are several.

        Returns
        -------
        DataFrame
            A row for each control: the arm's mean less that of the averaged rows, in
            standard deviations. The columns are ``treated_before``, ``treated_after``,
            ``control_before`` and ``control_after``, where "after" uses the estimate's
            `implied_weights`.

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import randhie
        >>> model = lavareg.lava("mdvis ~ idp * (disea + physlm)", randhie.load_pandas().data)
        >>> bool(model.fit_average_effects("idp").balance()["control_after"].abs().max() < 0.01)
        True
        """
        values: Floats | None = self._record.averages[self._position(target)].balance
        if values is None:
            raise ValueError(
                "Balance compares two arms, and this effect is of a continuous variable. Use "
                "implied_weights to see which rows carry it."
            )
        schema = self._model_data.schema
        controls = np.setdiff1d(
            np.flatnonzero(schema.low < schema.high), self._record.moved
        )
        if not len(controls):
            raise ValueError(
                "The formula has no control apart from the variable's interactions, so there "
                "is no balance to show. Write 'd * x' in place of 'd + d:x' or 'd / x'."
            )
        columns = [
            f"{arm}_{when}"
            for arm in ("treated", "control")
            for when in ("before", "after")
        ]
        return pd.DataFrame(
            values.T[controls], self._model_data.column_index(controls), columns
        )

    def plot_balance(self, ax: Axes | None = None, *, target: Any = None) -> Figure:
        """Draw the difference between the arms in each control, before and after weighting.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure.
        target : str, optional
            The name of one estimate, if there are several.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import randhie
        >>> model = lavareg.lava("mdvis ~ idp * (disea + physlm)", randhie.load_pandas().data)
        >>> model.fit_average_effects("idp").plot_balance().savefig("balance.png")
        """
        table = self.balance(target)
        before, after = (
            table[f"treated_{when}"] - table[f"control_{when}"]
            for when in ("before", "after")
        )
        return effect_plots.balance(
            list(map(str, table.index)), before.to_numpy(), after.to_numpy(), ax
        )

    def _saved_state(self) -> AverageEffectState:
        return AverageEffectState(self._model_data.state, self._record)
