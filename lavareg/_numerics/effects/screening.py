"""Two checks for confounders that the usual steps would miss. Both are ours.

`forward_stepwise` adds controls by their GLS t statistics, with the dense part as a random
effect. `screen_thin_columns` tests whether the columns of near-zero variance, which a fit for
prediction leaves out, predict the outcome or the target.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from lavareg._numerics.columns import ColumnRoles
from lavareg._numerics.lava import k_transform
from lavareg._numerics.linalg import column_basis, row_squares
from lavareg._numerics.reduction import ReducedProblem, reduce_many
from lavareg._numerics.rows.source import SampleStats
from lavareg._numerics.threads import one_thread
from lavareg._numerics.tuning.noise import reml_given
from lavareg._types import Floats, Ints, Mask

# Stepwise selection adds a control whose t statistic exceeds this.
_LEAST_T = 3.3
# The chance of keeping any thin column when none predicts a response.
_SIZE = 0.01
# A residual with under this share of the squared norm is rounding error.
_NEGLIGIBLE = 1e-16


def forward_stepwise(problems: Sequence[ReducedProblem], selected: Ints) -> Ints:
    """Add to a selection, one at a time, the control with the largest t in any regression."""
    first, problems = problems[0], [each for each in problems if not each.is_exact]
    if not problems or not len(first.eigenvalues):
        return selected
    for _ in range(min(first.nobs // 10, first.df_resid - len(selected) - 5)):
        t = np.max([_t_to_enter(each, selected) for each in problems], axis=0)
        # Rounding must not choose among identical columns.
        best = int(np.argmax(t >= t.max() * (1 - 1e-7)))
        if t[best] <= _LEAST_T:
            break
        selected = np.union1d(selected, [best])
    return selected


@one_thread()
def _t_to_enter(problem: ReducedProblem, selected: Ints) -> Floats:
    """Return each control's absolute GLS t statistic (p,), were it added to the selected ones.

    The error covariance is ``K^-1``, at the REML ``lambda2``.
    """
    data = k_transform(problem, reml_given(problem, selected).lambda2)
    Rt, sqrt_k, basis = (
        problem.Rt,
        data.row_scale,
        column_basis(data.columns(selected).T),
    )
    resid = data.y - basis @ (data.y @ basis)
    squares = np.einsum("ij,ij,j->i", Rt, Rt, sqrt_k**2)
    partial = squares - row_squares(Rt @ (basis * sqrt_k[:, None]))
    partial = np.where(partial > 1e-9 * squares, partial, np.inf)
    mse = resid @ resid + problem.mse_orthogonal
    variance = max(
        mse / (problem.df_resid - basis.shape[1]), 1e-20 * problem.mean_square
    )
    return np.abs(Rt @ (sqrt_k * resid)) / np.sqrt(partial * variance)


class Screened(NamedTuple):
    """Column roles that keep the predictive thin columns, and `reduce_many` under them."""

    roles: ColumnRoles
    problems: list[ReducedProblem]
    resids: Floats


def screen_thin_columns(
    whole: SampleStats, roles: ColumnRoles, responses: Sequence[int]
) -> Screened:
    """Reduce for some responses, keeping the near-zero-variance columns that predict any."""
    thin, count = roles.left_out_as_thin(whole.thin), len(responses)
    wanted = [*responses, *thin.tolist()]
    problems, outside = reduce_many(whole.stats, roles, whole.thin, wanted)
    predictive = np.zeros(len(thin), bool)
    for at in range(count if len(thin) else 0):
        tested = [at, *range(count, len(problems))]
        vectors, df = residualized([problems[j] for j in tested], outside[tested])
        predictive |= _significant(vectors[0], vectors[1:], df, _SIZE / count)
    if not predictive.any():
        return Screened(roles, problems[:count], outside[:count])
    roles = roles.keeping_thin(thin[predictive])
    return Screened(roles, *reduce_many(whole.stats, roles, whole.thin, responses))


def residualized(problems: list[ReducedProblem], outside: Floats) -> tuple[Floats, int]:
    """Partial the other controls out of a response (first) and of some further columns.

    Least squares does so if it leaves as many degrees of freedom as it uses. Otherwise
    it is GLS on the controls that forward stepwise selects, with error covariance
    ``K^-1`` at the response's REML ``lambda2``, which stands for the other controls.

    Returns
    -------
    vectors : ndarray (len(problems), m)
        Unit vectors whose inner products are the partial correlations; zero for a
        variable that the controls reproduce.
    df : int
        The dimension of the space that they lie in.
    """
    response = problems[0]
    df, rank = response.df_resid, len(response.eigenvalues)
    if df >= 2 * rank or response.mean_square == 0:
        vectors, df = outside, df - rank
    else:
        selected = forward_stepwise([response], np.zeros(0, int))
        data = k_transform(response, reml_given(response, selected).lambda2)
        basis = column_basis(data.columns(selected).T)
        inside = np.array([each.Uty for each in problems]) * data.row_scale
        vectors = np.hstack([inside - inside @ basis @ basis.T, outside])
        df -= basis.shape[1]
    floors = [_NEGLIGIBLE * each.mean_square + each.rounding for each in problems]
    return _normalized(vectors, np.array(floors)), df


def _normalized(vectors: Floats, floors: Floats | float) -> Floats:
    """Scale rows to unit length, or to zero if their squared norm is under a floor."""
    squares = row_squares(vectors)
    return vectors / np.sqrt(np.where(squares > floors, squares, np.inf))[:, None]


def _significant(response: Floats, columns: Floats, df: int, size: float) -> Mask:
    """Flag the rows of ``columns`` (q, m) that are correlated with ``response`` (m,).

    All are unit vectors in ``df`` dimensions, so under normal errors each squared
    correlation ``r**2`` is Beta(1/2, (df - 1)/2). Half of the ``size`` goes to Bonferroni
    tests, which are repeated net of the columns found. The other half goes to a joint
    test of the rest, for many small effects: ``df * sum(r**2)`` against a scaled
    chi-squared with its mean and variance (Satterthwaite). If it rejects, all are kept.
    """
    found = np.zeros(len(columns), bool)
    while df > 1 and response.any() and columns.any():
        squared = np.square(columns @ response)
        new = squared > stats.beta.isf(size / 2 / len(columns), 0.5, (df - 1) / 2)
        if not new.any():
            gram = min(columns, columns.T, key=len)
            mean, half_variance = np.square(gram).sum(), np.square(gram @ gram.T).sum()
            scale = half_variance / mean
            critical = scale * stats.chi2.isf(size / 2, mean / scale)
            return found | (df * squared.sum() > critical)
        found |= new
        basis = column_basis(columns[new].T)
        both = np.vstack([response, columns])
        both = _normalized(both - both @ basis @ basis.T, _NEGLIGIBLE)
        response, columns, df = both[0], both[1:], df - basis.shape[1]
    return found
