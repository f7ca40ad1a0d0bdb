"""Evaluate factors on a table, as numbers or as categorical codes."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lavareg._data.formula.expression import Expression, Unavailable
from lavareg._data.formula.patsy_parts import MARKED_CATEGORICAL, SortAnythingKey
from lavareg._data.formula.runtime_checks import RuntimeChecks
from lavareg._data.formula.transforms import Call
from lavareg._data.tables.columns import (
    MISSING_CODE,
    as_floats,
    is_numeric,
    level_codes,
    plain,
    recode,
)
from lavareg._data.tables.table import Table
from lavareg._types import Floats, Ints, Mask

Learner = Callable[[Call], dict[str, Any]]


@dataclass(frozen=True)
class Levels:
    """Categorical values: ``codes`` (n,) into the list ``distinct``, with -1 for missing.

    ``declared`` holds the levels, in order, where the dtype or ``C()`` states them.
    ``marked`` is True if the factor is wrapped in ``C()``, which may give a ``contrast``.
    """

    codes: Ints
    distinct: list[Any]
    declared: list[Any] | None = None
    contrast: Any = None
    marked: bool = False
    is_ordered: bool = False

    def codes_in(self, levels: list[Any]) -> Ints:
        """Return each row's position in ``levels``: -1 if missing, -2 if not among them."""
        return recode(self.codes, self.distinct, levels)

    def counts(self) -> dict[Any, int]:
        """Count the rows of each level."""
        # Shift the codes by one, and drop the first count, which is of the missing rows.
        counts = np.bincount(self.codes + 1, minlength=len(self.distinct) + 1)[1:]
        return dict(zip(self.distinct, counts.tolist(), strict=True))

    def ordered(self) -> list[Any]:
        """Return the levels in their declared order if there is one, else sorted."""
        return sort_levels(self.distinct) if self.declared is None else self.declared


# An evaluated factor. Numbers have shape (columns, n).
Values = Floats | Levels


def sort_levels(levels: Iterable[Any]) -> list[Any]:
    """Sort as patsy does, which also copes with mixed types."""
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=SortAnythingKey)


def missing_rows(values: Values) -> Mask:
    """Flag the rows with a missing value."""
    if isinstance(values, Levels):
        return values.codes == MISSING_CODE
    if len(values) == 1:
        return np.isnan(values[0])
    return np.isnan(values.max(axis=0))  # A maximum is NaN if any value is.


def evaluate_all(
    expressions: Sequence[Expression],
    table: Table,
    kinds: Sequence[str | None],
    learn: Learner | None = None,
) -> list[Values]:
    """Evaluate each factor, as floats of shape (columns, n) or as `Levels`.

    A factor's kind demands "numbers" or "levels", and None lets the dtype decide. ``learn``
    trains the stateful transforms that have no state yet.
    """
    # Factors that are plain numeric columns are read together, which is faster.
    column_names = [
        expression.columns[0] if kind != "levels" and expression.is_column else None
        for expression, kind in zip(expressions, kinds, strict=True)
    ]
    numbers = table.numbers([name for name in column_names if name is not None])
    values: list[Values] = []
    for expression, kind, name in zip(expressions, kinds, column_names, strict=True):
        if name in numbers:
            values.append(numbers[name][None])
        else:
            values.append(evaluate(expression, table, kind, learn))
    return values


def evaluate(
    expression: Expression,
    table: Table,
    kind: str | None,
    learn: Learner | None = None,
    checks: RuntimeChecks | None = None,
) -> Values:
    """Evaluate one factor, as floats of shape (columns, n) or as `Levels`.

    ``kind`` demands "numbers" or "levels", and None lets the dtype decide. ``learn`` trains
    the stateful transforms that have no state yet. ``checks`` records what happens to missing
    values: rows in which a comparison met one come out missing.
    """
    checks = checks or RuntimeChecks(len(table))
    if kind == "levels" and expression.is_column:
        value = table.raw(expression.columns[0])  # Long integer labels stay exact.
    else:
        value = _run(expression, table, checks, learn)
    also_missing = checks.missing if checks.missing.any() else None
    # C() wraps its data together with any levels and contrast.
    marked = value if isinstance(value, MARKED_CATEGORICAL) else None
    subject = subject_of(expression)
    value = table.align_result(value if marked is None else marked.data, subject)

    if marked is None and kind != "levels":
        value = plain(value) if value.ndim == 1 else value
        if value.ndim == 2 or kind == "numbers" or is_numeric(value):
            numbers = _numbers(value, subject)
            if also_missing is None:
                return numbers
            return np.where(also_missing, np.nan, numbers)
    elif kind == "numbers":
        raise ValueError(f"{subject} is categorical, but must be numeric. Remove C().")
    if value.ndim == 2:
        raise ValueError(f"{subject} has several columns, so it cannot be categorical.")
    return levels_of(value, marked, also_missing)


def subject_of(expression: Expression) -> str:
    """Return "Column 'x'" or "The term np.log(x)", to start a message."""
    if expression.is_column:
        return f"Column {expression.columns[0]!r}"
    return f"The term {expression.code}"


def _run(
    expression: Expression, table: Table, checks: RuntimeChecks, learn: Learner | None
) -> Any:
    """Evaluate an expression, tolerating an input column that is entirely missing.

    Its dtype may be wrong, so a failure is retried with objects, and then gives all NaN.
    """
    try:
        return expression.evaluate(table, checks, learn)
    except ValueError:
        columns = {name: table.raw(name) for name in expression.columns}
        empty = [n for n, c in columns.items() if c.ndim == 1 and c.isna().all()]
        unavailable = any(
            isinstance(v, Unavailable) for v in expression.outside.values()
        )
        if not empty or unavailable:
            raise
    for name in empty:
        table = table.with_column(name, np.full(len(table), np.nan, object))
    try:
        return expression.evaluate(table, checks, learn)
    except ValueError:
        return np.full(len(table), np.nan)


def _numbers(value: Any, subject: str) -> Floats:
    """Convert a Series or a 2-D result to floats of shape (columns, n)."""
    remedy = "Convert it to numbers."
    if value.ndim == 1:
        return as_floats(value, subject, remedy)[None]
    columns = pd.DataFrame(value).items()
    return np.array([as_floats(column, subject, remedy) for _, column in columns])


def levels_of(
    column: pd.Series, marked: Any = None, also_missing: Mask | None = None
) -> Levels:
    """Code a column as `Levels`.

    ``marked`` is the result of ``C()``, if any. ``also_missing`` flags rows to make
    missing.
    """
    codes, distinct = level_codes(column)
    declared = None
    if marked is not None and marked.levels is not None:
        declared = pd.Index(list(marked.levels), dtype=object).tolist()
    elif isinstance(column.dtype, pd.CategoricalDtype):
        declared = column.cat.categories.tolist()
    elif distinct and all(isinstance(level, bool | np.bool_) for level in distinct):
        declared = [False, True]
    codes = (
        codes if also_missing is None else np.where(also_missing, MISSING_CODE, codes)
    )
    contrast = getattr(marked, "contrast", None)
    is_ordered = bool(getattr(column.dtype, "ordered", False))
    return Levels(codes, distinct, declared, contrast, marked is not None, is_ordered)
