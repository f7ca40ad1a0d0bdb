"""Rows held in memory, as a `Source`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from itertools import starmap
from operator import add
from typing import Any

import numpy as np

from lavareg._numerics.linalg import CHUNK_CELLS, spans
from lavareg._numerics.rows.fixed_effects import (
    Absorber,
    Dummies,
    LeveragePlan,
    dummy_basis,
    is_nested,
    remove_from_held_out,
    renumber,
)
from lavareg._numerics.rows.source import (
    HELD_OUT,
    TRAINING,
    UNUSED,
    ChunkFunction,
    Folds,
    Pass,
    RawRows,
    RowChunk,
    RowValues,
    SampleStats,
    Split,
    WorkingResponse,
    assign_folds,
    cluster_spans,
)
from lavareg._numerics.rows.sufficient_stats import (
    SufficientStats,
    leave_each_out,
    merge,
    merge_all,
    stats_of_rows,
    take_rows,
)
from lavareg._numerics.rows.thin import thin_columns
from lavareg._numerics.sparse_rows import DenseOrSparse, SparseRows, as_dense
from lavareg._progress import Tracker, untracked
from lavareg._types import Floats, Ints, Mask, Matrix

# A pass over fewer chunks shows no progress.
_MANY_CHUNKS = 20


@dataclass
class Progress:
    """Holds the current call's tracker, which all copies of a sample's rows share."""

    track: Tracker = untracked


@dataclass(frozen=True)
class Rows:
    """A sample as arrays. Clusters and fixed-effect levels are numbered 0, 1, 2, ...."""

    exog: Matrix
    endog: Floats
    weights: Floats | None = None
    clusters: Ints | None = None
    fixed_effects: Sequence[Ints] = ()
    has_constant: bool = True
    drop_thin: bool = False
    offset: Floats | None = None
    fold_parts: Ints | None = None
    known_thin: Mask | None = None
    progress: Progress = field(default_factory=Progress)

    def whole(self) -> SampleStats:
        """Return the sufficient statistics of all rows."""
        return self._whole

    @cached_property
    def _whole(self) -> SampleStats:
        absorber = self.absorber if self.fixed_effects else None
        return SampleStats(self._stats(None, absorber), self._thin(None))

    @cached_property
    def _dummies(self) -> Dummies | None:
        return Dummies(self.fixed_effects) if self.fixed_effects else None

    @cached_property
    def absorber(self) -> Absorber:
        """Least squares on the fixed effects of all rows."""
        assert self._dummies is not None
        return Absorber(self._dummies, self.weights)

    def _thin(self, rows: Ints | None) -> Mask | None:
        if rows is None and self.known_thin is not None:
            return self.known_thin
        return thin_columns(self.exog, rows) if self.drop_thin else None

    def _raw(self) -> RawRows:
        return RawRows._make(getattr(self, name) for name in RawRows._fields)

    def reweighted(self, working_response: WorkingResponse) -> tuple["Rows", Any]:
        """Return the rows with IRLS's working response and weights, and the totals."""
        endog, weights, totals = working_response(self._raw())
        changes = {"endog": endog, "weights": weights, "known_thin": self._whole.thin}
        return self._sharing(["_dummies", "_nested"], **changes), totals

    def sum_over_raw_rows(self, working_response: WorkingResponse) -> Any:
        """Return only the totals that a working response gives."""
        return working_response(self._raw())[2]

    def _with_fold_parts(
        self, folds: Ints | Sequence[tuple[Ints, Ints]], number: int
    ) -> "Rows":
        """Return the rows, each flagged as training, held out or unused in one fold."""
        if isinstance(folds, np.ndarray):
            fold_parts = np.where(folds == number, HELD_OUT, TRAINING)
        else:
            fold_parts = np.full(len(self.endog), UNUSED)
            training, held_out = folds[number]
            fold_parts[training], fold_parts[held_out] = TRAINING, HELD_OUT
        return self._sharing(["_whole", "_dummies", "_nested"], fold_parts=fold_parts)

    def _sharing(self, cached: Sequence[str], **changes: Any) -> "Rows":
        """Return a copy with some fields changed, which shares the named cached properties."""
        clone = replace(self, **changes)
        vars(clone).update({name: getattr(self, name) for name in cached})
        return clone

    def _weights_of(self, rows: Ints | slice) -> Floats | None:
        return None if self.weights is None else self.weights[rows]

    def _joined(self, rows: Ints | slice, origin: Floats | float) -> Floats:
        """Return a copy of some rows of ``[exog, endog]``, less a vector such as their mean."""
        part = take_rows(self.exog, rows)
        joined = np.empty((len(part), part.shape[1] + 1), order="F")
        origin = np.broadcast_to(origin, joined.shape[1])
        np.subtract(part, origin[:-1], out=joined[:, :-1])
        np.subtract(self.endog[rows], origin[-1], out=joined[:, -1])
        return joined

    def _stats(self, rows: Ints | None, absorber: Absorber | None) -> SufficientStats:
        """Return the sufficient statistics of some rows, with any fixed effects absorbed."""
        if absorber is None:
            return stats_of_rows(self.exog, self.endog, self.weights, rows)
        at = slice(None) if rows is None else rows
        weights = self._weights_of(at)
        first = self._joined(np.zeros(1, int) if rows is None else rows[:1], 0.0)[0]
        joined = self._joined(at, first)
        share = np.ones(len(joined)) if weights is None else weights
        mean = first + share @ joined / share.sum()
        before = np.einsum("i,ij,ij->j", share, joined, joined)
        before -= share.sum() * (mean - first) ** 2
        before[-1] = share @ (self.endog[at] - mean[-1]) ** 2
        absorber.remove(joined)
        # The clusters' scores will need these rows.
        if rows is None and self.clusters is not None:
            vars(self)["_within"] = joined
        stats = stats_of_rows(joined[:, :-1], joined[:, -1], weights)
        explained = np.maximum(before - stats.sums_of_squares(), 0.0)
        rank = absorber.rank
        return replace(
            stats, mean=mean, fixed_effects_rank=rank, fixed_effects_ss=explained
        )

    def fixed_effect_values(self, params: Floats) -> list[Floats]:
        """Estimate the fixed effects given coefficients. All but the first average zero."""
        if not self.fixed_effects:
            return []
        residual = self.endog - self.exog @ params
        values = [v[:, 0] for v in self.absorber.coefficients(residual[:, None])]
        for value, code in zip(values[1:], self.fixed_effects[1:], strict=True):
            mean = np.average(value[code], weights=self.weights)
            value -= mean
            values[0] += mean
        return values

    def cancelling_fixed_effects(
        self, params: Floats, *, random: bool = False
    ) -> list[Floats]:
        """Return minus the fixed effects of the regression of ``X params`` on their dummies.

        Three or more may have many solutions, of which ``random`` picks one at random.
        """
        if not self.fixed_effects:
            return []
        # Connected components show what two fixed effects leave unidentified, but not three.
        codes, rng = self.fixed_effects, np.random.default_rng(0)
        size = 0.1 * (random and len(codes) > 2)
        drawn = [size * rng.standard_normal(code.max() + 1) for code in codes]
        linear = sum(map(np.take, drawn, codes), self.exog @ params)
        fitted = self.absorber.coefficients(linear[:, None])
        return [start - each[:, 0] for start, each in zip(drawn, fitted, strict=True)]

    def split(self, folds: Folds, seed: int) -> Split:
        """Return each fold's sufficient statistics, by merging parts if possible."""
        nobs = len(self.endog)
        if isinstance(folds, int):
            folds = assign_folds(folds, nobs, self.clusters, seed)
        flagged = partial(self._with_fold_parts, folds)
        if not isinstance(folds, np.ndarray):
            return Split(self.whole(), len(folds), starmap(self._fold, folds), flagged)

        count = int(folds.max()) + 1
        training = (np.flatnonzero(folds != fold) for fold in range(count))
        held_out = [np.flatnonzero(folds == fold) for fold in range(count)]
        if not self._can_merge_folds():
            return Split(
                self.whole(), count, map(self._fold, training, held_out), flagged
            )
        stats = [self._stats(rows, None) for rows in held_out]
        others = map(
            SampleStats, leave_each_out(stats, merge), map(self._thin, training)
        )
        whole = SampleStats(merge_all(stats, merge), self._thin(None))
        return Split(whole, count, zip(others, stats, strict=True), flagged)

    def _can_merge_folds(self) -> bool:
        """Return True if merging the folds' statistics is possible, and pays."""
        return not self.fixed_effects and len(self.endog) > 2 * self.exog.shape[1]

    def _fold(
        self, training: Ints, held_out: Ints
    ) -> tuple[SampleStats, SufficientStats]:
        """Return one fold's statistics. Held-out rows are net of the training fixed effects."""
        if not self.fixed_effects:
            stats, test = self._stats(training, None), self._stats(held_out, None)
            return SampleStats(stats, self._thin(training)), test

        renumbered = (renumber(code[training]) for code in self.fixed_effects)
        codes, levels = zip(*renumbered, strict=True)
        absorber = Absorber(codes, self._weights_of(training))
        stats = self._stats(training, absorber)
        test = self._held_out_stats(training, held_out, absorber, levels, stats.mean)
        return SampleStats(stats, self._thin(training)), test

    def _held_out_stats(
        self,
        training: Ints,
        held_out: Ints,
        absorber: Absorber,
        levels: Sequence[Ints],
        mean: Floats,
    ) -> SufficientStats:
        """Return the statistics of held-out rows, less the fixed effects of the training rows.

        ``absorber``, ``levels`` and ``mean`` are those of the training rows.
        """
        estimates = absorber.coefficients(self._joined(training, mean))
        joined, weights = self._joined(held_out, mean), self._weights_of(held_out)
        held_out_codes = [code[held_out] for code in self.fixed_effects]
        remove_from_held_out(joined, weights, held_out_codes, levels, estimates)
        test = stats_of_rows(joined[:, :-1], joined[:, -1], weights)
        return replace(test, mean=test.mean + mean)

    @property
    def cluster_count(self) -> int:
        """The number of clusters, or zero if rows are independent."""
        return 0 if self.clusters is None else int(self.clusters.max()) + 1

    def sum_over_chunks(
        self,
        function: ChunkFunction,
        clustered: bool,
        kind: Pass,
        values: Sequence[RowValues] = (),
    ) -> Any:
        """Add up a function over chunks of rows, which hold whole clusters if ``clustered``."""
        chunks = self.chunks(clustered, kind, values)
        return reduce(add, (function(chunk) for _, chunk in chunks))

    def regrouped(self, clusters: Ints) -> "Rows":
        """Return the same rows with other clusters, sharing their sufficient statistics."""
        absorbed = ["absorber", "_within"] if self.fixed_effects else []
        return self._sharing(["_whole", *absorbed], clusters=clusters)

    def _rank(self, codes: Sequence[Ints]) -> int:
        """Return the rank of the dummies of some fixed effects."""
        return Absorber(codes, self.weights).rank if codes else 0

    def rank_nested_in(self, clusterings: Sequence[Ints]) -> int:
        """Return the rank of the fixed effects that are nested in any of some clusterings."""
        codes = self.fixed_effects
        return self._rank(
            [c for c in codes if any(is_nested(c, g) for g in clusterings)]
        )

    def by_row(self, function: ChunkFunction, *, clustered: bool) -> Floats:
        """Apply a function to each chunk, and return its values in the order of the rows."""
        values = np.empty(len(self.endog))
        for at, chunk in self.chunks(clustered, Pass.WIDE_EACH_ROW):
            values[at] = function(chunk)
        return values

    def net_of_fixed_effects(self, values: Floats) -> Floats:
        """Partial the fixed effects or constant out of a column times ``sqrt(weights)``."""
        sqrt_w = 1.0 if self.weights is None else np.sqrt(self.weights)
        plain = values / sqrt_w
        if self.fixed_effects:
            self.absorber.remove(plain[:, None])
        elif self.has_constant:
            plain -= np.average(plain, weights=self.weights)
        return plain * sqrt_w

    @cached_property
    def _within(self) -> Floats:
        """``[exog, endog]`` with the fixed effects partialled out."""
        joined = self._joined(slice(None), self._whole.stats.mean)
        self.absorber.remove(joined)
        return joined

    def chunks(
        self,
        clustered: bool,
        kind: Pass,
        values: Sequence[RowValues] = (),
    ) -> Iterator[tuple[Ints | slice, RowChunk]]:
        """Yield each chunk of rows, after the positions of its rows in the sample.

        The arguments are those of `Source.sum_over_chunks`. In memory, `Pass.SCORES` keeps
        every row as it is.
        """
        nobs, weights = len(self.endog), self.weights
        clustered = clustered and self.clusters is not None
        sqrt_w = np.ones(nobs) if weights is None else np.sqrt(weights / weights.mean())
        factor, leverage = np.zeros((nobs, 0)), np.zeros(nobs)
        if kind.has_hat:
            factor, leverage = self._fixed_effects_hat(sqrt_w, clustered)
        width = (
            self.exog.shape[1] + 1 + factor.shape[1] * isinstance(factor, SparseRows)
        )
        # The blocks of a hat matrix need dense rows.
        is_wide = kind.is_wide or (clustered and kind.has_hat)
        step = self._chunk_size(width, is_wide)
        pieces: Iterable[Any] = ((span, None) for span in spans(nobs, 1, step))
        if self.clusters is not None and clustered:
            pieces = cluster_spans(self.clusters, step, by_size=kind.has_hat)
        if nobs > _MANY_CHUNKS * step:
            pieces = self.progress.track(
                pieces := list(pieces), len(pieces), "Passing over the rows"
            )
        for at, indptr in pieces:
            own: Any = factor.take(at) if isinstance(factor, SparseRows) else factor[at]
            chunk = RowChunk(
                self._chunk_rows(at, sqrt_w[at]),
                indptr,
                own,
                leverage[at],
                sqrt_w[at],
                at,
            )
            chunk = chunk.with_values(values, at)
            is_long = len(chunk.rows) > 2 * (step + width)
            if is_long and is_wide and not kind.keeps_rows:
                chunk = self._compressed(chunk)
            yield (
                at,
                replace(
                    chunk, fixed_effects_factor=as_dense(chunk.fixed_effects_factor)
                ),
            )

    def _chunk_size(self, width: int, is_wide: bool) -> int:
        """Return about how many rows a chunk of so many columns should have."""
        return max(1, CHUNK_CELLS // width)

    def _chunk_rows(self, at: Ints | slice, sqrt_w: Floats) -> DenseOrSparse:
        """Return some rows as a `RowChunk` has them, given their weights' square roots."""
        if self.fixed_effects:
            rows = take_rows(self._within, at)
        else:
            rows = self._joined(
                at, self._whole.stats.mean if self.has_constant else 0.0
            )
        return rows if self.weights is None else rows * sqrt_w[:, None]

    def _compressed(self, chunk: RowChunk) -> RowChunk:
        """Return a chunk of large clusters as it is, since its rows are dense already."""
        return chunk

    @cached_property
    def _nested(self) -> list[bool] | None:
        """For each fixed effect, whether it is nested in the clusters, if there are any."""
        if self.clusters is None:
            return None
        return [is_nested(code, self.clusters) for code in self.fixed_effects]

    def _leverage_plan(self, clustered: bool) -> LeveragePlan:
        levels = [int(code.max()) + 1 for code in self.fixed_effects]
        return LeveragePlan.of(
            len(self.endog), levels, self._nested if clustered else None
        )

    def fixed_effect_ranks(self, clustered: bool = True) -> tuple[int, int]:
        """Return the ranks of fixed effects nested in clusters, and too large for dummies."""
        clustered = clustered and self.clusters is not None
        if clustered not in self._ranks:
            plan = self._leverage_plan(clustered)
            rank = self._rank([self.fixed_effects[at] for at in plan.without_dummies])
            omitted = 0 if plan.exact else self.absorber.rank - rank
            self._ranks[clustered] = rank * clustered, omitted
        return self._ranks[clustered]

    @cached_property
    def _ranks(self) -> dict[bool, tuple[int, int]]:
        return {}

    def _fixed_effects_hat(self, sqrt_w: Floats, clustered: bool) -> tuple[Any, Floats]:
        """Return F and h, where the fixed effects' hat matrix is ``F F' + diag(h)``."""
        nobs = len(sqrt_w)
        factor, leverage = np.zeros((nobs, 0)), np.zeros(nobs)
        if not self.fixed_effects:
            constant = sqrt_w[:, None] / np.sqrt(nobs)
            return constant if self.has_constant else factor, leverage
        plan = self._leverage_plan(clustered)
        first, crossed = ([self.fixed_effects[at] for at in ats] for ats in plan[:2])
        if not clustered:
            leverage = sqrt_w**2 / np.bincount(first[0], sqrt_w**2)[first[0]]
        if not crossed or not plan.exact:
            return factor, leverage
        basis = dummy_basis(
            crossed, Absorber(first, self.weights) if first else None, sqrt_w
        )
        return (
            (basis, leverage) if clustered else (factor, leverage + basis.row_squares())
        )
