"""A quantile of the largest score, exactly, without computing every score in full.

Scores are ``columns @ (weights[:, None] * noise)``. Single precision ranks the draws at
twice the speed, and the few on which the quantile can depend are then computed in full.
Weights change smoothly with ``lambda2``, so one such product can also bound the next ones.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import starmap
from typing import NamedTuple

import numpy as np

from lavareg._numerics.lasso import SolverOptions
from lavareg._numerics.lava import ProfiledLava
from lavareg._numerics.reduction import ReducedProblem
from lavareg._numerics.rows.source import RowChunk, Source
from lavareg._numerics.threads import parallel_sum
from lavareg._types import Floats, Ints

_BLOCK_CELLS = 2**20
# Single precision is trusted to this share of the largest score.
_MARGIN = 1e-3
# With fewer columns, a full product costs less than a look at remembered scores.
_LEAST_COLUMNS = 4000
_REMEMBERED_SHARE = 2e-3
_BANDS = 12
# A new product is cheaper than computing more than this share of the draws in full.
_MOST_REDONE = 0.1


class _Large(NamedTuple):
    """All scores above a floor, at some weights: their column, their draw and their size."""

    weights: Floats
    floor: float
    columns: Ints
    draws: Ints
    sizes: Floats


class Maxima:
    """The ``1 - alpha`` quantile, over draws, of the largest absolute score."""

    def __init__(
        self, columns: Floats, spectrum: Floats, alpha: float, draws: int
    ) -> None:
        self._columns, self._spectrum, self._alpha = columns, spectrum, alpha
        self._step = max(1, _BLOCK_CELLS // max(draws, len(spectrum)))
        position = (1 - alpha) * (draws - 1)
        self._ranks = [int(position), int(np.ceil(position))]
        self._large: _Large | None = None

    def blocks(self) -> Iterator[tuple[int, Floats]]:
        """Yield the columns a few at a time, with the position of the first."""
        for start in range(0, len(self._columns), self._step):
            yield start, self._columns[start : start + self._step]

    def quantile(self, noise: Floats, weights: Floats | None = None) -> float:
        """Take the quantile for a column of noise a draw.

        Noise that comes with the ``weights`` in it must be the same but for those in all calls.
        """
        if not noise.any():
            return 0.0
        weights = weights if len(self._columns) >= _LEAST_COLUMNS else None
        maxima = None
        if weights is not None and self._large is not None:
            maxima = self._bounded(self._large, noise, weights)
        if maxima is None:
            maxima = self._coarse(noise, weights)
            low, high = np.sort(maxima)[self._ranks]
            close = (maxima >= low * (1 - _MARGIN)) & (maxima <= high * (1 + _MARGIN))
            maxima[close] = self._exact(noise[:, close])
        return float(np.quantile(maxima, 1 - self._alpha))

    @cached_property
    def _bands(self) -> tuple[Ints, Floats]:
        """Where bands of the spectrum start, and each column's leverage within each."""
        count = len(self._spectrum)
        cuts = np.append(np.geomspace(1, count, _BANDS), np.linspace(0, count, _BANDS))
        starts = np.unique(cuts.astype(int))[:-1]
        inside = np.searchsorted(starts, np.arange(count), "right")[
            :, None
        ] - 1 == np.arange(len(starts))
        shares = inside / self._spectrum[:, None]
        return starts, np.vstack(
            [np.square(block) @ shares for _, block in self.blocks()]
        )

    def _exact(self, noise: Floats) -> Floats:
        return np.max(
            [np.abs(block @ noise).max(axis=0) for _, block in self.blocks()], axis=0
        )

    def _coarse(self, noise: Floats, weights: Floats | None) -> Floats:
        """Find every draw's maximum roughly, and given weights remember the large scores."""
        unit, size = np.sqrt(self._spectrum[0]), np.abs(noise).max()
        coarse, draws = (noise / size).astype(np.float32), noise.shape[1]
        maxima, floor, places, sizes = np.zeros(draws), 0.0, [], []
        for start, block in self.blocks():
            scores = (
                np.divide(block, unit, out=np.empty(block.shape, np.float32)) @ coarse
            )
            np.maximum(maxima, np.abs(scores, out=scores).max(axis=0), out=maxima)
            if weights is None:
                continue
            at = np.flatnonzero(scores > floor) if start else np.arange(0)
            if not start or len(at) > 2 * _REMEMBERED_SHARE * scores.size:
                floor = max(
                    floor,
                    float(np.quantile(scores.ravel()[::7], 1 - _REMEMBERED_SHARE)),
                )
                at = np.flatnonzero(scores > floor)
            places.append(at + start * draws)
            sizes.append(scores.ravel()[at])
        if weights is not None:
            found = np.divmod(np.concatenate(places), draws)
            self._large = _Large(
                weights,
                unit * size * floor,
                *found,
                unit * size * np.concatenate(sizes),
            )
        return unit * size * maxima

    def _bounded(self, large: _Large, noise: Floats, weights: Floats) -> Floats | None:
        """Return maxima that are exact where it matters, or None if the bound is too loose.

        With ``weights = a * old + gap``, a score is at most ``a`` times its old size plus
        the gap's score, which Cauchy and Schwarz bound.
        """
        if not weights.all() or not len(large.sizes):
            return None
        ratios, mass = weights / large.weights, large.weights * np.sqrt(self._spectrum)
        order = np.argsort(ratios)
        a = ratios[order[np.searchsorted(np.cumsum(mass[order]), mass.sum() / 2)]]
        gap = np.abs(weights - a * large.weights)
        # Giving each of the two norms a root of the gap makes their product least.
        gap *= np.sqrt(self._spectrum)
        by_draw = np.sqrt(gap / weights**2 @ noise**2)
        rows = np.ascontiguousarray(noise.T)

        def evaluate(at: Ints) -> None:
            for part in np.array_split(at, len(at) // 256 + 1):
                values = np.einsum(
                    "ij,ij->i",
                    self._columns[large.columns[part]],
                    rows[large.draws[part]],
                )
                np.maximum.at(maxima, large.draws[part], np.abs(values))

        maxima = np.zeros(len(rows))
        evaluate(
            np.argpartition(-large.sizes, min(len(rows), len(large.sizes) - 1))[
                : len(rows)
            ]
        )
        low = np.sort(maxima)[self._ranks[0]]
        room = low * (1 - _MARGIN) - a * large.floor
        starts, leverages = self._bands
        norms = np.sqrt(leverages @ np.maximum.reduceat(gap, starts))
        redone = by_draw * norms.max() > room
        if redone.mean() > _MOST_REDONE:
            return None
        reach = a * large.sizes + norms[large.columns] * by_draw[large.draws]
        evaluate(np.flatnonzero(reach >= low * (1 - _MARGIN)))
        if redone.any():
            maxima[redone] = self._exact(noise[:, redone])
        return maxima


_MANY_BLOCKS = 20


class ScoreSimulator:
    """One seeded set of normal draws, reused for every ``lambda2``.

    Draws are made for the columns and then rotated into the singular basis. That
    basis is arbitrary where singular values tie, and always in its signs, so
    drawing in it directly would make the penalty depend on the order of the rows.
    """

    def __init__(
        self, problem: ReducedProblem, alpha: float, draws: int, seed: int
    ) -> None:
        self._problem = problem
        self._maxima = Maxima(problem.Rt, problem.eigenvalues, alpha, draws)
        self._known: dict[tuple[str, float], float] = {}
        rng = np.random.default_rng(seed)
        blocks = [block for _, block in self._maxima.blocks()]
        drawn = (
            (block.T, rng.standard_normal((len(block), draws))) for block in blocks
        )
        if len(blocks) > _MANY_BLOCKS:
            rotated = parallel_sum(drawn, len(blocks), lambda pair: pair[0] @ pair[1])
        else:
            rotated = sum(
                starmap(np.matmul, drawn), np.zeros((len(problem.eigenvalues), draws))
            )
        self.normals = rotated / np.sqrt(problem.eigenvalues)[:, None]
        outside = problem.nobs - problem.unpenalized_rank - len(problem.eigenvalues)
        self._outside = rng.chisquare(outside, draws) if outside > 0 else 0.0

    def quantile(self, noise: Floats) -> float:
        """Return the ``1 - alpha`` quantile of ``max |R' x|`` over columns of noise."""
        return self._maxima.quantile(noise)

    def _scaled_quantile(self, kind: str, lambda2: float, power: float) -> float:
        key = ("plain" if np.isinf(lambda2) else kind), lambda2
        if key not in self._known:
            weights = self._problem.k_eigenvalues(lambda2) ** power
            quantile = self._maxima.quantile(weights[:, None] * self.normals, weights)
            self._known[key] = 2 * quantile / np.sqrt(self._problem.nobs)
        return self._known[key]

    def plain(self, lambda2: float) -> float:
        """Return the quantile of the score for noise of unit variance."""
        return self._scaled_quantile("plain", lambda2, 1.0)

    def marginal(self, lambda2: float) -> float:
        """Return that quantile when a random dense part counts as noise too."""
        return self._scaled_quantile("marginal", lambda2, 0.5)

    def pivotal(self, lambda2: float) -> float:
        """Return the quantile of root-lava's score, which is free of the noise level."""
        shrinkage = self._problem.k_eigenvalues(lambda2)
        norms = np.sqrt(shrinkage @ self.normals**2 + self._outside)
        return self.quantile(
            shrinkage[:, None] * self.normals / np.where(norms, norms, 1)
        )


_MULTIPLIER_ROUNDS = 3
_BATCH_CELLS = 2**24


def multiplier_quantiles(
    source: Source,
    problem: ReducedProblem,
    simulator: ScoreSimulator,
    lambda2s: Sequence[float],
    start: Ints,
    c: float,
    clustered: bool,
    options: SolverOptions,
) -> dict[float, tuple[float, float]]:
    """Map each ``lambda2`` to the quantile, and to the spread of the residual used.

    The residual is that of the joint refit on a support, which starts at ``start``
    and is updated by the penalty that the quantile implies.
    """
    found: dict[float, tuple[float, float]] = {}
    supports = dict.fromkeys(lambda2s, start)
    batch = max(1, _BATCH_CELLS // len(problem.eigenvalues) ** 2)
    for _ in range(_MULTIPLIER_ROUNDS):
        pending = list(supports)
        for at in range(0, len(pending), batch):
            chosen = {
                lambda2: supports[lambda2] for lambda2 in pending[at : at + batch]
            }
            total = partial(source.sum_over_chunks, clustered=clustered)
            found |= _one_pass(total, problem, simulator, chosen)
        profile = None
        for lambda2 in pending:
            penalty = max(c * found[lambda2][0], 1e-8 * np.sqrt(problem.mean_square))
            profile = ProfiledLava(problem, lambda2, options, profile)
            support = profile.solve(penalty).support
            saturated = len(support) >= problem.nobs - problem.unpenalized_rank
            if saturated or set(support) == set(supports[lambda2]):
                del supports[lambda2]
            else:
                supports[lambda2] = support
    return found


def _one_pass(
    total: Callable[..., Floats],
    problem: ReducedProblem,
    simulator: ScoreSimulator,
    supports: dict[float, Ints],
) -> dict[float, tuple[float, float]]:
    roots = [np.sqrt(problem.k_eigenvalues(lambda2)) for lambda2 in supports]
    removed, spreads = [], []
    for root, support in zip(roots, supports.values(), strict=True):
        selected = problem.Rt[support].T * root[:, None]
        target = root * problem.Uty
        left = target - selected @ np.linalg.lstsq(selected, target, rcond=None)[0]
        removed.append(problem.Uty - left)
        spreads.append(float(np.sqrt(left @ left + problem.mse_orthogonal)))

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


def _meats(problem: ReducedProblem, removed: Floats, block: RowChunk) -> Floats:
    """Sum the outer products of cluster scores, in the singular basis."""
    rows = problem.scaling.partial_out(block.rows)
    basis = problem.U_rows(rows)
    residuals = rows[:, -1] - removed @ basis.T
    scores = (block.cluster_sums(basis, residual) for residual in residuals)
    return np.array([score.T @ score for score in scores])
