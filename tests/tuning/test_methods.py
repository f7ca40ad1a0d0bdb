"""The methods that choose penalties."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold, ShuffleSplit, TimeSeriesSplit

from lavareg import LavaRegression, lava
from tests.helpers import assert_same_fit, raw_model, residual_maker, simulate

METHODS = ["plugin", "sure", "cv", "cv-1se", "bic", "reml", "root"]
GRID = {"lambda1": [0.6, 0.2, 0.05], "lambda2": [np.inf, 2.0, 0.2]}


def plain_loop(y, x, splits, refit=None, **options):
    """Held-out errors from one separate model for each fold and pair of penalties."""
    errors = []
    for lambda2, lambda1 in itertools.product(GRID["lambda2"], GRID["lambda1"]):
        misses = []
        for train, test in splits:
            model = LavaRegression(y[train], x[train], **options)
            fit = model.fit(
                lambda1=lambda1, lambda2=lambda2, refit=refit, sigma=1, draws=20
            )
            misses += list(y[test] - x[test] @ fit.params)
        errors.append(np.mean(np.square(misses)))
    return errors


@pytest.mark.parametrize("refit", [None, "post", "joint"])
@pytest.mark.parametrize("shape", [(103, 8), (47, 15), (31, 50)])
@pytest.mark.parametrize("constant", [True, False])
def test_cross_validation_equals_a_plain_loop(shape, refit, constant):
    y, x = simulate(*shape, constant=constant)
    x[:, 2:] = x[:, 2:] * np.linspace(0.5, 3, len(y))[:, None] + 4
    labels = np.random.default_rng(0).integers(4, size=len(y))
    splits = [(labels != fold, labels == fold) for fold in range(4)]
    results = LavaRegression(y, x, unpenalized=[5]).fit(
        "cv", cv=labels, refit=refit, **GRID
    )
    expected = plain_loop(y, x, splits, refit, unpenalized=[5])
    assert_allclose(results.tuning.criterion, expected, rtol=1e-9)
    best = results.tuning.iloc[np.argmin(expected)]
    assert (results.lambda1, results.lambda2) == (best.lambda1, best.lambda2)


@pytest.mark.parametrize(
    "splitter",
    [TimeSeriesSplit(4), KFold(3), ShuffleSplit(3, random_state=0), KFold(45)],
)
def test_splitters(splitter):
    y, x = simulate(45, 5)
    results = LavaRegression(y, x).fit("cv", cv=splitter, **GRID)
    expected = plain_loop(y, x, list(splitter.split(x)))
    assert_allclose(results.tuning.criterion, expected, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:Left out 1 thin")
def test_thin_columns_are_judged_within_each_training_fold():
    y, x = simulate(120, 5)
    x[:, 4] = 0
    x[:6, 4] = [0.9, 1.0, 1.1, 0.95, 1.05, 1.0]
    labels = np.arange(120) % 3
    results = LavaRegression(y, x).fit("cv", cv=labels, **GRID)
    splits = [(labels != fold, labels == fold) for fold in range(3)]
    assert results.params[4] != 0
    assert_allclose(results.tuning.criterion, plain_loop(y, x, splits), rtol=1e-9)


def test_fold_labels_follow_rows_that_are_dropped_or_shuffled(df):
    df.loc[[3, 9], "x"] = np.nan
    labels = pd.Series(np.resize(list("pqr"), len(df)))
    complete = df.dropna()
    expected = lava("y ~ x + z", complete).fit(
        "cv", cv=labels[complete.index].to_numpy()
    )
    for cv in labels, labels.to_numpy(), labels.iloc[::-1], labels[complete.index]:
        found = lava("y ~ x + z", df).fit("cv", cv=cv)
        assert_allclose(found.tuning.criterion, expected.tuning.criterion)


@pytest.mark.parametrize("method", ["sure", "bic"])
@pytest.mark.parametrize("shape", [(70, 15), (30, 50)])
def test_criteria_equal_those_of_separate_fits(method, shape):
    model = LavaRegression(*simulate(*shape))
    results = model.fit(method, sigma=1.2, **GRID)
    df_penalty = 2 if method == "sure" else np.log(shape[0])
    for row in results.tuning.itertuples():
        fit = model.fit(lambda1=row.lambda1, lambda2=row.lambda2)
        expected = np.mean(fit.resid**2) + 1.44 * (df_penalty * fit.df / shape[0] - 1)
        assert (row.df, row.criterion) == pytest.approx((fit.df, expected))
        assert row.active == len(fit.active)
    assert results.df == pytest.approx(
        results.tuning.df[results.tuning.criterion.idxmin()]
    )


def test_one_standard_error_rule_takes_the_least_df_within_reach():
    model = LavaRegression(*simulate(80, 40))
    results = model.fit("cv-1se")
    table = results.tuning
    best = table.loc[table.criterion.idxmin()]
    within = table[table.criterion <= best.criterion + best.criterion_se]
    assert results.df == pytest.approx(within.df.min())
    assert results.df < model.fit("cv").df


def test_the_default_grids():
    y, x = simulate(40, 60, constant=False)
    table = raw_model(y, x).fit("sure").tuning
    spectrum = np.linalg.svd(x, compute_uv=False) ** 2 / 40
    lambda2 = table.lambda2.unique()
    assert lambda2[:2] == pytest.approx([np.inf, 100 * spectrum.max()])
    assert lambda2[-1] <= spectrum.min() / 100 < lambda2[-2]
    for _, path in table.groupby("lambda2"):
        assert path.active.iloc[0] == 0 < path.active.iloc[1]
        assert path.lambda1.iloc[-1] <= 0.01 * path.lambda1.iloc[0] * (1 + 1e-12)


@pytest.mark.parametrize("shape", [(60, 15), (30, 60)])
def test_root_lava_matches_a_convex_solver_and_ignores_scale(shape):
    y, x = simulate(*shape, constant=False)
    values, vectors = np.linalg.eigh(residual_maker(x, 2.0))
    half = (vectors * np.sqrt(values / len(y))) @ vectors.T

    def fit(outcome):
        results = raw_model(outcome, x).fit("root", lambda2=2.0, draws=20_000)
        loss = np.linalg.norm(half @ (outcome - x @ results.sparse_params))
        return results, results.lambda1 / (2 * loss)

    results, penalty = fit(y)
    assert fit(1e4 * y)[1] == pytest.approx(penalty, rel=1e-9)
    noise = half @ np.random.default_rng(1).normal(size=(len(y), 20_000))
    pivots = np.abs((half @ x).T @ noise).max(axis=0) / np.linalg.norm(noise, axis=0)
    assert penalty == pytest.approx(1.1 * np.quantile(pivots, 0.95), rel=0.015)

    delta = cp.Variable(shape[1])
    objective = cp.norm2(half @ (y - x @ delta)) + penalty * cp.norm1(delta)
    cp.Problem(cp.Minimize(objective)).solve(solver=cp.SCS, eps=1e-10)
    assert results.active
    assert_allclose(results.sparse_params, delta.value, atol=1e-6)


def test_reml_penalty_is_the_quantile_when_the_dense_part_is_noise():
    y, x = simulate(40, 60, constant=False)
    results = raw_model(y, x).fit("reml", draws=20_000)
    rng, k = np.random.default_rng(1), residual_maker(x, results.lambda2)
    dense = rng.normal(size=(60, 20_000)) / np.sqrt(40 * results.lambda2)
    noise = results.sigma * (x @ dense + rng.normal(size=(40, 20_000)))
    scores = np.abs(2 / 40 * x.T @ k @ noise).max(axis=0)
    assert results.lambda1 == pytest.approx(1.1 * np.quantile(scores, 0.95), rel=0.015)
    assert results.lambda1 > results.lambda1_plugin


@pytest.mark.parametrize("method", METHODS)
def test_the_same_call_gives_the_same_answer(method):
    y, x = simulate(60, 20)
    model, before = LavaRegression(y, x), np.random.get_state()[1].copy()  # noqa: NPY002
    first = model.fit(method)
    model.fit("cv", cv=3, seed=5)
    assert_array_equal(model.fit(method).params, first.params)
    assert_array_equal(LavaRegression(y, x).fit(method).params, first.params)
    one, other = (model.fit(method, seed=np.random.default_rng(3)) for _ in range(2))
    assert_same_fit(one, other, tol=0)
    assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


@pytest.mark.parametrize("method", METHODS)
def test_either_penalty_may_be_fixed_or_a_grid(method):
    model = LavaRegression(*simulate(60, 20))
    for name, grid in GRID.items():
        assert getattr(model.fit(method, **{name: 0.25}), name) == 0.25
        assert getattr(model.fit(method, **{name: grid[::-1]}), name) in grid


def test_a_choice_on_an_edge_is_noted_unless_it_is_a_limit():
    model = LavaRegression(*simulate(200, 10, small=0))

    def notes(**grids):
        return model.fit("sure", **grids).summary().extra_txt

    assert "lambda1 is the smallest" in notes(lambda1=[3, 2], lambda2=np.inf)
    assert "lambda2 is the largest" in notes(lambda1=np.inf, lambda2=[1e-6, 1e-7])
    assert "lambda2 is the smallest" in notes(lambda1=np.inf, lambda2=[np.inf, 50])
    assert "of its grid" not in notes(lambda1=0.15, lambda2=[np.inf, 1e-3])
    assert "of its grid" not in notes(lambda1=[90, 80], lambda2=1)


def test_cross_validation_survives_degenerate_folds():
    y, x = simulate(40, 6)
    labels = np.arange(40) // 10
    x[:, 3] = labels == 0
    y[labels > 0] = 2.0
    results = LavaRegression(y, x).fit("cv", cv=labels)
    assert np.isfinite(results.tuning.criterion).all()
