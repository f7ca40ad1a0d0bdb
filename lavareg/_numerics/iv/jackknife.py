"""Many instruments: the first stage's fitted values, less each row's or cluster's own part.

With ``H = F F'`` the first stage's hat matrix and M the controls' residual maker, the
instrument is ``w = (H - M D M) d``, where D has the diagonal blocks
``M_gg^(-1/2) H_gg M_gg^(-1/2)``. This follows Kolesar's (2013) unbiased jackknife; its use
with lava is ours.

The moments' covariance is the usual sandwich, plus a term from pairs of different clusters that
matters with many instruments (Chao, Swanson, Hausman, Newey and Woutersen 2012).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import iadd
from typing import NamedTuple

import numpy as np

from lavareg._numerics.iv.first_stage import (
    FirstStageFit,
    critical_t_squared,
    fit_first_stage,
)
from lavareg._numerics.iv.ratio import ratio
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
    row_squares,
)
from lavareg._numerics.tuning.search import Settings
from lavareg._records import LEAST_STRENGTH, Controls, ErrorRecord, Estimates, IVRecord
from lavareg._types import Floats, Ints

# Below this share of the hat matrix between different rows or clusters, it is rounding.
_LEAST_SHARED = 1e-9
NOTHING_SHARED = (
    "Each instrument varies within a single cluster or row, as when clustering by judge, so "
    "nothing is left once that is left out. Use instruments that several share, or cluster at "
    "a finer level, such as that at which they are assigned."
)


def jackknife(
    rows: Rows,
    problem: ReducedProblem,
    treatment: int,
    instruments: Ints,
    errors: ErrorRecord,
    settings: Settings,
) -> IVRecord:
    """Estimate the effect by jackknife IV, given the first stage's reduced problem.

    Among that problem's unpenalised columns, the controls come before any instruments.
    """
    scaling = problem.scaling
    nobs = problem.nobs
    controls = int(np.count_nonzero(~np.isin(scaling.unpenalized, instruments)))
    unshrunk = scaling.unpenalized[controls:]
    fit = fit_first_stage(rows, problem, treatment, len(unshrunk) > 0, settings)
    sums = _JackknifeSums.of(rows, fit, treatment, controls)

    squared_norm = len(unshrunk) + fit.smoother.squared_norm()
    off_diagonal = squared_norm - sums.diagonal[1]
    if off_diagonal <= _LEAST_SHARED * squared_norm:
        raise ValueError(NOTHING_SHARED)
    # H has low rank, so it stands in for H - M D M, scaled to the same norm.
    scale = off_diagonal / (squared_norm - sums.diagonal[0])
    traces = [[np.einsum("ij,ji->", a, b) for a in sums.crossed] for b in sums.crossed]
    between = scale * (np.array(traces) - sums.own)
    sums.crossed.clear()
    cov = sums.scores[:, :2].T @ sums.scores[:, :2]
    # The second term is unbiased, so by chance it can make a variance negative.
    cov = cov + between if np.linalg.eigvalsh(cov + between)[0] > 0 else cov

    # Were they irrelevant, the best instrument would still have passed its test.
    selection_bias = (critical_t_squared(problem) - 1) / np.sqrt(2 * off_diagonal)
    if not len(fit.support):
        selection_bias = 0.0
    strength_given = partial(_strength, sums.moments[1], selection_bias)
    strength = strength_given(between[1, 1])
    residual_strength = np.nan
    if strength <= LEAST_STRENGTH:
        pairs = _residual_pairs(rows, fit, treatment, controls)
        residual_strength = strength_given(scale * pairs)

    sparse, dense = map(scaling.original_units, fit.coefficients())
    d_less_fitted = np.append(-sparse - dense, 0.0)
    d_less_fitted[treatment] = 1.0
    sparse[unshrunk] = scaling.coef_on_unpenalized[controls:] @ d_less_fitted
    overlap = np.square(sums.scores[:, 2] / sums.scores[:, 2].sum()).sum()
    moments = Estimates.of(
        sums.moments,
        cov,
        errors.test_df(nobs),
        np.full((2, 2), overlap),
        np.full(2, 1 / overlap),
    )
    df_resid = problem.df_resid + len(unshrunk) - 1
    return IVRecord(
        method="lava",
        case="jackknife",
        targets=np.array([treatment]),
        estimates=ratio(moments),
        errors=replace(errors, cov_type="many IV", n_effective=[float(1 / overlap)]),
        controls=[
            Controls(np.zeros(0, int), scaling.collinear, scaling.thin, False, df_resid)
        ],
        seed=settings.seed,
        instruments=instruments,
        moments=moments,
        strength=strength,
        residual_strength=residual_strength,
        sparse=sparse,
        dense=dense,
        lambda2=float(fit.lambda2),
        first_df=float(len(unshrunk) + fit.smoother.df),
    )


@dataclass(frozen=True)
class _JackknifeSums:
    """The sums over clusters from which the moments and their covariance follow.

    Let y and d be multiplied by ``M_gg^(-1/2)``, and let ``a_g = F_g' d_g`` and
    ``b_g = F_g' y_g``.

    Attributes
    ----------
    moments, scores : ndarray (2,) and (clusters, 3)
        ``w'y`` and ``w'd``; and within each cluster ``w'y``, ``w'd`` and ``w'w``.
    crossed, own : two ndarrays (m, m), and ndarray (2, 2)
        The sums of ``b a'`` and ``a a'``; and of the products of the scalars ``b'a`` and
        ``a'a``.
    diagonal : ndarray (2,)
        The sums of the squared Frobenius norms of ``H_gg`` and of ``M_gg^(-1/2) H_gg``.
    """

    moments: Floats
    scores: Floats
    crossed: list[Floats]
    own: Floats
    diagonal: Floats

    @classmethod
    def of(
        cls, rows: Rows, fit: FirstStageFit, treatment: int, controls: int
    ) -> "_JackknifeSums":
        """Form the instrument w and its sums, in one pass, and a second if there are controls.

        ``treatment`` is the position of d, and ``controls`` counts the unpenalised controls W.

        Let y and d be net of W and the fixed effects, whose residual maker is M, so
        ``M d = d``. Let ``H = F F'`` be the instruments' hat matrix, and
        ``S_g = M_gg^(-1/2)``. The *own part* of cluster g is
        ``o_g = S_g H_gg S_g d_g = S_g F_g a_g``, with ``a_g = F_g' S_g d_g``. So::

            w   = (H - M D M) d = H d - M o
            w'y = (H d - o)'y, and likewise w'd, as M y = y
            M o = (o net of the fixed effects) - W W'o

        The moments are thus sums over chunks. But w itself needs the total ``W'o``, which is
        why it takes a second pass.

        The covariance's term for pairs of clusters is a sum over ``g != h`` of products such
        as ``(a_g' b_h) (a_h' b_g)``, with ``b_g = F_g' S_g y_g``. The sum over all g and h is
        the trace of a product of two ``crossed`` matrices, and ``own`` has the terms with
        ``g = h``.
        """
        nobs = fit.problem.nobs
        nested, omitted = rows.fixed_effect_ranks()
        # Fixed effects whose leverage is too costly to compute get their mean leverage.
        mean_m = 1 - omitted / (nobs - nested)
        maps = _Maps.of(fit, treatment, controls)

        fitted = np.empty(nobs)
        own_part = np.empty(nobs)
        scaled = np.empty((nobs, 2))  # S y and S d.
        moments = np.zeros(2)
        b_times_a: Floats | float = 0.0
        a_times_a: Floats | float = 0.0
        own = np.zeros((2, 2))
        diagonal = np.zeros(2)
        own_part_on_W = np.zeros(controls)
        for at, chunk in rows.chunks(clustered=True, kind=Pass.EACH_ROW):
            W = _times(chunk, maps.to_W)
            y_and_d = chunk.rows @ maps.to_y_and_d
            times_S = _inverse_sqrt_m(chunk, W, mean_m)
            scaled[at] = times_S(y_and_d)
            scaled_y, scaled_d = scaled[at].T
            fitted[at] = chunk.rows @ maps.to_fitted
            F = _times(chunk, maps.to_F)
            b = chunk.cluster_sums(F, scaled_y)
            a = chunk.cluster_sums(F, scaled_d)
            Fa, squared_norms = _diagonal_blocks(chunk, F, a, scaled_d, times_S)
            own_part[at] = times_S(Fa[:, None])[:, 0]
            inner_products = chunk.cluster_sums(
                scaled[at], Fa
            )  # b'a and a'a by cluster.

            moments += (fitted[at] - own_part[at]) @ y_and_d
            # These are large, so each total is added to the new term in place.
            b_times_a = iadd(cross_product(b, a), b_times_a)
            a_times_a = iadd(cross_product(a, a), a_times_a)
            own += inner_products.T @ inner_products
            diagonal += squared_norms
            own_part_on_W += own_part[at] @ W

        w = fitted - rows.net_of_fixed_effects(own_part)
        if controls:
            to_projection = maps.to_W @ own_part_on_W
            for at, chunk in rows.chunks(clustered=False, kind=Pass.SCORES):
                w[at] += chunk.rows @ to_projection
        scores = w[:, None] * np.column_stack([scaled, w])
        if rows.clusters is not None:
            scores = np.column_stack([np.bincount(rows.clusters, s) for s in scores.T])
        crossed = [np.asarray(b_times_a), np.asarray(a_times_a)]
        return cls(moments, scores, crossed, own, diagonal)


class _Maps(NamedTuple):
    """Matrices that multiply rows of ``[exog, endog]`` to give what the jackknife needs.

    They give an orthonormal basis W of the controls; the factor F of the instruments' hat
    matrix ``H = F F'``; y and d net of the controls; and the first stage's fit ``H d``.
    """

    to_W: Floats
    to_F: Floats
    to_y_and_d: Floats
    to_fitted: Floats

    @classmethod
    def of(cls, fit: FirstStageFit, treatment: int, controls: int) -> "_Maps":
        """Build the maps. The first ``controls`` unpenalised columns are no instruments."""
        problem = fit.problem
        scaling = problem.scaling
        y_and_d = [-1, treatment]
        to_W, to_F = np.hsplit(_to_hat_factor(fit), [controls])
        # The problem partials out unpenalised instruments too, so their part is added back.
        # They are F's first columns, on which y and d have these coordinates.
        coef = scaling.coef_on_unpenalized[:, y_and_d]
        on_unshrunk = np.sqrt(problem.nobs) * scaling.R_unpenalized[controls:] @ coef
        explained = to_F[:, : len(on_unshrunk)] @ on_unshrunk
        _, explained_of_d = explained.T
        partialled = scaling.partialling_matrix()
        to_shrunk_fit = scaling.standardized(partialled) @ _standardized_coef(fit)
        return cls(
            to_W=to_W,
            to_F=to_F,
            to_y_and_d=partialled[:, y_and_d] + explained,
            to_fitted=explained_of_d + to_shrunk_fit,
        )


def _standardized_coef(fit: FirstStageFit) -> Floats:
    """Return coefficients (p,) on the penalised instruments that give the fitted values."""
    return fit.problem.Rt @ (fit.fitted / fit.problem.eigenvalues)


def _to_hat_factor(fit: FirstStageFit) -> Floats:
    """Return T (columns + 1, m), such that the first stage's hat matrix is ``X T T' X'``.

    X is ``[exog, endog]``. The unpenalised columns' part of T comes first.
    """
    problem = fit.problem
    identity = SparseRows.identity(problem.scaling.width + 1)
    _, to_U = problem.rotate(identity)
    shrunk = fit.smoother.factor(to_U)
    del to_U  # It is as large as the result.
    unshrunk = problem.unpenalized_factor(identity)
    return np.hstack([unshrunk, shrunk]) if unshrunk.size else shrunk


def _times(chunk: RowChunk, matrix: Floats) -> DenseOrSparse:
    """Return ``rows @ matrix``. With clusters it is dense, for blocks of a hat matrix."""
    if chunk.indptr is None:
        return chunk.times(matrix)
    return chunk.rows @ matrix


def _inverse_sqrt_m(
    chunk: RowChunk, W: DenseOrSparse, mean_m: float
) -> Callable[[Floats], Floats]:
    """Return the function that multiplies a chunk's columns by ``M_gg^(-1/2)`` in each cluster.

    ``M = mean_m * (I - W W' - P)``, for the controls' basis W and the fixed effects' hat matrix
    P. ``mean_m`` is one less the mean leverage of any fixed effects that P omits. Directions of
    leverage one are multiplied by zero.
    """

    def multiplier(leverage: Floats) -> Floats:
        m = np.maximum((1 - leverage) * mean_m, LEVERAGE_ONE)
        return np.where(1 - leverage > LEVERAGE_ONE, m**-0.5, 0.0)

    if chunk.indptr is None:
        by_row = multiplier(total_leverages(chunk, W))
        return partial(np.multiply, by_row[:, None])
    # In a cluster, the factor's singular vectors have the leverages values**2. All other
    # directions have none, and are multiplied by mean_m**-0.5.
    factor = np.hstack([as_dense(W), chunk.fixed_effects_factor])
    groups = clusters_by_size(chunk.indptr)
    svds = [np.linalg.svd(factor[rows], full_matrices=False) for rows in groups]

    def apply(columns: Floats) -> Floats:
        result = columns * mean_m**-0.5
        for rows, (vectors, values, _) in zip(groups, svds, strict=True):
            coordinates = vectors.transpose(0, 2, 1) @ columns[rows]
            extra = multiplier(values**2) - mean_m**-0.5
            result[rows] += vectors @ (extra[:, :, None] * coordinates)
        return result

    return apply


def _diagonal_blocks(
    chunk: RowChunk,
    F: DenseOrSparse,
    a: DenseOrSparse,
    d: Floats,
    times_S: Callable[[Floats], Floats],
) -> tuple[Floats, Floats]:
    """Return ``H_gg d_g`` for a chunk's rows, and two sums over its clusters g.

    ``H_gg = F_g F_g'``, ``a`` has the rows ``F_g' d_g``, and ``times_S`` multiplies by a
    matrix ``S_g`` in each cluster. The sums are of the squared entries of ``H_gg`` and of
    ``S_g H_gg``.
    """
    if chunk.indptr is None:
        h = row_squares(F)
        return h * d, np.array([h @ h, np.square(times_S(h[:, None])).sum()])
    F = as_dense(F)
    SF = times_S(F)
    squares_of_H = 0.0
    squares_of_SH = 0.0
    for rows in clusters_by_size(chunk.indptr):
        Fg = F[rows]
        SFg = SF[rows]
        Ft = Fg.transpose(0, 2, 1)
        if rows.shape[1] <= F.shape[1]:
            squares_of_H += np.square(Fg @ Ft).sum()
            squares_of_SH += np.square(SFg @ Ft).sum()
        else:  # The cross-products are smaller than the blocks, and give the same sums.
            gram = Ft @ Fg
            squares_of_H += np.square(gram).sum()
            squares_of_SH += (SFg.transpose(0, 2, 1) @ SFg * gram).sum()
    a_by_row = np.repeat(as_dense(a), np.diff(chunk.indptr), axis=0)
    return np.einsum("ij,ij->i", F, a_by_row), np.array([squares_of_H, squares_of_SH])


def _residual_pairs(
    rows: Rows, fit: FirstStageFit, treatment: int, controls: int
) -> float:
    """Return the sum over clusters ``g != h`` of ``(v_g' H_gh v_h)**2``.

    ``v`` is the first stage's leave-one-cluster-out residual. With ``d`` in its place the
    sum is right for irrelevant instruments, but grows with the signal of a few rows of high
    leverage, so that a skewed instrument looks weak however strong it is.
    """
    scaling = fit.problem.scaling
    partialled = scaling.partialling_matrix()
    to_fitted = scaling.standardized(partialled) @ _standardized_coef(fit)
    to_resid = partialled[:, treatment] - to_fitted
    to_factor = _to_hat_factor(fit)
    # With s_g = F_g' v_g, each term is (s_g' s_h)**2. Their sum over all g and h is the
    # squared norm of sum_g s_g s_g', from which those with g = h are taken away.
    outer_products: Floats | float = 0.0
    same_cluster = 0.0
    for _, chunk in rows.chunks(clustered=True, kind=Pass.EACH_ROW):
        F = _times(chunk, to_factor)
        resid = loo_residuals(chunk, F, chunk.rows @ to_resid)
        scores = chunk.cluster_sums(F[:, controls:], resid)
        outer_products += cross_product(scores, scores)
        same_cluster += np.square(row_squares(scores)).sum()
    return float(np.square(outer_products).sum() - same_cluster)


def _strength(moment: float, selection_bias: float, half_variance: float) -> float:
    """Return the first-stage moment over its null standard error, less the bias of selection.

    Under irrelevant instruments the moment's variance is twice ``half_variance``. The bias is
    subtracted in full from a value that then still reaches `LEAST_STRENGTH`, and in proportion
    from others.
    """
    t = moment / np.sqrt(2 * half_variance) if half_variance > 0 else 0.0
    share_of_bias = min(1.0, t / (LEAST_STRENGTH + selection_bias))
    return float(t - selection_bias * share_of_bias)
