"""Bias-aware bounds on near duplicates and empty cells, and least squares beside them."""

import io
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from lavareg import LavaRegression, LavaWarning, lava, lava_iv, load
from lavareg._numerics import bounded_columns
from tests.helpers import cases, panel

AWARE = {"method": "bias-aware"}
ON_COLUMNS = {"method": "bias-aware", "bounds_on": "columns"}


def cohorts(n=500, seed=0):
    """The treatment and the outcome both depend on the curvature in the year."""
    rng = np.random.default_rng(seed)
    df = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "w", "z"])
    df["year"] = rng.integers(1940, 1981, n)
    t = (df.year - 1960) / 12
    df["d"] = t**2 + t**3 / 2 + df.z + rng.normal(size=n)
    df["y"] = df.d / 5 + t**2 / 4 + t**3 / 6 + df.x + rng.normal(size=n)
    return df


def numbers(results):
    return np.append(results.summary_frame(), results.max_bias)


def resid(values, *others):
    x = np.column_stack([np.ones(len(values)), *others])
    return values - x @ np.linalg.lstsq(x, values, rcond=None)[0]


def test_a_near_duplicate_is_bounded_as_its_residual():
    df = cohorts()
    found = lava("y ~ d + x + year + I(year**2)", df).fit_effects("d", **AWARE)
    df["curve"] = resid(df.year**2.0, df.year - 1960)
    expected = lava("y ~ d + x + year + curve", df).fit_effects("d", **ON_COLUMNS)
    assert_allclose(numbers(found), numbers(expected), 1e-6, 1e-12)
    assert_allclose(found.implied_weights, expected.implied_weights, atol=1e-9)
    assert "net of them: I(year ** 2)." in " ".join(
        str(found.summary(details=True)).split()
    )


def test_columns_that_a_few_others_do_not_nearly_reproduce_keep_their_bounds():
    df = cohorts()
    df["close"] = df.z + 0.085 * np.random.default_rng(1).normal(size=len(df))
    assert 0.994 < smf.ols("close ~ z + x + I(x**2) + w", df).fit().rsquared < 0.995
    model = lava("y ~ d + z + close + x + I(x**2) + w + I(x + w)", df)
    found, expected = (model.fit_effects("d", **each) for each in (AWARE, ON_COLUMNS))
    assert np.array_equal(numbers(found), numbers(expected))


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_a_raw_polynomial_in_the_year_is_adjusted_for(degree):
    terms = " + ".join(f"I(year**{power})" for power in range(1, degree + 1))
    found = lava(f"y ~ d + x + {terms}", cohorts()).fit_effects("d", **AWARE)
    centred = cohorts().eval("year = (year - 1960) / 12")
    ols = smf.ols(f"y ~ d + x + {terms}", centred).fit(cov_type="HC3")
    assert_allclose(np.ravel(found.baseline), [ols.params["d"], ols.bse["d"]], 1e-5)
    assert abs(found.params["d"] - ols.params["d"]) < 0.1 * ols.bse["d"]


@pytest.mark.parametrize("absorbed", ["g", "g + h"])
def test_a_quartic_in_the_year_beside_fixed_effects(absorbed):
    rng = np.random.default_rng(0)
    n = 3000
    df = pd.DataFrame(rng.integers([30, 50, 9], size=(n, 3)), columns=["t", "g", "h"])
    curve = (df.t / 9 - 1.6) ** 4
    df["d"] = curve + rng.normal(size=n)
    df["y"] = df.d + curve + rng.normal(size=n)
    formula = f"y ~ d + t + I(t**2) + I(t**3) + I(t**4) | {absorbed}"
    expected = lava(formula, df).fit_effects("d", method="unpenalized")
    found = lava(formula, df.eval("t = t + 1990")).fit_effects("d", **AWARE)
    assert_allclose(found.conf_int(), expected.conf_int(), atol=expected.bse["d"] / 10)


