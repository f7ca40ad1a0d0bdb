"""Simulated quantiles of the score, which set the plug-in ``lambda1``.

The paper's score (Section 3.5) is ``max_j |2 X_j' K u / n|`` for the noise u. In the singular
basis that is ``2 max|R'(k * e)| / sqrt(n)``, with e (r,) standard normal if u is.

`ScoreSimulator` draws e once for all ``lambda2``. `multiplier_quantiles`, which is ours, allows
for heteroskedastic or clustered noise. `Maxima` only makes both faster.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from lavareg._numerics.lava import ProfiledLava, joint_refit, k_eigenvalues
from lavareg._numerics.linalg import CHUNK_CELLS, spans
from lavareg._numerics.reduction import ReducedProblem
from lavareg._numerics.rows.source import Pass, RowChunk, Source
from lavareg._numerics.sparse_rows import cross_product
from lavareg._numerics.tuning.search import Settings
from lavareg._types import Floats, Ints

# The support behind the multiplier's residuals is updated at most this often.
_MULTIPLIER_ROUNDS = 3
# One pass over the rows fills covariance matrices of this many floats in all.
_PASS_CELLS = 16 * CHUNK_CELLS
# Single precision is trusted to this share of the largest score.
_MARGIN = 1e-3
# With fewer columns, a full product costs less than a look at remembered scores.
_LEAST_COLUMNS = 4000
# The share of all scores that is remembered, and the bands of eigenvalues in their bound.
_REMEMBERED_SHARE, _BANDS = 2e-3, 12
# A new product is cheaper than computing more than this share of the draws in full.
_MOST_REDONE = 0.1


class ScoreSimulator:
    """One seeded set of normal draws e, shape (r, draws), reused for every ``lambda2``.

    Draws are made for the p columns and then rotated into the singular basis. That
    basis is arbitrary where singular values tie, and always in its signs, so
    drawing in it directly would make the penalty depend on the order of the rows.
    """

    def __init__(self, problem: ReducedProblem, settings: Settings) -> None:
        self.problem, s, draws = problem, problem.eigenvalues, settings.draws
        self.maxima = Maxima(problem.Rt, s, settings.alpha, draws)
        self._known: dict[tuple[float, float], float] = {}
        rng, rotated = np.random.default_rng(settings.seed), np.zeros((len(s), draws))
        for _, block in self.maxima.blocks():
            rotated += block.T @ rng.standard_normal((len(block), draws))
        self.normals = rotated / np.sqrt(s)[:, None]
        outside = problem.df_resid - len(s)
        self._outside = rng.chisquare(outside, draws) if outside > 0 else 0.0

    def _quantile(self, lambda2: float, power: float) -> float:
        """Return the ``1 - alpha`` quantile of ``2 max|R'(k**power * e)| / sqrt(n)``."""
        key = lambda2, 1.0 if np.isinf(lambda2) else power
        if key not in self._known:
            weights = k_eigenvalues(self.problem.eigenvalues, lambda2) ** power
            quantile = self.maxima.quantile(weights[:, None] * self.normals, weights)
            self._known[key] = 2 * quantile / np.sqrt(self.problem.nobs)
        return self._known[key]

    def plain(self, lambda2: float) -> float:
        """Return the ``1 - alpha`` quantile of the score for noise of unit variance."""
        return self._quantile(lambda2, 1.0)

    def marginal(self, lambda2: float) -> float:
        """Return the score's quantile when a random dense part counts as noise too.

        The noise then has the covariance ``K^-1``, so ``sqrt(k)`` takes the place of k.
        """
        return self._quantile(lambda2, 0.5)

    def pivotal(self, lambda2: float) -> float:
        """Return the quantile of square-root lava's score, which is free of sigma.

        That score is ``max|X'Ku| / (sqrt(n) |K^(1/2) u|)``.
        """
        k = k_eigenvalues(self.problem.eigenvalues, lambda2)
        norms = np.sqrt(k @ self.normals**2 + self._outside)
        return self.maxima.quantile(
            k[:, None] * self.normals / np.where(norms, norms, 1)
        )


