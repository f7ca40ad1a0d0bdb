"""The sandwich covariance of linear estimators.

An estimate ``a'y`` has the score ``S_g = sum(a_i e_i)`` over the rows i of each cluster g, and
several have the covariance ``c * S'S``. The kinds, all standard, differ in three ways:

============  ========================  ==========================  ========================
cov_type      scores summed within      residuals e                 small-sample factor c
============  ========================  ==========================  ========================
HC1, CRV1     rows; clusters            ordinary                    Stata's
HC3, CRV3     rows; clusters            without that row, cluster   1
HAC           periods, with Bartlett's  ordinary                    Stata's
              weights between them
jackknife     HC3, or CRV3 if there are clusters
hdm           rows, or any clusters     ordinary                    ``n / (n - k)``
============  ========================  ==========================  ========================

Two-way clustering adds the covariances of both clusterings, and subtracts that of their cells.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from lavareg._numerics.effects.estimand import LinearEstimator, Target
from lavareg._numerics.effects.one_treated_cluster import varies_in_one_cluster
from lavareg._numerics.linalg import CHUNK_CELLS, row_squares
from lavareg._numerics.reduction import ReducedProblem
from lavareg._numerics.rows.in_memory import Rows
from lavareg._numerics.rows.source import (
    ChunkFunction,
    Pass,
    RowChunk,
    RowValues,
    Source,
)
from lavareg._numerics.rows.sufficient_stats import compress
from lavareg._numerics.smoother import loo_residuals, loo_residuals_factored
from lavareg._numerics.threads import parallel_map
from lavareg._records import ErrorRecord, Estimates
from lavareg._types import Floats, Ints

LEAVE_OUT = ("HC3", "CRV3", "jackknife")


class Grouping(NamedTuple):
    """One term of a covariance: ``sign * S' kernel(S)``, for scores by row or by cluster."""

    source: Source
    clustered: bool
    sign: float = 1.0
    kernel: Callable[[Floats], Floats] | None = None


@dataclass(frozen=True)
class Dependence:
    """Which rows may be correlated: groupings whose covariances add up, and their record.

    ``units`` counts the clusters or periods, and is zero for independent rows. ``nested_rank``
    is the rank of the fixed effects that are nested in the clusters.
    """

    record: ErrorRecord
    groupings: list[Grouping]
    units: int
    nested_rank: int

    @classmethod
    def one_way(cls, record: ErrorRecord, source: Source) -> "Dependence":
        """Use the source's clusters if the record names any, and else independent rows."""
        clustered = bool(record.clusters)
        units, nested = source.cluster_count, source.fixed_effect_ranks(clustered)[0]
        return cls(record, [Grouping(source, clustered)], units * clustered, nested)

    @classmethod
    def two_way(
        cls, record: ErrorRecord, rows: Rows, first: Ints, second: Ints
    ) -> "Dependence":
        """Add both clusterings and subtract their cells (Cameron, Gelbach and Miller 2011)."""
        cells = np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
        coarser = min(first, second, key=np.max)
        if cells.max() == max(first.max(), second.max()):
            return cls.one_way(record, rows.regrouped(coarser))
        signed = (first, 1.0), (second, 1.0), (cells, -1.0)
        groupings = [Grouping(rows.regrouped(g), True, sign) for g, sign in signed]
        nested = rows.rank_nested_in([first, second])
        return cls(record, groupings, int(coarser.max()) + 1, nested)

    @classmethod
    def serial(cls, record: ErrorRecord, rows: Rows, times: Floats) -> "Dependence":
        """Sum scores within periods, and weight their pairs as Newey and West (1987) do."""
        periods, codes = np.unique(times, return_inverse=True)
        kernel = partial(_bartlett, periods, record.maxlags)
        grouping = Grouping(rows.regrouped(codes), True, 1.0, kernel)
        return cls(record, [grouping], len(periods), 0)

    def small_sample_factor(
        self, problem: ReducedProblem, df: float, selected: int, grouping: Grouping
    ) -> float:
        """Return the factor c of the variance, such as ``G / (G - 1) * (n - 1) / (n - k)``.

        k is the problem's unpenalised rank, plus a fit's effective degrees of freedom ``df``,
        or for hdm the number of columns that it ``selected``. Fixed effects nested in clusters
        count as one. The jackknife needs a factor only for fixed effects whose leverages were
        too costly to compute.
        """
        n, df_resid = problem.nobs, problem.df_resid + max(0, self.nested_rank - 1)
        if self.record.cov_type in LEAVE_OUT:
            nested, omitted = grouping.source.fixed_effect_ranks(grouping.clustered)
            return (n - nested) / (n - nested - omitted)
        if self.record.cov_type == "hdm":
            return n / (df_resid - selected)
        units = self.units or n
        return units / (units - 1) * (n - 1) / (df_resid - df)


