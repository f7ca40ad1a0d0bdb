"""The local average treatment effect, against ratios of least-squares estimates."""

import io
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lavareg import IVResults, LavaWarning, compare, lava, lava_iv, load
from tests.helpers import frame

FORMULA = "y ~ x + w + g | d ~ z + z:(x + w + g)"
METHODS = ["bias-aware", "adaptive", "lava", "double-selection", "unpenalized"]


def study(n=600, seed=0, strength=2.0):
    """An offer ``z`` that depends on x, taken up as ``d``, with the effect ``1 + x``."""
    data, rng = frame(n, seed), np.random.default_rng([seed, 7])
    data["z"], u = 1 * (rng.logistic(size=n) < 0.5 * data.x), rng.normal(size=n)
    data["d"] = 1 * (strength * data.z + u > 1)
    data["pop"], data["site"] = rng.uniform(0.5, 2, n), rng.integers(25, size=n)
    return data.assign(y=data.y + data.d * (1 + data.x) + u)


@pytest.fixture(scope="module")
def data():
    return study()


def test_without_controls_it_is_the_wald_ratio(data):
    model, means = lava_iv("y ~ 1 | d ~ z", data), data.groupby("z")[["y", "d"]].mean()
    found, (on_y, on_d) = model.fit_average_effects("z"), means.diff().loc[1]
    assert isinstance(found, IVResults)
    assert_allclose([found.params.d, found.first_stage.params.z], [on_y / on_d, on_d])
    assert_allclose(found.summary_frame(), model.fit().summary_frame())
    assert_allclose(found.robust_conf_set(), model.fit().robust_conf_set())


@pytest.mark.parametrize("population", [False, True])
def test_least_squares_is_the_ratio_of_two_average_effects(data, population):
    fitting = {"weights": "pop", "groups": "site", "absorb": "site"}
    options = {"by": "g", "method": "unpenalized", "population": population}
    found = lava_iv(FORMULA, data, **fitting).fit_average_effects("z", **options)

    def effect_on(outcome):
        model = lava("v ~ z * (x + w + g)", data.assign(v=outcome), **fitting)
        return model.fit_average_effects("z", **options)

    first = effect_on(data.d)
    assert_allclose(found.params, effect_on(data.y).params / first.params)
    assert_allclose(found.strength, abs(first.tvalues))
    for at, name in enumerate(found.params.index):
        error = effect_on(data.y - found.params[name] * data.d).bse / first.params
        assert_allclose(found.bse[name], error.iloc[at])
    for end in found.robust_conf_set(0.1, target="d:g[b]")[0]:
        assert_allclose(effect_on(data.y - end * data.d).pvalues["z:g[b]"], 0.1)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_approaches_least_squares(method):
    model = lava_iv(FORMULA, study(4000))
    found = model.fit_average_effects("z", among="z == 1", method=method)
    expected = model.fit_average_effects("z", among="z == 1", method="unpenalized")
    assert abs(found.params.d - expected.params.d) < 0.3 * expected.bse.d
    assert_allclose(found.bse, expected.bse, rtol=0.05)


def test_without_interactions_the_adaptive_method_is_fit(data):
    model = lava_iv("y ~ (x + w + g)**2 | d ~ z", data)
    found = model.fit_average_effects("z", method="adaptive")
    assert_allclose(found.summary_frame(), model.fit().summary_frame(), rtol=1e-7)


