"""A fit's settings, the default grids of penalties, and the search over them."""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np

from lavareg._numerics.lasso import SolverOptions
from lavareg._numerics.lava import ProfiledLava, k_eigenvalues
from lavareg._numerics.reduction import ReducedProblem
from lavareg._numerics.rows.source import Folds
from lavareg._numerics.threads import one_thread, parallel_map
from lavareg._progress import Tracker
from lavareg._records import CROSS_VALIDATED
from lavareg._types import Floats, Item

# A value of lambda2, and the values of lambda1 to try with it, largest first.
Path: TypeAlias = tuple[float, Floats]
# The default grid of lambda1 has this many values.
_LAMBDA1_COUNT = 50
# It ends between these shares of its first value.
_LOWEST_END = 1e-6
_HIGHEST_END = 1e-2
# The grid of lambda2 ignores eigenvalues below this share of the largest.
_LEAST_EIGENVALUE = 1e-8
# A number of grid steps within this of a whole number is that number.
_STEP_ROUNDING = 1e-6
# Degrees of freedom that differ by less than this are tied.
_DF_TIE = 1e-7
# Criteria that agree to this relative error are tied, so that rounding does not choose.
TIE = 1e-10
# With fewer entries in R, a second thread costs more than it saves.
_WORTH_THREADS = 10**6


@dataclass(frozen=True)
class Settings:
    """The checked arguments of a fit. Given penalties are decreasing grids."""

    method: str = "sure"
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
    bias_bounds: tuple[float, float] = 2.0, 0.5
    bounds_on: str = "residuals"
    solver: SolverOptions = field(default_factory=SolverOptions)

    @property
    def uses_folds(self) -> bool:
        """Whether the method is cross-validation."""
        return self.method in CROSS_VALIDATED

    @property
    def given(self) -> dict[str, Floats]:
        """The grids that the user gave, under the names ``lambda1`` and ``lambda2``."""
        both = {"lambda1": self.lambda1, "lambda2": self.lambda2}
        return {name: grid for name, grid in both.items() if grid is not None}

    @property
    def has_zero_penalty(self) -> bool:
        """Whether a given grid includes zero, which is least squares."""
        return any(grid[-1] == 0 for grid in self.given.values())

    def largest(self, name: str) -> float:
        """Return the largest given value of a penalty, or infinity if none was given."""
        return float(self.given.get(name, [np.inf])[0])

    def df_penalty(self, nobs: int) -> float:
        """Return the multiplier of the degrees of freedom: ``log n`` for BIC, else SURE's 2."""
        return np.log(nobs) if self.method == "bic" else 2.0


def finite_lambda2_grid(s: Floats, per_decade: float, margin: float = 100) -> Floats:
    """Return a decreasing geometric grid from ``margin * max(s)`` to ``min(s) / margin``.

    ``s`` has the eigenvalues of ``X'X / n``. Beyond them, ridge hardly changes.
    """
    top = margin * s.max()
    bottom = max(s.min(), _LEAST_EIGENVALUE * s.max()) / margin
    decades = np.log10(top / bottom)
    steps = int(np.ceil(per_decade * decades - _STEP_ROUNDING))
    return top * 10.0 ** (-np.arange(steps + 1) / per_decade)


def lambda2_grid(s: Floats, per_decade: float = 3, margin: float = 100) -> Floats:
    """Return infinity, which is the lasso, followed by `finite_lambda2_grid`."""
    return np.append(np.inf, finite_lambda2_grid(s, per_decade, margin))


def lambda1_grid(
    problem: ReducedProblem, lambda2: float, sigma: float, min_ratio: float | None
) -> Floats:
    """Return 50 decreasing values of ``lambda1``, from the least that selects nothing.

    That is the largest score, ``max|2 X'Ky / n|``, where K makes ridge's residuals. The grid
    ends at ``min_ratio`` times it. By default that is 1%, or less if a strong signal puts 1%
    above the noise: then it ends at half the standard deviation of a column's score.
    """
    k = k_eigenvalues(problem.eigenvalues, lambda2)
    top = 2 * np.abs(problem.Rt @ (k * problem.Uty)).max()
    if top == 0:
        return np.array([np.inf])
    if min_ratio is None:
        variance = k**2 @ problem.eigenvalues / len(problem.Rt)
        noise = sigma * np.sqrt(variance / problem.nobs)
        min_ratio = float(np.clip(noise / top, _LOWEST_END, _HIGHEST_END))
    return top * min_ratio ** np.linspace(0, 1, _LAMBDA1_COUNT)


def grid_edges(
    lambda1: float, lambda2: float, sparse: Floats, paths: dict[float, Floats]
) -> list[list[str]]:
    """List the ends of grids at which a choice lies, such as ``["lambda2", "smallest"]``.

    ``paths`` maps each ``lambda2`` to its ``lambda1``. Ridge, the lasso and a zero penalty are
    natural limits, and are not listed.
    """
    edges = []
    for name, value, grid, at_limit in (
        ("lambda1", lambda1, paths[lambda2], not sparse.any()),
        ("lambda2", lambda2, list(paths), np.isinf(lambda2)),
    ):
        if len(grid) < 2:
            continue
        if value == grid[0] and not at_limit:
            edges.append([name, "largest"])
        elif value == grid[-1] and value > 0:
            edges.append([name, "smallest"])
    return edges


