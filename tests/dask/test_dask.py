"""Dask DataFrames give the in-memory results, whatever the partitioning."""

import os
import pickle
import warnings
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold

from lavareg import LavaRegression, LavaWarning, lava
from tests.helpers import COMPARED, assert_same_fit, panel

FORMULA = "y ~ d + center(x) * C(g, Sum) + bs(z, df=5) + standardize(center(w)**2) + h"
NAMES = (*COMPARED, "sure", "rsquared", "nobs", "lambda1_plugin")
CUTS = [0, 0, 3, 4, 60, 60, 130, 131, 230]


@pytest.fixture
def data():
    data = panel(firms=45).reset_index(drop=True)
    data["h"] = np.where(data.index < 20, "only here", np.where(data.k > 50, "u", "v"))
    data["fold"] = np.random.default_rng(0).integers(4, size=len(data))
    for column, missing in {
        "x": [3, 70],
        "g": [3, 100],
        "z": [0, 1, 2],
        "y": [9],
    }.items():
        data.loc[missing, column] = np.nan
    data.loc[[30, 31], "pop"] = 0
    return data


def partitioned(data, cuts=CUTS):
    parts = [data.iloc[a:b] for a, b in zip(cuts, [*cuts[1:], None], strict=True)]
    return dd.from_delayed(
        list(map(dask.delayed, parts)), data.iloc[:0], verify_meta=False
    )


def assert_same_results(found, expected):
    assert_same_fit(found, expected, 1e-8, NAMES)
    assert_allclose(found.tuning, expected.tuning, rtol=1e-8, atol=1e-8)
    for each in found, expected:
        each._diagnostics.errors()  # On Dask, a summary shows them only once they are known.
    assert str(found.summary()) == str(expected.summary())
    assert str(found.summary(details=True)) == str(expected.summary(details=True))


def test_a_summary_reads_no_rows(data):
    results = lava("y ~ x + z", partitioned(data)).fit()
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("Rows were read.")):
        assert "Leave-one-out" not in str(results.summary())
    assert results.loo_error > 0
    text = str(results.summary())
    assert "Leave-one-out R-squared" in text
    results.remove_data()
    assert str(results.summary()) == text


@pytest.fixture(scope="module")
def cluster():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "threads_per_worker": 1,
    }
    with LocalCluster(n_workers=2, processes=True, **options) as started:
        yield started


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        connected.wait_for_workers(2)
        yield connected


@pytest.mark.parametrize(
    "method", ["plugin", "sure", "bic", "reml", "root", "cv", "cv-1se"]
)
def test_every_method_equals_the_in_memory_fit(data, method):
    options = {"weights": "pop", "unpenalized": "d"}
    here, there = ({"cv": cv} if "cv" in method else {} for cv in (data.fold, "fold"))
    found = lava(FORMULA, partitioned(data), **options).fit(method, **there)
    assert_same_results(found, lava(FORMULA, data, **options).fit(method, **here))


@given(
    st.lists(st.integers(0, 60), max_size=6), st.sampled_from(["", " - 1", " | firm"])
)
def test_any_partitioning(cuts, ending):
    data, formula = panel(firms=12), f"y ~ center(x) * g + bs(z, df=4){ending}"
    found = lava(formula, partitioned(data, [0, *sorted(cuts)])).fit("reml")
    assert_same_results(found, lava(formula, data).fit("reml"))


def test_more_columns_than_rows(data):
    formula, few = "y ~ (x + z + w + d + k)**4", data[10:30]
    found = lava(formula, partitioned(few, [0, 2, 9])).fit()
    assert_same_results(found, lava(formula, few).fit())


@pytest.mark.parametrize("refit", [None, "post", "joint"])
@pytest.mark.parametrize("by", ["fold", "year"])
@pytest.mark.parametrize("absorb", [None, "year"])
def test_cross_validation_on_given_labels(data, absorb, by, refit):
    table, grid = partitioned(data), {"lambda2": [np.inf, 1], "refit": refit}
    expected = lava(FORMULA, data, absorb=absorb, weights="pop").fit(
        "cv", cv=data[by], **grid
    )
    model = lava(FORMULA, table, absorb=absorb, weights="pop")
    for cv in table[by] + 1, data[by].to_numpy():
        assert_same_results(model.fit("cv", cv=cv, **grid), expected)


