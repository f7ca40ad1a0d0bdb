"""A logit or Poisson fit from start to end: the null model, the penalties and the optimum."""

from dataclasses import dataclass, replace

import numpy as np

from lavareg._numerics.columns import ColumnRoles, Scaling
from lavareg._numerics.glm.irls import Family, IRLSApproximation, Iterate, Totals
from lavareg._numerics.glm.newton import Newton, Penalties, frozen
from lavareg._numerics.glm.penalty_choice import (
    Choice,
    GridPoint,
    choose,
    cross_validate,
    known_dispersion,
    rules_at,
)
from lavareg._numerics.lasso import SolverOptions
from lavareg._numerics.reduction import reduce_sample
from lavareg._numerics.rows.source import Source
from lavareg._numerics.tuning.methods import Method
from lavareg._numerics.tuning.search import Settings, including, require_path
from lavareg._progress import Tracker
from lavareg._types import Floats


@dataclass(frozen=True)
class Solved:
    """Newton's method where it ended, with the fixed scales and the null model.

    ``std`` is as in ``ReducedProblem``. Where nothing was to be chosen, there is no ``choice``.
    """

    newton: Newton
    scaling: Scaling
    std: Floats
    has_constant: bool
    null: Totals
    penalties: Penalties
    choice: Choice | None
    folds: int
    converged: bool


def solve(
    source: Source,
    roles: ColumnRoles,
    family: Family,
    sizes: Floats,
    tuner: Method,
    settings: Settings,
    track: Tracker,
) -> Solved:
    """Choose the penalties that were not given, and iterate to the optimum at them."""
    whole = source.whole()
    problem = reduce_sample(whole, roles)
    problem.require_enough_rows()
    given = [
        np.array([np.inf]) if g is None else g
        for g in (settings.lambda1, settings.lambda2)
    ]
    if any(grid[-1] == 0 for grid in given):
        problem.require_full_rank()
    scaling, spreads = problem.scaling, problem.column_std()
    has_constant = problem.has_constant(whole.stats)
    fixed = all(
        g is not None and len(g) == 1 for g in (settings.lambda1, settings.lambda2)
    )
    tunes = not fixed and len(problem.eigenvalues) > 0 and problem.mean_square > 0
    del problem

    expansion, null = _null_model(
        source, family, float(whole.stats.mean[-1]), len(sizes)
    )
    start = _start(source, scaling, expansion.point)
    newton = Newton(
        source, frozen(roles, scaling), expansion.at(start), sizes, settings.solver
    )
    penalties, choice, folds = (
        Penalties(float(given[0][0]), float(given[1][0])),
        None,
        0,
    )
    if tunes:
        choice = choose(newton, tuner, settings, track)
        if tuner.uses_folds:
            split = source.split(settings.folds, settings.seed)
            exhaustive = settings.lambda1 is not None and settings.lambda2 is not None
            choice = cross_validate(newton, choice, split, roles, exhaustive, track)
            folds = split.count
        penalties = choice.best.penalties
    # Convergence is quadratic, so what is left after such a step is within the tolerance.
    settled = newton.solve(penalties, np.sqrt(settings.solver.tol) / 3, track)
    return Solved(
        newton, scaling, spreads, has_constant, null, penalties, choice, folds, settled
    )


def _null_model(
    source: Source, family: Family, mean: float, width: int
) -> tuple[IRLSApproximation, Totals]:
    """Fit a constant beside the offset."""
    point = Iterate(np.zeros(width), [], family.link(mean))
    expansion = IRLSApproximation(family, mean, point, with_likelihood=True)
    for _ in range(100):
        totals = source.sum_over_raw_rows(expansion.at(point))
        step = family.link(mean) - family.link(totals.fitted / totals.weight)
        if family.binary and abs(step) < 0.1:  # For Poisson that step is exact.
            step = (totals.endog - totals.fitted) / totals.working_weight
        if abs(step) < 1e-8:
            break
        point = point._replace(constant=point.constant + step)
    return replace(expansion, point=point, with_likelihood=False), totals


def _start(source: Source, scaling: Scaling, null: Iterate) -> Iterate:
    """Give the null model's constant to the intercept or a fixed effect, if there is one."""
    params = np.zeros_like(null.params)
    effects = [np.zeros_like(each) for each in source.fixed_effect_values(params)]
    if scaling.intercept is not None:
        params[scaling.intercept] = null.constant / scaling.center[scaling.intercept]
    elif effects:
        effects[0] += null.constant
    return Iterate(params, effects)


@dataclass(frozen=True)
class Optimum:
    """The solution in the user's units. ``dispersion`` is Pearson's, for Poisson."""

    point: Iterate
    sparse: Floats
    dense: Floats
    df: float
    violation: float
    dispersion: float
    lambda1_plugin: float


def optimum(solved: Solved, settings: Settings) -> Optimum:
    """Take the last step, which needs no pass. If the steps never settled, stay put."""
    newton, penalties = solved.newton, solved.penalties
    problem, weight = newton.problem, newton.totals.mean_weight
    fit, scaling = newton.fit(penalties), problem.scaling
    sparse, dense, violation = fit.sparse, fit.dense, fit.violation
    if solved.converged:
        point = newton.iterate_of(scaling.params(sparse + dense))
    else:
        point = newton.iterate
        working = point.params[scaling.penalized] * scaling.scale
        dense = penalties.dense(working)
        sparse, violation = working - dense, max(violation, newton.totals.move)
    pearson = weight * fit.mse * problem.nobs / max(problem.nobs - fit.df, 1.0)
    dispersion = known_dispersion(settings) or (
        1.0 if newton.family.binary else pearson
    )
    plugin = 0.0
    if len(problem.eigenvalues) and problem.mean_square > 0 and dispersion > 0:
        priced = dispersion if solved.choice is None else solved.choice.dispersion
        plugin = weight * rules_at(newton, settings, priced).plugin(fit.lambda2)
    parts = scaling.original_units(sparse), scaling.original_units(dense)
    return Optimum(point, *parts, fit.df, violation, dispersion, plugin)


def tuning_table(points: list[GridPoint]) -> dict[str, Floats]:
    """Return a column for each field of some trials."""
    return dict(
        zip(GridPoint._fields, map(np.array, zip(*points, strict=True)), strict=True)
    )


_COUNT, _RATIO = 20, 0.02
_PATH_MOVE = 1e-2


def coefficient_path(
    source: Source,
    roles: ColumnRoles,
    family: Family,
    sizes: Floats,
    start: Iterate,
    penalties: Penalties,
) -> tuple[Floats, Floats]:
    """Return a grid that includes the fit's ``lambda1``, and the optimum at each value."""
    whole, (lambda1, lambda2) = source.whole(), penalties
    roles = frozen(roles, reduce_sample(whole, roles).scaling)
    expansion = IRLSApproximation(family, float(whole.stats.mean[-1]), start)
    newton = Newton(source, roles, expansion, sizes, SolverOptions())
    require_path(newton.profile(lambda2))
    newton.solve(Penalties(np.inf, lambda2), _PATH_MOVE)
    top = newton.profile(lambda2).lambda1_max * newton.totals.mean_weight
    grid = including(top * np.geomspace(1, _RATIO, _COUNT), lambda1)
    rows = []
    for each in grid.tolist():
        newton.solve(Penalties(each, lambda2), _PATH_MOVE)
        rows.append(newton.iterate.params)
    return grid, np.array(rows)
