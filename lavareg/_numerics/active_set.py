"""The lasso on a working set of columns, by block principal pivoting.

Write the lasso as ``min |y - X x|**2 + 2 t |x|_1``, with ``t = lambda1 / 2``. Scale the columns
to unit length, and let G be their Gram matrix, c their products with y, and w the penalty
weights that the scaling implies. On an active set A with signs s, the KKT conditions give::

    x_A(t) = G_AA^-1 c_A - t * G_AA^-1 (w_A * s)

This is the solution if its signs are s, and the gradient ``c - G x`` is within ``t * w``
outside A. `Pivoter` exchanges all columns that break a condition at once (Judice and Pires
1994). If that cycles, it exchanges one at a time (Osborne, Presnell and Turlach 2000),
which always ends.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from lavareg._numerics.linalg import row_squares
from lavareg._types import Floats, Ints, Mask

# BLAS multiplies fewer vectors than this by a matrix more quickly one at a time.
_FEW_VECTORS = 8
# Ridges to try in turn, until a Gram matrix with a unit diagonal has a Cholesky factor.
_JITTERS = (0.0, 1e-15, 1e-14, 1e-13, 1e-12, 1e-10)
# The most columns in a block of LAPACK's QR update.
_QR_BLOCK = 8


class LassoData(NamedTuple):
    """A lasso's response y (r,) and design ``X = diag(row_scale) @ unscaled_Xt.T`` (r, p)."""

    y: Floats
    row_scale: Floats
    unscaled_Xt: Floats

    def columns(self, indices: Ints) -> Floats:
        """Return a copy of some columns of X, as rows: shape (len(indices), r)."""
        Xt = self.unscaled_Xt.take(indices, 0)
        Xt *= self.row_scale
        return Xt

    def products(self, resids: Floats) -> Floats:
        """Return ``resids @ X``, shape (m, p), for m residuals as rows."""
        scaled = resids * self.row_scale
        if len(scaled) < _FEW_VECTORS:
            return np.array([self.unscaled_Xt @ each for each in scaled])
        return scaled @ self.unscaled_Xt.T


class WorkingSet:
    """The columns that the solver considers: a growing subset of X, scaled to unit length.

    Unit length lets one threshold tell a dependent column from an independent one.

    Attributes
    ----------
    columns, norms : ndarray (m,)
        Their positions in X, and their lengths there.
    unit_Xt, gram : ndarray (m, r) and (m, m)
        The scaled columns as rows, and their Gram matrix G.
    right_sides : ndarray (2, m)
        `y_products` above `penalty_weights`, stacked so that one solve serves both.
    """

    def __init__(self, data: LassoData) -> None:
        self._data = data
        self.columns: Ints = np.zeros(0, int)
        self.norms: Floats = np.zeros(0)
        self.right_sides: Floats = np.zeros((2, 0))
        self.unit_Xt: Floats = np.zeros((0, len(data.y)))
        self.gram: Floats = np.zeros((0, 0))

    @property
    def y_products(self) -> Floats:
        """The scaled columns' products with y, c, shape (m,)."""
        return self.right_sides[0]

    @property
    def penalty_weights(self) -> Floats:
        """The scaled columns' weights in the penalty, ``w = 1 / norms``, shape (m,)."""
        return self.right_sides[1]

    def extend(self, added: Ints) -> None:
        """Add columns that are not in the working set yet, and enlarge the Gram matrix."""
        unit_Xt = self._data.columns(added)
        norms = np.sqrt(row_squares(unit_Xt))
        norms[norms == 0] = 1.0  # Such a column never becomes active.
        unit_Xt *= (1 / norms)[:, None]

        gram = unit_Xt.dot(unit_Xt.T)
        right_sides = np.array([unit_Xt.dot(self._data.y), 1 / norms])
        old = len(self.columns)
        if old:
            among_added = gram
            size = old + len(added)
            gram = np.empty((size, size))
            gram[:old, :old] = self.gram
            gram[old:, old:] = among_added
            gram[old:, :old] = unit_Xt @ self.unit_Xt.T
            gram[:old, old:] = gram[old:, :old].T
            added = np.concatenate((self.columns, added))
            norms = np.concatenate((self.norms, norms))
            unit_Xt = np.concatenate((self.unit_Xt, unit_Xt))
            right_sides = np.concatenate((self.right_sides, right_sides), axis=1)
        self.columns = added
        self.norms = norms
        self.unit_Xt = unit_Xt
        self.gram = gram
        self.right_sides = right_sides

    def full_gradients(self, coefs: Floats, divisors: Floats) -> Floats:
        """Return ``X'(y - X x) / divisor`` over all p columns, for each row x of ``coefs``."""
        resids = self._data.y - coefs @ self.unit_Xt
        return self._data.products(resids / divisors[:, None])


