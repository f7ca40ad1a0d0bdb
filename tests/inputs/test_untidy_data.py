"""Untidy columns, rows and designs: the clean result, or an error that explains."""

import io
from contextlib import nullcontext
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from lavareg import LavaRegression, LavaWarning, lava
from tests.helpers import assert_same_fit, frame, simulate

FORMULA = "y ~ x * g + I(k**2) + flag + I(~flag & (k > 40)) + center(z)"


@pytest.mark.parametrize("incomplete", [False, True])
@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow", "object", "category"])
def test_every_dtype_gives_the_plain_result(df, backend, incomplete):
    df["flag"] = df.w > 0
    if backend == "object":
        odd = df.astype(object)
    elif backend == "category":
        odd = df.convert_dtypes().astype({"g": "category"})
    else:
        odd = df.convert_dtypes(dtype_backend=backend)
    holes = ["y", "x", "g", "k", "flag"] * incomplete
    for row, column in enumerate(holes):
        odd.loc[row, column] = pd.NA
    before = odd.copy(deep=True)
    results = lava(FORMULA, odd).fit()
    expected = lava(FORMULA, df.assign(y=df.y.where(df.index >= len(holes)))).fit()
    assert_same_fit(results, expected)
    assert list(results.params.index) == list(expected.params.index)
    assert_allclose(results.predict(odd)[len(holes) :], expected.fittedvalues)
    pd.testing.assert_frame_equal(odd, before)


def test_arrow_dictionaries_keep_their_order(df):
    ordered = df.assign(g=pd.Categorical(df.g, ["c", "a", "b"]))
    arrow = pa.Table.from_pandas(ordered).to_pandas(types_mapper=pd.ArrowDtype)
    assert lava("y ~ g", arrow).exog_names == ["Intercept", "g[T.a]", "g[T.b]"]


@pytest.mark.parametrize(
    "dtype", ["int8", "uint8", "int16", "float32", "Int8", "int64"]
)
def test_narrow_columns_are_computed_in_64_bits(df, dtype):
    data = df.assign(k=df.k.astype(dtype), j=df.k.astype(dtype))
    model = lava("y ~ I(k**2) + k:j + I(-k - j) + I(k**12) + np.power(k, 12)", data)
    k = df.k.to_numpy(float)
    assert_allclose(
        model.exog[:, 1:].T, [k**2, k * k, -2 * k, k**12, k**12], rtol=1e-15
    )