class Criterion(NamedTuple):
    """A tuning criterion at each pair of penalties, with its standard error if it has one.

    ``violation`` is the solver's worst breach of optimality in the fits behind it.
    """

    values: Floats
    violation: float
    standard_error: Floats | None = None


class GridFits(NamedTuple):
    """For each pair of penalties: the mean squared residual, df, active columns and violation.

    The violation is the solver's worst breach of optimality.
    """

    mse: Floats
    df: Floats
    active: Floats
    violation: Floats


class GridSearch:
    """Lava on all rows, at every pair of penalties on some paths."""

    def __init__(
        self,
        problem: ReducedProblem,
        paths: list[Path],
        options: SolverOptions,
        track: Tracker,
    ) -> None:
        self._problem = problem
        self._paths = paths
        self._options = options
        self._track = track
        self._lambda1 = np.concatenate([lambda1s for _, lambda1s in paths])
        self._lambda2 = np.concatenate(
            [np.full(len(lambda1s), lambda2) for lambda2, lambda1s in paths]
        )
        self._fits: GridFits | None = None

    def fit_all(self) -> GridFits:
        """Fit every pair, unless an earlier call did. Cross-validation rarely needs this."""
        if self._fits is None:
            ticks = iter(self._track(self._paths, len(self._paths), "Fitting"))
            by_path = map_paths(
                _path_statistics, self._problem, self._paths, self._options, ticks
            )
            mse, df, active, violation = np.concatenate(by_path).T
            self._fits = GridFits(mse, df, active, violation)
        return self._fits

    def choose(
        self, criterion: Floats, margin: float, sigma: float
    ) -> tuple[float, float]:
        """Return the ``(lambda1, lambda2)`` of least df within a margin of the best value.

        ``criterion`` has a value for each pair. ``sigma`` sets the scale of its rounding error.
        """
        best = criterion.min()
        rounding = TIE * (abs(best) + sigma**2)
        tied = np.flatnonzero(criterion <= best + margin + rounding)
        if len(tied) > 1:
            df = self.fit_all().df[tied]
            tied = tied[df <= df.min() + _DF_TIE]
        chosen = tied[0]
        return float(self._lambda1[chosen]), float(self._lambda2[chosen])

    def table(self, criterion: Criterion) -> dict[str, Floats]:
        """Return the columns of the results' ``tuning`` table, with a row for each pair."""
        fits = self.fit_all()
        table = {
            "lambda1": self._lambda1,
            "lambda2": self._lambda2,
            "active": fits.active.astype(int),
            "df": fits.df,
            "criterion": criterion.values,
        }
        if criterion.standard_error is not None:
            table["criterion_se"] = criterion.standard_error
        return table


def _path_statistics(lava: ProfiledLava, lambda1s: Floats) -> Floats:
    """Return a row for each ``lambda1``: the MSE, df, active columns and KKT violation."""
    rows = []
    for solution in lava.path(lambda1s.tolist()):
        mse, df = lava.mse_and_df(solution)
        rows.append((mse, df, len(solution.support), solution.violation))
    return np.array(rows)


def map_paths(
    function: Callable[[ProfiledLava, Floats], Item],
    problem: ReducedProblem,
    paths: Sequence[Path],
    options: SolverOptions,
    ticks: Iterator[object],
) -> list[Item]:
    """Return ``function(lava at lambda2, lambda1s)`` for each path, with warm starts.

    ``ticks`` advances a progress bar. A large problem's paths are cut into two halves that
    can run in parallel. The cut does not depend on the threads, so they change no answer.
    """
    lock = threading.Lock()

    @one_thread()
    def run(some: Sequence[Path]) -> list[Item]:
        """Go through some paths in order, each starting from the one before."""
        results = []
        lava = None
        for lambda2, lambda1s in some:
            with lock:
                next(ticks, None)
            lava = ProfiledLava(problem, lambda2, options, warm_start=lava)
            results.append(function(lava, lambda1s))
        return results

    half = len(paths) // 2 if problem.Rt.size > _WORTH_THREADS else 0
    parts = [some for some in (paths[:half], paths[half:]) if some]
    by_part = parallel_map(run, parts)
    next(ticks, None)
    return list(chain.from_iterable(by_part))


@one_thread()
def coefficient_path(
    problem: ReducedProblem, lambda1: float, lambda2: float, sigma: float
) -> tuple[Floats, Floats]:
    """Return a grid of ``lambda1`` for a plot, and a row of coefficients at each value."""
    lava = ProfiledLava(problem, lambda2)
    require_path(lava)
    grid = grid_including(lambda1_grid(problem, lambda2, sigma, None), lambda1)
    coefs = map(lava.coefficients, lava.path(grid.tolist()))
    return grid, np.array([problem.scaling.original_units(coef) for coef in coefs])


def grid_including(grid: Floats, lambda1: float) -> Floats:
    """Add a fit's own ``lambda1`` to a grid, and one just below so that it is not the end."""
    if not 0 < lambda1 < np.inf:
        return grid
    return np.union1d(grid, [lambda1, 0.9 * lambda1])[::-1]


def require_path(lava: ProfiledLava) -> None:
    """Raise ValueError if the coefficients do not depend on ``lambda1``."""
    if lava.lambda1_max == 0:
        raise ValueError(
            "The coefficients of this fit do not depend on lambda1, so there is no path "
            "to draw. It needs penalised columns and a positive lambda2."
        )
