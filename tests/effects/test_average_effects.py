"""Average effects, against differences of statsmodels' predictions and known estimators."""

import io
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

from lavareg import LavaRegression, LavaWarning, compare, lava, load
from tests.helpers import frame

FORMULA = "y ~ t * (x + z + g) + w"
METHODS = ["bias-aware", "adaptive", "lava", "double-selection", "unpenalized"]


def study(n=400, seed=0):
    """A confounded treatment ``t`` whose effect is ``1 + x``."""
    data, rng = frame(n, seed), np.random.default_rng([seed, 5])
    data["t"] = 1 * (rng.logistic(size=n) < 0.7 * data.x)
    data["pop"], data["site"] = rng.uniform(0.5, 2, n), rng.integers(25, size=n)
    return data.assign(y=data.y + data.t * (1 + data.x))


@pytest.fixture(scope="module")
def data():
    return study()


def plain(model, variable="t", **options):
    return model.fit_average_effects(variable, method="unpenalized", **options)


def differences(fit, data, name, low, high):
    return fit.predict(data.assign(**{name: high})) - fit.predict(
        data.assign(**{name: low})
    )


@pytest.mark.parametrize("among", [None, "t == 1", "x > 0 and g != 'a'"])
def test_least_squares_is_regression_adjustment(data, among):
    model = lava(FORMULA + " | site", data, weights="pop")
    found = plain(model, among=among, population=False, cov_type="HC1")
    ols = smf.wls(FORMULA + " + C(site)", data, weights=data["pop"]).fit(cov_type="HC1")
    rows = data if among is None else data.query(among)
    # The same contrast of predictions, made for each coefficient in turn.
    ones, zeros = (
        smf.ols(FORMULA + " + C(site)", data.assign(t=value)).exog[rows.index]
        for value in (1, 0)
    )
    expected = ols.t_test(np.average(ones - zeros, 0, rows["pop"]))
    assert_allclose(
        [found.params.t, found.bse.t], [expected.effect.item(), expected.sd.item()]
    )


def test_the_populations_error_is_that_of_the_stacked_moments(data):
    found = plain(lava("y ~ t * (x + z)", data), cov_type="HC1")
    x, influence = np.column_stack([np.ones(len(data)), data.x, data.z]), 0.0
    for arm, sign in (1, 1), (0, -1):
        own = x * (data.t.to_numpy() == arm)[:, None]
        coef = np.linalg.lstsq(own, data.y, rcond=None)[0]
        weights = own @ np.linalg.solve(own.T @ own, x.mean(axis=0))
        influence += sign * (
            weights * (data.y - x @ coef) + (x - x.mean(axis=0)) @ coef / len(x)
        )
    assert_allclose(found.bse.t**2, influence @ influence * len(x) / (len(x) - 6))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ bs(k, df=5) * x",
        "y ~ np.log(k) * g + I(k**2)",
        "y ~ center(k) * z + I(k * w)",
        "y ~ k:g",
    ],
)
def test_slopes_and_changes_equal_differences_of_predictions(data, formula):
    model, ols = lava(formula, data), smf.ols(formula, data).fit()
    above, below = (
        np.clip(data.k + h, data.k.min(), data.k.max()) for h in (1e-4, -1e-4)
    )
    slope = (differences(ols, data, "k", below, above) / (above - below)).mean()
    assert_allclose(plain(model, "k").params.k, slope, rtol=1e-4)
    change = differences(ols, data, "k", 20, 60.5).mean()
    assert_allclose(plain(model, "k", values=(20, 60.5)).params.k, change)


def test_categories_are_compared_with_the_formulas_base(data):
    formula = "y ~ C(g, Treatment('b')) * (x + z)"
    found, ols = plain(lava(formula, data), "g"), smf.ols(formula, data).fit()
    assert found.params.index.tolist() == ["g[T.a]", "g[T.c]"]
    assert_allclose(
        found.params, [differences(ols, data, "g", "b", v).mean() for v in "ac"]
    )


