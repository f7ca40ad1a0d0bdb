"""One object of each kind that users save, and what each must say once it is loaded.

``python -m tests.release.saved`` writes them as the fixtures of a new format version. Run
it with the oldest supported libraries, whose pickles the later ones read.
"""

import json
import pickle
import sys
from unittest.mock import patch

import numpy as np
from scipy import sparse
from statsmodels.stats.contrast import ContrastResults

import lavareg
from lavareg import compare, lava, lava_glm, lava_iv
from lavareg._data.tables import limits
from lavareg._storage.state import FORMAT_VERSION
from lavareg.sklearn import LavaClassifier, LavaRegressor
from tests.helpers import FIXTURES
from tests.release.inference_calls import firms, quietly

NUMBERS = """params sparse_params dense_params inclusion lambda1 lambda2 lambda1_plugin df
df_model df_resid sure sigma rsquared rsquared_within kkt_violation converged nobs tuning
fittedvalues loo_resid loo_error deviance null_deviance llf llnull prsquared scale steps bse
tvalues pvalues dense_share use_t strength predicted_mean coef_ sparse_coef_ intercept_ endog
max_bias breakdown implied_weights robustness_value robustness_value_ci effective_rows
first_stage_f
"""
LABELS = "method refit active selected cov_type case formula exog_names"
FEATURES = ["d", "x", "z"]


def rows():
    return firms().iloc[:144].assign(rare=lambda df: 3.0 * (df.index == 7), one=1.0)


def sparse_effects():
    """A design that is held sparse, as only a much larger one would be by itself."""
    with patch.multiple(
        limits, _LEAST_SPARSE_COLUMNS=1, _LEAST_SPARSE_CELLS=1, MOST_NON_ZERO=1
    ):
        model = lava("y ~ d + C(firm) + C(year) + C(judge)", rows())
    assert sparse.issparse(model.data.exog)
    return model.fit_effects("d", method="bias-aware")


def objects():
    df = rows()
    linear = lava(
        "y ~ d + C(rel, Treatment(-1)) + center(x) * g + poly(z, 2) + w + rare + one | firm",
        df,
        groups=["firm", "year"],
        weights="pop",
        penalty_factor={"w": 2},
    )
    poisson = lava_glm("count ~ d + x * z", df, family="poisson", exposure="years")
    logit = lava_glm("I(event == 1) ~ d + x + z | g", df, family="binomial", offset="e")
    many = lava_iv("y ~ x + z | d ~ s + C(judge)", df, groups="firm")
    one = lava_iv("y ~ x * z | d ~ s", df)
    found = {
        "linear model": linear,
        "poisson model": poisson,
        "iv model": many,
        "cv": linear.fit("cv", lambda1=[0.3, 0.1], lambda2=[np.inf, 1], refit="post"),
        "average": lava("y ~ d + x * z", df).fit("average", lambda1=[0.3], lambda2=[1]),
        "poisson": poisson.fit("plugin"),
        "logit": logit.fit(lambda1=0.05, lambda2=0.1),
        "two-way effects": linear.fit_effects(["rel", "d"]),
        "hac effects": linear.fit_effects(
            "d", method="adaptive", cov_type="HAC", time="year"
        ),
        "bias-aware effects": linear.fit_effects(["rel", "d"], method="bias-aware"),
        "poisson effects": poisson.fit_effects("x", method="double-selection"),
        "jackknife iv": many.fit(),
        "two-stage iv": many.fit("2sls"),
        "bias-aware iv": one.fit("bias-aware"),
        "selected iv": many.fit("double-selection", cov_type="CRV1"),
        "one instrument": one.fit(),
        "average effects": lava("y ~ event * (x + z)", df).fit_average_effects(
            "event", by="g"
        ),
        "marginal effect": poisson.fit_average_effects("x"),
        "local average": lava_iv(
            "y ~ x | d ~ high + high:x", df.assign(high=df.s > 0)
        ).fit_average_effects("high"),
        "sparse effects": sparse_effects(),
        "regressor": LavaRegressor(lambda1=0.1, lambda2=1).fit(df[FEATURES], df.y),
        "classifier": LavaClassifier("plugin").fit(df[FEATURES], df.event),
    }
    return found | {
        "prediction": found["average"].get_prediction(df[5:8]),
        "sensitivity": found["bias-aware effects"].sensitivity("d", benchmark="w"),
        "contrast": found["bias-aware effects"].t_test("d = 1"),
        "first stage": found["jackknife iv"].first_stage,
        "summary": found["two-way effects"].summary(),
        "table": compare({k: found[k] for k in ("hac effects", "one instrument")}),
    }


def describe(saved):
    """Return an object's numbers and its labels, as JSON holds them."""
    new, numbers = rows().iloc[5:8], {}
    for name in NUMBERS.split():
        if (value := getattr(saved, name, None)) is not None:
            numbers[name] = np.asarray(value, float)[..., None][:12]
    labels = {n: getattr(saved, n) for n in LABELS.split() if hasattr(saved, n)}
    if isinstance(saved, lavareg.EffectResults):
        numbers |= {"table": saved.summary_frame(), "cov": saved.cov_params()}
    if isinstance(saved, lavareg.IVResults) and saved.case != "all instruments":
        numbers |= {"set": saved.robust_conf_set(), "first": saved.first_stage.params}
    if isinstance(saved, lavareg.LavaResults):
        numbers["new"] = saved.get_prediction(new).summary_frame(0.1)
    if isinstance(saved, lavareg.LavaGLMResults):
        numbers["new"] = saved.predict(new)
    if isinstance(saved, lavareg.PredictionResults):
        numbers["new"] = saved.summary_frame(0.1)
    if isinstance(saved, lavareg.SensitivityResults):
        numbers["table"] = saved.summary_frame()
    if isinstance(saved, ContrastResults):
        numbers["table"] = saved.summary_frame()
    if isinstance(saved, LavaRegressor | LavaClassifier):
        numbers["new"] = saved.predict(new[FEATURES])
    if isinstance(saved, lavareg.LavaRegression | lavareg.LavaGLM):
        numbers["again"] = saved.fit(lambda1=0.1, lambda2=1.0).params
    if isinstance(saved, lavareg.LavaIV):
        numbers["again"] = saved.fit().params
    if hasattr(saved, "as_latex"):
        labels |= {"text": saved.as_text(), "latex": saved.as_latex()}
    numbers = {k: np.asarray(v, float).tolist() for k, v in numbers.items()}
    return {"numbers": numbers, "labels": labels}


def main():
    folder = FIXTURES / f"format{FORMAT_VERSION}" / "each-kind"
    if folder.exists():
        sys.exit(f"{folder} exists, and fixtures are never rewritten.")
    folder.mkdir(parents=True)
    expected = {}
    for name, saved in objects().items():
        stem = name.replace(" ", "-")
        (folder / f"{stem}.pickle").write_bytes(pickle.dumps(saved))
        expected[f"{stem}.pickle"] = describe(saved)
        if hasattr(saved, "save"):
            saved.save(folder / f"{stem}.lava")
            saved.remove_data()
            saved.save(folder / f"{stem}-without-data.lava")
            expected[f"{stem}.lava"] = expected[f"{stem}.pickle"]
            expected[f"{stem}-without-data.lava"] = describe(saved)
    lines = (f"{json.dumps(key)}: {json.dumps(each)}" for key, each in expected.items())
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    quietly(main)
