"""Cross-validation on factors: no fold is ever looked at row by row."""

from collections.abc import Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple, Protocol

import numpy as np

from lavareg._numerics.columns import ColumnRoles
from lavareg._numerics.lasso import PathBatch, Solution
from lavareg._numerics.lava import ProfiledLava
from lavareg._numerics.linalg import quick_basis
from lavareg._numerics.reduction import ReducedProblem, reduce
from lavareg._numerics.rows.source import RowChunk, Source, Split
from lavareg._numerics.rows.sufficient_stats import SufficientStats
from lavareg._numerics.smoother import (
    JITTER,
    batches,
    unpenalized_hat,
    without_clusters,
)
from lavareg._numerics.threads import one_thread
from lavareg._numerics.tuning.search import Criterion, Search, along
from lavareg._types import Floats, Ints, Mask


class HeldOut:
    """Held-out rows on the working scale of a training problem."""

    def __init__(self, problem: ReducedProblem, stats: SufficientStats) -> None:
        scaling = problem.scaling
        rows = scaling.partial_out(stats.R_about(scaling.center))
        rows /= np.sqrt(stats.total_weight)
        self.outcome = rows[:, -1].copy()
        self.columns = np.ascontiguousarray(scaling.standardized(rows).T)
        self.directions = problem.Rt.T @ self.columns

    @one_thread()
    def residuals(
        self, profile: ProfiledLava, lambda1s: Floats, refit: str | None
    ) -> tuple[Floats, float]:
        """Return residuals along a path, and the worst optimality violation on it."""
        found, violations = [], [0.0]
        for batch in profile.batches(lambda1s.tolist()):
            found.append(self._residuals(profile, batch, refit))
            violations += batch.violations
        return np.concatenate(found), max(violations)

    def _residuals(
        self, profile: ProfiledLava, batch: PathBatch, refit: str | None
    ) -> Floats:
        problem, used = profile.problem, np.flatnonzero(batch.unit_coef.any(axis=0))
        sparse, under_dense = profile.refit_batch(batch, refit)
        members = batch.columns[used]
        gaps = problem.Uty - under_dense.take(used, 1) @ problem.Rt.take(members, 0)
        residuals = self.outcome - sparse.take(used, 1) @ self.columns.take(members, 0)
        residuals -= (gaps / (problem.eigenvalues + profile.lambda2)) @ self.directions
        return residuals


def _held_out_errors(
    held_out: HeldOut, refit: str | None, profile: ProfiledLava, lambda1s: Floats
) -> tuple[Floats, float]:
    residuals, violation = held_out.residuals(profile, lambda1s, refit)
    return np.einsum("ij,ij->i", residuals, residuals), violation


def cross_validate(
    search: Search, split: Split, roles: ColumnRoles, refit: str | None
) -> Criterion:
    """Find each pair's held-out mean squared error, weighting folds by their size."""
    paths, weights, found = search.paths, [], []
    count = split.count * len(paths)
    ticks = iter(search.track(range(count), count, "Cross-validating"))
    for part, test in split.folds:
        problem = reduce(part.stats, roles, part.thin)
        if any(lambda2 == 0 or lambda1s[-1] == 0 for lambda2, lambda1s in paths):
            problem.require_full_rank(" in every training fold")
        weights.append(test.total_weight)
        job = partial(_held_out_errors, HeldOut(problem, test), refit)
        found += along(problem, paths, search.options, job, islice(ticks, len(paths)))
        del part, test, problem, job  # Makes room for the next wide fold.
    next(ticks, None)
    pieces, violations = zip(*found, strict=True)
    errors = np.concatenate(pieces).reshape(split.count, -1)
    error = np.average(errors, axis=0, weights=weights)
    variance = np.average((errors - error) ** 2, axis=0, weights=weights)
    standard_error = np.sqrt(variance / max(1, split.count - 1))
    return Criterion(error, max(violations), standard_error)


class PathHats(NamedTuple):
    """``roots[uses[i]].T`` is what support ``i`` adds to a root of ridge's hat matrix."""

    roots: Floats
    uses: Mask

    def traces(self) -> Floats:
        """Return what each support adds to ridge's degrees of freedom."""
        return self.uses @ np.einsum("ij,ij->i", self.roots, self.roots)

    def weighted_sum(self, weights: Floats) -> Floats:
        """Add up what the supports add to ridge's hat matrix."""
        weighted = self.roots * np.sqrt(weights @ self.uses)[:, None]
        return weighted.T @ weighted


def path_hats(
    problem: ReducedProblem, shrinkage: Floats, supports: Sequence[Ints]
) -> PathHats:
    """Orthogonalise once the columns that stay to the end, in the order that they settle.

    Each support holds a leading part of those. Only its other columns need work of its own.
    """
    used, root = np.unique(np.concatenate(supports)), np.sqrt(shrinkage)
    vectors = problem.Rt[used] * root
    active = np.zeros((len(supports), len(used)), bool)
    for row, support in zip(active, supports, strict=True):
        row[np.searchsorted(used, support)] = True
    settled = np.logical_and.accumulate(active[::-1])[::-1]
    order = np.argsort(-settled.sum(axis=0), kind="stable")[: len(supports[-1])]
    pieces, uses = [_orthonormal(vectors[order])], [settled[:, order]]
    for at, passing in enumerate(active & ~settled):
        if passing.any():
            shared, own = pieces[0][: settled[at].sum()], vectors[passing]
            pieces.append(_orthonormal(own - own @ shared.T @ shared))
            uses.append(np.zeros((len(supports), len(own)), bool))
            uses[-1][at] = True
    return PathHats(np.concatenate(pieces) * root, np.hstack(uses))


