"""A sparse design held in memory, as a `Source`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from lavareg._numerics.linalg import (
    CHUNK_CELLS,
    pivoted_cholesky,
    row_squares,
    solve_triangular,
    spans,
)
from lavareg._numerics.rows.fixed_effects import (
    Absorber,
    indicators,
    positions_in,
    renumber,
)
from lavareg._numerics.rows.in_memory import Rows
from lavareg._numerics.rows.source import RowChunk
from lavareg._numerics.rows.sufficient_stats import SufficientStats, compress
from lavareg._numerics.sparse_rows import DenseOrSparse, SparseRows, as_dense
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
    rank = len(R)

    # From here on, columns have unit length and are in the order of the pivots.
    scaled = rows.times(sparse.diags_array(unit).tocsr()[:, order])
    triangle = np.asfortranarray(R[:, :rank])
    others = rank + np.flatnonzero(lengths[order[rank:]])
    with_residual = _refine(scaled, R, triangle, others)
    below = np.zeros((0, len(with_residual)))
    if len(with_residual):
        to_resids = _to_residuals(R, triangle, with_residual)
        for span in spans(len(rows), len(with_residual), 4 * CHUNK_CELLS):
            below = compress(np.vstack([below, scaled.take(span) @ to_resids]))

    full = np.zeros((rank + len(below), width))
    full[:rank, order] = R
    full[rank:, order[with_residual]] = below
    full *= lengths
    return full


def _to_residuals(R: Floats, triangle: Floats, columns: Ints) -> Floats:
    """Return the matrix that maps rows to some columns' residuals on the first ``rank``.

    R (rank, width) is from the QR of the rows, and ``triangle`` is its first ``rank`` columns.
    """
    rank, width = R.shape
    mapping = np.zeros((width, len(columns)))
    mapping[columns, np.arange(len(columns))] = 1.0
    if rank:
        mapping[:rank] = -solve_triangular(triangle, R[:, columns])
    return mapping


def _refine(rows: SparseRows, R: Floats, triangle: Floats, others: Ints) -> Ints:
    """Correct R's columns ``others`` in place, by one step of iterative refinement.

    R (rank, width) is the Cholesky factor of the cross-product of ``rows``, whose columns have
    unit length, and ``triangle`` is its first ``rank`` columns. Returns those of the ``others``
    whose residual on the first ``rank`` is more than rounding error.
    """
    rank = len(R)
    with_residual = [others[:0]]
    for span in spans(len(others), len(rows), 16 * CHUNK_CELLS):
        columns = others[span]
        resids = (rows @ _to_residuals(R, triangle, columns)).T
        inexact = row_squares(resids) > _ROUNDING**2
        if inexact.any() and rank:
            # True residuals would be orthogonal to the regressors.
            products = (resids[inexact] @ rows)[:, :rank]
            R[:, columns[inexact]] += solve_triangular(triangle, products.T, trans="T")
            resids = (rows @ _to_residuals(R, triangle, columns)).T
        with_residual.append(columns[row_squares(resids) > _ROUNDING**2])
    return np.concatenate(with_residual)


@dataclass(frozen=True)
class SparseDesign(Rows):
    """A sample whose ``exog`` is a sparse matrix in CSR form. Its chunks have `SparseRows`."""

    def _values(self, rows: Ints | None) -> Matrix:
        """Return some rows (None for all) of ``[exog, endog]``, as a CSR matrix."""
        exog = self.exog if rows is None else self.exog[rows]
        endog = self.endog if rows is None else self.endog[rows]
        return sparse.hstack([exog, sparse.csr_array(endog[:, None])], format="csr")

    def _stats(self, rows: Ints | None, absorber: Absorber | None) -> SufficientStats:
        """Return the sufficient statistics of some rows (None for all).

        ``absorber`` is for those rows' fixed effects, if they are to be removed.
        """
        values = self._values(rows)
        weights = self._weights_of(slice(None) if rows is None else rows)
        w = np.ones(values.shape[0]) if weights is None else weights
        mean = w @ values / w.sum()
        centred = _constant(w).net(values)
        within = centred if absorber is None else absorber.net(values)
        del values
        if rows is None and (absorber is not None or self.has_constant):
            vars(self)["_within"] = (
                within  # Fills that cached property, for later passes.
            )
        R = triangle_of(_weighted(within, weights))
        stats = SufficientStats(R, mean, float(w.sum()), len(w))
        if absorber is None:
            return stats
        (mean_of_values,) = as_dense(centred.means)
        total_squares = w @ centred.values**2 - w.sum() * mean_of_values**2
        explained = np.maximum(total_squares - stats.sums_of_squares(), 0.0)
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
        """Return the statistics of held-out rows, less the fixed effects of the training rows.

        Of the training rows, ``absorber`` has the fixed effects, ``levels`` the sorted codes
        that each of those takes, and ``mean`` the columns' means. The *main* effect has most
        levels.
        """
        dummies = absorber.dummies
        # Each held-out row's level as training numbers it, or -1 if training lacks it.
        codes = [
            positions_in(seen, code[held_out])
            for code, seen in zip(self.fixed_effects, levels, strict=True)
        ]
        if any((codes[at] < 0).any() for at in dummies.others):
            # Levels that training lacks in several effects have to be estimated together.
            return super()._held_out_stats(training, held_out, absorber, levels, mean)
        other_dummies = [
            indicators(codes[at], len(levels[at])) for at in dummies.others
        ]
        held_out_values = sparse.hstack(
            [self._values(held_out), *other_dummies], format="csr"
        )
        training_values = sparse.hstack(
            [self._values(training), dummies.of_others], format="csr"
        )

        # A main level's mean is that of its training rows or, if it has none, of its held-out
        # rows. So such levels get new codes, and other held-out rows get no weight.
        main_codes = codes[dummies.main]
        unseen = main_codes < 0
        if unseen.any():
            new_codes, _ = renumber(self.fixed_effects[dummies.main][held_out][unseen])
            main_codes[unseen] = len(levels[dummies.main]) + new_codes
        weights = self._weights_of(held_out)
        w = np.ones(len(held_out)) if weights is None else weights
        by_main_level = Absorber(
            [np.concatenate([absorber.codes[dummies.main], main_codes])],
            np.concatenate([absorber.weights, w * unseen]),
        )
        rows = by_main_level.net(
            sparse.vstack([training_values, held_out_values], format="csr")
        )
        rows = rows.take(slice(len(training), None))
        # The other effects are subtracted with their coefficients from training.
        rows = replace(rows, solved=absorber.net(self._values(training)).solved)
        R = triangle_of(_weighted(rows, weights))
        return SufficientStats(R, mean, float(w.sum()), len(held_out))

    def _joined(self, rows: Ints | slice, origin: Floats | float) -> Floats:
        """Return some rows of ``[exog, endog]`` as an array, less a vector ``origin``."""
        return np.asfortranarray(
            np.column_stack([as_dense(self.exog[rows]), self.endog[rows]]) - origin
        )

    def _can_merge_folds(self) -> bool:
        """Return False: merging needs a triangular R, and `triangle_of` permutes it."""
        return False

    @cached_property
    def _within(self) -> SparseRows:  # type: ignore[override]
        """``[exog, endog]`` with the fixed effects or the constant partialled out."""
        values = self._values(None)
        if self.fixed_effects:
            return self.absorber.net(values)
        if not self.has_constant:
            return SparseRows.of(values)
        w = np.ones(len(self.endog)) if self.weights is None else self.weights
        return _constant(w).net(values)

    def _chunk_rows(self, at: Ints | slice, sqrt_w: Floats) -> SparseRows:
        """Return some rows as a `RowChunk` has them, given their weights' square roots."""
        weights = None if self.weights is None else sqrt_w**2
        return _weighted(self._within.take(at), weights)

    def _chunk_size(self, width: int, is_wide: bool) -> int:
        """Return about how many rows a chunk should have: few if it will be made dense."""
        return max(1, 2 * CHUNK_CELLS // width) if is_wide else _UNFORMED_ROWS

    def _compressed(self, chunk: RowChunk) -> RowChunk:
        """Replace each cluster that has more rows than columns by a triangle.

        That has the same cross-product, which is all that sums over the cluster depend on.
        """
        assert chunk.indptr is not None
        assert isinstance(chunk.rows, SparseRows)
        factor: DenseOrSparse = chunk.fixed_effects_factor
        if not isinstance(factor, SparseRows):
            factor = SparseRows.of(sparse.csr_array(factor))
        blocks = []
        for start, stop in pairwise(chunk.indptr):
            cluster = slice(start, stop)
            blocks.append(
                _joint_triangle(chunk.rows.take(cluster), factor.take(cluster))
            )
        rows, fixed_effects_factor = np.hsplit(np.vstack(blocks), [chunk.rows.shape[1]])
        indptr = np.cumsum([0, *map(len, blocks)])
        return RowChunk(rows, indptr, fixed_effects_factor, values=chunk.values)


def _constant(weights: Floats) -> Absorber:
    """Return the `Absorber` that subtracts weighted means: a fixed effect of one level."""
    return Absorber([np.zeros(len(weights), int)], weights)


def _weighted(rows: SparseRows, weights: Floats | None) -> SparseRows:
    """Multiply rows by the square roots of any weights."""
    if weights is None:
        return rows
    return rows.combined(sparse.diags_array(np.sqrt(weights)).tocsr())


def _joint_triangle(first: SparseRows, second: SparseRows) -> Floats:
    """Return at least one row, and few, with the same cross-product as ``[first, second]``."""
    if len(first) <= first.shape[1] + second.shape[1]:
        return np.hstack([first.toarray(), second.toarray()])
    # Each is its demeaned values times a map. Those values are compressed, and then mapped.
    means = [sparse.csr_array(first.means), sparse.csr_array(second.means)]
    demeaned = SparseRows(
        values=sparse.hstack([first.values, second.values], format="csr"),
        dummies=sparse.hstack([first.dummies, second.dummies], format="csr"),
        means=sparse.block_diag(means, format="csr"),
    )
    maps = sparse.block_diag(
        [_map_of_values(first), _map_of_values(second)], format="csr"
    )
    R = triangle_of(demeaned) @ maps
    return R if len(R) else np.zeros((1, R.shape[1]))


def _map_of_values(rows: SparseRows) -> Matrix:
    """Return the sparse matrix T such that ``rows = (values - dummies @ means) @ T``."""
    T = rows.on_values()
    return sparse.eye_array(rows.values.shape[1]) if T is None else sparse.csr_array(T)
