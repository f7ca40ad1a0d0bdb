"""The steps of an average effect: its estimands and the overlap of its arms."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import product
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lavareg import _checks
from lavareg._data.counterfactual_checks import (
    require_one_instrument,
)
from lavareg._data.counterfactuals import (
    CounterfactualPlan,
    CounterfactualRows,
)
from lavareg._data.held_fixed import exclusive_dummies, functions_of_it
from lavareg._data.subgroups import left_out
from lavareg._model.averaged_rows import read_rows
from lavareg._model.effects import (
    Linearized,
    about_rounding,
    effect_settings,
    why_no_estimate,
)
from lavareg._model.error_options import ErrorOptions, for_selection, read_dependence
from lavareg._model.estimand_checks import (
    about_selection_on_outcomes,
    about_subgroups,
    about_values,
)
from lavareg._model.few_events import about_few_events, few_events_by_dummy
from lavareg._model.model_data import ModelData
from lavareg._model.staggered import Cohorts, Factor, imputed_effects
from lavareg._numerics.columns import ColumnRoles
from lavareg._numerics.effects.averages import (
    change_std,
    difference_sums,
    linear_estimand,
    mean_estimand,
    overlap,
    overlap_sums,
    sampling_scores,
)
from lavareg._numerics.effects.estimand import NotIdentifiedError
from lavareg._numerics.effects.estimation import (
    EFFECT_METHODS,
    NO_ESTIMATE,
    Estimand,
)
from lavareg._numerics.effects.few_events import ExtremeCounts
from lavareg._numerics.rows.in_memory import Rows
from lavareg._numerics.rows.source import Pass, RowValues, Source
from lavareg._progress import tracker
from lavareg._records import NEGLIGIBLE_BIAS, AverageEffect, EffectRecord
from lavareg._reports import notes
from lavareg._reports.effect_summary import nearly_determined
from lavareg._types import Floats
from lavareg._warnings import counted, listing

# An arm with fewer effective rows, and under half as many as it has, is being extrapolated.
_FEW_ROWS = 10
# Stands on both sides of a variable's name in a sentence, until that is split there.
_MARK = "\0"
# A change in the fitted mean above this has overflowed.
_OVERFLOW = 1e100
# A gradient below this means that the fitted mean stays at its limit.
_UNDERFLOW = 1e-100


def _sums(averaging: CounterfactualPlan, rows: CounterfactualRows) -> tuple[Any, ...]:
    """Return some rows' sums by change and level: of D, of weights, and of rows in each arm.

    Their shapes are (changes, levels + 1, 3, moved), (levels + 1,) and
    (changes, levels + 1, 3). The rows that are not averaged come after the levels, and those of
    neither arm last.
    """
    moved, changes, groups = averaging
    count = len(groups.levels)
    averaged = rows.codes >= 0
    with np.errstate(invalid="ignore", over="ignore"):
        of_change = [
            [
                difference_sums(rows.differences(at, level), len(moved.columns))
                for level in [*range(count), -1]
            ]
            for at in range(len(changes))
        ]
    levels = np.where(averaged, rows.codes, count)
    weights = np.bincount(levels, rows.weights, count + 1)
    arms = 2 - rows.arms() @ np.array([2, 1])
    cells = 3 * levels[:, None] + arms
    sizes = [
        np.bincount(each, minlength=3 * count + 3).reshape(-1, 3) for each in cells.T
    ]
    return np.array(of_change), weights, np.array(sizes), rows.missing


def _scores(
    case: tuple[int, int], *constants: Any
) -> Callable[[CounterfactualRows], Floats]:
    """Return the function that gives any rows' `sampling_scores` for one change and level."""
    return lambda rows: sampling_scores(
        rows.differences(*case), len(rows.codes), *constants
    )


class AverageArguments(NamedTuple):
    """The keywords of `fit_average_effects`, as the user gave them."""

    among: Any
    by: Any
    values: Any
    population: bool
    method: str | None
    seed: int | np.random.Generator
    progress: bool | None
    errors: ErrorOptions
    sparse_bound: float | None
    dense_bound: float | None
    bounds_on: str


