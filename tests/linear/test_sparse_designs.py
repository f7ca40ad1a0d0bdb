"""A design gives the same numbers whether it is held sparse or dense."""

import io
import pickle
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from lavareg import LavaIV, LavaRegression, lava, lava_glm, lava_iv, load
from lavareg._data.tables import limits
from lavareg._numerics.rows import sparse_design
from lavareg.sklearn import LavaRegressor

TERMS = [
    "C(a) * C(b)",
    "C(a):x + C(b, Sum) + rare",
    "C(a) + copy + C(b):huge + tiny",
    "0 + C(a):C(b) + near + x",
    "C(a):stamp + C(unit) + np.log(w)",
]
OPTIONS = st.fixed_dictionaries(
    {
        "weights": st.sampled_from([None, "w"]),
        "groups": st.sampled_from([None, "unit", "region"]),
        "absorb": st.sampled_from([None, "a", "unit", ["unit", "year"]]),
    }
)


def table(seed=0, n=500):
    rng = np.random.default_rng(seed)
    sizes = {"a": 7, "b": 4, "unit": 25, "year": 5, "judge": 12}
    data = pd.DataFrame(
        {name: rng.integers(size, size=n) for name, size in sizes.items()}
    )
    x, noise, u = rng.normal(size=(3, n))
    d = x / 2 + (data.a == 1) + data.judge / 4 + u
    mean = d / 4 + np.sin(data.a) + data.b / 4 + data.unit / 20
    return data.assign(
        x=x,
        d=d,
        t=1 * (d > 1.5),
        y=mean + u / 2 + rng.normal(size=n),
        count=rng.poisson(np.exp(mean / 2)),
        w=rng.uniform(0.2, 3, n),
        region=data.unit // 2,
        rare=x * (data.index < 3),
        copy=3.0 * (data.a == 2),
        huge=1e9 * noise,
        tiny=1e-9 * x * (data.b == 1),
        near=x + 1e-4 * noise,
        stamp=1e5 + 100 * noise,
    )