def test_an_instrument_beside_a_cubic_in_the_year():
    df = cohorts(2000).eval("reform = 1 * (year > 1950)").eval("d = d + 3 * reform")
    formula = "y ~ x + year + I(year**2) + I(year**3) | d ~ reform"
    found = lava_iv(formula, df).fit("bias-aware")
    expected = lava_iv(formula, df.eval("year = year - 1960")).fit("2sls")
    assert abs(found.params["d"] - expected.params["d"]) < 0.1 * expected.bse["d"]


@pytest.mark.parametrize("many_columns", [2000, 10])
def test_a_level_beside_its_lag_in_a_wide_design(many_columns, monkeypatch):
    monkeypatch.setattr(bounded_columns, "_MANY_COLUMNS", many_columns)
    rng = np.random.default_rng(0)
    x, (lag, growth, d, y) = rng.normal(size=(60, 90)), rng.normal(size=(4, 60))
    lag, level = 10 + lag, 20 + lag + growth / 50

    def fit(*columns, **options):
        exog = np.column_stack([np.ones(60), d + growth, *columns])
        return numbers(LavaRegression(y, exog).fit_effects(1, **options))

    expected = fit(level, resid(lag, level), x, **ON_COLUMNS)
    assert_allclose(fit(lag, x, level, **AWARE), expected, 1e-6)
    assert_allclose(fit(x, -3 * level, lag, **AWARE), expected, 1e-6)


def test_the_order_of_two_centred_near_duplicates_changes_nothing():
    df = cohorts().eval("lag = x + z / 50")
    df[["x", "lag"]] -= df[["x", "lag"]].mean()
    first, second = (
        lava(f"y ~ d + {terms} + w + bs(year, df=5)", df).fit_effects("d", **AWARE)
        for terms in ("x + lag", "lag + x")
    )
    assert_allclose(numbers(first), numbers(second), 1e-7, 1e-12)


def test_a_combination_of_estimates_with_residuals_adds_up_their_biases():
    model = lava("y ~ d + z + x + year + I(year**2)", cohorts())
    found = model.fit_effects(["d", "z"], **AWARE)
    assert_allclose(found.t_test("d - 2 * z").max_bias, found.max_bias @ [1, 2])


@pytest.mark.filterwarnings("ignore:The estimate for d extrapolates")
@pytest.mark.parametrize("rare_rows", [2, 200])
@pytest.mark.parametrize("term", ["rare", "I(1 - rare)"])
def test_an_empty_cell_has_the_scale_of_random_assignment(rare_rows, term):
    rng, n = np.random.default_rng(0), 4000
    df = pd.DataFrame(
        {"d": rng.integers(2, size=n), "rare": 1 * (np.arange(n) < rare_rows)}
    )
    df["d"] *= 1 - df.rare
    df["y"] = df.d + rng.normal(size=n)
    # Nothing can balance the cell, whose share of the average is that of its rows.
    least = df.rare.mean() / (df.d.std(ddof=0) * df.rare.std(ddof=0)) * df.y.std(ddof=0)
    for rows in df, df.assign(d=1 - df.d), dd.from_pandas(df, npartitions=2):
        found = lava(f"y ~ d * {term}", rows).fit_average_effects("d")
        assert_allclose(found.max_bias["d"], 2.5 * least, rtol=0.03)
        assert found.baseline is None


