"""What the estimators ask of a source of rows, whether it is in memory or on Dask.

Coefficients need only sufficient statistics. Whatever needs residuals, such as a robust
variance, is written as a function of one chunk of rows, whose results the source adds up.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from lavareg._numerics.rows.sufficient_stats import SufficientStats
from lavareg._numerics.sparse_rows import (
    DenseOrSparse,
    SparseRows,
    as_dense,
    mapped,
    row_squares,
)
from lavareg._types import Floats, Ints, Mask, Matrix

# The number of folds, a fold for each row, or pairs of training and held-out rows.
Folds: TypeAlias = int | Ints | Sequence[tuple[Ints, Ints]]


@dataclass(frozen=True)
class SampleStats:
    """A sample's sufficient statistics, and a flag for each column of near-zero variance in it.

    ``reduced`` is a cache of its reduced problems, for as long as some results hold those.
    """

    stats: SufficientStats
    thin: Mask | None
    reduced: WeakValueDictionary[Hashable, Any] = field(
        default_factory=WeakValueDictionary, init=False
    )


@dataclass(frozen=True)
class Split:
    """The statistics of the whole sample, and of each fold's training and held-out rows.

    ``with_fold_parts(fold)`` is the source with each raw row flagged TRAINING, HELD_OUT or
    UNUSED.
    """

    whole: SampleStats
    count: int
    folds: Iterator[tuple[SampleStats, SufficientStats]]
    with_fold_parts: "Callable[[int], Source] | None" = None


# A row's part in one fold of cross-validation.
TRAINING = 0
HELD_OUT = 1
UNUSED = 2


class RawRows(NamedTuple):
    """Rows as they were read, with the codes of their fixed effects.

    In cross-validation, ``fold_parts`` marks each as TRAINING, HELD_OUT or UNUSED.
    """

    exog: Matrix
    endog: Floats
    weights: Floats | None
    offset: Floats | None
    fixed_effects: Sequence[Ints]
    fold_parts: Ints | None
    clusters: Ints | None = None


# Maps rows to IRLS's working response and weights, and to totals that have a ``merge`` method.
WorkingResponse: TypeAlias = Callable[[RawRows], tuple[Floats, Floats, Any]]


# Gives a value for each row of a chunk, from outside the design. In memory its argument is the
# rows' positions. On Dask it is whatever the source was told to read from their table.
RowValues: TypeAlias = Callable[[Any], Any]


class Pass(Enum):
    """What a function of chunks needs, from which the source decides how to make them.

    `SCORES`
        Residuals and scores, summed within clusters.
    `LEAVE_OUT`
        Also leverages or leave-out residuals, so chunks carry the fixed effects' hat matrix.
    `EACH_ROW`
        As `LEAVE_OUT`, and the function looks at single rows of a cluster. In the other two, a
        large cluster may be replaced by fewer rows that have the same cross-product.

    These three are for functions that get every product with many columns from
    `RowChunk.times` or `RowChunk.mapped`. A function that makes an array about as wide as the
    design, such as U, takes the ``WIDE_`` kind, whose chunks are short enough for that.
    """

    # Each value is (has_hat, keeps_rows, is_wide).
    SCORES = (False, False, False)
    LEAVE_OUT = (True, False, False)
    EACH_ROW = (True, True, False)
    WIDE_SCORES = (False, False, True)
    WIDE_LEAVE_OUT = (True, False, True)
    WIDE_EACH_ROW = (True, True, True)

    def __init__(self, has_hat: bool, keeps_rows: bool, is_wide: bool) -> None:
        self.has_hat = has_hat
        self.keeps_rows = keeps_rows
        self.is_wide = is_wide


@dataclass(frozen=True)
class RowChunk:
    """Whole clusters of rows of ``[exog, endog]``, for sums that need residuals.

    ``rows @ matrix`` is an array, so it suits a vector or a few columns. For many columns use
    `times`, `mapped` or `leverages`, which never make a sparse design dense. What the first two
    return goes to `cluster_sums`, and to the functions at the end of `sparse_rows`.

    Attributes
    ----------
    rows
        Free of fixed effects, centred if the model has a constant, and multiplied
        by the square roots of weights that average 1. A sparse design gives `SparseRows`.
    indptr
        Where each cluster starts, then where the last ends; None for single rows.
    fixed_effects_factor, fixed_effects_leverage
        The part of the hat matrix due to the constant and the fixed effects, as
        ``fixed_effects_factor @ fixed_effects_factor.T + diag(fixed_effects_leverage)``.
    sqrt_w
        What each row was multiplied by.
    positions
        Where the rows are in the sample, if that is in memory.
    values
        For each of the `RowValues` that were asked for, its sums by cluster.
    """

    rows: DenseOrSparse
    indptr: Ints | None
    fixed_effects_factor: Floats
    fixed_effects_leverage: Floats | float = 0.0
    sqrt_w: Floats | float = 1.0
    positions: Ints | slice | None = None
    values: Sequence[Any] = ()

    @cached_property
    def with_fixed_effects(self) -> Floats:
        """``[rows, fixed_effects_factor]`` as one array, stored row by row."""
        parts = [as_dense(self.rows), self.fixed_effects_factor]
        width = sum(part.shape[1] for part in parts)
        return np.concatenate(parts, axis=1, out=np.empty((len(self.rows), width)))

    def times(self, matrix: Floats) -> DenseOrSparse:
        """Return ``rows @ matrix``, which for a sparse design is left unformed."""
        if isinstance(self.rows, SparseRows):
            return self.rows.times(matrix)
        return self.rows @ matrix

    def mapped(self, function: Callable[[Any], Floats]) -> DenseOrSparse:
        """Return ``function(rows)``, for a linear function of each row, as `times` would."""
        return mapped(function, self.rows)

    def leverages(self, M: Floats) -> Floats:
        """Return the diagonal of ``F F'`` for ``F = rows @ M``, computed once for each M."""
        known = vars(self).setdefault("_leverages", {})
        if id(M) not in known:
            # Holding M keeps its identity unique.
            known[id(M)] = M, row_squares(self.times(M))
        _, leverages = known[id(M)]
        return np.asarray(leverages)

    def cluster_sums(self, columns: DenseOrSparse, residual: Floats) -> Any:
        """Return the scores ``X_g' e_g`` of columns X and residuals e, a row to a cluster g.

        Without clusters, each row is one. The result is dense or sparse as the columns are.
        """
        if self.indptr is None and not isinstance(columns, SparseRows):
            return columns * residual[:, None]
        count = len(residual)
        indptr = np.arange(count + 1) if self.indptr is None else self.indptr
        # Row g of this matrix has the residuals of cluster g, and zeros elsewhere.
        summing = sparse.csr_array((residual, np.arange(count), indptr))
        if isinstance(columns, SparseRows):
            return columns.combined(summing)
        return summing @ columns

    def with_values(self, functions: Sequence[RowValues], rows: Any) -> "RowChunk":
        """Return the chunk with `values`: what each function gives, summed within clusters.

        ``rows`` is the functions' argument, as `RowValues` describes.
        """
        values = [function(rows) for function in functions]
        if self.indptr is not None:
            values = [np.add.reduceat(each, self.indptr[:-1]) for each in values]
        return replace(self, values=values)


