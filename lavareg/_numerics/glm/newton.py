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

# The most Newton steps at one pair of penalties.
_MOST_STEPS = 200
# Within this change of the linear predictor, a Newton step always lowers either loss.
_SAFE_MOVE = 1.0
# A step that fails is shortened at once to at most this change.
_RETREAT_TO = 3.0
# Under separation the steps do not shrink. One that changes less than this shows none.
_LONG_MOVE = 0.1
# The next four are shares of the largest change that the unpenalised part of a step makes.
# A step worsens no row if it worsens none by more than this.
_NO_WORSENING = 1e-7
# The fixed effects made the step if no unpenalised column's part is above this,
_SMALL_PART = 1e-3
# and the coefficients have then converged if no column's part reaches this.
_SETTLED_PART = 1e-5
# A part below this is left out of the direction that is tested for separation.
_NEGLIGIBLE_PART = 1e-6
# That direction separates if it worsens no row by this share of the row's own terms.
_CLEAR_WORSENING = 0.5


class Penalties(NamedTuple):
    """Both penalties, on the scale of the mean deviance."""

    lambda1: float
    lambda2: float

    @property
    def has_zero(self) -> bool:
        """Whether either penalty is zero, so that no column is penalised at all."""
        return self.lambda1 == 0 or self.lambda2 == 0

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
        sparse_norm = np.abs(coef - dense).sum()
        dense_square = dense @ dense
        # A part of zero costs nothing, even at an infinite penalty.
        total = 0.0
        if sparse_norm:
            total += self.lambda1 * sparse_norm
        if dense_square:
            total += self.lambda2 * dense_square
        return total


class SeparatedError(ValueError):
    """Columns without a penalty can raise the likelihood for ever, along ``direction``."""

    def __init__(self, direction: Floats) -> None:
        self.direction = direction


