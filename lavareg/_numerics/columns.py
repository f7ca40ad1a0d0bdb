"""Interactions net of their margins: a linear map of the columns, applied to the factor."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lavareg._types import Floats, Ints, Mask

_BATCH_CELLS = 2**21
# Of an interaction's spread, this share may survive although its margins explain it.
_LEFTOVER = 1e-10


class Interaction(NamedTuple):
    """A term's order, its columns, and those of all the terms that it contains."""

    order: int
    columns: Ints
    margins: Ints


def remove_margins(
    columns: Floats, interactions: Sequence[Interaction], usable: Mask, noise: Floats
) -> sparse.csr_array:
    """Replace the usable rows of ``columns`` by residuals, in place, lowest order first.

    Those with nothing left become unusable. Returns ``M``, such that the new rows
    are ``M`` times the old.
    """
    mapping = sparse.eye_array(len(columns), format="csr")
    for order in sorted({each.order for each in interactions}):
        alike = defaultdict(list)
        for each in (each for each in interactions if each.order == order):
            own, margins = (at[usable[at]] for at in (each.columns, each.margins))
            if len(own) and len(margins):
                alike[len(own), len(margins)].append((own, margins))
        entries = []
        for shape, pairs in alike.items():
            step = max(1, _BATCH_CELLS // (sum(shape) * columns.shape[1]))
            for start in range(0, len(pairs), step):
                own, margins = map(
                    np.array, zip(*pairs[start : start + step], strict=True)
                )
                loadings = _regress(columns, own, margins, usable, noise)
                where = np.broadcast_arrays(own[:, :, None], margins[:, None], loadings)
                entries.append([each.ravel() for each in where])
        if entries:
            rows, parents, values = map(np.concatenate, zip(*entries, strict=True))
            mapping -= (
                sparse.csr_array((values, (rows, parents)), mapping.shape) @ mapping
            )
    return mapping


def _regress(
    columns: Floats, own: Ints, margins: Ints, usable: Mask, noise: Floats
) -> Floats:
    """Regress a batch of terms of one shape on their margins, and return the loadings."""
    left, parents = columns[own], columns[margins]
    norms = np.linalg.norm(parents, axis=2)
    parents /= norms[:, :, None]
    across = parents.transpose(0, 2, 1)
    inverse = np.linalg.pinv(parents @ across, 1e-12, hermitian=True)
    floor = noise[own] + _LEFTOVER**2 * np.square(left).sum(axis=2)
    loadings = np.zeros((*own.shape, margins.shape[1]))
    for _ in range(2):  # The second round wins back what the cross-product lost.
        step = left @ across @ inverse
        left -= step @ parents
        loadings += step
    loadings /= norms[:, None]
    floor += (loadings**2 @ noise[margins][:, :, None])[:, :, 0]
    columns[own], usable[own] = left, np.square(left).sum(axis=2) > floor
    return loadings


@dataclass(frozen=True)
class ColumnRoles:
    """The part that each column of ``exog`` plays.

    ``intercept`` is the position of the constant column, and is in neither list.
    ``rounding`` is the relative error of each column of ``[exog, endog]`` that arrived
    in under 64 bits. A column with ``penalty_factor`` of ``f`` pays ``f`` times ``lambda1`` and
    its square times ``lambda2``. ``interactions`` are taken net of their margins.
    ``kept_thin`` lists the columns that stay although they are thin.
    """

    penalized: Ints
    unpenalized: Ints
    intercept: int | None
    standardize: bool
    rounding: Floats | None = None
    penalty_factor: Floats | None = None
    interactions: Sequence[Interaction] = ()
    kept_thin: tuple[int, ...] = ()

    def left_out_as_thin(self, thin: Mask | None) -> Ints:
        """Return the penalised columns that a mask flags, but for those to be kept."""
        if thin is None:
            return self.penalized[:0]
        flagged = self.penalized[thin[self.penalized]]
        return flagged[~np.isin(flagged, self.kept_thin)]

    def keeping_thin(self, columns: Ints | Sequence[int]) -> "ColumnRoles":
        """Keep some more thin columns."""
        kept = sorted({*self.kept_thin, *map(int, columns)})
        return replace(self, kept_thin=tuple(kept))

    def orders(self, columns: Ints) -> Ints:
        """Return the order of the term of each of some columns."""
        orders = np.ones(
            max(columns.max(initial=0), self.penalized.max(initial=0)) + 1, int
        )
        for each in self.interactions:
            orders[each.columns[each.columns < len(orders)]] = each.order
        return orders[columns]

    def with_unpenalized(self, columns: Ints) -> "ColumnRoles":
        """Lift the penalty from some columns."""
        freed = np.isin(self.penalized, columns)
        unpenalized = np.union1d(self.unpenalized, self.penalized[freed])
        return replace(self, penalized=self.penalized[~freed], unpenalized=unpenalized)

    def without(self, column: int) -> "ColumnRoles":
        """Take a column out of the regressors."""
        return replace(
            self,
            penalized=self.penalized[self.penalized != column],
            unpenalized=self.unpenalized[self.unpenalized != column],
        )


@dataclass(frozen=True)
class Scaling:
    """The map between the columns of ``[exog, endog]`` and the working columns.

    Attributes
    ----------
    penalized, scale
        The penalised columns in use, and what each was divided by.
    unpenalized, R_unpenalized, coef_on_unpenalized
        The unpenalised columns in use, the factor of their mean cross-product, and
        every column's coefficients on them.
    center
        The column means if a constant was partialled out, else zeros.
    collinear, thin
        Columns left out: nothing remained of them, or they were thin.
    rounding
        The mean square of each column's rounding error, once it is partialled.
    penalty_factor
        The penalty factors of the kept columns, which ``scale`` includes.
    transform
        If margins were removed, each kept column as a combination of all columns.
    """

    penalized: Ints
    scale: Floats
    unpenalized: Ints
    R_unpenalized: Floats
    coef_on_unpenalized: Floats
    center: Floats
    intercept: int | None
    collinear: Ints
    thin: Ints
    rounding: Floats
    penalty_factor: Floats
    transform: sparse.csr_array | None

    def original_units(self, working: Floats) -> Floats:
        """Spread working coefficients over the columns of ``exog``."""
        if self.transform is not None:
            return ((working / self.scale) @ self.transform)[:-1]
        coefficients = np.zeros(len(self.center) - 1)
        coefficients[self.penalized] = working / self.scale
        return coefficients

    def params(self, working: Floats) -> Floats:
        """Add the unpenalised coefficients that go with the working ones."""
        return self.with_unpenalized_coef(self.original_units(working))

    def with_unpenalized_coef(self, params: Floats, outcome: float = 1.0) -> Floats:
        """Fill in the unpenalised part of a fit to a multiple of the outcome."""
        params[self.unpenalized] = self.coef_on_unpenalized @ np.append(
            -params, outcome
        )
        if self.intercept is not None:
            level = outcome * self.center[-1] - self.center[:-1] @ params
            params[self.intercept] = level / self.center[self.intercept]
        return params

    def partial_out(self, rows: Floats) -> Floats:
        """Remove the unpenalised columns from rows measured about ``origin``."""
        if not len(self.unpenalized):
            return rows
        explained = np.empty_like(rows)  # Wide rows leave room for only one more array.
        np.matmul(rows[:, self.unpenalized], self.coef_on_unpenalized, out=explained)
        return np.subtract(rows, explained, out=explained)

    def standardized(self, partialled_rows: Floats) -> Floats:
        """Pick and scale the penalised columns."""
        if self.transform is not None:
            return (self.transform @ partialled_rows.T).T / self.scale
        columns = partialled_rows[:, self.penalized]
        columns /= self.scale
        return columns
