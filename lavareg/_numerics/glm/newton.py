"""Proximal Newton's method at given penalties, in which each step is a linear lava fit.

A long step is halved until it lowers the penalised deviance. If a step in the unpenalised
columns worsens the fit of no row, they separate the outcome, and no finite optimum exists.
"""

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
from lavareg._numerics.lasso import Solution, SolverOptions
from lavareg._numerics.lava import ProfiledLava
from lavareg._numerics.reduction import ReducedProblem, reduce
from lavareg._numerics.rows.source import Source
from lavareg._progress import Tracker, untracked
from lavareg._types import Floats, Mask

_MOST_STEPS = 200
# Within this change of the linear predictor, a Newton step always lowers either loss.
_SAFE_MOVE = 1.0
# A step that fails is shortened at once to at most this change.
_RETREAT_TO = 3.0


class Penalties(NamedTuple):
    """Both penalties, on the scale of the mean deviance."""

    lambda1: float
    lambda2: float

    def dense(self, coef: Floats) -> Floats:
        """Return the dense part of coefficients: those clipped at ``lambda1 / 2 lambda2``.

        That split into a dense and a sparse part has the least penalty (the paper's Section 2).
        """
        if np.isinf(self.lambda2) or self.lambda1 == 0:
            return np.zeros_like(coef)
        threshold = self.lambda1 / (2 * self.lambda2) if self.lambda2 else np.inf
        return np.clip(coef, -threshold, threshold)

    def of(self, coef: Floats) -> float:
        """Return ``lambda1 * |sparse|_1 + lambda2 * |dense|**2``, on the standardised scale."""
        dense = self.dense(coef)
        norms = zip(self, (np.abs(coef - dense).sum(), dense @ dense), strict=True)
        return sum(penalty * norm for penalty, norm in norms if norm)


class SeparatedError(ValueError):
    """Columns without a penalty can raise the likelihood for ever, along ``direction``."""

    def __init__(self, direction: Floats) -> None:
        self.direction = direction


def with_fixed_scales(roles: ColumnRoles, scaling: Scaling) -> ColumnRoles:
    """Return roles that keep one standardisation, so all IRLS steps share one objective."""
    penalty_factor = np.ones(scaling.width)
    penalty_factor[scaling.penalized] = scaling.scale
    in_use = replace(
        roles, penalized=scaling.penalized, unpenalized=scaling.unpenalized
    )
    return replace(in_use, standardize=False, penalty_factor=penalty_factor)


