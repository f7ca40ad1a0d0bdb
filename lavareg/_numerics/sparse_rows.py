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
        last = next(m for m in (self.right, self.solved, self.values) if m is not None)
        return len(self), last.shape[1]

    def times(self, matrix: Matrix) -> "SparseRows":
        """Return ``self @ matrix``, still not formed."""
        return replace(
            self, right=matrix if self.right is None else self.right @ matrix
        )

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
        """Select columns. A slice of them stays unformed, and any others are dense."""
        columns = np.arange(width := self.shape[1])[key[1]]
        selector = sparse.eye_array(width, format="csc")[:, np.atleast_1d(columns)]
        if isinstance(key[1], slice):
            return self.times(selector)
        selected = self @ selector.toarray()
        return selected if np.ndim(columns) else selected[:, 0]

    def on_values(self, matrix: Matrix | None = None) -> Matrix | None:
        """Return ``[I; -solved] @ right @ matrix``, or None for the identity."""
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
        on_values = self.on_values(matrix)
        product = self.values @ on_values
        if self.dummies.shape[1]:
            product -= self.dummies @ (self.means @ on_values)
        return product

    def __rmatmul__(self, matrix: Floats) -> Floats:
        sums = matrix @ self.values - (matrix @ self.dummies) @ self.means
        if self.solved is not None:
            width = self.solved.shape[1]
            sums = sums[..., :width] - sums[..., width:] @ self.solved
        return sums if self.right is None else sums @ self.right

    def toarray(self) -> Floats:
        """Form the matrix."""
        if self.right is not None and (
            isinstance(self.right, np.ndarray)
            or 4 * self.shape[1] < self.right.shape[0]
        ):
            return replace(self, right=None) @ as_dense(self.right)
        rows, T = (
            as_dense(self.values) - as_dense(self.dummies @ self.means),
            self.on_values(),
        )
        return rows if T is None else rows @ T

    def _blocks(self) -> list[slice]:
        """Cut the rows into blocks that may be formed."""
        return spans(
            len(self), max(self.shape[1], self.values.shape[1]), 4 * CHUNK_CELLS
        )

    def value_squares(self) -> Floats:
        """Return the sums of squares of V's columns, to which rounding errors are relative."""
        return np.bincount(
            self.values.indices, self.values.data**2, self.values.shape[1]
        )

    def _inner_product(self, other: "SparseRows") -> Matrix:
        """Return ``(V - G B)' (V2 - G2 B2)``, which is sparse if it can be."""
        V, G, B = compact(self.values), self.dummies, compact(self.means)
        V2, G2, B2 = compact(other.values), other.dummies, compact(other.means)
        level_sums = compact(G.T @ V2 - (G.T @ G2) @ B2)
        product = compact(V.T @ V2)
        for term in B.T @ level_sums, compact(V.T @ G2) @ B2:
            product = product - term
        return compact(product)

    def cross_product(self, other: "SparseRows", *, checked: bool = True) -> Floats:
        """Return ``self.T @ other``. If ``checked``, ill-conditioned rows are formed."""
        if checked and not self.is_well_conditioned():
            pairs = (
                (self.take(at).toarray(), other.take(at).toarray())
                for at in self._blocks()
            )
            return np.asarray(sum(a.T @ b for a, b in pairs))
        product, first, second = (
            self._inner_product(other),
            self.on_values(),
            other.on_values(),
        )
        product = product if second is None else product @ second
        return as_dense(product if first is None else first.T @ product)

    def is_well_conditioned(self) -> bool:
        """Return True if quadratic forms keep their digits, judged by a few projections."""
        probes = np.random.default_rng(0).standard_normal((self.shape[1], 4))
        terms = self.value_squares() @ row_squares(self.on_values(probes))
        return bool(terms <= _MOST_CANCELLATION * np.square(self @ probes).sum())

    def _should_be_formed(self) -> bool:
        """Return True if sums of squares cost less, or keep more digits, from formed rows."""
        pairs = np.square(np.diff(self.values.indptr), dtype=float).sum()
        is_narrow = 4 * pairs > self.values.nnz * self.shape[1]
        return is_narrow or not self.is_well_conditioned()

    def column_squares(self) -> Floats:
        """Return each column's sum of squares."""
        if self._should_be_formed():
            return np.sum(
                [column_squares(self.take(at).toarray()) for at in self._blocks()], 0
            )
        product, T = self._inner_product(self), self.on_values()
        return (
            product.diagonal()
            if T is None
            else np.ravel((T * (product @ T)).sum(axis=0))
        )

    def row_squares(self) -> Floats:
        """Return each row's sum of squares. A row must have at most one level.

        With ``Q = T T'``, that is ``v'Qv - 2 v'Qb + b'Qb`` for a row v whose level has the
        means b. So it takes the square of a row's non-zeros, and not their product with the
        columns.
        """
        V, T = self.values, self.on_values()
        if T is None or self._should_be_formed():
            blocks = (self.take(span).toarray() for span in self._blocks())
            return np.concatenate([linalg.row_squares(each) for each in blocks])
        Q = as_dense(T @ T.T)
        squares = _quadratic_forms(V, Q)
        by_level = self.dummies.tocsc()
        for span in spans(by_level.shape[1], len(Q), 4 * CHUNK_CELLS):
            cells, B = by_level[:, span].tocoo(), self.means[span]
            BQ, own = B @ Q, V[cells.row].tocoo()
            cross = np.bincount(
                own.row, own.data * BQ[cells.col[own.row], own.col], cells.nnz
            )
            of_means = np.ravel((B * BQ).sum(axis=1))[cells.col]
            squares[cells.row] += cells.data * (cells.data * of_means - 2 * cross)
        return np.maximum(squares, 0.0)


