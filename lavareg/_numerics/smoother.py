"""Residuals of the fit without each row or cluster, from one fit and its hat matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lavareg._numerics.lasso import SolverOptions
from lavareg._numerics.lava import ProfiledLava
from lavareg._numerics.linalg import column_basis
from lavareg._numerics.reduction import ReducedProblem
from lavareg._numerics.rows.source import RowChunk
from lavareg._numerics.threads import one_thread, solve_triangular
from lavareg._types import Floats, Ints

# Keeps I - H invertible where a control fits a row exactly; its residual is then zero.
JITTER = 1e-11
# Among many clusters each has little leverage, and a few terms of a series give its solve.
_SLOWEST_DECAY = 0.03


def free_hat(problem: ReducedProblem, rows: Floats) -> Floats:
    """Return some rows of a root of the unpenalised columns' hat matrix."""
    free = rows[:, problem.scaling.unpenalized]
    if free.size:
        free = solve_triangular(problem.scaling.R_unpenalized, free.T, trans="T").T
    return free / np.sqrt(problem.nobs)


def unpenalized_hat(problem: ReducedProblem, chunk: RowChunk) -> Floats:
    """Return that root for a block, with the constant and the fixed effects."""
    return np.hstack([free_hat(problem, chunk.rows), chunk.fixed_effects_factor])


def batches(bounds: Ints) -> list[Ints]:
    """Sort clusters by size: for each size, an array with a row of positions for each."""
    sizes = np.diff(bounds)
    return [
        bounds[:-1][sizes == size, None] + np.arange(size) for size in np.unique(sizes)
    ]


def _gathered(matrix: Floats, rows: Ints) -> Floats:
    """Index by a batch, without a copy if its clusters are neighbours."""
    first, last = rows[0, 0], rows[-1, -1] + 1
    if last - first == rows.size:
        return matrix[first:last].reshape(*rows.shape, *matrix.shape[1:])
    return matrix[rows]


@one_thread()
def without_clusters(
    hats: Sequence[Floats], residual: Floats, clusters: Sequence[Ints]
) -> Floats:
    """Solve with each cluster's ``I - H``, through the smaller side of the root of ``H``.

    That root comes in parts, which stand side by side.
    """
    solved, width = np.empty_like(residual), sum(each.shape[1] for each in hats)
    for rows in clusters:
        roots, right = (
            [_gathered(each, rows) for each in hats],
            residual[rows][:, :, None],
        )
        unit = (1 + JITTER) * np.eye(min(rows.shape[1], width))
        if rows.shape[1] <= width:
            for root in roots:
                unit = unit - root @ root.transpose(0, 2, 1)
            right = np.linalg.solve(unit, right)
        else:
            root = np.concatenate(roots, axis=2)
            across = root.transpose(0, 2, 1)
            right += root @ np.linalg.solve(unit - across @ root, across @ right)
        solved[rows] = right[:, :, 0]
    return solved


def left_out(chunk: RowChunk, hat: Floats, residual: Floats) -> Floats:
    """Turn a block's residuals into those of the fits without each row or cluster.

    ``hat`` is a root of the columns' hat matrix. The block brings that of the rest.
    """
    if chunk.indptr is not None:
        return without_clusters(
            [hat, chunk.fixed_effects_factor], residual, batches(chunk.indptr)
        )
    return residual / np.maximum(1 - leverages(chunk, hat), JITTER)


def left_out_through(chunk: RowChunk, mapping: Floats, residual: Floats) -> Floats:
    """Do the same where the root is ``chunk.rows @ mapping``, if possible without it."""
    if chunk.indptr is not None:
        solved = np.empty_like(residual)
        for rows in batches(chunk.indptr):
            found = _by_series(
                _gathered(chunk.with_fixed_effects, rows), mapping, residual[rows]
            )
            if found is None:
                break
            solved[rows] = found
        else:
            return solved
    return left_out(chunk, chunk.rows @ mapping, residual)


def _by_series(columns: Floats, mapping: Floats, right: Floats) -> Floats | None:
    """Sum ``right + H right + H H right ...`` in each cluster, unless that is slow.

    The root of ``H`` is ``columns``, with the leading ones multiplied by ``mapping``.
    """
    term = total = right / (1 + JITTER)
    size = first = np.einsum("ij,ij->i", term, term)
    while (size > JITTER**2 * first).any():
        sums = (term[:, None] @ columns)[:, 0]
        sums[:, : len(mapping)] = sums[:, : len(mapping)] @ mapping @ mapping.T
        term = (columns @ sums[:, :, None])[:, :, 0]
        total, last, size = total + term, size, np.einsum("ij,ij->i", term, term)
        if (size > _SLOWEST_DECAY**2 * last).any():
            return None
    return total


def leverages(chunk: RowChunk, hat: Floats) -> Floats:
    """Return the diagonal of the whole hat matrix, given a root of the columns' part."""
    columns, others = (
        np.einsum("ij,ij->i", each, each) for each in (hat, chunk.fixed_effects_factor)
    )
    return columns + others + chunk.fixed_effects_leverage


class Step(NamedTuple):
    """A fit to a multiple of the outcome: its fitted values and the root of its hat."""

    outcome: float
    fitted: Floats
    hat_root: Floats


@dataclass(frozen=True)
class Smoother:
    """A fit that is linear in the outcome, as its coefficients and as a sum of steps."""

    problem: ReducedProblem
    working: Floats
    steps: list[Step]

    @classmethod
    def of(
        cls,
        problem: ReducedProblem,
        working: Floats,
        support: Ints,
        lambdas: tuple[float, float],
        post: bool,
    ) -> "Smoother":
        """Describe a single fit, with its support and signs held fixed.

        A ``post`` refit is lava, then least squares on the support, and each of the
        two has a hat matrix of its own.
        """
        fitted, (lambda1, lambda2) = working @ problem.Rt, lambdas
        profile = ProfiledLava(problem, lambda2, SolverOptions())
        if not post or not len(support):
            return cls(problem, working, [Step(1.0, fitted, profile.hat_root(support))])
        plain = profile.fit(lambda1)
        first = (plain.sparse + plain.dense) @ problem.Rt
        second = Step(0.0, fitted - first, column_basis(problem.Rt[support].T))
        return cls(
            problem, working, [Step(1.0, first, profile.hat_root(support)), second]
        )

    def residuals(self, chunk: RowChunk) -> Floats:
        """Return a block's residuals without weights: NaN where no other row can tell."""
        problem = self.problem
        rows = problem.scaling.partial_out(chunk.rows)
        basis, free = problem.U_rows(rows), free_hat(problem, chunk.rows)
        total = np.zeros(len(rows))
        for step in self.steps:
            hat = np.hstack([free, basis @ step.hat_root / np.sqrt(problem.nobs)])
            total += left_out(
                chunk, hat, step.outcome * rows[:, -1] - basis @ step.fitted
            )
            if chunk.indptr is None:
                total[leverages(chunk, hat) > 1 - 1e-9] = np.nan
        if chunk.indptr is not None:
            total[np.abs(total) > 1e5 * np.sqrt(problem.mean_square)] = np.nan
        return total / chunk.sqrt_w
