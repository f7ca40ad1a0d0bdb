"""Linear smoothers, their leverages, and their leave-one-out residuals.

If fitted values are ``H y``, the fit without row i leaves it the residual ``e_i / (1 - H_ii)``,
and the fit without cluster g leaves ``(I - H_gg)^-1 e_g``. These identities are standard
for least squares and ridge. For lava they hold with the support and its signs fixed.

If a column is non-zero in one cluster alone, ``I - H_gg`` is singular. The residual is zero in
that direction but for rounding, and the pseudo-inverse leaves it so.

H is never formed. It is ``F F'`` for a factor F that comes a chunk of rows at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lavareg._numerics.reduction import ReducedProblem
from lavareg._numerics.rows.source import RowChunk
from lavareg._numerics.sparse_rows import (
    DenseOrSparse,
    SparseRows,
    as_dense,
    row_squares,
)
from lavareg._numerics.threads import one_thread
from lavareg._types import Floats, Ints

# Keeps a division by 1 - H_ii finite.
JITTER = 1e-11
# A leverage within this of 1 counts as 1: no other row can predict that row.
LEVERAGE_ONE = 1e-9
# The series for (I - H_gg)^-1 beats a solve only if each term is this much smaller.
_SLOWEST_DECAY = 0.03
# That series ends at a term of this relative size.
_SERIES_TOLERANCE = 1e-11


@dataclass(frozen=True)
class LinearSmoother:
    """The hat matrix ``U (diag(ridge) + A A') U'`` of the penalised columns.

    ``ridge`` (r,) is ``1 - k`` for ridge's part, and A (r, m) holds what unshrunk columns add.
    The whole hat matrix also has the projection on the unpenalised columns W.
    """

    ridge: Floats
    A: Floats

    @classmethod
    def low_rank(cls, A: Floats) -> "LinearSmoother":
        """Return the smoother ``U A A' U'``. For orthonormal A it is least squares."""
        return cls(np.zeros(len(A)), A)

    @property
    def df(self) -> float:
        """The trace of the hat matrix."""
        return float(self.ridge.sum() + np.square(self.A).sum())

    def squared_norm(self) -> float:
        """Return the hat matrix's sum of squared entries, ``|diag(ridge) + A A'|**2``."""
        of_ridge = self.ridge @ self.ridge
        cross = 2 * self.ridge @ row_squares(self.A)
        of_unshrunk = np.square(self.A.T @ self.A).sum()
        return float(of_ridge + cross + of_unshrunk)

    def fitted(self, z: Floats) -> Floats:
        """Return the fitted values (r,) of an outcome z (r,), both in the singular basis."""
        return self.ridge * z + self.A @ (z @ self.A)

    def factor(self, U: Floats) -> Floats:
        """Return rows of the hat matrix's factor ``[U sqrt(ridge), U A]``, from U's rows."""
        if not self.ridge.any():
            return U @ self.A
        return np.hstack([U * np.sqrt(self.ridge), U @ self.A])

    def leverages(self, U: Floats) -> Floats:
        """Return the diagonal of the hat matrix for some rows of U."""
        return np.einsum("ij,ij,j->i", U, U, self.ridge) + row_squares(U @ self.A)

    def loo_residuals(
        self, problem: ReducedProblem, chunk: RowChunk, U: Floats, resid: Floats
    ) -> tuple[Floats, Floats]:
        """Return a chunk's leave-one-cluster-out residuals, and its rows' leverages.

        ``U`` (n_rows, r) has the chunk's rows of U, and ``resid`` its ordinary residuals.
        """
        unpenalized = problem.unpenalized_factor(chunk.rows)
        leverage = total_leverages(chunk, unpenalized) + self.leverages(U)
        if chunk.indptr is None:
            return _over_one_less(resid, leverage), leverage
        factors = [unpenalized, self.factor(U), chunk.fixed_effects_factor]
        clusters = clusters_by_size(chunk.indptr)
        return solve_in_clusters(factors, resid, clusters), leverage


def _over_one_less(values: Floats, leverage: Floats) -> Floats:
    """Return ``values / (1 - leverage)``, or zero where the leverage is one."""
    return values / np.where(1 - leverage > LEVERAGE_ONE, 1 - leverage, np.inf)


def total_leverages(chunk: RowChunk, factor: DenseOrSparse) -> Floats:
    """Return the diagonal of ``factor @ factor.T``, plus the fixed effects' leverages.

    Those include the constant's.
    """
    fixed = row_squares(chunk.fixed_effects_factor) + chunk.fixed_effects_leverage
    return row_squares(factor) + fixed


def loo_residuals(chunk: RowChunk, factor: DenseOrSparse, resid: Floats) -> Floats:
    """Return leave-one-cluster-out residuals ``(I - H_gg)^-1 e_g``, shape (n_rows,).

    H is ``factor @ factor.T`` plus the chunk's hat matrix of the constant and the fixed
    effects. Without clusters, each row is left out alone.
    """
    if chunk.indptr is None:
        return _over_one_less(resid, total_leverages(chunk, factor))
    factors = [as_dense(factor), chunk.fixed_effects_factor]
    return solve_in_clusters(factors, resid, clusters_by_size(chunk.indptr))


def loo_residuals_factored(chunk: RowChunk, M: Floats, resid: Floats) -> Floats:
    """Return `loo_residuals` for the factor ``chunk.rows @ M``, if possible without it.

    If every cluster has low leverage, the inverse is summed as a Neumann series.
    """
    if chunk.indptr is not None and not isinstance(chunk.rows, SparseRows):
        solved = _by_series(chunk.with_fixed_effects, chunk.indptr, M, resid)
        if solved is not None:
            return solved
    return loo_residuals(chunk, chunk.times(M), resid)


def _by_series(
    columns: Floats, indptr: Ints, M: Floats, resid: Floats
) -> Floats | None:
    """Apply `_neumann_series` to the clusters that start at ``indptr``, a size at a time.

    Returns a value for each row, or None if the series converges slowly in any cluster.
    """
    solved = np.empty_like(resid)
    for rows in clusters_by_size(indptr):
        series = _neumann_series(_take(columns, rows), M, resid[rows])
        if series is None:
            return None
        solved[rows] = series
    return solved


def clusters_by_size(indptr: Ints) -> list[Ints]:
    """Group clusters of equal size, so that each group is one batched solve.

    Cluster g has the rows ``indptr[g]:indptr[g + 1]``. Returns, for each size, the row
    numbers as an array (clusters, size).
    """
    starts = indptr[:-1]
    sizes = np.diff(indptr)
    return [starts[sizes == size, None] + np.arange(size) for size in np.unique(sizes)]


@one_thread()
def solve_in_clusters(
    factors: Sequence[Floats], resid: Floats, clusters: Sequence[Ints]
) -> Floats:
    """Return ``pinv(I - F_g F_g') e_g`` for each cluster g, where ``F = hstack(factors)``.

    ``clusters`` is from `clusters_by_size`. If a cluster has more rows than F has columns,
    Woodbury's identity gives the smaller system ``e + F (I - F'F)^-1 F'e``.
    """
    solved = np.empty_like(resid)
    width = sum(factor.shape[1] for factor in factors)
    for rows in clusters:
        count, size = rows.shape
        parts = [_take(factor, rows) for factor in factors]
        e = resid[rows][:, :, None]
        if size <= width:
            hat = np.zeros((count, size, size))
            for F in parts:
                hat += F @ F.transpose(0, 2, 1)
            e = _solve_one_less(hat, e)
        else:
            F = np.concatenate(parts, axis=2)
            Ft = F.transpose(0, 2, 1)
            e += F @ _solve_one_less(Ft @ F, Ft @ e)
        solved[rows] = e[:, :, 0]
    return solved


def _solve_one_less(hat: Floats, e: Floats) -> Floats:
    """Return ``pinv(I - H) e`` for a stack of blocks H (g, m, m), and e (g, m, 1).

    An eigenvalue of H within `LEVERAGE_ONE` of one counts as one.
    """
    identity = np.eye(hat.shape[1])
    # The trace bounds the eigenvalues, so most blocks need no other check.
    traces = np.einsum("gii->g", hat)
    suspects = hat[traces > 1 - LEVERAGE_ONE]
    try:  # This fails if, and only if, some eigenvalue counts as one.
        np.linalg.cholesky((1 - LEVERAGE_ONE) * identity - suspects)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(hat)
        coordinates = vectors.transpose(0, 2, 1) @ e
        return vectors @ _over_one_less(coordinates, values[:, :, None])
    return np.linalg.solve(identity - hat, e)


def _take(matrix: Floats, rows: Ints) -> Floats:
    """Return ``matrix[rows]`` for 2-D row numbers, as a view if they are consecutive."""
    start = rows[0, 0]
    stop = rows[-1, -1] + 1
    if stop - start == rows.size:
        return matrix[start:stop].reshape(*rows.shape, *matrix.shape[1:])
    return matrix[rows]


def _neumann_series(columns: Floats, M: Floats, e: Floats) -> Floats | None:
    """Sum ``e + H e + H H e + ...`` in each cluster, or return None if that converges slowly.

    ``H = F F'``, where F is ``columns`` (clusters, size, width) with its first ``len(M)``
    columns multiplied by M. ``e`` has the shape (clusters, size).
    """
    term = e
    total = e
    first_square = row_squares(term)
    square = first_square
    while (square > _SERIES_TOLERANCE**2 * first_square).any():
        # The next term is F F' times this one, without forming F.
        sums = (term[:, None] @ columns)[:, 0]
        sums[:, : len(M)] = sums[:, : len(M)] @ M @ M.T
        term = (columns @ sums[:, :, None])[:, :, 0]
        total = total + term
        last_square = square
        square = row_squares(term)
        if (square > _SLOWEST_DECAY**2 * last_square).any():
            return None
    return total
