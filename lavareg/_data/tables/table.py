"""`Table`: one interface to the columns of any table that a user passes."""

import copy
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lavareg._data.tables.columns import is_long, narrow_type, plain
from lavareg._data.tables.foreign import (
    align,
    has_labels,
    own_copy,
    row_labels,
    to_pandas,
)
from lavareg._types import Floats, Ints
from lavareg._warnings import nearest

# Up to this many rows, copying columns together is faster than asking for each in turn.
_MOST_ROWS_IN_BULK = 5000
# An error lists so many of the table's columns.
_NAMES_SHOWN = 6


class Table:
    """A DataFrame, or some of its rows, plus variables from the caller's namespace.

    The frame is never written to, and only the columns asked for are copied. ``rows`` has
    the positions of the selected rows in it, or None for all. ``has_labels`` is False if the
    user's data had no index, so that a Series is matched to its rows by position.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        extras: dict[Hashable, Any] | None = None,
        has_labels: bool = True,
    ) -> None:
        self.has_labels = has_labels
        self._frame = frame
        self._extras = extras or {}
        self._overrides: dict[Hashable, pd.Series] = {}
        self.rows: Ints | None = None
        self.index = frame.index
        self.names: list[Hashable] = frame.columns.tolist()
        self._position = {name: at for at, name in enumerate(self.names)}
        self._repeated: set[Hashable] = set()
        if len(self._position) < len(self.names):
            self._repeated = set(frame.columns[frame.columns.duplicated()])

    @classmethod
    def of(cls, data: Any, *, one_row_allowed: bool = False) -> "Table":
        """Wrap a pandas or polars frame, an Arrow table or a dict of columns.

        If ``one_row_allowed``, a Series or a dict of scalars is read as a single row.
        """
        labels = row_labels(data)
        data = to_pandas(data)
        if isinstance(data, pd.DataFrame):
            return cls(data, has_labels=labels is not None)
        if one_row_allowed and isinstance(data, pd.Series):
            label = 0 if data.name is None else data.name
            return cls(pd.DataFrame([data.tolist()], [label], data.index))
        if not isinstance(data, Mapping):
            raise TypeError(
                "A formula needs named columns: a DataFrame, an Arrow table or a dict "
                f"of columns, but got {type(data).__name__}."
            )
        sized = {k: v for k, v in data.items() if pd.api.types.is_list_like(v)}
        if one_row_allowed and not sized:
            return cls(pd.DataFrame([dict(data)]), has_labels=False)
        length = len(next(iter(sized.values()), ()))
        index = pd.RangeIndex(length) if labels is None else labels
        columns = {
            name: align(value, index, f"column {name!r}") if name in sized else value
            for name, value in data.items()
        }
        matrices = {}
        vectors = {}
        for name, column in columns.items():
            if np.ndim(column) == 2:
                matrices[name] = column
            else:  # Without its index, so that pandas does not align it again.
                vectors[name] = getattr(column, "array", column)
        frame = pd.DataFrame(vectors, index)
        return cls(frame, extras=matrices, has_labels=labels is not None)

    def detached_from(self, data: Any) -> "Table":
        """Return a copy that is safe from later edits of the table's source, ``data``."""
        clone = copy.copy(self)
        if self._frame is data:  # Any other frame was made here.
            clone._frame = own_copy(self._frame)
            clone.index = clone._frame.index
        clone._extras = {name: own_copy(each) for name, each in self._extras.items()}
        return clone

    @property
    def frame(self) -> pd.DataFrame:
        """The whole frame, without the variables from outside it."""
        return self._frame

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: Hashable) -> bool:
        return name in self._position or name in self._extras

    def in_index(self, name: Hashable) -> bool:
        """Return True if a name is a level of the index, which `raw` reads as a column."""
        return isinstance(name, str) and name in self._frame.index.names

    @cached_property
    def _dtypes(self) -> list[Any]:
        """The dtype of each of the frame's columns."""
        return self._frame.dtypes.tolist()

    def dtype(self, name: Hashable) -> Any:
        """Return the dtype that a column came in."""
        if name in self._extras or name not in self._position:
            return getattr(self.raw(name), "dtype", None)
        return self._dtypes[self._position[name]]

    def has_narrow_floats(self) -> bool:
        """Return True if any column has floats of under 64 bits."""
        # Columns share a few dtype objects, so test each of those once.
        distinct = {id(dtype): dtype for dtype in self._dtypes}
        dtypes = [*distinct.values(), *map(self.dtype, self._extras)]
        return any(narrow_type(dtype) is not None for dtype in dtypes)

    def with_column(self, name: Hashable, values: Any) -> "Table":
        """Return a copy of the table in which one column has other values."""
        without_index = getattr(values, "array", values)
        column = pd.Series(without_index, self.index, dtype=values.dtype, name=name)
        clone = copy.copy(self)
        clone._overrides = self._overrides | {name: column}
        return clone

    def add_variable(self, name: str, value: Any) -> None:
        """Add, in place, a variable from outside the frame that has a value for each row."""
        self._extras[name] = align(
            value, self._frame.index, f"the variable {name!r}", by_label=self.has_labels
        )

    def align_result(self, value: Any, subject: str) -> Any:
        """Return a value that was computed from the columns, with one entry for each row.

        A pandas value is matched by label. If the user's rows had no labels, one that is longer
        than the frame came from elsewhere, and is refused for its length. ``subject`` names
        the value in errors.
        """
        is_longer = has_labels(value) and len(value) > len(self._frame)
        return align(
            value, self.index, subject, by_label=self.has_labels or not is_longer
        )

    def take(self, rows: Ints) -> "Table":
        """Select rows by position."""
        clone = copy.copy(self)
        clone.rows = rows if self.rows is None else self.rows[rows]
        clone.index = self.index[rows]
        clone._overrides = {
            name: each.take(rows) for name, each in self._overrides.items()
        }
        return clone

    def unknown(self, name: Hashable) -> ValueError:
        """Return the ValueError for a name that is not a column, with a hint at the cause."""
        in_header = [n for n in self.names[:2] if str(name) in _split_header(str(n))]
        dotted = [n for n in self.names if str(n).startswith(f"{name}.")]
        if in_header:
            hint = (
                f" The column {str(in_header[0])[:60]!r} looks like a whole header line: "
                "read the file with the right sep=."
            )
        elif dotted:
            hint = f" Write a name with a dot as Q({dotted[0]!r})."
        elif self.in_index(name):
            hint = " It is in the index: call reset_index() first."
        else:
            hint = nearest(name, self.names)
        if not hint:
            shown = ", ".join(map(repr, self.names[:_NAMES_SHOWN]))
            if len(self.names) > _NAMES_SHOWN:
                shown += ", ..."
            hint = f" Its columns are {shown}."
        return ValueError(f"The data has no column {name!r}.{hint}")

    def raw(self, name: Hashable) -> Any:
        """Return a column or index level in its original dtype, or raise if absent."""
        if name in self._overrides:
            return self._overrides[name]
        if name in self._repeated:
            raise ValueError(
                f"The column name {name!r} is duplicated in the data. Rename or drop "
                "all but one."
            )
        if name in self:
            value = self._extras[name] if name in self._extras else self._frame[name]
        elif self.in_index(name):
            index = self._frame.index
            value = pd.Series(index.get_level_values(name), index, name=name)
        else:
            raise self.unknown(name)
        if self.rows is None:
            return value
        if has_labels(value):
            return value.take(self.rows).set_axis(self.index)
        return value[self.rows]

    def clean(self, name: Hashable, *, exact_labels: bool = False) -> Any:
        """Return a column, or a matrix variable, converted to the standard dtypes of `plain`.

        With ``exact_labels``, integers beyond 64 bits stay as they are.
        """
        value = self.raw(name)
        if name in self._overrides and value.dtype == object:
            return value
        if isinstance(value, pd.Series):
            cleaned = plain(value)
            became_floats = value.dtype == object and cleaned.dtype == float
            if exact_labels and became_floats and is_long(cleaned):
                return value
            return cleaned
        if isinstance(value, pd.DataFrame):
            return pd.concat([plain(column) for _, column in value.items()], axis=1)
        return value.astype(float, copy=False) if value.dtype.kind in "iuf" else value

    def numbers(self, names: list[Hashable]) -> dict[Hashable, Floats]:
        """Map the named columns that have a NumPy numeric dtype to floats. Skip the others."""
        positions = {}
        for name in names:
            at = self._position.get(name)
            if at is None or name in self._repeated or name in self._overrides:
                continue
            dtype = self._dtypes[at]
            if isinstance(dtype, np.dtype) and dtype.kind in "iuf":
                positions[name] = at
        if len(self._frame) > _MOST_ROWS_IN_BULK:
            return {name: self.raw(name).to_numpy(dtype=float) for name in positions}
        block = (
            self._frame.take(list(positions.values()), axis=1).to_numpy(dtype=float).T
        )
        if self.rows is not None:
            block = block[:, self.rows]
        return dict(zip(positions, block, strict=True))


def _split_header(text: str) -> list[str]:
    """Split a column name that looks like an unparsed CSV header, or return []."""
    for separator in ";\t|,":
        if separator in text:
            return [part.strip(' "') for part in text.split(separator)]
    return []