EMPTY = np.zeros((0, 0), order="F")


class Cholesky:
    """The upper Cholesky factor of ``G_AA``, updated as columns enter and leave the active set.

    ``G_AA`` is the Gram matrix of the columns `active`. The factor lies in the top left corner
    of a larger array, so that it can grow. What is below its diagonal is undefined.
    """

    def __init__(self) -> None:
        self.active: Ints = np.zeros(0, int)
        self._cells = EMPTY

    def upper(self) -> Floats:
        """Return a copy of the Cholesky factor, shape (|A|, |A|)."""
        size = len(self.active)
        return np.array(self._cells[:size, :size], order="F")

    def restart(self, active: Ints, rows: Floats, right: Floats, least: float) -> bool:
        """Factorise ``G_AA`` afresh, and overwrite each row b of ``right`` by ``G_AA^-1 b``.

        ``rows`` is ``G[active]``. Returns False if a squared pivot is below ``least``, which
        means that the columns are linearly dependent.
        """
        # The indices are valid, and "clip" spares NumPy's check of them.
        block = rows.take(active, 1, mode="clip")
        upper, _, failed = lapack.dposv(block.T, right.T, overwrite_a=1, overwrite_b=1)
        pivots = upper.diagonal()
        if failed or pivots[pivots.argmin()] ** 2 < least:
            return False
        self.active = active
        self._cells = upper
        return True

    def return_to(self, gram: Floats, active: Ints) -> None:
        """Factorise ``G_AA`` for an earlier active set, with a tiny ridge if need be."""
        if active is self.active:
            return
        self.active = active
        if not len(active):
            return
        block = gram[np.ix_(active, active)]
        for jitter in _JITTERS:
            self._cells, failed = lapack.dpotrf(block + jitter * np.eye(len(active)))
            if not failed:
                break

    def solve(self, right: Floats) -> Floats:
        """Return ``G_AA^-1 b`` for each row b of ``right``, by two triangular solves."""
        if not len(self.active):
            return right
        upper = self._cells[:, : len(self.active)]
        solutions = []
        for (
            row
        ) in right:  # For so few rows, that is quicker than one solve by a matrix.
            halfway, _ = lapack.dtrtrs(upper, row, trans=1)
            solution, _ = lapack.dtrtrs(upper, halfway)
            solutions.append(solution)
        return np.array(solutions)

    def remove(self, keep: Mask) -> None:
        """Downdate the Cholesky factor, to the active columns that ``keep`` flags.

        Columns before the first that leaves are unchanged. The later ones move left. Their
        entries in the rows of those that left are then rotated into the triangle, by QR.
        """
        gone = (~keep).nonzero()[0]
        if not len(gone):
            return
        self.active = self.active[keep]
        size = len(self.active)
        first = gone[0]
        moved = keep.nonzero()[0][first:]
        if not len(moved):
            return
        columns = self._cells.T[moved, : len(keep)]
        self._cells[:first, first:size] = columns[:, :first].T
        triangle = columns.take(moved, 1, mode="clip").T
        gone_rows = columns.take(gone, 1).T
        gone_rows[gone[:, None] > moved] = 0.0  # These were below the diagonal.
        block_size = min(_QR_BLOCK, len(triangle))
        triangle, *_ = lapack.dtpqrt(
            0, block_size, triangle, gone_rows, overwrite_a=1, overwrite_b=1
        )
        self._cells[first:size, first:size] = triangle

    def append(self, gram: Floats, entering: Ints, least: float) -> int:
        """Add those ``entering`` columns E that are linearly independent, and count them.

        The factor C becomes ``[[C, border], [0, corner]]``. Here ``border = C'^-1 G_AE``, and
        ``corner`` is the pivoted Cholesky factor of ``G_EE - border' border``. A column whose
        squared pivot is at most ``least`` is dependent.
        """
        size = len(self.active)
        rows = gram.take(entering, 0)
        border = rows.take(self.active, 1).T
        if size:
            upper = self._cells[:, :size]
            border, _ = lapack.dtrtrs(upper, border, trans=1, overwrite_b=1)
        schur = rows.take(entering, 1) - border.T.dot(border)
        corner, order, rank, _ = lapack.dpstrf(schur, tol=least)
        # LAPACK accepts the first pivot whatever the tolerance.
        if rank == 0 or corner[0, 0] ** 2 <= least:
            return 0
        accepted = order[:rank] - 1  # LAPACK counts from one.
        end = size + rank
        if end > len(self._cells):
            capacity = end + 16 + end // 4  # Room to spare makes such copies rare.
            cells = np.empty((capacity, capacity), order="F")
            cells[:size, :size] = self._cells[:size, :size]
            self._cells = cells
        self._cells[:size, size:end] = border[:, accepted]
        self._cells[size:end, size:end] = corner[:rank, :rank]
        self.active = np.concatenate((self.active, entering[accepted]))
        return rank


