"""Build the estimation sample from an outcome array and a design matrix."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from lavareg._data.auxiliary import (
    AuxiliaryColumns,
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
from lavareg._data.tables.columns import (
    are_exact,
    as_floats,
    is_numeric,
    plain,
    precision_of,
)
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
from lavareg._types import Floats, Ints, Mask, Matrix

_USE_A_FORMULA = "Convert it, or use a formula, which codes categories as dummies."
# Columns are read from a table in batches of about so many values, to bound the copies.
_BATCH_CELLS = 2**22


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
    step = max(8, _BATCH_CELLS // max(1, len(table)))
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
    names: list[Hashable] = [f"x{number}" for number in range(1, len(low) + 1)]
    if constant is not None:
        names.pop()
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


def _rounding(dtypes: list[Any], matrix: Matrix, endog: Floats) -> Floats | None:
    """Return the machine epsilon of each column and then the outcome, shape (p + 1,).

    ``dtypes`` has the types that all those came in. The result is zero except for floats of
    under 64 bits that may have been rounded. If there are none, return None.
    """
    errors = np.array([precision_of(dtype) for dtype in dtypes])
    if not errors.any():
        return None
    by_column: Any = sparse.csc_array(matrix) if sparse.issparse(matrix) else None
    for at in np.flatnonzero(errors):
        if at == matrix.shape[1]:
            values = endog
        elif sparse.issparse(matrix):
            values = by_column.data[by_column.indptr[at] : by_column.indptr[at + 1]]
        else:
            values = matrix[:, at]
        if are_exact(values, errors[at]):
            errors[at] = 0.0
    return errors if errors.any() else None


def _response(
    column: pd.Series, name: str, family: str | None, complete: Callable[[], Mask]
) -> tuple[Floats, str | None]:
    """Return the outcome as floats, and the level that is coded as one, or None.

    Only a non-numeric outcome of a binary family has such a level. ``complete()`` flags the
    rows from which its two levels are taken.
    """
    if is_binary(family):
        column = plain(column)
        if not is_numeric(column):
            values = levels_of(column)
            levels = two_levels(levels_in(values, complete()), values.declared, name)
            return as_events(values, levels), str(levels[1])
    return as_floats(column, f"The outcome {name!r}", "Code it as numbers."), None


def _iv_block(
    given: Any, argument: str, index: pd.Index
) -> tuple[pd.DataFrame | Matrix, list[Hashable]]:
    """Return an IV model's argument as a frame on ``index``, or sparse, and its column names.

    ``argument`` is "exog", "treatment" or "instruments". Their unnamed columns are called
    ``const, x1, ...``, ``d`` and ``z1, z2, ...``.
    """
    by_label = row_labels(given) is not None
    if isinstance(given, Mapping):
        given = _frame_of(given, argument)
    if is_kept_sparse(given) and given.shape[0] == len(index):
        value = block = given
    else:
        value = align(given, index, argument, by_label=by_label)
        block = pd.DataFrame(value, index)

    is_unnamed_series = value.ndim == 1 and value.name is None
    if has_labels(value) and not is_unnamed_series:
        return block, list(block.columns)
    width = block.shape[1]
    if argument == "treatment":
        return block, ["d"] * width
    if argument == "instruments":
        return block, [f"z{number}" for number in range(1, width + 1)]
    matrix, _ = read_matrix(value if sparse.issparse(value) else np.asarray(value))
    low, high = column_ranges(matrix)
    return block, _default_names(low, high)


def _side_by_side(
    blocks: list[pd.DataFrame | Matrix], names: list[Hashable], index: pd.Index
) -> pd.DataFrame | NamedSparse:
    """Join blocks of columns into one design with these ``names``, sparse if any block is."""
    if not any(map(sparse.issparse, blocks)):
        unlabelled = [block.reset_index(drop=True) for block in blocks]
        return pd.concat(unlabelled, axis=1).set_axis(index)
    matrices = []
    dtypes = []
    for block in blocks:
        matrices.append(sparse.csr_array(read_matrix(block)[0]))
        dtypes += column_dtypes(block, block.shape[1])
    return NamedSparse(sparse.hstack(matrices, format="csr"), names, dtypes)


def _instrumented(inputs: Inputs) -> tuple[Schema, Sample]:
    """Build an IV model's schema and sample, with design ``[exog, treatment, instruments]``."""
    parts = {
        "exog": inputs.data,
        "treatment": inputs.treatment,
        "instruments": inputs.instruments,
    }
    if inputs.data is None:
        del parts["exog"]
    labels = _first_labels([*parts.values(), inputs.endog])
    index = pd.RangeIndex(len(inputs.endog)) if labels is None else labels

    blocks = {}
    all_names: list[Hashable] = []
    for argument, given in parts.items():
        block, names = _iv_block(given, argument, index)
        taken = set(all_names)
        names = [f"{name} ({argument})" if name in taken else name for name in names]
        all_names += names
        if not sparse.issparse(block):
            block = block.set_axis(names, axis=1)
        blocks[argument] = block
    count = blocks["treatment"].shape[1]
    if count != 1:
        raise ValueError(
            f"One endogenous regressor is supported, but treatment has {count} columns."
            " Pass one."
        )

    design = _side_by_side(list(blocks.values()), all_names, index)
    schema, sample = _sample(replace(inputs, data=design), labels)
    first_instrument = len(schema.names) - blocks["instruments"].shape[1]
    treatment = first_instrument - 1
    if schema.intercept is not None and schema.intercept >= treatment:
        raise ValueError(
            f"{schema.names[schema.intercept]} is constant, but exog has no constant. Put one "
            "in exog, with statsmodels' add_constant."
        )
    schema = replace(
        schema,
        treatment=treatment,
        instruments=np.arange(first_instrument, len(schema.names)),
        labelled=labels is not None,
    )
    return schema, sample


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