def _bartlett(periods: Floats, maxlags: int, scores: Floats) -> Floats:
    """Return ``W @ scores``, where ``W_st = max(0, 1 - abs(s - t) / (maxlags + 1))``.

    The weights are piecewise linear in t, so cumulative sums give the product in linear time.
    Times are measured within windows of ``maxlags + 1``, which keeps those sums small.
    """
    times = (periods - periods[0]) / (maxlags + 1)
    windows, u = np.floor(times), times % 1
    sums, moments = (
        np.vstack([np.zeros(scores.shape[1]), np.cumsum(each, axis=0)])
        for each in (scores, u[:, None] * scores)
    )
    edges = times - 1, windows, times, windows + 1, times + 1
    ends = [np.searchsorted(times, each) for each in edges]
    # Between those edges, the weight of a period at v in its window is intercept + slope * v.
    lines = (-u, 1), (1 - u, 1), (1 + u, -1), (u, -1)
    smoothed = np.zeros_like(scores)
    for (intercept, slope), (first, last) in zip(lines, pairwise(ends), strict=True):
        smoothed += intercept[:, None] * (sums[last] - sums[first])
        smoothed += slope * (moments[last] - moments[first])
    return smoothed


class Sandwich:
    """Collects linear estimators one by one, and then gives their joint covariance.

    Each estimator has two columns with a row for each cluster: its score, and the cluster's
    share of ``a'a``. In memory those are computed every few estimators, so that the
    estimators can be freed. On Dask, one pass at the end sums their cross-product.

    Give the column of a single ``instrument``, if its variation is what the estimators use.
    """

    def __init__(self, dependence: Dependence, instrument: int | None = None) -> None:
        self._dependence = dependence
        self._instrument = instrument
        self._leaves_out = dependence.record.cov_type in LEAVE_OUT
        self._params: list[float] = []
        self._contrasts: list[Floats] = []
        self._factors: list[list[float]] = []
        self._alternative_counts: list[int] = []
        self._is_reported: list[bool] = []
        self._pending: list[ChunkFunction] = []
        self._extra_scores: list[RowValues] = []
        self._needs_positions = False
        self._terms: dict[bytes, Floats] = {}
        self._columns: list[list[Floats]] = [[] for _ in dependence.groupings]
        self._alternatives: list[list[Floats]] = [[] for _ in dependence.groupings]

    def add(self, fit: LinearEstimator, *, is_reported: bool = True) -> int:
        """Add an estimator, and return its position in `alternative_errors`.

        Only one that ``is_reported`` is part of the `covariance`.
        """
        self._is_reported.append(is_reported)
        sizes = fit.target.outcome, fit.smoother.df, len(fit.selected)
        factor = partial(self._dependence.small_sample_factor, *sizes)
        self._params.append(fit.estimate)
        if is_reported:
            self._contrasts.append(_contrast(fit.target, self._instrument))
        self._needs_positions |= fit.extra_weights is not None
        self._factors.append(list(map(factor, self._dependence.groupings)))
        self._alternative_counts.append(_all_weights(fit).shape[1] - 1)
        self._pending.append(
            _score_function(
                fit, self._leaves_out, len(self._extra_scores), self._term(fit)
            )
        )
        self._extra_scores += [fit.extra_scores] if fit.extra_scores else []
        self._nobs, width = fit.target.outcome.nobs, fit.target.outcome.scaling.width
        if (len(self._pending) + 1) * width * min(self._nobs, width) > 4 * CHUNK_CELLS:
            self._score_in_memory()
        return len(self._params) - 1

    def _term(self, fit: LinearEstimator) -> Floats | None:
        """Return M, such that ``rows @ M`` is an orthonormal basis of W and the target.

        The levels of one term all have the same, so its leverages are computed only once.
        It is None where that would not pay, or whole blocks of the hat matrix are needed.
        """
        target, problem = fit.target, fit.target.outcome
        W, width = problem.scaling.unpenalized, problem.scaling.width + 1
        by_row = self._leaves_out and not self._dependence.units
        pays = len(W) > len(target.d) and problem.nobs > 4 * width
        if not by_row or not pays or problem.scaling.recoding is not None:
            return None
        if (key := np.union1d(W, target.column).tobytes()) not in self._terms:
            rows = np.eye(width)
            parts = problem.unpenalized_factor(rows), _unit_target(target, rows)
            self._terms = {key: np.column_stack(parts)}
        return self._terms[key]

    def _pass(self) -> Pass:
        """Return the kind of pass over the rows that the scores need."""
        if not self._leaves_out:
            return Pass.SCORES
        return Pass.EACH_ROW if self._needs_positions else Pass.LEAVE_OUT

    def _score_in_memory(self) -> None:
        """Compute and store the pending estimators' scores, if the rows are in memory."""
        for at, (source, clustered, _, kernel) in enumerate(self._dependence.groupings):
            if not isinstance(source, Rows) or not self._pending:
                return
            chunks = source.chunks(clustered, self._pass(), self._extra_scores)
            parts = (
                _joined(self._pending, kernel is None, chunk) for _, chunk in chunks
            )
            S, A = map(np.vstack, zip(*parts, strict=True))
            # The shares were of a'a without any extra weights.
            S[:, 1::2] /= S[:, 1::2].sum(axis=0)
            self._columns[at].append(S)
            self._alternatives[at].append(
                (A * (kernel(A) if kernel else A)).sum(axis=0)
            )
        self._pending, self._extra_scores = [], []

    def _products(self, at: int) -> tuple[Floats, Floats]:
        """Return ``S' kernel(S)`` for one grouping, and the sums of squares of S's columns."""
        source, clustered, _, kernel = self._dependence.groupings[at]
        if not self._pending:
            S = np.hstack(self._columns[at])
            return S.T @ (kernel(S) if kernel else S), row_squares(S.T)
        size, function = 2 * len(self._pending), partial(_cross_products, self._pending)
        sums = source.sum_over_chunks(
            function, clustered, self._pass(), values=self._extra_scores
        )
        self._alternatives[at] = [sums[size**2 :]]
        products = sums[: size**2].reshape(size, size)
        return products, products.diagonal()

    def covariance(self) -> tuple[Estimates, ErrorRecord]:
        """Return all estimates with their covariance, and the record of how it was computed."""
        self._score_in_memory()
        record, terms, squares, overlaps, omitted = (
            self._dependence.record,
            [],
            [],
            [],
            0,
        )
        reported = np.flatnonzero(self._is_reported)
        pairs = np.ix_(reported, reported)
        for at, (source, clustered, sign, _) in enumerate(self._dependence.groupings):
            products, own_squares = self._products(at)
            factors = np.sqrt([each[at] for each in self._factors])[reported]
            term = products[::2, ::2][pairs] * np.outer(factors, factors)
            terms.append(sign * (term + term.T) / 2)
            squares.append(own_squares[1::2][reported])
            overlaps.append(products[1::2, 1::2][pairs])
            omitted += self._leaves_out and source.fixed_effect_ranks(clustered)[1]
        cov, psd_adjusted = _positive_semidefinite_sum(terms)
        df, overlap = record.test_df(self._nobs), np.max(overlaps, axis=0)
        params = np.array(self._params)[reported]
        n_effective = 1 / np.max(squares, axis=0)
        for source, clustered, _, _ in self._dependence.groupings:
            if clustered and source.is_weighted:
                n_effective[varies_in_one_cluster(source, self._contrasts)] = 1.0
        estimates = Estimates.of(params, cov, df, overlap, n_effective)
        understated = self._dependence.units > 0 and not self._leaves_out
        return replace(estimates, understated=understated), replace(
            record,
            n_effective=n_effective,
            psd_adjusted=psd_adjusted,
            exact_leverage=not omitted,
        )

    def alternative_errors(self) -> list[Floats]:
        """Return, after `covariance`, the errors of each estimator's alternatives and tests."""
        signs = [[grouping.sign] for grouping in self._dependence.groupings]
        factors = np.repeat(
            np.transpose(self._factors), self._alternative_counts, axis=1
        )
        terms = factors * signs * [np.concatenate(each) for each in self._alternatives]
        total = terms.sum(axis=0)
        errors = np.sqrt(np.maximum(np.where(total < 0, terms.max(axis=0), total), 0.0))
        return np.split(errors, np.cumsum(self._alternative_counts)[:-1])


