"""Blocks of rows reduced to factors, and factors merged into that of all rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from lavareg._numerics.linalg import safe_cholesky
from lavareg._numerics.threads import one_thread
from lavareg._types import Floats, Ints, Item

_CHUNK_CELLS = 2**18
_CACHED_CELLS = 2**17
_PANEL = 32


@dataclass(frozen=True)
class SufficientStats:
    """All that lava needs to know about some rows of ``[exog, endog]``.

    Attributes
    ----------
    stored_R
        The `R`. That of a wide design is as large as the design, so this may be a
        function that builds it anew.
    mean, total_weight, nobs
        The weighted column means, the sum of weights and the number of rows.
    fixed_effects_rank
        The rank of fixed effects already removed, the constant included.
    fixed_effects_ss
        For each column, the sum of squares that they took with them.
    """

    stored_R: Floats | Callable[[], Floats]
    mean: Floats
    total_weight: float
    nobs: int
    fixed_effects_rank: int = 0
    fixed_effects_ss: Floats | None = None

    @property
    def R(self) -> Floats:
        """``root.T @ root`` is the weighted cross-product about the mean.

        It is upper triangular if square, and never has more rows than columns.
        """
        return self.stored_R() if callable(self.stored_R) else self.stored_R

    def scaled_Rt(self, centred: bool) -> Floats:
        """Return a new array with a row for each column, whose products are mean products."""
        if centred and isinstance(self.stored_R, _WideRoot):
            return self.stored_R(1 / np.sqrt(self.total_weight)).T
        if centred:
            return np.divide(self.R.T, np.sqrt(self.total_weight), order="C")
        columns = np.ascontiguousarray(self.R_about(0.0).T)
        columns /= np.sqrt(self.total_weight)
        return columns

    def sums_of_squares(self) -> Floats:
        """Return each column's sum of squares about its mean, net of fixed effects."""
        if isinstance(self.stored_R, _WideRoot):
            return self.stored_R.squares
        return np.einsum("ij,ij->j", self.R, self.R)

    def variance(self, column: int, origin: Floats, *, within: bool = False) -> float:
        """Return a column's mean square about an origin, overall or net of effects."""
        squares = self.sums_of_squares()[column]
        if self.fixed_effects_ss is not None and not within:
            squares += self.fixed_effects_ss[column]
        return float(
            squares / self.total_weight + (self.mean[column] - origin[column]) ** 2
        )

    def R_about(self, origin: Floats | float) -> Floats:
        """Return a root of the cross-product about another point than the mean."""
        between = np.sqrt(self.total_weight) * (self.mean - origin)
        if not isinstance(self.stored_R, _WideRoot):
            return np.vstack([self.R, between])
        root = self.stored_R(spare_rows=1)
        root[-1] = between
        return root


