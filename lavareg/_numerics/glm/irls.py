"""The families of outcomes, and the weighted least-squares problem of one IRLS step.

Links, variances and deviances are statsmodels'. Far from the data the linear predictor is
clipped, and the loss continues as a straight line, so that nothing overflows.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit
from statsmodels.genmod import families

from lavareg._numerics.rows.source import RawRows
from lavareg._records import FamilyRecord
from lavareg._types import Floats, Mask

# How far the linear predictor may go before the loss continues as a straight line.
_ETA_MAX = 30.0
# Where the outcome is predicted with certainty, the weight goes on falling until here. At
# exp(-30), a row with x = 1e7 would still hold as much information as fifty others.
_ETA_CERTAIN = 200.0
# Rows outside a training fold keep this share of their weight, so that every level and column
# still has a finite fit.
_HELD_OUT_WEIGHT = 1e-9


@dataclass(frozen=True)
class Family(FamilyRecord):
    """A GLM family with its canonical link. ``outcome_mean`` centres the clipping range."""

    distribution: families.Family

    def link(self, mean: float) -> float:
        """Return the linear predictor that gives a mean."""
        return float(self.distribution.link(mean))

    def mean(self, linear: Floats) -> Floats:
        """Return the mean of the outcome. Beyond the range of floats, it is the limit."""
        with np.errstate(over="ignore"):
            return self.distribution.link.inverse(linear)

    def derivatives(self, linear: Floats) -> tuple[Floats, Floats]:
        """Return the mean's first and second derivatives in the linear predictor.

        The first is the variance, but statsmodels' stops at 2e-16 in a logit's tails.
        """
        if not self.binary:
            mean = self.mean(linear)
            return mean, mean
        first = expit(linear) * expit(-linear)
        return first, -first * np.tanh(linear / 2)

    def clipped(self, linear: Floats, outcome_mean: float) -> Floats:
        """Clip a linear predictor to where IRLS weights neither vanish nor overflow."""
        centre = 0.0 if self.binary else self.link(outcome_mean)
        return np.clip(linear, centre - _ETA_MAX, centre + _ETA_MAX)

    def excess(self, endog: Floats, linear: Floats, outcome_mean: float) -> Floats:
        """Return how far each linear predictor is past the clipping range, towards y."""
        beyond = linear - self.clipped(linear, outcome_mean)
        return np.maximum(-self.worsening(endog, beyond), 0.0)

    def working(
        self, endog: Floats, linear: Floats, outcome_mean: float
    ) -> tuple[Floats, Floats, Floats]:
        """Return the mean, its variance, and the working residual ``(y - mean) / variance``."""
        mean = self.mean(self.clipped(linear, outcome_mean))
        variance = self.distribution.variance(mean)
        residual = (endog - mean) / variance
        if (excess := self.excess(endog, linear, outcome_mean)).any():
            variance = variance * np.exp(-np.minimum(excess, _ETA_CERTAIN))
        return mean, variance, residual

    def informative(self, endog: Floats, linear: Floats, outcome_mean: float) -> Mask:
        """Flag the rows whose weight still changes with their linear predictor."""
        return self.excess(endog, linear, outcome_mean) < _ETA_CERTAIN

    def deviances(self, endog: Floats, linear: Floats, outcome_mean: float) -> Floats:
        """Return each row's deviance, continued linearly beyond the clipping range."""
        held = self.clipped(linear, outcome_mean)
        mean = self.mean(held)
        slope = np.maximum(2 * (mean - endog) * (linear - held), 0.0)
        return self.distribution.resid_dev(endog, mean) ** 2 + slope

    def saturated_loglike(self, endog: Floats) -> Floats:
        """Return each row's log-likelihood were it fitted exactly."""
        if self.binary:
            return np.zeros_like(endog)
        return self.distribution.loglike_obs(endog, np.where(endog > 0, endog, 1e-300))

    def worsening(self, endog: Floats, change: Floats) -> Floats:
        """Return how much a change in the linear predictor, if continued, worsens the fit.

        It is negative where the row's fit would improve for ever, as under separation.
        """
        return np.where(endog == 0, change, -change if self.binary else np.abs(change))


FAMILIES = {
    "binomial": Family("Binomial (logit)", "odds ratio", True, families.Binomial()),
    "poisson": Family("Poisson", "rate ratio", False, families.Poisson()),
}


class Iterate(NamedTuple):
    """An IRLS iterate: coefficients in the data's units, fixed effects and a constant."""

    params: Floats
    fixed_effects: list[Floats]
    constant: float = 0.0

    def towards(self, other: "Iterate", share: float) -> "Iterate":
        """Return ``self + share * (other - self)``: a damped Newton step."""
        pairs = zip(self.fixed_effects, other.fixed_effects, strict=True)
        effects = [a + share * (b - a) for a, b in pairs]
        return Iterate(self.params + share * (other.params - self.params), effects)

    def fixed_effects_of(self, rows: RawRows) -> Floats | float:
        """Add up each row's fixed effects."""
        return sum(map(np.take, self.fixed_effects, rows.fixed_effects), self.constant)