def _joined(
    functions: Sequence[ChunkFunction], condensed: bool, chunk: RowChunk
) -> tuple[Floats, Floats]:
    """Return several estimators' `_scores` in a chunk: their own, and their alternatives'.

    If ``condensed``, the latter are replaced by one row with the same sums of squares.
    """
    scores = parallel_map(lambda function: function(chunk), functions)
    own, others = zip(*scores, strict=True)
    if condensed:
        others = tuple(np.sqrt(row_squares(each.T))[None] for each in others)
    return np.hstack(own), np.hstack(others)


def _cross_products(functions: Sequence[ChunkFunction], chunk: RowChunk) -> Floats:
    """Return a chunk's flattened ``S'S``, followed by the alternatives' sums of squares."""
    S, norms = _joined(functions, True, chunk)
    return np.append(S.T @ S, norms**2)


def _contrast(target: Target, instrument: int | None) -> Floats:
    """Return the c (width,) for which the variation in ``exog @ c`` identifies an estimand."""
    scaling = target.outcome.scaling
    if scaling.recoding is not None:
        return scaling.recoding.contrast
    column = target.column if instrument is None else instrument
    return np.where(np.arange(scaling.width) == column, 1.0, 0.0)


def _unit_target(target: Target, rows: Floats) -> Floats:
    """Map rows of ``[exog, endog]`` to the target's residual on W, scaled to unit length."""
    resid = target.outcome.scaling.partial_out(rows)[:, target.column]
    return np.asarray(
        resid / np.sqrt(target.outcome.nobs * target.treatment.mean_square)
    )


