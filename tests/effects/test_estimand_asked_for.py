"""An average is the one that was asked for, or a warning says how to get that."""

import re
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from lavareg import LavaWarning, lava, lava_iv

PLAIN = {"method": "unpenalized"}
STAGGERED = "y ~ treated + treated:C(cohort):C(year) | unit + year"


def adoption():
    """A staggered panel, in which large units gain more."""
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(120 * 7), 7)
    df = pd.DataFrame({"unit": unit, "year": year, "large": unit // 3 % 2})
    df["cohort"] = np.array([2, 4, 99])[unit % 3]
    df["since"] = df.year - df.cohort
    df["treated"] = 1 * (df.since >= 0)
    df["y"] = df.treated * (1 + 4 * df.large) + rng.normal(size=120)[unit] + year / 3
    return df.assign(y=df.y + rng.normal(0, 0.1, len(df)))


def on_treated(df, formula=STAGGERED, weights=None, among="treated == 1", **options):
    model = lava(formula, df, groups="unit", weights=weights)
    return model.fit_average_effects("treated", among=among, **PLAIN, **options)


def imputation(df, weights=1.0):
    df = df.assign(w=weights)
    untreated, treated = df[df.treated == 0], df[df.treated == 1]
    fit = smf.wls("y ~ C(unit) + C(year)", untreated, weights=untreated.w).fit()
    return (treated.y - fit.predict(treated)).mul(treated.w).sum() / treated.w.sum()


def test_attrition_is_reported_with_the_imputation_estimate_and_a_remedy_that_works():
    df = adoption().query("large == 1 or since < 2")
    expected = imputation(df.query("since < 0 or since == 2"))
    message = (
        rf"imputation estimator, which gives.*{expected:.4g} for treated:since\[2\]"
    )
    with pytest.warns(LavaWarning, match=message):
        on_treated(df, by="since")
    periods = df.groupby("unit").year.transform("count")
    split = on_treated(df.assign(cohort=df.cohort * 10 + periods))
    assert_allclose(split.params["treated"], imputation(df), 1e-8)


SPELLINGS = [
    "y ~ treated + treated:C(cohort):C(year) + C(unit) | year",
    "y ~ treated + treated:C(cohort):C(year) + C(unit) + C(year)",
    "y ~ treated + treated:C(code) | unit + year",
    "y ~ treated + treated:C(treated_code) | unit + year",
    "y ~ treated + treated:C(100 * cohort + year) + C(year) | unit",
]


def with_codes(df):
    df = df.eval("code = 100 * cohort + year")
    return df.eval("treated_code = treated * code")


@pytest.mark.parametrize("formula", SPELLINGS)
def test_attrition_is_reported_however_the_formula_is_written(formula):
    df = with_codes(adoption())
    on_treated(df, formula)
    df = df.query("large == 1 or since < 2")
    with pytest.warns(LavaWarning, match=f"which gives {imputation(df):.4g} for"):
        on_treated(df, formula)


def test_units_with_dummies_that_enter_treated_are_named():
    df = adoption().query("unit != 3 or since >= 0")
    with pytest.warns(LavaWarning, match=r"In 1 level of C\(unit\), such as 3, no row"):
        on_treated(df, SPELLINGS[0])


@pytest.mark.parametrize("cells", ["since", "year", "cohort", "large"])
def test_effects_that_are_pooled_in_a_balanced_panel_get_no_warning(cells):
    on_treated(adoption(), f"y ~ treated + treated:C({cells}) | unit + year")


def test_an_effect_by_a_trait_that_changes_is_not_taken_for_attrition():
    df = adoption().query("cohort != 2")
    df["married"] = 1 * (df.year >= 5 + df.large)
    df["y"] += 5 * df.treated * df.married
    on_treated(df, "y ~ treated + treated:C(married) | unit + year")


def test_weights_that_change_within_units_are_reported():
    df = adoption().eval("pop = 1 + 9 * large * treated")
    expected = f"which gives {imputation(df, df['pop']):.4g} for treated"
    with pytest.warns(LavaWarning, match=expected):
        on_treated(df, weights="pop")


@pytest.mark.parametrize("lost", [[], [5]])
def test_a_balanced_panel_or_a_harmless_gap_gets_no_warning(lost):
    df = adoption().eval("pop = 1 + large").drop(index=lost)
    found = on_treated(df, weights="pop")
    assert_allclose(
        found.params["treated"], imputation(df, df["pop"]), 1e-2 if lost else 1e-8
    )
    on_treated(df, by="since")


def test_units_that_enter_treated_are_named():
    df = adoption().query("unit != 3 or since >= 0")
    with pytest.warns(LavaWarning, match="In 1 level of unit, such as 3, no row has"):
        on_treated(df)


@pytest.mark.parametrize(
    ("options", "argument"),
    [({"by": "large"}, "by"), ({"among": "treated == 1 and large == 1"}, "among")],
)
def test_a_trait_outside_the_formula_is_reported(options, argument):
    message = f"no interaction of treated with large.*{argument}= only chooses the rows"
    with pytest.warns(LavaWarning, match=message):
        on_treated(adoption(), **options)
    formula = STAGGERED.replace(" |", " + treated:C(large) |")
    assert_allclose(
        on_treated(adoption(), formula, **options).params.iloc[-1], 5, atol=0.05
    )


def survey(n=3000):
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"x": rng.normal(size=n), "z": rng.integers(2, size=n)})
    df["g"] = rng.choice(["a", "b"], n)
    df["d"] = df.z * (rng.normal(size=n) < df.x)
    df["band"] = pd.qcut(df.x, 3, labels=False)
    return df.assign(y=df.d * (1 + df.x) + rng.normal(size=n))


