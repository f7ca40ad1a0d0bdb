"""Decide how a design is stored, check that it fits in memory, and that it is finite."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import ParamSpec, TypeVar

import numpy as np
import pandas as pd
import psutil
from scipy import sparse

from lavareg._data.tables.columns import row_label
from lavareg._numerics.sparse_rows import MOST_NON_ZERO, as_dense
from lavareg._types import Floats, Mask, Matrix

P = ParamSpec("P")
T = TypeVar("T")

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
# Smaller designs stay dense, as that is faster: they have fewer columns, or fewer entries.
_LEAST_SPARSE_COLUMNS = 100
_LEAST_SPARSE_CELLS = 2**22
# A job that needs fewer bytes is not checked.
_FEW_BYTES = 2**26
# A chunk of this many values stays in the processor's cache.
_CACHED_CELLS = 2**16
# NumPy finds the minima of a matrix's columns fastest if its rows are about this long.
_LONG_ROW = 2048
# The square of a value must be finite, and so must sums of many squares.
_TOO_LARGE = 1e150
_REMEDY = (
    "Move factors with many levels to absorb= (or after | in the formula), or pass a Dask "
    "DataFrame if the rows are what is too many."
)


class DesignTooLargeError(MemoryError, ValueError):
    """The design matrix, with the work done on it, exceeds the memory that may be used."""


def _own_group(controller: str) -> PurePosixPath:
    """Return this process's control group for a controller, or the unified one for ""."""
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controller in controllers.split(","):
                return PurePosixPath(group.lstrip("/"))
    return PurePosixPath()


def _container_limits() -> Iterator[int]:
    """Yield the memory limits of this process's Linux control groups, and of their parents."""
    for controller, file in ("", "memory.max"), ("memory", "memory.limit_in_bytes"):
        group = _own_group(controller)
        for folder in group, *group.parents:
            with contextlib.suppress(ValueError, OSError):
                yield int((_CGROUPS / controller / folder / file).read_text())


def memory_limit() -> int:
    """Return the usable bytes: the machine's, a container's, or what ulimit leaves."""
    limits = [psutil.virtual_memory().total, *_container_limits()]
    process = psutil.Process()
    if hasattr(process, "rlimit"):  # Only Linux and FreeBSD enforce these.
        usage = process.memory_info()
        in_use = {psutil.RLIMIT_AS: usage.vms, psutil.RLIMIT_DATA: usage.data}
        for resource, used in in_use.items():
            soft_limit, _ = process.rlimit(resource)
            if soft_limit != psutil.RLIM_INFINITY:
                limits.append(max(0, soft_limit - used))
    return int(min(limits))


def stays_sparse(rows: int, columns: int, non_zeros: Callable[[], float]) -> bool:
    """Return True if a design is large, tall and mostly zeros, and so is stored sparse.

    ``non_zeros()`` counts its non-zero entries. It may be slow, so it is called last.
    """
    if columns < _LEAST_SPARSE_COLUMNS or rows * columns < _LEAST_SPARSE_CELLS:
        return False
    if rows < 2 * columns:
        return False
    return non_zeros() <= MOST_NON_ZERO * rows * columns


def canonical(matrix: Matrix) -> Matrix:
    """Put a CSR matrix in order, in place: one entry a cell, no stored zeros, short indices."""
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if max(matrix.nnz, *matrix.shape) < 2**31:
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def require_memory(
    rows: int,
    columns: int,
    culprit: str = "",
    non_zeros: float | None = None,
    copies: int = 1,
) -> None:
    """Raise DesignTooLargeError unless a design and its decompositions fit in memory.

    ``culprit`` is a sentence for the message, on what makes the design so wide. ``non_zeros``
    counts its non-zero entries, if it may be stored sparse. ``copies`` is the number of
    copies that are held if it is dense.
    """
    # Sizes are in floats of 8 bytes.
    if non_zeros is not None and stays_sparse(rows, columns, lambda: non_zeros):
        design_size = 6 * non_zeros  # Allows for indices, and for copies.
    else:
        design_size = float(copies * rows * columns)
    # For the decompositions, allow two matrices (rank, columns) and four (rank, rank).
    rank = min(rows, columns)
    total_size = design_size + 2 * rank * columns + 4 * rank**2
    subject = f"A design of {rows:,} rows and {columns:,} columns"
    require_bytes(8 * total_size, subject, culprit + _REMEDY)


