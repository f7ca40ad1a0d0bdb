"""Estimates that few clusters or few events carry, and clusters with columns of their own."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lavareg import LavaWarning, compare, lava, lava_glm, lava_iv

PLAIN = {"method": "unpenalized"}
few_carry = pytest.mark.filterwarnings("ignore:One cluster, or very few")


def reform(treated, seed=0, units=40):
    """A panel of random walks, in which some units are treated to no effect."""
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(units * 6), 6)
    df = pd.DataFrame({"unit": unit, "year": year, "x": rng.normal(size=len(unit))})
    df["post"] = 1 * ((unit < treated) & (year >= 3))
    return df.assign(y=rng.normal(size=(units, 6)).cumsum(axis=1).ravel())


def did(df, terms="post", **options):
    return lava(f"y ~ {terms} | unit + year", df, groups="unit").fit_effects(
        "post", **options
    )


def effective_clusters(treated, units=40):
    """Each unit's weights are proportional to its treatment dummy, less that dummy's mean."""
    squares = ((np.arange(units) < treated) - treated / units) ** 2
    return squares.sum() ** 2 / (squares**2).sum()


@pytest.mark.parametrize("method", ["unpenalized", "lava", "bias-aware"])
def test_one_treated_cluster_has_no_test(method):
    with pytest.warns(LavaWarning, match="carries the estimate for post.*no p-value"):
        found = did(reform(1), "post + x", method=method)
    assert np.isnan(found.pvalues["post"])
    assert found.conf_int().loc["post"].tolist() == [-np.inf, np.inf]
    with pytest.warns(LavaWarning, match="cannot be tested"):
        assert np.isnan(found.t_test("post = 1").pvalue)
    with pytest.warns(LavaWarning, match="One cluster carries an estimate"):
        assert np.isnan(found.wald_test("post").pvalue)
    table = compare({"a": found})
    assert "*" not in table.tables[0].as_text()
    assert "no p-value" in " ".join(table.extra_txt.split())
    assert found.summary().tables[1].data[1][3:] == ["", "", "-inf", "inf"]
    assert found.sensitivity().robustness_value_ci == 0
    assert "nan" not in str(found.sensitivity().summary())


@few_carry
@pytest.mark.parametrize(("treated", "is_lowered"), [(2, True), (5, True), (6, False)])
def test_few_treated_clusters_get_effective_degrees_of_freedom(treated, is_lowered):
    found = did(reform(treated), cov_type="CRV1", **PLAIN)
    df = effective_clusters(treated) - 1 if is_lowered else 39
    pvalue = 2 * stats.t.sf(abs(found.tvalues["post"]), df)
    interval = stats.t.interval(0.9, df, found.params["post"], found.bse["post"])
    tests = found.t_test("post"), found.wald_test("post"), found.f_test("2 * post")
    assert_allclose([found.pvalues["post"], *(t.pvalue for t in tests)], pvalue, 1e-8)
    assert_allclose(found.conf_int(0.1).loc["post"], interval, 1e-8)
    assert_allclose(tests[0].conf_int(0.1)[0], interval, 1e-8)
    said = f"post on t({df:.1f})" in " ".join(str(found.summary()).split())
    assert said == is_lowered


@few_carry
def test_the_size_of_the_test_with_three_treated_clusters():
    fits = [did(reform(3, seed), cov_type="CRV1", **PLAIN) for seed in range(200)]
    usual = np.mean(
        [abs(each.tvalues["post"]) > stats.t.isf(0.025, 39) for each in fits]
    )
    assert np.mean([each.pvalues["post"] < 0.05 for each in fits]) < 0.08 < 0.12 < usual


@few_carry
def test_a_joint_band_is_wider_for_the_estimate_that_few_carry():
    model = lava("y ~ post + x | unit + year", reform(3), groups="unit")
    found = model.fit_effects(["post", "x"], **PLAIN)
    critical = (found.conf_int(joint=True)[1] - found.params) / found.bse
    tails = stats.t.sf(critical, [effective_clusters(3) - 1, 39])
    assert_allclose(tails[0], tails[1], rtol=0.02)
    assert 0.0125 <= tails[1] < 0.025


@few_carry
@pytest.mark.parametrize("treated", [1, 3])
@pytest.mark.parametrize("arms", ["post", "1 - post"])
def test_a_treated_cluster_of_large_weight_has_no_test_if_it_is_alone(treated, arms):
    df = reform(treated).eval(f"post = {arms}").eval("count = exp(y / 4)")
    df["w"] = np.where(df.unit < treated, 40.0 / treated, 1.0)
    options = {"groups": "unit", "weights": "w"}
    model = lava("y ~ post + x | unit + year", df, **options)
    on_dask = lava("y ~ post + x | unit", dd.from_pandas(df, npartitions=3), **options)
    poisson = lava_glm("count ~ post + x | unit", df, family="poisson", **options)
    iv = lava_iv(
        "y ~ 1 | unit + year | d ~ post", df.eval("d = 5 * post + x"), **options
    )
    for found in (
        model.fit_effects("post"),
        model.fit_average_effects("post"),
        on_dask.fit_effects("post"),
        poisson.fit_effects("post"),
        iv.fit("2sls"),
        iv.fit("bias-aware"),
    ):
        assert np.isnan(found.pvalues.iloc[0]) == (treated == 1), found


def test_an_instrument_that_one_cluster_carries_has_no_robust_set():
    df = reform(1).eval("d = 5 * post + x")
    with pytest.warns(LavaWarning, match="no p-value"):
        found = lava_iv("y ~ 1 | unit + year | d ~ post", df, groups="unit").fit("2sls")
    assert found.robust_conf_set() == [(-np.inf, np.inf)]


def test_few_clusters_stay_in_the_summary_and_the_table():
    with pytest.warns(
        LavaWarning, match=r"groups \(unit\) has only 8 clusters"
    ) as caught:
        found = did(reform(4, units=8))
    assert len(caught) == 1
    for report in found.summary(), compare({"a": found}):
        assert "only 8 clusters" in " ".join(str(report).split())


def trends(seed=0):
    rng = np.random.default_rng(seed)
    state, t = np.divmod(np.arange(20 * 12), 12)
    df = pd.DataFrame({"state": state, "year": 1990 + t})
    df["d"] = rng.normal(size=len(t)) + rng.normal(0, 0.2, 20)[state] * t
    curve = rng.normal(0, 0.1, 20)[state] * t + rng.normal(0, 0.01, 20)[state] * t**2
    return df.assign(y=df.d + curve + rng.normal(0, 0.1, len(t)))


TRENDS = "y ~ d + C(state):year + C(state):I(year**2) | state + year"


@pytest.mark.filterwarnings("ignore:The data contradict", "ignore:The default method")
@pytest.mark.parametrize(
    "options",
    [
        {"method": each}
        for each in ("bias-aware", "lava", "adaptive", "double-selection")
    ]
    + [{"method": "bias-aware", "bounds_on": "columns"}],
)
def test_columns_of_one_cluster_leave_the_error_free_of_the_order_of_rows(options):
    errors = [
        lava(TRENDS, trends().sample(frac=1, random_state=seed), groups="state")
        .fit_effects("d", cov_type="CRV3", **options)
        .bse["d"]
        for seed in range(3)
    ]
    assert_allclose(errors, errors[0], rtol=1e-5)


def test_with_columns_of_one_cluster_the_error_is_still_the_refitted_jackknife():
    def fit(rows):
        return lava(TRENDS, rows, groups="state").fit_effects("d", **PLAIN)

    df = trends()
    changes = [
        fit(df[df.state != g]).params["d"] - fit(df).params["d"] for g in range(20)
    ]
    assert_allclose(fit(df).bse["d"], np.linalg.norm(changes), rtol=1e-6)


def rare_events(events):
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"d": 1 * (np.arange(600) < 40), "x": rng.normal(size=600)})
    df["y"] = np.where(df.d, np.arange(600) < events, rng.random(600) < 0.1) * 1
    df["arm"] = np.where(df.d, "a", rng.choice(["b", "c"], 600))
    return df.assign(g=np.arange(600) % 2, spent=df.y * rng.gamma(2, size=600))


@pytest.mark.parametrize(
    ("events", "call", "message"),
    [
        (
            0,
            lambda df: lava("y ~ d + x", df).fit_effects("d"),
            "all of the 40 rows with d = 1 have y = 0",
        ),
        (
            2,
            lambda df: lava("spent ~ d + x", df).fit_effects("d"),
            "all but 2 of the 40 rows with d = 1 have spent = 0",
        ),
        (
            2,
            lambda df: lava("I(1 - y) ~ I(5 - d)", df).fit_effects(1),
            r"all but 2 of the 40 rows with I\(5 - d\) = 4 have I\(1 - y\) = 1",
        ),
        (
            1,
            lambda df: lava("y ~ arm + x", df).fit_effects("arm"),
            "all but 1 of the 40 rows with the base level",
        ),
        (
            3,
            lambda df: lava_glm("y ~ d + x", df, family="binomial").fit_effects("d"),
            "all but 3 of the 40",
        ),
        (
            3,
            lambda df: lava("y ~ arm * x", df).fit_average_effects("arm"),
            "all but 3 of the 40 rows with arm = a",
        ),
        (
            6,
            lambda df: lava("y ~ d * g", df).fit_average_effects("d", by="g"),
            "all but 3 of the 20 rows with d = 1 and g = 0",
        ),
        (
            4,
            lambda df: lava(
                "y ~ d * x", dd.from_pandas(df, npartitions=4)
            ).fit_average_effects("d"),
            "all but 4 of the 40",
        ),
        (0, lambda df: lava_iv("y ~ 1 | I(3 * d + x) ~ d", df).fit(), "all of the 40"),
    ],
)
def test_an_arm_with_very_few_events_gets_a_warning(events, call, message):
    with pytest.warns(LavaWarning, match=f"An arm has very few events: {message}"):
        found = call(rare_events(events))
    assert "very few events" in " ".join(str(found.summary()).split())


@pytest.mark.parametrize("events", [0, 1])
def test_only_an_arm_without_events_may_be_so_by_design(events):
    with pytest.warns(LavaWarning, match="very few events") as caught:
        lava("y ~ d + x", rare_events(events)).fit_effects("d")
    assert ("the event is impossible" in str(caught[0].message)) == (events == 0)


@pytest.mark.parametrize("outcome", ["y", "x"])
def test_five_events_or_a_continuous_outcome_get_none(outcome):
    with warnings.catch_warnings(record=True, action="always") as caught:
        lava(f"{outcome} ~ d + g", rare_events(5)).fit_effects("d")
    assert not caught
