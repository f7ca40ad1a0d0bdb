"""Choosing the penalties of a logit or Poisson fit.

By default they are tuned on the working problem, in turn with Newton steps: Gu's (1992)
performance iteration. The criterion is the approximate mean deviance plus
``1.2 * 2 * dispersion * df / n``, with ``log n`` in place of 2 for BIC. Cross-validation
fits each fold exactly.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lavareg._numerics.columns import ColumnRoles
from lavareg._numerics.glm.irls import Iterate
from lavareg._numerics.glm.newton import Newton, Penalties, with_fixed_scales
from lavareg._numerics.lava import k_eigenvalues, lava_smoother
from lavareg._numerics.reduction import ReducedProblem, reduce
from lavareg._numerics.rows.source import HELD_OUT, Pass, RowChunk, Source, Split
from lavareg._numerics.smoother import LinearSmoother, loo_residuals
from lavareg._numerics.sparse_rows import as_dense, row_squares
from lavareg._numerics.threads import one_thread
from lavareg._numerics.tuning.methods import lambda2_candidates, penalty_paths
from lavareg._numerics.tuning.noise import PluginPenalty
from lavareg._numerics.tuning.search import TIE, Settings
from lavareg._progress import Tracker, untracked
from lavareg._types import Floats

# The most rounds of performance iteration.
_ROUNDS = 3
# Newton steps stop at this change of the linear predictor: in tuning, and in a training fold.
_TUNING_MOVE, _FOLD_MOVE = 0.3, 1e-3
# Searching many pairs overfits, so a degree of freedom costs a little more.
_DF_INFLATION = 1.2
# A shrunk column can leave a residual at leverage one. With 0.9 of the leverage, leaving that
# row out multiplies it by ten and not without bound.
_DAMPING = 0.9**0.5
# A default grid is left after this many values that improve nothing.
_PATIENCE = 3
# Of the linear model's default grids, the values to take. Finer ones predicted no better.
_LAMBDA1_STRIDE, _LAMBDA2_STRIDE = 4, 2
# The moves on the grid that cross-validation tries, in order.
_NEIGHBOURS = (0, -1), (0, 1), (-1, 0), (1, 0), (0, -2), (0, 2), (-2, 0), (2, 0)

Cell: TypeAlias = tuple[int, int]


class GridPoint(NamedTuple):
    """A pair of penalties, with its fit's number of active columns, df and tuning criterion."""

    lambda1: float
    lambda2: float
    active: int
    df: float
    criterion: float

    @property
    def penalties(self) -> Penalties:
        """The pair of penalties."""
        return Penalties(self.lambda1, self.lambda2)


@dataclass(frozen=True)
class PenaltyChoice:
    """The ``points`` that were tried on a ``grid``, which has a row for each ``lambda2``.

    ``dispersion`` is the one in the criterion, and ``folds`` counts those of cross-validation.
    """

    points: list[GridPoint]
    grid: list[list[Penalties]]
    dispersion: float
    folds: int = 0

    @property
    def best(self) -> GridPoint:
        """The first point of least criterion, but for rounding."""
        least = min(each.criterion for each in self.points)
        return next(p for p in self.points if p.criterion <= least + TIE * abs(least))

    def paths(self) -> dict[float, Floats]:
        """Map each ``lambda2`` of the grid to its values of ``lambda1``."""
        return {row[0].lambda2: np.array(row)[:, 0] for row in self.grid}


def known_dispersion(settings: Settings) -> float | None:
    """Return the dispersion if the user gave it, as the square of ``sigma``."""
    return settings.sigma**2 if isinstance(settings.sigma, float) else None


def plugin_penalty(
    newton: Newton, settings: Settings, dispersion: float
) -> PluginPenalty:
    """Return the working problem's plug-in rule, at ``sigma**2 = dispersion / mean weight``."""
    sigma = float(np.sqrt(dispersion / newton.totals.mean_weight))
    return PluginPenalty(
        newton.working, newton.reduced(), replace(settings, sigma=sigma)
    )


def choose_penalties(
    newton: Newton, settings: Settings, track: Tracker
) -> PenaltyChoice:
    """Alternate between a grid search on the working problem and Newton steps at its choice."""
    given, least = known_dispersion(settings), float(newton.family.binary)
    pilot = _pilot_ridge(newton)
    newton.solve(pilot, _TUNING_MOVE)
    estimates: list[float] = []
    for round_ in track(range(_ROUNDS), _ROUNDS, "Choosing penalties"):
        if given is None:
            estimates.append(max(least, _dispersion(newton, pilot)))
        # Too light a penalty raises the estimate, so averaging the last two stops oscillation.
        dispersion = given or float(np.sqrt(estimates[-2:][0] * estimates[-1]))
        choice = _search(newton, settings, dispersion)
        pilot, before = choice.best.penalties, newton.steps
        newton.solve(pilot, _TUNING_MOVE)
        if round_ and newton.steps == before + 1:
            break
    return choice


