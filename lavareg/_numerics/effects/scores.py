"""The scores of linear estimators, a chunk of rows at a time.

An estimate ``a'y`` with residuals e has the score ``sum(a_i e_i)`` over the rows i of each
cluster. Without clusters, each row is one.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lavareg._numerics.effects.estimand import LinearEstimator, Target
from lavareg._numerics.linalg import row_squares
from lavareg._numerics.rows.source import RowChunk
from lavareg._numerics.rows.sufficient_stats import compress
from lavareg._numerics.smoother import loo_residuals, loo_residuals_factored
from lavareg._types import Floats

# With more rows than this for each column, it pays to form the matrix of a map of rows.
_TALL = 4


class ClusterScores(NamedTuple):
    """The scores of k estimators in G clusters.

    ``own`` and ``shares`` are (G, k): the estimates' scores, and each cluster's share of
    ``a'a``. ``others`` has a column for each of their alternative weights and test contrasts.
    """

    own: Floats
    shares: Floats
    others: Floats

    def condensed(self) -> "ClusterScores":
        """Replace ``others`` by one row that has the same sums of squares."""
        return self._replace(others=np.sqrt(row_squares(self.others.T))[None])


@dataclass(frozen=True)
class _RowMap:
    """The linear map from rows of ``[exog, endog]`` to what an estimator's scores need.

    ``weights`` has a column for the estimate's weights, each alternative and each contrast,
    in the coordinates of its target.
    """

    fit: LinearEstimator
    weights: Floats
    with_factor: bool

    def __call__(self, rows: Floats) -> Floats:
        """Return the residuals, the rows' weights, and perhaps a factor of the hat matrix."""
        target = self.fit.target
        smoother = self.fit.smoother
        sqrt_n = np.sqrt(target.outcome.nobs)
        partialled, B = target.rotate(rows)
        resid = target.response_in(partialled) - B @ smoother.fitted(sqrt_n * target.y)
        columns = [resid, B @ self.weights / sqrt_n]
        if self.with_factor:
            columns += [target.outcome.unpenalized_factor(rows), smoother.factor(B)]
        return np.column_stack(columns)


class _MapMatrices(NamedTuple):
    """A `_RowMap` as matrices that multiply the rows.

    If the target's ``term`` is given, ``factor`` leaves out the unpenalised columns W. Their
    leverages are those of ``rows @ term``, less those of ``rows @ unit_target``.
    """

    resid: Floats
    weights: Floats
    factor: Floats
    term: Floats | None
    unit_target: Floats | None

    @classmethod
    def of(cls, row_map: _RowMap, term: Floats | None) -> "_MapMatrices":
        """Apply the map to the identity. ``term`` is from `TermBases.of`."""
        target = row_map.fit.target
        identity = np.eye(target.outcome.scaling.width + 1)
        count = row_map.weights.shape[1]
        resid, weights, factor = np.hsplit(row_map(identity), [1, 1 + count])
        unit_target = None
        if term is not None:
            factor = factor[:, term.shape[1] - 1 :]
            unit_target = _unit_target(target, identity)
        if factor.shape[1] > len(
            identity
        ):  # A narrower factor has the same hat matrix.
            factor = compress(factor.T).T
        # The copies free the columns that were left out.
        return cls(resid[:, 0].copy(), weights.copy(), factor.copy(), term, unit_target)


