"""The reduced problem: the seam between any source of rows and every estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lavareg._numerics.columns import ColumnRoles, Scaling, remove_margins
from lavareg._numerics.linalg import find_duplicate_columns, left_singular
from lavareg._numerics.rows.source import SampleStats
from lavareg._numerics.rows.sufficient_stats import SufficientStats
from lavareg._numerics.threads import solve_triangular
from lavareg._types import Floats, Ints, Mask

# A column is spent when this little of its spread, or of its size, remains.
_SPREAD_LEFT = 1e-11
_SIZE_LEFT = 4e-15
# Of what fixed effects explain, this share may survive their removal.
_LEFTOVER = 1.5e-9
# A 32-bit column may have been rounded several times on its way here.
_ROUNDINGS = 2.0
_CHUNK_CELLS = 2**20


@dataclass(frozen=True)
class ReducedProblem:
    """A regression in the singular basis of its working columns.

    With ``X / sqrt(n) = U diag(sqrt(eigenvalues)) V'`` and ``R = diag(sqrt(eigenvalues)) V'``:

    Attributes
    ----------
    nobs, unpenalized_rank
        The number of rows, and the rank of everything unpenalised.
    Rt
        ``R'``, one row for each working column.
    Uty, mse_orthogonal
        ``U'y / sqrt(n)``, and the mean square of ``y`` outside the span of ``U``.
    rounding
        The mean square of the rounding error in ``y``.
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
        """The mean square of the outcome once unpenalised columns are removed."""
        return float(self.Uty @ self.Uty + self.mse_orthogonal)

    @cached_property
    def duplicates(self) -> tuple[Ints, Floats] | None:
        """For each column, the first one equal to it up to a sign, and that sign."""
        return find_duplicate_columns(self.Rt)

    @property
    def is_exact(self) -> bool:
        """Whether the outcome has no noise, although the design left room for some."""
        room = self.nobs - self.unpenalized_rank > len(self.eigenvalues)
        return self.mean_square == 0 or (
            room and self.mse_orthogonal <= 1e-20 * self.mean_square + self.rounding
        )

    def require_full_rank(self, where: str = "") -> None:
        """Refuse a zero penalty where least squares has no unique solution."""
        rounding = self.scaling.rounding[self.scaling.penalized] / self.scaling.scale**2
        along = np.einsum("i,ij,ij->j", rounding, self.Rt, self.Rt)
        rank = np.count_nonzero(self.eigenvalues**2 > along)
        if rank < len(self.Rt):
            raise ValueError(
                f"A zero penalty means least squares, which needs full column rank"
                f"{where}, but the {len(self.Rt)} penalised columns have rank "
                f"{rank}. Use positive penalties."
            )

    def require_enough_rows(self) -> None:
        """Refuse a sample that leaves no room to tell signal from noise."""
        needed = self.unpenalized_rank + 1 + bool(len(self.Rt))
        if self.nobs < needed:
            raise ValueError(
                f"Too few rows: the sample has {self.nobs}, and a model with "
                f"{self.unpenalized_rank} unpenalised parameters needs at least {needed}. "
                "Use more rows, or fewer unpenalised columns and fixed effects."
            )

    def column_std(self) -> Floats:
        """Return each column's root mean square on the scale that standardising uses."""
        scaling, columns = self.scaling, self.Rt
        spreads = np.zeros(len(scaling.center) - 1)
        norms = np.sqrt(np.einsum("ij,ij->i", columns, columns))
        spreads[scaling.penalized] = scaling.scale * norms
        return spreads

    def has_constant(self, stats: SufficientStats) -> bool:
        """Say whether the model has a constant, if only as the sum of other columns."""
        scaling, mean, share = self.scaling, stats.mean, 0.0
        if scaling.intercept is not None or stats.fixed_effects_rank:
            return True
        if len(scaling.unpenalized):
            free = solve_triangular(
                scaling.R_unpenalized, mean[scaling.unpenalized], trans="T"
            )
            share += free @ free
        if (
            self.unpenalized_rank + len(self.eigenvalues) < self.nobs
        ):  # Else they span everything.
            along = self.U_rows(scaling.partial_out(mean[None]))[0]
            share += along @ along
        return bool(share > 1 - 1e-10)

    def rescaled(self, factors: Floats) -> tuple["ReducedProblem", Floats]:
        """Apply further penalty factors. Also returns the new ``U`` in terms of the old."""
        if (factors == 1).all():
            return self, np.eye(len(self.eigenvalues))
        columns = self.Rt / factors[:, None]
        turn, spectrum = left_singular(columns)
        target = self.Uty @ turn
        lost = self.Uty - turn @ target
        scaling = replace(
            self.scaling,
            scale=self.scaling.scale * factors,
            penalty_factor=self.scaling.penalty_factor * factors,
        )
        columns, rest = (
            _rotate_in_place(columns, turn),
            self.mse_orthogonal + float(lost @ lost),
        )
        return replace(
            self,
            eigenvalues=spectrum,
            Rt=columns,
            Uty=target,
            mse_orthogonal=rest,
            scaling=scaling,
        ), turn

    def U_rows(self, partialled_rows: Floats) -> Floats:
        """Return the matching rows of ``sqrt(n) U``."""
        working = self.scaling.standardized(partialled_rows)
        return working @ self.Rt / self.eigenvalues

    def k_eigenvalues(self, lambda2: float) -> Floats:
        """Return the eigenvalues of ``K``, the ridge residual maker, on ``U``."""
        if np.isinf(lambda2):
            return np.ones_like(self.eigenvalues)
        return lambda2 / (self.eigenvalues + lambda2)


