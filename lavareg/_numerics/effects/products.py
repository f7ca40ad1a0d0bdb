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
        return cls(np.asarray(np.linalg.qr(rows, mode="r")))

    def merge(self, other: "_Triangle") -> "_Triangle":
        return self.of(np.vstack([self.R, other.R]))


def are_products(
    source: Source, centres: Floats, first: Ints, second: Ints, candidates: Ints
) -> Mask:
    """Flag the ``candidates`` in the span of ``[1, A, B, A:B]``, in one pass over the rows.

    A and B are the columns ``first`` and ``second``, and ``A:B`` has each product of one of
    each. ``centres`` has a typical value of every column, which is subtracted for accuracy.
    """
    R = source.sum_over_raw_rows(
        partial(_reduced, centres, first, second, candidates)
    ).R
    count = len(candidates)
    C = R[:, -count:]
    additive = R[:, : 1 + len(first) + len(second)]
    size, rest, resid = (
        np.linalg.norm(each, axis=0)
        for each in (
            C,
            project_out(column_basis(additive), C),
            project_out(column_basis(R[:, :-count]), C),
        )
    )
    return np.asarray(resid <= _IN_SPAN * rest + _ROUNDING * size)


def _reduced(
    centres: Floats, first: Ints, second: Ints, candidates: Ints, rows: RawRows
) -> tuple[Floats, Floats, _Triangle]:
    """Reduce ``[1, A, B, A:B, candidates]`` to its triangle, as a working response's totals."""
    nobs = len(rows.endog)
    width = (1 + len(first)) * (1 + len(second)) + len(candidates)

    def triangle(span: slice) -> _Triangle:
        exog = rows.exog[span]
        A = as_dense(exog[:, first]) - centres[first]
        B = as_dense(exog[:, second]) - centres[second]
        products = (A[:, :, None] * B[:, None, :]).reshape(len(A), -1)
        columns = [np.ones(len(A)), A, B, products, as_dense(exog[:, candidates])]
        return _Triangle.of(np.column_stack(columns))

    pieces = map(triangle, spans(nobs, width, max(CHUNK_CELLS, 4 * width**2)))
    return rows.endog, np.ones(nobs), reduce(_Triangle.merge, pieces)
