"""Confidence intervals, Wald tests and simultaneous bands, from `Estimates` alone.

If an estimate's bias is at most B, its t statistic is a standard one, T, shifted by at most
``b = B / se``. So its p-value is ``P(|T + b| > |t|)``, and its interval inverts that test
(Armstrong and Kolesar 2018). Without bias these are the usual formulas.

Degrees of freedom of zero stand for the normal distribution, and NaN for no test at all.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats
from scipy.optimize import lsq_linear

from lavareg._records import ONE_CARRIES, Estimates
from lavareg._types import Floats

_DRAWS = 200_000
_BATCH = 20_000
# An eigenvalue of a correlation matrix that is below this is rounding error.
_LEAST_EIGENVALUE = 1e-12
# Effective degrees of freedom replace the usual ones if a 5% test would reject this often.
_LARGEST_SIZE = 0.10
# Singular values of the restrictions below this share of the largest count as zero.
_RCOND = 1e-14
# Redundant restrictions contradict each other if their values differ by over this share.
_CONTRADICTION = 1e-8


def distribution(df: float) -> Any:
    """Return Student's t with so many degrees of freedom, or the normal for zero."""
    return stats.t(df) if df else stats.norm


def _upper_tail(x: Floats | float, df: Floats | float) -> Floats:
    """Return ``P(T > x)`` for Student's t, or for the normal where ``df`` is zero."""
    normal = special.ndtr(-x)
    return np.where(df == 0, normal, special.stdtr(df, -x)) if np.any(df) else normal


def _upper_quantile(tail: Floats | float, df: Floats | float) -> Floats:
    """Invert `_upper_tail`."""
    return -np.where(df == 0, special.ndtri(tail), special.stdtrit(df, tail))


def _df_given(n_effective: Floats, usual: float, understated: bool) -> Floats:
    """Return the degrees of freedom for t statistics that rest on so many effective clusters.

    Such a statistic is about Student's t with ``nu = n_effective - 1`` (Carter, Schnepel and
    Steigerwald 2017). So nu replaces the ``usual`` value if a 5% test would otherwise reject
    over 10% of true hypotheses. If one cluster carries the estimate, its own residuals hide its
    error, and there is no test. An ``understated`` variance is too small by the factor
    ``nu / n_effective``, of which the usual correction undoes ``usual / (usual + 1)``.
    """
    nu = np.where(n_effective < ONE_CARRIES, np.nan, n_effective - 1)
    critical = _upper_quantile(0.025, usual)
    if understated:
        correction = (usual + 1) / usual if usual else 1.0
        critical = critical * np.sqrt(correction * nu / n_effective)
    size = 2 * special.stdtr(nu, -critical)
    return np.where(size <= _LARGEST_SIZE, usual, nu)


def tests_df(estimates: Estimates) -> Floats:
    """Return the degrees of freedom of each estimate's test and interval, shape (k,)."""
    if estimates.n_effective is None:
        return np.full(len(estimates.params), float(estimates.df))
    return _df_given(estimates.n_effective, estimates.df, estimates.understated)


def combinations_df(estimates: Estimates, matrix: Floats, usual: float) -> Floats:
    """Return the same as `tests_df` for each row of ``matrix @ params``, shape (m,).

    The effective number is that of `wald` for one restriction, ``2 / (h' M h + h' diag(M))``,
    with M scaled to the diagonal ``1 / n_effective``.
    """
    if estimates.n_effective is None:
        return np.full(len(matrix), float(usual))
    scale = 1 / np.sqrt(estimates.n_effective * estimates.overlap.diagonal())
    M = estimates.overlap * np.outer(scale, scale)
    h = np.square(matrix * np.where(estimates.bse > 0, estimates.bse, 1.0))
    h /= h.sum(axis=1, keepdims=True)
    n_effective = 2 / ((h @ M * h).sum(axis=1) + h @ M.diagonal())
    return _df_given(n_effective, usual, estimates.understated)


