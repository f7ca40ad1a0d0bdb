"""The first stage for many instruments: lava's joint refit of d, tuned by leave-one-out error.

It is ours. The candidates are two supports, REML's and the iterated lasso's, over a grid of
``lambda2``. An instrument stays in a support only if its robust t statistic is significant.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtri

from lavareg._numerics.lava import ProfiledLava, joint_refit, lava_smoother
from lavareg._numerics.reduction import ReducedProblem
from lavareg._numerics.rows.source import Pass, RowChunk, Source
from lavareg._numerics.smoother import (
    JITTER,
    LEVERAGE_ONE,
    LinearSmoother,
    loo_residuals,
    total_leverages,
)
from lavareg._numerics.sparse_rows import (
    DenseOrSparse,
    column_squares,
    mapped,
    row_squares,
)
from lavareg._numerics.tuning import noise
from lavareg._numerics.tuning.prediction_error import is_tall
from lavareg._numerics.tuning.score import ScoreSimulator
from lavareg._numerics.tuning.search import TIE, Settings, lambda2_grid
from lavareg._types import Floats, Ints

_LAMBDA2_A_DECADE = 2
# The chance that any instrument of pure noise is significant.
_FAMILYWISE_SIZE = 0.01
# Singular values of the support's columns below this share of the largest count as zero,
_COLUMNS_RCOND = 1e-10
# and so do eigenvalues of their cross-product below this share.
_GRAM_RCOND = 1e-12
# This share of a singular matrix's trace, added to its diagonal, lets Cholesky succeed.
_CHOLESKY_JITTER = 1e-14


@dataclass(frozen=True)
class FirstStageFit:
    """Least squares of d on the instruments in ``support``, with ridge on the others.

    ``fitted`` (r,) has its fitted values in the singular basis.
    """

    problem: ReducedProblem
    support: Ints
    lambda2: float
    smoother: LinearSmoother
    fitted: Floats

    @classmethod
    def of(
        cls, problem: ReducedProblem, support: Ints, lambda2: float
    ) -> "FirstStageFit":
        """Fit at a given support and ridge penalty."""
        smoother = lava_smoother(problem, support, lambda2)
        return cls(problem, support, lambda2, smoother, smoother.fitted(problem.Uty))

    def coefficients(self) -> tuple[Floats, Floats]:
        """Return the sparse and the dense coefficients, each (p,) and standardised."""
        coef, _ = joint_refit(self.problem, self.support, self.lambda2, _COLUMNS_RCOND)
        lava = ProfiledLava(self.problem, self.lambda2)
        dense = lava.ridge_step(lava.sparse_residual(self.support, coef))
        sparse = np.zeros_like(dense)
        sparse[self.support] = coef
        dense[self.support] = 0.0
        return sparse, dense


def fit_first_stage(
    source: Source,
    problem: ReducedProblem,
    treatment: int,
    may_be_empty: bool,
    settings: Settings,
) -> FirstStageFit:
    """Return the candidate of least leave-one-cluster-out error; of tied ones, the first.

    ``problem`` has the column ``treatment`` as its outcome. The fit that uses no penalised
    instrument is a candidate only if ``may_be_empty``.
    """
    if not problem.needs_tuning:
        return FirstStageFit.of(problem, np.zeros(0, int), np.inf)
    simulator = ScoreSimulator(problem, settings)
    by_reml = noise.reml(problem, simulator, settings)[1]
    by_lasso = noise.iterated_lasso(problem, simulator, settings).support
    selected = {tuple(np.sort(by_reml)), tuple(np.sort(by_lasso))}
    supports = {
        tuple(_significant(source, problem, treatment, np.array(support, int)))
        for support in selected
    }
    lambda2s = lambda2_grid(problem.eigenvalues, _LAMBDA2_A_DECADE, margin=30)
    fits = []
    for support in sorted(supports, key=lambda each: (len(each), each)):
        for lambda2 in lambda2s:
            is_empty = not support and np.isinf(lambda2)
            if may_be_empty or not is_empty:
                fits.append(FirstStageFit.of(problem, np.array(support, int), lambda2))
    if is_tall(problem):
        function = partial(_approximate_loo_errors, fits, treatment)
        kind = Pass.SCORES
    else:
        function = partial(_loo_errors, fits, treatment)
        kind = Pass.WIDE_LEAVE_OUT
    errors = source.sum_over_chunks(function, clustered=True, kind=kind)
    is_tied_for_best = errors <= errors.min() * (1 + TIE)
    return fits[int(np.argmax(is_tied_for_best))]


def critical_t_squared(problem: ReducedProblem) -> float:
    """Return the squared Bonferroni critical value of an instrument's t statistic."""
    tests = max(1, len(problem.Rt))
    return float(ndtri(_FAMILYWISE_SIZE / (2 * tests)) ** 2)


