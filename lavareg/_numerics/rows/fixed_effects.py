"""Fixed effects, removed without dummy columns.

The effect with most levels is eliminated exactly through group means. What is left
is a system in the levels of the others, which is solved by conjugate gradients, or
directly where that costs less. Either way the rows are visited only twice.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from lavareg._numerics.linalg import (
    CACHE_CELLS,
    pivoted_cholesky,
    solve_triangular,
    spans,
)
from lavareg._numerics.sparse_rows import SparseRows, as_dense, compact
from lavareg._numerics.threads import one_thread
from lavareg._types import Floats, Ints, Matrix

# A dummy that keeps less than this share of its sum of squares, given others, is collinear.
_LEAST_PIVOT = 1e-11
# Up to this many levels beyond the largest fixed effect, dense algebra on them is affordable.
_DIRECT_LEVELS = 1000
# Factorising m levels takes as long as sparse products with ``m**3`` over this many non-zeros.
_DENSE_SPEED = 30
# Conjugate gradients seldom converge in fewer steps.
_FEWEST_STEPS = 20
# The fixed cost of each step, in non-zeros.
_STEP_OVERHEAD = 30_000
# They stop at a residual of this share of the column's length.
_CG_TOLERANCE = 1e-13
# Leverages are exact up to this product of the rows and those levels.
_MOST_DUMMY_CELLS = 5e7


class _NotConvergedError(ValueError):
    """Conjugate gradients did not converge in the steps allowed."""


def renumber(codes: Ints) -> tuple[Ints, Ints]:
    """Return codes renumbered consecutively from zero, and the old code of each new one."""
    present = np.bincount(codes) > 0
    new_of_old = np.cumsum(present) - 1
    return new_of_old[codes], np.flatnonzero(present)


def positions_in(levels: Ints, codes: Ints) -> Ints:
    """Return each code's position among some sorted ``levels``, or -1 if it is not there."""
    at = np.minimum(np.searchsorted(levels, codes), len(levels) - 1)
    return np.where(levels[at] == codes, at, -1)


def is_nested(codes: Ints, clusters: Ints) -> bool:
    """Return True if each level of a fixed effect lies within a single cluster."""
    owner = np.zeros(codes.max() + 1, clusters.dtype)
    owner[codes] = clusters  # Each level gets the cluster of one of its rows.
    return bool((owner[codes] == clusters).all())


def indicators(codes: Ints, levels: int) -> sparse.csr_array:
    """Return the dummies (n, levels) of a fixed effect."""
    nobs = len(codes)
    row_starts = np.arange(nobs + 1)
    return sparse.csr_array((np.ones(nobs), codes, row_starts), shape=(nobs, levels))


def components(first: Ints, second: Ints) -> tuple[int, Ints]:
    """Count and label the connected components of the levels of two fixed effects.

    Two levels are linked if a row has both. The first effect's labels come first.
    """
    offset = first.max() + 1
    size = offset + second.max() + 1
    links = (np.ones(len(first), bool), (first, offset + second))
    graph = sparse.coo_array(links, shape=(size, size))
    count, labels = connected_components(graph, directed=False)
    return int(count), labels


class Dummies:
    """What least squares on some fixed effects needs, whatever the weights.

    Each array of ``codes`` numbers its levels consecutively from zero. ``main`` is the position
    of the one with most levels, and ``of_others`` has the dummies of the ``others``.
    """

    def __init__(self, codes: Sequence[Ints]) -> None:
        self.codes = codes
        self.sizes = [int(code.max()) + 1 for code in codes]
        self.main = int(np.argmax(self.sizes))
        self.others = [at for at in range(len(codes)) if at != self.main]
        self.of_main = indicators(codes[self.main], self.sizes[self.main])
        of_others = [indicators(codes[at], self.sizes[at]) for at in self.others]
        no_columns = sparse.csr_array((len(codes[0]), 0))
        self.of_others = sparse.hstack([no_columns, *of_others], format="csr")
        self.known_rank: int | None = None

    @cached_property
    def rank_by_components(self) -> int:
        """The rank of all the dummies. With three or more effects it may be a little high."""
        rank = self.sizes[self.main]
        earlier = [self.main]
        for at in self.others:
            # Each connected component with an earlier effect makes one dummy redundant.
            counts = [
                components(self.codes[at], self.codes[other])[0] for other in earlier
            ]
            rank += self.sizes[at] - max(counts)
            earlier.append(at)
        return rank


