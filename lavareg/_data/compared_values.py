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


def as_stored(value: Any, dtype: Any, seen: Sequence[Any]) -> Any:
    """Return the level among ``seen`` that is a number rounded to 32 bits, else the value."""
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
    """Flag the rows that could be the base, by each rule in turn, the most explicit first."""
    values = evaluate_all(
        [v.expression for v in factors], table, [v.kind for v in factors]
    )
    pairs = list(zip(factors, values, strict=True))
    categorical = [(v, each) for v, each in pairs if isinstance(each, Levels)]
    numeric = [(v, each) for v, each in pairs if not isinstance(each, Levels)]

    omitted = [
        _has_no_dummy(factor, levels, factor.codings[False])
        for factor, levels in categorical
        if False in factor.codings
    ]
    yield from omitted
    for factor, levels in categorical:
        if False not in factor.codings and hasattr(levels.contrast, "reference"):
            code = factor.expression.code
            coding = Coding.of(code, factor.levels or [], levels.contrast, full=False)
            yield _has_no_dummy(factor, levels, coding)
    # Several indicators, as in I(g == 'a') + I(g == 'b'), leave out one level between them.
    if not any(_is_quantity(factor, table, name) for factor, _ in numeric):
        omitted += [_is_zero_or_least(each) for _, each in numeric]
    if omitted:
        yield np.all(omitted, axis=0)
    # A declared order comes before a sorted one.
    for factor, levels in sorted(
        categorical, key=lambda pair: pair[1].declared is None
    ):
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

    It then takes a new value between the variable's own, which goes from low to high.
    """
    column = plain(table.raw(name))
    if not is_numeric(column):
        return False
    x = column.to_numpy(float)
    # An irrational share avoids the symmetry of a square.
    between = np.full(len(x), x.min() + np.sqrt(0.5) * (x.max() - x.min()))
    try:
        own, new = (
            np.asarray(evaluate_all([factor.expression], each, ["numbers"])[0])
            for each in (table, table.with_column(name, between))
        )
    except ValueError:  # It looks up codes, or needs whole numbers.
        return False
    return bool((np.isfinite(new) & ~np.isin(new, own)).any())
