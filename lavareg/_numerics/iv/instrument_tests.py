"""The first-stage F statistic, and Hansen's (1982) test of overidentification.

Both are quadratic forms ``g' V^-1 g``. Here ``g = Z'v`` has the moments of the instruments Z,
net of the controls, and V is the sandwich of the scores ``Z_i e_i`` under a `Dependence`.

V is singular if some combination of the instruments is non-zero only in rows that are fitted
exactly, as with dummies for single rows. The tests then leave that combination out.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from lavareg._numerics.effects.covariance import Dependence, Grouping
from lavareg._numerics.linalg import (
    pivoted_cholesky,
    row_squares,
    solve_triangular,
    spans,
)
from lavareg._numerics.reduction import ReducedProblem
from lavareg._numerics.rows.in_memory import Rows
from lavareg._numerics.rows.source import Pass, RowChunk
from lavareg._numerics.smoother import (
    LEVERAGE_ONE,
    clusters_by_size,
    loo_residuals,
    total_leverages,
)
from lavareg._numerics.sparse_rows import (
    DenseOrSparse,
    SparseRows,
    as_dense,
    cross_product,
)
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
# V is much too small where the clusters' residuals show less than this share of a variance.
_LEAST_VISIBLE_SHARE = 0.5


def classical_f(first: ReducedProblem) -> float:
    """Return the F statistic under homoskedasticity, for the first stage's reduced problem."""
    k = len(first.eigenvalues)
    if not k or not first.mse_orthogonal:
        return np.nan
    explained = first.Uty @ first.Uty
    return float(explained / k / first.mse_orthogonal * (first.df_resid - k))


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

    The residuals hide the variance of an instrument that lies within one cluster, as when
    clustering by judge. If they hide most of the instruments' variance, both statistics are
    overstated, and one far above the classical F is replaced by NaN.
    """
    if not _has_covariance(first, dependence):
        return FirstStageF(np.nan)
    k = len(first.eigenvalues)
    partialled = first.scaling.partialling_matrix()
    coef = first.Rt @ (first.Uty / first.eigenvalues)
    to_resid = partialled[:, treatment] - first.scaling.standardized(partialled) @ coef
    leaves_out = dependence.leaves_out
    factors = [
        dependence.small_sample_factor(first, k, k, g) for g in dependence.groupings
    ]
    residuals = partial(_residuals, first, to_resid, leaves_out)
    V = _MomentCovariance.of(first, dependence, residuals, factors, leaves_out)
    if V is None:
        return FirstStageF(np.nan)
    wald = float(np.square(V.whitened(first.Uty[:, None])).mean())
    if V.is_singular and not dependence.units:
        # A row of leverage one costs V one rank. Any more is lost to exact predictions.
        rows = dependence.groupings[0].source
        count = partial(_count_leverage_one, first)
        leverage_one = rows.sum_over_chunks(count, clustered=False, kind=Pass.LEAVE_OUT)
        if k - V.rank > leverage_one:
            return FirstStageF(V.effective_f(first.Uty), is_effective=True)
    classical = classical_f(first)
    found = FirstStageF(wald)
    if k == 1 or not are_far_apart(wald, classical):
        return found
    visible = _visible_shares(first, dependence)
    hides_some = visible.min() < _LEAST_VISIBLE_SHARE
    if V.is_singular or hides_some or _has_few_rows(first, dependence):
        effective = V.effective_f(first.Uty)
        if are_far_apart(wald, effective):
            found = FirstStageF(effective, is_effective=True)
    hides_most = visible.mean() < _LEAST_VISIBLE_SHARE
    is_higher = found.statistic > classical
    if hides_most and is_higher and are_far_apart(found.statistic, classical):
        return FirstStageF(np.nan)
    return found


def _visible_shares(first: ReducedProblem, dependence: Dependence) -> Floats:
    """Return the share of its variance that V shows, for k combinations of the instruments.

    Let U be an orthonormal basis of the instruments, and H the first stage's hat matrix. Under
    independent errors of variance one, the moments have the covariance I, but their sandwich
    has the mean ``sum_g U_g' (I - H_gg) U_g``. The shares are its eigenvalues. Without clusters
    or periods they are taken as one.
    """
    k = len(first.eigenvalues)
    if not dependence.units:
        return np.ones(k)
    visible = np.eye(k)
    for source, clustered, sign, _ in dependence.groupings:
        assert isinstance(source, Rows)
        for _, chunk in source.chunks(clustered, Pass.LEAVE_OUT):
            visible -= sign * _hidden_variance(first, chunk)
    return np.linalg.eigvalsh(visible)


def _hidden_variance(first: ReducedProblem, chunk: RowChunk) -> Floats:
    """Return the sum of ``U_g' H_gg U_g`` (k, k) over a chunk's clusters g."""
    assert chunk.indptr is not None
    _, U = first.rotate(chunk.rows)
    W = first.unpenalized_factor(chunk.rows)
    F = np.hstack([W, U, chunk.fixed_effects_factor])  # H_gg = F_g F_g'.
    HU = np.empty_like(U)
    for rows in clusters_by_size(chunk.indptr):
        Fg = F[rows]
        Ft = Fg.transpose(0, 2, 1)
        # Multiply in the order that keeps the product in between small.
        if rows.shape[1] <= F.shape[1]:
            HU[rows] = (Fg @ Ft) @ U[rows]
        else:
            HU[rows] = Fg @ (Ft @ U[rows])
    return U.T @ HU


def _has_few_rows(first: ReducedProblem, dependence: Dependence) -> bool:
    """Return True if few rows or clusters carry some combination of the instruments."""
    units = dependence.units or first.nobs
    if units < _LEAST_UNITS_EACH * len(first.eigenvalues):
        return True
    rows = dependence.groupings[0].source
    assert isinstance(rows, Rows)
    _, to_U = first.rotate(SparseRows.identity(first.scaling.width + 1))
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
    two-stage least squares, ``y - estimate * d``, and no small-sample factor. ``outcome`` and
    ``first`` are the regressions of y and of d, the column ``treatment``, on the instruments Z.
    """
    if len(first.eigenvalues) < 2 or not _has_covariance(first, dependence):
        return None
    partialled = first.scaling.partialling_matrix()
    to_resid = partialled[:, -1] - estimate * partialled[:, treatment]
    # Measuring y from the estimate keeps the digits of a small J.
    moments = np.column_stack([outcome.Uty - estimate * first.Uty, first.Uty])
    residuals = partial(_residuals, first, to_resid, False)
    factors = [1.0] * len(dependence.groupings)
    V = _MomentCovariance.of(first, dependence, residuals, factors, leaves_out=False)
    if V is None or V.rank < 2:
        return None
    # Once the moments are whitened, the minimum over b is least squares of one on the other.
    y, d = V.whitened(moments).T
    resid = y - d * (d @ y) / (d @ d)
    return float(np.square(resid).sum()), V.rank - 1


