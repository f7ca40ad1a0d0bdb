"""``method="average"``: many lava fits, weighted by their estimated error on new rows.

It is ours. The candidates span both penalties, and three ways of scaling the columns. One of
error L gets a weight proportional to ``(L / min L)**(-n / 16)``, much as in exponential
weighting. That average is then weighed against one refit, which suits sparse signals.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from lavareg._numerics.columns import ColumnRoles
from lavareg._numerics.diagnostics import LinearFit, Step
from lavareg._numerics.lasso import Solution
from lavareg._numerics.lava import Fit, ProfiledLava, k_eigenvalues
from lavareg._numerics.linalg import row_squares
from lavareg._numerics.reduction import ReducedProblem, reduce_sample
from lavareg._numerics.rows.source import Pass, RowChunk, Source
from lavareg._numerics.smoother import LinearSmoother
from lavareg._numerics.sparse_rows import as_dense
from lavareg._numerics.threads import one_thread
from lavareg._numerics.tuning.methods import (
    TunedFit,
    linear_record,
    penalty_paths,
    tune_and_fit,
)
from lavareg._numerics.tuning.noise import PluginPenalty
from lavareg._numerics.tuning.prediction_error import (
    ErrorEstimator,
    PathFits,
    PathSmoothers,
    error_estimator_for,
)
from lavareg._numerics.tuning.search import Settings, lambda2_grid
from lavareg._progress import Tracker
from lavareg._types import Floats

# The pairs (rho, tails) of `Scale` that are tried. All six pairs predicted no better.
_SCALES = (1.0, 0.5), (0.3, 0.0), (0.1, 0.5)
# The grid of lambda1 has this many values, down to this share of the first.
_LAMBDA1_COUNT = 8
_LAMBDA1_RATIO = 0.002
# The grid of lambda2 has this many values a decade. Finer grids predicted no better.
_LAMBDA2_A_DECADE = 1
# A weight is proportional to ``error**(-n / divisor)``. These are the divisors.
_AMONG_CANDIDATES = 16
_AGAINST_REFIT = 4
# Subtracted from each weight, so that most candidates drop out.
_LEAST_WEIGHT = 1e-4
_NORMAL_KURTOSIS = 3.0


class Scale(NamedTuple):
    """The problem under penalty factors ``(kurtosis / 3)**tails / rho**(order - 1)``.

    ``order`` counts the variables in a column's term. The problem's singular basis is the
    plain problem's times ``rotation``.
    """

    rho: float
    tails: float
    penalty_factor: Floats
    problem: ReducedProblem
    rotation: Floats


@dataclass(frozen=True)
class Candidate:
    """One fit in the average: its sparse ``coef``, and residuals that estimate its error."""

    scale: Scale
    lambda1: float
    lambda2: float
    solution: Solution
    coef: Floats
    df: float
    resid: Floats


class _Weighted(NamedTuple):
    """A candidate with its weight in the average."""

    candidate: Candidate
    weight: float


def fit_average(
    source: Source, roles: ColumnRoles, settings: Settings, track: Tracker
) -> TunedFit:
    """Fit all candidates, weight them by their estimated errors, and return their average.

    Unless a penalty was given, that average is then weighed against one joint refit.
    """
    whole = source.whole()
    problem = reduce_sample(whole, roles)
    problem.require_enough_rows()
    if not problem.needs_tuning:
        return _as_average_of_one(tune_and_fit(source, roles, settings, track))

    estimator = error_estimator_for(source, problem, roles, settings.seed)
    scales = rescaled_problems(source, problem, roles, _SCALES)
    candidates = _grid_candidates(estimator, scales, settings, track)
    resids = np.array([each.resid for each in candidates])
    weights = _weights(resids, problem.nobs / _AMONG_CANDIDATES)

    scale = _heaviest_scale(scales, candidates, weights)
    plugin = PluginPenalty(source, scale.problem, replace(settings, method="reml"))
    has_refit = not settings.given
    if has_refit:
        refit = _refit_candidate(estimator, scale, plugin, track)
        candidates.append(refit)
        both = np.array([weights @ resids, refit.resid])
        average_share, refit_share = _weights(both, problem.nobs / _AGAINST_REFIT)
        weights = np.append(average_share * weights, refit_share)

    fit, inclusion, linear_fit = _weighted_average(problem, candidates, weights)
    inclusion_by_column = np.zeros(problem.scaling.width)
    inclusion_by_column[problem.scaling.penalized] = inclusion
    record = linear_record(
        fit,
        problem,
        whole.stats,
        roles,
        settings,
        sigma=plugin.estimate_sigma(),
        lambda1_plugin=float(plugin.lambda1(fit.lambda2)),
        inclusion=inclusion_by_column,
    )
    violation = max(each.solution.violation for each in candidates)
    table = _tuning_table(candidates, weights, has_refit)
    return TunedFit(record, problem, table.copy, violation, linear_fit)


def _as_average_of_one(only: TunedFit) -> TunedFit:
    """Add an average's columns to the tuning table of a fit that had nothing to tune."""
    table = only.table() | {
        "scale": np.array([1.0]),
        "tails": np.array([0.0]),
        "refit": np.array([0]),
        "weight": np.array([1.0]),
    }
    return only._replace(table=table.copy)


