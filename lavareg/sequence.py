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
from lavareg._types import Floats
from lavareg._warnings import warn

ESTIMATORS = ("lava", "post-lava", "lasso", "post-lasso", "ridge", "elastic-net", "ml")

Numbers: TypeAlias = Floats | float


class Rule(NamedTuple):
    """``inner * z`` up to the threshold, ``outer * z - offset * sign(z)`` beyond it."""

    threshold: Numbers
    inner: Numbers
    outer: Numbers
    offset: Numbers

    @classmethod
    def of(cls, estimator: str, lambda1: Floats, lambda2: Floats) -> Rule:
        """Return a rule; lava's threshold is ``lambda1 (1 + lambda2) / (2 lambda2)``."""
        kept = 1 / (1 + lambda2)
        half = np.where(np.isinf(lambda1), 0.0, lambda1 / 2)
        if estimator in ("lava", "post-lava"):
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                threshold = np.where(lambda1 == 0, 0.0, lambda1 / 2 * (1 + 1 / lambda2))
            return cls(threshold, kept, 1.0, half * (estimator == "lava"))
        if estimator in ("lasso", "post-lasso"):
            return cls(lambda1 / 2, 0.0, 1.0, half * (estimator == "lasso"))
        if estimator == "elastic-net":
            return cls(lambda1 / 2, 0.0, kept, kept * half)
        return cls(np.inf, kept if estimator == "ridge" else 1.0, 1.0, 0.0)

    def apply(self, z: Floats) -> Floats:
        """Return the shrinkage function ``d(z)``, the estimate of theta."""
        beyond = self.outer * z - self.offset * np.sign(z)
        return np.where(np.abs(z) > self.threshold, beyond, self.inner * z)

    def slope(self, z: Floats) -> Floats:
        """Return ``d'(z)``, the degrees of freedom in Stein's lemma."""
        return np.where(np.abs(z) > self.threshold, self.outer, self.inner)

    def risk(self, theta: Floats, sigma: Numbers) -> Floats:
        """Return ``E (d(z) - theta)**2`` for each mean, summed over d's three pieces."""
        low, high = (-self.threshold - theta) / sigma, (self.threshold - theta) / sigma
        bias, spread = (self.outer - 1) * theta, self.outer * sigma
        return (
            _second_moment(bias + self.offset, spread, -np.inf, low)
            + _second_moment((self.inner - 1) * theta, self.inner * sigma, low, high)
            + _second_moment(bias - self.offset, spread, high, np.inf)
        )


def _second_moment(
    level: Numbers, slope: Numbers, low: Numbers, high: Numbers
) -> Floats:
    """Return ``E[(level + slope * e)**2; low < e < high]`` for a standard normal e."""
    # Past 40 the density underflows to zero, so clipping only keeps infinity out.
    low, high = np.clip(low, -40.0, 40.0), np.clip(high, -40.0, 40.0)
    mass = np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
    at_low, at_high = (
        np.exp(-(end**2) / 2) / np.sqrt(2 * np.pi) for end in (low, high)
    )
    return np.asarray(
        level * (level * mass + 2 * slope * (at_low - at_high))
        + slope**2 * (mass + low * at_low - high * at_high)
    )


_LASSO_LIKE = ("lasso", "post-lasso")
_VALLEYS = 4


def _weighted_rule(estimator: str, threshold: Floats, weight: Floats | float) -> Rule:
    """Return ``(1 - weight) z + weight * lasso(z)``; the elastic net has no first term."""
    offset = weight * np.where(np.isinf(threshold), 0.0, threshold)
    if estimator == "elastic-net":
        return Rule(threshold, 0.0, weight, offset)
    return Rule(threshold, 1 - weight, 1.0, offset * (not estimator.startswith("post")))