def cluster_spans(
    clusters: Ints, step: int, by_size: bool = False
) -> Iterator[tuple[Ints, Ints]]:
    """Cut the rows into chunks of whole clusters, of about ``step`` rows each.

    ``clusters`` has each row's code. Yields a chunk's row positions, and where among those each
    cluster starts, followed by their count. Clusters come in the order of their codes, or
    ``by_size``, which suits batched solves.
    """
    if by_size:
        smallest_first = np.argsort(np.bincount(clusters), kind="stable")
        rank_by_size = np.argsort(smallest_first)
        clusters = rank_by_size[clusters]
    order = np.argsort(clusters, kind="stable")
    _, sizes = np.unique(clusters, return_counts=True)
    indptr = np.append(0, np.cumsum(sizes))
    # Each multiple of step is moved up to the next start of a cluster.
    ideal_cuts = [*range(0, len(order), step), len(order)]
    cuts = np.unique(np.searchsorted(indptr, ideal_cuts))
    for first, last in pairwise(cuts):
        starts = indptr[first : last + 1]
        yield order[starts[0] : starts[-1]], starts - starts[0]


ChunkFunction: TypeAlias = Callable[[RowChunk], Any]


class Source(Protocol):
    """Rows of ``[exog, endog]`` with their weights, clusters and fixed effects."""

    @property
    def cluster_count(self) -> int:
        """The number of clusters, or zero if rows are independent."""

    @property
    def is_weighted(self) -> bool:
        """Whether the rows have weights: the user's, or those of an IRLS step."""

    def whole(self) -> SampleStats:
        """Return the sufficient statistics of all rows."""

    def split(self, folds: Folds, seed: int) -> Split:
        """Return the sufficient statistics of each cross-validation fold."""

    def reweighted(self, working_response: WorkingResponse) -> tuple["Source", Any]:
        """Return the weighted least-squares problem of one IRLS step, and its totals.

        The new source has the same design and thin columns. On Dask this takes one pass.
        """

    def sum_over_raw_rows(
        self, working_response: WorkingResponse, *, clustered: bool = False
    ) -> Any:
        """Return only the totals that a working response gives, merged over all rows.

        The rows are sure to have their ``clusters`` only if ``clustered``.
        """

    def sum_over_chunks(
        self,
        function: ChunkFunction,
        clustered: bool,
        kind: Pass,
        values: Sequence[RowValues] = (),
    ) -> Any:
        """Add up a function over chunks of rows, which hold whole clusters if ``clustered``.

        ``kind`` says what the function needs of them, and ``values`` gives `RowChunk.values`.
        """

    def by_row(self, function: ChunkFunction, *, clustered: bool) -> Any:
        """Apply a function that gives a value for each row of a chunk, and join the results."""

    def fixed_effect_values(self, params: Floats) -> list[Floats]:
        """Estimate the fixed effects, by regressing ``y - X params`` on their dummies."""

    def cancelling_fixed_effects(
        self, params: Floats, *, random: bool = False
    ) -> list[Floats]:
        """Return minus the fixed effects of the regression of ``X params`` on their dummies.

        Where three or more fixed effects are not identified, ``random`` picks a random
        solution.
        """

    def fixed_effect_ranks(self, clustered: bool = True) -> tuple[int, int]:
        """Return the ranks of the two kinds of fixed effects that chunks' hat matrices omit.

        The first are nested in the clusters. The second have too many levels for dummies.
        """


def check_fold_count(count: int, units: int, noun: str) -> None:
    """Raise ValueError if there are more folds than rows or groups to fill them."""
    if count > units:
        raise ValueError(
            f"cv={count} asks for more folds than the {units} {noun} in the sample. "
            f"Use cv={units} or fewer."
        )


def assign_folds(count: int, nobs: int, clusters: Ints | None, seed: int) -> Ints:
    """Give each row a fold, keeping clusters whole."""
    units = nobs if clusters is None else int(clusters.max()) + 1
    check_fold_count(count, units, "rows" if clusters is None else "groups")
    fold_of_unit = np.random.default_rng([seed, 1]).permutation(units) % count
    return fold_of_unit if clusters is None else fold_of_unit[clusters]


def stratified_folds(count: int, strata: Floats, seed: int) -> Ints:
    """Give each row a fold, with each stratum spread evenly over the folds."""
    check_fold_count(count, len(strata), "rows")
    shuffled = np.random.default_rng([seed, 1]).permutation(len(strata))
    # Sort by stratum, at random within each, and deal the folds out in that order.
    order = np.lexsort((shuffled, strata))
    rank_of_row = np.argsort(order)
    return rank_of_row % count