def _in_errors(values: Floats, bse: Floats) -> Floats:
    """Return ``values / bse``, with zero for ``0 / 0``."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(values == 0, 0.0, values / bse)


def pvalues(distance: Floats, bse: Floats, bias: Floats, df: Floats | float) -> Floats:
    """Return the two-sided ``P(|T + bias / bse| > |distance| / bse)``."""
    near, far = (_in_errors(np.abs(distance) + sign * bias, bse) for sign in (-1, 1))
    return _upper_tail(near, df) + _upper_tail(far, df)


def half_widths(bse: Floats, bias: Floats, df: Floats | float, alpha: float) -> Floats:
    """Return ``bse`` times the ``1 - alpha`` quantile of ``|T + bias / bse|``.

    That is ``bias + x * bse``, for an x between the one-sided and the two-sided critical value,
    which bisection finds. Without a test, it is infinite.
    """
    low = _upper_quantile(alpha, df)
    high = _upper_quantile(alpha / 2, df)
    shift = 2 * _in_errors(bias, bse)
    for _ in range(45 if np.any(bias) else 0):
        x = (low + high) / 2
        is_short = _upper_tail(x, df) + _upper_tail(x + shift, df) > alpha
        low = np.where(is_short, x, low)
        high = np.where(is_short, high, x)
    return np.where(np.isnan(df), np.inf, bias + high * bse)


def coefficient_table(
    estimates: Estimates, alpha: float, joint: bool = False
) -> Floats:
    """Return six columns: estimate, standard error, t, p-value and the interval's two ends.

    With ``joint``, the intervals cover all estimates at once.
    """
    params = estimates.params
    bse = estimates.bse
    bias = estimates.max_bias
    df = tests_df(estimates)
    half_width = half_widths(bse, bias, df, alpha)
    if joint and len(params) > 1:
        critical = joint_critical_value(estimates.require_cov(), estimates.df, alpha)
        # An estimate with fewer degrees of freedom gets the same tail probability.
        own = _upper_quantile(_upper_tail(critical, estimates.df), df)
        own = np.where(df == estimates.df, critical, own)
        half_width = np.where(np.isnan(df), np.inf, bias + own * bse)
    tests = _in_errors(params, bse), pvalues(params, bse, bias, df)
    return np.column_stack(
        [params, bse, *tests, params - half_width, params + half_width]
    )


def worst_bias(imbalance: Floats, sparse: float, dense: float) -> Floats:
    """Return ``sparse * max|X'a| + dense * |X'a|_2`` for each column ``X'a`` of (p, j).

    By Hoelder's inequality, that is the largest ``a'X (delta + beta)`` for
    ``|delta|_1 <= sparse`` and ``|beta|_2 <= dense``. Exact balance has no bias, even under
    infinite bounds.
    """
    largest = np.abs(imbalance).max(axis=0, initial=0.0)
    norm = np.linalg.norm(imbalance, axis=0)
    with np.errstate(invalid="ignore"):
        return np.where(largest > 0, sparse * largest + dense * norm, 0.0)


def combination_bias(estimates: Estimates, combination: Floats) -> float:
    """Return the largest bias of ``combination @ params``, for coefficients (k,).

    The combination has its own imbalance, to which the bounds of each estimate in it apply,
    unless it falls on a column that those leave unbounded, or each has residuals of its own for
    columns. The sum of the biases always holds.
    """
    used = np.flatnonzero(combination)
    bounds = [estimates.bias[at] for at in used] if estimates.bias else []
    if any(len(each.residualized) for each in bounds):
        bounds = []
    imbalance = (
        combination[used] @ [each.imbalance for each in bounds] if bounds else None
    )
    own = [
        worst_bias(_in_errors(imbalance, each.scale)[:, None], *each.limits)[0]
        for each in bounds
        if imbalance is not None and not imbalance[each.scale == 0].any()
    ]
    return float(
        min(max(own, default=np.inf), np.abs(combination) @ estimates.max_bias)
    )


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
    If the estimates may be biased, this is the least statistic over all biases within bounds.

    The degrees of freedom match the total variance of ``R V R'`` to a Wishart's (Tipton and
    Pustejovsky 2015), with each cluster's share of the weights for its share of the
    variance: ``nu = q (q + 1) / (h' M h + h' diag(M)) - 1``. Here M is `Estimates.overlap`,
    and h the diagonal of the projection on the rows of R. If G clusters have equal shares,
    ``nu = G - 1``.
    """
    params = estimates.params
    cov = estimates.require_cov()
    overlap = estimates.overlap
    errors = np.where(estimates.bse > 0, estimates.bse, 1.0)
    norms = np.linalg.norm(matrix * errors, axis=1)
    scaled = matrix * errors / norms[:, None]
    left, singular, basis = np.linalg.svd(scaled, full_matrices=False)
    q = int(np.count_nonzero(singular > _RCOND * singular[0]))
    left = left[:, :q]
    singular = singular[:q]
    basis = basis[:q]
    values = values / norms
    if (
        np.abs(values - left @ (values @ left)).max()
        > _CONTRADICTION * np.abs(values).max()
    ):
        raise ValueError(
            "The restrictions contradict each other, so they cannot all hold. Test them "
            "one at a time with t_test()."
        )
    distance = basis @ (params / errors) - values @ left / singular
    variances, axes = np.linalg.eigh(basis @ (cov / np.outer(errors, errors)) @ basis.T)
    positive = variances > _LEAST_EIGENVALUE
    whiten = (axes[:, positive] / np.sqrt(variances[positive])).T
    z = whiten @ distance
    limits = estimates.max_bias / errors
    if (biased := limits > 0).any() and len(z):
        shifts = whiten @ basis[:, biased] * limits[biased]
        z = z - shifts @ lsq_linear(shifts, z, (-1, 1), "bvls").x
    h = np.square(basis).sum(axis=0)
    return Wald(
        float(z @ z),
        q,
        int(positive.sum()),
        round(float(q * (q + 1) / (h @ overlap @ h + h @ overlap.diagonal()) - 1), 6),
    )


def joint_critical_value(cov: Floats, df: float, alpha: float) -> float:
    """Simulate the ``1 - alpha`` quantile of the largest absolute t, for a sup-t band."""
    dist = distribution(df)
    std = np.sqrt(cov.diagonal())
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
