"""Lava at given penalties: the lasso on transformed data, then ridge on its residual."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from lavareg._numerics.lasso import Lasso, Limits, Solution, Stretch
from lavareg._numerics.linalg import column_basis
from lavareg._numerics.reduction import Reduced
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
    mse: Floats | float, df: Floats | float, sigma: float, nobs: int, price: float = 2.0
) -> Floats:
    """Return SURE, or with another price for a degree of freedom, its kin."""
    return np.asarray(mse + sigma**2 * (price * df / nobs - 1))


def active_hat_root(problem: Reduced, support: Ints, shrinkage: Floats) -> Floats:
    """Return what an unshrunk support adds to a root of ridge's hat matrix."""
    root = np.sqrt(shrinkage)[:, None]
    return root * column_basis(problem.columns[support].T * root)


class Profile:
    """Lava at one ``lambda2``, with the dense part profiled out.

    A ``neighbour`` that has solved the same problem at another ``lambda2`` may save time.
    """

    def __init__(
        self,
        problem: Reduced,
        lambda2: float,
        limits: Limits,
        neighbour: "Profile | None" = None,
    ) -> None:
        self.problem = problem
        self.lambda2 = lambda2
        self.limits = limits
        self.shrinkage = problem.shrinkage(lambda2)
        self._lasso: Lasso = Lasso(
            problem.columns,
            problem.target,
            self.shrinkage,
            limits,
            neighbour._lasso if neighbour else None,
        )
        self.largest_penalty = self._lasso.largest_penalty
        self.ridge_df = problem.rank + float((1 - self.shrinkage).sum())

    def stretches(
        self, lambda1s: Sequence[float], factors: bool = False
    ) -> Iterator[Stretch]:
        """Find the sparse part at each penalty, largest first, several at a time."""
        problem = self.problem
        least_squares = lambda1s[-1] == 0 and self.largest_penalty > 0
        positive = lambda1s[:-1] if least_squares else lambda1s
        for stretch in self._lasso.path(positive, factors):
            yield stretch if problem.twins is None else _moved(stretch, *problem.twins)
        if least_squares:
            yield Stretch.unpenalized(
                problem.columns @ (problem.target / problem.spectrum)
            )

    def path(self, lambda1s: Sequence[float]) -> Iterator[Solution]:
        """Find the sparse part at each penalty, largest first."""
        for stretch in self.stretches(lambda1s, factors=True):
            yield from stretch.solutions()

    @one_thread()
    def solve(self, lambda1: float) -> Solution:
        """Find the sparse part at one penalty."""
        return next(self.path([lambda1]))

    def gap(self, support: Ints, values: Floats) -> Floats:
        """Return what a sparse part leaves of the target."""
        return self.problem.target - values @ self.problem.columns.take(support, 0)

    def dense(self, gap: Floats) -> Floats:
        """Return the dense part that fits a gap."""
        return self.problem.columns @ (gap / (self.problem.spectrum + self.lambda2))

    def coefficients(self, solution: Solution) -> Floats:
        """Return the sum of a sparse part and its dense part."""
        working = self.dense(self.gap(solution.support, solution.values))
        working[solution.support] += solution.values
        return working

    def transformed_mse(self, solution: Solution) -> float:
        """Return the loss of the transformed lasso, without its penalty."""
        gap = self.gap(solution.support, solution.values)
        return float(self.shrinkage @ gap**2 + self.problem.rest)

    def mse_and_df(self, solution: Solution) -> tuple[float, float]:
        """Return the terms of SURE, reusing the solver's factor."""
        support, shrinkage = solution.support, self.shrinkage
        weighted = self.problem.columns.take(support, 0)
        left = shrinkage * (self.problem.target - solution.values @ weighted)
        mse = float(left @ left + self.problem.rest)
        if len(support) == len(shrinkage):
            return mse, float(self.problem.rank + len(support))
        if np.isinf(self.lambda2) or not len(support):
            return mse, self.ridge_df + len(support)
        weighted *= shrinkage
        weighted /= solution.norms[:, None]
        solved = blas.dtrsm(1.0, solution.upper, weighted.T, side=1, overwrite_b=1)
        return mse, self.ridge_df + float(np.einsum("ij,ij->", solved, solved))

    def refitted(self, solution: Solution, refit: str | None) -> tuple[Floats, Floats]:
        """Return the sparse values, and those whose residual the dense part fits."""
        if refit == "joint":
            unshrunk = solution.unit_unshrunk / solution.norms
            return unshrunk, unshrunk
        if refit is None or not len(solution.support):
            return solution.values, solution.values
        left = self.shrinkage * self.gap(solution.support, solution.values)
        selected = self.problem.columns.take(solution.support, 0)
        correction = lapack.dgels(selected.T, left)[1][: len(selected)]
        return solution.values + correction, solution.values

    def all_refitted(
        self, stretch: Stretch, refit: str | None
    ) -> tuple[Floats, Floats]:
        """Do the same for a stretch, with a row a penalty and a column a member."""
        values = stretch.unit_values / stretch.norms
        if refit is None:
            return values, values
        found = np.zeros((2, *values.shape))
        actives = (face.active for face, rows, _ in stretch.runs for _ in rows)
        for row, solution in enumerate(stretch.solutions()):
            found[:, row, next(actives)] = self.refitted(solution, refit)
        return found[0], found[1]

    @one_thread()
    def fit(self, lambda1: float, refit: str | None = None) -> Fit:
        """Fit both parts, with degrees of freedom from an orthogonal basis."""
        problem = self.problem
        solution = self.solve(lambda1)
        support = solution.support
        values, under_dense = self.refitted(solution, refit)
        gap = self.gap(support, under_dense)
        dense = self.dense(gap)
        left = self.gap(support, values) - (1 - self.shrinkage) * gap
        sparse = np.zeros(len(dense))
        sparse[support] = values
        if refit == "joint":
            dense[support] = 0.0  # Exactly so, but for rounding.
        mse, df = float(left @ left + problem.rest), self._df(support)
        return Fit(lambda1, self.lambda2, sparse, dense, mse, df, solution.violation)

    def hat_root(self, support: Ints) -> Floats:
        """Return a root of the hat matrix for a fixed support, in the singular basis."""
        selected = active_hat_root(self.problem, support, self.shrinkage)
        if np.isinf(self.lambda2):
            return selected
        return np.hstack([np.diag(np.sqrt(1 - self.shrinkage)), selected])

    def _df(self, support: Ints) -> float:
        """Return the trace of the hat matrix for a fixed support.

        Both refits move the fit by a term that depends on the signs alone, so they
        share this trace with the plain fit.
        """
        transformed = self.problem.columns[support] * np.sqrt(self.shrinkage)
        leverage = np.square(column_basis(transformed.T)).sum(axis=1)
        return self.ridge_df + float(self.shrinkage @ leverage)


def _moved(stretch: Stretch, first: Ints, signs: Floats) -> Stretch:
    """Give a coefficient to the first of identical columns, not to rounding's pick."""
    members, norms = stretch.members, stretch.norms
    return stretch._replace(members=first[members], norms=norms * signs[members])
