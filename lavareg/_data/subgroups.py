"""The rows over which an effect is averaged: the arguments ``among`` and ``by``."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lavareg._data.auxiliary import for_kept_rows
from lavareg._data.conditions import Condition, is_true_or_false, not_true_or_false
from lavareg._data.formula.variables import levels_of
from lavareg._data.resolved_formula import is_name
from lavareg._data.sample import Sample
from lavareg._data.tables.columns import plain
from lavareg._data.tables.table import Table
from lavareg._types import Floats, Ints, Mask
from lavareg._warnings import counted

# More levels suggest that ``by`` was given a continuous variable.
MOST_LEVELS = 200
# The columns that hold a mask or a condition's rows, and the rows that a missing value decided.
_AMONG = "<among>"
_BY_MISSING = "<among by missing>"
# The column that holds ``by``, if that was given as a value for each row.
BY_VALUES = "<by>"


@dataclass(frozen=True)
class Subgroups:
    """Selects the averaged rows of any table, and splits them into ``levels``.

    ``among`` is a column or the text of a ``condition``, and ``by`` a column, which reports
    call ``by_name``. Either may be None. Without ``by``, there is one level, None. With a
    condition, a table needs the columns of `evaluated`. ``among_reads`` has the data's columns
    that ``among`` reads, which for a mask are none.
    """

    among: Hashable
    by: Hashable
    by_name: str | None
    levels: tuple[Any, ...] = (None,)
    among_reads: tuple[Hashable, ...] = ()
    condition: Condition | None = None

    @classmethod
    def of(
        cls, among: Hashable, by: Hashable, given_by: Any, table: Table
    ) -> "Subgroups":
        """Look up ``among`` in a table, and name the subgroups after ``by`` as it was given."""
        name = given_by if is_name(given_by) else getattr(given_by, "name", None)
        groups = cls(among, by, None if by is None else str(name or "by"))
        if among is None or among == _AMONG:
            return groups
        if among in table:
            return replace(groups, among_reads=(among,))
        if not isinstance(among, str):
            raise ValueError(
                f"among must be a column, a condition or a mask. {table.unknown(among)}"
            )
        condition = Condition.parse(among, table)
        return replace(groups, among_reads=condition.reads, condition=condition)

    def evaluated(self, whole: Table) -> dict[str, Mask]:
        """Return the columns to add for a condition, from a table that has all its rows."""
        if self.condition is None:
            return {}
        if not len(whole):
            return dict.fromkeys([_AMONG, _BY_MISSING], np.zeros(0, bool))
        selected = self.condition.select(whole)
        return {_AMONG: selected.rows, _BY_MISSING: selected.by_missing}

    def columns(self) -> list[Hashable]:
        """List the columns that `flags` and `codes` read."""
        read = [self.among] if self.condition is None else [_AMONG, _BY_MISSING]
        return [name for name in (*read, self.by) if name is not None]

    def flags(self, table: Table) -> Floats:
        """Return 1 for each row that ``among`` selects, 0 for others, and NaN if missing."""
        if self.among is None:
            return np.ones(len(table))
        if self.condition is not None:
            selected = table.raw(_AMONG).to_numpy(bool)
            return np.where(self._by_missing(table) & ~selected, np.nan, selected)
        column = plain(table.raw(self.among))
        if not is_true_or_false(column):
            raise not_true_or_false()
        return column.astype("Float64").to_numpy(float, na_value=np.nan)

    def _by_missing(self, table: Table) -> Mask:
        """Flag the rows in which a missing value decided the condition."""
        if self.condition is None:
            return np.zeros(len(table), bool)
        return table.raw(_BY_MISSING).to_numpy(bool)

    def with_levels(self, table: Table) -> "Subgroups":
        """Find the levels of ``by`` in the selected rows. Raises if there are none, or many."""
        selected = self.flags(table) == 1
        levels = list(self.levels)
        if self.by is not None:
            values = levels_of(plain(table.raw(self.by)))
            codes = values.codes_in(levels := values.ordered())
            selected &= codes >= 0
            levels = [levels[at] for at in np.unique(codes[selected])]
        if not selected.any():
            raise ValueError(
                "No row is left to average over: among selects none of the rows used, or by is "
                "missing in them. Check their values and types."
            )
        if len(levels) > MOST_LEVELS:
            raise ValueError(
                f"by has over {MOST_LEVELS} levels, and each gets an estimate. Group them, as "
                "with pandas.qcut."
            )
        if all(isinstance(level, float) and level.is_integer() for level in levels):
            levels = list(map(int, levels))  # Missing values make whole numbers floats.
        return replace(self, levels=tuple(levels))

    def codes(self, table: Table) -> tuple[Ints, Ints]:
        """Return each row's level, or -1 if it is not averaged.

        Also counts the rows that are left out because ``among``, or else ``by``, is missing,
        and those that are averaged only because a value in the condition is.
        """
        flags = self.flags(table)
        codes = np.zeros(len(table), int)
        if self.by is not None:
            codes = levels_of(plain(table.raw(self.by))).codes_in(list(self.levels))
        averaged = (flags == 1) & (codes >= 0)
        lacks_among = np.isnan(flags).sum()
        lacks_by = (codes[flags == 1] < 0).sum()
        kept_anyway = (averaged & self._by_missing(table)).sum()
        return np.where(averaged, codes, -1), np.array(
            [lacks_among, lacks_by, kept_anyway]
        )

    def in_words(self, count: int) -> str:
        """Describe the averaged rows, given how many they are."""
        rows = counted(count, "row")
        if self.among is None:
            return f"all {rows} used"
        if self.among == _AMONG:
            return f"a subset of {rows}"
        return f"the {rows} with {self.among}"


def left_out(missing: Ints) -> list[str]:
    """Report the counts of missing values from `Subgroups.codes`."""
    lacks_among, lacks_by, kept_anyway = map(int, missing)
    found = [
        f"The average leaves out {counted(count, 'row')} where {argument} is missing."
        for argument, count in (("among", lacks_among), ("by", lacks_by))
        if count
    ]
    if kept_anyway:
        found.append(
            f"The average includes {counted(kept_anyway, 'row')} that among selects only "
            "because a value is missing, as DataFrame.query does. To leave such rows out, "
            "add a test such as 'x.notna()' to the condition; to keep them, write 'x.isna()'."
        )
    return found


def read_subgroups(
    whole: Table, sample: Sample, among: Any, by: Any, has_names: bool
) -> tuple[Table, Subgroups]:
    """Read ``among`` and ``by`` in memory, and return the sample's rows of the table with them.

    ``whole`` has all rows of the user's table, which a condition sees. Unless ``has_names``,
    the model has arrays, and ``whole`` only the sample's rows.
    """
    table = whole
    if has_names and not np.array_equal(sample.positions, np.arange(len(whole))):
        table = whole.take(sample.positions)
    table, among_column = _as_column(table, sample, among, "among", has_names)
    table, by_column = _as_column(table, sample, by, "by", has_names)
    groups = Subgroups.of(among_column, by_column, by, whole)
    for name, values in groups.evaluated(whole).items():
        table = table.with_column(name, values[sample.positions])
    return table, groups


def _as_column(
    table: Table, sample: Sample, given: Any, argument: str, has_names: bool
) -> tuple[Table, Hashable]:
    """Return the table and a column's name, for an argument that is a name or has values.

    Values for each row are added to the table as the column ``<argument>``.
    """
    if isinstance(given, list | tuple) and len(given) < len(sample.endog):
        raise ValueError(
            f"{argument} takes one column, or a value for each row, but got {len(given)} "
            "items. Combine several columns into one first."
        )
    if given is not None and not is_name(given):
        values = for_kept_rows(given, sample, argument)
        return table.with_column(f"<{argument}>", values), f"<{argument}>"
    if given is not None and not has_names:
        raise ValueError(
            f"{argument}={given!r} needs a table, and this model has arrays. Pass a value for "
            "each row instead."
        )
    return table, given
