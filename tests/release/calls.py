"""Public calls whose numbers are promised. Each returns arrays under names.

The data are made here and nowhere else, so that no other test can move them.
"""

from dataclasses import asdict
from functools import partial
from itertools import product

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold, TimeSeriesSplit

from lavareg import (
    LavaRegression,
    LavaWarning,
    bounds,
    lava,
    lava_glm,
    lava_iv,
    sequence,
)
from lavareg.sklearn import LavaRegressor
from tests.helpers import OUTCOME, cases, outcomes

METHODS = ["plugin", "sure", "cv", "cv-1se", "bic", "reml", "root"]
ESTIMATORS = ["lava", "post-lava", "lasso", "post-lasso", "ridge", "elastic-net", "ml"]
FORMULA = "y ~ d + center(x) * C(g, Sum) + bs(z, df=4) + np.log(k) + (w + x):d"
STATISTICS = "lambda1 lambda2 lambda1_plugin df df_resid sigma sure rsquared nobs"
SIDES = {
    "plain": {},
    "weights": {"weights": "pop", "unpenalized": ["d", "np.log(k)"]},
    "clusters": {"groups": "state"},
    "one effect": {"absorb": "firm", "weights": "pop"},
    "nested effect": {"absorb": "firm", "groups": "state"},
    "crossed effect": {"absorb": "year", "groups": "state"},
    "two effects": {"absorb": ["firm", "year"], "groups": "state", "weights": "pop"},
}


def arrays(shape):
    n, p = {"tall": (60, 12), "wide": (30, 45)}[shape]
    rng = np.random.default_rng(n)
    x = (rng.normal(size=(n, p)) + 0.4 * rng.normal(size=(n, 1))) * rng.uniform(1, 3, p)
    theta = np.append([2.0, -1.0], 0.08 * rng.normal(size=p - 2))
    return 1 + x @ theta + rng.normal(size=n), np.column_stack([np.ones(n), x])


def panel():
    rng = np.random.default_rng(7)
    df = pd.DataFrame(rng.normal(size=(180, 3)), columns=["x", "z", "w"])
    df["firm"], df["year"] = np.divmod(df.index, 6)
    df["state"], df["g"] = df.firm // 2, rng.choice(["a", "b", "c"], 180)
    df["k"], df["pop"] = rng.integers(1, 50, 180), rng.integers(1, 5, 180)
    level = rng.normal(size=30)[df.firm] + rng.normal(size=6)[df.year]
    df["d"] = df.x + level + rng.normal(size=180)
    df["y"] = df.d / 2 + 2 * df.x + (df.g == "b") + level + rng.normal(size=180)
    df.loc[[4, 90], "w"] = np.nan
    return df


