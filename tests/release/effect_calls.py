"""Promised numbers of bias-aware intervals, average effects and sensitivity analysis."""

from functools import partial
from itertools import product

import dask.dataframe as dd
import numpy as np

from lavareg import LavaRegression, lava, lava_glm, lava_iv
from tests.release.calls import arrays, of_fit
from tests.release.inference_calls import (
    CONTROLS,
    FACTORS,
    OUTCOMES,
    PANEL,
    TWO_WAY,
    firms,
    of_effects,
    quietly,
)

METHODS = ["lava", "adaptive", "double-selection", "bias-aware", "unpenalized"]
SIDES = {
    "plain": {},
    "clusters": {"groups": "state"},
    "panel": PANEL,
    "two-way": TWO_WAY,
}


def trial(partitions=0):
    """The firms, with an offer, its take-up, and a treatment that starts in turns."""
    rng, df = np.random.default_rng(32), firms()
    df["offer"] = 1 * (rng.logistic(size=len(df)) < df.x / 2)
    df["took"] = df.offer * (df.e + df.z / 2 > -0.6)
    df["cohort"] = np.array([4, 8, 99])[df.firm % 3]
    df["treated"] = 1 * (df.year >= df.cohort)
    df["y"] += df.took * (1 + df.z) + df.treated * (df.year - 3) / 4
    df["born"] = rng.integers(1940, 1981, len(df))
    df["rare"] = 1 * df.index.isin(df.index[df.offer == 0][:3])
    return dd.from_pandas(df, npartitions=partitions) if partitions else df


def of_bounds(results):
    found = of_effects(results)
    if results.max_bias is not None:
        found["max_bias"] = results.max_bias
        found["breakdown"] = results.breakdown
    return found


def of_averages(results):
    found = of_bounds(results)
    if results.effective_rows is not None:
        found["effective rows"] = results.effective_rows
    if results.effective_rows is not None and "x" in results.model.exog_names:
        found["balance"] = results.balance(results.params.index[0]).loc["x"]
    return found


def effects(model, partitions=0, controls=CONTROLS, **options):
    built = lava(f"y ~ d + e + {controls}", trial(partitions), **model)
    results = built.fit_effects(["d", "e"], **options)
    contrast = results.t_test("d - 2 * e = 0.3")
    weights = results.implied_weights
    return of_bounds(results) | {
        "contrast": [*np.ravel(contrast.pvalue), *np.ravel(contrast.conf_int())],
        "joint": results.wald_test("d = 0.7, e = 0").pvalue,
        "band": results.conf_int(joint=True),
        "weights": (weights.compute() if partitions else weights).iloc[:4],
    }


def on_arrays(shape, **options):
    return of_bounds(LavaRegression(*arrays(shape)).fit_effects([1, 5], **options))


def average(terms, variable, model=None, partitions=0, **options):
    built = lava(f"y ~ {terms}", trial(partitions), **model or {})
    return of_averages(built.fit_average_effects(variable, **options))


def glm_average(family, variable, model=None, **options):
    formula = f"{OUTCOMES[family]} ~ offer * (x + g) + z + I(z**2) + z:x + np.log(k)"
    built = lava_glm(formula, trial(), family=family, **model or {})
    return of_averages(built.fit_average_effects(variable, **options))


def glm_effects(family, **options):
    formula = f"{OUTCOMES[family]} ~ d + x * z + g"
    return of_effects(
        lava_glm(formula, trial(), family=family).fit_effects("d", **options)
    )


def local_average(model=None, **options):
    formula = "y ~ x + z + w + g | took ~ offer + offer:z + offer:g"
    results = lava_iv(formula, trial(), **model or {}).fit_average_effects(
        "offer", **options
    )
    return of_averages(results) | {
        "first stage": results.first_stage.params,
        "strength": results.strength,
        "robust": results.robust_conf_set(target=results.params.index[0]),
    }


def iv(instruments, method, controls=CONTROLS, **options):
    results = lava_iv(f"y ~ {controls} | d ~ {instruments}", trial()).fit(
        method, **options
    )
    found = of_bounds(results) | {"F": results.first_stage_f}
    if results.case != "all instruments":
        found["robust"] = results.robust_conf_set()
    return found


def sensitivity(is_average, method, **options):
    if is_average:
        model = lava("y ~ offer * (x + z + g) + I(x**2) + w", trial())
        results = model.fit_average_effects("offer", method=method)
    else:
        results = lava(f"y ~ d + {CONTROLS}", trial()).fit_effects("d", method=method)
    found = results.sensitivity(multiples=[0.5, 1], **options)
    return {
        "table": found.summary_frame(),
        "robustness": [found.robustness_value, found.robustness_value_ci],
    }


def baseline():
    found = lava(f"y ~ {INTERACTED}", trial()).fit_average_effects("offer", by="g")
    return found.baseline._asdict()


