"""Read the auxiliary columns: weights, clusters, fixed effects, offset and exposure."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from lavareg._data.formula.expression import Expression
from lavareg._data.formula.variables import Levels, evaluate
from lavareg._data.sample import Sample
from lavareg._data.tables.columns import as_floats, level_codes, row_label
from lavareg._data.tables.foreign import align, has_labels, to_pandas
from lavareg._data.tables.table import Table
from lavareg._types import Floats, Ints

GROUP_NAMES = "groups", "groups[1]"


@dataclass(frozen=True)
class ColumnLabel:
    """Marks a value as a column's label, so that 3 is not read as an offset of 3."""

    label: Hashable


@dataclass(frozen=True)
class Offset:
    """The part of the linear predictor with coefficient one: ``offset + log(exposure)``.

    ``values`` has shape (n,). ``names`` maps "offset" and "exposure", where given, to the
    name of the user's column.
    """

    names: dict[str, str]
    values: Floats

    @classmethod
    def of(cls, columns: Mapping[str, pd.Series]) -> "Offset | None":
        """Build it from the columns "offset" and "exposure", or return None for neither.

        Missing values stay NaN.
        """
        if not columns:
            return None
        names = {
            argument: name_of(column, argument) for argument, column in columns.items()
        }
        terms = [_term(argument, column) for argument, column in columns.items()]
        return cls(names, np.sum(terms, axis=0))

    @property
    def label(self) -> str:
        """Its name in messages about missing values, such as ``"exposure (years)"``."""
        return " or ".join(f"{kind} ({name})" for kind, name in self.names.items())

    def require_finite(self, index: pd.Index) -> None:
        """Raise ValueError if any value is infinite, naming the row by its ``index`` label."""
        wrong = np.isinf(self.values)
        if wrong.any():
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
    """Return the term that an "offset" or "exposure" adds to the linear predictor.

    That is an offset as it is, and the log of an exposure. Invalid values become inf.
    """
    values = as_floats(column, argument, "Convert it to numbers.")
    if argument == "exposure":
        with np.errstate(divide="ignore"):
            values = np.log(np.maximum(values, 0.0))
    return np.where(np.isinf(values), np.inf, values)


@dataclass(frozen=True)
class Labels:
    """A label for each row: one clustering or one fixed effect.

    ``parts`` has the expressions that read it from a table (two for ``a:b``), and is empty
    if it was passed as an array. ``by_name`` is True if prediction may then take it from
    the new data's column called ``name``.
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
        """Return a copy with ``by_name`` False if the table's column of this name differs.

        For example, ``data.id // 2`` is named "id" but is not that column.
        """
        if self.name not in table and not table.in_index(self.name):
            return self
        codes, levels = level_codes(table.raw(self.name))
        column = Levels(codes, levels)
        same = np.array_equal(column.codes_in(self.values.distinct), self.values.codes)
        return replace(self, by_name=same)


@dataclass(frozen=True)
class AuxiliaryColumns:
    """Weights, clusters, fixed effects and offset for each row, missing values included."""

    weights_name: str | None = None
    weights: Floats | None = None
    clusterings: Sequence[Labels] = ()
    fixed_effects: Sequence[Labels] = ()
    offset: Offset | None = None

    @property
    def groups(self) -> Labels | None:
        """The first clustering, or None. Folds and plug-in penalties use only this one."""
        return self.clusterings[0] if self.clusterings else None

    def take(self, rows: Ints) -> "AuxiliaryColumns":
        """Select rows by position."""
        return AuxiliaryColumns(
            self.weights_name,
            None if self.weights is None else self.weights[rows],
            [labels.take(rows) for labels in self.clusterings],
            [effect.take(rows) for effect in self.fixed_effects],
            None if self.offset is None else self.offset.take(rows),
        )


def one_column(value: Any, index: pd.Index, argument: str, by_label: bool) -> pd.Series:
    """Return an argument as one Series on ``index``, and raise if it has more columns.

    A pandas object is matched by index label if ``by_label``, anything else by position.
    """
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


def for_kept_rows(value: Any, sample: Sample, argument: str) -> pd.Series:
    """Return an argument's values for the rows of the estimation sample.

    It may have a value for every row of the original data, or only for the kept rows.
    """
    source = sample.source_index
    by_label = sample.has_labels
    if by_label and has_labels(value):
        for_source = value.index.equals(source)
    else:
        for_source = np.ndim(value) == 0 or len(value) == len(source)
    if for_source:
        return one_column(value, source, argument, by_label).take(sample.positions)
    return one_column(value, sample.index, argument, by_label)


def name_of(column: pd.Series, default: str) -> str:
    """Return a Series' name as text, or ``default`` if it has none."""
    return default if column.name is None else str(column.name)


