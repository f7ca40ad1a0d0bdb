"""Numerical derivatives of a function of one variable, with a step for each row.

No one step serves: ``log(x)`` needs a step far below x, and ``log(1 + x)`` one far above the
rounding error of 1. So each row's step shrinks until two successive slopes agree. A slope is
that of a parabola through three points, which stay within the variable's range.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lavareg._types import Floats, Ints, Mask

# Maps the positions of m rows, and the variable's value in each, to an array (columns, m).
Function = Callable[[Ints, Floats], Floats]

# The usual first step, in standard deviations.
STEP = 1e-5
# The ratio of successive steps. It is irrational, so that rounded differences do not agree.
_RATIO = float(np.exp(2))
# The first steps that a function may have, in standard deviations. The last is 0.22.
_FIRST_STEPS = STEP * _RATIO ** np.arange(6)
# The least step at zero, in standard deviations. Elsewhere it is the spacing of floats.
_LEAST_STEP_AT_ZERO = 1e-40
# Slopes agree if they differ by this share.
_TOLERANCE = 1e-7
# The share that will do in a row where rounding allows no better.
_ROUGH_TOLERANCE = 1e-2
# The trials' error is this quantile, which leaves out a few points that are near kinks.
_ERROR_QUANTILE = 0.9
# A tolerance is this many times that error, so that all rows meet it.
_MARGIN = 10
# A function whose slopes have more relative rounding error at every step is not smooth.
_MOST_ROUNDING = 1e-3
# An increment under this share of the largest on a grid over the range is no jump.
_LEAST_JUMP = 1e-9
# The number of points at which a first step is tried, and in a grid that looks for a jump.
_TRIAL_POINTS = 33
_GRID_POINTS = 201
# A slope is infinite if it grows over each of so many of the least steps.
_GROWING_STEPS = 12
_EPSILON = float(np.finfo(float).eps)


class Spread(NamedTuple):
    """A variable's range and standard deviation."""

    low: float
    high: float
    std: float


class Accuracy(NamedTuple):
    """A function's first ``step``, and the relative ``tolerance`` that its slopes can meet.

    ``typical`` has the mean size of each column's slope over the range, shape (columns, 1).
    """

    step: float
    tolerance: float
    typical: Floats


class _Parabola(NamedTuple):
    """Its ``slope`` at x, and the ``gap`` between the slopes of its two chords from x."""

    slope: Floats
    gap: Floats


def _parabola(
    function: Function,
    rows: Ints,
    x: Floats,
    value: Floats,
    step: Floats,
    spread: Spread,
) -> _Parabola:
    """Fit a parabola to the ``value`` at x, and to the function at two more points a and b.

    They are a ``step`` to each side or, at an end of the range ``spread``, one and two steps
    inwards. x and ``step`` have an entry for each of the m ``rows``. With the slopes ``d_a``
    and ``d_b`` of the chords from x, each (columns, m), it returns::

        slope = d_a - (d_a - d_b) (a - x) / (a - b)
        gap = |d_a - d_b|
    """
    inwards = np.where(x - spread.low < spread.high - x, step, -step)
    is_central = (x - step >= spread.low) & (x + step <= spread.high)
    a = np.clip(x + inwards, spread.low, spread.high)
    b = np.clip(x + np.where(is_central, -1, 2) * inwards, spread.low, spread.high)
    d_a = (function(rows, a) - value) / (a - x)
    d_b = (function(rows, b) - value) / (b - x)
    slope = d_a - (d_a - d_b) * ((a - x) / (a - b))
    return _Parabola(slope, gap=np.abs(d_a - d_b))


def _disagreement(coarse: _Parabola, fine: _Parabola) -> Floats:
    """Return the change in the slope from one step to the next, or inf if it is undefined.

    Any growth in the gap between the slopes to the left and right counts too, as a central
    difference does not see a narrow peak.
    """
    change = np.maximum(np.abs(fine.slope - coarse.slope), fine.gap - coarse.gap)
    return np.where(np.isnan(change), np.inf, change)


def _large_errors(errors: Floats, slopes: Floats) -> Floats:
    """Return a high quantile of each column's errors, among the points where it has a slope."""
    found = np.zeros(len(errors))
    for at in np.flatnonzero(slopes.any(axis=1)):
        own = errors[at, slopes[at] != 0]
        found[at] = np.quantile(own, _ERROR_QUANTILE, method="lower")
    return found