def _orthonormal(rows: Floats) -> Floats:
    """Orthogonalise each of some independent rows against those before it."""
    if not len(rows):
        return rows
    basis = quick_basis(rows.T, digits=10)
    return (np.linalg.qr(rows.T)[0] if basis is None else basis).T


# With more rows than this, and this many for each parameter, no row is looked at.
_MANY_ROWS = 2000
_ROWS_A_PARAMETER = 20
_FOLDS = 10


class PathFits(NamedTuple):
    """The fits along a path: sparse ``values`` after a refit, and what is ``left`` on ``U``."""

    lambda1s: Floats
    refit: str | None
    solutions: list[Solution]
    values: list[Floats]
    left: Floats
    hats: PathHats
    df: Floats


class ErrorEstimator(Protocol):
    """Judges paths, on one scaling of the columns at a time."""

    def rescale(self, factors: Floats, turn: Floats) -> None:
        """Prepare for penalty factors on the columns of ``exog``, and their basis."""

    def residuals(self, profile: ProfiledLava, path: PathFits) -> Floats:
        """Return a row of residuals for each solution."""


def is_tall(problem: ReducedProblem) -> bool:
    """Say whether there are so many rows that each one's own leverage hardly matters."""
    parameters = len(problem.eigenvalues) + len(problem.scaling.unpenalized)
    return problem.nobs > max(_MANY_ROWS, _ROWS_A_PARAMETER * parameters)


def error_estimator_for(
    source: Source, problem: ReducedProblem, roles: ColumnRoles, seed: int
) -> ErrorEstimator:
    """Pick by the shape of the problem alone, so that all sources pick alike."""
    if not is_tall(problem):
        return LeaveOneOut(source, problem)
    if source.cluster_count:
        return GroupKFold(source, roles, seed)
    return GCV()


class LeaveOneOut:
    """Each row's or cluster's residual in the fit without it."""

    def __init__(self, source: Source, problem: ReducedProblem) -> None:
        blocks = source.sum_over_chunks(
            partial(_pieces, problem), clustered=True, hat=True
        )
        basis, self._y, self._free, leverage, sizes = map(
            np.concatenate, zip(*blocks, strict=True)
        )
        self._reference = self._basis = basis
        self._leverage = leverage + np.square(self._free).sum(axis=1)
        self._clusters = batches(np.append(0, np.cumsum(sizes))) if len(sizes) else None

    def rescale(self, factors: Floats, turn: Floats) -> None:
        """Turn the rows into the new basis."""
        self._basis = self._reference @ turn

    def residuals(self, profile: ProfiledLava, path: PathFits) -> Floats:
        """Return a row of residuals for each solution."""
        basis, fitted = self._basis, profile.problem.Uty - path.left
        residuals, roots = self._y - fitted @ basis.T, basis @ path.hats.roots.T
        if self._clusters is not None:
            ridge = basis * np.sqrt(1 - profile.k)
            for residual, uses in zip(residuals, path.hats.uses, strict=True):
                residual[:] = without_clusters(
                    [self._free, ridge, roots[:, uses]], residual, self._clusters
                )
            return residuals
        ridge = np.einsum("ij,ij,j->i", basis, basis, 1 - profile.k)
        active = path.hats.uses @ np.square(roots, out=roots).T
        return residuals / np.maximum(1 - self._leverage - ridge - active, JITTER)


def _pieces(problem: ReducedProblem, chunk: RowChunk) -> list[tuple[Floats, ...]]:
    rows, root = problem.scaling.partial_out(chunk.rows), np.sqrt(problem.nobs)
    sizes = np.zeros(0, int) if chunk.indptr is None else np.diff(chunk.indptr)
    leverage = np.broadcast_to(chunk.fixed_effects_leverage, len(rows))
    basis, free = problem.U_rows(rows) / root, unpenalized_hat(problem, chunk)
    return [(basis, rows[:, -1] / root, free, leverage, sizes)]


class GCV:
    """Generalised cross-validation: every row is given the mean leverage."""

    def rescale(self, factors: Floats, turn: Floats) -> None:
        """Remember the way back to the common basis."""
        self._turn = turn

    def residuals(self, profile: ProfiledLava, path: PathFits) -> Floats:
        """Return a row of residuals for each solution."""
        problem = profile.problem
        rest = np.full((len(path.left), 1), np.sqrt(problem.mse_orthogonal))
        left = np.hstack([path.left @ self._turn.T, rest])
        return left / (1 - path.df[:, None] / problem.nobs)


class GroupKFold:
    """Cross-validation over folds of whole clusters, on their factors."""

    def __init__(self, source: Source, roles: ColumnRoles, seed: int) -> None:
        split = source.split(min(_FOLDS, source.cluster_count), seed)
        self._folds = [
            (reduce(part.stats, roles, part.thin), test) for part, test in split.folds
        ]
        self._weight = split.whole.stats.total_weight

    def rescale(self, factors: Floats, turn: Floats) -> None:
        """Apply the factors in each fold."""
        problems = (
            each.rescaled(factors[each.scaling.penalized])[0] for each, _ in self._folds
        )
        self._scaled = [
            (problem, HeldOut(problem, test), np.sqrt(test.total_weight / self._weight))
            for problem, (_, test) in zip(problems, self._folds, strict=True)
        ]

    def residuals(self, profile: ProfiledLava, path: PathFits) -> Floats:
        """Return a row of residuals for each solution."""
        return np.hstack(
            [
                share
                * rows.residuals(
                    ProfiledLava(problem, profile.lambda2, profile.options),
                    path.lambda1s,
                    path.refit,
                )[0]
                for problem, rows, share in self._scaled
            ]
        )