def test_decimals_and_a_boolean_outcome_are_numbers(df):
    odd = df.assign(x=[Decimal(str(value)) for value in df.x], y=df.y > 0)
    assert_same_fit(
        lava("y ~ x", odd).fit(), lava("y ~ x", df.assign(y=1.0 * odd.y)).fit()
    )


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        (["1,234", "2,500", "999"], "1,234"),
        (["3,5", "2,25", "1"], "3,5"),
        (["12%", "3%", "40%"], "12%"),
        (["$5", "$7.50", "(3)"], r"\$5"),
        (["1.5", ".", "2.5"], r"'\.'"),
        ([1.5, 2, "n/a"], "n/a"),
        (["10", "20", "30"], "10"),
        (["2020-01-31", "2021-06-30", "1/2/2020"], "2020-01-31"),
        (pd.to_datetime(["2020-01-31", "2021-06-30", "2022-01-01"]), "2020-01-31"),
        (pd.period_range("2020Q1", periods=3, freq="Q"), "2020Q1"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*looks like a missing value")
def test_numbers_and_dates_in_disguise_need_c(df, values, shown):
    df["odd"] = pd.Series(values).iloc[np.arange(len(df)) % 3].array
    for formula in "y ~ odd", "y ~ .":
        with pytest.raises(ValueError, match=rf"'odd'.*{shown}.*Convert.*C\(\)"):
            lava(formula, df)
    assert lava("y ~ C(odd)", df).exog.shape[1] == 3


def test_arithmetic_on_numeric_text_names_the_column(df):
    with pytest.raises(ValueError, match="'k' is text that looks like numbers"):
        lava("y ~ np.log(k)", df.astype({"k": str}))


def test_the_text_nan_is_a_level(df):
    assert lava("y ~ g", df.replace({"g": {"c": "Nan"}})).nobs == len(df)


@pytest.mark.parametrize("outcome", ["g", "C(k)", "cat", "bs(x, df=3)"])
def test_the_outcome_must_be_one_numeric_column(df, outcome):
    with pytest.raises(ValueError, match="must be numeric|several columns"):
        lava(f"{outcome} ~ z", df.assign(cat=df.k.astype("category")))


def test_duplicated_names_and_text_in_a_matrix(df):
    doubled = df[["y", "x", "z"]].set_axis(["y", "x", "x"], axis=1)
    with pytest.raises(ValueError, match="'x' is duplicated"):
        lava("y ~ x", doubled)
    with pytest.raises(ValueError, match="'x' is duplicated"):
        LavaRegression(df.y, doubled)
    with pytest.raises(ValueError, match="'g' must be numeric.*formula"):
        LavaRegression(df.y, df[["x", "g"]])


def test_other_tables_and_matrices(df):
    expected = lava("y ~ x * g + k", df).fit()
    columns = {name: df[name].tolist() for name in df}
    for data in pl.DataFrame(columns), pa.table(columns), columns, dict(df.items()):
        results = lava("y ~ x * g + k", data).fit()
        assert_same_fit(results, expected)
        assert_allclose(results.predict(data), expected.fittedvalues)
    y, x = expected.model.endog, expected.model.exog
    assert_same_fit(LavaRegression(y, sparse.csr_matrix(x)).fit(), expected)
    assert_same_fit(LavaRegression(pl.Series(y), pl.DataFrame(x)).fit(), expected)


@pytest.mark.parametrize("term", ["np.log(k)", "center(np.log(k))", "I(1 / k)"])
def test_infinite_values_name_the_term_and_the_row(df, term):
    df.index = [f"r{i}" for i in range(len(df))]
    df.loc[["r5", "r9"], "k"] = 0
    with pytest.raises(
        ValueError, match="k.* has an infinite value, first in row 'r5'"
    ):
        lava(f"y ~ x + {term}", df)


@pytest.mark.parametrize(
    "term", ["x", "center(x)", "standardize(x)", "bs(x, df=4)", "I(x > 0)", "C(x > 0)"]
)
def test_a_missing_value_costs_only_its_row(df, term):
    df.loc[4, "x"] = np.nan
    results = lava(f"y ~ {term} + z", df).fit()
    assert_same_fit(results, lava(f"y ~ {term} + z", df.drop(4)).fit())
    assert "Rows dropped: 1 (missing values)" in results.summary().extra_txt
    with pytest.raises(ValueError, match="missing value.*row 4"):
        lava(f"y ~ {term}", df, missing="raise")


def test_a_formula_may_fill_its_own_missing_values(df):
    df.loc[4, "x"] = np.nan
    assert lava("y ~ I(x.fillna(0) > 0) + x.isna()", df).nobs == len(df)


def test_no_complete_row_names_the_worst_columns(df):
    df.loc[:9, "x"] = np.nan
    df.loc[5:, "z"] = np.nan
    with pytest.raises(ValueError, match=r"No complete row.*z \(75\), x \(10\)"):
        lava("y ~ x + z + w", df)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(np.random.default_rng(0).permutation(80)),
        pd.Index(np.arange(80) % 7),
        pd.MultiIndex.from_product([range(8, 0, -1), list("abcdefghij")]),
    ],
)
def test_outputs_keep_labels_and_order(df, index):
    df.loc[2, "z"] = np.nan
    formula = "y ~ I(x * z) + center(z) + g"
    results = lava(formula, df.set_axis(index)).fit()
    assert results.resid.index.equals(index.delete(2))
    assert_allclose(results.resid, lava(formula, df).fit().resid)
    assert results.predict(df.set_axis(index)).index.equals(index)


