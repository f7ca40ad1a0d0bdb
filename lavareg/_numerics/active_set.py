"""Products of all columns with a residual, exact wherever they are large.

A wide problem is solved again and again at nearly the same residual. By Cauchy and Schwarz,
an earlier product then shows for most columns that they are still far from the largest.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from lavareg._types import Floats, Ints, Mask

# Products that may reach this share of the largest are computed. The others are estimated.
_EXACT_SHARE = 0.8
_LEAST_CELLS = 2**20
_REMEMBERED, _LEAST_COSINE = 3, 0.95
# Gathering more than this share of the columns costs as much as reading them all.
_MOST_GATHERED = 0.1


class Correlator:
    """Multiplies ``columns``, a row for each, by residuals. One thread may use it."""

    def __init__(self, columns: Floats) -> None:
        self.columns = columns
        self._known: list[tuple[Floats, Floats]] = []

    @cached_property
    def _norms(self) -> Floats:
        return np.sqrt(np.einsum("ij,ij->i", self.columns, self.columns))

    def many(self, residuals: Floats) -> Floats:
        """Return a row of products for each residual."""
        if len(residuals) < 8:  # BLAS is slow at very thin matrix products.
            return np.array([self.one(residual) for residual in residuals])
        return residuals @ self.columns.T

    def one(self, residual: Floats) -> Floats:
        """Return each column's product with a residual."""
        if self.columns.size < _LEAST_CELLS or not (size := np.linalg.norm(residual)):
            return self.columns @ residual
        unit = residual / size
        products = self._from_known(unit) if self._known else None
        if products is None:
            products = self.columns @ unit
            self._known = [(unit, products), *self._known][:_REMEMBERED]
        return size * products

    def _from_known(self, unit: Floats) -> Floats | None:
        near, products = max(self._known, key=lambda pair: abs(pair[0] @ unit))
        along = near @ unit
        if abs(along) < _LEAST_COSINE:
            return None
        products, slack = (
            along * products,
            self._norms * np.linalg.norm(unit - along * near),
        )
        sizes = np.abs(products)
        doubtful = np.flatnonzero(sizes + slack >= _EXACT_SHARE * (sizes - slack).max())
        if len(doubtful) > _MOST_GATHERED * len(products):
            return None
        products[doubtful] = self.columns.take(doubtful, 0) @ unit
        return products


class WorkingSet:
    """A growing subset of the columns of ``diag(sqrt(k)) R``, scaled to unit length.

    Unit length lets one threshold tell a dependent column from an independent one.
    It divides the penalty on each member by its former length, ``norms``.
    """

    def __init__(
        self, correlator: Correlator, target: Floats, shrinkage: Floats
    ) -> None:
        self._correlator = correlator
        self._root = np.sqrt(shrinkage)
        self._target = self._root * target
        self.columns: Ints = np.zeros(0, int)
        self.norms: Floats = np.zeros(0)
        # Each member's correlation with the target, above its share of the penalty.
        self.right_sides: Floats = np.zeros((2, 0))
        self.vectors: Floats = np.zeros((0, len(target)))
        self.gram: Floats = np.zeros((0, 0))

    def extend(self, added: Ints) -> None:
        """Admit columns that are not members yet."""
        vectors = self._correlator.columns.take(added, 0)
        vectors *= self._root
        norms = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
        norms[norms == 0] = 1.0  # Such a column never becomes active.
        vectors *= (1 / norms)[:, None]

        gram = vectors.dot(vectors.T)
        right_sides = np.array([vectors.dot(self._target), 1 / norms])
        if old := len(self.columns):
            corner, gram = gram, np.empty((old + len(gram),) * 2)
            gram[:old, :old], gram[old:, old:] = self.gram, corner
            gram[old:, :old] = vectors @ self.vectors.T
            gram[:old, old:] = gram[old:, :old].T
            added = np.concatenate((self.columns, added))
            norms = np.concatenate((self.norms, norms))
            vectors = np.concatenate((self.vectors, vectors))
            right_sides = np.concatenate((self.right_sides, right_sides), axis=1)
        self.columns, self.norms, self.vectors = added, norms, vectors
        self.gram, self.right_sides = gram, right_sides

    def full_gradients(self, values: Floats, units: Floats) -> Floats:
        """Correlate every column with the residual of each row of values, in its unit."""
        residuals = self._target - values @ self.vectors
        residuals *= self._root / units[:, None]
        return self._correlator.many(residuals)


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


_PIVOT_STEPS = 12
_REFACTOR_UP_TO = 110
# Signs that have held for so many levels are tried on all the others at once.
_LONG_RUN = 3
# Squared distance of a unit column from the active span, below which it is dependent.
_PIVOT_FLOOR = 1e-10
_DESCENT_FLOOR = 1e-14


