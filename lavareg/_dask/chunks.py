"""Sum a function over chunks of whole clusters, when clusters may span partitions.

Small clusters that span partitions are shuffled together by Dask, as raw rows. A large
cluster stays where it is: each partition's rows of it are compressed to a matrix with the
same cross-product, which is all that the estimators' sums depend on, and these are merged.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from lavareg._dask import passes
from lavareg._dask.passes import DaskFrame
from lavareg._dask.reading import CLUSTER, Builder, Partition
from lavareg._dask.scan import Scan
from lavareg._data.auxiliary import labels_from_table
from lavareg._data.tables.table import Table
from lavareg._numerics.rows.source import (
    ChunkFunction,
    RowChunk,
    RowValues,
    cluster_spans,
)
from lavareg._numerics.rows.sufficient_stats import compress
from lavareg._numerics.sparse_rows import as_dense
from lavareg._progress import Tracker
from lavareg._types import Floats, Ints, Mask

# A cluster is large if its share of all rows is above one over this,
_MAX_LARGE_CLUSTERS = 500
# and it has more rows than this.
_MIN_LARGE_ROWS = 10_000

LevelsInHat: TypeAlias = Literal["dummies", "leverage"] | None


@dataclass(frozen=True)
class ChunkBuilder:
    """Turns a partition's rows into demeaned, weighted `RowChunk` objects.

    ``means`` (levels, p + 1) and ``level_weights`` (levels,) have the mean of
    ``[exog, endog]`` and the total weight in each level of the fixed effect; without one,
    all rows are one level. ``hat`` says how the levels enter the hat matrix: as
    "dummies", as "leverage" on its diagonal, or for None not at all. ``values`` are the
    functions that give `RowChunk.values`.
    """

    builder: Builder
    means: Floats
    level_weights: Floats
    mean_weight: float
    hat: LevelsInHat
    values: Sequence[RowValues] = ()

    def _chunk(
        self, partition: Partition, rows: Ints, indptr: Ints | None = None
    ) -> RowChunk:
        """Build the `RowChunk` of some rows, in which clusters start at ``indptr``."""
        raw, _ = partition.read(rows)
        levels = raw.fixed_effects[0] if raw.fixed_effects else np.zeros(len(rows), int)
        weights = np.ones(len(rows)) if raw.weights is None else raw.weights
        joined = np.column_stack([raw.exog, raw.endog])
        joined -= self.means[0] if len(self.means) == 1 else self.means[levels]
        sqrt_w = np.sqrt(weights / self.mean_weight)
        joined *= sqrt_w[:, None]

        share_of_level = weights / self.level_weights[levels]
        factor = np.zeros((len(rows), 0))
        leverage = np.zeros(len(rows))
        if self.hat == "dummies":
            dummies = levels[:, None] == np.arange(len(self.means))
            factor = dummies * np.sqrt(share_of_level)[:, None]
        elif self.hat == "leverage":
            leverage = share_of_level
        chunk = RowChunk(joined, indptr, factor, leverage, sqrt_w)
        if not self.values:
            return chunk
        return chunk.with_values(self.values, partition.read_table(rows, raw))

    def by_row(self, function: ChunkFunction, frame: pd.DataFrame) -> pd.Series:
        """Return a function's value for each kept row of a partition of whole clusters."""
        partition = self.builder.open(frame)
        if partition is None:
            return pd.Series(index=frame.index[:0], dtype=float)
        values = np.empty(len(partition.endog))
        spans: Iterable[tuple[Ints, Ints | None]]
        if partition.clusters is None:
            spans = ((rows, None) for rows in partition.chunks())
        else:
            spans = cluster_spans(partition.clusters, partition.step)
        for rows, indptr in spans:
            values[rows] = function(self._chunk(partition, rows, indptr))
        return pd.Series(values, partition.table.index)

    def sum_rows(self, function: ChunkFunction, frame: pd.DataFrame, _: int) -> Any:
        """Sum a function over a partition's chunks, ignoring clusters. None if it is empty."""
        partition = self.builder.open(frame)
        if partition is None:
            return None
        chunks = (self._chunk(partition, rows) for rows in partition.chunks())
        return reduce(add, map(function, chunks))

    def sum_clusters(
        self,
        function: ChunkFunction,
        here: Mask,
        large: Mask,
        frame: pd.DataFrame,
        _: int,
    ) -> tuple[Any, dict[int, "_CompressedRows"]] | None:
        """Return a function's sum over small clusters, and the large ones compressed.

        ``here`` flags, among all clusters, the small ones to sum, each of which must lie in one
        partition. ``large`` flags those whose rows in this partition are to be compressed.
        """
        partition = self.builder.open(frame)
        if partition is None or partition.clusters is None:
            return None
        clusters = partition.clusters
        total = None
        small = np.flatnonzero(here[clusters])
        for at, indptr in cluster_spans(clusters[small], partition.step):
            chunk = self._chunk(partition, small[at], indptr)
            total = passes.merge_results(total, function(chunk))
        compressed = {}
        for cluster in np.unique(clusters[large[clusters]]).tolist():
            chunks = partition.chunks(np.flatnonzero(clusters == cluster))
            parts = (self._compressed(partition, rows) for rows in chunks)
            compressed[cluster] = reduce(_CompressedRows.merge, parts)
        return total, compressed

    def _compressed(self, partition: Partition, rows: Ints) -> "_CompressedRows":
        """Compress some rows of one cluster, with their rows of the fixed effects' factor."""
        chunk = self._chunk(partition, rows, indptr=np.array([0, len(rows)]))
        joined = np.hstack([as_dense(chunk.rows), chunk.fixed_effects_factor])
        return _CompressedRows(compress(joined), chunk.values)


