"""Two-stage least squares, LIML, the first-stage F and Hansen's test, beside linearmodels."""

import io
from dataclasses import astuple
from functools import cache

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from linearmodels.iv import IV2SLS, IVGMM, IVLIML
from numpy.testing import assert_allclose

from lavareg import IVResults, LavaWarning, compare, lava_iv
from lavareg._data.tables import limits

Z = "z0 + z1 + z2 + C(judge)"
# linearmodels would give every judge a dummy.
THEIR_Z = "z0 + z1 + z2 + " + " + ".join(
    f"I(1.0 * (judge == {j}))" for j in range(1, 6)
)
COVARIANCES = {
    "HC1": ({}, {}, {"cov_type": "robust"}),
    "CRV1": ({"groups": "g"}, {}, {"cov_type": "clustered"}),
    "HAC": ({}, {"time": "t", "maxlags": 3}, {"cov_type": "kernel", "bandwidth": 3}),
}


@cache
def table(n=600):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=["x0", "x1", "z0", "z1", "z2"])
    for name, levels in {"judge": 6, "g": 40, "h": 30, "year": 5}.items():
        data[name] = rng.integers(levels, size=n)
    v, e = rng.normal(size=(2, n)) * (1 + data.z0.abs().to_numpy())
    d = data.z0 + data.z1 / 2 + data.judge / 4 + data.x0 + v
    y = 2 * d + data.x1 + data.year + data.z2 / 5 + v + e
    return data.assign(d=d, y=y, w=rng.uniform(0.5, 3, n), t=np.arange(n))


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("cov_type", COVARIANCES)
def test_equal_to_linearmodels(cov_type, weights, fixed):
    data, (of_model, of_fit, theirs) = table(), COVARIANCES[cov_type]
    theirs = theirs | ({"clusters": data.g} if of_model else {})
    formula = f"y ~ x0 + x1 {'| year' * fixed} | d ~ {Z}"
    model = lava_iv(formula, data, weights=weights, **of_model)
    controls = f"1 + x0 + x1 {'+ C(year)' * fixed}"
    peer = {"formula": f"y ~ {controls} + [d ~ {THEIR_Z}]", "data": data}
    peer["weights"] = None if weights is None else data.w
    for method, kind in {"liml": IVLIML, "2sls": IV2SLS}.items():
        ours = model.fit(method, cov_type=cov_type, **of_fit)
        expected = kind.from_formula(**peer).fit(debiased=True, **theirs)
        assert_allclose(ours.params["d"], expected.params["d"], rtol=1e-10)
        assert_allclose(ours.bse["d"], expected.std_errors["d"], rtol=1e-8)

    first = IV2SLS.from_formula(**peer | {"formula": f"d ~ {controls} + {Z}"})
    first = first.fit(debiased=True, **theirs)
    at = first.params.index.str.contains("z|judge")
    wald = first.params[at] @ np.linalg.solve(first.cov.loc[at, at], first.params[at])
    assert_allclose(ours.first_stage_f, wald / at.sum(), rtol=1e-8)
    assert_allclose(ours.first_stage.params[["z0", "z2"]], first.params[["z0", "z2"]])

    kind = theirs.pop("cov_type")
    hansen = IVGMM.from_formula(**peer, weight_type=kind, **theirs).fit().j_stat
    assert_allclose(astuple(ours.overid)[:2], (hansen.stat, hansen.pval), rtol=1e-7)
    assert ours.overid.df == hansen.df


@pytest.mark.parametrize("groups", ["g", ["g", "h"]])
def test_fixed_effects_nested_in_clusters_equal_pyfixest(groups):
    formula = "y ~ x0 + x1 | g + year | d ~ z0 + z1"
    ours = lava_iv(formula, table(), groups=groups, weights="w").fit(
        "2sls", cov_type="CRV1"
    )
    options = {
        "vcov": {"CRV1": "+".join(groups)},
        "weights": "w",
    }
    theirs = pf.feols(formula, table(), **options)
    assert_allclose(ours.params["d"], theirs.coef()["d"], rtol=1e-6)
    assert_allclose(ours.bse["d"], theirs.se()["d"], rtol=1e-6)
    first = pf.feols("d ~ z0 + z1 + x0 + x1 | g + year", table(), **options)
    b = first.coef().to_numpy()[:2]
    wald = b @ np.linalg.solve(first._vcov[:2, :2], b)
    assert_allclose(ours.first_stage_f, wald / 2, rtol=1e-6)