def of_fit(results):
    return {
        "params": results.params,
        "sparse": results.sparse_params,
        **{name: getattr(results, name) for name in STATISTICS.split()},
        "tuning": results.tuning.iloc[:: 1 + len(results.tuning) // 3],
    }


def on_arrays(shape, model=None, **options):
    results = LavaRegression(*arrays(shape), **model or {}).fit(**options)
    return of_fit(results) | {"predicted": results.predict(abs(arrays(shape)[1][:3]))}


def _panel_model(side, partitions, formula=FORMULA):
    data = dd.from_pandas(panel(), npartitions=partitions) if partitions else panel()
    return lava(formula, data, **SIDES[side])


def on_panel(side, partitions=0, **options):
    results = _panel_model(side, partitions).fit(**options)
    resid = results.resid.compute() if partitions else results.resid
    new = panel().iloc[:8].assign(x=lambda df: df.x / 2)
    return of_fit(results) | {
        "resid": resid[:5],
        "predicted": results.predict(new),
        "within": results.rsquared_within,
        **{name: values[:4] for name, values in results.fixed_effects.items()},
    }


def effects_on_panel(side, method, partitions=0):
    formula = "y ~ d + w + x * g + bs(z, df=4) + np.log(k)"
    results = _panel_model(side, partitions, formula).fit_effects(
        ["d", "w"], method=method
    )
    return {"table": results.summary_frame(0.1), "bounds": results.conf_int()}


def effects_on_arrays(shape, method):
    results = LavaRegression(*arrays(shape)).fit_effects([1, 5], method=method, seed=3)
    return {"table": results.summary_frame(), "selected": results.selected[5]}


def estimator(weighted=False, **options):
    y, x = arrays("tall")
    weights = np.linspace(1, 3, len(y)) if weighted else None
    fitted = LavaRegressor(**options).fit(x[:, 1:], y, weights)
    names = "coef_", "sparse_coef_", "intercept_", "lambda1_", "lambda2_"
    found = {name: getattr(fitted, name) for name in names}
    return found | {"predicted": fitted.predict(x[:3, 1:])}


def theory():
    x = arrays("wide")[1][:, 1:]
    beta, delta = np.full(45, 0.05), np.append(3.0, np.zeros(44))
    theta, z = beta + delta, np.linspace(-3, 3, 7)
    with pytest.warns(LavaWarning, match="not guaranteed"):
        relative = sequence.relative_risk_bound(beta, delta, 0.5)
    return {
        **{f"shrink {e}": sequence.shrink(z, 1.0, 0.5, e) for e in ESTIMATORS},
        **{f"risk {e}": sequence.risk(theta, 0.5, 1.0, 0.5, e) for e in ESTIMATORS},
        "sure": sequence.sure(z, 0.5, 1.0, 0.5),
        "plugin": sequence.plugin_penalties(beta, 0.5),
        # The minimum is flat, so only the risk there has eight digits.
        "oracle": sequence.risk(theta, 0.5, *sequence.oracle_penalties(theta, 0.5)),
        "relative": relative.value,
        "quantile": bounds.score_quantile(x, 0.5),
        "union": bounds.union_bound(x, 0.5),
        **asdict(bounds.deviation_bound(x[:, :9], beta[:9], delta[:9], 0.5)),
    }


OPTIONS = {
    "fixed": {"lambda1": 0.3, "lambda2": 0.5},
    "lasso": {"lambda2": np.inf},
    "ridge": {"lambda1": np.inf},
    "grids": {"lambda1": [1, 0.3, 0.1], "lambda2": [10, 1, 0.1]},
    "reml on a grid": {"method": "reml", "lambda2": [10, 1, 0.1]},
    "given sigma": {"sigma": 0.8, "c": 1.5, "alpha": 0.1, "draws": 200, "seed": 4},
    "lasso's sigma": {"method": "sure", "sigma": "lasso", "lambda1_min_ratio": 0.05},
    "robust": {"score": "robust"},
    "robust root": {"method": "root", "score": "robust"},
    "splitter": {"method": "cv", "cv": KFold(3), "lambda2": [np.inf, 1]},
    "time splits": {"method": "cv", "cv": TimeSeriesSplit(3), "lambda2": [np.inf, 1]},
    "unscaled": {"model": {"standardize": False, "unpenalized": [2]}},
}
ON_DASK = [side for side in SIDES if side != "two effects"]

CALLS = {"theory": theory}
for shape in "tall", "wide":
    for method, refit in product(METHODS, [None, "post", "joint"]):
        CALLS[f"{shape}, {method}, {refit}"] = partial(
            on_arrays, shape, method=method, refit=refit
        )
    for name, options in OPTIONS.items():
        CALLS[f"{shape}, {name}"] = partial(on_arrays, shape, **options)
for side, method in product(SIDES, ["plugin", "cv", "reml", "root"]):
    CALLS[f"{side}, {method}"] = partial(on_panel, side, method=method)
for side, method in product(ON_DASK, ["plugin", "cv"]):
    CALLS[f"Dask, {side}, {method}"] = partial(on_panel, side, 3, method=method)
for method in "lava", "double-selection":
    for shape in "tall", "wide":
        CALLS[f"effects, {shape}, {method}"] = partial(effects_on_arrays, shape, method)
    for side in SIDES:
        CALLS[f"effects, {side}, {method}"] = partial(effects_on_panel, side, method)
    for side in "weights", "crossed effect":
        CALLS[f"effects, Dask, {side}, {method}"] = partial(
            effects_on_panel, side, method, 3
        )
CALLS |= {
    "least squares": partial(on_arrays, "tall", lambda1=0),
    "estimator": estimator,
    "estimator, cv": partial(estimator, True, method="cv", cv=4, unpenalized=[0]),
    "estimator, no intercept": partial(estimator, refit="post", fit_intercept=False),
}


def of_glm(family, method):
    formula = f"{OUTCOME[family]} ~ d + x * g + z | firm"
    model = lava_glm(formula, outcomes(), family=family, groups="state")
    results = model.fit(method)
    return {
        "params": results.params,
        "fit": [results.lambda1, results.df, results.deviance],
        "effect": model.fit_effects("d").summary_frame(),
    }


def of_iv(instruments, method):
    formula = f"y ~ x * g + z | court | d ~ {instruments}"
    results = lava_iv(formula, cases(), weights="pop").fit(method)
    return {
        "table": results.summary_frame(),
        "strength": results.strength,
        "robust": results.robust_conf_set(),
    }


CALLS |= {
    f"{family}, {method}": partial(of_glm, family, method)
    for family, method in product(OUTCOME, ["sure", "plugin"])
}
CALLS |= {
    f"iv, {instruments}, {method}": partial(of_iv, instruments, method)
    for instruments, method in product(
        ["s", "s + C(judge)"], ["lava", "double-selection"]
    )
}
for shape in "tall", "wide":
    CALLS[f"{shape}, average"] = partial(on_arrays, shape, method="average")
    CALLS[f"effects, {shape}, adaptive"] = partial(effects_on_arrays, shape, "adaptive")
