"""Rows of a sparse design, net of their means, without ever being made dense.

Subtracting means fills a sparse matrix V with non-zeros. So `SparseRows` keeps the parts of
``(V - G B) T`` apart: G has the dummies of a fixed effect, or the constant, B their means,
and T maps the columns to others. Products, leverages and cross-products all follow from the
parts.

The functions at the end take dense or sparse rows alike, so that an estimator is written once.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from lavareg._numerics import linalg
from lavareg._numerics.linalg import CHUNK_CELLS, spans
from lavareg._types import Floats, Ints, Matrix

# With a larger share of non-zeros, dense products are faster than sparse ones.
MOST_NON_ZERO = 0.1
# A quadratic form is taken from cross-products only if its terms exceed it by at most this.
_MOST_CANCELLATION = 1e6
# The random combinations of columns by which that is judged.
_PROBES = 4
# A pair of non-zeros in a quadratic form costs about as much as this many terms of a product.
_COST_OF_PAIR = 4


def compact(matrix: Matrix) -> Matrix:
    """Return a sparse matrix as a dense one if it has many non-zeros, and else as CSR."""
    if not sparse.issparse(matrix):
        return matrix
    is_dense = matrix.nnz > MOST_NON_ZERO * matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if is_dense else matrix.tocsr()


@dataclass(frozen=True)
class SparseRows:
    """The matrix ``(values - dummies @ means) @ [I; -solved] @ right``, which is never formed.

    Attributes
    ----------
    values, dummies, means
        V (n, q + e), G (n, levels) and B (levels, q + e). The last e columns of V are the
        dummies of any further fixed effects.
    solved : ndarray (e, q), optional
        The coefficients of the q columns on those dummies.
    right : (q, m), optional
        A map to other columns. None is the identity.
    """

    values: Matrix
    dummies: Matrix
    means: Matrix
    solved: Floats | None = None
    right: Matrix | None = None

    __array_ufunc__ = None  # So that ``array @ rows`` comes here.

    @classmethod
    def of(cls, values: Matrix) -> "SparseRows":
        """Return a sparse matrix as it is, with nothing subtracted."""
        count, width = values.shape
        return cls(values, sparse.csr_array((count, 0)), np.zeros((0, width)))

    @classmethod
    def identity(cls, width: int) -> "SparseRows":
        """Return the identity matrix, on which a linear function of rows gives its matrix."""
        return cls.of(sparse.eye_array(width, format="csr"))

    def __len__(self) -> int:
        return int(self.values.shape[0])

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        if self.right is not None:
            return len(self), self.right.shape[1]
        if self.solved is not None:
            return len(self), self.solved.shape[1]
        return len(self), self.values.shape[1]

    def times(self, matrix: Matrix) -> "SparseRows":
        """Return ``self @ matrix``, still not formed."""
        if self.right is not None:
            matrix = self.right @ matrix
        return replace(self, right=matrix)

    def combined(self, combinations: Matrix) -> "SparseRows":
        """Return ``combinations @ self``, for a sparse matrix that scales or sums rows."""
        return replace(
            self, values=combinations @ self.values, dummies=combinations @ self.dummies
        )

    def take(self, rows: Ints | slice) -> "SparseRows":
        """Return some rows, with the means of only those levels that they have."""
        dummies = self.dummies[rows]
        present, codes = np.unique(dummies.indices, return_inverse=True)
        shape = dummies.shape[0], len(present)
        dummies = sparse.csr_array((dummies.data, codes, dummies.indptr), shape=shape)
        return replace(
            self, values=self.values[rows], dummies=dummies, means=self.means[present]
        )

    def __getitem__(self, key: tuple[slice, Any]) -> Any:
        """Select columns, as in ``rows[:, columns]``.

        A slice of them stays unformed. One column, or a list, comes as an array.
        """
        _, wanted = key
        width = self.shape[1]
        columns = np.arange(width)[wanted]
        selector = sparse.eye_array(width, format="csc")[:, np.atleast_1d(columns)]
        if isinstance(wanted, slice):
            return self.times(selector)
        selected = self @ selector.toarray()
        return selected if np.ndim(columns) else selected[:, 0]

    def on_values(self, matrix: Matrix | None = None) -> Matrix | None:
        """Return T such that ``self @ matrix = (values - dummies @ means) @ T``.

        That is ``[I; -solved] @ right @ matrix``. None, in or out, stands for the identity.
        """
        if self.right is not None:
            matrix = self.right if matrix is None else self.right @ matrix
        if self.solved is None:
            return matrix
        if matrix is None:
            matrix = sparse.eye_array(self.solved.shape[1], format="csr")
        below = -(self.solved @ matrix)
        if sparse.issparse(matrix):
            return compact(sparse.vstack([matrix, sparse.csr_array(below)]))
        return np.concatenate([matrix, below])

    def __matmul__(self, matrix: Floats) -> Floats:
        """Return ``self @ matrix`` as an array, without forming these rows."""
        on_values = self.on_values(matrix)
        product = self.values @ on_values
        if self.dummies.shape[1]:
            product -= self.dummies @ (self.means @ on_values)
        return product

    def __rmatmul__(self, matrix: Floats) -> Floats:
        """Return ``matrix @ self`` as an array, without forming these rows."""
        sums = matrix @ self.values - (matrix @ self.dummies) @ self.means
        if self.solved is not None:
            # The last columns are further fixed effects' dummies, whose fit is subtracted.
            width = self.solved.shape[1]
            sums = sums[..., :width] - sums[..., width:] @ self.solved
        return sums if self.right is None else sums @ self.right

    def toarray(self) -> Floats:
        """Form the matrix."""
        if self.right is not None:
            keeps_few_columns = 4 * self.shape[1] < self.right.shape[0]
            if isinstance(self.right, np.ndarray) or keeps_few_columns:
                # Multiplying first is cheaper than forming all the columns.
                return replace(self, right=None) @ as_dense(self.right)
        demeaned = as_dense(self.values) - as_dense(self.dummies @ self.means)
        T = self.on_values()
        return demeaned if T is None else demeaned @ T

    def _blocks(self) -> list[slice]:
        """Cut the rows into slices that are small enough to be made dense."""
        widest = max(self.shape[1], self.values.shape[1])
        return spans(len(self), widest, 4 * CHUNK_CELLS)

    def value_squares(self) -> Floats:
        """Return the sum of squares of each column of ``values``, before means are subtracted.

        Rounding errors are relative to these.
        """
        column_of_entry = self.values.indices
        return np.bincount(column_of_entry, self.values.data**2, self.values.shape[1])

    def _inner_product(self, other: "SparseRows") -> Matrix:
        """Return ``(V - G B)' (V2 - G2 B2)``, which is sparse if it can be.

        V, G and B are the ``values``, ``dummies`` and ``means``, with a 2 for those of
        ``other``. The product is ``V'V2 - B'G' (V2 - G2 B2) - V'G2 B2``.
        """
        V = compact(self.values)
        G = self.dummies
        B = compact(self.means)
        V2 = compact(other.values)
        G2 = other.dummies
        B2 = compact(other.means)
        level_sums = compact(G.T @ V2 - (G.T @ G2) @ B2)
        product = compact(V.T @ V2)
        product = product - B.T @ level_sums
        product = product - compact(V.T @ G2) @ B2
        return compact(product)

    def cross_product(self, other: "SparseRows", *, checked: bool = True) -> Floats:
        """Return ``self.T @ other`` as an array.

        If ``checked``, rows whose sparse parts would cancel are made dense, a block at a time.
        """
        if checked and not self.is_well_conditioned():
            products = (
                self.take(span).toarray().T @ other.take(span).toarray()
                for span in self._blocks()
            )
            return np.asarray(sum(products))
        product = self._inner_product(other)
        own_map = self.on_values()
        other_map = other.on_values()
        if other_map is not None:
            product = product @ other_map
        if own_map is not None:
            product = own_map.T @ product
        return as_dense(product)

    def is_well_conditioned(self) -> bool:
        """Return True if sums of squares keep their digits when expanded into the sparse parts.

        For a few random combinations of the columns, it compares the size of the terms that are
        added with the true sum of squares.
        """
        probes = np.random.default_rng(0).standard_normal((self.shape[1], _PROBES))
        size_of_terms = self.value_squares() @ row_squares(self.on_values(probes))
        sum_of_squares = np.square(self @ probes).sum()
        return bool(size_of_terms <= _MOST_CANCELLATION * sum_of_squares)

    def _should_be_formed(self) -> bool:
        """Return True if sums of squares cost less, or keep more digits, from formed rows."""
        non_zeros_by_row = np.diff(self.values.indptr)
        pairs = np.square(non_zeros_by_row, dtype=float).sum()
        cost_of_forming = self.values.nnz * self.shape[1]
        return _COST_OF_PAIR * pairs > cost_of_forming or not self.is_well_conditioned()

    def column_squares(self) -> Floats:
        """Return each column's sum of squares."""
        if self._should_be_formed():
            by_block = [
                column_squares(self.take(span).toarray()) for span in self._blocks()
            ]
            return np.sum(by_block, axis=0)
        product = self._inner_product(self)
        T = self.on_values()
        if T is None:
            return product.diagonal()
        # The diagonal of T' product T.
        return np.ravel((T * (product @ T)).sum(axis=0))

    def row_squares(self) -> Floats:
        """Return each row's sum of squares. A row must have at most one level.

        A row is ``(v - g b) T``, for its ``values`` v, its entry g of ``dummies``, its
        level's ``means`` b, and T from `on_values`. With ``Q = T T'``, its sum of squares is
        ``v'Qv + g (g b'Qb - 2 v'Qb)``. The work is the square of a row's non-zeros, and not
        their product with the number of columns.
        """
        T = self.on_values()
        if T is None or self._should_be_formed():
            blocks = (self.take(span).toarray() for span in self._blocks())
            return np.concatenate([linalg.row_squares(each) for each in blocks])
        Q = as_dense(T @ T.T)
        squares = _quadratic_forms(self.values, Q)
        by_level = self.dummies.tocsc()
        for levels in spans(by_level.shape[1], len(Q), 4 * CHUNK_CELLS):
            members = by_level[:, levels].tocoo()
            g = members.data
            level_of_member = members.col
            B = self.means[levels]
            BQ = B @ Q
            entries = self.values[members.row].tocoo()
            terms = entries.data * BQ[level_of_member[entries.row], entries.col]
            vQb = np.bincount(entries.row, terms, members.nnz)
            bQb = np.ravel((B * BQ).sum(axis=1))[level_of_member]
            squares[members.row] += g * (g * bQb - 2 * vQb)
        return np.maximum(squares, 0.0)