@contextmanager
def every_design_sparse():
    """Keep small and full designs sparse too, and cut them into several chunks."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "_LEAST_SPARSE_COLUMNS", 1)
        patch.setattr(limits, "_LEAST_SPARSE_CELLS", 1)
        patch.setattr(limits, "MOST_NON_ZERO", 1.0)
        patch.setattr(sparse_design, "_UNFORMED_ROWS", 200)
        patch.setattr(sparse_design, "CHUNK_CELLS", 2000)
        yield


def assert_same(build, numbers):
    """Compare each of the arrays that ``numbers`` gives for a model, relative to its size."""
    expected = numbers(build())
    with every_design_sparse():
        model = build()
        assert sparse.issparse(model.data.exog)
        found = numbers(model)
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other, rtol=1e-6, atol=1e-6 * np.nanmax(np.abs(other)))


def examples(count):
    return settings(max_examples=count, deadline=None, derandomize=True)


@pytest.mark.filterwarnings("ignore:Left out 1 thin column")
@examples(20)
@given(
    st.integers(0, 99),
    st.sampled_from(TERMS),
    OPTIONS,
    st.sampled_from(["plugin", "cv", "average"]),
)
def test_fits(seed, terms, options, method):
    data = table(seed)

    def numbers(model):
        fit = model.fit(method, lambda2=[0.1, 3])
        predicted = fit.predict(data.assign(x=data.x + 1), unseen="nan")
        return (
            fit.fittedvalues,
            fit.df,
            fit.sigma,
            fit.loo_error,
            predicted,
            fit.tuning.criterion,
        )

    assert_same(
        lambda: lava(f"y ~ {terms} + d", data, unpenalized="d", **options), numbers
    )


@pytest.mark.filterwarnings("ignore:Left out 1 thin column")
@examples(25)
@given(
    st.integers(0, 99),
    st.sampled_from(TERMS),
    OPTIONS,
    st.sampled_from(["adaptive", "bias-aware", "double-selection", "unpenalized"]),
    st.sampled_from([None, "HC1", "HC3"]),
)
def test_effects(seed, terms, options, method, cov_type):
    data, chosen = table(seed), {"method": method, "cov_type": cov_type}

    def numbers(model):
        effect, average = (
            model.fit_effects("d", **chosen),
            model.fit_average_effects("t", **chosen),
        )
        return (
            effect.conf_int(),
            effect.implied_weights,
            average.conf_int(),
            average.balance(),
        )

    assert_same(
        lambda: lava(f"y ~ {terms} + d + t + t:C(year)", data, **options), numbers
    )


@examples(8)
@given(st.integers(0, 99), st.sampled_from(TERMS), OPTIONS)
def test_poisson(seed, terms, options):
    data = table(seed)

    def numbers(model):
        fit, effect = model.fit(), model.fit_average_effects("t")
        return fit.fittedvalues, fit.df, effect.conf_int()

    assert_same(
        lambda: lava_glm(f"count ~ {terms} + t", data, family="poisson", **options),
        numbers,
    )


@examples(20)
@given(
    st.integers(0, 99),
    st.sampled_from(["1", "x + C(b)"]),
    st.sampled_from(["C(judge)", "C(judge):C(b)", "C(year):C(b)", "judge"]),
    OPTIONS,
)
def test_instruments(seed, controls, instruments, options):
    data = table(seed)

    def numbers(model):
        found = model.fit()
        return found.conf_int(), found.strength, found.first_stage.df

    assert_same(
        lambda: lava_iv(f"y ~ {controls} | d ~ {instruments}", data, **options), numbers
    )


@pytest.mark.filterwarnings("ignore:groups .part. has only 4 clusters")
@pytest.mark.filterwarnings("ignore:t also enters through the controls")
@pytest.mark.parametrize("absorb", [None, "year", ["region", "year"]])
def test_clusters_with_far_more_rows_than_columns(absorb):
    data = table(n=3000).assign(part=lambda df: df.region // 4)
    options = {"groups": "part", "absorb": absorb, "weights": "w"}

    def numbers(model):
        return model.fit_average_effects("t").conf_int(), model.fit_effects(
            "t"
        ).conf_int()

    assert_same(lambda: lava("y ~ t * C(a) + x", data, **options), numbers)


@pytest.mark.filterwarnings("ignore:HAC errors are not clustered")
@pytest.mark.filterwarnings("ignore:groups .year. has only 5 clusters")
def test_two_way_clusters_and_hac():
    data = table()

    def numbers(model):
        hac = model.fit_effects("d", cov_type="HAC", time="judge", maxlags=2)
        return model.fit_effects("d").bse, hac.bse

    assert_same(
        lambda: lava("y ~ d + C(a) * C(b)", data, groups=["unit", "year"]), numbers
    )


@pytest.fixture(scope="module")
def large():
    """Large enough to stay sparse unasked."""
    data = table(n=30_000)
    return data, lava("y ~ d + C(unit) * C(a)", data)


def test_a_large_design_stays_sparse_and_exog_is_an_array(large):
    data, model = large
    assert sparse.issparse(model.data.exog)
    assert_array_equal(model.exog[:, model.exog_names.index("d")], data.d)
    expected = np.linalg.lstsq(model.exog, data.y, rcond=None)[0]
    assert_allclose(model.fit(lambda1=0).params, expected, atol=1e-9)


def test_saved_results_keep_the_sparse_design(large):
    fit = large[1].fit(lambda1=0.01, lambda2=1)
    fit.save(file := io.BytesIO())
    assert file.tell() < 8 * np.prod(fit.model.data.exog.shape) / 5
    file.seek(0)
    for copy in load(file), pickle.loads(pickle.dumps(fit)):
        assert_array_equal(copy.fittedvalues, fit.fittedvalues)


@pytest.mark.parametrize(
    "kind", [sparse.csr_matrix, sparse.coo_array, sparse.csc_array]
)
def test_scipy_matrices_with_missing_values(large, kind):
    data, dense = large[0], large[1].exog.copy()
    dense[[3, 70], 5] = np.nan
    matrix, options = kind(dense), {"lambda1": 0.01, "lambda2": 1}
    found, expected = (
        LavaRegression(data.y, x, missing="drop").fit(**options)
        for x in (matrix, dense)
    )
    assert sparse.issparse(found.model.data.exog)
    assert found.nobs == len(data) - 2
    assert_allclose(found.predict(matrix), expected.predict(dense))
    assert_array_equal(matrix.toarray(), dense)
    dense[9, 5] = np.inf
    with pytest.raises(ValueError, match="x5 has an infinite value, first in row 9"):
        LavaRegression(data.y, kind(dense), missing="drop")


def test_duplicate_true_entries_stay_true():
    nobs, width = 42_000, 100
    columns = np.repeat(np.arange(nobs) % width, 2)
    layout = np.ones(2 * nobs, bool), columns, 2 * np.arange(nobs + 1)
    matrix = sparse.csr_array(layout, (nobs, width))
    y = (np.arange(nobs) % width) * 1.0
    fit = LavaRegression(y + np.cos(np.arange(nobs)), matrix).fit(
        lambda1=0.01, lambda2=1
    )
    assert_array_equal(fit.model.exog, matrix.toarray())
    assert_allclose(fit.predict(matrix), matrix.toarray() @ fit.params)
    assert matrix.nnz == 2 * nobs


def test_sparse_32_bit_columns_keep_their_precision():
    rng, nobs = np.random.default_rng(0), 42_000
    x = sparse.random(nobs, 101, 0.02, dtype=np.float32, random_state=0).toarray()
    x[:, 2] = np.float32(0.1) * x[:, 0] + np.float32(0.9) * x[:, 1]
    y, d = x[:, 0] + rng.normal(size=(2, nobs))
    regressor = LavaRegressor(lambda1=0.01, lambda2=1, unpenalized=[0, 1, 2])
    assert regressor.fit(sparse.csr_array(x), y).coef_[2] == 0
    model = LavaIV(y, np.ones(nobs), d, sparse.csr_array(x))
    expected = [0, 0, *[np.finfo(np.float32).eps] * 101, 0]
    assert_array_equal(model._model_data.schema.rounding, expected)


def test_sparse_instruments_and_scikit_learn(large):
    data, dummies = large[0], large[1].exog[:, 1:-1]
    controls = np.column_stack([np.ones(len(data)), data.x])
    found, expected = (
        LavaIV(data.y, controls, data.d, z).fit()
        for z in (sparse.csr_array(dummies), dummies)
    )
    assert sparse.issparse(found.model.data.exog)
    assert_allclose(found.conf_int(), expected.conf_int())
    found, expected = (
        LavaRegressor().fit(x, data.y) for x in (sparse.csr_array(dummies), dummies)
    )
    assert_allclose(found.coef_, expected.coef_, atol=1e-9)
