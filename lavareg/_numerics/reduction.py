"""The reduced problem: a regression in the singular basis of its penalised columns.

By Frisch, Waugh and Lovell, the unpenalised columns W can be partialled out of X and y first.
X is then standardised, and decomposed as ``X / sqrt(n) = U R``. Every estimator needs only
R (r, p), ``z = U'y / sqrt(n)`` and the mean square of y outside U. Those follow from the
sufficient statistics, so U itself is never formed, but for a chunk of rows at a time.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lavareg._numerics.bounded_columns import bounded_columns
from lavareg._numerics.columns import ColumnRoles, Scaling, remove_margins
from lavareg._numerics.linalg import (
    find_duplicate_columns,
    left_singular,
    quick_basis,
    row_squares,
    solve_triangular,
    spans,
)
from lavareg._numerics.rows.source import SampleStats
from lavareg._numerics.rows.sufficient_stats import SufficientStats
from lavareg._numerics.sparse_rows import DenseOrSparse, SparseRows
from lavareg._types import Floats, Ints, Mask

# A column is collinear if its residual is below this share of its standard deviation,
_OF_STD = 1e-11
# or below this share of its mean.
_OF_MEAN = 4e-15
# Of what fixed effects explain, this share may survive their removal.
_OF_ABSORBED = 1.5e-9
# Those three leave a wide margin. The errors themselves are under this share of their squares.
_WITHOUT_MARGIN = 1e-4
# A 32-bit column may have been rounded several times on its way here.
_ROUNDINGS = 2.0
# With fewer unpenalised columns, Gram-Schmidt is as fast as a factorisation.
_MANY_UNPENALIZED = 32
# A fit is exact if it leaves under this share of the outcome's mean square.
_EXACT_FIT = 1e-20
# Columns span a constant if they leave under this share of it unexplained.
_UNEXPLAINED_CONSTANT = 1e-10
# Keeps the division by a constant column's standard deviation finite.
_LEAST_STD = 1e-150
# A column is clearly not zero if its mean square is this many times that of its errors.
_CLEARLY_ABOVE_ERRORS = 1e6
# A column that keeps under this share of its mean square may be its regressors' rounding error.
_NEARLY_COLLINEAR = 1e-6


@dataclass(frozen=True)
class ReducedProblem:
    """A regression in the singular basis of its penalised columns, ``X / sqrt(n) = U R``.

    Attributes
    ----------
    nobs, unpenalized_rank : int
        n, and the rank of the unpenalised columns W with the constant and fixed effects.
    eigenvalues : ndarray (r,)
        s, the non-zero eigenvalues of ``X'X / n``, largest first.
    Rt, Uty : ndarray (p, r) and (r,)
        ``R'``, and ``z = U'y / sqrt(n)``.
    mse_orthogonal, rounding : float
        The mean square of y outside the span of U, and that of its rounding error.
    scaling : Scaling
        The map from the data's columns to X.
    """

    nobs: int
    unpenalized_rank: int
    eigenvalues: Floats
    Rt: Floats
    Uty: Floats
    mse_orthogonal: float
    scaling: Scaling
    rounding: float = 0.0

    @cached_property
    def mean_square(self) -> float:
        """The mean square of the outcome once unpenalised columns are partialled out."""
        return float(self.Uty @ self.Uty + self.mse_orthogonal)

    @cached_property
    def duplicates(self) -> tuple[Ints, Floats] | None:
        """For each column, the first one equal to it up to a sign, and that sign."""
        return find_duplicate_columns(self.Rt)

    @property
    def df_resid(self) -> int:
        """The residual degrees of freedom of the unpenalised columns, ``n - rank(W)``."""
        return self.nobs - self.unpenalized_rank

    @property
    def needs_tuning(self) -> bool:
        """Whether penalties matter: there are penalised columns, and y varies given W."""
        return len(self.eigenvalues) > 0 and self.mean_square > 0

    @property
    def is_exact(self) -> bool:
        """Whether least squares fits y exactly, although it has residual degrees of freedom."""
        is_zero = self.mse_orthogonal <= _EXACT_FIT * self.mean_square + self.rounding
        has_df = self.df_resid > len(self.eigenvalues)
        return self.mean_square == 0 or (has_df and is_zero)

    def residual_std(self) -> float:
        """Return the residual standard error of y on the unpenalised columns alone."""
        return float(np.sqrt(self.mean_square * self.nobs / max(1, self.df_resid)))

    def require_full_rank(self, where: str = "") -> None:
        """Raise ValueError if least squares on the penalised columns is not unique."""
        rank = len(self.eigenvalues)
        if rank < len(self.Rt):
            raise ValueError(
                f"A zero penalty means least squares, which needs full column rank"
                f"{where}, but the {len(self.Rt)} penalised columns have rank "
                f"{rank}. Use positive penalties."
            )

    def require_enough_rows(self) -> None:
        """Raise ValueError if the unpenalised columns leave too few degrees of freedom."""
        needed = self.unpenalized_rank + 1
        if len(self.Rt):
            needed += 1
        if self.nobs < needed:
            raise ValueError(
                f"Too few rows: the sample has {self.nobs}, and a model with "
                f"{self.unpenalized_rank} unpenalised parameters needs at least {needed}. "
                "Use more rows, or fewer unpenalised columns and fixed effects."
            )

    def column_std(self) -> Floats:
        """Return each penalised column's standard deviation given W; zero for others."""
        std = self.scaling.scale * np.sqrt(row_squares(self.Rt))
        by_column = np.zeros(self.scaling.width)
        by_column[self.scaling.penalized] = std
        return by_column

    def has_constant(self, stats: SufficientStats) -> bool:
        """Return True if the columns span a constant, if only as a sum of dummies."""
        if self.scaling.intercept is not None or stats.fixed_effects_rank:
            return True
        # For an orthonormal basis Q of the columns, the uncentred R-squared of a constant is
        # n times the squared length of Q's mean row, which follows from the columns' means.
        mean_row = stats.mean[None]
        explained = np.square(self.unpenalized_factor(mean_row)).sum()
        if self.df_resid > len(self.eigenvalues):  # Else they span everything.
            _, mean_of_U = self.rotate(mean_row)
            explained += np.square(mean_of_U).sum()
        return bool(self.nobs * explained > 1 - _UNEXPLAINED_CONSTANT)

    def rescaled(self, penalty_factor: Floats) -> tuple["ReducedProblem", Floats]:
        """Divide the columns by penalty factors (p,), and decompose them again.

        Also returns the rotation (r, r) that turns the old U into the new one.
        """
        if (penalty_factor == 1).all():
            return self, np.eye(len(self.eigenvalues))
        Rt = self.Rt / penalty_factor[:, None]
        rotation, eigenvalues = left_singular(Rt)
        Uty = self.Uty @ rotation
        # The part of y in directions that rescaling made negligible is now outside U.
        lost = self.Uty - rotation @ Uty
        scaling = replace(
            self.scaling,
            scale=self.scaling.scale * penalty_factor,
            penalty_factor=self.scaling.penalty_factor * penalty_factor,
        )
        rescaled = replace(
            self,
            eigenvalues=eigenvalues,
            Rt=_rotate_in_place(Rt, rotation),
            Uty=Uty,
            mse_orthogonal=self.mse_orthogonal + float(lost @ lost),
            scaling=scaling,
        )
        return rescaled, rotation

    def rotate(self, rows: DenseOrSparse) -> tuple[Any, Floats]:
        """Return a chunk's rows with W partialled out, and its rows of U, shape (n_rows, r).

        ``U = X R' diag(s)^-1 / sqrt(n)``.
        """
        partialled = self.scaling.partial_out(rows)
        if isinstance(rows, SparseRows):
            return partialled, rows @ self._to_U
        U = self.scaling.standardized(partialled) @ self.Rt
        U /= self.eigenvalues * np.sqrt(self.nobs)
        return partialled, U

    @cached_property
    def _to_U(self) -> Floats:
        """The matrix that maps rows of ``[exog, endog]`` to rows of U."""
        partialled = self.scaling.partialling_matrix()
        mapping = self.scaling.standardized(partialled).right @ self.Rt
        mapping /= self.eigenvalues * np.sqrt(self.nobs)
        return mapping

    def unpenalized_factor(self, rows: DenseOrSparse) -> Floats:
        """Return a chunk's rows of an orthonormal basis of the unpenalised columns.

        That is a factor of their hat matrix. The constant and fixed effects are not in it.
        """
        W = self.scaling.recoded(rows)[:, self.scaling.unpenalized]
        if W.size:
            W = solve_triangular(self.scaling.R_unpenalized, W.T, trans="T").T
        return W / np.sqrt(self.nobs)


