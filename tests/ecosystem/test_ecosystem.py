"""scikit-learn, DoubleML, table makers and the comparison table."""

import subprocess
import sys

import doubleml
import maketables
import numpy as np
import pytest
import sklearn
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from sklearn.utils.estimator_checks import check_estimator
from statsmodels.iolib.summary2 import summary_col

from lavareg import LavaRegression, compare, lava, lava_glm
from lavareg.sklearn import LavaClassifier, LavaRegressor
from tests.helpers import outcomes, panel, simulate

ANALYTIC = "Weights are analytic: tuning depends on the number of rows, not their sum."


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("kind", [LavaRegressor, LavaClassifier])
def test_scikit_learns_checks(kind, fixed):
    names = [
        f"check_sample_weight_equivalence_on_{form}_data"
        for form in ("dense", "sparse")
    ]
    # In 1.6, those checks give a binary classifier's two fits different labels.
    flawed = kind is LavaClassifier and sklearn.__version__.startswith("1.6.")
    reason = ANALYTIC if not fixed else "The check is wrong." * flawed
    found = check_estimator(
        kind(lambda1=0.05, lambda2=0.5) if fixed else kind(),
        expected_failed_checks=dict.fromkeys(names, reason) if reason else None,
    )
    assert sum(each["status"] == "passed" for each in found) > 45


def test_the_adapter_is_the_model(df):
    x = df[["x", "z", "k"]]
    expected = lava("y ~ x + z + k", df, weights="k", unpenalized="z").fit("cv")
    for free in ["z"], [1]:
        fitted = LavaRegressor("cv", unpenalized=free).fit(x, df.y, sample_weight=df.k)
        assert_allclose([fitted.intercept_, *fitted.coef_], expected.params)
    assert_allclose(fitted.predict(x), expected.fittedvalues)
    assert list(fitted.feature_names_in_) == ["x", "z", "k"]
    plain = LavaRegressor(fit_intercept=False).fit(x, df.y)
    assert_allclose(
        [plain.intercept_, *plain.coef_], [0, *LavaRegression(df.y, x).fit().params]
    )


def test_in_a_pipeline_and_a_grid_search(df):
    pipeline = make_pipeline(PolynomialFeatures(2), LavaRegressor(lambda2=1))
    search = GridSearchCV(pipeline, {"lavaregressor__lambda1": [0.1, 100]}, cv=3)
    search.fit(df[["x", "z", "w"]], df.y)
    assert search.best_params_ == {"lavaregressor__lambda1": 0.1}
    assert search.best_score_ > 0.6


def test_as_a_learner_in_doubleml():
    d, x = simulate(400, 20, small=0.05, constant=False)
    y = 0.5 * d + x[:, 0] + np.random.default_rng(1).normal(size=400)
    data = doubleml.DoubleMLData.from_arrays(x, y, d)
    model = doubleml.DoubleMLPLR(
        data, LavaRegressor(), LavaRegressor(), draw_sample_splitting=False
    )
    halves = np.arange(200), np.arange(200, 400)
    model.set_sample_splitting([halves, halves[::-1]]).fit()
    assert abs(model.coef[0] - 0.5) < 3 * model.se[0] < 0.2


@pytest.mark.parametrize("slim", [False, True])
def test_effects_sit_beside_ols_in_tables(slim):
    data = panel()
    effects = lava("y ~ d + x * z + w", data, groups="state").fit_effects(["d", "w"])
    if slim:
        effects.remove_data()
    fits = [smf.ols("y ~ d + x", data).fit(), effects]
    table = summary_col(
        fits, stars=True, info_dict={"N": lambda r: int(r.nobs)}
    ).tables[0]
    assert table.loc["d"].iloc[1] == f"{effects.params['d']:.4f}***"
    assert table.loc["x"].iloc[1] == ""
    assert table.loc["N"].iloc[1] == len(data)
    latex = maketables.ETable(fits).make(type="tex")
    assert f"{effects.params['d']:.3f}" in latex
    assert f"({effects.bse['d']:.3f})" in latex


def test_compare(df):
    model = lava("y ~ x * g + z", df)
    fits = {
        "lava_<1>": model.fit(lambda2=1),
        "L": model.fit(lambda2=np.inf),
        "R": model.fit(lambda1=np.inf),
        "P": lava("y ~ x + w", df).fit(lambda2=1, refit="post"),
    }
    summary = compare(fits)
    rows = {row[0]: row[1:] for row in summary.tables[0].data}
    assert rows["Model"] == ["lava", "lasso", "ridge", "post-lava"]
    assert rows["x"] == [f"{fit.params['x']:.4f}" for fit in fits.values()]
    assert rows["Df"] == [f"{fit.df:.2f}" for fit in fits.values()]
    assert rows["SURE"] == [*(f"{fits[k].sure:.4g}" for k in list(fits)[:3]), ""]
    assert rows["w"][:3] == ["", "", ""]
    assert "not comparable" in summary.extra_txt
    assert "lava_&lt;1&gt;" in summary.as_html()
    assert r"lava\_\textless{}1" in summary.as_latex()
    assert "5 more terms" in compare(fits, max_terms=3).extra_txt
    with pytest.raises(TypeError, match="summary_col"):
        compare({"ols": smf.ols("y ~ x", df).fit()})


def test_the_extras_are_optional_and_named():
    script = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "sklearn", "dask", "polars"]))
import lavareg, pandas
results = lavareg.lava("y ~ x", {"y": [1, 3, 2, 5, 4], "x": [1, 2, 3, 4, 5]}).fit()
print(results.summary())
for use in results.plot_path, lambda: __import__("lavareg.sklearn"):
    try:
        use()
    except ImportError as error:
        print(error)
"""
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    for expected in "Lava Regression Results", "lavareg[plot]", "lavareg[sklearn]":
        assert expected in run.stdout


def test_the_classifier_is_the_logit():
    data = outcomes()
    x, labels = data[["d", "x", "z"]], data.event.map({0: "out", 1: "working"})
    expected = lava_glm("event ~ d + x + z", data, family="binomial").fit()
    fitted = LavaClassifier().fit(x, labels)
    assert_allclose([*fitted.intercept_, *fitted.coef_[0]], expected.params)
    assert_allclose(fitted.predict_proba(x)[:, 1], expected.fittedvalues)
    assert list(fitted.predict(x) == "working") == list(expected.fittedvalues > 0.5)


@pytest.mark.filterwarnings("ignore:Propensity predictions")
def test_the_classifier_as_a_propensity_learner():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 20))
    signal = x[:, 0] / 2 + x.sum(axis=1) / 10
    d = 1.0 * (rng.logistic(size=600) < signal)
    y = d + 2 * signal + rng.normal(size=600)
    data = doubleml.DoubleMLData.from_arrays(x, y, d)
    model = doubleml.DoubleMLIRM(
        data, LavaRegressor(), LavaClassifier(), draw_sample_splitting=False
    )
    halves = np.arange(300), np.arange(300, 600)
    model.set_sample_splitting([halves, halves[::-1]]).fit()
    assert abs(model.coef[0] - 1) < 3 * model.se[0] < 0.5