def _all_weights(fit: LinearEstimator) -> Floats:
    """Return an estimator's own weights, its alternatives and its contrasts, as columns."""
    alternatives = [] if fit.alternatives is None else [fit.alternatives]
    contrasts = [test.weights for test in fit.tests]
    return np.column_stack([fit.weights, *alternatives, *contrasts])


def _score_function(
    fit: LinearEstimator, leaves_out: bool, extra_at: int, term: Floats | None
) -> ChunkFunction:
    """Return the function that gives an estimator's `_scores` in a chunk.

    If it has extra scores, ``extra_at`` is their position among the chunk's values.
    ``term`` is from `Sandwich._term`.
    """
    weights = _all_weights(fit)
    mapping: Any = partial(_resid_weights_and_factor, fit, weights, leaves_out)
    width = fit.target.outcome.scaling.width + 1
    if fit.target.outcome.nobs > 4 * width:
        # The map is linear, so one matrix holds it.
        first, M = np.hsplit(mapping(np.eye(width)), [1 + weights.shape[1]])
        if term is not None:  # W's leverages come from the term's.
            M = M[:, term.shape[1] - 1 :]
        if M.shape[1] > width:  # A narrower factor has the same hat matrix.
            M = compress(M.T).T
        mapping = np.hstack([first, M])
    count, norm = weights.shape[1], fit.squared_norm
    extras = extra_at if fit.extra_scores else None, fit.extra_weights
    estimates = count - len(fit.tests)
    scores = partial(_scores, mapping, count, estimates, leaves_out, norm, *extras)
    if term is None:
        return scores
    return partial(
        _with_leverages, scores, term, _unit_target(fit.target, np.eye(width))
    )