class ActiveSet(NamedTuple):
    """A sign pattern. While it holds, the solution at ``t`` is ``(1, -t) @ affine``.

    ``mask`` has a byte for each member at that time, which says whether it is active.
    """

    indices: Ints
    signs: Floats
    affine: Floats
    mask: bytes


class PathSegment(NamedTuple):
    """Solutions on one face, at successive levels, and its factor if that was asked for."""

    active_set: ActiveSet
    coefs: list[Floats]
    cholesky: Floats = EMPTY


_NONE = np.zeros(0)
_ORIGIN = ActiveSet(np.zeros(0, int), _NONE, np.zeros((2, 0)), b"")


def at_origin(count: int) -> PathSegment:
    """Return solutions with no active column."""
    return PathSegment(_ORIGIN, [_NONE] * count)


class Pivoter:
    """Moves from one solution to the next, within a budget of steps.

    A level is half a penalty. On small problems the time goes into calling NumPy, not into
    arithmetic, so `_pivot` and `_anew` make as few calls as they can.
    """

    def __init__(self, working: WorkingSet, tol: float) -> None:
        self._set = working
        self._slack = 1 + tol / 2
        self._gathered: tuple[ActiveSet | None, Floats] = None, _NONE
        self._factor = Cholesky()
        self.steps_left = 0
        self.keeps_factors = False

    def follow(
        self, start: PathSegment, levels: Floats, cells: float = np.inf
    ) -> list[PathSegment]:
        """Go on from a run to each level, or until the factors fill so many cells."""
        active_set, values, working = start.active_set, start.coefs[-1], self._set
        if not len(working.columns):
            return [at_origin(len(levels))]
        if len(active_set.mask) < len(working.columns):
            active_set = active_set._replace(
                mask=active_set.mask.ljust(len(working.columns), b"\0")
            )
        ats = np.ones((len(levels), 2))
        ats[:, 1] = -levels
        all_bounds = (self._slack * levels)[:, None] * working.right_sides[1]
        runs: list[PathSegment] = []
        done = 0
        while done < len(levels) and cells >= 0:
            last, at, bounds = active_set, ats[done], all_bounds[done]
            active_set, values = self._pivot(last, at, bounds) or self._descend(
                last, values, at, bounds
            )
            done += 1
            if active_set is last and runs:
                runs[-1].coefs.append(values)
                if len(runs[-1].coefs) == _LONG_RUN and self.steps_left > 0:
                    runs[-1].coefs.extend(
                        self._extrapolate(active_set, ats[done:], all_bounds[done:])
                    )
                    done, values = (
                        done + len(runs[-1].coefs) - _LONG_RUN,
                        runs[-1].coefs[-1],
                    )
            elif self.keeps_factors:
                self._factor.return_to(working.gram, active_set.indices)
                runs.append(PathSegment(active_set, [values], self._factor.upper()))
                cells -= runs[-1].cholesky.size
            else:
                runs.append(PathSegment(active_set, [values]))
        return runs

    def _extrapolate(
        self, active_set: ActiveSet, ats: Floats, bounds: Floats
    ) -> Floats:
        """Return the solutions at the next levels, for as long as the signs hold."""
        base = self._gradient(
            active_set, active_set.affine[0], self._set.right_sides[0]
        )
        slope = self._gradient(active_set, active_set.affine[1], np.zeros(len(base)))
        values, fails = ats.dot(active_set.affine), abs(ats.dot([base, slope])) > bounds
        fails[:, active_set.indices] = np.sign(values) != active_set.signs
        first = fails.tobytes().find(1)
        return values if first < 0 else values[: first // len(base)]

    def _gradient(
        self, active_set: ActiveSet, values: Floats, correlations: Floats
    ) -> Floats:
        """Return what values on a face leave of the members' correlations."""
        if active_set is not self._gathered[0]:
            gram = self._set.gram
            if not len(values):
                return correlations
            if 8 * len(values) >= len(gram):
                spread = np.zeros(len(gram))
                spread[active_set.indices] = values
                return blas.dsymv(-1.0, gram.T, spread, 1.0, correlations)
            self._gathered = active_set, gram.take(active_set.indices, 0).T
        return blas.dgemv(-1.0, self._gathered[1], values, 1.0, correlations)

    def _face(self, signs: Floats) -> ActiveSet:
        """Solve on the columns that the factor now has."""
        active = self._factor.active
        right = self._set.right_sides.take(active, 1)
        right[1] *= signs
        is_active = np.zeros(len(self._set.columns), bool)
        is_active[active] = True
        return ActiveSet(active, signs, self._factor.solve(right), is_active.tobytes())

    def _pivot(
        self, active_set: ActiveSet, at: Floats, bounds: Floats
    ) -> tuple[ActiveSet, Floats] | None:
        """Drop all wrong signs and add the worst violators, until neither is left."""
        correlations, growth = self._set.right_sides[0], 1
        for _ in range(_PIVOT_STEPS):
            active, signs, line, key = active_set
            values = at.dot(line)
            gradient = self._gradient(active_set, values, correlations)
            wanted = abs(gradient) > bounds
            wanted[active] = keep = np.sign(values) == signs
            if (new_key := wanted.tobytes()) == key:
                return active_set, values
            if self.steps_left <= 0:
                break
            self.steps_left -= 1
            joined, kept = wanted.nonzero()[0], keep.tobytes().count(1)
            most = (4 + len(active) // 8) * growth
            if len(joined) - kept > most:
                # Crowds that all stay may come faster.
                growth = 2 * growth if kept == len(active) else 1
                excess = abs(gradient) / bounds
                excess[active] = np.inf
                wanted[joined[(-excess[joined]).argsort()[kept + most :]]] = False
                joined, new_key = wanted.nonzero()[0], wanted.tobytes()
            moved = self._anew(joined, gradient, new_key) or self._updated(
                active_set, keep, wanted, gradient
            )
            if moved is None:
                break
            active_set = moved
        return None

    def _anew(self, active: Ints, gradient: Floats, key: bytes) -> ActiveSet | None:
        """Factor a small set from scratch, unless its columns are dependent."""
        if not 0 < len(active) <= _REFACTOR_UP_TO:
            return None
        signs, rows = np.sign(gradient[active]), self._set.gram.take(active, 0)
        line = self._set.right_sides.take(active, 1)
        shares = line[1]
        shares *= signs
        if not self._factor.restart(active, rows, line, _PIVOT_FLOOR):
            return None
        active_set = ActiveSet(active, signs, line, key)
        self._gathered = active_set, rows.T
        return active_set

    def _updated(
        self, active_set: ActiveSet, keep: Mask, wanted: Mask, gradient: Floats
    ) -> ActiveSet | None:
        """Move to another pattern, or return None if only dependent columns enter."""
        factor, gram = self._factor, self._set.gram
        wanted[active_set.indices] = False
        entering = wanted.nonzero()[0]
        factor.return_to(gram, active_set.indices)
        factor.remove(keep)
        if len(entering):
            factor.append(gram, entering, _PIVOT_FLOOR)
        if factor.active is active_set.indices:
            return None
        return self._face(np.sign(gradient[factor.active]))

    def _descend(
        self, active_set: ActiveSet, values: Floats, at: Floats, bounds: Floats
    ) -> tuple[ActiveSet, Floats]:
        """Change one column at a time, lowering the objective, so as never to cycle."""
        self._factor.return_to(self._set.gram, active_set.indices)
        while self.steps_left > 0:
            self.steps_left -= 1
            goal = at.dot(active_set.affine)
            if (goal * active_set.signs <= 0).any():
                step, keep = _first_zero(values, goal - values, active_set.signs)
                values = (values + step * (goal - values))[keep]
                self._factor.remove(keep)
                active_set = self._face(active_set.signs[keep])
                if step == 0:
                    break  # Only rounding error can undo the column just added.
                continue
            values = goal
            ratios = self._gradient(active_set, goal, self._set.right_sides[0]) / bounds
            ratios[active_set.indices] = 0.0
            worst = int(abs(ratios).argmax())
            if abs(ratios[worst]) <= 1:
                break
            entered = self._enter(active_set, values, worst, np.sign(ratios[worst]))
            if entered is None:
                break
            active_set, values = entered
        return active_set, values

    def _enter(
        self, active_set: ActiveSet, values: Floats, column: int, sign: float
    ) -> tuple[ActiveSet, Floats] | None:
        """Add a column. One that depends on the active set replaces a member of it."""
        factor, gram, entering = self._factor, self._set.gram, np.array([column])
        signs, step = active_set.signs, 0.0
        is_full = len(signs) == self._set.vectors.shape[1]
        if is_full or not factor.append(gram, entering, _DESCENT_FLOOR):
            # Along this direction the fit stands still and the penalty falls.
            direction = -sign * factor.solve(gram[column, active_set.indices][None])[0]
            step, keep = _first_zero(values, direction, signs)
            if np.isinf(step):
                return None
            values, signs = (values + step * direction)[keep], signs[keep]
            factor.remove(keep)
            if not factor.append(gram, entering, _DESCENT_FLOOR):
                return None
        return self._face(np.append(signs, sign)), np.append(values, sign * step)


def _first_zero(values: Floats, direction: Floats, signs: Floats) -> tuple[float, Mask]:
    """Find how far the values can move before one reaches zero, and which remain."""
    steps = np.full(len(values), np.inf)
    falling = direction * signs < 0
    steps[falling] = -values[falling] / direction[falling]
    steps[(values == 0) & (direction == 0)] = 0.0
    first = steps.argmin()
    return float(steps[first]), np.arange(len(values)) != first