# Block pivoting gives way to single exchanges after this many steps.
_PIVOT_STEPS = 12
# Up to this many active columns, a new Cholesky factor costs less than an update.
_REFACTOR_UP_TO = 110
# An active set that has held for so many penalties is tried on all later ones at once.
_STABLE_AFTER = 3
# Squared distance of a unit column from the active span, below which it is dependent.
_PIVOT_FLOOR = 1e-10
# The same for single exchanges, which are the last resort and so accept more.
_DESCENT_FLOOR = 1e-14
# If one column in so many is active, a product with all of G beats copying their rows.
_WHOLE_GRAM_FROM = 8


class ActiveSet(NamedTuple):
    """A signed active set A, on which the lasso solution is affine in ``t = lambda1 / 2``.

    The solution is ``ols - t * shrinkage``. ``affine`` (2, |A|) stacks the two, so that it is
    also ``(1, -t) @ affine``. ``mask`` is the indicator of A in the working set, as bytes,
    which are quicker to compare than arrays.
    """

    indices: Ints
    signs: Floats
    affine: Floats
    mask: bytes

    @property
    def ols(self) -> Floats:
        """Least squares on the active columns, ``G_AA^-1 c_A``."""
        return self.affine[0]

    @property
    def shrinkage(self) -> Floats:
        """What each unit of t takes from the coefficients, ``G_AA^-1 (w_A * signs)``."""
        return self.affine[1]


class PathSegment(NamedTuple):
    """Lasso solutions at successive penalties that share one signed active set."""

    active_set: ActiveSet
    coefs: list[Floats]
    cholesky: Floats = EMPTY


_NONE = np.zeros(0)
_ORIGIN = ActiveSet(np.zeros(0, int), _NONE, np.zeros((2, 0)), b"")


def at_origin(count: int) -> PathSegment:
    """Return a segment of ``count`` solutions that are all zero."""
    return PathSegment(_ORIGIN, [_NONE] * count)


