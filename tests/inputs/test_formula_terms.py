"""Terms that hide or make missing values, or are not row-wise, are found by what they do."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from lavareg import LavaWarning, lava

SQUARES = np.arange(300.0) ** 2


@pytest.fixture
def incomplete(df):
    known = df.index >= 10
    return df.assign(
        b=(df.x > 0).astype(float).where(known), c=df.g.astype("category").where(known)
    )


def filled(values):
    return values.fillna(0) > 0


def winsorised(values):
    return np.minimum(values, np.sort(values)[-3:][0])


@pytest.mark.parametrize(
    "term", ["np.logical_and(b, z > 0)", "b.isin([1])", "b.astype(bool)"]
)
def test_a_missing_value_that_becomes_true_or_false_is_dropped(incomplete, term):
    assert lava(f"y ~ {term}", incomplete).nobs == 70


@pytest.mark.parametrize(
    "term",
    [
        "np.where(b, 1, 0)",
        "b.apply(lambda v: 1 if v else 0)",
        "c.cat.codes",
        "b.apply(lambda b: b == 1)",
        "np.where(b.replace(9, np.nan), 1, 0)",
        "pd.get_dummies(c, dtype=float)",
        "I(np.where(b, 1, 0) * z.fillna(0))",
    ],
)
def test_a_missing_value_that_becomes_another_value_is_reported(incomplete, term):
    with pytest.warns(
        LavaWarning, match="has a value in 10 rows where '[bc]' is missing"
    ):
        assert lava(f"y ~ {term}", incomplete).nobs == 80


@pytest.mark.parametrize(
    "term",
    [
        "b.astype(float).fillna(0)",
        "np.nan_to_num(b)",
        "filled(b)",
        "b.map(pd.isna)",
        "b.replace(np.nan, 0)",
        "np.where(k > 0, z, b)",
    ],
)
def test_a_filled_or_unused_missing_value_keeps_its_row_in_silence(incomplete, term):
    assert lava(f"y ~ {term}", incomplete).nobs == 80


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ np.log(k - 10.5)",
        "np.sqrt(k - 11) ~ x",
        "y ~ np.sqrt(k.replace(999, np.nan) - 11)",
        "y ~ pd.cut(k, [10, 50, 100])",
        "y ~ np.log(k - 10.5 + 0 * k.mean())",
        "y ~ x | pd.cut(k, [10, 50, 100])",
    ],
)
def test_a_term_that_makes_missing_values_says_how_many(df, formula):
    with pytest.warns(LavaWarning, match=f"missing in {(df.k <= 10).sum()} rows whose"):
        lava(formula, df)


def test_missing_values_by_design_are_not_reported_but_losing_most_rows_is(df):
    assert (
        lava("y ~ x.shift(2) + z.where(k > 0) + np.where(k > 0, w, np.nan)", df).nobs
        == 78
    )
    with pytest.warns(LavaWarning, match=r"Only 24 of 80 rows.*z \(56\)"):
        lava("y ~ x + z", df.assign(z=df.z[:24]))


POOLED = [
    "x.shift(1)",
    "I(x - np.amin(x))",
    "I(x - x.iloc[0])",
    "x.fillna(x.median())",
    "winsorised(x)",
    "I(x - x.groupby(g).transform('mean'))",
    "pd.cut(x, bins=3, labels=False)",
]


@pytest.mark.parametrize("term", POOLED)
def test_pooling_is_reported_wherever_it_matters(df, term):
    formula = f"y ~ z + {term}"
    with pytest.warns(LavaWarning, match="computed afresh"):
        lava(formula, df).fit().predict(df)
    for options in {"subset": df.k > 20}, {"weights": 1.0 * (df.k > 20)}:
        with pytest.warns(LavaWarning, match="does not see those outside subset"):
            lava(formula, df, **options)
    # Threads would run on after the error, and reset the next test's warning filters.
    in_this_thread = dask.config.set(scheduler="synchronous")
    with in_this_thread, pytest.raises(ValueError, match="depends on other rows"):
        lava(formula, dd.from_pandas(df, npartitions=2))


def test_pooling_in_a_fixed_effect_and_across_partitions(df):
    with pytest.warns(LavaWarning, match="computed afresh"):
        lava("y ~ z | pd.cut(x, bins=3, labels=False)", df).fit().predict(df)
    table = dd.from_pandas(df.assign(t=df.index // 20), npartitions=4)
    for term in (
        "I(t - t.iloc[0])",
        "bs(x, df=4, lower_bound=x.min())",
        "C(t, Treatment(t.max()))",
    ):
        with pytest.raises(ValueError, match="depends on other rows"):
            lava(f"y ~ {term}", table)


@pytest.mark.parametrize(
    "term",
    [
        "C(g, levels=sorted(df.g.unique()))",
        "I(x - df.x.mean())",
        "bs(x, df=4, lower_bound=x.min(), upper_bound=x.max())",
        "pd.Categorical(k % 3 * 2)",
        "I(SQUARES[k * 2])",
        "np.max([x, z], axis=0)",
    ],
)
def test_terms_that_only_look_risky_are_patsys_and_predict(df, term):
    model, expected = lava(f"y ~ {term}", df), patsy.dmatrix(term, df)
    assert model.exog_names == expected.design_info.column_names
    assert_allclose(model.exog, expected)
    results = model.fit()
    assert_allclose(results.predict(df.head(3)), results.fittedvalues.head(3))


def test_text_methods_on_a_column_with_nothing_in_it(df):
    new = pd.DataFrame({"g": [np.nan]})
    assert lava("y ~ g.str.upper()", df).fit().predict(new).isna().all()
    results = lava("y ~ g.fillna('a').str.upper()", df).fit()
    assert_allclose(results.predict(new), results.predict({"g": "a"}))


def test_a_missing_value_that_is_made_and_hidden_within_a_term(df):
    with pytest.warns(
        LavaWarning, match="value in 2 rows where a part of it is missing"
    ):
        lava("y ~ x.diff(2).apply(lambda v: 1 if v > 0 else 0)", df)


def test_dummies_without_the_first(df):
    model = lava("y ~ pd.get_dummies(g, drop_first=True, dtype=float)", df)
    assert_allclose(model.exog, lava("y ~ g", df).exog)


def test_a_function_cannot_write_to_the_data(df):
    def cap(values):
        values[values > 0] = 0
        return values

    before = df.copy()
    assert lava("y ~ cap(x)", df).exog[:, 1].max() == 0
    pd.testing.assert_frame_equal(df, before)
