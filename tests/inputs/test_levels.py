"""Base levels, and the labels of regressors, fixed effects and clusters."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from lavareg import LavaRegression, LavaWarning, lava
from tests.helpers import assert_same_fit, panel


@pytest.mark.parametrize("term", ["g", "C(g, Sum)", "C(g, Treatment('a'))", "x * g"])
def test_a_base_level_without_rows_is_reported(df, term):
    with pytest.warns(LavaWarning, match="coded against the level 'a', which no row"):
        lava(f"y ~ {term}", df.astype({"g": "category"}), subset=df.g != "a")


def test_an_unused_category_is_no_target(df):
    found, expected = (
        lava("y ~ g + x", each, subset=df.g != "c").fit_effects("g")
        for each in (df.astype({"g": "category"}), df)
    )
    pd.testing.assert_frame_equal(found.summary_frame(), expected.summary_frame())


def test_the_base_follows_a_declared_order_and_never_the_rows(df):
    df = df.sort_values("g", ascending=False, ignore_index=True)[["y", "g"]]
    arrow = pa.table(
        {"y": df.y.tolist(), "g": pa.array(df.g.tolist()).dictionary_encode()}
    )
    polars = pl.from_pandas(df)
    for table in (
        arrow,
        polars.cast({"g": pl.Categorical}),
        dd.from_pandas(df, npartitions=4).astype({"g": "category"}),
    ):
        assert lava("y ~ g", table).exog_names[1:] == ["g[T.b]", "g[T.c]"]
    declared = polars.cast({"g": pl.Enum(["c", "b", "a"])})
    assert lava("y ~ g", declared).exog_names[1:] == ["g[T.b]", "g[T.a]"]


@pytest.mark.parametrize(
    ("label", "message"),
    [
        ("u 1 ", "padded"),
        ("U 1", "only by case"),
        ("u  1", "only by case"),
        (".", "missing"),
    ],
)
@pytest.mark.parametrize(
    "role", ["y ~ d + f", "y ~ d | f", "y ~ d | f:g", "groups", "arrays"]
)
def test_untidy_labels_in_every_role(role, label, message):
    data = panel()
    data["f"] = ("u " + (data.firm % 12).astype(str)).mask(data.year == 0, label)
    if role == "arrays":
        with pytest.warns(LavaWarning, match=message):
            LavaRegression(data.y, data.d, absorb=data.f)
        return
    formula, groups = ("y ~ d", "f") if role == "groups" else (role, None)
    for table in data, dd.from_pandas(data, npartitions=2):
        with pytest.warns(LavaWarning, match=message):
            lava(formula, table, groups=groups)


def through_stata(data, labels=None, **options):
    file = io.BytesIO()
    data.to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


def test_a_quantity_with_a_labelled_code_is_flagged(df):
    df.loc[:3, "k"] = 999
    data = through_stata(df, {"k": {999: "Refused"}})
    with pytest.warns(LavaWarning, match="mostly numbers but also 'Refused'"):
        lava("y ~ k", data)
    assert len(lava("y ~ C(k)", data).exog_names) == df.k.nunique()


def test_statas_missing_codes_are_missing_values(df):
    df["f"] = df.index % 10.0
    df.loc[2, "x"] = df.loc[3, "f"] = np.nan
    data = through_stata(df, convert_missing=True)
    for formula in "y ~ x + C(f)", "y ~ np.exp(x) | f":
        assert_same_fit(lava(formula, data).fit(), lava(formula, df).fit())


def test_an_index_level_is_a_fixed_effect_or_a_cluster():
    data = panel()
    indexed, firm = data.set_index(["firm", "year"]), 7  # noqa: F841  Left from a loop.
    expected = lava("y ~ d + x | firm + year", data, groups="firm").fit()
    found = lava("y ~ d + x | firm", indexed, absorb="year", groups=["firm"]).fit()
    assert_same_fit(found, expected)
    assert_allclose(found.predict(indexed), expected.fittedvalues)
    table = dd.from_pandas(data.set_index("firm"), npartitions=3)
    found = lava("y ~ d + x | firm", table, groups="firm").fit()
    assert_same_fit(found, lava("y ~ d + x | firm", data, groups="firm").fit())
    assert_allclose(found.predict(table).compute(), found.fittedvalues.compute())
