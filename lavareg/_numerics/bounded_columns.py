"""The columns on whose standardised coefficients the bias-aware bounds are put.

Standardising columns one by one gives some of them a meaningless scale. Both rules are ours.

- A *near duplicate*, such as the square of a calendar year beside the year, needs huge
  coefficients that cancel, which the bounds would rule out. It is replaced by its residual.
- An interaction with an *empty cell* is a tiny multiple of the target, and standardising would
  let its coefficient be huge. It gets the scale that it would have under random assignment.

Neither rule looks at the outcome, or changes the span of the columns.

Throughout, ``columns`` (width, m) has a row for each column of the design, net of the
unpenalised ones, such that the rows' inner products are the columns' mean products. ``floor``
(width,) has the mean square under which a column's residual is rounding error.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lavareg._numerics.linalg import (
    CHUNK_CELLS,
    find_duplicate_columns,
    row_squares,
    spans,
)
from lavareg._types import Floats, Ints

# A column is a near duplicate if so many earlier ones leave under this share of its variance.
_MOST_EARLIER = 3
_LEAST_UNEXPLAINED = 0.005
# With more columns than this and than rows, the first of those must explain this share.
_MANY_COLUMNS = 2000
_LEAST_FIRST_STEP = 0.3
# A residual with under this share of a column's mean square is rounding error.
_COLLINEAR = 1e-20
# Correlations give a partial variance only down to this share.
_LEAST_PARTIAL_VARIANCE = 1e-10
# Gains within this ratio are tied, and keys of the order that agree to so many decimals.
_TIE = 1e-9
_KEY_DECIMALS = 7
# Projections on so many random directions tell which columns are proportional.
_DIRECTIONS = 8
# Singular values of regressors below this share of the largest count as zero.
_RCOND = 1e-13


class BoundedColumns(NamedTuple):
    """The new columns, which are ``transform`` (width, width) times the old ones.

    ``std`` (width,) has what standardises each, and ``residualized`` those that were replaced.
    """

    transform: sparse.csr_array
    std: Floats
    residualized: Ints


class _Regression(NamedTuple):
    """Least squares of one ``column`` on the columns ``regressors``."""

    column: int
    regressors: Ints
    coef: Floats
    resid: Floats
    floor: float

    @classmethod
    def of(
        cls, columns: Floats, floor: Floats, column: int, regressors: Ints
    ) -> "_Regression":
        """Run the regression. Its ``floor`` adds up the rounding errors of all its columns."""
        own = columns[column]
        X = columns[regressors]
        norms = np.linalg.norm(X, axis=1)
        coef = np.linalg.lstsq(X.T / norms, own, rcond=_RCOND)[0] / norms
        errors = floor[column] + coef**2 @ floor[regressors] + _COLLINEAR * (own @ own)
        return cls(column, regressors, coef, own - coef @ X, float(errors))

    @property
    def is_exact(self) -> bool:
        """Whether the residual is rounding error."""
        return bool(self.resid @ self.resid <= self.floor)

    def replace_column(self, columns: Floats, floor: Floats) -> None:
        """Overwrite the column with its residual, and its floor with the residual's."""
        columns[self.column] = self.resid
        floor[self.column] = self.floor


def bounded_columns(
    columns: Floats,
    floor: Floats,
    penalized: Ints,
    target: int,
    mean_over_std: Floats,
    change_std: Floats | None,
) -> BoundedColumns:
    """Apply both rules to the ``penalized`` rows of ``columns``, and to ``floor``, in place.

    ``mean_over_std`` (width,) is of the columns as they were given. For an average effect,
    ``change_std`` has the standard deviation of each column's change with the variable, and
    the scale of an empty cell is that times the root mean square of the ``target``.
    """
    regressions: list[_Regression] = []
    least_std = np.zeros(len(columns))
    if change_std is not None:
        empty, regressions = _empty_cells(columns, floor, penalized, target, change_std)
        least_std[empty] = np.linalg.norm(columns[target]) * change_std[empty]
        penalized = np.setdiff1d(penalized, empty)
    order = _canonical_order(columns, penalized, target, mean_over_std)
    regressions += _near_duplicates(columns, floor, order, target)
    return BoundedColumns(
        transform=_transform(regressions, len(columns)),
        std=np.maximum(np.sqrt(row_squares(columns)), least_std),
        residualized=np.unique([each.column for each in regressions]).astype(int),
    )


def _transform(regressions: list[_Regression], width: int) -> sparse.csr_array:
    """Return the matrix that replaces columns by their residuals, one after the other."""
    transform = sparse.eye_array(width, format="lil")
    for each in regressions:
        # Subtract coef times the regressor's row, going through its non-zeros alone.
        for regressor, coef in zip(each.regressors, each.coef, strict=True):
            for at in transform.rows[regressor]:
                transform[each.column, at] -= coef * transform[regressor, at]
    return transform.tocsr()


