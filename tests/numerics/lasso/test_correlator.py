"""Products that are estimated from earlier ones are exact wherever they matter."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lavareg import LavaRegression
from lavareg._numerics import active_set as correlator
from tests.helpers import assert_same_fit, simulate


@given(seed=st.integers(0, 10**6), change=st.floats(0, 0.5), scale=st.integers(-9, 9))
def test_large_products_are_exact_and_small_ones_stay_small(seed, change, scale):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(3000, 6)) * rng.uniform(0.5, 2, (3000, 1))
    residual, products = rng.normal(size=6), correlator.Correlator(columns)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(correlator, "_LEAST_CELLS", 0)
        for _ in range(5):
            residual = residual + change * rng.normal(size=6)
            given = scale * residual
            found, expected = products.one(given), columns @ given
            large = np.maximum(abs(found), abs(expected)) >= 0.8 * abs(expected).max()
            assert_allclose(found[large], expected[large], 1e-12)


@pytest.mark.parametrize("method", ["plugin", "cv", "root"])
def test_estimating_the_small_ones_changes_no_fit(method, monkeypatch):
    y, x = simulate(40, 1500)
    expected, estimated = LavaRegression(y, x).fit(method), []
    from_known = correlator.Correlator._from_known

    def spy(self, unit):
        estimated.append(from_known(self, unit))
        return estimated[-1]

    monkeypatch.setattr(correlator, "_LEAST_CELLS", 0)
    monkeypatch.setattr(correlator.Correlator, "_from_known", spy)
    assert_same_fit(LavaRegression(y, x).fit(method), expected)
    assert any(each is not None for each in estimated)