def with_fixed_scales(roles: ColumnRoles, scaling: Scaling) -> ColumnRoles:
    """Return roles that keep one standardisation, so all IRLS steps share one objective."""
    penalty_factor = np.ones(scaling.width)
    penalty_factor[scaling.penalized] = scaling.scale
    return replace(
        roles,
        penalized=scaling.penalized,
        unpenalized=scaling.unpenalized,
        standardize=False,
        penalty_factor=penalty_factor,
    )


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
        self._source = source
        self.roles = roles
        self._ranges = ranges
        self._irls = irls
        self.options = options
        self.family = irls.family
        self.outcome_mean = irls.outcome_mean
        self.steps = 0
        self.fixed_effects_separate = False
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
        self._problem = None
        self._irls = self._irls.at(iterate, before)
        return self._source.reweighted(self._irls)

    def reduced(self) -> ReducedProblem:
        """Return the current working problem in its singular basis, computed only once."""
        if self._problem is None:
            self._problem = reduce(self.working.whole().stats, self.roles)
        return self._problem

    def lava_at(self, lambda2: float) -> ProfiledLava:
        """Return lava on the working problem, with ``lambda2`` over the mean working weight."""
        working_lambda2 = lambda2 / self.totals.mean_weight
        return ProfiledLava(self.reduced(), working_lambda2, self.options)

    def solve_working(self, penalties: Penalties) -> tuple[ProfiledLava, Solution]:
        """Return lava on the working problem at both penalties, and its sparse part."""
        lava = self.lava_at(penalties.lambda2)
        return lava, lava.solve(penalties.lambda1 / self.totals.mean_weight)

    def iterate_of(self, params: Floats) -> Iterate:
        """Return the iterate with given coefficients and their least-squares fixed effects."""
        changes = self.working.fixed_effect_values(params)
        pairs = zip(self.iterate.fixed_effects, changes, strict=False)
        return Iterate(params, [effect + change for effect, change in pairs])

    def solve(
        self, penalties: Penalties, move: float, track: Tracker = untracked
    ) -> bool:
        """Step until no linear predictor changes by more than ``move``.

        Returns False if the steps run out first. Raises SeparatedError if no optimum is finite.
        """
        steps = range(min(_MOST_STEPS, self.options.maxiter))
        for _ in track(steps, None, "Newton steps"):
            has_converged = self._step(penalties, move)
            if has_converged:
                return True
        return False

    def restarted(
        self, source: Source, roles: ColumnRoles, start: Iterate, last_part: int = 0
    ) -> "Newton":
        """Return a new Newton's method from ``start``, on a cross-validation fold.

        It fits the training rows, or with ``last_part=HELD_OUT`` the held-out rows too.
        """
        irls = replace(self._irls.at(start), last_part=last_part)
        return Newton(source, roles, irls, self._ranges, self.options)

    def fit_fixed_effects(
        self, source: Source, start: Iterate, last_part: int, move: float
    ) -> Totals:
        """Fit only the fixed effects on a fold's rows, holding ``start``'s coefficients.

        The rows are those whose part of the fold is at most ``last_part``. Steps end once no
        linear predictor changes by more than ``move``. Returns the rows' totals at the end.
        """
        if not start.fixed_effects:
            irls = replace(self._irls.at(start), last_part=last_part)
            return source.sum_over_raw_rows(irls)
        newton = self.restarted(source, self.roles, start, last_part)
        for _ in range(_MOST_STEPS):
            goal = newton.iterate_of(start.params)
            has_converged = newton._step(Penalties(0.0, 0.0), move, goal)
            if has_converged:
                break
        return newton.totals

    def _full_step(self, penalties: Penalties) -> Iterate:
        """Return the end of an undamped Newton step: the working problem's solution."""
        scaling = self.reduced().scaling
        lost = np.setdiff1d(self.roles.unpenalized, scaling.unpenalized)
        if len(lost):  # The only rows in which they varied have no weight left.
            direction = np.zeros(len(self._ranges))
            direction[lost] = 1.0
            raise SeparatedError(direction)
        lava, solution = self.solve_working(penalties)
        params = scaling.params(lava.coefficients(solution))
        return self.iterate_of(params)

    def _objective(self, penalties: Penalties) -> float:
        """Return the mean deviance plus the penalty, at the current iterate."""
        assert self.roles.penalty_factor is not None
        coef = self.iterate.params * self.roles.penalty_factor
        return self.totals.loss + penalties.of(coef[self.roles.penalized])

    def _step(
        self, penalties: Penalties, move: float, goal: Iterate | None = None
    ) -> bool:
        """Take one Newton step, damped if need be. Return True if the method has converged.

        It has if the full step changed no linear predictor by more than ``move``, or moved only
        fixed effects that separate the outcome. ``goal`` is the end of the full step, and by
        default solves the working problem. Raises SeparatedError if columns separate it.
        """
        unpenalized = np.ones(len(self._ranges), bool)
        if not penalties.has_zero:
            unpenalized[self.roles.penalized] = False
        self._irls = replace(self._irls, unpenalized=unpenalized)
        start = self.iterate
        objective = self._objective(penalties)
        if goal is None:
            goal = self._full_step(penalties)
        self.steps += 1

        share = 1.0
        while True:
            del self.working  # Two wide problems may not fit in memory.
            iterate = goal if share == 1 else start.towards(goal, share)
            self.working, self.totals = self._reweight(iterate, start)
            moved = self.totals.move
            is_long = moved > _SAFE_MOVE
            if not is_long or self._objective(penalties) < objective:
                break
            share *= min(0.5, _RETREAT_TO / moved)
        self._check_separation(start, unpenalized)
        return bool(share == 1 and (moved <= move or self.fixed_effects_separate))

    def _check_separation(self, start: Iterate, unpenalized: Mask) -> None:
        """Raise SeparatedError if the step from ``start`` shows columns to separate y.

        The sign is a long step in the ``unpenalized`` columns that worsens no row's fit. If the
        fixed effects alone made that step, `fixed_effects_separate` is set instead.
        """
        size = self.totals.unpenalized_move
        if (
            size < _LONG_MOVE
            or self.totals.unpenalized_worsening > _NO_WORSENING * size
        ):
            return
        # Each column's part in the step, as a share of the step's size.
        parts = np.abs(self.iterate.params - start.params) * self._ranges / size
        unpenalized_parts = parts * unpenalized
        if unpenalized_parts.max() <= _SMALL_PART:
            # Rows that the fixed effects alone predict say nothing more of the coefficients.
            self.fixed_effects_separate = bool(parts.max() < _SETTLED_PART)
        elif self._separates(start, unpenalized_parts > _NEGLIGIBLE_PART):
            raise SeparatedError(unpenalized_parts)

    def _separates(self, start: Iterate, columns: Mask) -> bool:
        """Return True if the step from ``start`` worsens the fit of no row.

        Only its part in some ``columns``, the intercept and the fixed effects counts. An
        outlying row also causes long steps, but those worsen the other rows a little.
        """
        least = _NEGLIGIBLE_PART * self.totals.unpenalized_move

        def unless_negligible(change: Floats) -> Floats:
            """Set negligible changes of the linear predictor to zero."""
            return change * (np.abs(change) > least)

        change = self.iterate.params - start.params
        params = change * columns
        intercept = self.roles.intercept
        if intercept is not None:
            value = self._source.whole().stats.mean[
                intercept
            ]  # The column need not be 1.
            params[intercept] = unless_negligible(change[intercept] * value) / value
        pairs = zip(self.iterate.fixed_effects, start.fixed_effects, strict=True)
        effects = [unless_negligible(after - before) for after, before in pairs]
        direction = Iterate(params, effects)
        worst = self._source.sum_over_raw_rows(
            partial(relative_worsening, self.family, direction)
        )
        return bool(worst.value < _CLEAR_WORSENING)
