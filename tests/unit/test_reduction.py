"""Sufficient statistics, their merging and the decomposition."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lavareg import LavaRegression
from lavareg._numerics.columns import ColumnRoles, Interaction, Recoding
from lavareg._numerics.linalg import column_basis, left_singular
from lavareg._numerics.reduction import reduce_sample
from lavareg._numerics.rows.in_memory import Rows
from lavareg._numerics.rows.sufficient_stats import merge, merge_all, stats_of_rows
from tests.helpers import simulate


@given(
    sizes=st.lists(st.integers(1, 25), min_size=1, max_size=6),
    collinear=st.booleans(),
    weighted=st.booleans(),
)
def test_merged_statistics_give_the_cross_product_of_all_rows(
    sizes, collinear, weighted
):
    y, x = simulate(sum(sizes), 7, seed=sum(sizes))
    if collinear:
        x[:, 3] = x[:, 1] + x[:, 2]
    weights = np.linspace(0.5, 3, len(y)) if weighted else None
    blocks = np.split(np.arange(len(y)), np.cumsum(sizes)[:-1])
    merged = merge_all([stats_of_rows(x, y, weights, rows) for rows in blocks], merge)

    joined = np.column_stack([x, y])
    centred = joined - np.average(joined, axis=0, weights=weights)
    expected = centred.T @ (centred * (1 if weights is None else weights[:, None]))
    assert_allclose(merged.R.T @ merged.R, expected, atol=1e-9)
    assert merged.nobs == len(y)


def test_singular_values_are_found_over_ten_orders_of_magnitude():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(n, 21)))[0] for n in (30, 50))
    values = np.logspace(0, -10, 21)
    basis, squares = left_singular((right * values) @ left.T)
    assert_allclose(np.sqrt(squares), values, rtol=1e-5, atol=1e-14)
    assert_allclose(basis.T @ basis, np.eye(21), atol=1e-12)


@pytest.mark.parametrize("most", [0, 3, 12, 21, 25])
def test_a_known_rank_keeps_the_leading_singular_values(most):
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(50, 21)) * np.logspace(0, -7, 21)
    basis, squares = left_singular(columns, most=most)
    expected = np.linalg.svd(columns, compute_uv=False)[:most]
    assert_allclose(np.sqrt(squares), expected, rtol=1e-8)
    assert_allclose(np.linalg.norm(columns @ basis, axis=0), expected, rtol=1e-8)


@pytest.mark.parametrize("own_share", [1.0, 0.2, 1e-2, 1e-6, 0.0])
def test_a_basis_is_orthonormal_and_spans_columns_however_alike(own_share):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(60, 1)) + own_share * rng.normal(size=(60, 30))
    basis = column_basis(matrix * np.logspace(-8, 8, 30))
    assert_allclose(basis.T @ basis, np.eye(30 if own_share else 1), atol=1e-12)
    assert_allclose(basis @ (basis.T @ matrix), matrix, atol=1e-11)


@pytest.mark.parametrize("shape", [(200_000, 30), (200, 30_000)])
def test_no_square_matrix_of_the_long_side_is_built(shape):
    y, x = simulate(*shape, small=0.0)
    tracemalloc.start()
    LavaRegression(y, x).fit(lambda2=10, draws=20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * x.nbytes


@pytest.mark.parametrize("centred", [True, False])
def test_wide_columns_are_built_in_one_array_with_the_right_products(centred):
    rng = np.random.default_rng(0)
    rows, weights = rng.normal(3, 1, size=(100, 20_000)), rng.uniform(1, 4, 100)
    factor = stats_of_rows(rows[:, :-1], rows[:, -1], weights)
    tracemalloc.start()
    columns = factor.scaled_Rt(centred)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * rows.nbytes
    some = rows[:, -40:] - centred * np.average(rows[:, -40:], 0, weights)
    expected = some.T * weights @ some / weights.sum()
    assert_allclose(columns[-40:] @ columns[-40:].T, expected, atol=1e-12)


@pytest.mark.parametrize(
    "change",
    [
        {"standardize": False},
        {"intercept": 0},
        {"penalty_factor": np.arange(1.0, 6.0)},
        {"rounding": np.full(6, 1e-7)},
        {"recoding": Recoding(1, np.ones(5))},
        {"bounded_for": 0},
        {"interactions": [Interaction(2, np.array([4]), np.array([3]))]},
    ],
)
def test_a_cached_problem_is_shared_only_by_equal_roles(change):
    y, x = simulate(40, 5)
    sample = Rows(x[:, :5], y).whole()
    interactions = [Interaction(2, np.array([4]), np.array([2]))]
    roles = ColumnRoles(
        np.arange(2, 5), np.array([1]), None, True, interactions=interactions
    )
    held = reduce_sample(sample, roles)
    assert reduce_sample(sample, replace(roles, penalized=np.arange(2, 5))) is held
    assert reduce_sample(sample, replace(roles, **change)) is not held
