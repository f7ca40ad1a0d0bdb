"""The score's quantile and the bound on prediction error, from the paper's Section 3.5.

The design is used as given: nothing is centred or scaled, and every column counts
as penalised. The paper takes each column to have mean square 1.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lavareg import _checks
from lavareg._numerics.columns import ColumnRoles
from lavareg._numerics.lava import k_eigenvalues
from lavareg._numerics.reduction import ReducedProblem, reduce
from lavareg._numerics.rows.sufficient_stats import stats_of_rows
from lavareg._numerics.tuning.score import ScoreSimulator
from lavareg._numerics.tuning.search import Settings
from lavareg._types import Floats

__all__ = ["DeviationBound", "deviation_bound", "score_quantile", "union_bound"]


def _reduced(exog: ArrayLike, lambda2: float) -> tuple[ReducedProblem, Floats]:
    """Check a design X, and return its SVD and the eigenvalues of ridge's residual maker K.

    Those are ``k = lambda2 / (s + lambda2)``, for the eigenvalues s of ``X'X / n``.
    """
    if _checks.penalties("lambda2", lambda2).ndim:
        raise ValueError("lambda2 must be one number here. Call once for each value.")
    design = _checks.finite("exog", exog)
    if design.ndim != 2 or not design.any():
        raise ValueError(
            f"exog must be a non-zero matrix, but has shape {design.shape}."
        )
    roles = ColumnRoles(
        penalized=np.arange(design.shape[1]),
        unpenalized=np.zeros(0, int),
        intercept=None,
        standardize=False,
    )
    no_outcome = np.zeros(len(design))
    problem = reduce(stats_of_rows(design, no_outcome, None), roles)
    return problem, k_eigenvalues(problem.eigenvalues, lambda2)


def _quantile(
    problem: ReducedProblem,
    lambda2: float,
    alpha: float,
    draws: int,
    seed: int | np.random.Generator,
) -> float:
    """Simulate the ``1 - alpha`` quantile of ``max |2 X'Ku / n|`` for ``u ~ N(0, I)``.

    K makes the residuals of ridge on X at ``lambda2``. The last three arguments are checked.
    """
    checked_alpha = _checks.positive("alpha", alpha, below=1)
    draws = _checks.simulation_draws(draws, checked_alpha)
    settings = Settings(alpha=alpha, draws=draws, seed=_checks.seed_of(seed))
    return ScoreSimulator(problem, settings).plain(lambda2)


def score_quantile(
    exog: ArrayLike,
    lambda2: float,
    sigma: float = 1.0,
    alpha: float = 0.05,
    *,
    draws: int = 1000,
    seed: int | np.random.Generator = 0,
) -> float:
    """Simulate the ``1 - alpha`` quantile of the score ``max |2 X'Ku / n|``.

    The model's plug-in penalty is ``c`` times this, on its working columns.

    Parameters
    ----------
    exog : array_like
        The design.
    lambda2 : float
        The ridge penalty; ``np.inf`` gives the lasso's score.
    sigma : float, default 1
        The standard deviation of the noise.
    alpha : float, default 0.05
    draws, seed
        As in `LavaRegression.fit`.

    Returns
    -------
    float

    Examples
    --------
    >>> import numpy as np
    >>> from lavareg import bounds
    >>> X = 10 * np.eye(100)
    >>> print(round(bounds.score_quantile(X, lambda2=1), 1))
    0.4
    """
    sigma = _checks.positive("sigma", sigma)
    problem, _ = _reduced(exog, lambda2)
    return sigma * _quantile(problem, lambda2, alpha, draws, seed)


def union_bound(
    exog: ArrayLike, lambda2: float, sigma: float = 1.0, alpha: float = 0.05
) -> float:
    """Bound the score's quantile by ``2 sigma sqrt(2 V log(2 p / alpha) / n)``.

    ``V`` is the largest diagonal entry of ``X'KKX / n``. The paper prints the bound
    without the 2 under the root, and that form can fall below the quantile.

    Parameters
    ----------
    exog, lambda2, sigma, alpha
        As in `score_quantile`.

    Returns
    -------
    float

    Examples
    --------
    >>> import numpy as np
    >>> from lavareg import bounds
    >>> X = 10 * np.eye(100)
    >>> round(bounds.union_bound(X, lambda2=1), 2)
    0.41
    """
    sigma = _checks.positive("sigma", sigma)
    alpha = _checks.positive("alpha", alpha, below=1)
    problem, k = _reduced(exog, lambda2)
    variance = (problem.Rt**2 @ k**2).max()
    tail = np.log(2 * np.shape(exog)[1] / alpha)
    return float(2 * sigma * np.sqrt(2 * variance * tail / problem.nobs))


@dataclass(frozen=True)
class DeviationBound:
    """A bound on the mean squared error of lava's fitted values.

    Attributes
    ----------
    value : float
        ``max(b1, b2) * k_norm + b3 + b4``.
    b1, b2, b3, b4 : float
        The lasso's error, the dense part's leak into the lasso, the ridge's noise
        and the ridge's bias.
    k_norm : float
        The largest eigenvalue of ``K``.
    lambda1, iota : float
        The penalty that the bound is for, and the design impact factor used.
    probability : float
        The least chance that the bound holds.

    Examples
    --------
    >>> import numpy as np
    >>> from lavareg import bounds
    >>> X = 10 * np.eye(100)
    >>> bound = bounds.deviation_bound(X, np.full(100, 0.01), np.zeros(100), lambda2=1)
    >>> round(bound.b3, 2), round(bound.b4, 2)
    (1.55, 0.01)
    """

    value: float
    b1: float
    b2: float
    b3: float
    b4: float
    k_norm: float
    lambda1: float
    iota: float
    probability: float


def deviation_bound(
    exog: ArrayLike,
    beta: ArrayLike,
    delta: ArrayLike,
    lambda2: float,
    sigma: float = 1.0,
    *,
    c: float = 1.1,
    alpha: float = 0.05,
    epsilon: float = 0.05,
    iota: float | None = None,
    draws: int = 1000,
    seed: int | np.random.Generator = 0,
) -> DeviationBound:
    """Evaluate Theorem 3.3 for one split of the true coefficients.

    Parameters
    ----------
    exog : array_like
        The design.
    beta, delta : array_like
        The dense and the sparse part of the true coefficients.
    lambda2 : float
        A positive ridge penalty, or ``np.inf``.
    sigma : float, default 1
        The standard deviation of the noise.
    c, alpha : float
        ``lambda1`` is `c`, which must exceed 1, times the score's quantile.
    epsilon : float, default 0.05
        The chance allowed for the ridge's noise to exceed ``b3``.
    iota : float, optional
        The design impact factor. With full column rank it defaults to a lower bound
        from the least eigenvalue of ``X'KX / n``; otherwise it must be given.
    draws, seed
        As in `LavaRegression.fit`.

    Returns
    -------
    DeviationBound

    Examples
    --------
    >>> import numpy as np
    >>> from lavareg import bounds
    >>> X = 10 * np.eye(100)
    >>> bound = bounds.deviation_bound(X, np.full(100, 0.01), np.zeros(100), lambda2=1)
    >>> round(bound.value, 2), round(bound.probability, 2)
    (1.64, 0.9)
    """
    problem, k = _reduced(exog, lambda2)  # k has K's eigenvalues in the span of X.
    dense = _checks.finite("beta", beta)
    sparse = _checks.finite("delta", delta)
    width = np.shape(exog)[1]
    if dense.shape != (width,) or sparse.shape != (width,):
        raise ValueError(
            f"beta and delta must each have {width} entries, one for each column, but "
            f"have shapes {dense.shape} and {sparse.shape}."
        )
    if _checks.positive("c", c) <= 1 or lambda2 == 0:
        raise ValueError(
            f"The theorem needs c > 1 and lambda2 > 0, but got {c} and {lambda2}."
        )
    sigma = _checks.positive("sigma", sigma)
    epsilon = _checks.positive("epsilon", epsilon, below=1)
    lambda1 = c * sigma * _quantile(problem, lambda2, alpha, draws, seed)

    if not sparse.any():
        iota = np.inf
    elif iota is not None:
        iota = _checks.positive("iota", iota)
    elif len(problem.eigenvalues) == width:
        least = (k * problem.eigenvalues).min()
        iota = float(np.sqrt(least / np.count_nonzero(sparse)) / (1 + 1 / c))
    else:
        raise ValueError(
            f"The design has rank {len(problem.eigenvalues)} for {width} columns, so its "
            "impact factor has no computable lower bound. Pass iota."
        )

    # In the singular basis: X beta / sqrt(n), and the diagonal of ridge's hat matrix.
    signal = dense[problem.scaling.penalized] @ problem.Rt
    hat = 1 - k
    noise = np.linalg.norm(hat) + hat.max() * np.sqrt(-2 * np.log(epsilon))
    b1 = float(8 * (lambda1 / iota) ** 2)
    b2 = float(32 * k @ signal**2)
    b3 = float(4 * (sigma * noise) ** 2 / problem.nobs)
    b4 = float(4 * k**2 @ signal**2)
    # Outside the span of X, K is the identity.
    k_norm = 1.0 if len(k) < problem.nobs else float(k.max())
    value = max(b1, b2) * k_norm + b3 + b4
    probability = 1 - alpha - epsilon
    return DeviationBound(value, b1, b2, b3, b4, k_norm, lambda1, iota, probability)
