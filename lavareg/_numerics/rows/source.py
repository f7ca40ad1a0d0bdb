"""What the estimators ask of a source of rows, in memory or on a cluster."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from lavareg._numerics.rows.sufficient_stats import SufficientStats
from lavareg._types import Floats, Ints, Mask

# The number of folds, a fold for each row, or pairs of training and held-out rows.
Folds: TypeAlias = int | Ints | Sequence[tuple[Ints, Ints]]


@dataclass(frozen=True)
class SampleStats:
    """Rows to fit on: their factor, and the columns that are thin in them.

    ``reduced`` finds the problems made from them for as long as some results hold those.
    """

    stats: SufficientStats
    thin: Mask | None
    reduced: WeakValueDictionary[Any, Any] = field(
        default_factory=WeakValueDictionary, init=False
    )


@dataclass(frozen=True)
class Split:
    """The whole sample, and each fold's training part with its held-out rows.

    ``with_fold_parts`` gives, for a fold's number, a source whose raw rows know their roles in it.
    """

    whole: SampleStats
    count: int
    folds: Iterator[tuple[SampleStats, SufficientStats]]
    with_fold_parts: "Callable[[int], Source] | None" = None


TRAINING, HELD_OUT, UNUSED = range(3)


class RawRows(NamedTuple):
    """Rows as they were read, with the codes of their fixed effects."""

    exog: Floats
    endog: Floats
    weights: Floats | None
    offset: Floats | None
    fixed_effects: Sequence[Ints]
    fold_parts: Ints | None


# Gives rows another outcome and other weights, with something that adds up over rows.
WorkingResponse: TypeAlias = Callable[[RawRows], tuple[Floats, Floats, Any]]


@dataclass(frozen=True)
class RowChunk:
    """Whole clusters of rows of ``[exog, endog]``, for sums that need residuals.

    Attributes
    ----------
    rows
        Free of fixed effects, centred if the model has a constant, and multiplied
        by the roots of weights that average 1.
    indptr
        Where each cluster starts, then where the last ends; None for single rows.
    fixed_effects_factor, fixed_effects_leverage
        The part of the hat matrix due to the constant and the fixed effects, as
        ``fixed_effects_factor @ fixed_effects_factor.T + diag(fixed_effects_leverage)``.
    sqrt_w
        What each row was multiplied by.
    """

    rows: Floats
    indptr: Ints | None
    fixed_effects_factor: Floats
    fixed_effects_leverage: Floats | float = 0.0
    sqrt_w: Floats | float = 1.0

    @cached_property
    def with_fixed_effects(self) -> Floats:
        """The rows beside the basis, stored row by row."""
        joined = np.empty(
            (len(self.rows), self.rows.shape[1] + self.fixed_effects_factor.shape[1])
        )
        return np.concatenate(
            (self.rows, self.fixed_effects_factor), axis=1, out=joined
        )

    def cluster_sums(self, columns: Floats, residual: Floats) -> Floats:
        """Multiply columns by a residual and sum within each cluster."""
        if self.indptr is None:
            return columns * residual[:, None]
        layout = residual, np.arange(len(residual)), self.indptr
        return sparse.csr_array(layout) @ columns


def cluster_spans(
    clusters: Ints, step: int, by_size: bool = False
) -> Iterator[tuple[Ints, Ints]]:
    """Yield about ``step`` rows at a time, in whole clusters, with their bounds.

    They come in the order of their codes, or ``by_size``, which suits batched solves.
    """
    if by_size:
        clusters = np.argsort(np.argsort(np.bincount(clusters), kind="stable"))[
            clusters
        ]
    order = np.argsort(clusters, kind="stable")
    bounds = np.append(0, np.cumsum(np.unique(clusters, return_counts=True)[1]))
    cuts = np.unique(np.searchsorted(bounds, [*range(0, len(order), step), len(order)]))
    for first, last in pairwise(cuts):
        inside = bounds[first : last + 1]
        yield order[inside[0] : inside[-1]], inside - inside[0]


ChunkFunction: TypeAlias = Callable[[RowChunk], Any]


class Source(Protocol):
    """Rows of ``[exog, endog]`` with their weights, clusters and fixed effects."""

    @property
    def cluster_count(self) -> int:
        """The number of clusters, or zero if rows are independent."""

    def whole(self) -> SampleStats:
        """Reduce all rows."""

    def split(self, folds: Folds, seed: int) -> Split:
        """Reduce the rows of each fold."""

    def reweighted(self, working_response: WorkingResponse) -> tuple["Source", Any]:
        """Return the rows with a new outcome and weights, and the sum that came with them.

        The thin columns stay the same. On Dask this is one pass, reduction included.
        """

    def sum_over_raw_rows(self, working_response: WorkingResponse) -> Any:
        """Return that sum alone."""

    def sum_over_chunks(
        self,
        function: ChunkFunction,
        *,
        clustered: bool,
        hat: bool = False,
        intact: bool = False,
    ) -> Any:
        """Add up a function of blocks. Only with ``hat`` is their hat part filled.

        Unless ``intact``, a cluster may come as other rows with its cross-product.
        """

    def by_row(self, function: ChunkFunction, *, clustered: bool) -> Any:
        """Join a function that gives one value for each row of a block with its hat."""

    def products(
        self,
        functions: Iterable[ChunkFunction],
        clustered: bool,
        hat: bool,
        kernel: Callable[[Floats], Floats] | None = None,
    ) -> tuple[Floats, Floats]:
        """Return ``S' kernel(S)``, and the sums of squares of the columns of ``S``.

        Each function gives some of those columns, with a row for each cluster. A kernel
        sees all clusters in order, and so needs them in memory.
        """

    def fixed_effect_values(self, params: Floats) -> list[Floats]:
        """Estimate the fixed effects that go with some coefficients."""

    def cancelling_fixed_effects(
        self, params: Floats, *, random: bool = False
    ) -> list[Floats]:
        """Return effects that cancel some coefficients in every row.

        Where three or more effects leave a choice, it can be made at ``random``.
        """

    def fixed_effect_ranks(self, clustered: bool = True) -> tuple[int, int]:
        """Return the ranks of two kinds of fixed effects that the hat part lacks.

        The first are nested in the clusters, the second too costly to include.
        """


def check_fold_count(count: int, units: int, noun: str) -> None:
    """Refuse more folds than there are rows or groups to fill them."""
    if count > units:
        raise ValueError(
            f"cv={count} asks for more folds than the {units} {noun} in the sample. "
            f"Use cv={units} or fewer."
        )


def assign_folds(count: int, nobs: int, clusters: Ints | None, seed: int) -> Ints:
    """Give each row a fold, keeping clusters whole."""
    units = nobs if clusters is None else int(clusters.max()) + 1
    check_fold_count(count, units, "rows" if clusters is None else "groups")
    dealt = np.random.default_rng([seed, 1]).permutation(units) % count
    return dealt if clusters is None else dealt[clusters]


def stratified_folds(count: int, strata: Floats, seed: int) -> Ints:
    """Give each row a fold, with each stratum spread evenly over the folds."""
    check_fold_count(count, len(strata), "rows")
    shuffled = np.random.default_rng([seed, 1]).permutation(len(strata))
    return np.argsort(np.lexsort((shuffled, strata))) % count
