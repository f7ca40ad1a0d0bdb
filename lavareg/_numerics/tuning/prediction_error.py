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

# Leverages are all small with more rows than this,
_MANY_ROWS = 2000
# and more than this many for each parameter.
_ROWS_A_PARAMETER = 20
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
        problem = lava.problem
        resids = []
        violations = [0.0]
        for batch in lava.batches(lambda1s.tolist()):
            used = np.flatnonzero(batch.unit_coef.any(axis=0))
            columns = batch.columns[used]
            # Ridge fits the residual of the second, which a refit may make differ.
            delta, delta_for_ridge = lava.refit_batch(batch, refit)
            delta = delta.take(used, axis=1)
            delta_for_ridge = delta_for_ridge.take(used, axis=1)
            ridge_target = problem.Uty - delta_for_ridge @ problem.Rt.take(
                columns, axis=0
            )
            resid = self._y - delta @ self._Xt.take(columns, axis=0)
            # beta = R' (ridge_target / (s + lambda2)), and _RXt is R X'.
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
    """Return the K-fold mean squared error of each pair of penalties on the ``paths``.

    Folds are weighted by their size. The result also has the errors' standard errors.
    """
    steps = split.count * len(paths)
    ticks = iter(track(range(steps), steps, "Cross-validating"))
    weights = []
    found = []
    for training, held_out in split.folds:
        problem = reduce(training.stats, roles, training.thin)
        if settings.has_zero_penalty:
            problem.require_full_rank(" in every training fold")
        weights.append(held_out.total_weight)
        errors_of = partial(HeldOut(problem, held_out).errors, refit=settings.refit)
        own_ticks = islice(ticks, len(paths))
        found += map_paths(errors_of, problem, paths, settings.solver, own_ticks)
        # This frees memory for the next fold of a wide design.
        del training, held_out, problem, errors_of
    next(ticks, None)  # Closes the progress bar.
    by_path, violations = zip(*found, strict=True)
    by_fold = np.concatenate(by_path).reshape(split.count, -1)
    error = np.average(by_fold, axis=0, weights=weights)
    variance = np.average((by_fold - error) ** 2, axis=0, weights=weights)
    standard_error = np.sqrt(variance / max(1, split.count - 1))
    return Criterion(error, max(violations), standard_error)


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
        """Orthogonalise the columns ``K^(1/2) X`` of all supports, given K's eigenvalues k.

        Columns that stay to the end are done once, in the order in which they enter for
        good. Each support holds a leading part of those, and only its others need work.
        """
        used = np.unique(np.concatenate(supports))
        sqrt_k = np.sqrt(k)
        vectors = problem.Rt[used] * sqrt_k
        # These two have a row for each support, and a column for each of those used.
        active = np.array([np.isin(used, support) for support in supports])
        stays_to_end = np.logical_and.accumulate(active[::-1])[::-1]
        longest_first = np.argsort(-stays_to_end.sum(axis=0), kind="stable")
        lasting = longest_first[: len(supports[-1])]
        lasting_basis = _orthonormal_rows(vectors[lasting])
        bases = [lasting_basis]
        uses = [stays_to_end[:, lasting]]
        for at, leaves_later in enumerate(active & ~stays_to_end):
            if not leaves_later.any():
                continue
            shared = lasting_basis[: stays_to_end[at].sum()]
            own = vectors[leaves_later]
            bases.append(_orthonormal_rows(own - own @ shared.T @ shared))
            only_this_support = np.zeros((len(supports), len(own)), bool)
            only_this_support[at] = True
            uses.append(only_this_support)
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
    if basis is None:
        basis, _ = np.linalg.qr(rows.T)
    return basis.T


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
        function = partial(_rotated_rows, problem)
        chunks = source.sum_over_chunks(
            function, clustered=True, kind=Pass.WIDE_LEAVE_OUT
        )
        self._plain_U = np.concatenate([chunk.U for chunk in chunks])
        self._y = np.concatenate([chunk.y for chunk in chunks])
        self._unpenalized = np.concatenate([chunk.factor for chunk in chunks])
        self._leverage = np.concatenate([chunk.leverage for chunk in chunks])
        sizes = np.concatenate([chunk.cluster_sizes for chunk in chunks])
        self._clusters = clusters_by_size(np.append(0, np.cumsum(sizes)))

    def rescale(self, penalty_factor: Floats, rotation: Floats) -> None:
        """Rotate U into the basis of the problem with those penalty factors."""
        self._U = self._plain_U @ rotation

    def residuals(self, lava: ProfiledLava, path: PathFits) -> Floats:
        """Return the leave-one-cluster-out residuals over ``sqrt(n)``, a row for each fit.

        A fit's hat matrix adds those of the unpenalised columns, of ridge,
        ``U diag(1 - k) U'``, and of its support, ``U A A' U'``.
        """
        U = self._U
        At, uses = path.smoothers
        fitted = lava.problem.Uty - path.resids
        resids = self._y - fitted @ U.T
        UA = U @ At.T
        if self._clusters:
            ridge_factor = U * np.sqrt(1 - lava.k)
            for resid, used in zip(resids, uses, strict=True):
                factors = [self._unpenalized, ridge_factor, UA[:, used]]
                resid[:] = solve_in_clusters(factors, resid, self._clusters)
            return resids
        ridge_leverage = np.einsum("ij,ij,j->i", U, U, 1 - lava.k)
        support_leverage = uses @ np.square(UA, out=UA).T
        return resids / np.maximum(
            1 - self._leverage - ridge_leverage - support_leverage, JITTER
        )


