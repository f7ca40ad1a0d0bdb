"""The effect methods: each chooses the weights a of an estimate ``a'y``, with ``a'd = 1``.

``"double-selection"`` is that of Belloni, Chernozhukov and Hansen (2014), with hdm's penalty:
least squares of y on d and the controls that a lasso selects for either.

``"lava"`` and ``"adaptive"`` are ours, and rest on simulation. They select by lava, and
then run GLS with the error covariance ``K^-1``, which stands for the many small
coefficients in y. Ridge fits of d enter as further regressors: *dense control functions*,
which stand for those in d.
"""

import contextlib
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from lavareg._numerics.active_set import LassoData
from lavareg._numerics.effects.estimand import (
    LinearEstimator,
    NoFirstStageError,
    NotIdentifiedError,
    SaturatedError,
    Target,
)
from lavareg._numerics.effects.screening import forward_stepwise
from lavareg._numerics.lasso import Lasso, SolverOptions
from lavareg._numerics.lava import k_eigenvalues, k_transform
from lavareg._numerics.linalg import column_basis, project_out, row_squares
from lavareg._numerics.reduction import ReducedProblem
from lavareg._numerics.rows.source import Pass, RowChunk, Source
from lavareg._numerics.smoother import LinearSmoother
from lavareg._numerics.sparse_rows import column_squares
from lavareg._numerics.threads import one_thread
from lavareg._numerics.tuning import noise
from lavareg._numerics.tuning.score import ScoreSimulator
from lavareg._numerics.tuning.search import Settings, lambda2_grid
from lavareg._types import Floats, Ints

# The default's control functions, as multiples of the median eigenvalue. Larger penalties
# narrow the intervals when p > n, but (0.3, 3) covered only 91% with confounding along
# common factors.
_DEFAULT_PENALTIES = (0.2, 1.0)
# Above either dense share, the adaptive method uses three control functions in place of one.
_MOST_SHARE = 0.2
_MOST_TOTAL_SHARE = 0.25
# The range of the least of their penalties, in median eigenvalues, and all three as multiples.
_LEAST_PENALTY = (0.1, 0.5)
_PENALTY_STEPS = (1, 5, 25)
# A selected control with a larger t statistic is clearly not part of the dense signal.
_CLEAR_T = 4.0
# hdm's most rounds of penalty loadings, and the columns behind its first residuals.
_LOADING_ROUNDS = 15
_STARTING_COLUMNS = 5
# A constructed control under this share of the target's length is rounding error.
_LEAST_ADDED = 1e-8
# Controls reproduce the target if they leave under this share of its length.
LEAST_RESIDUAL = 1e-6
# Eigenvalues of a cross-product below this share of the largest count as zero.
_RCOND_OF_PRODUCTS = 1e-12
# Singular values below this share of the largest count as zero.
_RCOND = 1e-10
# The loadings have converged once the residuals' size changes by under this share.
_CONVERGED = 1e-5


def select_by_lava(target: Target, settings: Settings) -> Ints:
    """Join the supports of the ``"reml"`` fits of y, d and any endogenous regressor."""
    supports = [np.zeros(0, int)]
    if len(target.outcome.eigenvalues):
        simulator = ScoreSimulator(target.outcome, settings)
        others = (each.outcome for each in target.responses[1:])
        varying = (
            p for p in (target.outcome, target.treatment, *others) if p.mean_square
        )
        supports += [noise.reml(p, simulator, settings)[1] for p in varying]
    return np.unique(np.concatenate(supports))


def gls_with_control_functions(
    target: Target, selected: Ints, lambda2s: list[float]
) -> LinearEstimator:
    """Estimate by GLS of y on d, the selected controls, and a ridge fit of d for each penalty.

    The error covariance is ``K^-1``, at the ``lambda2`` that maximises the restricted
    likelihood. With v the residual of ``K^(1/2) d`` on the transformed regressors,
    ``a = K^(1/2) v / v'v``.
    """
    controls = _with_control_functions(target, target.given(selected)[0], lambda2s)
    k = _reml_k(target, controls)
    sqrt_k = np.sqrt(k)
    basis = column_basis(controls * sqrt_k[:, None])
    v = project_out(basis, sqrt_k * target.d)
    A = np.column_stack([basis, v / np.linalg.norm(v)]) * sqrt_k[:, None]
    return LinearEstimator(
        target, selected, sqrt_k * v / (v @ v), LinearSmoother(1 - k, A)
    )


