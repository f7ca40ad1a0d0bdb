"""Rows held in memory, as a `Source`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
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
# The standard deviation of the fixed effects from which a random solution starts.
_RANDOM_START = 0.1


@dataclass
class Progress:
    """Holds the current call's tracker, which all copies of a sample's rows share."""

    track: Tracker = untracked


@dataclass(frozen=True)
class Rows:
    """A sample as arrays. Clusters and fixed-effect levels are numbered 0, 1, 2, ....

    With ``drop_thin``, columns of near-zero variance are flagged, unless ``known_thin`` has the
    flags already. ``offset`` and ``fold_parts`` are only passed on, in `RawRows`.
    """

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

    @property
    def is_weighted(self) -> bool:
        """Whether the rows have weights."""
        return self.weights is not None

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
        """Flag the columns of near-zero variance in some rows (None for all), if asked to."""
        if rows is None and self.known_thin is not None:
            return self.known_thin
        return thin_columns(self.exog, rows) if self.drop_thin else None

    def _raw(self) -> RawRows:
        """Return the rows as a working response takes them."""
        return RawRows(
            self.exog,
            self.endog,
            self.weights,
            self.offset,
            self.fixed_effects,
            self.fold_parts,
            self.clusters,
        )

    def reweighted(self, working_response: WorkingResponse) -> tuple["Rows", Any]:
        """Return the rows with IRLS's working response and weights, and the totals."""
        endog, weights, totals = working_response(self._raw())
        rows = self._sharing(
            ["_dummies", "_nested"],
            endog=endog,
            weights=weights,
            known_thin=self._whole.thin,
        )
        return rows, totals

    def sum_over_raw_rows(
        self, working_response: WorkingResponse, *, clustered: bool = False
    ) -> Any:
        """Return only the totals that a working response gives."""
        _, _, totals = working_response(self._raw())
        return totals

    def _with_fold_parts(
        self, folds: Ints | Sequence[tuple[Ints, Ints]], number: int
    ) -> "Rows":
        """Return the rows, each flagged as training, held out or unused in one fold."""
        if isinstance(folds, np.ndarray):
            fold_parts = np.where(folds == number, HELD_OUT, TRAINING)
        else:
            fold_parts = np.full(len(self.endog), UNUSED)
            training, held_out = folds[number]
            fold_parts[training] = TRAINING
            fold_parts[held_out] = HELD_OUT
        return self._sharing(["_whole", "_dummies", "_nested"], fold_parts=fold_parts)

    def _sharing(self, cached: Sequence[str], **changes: Any) -> "Rows":
        """Return a copy with some fields changed, which shares the named cached properties."""
        clone = replace(self, **changes)
        for name in cached:  # A cached property is stored in the instance's dictionary.
            vars(clone)[name] = getattr(self, name)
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
        """Return the sufficient statistics of some rows (None for all).

        ``absorber`` is for those rows' fixed effects, if they are to be removed.
        """
        if absorber is None:
            return stats_of_rows(self.exog, self.endog, self.weights, rows)
        at = slice(None) if rows is None else rows
        weights = self._weights_of(at)
        # Subtracting the first row keeps the digits of a column with a huge mean.
        first_position = np.zeros(1, int) if rows is None else rows[:1]
        (first_row,) = self._joined(first_position, 0.0)
        joined = self._joined(at, first_row)
        w = np.ones(len(joined)) if weights is None else weights
        mean = first_row + w @ joined / w.sum()
        total_squares = np.einsum("i,ij,ij->j", w, joined, joined)
        total_squares -= w.sum() * (mean - first_row) ** 2
        total_squares[-1] = w @ (self.endog[at] - mean[-1]) ** 2

        absorber.remove(joined)
        if rows is None and self.clusters is not None:
            # The clusters' scores will need these rows, so fill that cached property.
            vars(self)["_within"] = joined
        stats = stats_of_rows(joined[:, :-1], joined[:, -1], weights)
        explained = np.maximum(total_squares - stats.sums_of_squares(), 0.0)
        return replace(
            stats,
            mean=mean,
            fixed_effects_rank=absorber.rank,
            fixed_effects_ss=explained,
        )

    def fixed_effect_values(self, params: Floats) -> list[Floats]:
        """Estimate the fixed effects given coefficients. All but the first average zero."""
        if not self.fixed_effects:
            return []
        residual = self.endog - self.exog @ params
        coefficients = self.absorber.coefficients(residual[:, None])
        values = [each[:, 0] for each in coefficients]
        for value, code in zip(values[1:], self.fixed_effects[1:], strict=True):
            mean = np.average(value[code], weights=self.weights)
            value -= mean
            values[0] += mean  # The first effect takes up the others' means.
        return values

    def cancelling_fixed_effects(
        self, params: Floats, *, random: bool = False
    ) -> list[Floats]:
        """Return minus the fixed effects of the regression of ``X params`` on their dummies.

        Three or more may have many solutions, of which ``random`` picks one at random.
        """
        codes = self.fixed_effects
        if not codes:
            return []
        # Connected components show what two fixed effects leave unidentified, but not three.
        # There, least squares cancels only the identified part of a random start.
        std = _RANDOM_START if random and len(codes) > 2 else 0.0
        rng = np.random.default_rng(0)
        starts = [std * rng.standard_normal(code.max() + 1) for code in codes]
        linear = self.exog @ params
        for start, code in zip(starts, codes, strict=True):
            linear = linear + start[code]
        fitted = self.absorber.coefficients(linear[:, None])
        return [start - each[:, 0] for start, each in zip(starts, fitted, strict=True)]

    def split(self, folds: Folds, seed: int) -> Split:
        """Return each fold's sufficient statistics, by merging parts if possible.

        The folds are computed one at a time, as they are iterated over.
        """
        if isinstance(folds, int):
            folds = assign_folds(folds, len(self.endog), self.clusters, seed)
        with_fold_parts = partial(self._with_fold_parts, folds)
        if not isinstance(folds, np.ndarray):  # Pairs of training and held-out rows.
            pairs = (self._fold(training, held_out) for training, held_out in folds)
            return Split(self.whole(), len(folds), pairs, with_fold_parts)

        count = int(folds.max()) + 1
        training = (np.flatnonzero(folds != fold) for fold in range(count))
        held_out = [np.flatnonzero(folds == fold) for fold in range(count)]
        if not self._can_merge_folds():
            by_fold = map(self._fold, training, held_out)
            return Split(self.whole(), count, by_fold, with_fold_parts)
        # A fold's training statistics merge the held-out statistics of all the others.
        held_out_stats = [self._stats(rows, None) for rows in held_out]
        training_stats = map(
            SampleStats,
            leave_each_out(held_out_stats, merge),
            map(self._thin, training),
        )
        whole = SampleStats(merge_all(held_out_stats, merge), self._thin(None))
        merged = zip(training_stats, held_out_stats, strict=True)
        return Split(whole, count, merged, with_fold_parts)

    def _can_merge_folds(self) -> bool:
        """Return True if merging the folds' statistics is possible, and pays."""
        return not self.fixed_effects and len(self.endog) > 2 * self.exog.shape[1]

    def _fold(
        self, training: Ints, held_out: Ints
    ) -> tuple[SampleStats, SufficientStats]:
        """Return one fold's statistics. Held-out rows are net of the training fixed effects."""
        if not self.fixed_effects:
            stats = self._stats(training, None)
            test = self._stats(held_out, None)
            return SampleStats(stats, self._thin(training)), test

        # Some levels may have no training rows.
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

        Of the training rows, ``absorber`` has the fixed effects, ``levels`` the sorted codes
        that each of those takes, and ``mean`` the columns' means.
        """
        estimates = absorber.coefficients(self._joined(training, mean))
        joined = self._joined(held_out, mean)
        weights = self._weights_of(held_out)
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
        nested = [
            codes
            for codes in self.fixed_effects
            if any(is_nested(codes, clusters) for clusters in clusterings)
        ]
        return self._rank(nested)

    def by_row(self, function: ChunkFunction, *, clustered: bool) -> Floats:
        """Apply a function to each chunk, and return its values in the order of the rows."""
        values = np.empty(len(self.endog))
        for at, chunk in self.chunks(clustered, Pass.WIDE_EACH_ROW):
            values[at] = function(chunk)
        return values

    def net_of_fixed_effects(self, values: Floats) -> Floats:
        """Partial the fixed effects or the constant out of a column.

        Both ``values`` and the result are multiplied by the square roots of any weights.
        """
        sqrt_w = 1.0 if self.weights is None else np.sqrt(self.weights)
        unweighted = values / sqrt_w
        if self.fixed_effects:
            self.absorber.remove(unweighted[:, None])
        elif self.has_constant:
            unweighted -= np.average(unweighted, weights=self.weights)
        return unweighted * sqrt_w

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
        nobs = len(self.endog)
        clustered = clustered and self.clusters is not None
        if self.weights is None:
            sqrt_w = np.ones(nobs)
        else:
            sqrt_w = np.sqrt(self.weights / self.weights.mean())
        factor: DenseOrSparse = np.zeros((nobs, 0))
        leverage = np.zeros(nobs)
        if kind.has_hat:
            factor, leverage = self._fixed_effects_hat(sqrt_w, clustered)
        width = self.exog.shape[1] + 1
        if isinstance(factor, SparseRows):  # Each chunk will form its rows of it.
            width += factor.shape[1]
        # The blocks of a hat matrix need dense rows.
        is_wide = kind.is_wide or (clustered and kind.has_hat)
        step = self._chunk_size(width, is_wide)
        may_compress = is_wide and not kind.keeps_rows

        for at, indptr in self._spans(step, clustered, by_size=kind.has_hat):
            # This stays unformed until any large clusters have been compressed.
            own_factor: Any = (
                factor.take(at) if isinstance(factor, SparseRows) else factor[at]
            )
            chunk = RowChunk(
                rows=self._chunk_rows(at, sqrt_w[at]),
                indptr=indptr,
                fixed_effects_factor=own_factor,
                fixed_effects_leverage=leverage[at],
                sqrt_w=sqrt_w[at],
                positions=at,
            )
            chunk = chunk.with_values(values, at)
            if may_compress and len(chunk.rows) > 2 * (step + width):
                chunk = self._compressed(chunk)
            yield (
                at,
                replace(
                    chunk, fixed_effects_factor=as_dense(chunk.fixed_effects_factor)
                ),
            )

    def _spans(
        self, step: int, clustered: bool, by_size: bool
    ) -> Iterable[tuple[Ints | slice, Ints | None]]:
        """Cut the rows into chunks of about ``step``, with a progress bar if those are many.

        Gives each chunk's positions and, if ``clustered``, where its clusters start.
        """
        nobs = len(self.endog)
        pieces: Iterable[tuple[Ints | slice, Ints | None]]
        if clustered and self.clusters is not None:
            pieces = cluster_spans(self.clusters, step, by_size)
        else:
            pieces = ((span, None) for span in spans(nobs, 1, step))
        if nobs <= _MANY_CHUNKS * step:
            return pieces
        listed: list[tuple[Ints | slice, Ints | None]] = list(pieces)
        return self.progress.track(listed, len(listed), "Passing over the rows")

    def _chunk_size(self, width: int, is_wide: bool) -> int:
        """Return about how many rows a chunk of so many columns should have."""
        return max(1, CHUNK_CELLS // width)

    def _chunk_rows(self, at: Ints | slice, sqrt_w: Floats) -> DenseOrSparse:
        """Return some rows as a `RowChunk` has them, given their weights' square roots."""
        if self.fixed_effects:
            rows = take_rows(self._within, at)
        else:
            origin = self._whole.stats.mean if self.has_constant else 0.0
            rows = self._joined(at, origin)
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
        """Decide how each fixed effect enters the hat matrix."""
        levels = [int(code.max()) + 1 for code in self.fixed_effects]
        return LeveragePlan.of(
            len(self.endog), levels, self._nested if clustered else None
        )

    def fixed_effect_ranks(self, clustered: bool = True) -> tuple[int, int]:
        """Return the ranks of the two kinds of fixed effects that chunks' hat matrices omit.

        The first are nested in the clusters. The second have too many levels for dummies.
        """
        clustered = clustered and self.clusters is not None
        if clustered not in self._ranks:
            plan = self._leverage_plan(clustered)
            rank = self._rank([self.fixed_effects[at] for at in plan.without_dummies])
            nested = rank if clustered else 0
            too_large = 0 if plan.exact else self.absorber.rank - rank
            self._ranks[clustered] = nested, too_large
        return self._ranks[clustered]

    @cached_property
    def _ranks(self) -> dict[bool, tuple[int, int]]:
        """The cache of `fixed_effect_ranks`."""
        return {}

    def _fixed_effects_hat(
        self, sqrt_w: Floats, clustered: bool
    ) -> tuple[DenseOrSparse, Floats]:
        """Return F and h, where the fixed effects' hat matrix is ``F F' + diag(h)``.

        It includes any constant. If ``clustered``, it omits the effects that are nested in
        clusters. If not, only its diagonal is right. ``sqrt_w`` has the roots of the weights.
        """
        nobs = len(sqrt_w)
        no_factor = np.zeros((nobs, 0))
        leverage = np.zeros(nobs)
        if not self.fixed_effects:
            if self.has_constant:
                return sqrt_w[:, None] / np.sqrt(nobs), leverage
            return no_factor, leverage
        plan = self._leverage_plan(clustered)
        absorbed = [self.fixed_effects[at] for at in plan.without_dummies]
        crossed = [self.fixed_effects[at] for at in plan.with_dummies]
        if not clustered:
            # The largest effect gives each row its share of its level's weight.
            (largest,) = absorbed
            leverage = sqrt_w**2 / np.bincount(largest, sqrt_w**2)[largest]
        if not crossed or not plan.exact:
            return no_factor, leverage
        absorber = Absorber(absorbed, self.weights) if absorbed else None
        basis = dummy_basis(crossed, absorber, sqrt_w)
        if clustered:
            return basis, leverage
        return no_factor, leverage + basis.row_squares()