def reduce(
    stats: SufficientStats, roles: ColumnRoles, thin: Mask | None = None
) -> ReducedProblem:
    """Partial out, standardise and decompose, with the last column as the outcome.

    ``thin`` flags the columns of near-zero variance, which are left out.
    """
    (problem,), _ = reduce_many(stats, roles, thin, outcomes=[-1])
    return problem


def reduce_sample(sample: SampleStats, roles: ColumnRoles) -> ReducedProblem:
    """Return `reduce` of a model's rows, from the cache if earlier results still hold it."""
    key = tuple(_by_value(getattr(roles, field.name)) for field in fields(roles))
    problem = sample.reduced.get(key)
    if problem is None:
        problem = reduce(sample.stats, roles, sample.thin)
        sample.reduced[key] = problem
    return problem


def _by_value(value: Any) -> Hashable:
    """Return a hashable copy of a scalar, of an array, or of nested sequences of those."""
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.tobytes()
    if isinstance(value, list | tuple):
        return tuple(_by_value(each) for each in value)
    assert isinstance(value, Hashable)
    return value


def reduce_many(
    stats: SufficientStats,
    roles: ColumnRoles,
    thin: Mask | None,
    outcomes: Sequence[int],
) -> tuple[list[ReducedProblem], Floats]:
    """Partial out, standardise and decompose X once, for a regression of each of some outcomes.

    ``outcomes`` are positions in ``[exog, endog]``, and ``thin`` flags the columns of near-zero
    variance, which are left out. Returns a problem for each outcome, and a row for each whose
    inner products are the mean products of the outcomes' residuals on all columns.

    The steps work in place on ``columns``. It has a row for each column of ``[exog, endog]``,
    such that the rows' inner products are the columns' mean products.
    """
    centred = roles.intercept is not None or stats.fixed_effects_rank > 0
    columns = stats.scaled_Rt(centred)
    center = stats.mean.copy() if centred else np.zeros_like(stats.mean)
    noise, margin, rounding = _negligible_squares(
        stats, roles, row_squares(columns), centred
    )
    if roles.recoding is not None:
        roles.recoding.apply_in_place(columns)
        roles.recoding.apply_in_place(center)
        roles.recoding.propagate_errors(noise)
        roles.recoding.propagate_errors(margin)
        roles.recoding.propagate_errors(rounding)

    unpenalized, R_unpenalized, coef = _partial_out(
        columns, roles.unpenalized, noise, rounding
    )
    # A residual also has the rounding errors of the columns that were subtracted.
    # Large coefficients magnify them, even those of 64-bit arithmetic.
    arithmetic = _WITHOUT_MARGIN * noise
    rounding = rounding + (arithmetic + rounding)[unpenalized] @ coef**2
    floor = noise + rounding
    squares = row_squares(columns)
    varies = squares > floor
    responses = columns[list(outcomes)] * varies[list(outcomes), None]

    penalized = _penalized_columns(columns, squares, floor, margin, stats, roles, thin)
    accounted = np.concatenate([penalized.kept, penalized.thin, unpenalized])
    regressors = np.append(roles.penalized, roles.unpenalized)
    scaling = Scaling(
        penalized=penalized.kept,
        scale=penalized.scale,
        unpenalized=unpenalized,
        R_unpenalized=R_unpenalized,
        coef_on_unpenalized=coef,
        center=center,
        intercept=roles.intercept,
        collinear=np.setdiff1d(regressors, accounted),
        thin=penalized.thin,
        rounding=rounding,
        penalty_factor=penalized.penalty_factor,
        transform=penalized.transform,
        residualized=penalized.residualized,
        recoding=roles.recoding,
    )

    # The rank of any fixed effects includes the constant.
    rank = max(stats.fixed_effects_rank, int(centred)) + len(unpenalized)
    basis, s, Rt = _decompose(columns, scaling, floor, df_resid=stats.nobs - rank)
    rotated = responses @ basis
    resids = responses - rotated @ basis.T
    # The residuals on X likewise have the arithmetic errors of its columns.
    errors_of_X = arithmetic[scaling.penalized] / scaling.scale**2
    coef_on_X = Rt @ (rotated / s).T
    errors = rounding[list(outcomes)] + errors_of_X @ coef_on_X**2
    problems = [
        ReducedProblem(stats.nobs, rank, s, Rt, z, float(e @ e), scaling, error)
        for z, e, error in zip(rotated, resids, errors, strict=True)
    ]
    return problems, resids


