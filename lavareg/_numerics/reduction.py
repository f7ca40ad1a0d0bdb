"""The reduced problem: a regression in the singular basis of its penalised columns.

By Frisch, Waugh and Lovell, the unpenalised columns W can be partialled out of X and y first.
X is then standardised, and decomposed as ``X / sqrt(n) = U R``. Every estimator needs only
R (r, p), ``z = U'y / sqrt(n)`` and the mean square of y outside U. Those follow from the
sufficient statistics, so U itself is never formed, but for a chunk of rows at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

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
from lavareg._numerics.sparse_rows import SparseRows
from lavareg._types import Floats, Ints, Mask

# A column is collinear if its residual is below these shares of its standard deviation or mean.
_OF_STD, _OF_MEAN = 1e-11, 4e-15
# Of what fixed effects explain, this share may survive their removal.
_OF_ABSORBED = 1.5e-9
# A 32-bit column may have been rounded several times on its way here.
_ROUNDINGS = 2.0
# With fewer unpenalised columns, Gram-Schmidt is as fast as a factorisation.
_MANY_UNPENALIZED = 32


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
        is_zero = self.mse_orthogonal <= 1e-20 * self.mean_square + self.rounding
        has_df = self.df_resid > len(self.eigenvalues)
        return self.mean_square == 0 or (has_df and is_zero)

    def residual_std(self) -> float:
        """Return the residual standard error of y on the unpenalised columns alone."""
        return float(np.sqrt(self.mean_square * self.nobs / max(1, self.df_resid)))

    def require_full_rank(self, where: str = "") -> None:
        """Raise ValueError if least squares on the penalised columns is not unique."""
        if (rank := len(self.eigenvalues)) < len(self.Rt):
            raise ValueError(
                f"A zero penalty means least squares, which needs full column rank"
                f"{where}, but the {len(self.Rt)} penalised columns have rank "
                f"{rank}. Use positive penalties."
            )

    def require_enough_rows(self) -> None:
        """Raise ValueError if the unpenalised columns leave too few degrees of freedom."""
        needed = self.unpenalized_rank + 1 + bool(len(self.Rt))
        if self.nobs < needed:
            raise ValueError(
                f"Too few rows: the sample has {self.nobs}, and a model with "
                f"{self.unpenalized_rank} unpenalised parameters needs at least {needed}. "
                "Use more rows, or fewer unpenalised columns and fixed effects."
            )

    def column_std(self) -> Floats:
        """Return each penalised column's standard deviation given W; zero for others."""
        std = self.scaling.scale * np.sqrt(row_squares(self.Rt))
        return np.bincount(self.scaling.penalized, std, self.scaling.width) * 1.0

    def has_constant(self, stats: SufficientStats) -> bool:
        """Return True if the columns span a constant, if only as a sum of dummies."""
        if self.scaling.intercept is not None or stats.fixed_effects_rank:
            return True
        # This is the uncentred R-squared of a constant on the columns, over n.
        explained = np.square(self.unpenalized_factor(stats.mean[None])).sum()
        if self.df_resid > len(self.eigenvalues):  # Else they span everything.
            explained += np.square(self.rotate(stats.mean[None])[1]).sum()
        return bool(self.nobs * explained > 1 - 1e-10)

    def rescaled(self, penalty_factor: Floats) -> tuple["ReducedProblem", Floats]:
        """Divide the columns by penalty factors (p,), and decompose them again.

        Also returns the rotation (r, r) that turns the old U into the new one.
        """
        if (penalty_factor == 1).all():
            return self, np.eye(len(self.eigenvalues))
        Rt = self.Rt / penalty_factor[:, None]
        rotation, eigenvalues = left_singular(Rt)
        Uty = self.Uty @ rotation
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

    def rotate(self, rows: Any) -> tuple[Any, Floats]:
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

    def unpenalized_factor(self, rows: Any) -> Floats:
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
    """Partial out, standardise and decompose, with the last column as the outcome."""
    return reduce_many(stats, roles, thin, [-1])[0][0]


