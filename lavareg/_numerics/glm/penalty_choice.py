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
_TUNING_MOVE = 0.3
_FOLD_MOVE = 1e-3
# Searching many pairs overfits, so a degree of freedom costs a little more.
_DF_INFLATION = 1.2
# A shrunk column can leave a residual at leverage one. With 0.9 of the leverage, leaving that
# row out multiplies it by ten and not without bound.
_DAMPING = 0.9**0.5
# A default grid is left after this many values that improve nothing.
_PATIENCE = 3
# Of the linear model's default grids, the values to take. Finer ones predicted no better.
_LAMBDA1_STRIDE = 4
_LAMBDA2_STRIDE = 2
# The moves on the grid that cross-validation tries, in order.
_NEIGHBOURS = (0, -1), (0, 1), (-1, 0), (1, 0), (0, -2), (0, 2), (-2, 0), (2, 0)
# It moves only if that lowers the error by this share.
_LEAST_GAIN = 1e-6
# Held-out rows keep a trace of their weight, so a fold's mean outcome never meets its limit.
# Training rows are all zeros below this share of the overall mean,
_ALL_ZEROS = 5e-7
# and all ones within this of 1.
_ALL_ONES = 1e-7

# A position on the grid: that of lambda2, then that of lambda1.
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
        return {
            row[0].lambda2: np.array([pair.lambda1 for pair in row])
            for row in self.grid
        }


def known_dispersion(settings: Settings) -> float | None:
    """Return the dispersion if the user gave it, as the square of ``sigma``."""
    return settings.sigma**2 if isinstance(settings.sigma, float) else None


def plugin_penalty(
    newton: Newton, settings: Settings, dispersion: float
) -> PluginPenalty:
    """Return the working problem's plug-in rule, at ``sigma**2 = dispersion / mean weight``."""
    sigma = float(np.sqrt(dispersion / newton.totals.mean_weight))
    with_sigma = replace(settings, sigma=sigma)
    return PluginPenalty(newton.working, newton.reduced(), with_sigma)


def choose_penalties(
    newton: Newton, settings: Settings, track: Tracker
) -> PenaltyChoice:
    """Alternate between a grid search on the working problem and Newton steps at its choice.

    ``newton`` is left near the optimum at the penalties that were chosen.
    """
    given = known_dispersion(settings)
    least_dispersion = 1.0 if newton.family.binary else 0.0
    penalties = _pilot_ridge(newton)
    newton.solve(penalties, _TUNING_MOVE)
    previous_estimate = None
    for round_ in track(range(_ROUNDS), _ROUNDS, "Choosing penalties"):
        if given is None:
            estimate = max(least_dispersion, _dispersion(newton, penalties))
            if previous_estimate is None:
                previous_estimate = estimate
            # Too light a penalty raises the estimate. A mean of two stops the oscillation.
            dispersion = float(np.sqrt(previous_estimate * estimate))
            previous_estimate = estimate
        else:
            dispersion = given
        choice = _search(newton, settings, dispersion)
        penalties = choice.best.penalties
        steps_before = newton.steps
        newton.solve(penalties, _TUNING_MOVE)
        has_settled = newton.steps == steps_before + 1
        if round_ > 0 and has_settled:
            break
    return choice


def _pilot_ridge(newton: Newton) -> Penalties:
    """Return a moderate ridge penalty to start from: the mean weighted square of a column."""
    problem = newton.reduced()
    lambda2 = newton.totals.mean_weight * problem.eigenvalues.sum() / len(problem.Rt)
    return Penalties(np.inf, lambda2)


def _dispersion(newton: Newton, penalties: Penalties) -> float:
    """Estimate the dispersion as ``sum_g e_g' H_gg e_g / tr(H)``, from leave-one-out e.

    The sum is over clusters g, or rows, of the working problem. H is the penalised columns' hat
    matrix, or ridge's if the fit uses none. Unlike Pearson's estimate, this sees excess
    variance, and correlation in clusters, where they cause overfitting.
    """
    problem = newton.reduced()
    mean_weight = newton.totals.mean_weight
    with one_thread():
        lava, solution = newton.solve_working(penalties)
        fitted = lava_smoother(problem, solution.support, lava.lambda2)
    weighting = fitted
    if not fitted.df:
        lambda2 = _pilot_ridge(newton).lambda2 / mean_weight
        weighting = lava_smoother(problem, solution.support, lambda2)
    coef = lava.coefficients(solution)
    function = partial(_leverage_weighted_squares, problem, coef, fitted, weighting)
    total = newton.working.sum_over_chunks(function, True, Pass.LEAVE_OUT)
    return mean_weight * total / weighting.df


