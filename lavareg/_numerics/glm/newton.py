"""Newton's method at given penalties. Each step is a linear lava fit."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lavareg._numerics.columns import ColumnRoles, Scaling
from lavareg._numerics.glm.irls import (
    IRLSApproximation,
    Iterate,
    Totals,
    relative_worsening,
)
from lavareg._numerics.lasso import SolverOptions
from lavareg._numerics.lava import Fit, ProfiledLava
from lavareg._numerics.reduction import ReducedProblem, reduce
from lavareg._numerics.rows.source import Source
from lavareg._progress import Tracker, untracked
from lavareg._types import Floats, Mask

_MOST_STEPS = 200
# Within this change of the linear predictor, a Newton step always lowers either loss.
_SAFE_MOVE = 1.0
_RETREAT_TO = 3.0


class Penalties(NamedTuple):
    """Both penalties, on the scale of the deviance."""

    lambda1: float
    lambda2: float

    def dense(self, working: Floats) -> Floats:
        """Return the dense part of coefficients that are split at least cost."""
        if np.isinf(self.lambda2) or self.lambda1 == 0:
            return np.zeros_like(working)
        reach = self.lambda1 / (2 * self.lambda2) if self.lambda2 else np.inf
        return np.clip(working, -reach, reach)

    def of(self, working: Floats) -> float:
        """Return the penalty on coefficients."""
        dense = self.dense(working)
        sizes = np.abs(working - dense).sum(), dense @ dense
        return sum(
            penalty * size for penalty, size in zip(self, sizes, strict=True) if size
        )


class SeparatedError(ValueError):
    """Columns without a penalty can raise the likelihood for ever, along ``direction``."""

    def __init__(self, direction: Floats) -> None:
        self.direction = direction


def frozen(roles: ColumnRoles, scaling: Scaling) -> ColumnRoles:
    """Fix the columns in use and their scales, so that all steps share one objective."""
    factors = np.ones(len(scaling.center) - 1)
    factors[scaling.penalized] = scaling.scale
    return replace(
        roles,
        penalized=scaling.penalized,
        unpenalized=scaling.unpenalized,
        standardize=False,
        penalty_factor=factors,
    )


class Newton:
    """A point with its working problem. ``sizes`` has the range of each column."""

    def __init__(
        self,
        source: Source,
        roles: ColumnRoles,
        expansion: IRLSApproximation,
        sizes: Floats,
        options: SolverOptions,
    ) -> None:
        self._source, self.roles, self._sizes, self.options = (
            source,
            roles,
            sizes,
            options,
        )
        self._expansion, self.family = expansion, expansion.family
        self.outcome_mean = expansion.outcome_mean
        self._problem: ReducedProblem | None = None
        self.working, self.totals = self._visit(expansion.point, None)
        self.steps = 0
        self.fixed_effects_separate = False

    def restarted(
        self, source: Source, roles: ColumnRoles, point: Iterate, last_part: int = 0
    ) -> "Newton":
        """Start anew, on marked rows."""
        expansion = replace(self._expansion.at(point), last_part=last_part)
        return Newton(source, roles, expansion, self._sizes, self.options)

    def fit_fixed_effects(
        self, source: Source, point: Iterate, last_part: int, move: float
    ) -> Totals:
        """Fit only the fixed effects, if any, on marked rows."""
        if not point.fixed_effects:
            return source.sum_over_raw_rows(
                replace(self._expansion.at(point), last_part=last_part)
            )
        other = self.restarted(source, self.roles, point, last_part)
        for _ in range(_MOST_STEPS):
            whole = other.step(Penalties(0.0, 0.0), other.iterate_of(point.params))
            if whole and (other.totals.move <= move or other.fixed_effects_separate):
                break
        return other.totals

    def _visit(self, point: Iterate, before: Iterate | None) -> tuple[Source, Totals]:
        self._problem = None
        self._expansion = self._expansion.at(point, before)
        return self._source.reweighted(self._expansion)

    @property
    def iterate(self) -> Iterate:
        """Where the working problem was taken."""
        return self._expansion.point

    @property
    def problem(self) -> ReducedProblem:
        """The working problem, reduced."""
        if self._problem is None:
            self._problem = reduce(self.working.whole().stats, self.roles)
        return self._problem

    def profile(self, lambda2: float) -> ProfiledLava:
        """Return the working problem at a ``lambda2``."""
        return ProfiledLava(
            self.problem, lambda2 / self.totals.mean_weight, self.options
        )

    def fit(self, penalties: Penalties) -> Fit:
        """Fit the working problem, with its degrees of freedom."""
        return self.profile(penalties.lambda2).fit(
            penalties.lambda1 / self.totals.mean_weight
        )

    def iterate_of(self, params: Floats) -> Iterate:
        """Add the fixed effects that go with a fit to the working problem."""
        changes = self.working.fixed_effect_values(params)
        return Iterate(params, list(map(np.add, self.iterate.fixed_effects, changes)))

    def _goal(self, penalties: Penalties) -> Iterate:
        problem = self.problem
        lost = np.setdiff1d(self.roles.unpenalized, problem.scaling.unpenalized)
        if len(lost):  # The only rows in which they varied have no weight left.
            raise SeparatedError(np.bincount(lost, minlength=len(self._sizes)) * 1.0)
        profile = self.profile(penalties.lambda2)
        solution = profile.solve(penalties.lambda1 / self.totals.mean_weight)
        return self.iterate_of(problem.scaling.params(profile.coefficients(solution)))

    def _objective(self, penalties: Penalties) -> float:
        assert self.roles.penalty_factor is not None
        working = (self.iterate.params * self.roles.penalty_factor)[
            self.roles.penalized
        ]
        return self.totals.loss + penalties.of(working)

    def step(self, penalties: Penalties, goal: Iterate | None = None) -> bool:
        """Go towards the working problem's solution, and say if it was all the way."""
        free = np.ones(len(self._sizes), bool)
        free[self.roles.penalized] = 0 in penalties
        self._expansion = replace(self._expansion, free=free)
        start, objective, share = self.iterate, self._objective(penalties), 1.0
        goal = goal or self._goal(penalties)
        self.steps += 1
        while True:
            del self.working  # A wide problem leaves no room for two.
            point = goal if share == 1 else start.towards(goal, share)
            self.working, self.totals = self._visit(point, start)
            move = self.totals.move
            if not move > _SAFE_MOVE or self._objective(penalties) < objective:
                break
            share *= min(0.5, _RETREAT_TO / move)
        self._check_separation(start, free)
        return share == 1

    def _separates(self, start: Iterate, columns: Mask) -> bool:
        """Return True if the last step worsens no row, in some columns and the constants.

        A row far from the others also draws long steps, which worsen the others a little.
        """

        def large(change: Floats) -> Floats:
            return np.where(
                np.abs(change) > 1e-6 * self.totals.unpenalized_move, change, 0.0
            )

        change = self.iterate.params - start.params
        direction = change * columns
        if (at := self.roles.intercept) is not None:
            value = self._source.whole().stats.mean[at]
            direction[at] = large(change[at] * value) / value
        shifts = map(np.subtract, self.iterate.fixed_effects, start.fixed_effects)
        worsening = partial(
            relative_worsening, self.family, Iterate(direction, [*map(large, shifts)])
        )
        return bool(self._source.sum_over_raw_rows(worsening).value < 0.5)

    def _check_separation(self, start: Iterate, free: Mask) -> None:
        totals = self.totals
        if (
            totals.unpenalized_move < 0.1
            or totals.unpenalized_worsening > 1e-7 * totals.unpenalized_move
        ):
            return
        moves = (
            np.abs(self.iterate.params - start.params)
            * self._sizes
            / totals.unpenalized_move
        )
        if (moves * free).max() > 1e-3:
            if self._separates(start, moves * free > 1e-6):
                raise SeparatedError(moves * free)
            return
        # Rows that the fixed effects alone predict say nothing more of the coefficients.
        self.fixed_effects_separate = bool(moves.max() < 1e-5)

    def solve(
        self, penalties: Penalties, move: float, track: Tracker = untracked
    ) -> bool:
        """Step until no row's linear predictor moves by more than this."""
        for _ in track(
            range(min(_MOST_STEPS, self.options.maxiter)), None, "Newton steps"
        ):
            whole = self.step(penalties)
            if whole and (self.totals.move <= move or self.fixed_effects_separate):
                return True
        return False
