"""The reduced problem: the seam between any source of rows and every estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lavareg._numerics.columns import Layout, Scaling, remove_margins
from lavareg._numerics.linalg import find_twins, left_singular
from lavareg._numerics.rows.source import Part
from lavareg._numerics.rows.sufficient_stats import Factor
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
class Reduced:
    """A regression in the singular basis of its working columns.

    With ``X / sqrt(n) = U diag(sqrt(spectrum)) V'`` and ``R = diag(sqrt(spectrum)) V'``:

    Attributes
    ----------
    nobs, rank
        The number of rows, and the rank of everything unpenalised.
    columns
        ``R'``, one row for each working column.
    target, rest
        ``U'y / sqrt(n)``, and the mean square of ``y`` outside the span of ``U``.
    rounding
        The mean square of the rounding error in ``y``.
    """

    nobs: int
    rank: int
    spectrum: Floats
    columns: Floats
    target: Floats
    rest: float
    scaling: Scaling
    rounding: float = 0.0

    @cached_property
    def total(self) -> float:
        """The mean square of the outcome once unpenalised columns are removed."""
        return float(self.target @ self.target + self.rest)

    @cached_property
    def twins(self) -> tuple[Ints, Floats] | None:
        """For each column, the first one equal to it up to a sign, and that sign."""
        return find_twins(self.columns)

    @property
    def is_exact(self) -> bool:
        """Whether the outcome has no noise, although the design left room for some."""
        room = self.nobs - self.rank > len(self.spectrum)
        return self.total == 0 or (
            room and self.rest <= 1e-20 * self.total + self.rounding
        )

    def require_full_rank(self, where: str = "") -> None:
        """Refuse a zero penalty where least squares has no unique solution."""
        rounding = self.scaling.rounding[self.scaling.kept] / self.scaling.scale**2
        along = np.einsum("i,ij,ij->j", rounding, self.columns, self.columns)
        rank = np.count_nonzero(self.spectrum**2 > along)
        if rank < len(self.columns):
            raise ValueError(
                f"A zero penalty means least squares, which needs full column rank"
                f"{where}, but the {len(self.columns)} penalised columns have rank "
                f"{rank}. Use positive penalties."
            )

    def require_enough_rows(self) -> None:
        """Refuse a sample that leaves no room to tell signal from noise."""
        needed = self.rank + 1 + bool(len(self.columns))
        if self.nobs < needed:
            raise ValueError(
                f"Too few rows: the sample has {self.nobs}, and a model with "
                f"{self.rank} unpenalised parameters needs at least {needed}. "
                "Use more rows, or fewer unpenalised columns and fixed effects."
            )

    def spreads(self) -> Floats:
        """Return each column's root mean square on the scale that standardising uses."""
        scaling, columns = self.scaling, self.columns
        spreads = np.zeros(len(scaling.origin) - 1)
        norms = np.sqrt(np.einsum("ij,ij->i", columns, columns))
        spreads[scaling.kept] = scaling.scale * norms
        return spreads

    def has_constant(self, factor: Factor) -> bool:
        """Say whether the model has a constant, if only as the sum of other columns."""
        scaling, mean, share = self.scaling, factor.mean, 0.0
        if scaling.intercept is not None or factor.absorbed:
            return True
        if len(scaling.partialled):
            free = solve_triangular(
                scaling.triangle, mean[scaling.partialled], trans="T"
            )
            share += free @ free
        if self.rank + len(self.spectrum) < self.nobs:  # Else they span everything.
            along = self.singular_rows(scaling.partial_out(mean[None]))[0]
            share += along @ along
        return bool(share > 1 - 1e-10)

    def rescaled(self, factors: Floats) -> tuple["Reduced", Floats]:
        """Apply further penalty factors. Also returns the new ``U`` in terms of the old."""
        if (factors == 1).all():
            return self, np.eye(len(self.spectrum))
        columns = self.columns / factors[:, None]
        turn, spectrum = left_singular(columns)
        target = self.target @ turn
        lost = self.target - turn @ target
        scaling = replace(
            self.scaling,
            scale=self.scaling.scale * factors,
            factors=self.scaling.factors * factors,
        )
        columns, rest = _rotate_in_place(columns, turn), self.rest + float(lost @ lost)
        return replace(
            self,
            spectrum=spectrum,
            columns=columns,
            target=target,
            rest=rest,
            scaling=scaling,
        ), turn

    def singular_rows(self, partialled_rows: Floats) -> Floats:
        """Return the matching rows of ``sqrt(n) U``."""
        working = self.scaling.working_columns(partialled_rows)
        return working @ self.columns / self.spectrum

    def shrinkage(self, lambda2: float) -> Floats:
        """Return the eigenvalues of ``K``, the ridge residual maker, on ``U``."""
        if np.isinf(lambda2):
            return np.ones_like(self.spectrum)
        return lambda2 / (self.spectrum + lambda2)