@pytest.mark.parametrize(
    ("term", "recode"),
    [
        ("t", lambda t: t == 1),
        ("t", lambda t: t.map({0: "no", 1: "yes"})),
        ("t", lambda t: pd.Categorical(t.map({0: "z", 1: "a"}), ["z", "a"])),
        ("C(t)", lambda t: t.astype("Int64")),
        ("I(2 * t)", lambda t: t),
        ("np.log(t)", lambda t: t + 1),
    ],
)
def test_the_coding_of_a_treatment_does_not_matter(data, term, recode):
    expected = lava(FORMULA, data).fit_average_effects("t")
    model = lava(f"y ~ {term} * (x + z + g) + w", data.assign(t=recode(data.t)))
    assert_allclose(
        model.fit_average_effects("t").summary_frame(),
        expected.summary_frame(),
        rtol=1e-7,
    )


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 100))
def test_the_order_of_rows_and_terms_changes_nothing(seed):
    data = study(200, seed)
    first = lava(FORMULA, data).fit_average_effects("t", among=data.t == 1)
    shuffled = data.sample(frac=1, random_state=seed).assign(z=lambda df: 1e4 * df.z)
    second = lava("y ~ w + (g + z + x) * t", shuffled).fit_average_effects(
        "t", among=data.t == 1
    )
    assert_allclose(second.summary_frame(), first.summary_frame(), rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_with_weights_fixed_effects_and_clusters(method):
    data = study(3000)
    model = lava(FORMULA + " | site", data, weights="pop", groups="site")
    found, fixed = (
        model.fit_average_effects("t", among="t == 1", method=method, population=each)
        for each in (True, False)
    )
    treated, a = data[data.t == 1], found.implied_weights.t
    assert (
        abs(found.params.t - np.average(1 + treated.x, weights=treated["pop"]))
        < 3 * fixed.bse.t
    )
    assert_allclose([a @ data.y, a @ data.t], [found.params.t, 1])
    assert_allclose(found.bse, plain(model, among="t == 1").bse, rtol=0.1)
    assert found.bse.t != fixed.bse.t
    control = a[data.t == 0]
    assert_allclose(
        found.effective_rows.control, control.sum() ** 2 / (control @ control)
    )
    after = np.average(data.x[data.t == 0], weights=control) - np.average(
        treated.x, weights=treated["pop"]
    )
    std = np.sqrt(np.cov(data.x, aweights=data["pop"], ddof=0))
    assert_allclose(found.balance().control_after["x"], after / std, atol=1e-10)


def test_the_largest_bias_of_an_average_is_attained():
    data = study(60)
    model = lava("y ~ t * (x + z + w + g + k)**2", data)
    with pytest.warns(LavaWarning):  # So few rows overlap badly.
        found = model.fit_average_effects("t", sparse_bound=0.3, dense_bound=0)
    design = pd.DataFrame(model.exog, columns=model.exog_names)
    moved = [
        lava(model.formula, data.assign(t=v), drop_thin=False).exog for v in (1, 0)
    ]
    contrast = (moved[0] - moved[1]).mean(axis=0)
    recoded = (design - np.outer(data.t, contrast)).drop(columns=["Intercept", "t"])
    imbalance = (found.implied_weights.t @ recoded / recoded.std(ddof=0)).abs().max()
    assert_allclose(found.max_bias.t, 0.3 * data.y.std(ddof=0) * imbalance)


@pytest.fixture(scope="module")
def staggered():
    rng, (unit, year) = np.random.default_rng(0), np.divmod(np.arange(150 * 6), 6)
    data = pd.DataFrame(
        {"unit": unit, "year": year, "cohort": rng.choice([2, 3, 4, 99], 150)[unit]}
    )
    data["since"], data["treated"] = (
        (year - data.cohort).where(data.cohort < 99),
        1 * (year >= data.cohort),
    )
    effect = data.treated * (1 + data.since.fillna(0)) * (5 - data.cohort)
    return data.assign(y=effect + np.sin(unit) + year / 3 + rng.normal(size=len(data)))


def test_staggered_adoption_is_the_imputation_estimator(staggered):
    model = lava(
        "y ~ treated + treated:C(cohort):C(year) | unit + year",
        staggered,
        groups="unit",
    )
    found = plain(model, "treated", among="treated == 1", by="since")
    untreated = smf.ols("y ~ C(unit) + C(year)", staggered.query("treated == 0")).fit()
    rows = staggered.query("treated == 1")
    assert_allclose(
        found.params, (rows.y - untreated.predict(rows)).groupby(rows.since).mean()
    )
    assert found.params.index[0] == "treated:since[0]"
    assert found.t_test("treated:since[1] - treated:since[0]").pvalue < 1e-3
    (ax,) = found.plot(Figure().subplots()).axes
    assert (ax.get_xlabel(), ax.get_xticks().tolist()) == ("since", [0, 1, 2, 3])


def test_arrays_move_one_column(data):
    model = LavaRegression(
        data.y.to_numpy(), np.column_stack([np.ones(len(data)), data.k, data.x])
    )
    found = model.fit_average_effects(1, values=(1, 11))
    assert_allclose(
        found.conf_int(), 10 * model.fit_effects(1, method="bias-aware").conf_int()
    )


def test_among_and_by_follow_their_rows_and_count_missing_values(data):
    untidy = data.assign(
        q=data.g.mask(data.index < 7), v=data.w.mask(data.index % 50 == 9)
    )
    untidy.loc[100:104, "z"] = np.nan
    model = lava(FORMULA, untidy)
    with pytest.warns(LavaWarning) as caught:
        found = plain(model, among="v > -9", by=untidy.q.sample(frac=1, random_state=0))
    messages = " ".join(str(each.message) for each in caught)
    assert "8 rows where among is missing" in messages
    assert "7 rows where by is missing" in messages
    ols, rows = smf.ols(FORMULA, untidy).fit(), untidy.dropna()
    assert_allclose(
        found.params, differences(ols, rows, "t", 0, 1).groupby(rows.q).mean()
    )


def test_a_lack_of_overlap_names_the_arm(data):
    apart = data.assign(t=1 * (data.x > 1.2))
    with pytest.warns(LavaWarning, match="extrapolates, as the arm with t = 1"):
        found = lava(FORMULA, apart).fit_average_effects("t")
    assert found.bse.t > 3 * lava(FORMULA, data).fit_average_effects("t").bse.t
    one_sided = data.assign(t=data.t * (data.g != "a"))
    with pytest.warns(LavaWarning) as caught:
        lava(FORMULA, one_sided).fit_average_effects("t", by="g")
    assert any(
        "t:g[a] extrapolates, as none of its rows has t = 1" in str(w.message)
        for w in caught
    )
    with pytest.raises(ValueError, match=r"t:g\[a\] is not identified"):
        plain(lava(FORMULA, one_sided), by="g")


def test_a_square_made_beforehand_gets_a_warning(data):
    with pytest.warns(LavaWarning, match="ksq is a function of k"):
        plain(lava("y ~ k + ksq + x", data.assign(ksq=data.k**2)), "k")


@pytest.mark.parametrize(
    ("formula", "variable", "options", "message"),
    [
        ("y ~ k + I(k > 40)", "k", {}, r"I\(k > 40\) has a step.*values="),
        ("y ~ k + np.floor(k / 7.3):x", "k", {}, "has a step"),
        ("y ~ np.sqrt(k - 1)", "k", {}, "infinite slope"),
        ("y ~ x + x.shift(1)", "x", {}, "depends on other rows"),
        ("y ~ x", "z", {}, "not among the formula's regressors"),
        ("y ~ x", "xx", {}, "no column 'xx'"),
        ("I(y - x) ~ x", "x", {}, "also makes the outcome"),
        ("y ~ x * site | site", "site", {}, "also makes a fixed effect"),
        ("y ~ np.log(k)", "k", {"values": (0, 1)}, "is undefined"),
        ("y ~ g", "g", {"values": ("a", "q")}, "never takes"),
        ("y ~ x", "x", {"values": 1}, "two different values"),
        (FORMULA, "t", {"among": "t == 2"}, "No row is left"),
        (FORMULA, "t", {"among": "x"}, "true or false"),
        (FORMULA, "t", {"among": "t = 1 and"}, "Cannot evaluate"),
        (FORMULA, "t", {"by": "x"}, "each gets an estimate"),
    ],
)
@pytest.mark.filterwarnings("ignore::lavareg.LavaWarning")
def test_bad_arguments(data, formula, variable, options, message):
    with pytest.raises(ValueError, match=message):
        lava(formula, data).fit_average_effects(variable, **options)


def test_the_data_must_be_at_hand_and_the_formula_unchanged(data):
    model = lava(FORMULA, data)
    with pytest.raises(ValueError, match="need the data"):
        pickle.loads(pickle.dumps(model)).fit_average_effects("t")
    shift = [0]
    model = lava("y ~ t * moved(x)", data, eval_env={"moved": lambda x: x + shift[0]})
    shift[0] = 1
    with pytest.raises(ValueError, match="no longer gives the columns"):
        model.fit_average_effects("t")


@pytest.mark.parametrize("remove_data", [False, True])
def test_tables_sensitivity_and_saving(data, remove_data):
    found = lava(FORMULA, data).fit_average_effects("t", by="g")
    found.save(file := io.BytesIO(), remove_data=remove_data)
    file.seek(0)
    for copy in load(file), pickle.loads(pickle.dumps(found)):
        assert str(copy.summary(details=True)) == str(found.summary(details=True))
        assert copy.balance("t:g[b]").equals(found.balance("t:g[b]"))
    text = " ".join(str(found.summary()).split())
    assert "average effect of changing t from 0 to 1, over all 400 rows used" in text
    assert all(
        "t:g[c]" in str(each) for each in (compare({"a": found}), summary_col([found]))
    )
    assert (
        len(
            found.plot_balance(Figure().subplots(), target="t:g[a]")
            .axes[0]
            .get_yticks()
        )
        == 6
    )


def test_sensitivity_is_that_of_the_centred_regression(data):
    found = plain(lava("y ~ t * x + z", data)).sensitivity(benchmark="z")
    centred = lava("y ~ t * center(x) + z", data).fit_effects("t", method="unpenalized")
    expected = centred.sensitivity(benchmark="z")
    assert_allclose(found.robustness_value, expected.robustness_value)
    assert_allclose(
        found.summary_frame().iloc[:, :3], expected.summary_frame().iloc[:, :3]
    )


@pytest.mark.parametrize(
    ("formula", "variable"),
    [
        ("y ~ t + x + tx", "t"),
        ("y ~ t + x + data.t:x", "t"),
        ("y ~ k + x + ksq:x", "k"),
    ],
)
def test_an_interaction_made_beforehand_gets_a_warning(data, formula, variable):
    model = lava(formula, data.assign(tx=data.t * data.x, ksq=data.k**2))
    with pytest.warns(LavaWarning, match=f"is a function of {variable}"):
        plain(model, variable)


def test_rare_columns_that_equal_a_product_by_chance_get_no_warning(data):
    treated, control = (np.flatnonzero(data.t == arm)[0] for arm in (1, 0))
    rare = data.assign(
        a=1 * data.index.isin([treated]), b=1 * data.index.isin([treated, control])
    )
    assert (rare.a == rare.t * rare.b).all()
    with warnings.catch_warnings(action="error", category=LavaWarning):
        plain(lava("y ~ t * x + a + b", rare), "t")


@pytest.mark.parametrize(
    ("starts", "named"), [([0, 3, 9], "unit"), ([2, 3, 5], "year")]
)
def test_staggered_rows_with_none_to_compare_with_are_named(starts, named):
    unit, year = np.divmod(np.arange(60 * 6), 6)
    panel = pd.DataFrame(
        {"unit": unit, "year": year, "cohort": np.tile(starts, 20)[unit]}
    )
    panel["t"] = 1 * (panel.year >= panel.cohort)
    panel["y"] = panel.t + np.random.default_rng(0).normal(size=len(panel))
    model = lava("y ~ t + t:C(cohort):C(year) | unit + year", panel, groups="unit")
    message = f"levels? of {named}, such as [05], no row has t = 0"
    with pytest.raises(ValueError, match=message):
        model.fit_average_effects("t", among="t == 1", method="unpenalized")
    with pytest.warns(LavaWarning) as caught:
        model.fit_average_effects("t", among="t == 1")
    assert any(re.search(message, str(each.message)) for each in caught)
    # With one effect for all, those rows do no harm.
    lava("y ~ t | unit + year", panel).fit_average_effects("t", among="t == 1")


def test_a_difference_in_differences_of_few_units_does_not_extrapolate():
    unit, year = np.divmod(np.arange(50 * 2), 2)
    panel = pd.DataFrame({"unit": unit, "year": year, "t": (unit < 10) * year})
    panel["y"] = np.random.default_rng(0).normal(size=len(panel))
    with warnings.catch_warnings(action="error", category=LavaWarning):
        found = plain(
            lava("y ~ t | unit + year", panel), "t", among="t == 1", by="year"
        )
    assert_allclose(found.effective_rows, [[10, 1 / (1 / 10 + 2 / 40)]])


def test_labels_serve_the_levels_and_subgroups_of_averages(data):
    model, labels = lava("y ~ t * g + x", data), {"t": "Trained", "g": "Group"}
    by_group, of_group = plain(model, "t", by="g"), plain(model, "g")
    table = str(compare({"1": by_group, "2": of_group}, labels=labels))
    assert "Trained, Group = b " in table
    assert "\nGroup = b " in table
    assert "Own " in str(compare({"1": by_group}, labels=labels | {"t:g[b]": "Own"}))


def test_sensitivity_s_share_for_the_treatment_is_that_of_the_squared_weights(data):
    long, short = (
        plain(lava(formula, data), "t", among="t == 1")
        for formula in ("y ~ t * (x + z)", "y ~ t * z")
    )
    found = long.sensitivity(benchmark="x", multiples=0.1, interactions=True)
    rise = (
        np.square(long.implied_weights).sum() / np.square(short.implied_weights).sum()
        - 1
    )
    assert_allclose(found.summary_frame().r2_treatment, 0.1 * rise)
    assert "squared implied weights" in " ".join(str(found.summary()).split())


@pytest.fixture(scope="module")
def one_armed(data):
    """The data with a rare category, all of whose rows are treated."""
    return data.assign(rare=1 * data.index.isin(np.flatnonzero(data.t)[:6]))


def test_a_category_in_one_arm_is_named(one_armed):
    with pytest.warns(LavaWarning, match="extrapolates.*least balanced in t:rare"):
        lava("y ~ t * (x + z + rare)", one_armed).fit_average_effects("t")


@pytest.mark.filterwarnings("ignore:The estimate for t extrapolates")
@pytest.mark.parametrize("benchmark", ["x", "rare"])
def test_no_benchmark_without_an_effect_that_least_squares_identifies(
    one_armed, benchmark
):
    found = lava("y ~ t * (x + z + rare)", one_armed).fit_average_effects("t")
    assert 0 < found.sensitivity().robustness_value < 1
    with pytest.raises(ValueError, match="does not identify this effect"):
        found.sensitivity(benchmark=benchmark, interactions=True)


@pytest.mark.filterwarnings("ignore:The estimate for t extrapolates")
def test_a_benchmark_warns_if_least_squares_barely_identifies_the_effect(one_armed):
    nearly = one_armed.assign(rare=one_armed.rare + 1e-4 * one_armed.w)
    found = lava("y ~ t * (x + z + rare)", nearly).fit_average_effects("t")
    with pytest.warns(LavaWarning, match="strength of x may rest on a few rows"):
        found.sensitivity(benchmark="x", interactions=True, multiples=0.1)


@pytest.mark.parametrize("levels", [(False, True), ("no", "yes")])
def test_a_categorical_treatment_that_its_own_terms_absorb_is_named(levels):
    unit, year = np.divmod(np.arange(60 * 6), 6)
    panel = pd.DataFrame({"unit": unit, "year": year, "cohort": 3 * (unit % 3) + 2})
    on = panel.year >= panel.cohort
    panel["t"] = np.array(levels)[1 * on]
    panel["y"] = on + np.random.default_rng(0).normal(size=len(panel))
    model = lava("y ~ t + t:C(cohort):C(year) | unit + year", panel, groups="unit")
    with pytest.raises(ValueError, match="Code t as the numbers 0 and 1"):
        plain(model, among=on)
    with pytest.warns(LavaWarning) as caught:
        model.fit_average_effects("t", among=on)
    assert any("Code t as the numbers" in str(each.message) for each in caught)


def test_a_coding_with_a_base_is_not_blamed(one_armed):
    model = lava("y ~ t * (x + rare)", one_armed.assign(t=one_armed.t == 1))
    with pytest.raises(ValueError, match="no counterpart at the other value"):
        plain(model)


def test_a_small_subgroup_with_both_arms_does_not_extrapolate():
    data = study(8000).assign(small=lambda each: 1 * (each.index < 60))
    with warnings.catch_warnings(action="error", category=LavaWarning):
        found = plain(lava("y ~ t * small", data), by="small")
    assert (found.effective_rows > 20).all(axis=None)


@pytest.mark.parametrize("formula", ["y ~ t * x + g", "y ~ t + x"])
def test_subgroups_that_the_formula_does_not_interact_get_a_warning(data, formula):
    with pytest.warns(LavaWarning, match="no interaction of t with g"):
        plain(lava(formula, data), by="g")


@pytest.mark.parametrize("dtype", ["float32", "Float32"])
def test_a_condition_compares_32_bit_columns_as_pandas_does(data, dtype):
    data = data.assign(v=np.where(data.x > 0, 0.7, 0.2)).astype({"v": dtype})
    model = lava(FORMULA, data)
    for condition in "v >= 0.7", "v == 0.7":
        assert_allclose(
            plain(model, among=condition).params, plain(model, among="x > 0").params
        )


def test_a_test_for_missing_values_exempts_only_its_own_column(data):
    data = data.assign(v=data.w.mask(data.index < 9), u=data.w.mask(data.index >= 380))
    model = lava(FORMULA, data)
    with pytest.warns(LavaWarning, match="9 rows where among is missing"):
        found = plain(model, among="v > -9 and u.notna()")
    expected = plain(model, among=data.v.notna() & data.u.notna())
    assert_allclose(found.params, expected.params)


def test_a_slope_that_rounding_would_swamp_is_refused(data):
    data = data.assign(year=1980 + data.index % 8)
    powers = ["year", "I(year**2)", "I(year**3)", "I(year**4)"]
    with pytest.raises(ValueError, match="lost to rounding"):
        plain(lava(f"y ~ {' + '.join(powers)}", data), "year")
    raw, centred = (
        plain(lava(f"y ~ {' + '.join(powers[:3])}", each), "year")
        for each in (data, data.assign(year=data.year - 1983))
    )
    assert_allclose(raw.params, centred.params, atol=0.01 * centred.bse.year)
    twice = plain(lava("y ~ year + I(2 * year)", data), "year")
    assert_allclose(twice.params, plain(lava("y ~ year", data), "year").params)


def test_a_benchmark_does_not_depend_on_which_arm_is_the_base(data):
    first, second = (
        plain(lava(FORMULA, data.assign(t=t)), among=data.t == 1)
        .sensitivity(benchmark="x", multiples=0.1)
        .summary_frame()[["r2_treatment", "r2_outcome"]]
        for t in (data.t, 1 - data.t)
    )
    assert_allclose(first, second)
    assert (first > 1e-3).all(axis=None)


def test_a_step_that_another_variable_switches_off(data):
    model = lava(
        "y ~ z + I((z > 0.0123) * rare)", data.assign(rare=1 * (data.index % 9 == 4))
    )
    with pytest.raises(ValueError, match="has a step"):
        plain(model, "z")


def test_the_slope_of_a_log_of_earnings_with_zeros(data):
    data = data.assign(pay=np.exp(10 + data.x) * (data.g != "a"))
    expected = (
        smf.ols("y ~ np.log1p(pay)", data).fit().params.iloc[1]
        * (1 / (1 + data.pay)).mean()
    )
    assert_allclose(
        plain(lava("y ~ np.log1p(pay)", data), "pay").params.pay, expected, rtol=1e-4
    )


def test_names_that_only_resemble_the_variable(data):
    expected = plain(lava("y ~ t * x", data, weights=(1 + data.t).to_numpy()))
    model = lava(
        'Q("log t") ~ t * x', data.assign(**{"log t": data.y}), weights=1 + data.t
    )
    assert_allclose(plain(model).params, expected.params)
    with pytest.raises(ValueError, match="also makes the weights"):
        plain(lava("y ~ k", data, weights="k"), "k")


def test_by_the_treatment_gives_the_effects_on_the_untreated_and_treated(data):
    model = lava(FORMULA, data)
    expected = [plain(model, among=f"t == {arm}").params.t for arm in (0, 1)]
    assert_allclose(plain(model, by="t").params, expected)
