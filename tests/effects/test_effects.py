"""Effects of chosen regressors."""

import pickle

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import null_space
from sklearn.linear_model import Lasso

from lavareg import LavaRegression, LavaWarning, lava
from tests.helpers import panel, raw_model, residual_maker, simulate

METHODS = ["lava", "double-selection"]


@pytest.fixture
def data():
    return panel()


def confounded(n, p, seed):
    """An outcome, and a constant, controls and the target as the last column."""
    d, x = simulate(n, p, seed, small=0.15)
    noise = np.random.default_rng([seed, 1]).normal(size=n)
    return d + x[:, 1] + 0.15 * x[:, 3:].sum(axis=1) + noise, np.c_[x, d]


def least_squares(formula, data, **options):
    names = lava(formula, data, **options).exog_names
    return lava(formula, data, unpenalized=names, **options)


@pytest.mark.parametrize("weights", [None, "pop"])
@pytest.mark.parametrize("absorbed", ["", " | firm", " | firm + year"])
def test_without_penalised_controls_it_is_least_squares_with_hc3(
    data, absorbed, weights
):
    effects = least_squares(f"y ~ d + x + g{absorbed}", data, weights=weights)
    results = effects.fit_effects(["d", "g"])
    dummies = (
        absorbed.replace("|", "+").replace("firm", "C(firm)").replace("year", "C(year)")
    )
    model = smf.wls(
        f"y ~ d + x + g{dummies}", data, weights=data[weights] if weights else 1
    )
    # Weighted least squares is least squares on the whitened rows.
    peer = sm.OLS(model.wendog, model.wexog).fit(cov_type="HC3")
    at = [model.exog_names.index(name) for name in results.params.index]
    assert_allclose(results.params, peer.params[at])
    assert_allclose(results.bse, peer.bse[at])
    assert_allclose(results.pvalues, peer.pvalues[at], rtol=1e-5)
    assert_allclose(results.conf_int(0.1), peer.conf_int(0.1)[at])
    selection = effects.fit_effects(["d", "g"], method="double-selection")
    assert_allclose(selection.params, peer.params[at])


@pytest.mark.parametrize("absorbed", ["", " | firm", " | year", " | firm + year"])
def test_clustered_errors_are_pyfixests_crv3(data, absorbed):
    formula = f"y ~ d + x + z{absorbed}"
    results = least_squares(formula, data, groups="state").fit_effects("d")
    unadjusted = pyfixest.ssc(k_adj=False, G_adj=False)
    peer = pyfixest.feols(formula, data, vcov={"CRV3": "state"}, ssc=unadjusted)
    assert results.params["d"] == pytest.approx(peer.coef()["d"])
    assert results.bse["d"] == pytest.approx(peer.se()["d"], rel=1e-6)
    assert_allclose(results.conf_int().loc["d"], peer.confint().loc["d"], rtol=1e-6)


