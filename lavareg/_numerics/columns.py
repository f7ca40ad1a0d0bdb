"""The role of each column, and the map between the data's units and the standardised scale.

A penalised column is replaced by its residual on the unpenalised ones, and divided by its
standard deviation and its penalty factor. For ``method="average"``, an interaction is also
replaced by its residual on its margins, the lower-order terms that it contains. All these steps
are linear, so they act on the sufficient statistics, and coefficients can be mapped back.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lavareg._numerics.linalg import CHUNK_CELLS, spans
from lavareg._numerics.sparse_rows import SparseRows
from lavareg._types import Floats, Ints, Mask, Matrix

# An interaction is collinear with its margins if its residual is below this share of it.
_COLLINEAR = 1e-10


class Interaction(NamedTuple):
    """A term's order, its columns, and the columns of all the terms that it contains."""

    order: int
    columns: Ints
    margins: Ints


def remove_margins(
    columns: Floats, interactions: Sequence[Interaction], usable: Mask, noise: Floats
) -> sparse.csr_array:
    """Replace each interaction by its residual on its margins, in place, lowest order first.

    ``columns`` has a row for each column of the design. ``usable`` is cleared where the
    residual is zero. Returns the sparse matrix M such that the new rows are M times the
    old.
    """
    M = sparse.eye_array(len(columns), format="csr")
    for order in sorted({each.order for each in interactions}):
        by_shape, entries = defaultdict(list), []
        for each in (each for each in interactions if each.order == order):
            own, margins = (at[usable[at]] for at in (each.columns, each.margins))
            if len(own) and len(margins):
                by_shape[len(own), len(margins)].append((own, margins))
        for shape, pairs in by_shape.items():
            for span in spans(
                len(pairs), sum(shape) * columns.shape[1], 2 * CHUNK_CELLS
            ):
                own, margins = map(np.array, zip(*pairs[span], strict=True))
                coef = _regress_on_margins(columns, own, margins, usable, noise)
                where = np.broadcast_arrays(own[:, :, None], margins[:, None], coef)
                entries.append([each.ravel() for each in where])
        if entries:
            rows, parents, values = map(np.concatenate, zip(*entries, strict=True))
            M -= sparse.csr_array((values, (rows, parents)), M.shape) @ M
    return M


def _regress_on_margins(
    columns: Floats, own: Ints, margins: Ints, usable: Mask, noise: Floats
) -> Floats:
    """Replace the columns ``own`` (terms, a) by their residuals on ``margins`` (terms, b).

    Returns the least-squares coefficients, shape (terms, a, b).
    """
    resid, X = columns[own], columns[margins]
    norms = np.linalg.norm(X, axis=2)
    X /= norms[:, :, None]
    Xt = X.transpose(0, 2, 1)
    inverse = np.linalg.pinv(X @ Xt, 1e-12, hermitian=True)
    floor = noise[own] + _COLLINEAR**2 * np.square(resid).sum(axis=2)
    coef = np.zeros((*own.shape, margins.shape[1]))
    for _ in range(2):  # Iterative refinement, as normal equations lose digits.
        step = resid @ Xt @ inverse
        resid -= step @ X
        coef += step
    coef /= norms[:, None]
    floor += (coef**2 @ noise[margins][:, :, None])[:, :, 0]
    columns[own], usable[own] = resid, np.square(resid).sum(axis=2) > floor
    return coef


class Recoding(NamedTuple):
    """A change of columns that makes ``contrast @ coefficients`` the coefficient of ``column``.

    With c the contrast and k that column, ``Z_k`` becomes ``Z_k / c_k``, and every other
    ``Z_j`` becomes ``Z_j - Z_k c_j / c_k``. The other coefficients keep their values.
    """

    column: int
    contrast: Floats

    def apply_in_place(self, columns: Floats) -> None:
        """Recode an array whose first axis runs over the columns of ``[exog, endog]``."""
        new = columns[self.column] / self.contrast[self.column]
        for at in np.flatnonzero(self.contrast):
            columns[at] -= self.contrast[at] * new
        columns[self.column] = new

    def original_coef(self, coef: Floats) -> Floats:
        """Turn coefficients on the recoded columns into those on the original ones."""
        others = coef.copy()
        others[self.column] = 0.0
        others[self.column] = (
            coef[self.column] - self.contrast @ others
        ) / self.contrast[self.column]
        return others


@dataclass(frozen=True)
class ColumnRoles:
    """Which columns of ``exog`` are penalised, and how.

    ``intercept`` is the position of the constant column, and is in neither list.
    ``rounding`` is the relative error of each column of ``[exog, endog]`` that arrived
    in under 64 bits. A ``penalty_factor`` of f means ``f * lambda1`` and ``f**2 * lambda2``.
    ``interactions`` are taken net of their margins, and ``kept_thin`` stay although thin.
    Any ``recoding`` comes before all else.

    If ``bounded_for`` is a target's position, the penalised columns are its `bounded_columns`.
    For an average effect those need ``change_std``, the standard deviation over all rows of
    each column's change with the variable.
    """

    penalized: Ints
    unpenalized: Ints
    intercept: int | None
    standardize: bool
    rounding: Floats | None = None
    penalty_factor: Floats | None = None
    interactions: Sequence[Interaction] = ()
    kept_thin: tuple[int, ...] = ()
    recoding: Recoding | None = None
    bounded_for: int | None = None
    change_std: Floats | None = None

    def left_out_as_thin(self, thin: Mask | None) -> Ints:
        """Return the penalised columns of near-zero variance, except those in `kept_thin`."""
        if thin is None:
            return self.penalized[:0]
        flagged = self.penalized[thin[self.penalized]]
        return flagged[~np.isin(flagged, self.kept_thin)]

    def keeping_thin(self, columns: Ints | Sequence[int]) -> "ColumnRoles":
        """Return these roles with some more near-zero-variance columns kept in the model."""
        kept = sorted({*self.kept_thin, *map(int, columns)})
        return replace(self, kept_thin=tuple(kept))

    def orders(self, width: int) -> Ints:
        """Return, for each column, the number of variables that its term multiplies."""
        orders = np.ones(width, int)
        for each in self.interactions:
            orders[each.columns] = each.order
        return orders

    def with_unpenalized(self, columns: Ints) -> "ColumnRoles":
        """Return these roles with some more columns unpenalised."""
        moved = np.isin(self.penalized, columns)
        unpenalized = np.union1d(self.unpenalized, self.penalized[moved])
        return replace(self, penalized=self.penalized[~moved], unpenalized=unpenalized)

    def without(self, column: int) -> "ColumnRoles":
        """Return these roles with one column removed from the regressors."""
        return replace(
            self,
            penalized=self.penalized[self.penalized != column],
            unpenalized=self.unpenalized[self.unpenalized != column],
        )


