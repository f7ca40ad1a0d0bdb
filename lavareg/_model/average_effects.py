"""``fit_average_effects`` and its results."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from lavareg import _checks
from lavareg._data.sample import Schema
from lavareg._data.tables.limits import explaining_memory_errors
from lavareg._data.targets import LevelAxis, base_levels
from lavareg._model.averaging import AverageArguments, AverageEstimands
from lavareg._model.base import ModelBase, restores
from lavareg._model.effect_results import EffectResults
from lavareg._model.effects import ModelWithEffects
from lavareg._model.error_options import ErrorOptions
from lavareg._model.model_data import ModelData
from lavareg._numerics.effects.estimation import estimate_effects
from lavareg._records import AverageEffectRecord, EffectRecord
from lavareg._reports import effect_plots
from lavareg._reports.effect_summary import effect_warnings
from lavareg._storage.state import AverageEffectState
from lavareg._types import Floats, Ints
from lavareg._warnings import warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class ModelWithAverages(ModelWithEffects):
    """A model whose fitted mean can be averaged over its rows, with one variable changed."""

    @explaining_memory_errors
    def fit_average_effects(
        self,
        variable: Hashable,
        *,
        among: Any = None,
        by: Any = None,
        values: Any = None,
        population: bool = True,
        method: str | None = None,
        seed: int | np.random.Generator = 0,
        progress: bool | None = None,
        cov_type: str | None = None,
        time: Any = None,
        maxlags: int | None = None,
        sparse_bound: float | None = None,
        dense_bound: float | None = None,
        bounds_on: str = "residuals",
        **unknown: NoReturn,
    ) -> AverageEffectResults:
        """Estimate a variable's average effect, through all the terms that it enters.

        Columns made from the variable alone have no penalty, and its interactions do. In
        a logit or Poisson model, the effect is on the outcome's mean, and the rows must be in
        memory.

        Parameters
        ----------
        variable : str
            A column of the data. With two values or categories, each is compared with the
            base. Otherwise the effect is the average slope. With arrays, it is one column of
            ``exog``, which alone moves.
        among : str or array_like, optional
            The rows to average over: a mask, or a condition as for ``DataFrame.query``.
            ``"treated == 1"`` gives the effect on the treated.
        by : str or array_like, optional
            A column whose levels get one estimate each.
        values : tuple, optional
            ``(a, b)``, for the effect of a change from a to b.
        population : bool, default True
            Allow for the averaged rows being a sample. False holds them fixed.
        method : str, optional
            As in `fit_effects`, but by default ``"bias-aware"``, or ``"adaptive"`` in a logit
            or Poisson model.
        seed, progress, cov_type, time, maxlags, sparse_bound, dense_bound, bounds_on
            As in `fit_effects`.

        Returns
        -------
        AverageEffectResults

        Warns
        -----
        LavaWarning
            If the arms overlap so little that an estimate extrapolates, or another column is
            a function of the variable; and as `fit_effects` does.

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import randhie
        >>> model = lavareg.lava("mdvis ~ idp * (disea + physlm)", randhie.load_pandas().data)
        >>> model.fit_average_effects("idp", among="idp == 1").params.round(1).to_dict()
        {'idp': -0.5}
        """
        _checks.refuse_unknown(self.fit_average_effects, "fit_average_effects", unknown)
        arguments = AverageArguments(
            among=among,
            by=by,
            values=values,
            population=population,
            method=method,
            seed=seed,
            progress=progress,
            errors=ErrorOptions(cov_type, time, maxlags),
            sparse_bound=sparse_bound,
            dense_bound=dense_bound,
            bounds_on=bounds_on,
        )
        model_data = self._model_data
        default = "bias-aware" if model_data.schema.family is None else "adaptive"
        averages = AverageEstimands(model_data, variable, arguments, default)
        fit = self._linearized(
            averages.rows.source, averages.unshrunk_roles(), averages.track
        )
        estimate = partial(self._estimate_averages, fit.warnings)
        record = AverageEffectRecord(**averages.fields(estimate, fit))
        results = AverageEffectResults(self, model_data, record)
        for warning in effect_warnings(results._sample(), record):
            warn(warning)
        return results

    def _estimate_averages(
        self, of_fit: Sequence[str], *arguments: Any
    ) -> EffectRecord:
        """Return `estimate_effects`, with the warnings of the model's fit and selection."""
        record = estimate_effects(*arguments)
        return replace(
            record, warnings=[*of_fit, *self._about_selection(record, arguments[-1])]
        )


