"""The families of outcomes. Links, variances and deviances are statsmodels'."""

from dataclasses import dataclass

import numpy as np
from statsmodels.genmod import families

from lavareg._types import Floats, Mask

# How far the linear predictor may go before the loss continues as a straight line.
_REACH = 30.0
# Where the outcome is predicted with certainty, the weight goes on falling until here. At
# exp(-30), a row with x = 1e7 would still hold as much information as fifty others.
_CERTAIN_REACH = 200.0


@dataclass(frozen=True)
class Family:
    """A family with its canonical link.

    ``label`` and ``ratio`` name the regression and its exponentiated coefficients. A
    ``binary`` outcome has an upper bound, and a dispersion of one.
    """

    law: families.Family
    label: str
    ratio: str
    binary: bool

    def link(self, mean: float) -> float:
        """Return the linear predictor that gives a mean."""
        return float(self.law.link(mean))

    def mean(self, linear: Floats) -> Floats:
        """Return the mean of the outcome. Beyond the range of floats, it is the limit."""
        with np.errstate(over="ignore"):
            return self.law.link.inverse(linear)

    def held(self, linear: Floats, outcome_mean: float) -> Floats:
        """Keep a linear predictor where weights neither vanish nor overflow."""
        centre = 0.0 if self.binary else self.link(outcome_mean)
        return np.clip(linear, centre - _REACH, centre + _REACH)

    def excess(self, endog: Floats, linear: Floats, outcome_mean: float) -> Floats:
        """Return how far beyond its limit a row is predicted rightly, or zero."""
        beyond = linear - self.held(linear, outcome_mean)
        return np.maximum(-self.worsening(endog, beyond), 0.0)

    def working(
        self, endog: Floats, linear: Floats, outcome_mean: float
    ) -> tuple[Floats, Floats, Floats]:
        """Return the mean, its variance, and the working residual ``(y - mean) / variance``."""
        mean = self.mean(self.held(linear, outcome_mean))
        variance = self.law.variance(mean)
        residual = (endog - mean) / variance
        if (excess := self.excess(endog, linear, outcome_mean)).any():
            variance = variance * np.exp(-np.minimum(excess, _CERTAIN_REACH))
        return mean, variance, residual

    def informative(self, endog: Floats, linear: Floats, outcome_mean: float) -> Mask:
        """Flag the rows whose weight still changes with their linear predictor."""
        return self.excess(endog, linear, outcome_mean) < _CERTAIN_REACH

    def deviances(self, endog: Floats, linear: Floats, outcome_mean: float) -> Floats:
        """Return each row's deviance."""
        held = self.held(linear, outcome_mean)
        mean = self.mean(held)
        slope = np.maximum(2 * (mean - endog) * (linear - held), 0.0)
        return self.law.resid_dev(endog, mean) ** 2 + slope

    def saturated(self, endog: Floats) -> Floats:
        """Return each row's log-likelihood were it fitted exactly."""
        if self.binary:
            return np.zeros_like(endog)
        return self.law.loglike_obs(endog, np.where(endog > 0, endog, 1e-300))

    def worsening(self, endog: Floats, change: Floats) -> Floats:
        """Return how far a change goes in a direction where a row's loss has no bound."""
        return np.where(endog == 0, change, -change if self.binary else np.abs(change))


FAMILIES = {
    "binomial": Family(families.Binomial(), "Binomial (logit)", "odds ratio", True),
    "poisson": Family(families.Poisson(), "Poisson", "rate ratio", False),
}
