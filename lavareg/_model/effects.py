"""``fit_effects``: reading the targets, and turning what went wrong into messages."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple, NoReturn

import numpy as np

from lavareg import _checks
from lavareg._data import targets as naming
from lavareg._data.sample import Schema
from lavareg._data.tables.limits import explaining_memory_errors
from lavareg._model.base import ModelBase
from lavareg._model.effect_results import EffectResults
from lavareg._model.error_options import ErrorOptions, for_selection, read_dependence
from lavareg._model.few_events import few_events_by_dummy
from lavareg._model.model_data import ModelData
from lavareg._numerics.columns import ColumnRoles
from lavareg._numerics.effects.averages import FittedMean
from lavareg._numerics.effects.bias_aware import NoLeastSquaresError
from lavareg._numerics.effects.estimand import NoFirstStageError, SaturatedError
from lavareg._numerics.effects.estimation import (
    EFFECT_METHODS,
    NO_ESTIMATE,
    Estimand,
    estimate_effects,
)
from lavareg._numerics.effects.lost_columns import lost_to_rounding
from lavareg._numerics.rows.source import Source
from lavareg._numerics.tuning.search import Settings
from lavareg._progress import Tracker, tracker
from lavareg._records import EffectRecord
from lavareg._reports import notes
from lavareg._reports.effect_summary import effect_warnings
from lavareg._types import Ints
from lavareg._warnings import listing, warn


class Linearized(NamedTuple):
    """A model's rows as a linear regression, with the thin columns that its fit kept.

    A logit or Poisson model whose rows are in memory also gives its fitted ``mean``.
    """

    source: Source
    kept_thin: tuple[int, ...] = ()
    warnings: Sequence[str] = ()
    mean: FittedMean | None = None


def _read_targets(
    model_data: ModelData, source: Source, wanted: Any
) -> tuple[Ints, list[str]]:
    """Return the targets' positions, and warnings of any that also enter through controls."""
    schema = model_data.schema
    sample = model_data.state.sample
    targets = schema.positions(wanted, "targets")
    if not len(targets):
        raise ValueError("targets is empty. Name at least one column or term.")
    if schema.intercept in targets:
        raise ValueError("The intercept has no effect to estimate. Name a regressor.")
    stats = source.whole().stats  # On Dask, the columns' ranges become known here.
    targets = naming.without_empty_levels(schema, targets, wanted)
    is_centred = np.abs(stats.mean) <= 0.05 * stats.std()
    exog = None if sample is None else sample.exog
    return targets, naming.targets_in_controls(schema, targets, is_centred[:-1], exog)


def why_no_estimate(schema: Schema, error: ValueError, name: Any, remedy: str) -> str:
    """Return the message for a target whose effect cannot be estimated."""
    if isinstance(error, NoLeastSquaresError):
        return (
            f"An infinite bound means least squares, but the controls leave no rows from which "
            f"to estimate the effect of {name}. Use finite bounds, or fewer controls."
        )
    if isinstance(error, NoFirstStageError):
        return (
            f"The effect of {name} is not identified: the instrument does not move it at all, "
            "given the controls. Remove what is collinear with it, or average over other rows."
        )
    if isinstance(error, SaturatedError):
        return (
            f"Too few rows to estimate the effect of {name}: the controls in use leave none "
            "for a standard error. Use more rows or fewer controls."
        )
    if len(controls := error.args[-1]):
        cause = (
            f"it is a combination of {listing([schema.names[at] for at in controls])}"
        )
        if schema.fixed_effects:
            cause += " and the fixed effects"
    elif schema.fixed_effects:
        cause = "it is constant, or the fixed effects absorb it"
    else:
        cause = "it is constant"
    return f"The effect of {name} is not identified: {cause}. {remedy}"


