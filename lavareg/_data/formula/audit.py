"""Check a factor by evaluating it again on a subset of rows or on changed values.

This shows if it depends on other rows, creates or fills missing values, or carries the
rounding error of 32-bit columns.
"""

import re
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import TypeAlias

import numpy as np
import pandas as pd

from lavareg._data.formula.expression import Expression
from lavareg._data.formula.runtime_checks import NAMES_MISSING, RuntimeChecks
from lavareg._data.formula.variables import Levels, Values, evaluate, missing_rows
from lavareg._data.tables.columns import narrow_type, precision_of
from lavareg._data.tables.table import Table
from lavareg._types import Ints, Mask
from lavareg._warnings import counted, warn

# Rows by (factor's code, input whose missing values it filled, or None if it created them).
MissingCounts: TypeAlias = Counter[tuple[str, str | None]]
_MASKS = re.compile(r"(?<!np)\.(mask|where)\(")
# Two evaluations agree within this share of each value, plus this share of the largest.
_RELATIVE_TOLERANCE = 1e-9
_SHARE_OF_LARGEST = 1e-12
# A factor is tested in so many evenly spaced rows.
_SPACED_ROWS = 50
# A change of this share of a factor's norm, or more, is a jump and no rounding error.
_LEAST_JUMP = 1e-3


def _kind(values: Values) -> str:
    """Return the ``kind`` that makes `evaluate` give the same type of values again."""
    return "levels" if isinstance(values, Levels) else "numbers"


def rows_to_audit(
    table: Table, columns: Iterable[Hashable], spaced: int = _SPACED_ROWS
) -> Ints:
    """Return the positions of a few rows on which to test a factor.

    They are ``spaced`` evenly spaced rows and, for each column, its minimum, its maximum,
    its first missing value and its first value that is not missing.
    """
    rows = np.linspace(0, len(table) - 1, spaced).astype(int).tolist()
    for column in map(table.raw, columns):
        if column.ndim == 1:
            missing = column.isna().to_numpy()
            rows += [missing.argmax(), missing.argmin()]
            if column.dtype.kind in "iufbmM" and not missing.all():
                rows += [column.argmin(), column.argmax()]
    return np.unique(rows)


def _extremes(values: Values, rows: Ints | slice) -> Ints:
    """Return the positions, within ``rows``, of a factor's least and greatest value."""
    numbers = values.codes if isinstance(values, Levels) else np.nan_to_num(values[0])
    return np.array([numbers[rows].argmin(), numbers[rows].argmax()])


def _differences(whole: Values, part: Values, rows: Ints) -> Mask:
    """Flag the ``rows`` where ``part``, evaluated on only those, differs from ``whole``."""
    if isinstance(part, Levels) and isinstance(whole, Levels):
        return part.codes_in(whole.distinct) != whole.codes[rows]
    apart = np.asarray(part)
    together = np.asarray(whole)[:, rows]
    if apart.shape != together.shape:  # They agree only where both are missing.
        both_missing = np.isnan(apart).any(axis=0) & missing_rows(together)
        return ~both_missing
    largest = np.abs(together[np.isfinite(together)]).max(initial=0.0)
    is_close = np.isclose(
        apart,
        together,
        rtol=_RELATIVE_TOLERANCE,
        atol=_SHARE_OF_LARGEST * largest,
        equal_nan=True,
    )
    return ~is_close.all(axis=0)


def depends_on_other_rows(expression: Expression, table: Table, whole: Values) -> bool:
    """Return True if a factor is not row-wise, as with ``x.shift()`` or ``x - x.mean()``.

    It is evaluated on a few rows alone, and compared with ``whole``, its value on all rows.
    """
    if expression.is_elementwise:
        return False
    least, greatest = _extremes(whole, slice(None))
    # The reversed order exposes a lag or a cumulative sum.
    few_reversed = rows_to_audit(table, expression.columns)[::-1]
    for rows in few_reversed, np.array([least]), np.array([greatest]):
        checks = RuntimeChecks(len(rows))
        try:
            part = evaluate(expression, table.take(rows), _kind(whole), checks=checks)
        except ValueError:
            return True
        if checks.summarised or _differences(whole, part, rows).any():
            return True
    return False