def reduce(
    stats: SufficientStats, roles: ColumnRoles, thin: Mask | None = None
) -> ReducedProblem:
    """Partial out, scale and decompose, with the last column as the outcome."""
    return reduce_many(stats, roles, thin, [-1])[0][0]


def reduce_sample(part: SampleStats, roles: ColumnRoles) -> ReducedProblem:
    """Reduce a model's rows, unless an earlier fit still has that problem."""
    key = (
        roles.penalized.tobytes(),
        roles.unpenalized.tobytes(),
        len(roles.interactions),
        roles.kept_thin,
    )
    problem = part.reduced.get(key) or reduce(part.stats, roles, part.thin)
    part.reduced[key] = problem
    return problem


def reduce_many(
    stats: SufficientStats,
    roles: ColumnRoles,
    thin: Mask | None,
    outcomes: Sequence[int],
) -> tuple[list[ReducedProblem], Floats]:
    """Reduce once for several outcomes, given as columns of the factor.

    Also returns vectors with the inner products of their parts outside ``U``.
    """
    centred = roles.intercept is not None or stats.fixed_effects_rank > 0
    columns = stats.scaled_Rt(centred)
    squares = np.einsum("ij,ij->i", columns, columns)
    explained = (
        0.0
        if stats.fixed_effects_ss is None
        else stats.fixed_effects_ss / stats.total_weight
    )
    noise = _SPREAD_LEFT**2 * squares + (_SIZE_LEFT * stats.mean) ** 2
    if stats.fixed_effects_rank:
        noise += _LEFTOVER**2 * (squares + explained)
    rounding = np.zeros_like(squares)
    if roles.rounding is not None:
        size = squares + explained + centred * stats.mean**2
        rounding = (_ROUNDINGS * roles.rounding) ** 2 * size

    partialled, triangle, loadings = _partial_out(
        columns, roles.unpenalized, noise, rounding
    )
    if len(partialled):
        squares = np.einsum("ij,ij->i", columns, columns)
        rounding = rounding + rounding[partialled] @ loadings**2
    alive = squares > noise + rounding
    responses = columns[list(outcomes)] * alive[list(outcomes), None]

    candidates = roles.penalized[alive[roles.penalized]]
    is_thin = np.isin(candidates, roles.left_out_as_thin(thin))
    kept, mixing = candidates[~is_thin], None
    if roles.interactions:
        usable = np.bincount(kept, minlength=len(columns)) > 0
        mixing = remove_margins(columns, roles.interactions, usable, noise + rounding)
        kept, squares = kept[usable[kept]], np.einsum("ij,ij->i", columns, columns)
    factors = (
        np.ones(len(kept))
        if roles.penalty_factor is None
        else roles.penalty_factor[kept]
    )
    scale = np.sqrt(squares[kept]) * factors if roles.standardize else factors
    is_spent = np.zeros(len(columns), bool)
    is_spent[roles.penalized] = is_spent[roles.unpenalized] = True
    is_spent[kept] = is_spent[candidates[is_thin]] = is_spent[partialled] = False
    scaling = Scaling(
        penalized=kept,
        scale=scale,
        unpenalized=partialled,
        R_unpenalized=triangle,
        coef_on_unpenalized=loadings,
        center=stats.mean if centred else np.zeros_like(stats.mean),
        intercept=roles.intercept,
        collinear=np.flatnonzero(is_spent),
        thin=candidates[is_thin],
        rounding=rounding,
        penalty_factor=factors,
        transform=None if mixing is None else mixing[kept],
    )

    rank = max(stats.fixed_effects_rank, int(centred)) + len(partialled)
    columns = _keep_in_place(columns, kept, scale)
    room = max(0, min(len(kept), stats.nobs - rank))
    basis, spectrum = left_singular(columns, most=room)
    columns = _rotate_in_place(columns, basis)

    shared = ReducedProblem(stats.nobs, rank, spectrum, columns, spectrum, 0.0, scaling)
    targets = responses @ basis
    outside = responses - targets @ basis.T
    problems = [
        replace(
            shared, Uty=target, mse_orthogonal=float(left @ left), rounding=rounding[at]
        )
        for at, target, left in zip(outcomes, targets, outside, strict=True)
    ]
    return problems, outside