def _significant(
    source: Source, problem: ReducedProblem, treatment: int, support: Ints
) -> Ints:
    """Return the columns of a support whose least-squares coefficient is robustly significant.

    The jackknife cannot undo the selection of a column that only noise favoured.
    """
    if not len(support):
        return support
    Xt = problem.Rt[support]
    inverse = np.linalg.pinv(Xt @ Xt.T, _GRAM_RCOND, hermitian=True)
    coef = inverse @ (Xt @ problem.Uty)

    # Each to_... is a matrix that multiplies rows of [exog, endog].
    scaling = problem.scaling
    partialled = scaling.partialling_matrix()
    to_X = partialled[:, scaling.penalized[support]] / scaling.scale[support]
    to_resid = partialled[:, treatment] - to_X @ coef
    if is_tall(problem):  # Leverages are negligible, so ordinary residuals will do.
        to_basis = None
        kind = Pass.WIDE_SCORES
    else:
        jitter = _CHOLESKY_JITTER * inverse.trace() * np.eye(len(inverse))
        to_basis = to_X @ np.linalg.cholesky(inverse + jitter) / np.sqrt(problem.nobs)
        kind = Pass.WIDE_LEAVE_OUT
    function = partial(_sandwich_sums, problem, to_X @ inverse, to_resid, to_basis)
    sums = source.sum_over_chunks(function, clustered=True, kind=kind)
    # The robust variances are sums / n**2.
    return support[coef**2 > critical_t_squared(problem) * sums / problem.nobs**2]


def _sandwich_sums(
    problem: ReducedProblem,
    to_weights: Floats,
    to_resid: Floats,
    to_basis: Floats | None,
    chunk: RowChunk,
) -> Floats:
    """Return a chunk's part of ``n**2`` times the robust variances of least squares.

    With ``X_J`` the regressors, the three matrices map the chunk's rows to
    ``X_J (X_J'X_J / n)^-1``, to the residuals, and to an orthonormal basis of ``X_J``. If there
    is that basis, residuals leave each cluster out.
    """
    resid = chunk.rows @ to_resid
    if to_basis is not None:
        factors = [problem.unpenalized_factor(chunk.rows), chunk.rows @ to_basis]
        resid = loo_residuals(chunk, np.hstack(factors), resid)
    scores = chunk.cluster_sums(chunk.rows @ to_weights, resid)
    return column_squares(scores)


def _approximate_loo_errors(
    fits: list[FirstStageFit], treatment: int, chunk: RowChunk
) -> Floats:
    """Return each fit's leave-one-cluster-out sum of squares in a chunk, to first order.

    Where leverages are small, that is ``e'e + 2 sum_g e_g' H_gg e_g``, for the residuals e of
    the column ``treatment``, and the block ``H_gg = F_g F_g'`` of the hat matrix in cluster
    g.
    """
    problem = fits[0].problem
    rows = problem.scaling.partial_out(chunk.rows)
    X = problem.scaling.standardized(rows)
    to_U = problem.Rt / problem.eigenvalues  # X @ to_U is sqrt(n) U.
    coefs = np.array([to_U @ fit.fitted for fit in fits])
    resids = rows[:, treatment] - (X @ coefs.T).T
    errors = np.square(resids).sum(axis=1)
    if isinstance(
        X, np.ndarray
    ):  # Sums by cluster are faster with rows stored together.
        X = np.ascontiguousarray(X)

    def times_factor(fit: FirstStageFit, sums: DenseOrSparse) -> Floats:
        """Turn the rows ``e_g' X_g`` into ``sqrt(n) e_g' F_g``."""
        return fit.smoother.factor(sums @ to_U)

    for at, (fit, resid) in enumerate(zip(fits, resids, strict=True)):
        if chunk.indptr is None:  # Each row is given the mean leverage.
            errors[at] *= 1 + 2 * fit.smoother.df / problem.nobs
        else:
            scores = mapped(partial(times_factor, fit), chunk.cluster_sums(X, resid))
            errors[at] += 2 * column_squares(scores).sum() / problem.nobs
    return errors


def _loo_errors(fits: list[FirstStageFit], treatment: int, chunk: RowChunk) -> Floats:
    """Return each fit's leave-one-cluster-out sum of squares in a chunk.

    The fits are of d, the column ``treatment``. A row of leverage one is predicted by zero.
    """
    problem = fits[0].problem
    rows, U = problem.rotate(chunk.rows)
    d = rows[:, treatment]
    all_fitted = np.array([fit.fitted for fit in fits])
    resids = d - np.sqrt(problem.nobs) * all_fitted @ U.T
    unpenalized = problem.unpenalized_factor(chunk.rows)
    unpenalized_leverage = total_leverages(chunk, unpenalized)
    ridge_leverages = np.array([fit.smoother.ridge for fit in fits]) @ np.square(U).T
    errors = []
    for fit, resid, ridge_leverage in zip(fits, resids, ridge_leverages, strict=True):
        support_leverage = row_squares(U @ fit.smoother.A)
        leverage = unpenalized_leverage + ridge_leverage + support_leverage
        if chunk.indptr is None:
            left_out = resid / np.maximum(1 - leverage, JITTER)
        else:
            factor = np.hstack([unpenalized, fit.smoother.factor(U)])
            left_out = loo_residuals(chunk, factor, resid)
        left_out = np.where(leverage < 1 - LEVERAGE_ONE, left_out, d)
        errors.append(np.square(left_out).sum())
    return np.array(errors)