def multiplier_quantiles(
    source: Source,
    simulator: ScoreSimulator,
    lambda2s: Sequence[float],
    start: Ints,
    settings: Settings,
) -> dict[float, tuple[float, float]]:
    """Map each ``lambda2`` to the score's quantile by the multiplier bootstrap, and to rms(e).

    The score is ``max|2 sum_g xi_g (K^(1/2) X)_g' e_g / n|``, with a normal ``xi_g`` for
    each row or cluster. ``e`` is the transformed residual of the joint refit on a support,
    which begins as ``start`` and is updated by the penalty that the quantile implies.
    """
    problem, supports = simulator.problem, dict.fromkeys(lambda2s, start)
    found: dict[float, tuple[float, float]] = {}
    for _ in range(_MULTIPLIER_ROUNDS):
        pending = list(supports)
        for span in spans(len(pending), len(problem.eigenvalues) ** 2, _PASS_CELLS):
            some = {lambda2: supports[lambda2] for lambda2 in pending[span]}
            found |= _multiplier_pass(
                source, simulator, some, settings.score == "cluster"
            )
        lava = None
        for lambda2 in pending:
            least = 1e-8 * np.sqrt(problem.mean_square)
            lava = ProfiledLava(problem, lambda2, settings.solver, warm_start=lava)
            support = lava.solve(max(settings.c * found[lambda2][0], least)).support
            if len(support) >= problem.df_resid or set(support) == set(
                supports[lambda2]
            ):
                del supports[lambda2]
            else:
                supports[lambda2] = support
    return found


def _multiplier_pass(
    source: Source,
    simulator: ScoreSimulator,
    supports: dict[float, Ints],
    clustered: bool,
) -> dict[float, tuple[float, float]]:
    """Do one round of `multiplier_quantiles`, for a given support at each ``lambda2``."""
    problem, found = simulator.problem, {}
    resids = [joint_refit(problem, J, lambda2)[1] for lambda2, J in supports.items()]
    function = partial(_score_covariances, problem, problem.Uty - np.array(resids))
    covariances = source.sum_over_chunks(function, clustered, Pass.SCORES)
    for lambda2, resid, cov in zip(supports, resids, covariances, strict=True):
        # Multipliers make the score normal with this covariance, so draw from it.
        values, vectors = np.linalg.eigh(cov)
        positive = values > 1e-12 * values[-1]
        vectors = vectors[:, positive]
        noise = (vectors * np.sqrt(values[positive])) @ (vectors.T @ simulator.normals)
        sqrt_k = np.sqrt(k_eigenvalues(problem.eigenvalues, lambda2))
        quantile = simulator.maxima.quantile(sqrt_k[:, None] * noise)
        rms = float(np.sqrt(resid @ resid + problem.mse_orthogonal))
        found[lambda2] = 2 * quantile / np.sqrt(problem.nobs), rms
    return found


def _score_covariances(
    problem: ReducedProblem, fitted: Floats, chunk: RowChunk
) -> Floats:
    """Return ``sum_g U_g' e_g e_g' U_g`` over a chunk's clusters, shape (m, r, r).

    Each row of ``fitted`` (m, r) is a fit in the singular basis, and e is its residual.
    """
    U = chunk.mapped(lambda rows: problem.rotate(rows)[1])
    y = problem.scaling.partial_out(chunk.rows)[:, -1]
    resids = y - np.sqrt(problem.nobs) * (U @ fitted.T).T
    scores = (chunk.cluster_sums(U, resid) for resid in resids)
    return np.array([cross_product(each, each) for each in scores])


class _LargeScores(NamedTuple):
    """The scores above ``floor`` under some ``weights``: their column, draw and size."""

    weights: Floats
    floor: float
    columns: Ints
    draws: Ints
    sizes: Floats


