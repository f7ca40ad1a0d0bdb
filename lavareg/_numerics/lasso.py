"""An exact lasso solver along a path: screen, pivot, then check every column."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from lavareg._numerics.active_set import (
    EMPTY,
    ActiveSet,
    Correlator,
    PathSegment,
    Pivoter,
    WorkingSet,
    at_origin,
)
from lavareg._numerics.threads import solver_lock
from lavareg._types import Floats, Ints

# The ratio of penalties that one move, and one round of screening, may span.
_STRIDE = 0.7
# Solutions are checked in batches, which keep their factors until then.
_BATCH_CELLS = 2**21
# Columns predicted to come this close to the penalty join the working set.
# In a small set, a spare column costs less than one that proves to be missing.
_NEAR, _FAIRLY_NEAR = 0.9, 0.75
# Up to this many columns, and more on a long path, all are admitted at once.
_ALL_AT_ONCE, _MORE_A_STEP = 256, 8
# Within this spread of their weights, two lassos use nearly the same columns.
_ALIKE = 4.0
# Screening goes on down for as long as it predicts no more newcomers than this.
_FEW = 16


@dataclass(frozen=True)
class SolverOptions:
    """The largest violation allowed, relative to the penalty, and the steps allowed.

    ``exceeded`` collects the violations above ``tol`` of all solves under these limits.
    """

    tol: float = 1e-7
    maxiter: int = 10_000
    exceeded: list[float] = field(default_factory=list, compare=False)


class Solution(NamedTuple):
    """A lasso solution: ``coef`` on the independent columns ``support``.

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
        """Let go of the factor, of which hundreds would outweigh the data."""
        return Solution(*self[:3], EMPTY, *self[4:])


class PathBatch(NamedTuple):
    """Solutions at successive penalties, on the columns ``columns``.

    ``unit_coef / norms`` has a row of coefficients for each penalty.
    """

    columns: Ints
    norms: Floats
    unit_coef: Floats
    segments: list[PathSegment]
    violations: list[float]

    @classmethod
    def unpenalized(cls, values: Floats) -> "PathBatch":
        """Wrap least squares on all columns, which needs no solver."""
        members, line = np.arange(len(values)), np.array([values, 0 * values])
        run = PathSegment(ActiveSet(members, np.sign(values), line, b""), [values])
        return cls(members, np.ones_like(values), values[None], [run], [0.0])

    def solutions(self) -> Iterator[Solution]:
        """Yield the solutions one by one."""
        for run, violation in zip(self.segments, self.violations, strict=True):
            active, line = run.active_set.indices, run.active_set.affine
            support, norms = self.columns[active], self.norms[active]
            for each in run.coefs:
                yield Solution(
                    support, each / norms, violation, run.cholesky, norms, line[0]
                )


