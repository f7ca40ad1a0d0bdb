"""Estimates of the error on new rows: K-fold, leave-one-out and generalised cross-validation.

All are standard. K-fold cross-validation needs only each fold's sufficient statistics, and
never looks at a row.
"""

from collections.abc import Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple, Protocol

import numpy as np

from lavareg._numerics.columns import ColumnRoles
from lavareg._numerics.lasso import Solution
from lavareg._numerics.lava import ProfiledLava
from lavareg._numerics.linalg import quick_basis, row_squares
from lavareg._numerics.reduction import ReducedProblem, reduce
from lavareg._numerics.rows.source import Pass, RowChunk, Source, Split
from lavareg._numerics.rows.sufficient_stats import SufficientStats
from lavareg._numerics.smoother import (
    JITTER,
    clusters_by_size,
    solve_in_clusters,
    total_leverages,
)
from lavareg._numerics.threads import one_thread
from lavareg._numerics.tuning.search import Criterion, Path, Settings, map_paths
from lavareg._progress import Tracker
from lavareg._types import Floats, Ints, Mask

# With more rows than this, and this many for each parameter, leverages are all small.
_MANY_ROWS, _ROWS_A_PARAMETER = 2000, 20
# The folds of clusters that then stand in for leaving out each cluster.
_FOLDS = 10


class HeldOut:
    """A fold's held-out rows, standardised as its training problem is.

    Any matrix with their cross-product serves for the rows, so this uses their triangle.
    """

    def __init__(self, training: ReducedProblem, held_out: SufficientStats) -> None:
        scaling = training.scaling
        rows = scaling.partial_out(held_out.R_about(scaling.center))
        rows /= np.sqrt(held_out.total_weight)
        self._y = rows[:, -1].copy()
        self._Xt = np.ascontiguousarray(scaling.standardized(rows).T)
        self._RXt = training.Rt.T @ self._Xt

    @one_thread()
    def residuals(
        self, lava: ProfiledLava, lambda1s: Floats, refit: str | None
    ) -> tuple[Floats, float]:
        """Fit the training rows along a path, and return ``y - X (beta + delta)`` here.

        There is a row for each ``lambda1``, whose sum of squares is the held-out mean squared
        error. Also returns the solver's worst violation.
        """
        problem, resids, violations = lava.problem, [], [0.0]
        for batch in lava.batches(lambda1s.tolist()):
            used = np.flatnonzero(batch.unit_coef.any(axis=0))
            delta, for_ridge = (
                each.take(used, 1) for each in lava.refit_batch(batch, refit)
            )
            columns = batch.columns[used]
            ridge_target = problem.Uty - for_ridge @ problem.Rt.take(columns, 0)
            resid = self._y - delta @ self._Xt.take(columns, 0)
            resid -= (ridge_target / (problem.eigenvalues + lava.lambda2)) @ self._RXt
            resids.append(resid)
            violations += batch.violations
        return np.concatenate(resids), max(violations)

    def errors(
        self, lava: ProfiledLava, lambda1s: Floats, refit: str | None
    ) -> tuple[Floats, float]:
        """Return the held-out mean squared error at each ``lambda1``, and the violation."""
        resids, violation = self.residuals(lava, lambda1s, refit)
        return row_squares(resids), violation


def cross_validate(
    split: Split,
    roles: ColumnRoles,
    paths: list[Path],
    settings: Settings,
    track: Tracker,
) -> Criterion:
    """Return each pair's K-fold mean squared error, with folds weighted by their size."""
    weights, found, count = [], [], split.count * len(paths)
    ticks = iter(track(range(count), count, "Cross-validating"))
    for training, held_out in split.folds:
        problem = reduce(training.stats, roles, training.thin)
        if settings.has_zero_penalty:
            problem.require_full_rank(" in every training fold")
        weights.append(held_out.total_weight)
        errors_of = partial(HeldOut(problem, held_out).errors, refit=settings.refit)
        own_ticks = islice(ticks, len(paths))
        found += map_paths(errors_of, problem, paths, settings.solver, own_ticks)
        del (
            training,
            held_out,
            problem,
            errors_of,
        )  # Frees memory for the next wide fold.
    next(ticks, None)
    by_path, violations = zip(*found, strict=True)
    errors = np.concatenate(by_path).reshape(split.count, -1)
    error = np.average(errors, axis=0, weights=weights)
    variance = np.average((errors - error) ** 2, axis=0, weights=weights)
    return Criterion(
        error, max(violations), np.sqrt(variance / max(1, split.count - 1))
    )