def _has_covariance(first: ReducedProblem, dependence: Dependence) -> bool:
    """Return True if the rows, and any clusters or periods, outnumber the instruments."""
    instruments = len(first.eigenvalues)
    units = dependence.units or np.inf
    return 0 < instruments < min(first.df_resid, units)


def _hat_factor(first: ReducedProblem, chunk: RowChunk) -> DenseOrSparse:
    """Return a chunk's rows of an orthonormal basis of the controls and the instruments."""

    def factor(rows: DenseOrSparse) -> Floats:
        _, U = first.rotate(rows)
        return np.hstack([first.unpenalized_factor(rows), U])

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
    grouping: Grouping, scores: Callable[[RowChunk], DenseOrSparse], leaves_out: bool
) -> Floats:
    """Return ``S'S`` (q, q), for scores S with a row for each cluster of a grouping.

    ``scores`` gives a chunk's rows of S, and needs leverages if it ``leaves_out``. If the
    grouping has a kernel, which weights pairs of periods, the result is ``S' kernel(S)``.
    """
    source, clustered, _, kernel = grouping
    assert isinstance(source, Rows)
    chunks = source.chunks(clustered, Pass.LEAVE_OUT if leaves_out else Pass.SCORES)
    parts = (scores(chunk) for _, chunk in chunks)
    if kernel is not None:
        S = np.vstack(list(map(as_dense, parts)))
        return S.T @ kernel(S)
    total: Floats | float = 0.0
    for part in parts:
        total += cross_product(part, part)
    return np.asarray(total)


