"""Leave-one-out residuals equal those of fitting again without each row or cluster."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lavareg import LavaRegression, LavaWarning, lava
from tests.helpers import panel, simulate


def refitted(y, x, free, weights, results, rows):
    """Fit without some rows at the same support, signs, scales and n times lambda."""
    root = np.sqrt(weights / weights.mean())[:, None]
    left = (
        x * root - free * root @ np.linalg.lstsq(free * root, x * root, rcond=None)[0]
    )
    x = x / np.sqrt(np.square(left).mean(axis=0))
    sparse, n = np.asarray(results.sparse_params)[-x.shape[1] :], len(y)
    dense = x if np.isfinite(results.lambda2) else x[:, :0]
    joined, kept = np.hstack([free, x[:, sparse != 0], dense]), ~rows
    fixed = joined.shape[1] - dense.shape[1]
    ridge = np.append(np.zeros(fixed), np.full(dense.shape[1], n * results.lambda2))
    pull = np.zeros(joined.shape[1])
    if results.refit != "joint" and sparse.any():
        signs = np.sign(
            results.model.fit(
                lambda1=results.lambda1, lambda2=results.lambda2
            ).sparse_params
        )
        pull[free.shape[1] : fixed] = (
            n * results.lambda1 / 2 * np.asarray(signs)[np.asarray(signs) != 0]
        )
    design, outcome = (joined * root)[kept], (y * root[:, 0])[kept]
    solved = np.linalg.pinv(design.T @ design + np.diag(ridge), 1e-12) @ (
        design.T @ outcome - pull
    )
    if results.refit == "post":
        solved[:fixed] += np.linalg.lstsq(
            design[:, :fixed], outcome - design @ solved, rcond=None
        )[0]
    return (y - joined @ solved)[rows]


@pytest.mark.parametrize(
    "options",
    [
        {"lambda1": np.inf, "lambda2": 0.3},
        {"lambda1": 0.3, "lambda2": 0.5},
        {"lambda1": 0.3, "lambda2": 0.5, "refit": "joint"},
        {"lambda1": 0.3, "lambda2": 0.5, "refit": "post"},
        {"lambda1": 0.8, "lambda2": np.inf, "refit": "post"},
    ],
)
@pytest.mark.parametrize("width", [6, 50])
@pytest.mark.parametrize("side", ["none", "groups", "absorb", "both"])
def test_equal_fitting_again(options, width, side):
    y, x = simulate(40, width)
    weights, every = np.linspace(1, 3, 40), np.arange(40)
    groups = np.minimum(every * 7 % 13, 10) if side in ("groups", "both") else None
    absorb = every % 4 if side in ("absorb", "both") else None
    model = LavaRegression(
        y, x, unpenalized=1, weights=weights, groups=groups, absorb=absorb
    )
    results = model.fit(**options)
    free = x[:, :2] if absorb is None else np.column_stack([np.eye(4)[absorb], x[:, 1]])
    units, expected = every if groups is None else groups, np.empty(40)
    for unit in set(units):
        expected[units == unit] = refitted(
            y, x[:, 2:], free, weights, results, units == unit
        )
    assert results.active or np.isinf(results.lambda1)
    assert_allclose(results.loo_resid, expected, rtol=1e-6, atol=1e-8)
    assert results.loo_error == pytest.approx(np.average(expected**2, weights=weights))


def test_a_row_of_leverage_one_has_none(df):
    results = lava(
        "y ~ x + first", df.assign(first=df.index == 0), unpenalized="first"
    ).fit()
    assert list(df.index[results.loo_resid.isna()]) == [0]
    with pytest.warns(LavaWarning, match="omits 1 row"):
        assert results.loo_error == pytest.approx(np.square(results.loo_resid).mean())


@pytest.mark.parametrize("method", ["plugin", "average"])
def test_intervals_use_an_order_statistic(df, method):
    results = lava("y ~ x * g + z", df).fit(method)
    sizes, new = np.sort(results.loo_resid.abs()), df.tail(3)
    for alpha, rank in (0.1, 73), (1 / 3, 54), (0.0124, 80):
        frame = results.get_prediction(new).summary_frame(alpha)
        pd.testing.assert_series_equal(
            frame["mean"], results.predict(new), check_names=False
        )
        assert_allclose(frame.obs_ci_upper - frame["mean"], sizes[rank - 1])
        assert_allclose(frame["mean"] - frame.obs_ci_lower, sizes[rank - 1])
    with pytest.warns(LavaWarning, match="too few rows"):
        assert np.isinf(results.get_prediction().conf_int(obs=True, alpha=0.01)).all()


def test_intervals_cover_new_rows_of_known_clusters():
    data = panel(firms=500, years=4).dropna()
    results = lava(
        "y ~ d + x + z + g + k | firm + year",
        data[data.index % 4 != data.firm % 4],
        groups="firm",
    ).fit("average")
    new = data[data.index % 4 == data.firm % 4]
    frame = results.get_prediction(new, unseen="nan").summary_frame(0.1).dropna()
    assert (
        0.88
        < new.y[frame.index].between(frame.obs_ci_lower, frame.obs_ci_upper).mean()
        < 0.97
    )
