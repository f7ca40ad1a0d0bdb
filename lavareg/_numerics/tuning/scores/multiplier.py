"""The score's quantile under heteroskedastic or clustered errors, by multipliers."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from lavareg._numerics.fit import Profile
from lavareg._numerics.lasso.solver import Limits
from lavareg._numerics.reduction import Reduced
from lavareg._numerics.rows.source import Block, Source
from lavareg._numerics.tuning.scores.simulator import ScoreSimulator
from lavareg._types import Floats, Ints

_ROUNDS = 3
_BATCH_CELLS = 2**24


def multiplier_quantiles(
    source: Source,
    problem: Reduced,
    simulator: ScoreSimulator,
    lambda2s: Sequence[float],
    start: Ints,
    c: float,
    clustered: bool,
    limits: Limits,
) -> dict[float, tuple[float, float]]:
    """Map each ``lambda2`` to the quantile, and to the spread of the residual used.

    The residual is that of the joint refit on a support, which starts at ``start``
    and is updated by the penalty that the quantile implies.
    """
    found: dict[float, tuple[float, float]] = {}
    supports = dict.fromkeys(lambda2s, start)
    batch = max(1, _BATCH_CELLS // len(problem.spectrum) ** 2)
    for _ in range(_ROUNDS):
        pending = list(supports)
        for at in range(0, len(pending), batch):
            chosen = {
                lambda2: supports[lambda2] for lambda2 in pending[at : at + batch]
            }
            total = partial(source.total, clustered=clustered)
            found |= _one_pass(total, problem, simulator, chosen)
        profile = None
        for lambda2 in pending:
            penalty = max(c * found[lambda2][0], 1e-8 * np.sqrt(problem.total))
            profile = Profile(problem, lambda2, limits, profile)
            support = profile.solve(penalty).support
            saturated = len(support) >= problem.nobs - problem.rank
            if saturated or set(support) == set(supports[lambda2]):
                del supports[lambda2]
            else:
                supports[lambda2] = support
    return found


def _one_pass(
    total: Callable[..., Floats],
    problem: Reduced,
    simulator: ScoreSimulator,
    supports: dict[float, Ints],
) -> dict[float, tuple[float, float]]:
    roots = [np.sqrt(problem.shrinkage(lambda2)) for lambda2 in supports]
    removed, spreads = [], []
    for root, support in zip(roots, supports.values(), strict=True):
        selected = problem.columns[support].T * root[:, None]
        target = root * problem.target
        left = target - selected @ np.linalg.lstsq(selected, target, rcond=None)[0]
        removed.append(problem.target - left)
        spreads.append(float(np.sqrt(left @ left + problem.rest)))

    meats = total(partial(_meats, problem, np.array(removed)))
    found = {}
    for lambda2, root, meat, spread in zip(
        supports, roots, meats, spreads, strict=True
    ):
        # Multipliers make the score normal with this covariance, so draw from it.
        values, vectors = np.linalg.eigh(meat)
        real = values > 1e-12 * values[-1]
        vectors = vectors[:, real]
        noise = (vectors * np.sqrt(values[real])) @ (vectors.T @ simulator.normals)
        quantile = simulator.quantile(root[:, None] * noise)
        found[lambda2] = 2 * quantile / problem.nobs, spread
    return found


def _meats(problem: Reduced, removed: Floats, block: Block) -> Floats:
    """Sum the outer products of cluster scores, in the singular basis."""
    rows = problem.scaling.partial_out(block.rows)
    basis = problem.singular_rows(rows)
    residuals = rows[:, -1] - removed @ basis.T
    scores = (block.scores(basis, residual) for residual in residuals)
    return np.array([score.T @ score for score in scores])
