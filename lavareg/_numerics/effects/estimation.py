"""The three steps of an effect in order: estimand, weights, covariance."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lavareg._numerics.columns import ColumnRoles
from lavareg._numerics.effects.bias_aware import (
    NoLeastSquaresError,
    bias_aware,
    with_errors,
)
from lavareg._numerics.effects.covariance import Dependence
from lavareg._numerics.effects.estimand import (
    ContrastTest,
    LinearEstimator,
    NoFirstStageError,
    NotIdentifiedError,
    SaturatedError,
    Target,
    least_squares,
)
from lavareg._numerics.effects.sandwich import Sandwich
from lavareg._numerics.effects.weights import adaptive, double_selection, lava
from lavareg._numerics.rows.source import RowValues, Source
from lavareg._numerics.tuning.search import Settings
from lavareg._progress import Tracker
from lavareg._records import ONE_CARRIES, BiasBound, EffectRecord
from lavareg._types import Floats

# A variance below this share of what the outcome's own variance would give is rounding error.
_EXACT = 1e-18
# Why a target may have no estimate. Each is raised with the estimand's position as its
# first argument.
NO_ESTIMATE = NotIdentifiedError, SaturatedError, NoLeastSquaresError, NoFirstStageError


def _as_given(roles: ColumnRoles) -> ColumnRoles:
    return roles


def _all_standardized(roles: ColumnRoles) -> ColumnRoles:
    """Return roles that keep every control, on the standardised scale of the bounds."""
    return replace(roles.keeping_thin(roles.penalized), standardize=True)


def _none_penalized(roles: ColumnRoles) -> ColumnRoles:
    """Return roles in which no column has a penalty."""
    return roles.with_unpenalized(roles.penalized)


class EffectMethod(NamedTuple):
    """A method's function for the weights, its default ``cov_type``, and its columns' roles.

    It ``is_random`` if it depends on the seed, and ``is_bounded`` if it has bounds.
    """

    weights: Callable[[Source, Target, Settings], LinearEstimator]
    cov_type: str = "jackknife"
    roles: Callable[[ColumnRoles], ColumnRoles] = _as_given
    is_random: bool = False
    is_bounded: bool = False


EFFECT_METHODS = {
    "lava": EffectMethod(lava, is_random=True),
    "adaptive": EffectMethod(adaptive, is_random=True),
    "double-selection": EffectMethod(double_selection, "hdm"),
    "bias-aware": EffectMethod(bias_aware, roles=_all_standardized, is_bounded=True),
    # With no penalised control to select from, double selection is least squares.
    "unpenalized": EffectMethod(double_selection, roles=_none_penalized),
}


class Estimand(NamedTuple):
    """The coefficient of one ``column``, after any recoding in the controls' ``roles``.

    For an average over a sample, ``extra_scores`` maps a fit's coefficients to each row's part
    in the sampling error of that average. A linearised estimand also has ``extra_weights`` (n,)
    on the residuals, and a ``constant`` to add to the estimate.
    """

    column: int
    roles: ColumnRoles
    extra_scores: Callable[[Floats], RowValues] | None = None
    extra_weights: Floats | None = None
    constant: float = 0.0

    def completed(self, fit: LinearEstimator) -> LinearEstimator:
        """Return an estimator with the further terms that this estimand has in its scores."""
        scores = self.extra_scores and self.extra_scores(fit.fit_coef())
        return replace(fit, extra_scores=scores, extra_weights=self.extra_weights)


def linear_estimator(
    source: Source,
    estimand: Estimand,
    settings: Settings,
    endogenous: int | None = None,
) -> LinearEstimator:
    """Reduce an estimand on its controls, and choose its weights by the method in ``settings``.

    If it is an instrument's effect, ``endogenous`` is the endogenous regressor's column.
    """
    method = EFFECT_METHODS[settings.method]
    column, roles = estimand[:2]
    if method.is_bounded and settings.bounds_on == "residuals":
        roles = replace(roles, bounded_for=column)
    # Bounds identify an average even where some rows have no match in the other arm.
    bounded = method.is_bounded and roles.recoding is not None
    responses = [-1] if endogenous is None else [-1, endogenous]
    target, *others = Target.of(source.whole(), roles, column, responses, bounded)
    return method.weights(
        source, replace(target, endogenous=next(iter(others), None)), settings
    )


class PendingBound(NamedTuple):
    """A `BiasBound` whose standard errors, and its baseline's, a `Sandwich` has yet to compute.

    ``at`` and ``baseline_at`` are the two estimators' positions in the sandwich.
    """

    bound: BiasBound
    tests: Sequence[ContrastTest]
    at: int
    baseline_at: int | None = None
    first_stage: float = 1.0

    @classmethod
    def of(
        cls, estimand: Estimand, fit: LinearEstimator, sandwich: Sandwich, at: int
    ) -> "PendingBound":
        """Add least squares to the sandwich if it exists: two-stage, for an instrument."""
        assert fit.bias is not None
        without_baseline = cls(fit.bias, fit.tests, at)
        if not fit.target.has_least_squares:
            return without_baseline
        try:
            baseline = least_squares(fit.target).structural()
        except NoFirstStageError:
            return without_baseline
        baseline = replace(baseline, alternatives=baseline.weights[:, None])
        return cls(
            replace(fit.bias, baseline=baseline.effect),
            fit.tests,
            at,
            sandwich.add(estimand.completed(baseline), is_reported=False),
            baseline.first_stage,
        )

    def completed(self, errors: list[Floats], df: float) -> BiasBound:
        """Return the bound, given `Covariance.other_errors` and the tests' usual ``df``."""
        bound = with_errors(self.bound, self.tests, errors[self.at], df)
        if self.baseline_at is None:
            return bound
        (se,) = errors[self.baseline_at] / abs(self.first_stage)
        return replace(bound, baseline_se=float(se))


