"""The fits that enter an average, and their weighted sum."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from lavareg._numerics.columns import ColumnRoles
from lavareg._numerics.lasso import Solution
from lavareg._numerics.lava import Fit, ProfiledLava
from lavareg._numerics.reduction import ReducedProblem, reduce_sample
from lavareg._numerics.rows.source import RowChunk, Source
from lavareg._numerics.smoother import Smoother, Step
from lavareg._numerics.threads import one_thread
from lavareg._numerics.tuning.methods import (
    Bic,
    CrossValidation,
    Estimate,
    Method,
    OneStandardError,
    Plugin,
    Reml,
    Root,
    Sure,
)
from lavareg._numerics.tuning.noise import PenaltyRules
from lavareg._numerics.tuning.prediction_error import (
    ErrorEstimator,
    PathFits,
    error_estimator_for,
    path_hats,
)
from lavareg._numerics.tuning.search import Settings, finite_lambda2_grid
from lavareg._progress import Tracker
from lavareg._types import Floats

_NORMAL_KURTOSIS = 3.0


class Scale(NamedTuple):
    """The problem under penalty ``factors``, whose basis is the plain one times ``turn``."""

    rho: float
    tails: float
    factors: Floats
    problem: ReducedProblem
    turn: Floats


def scales(
    source: Source,
    problem: ReducedProblem,
    roles: ColumnRoles,
    wanted: Sequence[tuple[float, float]],
) -> list[Scale]:
    """Penalise columns by ``1 / rho`` an order, and by a power of their kurtosis.

    Standardising gives a rare dummy, or a product with a few wild rows, as much room
    as a column that every row informs. A power of one half takes all of that back.
    Each of the ``wanted`` is a ``rho`` and a power.
    """
    kept, columns = (
        problem.scaling.penalized,
        np.arange(len(problem.scaling.center) - 1),
    )
    orders, tails = roles.orders(columns), np.ones(len(columns))
    if roles.standardize:
        fourth = source.sum_over_chunks(
            partial(_fourth_powers, problem), clustered=False
        )
        kurtosis = fourth / problem.nobs * problem.scaling.penalty_factor**4
        tails[kept] = np.maximum(kurtosis / _NORMAL_KURTOSIS, 1.0)
    found, varied = [], bool(np.ptp(orders[kept]))
    for rho, power in dict.fromkeys(
        (r if varied else 1.0, p * roles.standardize) for r, p in wanted
    ):
        factors = tails**power / rho ** (orders - 1)
        found.append(Scale(rho, power, factors, *problem.rescaled(factors[kept])))
    return found


def _fourth_powers(problem: ReducedProblem, chunk: RowChunk) -> Floats:
    squares = problem.scaling.standardized(problem.scaling.partial_out(chunk.rows))
    squares *= squares
    return np.einsum("ij,ij->j", squares, squares)


@dataclass(frozen=True)
class Candidate:
    """One fit: a sparse part on some scale, with the residuals that judge it."""

    scale: Scale
    lambda1: float
    lambda2: float
    solution: Solution
    values: Floats
    df: float
    residuals: Floats


def along_path(
    error_estimator: ErrorEstimator,
    scale: Scale,
    profile: ProfiledLava,
    lambda1s: Floats,
    refit: str | None = None,
) -> list[Candidate]:
    """Judge the fits on a path."""
    path = _followed(profile, lambda1s, refit)
    return [
        Candidate(scale, lambda1, profile.lambda2, solution, values, df, left)
        for lambda1, solution, values, df, left in zip(
            path.lambda1s.tolist(),
            path.solutions,
            path.values,
            path.df.tolist(),
            error_estimator.residuals(profile, path),
            strict=True,
        )
    ]


@one_thread()
def _followed(profile: ProfiledLava, lambda1s: Floats, refit: str | None) -> PathFits:
    """Follow a path until there is an active column for every second row."""
    problem, solutions = profile.problem, list[Solution]()
    for lambda1 in lambda1s.tolist():
        solution = profile.solve(lambda1).without_cholesky()
        if (
            solutions
            and len(solution.support) > (problem.nobs - problem.unpenalized_rank) / 2
        ):
            break
        solutions.append(solution)
    values = [profile.refit(each, refit)[0] for each in solutions]
    gaps = list(
        map(profile.sparse_residual, (each.support for each in solutions), values)
    )
    hats = path_hats(problem, profile.k, [each.support for each in solutions])
    left, df = profile.k * np.array(gaps), profile.ridge_df + hats.traces()
    return PathFits(
        lambda1s[: len(solutions)], refit, solutions, values, left, hats, df
    )


@one_thread()
def combined(
    problem: ReducedProblem, candidates: Sequence[Candidate], weights: Floats
) -> tuple[Fit, Floats, Smoother]:
    """Average the coefficients, the supports and the hat matrices, on the plain scale."""
    sparse, dense, inclusion = np.zeros((3, len(problem.Rt)))
    hat = np.zeros((len(problem.eigenvalues),) * 2)
    used = [
        (each, weight)
        for each, weight in zip(candidates, weights, strict=True)
        if weight
    ]
    for scale in {id(each.scale): each.scale for each, _ in used}.values():
        own, factors = scale.problem, scale.factors[problem.scaling.penalized]
        gaps, ridge = np.zeros((2, len(own.eigenvalues)))
        own_hat = np.zeros((len(ridge), len(ridge)))
        pairs = (pair for pair in used if pair[0].scale is scale)
        for lambda2, group in groupby(pairs, lambda pair: pair[0].lambda2):
            path, shrinkage = list(group), own.k_eigenvalues(lambda2)
            for each, weight in path:
                support = each.solution.support
                sparse[support] += weight * each.values / factors[support]
                inclusion[support] += weight
                gap = own.Uty - each.values @ own.Rt[support]
                gaps += weight * gap / (own.eigenvalues + lambda2)
                ridge += weight * (1 - shrinkage)
            hats = path_hats(
                own, shrinkage, [each.solution.support for each, _ in path]
            )
            own_hat += hats.weighted_sum(np.array([weight for _, weight in path]))
        dense += own.Rt @ gaps / factors
        hat += scale.turn @ (own_hat + np.diag(ridge)) @ scale.turn.T

    fitted = (sparse + dense) @ problem.Rt
    mse = float(np.square(problem.Uty - fitted).sum() + problem.mse_orthogonal)
    df = float(sum(weight * each.df for each, weight in used))
    violation = max(each.solution.violation for each, _ in used)
    heaviest = candidates[int(weights.argmax())]
    fit = Fit(heaviest.lambda1, heaviest.lambda2, sparse, dense, mse, df, violation)
    values, vectors = np.linalg.eigh(hat)
    step = Step(1.0, fitted, vectors * np.sqrt(np.maximum(values, 0.0)))
    return fit, np.minimum(inclusion, 1.0), Smoother(problem, sparse + dense, [step])


# The scale of interactions, and the power of kurtosis. All six pairs predicted no better.
_SCALES = (1.0, 0.5), (0.3, 0.0), (0.1, 0.5)
# Finer grids predicted no better.
_LAMBDA1_COUNT, _LAMBDA1_RATIO = 8, 0.002
_LAMBDA2_A_DECADE = 1
# Weights go as the error to the power of minus the rows over these.
_AMONG_CANDIDATES, _AGAINST_REFIT = 16, 4
_LEAST_WEIGHT = 1e-4


class Average(Method):
    """Fits at three scales of the interactions and many penalties, and one refit."""

    criterion_label = "estimated error on new rows"
    averages = True
    unfit_for_glm = "it gained little, and lost much where the classes nearly separate"

    def path_problem(
        self, source: Source, roles: ColumnRoles, table: dict[str, Floats]
    ) -> ReducedProblem:
        problem = super().path_problem(source, roles, table)
        heaviest = table["weight"].argmax()
        wanted = table["scale"][heaviest], table["tails"][heaviest]
        return (
            scales(source, problem, roles, [wanted])[0].problem
            if problem.eigenvalues.size
            else problem
        )

    def estimate(
        self, source: Source, roles: ColumnRoles, settings: Settings, track: Tracker
    ) -> Estimate:
        whole = source.whole()
        problem = reduce_sample(whole, roles)
        problem.require_enough_rows()
        if not len(problem.eigenvalues) or problem.mean_square == 0:
            return _alone(super().estimate(source, roles, settings, track))

        error_estimator = error_estimator_for(source, problem, roles, settings.seed)
        scaled = scales(source, problem, roles, _SCALES)
        grid = [
            (s, lambda2) for s in scaled for lambda2 in _lambda2s(s.problem, settings)
        ]
        candidates: list[Candidate] = []
        for scale, lambda2 in track(grid, len(grid), "Fitting"):
            if not candidates or candidates[-1].scale is not scale:
                error_estimator.rescale(scale.factors, scale.turn)
            profile = ProfiledLava(scale.problem, lambda2, settings.solver)
            candidates += along_path(
                error_estimator, scale, profile, _lambda1s(profile, settings)
            )
        residuals = np.array([each.residuals for each in candidates])
        weights = _weights(residuals, problem.nobs / _AMONG_CANDIDATES)

        scale = max(
            scaled, key=lambda s: weights @ [each.scale is s for each in candidates]
        )
        rules = PenaltyRules(source, scale.problem, settings)
        refits = settings.lambda1 is None and settings.lambda2 is None
        if refits:
            ((lambda2, lambda1s),) = Reml().paths(rules, [rules.reml.lambda2], track)
            error_estimator.rescale(scale.factors, scale.turn)
            profile = ProfiledLava(scale.problem, lambda2, settings.solver)
            candidates += along_path(error_estimator, scale, profile, lambda1s, "joint")
            rivals = np.array([weights @ residuals, candidates[-1].residuals])
            rest, share = _weights(rivals, problem.nobs / _AGAINST_REFIT)
            weights = np.append(rest * weights, share)

        fit, inclusion, smoother = combined(problem, candidates, weights)
        return Estimate(
            stats=whole.stats,
            problem=problem,
            fit=fit,
            sigma=rules.sigma,
            lambda1_plugin=rules.plugin(fit.lambda2),
            sure=np.nan,
            table=_table(candidates, weights, refits).copy,
            search_violation=max(each.solution.violation for each in candidates),
            folds=0,
            edges=(),
            inclusion=inclusion,
            smoother=smoother,
        )


def _lambda2s(problem: ReducedProblem, settings: Settings) -> list[float]:
    if settings.lambda2 is not None:
        return settings.lambda2.tolist()
    return [
        np.inf,
        *finite_lambda2_grid(problem.eigenvalues, _LAMBDA2_A_DECADE, margin=10),
    ]


def _lambda1s(profile: ProfiledLava, settings: Settings) -> Floats:
    if settings.lambda1 is not None:
        return settings.lambda1
    ratio = settings.lambda1_min_ratio or _LAMBDA1_RATIO
    return profile.lambda1_max * np.geomspace(1, ratio, _LAMBDA1_COUNT)


def _weights(residuals: Floats, power: float) -> Floats:
    errors = np.maximum(np.square(residuals).sum(axis=1), np.finfo(float).tiny)
    # Subtracting, not cutting, keeps the weights continuous in the data.
    weights = np.maximum((errors.min() / errors) ** power - _LEAST_WEIGHT, 0.0)
    return weights / weights.sum()


def _table(
    candidates: list[Candidate], weights: Floats, refits: bool
) -> dict[str, Floats]:
    return {
        "lambda1": np.array([each.lambda1 for each in candidates]),
        "lambda2": np.array([each.lambda2 for each in candidates]),
        "active": np.array([len(each.values) for each in candidates]),
        "df": np.array([each.df for each in candidates]),
        "criterion": np.array([each.residuals @ each.residuals for each in candidates]),
        "scale": np.array([each.scale.rho for each in candidates]),
        "tails": np.array([each.scale.tails for each in candidates]),
        "refit": np.append(np.zeros(len(candidates) - 1, int), int(refits)),
        "weight": weights,
    }


def _alone(found: Estimate) -> Estimate:
    """Describe the one fit that there is as an average."""
    added = {
        "scale": np.ones(1),
        "tails": np.zeros(1),
        "refit": np.zeros(1, int),
        "weight": np.ones(1),
    }
    return replace(found, sure=np.nan, table=(found.table() | added).copy)


METHODS: dict[str, Method] = {
    "plugin": Plugin(),
    "sure": Sure(),
    "cv": CrossValidation(),
    "cv-1se": OneStandardError(),
    "bic": Bic(),
    "reml": Reml(),
    "average": Average(),
    "root": Root(),
}