def _empty_cells(
    columns: Floats, floor: Floats, penalized: Ints, target: int, change_std: Floats
) -> tuple[Ints, list[_Regression]]:
    """Find the interactions ``d * x`` whose target d is constant where x is not zero.

    There ``d * x`` is zero, or with the arms swapped a multiple of x. Once it is recoded, it
    is that plus a multiple of the target. Returns those columns, and for the second kind the
    regressions on x, whose residuals overwrite them in ``columns``: the multiples of the
    target. The interactions are the columns that change with d, so have a positive
    ``change_std``.
    """
    d = columns[target]
    changes = change_std[penalized] > 0
    interactions = penalized[changes]
    if d @ d <= floor[target] or not len(interactions):
        return interactions[:0], []
    multiples = columns @ d / (d @ d)
    unexplained = np.zeros(len(columns))
    for span in spans(*columns.shape):
        unexplained[span] = row_squares(columns[span] - np.outer(multiples[span], d))
    is_multiple = unexplained <= floor + _COLLINEAR * multiples**2 * (d @ d)
    empty = interactions[is_multiple[interactions]].tolist()

    # The controls come first, so that an interaction is matched with one if it can be.
    others = np.append(penalized[~changes], interactions)
    others = others[~is_multiple[others]]
    matches = _first_proportional(columns, others, d, multiples)
    on_margins = []
    for column, margin in zip(others, matches, strict=True):
        if change_std[column] > 0 and not change_std[margin] > 0:
            both = _Regression.of(columns, floor, column, np.array([margin, target]))
            _, coef_on_target = both.coef
            resid = coef_on_target * d
            if both.is_exact and resid @ resid > both.floor:
                empty.append(column)
                on_margin = both._replace(
                    regressors=both.regressors[:1], coef=both.coef[:1], resid=resid
                )
                on_margin.replace_column(columns, floor)
                on_margins.append(on_margin)
    return np.array(empty, int), on_margins


def _first_proportional(
    columns: Floats, among: Ints, d: Floats, multiples: Floats
) -> Ints:
    """For each column ``among`` some, return the first that is proportional to it, net of d.

    That may be itself. ``multiples`` has all columns' coefficients on d. The residuals are
    compared by their projections on a few random directions.
    """
    directions = np.random.default_rng(0).standard_normal((len(d), _DIRECTIONS))
    projected = (columns @ directions - np.outer(multiples, d @ directions))[among]
    projected /= np.linalg.norm(projected, axis=1, keepdims=True)
    duplicates = find_duplicate_columns(projected)
    if duplicates is None:
        return among
    firsts, _ = duplicates
    return among[firsts]


def _canonical_order(
    columns: Floats, penalized: Ints, target: int, mean_over_std: Floats
) -> Ints:
    """Order some columns by the data alone, so that neither position nor units matter.

    The least coefficient of variation comes first, which puts a positive variable before its
    powers and products. Among centred columns, the one most correlated with the target does.
    """
    products = np.abs(columns @ columns[target])[penalized]
    norms = np.sqrt(row_squares(columns))
    correlations = products / norms[penalized] / (norms[target] or 1.0)
    # lexsort sorts by the last key first.
    keys = np.round([correlations, np.abs(mean_over_std[penalized])], _KEY_DECIMALS)
    return penalized[np.lexsort(-keys)]


def _near_duplicates(
    columns: Floats, floor: Floats, order: Ints, target: int
) -> list[_Regression]:
    """Replace each near duplicate, in ``order``, by its residual on the fewest earlier columns.

    A column that those reproduce exactly, perhaps with the target, hides no direction of its
    own, and is left alone. That may show only once it has been replaced, as when a factor's
    base level has an empty cell: it is then put back. Returns the regressions.
    """
    correlations = _Correlations(columns[order])
    with_target = {target} if columns[target].any() else set()
    # For each replaced column, all those that went into its residual.
    involved: dict[int, set[int]] = {}

    def regressions_at(rank: int) -> list[_Regression]:
        """Replace a column as often as it takes, and return the regressions."""
        column = int(order[rank])
        original = columns[column].copy()
        original_floor = floor[column]
        found: list[_Regression] = []
        used: set[int] = set()
        # A residual may be a near duplicate in turn, as that of a cube is of the square's.
        while True:
            (chosen,), (unexplained,) = _forward_selection(
                correlations, np.array([rank])
            )
            if unexplained[-1] >= _LEAST_UNEXPLAINED:
                return found
            for regressor in order[chosen].tolist():
                used |= {regressor} | involved.get(regressor, set())
            every = np.array(sorted(used | with_target))
            if _Regression.of(columns, floor, column, every).is_exact:
                columns[column] = original
                floor[column] = original_floor
                correlations.replace(rank, original)
                involved.pop(column, None)
                return []
            needed = 1 + np.argmax(unexplained < _LEAST_UNEXPLAINED)
            regression = _Regression.of(columns, floor, column, order[chosen[:needed]])
            regression.replace_column(columns, floor)
            correlations.replace(rank, regression.resid)
            involved[column] = used
            found.append(regression)

    # Most columns are cleared in blocks, before any is replaced.
    ranks = correlations.worth_searching()
    suspects: list[int] = []
    for span in spans(len(ranks), len(order)):
        _, unexplained = _forward_selection(correlations, ranks[span])
        is_suspect = unexplained[:, -1] < _LEAST_UNEXPLAINED
        suspects += ranks[span][is_suspect].tolist()
    return [regression for rank in suspects for regression in regressions_at(rank)]