class AverageEstimands:
    """The averages that one call asks for, each a pair of a change and a level in ``cases``.

    ``estimands`` are the averages of the linear predictor. In an IV model the variable is the
    instrument.
    """

    def __init__(
        self,
        model_data: ModelData,
        variable: Any,
        arguments: AverageArguments,
        default_method: str,
    ) -> None:
        self._model_data = model_data
        schema = model_data.schema
        method = default_method if arguments.method is None else arguments.method
        self._settings = effect_settings(
            schema,
            method,
            arguments.seed,
            sparse_bound=arguments.sparse_bound,
            dense_bound=arguments.dense_bound,
            bounds_on=arguments.bounds_on,
        )
        self._population = _checks.flag("population", arguments.population)
        self._options = arguments.errors
        self._cov_type = self._options.checked_cov_type(EFFECT_METHODS[method].cov_type)
        self.track = tracker(arguments.progress)
        moved, groups, self.rows = read_rows(
            model_data, variable, arguments.among, arguments.by, self.track
        )
        self._mask_name = getattr(arguments.among, "name", None)
        table = self.rows.examples.table
        groups = groups.with_levels(table)
        averaged = np.flatnonzero(groups.codes(table)[0] >= 0)
        self.plan = CounterfactualPlan(
            moved, moved.changes(table, averaged, arguments.values), groups
        )
        if schema.treatment is not None:
            require_one_instrument(
                schema,
                moved.name,
                moved.columns,
                self.plan.changes[0].slope is None and len(self.plan.changes) == 1,
            )
        self.rows.plan(self.plan)
        sums, self._weights, self._sizes, self._missing = self.rows.total(
            partial(_sums, self.plan)
        )

        self._roles = EFFECT_METHODS[method].roles(model_data.column_roles())
        names = [change.label for change in self.plan.changes]
        if (endogenous := schema.treatment) is not None:
            self._roles = self._roles.without(endogenous)
            names = [str(schema.names[endogenous])] * len(names)
        self.cases = list(product(range(len(names)), range(len(groups.levels))))
        self._labels = [
            f"{names[change]}:{groups.by_name}[{groups.levels[level]}]"
            if groups.by_name
            else names[change]
            for change, level in self.cases
        ]
        self.estimands = [
            self._linear(case, label, sums[case[0]])
            for case, label in zip(self.cases, self._labels, strict=True)
        ]

    def _linear(self, case: tuple[int, int], label: str, by_level: Floats) -> Estimand:
        """Return the average change in the linear predictor, for one change and level.

        ``by_level`` has that change's `difference_sums` in each level, and in the other rows.
        """
        sums = by_level[case[1]]
        moved = self.plan.moved
        total = self._weights[case[1]]
        width = len(self._model_data.schema.names)
        overall = by_level.sum(axis=0) / self._weights.sum()
        roles = replace(
            self._roles, change_std=change_std(overall, moved.columns, width)
        )
        estimand = linear_estimand(
            roles, width, moved.columns, moved.orders, sums / total
        )
        if estimand is None:
            raise ValueError(
                f"By the formula, the average effect of {label} is exactly zero in these "
                f"rows. Add {moved.name} itself as a term."
            )

        def extra_scores(coef: Floats) -> RowValues:
            own = coef[moved.columns]
            return self.rows.row_values(
                _scores(case, own, sums[0] @ own / total, total)
            )

        return estimand._replace(extra_scores=extra_scores)

    def unshrunk_roles(self) -> ColumnRoles:
        """Return roles in which no column has a penalty that any of the averages exempts."""
        exempt = np.concatenate([each.roles.unpenalized for each in self.estimands])
        return self._roles.with_unpenalized(exempt)

    def _of_mean(self, fit: Linearized) -> list[Estimand]:
        """Return the averages of a logit's or Poisson model's mean, linearised at its fit."""
        assert fit.mean is not None
        assert isinstance(fit.source, Rows)
        found = []
        for case, label, linear in zip(
            self.cases, self._labels, self.estimands, strict=True
        ):
            linear = linear._replace(roles=linear.roles.keeping_thin(fit.kept_thin))
            read = self.rows.read
            changes = zip(read.differences(*case), read.starts(*case), strict=True)
            with np.errstate(invalid="ignore", over="ignore"):
                found.append(
                    mean_estimand(
                        linear,
                        self.plan.moved.columns,
                        changes,
                        self._weights[case[1]],
                        fit.mean,
                        fit.source,
                        is_slope=self.plan.changes[case[0]].slope is not None,
                    )
                )
            recoding = found[-1].roles.recoding
            assert recoding is not None
            if (
                not abs(found[-1].constant) < _OVERFLOW
                or not abs(recoding.contrast[recoding.column]) > _UNDERFLOW
            ):
                raise ValueError(
                    "The fitted mean overflows, or stays at its limit, so the effect of "
                    f"{label} has no standard error. Choose values= within the range of "
                    "the data."
                )
        return found

    def fields(
        self, estimate: Callable[..., EffectRecord], fit: Linearized
    ) -> dict[str, Any]:
        """Run ``estimate``, which is like `estimate_effects`, and return a record's fields."""
        model_data = self._model_data
        settings = self._settings
        schema = self._model_data.schema
        estimands = self.estimands if fit.mean is None else self._of_mean(fit)
        if not self._population:
            estimands = [each._replace(extra_scores=None) for each in estimands]
        dependence, warnings = read_dependence(
            model_data, fit.source, self._cov_type, self._options
        )
        try:
            source = for_selection(model_data, fit.source)
            record = estimate(source, estimands, dependence, settings, self.track)
        except NO_ESTIMATE as error:
            remedy = (
                "Some of the averaged rows may have no counterpart at the other value: "
                "leave them out with among=, or use fewer interactions."
            )
            if causes := self._about_fixed_effects() + self._about_coding():
                remedy = " ".join(causes)
            elif settings.method != "bias-aware" and fit.mean is None:
                remedy += " method='bias-aware' allows for such rows."
            label = self._labels[error.args[0]]
            if isinstance(error, NotIdentifiedError) and len(
                cells := np.intersect1d(error.args[1], self.plan.moved.columns)
            ):
                raise ValueError(
                    f"The effect of {label} is not identified: it depends on the coefficient "
                    f"of {listing([schema.names[at] for at in cells], 3)}, which the data do "
                    f"not determine. {remedy}"
                ) from None
            raise ValueError(why_no_estimate(schema, error, label, remedy)) from None
        warnings += about_rounding(model_data, fit.source)
        averages = self._averages(record, estimands, fit.source)
        for case, average in zip(self.cases, averages, strict=True):
            warnings += self._about_overlap(case, average)
        examples = self.rows.examples
        if nearly_determined(record, schema.nobs, averages).any():
            warnings += self._about_fixed_effects() + self._about_coding()
            warnings += about_values(self.plan, examples.table)
        else:
            warnings += self._about_staggered(record)
        warnings += self._about_other_columns() + self._about_few_events()
        warnings += self._about_chosen_rows()
        if not record.exact:
            warnings += notes.unconverged_selection(settings.solver.exceeded)
        estimand = self._estimand_in_words()
        return vars(record) | {
            "targets": len(schema.names) + np.arange(len(averages)),
            "warnings": [*record.warnings, *warnings, *left_out(self._missing)],
            "averages": averages,
            "moved": self.plan.moved.columns,
            "by": self.plan.groups.by_name,
            "notes": ["".join(estimand), *self._about_effective_rows(averages)],
            "estimand": estimand,
        }

    def _averages(
        self, record: EffectRecord, estimands: list[Estimand], source: Source
    ) -> list[AverageEffect]:
        """Describe each average. The overlap of two arms takes a pass over the rows."""
        overlaps: list[Any] = [(None, None)] * len(estimands)
        if self.plan.changes[0].arms:
            extra = [each.extra_weights for each in estimands]
            function = partial(
                overlap_sums, record.for_each_target("weight_coef"), self.cases, extra
            )
            wanted = (
                *map(attrgetter, ["exog", "weights", "codes"]),
                CounterfactualRows.arms,
            )
            sums = source.sum_over_chunks(
                function,
                False,
                Pass.SCORES,
                values=list(map(self.rows.row_values, wanted)),
            )
            overlaps = [overlap(each, self.rows.source.whole().stats) for each in sums]
        found = []
        for at, (change, level) in enumerate(self.cases):
            roles = estimands[at].roles
            rows = int(self._sizes[change, level].sum())
            assert roles.recoding is not None
            effective_rows, balance = overlaps[at]
            found.append(
                AverageEffect(
                    label=self._labels[at],
                    level=self.plan.groups.levels[level],
                    rows=rows,
                    column=roles.recoding.column,
                    contrast=roles.recoding.contrast,
                    unpenalized=roles.unpenalized,
                    effective_rows=effective_rows,
                    balance=balance,
                    base=self.plan.changes[change].base,
                )
            )
        return found

    def _about_chosen_rows(self) -> list[str]:
        """Warn if ``among`` or ``by`` chooses rows by an outcome, or by an omitted trait."""
        schema = self._model_data.schema
        examples = self.rows.examples
        leaves_rows_out = self._sizes[0, -1].any()
        if not leaves_rows_out and self.plan.groups.by is None:
            return []
        on_outcomes = about_selection_on_outcomes(
            schema, self._model_data.state.sample, self.plan, examples, self._mask_name
        )
        return on_outcomes or about_subgroups(schema, self.plan, examples.table)

    def _about_overlap(
        self, case: tuple[int, int], average: AverageEffect
    ) -> list[str]:
        """Return a warning for each arm from which an average has to extrapolate."""
        if average.effective_rows is None:
            return []
        found = []
        sizes = self._sizes[case[0], :, :2]
        some_level_has_both = sizes[:-1].all(axis=1).any()
        for arm, name in enumerate(self.plan.changes[case[0]].names):
            own = sizes[case[1], arm]
            effective = average.effective_rows[arm]
            available = own or sizes[:, arm].sum()
            if self._model_data.schema.fixed_effects:
                # Differences within levels leave an arm fewer effective rows than the other.
                available = min(available, average.effective_rows[1 - arm])
            if some_level_has_both and not own:
                reason = f"none of its rows has {name}"
            elif effective < min(_FEW_ROWS, available / 2):
                reason = f"the arm with {name} has {effective:.2g} effective rows"
            else:
                continue
            found.append(
                f"The estimate for {average.label} extrapolates, as {reason}. The arms "
                "overlap too little: see balance(), and average over comparable rows with "
                "among=."
            )
        return found

    def _about_fixed_effects(self, with_dummies: Sequence[Factor] = ()) -> list[str]:
        """Name any fixed effect in whose levels some averaged rows have no row to compare with.

        That is harmless unless the formula gives those rows an effect of their own, so it is
        said only when an estimate is not identified, or nearly so. Factors ``with_dummies``
        are checked beside the absorbed ones.
        """
        schema = self._model_data.schema
        sample = self._model_data.state.sample
        if sample is None or not self.plan.changes[0].arms:
            return []
        found = []
        treated, control = self.rows.read.arms()[:, 0].T
        averaged = treated & (self.rows.read.codes >= 0)
        base = self.plan.changes[0].names[1]
        effects = [*Factor.absorbed(schema, sample), *with_dummies]
        for effect in {each.name: each for each in effects}.values():
            codes = effect.codes
            if len(alone := np.setdiff1d(codes[averaged], codes[control])):
                found.append(
                    f"In {counted(len(alone), 'level')} of {effect.name}, such as "
                    f"{effect.levels[alone[0]]}, no row has {base} to compare with. Drop the "
                    "units that are treated throughout, and the periods in which all are."
                )
        return found

    def _about_coding(self) -> list[str]:
        """Name the terms in which a categorical variable's coding may absorb its effect.

        Like `_about_fixed_effects`, that is said only of an estimate that is barely identified.
        """
        name = self.plan.moved.name
        terms = self.plan.moved.terms_without_base()
        if not terms:
            return []
        return [
            f"{name} is categorical, so {listing(terms, 3)} has columns for the rows at its "
            f"base level too, which can absorb the effect. Code {name} as the numbers 0 and "
            "1, and not as text or True and False."
        ]

    def _about_other_columns(self) -> list[str]:
        """Return warnings if columns that are held fixed must change with the variable."""
        schema = self._model_data.schema
        name = self.plan.moved.name
        table, exog, _ = self.rows.examples
        exempt = self.plan.moved.columns
        if schema.treatment is not None:
            exempt = np.append(exempt, schema.treatment)
        found = []
        if functions := functions_of_it(schema, table.raw(name), exog, exempt):
            found.append(
                f"{listing(functions)} is a function of {name}, but is held fixed as that "
                f"changes. Write it in the formula instead, as in I({name}**2) or {name}:x."
            )
        if (
            schema.family is None
        ):  # A linear effect is the same at any value of other dummies.
            return found
        averaged = self.rows.read.codes >= 0
        if dummies := exclusive_dummies(
            schema, table.raw(name), exog, exempt, averaged
        ):
            found.append(
                f"{name} is never 1 together with {listing(dummies)}, which is held fixed as "
                f"{name} changes, so the average includes rows that cannot occur. If they are "
                "levels of one variable, use one categorical column in their place. Otherwise "
                "leave those rows out with among=."
            )
        return found

    def _about_staggered(self, record: EffectRecord) -> list[str]:
        """Warn if an average on the treated cohorts is not the imputation estimate."""
        schema = self._model_data.schema
        sample = self._model_data.state.sample
        is_linear = schema.family is None and schema.treatment is None
        if sample is None or not is_linear or not self.plan.changes[0].arms:
            return []
        read = self.rows.read
        treated, untreated = read.arms()[:, 0].T
        if len(self.plan.changes) > 1 or not treated[read.codes >= 0].all():
            return []
        table = self.rows.examples.table
        found = Cohorts.find(schema, sample, self.plan.moved, table, treated)
        if not found:
            return []
        if unmatched := self._about_fixed_effects([found[0].units, found[0].periods]):
            return unmatched
        if all(each.is_balanced(read.weights, treated) for each in found):
            return []
        roles = reduce(ColumnRoles.without, self.plan.moved.columns, self._roles)
        if (effects := imputed_effects(self.rows.source, roles, untreated)) is None:
            return []
        differing = []
        for level, label in enumerate(self._labels):
            own = read.codes == level
            imputed = np.average(effects[own], weights=read.weights[own])
            distance = abs(imputed - record.estimates.params[level])
            if distance > NEGLIGIBLE_BIAS * record.estimates.bse[level]:
                differing.append(f"{imputed:.4g} for {label}")
        if not differing:
            return []
        return [
            "The units of a cohort differ in their periods or weights, so this is not the "
            f"imputation estimator, which gives {listing(differing, 3)}. Effects that differ "
            "within a cohort then bias it. Split each cohort by the periods that its units "
            "have, and keep weights fixed within units."
        ]

    def _about_few_events(self) -> list[str]:
        """Warn if an arm, or in memory an arm of a subgroup, has very few events."""
        schema = self._model_data.schema
        sample = self._model_data.state.sample
        moved, changes, groups = self.plan
        if not changes[0].arms:
            return []
        if sample is None:
            dummies = np.unique([each.column for each in self.estimands])
            return few_events_by_dummy(schema, self.rows.source, dummies)
        read = self.rows.read
        names = [name for change in changes for name in change.names]
        arms = sparse.csr_array(read.arms().reshape(-1, len(names)), dtype=float)
        distinct = np.unique(names, return_index=True)[1]
        arms = arms[:, distinct]
        names = [names[at] for at in distinct]
        found = about_few_events(schema, ExtremeCounts.of(sample.endog, arms), names)
        if found or groups.by_name not in moved.reads:
            return found
        in_levels = [
            arms * (read.codes == at)[:, None] for at in range(len(groups.levels))
        ]
        counts = ExtremeCounts.of(sample.endog, sparse.hstack(in_levels))
        cells = product(groups.levels, names)
        names = [f"{name} and {groups.by_name} = {level}" for level, name in cells]
        return about_few_events(schema, counts, names)

    def _estimand_in_words(self) -> list[str]:
        """Say what was averaged and over which rows, in the pieces of `AverageEffectRecord`."""
        schema = self._model_data.schema
        moved, changes, groups = self.plan

        def marked(name: Any) -> str:
            return f"{_MARK}{name}{_MARK}"

        outcome = marked(schema.outcome)
        each_change = [marked(moved.name).join(each.words) for each in changes]
        what = f"average {listing(each_change, 3)}"
        if schema.treatment is not None:
            regressor = marked(schema.names[schema.treatment])
            what = (
                f"local average effect of {regressor}: the {what} on {outcome}, divided by "
                f"that on {regressor}"
            )
        elif schema.family is not None:
            scale = "probability" if schema.family == "binomial" else "mean"
            what += f", on the {scale} of {outcome}"
        rows = groups.in_words(int(self._sizes[0, :-1].sum()))
        if groups.by is not None:
            rows += f", within each level of {marked(groups.by_name)}"
        errors = (
            "allow for those rows being a sample"
            if self._population
            else "hold those rows fixed"
        )
        text = f"The estimand is the {what}, over {rows}. Standard errors {errors}."
        if schema.family is not None and any(
            each.alone for each in schema.fixed_effects
        ):
            text += (
                " Rows that were dropped because a fixed effect predicts them exactly are not "
                "in the average."
            )
        return text.split(_MARK)

    def _about_effective_rows(self, averages: list[AverageEffect]) -> list[str]:
        """Return the summary's note on the overlap of a single average's arms."""
        if len(averages) > 1 or (effective := averages[0].effective_rows) is None:
            return []
        arms = zip(effective, self.plan.changes[0].names, strict=True)
        each_arm = [f"{rows:,.1f} with {name}" for rows, name in arms]
        return [f"Effective rows: {' and '.join(each_arm)}."]