def reduce_sample(sample: SampleStats, roles: ColumnRoles) -> ReducedProblem:
    """Return `reduce` of a model's rows, from the cache if earlier results still hold it."""
    columns = roles.penalized.tobytes(), roles.unpenalized.tobytes()
    key = *columns, len(roles.interactions), roles.kept_thin
    problem = sample.reduced.get(key) or reduce(sample.stats, roles, sample.thin)
    sample.reduced[key] = problem
    return problem


def reduce_many(
    stats: SufficientStats,
    roles: ColumnRoles,
    thin: Mask | None,
    outcomes: Sequence[int],
) -> tuple[list[ReducedProblem], Floats]:
    """Partial out, standardise and decompose X once, for a regression of each of some outcomes.

    ``thin`` flags the columns of near-zero variance, which are left out.
    Also returns a row for each outcome, such that the rows' inner products are the mean
    products of the outcomes' residuals on all columns.
    """
    centred = roles.intercept is not None or stats.fixed_effects_rank > 0
    columns = stats.scaled_Rt(centred)
    noise, rounding = _negligible_squares(stats, roles, row_squares(columns), centred)
    center = stats.mean * centred
    if roles.recoding is not None:
        roles.recoding.apply_in_place(columns)
        roles.recoding.apply_in_place(center)
        at, contrast = roles.recoding
        for errors in (
            noise,
            rounding,
        ):  # Each new column has the errors of its two parts.
            errors[at] /= contrast[at] ** 2
            errors[:-1] += errors[at] * contrast**2 * (np.arange(len(contrast)) != at)
    unpenalized, R_unpenalized, coef = _partial_out(
        columns, roles.unpenalized, noise, rounding
    )
    rounding = rounding + rounding[unpenalized] @ coef**2
    squares = row_squares(columns)
    floor = noise + rounding
    varies = squares > floor
    responses = columns[list(outcomes)] * varies[list(outcomes), None]

    candidates = roles.penalized[varies[roles.penalized]]
    is_thin = np.isin(candidates, roles.left_out_as_thin(thin))
    kept, transform = candidates[~is_thin], None
    if roles.interactions:
        usable = np.bincount(kept, minlength=len(columns)) > 0
        mapping = remove_margins(columns, roles.interactions, usable, floor)
        kept, squares = kept[usable[kept]], row_squares(columns)
        transform = mapping[kept]
    std = np.sqrt(squares)
    residualized = kept[:0]
    if roles.bounded_for is not None:
        mapping, std, residualized = bounded_columns(
            columns,
            floor,
            kept,
            roles.bounded_for,
            stats.mean / np.maximum(stats.std(), 1e-150),
            roles.change_std,
        )
        transform = mapping[kept] if len(residualized) else None
    given = roles.penalty_factor
    penalty_factor = np.ones(len(kept)) if given is None else given[kept]
    scale = penalty_factor * (std[kept] if roles.standardize else 1.0)
    accounted = np.concatenate([kept, candidates[is_thin], unpenalized])
    scaling = Scaling(
        penalized=kept,
        scale=scale,
        unpenalized=unpenalized,
        R_unpenalized=R_unpenalized,
        coef_on_unpenalized=coef,
        center=center,
        intercept=roles.intercept,
        collinear=np.setdiff1d(
            np.append(roles.penalized, roles.unpenalized), accounted
        ),
        thin=candidates[is_thin],
        rounding=rounding,
        penalty_factor=penalty_factor,
        transform=transform,
        residualized=residualized,
        recoding=roles.recoding,
    )

    rank = max(stats.fixed_effects_rank, int(centred)) + len(unpenalized)
    columns = _standardize_in_place(columns, kept, scale)
    basis, s = left_singular(columns, most=max(0, min(len(kept), stats.nobs - rank)))
    Rt = _rotate_in_place(columns, basis)
    if not (is_signal := _exceeds_rounding(s, Rt, floor[kept] / scale**2)).all():
        basis = basis[:, is_signal]
        s = s[is_signal]
        Rt = np.ascontiguousarray(Rt[:, is_signal])
    rotated = responses @ basis
    resids = responses - rotated @ basis.T
    problems = [
        ReducedProblem(stats.nobs, rank, s, Rt, z, float(e @ e), scaling, rounding[at])
        for at, z, e in zip(outcomes, rotated, resids, strict=True)
    ]
    return problems, resids


