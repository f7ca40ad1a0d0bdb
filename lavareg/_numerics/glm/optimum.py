"""A logit or Poisson fit from start to end: the null model, the penalties and the optimum."""

from dataclasses import dataclass, replace

import numpy as np

from lavareg._numerics.columns import ColumnRoles, Scaling
from lavareg._numerics.glm.irls import Family, IRLSApproximation, Iterate, Totals
from lavareg._numerics.glm.margins import fit_margins
from lavareg._numerics.glm.newton import (
    Newton,
    Penalties,
    SeparatedError,
    with_fixed_scales,
)
from lavareg._numerics.glm.penalty_choice import (
    GridPoint,
    PenaltyChoice,
    choose_penalties,
    cross_validate,
    known_dispersion,
    plugin_penalty,
)
from lavareg._numerics.lasso import SolverOptions
from lavareg._numerics.reduction import reduce_sample
from lavareg._numerics.rows.source import Source
from lavareg._numerics.tuning.methods import argument_fields
from lavareg._numerics.tuning.search import (
    Settings,
    grid_edges,
    grid_including,
    require_path,
)
from lavareg._progress import Tracker
from lavareg._records import GLMRecord
from lavareg._types import Floats

# A plotted path has this many values of lambda1, down to this share of the largest.
_PATH_COUNT, _PATH_RATIO = 20, 0.02
# Its fits stop once no linear predictor changes by more than this.
_PATH_MOVE = 1e-2
# From the margins, the last step must be this much shorter than from a constant. What is left
# of the error is then a hundredth, so the two ends differ by no more than the latter's.
_TIGHTER = 0.1


@dataclass(frozen=True)
class GLMSolution:
    """Newton's method where it ended, with the first standardisation and the null model.

    ``std`` has the columns' standard deviations. If no penalty was tuned, there is no
    ``choice``.
    """

    newton: Newton
    scaling: Scaling
    std: Floats
    has_constant: bool
    null: Totals
    penalties: Penalties
    choice: PenaltyChoice | None
    converged: bool


def solve_glm(
    source: Source,
    roles: ColumnRoles,
    family: Family,
    ranges: Floats,
    settings: Settings,
    track: Tracker,
    from_constant: bool = False,
) -> GLMSolution:
    """Choose the penalties that were not given, and iterate to the optimum at them.

    ``ranges`` has each column's maximum less its minimum. A Poisson model with fixed effects
    and no penalised column starts from the margins, unless ``from_constant``. That gives the
    same fitted values, but another count of steps, and another of the solutions for fixed
    effects that are not identified. Raises SeparatedError if no optimum is finite.
    """
    whole = source.whole()
    problem = reduce_sample(whole, roles)
    problem.require_enough_rows()
    if settings.has_zero_penalty:
        problem.require_full_rank()
    scaling, std = problem.scaling, problem.column_std()
    has_constant, given = problem.has_constant(whole.stats), settings.given.values()
    tunes = problem.needs_tuning and [len(grid) for grid in given] != [1, 1]
    del problem

    irls, null = _null_model(source, family, float(whole.stats.mean[-1]), len(ranges))
    start = _first_iterate(source, scaling, irls.iterate)
    fixed_roles = with_fixed_scales(roles, scaling)
    penalties = Penalties(settings.largest("lambda1"), settings.largest("lambda2"))
    # Convergence is quadratic, so what is left after such a step is within the tolerance.
    last_move = np.sqrt(settings.solver.tol) / 3

    has_margins = bool(start.fixed_effects) and not family.binary
    if has_margins and not len(scaling.penalized) and not from_constant:
        at_margins = irls.at(fit_margins(source, irls, start))
        newton = Newton(source, fixed_roles, at_margins, ranges, settings.solver)
        if _reaches_finite_optimum(newton, penalties, _TIGHTER * last_move, track):
            return GLMSolution(
                newton, scaling, std, has_constant, null, penalties, None, True
            )
        del newton  # Without an optimum, where the steps end depends on the start.

    newton = Newton(source, fixed_roles, irls.at(start), ranges, settings.solver)
    choice = choose_penalties(newton, settings, track) if tunes else None
    if choice and settings.uses_folds:
        split = source.split(settings.folds, settings.seed)
        choice = cross_validate(newton, choice, split, roles, len(given) == 2, track)
    penalties = choice.best.penalties if choice else penalties
    converged = newton.solve(penalties, last_move, track)
    return GLMSolution(
        newton, scaling, std, has_constant, null, penalties, choice, converged
    )


def _reaches_finite_optimum(
    newton: Newton, penalties: Penalties, last_move: float, track: Tracker
) -> bool:
    """Run Newton's method. Return True if it converges and nothing separates the outcome."""
    try:
        converged = newton.solve(penalties, last_move, track)
    except SeparatedError:
        return False
    return converged and not newton.fixed_effects_separate


