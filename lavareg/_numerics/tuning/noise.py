"""The noise level ``sigma``, and the rules for ``lambda1`` that rest on it.

The iterated lasso is the paper's estimate. It counts a dense signal as noise. Ours is
restricted maximum likelihood (REML; Patterson and Thompson 1971) in the mixed model::

    y = X_J delta + X beta + u,   beta ~ N(0, sigma**2 / (n lambda2)),   u ~ N(0, sigma**2)

in which y has the covariance ``sigma**2 K^-1``, and the columns J have fixed coefficients.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lavareg._numerics.lava import ProfiledLava, k_eigenvalues
from lavareg._numerics.linalg import CACHE_CELLS, column_basis, spans
from lavareg._numerics.reduction import ReducedProblem
from lavareg._numerics.rows.source import Source
from lavareg._numerics.threads import one_thread
from lavareg._numerics.tuning.score import ScoreSimulator, multiplier_quantiles
from lavareg._numerics.tuning.search import Settings, finite_lambda2_grid
from lavareg._types import Floats, Ints

# Both iterations nearly always repeat themselves well within these limits.
_LASSO_ROUNDS = 50
_REML_ROUNDS = 10
# The iterated lasso ends once sigma changes by less than this share.
_SIGMA_TOLERANCE = 1e-5
# A mean squared residual is at least this share of y's, so that its log is finite.
_LEAST_MSE = 1e-30
# REML's grid has this many values of lambda2 a decade.
REML_A_DECADE = 8
# Deviances that differ by less are tied.
_DEVIANCE_TIE = 1e-6
# The least sigma, as a share of y's. Without noise, lambda1 would fall below rounding error.
LEAST_SIGMA = 1e-6


@dataclass(frozen=True)
class Noise:
    """An estimate of sigma, with the ``lambda2`` and the support that it was made at."""

    sigma: float
    lambda2: float
    support: Ints


def iterated_lasso(
    problem: ReducedProblem, simulator: ScoreSimulator, settings: Settings
) -> Noise:
    """Estimate sigma as the paper does: alternate between it and the plug-in lasso.

    Each round takes ``sigma**2 = RSS / (n - rank(W) - |J|)``, and ``lambda1`` from that.
    W has the unpenalised columns, and J is the lasso's support.
    """
    lasso = ProfiledLava(problem, np.inf, settings.solver)
    sigma = problem.residual_std()
    least = LEAST_SIGMA * sigma
    support = np.zeros(0, int)
    for _ in range(_LASSO_ROUNDS):
        lambda1 = settings.c * sigma * simulator.plain(np.inf)
        solution = lasso.solve(lambda1)
        if len(solution.support) >= problem.df_resid:
            break
        support = solution.support
        previous = sigma
        rss = problem.nobs * lasso.transformed_mse(solution)
        sigma = np.sqrt(rss / (problem.df_resid - len(support)))
        if abs(sigma - previous) <= _SIGMA_TOLERANCE * previous or sigma < least:
            break
    return Noise(float(sigma), np.inf, support)


@one_thread()
def most_likely_lambda2(problem: ReducedProblem, fixed: Floats, grid: Floats) -> float:
    """Return the ``lambda2`` of the ``grid`` that maximises `restricted_likelihood`.

    ``fixed`` (r, m) is as there. Of tied values it is the first, so rounding does not decide.
    """
    deviance, _ = restricted_likelihood(problem, fixed, grid)
    return float(grid[np.argmax(deviance <= deviance.min() + _DEVIANCE_TIE)])


def restricted_likelihood(
    problem: ReducedProblem, fixed: Floats, grid: Floats
) -> tuple[Floats, Floats]:
    """Return REML's ``-2 log L``, and its estimate of ``sigma**2``, at each ``lambda2``.

    ``fixed`` (r, m) holds the columns with fixed coefficients, in the singular basis. With B an
    orthonormal basis of them, and Q the mean squared residual of GLS on B, the first is
    ``df * log(Q) + log|B'KB| - log|K|``. Here ``K^-1`` is the covariance of y over
    ``sigma**2``, and ``df = n - rank(W) - rank(B)`` for the unpenalised columns W.

    If B fills most of the space, its orthogonal complement C is cheaper to work with, by
    ``|B'KB| / |K| = |C'K^-1 C|``.
    """
    B = column_basis(fixed)
    df = problem.df_resid - B.shape[1]
    # Removing what the fixed columns explain first avoids cancellation below.
    resid = problem.Uty - B @ (B.T @ problem.Uty)
    joined = np.column_stack([B, resid])
    k = np.array([k_eigenvalues(problem.eigenvalues, lambda2) for lambda2 in grid])
    if 2 * B.shape[1] <= len(B):
        # The last pivot is the residual's. The product of the others is |B'KB|.
        pivots = _squared_pivots(joined, k)
        Q = pivots[:, -1]
        log_det = np.log(pivots[:, :-1]).sum(axis=1) - np.log(k).sum(axis=1)
    else:
        complement = np.linalg.qr(joined, mode="complete")[0][:, B.shape[1] :]
        # Reversed, it has the residual's own direction last, whose pivot gives Q.
        pivots = _squared_pivots(complement[:, ::-1], 1 / k)
        Q = (resid @ resid / pivots[:, -1:]).sum(axis=1)
        log_det = np.log(pivots).sum(axis=1)
    Q = np.maximum(Q + problem.mse_orthogonal, _LEAST_MSE * problem.mean_square)
    return df * np.log(Q) + log_det, problem.nobs * Q / df


def _squared_pivots(columns: Floats, weights: Floats) -> Floats:
    """Return each column's weighted residual sum of squares on the columns before it.

    ``columns`` is (r, m), and each row of ``weights`` (g, r) gives a row of the result (g, m).
    """
    if not columns.size:
        return np.zeros((len(weights), 0))
    sqrt_w = np.sqrt(weights)[:, :, None]
    batches = spans(len(weights), columns.size, CACHE_CELLS)
    squares = []
    for span in batches:
        triangles = np.linalg.qr(sqrt_w[span] * columns, mode="r")
        squares.append(np.diagonal(triangles, axis1=1, axis2=2) ** 2)
    return np.vstack(squares)


def typical_eigenvalue(problem: ReducedProblem) -> float:
    """Return ``t = median(s) * r / n``, so that ``t / (t + lambda2)`` is the dense share.

    s has the r eigenvalues of ``X'X / n``, and the share is the dense part's in the variance
    of y. Common factors do not move a median.
    """
    s = problem.eigenvalues
    return float(np.median(s) * len(s) / problem.nobs)


def reml_given(problem: ReducedProblem, support: Ints) -> Noise:
    """Estimate sigma and ``lambda2`` by REML, with fixed coefficients on a given support.

    The maximum can run to ``sigma = 0`` when p >= n. So this takes the posterior mean of
    ``sigma**2`` and the median of ``lambda2`` over a grid, under the prior
    ``h**(1/2) (1 - h)**(1/4)`` on the dense share h, whose heavy tails favour neither extreme.
    """
    grid = finite_lambda2_grid(problem.eigenvalues, REML_A_DECADE)
    deviance, variance = restricted_likelihood(problem, problem.Rt[support].T, grid)
    typical = typical_eigenvalue(problem)
    dense_share = typical / (typical + grid)
    noise_share = grid / (typical + grid)
    prior = dense_share**0.5 * noise_share**0.25
    posterior = np.exp((deviance.min() - deviance) / 2) * prior
    posterior /= posterior.sum()
    median = grid[np.searchsorted(np.cumsum(posterior), 0.5)]
    return Noise(float(np.sqrt(posterior @ variance)), float(median), support)


def reml(
    problem: ReducedProblem, simulator: ScoreSimulator, settings: Settings
) -> tuple[Noise, Ints]:
    """Alternate between REML given a support and the support that lava then selects.

    It starts from the iterated lasso. Returns the last estimate, and what that selects.
    """
    support = iterated_lasso(problem, simulator, settings).support
    least = LEAST_SIGMA * np.sqrt(problem.mean_square)
    seen = set()
    lava = None
    for _ in range(_REML_ROUNDS):
        noise = reml_given(problem, support)
        seen.add(frozenset(support))
        sigma = max(noise.sigma, least)
        lambda1 = settings.c * sigma * simulator.marginal(noise.lambda2)
        lava = ProfiledLava(problem, noise.lambda2, settings.solver, warm_start=lava)
        support = lava.solve(lambda1).support
        if frozenset(support) in seen or len(support) >= problem.df_resid:
            break
    return noise, support


class PluginPenalty:
    """The noise level and the plug-in ``lambda1`` of one problem.

    Each method does its work when it is first called, and keeps the result.
    """

    def __init__(
        self, source: Source, problem: ReducedProblem, settings: Settings
    ) -> None:
        self._source = source
        self.problem = problem
        self.settings = settings
        self._simulator: ScoreSimulator | None = None
        self._reml: Noise | None = None
        self._sigma = settings.sigma if isinstance(settings.sigma, float) else None
        self._robust: dict[float, tuple[float, float]] = {}

    def simulate(self) -> ScoreSimulator:
        """Return the simulator of the lasso's score under pure noise, with its seeded draws."""
        if self._simulator is None:
            self._simulator = ScoreSimulator(self.problem, self.settings)
        return self._simulator

    def fit_reml(self) -> Noise:
        """Estimate sigma, ``lambda2`` and the support by `reml`."""
        if self._reml is None:
            self._reml, _ = reml(self.problem, self.simulate(), self.settings)
        return self._reml

    def estimate_sigma(self) -> float:
        """Return the given sigma, or estimate it: by REML unless the lasso was asked for."""
        if self._sigma is not None:
            return self._sigma
        if not self.problem.needs_tuning:
            self._sigma = self.problem.residual_std()
        elif self.settings.sigma == "lasso":
            noise = iterated_lasso(self.problem, self.simulate(), self.settings)
            self._sigma = noise.sigma
        else:
            self._sigma = self.fit_reml().sigma
        return self._sigma

    def robust_quantiles(self, lambda2s: Sequence[float]) -> list[tuple[float, float]]:
        """Return the score's quantile and the residuals' root mean square, at each ``lambda2``.

        The quantile is the multiplier bootstrap's, which allows for unequal variances or
        clusters. Values that are asked for together share their passes over the rows.
        """
        new = [lambda2 for lambda2 in lambda2s if lambda2 not in self._robust]
        self._robust |= multiplier_quantiles(
            self._source, self.simulate(), new, self.fit_reml().support, self.settings
        )
        return [self._robust[lambda2] for lambda2 in lambda2s]

    def lambda1(self, lambda2: float) -> float:
        """Return the paper's plug-in penalty: c times the score's ``1 - alpha`` quantile."""
        if not self.problem.needs_tuning:
            return 0.0
        if self.settings.score != "iid":
            quantile, _ = self.robust_quantiles([lambda2])[0]
            return self.settings.c * quantile
        return self.settings.c * self.estimate_sigma() * self.simulate().plain(lambda2)
