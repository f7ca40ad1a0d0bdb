"""Test whether columns of a design are products of two sets of its other columns."""

from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from lavareg._numerics.linalg import CHUNK_CELLS, column_basis, project_out, spans
from lavareg._numerics.rows.source import RawRows, Source
from lavareg._numerics.sparse_rows import as_dense
from lavareg._types import Floats, Ints, Mask

# A product's residual is under this share of what the two sets leave of it on their own,
_IN_SPAN = 1e-6
# or under this share of the column, which is rounding error.
_ROUNDING = 1e-13


class _Triangle(NamedTuple):
    """R of the QR decomposition of some rows, which has the same cross-product."""

    R: Floats

    @classmethod
    def of(cls, rows: Floats) -> "_Triangle":
        """Return the triangle of some rows."""
        return cls(np.asarray(np.linalg.qr(rows, mode="r")))

    def merge(self, other: "_Triangle") -> "_Triangle":
        """Return the triangle of two sets of rows together."""
        return self.of(np.vstack([self.R, other.R]))


def are_products(
    source: Source, centres: Floats, first: Ints, second: Ints, candidates: Ints
) -> Mask:
    """Flag the ``candidates`` in the span of ``[1, A, B, A:B]``, in one pass over the rows.

    A and B are the columns ``first`` and ``second``, and ``A:B`` has each product of one of
    each. ``centres`` has a typical value of every column, which is subtracted for accuracy.
    """
    # R has the cross-product of [1, A, B, A:B, candidates], so it stands for their rows.
    R = source.sum_over_raw_rows(
        partial(_reduced, centres, first, second, candidates)
    ).R
    count = len(candidates)
    tested = R[:, -count:]
    additive = R[:, : 1 + len(first) + len(second)]
    with_products = R[:, :-count]

    def residual_norms(regressors: Floats) -> Floats:
        """Return the length of each candidate's residual on some regressors."""
        return np.linalg.norm(project_out(column_basis(regressors), tested), axis=0)

    rounding = _ROUNDING * np.linalg.norm(tested, axis=0)
    allowed = _IN_SPAN * residual_norms(additive) + rounding
    return np.asarray(residual_norms(with_products) <= allowed)


def _reduced(
    centres: Floats, first: Ints, second: Ints, candidates: Ints, rows: RawRows
) -> tuple[Floats, Floats, _Triangle]:
    """Reduce some rows of ``[1, A, B, A:B, candidates]`` to R of their QR decomposition.

    A and B are the columns ``first`` and ``second`` less their ``centres``, and ``A:B`` has
    their products. The result has the form of a `WorkingResponse`, whose last item is used.
    """
    nobs = len(rows.endog)
    width = (1 + len(first)) * (1 + len(second)) + len(candidates)

    def triangle(span: slice) -> _Triangle:
        """Form the columns for a span of the rows, and reduce them."""
        exog = rows.exog[span]
        A = as_dense(exog[:, first]) - centres[first]
        B = as_dense(exog[:, second]) - centres[second]
        products = (A[:, :, None] * B[:, None, :]).reshape(len(A), -1)
        columns = [np.ones(len(A)), A, B, products, as_dense(exog[:, candidates])]
        return _Triangle.of(np.column_stack(columns))

    # A piece must be several times as long as it is wide, or reducing it saves nothing.
    cells = max(CHUNK_CELLS, 4 * width**2)
    pieces = map(triangle, spans(nobs, width, cells))
    return rows.endog, np.ones(nobs), reduce(_Triangle.merge, pieces)