def require_bytes(needed: float, subject: str, remedy: str) -> None:
    """Raise DesignTooLargeError if ``needed`` bytes exceed the memory that may be used.

    The message starts with ``subject``, which names the job, and ends with ``remedy``.
    """
    if needed <= _FEW_BYTES:
        return
    limit = memory_limit()
    if needed > limit:
        raise DesignTooLargeError(
            f"{subject} needs about {needed / 2**30:,.1f} GiB of memory, and "
            f"{limit / 2**30:,.1f} GiB may be used here. {remedy}"
        )


def explaining_memory_errors(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function raise DesignTooLargeError where an unforeseen allocation fails."""

    @functools.wraps(function)
    def explained(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return function(*args, **kwargs)
        except DesignTooLargeError:
            raise
        except MemoryError as error:
            cause = f" ({error})" if str(error) else ""
            raise DesignTooLargeError(
                f"The job ran out of memory{cause}. Close other work, or use fewer "
                f"columns. {_REMEDY}"
            ) from None

    return explained


def column_ranges(matrix: Matrix) -> tuple[Floats, Floats]:
    """Return each column's minimum and maximum, in one pass. A NaN makes both NaN."""
    if sparse.issparse(matrix):
        by_column = matrix.tocsc()
        low = by_column.min(axis=0).toarray().ravel()
        high = by_column.max(axis=0).toarray().ravel()
        return low, high
    nobs, width = matrix.shape
    low = np.full(width, np.inf)
    high = np.full(width, -np.inf)
    if matrix.flags.f_contiguous or not matrix.flags.c_contiguous:
        if nobs == 0:
            return low, high
        step = max(1, _CACHED_CELLS // nobs)
        for start in range(0, width, step):
            span = slice(start, start + step)
            low[span] = matrix[:, span].min(0)
            high[span] = matrix[:, span].max(0)
        return low, high
    # NumPy reduces long rows much faster than short ones, so lay several end to end.
    joined = max(1, _LONG_ROW // width)
    step = joined * max(1, _CACHED_CELLS // (joined * width))
    for start in range(0, nobs, step):
        block = matrix[start : start + step]
        if len(block) == step:
            block = block.reshape(-1, joined * width)
        np.minimum(low, block.min(0).reshape(-1, width).min(0), out=low)
        np.maximum(high, block.max(0).reshape(-1, width).max(0), out=high)
    return low, high


def require_finite(
    matrix: Matrix,
    names: Sequence[Hashable],
    index: pd.Index,
    ranges: tuple[Floats, Floats] | None = None,
) -> tuple[Floats, Floats]:
    """Return each column's minimum and maximum. Raise ValueError if a size reaches 1e150.

    ``names`` and ``index`` label the columns and rows in the message. ``ranges`` has the
    minima and maxima if they are known already.
    """
    low, high = ranges or column_ranges(matrix)
    is_usable = np.maximum(-low, high) < _TOO_LARGE
    if matrix.shape[0] == 0 or is_usable.all():
        return low, high
    # The argmin of a mask is its first False.
    column = int(np.argmin(is_usable))
    values = as_dense(matrix[:, [column]])[:, 0]
    row = int(np.argmin(np.abs(values) < _TOO_LARGE))
    if np.isfinite(values[row]):
        what = f"a value too large to square ({values[row]:g})"
    else:
        what = "an infinite value"
    raise ValueError(
        f"{names[column]} has {what}, first in row {row_label(index, row)}. The log of zero "
        "and division by zero are common causes: drop those rows or change the term."
    )


def missing_in_rows(matrix: Matrix) -> Mask:
    """Flag the rows of a dense or sparse matrix that have a NaN."""
    if not sparse.issparse(matrix):
        return np.isnan(matrix.max(axis=1))
    # In CSR form, row i has the entries from indptr[i] up to indptr[i + 1].
    nan_entries = np.flatnonzero(np.isnan(matrix.data))
    rows = np.searchsorted(matrix.indptr, nan_entries, "right") - 1
    return np.bincount(rows, minlength=matrix.shape[0]) > 0
