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
# The share of all scores that is remembered.
_REMEMBERED_SHARE = 2e-3
# The cut-off for those is estimated from one score in this many.
_SAMPLE_STRIDE = 7
# The bound on the others uses this many geometric, and as many even, bands of eigenvalues.
_BANDS = 12
# Remembered scores are computed again this many at a time.
_SCORES_AT_ONCE = 256
# A new product is cheaper than computing more than this share of the draws in full.
_MOST_REDONE = 0.1
# The least lambda1, as a share of the outcome's root mean square. An exact fit would give zero.
_LEAST_LAMBDA1 = 1e-8
# Eigenvalues of the scores' covariance below this share of the largest are rounding error.
_NEGLIGIBLE_VARIANCE = 1e-12


class ScoreSimulator:
    """One seeded set of normal draws e, shape (r, draws), reused for every ``lambda2``.

    Draws are made for the p columns and then rotated into the singular basis. That
    basis is arbitrary where singular values tie, and always in its signs, so
    drawing in it directly would make the penalty depend on the order of the rows.
    """

    def __init__(self, problem: ReducedProblem, settings: Settings) -> None:
        s = problem.eigenvalues
        draws = settings.draws
        self.problem = problem
        self.maxima = Maxima(problem.Rt, s, settings.alpha, draws)
        self._known: dict[tuple[float, float], float] = {}
        rng = np.random.default_rng(settings.seed)
        # For standard normal g (p,), R g has the covariance R R' = diag(s).
        rotated = np.zeros((len(s), draws))
        for _, block in self.maxima.blocks():
            rotated += block.T @ rng.standard_normal((len(block), draws))
        self.normals = rotated / np.sqrt(s)[:, None]
        # The noise's sum of squares outside the span of X, which the pivotal score needs.
        df_outside = problem.df_resid - len(s)
        self._outside = rng.chisquare(df_outside, draws) if df_outside > 0 else 0.0

    def _quantile(self, lambda2: float, power: float) -> float:
        """Return the ``1 - alpha`` quantile of ``2 max|R'(k**power * e)| / sqrt(n)``.

        k has the eigenvalues of K at ``lambda2``, and e the normal draws. Results are cached.
        """
        if np.isinf(lambda2):  # k is 1, so all powers share one result.
            power = 1.0
        key = lambda2, power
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
        norms = np.where(norms == 0, 1.0, norms)
        return self.maxima.quantile(k[:, None] * self.normals / norms)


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
    problem = simulator.problem
    clustered = settings.score == "cluster"
    least_lambda1 = _LEAST_LAMBDA1 * np.sqrt(problem.mean_square)
    found: dict[float, tuple[float, float]] = {}
    # A lambda2 stays here until its support stops changing.
    supports = dict.fromkeys(lambda2s, start)
    for _ in range(_MULTIPLIER_ROUNDS):
        pending = list(supports)
        for span in spans(len(pending), len(problem.eigenvalues) ** 2, _PASS_CELLS):
            batch = {lambda2: supports[lambda2] for lambda2 in pending[span]}
            found |= _multiplier_pass(source, simulator, batch, clustered)
        lava = None
        for lambda2 in pending:
            quantile, _ = found[lambda2]
            lava = ProfiledLava(problem, lambda2, settings.solver, warm_start=lava)
            support = lava.solve(max(settings.c * quantile, least_lambda1)).support
            leaves_no_residual = len(support) >= problem.df_resid
            if leaves_no_residual or set(support) == set(supports[lambda2]):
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
    """Map each ``lambda2`` to the score's quantile, and the residuals' root mean square.

    The residuals are those of the joint refit on that ``lambda2``'s support. This takes one
    pass.
    """
    problem = simulator.problem
    resids = [
        joint_refit(problem, support, lambda2)[1]
        for lambda2, support in supports.items()
    ]
    fitted = problem.Uty - np.array(resids)
    function = partial(_score_covariances, problem, fitted)
    covariances = source.sum_over_chunks(function, clustered, Pass.SCORES)
    found = {}
    for lambda2, resid, cov in zip(supports, resids, covariances, strict=True):
        # Multipliers make the score normal with this covariance, so draw by its square root.
        values, vectors = np.linalg.eigh(cov)
        positive = values > _NEGLIGIBLE_VARIANCE * values[-1]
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

    U (n, r) has the left singular vectors of the penalised columns. Each row of ``fitted``
    (m, r) is a fit in that basis, and e is its residual.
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
        """Prepare for ``R'`` (p, r), whose squared singular values are s, and so many draws."""
        self._Rt = Rt
        self._s = s
        self._alpha = alpha
        self._spans = spans(len(Rt), max(draws, len(s)))
        # The quantile lies between the sorted maxima at these two ranks.
        position = (1 - alpha) * (draws - 1)
        self._low_rank = int(position)
        self._high_rank = int(np.ceil(position))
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
        if len(self._Rt) < _LEAST_COLUMNS:
            weights = None
        maxima = None
        if weights is not None and self._large is not None:
            maxima = self._from_bounds(self._large, noise, weights)
        if maxima is None:
            maxima = self._in_single_precision(noise, weights)
            ordered = np.sort(maxima)
            low = ordered[self._low_rank] * (1 - _MARGIN)
            high = ordered[self._high_rank] * (1 + _MARGIN)
            near_quantile = (maxima >= low) & (maxima <= high)
            maxima[near_quantile] = self._exact(noise[:, near_quantile])
        return float(np.quantile(maxima, 1 - self._alpha))

    @cached_property
    def _bands(self) -> tuple[Ints, Floats]:
        """Where bands of consecutive eigenvalues s start, and a sum (p, bands) over each band.

        For column j, that is the sum of ``R_kj**2 / s_k`` over the band's directions k.
        """
        count = len(self._s)
        cuts = np.append(np.geomspace(1, count, _BANDS), np.linspace(0, count, _BANDS))
        starts = np.unique(cuts.astype(int))[:-1]
        band_of_direction = np.searchsorted(starts, np.arange(count), "right") - 1
        in_band = band_of_direction[:, None] == np.arange(len(starts))
        summing = in_band / self._s[:, None]
        return starts, np.vstack([Rt**2 @ summing for _, Rt in self.blocks()])

    def _exact(self, noise: Floats) -> Floats:
        """Return each draw's ``max|R' noise|`` in double precision."""
        return np.max([np.abs(Rt @ noise).max(0) for _, Rt in self.blocks()], axis=0)

    def _in_single_precision(self, noise: Floats, weights: Floats | None) -> Floats:
        """Return each draw's approximate ``max|R' noise|``.

        Given the ``weights`` in the noise, also store the largest scores, for `_from_bounds`.
        """
        draws = noise.shape[1]
        # Both factors are scaled to at most one, for the range of single precision.
        scale_of_R = np.sqrt(self._s[0])
        scale_of_noise = np.abs(noise).max()
        scale = scale_of_R * scale_of_noise
        coarse_noise = (noise / scale_of_noise).astype(np.float32)
        maxima = np.zeros(draws)
        floor = 0.0
        positions = []
        sizes = []
        for start, Rt in self.blocks():
            coarse_Rt = np.divide(Rt, scale_of_R, out=np.empty(Rt.shape, np.float32))
            scores = coarse_Rt @ coarse_noise
            np.abs(scores, out=scores)
            np.maximum(maxima, scores.max(axis=0), out=maxima)
            if weights is not None:
                floor, at = _above_floor(scores, floor, is_first=start == 0)
                positions.append(at + start * draws)
                sizes.append(scores.ravel()[at])
        if weights is not None:
            columns, draw_numbers = np.divmod(np.concatenate(positions), draws)
            self._large = _LargeScores(
                weights,
                scale * floor,
                columns,
                draw_numbers,
                scale * np.concatenate(sizes),
            )
        return scale * maxima

    def _from_bounds(
        self, large: _LargeScores, noise: Floats, weights: Floats
    ) -> Floats | None:
        """Return each draw's ``max|R' noise|``, exact near the quantile; None if too slow.

        ``large`` has the large scores under the old weights. Write
        ``weights = a * old + change`` for a number a. Then a score is at most a times its old
        size, plus the score of the change. By the Cauchy-Schwarz inequality, the latter is at
        most a norm for its column times a norm for its draw. Only scores whose bound reaches
        the quantile are computed.
        """
        if not weights.all() or not len(large.sizes):
            return None
        # This median makes the change small.
        a = _weighted_median(weights / large.weights, large.weights * np.sqrt(self._s))
        # Giving each of the two norms a square root of the change makes their product least.
        change = np.abs(weights - a * large.weights) * np.sqrt(self._s)
        draw_norms = np.sqrt(change / weights**2 @ noise**2)
        band_starts, band_sums = self._bands
        column_norms = np.sqrt(band_sums @ np.maximum.reduceat(change, band_starts))

        draws = noise.shape[1]
        noise_by_draw = np.ascontiguousarray(noise.T)
        maxima = np.zeros(draws)

        def raise_maxima(remembered: Ints) -> None:
            """Compute some of the remembered scores anew, and update their draws' maxima."""
            for part in np.array_split(
                remembered, len(remembered) // _SCORES_AT_ONCE + 1
            ):
                columns = self._Rt[large.columns[part]]
                own_draws = large.draws[part]
                scores = np.einsum("ij,ij->i", columns, noise_by_draw[own_draws])
                np.maximum.at(maxima, own_draws, np.abs(scores))

        # The largest old scores give a lower bound on the quantile.
        largest_first = np.argpartition(-large.sizes, min(draws, len(large.sizes) - 1))
        raise_maxima(largest_first[:draws])
        threshold = np.sort(maxima)[self._low_rank] * (1 - _MARGIN)
        # In these draws, a score that was too small to be remembered might now reach that.
        redone = draw_norms * column_norms.max() > threshold - a * large.floor
        if redone.mean() > _MOST_REDONE:
            return None
        upper = a * large.sizes + column_norms[large.columns] * draw_norms[large.draws]
        raise_maxima(np.flatnonzero(upper >= threshold))
        if redone.any():
            maxima[redone] = self._exact(noise[:, redone])
        return maxima


def _above_floor(scores: Floats, floor: float, is_first: bool) -> tuple[float, Ints]:
    """Return a floor, and the flat positions of the absolute scores in a block that exceed it.

    The floor is set in the first block, and raised in any where too many scores exceed it.
    """
    if not is_first:
        at = np.flatnonzero(scores > floor)
        if len(at) <= 2 * _REMEMBERED_SHARE * scores.size:
            return floor, at
    sample = scores.ravel()[::_SAMPLE_STRIDE]
    floor = max(floor, float(np.quantile(sample, 1 - _REMEMBERED_SHARE)))
    return floor, np.flatnonzero(scores > floor)


def _weighted_median(values: Floats, weights: Floats) -> float:
    """Return the least of the values at which the cumulative weight reaches half the total."""
    order = np.argsort(values)
    middle = np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)
    return float(values[order[middle]])