class _PenalizedColumns(NamedTuple):
    """The penalised columns that are ``kept``, and what `Scaling` records about them."""

    kept: Ints
    thin: Ints
    scale: Floats
    penalty_factor: Floats
    transform: sparse.csr_array | None
    residualized: Ints


def _penalized_columns(
    columns: Floats,
    squares: Floats,
    floor: Floats,
    margin: Floats,
    stats: SufficientStats,
    roles: ColumnRoles,
    thin: Mask | None,
) -> _PenalizedColumns:
    """Choose the penalised columns to keep, and what to divide each by.

    ``columns`` has a row for each column, net of the unpenalised ones, and ``squares`` their
    mean squares. One is left out if that is under its ``floor``, or if it is ``thin``. Where
    the roles replace a column by a residual, ``columns`` and ``floor`` are overwritten.
    ``margin`` is the part of the floor that `_negligible_squares` calls so.
    """
    varies = squares > floor
    candidates = roles.penalized[varies[roles.penalized]]
    is_thin = np.isin(candidates, roles.left_out_as_thin(thin))
    kept = candidates[~is_thin]
    transform = None
    if roles.interactions:
        usable = np.zeros(len(columns), bool)
        usable[kept] = True
        mapping = remove_margins(columns, roles.interactions, usable, floor)
        kept = kept[usable[kept]]
        squares = row_squares(columns)
        transform = mapping[kept]
    std = np.sqrt(squares)
    residualized = kept[:0]
    if roles.bounded_for is not None:
        # A residual that is discarded escapes the bounds, so that is the worse mistake here.
        floor[kept] -= margin[kept]
        mean_over_std = stats.mean / np.maximum(stats.std(), _LEAST_STD)
        mapping, std, residualized = bounded_columns(
            columns, floor, kept, roles.bounded_for, mean_over_std, roles.change_std
        )
        transform = mapping[kept] if len(residualized) else None
    if roles.penalty_factor is None:
        penalty_factor = np.ones(len(kept))
    else:
        penalty_factor = roles.penalty_factor[kept]
    scale = penalty_factor * (std[kept] if roles.standardize else 1.0)
    return _PenalizedColumns(
        kept, candidates[is_thin], scale, penalty_factor, transform, residualized
    )


