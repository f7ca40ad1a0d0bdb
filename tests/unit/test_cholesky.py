"""The factor that is updated in place, against one made afresh."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lavareg._numerics.active_set import Cholesky


def unit_gram(columns):
    columns = columns / np.linalg.norm(columns, axis=0)
    return columns.T @ columns


def assert_factors(factor, gram):
    block, upper = gram[np.ix_(factor.active, factor.active)], np.triu(factor.upper())
    assert_allclose(upper.T @ upper, block, atol=1e-12)
    right = np.arange(2.0 * len(block)).reshape(2, -1)
    assert_allclose(factor.solve(right) @ block, right, atol=1e-9)


@given(seed=st.integers(0, 10**6), staying=st.floats(0, 1), restarts=st.booleans())
def test_any_comings_and_goings_leave_the_factor_of_the_set(seed, staying, restarts):
    rng = np.random.default_rng(seed)
    gram, factor = unit_gram(rng.normal(size=(90, 60))), Cholesky()
    if restarts:
        assert factor.restart(np.arange(9), gram[:9], np.ones((2, 9)), 1e-10)
    for _ in range(6):
        outside = rng.permutation(np.setdiff1d(np.arange(60), factor.active))
        entering = outside[: rng.integers(1, 10)]
        assert factor.append(gram, entering, 1e-10) == len(entering)
        assert_factors(factor, gram)
        keep = rng.random(len(factor.active)) < staying
        expected = factor.active[keep]
        factor.remove(keep)
        assert factor.active.tolist() == expected.tolist()
        assert_factors(factor, gram)


def test_dependent_columns_stay_out():
    x = np.random.default_rng(0).normal(size=(20, 4))
    gram, factor = unit_gram(np.c_[x, x[:, 0] - x[:, 1], x[:, 3]]), Cholesky()
    assert not factor.restart(np.arange(5), gram[:5], np.ones((2, 5)), 1e-10)
    assert factor.append(gram, np.arange(3), 1e-10) == 3
    assert factor.append(gram, np.array([4]), 1e-10) == 0
    assert factor.append(gram, np.arange(3, 6), 1e-10) == 1
    assert_factors(factor, gram)


def test_an_earlier_set_is_factored_even_if_it_is_singular():
    x = np.random.default_rng(0).normal(size=(20, 4))
    gram, factor = unit_gram(np.c_[x, x]), Cholesky()
    factor.return_to(gram, np.array([2, 0]))
    assert_factors(factor, gram)
    factor.return_to(gram, np.arange(8))
    upper = np.triu(factor.upper())
    assert_allclose(upper.T @ upper, gram, atol=1e-9)
