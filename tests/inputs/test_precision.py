"""32-bit floats keep their rounding error to themselves, and long integers stay exact."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from lavareg import LavaRegression, LavaWarning, lava, lava_iv
from lavareg.sklearn import LavaRegressor
from tests.helpers import panel


@pytest.fixture
def data():
    data = panel(firms=40).reset_index(drop=True)
    born = np.random.default_rng(1).uniform(1920, 1960, 40)
    return data.assign(age=born[data.firm] + data.year)


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float[pyarrow]"])
@pytest.mark.parametrize("term", ["age", "center(age)", "I(age - 1940)", "age:one"])
def test_a_column_that_fixed_effects_explain_is_left_out(data, term, dtype):
    data["one"], formula = 2, f"y ~ d + {term} | firm + year"
    narrow = lava(formula, data.astype({"age": "float32"}).astype({"age": dtype}))
    results = narrow.fit()
    assert results.summary_frame().status[term] == "collinear"
    assert_allclose(results.params["d"], lava(formula, data).fit().params["d"])
    with pytest.raises(ValueError, match="not identified"):
        narrow.fit_effects(term)


def test_real_variation_in_32_bits_is_kept(data):
    data["age"] += 0.02 * data.z
    wide, narrow = (
        lava("y ~ age | firm + year", each).fit(lambda1=0).params["age"]
        for each in (data, data.astype({"age": "float32"}))
    )
    assert narrow == pytest.approx(wide, rel=0.02)


def test_a_sum_of_32_bit_columns_on_every_path(data):
    parts = data[["x", "z"]].assign(x=data.x + 500, z=data.z - 500)
    parts = parts.assign(total=parts.x + parts.z).astype("float32")
    table, free = parts.assign(y=data.y), ["x", "z"]
    for each in table, dd.from_pandas(table, npartitions=3):
        for unpenalized in free, [*free, "total"]:
            assert (
                lava("y ~ .", each, unpenalized=unpenalized).fit().params["total"] == 0
            )
    assert LavaRegressor(unpenalized=free).fit(parts, data.y).coef_[2] == 0
    model = LavaRegression(data.y.to_numpy(), parts.to_numpy(), unpenalized=[0, 1])
    assert model.fit().params[2] == 0
    with pytest.raises(ValueError, match="needs full column rank"):
        lava("y ~ .", table).fit(lambda1=0)


@pytest.mark.parametrize(
    "term",
    [
        "I(f == 0.1)",
        "I(f * 10 >= 7)",
        "f.between(0.1, 0.3)",
        "np.where(f <= 0.2, 1, 0)",
        "np.floor(f * 10)",
        "I(f // 0.1)",
        "(f * 10).astype(int)",
    ],
)
def test_32_bit_decisions_are_those_of_pandas(df, term):
    df["f"], formula = (df.k % 10 / 10).astype("float32"), f"y ~ I({term})"
    assert_array_equal(lava(formula, df).exog, patsy.dmatrices(formula, df)[1])


@pytest.mark.parametrize(
    "table",
    [
        pl.DataFrame,
        pa.table,
        dict,
        lambda c: pa.table(c).to_pandas(types_mapper=pd.ArrowDtype),
        lambda c: pd.DataFrame(c | {"id": pd.Series(c["id"], dtype=object)}),
    ],
)
def test_long_integers_beside_a_null(df, table):
    ids = [None] + [10**17 + at % 10 for at in range(1, len(df))]
    data = table({"y": df.y.tolist(), "x": df.x.tolist(), "id": ids})
    levels = lava("y ~ x | id", data).fit().fixed_effects["id"].index
    assert set(levels) == set(ids[1:])
    assert len(lava("y ~ C(id)", data).exog_names) == 10
    assert lava(f"y ~ I(id == {ids[1]})", data).exog[:, 1].sum() == 8
    for groups in "id", ids:
        assert "t(9)" in str(
            lava("y ~ x", data, groups=groups).fit_effects("x").summary(details=True)
        )


@pytest.mark.parametrize("nobs", [20_000, 50_000])
def test_rounding_does_not_identify_an_average_over_a_rare_category(nobs):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"d": rng.integers(0, 2, nobs), "x": rng.normal(size=nobs)})
    data["g"] = rng.integers(1, 4, nobs)
    data["y"] = 0.3 * data.d + data.x + rng.normal(size=nobs)
    data.loc[:1, ["g", "d"]] = 0
    model = lava("y ~ d * (C(g) + x)", data)
    with pytest.raises(ValueError, match="not identified"):
        model.fit_average_effects("d", method="unpenalized")
    with pytest.warns(LavaWarning, match="extrapolates"):
        assert model.fit_average_effects("d").baseline is None


def test_rounding_does_not_identify_a_small_difference_of_controls():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(500, 3)), columns=["y", "d", "before"])
    data["before"] *= 1e7
    data["after"] = data.before + data.d
    with pytest.raises(ValueError, match="not identified"):
        lava("y ~ d + before + after", data).fit_effects("d", method="unpenalized")


CUBIC = "y ~ d + year + I(year**2) + I(year**3)"


def cubic_trend(periods_a_year=1):
    """Data in which the cube of a 32-bit calendar year confounds d."""
    rng = np.random.default_rng(0)
    periods = rng.integers(0, 30 * periods_a_year, 3000)
    year = (1990 + periods / periods_a_year).astype("float32")
    t = (year.astype(float) - 2005) / 9
    trend = t**3 - 2 * t
    d = trend + rng.normal(size=len(t))
    y = d + trend + rng.normal(size=len(t))
    return pd.DataFrame({"year": year, "d": d, "y": y})


@pytest.mark.parametrize("method", ["bias-aware", "unpenalized", "adaptive"])
@pytest.mark.parametrize("periods_a_year", [1, 12])
def test_powers_of_a_32_bit_year_are_exact(periods_a_year, method):
    data = cubic_trend(periods_a_year)
    expected = lava(CUBIC, data.astype(float)).fit_effects("d", method=method)
    for table in data, dd.from_pandas(data, npartitions=3):
        results = lava(CUBIC, table).fit_effects("d", method=method)
        assert_allclose(results.conf_int(), expected.conf_int(), rtol=1e-6)


def test_32_bit_whole_numbers_are_exact_on_every_path():
    rng = np.random.default_rng(0)
    start = rng.integers(3_000_000, 4_000_000, 500)
    gap = rng.integers(0, 2, 500)
    exog = pd.DataFrame({"one": 1, "start": start, "end": start + gap}, dtype="float32")
    data = exog.assign(y=gap + rng.normal(size=500))
    expected = lava("y ~ start + end", data.astype(float)).fit(lambda1=0).params
    for model in [
        lava("y ~ start + end", data),
        lava("y ~ start + end", dd.from_pandas(data, npartitions=3)),
        LavaRegression(data.y, exog),
        LavaRegression(data.y, sparse.csr_array(exog.to_numpy())),
    ]:
        assert_allclose(model.fit(lambda1=0).params, expected, rtol=1e-6)


def test_one_partition_of_whole_numbers_does_not_make_a_column_exact(data):
    data["age"] = data.age.mask(data.firm < 30, data.age.round()).astype("float32")
    table = dd.from_pandas(data, npartitions=4)
    results = lava("y ~ age + year | firm", table, unpenalized=["year"]).fit()
    assert results.summary_frame().status["age"] == "collinear"


def test_an_age_beside_its_square_keeps_its_rounding_error(data):
    data["age"] = (data.age - data.age.min() + 20).astype("float32")
    results = lava("y ~ age + I(age**2) | firm + year", data).fit()
    assert results.summary_frame().status["age"] == "collinear"


@pytest.mark.parametrize("method", ["bias-aware", "unpenalized"])
@pytest.mark.parametrize("first_year", [1990, 2010])
def test_a_confounder_lost_in_32_bit_arithmetic_is_reported(first_year, method):
    data = cubic_trend().query(f"year >= {first_year}")
    data = data.assign(square=data.year**2, cube=data.year**3, z=data.d + data.year % 2)
    controls = "year + square + cube"
    for table in data, dd.from_pandas(data, npartitions=3):
        model = lava(f"y ~ d + {controls}", table)
        for fit in model.fit_effects, model.fit_average_effects:
            with pytest.warns(LavaWarning, match="leave of cube is within"):
                fit("d", method=method)
    with pytest.warns(LavaWarning, match="leave of cube is within"):
        lava_iv(f"y ~ {controls} | d ~ z", data).fit()


def test_a_column_that_fixed_effects_explain_needs_no_warning(data):
    model = lava("y ~ d + age | firm + year", data.astype({"age": "float32"}))
    assert "rounding" not in str(model.fit_effects("d").summary())