@pytest.mark.parametrize("formula", ["y ~ d * (C(g) + x)", "y ~ d * C(g) * x"])
def test_an_empty_cell_of_the_base_level_leaves_the_average_as_it_was(formula):
    rng = np.random.default_rng(0)
    n = 8000
    df = pd.DataFrame({"d": rng.integers(2, size=n), "g": rng.integers(1, 4, size=n)})
    df["x"] = rng.normal(size=n)
    df["y"] = df.d + df.x + rng.normal(size=n)
    without = lava(formula, df).fit_average_effects("d")
    for arm in 0, 1:
        df.loc[:1, ["g", "d"]] = 0, arm
        with pytest.warns(LavaWarning, match="extrapolates"):
            found = lava(formula, df).fit_average_effects("d")
        assert_allclose(found.conf_int(), without.conf_int(), atol=without.bse["d"] / 2)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ({}, {}),
        ({"weights": "pop"}, {"cov_type": "HC1"}),
        ({"groups": "state", "absorb": ["firm", "year"]}, {}),
        ({"groups": ["firm", "g:year"]}, {"cov_type": "CRV1"}),
    ],
)
def test_the_baseline_is_the_unpenalised_result(model, options):
    built = lava("y ~ d * (x + g) + z + w", panel(), **model)
    for call in (
        lambda **more: built.fit_effects(["z", "w"], **options, **more),
        lambda **more: built.fit_average_effects("d", by="g", **options, **more),
    ):
        expected = call(method="unpenalized")
        found = call(**AWARE).baseline
        assert found.params.index.equals(expected.params.index)
        assert_allclose(found, [expected.params, expected.bse], 1e-7)
        assert expected.baseline is None


def test_the_baseline_of_an_instrument_is_two_stage_least_squares():
    model = lava_iv("y ~ (x + z + w + g)**2 | d ~ s", cases(), weights="pop")
    found, expected = model.fit("bias-aware"), model.fit("2sls")
    assert_allclose(found.baseline, [expected.params, expected.bse], 1e-8)
    row = found.summary().tables[2].data
    assert row[0][-2:] == ["2SLS", "std err"]
    assert row[1][-2:] == [f"{expected.params['d']:.4f}", f"{expected.bse['d']:.4f}"]


def test_the_baseline_is_saved_and_on_dask():
    found = lava("y ~ d + x + w", cohorts()).fit_effects("d", **AWARE)
    found.save(file := io.BytesIO(), remove_data=True)
    file.seek(0)
    assert_allclose(load(file).baseline, found.baseline, 0)
    table = dd.from_pandas(cohorts(), npartitions=3)
    on_dask = lava("y ~ d + x + w", table).fit_effects("d", **AWARE)
    assert_allclose(on_dask.baseline, found.baseline, 1e-8)


def test_a_wide_design_has_no_baseline():
    y, *x = np.random.default_rng(0).normal(size=(50, 30))
    found = LavaRegression(y, np.transpose(x)).fit_effects(0, **AWARE)
    assert found.baseline is None
    assert "OLS" not in str(found.summary(details=True))


def test_least_squares_contradicts_bounds_that_leave_out_a_curvature():
    model = lava("y ~ d + x + year + I(year**2)", cohorts(2000))
    with pytest.warns(LavaWarning, match="The data contradict the bounds for d"):
        found = model.fit_effects("d", **ON_COLUMNS)
    distance = abs(found.params["d"] - found.baseline.params["d"])
    assert distance > found.max_bias["d"]


def test_the_test_against_least_squares_keeps_its_size_at_the_worst_coefficients():
    rng, n, draws = np.random.default_rng(0), 200, 200
    x = stats.zscore(rng.normal(size=(n, 10)))
    d = x.sum(axis=1) / 2 + rng.normal(size=n)
    exog, rejected = np.column_stack([np.ones(n), d, x]), 0
    along = x.T @ (d - d.mean())
    for _ in range(draws):
        y = x @ along * 0.1 / np.linalg.norm(along) + rng.normal(size=n)
        bounds = {"sparse_bound": 0, "dense_bound": 0.1 / y.std()}
        with warnings.catch_warnings(record=True, action="always") as caught:
            LavaRegression(y, exog).fit_effects(1, **AWARE, **bounds)
        rejected += len(caught)
    assert rejected <= stats.binom.isf(0.01, draws, 0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds_on": "columns"}, "bounds_on has no effect with method='lava'"),
        (
            AWARE | {"bounds_on": "rows"},
            "bounds_on must be one of 'residuals', 'columns'",
        ),
    ],
)
def test_bounds_on_is_checked(options, message):
    with pytest.raises(ValueError, match=message):
        lava("y ~ d + x", cohorts()).fit_effects("d", **options)
