"""The families of outcomes. Links, variances and deviances are statsmodels'."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from statsmodels.genmod import families

from lavareg._numerics.rows.source import RawRows
from lavareg._types import Floats, Mask

# How far the linear predictor may go before the loss continues as a straight line.
_ETA_MAX = 30.0
# Where the outcome is predicted with certainty, the weight goes on falling until here. At
# exp(-30), a row with x = 1e7 would still hold as much information as fifty others.
_ETA_CERTAIN = 200.0


@dataclass(frozen=True)
class Family:
    """A family with its canonical link.

    ``label`` and ``ratio`` name the regression and its exponentiated coefficients. A
    ``binary`` outcome has an upper bound, and a dispersion of one.
    """

    distribution: families.Family
    label: str
    ratio: str
    binary: bool

    def link(self, mean: float) -> float:
        """Return the linear predictor that gives a mean."""
        return float(self.distribution.link(mean))

    def mean(self, linear: Floats) -> Floats:
        """Return the mean of the outcome. Beyond the range of floats, it is the limit."""
        with np.errstate(over="ignore"):
            return self.distribution.link.inverse(linear)

    def clipped(self, linear: Floats, outcome_mean: float) -> Floats:
        """Keep a linear predictor where weights neither vanish nor overflow."""
        centre = 0.0 if self.binary else self.link(outcome_mean)
        return np.clip(linear, centre - _ETA_MAX, centre + _ETA_MAX)

    def excess(self, endog: Floats, linear: Floats, outcome_mean: float) -> Floats:
        """Return how far beyond its limit a row is predicted rightly, or zero."""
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
        """Return each row's deviance."""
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
        """Return how far a change goes in a direction where a row's loss has no bound."""
        return np.where(endog == 0, change, -change if self.binary else np.abs(change))


FAMILIES = {
    "binomial": Family(families.Binomial(), "Binomial (logit)", "odds ratio", True),
    "poisson": Family(families.Poisson(), "Poisson", "rate ratio", False),
}


# Rows outside a fold keep this share of their weight, so that every level and column
# still has a finite fit.
_HELD_OUT_WEIGHT = 1e-9


class Iterate(NamedTuple):
    """Coefficients in the user's units, the fixed effects, and a further constant."""

    params: Floats
    fixed_effects: list[Floats]
    constant: float = 0.0

    def towards(self, other: "Iterate", share: float) -> "Iterate":
        """Go a share of the way to another point."""
        effects = [
            a + share * (b - a)
            for a, b in zip(self.fixed_effects, other.fixed_effects, strict=True)
        ]
        return Iterate(self.params + share * (other.params - self.params), effects)

    def fixed_effects_of(self, rows: RawRows) -> Floats | float:
        """Add up each row's fixed effects."""
        return sum(map(np.take, self.fixed_effects, rows.fixed_effects), self.constant)


class Totals(NamedTuple):
    """Weighted sums over rows, then the largest changes of a row since the last point.

    ``unpenalized_move`` is the change without the penalised columns, and ``unpenalized_worsening`` its part
    that no row could bear for ever. If that is nil, the outcome is separated.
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
        """Join two sets of rows."""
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
    """Restates rows as the working problem at a point. Its fixed effects are changes.

    ``free`` flags the columns without a penalty. Of marked rows, those whose role is
    above ``last_part`` hardly count.
    """

    family: Family
    outcome_mean: float
    point: Iterate
    before: Iterate | None = None
    free: Mask | None = None
    last_part: int = 0
    with_likelihood: bool = False

    def at(self, point: Iterate, before: Iterate | None = None) -> "IRLSApproximation":
        """Expand at another point."""
        return replace(self, point=point, before=before)

    def __call__(self, rows: RawRows) -> tuple[Floats, Floats, Totals]:
        """Return the working outcome, the working weights and the totals."""
        family, endog = self.family, rows.endog
        prior = np.ones(len(endog)) if rows.weights is None else rows.weights
        if rows.fold_parts is not None:
            prior = prior * np.where(
                rows.fold_parts <= self.last_part, 1.0, _HELD_OUT_WEIGHT
            )
        slopes, effects = (
            rows.exog @ self.point.params,
            self.point.fixed_effects_of(rows),
        )
        linear = slopes + effects + (0.0 if rows.offset is None else rows.offset)
        mean, variance, residual = family.working(endog, linear, self.outcome_mean)
        deviances = family.deviances(endog, linear, self.outcome_mean)
        saturated = (
            family.saturated_loglike(endog) if self.with_likelihood else 0 * endog
        )
        totals = Totals._make(
            [
                prior.sum(),
                *(
                    float(prior @ each)
                    for each in (endog, mean, variance, deviances, saturated)
                ),
                *self._changes(rows, effects, linear),
            ]
        )
        return slopes + residual, prior * variance, totals

    def _changes(
        self, rows: RawRows, effects: Floats | float, linear: Floats
    ) -> tuple[float, float, float]:
        if self.before is None or self.free is None:
            return np.inf, 0.0, 0.0
        step, shift = (
            self.point.params - self.before.params,
            effects - self.before.fixed_effects_of(rows),
        )
        free = np.flatnonzero(self.free)
        whole = rows.exog @ step + shift
        unpenalized = (
            whole if len(free) == len(step) else rows.exog[:, free] @ step[free] + shift
        )
        loss = self.family.worsening(rows.endog, unpenalized)
        move = np.abs(whole)
        # A row that was and is predicted with certainty has not moved the fit.
        matters = partial(
            self.family.informative, rows.endog, outcome_mean=self.outcome_mean
        )
        if not (now := matters(linear)).all():
            move = move * (now | matters(linear - whole))
        return move.max(), np.abs(unpenalized).max(), loss.max()


class Largest(NamedTuple):
    """A maximum over rows."""

    value: float

    def merge(self, other: "Largest") -> "Largest":
        """Join two sets of rows."""
        return max(self, other)


def relative_worsening(
    family: Family, direction: Iterate, rows: RawRows
) -> tuple[Floats, Floats, Largest]:
    """Find how much a direction worsens any row, relative to that row's own terms.

    For a direction that separates the outcome this is nil, however far out some rows lie.
    """
    change = rows.exog @ direction.params + direction.fixed_effects_of(rows)
    absolute = Iterate(
        direction.params, [np.abs(each) for each in direction.fixed_effects]
    )
    terms = np.abs(rows.exog) @ np.abs(direction.params) + absolute.fixed_effects_of(
        rows
    )
    relative = family.worsening(rows.endog, change) / np.where(terms > 0, terms, 1.0)
    return rows.endog, np.ones(len(change)), Largest(float(relative.max()))