def read_weights(column: pd.Series) -> Floats:
    """Return weights as floats, and raise ValueError if any is negative or infinite.

    Missing values and zeros are left for the caller to drop.
    """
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
    """Code a column of cluster or fixed-effect labels, of any dtype, as `Labels`."""
    codes, levels = level_codes(column)
    return Labels(name_of(column, default_name), Levels(codes, levels))


def labels_from_arrays(absorb: Any, index: pd.Index, by_label: bool) -> list[Labels]:
    """Read the ``absorb`` argument, given as values, into one `Labels` for each fixed effect.

    It may be one array of labels, a list or dict of arrays, or a table of such columns. A
    pandas object is matched to the rows ``index`` by label if ``by_label``, else by position.
    """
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


def _columns_of(table: pd.DataFrame | np.ndarray[Any, Any]) -> list[pd.Series]:
    """Split a DataFrame into named Series, or a 2-D array into unnamed ones."""
    columns = [column for _, column in pd.DataFrame(table).items()]
    if has_labels(table):
        return columns
    return [column.rename(None) for column in columns]


def _is_list_of_columns(value: Any, nobs: int) -> bool:
    """Return True for a list or tuple whose items each have ``nobs`` rows."""
    is_list = isinstance(value, list | tuple)
    return is_list and all(np.shape(item)[:1] == (nobs,) for item in value)


def grouping_name(parts: list[Expression]) -> str:
    """Name a fixed effect or clustering by joining its parts, as in ``"firm:year"``."""
    return ":".join(str(p.columns[0]) if p.is_column else p.code for p in parts)


def labels_from_table(parts: list[Expression], table: Table) -> Labels:
    """Evaluate a fixed effect or a clustering on a table.

    With several ``parts``, as in ``a:b``, each observed combination is a level, written as
    a tuple. A row is missing if any part is.
    """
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
    """Split the ``groups`` argument into a list of zero, one or two clusterings.

    Each item is a column name or an array of ``nobs`` labels: ``["firm", "year"]`` and a
    two-column table give two items. More than two raise ValueError. ``is_name`` tells a
    column's name from other values.
    """
    clusterings = [] if groups is None else [groups]
    if isinstance(groups, list | tuple) and len(groups) != nobs:
        # A long list of numbers is labels of the wrong length, and not names.
        may_have_names = len(groups) <= 2 or all(
            isinstance(each, str) for each in groups
        )
        if all(
            (may_have_names and is_name(each)) or np.shape(each) == (nobs,)
            for each in groups
        ):
            clusterings = list(groups)
    elif len(getattr(groups, "shape", ())) == 2 and groups.shape[1] > 1:
        frame = pd.DataFrame(to_pandas(groups))
        clusterings = [column for _, column in frame.items()]
        if not has_labels(groups):  # Without an index, they are matched by position.
            clusterings = [column.array for column in clusterings]
    if len(clusterings) > 2:
        raise ValueError(
            f"groups takes one clustering or two, but got {len(clusterings)}. Each is a column "
            "name or one label for each row; write clusters of pairs as 'a:b'."
        )
    return clusterings


def read_auxiliary(
    weights: Any, groups: Any, absorb: Any, index: pd.Index, by_label: bool
) -> AuxiliaryColumns:
    """Align weights, clusters and fixed effects, passed as values or None, with ``index``.

    A pandas object is matched by label if ``by_label``, anything else by position.
    """
    weights_name = None
    if weights is not None:
        column = one_column(weights, index, "weights", by_label)
        weights_name = name_of(column, "weights")
        weights = read_weights(column)
    groups = split_groups(groups, len(index))
    clusterings = [
        read_labels(one_column(values, index, "groups", by_label), name)
        for values, name in zip(groups, GROUP_NAMES, strict=False)
    ]
    absorbed = [] if absorb is None else labels_from_arrays(absorb, index, by_label)
    return AuxiliaryColumns(weights_name, weights, clusterings, absorbed)