class _RotatedRows(NamedTuple):
    """A chunk's rows of U and of ``y / sqrt(n)``, with the sizes of any clusters.

    ``factor`` and ``leverage`` are of the hat matrix of the unpenalised columns, with the
    constant and fixed effects.
    """

    U: Floats
    y: Floats
    factor: Floats
    leverage: Floats
    cluster_sizes: Ints


def _rotated_rows(problem: ReducedProblem, chunk: RowChunk) -> list[_RotatedRows]:
    """Return a chunk's `_RotatedRows` in a list of one, so that a sum collects all chunks."""
    rows, U = problem.rotate(chunk.rows)
    unpenalized = problem.unpenalized_factor(chunk.rows)
    rotated = _RotatedRows(
        U=U,
        y=rows[:, -1] / np.sqrt(problem.nobs),
        factor=np.hstack([unpenalized, chunk.fixed_effects_factor]),
        leverage=total_leverages(chunk, unpenalized),
        cluster_sizes=np.zeros(0, int)
        if chunk.indptr is None
        else np.diff(chunk.indptr),
    )
    return [rotated]


class GCV(ErrorEstimator):
    """Generalised cross-validation: residuals over ``1 - df / n`` (Craven and Wahba 1979)."""

    def rescale(self, penalty_factor: Floats, rotation: Floats) -> None:
        """Keep the rotation, by which all fits' residuals return to one basis."""
        self._rotation = rotation

    def residuals(self, lava: ProfiledLava, path: PathFits) -> Floats:
        """Return each fit's residuals in the singular basis, over ``1 - df / n``.

        A last entry has the length of the residual outside that basis.
        """
        outside = np.full((len(path.df), 1), np.sqrt(lava.problem.mse_orthogonal))
        resids = np.hstack([path.resids @ self._rotation.T, outside])
        return resids / (1 - path.df[:, None] / lava.problem.nobs)


class GroupKFold(ErrorEstimator):
    """Held-out residuals from ten folds of whole clusters."""

    def __init__(self, source: Source, roles: ColumnRoles, seed: int) -> None:
        split = source.split(min(_FOLDS, source.cluster_count), seed)
        self._folds = [
            (reduce(training.stats, roles, training.thin), held_out)
            for training, held_out in split.folds
        ]
        self._total_weight = split.whole.stats.total_weight

    def rescale(self, penalty_factor: Floats, rotation: Floats) -> None:
        """Apply the penalty factors, one for each column of the design, to every fold."""
        self._scaled = []
        for plain, held_out in self._folds:
            problem, _ = plain.rescaled(penalty_factor[plain.scaling.penalized])
            sqrt_share = np.sqrt(held_out.total_weight / self._total_weight)
            self._scaled.append((problem, HeldOut(problem, held_out), sqrt_share))

    def residuals(self, lava: ProfiledLava, path: PathFits) -> Floats:
        """Fit the path again in each fold, and join the held-out residuals, a row for each fit.

        Their sum of squares weights each fold's mean squared error by its share of the sample.
        """
        by_fold = []
        for problem, held_out, sqrt_share in self._scaled:
            trained = ProfiledLava(problem, lava.lambda2, lava.options)
            resids, _ = held_out.residuals(trained, path.lambda1s, path.refit)
            by_fold.append(sqrt_share * resids)
        return np.hstack(by_fold)