def _decompose(
    columns: Floats, scaling: Scaling, floor: Floats, df_resid: int
) -> tuple[Floats, Floats, Floats]:
    """Standardise the penalised rows of ``columns`` (width, m), and take their SVD in place.

    Returns the singular vectors (m, r), the eigenvalues s (r,) and ``R'`` (p, r). The rank r is
    at most ``df_resid``. It omits directions that errors could explain, whose mean square in
    each column is ``floor``.
    """
    kept = scaling.penalized
    columns = _standardize_in_place(columns, kept, scaling.scale)
    basis, s = left_singular(columns, most=max(0, min(len(kept), df_resid)))
    Rt = _rotate_in_place(columns, basis)
    is_signal = _exceeds_rounding(s, Rt, floor[kept] / scaling.scale**2)
    if is_signal.all():
        return basis, s, Rt
    return basis[:, is_signal], s[is_signal], np.ascontiguousarray(Rt[:, is_signal])


def _exceeds_rounding(s: Floats, Rt: Floats, errors: Floats) -> Mask:
    """Flag the eigenvalues s (r,) that are more than the columns' rounding errors would give.

    If column j has an error of mean square ``errors[j]``, that in the direction k is
    ``sum_j errors[j] * R[k, j]**2 / s[k]``.
    """
    # No direction has more error than the worst column, so only the others need the sum.
    is_signal = s > errors.max(initial=0.0)
    doubtful = ~is_signal
    is_signal[doubtful] = s[doubtful] ** 2 > errors @ Rt[:, doubtful] ** 2
    return is_signal


