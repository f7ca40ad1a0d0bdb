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
from typing import Any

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
    scaling, nobs = problem.scaling, problem.nobs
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
    strength_given = partial(
        _strength, sums.moments[1], selection_bias * bool(len(fit.support))
    )
    strength, residual_strength = strength_given(between[1, 1]), np.nan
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
        """Make one pass over the rows. ``controls`` counts the unpenalised control columns."""
        problem, scaling, sqrt_n = (
            fit.problem,
            fit.problem.scaling,
            np.sqrt(fit.problem.nobs),
        )
        nested, omitted = rows.fixed_effect_ranks()
        # Fixed effects whose leverage is too costly to compute get their mean leverage.
        mean_m = 1 - omitted / (problem.nobs - nested)
        coef = scaling.coef_on_unpenalized[:, [-1, treatment]]
        on_unshrunk = sqrt_n * scaling.R_unpenalized[controls:] @ coef

        # These combinations of the columns give the controls' basis W, the factor F, y and d
        # net of the controls, and d's fit.
        to_W, to_F = np.hsplit(_to_hat_factor(fit), [controls])
        partialled = scaling.partialling_matrix()
        explained = to_F[:, : len(on_unshrunk)] @ on_unshrunk
        of_instruments = problem.Rt @ (fit.fitted / problem.eigenvalues)
        to_net = partialled[:, [-1, treatment]] + explained
        to_fitted = explained[:, 1] + scaling.standardized(partialled) @ of_instruments

        (fitted, own_part), y_and_d = (
            np.empty((2, problem.nobs)),
            np.empty((problem.nobs, 2)),
        )
        totals: list[Any] = [0.0] * 6
        for at, chunk in rows.chunks(clustered=True, kind=Pass.EACH_ROW):
            W, net = _times(chunk, to_W), chunk.rows @ to_net
            standardize = _inverse_sqrt_m(chunk, W, mean_m)
            y_and_d[at], fitted[at] = standardize(net), chunk.rows @ to_fitted
            F = _times(chunk, to_F)
            b, a = (chunk.cluster_sums(F, column) for column in y_and_d[at].T)
            Hd, norms = _diagonal_blocks(chunk, F, a, y_and_d[at, 1], standardize)
            own_part[at] = standardize(Hd[:, None])[:, 0]
            scalars = chunk.cluster_sums(y_and_d[at], Hd)
            terms = (
                (fitted[at] - own_part[at]) @ net,
                cross_product(b, a),
                cross_product(a, a),
                scalars.T @ scalars,
                norms,
                own_part[at] @ W,
            )
            totals = list(map(iadd, terms, totals))

        w = fitted - rows.net_of_fixed_effects(own_part)
        if controls:
            combination = to_W @ totals[5]
            for at, chunk in rows.chunks(clustered=False, kind=Pass.SCORES):
                w[at] += chunk.rows @ combination
        scores = w[:, None] * np.column_stack([y_and_d, w])
        if rows.clusters is not None:
            scores = np.column_stack([np.bincount(rows.clusters, s) for s in scores.T])
        return cls(totals[0], scores, totals[1:3], *totals[3:5])


def _to_hat_factor(fit: FirstStageFit) -> Floats:
    """Return T (columns + 1, m), such that the first stage's hat matrix is ``X T T' X'``.

    X is ``[exog, endog]``. The unpenalised columns' part of T comes first.
    """
    problem = fit.problem
    identity = SparseRows.identity(problem.scaling.width + 1)
    shrunk = fit.smoother.factor(problem.rotate(identity)[1])
    unshrunk = problem.unpenalized_factor(identity)
    return np.hstack([unshrunk, shrunk]) if unshrunk.size else shrunk


def _times(chunk: RowChunk, matrix: Floats) -> Any:
    """Return ``rows @ matrix``. With clusters it is dense, as blocks of H need that."""
    if chunk.indptr is None:
        return chunk.times(matrix)
    return chunk.rows @ matrix