class PathSmoothers(NamedTuple):
    """The `LinearSmoother.A` of every support on a path, stored together.

    That of support i is ``At[uses[i]].T``. Supports share most of those vectors, so the whole
    path costs little more than its last fit.
    """

    At: Floats
    uses: Mask

    @classmethod
    def of(
        cls, problem: ReducedProblem, k: Floats, supports: Sequence[Ints]
    ) -> "PathSmoothers":
        """Orthogonalise the transformed columns of all supports, given K's eigenvalues.

        Columns that stay to the end are done once, in the order in which they enter for
        good. Each support holds a leading part of those, and only its others need work.
        """
        used, sqrt_k = np.unique(np.concatenate(supports)), np.sqrt(k)
        vectors = problem.Rt[used] * sqrt_k
        active = np.array([np.isin(used, support) for support in supports])
        stays = np.logical_and.accumulate(active[::-1])[::-1]
        order = np.argsort(-stays.sum(axis=0), kind="stable")[: len(supports[-1])]
        bases, uses = [_orthonormal_rows(vectors[order])], [stays[:, order]]
        for at, leaves_later in enumerate(active & ~stays):
            if leaves_later.any():
                shared, own = bases[0][: stays[at].sum()], vectors[leaves_later]
                bases.append(_orthonormal_rows(own - own @ shared.T @ shared))
                uses.append(np.zeros((len(supports), len(own)), bool))
                uses[-1][at] = True
        return cls(np.concatenate(bases) * sqrt_k, np.hstack(uses))

    def traces(self) -> Floats:
        """Return each ``tr(A A')``: what a support adds to ridge's degrees of freedom."""
        return self.uses @ row_squares(self.At)

    def weighted_sum(self, weights: Floats) -> Floats:
        """Return the sum over supports of ``weight * A A'``, shape (r, r)."""
        weighted = self.At * np.sqrt(weights @ self.uses)[:, None]
        return weighted.T @ weighted


def _orthonormal_rows(rows: Floats) -> Floats:
    """Apply Gram-Schmidt to linearly independent rows, in their order."""
    if not len(rows):
        return rows
    basis = quick_basis(rows.T, digits=10)
    return (np.linalg.qr(rows.T)[0] if basis is None else basis).T


class PathFits(NamedTuple):
    """Lava fits along ``lambda1`` at one ``lambda2``, with an entry or row for each.

    ``coefs`` has the sparse coefficients after any refit, and ``resids`` (n_lambda1, r) the
    residuals in the singular basis.
    """

    lambda1s: Floats
    refit: str | None
    solutions: list[Solution]
    coefs: list[Floats]
    resids: Floats
    smoothers: PathSmoothers
    df: Floats


class ErrorEstimator(Protocol):
    """Gives each fit a vector whose sum of squares estimates its error on new rows.

    The vector is linear in the fit, so the mean of several is that of their average.
    """

    def rescale(self, penalty_factor: Floats, rotation: Floats) -> None:
        """Prepare for fits under penalty factors, whose basis is ``U @ rotation``."""

    def residuals(self, lava: ProfiledLava, path: PathFits) -> Floats:
        """Return that vector for each fit on a path, as rows."""


def is_tall(problem: ReducedProblem) -> bool:
    """Return True if rows are so many that each one's own leverage hardly matters."""
    parameters = len(problem.eigenvalues) + len(problem.scaling.unpenalized)
    return problem.nobs > max(_MANY_ROWS, _ROWS_A_PARAMETER * parameters)


def error_estimator_for(
    source: Source, problem: ReducedProblem, roles: ColumnRoles, seed: int
) -> ErrorEstimator:
    """Choose leave-one-out or, for tall data, GCV or folds of clusters."""
    if not is_tall(problem):
        return LeaveOneOut(source, problem)
    return GroupKFold(source, roles, seed) if source.cluster_count else GCV()