# Rows of a design, or of a linear function of it: an array, unless the design is sparse.
DenseOrSparse: TypeAlias = Floats | SparseRows


def _quadratic_forms(V: Matrix, Q: Floats) -> Floats:
    """Return ``v'Qv`` for each row v of a CSR matrix V, and a symmetric Q.

    That is the sum of ``v_j v_k Q_jk`` over the pairs of a row's non-zeros. Rows with equally
    many non-zeros are done together.
    """
    counts = np.diff(V.indptr)
    forms = np.zeros(V.shape[0])
    flat_Q = Q.ravel()
    for count in np.unique(counts[counts > 0]).tolist():
        rows = np.flatnonzero(counts == count)
        first, second = np.triu_indices(count)
        multiplicity = np.where(first == second, 1.0, 2.0)
        for span in spans(len(rows), len(first), CHUNK_CELLS // 8):
            # These three have a column for each row of V, and a row for each of its non-zeros.
            entries = V.indptr[rows[span]] + np.arange(count)[:, None]
            columns = V.indices[entries].astype(np.intp)
            values = V.data[entries]
            row_starts_in_Q = len(Q) * columns
            terms = flat_Q.take(row_starts_in_Q[first] + columns[second])
            terms *= values[first]
            terms *= values[second]
            forms[rows[span]] = multiplicity @ terms
    return forms


def as_dense(matrix: Matrix | SparseRows) -> Floats:
    """Return an array, a sparse matrix or `SparseRows` as an array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def mapped(function: Callable[[Any], Floats], rows: DenseOrSparse) -> DenseOrSparse:
    """Apply a linear function of each row. For `SparseRows`, the result stays unformed.

    The function is then applied to the identity, which gives the matrix that it multiplies by.
    """
    if not isinstance(rows, SparseRows):
        return function(rows)
    return rows.times(function(SparseRows.identity(rows.shape[1])))


def row_squares(matrix: Matrix | SparseRows) -> Floats:
    """Return each row's sum of squares, for dense or sparse rows."""
    if isinstance(matrix, np.ndarray):
        return linalg.row_squares(matrix)
    if isinstance(matrix, SparseRows):
        return matrix.row_squares()
    return np.ravel((matrix * matrix).sum(axis=1))


def column_squares(matrix: DenseOrSparse) -> Floats:
    """Return each column's sum of squares, for dense rows or `SparseRows`."""
    if isinstance(matrix, SparseRows):
        return matrix.column_squares()
    return linalg.row_squares(matrix.T)


def cross_product(first: Any, second: Any) -> Floats:
    """Return ``first.T @ second``, for dense rows or `SparseRows`."""
    if isinstance(first, SparseRows):
        return first.cross_product(second)
    return first.T @ second
