"""The steps that every ``fit`` shares: checking its arguments, and building its predictor."""

from collections.abc import Sized
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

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
from lavareg._model.model_data import Backend, ModelData
from lavareg._numerics.columns import Scaling
from lavareg._numerics.lasso import SolverOptions
from lavareg._numerics.rows.source import Folds, Source
from lavareg._numerics.tuning.methods import LAMBDA1_RULES
from lavareg._numerics.tuning.search import Settings
from lavareg._records import CROSS_VALIDATED, FitRecord
from lavareg._reports import notes
from lavareg._types import Floats, Ints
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
# The default of ``cv``. Any other value is refused by a method that does not use it.
DEFAULT_FOLDS = 5
# The simulation of the score holds four floats for each draw and singular vector.
_BYTES_PER_DRAW = 32
# A simulation of up to this many bytes is run without asking how much memory there is.
_ALWAYS_AFFORDABLE = 2**30
# A column whose relative rounding error is over one in this many counts as that much larger.
_FULL_PRECISION = 1e8


@dataclass(frozen=True, kw_only=True)
class FitArguments:
    """The arguments of ``fit`` as the user gave them, unchecked; see `LavaRegression.fit`."""

    method: str
    lambda1: ArrayLike | None
    lambda2: ArrayLike | None
    refit: str | None
    sigma: float | str | None
    score: str | None
    c: float
    alpha: float
    cv: Any
    seed: int | np.random.Generator
    tol: float
    maxiter: int
    draws: int
    lambda1_min_ratio: float | None


def _penalty_grid(name: str, value: Any) -> Floats | None:
    """Return a given penalty or grid as distinct values, largest first."""
    if value is None:
        return None
    # An array of no dimensions counts as Sized, but has no length.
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
    if not for_glm:
        return choice("method", name, METHODS)
    offered = [each for each in METHODS if each not in _NOT_FOR_GLM]
    if isinstance(name, str) and name in _NOT_FOR_GLM:
        raise ValueError(
            f"method={name!r} is not offered for logit and Poisson models, as "
            f"{_NOT_FOR_GLM[name]}. Use one of {', '.join(map(repr, offered))}."
        )
    return choice("method", name, offered)


def fit_settings(model_data: ModelData, given: FitArguments) -> Settings:
    """Check the arguments of ``fit``, and return them as the numerics' `Settings`.

    Raises ValueError for a bad argument, and warns if the score rests on few clusters.
    """
    backend = model_data.rows()
    schema = model_data.schema
    method = tuning_method(given.method, for_glm=schema.family is not None)
    cv_is_default = isinstance(given.cv, int) and given.cv == DEFAULT_FOLDS
    if method not in CROSS_VALIDATED and not cv_is_default:
        raise ValueError(
            f"cv has no effect with method={method!r}. Use method='cv' or 'cv-1se', or "
            "leave cv out."
        )
    sigma = _noise_level(given.sigma)
    score = _kind_of_score(given.score, has_groups=schema.groups is not None)
    alpha = positive("alpha", given.alpha, below=1)
    tol = positive("tol", given.tol, below=1)
    settings = Settings(
        method=method,
        lambda1=_penalty_grid("lambda1", given.lambda1),
        lambda2=_penalty_grid("lambda2", given.lambda2),
        refit=choice("refit", given.refit, (None, "post", "joint")),
        sigma=sigma,
        score=score,
        c=positive("c", given.c),
        alpha=alpha,
        folds=_folds(given.cv, backend),
        seed=seed_of(given.seed),
        draws=simulation_draws(given.draws, alpha),
        lambda1_min_ratio=_min_ratio(given.lambda1_min_ratio),
        solver=SolverOptions(tol, whole("maxiter", given.maxiter, 1)),
    )
    _require_compatible(settings)
    _require_memory_for(settings.draws, schema)
    if score == "cluster":
        model_data.require_clusters()
        # The score is clustered by the first set of groups only.
        name, count = next(iter(schema.clusterings().items()))
        for warning in notes.few_clusters({name: count}):
            warn(warning)
    return settings


def _noise_level(sigma: Any) -> float | str | None:
    """Return the checked ``sigma``: None, ``"lasso"`` or a positive number."""
    if sigma is None or (isinstance(sigma, str) and sigma == "lasso"):
        return sigma
    return positive("sigma (unless it is None or 'lasso')", sigma)