def test_the_default_f_is_the_jackknife_s():
    data = table()
    ours = lava_iv("y ~ x0 | d ~ z0 + z1", data).fit("2sls")
    first = smf.ols("d ~ z0 + z1 + x0", data)
    assert_allclose(
        ours.first_stage_f, first.fit(cov_type="HC3").f_test("z0, z1").fvalue
    )
    whole = first.fit().params[["z0", "z1"]]
    moves = np.array(
        [
            smf.ols(first.formula, data[data.g != g]).fit().params[whole.index] - whole
            for g in range(40)
        ]
    )
    clustered = lava_iv("y ~ x0 | d ~ z0 + z1", data, groups="g").fit("liml")
    expected = whole @ np.linalg.solve(moves.T @ moves, whole) / 2
    assert_allclose(clustered.first_stage_f, expected, rtol=1e-7)


@pytest.mark.parametrize("unpenalized", [None, "z0", "."])
def test_the_jackknife_reports_the_f_of_least_squares(unpenalized):
    model = lava_iv(f"y ~ x0 + x1 | d ~ {Z}", table(), unpenalized=unpenalized)
    lava, classical = model.fit(), model.fit("2sls", cov_type="HC1")
    assert_allclose(lava.first_stage_f, classical.first_stage_f)
    assert lava.overid is None
    assert f"{lava.first_stage_f:.2f}" in str(lava.summary())
    assert "Mikusheva-Sun statistic" in str(lava.summary())


def test_with_one_instrument_and_no_penalty_all_methods_agree():
    model = lava_iv("y ~ x0 + x1 | d ~ z0", table(), unpenalized=".")
    expected = model.fit()
    for method in "2sls", "unpenalized", "liml", "adaptive", "bias-aware":
        found = model.fit(method)
        assert_allclose(found.summary_frame(), expected.summary_frame(), rtol=1e-7)
        assert_allclose(found.robust_conf_set(), expected.robust_conf_set())
        assert_allclose(found.first_stage_f, expected.strength**2)
        assert found.overid is None
        assert "this is two-stage least squares" in str(found.summary())


def test_adaptive_is_the_default_with_one_instrument():
    model = lava_iv("y ~ (x0 + x1 + z1 + z2)**2 | d ~ z0", table())
    assert model.fit("adaptive").summary_frame().equals(model.fit().summary_frame())
    for method in "adaptive", "bias-aware":
        with pytest.raises(ValueError, match="for one instrument, and the model has 2"):
            lava_iv("y ~ x0 | d ~ z0 + z1", table()).fit(method)
    with pytest.raises(ValueError, match="dense_bound has no effect"):
        model.fit("2sls", dense_bound=1)


@pytest.mark.filterwarnings("ignore:The data contradict the bounds")
def test_bias_aware_runs_from_no_controls_to_two_stage_least_squares():
    data = table().assign(z=table().z0 > 0)
    model = lava_iv("y ~ (x0 + x1 + z1 + z2)**2 | d ~ z", data)
    ends = {0: lava_iv("y ~ 1 | d ~ z", data), np.inf: model}
    for bound, peer in ends.items():
        found = model.fit("bias-aware", sparse_bound=bound, dense_bound=bound)
        assert_allclose(found.params, peer.fit("2sls").params)
    found, late = model.fit("bias-aware"), model.fit_average_effects("z")
    assert_allclose(found.summary_frame(), late.summary_frame(), rtol=1e-6)
    assert_allclose(found.robust_conf_set(), late.robust_conf_set(), rtol=1e-6)
    assert "breakdown" in str(found.summary(details=True))


@settings(max_examples=15, deadline=None, derandomize=True)
@pytest.mark.filterwarnings("ignore:Left out 1 instrument")
@given(
    st.floats(-1e3, 1e3),
    st.sampled_from([1e-6, -3.0, 1e7]),
    st.sampled_from(["2sls", "liml"]),
)
def test_invariant_to_units_and_to_the_instruments_basis(shift, unit, method):
    data = table()
    expected = lava_iv("y ~ x0 | d ~ z0 + z1 + z2", data).fit(method)
    other = data.assign(
        y=unit * (data.y + shift * data.d), z1=unit * (data.z0 + data.z1)
    )
    found = lava_iv("y ~ x0 | d ~ z0 + z1 + z2 + I(z2 - z0) + I(2 * x0)", other).fit(
        method
    )
    assert_allclose(found.params / unit - shift, expected.params, rtol=1e-7)
    assert_allclose(found.bse / abs(unit), expected.bse, rtol=1e-6)
    assert_allclose(found.first_stage_f, expected.first_stage_f, rtol=1e-7)
    if method == "2sls":
        assert_allclose(astuple(found.overid), astuple(expected.overid), rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["HC1", "HC3", "CRV1", "CRV3"])
