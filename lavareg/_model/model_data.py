"""A model's data: its schema, and its rows in memory or on Dask."""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from lavareg._data import prediction
from lavareg._data.folds import read_folds
from lavareg._data.from_arrays import sample_from_arrays
from lavareg._data.from_formula import sample_from_formula
from lavareg._data.prediction import LinearPredictor, Mean, identity
from lavareg._data.sample import Inputs, ModelState, Sample, Schema
from lavareg._data.tables.foreign import is_dask_frame
from lavareg._data.tables.limits import explaining_memory_errors
from lavareg._data.tables.table import Table
from lavareg._data.targets import term_numbers
from lavareg._numerics.columns import ColumnRoles
from lavareg._numerics.glm.irls import FAMILIES
from lavareg._numerics.rows.in_memory import Rows
from lavareg._numerics.rows.source import Folds, Source
from lavareg._numerics.rows.sparse_design import SparseDesign
from lavareg._progress import Tracker, tracker
from lavareg._records import SampleRecord
from lavareg._types import Floats, Ints


class Backend(Protocol):
    """The rows of a model."""

    def source(self, track: Tracker) -> Source:
        """Return the rows as the numerics see them."""

    def folds(self, cv: Any) -> Folds:
        """Return the cross-validation folds for fold labels, or a scikit-learn splitter."""

    def outputs(
        self, predictor: LinearPredictor, mean: Mean = identity
    ) -> tuple[Any, Any]:
        """Return the fitted values and the residuals. ``mean`` is the inverse link."""

    def labelled(self, values: Any) -> Any:
        """Give a value for each row the input's index, if it had one."""

    def table(self, columns: list[Any], names: pd.Index) -> Any:
        """Join several sets of values for each row into a table, labelled like the input."""


class InMemory:
    """Rows held as arrays."""

    def __init__(self, schema: Schema, sample: Sample, drop_thin: bool) -> None:
        self._sample = sample
        self._labelled = schema.labelled
        source_class = SparseDesign if sparse.issparse(sample.exog) else Rows
        self._rows = source_class(
            sample.exog,
            sample.endog,
            sample.weights,
            sample.clusters,
            sample.fixed_effects,
            has_constant=schema.intercept is not None,
            drop_thin=drop_thin,
            offset=sample.offset,
        )

    def source(self, track: Tracker) -> Source:
        """Return the rows as the numerics see them."""
        self._rows.progress.track = track
        return self._rows

    def folds(self, cv: Any) -> Folds:
        """Read fold labels or a splitter."""
        return read_folds(cv, self._sample)

    def outputs(
        self, predictor: LinearPredictor, mean: Mean = identity
    ) -> tuple[Any, Any]:
        """Return the fitted values and the residuals, labelled like the input."""
        sample = self._sample
        fitted = predictor.at(sample.exog, sample.fixed_effects)
        if sample.offset is not None:
            fitted = fitted + sample.offset
        fitted = mean(fitted)
        resid = sample.endog - fitted
        return self.labelled(fitted), self.labelled(resid)

    def labelled(self, values: Floats) -> Any:
        """Give a value for each row the input's index, if it had one."""
        return pd.Series(values, self._sample.index) if self._labelled else values

    def table(self, columns: list[Floats], names: pd.Index) -> Any:
        """Join several sets of values for each row into a table, labelled like the input."""
        values = np.column_stack(columns)
        if not self._labelled:
            return values
        return pd.DataFrame(values, self._sample.index, names)


def dask_adapter() -> ModuleType:
    """Import the Dask adapter on use, as Dask is optional."""
    from lavareg._dask import backend

    return backend


