"""The bounds of the paper's Section 3.5."""

import numpy as np
import pytest

from lavareg import bounds
from tests.helpers import raw_model, residual_maker, simulate


@pytest.mark.parametrize("lambda2", [0.1, 2, np.inf])
@pytest.mark.parametrize("shape", [(80, 20), (30, 90)])
def test_the_quantile_is_the_models_and_lies_below_the_union_bound(shape, lambda2):
    y, x = simulate(*shape, constant=False)
    quantile = bounds.score_quantile(x, lambda2, 1.5)
    assert raw_model(y, x).fit(lambda2=lambda2, sigma=1.5).lambda1 == pytest.approx(
        1.1 * quantile
    )
    assert quantile < bounds.union_bound(x, lambda2, 1.5) < 1.6 * quantile


def test_the_union_bound_as_printed_would_fail():
    x = np.sqrt(100) * np.eye(100)
    assert bounds.union_bound(x, 1) / np.sqrt(2) < bounds.score_quantile(x, 1)


def test_the_terms_follow_the_theorem_with_full_matrices():
    x = simulate(60, 10, constant=False)[1]
    beta, delta, k = np.full(10, 0.1), np.r_[3, -2, np.zeros(8)], residual_maker(x, 0.7)
    bound = bounds.deviation_bound(x, beta, delta, 0.7, 2, epsilon=0.1)
    smoother = np.linalg.eigvalsh(np.eye(60) - k)
    iota = np.sqrt(np.linalg.eigvalsh(x.T @ k @ x / 60)[0] / 2) / (1 + 1 / 1.1)
    expected = [
        8 * (1.1 * bounds.score_quantile(x, 0.7, 2) / iota) ** 2,
        32 * (x @ beta) @ k @ (x @ beta) / 60,
        16
        / 60
        * (np.linalg.norm(smoother) + smoother.max() * np.sqrt(2 * np.log(10))) ** 2,
        4 * np.mean((k @ x @ beta) ** 2),
    ]
    assert [bound.b1, bound.b2, bound.b3, bound.b4] == pytest.approx(expected)
    assert bound.value == pytest.approx(max(expected[:2]) + sum(expected[2:]))
    assert bound.probability == pytest.approx(0.85)


@pytest.mark.parametrize(("shape", "spike"), [((120, 30), 3), ((40, 80), 0)])
def test_the_deviation_bound_holds_as_often_as_it_promises(shape, spike):
    rng, x = np.random.default_rng(1), simulate(*shape, constant=False)[1]
    beta, delta = np.full(shape[1], 0.02), spike * (np.arange(shape[1]) == 0)
    bound, mean = bounds.deviation_bound(x, beta, delta, 0.5), x @ (beta + delta)
    losses = []
    for noise in rng.normal(size=(100, len(x))):
        fit = raw_model(mean + noise, x).fit(
            lambda1=bound.lambda1, lambda2=0.5, sigma=1, draws=20
        )
        losses.append(np.mean((fit.fittedvalues - mean) ** 2))
    assert np.mean(np.less(losses, bound.value)) >= bound.probability


def test_bad_arguments():
    x, ones = simulate(10, 20, constant=False)[1], np.ones(20)
    with pytest.raises(ValueError, match="Pass iota"):
        bounds.deviation_bound(x, ones, ones, 1)
    with pytest.raises(ValueError, match="20 entries"):
        bounds.deviation_bound(x, ones[1:], ones, 1, iota=1)
    with pytest.raises(ValueError, match="sigma must be"):
        bounds.union_bound(x, 1, sigma=-1)
    with pytest.raises(ValueError, match="lambda2 cannot be negative"):
        bounds.score_quantile(x, -1)
