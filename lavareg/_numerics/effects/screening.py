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
# A control that keeps under this share of its sum of squares, given others, is collinear.
_COLLINEAR = 1e-9
# The error variance is at least this share of the response's, so that t is finite.
_LEAST_VARIANCE = 1e-20
# Statistics within this share of the largest are tied, so that rounding does not choose.
_TIE = 1e-7
# Stepwise selection adds at most one control for so many rows, and leaves so many df.
_ROWS_A_CONTROL = 10
_SPARE_DF = 5


def forward_stepwise(problems: Sequence[ReducedProblem], selected: Ints) -> Ints:
    """Add to a selection, one at a time, the control with the largest t in any regression.

    ``problems`` are regressions of several responses on the same controls. It stops once no t
    exceeds 3.3, and estimates ``lambda2`` again after every step.

    `bias_aware._stepwise` has another rule. It serves one response, stops at Bonferroni's
    critical value for the number of controls, and estimates ``lambda2`` again only when no more
    can enter. The two select different controls, and released estimates rest on each, so both
    stay.
    """
    first = problems[0]
    inexact = [each for each in problems if not each.is_exact]
    if not inexact or not len(first.eigenvalues):
        return selected
    df_left = first.df_resid - len(selected)
    most_added = min(first.nobs // _ROWS_A_CONTROL, df_left - _SPARE_DF)
    for _ in range(most_added):
        t = np.max([_t_to_enter(each, selected) for each in inexact], axis=0)
        best = int(
            np.argmax(t >= t.max() * (1 - _TIE))
        )  # The first of any that are tied.
        if t[best] <= _LEAST_T:
            break
        selected = np.union1d(selected, [best])
    return selected


@one_thread()
def _t_to_enter(problem: ReducedProblem, selected: Ints) -> Floats:
    """Return each control's absolute GLS t statistic (p,), were it added to the selected ones.

    The other controls count as a random effect, with REML's ``lambda2``. The error covariance
    is then proportional to ``K^-1``, where K makes ridge's residuals, so GLS is least squares
    on the data times ``K^(1/2)``. A control that is collinear with the selected ones gets zero.
    """
    data = k_transform(problem, reml_given(problem, selected).lambda2)
    Rt = problem.Rt
    sqrt_k = data.row_scale
    basis = column_basis(data.columns(selected).T)
    resid = data.y - basis @ (data.y @ basis)

    # Each transformed control's sum of squares, before and after the selected are removed.
    squares = np.einsum("ij,ij,j->i", Rt, Rt, sqrt_k**2)
    net_squares = squares - row_squares(Rt @ (basis * sqrt_k[:, None]))
    net_squares = np.where(net_squares > _COLLINEAR * squares, net_squares, np.inf)

    mse = resid @ resid + problem.mse_orthogonal
    df = problem.df_resid - basis.shape[1]
    variance = max(mse / df, _LEAST_VARIANCE * problem.mean_square)
    return np.abs(Rt @ (sqrt_k * resid)) / np.sqrt(net_squares * variance)


class Screened(NamedTuple):
    """Column roles that keep the predictive thin columns, and the regressions under them.

    ``problems`` has one for each response. ``resids`` has a row for each, whose inner products
    are the mean products of the responses' least-squares residuals on all controls.
    """

    roles: ColumnRoles
    problems: list[ReducedProblem]
    resids: Floats


def screen_thin_columns(
    whole: SampleStats, roles: ColumnRoles, responses: Sequence[int]
) -> Screened:
    """Reduce for some responses, keeping the near-zero-variance columns that predict any.

    ``responses`` are positions among the columns, where -1 is the outcome. Each is tested
    against those thin columns, with the other controls partialled out of both.
    """
    thin = roles.left_out_as_thin(whole.thin)
    count = len(responses)
    # Thin columns are regressed on the controls too. They come after the responses.
    wanted = [*responses, *thin.tolist()]
    problems, resids = reduce_many(whole.stats, roles, whole.thin, wanted)
    predictive = np.zeros(len(thin), bool)
    if len(thin):
        for response in range(count):
            tested = [response, *range(count, len(problems))]
            vectors, df = residualized([problems[at] for at in tested], resids[tested])
            predictive |= _significant(vectors[0], vectors[1:], df, _SIZE / count)
    if not predictive.any():
        return Screened(roles, problems[:count], resids[:count])
    roles = roles.keeping_thin(thin[predictive])
    problems, resids = reduce_many(whole.stats, roles, whole.thin, responses)
    return Screened(roles, problems, resids)


def residualized(problems: list[ReducedProblem], outside: Floats) -> tuple[Floats, int]:
    """Partial the other controls out of a response (first) and of some further columns.

    Least squares does so if it leaves as many degrees of freedom as it uses. Otherwise
    it is GLS on the controls that forward stepwise selects, with error covariance
    ``K^-1`` at the response's REML ``lambda2``, which stands for the other controls.

    ``problems`` has each variable's regression on the controls, and ``outside`` a row for the
    part of it that lies outside their span.

    Returns
    -------
    vectors : ndarray (len(problems), m)
        Unit vectors whose inner products are the partial correlations; zero for a
        variable that the controls reproduce.
    df : int
        The dimension of the space that they lie in.
    """
    response = problems[0]
    df = response.df_resid
    rank = len(response.eigenvalues)
    if df >= 2 * rank or response.mean_square == 0:
        vectors = outside
        df -= rank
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
        r2 = np.square(columns @ response)
        bonferroni = stats.beta.isf(size / 2 / len(columns), 0.5, (df - 1) / 2)
        new = r2 > bonferroni
        if not new.any():
            rejects_jointly = df * r2.sum() > _joint_critical_value(columns, size / 2)
            return found | rejects_jointly
        found |= new
        basis = column_basis(columns[new].T)
        both = np.vstack([response, columns])
        both = _normalized(both - both @ basis @ basis.T, _NEGLIGIBLE)
        response = both[0]
        columns = both[1:]
        df -= basis.shape[1]
    return found


def _joint_critical_value(columns: Floats, size: float) -> float:
    """Return about the ``1 - size`` quantile of ``|columns @ u|**2``, for standard normal u.

    With ``G = columns @ columns.T``, its mean is ``tr(G)`` and its variance ``2 tr(G G)``. It
    is taken to be a multiple of a chi-squared with the same two moments (Satterthwaite).
    """
    # The transpose gives the same traces, and perhaps a smaller product.
    shorter = min(columns, columns.T, key=len)
    mean = np.square(shorter).sum()
    half_variance = np.square(shorter @ shorter.T).sum()
    scale = half_variance / mean
    return float(scale * stats.chi2.isf(size, mean / scale))
