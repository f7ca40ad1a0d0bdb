"""Hypotheses mean what they say, and joint tests hold their size."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from lavareg import LavaRegression, LavaWarning, lava
from tests.helpers import frame

NAMES = ["np.log(k)", "C(g)[T.b]", "C(g)[T.c]", "I(x - 1)", "x:z"]


@pytest.fixture(scope="module")
def effects():
    model = lava("y ~ np.log(k) + C(g) + I(x - 1) + x:z + w", frame(300))
    return model.fit_effects(NAMES)


def contrast(effects, hypothesis):
    """Return R b and R b - q."""
    found = effects.t_test(hypothesis)
    return np.ravel(found.effect), np.ravel(found.tvalue * found.sd)


@given(
    weights=st.lists(st.integers(-5, 5), min_size=5, max_size=5).filter(any),
    value=st.floats(-3, 3),
    space=st.sampled_from(["", " ", "  "]),
    bracket=st.sampled_from(["{}", "({})", "(({}))"]),
)
def test_text_is_its_matrix(effects, weights, value, space, bracket):
    terms = [f"{w}*{bracket.format(n)}" for w, n in zip(weights, NAMES, strict=True)]
    text = f"{bracket.format(f'{space}+{space}'.join(terms))}{space}={space}{value!r}"
    total = effects.params @ weights
    assert_allclose(contrast(effects, text), [[total], [total - value]], atol=1e-10)


@given(order=st.permutations(range(5)), count=st.integers(1, 5))
def test_labelled_weights_are_matched_by_label(effects, order, count):
    weights = pd.Series(np.arange(1.0, 6), NAMES).iloc[order[:count]]
    expected = (weights * effects.params).sum()
    for hypothesis in weights, weights.to_frame().T, [weights]:
        assert_allclose(contrast(effects, hypothesis)[0], [expected])


@pytest.mark.parametrize(
    ("hypothesis", "matrix", "values"),
    [
        ("(np.log(k) - z:x)", [[1, 0, 0, 0, -1]], [0]),
        ("np.log( k ) / 2 = I(x-1) + 1e-1", [[0.5, 0, 0, -1, 0]], [0.1]),
        ("g", np.eye(5)[1:3], [0, 0]),
        ("g = 1, x:z", np.eye(5)[[1, 2, 4]], [1, 1, 0]),
        ({"k - x:z": 1}, [[1, 0, 0, 0, -1]], [1]),
        ("x:(z)", np.eye(5)[[4]], [0]),
        (("x:z", "k"), np.eye(5)[[4, 0]], [0, 0]),
        (np.array(["x:z"]), np.eye(5)[[4]], [0]),
        ({"x:z": 2, "g": 1}, np.eye(5)[[4, 1, 2]], [2, 1, 1]),
        (
            (np.eye(5)[[0, 4]], pd.Series({"x:z": 2, NAMES[0]: 1})),
            np.eye(5)[[0, 4]],
            [1, 2],
        ),
    ],
)
def test_spellings(effects, hypothesis, matrix, values):
    total = np.asarray(matrix) @ effects.params
    assert_allclose(contrast(effects, hypothesis), [total, total - values])


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("w", "Only targets can be tested.* Pass w to fit_effects"),
        (["x:z", "w"], "Pass w to fit_effects"),
        ("x:z - w", "Pass w to fit_effects"),
        (pd.Series({"x:z": 1, "w": -1}), "Pass w to fit_effects"),
        (pd.Series({"k - x:z": 1}), "is not one name"),
        ("x:q", "names 'x:q', which is not a column"),
        ("g - x:z", "'g' stands for 2 columns"),
        ("x:z * np.log(k)", "must be linear"),
        ("x:z =", "must be linear"),
        ("(x:z", "must be linear"),
        ("", "must be linear"),
        ([], "is empty"),
        (np.zeros(5), "weight zero"),
        ([1, -1], "needs a column for each target"),
        ([1, np.nan, 0, 0, 0], "finite numbers"),
        ("x:z = 0, x:z = 1", "contradict each other"),
    ],
)
def test_bad_hypotheses(effects, hypothesis, message):
    with pytest.raises(ValueError, match=message):
        effects.wald_test(hypothesis)


def test_names_of_a_ready_design():
    data = frame(100)
    exog = data[["x", "z", "w"]].set_axis(["a-b", "log wage", 7], axis=1)
    found = LavaRegression(data.y, exog).fit_effects([7, "log wage", "a-b"])
    assert_allclose(
        contrast(found, "a-b - 2*log wage + 7")[0], found.params @ [1, -2, 1]
    )
    assert_allclose(contrast(found, found.params.index)[0], found.params)


def test_an_implied_restriction_is_not_counted(effects):
    plain, more = (
        effects.wald_test(["x:z", "k", *extra]) for extra in ([], ["x:z - np.log(k)"])
    )
    assert_allclose([more.statistic, more.pvalue], [plain.statistic, plain.pvalue])


@given(powers=st.tuples(*[st.integers(-12, 12)] * 2))
def test_a_joint_test_is_free_of_units(powers):
    data = frame(200)
    scaled = data.assign(w=data.w * 10.0 ** powers[0], z=data.z * 10.0 ** powers[1])
    plain, other = (
        lava("y ~ x + z + w", each).fit_effects(["z", "w"]) for each in (data, scaled)
    )
    expected = plain.params @ np.linalg.solve(plain.cov_params(), plain.params)
    assert other.wald_test(["z", "w"]).statistic == pytest.approx(expected, rel=1e-6)


def event_study(clusters, treated, periods, seed=0):
    unit, year = np.divmod(np.arange(clusters * periods), periods)
    y = np.random.default_rng(seed).normal(size=len(unit))
    data = pd.DataFrame({"u": unit, "t": year, "tr": 1 * (unit < treated), "y": y})
    return lava("y ~ tr * C(t) | u + t", data, groups="u").fit_effects("tr:C(t)")


@pytest.mark.parametrize("use_f", [None, False])
def test_many_restrictions_get_hotellings_test(use_f):
    study = event_study(20, 10, 11)
    with pytest.warns(LavaWarning, match=r"10 restrictions .* 20.0.* F\(10, 10.0\)"):
        found = study.wald_test("tr:C(t)", use_f=use_f)
    wald = study.params @ np.linalg.solve(study.cov_params(), study.params)
    assert found.pvalue == pytest.approx(stats.f.sf(wald * 10 / (19 * 10), 10, 10))


def test_more_restrictions_than_clusters_have_no_p_value():
    with pytest.warns(
        LavaWarning, match="cannot be tested jointly, and the p-value is NaN"
    ):
        assert np.isnan(event_study(12, 6, 14).wald_test("tr:C(t)").pvalue)


def test_size_with_few_treated_clusters():
    """The usual F test rejects about a quarter of these true hypotheses."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LavaWarning)
        found = [
            event_study(40, 6, 4, s).wald_test("tr:C(t)").pvalue for s in range(100)
        ]
    assert np.mean(np.less(found, 0.05)) <= 0.1


