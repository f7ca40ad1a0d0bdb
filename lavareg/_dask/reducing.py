"""The main pass: each partition's design, reduced to one factor for each fold."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lavareg._dask.passes import merge_results
from lavareg._dask.reading import FOLD, Builder, Partition
from lavareg._data.folds import check_fold_labels
from lavareg._data.tables.columns import level_codes
from lavareg._data.tables.limits import require_finite
from lavareg._numerics.rows.source import HELD_OUT, TRAINING
from lavareg._numerics.rows.sufficient_stats import WithinStats
from lavareg._numerics.rows.thin import Tally, sums_about
from lavareg._types import Floats, Ints, Mask

MAX_FOLDS = 100


def check_fold_limit(count: int) -> None:
    """Refuse so many folds that their factors would outgrow the data."""
    if count > MAX_FOLDS:
        raise ValueError(
            f"On Dask, cv can have at most {MAX_FOLDS} folds, as each keeps a matrix "
            "in memory. Use fewer."
        )


@dataclass(frozen=True)
class FoldRule:
    """How rows get their folds: from a column, by cluster, or by position.

    ``by_row`` has a fold for every row of the table, and ``starts`` says where each
    partition begins: among all rows for ``by_row``, else among the kept ones.
    """

    count: int = 0
    seed: int = 0
    by_cluster: Ints | None = None
    by_row: Ints | None = None
    starts: Ints | None = None

    def labels(self, partition: Partition, number: int) -> tuple[Ints, list[Any]]:
        """Return a code for each kept row, and the fold that each code stands for."""
        folds = list(range(self.count))
        if self.by_cluster is not None:
            return self.by_cluster[partition.clusters], folds
        if self.starts is None:
            codes, folds = level_codes(partition.table.raw(FOLD))
        elif self.by_row is not None:
            codes = self.by_row[self.starts[number] + np.asarray(partition.table.rows)]
        else:
            return self._random_folds(self.starts[number], len(partition.endog)), folds
        check_fold_labels(2, bool((codes < 0).any()))
        check_fold_limit(len(folds))
        return codes, folds

    def _random_folds(self, start: int, size: int) -> Ints:
        """Deal each run of rows to all folds, from a random fold on, wherever it lies."""
        runs, places = np.divmod(np.arange(start, start + size), self.count)
        stream = np.random.PCG64([self.seed, 1]).advance(int(runs[0]))
        shifts = stream.random_raw(int(runs[-1] - runs[0]) + 1) % self.count
        return (places + shifts.astype(int)[runs - runs[0]]) % self.count


@dataclass(frozen=True)
class PartitionStats:
    """Some rows, reduced. ``clusters`` flags the clusters among them, if that matters."""

    grouped: WithinStats
    tally: Tally | None
    low: Floats
    high: Floats
    clusters: Mask | None

    def merge(self, other: "PartitionStats") -> "PartitionStats":
        """Join two sets of rows."""
        return PartitionStats(
            self.grouped.merge(other.grouped),
            merge_results(self.tally, other.tally),
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            merge_results(self.clusters, other.clusters),
        )


def _fold_chunks(
    builder: Builder, rule: FoldRule | None, frame: pd.DataFrame, number: int
) -> Iterator[tuple[Any, Partition, Ints]]:
    partition = builder.open(frame)
    if partition is None:
        return
    codes, folds = np.zeros(len(partition.endog), int), [0]
    if rule is not None:
        codes, folds = rule.labels(partition, number)
    for code, fold in enumerate(folds):
        if len(rows := np.flatnonzero(codes == code)):
            yield from ((fold, partition, chunk) for chunk in partition.chunks(rows))


def reduce_partition(
    builder: Builder,
    rule: FoldRule | None,
    find_thin: bool,
    frame: pd.DataFrame,
    number: int,
) -> dict[Any, PartitionStats]:
    """Return a piece for each fold; without a rule, all rows are fold 0."""
    pieces: dict[Any, PartitionStats] = {}
    for fold, partition, rows in _fold_chunks(builder, rule, frame, number):
        exog = partition.exog(rows)
        low, high = require_finite(exog, builder.names, partition.table.index[rows])
        weights, levels, clusters = (
            None if values is None else values[rows]
            for values in (partition.weights, partition.levels, partition.clusters)
        )
        if clusters is not None:
            clusters = np.bincount(clusters, minlength=len(builder.clusters)) > 0
        grouped = WithinStats.of(exog, partition.endog[rows], weights, levels)
        tally = Tally.of(exog) if find_thin else None
        piece = PartitionStats(grouped, tally, low, high, clusters)
        pieces[fold] = merge_results(pieces.get(fold), piece)
    return pieces


def sum_about_suspects(
    builder: Builder,
    rule: FoldRule | None,
    suspects: list[tuple[int, float]],
    frame: pd.DataFrame,
    number: int,
) -> dict[Any, Floats]:
    """Return, for each fold, the thin-column sums about each suspect value."""
    columns, centres = map(np.array, zip(*suspects, strict=True))
    sums: dict[Any, Floats] = {}
    for fold, partition, rows in _fold_chunks(builder, rule, frame, number):
        values = partition.exog(rows).T[columns]
        sums[fold] = sums.get(fold, 0) + sums_about(values, centres)
    return sums


def reweight_partition(
    builder: Builder,
    held_out: tuple[FoldRule, Any] | None,
    reduced: bool,
    frame: pd.DataFrame,
    number: int,
) -> tuple[WithinStats | None, Any] | None:
    """Sum restated rows, and reduce them if asked. ``mark`` names a held-out fold."""
    result = None
    for fold, partition, rows in _fold_chunks(
        builder, held_out and held_out[0], frame, number
    ):
        fold_part = HELD_OUT if held_out and fold == held_out[1] else TRAINING
        read, total = partition.read(rows, np.full(len(rows), fold_part))
        levels = read.fixed_effects[0] if read.fixed_effects else None
        grouped = None
        if reduced:
            grouped = WithinStats.of(read.exog, read.endog, read.weights, levels)
        result = merge_results(result, (grouped, total))
    return result