class Newton:
    """The state of Newton's method: an iterate, its `working` rows, and their `totals`.

    ``ranges`` has each column's maximum less its minimum, by which steps are measured.
    """

    def __init__(
        self,
        source: Source,
        roles: ColumnRoles,
        irls: IRLSApproximation,
        ranges: Floats,
        options: SolverOptions,
    ) -> None:
        self._source, self.roles, self._ranges = source, roles, ranges
        self._irls, self.options = irls, options
        self.family, self.outcome_mean = irls.family, irls.outcome_mean
        self.steps, self.fixed_effects_separate = 0, False
        self._problem: ReducedProblem | None = None
        self.working, self.totals = self._reweight(irls.iterate, None)

    @property
    def iterate(self) -> Iterate:
        """The current coefficients and fixed effects."""
        return self._irls.iterate

    def _reweight(
        self, iterate: Iterate, before: Iterate | None
    ) -> tuple[Source, Totals]:
        """Move to an iterate, and return the rows of its working problem, with their totals."""
        self._problem, self._irls = None, self._irls.at(iterate, before)
        return self._source.reweighted(self._irls)

    def reduced(self) -> ReducedProblem:
        """Return the current working problem in its singular basis, computed only once."""
        if self._problem is None:
            self._problem = reduce(self.working.whole().stats, self.roles)
        return self._problem

    def lava_at(self, lambda2: float) -> ProfiledLava:
        """Return lava on the working problem, with ``lambda2`` over the mean working weight."""
        return ProfiledLava(
            self.reduced(), lambda2 / self.totals.mean_weight, self.options
        )

    def solve_working(self, penalties: Penalties) -> tuple[ProfiledLava, Solution]:
        """Return lava on the working problem at both penalties, and its sparse part."""
        lava = self.lava_at(penalties.lambda2)
        return lava, lava.solve(penalties.lambda1 / self.totals.mean_weight)

    def iterate_of(self, params: Floats) -> Iterate:
        """Return the iterate with given coefficients and their least-squares fixed effects."""
        changes = self.working.fixed_effect_values(params)
        return Iterate(params, list(map(np.add, self.iterate.fixed_effects, changes)))

    def solve(
        self, penalties: Penalties, move: float, track: Tracker = untracked
    ) -> bool:
        """Step until no linear predictor changes by more than ``move``; False if none does."""
        steps = range(min(_MOST_STEPS, self.options.maxiter))
        return any(
            self._step(penalties, move) for _ in track(steps, None, "Newton steps")
        )

    def restarted(
        self, source: Source, roles: ColumnRoles, start: Iterate, last_part: int = 0
    ) -> "Newton":
        """Return a new Newton's method from ``start``, on a cross-validation fold."""
        irls = replace(self._irls.at(start), last_part=last_part)
        return Newton(source, roles, irls, self._ranges, self.options)

    def fit_fixed_effects(
        self, source: Source, start: Iterate, last_part: int, move: float
    ) -> Totals:
        """Fit only the fixed effects on a fold's rows, holding ``start``'s coefficients."""
        if not start.fixed_effects:
            return source.sum_over_raw_rows(
                replace(self._irls.at(start), last_part=last_part)
            )
        other = self.restarted(source, self.roles, start, last_part)
        for _ in range(_MOST_STEPS):
            if other._step(Penalties(0.0, 0.0), move, other.iterate_of(start.params)):
                break
        return other.totals

    def _full_step(self, penalties: Penalties) -> Iterate:
        """Return the end of an undamped Newton step: the working problem's solution."""
        scaling = self.reduced().scaling
        lost = np.setdiff1d(self.roles.unpenalized, scaling.unpenalized)
        if len(lost):  # The only rows in which they varied have no weight left.
            raise SeparatedError(np.bincount(lost, minlength=len(self._ranges)) * 1.0)
        lava, solution = self.solve_working(penalties)
        return self.iterate_of(scaling.params(lava.coefficients(solution)))

    def _objective(self, penalties: Penalties) -> float:
        """Return the mean deviance plus the penalty, at the current iterate."""
        assert self.roles.penalty_factor is not None
        coef = self.iterate.params * self.roles.penalty_factor
        return self.totals.loss + penalties.of(coef[self.roles.penalized])

    def _step(
        self, penalties: Penalties, move: float, goal: Iterate | None = None
    ) -> bool:
        """Take one Newton step, damped if need be. Return True if the method has converged."""
        unpenalized = np.ones(len(self._ranges), bool)
        unpenalized[self.roles.penalized] = 0 in penalties
        self._irls = replace(self._irls, unpenalized=unpenalized)
        start, objective, share = self.iterate, self._objective(penalties), 1.0
        goal = goal or self._full_step(penalties)
        self.steps += 1
        while True:
            del self.working  # Two wide problems may not fit in memory.
            iterate = goal if share == 1 else start.towards(goal, share)
            self.working, self.totals = self._reweight(iterate, start)
            moved = self.totals.move
            if not moved > _SAFE_MOVE or self._objective(penalties) < objective:
                break
            share *= min(0.5, _RETREAT_TO / moved)
        self._check_separation(start, unpenalized)
        return bool(share == 1 and (moved <= move or self.fixed_effects_separate))

    def _check_separation(self, start: Iterate, unpenalized: Mask) -> None:
        """Raise SeparatedError if the last step shows unpenalised columns to separate y."""
        size = self.totals.unpenalized_move
        if size < 0.1 or self.totals.unpenalized_worsening > 1e-7 * size:
            return
        moves = np.abs(self.iterate.params - start.params) * self._ranges / size
        if (moves * unpenalized).max() <= 1e-3:
            # Rows that the fixed effects alone predict say nothing more of the coefficients.
            self.fixed_effects_separate = bool(moves.max() < 1e-5)
        elif self._separates(start, moves * unpenalized > 1e-6):
            raise SeparatedError(moves * unpenalized)

    def _separates(self, start: Iterate, columns: Mask) -> bool:
        """Return True if the last step, in some columns and the constants, worsens no row.

        An outlying row also causes long steps, but those worsen the other rows a little.
        """

        def large(change: Floats) -> Floats:
            return change * (np.abs(change) > 1e-6 * self.totals.unpenalized_move)

        change = self.iterate.params - start.params
        direction = change * columns
        if (at := self.roles.intercept) is not None:
            value = self._source.whole().stats.mean[at]
            direction[at] = large(change[at] * value) / value
        shifts = map(np.subtract, self.iterate.fixed_effects, start.fixed_effects)
        step = Iterate(direction, [*map(large, shifts)])
        worst = self._source.sum_over_raw_rows(
            partial(relative_worsening, self.family, step)
        )
        return bool(worst.value < 0.5)
