"""The fit at given penalties, against independent computations."""

import json

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso, Ridge

from lavareg import LavaRegression
from tests.helpers import (
    FIXTURES,
    assert_same_fit,
    optimality_violation,
    raw_model,
    residual_maker,
    simulate,
)

SHAPES = [(60, 12), (25, 60)]


@pytest.mark.parametrize("case", json.loads((FIXTURES / "fits.json").read_text()))
def test_matches_quadrupen_and_the_papers_sure(case):
    data = pd.read_csv(FIXTURES / case["data"])
    results = raw_model(data.y, data.drop(columns="y")).fit(
        lambda1=case["lambda1"], lambda2=case["lambda2"], sigma=0.5
    )
    assert_allclose(results.params, case["params"], atol=1e-7, rtol=0)
    assert results.active == case["active"]
    assert results.df == pytest.approx(case["df"], abs=1e-7)
    assert results.sure == pytest.approx(case["sure"], abs=1e-7)


@pytest.mark.parametrize(
    ("lambda1", "lambda2", "sparse", "dense", "df", "sure", "post"),
    [
        (1, 1, 2, 0.5, 2, 1.25, 3),
        (4, 1, 0, 1.5, 1.5, 3, 1.5),
        (1, np.inf, 2.5, 0, 2, 1.25, 3),
    ],
)
def test_a_case_on_paper(lambda1, lambda2, sparse, dense, df, sure, post):
    model = LavaRegression([6, 8, 12, 14], [[1, -1], [1, -1], [1, 1], [1, 1]])
    penalties = {"lambda1": lambda1, "lambda2": lambda2, "sigma": 1}
    results = model.fit(**penalties)
    found = [
        results.sparse_params[1],
        results.dense_params[1],
        results.df,
        results.sure,
    ]
    assert_allclose(found, [sparse, dense, df, sure], atol=1e-12)
    assert_allclose(model.fit(**penalties, refit="post").params, [10, post])


