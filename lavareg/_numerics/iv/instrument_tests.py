"""The first-stage F statistic, and Hansen's (1982) test of overidentification.

Both are quadratic forms ``g' V^-1 g``. Here ``g = Z'v`` has the moments of the instruments Z,
net of the controls, and V is the sandwich of the scores ``Z_i e_i`` under a `Dependence`.

V is singular if some combination of the instruments is non-zero only in rows that are fitted
exactly, as with dummies for single rows. The tests then leave that combination out.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lavareg._numerics.effects.covariance import LEAVE_OUT, Dependence, Grouping
from lavareg._numerics.linalg import (
    pivoted_cholesky,
    row_squares,
    solve_triangular,
    spans,
)
from lavareg._numerics.reduction import ReducedProblem
from lavareg._numerics.rows.in_memory import Rows
from lavareg._numerics.rows.source import Pass, RowChunk
from lavareg._numerics.smoother import LEVERAGE_ONE, loo_residuals, total_leverages
from lavareg._numerics.sparse_rows import SparseRows, as_dense, cross_product
from lavareg._records import are_far_apart
from lavareg._types import Floats, Ints

# A combination of the instruments has no variance if it has under this share of the mean.
_LEAST_PIVOT = 1e-10
# The instruments are not rotated unless their eigenvalues are further apart than this.
_MOST_CONDITION = 1e7
# V is mostly noise with fewer rows or clusters for each instrument, or if a row has a higher
# leverage on the instruments, as one of a judge's five cases does.
_LEAST_UNITS_EACH = 3
_HIGH_LEVERAGE = 0.19


def classical_f(first: ReducedProblem) -> float:
    """Return the F statistic under homoskedasticity, for the first stage's reduced problem."""
    k = len(first.eigenvalues)
    if not k or not first.mse_orthogonal:
        return np.nan
    return float(
        first.Uty @ first.Uty / k / first.mse_orthogonal * (first.df_resid - k)
    )


class FirstStageF(NamedTuple):
    """A robust first-stage F, which ``is_effective`` if it is Montiel Olea and Pflueger's."""

    statistic: float
    is_effective: bool = False


def first_stage_f(
    first: ReducedProblem, treatment: int, dependence: Dependence
) -> FirstStageF:
    """Return the Wald statistic of all k instruments in the first stage, over k.

    ``first`` has the instruments as its penalised columns, and all controls partialled out.
    The result is NaN unless the rows and the clusters outnumber the instruments.

    Where few rows carry some instruments, as judges' dummies do, the inverse of V is mostly
    noise. The effective F, ``|U'd|**2 / trace(var(U'v))``, needs no inverse, and estimates the
    same under homoskedasticity (Montiel Olea and Pflueger 2013). There it replaces a Wald
    statistic that is far from both it and the classical F. It always does if an instrument
    predicts several rows exactly, as a judge who convicts all does: the Wald statistic would
    leave out the strongest instruments.
    """
    k, scaling = len(first.eigenvalues), first.scaling
    if not _has_covariance(first, dependence):
        return FirstStageF(np.nan)
    partialled = scaling.partialling_matrix()
    coef = first.Rt @ (first.Uty / first.eigenvalues)
    to_resid = partialled[:, treatment] - scaling.standardized(partialled) @ coef
    leaves_out = dependence.record.cov_type in LEAVE_OUT
    factors = [
        dependence.small_sample_factor(first, k, k, g) for g in dependence.groupings
    ]
    residuals = partial(_residuals, first, to_resid, leaves_out)
    V = _MomentCovariance.of(first, dependence, residuals, factors, leaves_out)
    if V is None:
        return FirstStageF(np.nan)
    wald = float(np.square(V.whitened(first.Uty[:, None])).mean())
    if V.is_singular and not dependence.units:
        rows = dependence.groupings[0].source
        count = partial(_count_leverage_one, first)
        if k - len(V.C) > rows.sum_over_chunks(count, False, Pass.LEAVE_OUT):
            return FirstStageF(V.effective_f(first.Uty), is_effective=True)
    is_poor = k > 1 and are_far_apart(wald, classical_f(first))
    if is_poor and (V.is_singular or _has_few_rows(first, dependence)):
        effective = V.effective_f(first.Uty)
        if are_far_apart(wald, effective):
            return FirstStageF(effective, is_effective=True)
    return FirstStageF(wald)


