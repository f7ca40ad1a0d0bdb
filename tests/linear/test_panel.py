"""Weights, fixed effects and groups."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from lavareg import LavaRegression, lava
from tests.helpers import assert_same_fit, panel, raw_model, residual_maker, simulate

BASE = "y ~ d + x * z + w + k"
METHODS = ["plugin", "sure", "cv", "cv-1se", "bic", "reml", "root"]
FIXED = {"lambda1": 0.1, "lambda2": 0.8}


@pytest.fixture
def data():
    return panel()


def with_dummies(data, effects, **options):
    dummies = [f"C({name})" for name in effects]
    return lava(f"{BASE} + {' + '.join(dummies)}", data, unpenalized=dummies, **options)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_sees_absorbed_effects_as_dummies(data, method):
    data = data[data.groupby("firm").y.transform("size") > 3]
    cv = (
        {"cv": data.groupby("firm").cumcount().add(data.firm) % 3}
        if "cv" in method
        else {}
    )
    absorbed = lava(BASE, data, absorb=["firm", "year"], weights="pop").fit(
        method, **cv
    )
    expected = with_dummies(data, ["firm", "year"], weights="pop").fit(method, **cv)
    assert_allclose(absorbed.tuning, expected.tuning, rtol=1e-7)
    assert_allclose(absorbed.fittedvalues, expected.fittedvalues)


def test_every_way_to_name_fixed_effects(data):
    expected = lava(f"{BASE} | firm + year", data).fit()
    shuffled = data.iloc[::-1]
    for formula, given in (
        (BASE, ["firm", "year"]),
        (f"{BASE} | C(firm)", "year"),
        (BASE, shuffled[["firm", "year"]]),
        (BASE, ["firm", shuffled.year]),
        (BASE, [shuffled.firm, shuffled.year]),
    ):
        results = lava(formula, data, absorb=given).fit()
        assert_same_fit(results, expected)
        assert_allclose(results.predict(data), expected.fittedvalues)

    y, x = expected.model.endog, expected.model.exog
    labels = data[["firm", "year"]].to_numpy()
    arrays = LavaRegression(y, x, absorb=labels).fit()
    assert_allclose(arrays.predict(x, absorb=labels), expected.fittedvalues)
    with pytest.raises(ValueError, match="absorb="):
        arrays.predict(x)


def test_an_interaction_can_be_absorbed(data):
    results = lava(f"{BASE} | g:year", data).fit()
    cells = data.assign(cell=data.g + data.year.astype(str))
    assert_same_fit(results, lava(f"{BASE} | cell", cells).fit())
    assert_allclose(
        pickle.loads(pickle.dumps(results)).predict(data), results.fittedvalues
    )


def test_the_dot_leaves_out_side_columns(data):
    model = lava("y ~ . | firm", data, absorb="year", weights="pop", groups=data.state)
    assert model.exog_names == [
        "Intercept",
        "g[T.b]",
        "g[T.c]",
        "x",
        "z",
        "w",
        "k",
        "d",
    ]


def test_estimated_effects_and_the_within_r_squared(data):
    results = lava(f"{BASE} | firm + year", data, weights="pop").fit()
    parts = [
        values[data[name]].to_numpy() for name, values in results.fixed_effects.items()
    ]
    assert_allclose(
        results.model.exog @ results.params + sum(parts), results.fittedvalues
    )
    assert_allclose(np.average(parts, axis=1, weights=data["pop"]), 0, atol=1e-10)
    within = smf.wls("y ~ C(firm) + C(year)", data, weights=data["pop"]).fit().ssr
    assert results.rsquared_within == pytest.approx(
        1 - data["pop"] @ results.resid**2 / within
    )
    assert "Within R-squared" in str(results.summary())


def test_unseen_and_missing_levels_of_a_fixed_effect(data):
    results = lava(f"{BASE} | firm", data).fit()
    new = data.head(3).assign(firm=[0, 999, np.nan])
    with pytest.raises(ValueError, match="fixed effect firm has 1 level not seen.*999"):
        results.predict(new)
    assert list(results.predict(new, unseen="nan").isna()) == [False, True, True]


def test_levels_that_training_never_connected_cannot_be_predicted(data):
    data["year"] += 10 * (data.firm >= 15)
    results = lava(f"{BASE} | firm + year", data).fit()
    new = data.head(2).assign(year=[0, 10])
    for each in results, pickle.loads(pickle.dumps(results)):
        with pytest.raises(ValueError, match="firm and year.*not connected"):
            each.predict(new)
        assert list(each.predict(new, unseen="nan").isna()) == [False, True]


def test_singletons_are_dropped_and_counted(data):
    # Dropping the first leaves the second alone in its year.
    extra = data.head(2).assign(firm=[100, 0], year=[50, 50])
    results = lava(f"{BASE} | firm + year", pd.concat([data, extra])).fit()
    assert_same_fit(results, lava(f"{BASE} | firm + year", data).fit())
    assert "2 (alone in a fixed effect)" in results.summary().extra_txt


@pytest.mark.parametrize("formula", [BASE, f"{BASE} - 1", f"{BASE} | firm + year"])
def test_integer_weights_equal_repeated_rows(data, formula):
    weighted = lava(formula, data, weights="pop").fit(**FIXED)
    repeated = lava(formula, data.loc[data.index.repeat(data["pop"])]).fit(**FIXED)
    assert_same_fit(
        weighted, repeated, names=["params", "sparse_params", "df", "rsquared"]
    )


def test_weights_are_analytic(data):
    results = lava("y ~ x", data, weights=1e6 * data["pop"], unpenalized="x").fit()
    wls = smf.wls("y ~ x", data, weights=data["pop"] / data["pop"].mean()).fit()
    assert_allclose(results.params, wls.params)
    assert (results.sigma**2, results.rsquared) == pytest.approx(
        (wls.scale, wls.rsquared)
    )


def test_zero_weights_delete_rows_and_negative_ones_are_refused(data):
    data.loc[data.g == "a", "pop"] = 0
    formula = "y ~ center(x) * g + z"
    results = lava(formula, data, weights="pop").fit("cv")
    assert_same_fit(
        results, lava(formula, data[data.g != "a"], weights="pop").fit("cv")
    )
    assert f"{(data.g == 'a').sum()} (zero weight)" in results.summary().extra_txt
    with pytest.raises(ValueError, match="not negative.*row"):
        lava(formula, data, weights=data["pop"] - 1)


def test_missing_values_in_auxiliary_columns_share_one_sample(data):
    incomplete = data.astype({"pop": "Int64", "state": "string", "year": float})
    for row, column in zip(
        data.index[[0, 20, 40]], ["pop", "state", "year"], strict=True
    ):
        incomplete.loc[row, column] = None
    options = {"weights": "pop", "groups": "state", "absorb": "year"}
    results = lava(BASE, incomplete, **options).fit()
    assert_same_fit(results, lava(BASE, incomplete.dropna(), **options).fit())
    assert "3 (missing values)" in results.summary().extra_txt


def test_side_series_are_aligned_by_label(data):
    expected = lava(BASE, data, weights="pop", groups="state").fit()
    back = data.iloc[::-1]
    assert_same_fit(
        lava(BASE, data, weights=back["pop"], groups=back.state).fit(), expected
    )
    for argument in "weights", "groups", "absorb":
        with pytest.raises(ValueError, match=f"index of {argument}"):
            lava(BASE, data, **{argument: data["pop"].reset_index(drop=True)})


def test_a_held_out_level_is_scored_on_its_within_variation(data):
    labels, misses = data.firm % 3, []
    for fold in range(3):
        train, test = data[labels != fold], data[labels == fold]
        fit = lava(f"{BASE} | firm + year", train, weights="pop").fit(**FIXED)
        miss = test.y - fit.predict(test.assign(firm=train.firm.iloc[0]))
        misses.append(
            smf.wls("miss ~ C(firm)", test.assign(miss=miss), weights=test["pop"])
            .fit()
            .ssr
        )
    results = lava(f"{BASE} | firm + year", data, weights="pop").fit(
        "cv", cv=labels, **FIXED
    )
    assert results.tuning.criterion[0] == pytest.approx(sum(misses) / data["pop"].sum())


@pytest.mark.parametrize("shape", [(90, 12), (45, 70)])
@pytest.mark.parametrize("score", ["robust", "cluster"])
def test_the_multiplier_penalty_follows_its_definition(score, shape):
    y, x = simulate(*shape, constant=False)
    n, groups = len(y), np.arange(len(y)) % 15
    results = raw_model(y, x, groups=groups).fit(lambda2=2, score=score, draws=20_000)

    values, vectors = np.linalg.eigh(residual_maker(x, 2.0))
    half = (vectors * np.sqrt(values)) @ vectors.T
    chosen = half @ x[:, results.active]
    residual = half @ y - chosen @ np.linalg.lstsq(chosen, half @ y, rcond=None)[0]
    normals = np.random.default_rng(1).normal(size=(n, 20_000))
    multipliers = normals[groups] if score == "cluster" else normals
    maxima = np.abs(2 / n * (half @ x).T @ (multipliers * residual[:, None])).max(
        axis=0
    )
    assert results.lambda1 == pytest.approx(1.1 * np.quantile(maxima, 0.95), rel=0.02)
    assert "assume independent errors" in results.summary(details=True).extra_txt


def test_the_cluster_score_rarely_selects_on_clustered_noise():
    rng, groups = np.random.default_rng(0), np.arange(400) // 8
    selected = {"iid": 0, "cluster": 0}
    for _ in range(100):
        values = rng.normal(size=(400, 41)) + rng.normal(size=(50, 41))[groups]
        x = np.column_stack([np.ones(400), values[:, 1:]])
        model = LavaRegression(values[:, 0], x, groups=groups)
        for score in selected:
            selected[score] += bool(model.fit(score=score, draws=300).active)
    assert selected["cluster"] <= 10
    assert selected["iid"] > selected["cluster"] + 10


@pytest.mark.parametrize("method", METHODS)
def test_everything_at_once_survives_pickling(data, method):
    model = lava(f"{BASE} | firm + year", data, weights="pop", groups="state")
    results = model.fit(method)
    back = pickle.loads(pickle.dumps(results))
    assert str(back.summary()) == str(results.summary())
    assert_same_fit(back.model.fit(method), results)
