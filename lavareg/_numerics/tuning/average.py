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

# The scale of interactions, and the power of kurtosis. All six pairs predicted no better.
_SCALES = (1.0, 0.5), (0.3, 0.0), (0.1, 0.5)
# The grids of penalties. Finer ones predicted no better.
_LAMBDA1_COUNT, _LAMBDA1_RATIO, _LAMBDA2_A_DECADE = 8, 0.002, 1
# Weights go as the error to the power of minus the rows over these.
_AMONG_CANDIDATES, _AGAINST_REFIT = 16, 4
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


def fit_average(
    source: Source, roles: ColumnRoles, settings: Settings, track: Tracker
) -> TunedFit:
    """Fit all candidates, weight them by their estimated errors, and return their average."""
    whole = source.whole()
    problem = reduce_sample(whole, roles)
    problem.require_enough_rows()
    if not problem.needs_tuning:
        only = tune_and_fit(source, roles, settings, track)
        added = {"scale": 1.0, "tails": 0.0, "refit": 0, "weight": 1.0}
        table = only.table() | {
            name: np.array([value]) for name, value in added.items()
        }
        return only._replace(table=table.copy)

    estimator = error_estimator_for(source, problem, roles, settings.seed)
    scales = rescaled_problems(source, problem, roles, _SCALES)
    grid = [(s, lambda2) for s in scales for lambda2 in _lambda2s(s.problem, settings)]
    candidates: list[Candidate] = []
    for scale, lambda2 in track(grid, len(grid), "Fitting"):
        if not candidates or candidates[-1].scale is not scale:
            estimator.rescale(scale.penalty_factor, scale.rotation)
        lava = ProfiledLava(scale.problem, lambda2, settings.solver)
        ratios = np.geomspace(
            1, settings.lambda1_min_ratio or _LAMBDA1_RATIO, _LAMBDA1_COUNT
        )
        lambda1s = settings.given.get("lambda1", lava.lambda1_max * ratios)
        candidates += _candidates(estimator, scale, lava, lambda1s)
    resids = np.array([each.resid for each in candidates])
    weights = _weights(resids, problem.nobs / _AMONG_CANDIDATES)

    scale = max(
        scales, key=lambda s: weights @ [each.scale is s for each in candidates]
    )
    plugin = PluginPenalty(source, scale.problem, replace(settings, method="reml"))
    if has_refit := not settings.given:
        ((lambda2, lambda1s),) = penalty_paths(
            plugin, [plugin.fit_reml().lambda2], track
        )
        estimator.rescale(scale.penalty_factor, scale.rotation)
        lava = ProfiledLava(scale.problem, lambda2, settings.solver)
        candidates += _candidates(estimator, scale, lava, lambda1s, "joint")
        both = np.array([weights @ resids, candidates[-1].resid])
        average_share, refit_share = _weights(both, problem.nobs / _AGAINST_REFIT)
        weights = np.append(average_share * weights, refit_share)

    fit, inclusion, linear_fit = _weighted_average(problem, candidates, weights)
    record = linear_record(
        fit,
        problem,
        whole.stats,
        roles,
        settings,
        sigma=plugin.estimate_sigma(),
        lambda1_plugin=float(plugin.lambda1(fit.lambda2)),
        inclusion=np.bincount(
            problem.scaling.penalized, inclusion, problem.scaling.width
        ),
    )
    violation = max(each.solution.violation for each in candidates)
    table = _tuning_table(candidates, weights, has_refit)
    return TunedFit(record, problem, table.copy, violation, linear_fit)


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
    wanted = table["scale"][at], table["tails"][at]
    return rescaled_problems(source, problem, roles, [wanted])[0].problem


def rescaled_problems(
    source: Source,
    problem: ReducedProblem,
    roles: ColumnRoles,
    wanted: Sequence[tuple[float, float]],
) -> list[Scale]:
    """Return the `Scale` for each distinct ``(rho, tails)`` that is wanted.

    Standardising penalises a rare dummy, or a product with a few wild rows, as little as a
    column that every row informs. A power of one half of the kurtosis undoes that.
    """
    penalized, width = problem.scaling.penalized, problem.scaling.width
    orders, excess = roles.orders(width), np.ones(width)
    if roles.standardize:
        fourth = source.sum_over_chunks(
            partial(_fourth_powers, problem), False, Pass.WIDE_SCORES
        )
        kurtosis = fourth / problem.nobs * problem.scaling.penalty_factor**4
        excess[penalized] = np.maximum(kurtosis / _NORMAL_KURTOSIS, 1.0)
    has_orders, scales = bool(np.ptp(orders[penalized])), []
    distinct = (
        (rho if has_orders else 1.0, p * roles.standardize) for rho, p in wanted
    )
    for rho, tails in dict.fromkeys(distinct):
        factor = excess**tails / rho ** (orders - 1)
        scales.append(Scale(rho, tails, factor, *problem.rescaled(factor[penalized])))
    return scales


