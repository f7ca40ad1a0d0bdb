"""Build the estimation sample from an outcome array and a design matrix."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from lavareg._data.auxiliary import (
    Offset,
    name_of,
    one_column,
    read_auxiliary,
    split_groups,
)
from lavareg._data.formula.variables import levels_of
from lavareg._data.row_selection import (
    Selection,
    as_events,
    boundary_masks,
    complete_rows,
    is_binary,
    levels_in,
    two_levels,
    weighted_rows,
)
from lavareg._data.sample import Inputs, Sample, Schema, first_constant
from lavareg._data.tables.columns import as_floats, is_numeric, plain, precision_of
from lavareg._data.tables.foreign import align, has_labels, row_labels, to_pandas
from lavareg._data.tables.limits import (
    canonical,
    column_ranges,
    missing_in_rows,
    require_memory,
    stays_sparse,
)
from lavareg._data.tables.table import Table
from lavareg._numerics.sparse_rows import as_dense
from lavareg._types import Floats, Mask, Matrix

_USE_A_FORMULA = "Convert it, or use a formula, which codes categories as dummies."


class NamedSparse(NamedTuple):
    """A sparse matrix with the names of its columns, and the dtypes that they came in."""

    matrix: Matrix
    names: list[Hashable]
    dtypes: list[Any]


def is_kept_sparse(exog: Any) -> bool:
    """Return True for a sparse matrix that is not to be made dense."""
    return (
        sparse.issparse(exog)
        and exog.ndim == 2
        and stays_sparse(exog.shape[0], exog.shape[1], lambda: exog.nnz)
    )


def read_matrix(exog: Any) -> tuple[Matrix, list[Hashable] | None]:
    """Convert ``exog`` to a float64 matrix (n, p). Also return its column names, or None."""
    if isinstance(exog, NamedSparse):
        return read_matrix(exog.matrix)[0], exog.names
    if is_kept_sparse(exog) and exog.dtype.kind in "biuf":
        # Duplicates add up in their own dtype, as in SciPy, so two true entries stay true.
        rows = canonical(sparse.csr_array(exog, copy=True))
        rows.data = rows.data.astype(float, copy=False)
        return rows, None
    design_info = getattr(exog, "design_info", None)
    exog = to_pandas(exog)
    if isinstance(exog, Mapping | pd.Series | pd.DataFrame):
        if isinstance(exog, pd.Series):
            exog = exog.to_frame("x1" if exog.name is None else exog.name)
        table = Table.of(exog)
        return named_columns(table, table.names), table.names
    matrix = np.asarray(exog)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2:
        raise ValueError(
            f"exog must have rows and columns, but it has shape {matrix.shape}. Pass a "
            "two-dimensional array or a DataFrame."
        )
    if matrix.dtype.kind not in "biuf":
        table = Table(pd.DataFrame(matrix))
        matrix = named_columns(table, table.names)
    names = None if design_info is None else list(design_info.column_names)
    return matrix.astype(float, copy=False), names


def named_columns(table: Table, names: list[Hashable]) -> Floats:
    """Copy the named columns into a float matrix (n, p), and raise if one is not numeric."""
    matrix = np.empty((len(table), len(names)), order="F")
    step = max(8, 2**22 // max(1, len(table)))
    for start in range(0, len(names), step):
        batch = names[start : start + step]
        numbers = table.numbers(batch)
        for at, name in enumerate(batch, start):
            if name not in numbers:
                subject = f"Column {name!r}"
                numbers[name] = as_floats(table.raw(name), subject, _USE_A_FORMULA)
            matrix[:, at] = numbers[name]
    return matrix


def _default_names(low: Floats, high: Floats) -> list[Hashable]:
    """Name columns as statsmodels does: ``const``, ``x1``, ``x2`` and so on."""
    constant = first_constant(low, high)
    count = len(low) - (constant is not None)
    names: list[Hashable] = [f"x{number}" for number in range(1, count + 1)]
    if constant is not None:
        names.insert(constant, "const")
    return names


def _is_view_of_input(matrix: Floats, exog: Any) -> bool:
    """Return True if ``matrix`` shares memory with an ``exog`` that is itself a view.

    The user may later edit what it views, as with ``frame.to_numpy()``, so it needs a copy.
    """
    viewed = isinstance(exog, np.ndarray) and exog.base is not None
    if not viewed or isinstance(exog, np.memmap):
        return False
    return np.may_share_memory(matrix, exog)


def _frame_of(columns: Mapping[Hashable, Any], argument: str) -> pd.DataFrame:
    """Join a dict of columns into a frame, and raise if one has several columns."""
    table = Table.of(columns)
    if len(table.names) < len(columns):
        wide = next(name for name in columns if name not in table.names)
        raise ValueError(
            f"{argument} is a dict of columns, but {wide!r} is a matrix. Give each of its "
            "columns a name."
        )
    return table.frame


def column_dtypes(exog: Any, width: int) -> list[Any]:
    """Return the dtype that each of the columns of a matrix or table came in."""
    if isinstance(exog, NamedSparse | pd.DataFrame):
        return list(exog.dtypes)
    return [getattr(exog, "dtype", None)] * width


def _rounding(dtypes: list[Any], outcome: pd.Series) -> Floats | None:
    """Return the machine epsilon of each column and then the outcome, shape (p + 1,).

    It is zero except for floats of under 64 bits. If there are none, return None.
    """
    errors = np.array([precision_of(dtype) for dtype in (*dtypes, outcome.dtype)])
    return errors if errors.any() else None


def _response(
    column: pd.Series, name: str, family: str | None, complete: Callable[[], Mask]
) -> tuple[Floats, str | None]:
    """Return the outcome as floats, and the level that is coded as one, or None.

    Only a non-numeric outcome of a binary family has such a level. ``complete()`` flags the
    rows from which its two levels are taken.
    """
    if is_binary(family) and not is_numeric(column := plain(column)):
        values = levels_of(column)
        levels = two_levels(levels_in(values, complete()), values.declared, name)
        return as_events(values, levels), str(levels[1])
    return as_floats(column, f"The outcome {name!r}", "Code it as numbers."), None


def _instrumented(inputs: Inputs) -> tuple[Schema, Sample]:
    """Build an IV model's schema and sample, with design ``[exog, treatment, instruments]``."""
    parts = {
        "exog": inputs.data,
        "treatment": inputs.treatment,
        "instruments": inputs.instruments,
    }
    parts = {k: v for k, v in parts.items() if v is not None or k != "exog"}
    labels = _first_labels([*parts.values(), inputs.endog])
    index = pd.RangeIndex(len(inputs.endog)) if labels is None else labels
    frames: dict[str, pd.DataFrame] = {}
    every: list[Hashable] = []
    for argument, given in parts.items():
        by_label = row_labels(given) is not None
        given = _frame_of(given, argument) if isinstance(given, Mapping) else given
        if is_kept_sparse(given) and given.shape[0] == len(index):
            value = frame = given
        else:
            value = align(given, index, argument, by_label=by_label)
            frame = pd.DataFrame(value, index)
        names: list[Any] = list(getattr(frame, "columns", range(frame.shape[1])))
        if (value.ndim == 1 and value.name is None) or not has_labels(value):
            numbered = [f"z{at}" for at in range(1, len(names) + 1)]
            names = ["d"] * len(names) if argument == "treatment" else numbered
            if argument == "exog":
                matrix = read_matrix(
                    value if sparse.issparse(value) else np.asarray(value)
                )[0]
                names = _default_names(*column_ranges(matrix))
        taken = set(every)
        names = [f"{name} ({argument})" if name in taken else name for name in names]
        every += names
        frames[argument] = (
            frame if sparse.issparse(frame) else frame.set_axis(names, axis=1)
        )
    if (count := frames["treatment"].shape[1]) != 1:
        raise ValueError(
            f"One endogenous regressor is supported, but treatment has {count} columns."
            " Pass one."
        )
    if any(map(sparse.issparse, frames.values())):
        blocks = [sparse.csr_array(read_matrix(each)[0]) for each in frames.values()]
        dtypes = [
            dtype
            for each in frames.values()
            for dtype in column_dtypes(each, each.shape[1])
        ]
        joined = NamedSparse(sparse.hstack(blocks, format="csr"), every, dtypes)
    else:
        unlabelled = [frame.reset_index(drop=True) for frame in frames.values()]
        joined = pd.concat(unlabelled, axis=1).set_axis(index)
    schema, sample = _sample(replace(inputs, data=joined), labels)
    start = len(schema.names) - frames["instruments"].shape[1]
    if schema.intercept is not None and schema.intercept >= start - 1:
        raise ValueError(
            f"{schema.names[schema.intercept]} is constant, but exog has no constant. Put one "
            "in exog, with statsmodels' add_constant."
        )
    columns = np.arange(start, len(schema.names))
    schema = replace(schema, treatment=start - 1, instruments=columns)
    return replace(schema, labelled=labels is not None), sample


