"""The score's quantile from remembered scores, beside the whole product."""

from unittest import mock

import numpy as np
import pytest

from lavareg._numerics.tuning.score import Maxima


@pytest.mark.parametrize("kind", ["independent", "factor", "decaying", "scaled"])
def test_bounds_spare_products_and_change_no_digit(kind):
    rng, (n, p) = np.random.default_rng(0), (30, 4000)
    x = rng.normal(size=(n, p))
    x += rng.normal(size=(n, 2)) @ rng.normal(size=(2, p)) * (kind == "factor")
    x *= 0.8 ** np.arange(n)[:, None] if kind == "decaying" else 1
    x *= np.geomspace(1, 30, p) if kind == "scaled" else 1
    _, values, rows = np.linalg.svd(x / np.sqrt(n), full_matrices=False)
    columns, spectrum, normals = rows.T * values, values**2, rng.normal(size=(n, 300))
    maxima, grid = (
        Maxima(columns, spectrum, 0.05, 300),
        np.geomspace(1e3, 1e-4, 24) * spectrum[0],
    )
    with mock.patch.object(
        maxima, "_in_single_precision", wraps=maxima._in_single_precision
    ) as product:
        for lambda2 in grid:
            weights = lambda2 / (spectrum + lambda2)
            noise = weights[:, None] * normals
            expected = np.quantile(np.abs(columns @ noise).max(axis=0), 0.95)
            assert maxima.quantile(noise, weights) == pytest.approx(expected, rel=1e-12)
    assert product.call_count < (5 if kind == "independent" else 20)
