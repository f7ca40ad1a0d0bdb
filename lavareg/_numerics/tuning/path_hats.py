"""The hat matrices of a whole path, for little more than the price of its last one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lavareg._numerics.reduction import Reduced
from lavareg._numerics.spectrum import quick_basis
from lavareg._types import Floats, Ints, Mask


class PathHats(NamedTuple):
    """``roots[uses[i]].T`` is what support ``i`` adds to a root of ridge's hat matrix."""

    roots: Floats
    uses: Mask

    def traces(self) -> Floats:
        """Return what each support adds to ridge's degrees of freedom."""
        return self.uses @ np.einsum("ij,ij->i", self.roots, self.roots)

    def weighted_sum(self, weights: Floats) -> Floats:
        """Add up what the supports add to ridge's hat matrix."""
        weighted = self.roots * np.sqrt(weights @ self.uses)[:, None]
        return weighted.T @ weighted


def path_hats(
    problem: Reduced, shrinkage: Floats, supports: Sequence[Ints]
) -> PathHats:
    """Orthogonalise once the columns that stay to the end, in the order that they settle.

    Each support holds a leading part of those. Only its other columns need work of its own.
    """
    used, root = np.unique(np.concatenate(supports)), np.sqrt(shrinkage)
    vectors = problem.columns[used] * root
    active = np.zeros((len(supports), len(used)), bool)
    for row, support in zip(active, supports, strict=True):
        row[np.searchsorted(used, support)] = True
    settled = np.logical_and.accumulate(active[::-1])[::-1]
    order = np.argsort(-settled.sum(axis=0), kind="stable")[: len(supports[-1])]
    pieces, uses = [_orthonormal(vectors[order])], [settled[:, order]]
    for at, passing in enumerate(active & ~settled):
        if passing.any():
            shared, own = pieces[0][: settled[at].sum()], vectors[passing]
            pieces.append(_orthonormal(own - own @ shared.T @ shared))
            uses.append(np.zeros((len(supports), len(own)), bool))
            uses[-1][at] = True
    return PathHats(np.concatenate(pieces) * root, np.hstack(uses))


def _orthonormal(rows: Floats) -> Floats:
    """Orthogonalise each of some independent rows against those before it."""
    if not len(rows):
        return rows
    basis = quick_basis(rows.T, digits=10)
    return (np.linalg.qr(rows.T)[0] if basis is None else basis).T
