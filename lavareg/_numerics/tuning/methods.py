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
        if is_large := problem.Rt.size > _MOST_KEPT_CELLS:
            del problem, plugin
        criterion = cross_validate(split, roles, paths, settings, track)
        if is_large:
            problem = reduce_sample(whole, roles)
            plugin = PluginPenalty(source, problem, replace(settings, sigma=sigma))
    search = GridSearch(problem, paths, settings.solver, track)
    if not split:
        fits, df_penalty = search.fit_all(), settings.df_penalty(problem.nobs)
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
    return TunedFit(
        record, problem, partial(search.table, criterion), criterion.violation
    )


def lambda2_candidates(plugin: PluginPenalty) -> list[float]:
    """List the values of ``lambda2`` to try. ``"reml"`` picks one, by its likelihood."""
    problem, settings = plugin.problem, plugin.settings
    given = settings.lambda2
    if not problem.needs_tuning:
        return [settings.largest("lambda2")]
    if given is None:
        is_reml = settings.method == "reml"
        return (
            [plugin.fit_reml().lambda2]
            if is_reml
            else lambda2_grid(problem.eigenvalues).tolist()
        )
    if settings.method != "reml" or len(given) == 1:
        return given.tolist()
    positive, selected = given[given > 0], problem.Rt[plugin.fit_reml().support].T
    return [
        float(positive[restricted_likelihood(problem, selected, positive)[0].argmin()])
    ]


def penalty_paths(
    plugin: PluginPenalty, lambda2s: list[float], track: Tracker
) -> list[Path]:
    """Pair each ``lambda2`` with its ``lambda1``: given, by the method's rule, or a grid."""
    problem, settings = plugin.problem, plugin.settings
    if not problem.needs_tuning:
        return [(lambda2s[0], np.array([settings.largest("lambda1")]))]
    if settings.lambda1 is not None:
        return [(lambda2, settings.lambda1) for lambda2 in lambda2s]
    if (rule := LAMBDA1_RULES.get(settings.method)) is None:
        sigma, ratio = plugin.estimate_sigma(), settings.lambda1_min_ratio
        return [(each, lambda1_grid(problem, each, sigma, ratio)) for each in lambda2s]
    if settings.score != "iid":
        plugin.robust_quantiles(lambda2s)  # Shares the passes over the rows.
    least = 1e-14 * np.sqrt(problem.mean_square)  # No noise must not mean no penalty.
    return [
        (lambda2, np.array([max(rule(plugin, lambda2), least)]))
        for lambda2 in track(lambda2s, len(lambda2s), "Simulating the score")
    ]


def marginal_lambda1(plugin: PluginPenalty, lambda2: float) -> float:
    """Return the plug-in ``lambda1`` with a random dense part counted as noise."""
    if plugin.settings.score != "iid":
        return plugin.lambda1(lambda2)
    return (
        plugin.settings.c
        * plugin.estimate_sigma()
        * plugin.simulate().marginal(lambda2)
    )


def sqrt_lava_lambda1(plugin: PluginPenalty, lambda2: float) -> float:
    """Return the ``lambda1`` at which lava is square-root lava (the paper's Section 5)."""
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

    def excess(square: float) -> float:
        return (
            4 * penalty**2 * lava.transformed_mse(lava.solve(np.sqrt(square))) - square
        )

    high = 4 * penalty**2 * lava.transformed_mse(lava.solve(np.inf))
    if high >= lava.lambda1_max**2:
        return float(np.sqrt(high))
    least = _LEAST_RATIO**2 * high
    while excess(high / 2) < 0:
        high /= 2
        if high < least:
            return float(np.sqrt(high))
    return float(np.sqrt(brentq(excess, high / 2, high, xtol=1e-13 * high)))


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
    """Put a linear fit into the data's units, with its SURE, R-squared and convergence."""
    scaling, has_constant = problem.scaling, problem.has_constant(stats)
    sigma_source = "reml" if settings.sigma is None else "lasso"
    if isinstance(settings.sigma, float):
        sigma_source = "given"
    elif not problem.needs_tuning:
        sigma_source = "residuals"

    def rsquared(within: bool) -> float:
        if problem.mean_square == 0 and not len(scaling.unpenalized):
            explained = stats.fixed_effects_ss
            return float(not within and explained is not None and explained[-1] > 0)
        variance = stats.variance(-1, stats.mean * has_constant, within=within)
        return float(1 - fit.mse / variance) if variance > 0 else 0.0

    converged = fit.violation <= settings.solver.tol
    if (
        not converged and problem.is_exact
    ):  # Then lambda1 itself is near rounding error.
        size = np.sqrt(problem.mean_square * problem.eigenvalues[0])
        converged = fit.violation * fit.lambda1 <= 1e-13 * size
    has_sure = settings.refit is None and settings.method != "average"
    return FitRecord(
        params=scaling.params(fit.sparse + fit.dense),
        sparse=scaling.original_units(fit.sparse),
        dense=scaling.original_units(fit.dense),
        std=problem.column_std(),
        lambda1=fit.lambda1,
        lambda2=fit.lambda2,
        sigma=sigma,
        sigma_source=sigma_source,
        df=fit.df,
        sure=float(risk_estimate(fit.mse, fit.df, sigma, problem.nobs))
        if has_sure
        else np.nan,
        mse=float(fit.mse),
        rsquared=rsquared(within=False),
        rsquared_within=rsquared(within=True) if stats.fixed_effects_rank else np.nan,
        has_constant=has_constant,
        exact=bool(problem.is_exact),
        converged=bool(converged),
        kkt_violation=fit.violation,
        **argument_fields(roles, scaling, settings),
        **fields,
    )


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