def _partial_out(
    columns: Floats, unpenalized: Ints, noise: Floats, rounding: Floats
) -> tuple[Ints, Floats, Floats]:
    """Project the unpenalised columns out of every row of ``columns``, in place.

    Going through them in order means that, of collinear ones, the later is left out.
    """
    basis = np.empty((len(unpenalized), columns.shape[1]))
    used: list[int] = []
    for at in unpenalized:
        earlier, vector = basis[: len(used)], columns[at]
        for _ in range(2):
            vector = vector - (earlier @ vector) @ earlier
        floor = noise[at] + rounding[at]
        if (
            used
            and rounding.any()
            and vector @ vector < 1e-6 * columns[at] @ columns[at]
        ):
            loadings = solve_triangular(
                earlier @ columns[used].T, earlier @ columns[at]
            )
            floor += loadings**2 @ rounding[used]
        if vector @ vector > floor:
            basis[len(used)] = vector / np.linalg.norm(vector)
            used.append(at)
    if not used:
        return np.zeros(0, int), np.zeros((0, 0)), np.zeros((0, len(columns)))
    basis = basis[: len(used)]
    coordinates = columns @ basis.T
    for span in _spans(len(columns), columns.shape[1]):
        columns[span] -= coordinates[span] @ basis
    triangle = np.triu(coordinates[used].T)
    return np.array(used), triangle, solve_triangular(triangle, coordinates.T)


# The next two reuse the buffer, as a wide design leaves no room for another copy.
# Each write lands at or before the place that it was read from.


def _keep_in_place(columns: Floats, kept: Ints, scale: Floats) -> Floats:
    for span in _spans(len(kept), columns.shape[1]):
        np.divide(columns[kept[span]], scale[span, None], out=columns[span])
    return columns[: len(kept)]


def _rotate_in_place(columns: Floats, basis: Floats) -> Floats:
    shape = len(columns), basis.shape[1]
    rotated = columns.reshape(-1)[: shape[0] * shape[1]].reshape(shape)
    for span in _spans(*columns.shape):
        rotated[span] = columns[span] @ basis
    return rotated


def _spans(count: int, width: int) -> list[slice]:
    step = max(1, _CHUNK_CELLS // max(1, width))
    return [slice(at, min(count, at + step)) for at in range(0, count, step)]