@dataclass(frozen=True)
class _CompressedRows:
    """A short matrix R with the same cross-product ``R'R`` as some rows of one cluster.

    ``values`` has those rows' sums, as in `RowChunk`.
    """

    rows: Floats
    values: Sequence[Floats]

    def merge(self, other: "_CompressedRows") -> "_CompressedRows":
        """Compress two parts of the same cluster together."""
        rows = compress(np.vstack([self.rows, other.rows]))
        return _CompressedRows(rows, list(map(add, self.values, other.values)))


def sum_over_clusters(
    chunker: ChunkBuilder,
    function: ChunkFunction,
    frame: DaskFrame,
    scan: Scan,
    track: Tracker,
    keeps_rows: bool,
) -> Any:
    """Sum a function over chunks that each hold whole clusters, in one or two passes.

    Unless ``keeps_rows``, a large cluster is passed as other rows with the same cross-product.
    """
    clusters = scan.clusters.values()
    sizes = np.array([cluster.rows for cluster in clusters])
    none = np.zeros(len(sizes), bool)
    large = none
    if not keeps_rows:
        large = sizes > max(_MIN_LARGE_ROWS, sizes.sum() / _MAX_LARGE_CLUSTERS)
    in_one_partition = np.array([cluster.owner is not None for cluster in clusters])
    local = ~large & in_one_partition
    scattered = ~large & ~in_one_partition

    results = []
    if local.any() or large.any():
        job = partial(chunker.sum_clusters, function, local, large)
        total, compressed = passes.run(frame, job, "Summing clusters", track)
        if total is not None:
            results.append(total)
        width = chunker.means.shape[1]
        for cluster in compressed.values():
            rows, factor = np.hsplit(cluster.rows, [width])
            indptr = np.array([0, len(rows)])
            results.append(
                function(RowChunk(rows, indptr, factor, values=cluster.values))
            )
    if scattered.any():
        gathered = gather_clusters(frame, chunker.builder, scattered)
        job = partial(chunker.sum_clusters, function, scattered, none)
        total, _ = passes.run(gathered, job, "Gathering clusters", track)
        results.append(total)
    return reduce(add, results)


def gather_clusters(frame: DaskFrame, builder: Builder, wanted: Mask) -> DaskFrame:
    """Return a Dask frame of the ``wanted`` clusters, shuffled so each is in one partition."""
    # Shuffling on a code, not the label, keeps 1 and 1.0 in one cluster.
    tag = partial(_tagged, builder, wanted)
    tagged = frame.map_partitions(
        passes.Task(tag), meta=tag(frame._meta), enforce_metadata=False
    )
    return tagged.shuffle(CLUSTER)


def _tagged(builder: Builder, wanted: Mask, frame: pd.DataFrame) -> pd.DataFrame:
    """Return a partition's rows in the ``wanted`` clusters, with a column of cluster codes."""
    labels = labels_from_table(builder.reader.formula.group_parts, Table(frame)).values
    code_of_label = [builder.clusters.get(label, -1) for label in labels.distinct]
    # A missing label has the code -1, which picks the last entry.
    codes = np.array([*code_of_label, -1])[labels.codes]
    is_wanted = (codes >= 0) & wanted[codes]
    return frame.assign(**{CLUSTER: codes})[is_wanted]
