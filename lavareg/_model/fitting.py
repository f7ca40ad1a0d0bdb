"""The steps that every ``fit`` shares: checking its arguments, and building its predictor."""

from collections.abc import Mapping, Sized
from dataclasses import replace
from numbers import Number
from types import SimpleNamespace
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
from lavareg._numerics.columns import Scaling
from lavareg._numerics.lasso import SolverOptions
from lavareg._numerics.rows.source import Source
from lavareg._numerics.tuning.methods import LAMBDA1_RULES
from lavareg._numerics.tuning.search import Settings
from lavareg._records import CROSS_VALIDATED, FitRecord
from lavareg._reports import notes
from lavareg._types import Floats
from lavareg._warnings import warn

MOST_IN_A_GRID = 10_000
MOST_PAIRS = 1_000_000
METHODS = ("plugin", "average", "sure", "cv", "cv-1se", "bic", "reml", "root")
_NOT_FOR_GLM = {
    "average": "it gained little, and lost much where the classes nearly separate",
    "cv-1se": "it needs the held-out error of every pair, and each costs a fit a fold",
    "reml": "its normal likelihood fits working residuals badly, and it predicted worse",
    "root": "it is defined for squared error, whose noise level it does without",
}


def _penalty_grid(name: str, value: Any) -> Floats | None:
    """Return a given penalty or grid as distinct values, largest first."""
    if value is None:
        return None
    has_length = isinstance(value, Sized) and getattr(value, "ndim", True)
    if has_length and len(value) > MOST_IN_A_GRID:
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


def tuning_method(name: Any, for_glm: bool) -> str:
    """Check the name of a method, and say why logit and Poisson models lack it if they do."""
    offered = [each for each in METHODS if not (for_glm and each in _NOT_FOR_GLM)]
    if for_glm and isinstance(name, str) and name in _NOT_FOR_GLM:
        raise ValueError(
            f"method={name!r} is not offered for logit and Poisson models, as "
            f"{_NOT_FOR_GLM[name]}. Use one of {', '.join(map(repr, offered))}."
        )
    return choice("method", name, offered)


def fit_settings(model_data: ModelData, arguments: Mapping[str, Any]) -> Settings:
    """Check the arguments of ``fit``, given as its ``locals()``, and return the settings."""
    given, backend, schema = (
        SimpleNamespace(**arguments),
        model_data.rows(),
        model_data.schema,
    )
    method, cv = tuning_method(given.method, schema.family is not None), given.cv
    if method not in CROSS_VALIDATED and not (isinstance(cv, int) and cv == 5):
        raise ValueError(
            f"cv has no effect with method={method!r}. Use method='cv' or 'cv-1se', or "
            "leave cv out."
        )
    sigma, ratio = given.sigma, given.lambda1_min_ratio
    if sigma is not None and not (isinstance(sigma, str) and sigma == "lasso"):
        sigma = positive("sigma (unless it is None or 'lasso')", sigma)
    score = choice("score", given.score, (None, "iid", "robust", "cluster"))
    if score == "cluster" and schema.groups is None:
        raise ValueError(
            "score='cluster' needs clusters. Pass groups= when you build the model, or "
            "use score='robust'."
        )
    alpha, tol = (
        positive("alpha", given.alpha, below=1),
        positive("tol", given.tol, below=1),
    )
    settings = Settings(
        method=method,
        lambda1=_penalty_grid("lambda1", given.lambda1),
        lambda2=_penalty_grid("lambda2", given.lambda2),
        refit=choice("refit", given.refit, (None, "post", "joint")),
        sigma=sigma,
        score=score or ("iid" if schema.groups is None else "cluster"),
        c=positive("c", given.c),
        alpha=alpha,
        folds=whole("cv", cv, 2) if isinstance(cv, Number) else backend.folds(cv),
        seed=seed_of(given.seed),
        draws=simulation_draws(given.draws, alpha),
        lambda1_min_ratio=None
        if ratio is None
        else positive("lambda1_min_ratio", ratio, below=1),
        solver=SolverOptions(tol, whole("maxiter", given.maxiter, 1)),
    )
    _require_compatible(settings)
    needed = 32 * settings.draws * min(schema.nobs, len(schema.names))
    if needed > 2**30 and needed > memory_limit():
        raise ValueError(
            f"draws={settings.draws:,} needs more memory than this machine has. Use fewer."
        )
    if settings.score == "cluster":
        model_data.require_clusters()
        first = dict(list(model_data.schema.clusterings().items())[:1])
        for warning in notes.few_clusters(first):
            warn(warning)
    return settings


def _require_compatible(settings: Settings) -> None:
    """Raise ValueError if arguments of ``fit`` conflict, or one would have no effect."""
    method, lambda1, refit = settings.method, settings.lambda1, settings.refit
    if np.prod([len(grid) for grid in settings.given.values()]) > MOST_PAIRS:
        raise ValueError(
            f"The grids for lambda1 and lambda2 can make at most {MOST_PAIRS:,} pairs. "
            "Use coarser ones."
        )
    if settings.lambda1_min_ratio and (method in LAMBDA1_RULES or lambda1 is not None):
        names = ", ".join(each for each in METHODS if each not in LAMBDA1_RULES)
        raise ValueError(
            "lambda1_min_ratio has no effect unless lambda1 is searched on its "
            f"default grid, by one of the methods {names}. Leave it out."
        )
    if method == "average" and refit is not None:
        raise ValueError(
            "refit has no effect with method='average', which weighs a refit of its "
            "own. Leave refit out."
        )
    if method == "average" and settings.has_zero_penalty:
        raise ValueError(
            "method='average' needs positive penalties. For least squares, use "
            "fit(lambda1=0)."
        )
    if refit is not None and lambda1 is not None and np.isinf(lambda1[-1]):
        raise ValueError(
            "refit has no effect with lambda1=inf, as ridge selects no terms to refit. "
            "Leave refit out."
        )


def linear_predictor(
    schema: Schema,
    source: Source,
    scaling: Scaling,
    record: FitRecord,
    fixed_effects: list[Floats],
) -> LinearPredictor:
    """Return a fit's linear predictor, with a random null vector of the design if it has one.

    A new row is estimable only if it is orthogonal to that vector. A penalised column that was
    left out needs no such check, as its penalty makes its coefficient zero.
    """
    predictor, unknown = (
        LinearPredictor(record.params, fixed_effects),
        scaling.collinear,
    )
    if record.lambda1 > 0 and record.lambda2 > 0:
        # Where dummies add up to the constant, an empty cell has no intercept to fall back on.
        implicit = (
            record.has_constant and schema.intercept is None and not fixed_effects
        )
        empty = implicit & (schema.low[unknown] == 0) & (schema.high[unknown] == 0)
        unknown = unknown[empty | np.isin(unknown, record.unpenalized)]
    if not len(unknown) and len(schema.fixed_effects) < 3:
        return predictor
    size = np.maximum(-schema.low, schema.high)
    if schema.rounding is not None:
        size = size * np.maximum(1, 1e8 * schema.rounding[:-1])
    null = np.zeros(len(size))
    null[unknown] = np.random.default_rng(0).uniform(1, 2, len(unknown))
    null = scaling.with_unpenalized_coef(
        null / np.where(size > 0, size, 1), outcome=0.0
    )
    cancelling = source.cancelling_fixed_effects(null, random=True)
    return replace(predictor, null=LinearPredictor(null, cancelling))
