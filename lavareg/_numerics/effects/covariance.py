"""Which rows may be correlated: the groupings within which scores are summed.

Each grouping gives one term of a covariance. Two-way clustering adds the terms of both
clusterings, and subtracts that of their cells.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lavareg._numerics.effects.covariance_types import COVARIANCE_TYPES, Counts
from lavareg._numerics.reduction import ReducedProblem
from lavareg._numerics.rows.in_memory import Rows
from lavareg._numerics.rows.source import Source
from lavareg._records import ErrorRecord
from lavareg._types import Floats, Ints


class Grouping(NamedTuple):
    """One term of a covariance: ``sign * S' kernel(S)``, for scores by row or by cluster."""

    source: Source
    clustered: bool
    sign: float = 1.0
    kernel: Callable[[Floats], Floats] | None = None


@dataclass(frozen=True)
class Dependence:
    """Which rows may be correlated: groupings whose covariances add up, and their record.

    ``units`` counts the clusters or periods, and is zero for independent rows. ``nested_rank``
    is the rank of the fixed effects that are nested in the clusters.
    """

    record: ErrorRecord
    groupings: list[Grouping]
    units: int
    nested_rank: int

    @classmethod
    def one_way(cls, record: ErrorRecord, source: Source) -> "Dependence":
        """Use the source's clusters if the record names any, and else independent rows."""
        clustered = bool(record.clusters)
        units = source.cluster_count if clustered else 0
        nested_rank, _ = source.fixed_effect_ranks(clustered)
        return cls(record, [Grouping(source, clustered)], units, nested_rank)

    @classmethod
    def two_way(
        cls, record: ErrorRecord, rows: Rows, first: Ints, second: Ints
    ) -> "Dependence":
        """Add both clusterings and subtract their cells (Cameron, Gelbach and Miller 2011)."""
        cells = np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
        coarser = min(first, second, key=np.max)
        if cells.max() == max(first.max(), second.max()):
            return cls.one_way(record, rows.regrouped(coarser))
        signed = (first, 1.0), (second, 1.0), (cells, -1.0)
        groupings = [Grouping(rows.regrouped(g), True, sign) for g, sign in signed]
        nested = rows.rank_nested_in([first, second])
        return cls(record, groupings, int(coarser.max()) + 1, nested)

    @classmethod
    def serial(cls, record: ErrorRecord, rows: Rows, times: Floats) -> "Dependence":
        """Sum scores within periods, and weight their pairs as Newey and West (1987) do."""
        periods, codes = np.unique(times, return_inverse=True)
        kernel = partial(_bartlett, periods, record.maxlags)
        grouping = Grouping(rows.regrouped(codes), True, 1.0, kernel)
        return cls(record, [grouping], len(periods), 0)

    @property
    def leaves_out(self) -> bool:
        """Whether a row's residual is from a fit without its cluster, or without the row."""
        return COVARIANCE_TYPES[self.record.cov_type].leaves_out

    def small_sample_factor(
        self, problem: ReducedProblem, df: float, selected: int, grouping: Grouping
    ) -> float:
        """Return the factor of one grouping's term, as the ``cov_type`` defines it.

        The fit of the ``problem``'s penalised columns has ``df`` effective degrees of freedom,
        and ``selected`` so many of them.
        """
        nested_rank = 0
        omitted_rank = 0
        if self.leaves_out:
            nested_rank, omitted_rank = grouping.source.fixed_effect_ranks(
                grouping.clustered
            )
        counts = Counts(
            nobs=problem.nobs,
            units=self.units or problem.nobs,
            df_resid=problem.df_resid + max(0, self.nested_rank - 1),
            df_fit=df,
            selected=selected,
            nested_rank=nested_rank,
            omitted_rank=omitted_rank,
        )
        return COVARIANCE_TYPES[self.record.cov_type].factor(counts)


def _bartlett(periods: Floats, maxlags: int, scores: Floats) -> Floats:
    """Return ``W @ scores``, where ``W_st = max(0, 1 - abs(s - t) / (maxlags + 1))``.

    The weights are piecewise linear in t, so cumulative sums give the product in linear time.
    Times are measured within windows of ``maxlags + 1``, which keeps those sums small.
    """
    times = (periods - periods[0]) / (maxlags + 1)
    windows = np.floor(times)
    u = times % 1  # The time within its window.
    zeros = np.zeros(scores.shape[1])
    sums = np.vstack([zeros, np.cumsum(scores, axis=0)])
    moments = np.vstack([zeros, np.cumsum(u[:, None] * scores, axis=0)])
    edges = times - 1, windows, times, windows + 1, times + 1
    ends = [np.searchsorted(times, each) for each in edges]
    # Between those edges, the weight of a period at v in its window is intercept + slope * v.
    lines = (-u, 1), (1 - u, 1), (1 + u, -1), (u, -1)
    smoothed = np.zeros_like(scores)
    for (intercept, slope), (first, last) in zip(lines, pairwise(ends), strict=True):
        smoothed += intercept[:, None] * (sums[last] - sums[first])
        smoothed += slope * (moments[last] - moments[first])
    return smoothed
