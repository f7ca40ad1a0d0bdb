"""Checks of a fit's arguments, which turn them into settings for the numerics."""

from collections.abc import Sized
from dataclasses import replace
from numbers import Number
from typing import Any

import numpy as np

from lavareg._checks import (
    choice,
    penalties,
    positive,
    seed_of,
    simulation_draws,
    whole,
)
from lavareg._data.prediction import LinearPredictor
from lavareg._data.sample import Schema
from lavareg._data.tables.limits import memory_limit
from lavareg._model.model_data import ModelData
from lavareg._numerics.columns import ColumnRoles, Scaling
from lavareg._numerics.glm.optimum import Optimum, Solved
from lavareg._numerics.lasso import SolverOptions
from lavareg._numerics.rows.source import Source
from lavareg._numerics.tuning.average import METHODS
from lavareg._numerics.tuning.methods import Estimate, Method, grid_edges
from lavareg._numerics.tuning.search import Settings
from lavareg._records import FitRecord, SampleRecord
from lavareg._reports import notes
from lavareg._types import Floats
from lavareg._warnings import warn

MOST_IN_A_GRID = 10_000
MOST_PAIRS = 1_000_000


def penalty(name: str, value: Any) -> Floats | None:
    """Return a given penalty or grid as distinct values, largest first."""
    if value is None:
        return None
    if (
        isinstance(value, Sized)
        and getattr(value, "ndim", True)
        and len(value) > MOST_IN_A_GRID
    ):
        raise ValueError(
            f"The grid for {name} can have at most {MOST_IN_A_GRID:,} values, but has "
            f"{len(value):,}. Fifty on a log scale are usually plenty."
        )
    grid = np.atleast_1d(penalties(name, value))
    if grid.size == 0:
        raise ValueError(f"The grid for {name} is empty. Pass values, or leave it out.")
    if grid.ndim != 1:
        raise ValueError(
            f"The grid for {name} has shape {grid.shape}. Pass a flat sequence."
        )
    return np.unique(grid)[::-1]


def tuning_method(name: Any, for_glm: bool) -> Method:
    """Find a method, and say why a logit or Poisson model refuses it if it does."""
    offered = [n for n, each in METHODS.items() if not (for_glm and each.unfit_for_glm)]
    if isinstance(name, str) and name in METHODS and name not in offered:
        raise ValueError(
            f"method={name!r} is not offered for logit and Poisson models, as "
            f"{METHODS[name].unfit_for_glm}. Use one of {', '.join(map(repr, offered))}."
        )
    return METHODS[choice("method", name, offered)]


def fit_settings(
    model_data: ModelData,
    *,
    method: Any,
    lambda1: Any,
    lambda2: Any,
    refit: Any,
    sigma: Any,
    score: Any,
    c: Any,
    alpha: Any,
    cv: Any,
    seed: Any,
    tol: Any,
    maxiter: Any,
    draws: Any,
    lambda1_min_ratio: Any,
) -> tuple[Method, Settings]:
    """Check every argument of ``fit``."""
    backend, grouped = model_data.rows(), model_data.schema.groups is not None
    tuner = tuning_method(method, model_data.schema.family is not None)
    if not tuner.uses_folds and not (isinstance(cv, int) and cv == 5):
        names = " or ".join(repr(n) for n, each in METHODS.items() if each.uses_folds)
        raise ValueError(
            f"cv has no effect with method={method!r}. Use method={names}, or leave "
            "cv out."
        )
    lambda1, lambda2 = penalty("lambda1", lambda1), penalty("lambda2", lambda2)
    if (
        lambda1 is not None
        and lambda2 is not None
        and len(lambda1) * len(lambda2) > MOST_PAIRS
    ):
        raise ValueError(
            f"The grids for lambda1 and lambda2 can make at most {MOST_PAIRS:,} pairs. "
            "Use coarser ones."
        )
    if lambda1_min_ratio is not None:
        lambda1_min_ratio = positive("lambda1_min_ratio", lambda1_min_ratio, below=1)
        if not tuner.searches_lambda1 or lambda1 is not None:
            names = ", ".join(n for n, each in METHODS.items() if each.searches_lambda1)
            raise ValueError(
                "lambda1_min_ratio has no effect unless lambda1 is searched on its "
                f"default grid, by one of the methods {names}. Leave it out."
            )
    refit = choice("refit", refit, (None, "post", "joint"))
    if tuner.averages and refit is not None:
        raise ValueError(
            f"refit has no effect with method={method!r}, which weighs a refit of its "
            "own. Leave refit out."
        )
    if tuner.averages and any(g is not None and g[-1] == 0 for g in (lambda1, lambda2)):
        raise ValueError(
            f"method={method!r} needs positive penalties. For least squares, use "
            "fit(lambda1=0)."
        )
    if refit is not None and lambda1 is not None and np.isinf(lambda1[-1]):
        raise ValueError(
            "refit has no effect with lambda1=inf, as ridge selects no terms to refit. "
            "Leave refit out."
        )
    if sigma is not None and not (isinstance(sigma, str) and sigma == "lasso"):
        sigma = positive("sigma (unless it is None or 'lasso')", sigma)
    score = choice("score", score, (None, "iid", "robust", "cluster"))
    if score == "cluster" and not grouped:
        raise ValueError(
            "score='cluster' needs clusters. Pass groups= when you build the model, or "
            "use score='robust'."
        )
    alpha = positive("alpha", alpha, below=1)
    draws = simulation_draws(draws, alpha)
    needed = 32 * draws * min(model_data.schema.nobs, len(model_data.schema.names))
    if needed > 2**30 and needed > memory_limit():
        raise ValueError(
            f"draws={draws:,} needs more memory than this machine has. Use fewer."
        )
    score = score or ("cluster" if grouped else "iid")
    if score == "cluster":
        model_data.check_clusters()
    return tuner, Settings(
        lambda1=lambda1,
        lambda2=lambda2,
        refit=refit,
        sigma=sigma,
        score=score,
        c=positive("c", c),
        alpha=alpha,
        folds=whole("cv", cv, 2) if isinstance(cv, Number) else backend.folds(cv),
        seed=seed_of(seed),
        draws=draws,
        lambda1_min_ratio=lambda1_min_ratio,
        solver=SolverOptions(
            positive("tol", tol, below=1), whole("maxiter", maxiter, 1)
        ),
    )


