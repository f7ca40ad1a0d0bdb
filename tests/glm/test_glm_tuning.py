"""Penalties for logit and Poisson fits, and their effects."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.model_selection import TimeSeriesSplit

from lavareg import LavaGLM, LavaWarning, lava_glm
from tests.helpers import OUTCOME, outcomes, simulate_glm

families = pytest.mark.parametrize("family", OUTCOME)
FAMILIES = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}
GRID = {"lambda1": [0.2, 0.03], "lambda2": [np.inf, 0.3]}


@families
@pytest.mark.parametrize("method", ["sure", "plugin", "bic", "cv"])
def test_a_tuned_fit_is_the_optimum_at_its_penalties_and_predicts(family, method):
    y, x = simulate_glm(family, 3150, 30)
    model = LavaGLM(y[:150], x[:150], family=family)
    results = model.fit(method)
    again = model.fit(lambda1=results.lambda1, lambda2=results.lambda2)
    assert_allclose(results.params, again.params, atol=1e-8)
    best = results.tuning.loc[results.tuning.criterion.idxmin()]
    assert (best.lambda1, best.lambda2) == (results.lambda1, results.lambda2)
    ours, plain, null = (
        FAMILIES[family].deviance(y[150:], fit.predict(x[150:]))
        for fit in (
            results,
            model.fit(lambda1=0),
            model.fit(lambda1=np.inf, lambda2=np.inf),
        )
    )
    assert ours < min(plain, null)


@families
@pytest.mark.parametrize("method", ["sure", "cv"])
def test_the_lasso_and_ridge_limits(family, method):
    model = LavaGLM(*simulate_glm(family, 120, 15), family=family)
    lasso, ridge = model.fit(method, lambda2=np.inf), model.fit(method, lambda1=np.inf)
    assert lasso.sparse_params.any()
    assert ridge.dense_params.any()
    assert not lasso.dense_params.any()
    assert not ridge.sparse_params.any()


@families
def test_df_is_the_divergence_of_the_fitted_means(family):
    y, x = simulate_glm(family, 40, 8)

    def fit(offset):
        return LavaGLM(y, x, family=family, offset=offset).fit(
            lambda1=0.1, lambda2=0.4, tol=1e-12
        )

    # Raising a row's offset lowers the rest of its linear predictor by its leverage.
    results = fit(np.zeros(40))
    moves = [
        x[at] @ (results.params - fit(1e-5 * np.eye(40)[at]).params) for at in range(40)
    ]
    assert results.df == pytest.approx(sum(moves) / 1e-5, rel=1e-4)


@families
@pytest.mark.parametrize("splitter", [None, TimeSeriesSplit(2)])
def test_cross_validation_equals_fitting_each_fold(family, splitter):
    y, x = simulate_glm(family, 120, 8)
    rng, labels = np.random.default_rng(0), np.arange(120) % 3
    weights, offset = rng.uniform(0.5, 2, 120), rng.normal(size=120) / 2
    splits = (
        list(splitter.split(x))
        if splitter
        else [(labels != k, labels == k) for k in range(3)]
    )

    def model(rows):
        return LavaGLM(
            y[rows], x[rows], family=family, weights=weights[rows], offset=offset[rows]
        )

    for row in (
        model(slice(None)).fit("cv", cv=splitter or labels, **GRID).tuning.itertuples()
    ):
        total = 0
        for train, test in splits:
            fit = model(train).fit(lambda1=row.lambda1, lambda2=row.lambda2)
            total += FAMILIES[family].deviance(
                y[test], fit.predict(x[test], offset=offset[test]), weights[test]
            )
        assert_allclose(
            row.criterion, total / sum(weights[t].sum() for _, t in splits), 1e-5
        )


def test_held_out_levels_get_effects_of_their_own():
    data, options = outcomes(), {"family": "poisson", "exposure": "t"}
    formula, fold = "count ~ d + x + z | firm", data.firm % 2
    results = lava_glm(formula, data, **options).fit("cv", cv=fold, **GRID)
    for row in results.tuning.itertuples():
        total = 0
        for _, test in data.groupby(fold):
            fit = lava_glm(formula, data.drop(test.index), **options).fit(
                lambda1=row.lambda1, lambda2=row.lambda2
            )
            mean = test.t * np.exp(test[["d", "x", "z"]] @ fit.params[1:])
            mean *= test["count"].groupby(test.firm).transform("sum") / mean.groupby(
                test.firm
            ).transform("sum")
            total += FAMILIES["poisson"].deviance(test["count"], mean)
        assert_allclose(row.criterion, total / len(data), 1e-5)


def test_few_events_are_spread_over_the_folds():
    x = simulate_glm("binomial", 40, 3)[1]
    model = LavaGLM(1 * np.isin(np.arange(40), [0, 5]), x, family="binomial")
    for seed in range(6):
        assert np.isfinite(model.fit("cv", seed=seed, **GRID).tuning.criterion).all()
    with pytest.raises(ValueError, match="does not vary in the training rows"):
        model.fit("cv", cv=np.arange(40) % 5)


@pytest.mark.parametrize("method", ["sure", "plugin"])
def test_poisson_tuning_ignores_the_outcome_s_units(method):
    y, x = simulate_glm("poisson", 150, 20)
    one, other = (LavaGLM(k * y, x, family="poisson").fit(method) for k in (1, 1000))
    assert_allclose(other.params[1:], one.params[1:], atol=1e-7)
    assert_allclose(
        [other.lambda1, other.scale], [1000 * one.lambda1, 1000 * one.scale], 1e-6
    )


@families
def test_repeated_rows_are_priced_as_one_if_they_are_a_cluster(family):
    y, x = simulate_glm(family, 100, 30)
    rows = np.arange(600) // 6
    once = LavaGLM(y, x, family=family).fit().df
    naive, clustered = (
        LavaGLM(y[rows], x[rows], family=family, groups=g).fit().df
        for g in (None, rows)
    )
    assert abs(clustered - once) < (naive - once) / 2


@families
@pytest.mark.parametrize("method", ["lava", "adaptive", "double-selection"])
@pytest.mark.parametrize("cov_type", ["HC1", "CRV1", "HAC"])
@pytest.mark.filterwarnings("ignore:HAC errors are not clustered")
def test_effects_without_a_penalty_are_statsmodels(family, method, cov_type):
    data = outcomes()
    y, x, times = (
        data[OUTCOME[family]],
        sm.add_constant(data[["d", "x", "z"]]),
        np.arange(400),
    )
    theirs = {
        "HC1": {"cov_type": "HC0"},
        "CRV1": {"cov_type": "cluster", "cov_kwds": {"groups": data.state}},
        "HAC": {"cov_type": "HAC", "cov_kwds": {"maxlags": 3, "use_correction": True}},
    }[cov_type]
    theirs = sm.GLM(y, x, family=FAMILIES[family]).fit(tol=1e-12, **theirs)
    model = LavaGLM(y, x, family=family, groups=data.state, unpenalized=["d", "x", "z"])
    extra = {"time": times, "maxlags": 3} if cov_type == "HAC" else {}
    ours = model.fit_effects(["d", "x"], method=method, cov_type=cov_type, **extra)
    factor = 400 / 396 if cov_type == "HC1" else 1
    assert_allclose(ours.params, theirs.params[1:3], 1e-7)
    assert_allclose(
        ours.cov_params(), factor * theirs.cov_params().iloc[1:3, 1:3], 1e-6
    )


@families
def test_effects_under_dense_confounding_cover(family):
    hits = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(300, 40))
        signal = x.sum(axis=1) / np.sqrt(40) * 0.7
        d = signal + rng.normal(size=300)
        index = 0.3 * d + signal
        y = (
            rng.logistic(size=300) < index
            if family == "binomial"
            else rng.poisson(np.exp(index))
        )
        model = LavaGLM(y, np.column_stack([np.ones(300), d, x]), family=family)
        low, high = model.fit_effects(1).conf_int()[0]
        hits += low < 0.3 < high
    assert hits >= 25  # At 95%, fewer has a chance of 0.3%.


def test_a_logit_with_short_panels_warns_of_bias():
    data = outcomes().assign(unit=np.arange(400) // 8)
    model = lava_glm("event ~ d + x | unit", data, family="binomial")
    for call in model.fit, lambda: model.fit_effects("d"):
        with pytest.warns(LavaWarning, match="8.0 rows for each fixed effect"):
            assert "biased away from zero" in " ".join(str(call().summary()).split())