def test_counted_folds_do_not_depend_on_the_partitioning(data):
    one, other = (
        lava(FORMULA, partitioned(data, cuts)).fit("cv") for cuts in (CUTS, [0, 77])
    )
    assert_same_results(one, other)
    grouped = (
        lava(FORMULA, each, groups="state").fit("cv")
        for each in (partitioned(data), data)
    )
    assert_same_results(*grouped)
    with pytest.warns(LavaWarning, match="split some groups"):
        lava(FORMULA, partitioned(data), groups="state").fit("cv", cv="year", lambda2=1)


def test_side_series_subsets_singletons_and_the_dot(data):
    data = data[["y", "x", "d", "g", "firm", "pop", "year"]].copy()
    data.loc[5, "firm"] = 999

    def fit(table):
        options = {"weights": table["pop"], "subset": table.year < 5, "absorb": "firm"}
        return lava("y ~ .", table, **options).fit(score="robust")

    assert_same_results(fit(partitioned(data)), fit(data))


@pytest.mark.parametrize("method", ["lava", "double-selection"])
@pytest.mark.parametrize(
    ("groups", "absorb"),
    [
        (None, None),
        (None, "firm"),
        ("state", None),
        ("state", "firm"),
        ("state", "year"),
    ],
)
def test_effects(data, groups, absorb, method):
    options = {"groups": groups, "absorb": absorb, "weights": "pop", "unpenalized": "k"}
    found, expected = (
        lava("y ~ d + x * g + z + k", each, **options).fit_effects("d", method=method)
        for each in (partitioned(data, [0, 0, 3, 100]), data)
    )
    assert_allclose(found.summary_frame(), expected.summary_frame(), rtol=1e-8)
    assert found.selected == expected.selected


@pytest.mark.filterwarnings("ignore:Left out")
def test_thin_columns_in_the_whole_sample_and_in_folds(data):
    at = data.index
    data = data.assign(
        a=(at % 100 == 50) * 0.01, b=7 + (at % 60 == 10) * data.w, c=(at % 35 == 5) * 2
    )
    formula = "y ~ x + a + b + c"
    expected = lava(formula, data).fit("cv", cv=data.fold)
    assert list(expected.summary_frame().query("status == 'thin'").index) == ["a", "b"]
    assert_same_results(lava(formula, partitioned(data)).fit("cv", cv="fold"), expected)


def test_outputs_are_lazy_and_results_can_be_saved(data):
    table, formula = partitioned(data), f"{FORMULA} | year"
    found, expected = lava(formula, table).fit(), lava(formula, data).fit()
    back = pickle.loads(pickle.dumps(found))
    for lazy, values in (
        (found.fittedvalues, expected.fittedvalues),
        (found.resid, expected.resid),
        (found.predict(table), expected.predict(data)),
        (expected.predict(table), expected.predict(data)),
        (back.predict(table), back.predict(data)),
    ):
        assert isinstance(lazy, dd.Series)
        pd.testing.assert_series_equal(
            lazy.compute(), values, rtol=1e-8, check_index_type=False
        )
    with pytest.warns(LavaWarning, match="far outside"):
        back.predict(data.assign(d=1e3))
    with pytest.raises(ValueError, match="no column 'z'"):
        found.predict(table.drop(columns="z"))


