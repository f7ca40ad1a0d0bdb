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
from lavareg._numerics.sparse_rows import DenseOrSparse, SparseRows
from lavareg._types import Floats, Ints, Mask, Matrix

# An interaction is collinear with its margins if its residual is below this share of it.
_COLLINEAR = 1e-10
# Eigenvalues of the margins' correlations below this share of the largest count as zero.
_MARGINS_RCOND = 1e-12


class Interaction(NamedTuple):
    """A term's order, its columns, and the columns of all the terms that it contains."""

    order: int
    columns: Ints
    margins: Ints


def remove_margins(
    columns: Floats, interactions: Sequence[Interaction], usable: Mask, noise: Floats
) -> sparse.csr_array:
    """Replace each interaction by its residual on its margins, in place, lowest order first.

    ``columns`` has a row for each column of the design. Only ``usable`` ones take part, and
    that flag is cleared where a residual's mean square is within the column's ``noise``.
    Returns the sparse matrix M such that the new rows are M times the old.
    """
    M = sparse.eye_array(len(columns), format="csr")
    for order in sorted({term.order for term in interactions}):
        terms = [term for term in interactions if term.order == order]
        rows = []
        regressors = []
        values = []
        for own, margins in _batches(terms, usable, length=columns.shape[1]):
            coef = _regress_on_margins(columns, own, margins, usable, noise)
            rows.append(np.broadcast_to(own[:, :, None], coef.shape).ravel())
            regressors.append(np.broadcast_to(margins[:, None], coef.shape).ravel())
            values.append(coef.ravel())
        if values:
            where = np.concatenate(rows), np.concatenate(regressors)
            M -= sparse.csr_array((np.concatenate(values), where), M.shape) @ M
    return M


def _batches(
    terms: Sequence[Interaction], usable: Mask, length: int
) -> list[tuple[Ints, Ints]]:
    """Group terms that have equally many usable columns and margins, to regress them at once.

    Each batch is their columns (terms, a) and their margins (terms, b). It is small enough to
    copy those columns, of ``length`` entries each.
    """
    by_shape = defaultdict(list)
    for term in terms:
        own = term.columns[usable[term.columns]]
        margins = term.margins[usable[term.margins]]
        if len(own) and len(margins):
            by_shape[len(own), len(margins)].append((own, margins))
    batches = []
    for shape, pairs in by_shape.items():
        all_own = np.array([own for own, _ in pairs])
        all_margins = np.array([margins for _, margins in pairs])
        for span in spans(len(pairs), sum(shape) * length, 2 * CHUNK_CELLS):
            batches.append((all_own[span], all_margins[span]))
    return batches


def _regress_on_margins(
    columns: Floats, own: Ints, margins: Ints, usable: Mask, noise: Floats
) -> Floats:
    """Replace the columns ``own`` (terms, a) by their residuals on ``margins`` (terms, b).

    ``columns`` has a row for each column, and is overwritten. So is ``usable``, which is
    cleared where a residual is no more than errors, whose mean square in each column is
    ``noise``. Returns the least-squares coefficients, shape (terms, a, b).
    """
    resid = columns[own]
    X = columns[margins]
    norms = np.linalg.norm(X, axis=2)
    X /= norms[:, :, None]
    Xt = X.transpose(0, 2, 1)
    inverse = np.linalg.pinv(X @ Xt, _MARGINS_RCOND, hermitian=True)
    floor = noise[own] + _COLLINEAR**2 * np.square(resid).sum(axis=2)
    coef = np.zeros((*own.shape, margins.shape[1]))
    for _ in range(2):  # Iterative refinement, as normal equations lose digits.
        step = resid @ Xt @ inverse
        resid -= step @ X
        coef += step
    coef /= norms[:, None]
    errors_of_margins = coef**2 @ noise[margins][:, :, None]
    floor += errors_of_margins[:, :, 0]
    columns[own] = resid
    usable[own] = np.square(resid).sum(axis=2) > floor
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

    def propagate_errors(self, errors: Floats) -> None:
        """Overwrite the mean squared errors of ``[exog, endog]`` with the recoded columns'.

        A new column has the errors of its two parts, which are taken as independent.
        """
        errors[self.column] /= self.contrast[self.column] ** 2
        is_other = np.arange(len(self.contrast)) != self.column
        errors[:-1] += errors[self.column] * self.contrast**2 * is_other

    def original_coef(self, coef: Floats) -> Floats:
        """Turn coefficients on the recoded columns into those on the original ones."""
        original = coef.copy()
        original[self.column] = 0.0
        # Solve contrast @ original = coef[column] for the one coefficient that differs.
        remainder = coef[self.column] - self.contrast @ original
        original[self.column] = remainder / self.contrast[self.column]
        return original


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


