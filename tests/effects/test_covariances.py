"""Every covariance and test, beside statsmodels and pyfixest, with no penalised controls."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from lavareg import LavaRegression, LavaWarning, lava
from tests.helpers import panel

TARGETS = ["d", "x", "z"]
RIGHT = "d + x + z + w"


@pytest.fixture(scope="module")
def data():
    return panel(firms=40, years=14).sample(frac=1, random_state=0)


def ours(data, effects="", method="lava", model=None, **options):
    built = lava(
        f"y ~ {RIGHT}{effects}", data, unpenalized=RIGHT.split(" + "), **model or {}
    )
    return built.fit_effects(TARGETS, method=method, **options)


@pytest.mark.parametrize("method", ["lava", "adaptive", "double-selection"])
@pytest.mark.parametrize("cov_type", ["HC1", "HC3", "CRV1", "HAC"])
@pytest.mark.filterwarnings("ignore:HAC errors are not clustered")
def test_statsmodels(data, cov_type, method):
    theirs, options = {"cov_type": cov_type}, {}
    if cov_type == "CRV1":
        theirs = {
            "cov_type": "cluster",
            "cov_kwds": {"groups": data.state},
            "use_t": True,
        }
    elif cov_type == "HAC":
        theirs["cov_kwds"] = {"maxlags": 3, "use_correction": True}
        options = {"time": np.arange(len(data)), "maxlags": 3}
    expected = smf.wls(f"y ~ {RIGHT}", data, weights=data["pop"]).fit(**theirs)
    if cov_type == "HC3":  # statsmodels' WLS takes the leverage of unweighted rows.
        root = np.sqrt(data["pop"])
        scaled = data[["y", "d", "x", "z", "w"]].mul(root, axis=0).assign(root=root)
        expected = smf.ols(f"y ~ 0 + root + {RIGHT}", scaled).fit(**theirs)
    side = {"weights": "pop", "groups": "state"}
    found = ours(data, "", method, side, cov_type=cov_type, **options)
    assert_allclose(found.params, expected.params[TARGETS])
    assert_allclose(
        found.cov_params(), expected.cov_params().loc[TARGETS, TARGETS], rtol=1e-7
    )
    assert_allclose(found.conf_int(), expected.conf_int().loc[TARGETS])
    assert_allclose(
        *(each.t_test("x - d = 1.4").summary_frame() for each in (found, expected))
    )
    for hypothesis in "d = 0.5, z = 0.2", ["z"]:
        for test, extra in ("wald_test", {"scalar": True}), ("f_test", {}):
            mine, theirs = (
                getattr(r, test)(hypothesis, **extra) for r in (found, expected)
            )
            assert_allclose(
                [mine.statistic, mine.pvalue],
                [theirs.statistic, theirs.pvalue],
                rtol=1e-6,
            )


@pytest.mark.parametrize("effects", ["", " | firm", " | firm + year"])
@pytest.mark.parametrize(
    ("groups", "options", "vcov"),
    [
        (None, {"cov_type": "HC1"}, {"vcov": "HC1"}),
        ("state", {"cov_type": "CRV1"}, {"vcov": {"CRV1": "state"}}),
        (["state", "year"], {"cov_type": "CRV1"}, {"vcov": {"CRV1": "state+year"}}),
        (
            None,
            {"cov_type": "HAC", "time": "year", "maxlags": 2},
            {
                "vcov": "DK",
                "vcov_kwargs": {"time_id": "year", "panel_id": "firm", "lag": 2},
            },
        ),
    ],
)
def test_pyfixest(data, effects, groups, options, vcov):
    found = ours(data, effects, model={"groups": groups}, **options)
    expected = pf.feols(
        f"y ~ {RIGHT}{effects}", data, demeaner=pf.MapDemeaner(fixef_tol=1e-12), **vcov
    )
    cov = pd.DataFrame(expected._vcov, expected.coef().index, expected.coef().index)
    assert_allclose(found.cov_params(), cov.loc[TARGETS, TARGETS], rtol=1e-6)
    if found.use_t:
        assert_allclose(
            found.pvalues, expected.pvalue()[TARGETS], rtol=1e-5, atol=1e-12
        )


def jackknife(data, labels):
    def slopes(rows):
        return smf.ols(f"y ~ {RIGHT}", rows).fit().params[TARGETS].to_numpy()

    moves = np.array([slopes(data[labels != label]) for label in set(labels)]) - slopes(
        data
    )
    return moves.T @ moves


def test_the_jackknife_is_that_of_leaving_clusters_out(data):
    data = data[(data.state < 10) & (data.year < 10)].assign(
        half=lambda d: d.state % 2 + 2 * d.year
    )
    one = jackknife(data, data.state)
    found = ours(data, model={"groups": "state"}, cov_type="CRV3")
    assert_allclose(found.cov_params(), one, rtol=1e-7)
    both = (
        one + jackknife(data, data.year) - jackknife(data, 100 * data.state + data.year)
    )
    found = lava(
        f"y ~ {RIGHT}", data, groups=["state", "year"], unpenalized=RIGHT.split(" + ")
    )
    assert_allclose(found.fit_effects("d").cov_params(), both[:1, :1], rtol=1e-7)


@pytest.mark.parametrize("method", ["adaptive", "double-selection"])
def test_two_way_clusters_in_any_order_and_form(data, method):
    def table(groups, table=data):
        model = lava("y ~ d + x * z + w | firm", table, groups=groups)
        return model.fit_effects("d", method=method).summary_frame()

    for same in (
        ["year", "state"],
        data[["state", "year"]],
        [data.year.to_numpy(), "state"],
    ):
        assert_allclose(table(same), table(["state", "year"]))
    assert_allclose(table(["firm", "state"]), table("state"))
    pairs = table(100 * data.state + data.year)
    assert_allclose(table("state:year"), pairs)
    assert_allclose(table("state:year", dd.from_pandas(data, npartitions=3)), pairs)
    arrays = LavaRegression(
        data.y, data[["d"]], groups=data[["state", "year"]].to_numpy()
    )
    assert_allclose(
        arrays.fit_effects(0).bse,
        lava("y ~ 0 + d", data, groups=["state", "year"]).fit_effects(0).bse,
    )


def test_a_negative_two_way_variance_is_repaired():
    a, b = np.divmod(np.arange(144), 12)
    noise = np.random.default_rng(0).normal(0, 0.05, 144)
    data = pd.DataFrame(
        {"a": a, "b": b, "one": 1.0 + noise[::-1], "y": (-1.0) ** (a + b) + noise}
    )
    with pytest.warns(LavaWarning, match="not positive semi-definite"):
        found = lava("y ~ 0 + one", data, groups=["a", "b"]).fit_effects("one").bse
    singles = [
        lava("y ~ 0 + one", data, groups=g).fit_effects("one").bse.iloc[0] for g in "ab"
    ]
    assert_allclose(found, max(singles))


def test_lags_follow_the_times(data):
    data = data[~data.year.isin([3, 4, 9])]
    found = ours(data, cov_type="HAC", time="year", maxlags=2)
    fit = smf.ols(f"y ~ {RIGHT}", data).fit()
    scores = (np.linalg.pinv(fit.model.exog) * fit.resid.to_numpy())[1:4]
    kernel = np.maximum(
        1 - np.abs(np.subtract.outer(*[data.year.to_numpy()] * 2)) / 3, 0
    )
    factor = 11 / 10 * (len(data) - 1) / fit.df_resid
    assert_allclose(found.cov_params(), factor * scores @ kernel @ scores.T)
    for times in (
        pd.period_range("2001Q1", periods=14, freq="Q"),
        pd.date_range("2001-01-31", periods=14, freq="ME"),
        pd.date_range("2001-03-01", periods=14, freq="7D", tz="Europe/Oslo"),
        pd.Index(2001 + np.arange(14) / 4),
    ):
        time = pd.Series(times[data.year], data.index)[::-1]
        assert_allclose(ours(data, cov_type="HAC", time=time, maxlags=2).bse, found.bse)


def test_an_estimate_that_one_period_carries(data):
    model = lava("y ~ d + x | year", data.assign(d=data.d * (data.year == 5)))
    with pytest.warns(
        LavaWarning, match="One period, or very few, carries the estimate for d"
    ):
        model.fit_effects("d", cov_type="HAC", time="year", maxlags=2)


def test_a_joint_band_has_the_quantile_of_the_largest_statistic(data):
    found = ours(data)
    low, high = found.conf_int(joint=True).to_numpy().T
    dist = stats.multivariate_normal(found.params, found.cov_params(), seed=0)
    assert dist.cdf(high, lower_limit=low) == pytest.approx(0.95, abs=0.002)


@pytest.mark.parametrize("cov_type", [None, "HC1", "HC3", "CRV1"])
def test_dask_gives_the_same(data, cov_type):
    found, expected = (
        lava(
            "y ~ d + g + x * z | year", each, groups="state", weights="pop"
        ).fit_effects(["d", "g"], method="adaptive", cov_type=cov_type)
        for each in (dd.from_pandas(data, npartitions=3), data)
    )
    assert_allclose(found.cov_params(), expected.cov_params(), rtol=1e-7)
    assert str(found.summary(details=True)) == str(expected.summary(details=True))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ({}, {"cov_type": "CRV1"}, "needs clusters"),
        ({}, {"cov_type": "cluster"}, "must be one of"),
        ({}, {"cov_type": "HAC"}, "needs time="),
        ({}, {"maxlags": 2}, "no effect unless"),
        ({}, {"cov_type": "HAC", "time": "g"}, "time must be numeric"),
        ({}, {"cov_type": "HAC", "time": "year", "maxlags": -1}, "maxlags must be"),
        ({"groups": ["firm", "year", "g"]}, {}, "one clustering or two"),
    ],
)
def test_bad_arguments(data, model, options, message):
    with pytest.raises(ValueError, match=message):
        ours(data, model=model, **options)


def test_what_dask_cannot_do_has_a_way_round(data):
    table = dd.from_pandas(data, npartitions=2)
    for model, options in (
        ({"groups": ["firm", "year"]}, {}),
        ({}, {"cov_type": "HAC", "time": "year"}),
    ):
        with pytest.raises(ValueError, match=r"need.* the rows in memory.*compute\(\)"):
            ours(table, model=model, **options)


def test_lags_that_are_too_many_or_reach_nothing(data):
    for time, lags, message in (
        (data.year, 9, "over half the span"),
        (5 * data.year, 2, "5 apart"),
    ):
        with pytest.warns(LavaWarning, match=message):
            ours(data, cov_type="HAC", time=time, maxlags=lags)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_jackknife_of_a_target_with_many_levels(weighted):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"f": rng.integers(40, size=900), "x": rng.normal(size=900)})
    data["y"], data["w"] = (
        data.x + rng.normal(size=900),
        rng.uniform(1, 1 + weighted, 900),
    )
    found = lava("y ~ C(f) + x", data, weights="w").fit_effects(
        "f", method="unpenalized"
    )
    peer = smf.wls("y ~ C(f) + x", data, weights=data.w)
    expected = sm.OLS(peer.wendog, peer.wexog).fit(cov_type="HC3").cov_params()
    assert_allclose(found.cov_params(), expected[1:-1, 1:-1], atol=1e-12)
