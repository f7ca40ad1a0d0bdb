"""Bias-aware weights: those of the shortest interval that allows for the worst bias.

Let ``y = alpha d + X (delta + beta) + u``, with ``|delta|_1 <= C1`` and ``|beta|_2 <= C2``.
For any weights with ``a'd = 1``, the bias of ``a'y`` is at most
``C1 max|X'a| + C2 |X'a|_2``. The construction is that of Armstrong, Kolesar and Kwon
(2020), and its use with these bounds is ours.

By the KKT conditions, the weights of least variance for their bias are ``a = v / v'd``,
where v is the residual of a lava regression of d on X whose two parts have
``|delta|_1 / |beta|_2 = C1 / C2``. That leaves one penalty to search, from the regression
without controls to least squares.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import special

from lavareg._numerics.effects.estimand import (
    ContrastTest,
    LinearEstimator,
    Target,
    least_squares,
)
from lavareg._numerics.effects.inference import half_widths, worst_bias
from lavareg._numerics.effects.weights import LEAST_RESIDUAL, gls_with_control_functions
from lavareg._numerics.lasso import SolverOptions
from lavareg._numerics.lava import ProfiledLava, k_eigenvalues
from lavareg._numerics.linalg import column_basis, project_out, row_squares
from lavareg._numerics.reduction import ReducedProblem
from lavareg._numerics.rows.source import Source
from lavareg._numerics.smoother import LinearSmoother
from lavareg._numerics.threads import one_thread
from lavareg._numerics.tuning import noise
from lavareg._numerics.tuning.search import Settings, lambda2_grid
from lavareg._records import NEGLIGIBLE_BIAS, BiasBound, in_units
from lavareg._types import Floats, Ints

# The level of the interval that the weights make shortest, of the selection of controls, and of
# the test against least squares.
ALPHA = 0.05
# The level of Scheffe's test of the bounds.
_SCHEFFE_SIZE = 0.01
# A misfit under this share of the outcome's root mean square is rounding error.
_ROUNDING = 1e-9
# These set only the precision of the search, never its validity: lambda2 has so many values a
# decade, to this factor beyond the eigenvalues, and lambda1 is found to this relative error.
_A_DECADE = 3
_MARGIN = 30
_LAMBDA1_TOLERANCE = 0.1
# Beyond this ratio of the bounds, or below this share of lambda1's maximum, nothing changes.
_LARGEST_RATIO = 1e6
_LEAST_SHARE = 1e-5
# The search for lambda2 ignores eigenvalues under this share of the largest.
_LEAST_EIGENVALUE = 1e-10
# A control with under this share of its variance left cannot enter.
_LEAST_PARTIAL_VARIANCE = 1e-9
# Gains within this ratio are tied.
_GAIN_TIE = 1e-7
# A residual variance under this share of the response's is rounding error.
_EXACT_FIT = 1e-20
# A contrast under this share of the outcome's length is rounding error.
_LEAST_CONTRAST = 1e-7
# A bias of under so many standard errors is zero; dividing by it would overflow.
_NO_BIAS = 1e-280


class NoLeastSquaresError(ValueError):
    """Infinite bounds ask for least squares, but the controls leave no degrees of freedom."""


def bias_aware(source: Source, target: Target, settings: Settings) -> LinearEstimator:
    """Return the weights of the shortest bias-aware interval, with a lava fit's residuals.

    Intervals are compared under ``se = sigma |a|``, with sigma by generalised cross-validation.
    If the target is an instrument, sigma and the bounds are those of y net of the IV estimate's
    part, which a first choice of weights gives.
    """
    sparse, dense = settings.bias_bounds
    fit = _fit_for_residuals(target, sparse + dense)
    W = frontier_weights(target, sparse, dense, settings.solver)
    rank = len(target.outcome.Uty)
    imbalances = target.outcome.Rt @ W[:rank]

    def bias_and_errors(fit: LinearEstimator) -> tuple[Floats, Floats]:
        problem = fit.target.outcome
        limits = (
            in_units(each, np.sqrt(problem.mean_square)) for each in (sparse, dense)
        )
        se = _gcv_sigma(fit) * np.linalg.norm(W, axis=0) / np.sqrt(problem.nobs)
        return worst_bias(imbalances, *limits), se

    bias, se = bias_and_errors(fit)
    for _ in target.responses:
        chosen = int(half_widths(se, bias, 0, ALPHA).argmin())
        fit = replace(fit, weights=W[:, chosen]).structural()
        bias, se = bias_and_errors(fit)
    target = fit.target
    problem = fit.target.outcome
    sigma = _gcv_sigma(fit)
    rms = np.sqrt(problem.mean_square)
    C1 = in_units(sparse, rms)
    C2 = in_units(dense, rms)
    imbalance, scale = np.zeros((2, problem.scaling.width))
    scale[problem.scaling.penalized] = problem.scaling.scale
    imbalance[problem.scaling.penalized] = imbalances[:, chosen]

    frontier = np.array([target.y @ W, bias, se, se])
    bound = BiasBound(
        sparse,
        dense,
        rms,
        imbalance * scale,
        scale,
        frontier,
        chosen,
        residualized=problem.scaling.residualized,
    )
    tests = []
    if problem.needs_tuning and np.isfinite(C1 + C2):
        tests.append(_scheffe_test(target, C1, C2, sigma))
        if target.has_least_squares and least_squares(target).first_stage:
            tests.append(_test_against_least_squares(fit, bias[chosen], se[chosen]))
    return replace(fit, bias=bound, alternatives=W, tests=tests)


def _fit_for_residuals(target: Target, sum_of_bounds: float) -> LinearEstimator:
    """Fit y, for residuals: by lava's joint refit or, if its GCV is less, least squares.

    A confounder is hard to find in y given d, which stands in for it, so the refit also leaves
    the controls that predict d unshrunk. Zero and infinite bounds get the short and the long
    regression, errors included.
    """
    d = target.d / np.linalg.norm(target.d)
    none = np.zeros(0, int)
    if not sum_of_bounds:
        return LinearEstimator(target, none, d, LinearSmoother.low_rank(d[:, None]))
    fits = []
    if np.isfinite(sum_of_bounds):
        selected = _stepwise(
            target.treatment, np.zeros((len(target.treatment.Uty), 0)), none
        )
        basis = column_basis(target.padded(target.outcome.Rt[selected].T))
        if np.linalg.norm(project_out(basis, d)) < LEAST_RESIDUAL:
            # They are collinear with d, which only the bounds then identify.
            selected = none
        for each in target.responses:
            selected = _stepwise(each.outcome_in_basis(), d[:, None], selected)
        fits.append(gls_with_control_functions(target, selected, []))
    if target.has_least_squares:
        fits.append(least_squares(target))
    if not fits:
        raise NoLeastSquaresError
    return min(fits, key=_gcv_sigma)


def _gcv_sigma(fit: LinearEstimator) -> float:
    """Return generalised cross-validation's error of prediction, ``rms(e) / (1 - df / n)``."""
    problem = fit.target.outcome
    return float(np.sqrt(fit.mse) * problem.nobs / (problem.df_resid - fit.smoother.df))


