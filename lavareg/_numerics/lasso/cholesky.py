"""The Cholesky factor of an active set, updated in place as columns come and go."""

import numpy as np
from scipy.linalg import lapack

from lavareg._types import Floats, Ints, Mask

EMPTY = np.zeros((0, 0), order="F")
_JITTERS = (0.0, 1e-15, 1e-14, 1e-13, 1e-12, 1e-10)


class Cholesky:
    """The triangle with ``upper.T @ upper == gram[active][:, active]``.

    It lies in the corner of a larger array. What is below its diagonal is undefined.
    """

    def __init__(self) -> None:
        self.active: Ints = np.zeros(0, int)
        self._cells = EMPTY

    def upper(self) -> Floats:
        """Copy the triangle."""
        size = len(self.active)
        return np.array(self._cells[:size, :size], order="F")

    def restart(self, active: Ints, rows: Floats, right: Floats, least: float) -> bool:
        """Factor from scratch, given rows of ``gram``, unless a pivot is below ``least``.

        Each row of ``right`` is overwritten with its solution.
        """
        block = rows.take(active, 1, None, "clip")
        upper, _, failed = lapack.dposv(block.T, right.T, 0, 1, 1)
        pivots = upper.diagonal()
        if failed or pivots[pivots.argmin()] ** 2 < least:
            return False
        self.active, self._cells = active, upper
        return True

    def return_to(self, gram: Floats, active: Ints) -> None:
        """Go back to an earlier set, which rounding may now call dependent."""
        if active is self.active:
            return
        block = gram[np.ix_(active, active)]
        for jitter in _JITTERS if len(active) else ():
            self._cells, failed = lapack.dpotrf(block + jitter * np.eye(len(active)))
            if not failed:
                break
        self.active = active

    def solve(self, right: Floats) -> Floats:
        """Solve the normal equations of the active set, for each row of ``right``."""
        if not len(self.active):
            return right
        upper, solve = self._cells[:, : len(self.active)], lapack.dtrtrs
        # Two solves by vectors beat one by a matrix.
        return np.array([solve(upper, solve(upper, row, 0, 1)[0])[0] for row in right])

    def remove(self, keep: Mask) -> None:
        """Drop columns: their rows are folded back into the triangle after them."""
        gone = (~keep).nonzero()[0]
        if not len(gone):
            return
        self.active, first = self.active[keep], gone[0]
        size, moved = len(self.active), keep.nonzero()[0][first:]
        if not len(moved):
            return
        columns = self._cells.T[moved, : len(keep)]
        self._cells[:first, first:size] = columns[:, :first].T
        tail, extra = columns.take(moved, 1, None, "clip").T, columns.take(gone, 1).T
        extra[gone[:, None] > moved] = 0.0
        tail = lapack.dtpqrt(0, min(8, len(tail)), tail, extra, 1, 1)[0]
        self._cells[first:size, first:size] = tail

    def append(self, gram: Floats, entering: Ints, least: float) -> int:
        """Add those columns that are independent, and count them."""
        rows, size = gram.take(entering, 0), len(self.active)
        border = rows.take(self.active, 1).T
        if size:
            border = lapack.dtrtrs(self._cells[:, :size], border, 0, 1, overwrite_b=1)[
                0
            ]
        corner, order, rank, _ = lapack.dpstrf(
            rows.take(entering, 1) - border.T.dot(border), tol=least
        )
        # LAPACK accepts the first pivot whatever the tolerance.
        if rank == 0 or corner[0, 0] ** 2 <= least:
            return 0
        accepted, end = order[:rank] - 1, size + rank
        if end > len(self._cells):
            cells = np.empty((end + 16 + end // 4,) * 2, order="F")
            cells[:size, :size] = self._cells[:size, :size]
            self._cells = cells
        self._cells[:size, size:end] = border[:, accepted]
        self._cells[size:end, size:end] = corner[:rank, :rank]
        self.active = np.concatenate((self.active, entering[accepted]))
        return rank
