"""The values that an average effect compares: the formula's base, or those of ``values``."""

from collections.abc import Hashable, Iterator, Mapping, Sequence, Set
from typing import Any

import numpy as np
import pandas as pd

from lavareg._data.formula.design import Variable
from lavareg._data.formula.patsy_parts import Coding
from lavareg._data.formula.variables import Levels, evaluate_all, levels_of
from lavareg._data.tables.columns import is_numeric, narrow_type, plain
from lavareg._data.tables.table import Table
from lavareg._types import Floats, Mask


def read_values(values: Any) -> tuple[Any, Any]:
    """Return the argument ``values`` as (from, to), or raise ValueError."""
    has_order = pd.api.types.is_list_like(values) and not isinstance(
        values, Set | Mapping | pd.DataFrame
    )
    pair = tuple(values) if has_order else ()
    if not all(map(pd.api.types.is_hashable, pair)):
        raise ValueError(
            "values must be two single values, (from, to), which every row is given, but got "
            "arrays or lists. For the effect of one more unit, leave it out to get the slope."
        )
    if len(pair) != 2 or len(set(pair)) < 2:
        raise ValueError(
            f"values must be two different values, (from, to), but got {values!r}."
        )
    return pair[0], pair[1]


def as_stored(value: Any, dtype: object, seen: Sequence[Any]) -> Any:
    """Return the level that a number stands for in a column of floats of under 64 bits.

    That is the number rounded to the column's ``dtype``, if it is among the levels ``seen``.
    Anything else is returned as it is.
    """
    if isinstance(dtype, pd.CategoricalDtype):
        dtype = dtype.categories.dtype
    narrow = narrow_type(dtype)
    if narrow is None or not pd.api.types.is_number(value):
        return value
    with np.errstate(over="ignore"):
        rounded = float(narrow.type(value))
    return rounded if rounded in seen else value


def base_value(
    table: Table, name: Hashable, factors: Sequence[Variable], seen: Sequence[Any]
) -> Any:
    """Return the value of a variable that the formula makes its base, or else the first.

    ``factors`` read the variable, and ``seen`` has its values in their own order.
    """
    codes = levels_of(plain(table.raw(name))).codes_in(list(seen))
    present, first_rows = np.unique(codes, return_index=True)
    one_of_each = table.take(first_rows[present >= 0])
    own = [each for each in factors if len(each.expression.columns) == 1]
    for is_base in _possible_bases(one_of_each, name, own):
        if is_base.sum() == 1:
            return seen[int(is_base.argmax())]
    return seen[0]


def _possible_bases(
    table: Table, name: Hashable, factors: Sequence[Variable]
) -> Iterator[Mask]:
    """Yield, for each rule in turn, a mask of the rows that could be the variable's base.

    ``table`` has one row for each value of the variable ``name``, and ``factors`` are the
    formula's factors that read it alone. The most explicit rule comes first.
    """
    expressions = [factor.expression for factor in factors]
    evaluated = evaluate_all(expressions, table, [factor.kind for factor in factors])
    categorical: list[tuple[Variable, Levels]] = []
    numeric: list[tuple[Variable, Floats]] = []
    for factor, values in zip(factors, evaluated, strict=True):
        if isinstance(values, Levels):
            categorical.append((factor, values))
        else:
            numeric.append((factor, values))

    # 1. The level that has no dummy in the design. The key False is the coding with a base.
    omitted = [
        _has_no_dummy(factor, levels, factor.codings[False])
        for factor, levels in categorical
        if False in factor.codings
    ]
    yield from omitted

    # 2. The reference that the user named, although the design has dummies for all levels.
    for factor, levels in categorical:
        if False not in factor.codings and hasattr(levels.contrast, "reference"):
            code = factor.expression.code
            coding = Coding.of(code, factor.levels or [], levels.contrast, full=False)
            yield _has_no_dummy(factor, levels, coding)

    # 3. The level that several indicators all leave out, as in I(g == 'a') + I(g == 'b').
    if not any(_is_quantity(factor, table, name) for factor, _ in numeric):
        omitted += [_is_zero_or_least(values) for _, values in numeric]
    if omitted:
        yield np.all(omitted, axis=0)

    # 4. A factor's first level. A declared order comes before a sorted one.
    declared = [(f, levels) for f, levels in categorical if levels.declared is not None]
    undeclared = [(f, levels) for f, levels in categorical if levels.declared is None]
    for factor, levels in declared + undeclared:
        codes = levels.codes_in(factor.levels or [])
        yield codes == codes.min()


def _has_no_dummy(factor: Variable, levels: Levels, coding: Coding) -> Mask:
    """Flag the rows whose level a coding by dummies leaves out. Other codings flag none."""
    codes = levels.codes_in(factor.levels or [])
    if coding.values.ndim != 1:
        return np.zeros(len(codes), bool)
    return ~np.isin(codes, coding.values)


def _is_zero_or_least(values: Floats) -> Mask:
    """Flag the rows in which a factor (columns, n) is zero, or else those where it is least."""
    is_zero = np.asarray((values == 0).all(axis=0))
    return is_zero if is_zero.any() else np.asarray(values[0] == values[0].min())


def _is_quantity(factor: Variable, table: Table, name: Hashable) -> bool:
    """Return True if a factor varies with a numeric variable by degrees, unlike an indicator.

    The test is whether it takes a new value at a point inside the range of the column ``name``.
    """
    column = plain(table.raw(name))
    if not is_numeric(column):
        return False
    x = column.to_numpy(float)
    # An irrational share avoids the symmetry of a square.
    between = np.full(len(x), x.min() + np.sqrt(0.5) * (x.max() - x.min()))
    try:
        (observed,) = evaluate_all([factor.expression], table, ["numbers"])
        changed = table.with_column(name, between)
        (inside,) = evaluate_all([factor.expression], changed, ["numbers"])
    except ValueError:  # It looks up codes, or needs whole numbers.
        return False
    new = np.asarray(inside)
    return bool((np.isfinite(new) & ~np.isin(new, np.asarray(observed))).any())
