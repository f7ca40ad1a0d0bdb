"""32-bit floats keep their rounding error to themselves, and long integers stay exact."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lavareg import LavaRegression, LavaWarning, lava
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