class Maxima:
    """The ``1 - alpha`` quantile, over draws, of the largest absolute score ``max|R' noise|``.

    Only the draws near the quantile need exact maxima. The others come from single precision
    or, with many columns, from bounds based on the large scores at an earlier ``lambda2``.
    """

    def __init__(self, Rt: Floats, s: Floats, alpha: float, draws: int) -> None:
        self._Rt, self._s, self._alpha = Rt, s, alpha
        self._spans = spans(len(Rt), max(draws, len(s)))
        position = (1 - alpha) * (draws - 1)
        self._ranks = [int(position), int(np.ceil(position))]
        self._large: _LargeScores | None = None

    def blocks(self) -> Iterator[tuple[int, Floats]]:
        """Yield the rows of ``R'`` a few at a time, with the position of the first."""
        return ((span.start, self._Rt[span]) for span in self._spans)

    def quantile(self, noise: Floats, weights: Floats | None = None) -> float:
        """Return the quantile of ``max|R' noise|`` over the columns of ``noise`` (r, draws).

        Pass ``weights`` (r,) if ``noise`` is those times the same normal draws in every call.
        """
        if not noise.any():
            return 0.0
        weights = weights if len(self._Rt) >= _LEAST_COLUMNS else None
        maxima = None
        if weights is not None and self._large is not None:
            maxima = self._from_bounds(self._large, noise, weights)
        if maxima is None:
            maxima = self._in_single_precision(noise, weights)
            low, high = np.sort(maxima)[self._ranks]
            close = (maxima >= low * (1 - _MARGIN)) & (maxima <= high * (1 + _MARGIN))
            maxima[close] = self._exact(noise[:, close])
        return float(np.quantile(maxima, 1 - self._alpha))

    @cached_property
    def _bands(self) -> tuple[Ints, Floats]:
        """Where bands of eigenvalues start, and columns' ``sum(R_kj**2 / s_k)`` in each."""
        count = len(self._s)
        cuts = np.append(np.geomspace(1, count, _BANDS), np.linspace(0, count, _BANDS))
        starts = np.unique(cuts.astype(int))[:-1]
        band = np.searchsorted(starts, np.arange(count), "right") - 1
        shares = (band[:, None] == np.arange(len(starts))) / self._s[:, None]
        return starts, np.vstack([Rt**2 @ shares for _, Rt in self.blocks()])

    def _exact(self, noise: Floats) -> Floats:
        """Return each draw's ``max|R' noise|`` in double precision."""
        return np.max([np.abs(Rt @ noise).max(0) for _, Rt in self.blocks()], axis=0)

    def _in_single_precision(self, noise: Floats, weights: Floats | None) -> Floats:
        """Return each draw's approximate maximum. Given weights, store the large scores."""
        unit, size = np.sqrt(self._s[0]), np.abs(noise).max()
        coarse, draws = (noise / size).astype(np.float32), noise.shape[1]
        maxima, floor, places, sizes = np.zeros(draws), 0.0, [], []
        for start, Rt in self.blocks():
            scores = np.divide(Rt, unit, out=np.empty(Rt.shape, np.float32)) @ coarse
            np.maximum(maxima, np.abs(scores, out=scores).max(axis=0), out=maxima)
            if weights is None:
                continue
            at = np.flatnonzero(scores > floor) if start else np.arange(0)
            if not start or len(at) > 2 * _REMEMBERED_SHARE * scores.size:
                top = np.quantile(scores.ravel()[::7], 1 - _REMEMBERED_SHARE)
                floor = max(floor, float(top))
                at = np.flatnonzero(scores > floor)
            places.append(at + start * draws)
            sizes.append(scores.ravel()[at])
        if weights is not None:
            where = np.divmod(np.concatenate(places), draws)
            large = unit * size * np.concatenate(sizes)
            self._large = _LargeScores(weights, unit * size * floor, *where, large)
        return unit * size * maxima

    def _from_bounds(
        self, large: _LargeScores, noise: Floats, weights: Floats
    ) -> Floats | None:
        """Return maxima that are exact near the quantile, or None if the bounds are too loose.

        With ``weights = a * old + change``, a score is at most ``a`` times its old size plus
        the score of the change, which the Cauchy-Schwarz inequality bounds.
        """
        if not weights.all() or not len(large.sizes):
            return None
        ratios, mass = weights / large.weights, large.weights * np.sqrt(self._s)
        order = np.argsort(ratios)
        a = ratios[order[np.searchsorted(np.cumsum(mass[order]), mass.sum() / 2)]]
        # Giving each of the two norms a square root of the change makes their product least.
        change = np.abs(weights - a * large.weights) * np.sqrt(self._s)
        by_draw = np.sqrt(change / weights**2 @ noise**2)
        rows = np.ascontiguousarray(noise.T)

        def evaluate(at: Ints) -> None:
            for part in np.array_split(at, len(at) // 256 + 1):
                columns, draws = self._Rt[large.columns[part]], large.draws[part]
                scores = np.einsum("ij,ij->i", columns, rows[draws])
                np.maximum.at(maxima, draws, np.abs(scores))

        maxima, count = np.zeros(len(rows)), min(len(rows), len(large.sizes) - 1)
        evaluate(np.argpartition(-large.sizes, count)[: len(rows)])
        threshold = np.sort(maxima)[self._ranks[0]] * (1 - _MARGIN)
        starts, leverages = self._bands
        norms = np.sqrt(leverages @ np.maximum.reduceat(change, starts))
        redone = by_draw * norms.max() > threshold - a * large.floor
        if redone.mean() > _MOST_REDONE:
            return None
        upper = a * large.sizes + norms[large.columns] * by_draw[large.draws]
        evaluate(np.flatnonzero(upper >= threshold))
        if redone.any():
            maxima[redone] = self._exact(noise[:, redone])
        return maxima
