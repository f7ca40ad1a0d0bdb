"""What an effect method is."""

import contextlib
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri

from lavareg._numerics.effects.covariance import AsInHdm, Covariance, Jackknife
from lavareg._numerics.effects.estimand import (
    LinearEstimator,
    NotIdentifiedError,
    SaturatedError,
    Target,
)
from lavareg._numerics.effects.screening import forward_stepwise
from lavareg._numerics.lasso import Lasso, SolverOptions
from lavareg._numerics.lava import ProfiledLava
from lavareg._numerics.linalg import column_basis
from lavareg._numerics.reduction import ReducedProblem
from lavareg._numerics.rows.source import RowChunk, Source
from lavareg._numerics.threads import one_thread
from lavareg._numerics.tuning import noise
from lavareg._numerics.tuning.score import ScoreSimulator
from lavareg._numerics.tuning.search import Settings, finite_lambda2_grid
from lavareg._types import Floats, Ints


class EffectMethod(Protocol):
    """How a target's weights are found. ``assumes`` is its note in the summary.

    ``is_random`` says that it draws random numbers.
    """

    covariance: Covariance
    is_random: bool
    assumes: str

    def weigh(
        self, source: Source, target: Target, settings: Settings
    ) -> LinearEstimator:
        """Select controls, and fit."""


_CLEAR_T = 4.0


def select(target: Target, settings: Settings, *others: ReducedProblem) -> Ints:
    """Join the supports of the ``"reml"`` fits of the outcome, the target and any others."""
    if not len(target.outcome.eigenvalues):
        return np.zeros(0, int)
    simulator = ScoreSimulator(
        target.outcome, settings.alpha, settings.draws, settings.seed
    )
    problems = target.outcome, target.treatment, *others
    return np.unique(
        np.concatenate([reml_support(p, simulator, settings) for p in problems])
    )


def reml_support(
    problem: ReducedProblem, simulator: ScoreSimulator, settings: Settings
) -> Ints:
    """Return the support of the ``"reml"`` fit."""
    if problem.mean_square == 0:
        return np.zeros(0, int)
    found = noise.reml(problem, simulator, settings.c, settings.solver)
    lambda1 = settings.c * max(found.sigma, 1e-6 * np.sqrt(problem.mean_square))
    profile = ProfiledLava(problem, found.lambda2, settings.solver)
    return profile.solve(lambda1 * simulator.marginal(found.lambda2)).support


def clearly_large(target: Target, selected: Ints) -> Ints:
    """Keep the selected controls that stand out in the target's own equation."""
    problem = target.treatment
    if not len(selected):
        return selected
    root = np.sqrt(problem.k_eigenvalues(np.median(problem.eigenvalues)))
    columns = problem.Rt[selected] * root
    columns /= np.linalg.norm(columns, axis=1)[:, None]
    inverse = np.linalg.pinv(columns @ columns.T, 1e-12, hermitian=True)
    values = inverse @ (columns @ (root * problem.Uty))
    left = root * problem.Uty - values @ columns
    variance = (left @ left + problem.mse_orthogonal) / max(
        1, problem.nobs - problem.unpenalized_rank - len(selected)
    )
    return selected[values**2 > _CLEAR_T**2 * variance * inverse.diagonal()]


class DensePart(NamedTuple):
    """The ``lambda2`` of the target's equation, and the variance that it implies.

    ``share`` is the dense part's at the median eigenvalue, and ``total_share`` over
    all of them, which common factors raise.
    """

    lambda2: float
    share: float
    total_share: float


def dense_part(target: Target, selected: Ints) -> DensePart:
    """Estimate by REML, given the selected controls."""
    problem = target.treatment
    if not len(problem.eigenvalues):
        return DensePart(np.inf, 0.0, 0.0)
    lambda2, typical = (
        noise.reml_given(problem, selected).lambda2,
        noise.typical_variance(problem),
    )
    basis = column_basis(problem.Rt[selected].T)
    total = (
        problem.eigenvalues
        @ np.maximum(1 - np.square(basis).sum(axis=1), 0)
        / problem.nobs
    )
    return DensePart(lambda2, typical / (typical + lambda2), total / (total + lambda2))


# Multiples of the median eigenvalue. Larger ones narrow the intervals when p > n, but
# (0.3, 3) covered only 91% where the confounding lay along correlated columns.
_GUARD_PENALTIES = (0.2, 1.0)


def two_guards(problem: ReducedProblem) -> list[float]:
    """Return the penalties of the guards that serve whatever the target's dense part."""
    return [
        m * np.median(problem.eigenvalues)
        for m in _GUARD_PENALTIES
        if len(problem.eigenvalues)
    ]