def regularized():
    model = LavaRegression(*arrays("tall"))
    return of_fit(model.fit_regularized(lambda1=0.2, lambda2=0.5))


INTERACTED = "offer * (x + z + w + g) + np.log(k)"
CURVED = "z + I(z**2) + z:x + x + np.log(k) + bs(years, df=4) + k:np.log(k) + g"
STAGGERED = "treated + treated:C(cohort):C(year) | firm + year"
CALENDAR = "born + I(born**2) + x + z"

CALLS = {"fit_regularized": regularized}
for method in "bias-aware", "unpenalized":
    for side, model in SIDES.items():
        CALLS[f"effects, {side}, {method}"] = partial(effects, model, method=method)
    CALLS |= {
        f"effects, tall, {method}": partial(on_arrays, "tall", method=method),
        f"effects, CRV1, {method}": partial(
            effects, PANEL, method=method, cov_type="CRV1"
        ),
        f"effects, HAC, {method}": partial(
            effects, {}, method=method, cov_type="HAC", time="year"
        ),
        f"effects, Dask, {method}": partial(
            effects, SIDES["clusters"], 3, method=method
        ),
        f"staggered, {method}": partial(
            average,
            STAGGERED,
            "treated",
            {"groups": "firm"},
            among="treated == 1",
            method=method,
        ),
    }
    for is_average, (name, options) in product(
        [False, True],
        {
            "one control": {"benchmark": "z"},
            "a factor": {"benchmark": "g"},
            "with interactions": {"benchmark": "x", "interactions": True},
        }.items(),
    ):
        estimand = "average" if is_average else "coefficient"
        CALLS[f"sensitivity, {estimand}, {name}, {method}"] = partial(
            sensitivity, is_average, method, **options
        )
for method in METHODS:
    CALLS |= {
        f"average, {method}": partial(average, INTERACTED, "offer", method=method),
        f"average on the treated, panel, {method}": partial(
            average, INTERACTED, "offer", PANEL, among="offer == 1", method=method
        ),
        f"local average, {method}": partial(local_average, method=method),
    }
for family in OUTCOMES:
    for method in set(METHODS) - {"bias-aware"}:
        CALLS[f"{family}, average, {method}"] = partial(
            glm_average, family, "offer", method=method
        )
    CALLS |= {
        f"{family}, effects, unpenalized": partial(
            glm_effects, family, method="unpenalized"
        ),
        f"{family}, average slope": partial(glm_average, family, "z"),
        f"{family}, average slope of a log": partial(
            glm_average, family, "k", {"absorb": "judge"}
        ),
        f"{family}, averages by a factor": partial(
            glm_average, family, "offer", {"weights": "pop"}, by="g"
        ),
    }
for variable in "z", "k", "years":
    CALLS[f"average slope in {variable}"] = partial(average, CURVED, variable)
CALLS |= {
    "effects, wide, bias-aware": partial(on_arrays, "wide", method="bias-aware"),
    "effects, penalty factors, bias-aware": partial(
        effects, FACTORS, method="bias-aware"
    ),
    "effects, other bounds": partial(
        effects, {}, method="bias-aware", sparse_bound=0.3, dense_bound=0.1
    ),
    "averages by a factor": partial(average, INTERACTED, "offer", by="g"),
    "averages of a factor": partial(average, "g * (z + w) + x", "g"),
    "average among fixed rows": partial(
        average, INTERACTED, "offer", among="x > 0 and g != 'a'", population=False
    ),
    "average between two values": partial(average, CURVED, "k", values=(10, 30)),
    "average, Dask": partial(
        average, INTERACTED, "offer", SIDES["clusters"], 3, by="g"
    ),
    "average slope, Dask": partial(average, "z * x + I(z**2)", "z", partitions=3),
    "local averages by a factor": partial(local_average, SIDES["clusters"], by="g"),
    "iv, adaptive": partial(iv, "s", "adaptive"),
    "iv, unpenalized": partial(iv, "s + C(judge)", "unpenalized"),
    "iv, first-stage F of the jackknife": partial(iv, "s + C(judge)", "lava"),
    "iv, other bounds": partial(
        iv, "s", "bias-aware", sparse_bound=0.3, dense_bound=0.1
    ),
}
ON_RESIDUALS = {
    "near duplicates": partial(effects, {}, controls=CALENDAR, method="bias-aware"),
    "iv": partial(iv, "s", "bias-aware", CALENDAR),
    "an empty cell": partial(average, "offer * (x + rare)", "offer"),
}
for name, call in ON_RESIDUALS.items():
    CALLS[f"bounds on columns, {name}"] = partial(call, bounds_on="columns")
    CALLS[f"bounds on residuals, {name}"] = call
CALLS["baseline"] = baseline
CALLS["few treated clusters"] = partial(
    average,
    "I(1 * (firm < 3)):treated + x | firm + year",
    "treated",
    {"groups": "firm"},
)
CALLS = {name: partial(quietly, CALLS[name]) for name in sorted(CALLS)}
