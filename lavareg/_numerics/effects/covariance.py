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
from typing import NamedTuple

import numpy as np

from lavareg._numerics.effects.estimand import LinearEstimator
from lavareg._numerics.linalg import CHUNK_CELLS
from lavareg._numerics.rows.in_memory import Rows
from lavareg._numerics.rows.source import ChunkFunction, RowChunk, Source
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

    def small_sample_factor(self, fit: LinearEstimator, grouping: Grouping) -> float:
        """Return the factor c of the variance, such as ``G / (G - 1) * (n - 1) / (n - k)``.

        In k, a penalised control counts by its effective degrees of freedom, and fixed effects
        nested in clusters count as one. The jackknife needs a factor only for fixed effects
        whose leverages were too costly to compute.
        """
        problem = fit.target.outcome
        n, df_resid = problem.nobs, problem.df_resid + max(0, self.nested_rank - 1)
        if self.record.cov_type in LEAVE_OUT:
            nested, omitted = grouping.source.fixed_effect_ranks(grouping.clustered)
            return (n - nested) / (n - nested - omitted)
        if self.record.cov_type == "hdm":
            return n / (df_resid - len(fit.selected))
        units = self.units or n
        return units / (units - 1) * (n - 1) / (df_resid - fit.smoother.df)


def _bartlett(periods: Floats, maxlags: int, scores: Floats) -> Floats:
    """Return ``W @ scores``, where ``W_st = max(0, 1 - abs(s - t) / (maxlags + 1))``."""
    smoothed = scores.copy()
    for step in range(1, len(periods)):
        lags = periods[step:] - periods[:-step]
        weights = np.maximum(1 - lags / (maxlags + 1), 0)[:, None]
        if not weights.any():
            break
        smoothed[step:] += weights * scores[:-step]
        smoothed[:-step] += weights * scores[step:]
    return smoothed


class Sandwich:
    """Collects linear estimators one by one, and then gives their joint covariance.

    Each estimator has two columns with a row for each cluster: its score, and the cluster's
    share of ``a'a``. In memory those are computed every few estimators, so that the
    estimators can be freed. On Dask, one pass at the end sums their cross-product.
    """

    def __init__(self, dependence: Dependence) -> None:
        self._dependence = dependence
        self._leaves_out = dependence.record.cov_type in LEAVE_OUT
        self._params: list[float] = []
        self._factors: list[list[float]] = []
        self._pending: list[ChunkFunction] = []
        self._columns: list[list[Floats]] = [[] for _ in dependence.groupings]

    def add(self, fit: LinearEstimator) -> None:
        """Add an estimator to those whose covariance is wanted."""
        groupings, factor = (
            self._dependence.groupings,
            self._dependence.small_sample_factor,
        )
        self._params.append(fit.estimate)
        self._factors.append([factor(fit, each) for each in groupings])
        self._pending.append(_score_function(fit, self._leaves_out))
        self._nobs, width = fit.target.outcome.nobs, fit.target.outcome.scaling.width
        if (len(self._pending) + 1) * width * min(self._nobs, width) > 4 * CHUNK_CELLS:
            self._score_in_memory()

    def _score_in_memory(self) -> None:
        """Compute and store the pending estimators' scores, if the rows are in memory."""
        for grouping, columns in zip(
            self._dependence.groupings, self._columns, strict=True
        ):
            if not isinstance(grouping.source, Rows) or not self._pending:
                return
            chunks = grouping.source.chunks(grouping.clustered, self._leaves_out)
            columns.append(np.vstack([_joined(self._pending, c) for _, c in chunks]))
        self._pending = []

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
        for at, (source, clustered, sign, kernel) in enumerate(
            self._dependence.groupings
        ):
            if self._pending:
                function = partial(_cross_product, self._pending)
                products = source.sum_over_chunks(function, clustered, self._leaves_out)
                squares.append(products.diagonal()[1::2])
            else:
                S = np.hstack(self._columns[at])
                products = S.T @ (S if kernel is None else kernel(S))
                squares.append(np.square(S[:, 1::2]).sum(axis=0))
            factors = np.sqrt([each[at] for each in self._factors])
            term = products[::2, ::2] * np.outer(factors, factors)
            terms.append(sign * (term + term.T) / 2)
            overlaps.append(products[1::2, 1::2])
            omitted += self._leaves_out and source.fixed_effect_ranks(clustered)[1]
        cov, psd_adjusted = _positive_semidefinite_sum(terms)
        df, overlap = record.test_df(self._nobs), np.max(overlaps, axis=0)
        return Estimates.of(np.array(self._params), cov, df, overlap), replace(
            record,
            n_effective=1 / np.max(squares, axis=0),
            psd_adjusted=psd_adjusted,
            exact_leverage=not omitted,
        )


def _joined(functions: Sequence[ChunkFunction], chunk: RowChunk) -> Floats:
    """Return the columns that several functions give for one chunk, as one matrix."""
    return np.hstack(parallel_map(lambda function: function(chunk), functions))


def _cross_product(functions: Sequence[ChunkFunction], chunk: RowChunk) -> Floats:
    """Return ``S'S``, where S has the columns that several functions give for one chunk."""
    S = np.hstack([function(chunk) for function in functions])
    return S.T @ S


def _score_function(fit: LinearEstimator, leaves_out: bool) -> ChunkFunction:
    """Return a function that gives a chunk's scores, and shares of ``a'a``, by cluster."""
    mapping = partial(_resid_weight_and_factor, fit, leaves_out)
    width = fit.target.outcome.scaling.width + 1
    if (
        fit.target.outcome.nobs > 4 * width
    ):  # The map is linear, so one matrix holds it.
        return partial(_scores, mapping(np.eye(width)), leaves_out, fit.squared_norm)
    return partial(_scores, mapping, leaves_out, fit.squared_norm)


def _resid_weight_and_factor(
    fit: LinearEstimator, with_factor: bool, rows: Floats
) -> Floats:
    """Map rows of ``[exog, endog]`` to residuals, weights and perhaps a hat factor."""
    target, sqrt_n = fit.target, np.sqrt(fit.target.outcome.nobs)
    partialled, B = target.rotate(rows)
    resid = partialled[:, target.response] - B @ fit.smoother.fitted(sqrt_n * target.y)
    columns = [resid, B @ fit.weights / sqrt_n]
    if with_factor:
        columns += [target.outcome.unpenalized_factor(rows), fit.smoother.factor(B)]
    return np.column_stack(columns)


def _scores(
    mapping: Floats | Callable[[Floats], Floats],
    leaves_out: bool,
    squared_norm: float,
    chunk: RowChunk,
) -> Floats:
    """Return ``sum(a_i e_i)`` and ``sum(a_i**2) / a'a`` in each cluster, shape (clusters, 2).

    ``mapping`` is `_resid_weight_and_factor` for one estimator, as a function or as its matrix.
    """
    if callable(mapping):
        mapped = mapping(chunk.rows)
        e, a = mapped[:, 0], mapped[:, 1]
        e = loo_residuals(chunk, mapped[:, 2:], e) if leaves_out else e
    else:
        e, a = chunk.rows @ mapping[:, 0], chunk.rows @ mapping[:, 1]
        e = loo_residuals_factored(chunk, mapping[:, 2:], e) if leaves_out else e
    return chunk.cluster_sums(np.column_stack([e, a / squared_norm]), a)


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