def _with_control_functions(
    target: Target, selected: Floats, lambda2s: list[float]
) -> Floats:
    """Extend an orthonormal basis (m, j) of the selected controls by ridge fits of the target.

    Each is the dense part of the joint refit of d, at one ``lambda2``. A fit is skipped if it
    adds nothing, is collinear with d, or would leave under three degrees of freedom.
    """
    basis = selected
    for lambda2 in lambda2s:
        k = k_eigenvalues(target.eigenvalues, lambda2)
        transformed = column_basis(selected * np.sqrt(k)[:, None])
        resid = project_out(transformed, np.sqrt(k) * target.d) / np.sqrt(k)
        added = project_out(basis, (1 - k) * resid)
        size = np.linalg.norm(added)
        of_d = np.linalg.norm(project_out(basis, target.d))
        if size > _LEAST_ADDED * of_d and target.outcome.df_resid - basis.shape[1] >= 4:
            wider = np.column_stack([basis, added / size])
            if np.linalg.norm(project_out(wider, target.d)) > LEAST_RESIDUAL * of_d:
                basis = wider
    return basis


def _reml_k(target: Target, controls: Floats) -> Floats:
    """Return K's eigenvalues (m,) at y's REML ``lambda2``, given d and ``controls``."""
    if not target.outcome.needs_tuning:
        return np.ones_like(target.d)
    grid = lambda2_grid(target.outcome.eigenvalues, noise.REML_A_DECADE)
    fixed = np.column_stack([controls, target.d])
    lambda2 = noise.most_likely_lambda2(target.outcome_in_basis(), fixed, grid)
    return k_eigenvalues(target.eigenvalues, lambda2)


class DensePart(NamedTuple):
    """The REML ``lambda2`` of the target's regression, and the dense part's share of variance.

    ``share`` is at the median eigenvalue, and ``total_share`` over all, which common
    factors raise.
    """

    lambda2: float
    share: float
    total_share: float

    @classmethod
    def of(cls, target: Target, selected: Ints) -> "DensePart":
        """Estimate by REML, with fixed coefficients on the selected controls."""
        problem = target.treatment
        if not len(problem.eigenvalues):
            return cls(np.inf, 0.0, 0.0)
        lambda2 = noise.reml_given(problem, selected).lambda2
        unselected = np.maximum(
            1 - row_squares(column_basis(problem.Rt[selected].T)), 0
        )
        total = problem.eigenvalues @ unselected / problem.nobs
        typical = noise.typical_eigenvalue(problem)
        return cls(lambda2, typical / (typical + lambda2), total / (total + lambda2))


def _clearly_large(problem: ReducedProblem, selected: Ints) -> Ints:
    """Return the selected columns whose GLS t statistic exceeds 4, at the median eigenvalue."""
    if not len(selected):
        return selected
    data = k_transform(problem, np.median(problem.eigenvalues))
    Xt = data.columns(selected)
    Xt /= np.linalg.norm(Xt, axis=1)[:, None]
    inverse = np.linalg.pinv(Xt @ Xt.T, _RCOND_OF_PRODUCTS, hermitian=True)
    coef = inverse @ (Xt @ data.y)
    mse = np.square(data.y - coef @ Xt).sum() + problem.mse_orthogonal
    variances = mse / max(1, problem.df_resid - len(selected)) * inverse.diagonal()
    return selected[coef**2 > _CLEAR_T**2 * variances]


def adapt_to_dense_part(target: Target, selected: Ints) -> LinearEstimator:
    """Extend a selection stepwise, and run GLS with as many control functions as d needs.

    That is one if the target's dense part is small, and else three.
    """
    # Correlated columns can hide a confounder from the lasso.
    selected = forward_stepwise([target.outcome, target.treatment], selected)
    dense = DensePart.of(target, selected)
    lambda2s = []
    if len(target.outcome.eigenvalues):
        # A few modest controls can stand in for common factors, and so hide a dense part.
        cautious = DensePart.of(target, _clearly_large(target.treatment, selected))
        lambda2s = [dense.lambda2]
        if dense.share >= _MOST_SHARE or cautious.total_share >= _MOST_TOTAL_SHARE:
            median = np.median(target.outcome.eigenvalues)
            least = min(dense.lambda2, cautious.lambda2) / median / 4
            lambda2s = [
                median * np.clip(least, *_LEAST_PENALTY) * m for m in _PENALTY_STEPS
            ]
    fit = gls_with_control_functions(target, selected, lambda2s)
    return replace(fit, diagnostics={"dense_share": dense.share})


def adaptive(source: Source, target: Target, settings: Settings) -> LinearEstimator:
    """Select controls by lava, and then `adapt_to_dense_part`."""
    return adapt_to_dense_part(target, select_by_lava(target, settings))