def sample_from_arrays(inputs: Inputs) -> tuple[Schema, Sample]:
    """Return the schema and estimation sample of a model that was given arrays.

    All arguments are aligned with the design's rows. Rows are dropped for zero weight, for
    missing values (or an error is raised), or because a fixed effect fits them exactly.
    """
    if inputs.instrumented:
        return _instrumented(inputs)
    return _sample(inputs, _first_labels([inputs.data, inputs.endog]))


def _first_labels(values: Iterable[Any]) -> pd.Index | None:
    """Return the row labels of the first value that has any, or None."""
    return next((index for index in map(row_labels, values) if index is not None), None)


def _sample(inputs: Inputs, labels: pd.Index | None) -> tuple[Schema, Sample]:
    """Build the schema and sample of one design, whose rows have these labels or none."""
    endog, exog = inputs.endog, inputs.data
    weights, groups, absorb = inputs.weights, inputs.groups, inputs.absorb
    given = exog if sparse.issparse(exog) else to_pandas(exog)
    if isinstance(given, Mapping):
        given = _frame_of(given, "exog")
    matrix, names = read_matrix(given)
    nobs, non_zeros = matrix.shape[0], getattr(matrix, "nnz", None)
    require_memory(
        nobs, matrix.shape[1], non_zeros=non_zeros, copies=int(absorb is not None)
    )
    if matrix.shape[1] == 0:
        raise ValueError("exog has no columns. Pass at least one, if only a constant.")
    by_label = labels is not None and len(labels) == nobs
    if labels is None:  # Other arguments may name the rows, but do not order them.
        nested = absorb if isinstance(absorb, list | tuple) else [absorb]
        others = weights, *split_groups(groups, nobs), *nested, *inputs.offsets.values()
        labels = _first_labels(filter(has_labels, others))
    index = pd.RangeIndex(nobs) if labels is None or len(labels) != nobs else labels

    outcome = one_column(endog, index, "endog", by_label)
    outcome_name = name_of(outcome, "y")
    auxiliary = read_auxiliary(weights, groups, absorb, index, by_label)
    columns = {k: one_column(v, index, k, by_label) for k, v in inputs.offsets.items()}
    auxiliary = replace(auxiliary, offset=Offset.of(columns))
    if auxiliary.fixed_effects and isinstance(given, pd.DataFrame):
        table = Table(given)
        checked = [e.checked_against(table) for e in auxiliary.fixed_effects]
        auxiliary = replace(auxiliary, fixed_effects=checked)

    def complete() -> Mask:
        missing = [("exog", missing_in_rows(matrix))]
        keep = complete_rows(missing, auxiliary, index, "drop")[0]
        return keep if auxiliary.weights is None else keep & (auxiliary.weights != 0)

    response, event = _response(outcome, outcome_name, inputs.family, complete)
    source_rows = weighted_rows(auxiliary)
    at = slice(None) if source_rows is None else source_rows

    missing_masks = [(outcome_name, np.isnan(response[at]))]
    ranges = column_ranges(matrix)
    for column in np.flatnonzero(np.isnan(ranges[0])):
        name = f"exog column {column}" if names is None else str(names[column])
        missing_masks.append((name, np.isnan(as_dense(matrix[:, [column]])[at, 0])))
    selection = Selection.make(
        index,
        source_rows,
        0 if source_rows is None else len(index) - len(source_rows),
        missing_masks,
        auxiliary if source_rows is None else auxiliary.take(source_rows),
        inputs.missing,
        boundary_masks(response[at], inputs.family),
    )
    if len(selection.positions) < len(index):
        matrix = matrix[selection.positions]
        ranges = column_ranges(matrix)
    elif _is_view_of_input(matrix, exog):
        matrix = matrix.copy(order="K")
    return selection.finish(
        response[selection.positions],
        matrix,
        ranges,
        outcome=outcome_name,
        family=inputs.family,
        event=event,
        names=_default_names(*ranges) if names is None else names,
        named_columns=names is not None,
        rounding=_rounding(column_dtypes(given, matrix.shape[1]), outcome),
        has_labels=by_label,
        labelled=has_labels(endog)
        or (names is not None and not isinstance(exog, np.ndarray)),
    )
