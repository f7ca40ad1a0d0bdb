"""The columns that the solver has had reason to look at, with their cross-products."""

import numpy as np

from lavareg._types import Floats, Ints


class WorkingSet:
    """A growing subset of the columns of ``diag(sqrt(k)) R``, scaled to unit length.

    Unit length lets one threshold tell a dependent column from an independent one.
    It divides the penalty on each member by its former length, ``norms``.
    """

    def __init__(self, columns: Floats, target: Floats, shrinkage: Floats) -> None:
        self._columns = columns
        self._root = np.sqrt(shrinkage)
        self._target = self._root * target
        self.members: Ints = np.zeros(0, int)
        self.norms: Floats = np.zeros(0)
        # Each member's correlation with the target, above its share of the penalty.
        self.right_sides: Floats = np.zeros((2, 0))
        self.vectors: Floats = np.zeros((0, len(target)))
        self.gram: Floats = np.zeros((0, 0))

    def extend(self, newcomers: Ints) -> None:
        """Admit columns that are not members yet."""
        vectors = self._columns.take(newcomers, 0) * self._root
        norms = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
        vectors /= norms[:, None]

        old, size = len(self.members), len(self.members) + len(newcomers)
        gram = vectors @ vectors.T
        if old:
            corner, gram = gram, np.empty((size, size))
            gram[:old, :old], gram[old:, old:] = self.gram, corner
            gram[old:, :old] = vectors @ self.vectors.T
            gram[:old, old:] = gram[old:, :old].T
        self.gram = gram
        self.vectors = np.concatenate([self.vectors, vectors]) if old else vectors
        self.members = np.append(self.members, newcomers)
        self.norms = np.append(self.norms, norms)
        added = np.array([vectors @ self._target, 1 / norms])
        self.right_sides = np.hstack([self.right_sides, added])

    def full_gradients(self, values: Floats, units: Floats) -> Floats:
        """Correlate every column with the residual of each row of values, in its unit."""
        residuals = self._root * (self._target - values @ self.vectors)
        residuals /= units[:, None]
        if len(residuals) < 8:  # BLAS is slow at very thin matrix products.
            return np.array([self._columns @ residual for residual in residuals])
        return residuals @ self._columns.T
