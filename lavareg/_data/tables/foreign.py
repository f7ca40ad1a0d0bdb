"""Convert polars, Arrow, sparse and masked data to pandas or NumPy, and align rows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lavareg._data.tables.columns import from_arrow, is_long
from lavareg._data.tables.limits import require_memory


def library_of(value: object) -> str:
    """Name the package that defines a value's type, without importing anything."""
    return type(value).__module__.partition(".")[0]


def to_pandas(value: Any) -> Any:
    """Convert polars, Arrow, sparse and masked data, and pass anything else through."""
    if sparse.issparse(value):
        require_memory(value.shape[0], int(np.prod(value.shape[1:])))
        return value.toarray()
    if isinstance(value, np.ma.MaskedArray):
        if value.ndim == 1 and value.dtype.kind in "iu":
            return pd.arrays.IntegerArray(value.data, np.ma.getmaskarray(value))
        return np.ma.filled(value.astype(float), np.nan)
    if isinstance(value, np.ndarray) and value.dtype.names:
        return pd.DataFrame(value)
    if library_of(value) == "polars" and hasattr(value, "to_pandas"):
        if not hasattr(value, "columns"):
            return _from_polars(value)
        return pd.DataFrame({c.name: _from_polars(c) for c in value}, copy=False)
    if library_of(value) == "pyarrow" and hasattr(value, "to_pandas"):
        if hasattr(value, "columns"):
            return _from_arrow_table(value)
        return from_arrow(value, keep_order=False)
    if library_of(value) == "dask":
        raise TypeError(
            "A Dask collection can only be the data of a formula, and nothing is "
            "collected unasked. Use lava(formula, table) with column names, or call "
            ".compute() first."
        )
    return value


def _from_polars(column: Any) -> pd.Series:
    """Convert a polars Series to pandas. Only an Enum keeps the order of its categories."""
    kind = type(column.dtype).__name__
    if kind in ("Categorical", "Enum"):
        # A Categorical's own order follows the rows, so only an Enum's is kept.
        order = list(column.dtype.categories) if kind == "Enum" else None
        dtype = pd.CategoricalDtype(order, bool(order))
        return _from_polars(column.cast(str)).astype(dtype)
    try:
        return from_arrow(column.to_arrow()).rename(column.name)
    except ImportError:  # polars converts through pyarrow, which is optional.
        return _from_list(column.to_list()).rename(column.name)


def _from_arrow_table(table: Any) -> pd.DataFrame:
    """Convert an Arrow table, treating categories and large integers as `from_arrow` does."""
    frame = table.to_pandas()
    if not frame.columns.is_unique:
        return frame
    from_pandas = table.schema.pandas_metadata is not None
    for name, column in zip(table.column_names, table.columns, strict=True):
        kind = str(column.type)
        is_categorical = kind.startswith("dictionary")
        became_floats = kind.endswith("int64") and column.null_count > 0
        if (is_categorical or became_floats) and name in frame:
            frame[name] = from_arrow(column, keep_order=from_pandas).array
    return frame


def _from_list(values: Sequence[Any]) -> pd.Series:
    """Convert a list to a Series, of objects if floats would lose large integers."""
    column = pd.Series(values)
    if column.dtype.kind == "f" and is_long(column):
        return pd.Series(values, dtype=object)
    return column


def is_dask_frame(value: object) -> bool:
    """Return True if a value is a Dask DataFrame."""
    return library_of(value) == "dask" and hasattr(value, "columns")


def has_labels(value: object) -> bool:
    """Return True for a pandas Series or DataFrame, the only inputs with a row index."""
    return isinstance(value, pd.Series | pd.DataFrame)


def row_labels(value: Any) -> pd.Index | None:
    """Return the user's own labels of the rows, or None if there are none.

    pandas objects have them, and so does a dict with one among its columns.
    """
    columns = value.values() if isinstance(value, Mapping) else [value]
    return next((each.index for each in columns if has_labels(each)), None)


def own_copy(value: Any) -> Any:
    """Return a copy that later edits do not reach. Under copy-on-write, it shares memory."""
    if not has_labels(value):
        return value.copy()
    is_pandas_2 = pd.__version__.startswith("2.")
    copies_on_write = not is_pandas_2 or pd.get_option("mode.copy_on_write") is True
    return value.copy(deep=not copies_on_write)


def align(value: Any, index: pd.Index, subject: str, *, by_label: bool = True) -> Any:
    """Return a value with one entry for each row of ``index``, or raise ValueError.

    pandas objects are matched by label if ``by_label``, anything else by position. 1-D
    input becomes a Series. ``subject`` names the value in the error.
    """
    if by_label and has_labels(value):
        return _align_by_label(value, index, subject)
    value = to_pandas(value)
    if isinstance(value, list | tuple) and np.ndim(value[:1]) == 1:
        value = _from_list(value)
    elif not isinstance(
        value, pd.Series | pd.DataFrame | pd.api.extensions.ExtensionArray
    ):
        value = np.asarray(value)
    if value.ndim not in (1, 2) or len(value) != len(index):
        raise ValueError(
            f"{subject} has shape {value.shape}, but the data has {len(index):,} rows. "
            "Their lengths must match: give one value for each row."
        )
    if has_labels(value):
        return value.set_axis(index)
    return pd.Series(value, index) if value.ndim == 1 else value


def _align_by_label(
    value: pd.Series | pd.DataFrame, index: pd.Index, subject: str
) -> pd.Series | pd.DataFrame:
    """Return the rows of ``value`` that have the labels ``index``, in that order.

    Raises ValueError, which calls the value ``subject``, if a label is absent or ambiguous.
    """
    if value.index.equals(index):
        return value.set_axis(index)
    if value.index.is_unique and index.is_unique:
        positions = value.index.get_indexer(index)
        is_absent = positions < 0
        if not is_absent.any():
            return value.take(positions).set_axis(index)
        cause = f"it lacks the label {index[is_absent].tolist()[0]!r}"
    else:
        cause = "repeated labels make the match ambiguous"
    raise ValueError(
        f"The index of {subject} (length {len(value):,}) does not match that of "
        f"the data (length {len(index):,}): {cause}. Give both the same index, or "
        "pass .to_numpy() to match rows by position."
    )