def _grid_candidates(
    estimator: ErrorEstimator, scales: list[Scale], settings: Settings, track: Tracker
) -> list[Candidate]:
    """Fit at each scaling of the columns, ``lambda2`` and ``lambda1``, nested in that order."""
    grid = [
        (scale, lambda2)
        for scale in scales
        for lambda2 in _lambda2s(scale.problem, settings)
    ]
    last_ratio = settings.lambda1_min_ratio or _LAMBDA1_RATIO
    ratios = np.geomspace(1, last_ratio, _LAMBDA1_COUNT)
    candidates: list[Candidate] = []
    for scale, lambda2 in track(grid, len(grid), "Fitting"):
        if not candidates or candidates[-1].scale is not scale:
            estimator.rescale(scale.penalty_factor, scale.rotation)
        lava = ProfiledLava(scale.problem, lambda2, settings.solver)
        lambda1s = settings.given.get("lambda1", lava.lambda1_max * ratios)
        candidates += _candidates(estimator, scale, lava, lambda1s)
    return candidates


def _heaviest_scale(
    scales: list[Scale], candidates: list[Candidate], weights: Floats
) -> Scale:
    """Return the scaling of the columns whose candidates have the most weight in all."""
    totals = [
        weights @ [each.scale is scale for each in candidates] for scale in scales
    ]
    return scales[int(np.argmax(totals))]


def _refit_candidate(
    estimator: ErrorEstimator, scale: Scale, plugin: PluginPenalty, track: Tracker
) -> Candidate:
    """Select columns at REML's penalties, and refit them without shrinkage beside ridge."""
    (path,) = penalty_paths(plugin, [plugin.fit_reml().lambda2], track)
    lambda2, lambda1s = path
    estimator.rescale(scale.penalty_factor, scale.rotation)
    lava = ProfiledLava(scale.problem, lambda2, plugin.settings.solver)
    (candidate,) = _candidates(estimator, scale, lava, lambda1s, "joint")
    return candidate


def heaviest_problem(
    source: Source,
    problem: ReducedProblem,
    roles: ColumnRoles,
    table: dict[str, Floats],
) -> ReducedProblem:
    """Return the problem as it was scaled for the fit of most weight in a tuning table."""
    if not problem.eigenvalues.size:
        return problem
    at = table["weight"].argmax()
    rho = table["scale"][at]
    tails = table["tails"][at]
    (scale,) = rescaled_problems(source, problem, roles, [(rho, tails)])
    return scale.problem