def lava(source: Source, target: Target, settings: Settings) -> LinearEstimator:
    """Select controls by lava, and run GLS with two control functions at fixed penalties.

    The adaptive estimate is also computed, for a warning, where the two may differ much.
    """
    selected = select_by_lava(target, settings)
    s = target.outcome.eigenvalues
    lambda2s = [m * np.median(s) for m in _DEFAULT_PENALTIES if len(s)]
    fit = gls_with_control_functions(target, selected, lambda2s)
    diagnostics = {"dense_share": DensePart.of(target, selected).share}
    # Variances go as a'a. The adaptive method's lies between those of least squares on the
    # selected controls and on all controls.
    variance = fit.weights @ fit.weights
    resid = target.given(selected)[1]
    if (
        variance * (resid @ resid) > 4
        or variance * target.treatment.mse_orthogonal < 0.5
    ):
        with contextlib.suppress(NotIdentifiedError, NoFirstStageError, SaturatedError):
            other = adapt_to_dense_part(target, selected).structural()
            width = np.sqrt(other.squared_norm / fit.squared_norm)
            width *= abs(fit.first_stage / other.first_stage)
            diagnostics["adaptive_estimate"] = other.effect
            diagnostics["adaptive_width"] = float(width)
    return replace(fit, diagnostics=diagnostics)


def double_selection(
    source: Source, target: Target, settings: Settings
) -> LinearEstimator:
    """Run least squares of y on d and the controls that `rigorous_lasso` selects for either."""
    regressions = [(each.outcome, each.response) for each in target.responses]
    regressions.append((target.treatment, target.column))
    supports = [rigorous_lasso(source, *each, settings.solver) for each in regressions]
    selected = np.unique(np.concatenate(supports))
    basis, v = target.given(selected)
    smoother = LinearSmoother.low_rank(np.column_stack([basis, v / np.linalg.norm(v)]))
    return LinearEstimator(target, selected, v / (v @ v), smoother)


def rigorous_lasso(
    source: Source, problem: ReducedProblem, response: int, options: SolverOptions
) -> Ints:
    """Return the support of hdm's lasso (Belloni, Chen, Chernozhukov and Hansen 2012).

    Column j's penalty is ``2.2 * Phi^-1(1 - gamma / 2p) / sqrt(n)``, with
    ``gamma = 0.1 / log n``, times its loading ``sqrt(sum_g (X_gj' e_g)**2 / n)``. The
    residuals e are post-lasso's, and the two are iterated. ``response`` is the position of
    the outcome in ``[exog, endog]``.
    """
    nobs = problem.nobs
    Rt = problem.Rt
    if not len(Rt) or problem.mean_square == 0:
        return np.zeros(0, int)
    penalty = -2.2 * ndtri(0.1 / np.log(nobs) / (2 * len(Rt))) / np.sqrt(nobs)
    norms = np.linalg.norm(Rt, axis=1)
    correlations = np.abs(Rt @ problem.Uty) / norms
    support = np.argsort(-correlations, kind="stable")[:_STARTING_COLUMNS]
    coef = _least_squares(problem, support)[0]
    rms = np.sqrt(problem.mean_square)
    least = noise.LEAST_SIGMA * rms  # An exact fit would give loadings of zero.
    for round_ in range(_LOADING_ROUNDS):
        function = partial(_squared_scores, problem, response, support, coef)
        loadings = np.sqrt(source.sum_over_chunks(function, True, Pass.SCORES) / nobs)
        loadings = np.maximum(loadings, least * norms) * problem.scaling.penalty_factor
        data = LassoData(problem.Uty, np.ones_like(problem.Uty), Rt / loadings[:, None])
        with one_thread():
            (batch,) = Lasso(data, options).path([penalty if round_ else penalty / 2])
        if not len(support := next(batch.solutions()).support):
            break
        previous = rms
        coef, rms = _least_squares(problem, support)
        if abs(rms - previous) < _CONVERGED * previous or rms < least:
            break
    return support


def _least_squares(problem: ReducedProblem, support: Ints) -> tuple[Floats, float]:
    """Return least-squares coefficients on some columns, and the root mean squared residual."""
    norms = np.linalg.norm(problem.Rt[support], axis=1)
    X = problem.Rt[support].T / norms
    coef = np.linalg.lstsq(X, problem.Uty, rcond=_RCOND)[0]
    resid = problem.Uty - X @ coef
    return coef / norms, float(np.sqrt(resid @ resid + problem.mse_orthogonal))


def _squared_scores(
    problem: ReducedProblem, response: int, support: Ints, coef: Floats, chunk: RowChunk
) -> Floats:
    """Return ``sum_g (X_gj' e_g)**2`` over a chunk's clusters for each column j, shape (p,)."""
    rows = problem.scaling.partial_out(chunk.rows)
    X = problem.scaling.standardized(rows)
    fitted = X @ np.bincount(support, coef, X.shape[1])
    return column_squares(chunk.cluster_sums(X, rows[:, response] - fitted))