def _fourth_powers(problem: ReducedProblem, chunk: RowChunk) -> Floats:
    """Sum the fourth powers of each standardised column over a chunk's rows, shape (p,)."""
    squares = as_dense(
        problem.scaling.standardized(problem.scaling.partial_out(chunk.rows))
    )
    squares *= squares
    return row_squares(squares.T)


def _lambda2s(problem: ReducedProblem, settings: Settings) -> list[float]:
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
    fits = zip(path.solutions, path.coefs, path.df.tolist(), resids, strict=True)
    return [
        Candidate(scale, lambda1, lava.lambda2, *fit)
        for lambda1, fit in zip(path.lambda1s.tolist(), fits, strict=True)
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
    coefs = [lava.refit(each, refit)[0] for each in solutions]
    resids = lava.k * np.array(list(map(lava.sparse_residual, supports, coefs)))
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
    sparse, dense, inclusion = np.zeros((3, len(problem.Rt)))
    hat = np.zeros((len(problem.eigenvalues),) * 2)
    used = [pair for pair in zip(candidates, weights, strict=True) if pair[1]]
    for scale in {id(each.scale): each.scale for each, _ in used}.values():
        own, factor = scale.problem, scale.penalty_factor[problem.scaling.penalized]
        ridge_dual, ridge = np.zeros((2, len(own.eigenvalues)))
        own_hat = np.zeros((len(ridge), len(ridge)))
        on_scale = (pair for pair in used if pair[0].scale is scale)
        for lambda2, group in groupby(on_scale, lambda pair: pair[0].lambda2):
            path, k = list(group), k_eigenvalues(own.eigenvalues, lambda2)
            for each, weight in path:
                support = each.solution.support
                sparse[support] += weight * each.coef / factor[support]
                inclusion[support] += weight
                resid = own.Uty - each.coef @ own.Rt[support]
                ridge_dual += weight * resid / (own.eigenvalues + lambda2)
                ridge += weight * (1 - k)
            smoothers = PathSmoothers.of(
                own, k, [each.solution.support for each, _ in path]
            )
            own_hat += smoothers.weighted_sum(np.array([weight for _, weight in path]))
        dense += own.Rt @ ridge_dual / factor
        hat += scale.rotation @ (own_hat + np.diag(ridge)) @ scale.rotation.T

    fitted = (sparse + dense) @ problem.Rt
    mse = float(np.square(problem.Uty - fitted).sum() + problem.mse_orthogonal)
    df = float(sum(weight * each.df for each, weight in used))
    violation = max(each.solution.violation for each, _ in used)
    heaviest = candidates[int(weights.argmax())]
    fit = Fit(heaviest.lambda1, heaviest.lambda2, sparse, dense, mse, df, violation)
    values, vectors = np.linalg.eigh(hat)
    step = Step(
        fitted, LinearSmoother.low_rank(vectors * np.sqrt(np.maximum(values, 0.0)))
    )
    return fit, np.minimum(inclusion, 1.0), LinearFit(problem, sparse + dense, [step])


def _tuning_table(
    candidates: list[Candidate], weights: Floats, has_refit: bool
) -> dict[str, Floats]:
    """Return the columns of the results' ``tuning`` table. Any refit is the last row."""
    return {
        "lambda1": np.array([each.lambda1 for each in candidates]),
        "lambda2": np.array([each.lambda2 for each in candidates]),
        "active": np.array([len(each.coef) for each in candidates]),
        "df": np.array([each.df for each in candidates]),
        "criterion": np.array([each.resid @ each.resid for each in candidates]),
        "scale": np.array([each.scale.rho for each in candidates]),
        "tails": np.array([each.scale.tails for each in candidates]),
        "refit": np.append(np.zeros(len(candidates) - 1, int), int(has_refit)),
        "weight": weights,
    }
