"""The solver on hard designs, judged by the original problem's conditions."""

import numpy as np
import pytest

from lavareg import LavaWarning
from lavareg._numerics import active_set
from lavareg._numerics.lasso import Lasso, SolverOptions
from tests.helpers import optimality_violation, raw_model, simulate


def lasso_data(xt, y, row_weights):
    scale = np.sqrt(row_weights)
    return active_set.LassoData(scale * y, scale, np.ascontiguousarray(xt))


def hard_design(kind, seed):
    rng = np.random.default_rng(seed)
    n, p = (150, 400) if kind == "large" else (40, 90)
    x = rng.normal(size=(n, p))
    if kind == "duplicates":
        x[:, 30:] = np.hstack([x[:, :30], -x[:, :30]])
    elif kind == "correlated":
        x = np.sqrt(0.999) * rng.normal(size=(n, 1)) + np.sqrt(0.001) * x
    elif kind == "sums":
        x[:, 10:] = x[:, :10] @ rng.integers(-1, 2, size=(10, p - 10))
    elif kind == "binary":
        x = (x > 1.3).astype(float)
    return x[:, :3] @ [3, -2, 1] + rng.normal(size=n), x


KINDS = ["duplicates", "correlated", "sums", "binary", "plain", "large"]


@pytest.mark.parametrize("lambda2", [np.inf, 1.0, 0.01])
@pytest.mark.parametrize("kind", KINDS)
def test_meets_its_tolerance(kind, lambda2):
    for seed in range(3):
        y, x = hard_design(kind, seed)
        model = raw_model(y, x)
        for lambda1 in 0.1, 1e-2, 1e-4:
            results = model.fit(lambda1=lambda1, lambda2=lambda2, sigma=1, draws=20)
            assert results.converged
            assert optimality_violation(y, x, results) <= 1e-7
        assert results.active


@pytest.mark.parametrize("kind", KINDS)
def test_the_fallback_alone_reaches_the_optimum(kind, monkeypatch):
    monkeypatch.setattr(active_set, "_PIVOT_STEPS", 0)
    y, x = hard_design(kind, 0)
    results = raw_model(y, x).fit(lambda1=1e-4, lambda2=np.inf, sigma=1)
    assert optimality_violation(y, x, results) <= 1e-7


def test_the_active_set_can_reach_the_rank():
    y, x = hard_design("plain", 0)
    assert len(raw_model(y, x).fit(lambda1=1e-4, lambda2=np.inf).active) == len(y)


def test_the_first_of_duplicated_columns_is_the_active_one():
    y, x = hard_design("duplicates", 0)
    assert max(raw_model(y, x).fit(lambda1=0.05, lambda2=2).active) < 30


def test_running_out_of_steps_is_reported():
    y, x = simulate(40, 90, constant=False)
    with pytest.warns(LavaWarning, match="did not converge") as caught:
        results = raw_model(y, x).fit(lambda1=0.01, lambda2=5, sigma=1, maxiter=2)
    assert caught[0].filename == __file__
    assert not results.converged
    assert results.kkt_violation == pytest.approx(optimality_violation(y, x, results))
    assert "did not converge" in results.summary().extra_txt


@pytest.mark.filterwarnings("ignore:The solver did not converge")
def test_a_tiny_penalty_gives_the_optimum_or_says_it_did_not():
    y, x = simulate(30, 80, constant=False)
    results = raw_model(y, x).fit(lambda1=1e-8, lambda2=np.inf)
    assert results.converged == (results.kkt_violation <= 1e-7)
    # The check itself rounds at 1e-14, which is 1e-6 of this penalty.
    assert optimality_violation(y, x, results) < 1e-4


def test_every_point_of_a_screened_path_is_optimal():
    rng = np.random.default_rng(0)
    dummies, numbers = rng.random((200, 60)) < 0.15, rng.normal(size=(200, 10)) + 1
    x = (dummies[:, :, None] * numbers[:, None, :]).reshape(200, -1)
    y = x[:, ::7] @ rng.normal(size=86) + rng.normal(size=200)
    lasso = Lasso(lasso_data(x.T, y, np.ones(200)), SolverOptions())
    lambda1s = lasso.lambda1_max * np.logspace(0, -3, 60)
    path = (each for some in lasso.path(lambda1s.tolist()) for each in some.solutions())
    for lambda1, solution in zip(lambda1s, path, strict=True):
        gradient = 2 * x.T @ (y - x[:, solution.support] @ solution.coef) / lambda1
        assert np.abs(gradient).max() <= 1 + 1e-7
        assert gradient[solution.support] == pytest.approx(np.sign(solution.coef), 1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_a_fine_path_agrees_with_its_points_solved_alone(kind):
    """Signs last for many of these steps, of which the solver checks only the ends."""
    y, x = hard_design(kind, 1)
    given = lasso_data(x.T, y, np.linspace(0.2, 1, len(y))), SolverOptions()
    lasso = Lasso(*given)
    lambda1s = (lasso.lambda1_max * np.logspace(0, -1.5, 300)).tolist()
    batches = list(lasso.path(lambda1s))
    assert max(len(segment.coefs) for each in batches for segment in each.segments) > 10
    path = [solution for each in batches for solution in each.solutions()]
    for lambda1, solution in list(zip(lambda1s, path, strict=True))[::13]:
        (alone,) = next(Lasso(*given).path([lambda1])).solutions()
        fitted, expected = (x[:, s.support] @ s.coef for s in (solution, alone))
        assert fitted == pytest.approx(expected, abs=1e-8)


def test_a_warm_start_lends_few_of_thousands_of_correlated_columns():
    rng = np.random.default_rng(0)
    x = rng.normal(size=30) + 0.03 * rng.normal(size=(3000, 30))
    y, lasso = x[0] + rng.normal(size=30), None
    for _ in range(2):
        lasso = Lasso(lasso_data(x, y, np.ones(30)), SolverOptions(), lasso)
        (batch,) = lasso.path([lasso.lambda1_max / 2])
        assert max(batch.violations) < 1e-7
        assert len(batch.columns) < 500