def _transposed(dummies: sparse.csr_array, weights: Floats) -> sparse.csc_array:
    """Return ``dummies.T @ diag(weights)``, for dummies that have equally many ones a row."""
    ones_per_row = dummies.nnz // len(weights)
    data = np.repeat(weights, ones_per_row)
    # The arrays of a CSR matrix, read as CSC, are its transpose.
    return sparse.csc_array(
        (data, dummies.indices, dummies.indptr), shape=dummies.shape[::-1]
    )


class _MinimumNorm:
    """Solves a singular system ``A x = b`` for the x of least norm, by pivoted Cholesky."""

    def __init__(self, system: Floats) -> None:
        """Factorise the positive semidefinite matrix A, which is overwritten."""
        R, order = pivoted_cholesky(system, _LEAST_PIVOT)
        self.rank = len(R)
        self._kept = order[: self.rank]
        self._R = np.asfortranarray(R[:, : self.rank])
        # A's null space is spanned by each dropped column less its fit on the kept ones.
        dropped = order[self.rank :]
        null = np.zeros((len(order), len(dropped)))
        null[dropped] = np.eye(len(dropped))
        if self.rank:
            null[self._kept] = -solve_triangular(self._R, R[:, self.rank :])
        with one_thread():
            self._null, _ = np.linalg.qr(null)

    def __call__(self, right: Floats) -> Floats:
        """Return x for each column b of ``right``."""
        solved = np.zeros_like(right)
        if self.rank:
            right = self._off_null_space(right)[self._kept]
            half_solved = solve_triangular(self._R, right, "T")
            solved[self._kept] = solve_triangular(self._R, half_solved)
        return self._off_null_space(solved)

    def _off_null_space(self, vectors: Floats) -> Floats:
        """Return some columns less their projection on A's null space."""
        return vectors - self._null @ (self._null.T @ vectors)