class _Correlations:
    """The correlations of some columns. They are stored, unless the design is very wide.

    The columns are given as rows, which are overwritten. A column's *rank* is its position.
    """

    def __init__(self, columns: Floats) -> None:
        columns /= np.sqrt(row_squares(columns))[:, None]
        self._unit = columns
        is_very_wide = len(columns) > max(columns.shape[1], _MANY_COLUMNS)
        self._stored = None if is_very_wide else columns @ columns.T

    def worth_searching(self) -> Ints:
        """Return the ranks of the columns that may be near duplicates.

        In a very wide design a search of all would take much longer than the fit. So there,
        one earlier column must explain a good part, which single precision can show.
        """
        ranks = np.arange(1, len(self._unit))
        if self._stored is not None:
            return ranks
        unit = self._unit.astype(np.float32)
        largest = np.zeros(len(unit))
        for span in spans(len(unit), len(unit), 8 * CHUNK_CELLS):
            block = unit[span] @ unit[: span.stop].T
            block[:, span] = np.tril(block[:, span], -1)  # Only earlier columns count.
            largest[span] = np.maximum(block.max(axis=1), -block.min(axis=1))
        return np.flatnonzero(largest**2 > _LEAST_FIRST_STEP)

    def between(self, ranks: Ints, count: int) -> Floats:
        """Return a new array of the correlations of some columns with the first ``count``."""
        if self._stored is None:
            return self._unit[ranks] @ self._unit[:count].T
        return self._stored[ranks, :count]

    def replace(self, rank: int, column: Floats) -> None:
        """Put another column in the place of one."""
        self._unit[rank] = column / np.linalg.norm(column)
        if self._stored is not None:
            with_others = self._unit @ self._unit[rank]
            self._stored[rank] = with_others
            self._stored[:, rank] = with_others


def _forward_selection(correlations: _Correlations, ranks: Ints) -> tuple[Ints, Floats]:
    """Choose earlier columns for each of b columns, one at a time, by the gain in R-squared.

    Returns their ranks, and ``1 - R**2`` after each step, both of shape (b, steps). The gain of
    a candidate x is ``cov(e, x)**2 / var(x)``, with the column e and x net of those chosen.
    Each step takes both net of one more, as a Cholesky factorisation would.
    """
    count = int(ranks.max())
    each = np.arange(len(ranks))
    covariances = correlations.between(ranks, count)
    is_earlier = np.arange(count) < ranks[:, None]
    variances = np.where(is_earlier, 1.0, 0.0)
    chosen = np.empty((len(ranks), _MOST_EARLIER), int)
    explained = np.empty(chosen.shape)
    factors: list[Floats] = []
    for step in range(_MOST_EARLIER):
        # An infinite variance rules out a candidate that is later, or already explained.
        variances[variances < _LEAST_PARTIAL_VARIANCE] = np.inf
        gains = covariances**2 / variances
        is_tied_for_best = gains >= gains.max(axis=1, keepdims=True) * (1 - _TIE)
        best = np.argmax(is_tied_for_best, axis=1)
        chosen[:, step] = best
        explained[:, step] = gains[each, best]
        if step + 1 < _MOST_EARLIER:
            std = np.sqrt(variances[each, best])[:, None]
            # Each candidate's covariance with the chosen column, net of those before.
            factor = correlations.between(best, count)
            for earlier in factors:
                factor -= earlier[each, best][:, None] * earlier
            factor /= std
            covariances -= factor * (covariances[each, best][:, None] / std)
            variances -= factor**2
            factors.append(factor)
    return chosen, 1 - explained.cumsum(axis=1)
