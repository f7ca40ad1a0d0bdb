"""Offsets and exposures: terms of the linear predictor whose coefficient is one."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from lavareg._data.formula.expression import Expression
from lavareg._data.formula.variables import Levels, evaluate
from lavareg._data.tables.columns import as_floats, level_codes, row_label
from lavareg._data.tables.foreign import align, has_labels, to_pandas
from lavareg._data.tables.table import Table
from lavareg._types import Floats, Ints

GROUP_NAMES = "groups", "groups[1]"


@dataclass(frozen=True)
class ColumnLabel:
    """Names a column of new rows, where a bare number would be a value for all of them."""

    label: Hashable


@dataclass(frozen=True)
class Offset:
    """The offset plus the log of the exposure. ``names`` maps each argument to its name."""

    names: dict[str, str]
    values: Floats

    @classmethod
    def of(cls, columns: Mapping[str, pd.Series]) -> "Offset | None":
        """Add up a column for each argument that was given. Gaps stay in."""
        if not columns:
            return None
        names = {k: name_of(column, k) for k, column in columns.items()}
        return cls(names, np.sum([_term(*pair) for pair in columns.items()], axis=0))

    @property
    def label(self) -> str:
        """Its name in a count of gaps."""
        return " or ".join(f"{kind} ({name})" for kind, name in self.names.items())

    def require_finite(self, index: pd.Index) -> None:
        """Refuse rows, labelled by an index, that are in use but have no finite term."""
        if (wrong := np.isinf(self.values)).any():
            needs = {
                "offset": "offset must be finite",
                "exposure": "exposure must be finite and positive",
            }
            raise ValueError(
                f"{' and '.join(needs[argument] for argument in self.names)}, but row "
                f"{row_label(index, int(wrong.argmax()))} breaks that. Correct or drop it."
            )

    def take(self, rows: Ints) -> "Offset":
        """Select rows by position."""
        return Offset(self.names, self.values[rows])


def _term(argument: str, column: pd.Series) -> Floats:
    """Return what a column adds, and infinity where that is not defined."""
    values = as_floats(column, argument, "Convert it to numbers.")
    if argument == "exposure":
        with np.errstate(divide="ignore"):
            values = np.log(np.maximum(values, 0.0))
    return np.where(np.isinf(values), np.inf, values)


@dataclass(frozen=True)
class Labels:
    """A named grouping of rows, with the code that read it if it came from a table.

    ``by_name`` says whether new rows may supply it as the column of its name.
    """

    name: str
    values: Levels
    parts: list[Expression] = field(default_factory=list)
    by_name: bool = True

    def take(self, rows: Ints) -> "Labels":
        """Select rows by position."""
        values = Levels(self.values.codes[rows], self.values.distinct)
        return replace(self, values=values)

    def checked_against(self, table: Table) -> "Labels":
        """Note if a column has this name but other values, as ``data.id // 2`` has."""
        if self.name not in table and not table.in_index(self.name):
            return self
        column = Levels(*level_codes(table.raw(self.name)))
        same = np.array_equal(column.codes_in(self.values.distinct), self.values.codes)
        return replace(self, by_name=same)


@dataclass(frozen=True)
class AuxiliaryColumns:
    """Side columns, aligned with the rows and with their gaps still in."""

    weights_name: str | None = None
    weights: Floats | None = None
    clusterings: Sequence[Labels] = ()
    fixed_effects: Sequence[Labels] = ()
    offset: Offset | None = None

    @property
    def groups(self) -> Labels | None:
        """The first clustering, which folds and the score use."""
        return self.clusterings[0] if self.clusterings else None

    def take(self, rows: Ints) -> "AuxiliaryColumns":
        """Select rows by position."""
        return AuxiliaryColumns(
            self.weights_name,
            None if self.weights is None else self.weights[rows],
            [labels.take(rows) for labels in self.clusterings],
            [effect.take(rows) for effect in self.fixed_effects],
            self.offset and self.offset.take(rows),
        )


def one_column(value: Any, index: pd.Index, argument: str, by_label: bool) -> pd.Series:
    """Align an argument that must be a single column."""
    if isinstance(value, str):
        raise TypeError(
            f"{argument}={value!r} names a column, which works only with a formula. "
            f"Pass the values instead, as in {argument}=data[{value!r}]."
        )
    value = align(value, index, argument, by_label=by_label)
    if value.ndim == 1:
        return value
    if value.shape[1] != 1:
        raise ValueError(
            f"{argument} must be one column, but it has {value.shape[1]}. Pass one."
        )
    return value.iloc[:, 0] if has_labels(value) else pd.Series(value[:, 0], index)


def for_kept_rows(
    value: Any, source: pd.Index, positions: Ints, argument: str
) -> pd.Series:
    """Read a column that covers the kept rows, or all the rows that were passed in."""
    for_source = np.ndim(value) == 0 or len(value) == len(source)
    if has_labels(value):
        for_source = value.index.equals(source)
    if for_source:
        return one_column(value, source, argument, by_label=True).take(positions)
    return one_column(value, source[positions], argument, by_label=True)