def _pilot_ridge(newton: Newton) -> Penalties:
    """Return a moderate ridge penalty to start from: the mean weighted square of a column."""
    problem = newton.reduced()
    lambda2 = newton.totals.mean_weight * problem.eigenvalues.sum() / len(problem.Rt)
    return Penalties(np.inf, lambda2)


def _dispersion(newton: Newton, penalties: Penalties) -> float:
    """Estimate the dispersion as ``sum_g e_g' H_gg e_g / tr(H)``, from leave-one-out e.

    H is the penalised columns' hat matrix, or ridge's if the fit uses none. Unlike
    Pearson's estimate, this sees excess variance, and correlation in clusters, where they
    cause overfitting.
    """
    problem, weight = newton.reduced(), newton.totals.mean_weight
    with one_thread():
        lava, solution = newton.solve_working(penalties)
        fitted = weighting = lava_smoother(problem, solution.support, lava.lambda2)
    if not fitted.df:
        weighting = lava_smoother(
            problem, solution.support, _pilot_ridge(newton)[1] / weight
        )
    coef = lava.coefficients(solution)
    function = partial(_leverage_weighted_squares, problem, coef, fitted, weighting)
    return (
        weight
        * newton.working.sum_over_chunks(function, True, Pass.LEAVE_OUT)
        / weighting.df
    )


def _leverage_weighted_squares(
    problem: ReducedProblem,
    coef: Floats,
    fitted: LinearSmoother,
    weighting: LinearSmoother,
    chunk: RowChunk,
) -> float:
    """Return a chunk's ``sum_g e_g' H_gg e_g``, with H from ``weighting``.

    e has the leave-one-cluster-out residuals of the fit ``coef``, whose smoother is ``fitted``.
    """
    scaling, others = problem.scaling, len(problem.scaling.unpenalized)

    def factor(smoother: LinearSmoother, rows: Any) -> Floats:
        if smoother.ridge.any():
            return smoother.factor(problem.rotate(rows)[1])
        to_U = smoother.A / (problem.eigenvalues[:, None] * np.sqrt(problem.nobs))
        return scaling.standardized(scaling.partial_out(rows)) @ (problem.Rt @ to_U)

    def damped_factor(rows: Any) -> Floats:
        return np.hstack(
            [problem.unpenalized_factor(rows), _DAMPING * factor(fitted, rows)]
        )

    damped = chunk.mapped(damped_factor)
    y_less_fit = np.append(-scaling.params(coef), 1.0)
    if scaling.intercept is not None:  # The rows are centred.
        y_less_fit[scaling.intercept] = 0.0
    resid = loo_residuals(chunk, damped, chunk.rows @ y_less_fit)
    if weighting is fitted:
        F, resid = damped[:, others:], resid / _DAMPING
    else:
        F = chunk.mapped(partial(factor, weighting))
    scores = chunk.cluster_sums(F if chunk.indptr is None else as_dense(F), resid)
    return float(row_squares(scores).sum())


def _grid(
    newton: Newton, settings: Settings, dispersion: float
) -> list[list[Penalties]]:
    """List the pairs of penalties to try, in a row for each ``lambda2``."""
    weight, lambda2s = newton.totals.mean_weight, settings.lambda2
    plugin = plugin_penalty(newton, replace(settings, lambda2=None), dispersion)
    if lambda2s is None:
        lambda2s = weight * np.array(lambda2_candidates(plugin)[::_LAMBDA2_STRIDE])
    if (
        settings.lambda1 is not None
    ):  # Given values are not rescaled, and keep every digit.
        rows = [settings.lambda1] * len(lambda2s)
    else:
        paths = penalty_paths(plugin, (lambda2s / weight).tolist(), untracked)
        stride = _LAMBDA1_STRIDE if len(paths) > 1 else _LAMBDA1_STRIDE // 2
        rows = [weight * path[::stride] for _, path in paths]
    pairs = zip(lambda2s.tolist(), rows, strict=True)
    return [[Penalties(one, two) for one in row.tolist()] for two, row in pairs]


@one_thread()
def _search(newton: Newton, settings: Settings, dispersion: float) -> PenaltyChoice:
    """Evaluate the criterion over the grid, stopping a default one past its minimum."""
    problem, grid = newton.reduced(), _grid(newton, settings, dispersion)
    per_df = (
        _DF_INFLATION * settings.df_penalty(problem.nobs) * dispersion / problem.nobs
    )
    points: list[GridPoint] = []
    by_row: list[float] = []
    for row in grid:
        criteria = []
        for point in _points_along(newton, row, per_df):
            points.append(point)
            criteria.append(point.criterion)
            if settings.lambda1 is None and _is_past_minimum(criteria):
                break
        by_row.append(min(criteria))
        # Large values of lambda2 all resemble the lasso, and are no reason to stop.
        k = k_eigenvalues(
            problem.eigenvalues, row[0].lambda2 / newton.totals.mean_weight
        )
        is_worse = by_row[-1] > min(by_row) + 2 * per_df and np.sum(1 - k) > len(k) / 2
        if settings.lambda2 is None and is_worse and _is_past_minimum(by_row):
            break
    return PenaltyChoice(points, grid, dispersion)


