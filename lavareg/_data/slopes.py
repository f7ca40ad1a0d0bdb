"""The slopes of a formula's factors in one variable, and the checks that they exist.

Each factor is differentiated on its own, as ``np.log(x)`` and ``center(x)`` need other steps.
"""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from lavareg._data.counterfactual_checks import probe_rows
from lavareg._data.derivatives import (
    STEP,
    Accuracy,
    Function,
    Spread,
    choose_accuracy,
    derivative,
    has_jump,
)
from lavareg._data.formula.design import Variable
from lavareg._data.formula.variables import evaluate_all
from lavareg._data.tables.columns import plain
from lavareg._data.tables.table import Table
from lavareg._types import Floats, Ints

# A plain difference is kept if its relative error is under these: two-sided, and one-sided.
_CENTRAL_ERROR = 1e-7
_ONE_SIDED_ERROR = 1e-4
# A residual under this many rounding errors shows exact collinearity.
_COLLINEAR = 1e3
# A slope's rounding error may be this share of what its column adds to the others.
_MOST_ROUNDING = 0.1
# A factor that reads other variables too is searched for a jump in so many more rows.
_JUMP_ROWS = 4
# Linear identities among factors are tried at the sample's values and at so many more.
_IDENTITY_POINTS = 500
# A smaller entry of a projection among standardised columns is rounding error.
_LEAST_ENTRY = 1e-9


class Tangent(NamedTuple):
    """A factor's ``value`` and ``slope`` in some rows, each of shape (columns, n)."""

    value: Floats
    slope: Floats