@np.errstate(all="ignore")
def choose_accuracy(function: Function, nobs: int, spread: Spread) -> Accuracy:
    """Find the least first step at which rounding is harmless, by trials over the range.

    It is above the usual one if the function varies little for its size, as ``log(year)``
    does. ``function`` can be evaluated in ``nobs`` rows. A step's error is how much the slope
    changes, relative to its typical size, when the step shrinks once.
    """
    rows = np.linspace(0, nobs - 1, _TRIAL_POINTS).astype(int)
    # An irrational offset keeps the points off the round numbers at which kinks lie.
    shares = (np.arange(_TRIAL_POINTS) + np.sqrt(0.5)) / _TRIAL_POINTS
    x = spread.low + shares * (spread.high - spread.low)
    value = function(rows, x)
    trials = []
    errors = []
    for step in _FIRST_STEPS * spread.std:
        steps = np.full(len(x), step)
        coarse = _parabola(function, rows, x, value, steps, spread)
        fine = _parabola(function, rows, x, value, steps / _RATIO, spread)
        sizes = np.nan_to_num(np.abs(coarse.slope), posinf=0.0)
        typical = sizes.mean(axis=1)
        relative = _large_errors(_disagreement(coarse, fine), sizes) / typical
        error = np.nanmax(relative) if sizes.any() else np.inf
        tolerance = max(_TOLERANCE, _MARGIN * error)
        trials.append(Accuracy(step, tolerance, typical[:, None]))
        errors.append(error)
        if tolerance == _TOLERANCE:
            break
    best = int(np.argmin(errors))
    # If no step is accurate, the cause is not rounding, and the usual step will do.
    if best == 0 or errors[best] > _MOST_ROUNDING:
        return trials[0]._replace(tolerance=_TOLERANCE)
    return trials[best]


def _least_steps(x: Floats, spread: Spread) -> Floats:
    """Return the least step at each of x: the spacing of floats, or a tiny step at zero."""
    return np.where(x == 0, _LEAST_STEP_AT_ZERO * spread.std, np.spacing(np.abs(x)))


@np.errstate(all="ignore")
def derivative(
    function: Function, x: Floats, value: Floats, spread: Spread, accuracy: Accuracy
) -> Floats:
    """Return the slopes (columns, n) at x (n,), where the function has a ``value``.

    ``spread`` has the variable's range, and ``accuracy`` the first step and the tolerance.
    A slope is NaN at a jump, or if it is infinite. At a kink it is the mean of both sides.
    """
    step = np.maximum(accuracy.step, _RATIO * _least_steps(x, spread))
    # An error that grows from the first step on may be a nearby kink's, so ask much of it.
    enough = _MARGIN * accuracy.tolerance
    slopes, errors, is_settled = _descend(
        function, np.arange(len(x)), x, value, step, spread, accuracy, enough
    )

    # A slope that is not even roughly right is undefined, if it grows as the step shrinks.
    is_rough = errors <= _ROUGH_TOLERANCE * np.abs(slopes)
    is_undefined = ~is_settled & ~is_rough
    rows = np.flatnonzero(is_undefined.any(axis=0))
    if len(rows):
        is_undefined[:, rows] &= _keeps_growing(function, rows, x[rows], spread)

    # Where small steps show no slope in any column, rounding may have hidden it.
    is_lost = ~is_settled | (slopes == 0)
    rows = np.flatnonzero(is_lost.all(axis=0))
    if len(rows):
        again = _from_wide_steps(
            function, rows, x[rows], value[:, rows], spread, accuracy
        )
        slopes[:, rows] = np.where(np.isnan(again), slopes[:, rows], again)
    return np.where(is_undefined, np.nan, slopes)


def _from_wide_steps(
    function: Function,
    rows: Ints,
    x: Floats,
    value: Floats,
    spread: Spread,
    accuracy: Accuracy,
) -> Floats:
    """Return slopes (columns, m) that cancellation hides from small steps, and else NaN.

    Cancellation makes ``log(x + sqrt(x**2 + 1))`` look flat at large negative x. A function
    that is truly flat stays so over a wide step to at least one side. Elsewhere the search
    starts again from that step. The function has the ``value`` at x in the m ``rows``.
    """
    room = np.minimum(x - spread.low, spread.high - x)
    step = np.minimum(_FIRST_STEPS[-1] * spread.std, room / 2)
    wide = _parabola(function, rows, x, value, step, spread)
    # If one of the two chords is flat, their gap is twice their mean slope.
    moves_both_ways = wide.gap < 2 * np.abs(wide.slope) * (1 - _ROUGH_TOLERANCE)
    at = np.flatnonzero(moves_both_ways.any(axis=0) & (step > accuracy.step))
    found = np.full(value.shape, np.nan)
    if len(at):
        slopes, _, is_settled = _descend(
            function,
            rows[at],
            x[at],
            value[:, at],
            step[at],
            spread,
            accuracy,
            _ROUGH_TOLERANCE,
        )
        found[:, at] = np.where(is_settled & moves_both_ways[:, at], slopes, np.nan)
    return found