def estimate_effects(
    source: Source,
    estimands: Sequence[Estimand],
    dependence: Dependence,
    settings: Settings,
    track: Tracker,
) -> EffectRecord:
    """Estimate each estimand by the method in ``settings``, with their joint covariance."""
    method = EFFECT_METHODS[settings.method]
    sandwich = Sandwich(dependence)
    controls = []
    floors = []
    bounds = []
    steps = track(estimands, len(estimands), "Estimating effects")
    for at, estimand in enumerate(steps):
        try:
            fit = linear_estimator(source, estimand, settings)
            own = fit.controls()
        except NO_ESTIMATE as error:
            raise type(error)(at, *error.args) from None
        adaptive_estimate = own.adaptive_estimate + estimand.constant
        controls.append(replace(own, adaptive_estimate=adaptive_estimate))
        position = sandwich.add(estimand.completed(fit))
        floors.append(_EXACT * fit.target.outcome.mean_square * fit.squared_norm)
        if fit.bias:
            bounds.append(PendingBound.of(estimand, fit, sandwich, position))
        del fit  # Frees a wide problem before the next is made.
    estimates, errors, others = sandwich.covariance()
    constants = [each.constant for each in estimands]
    estimates = replace(estimates, params=estimates.params + constants)
    if bounds:
        bias = [each.completed(others, estimates.df) for each in bounds]
        estimates = replace(estimates, bias=bias)
    # One row that carries an estimate also gives it a zero variance.
    exact = (estimates.bse**2 <= floors) & np.greater(errors.n_effective, ONE_CARRIES)
    is_random = method.is_random and any(c.penalized for c in controls)
    return EffectRecord(
        method=settings.method,
        targets=np.array([each.column for each in estimands]),
        estimates=estimates,
        errors=errors,
        controls=controls,
        exact=bool(exact.any()),
        seed=settings.seed if is_random else None,
    )
