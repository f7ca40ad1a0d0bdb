"""Thin columns: nearly constant, with their spread carried by a few rows."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from lavareg._numerics.rows.sufficient_stats import take_rows
from lavareg._types import Floats, Ints, Mask

COMMON_SHARE = 0.9
_LEAST_ROWS = 5.0
_CHUNK_CELLS = 2**21


def is_thin(common: Ints, nobs: int, squares: Floats, fourths: Floats) -> Mask:
    """Apply the rule to the count at the median and the moments about it."""
    return (common >= COMMON_SHARE * nobs) & (squares**2 < _LEAST_ROWS * fourths)


def thin_columns(exog: Floats, rows: Ints | None = None) -> Mask:
    """Flag the thin columns among the chosen rows (all by default)."""
    nobs = len(exog) if rows is None else len(rows)
    thin = np.zeros(exog.shape[1], dtype=bool)
    suspects = _columns_with_repeats(exog, rows, nobs)
    step = max(1, _CHUNK_CELLS // nobs)
    for start in range(0, len(suspects), step):
        at = suspects[start : start + step]
        values = exog.T[at]
        thin[at] = _judge(values if rows is None else values.take(rows, axis=1))
    return thin


def _columns_with_repeats(exog: Floats, rows: Ints | None, nobs: int) -> Ints:
    """Screen: if 90% of rows agree, two neighbours agree in the first fifth."""
    end = min(nobs, nobs // 5 + 3)
    step = max(2, 2**17 // max(1, exog.shape[1]))
    repeats = np.zeros(exog.shape[1], dtype=bool)
    for start in range(0, end, step):
        span = slice(start, min(end, start + step + 1))
        chunk = take_rows(exog, span if rows is None else rows[span])
        repeats |= (chunk[1:] == chunk[:-1]).any(axis=0)
    return np.flatnonzero(repeats)


def _judge(values: Floats) -> Mask:
    """Apply the rule to each row of ``values``."""
    nobs = values.shape[1]
    zeros = np.count_nonzero(values == 0, axis=1)
    binary = zeros + np.count_nonzero(values == 1, axis=1) == nobs
    # With more than a tenth of zeros, no other value can hold nine tenths.
    mostly_zero = zeros >= COMMON_SHARE * nobs
    possible = ~binary & (mostly_zero | (nobs - zeros >= COMMON_SHARE * nobs))
    thin = np.zeros(len(values), dtype=bool)
    for at in np.flatnonzero(possible):
        median = 0.0 if mostly_zero[at] else np.median(values[at])
        spread = values[at][values[at] != median] - median
        if len(spread):
            squares = (spread / np.abs(spread).max()) ** 2
            common = np.asarray(nobs - len(spread))
            thin[at] = is_thin(common, nobs, squares.sum(), squares @ squares)
    return thin


# If a value fills 90% of all rows, then blocks that it fills by less than two thirds
# hold at most 30% of them, so the other blocks count it in at least 70% of all rows.
_DOMINANT = 2 / 3
_SUSPECT = COMMON_SHARE - _DOMINANT * (1 - COMMON_SHARE) / (1 - _DOMINANT) - 1e-9


def sums_about(columns: Floats, centres: Floats | None = None) -> Floats:
    """Count each row's entries at its centre, and sum their 2nd and 4th powers about it."""
    sums = np.empty((3, len(columns)))
    for at, values in enumerate(columns):
        values = values if centres is None else values - centres[at]
        squares = values * values
        sums[:, at] = np.count_nonzero(values == 0), squares.sum(), squares @ squares
    return sums


@dataclass(frozen=True)
class Tally:
    """Sums about zero, counts of ones, and counts of other dominant values."""

    nobs: int
    about_zero: Floats
    ones: Floats
    dominant: Counter[tuple[int, float]]

    @classmethod
    def of(cls, exog: Floats) -> "Tally":
        """Look at one block of rows."""
        columns, nobs = exog.T, len(exog)
        about_zero, ones = sums_about(columns), np.count_nonzero(columns == 1, axis=1)
        # A value in two thirds of the rows sits beside itself in one third of them.
        repeats = np.count_nonzero(columns[:, 1:] == columns[:, :-1], axis=1)
        possible = (repeats + 1 >= nobs / 3) & (about_zero[0] <= nobs / 3)
        dominant: Counter[tuple[int, float]] = Counter()
        for at in np.flatnonzero(possible).tolist():
            value = 1.0 if ones[at] > nobs / 2 else float(np.median(columns[at]))
            dominant[at, value] = int(np.count_nonzero(columns[at] == value))
        return cls(nobs, about_zero, ones, dominant)

    def merge(self, other: "Tally") -> "Tally":
        """Add up two tallies."""
        sums = self.about_zero + other.about_zero, self.ones + other.ones
        return Tally(self.nobs + other.nobs, *sums, self.dominant + other.dominant)

    @property
    def _binary(self) -> Mask:
        return self.about_zero[0] + self.ones == self.nobs

    def suspects(self) -> list[tuple[int, float]]:
        """List the columns, each with a non-zero value, that need a second look."""
        binary = self._binary
        return [
            (at, value)
            for (at, value), count in self.dominant.items()
            if _SUSPECT * self.nobs <= count < self.nobs and not binary[at]
        ]

    def thin(self, sum_about_suspects: dict[tuple[int, float], Floats]) -> Mask:
        """Apply the rule, given the sums about each suspect value."""
        common, squares, fourths = self.about_zero
        thin = is_thin(common, self.nobs, squares, fourths)
        for at, value in self.suspects():
            common, squares, fourths = sum_about_suspects[at, value]
            thin[at] = is_thin(common, self.nobs, squares, fourths)
        return thin & ~self._binary
