"""The Gaussian sequence model."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

from lavareg import LavaWarning, sequence
from tests.helpers import raw_model

ESTIMATORS = ["lava", "post-lava", "lasso", "post-lasso", "ridge", "elastic-net", "ml"]


def test_reference_risks():
    found = [sequence.risk(0.4, 0.7, 0.9, 0.6, name) for name in ESTIMATORS]
    expected = [0.244794476283, 0.366160259293, 0.227452673516, 0.480162428372]
    assert_allclose(found, [*expected, 0.21390625, 0.145691785518, 0.49], atol=1e-12)


@pytest.mark.parametrize("z", [-3, -0.9, 0.2, 1.3])
def test_shrinkage_solves_the_penalised_problems(z):
    def argmin(objective):
        options = {"xatol": 1e-10, "fatol": 1e-15}
        return optimize.minimize(
            objective, [1, 1], method="Nelder-Mead", options=options
        ).x

    parts = argmin(lambda v: (z - v.sum()) ** 2 + 0.6 * v[0] ** 2 + 0.9 * abs(v[1]))
    net = argmin(
        lambda v: (z - v[0]) ** 2 + 0.6 * v[0] ** 2 + 0.9 * abs(v[0]) + v[1] ** 2
    )
    assert sequence.shrink(z, 0.9, 0.6) == pytest.approx(parts.sum(), abs=1e-6)
    assert sequence.shrink(z, 0.9, 0.6, "elastic-net") == pytest.approx(
        net[0], abs=1e-6
    )


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_risk_matches_quadrature(estimator):
    penalties = [
        (0.9, 0.6),
        (0, 2),
        (3, 0),
        (np.inf, 0.2),
        (1, np.inf),
        (14, 5),
        (1e-6, 1e6),
    ]
    for (theta, sigma), (lambda1, lambda2) in itertools.product(
        [(0, 1), (-2.5, 0.3), (7, 1), (300, 2)], penalties
    ):

        def loss(e, theta=theta, sigma=sigma, given=(lambda1, lambda2, estimator)):
            error = sequence.shrink(theta + sigma * e, *given) - theta
            return error**2 * stats.norm.pdf(e)

        kinks = np.array([1, 1 + 1 / lambda2 if lambda2 else 1]) * lambda1 / 2
        cuts = np.clip((np.append(kinks, -kinks) - theta) / sigma, -20, 20)
        ends = np.union1d(cuts, np.arange(-20, 21))
        expected = sum(
            integrate.fixed_quad(loss, *pair, n=20)[0]
            for pair in itertools.pairwise(ends)
        )
        found = sequence.risk(theta, sigma, lambda1, lambda2, estimator)
        assert found == pytest.approx(expected, rel=1e-9, abs=1e-30)


def test_limits_and_broadcasting():
    z = np.linspace(-3, 3, 13)
    assert_allclose(sequence.shrink(z, 1, np.inf), sequence.shrink(z, 1, 7, "lasso"))
    assert_allclose(sequence.shrink(z, np.inf, 1), z / 2)
    assert_allclose(sequence.shrink(z, np.inf, np.inf), 0)
    for penalties in (0, 0), (0, np.inf), (np.inf, 0):
        assert_allclose(sequence.shrink(z, *penalties), z)
    for name in ESTIMATORS:
        surface = sequence.risk(z, 1, [[0.5], [2]], [1, 3, np.inf], name)
        assert surface.shape == (2, 3)
        assert surface[1, 1] == pytest.approx(
            sum(sequence.risk(t, 1, 2, 3, name) for t in z)
        )


def test_sure_is_unbiased():
    theta = np.array([3, 0.2, -0.4, 0, 1])
    z = theta + 0.5 * np.random.default_rng(0).normal(size=(200_000, 5))
    expected = sequence.risk(theta, 0.5, [0.8, np.inf], 1.5)
    assert_allclose(sequence.sure(z, 0.5, [0.8, np.inf], 1.5), expected, atol=0.01)


def test_agrees_with_the_regression_on_an_orthonormal_design():
    rng, n, p = np.random.default_rng(0), 50, 12
    x = np.sqrt(n) * np.linalg.qr(rng.normal(size=(n, p)))[0]
    y = x @ np.linspace(-1, 1, p) + 2 * rng.normal(size=n)
    z, model = x.T @ y / n, raw_model(y, x)
    results = model.fit(lambda1=0.6, lambda2=1.5, sigma=2)
    assert 0 < len(results.active) < p
    assert_allclose(results.params, sequence.shrink(z, 0.6, 1.5))
    post = model.fit(lambda1=0.6, lambda2=1.5, refit="post")
    assert_allclose(post.params, sequence.shrink(z, 0.6, 1.5, "post-lava"))
    # The regression's SURE also has the residual outside the design, less its mean.
    outside = np.mean((y - x @ z) ** 2) - 4 * (n - p) / n
    assert results.sure == pytest.approx(
        sequence.sure(z, 2 / np.sqrt(n), 0.6, 1.5) + outside
    )


@given(
    spikes=st.lists(st.floats(-40, 40), max_size=3),
    floor=st.sampled_from([0, 0.05, 0.5, 1, 4]),
    count=st.integers(1, 40),
    sigma=st.sampled_from([0.1, 1]),
)
def test_oracles_beat_a_fine_grid_and_lava_beats_its_limits(
    spikes, floor, count, sigma
):
    theta = sigma * np.append(np.round(spikes, 2), np.full(count, floor))
    sizes, counts = np.unique(theta, return_counts=True)
    grid, best = np.r_[0, np.geomspace(1e-3, 1e3, 150), np.inf], {}
    for name in ESTIMATORS:
        best[name] = sequence.risk(
            theta, sigma, *sequence.oracle_penalties(theta, sigma, name), name
        )
        each = sequence.risk(
            sizes[:, None], sigma, sigma * grid[:, None, None], grid[:, None], name
        )
        assert best[name] <= (each @ counts).min() * (1 + 1e-9)
    assert best["lava"] <= min(best["lasso"], best["ridge"]) * (1 + 1e-12)


def test_plugin_penalties():
    lambda1, lambda2 = sequence.plugin_penalties(np.full(100, 0.2), 0.1)
    assert 200 * stats.norm.sf(lambda1 / 2, scale=0.1) == pytest.approx(0.05)
    assert lambda2 == pytest.approx(0.25)
    assert sequence.plugin_penalties([0, 0], 1)[1] == np.inf


def test_the_relative_risk_bound_says_which_conditions_fail():
    beta, delta = np.full(2**16, 0.5), 2.5 * (np.arange(2**16) == 0)
    with pytest.warns(LavaWarning, match="not guaranteed.*33 sigma"):
        bound = sequence.relative_risk_bound(beta, delta, 1, alpha=0.5)
    assert len(bound.failed_conditions) == 1
    assert bound.value == pytest.approx(
        0.2 + 27 / 2**16 + 2 / np.sqrt(2 * np.pi) * 11.5
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sequence.risk(1, -1, 1, 1), "sigma must be a positive"),
        (lambda: sequence.sure([1], -1, 1, 1), "sigma must be a positive"),
        (lambda: sequence.oracle_penalties([1], 0), "sigma must be a positive"),
        (lambda: sequence.shrink(1, -1, 1), "lambda1 cannot be negative"),
        (lambda: sequence.risk(1, 1, 1, np.nan), "lambda2 cannot be negative or NaN"),
        (lambda: sequence.shrink(1, 1, 1, "scad"), "estimator must be one of"),
        (lambda: sequence.oracle_penalties([1], 1, "scad"), "estimator must be one of"),
        (lambda: sequence.risk(np.nan, 1, 1, 1), "theta must hold finite"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