def effect_settings(
    schema: Schema,
    method: Any,
    seed: Any,
    methods: Sequence[str] = tuple(EFFECT_METHODS),
    /,
    *,
    sparse_bound: Any,
    dense_bound: Any,
    bounds_on: Any,
) -> Settings:
    """Check the method, its seed, and the arguments that only ``"bias-aware"`` takes."""
    method = _checks.choice("method", method, methods)
    settings = Settings(method, seed=_checks.seed_of(seed))
    bounds_on = _checks.choice("bounds_on", bounds_on, ["residuals", "columns"])
    if method != "bias-aware":
        is_given = {
            "sparse_bound": sparse_bound is not None,
            "dense_bound": dense_bound is not None,
            "bounds_on": bounds_on != settings.bounds_on,
        }
        for name in filter(is_given.get, is_given):
            raise ValueError(
                f"{name} has no effect with method={method!r}. Use method='bias-aware', or "
                "leave it out."
            )
        return settings
    if schema.family is not None:
        raise ValueError(
            "method='bias-aware' is not offered for logit and Poisson models. Its proof needs "
            "an estimate that is linear in the outcome, and theirs is not. Use "
            "method='adaptive', or the linear model lava()."
        )
    sparse = _bound("sparse_bound", sparse_bound, settings.bias_bounds[0])
    dense = _bound("dense_bound", dense_bound, settings.bias_bounds[1])
    return replace(settings, bias_bounds=(sparse, dense), bounds_on=bounds_on)


def _bound(name: str, value: Any, default: float) -> float:
    """Return a bound on the controls' coefficients, which may be zero or infinite."""
    if value is None:
        return default
    message = f"{name} must be a number from 0 to infinity, but got {value!r}."
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(message)
    if not float(value) >= 0:
        raise ValueError(message)
    return float(value)


def about_rounding(model_data: ModelData, source: Source) -> list[str]:
    """Return a warning if some controls were taken for rounding error."""
    lost = lost_to_rounding(source.whole().stats, model_data.column_roles())
    if model_data.schema.instruments is not None:  # A lost instrument causes no bias.
        lost = np.setdiff1d(lost, model_data.schema.instruments)
    if not len(lost):
        return []
    names = listing([model_data.schema.names[at] for at in lost], 3)
    return [
        f"What the other columns leave of {names} is within the rounding error of 32-bit "
        "floats, and was left out. Remove a column that is redundant, as a total is beside "
        "its parts. Otherwise the estimate may be biased: compute the column in float64, "
        "or in the formula, as I(year**3)."
    ]


