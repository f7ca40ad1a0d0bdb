"""Average effects, and the overlap of the arms that they compare.

Let row i of D be the change in the design when a variable moves, or its derivative. With
shares s over the averaged rows, the average effect is ``c'theta`` for ``c = D's``.
`Recoding` makes that one column's coefficient, which any effect method estimates. In a logit or
Poisson model, c is the gradient of the average change in the mean.

If those rows are a sample, their average differs from the population's by about
``sum(s_i (tau_i - tau))``, where tau_i is row i's effect. Each row's term is added to its
score.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lavareg._numerics.columns import ColumnRoles, Recoding
from lavareg._numerics.effects.estimation import Estimand
from lavareg._numerics.rows.in_memory import Rows
from lavareg._numerics.rows.source import RowChunk
from lavareg._numerics.rows.sufficient_stats import SufficientStats
from lavareg._numerics.sparse_rows import as_dense
from lavareg._types import Floats, Ints

# A slope is taken at the middle of a one-sided difference only if the linear predictor there is
# this near to the row's own.
_MOST_SHIFT = 1e-4
# A column's mean change is zero if it is under this share of its mean absolute change.
_CANCELLED = 1e-12
# Keeps a division by zero finite.
_LEAST_DIVISOR = 1e-300
# Values within this ratio are tied.
_TIE = 1e-9


class Difference(NamedTuple):
    """The ``change`` in the moved columns, in some ``rows`` that have ``weights``.

    ``D = change / step``, where the step is 1 unless D is a derivative.
    """

    rows: Ints
    weights: Floats
    change: Floats
    step: Floats | float


def difference_sums(differences: Iterable[Difference], width: int) -> Floats:
    """Return the weighted column sums of D, ``abs(D)`` and ``D**2``, shape (3, width)."""
    sums = np.zeros((3, width))
    for _, weights, change, step in differences:
        shares = weights / step
        sums[0] += shares @ change
        sums[1] += shares @ np.abs(change, out=change)
        sums[2] += (shares / step) @ np.square(change, out=change)
    return sums


def change_std(means: Floats, columns: Ints, width: int) -> Floats:
    """Return the standard deviation of D, for each column of ``[exog, endog]``.

    ``means`` is `difference_sums` of the ``columns`` over the total weight. The result is zero
    for other columns, and where D is undefined in some rows.
    """
    variances = np.nan_to_num(means[2] - means[0] ** 2, posinf=0.0)
    return np.bincount(columns, np.sqrt(np.maximum(variances, 0.0)), width + 1)


def linear_estimand(
    roles: ColumnRoles, width: int, columns: Ints, orders: Ints, means: Floats
) -> Estimand | None:
    """Return the average of ``D @ theta[columns]`` as an estimand, or None if D averages zero.

    ``means`` is `difference_sums` over the total weight. ``orders`` has, for each of the
    ``columns``, the number of other variables in its term. Those of the lowest order that has
    an effect get no penalty, so it does not matter which of them is recoded.
    """
    c = np.where(np.abs(means[0]) > _CANCELLED * means[1], means[0], 0.0)
    size = means[1]
    if not c.any():
        return None
    lowest = orders <= orders[c != 0].min()
    # The most constant of those changes gives the best-conditioned recoding.
    constancy = np.where(lowest, np.abs(c) / np.maximum(size, _LEAST_DIVISOR), 0.0)
    column = int(columns[np.argmax(constancy >= constancy.max() * (1 - _TIE))])
    recoding = Recoding(column, np.bincount(columns, c, width))
    return Estimand(
        column, replace(roles.with_unpenalized(columns[lowest]), recoding=recoding)
    )


def sampling_scores(
    differences: Iterable[Difference],
    nobs: int,
    coef: Floats,
    average: float,
    total: float,
) -> Floats:
    """Return ``s_i (tau_i - tau)`` for each averaged row, and zero for others, shape (nobs,).

    ``tau = D coef`` has the given ``average``, over rows whose weights add up to ``total``.
    """
    scores = np.zeros(nobs)
    for rows, weights, change, step in differences:
        scores[rows] = weights / total * (change @ coef / step - average)
    return scores


class FittedMean(NamedTuple):
    """A logit or Poisson fit: theta, each row's linear predictor, and the family's functions.

    ``derivatives`` gives the first two of the ``mean`` in the linear predictor.
    """

    params: Floats
    linear: Floats
    mean: Callable[[Floats], Floats]
    derivatives: Callable[[Floats], tuple[Floats, Floats]]


class _MeanChange(NamedTuple):
    """Each of m rows' ``effects`` on the mean, and its derivative r in the linear predictor.

    Row i's gradient in theta is ``r_i Z_i``, plus row i of ``on_moved`` (m, moved).
    """

    effects: Floats
    r: Floats
    on_moved: Floats


def _change_in_mean(
    fit: FittedMean, linear: Floats, coef: Floats, start: Floats, D: Floats
) -> _MeanChange:
    """Return the change in the mean mu as the moved columns go from ``start`` to ``start + D``.

    Both are (m, moved), and ``start`` is net of the observed columns. With v the derivative of
    mu, the effect is ``mu_1 - mu_0``, and its gradient ``v_1 Z_1 - v_0 Z_0``.
    """
    end = start + D
    before = linear + start @ coef
    after = linear + end @ coef
    v_0, _ = fit.derivatives(before)
    v_1, _ = fit.derivatives(after)
    on_moved = v_1[:, None] * end - v_0[:, None] * start
    return _MeanChange(fit.mean(after) - fit.mean(before), v_1 - v_0, on_moved)


def _slope_of_mean(
    fit: FittedMean, linear: Floats, coef: Floats, start: Floats, D: Floats
) -> _MeanChange:
    """Return the slope of the mean at ``start``, where the moved columns have the slopes D.

    Shapes are as in `_change_in_mean`. By the chain rule, the effect is ``v D'theta``, and its
    gradient ``v D + v' (D'theta) Z``.
    """
    start = np.where(np.abs(start @ coef)[:, None] <= _MOST_SHIFT, start, 0.0)
    v, v_prime = fit.derivatives(linear + start @ coef)
    of_linear = D @ coef
    r = v_prime * of_linear
    return _MeanChange(v * of_linear, r, v[:, None] * D + r[:, None] * start)


def mean_estimand(
    linear: Estimand,
    columns: Ints,
    differences: Iterable[tuple[Difference, Floats]],
    total: float,
    fit: FittedMean,
    working: Rows,
    is_slope: bool,
) -> Estimand:
    """Return the average change m in a fitted mean, linearised on the ``working`` problem.

    m and its gradient c are the means, with shares s, of the rows' effects and gradients in
    `_change_in_mean` or `_slope_of_mean`.

    The estimate is ``m + c'(theta~ - theta)``, where a method estimates ``c'theta~``. The
    part of c that falls on the constant and fixed effects, with dummies G, is ``G'r`` for
    their r times s. Least squares estimates it with the weights
    ``b = W G (G'W G)^-1 G'r``, which leaves ``c - Z'b`` for the other columns. The fit's
    residuals are orthogonal to b, so b changes only the standard error.

    ``linear`` is the estimand of the same change in the linear predictor. Each of the
    ``differences`` comes with the moved columns at its start.
    """
    exog = working.exog
    coef = fit.params[columns]
    nobs = len(working.endog)
    shares, effects, r = np.zeros((3, nobs))
    contrast = np.zeros(exog.shape[1])
    of_rows = _slope_of_mean if is_slope else _change_in_mean
    for difference, start in differences:
        rows = difference.rows
        start = start - as_dense(exog[np.ix_(rows, columns)])
        D = difference.change / np.reshape(difference.step, (-1, 1))
        found = of_rows(fit, fit.linear[rows], coef, start, D)
        shares[rows] = difference.weights / total
        effects[rows] = found.effects
        r[rows] = shares[rows] * found.r
        contrast[columns] += shares[rows] @ found.on_moved
    assert working.weights is not None
    sqrt_w = np.sqrt(working.weights)
    remainder = sqrt_w * working.net_of_fixed_effects(r / sqrt_w)
    contrast += remainder @ exog
    if linear.roles.intercept is not None:
        contrast[linear.roles.intercept] = 0.0
    average = shares @ effects
    scores = shares * (effects - average)
    return Estimand(
        linear.column,
        replace(linear.roles, recoding=Recoding(linear.column, contrast)),
        lambda _: scores.__getitem__,
        extra_weights=r - remainder,
        constant=float(average - contrast @ fit.params),
    )


def overlap_sums(
    weight_coefs: Floats,
    cases: Sequence[tuple[int, int]],
    extra_weights: Sequence[Floats | None],
    chunk: RowChunk,
) -> Floats:
    """Return a chunk's weighted sums of ``[exog, 1, weight]``, shape (k, 5, columns + 2).

    Each of k estimates has a row of ``weight_coefs``, and its change and level in ``cases``.
    The five weightings are: the averaged rows; the first arm, by the sample's weights and by
    the estimate's; and the second arm likewise. The chunk's values are the design, the sample's
    weights, the levels and the arms.
    """
    exog, w, codes, arms = chunk.values
    A = (chunk.rows[:, :-1] @ weight_coefs.T).T * chunk.sqrt_w
    sums = []
    for a, (change, level), extra in zip(A, cases, extra_weights, strict=True):
        if extra is not None:  # The working response moves by 1 / v for each unit of y.
            a = (a + extra[chunk.positions]) * w / np.square(chunk.sqrt_w)
        in_arms = (each * arm for arm in arms[:, change].T for each in (w, a))
        V = np.array([w * (codes == level), *in_arms])
        sums.append(
            np.column_stack([V @ exog, V.sum(axis=1), np.square(V).sum(axis=1)])
        )
    return np.array(sums)


def overlap(sums: Floats, stats: SufficientStats) -> tuple[Floats, Floats]:
    """Return each arm's effective number of rows (2,), and the balance of all columns (4, p).

    ``sums`` is one estimate's `overlap_sums`. The effective number is Kish's,
    ``sum(a)**2 / sum(a**2)``, for the estimate's weights a in the arm. Balance is the arm's
    mean less that of the averaged rows, in standard deviations: for the first arm before
    and after weighting by a, and then for the second.
    """
    std = stats.std()[:-1]
    totals = sums[:, -2]
    squares = sums[:, -1]
    with np.errstate(divide="ignore", invalid="ignore"):
        means = sums[:, :-2] / totals[:, None]
        effective = np.nan_to_num(totals[2::2] ** 2 / squares[2::2])
        return effective, (means[1:] - means[0]) / np.where(std > 0, std, np.nan)