_WIDEST_SCALES = 1e8


def fit_record(
    found: Estimate, roles: ColumnRoles, method: str, settings: Settings
) -> FitRecord:
    """Put a fit into the user's units."""
    fit, problem, scaling = found.fit, found.problem, found.problem.scaling
    source = "reml" if settings.sigma is None else "lasso"
    if isinstance(settings.sigma, float):
        source = "given"
    elif not len(problem.eigenvalues) or problem.mean_square == 0:
        source = "residuals"
    inclusion = None
    if found.inclusion is not None:
        inclusion = np.zeros(len(scaling.center) - 1)
        inclusion[scaling.penalized] = found.inclusion
    return FitRecord(
        params=scaling.params(fit.sparse + fit.dense),
        sparse=scaling.original_units(fit.sparse),
        dense=scaling.original_units(fit.dense),
        std=problem.column_std(),
        folds=found.folds,
        lambda1=fit.lambda1,
        lambda2=fit.lambda2,
        lambda1_plugin=float(found.lambda1_plugin),
        sigma=found.sigma,
        sigma_source=source,
        df=fit.df,
        sure=found.sure,
        rsquared=found.rsquared(),
        rsquared_within=found.rsquared(within=True)
        if found.stats.fixed_effects_rank
        else np.nan,
        has_constant=found.has_constant(),
        exact=bool(problem.is_exact),
        converged=found.converged(settings.solver.tol),
        kkt_violation=fit.violation,
        edges=[list(edge) for edge in found.edges],
        inclusion=inclusion,
        **_asked(roles, scaling, method, settings),
    )


def _asked(
    roles: ColumnRoles, scaling: Scaling, method: str, settings: Settings
) -> dict[str, Any]:
    """Describe the columns' parts and the arguments."""
    given = {"lambda1": settings.lambda1, "lambda2": settings.lambda2}
    sizes = {name: len(grid) for name, grid in given.items() if grid is not None}
    constant = [] if roles.intercept is None else [roles.intercept]
    return {
        "unpenalized": np.union1d(roles.unpenalized, constant).astype(int),
        "collinear": scaling.collinear,
        "thin": scaling.thin,
        "method": method,
        "refit": settings.refit,
        "score": settings.score,
        "fixed": [name for name, size in sizes.items() if size == 1],
        "gridded": [name for name, size in sizes.items() if size > 1],
    }