class Slope(NamedTuple):
    """A derivative in the variable ``name``.

    ``factors`` are those that are computed from it, by position, each with its ``accuracies``.
    ``identities`` projects the factors' slopes on the directions that linear identities among
    the factors rule out.
    """

    name: Hashable
    spread: Spread
    factors: dict[int, Variable]
    accuracies: dict[int, Accuracy]
    identities: Floats

    @classmethod
    def plan(
        cls,
        name: Hashable,
        factors: Mapping[int, Variable],
        table: Table,
        averaged: Ints,
    ) -> "Slope":
        """Choose the first step of each factor of the variable ``name``.

        ``averaged`` has the positions in ``table`` of the rows to average over. Raises
        ValueError if a factor has a jump, or if rounding would swamp the slope.
        """
        _require_precision(list(factors.values()), table, name)
        x = _numbers(table, name)
        x = x[np.isfinite(x)]
        spread = Spread(x.min(), x.max(), x.std())
        probe = table.take(averaged[probe_rows(len(averaged))])
        computed = {}
        accuracies = {}
        for at, factor in factors.items():
            if factor.levels is not None:
                raise _no_slope(factor, name)
            if factor.expression.is_column:
                continue
            function = partial(_evaluated, factor, probe, name)
            accuracy = choose_accuracy(function, len(probe), spread)
            rows = _rows_to_search(function, factor, len(probe), spread)
            if any(has_jump(function, row, spread, accuracy) for row in rows):
                raise _no_slope(factor, name)
            computed[at] = factor
            accuracies[at] = accuracy
        identities = _identities(list(factors.values()), probe, name, spread)
        return cls(name, spread, computed, accuracies, identities)

    @np.errstate(all="ignore")
    def tangents(
        self, table: Table, values: Mapping[int, Floats]
    ) -> dict[int, Tangent]:
        """Differentiate the factors that have these ``values`` in a table. NaN is no slope.

        In a row where one plain difference is accurate for all of them it is used, about its
        midpoint. The errors of nearly collinear factors then cancel, and published results
        keep their digits.
        """
        x = _numbers(table, self.name)
        above, below = self._plain_ends(x)
        is_one_sided = (above == self.spread.high) | (below == self.spread.low)
        allowed = np.where(is_one_sided, _ONE_SIDED_ERROR, _CENTRAL_ERROR)
        # Each factor gets a slope with a step for each row, and one by a plain difference.
        is_accurate = np.ones(len(x), bool)
        adaptive = {}
        differenced = {}
        for at, value in values.items():
            if at not in self.factors:  # It is the variable itself.
                slope = np.where(np.isfinite(value), 1.0, np.nan)
                adaptive[at] = Tangent(value, slope)
                differenced[at] = Tangent((above + below)[None] / 2, slope)
                continue
            function = partial(_evaluated, self.factors[at], table, self.name)
            accuracy = self.accuracies[at]
            slope = derivative(function, x, value, self.spread, accuracy)
            high = function(np.arange(len(x)), above)
            low = function(np.arange(len(x)), below)
            adaptive[at] = Tangent(value, slope)
            differenced[at] = Tangent((high + low) / 2, (high - low) / (above - below))
            error = np.abs(differenced[at].slope - slope)
            size = np.abs(slope) + accuracy.typical
            is_accurate &= (error <= allowed * size).all(axis=0)
        found = {}
        for at in values:
            value = np.where(is_accurate, differenced[at].value, adaptive[at].value)
            slope = np.where(is_accurate, differenced[at].slope, adaptive[at].slope)
            found[at] = Tangent(value, slope)
        return self._obeying_identities(found) if self.identities.any() else found

    def _obeying_identities(self, tangents: dict[int, Tangent]) -> dict[int, Tangent]:
        """Remove from the slopes any error that breaks a linear identity among the factors.

        The columns of ``cr(x)`` add up to one. If their slopes did not add up to zero, the
        effect would depend on a coefficient that is not identified.
        """
        slopes = np.vstack([each.slope for each in tangents.values()])
        slopes -= self.identities @ np.where(np.isfinite(slopes), slopes, 0.0)
        ends = np.cumsum([len(each.slope) for each in tangents.values()])
        parts = zip(tangents.items(), np.split(slopes, ends[:-1]), strict=True)
        return {at: Tangent(each.value, slope) for (at, each), slope in parts}

    def _plain_ends(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the ends of a plain difference: values just above and below each of x."""
        low, high, std = self.spread
        # Splines are undefined beyond the range, and logs change fast near zero.
        size = x if low > 0 else np.abs(x) + min(1.0, std)
        step = STEP * np.minimum(std, size)
        return np.minimum(x + step, high), np.maximum(x - step, low)

    def require_defined(self, table: Table, tangents: Mapping[int, Tangent]) -> None:
        """Raise ValueError unless each factor has a slope in each row of a table."""
        if not np.isfinite(_numbers(table, self.name)).all():
            raise ValueError(
                f"{self.name} is missing or infinite in some of the averaged rows, so it has "
                "no slope there. Leave them out with among=, or fill the column first."
            )
        for at, factor in self.factors.items():
            if not np.isfinite(tangents[at].slope).all():
                raise _no_slope(factor, self.name)


def _numbers(table: Table, name: Hashable) -> Floats:
    """Return a numeric column as floats."""
    return plain(table.raw(name)).to_numpy(float, na_value=np.nan)


def _evaluated(
    factor: Variable, table: Table, name: Hashable, rows: Ints, x: Floats
) -> Floats:
    """Evaluate a numeric factor in some rows, with the variable set to x."""
    changed = table.take(rows).with_column(name, x)
    (values,) = evaluate_all([factor.expression], changed, ["numbers"])
    return np.broadcast_to(np.asarray(values), (factor.width, len(rows)))


def _no_slope(factor: Variable, name: Hashable) -> ValueError:
    """Return the error for a factor that cannot be differentiated."""
    return ValueError(
        f"{factor.expression.code} has a step, or an infinite slope, so there is no "
        f"average slope in {name}. Pass values=(a, b) for the effect of a change from "
        "a to b."
    )


def _rows_to_search(
    function: Function, factor: Variable, nobs: int, spread: Spread
) -> list[int]:
    """Choose the rows, among ``nobs``, in which to look for a jump of a factor.

    ``function(rows, x)`` evaluates the factor with the variable set to x. If the factor reads
    nothing else, all rows are alike and one will do.
    """
    if len(factor.expression.columns) == 1:
        return [0]
    # Other variables in the factor can switch it off, so take the row where it moves most.
    first = function(np.arange(nobs), np.full(nobs, spread.low))
    last = function(np.arange(nobs), np.full(nobs, spread.high))
    with np.errstate(invalid="ignore"):
        moves = np.nan_to_num(np.abs(last - first)).max(axis=0)
    return [int(moves.argmax()), *np.linspace(0, nobs - 1, _JUMP_ROWS).astype(int)]


def _identities(
    factors: list[Variable], table: Table, name: Hashable, spread: Spread
) -> Floats:
    """Return the projection (m, m) of the factors' m slopes on what they cannot be.

    A linear identity among the factors' m columns, such as that they add up to one, also binds
    their slopes. Let each row of A be the change in the columns as the variable ``name`` moves
    to another value, divided by their sizes, the diagonal of S. If N spans the null space of A,
    exact slopes d have ``N'S^-1 d = 0``. It returns ``S N N'S^-1``.
    """
    width = sum(each.width for each in factors)
    if width <= 1:
        return np.zeros((1, 1))
    x = _numbers(table, name)
    x = np.where(np.isfinite(x), x, spread.low)
    grid = np.linspace(spread.low, spread.high, _IDENTITY_POINTS + width)
    # Values between the sample's too, or few distinct values would pass for an identity.
    distinct = np.unique(x)
    targets = np.concatenate([grid, distinct, (distinct[1:] + distinct[:-1]) / 2])
    rows = np.resize(np.arange(len(x)), len(targets))
    start = np.vstack(
        [_evaluated(each, table, name, rows, x[rows]) for each in factors]
    )
    end = np.vstack([_evaluated(each, table, name, rows, targets) for each in factors])
    is_defined = np.isfinite(start).all(axis=0) & np.isfinite(end).all(axis=0)
    if is_defined.sum() <= width:
        return np.zeros((width, width))
    sizes = np.maximum(np.abs(start), np.abs(end))[:, is_defined].max(axis=1)
    moves = (start != end)[:, is_defined].any(axis=1)
    sizes = np.where(moves, sizes, 1.0)
    changes = (end[:, is_defined] - start[:, is_defined]).T / sizes
    _, singular, vectors = np.linalg.svd(changes, full_matrices=False)
    least = _COLLINEAR * np.finfo(float).eps * np.sqrt(len(changes))
    null = vectors[singular < least]
    # A column that never moves has a slope of exactly zero, which needs no correction.
    projection = (null.T @ null) * np.outer(moves, moves)
    projection[np.abs(projection) < _LEAST_ENTRY] = 0.0
    return np.asarray(sizes[:, None] * projection / sizes)


def _require_precision(factors: list[Variable], table: Table, name: Hashable) -> None:
    """Raise ValueError if rounding would swamp the differences of nearly collinear factors.

    A column of size m has differences with an error of ``eps * m / STEP``, for each standard
    deviation. That matters if the variable's other columns leave a residual as small, as with
    powers of the calendar year.
    """
    numeric = [each.expression for each in factors if each.levels is None]
    if len(numeric) < 2 and all(each.width == 1 for each in factors):
        return
    probe = table.take(probe_rows(len(table)))
    values = evaluate_all(numeric, probe, ["numbers"] * len(numeric))
    columns = np.vstack([np.ones(len(probe)), *map(np.asarray, values)]).T
    # The root mean square of each column's residual on the earlier columns.
    resid = np.abs(np.linalg.qr(columns).R.diagonal()) / np.sqrt(len(probe))
    error = np.finfo(float).eps * np.abs(columns).max(axis=0)[: len(resid)]
    is_independent = resid > _COLLINEAR * error
    is_swamped = error / STEP > _MOST_ROUNDING * resid
    if (is_independent & is_swamped).any():
        raise ValueError(
            f"The terms in {name} are so nearly collinear that its slope is lost to rounding. "
            f"Subtract a typical value from {name} first, or write poly({name}, degree)."
        )
