"""Linear algebra that the estimators share.

Decompositions go by way of the cross-product, which is several times faster than QR or an
SVD, wherever that keeps enough digits.
"""

from contextlib import nullcontext

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from lavareg._numerics.threads import one_thread
from lavareg._types import Floats, Ints

# Work is cut into pieces of this many floats (8 MB), to bound memory.
CHUNK_CELLS = 2**20
# Pieces of this many floats stay in the processor's cache.
CACHE_CELLS = 2**18
# Eigenvalues within this ratio of the largest come out with eleven good digits.
_TRUSTED = 1e-5
# A squared singular value below this share of the largest is rounding error.
_NEGLIGIBLE = 1e-24
# Unit columns do not span a direction whose singular value is below this share of the largest.
_RANK_TOLERANCE = 1e-10
# Two columns are duplicates if their difference is below this share of their length.
_DUPLICATE_TOLERANCE = 1e-9
# The decimal digits of a float.
_DIGITS = 16
# With fewer columns an SVD costs no more than Cholesky and its check.
_WORTH_TRYING = 16
# With fewer columns, a Cholesky factor takes less time than waking SciPy's threads.
_WORTH_THREADS = 3000


def left_singular(
    columns: Floats, floor: float | None = None, most: int | None = None
) -> tuple[Floats, Floats]:
    """Return the left singular vectors (m, r) and squared singular values of ``columns.T``.

    ``columns`` (p, m) has the matrix's columns as rows. The results are the eigenvectors and
    eigenvalues of ``columns.T @ columns``, largest first. The small ones lose digits that way,
    so they are found again from the matrix with the large ones projected out. Values under
    ``floor`` count as zero, and at most ``most`` are returned.
    """
    width, length = columns.shape
    if columns.size == 0:
        return np.zeros((length, 0)), np.zeros(0)
    if length >= 4 * max(width, _WORTH_TRYING):
        basis, upper = np.linalg.qr(columns.T)  # Few columns span little of the space.
        vectors, values = left_singular(upper.T, floor, most)
        return basis @ vectors, values

    values, vectors = np.linalg.eigh(columns.T @ columns)
    values = values[::-1]
    vectors = vectors[:, ::-1]
    if floor is None:
        floor = _NEGLIGIBLE * values[0]
    most = len(values) if most is None else min(most, len(values))
    accurate = int(np.count_nonzero(values > max(_TRUSTED * values[0], floor)))
    if accurate == 0 or accurate >= most:
        count = min(accurate, most)
        return np.array(vectors[:, :count]), values[:count]

    large = np.array(vectors[:, :accurate])
    small = np.array(vectors[:, accurate:])
    # A first-order rotation makes the two groups orthogonal through the matrix too.
    coupling = large.T @ (columns.T @ (columns @ small)) / values[:accurate, None]
    large, small = large + small @ coupling.T, small - large @ coupling
    inner, inner_values = left_singular(columns @ small, floor, most - accurate)
    return np.hstack([large, small @ inner]), np.append(values[:accurate], inner_values)


@one_thread()
def safe_cholesky(gram: Floats, digits: int) -> Floats | None:
    """Return the upper Cholesky factor, or None if fewer than ``digits`` would be accurate.

    Accuracy is judged by LAPACK's estimate of the condition number, at a unit diagonal.
    """
    norms = np.sqrt(gram.diagonal())
    scaled = gram / np.outer(norms, norms)
    upper, failed = lapack.dpotrf(scaled)
    if failed:
        return None
    one_norm = np.abs(scaled).sum(axis=0).max()
    inverse_condition, _ = lapack.dpocon(upper, one_norm)
    if inverse_condition >= 10.0 ** (digits - _DIGITS):
        return upper * norms
    return None