def _negligible_squares(
    stats: SufficientStats, roles: ColumnRoles, squares: Floats, centred: bool
) -> tuple[Floats, Floats, Floats]:
    """Return the mean squares below which a column's residual counts as zero.

    The first is the error of this arithmetic, and the last that of data in under 64 bits. The
    second is the part of the first that is only a margin for absorbing fixed effects.
    ``squares`` has the columns' mean squares, net of the constant and fixed effects.
    """
    noise = _OF_STD**2 * squares + (_OF_MEAN * stats.mean) ** 2
    before_absorbing = squares
    if stats.fixed_effects_ss is not None:
        before_absorbing = squares + stats.fixed_effects_ss / stats.total_weight
    margin = np.zeros_like(noise)
    if stats.fixed_effects_rank:
        of_absorbing = _OF_ABSORBED**2 * before_absorbing
        noise += of_absorbing
        margin = (1 - _WITHOUT_MARGIN) * of_absorbing
    about_zero = before_absorbing + stats.mean**2 if centred else before_absorbing
    relative_error = 0.0 if roles.rounding is None else _ROUNDINGS * roles.rounding
    return noise, margin, relative_error**2 * about_zero


def _partial_out(
    columns: Floats, unpenalized: Ints, noise: Floats, rounding: Floats
) -> tuple[Ints, Floats, Floats]:
    """Replace each row of ``columns`` by its residual on the unpenalised ones, in place.

    This is Gram-Schmidt in their order, so of collinear ones the later is left out. ``noise``
    and ``rounding`` are the mean squares of each column's errors, from arithmetic and in the
    data. Returns those that are kept (w,), their triangle from QR (w, w), and all columns'
    coefficients on them.
    """
    used, basis = _independent_basis(columns, unpenalized, noise, rounding)
    if not len(used):
        return used, np.zeros((0, 0)), np.zeros((0, len(columns)))
    coordinates = columns @ basis.T
    for span in spans(*columns.shape):
        columns[span] -= coordinates[span] @ basis
    triangle = np.triu(coordinates[used].T)
    return used, triangle, solve_triangular(triangle, coordinates.T)


def _independent_basis(
    columns: Floats, candidates: Ints, noise: Floats, rounding: Floats
) -> tuple[Ints, Floats]:
    """Return the candidates that earlier ones do not explain, and an orthonormal basis of them.

    Both ``columns`` and the basis have a vector in each row. A candidate is explained if its
    squared residual is within the errors ``noise + rounding``.
    """
    if _MANY_UNPENALIZED <= len(candidates) <= columns.shape[1]:
        floors = (noise + rounding)[candidates]
        quick = _basis_if_well_conditioned(columns[candidates], floors)
        if quick is not None:
            return candidates, quick
    basis = np.empty((len(candidates), columns.shape[1]))
    errors = _WITHOUT_MARGIN * noise + rounding
    used: list[int] = []
    for at in candidates:
        column = columns[at]
        earlier = basis[: len(used)]
        resid = column
        for _ in range(2):  # The second pass restores the digits that the first loses.
            resid = resid - (earlier @ resid) @ earlier
        square = resid @ resid
        floor = noise[at] + rounding[at]
        if floor < square < _NEARLY_COLLINEAR * column @ column:
            # The residual also has the rounding errors of the columns that were subtracted.
            coef = solve_triangular(earlier @ columns[used].T, earlier @ column)
            floor += coef**2 @ errors[used]
        if square > floor:
            basis[len(used)] = resid / np.linalg.norm(resid)
            used.append(at)
    return np.array(used, int), basis[: len(used)]


def _basis_if_well_conditioned(vectors: Floats, errors: Floats) -> Floats | None:
    """Orthonormalise the rows of ``vectors`` by Cholesky, twice over for accuracy.

    Returns None if they are nearly collinear, or if one's squared length is near its
    ``errors``.
    """
    if not (row_squares(vectors) > _CLEARLY_ABOVE_ERRORS * errors).all():
        return None
    basis = quick_basis(vectors.T, digits=10)
    if basis is not None:
        basis = quick_basis(basis, digits=10)
    return None if basis is None else basis.T


# The next two reuse the buffer, as a second copy of a wide design may not fit in memory.
# Each write lands at or before the place that it was read from.


def _standardize_in_place(columns: Floats, kept: Ints, scale: Floats) -> Floats:
    """Return ``columns[kept] / scale[:, None]``, overwriting ``columns``."""
    for span in spans(len(kept), columns.shape[1]):
        np.divide(columns[kept[span]], scale[span, None], out=columns[span])
    return columns[: len(kept)]


def _rotate_in_place(columns: Floats, basis: Floats) -> Floats:
    """Return ``columns @ basis``, overwriting ``columns``."""
    count = len(columns)
    rank = basis.shape[1]
    buffer = columns.reshape(-1)
    rotated = buffer[: count * rank].reshape(count, rank)
    for span in spans(*columns.shape):
        rotated[span] = columns[span] @ basis
    return rotated
