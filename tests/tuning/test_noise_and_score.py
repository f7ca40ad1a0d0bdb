"""SURE, the plug-in penalty and the noise level, by simulation and by definition."""

import numpy as np
import pytest
from scipy.stats import norm

from lavareg import LavaRegression
from tests.helpers import raw_model, residual_maker, simulate


@pytest.mark.parametrize("shape", [(50, 20), (30, 60)])
def test_sure_is_unbiased_for_the_risk(shape):
    rng = np.random.default_rng(0)
    mean, x = simulate(*shape)

    def error(noise):
        model = LavaRegression(mean + noise, x)
        results = model.fit(lambda1=0.25, lambda2=1, sigma=0.8, draws=20)
        loss = np.mean((results.fittedvalues - mean) ** 2)
        # The last term has mean zero; removing it and pairing draws sharpens the test.
        return results.sure - loss - (np.mean(noise**2) - 0.8**2)

    errors = [
        (error(u) + error(-u)) / 2 for u in 0.8 * rng.normal(size=(750, len(mean)))
    ]
    standard_error = np.std(errors) / np.sqrt(len(errors))
    assert standard_error < 0.01
    assert abs(np.mean(errors)) < 3 * standard_error


@pytest.mark.parametrize("lambda2", [0.3, np.inf])
@pytest.mark.parametrize("shape", [(60, 20), (30, 70)])
def test_the_score_exceeds_its_quantile_one_time_in_twenty(shape, lambda2):
    y, x = simulate(*shape, constant=False)
    results = raw_model(y, x).fit(lambda2=lambda2, sigma=2, c=1, draws=20_000)
    noise = 2 * np.random.default_rng(1).normal(size=(len(y), 20_000))
    scores = np.abs(2 / len(y) * x.T @ residual_maker(x, lambda2) @ noise).max(axis=0)
    assert results.lambda1 == results.lambda1_plugin
    assert np.mean(scores > results.lambda1) == pytest.approx(0.05, abs=0.007)


def test_the_plugin_penalty_has_a_closed_form_for_orthonormal_columns():
    x = np.sqrt(50) * np.linalg.qr(np.random.default_rng(0).normal(size=(50, 8)))[0]
    results = raw_model(simulate(50, 2)[0], x).fit(lambda2=1, sigma=1, draws=50_000)
    quantile = norm.ppf((1 + 0.95 ** (1 / 8)) / 2)
    assert results.lambda1 == pytest.approx(1.1 * quantile / np.sqrt(50), rel=0.01)


def test_reml_finds_the_noise_where_the_iterated_lasso_overstates_it():
    models = [
        LavaRegression(*simulate(150, 100, seed, small=0.2)) for seed in range(10)
    ]
    assert np.mean([model.fit().sigma for model in models]) == pytest.approx(1, abs=0.1)
    assert np.mean([model.fit(sigma="lasso").sigma for model in models]) > 1.7


def test_the_iterated_lasso_ends_at_its_fixed_point():
    y, x = simulate(200, 30, small=0)
    results = LavaRegression(y, x).fit(lambda2=np.inf, sigma="lasso")
    std = np.sqrt((results.resid**2).sum() / results.df_resid)
    assert results.sigma == pytest.approx(std, rel=1e-4)
