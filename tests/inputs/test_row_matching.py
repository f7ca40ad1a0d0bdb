"""A Series follows labelled rows by label and others by position, and edits come too late."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lavareg import LavaIV, LavaRegression, lava, lava_glm
from lavareg._storage import state
from lavareg.sklearn import LavaRegressor
from tests.helpers import outcomes

# Its labels are positions in another order, so a match by label would pass in silence.
DATA = outcomes(120).drop(columns="g").sort_values("w")
DATA = DATA.assign(
    arm=DATA.k % 2, time=np.arange(120), fold=DATA.k % 3, some=DATA.z > -1
)
DATA.loc[DATA.index[5], "x"] = np.nan
FIXED = {"lambda1": 0.05, "lambda2": 1.0}
OLS = {"method": "unpenalized"}
TABLES = {
    "dict": lambda frame: {name: frame[name].to_numpy() for name in frame},
    "polars": pl.from_pandas,
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "records": lambda frame: frame.to_records(index=False),
}
EXOG = DATA[["arm", "x"]].assign(const=1.0)
MODELS = {
    **{name: lambda f=f: lava("d ~ arm * x", f(DATA)) for name, f in TABLES.items()},
    "arrays": lambda: LavaRegression(
        DATA.d.to_numpy(), EXOG.to_numpy(), missing="drop"
    ),
    "arrays with weights": lambda: LavaRegression(
        DATA.d.to_numpy(),
        EXOG.to_numpy(),
        missing="drop",
        weights=DATA["pop"].sort_index(),
    ),
}


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize(
    ("argument", "column"),
    [
        ("weights", "pop"),
        ("groups", "state"),
        ("absorb", "year"),
        ("subset", "some"),
        ("offset", "z"),
        ("exposure", "t"),
    ],
)
def test_arguments_of_a_model(kind, argument, column):
    found, expected = (
        lava_glm("count ~ x", table, family="poisson", **{argument: DATA[column]})
        for table in (TABLES[kind](DATA), DATA)
    )
    assert_allclose(*(m.fit_effects("x", **OLS).conf_int() for m in (found, expected)))


@pytest.mark.filterwarnings("ignore:The formula has no interaction")
@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("rows", [slice(None), DATA.x.notna()], ids=["all", "kept"])
def test_arguments_of_a_fit(kind, rows):
    model = MODELS[kind]()
    arm = "arm" if model.formula else 0
    target = "arm:x" if model.formula else 1

    def numbers(read):
        picks = {"among": read("some"), "by": read("fold")}
        return [
            *model.fit_average_effects(arm, **picks, **OLS).params,
            *model.fit_effects(target, cov_type="HAC", time=read("time"), **OLS).bse,
            *model.fit("cv", cv=read("fold"), lambda2=1.0).tuning.criterion,
        ]

    assert numbers(DATA[rows].get) == numbers(lambda name: DATA[name].to_numpy())


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize(
    "term",
    [
        "score",
        "I(x - score[w > 0].mean())",
        "I(score + x)",
        "I(box['s'] + x)",
        "box['s']",
    ],
)
def test_variables_from_outside(kind, term):
    names = {"score": DATA.z, "box": {"s": DATA.z}}
    found, expected = (
        lava(f"d ~ {term}", table, eval_env=names)
        for table in (TABLES[kind](DATA), DATA)
    )
    assert_array_equal(found.exog, expected.exog)


def test_a_longer_series_cannot_be_matched_by_position():
    with pytest.raises(
        ValueError, match=r"I\(score\) has shape \(120,\), but the data has 50"
    ):
        lava("d ~ I(score)", TABLES["dict"](DATA[:50]), eval_env={"score": DATA.z})


@pytest.mark.parametrize(
    "term", ["time.map(s)", "s.loc[time].to_numpy()", "time.map(box['s'])"]
)
def test_a_series_to_look_values_up_in_keeps_its_keys(term):
    model = lava(
        f"d ~ {term}",
        TABLES["dict"](DATA),
        eval_env={"s": DATA.z, "box": {"s": DATA.z}},
    )
    assert_array_equal(model.exog[:, 1], DATA.z.sort_index())


@pytest.mark.parametrize("kind", TABLES)
def test_arguments_of_predict(kind):
    fit = lava_glm(
        "count ~ x", DATA, family="poisson", absorb=DATA.year.to_numpy(), exposure="t"
    ).fit(**FIXED)
    found = fit.predict(TABLES[kind](DATA), absorb=DATA.year, exposure=DATA.t)
    assert_allclose(found.dropna(), fit.fittedvalues)


def test_two_series_beside_arrays_are_both_in_the_order_given():
    y, x = DATA.d.to_numpy(), DATA[["z", "w"]].to_numpy()
    weights, groups = DATA["pop"], DATA.state.reset_index(drop=True)
    found = LavaRegression(y, x, weights=weights, groups=groups)
    expected = LavaRegression(
        y, x, weights=weights.to_numpy(), groups=groups.to_numpy()
    )
    assert found.fit_effects(0).bse == expected.fit_effects(0).bse


def test_instruments_as_arrays():
    ones, d, z = np.ones(120), DATA.d.to_numpy(), (DATA.d + DATA.z).to_numpy()

    def interval(y, z, read):
        model = LavaIV(y, ones, d, z, weights=read("pop"))
        return model.fit("2sls", cov_type="HAC", time=read("time")).conf_int()

    expected = interval(DATA.k.to_numpy(), z, lambda name: DATA[name].to_numpy())
    assert_allclose(interval(DATA.k.to_numpy(), z, DATA.get), expected)
    assert_allclose(interval(DATA.k, {"z": z}, DATA.get), expected)


def test_a_dict_of_series_has_labels():
    columns = {"z": DATA.z, "w": DATA.w}
    assert_array_equal(LavaRegression(DATA.d.sort_index(), columns).endog, DATA.d)
    model = lava("z ~ w", columns, weights=DATA["pop"].sort_index())
    expected = lava("z ~ w", DATA, weights="pop")
    assert_allclose(model.fit(**FIXED).params, expected.fit(**FIXED).params)


def test_a_matrix_in_a_dict_of_columns_is_refused():
    with pytest.raises(
        ValueError, match="exog is a dict of columns, but 'b' is a matrix"
    ):
        LavaRegression(DATA.d, {"a": DATA.z, "b": np.ones((120, 2))})


def test_scikit_learn_goes_by_position():
    found, expected = (
        LavaRegressor("cv", cv=cv, lambda2=1.0).fit(DATA[["z", "w"]], DATA.d).results_
        for cv in (DATA[["fold"]], DATA.fold.to_numpy())
    )
    assert_array_equal(found.tuning, expected.tuning)


@pytest.mark.parametrize("kind", ["arrays", "polars"])
def test_a_saved_model_knows_that_it_has_no_labels(kind):
    model = pickle.loads(pickle.dumps(MODELS[kind]()))
    found, expected = (
        model.fit_effects(-1 if model.formula else 1, cov_type="HAC", time=time).bse
        for time in (DATA.time, DATA.time.to_numpy())
    )
    assert_array_equal(found, expected)


@pytest.mark.parametrize(("kind", "has_labels"), [("arrays", False), ("polars", True)])
def test_older_files_match_by_position_only_for_arrays(kind, has_labels):
    stored = state.encode(MODELS[kind]()._saved_state()) | {"format_version": 3}
    del stored["model"]["sample"]["has_labels"]
    assert state.decode(stored).sample.has_labels is has_labels


@pytest.mark.parametrize("kind", ["frame", "dict", "records"])
def test_later_edits_have_no_effect(kind):
    table = DATA.copy() if kind == "frame" else TABLES[kind](DATA.copy())
    if kind == "dict":
        table = {name: values.copy() for name, values in table.items()}
    score = DATA.w.to_numpy(copy=True)
    model = lava("d ~ arm * (x + score)", table)

    def numbers():
        hac = {"cov_type": "HAC", "time": "time"}
        return model.fit_average_effects("arm", among="z > 0", **hac, **OLS).conf_int()

    before = numbers()
    score[:] = 0
    for name in "z", "x", "time":
        if kind == "frame":
            table.loc[:, name] = table[name].to_numpy()[::-1].copy()
        else:
            table[name][:] = table[name][::-1].copy()
    assert_array_equal(numbers(), before)


def test_averages_with_variables_from_outside_the_table():
    names = {"score": DATA.x.to_numpy(), "dose": DATA.arm}
    found = lava("d ~ dose * score", DATA, eval_env=names).fit_average_effects("dose")
    expected = lava("d ~ arm * x", DATA).fit_average_effects("arm")
    assert_allclose(found.conf_int(), expected.conf_int())


@pytest.mark.skipif(pd.__version__ < "3", reason="pandas 2 does not copy on write.")
def test_the_table_is_not_copied_needlessly():
    kept = lava("d ~ x", DATA)._model_data.data
    assert np.shares_memory(kept.raw("z").to_numpy(), DATA.z.to_numpy())