def name_of(column: pd.Series, default: str) -> str:
    """Return a column's name as text."""
    return default if column.name is None else str(column.name)


def read_weights(column: pd.Series) -> Floats:
    """Return weights as floats; gaps and zeros are left for the caller to drop."""
    weights = as_floats(column, "weights", "Convert them to numbers.")
    bad = np.flatnonzero((weights < 0) | np.isinf(weights))
    if len(bad):
        raise ValueError(
            f"weights must be finite and not negative, but row "
            f"{row_label(column.index, bad[0])} has {weights[bad[0]]}. Correct or "
            "drop such rows."
        )
    return weights.copy()


def read_labels(column: pd.Series, default_name: str) -> Labels:
    """Read a grouping of any dtype."""
    return Labels(name_of(column, default_name), Levels(*level_codes(column)))


def labels_from_arrays(absorb: Any, index: pd.Index, by_label: bool) -> list[Labels]:
    """Read one array of labels, a list of them, or a table with one in each column."""
    if isinstance(absorb, dict):
        columns = [
            one_column(value, index, "absorb", by_label).rename(name)
            for name, value in absorb.items()
        ]
    elif _is_list_of_columns(absorb, len(index)):
        columns = [one_column(value, index, "absorb", by_label) for value in absorb]
    elif np.ndim(to_pandas(absorb)) == 2:
        columns = _columns_of(align(absorb, index, "absorb", by_label=by_label))
    else:
        columns = [one_column(absorb, index, "absorb", by_label)]
    return [read_labels(column, f"absorb[{at}]") for at, column in enumerate(columns)]


def _columns_of(table: Any) -> list[pd.Series]:
    """Split a DataFrame into named Series, or a 2-D array into unnamed ones."""
    named = has_labels(table)
    return [c if named else c.rename(None) for _, c in pd.DataFrame(table).items()]


def _is_list_of_columns(value: Any, nobs: int) -> bool:
    is_list = isinstance(value, list | tuple)
    return is_list and all(np.shape(item)[:1] == (nobs,) for item in value)


def grouping_name(parts: list[Expression]) -> str:
    """Name a fixed effect after its columns."""
    return ":".join(str(p.columns[0]) if p.is_column else p.code for p in parts)


def labels_from_table(parts: list[Expression], table: Table) -> Labels:
    """Read a fixed effect; the levels of ``a:b`` are pairs."""
    name = grouping_name(parts)
    values = [evaluate(part, table, "levels") for part in parts]
    factors = [value for value in values if isinstance(value, Levels)]
    if len(factors) == 1:
        return Labels(name, factors[0], parts)
    stacked = np.array([value.codes for value in factors])
    complete = (stacked >= 0).all(axis=0)
    codes = np.full(len(table), -1)
    if not complete.any():
        return Labels(name, Levels(codes, []), parts)
    codes[complete], cells = pd.MultiIndex.from_arrays(stacked[:, complete]).factorize()
    distinct = [
        tuple(value.distinct[code] for value, code in zip(factors, cell, strict=True))
        for cell in cells
    ]
    return Labels(name, Levels(codes, distinct), parts)


def split_groups(
    groups: Any,
    nobs: int,
    is_name: Callable[[Any], bool] = lambda value: isinstance(value, str),
) -> list[Any]:
    """List one or two clusterings, each a name or a label for each row."""
    clusterings = [] if groups is None else [groups]
    if isinstance(groups, list | tuple) and len(groups) != nobs:
        named = all(isinstance(each, str) for each in groups) or len(groups) <= 2
        if all((named and is_name(g)) or np.shape(g) == (nobs,) for g in groups):
            clusterings = list(groups)
    elif len(getattr(groups, "shape", ())) == 2 and groups.shape[1] > 1:
        frame = pd.DataFrame(to_pandas(groups))
        named = not isinstance(groups, np.ndarray)
        clusterings = [c if named else c.rename(None) for _, c in frame.items()]
        clusterings = (
            clusterings
            if has_labels(groups)
            else [column.array for column in clusterings]
        )
    if len(clusterings) > 2:
        raise ValueError(
            f"groups takes one clustering or two, but got {len(clusterings)}. Each is a column "
            "name or one label for each row; write clusters of pairs as 'a:b'."
        )
    return clusterings


def read_auxiliary(
    weights: Any, groups: Any, absorb: Any, index: pd.Index, by_label: bool
) -> AuxiliaryColumns:
    """Read side columns that were passed as values; any of them may be None."""
    weights_name = None
    if weights is not None:
        column = one_column(weights, index, "weights", by_label)
        weights_name, weights = name_of(column, "weights"), read_weights(column)
    groups = split_groups(groups, len(index))
    clusterings = [
        read_labels(one_column(values, index, "groups", by_label), name)
        for values, name in zip(groups, GROUP_NAMES, strict=False)
    ]
    fixed_effects = (
        [] if absorb is None else labels_from_arrays(absorb, index, by_label)
    )
    return AuxiliaryColumns(weights_name, weights, clusterings, fixed_effects)
