"""Hat matrices that share one basis, against projections made one by one."""

from types import SimpleNamespace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lavareg._numerics.tuning.prediction_error import PathSmoothers


@given(
    seed=st.integers(0, 10**6),
    sizes=st.lists(st.integers(0, 12), min_size=1, max_size=6),
    own_share=st.sampled_from([1.0, 1e-2, 1e-5]),
)
def test_each_support_gets_its_own_projection(seed, sizes, own_share):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=20) + own_share * rng.normal(size=(15, 20))
    shrinkage, weights = rng.uniform(0.1, 1, 20), rng.random(len(sizes))
    supports = [rng.permutation(15)[:size] for size in sizes]
    root, expected = np.sqrt(shrinkage)[:, None], []
    for support in supports:
        basis = root * np.linalg.qr(root * columns[support].T)[0]
        expected.append(basis @ basis.T)

    hats = PathSmoothers.of(SimpleNamespace(Rt=columns), shrinkage, supports)
    assert_allclose(hats.traces(), [each.trace() for each in expected], atol=1e-8)
    assert_allclose(
        hats.weighted_sum(weights), np.tensordot(weights, expected, 1), atol=1e-8
    )
