"""The restricted likelihood, against its definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space

from lavareg._numerics.columns import ColumnRoles
from lavareg._numerics.reduction import reduce
from lavareg._numerics.rows.in_memory import Rows
from lavareg._numerics.tuning.noise import restricted_likelihood
from tests.helpers import simulate


@pytest.mark.parametrize("shape", [(40, 10), (20, 45)])
@pytest.mark.parametrize("share", [0, 0.1, 0.7, 1])
def test_restricted_likelihood_is_the_density_of_error_contrasts(shape, share):
    y, x = simulate(*shape)
    n, p = shape
    fixed = int(share * min(p, n - 2))
    layout = ColumnRoles(np.arange(1, p + 1), np.zeros(0, int), 0, standardize=False)
    problem = reduce(Rows(x, y).whole().stats, layout)
    grid = np.array([0.05, 0.5, 5.0])
    deviance, variance = restricted_likelihood(problem, problem.Rt[:fixed].T, grid)

    contrasts = null_space(x[:, : fixed + 1].T)
    z, design, expected = contrasts.T @ y, contrasts.T @ x, []
    for lambda2 in grid:
        covariance = np.eye(len(z)) + design @ design.T / (n * lambda2)
        scale = z @ np.linalg.solve(covariance, z) / len(z)
        expected.append(
            (scale, len(z) * np.log(scale) + np.linalg.slogdet(covariance)[1])
        )
    assert_allclose(variance, [scale for scale, _ in expected])
    assert_allclose(
        np.diff(deviance), np.diff([value for _, value in expected]), atol=1e-10
    )
