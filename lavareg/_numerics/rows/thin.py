"""Columns of near-zero variance, which the public ``drop_thin`` calls *thin*.

A column is thin if at least 90% of its values are the same, it is no dummy, and the
deviations d from that value rest on fewer than five effective rows:
``sum(d**2)**2 / sum(d**4) < 5``. After standardising, such a column can make predictions
explode. The rule is ours.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lavareg._numerics.linalg import CACHE_CELLS, CHUNK_CELLS, spans
from lavareg._numerics.rows.sufficient_stats import take_rows
from lavareg._types import Floats, Ints, Mask, Matrix

# The two limits of that rule.
COMMON_SHARE = 0.9
_LEAST_ROWS = 5.0
# Keeps a count that is just at a limit from being lost to rounding.
_SLACK = 1e-9
# Keeps the division by a sum of squares of zero finite.
_LEAST_SQUARES = 1e-300
# If a value fills 90% of all rows, then chunks that it fills by less than two thirds
# hold at most 30% of them, so the other chunks count it in at least 70% of all rows.
_DOMINANT = 2 / 3
_SUSPECT = COMMON_SHARE - _DOMINANT * (1 - COMMON_SHARE) / (1 - _DOMINANT) - _SLACK


def is_thin(common: Ints, nobs: int, squares: Floats, fourths: Floats) -> Mask:
    """Flag near-zero variance, given the count of rows that have a column's ``common`` value.

    ``squares`` and ``fourths`` sum the second and fourth powers of the deviations from it.
    """
    is_mostly_constant = common >= COMMON_SHARE * nobs
    rests_on_few_rows = squares**2 < _LEAST_ROWS * fourths
    return is_mostly_constant & rests_on_few_rows


def thin_columns(exog: Matrix, rows: Ints | None = None) -> Mask:
    """Flag the columns that have near-zero variance in some rows (all by default)."""
    if sparse.issparse(exog):
        return _thin_sparse_columns(exog if rows is None else exog[rows])
    nobs = len(exog) if rows is None else len(rows)
    thin = np.zeros(exog.shape[1], dtype=bool)
    suspects = _columns_with_repeats(exog, rows, nobs)
    for span in spans(len(suspects), nobs, 2 * CHUNK_CELLS):
        at = suspects[span]
        values = exog.T[at]
        thin[at] = _flag_thin(values if rows is None else values.take(rows, axis=1))
    return thin


def _thin_sparse_columns(exog: Matrix) -> Mask:
    """Flag the thin columns of a CSR matrix. Only those with many non-zeros are formed."""
    nobs, width = exog.shape
    zeros = nobs - np.bincount(exog.indices, minlength=width)

    # First the columns whose common value is zero. Dummies are passed over.
    is_not_dummy = np.bincount(exog.indices, exog.data != 1, width) > 0
    entries = np.flatnonzero(is_not_dummy[exog.indices])
    columns = exog.indices[entries]
    squares = exog.data[entries] ** 2
    # The rule is free of units, and scaling keeps fourth powers from overflowing.
    squares /= np.maximum(np.bincount(columns, squares, width), _LEAST_SQUARES)[columns]
    sums_of_squares = np.bincount(columns, squares, width)
    sums_of_fourths = np.bincount(columns, squares**2, width)
    thin = is_thin(zeros, nobs, sums_of_squares, sums_of_fourths)

    mostly_non_zero = np.flatnonzero(nobs - zeros >= COMMON_SHARE * nobs)
    for span in spans(len(mostly_non_zero), nobs, 8 * CHUNK_CELLS):
        at = mostly_non_zero[span]
        thin[at] = _flag_thin(exog[:, at].T.toarray())
    return thin


def _columns_with_repeats(exog: Floats, rows: Ints | None, nobs: int) -> Ints:
    """List the columns that may be thin: with two equal neighbours in the first fifth of rows.

    A column without has other values than its most common one in over a tenth of all ``nobs``.
    """
    end = min(nobs, nobs // 5 + 3)
    step = max(2, CACHE_CELLS // 2 // max(1, exog.shape[1]))
    repeats = np.zeros(exog.shape[1], dtype=bool)
    for start in range(0, end, step):
        span = slice(start, min(end, start + step + 1))
        chunk = take_rows(exog, span if rows is None else rows[span])
        repeats |= (chunk[1:] == chunk[:-1]).any(axis=0)
    return np.flatnonzero(repeats)


def _flag_thin(values: Floats) -> Mask:
    """Flag the variables of near-zero variance, given as the rows of ``values``."""
    nobs = values.shape[1]
    zeros = np.count_nonzero(values == 0, axis=1)
    binary = zeros + np.count_nonzero(values == 1, axis=1) == nobs
    # With more than a tenth of zeros, no other value can hold nine tenths.
    mostly_zero = zeros >= COMMON_SHARE * nobs
    possible = ~binary & (mostly_zero | (nobs - zeros >= COMMON_SHARE * nobs))
    thin = np.zeros(len(values), dtype=bool)
    for at in np.flatnonzero(possible):
        median = 0.0 if mostly_zero[at] else np.median(values[at])
        deviations = values[at][values[at] != median] - median
        if len(deviations):
            squares = (deviations / np.abs(deviations).max()) ** 2
            common = np.asarray(nobs - len(deviations))
            thin[at] = is_thin(common, nobs, squares.sum(), squares @ squares)
    return thin


def sums_about(columns: Floats, centres: Floats | None = None) -> Floats:
    """Count each variable's values at its centre, and sum 2nd and 4th powers about that.

    The variables are the rows of ``columns``, and their ``centres`` are zero by default.
    Returns those three in the rows of an array (3, variables).
    """
    sums = np.empty((3, len(columns)))
    for at, values in enumerate(columns):
        values = values if centres is None else values - centres[at]
        squares = values * values
        sums[:, at] = np.count_nonzero(values == 0), squares.sum(), squares @ squares
    return sums


@dataclass(frozen=True)
class Tally:
    """What the test of near-zero variance needs from a partition, in a form that merges.

    ``about_zero`` (3, columns) has each column's count of zeros and its sums of second and
    fourth powers, and ``ones`` its count of ones. ``dominant`` counts the rows of each
    (column, value) in the chunks where that value may fill two thirds of the column.
    """

    nobs: int
    about_zero: Floats
    ones: Floats
    dominant: Counter[tuple[int, float]]

    @classmethod
    def of(cls, exog: Floats) -> "Tally":
        """Tally one chunk of rows."""
        columns = exog.T
        nobs = len(exog)
        about_zero = sums_about(columns)
        zeros, _, _ = about_zero
        ones = np.count_nonzero(columns == 1, axis=1)
        # A value in two thirds of the rows sits beside itself in one third of them.
        repeats = np.count_nonzero(columns[:, 1:] == columns[:, :-1], axis=1)
        may_have_dominant = (repeats + 1 >= nobs / 3) & (zeros <= nobs / 3)
        dominant: Counter[tuple[int, float]] = Counter()
        for at in np.flatnonzero(may_have_dominant).tolist():
            median = 1.0 if ones[at] > nobs / 2 else float(np.median(columns[at]))
            dominant[at, median] = int(np.count_nonzero(columns[at] == median))
        return cls(nobs, about_zero, ones, dominant)

    def merge(self, other: "Tally") -> "Tally":
        """Add up two tallies."""
        return Tally(
            self.nobs + other.nobs,
            self.about_zero + other.about_zero,
            self.ones + other.ones,
            self.dominant + other.dominant,
        )

    @property
    def _binary(self) -> Mask:
        """Flags the columns that hold only zeros and ones."""
        zeros, _, _ = self.about_zero
        return zeros + self.ones == self.nobs

    def suspects(self) -> list[tuple[int, float]]:
        """List the (column, non-zero value) pairs that may fill 90% of all rows."""
        binary = self._binary
        return [
            (at, value)
            for (at, value), count in self.dominant.items()
            if _SUSPECT * self.nobs <= count < self.nobs and not binary[at]
        ]

    def thin(self, sum_about_suspects: dict[tuple[int, float], Floats]) -> Mask:
        """Flag the columns of near-zero variance, given `sums_about` the `suspects`."""
        common, squares, fourths = self.about_zero
        thin = is_thin(common, self.nobs, squares, fourths)
        for at, value in self.suspects():
            common, squares, fourths = sum_about_suspects[at, value]
            thin[at] = is_thin(common, self.nobs, squares, fourths)
        return thin & ~self._binary
