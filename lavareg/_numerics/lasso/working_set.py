"""The columns that the solver has had reason to look at, with their cross-products."""

import numpy as np

from lavareg._numerics.lasso.correlator import Correlator
from lavareg._types import Floats, Ints


class WorkingSet:
    """A growing subset of the columns of ``diag(sqrt(k)) R``, scaled to unit length.

    Unit length lets one threshold tell a dependent column from an independent one.
    It divides the penalty on each member by its former length, ``norms``.
    """

    def __init__(
        self, correlator: Correlator, target: Floats, shrinkage: Floats
    ) -> None:
        self._correlator = correlator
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
        vectors = self._correlator.columns.take(newcomers, 0)
        vectors *= self._root
        norms = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
        norms[norms == 0] = 1.0  # Such a column never becomes active.
        vectors *= (1 / norms)[:, None]

        gram = vectors.dot(vectors.T)
        right_sides = np.array([vectors.dot(self._target), 1 / norms])
        if old := len(self.members):
            corner, gram = gram, np.empty((old + len(gram),) * 2)
            gram[:old, :old], gram[old:, old:] = self.gram, corner
            gram[old:, :old] = vectors @ self.vectors.T
            gram[:old, old:] = gram[old:, :old].T
            newcomers = np.concatenate((self.members, newcomers))
            norms = np.concatenate((self.norms, norms))
            vectors = np.concatenate((self.vectors, vectors))
            right_sides = np.concatenate((self.right_sides, right_sides), axis=1)
        self.members, self.norms, self.vectors = newcomers, norms, vectors
        self.gram, self.right_sides = gram, right_sides

    def full_gradients(self, values: Floats, units: Floats) -> Floats:
        """Correlate every column with the residual of each row of values, in its unit."""
        residuals = self._target - values @ self.vectors
        residuals *= self._root / units[:, None]
        return self._correlator.many(residuals)