def _inverse_sqrt_m(
    chunk: RowChunk, W: Any, mean_m: float
) -> Callable[[Floats], Floats]:
    """Return the function that multiplies a chunk's columns by ``M_gg^(-1/2)`` in each cluster.

    ``M = mean_m * (I - W W' - P)``, for the controls' basis W and the fixed effects' hat matrix
    P. Directions of leverage one are multiplied by zero.
    """

    def multiplier(leverage: Floats) -> Floats:
        m = np.maximum((1 - leverage) * mean_m, LEVERAGE_ONE)
        return np.where(1 - leverage > LEVERAGE_ONE, m**-0.5, 0.0)

    if chunk.indptr is None:
        return partial(np.multiply, multiplier(total_leverages(chunk, W))[:, None])
    factor = np.hstack([as_dense(W), chunk.fixed_effects_factor])
    groups = clusters_by_size(chunk.indptr)
    svds = [np.linalg.svd(factor[rows], full_matrices=False) for rows in groups]

    def apply(columns: Floats) -> Floats:
        result = columns * mean_m**-0.5
        for rows, (vectors, values, _) in zip(groups, svds, strict=True):
            along = vectors.transpose(0, 2, 1) @ columns[rows]
            extra = multiplier(values**2) - mean_m**-0.5
            result[rows] += vectors @ (extra[:, :, None] * along)
        return result

    return apply


def _diagonal_blocks(
    chunk: RowChunk, F: Any, a: Any, d: Floats, standardize: Callable[[Floats], Floats]
) -> tuple[Floats, Floats]:
    """Return ``H_gg d_g`` in a chunk, given ``a_g = F_g' d_g``, and its ``diagonal`` sums."""
    if chunk.indptr is None:
        h = row_squares(F)
        return h * d, np.array([h @ h, np.square(standardize(h[:, None])).sum()])
    norms, G = np.zeros(2), standardize(F)
    for rows in clusters_by_size(chunk.indptr):
        Fg, Gg = F[rows], G[rows]
        Ft = Fg.transpose(0, 2, 1)
        if rows.shape[1] <= F.shape[1]:
            norms += np.square(Fg @ Ft).sum(), np.square(Gg @ Ft).sum()
        else:
            gram = Ft @ Fg
            norms += np.square(gram).sum(), (Gg.transpose(0, 2, 1) @ Gg * gram).sum()
    return np.einsum("ij,ij->i", F, np.repeat(a, np.diff(chunk.indptr), 0)), norms


def _residual_pairs(
    rows: Rows, fit: FirstStageFit, treatment: int, controls: int
) -> float:
    """Return the sum over clusters ``g != h`` of ``(v_g' H_gh v_h)**2``.

    ``v`` is the first stage's leave-one-cluster-out residual. With ``d`` in its place the
    sum is right for irrelevant instruments, but grows with the signal of a few rows of high
    leverage, so that a skewed instrument looks weak however strong it is.
    """
    problem, own = fit.problem, 0.0
    crossed: Any = 0.0
    partialled = problem.scaling.partialling_matrix()
    coef = problem.Rt @ (fit.fitted / problem.eigenvalues)
    to_resid = (
        partialled[:, treatment] - problem.scaling.standardized(partialled) @ coef
    )
    to_factor = _to_hat_factor(fit)
    for _, chunk in rows.chunks(clustered=True, kind=Pass.EACH_ROW):
        F = _times(chunk, to_factor)
        resid = loo_residuals(chunk, F, chunk.rows @ to_resid)
        scores = chunk.cluster_sums(F[:, controls:], resid)
        crossed += cross_product(scores, scores)
        own += np.square(row_squares(scores)).sum()
    return float(np.square(crossed).sum() - own)


def _strength(moment: float, selection_bias: float, half_variance: float) -> float:
    """Return the first-stage moment over its null standard error, less the bias of selection.

    The bias is subtracted in full from a value that still passes, and in proportion from
    others.
    """
    t = moment / np.sqrt(2 * half_variance) if half_variance > 0 else 0.0
    return float(t - selection_bias * min(1.0, t / (LEAST_STRENGTH + selection_bias)))