@dataclass(frozen=True)
class Scorer:
    """Gives one estimator's `ClusterScores` in a chunk.

    Attributes
    ----------
    leaves_out
        Whether a row's residual is from a fit without its cluster.
    alternatives, contrasts
        The numbers of other weights: for the same estimand, and then for tests.
    squared_norm
        ``a'a``, without any extra weights.
    extra_at
        Where among the chunk's values the estimand's extra scores are, if it has any.
    extra_weights
        What is added to each row's weight from outside the design, if anything.
    """

    mapping: _RowMap | _MapMatrices
    leaves_out: bool
    alternatives: int
    contrasts: int
    squared_norm: float
    extra_at: int | None
    extra_weights: Floats | None

    @classmethod
    def of(
        cls, fit: LinearEstimator, leaves_out: bool, extra_at: int, term: Floats | None
    ) -> "Scorer":
        """Prepare an estimator's scores. ``term`` is from `TermBases.of`."""
        columns = [fit.weights]
        alternatives = 0
        if fit.alternatives is not None:
            columns.append(fit.alternatives)
            alternatives = fit.alternatives.shape[1]
        columns += [test.weights for test in fit.tests]
        weights = np.column_stack(columns)
        row_map = _RowMap(fit, weights, leaves_out)
        return cls(
            mapping=_MapMatrices.of(row_map, term) if _is_tall(fit.target) else row_map,
            leaves_out=leaves_out,
            alternatives=alternatives,
            contrasts=weights.shape[1] - 1 - alternatives,
            squared_norm=fit.squared_norm,
            extra_at=extra_at if fit.extra_scores else None,
            extra_weights=fit.extra_weights,
        )

    @property
    def others(self) -> int:
        """The number of weights besides the estimate's own."""
        return self.alternatives + self.contrasts

    def __call__(self, chunk: RowChunk) -> ClusterScores:
        """Return each cluster's ``sum(a_i e_i)`` for all weights, and its share of ``a'a``."""
        if isinstance(self.mapping, _RowMap):
            resid, weights = self._by_map(self.mapping, chunk)
        else:
            resid, weights = self._by_matrices(self.mapping, chunk)
        if self.extra_weights is not None:
            extra = self.extra_weights[chunk.positions] / chunk.sqrt_w
            weights = weights + extra[:, None]
        scores = chunk.cluster_sums(weights, resid)
        if (
            self.extra_at is not None
        ):  # They belong to the estimand, so no test has them.
            scores[:, : 1 + self.alternatives] += chunk.values[self.extra_at][:, None]
        a = weights[:, 0]
        shares = chunk.cluster_sums(a[:, None] / self.squared_norm, a)
        # The copy lets the other scores be freed.
        return ClusterScores(scores[:, :1].copy(), shares, scores[:, 1:])

    def _by_map(self, row_map: _RowMap, chunk: RowChunk) -> tuple[Floats, Floats]:
        """Return a chunk's residuals (m,) and weights (m, 1 + others), by mapping its rows."""
        mapped = chunk.mapped(row_map)
        factor_start = 2 + self.others
        leading = mapped[:, np.arange(factor_start)]  # An index array makes them dense.
        resid = leading[:, 0]
        if self.leaves_out:
            resid = loo_residuals(chunk, mapped[:, factor_start:], resid)
        return resid, leading[:, 1:]

    def _by_matrices(
        self, matrices: _MapMatrices, chunk: RowChunk
    ) -> tuple[Floats, Floats]:
        """Return the same as `_by_map`, from the map's matrices."""
        if matrices.term is not None and matrices.unit_target is not None:
            of_target = (chunk.rows @ matrices.unit_target) ** 2
            of_unpenalized = chunk.leverages(matrices.term) - of_target
            leverage = chunk.fixed_effects_leverage + of_unpenalized
            chunk = replace(chunk, fixed_effects_leverage=leverage)
        resid = chunk.rows @ matrices.resid
        if self.leaves_out:
            resid = loo_residuals_factored(chunk, matrices.factor, resid)
        return resid, chunk.rows @ matrices.weights


class TermBases:
    """Lets the levels of one term share the leverages of its columns.

    Each level's target and unpenalised columns W together span the same space. A chunk
    remembers the leverages of a matrix, so they are computed once if all levels get the same.
    """

    def __init__(self) -> None:
        self._columns = np.zeros(0, int)
        self._basis = np.zeros(0)

    def of(self, target: Target) -> Floats | None:
        """Return M such that ``rows @ M`` is an orthonormal basis of W and the target.

        It is None where sharing would not pay.
        """
        problem = target.outcome
        unpenalized = problem.scaling.unpenalized
        pays = len(unpenalized) > len(target.d) and _is_tall(target)
        if not pays or problem.scaling.recoding is not None:
            return None
        columns = np.union1d(unpenalized, target.column)
        if not np.array_equal(columns, self._columns):
            identity = np.eye(problem.scaling.width + 1)
            parts = problem.unpenalized_factor(identity), _unit_target(target, identity)
            self._columns = columns
            self._basis = np.column_stack(parts)
        return self._basis


def _is_tall(target: Target) -> bool:
    """Say whether there are many more rows than columns."""
    return target.outcome.nobs > _TALL * (target.outcome.scaling.width + 1)


def _unit_target(target: Target, rows: Floats) -> Floats:
    """Map rows of ``[exog, endog]`` to the target's residual on W, scaled to unit length."""
    resid = target.outcome.scaling.partial_out(rows)[:, target.column]
    length = np.sqrt(target.outcome.nobs * target.treatment.mean_square)
    return np.asarray(resid / length)
