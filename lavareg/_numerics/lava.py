"""The lava estimator at given penalties: Section 3 of the paper.

Lava estimates ``theta = beta + delta``, a dense plus a sparse part, which minimise::

    |y - X (beta + delta)|**2 / n + lambda2 * |beta|_2**2 + lambda1 * |delta|_1

With ``K = I - X (X'X + n lambda2 I)^-1 X'``, the paper's Theorem 3.1 solves that in steps:

1. Transform the data to ``K^(1/2) y`` and ``K^(1/2) X`` (`k_transform`).
2. ``delta`` is the lasso on the transformed data (`ProfiledLava.solve`).
3. ``beta`` is ridge on the residual ``y - X delta`` (`ProfiledLava.ridge_step`).

Theorem 3.2 gives the degrees of freedom (`ProfiledLava.df`) and Stein's unbiased risk
estimate, SURE (`risk_estimate`).

All of it is computed in the singular basis, ``X / sqrt(n) = U R`` and ``z = U'y / sqrt(n)``.
There K is diagonal, with ``k = lambda2 / (s + lambda2)`` for the eigenvalues s of ``X'X / n``.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from lavareg._numerics.active_set import LassoData
from lavareg._numerics.lasso import Lasso, PathBatch, Solution, SolverOptions
from lavareg._numerics.linalg import column_basis
from lavareg._numerics.reduction import ReducedProblem
from lavareg._numerics.smoother import LinearSmoother
from lavareg._numerics.threads import one_thread
from lavareg._types import Floats, Ints


def k_eigenvalues(s: Floats, lambda2: float) -> Floats:
    """Return the eigenvalues of K, ``k = lambda2 / (s + lambda2)``, shape (r,).

    They are 1 for the lasso, ``lambda2 = inf``. Outside the span of X, K is the identity.
    """
    return np.ones_like(s) if np.isinf(lambda2) else lambda2 / (s + lambda2)


def k_transform(problem: ReducedProblem, lambda2: float) -> LassoData:
    """Return the paper's transformed data, ``K^(1/2) y`` and ``K^(1/2) X`` (Theorem 3.1).

    In the singular basis they are ``sqrt(k) * z``, shape (r,), and ``diag(sqrt(k)) R``,
    shape (r, p). The latter is kept as its two factors, to spare a copy of R.
    """
    sqrt_k = np.sqrt(k_eigenvalues(problem.eigenvalues, lambda2))
    return LassoData(y=sqrt_k * problem.Uty, row_scale=sqrt_k, unscaled_Xt=problem.Rt)


def risk_estimate(
    mse: Floats | float,
    df: Floats | float,
    sigma: float,
    nobs: int,
    df_penalty: float = 2.0,
) -> Floats:
    """Estimate the in-sample risk as ``mse - sigma**2 + df_penalty * sigma**2 * df / nobs``.

    ``mse`` is the residual sum of squares over n. ``df_penalty=2`` gives SURE (the paper's
    Theorem 3.2), and ``log(nobs)`` gives BIC on the same scale.
    """
    return np.asarray(mse + sigma**2 * (df_penalty * df / nobs - 1))


def lava_smoother(
    problem: ReducedProblem, support: Ints, lambda2: float
) -> LinearSmoother:
    """Return lava's hat matrix for a fixed support J: ``I - K + K^(1/2) P_J K^(1/2)``.

    ``P_J`` projects on the transformed columns ``K^(1/2) X_J``. The joint refit, which is
    least squares on J with ridge on the rest, has the same hat matrix.
    """
    k = k_eigenvalues(problem.eigenvalues, lambda2)
    sqrt_k = np.sqrt(k)[:, None]
    basis = column_basis(sqrt_k * problem.Rt[support].T)
    return LinearSmoother(1 - k, sqrt_k * basis)


def joint_refit(
    problem: ReducedProblem, support: Ints, lambda2: float, rcond: float | None = None
) -> tuple[Floats, Floats]:
    """Regress ``K^(1/2) y`` on the columns J of ``K^(1/2) X`` by least squares. It is ours.

    Returns the coefficients (|J|,), and the transformed residual (r,). ``rcond`` is NumPy's.
    """
    data = k_transform(problem, lambda2)
    selected = data.columns(support).T
    coef = np.linalg.lstsq(selected, data.y, rcond=rcond)[0]
    return coef, data.y - selected @ coef


@dataclass(frozen=True)
class Fit:
    """Lava's two parts, each (p,), on the standardised scale, with their statistics.

    ``mse`` is the residual sum of squares over n, ``df`` the degrees of freedom, and
    ``violation`` the solver's worst breach of optimality, relative to ``lambda1``.
    """

    lambda1: float
    lambda2: float
    sparse: Floats
    dense: Floats
    mse: float
    df: float
    violation: float


class ProfiledLava:
    """Lava at a fixed ``lambda2``, solved as a lasso on transformed data (Theorem 3.1).

    In the singular basis::

        delta = argmin sum(k * (z - R delta)**2) + lambda1 * |delta|_1
        beta  = R' ((z - R delta) / (s + lambda2))

    Parameters
    ----------
    problem : ReducedProblem
        Holds R (r, p), z (r,) and the eigenvalues s (r,).
    warm_start : ProfiledLava, optional
        The same problem at a nearby ``lambda2``. It affects speed only.

    Attributes
    ----------
    lambda1_max : float
        The least ``lambda1`` at which the sparse part is zero.
    ridge_df : float
        The degrees of freedom with no sparse part, ``rank(W) + sum(1 - k)``.
    """

    def __init__(
        self,
        problem: ReducedProblem,
        lambda2: float,
        options: SolverOptions | None = None,
        warm_start: "ProfiledLava | None" = None,
    ) -> None:
        self.problem = problem
        self.lambda2 = lambda2
        self.options = options or SolverOptions()
        self.k = k_eigenvalues(problem.eigenvalues, lambda2)
        earlier = warm_start._lasso if warm_start else None
        self._lasso: Lasso = Lasso(k_transform(problem, lambda2), self.options, earlier)
        self.lambda1_max = self._lasso.lambda1_max
        self.ridge_df = problem.unpenalized_rank + float((1 - self.k).sum())

    @one_thread()
    def fit(self, lambda1: float, refit: str | None = None) -> Fit:
        """Solve the lasso, apply any `refit`, and take the ridge step on its residual."""
        solution = self.solve(lambda1)
        support = solution.support
        coef, coef_for_ridge = self.refit(solution, refit)
        ridge_target = self.sparse_residual(support, coef_for_ridge)
        dense = self.ridge_step(ridge_target)
        resid = self.sparse_residual(support, coef) - (1 - self.k) * ridge_target
        sparse = np.zeros(len(dense))
        sparse[support] = coef
        if refit == "joint":
            dense[support] = 0.0  # Exactly so, but for rounding.
        mse = float(resid @ resid + self.problem.mse_orthogonal)
        df = self.df(support)
        return Fit(lambda1, self.lambda2, sparse, dense, mse, df, solution.violation)

    @one_thread()
    def solve(self, lambda1: float) -> Solution:
        """Return the sparse part ``delta``: the lasso on the transformed data."""
        return next(self.path([lambda1]))

    def sparse_residual(self, support: Ints, coef: Floats) -> Floats:
        """Return ``z - R[:, support] @ coef``, shape (r,): the residual before ridge."""
        return self.problem.Uty - coef @ self.problem.Rt.take(support, 0)

    def ridge_step(self, resid: Floats) -> Floats:
        """Return the dense part ``beta = R' (resid / (s + lambda2))``, shape (p,).

        That is ``(X'X + n lambda2 I)^-1 X' (y - X delta)`` for ``resid = z - R delta``.
        """
        return self.problem.Rt @ (resid / (self.problem.eigenvalues + self.lambda2))

    def coefficients(self, solution: Solution) -> Floats:
        """Return ``theta = beta + delta``, shape (p,), for a solution ``delta``."""
        theta = self.ridge_step(self.sparse_residual(solution.support, solution.coef))
        theta[solution.support] += solution.coef
        return theta

    def df(self, support: Ints) -> float:
        """Return lava's degrees of freedom for a support J (Theorem 3.2), plus ``rank(W)``.

        The paper has ``rank(K^(1/2) X_J) + tr((I - P_J)(I - K))``, with ``P_J`` the projection
        on ``K^(1/2) X_J``. That equals ``sum(1 - k) + tr(K P_J)``, the trace of
        `lava_smoother`. Both refits move the fit by a term that depends on the signs alone,
        and share this trace.
        """
        smoother = lava_smoother(self.problem, support, self.lambda2)
        return self.problem.unpenalized_rank + smoother.df

    def mse_and_df(self, solution: Solution) -> tuple[float, float]:
        """Return the two terms of SURE: the mean squared residual, and `df`.

        The residual is ``k * (z - R delta)``. To be quick along a path, ``tr(K P_J)`` is
        taken from the solver's Cholesky factor C of ``R_J' K R_J``, as ``|K R_J C^-1|**2``.
        The solver stores ``C / norms``, the factor for columns of unit length.
        """
        support = solution.support
        k = self.k
        selected = self.problem.Rt.take(support, 0)
        resid = k * (self.problem.Uty - solution.coef @ selected)
        mse = float(resid @ resid + self.problem.mse_orthogonal)
        if len(support) == len(k):
            return mse, float(self.problem.unpenalized_rank + len(support))
        if np.isinf(self.lambda2) or not len(support):
            return mse, self.ridge_df + len(support)
        selected *= k
        selected /= solution.norms[:, None]
        solved = blas.dtrsm(1.0, solution.cholesky, selected.T, side=1, overwrite_b=1)
        return mse, self.ridge_df + float(np.einsum("ij,ij->", solved, solved))

    def transformed_mse(self, solution: Solution) -> float:
        """Return the lasso's loss without its penalty, ``|K^(1/2) (y - X delta)|**2 / n``."""
        resid = self.sparse_residual(solution.support, solution.coef)
        return float(self.k @ resid**2 + self.problem.mse_orthogonal)

    def refit(self, solution: Solution, refit: str | None) -> tuple[Floats, Floats]:
        """Undo the lasso's shrinkage on its support J, unless ``refit`` is None.

        ``"post"`` is the paper's post-lava: least squares of ``y - X beta`` on ``X_J``, with
        lava's ``beta``. ``"joint"`` is `joint_refit`, after which ``beta`` is found again.

        Returns
        -------
        coef : ndarray (|J|,)
            The sparse coefficients after the refit.
        coef_for_ridge : ndarray (|J|,)
            Those whose residual the ridge step fits: the lasso's for "post", else ``coef``.
        """
        if refit == "joint":
            ols = solution.unit_ols / solution.norms
            return ols, ols
        if refit is None or not len(solution.support):
            return solution.coef, solution.coef
        resid = self.k * self.sparse_residual(solution.support, solution.coef)
        selected = self.problem.Rt.take(solution.support, 0)
        _, padded, _ = lapack.dgels(selected.T, resid)  # Least squares, by QR.
        correction = padded[: len(selected)]
        return solution.coef + correction, solution.coef

    def path(self, lambda1s: Sequence[float]) -> Iterator[Solution]:
        """Yield the sparse part at each of some decreasing ``lambda1``."""
        for batch in self.batches(lambda1s, keep_cholesky=True):
            yield from batch.solutions()

    def batches(
        self, lambda1s: Sequence[float], keep_cholesky: bool = False
    ) -> Iterator[PathBatch]:
        """Yield the sparse parts at decreasing ``lambda1``, several in each batch.

        A last ``lambda1`` of zero is least squares. Of duplicate columns, the first gets
        the coefficient, so that rounding does not choose.
        """
        problem = self.problem
        ends_in_ols = lambda1s[-1] == 0 and self.lambda1_max > 0
        positive = lambda1s[:-1] if ends_in_ols else lambda1s
        for batch in self._lasso.path(positive, keep_cholesky):
            if problem.duplicates is not None:
                first_copy, signs = problem.duplicates
                batch = batch._replace(
                    columns=first_copy[batch.columns],
                    norms=batch.norms * signs[batch.columns],
                )
            yield batch
        if ends_in_ols:
            ols = problem.Rt @ (problem.Uty / problem.eigenvalues)
            yield PathBatch.unpenalized(ols)

    def refit_batch(self, batch: PathBatch, refit: str | None) -> tuple[Floats, Floats]:
        """Apply `refit` to each solution in a batch of the lasso path.

        Returns the coefficients after the refit, and those whose residual the ridge step fits.
        Both have a row for each ``lambda1`` and a column for each of ``batch.columns``.
        """
        coef = batch.unit_coef / batch.norms
        if refit is None:
            return coef, coef
        refitted = np.zeros(coef.shape)
        for_ridge = np.zeros(coef.shape)
        active_sets = [each.active_set for each in batch.segments for _ in each.coefs]
        for row, solution in enumerate(batch.solutions()):
            active = active_sets[row].indices
            refitted[row, active], for_ridge[row, active] = self.refit(solution, refit)
        return refitted, for_ridge