class Pivoter:
    """Solves the lasso on the working set at one penalty after another, within `steps_left`.

    In all methods ``multipliers`` is ``(1, -t)`` for the penalty ``t = lambda1 / 2``. Its
    product with an active set's ``affine`` gives the coefficients. ``bounds`` is ``t * w``,
    widened by the tolerance: the largest gradient that each inactive column may have.
    On small problems the time goes into calling NumPy, so `_pivot` makes few calls.
    """

    def __init__(self, working: WorkingSet, tol: float) -> None:
        self._working = working
        self._slack = 1 + tol / 2
        # The Gram matrix's columns for one active set, kept for as long as that set lasts.
        self._gathered_for: ActiveSet | None = None
        self._gathered: Floats = _NONE
        self._cholesky = Cholesky()
        self.steps_left = 0
        self.keeps_cholesky = False

    def follow(
        self, start: PathSegment, half_lambdas: Floats, cells: float = np.inf
    ) -> list[PathSegment]:
        """Solve at each ``lambda1 / 2`` in turn, from the last solution in ``start``.

        Returns the solutions, in a segment for each run of one active set. It stops early once
        the Cholesky factors that are kept hold ``cells`` floats.
        """
        working = self._working
        count = len(half_lambdas)
        if not len(working.columns):
            return [at_origin(count)]
        active_set = start.active_set
        coef = start.coefs[-1]
        if len(active_set.mask) < len(working.columns):  # The working set has grown.
            mask = active_set.mask.ljust(len(working.columns), b"\0")
            active_set = active_set._replace(mask=mask)
        multipliers = np.ones((count, 2))  # A row (1, -t) for each penalty t.
        multipliers[:, 1] = -half_lambdas
        bounds = (self._slack * half_lambdas)[:, None] * working.penalty_weights

        segments: list[PathSegment] = []
        done = 0
        while done < count and cells >= 0:
            previous = active_set
            solved = self._pivot(previous, multipliers[done], bounds[done])
            if solved is None:
                solved = self._descend(previous, coef, multipliers[done], bounds[done])
            active_set, coef = solved
            done += 1
            if active_set is previous and segments:
                run = segments[-1].coefs
                run.append(coef)
                if len(run) == _STABLE_AFTER and self.steps_left > 0:
                    later = self._extrapolate(
                        previous, multipliers[done:], bounds[done:]
                    )
                    run.extend(later)
                    done += len(later)
                    coef = run[-1]
            elif self.keeps_cholesky:
                self._cholesky.return_to(working.gram, active_set.indices)
                segments.append(PathSegment(active_set, [coef], self._cholesky.upper()))
                cells -= segments[-1].cholesky.size
            else:
                segments.append(PathSegment(active_set, [coef]))
        return segments

    def _extrapolate(
        self, active_set: ActiveSet, multipliers: Floats, bounds: Floats
    ) -> Floats:
        """Return the solutions at the next penalties t, while this active set is optimal.

        ``multipliers`` has a row ``(1, -t)`` for each, and ``bounds`` a row of the largest
        gradients allowed. On one active set, coefficients and gradient are both affine in t.
        """
        base = self._gradient(active_set, active_set.ols, self._working.y_products)
        slope = self._gradient(active_set, active_set.shrinkage, np.zeros(len(base)))
        coefs = multipliers.dot(active_set.affine)
        gradients = multipliers.dot([base, slope])
        fails = abs(gradients) > bounds
        fails[:, active_set.indices] = np.sign(coefs) != active_set.signs
        first_failure = fails.tobytes().find(1)  # Counted row by row, and -1 for none.
        if first_failure < 0:
            return coefs
        return coefs[: first_failure // len(base)]

    def _gradient(self, active_set: ActiveSet, coef: Floats, c: Floats) -> Floats:
        """Return ``c - G[:, A] @ coef``, for the Gram matrix G and the active columns A.

        If c has the columns' products with y, that is their products with the residual.
        """
        if active_set is not self._gathered_for:
            gram = self._working.gram
            if not len(coef):
                return c
            if _WHOLE_GRAM_FROM * len(coef) >= len(gram):
                padded = np.zeros(len(gram))
                padded[active_set.indices] = coef
                return blas.dsymv(-1.0, gram.T, padded, 1.0, c)
            self._gathered_for = active_set
            self._gathered = gram.take(active_set.indices, 0).T
        return blas.dgemv(-1.0, self._gathered, coef, 1.0, c)

    def _right_sides(self, active: Ints, signs: Floats) -> Floats:
        """Return the active columns' products with y, above their signed penalty weights."""
        right_sides = self._working.right_sides.take(active, 1)
        penalty_weights = right_sides[1]
        penalty_weights *= signs
        return right_sides

    def _solve_signed(self, signs: Floats) -> ActiveSet:
        """Solve the KKT equations, with given signs, on the Cholesky factor's columns."""
        active = self._cholesky.active
        affine = self._cholesky.solve(self._right_sides(active, signs))
        is_active = np.zeros(len(self._working.columns), bool)
        is_active[active] = True
        return ActiveSet(active, signs, affine, is_active.tobytes())

    def _pivot(
        self, active_set: ActiveSet, multipliers: Floats, bounds: Floats
    ) -> tuple[ActiveSet, Floats] | None:
        """Solve by block pivoting, or return None if that does not end within a few steps.

        Each step drops all active columns whose coefficient has the wrong sign, and adds those
        whose gradient is furthest beyond ``bounds``. ``multipliers`` is ``(1, -lambda1 / 2)``.
        Returns the optimal active set and its coefficients.
        """
        y_products = self._working.y_products
        growth = 1
        for _ in range(_PIVOT_STEPS):
            active = active_set.indices
            coef = multipliers.dot(active_set.affine)
            gradient = self._gradient(active_set, coef, y_products)
            keep = np.sign(coef) == active_set.signs
            wanted = abs(gradient) > bounds
            wanted[active] = keep
            if wanted.tobytes() == active_set.mask:  # No column enters or leaves.
                return active_set, coef
            if self.steps_left <= 0:
                break
            self.steps_left -= 1

            proposed = wanted.nonzero()[0]
            staying = keep.tobytes().count(1)  # Quicker than NumPy's count.
            most_entering = (4 + len(active) // 8) * growth
            if len(proposed) - staying > most_entering:
                # Add more columns a step for as long as none has to leave.
                growth = 2 * growth if staying == len(active) else 1
                priority = abs(gradient) / bounds
                priority[active] = np.inf
                ranked = proposed[(-priority[proposed]).argsort()]
                wanted[ranked[staying + most_entering :]] = False
                proposed = wanted.nonzero()[0]

            moved = self._refactorized(proposed, gradient, wanted.tobytes())
            if moved is None:
                moved = self._updated(active_set, keep, wanted, gradient)
            if moved is None:
                break
            active_set = moved
        return None

    def _refactorized(
        self, active: Ints, gradient: Floats, mask: bytes
    ) -> ActiveSet | None:
        """Solve on a small active set by a new Cholesky factor; None if large or singular.

        Each column takes the sign of its ``gradient``. ``mask`` is the indicator of ``active``.
        """
        if not 0 < len(active) <= _REFACTOR_UP_TO:
            return None
        signs = np.sign(gradient[active])
        rows = self._working.gram.take(active, 0)
        affine = self._right_sides(active, signs)  # Overwritten by the solutions.
        if not self._cholesky.restart(active, rows, affine, _PIVOT_FLOOR):
            return None
        active_set = ActiveSet(active, signs, affine, mask)
        self._gathered_for = active_set
        self._gathered = rows.T
        return active_set

    def _updated(
        self, active_set: ActiveSet, keep: Mask, wanted: Mask, gradient: Floats
    ) -> ActiveSet | None:
        """Solve on a new active set by updating the Cholesky factor; None if unchanged.

        ``keep`` flags the active columns that stay. ``wanted`` flags the new set among all
        columns, and is overwritten. Each column takes the sign of its ``gradient``.
        """
        cholesky = self._cholesky
        gram = self._working.gram
        wanted[active_set.indices] = False
        entering = wanted.nonzero()[0]
        cholesky.return_to(gram, active_set.indices)
        cholesky.remove(keep)
        if len(entering):
            cholesky.append(gram, entering, _PIVOT_FLOOR)
        if cholesky.active is active_set.indices:
            return None
        return self._solve_signed(np.sign(gradient[cholesky.active]))

    def _descend(
        self, active_set: ActiveSet, coef: Floats, multipliers: Floats, bounds: Floats
    ) -> tuple[ActiveSet, Floats]:
        """Solve by adding or dropping one column a step. The objective falls, so it ends.

        It moves from ``coef`` towards the solution on the active set, and drops the first
        coefficient that reaches zero. If none does, it adds the column whose gradient is
        furthest beyond ``bounds``. ``multipliers`` is ``(1, -lambda1 / 2)``.
        """
        self._cholesky.return_to(self._working.gram, active_set.indices)
        while self.steps_left > 0:
            self.steps_left -= 1
            goal = multipliers.dot(active_set.affine)
            if (goal * active_set.signs <= 0).any():
                step, keep = _first_zero(coef, goal - coef, active_set.signs)
                coef = (coef + step * (goal - coef))[keep]
                self._cholesky.remove(keep)
                active_set = self._solve_signed(active_set.signs[keep])
                if step == 0:
                    break  # Only rounding error can undo the column just added.
                continue
            coef = goal
            ratios = self._gradient(active_set, goal, self._working.y_products) / bounds
            ratios[active_set.indices] = 0.0
            worst = int(abs(ratios).argmax())
            if abs(ratios[worst]) <= 1:
                break
            entered = self._enter(active_set, coef, worst, np.sign(ratios[worst]))
            if entered is None:
                break
            active_set, coef = entered
        return active_set, coef

    def _enter(
        self, active_set: ActiveSet, coef: Floats, column: int, sign: float
    ) -> tuple[ActiveSet, Floats] | None:
        """Add a column to the active set, with a sign. If dependent, it replaces another.

        Returns the new active set, and coefficients on it with the same fitted values as
        ``coef``. Returns None if no exchange makes the columns linearly independent.
        """
        cholesky = self._cholesky
        gram = self._working.gram
        entering = np.array([column])
        signs = active_set.signs
        step = 0.0
        spans_all_rows = len(signs) == self._working.unit_Xt.shape[1]
        if spans_all_rows or not cholesky.append(gram, entering, _DESCENT_FLOOR):
            products = gram[column, active_set.indices]
            column_on_active = cholesky.solve(products[None])[0]
            # Along this direction the fit stands still and the penalty falls.
            direction = -sign * column_on_active
            step, keep = _first_zero(coef, direction, signs)
            if np.isinf(step):
                return None
            coef = (coef + step * direction)[keep]
            signs = signs[keep]
            cholesky.remove(keep)
            if not cholesky.append(gram, entering, _DESCENT_FLOOR):
                return None
        return self._solve_signed(np.append(signs, sign)), np.append(coef, sign * step)


def _first_zero(coef: Floats, direction: Floats, signs: Floats) -> tuple[float, Mask]:
    """Find the least step at which an entry of ``coef + step * direction`` reaches zero.

    ``signs`` are those of ``coef``. Returns the step, which may be infinite, and a mask of the
    other entries.
    """
    steps = np.full(len(coef), np.inf)
    falling = direction * signs < 0
    steps[falling] = -coef[falling] / direction[falling]
    steps[(coef == 0) & (direction == 0)] = 0.0
    first = steps.argmin()
    return float(steps[first]), np.arange(len(coef)) != first