def glm_record(
    schema: Schema,
    solved: Solved,
    best: Optimum,
    roles: ColumnRoles,
    method: str,
    settings: Settings,
) -> tuple[FitRecord, list[Floats]]:
    """Record a logit or Poisson fit. Also returns its fixed effects, centred as usual."""
    params, effects = best.point.params.copy(), best.point.fixed_effects
    means = [
        each.shares @ values
        for each, values in zip(schema.fixed_effects, effects, strict=True)
    ]
    effects = [values - mean for values, mean in zip(effects, means, strict=True)]
    if schema.intercept is not None:
        params[schema.intercept] += sum(means) / schema.low[schema.intercept]
    elif effects:
        effects[0] += sum(means)

    nobs, null, newton = schema.nobs, solved.null, solved.newton
    deviance, null_deviance = nobs * newton.totals.loss, nobs * null.loss
    saturated = nobs * null.saturated / null.weight
    llf = saturated - deviance / 2
    lambda1, lambda2 = solved.penalties
    edges: tuple[tuple[str, str], ...] = ()
    if solved.choice is not None:
        paths = {r[0].lambda2: np.array(r)[:, 0] for r in solved.choice.grid}
        edges = grid_edges(lambda1, lambda2, best.sparse, paths)
    record = FitRecord(
        params=params,
        sparse=best.sparse,
        dense=best.dense,
        std=solved.std,
        folds=solved.folds,
        lambda1=lambda1,
        lambda2=lambda2,
        lambda1_plugin=float(best.lambda1_plugin),
        sigma=float(np.sqrt(best.dispersion)),
        sigma_source="residuals" if settings.sigma is None else "given",
        df=best.df,
        sure=(deviance + 2 * best.dispersion * best.df) / nobs,
        rsquared=1 - llf / (saturated - null_deviance / 2),
        rsquared_within=np.nan,
        has_constant=solved.has_constant,
        exact=False,
        converged=bool(solved.converged and best.violation <= settings.solver.tol),
        kkt_violation=float(best.violation),
        edges=[list(edge) for edge in edges],
        deviance=float(deviance),
        null_deviance=float(null_deviance),
        llf=float(llf),
        steps=newton.steps,
        fixed_effects_separate=newton.fixed_effects_separate,
        **_asked(roles, solved.scaling, method, settings),
    )
    return record, effects


def linear_predictor(
    schema: Schema,
    source: Source,
    scaling: Scaling,
    record: FitRecord,
    effects: list[Floats],
) -> LinearPredictor:
    """Add the fixed effects, and what tells the rows that training leaves open.

    A penalised column that was left out is zero by its penalty; any other is unknown.
    """
    line = LinearPredictor(record.params, effects)
    free = scaling.collinear
    if record.lambda1 > 0 and record.lambda2 > 0:
        # Where the cells share out the constant, an empty one has none to fall back on.
        shared = (
            record.has_constant
            and schema.intercept is None
            and not schema.fixed_effects
        )
        empty = shared & (schema.low[free] == 0) & (schema.high[free] == 0)
        free = free[empty | np.isin(free, record.unpenalized)]
    if not len(free) and len(schema.fixed_effects) < 3:
        return line
    size = np.maximum(-schema.low, schema.high)
    if schema.rounding is not None:
        size = size * np.maximum(1, 1e8 * schema.rounding[:-1])
    params = np.zeros(len(size))
    params[free] = np.random.default_rng(0).uniform(1, 2, len(free))
    params = scaling.with_unpenalized_coef(
        params / np.where(size > 0, size, 1), outcome=0.0
    )
    return replace(
        line,
        null=LinearPredictor(
            params, source.cancelling_fixed_effects(params, random=True)
        ),
    )


def warn_about(
    sample: SampleRecord, fit: FitRecord, found: Estimate, settings: Settings
) -> None:
    """Warn of everything that puts a fit in doubt."""
    if len(fit.thin):
        warn(notes.thin_columns(sample, fit.thin))
    if fit.exact:
        warn(notes.exact_fit())
    if not fit.converged:
        warn(notes.not_converged(fit.kkt_violation))
    elif not fit.exact and found.search_violation > max(
        notes.SEARCH_TOLERANCE, settings.solver.tol
    ):
        warn(
            "Some of the fits compared in tuning did not converge, so the choice of "
            "penalties may be off. Raise maxiter, or leave out the smallest lambda1."
        )
    spreads = fit.std[fit.std > 0]
    if not sample.standardize and len(spreads):
        ratio = spreads.max() / spreads.min()
        if ratio > _WIDEST_SCALES:
            warn(
                f"The scales of the penalised columns differ by a factor of {ratio:.0e}, "
                "so the smallest are lost to rounding. Rescale them, or use "
                "standardize=True."
            )
