"""Lava and its rivals in the Gaussian sequence model, ``z ~ N(theta, sigma**2 I)``.

This is Section 2 of the paper. The estimators are ``"lava"``, ``"post-lava"``,
``"lasso"``, ``"post-lasso"``, ``"ridge"``, ``"elastic-net"`` and ``"ml"``. Each
ignores a penalty that it lacks, and penalties may be zero or infinite.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar
from scipy.special import ndtr, ndtri

from lavareg import _checks
from lavareg._types import Floats, Ints
from lavareg._warnings import warn

ESTIMATORS = ("lava", "post-lava", "lasso", "post-lasso", "ridge", "elastic-net", "ml")

Numbers: TypeAlias = Floats | float

_LASSO_LIKE = ("lasso", "post-lasso")
# The normal density underflows to zero before this many standard deviations.
_FAR_TAIL = 40.0
# The search for the best threshold refines this many local minima of its grid,
_LOCAL_MINIMA = 4
# to this accuracy, in units of sigma.
_THRESHOLD_TOLERANCE = 1e-10
# That grid's geometric part starts here.
_LEAST_THRESHOLD = 1e-4
# Risks within this share of the least are tied.
_TIE = 1e-14
# Stands for a curvature of zero, so that it can divide.
_TINY_CURVATURE = 1e-300
# Risks are computed for this many pairs of a threshold and a mean at once, to bound memory.
_PAIRS_AT_ONCE = 2**18


class Rule(NamedTuple):
    """``inner * z`` up to the threshold, ``outer * z - offset * sign(z)`` beyond it."""

    threshold: Numbers
    inner: Numbers
    outer: Numbers
    offset: Numbers

    @classmethod
    def of(cls, estimator: str, lambda1: Floats, lambda2: Floats) -> Rule:
        """Return an estimator's shrinkage function at given penalties.

        Lava's threshold is ``lambda1 (1 + lambda2) / (2 lambda2)``. Beyond its threshold, a
        "post-" estimator does not shrink.
        """
        ridge = 1 / (1 + lambda2)
        # An infinite threshold is never passed, and a finite offset keeps NaN out.
        half = np.where(np.isinf(lambda1), 0.0, lambda1 / 2)
        offset = 0.0 if estimator.startswith("post") else half
        if estimator in ("lava", "post-lava"):
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                threshold = np.where(lambda1 == 0, 0.0, lambda1 / 2 * (1 + 1 / lambda2))
            return cls(threshold, inner=ridge, outer=1.0, offset=offset)
        if estimator in _LASSO_LIKE:
            return cls(lambda1 / 2, inner=0.0, outer=1.0, offset=offset)
        if estimator == "elastic-net":
            return cls(lambda1 / 2, inner=0.0, outer=ridge, offset=ridge * half)
        inner = ridge if estimator == "ridge" else 1.0
        return cls(np.inf, inner=inner, outer=1.0, offset=0.0)

    def apply(self, z: Floats) -> Floats:
        """Return the shrinkage function ``d(z)``, the estimate of theta."""
        beyond = self.outer * z - self.offset * np.sign(z)
        return np.where(np.abs(z) > self.threshold, beyond, self.inner * z)

    def slope(self, z: Floats) -> Floats:
        """Return ``d'(z)``, the degrees of freedom in Stein's lemma."""
        return np.where(np.abs(z) > self.threshold, self.outer, self.inner)

    def risk(self, theta: Floats, sigma: Numbers) -> Floats:
        """Return ``E (d(z) - theta)**2`` for each mean, where d is this shrinkage function.

        Write ``z = theta + sigma * e`` for a standard normal e. The error is linear in e on
        each of three intervals: below, within and above the thresholds.
        """
        low = (-self.threshold - theta) / sigma
        high = (self.threshold - theta) / sigma
        inner_bias = (self.inner - 1) * theta
        outer_bias = (self.outer - 1) * theta
        outer_slope = self.outer * sigma
        below = _second_moment(outer_bias + self.offset, outer_slope, -np.inf, low)
        within = _second_moment(inner_bias, self.inner * sigma, low, high)
        above = _second_moment(outer_bias - self.offset, outer_slope, high, np.inf)
        return below + within + above


def _second_moment(
    level: Numbers, slope: Numbers, low: Numbers, high: Numbers
) -> Floats:
    """Return ``E[(level + slope * e)**2; low < e < high]`` for a standard normal e."""
    # Clipping changes no value, and only keeps infinity out.
    low = np.clip(low, -_FAR_TAIL, _FAR_TAIL)
    high = np.clip(high, -_FAR_TAIL, _FAR_TAIL)
    density_low = np.exp(-(low**2) / 2) / np.sqrt(2 * np.pi)
    density_high = np.exp(-(high**2) / 2) / np.sqrt(2 * np.pi)
    # The integrals of 1, e and e**2 over the interval. The mirror image keeps a tail's digits.
    mass = np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
    first = density_low - density_high
    second = mass + low * density_low - high * density_high
    return np.asarray(level * (level * mass + 2 * slope * first) + slope**2 * second)


def _weighted_rule(estimator: str, threshold: Floats, weight: Numbers) -> Rule:
    """Return the shrinkage function ``(1 - weight) z + weight * lasso(z)``.

    That is lava's. The elastic net has no first term, and a "post-" estimator does not shrink
    beyond the threshold.
    """
    offset = weight * np.where(np.isinf(threshold), 0.0, threshold)
    if estimator == "elastic-net":
        return Rule(threshold, inner=0.0, outer=weight, offset=offset)
    if estimator.startswith("post"):
        return Rule(threshold, inner=1 - weight, outer=1.0, offset=0.0)
    return Rule(threshold, inner=1 - weight, outer=1.0, offset=offset)


class _RiskProfile(NamedTuple):
    """An estimator's total risk at ``sigma = 1``, as a function of its threshold.

    The means have the distinct absolute values ``sizes``, which occur ``counts`` times.
    """

    estimator: str
    sizes: Floats
    counts: Ints

    def total(self, thresholds: Floats, weight: Numbers) -> Floats:
        """Return the total risk at each threshold, with a given weight on the lasso."""
        rule = _weighted_rule(self.estimator, thresholds[:, None], weight)
        return rule.risk(self.sizes, 1.0) @ self.counts

    def least(self, thresholds: Floats) -> tuple[Floats, Floats]:
        """Return each threshold's least risk, and the weight on the lasso that gives it.

        The risk is quadratic in the weight, so three values locate its minimum in [0, 1].
        """
        at_one = self.total(thresholds, 1.0)
        if self.estimator in _LASSO_LIKE:
            return at_one, np.ones(len(thresholds))
        at_zero = self.total(thresholds, 0.0)
        at_half = self.total(thresholds, 0.5)
        curvature = np.maximum(2 * (at_zero - 2 * at_half + at_one), _TINY_CURVATURE)
        descent = at_zero - at_one + curvature  # Minus the slope at a weight of zero.
        vertex = np.clip(descent, 0, 2 * curvature) / (2 * curvature)
        at_vertex = self.total(thresholds, vertex[:, None])
        return np.minimum(at_vertex, at_one), np.where(at_one <= at_vertex, 1.0, vertex)

    def local_minima(self) -> list[float]:
        """List thresholds that may be best: a grid's lowest local minima, raw and refined."""
        grid = _thresholds(self.sizes)
        pieces = np.array_split(grid, 1 + len(grid) * len(self.sizes) // _PAIRS_AT_ONCE)
        risks = np.concatenate([self.least(piece)[0] for piece in pieces if len(piece)])
        padded = np.pad(risks, 1, constant_values=np.inf)
        minima = np.flatnonzero((risks < padded[:-2]) & (risks <= padded[2:]))
        lowest = minima[np.argsort(risks[minima])[:_LOCAL_MINIMA]]

        def risk_at(threshold: float) -> float:
            """Return the least risk at one threshold."""
            (value,), _ = self.least(np.array([threshold]))
            return value

        thresholds = []
        for at in lowest:
            before = grid[max(0, at - 1)]
            after = grid[min(len(grid) - 1, at + 1)]
            refined = minimize_scalar(
                risk_at,
                bounds=(before, after),
                method="bounded",
                options={"xatol": _THRESHOLD_TOLERANCE},
            )
            thresholds += [grid[at], refined.x]
        return thresholds


def best_penalties(theta: Floats, sigma: float, estimator: str) -> tuple[float, float]:
    """Return the ``(lambda1, lambda2)`` of least total risk; ties go to the larger.

    The search is over a threshold, and a weight on the lasso beside z itself, which together
    determine both penalties.
    """
    if estimator == "ml":
        return 0.0, 0.0
    if not theta.any():
        return np.inf, np.inf
    if estimator == "ridge":
        return np.inf, float(sigma**2 / np.mean(theta**2))

    sizes, counts = np.unique(np.abs(theta) / sigma, return_counts=True)
    profile = _RiskProfile(estimator, sizes, counts)
    candidates = [np.inf, *profile.local_minima()]
    risks, weights = profile.least(np.array(candidates))
    best = int(np.argmax(risks <= risks.min() * (1 + _TIE)))
    threshold = sigma * float(candidates[best])
    weight = float(weights[best])
    if estimator == "elastic-net":
        lambda1 = 2 * threshold
        lambda2 = 1 / weight - 1 if weight else np.inf
    else:
        lambda1 = 2 * weight * threshold if weight else np.inf
        lambda2 = weight / (1 - weight) if weight < 1 else np.inf
    return lambda1, lambda2


def _thresholds(sizes: Floats) -> Floats:
    """Return an increasing grid of thresholds, for means of given sizes in units of sigma.

    It has steps of 1/8 within 10 of zero and of each size, where the risk changes, and 100
    geometric steps over the whole range.
    """
    centres = np.unique(np.round(np.append(sizes, 0)))
    eighths = 8 * centres[:, None] + np.arange(-80, 81)
    near = np.unique(eighths.ravel()) / 8
    geometric = np.geomspace(_LEAST_THRESHOLD, centres[-1] + 10, 100)
    return np.union1d(near[near >= 0], geometric)


__all__ = [
    "RelativeRiskBound",
    "oracle_penalties",
    "plugin_penalties",
    "relative_risk_bound",
    "risk",
    "shrink",
    "sure",
]


def _rule(
    estimator: str, lambda1: ArrayLike, lambda2: ArrayLike, axes: int = 0
) -> Rule:
    """Check the arguments, and return the estimator's shrinkage function.

    Its arrays have the penalties' shape, then ``axes`` axes of length one for the data.
    """
    lambda1s, lambda2s = np.broadcast_arrays(
        _checks.penalties("lambda1", lambda1), _checks.penalties("lambda2", lambda2)
    )
    shape = lambda1s.shape + (1,) * axes
    _checks.choice("estimator", estimator, ESTIMATORS)
    rule = Rule.of(estimator, lambda1s.reshape(shape), lambda2s.reshape(shape))
    return rule._replace(threshold=np.broadcast_to(rule.threshold, shape))


def _vector(name: str, value: ArrayLike) -> Floats:
    """Return a finite, non-empty vector of shape (p,), or raise ValueError."""
    vector = np.atleast_1d(_checks.finite(name, value))
    if vector.ndim != 1 or not vector.size:
        raise ValueError(
            f"{name} must be a non-empty vector, but has shape {vector.shape}."
        )
    return vector


def shrink(
    z: ArrayLike, lambda1: ArrayLike, lambda2: ArrayLike, estimator: str = "lava"
) -> Any:
    """Apply an estimator's shrinkage function (the paper's Lemma 2.1).

    Parameters
    ----------
    z : array_like
        Observations.
    lambda1, lambda2 : float or array_like
        The penalties on the absolute value and on the square, broadcast against `z`.
    estimator : str, default "lava"

    Returns
    -------
    float or ndarray

    Examples
    --------
    >>> from lavareg import sequence
    >>> sequence.shrink([0.5, 3.0], lambda1=1, lambda2=1)
    array([0.25, 2.5 ])
    """
    rule = _rule(estimator, lambda1, lambda2)
    estimates = rule.apply(_checks.finite("z", z))
    return estimates[()]  # An array without axes becomes a number.


def risk(
    theta: ArrayLike,
    sigma: float,
    lambda1: ArrayLike,
    lambda2: ArrayLike,
    estimator: str = "lava",
) -> Any:
    """Return the exact mean squared error, summed over `theta` (Theorems 2.1 and 2.2).

    Parameters
    ----------
    theta : float or array_like
        The means. In a matrix, each row is one vector of means.
    sigma : float
        The standard deviation of the noise.
    lambda1, lambda2 : float or array_like
        The penalties. Arrays broadcast against each other and the rows of `theta`.
    estimator : str, default "lava"

    Returns
    -------
    float or ndarray

    Examples
    --------
    >>> from lavareg import sequence
    >>> print(round(sequence.risk([3, 0.1, 0.1], sigma=1, lambda1=2, lambda2=5), 2))
    2.25
    """
    means = np.atleast_1d(_checks.finite("theta", theta))
    rule = _rule(estimator, lambda1, lambda2, axes=1)
    return rule.risk(means, _checks.positive("sigma", sigma)).sum(axis=-1)


def sure(z: ArrayLike, sigma: float, lambda1: ArrayLike, lambda2: ArrayLike) -> Any:
    """Return Stein's unbiased estimate of lava's risk (Theorem 2.3).

    Parameters
    ----------
    z : array_like
        One vector of observations, or rows of repeats, over which it is averaged.
    sigma : float
        The standard deviation of the noise.
    lambda1, lambda2 : float or array_like
        The penalties. Arrays give one estimate for each pair.

    Returns
    -------
    float or ndarray

    Examples
    --------
    >>> from lavareg import sequence
    >>> print(round(sequence.sure([3, 0.5, -1], sigma=1, lambda1=2, lambda2=5), 2))
    1.53
    """
    rows = np.atleast_2d(_checks.finite("z", z))
    if rows.ndim != 2 or not rows.size:
        raise ValueError(
            f"z must be a vector or rows of repeats, but has shape {rows.shape}."
        )
    variance = _checks.positive("sigma", sigma) ** 2
    rule = _rule("lava", lambda1, lambda2, axes=2)
    squared_resid = (rows - rule.apply(rows)) ** 2
    terms = squared_resid + variance * (2 * rule.slope(rows) - 1)
    return terms.sum(axis=-1).mean(axis=-1)


def plugin_penalties(
    beta: ArrayLike, sigma: float, alpha: float = 0.05
) -> tuple[float, float]:
    """Return the canonical plug-in penalties (Section 2.4).

    Parameters
    ----------
    beta : array_like
        The dense part of the means, one entry for each. For ridge, pass all of theta.
    sigma : float
        The standard deviation of the noise.
    alpha : float, default 0.05
        The chance allowed for pure noise to pass the lasso's threshold.

    Returns
    -------
    lambda1, lambda2 : float
        ``lambda1`` serves the lasso too. ``lambda2`` is infinite for a zero `beta`.

    Examples
    --------
    >>> from lavareg import sequence
    >>> [round(each, 2) for each in sequence.plugin_penalties([0.5] * 100, sigma=1)]
    [6.96, 4.0]
    """
    dense = _vector("beta", beta)
    sigma = _checks.positive("sigma", sigma)
    tail = _checks.positive("alpha", alpha, below=1) / (2 * len(dense))
    lambda1 = float(-2 * sigma * ndtri(tail))
    mean_square = float(np.mean(dense**2))
    lambda2 = sigma**2 / mean_square if mean_square else np.inf
    return lambda1, lambda2


def oracle_penalties(
    theta: ArrayLike, sigma: float, estimator: str = "lava"
) -> tuple[float, float]:
    """Return the penalties that minimise the exact risk.

    Parameters
    ----------
    theta : array_like
        The means.
    sigma : float
        The standard deviation of the noise.
    estimator : str, default "lava"

    Returns
    -------
    lambda1, lambda2 : float
        Either may be infinite. One that the estimator lacks has the value that
        turns lava into that estimator.

    Examples
    --------
    >>> from lavareg import sequence
    >>> theta = [5] + [0.5] * 99
    >>> [round(each, 1) for each in sequence.oracle_penalties(theta, sigma=1)]
    [3.6, 3.7]
    """
    _checks.choice("estimator", estimator, ESTIMATORS)
    means = _vector("theta", theta)
    sigma = _checks.positive("sigma", sigma)
    return best_penalties(means, sigma, estimator)


@dataclass(frozen=True)
class RelativeRiskBound:
    """The paper's bound on plug-in lava's risk over that of maximum likelihood.

    Attributes
    ----------
    value : float
        The sum of the three terms.
    dense, sparse, remainder : float
        The terms due to the dense part, the sparse part and the threshold.
    failed_conditions : tuple of str
        The conditions that do not hold. With any, `value` is not guaranteed.

    Examples
    --------
    >>> import warnings
    >>> from lavareg import sequence
    >>> with warnings.catch_warnings(action="ignore"):  # The conditions fail at p = 100.
    ...     bound = sequence.relative_risk_bound([0.1] * 100, [3] + [0] * 99, sigma=1)
    >>> round(bound.dense, 2), round(bound.sparse, 2), len(bound.failed_conditions)
    (0.01, 0.29, 2)
    """

    value: float
    dense: float
    sparse: float
    remainder: float
    failed_conditions: tuple[str, ...]


def relative_risk_bound(
    beta: ArrayLike, delta: ArrayLike, sigma: float, alpha: float = 0.05
) -> RelativeRiskBound:
    """Evaluate the bound on lava's risk relative to maximum likelihood (Section 2.5).

    The result is asymptotic: its first condition needs ``log(p)`` above 1089, which
    no vector that a computer can hold meets.

    Parameters
    ----------
    beta, delta : array_like
        The dense and the sparse part. The paper's ``M`` is the sum of their
        largest absolute values.
    sigma : float
        The standard deviation of the noise.
    alpha : float, default 0.05
        As in `plugin_penalties`.

    Returns
    -------
    RelativeRiskBound

    Warns
    -----
    LavaWarning
        If a condition fails.

    Examples
    --------
    >>> import warnings
    >>> from lavareg import sequence
    >>> with warnings.catch_warnings(action="ignore"):  # The conditions fail at p = 100.
    ...     bound = sequence.relative_risk_bound([0.1] * 100, [3] + [0] * 99, sigma=1)
    >>> round(bound.value, 1)
    21.0
    """
    dense = _vector("beta", beta)
    sparse = _vector("delta", delta)
    if len(dense) != len(sparse):
        raise ValueError(
            f"beta has {len(dense)} entries and delta {len(sparse)}. Give both one for "
            "each mean."
        )
    sigma = _checks.positive("sigma", sigma)
    alpha = _checks.positive("alpha", alpha, below=1)
    p = len(dense)
    log_p = np.log(p)
    nonzero = np.count_nonzero(sparse)
    size = np.abs(dense).max() + np.abs(sparse).max()  # The paper's M.
    is_wide_enough = sigma * log_p**0.5 > 2 * size + 33 * sigma
    conditions = {
        "sigma * sqrt(log p) > 2 M + 33 sigma": is_wide_enough,
        "M**2 log p > 16 sigma**2": size**2 * log_p > 16 * sigma**2,
        "pi alpha**2 log p >= 1": np.pi * alpha**2 * log_p >= 1,
        "delta has a zero entry": nonzero < p,
    }
    failed = tuple(name for name, holds in conditions.items() if not holds)
    if failed:
        warn(
            f"The bound is not guaranteed, as these conditions fail: {'; '.join(failed)}."
        )
    dense_term = float(dense @ dense / (sigma**2 * p + dense @ dense))
    sparse_term = float(3 * nonzero * size**2 / (p * sigma**2))
    root = p ** (1 / 16)
    remainder = float(4 / (np.sqrt(2 * np.pi) * root) * (1 + 7 * size / (sigma * root)))
    value = sum((dense_term, sparse_term, remainder))
    return RelativeRiskBound(value, dense_term, sparse_term, remainder, failed)