class Absorber:
    """Weighted least squares on the dummies of one or more fixed effects.

    They are given by their codes, or as `Dummies`. The *main* effect has most levels.
    """

    def __init__(self, codes: Sequence[Ints] | Dummies, weights: Floats | None) -> None:
        self.dummies = codes if isinstance(codes, Dummies) else Dummies(codes)
        self.codes = self.dummies.codes
        self.weights = np.ones(len(self.codes[0])) if weights is None else weights
        # This matrix takes weighted sums within the main effect's levels.
        self._sum_main = _transposed(self.dummies.of_main, self.weights)
        self._totals = np.bincount(self.codes[self.dummies.main], self.weights)
        self._direct: _MinimumNorm | None = None
        if self.dummies.others:
            self._prepare_others()

    @property
    def rank(self) -> int:
        """The rank of all the dummies together, which does not depend on the weights."""
        dummies = self.dummies
        # Components are exact for up to two effects. More need a factorisation, if affordable.
        if len(dummies.others) < 2 or dummies.of_others.shape[1] > _DIRECT_LEVELS:
            return dummies.rank_by_components
        if dummies.known_rank is None:
            dummies.known_rank = dummies.sizes[dummies.main] + self._factorized().rank
        return dummies.known_rank

    def _prepare_others(self) -> None:
        """Form the normal equations of the smaller fixed effects, net of the largest.

        Let D have the largest one's dummies, and E the others', times ``_unit`` for unit
        length. The equations' matrix is the Schur complement ``E'E - E'D (D'D)^-1 D'E``, with
        weights. It is kept in parts: ``_own = E'E``, ``_cross = D'E`` and
        ``_means = (D'D)^-1 D'E``.
        """
        others = self.dummies.of_others
        self._sum_others = _transposed(others, self.weights)
        own = self._sum_others.tocsr() @ others
        self._unit = 1 / np.sqrt(own.diagonal())
        unit = sparse.diags_array(self._unit)
        self._own = (unit @ own @ unit).tocsr()
        self._cross = (self._sum_main.tocsr() @ others @ unit).tocsr()
        self._means = (sparse.diags_array(1 / self._totals) @ self._cross).tocsr()

    def _factorized(self) -> _MinimumNorm:
        """Return the direct solver of those normal equations, which is computed once."""
        if self._direct is None:
            # Every Newton step does this, so only one dense matrix is allocated.
            system = as_dense((compact(self._means).T @ compact(-self._cross)).T)
            own = self._own.tocoo()
            system[own.row, own.col] += own.data
            self._direct = _MinimumNorm(system)
        return self._direct

    def _solve_others(
        self, sums: Floats, main: Matrix, norms: Callable[[], Floats]
    ) -> Floats:
        """Return the smaller fixed effects' coefficients, on dummies of unit length.

        Of each regressed column, ``sums`` has the sums by those effects' levels, ``main`` the
        means by the largest effect's levels, and ``norms()`` the length.
        """
        right = sums * self._unit[:, None] - as_dense(self._cross.T @ main)
        levels, columns = right.shape
        if levels > _DIRECT_LEVELS:
            return self._iterate(right, norms())
        # Iterate for as long as a factorisation would take, and then factorise. That never
        # takes more than twice as long as the faster of the two.
        cost_of_step = columns * (self._own.nnz + 2 * self._cross.nnz + _STEP_OVERHEAD)
        affordable_steps = levels**3 // (_DENSE_SPEED * cost_of_step)
        if self._direct is None and affordable_steps >= _FEWEST_STEPS:
            with suppress(_NotConvergedError):
                return self._iterate(right, norms(), affordable_steps)
        return self._factorized()(right)

    def coefficients(self, matrix: Floats) -> list[Floats]:
        """Regress each column on the dummies. Each effect gets an array (levels, columns)."""
        dummies = self.dummies
        main_means = self._sum_main @ matrix / self._totals[:, None]
        if not dummies.others:
            return [main_means]
        solved = self._solve_others(
            sums=self._sum_others @ matrix,
            main=main_means,
            norms=lambda: np.sqrt(self.weights @ matrix**2),
        )
        ends = np.cumsum([dummies.sizes[at] for at in dummies.others])
        effects = np.split(solved * self._unit[:, None], ends[:-1])
        # The main effect is the mean, in each level, of what the others leave.
        effects.insert(dummies.main, main_means - self._means @ solved)
        return effects

    def net(self, values: Matrix) -> SparseRows:
        """Return the residuals of a sparse matrix's columns on the fixed effects, unformed.

        Where most of a level's rows are not zero, their mean is subtracted outright. That
        at most doubles the non-zeros, and what is left of any mean is too small to cost
        digits.
        """
        D = self.dummies.of_main
        averaging = (sparse.diags_array(1 / self._totals) @ self._sum_main).tocsr()
        is_non_zero = sparse.csr_array(
            (np.ones(values.nnz, np.float32), values.indices, values.indptr),
            values.shape,
        )
        is_mostly_non_zero = averaging.astype(np.float32) @ is_non_zero > 0.5
        outright_means = is_mostly_non_zero * (averaging @ values)
        values = values - D @ outright_means
        if not self.dummies.others:
            return SparseRows(values, D, means=compact(averaging @ values))
        solved = self._solve_others(
            sums=as_dense(self._sum_others.tocsr() @ values),
            main=compact(averaging @ values),
            norms=lambda: np.sqrt(self.weights @ values**2),
        )
        values = sparse.hstack([values, self.dummies.of_others], format="csr")
        return SparseRows(
            values,
            D,
            means=compact(averaging @ values),
            solved=solved * self._unit[:, None],
        )

    def _iterate(
        self, right: Floats, norms: Floats, steps: int | None = None
    ) -> Floats:
        """Solve the smaller fixed effects' normal equations by conjugate gradients.

        ``right`` has a right-hand side for each regressed column, and ``norms`` those columns'
        lengths. Raises `_NotConvergedError` if ``steps`` do not suffice.
        """
        crossed = self._cross.T
        system = LinearOperator(
            self._own.shape,
            matvec=lambda x: self._own @ x - crossed @ (self._means @ x),
            dtype=float,
        )
        solved = np.empty_like(right)
        for at, norm in enumerate(norms):
            solved[:, at], failed = cg(
                system, right[:, at], rtol=0.0, atol=_CG_TOLERANCE * norm, maxiter=steps
            )
            if failed:
                raise _NotConvergedError(
                    "The fixed effects could not be absorbed accurately: their levels are "
                    "too weakly connected. Absorb fewer or coarser effects."
                )
        return solved

    def remove(self, matrix: Floats) -> None:
        """Replace each column by its residual on the fixed effects, in place."""
        for span in spans(matrix.shape[1], len(matrix), 2 * CACHE_CELLS):
            block = matrix[:, span]
            for code, effect in zip(self.codes, self.coefficients(block), strict=True):
                block -= effect.take(code, axis=0)