class ModelWithEffects(ModelBase):
    """A model that is a linear regression, at least near its fit."""

    def _linearized(
        self, source: Source, roles: ColumnRoles, track: Tracker
    ) -> Linearized:
        """Return the rows of the linear regression on which effects are estimated."""
        return Linearized(source)

    def _about_selection(self, record: EffectRecord, track: Tracker) -> list[str]:
        """Return any warnings that arise once the controls are selected."""
        return []

    def _effect_record(
        self, wanted: Any, settings: Settings, options: ErrorOptions, track: Tracker
    ) -> EffectRecord:
        """Estimate each target's effect, with all other columns as controls."""
        model_data = self._model_data
        schema = self._model_data.schema
        method = EFFECT_METHODS[settings.method]
        cov_type = options.checked_cov_type(method.cov_type)
        source = model_data.rows().source(track)
        roles = method.roles(model_data.column_roles())
        targets, warnings = _read_targets(model_data, source, wanted)
        warnings += few_events_by_dummy(schema, source, targets)
        # Were a term's other levels shrunk, each level would have a base of its own.
        terms = naming.term_numbers(schema)
        own_terms = [np.flatnonzero(terms == terms[at]) for at in targets]
        unshrunk = roles.with_unpenalized(np.concatenate(own_terms))
        source, kept_thin, of_fit, _ = self._linearized(source, unshrunk, track)
        dependence, of_errors = read_dependence(model_data, source, cov_type, options)
        warnings += about_rounding(model_data, source)
        controls = map(roles.keeping_thin(kept_thin).with_unpenalized, own_terms)
        estimands = list(map(Estimand, targets.tolist(), controls))
        try:
            source = for_selection(model_data, source)
            record = estimate_effects(source, estimands, dependence, settings, track)
        except NO_ESTIMATE as error:
            column = targets[error.args[0]]
            remedy = naming.why_not_identified(schema, column)
            raise ValueError(
                why_no_estimate(schema, error, schema.names[column], remedy)
            ) from None
        if not record.exact:  # Then the penalty is of the size of rounding error.
            warnings += notes.unconverged_selection(settings.solver.exceeded)
        warnings += [*of_fit, *of_errors, *self._about_selection(record, track)]
        return replace(record, warnings=warnings)

    @explaining_memory_errors
    def fit_effects(
        self,
        targets: Hashable | Sequence[Hashable],
        *,
        method: str = "lava",
        seed: int | np.random.Generator = 0,
        progress: bool | None = None,
        cov_type: str | None = None,
        time: Any = None,
        maxlags: int | None = None,
        sparse_bound: float | None = None,
        dense_bound: float | None = None,
        bounds_on: str = "residuals",
        **unknown: NoReturn,
    ) -> EffectResults:
        """Estimate the effects of chosen regressors, with standard errors.

        Each target is estimated with all other columns as controls, and those of its
        own term unpenalised. With no penalised controls, the estimate is least squares,
        or maximum likelihood. A logit or Poisson model is first fitted with all targets
        unpenalised, and the method then runs on its last Newton step.

        Parameters
        ----------
        targets : str, int or sequence of them
            Columns, positions, formula terms or expressions such as ``"d:(a + b)"``.
            A variable's name stands for the factor that it alone makes.
        method : {"lava", "bias-aware", "adaptive", "double-selection", "unpenalized"}
            The first three allow for many small confounders beside a few large ones.
            ``"bias-aware"`` has a proof, given bounds on them, and is for linear models.
            ``"adaptive"`` is narrower, and rests on simulation. Double selection holds only
            if few controls matter. ``"unpenalized"`` is least squares, or maximum
            likelihood, with all controls.
        seed, progress
            As in `fit`. Only ``"lava"`` and ``"adaptive"`` depend on the seed.
        cov_type : {"HC1", "HC3", "CRV1", "CRV3", "HAC"}, optional
            By default the method's own, which is robust to heteroskedasticity, and
            clustered if the model has groups. ``"HAC"`` is Newey-West, or Driscoll-Kraay
            where rows share times.
        time : str or array_like, optional
            For ``"HAC"``, each row's time: numbers, dates or periods.
        maxlags : int, optional
            For ``"HAC"``, the greatest distance in time that has weight. By default
            ``4 * (periods / 100)**(2 / 9)``, rounded down.
        sparse_bound, dense_bound : float, optional
            For ``"bias-aware"``; by default 2 and 0.5. The standardised coefficients of the
            penalised controls must be the sum of two parts: one whose absolute values add up
            to at most `sparse_bound`, and one whose Euclidean norm is at most `dense_bound`.
            The unit is the outcome's standard deviation, net of the unpenalised columns. A
            coefficient counts times its ``penalty_factor``.
        bounds_on : {"residuals", "columns"}, default "residuals"
            For ``"bias-aware"``. With ``"residuals"``, a control that a few others nearly
            reproduce, as a year does its square, is standardised net of them. ``"columns"``
            standardises each as it is, and gives the numbers of version 0.3.

        Returns
        -------
        EffectResults

        Warns
        -----
        LavaWarning
            If the controls nearly determine a target, one row or cluster carries
            its estimate, it also enters through controls, or there are only a handful
            of clusters; or if the data contradict the bounds.

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> df = grunfeld.load_pandas().data
        >>> model = lavareg.lava("invest ~ value + capital | firm", df)
        >>> model.fit_effects("value", method="adaptive").params.round(2).to_dict()
        {'value': 0.11}
        """
        _checks.refuse_unknown(self.fit_effects, "fit_effects", unknown)
        model_data = self._model_data
        settings = effect_settings(
            model_data.schema,
            method,
            seed,
            sparse_bound=sparse_bound,
            dense_bound=dense_bound,
            bounds_on=bounds_on,
        )
        options = ErrorOptions(cov_type, time, maxlags)
        record = self._effect_record(targets, settings, options, tracker(progress))
        for warning in effect_warnings(model_data.sample_record(), record):
            warn(warning)
        return EffectResults(self, model_data, record)
