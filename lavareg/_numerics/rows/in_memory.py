"""A source of rows that are in memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import islice
from operator import add
from typing import Any

import numpy as np

from lavareg._numerics.rows.fixed_effects import (
    Absorber,
    LeveragePlan,
    crossed_basis,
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
    RawRows,
    RowChunk,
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
from lavareg._numerics.threads import parallel_map
from lavareg._types import Floats, Ints, Mask

_BLOCK_CELLS = 2**20


@dataclass(frozen=True)
class Rows:
    """Arrays of one length. Cluster and fixed-effect codes have no gaps."""

    exog: Floats
    endog: Floats
    weights: Floats | None = None
    clusters: Ints | None = None
    fixed_effects: Sequence[Ints] = ()
    has_constant: bool = True
    drop_thin: bool = False
    offset: Floats | None = None
    fold_parts: Ints | None = None
    known_thin: Mask | None = None

    def whole(self) -> SampleStats:
        """Reduce all rows."""
        return self._whole

    @cached_property
    def _whole(self) -> SampleStats:
        if self.fixed_effects:
            stats = self._absorbed(None, self.absorber)
        else:
            stats = stats_of_rows(self.exog, self.endog, self.weights)
        return SampleStats(stats, self._thin(None))

    @cached_property
    def absorber(self) -> Absorber:
        """Least squares on the fixed effects of all rows."""
        return Absorber(self.fixed_effects, self.weights)

    def _thin(self, rows: Ints | None) -> Mask | None:
        if rows is None and self.known_thin is not None:
            return self.known_thin
        return thin_columns(self.exog, rows) if self.drop_thin else None

    def _raw(self) -> RawRows:
        return RawRows(
            self.exog,
            self.endog,
            self.weights,
            self.offset,
            self.fixed_effects,
            self.fold_parts,
        )

    def reweighted(self, working_response: WorkingResponse) -> tuple["Rows", Any]:
        """Share the design with rows of another outcome and other weights."""
        endog, weights, total = working_response(self._raw())
        return replace(
            self, endog=endog, weights=weights, known_thin=self._whole.thin
        ), total

    def sum_over_raw_rows(self, working_response: WorkingResponse) -> Any:
        """Return only the sum that comes with a restatement."""
        return working_response(self._raw())[2]

    def _with_fold_parts(
        self, folds: Ints | Sequence[tuple[Ints, Ints]], number: int
    ) -> "Rows":
        if isinstance(folds, np.ndarray):
            fold_parts = np.where(folds == number, HELD_OUT, TRAINING)
        else:
            fold_parts = np.full(len(self.endog), UNUSED)
            fold_parts[folds[number][0]], fold_parts[folds[number][1]] = (
                TRAINING,
                HELD_OUT,
            )
        twin = replace(self, fold_parts=fold_parts)
        vars(twin)["_whole"] = self._whole
        return twin

    def _weights_of(self, rows: Ints | slice) -> Floats | None:
        return None if self.weights is None else self.weights[rows]

    def _joined(self, rows: Ints | slice, origin: Floats | float) -> Floats:
        """Copy rows of ``[exog, endog]``, measured from an origin."""
        part = take_rows(self.exog, rows)
        joined = np.empty((len(part), part.shape[1] + 1), order="F")
        origin = np.broadcast_to(origin, joined.shape[1])
        np.subtract(part, origin[:-1], out=joined[:, :-1])
        np.subtract(self.endog[rows], origin[-1], out=joined[:, -1])
        return joined

    def _absorbed(self, rows: Ints | None, absorber: Absorber) -> SufficientStats:
        """Reduce rows net of fixed effects, but keep their means."""
        at = slice(None) if rows is None else rows
        weights = self._weights_of(at)
        first = self._joined(np.zeros(1, int) if rows is None else rows[:1], 0.0)[0]
        joined = self._joined(at, first)
        share = np.ones(len(joined)) if weights is None else weights
        mean = first + share @ joined / share.sum()
        before = (
            np.einsum("i,ij,ij->j", share, joined, joined)
            if weights is not None
            else np.einsum("ij,ij->j", joined, joined)
        )
        before -= share.sum() * (mean - first) ** 2
        before[-1] = share @ (self.endog[at] - mean[-1]) ** 2
        absorber.remove(joined)
        # The clusters' scores will need these rows.
        if rows is None and self.clusters is not None:
            vars(self)["_within"] = joined
        stats = stats_of_rows(joined[:, :-1], joined[:, -1], weights)
        explained = np.maximum(before - stats.sums_of_squares(), 0.0)
        return replace(
            stats,
            mean=mean,
            fixed_effects_rank=absorber.rank,
            fixed_effects_ss=explained,
        )

    def fixed_effect_values(self, params: Floats) -> list[Floats]:
        """Estimate each level's effect. All effects but the first average zero."""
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
        """Return effects that cancel the given coefficients in every row."""
        if not self.fixed_effects:
            return []
        # The links between two effects say all there is; three can hide more.
        rng, size = (
            np.random.default_rng(0),
            0.1 * (random and len(self.fixed_effects) > 2),
        )
        drawn = [
            size * rng.standard_normal(code.max() + 1) for code in self.fixed_effects
        ]
        line = sum(map(np.take, drawn, self.fixed_effects), self.exog @ params)
        fitted = self.absorber.coefficients(line[:, None])
        return [start - each[:, 0] for start, each in zip(drawn, fitted, strict=True)]

    def split(self, folds: Folds, seed: int) -> Split:
        """Reduce the rows of each fold, merging factors where that is exact."""
        nobs, width = self.exog.shape
        if isinstance(folds, int):
            folds = assign_folds(folds, nobs, self.clusters, seed)
        marked = partial(self._with_fold_parts, folds)
        if not isinstance(folds, np.ndarray):
            return Split(
                self.whole(), len(folds), (self._fold(*pair) for pair in folds), marked
            )

        count = int(folds.max()) + 1
        training = (np.flatnonzero(folds != fold) for fold in range(count))
        held_out = [np.flatnonzero(folds == fold) for fold in range(count)]
        if self.fixed_effects or nobs <= 2 * width:
            return Split(
                self.whole(), count, map(self._fold, training, held_out), marked
            )
        factors = [
            stats_of_rows(self.exog, self.endog, self.weights, r) for r in held_out
        ]
        parts = map(
            SampleStats, leave_each_out(factors, merge), map(self._thin, training)
        )
        whole = SampleStats(merge_all(factors, merge), self._thin(None))
        return Split(whole, count, zip(parts, factors, strict=True), marked)

    def _fold(
        self, training: Ints, held_out: Ints
    ) -> tuple[SampleStats, SufficientStats]:
        if not self.fixed_effects:
            stats = stats_of_rows(self.exog, self.endog, self.weights, training)
            test = stats_of_rows(self.exog, self.endog, self.weights, held_out)
            return SampleStats(stats, self._thin(training)), test

        codes, levels = zip(
            *(renumber(code[training]) for code in self.fixed_effects), strict=True
        )
        absorber = Absorber(codes, self._weights_of(training))
        stats = self._absorbed(training, absorber)
        mean = stats.mean
        estimates = absorber.coefficients(self._joined(training, mean))
        joined, weights = self._joined(held_out, mean), self._weights_of(held_out)
        remove_from_held_out(
            joined,
            weights,
            [code[held_out] for code in self.fixed_effects],
            list(zip(levels, estimates, strict=True)),
        )
        test = stats_of_rows(joined[:, :-1], joined[:, -1], weights)
        return SampleStats(stats, self._thin(training)), replace(
            test, mean=test.mean + mean
        )

    @property
    def cluster_count(self) -> int:
        """The number of clusters, or zero if rows are independent."""
        return 0 if self.clusters is None else int(self.clusters.max()) + 1

    def sum_over_chunks(
        self,
        function: ChunkFunction,
        *,
        clustered: bool,
        hat: bool = False,
        intact: bool = False,
    ) -> Any:
        """Add up a function of blocks of whole clusters."""
        return reduce(
            add, (function(chunk) for _, chunk in self.chunks(clustered, hat))
        )

    def products(
        self,
        functions: Iterable[ChunkFunction],
        clustered: bool,
        hat: bool,
        kernel: Callable[[Floats], Floats] | None = None,
    ) -> tuple[Floats, Floats]:
        """Multiply the functions' columns.

        Functions share a pass for as long as their matrices are smaller than a block.
        """
        nobs, width = self.exog.shape
        together = max(1, 4 * _BLOCK_CELLS // (width * min(nobs, width)))
        pending, columns = iter(functions), []
        while batch := list(islice(pending, together)):
            blocks = (chunk for _, chunk in self.chunks(clustered, hat))
            columns.append(
                np.vstack([np.hstack(parallel_map(batch, each)) for each in blocks])
            )
        joined = np.hstack(columns)
        products = joined.T @ (joined if kernel is None else kernel(joined))
        return products, np.einsum("ij,ij->j", joined, joined)

    def regrouped(self, clusters: Ints) -> "Rows":
        """Return the same rows in other clusters, with the work done on them so far."""
        twin = replace(self, clusters=clusters)
        shared = (
            ("_whole", "absorber", "_within") if self.fixed_effects else ("_whole",)
        )
        vars(twin).update({name: getattr(self, name) for name in shared})
        return twin

    def rank_nested_in(self, clusterings: Sequence[Ints]) -> int:
        """Return the rank of the fixed effects that lie within any of some clusterings."""
        nested = [
            code
            for code in self.fixed_effects
            if any(is_nested(code, c) for c in clusterings)
        ]
        return Absorber(nested, self.weights).rank if nested else 0

    def by_row(self, function: ChunkFunction, *, clustered: bool) -> Floats:
        """Return a function's values in the order of the rows."""
        values = np.empty(len(self.endog))
        for at, chunk in self.chunks(clustered, hat=True):
            values[at] = function(chunk)
        return values

    def net_of_fixed_effects(self, values: Floats) -> Floats:
        """Remove the fixed effects or the constant from values weighted as blocks are."""
        roots = 1.0 if self.weights is None else np.sqrt(self.weights)
        plain = values / roots
        if self.fixed_effects:
            self.absorber.remove(plain[:, None])
        elif self.has_constant:
            plain -= np.average(plain, weights=self.weights)
        return plain * roots

    @cached_property
    def _within(self) -> Floats:
        joined = self._joined(slice(None), self._whole.stats.mean)
        self.absorber.remove(joined)
        return joined

    def chunks(
        self, clustered: bool, hat: bool
    ) -> Iterator[tuple[Ints | slice, RowChunk]]:
        """Yield blocks, each with the positions of its rows."""
        nobs = len(self.endog)
        roots = np.ones(nobs)
        if self.weights is not None:
            roots = np.sqrt(self.weights / self.weights.mean())
        basis, leverage = np.zeros((nobs, 0)), np.zeros(nobs)
        if hat:
            basis, leverage = self._hat_part(roots, clustered)
        origin = self._whole.stats.mean if self.has_constant else 0.0
        for at, bounds in self._spans(clustered, by_size=hat):
            rows = (
                take_rows(self._within, at)
                if self.fixed_effects
                else self._joined(at, origin)
            )
            if self.weights is not None:
                rows = rows * roots[at, None]
            yield at, RowChunk(rows, bounds, basis[at], leverage[at], roots[at])

    def _spans(
        self, clustered: bool, by_size: bool
    ) -> Iterator[tuple[Ints | slice, Ints | None]]:
        nobs, width = self.exog.shape
        step = max(1, _BLOCK_CELLS // (width + 1))
        if self.clusters is None or not clustered:
            for start in range(0, nobs, step):
                yield slice(start, start + step), None
            return
        yield from cluster_spans(self.clusters, step, by_size)

    @cached_property
    def _nested(self) -> list[bool] | None:
        if self.clusters is None:
            return None
        return [is_nested(code, self.clusters) for code in self.fixed_effects]

    def _hat_plan(self, clustered: bool) -> LeveragePlan:
        sizes = [int(code.max()) + 1 for code in self.fixed_effects]
        return LeveragePlan.of(
            len(self.endog), sizes, self._nested if clustered else None
        )

    def fixed_effect_ranks(self, clustered: bool = True) -> tuple[int, int]:
        """Return the rank nested in clusters, and that too costly for the hat part."""
        clustered = clustered and self.clusters is not None
        if clustered not in self._ranks:
            plan = self._hat_plan(clustered)
            free = [self.fixed_effects[at] for at in plan.without_dummies]
            rank = Absorber(free, self.weights).rank if free else 0
            self._ranks[clustered] = (
                rank * clustered,
                0 if plan.exact else self.absorber.rank - rank,
            )
        return self._ranks[clustered]

    @cached_property
    def _ranks(self) -> dict[bool, tuple[int, int]]:
        return {}

    def _hat_part(self, roots: Floats, clustered: bool) -> tuple[Floats, Floats]:
        nobs = len(roots)
        basis, leverage = np.zeros((nobs, 0)), np.zeros(nobs)
        if not self.fixed_effects:
            constant = roots[:, None] / np.sqrt(nobs)
            return constant if self.has_constant else basis, leverage
        plan = self._hat_plan(clustered)
        free, crossed = ([self.fixed_effects[at] for at in ats] for ats in plan[:2])
        if self.clusters is None or not clustered:
            leverage = roots**2 / np.bincount(free[0], roots**2)[free[0]]
        if crossed and plan.exact:
            basis = crossed_basis(
                crossed, Absorber(free, self.weights) if free else None, roots
            )
        return basis, leverage
