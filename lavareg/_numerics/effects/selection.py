"""Which controls are large, and how dense the rest of the target's equation is."""

from typing import NamedTuple

import numpy as np

from lavareg._numerics.effects.target import Target
from lavareg._numerics.fit import Profile
from lavareg._numerics.reduction import Reduced
from lavareg._numerics.spectrum import column_basis
from lavareg._numerics.tuning import noise
from lavareg._numerics.tuning.scores.simulator import ScoreSimulator
from lavareg._numerics.tuning.settings import Settings
from lavareg._types import Ints

_CLEAR_T = 4.0


def select(target: Target, settings: Settings, *others: Reduced) -> Ints:
    """Join the supports of the ``"reml"`` fits of the outcome, the target and any others."""
    if not len(target.outcome.spectrum):
        return np.zeros(0, int)
    simulator = ScoreSimulator(
        target.outcome, settings.alpha, settings.draws, settings.seed
    )
    problems = target.outcome, target.treatment, *others
    return np.unique(
        np.concatenate([reml_support(p, simulator, settings) for p in problems])
    )


def reml_support(
    problem: Reduced, simulator: ScoreSimulator, settings: Settings
) -> Ints:
    """Return the support of the ``"reml"`` fit."""
    if problem.total == 0:
        return np.zeros(0, int)
    found = noise.reml(problem, simulator, settings.c, settings.limits)
    lambda1 = settings.c * max(found.sigma, 1e-6 * np.sqrt(problem.total))
    profile = Profile(problem, found.lambda2, settings.limits)
    return profile.solve(lambda1 * simulator.marginal(found.lambda2)).support


def clearly_large(target: Target, selected: Ints) -> Ints:
    """Keep the selected controls that stand out in the target's own equation."""
    problem = target.treatment
    if not len(selected):
        return selected
    root = np.sqrt(problem.shrinkage(np.median(problem.spectrum)))
    columns = problem.columns[selected] * root
    columns /= np.linalg.norm(columns, axis=1)[:, None]
    inverse = np.linalg.pinv(columns @ columns.T, 1e-12, hermitian=True)
    values = inverse @ (columns @ (root * problem.target))
    left = root * problem.target - values @ columns
    variance = (left @ left + problem.rest) / max(
        1, problem.nobs - problem.rank - len(selected)
    )
    return selected[values**2 > _CLEAR_T**2 * variance * inverse.diagonal()]


class DensePart(NamedTuple):
    """The ``lambda2`` of the target's equation, and the variance that it implies.

    ``share`` is the dense part's at the median eigenvalue, and ``total_share`` over
    all of them, which common factors raise.
    """

    lambda2: float
    share: float
    total_share: float


def dense_part(target: Target, selected: Ints) -> DensePart:
    """Estimate by REML, given the selected controls."""
    problem = target.treatment
    if not len(problem.spectrum):
        return DensePart(np.inf, 0.0, 0.0)
    lambda2, typical = (
        noise.reml_given(problem, selected).lambda2,
        noise.typical_variance(problem),
    )
    basis = column_basis(problem.columns[selected].T)
    total = (
        problem.spectrum
        @ np.maximum(1 - np.square(basis).sum(axis=1), 0)
        / problem.nobs
    )
    return DensePart(lambda2, typical / (typical + lambda2), total / (total + lambda2))