def reduce(factor: Factor, layout: Layout, thin: Mask | None = None) -> Reduced:
    """Partial out, scale and decompose, with the last column as the outcome."""
    return reduce_many(factor, layout, thin, [-1])[0][0]


def reduce_part(part: Part, layout: Layout) -> Reduced:
    """Reduce a model's rows, unless an earlier fit still has that problem."""
    key = (
        layout.penalized.tobytes(),
        layout.unpenalized.tobytes(),
        len(layout.interactions),
        layout.kept_thin,
    )
    problem = part.reduced.get(key) or reduce(part.factor, layout, part.thin)
    part.reduced[key] = problem
    return problem


def reduce_many(
    factor: Factor, layout: Layout, thin: Mask | None, outcomes: Sequence[int]
) -> tuple[list[Reduced], Floats]:
    """Reduce once for several outcomes, given as columns of the factor.

    Also returns vectors with the inner products of their parts outside ``U``.
    """
    centred = layout.intercept is not None or factor.absorbed > 0
    columns = factor.columns(centred)
    squares = np.einsum("ij,ij->i", columns, columns)
    explained = 0.0 if factor.explained is None else factor.explained / factor.weight
    noise = _SPREAD_LEFT**2 * squares + (_SIZE_LEFT * factor.mean) ** 2
    if factor.absorbed:
        noise += _LEFTOVER**2 * (squares + explained)
    rounding = np.zeros_like(squares)
    if layout.rounding is not None:
        size = squares + explained + centred * factor.mean**2
        rounding = (_ROUNDINGS * layout.rounding) ** 2 * size

    partialled, triangle, loadings = _partial_out(
        columns, layout.unpenalized, noise, rounding
    )
    if len(partialled):
        squares = np.einsum("ij,ij->i", columns, columns)
        rounding = rounding + rounding[partialled] @ loadings**2
    alive = squares > noise + rounding
    responses = columns[list(outcomes)] * alive[list(outcomes), None]

    candidates = layout.penalized[alive[layout.penalized]]
    is_thin = np.isin(candidates, layout.left_out_as_thin(thin))
    kept, mixing = candidates[~is_thin], None
    if layout.interactions:
        usable = np.bincount(kept, minlength=len(columns)) > 0
        mixing = remove_margins(columns, layout.interactions, usable, noise + rounding)
        kept, squares = kept[usable[kept]], np.einsum("ij,ij->i", columns, columns)
    factors = np.ones(len(kept)) if layout.factors is None else layout.factors[kept]
    scale = np.sqrt(squares[kept]) * factors if layout.standardize else factors
    is_spent = np.zeros(len(columns), bool)
    is_spent[layout.penalized] = is_spent[layout.unpenalized] = True
    is_spent[kept] = is_spent[candidates[is_thin]] = is_spent[partialled] = False
    scaling = Scaling(
        kept=kept,
        scale=scale,
        partialled=partialled,
        triangle=triangle,
        loadings=loadings,
        origin=factor.mean if centred else np.zeros_like(factor.mean),
        intercept=layout.intercept,
        spent=np.flatnonzero(is_spent),
        thin=candidates[is_thin],
        rounding=rounding,
        factors=factors,
        mixing=None if mixing is None else mixing[kept],
    )

    rank = max(factor.absorbed, int(centred)) + len(partialled)
    columns = _keep_in_place(columns, kept, scale)
    room = max(0, min(len(kept), factor.nobs - rank))
    basis, spectrum = left_singular(columns, most=room)
    columns = _rotate_in_place(columns, basis)

    shared = Reduced(factor.nobs, rank, spectrum, columns, spectrum, 0.0, scaling)
    targets = responses @ basis
    outside = responses - targets @ basis.T
    problems = [
        replace(shared, target=target, rest=float(left @ left), rounding=rounding[at])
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