@pytest.mark.parametrize("on_dask", [False, True])
def test_intervals_of_an_interacted_control_are_fine_and_other_groups_are_not(on_dask):
    table = dd.from_pandas(survey(), npartitions=3) if on_dask else survey()
    model = lava("y ~ d * x + g", table)
    assert len(model.fit_average_effects("d", by="band", among="d == 1").params) == 3
    with pytest.warns(LavaWarning, match="no interaction of d with g.*among="):
        model.fit_average_effects("d", among="g == 'a'")
    with pytest.warns(LavaWarning, match="no interaction of d with g.*by="):
        lava("y ~ d * x", table).fit_average_effects("d", by="g")


@pytest.mark.parametrize("given", ["column", "series", "array"])
def test_the_advised_terms_give_each_groups_effect(given):
    df = survey()
    score = np.random.default_rng(1).normal(size=len(df))
    df["top half"] = score > 0
    df["y"] += df["top half"] * (3 + 2 * df.z)
    halves = pd.qcut(pd.Series(score, name="x2"), [0, np.mean(score <= 0), 1])
    by = {"column": "top half", "series": halves, "array": score > 0}[given]
    with pytest.warns(LavaWarning, match="no interaction of z") as caught:
        lava("y ~ z + x", df).fit_average_effects("z", by=by, **PLAIN)
    advice = str(caught[0].message)
    terms = re.findall(r"[Aa]dd (.+?) (?:to the formula|as a control)", advice)
    if "new column, say subgroup" in advice:
        df["subgroup"] = by
    model = lava(" + ".join(["y ~ z + x", *terms]), df)
    lower, upper = model.fit_average_effects("z", by=by, **PLAIN).params
    assert_allclose(upper - lower, 2, atol=0.3)


def test_event_time_is_not_advised_as_a_control():
    with pytest.warns(LavaWarning, match=r"add treated:C\(since\) to the formula.$"):
        on_treated(adoption(), "y ~ treated | unit + year", by="since")


@pytest.mark.parametrize("among", ["d == 1", "d > 0 and x > 0", survey().d == 1])
def test_a_local_average_among_the_treated_points_to_the_instrument(among):
    model = lava_iv("y ~ x | d ~ z + z:x", survey())
    with pytest.warns(
        LavaWarning, match="chosen by d, which z affects.*rows with z = 1"
    ):
        model.fit_average_effects("z", among=among)


@pytest.mark.parametrize("among", ["z == 1", survey().z == 0, "x > 0"])
def test_a_local_average_among_an_arm_or_by_a_control_gets_no_warning(among):
    with warnings.catch_warnings(record=True, action="always") as caught:
        lava_iv("y ~ x | d ~ z + z:x", survey()).fit_average_effects("z", among=among)
    assert not caught


def test_rows_chosen_by_the_outcome_are_reported():
    with pytest.warns(LavaWarning, match="chosen by the outcome y, which d affects"):
        lava("y ~ d * x", survey()).fit_average_effects("d", among="y > 0")


@pytest.mark.parametrize("on_dask", [False, True])
@pytest.mark.parametrize("outcome", ["y", "np.arcsinh(y)", "I(Q('y') - x)"])
def test_the_outcome_is_recognised_in_a_series_or_under_a_transform(outcome, on_dask):
    table = dd.from_pandas(survey(), npartitions=3) if on_dask else survey()
    model = lava(f"{outcome} ~ d * x", table)
    for options in {"among": "y > 0"}, {"among": table.y > 0}, {"by": table.y > 0}:
        with pytest.warns(LavaWarning, match="chosen by (the outcome )?y, "):
            model.fit_average_effects("d", **options, **PLAIN)
    model.fit_average_effects("d", among="x > 0", **PLAIN)
    model.fit_average_effects("d", among=table.y > -99, **PLAIN)


@pytest.mark.parametrize("argument", ["among", "by"])
def test_a_cut_of_the_outcome_is_recognised_without_its_name(argument):
    df = survey().eval("high = y > 0")
    model = lava("y ~ d * x", df)
    for cut in "high", df.high.to_numpy():
        with pytest.warns(LavaWarning, match="chosen by the outcome y"):
            model.fit_average_effects("d", **{argument: cut}, **PLAIN)


def test_an_effect_that_separates_the_outcome_is_no_cut_of_it():
    df = survey().eval("y = y + 100 * d")
    lava("y ~ d * x", df).fit_average_effects("d", among=df.d.to_numpy() == 1, **PLAIN)


def test_values_beyond_the_data_name_the_range():
    df = survey()
    with pytest.warns(LavaWarning) as caught:
        lava("y ~ x + I(x**2) + g", df).fit_average_effects("x", values=(0, 60))
    text = " ".join(str(each.message) for each in caught)
    assert (
        f"values has 60, but x only ranges from {df.x.min():.4g} to {df.x.max():.4g}"
        in text
    )
    assert "category" not in text
