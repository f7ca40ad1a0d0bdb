"""Approximations to leave-one-out residuals and their quantiles."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lavareg import lava
from lavareg._numerics import diagnostics, smoother
from lavareg._numerics.rows.source import RowChunk


def test_many_rows_round_the_intervals_up_a_little(df, monkeypatch):
    model = lava("y ~ x + z", df)
    exact = model.fit().get_prediction().conf_int(obs=True)
    monkeypatch.setattr(diagnostics, "_MOST_EXACT", 10)
    ratio = np.diff(model.fit().get_prediction().conf_int(obs=True)) / np.diff(exact)
    assert ((ratio > 1) & (ratio < 1.0003)).all()


@pytest.mark.parametrize("outlier", [1.0, 30.0, 1e4])
def test_the_series_gives_each_cluster_s_solve_or_gives_way(outlier, monkeypatch):
    rng = np.random.default_rng(0)
    bounds = np.append(0, np.cumsum(rng.integers(1, 9, 1500)))
    rows, y = rng.normal(size=(bounds[-1], 5)), rng.normal(size=bounds[-1])
    rows[7, 0] *= outlier
    rows = (rows - rows.mean(axis=0)) * np.logspace(-6, 6, 5)
    mapping = np.linalg.inv(np.linalg.qr(rows, mode="r"))
    block = RowChunk(rows, bounds, np.full((len(y), 1), len(y) ** -0.5))
    root = np.hstack([rows @ mapping, block.fixed_effects_factor])
    residual = y - root @ (y @ root)
    expected = [
        np.linalg.solve((1 + smoother.JITTER) * np.eye(len(own)) - own @ own.T, left)
        for own, left in zip(
            *(np.split(x, bounds[1:-1]) for x in (root, residual)), strict=True
        )
    ]
    if outlier == 1:
        monkeypatch.delattr(smoother, "loo_residuals")
    found = smoother.loo_residuals_factored(block, mapping, residual)
    assert_allclose(found, np.concatenate(expected), rtol=1e-10, atol=1e-12)
