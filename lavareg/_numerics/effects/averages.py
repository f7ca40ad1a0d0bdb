"""Average effects, and the overlap of the arms that they compare.

Let row i of D be the change in the design when a variable moves, or its derivative. With
shares s over the averaged rows, the average effect is ``c'theta`` for ``c = D's``.
`Recoding` makes that one column's coefficient, which any effect method estimates.

If those rows are a sample, their average differs from the population's by about
``sum(s_i (tau_i - tau))``, where ``tau = D theta``. Each row's term is added to its score.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from lavareg._numerics.columns import ColumnRoles, Recoding
from lavareg._numerics.effects.estimand import weights_on_rows
from lavareg._numerics.effects.estimation import Estimand
from lavareg._numerics.rows.in_memory import Rows
from lavareg._types import Floats, Ints, Mask


def average_estimand(
    roles: ColumnRoles,
    columns: Ints,
    orders: Ints,
    D: Floats,
    shares: Floats,
    rows: Ints,
    nobs: int,
) -> Estimand | None:
    """Return the average of ``D @ theta[columns]`` as an estimand, or None if D averages zero.

    D (len(rows), len(columns)) and ``shares`` cover the averaged ``rows``. ``orders`` has,
    for each of the ``columns``, the number of other variables in its term. Those of the
    lowest order that has an effect get no penalty, so it does not matter which of them is
    recoded.
    """
    means, size = shares @ D, shares @ np.abs(D)
    means[np.abs(means) <= 1e-12 * size] = 0.0
    if not means.any():
        return None
    width = (
        len(roles.penalized) + len(roles.unpenalized) + (roles.intercept is not None)
    )
    contrast = np.bincount(columns, means, width)
    lowest = orders <= orders[means != 0].min()
    # The most constant of those changes gives the best-conditioned recoding.
    constancy = np.where(lowest, np.abs(means) / np.maximum(size, 1e-300), 0.0)
    column = int(columns[np.argmax(constancy >= constancy.max() * (1 - 1e-9))])
    roles = replace(
        roles.with_unpenalized(columns[lowest]), recoding=Recoding(column, contrast)
    )
    return Estimand(
        column, roles, partial(_sampling_scores, columns, D, shares, rows, nobs)
    )


def _sampling_scores(
    columns: Ints, D: Floats, shares: Floats, rows: Ints, nobs: int, coef: Floats
) -> Floats:
    """Return ``s_i (tau_i - tau)`` for each averaged row, and zero for others, shape (n,)."""
    effects = D @ coef[columns]
    return np.bincount(rows, shares * (effects - shares @ effects), nobs)


def overlap(
    rows: Rows, weight_coef: Floats, arms: tuple[Mask, Mask], averaged: Ints
) -> tuple[Floats, Floats]:
    """Return each arm's effective number of rows (2,), and the balance of all columns (4, p).

    The effective number is Kish's, ``sum(a)**2 / sum(a**2)``, for the estimate's weights a
    in the arm. Balance is the arm's mean less that of the ``averaged`` rows, in standard
    deviations: for the first arm before and after weighting by a, and then for the second.
    """
    nobs, stats = len(rows.endog), rows.whole().stats
    a, w = np.empty(nobs), np.ones(nobs) if rows.weights is None else rows.weights
    for at, chunk in rows.chunks(clustered=False, hat=False):
        a[at] = weights_on_rows(weight_coef, chunk)
    absorbed = 0.0 if stats.fixed_effects_ss is None else stats.fixed_effects_ss
    std = np.sqrt((stats.sums_of_squares() + absorbed) / stats.total_weight)[:-1]
    groups = [
        np.bincount(averaged, w[averaged], nobs),
        *(v * arm for arm in arms for v in (w, a)),
    ]
    with np.errstate(divide="ignore", invalid="ignore"):
        means = np.array([each @ rows.exog / each.sum() for each in groups])
        effective = np.array([a[arm].sum() ** 2 / (a[arm] @ a[arm]) for arm in arms])
        return np.nan_to_num(effective), (means[1:] - means[0]) / np.where(
            std > 0, std, np.nan
        )
