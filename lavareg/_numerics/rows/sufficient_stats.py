"""The sufficient statistics of least squares: column means, and R from the QR decomposition.

``R'R`` is the weighted cross-product of ``[exog, endog]`` about the means. Unlike the
cross-product, R does not square the condition number. The statistics of two samples merge
into those of both.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from lavareg._numerics.linalg import CACHE_CELLS, safe_cholesky
from lavareg._numerics.threads import one_thread
from lavareg._types import Floats, Ints, Item

# The block size of LAPACK's QR update.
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
        For each column, the sum of squares that they explain.
    """

    stored_R: Floats | Callable[[], Floats]
    mean: Floats
    total_weight: float
    nobs: int
    fixed_effects_rank: int = 0
    fixed_effects_ss: Floats | None = None

    @property
    def R(self) -> Floats:
        """A matrix such that ``R'R`` is the weighted cross-product about the mean.

        It never has more rows than columns. From dense rows, it is upper triangular if square.
        """
        return self.stored_R() if callable(self.stored_R) else self.stored_R

    def scaled_Rt(self, centred: bool) -> Floats:
        """Return a new ``R' / sqrt(total_weight)``, about the mean or else about zero."""
        if centred and isinstance(self.stored_R, _WideR):
            return self.stored_R(1 / np.sqrt(self.total_weight)).T
        if centred:
            return np.divide(self.R.T, np.sqrt(self.total_weight), order="C")
        columns = np.ascontiguousarray(self.R_about(0.0).T)
        columns /= np.sqrt(self.total_weight)
        return columns

    def sums_of_squares(self) -> Floats:
        """Return each column's sum of squares about its mean, net of fixed effects."""
        if isinstance(self.stored_R, _WideR):
            return self.stored_R.squares
        return np.einsum("ij,ij->j", self.R, self.R)

    def std(self) -> Floats:
        """Return each column's standard deviation, before any fixed effects are removed."""
        absorbed = 0.0 if self.fixed_effects_ss is None else self.fixed_effects_ss
        return np.sqrt((self.sums_of_squares() + absorbed) / self.total_weight)

    def variance(self, column: int, origin: Floats, *, within: bool = False) -> float:
        """Return a column's mean square about ``origin``, overall or within levels."""
        squares = self.sums_of_squares()[column]
        if self.fixed_effects_ss is not None and not within:
            squares += self.fixed_effects_ss[column]
        shift = self.mean[column] - origin[column]
        return float(squares / self.total_weight + shift**2)

    def R_about(self, origin: Floats | float) -> Floats:
        """Return R, such that ``R'R`` is the weighted cross-product about ``origin``."""
        between = np.sqrt(self.total_weight) * (self.mean - origin)
        if not isinstance(self.stored_R, _WideR):
            return np.vstack([self.R, between])
        R = self.stored_R(spare_rows=1)
        R[-1] = between
        return R


