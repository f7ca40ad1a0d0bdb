"""The `Source` protocol for a Dask DataFrame: statistics and sums by passes over it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lavareg._dask import passes
from lavareg._dask.chunks import (
    ChunkBuilder,
    LevelsInHat,
    gather_clusters,
    sum_over_clusters,
)
from lavareg._dask.outputs import lazy
from lavareg._dask.passes import DaskFrame, DaskSeries
from lavareg._dask.reading import FOLD, Builder
from lavareg._dask.reducing import (
    FoldRule,
    PartitionStats,
    check_fold_limit,
    reduce_partition,
    reweight_partition,
    sum_about_suspects,
)
from lavareg._dask.scan import Scan
from lavareg._data.folds import check_fold_labels, warn_of_split_groups
from lavareg._data.sample import Schema
from lavareg._numerics.rows.fixed_effects import LeveragePlan
from lavareg._numerics.rows.source import (
    ChunkFunction,
    Pass,
    RowValues,
    SampleStats,
    Split,
    WorkingResponse,
    assign_folds,
    check_fold_count,
)
from lavareg._numerics.rows.sufficient_stats import (
    SufficientStats,
    WithinStats,
    leave_each_out,
    merge_all,
)
from lavareg._progress import Tracker
from lavareg._types import Floats, Ints, Mask


@dataclass
class StatsCache:
    """The sufficient statistics of the whole sample, kept between fits to save a pass."""

    whole: SampleStats | None = None
    grouped: WithinStats | None = None


@dataclass
class Partitions:
    """A `Source` of rows on a Dask DataFrame, made anew for each fit.

    With ``find_thin``, columns of near-zero variance are flagged. ``held_out_fold`` is a fold
    rule and one of its folds, whose rows `reweighted` then marks as held out.
    """

    frame: DaskFrame
    builder: Builder
    scan: Scan
    schema: Schema
    find_thin: bool
    cache: StatsCache
    track: Tracker
    held_out_fold: tuple[FoldRule, Any] | None = None
    _grouped: WithinStats | None = field(default=None, init=False)

    @property
    def is_weighted(self) -> bool:
        """Whether the rows have weights: the user's, or those of an IRLS step."""
        return (
            self.schema.weights is not None or self.builder.working_response is not None
        )

    def whole(self) -> SampleStats:
        """Return the sufficient statistics of all rows, computed on first use."""
        if self.cache.whole is None:
            builder = self.builder.without_clusters()
            pieces = self._reduce(self.frame, builder, rule=None)
            (all_rows,) = pieces.values()
            (whole,) = self._with_thin_columns(
                self.frame, builder, None, pieces, [all_rows]
            )
            self.cache.grouped = all_rows.grouped
            self.cache.whole = whole
        return self.cache.whole

    def _run(
        self, frame: DaskFrame, job: Callable[[pd.DataFrame, int], Any], label: str
    ) -> Any:
        """Run a job on the needed columns of every partition, and merge the results."""
        return passes.run(self.builder.reader.project(frame), job, label, self.track)

    def _sample_stats(self, grouped: WithinStats, thin: Mask | None) -> SampleStats:
        """Pair the statistics, with any fixed effect absorbed, with the thin-column mask."""
        return SampleStats(grouped.stats(bool(self.schema.fixed_effects)), thin)

    def _all_rows(self) -> WithinStats:
        """Return the level means and within-level statistics of all rows."""
        if self._grouped is None:
            self.whole()
        grouped = self._grouped or self.cache.grouped
        assert grouped is not None
        return grouped

    def _reweighting(
        self, working_response: WorkingResponse, reduced: bool, clustered: bool = False
    ) -> tuple[WithinStats, Any]:
        """Apply a working response, and return (statistics if ``reduced``, its totals)."""
        builder = replace(self.builder, working_response=working_response)
        if self.held_out_fold is None and not clustered:  # Folds need the clusters too.
            builder = builder.without_clusters()
        job = partial(reweight_partition, builder, self.held_out_fold, reduced)
        return self._run(self.frame, job, "Reweighting rows")

    def reweighted(self, working_response: WorkingResponse) -> tuple["Partitions", Any]:
        """Return the source for one IRLS step, and the totals from ``working_response``.

        That function gives each row's new outcome and weight. This takes one pass.
        """
        grouped, total = self._reweighting(working_response, reduced=True)
        whole = self._sample_stats(grouped, self.whole().thin)
        builder = replace(self.builder, working_response=working_response)
        return replace(self, builder=builder, cache=StatsCache(whole, grouped)), total

    def sum_over_raw_rows(
        self, working_response: WorkingResponse, *, clustered: bool = False
    ) -> Any:
        """Return only the totals from ``working_response``, such as the deviance."""
        _, totals = self._reweighting(
            working_response, reduced=False, clustered=clustered
        )
        return totals

    def _reduce(
        self, frame: DaskFrame, builder: Builder, rule: FoldRule | None
    ) -> dict[Any, PartitionStats]:
        """Return each fold's statistics, in one pass. Without a rule, all rows are fold 0.

        Also fills in the schema's column ranges, and raises if the row count has changed.
        """
        job = partial(reduce_partition, builder, rule, self.find_thin)
        pieces = self._run(frame, job, "Reducing rows")
        nobs = sum(piece.grouped.nobs for piece in pieces.values())
        if nobs != self.schema.nobs:
            raise ValueError(
                f"The table gave {self.schema.nobs:,} rows when the model was built, and "
                f"{nobs:,} now. It must give the same rows each time it is read."
            )
        # The ranges of the design's columns are first known here.
        self.schema.low[:] = np.min([piece.low for piece in pieces.values()], axis=0)
        self.schema.high[:] = np.max([piece.high for piece in pieces.values()], axis=0)
        return pieces

    def _with_thin_columns(
        self,
        frame: DaskFrame,
        builder: Builder,
        rule: FoldRule | None,
        pieces: dict[Any, PartitionStats],
        merged: list[PartitionStats],
    ) -> list[SampleStats]:
        """Return `SampleStats` for each of ``merged``, flagging near-constant columns.

        ``pieces`` has each fold's statistics. ``merged`` has those of all rows and then,
        given a ``rule``, of each training set. Columns that may be thin take one more
        pass.
        """
        tallies = [piece.tally for piece in merged if piece.tally is not None]
        # A suspect is a column with a non-zero value that may fill nearly all its rows.
        suspects = sorted({pair for tally in tallies for pair in tally.suspects()})
        if suspects:
            job = partial(sum_about_suspects, builder, rule, suspects)
            by_fold = self._run(frame, job, "Checking thin columns")
            sums = [by_fold[fold] for fold in pieces]
        else:
            sums = [np.zeros((3, 0)) for _ in pieces]
        totals = [merge_all(sums, np.add)]
        if rule is not None:
            totals.extend(leave_each_out(sums, np.add))
        results = []
        for piece, total in zip(merged, totals, strict=True):
            thin: Mask | None = None
            if piece.tally is not None:
                by_suspect = dict(zip(suspects, total.T, strict=True))
                thin = piece.tally.thin(by_suspect)
            results.append(self._sample_stats(piece.grouped, thin))
        return results

    def split(self, folds: Any, seed: int) -> Split:
        """Return the statistics of the whole sample and of each training and held-out set.

        ``folds`` is a number of folds, a `FoldRule`, or a Dask Series of labels.
        """
        frame = self.frame
        if isinstance(folds, int):
            rule = self._counted_rule(folds, seed)
        elif isinstance(folds, FoldRule):
            rule = folds
        else:
            frame = frame.assign(**{FOLD: folds})
            rule = FoldRule()
        pieces = self._reduce(frame, self.builder, rule)
        check_fold_labels(len(pieces), has_missing=False)
        check_fold_limit(len(pieces))
        held_out = list(pieces.values())
        has_cluster = [
            piece.clusters for piece in held_out if piece.clusters is not None
        ]
        if has_cluster and np.sum(has_cluster, axis=0).max() > 1:
            warn_of_split_groups()

        all_rows = merge_all(held_out, PartitionStats.merge)
        training = list(leave_each_out(held_out, PartitionStats.merge))
        whole, *training_stats = self._with_thin_columns(
            frame, self.builder, rule, pieces, [all_rows, *training]
        )
        self._grouped = all_rows.grouped
        held_out_stats = map(self._held_out_stats, held_out, training, training_stats)
        sources = [
            replace(self, frame=frame, held_out_fold=(rule, fold)) for fold in pieces
        ]
        return Split(
            whole,
            count=len(held_out),
            folds=zip(training_stats, held_out_stats, strict=True),
            with_fold_parts=sources.__getitem__,
        )

    def _held_out_stats(
        self,
        held_out: PartitionStats,
        training: PartitionStats,
        training_stats: SampleStats,
    ) -> SufficientStats:
        """Return the statistics of a fold's held-out rows, less training's fixed effects."""
        if not self.schema.fixed_effects:
            return held_out.grouped.stats(absorbed=False)
        return held_out.grouped.held_out_from(
            training.grouped, training_stats.stats.mean
        )

    def _counted_rule(self, count: int, seed: int) -> FoldRule:
        """Return the rule for ``count`` random folds, which keeps any clusters whole."""
        check_fold_limit(count)
        if self.scan.clusters:
            codes = np.arange(len(self.scan.clusters))
            folds = assign_folds(count, len(codes), codes, seed)
            return FoldRule(count, by_cluster=folds)
        check_fold_count(count, self.schema.nobs, "rows")
        return FoldRule(count, seed, starts=partition_starts(self.scan, kept=True))

    def fixed_effect_values(self, params: Floats) -> list[Floats]:
        """Return each level's mean of ``y - X @ params``, in a list; [] without levels."""
        if not self.schema.fixed_effects:
            return []
        return [self._all_rows().means @ np.append(-params, 1)]

    def cancelling_fixed_effects(
        self, params: Floats, *, random: bool = False
    ) -> list[Floats]:
        """Return each level's mean of ``-X @ params``, in a list; [] without levels.

        These cancel ``X @ params`` if it is constant within levels. ``random`` is ignored.
        """
        if not self.schema.fixed_effects:
            return []
        return [-self._all_rows().means[:, :-1] @ params]

    @property
    def cluster_count(self) -> int:
        """The number of clusters, or zero if rows are independent."""
        return len(self.scan.clusters)

    def _hat_plan(self) -> LeveragePlan:
        """Decide if the fixed effect is nested in clusters, and if its leverage is exact."""
        levels = self.scan.levels.values()
        sizes = [len(levels)] if levels else []
        nested = None
        if (
            self.cluster_count
        ):  # A level's owner is the one cluster that holds it, if any does.
            nested = [all(level.owner is not None for level in levels)]
        return LeveragePlan.of(self.schema.nobs, sizes, nested)

    def _levels_in_hat(self, clustered: bool) -> LevelsInHat:
        """Return `ChunkBuilder.hat`: how the constant or fixed effect enters the hat matrix."""
        if not self.scan.levels and self.schema.intercept is None:
            return None
        if not (clustered and self.cluster_count):
            return "leverage"
        plan = self._hat_plan()
        is_nested = bool(plan.without_dummies)
        return "dummies" if plan.exact and not is_nested else None

    def fixed_effect_ranks(self, clustered: bool = True) -> tuple[int, int]:
        """Count the fixed-effect levels left out of the hat matrix, as (nested, too costly).

        The first number applies if the levels are nested in clusters, and the second
        otherwise.
        """
        if self._levels_in_hat(clustered) is not None:
            return 0, 0
        rank = len(self.scan.levels)
        is_nested = bool(self._hat_plan().without_dummies)
        return (rank, 0) if is_nested else (0, rank)

    def _chunk_builder(self, clustered: bool, hat: bool) -> ChunkBuilder:
        """Return a `ChunkBuilder` with the whole sample's level means and weights.

        With ``hat``, its chunks carry the hat matrix of the constant or fixed effect.
        """
        grouped = self._all_rows()
        centred = bool(self.schema.fixed_effects) or self.schema.intercept is not None
        return ChunkBuilder(
            builder=self.builder if clustered else self.builder.without_clusters(),
            means=grouped.means if centred else np.zeros_like(grouped.means),
            level_weights=grouped.weights,
            mean_weight=grouped.weights.sum() / grouped.nobs,
            hat=self._levels_in_hat(clustered) if hat else None,
        )

    def sum_over_chunks(
        self,
        function: ChunkFunction,
        clustered: bool,
        kind: Pass,
        values: Sequence[RowValues] = (),
    ) -> Any:
        """Sum a function over chunks of rows, of whole clusters if ``clustered``."""
        frame = self.builder.reader.project(self.frame)
        chunker = replace(self._chunk_builder(clustered, kind.has_hat), values=values)
        if clustered and self.cluster_count:
            return sum_over_clusters(
                chunker, function, frame, self.scan, self.track, kind.keeps_rows
            )
        job = partial(chunker.sum_rows, function)
        return passes.run(frame, job, "Summing rows", self.track)

    def by_row(self, function: ChunkFunction, *, clustered: bool) -> DaskSeries:
        """Return a function's value for each row, as a lazy Series.

        If ``clustered`` and a cluster spans partitions, the rows are shuffled first.
        """
        frame = self.builder.reader.project(self.frame)
        chunker = self._chunk_builder(clustered, hat=True)
        clusters = self.scan.clusters.values()
        if clustered and any(cluster.owner is None for cluster in clusters):
            every = np.ones(self.cluster_count, bool)
            frame = gather_clusters(frame, self.builder, every)
        return lazy(frame, partial(chunker.by_row, function))


def partition_starts(scan: Scan, kept: bool) -> Ints:
    """Return each partition's first row number, then the total: of ``kept`` rows, or of all."""
    sizes = [scan.sizes[number] for number in range(len(scan.sizes))]
    counts = [size.kept if kept else size.rows for size in sizes]
    return np.cumsum([0, *counts])