def rescaled_problems(
    source: Source,
    problem: ReducedProblem,
    roles: ColumnRoles,
    wanted: Sequence[tuple[float, float]],
) -> list[Scale]:
    """Return the problem under each distinct ``(rho, tails)`` that is wanted.

    A column's penalty factor is ``(kurtosis / 3)**tails / rho**(order - 1)``, where ``order``
    counts the variables in its term. Standardising penalises a rare dummy, or a product with a
    few wild rows, as little as a column that every row informs. ``tails = 1/2`` undoes that.
    """
    penalized = problem.scaling.penalized
    orders = roles.orders(problem.scaling.width)
    relative_kurtosis = np.ones(problem.scaling.width)
    if roles.standardize:
        fourth = source.sum_over_chunks(
            partial(_fourth_powers, problem), False, Pass.WIDE_SCORES
        )
        kurtosis = fourth / problem.nobs * problem.scaling.penalty_factor**4
        relative_kurtosis[penalized] = np.maximum(kurtosis / _NORMAL_KURTOSIS, 1.0)

    # A setting that cannot matter takes its neutral value, so that no problem comes twice.
    orders_differ = np.ptp(orders[penalized]) > 0
    distinct = dict.fromkeys(
        (rho if orders_differ else 1.0, tails if roles.standardize else 0.0)
        for rho, tails in wanted
    )
    scales = []
    for rho, tails in distinct:
        factor = relative_kurtosis**tails / rho ** (orders - 1)
        rescaled, rotation = problem.rescaled(factor[penalized])
        scales.append(Scale(rho, tails, factor, rescaled, rotation))
    return scales


def _fourth_powers(problem: ReducedProblem, chunk: RowChunk) -> Floats:
    """Sum the fourth powers of each standardised column over a chunk's rows, shape (p,)."""
    scaling = problem.scaling
    squares = as_dense(scaling.standardized(scaling.partial_out(chunk.rows)))
    squares *= squares
    return row_squares(squares.T)


def _lambda2s(problem: ReducedProblem, settings: Settings) -> list[float]:
    """Return the given values of ``lambda2``, or else a coarse grid."""
    default = lambda2_grid(problem.eigenvalues, _LAMBDA2_A_DECADE, margin=10)
    return settings.given.get("lambda2", default).tolist()


def _candidates(
    estimator: ErrorEstimator,
    scale: Scale,
    lava: ProfiledLava,
    lambda1s: Floats,
    refit: str | None = None,
) -> list[Candidate]:
    """Fit along ``lambda1``, and estimate the error of each fit."""
    path = _fit_path(lava, lambda1s, refit)
    resids = estimator.residuals(lava, path)
    fits = zip(
        path.lambda1s.tolist(),
        path.solutions,
        path.coefs,
        path.df.tolist(),
        resids,
        strict=True,
    )
    return [
        Candidate(scale, lambda1, lava.lambda2, solution, coef, df, resid)
        for lambda1, solution, coef, df, resid in fits
    ]


@one_thread()
def _fit_path(lava: ProfiledLava, lambda1s: Floats, refit: str | None) -> PathFits:
    """Fit at decreasing ``lambda1``, until half as many columns as rows are active."""
    solutions: list[Solution] = []
    for lambda1 in lambda1s.tolist():
        solution = lava.solve(lambda1).without_cholesky()
        if solutions and len(solution.support) > lava.problem.df_resid / 2:
            break
        solutions.append(solution)
    supports = [each.support for each in solutions]
    coefs = []
    before_ridge = []
    for solution in solutions:
        coef, _ = lava.refit(solution, refit)
        coefs.append(coef)
        before_ridge.append(lava.sparse_residual(solution.support, coef))
    resids = lava.k * np.array(
        before_ridge
    )  # Ridge leaves the share k in each direction.
    smoothers = PathSmoothers.of(lava.problem, lava.k, supports)
    df = lava.ridge_df + smoothers.traces()
    return PathFits(lambda1s[: len(df)], refit, solutions, coefs, resids, smoothers, df)


def _weights(resids: Floats, power: float) -> Floats:
    """Weight rows of residuals by their sums of squares L, as ``(min L / L)**power``."""
    errors = np.maximum(np.square(resids).sum(axis=1), np.finfo(float).tiny)
    # Subtracting, not cutting, keeps the weights continuous in the data.
    weights = np.maximum((errors.min() / errors) ** power - _LEAST_WEIGHT, 0.0)
    return weights / weights.sum()