def _kind_of_score(given: Any, has_groups: bool) -> str:
    """Return the checked ``score``. The default is clustered if the model has groups."""
    score = choice("score", given, (None, "iid", "robust", "cluster"))
    if score is None:
        return "cluster" if has_groups else "iid"
    if score == "cluster" and not has_groups:
        raise ValueError(
            "score='cluster' needs clusters. Pass groups= when you build the model, or "
            "use score='robust'."
        )
    return score


def _folds(cv: Any, backend: Backend) -> int | Folds:
    """Return the number of folds, or the folds that labels or a splitter define."""
    if isinstance(cv, Number):
        return whole("cv", cv, 2)
    return backend.folds(cv)


def _min_ratio(ratio: Any) -> float | None:
    """Return the checked ``lambda1_min_ratio``: None, or a number between 0 and 1."""
    if ratio is None:
        return None
    return positive("lambda1_min_ratio", ratio, below=1)


def _require_memory_for(draws: int, schema: Schema) -> None:
    """Raise ValueError if so many simulated scores would not fit in memory."""
    largest_rank = min(schema.nobs, len(schema.names))
    needed = _BYTES_PER_DRAW * draws * largest_rank
    if needed > _ALWAYS_AFFORDABLE and needed > memory_limit():
        raise ValueError(
            f"draws={draws:,} needs more memory than this machine has. Use fewer."
        )


def _require_compatible(settings: Settings) -> None:
    """Raise ValueError if arguments of ``fit`` conflict, or one would have no effect."""
    method = settings.method
    lambda1 = settings.lambda1
    refit = settings.refit
    pairs = np.prod([len(grid) for grid in settings.given.values()])
    if pairs > MOST_PAIRS:
        raise ValueError(
            f"The grids for lambda1 and lambda2 can make at most {MOST_PAIRS:,} pairs. "
            "Use coarser ones."
        )
    uses_default_grid = method not in LAMBDA1_RULES and lambda1 is None
    if settings.lambda1_min_ratio and not uses_default_grid:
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
    is_ridge = lambda1 is not None and np.isinf(lambda1.min())
    if refit is not None and is_ridge:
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

    A null vector is a set of coefficients and fixed effects that gives zero on every training
    row. A new row is estimable only if it gives zero too. One random vector stands for all,
    as a row that is not orthogonal to all of them is almost surely not orthogonal to it.
    """
    predictor = LinearPredictor(record.params, fixed_effects)
    undetermined = _undetermined_columns(schema, scaling, record, bool(fixed_effects))
    # Three or more fixed effects can have a null vector of their own.
    if not len(undetermined) and len(schema.fixed_effects) < 3:
        return predictor

    # Dividing by each column's largest absolute value makes the check free of units.
    size = np.maximum(-schema.low, schema.high)
    if schema.rounding is not None:
        rounding_of_columns = schema.rounding[:-1]  # The last is the outcome's.
        size = size * np.maximum(1, _FULL_PRECISION * rounding_of_columns)
    null = np.zeros(len(size))
    null[undetermined] = np.random.default_rng(0).uniform(1, 2, len(undetermined))
    null = null / np.where(size > 0, size, 1)

    # The unpenalised columns and the fixed effects then cancel those columns.
    null = scaling.with_unpenalized_coef(null, outcome=0.0)
    cancelling = source.cancelling_fixed_effects(null, random=True)
    return replace(predictor, null=LinearPredictor(null, cancelling))


def _undetermined_columns(
    schema: Schema, scaling: Scaling, record: FitRecord, has_fixed_effects: bool
) -> Ints:
    """Return the positions of the collinear columns whose coefficients could be anything.

    A penalised one is not among them, as its penalty makes its coefficient zero.
    """
    collinear = scaling.collinear
    is_penalized_fit = record.lambda1 > 0 and record.lambda2 > 0
    if not is_penalized_fit:
        return collinear
    is_undetermined = np.isin(collinear, record.unpenalized)
    # Where dummies add up to the constant, an empty cell has no intercept to fall back on.
    if record.has_constant and schema.intercept is None and not has_fixed_effects:
        is_all_zero = (schema.low[collinear] == 0) & (schema.high[collinear] == 0)
        is_undetermined |= is_all_zero
    return collinear[is_undetermined]
