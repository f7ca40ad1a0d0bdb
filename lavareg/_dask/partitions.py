"""A Dask DataFrame as the numerics' source of rows."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from lavareg._dask import passes
from lavareg._dask.chunks import Blocker, gather_clusters, sum_over_clusters
from lavareg._dask.outputs import lazy
from lavareg._dask.reading import FOLD, Builder
from lavareg._dask.reducing import (
    FoldRule,
    Piece,
    check_fold_limit,
    reduce_partition,
    restate_partition,
    second_look,
)
from lavareg._dask.scan import Survey
from lavareg._data.folds import check_fold_labels, warn_of_split_groups
from lavareg._data.sample import Schema
from lavareg._numerics.rows.fixed_effects import HatPlan
from lavareg._numerics.rows.source import (
    Block,
    Part,
    Restatement,
    Split,
    Summand,
    assign_folds,
    check_fold_count,
)
from lavareg._numerics.rows.sufficient_stats import Grouped, leave_each_out, merge_all
from lavareg._progress import Tracker
from lavareg._types import Floats, Ints, Mask


@dataclass
class Memory:
    """What the passes so far have found about all rows together."""

    whole: Part | None = None
    grouped: Grouped | None = None


@dataclass
class Partitions:
    """The rows of a Dask DataFrame, for one call.

    Folds that are not a count come as a ``FoldRule``, or as a Dask Series of labels.
    """

    frame: Any
    builder: Builder
    survey: Survey
    schema: Schema
    find_thin: bool
    memory: Memory
    track: Tracker
    mark: tuple[FoldRule, Any] | None = None
    _grouped: Grouped | None = field(default=None, init=False)

    def whole(self) -> Part:
        """Reduce all rows, unless an earlier call did."""
        if self.memory.whole is None:
            builder = self.builder.without_clusters()
            pieces = self._reduce(self.frame, builder, None)
            whole = self._parts(self.frame, builder, None, pieces, [pieces[0]])[0]
            self.memory.grouped, self.memory.whole = pieces[0].grouped, whole
        return self.memory.whole

    def _all_rows(self) -> Grouped:
        if self._grouped is None:
            self.whole()
        grouped = self._grouped or self.memory.grouped
        assert grouped is not None
        return grouped

    def _restating(
        self, restatement: Restatement, reduced: bool
    ) -> tuple[Grouped, Any]:
        builder = replace(self.builder, restatement=restatement)
        builder = builder if self.mark else builder.without_clusters()
        job = partial(restate_partition, builder, self.mark, reduced)
        return passes.run(
            builder.reader.project(self.frame), job, "Reweighting rows", self.track
        )

    def restated(self, restatement: Restatement) -> tuple["Partitions", Any]:
        """Reduce the rows under another outcome and other weights."""
        grouped, total = self._restating(restatement, reduced=True)
        whole = Part(grouped.factor(bool(self.schema.effects)), self.whole().thin)
        builder = replace(self.builder, restatement=restatement)
        return replace(self, builder=builder, memory=Memory(whole, grouped)), total

    def raw_total(self, restatement: Restatement) -> Any:
        """Return only the sum that comes with a restatement."""
        return self._restating(restatement, reduced=False)[1]

    def _reduce(
        self, frame: Any, builder: Builder, rule: FoldRule | None
    ) -> dict[Any, Piece]:
        job = partial(reduce_partition, builder, rule, self.find_thin)
        pieces = passes.run(
            builder.reader.project(frame), job, "Reducing rows", self.track
        )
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

    def _parts(
        self,
        frame: Any,
        builder: Builder,
        rule: FoldRule | None,
        pieces: dict[Any, Piece],
        merged: list[Piece],
    ) -> list[Part]:
        """Finish the merger of all pieces, then of all but each one in turn."""
        tallies = [piece.tally for piece in merged if piece.tally is not None]
        suspects = sorted(
            {suspect for tally in tallies for suspect in tally.suspects()}
        )
        sums = [np.zeros((3, 0))] * len(pieces)
        if suspects:
            job = partial(second_look, builder, rule, suspects)
            found = passes.run(
                builder.reader.project(frame), job, "Checking thin columns", self.track
            )
            sums = [found[fold] for fold in pieces]
        totals = [
            merge_all(sums, np.add),
            *(leave_each_out(sums, np.add) if rule else ()),
        ]
        parts = []
        for piece, total in zip(merged, totals, strict=True):
            thin: Mask | None = None
            if piece.tally is not None:
                thin = piece.tally.thin(dict(zip(suspects, total.T, strict=True)))
            parts.append(Part(piece.grouped.factor(bool(self.schema.effects)), thin))
        return parts

    def split(self, folds: Any, seed: int) -> Split:
        """Reduce every fold in one pass."""
        frame, builder, rule = self.frame, self.builder, folds
        if isinstance(folds, int):
            rule = self._counted_rule(folds, seed)
        elif not isinstance(folds, FoldRule):
            frame, rule = frame.assign(**{FOLD: folds}), FoldRule()
        pieces = self._reduce(frame, builder, rule)
        check_fold_labels(len(pieces), has_gaps=False)
        check_fold_limit(len(pieces))
        held_out = list(pieces.values())
        flags = [piece.clusters for piece in held_out if piece.clusters is not None]
        if flags and np.sum(flags, axis=0).max() > 1:
            warn_of_split_groups()

        merged = [
            merge_all(held_out, Piece.merge),
            *leave_each_out(held_out, Piece.merge),
        ]
        whole, *training = self._parts(frame, builder, rule, pieces, merged)
        self._grouped = merged[0].grouped
        tests = (
            test.grouped.held_out_from(train.grouped, part.factor.mean)
            if self.schema.effects
            else test.grouped.factor(absorbed=False)
            for test, train, part in zip(held_out, merged[1:], training, strict=True)
        )
        marked = [replace(self, frame=frame, mark=(rule, fold)) for fold in pieces]
        return Split(
            whole, len(held_out), zip(training, tests, strict=True), marked.__getitem__
        )

    def _counted_rule(self, count: int, seed: int) -> FoldRule:
        check_fold_limit(count)
        if self.survey.clusters:
            each = np.arange(len(self.survey.clusters))
            return FoldRule(
                count, by_cluster=assign_folds(count, len(each), each, seed)
            )
        check_fold_count(count, self.schema.nobs, "rows")
        return FoldRule(count, seed, starts=partition_starts(self.survey, kept=True))

    def effect_values(self, params: Floats) -> list[Floats]:
        """Estimate each level's effect from its means."""
        if not self.schema.effects:
            return []
        return [self._all_rows().means @ np.append(-params, 1)]

    def null_effects(self, params: Floats, *, random: bool = False) -> list[Floats]:
        """Return effects that cancel the given coefficients in every row."""
        return [-self._all_rows().means[:, :-1] @ params] if self.schema.effects else []

    @property
    def cluster_count(self) -> int:
        """The number of clusters, or zero if rows are independent."""
        return len(self.survey.clusters)

    def _hat_plan(self) -> HatPlan:
        levels = self.survey.levels.values()
        nested = [all(level.home is not None for level in levels)]
        sizes = [len(levels)] if levels else []
        return HatPlan.of(
            self.schema.nobs, sizes, nested if self.cluster_count else None
        )

    def _levels_in_hat(self, clustered: bool) -> str | None:
        """Say how the constant or the fixed effect enters the hat matrix."""
        if not self.survey.levels and self.schema.intercept is None:
            return None
        if not (clustered and self.cluster_count):
            return "leverage"
        plan = self._hat_plan()
        return "dummies" if plan.exact and not plan.free else None

    def effect_ranks(self, clustered: bool = True) -> tuple[int, int]:
        """Return the rank nested in clusters, and that too costly for the hat part."""
        rank = 0 if self._levels_in_hat(clustered) else len(self.survey.levels)
        return (rank, 0) if self._hat_plan().free else (0, rank)

    def _blocker(self, clustered: bool, hat: bool) -> Blocker:
        grouped = self._all_rows()
        centred = bool(self.schema.effects) or self.schema.intercept is not None
        return Blocker(
            self.builder if clustered else self.builder.without_clusters(),
            grouped.means * centred,
            grouped.weights,
            grouped.weights.sum() / grouped.nobs,
            self._levels_in_hat(clustered) if hat else None,
        )

    def total(
        self,
        summand: Summand,
        *,
        clustered: bool,
        hat: bool = False,
        intact: bool = False,
    ) -> Any:
        """Add up a function of blocks of whole clusters, in one or two passes."""
        frame, blocker = (
            self.builder.reader.project(self.frame),
            self._blocker(clustered, hat),
        )
        if clustered and self.cluster_count:
            return sum_over_clusters(
                blocker, summand, frame, self.survey, self.track, intact
            )
        job = partial(blocker.sum_rows, summand)
        return passes.run(frame, job, "Summing rows", self.track)

    def products(
        self,
        functions: Iterable[Summand],
        clustered: bool,
        hat: bool,
        kernel: Any = None,
    ) -> tuple[Floats, Floats]:
        """Multiply the functions' columns, all in one pass. There can be no kernel."""
        assert kernel is None
        found = self.total(
            partial(_products, list(functions)), clustered=clustered, hat=hat
        )
        return found, found.diagonal()

    def by_row(self, function: Summand, *, clustered: bool) -> Any:
        """Return a function's values as a lazy Series, shuffled if clusters must be."""
        frame, blocker = (
            self.builder.reader.project(self.frame),
            self._blocker(clustered, True),
        )
        homes = (cluster.home for cluster in self.survey.clusters.values())
        if clustered and None in homes:
            frame = gather_clusters(
                frame, self.builder, np.ones(self.cluster_count, bool)
            )
        return lazy(frame, partial(blocker.by_row, function))


def _products(functions: list[Summand], block: Block) -> Floats:
    joined = np.hstack([each(block) for each in functions])
    return joined.T @ joined


def partition_starts(survey: Survey, kept: bool) -> Ints:
    """Return where each partition begins, among all rows or the kept ones, then the end."""
    return np.cumsum([0, *(survey.sizes[at][kept] for at in range(len(survey.sizes)))])
