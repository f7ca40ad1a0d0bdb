"""The pass that learns what each factor is, and counts rows, levels and clusters."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lavareg._dask import passes
from lavareg._dask.kinds import Kind, pooling_error
from lavareg._dask.reading import Evaluated, Reader
from lavareg._data import audit, outcome
from lavareg._data.formula.variables import (
    Levels,
    evaluate,
    gaps_of,
)
from lavareg._data.from_formula import examine, single_outcome
from lavareg._data.tables.ranges import require_finite
from lavareg._data.tables.table import Table
from lavareg._numerics.progress import Tracker
from lavareg._types import Floats, Ints


@dataclass(frozen=True)
class Group:
    """A cluster or a level: its rows, their weight, and their one home or None.

    ``limit`` says at which limit of the outcome all the rows lie, or is None.
    """

    rows: int
    weight: float
    home: Any
    limit: int | None = None

    def merge(self, other: "Group") -> "Group":
        """Pool the rows."""
        return Group(
            self.rows + other.rows,
            self.weight + other.weight,
            self.home if self.home == other.home else None,
            self.limit if self.limit == other.limit else None,
        )


@dataclass(frozen=True)
class Survey:
    """Counts over the partitions so far.

    ``sizes`` maps a partition to its rows in all and its rows kept. A cluster's home
    is a partition, and a level's home is a cluster. ``samples`` has a few rows of each
    partition, for what must be tried across them.
    """

    sizes: dict[int, tuple[int, int]]
    counts: Counter[str]
    gaps: Counter[str]
    kinds: dict[int, Kind]
    clusters: dict[Any, Group]
    levels: dict[Any, Group]
    term_gaps: audit.GapCounts
    samples: list[pd.DataFrame]

    def merge(self, other: "Survey") -> "Survey":
        """Pool two surveys."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Survey(
            *(
                a + b if isinstance(a, Counter) else passes.merge_results(a, b)
                for a, b in pairs
            )
        )


def survey(reader: Reader, frame: Any, track: Tracker) -> tuple[Reader, Survey]:
    """Survey the table, and once more if levels that say nothing have to go."""
    found = passes.run(
        reader.project(frame), partial(_look, reader), "Reading levels", track
    )
    if singletons := frozenset(
        k
        for k, level in found.levels.items()
        if level.rows == 1 or level.limit is not None
    ):
        uniform = sum(
            each.rows for each in found.levels.values() if each.limit is not None
        )
        return survey(
            replace(reader, singletons=singletons, uniform=uniform), frame, track
        )
    return reader, found


def with_events(reader: Reader, frame: Any, track: Tracker) -> Reader:
    """Find the two levels of a binary outcome, unless it is numeric."""
    bound = reader.bound
    plain = (
        bound.outcome.is_column and frame.dtypes[bound.outcome.columns[0]].kind in "iuf"
    )
    if plain or not outcome.is_binary(bound.family):
        return reader
    job = partial(_outcome_levels, reader)
    kind = passes.run(
        reader.project(frame, bound.outcome.columns), job, "Reading the outcome", track
    )
    if kind is None or kind.width is not None:
        return reader
    found = list(kind.found)
    if len(found) > 2:  # Some may be only in rows that are dropped.
        as_levels = replace(reader, bound=replace(bound, events=found))
        again = partial(_levels_of_complete_rows, as_levels)
        found = passes.run(reader.project(frame), again, "Reading the outcome", track)
    events = outcome.two_levels(
        found, None if kind.mixed else kind.declared, bound.outcome_name
    )
    return replace(reader, bound=replace(bound, events=events))


def _outcome_levels(reader: Reader, partition: pd.DataFrame, _: int) -> Kind | None:
    if not len(partition) or not len(table := reader.candidates(partition)[0]):
        return None
    values = evaluate(reader.bound.outcome, table, None)
    present = ~gaps_of(values)
    return (
        Kind.of(reader.bound.outcome, values, present, None) if present.any() else None
    )


def _levels_of_complete_rows(
    reader: Reader, partition: pd.DataFrame, _: int
) -> list[Any]:
    found = reader.evaluate(partition, [None] * len(reader.bound.factors))
    if (
        found is None
        or not found.values
        or not isinstance(read := found.values[0], Levels)
    ):
        return []
    return [read.found[code] for code in np.unique(read.codes[found.complete])]


