"""Cross-validation on factors: no fold is ever looked at row by row."""

from functools import partial
from itertools import islice

import numpy as np

from lavareg._numerics.fit import Profile
from lavareg._numerics.lasso.solver import Stretch
from lavareg._numerics.reduction import Reduced, reduce
from lavareg._numerics.rows.factor import Factor
from lavareg._numerics.rows.source import Split
from lavareg._numerics.scaling import Layout
from lavareg._numerics.threads import one_thread
from lavareg._numerics.tuning.search import Scores, Search, along
from lavareg._types import Floats


class HeldOut:
    """Held-out rows on the working scale of a training problem."""

    def __init__(self, problem: Reduced, factor: Factor) -> None:
        scaling = problem.scaling
        rows = scaling.partial_out(factor.about(scaling.origin))
        rows /= np.sqrt(factor.weight)
        self.outcome = rows[:, -1].copy()
        self.columns = np.ascontiguousarray(scaling.working_columns(rows).T)
        self.directions = problem.columns.T @ self.columns

    @one_thread()
    def residuals(
        self, profile: Profile, lambda1s: Floats, refit: str | None
    ) -> tuple[Floats, float]:
        """Return residuals along a path, and the worst optimality violation on it."""
        found, violations = [], [0.0]
        for stretch in profile.stretches(lambda1s.tolist()):
            found.append(self._residuals(profile, stretch, refit))
            violations += stretch.violations
        return np.concatenate(found), max(violations)

    def _residuals(
        self, profile: Profile, stretch: Stretch, refit: str | None
    ) -> Floats:
        problem, used = profile.problem, np.flatnonzero(stretch.unit_values.any(axis=0))
        sparse, under_dense = profile.all_refitted(stretch, refit)
        members = stretch.members[used]
        gaps = problem.target - under_dense.take(used, 1) @ problem.columns.take(
            members, 0
        )
        residuals = self.outcome - sparse.take(used, 1) @ self.columns.take(members, 0)
        residuals -= (gaps / (problem.spectrum + profile.lambda2)) @ self.directions
        return residuals


def _errors(
    held_out: HeldOut, refit: str | None, profile: Profile, lambda1s: Floats
) -> tuple[Floats, float]:
    residuals, violation = held_out.residuals(profile, lambda1s, refit)
    return np.einsum("ij,ij->i", residuals, residuals), violation


def cross_validate(
    search: Search, split: Split, layout: Layout, refit: str | None
) -> Scores:
    """Find each pair's held-out mean squared error, weighting folds by their size."""
    paths, weights, found = search.paths, [], []
    count = split.count * len(paths)
    ticks = iter(search.track(range(count), count, "Cross-validating"))
    for part, test in split.folds:
        problem = reduce(part.factor, layout, part.thin)
        if any(lambda2 == 0 or lambda1s[-1] == 0 for lambda2, lambda1s in paths):
            problem.require_full_rank(" in every training fold")
        weights.append(test.weight)
        job = partial(_errors, HeldOut(problem, test), refit)
        found += along(problem, paths, search.limits, job, islice(ticks, len(paths)))
        del part, test, problem, job  # Makes room for the next wide fold.
    next(ticks, None)
    pieces, violations = zip(*found, strict=True)
    errors = np.concatenate(pieces).reshape(split.count, -1)
    error = np.average(errors, axis=0, weights=weights)
    variance = np.average((errors - error) ** 2, axis=0, weights=weights)
    standard_error = np.sqrt(variance / max(1, split.count - 1))
    return Scores(error, max(violations), standard_error)
