"""Assign folds, and reduce one partition's rows to sufficient statistics for each fold."""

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

# Each fold keeps a p x p matrix in memory.
MAX_FOLDS = 100


def check_fold_limit(count: int) -> None:
    """Raise ValueError for more than MAX_FOLDS folds."""
    if count > MAX_FOLDS:
        raise ValueError(
            f"On Dask, cv can have at most {MAX_FOLDS} folds, as each keeps a matrix "
            "in memory. Use fewer."
        )


@dataclass(frozen=True)
class FoldRule:
    """Assigns the rows of any partition to ``count`` cross-validation folds.

    ``by_cluster`` has a fold for each cluster, or ``by_row`` one for each row of the
    table. ``starts`` has each partition's first row number: among all rows for
    ``by_row``, and otherwise among the kept rows, whose folds are then random. With none
    of the three, folds are read from the column FOLD.
    """

    count: int = 0
    seed: int = 0
    by_cluster: Ints | None = None
    by_row: Ints | None = None
    starts: Ints | None = None

    def labels(self, partition: Partition, number: int) -> tuple[Ints, list[Any]]:
        """Return a code for each kept row, and the fold that each code stands for.

        ``number`` is the partition's. Raises for missing labels, or too many folds.
        """
        folds = list(range(self.count))
        if self.by_cluster is not None:
            return self.by_cluster[partition.clusters], folds
        if self.starts is None:
            codes, folds = level_codes(partition.table.raw(FOLD))
        elif self.by_row is not None:
            row_numbers = self.starts[number] + np.asarray(partition.table.rows)
            codes = self.by_row[row_numbers]
        else:
            return self._random_folds(self.starts[number], len(partition.endog)), folds
        # One partition may have a single fold, so only missing labels are an error here.
        check_fold_labels(2, has_missing=bool((codes < 0).any()))
        check_fold_limit(len(folds))
        return codes, folds

    def _random_folds(self, start: int, size: int) -> Ints:
        """Return balanced random folds for the ``size`` rows from row number ``start`` on.

        Each run of ``count`` rows gets every fold once, with a random cyclic shift. The
        result does not depend on how the table is partitioned.
        """
        runs, places = np.divmod(np.arange(start, start + size), self.count)
        first_run = int(runs[0])
        last_run = int(runs[-1])
        # Run number i always gets the generator's draw number i.
        stream = np.random.PCG64([self.seed, 1]).advance(first_run)
        shifts = stream.random_raw(last_run - first_run + 1) % self.count
        shift_of_row = shifts.astype(int)[runs - first_run]
        return (places + shift_of_row) % self.count


@dataclass(frozen=True)
class PartitionStats:
    """Mergeable statistics of some rows.

    ``grouped`` has the sufficient statistics by fixed-effect level, ``tally`` the counts
    for finding thin columns, ``low`` and ``high`` the columns' ranges, and ``clusters`` a
    mask of the clusters that are present.
    """

    grouped: WithinStats
    tally: Tally | None
    low: Floats
    high: Floats
    clusters: Mask | None

    def merge(self, other: "PartitionStats") -> "PartitionStats":
        """Return the statistics of both sets of rows together."""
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
    """Yield (fold, partition, row positions) for each chunk of each fold in a partition."""
    partition = builder.open(frame)
    if partition is None:
        return
    codes = np.zeros(len(partition.endog), int)
    folds = [0]
    if rule is not None:
        codes, folds = rule.labels(partition, number)
    for code, fold in enumerate(folds):
        rows = np.flatnonzero(codes == code)
        if len(rows):
            for chunk in partition.chunks(rows):
                yield fold, partition, chunk


def reduce_partition(
    builder: Builder,
    rule: FoldRule | None,
    find_thin: bool,
    frame: pd.DataFrame,
    number: int,
) -> dict[Any, PartitionStats]:
    """Return the statistics of one partition's rows by fold. Without a rule, all are fold 0."""
    pieces: dict[Any, PartitionStats] = {}
    for fold, partition, rows in _fold_chunks(builder, rule, frame, number):
        exog = partition.exog(rows)
        low, high = require_finite(exog, builder.names, partition.table.index[rows])
        weights = None if partition.weights is None else partition.weights[rows]
        levels = None if partition.levels is None else partition.levels[rows]
        has_cluster = None
        if partition.clusters is not None:
            has_cluster = np.zeros(len(builder.clusters), bool)
            has_cluster[partition.clusters[rows]] = True
        grouped = WithinStats.of(exog, partition.endog[rows], weights, levels)
        tally = Tally.of(exog) if find_thin else None
        piece = PartitionStats(grouped, tally, low, high, has_cluster)
        pieces[fold] = merge_results(pieces.get(fold), piece)
    return pieces


def sum_about_suspects(
    builder: Builder,
    rule: FoldRule | None,
    suspects: list[tuple[int, float]],
    frame: pd.DataFrame,
    number: int,
) -> dict[Any, Floats]:
    """Return, by fold, `sums_about` for each (column, value) in ``suspects``: shape (3, k).

    A suspect is a column that may be thin, being nearly always equal to that value.
    """
    columns = np.array([column for column, _ in suspects])
    centres = np.array([value for _, value in suspects])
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
    """Apply the builder's working response to a partition, for one IRLS step.

    Returns (statistics if ``reduced``, else None; the working response's totals), or None
    if there are no rows. ``held_out`` is a fold rule and the fold whose rows to mark as
    held out.
    """
    rule, held_out_fold = (None, None) if held_out is None else held_out
    result = None
    for fold, partition, rows in _fold_chunks(builder, rule, frame, number):
        is_held_out = held_out is not None and fold == held_out_fold
        fold_part = HELD_OUT if is_held_out else TRAINING
        read, total = partition.read(rows, np.full(len(rows), fold_part))
        levels = read.fixed_effects[0] if read.fixed_effects else None
        grouped = None
        if reduced:
            grouped = WithinStats.of(read.exog, read.endog, read.weights, levels)
        result = merge_results(result, (grouped, total))
    return result
