"""The noise level: the paper's iterated lasso, and restricted likelihood (REML)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lavareg._numerics.lasso import SolverOptions
from lavareg._numerics.lava import ProfiledLava
from lavareg._numerics.linalg import column_basis
from lavareg._numerics.reduction import ReducedProblem
from lavareg._numerics.rows.source import Source
from lavareg._numerics.threads import one_thread
from lavareg._numerics.tuning.score import ScoreSimulator, multiplier_quantiles
from lavareg._numerics.tuning.search import Settings, finite_lambda2_grid
from lavareg._types import Floats, Ints

_LASSO_ROUNDS = 50
_REML_ROUNDS = 10
_BATCH_CELLS = 2**18
# Without noise the iterations would drive the penalty below rounding error.
_LEAST_SHARE = 1e-6


@dataclass(frozen=True)
class Noise:
    """A noise level, with the ``lambda2`` and the support that it was estimated at."""

    sigma: float
    lambda2: float
    support: Ints


def iterated_lasso(
    problem: ReducedProblem, simulator: ScoreSimulator, c: float, options: SolverOptions
) -> Noise:
    """Alternate between the plug-in lasso and the spread of its residuals."""
    profile = ProfiledLava(problem, np.inf, options)
    room = problem.nobs - problem.unpenalized_rank
    sigma = start = np.sqrt(problem.nobs * problem.mean_square / room)
    support = np.zeros(0, int)
    for _ in range(_LASSO_ROUNDS):
        solution = profile.solve(c * sigma * simulator.plain(np.inf))
        if len(solution.support) >= room:
            break
        support, previous = solution.support, sigma
        rss = problem.nobs * profile.transformed_mse(solution)
        sigma = np.sqrt(rss / (room - len(support)))
        if abs(sigma - previous) <= 1e-5 * previous or sigma < _LEAST_SHARE * start:
            break
    return Noise(float(sigma), np.inf, support)


@one_thread()
def restricted_likelihood(
    problem: ReducedProblem, fixed: Floats, grid: Floats
) -> tuple[Floats, Floats]:
    """Return ``-2 log L`` and the noise variance at each ``lambda2`` of a grid.

    ``fixed`` holds the columns with fixed coefficients, in the singular basis.
    """
    basis = column_basis(fixed)
    room = problem.nobs - problem.unpenalized_rank - basis.shape[1]
    # Removing what the fixed columns explain first avoids cancellation below.
    target = problem.Uty - basis @ (basis.T @ problem.Uty)
    joined = np.column_stack([basis, target])
    shrinkage = np.array([problem.k_eigenvalues(lambda2) for lambda2 in grid])
    if 2 * basis.shape[1] <= len(basis):
        squares = _squared_pivots(joined, shrinkage)
        left = squares[:, -1]
        log_det = np.log(squares[:, :-1]).sum(axis=1) - np.log(shrinkage).sum(axis=1)
    else:
        # The other directions are fewer. The target's own goes last among them.
        others = np.linalg.qr(joined, mode="complete")[0][:, basis.shape[1] :]
        squares = _squared_pivots(others[:, ::-1], 1 / shrinkage)
        left = (target @ target / squares[:, -1:]).sum(axis=1)
        log_det = np.log(squares).sum(axis=1)
    left = np.maximum(left + problem.mse_orthogonal, 1e-30 * problem.mean_square)
    return room * np.log(left) + log_det, problem.nobs * left / room


def _squared_pivots(columns: Floats, weights: Floats) -> Floats:
    """Return what each column adds to the span of those before it, for rows of weights."""
    if not columns.size:
        return np.zeros((len(weights), 0))
    step, roots = max(1, _BATCH_CELLS // columns.size), np.sqrt(weights)[:, :, None]
    batches = (roots[at : at + step] * columns for at in range(0, len(roots), step))
    triangles = (np.linalg.qr(each, mode="r") for each in batches)
    return np.vstack([np.diagonal(each, 0, 1, 2) ** 2 for each in triangles])


def typical_variance(problem: ReducedProblem) -> float:
    """Return the dense part's variance over the noise's at a ``lambda2`` of 1."""
    return float(
        np.median(problem.eigenvalues) * len(problem.eigenvalues) / problem.nobs
    )


def reml_given(problem: ReducedProblem, support: Ints) -> Noise:
    """Average over ``lambda2``, as the maximum can run to no noise when p >= n."""
    grid = finite_lambda2_grid(problem.eigenvalues, 8)
    deviance, variance = restricted_likelihood(problem, problem.Rt[support].T, grid)
    # The prior is on the dense part's share of variance. It takes the median
    # eigenvalue, which common factors do not move, and its tails are heavy so that
    # neither a purely sparse nor a very strong dense signal is pulled to the middle.
    typical = typical_variance(problem)
    prior = (typical / (typical + grid)) ** 0.5 * (grid / (typical + grid)) ** 0.25
    weights = np.exp((deviance.min() - deviance) / 2) * prior
    weights /= weights.sum()
    median = grid[np.searchsorted(np.cumsum(weights), 0.5)]
    return Noise(float(np.sqrt(weights @ variance)), float(median), support)


def reml(
    problem: ReducedProblem, simulator: ScoreSimulator, c: float, options: SolverOptions
) -> Noise:
    """Alternate between REML for a support and the support that it selects."""
    support = iterated_lasso(problem, simulator, c, options).support
    least = _LEAST_SHARE * np.sqrt(problem.mean_square)
    seen, profile = set(), None
    for _ in range(_REML_ROUNDS):
        noise = reml_given(problem, support)
        seen.add(frozenset(support))
        lambda1 = c * max(noise.sigma, least) * simulator.marginal(noise.lambda2)
        profile = ProfiledLava(problem, noise.lambda2, options, profile)
        support = profile.solve(lambda1).support
        if (
            frozenset(support) in seen
            or len(support) >= problem.nobs - problem.unpenalized_rank
        ):
            break
    return noise


class PenaltyRules:
    """The noise level and the penalty rules for one problem, computed on demand."""

    def __init__(
        self, source: Source, problem: ReducedProblem, settings: Settings
    ) -> None:
        self._source = source
        self.problem = problem
        self.settings = settings
        self._robust: dict[float, tuple[float, float]] = {}

    @cached_property
    def simulator(self) -> ScoreSimulator:
        """The seeded draws of the score."""
        settings = self.settings
        return ScoreSimulator(
            self.problem, settings.alpha, settings.draws, settings.seed
        )

    @cached_property
    def reml(self) -> Noise:
        """The noise level, ``lambda2`` and support of the restricted likelihood."""
        settings = self.settings
        return reml(self.problem, self.simulator, settings.c, settings.solver)

    @cached_property
    def sigma(self) -> float:
        """The noise level, given or estimated."""
        settings = self.settings
        if settings.sigma is None:
            return self.reml.sigma
        if settings.sigma == "lasso":
            return iterated_lasso(
                self.problem, self.simulator, settings.c, settings.solver
            ).sigma
        return float(settings.sigma)

    def robust(self, lambda2s: Sequence[float]) -> list[tuple[float, float]]:
        """Return each multiplier quantile, with the spread of its residual.

        Ask for several ``lambda2`` at once, as each round reads all rows.
        """
        settings = self.settings
        self._robust |= multiplier_quantiles(
            self._source,
            self.problem,
            self.simulator,
            [lambda2 for lambda2 in lambda2s if lambda2 not in self._robust],
            self.reml.support,
            settings.c,
            settings.score == "cluster",
            settings.solver,
        )
        return [self._robust[lambda2] for lambda2 in lambda2s]

    def plugin(self, lambda2: float) -> float:
        """Return ``c`` times the quantile of the score."""
        if self.settings.score == "iid":
            return self.settings.c * self.sigma * self.simulator.plain(lambda2)
        return self.settings.c * self.robust([lambda2])[0][0]
