"""Many instruments: the first stage's fitted values, less each row's or cluster's own part.

With ``H = R R'`` the first stage's hat matrix and ``M`` the controls' residual maker, the
instrument is ``(H - M D M) d``. ``D`` has the blocks ``M_gg^(-1/2) H_gg M_gg^(-1/2)``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from lavareg._numerics.effects.covariance import Covariance
from lavareg._numerics.iv.first_stage import Stage, choose, passing_t_squared
from lavareg._numerics.iv.ratio import LEAST_STRENGTH, Instrumented, Moments
from lavareg._numerics.reduction import ReducedProblem
from lavareg._numerics.rows.in_memory import Rows
from lavareg._numerics.rows.source import RowChunk
from lavareg._numerics.smoother import batches, free_hat, left_out, unpenalized_hat
from lavareg._numerics.tuning.search import Settings
from lavareg._types import Floats

_SINGLED_OUT = 1e-9
# Below this share of the hat matrix between different rows or clusters, it is rounding.
_LEAST_SHARED = 1e-9
NOTHING_SHARED = (
    "Each instrument varies within a single cluster or row, as when clustering by judge, so "
    "nothing is left once that is left out. Use instruments that several share, or cluster at "
    "a finer level, such as that at which they are assigned."
)


class ManyInstruments(Covariance):
    """Only labels the variance, which `jackknife` computes with the estimate."""

    labels = "robust (many IV)", "cluster (many IV)"
    kind = "valid with many instruments, "


def _standardizer(
    chunk: RowChunk, free: Floats, room: float
) -> Callable[[Floats], Floats]:
    """Return what multiplies columns by ``M_gg^(-1/2)``, or by zero where that is infinite."""

    def factors(leverage: Floats) -> Floats:
        left = 1 - leverage
        return np.where(
            left > _SINGLED_OUT, np.maximum(left * room, _SINGLED_OUT) ** -0.5, 0.0
        )

    if chunk.indptr is None:
        return partial(
            np.multiply,
            factors(chunk.fixed_effects_leverage + np.square(free).sum(axis=1))[
                :, None
            ],
        )
    found = [
        (rows, *np.linalg.svd(free[rows], full_matrices=False)[:2])
        for rows in batches(chunk.indptr)
    ]

    def apply(columns: Floats) -> Floats:
        result = columns * room**-0.5
        for rows, vectors, values in found:
            along = vectors.transpose(0, 2, 1) @ columns[rows]
            result[rows] += vectors @ (
                (factors(values**2) - room**-0.5)[:, :, None] * along
            )
        return result

    return apply


@dataclass
class _Sums:
    """Sums over clusters, with ``a_g = R_g' d_g`` and ``b_g = R_g' y_g`` of standardised rows.

    ``crossed`` has those of ``b a'`` and ``a a'``, ``own`` the products of ``b'a`` and
    ``a'a``, and ``diagonal`` the squared norms of ``H_gg`` and of ``M_gg^(-1/2) H_gg``.
    """

    crossed: Floats | float = 0.0
    own: Floats | float = 0.0
    diagonal: Floats | float = 0.0


def _diagonal_norms(
    chunk: RowChunk, hat: Floats, standardize: Callable[[Floats], Floats]
) -> Floats:
    scaled = standardize(hat)
    if chunk.indptr is None:
        return np.array(
            [
                np.square(np.einsum("ij,ij->i", each, hat)).sum()
                for each in (hat, scaled)
            ]
        )
    norms = np.zeros(2)
    for rows in batches(chunk.indptr):
        root = hat[rows]
        across = root.transpose(0, 2, 1)
        if root.shape[1] <= root.shape[2]:
            norms += [np.square(each @ across).sum() for each in (root, scaled[rows])]
        else:
            gram, other = across @ root, scaled[rows]
            norms += (
                np.square(gram).sum(),
                (other.transpose(0, 2, 1) @ other * gram).sum(),
            )
    return norms


def jackknife(
    rows: Rows,
    problem: ReducedProblem,
    treatment: int,
    controls: int,
    settings: Settings,
) -> Instrumented:
    """Estimate, given the reduced first stage.

    Its first ``controls`` partialled columns are controls, and the others instruments
    without a penalty.
    """
    scaling, nobs = problem.scaling, problem.nobs
    forced = scaling.unpenalized[controls:]
    stage = choose(rows, problem, treatment, len(forced) > 0, settings)
    nested, uncounted = rows.fixed_effect_ranks()
    # Fixed effects whose leverage is too costly to compute get their mean leverage.
    room = 1 - uncounted / (nobs - nested)
    on_forced = (
        scaling.R_unpenalized[controls:]
        @ scaling.coef_on_unpenalized[:, [-1, treatment]]
    )

    fitted, own = np.empty((2, nobs))
    standardized, control_rows = np.empty((nobs, 2)), np.empty((nobs, controls))
    sums, values = _Sums(), np.zeros(2)
    for at, chunk in rows.chunks(clustered=True, hat=True):
        partialled = scaling.partial_out(chunk.rows)
        unpenalized, first = (
            unpenalized_hat(problem, chunk),
            np.s_[controls : len(scaling.unpenalized)],
        )
        basis = problem.U_rows(partialled) / np.sqrt(nobs)
        hat = np.hstack([unpenalized[:, first], stage.hat_rows(basis)])
        through_forced = np.sqrt(nobs) * unpenalized[:, first] @ on_forced
        net = partialled[:, [-1, treatment]] + through_forced
        standardize = _standardizer(chunk, np.delete(unpenalized, first, axis=1), room)
        scaled = standardize(net)
        b, a = (chunk.cluster_sums(hat, column) for column in scaled.T)
        repeated = (
            a if chunk.indptr is None else np.repeat(a, np.diff(chunk.indptr), axis=0)
        )
        own[at] = standardize(np.einsum("ij,ij->i", hat, repeated)[:, None])[:, 0]
        fitted[at] = through_forced[:, 1] + basis @ stage.fitted * np.sqrt(nobs)
        standardized[at], control_rows[at] = scaled, unpenalized[:, :controls]
        values += (fitted[at] - own[at]) @ net
        products = np.array([np.einsum("ij,ij->i", each, a) for each in (b, a)])
        sums.crossed += np.array([b.T @ a, a.T @ a])
        sums.own += products @ products.T
        sums.diagonal += _diagonal_norms(chunk, hat, standardize)

    instrument = (
        fitted - rows.net_of_fixed_effects(own) + control_rows @ (own @ control_rows)
    )
    scores = instrument[:, None] * np.column_stack([standardized, instrument])
    if rows.clusters is not None:
        scores = np.column_stack(
            [np.bincount(rows.clusters, each) for each in scores.T]
        )
    hat_matrix = np.diag(1 - stage.shrinkage) + stage.active @ stage.active.T
    squared_norm = len(forced) + np.square(hat_matrix).sum()
    between, shared = _between(sums, squared_norm)
    # Were they irrelevant, the best instrument would still have passed its test.
    luck = (
        bool(len(stage.support))
        * (passing_t_squared(problem) - 1)
        / np.sqrt(2 * shared)
    )
    strength, residual_strength = _strength(values[1], between[1, 1], luck), np.nan
    if strength <= LEAST_STRENGTH:
        pairs = _residual_pairs(rows, stage, treatment, controls)
        scale = shared / (squared_norm - np.asarray(sums.diagonal)[0])
        residual_strength = _strength(values[1], pairs * scale, luck)
    cov = scores[:, :2].T @ scores[:, :2]
    # The second sum is unbiased, so by chance it can make a variance negative.
    cov = cov + between if np.linalg.eigvalsh(cov + between)[0] > 0 else cov

    sparse, dense = stage.parts()
    whole = np.append(-scaling.original_units(sparse + dense), 0.0)
    whole[treatment] = 1.0
    sparse = scaling.original_units(sparse)
    sparse[forced] = scaling.coef_on_unpenalized[controls:] @ whole
    return Instrumented(
        case="jackknife",
        moments=Moments(values, cov),
        strength=strength,
        residual_strength=residual_strength,
        sparse=sparse,
        dense=scaling.original_units(dense),
        lambda2=stage.lambda2,
        first_df=float(len(forced) + stage.df),
        selected=np.zeros(0, int),
        collinear=scaling.collinear,
        thin=scaling.thin,
        penalized=False,
        df_resid=nobs - (problem.unpenalized_rank - len(forced)) - 1,
        n_effective=float(scores[:, 2].sum() ** 2 / (scores[:, 2] @ scores[:, 2])),
    )


def _residual_pairs(rows: Rows, stage: Stage, treatment: int, controls: int) -> float:
    """Return the sum over clusters ``g != h`` of ``(v_g' H_gh v_h)**2``.

    ``v`` is the first stage's leave-one-cluster-out residual. With ``d`` in its place the
    sum is right for irrelevant instruments, but grows with the signal of a few rows of high
    leverage, so that a skewed instrument looks weak however strong it is.
    """
    problem = stage.problem
    free, crossed, own = slice(controls, len(problem.scaling.unpenalized)), 0.0, 0.0
    for _, chunk in rows.chunks(clustered=True, hat=True):
        partialled = problem.scaling.partial_out(chunk.rows)
        basis, unpenalized = (
            problem.U_rows(partialled),
            free_hat(problem, chunk.rows),
        )
        penalized = stage.hat_rows(basis / np.sqrt(problem.nobs))
        residual = left_out(
            chunk,
            np.hstack([unpenalized, penalized]),
            partialled[:, treatment] - basis @ stage.fitted,
        )
        scores = chunk.cluster_sums(
            np.hstack([unpenalized[:, free], penalized]), residual
        )
        crossed += scores.T @ scores
        own += np.square(np.square(scores).sum(axis=1)).sum()
    return float(np.square(crossed).sum() - own)


def _strength(product: float, half_variance: float, luck: float) -> float:
    """Take off the luck in full from what passes the threshold, and in part from the rest."""
    plain = product / np.sqrt(2 * half_variance) if half_variance > 0 else 0.0
    return float(plain - luck * min(1.0, plain / (LEAST_STRENGTH + luck)))


def _between(sums: _Sums, squared_norm: float) -> tuple[Floats, float]:
    """Return the covariance that pairs of different rows or clusters add, and their norm.

    ``H`` has low rank and stands in for ``H - M D M``, scaled to the same norm.
    """
    plain, standardized = np.broadcast_to(sums.diagonal, 2)
    shared = squared_norm - standardized
    if shared <= _LEAST_SHARED * squared_norm:
        raise ValueError(NOTHING_SHARED)
    crossed = np.asarray(sums.crossed)
    pairs = np.einsum("aij,bji->ab", crossed, crossed) - sums.own
    return pairs * shared / (squared_norm - plain), shared
