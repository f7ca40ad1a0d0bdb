"""Inference keeps the thin columns that matter, and only those."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lavareg import LavaWarning, lava, lava_glm, lava_iv

METHODS = ["adaptive", "lava", "double-selection"]


def thin_column(rng, n):
    """Zero in 94% of the rows, with one value that holds most of the variance."""
    values = np.zeros(n)
    values[: n * 6 // 100] = rng.lognormal(0, 1, n * 6 // 100)
    values[0] = 60
    return rng.permutation(values)


def sample(n=1000, p=5, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")
    data["rent"] = thin_column(rng, n)
    return data, rng


def confounded(**shape):
    data, rng = sample(**shape)
    data["d"] = 1.0 * (data.rent + rng.normal(size=len(data)) > 1)
    return data.assign(y=data.rent + data.x0 + rng.normal(size=len(data)))


def assert_same(left, right):
    assert_allclose([left.params, left.bse], [right.params, right.bse], rtol=1e-8)


def test_prediction_still_leaves_it_out():
    with pytest.warns(LavaWarning, match="Left out 1 thin column .*: rent"):
        assert lava("y ~ .", confounded()).fit().params["rent"] == 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [{}, {"n": 150, "p": 200}], ids=["tall", "wide"])
def test_a_thin_confounder_is_kept(method, shape):
    data = confounded(**shape)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?!Left out)", LavaWarning)
        found, kept = (
            lava("y ~ .", data, drop_thin=each).fit_effects("d", method=method)
            for each in (True, False)
        )
    assert_same(found, kept)
    assert "rent" in found.selected["d"]


@pytest.mark.parametrize("method", METHODS)
def test_a_thin_column_of_noise_is_left_out(method):
    data, rng = sample()
    data["d"] = data.x0 + rng.normal(size=len(data))
    data["y"] = data.d + data.x0 + rng.normal(size=len(data))
    with pytest.warns(LavaWarning, match="Left out 1 thin column .*: rent"):
        found = lava("y ~ .", data).fit_effects("d", method=method)
    assert_same(found, lava("y ~ . - rent", data).fit_effects("d", method=method))


def test_noise_is_kept_in_about_one_sample_of_a_hundred():
    kept = 0
    for seed in range(150):
        data, rng = sample(n=200, p=3, seed=seed)
        data["d"], data["y"] = rng.normal(size=(2, 200))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            lava("y ~ .", data).fit_effects("d", method="double-selection")
        kept += not any("thin column" in str(each.message) for each in caught)
    assert kept <= 6


def test_many_thin_columns_with_small_effects_are_kept_together():
    rng, n = np.random.default_rng(0), 2000
    thin = np.column_stack([thin_column(rng, n) for _ in range(80)])
    shift = thin @ np.full(80, 1.0) / np.linalg.norm(thin, axis=0).mean()
    data = pd.DataFrame(thin).add_prefix("t")
    data["d"], data["y"] = shift + rng.normal(size=(2, n))
    assert_same(
        lava("y ~ .", data).fit_effects("d"),
        lava("y ~ .", data, drop_thin=False).fit_effects("d"),
    )


def test_dask_keeps_the_same_columns():
    data = confounded()
    assert_same(
        lava("y ~ .", dd.from_pandas(data, 3)).fit_effects("d"),
        lava("y ~ .", data).fit_effects("d"),
    )


def test_poisson_keeps_a_thin_confounder():
    data, rng = sample(n=2000)
    data["d"] = 1.0 * (data.rent + rng.normal(size=2000) > 1)
    data["y"] = rng.poisson(np.exp(1 + 0.06 * data.rent))
    assert_same(
        *(
            lava_glm("y ~ .", data, family="poisson", drop_thin=each).fit_effects("d")
            for each in (True, False)
        )
    )


@pytest.mark.filterwarnings("ignore:One row, or very few", "ignore:The instruments are")
@pytest.mark.parametrize("method", ["lava", "double-selection"])
@pytest.mark.parametrize(
    "formula", ["y ~ x0 | d ~ rent + x1 + x2", "y ~ x0 + rent | d ~ x3"]
)
def test_iv_keeps_a_thin_instrument_or_control(formula, method):
    data, rng = sample()
    v = rng.normal(size=len(data))
    data["d"] = data.rent + data.x3 + v
    data["y"] = data.d + v + rng.normal(size=len(data))
    assert_same(
        *(lava_iv(formula, data, drop_thin=each).fit(method) for each in (True, False))
    )
