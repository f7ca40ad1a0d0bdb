"""Lava at given penalties: the lasso on transformed data, then ridge on its residual."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from lavareg._numerics.lasso import Lasso, PathBatch, Solution, SolverOptions
from lavareg._numerics.linalg import column_basis
from lavareg._numerics.reduction import ReducedProblem
from lavareg._numerics.threads import one_thread
from lavareg._types import Floats, Ints


@dataclass(frozen=True)
class Fit:
    """A fit on the working scale. ``mse`` is the residual sum of squares over n."""

    lambda1: float
    lambda2: float
    sparse: Floats
    dense: Floats
    mse: float
    df: float
    violation: float


def risk_estimate(
    mse: Floats | float,
    df: Floats | float,
    sigma: float,
    nobs: int,
    df_penalty: float = 2.0,
) -> Floats:
    """Return SURE, or with another price for a degree of freedom, its kin."""
    return np.asarray(mse + sigma**2 * (df_penalty * df / nobs - 1))


def active_hat_root(
    problem: ReducedProblem, support: Ints, shrinkage: Floats
) -> Floats:
    """Return what an unshrunk support adds to a root of ridge's hat matrix."""
    root = np.sqrt(shrinkage)[:, None]
    return root * column_basis(problem.Rt[support].T * root)