def _with_leverages(
    function: ChunkFunction, term: Floats, unit_target: Floats, chunk: RowChunk
) -> Any:
    """Call a function on a chunk whose leverages include W's: the term's less the target's."""
    of_W = chunk.leverages(term) - (chunk.rows @ unit_target) ** 2
    return function(
        replace(chunk, fixed_effects_leverage=chunk.fixed_effects_leverage + of_W)
    )


def _resid_weights_and_factor(
    fit: LinearEstimator, weights: Floats, with_factor: bool, rows: Floats
) -> Floats:
    """Map rows of ``[exog, endog]`` to residuals, weights and perhaps a hat factor."""
    target, sqrt_n = fit.target, np.sqrt(fit.target.outcome.nobs)
    partialled, B = target.rotate(rows)
    resid = target.response_in(partialled) - B @ fit.smoother.fitted(sqrt_n * target.y)
    columns = [resid, B @ weights / sqrt_n]
    if with_factor:
        columns += [target.outcome.unpenalized_factor(rows), fit.smoother.factor(B)]
    return np.column_stack(columns)


def _scores(
    mapping: Floats | Callable[[Floats], Floats],
    count: int,
    estimates: int,
    leaves_out: bool,
    squared_norm: float,
    extra_at: int | None,
    extra_weights: Floats | None,
    chunk: RowChunk,
) -> tuple[Floats, Floats]:
    """Return each cluster's ``[sum(a_i e_i), sum(a_i**2) / a'a]``, and other weights' scores.

    ``mapping`` is `_resid_weights_and_factor` for ``count`` weights, or its matrix. The first
    ``estimates`` of those are for the estimand, and the others are contrasts.
    """
    if callable(mapping):
        found = chunk.mapped(mapping)
        e, weights = np.hsplit(found[:, np.arange(count + 1)], [1])
        e = (
            loo_residuals(chunk, found[:, count + 1 :], e[:, 0])
            if leaves_out
            else e[:, 0]
        )
    else:
        e, M = chunk.rows @ mapping[:, 0], mapping[:, count + 1 :]
        e = loo_residuals_factored(chunk, M, e) if leaves_out else e
        weights = chunk.rows @ mapping[:, 1 : count + 1]
    if extra_weights is not None:
        weights = weights + (extra_weights[chunk.positions] / chunk.sqrt_w)[:, None]
    scores, a = chunk.cluster_sums(weights, e), weights[:, 0]
    if extra_at is not None:
        scores[:, :estimates] += chunk.values[extra_at][:, None]
    shares = chunk.cluster_sums(a[:, None] / squared_norm, a)
    return np.hstack([scores[:, :1], shares]), scores[:, 1:]


def _positive_semidefinite_sum(terms: list[Floats]) -> tuple[Floats, bool]:
    """Add up the terms of a covariance, and say if negative eigenvalues had to be set to zero.

    In that case each variance is also raised to at least its larger one-way value.
    """
    cov = np.sum(terms, axis=0)
    larger = np.max([term.diagonal() for term in terms], axis=0)
    if len(terms) == 1 or not larger.all():
        return cov, False
    units = np.sqrt(np.outer(larger, larger))
    values, vectors = np.linalg.eigh(cov / units)
    if values[0] > -1e-10:
        return cov, False
    cov = (vectors * np.maximum(values, 0)) @ vectors.T * units
    return cov + np.diag(np.maximum(larger - cov.diagonal(), 0)), True
