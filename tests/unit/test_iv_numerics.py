"""The robust confidence set, and the first stage's leave-one-out error."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from lavareg import LavaIV
from lavareg._numerics.iv import first_stage
from lavareg._numerics.iv.ratio import robust_set
from lavareg._records import Estimates


@given(st.integers(0, 10**6))
def test_the_robust_set_is_where_the_test_accepts(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(2, 2))
    moments = Estimates.of(3 * rng.normal(size=2), root @ root.T, 0, np.zeros((2, 2)))
    found, critical = robust_set(moments, 0.05), stats.norm.isf(0.025)
    for effect in 3 * rng.standard_cauchy(50):
        contrast = np.array([1, -effect])
        accepts = (contrast @ moments.params) ** 2 <= critical**2 * (
            contrast @ moments.cov @ contrast
        )
        assert accepts == any(low <= effect <= high for low, high in found)


@pytest.mark.parametrize("size", [1, 5])
def test_with_many_rows_the_first_order_error_chooses_as_the_exact_one(
    size, monkeypatch
):
    rng, n = np.random.default_rng(0), 3000
    z, v = (
        rng.normal(size=(n // size, 40)).repeat(size, axis=0),
        rng.normal(size=n // size).repeat(size),
    )
    d = z[:, 0] + z.sum(axis=1) / np.sqrt(n / size) + v
    model = LavaIV(
        d + v, np.ones(n), d, z, groups=np.arange(n) // size if size > 1 else None
    )
    quick = model.fit().first_stage
    monkeypatch.setattr(first_stage, "is_tall", lambda _: False)
    exact = model.fit().first_stage
    assert quick.active == exact.active == [0]
    assert 0.3 < quick.lambda2 / exact.lambda2 < 3.3  # Neighbours on the grid.
