"""Everything that a fit was asked to do, already checked."""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lavareg._numerics.lasso import SolverOptions
from lavareg._numerics.lava import ProfiledLava
from lavareg._numerics.reduction import ReducedProblem
from lavareg._numerics.rows.source import Folds
from lavareg._numerics.threads import one_thread, parallel_map
from lavareg._progress import Tracker
from lavareg._types import Floats, Item


@dataclass(frozen=True)
class Settings:
    """A fit's arguments, but for its method. A given penalty is a grid, largest first."""

    lambda1: Floats | None = None
    lambda2: Floats | None = None
    refit: str | None = None
    sigma: float | str | None = None
    score: str = "iid"
    c: float = 1.1
    alpha: float = 0.05
    folds: Folds = 5
    seed: int = 0
    draws: int = 1000
    lambda1_min_ratio: float | None = None
    solver: SolverOptions = field(default_factory=SolverOptions)


_LAMBDA1_COUNT = 50


def finite_lambda2_grid(
    spectrum: Floats, per_decade: float, margin: float = 100
) -> Floats:
    """Span the spectrum with a margin on both sides, from the top down."""
    top = margin * spectrum.max()
    bottom = max(spectrum.min(), 1e-8 * spectrum.max()) / margin
    steps = int(np.ceil(per_decade * np.log10(top / bottom) - 1e-6))
    return top * 10.0 ** (-np.arange(steps + 1) / per_decade)


def lambda2_grid(spectrum: Floats) -> Floats:
    """Return the lasso limit, then three values a decade."""
    return np.append(np.inf, finite_lambda2_grid(spectrum, 3))


def lambda1_grid(
    problem: ReducedProblem, lambda2: float, sigma: float, min_ratio: float | None
) -> Floats:
    """Run down from the smallest penalty that leaves the sparse part empty.

    By default the grid ends at 1% of that, or lower if a strong signal puts 1% above
    the noise: then it ends at half the standard deviation of a column's score.
    """
    shrinkage = problem.k_eigenvalues(lambda2)
    top = 2 * np.abs(problem.Rt @ (shrinkage * problem.Uty)).max()
    if top == 0:
        return np.array([np.inf])
    if min_ratio is None:
        variance = shrinkage**2 @ problem.eigenvalues / len(problem.Rt)
        noise = sigma * np.sqrt(variance / problem.nobs)
        min_ratio = float(np.clip(noise / top, 1e-6, 1e-2))
    return top * min_ratio ** np.linspace(0, 1, _LAMBDA1_COUNT)


# A value of lambda2, and the values of lambda1 to try with it, largest first.
Path: TypeAlias = tuple[float, Floats]
_TIE = 1e-10
_WORTH_THREADS = 10**6


class Criterion(NamedTuple):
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

    reduce: Callable[[], ReducedProblem]
    paths: Sequence[Path]
    sigma: float
    options: SolverOptions
    track: Tracker

    @cached_property
    def problem(self) -> ReducedProblem:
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
        found = along(self.problem, self.paths, self.options, _fitted, ticks)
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

    def table(self, scores: Criterion) -> dict[str, Floats]:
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


def _fitted(profile: ProfiledLava, lambda1s: Floats) -> Floats:
    solutions = profile.path(lambda1s.tolist())
    return np.array(
        [(*profile.mse_and_df(s), len(s.support), s.violation) for s in solutions]
    )


def along(
    problem: ReducedProblem,
    paths: Sequence[Path],
    options: SolverOptions,
    job: Callable[[ProfiledLava, Floats], Item],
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
            profile = ProfiledLava(problem, lambda2, options, profile)
            found.append(job(profile, lambda1s))
        return found

    half = len(paths) // 2 if problem.Rt.size > _WORTH_THREADS else 0
    jobs = [partial(run, some) for some in (paths[:half], paths[half:]) if some]
    found = list(chain(*parallel_map(jobs, None)))
    next(ticks, None)
    return found


@one_thread()
def coefficient_path(
    problem: ReducedProblem, lambda1: float, lambda2: float, sigma: float
) -> tuple[Floats, Floats]:
    """Return a grid that includes ``lambda1``, and the penalised coefficients on it."""
    profile = ProfiledLava(problem, lambda2, SolverOptions())
    require_path(profile)
    grid = including(lambda1_grid(problem, lambda2, sigma, None), lambda1)
    fits = map(profile.coefficients, profile.path(grid.tolist()))
    return grid, np.array([problem.scaling.original_units(working) for working in fits])


def including(grid: Floats, lambda1: float) -> Floats:
    """Add a fit's own penalty to a grid, and one just below so that it is not the end."""
    if not 0 < lambda1 < np.inf:
        return grid
    return np.union1d(grid, [lambda1, 0.9 * lambda1])[::-1]


def require_path(profile: ProfiledLava) -> None:
    """Refuse a fit on which ``lambda1`` has no effect."""
    if profile.lambda1_max == 0:
        raise ValueError(
            "The coefficients of this fit do not depend on lambda1, so there is no path "
            "to draw. It needs penalised columns and a positive lambda2."
        )