class _MomentCovariance(NamedTuple):
    """V, the covariance of the moments ``Z'v`` of instruments Z and residuals v, factorised.

    ``C'C = (V * outer(unit, unit))[order][:, order]`` is a pivoted Cholesky factorisation,
    where ``unit`` has one over each instrument's root mean square.

    Z is the standardised columns ``X = sqrt(n) U R``. If those are nearly collinear it is
    ``sqrt(n) U``, which costs more and gives the same quadratic forms. ``Rt``, which is ``R'``,
    is then the identity.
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
        """Sum V over the rows. Returns None if it is zero, or two-way and not definite.

        ``residuals`` gives v in a chunk, and needs leverages if it ``leaves_out``.
        ``factors`` has a small-sample factor for each grouping of the ``dependence``.
        """
        s = first.eigenvalues
        scaling = first.scaling
        rotates = s[0] > _MOST_CONDITION * s[-1]
        Rt = np.eye(len(s)) if rotates else first.Rt
        if rotates:
            _, to_U = first.rotate(SparseRows.identity(scaling.width + 1))
            to_Z = np.multiply(to_U, np.sqrt(first.nobs), out=to_U)

        def scores(chunk: RowChunk) -> DenseOrSparse:
            if rotates:
                Z = chunk.times(to_Z)
            else:
                Z = scaling.standardized(scaling.partial_out(chunk.rows))
            return chunk.cluster_sums(Z, residuals(chunk))

        total: Floats | float = 0.0
        for grouping, factor in zip(dependence.groupings, factors, strict=True):
            total += (
                grouping.sign * factor * _score_products(grouping, scores, leaves_out)
            )
        V = np.asarray(total)
        unit = row_squares(Rt) ** -0.5
        mean_variance = float(np.mean(V.diagonal() * unit**2))
        V *= unit
        V *= unit[:, None]
        C, order = pivoted_cholesky(V, _LEAST_PIVOT * abs(mean_variance))
        found = cls(first.nobs, Rt, unit, C, order)
        is_two_way = len(dependence.groupings) > 1
        if not found.rank or (found.is_singular and is_two_way):
            return None
        return found

    @property
    def rank(self) -> int:
        """The rank of V."""
        return len(self.C)

    @property
    def is_singular(self) -> bool:
        """Whether some combination of the instruments has no variance."""
        return self.rank < self.Rt.shape[1]

    def whitened(self, moments: Floats) -> Floats:
        """Return ``V^(-1/2) Z'v`` (rank, m), given ``moments = U'v / sqrt(n)`` (k, m).

        If V is singular, the combinations of instruments without variance are partialled out.
        """
        rank, count = self.C.shape
        kept = self.order[:rank]
        triangle = np.asfortranarray(self.C[:, :rank])
        if self.is_singular:
            # A basis of V's null space: each dropped instrument less its fit on the kept ones.
            null = np.zeros((count, count - rank))
            null[self.order[rank:]] = np.eye(count - rank)
            null[kept] = -solve_triangular(triangle, self.C[:, rank:])
            null /= np.linalg.norm(null, axis=0)
            null_on_U = self.Rt.T @ (self.unit[:, None] * null)
            moments = _residual_on(null_on_U, moments)
        scaled_moments = self.nobs * self.unit[:, None] * (self.Rt @ moments)
        return solve_triangular(triangle, scaled_moments[kept], "T")

    def effective_f(self, z: Floats) -> float:
        """Return ``z'z / trace(var(z))``, for ``z = U'v / sqrt(n) = (R R')^-1 R Z'v / n``."""
        # Each entry of z is a combination t of the scaled moments over n, with the variance
        # |C t|**2 / n**2. The entries are taken a few at a time, to bound memory.
        total_variance = 0.0
        for span in spans(self.Rt.shape[1], len(self.Rt)):
            Rt = self.Rt[:, span]
            combinations = Rt / row_squares(Rt.T) / self.unit[:, None]
            total_variance += np.square(self.C @ combinations[self.order]).sum()
        return float(z @ z * self.nobs**2 / total_variance)


def _residual_on(columns: Floats, vectors: Floats) -> Floats:
    """Return the residuals of vectors on columns, which may be collinear or rounding error."""
    C, order = pivoted_cholesky(columns.T @ columns, _LEAST_PIVOT)
    rank = len(C)
    if not rank:
        return vectors
    triangle = C[:, :rank]
    independent = columns[:, order[:rank]]
    half_solved = solve_triangular(triangle, independent.T @ vectors, "T")
    coef = solve_triangular(triangle, half_solved)
    return vectors - independent @ coef
