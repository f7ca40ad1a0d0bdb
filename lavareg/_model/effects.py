"""Estimating effects: reading the arguments, fitting each target, and recording them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from lavareg import _checks
from lavareg._checks import choice
from lavareg._data import targets as naming
from lavareg._model.base import ModelBase
from lavareg._model.effect_results import EffectResults
from lavareg._model.error_options import (
    ErrorOptions,
    for_selection,
    read_cov_type,
    read_dependence,
)
from lavareg._model.model_data import ModelData
from lavareg._numerics.columns import ColumnRoles
from lavareg._numerics.effects.covariance import COVARIANCES, estimate
from lavareg._numerics.effects.estimand import (
    LinearEstimator,
    NotIdentifiedError,
    SaturatedError,
    Target,
)
from lavareg._numerics.effects.weights import EFFECT_METHODS, EffectMethod
from lavareg._numerics.rows.source import Source
from lavareg._numerics.rows.sufficient_stats import SufficientStats
from lavareg._numerics.tuning.search import Settings
from lavareg._progress import Tracker, tracker
from lavareg._records import EffectRecord
from lavareg._reports import notes
from lavareg._reports.effect_summary import effect_warnings
from lavareg._types import Ints, Mask
from lavareg._warnings import warn


class Linearized(NamedTuple):
    """A model's rows as a linear regression, with the thin columns that its fit kept."""

    source: Source
    kept_thin: tuple[int, ...] = ()
    warnings: Sequence[str] = ()


def effect_record(
    model_data: ModelData,
    wanted: Any,
    method: str,
    options: ErrorOptions,
    seed: int,
    track: Tracker,
    linearize: Callable[[Source, ColumnRoles, Tracker], Linearized],
) -> EffectRecord:
    """Estimate each target with all other columns as controls."""
    chosen = EFFECT_METHODS[choice("method", method, list(EFFECT_METHODS))]
    cov_type = read_cov_type(options.cov_type, chosen.covariance.labels)
    covariance = COVARIANCES.get(cov_type or "", chosen.covariance)
    schema = model_data.schema
    targets, source = (
        schema.positions(wanted, "targets"),
        model_data.rows().source(track),
    )
    if not len(targets):
        raise ValueError("targets is empty. Name at least one column or term.")
    if schema.intercept in targets:
        raise ValueError("The intercept has no effect to estimate. Name a regressor.")
    stats = (
        source.whole().stats
    )  # On Dask, this is when the columns' ranges become known.
    targets, terms = (
        naming.without_empty_levels(schema, targets, wanted),
        naming.term_numbers(schema),
    )
    cautions = naming.targets_in_controls(schema, targets, _centred(stats))
    free = model_data.column_roles().with_unpenalized(
        np.flatnonzero(np.isin(terms, terms[targets]))
    )
    source, kept_thin, effect_warnings = linearize(source, free, track)
    roles = model_data.column_roles().keeping_thin(kept_thin)
    dependence, described = read_dependence(model_data, source, covariance, options)

    settings = Settings(seed=seed)
    fits = _fits(
        model_data,
        for_selection(model_data, source),
        roles,
        targets,
        chosen,
        settings,
        track,
    )
    found = estimate(fits, covariance, dependence)

    def each(name: str) -> Any:
        return [getattr(effect, name) for effect in found.each]

    variances = np.maximum(found.cov.diagonal(), 0.0)
    exact = bool(((variances <= each("floor")) & (found.n_effective > 1.5)).any())
    if not exact:  # Without noise, the penalty is of the size of rounding error.
        cautions += notes.unconverged_selection(settings.solver.exceeded)
    # The adaptive 95% interval reaches outside this one, even with this one doubled.
    widths, half_widths = np.array(each("adaptive_width")), 1.96 * np.sqrt(variances)
    apart = np.abs(np.subtract(each("adaptive_estimate"), each("estimate")))
    if not exact and (disagree := apart > (2 - widths) * half_widths).any():
        cautions.append(
            notes.methods_disagree([schema.names[at] for at in targets[disagree]])
        )
    uncounted = (
        g.source.fixed_effect_ranks(g.clustered)[1] for g in dependence.groupings
    )
    return EffectRecord(
        method=method,
        targets=targets,
        params=np.array(each("estimate")),
        bse=np.sqrt(variances),
        selected=each("selected"),
        collinear=np.unique(np.concatenate(each("collinear"))),
        thin=np.unique(np.concatenate(each("thin"))),
        residual_shares=np.array(each("residual_share")),
        n_effective=found.n_effective,
        exact=exact,
        exact_leverage=not (covariance.needs_hat and any(uncounted)),
        cov=found.cov,
        cov_type=cov_type,
        df_resid=min(each("df_resid")),
        dense_shares=np.array(each("dense_share")),
        needlessly_wide=widths < 0.5,
        psd_adjusted=found.psd_adjusted,
        warnings=[*cautions, *effect_warnings, *described.pop("warnings", [])],
        penalized=any(each("has_dense_part")),
        seed=seed if any(each("has_dense_part")) and chosen.is_random else None,
        weight_overlap=found.overlap,
        **described,
    )