def gls(target: Target, selected: Ints, guards: list[float]) -> LinearEstimator:
    """Regress on the target, the selected controls, and a guard for each penalty."""
    controls = _with_guards(target, target.selected_basis(selected), guards)
    shrinkage = _likeliest_shrinkage(target, controls)
    root = np.sqrt(shrinkage)
    fixed = column_basis(controls * root[:, None])
    left = _residual(fixed, root * target.d)
    fixed = np.column_stack([fixed, left / np.linalg.norm(left)]) * root[:, None]
    values, vectors = np.linalg.eigh(np.diag(1 - shrinkage) + fixed @ fixed.T)
    hat_root = vectors[:, values > 1e-14] * np.sqrt(values[values > 1e-14])
    return LinearEstimator(target, selected, root * left / (left @ left), hat_root)


def _residual(basis: Floats, vector: Floats) -> Floats:
    for _ in range(2):
        vector = vector - basis @ (basis.T @ vector)
    return vector


def _with_guards(target: Target, basis: Floats, guards: list[float]) -> Floats:
    """Add the target's fitted dense part at some penalties, while they leave room."""
    problem, selected = target.outcome, basis
    for lambda2 in guards:
        root = np.sqrt(lambda2 / (target.spectrum + lambda2))
        gap = _residual(column_basis(selected * root[:, None]), root * target.d) / root
        guard = _residual(basis, (1 - root**2) * gap)
        size, free = np.linalg.norm(guard), np.linalg.norm(_residual(basis, target.d))
        if (
            size <= 1e-8 * free
            or problem.nobs - problem.unpenalized_rank - basis.shape[1] < 4
        ):
            continue
        wider = np.column_stack([basis, guard / size])
        if np.linalg.norm(_residual(wider, target.d)) > 1e-6 * free:
            basis = wider
    return basis


def _likeliest_shrinkage(target: Target, controls: Floats) -> Floats:
    """Return ``k`` at the ``lambda2`` that maximises the restricted likelihood."""
    problem = target.outcome
    if not len(problem.eigenvalues) or problem.mean_square == 0:
        return np.ones_like(target.d)
    widened = replace(
        problem, eigenvalues=target.spectrum, Uty=target.y, mse_orthogonal=target.rest
    )
    grid = np.append(np.inf, finite_lambda2_grid(problem.eigenvalues, 8))
    fixed = np.column_stack([controls, target.d])
    deviance = noise.restricted_likelihood(widened, fixed, grid)[0]
    return widened.k_eigenvalues(grid[np.argmax(deviance <= deviance.min() + 1e-6)])


_MOST_SHARE = 0.2
_MOST_TOTAL_SHARE = 0.25
# The lowest of three guards, in median eigenvalues, and all three as multiples of it.
_LOWEST_GUARD = 0.1, 0.5
_GUARD_STEPS = 1, 5, 25


class Adaptive:
    """Pays for several guards only where the data ask for them."""

    covariance: Covariance = Jackknife()
    is_random = True
    assumes = (
        "The adaptive method allows for a few large confounders and many small ones. "
        "Simulation supports its intervals; no theorem does."
    )

    def weigh(
        self, source: Source, target: Target, settings: Settings
    ) -> LinearEstimator:
        return adapted(target, select(target, settings))


def adapted(target: Target, selected: Ints) -> LinearEstimator:
    """Extend a selection, and fit with the guards that the target then needs."""
    # Correlated columns can hide a confounder from the lasso.
    selected = forward_stepwise([target.outcome, target.treatment], selected)
    dense, guards = dense_part(target, selected), []
    if len(target.outcome.eigenvalues):
        # A few modest controls can stand in for common factors, and so hide a dense part.
        cautious = dense_part(target, clearly_large(target, selected))
        guards = [dense.lambda2]
        if dense.share >= _MOST_SHARE or cautious.total_share >= _MOST_TOTAL_SHARE:
            median, least = (
                np.median(target.outcome.eigenvalues),
                min(dense.lambda2, cautious.lambda2),
            )
            lowest = median * np.clip(least / median / 4, *_LOWEST_GUARD)
            guards = [lowest * step for step in _GUARD_STEPS]
    return replace(gls(target, selected, guards), dense_share=dense.share)


