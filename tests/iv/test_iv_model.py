"""What users pass to instrumental-variable models, and what they get back."""

import contextlib
import pickle
import re
import warnings

import dask.dataframe as dd
import maketables
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import lavareg
from lavareg import LavaIV, LavaWarning, compare, lava, lava_iv
from tests.helpers import cases

JUDGES = "y ~ x + z | court | d ~ C(judge)"


@pytest.fixture
def data():
    return cases()


def text(results):
    return " ".join(str(results.summary(details=True)).split())


def test_arrays_frames_and_dots_give_the_formula_s_fit(data):
    data.loc[3, "s"] = np.nan
    expected = lava_iv("y ~ x + z | d ~ s + w", data).fit()
    assert expected.nobs == 239
    narrow, exog = (
        data[["y", "x", "z", "d", "s", "w"]],
        sm.add_constant(data[["x", "z"]]),
    )
    parts = (
        data.y[::-1],
        exog,
        data.d[::-1],
        data[["s", "w"]].sample(frac=1, random_state=0),
    )
    for model in (
        lava_iv("y ~ . | d ~ s + w", narrow),
        lava_iv("y ~ x + z | d ~ .", narrow),
        LavaIV(*parts, missing="drop"),
        LavaIV(*(part.sort_index().to_numpy() for part in parts), missing="drop"),
    ):
        assert_allclose(model.fit().summary_frame(), expected.summary_frame())
    assert isinstance(model.fit().params, np.ndarray)
    assert model.exog_names == ["const", "x1", "x2", "d", "z1", "z2"]


def test_noise_is_called_weak():
    unbounded = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        y, d = rng.normal(size=(2, 200))
        model = LavaIV(y + d, np.ones(200), d, rng.normal(size=(200, 30)))
        with pytest.warns(LavaWarning, match=r"instruments are weak.*robust_conf_set"):
            unbounded += np.isinf(model.fit().robust_conf_set()).any()
    assert unbounded >= 8
    with pytest.raises(ValueError, match="none was selected"):
        model.fit("double-selection")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x | d ~ s + d", "among its own instruments"),
        ("y ~ x | d ~ s + d:x", "among its own instruments"),
        ("y ~ x | d ~ s + copy", "would be least squares"),
        ("y ~ x | d ~ copy", "would be least squares"),
        ("y ~ x | d ~ s + y", "outcome y is among"),
        ("y ~ x * d | d ~ s", "also a control"),
        ("y ~ x | d + w ~ s + C(judge)", "One endogenous regressor is supported"),
        ("y ~ x | g ~ s + C(judge)", "One endogenous regressor is supported"),
        ("y ~ x | d ~ x", "No instrument is left"),
        ("y ~ x | d ~ I(2 * x)", "No instrument is left"),
        ("y ~ x | judge | d ~ C(judge)", "No instrument is left"),
        ("y ~ x | court | I(court * 2) ~ s + w", "absorbed by the controls"),
        ("y ~ x + d", "lava_iv takes"),
        ("y ~ . | d ~ .", "not for both"),
        ("y ~ C(k) + C(shift) + x:C(shift) | d ~ s + w", "method='double-selection'"),
    ],
)
def test_what_cannot_be_estimated_is_refused(data, formula, message):
    with pytest.raises(ValueError, match=message):
        lava_iv(formula, data.assign(copy=2 * data.d + 1)).fit()