def _leverage_weighted_squares(
    problem: ReducedProblem,
    coef: Floats,
    fitted: LinearSmoother,
    weighting: LinearSmoother,
    chunk: RowChunk,
) -> float:
    """Return a chunk's ``sum_g e_g' H_gg e_g``, with H from ``weighting``.

    e has the leave-one-cluster-out residuals of the fit ``coef``, whose smoother is ``fitted``.
    With a factor ``H = F F'``, each cluster g adds ``|F_g' e_g|**2``.
    """
    scaling = problem.scaling

    def factor(smoother: LinearSmoother, rows: Any) -> Floats:
        """Return some rows of a factor of a smoother's hat matrix."""
        if smoother.ridge.any():
            _, U = problem.rotate(rows)
            return smoother.factor(U)
        # Without ridge the factor is U A. It is narrow, so U itself is not formed.
        to_U = smoother.A / (problem.eigenvalues[:, None] * np.sqrt(problem.nobs))
        return scaling.standardized(scaling.partial_out(rows)) @ (problem.Rt @ to_U)

    def damped_factor(rows: Any) -> Floats:
        """Return the same for the whole fit, with the penalised columns' leverage damped."""
        return np.hstack(
            [problem.unpenalized_factor(rows), _DAMPING * factor(fitted, rows)]
        )

    damped = chunk.mapped(damped_factor)
    y_less_fit = np.append(-scaling.params(coef), 1.0)  # A row is [x, y].
    if scaling.intercept is not None:  # The rows are centred.
        y_less_fit[scaling.intercept] = 0.0
    resid = loo_residuals(chunk, damped, chunk.rows @ y_less_fit)
    if weighting is fitted:
        # F is at hand after the unpenalised columns, but for the damping.
        F = damped[:, len(scaling.unpenalized) :]
        resid = resid / _DAMPING
    else:
        F = chunk.mapped(partial(factor, weighting))
    scores = chunk.cluster_sums(F if chunk.indptr is None else as_dense(F), resid)
    return float(row_squares(scores).sum())


def _grid(
    newton: Newton, settings: Settings, dispersion: float
) -> list[list[Penalties]]:
    """List the pairs of penalties to try, in a row for each ``lambda2``.

    The default grids are the working problem's, thinned. They are multiplied by its mean
    weight, which puts them on the scale of the mean deviance.
    """
    mean_weight = newton.totals.mean_weight
    plugin = plugin_penalty(newton, replace(settings, lambda2=None), dispersion)
    lambda2s = settings.lambda2
    if lambda2s is None:
        lambda2s = mean_weight * np.array(lambda2_candidates(plugin)[::_LAMBDA2_STRIDE])
    if settings.lambda1 is not None:
        # Given values are not rescaled, and keep every digit.
        rows = [settings.lambda1] * len(lambda2s)
    else:
        paths = penalty_paths(plugin, (lambda2s / mean_weight).tolist(), untracked)
        stride = _LAMBDA1_STRIDE if len(paths) > 1 else _LAMBDA1_STRIDE // 2
        rows = [mean_weight * lambda1s[::stride] for _, lambda1s in paths]
    return [
        [Penalties(lambda1, lambda2) for lambda1 in lambda1s.tolist()]
        for lambda2, lambda1s in zip(lambda2s.tolist(), rows, strict=True)
    ]


@one_thread()
def _search(newton: Newton, settings: Settings, dispersion: float) -> PenaltyChoice:
    """Evaluate the criterion over the grid, stopping a default one past its minimum."""
    problem = newton.reduced()
    grid = _grid(newton, settings, dispersion)
    df_penalty = _DF_INFLATION * settings.df_penalty(problem.nobs)
    per_df = df_penalty * dispersion / problem.nobs
    points: list[GridPoint] = []
    best_by_row: list[float] = []
    for row in grid:
        criteria = []
        for point in _points_along(newton, row, per_df):
            points.append(point)
            criteria.append(point.criterion)
            if settings.lambda1 is None and _is_past_minimum(criteria):
                break
        best_by_row.append(min(criteria))

        # Large values of lambda2 all resemble the lasso, and are no reason to stop. So ridge
        # must first use half of the degrees of freedom that it could.
        lambda2 = row[0].lambda2 / newton.totals.mean_weight
        ridge_df = np.sum(1 - k_eigenvalues(problem.eigenvalues, lambda2))
        is_dense = ridge_df > len(problem.eigenvalues) / 2
        is_worse = best_by_row[-1] > min(best_by_row) + 2 * per_df
        if (
            settings.lambda2 is None
            and is_dense
            and is_worse
            and _is_past_minimum(best_by_row)
        ):
            break
    return PenaltyChoice(points, grid, dispersion)


def _is_past_minimum(criteria: list[float]) -> bool:
    """Return True if the last three values are all above an earlier one."""
    return int(np.argmin(criteria)) < len(criteria) - _PATIENCE