class _ScalingMatrices(NamedTuple):
    """Sparse matrices that multiply rows on the right, for three methods of `Scaling`."""

    recoding: Matrix
    partialling: Matrix
    standardizing: Matrix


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
            with_outcome = (coef / self.scale) @ self.transform
            return with_outcome[:-1]
        params = np.zeros(self.width)
        params[self.penalized] = coef / self.scale
        return params

    def params(self, coef: Floats) -> Floats:
        """Return all coefficients in the data's units, given the standardised ones."""
        return self.with_unpenalized_coef(self.original_units(coef))

    def with_unpenalized_coef(self, params: Floats, outcome: float = 1.0) -> Floats:
        """Fill in the coefficients of the unpenalised columns W, overwriting ``params``.

        They are least squares of ``outcome * y - exog @ params`` on W and any constant. So
        ``params`` must be zero at those columns, and ``outcome=0`` leaves y out.
        """
        combination = np.append(-params, outcome)
        params[self.unpenalized] = self.coef_on_unpenalized @ combination
        if self.intercept is not None:
            constant = outcome * self.center[-1] - self.center[:-1] @ params
            params[self.intercept] = constant / self.center[self.intercept]
        return params

    @cached_property
    def _as_matrices(self) -> _ScalingMatrices:
        """`recoded`, `partial_out` and `standardized` as matrices, which sparse rows need."""
        identity = sparse.eye_array(self.width + 1, format="csr")
        recoding = identity
        if self.recoding is not None:
            # Only the row of the recoded column differs from the identity.
            at, contrast = self.recoding
            row = np.append(contrast, 0.0) / -contrast[at]
            row[at] = 1 / contrast[at]
            parts = [identity[:at], sparse.csr_array(row[None]), identity[at + 1 :]]
            recoding = sparse.vstack(parts, format="csr")
        coef = sparse.csr_array(self.coef_on_unpenalized)
        explained = recoding[:, self.unpenalized] @ coef
        to_kept = (
            identity[:, self.penalized] if self.transform is None else self.transform.T
        )
        return _ScalingMatrices(
            recoding=recoding,
            partialling=recoding - explained,
            standardizing=sparse.csr_array(to_kept * (1 / self.scale)),
        )

    def recoded(self, rows: DenseOrSparse) -> DenseOrSparse:
        """Return rows of ``[exog, endog]`` after any `recoding`."""
        if not isinstance(rows, SparseRows):
            return self._recoded_copy(rows)
        if self.recoding is None:
            return rows
        return rows.times(self._as_matrices.recoding)

    def _recoded_copy(self, rows: Floats) -> Floats:
        """Return a recoded copy of dense rows, or the same rows if there is no recoding."""
        if self.recoding is None:
            return rows
        recoded = rows.copy(order="F")
        self.recoding.apply_in_place(recoded.T)
        return recoded

    def partial_out(self, rows: DenseOrSparse) -> Any:
        """Return the residuals of centred rows of ``[exog, endog]`` on W."""
        if isinstance(rows, SparseRows):
            return rows.times(self._as_matrices.partialling)
        rows = self._recoded_copy(rows)
        if not len(self.unpenalized):
            return rows
        explained = np.empty_like(rows)  # Reused for the result, to spare a copy.
        np.matmul(rows[:, self.unpenalized], self.coef_on_unpenalized, out=explained)
        return np.subtract(rows, explained, out=explained)

    def partialling_matrix(self) -> SparseRows:
        """Return the square matrix M, not formed, with ``partial_out(rows) = rows @ M``."""
        return SparseRows.identity(self.width + 1).times(self._as_matrices.partialling)

    def standardized(self, partialled_rows: DenseOrSparse) -> Any:
        """Return rows of X, the standardised penalised columns, from partialled-out rows."""
        if isinstance(partialled_rows, SparseRows):
            return partialled_rows.times(self._as_matrices.standardizing)
        if self.transform is not None:
            return (self.transform @ partialled_rows.T).T / self.scale
        columns = partialled_rows[:, self.penalized]
        columns /= self.scale
        return columns