def test_other_refusals(data):
    ones = np.ones(240)
    for call, message in [
        (lambda: lava("y ~ x | d ~ s", data), "use lava_iv"),
        (lambda: lava("y ~ x | court | d ~ s", data), "use lava_iv"),
        (lambda: lava("y ~ x + [d ~ s]", data), "lava_iv"),
        (lambda: lava_iv(JUDGES, dd.from_pandas(data, 2)), "rows in memory"),
        (lambda: lava_iv(JUDGES, data).fit(cov_type="HC1"), "variance of its own"),
        (
            lambda: lava_iv(JUDGES, data, groups=["shift", "k"]).fit(),
            "variance of its own",
        ),
        (
            lambda: lava_iv(JUDGES, data, groups="judge").fit(),
            "cluster at a finer level",
        ),
        (
            lambda: lava_iv("y ~ x | d ~ C(judge, Sum)", data, groups="judge").fit(
                "double-selection"
            ),
            "finer level",
        ),
        (
            lambda: lava_iv(
                "y ~ C(k) + x:C(shift) + C(shift) + c | d ~ s", data.assign(c=data.d)
            ).fit(),
            "is collinear with it",
        ),
        (
            lambda: LavaIV(data.y, ones, data[["d", "w"]], data.s),
            "One endogenous regressor",
        ),
        (
            lambda: LavaIV(data.y, ones, data.d, data[["s", "d"]]).fit(),
            "would be least squares",
        ),
        (
            lambda: LavaIV(data.y, None, data.d, sm.add_constant(data.s)),
            "exog has no constant",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_absorbed_instruments_are_left_out_and_named(data):
    plain = lava_iv("y ~ x | court | d ~ s", data).fit()
    with pytest.warns(
        LavaWarning, match=r"2 instruments .* absorb: I\(court \*\* 2\), I\(2 \* x\)"
    ):
        results = lava_iv("y ~ x | court | d ~ s + I(court**2) + I(2 * x)", data).fit()
    assert_allclose(results.summary_frame(), plain.summary_frame())
    assert "Left out 2 instruments" in text(results)
    with pytest.warns(LavaWarning, match="as they are controls: x"):
        assert_allclose(
            lava_iv("y ~ x | court | d ~ s + x", data).fit().params, plain.params
        )


def test_an_instrument_takes_no_contrast_from_a_control(data):
    with pytest.raises(ValueError, match="No instrument is left"):
        lava_iv("y ~ g:C(year) | d ~ g", data).fit()


@pytest.mark.parametrize("unpenalized", [None, "C(judge)"])
def test_a_judge_with_one_case_is_harmless(data, unpenalized):
    without = lava_iv(JUDGES, data[1:], unpenalized=unpenalized).fit()
    data.loc[0, ["judge", "d", "y"]] = 99, 8, 30
    results = lava_iv(JUDGES, data, unpenalized=unpenalized).fit()
    assert_allclose(results.params, without.params, atol=0.25 * without.bse["d"])
    assert_allclose(results.bse, without.bse, 0.1)


def test_reports(data):
    many = lava_iv(JUDGES, data, groups="shift", weights="pop").fit()
    one = lava_iv("y ~ (x + z + w)**2 | d ~ s", data).fit()
    low, high = many.robust_conf_set()[0]
    for part in (
        f"set: [{low:.4f}, {high:.4f}]",
        f"Mikusheva-Sun statistic: {many.strength:.2f}",
        "without a penalty",
    ):
        assert part in text(many)
    assert "One instrument, with penalised controls" in text(one)
    assert "Active instruments: s." in text(one)
    assert f"[{low:.3f}, {high:.3f}]" in str(compare({"A": many}, details=True))
    table = compare(
        {"OLS": lava("y ~ d + x", data).fit_effects("d"), "A": many, "B": one},
        details=True,
    )
    for shown in (
        table.as_latex(),
        str(summary_col([many, one])),
        str(maketables.ETable([many, one], model_stats=["strength"]).df),
    ):
        assert f"{many.params['d']:.3f}"[:-1] in shown
        assert "Mikusheva-Sun statistic" in shown
        assert f"{many.strength:.2f}" in shown


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize("method", ["lava", "double-selection"])
def test_saving(data, tmp_path, method, remove_data):
    model = lava_iv(JUDGES + " + s", data, groups="shift")
    results = model.fit(method)
    results.save(tmp_path / "file", remove_data=remove_data)
    for other in (
        lavareg.load(tmp_path / "file"),
        pickle.loads(pickle.dumps(model)).fit(method),
    ):
        assert text(other) == text(results)
        assert other.robust_conf_set(0.2) == results.robust_conf_set(0.2)
        assert other.first_stage.params.equals(results.first_stage.params)


@pytest.mark.parametrize("instruments", ["s + s:x", "s + I(s * x)"])
@pytest.mark.parametrize(("dot", "written"), [(".", "x + z"), ("(.)**2", "x * z")])
def test_the_dot_keeps_a_control_that_an_instrument_multiplies(
    data, instruments, dot, written
):
    few = data[["y", "x", "z", "d", "s"]]
    found, expected = (
        lava_iv(f"y ~ {each} | d ~ {instruments}", few).exog_names
        for each in (dot, written)
    )
    assert found == expected


@pytest.mark.filterwarnings(
    "ignore:The instruments are weak", "ignore:Left out of the instr"
)
@pytest.mark.parametrize(
    ("instrument", "absent"),
    [("s:x", "s, x"), ("s * x", "s, x"), ("s + x.shift(1)", "x")],
)
def test_the_dot_says_when_it_cannot_tell_a_control(data, instrument, absent):
    few = data[["y", "x", "z", "d", "s"]]
    with pytest.warns(LavaWarning, match=f"leaves {absent} out of the controls"):
        lava_iv(f"y ~ . | d ~ {instrument}", few)
    assert "x" in lava_iv(f"y ~ . + x | d ~ {instrument}", few).exog_names


def test_judges_selected_by_chance_are_weak():
    outcomes = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        table = {"j": rng.integers(80, size=500), "d": rng.normal(size=500)}
        model = lava_iv(
            "y ~ 1 | d ~ C(j)", table | {"y": table["d"] + rng.normal(size=500)}
        )
        with warnings.catch_warnings(), contextlib.suppress(ValueError):
            warnings.simplefilter("ignore", LavaWarning)
            outcomes.append(
                "instruments are weak" in text(model.fit("double-selection"))
            )
    assert len(outcomes) >= 5
    assert np.mean(outcomes) >= 0.8


@pytest.mark.parametrize(
    "formula",
    ["y ~ x + {} | d ~ s", "y ~ x | d ~ s + {}", "y ~ x | court | (d ~ s + {})"],
)
@pytest.mark.parametrize("lag", ["d.shift(1)", "y.groupby(court).shift()"])
def test_a_lag_is_not_its_variable(data, formula, lag):
    with_lag = data.assign(lag=eval(lag, dict(data)))
    found, expected = (
        lava_iv(formula.format(each), with_lag).fit() for each in (lag, "lag")
    )
    assert_allclose(found.params, expected.params)


@pytest.mark.parametrize("term", ["d.diff()", "d.shift(0)", "I(d - d.shift(1))"])
def test_a_difference_holds_its_variable(data, term):
    with pytest.raises(ValueError, match="is among its own instruments"):
        lava_iv(f"y ~ x | d ~ {term}", data)


@pytest.mark.parametrize(
    "formula", ["(y ~ x | d ~ s)", "y ~ x | (d ~ s) | court", "(y ~ x)"]
)
def test_a_tilde_inside_brackets(data, formula):
    with pytest.raises(ValueError, match="has ~ inside brackets"):
        lava_iv(formula, data)


def first_stage_of(instruments, slope):
    rng, n = np.random.default_rng(1), len(instruments)
    v = rng.normal(size=n)
    d = slope * instruments[:, 0] + v
    return d + v + rng.normal(size=n), np.ones((n, 1)), d, instruments


@pytest.mark.parametrize("method", ["lava", "double-selection"])
def test_unpenalised_instruments_of_noise_are_weak(method):
    y, constant, d, z = first_stage_of(
        np.random.default_rng(0).normal(size=(600, 50)), 0
    )
    model = LavaIV(y, constant, d, z, unpenalized=list(range(2, 52)))
    with pytest.warns(LavaWarning, match="The instruments are weak") as caught:
        model.fit(method)
    if method == "double-selection":
        shown = re.search(r"F of 50 instruments is (\S+),", str(caught[0].message))[1]
        classical = sm.OLS(d, np.hstack([constant, z])).fit().fvalue
        assert float(shown) == pytest.approx(classical, rel=0.25)


def test_a_strong_skewed_instrument_is_not_weak():
    z = np.random.default_rng(0).lognormal(0, 1, size=(600, 2))
    z[:8, 0] = 80
    results = LavaIV(*first_stage_of(z, 1.0)).fit()
    assert results.strength < 4.14
    assert "so the instruments are not weak" in text(results)
