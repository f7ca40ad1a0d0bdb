"""Penalties chosen on the working problem as it settles (Gu's performance iteration)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lavareg._numerics.columns import ColumnRoles
from lavareg._numerics.glm.irls import Iterate
from lavareg._numerics.glm.newton import Newton, Penalties, frozen
from lavareg._numerics.lava import ProfiledLava
from lavareg._numerics.reduction import ReducedProblem, reduce
from lavareg._numerics.rows.source import HELD_OUT, RowChunk, Source, Split
from lavareg._numerics.smoother import free_hat, left_out
from lavareg._numerics.threads import one_thread
from lavareg._numerics.tuning.methods import Method
from lavareg._numerics.tuning.noise import PenaltyRules
from lavareg._numerics.tuning.search import Settings
from lavareg._progress import Tracker, untracked
from lavareg._types import Floats

_ROUNDS = 3
# The working problem stands for the loss once no linear predictor moves by more.
_NEAR = 0.3
# Searching many pairs overfits, so a degree of freedom costs a little more.
_DF_INFLATION = 1.2
# A shrunk column that singles out a row leaves a residual at leverage 1. With 0.9 of the
# leverage, leaving that row out multiplies it by ten and not without bound.
_DAMPING = 0.9**0.5
# A default grid is left after this many values that improve nothing.
_PATIENCE = 3
# Of the linear model's default grids, the values to take. Finer ones predicted no better.
_LAMBDA1_STRIDE, _LAMBDA2_STRIDE = 4, 2


class GridPoint(NamedTuple):
    """A pair of penalties, with its fit to the working problem and a criterion."""

    lambda1: float
    lambda2: float
    active: int
    df: float
    criterion: float

    @property
    def penalties(self) -> Penalties:
        """The pair."""
        return Penalties(self.lambda1, self.lambda2)


@dataclass(frozen=True)
class Choice:
    """The best of some trials from a lattice, which has a row for each ``lambda2``.

    ``dispersion`` is the one at which degrees of freedom were priced.
    """

    points: list[GridPoint]
    grid: list[list[Penalties]]
    dispersion: float

    @property
    def best(self) -> GridPoint:
        """The first trial of least criterion, but for rounding."""
        least = min(each.criterion for each in self.points)
        return next(t for t in self.points if t.criterion <= least + 1e-10 * abs(least))


def known_dispersion(settings: Settings) -> float | None:
    """Return the dispersion if the user gave it, as the square of ``sigma``."""
    return settings.sigma**2 if isinstance(settings.sigma, float) else None


def choose(newton: Newton, tuner: Method, settings: Settings, track: Tracker) -> Choice:
    """Alternate between a search and Newton steps at its choice."""
    given, least = known_dispersion(settings), float(newton.family.binary)
    pilot = _ridge(newton)
    newton.solve(pilot, _NEAR)
    estimates: list[float] = []
    for round_ in track(range(_ROUNDS), _ROUNDS, "Choosing penalties"):
        if given is None:
            # Too light a penalty raises the estimate, which would swing without a memory.
            estimates.append(max(least, _dispersion(newton, pilot)))
        dispersion = given or float(np.sqrt(estimates[-2:][0] * estimates[-1]))
        choice = _search(newton, tuner, settings, dispersion)
        pilot, before = choice.best.penalties, newton.steps
        newton.solve(pilot, _NEAR)
        if round_ and newton.steps == before + 1:
            break
    return choice


def _ridge(newton: Newton) -> Penalties:
    """Return a moderate ridge penalty: the mean square of a working column."""
    problem = newton.problem
    return Penalties(
        np.inf,
        newton.totals.mean_weight * problem.eigenvalues.sum() / len(problem.Rt),
    )


def _dispersion(newton: Newton, penalties: Penalties) -> float:
    """Weigh the squares of left-out residuals by the penalised columns' leverage.

    Unlike Pearson's estimate, this sees excess variance, and correlation within clusters,
    where they cause overfitting. A fit that uses no such column borrows ridge's leverage.
    """
    problem, profile = newton.problem, newton.profile(penalties.lambda2)
    with one_thread():
        solution = profile.solve(penalties.lambda1 / newton.totals.mean_weight)
        root = profile.hat_root(solution.support)
    lent = (
        None
        if root.size
        else newton.profile(_ridge(newton).lambda2).hat_root(solution.support)
    )
    function = partial(
        _squared_scores, problem, profile.coefficients(solution), root, lent
    )
    total = newton.working.sum_over_chunks(function, clustered=True, hat=True)
    return (
        newton.totals.mean_weight
        * total
        / np.square(root if lent is None else lent).sum()
    )


def _squared_scores(
    problem: ReducedProblem,
    working: Floats,
    root: Floats,
    lent: Floats | None,
    chunk: RowChunk,
) -> float:
    rows = problem.scaling.partial_out(chunk.rows)
    columns = problem.scaling.standardized(rows)
    residual, divisor = (
        rows[:, -1] - columns @ working,
        problem.eigenvalues * np.sqrt(problem.nobs),
    )

    def on_rows(root: Floats) -> Floats:
        return np.linalg.multi_dot([columns, problem.Rt, root / divisor[:, None]])

    hat = on_rows(root)
    residual = left_out(
        chunk, np.hstack([free_hat(problem, chunk.rows), _DAMPING * hat]), residual
    )
    scores = chunk.cluster_sums(hat if lent is None else on_rows(lent), residual)
    return float(np.einsum("ij,ij->", scores, scores))


def _grid_rows(
    newton: Newton, tuner: Method, settings: Settings, dispersion: float
) -> list[list[Penalties]]:
    """List the pairs to try. Those that the user gave keep their every digit."""
    weight, lambda1, lambda2 = (
        newton.totals.mean_weight,
        settings.lambda1,
        settings.lambda2,
    )
    rules = rules_at(newton, replace(settings, lambda2=None), dispersion)
    if lambda2 is None:
        lambda2 = weight * np.array(tuner.lambda2s(rules)[::_LAMBDA2_STRIDE])
    if lambda1 is not None:
        return [
            [Penalties(one, two) for one in lambda1.tolist()]
            for two in lambda2.tolist()
        ]
    paths = tuner.paths(rules, (lambda2 / weight).tolist(), untracked)
    stride = _LAMBDA1_STRIDE if len(paths) > 1 else _LAMBDA1_STRIDE // 2
    return [
        [Penalties(weight * one, two) for one in path[::stride].tolist()]
        for two, (_, path) in zip(lambda2.tolist(), paths, strict=True)
    ]


def rules_at(newton: Newton, settings: Settings, dispersion: float) -> PenaltyRules:
    """Return the penalty rules of the working problem."""
    sigma = float(np.sqrt(dispersion / newton.totals.mean_weight))
    return PenaltyRules(newton.working, newton.problem, replace(settings, sigma=sigma))


@one_thread()
def _search(
    newton: Newton, tuner: Method, settings: Settings, dispersion: float
) -> Choice:
    """Judge pairs by the deviance that the working problem predicts, plus a price for df."""
    problem, grid_rows = newton.problem, _grid_rows(newton, tuner, settings, dispersion)
    df_penalty = (
        _DF_INFLATION * tuner.df_penalty(problem.nobs) * dispersion / problem.nobs
    )
    points: list[GridPoint] = []
    by_row: list[float] = []
    for row in grid_rows:
        scores = []
        for point in points_along(newton, row, df_penalty):
            points.append(point)
            scores.append(point.criterion)
            if settings.lambda1 is None and _has_passed_its_best(scores):
                break
        by_row.append(min(scores))
        # Large values of lambda2 all resemble the lasso, and are no reason to stop.
        ridge_df = np.sum(
            1 - problem.k_eigenvalues(row[0].lambda2 / newton.totals.mean_weight)
        )
        clearly_worse = (
            by_row[-1] > min(by_row) + 2 * df_penalty
            and ridge_df > len(problem.eigenvalues) / 2
        )
        if settings.lambda2 is None and clearly_worse and _has_passed_its_best(by_row):
            break
    return Choice(points, grid_rows, dispersion)


def _has_passed_its_best(scores: list[float]) -> bool:
    return int(np.argmin(scores)) < len(scores) - _PATIENCE


def points_along(
    newton: Newton, row: list[Penalties], df_penalty: float
) -> Iterator[GridPoint]:
    """Fit the working problem along a row of the lattice, for as long as is asked."""
    problem, weight = newton.problem, newton.totals.mean_weight
    profile: ProfiledLava = newton.profile(row[0].lambda2)
    kept, scale = problem.scaling.penalized, problem.scaling.scale
    gap = problem.Uty - newton.iterate.params[kept] * scale @ problem.Rt
    for pair in row:
        solution = profile.solve(pair.lambda1 / weight)
        mse, df = profile.mse_and_df(solution)
        loss = newton.totals.loss + weight * (mse - problem.mse_orthogonal - gap @ gap)
        yield GridPoint(*pair, len(solution.support), df, loss + df_penalty * df)


# The next step would be about the square of this.
_CLOSE = 1e-3
_NEIGHBOURS = (0, -1), (0, 1), (-1, 0), (1, 0), (0, -2), (0, 2), (-2, 0), (2, 0)


@dataclass
class _Fold:
    """Marked rows, the columns and scales of their training part, and its latest fit."""

    source: Source
    roles: ColumnRoles
    point: Iterate

    def deviance(self, whole: Newton, penalties: Penalties) -> tuple[float, float]:
        """Return what the held-out rows add to the deviance, and their weight.

        Fixed effects are fitted again once those rows have joined (Verweij and van
        Houwelingen 1993), as training may say nothing of a level, or that it is all zeros.
        """
        trained = whole.restarted(self.source, self.roles, self.point)
        mean = trained.totals.endog / trained.totals.weight
        # The other rows keep a trace of their weight, so a limit is never met exactly.
        if mean <= 5e-7 * whole.outcome_mean or (
            whole.family.binary and mean > 1 - 1e-7
        ):
            raise ValueError(
                "The outcome does not vary in the training rows of a fold. Use folds that "
                "spread the events, or method='sure'."
            )
        trained.solve(penalties, _CLOSE)
        self.point, before = trained.iterate, trained.totals
        del trained
        start = Iterate(self.point.params, whole.iterate.fixed_effects)
        after = whole.fit_fixed_effects(self.source, start, HELD_OUT, _CLOSE)
        return after.deviance - before.deviance, after.weight - before.weight


def cross_validate(
    newton: Newton,
    start: Choice,
    split: Split,
    roles: ColumnRoles,
    exhaustive: bool,
    track: Tracker,
) -> Choice:
    """Try every pair, or else walk downhill on the lattice from another choice."""
    assert split.with_fold_parts is not None
    folds, grid_rows = [], start.grid
    for number, (part, _) in enumerate(split.folds):
        problem = reduce(part.stats, roles, part.thin)
        if any(0 in pair for row in grid_rows for pair in row):
            problem.require_full_rank(" in every training fold")
        own = frozen(roles, problem.scaling)
        point = newton.iterate._replace(params=newton.iterate.params.copy())
        point.params[np.append(problem.scaling.collinear, problem.scaling.thin)] = 0.0
        folds.append(_Fold(split.with_fold_parts(number), own, point))
        del part, problem
    tried: dict[tuple[int, int], GridPoint] = {}

    def error(at: tuple[int, int]) -> float:
        if at not in tried:
            pair = grid_rows[at[0]][at[1]]
            steps = track(folds, len(folds), f"Cross-validating pair {len(tried) + 1}")
            deviance, weight = np.sum(
                [fold.deviance(newton, pair) for fold in steps], axis=0
            )
            tried[at] = next(points_along(newton, [pair], 0.0))._replace(
                criterion=deviance / weight
            )
        return tried[at].criterion

    cells = [(i, j) for i, row in enumerate(grid_rows) for j in range(len(row))]
    if exhaustive:
        min(cells, key=error)
    else:
        first = next(
            at for at in cells if grid_rows[at[0]][at[1]] == start.best.penalties
        )
        _descend(first, set(cells), error)
    return replace(start, points=[tried[at] for at in sorted(tried)])


def _descend(
    at: tuple[int, int],
    cells: set[tuple[int, int]],
    error: Callable[[tuple[int, int]], float],
) -> None:
    """Move to the first neighbour that is better, until there is none."""
    while True:
        here = error(at)
        near = ((at[0] + down, at[1] + along) for down, along in _NEIGHBOURS)
        better = next(
            (c for c in near if c in cells and error(c) < here * (1 - 1e-6)), None
        )
        if better is None:
            return
        at = better
