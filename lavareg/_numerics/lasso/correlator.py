"""Products of all columns with a residual, exact wherever they are large.

A wide problem is solved again and again at nearly the same residual. By Cauchy and Schwarz,
an earlier product then shows for most columns that they are still far from the largest.
"""

from functools import cached_property

import numpy as np

from lavareg._types import Floats

# Products that may reach this share of the largest are computed. The others are estimated.
_EXACT_SHARE = 0.8
_LEAST_CELLS = 2**20
_REMEMBERED, _LEAST_COSINE = 3, 0.95
# Gathering more than this share of the columns costs as much as reading them all.
_MOST_GATHERED = 0.1


class Correlator:
    """Multiplies ``columns``, a row for each, by residuals. One thread may use it."""

    def __init__(self, columns: Floats) -> None:
        self.columns = columns
        self._known: list[tuple[Floats, Floats]] = []

    @cached_property
    def _norms(self) -> Floats:
        return np.sqrt(np.einsum("ij,ij->i", self.columns, self.columns))

    def many(self, residuals: Floats) -> Floats:
        """Return a row of products for each residual."""
        if len(residuals) < 8:  # BLAS is slow at very thin matrix products.
            return np.array([self.one(residual) for residual in residuals])
        return residuals @ self.columns.T

    def one(self, residual: Floats) -> Floats:
        """Return each column's product with a residual."""
        if self.columns.size < _LEAST_CELLS or not (size := np.linalg.norm(residual)):
            return self.columns @ residual
        unit = residual / size
        products = self._from_known(unit) if self._known else None
        if products is None:
            products = self.columns @ unit
            self._known = [(unit, products), *self._known][:_REMEMBERED]
        return size * products

    def _from_known(self, unit: Floats) -> Floats | None:
        near, products = max(self._known, key=lambda pair: abs(pair[0] @ unit))
        along = near @ unit
        if abs(along) < _LEAST_COSINE:
            return None
        products, slack = (
            along * products,
            self._norms * np.linalg.norm(unit - along * near),
        )
        sizes = np.abs(products)
        doubtful = np.flatnonzero(sizes + slack >= _EXACT_SHARE * (sizes - slack).max())
        if len(doubtful) > _MOST_GATHERED * len(products):
            return None
        products[doubtful] = self.columns.take(doubtful, 0) @ unit
        return products