@dataclass(frozen=True)
class Scaling:
    """The map between the columns of ``[exog, endog]`` and the standardised columns X.

    Attributes
    ----------
    penalized, scale
        The penalised columns in use, and what each was divided by.
    unpenalized, R_unpenalized, coef_on_unpenalized
        The unpenalised columns in use, the Cholesky factor of ``W'W / n``, and
        every column's coefficients on them.
    center
        The column means if a constant was partialled out, else zeros.
    collinear, thin
        Columns left out: constant or collinear with W, or of near-zero variance.
    rounding
        The mean square of each column's rounding error, once it is partialled.
    penalty_factor
        The penalty factors of the kept columns, which ``scale`` includes.
    transform
        If some became residuals, each kept column as a combination of all columns.
    residualized
        The columns that `bounded_columns` replaced by their residuals.
    recoding
        For an average effect, the change of columns to which all other fields refer.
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
    residualized: Ints
    recoding: Recoding | None = None

    @property
    def width(self) -> int:
        """The number of columns of ``exog``."""
        return len(self.center) - 1

    def original_units(self, coef: Floats) -> Floats:
        """Turn standardised coefficients (p,) into coefficients on the columns of ``exog``."""
        if self.transform is not None:
            return ((coef / self.scale) @ self.transform)[:-1]
        params = np.zeros(self.width)
        params[self.penalized] = coef / self.scale
        return params

    def params(self, coef: Floats) -> Floats:
        """Return all coefficients in the data's units, given the standardised ones."""
        return self.with_unpenalized_coef(self.original_units(coef))

    def with_unpenalized_coef(self, params: Floats, outcome: float = 1.0) -> Floats:
        """Fill in W's coefficients: least squares of ``outcome * y - X params`` on W."""
        combination = np.append(-params, outcome)
        params[self.unpenalized] = self.coef_on_unpenalized @ combination
        if self.intercept is not None:
            constant = outcome * self.center[-1] - self.center[:-1] @ params
            params[self.intercept] = constant / self.center[self.intercept]
        return params

    @cached_property
    def _as_matrices(self) -> tuple[Matrix, Matrix, Matrix]:
        """`recoded`, `partial_out` and `standardized`, each as a sparse matrix on the right."""
        recoding = identity = sparse.eye_array(self.width + 1, format="csr")
        if self.recoding is not None:
            at, contrast = self.recoding
            row = np.append(contrast, 0.0) / -contrast[at]
            row[at] = 1 / contrast[at]
            parts = identity[:at], sparse.csr_array(row[None]), identity[at + 1 :]
            recoding = sparse.vstack(parts, format="csr")
        explained = recoding[:, self.unpenalized] @ sparse.csr_array(
            self.coef_on_unpenalized
        )
        kept = (
            identity[:, self.penalized] if self.transform is None else self.transform.T
        )
        return recoding, recoding - explained, sparse.csr_array(kept * (1 / self.scale))

    def recoded(self, rows: Any) -> Any:
        """Return rows of ``[exog, endog]`` after any `recoding`."""
        if self.recoding is not None and isinstance(rows, SparseRows):
            return rows.times(self._as_matrices[0])
        if self.recoding is not None:
            self.recoding.apply_in_place((rows := rows.copy(order="F")).T)
        return rows

    def partial_out(self, rows: Any) -> Any:
        """Return the residuals of centred rows of ``[exog, endog]`` on W."""
        if isinstance(rows, SparseRows):
            return rows.times(self._as_matrices[1])
        rows = self.recoded(rows)
        if not len(self.unpenalized):
            return rows
        explained = np.empty_like(rows)  # Reused for the result, to spare a copy.
        np.matmul(rows[:, self.unpenalized], self.coef_on_unpenalized, out=explained)
        return np.subtract(rows, explained, out=explained)

    def partialling_matrix(self) -> Any:
        """Return the square matrix M, not formed, with ``partial_out(rows) = rows @ M``."""
        return self.partial_out(SparseRows.identity(self.width + 1))

    def standardized(self, partialled_rows: Any) -> Any:
        """Return rows of X, the standardised penalised columns, from partialled-out rows."""
        if isinstance(partialled_rows, SparseRows):
            return partialled_rows.times(self._as_matrices[2])
        if self.transform is not None:
            return (self.transform @ partialled_rows.T).T / self.scale
        columns = partialled_rows[:, self.penalized]
        columns /= self.scale
        return columns