def with_errors(
    bound: BiasBound, tests: Sequence[ContrastTest], errors: Floats, df: float
) -> BiasBound:
    """Complete a `BiasBound` with the robust errors of its alternatives, and of its ``tests``.

    The data contradict the bounds if a test rejects both with its robust error, on ``df``
    degrees of freedom, and under homoskedasticity.
    """
    of_alternatives, of_tests = np.split(errors, [bound.frontier.shape[1]])
    misfit = 0.0
    for test, robust in zip(tests, of_tests, strict=True):
        critical = max(test.critical(test.se, 0), test.critical(robust, df))
        misfit = max(misfit, test.statistic - critical)
    return replace(
        bound,
        frontier=np.vstack([bound.frontier[:3], of_alternatives]),
        misfit=misfit if misfit > _ROUNDING * bound.outcome_rms else 0.0,
    )


def frontier_weights(
    target: Target, sparse: float, dense: float, options: SolverOptions
) -> Floats:
    """Return weights (m, j) with ``a'd = 1``, each of least variance for its worst bias.

    They depend only on the ratio of the bounds. The first are those of the regression without
    penalised controls, and the last those of least squares, if it exists.
    """
    problem = target.treatment
    rank = len(target.treatment.eigenvalues)
    is_finite = np.isfinite(sparse + dense)
    has_ols = len(target.d) > rank
    resids = [problem.Uty] if is_finite else []
    if is_finite and sparse + dense > 0 and rank and problem.Uty.any():
        ratio = sparse / max(dense, sparse / _LARGEST_RATIO)
        resids += _balanced_residuals(problem, ratio, options)
    if has_ols:
        resids.append(np.zeros(rank))
    V = np.array([np.append(each, target.d[rank:]) for each in resids]).T
    return V / (target.d @ V)