class _WideR:
    """R of a design wider than it is tall: its centred, weighted rows, built on each call."""

    def __init__(
        self,
        exog: Floats,
        endog: Floats,
        weights: Floats | None,
        at: Ints | slice,
        typical: Floats,
    ) -> None:
        self._exog, self._endog, self._at, self._typical = exog, endog[at], at, typical
        self._weights = None if weights is None else weights[at]
        self.offset, self.squares = np.zeros((2, len(typical)))
        share = np.ones(len(self._endog)) if self._weights is None else self._weights
        for span, block in self._chunks():
            self.offset[span] = share @ block / share.sum()
            block -= self.offset[span]
            self.squares[span] = share @ np.square(block, out=block)

    def _chunks(self) -> Iterator[tuple[slice, Floats]]:
        """Yield a few columns at a time, less a typical row, so that they stay in the cache."""
        width, step = self._exog.shape[1], max(8, CACHE_CELLS // 2 // len(self._endog))
        for start in range(0, width, step):
            span = slice(start, min(width, start + step))
            yield span, self._exog[:, span][self._at] - self._typical[span]
        yield slice(width, None), self._endog[:, None] - self._typical[-1]

    def __call__(self, scale: float = 1.0, spare_rows: int = 0) -> Floats:
        R = np.empty((len(self._endog) + spare_rows, len(self._typical)), order="F")
        sqrt_w = 1.0 if self._weights is None else np.sqrt(self._weights)[:, None]
        for span, block in self._chunks():
            block -= self.offset[span]
            block *= scale * sqrt_w
            R[: len(block), span] = block
        return R


def take_rows(matrix: Floats, rows: Ints | slice) -> Floats:
    """Return ``matrix[rows]``, in the faster way for the matrix's memory layout."""
    if isinstance(rows, slice):
        return matrix[rows]
    if matrix.flags.f_contiguous:
        return matrix.T.take(rows, axis=-1).T
    return matrix[rows]


def stats_of_rows(
    exog: Floats, endog: Floats, weights: Floats | None, rows: Ints | None = None
) -> SufficientStats:
    """Return the sufficient statistics of some rows (all by default), a chunk at a time."""
    nobs = len(endog) if rows is None else len(rows)
    width = exog.shape[1] + 1
    chosen = slice(None) if rows is None else rows
    weight = float(nobs if weights is None else weights[chosen].sum())

    # Subtracting a typical row first keeps the digits of a column with a huge mean.
    spaced = np.linspace(0, nobs - 1, min(nobs, 9)).astype(int)
    spaced = spaced if rows is None else rows[spaced]
    probes = np.column_stack([exog[spaced], endog[spaced]])
    typical = np.sort(probes, axis=0)[len(spaced) // 2]

    def chunks(size: int) -> Iterator[Floats]:
        for start in range(0, nobs, size):
            span = slice(start, start + size)
            at = span if rows is None else rows[span]
            yield _shifted(exog, endog, weights, at, typical)

    if nobs < width:
        wide = _WideR(exog, endog, weights, chosen, typical)
        return SufficientStats(wide, typical + wide.offset, weight, nobs)

    size = max(CACHE_CELLS // width, 2 * width)
    upper = _by_cross_products(chunks(size))
    if upper is None:
        upper = np.zeros((width + 1, width + 1), order="F")
        for block in chunks(size):
            upper = _append_rows(upper, block)
    offset = upper[0, 1:] / upper[0, 0]
    R = np.asfortranarray(upper[1:, 1:])
    return SufficientStats(R, typical + offset, weight, nobs)


def _shifted(
    exog: Floats,
    endog: Floats,
    weights: Floats | None,
    at: Ints | slice,
    typical: Floats,
) -> Floats:
    """Build weighted rows of ``[1, exog - typical, endog - typical]``."""
    part = take_rows(exog, at)
    block = np.empty_like(part, shape=(len(part), len(typical) + 1))
    block[:, 0] = 1.0
    np.subtract(part, typical[:-1], out=block[:, 1:-1])
    np.subtract(endog[at], typical[-1], out=block[:, -1])
    if weights is not None:
        block *= np.sqrt(weights[at])[:, None]
    return block


def _by_cross_products(blocks: Iterator[Floats]) -> Floats | None:
    """Return R as the Cholesky factor of the cross-product, or None if ill-conditioned."""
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
    """Return R from the QR of ``[upper; rows]``, whose last ``trapezoid`` are triangular."""
    return lapack.dtpqrt(trapezoid, min(_PANEL, len(upper)), upper, rows)[0]


def compress(rows: Floats) -> Floats:
    """Return R from the QR decomposition of some rows, or the rows if they are fewer."""
    width = rows.shape[1]
    if len(rows) < width:
        return rows
    return _append_rows(np.zeros((width, width), order="F"), rows)


def merge(first: SufficientStats, second: SufficientStats) -> SufficientStats:
    """Return the sufficient statistics of two samples together."""
    first, second = (replace(each, stored_R=each.R) for each in (first, second))
    if len(first.R) < len(second.R):
        first, second = second, first
    weight = first.total_weight + second.total_weight
    shift = second.mean - first.mean
    between = np.sqrt(first.total_weight / weight * second.total_weight) * shift
    extra = np.vstack([between, second.R])
    width = len(shift)
    if len(first.R) < width:
        R = compress(np.vstack([first.R, extra]))
    else:
        R = _append_rows(first.R, extra, width * (len(second.R) == width))
    mean = first.mean + shift * (second.total_weight / weight)
    return SufficientStats(R, mean, weight, first.nobs + second.nobs)


def merge_all(items: Sequence[Item], join: Callable[[Item, Item], Item]) -> Item:
    """Combine any number of items by a function of two, as a balanced tree."""
    if len(items) == 1:
        return items[0]
    half = len(items) // 2
    return join(merge_all(items[:half], join), merge_all(items[half:], join))


def leave_each_out(
    items: Sequence[Item],
    join: Callable[[Item, Item], Item],
    outside: Item | None = None,
) -> Iterator[Item]:
    """Yield, for each of two or more items in turn, all the others combined by ``join``."""
    if len(items) == 1 and outside is not None:
        yield outside
        return
    half = len(items) // 2
    left, right = items[:half], items[half:]
    for inside, others in (left, right), (right, left):
        merged = merge_all(others, join)
        merged = merged if outside is None else join(outside, merged)
        yield from leave_each_out(inside, join, merged)


@dataclass(frozen=True)
class WithinStats:
    """Sufficient statistics under one fixed effect: R within levels, with their means.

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
        """Compute the statistics of some rows, whose levels are ``codes``."""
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
        R = stats_of_rows(joined[:, :-1], joined[:, -1], weights).R
        return cls(R, len(endog), levels, totals, anchors + offsets)

    def merge(self, other: "WithinStats") -> "WithinStats":
        """Return the statistics of two samples together. Levels may be in both."""
        levels = np.union1d(self.levels, other.levels)
        mine, theirs = (np.searchsorted(levels, each.levels) for each in (self, other))
        weights, means = np.zeros(len(levels)), np.zeros((len(levels), self.R.shape[1]))
        weights[mine], means[mine] = self.weights, self.means
        before, shifts = weights[theirs], other.means - means[theirs]
        weights[theirs] += other.weights
        share = other.weights / weights[theirs]
        means[theirs] += shifts * share[:, None]
        between = (shifts * np.sqrt(before * share)[:, None])[before > 0]
        R = compress(np.vstack([self.R, other.R, between]))
        return WithinStats(R, self.nobs + other.nobs, levels, weights, means)

    def stats(self, absorbed: bool) -> SufficientStats:
        """Return plain sufficient statistics, with the levels ``absorbed`` or not."""
        weight = float(self.weights.sum())
        if not absorbed:
            return SufficientStats(self.R, self.means[0], weight, self.nobs)
        mean = self.means[0] + self.weights @ (self.means - self.means[0]) / weight
        between = self.weights @ (self.means - mean) ** 2
        rank = len(self.levels)
        return SufficientStats(self.R, mean, weight, self.nobs, rank, between)

    def held_out_from(self, training: "WithinStats", origin: Floats) -> SufficientStats:
        """Return the statistics of these rows less their levels' means in training."""
        shared = np.intersect1d(self.levels, training.levels, return_indices=True)
        _, mine, theirs = shared
        shifts = self.means[mine] - training.means[theirs]
        shifts *= np.sqrt(self.weights[mine, None])
        R = compress(np.vstack([self.R, shifts]))
        return SufficientStats(R, origin, float(self.weights.sum()), self.nobs)