@pytest.mark.parametrize("shape", SHAPES)
def test_matches_a_generic_convex_solver(shape):
    y, x = simulate(*shape)
    n, p = shape
    results = LavaRegression(y, x, unpenalized=[3]).fit(lambda1=0.2, lambda2=0.7)

    free, penalized = x[:, [0, 3]], np.delete(x, [0, 3], axis=1)
    scale = (penalized - free @ np.linalg.lstsq(free, penalized, rcond=None)[0]).std(0)
    gamma, beta, delta = cp.Variable(2), cp.Variable(p - 1), cp.Variable(p - 1)
    loss = cp.sum_squares(y - free @ gamma - (penalized / scale) @ (beta + delta)) / n
    cp.Problem(
        cp.Minimize(loss + 0.7 * cp.sum_squares(beta) + 0.2 * cp.norm1(delta))
    ).solve(solver=cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    assert results.active
    assert_allclose(results.params[[0, 3]], gamma.value, atol=1e-6)
    assert_allclose(
        np.delete(results.sparse_params, [0, 3]), delta.value / scale, atol=1e-6
    )
    assert_allclose(
        np.delete(results.dense_params, [0, 3]), beta.value / scale, atol=1e-6
    )


@given(
    n=st.integers(8, 40),
    p=st.integers(2, 60),
    lambda1=st.floats(0.01, 2),
    lambda2=st.floats(0.01, 50),
)
def test_optimality_conditions_and_the_huber_bound(n, p, lambda1, lambda2):
    y, x = simulate(n, p, seed=n * p, constant=False)
    results = raw_model(y, x).fit(lambda1=lambda1, lambda2=lambda2)
    assert optimality_violation(y, x, results) < 1e-7
    bound = lambda1 / (2 * lambda2)
    assert np.abs(results.dense_params).max() <= bound * (1 + 1e-7)
    assert_allclose(np.abs(results.dense_params[results.active]), bound, rtol=1e-7)


@pytest.mark.parametrize("refit", [None, "post", "joint"])
@pytest.mark.parametrize("shape", SHAPES)
def test_df_is_the_divergence_of_the_fit(shape, refit):
    y, x = simulate(*shape)

    def fit(outcome):
        model = LavaRegression(outcome, x, unpenalized=[4])
        return model.fit(lambda1=0.2, lambda2=1.5, sigma=1, refit=refit, draws=20)

    base, step = fit(y), 1e-6
    slopes = [
        (fit(y + step * unit).fittedvalues - base.fittedvalues) @ unit / step
        for unit in np.eye(len(y))
    ]
    assert base.active
    assert base.df == pytest.approx(sum(slopes), abs=1e-5)
    assert (base.df_model, base.df_resid) == (base.df - 1, len(y) - base.df)


def test_orthonormal_design_gives_the_shrinkage_function():
    rng = np.random.default_rng(0)
    x = np.sqrt(40) * np.linalg.qr(rng.normal(size=(40, 10)))[0]
    y = x @ np.linspace(-2, 2, 10) + rng.normal(size=40)
    z, k = x.T @ y / 40, 0.8 / 1.8
    soft = np.sign(z) * np.maximum(np.abs(z) - 0.9 / (2 * k), 0)
    results = raw_model(y, x).fit(lambda1=0.9, lambda2=0.8)
    assert 0 < len(results.active) < 10
    assert_allclose(results.params, (1 - k) * z + k * soft, atol=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_limits_are_lasso_and_ridge(shape):
    y, x = simulate(*shape)
    model = raw_model(y, x)
    lasso = model.fit(lambda1=0.3, lambda2=np.inf)
    peer = Lasso(alpha=0.15, tol=1e-14, max_iter=100_000).fit(x[:, 1:], y)
    assert_allclose(lasso.params, [peer.intercept_, *peer.coef_], atol=1e-9)
    assert not lasso.dense_params.any()
    assert lasso.df == pytest.approx(1 + np.count_nonzero(peer.coef_))
    ridge = model.fit(lambda1=np.inf, lambda2=0.4)
    peer = Ridge(alpha=0.4 * len(y)).fit(x[:, 1:], y)
    assert_allclose(ridge.params, [peer.intercept_, *peer.coef_], atol=1e-11)
    assert ridge.active == []


@pytest.mark.parametrize(
    "zero", [{"lambda1": 0}, {"lambda2": 0}, {"lambda1": 0, "lambda2": 0}]
)
def test_a_zero_penalty_is_least_squares_or_an_error(zero):
    y, x = simulate(50, 6)
    results, ols = LavaRegression(y, x).fit(**zero), sm.OLS(y, x).fit()
    assert_allclose(results.params, ols.params, atol=1e-11)
    assert (results.df, results.rsquared) == pytest.approx((7, ols.rsquared))
    with pytest.raises(ValueError, match="full column rank"):
        LavaRegression(*simulate(10, 20)).fit(**zero)


def test_least_squares_stays_accurate_on_an_ill_conditioned_design():
    rng = np.random.default_rng(0)
    x = np.vander(rng.uniform(0, 1, 200), 12, increasing=True)
    y = np.sin(6 * x[:, 1]) + 0.1 * rng.normal(size=200)
    basis = np.linalg.qr(x)[0]
    fitted = LavaRegression(y, x).fit(lambda2=0).fittedvalues
    assert_allclose(fitted, basis @ (basis.T @ y), atol=1e-7)


@pytest.mark.parametrize("shape", SHAPES)
def test_refits_follow_their_definitions(shape):
    y, x = simulate(*shape, constant=False)
    model, penalties = raw_model(y, x), {"lambda1": 0.3, "lambda2": 1.0}
    plain = model.fit(**penalties)
    chosen, k = x[:, plain.active], residual_maker(x, 1.0)

    post = model.fit(**penalties, refit="post")
    assert_allclose(post.dense_params, plain.dense_params, atol=1e-12)
    expected = np.linalg.lstsq(chosen, y - x @ plain.dense_params, rcond=None)[0]
    assert_allclose(post.sparse_params[plain.active], expected, atol=1e-10)

    joint = model.fit(**penalties, refit="joint")
    expected = np.linalg.solve(chosen.T @ k @ chosen, chosen.T @ k @ y)
    assert_allclose(joint.sparse_params[plain.active], expected, atol=1e-10)
    assert_allclose(joint.resid, k @ (y - chosen @ expected), atol=1e-10)
    for refit in post, joint:
        assert np.isnan(refit.sure)
        assert "no SURE" in refit.summary(details=True).extra_txt
        assert refit.rsquared == pytest.approx(1 - (refit.resid**2).sum() / (y @ y))


@given(seed=st.integers(0, 10_000), wide=st.booleans())
def test_the_order_of_rows_does_not_matter(seed, wide):
    y, x = simulate(*SHAPES[wide], seed=seed)
    order = np.random.default_rng(seed).permutation(len(y))
    assert_same_fit(
        LavaRegression(y, x).fit(), LavaRegression(y[order], x[order]).fit()
    )


@given(seed=st.integers(0, 10_000), wide=st.booleans(), power=st.integers(-14, 14))
def test_units_do_not_matter(seed, wide, power):
    y, x = simulate(*SHAPES[wide], seed=seed)
    units = 10.0 ** np.random.default_rng(seed).integers(-14, 15, x.shape[1])
    base = LavaRegression(y, x).fit()
    scaled = LavaRegression(y * 10.0**power, x * units).fit()
    assert_allclose(scaled.params * units / 10.0**power, base.params, atol=1e-8)
    assert (scaled.active, scaled.df) == (base.active, pytest.approx(base.df))
