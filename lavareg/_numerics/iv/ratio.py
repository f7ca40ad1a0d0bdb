"""What every instrumental-variable method ends with: two moments and their covariance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lavareg._types import Floats, Ints

# Mikusheva and Sun (2022) trust the usual interval above this strength.
LEAST_STRENGTH = 4.14
# The strength from residuals has heavier tails under noise, so it must pass by far.
LEAST_RESIDUAL_STRENGTH = LEAST_STRENGTH**2
# Two-stage least squares has about 1/F of the bias of least squares (Staiger and Stock 1997).
LEAST_F = 10.0


class IVColumns(NamedTuple):
    """The positions of the endogenous regressor and of the instruments."""

    treatment: int
    instruments: Ints


@dataclass(frozen=True)
class Moments:
    """An instrument's products with the outcome and with the endogenous regressor."""

    values: Floats
    cov: Floats

    @property
    def estimate(self) -> float:
        """Their ratio."""
        return float(self.values[0] / self.values[1])

    @property
    def variance(self) -> float:
        """The variance of the ratio, by the delta method."""
        contrast = np.array([1.0, -self.estimate])
        return max(0.0, float(contrast @ self.cov @ contrast / self.values[1] ** 2))

    def robust_set(self, critical: float) -> list[tuple[float, float]]:
        """Find the effects at which the moment is within so many standard errors of zero."""
        # Measuring from the estimate, which always belongs, keeps the roots accurate.
        centre, slope, limit = self.estimate, self.values[1], critical**2
        a = slope**2 - limit * self.cov[1, 1]
        half_b = limit * (self.cov[0, 1] - centre * self.cov[1, 1])
        c = -limit * self.variance * slope**2
        discriminant = half_b**2 - a * c
        if a <= 0 and discriminant <= 0:
            return [(-np.inf, np.inf)]
        far = -(half_b + np.copysign(np.sqrt(discriminant), half_b))
        with np.errstate(divide="ignore"):
            low, high = sorted(
                float(centre + root) for root in (far / a, c / far if far else 0.0)
            )
        return [(low, high)] if a >= 0 else [(-np.inf, low), (high, np.inf)]


@dataclass(frozen=True)
class Instrumented:
    """The moments, with the first stage over the columns of ``exog`` and what was left out.

    ``case`` is a key of the summary's descriptions. ``selected`` has the controls that
    were selected, and ``penalized`` says whether any had a penalty. Where the jackknife's
    ``strength`` is low, ``residual_strength`` is the same with the first stage's residuals
    in its variance.
    """

    case: str
    moments: Moments
    strength: float
    sparse: Floats
    dense: Floats
    lambda2: float
    first_df: float
    selected: Ints
    collinear: Ints
    thin: Ints
    penalized: bool
    df_resid: float
    n_effective: float
    psd_adjusted: bool = False
    dense_share: float = np.nan
    residual_strength: float = np.nan
    classical_f: float = np.nan