def test_weighted_clustered_errors_are_the_jackknife(data):
    def estimate(rows):
        return (
            smf.wls("y ~ d + x + C(firm) + C(year)", rows, weights=rows["pop"])
            .fit()
            .params["d"]
        )

    shifts = [
        estimate(data[data.state != state]) - estimate(data) for state in range(15)
    ]
    model = least_squares(
        "y ~ d + x | firm + year", data, weights="pop", groups="state"
    )
    assert model.fit_effects("d").bse["d"] == pytest.approx(np.linalg.norm(shifts))


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("shape", [(90, 30), (48, 70)])
@pytest.mark.filterwarnings("ignore:The controls nearly determine")
def test_the_lava_method_equals_its_recipe_with_full_matrices(shape, grouped):
    y, exog = confounded(*shape, seed=0)
    n, x, d = len(y), exog[:, 1:-1], exog[:, -1]
    groups = np.arange(n) % 12 if grouped else np.arange(n)
    model = raw_model(y, exog[:, 1:], groups=groups if grouped else None)
    results = model.fit_effects(-1)

    chosen = sorted(
        {j for each in (y, d) for j in raw_model(each, x).fit("reml").active}
    )
    assert results.selected == {x.shape[1]: chosen}
    spectrum = np.linalg.svd(x, compute_uv=False) ** 2 / n
    fixed = [d, *x[:, chosen].T]
    for multiple in 0.2, 1:
        k, columns = residual_maker(x, multiple * np.median(spectrum)), x[:, chosen]
        resid = d - columns @ np.linalg.solve(
            columns.T @ k @ columns, columns.T @ k @ d
        )
        fixed.append(resid - k @ resid)
    fixed = np.transpose(fixed)
    contrasts = null_space(fixed.T)

    def deviance(lambda2):
        covariance = contrasts.T @ (np.eye(n) + x @ x.T / (n * lambda2)) @ contrasts
        quadratic = y @ contrasts @ np.linalg.solve(covariance, contrasts.T @ y)
        return len(covariance) * np.log(quadratic) + np.linalg.slogdet(covariance)[1]

    grid = 100 * spectrum.max() * 10 ** (-np.arange(200) / 8)
    k = residual_maker(
        x, min([np.inf, *grid[grid > spectrum.min() / 133]], key=deviance)
    )
    solver = np.linalg.solve(fixed.T @ k @ fixed, fixed.T @ k)
    maker = k - k @ fixed @ solver
    scores = [
        solver[0, at] @ np.linalg.solve(maker[np.ix_(at, at)], (maker @ y)[at])
        for at in (groups == group for group in np.unique(groups))
    ]
    assert results.params[0] == pytest.approx(solver[0] @ y)
    assert results.bse[0] == pytest.approx(np.linalg.norm(scores))


@pytest.mark.parametrize("grouped", [False, True])
def test_double_selection_equals_its_recipe_on_scikit_learn(grouped):
    y, exog = confounded(300, 40, seed=0)
    n, groups = len(y), np.arange(len(y)) % (60 if grouped else len(y))
    model = LavaRegression(y, exog, groups=groups if grouped else None)
    results = model.fit_effects(-1, method="double-selection")
    y, x, d = (
        y - y.mean(),
        exog[:, 1:-1] - exog[:, 1:-1].mean(0),
        exog[:, -1] - exog[:, -1].mean(),
    )

    def residual(response, columns):
        return response - columns @ np.linalg.lstsq(columns, response, rcond=None)[0]

    def squared_sums(scores):
        return (pd.DataFrame(scores).groupby(groups).sum() ** 2).sum().to_numpy()

    def select(response):
        penalty = 2.2 * np.sqrt(n) * stats.norm.isf(0.1 / np.log(n) / 80)
        chosen = np.argsort(-np.abs(response @ x / x.std(0)))[:5]
        for share in [0.5] + [1] * 14:
            loadings = np.sqrt(
                squared_sums(x * residual(response, x[:, chosen])[:, None]) / n
            )
            lasso = Lasso(share * penalty / (2 * n), tol=1e-12, max_iter=10**5)
            chosen = np.flatnonzero(lasso.fit(x / loadings, response).coef_)
        return chosen

    chosen = np.union1d(select(y), select(d))
    v, left = residual(d, x[:, chosen]), residual(y, np.c_[d, x[:, chosen]])
    variance = squared_sums(v * left)[0] / (v @ v) ** 2 * n / (n - len(chosen) - 1)
    assert results.selected == {41: list(chosen + 1)}
    assert (results.params[0], results.bse[0] ** 2) == pytest.approx(
        (v @ y / (v @ v), variance)
    )


def test_lava_covers_under_dense_confounding_where_double_selection_fails():
    covered = dict.fromkeys(METHODS, 0)
    for seed in range(150):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(150, 60))
        d = 0.18 * x.sum(axis=1) + rng.normal(size=150)
        y = d + 0.18 * x.sum(axis=1) + rng.normal(size=150)
        model = LavaRegression(y, np.c_[d, x, np.ones(150)])
        for method in METHODS:
            low, high = model.fit_effects(0, method=method).conf_int()[0]
            covered[method] += low < 1 < high
    assert covered["lava"] >= 0.9 * 150
    assert covered["double-selection"] <= 0.2 * 150


