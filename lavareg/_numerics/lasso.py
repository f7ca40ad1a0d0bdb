"""An exact lasso solver along a path: screen, pivot, then check every column."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from lavareg._numerics.active_set import (
    EMPTY,
    Correlator,
    Face,
    Pivoter,
    Run,
    WorkingSet,
    at_origin,
)
from lavareg._numerics.threads import my_turn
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
class Limits:
    """The largest violation allowed, relative to the penalty, and the steps allowed.

    ``exceeded`` collects the violations above ``tol`` of all solves under these limits.
    """

    tol: float = 1e-7
    maxiter: int = 10_000
    exceeded: list[float] = field(default_factory=list, compare=False)


class Solution(NamedTuple):
    """A lasso solution: ``values`` on the independent columns ``support``.

    ``upper * norms`` is the Cholesky factor of their cross-product, and
    ``unit_unshrunk / norms`` is least squares on them.
    """

    support: Ints
    values: Floats
    violation: float
    upper: Floats
    norms: Floats
    unit_unshrunk: Floats

    def light(self) -> "Solution":
        """Let go of the factor, of which hundreds would outweigh the data."""
        return Solution(*self[:3], EMPTY, *self[4:])


class Stretch(NamedTuple):
    """Solutions at successive penalties, on the columns ``members``.

    ``unit_values / norms`` has a row of coefficients for each penalty.
    """

    members: Ints
    norms: Floats
    unit_values: Floats
    runs: list[Run]
    violations: list[float]

    @classmethod
    def unpenalized(cls, values: Floats) -> "Stretch":
        """Wrap least squares on all columns, which needs no solver."""
        members, line = np.arange(len(values)), np.array([values, 0 * values])
        run = Run(Face(members, np.sign(values), line, b""), [values])
        return cls(members, np.ones_like(values), values[None], [run], [0.0])

    def solutions(self) -> Iterator[Solution]:
        """Yield the solutions one by one."""
        for run, violation in zip(self.runs, self.violations, strict=True):
            active, line = run.face.active, run.face.line
            support, norms = self.members[active], self.norms[active]
            for each in run.values:
                yield Solution(
                    support, each / norms, violation, run.upper, norms, line[0]
                )


class Lasso:
    """Minimise ``sum(shrinkage * (target - columns.T @ x)**2) + lambda1 * |x|_1``.

    Each solve starts from the one before, so ask for nearby penalties in turn. A
    ``neighbour`` on the same columns lends its products. If its shrinkage is alike, the
    columns that mattered to it spare all screening.
    """

    def __init__(
        self,
        columns: Floats,
        target: Floats,
        shrinkage: Floats,
        limits: Limits,
        neighbour: "Lasso | None" = None,
    ) -> None:
        self._limits = limits
        self._shrinkage = shrinkage
        self._correlator: Correlator = (
            neighbour._correlator if neighbour else Correlator(columns)
        )
        self._set = WorkingSet(self._correlator, target, shrinkage)
        self._pivoter = Pivoter(self._set, limits.tol)
        self._run = at_origin(1)
        self._at_origin = np.abs(self._correlator.one(shrinkage * target))
        self._level = float(self._at_origin.max(initial=0.0))
        self._closeness = np.zeros(len(columns))
        self._screened_to = np.inf
        self._width = len(columns)
        self.largest_penalty = 2 * self._level
        self._likely: Ints | None = (
            neighbour._likely_under(shrinkage) if neighbour else None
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
        most = max(_ALL_AT_ONCE, len(self._set.members) + _FEW)
        if len(near) > most:
            near = near[np.argpartition(-self._closeness[near], most)[:most]]
        return near

    def path(
        self, lambda1s: Sequence[float], factors: bool = False
    ) -> Iterator[Stretch]:
        """Solve at positive penalties, largest first, keeping ``factors`` if asked to."""
        self._pivoter.keeps_factors = factors
        levels = np.array(lambda1s) / 2
        start = 0
        done = int((levels >= self.largest_penalty / 2 * (1 - 1e-12)).sum())
        runs, cells = [at_origin(done)] if done else [], _BATCH_CELLS
        if done == len(levels):
            yield self._stretch(runs, [0.0] * len(runs))
            return

        lowest = float(levels[-1])
        self._pivoter.steps_left = self._limits.maxiter * len(levels)
        if not len(self._set.members):
            strides = np.log(lowest / self._level) / np.log(_STRIDE)
            self._start(max(len(levels) - done, int(strides) + 1))
        while done < len(levels):
            while levels[done] < _STRIDE * self._level:
                self._advance(np.array([_STRIDE * self._level]), lowest, cells)
            most = max(1, cells // self._width)
            for run in self._advance(levels[done : done + most], lowest, cells):
                runs.append(run)
                done += len(run.values)
                cells -= run.upper.size + self._width
            if cells <= 0 or done == len(levels):
                yield self._checked(runs, levels[start:done])
                start, runs, cells = done, [], _BATCH_CELLS

    def _advance(self, levels: Floats, lowest: float, cells: int) -> list[Run]:
        """Solve at the first level, and on until a long step or a new screening."""
        if levels[0] < self._screened_to:
            self._screen(lowest)
        floors = np.maximum(_STRIDE * levels[:-1], self._screened_to)
        stops = (levels[1:] < floors).nonzero()[0]
        levels = levels[: stops[0] + 1] if len(stops) else levels
        with my_turn():
            runs = self._pivoter.follow(self._run, levels, cells)
        self._run = runs[-1]
        self._level = float(levels[sum(len(run.values) for run in runs) - 1])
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
        working, face = self._set, self._run.face
        level = max(_STRIDE * self._level, lowest)
        # While the signs hold, the gradient is linear in the penalty.
        leaps = len(face.active) <= _FEW and level > lowest
        start, slope = self._at_origin, 0.0
        if len(face.active):
            at = [level, 0.0] if leaps else [level]
            values = np.zeros((len(at), len(working.members)))
            values[:, face.active] = face.line[0] - np.outer(at, face.line[1])
            gradients = working.full_gradients(values, np.ones(len(at)))
            start, slope = gradients[-1], (gradients[0] - gradients[-1]) / level
        while leaps and len(face.active) and level > lowest:
            lower = max(_STRIDE * level, lowest)
            if np.count_nonzero(
                np.abs(start + lower * slope) > _NEAR * lower
            ) > _FEW + len(face.active):
                break
            level = lower
        self._admit(np.abs(start + level * slope) / level)
        self._screened_to = 0.0 if len(working.members) == self._width else level

    def _stretch(self, runs: list[Run], violations: list[float]) -> Stretch:
        working = self._set
        values = np.zeros((sum(len(run.values) for run in runs), len(working.members)))
        rows = iter(values)
        for face, found, _ in runs:
            for each in found:
                next(rows)[face.active] = each
        return Stretch(working.members, working.norms, values, runs, violations)

    def _checked(self, runs: list[Run], levels: Floats) -> Stretch:
        """Test every column at every penalty in one product, and mend what fails."""
        tol, known = self._limits.tol, [np.nan] * len(runs)
        while True:
            stretch, violations = self._stretch(runs, known), np.array(known)
            pending = np.isnan(violations).nonzero()[0]
            bounds = np.array([0, *accumulate(len(run.values) for run in runs)])
            # On one face the gradient is linear, so a run is at its worst at an end.
            firsts, lasts = bounds[pending], bounds[pending + 1] - 1
            long = (firsts < lasts).nonzero()[0]
            rows = np.concatenate((lasts, firsts[long]))
            found, ratios = self._violations(stretch.unit_values[rows], levels[rows])
            violations[pending] = found[: len(pending)]
            violations[pending[long]] = np.maximum(found[long], found[len(pending) :])
            known = violations.tolist()
            if found.max() <= tol or self._pivoter.steps_left <= 0:
                break
            ratios[:, self._set.members] = 0.0
            owners = np.concatenate((pending, pending[long]))
            # A run may also have been solved before some members were admitted.
            stale = [len(runs[at].face.key) < len(self._set.members) for at in owners]
            failing = np.where(stale, found, ratios.max(axis=1) - 1) > tol
            if not failing.any():
                break
            self._admit(ratios.max(axis=0))
            for at in np.unique(owners[failing])[::-1].tolist():
                again = self._pivoter.follow(
                    runs[at], levels[bounds[at] : bounds[at + 1]]
                )
                runs[at : at + 1], known[at : at + 1] = again, [np.nan] * len(again)
        self._limits.exceeded.extend(each for each in known if each > tol)
        if levels[-1] == self._level:
            self._run = runs[-1]
        return stretch._replace(violations=known)

    def _violations(self, values: Floats, levels: Floats) -> tuple[Floats, Floats]:
        """Return each row's violation, and every absolute gradient over its level."""
        ratios, signs = self._set.full_gradients(values, levels), np.sign(values)
        short = (signs - ratios.take(self._set.members, 1)) * signs
        ratios = np.abs(ratios, out=ratios)
        np.maximum(self._closeness, ratios.max(axis=0), out=self._closeness)
        return np.maximum(
            ratios.max(axis=1) - 1, short.max(axis=1, initial=0.0)
        ), ratios

    def _admit(self, strength: Floats) -> None:
        """Widen the working set by the outsiders nearest to the penalty, or past it."""
        strength[self._set.members] = 0.0
        outsiders = (strength > _NEAR).nonzero()[0]
        most = max(64, len(self._run.face.active))
        if len(outsiders) > most:
            outsiders = outsiders[np.argpartition(-strength[outsiders], most)[:most]]
        if len(outsiders):
            self._set.extend(outsiders)