def test_a_list_of_years_is_labels_and_a_mask_is_weights():
    data = frame(100)
    exog = data[["x", "z"]].set_axis([2003, 2004], axis=1)
    found = LavaRegression(data.y, exog).fit_effects([2003, 2004])
    assert_allclose(contrast(found, [2004, 2003])[0], found.params[::-1])
    with pytest.warns(LavaWarning, match="tests the sum of those targets"):
        assert_allclose(contrast(found, [True, True])[0], found.params.sum())


@pytest.fixture
def one_treated_cluster():
    unit, year = np.divmod(np.arange(300), 10)
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 2)), columns=["y", "inf"])
    data = data.assign(u=unit, t=year, d=1 * ((unit == 0) & (year >= 5)))
    model = lava("y ~ d + inf | u + t", data, groups="u")
    with pytest.warns(LavaWarning, match="it has no p-value"):
        return model.fit_effects(["d", "inf"], method="unpenalized")


@pytest.mark.parametrize("test", ["t_test", "wald_test"])
def test_a_test_that_does_not_exist_warns_once(one_treated_cluster, test):
    run = getattr(one_treated_cluster, test)
    with pytest.warns(LavaWarning, match="One cluster carries") as caught:
        assert np.isnan(run("d = 0").pvalue)
    assert len(caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert np.isfinite(run([0, 1]).pvalue)


def test_latex_sets_an_unbounded_interval_in_symbols(one_treated_cluster):
    latex = one_treated_cluster.summary().as_latex()
    assert r"\llap{$-$}$\infty$ & $\infty$ \\" in latex
    assert "\ninf & " in latex
