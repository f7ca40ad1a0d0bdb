"""Arms in which the outcome hardly varies, as when a rare event does not occur in one.

A robust standard error takes each arm's variance from that arm's own residuals. With a handful
of events that variance is far from the truth, and with none it is about zero.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from lavareg._numerics.rows.source import RawRows, Source
from lavareg._types import Floats, Ints, Matrix

# An arm has too few events if under so many rows differ from a value that so many others share.
_FEW_EVENTS = 5


class FewEvents(NamedTuple):
    """An ``arm`` of so many ``rows``, where all but ``events`` have the outcome ``value``."""

    arm: int
    rows: int
    events: int
    value: float


@dataclass(frozen=True)
class ExtremeCounts:
    """The outcome's least and greatest value (2,), and each arm's rows at those (2, arms)."""

    extremes: Floats
    at_extremes: Floats
    rows: Floats

    @classmethod
    def of(cls, endog: Floats, indicators: Matrix) -> "ExtremeCounts":
        """Count, given the outcome (n,) and a dummy for each arm (n, arms)."""
        extremes = np.array([endog.min(initial=np.inf), endog.max(initial=-np.inf)])
        masks = np.vstack([endog == extremes[:, None], np.ones(len(endog))])
        counts = masks @ indicators
        return cls(extremes, counts[:2], counts[2])

    def merge(self, other: "ExtremeCounts") -> "ExtremeCounts":
        """Return the counts in the rows of both."""
        least = min(self.extremes[0], other.extremes[0])
        greatest = max(self.extremes[1], other.extremes[1])
        extremes = np.array([least, greatest])
        own, others = (
            np.where((each.extremes == extremes)[:, None], each.at_extremes, 0.0)
            for each in (self, other)
        )
        return ExtremeCounts(extremes, own + others, self.rows + other.rows)

    def times(self, matrix: Floats) -> "ExtremeCounts":
        """Return the counts for the dummies ``indicators @ matrix``."""
        return ExtremeCounts(
            self.extremes, self.at_extremes @ matrix, self.rows @ matrix
        )

    def few_events(self) -> list[FewEvents]:
        """List the arms that have too few events. A constant outcome has none to list."""
        shared = self.at_extremes.max(axis=0).round().astype(int)
        rows = self.rows.round().astype(int)
        values = self.extremes[self.at_extremes.argmax(axis=0)]
        is_few = (rows - shared < _FEW_EVENTS) & (shared >= _FEW_EVENTS)
        is_few &= self.extremes[0] < self.extremes[1]
        return [
            FewEvents(
                int(at), int(rows[at]), int(rows[at] - shared[at]), float(values[at])
            )
            for at in np.flatnonzero(is_few)
        ]


def counts_by_dummy(
    source: Source, columns: Ints, low: Floats, high: Floats
) -> ExtremeCounts:
    """Count in the rows where each two-valued column is ``high``, and lastly in all rows."""
    return source.sum_over_raw_rows(partial(_counts, columns, low, high))


def _counts(
    columns: Ints, low: Floats, high: Floats, rows: RawRows
) -> tuple[Floats, Floats, ExtremeCounts]:
    """Return some rows' `counts_by_dummy`, in the form of a `WorkingResponse`."""
    of_columns = ExtremeCounts.of(rows.endog, rows.exog[:, columns])
    of_all = ExtremeCounts.of(rows.endog, np.ones((len(rows.endog), 1)))

    def of_dummies(sums: Floats, total: Floats) -> Floats:
        return np.concatenate([(sums - total * low) / (high - low), total], axis=-1)

    counts = ExtremeCounts(
        of_all.extremes,
        of_dummies(of_columns.at_extremes, of_all.at_extremes),
        of_dummies(of_columns.rows, of_all.rows),
    )
    return rows.endog, np.ones(len(rows.endog)), counts
