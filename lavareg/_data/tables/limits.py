"""Check that a design matrix fits in memory, and that its values are finite."""

import contextlib
import os
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from lavareg._data.tables.columns import row_label
from lavareg._types import Floats

_CONTAINER_LIMITS = (
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
)
# The memory to assume where the system does not report it.
_ASSUMED_BYTES = 128 * 2**30
# A chunk of this many values stays in the processor's cache.
_CACHED_CELLS = 2**16


class DesignTooLargeError(MemoryError, ValueError):
    """The design matrix, with the work done on it, exceeds the machine's memory."""


def memory_limit() -> int:
    """Return the machine's memory in bytes, or its container's limit if that is lower."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=_ASSUMED_BYTES)


def require_memory(rows: int, columns: int, culprit: str = "") -> None:
    """Raise DesignTooLargeError unless a design and its decompositions fit in memory.

    ``culprit`` is a sentence for the message, on what makes the design so wide.
    """
    rank = min(rows, columns)
    needed = 8 * (rows * columns + 2 * rank * columns + 4 * rank**2)
    if needed > 2**30 and needed > (limit := memory_limit()):
        raise DesignTooLargeError(
            f"A design of {rows:,} rows and {columns:,} columns needs about "
            f"{needed / 2**30:,.0f} GiB of memory, and this machine has "
            f"{limit / 2**30:,.0f} GiB. {culprit}Move factors with many levels to "
            "absorb= (or after | in the formula), or pass a Dask DataFrame if the "
            "rows are what is too many."
        )


def column_ranges(matrix: Floats) -> tuple[Floats, Floats]:
    """Return each column's minimum and maximum, in one pass. A NaN makes both NaN."""
    nobs, width = matrix.shape
    low, high = np.full(width, np.inf), np.full(width, -np.inf)
    if matrix.flags.f_contiguous or not matrix.flags.c_contiguous:
        step = max(1, _CACHED_CELLS // max(1, nobs))
        for start in range(0, width if nobs else 0, step):
            span = slice(start, start + step)
            low[span], high[span] = matrix[:, span].min(0), matrix[:, span].max(0)
        return low, high
    # NumPy reduces long rows much faster than short ones, so join several.
    joined = max(1, 2048 // width)
    step = joined * max(1, _CACHED_CELLS // (joined * width))
    for start in range(0, nobs, step):
        block = matrix[start : start + step]
        block = block.reshape(-1, joined * width) if len(block) == step else block
        np.minimum(low, block.min(0).reshape(-1, width).min(0), out=low)
        np.maximum(high, block.max(0).reshape(-1, width).max(0), out=high)
    return low, high


def require_finite(
    matrix: Floats,
    names: Sequence[Hashable],
    index: pd.Index,
    ranges: tuple[Floats, Floats] | None = None,
) -> tuple[Floats, Floats]:
    """Return each column's minimum and maximum. Raise ValueError unless all are under 1e150.

    That is in absolute value. ``ranges`` has the result if it is known already.
    """
    low, high = ranges or column_ranges(matrix)
    size = np.maximum(-low, high)
    if len(matrix) and not (size < 1e150).all():
        column = int(np.argmin(size < 1e150))
        row = int(np.argmin(np.abs(matrix[:, column]) < 1e150))
        value = matrix[row, column]
        what = f"a value too large to square ({value:g})"
        raise ValueError(
            f"{names[column]} has {what if np.isfinite(value) else 'an infinite value'}"
            f", first in row {row_label(index, row)}. The log of zero and division by "
            "zero are common causes: drop those rows or change the term."
        )
    return low, high