@pytest.mark.parametrize("strength", [2.0, 0.0])
@pytest.mark.filterwarnings("ignore::lavareg.LavaWarning")
def test_the_robust_set_allows_for_the_bias_at_each_effect(strength):
    data = study(200, strength=strength)
    found = lava_iv("y ~ x + w + g | d ~ z", data).fit_average_effects(
        "z", sparse_bound=0.02, dense_bound=0.01
    )
    record, sets = found._record, found.robust_conf_set()
    assert np.isinf(sets).any() == (strength == 0)
    # The largest bias of a'(y - beta d) is this multiple of that variable's spread.
    spread = np.std(data.y - found.params.d * data.d)
    unit = found.max_bias.d * abs(found.first_stage.params.z) / spread
    assert unit > 1e-3
    draws = np.random.default_rng(0).normal(size=200_000)
    for beta in np.linspace(-30, 30, 61):
        v = np.array([1, -beta])
        se, bias = (
            np.sqrt(v @ record.moments.cov @ v),
            unit * np.std(data.y - beta * data.d),
        )
        pvalue = np.mean(np.abs(bias + se * draws) > abs(v @ record.moments.params))
        if abs(pvalue - 0.05) > 0.002:
            assert any(low < beta < high for low, high in sets) == (pvalue > 0.05)


def test_zero_and_infinite_bounds_give_the_short_and_the_long_ratio(data):
    model = lava_iv(FORMULA, data)
    with pytest.warns(LavaWarning, match="contradict the bounds"):
        short = model.fit_average_effects("z", sparse_bound=0, dense_bound=0)
    long = model.fit_average_effects("z", sparse_bound=np.inf, dense_bound=np.inf)
    assert_allclose(short.params, lava_iv("y ~ 1 | d ~ z", data).fit().params)
    expected = model.fit_average_effects("z", method="unpenalized")
    assert_allclose(long.summary_frame(), expected.summary_frame())
    assert_allclose(long.robust_conf_set(), expected.robust_conf_set())


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 100), st.floats(1e-3, 1e3))
def test_units_and_the_instruments_coding_change_nothing(seed, unit):
    data = study(300, seed)
    first = lava_iv(FORMULA, data).fit_average_effects("z")
    other = data.assign(d=data.d / unit, y=7 * data.y, z=data.z.map({0: "a", 1: "b"}))
    second = lava_iv(FORMULA, other).fit_average_effects("z")
    assert_allclose(second.conf_int(), 7 * unit * first.conf_int(), rtol=1e-6)
    assert_allclose(
        second.robust_conf_set(),
        7 * unit * np.array(first.robust_conf_set()),
        rtol=1e-6,
    )


def test_a_weak_instrument_gets_a_warning():
    with pytest.warns(LavaWarning, match="instruments are weak"):
        lava_iv(FORMULA, study(strength=0)).fit_average_effects("z")


def test_reports_and_saving(data):
    found = lava_iv(FORMULA, data).fit_average_effects("z", by="g")
    found.save(file := io.BytesIO(), remove_data=True)
    file.seek(0)
    for copy in load(file), pickle.loads(pickle.dumps(found)):
        assert str(copy.summary(details=True)) == str(found.summary(details=True))
        assert copy.robust_conf_set(target="d:g[a]") == found.robust_conf_set(
            target="d:g[a]"
        )
    assert "local average effect of d" in " ".join(str(found.summary()).split())
    assert "bias-aware LATE" in str(compare({"a": found}))
    assert found.balance("d:g[a]").index.tolist() == [
        "g[a]",
        "g[T.b]",
        "g[T.c]",
        "x",
        "w",
    ]
    assert 0 < found.wald_test("d:g[a] = d:g[b] = d:g[c]").pvalue <= 1


@pytest.mark.parametrize(
    ("formula", "instrument", "message"),
    [
        (FORMULA, "x", "x makes x, which is not among the instruments"),
        (FORMULA, "d", "d makes d, which is not among the instruments"),
        ("y ~ x | d ~ z + w", "z", "w is not made from z"),
        ("y ~ x | d ~ w", "w", "two values"),
        ("y ~ x | d ~ g", "g", "two values"),
        ("y ~ x + copy | d ~ z", "z", "does not move it at all"),
    ],
)
def test_bad_instruments(data, formula, instrument, message):
    with pytest.raises(ValueError, match=message):
        lava_iv(formula, data.assign(copy=2 * data.d)).fit_average_effects(
            instrument, method="unpenalized"
        )