# Rows of a design, or of a linear function of it: an array, unless the design is sparse.
DenseOrSparse: TypeAlias = Floats | SparseRows


def _quadratic_forms(V: Matrix, Q: Floats) -> Floats:
    """Return the diagonal of ``V Q V'``, taking rows with equally many non-zeros together."""
    counts, forms, flat = np.diff(V.indptr), np.zeros(V.shape[0]), Q.ravel()
    for count in np.unique(counts[counts > 0]).tolist():
        own = np.flatnonzero(counts == count)
        first, second = np.triu_indices(count)
        twice = np.where(first == second, 1.0, 2.0)
        for span in spans(len(own), len(first), CHUNK_CELLS // 8):
            at = V.indptr[own[span]] + np.arange(count)[:, None]
            columns, values = V.indices[at].astype(np.intp), V.data[at]
            terms = flat.take((len(Q) * columns)[first] + columns[second])
            terms *= values[first]
            terms *= values[second]
            forms[own[span]] = twice @ terms
    return forms


def as_dense(matrix: Any) -> Floats:
    """Return an array, a sparse matrix or `SparseRows` as an array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def mapped(function: Callable[[Any], Floats], rows: Any) -> Any:
    """Apply a linear function of each row. For `SparseRows`, the result stays unformed."""
    if not isinstance(rows, SparseRows):
        return function(rows)
    return rows.times(function(SparseRows.identity(rows.shape[1])))


def row_squares(matrix: Any) -> Floats:
    """Return each row's sum of squares, for dense or sparse rows."""
    if isinstance(matrix, np.ndarray):
        return linalg.row_squares(matrix)
    if isinstance(matrix, SparseRows):
        return matrix.row_squares()
    return np.ravel((matrix * matrix).sum(axis=1))


def column_squares(matrix: Any) -> Floats:
    """Return each column's sum of squares, for dense rows or `SparseRows`."""
    if isinstance(matrix, SparseRows):
        return matrix.column_squares()
    return linalg.row_squares(matrix.T)


def cross_product(first: Any, second: Any) -> Floats:
    """Return ``first.T @ second``, for dense rows or `SparseRows`."""
    if isinstance(first, SparseRows):
        return first.cross_product(second)
    return first.T @ second
