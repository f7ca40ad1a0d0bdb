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
# In a small set, a spare column costs less than one that proves to be missing.
_NEAR, _FAIRLY_NEAR = 0.9, 0.75
# Up to this many columns, and more on a long path, all join the working set at once.
_ALL_AT_ONCE, _MORE_A_STEP = 256, 8
# If their row weights agree within this ratio, two lassos use nearly the same columns.
_ALIKE = 4.0
# Screening looks to lower penalties for as long as it adds no more columns than this.
_FEW = 16


@dataclass(frozen=True)
class SolverOptions:
    """The largest KKT violation allowed, relative to the penalty, and the steps allowed.

    ``exceeded`` collects the violations above ``tol`` of all solves under these options.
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
        return Solution(*self[:3], EMPTY, *self[4:])


class PathBatch(NamedTuple):
    """Lasso solutions at successive penalties, on the working set ``columns``.

    ``unit_coef / norms`` has a row of coefficients for each penalty.
    """

    columns: Ints
    norms: Floats
    unit_coef: Floats
    segments: list[PathSegment]
    violations: list[float]

    @classmethod
    def unpenalized(cls, ols: Floats) -> "PathBatch":
        """Wrap least-squares coefficients on all columns as the solution at a zero penalty."""
        columns, affine = np.arange(len(ols)), np.array([ols, 0 * ols])
        segment = PathSegment(ActiveSet(columns, np.sign(ols), affine, b""), [ols])
        return cls(columns, np.ones_like(ols), ols[None], [segment], [0.0])

    def solutions(self) -> Iterator[Solution]:
        """Yield the solution at each penalty in turn."""
        for segment, violation in zip(self.segments, self.violations, strict=True):
            (active, _, (ols, _), _), coefs, cholesky = segment
            support, norms = self.columns[active], self.norms[active]
            for coef in coefs:
                yield Solution(support, coef / norms, violation, cholesky, norms, ols)


class Lasso:
    """Minimises ``|y - X x|**2 + lambda1 * |x|_1``, at one penalty after another.

    Each solve starts from the one before, so ask for nearby penalties in turn. A
    ``warm_start`` is a lasso on the same columns with other row weights. If those are
    similar, its columns serve as the working set. Inside, a penalty is ``t = lambda1 / 2``.
    """

    def __init__(
        self, data: LassoData, options: SolverOptions, warm_start: "Lasso | None" = None
    ) -> None:
        self._options, self._row_weights = options, data.row_scale**2
        self._ws, self._width = WorkingSet(data), len(data.unscaled_Xt)
        self._pivoter = Pivoter(self._ws, options.tol)
        self._segment = at_origin(1)
        self._gradient_at_zero = np.abs(data.products(data.y[None])[0])
        self._t = float(self._gradient_at_zero.max(initial=0.0))
        self.lambda1_max = 2 * self._t
        # Each column's largest gradient so far, as a share of the penalty.
        self._closeness = np.zeros(self._width)
        self._screened_to = np.inf
        self._likely: Ints | None = None
        if warm_start:
            self._likely = warm_start._likely_active(self._row_weights)

    def _likely_active(self, row_weights: Floats) -> Ints | None:
        """List the nearly active columns, or None if the new row weights differ much."""
        if not self._row_weights.all():
            return None
        ratios = row_weights / self._row_weights
        if ratios.max(initial=0.0) >= _ALIKE * ratios.min(initial=np.inf):
            return None
        near = np.flatnonzero(self._closeness > _FAIRLY_NEAR)
        if len(near) > _ALL_AT_ONCE:
            near = np.flatnonzero(self._closeness > _NEAR)
        # Strongly correlated columns all come near, and would make the working set huge.
        most = max(_ALL_AT_ONCE, len(self._ws.columns) + _FEW)
        if len(near) > most:
            near = near[np.argpartition(-self._closeness[near], most)[:most]]
        return near

    def path(
        self, lambda1s: Sequence[float], keep_cholesky: bool = False
    ) -> Iterator[PathBatch]:
        """Yield batches of checked solutions at positive penalties, given largest first."""
        self._pivoter.keeps_cholesky = keep_cholesky
        ts, start = np.array(lambda1s) / 2, 0
        done = int((ts >= self.lambda1_max / 2 * (1 - 1e-12)).sum())
        segments, cells = [at_origin(done)] if done else [], _BATCH_CELLS
        if done == len(ts):
            yield self._batch(segments, [0.0] * len(segments))
            return

        lowest = float(ts[-1])
        self._pivoter.steps_left = self._options.maxiter * len(ts)
        if not len(self._ws.columns):
            strides = np.log(lowest / self._t) / np.log(_STRIDE)
            self._start(max(len(ts) - done, int(strides) + 1))
        while done < len(ts):
            while ts[done] < _STRIDE * self._t:
                self._advance(np.array([_STRIDE * self._t]), lowest, cells)
            most = max(1, cells // self._width)
            for segment in self._advance(ts[done : done + most], lowest, cells):
                segments.append(segment)
                done += len(segment.coefs)
                cells -= segment.cholesky.size + self._width
            if cells <= 0 or done == len(ts):
                yield self._checked(segments, ts[start:done])
                start, segments, cells = done, [], _BATCH_CELLS

    def _advance(self, ts: Floats, lowest: float, cells: int) -> list[PathSegment]:
        """Solve on the working set at the first few penalties, until one needs screening."""
        if ts[0] < self._screened_to:
            self._screen(lowest)
        floors = np.maximum(_STRIDE * ts[:-1], self._screened_to)
        stops = (ts[1:] < floors).nonzero()[0]
        ts = ts[: stops[0] + 1] if len(stops) else ts
        segments = self._pivoter.follow(self._segment, ts, cells)
        self._segment = segments[-1]
        self._t = float(ts[sum(len(each.coefs) for each in segments) - 1])
        return segments

    def _start(self, steps: int) -> None:
        """Fill the working set from the warm start, or with all columns if they are few."""
        columns = self._likely
        if columns is None and self._width <= _ALL_AT_ONCE + _MORE_A_STEP * steps:
            columns = np.arange(self._width)
        if columns is not None and len(columns):
            self._ws.extend(columns)
            self._screened_to = 0.0

    def _screen(self, lowest: float) -> None:
        """Add to the working set the columns that are likely to be active at a lower penalty.

        While the active set holds, the gradient is linear in the penalty, so it is
        extrapolated.
        """
        (active, _, affine, _), t = self._segment[0], max(_STRIDE * self._t, lowest)
        look_ahead = 0 < len(active) <= _FEW and t > lowest
        start, slope = self._gradient_at_zero, 0.0
        if len(active):
            at = [t, 0.0] if look_ahead else [t]
            coefs = np.zeros((len(at), len(self._ws.columns)))
            coefs[:, active] = affine[0] - np.outer(at, affine[1])
            gradients = self._ws.full_gradients(coefs, np.ones(len(at)))
            start, slope = gradients[-1], (gradients[0] - gradients[-1]) / t
        while look_ahead and t > lowest:
            lower = max(_STRIDE * t, lowest)
            near = np.abs(start + lower * slope) > _NEAR * lower
            if np.count_nonzero(near) > _FEW + len(active):
                break
            t = lower
        self._add_nearest(np.abs(start + t * slope) / t)
        self._screened_to = 0.0 if len(self._ws.columns) == self._width else t

    def _batch(self, segments: list[PathSegment], violations: list[float]) -> PathBatch:
        """Gather the segments' coefficients into one matrix over the working set."""
        count = sum(len(each.coefs) for each in segments)
        rows = iter(unit_coef := np.zeros((count, len(self._ws.columns))))
        for active_set, coefs, _ in segments:
            for coef in coefs:
                next(rows)[active_set.indices] = coef
        ws = self._ws
        return PathBatch(ws.columns, ws.norms, unit_coef, segments, violations)

    def _checked(self, segments: list[PathSegment], ts: Floats) -> PathBatch:
        """Check the KKT conditions on all columns, and solve again wherever they fail."""
        tol, known, ws = self._options.tol, [np.nan] * len(segments), self._ws
        while True:
            batch, violations = self._batch(segments, known), np.array(known)
            pending = np.isnan(violations).nonzero()[0]
            indptr = np.array([0, *accumulate(len(each.coefs) for each in segments)])
            # Within a segment the gradient is linear, so it is at its worst at an end.
            firsts, lasts = indptr[pending], indptr[pending + 1] - 1
            long = (firsts < lasts).nonzero()[0]
            rows = np.concatenate((lasts, firsts[long]))
            found, ratios = self._violations(batch.unit_coef[rows], ts[rows])
            violations[pending] = found[: len(pending)]
            violations[pending[long]] = np.maximum(found[long], found[len(pending) :])
            known = violations.tolist()
            if found.max() <= tol or self._pivoter.steps_left <= 0:
                break
            ratios[:, ws.columns] = 0.0
            owners = np.concatenate((pending, pending[long]))
            # A segment may also have been solved before the working set last grew.
            stale = [len(segments[at][0].mask) < len(ws.columns) for at in owners]
            failing = np.where(stale, found, ratios.max(axis=1) - 1) > tol
            if not failing.any():
                break
            self._add_nearest(ratios.max(axis=0))
            for at in np.unique(owners[failing])[::-1].tolist():
                new = self._pivoter.follow(
                    segments[at], ts[indptr[at] : indptr[at + 1]]
                )
                segments[at : at + 1], known[at : at + 1] = new, [np.nan] * len(new)
        self._options.exceeded.extend(each for each in known if each > tol)
        if ts[-1] == self._t:
            self._segment = segments[-1]
        return batch._replace(violations=known)

    def _violations(self, coefs: Floats, ts: Floats) -> tuple[Floats, Floats]:
        """Return each solution's worst KKT violation (m,), and ``|gradient| / t`` (m, p)."""
        ratios, signs = self._ws.full_gradients(coefs, ts), np.sign(coefs)
        on_active = (signs - ratios.take(self._ws.columns, 1)) * signs
        ratios = np.abs(ratios, out=ratios)
        np.maximum(self._closeness, ratios.max(axis=0), out=self._closeness)
        worst = np.maximum(ratios.max(axis=1) - 1, on_active.max(axis=1, initial=0.0))
        return worst, ratios

    def _add_nearest(self, ratios: Floats) -> None:
        """Add to the working set the columns whose ``|gradient| / t`` is near or above 1."""
        ratios[self._ws.columns] = 0.0
        added = (ratios > _NEAR).nonzero()[0]
        most = max(64, len(self._segment.active_set.indices))
        if len(added) > most:
            added = added[np.argpartition(-ratios[added], most)[:most]]
        if len(added):
            self._ws.extend(added)