def _null_model(
    source: Source, family: Family, mean: float, width: int
) -> tuple[IRLSApproximation, Totals]:
    """Fit the model with only a constant and the offset, by maximum likelihood."""
    iterate = Iterate(np.zeros(width), [], family.link(mean))
    irls = IRLSApproximation(family, mean, iterate, with_likelihood=True)
    for _ in range(100):
        totals = source.sum_over_raw_rows(irls.at(iterate))
        step = family.link(mean) - family.link(totals.fitted / totals.weight)
        if family.binary and abs(step) < 0.1:  # For Poisson that step is exact.
            step = (totals.endog - totals.fitted) / totals.working_weight
        if abs(step) < 1e-8:
            break
        iterate = iterate._replace(constant=iterate.constant + step)
    return replace(irls, iterate=iterate, with_likelihood=False), totals


def _first_iterate(source: Source, scaling: Scaling, null: Iterate) -> Iterate:
    """Return the first IRLS iterate: zero, but for the null model's constant."""
    params = np.zeros_like(null.params)
    effects = [np.zeros_like(each) for each in source.fixed_effect_values(params)]
    if scaling.intercept is not None:
        params[scaling.intercept] = null.constant / scaling.center[scaling.intercept]
    elif effects:
        effects[0] += null.constant
    return Iterate(params, effects)


def glm_record(
    solution: GLMSolution, roles: ColumnRoles, settings: Settings
) -> tuple[GLMRecord, list[Floats]]:
    """Return a fit's record and its fixed effects, after one last Newton step if it converged.

    Poisson's dispersion is Pearson's, and SURE is ``(deviance + 2 * dispersion * df) / n``.
    """
    newton, (lambda1, lambda2), choice = (
        solution.newton,
        solution.penalties,
        solution.choice,
    )
    problem, weight = newton.reduced(), newton.totals.mean_weight
    fit, scaling = newton.lava_at(lambda2).fit(lambda1 / weight), problem.scaling
    sparse, dense, violation, nobs = fit.sparse, fit.dense, fit.violation, problem.nobs
    if solution.converged:
        iterate = newton.iterate_of(scaling.params(sparse + dense))
    else:
        iterate = newton.iterate
        coef = iterate.params[scaling.penalized] * scaling.scale
        dense = solution.penalties.dense(coef)
        sparse, violation = coef - dense, max(violation, newton.totals.move)
    pearson = weight * fit.mse * nobs / max(nobs - fit.df, 1.0)
    dispersion = known_dispersion(settings) or (
        1.0 if newton.family.binary else pearson
    )
    lambda1_plugin = 0.0
    if problem.needs_tuning and dispersion > 0:
        plugin = plugin_penalty(
            newton, settings, choice.dispersion if choice else dispersion
        )
        lambda1_plugin = float(weight * plugin.lambda1(fit.lambda2))
    deviance, null = float(nobs * newton.totals.loss), solution.null
    record = GLMRecord(
        params=iterate.params.copy(),
        sparse=scaling.original_units(sparse),
        dense=scaling.original_units(dense),
        std=solution.std,
        folds=choice.folds if choice else 0,
        lambda1=lambda1,
        lambda2=lambda2,
        lambda1_plugin=lambda1_plugin,
        sigma=float(np.sqrt(dispersion)),
        sigma_source="residuals" if settings.sigma is None else "given",
        df=fit.df,
        sure=(deviance + 2 * dispersion * fit.df) / nobs,
        has_constant=solution.has_constant,
        converged=bool(solution.converged and violation <= settings.solver.tol),
        kkt_violation=float(violation),
        edges=grid_edges(lambda1, lambda2, sparse, choice.paths()) if choice else [],
        deviance=deviance,
        null_deviance=float(nobs * null.loss),
        llf=float(nobs * null.saturated / null.weight - deviance / 2),
        steps=newton.steps,
        fixed_effects_separate=newton.fixed_effects_separate,
        **argument_fields(roles, solution.scaling, settings),
    )
    return record, iterate.fixed_effects


def tuning_table(solution: GLMSolution, record: GLMRecord) -> dict[str, Floats]:
    """Return the columns of the results' ``tuning`` table, with a row for each pair tried."""
    only = GridPoint(
        *solution.penalties, int(record.active.sum()), record.df, record.sure
    )
    columns = zip(*(solution.choice.points if solution.choice else [only]), strict=True)
    return dict(zip(GridPoint._fields, map(np.array, columns), strict=True))


def coefficient_path(
    source: Source,
    roles: ColumnRoles,
    family: Family,
    ranges: Floats,
    start: Iterate,
    penalties: Penalties,
) -> tuple[Floats, Floats]:
    """Return a grid of ``lambda1`` for a plot, and a row of coefficients at each value."""
    whole, (lambda1, lambda2) = source.whole(), penalties
    roles = with_fixed_scales(roles, reduce_sample(whole, roles).scaling)
    irls = IRLSApproximation(family, float(whole.stats.mean[-1]), start)
    newton = Newton(source, roles, irls, ranges, SolverOptions())
    require_path(newton.lava_at(lambda2))
    newton.solve(Penalties(np.inf, lambda2), _PATH_MOVE)
    top = newton.lava_at(lambda2).lambda1_max * newton.totals.mean_weight
    grid, rows = (
        grid_including(top * np.geomspace(1, _PATH_RATIO, _PATH_COUNT), lambda1),
        [],
    )
    for each in grid.tolist():
        newton.solve(Penalties(each, lambda2), _PATH_MOVE)
        rows.append(newton.iterate.params)
    return grid, np.array(rows)
