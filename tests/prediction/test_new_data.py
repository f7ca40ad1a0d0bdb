"""Prediction on new data."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lavareg import LavaRegression, LavaWarning, lava
from tests.helpers import panel


@pytest.fixture
def results(df):
    return lava("y ~ center(x) * g + bs(z, df=4) + standardize(k)", df).fit()


def test_the_training_data_gives_the_fitted_values(df, results):
    pd.testing.assert_series_equal(results.predict(), results.fittedvalues)
    pd.testing.assert_series_equal(results.predict(df), results.fittedvalues)
    assert_allclose(results.fittedvalues + results.resid, df.y)


def test_transforms_and_levels_come_from_training(df, results):
    part = df[df.g == "c"].astype({"g": "category"})
    assert_allclose(results.predict(part), results.fittedvalues[part.index])


@pytest.mark.parametrize("column", ["x", "g", "z"])
def test_a_missing_value_gives_nan_for_its_row(df, results, column):
    new = df.head(4).set_axis([7, 7, 3, 3]).copy()
    new[column] = new[column].where([True, False, True, True])
    predicted = results.predict(new)
    assert predicted.index.equals(new.index)
    assert_allclose(predicted, results.fittedvalues[:4] * [1, np.nan, 1, 1])
    assert results.predict(new.assign(**{column: None})).isna().all()


def test_one_row_no_rows_and_other_columns(df, results):
    expected = results.fittedvalues[[5]]
    for row in df.iloc[5], df.iloc[5].to_dict(), df.iloc[[5]].drop(columns="y"):
        assert_allclose(results.predict(row), expected)
    assert results.predict(df.iloc[:0]).shape == (0,)
    shuffled = df.iloc[:, ::-1].assign(other="text")
    assert_allclose(results.predict(shuffled), results.fittedvalues)
    with pytest.raises(ValueError, match="no column 'z'"):
        results.predict(df.drop(columns="z"))
    with pytest.raises(ValueError, match="'k' is text"):
        results.predict(df.astype({"k": str}))


def test_without_a_formula_named_columns_match_by_name(df):
    x = df[["x", "z"]].assign(const=1.0)
    results = LavaRegression(df.y, x).fit()
    assert_allclose(results.predict(x.iloc[:, ::-1].assign(w=0)), results.fittedvalues)
    assert_allclose(results.predict(x.to_numpy()), results.fittedvalues)
    for row in x.iloc[3], x.iloc[3].to_numpy(), x.iloc[3].to_dict():
        assert_allclose(results.predict(row), results.fittedvalues[[3]])
    with pytest.raises(ValueError, match="2 columns, but the model has 3.*constant"):
        results.predict(x.to_numpy()[:, :2])
    assert isinstance(results.predict(x.to_numpy()), np.ndarray)


def test_unseen_levels(df, results):
    new = df.head(3).assign(g=["a", "new", "b"])
    with pytest.raises(ValueError, match="g has 1 level not seen in training: 'new'"):
        results.predict(new)
    assert list(results.predict(new, unseen="nan").isna()) == [False, True, False]
    with pytest.raises(ValueError, match="unseen must be"):
        results.predict(new, unseen="zero")


def test_a_declared_level_without_training_rows_is_unseen(df):
    df["g"] = pd.Categorical(df.g)
    results = lava("y ~ x + g", df[df.g != "c"]).fit()
    assert results.predict(df, unseen="nan").isna().equals((df.g == "c").rename(None))


def test_values_far_outside_the_training_range(df, results):
    with pytest.warns(LavaWarning, match=r"far outside.*standardize\(k\)"):
        results.predict(df.assign(k=5000))
    with pytest.raises(ValueError, match="spline.*lower_bound"):
        results.predict(df.assign(z=50))
    with pytest.raises(ValueError, match="infinite"):
        results.predict(df.assign(x=np.inf))


def demeaned(values):
    return values - values.mean()


@pytest.mark.parametrize(
    "right",
    [
        "I(x - x.mean())",
        "x.fillna(x.mean())",
        "I(1e-15 * demeaned(x))",
        "x | pd.qcut(z, 2, labels=False)",
    ],
)
def test_a_term_that_is_not_rowwise_is_not_recomputed_in_silence(df, right):
    results = lava(f"y ~ {right}", df).fit()
    with pytest.warns(LavaWarning, match="depends on other rows"):
        results.predict(df.head())


@pytest.mark.parametrize(
    ("formula", "options", "fit"),
    [
        ("y ~ 0 + g:h + x", {"unpenalized": "g:h"}, {}),
        ("y ~ g * h + x", {"unpenalized": ["g", "h", "g:h"]}, {}),
        ("y ~ g * h + x", {}, {"lambda1": 0}),
        ("y ~ 0 + g:h + x", {}, {}),
    ],
)
def test_an_empty_cell_without_a_penalty_is_not_predicted(df, formula, options, fit):
    df["h"] = np.where(df.k > 50, "u", "v")
    empty = (df.g == "c") & (df.h == "v")
    results = lava(formula, df[~empty], **options).fit(**fit)
    for each in results, pickle.loads(pickle.dumps(results)):
        with pytest.raises(
            ValueError, match=f"do not determine.*{empty.sum()} new rows"
        ):
            each.predict(df)
        assert each.predict(df, unseen="nan").isna().equals(empty)
    assert lava("y ~ g * h + x", df[~empty]).fit().predict(df).notna().all()


@pytest.mark.parametrize(
    "formula", ["y ~ x | cohort + year + age", "y ~ x + age | cohort + year"]
)
def test_only_rows_that_keep_a_dependency_are_predicted(formula):
    data = panel().assign(cohort=lambda d: d.firm % 4, age=lambda d: d.year - d.cohort)
    results = lava(
        formula, data, unpenalized="age" if "+ age |" in formula else None
    ).fit()
    assert_allclose(results.predict(data), results.fittedvalues)
    broken = data.assign(age=1)
    assert results.predict(broken, unseen="nan").isna().equals(data.age != 1)


def test_a_singleton_predicts_nan():
    data = panel()
    data.loc[0, "firm"] = 99
    for table in data, dd.from_pandas(data, npartitions=2):
        predicted = lava("y ~ d | firm", table).fit().predict(data)
        assert list(predicted.index[predicted.isna()]) == [0]


def test_a_computed_effect_is_not_read_from_the_column_of_its_name():
    data = panel()
    for table in data, dd.from_pandas(data, npartitions=2):
        results = lava("y ~ d", table, absorb=table.firm // 2).fit()
        with pytest.raises(ValueError, match="Pass the new rows' levels as absorb="):
            results.predict(data)
        expected = lava("y ~ d | state", data).fit().fittedvalues
        assert_allclose(results.predict(data, absorb=data.firm // 2), expected)


@pytest.mark.parametrize(
    "formula", ["y ~ x * g | firm", "y ~ 0 + x * C(g, Sum) | firm + year"]
)
def test_a_new_level_gets_the_mean_effect(formula):
    data = panel()
    results = lava(formula, data, weights="pop").fit("average")
    row, options = data.iloc[[0]], {"bounded": False, "unseen": "mean"}
    for column, new in ("g", "other"), ("firm", 99):
        as_each = row.iloc[[0] * len(data)].assign(**{column: data[column].to_numpy()})
        expected = np.average(results.predict(as_each, **options), weights=data["pop"])
        assert_allclose(
            results.predict(row.assign(**{column: new}), **options), expected
        )
    with pytest.warns(
        LavaWarning, match="1 row with a new level may be much too narrow"
    ):
        results.get_prediction(row.assign(firm=99), **options)
    assert results.predict(row.assign(g=None), **options).isna().all()
