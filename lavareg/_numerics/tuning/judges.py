"""Residuals that stand for a candidate's errors on new rows.

Each judge gives a vector whose sum of squares estimates the mean squared error. It is
linear in the fit, so the mean of candidates' vectors judges their average.
"""

from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from lavareg._numerics.fit import Profile
from lavareg._numerics.lasso.solver import Solution
from lavareg._numerics.leave_out import (
    JITTER,
    batches,
    unpenalized_hat,
    without_clusters,
)
from lavareg._numerics.reduction import Reduced, reduce
from lavareg._numerics.rows.source import Block, Source
from lavareg._numerics.scaling import Layout
from lavareg._numerics.tuning.crossval import HeldOut
from lavareg._numerics.tuning.path_hats import PathHats
from lavareg._types import Floats

# With more rows than this, and this many for each parameter, no row is looked at.
_MANY_ROWS = 2000
_ROWS_A_PARAMETER = 20
_FOLDS = 10


class Followed(NamedTuple):
    """The fits along a path: sparse ``values`` after a refit, and what is ``left`` on ``U``."""

    lambda1s: Floats
    refit: str | None
    solutions: list[Solution]
    values: list[Floats]
    left: Floats
    hats: PathHats
    df: Floats


class Judge(Protocol):
    """Judges paths, on one scaling of the columns at a time."""

    def rescale(self, factors: Floats, turn: Floats) -> None:
        """Prepare for penalty factors on the columns of ``exog``, and their basis."""

    def residuals(self, profile: Profile, path: Followed) -> Floats:
        """Return a row of residuals for each solution."""


def is_tall(problem: Reduced) -> bool:
    """Say whether there are so many rows that each one's own leverage hardly matters."""
    parameters = len(problem.spectrum) + len(problem.scaling.partialled)
    return problem.nobs > max(_MANY_ROWS, _ROWS_A_PARAMETER * parameters)


def judge_for(source: Source, problem: Reduced, layout: Layout, seed: int) -> Judge:
    """Pick by the shape of the problem alone, so that all sources pick alike."""
    if not is_tall(problem):
        return LeftOut(source, problem)
    if source.cluster_count:
        return InFolds(source, layout, seed)
    return Generalized()


class LeftOut:
    """Each row's or cluster's residual in the fit without it."""

    def __init__(self, source: Source, problem: Reduced) -> None:
        blocks = source.total(partial(_pieces, problem), clustered=True, hat=True)
        basis, self._y, self._free, leverage, sizes = map(
            np.concatenate, zip(*blocks, strict=True)
        )
        self._reference = self._basis = basis
        self._leverage = leverage + np.square(self._free).sum(axis=1)
        self._clusters = batches(np.append(0, np.cumsum(sizes))) if len(sizes) else None

    def rescale(self, factors: Floats, turn: Floats) -> None:
        """Turn the rows into the new basis."""
        self._basis = self._reference @ turn

    def residuals(self, profile: Profile, path: Followed) -> Floats:
        """Return a row of residuals for each solution."""
        basis, fitted = self._basis, profile.problem.target - path.left
        residuals, roots = self._y - fitted @ basis.T, basis @ path.hats.roots.T
        if self._clusters is not None:
            ridge = basis * np.sqrt(1 - profile.shrinkage)
            for residual, uses in zip(residuals, path.hats.uses, strict=True):
                residual[:] = without_clusters(
                    [self._free, ridge, roots[:, uses]], residual, self._clusters
                )
            return residuals
        ridge = np.einsum("ij,ij,j->i", basis, basis, 1 - profile.shrinkage)
        active = path.hats.uses @ np.square(roots, out=roots).T
        return residuals / np.maximum(1 - self._leverage - ridge - active, JITTER)


def _pieces(problem: Reduced, block: Block) -> list[tuple[Floats, ...]]:
    rows, root = problem.scaling.partial_out(block.rows), np.sqrt(problem.nobs)
    sizes = np.zeros(0, int) if block.bounds is None else np.diff(block.bounds)
    leverage = np.broadcast_to(block.leverage, len(rows))
    basis, free = problem.singular_rows(rows) / root, unpenalized_hat(problem, block)
    return [(basis, rows[:, -1] / root, free, leverage, sizes)]


class Generalized:
    """Generalised cross-validation: every row is given the mean leverage."""

    def rescale(self, factors: Floats, turn: Floats) -> None:
        """Remember the way back to the common basis."""
        self._turn = turn

    def residuals(self, profile: Profile, path: Followed) -> Floats:
        """Return a row of residuals for each solution."""
        problem = profile.problem
        rest = np.full((len(path.left), 1), np.sqrt(problem.rest))
        left = np.hstack([path.left @ self._turn.T, rest])
        return left / (1 - path.df[:, None] / problem.nobs)


class InFolds:
    """Cross-validation over folds of whole clusters, on their factors."""

    def __init__(self, source: Source, layout: Layout, seed: int) -> None:
        split = source.split(min(_FOLDS, source.cluster_count), seed)
        self._folds = [
            (reduce(part.factor, layout, part.thin), test) for part, test in split.folds
        ]
        self._weight = split.whole.factor.weight

    def rescale(self, factors: Floats, turn: Floats) -> None:
        """Apply the factors in each fold."""
        problems = (
            each.rescaled(factors[each.scaling.kept])[0] for each, _ in self._folds
        )
        self._scaled = [
            (problem, HeldOut(problem, test), np.sqrt(test.weight / self._weight))
            for problem, (_, test) in zip(problems, self._folds, strict=True)
        ]

    def residuals(self, profile: Profile, path: Followed) -> Floats:
        """Return a row of residuals for each solution."""
        return np.hstack(
            [
                share
                * rows.residuals(
                    Profile(problem, profile.lambda2, profile.limits),
                    path.lambda1s,
                    path.refit,
                )[0]
                for problem, rows, share in self._scaled
            ]
        )