class ProfiledLava:
    """Lava at one ``lambda2``, with the dense part profiled out.

    A ``warm_start`` that has solved the same problem at another ``lambda2`` may save time.
    """

    def __init__(
        self,
        problem: ReducedProblem,
        lambda2: float,
        options: SolverOptions,
        warm_start: "ProfiledLava | None" = None,
    ) -> None:
        self.problem = problem
        self.lambda2 = lambda2
        self.options = options
        self.k = problem.k_eigenvalues(lambda2)
        self._lasso: Lasso = Lasso(
            problem.Rt,
            problem.Uty,
            self.k,
            options,
            warm_start._lasso if warm_start else None,
        )
        self.lambda1_max = self._lasso.lambda1_max
        self.ridge_df = problem.unpenalized_rank + float((1 - self.k).sum())

    def batches(
        self, lambda1s: Sequence[float], factors: bool = False
    ) -> Iterator[PathBatch]:
        """Find the sparse part at each penalty, largest first, several at a time."""
        problem = self.problem
        least_squares = lambda1s[-1] == 0 and self.lambda1_max > 0
        positive = lambda1s[:-1] if least_squares else lambda1s
        for batch in self._lasso.path(positive, factors):
            yield (
                batch
                if problem.duplicates is None
                else _moved(batch, *problem.duplicates)
            )
        if least_squares:
            yield PathBatch.unpenalized(
                problem.Rt @ (problem.Uty / problem.eigenvalues)
            )

    def path(self, lambda1s: Sequence[float]) -> Iterator[Solution]:
        """Find the sparse part at each penalty, largest first."""
        for batch in self.batches(lambda1s, factors=True):
            yield from batch.solutions()

    @one_thread()
    def solve(self, lambda1: float) -> Solution:
        """Find the sparse part at one penalty."""
        return next(self.path([lambda1]))

    def sparse_residual(self, support: Ints, values: Floats) -> Floats:
        """Return what a sparse part leaves of the target."""
        return self.problem.Uty - values @ self.problem.Rt.take(support, 0)

    def ridge_step(self, gap: Floats) -> Floats:
        """Return the dense part that fits a gap."""
        return self.problem.Rt @ (gap / (self.problem.eigenvalues + self.lambda2))

    def coefficients(self, solution: Solution) -> Floats:
        """Return the sum of a sparse part and its dense part."""
        working = self.ridge_step(self.sparse_residual(solution.support, solution.coef))
        working[solution.support] += solution.coef
        return working

    def transformed_mse(self, solution: Solution) -> float:
        """Return the loss of the transformed lasso, without its penalty."""
        gap = self.sparse_residual(solution.support, solution.coef)
        return float(self.k @ gap**2 + self.problem.mse_orthogonal)

    def mse_and_df(self, solution: Solution) -> tuple[float, float]:
        """Return the terms of SURE, reusing the solver's factor."""
        support, shrinkage = solution.support, self.k
        weighted = self.problem.Rt.take(support, 0)
        left = shrinkage * (self.problem.Uty - solution.coef @ weighted)
        mse = float(left @ left + self.problem.mse_orthogonal)
        if len(support) == len(shrinkage):
            return mse, float(self.problem.unpenalized_rank + len(support))
        if np.isinf(self.lambda2) or not len(support):
            return mse, self.ridge_df + len(support)
        weighted *= shrinkage
        weighted /= solution.norms[:, None]
        solved = blas.dtrsm(1.0, solution.cholesky, weighted.T, side=1, overwrite_b=1)
        return mse, self.ridge_df + float(np.einsum("ij,ij->", solved, solved))

    def refit(self, solution: Solution, refit: str | None) -> tuple[Floats, Floats]:
        """Return the sparse values, and those whose residual the dense part fits."""
        if refit == "joint":
            unshrunk = solution.unit_ols / solution.norms
            return unshrunk, unshrunk
        if refit is None or not len(solution.support):
            return solution.coef, solution.coef
        left = self.k * self.sparse_residual(solution.support, solution.coef)
        selected = self.problem.Rt.take(solution.support, 0)
        correction = lapack.dgels(selected.T, left)[1][: len(selected)]
        return solution.coef + correction, solution.coef

    def refit_batch(self, batch: PathBatch, refit: str | None) -> tuple[Floats, Floats]:
        """Do the same for a stretch, with a row a penalty and a column a member."""
        values = batch.unit_coef / batch.norms
        if refit is None:
            return values, values
        found = np.zeros((2, *values.shape))
        actives = (
            active_set.indices for active_set, rows, _ in batch.segments for _ in rows
        )
        for row, solution in enumerate(batch.solutions()):
            found[:, row, next(actives)] = self.refit(solution, refit)
        return found[0], found[1]

    @one_thread()
    def fit(self, lambda1: float, refit: str | None = None) -> Fit:
        """Fit both parts, with degrees of freedom from an orthogonal basis."""
        problem = self.problem
        solution = self.solve(lambda1)
        support = solution.support
        values, under_dense = self.refit(solution, refit)
        gap = self.sparse_residual(support, under_dense)
        dense = self.ridge_step(gap)
        left = self.sparse_residual(support, values) - (1 - self.k) * gap
        sparse = np.zeros(len(dense))
        sparse[support] = values
        if refit == "joint":
            dense[support] = 0.0  # Exactly so, but for rounding.
        mse, df = float(left @ left + problem.mse_orthogonal), self._df(support)
        return Fit(lambda1, self.lambda2, sparse, dense, mse, df, solution.violation)

    def hat_root(self, support: Ints) -> Floats:
        """Return a root of the hat matrix for a fixed support, in the singular basis."""
        selected = active_hat_root(self.problem, support, self.k)
        if np.isinf(self.lambda2):
            return selected
        return np.hstack([np.diag(np.sqrt(1 - self.k)), selected])

    def _df(self, support: Ints) -> float:
        """Return the trace of the hat matrix for a fixed support.

        Both refits move the fit by a term that depends on the signs alone, so they
        share this trace with the plain fit.
        """
        transformed = self.problem.Rt[support] * np.sqrt(self.k)
        leverage = np.square(column_basis(transformed.T)).sum(axis=1)
        return self.ridge_df + float(self.k @ leverage)


def _moved(batch: PathBatch, first: Ints, signs: Floats) -> PathBatch:
    """Give a coefficient to the first of identical columns, not to rounding's pick."""
    members, norms = batch.columns, batch.norms
    return batch._replace(columns=first[members], norms=norms * signs[members])