class LeaveOneOut(ErrorEstimator):
    """Leave-one-cluster-out residuals ``(I - H_gg)^-1 e_g / sqrt(n)``, with U in memory."""

    def __init__(self, source: Source, problem: ReducedProblem) -> None:
        chunks = source.sum_over_chunks(
            partial(_rotated_rows, problem), True, Pass.WIDE_LEAVE_OUT
        )
        columns = map(np.concatenate, zip(*chunks, strict=True))
        self._plain_U, self._y, self._unpenalized, self._leverage, sizes = columns
        self._clusters = clusters_by_size(np.append(0, np.cumsum(sizes)))

    def rescale(self, penalty_factor: Floats, rotation: Floats) -> None:
        self._U = self._plain_U @ rotation

    def residuals(self, lava: ProfiledLava, path: PathFits) -> Floats:
        U, (At, uses) = self._U, path.smoothers
        resids, UA = self._y - (lava.problem.Uty - path.resids) @ U.T, U @ At.T
        if self._clusters:
            ridge = U * np.sqrt(1 - lava.k)
            for resid, used in zip(resids, uses, strict=True):
                factors = [self._unpenalized, ridge, UA[:, used]]
                resid[:] = solve_in_clusters(factors, resid, self._clusters)
            return resids
        ridge = np.einsum("ij,ij,j->i", U, U, 1 - lava.k)
        active = uses @ np.square(UA, out=UA).T
        return resids / np.maximum(1 - self._leverage - ridge - active, JITTER)


def _rotated_rows(problem: ReducedProblem, chunk: RowChunk) -> list[tuple[Floats, ...]]:
    """Return a chunk's U, ``y / sqrt(n)``, W's hat factor and leverage, and cluster sizes.

    They come in a list of one, so that adding up over chunks collects them.
    """
    rows, U = problem.rotate(chunk.rows)
    unpenalized = problem.unpenalized_factor(chunk.rows)
    factor = np.hstack([unpenalized, chunk.fixed_effects_factor])
    sizes = np.zeros(0, int) if chunk.indptr is None else np.diff(chunk.indptr)
    y = rows[:, -1] / np.sqrt(problem.nobs)
    return [(U, y, factor, total_leverages(chunk, unpenalized), sizes)]


class GCV(ErrorEstimator):
    """Generalised cross-validation: residuals over ``1 - df / n`` (Craven and Wahba 1979)."""

    def rescale(self, penalty_factor: Floats, rotation: Floats) -> None:
        self._rotation = rotation

    def residuals(self, lava: ProfiledLava, path: PathFits) -> Floats:
        outside = np.full((len(path.df), 1), np.sqrt(lava.problem.mse_orthogonal))
        resids = np.hstack([path.resids @ self._rotation.T, outside])
        return resids / (1 - path.df[:, None] / lava.problem.nobs)


class GroupKFold(ErrorEstimator):
    """Held-out residuals from ten folds of whole clusters."""

    def __init__(self, source: Source, roles: ColumnRoles, seed: int) -> None:
        split = source.split(min(_FOLDS, source.cluster_count), seed)
        self._folds = [
            (reduce(t.stats, roles, t.thin), rest) for t, rest in split.folds
        ]
        self._total_weight = split.whole.stats.total_weight

    def rescale(self, penalty_factor: Floats, rotation: Floats) -> None:
        self._scaled = []
        for plain, held_out in self._folds:
            problem = plain.rescaled(penalty_factor[plain.scaling.penalized])[0]
            sqrt_share = np.sqrt(held_out.total_weight / self._total_weight)
            self._scaled.append((problem, HeldOut(problem, held_out), sqrt_share))

    def residuals(self, lava: ProfiledLava, path: PathFits) -> Floats:
        by_fold = []
        for problem, held_out, sqrt_share in self._scaled:
            trained = ProfiledLava(problem, lava.lambda2, lava.options)
            resids = held_out.residuals(trained, path.lambda1s, path.refit)[0]
            by_fold.append(sqrt_share * resids)
        return np.hstack(by_fold)
