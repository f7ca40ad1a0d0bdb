"""Pairs of penalties, and what is known about the fit at each."""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lavareg._numerics.fit import Profile
from lavareg._numerics.lasso.solver import Limits
from lavareg._numerics.progress import Tracker
from lavareg._numerics.reduction import Reduced
from lavareg._numerics.threads import one_thread, side_by_side
from lavareg._types import Floats, Item

# A value of lambda2, and the values of lambda1 to try with it, largest first.
Path: TypeAlias = tuple[float, Floats]
_TIE = 1e-10
_WORTH_THREADS = 10**6


class Scores(NamedTuple):
    """A criterion for each pair, and the worst optimality violation behind it."""

    criterion: Floats
    violation: float
    standard_error: Floats | None = None


class Fits(NamedTuple):
    """The fits on all rows, with one entry for each pair."""

    mse: Floats
    df: Floats
    active: Floats
    violation: Floats


@dataclass
class Search:
    """Pairs of penalties, path after path."""

    reduce: Callable[[], Reduced]
    paths: Sequence[Path]
    sigma: float
    limits: Limits
    track: Tracker

    @cached_property
    def problem(self) -> Reduced:
        """The problem of all rows, which cross-validation does not ask for."""
        return self.reduce()

    @cached_property
    def pairs(self) -> tuple[Floats, Floats]:
        """Every ``lambda1``, and the ``lambda2`` that goes with it."""
        lambda1 = np.concatenate([lambda1s for _, lambda1s in self.paths])
        return lambda1, np.concatenate([np.full(len(l1), l2) for l2, l1 in self.paths])

    @cached_property
    def fits(self) -> Fits:
        """Fit every pair on all rows. Cross-validation can choose without this."""
        ticks = iter(self.track(self.paths, len(self.paths), "Fitting"))
        found = along(self.problem, self.paths, self.limits, _fitted, ticks)
        return Fits(*np.concatenate(found).T)

    def choose(self, criterion: Floats, margin: float) -> tuple[float, float]:
        """Return the pair of least df among those within a margin of the best."""
        best = criterion.min()
        margin += _TIE * (abs(best) + self.sigma**2)
        tied = np.flatnonzero(criterion <= best + margin)
        if len(tied) > 1:
            df = self.fits.df[tied]
            tied = tied[df <= df.min() + 1e-7]
        return float(self.pairs[0][tied[0]]), float(self.pairs[1][tied[0]])

    def table(self, scores: Scores) -> dict[str, Floats]:
        """Return the columns of the tuning table."""
        table = {
            "lambda1": self.pairs[0],
            "lambda2": self.pairs[1],
            "active": self.fits.active.astype(int),
            "df": self.fits.df,
            "criterion": scores.criterion,
        }
        if scores.standard_error is not None:
            table["criterion_se"] = scores.standard_error
        return table


def _fitted(profile: Profile, lambda1s: Floats) -> Floats:
    solutions = profile.path(lambda1s.tolist())
    return np.array(
        [(*profile.mse_and_df(s), len(s.support), s.violation) for s in solutions]
    )


def along(
    problem: Reduced,
    paths: Sequence[Path],
    limits: Limits,
    job: Callable[[Profile, Floats], Item],
    ticks: Iterator[Any],
) -> list[Item]:
    """Do a job on each path, each starting from its neighbour, and tick for each.

    A large problem is cut in two, whatever the threads, so that they change no answer.
    """
    lock = threading.Lock()

    @one_thread()
    def run(some: Sequence[Path], _: None) -> list[Item]:
        found, profile = [], None
        for lambda2, lambda1s in some:
            with lock:
                next(ticks, None)
            profile = Profile(problem, lambda2, limits, profile)
            found.append(job(profile, lambda1s))
        return found

    half = len(paths) // 2 if problem.columns.size > _WORTH_THREADS else 0
    jobs = [partial(run, some) for some in (paths[:half], paths[half:]) if some]
    found = list(chain(*side_by_side(jobs, None)))
    next(ticks, None)
    return found
