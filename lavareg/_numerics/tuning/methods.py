"""Choosing both penalties for a linear fit, by each ``method`` but the average.

==========  ================================  ==========================================
method      lambda1                           lambda2
==========  ================================  ==========================================
"plugin"    the paper's plug-in rule          least SURE
"root"      the paper's square-root lava      least SURE
"reml"      the plug-in rule, marginal score  restricted likelihood (ours)
"sure"      least SURE (the paper's)          the same
"bic"       least BIC (ours)                  the same
"cv"        least K-fold error (the paper's)  the same
"cv-1se"    least df within one standard error of that (ours)
==========  ================================  ==========================================
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from lavareg._numerics.columns import ColumnRoles, Scaling
from lavareg._numerics.diagnostics import LinearFit
from lavareg._numerics.lava import Fit, ProfiledLava, risk_estimate
from lavareg._numerics.reduction import ReducedProblem, reduce_sample
from lavareg._numerics.rows.source import Source
from lavareg._numerics.rows.sufficient_stats import SufficientStats
from lavareg._numerics.threads import one_thread
from lavareg._numerics.tuning.noise import PluginPenalty, restricted_likelihood
from lavareg._numerics.tuning.prediction_error import cross_validate
from lavareg._numerics.tuning.search import (
    Criterion,
    GridSearch,
    Path,
    Settings,
    grid_edges,
    lambda1_grid,
    lambda2_grid,
)
from lavareg._progress import Tracker
from lavareg._records import FitRecord
from lavareg._types import Floats

# A larger R is freed while the folds are fitted, and computed again. That halves the peak.
_MOST_KEPT_CELLS = 2**24
# Square-root lava interpolates if its lambda1 falls below this share of the largest.
_LEAST_RATIO = 1e-6
# The relative accuracy of the square of that lambda1.
_ROOT_TOLERANCE = 1e-13
# A rule's lambda1 is at least this share of y's size: no noise must not mean no penalty.
_LEAST_LAMBDA1 = 1e-14
# A gradient below this share of the size of y times that of X is rounding error.
_GRADIENT_ROUNDING = 1e-13


class TunedFit(NamedTuple):
    """A fit's record, with what results need beside it.

    ``table`` returns the columns of the tuning table, and ``search_violation`` is the solver's
    worst breach of optimality in the search. An average also brings its `LinearFit`.
    """

    record: FitRecord
    problem: ReducedProblem
    table: Callable[[], dict[str, Floats]]
    search_violation: float
    linear_fit: LinearFit | None = None


def tune_and_fit(
    source: Source, roles: ColumnRoles, settings: Settings, track: Tracker
) -> TunedFit:
    """Estimate sigma, list the pairs of penalties, choose one by a criterion, and fit it."""
    split = source.split(settings.folds, settings.seed) if settings.uses_folds else None
    whole = split.whole if split else source.whole()
    problem = reduce_sample(whole, roles)
    problem.require_enough_rows()
    if settings.has_zero_penalty:
        problem.require_full_rank()

    plugin = PluginPenalty(source, problem, settings)
    sigma = plugin.estimate_sigma()
    paths = penalty_paths(plugin, lambda2_candidates(plugin), track)

    if split:
        is_large = problem.Rt.size > _MOST_KEPT_CELLS
        if (
            is_large
        ):  # Free the problem while the folds are fitted, which halves the peak.
            del problem, plugin
        criterion = cross_validate(split, roles, paths, settings, track)
        if is_large:
            problem = reduce_sample(whole, roles)
            plugin = PluginPenalty(source, problem, replace(settings, sigma=sigma))
    search = GridSearch(problem, paths, settings.solver, track)
    if not split:
        fits = search.fit_all()
        df_penalty = settings.df_penalty(problem.nobs)
        risk = risk_estimate(fits.mse, fits.df, sigma, problem.nobs, df_penalty)
        criterion = Criterion(risk, float(fits.violation.max()))

    margin = 0.0
    if settings.method == "cv-1se" and criterion.standard_error is not None:
        margin = criterion.standard_error[criterion.values.argmin()]
    lambda1, lambda2 = search.choose(criterion.values, margin, sigma)
    fit = ProfiledLava(problem, lambda2, settings.solver).fit(lambda1, settings.refit)
    record = linear_record(
        fit,
        problem,
        whole.stats,
        roles,
        settings,
        sigma=sigma,
        lambda1_plugin=float(plugin.lambda1(lambda2)),
        folds=split.count if split else 0,
        edges=grid_edges(lambda1, lambda2, fit.sparse, dict(paths)),
    )
    table = partial(search.table, criterion)
    return TunedFit(record, problem, table, criterion.violation)


def lambda2_candidates(plugin: PluginPenalty) -> list[float]:
    """List the values of ``lambda2`` to try. ``"reml"`` picks one, by its likelihood."""
    problem = plugin.problem
    settings = plugin.settings
    given = settings.lambda2
    if not problem.needs_tuning:
        return [settings.largest("lambda2")]
    if settings.method != "reml":
        grid = lambda2_grid(problem.eigenvalues) if given is None else given
        return grid.tolist()
    if given is None:
        return [plugin.fit_reml().lambda2]
    if len(given) == 1:
        return given.tolist()
    positive = given[given > 0]
    selected = problem.Rt[plugin.fit_reml().support].T
    deviance, _ = restricted_likelihood(problem, selected, positive)
    return [float(positive[deviance.argmin()])]


def penalty_paths(
    plugin: PluginPenalty, lambda2s: list[float], track: Tracker
) -> list[Path]:
    """Pair each ``lambda2`` with its ``lambda1``: given, by the method's rule, or a grid."""
    problem = plugin.problem
    settings = plugin.settings
    if not problem.needs_tuning:
        return [(lambda2s[0], np.array([settings.largest("lambda1")]))]
    if settings.lambda1 is not None:
        return [(lambda2, settings.lambda1) for lambda2 in lambda2s]
    rule = LAMBDA1_RULES.get(settings.method)
    if rule is None:
        sigma = plugin.estimate_sigma()
        ratio = settings.lambda1_min_ratio
        return [(each, lambda1_grid(problem, each, sigma, ratio)) for each in lambda2s]

    if settings.score != "iid":
        plugin.robust_quantiles(lambda2s)  # Shares the passes over the rows.
    least = _LEAST_LAMBDA1 * np.sqrt(problem.mean_square)
    paths = []
    for lambda2 in track(lambda2s, len(lambda2s), "Simulating the score"):
        lambda1 = max(rule(plugin, lambda2), least)
        paths.append((lambda2, np.array([lambda1])))
    return paths