@pytest.mark.parametrize("method", METHODS)
def test_units_and_cluster_labels_do_not_matter(data, method):
    def fit(rows, groups):
        model = lava("y ~ d + x * z + w | year", rows, groups=groups)
        return model.fit_effects("d", method=method).summary_frame()

    expected = fit(data, "state")
    for labels in (
        "s" + data.state.astype(str),
        data.state.astype("category"),
        -data.state - 1,
    ):
        assert_allclose(fit(data, labels), expected)
    scaled = fit(
        data.assign(y=data.y * 1e-9, d=data.d * 1e-9, w=data.w * 1e12), "state"
    )
    assert_allclose(scaled, expected, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_target_that_is_not_identified(data, method):
    with pytest.raises(ValueError, match="state is not identified.*fixed effects"):
        lava("y ~ state + x | firm + year", data).fit_effects("state", method=method)
    with pytest.raises(ValueError, match="d is not identified"):
        lava("y ~ d + x + z + w", data.assign(d=data.x + data.z)).fit_effects(
            "d", method=method
        )
    y, x = simulate(60, 100)
    with pytest.raises(ValueError, match="not identified"):
        LavaRegression(y, np.c_[x, x[:, 5] + x[:, 6]]).fit_effects(-1, method=method)


@pytest.mark.parametrize("method", METHODS)
def test_fragile_estimates_warn(data, method):
    def fit(rows, **options):
        return lava("y ~ d + x + z", rows, **options).fit_effects("d", method=method)

    with pytest.warns(LavaWarning, match="nearly determine d"):
        assert (
            "nearly determine"
            in fit(data.assign(d=data.x + 0.01 * data.w)).summary().extra_txt
        )
    with pytest.warns(LavaWarning, match="One row, or very few, carries"):
        fit(data.assign(d=data.index == data.index[3]))
    with pytest.warns(LavaWarning, match="One cluster, or very few, carries"):
        fit(data.assign(d=(data.state == 0) & (data.year > 2)), groups="state")
    with pytest.warns(LavaWarning, match="only 3 clusters"):
        fit(data, groups="g")
    with pytest.raises(ValueError, match="only one cluster"):
        fit(data.assign(one=1), groups="one")


def test_the_summary_names_method_errors_and_controls(data):
    results = lava("y ~ d + x + z | year", data, groups="state").fit_effects(["d", "z"])
    text = str(results.summary(details=True))
    for expected in "lava", "cluster (CRV3)", "t(14)", "selected for d: x", "P>|t|":
        assert expected in text
    assert f"{results.bse['d']:.4f}" in text
    assert str(pickle.loads(pickle.dumps(results)).summary(details=True)) == text


@pytest.mark.parametrize(
    ("targets", "options", "message"),
    [
        ("dd", {}, "Did you mean 'd'"),
        ([], {}, "empty"),
        ("Intercept", {}, "intercept"),
        ("d", {"method": "dml"}, "must be one of"),
        ("d", {"seed": -1}, "seed"),
        ("d", {"cov_kwds": {}}, "unexpected keyword"),
    ],
)
def test_bad_arguments(data, targets, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lava("y ~ d + x", data).fit_effects(targets, **options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("slope", [0, 2])
def test_a_constant_or_exact_outcome_warns(data, slope, method):
    model = lava("y ~ d + x + z", data.assign(y=1 + slope * data.d))
    with pytest.warns(LavaWarning, match="constant, or the columns fit it exactly"):
        results = model.fit_effects("d", method=method)
    assert results.params["d"] == pytest.approx(slope)
    assert np.isfinite(results.pvalues["d"])


@pytest.mark.filterwarnings("ignore:C.g. is coded against")
def test_an_empty_base_level_is_named(data):
    data = data.astype({"g": "category"})[data.g != "a"]
    with pytest.raises(ValueError, match=r"no row has the level 'a' of C\(g\)"):
        lava("y ~ x + C(g)", data).fit_effects("g")


@pytest.mark.parametrize("method", ["lava", "double-selection"])
def test_little_variation_left_counts_fixed_effects_but_not_chance(data, method):
    with pytest.warns(LavaWarning, match="and fixed effects nearly determine d"):
        lava("y ~ d | firm", data.assign(d=data.d + 10 * data.firm)).fit_effects(
            "d", method=method
        )
    for seed in range(5):
        y, x = np.split(
            np.random.default_rng(seed).normal(size=(100, 202)), [1], axis=1
        )
        summary = LavaRegression(y, x).fit_effects(0, method=method).summary()
        assert "nearly determine" not in summary.extra_txt