def _base_rows(schema: Schema, balance: Floats) -> list[tuple[int, str, Floats]]:
    """Return the balance of each factor's base level, after its first dummy's place and a name.

    ``balance`` (columns, 4) is in standard deviations. The base's dummy is one less the others,
    so its difference in means is minus the sum of theirs.
    """
    dummies = defaultdict(list)
    variables = {}
    for at, uses in enumerate(schema.design.uses() if schema.design else ()):
        if len(uses) == 1 and uses[0][1] is False and schema.high[at] > 0:
            variable, _, column = uses[0]
            variables[variable.expression.code] = variable
            dummies[variable.expression.code].append((at, column))
    found = []
    for code, variable in variables.items():
        bases = base_levels(variable)
        if len(bases) != 1 or len(dummies[code]) < 2 or variable.shares is None:
            continue
        positions, columns = np.transpose(dummies[code])
        std = np.sqrt(variable.shares * (1 - variable.shares))
        if base_std := std[bases[0]]:
            differences = (
                std[variable.codings[False].values[columns]] @ balance[positions]
            )
            name = f"{code}[{(variable.levels or [])[bases[0]]}]"
            found.append((int(positions[0]), name, -differences / base_std))
    return found


@restores(AverageEffectState, "linear", "glm")
class AverageEffectResults(EffectResults):
    """Average effects, as returned by ``fit_average_effects``.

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

    def _groups_of_estimates(self) -> dict[Hashable, Ints]:
        """Name each average, and those of one variable, of one change or of one subgroup."""
        record = self._record
        changes = [
            each.label.removesuffix(record.subgroup(each)) for each in record.averages
        ]
        variable = (
            changes[0] if len(set(changes)) == 1 else changes[0].partition("[T.")[0]
        )
        groups = defaultdict(list)
        for at, (average, change) in enumerate(
            zip(record.averages, changes, strict=True)
        ):
            names = {average.label}
            for name in variable, change:
                names |= {name, name + record.subgroup(average)}
                if record.by:
                    names |= {f"{name}:{record.by}", f"{record.by}:{name}"}
            for name in names:
                groups[name].append(at)
        return {name: np.array(positions) for name, positions in groups.items()}

    def _wants_ratios(self, eform: Any) -> bool:
        if _checks.flag("eform", eform):
            raise ValueError(
                "Average effects are differences in the outcome's mean, so eform does not "
                "apply. For odds or rate ratios, use fit_effects() on a logit or Poisson "
                "model."
            )
        return False

    def _scale(self) -> str:
        return self._model_data.schema.outcome

    def _level_axis(self) -> LevelAxis | None:
        by = self._record.by
        levels = [each.level for each in self._record.averages]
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
            A row for each control, and for the base level of each factor of three or more
            levels: the arm's mean less that of the averaged rows, in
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
        others = [*self._record.moved, schema.treatment]
        controls = np.flatnonzero(schema.low < schema.high)
        controls = np.array([at for at in controls if at not in others], int)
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
        names = [schema.names[at] for at in controls]
        rows = list(values.T[controls])
        for first, name, row in reversed(_base_rows(schema, values.T)):
            if first in controls:
                at = int(np.searchsorted(controls, first))
                names.insert(at, name)
                rows.insert(at, row)
        return pd.DataFrame(rows, pd.Index(names, tupleize_cols=False), columns)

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
