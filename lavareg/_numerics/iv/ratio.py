"""Inference on the ratio of two moments, ``m = (w'y, w'd)``, with the covariance V.

The usual interval is by the delta method. The set that is robust to weak instruments
inverts the test of ``m_1 - beta * m_2 = 0``, as in Anderson and Rubin (1949) and Fieller
(1954).
"""

import numpy as np

from lavareg._numerics.effects.inference import distribution
from lavareg._records import Estimates


def ratio(moments: Estimates) -> Estimates:
    """Return ``b = m_1 / m_2``, with the variance ``(1, -b) V (1, -b)' / m_2**2``."""
    estimate = moments.params[:1] / moments.params[1]
    contrast = np.append(1.0, -estimate) / moments.params[1]
    variance = max(0.0, contrast @ moments.require_cov() @ contrast)
    return Estimates.of(
        estimate, np.array([[variance]]), moments.df, moments.overlap[:1, :1]
    )


def robust_set(moments: Estimates, alpha: float) -> list[tuple[float, float]]:
    """Return the effects beta at which ``m_1 - beta * m_2`` is not significant at ``alpha``.

    That is a quadratic inequality, so the set is an interval, two rays, or the whole line.
    """
    # Measuring from the estimate, which always belongs, keeps the roots accurate.
    found, slope, cov = ratio(moments), moments.params[1], moments.require_cov()
    centre, limit = found.params[0], distribution(moments.df).isf(alpha / 2) ** 2
    a = slope**2 - limit * cov[1, 1]
    half_b = limit * (cov[0, 1] - centre * cov[1, 1])
    c = -limit * (found.bse[0] * slope) ** 2
    discriminant = half_b**2 - a * c
    if a <= 0 and discriminant <= 0:
        return [(-np.inf, np.inf)]
    far = -(half_b + np.copysign(np.sqrt(discriminant), half_b))
    with np.errstate(divide="ignore"):
        roots = far / a, c / far if far else 0.0
    low, high = sorted(float(centre + root) for root in roots)
    return [(low, high)] if a >= 0 else [(-np.inf, low), (high, np.inf)]
