"""The one place where a column of any dtype becomes plain and 64-bit."""

from decimal import Decimal
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.io.stata import StataMissingValue

from lavareg._data.tables.text import check_disguised_numbers
from lavareg._types import Floats, Ints

_NUMBER_TYPES = (Real, Decimal, np.bool_)


def from_arrow(values: Any, keep_order: bool = True) -> pd.Series:
    """Convert an Arrow array, with long integers exact beside a null.

    Unless ``keep_order``, a dictionary that only follows the rows is sorted.
    """
    column = values.to_pandas()
    if column.dtype.kind == "f" and str(values.type) in ("int64", "uint64"):
        if is_long(column):
            return pd.Series(pd.array(values.to_pylist()), name=column.name)
    elif _is_unordered(column) and not keep_order:
        met = pd.unique(column.cat.codes[column.notna()])
        if np.array_equal(met, np.arange(len(column.cat.categories))):
            return column.cat.reorder_categories(column.cat.categories.sort_values())
    return column


def _is_unordered(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered


def is_long(numbers: Any) -> bool:
    """Say whether any of some integers is too long for a float to keep."""
    return bool(((numbers >= 2**53) | (numbers <= -(2**53))).any())


def narrow_type(dtype: Any) -> Any:
    """Return the NumPy type of floats of under 64 bits, and None for anything else."""
    if not isinstance(dtype, np.dtype):
        dtype = getattr(dtype, "numpy_dtype", None) or getattr(dtype, "subtype", None)
    narrow = isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8
    return dtype if narrow else None


@lru_cache(maxsize=32)
def _epsilon(kind: Any) -> float:
    return float(np.finfo(kind).eps)


def precision_of(dtype: Any) -> float:
    """Return the relative rounding error of narrow floats, and zero for the rest."""
    narrow = narrow_type(dtype)
    return 0.0 if narrow is None else _epsilon(narrow)


def plain(column: pd.Series) -> pd.Series:
    """Return float64, int64, bool, categorical, dates or objects, with NaN for gaps.

    Booleans with gaps keep the nullable dtype, the only one in which ``~`` and ``&``
    still mean what they say. So do integers that floats would merge.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype):
        converted = from_arrow(column.array.__arrow_array__())
        return plain(converted.set_axis(column.index).rename(column.name))
    if isinstance(dtype, pd.SparseDtype):
        return plain(column.sparse.to_dense())
    if isinstance(dtype, pd.CategoricalDtype) or dtype.kind in "mM":
        return column
    if dtype.kind == "b":
        return column.astype("boolean" if column.hasnans else bool)
    if dtype.kind in "iu" and (not column.hasnans or is_long(column)):
        if dtype.kind == "u" and (column > np.iinfo(np.int64).max).any():
            return column
        return column.astype("Int64" if column.hasnans else np.int64)
    if dtype.kind in "iuf":
        return _like(column, column.to_numpy(dtype=float, na_value=np.nan))
    if dtype.kind == "c":
        raise ValueError(
            f"Column {column.name!r} holds complex numbers. Use their real part, "
            "their imaginary part or their size."
        )
    if types.is_object_dtype(dtype) or types.is_string_dtype(dtype):
        return _from_objects(column)
    return column


def _like(column: pd.Series, values: Any) -> pd.Series:
    return pd.Series(values, column.index, values.dtype, column.name, copy=False)


def _without_stata_codes(column: pd.Series) -> pd.Series:
    """Turn what ``read_stata(convert_missing=True)`` leaves into gaps."""
    if column.dtype != object or not types.infer_dtype(column).startswith("mixed"):
        return column
    return column.mask([isinstance(value, StataMissingValue) for value in column])


def _from_objects(column: pd.Series) -> pd.Series:
    column = _without_stata_codes(column)
    missing = column.isna().to_numpy()
    values = np.where(missing, np.nan, column.to_numpy(dtype=object))
    present = values[~missing]
    kind = types.infer_dtype(present)
    if kind == "boolean":
        return plain(_like(column, values).astype("boolean"))
    if kind == "integer" and present.min() >= -(2**63) and present.max() < 2**63:
        return plain(_like(column, pd.array(values, "Int64")))
    if all(isinstance(value, _NUMBER_TYPES) for value in present):
        return _like(column, values.astype(float))
    return _like(column, values)


def is_numeric(column: pd.Series) -> bool:
    """Say whether a plain column is made of numbers; booleans are not."""
    return column.dtype.kind in "iuf"


def as_floats(column: pd.Series, subject: str, remedy: str) -> Floats:
    """Return numbers or booleans as floats, and refuse anything else."""
    column = plain(column)
    if column.dtype.kind in "iufb":
        return column.to_numpy(dtype=float, na_value=np.nan)
    if column.isna().all():
        return np.full(len(column), np.nan)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        counts = column.value_counts(sort=False)
        check_disguised_numbers(counts, subject, categories_allowed=False)
    kind = "text" if column.dtype == object else f"of dtype {column.dtype}"
    example = column.dropna().iloc[0]
    raise ValueError(
        f"{subject} must be numeric, but it is {kind}, such as {example!r}. {remedy}"
    )


def level_codes(column: pd.Series) -> tuple[Ints, list[Any]]:
    """Code the distinct values in order of appearance, with -1 for a gap."""
    try:
        codes, levels = pd.factorize(_without_stata_codes(column))
    except TypeError as error:
        raise ValueError(
            f"Column {column.name!r} holds values that cannot serve as levels "
            f"({error}). Convert them to text."
        ) from error
    # Arrow's text is many times faster to list by way of NumPy.
    is_text = isinstance(levels.dtype, pd.StringDtype)
    return codes, (levels.to_numpy() if is_text else levels).tolist()


def recode(codes: Ints, distinct: list[Any], levels: list[Any]) -> Ints:
    """Renumber by known levels: -1 stays a gap, and -2 is a level not among them."""
    position = {level: at for at, level in enumerate(levels)}
    return np.array([*(position.get(level, -2) for level in distinct), -1])[codes]


def row_label(index: pd.Index, position: int) -> str:
    """Show a row's label as the user would type it."""
    return repr(index[position : position + 1].tolist()[0])