class _WideRoot:
    """Centred, weighted rows, gathered from the design whenever they are called for."""

    def __init__(
        self,
        exog: Floats,
        endog: Floats,
        weights: Floats | None,
        at: Ints | slice,
        pivot: Floats,
    ) -> None:
        self._exog, self._endog, self._at, self._pivot = exog, endog[at], at, pivot
        self._weights = None if weights is None else weights[at]
        self.offset, self.squares = np.zeros((2, len(pivot)))
        share = np.ones(len(self._endog)) if self._weights is None else self._weights
        for span, block in self._chunks():
            self.offset[span] = share @ block / share.sum()
            block -= self.offset[span]
            self.squares[span] = share @ np.square(block, out=block)

    def _chunks(self) -> Iterator[tuple[slice, Floats]]:
        """Yield a few columns at a time, less the pivot, so that they stay in the cache."""
        width, step = self._exog.shape[1], max(8, _CACHED_CELLS // len(self._endog))
        for start in range(0, width, step):
            span = slice(start, min(width, start + step))
            yield span, self._exog[:, span][self._at] - self._pivot[span]
        yield slice(width, None), self._endog[:, None] - self._pivot[-1]

    def __call__(self, scale: float = 1.0, spare_rows: int = 0) -> Floats:
        root = np.empty((len(self._endog) + spare_rows, len(self._pivot)), order="F")
        roots = (
            scale if self._weights is None else scale * np.sqrt(self._weights)[:, None]
        )
        for span, block in self._chunks():
            block -= self.offset[span]
            block *= roots
            root[: len(block), span] = block
        return root


def take_rows(matrix: Floats, rows: Ints | slice) -> Floats:
    """Gather rows along the direction in which the matrix is stored."""
    if isinstance(rows, slice):
        return matrix[rows]
    if matrix.flags.f_contiguous:
        return matrix.T.take(rows, axis=-1).T
    return matrix[rows]


def stats_of_rows(
    exog: Floats, endog: Floats, weights: Floats | None, rows: Ints | None = None
) -> SufficientStats:
    """Reduce the chosen rows (all by default), a chunk at a time."""
    nobs = len(endog) if rows is None else len(rows)
    width = exog.shape[1] + 1
    chosen = slice(None) if rows is None else rows
    weight = float(nobs if weights is None else weights[chosen].sum())

    # Subtracting a typical row first keeps the digits of a column with a huge mean.
    spaced = np.linspace(0, nobs - 1, min(nobs, 9)).astype(int)
    spaced = spaced if rows is None else rows[spaced]
    typical = np.sort(np.column_stack([exog[spaced], endog[spaced]]), axis=0)
    pivot = typical[len(spaced) // 2]

    def chunks(size: int) -> Iterator[Floats]:
        for start in range(0, nobs, size):
            span = slice(start, start + size)
            at = span if rows is None else rows[span]
            yield _shifted(exog, endog, weights, at, pivot)

    if nobs < width:
        wide = _WideRoot(exog, endog, weights, chosen, pivot)
        return SufficientStats(wide, pivot + wide.offset, weight, nobs)

    size = max(_CHUNK_CELLS // width, 2 * width)
    upper = _by_cross_products(chunks(size))
    if upper is None:
        upper = np.zeros((width + 1, width + 1), order="F")
        for block in chunks(size):
            upper = _append_rows(upper, block)
    offset = upper[0, 1:] / upper[0, 0]
    return SufficientStats(
        np.asfortranarray(upper[1:, 1:]), pivot + offset, weight, nobs
    )


def _shifted(
    exog: Floats, endog: Floats, weights: Floats | None, at: Ints | slice, pivot: Floats
) -> Floats:
    """Build weighted rows of ``[1, exog - pivot, endog - pivot]``."""
    part = take_rows(exog, at)
    block = np.empty_like(part, shape=(len(part), len(pivot) + 1))
    block[:, 0] = 1.0
    np.subtract(part, pivot[:-1], out=block[:, 1:-1])
    np.subtract(endog[at], pivot[-1], out=block[:, -1])
    if weights is not None:
        block *= np.sqrt(weights[at])[:, None]
    return block


def _by_cross_products(blocks: Iterator[Floats]) -> Floats | None:
    """Find the triangle by Cholesky, several times faster than QR, if that is safe."""
    gram: Floats = np.asarray(sum(block.T @ block for block in blocks))
    live = np.ix_(*[np.flatnonzero(gram.diagonal())] * 2)
    small = safe_cholesky(gram[live], digits=10)
    if small is None:
        return None
    upper = np.zeros_like(gram, order="F")
    upper[live] = small
    return upper


@one_thread()
def _append_rows(upper: Floats, rows: Floats, trapezoid: int = 0) -> Floats:
    """Update a triangle with rows, of which the last ``trapezoid`` are triangular."""
    return lapack.dtpqrt(trapezoid, min(_PANEL, len(upper)), upper, rows)[0]


def compress(rows: Floats) -> Floats:
    """Return rows with the same cross-product: a triangle, unless they are fewer."""
    width = rows.shape[1]
    if len(rows) < width:
        return rows
    return _append_rows(np.zeros((width, width), order="F"), rows)


def merge(first: SufficientStats, second: SufficientStats) -> SufficientStats:
    """Return the factor of the rows of both."""
    first, second = (replace(each, stored_R=each.R) for each in (first, second))
    if len(first.R) < len(second.R):
        first, second = second, first
    weight = first.total_weight + second.total_weight
    gap = second.mean - first.mean
    between = np.sqrt(first.total_weight / weight * second.total_weight) * gap
    extra = np.vstack([between, second.R])
    width = len(gap)
    if len(first.R) < width:
        root = compress(np.vstack([first.R, extra]))
    else:
        root = _append_rows(first.R, extra, width * (len(second.R) == width))
    mean = first.mean + gap * (second.total_weight / weight)
    return SufficientStats(root, mean, weight, first.nobs + second.nobs)


def merge_all(items: Sequence[Item], join: Callable[[Item, Item], Item]) -> Item:
    """Merge any number of factors, or of things that hold them, pairwise."""
    if len(items) == 1:
        return items[0]
    half = len(items) // 2
    return join(merge_all(items[:half], join), merge_all(items[half:], join))


def leave_each_out(
    items: Sequence[Item],
    join: Callable[[Item, Item], Item],
    outside: Item | None = None,
) -> Iterator[Item]:
    """Yield, for each of two or more items in turn, the merger of all the others."""
    if len(items) == 1 and outside is not None:
        yield outside
        return
    half = len(items) // 2
    left, right = items[:half], items[half:]
    for inside, others in (left, right), (right, left):
        merged = merge_all(others, join)
        yield from leave_each_out(
            inside, join, merged if outside is None else join(outside, merged)
        )


@dataclass(frozen=True)
class WithinStats:
    """A root of the cross-product within levels, and each level's weight and means.

    ``levels`` is sorted. Rows without a fixed effect are all of one level.
    """

    R: Floats
    nobs: int
    levels: Ints
    weights: Floats
    means: Floats

    @classmethod
    def of(
        cls, exog: Floats, endog: Floats, weights: Floats | None, codes: Ints | None
    ) -> "WithinStats":
        """Reduce some rows."""
        if codes is None:
            stats = stats_of_rows(exog, endog, weights)
            level, weight = np.zeros(1, int), np.array([stats.total_weight])
            return cls(stats.R, stats.nobs, level, weight, stats.mean[None])
        levels, first, at = np.unique(codes, return_index=True, return_inverse=True)
        share = np.ones(len(endog)) if weights is None else weights
        totals = np.bincount(at, share)
        joined = np.column_stack([exog, endog])
        anchors = joined[first]
        joined -= anchors[at]
        averager = sparse.csc_array((share / totals[at], at, np.arange(len(at) + 1)))
        offsets = averager @ joined
        joined -= offsets[at]
        root = stats_of_rows(joined[:, :-1], joined[:, -1], weights).R
        return cls(root, len(endog), levels, totals, anchors + offsets)

    def merge(self, other: "WithinStats") -> "WithinStats":
        """Join two sets of rows. A level in both adds the gap between its two means."""
        levels = np.union1d(self.levels, other.levels)
        mine, theirs = (np.searchsorted(levels, each.levels) for each in (self, other))
        weights, means = (
            np.zeros(len(levels)),
            np.zeros((len(levels), self.R.shape[1])),
        )
        weights[mine], means[mine] = self.weights, self.means
        before, gaps = weights[theirs], other.means - means[theirs]
        weights[theirs] += other.weights
        share = other.weights / weights[theirs]
        means[theirs] += gaps * share[:, None]
        between = (gaps * np.sqrt(before * share)[:, None])[before > 0]
        root = compress(np.vstack([self.R, other.R, between]))
        return WithinStats(root, self.nobs + other.nobs, levels, weights, means)

    def stats(self, absorbed: bool) -> SufficientStats:
        """Return the factor, with the levels counted as a fixed effect or as a mean."""
        weight = float(self.weights.sum())
        if not absorbed:
            return SufficientStats(self.R, self.means[0], weight, self.nobs)
        mean = self.means[0] + self.weights @ (self.means - self.means[0]) / weight
        between = self.weights @ (self.means - mean) ** 2
        return SufficientStats(
            self.R, mean, weight, self.nobs, len(self.levels), between
        )

    def held_out_from(self, training: "WithinStats", origin: Floats) -> SufficientStats:
        """Measure these rows from the training means; unseen levels from their own."""
        _, mine, theirs = np.intersect1d(
            self.levels, training.levels, return_indices=True
        )
        gaps = (self.means[mine] - training.means[theirs]) * np.sqrt(
            self.weights[mine, None]
        )
        root = compress(np.vstack([self.R, gaps]))
        return SufficientStats(root, origin, float(self.weights.sum()), self.nobs)
