"""Convert a column of any dtype to a standard 64-bit dtype, to floats, or to level codes."""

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

# So many rows show most columns to have fractions, which spares reading the rest.
_FIRST_ROWS = 100

_NUMBER_TYPES = (Real, Decimal, np.bool_)
# The codes of a missing value, and of a value that is not among the levels.
MISSING_CODE = -1
UNKNOWN_CODE = -2


def from_arrow(values: Any, keep_order: bool = True) -> pd.Series:
    """Convert an Arrow array to a Series, keeping large integers exact despite nulls.

    Unless ``keep_order``, unordered categories that are in order of appearance are sorted.
    """
    column = values.to_pandas()
    # pandas makes floats of integers with nulls, which loses digits beyond 2**53.
    if column.dtype.kind == "f" and str(values.type) in ("int64", "uint64"):
        if is_long(column):
            return pd.Series(pd.array(values.to_pylist()), name=column.name)
    elif _is_unordered(column) and not keep_order:
        codes_by_appearance = pd.unique(column.cat.codes[column.notna()])
        if np.array_equal(codes_by_appearance, np.arange(len(column.cat.categories))):
            return column.cat.reorder_categories(column.cat.categories.sort_values())
    return column


def _is_unordered(column: pd.Series) -> bool:
    """Return True for a categorical column whose categories have no order."""
    return isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered


def is_long(numbers: pd.Series) -> bool:
    """Return True if any number is 2**53 or more in size, where floats lose integers."""
    return bool(((numbers >= 2**53) | (numbers <= -(2**53))).any())


def narrow_type(dtype: object) -> np.dtype[Any] | None:
    """Return the NumPy type of floats of under 64 bits, and None for anything else."""
    if not isinstance(dtype, np.dtype):
        # pandas' nullable and Arrow dtypes wrap one of NumPy's, as do its sparse ones.
        dtype = getattr(dtype, "numpy_dtype", None) or getattr(dtype, "subtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8:
        return dtype
    return None


@lru_cache(maxsize=32)
def _epsilon(kind: np.dtype[Any]) -> float:
    """Return the machine epsilon of a float dtype."""
    return float(np.finfo(kind).eps)


def precision_of(dtype: object) -> float:
    """Return the machine epsilon of a float dtype of under 64 bits, and 0 for other dtypes."""
    narrow = narrow_type(dtype)
    return 0.0 if narrow is None else _epsilon(narrow)


def are_exact(values: Floats, precision: float) -> bool:
    """Return True if floats of this machine epsilon are whole numbers, and so were not rounded.

    From ``1 / precision`` on every float is whole, which shows nothing. NaN is ignored.
    """
    if len(values) > _FIRST_ROWS and not are_exact(values[:_FIRST_ROWS], precision):
        return False
    is_fraction = np.floor(values) < values
    is_large = np.abs(values) >= 1 / precision
    return not (is_fraction | is_large).any()


def plain(column: pd.Series) -> pd.Series:
    """Convert a column to float64, int64, bool, categorical, dates or objects.

    Missing values become NaN. Booleans that have some keep the nullable dtype, the only one
    in which ``~`` and ``&`` still work. So do integers that are too large for floats.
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
    # Integers stay integers if none is missing, or if floats would lose digits.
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
    """Return the values as a Series with the column's index and name."""
    return pd.Series(values, column.index, values.dtype, column.name, copy=False)


def _without_stata_codes(column: pd.Series) -> pd.Series:
    """Replace the missing-value objects of ``read_stata(convert_missing=True)`` with NaN."""
    if column.dtype != object or not types.infer_dtype(column).startswith("mixed"):
        return column
    return column.mask([isinstance(value, StataMissingValue) for value in column])


def _from_objects(column: pd.Series) -> pd.Series:
    """Convert an object or string column to bool, int or float if all its values are such."""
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
    """Return True for an integer or float column, and False for booleans and the rest."""
    return column.dtype.kind in "iuf"


def as_floats(column: pd.Series, subject: str, remedy: str) -> Floats:
    """Convert numbers or booleans to floats, with NaN for missing values.

    Anything else raises ValueError, which starts with ``subject`` and ends with ``remedy``.
    """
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
    """Return a code for each row (-1 if missing), and the levels in order of appearance."""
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
    """Return the position in ``levels`` of each row's value, which is ``distinct[code]``.

    It is -1 if the value is missing (code -1), and -2 if it is not among ``levels``.
    """
    position = {level: at for at, level in enumerate(levels)}
    new_codes = [position.get(level, UNKNOWN_CODE) for level in distinct]
    new_codes.append(MISSING_CODE)  # The code -1 picks this last entry.
    return np.array(new_codes)[codes]


def row_label(index: pd.Index, position: int) -> str:
    """Return the repr of the index label at a position, for a message."""
    return repr(index[position : position + 1].tolist()[0])
