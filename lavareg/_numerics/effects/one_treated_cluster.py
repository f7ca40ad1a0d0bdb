"""Whether a target varies in only one cluster, whose residuals then hide its error.

Without weights the effective number of clusters shows this. But that number takes each row's
variance to be inverse to its weight, so it understates the share of a heavy cluster.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from lavareg._numerics.rows.source import RawRows, Source
from lavareg._types import Floats, Mask


class _Ranges(NamedTuple):
    """The least and greatest value of k variables in each of G clusters, both (k, G)."""

    least: Floats
    greatest: Floats

    def merge(self, other: "_Ranges") -> "_Ranges":
        """Return the ranges in the rows of both."""
        least = np.minimum(self.least, other.least)
        greatest = np.maximum(self.greatest, other.greatest)
        return _Ranges(least, greatest)


def varies_in_one_cluster(source: Source, contrasts: Sequence[Floats]) -> Mask:
    """Flag each contrast c (width,) for which ``exog @ c`` is constant outside one cluster."""
    function = partial(_ranges, contrasts, source.cluster_count)
    ranges = source.sum_over_raw_rows(function, clustered=True)
    common = np.median(ranges.least, axis=1, keepdims=True)
    differs = (ranges.least != common) | (ranges.greatest != common)
    return np.asarray(differs.sum(axis=1) == 1)


def _ranges(
    contrasts: Sequence[Floats], cluster_count: int, rows: RawRows
) -> tuple[Floats, Floats, _Ranges]:
    """Return some rows' `_Ranges` of ``exog @ c``, in the form of a `WorkingResponse`."""
    assert rows.clusters is not None
    least = np.full((len(contrasts), cluster_count), np.inf)
    greatest = np.full(least.shape, -np.inf)
    for at, contrast in enumerate(contrasts):
        involved = np.flatnonzero(contrast)
        values = rows.exog[:, involved] @ contrast[involved]
        np.minimum.at(least[at], rows.clusters, values)
        np.maximum.at(greatest[at], rows.clusters, values)
    return rows.endog, np.ones(len(rows.endog)), _Ranges(least, greatest)
