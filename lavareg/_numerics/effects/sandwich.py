"""The joint covariance of linear estimators, from their scores.

With the scores S (clusters, estimators), each grouping of the rows gives a term
``c * S' kernel(S)``. The factors c are in `covariance_types`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lavareg._numerics.effects.covariance import Dependence
from lavareg._numerics.effects.estimand import LinearEstimator, Target
from lavareg._numerics.effects.one_treated_cluster import varies_in_one_cluster
from lavareg._numerics.effects.scores import ClusterScores, Scorer, TermBases
from lavareg._numerics.linalg import CHUNK_CELLS
from lavareg._numerics.rows.in_memory import Rows
from lavareg._numerics.rows.source import Pass, RowChunk, RowValues
from lavareg._numerics.threads import parallel_map
from lavareg._records import ErrorRecord, Estimates
from lavareg._types import Floats

# The estimators that await their scores may hold about so many numbers.
_MOST_PENDING_CELLS = 4 * CHUNK_CELLS
# A covariance in standard units may have eigenvalues this far below zero from rounding alone.
_ROUNDING = 1e-10


class Covariance(NamedTuple):
    """The reported estimates with their covariance, and the record of how it was computed.

    ``other_errors`` has each estimator's errors for its alternatives, and then for its tests.
    """

    estimates: Estimates
    errors: ErrorRecord
    other_errors: list[Floats]


class _Entry(NamedTuple):
    """What is kept of an estimator: among others, its small-sample factor in each grouping."""

    estimate: float
    factors: list[float]
    others: int
    contrast: Floats
    is_reported: bool


class _Sums(NamedTuple):
    """Sums over the clusters of one grouping, for k estimators.

    ``scores`` (k, k) is ``S' kernel(S)``, and ``others`` is its diagonal for the other weights.
    With s the clusters' shares of ``a'a``, ``overlap`` (k, k) is ``s' kernel(s)``, and
    ``squared_shares`` and ``total_shares`` (k,) are the column sums of ``s**2`` and of s.
    """

    scores: Floats
    others: Floats
    overlap: Floats
    squared_shares: Floats
    total_shares: Floats

    @classmethod
    def of(
        cls, scores: ClusterScores, kernel: Callable[[Floats], Floats] | None = None
    ) -> "_Sums":
        """Sum some scores. Without a ``kernel``, clusters are independent."""
        own, shares, others = scores
        kernel = kernel or np.asarray
        return cls(
            scores=own.T @ kernel(own),
            others=(others * kernel(others)).sum(axis=0),
            overlap=shares.T @ kernel(shares),
            squared_shares=np.einsum("gk,gk->k", shares, shares),
            total_shares=shares.sum(axis=0),
        )

    def flattened(self) -> Floats:
        """Return all the sums in one vector, so that those of chunks can be added."""
        return np.concatenate([each.ravel() for each in self])

    @classmethod
    def unflattened(cls, vector: Floats, k: int, others: int) -> "_Sums":
        """Undo `flattened`, for k estimators with so many other weights in all."""
        ends = np.cumsum([k * k, others, k * k, k])
        scores, of_others, overlap, squared_shares, total_shares = np.split(
            vector, ends
        )
        return cls(
            scores=scores.reshape(k, k),
            others=of_others,
            overlap=overlap.reshape(k, k),
            squared_shares=squared_shares,
            total_shares=total_shares,
        )


class Sandwich:
    """Collects linear estimators one by one, and then gives their joint covariance.

    As a rule, one pass at the end sums the cross-products of their scores. If the estimators
    grow too large to keep and the rows are in memory, their scores are stored instead. So they
    are if a kernel needs all periods at once.

    Give the column of a single ``instrument``, if its variation is what the estimators use.
    """

    def __init__(self, dependence: Dependence, instrument: int | None = None) -> None:
        self._dependence = dependence
        self._instrument = instrument
        self._leaves_out = dependence.leaves_out
        self._term_bases = TermBases()
        self._entries: list[_Entry] = []
        self._pending: list[Scorer] = []
        self._extra_scores: list[RowValues] = []
        # For each grouping, the scores of each batch of estimators.
        self._stored: list[list[ClusterScores]] = [[] for _ in dependence.groupings]

    def add(self, fit: LinearEstimator, *, is_reported: bool = True) -> int:
        """Add an estimator, and return its position in `Covariance.other_errors`.

        Only one that ``is_reported`` is part of the covariance.
        """
        dependence = self._dependence
        problem = fit.target.outcome
        term = None
        # Clusters need whole blocks of the hat matrix, and not only its diagonal.
        if self._leaves_out and not dependence.units:
            term = self._term_bases.of(fit.target)
        scorer = Scorer.of(fit, self._leaves_out, len(self._extra_scores), term)
        self._pending.append(scorer)
        if fit.extra_scores:
            self._extra_scores.append(fit.extra_scores)
        factors = [
            dependence.small_sample_factor(
                problem, fit.smoother.df, len(fit.selected), each
            )
            for each in dependence.groupings
        ]
        contrast = _contrast(fit.target, self._instrument)
        self._entries.append(
            _Entry(fit.estimate, factors, scorer.others, contrast, is_reported)
        )
        self._nobs = problem.nobs
        width = problem.scaling.width
        cells_of_one = width * min(problem.nobs, width)
        if (len(self._pending) + 1) * cells_of_one > _MOST_PENDING_CELLS:
            self._store_scores()
        return len(self._entries) - 1

    def covariance(self) -> Covariance:
        """Compute the covariance of the estimators that were added."""
        groupings = self._dependence.groupings
        if self._stored[0] or any(each.kernel for each in groupings):
            self._store_scores()
        sums = [self._sums(at) for at in range(len(groupings))]
        factors = np.transpose([entry.factors for entry in self._entries])
        reported = np.flatnonzero([entry.is_reported for entry in self._entries])
        pairs = np.ix_(reported, reported)

        terms = []
        overlaps = []
        squared_shares = []
        for grouping, of_grouping, factor in zip(groupings, sums, factors, strict=True):
            root = np.sqrt(factor[reported])
            term = of_grouping.scores[pairs] * np.outer(root, root)
            terms.append(grouping.sign * (term + term.T) / 2)
            # The shares were of a'a without any extra weights, so need not add up to one.
            total = of_grouping.total_shares[reported]
            overlaps.append(of_grouping.overlap[pairs] / np.outer(total, total))
            squared_shares.append(of_grouping.squared_shares[reported] / total**2)
        cov, psd_adjusted = _positive_semidefinite_sum(terms)

        n_effective = 1 / np.max(squared_shares, axis=0)
        contrasts = [self._entries[at].contrast for at in reported]
        for source, clustered, _, _ in groupings:
            if clustered and source.is_weighted:
                n_effective[varies_in_one_cluster(source, contrasts)] = 1.0

        record = self._dependence.record
        params = np.array([self._entries[at].estimate for at in reported])
        df = record.test_df(self._nobs)
        estimates = Estimates.of(params, cov, df, np.max(overlaps, axis=0), n_effective)
        understated = self._dependence.units > 0 and not self._leaves_out
        errors = replace(
            record,
            n_effective=n_effective,
            psd_adjusted=psd_adjusted,
            exact_leverage=not self._omits_leverages(),
        )
        return Covariance(
            replace(estimates, understated=understated),
            errors,
            self._other_errors(sums, factors),
        )

    def _omits_leverages(self) -> bool:
        """Say whether leave-out residuals lack the leverages of some fixed effects."""
        if not self._leaves_out:
            return False
        for source, clustered, _, _ in self._dependence.groupings:
            _, omitted_rank = source.fixed_effect_ranks(clustered)
            if omitted_rank:
                return True
        return False

    def _other_errors(self, sums: list[_Sums], factors: Floats) -> list[Floats]:
        """Return the errors of each estimator's other weights.

        ``factors`` is (groupings, estimators). Where two-way clustering gives a negative
        variance, the larger one-way variance is used.
        """
        counts = [entry.others for entry in self._entries]
        signs = np.array([[grouping.sign] for grouping in self._dependence.groupings])
        terms = (
            np.repeat(factors, counts, axis=1) * signs * [each.others for each in sums]
        )
        total = terms.sum(axis=0)
        variances = np.where(total < 0, terms.max(axis=0), total)
        return np.split(np.sqrt(np.maximum(variances, 0.0)), np.cumsum(counts)[:-1])

    def _pass(self) -> Pass:
        """Return the kind of pass over the rows that the pending estimators need."""
        if not self._leaves_out:
            return Pass.SCORES
        if any(scorer.extra_weights is not None for scorer in self._pending):
            return Pass.EACH_ROW
        return Pass.LEAVE_OUT

    def _store_scores(self) -> None:
        """Replace the pending estimators by their scores, if the rows are in memory."""
        for stored, grouping in zip(
            self._stored, self._dependence.groupings, strict=True
        ):
            source, clustered, _, kernel = grouping
            if not isinstance(source, Rows) or not self._pending:
                return
            chunks = source.chunks(clustered, self._pass(), self._extra_scores)
            parts = [
                _scores(self._pending, kernel is None, chunk) for _, chunk in chunks
            ]
            scores = _stacked(parts, axis=0)
            # All batches must have as many rows of them.
            stored.append(scores if kernel else scores.condensed())
        self._pending = []
        self._extra_scores = []

    def _sums(self, at: int) -> _Sums:
        """Return the sums of one grouping, from stored scores or else from a pass."""
        grouping = self._dependence.groupings[at]
        if self._stored[at]:
            return _Sums.of(_stacked(self._stored[at], axis=1), grouping.kernel)
        flattened = grouping.source.sum_over_chunks(
            partial(_sums_in_chunk, self._pending),
            grouping.clustered,
            self._pass(),
            values=self._extra_scores,
        )
        others = sum(entry.others for entry in self._entries)
        return _Sums.unflattened(flattened, len(self._entries), others)


def _scores(
    scorers: Sequence[Scorer], condensed: bool, chunk: RowChunk
) -> ClusterScores:
    """Return several estimators' scores in a chunk, perhaps with the others' ``condensed``."""

    def scores_of(scorer: Scorer) -> ClusterScores:
        scores = scorer(chunk)
        return scores.condensed() if condensed else scores

    return _stacked(parallel_map(scores_of, scorers), axis=1)


def _sums_in_chunk(scorers: Sequence[Scorer], chunk: RowChunk) -> Floats:
    """Return a chunk's flattened `_Sums`."""
    return _Sums.of(_scores(scorers, True, chunk)).flattened()


def _stacked(parts: Sequence[ClusterScores], axis: int) -> ClusterScores:
    """Join the scores of several chunks (axis 0), or of several estimators (axis 1)."""
    return ClusterScores(
        own=np.concatenate([part.own for part in parts], axis),
        shares=np.concatenate([part.shares for part in parts], axis),
        others=np.concatenate([part.others for part in parts], axis),
    )


def _contrast(target: Target, instrument: int | None) -> Floats:
    """Return the c (width,) for which the variation in ``exog @ c`` identifies an estimand."""
    scaling = target.outcome.scaling
    if scaling.recoding is not None:
        return scaling.recoding.contrast
    column = target.column if instrument is None else instrument
    return np.where(np.arange(scaling.width) == column, 1.0, 0.0)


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
    if values[0] > -_ROUNDING:
        return cov, False
    cov = (vectors * np.maximum(values, 0)) @ vectors.T * units
    return cov + np.diag(np.maximum(larger - cov.diagonal(), 0)), True
