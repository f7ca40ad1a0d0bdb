"""A condition in ``among`` selects the rows of DataFrame.query, and counts missing values."""

import re
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from lavareg import lava
from lavareg._model.averaged_rows import read_rows
from lavareg._progress import tracker
from tests.helpers import frame


def table():
    data = frame(120)
    row = np.arange(120)
    data["t"] = data.k % 2
    data["m"] = (data.k % 3).where(row % 5 > 0)
    data["nullable"] = data.m.astype("Int64")
    data["text"] = data.g.where(row % 7 > 0)
    data["owner's `age`"] = data.k
    data["quote"] = np.where(data.z > 0, "it's `x` & y", "no")
    data["date"] = pd.Timestamp("2019-06-01") + pd.to_timedelta(5 * row, "D")
    data["year"] = data["median"] = data["2019"] = data.m
    data["small"] = data.k.astype("int8")
    data["unsigned"] = data.k.astype("UInt8")
    data["dose"] = ((data.k % 4 + 1) / 10).astype("float32")
    data["a b"] = data.z
    data.loc[row % 11 == 1, "y"] = np.nan
    return data.sort_values("x").rename_axis("id")


DATA = table()
KEPT = DATA.y.notna() & (DATA.w > -1)
NO_M = DATA.m.isna()
NONE = pd.Series(False, DATA.index)


def model_of(data):
    return lava("y ~ t * x", data, subset=data.w > -1)


MODEL = model_of(DATA)
ON_DASK = model_of(dd.from_pandas(DATA, npartitions=3, sort=False))


def average(among, model=MODEL):
    """Return the estimate, and the reported counts of rows left out and kept."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = model.fit_average_effects("t", among=among, method="unpenalized")
    said = " ".join(str(each.message) for each in caught)
    patterns = r"leaves out (\d+) rows? where among", r"includes (\d+) rows? that among"
    counts = [sum(map(int, re.findall(pattern, said))) for pattern in patterns]
    return found.params["t"], *counts


def expected(selected, by_missing=NONE):
    b = np.linalg.lstsq(MODEL.exog, MODEL.endog, rcond=None)[0]
    effect = b[1] + b[3] * DATA.x[KEPT & selected].mean()
    counted = KEPT & by_missing
    return pytest.approx(
        (effect, (counted & ~selected).sum(), (counted & selected).sum())
    )


def queried(condition):
    return DATA.index.isin(DATA.query(condition, engine="python").index)


# Each condition, and the rows in which a missing value decides it.
ROW_WISE = {
    "z > 0 & k < 70 | t == 1": NONE,
    "index < 60": NONE,
    "id % 3 == 0 and `a b` > -1": NONE,
    "quote == 'it\\'s `x` & y'": NONE,
    "date.dt.year == 2020": NONE,
    "date > '2020-01-01' and k != 2019": NONE,
    "g in ['a', 'b'] and abs(z) < inf": NONE,
    "m.fillna(0) == 0": NONE,
    "m.isna() or m > 1": NONE,
    "m.notna() and m != 1": NONE,
    "m.where(m.notna(), 2) == 2": NONE,
    "text.str.contains('a', na=False)": NONE,
    "m > 0": NO_M,
    "m != 1": NO_M,
    "not m > 0": NO_M,
    "~m.isin([1])": NO_M,
    "m.between(1, 2)": NO_M,
    "1 * (m > 0) + t > 0": NO_M,
    "nullable != 1": NO_M,
    "text != 'a'": DATA.text.isna(),
    "z > 0 or m > 0": NO_M & (DATA.z <= 0),
    "z > 0 or nullable > 0": NO_M & (DATA.z <= 0),
    "not (z > 0 and m > 0)": NO_M & (DATA.z > 0),
    "0 < z < m": NO_M & (DATA.z > 0),
    "m / m > 0": NO_M | (DATA.m == 0),
}
POOLING = {
    "x > x.median()": NONE,
    "x.rank() <= 40": NONE,
    "k.duplicated()": NONE,
    "k in id": NONE,
    "k.isin(id)": NONE,
    "k > k.size / 3": NONE,
    "z > z.groupby(g).transform('mean')": NONE,
    "z.sort_values() > 0": NONE,
    "z > m.mean() - 1": NONE,
    "t.diff() == 1": DATA.t.diff().isna(),
    "m.shift() != 1": DATA.m.shift().isna(),
}


@pytest.mark.parametrize("condition", [*ROW_WISE, *POOLING])
def test_the_rows_are_those_of_query_on_the_whole_table(condition):
    by_missing = (ROW_WISE | POOLING)[condition]
    assert average(condition) == expected(queried(condition), by_missing)


@pytest.mark.parametrize("condition", list(ROW_WISE)[::2])
def test_on_dask(condition):
    assert average(condition, ON_DASK) == expected(
        queried(condition), ROW_WISE[condition]
    )


@pytest.mark.parametrize("condition", POOLING)
def test_dask_refuses_what_pools_rows(condition):
    with pytest.raises(ValueError, match=r"among=.* may depend on other rows"):
        average(condition, ON_DASK)


@pytest.mark.parametrize(
    ("condition", "selected"),
    [
        ("small * small > 2500", DATA.k > 50),
        ("unsigned - 50 < 0", DATA.k < 50),
        ("dose in [0.1, 0.3]", DATA.t == 0),
        ("~dose.isin((0.1, 0.3))", DATA.t == 1),
        ("`owner's ``age``` > 50 and g != 'a'", (DATA.k > 50) & (DATA.g != "a")),
    ],
)
def test_narrow_dtypes_and_odd_names(condition, selected):
    assert average(condition) == expected(selected)


def test_levels_of_a_multiindex_with_repeats():
    model = model_of(DATA.set_index(["g", DATA.t.to_numpy()]))
    selected = (DATA.g != "a") & (DATA.t == 1)
    assert average("g != 'a' and ilevel_1 == 1", model) == expected(selected)


@pytest.mark.parametrize(
    ("among", "message"),
    [
        ("dat > 0", "among='dat > 0': The data has no column 'dat'.*'date'"),
        ("`a c` > 0", "among=.*no column 'a c'"),
        ("x > @limit", "among=.*@ cannot reach your variables"),
        ("g > 1", "among='g > 1': TypeError"),
        ("`x > 0", "among=.*SyntaxError"),
        ("x.mean() < 9", "among must be true or false in each row"),
        (7, "among must be a column, a condition or a mask"),
    ],
)
def test_refusals_name_among(among, message):
    with pytest.raises(ValueError, match=message):
        average(among)


@pytest.mark.parametrize(
    ("among", "reads"),
    [
        ("date.dt.year == 2019 and `a b` > z.median()", {"date", "a b", "z"}),
        ("t", {"t"}),
        (DATA.t == 1, set()),
        (None, set()),
    ],
)
def test_the_columns_that_among_reads(among, reads):
    groups = read_rows(MODEL._model_data, "t", among, None, tracker(False))[1]
    assert set(groups.among_reads) == reads