def _is_past_minimum(criteria: list[float]) -> bool:
    """Return True if the last three values are all above an earlier one."""
    return int(np.argmin(criteria)) < len(criteria) - _PATIENCE


def _points_along(
    newton: Newton, row: list[Penalties], per_df: float
) -> Iterator[GridPoint]:
    """Yield each pair's criterion: its approximate mean deviance plus ``per_df * df``."""
    problem, weight = newton.reduced(), newton.totals.mean_weight
    lava, scaling = newton.lava_at(row[0].lambda2), problem.scaling
    resid = (
        problem.Uty
        - newton.iterate.params[scaling.penalized] * scaling.scale @ problem.Rt
    )
    for pair in row:
        solution = lava.solve(pair.lambda1 / weight)
        mse, df = lava.mse_and_df(solution)
        loss = newton.totals.loss + weight * (
            mse - problem.mse_orthogonal - resid @ resid
        )
        yield GridPoint(*pair, len(solution.support), df, loss + per_df * df)


@dataclass
class _Fold:
    """A fold's rows, the standardisation of its training part, and its latest fit."""

    source: Source
    roles: ColumnRoles
    iterate: Iterate

    def deviance(self, whole: Newton, penalties: Penalties) -> tuple[float, float]:
        """Fit the training rows, and return the held-out rows' deviance and total weight.

        Fixed effects are fitted again once those rows have joined (Verweij and van
        Houwelingen 1993), as training may say nothing of a level, or that it is all zeros.
        """
        trained = whole.restarted(self.source, self.roles, self.iterate)
        mean = trained.totals.endog / trained.totals.weight
        # The other rows keep a trace of their weight, so a limit is never met exactly.
        is_all_ones = whole.family.binary and mean > 1 - 1e-7
        if mean <= 5e-7 * whole.outcome_mean or is_all_ones:
            raise ValueError(
                "The outcome does not vary in the training rows of a fold. Use folds that "
                "spread the events, or method='sure'."
            )
        trained.solve(penalties, _FOLD_MOVE)
        self.iterate, before = trained.iterate, trained.totals
        del trained
        start = Iterate(self.iterate.params, whole.iterate.fixed_effects)
        after = whole.fit_fixed_effects(self.source, start, HELD_OUT, _FOLD_MOVE)
        return after.deviance - before.deviance, after.weight - before.weight


def cross_validate(
    newton: Newton,
    start: PenaltyChoice,
    split: Split,
    roles: ColumnRoles,
    exhaustive: bool,
    track: Tracker,
) -> PenaltyChoice:
    """Choose by held-out deviance: over the whole grid, or by descent from ``start``'s best."""
    assert split.with_fold_parts is not None
    folds, grid = [], start.grid
    for number, (training, _) in enumerate(split.folds):
        problem = reduce(training.stats, roles, training.thin)
        if any(0 in pair for row in grid for pair in row):
            problem.require_full_rank(" in every training fold")
        iterate = newton.iterate._replace(params=newton.iterate.params.copy())
        iterate.params[np.append(problem.scaling.collinear, problem.scaling.thin)] = 0.0
        own = with_fixed_scales(roles, problem.scaling)
        folds.append(_Fold(split.with_fold_parts(number), own, iterate))
        del training, problem
    pairs = {(i, j): pair for i, row in enumerate(grid) for j, pair in enumerate(row)}
    tried: dict[Cell, GridPoint] = {}

    def error(at: Cell) -> float:
        if at not in tried:
            steps = track(folds, len(folds), f"Cross-validating pair {len(tried) + 1}")
            deviance, weight = np.sum(
                [f.deviance(newton, pairs[at]) for f in steps], axis=0
            )
            point = next(_points_along(newton, [pairs[at]], 0.0))
            tried[at] = point._replace(criterion=deviance / weight)
        return tried[at].criterion

    if exhaustive:
        min(pairs, key=error)
    else:
        first = next(at for at in pairs if pairs[at] == start.best.penalties)
        _descend(first, set(pairs), error)
    return replace(start, points=[tried[at] for at in sorted(tried)], folds=split.count)


def _descend(at: Cell | None, cells: set[Cell], error: Callable[[Cell], float]) -> None:
    """Search a grid locally: move to a neighbour of lower error, until none has."""
    while at is not None:
        limit = error(at) * (1 - 1e-6)
        near = [(at[0] + down, at[1] + along) for down, along in _NEIGHBOURS]
        at = next(
            (cell for cell in near if cell in cells and error(cell) < limit), None
        )
