"""Confidence intervals, Wald tests and simultaneous bands, from `Estimates` alone."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from lavareg._records import Estimates
from lavareg._types import Floats

_DRAWS, _BATCH = 200_000, 20_000
# An eigenvalue of a correlation matrix that is below this is rounding error.
_LEAST_EIGENVALUE = 1e-12
# Hotelling's distribution replaces the usual one if a 5% test would reject this often.
_LARGEST_SIZE = 0.10


def distribution(df: int) -> Any:
    """Return Student's t with so many degrees of freedom, or the normal for zero."""
    return stats.t(df) if df else stats.norm


def coefficient_table(
    estimates: Estimates, alpha: float, joint: bool = False
) -> Floats:
    """Return six columns: estimate, standard error, t, p-value and the interval's two ends.

    With ``joint``, the intervals cover all estimates at once.
    """
    params, bse, dist = estimates.params, estimates.bse, distribution(estimates.df)
    with np.errstate(divide="ignore"):
        t = np.divide(params, bse, out=np.zeros_like(bse), where=params != 0)
    half_width = dist.isf(alpha / 2) * bse
    if joint:
        cov = estimates.require_cov()
        half_width = joint_critical_value(cov, estimates.df, alpha) * bse
    ends = params - half_width, params + half_width
    return np.column_stack([params, bse, t, 2 * dist.sf(np.abs(t)), *ends])


class Wald(NamedTuple):
    """A Wald statistic with its ranks.

    ``restrictions`` is the rank of ``R``, and ``rank`` that of the covariance of ``R b``.
    ``cov_df`` is the effective degrees of freedom of that covariance.
    """

    statistic: float
    restrictions: int
    rank: int
    cov_df: float

    @property
    def hotelling_df(self) -> float:
        """The denominator degrees of freedom of Hotelling's test, ``nu - q + 1``."""
        return self.cov_df - self.restrictions + 1

    @property
    def hotelling_scale(self) -> float:
        """What turns the statistic into an F: ``(nu - q + 1) / (nu * q)``."""
        return self.hotelling_df / (self.cov_df * self.restrictions)

    def needs_hotelling(self, df_denom: float) -> bool:
        """Return True if comparing with ``F(q, df_denom)`` would reject too often.

        An infinite ``df_denom`` stands for the chi-squared distribution.
        """
        q = self.restrictions
        if q == 1 or self.hotelling_df <= 0:
            return q > 1
        critical = q * stats.f.isf(0.05, q, min(df_denom, 1e9))
        size = stats.f.sf(critical * self.hotelling_scale, q, self.hotelling_df)
        return bool(size > _LARGEST_SIZE)


def wald(estimates: Estimates, matrix: Floats, values: Floats) -> Wald:
    """Compute the Wald statistic ``(R b - q)' (R V R')^-1 (R b - q)``, free of b's units.

    ``matrix`` (m, k) is R and ``values`` (m,) is q. Restrictions that others imply are ignored.

    The degrees of freedom match the total variance of ``R V R'`` to a Wishart's (Tipton and
    Pustejovsky 2015), with each cluster's share of the weights for its share of the
    variance: ``nu = q (q + 1) / (h' M h + h' diag(M)) - 1``. Here M is `Estimates.overlap`,
    and h the diagonal of the projection on the rows of R. If G clusters have equal shares,
    ``nu = G - 1``.
    """
    params, cov, overlap = estimates.params, estimates.require_cov(), estimates.overlap
    errors = np.where(estimates.bse > 0, estimates.bse, 1.0)
    norms = np.linalg.norm(matrix * errors, axis=1)
    scaled = matrix * errors / norms[:, None]
    left, singular, basis = np.linalg.svd(scaled, full_matrices=False)
    q = int(np.count_nonzero(singular > 1e-14 * singular[0]))
    left, singular, basis, values = left[:, :q], singular[:q], basis[:q], values / norms
    if np.abs(values - left @ (values @ left)).max() > 1e-8 * np.abs(values).max():
        raise ValueError(
            "The restrictions contradict each other, so they cannot all hold. Test them "
            "one at a time with t_test()."
        )
    distance = basis @ (params / errors) - values @ left / singular
    variances, axes = np.linalg.eigh(basis @ (cov / np.outer(errors, errors)) @ basis.T)
    positive = variances > _LEAST_EIGENVALUE
    h = np.square(basis).sum(axis=0)
    return Wald(
        float(np.sum((distance @ axes[:, positive]) ** 2 / variances[positive])),
        q,
        int(positive.sum()),
        round(float(q * (q + 1) / (h @ overlap @ h + h @ overlap.diagonal()) - 1), 6),
    )


def joint_critical_value(cov: Floats, df: int, alpha: float) -> float:
    """Simulate the ``1 - alpha`` quantile of the largest absolute t, for a sup-t band."""
    dist, std = distribution(df), np.sqrt(cov.diagonal())
    live = np.flatnonzero(std > 0)
    if len(live) < 2:
        return float(dist.isf(alpha / 2))
    values, vectors = np.linalg.eigh(
        cov[np.ix_(live, live)] / np.outer(std[live], std[live])
    )
    sqrt_corr = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    rng = np.random.default_rng(0)
    draws = (rng.standard_normal((_BATCH, len(live))) for _ in range(_DRAWS // _BATCH))
    largest = np.concatenate([np.abs(each @ sqrt_corr).max(axis=1) for each in draws])
    if df:
        largest /= np.sqrt(rng.chisquare(df, _DRAWS) / df)
    pointwise, bonferroni = dist.isf([alpha / 2, alpha / 2 / len(live)])
    if alpha * _DRAWS < 20:  # Too far in the tail to simulate.
        return float(bonferroni)
    return float(np.clip(np.quantile(largest, 1 - alpha), pointwise, bonferroni))