@pytest.mark.parametrize("singles", [0, 3])
def test_sparse_designs_give_the_same(cov_type, singles, monkeypatch):
    data = table().assign(judge=lambda t: t.judge.where(t.t >= singles, 10 + t.t))

    def numbers():
        model = lava_iv(f"y ~ x0 | year | d ~ {Z}", data, groups="g", weights="w")
        two, liml = (model.fit(m, cov_type=cov_type) for m in ("2sls", "liml"))
        found = [*two.params, *two.bse, *liml.params, *liml.bse, two.first_stage_f]
        return isinstance(model.data.exog, np.ndarray), [*found, *astuple(two.overid)]

    _, expected = numbers()
    monkeypatch.setattr(limits, "_LEAST_SPARSE_COLUMNS", 0)
    monkeypatch.setattr(limits, "_LEAST_SPARSE_CELLS", 0)
    monkeypatch.setattr(limits, "MOST_NON_ZERO", 1.0)
    is_dense, found = numbers()
    assert not is_dense
    assert_allclose(found, expected, rtol=1e-6)


def test_the_f_leaves_out_instruments_of_single_rows():
    data = table().assign(one=lambda t: t.t == 0, two=lambda t: t.t == 1)
    found = lava_iv("y ~ 0 | d ~ 0 + z0 + z1 + I(1 * one) + I(1 * two)", data).fit(
        "2sls"
    )
    assert found.first_stage.df == 4
    expected = lava_iv("y ~ 0 | d ~ 0 + z0 + z1", data[2:]).fit("2sls")
    assert_allclose(found.first_stage_f, expected.first_stage_f, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:groups .year. has only 5 clusters")
def test_no_f_or_j_with_as_many_instruments_as_clusters():
    found = lava_iv(f"y ~ x0 | d ~ {Z}", table(), groups="year").fit("2sls")
    assert np.isnan(found.first_stage_f)
    assert found.overid is None
    assert "First-stage F" not in str(found.summary(details=True))


def test_refusals():
    with pytest.raises(ValueError, match="more rows than controls and instruments"):
        lava_iv("y ~ x0 | d ~ z0 + z1 + z2", table()[:5]).fit("liml")
    with pytest.raises(ValueError, match="No instrument is left"):
        lava_iv("y ~ x0 | d ~ I(2 * x0)", table()).fit("2sls")
    with pytest.raises(ValueError, match="no robust set.*method='lava'"):
        lava_iv(f"y ~ x0 | d ~ {Z}", table()).fit("2sls").robust_conf_set()


def test_many_weak_instruments_are_said_to_bias_two_stage_least_squares():
    model = lava_iv("y ~ x0 | d ~ C(g) + C(h)", table())
    with pytest.warns(
        LavaWarning, match="68 instruments.*biased towards least squares"
    ):
        model.fit("2sls")
    with pytest.warns(LavaWarning, match="LIML's standard error is too small"):
        model.fit("liml")


@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.parametrize(
    ("instruments", "method", "cov_type", "note"),
    [
        (Z, "2sls", "HC1", None),
        (Z, "lava", None, "all instruments, with HC1 errors."),
        ("z0 + C(g) + C(h)", "2sls", None, None),
        ("z0 + C(g) + C(h)", "2sls", "HC1", "with HC1 errors, which overstate it"),
    ],
)
def test_a_note_says_when_the_f_is_not_comparable(instruments, method, cov_type, note):
    model = lava_iv(f"y ~ x0 | d ~ {instruments}", table())
    results = model.fit(method, cov_type=cov_type)
    for report in results.summary(details=True), compare({"1": results}):
        text = " ".join(str(report).split())
        assert note in text if note else "F is that of" not in text


def test_the_summary_has_the_classical_f():
    long, short = (smf.ols(f"d ~ x0{more}", table()).fit() for more in (f" + {Z}", ""))
    summary = str(
        lava_iv(f"y ~ x0 | d ~ {Z}", table()).fit("2sls").summary(details=True)
    )
    assert f"Classical F: {long.compare_f_test(short)[0]:.2f}" in " ".join(
        summary.split()
    )


def test_saving_keeps_the_tests():
    found = lava_iv(f"y ~ x0 | d ~ {Z}", table()).fit("2sls")
    found.save(file := io.BytesIO(), remove_data=True)
    loaded = IVResults.load(io.BytesIO(file.getvalue()))
    assert (loaded.first_stage_f, loaded.overid) == (found.first_stage_f, found.overid)
    assert str(loaded.summary(details=True)) == str(found.summary(details=True))


def test_hansen_s_test_warns_where_the_clusters_keep_it_from_rejecting():
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.normal(size=(2000, 14))).add_prefix("z")
    formula, d = f"y ~ 1 | d ~ {' + '.join(df)}", df.sum(axis=1) + rng.normal(size=2000)
    df = df.assign(d=d, y=d + df.z0 + rng.normal(size=2000))
    with pytest.warns(LavaWarning, match="little or no power with 20 clusters"):
        few = lava_iv(formula, df, groups=df.index % 20).fit("2sls")
    many = lava_iv(formula, df, groups=df.index % 500).fit("2sls")
    assert few.overid.statistic < 20
    assert many.overid.pvalue < 1e-6
    assert "power" not in str(many.summary())
