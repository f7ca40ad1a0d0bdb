"""The bias from an omitted confounder (Cinelli and Hazlett 2020).

A confounder explains a share ``r2_y`` of the outcome's residual variance, and ``r2_d`` of the
treatment's. It biases a linear estimate ``a'y``, whose fit has the residuals e, by at most::

    |e| |a| * sqrt(r2_y * r2_d / (1 - r2_d))

For least squares that is attained. Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis
(2022) give the form in terms of the weights. With penalised controls, all its inputs are
estimates.
"""

from dataclasses import replace

import numpy as np

from lavareg._numerics.columns import ColumnRoles
from lavareg._numerics.effects.screening import residualized
from lavareg._numerics.linalg import column_basis, project_out
from lavareg._numerics.reduction import reduce_many
from lavareg._numerics.rows.sufficient_stats import SufficientStats
from lavareg._types import Floats, Ints


def confounding_bias(scale: float, r2_d: Floats, r2_y: Floats) -> Floats:
    """Return the most bias from a confounder with these partial R-squared.

    ``r2_d`` is with the treatment, and ``r2_y`` with the outcome. ``scale`` is the length of
    the fit's residuals times that of the estimator's weights.
    """
    return scale * np.sqrt(r2_y * r2_d / (1 - r2_d))


def robustness_value(distance: float, scale: float) -> float:
    """Return the common ``r2_d = r2_y`` at which the bias is ``distance``, or else 0.

    With ``f = distance / scale``, it is ``(sqrt(f**4 + 4 f**2) - f**2) / 2``, which is written
    here so that nothing cancels. ``scale`` is the length of the fit's residuals times that of
    the estimator's weights.
    """
    if distance <= 0:
        return 0.0
    return float(2 / (1 + np.sqrt(1 + 4 * (scale / distance) ** 2)))


def benchmark_r2(
    stats: SufficientStats,
    roles: ColumnRoles,
    target: int,
    benchmark: Ints,
    left_out: Ints,
) -> tuple[float, float] | None:
    """Return the partial R-squared of some controls with the target d, and with y given d.

    ``benchmark`` has the controls' positions. The other controls, but for those ``left_out``,
    are partialled out: by least squares, or by GLS if they are many. Returns None if the
    benchmark is collinear with those. If d is, both results are undefined, and NaN.
    """
    removed = [target, *benchmark, *left_out]
    roles = replace(
        roles,
        penalized=np.setdiff1d(roles.penalized, removed),
        unpenalized=np.setdiff1d(roles.unpenalized, removed),
    )
    outcome = -1
    problems, resids = reduce_many(
        stats, roles, None, [outcome, target, *benchmark.tolist()]
    )

    # With the outcome left off, the target is the response.
    (d, *columns), _ = residualized(problems[1:], resids[1:])
    if not d.any():
        return np.nan, np.nan
    basis = column_basis(np.transpose(columns))
    if not basis.size:
        return None
    with_target = float(np.square(d @ basis).sum())  # As d has unit length.

    (y, d, *columns), _ = residualized(problems, resids)
    y_given_d = project_out(d[:, None], y)
    if not y_given_d.any():
        return with_target, 0.0
    columns_given_d = project_out(d[:, None], np.transpose(columns))
    explained = np.square(y_given_d @ column_basis(columns_given_d)).sum()
    return with_target, float(explained / (y_given_d @ y_given_d))


def multiples_of_benchmark(
    r2_d: float, r2_y: float, k: Floats
) -> tuple[Floats, Floats]:
    """Return both R-squared of a confounder that is k times as strong as a benchmark.

    ``r2_d`` and ``r2_y`` are the benchmark's partial R-squared with the treatment and the
    outcome, and the results are in that order too. They are Cinelli and Hazlett's bounds (their
    Section 4.4, which defines eta). They are NaN where the confounder would explain all of the
    treatment, and the outcome's is at most 1.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        of_d = k * r2_d / (1 - r2_d)
        of_d = np.where(of_d < 1, of_d, np.nan)
        # The confounder's partial R-squared with the benchmark, given the treatment.
        with_benchmark = of_d * r2_d / (1 - k * r2_d)
        eta_squared = (np.sqrt(k) + np.sqrt(with_benchmark)) ** 2 / (1 - with_benchmark)
        of_y = eta_squared * r2_y / np.float64(1 - r2_y)
    return of_d, np.minimum(of_y, 1.0)
