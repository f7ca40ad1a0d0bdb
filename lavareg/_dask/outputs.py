"""Fitted values, residuals and predictions as lazy Dask Series."""

from collections.abc import Callable, Hashable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lavareg._dask.passes import DaskFrame, DaskSeries, Task
from lavareg._dask.reading import Builder
from lavareg._data.auxiliary import ColumnLabel
from lavareg._data.prediction import LinearPredictor, Mean, Request, predict
from lavareg._data.tables.table import Table
from lavareg._warnings import listing

# Entries of the design that are built at once: 32 MiB.
_CHUNK_CELLS = 2**22


def lazy(frame: DaskFrame, job: Callable[[pd.DataFrame], pd.Series]) -> DaskSeries:
    """Return the lazy Dask Series of floats that ``job(partition)`` gives."""
    meta = pd.Series(index=frame._meta.index, dtype=float)
    return frame.map_partitions(Task(job), meta=meta)


def lazy_outputs(
    frame: DaskFrame, builder: Builder, predictor: LinearPredictor, mean: Mean
) -> tuple[DaskSeries, DaskSeries]:
    """Return the fitted values and the residuals of the rows that were kept."""
    frame = builder.reader.project(frame)
    job = partial(_output, builder.without_clusters(), predictor, mean)
    fitted = lazy(frame, partial(job, False))
    residuals = lazy(frame, partial(job, True))
    return fitted, residuals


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
    by_chunk = []
    for rows in partition.chunks():
        levels = [] if partition.levels is None else [partition.levels[rows]]
        by_chunk.append(predictor.at(partition.exog(rows), levels))
    linear = np.concatenate(by_chunk)
    if partition.offset is not None:
        linear = linear + partition.offset
    fitted = mean(linear)
    values = partition.endog - fitted if residual else fitted
    return pd.Series(values, partition.table.index)


def lazy_prediction(
    request: Request, frame: DaskFrame, absorb: Any, flagged: bool = False
) -> DaskFrame | DaskSeries:
    """Return lazy predictions for a Dask DataFrame, in the form of `predict`.

    If ``flagged``, they come in a table whose column "bounded" marks those that were clipped.
    Errors that need no rows to detect, such as an absent column, are raised at once.
    """
    schema = request.schema
    if schema.design is None or absorb is not None:
        raise ValueError(
            "Predicting on a Dask DataFrame needs a formula model whose fixed effects "
            "are columns. Otherwise, use map_partitions(results.predict)."
        )
    not_row_wise = schema.terms_not_row_wise()
    if not_row_wise:
        raise ValueError(
            f"{listing(not_row_wise)} depends on other rows than its own, so it would differ "
            "between partitions. Compute it as a column before fitting."
        )
    needed = _needed_columns(request, Table(frame._meta))
    if needed:
        frame = frame[needed]
    meta = pd.DataFrame({"mean": 0.0, "bounded": False}, frame._meta.index)
    task = Task(partial(_prediction, request, meta))
    predictions = frame.map_partitions(task, meta=meta)
    return predictions if flagged else predictions["mean"].rename(None)


def _needed_columns(request: Request, table: Table) -> list[Hashable]:
    """List the columns of a table that a formula model's predictions read.

    Raises if one is absent, or if an offset is neither a column nor a number.
    """
    schema = request.schema
    assert schema.design is not None
    names: list[Hashable] = []
    for variable in schema.design.variables:
        names.extend(variable.expression.columns)
    for effect in schema.fixed_effects:
        of_parts = [name for part in effect.parts for name in part.columns]
        names.extend(of_parts or [effect.name])
    for argument, value in request.offsets.items():
        if not isinstance(value, str | Real | ColumnLabel):
            raise TypeError(
                f"With a Dask DataFrame, {argument} must be a column name or one number. Add "
                "it to the table as a column."
            )
        if not isinstance(value, Real):
            names.append(getattr(value, "label", value))
    columns = []
    for name in dict.fromkeys(names):
        if name in table:
            columns.append(name)
        elif not table.in_index(name):
            raise table.unknown(name)
    return columns


def _prediction(
    request: Request, meta: pd.DataFrame, frame: pd.DataFrame
) -> pd.DataFrame:
    """Predict one Dask partition. "mean" has the predictions; "bounded" flags clipped rows."""
    step = max(1, _CHUNK_CELLS // len(request.predictor.params))
    chunks = (frame.iloc[at : at + step] for at in range(0, len(frame), step))
    predictions = [predict(request, chunk, None, flagged=True) for chunk in chunks]
    return pd.concat(predictions or [meta])