def best_penalties(theta: Floats, sigma: float, estimator: str) -> tuple[float, float]:
    """Minimise ``sum E (d(z) - theta)**2`` over both penalties; ties go to the larger."""
    if estimator == "ml":
        return 0.0, 0.0
    if not theta.any():
        return np.inf, np.inf
    if estimator == "ridge":
        return np.inf, float(sigma**2 / np.mean(theta**2))
    sizes, counts = np.unique(np.abs(theta) / sigma, return_counts=True)

    def profile(thresholds: Floats) -> tuple[Floats, Floats]:
        """Return each threshold's least risk and its weight, in which risk is quadratic."""

        def total(weight: Floats | float) -> Floats:
            """Return ``sum E (d(z) - theta)**2 / sigma**2`` at each threshold."""
            return (
                _weighted_rule(estimator, thresholds[:, None], weight).risk(sizes, 1.0)
                @ counts
            )

        if estimator in _LASSO_LIKE:
            return total(1.0), np.ones(len(thresholds))
        start, middle, end = total(0.0), total(0.5), total(1.0)
        curvature = np.maximum(2 * (start - 2 * middle + end), 1e-300)
        vertex = np.clip(start - end + curvature, 0, 2 * curvature) / (2 * curvature)
        inside = total(vertex[:, None])
        return np.minimum(inside, end), np.where(end <= inside, 1.0, vertex)

    grid = _thresholds(sizes)
    pieces = np.array_split(grid, 1 + len(grid) * len(sizes) // 2**18)
    risks = np.concatenate([profile(piece)[0] for piece in pieces if len(piece)])
    padded = np.pad(risks, 1, constant_values=np.inf)
    valleys = np.flatnonzero((risks < padded[:-2]) & (risks <= padded[2:]))
    candidates = [np.inf]
    for at in valleys[np.argsort(risks[valleys])[:_VALLEYS]]:
        found = minimize_scalar(
            lambda threshold: profile(np.array([threshold]))[0][0],
            bounds=(grid[max(0, at - 1)], grid[min(len(grid) - 1, at + 1)]),
            method="bounded",
            options={"xatol": 1e-10},
        )
        candidates += [grid[at], found.x]
    risks, weights = profile(np.array(candidates))
    best = int(np.argmax(risks <= risks.min() * (1 + 1e-14)))
    threshold, weight = sigma * float(candidates[best]), float(weights[best])
    if estimator == "elastic-net":
        return 2 * threshold, 1 / weight - 1 if weight else np.inf
    lambda1 = 2 * weight * threshold if weight else np.inf
    return lambda1, weight / (1 - weight) if weight < 1 else np.inf


def _thresholds(sizes: Floats) -> Floats:
    """Return a grid of thresholds: steps of 1/8 within 10 of 0 and of ``|theta| / sigma``."""
    centres = np.unique(np.round(np.append(sizes, 0)))
    near = np.unique((8 * centres[:, None] + np.arange(-80, 81)).ravel()) / 8
    between = np.geomspace(1e-4, centres[-1] + 10, 100)
    return np.union1d(near[near >= 0], between)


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
    """Return the shrinkage function ``d(z)``, with ``axes`` trailing axes to broadcast."""
    one, two = np.broadcast_arrays(
        _checks.penalties("lambda1", lambda1), _checks.penalties("lambda2", lambda2)
    )
    shape = one.shape + (1,) * axes
    _checks.choice("estimator", estimator, ESTIMATORS)
    rule = Rule.of(estimator, one.reshape(shape), two.reshape(shape))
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
    return _rule(estimator, lambda1, lambda2).apply(_checks.finite("z", z))[()]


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
    terms = (rows - rule.apply(rows)) ** 2 + variance * (2 * rule.slope(rows) - 1)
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
    dense, sigma = _vector("beta", beta), _checks.positive("sigma", sigma)
    tail = _checks.positive("alpha", alpha, below=1) / (2 * len(dense))
    size = float(np.mean(dense**2))
    return float(-2 * sigma * ndtri(tail)), sigma**2 / size if size else np.inf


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
    return best_penalties(
        _vector("theta", theta), _checks.positive("sigma", sigma), estimator
    )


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
    dense, sparse = _vector("beta", beta), _vector("delta", delta)
    if len(dense) != len(sparse):
        raise ValueError(
            f"beta has {len(dense)} entries and delta {len(sparse)}. Give both one for "
            "each mean."
        )
    sigma, alpha = _checks.positive("sigma", sigma), _checks.positive("alpha", alpha, 1)
    p, spikes, log_p = len(dense), np.count_nonzero(sparse), np.log(len(dense))
    size, root = np.abs(dense).max() + np.abs(sparse).max(), p ** (1 / 16)
    conditions = {
        "sigma * sqrt(log p) > 2 M + 33 sigma": sigma * log_p**0.5
        > 2 * size + 33 * sigma,
        "M**2 log p > 16 sigma**2": size**2 * log_p > 16 * sigma**2,
        "pi alpha**2 log p >= 1": np.pi * alpha**2 * log_p >= 1,
        "delta has a zero entry": spikes < p,
    }
    failed = tuple(name for name, holds in conditions.items() if not holds)
    if failed:
        warn(
            f"The bound is not guaranteed, as these conditions fail: {'; '.join(failed)}."
        )
    terms = (
        float(dense @ dense / (sigma**2 * p + dense @ dense)),
        float(3 * spikes * size**2 / (p * sigma**2)),
        float(4 / (np.sqrt(2 * np.pi) * root) * (1 + 7 * size / (sigma * root))),
    )
    return RelativeRiskBound(sum(terms), *terms, failed)
