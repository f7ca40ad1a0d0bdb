"""The rows of an average effect: their table, and the arguments that pick from it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd

from lavareg._data.counterfactual_checks import (
    require_movable,
)
from lavareg._data.counterfactuals import (
    CounterfactualPlan,
    CounterfactualRows,
    MovedDesign,
    TableRows,
)
from lavareg._data.subgroups import Subgroups, read_subgroups
from lavareg._data.tables.table import Table
from lavareg._model.model_data import ModelData
from lavareg._numerics.rows.source import RowValues, Source
from lavareg._numerics.sparse_rows import as_dense
from lavareg._progress import Tracker

_CHANGED = (
    "The formula no longer gives the columns that the model was built with: a function in "
    "it, or an array that shares the table's memory, has changed. Build the model again."
)


class TableInMemory:
    """A model's rows with their table. All of them serve as ``examples`` to plan from."""

    def __init__(self, source: Source, rows: TableRows) -> None:
        self.source = source
        self.examples = rows

    def plan(self, averaging: CounterfactualPlan) -> None:
        """Read the rows for these averages."""
        self.read = averaging.read(self.examples)
        if not self.read.matches_design():
            raise ValueError(_CHANGED)

    def total(self, function: Callable[[CounterfactualRows], Any]) -> Any:
        """Return a function's result for all rows."""
        return function(self.read)

    def row_values(self, function: Callable[[CounterfactualRows], Any]) -> RowValues:
        """Evaluate a function on all rows, and return a look-up by position."""
        return function(self.read).__getitem__


def read_rows(
    model_data: ModelData, variable: Any, among: Any, by: Any, track: Tracker
) -> tuple[MovedDesign, Subgroups, Any]:
    """Return what moves, the subgroups without their levels, and the rows, in memory or not."""
    schema = model_data.schema
    sample = model_data.state.sample
    backend: Any = model_data.rows()
    if sample is None and schema.family is not None:
        raise ValueError(
            "Average effects in a logit or Poisson model need the rows in memory. Select the "
            "columns that the model uses and call .compute()."
        )
    if sample is None:
        return backend.averages(variable, among, by, track)
    if schema.design is None:
        moved = MovedDesign.of(schema, variable)
        table = Table(
            pd.DataFrame({moved.name: as_dense(sample.exog[:, moved.columns])[:, 0]})
        )
    elif model_data.data is None:
        raise ValueError(
            "Average effects need the data, which a saved or pickled model does not keep. "
            "Build the model again from its formula and table."
        )
    else:
        table = model_data.data
        require_movable(schema, sample, table, variable)
        moved = MovedDesign.of(schema, variable)
    table, groups = read_subgroups(table, sample, among, by, schema.design is not None)
    rows = TableInMemory(
        backend.source(track), TableRows(table, sample.exog, sample.weights)
    )
    return moved, groups, rows
