"""Reading a Dask DataFrame for average effects: one pass plans them, and others take sums."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lavareg._dask import passes
from lavareg._dask.partitions import Partitions
from lavareg._dask.reading import Builder
from lavareg._data.counterfactuals import (
    CounterfactualPlan,
    CounterfactualRows,
    MovedDesign,
    TableRows,
)
from lavareg._data.subgroups import Subgroups
from lavareg._data.tables.table import Table
from lavareg._numerics.rows.source import RowValues
from lavareg._types import Floats, Ints


@dataclass(frozen=True)
class _Examples:
    """The table and the design of the rows that ``pick`` chooses from all seen so far."""

    pick: Callable[[Table], Ints]
    frame: pd.DataFrame
    exog: Floats

    @classmethod
    def of(
        cls, pick: Callable[[Table], Ints], names: list[Hashable], rows: TableRows
    ) -> "_Examples":
        """Keep the rows that ``pick`` chooses, with the named columns of their table."""
        at = pick(rows.table)
        table = rows.table.take(at)
        frame = pd.DataFrame({name: table.raw(name).array for name in names})
        return cls(pick, frame, rows.exog[at])

    def merge(self, other: "_Examples") -> "_Examples":
        """Join two sets of example rows, and keep only those that ``pick`` chooses from all."""
        # A column without values would have a say in the dtype, and pandas 2 warns of that.
        frames = [each.frame.dropna(axis=1, how="all") for each in (self, other)]
        frame = pd.concat(frames, ignore_index=True).reindex(columns=self.frame.columns)
        both = TableRows(Table(frame), np.vstack([self.exog, other.exog]))
        return self.of(self.pick, list(frame.columns), both)


class TableOnDask:
    """The rows of a model on Dask, with the columns that its averages read.

    It is the counterpart of `TableInMemory`. ``examples`` are a few rows to plan from.
    """

    def __init__(
        self, source: Partitions, moved: MovedDesign, groups: Subgroups
    ) -> None:
        """Find the example rows, in one pass.

        ``moved`` says which columns the variable's change reads, and ``groups`` which rows are
        averaged. Raises ValueError for a condition that depends on other rows.
        """
        if groups.condition is not None and groups.condition.pools_rows():
            raise ValueError(
                f"among={groups.among!r} may depend on other rows than its own, and so differ "
                "between partitions. Write numbers such as a median out, or pass a boolean "
                "Dask Series."
            )
        source.whole()  # This finds the columns' ranges, in a pass that needs no more columns.
        frame = source.frame
        reader = source.builder.reader
        if groups.condition is not None:
            frame = replace(reader, also=[*groups.among_reads, groups.by]).project(
                frame
            )
            add = partial(_with_condition, groups)
            frame = frame.map_partitions(passes.Task(add), meta=add(frame._meta))
        group_columns = [*groups.columns(), *groups.among_reads]
        for name in group_columns:
            Table(frame._meta).raw(name)  # Raises if there is no such column.
        builder = replace(source.builder, reader=replace(reader, also=group_columns))
        self.source = replace(source, frame=frame, builder=builder)

        names = list(dict.fromkeys([*sorted(moved.reads, key=str), *group_columns]))
        pick = partial(moved.examples, groups=groups)
        found = self.total(partial(_Examples.of, pick, names))
        self.examples = TableRows(Table(found.frame), found.exog)

    def plan(self, averaging: CounterfactualPlan) -> None:
        """Have later passes read the rows for these averages."""
        builder = replace(self.source.builder, read_table=averaging.read)
        self.source = replace(self.source, builder=builder)

    def total(self, function: Callable[[Any], Any]) -> Any:
        """Merge a function's results over all rows, in one pass."""
        source = self.source
        job = partial(_total, source.builder.without_clusters(), function)
        frame = source.builder.reader.project(source.frame)
        return passes.run(frame, job, "Averaging rows", source.track)

    def row_values(self, function: Callable[[CounterfactualRows], Any]) -> RowValues:
        """Return a function of rows as it is, since the source reads them for it."""
        return function


def _with_condition(groups: Subgroups, partition: pd.DataFrame) -> pd.DataFrame:
    """Add the columns of a row-wise condition to a partition."""
    return partition.assign(**groups.evaluated(Table(partition)))


def _total(
    builder: Builder, function: Callable[[Any], Any], frame: pd.DataFrame, _: int
) -> Any:
    """Merge a function's results over the chunks of one partition. None if it is empty."""
    partition = builder.open(frame)
    if partition is None:
        return None
    total = None
    for rows in partition.chunks():
        raw, _ = partition.read(rows)
        total = passes.merge_results(total, function(partition.read_table(rows, raw)))
    return total