def _has_few_rows(first: ReducedProblem, dependence: Dependence) -> bool:
    """Return True if few rows or clusters carry some combination of the instruments."""
    if (dependence.units or first.nobs) < _LEAST_UNITS_EACH * len(first.eigenvalues):
        return True
    rows = dependence.groupings[0].source
    assert isinstance(rows, Rows)
    to_U = first.rotate(SparseRows.identity(first.scaling.width + 1))[1]
    chunks = rows.chunks(clustered=False, kind=Pass.SCORES)
    return any(chunk.leverages(to_U).max() > _HIGH_LEVERAGE for _, chunk in chunks)


def hansen_j(
    outcome: ReducedProblem,
    first: ReducedProblem,
    treatment: int,
    estimate: float,
    dependence: Dependence,
) -> tuple[float, int] | None:
    """Return Hansen's J and its degrees of freedom, or None if there is no such test.

    ``J = min_b (Z'y - b Z'd)' V^-1 (Z'y - b Z'd)``, where V has the ordinary residuals of
    two-stage least squares, ``y - estimate * d``, and no small-sample factor.
    """
    if len(first.eigenvalues) < 2 or not _has_covariance(first, dependence):
        return None
    partialled = first.scaling.partialling_matrix()
    to_resid = partialled[:, -1] - estimate * partialled[:, treatment]
    # Measuring y from the estimate keeps the digits of a small J.
    moments = np.column_stack([outcome.Uty - estimate * first.Uty, first.Uty])
    residuals, factors = partial(_residuals, first, to_resid, False), [1.0] * 3
    V = _MomentCovariance.of(first, dependence, residuals, factors, False)
    if V is None or len(V.C) < 2:
        return None
    y, d = V.whitened(moments).T
    return float(np.square(y - d * (d @ y) / (d @ d)).sum()), len(y) - 1


def _has_covariance(first: ReducedProblem, dependence: Dependence) -> bool:
    """Return True if the rows, and any clusters or periods, outnumber the instruments."""
    return 0 < len(first.eigenvalues) < min(first.df_resid, dependence.units or np.inf)


def _hat_factor(first: ReducedProblem, chunk: RowChunk) -> Any:
    """Return a chunk's rows of an orthonormal basis of the controls and the instruments."""

    def factor(rows: Any) -> Floats:
        return np.hstack([first.unpenalized_factor(rows), first.rotate(rows)[1]])

    return chunk.mapped(factor)


def _count_leverage_one(first: ReducedProblem, chunk: RowChunk) -> int:
    """Count the rows that the first stage fits exactly whatever their values."""
    leverages = total_leverages(chunk, _hat_factor(first, chunk))
    return int(np.count_nonzero(leverages > 1 - LEVERAGE_ONE))


def _residuals(
    first: ReducedProblem, to_resid: Floats, leaves_out: bool, chunk: RowChunk
) -> Floats:
    """Return a chunk's residuals ``rows @ to_resid``, or their leave-out form."""
    resid = chunk.rows @ to_resid
    if not leaves_out:
        return resid
    return loo_residuals(chunk, _hat_factor(first, chunk), resid)


def _score_products(
    grouping: Grouping, scores: Callable[[RowChunk], Any], leaves_out: bool
) -> Floats:
    """Return ``S' kernel(S)`` (q, q), for scores S with a row for each cluster."""
    source, clustered, _, kernel = grouping
    assert isinstance(source, Rows)
    chunks = source.chunks(clustered, Pass.LEAVE_OUT if leaves_out else Pass.SCORES)
    parts = (scores(chunk) for _, chunk in chunks)
    if kernel is not None:
        S = np.vstack(list(map(as_dense, parts)))
        return S.T @ kernel(S)
    total: Any = 0.0
    for S in parts:
        total += cross_product(S, S)
    return np.asarray(total)