class Totals(NamedTuple):
    """Six weighted sums over rows at an iterate, and three maxima of the last step.

    ``move`` is the largest change in a row's linear predictor, and ``unpenalized_move``
    that due to unpenalised columns. If their ``unpenalized_worsening`` is zero, they
    separate the outcome.
    """

    weight: float
    endog: float
    fitted: float
    working_weight: float
    deviance: float
    saturated: float
    move: float
    unpenalized_move: float
    unpenalized_worsening: float

    def merge(self, other: "Totals") -> "Totals":
        """Return the totals of two sets of rows together."""
        return Totals(*np.add(self[:6], other[:6]), *np.maximum(self[6:], other[6:]))

    @property
    def loss(self) -> float:
        """The mean deviance."""
        return self.deviance / self.weight

    @property
    def mean_weight(self) -> float:
        """The mean working weight, by which the linear problem's penalties are divided."""
        return self.working_weight / self.weight


@dataclass(frozen=True)
class IRLSApproximation:
    """Maps raw rows to the working response and weights at an iterate.

    The working response is net of the offset and of the iterate's fixed effects, so the
    working problem's fixed effects are changes. ``unpenalized`` flags columns. In
    cross-validation, rows whose part of the fold is above ``last_part`` get a negligible
    weight.
    """

    family: Family
    outcome_mean: float
    iterate: Iterate
    before: Iterate | None = None
    unpenalized: Mask | None = None
    last_part: int = 0
    with_likelihood: bool = False

    def at(
        self, iterate: Iterate, before: Iterate | None = None
    ) -> "IRLSApproximation":
        """Return the approximation at another iterate, with the one that it came from."""
        return replace(self, iterate=iterate, before=before)

    def __call__(self, rows: RawRows) -> tuple[Floats, Floats, Totals]:
        """Return the working response, the working weights and the totals of some rows."""
        family, endog = self.family, rows.endog
        prior = np.ones(len(endog)) if rows.weights is None else rows.weights
        if rows.fold_parts is not None:
            counts = rows.fold_parts <= self.last_part
            prior = prior * np.where(counts, 1.0, _HELD_OUT_WEIGHT)
        slopes = rows.exog @ self.iterate.params
        effects = self.iterate.fixed_effects_of(rows)
        linear = slopes + effects + (0.0 if rows.offset is None else rows.offset)
        mean, variance, residual = family.working(endog, linear, self.outcome_mean)
        deviances = family.deviances(endog, linear, self.outcome_mean)
        saturated = (
            family.saturated_loglike(endog) if self.with_likelihood else 0 * endog
        )
        sums = [float(prior @ v) for v in (endog, mean, variance, deviances, saturated)]
        totals = Totals._make([prior.sum(), *sums, *self._moves(rows, effects, linear)])
        return slopes + residual, prior * variance, totals

    def _moves(
        self, rows: RawRows, effects: Floats | float, linear: Floats
    ) -> tuple[float, float, float]:
        """Return the three maxima of `Totals`, for the step from ``before`` to ``iterate``."""
        if self.before is None or self.unpenalized is None:
            return np.inf, 0.0, 0.0
        step, at = (
            self.iterate.params - self.before.params,
            np.flatnonzero(self.unpenalized),
        )
        shift = effects - self.before.fixed_effects_of(rows)
        change = unpenalized = rows.exog @ step + shift
        if len(at) < len(step):
            unpenalized = rows.exog[:, at] @ step[at] + shift
        worsening, move = self.family.worsening(rows.endog, unpenalized), np.abs(change)
        # A row that was and is predicted with certainty has not moved the fit.
        matters = partial(
            self.family.informative, rows.endog, outcome_mean=self.outcome_mean
        )
        if not (now := matters(linear)).all():
            move = move * (now | matters(linear - change))
        return move.max(), np.abs(unpenalized).max(), worsening.max()


class Largest(NamedTuple):
    """A maximum over rows."""

    value: float

    def merge(self, other: "Largest") -> "Largest":
        """Return the larger of two maxima."""
        return max(self, other)


def relative_worsening(
    family: Family, direction: Iterate, rows: RawRows
) -> tuple[Floats, Floats, Largest]:
    """Test a direction for separation: find the most that it worsens any row's fit.

    Each change is relative to the row's ``sum(|x_j * direction_j|)``, so outliers do not
    matter. The result has the form of a `WorkingResponse`, of which only the last item is
    used.
    """
    params, effects, _ = direction
    change = rows.exog @ params + direction.fixed_effects_of(rows)
    absolute = Iterate(np.abs(params), [np.abs(each) for each in effects])
    terms = abs(rows.exog) @ absolute.params + absolute.fixed_effects_of(rows)
    relative = family.worsening(rows.endog, change) / np.where(terms > 0, terms, 1.0)
    return rows.endog, np.ones(len(change)), Largest(float(relative.max()))