def marginal_lambda1(plugin: PluginPenalty, lambda2: float) -> float:
    """Return the plug-in ``lambda1`` with a random dense part counted as noise."""
    if plugin.settings.score != "iid":
        return plugin.lambda1(lambda2)
    sigma = plugin.estimate_sigma()
    quantile = plugin.simulate().marginal(lambda2)
    return plugin.settings.c * sigma * quantile


def sqrt_lava_lambda1(plugin: PluginPenalty, lambda2: float) -> float:
    """Return the ``lambda1`` at which lava is square-root lava (the paper's Section 5).

    Square-root lava's penalty is c times a quantile of the score over twice the residuals' root
    mean square. That ratio does not depend on sigma.
    """
    settings = plugin.settings
    if settings.score == "iid":
        quantile = plugin.simulate().pivotal(lambda2)
    else:
        score, rms = plugin.robust_quantiles([lambda2])[0]
        quantile = score / (2 * rms) if rms else 0.0
    lava = ProfiledLava(plugin.problem, lambda2, settings.solver)
    return _equivalent_lambda1(lava, settings.c * quantile)


@one_thread()
def _equivalent_lambda1(lava: ProfiledLava, penalty: float) -> float:
    """Find the ``lambda1`` at which lava minimises ``sqrt(loss) + penalty * |delta|_1``.

    It is the fixed point of ``lambda1 = 2 * penalty * sqrt(loss)``. The equation is
    piecewise linear in the square of ``lambda1``, so the search ends in a few steps.
    """

    def implied(square: float) -> float:
        """Return ``(2 * penalty)**2 * loss``, for the fit at ``lambda1**2 = square``."""
        solution = lava.solve(np.sqrt(square))
        return 4 * penalty**2 * lava.transformed_mse(solution)

    def excess(square: float) -> float:
        """Return the implied ``lambda1**2`` less the given one: zero at the fixed point."""
        return implied(square) - square

    high = implied(np.inf)  # The loss is largest with no sparse part.
    if high >= lava.lambda1_max**2:
        return float(np.sqrt(high))
    least = _LEAST_RATIO**2 * high
    while excess(high / 2) < 0:  # Halve until the root lies between high / 2 and high.
        high /= 2
        if high < least:
            return float(np.sqrt(high))
    root = brentq(excess, high / 2, high, xtol=_ROOT_TOLERANCE * high)
    return float(np.sqrt(root))