@pytest.mark.parametrize(
    ("formula", "method", "count"),
    [
        ("y ~ x * g", "plugin", 2),
        ("y ~ x * g", "cv", 2),
        ("y ~ center(x)", "sure", 3),
        ("y ~ bs(z, df=5)", "reml", 4),
    ],
)
def test_the_number_of_passes(data, formula, method, count, capsys):
    reads = []

    def counted(partition):
        reads.append(len(partition))
        return partition

    table = partitioned(data, [0]).map_partitions(counted, meta=data.iloc[:0])
    lava(formula, table).fit(method, progress=True)
    assert len(reads) == count
    assert "Reducing rows" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x | firm + year", {}, "Only one fixed effect.*unpenalized="),
        ("y ~ cr(x, df=4)", {}, r"cannot be done exactly.*bs\(\)"),
        ("y ~ I(x - x.mean())", {}, "depends on other rows"),
        ("y ~ x.fillna(x.mean())", {}, "depends on other rows"),
        ("y ~ I(0 * year.min() + x)", {}, "depends on other rows"),
        ("y ~ x.shift(1)", {}, "depends on other rows"),
        ("y ~ x", {"weights": np.ones(5)}, "column name or a Dask Series"),
        ("y ~ x", {"subset": [1, 2]}, "boolean Dask Series"),
        ("y ~ x", {"groups": "stat"}, "Did you mean 'state'"),
        ("y ~ x", {"missing": "raise"}, "missing value"),
        ("y ~ np.log(year)", {}, r"np.log\(year\) has an infinite"),
        ("y ~ I(np.nan * x)", {}, "No complete row"),
    ],
)
def test_what_cannot_be_done_is_refused_at_once(data, formula, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lava(formula, partitioned(data), **options)


def test_nothing_is_collected_unasked(data):
    table = partitioned(data)
    with pytest.raises(ValueError, match="splitter needs all rows"):
        lava("y ~ x", table).fit("cv", cv=KFold(3))
    with pytest.raises(TypeError, match="nothing is collected"):
        LavaRegression(table.y, table[["x"]])


def test_on_a_cluster_from_parquet(client, data, tmp_path):
    dd.from_pandas(data, npartitions=5).to_parquet(tmp_path)
    table, options = dd.read_parquet(tmp_path), {"groups": "state", "absorb": "firm"}
    found, expected = (lava(FORMULA, each, **options) for each in (table, data))
    results = found.fit("cv")
    assert_same_results(results, expected.fit("cv"))
    assert_allclose(results.resid.compute(), expected.fit("cv").resid, atol=1e-8)
    assert_allclose(
        *(m.fit_effects("d").summary_frame() for m in (found, expected)), rtol=1e-8
    )


def test_losing_a_worker_changes_nothing(client, data, tmp_path):
    armed, parent = str(tmp_path / "armed"), os.getpid()

    def die_once(partition):
        if 140 in partition.index and os.getpid() != parent and os.path.exists(armed):
            os.remove(armed)
            os._exit(1)
        return partition

    table = partitioned(data).map_partitions(die_once, meta=data.iloc[:0])
    model, before = lava(FORMULA, table), set(client.run(os.getpid).values())
    Path(armed).touch()
    assert_same_results(model.fit(), lava(FORMULA, data).fit())
    client.wait_for_workers(2)
    assert set(client.run(os.getpid).values()) != before


@pytest.mark.parametrize("bad", ["1,5", "oops"])
def test_a_bad_partition_names_its_column(client, data, bad):
    def spoil(partition):
        return partition.assign(w=bad) if 140 in partition.index else partition

    table = partitioned(data).map_partitions(spoil, meta=data.iloc[:0])
    with pytest.raises(ValueError, match=r"^(Column 'w'|w holds)"):
        lava("y ~ x + w", table).fit()


def test_categories_made_in_a_formula_do_not_follow_the_partitions(data):
    data, formula = (
        data.dropna().sort_values("g", ascending=False),
        "y ~ g.astype('category')",
    )
    assert lava(formula, partitioned(data)).exog_names == lava(formula, data).exog_names


class Trend:
    def code_without_intercept(self, levels):
        return patsy.ContrastMatrix(np.arange(len(levels))[:, None], [".trend"])

    code_with_intercept = code_without_intercept


BASE = patsy.Treatment("c")
TERMS = [
    "x",
    "grade",
    "g:z",
    "C(g, Trend)",
    "C(g, Trend())",
    "C(g, BASE)",
    "C(g.str.upper(), Sum)",
    "C(g, Poly)",
    "C(year)",
    "poly(z, 2)",
    "standardize(k)",
    "I(k**2 * (x > 0.1))",
    "np.log(k - 4.5)",
    "np.where(flag, z, 0)",
    "x.fillna(0)",
]


def outcome(formula, table):
    """Return what a user would see: the results and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = lava(formula, table).fit("reml")
    said = sorted(str(w.message) for w in caught if w.category is LavaWarning)
    return results, said


def varied(dtypes, order):
    data = panel(firms=15).sort_values(order, ascending=False, ignore_index=True)
    data["grade"] = np.array(["1", "K", "PK", "TK"])[data.index * 4 // len(data)]
    data["flag"] = (data.w > 0).astype(float).where(data.index % 17 > 0)
    data.loc[:2, ["x", "g"]] = np.nan
    return data.astype(dtypes)


@settings(max_examples=40)
@given(
    st.lists(st.sampled_from(TERMS), min_size=1, max_size=3, unique=True),
    st.fixed_dictionaries(
        {
            "x": st.sampled_from(["float64", "float32", "Float64"]),
            "k": st.sampled_from(["int8", "Int64", "float32"]),
            "g": st.sampled_from(["object", "string", "category"]),
        }
    ),
    st.sampled_from(["g", "year", "y"]),
    st.lists(st.integers(0, 70), max_size=4),
    st.sampled_from(["", " | firm"]),
)
def test_any_formula_dtypes_and_partitions(terms, dtypes, order, cuts, ending):
    data, formula = varied(dtypes, order), f"y ~ d + {' + '.join(terms)}{ending}"
    found, said = outcome(formula, partitioned(data, [0, *sorted(cuts)]))
    expected, warned = outcome(formula, data)
    assert said == warned
    assert list(found.params.index) == list(expected.params.index)
    assert_same_fit(found, expected, 1e-7, NAMES)


def test_contrasts_and_transforms_on_a_cluster(client):
    data, formula = varied({}, "g"), f"y ~ {' + '.join(TERMS)}"
    found, said = outcome(formula, partitioned(data, [0, 3, 40]))
    expected, warned = outcome(formula, data)
    assert said == warned
    pd.testing.assert_series_equal(found.params, expected.params, atol=1e-8)
    assert_allclose(found.resid.compute(), expected.resid, atol=1e-8)


@pytest.mark.parametrize(
    ("variable", "options", "fitting"),
    [
        ("g", {"among": "k > 30"}, {"weights": "pop"}),
        ("x", {"by": "g", "method": "adaptive"}, {"groups": "state", "absorb": "year"}),
        ("z", {"values": (0, 1), "among": "w > 0", "cov_type": "HC1"}, {}),
    ],
)
@pytest.mark.filterwarnings("ignore::lavareg.LavaWarning")
def test_average_effects(data, variable, options, fitting):
    data = data.sample(frac=1, random_state=0)
    found, expected = (
        lava(
            "y ~ center(x) * g + bs(z, df=4) * w", each, **fitting
        ).fit_average_effects(variable, **options)
        for each in (partitioned(data), data)
    )
    assert_allclose(found.summary_frame(), expected.summary_frame(), rtol=1e-6)
    assert str(found.summary(details=True)) == str(expected.summary(details=True))
    if variable == "g":
        assert_allclose(found.effective_rows, expected.effective_rows)
        assert_allclose(found.balance("g[T.b]"), expected.balance("g[T.b]"), atol=1e-9)


def test_averages_among_and_by_dask_series(data):
    table, data = partitioned(data.dropna()), data.dropna()
    found, expected = (
        lava("y ~ d * (x + year)", each).fit_average_effects(
            "d", among=each.w > 0, by=each.year // 3
        )
        for each in (table, data)
    )
    assert found.params.index.tolist() == ["d:year[0]", "d:year[1]"]
    assert_allclose(found.summary_frame(), expected.summary_frame(), rtol=1e-6)
