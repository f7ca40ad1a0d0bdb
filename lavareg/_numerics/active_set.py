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
        if len(scaled) < 8:  # BLAS is slow at very thin matrix products.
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
        c, their products with y, above the penalty weights ``w = 1 / norms``.
    """

    def __init__(self, data: LassoData) -> None:
        self._data = data
        self.columns: Ints = np.zeros(0, int)
        self.norms: Floats = np.zeros(0)
        self.right_sides: Floats = np.zeros((2, 0))
        self.unit_Xt: Floats = np.zeros((0, len(data.y)))
        self.gram: Floats = np.zeros((0, 0))

    def extend(self, added: Ints) -> None:
        """Add columns that are not in the working set yet, and enlarge the Gram matrix."""
        unit_Xt = self._data.columns(added)
        norms = np.sqrt(row_squares(unit_Xt))
        norms[norms == 0] = 1.0  # Such a column never becomes active.
        unit_Xt *= (1 / norms)[:, None]

        gram = unit_Xt.dot(unit_Xt.T)
        right_sides = np.array([unit_Xt.dot(self._data.y), 1 / norms])
        if old := len(self.columns):
            corner, gram = gram, np.empty((old + len(gram),) * 2)
            gram[:old, :old], gram[old:, old:] = self.gram, corner
            gram[old:, :old] = unit_Xt @ self.unit_Xt.T
            gram[:old, old:] = gram[old:, :old].T
            added = np.concatenate((self.columns, added))
            norms = np.concatenate((self.norms, norms))
            unit_Xt = np.concatenate((self.unit_Xt, unit_Xt))
            right_sides = np.concatenate((self.right_sides, right_sides), axis=1)
        self.columns, self.norms, self.unit_Xt = added, norms, unit_Xt
        self.gram, self.right_sides = gram, right_sides

    def full_gradients(self, coefs: Floats, divisors: Floats) -> Floats:
        """Return ``X'(y - X x) / divisor`` over all p columns, for each row x of ``coefs``."""
        resids = self._data.y - coefs @ self.unit_Xt
        return self._data.products(resids / divisors[:, None])


EMPTY = np.zeros((0, 0), order="F")
_JITTERS = (0.0, 1e-15, 1e-14, 1e-13, 1e-12, 1e-10)


