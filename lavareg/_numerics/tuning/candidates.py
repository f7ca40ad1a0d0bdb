"""The fits that enter an average, and their weighted sum."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from lavareg._numerics.fit import Fit, Profile
from lavareg._numerics.lasso.solver import Solution
from lavareg._numerics.leave_out import Smoother, Step
from lavareg._numerics.reduction import Reduced
from lavareg._numerics.rows.source import Block, Source
from lavareg._numerics.scaling import Layout
from lavareg._numerics.threads import one_thread
from lavareg._numerics.tuning.judges import Followed, Judge
from lavareg._numerics.tuning.path_hats import path_hats
from lavareg._types import Floats

_NORMAL_KURTOSIS = 3.0


class Scale(NamedTuple):
    """The problem under penalty ``factors``, whose basis is the plain one times ``turn``."""

    rho: float
    tails: float
    factors: Floats
    problem: Reduced
    turn: Floats


def scales(
    source: Source,
    problem: Reduced,
    layout: Layout,
    wanted: Sequence[tuple[float, float]],
) -> list[Scale]:
    """Penalise columns by ``1 / rho`` an order, and by a power of their kurtosis.

    Standardising gives a rare dummy, or a product with a few wild rows, as much room
    as a column that every row informs. A power of one half takes all of that back.
    Each of the ``wanted`` is a ``rho`` and a power.
    """
    kept, columns = problem.scaling.kept, np.arange(len(problem.scaling.origin) - 1)
    orders, tails = layout.orders(columns), np.ones(len(columns))
    if layout.standardize:
        fourth = source.total(partial(_fourth_powers, problem), clustered=False)
        kurtosis = fourth / problem.nobs * problem.scaling.factors**4
        tails[kept] = np.maximum(kurtosis / _NORMAL_KURTOSIS, 1.0)
    found, varied = [], bool(np.ptp(orders[kept]))
    for rho, power in dict.fromkeys(
        (r if varied else 1.0, p * layout.standardize) for r, p in wanted
    ):
        factors = tails**power / rho ** (orders - 1)
        found.append(Scale(rho, power, factors, *problem.rescaled(factors[kept])))
    return found


def _fourth_powers(problem: Reduced, block: Block) -> Floats:
    squares = problem.scaling.working_columns(problem.scaling.partial_out(block.rows))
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
    judge: Judge,
    scale: Scale,
    profile: Profile,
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
            judge.residuals(profile, path),
            strict=True,
        )
    ]


@one_thread()
def _followed(profile: Profile, lambda1s: Floats, refit: str | None) -> Followed:
    """Follow a path until there is an active column for every second row."""
    problem, solutions = profile.problem, list[Solution]()
    for lambda1 in lambda1s.tolist():
        solution = profile.solve(lambda1).light()
        if solutions and len(solution.support) > (problem.nobs - problem.rank) / 2:
            break
        solutions.append(solution)
    values = [profile.refitted(each, refit)[0] for each in solutions]
    gaps = list(map(profile.gap, (each.support for each in solutions), values))
    hats = path_hats(problem, profile.shrinkage, [each.support for each in solutions])
    left, df = profile.shrinkage * np.array(gaps), profile.ridge_df + hats.traces()
    return Followed(
        lambda1s[: len(solutions)], refit, solutions, values, left, hats, df
    )


@one_thread()
def combined(
    problem: Reduced, candidates: Sequence[Candidate], weights: Floats
) -> tuple[Fit, Floats, Smoother]:
    """Average the coefficients, the supports and the hat matrices, on the plain scale."""
    sparse, dense, inclusion = np.zeros((3, len(problem.columns)))
    hat = np.zeros((len(problem.spectrum),) * 2)
    used = [
        (each, weight)
        for each, weight in zip(candidates, weights, strict=True)
        if weight
    ]
    for scale in {id(each.scale): each.scale for each, _ in used}.values():
        own, factors = scale.problem, scale.factors[problem.scaling.kept]
        gaps, ridge = np.zeros((2, len(own.spectrum)))
        own_hat = np.zeros((len(ridge), len(ridge)))
        pairs = (pair for pair in used if pair[0].scale is scale)
        for lambda2, group in groupby(pairs, lambda pair: pair[0].lambda2):
            path, shrinkage = list(group), own.shrinkage(lambda2)
            for each, weight in path:
                support = each.solution.support
                sparse[support] += weight * each.values / factors[support]
                inclusion[support] += weight
                gap = own.target - each.values @ own.columns[support]
                gaps += weight * gap / (own.spectrum + lambda2)
                ridge += weight * (1 - shrinkage)
            hats = path_hats(
                own, shrinkage, [each.solution.support for each, _ in path]
            )
            own_hat += hats.weighted_sum(np.array([weight for _, weight in path]))
        dense += own.columns @ gaps / factors
        hat += scale.turn @ (own_hat + np.diag(ridge)) @ scale.turn.T

    fitted = (sparse + dense) @ problem.columns
    mse = float(np.square(problem.target - fitted).sum() + problem.rest)
    df = float(sum(weight * each.df for each, weight in used))
    violation = max(each.solution.violation for each, _ in used)
    heaviest = candidates[int(weights.argmax())]
    fit = Fit(heaviest.lambda1, heaviest.lambda2, sparse, dense, mse, df, violation)
    values, vectors = np.linalg.eigh(hat)
    step = Step(1.0, fitted, vectors * np.sqrt(np.maximum(values, 0.0)))
    return fit, np.minimum(inclusion, 1.0), Smoother(problem, sparse + dense, [step])