class Lasso:
    """Minimise ``sum(shrinkage * (target - columns.T @ x)**2) + lambda1 * |x|_1``.

    Each solve starts from the one before, so ask for nearby penalties in turn. A
    ``warm_start`` on the same columns lends its products. If its shrinkage is alike, the
    columns that mattered to it spare all screening.
    """

    def __init__(
        self,
        columns: Floats,
        target: Floats,
        shrinkage: Floats,
        options: SolverOptions,
        warm_start: "Lasso | None" = None,
    ) -> None:
        self._options = options
        self._shrinkage = shrinkage
        self._correlator: Correlator = (
            warm_start._correlator if warm_start else Correlator(columns)
        )
        self._set = WorkingSet(self._correlator, target, shrinkage)
        self._pivoter = Pivoter(self._set, options.tol)
        self._run = at_origin(1)
        self._at_origin = np.abs(self._correlator.one(shrinkage * target))
        self._level = float(self._at_origin.max(initial=0.0))
        self._closeness = np.zeros(len(columns))
        self._screened_to = np.inf
        self._width = len(columns)
        self.lambda1_max = 2 * self._level
        self._likely: Ints | None = (
            warm_start._likely_under(shrinkage) if warm_start else None
        )

    def _likely_under(self, shrinkage: Floats) -> Ints | None:
        """List the columns that came near a penalty, if that foretells another problem's."""
        if not self._shrinkage.all():
            return None
        ratios = shrinkage / self._shrinkage
        if ratios.max(initial=0.0) >= _ALIKE * ratios.min(initial=np.inf):
            return None
        near = np.flatnonzero(self._closeness > _FAIRLY_NEAR)
        if len(near) > _ALL_AT_ONCE:
            near = np.flatnonzero(self._closeness > _NEAR)
        # Strongly correlated columns all come near, and would swamp the working set.
        most = max(_ALL_AT_ONCE, len(self._set.columns) + _FEW)
        if len(near) > most:
            near = near[np.argpartition(-self._closeness[near], most)[:most]]
        return near

    def path(
        self, lambda1s: Sequence[float], factors: bool = False
    ) -> Iterator[PathBatch]:
        """Solve at positive penalties, largest first, keeping ``factors`` if asked to."""
        self._pivoter.keeps_factors = factors
        levels = np.array(lambda1s) / 2
        start = 0
        done = int((levels >= self.lambda1_max / 2 * (1 - 1e-12)).sum())
        runs, cells = [at_origin(done)] if done else [], _BATCH_CELLS
        if done == len(levels):
            yield self._stretch(runs, [0.0] * len(runs))
            return

        lowest = float(levels[-1])
        self._pivoter.steps_left = self._options.maxiter * len(levels)
        if not len(self._set.columns):
            strides = np.log(lowest / self._level) / np.log(_STRIDE)
            self._start(max(len(levels) - done, int(strides) + 1))
        while done < len(levels):
            while levels[done] < _STRIDE * self._level:
                self._advance(np.array([_STRIDE * self._level]), lowest, cells)
            most = max(1, cells // self._width)
            for run in self._advance(levels[done : done + most], lowest, cells):
                runs.append(run)
                done += len(run.coefs)
                cells -= run.cholesky.size + self._width
            if cells <= 0 or done == len(levels):
                yield self._checked(runs, levels[start:done])
                start, runs, cells = done, [], _BATCH_CELLS

    def _advance(self, levels: Floats, lowest: float, cells: int) -> list[PathSegment]:
        """Solve at the first level, and on until a long step or a new screening."""
        if levels[0] < self._screened_to:
            self._screen(lowest)
        floors = np.maximum(_STRIDE * levels[:-1], self._screened_to)
        stops = (levels[1:] < floors).nonzero()[0]
        levels = levels[: stops[0] + 1] if len(stops) else levels
        with solver_lock():
            runs = self._pivoter.follow(self._run, levels, cells)
        self._run = runs[-1]
        self._level = float(levels[sum(len(run.coefs) for run in runs) - 1])
        return runs

    def _start(self, steps: int) -> None:
        """Admit columns wholesale where that is cheaper than screening them."""
        members = self._likely
        if members is None and self._width <= _ALL_AT_ONCE + _MORE_A_STEP * steps:
            members = np.arange(self._width)
        if members is not None and len(members):
            self._set.extend(members)
            self._screened_to = 0.0

    def _screen(self, lowest: float) -> None:
        """Admit the columns that the current signs put near a lower penalty."""
        working, active_set = self._set, self._run.active_set
        level = max(_STRIDE * self._level, lowest)
        # While the signs hold, the gradient is linear in the penalty.
        look_ahead = len(active_set.indices) <= _FEW and level > lowest
        start, slope = self._at_origin, 0.0
        if len(active_set.indices):
            at = [level, 0.0] if look_ahead else [level]
            values = np.zeros((len(at), len(working.columns)))
            values[:, active_set.indices] = active_set.affine[0] - np.outer(
                at, active_set.affine[1]
            )
            gradients = working.full_gradients(values, np.ones(len(at)))
            start, slope = gradients[-1], (gradients[0] - gradients[-1]) / level
        while look_ahead and len(active_set.indices) and level > lowest:
            lower = max(_STRIDE * level, lowest)
            if np.count_nonzero(
                np.abs(start + lower * slope) > _NEAR * lower
            ) > _FEW + len(active_set.indices):
                break
            level = lower
        self._admit(np.abs(start + level * slope) / level)
        self._screened_to = 0.0 if len(working.columns) == self._width else level

    def _stretch(self, runs: list[PathSegment], violations: list[float]) -> PathBatch:
        working = self._set
        values = np.zeros((sum(len(run.coefs) for run in runs), len(working.columns)))
        rows = iter(values)
        for active_set, found, _ in runs:
            for each in found:
                next(rows)[active_set.indices] = each
        return PathBatch(working.columns, working.norms, values, runs, violations)

    def _checked(self, runs: list[PathSegment], levels: Floats) -> PathBatch:
        """Test every column at every penalty in one product, and mend what fails."""
        tol, known = self._options.tol, [np.nan] * len(runs)
        while True:
            batch, violations = self._stretch(runs, known), np.array(known)
            pending = np.isnan(violations).nonzero()[0]
            bounds = np.array([0, *accumulate(len(run.coefs) for run in runs)])
            # On one face the gradient is linear, so a run is at its worst at an end.
            firsts, lasts = bounds[pending], bounds[pending + 1] - 1
            long = (firsts < lasts).nonzero()[0]
            rows = np.concatenate((lasts, firsts[long]))
            found, ratios = self._violations(batch.unit_coef[rows], levels[rows])
            violations[pending] = found[: len(pending)]
            violations[pending[long]] = np.maximum(found[long], found[len(pending) :])
            known = violations.tolist()
            if found.max() <= tol or self._pivoter.steps_left <= 0:
                break
            ratios[:, self._set.columns] = 0.0
            owners = np.concatenate((pending, pending[long]))
            # A run may also have been solved before some members were admitted.
            stale = [
                len(runs[at].active_set.mask) < len(self._set.columns) for at in owners
            ]
            failing = np.where(stale, found, ratios.max(axis=1) - 1) > tol
            if not failing.any():
                break
            self._admit(ratios.max(axis=0))
            for at in np.unique(owners[failing])[::-1].tolist():
                again = self._pivoter.follow(
                    runs[at], levels[bounds[at] : bounds[at + 1]]
                )
                runs[at : at + 1], known[at : at + 1] = again, [np.nan] * len(again)
        self._options.exceeded.extend(each for each in known if each > tol)
        if levels[-1] == self._level:
            self._run = runs[-1]
        return batch._replace(violations=known)

    def _violations(self, values: Floats, levels: Floats) -> tuple[Floats, Floats]:
        """Return each row's violation, and every absolute gradient over its level."""
        ratios, signs = self._set.full_gradients(values, levels), np.sign(values)
        short = (signs - ratios.take(self._set.columns, 1)) * signs
        ratios = np.abs(ratios, out=ratios)
        np.maximum(self._closeness, ratios.max(axis=0), out=self._closeness)
        return np.maximum(
            ratios.max(axis=1) - 1, short.max(axis=1, initial=0.0)
        ), ratios

    def _admit(self, strength: Floats) -> None:
        """Widen the working set by the outsiders nearest to the penalty, or past it."""
        strength[self._set.columns] = 0.0
        outside_ws = (strength > _NEAR).nonzero()[0]
        most = max(64, len(self._run.active_set.indices))
        if len(outside_ws) > most:
            outside_ws = outside_ws[np.argpartition(-strength[outside_ws], most)[:most]]
        if len(outside_ws):
            self._set.extend(outside_ws)