class _MomentCovariance(NamedTuple):
    """V, the covariance of ``Z'v``, as ``C'C = (V * outer(unit, unit))[order][:, order]``.

    The instruments Z are the standardised columns ``X = sqrt(n) U R``. If those are nearly
    collinear they are ``sqrt(n) U``, which costs more and gives the same quadratic forms.
    ``Rt`` is then the identity.
    """

    nobs: int
    Rt: Floats
    unit: Floats
    C: Floats
    order: Ints

    @classmethod
    def of(
        cls,
        first: ReducedProblem,
        dependence: Dependence,
        residuals: Callable[[RowChunk], Floats],
        factors: Sequence[float],
        leaves_out: bool,
    ) -> "_MomentCovariance | None":
        """Sum V over the rows. Returns None if it is zero, or two-way and not definite."""
        s, scaling = first.eigenvalues, first.scaling
        rotates = s[0] > _MOST_CONDITION * s[-1]
        Rt = np.eye(len(s)) if rotates else first.Rt
        if rotates:
            identity = SparseRows.identity(scaling.width + 1)
            to_Z = first.rotate(identity)[1] * np.sqrt(first.nobs)

        def scores(chunk: RowChunk) -> Any:
            if rotates:
                Z = chunk.times(to_Z)
            else:
                Z = scaling.standardized(scaling.partial_out(chunk.rows))
            return chunk.cluster_sums(Z, residuals(chunk))

        V: Any = 0.0
        for grouping, factor in zip(dependence.groupings, factors, strict=False):
            V += grouping.sign * factor * _score_products(grouping, scores, leaves_out)
        unit = row_squares(Rt) ** -0.5
        size = float(np.mean(V.diagonal() * unit**2))
        V *= unit
        V *= unit[:, None]
        found = cls(
            first.nobs, Rt, unit, *pivoted_cholesky(V, _LEAST_PIVOT * abs(size))
        )
        if not len(found.C) or (found.is_singular and len(dependence.groupings) > 1):
            return None
        return found

    @property
    def is_singular(self) -> bool:
        """Whether some combination of the instruments has no variance."""
        return len(self.C) < self.Rt.shape[1]

    def whitened(self, moments: Floats) -> Floats:
        """Return ``V^(-1/2) Z'v`` (rank, m), given ``moments = U'v / sqrt(n)`` (k, m)."""
        rank, count = self.C.shape
        kept = self.order[:rank]
        leading = np.asfortranarray(self.C[:, :rank])
        if self.is_singular:
            null = np.zeros((count, count - rank))
            null[self.order[rank:]] = np.eye(count - rank)
            null[kept] = -solve_triangular(leading, self.C[:, rank:])
            null /= np.linalg.norm(null, axis=0)
            moments = _residual_on(self.Rt.T @ (self.unit[:, None] * null), moments)
        g = self.nobs * self.unit[:, None] * (self.Rt @ moments)
        return solve_triangular(leading, g[kept], "T")

    def effective_f(self, z: Floats) -> float:
        """Return ``z'z / trace(var(z))``, for ``z = U'v / sqrt(n) = (R R')^-1 R Z'v / n``."""
        total = 0.0
        for span in spans(self.Rt.shape[1], len(self.Rt)):
            Rt = self.Rt[:, span]
            to_U = Rt / row_squares(Rt.T) / self.unit[:, None]
            total += np.square(self.C @ to_U[self.order]).sum()
        return float(z @ z * self.nobs**2 / total)


def _residual_on(columns: Floats, vectors: Floats) -> Floats:
    """Return the residuals of vectors on columns, which may be collinear or rounding error."""
    C, order = pivoted_cholesky(columns.T @ columns, _LEAST_PIVOT)
    if not len(C):
        return vectors
    C, columns = C[:, : len(C)], columns[:, order[: len(C)]]
    return vectors - columns @ solve_triangular(
        C, solve_triangular(C, columns.T @ vectors, "T")
    )