@dataclass(frozen=True)
class ModelData:
    """A model's state, with a backend unless its rows are gone.

    ``data`` is a formula's table as it was when the model was built, with any variables from
    outside it, for columns that a fit names. It is never saved.
    """

    state: ModelState
    backend: Backend | None
    data: Table | None = None

    @classmethod
    @explaining_memory_errors
    def read(cls, inputs: Inputs) -> "ModelData":
        """Read a model's data from arrays, or from a formula and a table or a Dask frame."""
        standardize = bool(inputs.standardize)
        drop_thin = bool(inputs.drop_thin)
        backend = sample = data = None
        if inputs.namespace is None:
            schema, sample = sample_from_arrays(inputs)
        elif is_dask_frame(inputs.data):
            find_thin = standardize and drop_thin
            backend = dask_adapter().OnDask(inputs, find_thin, tracker(None))
            schema = backend.schema
        else:
            table = Table.of(inputs.data)
            schema, sample = sample_from_formula(inputs, table)
            data = table.detached_from(inputs.data)
        named = [] if inputs.unpenalized is None else inputs.unpenalized
        unpenalized = schema.positions(named, "unpenalized")
        penalty_factor = schema.penalty_factors(inputs.penalty_factor, unpenalized)
        state = ModelState(
            schema, sample, unpenalized, standardize, drop_thin, penalty_factor
        )
        return cls.of(state, backend, data)

    @classmethod
    def of(
        cls,
        state: ModelState,
        backend: Backend | None = None,
        data: Table | None = None,
    ) -> "ModelData":
        """Wrap a state, with an in-memory backend if the state has its rows."""
        if state.sample is not None:
            find_thin = state.standardize and state.drop_thin
            backend = InMemory(state.schema, state.sample, find_thin)
        return cls(state, backend, data)

    @property
    def schema(self) -> Schema:
        """What is known about the sample without its rows."""
        return self.state.schema

    def rows(self) -> Backend:
        """Return the backend that holds the rows, or raise ValueError if they were removed."""
        if self.backend is None:
            raise ValueError(
                "This model has no rows: they were removed, or were on Dask when it was "
                "saved. Build it again from the data."
            )
        return self.backend

    def outcome_mean(self) -> float:
        """Return the outcome's weighted mean, or NaN if the rows were removed."""
        sample = self.state.sample
        if sample is not None:
            return float(np.average(sample.endog, weights=sample.weights))
        if self.backend is None:
            return np.nan
        stats = self.backend.source(tracker(None)).whole().stats
        return float(stats.mean[-1])  # The outcome follows the design's columns.

    def without_rows(self) -> "ModelData":
        """Return a copy that has the schema but not the rows."""
        return ModelData(replace(self.state, sample=None), None)

    def column_roles(self, margins: bool = False) -> ColumnRoles:
        """Return the positions of the penalised and other columns, and how to scale them.

        With ``margins``, also list each interaction with its lower-order terms.
        """
        schema = self.schema
        state = self.state
        others = np.arange(len(schema.names))
        others = others[others != schema.intercept]
        is_unpenalized = np.isin(others, state.unpenalized)
        return ColumnRoles(
            others[~is_unpenalized],
            others[is_unpenalized],
            schema.intercept,
            state.standardize,
            schema.rounding,
            state.penalty_factor,
            schema.design.interactions() if margins and schema.design else (),
        )

    def sample_record(self) -> SampleRecord:
        """Describe the sample for reports."""
        schema = self.schema
        terms = term_numbers(schema)
        terms[self.state.unpenalized] = -1  # The record's code for no penalty.
        return SampleRecord(
            outcome=schema.outcome,
            names=[str(name) for name in schema.names],
            nobs=schema.nobs,
            dropped=schema.dropped,
            missing_in=schema.missing_in,
            weights=schema.weights,
            groups=schema.groups,
            group_count=schema.group_count,
            fixed_effects={e.name: len(e.levels) for e in schema.fixed_effects},
            standardize=self.state.standardize,
            has_interactions=schema.has_interactions,
            has_intercept=schema.intercept is not None,
            family=FAMILIES.get(schema.family or ""),
            event=schema.event,
            offsets=schema.offsets,
            penalized_terms=terms,
            has_penalty_factor=self.state.penalty_factor is not None,
        )

    def main_effects(self) -> dict[int, list[int]]:
        """Map the position of each interaction's column to those of its main effects.

        For ``g[T.b]:x`` they are ``g[T.b]`` and ``x``, as far as the design has them.
        """
        design = self.schema.design
        if design is None or not self.schema.has_interactions:
            return {}
        names_by_coding: dict[tuple[int, bool | None], list[str]] = {}
        factors_by_column = []
        for uses in design.uses():
            factors = []
            for variable, full, at in uses:
                coding = id(variable), full
                if coding not in names_by_coding:
                    names_by_coding[coding] = variable.column_names(full)
                # A level is g[T.b] in a term that has a base, and g[b] in one that has none.
                factors.append(names_by_coding[coding][at].replace("[T.", "["))
            factors_by_column.append(factors)

        position_of = {}
        for column, factors in enumerate(factors_by_column):
            if len(factors) == 1:
                position_of[factors[0]] = column
        return {
            column: [position_of[name] for name in factors if name in position_of]
            for column, factors in enumerate(factors_by_column)
            if len(factors) > 1
        }

    def column_index(self, positions: Ints | None = None) -> pd.Index:
        """Return the names of some columns (all by default)."""
        index = pd.Index(self.schema.names, tupleize_cols=False)
        return index if positions is None else index[positions]

    def by_column(self, values: Floats, positions: Ints | None = None) -> Any:
        """Return a value for each column as a Series, or an array for unnamed input."""
        if not self.schema.labelled:
            return np.array(values)
        return pd.Series(values, self.column_index(positions), copy=True)

    def identify(self, positions: Ints) -> list[Any]:
        """Name columns if the input had names, else give their positions."""
        schema = self.schema
        return [schema.names[at] if schema.labelled else int(at) for at in positions]

    @explaining_memory_errors
    def predict(
        self,
        request: prediction.Request,
        data: Any,
        absorb: Any = None,
        flagged: bool = False,
    ) -> Any:
        """Predict the rows of ``data``, lazily if they are on Dask.

        ``absorb`` has their fixed-effect labels, if those are not in ``data``. With
        ``flagged``, return a frame that also marks the rows whose interactions were clipped.
        """
        if is_dask_frame(data):
            return dask_adapter().lazy_prediction(request, data, absorb, flagged)
        return prediction.predict(request, data, absorb, flagged)

    def require_clusters(self, both: bool = False) -> None:
        """Raise if the first clustering, or with ``both`` either, has one cluster."""
        clusterings = list(self.schema.clusterings().items())
        if not both:
            clusterings = clusterings[:1]
        for groups, count in clusterings:
            if count < 2:
                raise ValueError(
                    f"groups ({groups}) has only one cluster, and clustering needs at "
                    "least two. Cluster at a finer level, or leave groups out."
                )
