"""The first-stage F where few rows carry the instruments, and their rank in 32 bits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from lavareg import compare, lava_iv

pytestmark = pytest.mark.filterwarnings("ignore:The instruments are weak")


def courts(cases_each, spread, is_binary, judges=80):
    rng, judge = np.random.default_rng(0), np.repeat(np.arange(judges), cases_each)
    u = rng.normal(size=len(judge))
    d = spread * rng.normal(size=judges)[judge] + u
    d = 1.0 * (d > 0) if is_binary else d
    return pd.DataFrame({"judge": judge, "d": d, "y": d + u + rng.normal(size=len(u))})


def words(report):
    return " ".join(str(report).split())


@pytest.mark.parametrize("design", [(4, 2.0, True), (10, 2.0, True), (2, 0.4, False)])
@pytest.mark.parametrize("method", ["lava", "2sls"])
def test_judges_with_few_cases_get_the_effective_f(design, method):
    df = courts(*design)
    found = lava_iv("y ~ 1 | d ~ C(judge)", df).fit(method)
    first = smf.ols("d ~ C(judge)", df).fit()
    leverage = first.get_influence().hat_matrix_diag
    squares = first.resid**2 * (
        len(df) / first.df_resid if method == "lava" else (1 - leverage) ** -2
    )
    assert_allclose(
        found.first_stage_f, first.ess / ((leverage - 1 / len(df)) @ squares)
    )
    assert "effective F of Montiel Olea and Pflueger" in words(found.summary())
    assert "overstate" not in words(found.summary())
    assert ("weak:" in words(found.summary())) == (
        first.fvalue < 5 or (method == "2sls" and found.first_stage_f < 10)
    )


def test_judges_with_many_cases_keep_the_wald_f():
    df = courts(40, 0.5, True, judges=12)
    found = lava_iv("y ~ 1 | d ~ C(judge)", df).fit()
    assert_allclose(
        found.first_stage_f, smf.ols("d ~ C(judge)", df).fit(cov_type="HC1").fvalue
    )
    assert "Classical F" not in str(found.summary(details=True)) + str(
        compare({"a": found}, details=True)
    )


def test_a_classical_f_that_differs_much_stands_beside_it():
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.normal(size=(2000, 3)), columns=["z", "w", "u"])
    df = df.eval("d = z / 2 + w / 2 + u * (z**2 + w**2)").eval("y = d + u")
    found = lava_iv("y ~ 1 | d ~ z + w", df).fit()
    first = smf.ols("d ~ z + w", df)
    assert_allclose(found.first_stage_f, first.fit(cov_type="HC1").fvalue)
    assert f"Classical F: {first.fit().fvalue:.2f}" in words(found.summary())
    assert f"Classical F {first.fit().fvalue:.2f}" in words(
        compare({"a": found}, details=True)
    )


@pytest.mark.parametrize("method", ["2sls", "liml", "lava"])
def test_rounding_in_single_precision_is_no_instrument(method):
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.uniform(1, 50, (600, 3)), columns=["a", "b", "u"])
    df = df.eval("total = 0.3 * a + 0.7 * b").eval("d = a + b + u").eval("y = d - u")
    found, expected = (
        lava_iv("y ~ 1 | d ~ a + b + total", each).fit(method)
        for each in (df.astype("float32"), df)
    )
    assert_allclose(found.first_stage_f, expected.first_stage_f, 1e-5)
    assert_allclose(found.summary_frame(), expected.summary_frame(), atol=1e-5)
    assert "Instruments: 2 " in words(found.summary())


@pytest.mark.filterwarnings("ignore:groups .* has only")
def test_a_missing_hansen_test_is_explained():
    found = lava_iv(
        "y ~ 1 | d ~ C(judge)",
        courts(30, 1, False, 8).assign(g=lambda df: df.index % 6),
        groups="g",
    ).fit("2sls")
    assert found.overid is None
    assert "no Hansen's test: the clusters do not outnumber the instruments" in words(
        found.summary()
    )


@pytest.fixture
def judges():
    """Twenty judges of a hundred cases in four courts, with a classical F of 4.54."""
    rng = np.random.default_rng(0)
    judge = np.repeat(np.arange(20), 100)
    df = pd.DataFrame({"judge": judge, "court": judge // 5})
    df["d"] = 1 * (rng.random(2000) < 0.5 + rng.uniform(-0.15, 0.15, 20)[judge])
    df["y"] = df.d + rng.normal(size=2000)
    df["x"] = rng.normal(size=2000)
    df["z"] = rng.normal(size=2000)
    df["week"] = df.index % 100
    return df


@pytest.mark.filterwarnings("ignore::lavareg.LavaWarning")
@pytest.mark.parametrize("cov_type", [None, "CRV1"])
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x | d ~ C(judge)",
        "y ~ 1 | d ~ C(judge)",
        "y ~ x | court | d ~ C(judge)",
        "y ~ x | court | d ~ C(judge) + z",
    ],
)
def test_clusters_that_hide_the_instruments_variance_give_no_f(
    judges, formula, cov_type
):
    found = lava_iv(formula, judges, groups="judge").fit("2sls", cov_type=cov_type)
    assert np.isnan(found.first_stage_f)
    for report in found.summary(), compare({"a": found}):
        assert "First-stage F" not in words(report)
        assert "Classical F" in words(report)
        assert "There is no robust first-stage F" in words(report)
        assert "if errors are homoskedastic, under 10" in words(report)
    assert "first_stage_f" not in found.__maketables_default_stat_keys__
    assert "classical_f" in found.__maketables_default_stat_keys__
    assert float(found.__maketables_stat__("classical_f")) < 10


@pytest.mark.filterwarnings("ignore::lavareg.LavaWarning")
@pytest.mark.parametrize("method", ["lava", "2sls"])
def test_one_judge_who_is_a_cluster_does_not_inflate_the_f(judges, method):
    judges["g"] = np.where(judges.judge == 1, -1, judges.week)
    found = lava_iv("y ~ x | d ~ C(judge)", judges, groups="g").fit(method)
    assert 3 < found.first_stage_f < 7


@pytest.mark.filterwarnings("ignore::lavareg.LavaWarning")
@pytest.mark.parametrize(
    ("groups", "cov_type", "change"),
    [
        ("judge", None, "clusters such that each instrument spans several"),
        (["week", "court"], None, "one-way clusters"),
        ("week", "CRV1", "the default cov_type"),
    ],
)
def test_advice_to_use_lava_names_what_else_must_change(
    judges, groups, cov_type, change
):
    model = lava_iv("y ~ x | d ~ C(judge)", judges, groups=groups)
    with pytest.warns(match=f"use method='lava', with {change}"):
        model.fit("2sls", cov_type=cov_type)
    with pytest.raises(ValueError, match="cluster"):
        model.fit("lava", cov_type=cov_type)
    advised = lava_iv("y ~ x | d ~ C(judge)", judges, groups="week")
    assert "use method='lava'." in words(advised.fit("2sls").summary())
    assert np.isfinite(advised.fit("lava").bse).all()
