"""Fitted values, residuals and predictions as lazy Dask Series."""

from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lavareg._dask.passes import Task
from lavareg._dask.reading import Builder
from lavareg._data.auxiliary import ColumnLabel
from lavareg._data.prediction import LinearPredictor, Mean, Request, predict
from lavareg._data.tables.table import Table
from lavareg._warnings import listing

# Entries of the design that are built at once: 32 MiB.
_CHUNK_CELLS = 2**22


def lazy(frame: Any, job: Any) -> Any:
    """Return the lazy Dask Series of floats that ``job(partition)`` gives."""
    meta = pd.Series(index=frame._meta.index, dtype=float)
    return frame.map_partitions(Task(job), meta=meta)


def lazy_outputs(
    frame: Any, builder: Builder, predictor: LinearPredictor, mean: Mean
) -> tuple[Any, Any]:
    """Return the fitted values and the residuals of the rows that were kept."""
    frame = builder.reader.project(frame)
    job = partial(_output, builder.without_clusters(), predictor, mean)
    return lazy(frame, partial(job, False)), lazy(frame, partial(job, True))


def _output(
    builder: Builder,
    predictor: LinearPredictor,
    mean: Mean,
    residual: bool,
    frame: pd.DataFrame,
) -> pd.Series:
    """Return the fitted values, or the residuals, of one partition's kept rows."""
    partition = builder.open(frame)
    if partition is None:
        return pd.Series(index=frame.index[:0], dtype=float)
    codes = [] if partition.levels is None else [partition.levels]
    chunks = partition.chunks()
    parts = (predictor.at(partition.exog(r), [c[r] for c in codes]) for r in chunks)
    fitted = np.concatenate(list(parts))
    fitted = mean(fitted if partition.offset is None else fitted + partition.offset)
    values = partition.endog - fitted if residual else fitted
    return pd.Series(values, partition.table.index)


def lazy_prediction(
    request: Request, frame: Any, absorb: Any, flagged: bool = False
) -> Any:
    """Return lazy predictions for a Dask DataFrame, in the form of `predict`.

    Errors that need no rows to detect, such as an absent column, are raised at once.
    """
    schema = request.schema
    if schema.design is None or absorb is not None:
        raise ValueError(
            "Predicting on a Dask DataFrame needs a formula model whose fixed effects "
            "are columns. Otherwise, use map_partitions(results.predict)."
        )
    variables = schema.design.variables
    if not_row_wise := schema.terms_not_row_wise():
        raise ValueError(
            f"{listing(not_row_wise)} depends on other rows than its own, so it would differ "
            "between partitions. Compute it as a column before fitting."
        )
    needed = [name for variable in variables for name in variable.expression.columns]
    for effect in schema.fixed_effects:
        read = [name for part in effect.parts for name in part.columns]
        needed += read or [effect.name]
    for argument, value in request.offsets.items():
        if not isinstance(value, str | Real | ColumnLabel):
            raise TypeError(
                f"With a Dask DataFrame, {argument} must be a column name or one number. Add "
                "it to the table as a column."
            )
        needed += [] if isinstance(value, Real) else [getattr(value, "label", value)]
    columns = Table(frame._meta)
    needed = [name for name in needed if name in columns or not columns.in_index(name)]
    if absent := [name for name in needed if name not in columns]:
        raise columns.unknown(absent[0])
    frame = frame[list(dict.fromkeys(needed))] if needed else frame
    meta = pd.DataFrame({"mean": 0.0, "bounded": False}, frame._meta.index)
    task = Task(partial(_prediction, request, meta))
    predictions = frame.map_partitions(task, meta=meta)
    return predictions if flagged else predictions["mean"].rename(None)


def _prediction(
    request: Request, meta: pd.DataFrame, frame: pd.DataFrame
) -> pd.DataFrame:
    """Predict one Dask partition. "mean" has the predictions; "bounded" flags clipped rows."""
    step = max(1, _CHUNK_CELLS // len(request.predictor.params))
    chunks = (frame.iloc[at : at + step] for at in range(0, len(frame), step))
    return pd.concat(
        [predict(request, chunk, None, flagged=True) for chunk in chunks] or [meta]
    )