def _auxiliary_labels(inputs: Inputs, nobs: int) -> pd.Index | None:
    """Return the first index among the weights, clusters, fixed effects and offsets, if any."""
    absorb = inputs.absorb
    fixed_effects = absorb if isinstance(absorb, list | tuple) else [absorb]
    clusterings = split_groups(inputs.groups, nobs)
    columns = [inputs.weights, *clusterings, *fixed_effects, *inputs.offsets.values()]
    return _first_labels(filter(has_labels, columns))


def _auxiliary_columns(
    inputs: Inputs, exog: Any, index: pd.Index, by_label: bool
) -> AuxiliaryColumns:
    """Read the weights, clusters, fixed effects and offsets for the rows ``index``.

    pandas objects are matched by label if ``by_label``, else by position. If ``exog`` is a
    DataFrame, each fixed effect notes whether it is the column of the same name there.
    """
    auxiliary = read_auxiliary(
        inputs.weights, inputs.groups, inputs.absorb, index, by_label
    )
    offsets = {
        argument: one_column(value, index, argument, by_label)
        for argument, value in inputs.offsets.items()
    }
    auxiliary = replace(auxiliary, offset=Offset.of(offsets))
    if auxiliary.fixed_effects and isinstance(exog, pd.DataFrame):
        table = Table(exog)
        checked = [effect.checked_against(table) for effect in auxiliary.fixed_effects]
        auxiliary = replace(auxiliary, fixed_effects=checked)
    return auxiliary


def _sample(inputs: Inputs, labels: pd.Index | None) -> tuple[Schema, Sample]:
    """Build the schema and estimation sample of one design, given as an array or a table.

    ``labels`` has the index that the design or outcome came with, or is None. Rows are dropped
    for zero weight, for missing values, or because a fixed effect fits them exactly.
    """
    endog = inputs.endog
    exog = inputs.data
    given = exog if sparse.issparse(exog) else to_pandas(exog)
    if isinstance(given, Mapping):
        given = _frame_of(given, "exog")
    matrix, names = read_matrix(given)
    nobs, width = matrix.shape
    # The design is in memory already, and only absorbing fixed effects copies it.
    copies = 0 if inputs.absorb is None else 1
    require_memory(nobs, width, non_zeros=getattr(matrix, "nnz", None), copies=copies)
    if width == 0:
        raise ValueError("exog has no columns. Pass at least one, if only a constant.")
    by_label = labels is not None and len(labels) == nobs
    if labels is None:  # Other arguments may name the rows, but do not order them.
        labels = _auxiliary_labels(inputs, nobs)
    index = pd.RangeIndex(nobs) if labels is None or len(labels) != nobs else labels

    outcome = one_column(endog, index, "endog", by_label)
    outcome_name = name_of(outcome, "y")
    auxiliary = _auxiliary_columns(inputs, given, index, by_label)

    def complete() -> Mask:
        """Flag the rows that have a weight, and no missing value outside the outcome."""
        missing = [("exog", missing_in_rows(matrix))]
        keep, _ = complete_rows(missing, auxiliary, index, "drop")
        return keep if auxiliary.weights is None else keep & (auxiliary.weights != 0)

    response, event = _response(outcome, outcome_name, inputs.family, complete)
    source_rows = weighted_rows(auxiliary)
    candidates: Ints | slice = slice(None)
    zero_weights = 0
    if source_rows is not None:
        candidates = source_rows
        zero_weights = len(index) - len(source_rows)
        auxiliary = auxiliary.take(source_rows)

    missing_masks = [(outcome_name, np.isnan(response[candidates]))]
    low, high = column_ranges(matrix)
    for column in np.flatnonzero(np.isnan(low)):
        name = f"exog column {column}" if names is None else str(names[column])
        is_missing = np.isnan(as_dense(matrix[:, [column]])[candidates, 0])
        missing_masks.append((name, is_missing))
    selection = Selection.make(
        index,
        source_rows,
        zero_weights,
        missing_masks,
        auxiliary,
        inputs.missing,
        boundary_masks(response[candidates], inputs.family),
    )
    if len(selection.positions) < len(index):
        matrix = matrix[selection.positions]
        low, high = column_ranges(matrix)
    elif _is_view_of_input(matrix, exog):
        matrix = matrix.copy(order="K")
    is_table = names is not None and not isinstance(exog, np.ndarray)
    response = response[selection.positions]
    dtypes = [*column_dtypes(given, width), outcome.dtype]
    return selection.finish(
        response,
        matrix,
        (low, high),
        outcome=outcome_name,
        family=inputs.family,
        event=event,
        names=_default_names(low, high) if names is None else names,
        named_columns=names is not None,
        rounding=_rounding(dtypes, matrix, response),
        has_labels=by_label,
        labelled=has_labels(endog) or is_table,
    )