def _centred(stats: SufficientStats) -> Mask:
    """Flag the columns whose weighted mean is small beside their spread."""
    squares = stats.sums_of_squares() + (
        0.0 if stats.fixed_effects_ss is None else stats.fixed_effects_ss
    )
    return (np.abs(stats.mean) <= 0.05 * np.sqrt(squares / stats.total_weight))[:-1]


def _fits(
    model_data: ModelData,
    source: Source,
    roles: ColumnRoles,
    targets: Ints,
    method: EffectMethod,
    settings: Settings,
    track: Tracker,
) -> Iterator[LinearEstimator]:
    schema, terms = model_data.schema, naming.term_numbers(model_data.schema)
    for column in track(targets.tolist(), len(targets), "Estimating effects"):
        # Were the term's other levels shrunk, each level would have a base of its own.
        own = roles.with_unpenalized(np.flatnonzero(terms == terms[column]))
        try:
            yield method.weigh(
                source, Target.of(source.whole(), own, column)[0], settings
            )
        except NotIdentifiedError:
            absorbed = ", or the fixed effects absorb it" * bool(schema.fixed_effects)
            raise ValueError(
                f"The effect of {schema.names[column]} is not identified: it is constant, or "
                f"a combination of the controls{absorbed}. "
                + naming.why_not_identified(schema, column)
            ) from None
        except SaturatedError:
            raise ValueError(
                f"Too few rows to estimate the effect of {schema.names[column]}: the controls "
                "in use leave none for a standard error. Use more rows or fewer controls."
            ) from None


class ModelWithEffects(ModelBase):
    """A model that is a linear regression, at least near its fit."""

    def _linearized(
        self, source: Source, roles: ColumnRoles, track: Tracker
    ) -> Linearized:
        """Return the rows of that regression."""
        return Linearized(source)

    def _reviewed(self, record: EffectRecord, track: Tracker) -> EffectRecord:
        """Add any doubts that arise once the controls are selected."""
        return record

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
        method : {"lava", "adaptive", "double-selection"}
            The first two allow for many small confounders beside a few large ones, and
            ``"adaptive"`` is much narrower where there are none. Double selection is
            narrowest, but holds only if few controls matter.
        seed, progress
            As in `fit`. Double selection is the same for every seed.
        cov_type : {"HC1", "HC3", "CRV1", "CRV3", "HAC"}, optional
            By default the method's own, which is robust to heteroskedasticity, and
            clustered if the model has groups. ``"HAC"`` is Newey-West, or Driscoll-Kraay
            where rows share times.
        time : str or array_like, optional
            For ``"HAC"``, each row's time: numbers, dates or periods.
        maxlags : int, optional
            For ``"HAC"``, the greatest distance in time that has weight. By default
            ``4 * (periods / 100)**(2 / 9)``, rounded down.

        Returns
        -------
        EffectResults

        Warns
        -----
        LavaWarning
            If the controls nearly determine a target, one row or cluster carries
            its estimate, it also enters through controls, or there are only a handful
            of clusters.
        """
        _checks.refuse_unknown(self.fit_effects, "fit_effects", unknown)
        model_data, seed = self._model_data, _checks.seed_of(seed)
        options = ErrorOptions(cov_type, time, maxlags)
        track = tracker(progress)
        record = effect_record(
            model_data, targets, method, options, seed, track, self._linearized
        )
        record = self._reviewed(record, track)
        for warning in effect_warnings(model_data.sample_record(), record):
            warn(warning)
        return EffectResults(self, model_data, record)
