"""A sparse design held in memory, as a `Source`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from lavareg._numerics.linalg import (
    CHUNK_CELLS,
    pivoted_cholesky,
    row_squares,
    solve_triangular,
    spans,
)
from lavareg._numerics.rows.fixed_effects import Absorber, indicators, renumber
from lavareg._numerics.rows.in_memory import Rows
from lavareg._numerics.rows.source import RowChunk
from lavareg._numerics.rows.sufficient_stats import SufficientStats, compress
from lavareg._numerics.sparse_rows import SparseRows, as_dense
from lavareg._types import Floats, Ints, Matrix

# The cross-product is trusted for a column that keeps this share of its sum of squares, given
# the columns before it. The others are regressed on those, row by row.
_LEAST_PIVOT = 1e-4
# A residual below this share of its column's length is rounding error.
_ROUNDING = 3e-14
# The rows in a chunk that is never made dense.
_UNFORMED_ROWS = 2**17


def triangle_of(rows: SparseRows) -> Floats:
    """Return R, with ``R'R = rows'rows`` and no more rows than the rank, as accurately as QR.

    Pivoted Cholesky of the cross-product gives the rows of R for the well-conditioned columns.
    Each other column is regressed on those, with iterative refinement, and the QR of the
    residuals gives the remaining rows. R's columns are in their original order.
    """
    width = rows.shape[1]
    lengths = np.sqrt(rows.value_squares()[:width])
    unit = 1 / np.where(lengths > 0, lengths, 1.0)
    gram = rows.cross_product(rows, checked=False)
    gram *= unit
    gram *= unit[:, None]
    R, order = pivoted_cholesky(gram, _LEAST_PIVOT)
    del gram
    rank, scaled = len(R), rows.times(sparse.diags_array(unit).tocsr()[:, order])
    others = rank + np.flatnonzero(lengths[order[rank:]])
    first = np.asfortranarray(R[:, :rank])

    def residual_maker(columns: Ints) -> Floats:
        N = np.zeros((width, len(columns)))
        N[columns, np.arange(len(columns))] = 1.0
        N[:rank] = -solve_triangular(first, R[:, columns]) if rank else 0.0
        return N

    remaining = [others[:0]]
    for columns in (
        others[span] for span in spans(len(others), len(rows), 16 * CHUNK_CELLS)
    ):
        resids = (scaled @ residual_maker(columns)).T
        if (inexact := row_squares(resids) > _ROUNDING**2).any() and rank:
            products = (resids[inexact] @ scaled)[:, :rank]
            R[:, columns[inexact]] += solve_triangular(first, products.T, trans="T")
            resids = (scaled @ residual_maker(columns)).T
        remaining.append(columns[row_squares(resids) > _ROUNDING**2])
    N, below = (
        residual_maker(live := np.concatenate(remaining)),
        np.zeros((0, len(live))),
    )
    for span in spans(len(rows) * bool(len(live)), len(live), 4 * CHUNK_CELLS):
        below = compress(np.vstack([below, scaled.take(span) @ N]))
    full = np.zeros((rank + len(below), width))
    full[:rank, order], full[rank:, order[live]] = R, below
    full *= lengths
    return full


@dataclass(frozen=True)
class SparseDesign(Rows):
    """A sample whose ``exog`` is a sparse matrix in CSR form. Its chunks have `SparseRows`."""

    def _values(self, rows: Ints | None) -> Matrix:
        """Return some rows (all by default) of ``[exog, endog]``."""
        exog, endog = (
            (self.exog, self.endog)
            if rows is None
            else (self.exog[rows], self.endog[rows])
        )
        return sparse.hstack([exog, sparse.csr_array(endog[:, None])], format="csr")

    def _stats(self, rows: Ints | None, absorber: Absorber | None) -> SufficientStats:
        values, weights = (
            self._values(rows),
            self._weights_of(slice(None) if rows is None else rows),
        )
        share = np.ones(values.shape[0]) if weights is None else weights
        mean, centred = share @ values / share.sum(), _constant(share).net(values)
        within = centred if absorber is None else absorber.net(values)
        del values
        if rows is None and (absorber is not None or self.has_constant):
            vars(self)["_within"] = within
        stats = SufficientStats(
            triangle_of(_weighted(within, weights)),
            mean,
            float(share.sum()),
            len(share),
        )
        if absorber is None:
            return stats
        before = (
            share @ centred.values**2 - share.sum() * as_dense(centred.means)[0] ** 2
        )
        explained = np.maximum(before - stats.sums_of_squares(), 0.0)
        return replace(
            stats, fixed_effects_rank=absorber.rank, fixed_effects_ss=explained
        )

    def _held_out_stats(
        self,
        training: Ints,
        held_out: Ints,
        absorber: Absorber,
        levels: Sequence[Ints],
        mean: Floats,
    ) -> SufficientStats:
        main, places = absorber.dummies.main, []
        for code, seen in zip(self.fixed_effects, levels, strict=True):
            at = np.minimum(np.searchsorted(seen, code[held_out]), len(seen) - 1)
            places.append(np.where(seen[at] == code[held_out], at, -1))
        others = [places[at] for at in absorber.dummies.others]
        if any((each < 0).any() for each in others):
            # Levels that training lacks in several effects have to be estimated together.
            return super()._held_out_stats(training, held_out, absorber, levels, mean)
        sizes = [len(levels[at]) for at in absorber.dummies.others]
        weights, unseen = self._weights_of(held_out), places[main] < 0
        values = sparse.hstack(
            [self._values(held_out), *map(indicators, others, sizes)], format="csr"
        )
        trained = sparse.hstack(
            [self._values(training), absorber.dummies.of_others], format="csr"
        )
        # A level's mean is that of its training rows or, if it has none, of its held-out rows.
        new = (
            renumber(self.fixed_effects[main][held_out][unseen])[0]
            if unseen.any()
            else places[main][:0]
        )
        places[main][unseen] = len(levels[main]) + new
        share = np.ones(len(held_out)) if weights is None else weights
        codes = np.concatenate([absorber.codes[main], places[main]])
        both = Absorber([codes], np.concatenate([absorber.weights, share * unseen]))
        rows = both.net(sparse.vstack([trained, values], format="csr")).take(
            slice(len(training), None)
        )
        rows = replace(rows, solved=absorber.net(self._values(training)).solved)
        return SufficientStats(
            triangle_of(_weighted(rows, weights)),
            mean,
            float(share.sum()),
            len(held_out),
        )

    def _joined(self, rows: Ints | slice, origin: Floats | float) -> Floats:
        return np.asfortranarray(
            np.column_stack([as_dense(self.exog[rows]), self.endog[rows]]) - origin
        )

    def _can_merge_folds(self) -> bool:
        return False

    @cached_property
    def _within(self) -> Any:
        """``[exog, endog]`` with the fixed effects or the constant partialled out."""
        values = self._values(None)
        if self.fixed_effects:
            return self.absorber.net(values)
        share = np.ones(len(self.endog)) if self.weights is None else self.weights
        return (
            _constant(share).net(values) if self.has_constant else SparseRows.of(values)
        )

    def _chunk_rows(self, at: Ints | slice, sqrt_w: Floats) -> Any:
        return _weighted(
            self._within.take(at), None if self.weights is None else sqrt_w**2
        )

    def _chunk_size(self, width: int, is_wide: bool) -> int:
        return max(1, 2 * CHUNK_CELLS // width) if is_wide else _UNFORMED_ROWS

    def _compressed(self, chunk: RowChunk) -> RowChunk:
        """Replace each cluster that has more rows than columns by a triangle.

        That has the same cross-product, which is all that sums over the cluster depend on.
        """
        assert chunk.indptr is not None
        assert isinstance(chunk.rows, SparseRows)
        width, factor = chunk.rows.shape[1], chunk.fixed_effects_factor
        parts = [
            chunk.rows,
            SparseRows.of(sparse.csr_array(factor))
            if isinstance(factor, np.ndarray)
            else factor,
        ]
        blocks = []
        for span in map(slice, chunk.indptr[:-1], chunk.indptr[1:]):
            blocks.append(_joint_triangle(*(each.take(span) for each in parts)))
        rows, fixed = np.hsplit(np.vstack(blocks), [width])
        indptr = np.cumsum([0, *map(len, blocks)])
        return RowChunk(rows, indptr, fixed, values=chunk.values)


def _constant(weights: Floats) -> Absorber:
    """Return least squares on a constant."""
    return Absorber([np.zeros(len(weights), int)], weights)


def _weighted(rows: SparseRows, weights: Floats | None) -> SparseRows:
    """Multiply rows by the square roots of any weights."""
    return (
        rows
        if weights is None
        else rows.combined(sparse.diags_array(np.sqrt(weights)).tocsr())
    )


def _joint_triangle(first: SparseRows, second: SparseRows) -> Floats:
    """Return at least one row, and few, with the same cross-product as ``[first, second]``."""
    if len(first) <= first.shape[1] + second.shape[1]:
        return np.hstack([first.toarray(), second.toarray()])
    left, right = first.on_values(), second.on_values()
    maps = [
        sparse.eye_array(each.values.shape[1]) if T is None else sparse.csr_array(T)
        for each, T in ((first, left), (second, right))
    ]
    joined = SparseRows(
        sparse.hstack([first.values, second.values], format="csr"),
        sparse.hstack([first.dummies, second.dummies], format="csr"),
        sparse.block_diag(
            [sparse.csr_array(first.means), sparse.csr_array(second.means)],
            format="csr",
        ),
    )
    R = triangle_of(joined) @ sparse.block_diag(maps, format="csr")
    return R if len(R) else np.zeros((1, R.shape[1]))
