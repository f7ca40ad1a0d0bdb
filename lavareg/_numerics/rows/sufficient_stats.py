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
# A typical row has the columns' medians in this many evenly spaced rows.
_TYPICAL_OF = 9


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
            return self.stored_R(scale=1 / np.sqrt(self.total_weight)).T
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
        # One more row moves the cross-product from the mean to the origin.
        between = np.sqrt(self.total_weight) * (self.mean - origin)
        if not isinstance(self.stored_R, _WideR):
            return np.vstack([self.R, between])
        R = self.stored_R(spare_rows=1)
        R[-1] = between
        return R


class _WideR:
    """R of a design wider than it is tall: its centred, weighted rows, built on each call.

    The rows are those ``at`` some positions. ``typical`` is a row that is subtracted first, to
    keep digits. ``offset`` has the columns' means less that row, and ``squares`` their sums of
    squares about the means.
    """

    def __init__(
        self,
        exog: Floats,
        endog: Floats,
        weights: Floats | None,
        at: Ints | slice,
        typical: Floats,
    ) -> None:
        self._exog = exog
        self._endog = endog[at]
        self._at = at
        self._typical = typical
        self._weights = None if weights is None else weights[at]
        self.offset = np.zeros(len(typical))
        self.squares = np.zeros(len(typical))
        w = np.ones(len(self._endog)) if self._weights is None else self._weights
        for span, block in self._chunks():
            self.offset[span] = w @ block / w.sum()
            block -= self.offset[span]
            self.squares[span] = w @ np.square(block, out=block)

    def _chunks(self) -> Iterator[tuple[slice, Floats]]:
        """Yield a few columns at a time, less a typical row, so that they stay in the cache."""
        width = self._exog.shape[1]
        step = max(8, CACHE_CELLS // 2 // len(self._endog))
        for start in range(0, width, step):
            span = slice(start, min(width, start + step))
            yield span, self._exog[:, span][self._at] - self._typical[span]
        yield slice(width, None), self._endog[:, None] - self._typical[-1]

    def __call__(self, scale: float = 1.0, spare_rows: int = 0) -> Floats:
        """Build R times ``scale``, with some ``spare_rows`` below it for the caller to fill."""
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
    typical = _typical_row(exog, endog, rows)
    if nobs < width:
        wide = _WideR(exog, endog, weights, chosen, typical)
        return SufficientStats(wide, typical + wide.offset, weight, nobs)

    def chunks() -> Iterator[Floats]:
        size = max(CACHE_CELLS // width, 2 * width)
        for start in range(0, nobs, size):
            span = slice(start, start + size)
            at = span if rows is None else rows[span]
            yield _shifted(exog, endog, weights, at, typical)

    upper = _by_cross_products(chunks())
    if upper is None:  # QR is slower, but keeps the digits.
        upper = np.zeros((width + 1, width + 1), order="F")
        for block in chunks():
            upper = _append_rows(upper, block)
    # The chunks' first column is a constant. So the triangle's first row gives the means, and
    # the rest of it is R about the means.
    offset = upper[0, 1:] / upper[0, 0]
    R = np.asfortranarray(upper[1:, 1:])
    return SufficientStats(R, typical + offset, weight, nobs)


def _typical_row(exog: Floats, endog: Floats, rows: Ints | None) -> Floats:
    """Return the medians of ``[exog, endog]`` in a few of some rows (None for all)."""
    nobs = len(endog) if rows is None else len(rows)
    spaced = np.linspace(0, nobs - 1, min(nobs, _TYPICAL_OF)).astype(int)
    if rows is not None:
        spaced = rows[spaced]
    sample = np.column_stack([exog[spaced], endog[spaced]])
    return np.sort(sample, axis=0)[len(spaced) // 2]


def _shifted(
    exog: Floats,
    endog: Floats,
    weights: Floats | None,
    at: Ints | slice,
    typical: Floats,
) -> Floats:
    """Build some rows of ``[1, exog - typical, endog - typical]``, times ``sqrt(weights)``."""
    part = take_rows(exog, at)
    block = np.empty_like(part, shape=(len(part), len(typical) + 1))
    block[:, 0] = 1.0
    np.subtract(part, typical[:-1], out=block[:, 1:-1])
    np.subtract(endog[at], typical[-1], out=block[:, -1])
    if weights is not None:
        block *= np.sqrt(weights[at])[:, None]
    return block


def _by_cross_products(blocks: Iterator[Floats]) -> Floats | None:
    """Return the Cholesky factor of stacked blocks' cross-product; None if ill-conditioned.

    Columns of zeros stay zero.
    """
    gram: Floats = np.asarray(sum(block.T @ block for block in blocks))
    non_zero = np.flatnonzero(gram.diagonal())
    submatrix = np.ix_(non_zero, non_zero)
    factor = safe_cholesky(gram[submatrix], digits=10)
    if factor is None:
        return None
    upper = np.zeros_like(gram, order="F")
    upper[submatrix] = factor
    return upper


@one_thread()
def _append_rows(upper: Floats, rows: Floats, trapezoid: int = 0) -> Floats:
    """Return R from the QR decomposition of a square triangle ``upper`` with ``rows`` below it.

    If the last ``trapezoid`` of those rows are upper triangular too, that saves work.
    """
    block_size = min(_PANEL, len(upper))
    R, *_ = lapack.dtpqrt(trapezoid, block_size, upper, rows)
    return R


def compress(rows: Floats) -> Floats:
    """Return R from the QR decomposition of some rows, or the rows if they are fewer."""
    width = rows.shape[1]
    if len(rows) < width:
        return rows
    return _append_rows(np.zeros((width, width), order="F"), rows)


def merge(first: SufficientStats, second: SufficientStats) -> SufficientStats:
    """Return the sufficient statistics of two samples together.

    Their cross-product is the sum of the two, plus ``w1 w2 / (w1 + w2)`` times the outer
    product of the difference of their means, for the total weights w1 and w2.
    """
    # A wide design's R is built on each use, so build it once.
    first = replace(first, stored_R=first.R)
    second = replace(second, stored_R=second.R)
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
        triangular_rows = width if len(second.R) == width else 0
        R = _append_rows(first.R, extra, triangular_rows)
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
    """Yield, for each of two or more items in turn, all the others combined by ``join``.

    Halving the list takes about ``n log n`` joins for n items. In that recursion, ``outside``
    has the combination of the items that are no longer in the list.
    """
    if len(items) == 1 and outside is not None:
        yield outside
        return
    half = len(items) // 2
    left = items[:half]
    right = items[half:]
    for inside, others in [(left, right), (right, left)]:
        merged = merge_all(others, join)
        if outside is not None:
            merged = join(outside, merged)
        yield from leave_each_out(inside, join, merged)


@dataclass(frozen=True)
class WithinStats:
    """Sufficient statistics under one fixed effect: R within levels, with their means.

    ``R'R`` is the weighted cross-product of ``[exog, endog]`` about the levels' means.
    ``levels`` is sorted, and ``weights`` and ``means`` have each one's total weight and
    column means. Rows without a fixed effect are all of one level.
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
            level = np.zeros(1, int)
            weight = np.array([stats.total_weight])
            return cls(stats.R, stats.nobs, level, weight, stats.mean[None])
        levels, first, level_of_row = np.unique(
            codes, return_index=True, return_inverse=True
        )
        nobs = len(endog)
        w = np.ones(nobs) if weights is None else weights
        totals = np.bincount(level_of_row, w)
        joined = np.column_stack([exog, endog])
        # Subtracting each level's first row keeps the digits of a column with a huge mean.
        first_rows = joined[first]
        joined -= first_rows[level_of_row]
        averaging = sparse.csc_array(
            (w / totals[level_of_row], level_of_row, np.arange(nobs + 1))
        )
        offsets = averaging @ joined
        joined -= offsets[level_of_row]
        R = stats_of_rows(joined[:, :-1], joined[:, -1], weights).R
        return cls(R, nobs, levels, totals, means=first_rows + offsets)

    def merge(self, other: "WithinStats") -> "WithinStats":
        """Return the statistics of two samples together.

        A level that is in both, with the weights w1 and w2, adds to the cross-product
        ``w1 w2 / (w1 + w2)`` times the outer product of the difference of its two means.
        """
        levels = np.union1d(self.levels, other.levels)
        mine = np.searchsorted(levels, self.levels)
        theirs = np.searchsorted(levels, other.levels)
        weights = np.zeros(len(levels))
        means = np.zeros((len(levels), self.R.shape[1]))
        weights[mine] = self.weights
        means[mine] = self.means

        my_weights = weights[theirs]
        shifts = other.means - means[theirs]
        weights[theirs] += other.weights
        their_share = other.weights / weights[theirs]
        means[theirs] += shifts * their_share[:, None]
        in_both = my_weights > 0
        between = (shifts * np.sqrt(my_weights * their_share)[:, None])[in_both]
        R = compress(np.vstack([self.R, other.R, between]))
        return WithinStats(R, self.nobs + other.nobs, levels, weights, means)

    def stats(self, absorbed: bool) -> SufficientStats:
        """Return plain sufficient statistics. Unless ``absorbed``, there must be one level."""
        weight = float(self.weights.sum())
        first_mean = self.means[0]
        if not absorbed:
            return SufficientStats(self.R, first_mean, weight, self.nobs)
        mean = first_mean + self.weights @ (self.means - first_mean) / weight
        return SufficientStats(
            self.R,
            mean,
            weight,
            self.nobs,
            fixed_effects_rank=len(self.levels),
            fixed_effects_ss=self.weights @ (self.means - mean) ** 2,
        )

    def held_out_from(self, training: "WithinStats", origin: Floats) -> SufficientStats:
        """Return the statistics of these rows less their levels' means in ``training``.

        A level that training lacks keeps its own mean. ``origin`` is recorded as the rows'
        mean.
        """
        _, mine, theirs = np.intersect1d(
            self.levels, training.levels, return_indices=True
        )
        shifts = self.means[mine] - training.means[theirs]
        shifts *= np.sqrt(self.weights[mine, None])
        R = compress(np.vstack([self.R, shifts]))
        return SufficientStats(R, origin, float(self.weights.sum()), self.nobs)