class Guarded:
    """GLS on the target, the selected controls and two guards."""

    covariance: Covariance = Jackknife()
    is_random = True
    assumes = (
        "The lava method allows for a few large confounders and many small ones. "
        "Simulation supports its intervals; no theorem does."
    )

    def weigh(
        self, source: Source, target: Target, settings: Settings
    ) -> LinearEstimator:
        selected = select(target, settings)
        fit = gls(target, selected, two_guards(target.outcome))
        fit = replace(fit, dense_share=dense_part(target, selected).share)
        # Variances go as the weights' squared lengths. The adaptive method's lies between
        # those of least squares on the selected controls and on all controls.
        variance, basis = fit.weights @ fit.weights, target.selected_basis(selected)
        left = target.d - basis @ (target.d @ basis)
        if (
            variance * (left @ left) > 4
            or variance * target.treatment.mse_orthogonal < 0.5
        ):
            with contextlib.suppress(NotIdentifiedError, SaturatedError):
                other = adapted(target, selected).weights
                return replace(
                    fit,
                    adaptive_estimate=float(other @ target.y),
                    adaptive_width=float(np.sqrt(other @ other / variance)),
                )
        return fit


_LOADING_ROUNDS = 15
_STARTING_COLUMNS = 5


class DoubleSelection:
    """Least squares on the target and the controls that predict it or the outcome."""

    covariance: Covariance = AsInHdm()
    is_random = False
    assumes = (
        "Double selection assumes that few controls matter. With many small "
        "confounders its intervals can miss badly; method='lava' allows for them."
    )

    def weigh(
        self, source: Source, target: Target, settings: Settings
    ) -> LinearEstimator:
        selected = np.union1d(
            rigorous_lasso(source, target.outcome, -1, settings.solver),
            rigorous_lasso(source, target.treatment, target.column, settings.solver),
        )
        basis = target.selected_basis(selected)
        left = target.d - basis @ (basis.T @ target.d)
        hat_root = np.column_stack([basis, left / np.linalg.norm(left)])
        return LinearEstimator(target, selected, left / (left @ left), hat_root)


def rigorous_lasso(
    source: Source, problem: ReducedProblem, response: int, options: SolverOptions
) -> Ints:
    """Run the lasso with loadings from the residuals, until they settle."""
    nobs, columns = problem.nobs, problem.Rt
    if not len(columns) or problem.mean_square == 0:
        return np.zeros(0, int)
    penalty = -2.2 * ndtri(0.1 / np.log(nobs) / (2 * len(columns))) / np.sqrt(nobs)
    norms = np.linalg.norm(columns, axis=1)
    correlations = np.abs(columns @ problem.Uty) / norms
    support = np.argsort(-correlations, kind="stable")[:_STARTING_COLUMNS]
    values = _least_squares(problem, support)[0]
    spread = np.sqrt(problem.mean_square)
    least = 1e-6 * spread  # An exact fit leaves no residual to load on.
    for round_ in range(_LOADING_ROUNDS):
        function = partial(_loading_sums, problem, response, support, values)
        loadings = np.maximum(
            np.sqrt(source.sum_over_chunks(function, clustered=True) / nobs),
            least * norms,
        )
        with one_thread():
            ones = np.ones_like(problem.Uty)
            loadings *= problem.scaling.penalty_factor
            lasso = Lasso(columns / loadings[:, None], problem.Uty, ones, options)
            (batch,) = lasso.path([penalty / 2 if round_ == 0 else penalty])
            support = next(batch.solutions()).support
        if not len(support):
            break
        previous, (values, spread) = spread, _least_squares(problem, support)
        if abs(spread - previous) < 1e-5 * previous or spread < least:
            break
    return support


def _least_squares(problem: ReducedProblem, support: Ints) -> tuple[Floats, float]:
    """Return the coefficients on some columns, and the spread of the residual."""
    norms = np.linalg.norm(problem.Rt[support], axis=1)
    chosen = problem.Rt[support].T / norms
    values = np.linalg.lstsq(chosen, problem.Uty, rcond=1e-10)[0]
    left = problem.Uty - chosen @ values
    return values / norms, float(np.sqrt(left @ left + problem.mse_orthogonal))


def _loading_sums(
    problem: ReducedProblem,
    response: int,
    support: Ints,
    values: Floats,
    chunk: RowChunk,
) -> Floats:
    rows = problem.scaling.partial_out(chunk.rows)
    working = problem.scaling.standardized(rows)
    scores = chunk.cluster_sums(
        working, rows[:, response] - working[:, support] @ values
    )
    return np.einsum("ij,ij->j", scores, scores)


EFFECT_METHODS: dict[str, EffectMethod] = {
    "lava": Guarded(),
    "adaptive": Adaptive(),
    "double-selection": DoubleSelection(),
}