class Cholesky:
    """The upper Cholesky factor of ``G_AA``, updated as columns enter and leave the active set.

    It lies in the corner of a larger array. What is below its diagonal is undefined.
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
        block = rows.take(active, 1, None, "clip")
        upper, _, failed = lapack.dposv(block.T, right.T, 0, 1, 1)
        pivots = upper.diagonal()
        if failed or pivots[pivots.argmin()] ** 2 < least:
            return False
        self.active, self._cells = active, upper
        return True

    def return_to(self, gram: Floats, active: Ints) -> None:
        """Factorise ``G_AA`` for an earlier active set, with a tiny ridge if need be."""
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
        """Downdate the Cholesky factor by QR, to the active columns that ``keep`` flags."""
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
        """Update the Cholesky factor by the linearly independent new columns; count them."""
        rows, size = gram.take(entering, 0), len(self.active)
        border = rows.take(self.active, 1).T
        if size:
            upper = self._cells[:, :size]
            border = lapack.dtrtrs(upper, border, 0, 1, overwrite_b=1)[0]
        schur = rows.take(entering, 1) - border.T.dot(border)
        corner, order, rank, _ = lapack.dpstrf(schur, tol=least)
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


# Block pivoting gives way to single exchanges after this many steps.
_PIVOT_STEPS = 12
# Up to this many active columns, a new Cholesky factor costs less than an update.
_REFACTOR_UP_TO = 110
# An active set that has held for so many penalties is tried on all later ones at once.
_STABLE_AFTER = 3
# Squared distance of a unit column from the active span, below which it is dependent.
_PIVOT_FLOOR = 1e-10
_DESCENT_FLOOR = 1e-14


class ActiveSet(NamedTuple):
    """A signed active set A, on which the lasso solution is affine in ``t = lambda1 / 2``.

    ``affine`` (2, |A|) holds ``G_AA^-1 c_A`` and ``G_AA^-1 (w_A * signs)``, so the solution is
    ``(1, -t) @ affine``. ``mask`` is the indicator of A in the working set, as bytes.
    """

    indices: Ints
    signs: Floats
    affine: Floats
    mask: bytes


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

    In all methods ``at`` is ``(1, -t)`` and ``bounds`` is ``t * w``, widened by the tolerance.
    On small problems the time goes into calling NumPy, so `_pivot` makes few calls.
    """

    def __init__(self, working: WorkingSet, tol: float) -> None:
        self._ws = working
        self._slack = 1 + tol / 2
        self._gathered: tuple[ActiveSet | None, Floats] = None, _NONE
        self._cholesky = Cholesky()
        self.steps_left = 0
        self.keeps_cholesky = False

    def follow(
        self, start: PathSegment, half_lambdas: Floats, cells: float = np.inf
    ) -> list[PathSegment]:
        """Solve at each ``t`` in ``half_lambdas``, from the last solution in ``start``.

        It stops early once the Cholesky factors that are kept hold ``cells`` floats.
        """
        active_set, coef, working = start.active_set, start.coefs[-1], self._ws
        if not len(working.columns):
            return [at_origin(len(half_lambdas))]
        if len(active_set.mask) < len(working.columns):
            mask = active_set.mask.ljust(len(working.columns), b"\0")
            active_set = active_set._replace(mask=mask)
        ats = np.ones((len(half_lambdas), 2))
        ats[:, 1] = -half_lambdas
        all_bounds = (self._slack * half_lambdas)[:, None] * working.right_sides[1]
        segments: list[PathSegment] = []
        done = 0
        while done < len(half_lambdas) and cells >= 0:
            last, at, bounds = active_set, ats[done], all_bounds[done]
            solved = self._pivot(last, at, bounds)
            active_set, coef = solved or self._descend(last, coef, at, bounds)
            done += 1
            if active_set is last and segments:
                segments[-1].coefs.append(coef)
                if len(segments[-1].coefs) == _STABLE_AFTER and self.steps_left > 0:
                    later = self._extrapolate(last, ats[done:], all_bounds[done:])
                    segments[-1].coefs.extend(later)
                    done, coef = done + len(later), segments[-1].coefs[-1]
            elif self.keeps_cholesky:
                self._cholesky.return_to(working.gram, active_set.indices)
                segments.append(PathSegment(active_set, [coef], self._cholesky.upper()))
                cells -= segments[-1].cholesky.size
            else:
                segments.append(PathSegment(active_set, [coef]))
        return segments

    def _extrapolate(
        self, active_set: ActiveSet, ats: Floats, bounds: Floats
    ) -> Floats:
        """Return the solutions at the next penalties, while this active set is optimal."""
        ols, per_unit = active_set.affine
        base = self._gradient(active_set, ols, self._ws.right_sides[0])
        slope = self._gradient(active_set, per_unit, np.zeros(len(base)))
        coef, fails = ats.dot(active_set.affine), abs(ats.dot([base, slope])) > bounds
        fails[:, active_set.indices] = np.sign(coef) != active_set.signs
        first = fails.tobytes().find(1)
        return coef if first < 0 else coef[: first // len(base)]

    def _gradient(self, active_set: ActiveSet, coef: Floats, c: Floats) -> Floats:
        """Return the gradient ``c - G[:, A] @ coef`` over the working set."""
        if active_set is not self._gathered[0]:
            gram = self._ws.gram
            if not len(coef):
                return c
            if 8 * len(coef) >= len(gram):
                padded = np.zeros(len(gram))
                padded[active_set.indices] = coef
                return blas.dsymv(-1.0, gram.T, padded, 1.0, c)
            self._gathered = active_set, gram.take(active_set.indices, 0).T
        return blas.dgemv(-1.0, self._gathered[1], coef, 1.0, c)

    def _solve_signed(self, signs: Floats) -> ActiveSet:
        """Solve the KKT equations, with given signs, on the Cholesky factor's columns."""
        active = self._cholesky.active
        right = self._ws.right_sides.take(active, 1)
        right[1] *= signs
        is_active = np.zeros(len(self._ws.columns), bool)
        is_active[active] = True
        return ActiveSet(
            active, signs, self._cholesky.solve(right), is_active.tobytes()
        )

    def _pivot(
        self, active_set: ActiveSet, at: Floats, bounds: Floats
    ) -> tuple[ActiveSet, Floats] | None:
        """Solve by block pivoting, or return None if that does not end within a few steps.

        Each step drops all columns of the wrong sign, and adds those that violate KKT most.
        """
        c, growth = self._ws.right_sides[0], 1
        for _ in range(_PIVOT_STEPS):
            active, signs, affine, mask = active_set
            coef = at.dot(affine)
            gradient = self._gradient(active_set, coef, c)
            wanted = abs(gradient) > bounds
            wanted[active] = keep = np.sign(coef) == signs
            if (new_mask := wanted.tobytes()) == mask:
                return active_set, coef
            if self.steps_left <= 0:
                break
            self.steps_left -= 1
            joined, kept = wanted.nonzero()[0], keep.tobytes().count(1)
            most = (4 + len(active) // 8) * growth
            if len(joined) - kept > most:
                # Add more columns a step for as long as none has to leave.
                growth = 2 * growth if kept == len(active) else 1
                excess = abs(gradient) / bounds
                excess[active] = np.inf
                wanted[joined[(-excess[joined]).argsort()[kept + most :]]] = False
                joined, new_mask = wanted.nonzero()[0], wanted.tobytes()
            moved = self._refactorized(joined, gradient, new_mask)
            moved = moved or self._updated(active_set, keep, wanted, gradient)
            if moved is None:
                break
            active_set = moved
        return None

    def _refactorized(
        self, active: Ints, gradient: Floats, mask: bytes
    ) -> ActiveSet | None:
        """Solve on a small active set by a new Cholesky factor; None if large or singular."""
        if not 0 < len(active) <= _REFACTOR_UP_TO:
            return None
        signs, rows = np.sign(gradient[active]), self._ws.gram.take(active, 0)
        affine = self._ws.right_sides.take(active, 1)
        affine[1] *= signs
        if not self._cholesky.restart(active, rows, affine, _PIVOT_FLOOR):
            return None
        active_set = ActiveSet(active, signs, affine, mask)
        self._gathered = active_set, rows.T
        return active_set

    def _updated(
        self, active_set: ActiveSet, keep: Mask, wanted: Mask, gradient: Floats
    ) -> ActiveSet | None:
        """Solve on a new active set by updating the Cholesky factor; None if unchanged."""
        cholesky, gram = self._cholesky, self._ws.gram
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
        self, active_set: ActiveSet, coef: Floats, at: Floats, bounds: Floats
    ) -> tuple[ActiveSet, Floats]:
        """Solve by adding or dropping one column a step. The objective falls, so it ends."""
        self._cholesky.return_to(self._ws.gram, active_set.indices)
        while self.steps_left > 0:
            self.steps_left -= 1
            goal = at.dot(active_set.affine)
            if (goal * active_set.signs <= 0).any():
                step, keep = _first_zero(coef, goal - coef, active_set.signs)
                coef = (coef + step * (goal - coef))[keep]
                self._cholesky.remove(keep)
                active_set = self._solve_signed(active_set.signs[keep])
                if step == 0:
                    break  # Only rounding error can undo the column just added.
                continue
            coef = goal
            ratios = self._gradient(active_set, goal, self._ws.right_sides[0]) / bounds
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
        """Add a column to the active set. If linearly dependent, it replaces another."""
        cholesky, gram, entering = self._cholesky, self._ws.gram, np.array([column])
        signs, step = active_set.signs, 0.0
        is_full = len(signs) == self._ws.unit_Xt.shape[1]
        if is_full or not cholesky.append(gram, entering, _DESCENT_FLOOR):
            # Along this direction the fit stands still and the penalty falls.
            direction = (
                -sign * cholesky.solve(gram[column, active_set.indices][None])[0]
            )
            step, keep = _first_zero(coef, direction, signs)
            if np.isinf(step):
                return None
            coef, signs = (coef + step * direction)[keep], signs[keep]
            cholesky.remove(keep)
            if not cholesky.append(gram, entering, _DESCENT_FLOOR):
                return None
        return self._solve_signed(np.append(signs, sign)), np.append(coef, sign * step)


def _first_zero(coef: Floats, direction: Floats, signs: Floats) -> tuple[float, Mask]:
    """Return the step at which a coefficient first reaches zero, and a mask of the rest."""
    steps = np.full(len(coef), np.inf)
    falling = direction * signs < 0
    steps[falling] = -coef[falling] / direction[falling]
    steps[(coef == 0) & (direction == 0)] = 0.0
    first = steps.argmin()
    return float(steps[first]), np.arange(len(coef)) != first
