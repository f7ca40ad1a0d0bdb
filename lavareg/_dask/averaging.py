"""Reading a Dask DataFrame for average effects: one pass plans them, and others take sums."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial, reduce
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
        """Pick from some rows, and keep the named columns."""
        table = rows.table.take(at := pick(rows.table))
        return cls(
            pick, pd.DataFrame({n: table.raw(n).array for n in names}), rows.exog[at]
        )

    def merge(self, other: "_Examples") -> "_Examples":
        """Pick from both sets of rows together."""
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
        if groups.condition is not None and groups.condition.pools_rows():
            raise ValueError(
                f"among={groups.among!r} may depend on other rows than its own, and so differ "
                "between partitions. Write numbers such as a median out, or pass a boolean "
                "Dask Series."
            )
        source.whole()  # This finds the columns' ranges, in a pass that needs no more columns.
        frame, builder = source.frame, source.builder
        if groups.condition is not None:
            reader = replace(builder.reader, also=[*groups.among_reads, groups.by])
            frame = reader.project(frame)
            add = partial(_with_condition, groups)
            frame = frame.map_partitions(passes.Task(add), meta=add(frame._meta))
        also = [*groups.columns(), *groups.among_reads]
        for name in also:
            Table(frame._meta).raw(name)
        builder = replace(builder, reader=replace(builder.reader, also=also))
        self.source = replace(source, frame=frame, builder=builder)
        names = sorted(moved.reads, key=str)
        pick = partial(moved.examples, groups=groups)
        found = self.total(
            partial(_Examples.of, pick, list(dict.fromkeys([*names, *also])))
        )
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
    if (partition := builder.open(frame)) is None:
        return None
    read = (
        partition.read_table(at, partition.read(at)[0]) for at in partition.chunks()
    )
    return reduce(passes.merge_results, map(function, read))
