"""Fixed effects, removed without dummy columns.

The effect with most levels is eliminated exactly through group means. What is left
is a system in the levels of the others: solved directly when it is small, by
conjugate gradients when not. Either way the rows are visited only twice.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from lavareg._numerics.linalg import left_singular
from lavareg._types import Floats, Ints

_DIRECT_LEVELS = 1000
_CHUNK_CELLS = 2**19


def renumber(codes: Ints) -> tuple[Ints, Ints]:
    """Return codes without gaps, and the old code that each new one stands for."""
    present = np.bincount(codes) > 0
    return (np.cumsum(present) - 1)[codes], np.flatnonzero(present)


def is_nested(codes: Ints, clusters: Ints) -> bool:
    """Say whether each level lies within a single cluster."""
    home = np.zeros(codes.max() + 1, clusters.dtype)
    home[codes] = clusters
    return bool((home[codes] == clusters).all())


def _indicator(codes: Ints, values: Floats) -> sparse.csc_array:
    shape = codes.max() + 1, len(codes)
    return sparse.csc_array((values, codes, np.arange(len(codes) + 1)), shape=shape)


def components(first: Ints, second: Ints) -> tuple[int, Ints]:
    """Count and label the sets of levels, of both effects, that rows link together."""
    offset = first.max() + 1
    size = offset + second.max() + 1
    links = (np.ones(len(first), bool), (first, offset + second))
    count, labels = connected_components(
        sparse.coo_array(links, shape=(size, size)), directed=False
    )
    return int(count), labels


class Absorber:
    """Weighted least squares on the dummies of one or more fixed effects.

    Each array of ``codes`` numbers its levels from zero without gaps.
    """

    def __init__(self, codes: Sequence[Ints], weights: Floats | None) -> None:
        self.codes = codes
        self._weights = np.ones(len(codes[0])) if weights is None else weights
        self._sizes = [int(code.max()) + 1 for code in codes]
        self._main = int(np.argmax(self._sizes))
        self._others = [at for at in range(len(codes)) if at != self._main]
        self._summers = [_indicator(code, self._weights) for code in codes]
        self._totals = np.bincount(codes[self._main], self._weights)
        self.rank = self._sizes[self._main]
        if self._others:
            self._prepare_others()

    def _prepare_others(self) -> None:
        ones = np.ones_like(self._weights)
        dummies = sparse.vstack(
            [_indicator(self.codes[at], ones) for at in self._others]
        ).T.tocsr()
        own = sparse.vstack([self._summers[at] for at in self._others]) @ dummies
        self._unit = 1 / np.sqrt(own.diagonal())
        unit = sparse.diags_array(self._unit)
        self._own = (unit @ own @ unit).tocsr()
        self._cross = (self._summers[self._main] @ dummies @ unit).tocsr()
        self._means = (sparse.diags_array(1 / self._totals) @ self._cross).tocsr()
        self._inverse: Floats | None = None
        if len(self._unit) <= _DIRECT_LEVELS:
            system = (self._own - self._cross.T @ self._means).toarray()
            values, vectors = np.linalg.eigh(system)
            real = values > 1e-11
            self._inverse = (vectors[:, real] / values[real]) @ vectors[:, real].T
            self.rank += int(real.sum())
            return
        # Exact for two effects; with more it may overstate the rank slightly.
        earlier = [self._main]
        for at in self._others:
            linked = max(components(self.codes[at], self.codes[e])[0] for e in earlier)
            self.rank += self._sizes[at] - linked
            earlier.append(at)

    def coefficients(self, matrix: Floats) -> list[Floats]:
        """Regress each column on the dummies: one array of levels x columns each."""
        sums = [summer @ matrix for summer in self._summers]
        main = sums[self._main] / self._totals[:, None]
        if not self._others:
            return [main]
        right = np.vstack([sums[at] for at in self._others]) * self._unit[:, None]
        right -= self._cross.T @ main
        if self._inverse is not None:
            solved = self._inverse @ right
        else:
            norms = np.sqrt(self._weights @ matrix**2)
            solved = np.column_stack(list(map(self._iterate, right.T, norms)))
        ends = np.cumsum([self._sizes[at] for at in self._others])[:-1]
        effects = np.split(solved * self._unit[:, None], ends)
        effects.insert(self._main, main - self._means @ solved)
        return effects

    def _iterate(self, right: Floats, norm: float) -> Floats:
        system = LinearOperator(
            self._own.shape,
            matvec=lambda x: self._own @ x - self._cross.T @ (self._means @ x),
            dtype=float,
        )
        solved, failed = cg(system, right, rtol=0.0, atol=1e-13 * norm)
        if failed:
            raise ValueError(
                "The fixed effects could not be absorbed accurately: their levels are "
                "too weakly connected. Absorb fewer or coarser effects."
            )
        return solved

    def remove(self, matrix: Floats) -> None:
        """Replace each column by its residual, in place."""
        step = max(1, _CHUNK_CELLS // len(matrix))
        for start in range(0, matrix.shape[1], step):
            block = matrix[:, start : start + step]
            for code, effect in zip(self.codes, self.coefficients(block), strict=True):
                block -= effect.take(code, axis=0)


def remove_from_held_out(
    matrix: Floats,
    weights: Floats | None,
    codes: Sequence[Ints],
    trained: Sequence[tuple[Ints, Floats]],
) -> None:
    """Subtract effects estimated in training, given as levels and values, in place.

    A level that training never saw is estimated from the held-out rows, so those
    rows are judged on their variation within it.
    """
    unseen = np.zeros((len(codes), len(matrix)), bool)
    for new, code, (levels, effect) in zip(unseen, codes, trained, strict=True):
        at = np.minimum(np.searchsorted(levels, code), len(levels) - 1)
        new[:] = levels[at] != code
        matrix -= effect[at] * ~new[:, None]
    if not unseen.any():
        return
    patterns, pattern_of_row = np.unique(unseen, axis=1, return_inverse=True)
    for number, pattern in enumerate(patterns.T):
        if pattern.any():
            rows = np.flatnonzero(pattern_of_row.ravel() == number)
            fresh = [
                renumber(codes[at][rows])[0] for at in pattern.nonzero()[0].tolist()
            ]
            block = matrix[rows]
            Absorber(fresh, None if weights is None else weights[rows]).remove(block)
            matrix[rows] = block


_DUMMY_CELLS = 2**18


def affords_exact_leverage(nobs: int, levels: int) -> bool:
    """Say whether dummies for this many levels may be built."""
    return levels <= 1000 and nobs * levels <= 5e7


class LeveragePlan(NamedTuple):
    """Positions of fixed effects, those with most levels first.

    The ``without_dummies`` ones need no dummies. With clusters they are nested in them, and stay
    out of the hat matrix; without, the largest enters through its diagonal. The
    ``with_dummies`` ones enter as dummies if that is ``exact``, and else stay out.
    """

    without_dummies: list[int]
    with_dummies: list[int]
    exact: bool

    @classmethod
    def of(
        cls, nobs: int, sizes: Sequence[int], nested: list[bool] | None
    ) -> "LeveragePlan":
        """Plan from each effect's level count and, given clusters, its nesting."""
        order = sorted(range(len(sizes)), key=lambda at: -sizes[at])
        free = order[:1] if nested is None else [at for at in order if nested[at]]
        crossed = [at for at in order if at not in free]
        levels = sum(sizes[at] for at in crossed)
        return cls(free, crossed, not crossed or affords_exact_leverage(nobs, levels))


def crossed_basis(
    crossed: Sequence[Ints], free: Absorber | None, roots: Floats
) -> Floats:
    """Return an orthonormal basis of weighted dummies net of the free effects."""
    nobs, starts = len(roots), np.cumsum([0, *(code.max() + 1 for code in crossed)])
    basis = np.zeros((nobs, starts[-1]), order="F")
    for start, code in zip(starts, crossed, strict=False):
        basis[np.arange(nobs), start + code] = np.bincount(code, roots**2)[code] ** -0.5
    if free is not None:
        free.remove(basis)
    basis *= roots[:, None]
    vectors, values = left_singular(basis, floor=1e-11)
    turn, step = vectors / np.sqrt(values), _DUMMY_CELLS // len(vectors)
    for piece in np.split(basis, range(step, nobs, step)):  # This spares a copy.
        piece[:, : len(values)] = piece @ turn
    return basis[:, : len(values)]