def _look(reader: Reader, partition: pd.DataFrame, number: int) -> Survey:
    factors = reader.bound.factors
    found = reader.evaluate(partition, [None] * len(factors))
    kept = 0 if found is None else int(found.keep.sum())
    result = Survey(
        {number: (len(partition), kept)},
        Counter(),
        Counter(),
        {},
        {},
        {},
        Counter(),
        [],
    )
    if found is None:
        return result
    result.gaps.update(found.gap_counts)
    complete = int(found.complete.sum())
    result.counts.update(
        candidates=len(found.table), zeros=found.zero_weights, complete=complete
    )
    if not len(found.table):
        return result
    result.term_gaps.update(_check(reader, found))
    computed = (each for each in reader.expressions if not each.is_column)
    if columns := {name for each in computed for name in each.columns}:
        rows = found.table.take(audit.telling_rows(found.table, columns, spaced=3)).rows
        result.samples.append(partition.take(rows))
    for at, (factor, values) in enumerate(zip(factors, found.values[1:], strict=True)):
        if isinstance(values, Levels) or not gaps_of(values).all():
            result.kinds[at] = Kind.of(factor, values, found.keep, found.side.weights)

    side = found.side.take(np.flatnonzero(found.keep))
    groups = None if side.groups is None else side.groups.values
    if groups is not None:
        result.clusters.update(
            _groups(groups, side.weights, np.zeros(kept, int), [number])
        )
    if side.effects:
        homes = (
            (np.zeros(kept, int), [None])
            if groups is None
            else (groups.codes, groups.found)
        )
        labels, endog = (
            side.effects[0].values,
            single_outcome(reader.bound, found.values[0]),
        )
        levels = _groups(labels, side.weights, *homes)
        sizes = np.bincount(labels.codes)
        for limit, rows in enumerate(
            outcome.at_limits(endog[found.keep], reader.bound.family)
        ):
            for code in np.flatnonzero(
                (np.bincount(labels.codes, rows) == sizes) & (sizes > 0)
            ):
                levels[labels.found[code]] = replace(
                    levels[labels.found[code]], limit=limit
                )
        result.levels.update(levels)
    return result


def _check(reader: Reader, found: Evaluated) -> audit.GapCounts:
    """Refuse infinite values, and terms whose value depends on the partitioning."""
    bound, index = reader.bound, found.table.index[found.keep]
    endog = single_outcome(bound, found.values[0])[found.keep]
    outcome.require_in_range(endog, bound.family, bound.outcome_name, index)
    if found.side.offset is not None:
        found.side.offset.take(np.flatnonzero(found.keep)).require_finite(index)
    pooled, gaps = examine(reader.bound, found.table, found.values, found.keep)
    if pooled:
        raise pooling_error(pooled[0])
    for expression, value in zip(reader.bound.expressions, found.values, strict=True):
        if not isinstance(value, Levels) and np.isinf(value).any():
            require_finite(
                value[:, found.keep].T, [expression.code] * len(value), index
            )
    return gaps


def sample_across(reader: Reader, found: Survey, meta: pd.DataFrame) -> Table:
    """Join the partitions' samples, and refuse a term that changes when they meet."""
    # A column without values would have a say in the dtype, and pandas 2 warns of that.
    samples = [each.dropna(axis=1, how="all") for each in found.samples] or [meta]
    columns = (found.samples or [meta])[0].columns
    table = Table(pd.concat(samples).reindex(columns=columns))
    for expression in reader.expressions:
        if not expression.is_elementwise:
            try:
                whole = evaluate(expression, table, None)
            except ValueError as error:
                raise pooling_error(expression.code) from error
            if audit.pools_rows(expression, table, whole):
                raise pooling_error(expression.code)
    return table


def _groups(
    labels: Levels, weights: Floats | None, homes: Ints, home_names: list[Any]
) -> dict[Any, Group]:
    """Count each label's rows, in order of appearance, and see if they share a home."""
    stats = (
        pd.Series(homes).groupby(labels.codes, sort=False).agg(["size", "min", "max"])
    )
    sums = np.bincount(labels.codes, weights)
    return {
        labels.found[code]: Group(
            size, float(sums[code]), home_names[low] if low == high else None
        )
        for code, size, low, high in stats.itertuples()
    }
