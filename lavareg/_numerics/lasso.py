"""An exact lasso solver along a path of penalties.

It minimises ``|y - X x|**2 + lambda1 * |x|_1`` in three steps. Screening, much as by the strong
rules of Tibshirani et al. (2012), picks a working set of columns. `active_set` solves on those.
The KKT conditions are then checked on all columns, and any violator joins the working set.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from lavareg._numerics.active_set import (
    EMPTY,
    ActiveSet,
    LassoData,
    PathSegment,
    Pivoter,
    WorkingSet,
    at_origin,
)
from lavareg._numerics.linalg import CHUNK_CELLS
from lavareg._types import Floats, Ints

# The ratio of penalties that one move, and one round of screening, may span.
_STRIDE = 0.7
# Solutions are checked in batches, which keep their Cholesky factors until then.
_BATCH_CELLS = 2 * CHUNK_CELLS
# Columns whose gradient is predicted to reach this share of the penalty join the working set.
_NEAR = 0.9
# The same in a small set, where a spare column costs less than one that proves to be missing.
_FAIRLY_NEAR = 0.75
# Up to this many columns all join the working set at once,
_ALL_AT_ONCE = 256
# and this many more for each penalty on the path.
_MORE_A_STEP = 8
# A round of screening adds at most this many columns, or as many as are active.
_MOST_ADDED = 64
# If their row weights agree within this ratio, two lassos use nearly the same columns.
_ALIKE = 4.0
# Screening looks to lower penalties for as long as it adds no more columns than this.
_FEW = 16
# A penalty within this share of the least that selects nothing also selects nothing.
_ROUNDING = 1e-12


@dataclass
class SolverOptions:
    """The solver's limits, and a log of the solves that missed them.

    Attributes
    ----------
    tol : float
        The largest KKT violation allowed, relative to the penalty.
    maxiter : int
        The most steps for each penalty.
    exceeded : list of float
        Every `Lasso` that is given this object appends its violations above ``tol``. So each
        call of an estimator needs an object of its own.
    """

    tol: float = 1e-7
    maxiter: int = 10_000
    exceeded: list[float] = field(default_factory=list, compare=False)


class Solution(NamedTuple):
    """A lasso solution: ``coef`` on the linearly independent columns ``support``.

    ``cholesky * norms`` is the Cholesky factor of their cross-product, and
    ``unit_ols / norms`` is least squares on them.
    """

    support: Ints
    coef: Floats
    violation: float
    cholesky: Floats
    norms: Floats
    unit_ols: Floats

    def without_cholesky(self) -> "Solution":
        """Return the solution without its Cholesky factor, to save memory."""
        return self._replace(cholesky=EMPTY)


class PathBatch(NamedTuple):
    """Lasso solutions at successive penalties, on the working set ``columns``.

    ``unit_coef / norms`` has a row of coefficients for each penalty. ``violations`` has each
    segment's worst breach of the KKT conditions, relative to the penalty.
    """

    columns: Ints
    norms: Floats
    unit_coef: Floats
    segments: list[PathSegment]
    violations: list[float]

    @classmethod
    def unpenalized(cls, ols: Floats) -> "PathBatch":
        """Wrap least-squares coefficients on all columns as the solution at a zero penalty."""
        columns = np.arange(len(ols))
        no_shrinkage = np.zeros_like(ols)
        active_set = ActiveSet(
            columns, np.sign(ols), np.array([ols, no_shrinkage]), b""
        )
        return cls(
            columns=columns,
            norms=np.ones_like(ols),
            unit_coef=ols[None],
            segments=[PathSegment(active_set, [ols])],
            violations=[0.0],
        )

    def solutions(self) -> Iterator[Solution]:
        """Yield the solution at each penalty in turn."""
        for segment, violation in zip(self.segments, self.violations, strict=True):
            active = segment.active_set.indices
            support = self.columns[active]
            norms = self.norms[active]
            unit_ols = segment.active_set.ols
            for unit_coef in segment.coefs:
                coef = unit_coef / norms
                yield Solution(
                    support, coef, violation, segment.cholesky, norms, unit_ols
                )


def _count_solutions(segments: list[PathSegment]) -> int:
    """Return the number of penalties that some segments cover."""
    return sum(len(segment.coefs) for segment in segments)


def _with_highest(columns: Ints, scores: Floats, most: int) -> Ints:
    """Keep at most ``most`` of some columns: those whose entry in ``scores`` is highest."""
    if len(columns) <= most:
        return columns
    return columns[np.argpartition(-scores[columns], most)[:most]]


class Lasso:
    """Minimises ``|y - X x|**2 + lambda1 * |x|_1``, at one penalty after another.

    Each solve starts from the one before, so ask for nearby penalties in turn. A
    ``warm_start`` is a lasso on the same columns with other row weights. If those are
    similar, its columns serve as the working set. Inside, a penalty is ``t = lambda1 / 2``,
    and the gradient is ``X'(y - X x)``, which at the optimum is at most t in size.
    """

    def __init__(
        self, data: LassoData, options: SolverOptions, warm_start: "Lasso | None" = None
    ) -> None:
        self._options = options
        self._row_weights = data.row_scale**2
        self._width = len(data.unscaled_Xt)
        self._working = WorkingSet(data)
        self._pivoter = Pivoter(self._working, options.tol)
        self._gradient_at_zero = np.abs(data.products(data.y[None])[0])
        # The latest solution ends this segment, and is at this penalty.
        self._segment = at_origin(1)
        self._t = float(self._gradient_at_zero.max(initial=0.0))
        self.lambda1_max = 2 * self._t
        # Each column's largest gradient so far, as a share of the penalty.
        self._closeness = np.zeros(self._width)
        # The working set is expected to suffice down to this penalty.
        self._screened_to = np.inf
        self._likely: Ints | None = None
        if warm_start:
            self._likely = warm_start._likely_active(self._row_weights)

    def _likely_active(self, row_weights: Floats) -> Ints | None:
        """List the columns that were active or nearly so, for a lasso with other row weights.

        Returns None if those weights differ too much for this lasso to be a guide.
        """
        if not self._row_weights.all():
            return None
        ratios = row_weights / self._row_weights
        if ratios.max(initial=0.0) >= _ALIKE * ratios.min(initial=np.inf):
            return None
        near = np.flatnonzero(self._closeness > _FAIRLY_NEAR)
        if len(near) > _ALL_AT_ONCE:
            near = np.flatnonzero(self._closeness > _NEAR)
        # Strongly correlated columns all come near, and would make the working set huge.
        most = max(_ALL_AT_ONCE, len(self._working.columns) + _FEW)
        return _with_highest(near, self._closeness, most)

    def path(
        self, lambda1s: Sequence[float], keep_cholesky: bool = False
    ) -> Iterator[PathBatch]:
        """Yield batches of checked solutions at positive penalties, given largest first.

        A batch ends once its gradients, and any Cholesky factors kept, fill `_BATCH_CELLS`.
        """
        self._pivoter.keeps_cholesky = keep_cholesky
        ts = np.array(lambda1s) / 2
        selects_nothing = ts >= self.lambda1_max / 2 * (1 - _ROUNDING)
        done = int(selects_nothing.sum())
        segments = [at_origin(done)] if done else []
        if done == len(ts):
            yield self._batch(segments, [0.0] * len(segments))
            return

        lowest = float(ts[-1])
        self._pivoter.steps_left = self._options.maxiter * len(ts)
        if not len(self._working.columns):
            strides = np.log(lowest / self._t) / np.log(_STRIDE)
            self._start(steps=max(len(ts) - done, int(strides) + 1))
        batch_start = 0
        cells_left = _BATCH_CELLS
        while done < len(ts):
            # A distant penalty is approached through others, whose solutions are dropped.
            while ts[done] < _STRIDE * self._t:
                self._advance(np.array([_STRIDE * self._t]), lowest, cells_left)
            most = max(1, cells_left // self._width)
            for segment in self._advance(ts[done : done + most], lowest, cells_left):
                segments.append(segment)
                done += len(segment.coefs)
                cells_left -= segment.cholesky.size + self._width
            if cells_left <= 0 or done == len(ts):
                yield self._checked(segments, ts[batch_start:done])
                batch_start = done
                segments = []
                cells_left = _BATCH_CELLS

    def _advance(self, ts: Floats, lowest: float, cells: int) -> list[PathSegment]:
        """Solve on the working set at the first few of some decreasing penalties ``ts``.

        It stops before a penalty that needs more screening or is a long way below the last, or
        once the Cholesky factors kept hold ``cells`` floats. ``lowest`` ends the whole path.
        """
        if ts[0] < self._screened_to:
            self._screen(lowest)
        least_next = np.maximum(_STRIDE * ts[:-1], self._screened_to)
        stops = (ts[1:] < least_next).nonzero()[0]
        if len(stops):
            ts = ts[: stops[0] + 1]
        segments = self._pivoter.follow(self._segment, ts, cells)
        self._segment = segments[-1]
        self._t = float(ts[_count_solutions(segments) - 1])
        return segments

    def _start(self, steps: int) -> None:
        """Fill the working set from the warm start, or with all columns if they are few.

        More columns count as few on a path of more ``steps``, over which their cost is spread.
        """
        columns = self._likely
        if columns is None and self._width <= _ALL_AT_ONCE + _MORE_A_STEP * steps:
            columns = np.arange(self._width)
        if columns is not None and len(columns):
            self._working.extend(columns)
            self._screened_to = 0.0

    def _screen(self, lowest: float) -> None:
        """Add to the working set the columns that are likely to be active at a lower penalty.

        While the active set holds, the gradient at the penalty t is ``base + t * slope``. It is
        extrapolated one stride down. If few columns are active it goes further, but not past
        ``lowest``, for as long as few more come near to entering.
        """
        active = len(self._segment.active_set.indices)
        t = max(_STRIDE * self._t, lowest)
        look_ahead = 0 < active <= _FEW and t > lowest
        base = self._gradient_at_zero
        slope: Floats | float = 0.0
        if look_ahead:
            at_t, base = self._predicted_gradients([t, 0.0])
            slope = (at_t - base) / t
        elif active:  # Only the gradient at t is needed.
            (base,) = self._predicted_gradients([t])
        while look_ahead and t > lowest:
            lower = max(_STRIDE * t, lowest)
            near = np.abs(base + lower * slope) > _NEAR * lower
            if np.count_nonzero(near) > _FEW + active:
                break
            t = lower
        self._add_nearest(np.abs(base + t * slope) / t)
        has_all_columns = len(self._working.columns) == self._width
        self._screened_to = 0.0 if has_all_columns else t

    def _predicted_gradients(self, ts: list[float]) -> Floats:
        """Return the gradient of all columns at each penalty, were the active set to hold."""
        active_set = self._segment.active_set
        coefs = np.zeros((len(ts), len(self._working.columns)))
        coefs[:, active_set.indices] = active_set.ols - np.outer(
            ts, active_set.shrinkage
        )
        return self._working.full_gradients(coefs, np.ones(len(ts)))

    def _batch(self, segments: list[PathSegment], violations: list[float]) -> PathBatch:
        """Gather the segments' coefficients into one matrix over the working set."""
        working = self._working
        unit_coef = np.zeros((_count_solutions(segments), len(working.columns)))
        row = 0
        for segment in segments:
            for coef in segment.coefs:
                unit_coef[row][segment.active_set.indices] = coef
                row += 1
        return PathBatch(
            working.columns, working.norms, unit_coef, segments, violations
        )

    def _checked(self, segments: list[PathSegment], ts: Floats) -> PathBatch:
        """Check the KKT conditions on all columns, and solve again wherever they fail.

        ``segments`` has the solutions at the penalties ``ts``, and is changed in place. Any
        violations that remain above the tolerance are appended to the options' ``exceeded``.
        """
        tol = self._options.tol
        working = self._working
        violations = [np.nan] * len(segments)  # NaN until a segment is checked.
        while True:
            batch = self._batch(segments, violations)
            starts = np.array([0, *accumulate(len(each.coefs) for each in segments)])
            # Within a segment the gradient is linear, so it is at its worst at an end.
            rows, owners = _ends_of(np.isnan(violations).nonzero()[0], starts)
            found, ratios = self._violations(batch.unit_coef[rows], ts[rows])
            by_segment = np.array(violations)
            by_segment[owners] = -np.inf
            np.maximum.at(by_segment, owners, found)
            violations = by_segment.tolist()
            if found.max() <= tol or self._pivoter.steps_left <= 0:
                break

            # Solving again helps only if a column is at fault that the last solve did not see:
            # one outside the working set, or one that has joined it since.
            ratios[:, working.columns] = 0.0
            outside = ratios.max(axis=1) - 1
            seen = [len(segments[at].active_set.mask) for at in owners]
            has_grown = np.less(seen, len(working.columns))
            failing = np.where(has_grown, found, outside) > tol
            if not failing.any():
                break
            self._add_nearest(ratios.max(axis=0))
            # One segment may become several, so the last goes first.
            for at in np.unique(owners[failing])[::-1].tolist():
                new = self._pivoter.follow(
                    segments[at], ts[starts[at] : starts[at + 1]]
                )
                segments[at : at + 1] = new
                violations[at : at + 1] = [np.nan] * len(new)

        self._options.exceeded.extend(each for each in violations if each > tol)
        if ts[-1] == self._t:
            self._segment = segments[-1]
        return batch._replace(violations=violations)

    def _violations(self, coefs: Floats, ts: Floats) -> tuple[Floats, Floats]:
        """Return the worst KKT violation (m,), and ``|gradient| / t`` (m, p), of m solutions.

        Each row of ``coefs`` is a solution at its penalty t. At the optimum ``gradient / t`` is
        at most 1 in size, and is the sign of each active coefficient. Updates `_closeness`.
        """
        ratios = self._working.full_gradients(coefs, ts)
        signs = np.sign(coefs)
        shortfall = (signs - ratios.take(self._working.columns, 1)) * signs
        ratios = np.abs(ratios, out=ratios)
        np.maximum(self._closeness, ratios.max(axis=0), out=self._closeness)
        excess = ratios.max(axis=1) - 1
        worst = np.maximum(excess, shortfall.max(axis=1, initial=0.0))
        return worst, ratios

    def _add_nearest(self, ratios: Floats) -> None:
        """Add to the working set the columns whose gradient is near or above the penalty.

        ``ratios`` (p,) has each column's ``|gradient| / t``, and is overwritten.
        """
        ratios[self._working.columns] = 0.0
        near = (ratios > _NEAR).nonzero()[0]
        most = max(_MOST_ADDED, len(self._segment.active_set.indices))
        added = _with_highest(near, ratios, most)
        if len(added):
            self._working.extend(added)


def _ends_of(segments: Ints, starts: Ints) -> tuple[Ints, Ints]:
    """Return the last and first rows of some numbered segments, and each such row's segment.

    Segment i has the rows from ``starts[i]`` up to ``starts[i + 1]``. No row is listed twice.
    """
    firsts = starts[segments]
    lasts = starts[segments + 1] - 1
    has_two_ends = firsts < lasts
    rows = np.concatenate((lasts, firsts[has_two_ends]))
    owners = np.concatenate((segments, segments[has_two_ends]))
    return rows, owners