def pivoted_cholesky(gram: Floats, least: float) -> tuple[Floats, Ints]:
    """Return R (rank, p) and an order of the columns, with ``R'R = gram[order][:, order]``.

    Pivots up to ``least`` count as zero. ``gram`` is overwritten.
    """
    if not gram.size or gram.diagonal().max() <= least:
        return gram[:0], np.arange(len(gram))
    threads = one_thread() if len(gram) < _WORTH_THREADS else nullcontext()
    with threads:
        upper, order, rank, _ = lapack.dpstrf(gram.T, least, overwrite_a=True)
    for column in range(rank):  # LAPACK leaves the other triangle as it was.
        upper[column + 1 : rank, column] = 0.0
    return upper[:rank], order - 1  # LAPACK counts from one.


def quick_basis(matrix: Floats, digits: int) -> Floats | None:
    """Return Q of the QR decomposition by Cholesky: ``matrix @ inverse(R)``.

    Returns None if the matrix is too ill-conditioned to leave ``digits`` accurate digits.
    """
    upper = safe_cholesky(matrix.T @ matrix, digits)
    if upper is None:
        return None
    with one_thread():
        return blas.dtrsm(1.0, upper, matrix, side=1)


def column_basis(matrix: Floats) -> Floats:
    """Return an orthonormal basis of the columns, whatever their scales."""
    norms = np.linalg.norm(matrix, axis=0)
    matrix = matrix[:, norms > 0] / norms[norms > 0]
    if matrix.size == 0:
        return np.zeros((len(matrix), 0))
    if _WORTH_TRYING <= matrix.shape[1] <= len(matrix):
        basis = quick_basis(matrix, digits=12)
        if basis is not None:
            return basis
    basis, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return basis[:, values > _RANK_TOLERANCE * values[0]]


def find_duplicate_columns(columns: Floats) -> tuple[Ints, Floats] | None:
    """Find duplicates among a design's columns, given as rows; return None if there are none.

    Returns, for each column, the first that equals it up to a sign, and that sign. Duplicates
    have the same absolute product with any vector. So the columns are sorted by one such
    product, and only neighbours in that order are compared in full.
    """
    arbitrary = np.cos(np.arange(columns.shape[1]))
    keys = np.abs(columns @ arbitrary)
    order = np.argsort(keys)
    tolerance = _DUPLICATE_TOLERANCE * np.sqrt(row_squares(columns))
    differs_from_next = np.diff(keys[order]) > 10 * tolerance[order[1:]]
    if differs_from_next.all():
        return None

    first = np.arange(len(columns))
    signs = np.ones(len(columns))
    ties = np.flatnonzero(~differs_from_next)
    run_starts = np.flatnonzero(np.diff(ties) > 1) + 1
    for run in np.split(ties, run_starts):
        # A run of consecutive ties links one more column than it has ties.
        suspects = np.sort(order[run[0] : run[-1] + 2])
        while len(suspects) > 1:
            leader = suspects[0]
            flips = np.where(columns[suspects] @ columns[leader] < 0, -1.0, 1.0)
            differences = columns[suspects] * flips[:, None] - columns[leader]
            same = np.linalg.norm(differences, axis=1) <= tolerance[leader]
            first[suspects[same]] = leader
            signs[suspects[same]] = flips[same]
            suspects = suspects[~same]
    return first, signs


@one_thread()
def solve_triangular(upper: Floats, right: Floats, trans: str = "N") -> Floats:
    """Call SciPy's triangular solve without waking its threads, which would slow NumPy's."""
    return linalg.solve_triangular(upper, right, trans)


def row_squares(matrix: Floats) -> Floats:
    """Return each row's sum of squares, without a copy of the matrix."""
    return np.einsum("ij,ij->i", matrix, matrix)


def project_out(basis: Floats, vector: Floats) -> Floats:
    """Return a vector's residual on orthonormal columns, taken twice for accuracy."""
    for _ in range(2):
        vector = vector - basis @ (basis.T @ vector)
    return vector


def spans(count: int, width: int, cells: int = CHUNK_CELLS) -> list[slice]:
    """Cut ``range(count)`` into slices, whose rows of ``width`` floats fit in ``cells``."""
    step = max(1, cells // max(1, width))
    return [slice(at, min(count, at + step)) for at in range(0, count, step)]