def _balanced_residuals(
    problem: ReducedProblem, ratio: float, options: SolverOptions
) -> Iterator[Floats]:
    """Yield, for decreasing ``lambda2``, lava's residual (r,) at `_balancing_lambda1`."""
    s = problem.eigenvalues
    lava = None
    share = 1.0
    lambda2 = _MARGIN * s.max() * max(1.0, ratio)
    while (
        lambda2 > max(s.min(), _LEAST_EIGENVALUE * s.max()) / _MARGIN
        and share > _LEAST_SHARE
    ):
        lava = ProfiledLava(problem, lambda2, options, warm_start=lava)
        share, resid = _balancing_lambda1(lava, ratio, share)
        yield lava.k * resid
        lambda2 /= 10 ** (1 / _A_DECADE)


@one_thread()
def _balancing_lambda1(
    lava: ProfiledLava, ratio: float, guess: float
) -> tuple[float, Floats]:
    """Find the ``lambda1`` at which lava's two parts have ``|delta|_1 = ratio * |beta|_2``.

    Returns it as a share of its maximum, as is ``guess``, with the residual ``z - R delta``.
    """
    s = lava.problem.eigenvalues
    z = lava.problem.Uty

    @cache
    def solve(share: float) -> tuple[float, Floats]:
        solution = lava.solve(share * lava.lambda1_max)
        resid = lava.sparse_residual(solution.support, solution.coef)
        dense_norm = np.linalg.norm(np.sqrt(s) * resid / (s + lava.lambda2))
        return float(np.abs(solution.coef).sum() - ratio * dense_norm), resid

    if not ratio or not lava.lambda1_max:
        return 1.0, z
    # Step from the guess until the sign changes. The path is nearly linear over so short a
    # step.
    share = guess
    step = 1 + 2 * _LAMBDA1_TOLERANCE
    step = step if solve(share)[0] > 0 else 1 / step
    while (solve(other := min(1.0, share * step))[0] > 0) == (step > 1):
        if (share := other) < _LEAST_SHARE:
            return share, solve(share)[1]
    excess, resid = solve(share)
    other_excess, other_resid = solve(other)
    t = excess / (excess - other_excess)
    return share + t * (other - share), resid + t * (other_resid - resid)


@one_thread()
def _stepwise(problem: ReducedProblem, given: Floats, start: Ints) -> Ints:
    """Add controls to ``start`` by forward stepwise GLS, at Bonferroni's critical value.

    ``given`` (m, j) has further regressors without a penalty. The error covariance is ``K^-1``,
    whose ``lambda2`` is estimated again by REML for as long as that lets more controls enter.
    """
    Rt = problem.Rt
    y = problem.Uty
    selected = start.tolist()
    before = -1
    rank = Rt.shape[1]
    most = (problem.df_resid - 2) // 2 if problem.needs_tuning and Rt.size else 0
    critical = special.ndtri(ALPHA / 2 / max(1, len(Rt))) ** 2

    def columns(at: list[int]) -> Floats:
        return np.vstack([Rt[at].T, np.zeros((len(y) - rank, len(at)))])

    while before < len(selected) < most:
        before = len(selected)
        fixed = np.hstack([given, columns(selected)])
        grid = lambda2_grid(problem.eigenvalues[:rank], 1)
        lambda2 = noise.most_likely_lambda2(problem, fixed, grid)
        sqrt_k = np.sqrt(k_eigenvalues(problem.eigenvalues, lambda2))
        basis = column_basis(fixed * sqrt_k[:, None])
        resid = project_out(basis, sqrt_k * y)
        squares = np.einsum("ij,ij,j->i", Rt, Rt, sqrt_k[:rank] ** 2)
        partial = squares - row_squares(Rt @ (basis * sqrt_k[:, None])[:rank])
        products = Rt @ (sqrt_k * resid)[:rank]
        while len(selected) < most:
            # Each control's gain is the fall in the mean squared residual, were it to enter.
            gains = products**2 / np.where(
                partial > _LEAST_PARTIAL_VARIANCE * squares, partial, np.inf
            )
            at = int(np.argmax(gains >= gains.max() * (1 - _GAIN_TIE)))
            mse = resid @ resid + problem.mse_orthogonal - gains[at]
            df = problem.df_resid - basis.shape[1] - 1
            if gains[at] <= critical * max(mse / df, _EXACT_FIT * problem.mean_square):
                break
            new = project_out(basis, sqrt_k * columns([at])[:, 0])
            new /= np.linalg.norm(new)
            along = Rt @ (sqrt_k * new)[:rank]
            coef = new @ resid
            basis = np.column_stack([basis, new])
            resid = resid - coef * new
            partial = partial - along**2
            products = products - coef * along
            selected.append(at)
    return np.array(sorted(selected), int)


