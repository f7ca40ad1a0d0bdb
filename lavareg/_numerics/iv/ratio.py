"""Inference on the ratio of two moments, ``m = (w'y, w'd)``, with the covariance V.

The usual interval is by the delta method. The set that is robust to weak instruments
inverts the test of ``m_1 - beta * m_2 = 0``, as in Anderson and Rubin (1949) and Fieller
(1954).
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import brentq

from lavareg._numerics.effects.inference import distribution, pvalues, tests_df
from lavareg._records import Estimates, IVRecord
from lavareg._types import Floats

# The ends of a bias-aware set are bracketed on so many angles. The middle one is the estimate.
_ANGLES = 2001
# The ends of a robust set are found to this accuracy, as angles.
_ANGLE_TOLERANCE = 1e-14


def ratio(moments: Estimates) -> Estimates:
    """Return ``b = m_1 / m_2``, with the variance ``(1, -b) V (1, -b)' / m_2**2``.

    Several pairs of moments, one after the other, give a ratio each.
    """
    denominators = moments.params[1::2]
    estimates = moments.params[::2] / denominators
    gradients = (
        np.column_stack([np.ones_like(estimates), -estimates]) / denominators[:, None]
    )
    jacobian = block_diag(*gradients)
    cov = jacobian @ moments.require_cov() @ jacobian.T
    np.fill_diagonal(cov, np.maximum(cov.diagonal(), 0.0))
    n_effective = None if moments.n_effective is None else moments.n_effective[::2]
    overlap = moments.overlap[::2, ::2]
    found = Estimates.of(estimates, cov, moments.df, overlap, n_effective)
    return replace(found, understated=moments.understated)


def robust_set(
    moments: Estimates, alpha: float, squared_bias: Floats | None = None
) -> list[tuple[float, float]]:
    """Return the effects beta at which ``m_1 - beta * m_2`` is not significant at ``alpha``.

    ``squared_bias`` (2, 2) is the Q of `IVRecord`, if the test is to allow for bias.
    """
    if squared_bias is None or not squared_bias.any():
        return _quadratic_set(moments, alpha)
    return _bias_aware_set(moments, squared_bias, alpha)


def robust_set_of(
    record: IVRecord, alpha: float, at: int = 0
) -> list[tuple[float, float]]:
    """Return the `robust_set` of the estimate at one position of a record."""
    own = slice(2 * at, 2 * at + 2)
    every = record.moments
    cov = every.require_cov()[own, own]
    overlap = every.overlap[own, own]
    Q = None if record.squared_bias is None else record.squared_bias[at]
    df = tests_df(record.estimates)[at]
    if np.isnan(df):
        return [(-np.inf, np.inf)]
    return robust_set(Estimates.of(every.params[own], cov, df, overlap), alpha, Q)


def _bias_aware_set(
    moments: Estimates, Q: Floats, alpha: float
) -> list[tuple[float, float]]:
    """Invert the test of ``v'm = 0``, for ``v = (1, -beta)`` and the bias ``sqrt(v'Qv)``.

    The test depends only on the direction of v. So the search is over the angle phi in
    ``beta = b + se * tan(phi)``, which reaches infinity.
    """
    found = ratio(moments)
    centre = found.params[0]
    unit = found.bse[0] or 1.0

    def excess(angles: Any) -> Any:
        v = np.array([np.cos(angles), -centre * np.cos(angles) - unit * np.sin(angles)])
        se, bias = (
            np.sqrt(np.maximum((v * (form @ v)).sum(axis=0), 0.0))
            for form in (moments.require_cov(), Q)
        )
        distance = unit * np.sin(angles) * moments.params[1]
        return pvalues(distance, se, bias, moments.df) - alpha

    grid = np.linspace(-np.pi / 2, np.pi / 2, _ANGLES)
    accepted = excess(grid) > 0
    roots = (
        brentq(excess, *grid[at : at + 2], xtol=_ANGLE_TOLERANCE)
        for at in np.flatnonzero(np.diff(accepted))
    )
    ends = [float(centre + unit * np.tan(each)) for each in roots]
    if accepted[0]:
        ends.insert(0, -np.inf)
    if accepted[-1]:
        ends.append(np.inf)
    return list(zip(ends[::2], ends[1::2], strict=True))


def _quadratic_set(moments: Estimates, alpha: float) -> list[tuple[float, float]]:
    """Return the robust set of unbiased moments: an interval, two rays, or the whole line."""
    # Measuring from the estimate, which always belongs, keeps the roots accurate.
    found = ratio(moments)
    slope = moments.params[1]
    cov = moments.require_cov()
    centre = found.params[0]
    limit = distribution(moments.df).isf(alpha / 2) ** 2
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
