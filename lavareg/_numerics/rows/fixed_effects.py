"""Fixed effects, removed without dummy columns.

The effect with most levels is eliminated exactly through group means. What is left
is a system in the levels of the others: solved directly when it is small, by
conjugate gradients when not. Either way the rows are visited only twice.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from lavareg._numerics.linalg import CACHE_CELLS, left_singular, spans
from lavareg._types import Floats, Ints

# Up to this many levels beyond the largest fixed effect, dense algebra on them is affordable.
_DIRECT_LEVELS = 1000
# The most entries in the dense dummies from which leverages are computed (400 MB).
_MOST_DUMMY_CELLS = 5e7


def renumber(codes: Ints) -> tuple[Ints, Ints]:
    """Return codes renumbered consecutively from zero, and the old code of each new one."""
    present = np.bincount(codes) > 0
    return (np.cumsum(present) - 1)[codes], np.flatnonzero(present)


def is_nested(codes: Ints, clusters: Ints) -> bool:
    """Return True if each level of a fixed effect lies within a single cluster."""
    owner = np.zeros(codes.max() + 1, clusters.dtype)
    owner[codes] = clusters
    return bool((owner[codes] == clusters).all())


def _indicator(codes: Ints, values: Floats) -> sparse.csc_array:
    """Return the transposed dummies (levels, n) of a fixed effect, times ``values``."""
    shape = codes.max() + 1, len(codes)
    return sparse.csc_array((values, codes, np.arange(len(codes) + 1)), shape=shape)


def components(first: Ints, second: Ints) -> tuple[int, Ints]:
    """Count and label the connected components of the levels of two fixed effects."""
    offset = first.max() + 1
    size = offset + second.max() + 1
    links = (np.ones(len(first), bool), (first, offset + second))
    graph = sparse.coo_array(links, shape=(size, size))
    count, labels = connected_components(graph, directed=False)
    return int(count), labels


class Absorber:
    """Weighted least squares on the dummies of one or more fixed effects.

    Each array of ``codes`` numbers its levels consecutively from zero. ``rank`` is that
    of all the dummies together.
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
        """Form the normal equations of the smaller fixed effects, net of the largest.

        With D the largest one's dummies and E the others', scaled to unit length, their
        matrix is the Schur complement ``E'E - E'D (D'D)^-1 D'E``, or
        ``own - cross.T @ means``.
        """
        ones = np.ones_like(self._weights)
        each = [_indicator(self.codes[at], ones) for at in self._others]
        dummies = sparse.vstack(each).T.tocsr()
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
        """Regress each column on the dummies. Returns a (levels, columns) array an effect."""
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
        """Solve the smaller fixed effects' normal equations by conjugate gradients."""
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

    A level that training never saw is estimated from the held-out rows, so those
    rows are predicted from their variation within it.
    """
    unseen = np.zeros((len(codes), len(matrix)), bool)
    for new, code, seen, effect in zip(unseen, codes, levels, estimates, strict=True):
        at = np.minimum(np.searchsorted(seen, code), len(seen) - 1)
        new[:] = seen[at] != code
        matrix -= effect[at] * ~new[:, None]
    if not unseen.any():
        return
    patterns, pattern_of_row = np.unique(unseen, axis=1, return_inverse=True)
    for number, pattern in enumerate(patterns.T):
        if pattern.any():
            rows = np.flatnonzero(pattern_of_row.ravel() == number)
            fresh = [renumber(code[rows])[0] for code in compress(codes, pattern)]
            block = matrix[rows]
            Absorber(fresh, None if weights is None else weights[rows]).remove(block)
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
        """Decide from each fixed effect's levels, and whether it is nested in clusters."""
        order = sorted(range(len(levels)), key=lambda at: -levels[at])
        first = order[:1] if nested is None else [at for at in order if nested[at]]
        crossed = [at for at in order if at not in first]
        count = sum(levels[at] for at in crossed)
        return cls(
            first,
            crossed,
            count <= _DIRECT_LEVELS and nobs * count <= _MOST_DUMMY_CELLS,
        )


def dummy_basis(
    codes: Sequence[Ints], absorber: Absorber | None, sqrt_w: Floats
) -> Floats:
    """Return an orthonormal basis (n, rank) of weighted dummies, net of absorbed ones."""
    nobs, starts = len(sqrt_w), np.cumsum([0, *(code.max() + 1 for code in codes)])
    basis = np.zeros((nobs, starts[-1]), order="F")
    for start, code in zip(starts, codes, strict=False):
        basis[np.arange(nobs), start + code] = (
            np.bincount(code, sqrt_w**2)[code] ** -0.5
        )
    if absorber is not None:
        absorber.remove(basis)
    basis *= sqrt_w[:, None]
    vectors, values = left_singular(basis, floor=1e-11)
    rotation = vectors / np.sqrt(values)
    for span in spans(nobs, len(vectors), CACHE_CELLS):  # This spares a copy.
        basis[span, : len(values)] = basis[span] @ rotation
    return basis[:, : len(values)]