def _scheffe_test(target: Target, C1: float, C2: float, sigma: float) -> ContrastTest:
    """Test the bounds in the direction in which the data are furthest from them.

    If ``v'd = 0`` and the bounds hold, ``v'y`` is at most its largest bias plus ``v'u``.
    Scheffe's critical value, the root of a chi-squared quantile, bounds ``v'u`` over all v
    at once. So v may be chosen on the data: it is the best of the ridge residuals of y on
    the controls, given d.
    """
    problem = target.outcome
    grid = lambda2_grid(problem.eigenvalues, 1)
    k = np.array([k_eigenvalues(target.eigenvalues, lambda2) for lambda2 in grid]).T
    slopes = (target.y * target.d) @ k / (target.d**2 @ k)
    V = k * (target.y[:, None] - np.outer(target.d, slopes))
    norms = np.linalg.norm(V, axis=0)  # If d alone fits y, they are rounding error.
    V /= np.where(
        norms > _LEAST_CONTRAST * np.linalg.norm(k * target.y[:, None], axis=0),
        norms,
        np.inf,
    )
    excess = target.y @ V - worst_bias(
        problem.Rt @ V[: len(problem.eigenvalues)], C1, C2
    )
    multiple = float(np.sqrt(special.chdtri(len(V), _SCHEFFE_SIZE)))
    return ContrastTest(
        weights=V[:, excess.argmax()],
        statistic=float(excess.max()),
        se=sigma / np.sqrt(problem.nobs),
        critical=lambda se, _: multiple * se,
    )


def _test_against_least_squares(
    fit: LinearEstimator, bias: float, se: float
) -> ContrastTest:
    """Test that the actual bias is at most ``bias``, for an estimate with the error ``se``.

    For ``v = a - a_LS``, the mean of ``v'y`` is that actual bias. So ``|v'y|`` has the critical
    value of a bias-aware interval, and the test pays for no other direction. An excess that is
    negligible beside ``se`` does not count. For an instrument, ``a_LS`` is rescaled to the same
    first stage as a, so that the effect cancels.
    """
    target = fit.target
    unbiased = least_squares(target)
    v = fit.weights - unbiased.weights * fit.first_stage / unbiased.first_stage
    variance = target.mse_orthogonal / (target.outcome.df_resid - len(v))

    def critical(error: float, df: float) -> float:
        by_chance = half_widths(np.array(error), np.array(bias), df, ALPHA)
        return max(float(by_chance), bias + NEGLIGIBLE_BIAS * se)

    return ContrastTest(
        weights=v,
        statistic=float(abs(v @ target.y)),
        se=float(np.sqrt(variance * (v @ v))),
        critical=critical,
    )


def intervals_by_multiple(
    bound: BiasBound, multiples: Floats, df: float
) -> tuple[Floats, Floats]:
    """Return the estimate and its 95% half-width, were both bounds times each multiple."""
    estimate, bias, homoskedastic, robust = bound.frontier
    with np.errstate(invalid="ignore"):
        biases = np.where(bias > 0, np.outer(multiples, bias), 0.0)
    best = (half_widths(homoskedastic, biases, 0, ALPHA) * bound.denominators).argmin(
        axis=1
    )
    return estimate[best], half_widths(
        robust[best], biases[np.arange(len(best)), best], df, ALPHA
    )


def least_multiple(bound: BiasBound) -> float:
    """Return the multiple of the bounds at which they begin to matter.

    There, the regression without penalised controls has a bias of a tenth of its standard
    error.
    """
    bias, se = bound.frontier[1:3, 0]
    return float(0.1 * se / bias) if se and bias > _NO_BIAS * se else 1.0


def breakdown(bound: BiasBound, df: float) -> float:
    """Return the largest multiple of both bounds at which the 95% interval excludes zero."""

    def excludes_zero(multiples: Floats) -> Floats:
        estimate, half_width = intervals_by_multiple(bound, multiples, df)
        return np.abs(estimate) > half_width

    if excludes_zero(np.array([np.inf]))[0]:
        return np.inf
    grid = np.append(0.0, least_multiple(bound) * np.geomspace(1e-5, 1e15, 401))
    if not excludes_zero(grid).any():
        return 0.0
    for _ in range(5):
        last = min(np.flatnonzero(excludes_zero(grid))[-1], len(grid) - 2)
        grid = np.linspace(grid[last], grid[last + 1], 51)
    return float(grid[0])