def _exceeds_rounding(s: Floats, Rt: Floats, errors: Floats) -> Mask:
    """Flag the eigenvalues s (r,) that are more than the columns' rounding errors would give.

    If column j has an error of mean square ``errors[j]``, that in the direction k is
    ``sum_j errors[j] * R[k, j]**2 / s[k]``.
    """
    is_signal = s > errors.max(initial=0.0)
    small = Rt[:, ~is_signal]
    is_signal[~is_signal] = s[~is_signal] ** 2 > errors @ small**2
    return is_signal


def _negligible_squares(
    stats: SufficientStats, roles: ColumnRoles, squares: Floats, centred: bool
) -> tuple[Floats, Floats]:
    """Return two mean squares below which a column's residual counts as zero.

    The first is the error of this arithmetic, and the second that of data in under 64 bits.
    ``squares`` has the columns' mean squares, net of the constant and fixed effects.
    """
    noise, total = _OF_STD**2 * squares + (_OF_MEAN * stats.mean) ** 2, squares
    if stats.fixed_effects_ss is not None:
        total = squares + stats.fixed_effects_ss / stats.total_weight
    if stats.fixed_effects_rank:
        noise += _OF_ABSORBED**2 * total
    relative = 0.0 if roles.rounding is None else _ROUNDINGS * roles.rounding
    return noise, relative**2 * (total + centred * stats.mean**2)


def _partial_out(
    columns: Floats, unpenalized: Ints, noise: Floats, rounding: Floats
) -> tuple[Ints, Floats, Floats]:
    """Replace each row of ``columns`` by its residual on the unpenalised ones, in place.

    This is Gram-Schmidt in their order, so of collinear ones the later is left out. Returns
    those that are kept (w,), their triangle from QR (w, w), and all columns' coefficients
    on them.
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
    """Return the candidates that earlier ones do not explain, and their Q from QR, in rows."""
    if _MANY_UNPENALIZED <= len(candidates) <= columns.shape[1]:
        own = columns[candidates]
        squares = row_squares(own)
        # If none comes near to being collinear, one factorisation does for all.
        if (squares > 1e6 * (noise + rounding)[candidates]).all():
            quick = quick_basis(own.T, digits=10)
            if (
                quick is not None
                and (quick := quick_basis(quick, digits=10)) is not None
            ):
                return candidates, quick.T
    basis = np.empty((len(candidates), columns.shape[1]))
    used: list[int] = []
    for at in candidates:
        earlier, resid = basis[: len(used)], columns[at]
        for _ in range(2):
            resid = resid - (earlier @ resid) @ earlier
        floor = noise[at] + rounding[at]
        if used and rounding.any() and resid @ resid < 1e-6 * columns[at] @ columns[at]:
            coef = solve_triangular(earlier @ columns[used].T, earlier @ columns[at])
            floor += coef**2 @ rounding[used]
        if resid @ resid > floor:
            basis[len(used)] = resid / np.linalg.norm(resid)
            used.append(at)
    return np.array(used, int), basis[: len(used)]


# The next two reuse the buffer, as a second copy of a wide design may not fit in memory.
# Each write lands at or before the place that it was read from.


def _standardize_in_place(columns: Floats, kept: Ints, scale: Floats) -> Floats:
    """Return ``columns[kept] / scale[:, None]``, overwriting ``columns``."""
    for span in spans(len(kept), columns.shape[1]):
        np.divide(columns[kept[span]], scale[span, None], out=columns[span])
    return columns[: len(kept)]


def _rotate_in_place(columns: Floats, basis: Floats) -> Floats:
    """Return ``columns @ basis``, overwriting ``columns``."""
    shape = len(columns), basis.shape[1]
    rotated = columns.reshape(-1)[: shape[0] * shape[1]].reshape(shape)
    for span in spans(*columns.shape):
        rotated[span] = columns[span] @ basis
    return rotated