def _points_along(
    newton: Newton, row: list[Penalties], per_df: float
) -> Iterator[GridPoint]:
    """Yield each pair's criterion: its approximate mean deviance plus ``per_df * df``.

    The pairs in ``row`` share one ``lambda2``. The approximation is the current mean deviance,
    plus the change in the working problem's weighted mean squared residual.
    """
    problem = newton.reduced()
    scaling = problem.scaling
    mean_weight = newton.totals.mean_weight
    lava = newton.lava_at(row[0].lambda2)
    current_coef = newton.iterate.params[scaling.penalized] * scaling.scale
    current_resid = problem.Uty - current_coef @ problem.Rt  # Within the columns' span.
    for pair in row:
        solution = lava.solve(pair.lambda1 / mean_weight)
        mse, df = lava.mse_and_df(solution)
        change = mse - problem.mse_orthogonal - current_resid @ current_resid
        loss = newton.totals.loss + mean_weight * change
        active = len(solution.support)
        yield GridPoint(pair.lambda1, pair.lambda2, active, df, loss + per_df * df)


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
        ``whole`` is the fit to all rows. The fold keeps its new fit, as the next one's start.
        """
        trained = whole.restarted(self.source, self.roles, self.iterate)
        mean = trained.totals.endog / trained.totals.weight
        is_all_zeros = mean <= _ALL_ZEROS * whole.outcome_mean
        is_all_ones = whole.family.binary and mean > 1 - _ALL_ONES
        if is_all_zeros or is_all_ones:
            raise ValueError(
                "The outcome does not vary in the training rows of a fold. Use folds that "
                "spread the events, or method='sure'."
            )
        trained.solve(penalties, _FOLD_MOVE)
        self.iterate = trained.iterate
        before = trained.totals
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
    """Choose by held-out deviance: at every pair if ``exhaustive``, or else by descent.

    The grid is ``start``'s, and the descent begins at its best pair. ``newton`` is the fit to
    all rows. Returns ``start`` with the pairs tried, whose criterion is the mean deviance.
    """
    pairs = {
        (i, j): pair for i, row in enumerate(start.grid) for j, pair in enumerate(row)
    }
    needs_full_rank = any(pair.has_zero for pair in pairs.values())
    folds = _prepared_folds(newton.iterate, split, roles, needs_full_rank)
    tried: dict[Cell, GridPoint] = {}

    def error(at: Cell) -> float:
        """Return the held-out mean deviance of one pair, which is computed only once."""
        if at not in tried:
            steps = track(folds, len(folds), f"Cross-validating pair {len(tried) + 1}")
            by_fold = [fold.deviance(newton, pairs[at]) for fold in steps]
            deviance, weight = np.sum(by_fold, axis=0)
            # The df and the count of active columns are those on all rows.
            point = next(_points_along(newton, [pairs[at]], per_df=0.0))
            tried[at] = point._replace(criterion=deviance / weight)
        return tried[at].criterion

    if exhaustive:
        for at in pairs:
            error(at)
    else:
        first = next(at for at in pairs if pairs[at] == start.best.penalties)
        _descend(first, set(pairs), error)
    return replace(start, points=[tried[at] for at in sorted(tried)], folds=split.count)


def _prepared_folds(
    start: Iterate, split: Split, roles: ColumnRoles, needs_full_rank: bool
) -> list[_Fold]:
    """Standardise each fold on its training rows, and start it from the fit to all rows.

    Columns that are collinear or thin in those rows start at zero. If ``needs_full_rank``,
    raises ValueError unless the penalised columns are linearly independent in every fold.
    """
    assert split.with_fold_parts is not None
    folds = []
    for number, (training, _) in enumerate(split.folds):
        problem = reduce(training.stats, roles, training.thin)
        if needs_full_rank:
            problem.require_full_rank(" in every training fold")
        params = start.params.copy()
        params[np.append(problem.scaling.collinear, problem.scaling.thin)] = 0.0
        fold_roles = with_fixed_scales(roles, problem.scaling)
        source = split.with_fold_parts(number)
        folds.append(_Fold(source, fold_roles, start._replace(params=params)))
        del training, problem  # Free them before the next fold's are made.
    return folds


def _descend(at: Cell | None, cells: set[Cell], error: Callable[[Cell], float]) -> None:
    """Search a grid locally: move to the first neighbour of lower error, until none has.

    Nothing is returned, as ``error`` keeps the values that it was asked for.
    """
    while at is not None:
        limit = error(at) * (1 - _LEAST_GAIN)
        row, column = at
        near = [(row + down, column + along) for down, along in _NEIGHBOURS]
        better = (cell for cell in near if cell in cells and error(cell) < limit)
        at = next(better, None)