def test_series_are_aligned_by_label_or_refused(df):
    x = df[["x", "z"]]
    assert_same_fit(LavaRegression(df.y[::-1], x).fit(), LavaRegression(df.y, x).fit())
    with pytest.raises(ValueError, match="index of endog.*lacks the label 0"):
        LavaRegression(df.y.set_axis(df.index + 1), x)
    with pytest.raises(ValueError, match="ambiguous"):
        LavaRegression(df.y.set_axis(df.index // 2), x.set_axis(df.index % 40))


def test_one_regressor(df):
    results = lava("y ~ x", df).fit()
    assert results.params["x"] == pytest.approx(np.polyfit(df.x, df.y, 1)[0], rel=0.05)


@pytest.mark.parametrize("method", ["plugin", "cv"])
@pytest.mark.parametrize("shape", [(90, 8), (20, 40)])
def test_shifts_move_only_the_intercept(shape, method):
    y, x = simulate(*shape)
    y, x = np.round(y * 1024) / 1024, np.round(x * 1024) / 1024  # Exact after shifting.
    base = LavaRegression(y, x).fit(method)
    x[:, 1] += 1e9
    shifted = LavaRegression(y + 1e6, x).fit(method)
    assert_allclose(shifted.params[1:], base.params[1:], atol=1e-6)
    assert_allclose(shifted.fittedvalues - 1e6, base.fittedvalues, atol=1e-5)


def test_columns_with_nothing_in_them_are_left_out_and_reported(df):
    df = df.assign(zero=0, tenth=0.1, duplicate=df.z, both=df.z + df.w, h=df.g == "a")
    df.loc[::2, "tenth"] = 0.3 - 0.2
    formula = "y ~ x + z + w + zero + tenth + duplicate + both + g * h"
    results = lava(formula, df, unpenalized=["z", "w", "duplicate"]).fit()
    table = results.summary_frame()
    left_out = table[table.status == "collinear"]
    assert set(left_out.index) == {
        "zero",
        "tenth",
        "duplicate",
        "both",
        "g[T.b]:h[T.True]",
        "g[T.c]:h[T.True]",
    }
    assert not left_out.coef.any()
    assert "Left out 6 columns" in results.summary().extra_txt
    assert_same_fit(
        results,
        lava("y ~ x + z + w + g + h", df, unpenalized=["z", "w"]).fit(),
        names=["df", "sigma"],
    )


@pytest.mark.parametrize("method", ["plugin", "sure", "cv", "reml", "root"])
@pytest.mark.parametrize("slope", [0, 2])
@pytest.mark.filterwarnings("ignore:.*not converge")
def test_a_constant_or_exact_outcome_warns(df, slope, method):
    df["y"] = 0.7 + slope * df.x
    with pytest.warns(LavaWarning, match="constant, or the columns fit it exactly"):
        results = lava("y ~ x + z + g", df).fit(method)
    assert np.isfinite(
        [results.df, results.sure, results.sigma, results.rsquared]
    ).all()
    assert_allclose(results.fittedvalues, df.y, atol=1e-4)


def test_thin_columns_are_left_out_loudly():
    y, x = simulate(100, 6)
    x[:, 3:] = 0
    x[:3, 3] = [1e-4, 2e-4, 1e-4]  # Thin.
    x[:2, 4] = 1  # A dummy is never thin.
    x[:9, 5] = 2  # Nine rows share the variance.
    x[:, 6] = np.where(np.arange(100) < 97, 5, 7)  # Thin about its median.
    with pytest.warns(
        LavaWarning, match="2 thin columns.*x3, x6.*drop_thin=False"
    ) as seen:
        results = LavaRegression(y, x).fit()
    assert len(seen) == 1
    assert_array_equal(np.flatnonzero(results.params == 0), [3, 6])
    assert "2 thin columns" in results.summary().extra_txt
    for options in (
        {"drop_thin": False},
        {"standardize": False},
        {"unpenalized": [3, 6]},
    ):
        assert LavaRegression(y, x, **options).fit().params.all()


def as_saved(edit, **options):
    text = frame(30).assign(k=lambda data: data.k * 100).to_csv(index=False, **options)
    return pd.read_csv(io.StringIO(edit(text)))


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace("\n", "\n\n"),
        lambda text: text.replace("\n", "\n,,,,,\n"),
        lambda text: "\ufeff" + text.replace("\n", "\r\n"),
    ],
)
@pytest.mark.filterwarnings("ignore:Only 30 of 61 rows")  # Every other line is blank.
def test_files_that_read_cleanly(edit):
    clean = lava("y ~ x + g + k", as_saved(str)).fit()
    assert_same_fit(lava("y ~ x + g + k", as_saved(edit)).fit(), clean)


@pytest.mark.parametrize(
    ("edit", "options", "message"),
    [
        (str, {"sep": ";"}, "whole header line.*sep="),
        (str, {"decimal": ","}, "looks like numbers.*decimal="),
        (
            lambda text: text.replace(",x", ", x").replace(",g", ", g"),
            {},
            "Did you mean ' g'",
        ),
        (lambda text: text.replace(",b,", ", b ,", 2), {}, "padded with spaces"),
        (lambda text: text.replace(",b,", ",.,", 1), {}, "looks like a missing value"),
        (
            lambda text: text.replace("\n", "\n.,1,1,a,1,1\n", 1),
            {},
            r"'x'.*'\.'.*na_values",
        ),
    ],
)
def test_files_that_need_attention_say_why(edit, options, message):
    with pytest.raises((ValueError, LavaWarning), match=message):
        lava("y ~ x + g + k", as_saved(edit, **options))


def test_the_dot_points_out_a_saved_index(df):
    with pytest.warns(LavaWarning, match="index_col=0"):
        lava("y ~ .", pd.read_csv(io.StringIO(df.to_csv())))


@pytest.mark.parametrize(
    ("term", "lost"),
    [
        ("np.where(k > 0, z, x)", 0),
        ("np.where(x.notna(), x > 0, 0)", 0),
        ("I((x > 0) * z.fillna(0))", 1),
        ("I(np.sqrt(k - 2) > 3)", 2),
        ("np.digitize(x, [0, 1])", 1),
        ("x.between(0, 1)", 1),
    ],
)
def test_only_what_is_compared_can_hide_a_missing_value(df, term, lost):
    df["k"] = np.where(df.index < 2, 1, df.k + 2)
    df.loc[4, "x"] = np.nan
    made = pytest.warns(LavaWarning, match="missing in 2 rows whose inputs are not")
    with made if "sqrt" in term else nullcontext():
        assert lava(f"y ~ {term}", df).nobs == len(df) - lost


def test_long_integer_labels_stay_distinct_beside_a_missing_value(df):
    df["id"] = pd.array(10**17 + df.index % 5, "Int64")
    df.loc[0, "id"] = pd.NA
    assert lava("y ~ C(id)", df).exog.shape == (len(df) - 1, 5)


def test_hints_for_dotted_names_and_the_index(df):
    with pytest.raises(ValueError, match=r"Q\('Solar.R'\)"):
        lava("y ~ Solar.R", df.rename(columns={"x": "Solar.R"}))
    with pytest.raises(ValueError, match="reset_index"):
        lava("y ~ x + g", df.set_index("g"))