def remove_from_held_out(
    matrix: Floats,
    weights: Floats | None,
    codes: Sequence[Ints],
    levels: Sequence[Ints],
    estimates: Sequence[Floats],
) -> None:
    """Subtract from held-out rows, in place, the fixed effects estimated in training.

    For each fixed effect, ``codes`` has the rows' levels, ``levels`` the sorted ones in
    training, and ``estimates`` a row of coefficients for each of those. A level that training
    never saw is estimated from the held-out rows, so those rows are predicted from their
    variation within it.
    """
    unseen = np.zeros((len(codes), len(matrix)), bool)
    for number, effect in enumerate(estimates):
        at = positions_in(levels[number], codes[number])
        is_seen = at >= 0
        matrix -= effect[at] * is_seen[:, None]
        unseen[number] = ~is_seen
    if not unseen.any():
        return
    # Rows that have unseen levels in the same fixed effects are taken together.
    patterns, pattern_of_row = np.unique(unseen, axis=1, return_inverse=True)
    for number, pattern in enumerate(patterns.T):
        if not pattern.any():
            continue
        rows = np.flatnonzero(pattern_of_row.ravel() == number)
        effects = np.flatnonzero(pattern).tolist()
        new_codes = [renumber(codes[each][rows])[0] for each in effects]
        absorber = Absorber(new_codes, None if weights is None else weights[rows])
        block = matrix[rows]
        absorber.remove(block)
        matrix[rows] = block


class LeveragePlan(NamedTuple):
    """How each fixed effect, by position, enters the hat matrix. The largest come first.

    With clusters, those ``without_dummies`` are nested in them, and stay out. Without
    clusters it is the largest, which enters by its diagonal. Those ``with_dummies`` enter
    only if ``exact``.
    """

    without_dummies: list[int]
    with_dummies: list[int]
    exact: bool

    @classmethod
    def of(
        cls, nobs: int, levels: Sequence[int], nested: list[bool] | None
    ) -> "LeveragePlan":
        """Decide from each effect's number of levels, and whether it is nested in clusters.

        ``nested`` is None if there are no clusters.
        """
        largest_first = sorted(range(len(levels)), key=lambda at: -levels[at])
        if nested is None:
            without_dummies = largest_first[:1]
        else:
            without_dummies = [at for at in largest_first if nested[at]]
        with_dummies = [at for at in largest_first if at not in without_dummies]
        count = sum(levels[at] for at in with_dummies)
        is_affordable = count <= _DIRECT_LEVELS and nobs * count <= _MOST_DUMMY_CELLS
        return cls(without_dummies, with_dummies, exact=is_affordable)


def dummy_basis(
    codes: Sequence[Ints], absorber: Absorber | None, sqrt_w: Floats
) -> SparseRows:
    """Return an orthonormal basis (n, rank) of some fixed effects' dummies.

    The dummies are net of any ``absorber``'s effects, and their rows are multiplied by
    ``sqrt_w``. If their cross-product is ``R'R``, the basis is the dummies times ``R^-1``.
    """
    dummies = sparse.hstack(
        [indicators(each, each.max() + 1) for each in codes], format="csr"
    )
    unit = (sqrt_w**2 @ dummies) ** -0.5
    rows = SparseRows.of(dummies) if absorber is None else absorber.net(dummies)
    rows = rows.combined(sparse.diags_array(sqrt_w).tocsr())
    gram = rows.cross_product(rows, checked=False) * unit * unit[:, None]
    R, order = pivoted_cholesky(gram, _LEAST_PIVOT)
    rank = len(R)
    kept = order[:rank]
    to_basis = np.zeros((len(unit), rank))
    if rank:
        with one_thread():
            inverse, _ = lapack.dtrtri(R[:, :rank])
        to_basis[kept] = inverse * unit[kept, None]
    return rows.times(to_basis)