LAMBDA1_RULES: dict[str, Callable[[PluginPenalty, float], float]] = {
    "plugin": PluginPenalty.lambda1,
    "reml": marginal_lambda1,
    "root": sqrt_lava_lambda1,
}


def linear_record(
    fit: Fit,
    problem: ReducedProblem,
    stats: SufficientStats,
    roles: ColumnRoles,
    settings: Settings,
    sigma: float,
    **fields: Any,
) -> FitRecord:
    """Put a linear fit into the data's units, with its SURE, R-squared and convergence.

    ``fields`` are further fields of the record, which depend on how the fit was tuned.
    """
    scaling = problem.scaling
    has_constant = problem.has_constant(stats)
    sure = np.nan
    if settings.refit is None and settings.method != "average":
        sure = float(risk_estimate(fit.mse, fit.df, sigma, problem.nobs))
    rsquared_within = np.nan
    if stats.fixed_effects_rank:
        rsquared_within = _rsquared(fit, problem, stats, has_constant, within=True)
    return FitRecord(
        params=scaling.params(fit.sparse + fit.dense),
        sparse=scaling.original_units(fit.sparse),
        dense=scaling.original_units(fit.dense),
        std=problem.column_std(),
        lambda1=fit.lambda1,
        lambda2=fit.lambda2,
        sigma=sigma,
        sigma_source=_sigma_source(problem, settings),
        df=fit.df,
        sure=sure,
        mse=float(fit.mse),
        rsquared=_rsquared(fit, problem, stats, has_constant, within=False),
        rsquared_within=rsquared_within,
        has_constant=has_constant,
        exact=bool(problem.is_exact),
        converged=_has_converged(fit, problem, settings.solver.tol),
        kkt_violation=fit.violation,
        **argument_fields(roles, scaling, settings),
        **fields,
    )


def _sigma_source(problem: ReducedProblem, settings: Settings) -> str:
    """Name where sigma came from: "given", "residuals", "reml" or "lasso"."""
    if isinstance(settings.sigma, float):
        return "given"
    if not problem.needs_tuning:
        return "residuals"
    return "reml" if settings.sigma is None else "lasso"


def _rsquared(
    fit: Fit,
    problem: ReducedProblem,
    stats: SufficientStats,
    has_constant: bool,
    within: bool,
) -> float:
    """Return the share of y's variance that a fit explains; ``within`` any fixed effects.

    Without a constant, the variance is about zero. If y does not vary, the share is zero.
    """
    outcome = -1  # It is the last column of the statistics.
    if problem.mean_square == 0 and not len(problem.scaling.unpenalized):
        # Either y is constant, or the fixed effects explain all of it.
        explained = stats.fixed_effects_ss
        if within or explained is None:
            return 0.0
        return 1.0 if explained[outcome] > 0 else 0.0
    centre = stats.mean if has_constant else np.zeros_like(stats.mean)
    variance = stats.variance(outcome, centre, within=within)
    return float(1 - fit.mse / variance) if variance > 0 else 0.0


def _has_converged(fit: Fit, problem: ReducedProblem, tol: float) -> bool:
    """Return True if the KKT violation, which is relative to ``lambda1``, is within ``tol``.

    In an exact fit ``lambda1`` itself is near rounding error. There it is enough that the
    absolute violation is rounding error too.
    """
    if fit.violation <= tol:
        return True
    if not problem.is_exact:
        return False
    size = np.sqrt(problem.mean_square * problem.eigenvalues[0])
    return bool(fit.violation * fit.lambda1 <= _GRADIENT_ROUNDING * size)


def argument_fields(
    roles: ColumnRoles, scaling: Scaling, settings: Settings
) -> dict[str, Any]:
    """Return the fields of a `FitRecord` that give the arguments and the columns' roles."""
    constant = [] if roles.intercept is None else [roles.intercept]
    return {
        "unpenalized": np.union1d(roles.unpenalized, constant).astype(int),
        "collinear": scaling.collinear,
        "thin": scaling.thin,
        "method": settings.method,
        "refit": settings.refit,
        "score": settings.score,
        "fixed": [name for name, grid in settings.given.items() if len(grid) == 1],
        "gridded": [name for name, grid in settings.given.items() if len(grid) > 1],
    }