def count_missing(
    expression: Expression, table: Table, whole: Values, not_row_wise: bool, kept: Mask
) -> MissingCounts:
    """Count the rows in which a factor creates or silently fills a missing value.

    The key ``(code, None)`` counts rows where it is missing though its inputs are not, as
    in ``np.log(-1)``. ``(code, name)`` counts ``kept`` rows, those of the sample, where it has
    a value though that input is missing, as in ``np.where(x, 1, 0)``. ``whole`` is its value
    on all rows, and ``not_row_wise`` is True if it depends on other rows, as a lag does.
    """
    counts: MissingCounts = Counter()
    if expression.is_column:
        return counts
    is_missing = missing_rows(whole)
    if expression.is_elementwise and not is_missing.any():
        return counts
    columns = {name: table.clean(name) for name in expression.columns}
    missing = {
        name: np.asarray(pd.isna(column)).reshape(len(table), -1).any(axis=1)
        for name, column in columns.items()
    }
    code = expression.code
    inputs_complete = ~np.any(list(missing.values()), axis=0)
    made_missing = is_missing & inputs_complete

    # Evaluate it again, for the checks to record what happens inside it.
    checks = RuntimeChecks(len(table))
    has_nested_calls = code.count("(") > 1 and not expression.is_elementwise
    if made_missing.any() or has_nested_calls:
        evaluate(expression, table, _kind(whole), checks=checks)

    # A lag or a mask has missing values by design, but its log need not.
    by_design = not_row_wise or NAMES_MISSING.search(code) or _MASKS.search(code)
    # np.where computes both branches, so an invalid value may never be used.
    uses_invalid_value = checks.invalid and "np.where(" not in code
    if not by_design or uses_invalid_value:
        counts[code, None] = int(made_missing.sum())

    filled_inside = checks.made_value_of_missing & inputs_complete & kept
    counts[code, "a part of it"] = int(filled_inside.sum())
    for name, column in columns.items():
        rows = np.flatnonzero(missing[name] & kept)
        if len(rows) and column.ndim == 1 and name not in expression.filled_columns():
            counts[code, repr(name)] = _count_filled(
                expression, table, whole, name, rows
            )
    return +counts  # The unary plus drops the counts of zero.


def _count_filled(
    expression: Expression, table: Table, whole: Values, name: Hashable, rows: Ints
) -> int:
    """Count the ``rows``, all missing in column ``name``, where the factor depends on it.

    The missing values are replaced by a few trial values, to see if the factor changes from
    ``whole``, its value on the table as it is.
    """
    column = table.clean(name)
    known = np.flatnonzero(column.notna())
    # Try the column's values where the factor is least and greatest, and two more kinds.
    extreme_rows = known[_extremes(whole, known)] if len(known) else known
    fills = list(column.take(extreme_rows))
    fills += list(column.take(known).drop_duplicates().head(2))
    if column.dtype.kind == "f":
        fills = [0.0, 1.0, column.min(), column.max(), *fills[:2]]
    changes = np.zeros(len(rows), bool)
    for fill in dict.fromkeys(fills):
        try:
            filled = table.with_column(name, column.fillna(fill))
            other = evaluate(expression, filled, _kind(whole))
        except ValueError:
            continue
        changes |= _differences(whole, other, np.arange(len(table)))[rows]
    return int(changes.sum())


def warn_of_missing(counts: MissingCounts) -> None:
    """Warn of each factor that creates or fills missing values, from `count_missing`."""
    for (code, column), count in counts.items():
        if column is None:
            warn(
                f"{code} is missing in {counted(count, 'row')} whose inputs are not, and "
                "they are dropped. The log or root of a negative number, and a value "
                "outside all bins or keys, are common causes."
            )
        else:
            warn(
                f"{code} has a value in {counted(count, 'row')} where {column} is "
                "missing, and they are kept. Drop them first or, if that is meant, fill "
                "the missing values in the term, as with .fillna(0)."
            )


def rounding(expression: Expression, table: Table, rounded: set[Hashable]) -> float:
    """Return the relative error that a numeric factor inherits from ``rounded`` columns.

    It is their machine epsilon or, if that is more, the factor's relative change when each
    of their values moves to the next float.
    """
    narrow = [name for name in expression.columns if name in rounded]
    if not narrow:
        return 0.0
    error = max(precision_of(table.dtype(name)) for name in narrow)
    if expression.is_column:
        return error
    # center(year) is small, but keeps the rounding error of a number near 2000.
    rows = np.unique(np.linspace(0, len(table) - 1, _SPACED_ROWS).astype(int))
    table = table.take(rows)
    nudged = table
    for name in narrow:
        column = table.clean(name)
        if column.ndim == 1:
            values = column.to_numpy(narrow_type(table.dtype(name)))
            inwards = np.nextafter(values, values.dtype.type(column.mean()))
            nudged = nudged.with_column(name, inwards)
    try:
        before = np.asarray(evaluate(expression, table, "numbers"))
        after = np.asarray(evaluate(expression, nudged, "numbers"))
        usable = np.isfinite(before) & np.isfinite(after)
    except ValueError:
        return error
    size = np.linalg.norm(before[usable])
    change = np.abs(after - before)[usable]
    # A jump is a row that crossed a threshold, and no rounding error.
    smooth_change = change[change < _LEAST_JUMP * size]
    return max(error, float(np.linalg.norm(smooth_change) / (size or 1)))