def _descend(
    function: Function,
    rows: Ints,
    x: Floats,
    value: Floats,
    step: Floats,
    spread: Spread,
    accuracy: Accuracy,
    enough_at_first: float,
) -> tuple[Floats, Floats, Mask]:
    """Shrink each row's step until successive slopes agree.

    The function has the ``value`` at x in the m ``rows``, and ``step`` has their first steps.
    Returns the slopes, their errors, and whether they settled, each of shape (columns, m). An
    error is the change in the slope from one step to the next. A slope that never settles is
    the one of least error. The search also stops if the relative error grows from under
    ``enough_at_first``, or from under the rough tolerance once it has been falling.
    """
    slopes = np.full(value.shape, np.nan)
    errors = np.full(value.shape, np.inf)
    is_settled = np.zeros(value.shape, bool)
    at = np.arange(len(x))  # The rows that are still searching.
    least = _least_steps(x, spread)
    coarse = _parabola(function, rows, x, value, step, spread)
    # NaN fails every comparison, so the first step has nothing to improve on.
    last_error = last_relative_error = enough = np.full(value.shape, np.nan)
    while len(at):
        # Steps that are nearly equal would round to the same points, and agree.
        step = np.where(step < _RATIO**1.5 * least[at], least[at], step / _RATIO)
        can_shrink = step > least[at]
        fine = _parabola(function, rows[at], x[at], value[:, at], step, spread)
        error = _disagreement(coarse, fine)
        relative_error = error / np.abs(fine.slope)

        is_negligible = error <= _EPSILON * accuracy.typical
        agrees = (relative_error <= accuracy.tolerance) | is_negligible
        agrees |= ~can_shrink & (relative_error <= _ROUGH_TOLERANCE)
        # Where a small error grows, rounding has taken over, and the last slope was the best.
        was_small = last_error <= accuracy.tolerance * accuracy.typical
        was_best = was_small & (error >= last_error)
        was_best |= (last_relative_error <= enough) & (
            relative_error > last_relative_error
        )
        # At the first step, the coarser slope has less rounding error.
        slope = np.where(was_best | np.isnan(last_error), coarse.slope, fine.slope)
        settles = agrees | was_best
        is_better = ~is_settled[:, at] & (settles | (error < errors[:, at]))
        slopes[:, at] = np.where(is_better, slope, slopes[:, at])
        errors[:, at] = np.where(is_better, error, errors[:, at])
        is_settled[:, at] |= settles

        goes_on = can_shrink & ~is_settled[:, at].all(axis=0)
        at = at[goes_on]
        step = step[goes_on]
        coarse = _Parabola(fine.slope[:, goes_on], fine.gap[:, goes_on])
        is_improving = relative_error < last_relative_error
        enough = np.where(is_improving, _ROUGH_TOLERANCE, enough_at_first)[:, goes_on]
        last_error = error[:, goes_on]
        last_relative_error = relative_error[:, goes_on]
    return slopes, errors, is_settled


def _keeps_growing(function: Function, rows: Ints, x: Floats, spread: Spread) -> Mask:
    """Flag the slopes (columns, m) that grow steadily as chords beside x, or across it, shrink.

    Slopes that rounding error keeps from settling change their signs and sizes at random.
    """
    least = _least_steps(x, spread)

    def chords(power: int) -> Floats:
        """Return the slopes of the chords left of x, across it and right of it."""
        steps = np.multiply.outer([-2, -1, 1, 2], least * _RATIO**power)
        points = np.clip(x + steps, spread.low, spread.high)
        values = np.array([function(rows, each) for each in points])
        return np.asarray(np.diff(values, axis=0) / np.diff(points, axis=0)[:, None])

    fine = chords(0)
    grows = ~np.isnan(fine)
    for power in range(1, _GROWING_STEPS):
        coarse = chords(power)
        grows &= np.isnan(coarse) | ((fine / coarse > 1) & (coarse != 0))
        fine = coarse
    return np.asarray(grows.any(axis=0))


@np.errstate(all="ignore")
def has_jump(function: Function, row: int, spread: Spread, accuracy: Accuracy) -> bool:
    """Return True if the function, in one ``row``, has a jump within the variable's range.

    It zooms in on the largest increment over a grid, to see if that persists down to
    neighbouring floats.
    """

    def increments(grid: Floats) -> Floats:
        """Return the largest change of any column between successive points."""
        values = function(np.full(len(grid), row), grid)
        return np.nan_to_num(np.abs(np.diff(values)), posinf=0.0).max(axis=0)

    # Jumps that the first step's tolerance allows for are the function's rounding error.
    least = accuracy.tolerance * accuracy.step * accuracy.typical.max()
    start = spread.low
    end = spread.high
    while np.nextafter(start, end) < end:
        grid = np.unique(np.linspace(start, end, _GRID_POINTS).clip(start, end))
        changes = increments(grid)
        least = max(least, _LEAST_JUMP * changes.max())
        if changes.max() <= least:
            return False
        largest = changes.argmax()
        start = grid[largest]
        end = grid[largest + 1]
    # A steep function changes about as much between the next floats, and a jump does not.
    around = start + (end - start) * (np.arange(_GRID_POINTS) - _GRID_POINTS // 2)
    changes = increments(around.clip(spread.low, spread.high))
    return bool(changes.max() > changes.sum() / 2)
