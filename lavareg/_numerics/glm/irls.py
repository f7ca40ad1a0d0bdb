"""The families of outcomes, and the weighted least-squares problem of one IRLS step.

Links, variances and deviances are statsmodels'. Far from the data the linear predictor is
clipped, and the loss continues as a straight line, so that nothing overflows.
"""

from dataclasses import dataclass, replace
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
# Stands for a mean of zero, whose log is not finite.
_TINY_MEAN = 1e-300


@dataclass(frozen=True)
class Family(FamilyRecord):
    """A GLM family with its canonical link.

    In its methods, ``linear`` is the linear predictor. The *clipping range* is within 30 of
    zero for the logit, and of ``log(outcome_mean)`` for Poisson.
    """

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
        """Return how far each linear predictor is past the clipping range, towards y.

        It is positive only for an outcome that is predicted with certainty, such as a zero.
        """
        beyond = linear - self.clipped(linear, outcome_mean)
        return np.maximum(-self.worsening(endog, beyond), 0.0)

    def working(
        self, endog: Floats, linear: Floats, outcome_mean: float
    ) -> tuple[Floats, Floats, Floats]:
        """Return the mean, its variance, and the working residual ``(y - mean) / variance``."""
        mean = self.mean(self.clipped(linear, outcome_mean))
        variance = self.distribution.variance(mean)
        residual = (endog - mean) / variance
        excess = self.excess(endog, linear, outcome_mean)
        if excess.any():  # Rows that are predicted with certainty go on losing weight.
            variance = variance * np.exp(-np.minimum(excess, _ETA_CERTAIN))
        return mean, variance, residual

    def informative(self, endog: Floats, linear: Floats, outcome_mean: float) -> Mask:
        """Flag the rows whose weight still changes with their linear predictor."""
        return self.excess(endog, linear, outcome_mean) < _ETA_CERTAIN

    def deviances(self, endog: Floats, linear: Floats, outcome_mean: float) -> Floats:
        """Return each row's deviance, continued linearly beyond the clipping range."""
        clipped = self.clipped(linear, outcome_mean)
        mean = self.mean(clipped)
        slope = 2 * (mean - endog)
        continuation = np.maximum(slope * (linear - clipped), 0.0)
        return self.distribution.resid_dev(endog, mean) ** 2 + continuation

    def saturated_loglike(self, endog: Floats) -> Floats:
        """Return each row's log-likelihood were it fitted exactly."""
        if self.binary:
            return np.zeros_like(endog)
        mean = np.where(endog > 0, endog, _TINY_MEAN)
        return self.distribution.loglike_obs(endog, mean)

    def worsening(self, endog: Floats, change: Floats) -> Floats:
        """Return how much a change in the linear predictor, if continued, worsens the fit.

        It is negative where the row's fit would improve for ever, as under separation.
        """
        # A logit's event gains from any rise. A positive count loses by going far either way.
        if_positive = -change if self.binary else np.abs(change)
        return np.where(endog == 0, change, if_positive)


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
        effects = [start + share * (end - start) for start, end in pairs]
        params = self.params + share * (other.params - self.params)
        return Iterate(params, effects)

    def fixed_effects_of(self, rows: RawRows) -> Floats | float:
        """Return the constant plus each row's fixed effects."""
        total: Floats | float = self.constant
        for values, codes in zip(self.fixed_effects, rows.fixed_effects, strict=False):
            total = total + np.take(values, codes)
        return total


class Totals(NamedTuple):
    """Six weighted sums over rows at an iterate, and three maxima of the last step.

    The sums are of one, the outcome, its fitted mean, its variance, the deviance and the
    saturated log-likelihood.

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
        return Totals(
            weight=self.weight + other.weight,
            endog=self.endog + other.endog,
            fitted=self.fitted + other.fitted,
            working_weight=self.working_weight + other.working_weight,
            deviance=self.deviance + other.deviance,
            saturated=self.saturated + other.saturated,
            move=np.maximum(self.move, other.move),
            unpenalized_move=np.maximum(self.unpenalized_move, other.unpenalized_move),
            unpenalized_worsening=np.maximum(
                self.unpenalized_worsening, other.unpenalized_worsening
            ),
        )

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
    working problem's fixed effects are changes. The step from ``before`` is measured, also in
    the columns that ``unpenalized`` flags. In cross-validation, rows whose part of the fold is
    above ``last_part`` get a negligible weight. The saturated log-likelihood is summed only
    ``with_likelihood``.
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
        family = self.family
        endog = rows.endog
        weights = np.ones(len(endog)) if rows.weights is None else rows.weights
        if rows.fold_parts is not None:
            in_use = rows.fold_parts <= self.last_part
            weights = weights * np.where(in_use, 1.0, _HELD_OUT_WEIGHT)

        from_columns = rows.exog @ self.iterate.params
        effects = self.iterate.fixed_effects_of(rows)
        offset = 0.0 if rows.offset is None else rows.offset
        linear = from_columns + effects + offset
        mean, variance, residual = family.working(endog, linear, self.outcome_mean)
        deviances = family.deviances(endog, linear, self.outcome_mean)
        saturated = 0.0
        if self.with_likelihood:
            saturated = float(weights @ family.saturated_loglike(endog))

        move, unpenalized_move, worsening = self._moves(rows, effects, linear)
        totals = Totals(
            weight=weights.sum(),
            endog=float(weights @ endog),
            fitted=float(weights @ mean),
            working_weight=float(weights @ variance),
            deviance=float(weights @ deviances),
            saturated=saturated,
            move=move,
            unpenalized_move=unpenalized_move,
            unpenalized_worsening=worsening,
        )
        return from_columns + residual, weights * variance, totals

    def _moves(
        self, rows: RawRows, effects: Floats | float, linear: Floats
    ) -> tuple[float, float, float]:
        """Measure the step from ``before`` to ``iterate``, by three maxima over the rows.

        They are of the change in the linear predictor, of its part due to the unpenalised
        columns and fixed effects, and of how much that part worsens a row's fit. ``effects``
        and ``linear`` are the rows' fixed effects and linear predictor after the step.
        """
        if self.before is None or self.unpenalized is None:
            return np.inf, 0.0, 0.0
        step = self.iterate.params - self.before.params
        effects_change = effects - self.before.fixed_effects_of(rows)
        change = rows.exog @ step + effects_change
        unpenalized_change = change
        if not self.unpenalized.all():
            at = np.flatnonzero(self.unpenalized)
            unpenalized_change = rows.exog[:, at] @ step[at] + effects_change
        worsening = self.family.worsening(rows.endog, unpenalized_change)

        # A row that was and is predicted with certainty has not moved the fit.
        move = np.abs(change)
        matters = self.family.informative(rows.endog, linear, self.outcome_mean)
        if not matters.all():
            mattered = self.family.informative(
                rows.endog, linear - change, self.outcome_mean
            )
            move = move * (matters | mattered)
        return move.max(), np.abs(unpenalized_change).max(), worsening.max()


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
    params = direction.params
    change = rows.exog @ params + direction.fixed_effects_of(rows)
    absolute = Iterate(
        np.abs(params), [np.abs(each) for each in direction.fixed_effects]
    )
    terms = abs(rows.exog) @ absolute.params + absolute.fixed_effects_of(rows)
    relative = family.worsening(rows.endog, change) / np.where(terms > 0, terms, 1.0)
    return rows.endog, np.ones(len(change)), Largest(float(relative.max()))
