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
from lavareg._numerics.lava import Fit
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
_PATH_COUNT = 20
_PATH_RATIO = 0.02
# Its fits stop once no linear predictor changes by more than this.
_PATH_MOVE = 1e-2
# From the margins, the last step must be this much shorter than from a constant. What is left
# of the error is then a hundredth, so the two ends differ by no more than the latter's.
_TIGHTER = 0.1
# The null model takes at most this many steps, and ends at one below this size.
_NULL_STEPS = 100
_NULL_TOLERANCE = 1e-8
# A logit's null model turns to Newton's method once its steps are below this.
_NEWTON_FROM = 0.1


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
    scaling = problem.scaling
    std = problem.column_std()
    has_constant = problem.has_constant(whole.stats)
    both_given = len(settings.given) == 2
    both_fixed = both_given and all(len(grid) == 1 for grid in settings.given.values())
    tunes = problem.needs_tuning and not both_fixed
    del problem

    outcome_mean = float(whole.stats.mean[-1])
    irls, null = _null_model(source, family, outcome_mean, len(ranges))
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
                newton,
                scaling,
                std,
                has_constant,
                null,
                penalties,
                choice=None,
                converged=True,
            )
        del newton  # Without an optimum, where the steps end depends on the start.

    newton = Newton(source, fixed_roles, irls.at(start), ranges, settings.solver)
    choice = None
    if tunes:
        choice = choose_penalties(newton, settings, track)
        if settings.uses_folds:
            split = source.split(settings.folds, settings.seed)
            choice = cross_validate(
                newton, choice, split, roles, exhaustive=both_given, track=track
            )
        penalties = choice.best.penalties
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
    """Fit the model with only a constant and the offset, by maximum likelihood.

    The constant makes the mean fitted value equal the outcome's ``mean``. Returns the
    approximation at that fit, with ``width`` coefficients of zero, and its totals.
    """
    iterate = Iterate(np.zeros(width), [], family.link(mean))
    irls = IRLSApproximation(family, mean, iterate, with_likelihood=True)
    for _ in range(_NULL_STEPS):
        totals = source.sum_over_raw_rows(irls.at(iterate))
        # This step is exact for Poisson. The logit ends with Newton's, which is quicker.
        step = family.link(mean) - family.link(totals.fitted / totals.weight)
        if family.binary and abs(step) < _NEWTON_FROM:
            step = (totals.endog - totals.fitted) / totals.working_weight
        if abs(step) < _NULL_TOLERANCE:
            break
        iterate = iterate._replace(constant=iterate.constant + step)
    return replace(irls, iterate=iterate, with_likelihood=False), totals


def _first_iterate(source: Source, scaling: Scaling, null: Iterate) -> Iterate:
    """Return the first IRLS iterate: zero, but for the null model's constant.

    That goes into the intercept, or if there is none into the first fixed effect.
    """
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
    newton = solution.newton
    choice = solution.choice
    lambda1, lambda2 = solution.penalties
    problem = newton.reduced()
    scaling = problem.scaling
    nobs = problem.nobs
    # The working problem's weights average one, so its penalties are divided by this.
    mean_weight = newton.totals.mean_weight
    fit = newton.lava_at(lambda2).fit(lambda1 / mean_weight)
    if solution.converged:
        sparse = fit.sparse
        dense = fit.dense
        violation = fit.violation
        iterate = newton.iterate_of(scaling.params(sparse + dense))
    else:  # A full step may be unsafe, so the iterate stays where it is.
        iterate = newton.iterate
        coef = iterate.params[scaling.penalized] * scaling.scale
        dense = solution.penalties.dense(coef)
        sparse = coef - dense
        violation = max(fit.violation, newton.totals.move)

    dispersion = _reported_dispersion(newton, fit, settings)
    lambda1_plugin = 0.0
    if problem.needs_tuning and dispersion > 0:
        tuning_dispersion = choice.dispersion if choice else dispersion
        plugin = plugin_penalty(newton, settings, tuning_dispersion)
        lambda1_plugin = float(mean_weight * plugin.lambda1(fit.lambda2))
    deviance = float(nobs * newton.totals.loss)
    null = solution.null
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


def _reported_dispersion(newton: Newton, fit: Fit, settings: Settings) -> float:
    """Return the given dispersion, or else 1 for the logit and Pearson's for Poisson.

    ``fit`` solves the working problem, whose weighted squared residuals sum to Pearson's
    chi-squared.
    """
    given = known_dispersion(settings)
    if given:
        return given
    if newton.family.binary:
        return 1.0
    nobs = newton.reduced().nobs
    chi_squared = newton.totals.mean_weight * fit.mse * nobs
    return chi_squared / max(nobs - fit.df, 1.0)


def tuning_table(solution: GLMSolution, record: GLMRecord) -> dict[str, Floats]:
    """Return the columns of the results' ``tuning`` table, with a row for each pair tried."""
    if solution.choice:
        points = solution.choice.points
    else:
        lambda1, lambda2 = solution.penalties
        active = int(record.active.sum())
        points = [GridPoint(lambda1, lambda2, active, record.df, criterion=record.sure)]
    return {
        name: np.array([getattr(point, name) for point in points])
        for name in GridPoint._fields
    }


def coefficient_path(
    source: Source,
    roles: ColumnRoles,
    family: Family,
    ranges: Floats,
    start: Iterate,
    penalties: Penalties,
) -> tuple[Floats, Floats]:
    """Return a grid of ``lambda1`` for a plot, and a row of coefficients at each value.

    ``start`` is the fit at ``penalties``, whose ``lambda2`` holds along the path. ``ranges``
    has each column's maximum less its minimum.
    """
    whole = source.whole()
    lambda1, lambda2 = penalties
    roles = with_fixed_scales(roles, reduce_sample(whole, roles).scaling)
    outcome_mean = float(whole.stats.mean[-1])
    irls = IRLSApproximation(family, outcome_mean, start)
    newton = Newton(source, roles, irls, ranges, SolverOptions())
    require_path(newton.lava_at(lambda2))

    # The grid starts at the least lambda1 that leaves the ridge fit as it is.
    newton.solve(Penalties(np.inf, lambda2), _PATH_MOVE)
    top = newton.lava_at(lambda2).lambda1_max * newton.totals.mean_weight
    grid = grid_including(top * np.geomspace(1, _PATH_RATIO, _PATH_COUNT), lambda1)
    rows = []
    for each in grid.tolist():
        newton.solve(Penalties(each, lambda2), _PATH_MOVE)
        rows.append(newton.iterate.params)
    return grid, np.array(rows)