@one_thread()
def _weighted_average(
    problem: ReducedProblem, candidates: Sequence[Candidate], weights: Floats
) -> tuple[Fit, Floats, LinearFit]:
    """Average the candidates' coefficients, supports and hat matrices, on the plain scale.

    Returns the fit, each column's share of the weight in which it is active (p,), and the
    fit with its hat matrix.
    """
    width, rank = problem.Rt.shape
    sparse = np.zeros(width)
    dense = np.zeros(width)
    inclusion = np.zeros(width)
    hat = np.zeros((rank, rank))
    used = [
        _Weighted(candidate, weight)
        for candidate, weight in zip(candidates, weights, strict=True)
        if weight
    ]
    scales = {id(each.candidate.scale): each.candidate.scale for each in used}
    for scale in scales.values():
        on_scale = [each for each in used if each.candidate.scale is scale]
        # Dividing by the penalty factors takes coefficients back to the plain scale.
        factor = scale.penalty_factor[problem.scaling.penalized]
        for candidate, weight in on_scale:
            support = candidate.solution.support
            sparse[support] += weight * candidate.coef / factor[support]
            inclusion[support] += weight
        dense += _sum_of_dense_parts(scale.problem, on_scale) / factor
        hat += scale.rotation @ _sum_of_hats(scale.problem, on_scale) @ scale.rotation.T

    coef = sparse + dense
    fitted = coef @ problem.Rt
    mse = float(np.square(problem.Uty - fitted).sum() + problem.mse_orthogonal)
    df = float(sum(weight * candidate.df for candidate, weight in used))
    violation = max(each.candidate.solution.violation for each in used)
    heaviest = candidates[int(weights.argmax())]
    fit = Fit(heaviest.lambda1, heaviest.lambda2, sparse, dense, mse, df, violation)

    values, vectors = np.linalg.eigh(hat)
    smoother = LinearSmoother.low_rank(vectors * np.sqrt(np.maximum(values, 0.0)))
    linear_fit = LinearFit(problem, coef, [Step(fitted, smoother)])
    return fit, np.minimum(inclusion, 1.0), linear_fit


def _sum_of_dense_parts(problem: ReducedProblem, fits: list[_Weighted]) -> Floats:
    """Return the weighted sum (p,) of the dense parts of some fits to one problem.

    Each is ridge on the residual of its sparse part: ``R' (resid / (s + lambda2))`` in the
    singular basis, where s has the eigenvalues. The product with R is taken once, at the end.
    """
    total = np.zeros(len(problem.eigenvalues))
    for candidate, weight in fits:
        resid = problem.Uty - candidate.coef @ problem.Rt[candidate.solution.support]
        total += weight * resid / (problem.eigenvalues + candidate.lambda2)
    return problem.Rt @ total


def _sum_of_hats(problem: ReducedProblem, fits: list[_Weighted]) -> Floats:
    """Return the weighted sum (r, r) of the hat matrices of some fits to one problem.

    In the singular basis each is ridge's, which is diagonal, plus a term for its active
    columns. Fits with one ``lambda2`` must be adjacent.
    """
    rank = len(problem.eigenvalues)
    of_ridge = np.zeros(rank)
    of_active = np.zeros((rank, rank))
    for lambda2, group in groupby(fits, lambda each: each.candidate.lambda2):
        path = list(group)
        k = k_eigenvalues(problem.eigenvalues, lambda2)
        weights = np.array([each.weight for each in path])
        for weight in weights:
            of_ridge += weight * (1 - k)
        supports = [each.candidate.solution.support for each in path]
        of_active += PathSmoothers.of(problem, k, supports).weighted_sum(weights)
    return of_active + np.diag(of_ridge)


def _tuning_table(
    candidates: list[Candidate], weights: Floats, has_refit: bool
) -> dict[str, Floats]:
    """Return the columns of the results' ``tuning`` table. Any refit is the last row."""
    is_refit = np.zeros(len(candidates), int)
    if has_refit:
        is_refit[-1] = 1
    return {
        "lambda1": np.array([each.lambda1 for each in candidates]),
        "lambda2": np.array([each.lambda2 for each in candidates]),
        "active": np.array([len(each.coef) for each in candidates]),
        "df": np.array([each.df for each in candidates]),
        "criterion": np.array([each.resid @ each.resid for each in candidates]),
        "scale": np.array([each.scale.rho for each in candidates]),
        "tails": np.array([each.scale.tails for each in candidates]),
        "refit": is_refit,
        "weight": weights,
    }
