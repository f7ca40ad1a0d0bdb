"""Evaluate the formula on one partition, and build its design a chunk at a time."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from lavareg._dask.passes import DaskFrame
from lavareg._data.auxiliary import AuxiliaryColumns, Labels
from lavareg._data.counterfactuals import TableRows
from lavareg._data.formula.design import Design
from lavareg._data.formula.expression import Expression
from lavareg._data.formula.variables import Values, evaluate_all
from lavareg._data.from_formula import encode_levels, single_outcome
from lavareg._data.resolved_formula import ResolvedFormula
from lavareg._data.row_selection import complete_rows
from lavareg._data.tables.table import Table
from lavareg._numerics.rows.source import RawRows, WorkingResponse
from lavareg._types import Floats, Ints, Mask

# Columns that carry what the user passed as Dask Series, or that a pass adds.
SUBSET = "<subset>"
FOLD = "<fold>"
CLUSTER = "<cluster>"
# Entries of the design that are built at once: 16 MiB.
_CHUNK_CELLS = 2**21


@dataclass(frozen=True)
class Evaluated:
    """A partition's rows in the subset and of non-zero weight, with the formula evaluated.

    ``values`` has the outcome and then the factors. ``complete`` flags the rows without
    missing values, and ``keep`` those of them that are not in a dropped fixed-effect
    level.
    """

    table: Table
    auxiliary: AuxiliaryColumns
    values: list[Values]
    zero_weights: int
    complete: Mask
    keep: Mask
    missing_counts: dict[str, int]


@dataclass(frozen=True)
class Reader:
    """Evaluates the formula on any partition, and selects its rows.

    ``singletons`` has the fixed-effect levels to drop: those with one row, or whose
    outcomes are all at one boundary of a GLM's range. ``uniform`` counts the rows of the
    second kind. ``also`` has further columns to read, for an average effect.
    """

    formula: ResolvedFormula
    missing: str
    has_subset: bool
    singletons: frozenset[Any] = field(default_factory=frozenset)
    uniform: int = 0
    also: Sequence[Hashable] = ()

    @property
    def expressions(self) -> list[Expression]:
        """The outcome, the factors, and the parts of the fixed effect."""
        return [*self.formula.expressions, *self.formula.parts]

    def project(
        self, frame: DaskFrame, columns: Iterable[Hashable] | None = None
    ) -> DaskFrame:
        """Select the columns that the model uses, so that Dask reads no others.

        ``columns`` replaces those of the outcome and factors. Auxiliary columns always
        stay.
        """
        formula = self.formula
        if columns is None:
            columns = (name for e in formula.expressions for name in e.columns)
        needed = {*columns, formula.weights, *formula.offsets.values(), SUBSET, FOLD}
        needed.update(self.also)
        needed.update(name for part in formula.parts for name in part.columns)
        needed.update(part.columns[0] for part in formula.group_parts)
        return frame[[name for name in frame.columns if name in needed]]

    def candidates(
        self, partition: pd.DataFrame
    ) -> tuple[Table, AuxiliaryColumns, int]:
        """Return a partition's rows that are in the subset and of non-zero weight.

        Also returns their weights, clusters and such, and the count of rows of weight zero.
        """
        subset = partition[SUBSET].astype("boolean").array if self.has_subset else None
        return self.formula.candidates(Table(partition), subset)

    def evaluate(
        self, partition: pd.DataFrame, kinds: list[str | None]
    ) -> Evaluated | None:
        """Evaluate every factor and find the rows to keep; None if there are no rows.

        ``kinds`` says for each factor if it is "numbers" or "levels", or None if not yet known.
        """
        if not len(partition):
            return None
        table, auxiliary, zeros = self.candidates(partition)
        values = []
        missing_masks = []
        if len(table):
            kinds = [self.formula.outcome_kind, *kinds]
            values = evaluate_all(self.formula.expressions, table, kinds)
            missing_masks = self.formula.missing_masks(values)
        complete, counts = complete_rows(
            missing_masks, auxiliary, table.index, self.missing
        )
        keep = complete
        if self.singletons:
            levels = auxiliary.fixed_effects[0].values
            is_dropped = [level in self.singletons for level in levels.distinct]
            # A missing level has the code -1, which picks the last entry.
            keep = complete & ~np.array([*is_dropped, False])[levels.codes]
        return Evaluated(table, auxiliary, values, zeros, complete, keep, counts)


@dataclass(frozen=True)
class Builder:
    """Builds the numeric rows of any partition, once the scan has fixed the design.

    ``clusters`` and ``levels`` map cluster and fixed-effect labels to codes that hold
    across partitions. A ``working_response`` replaces the outcome and weights, for an
    IRLS step. ``read_table`` makes the argument of any `RowValues`.
    """

    reader: Reader
    design: Design
    names: list[Hashable]
    clusters: dict[Any, int]
    levels: dict[Any, int]
    working_response: WorkingResponse | None = None
    read_table: Callable[[TableRows], Any] | None = None

    def open(self, partition: pd.DataFrame) -> "Partition | None":
        """Evaluate a partition and return its kept rows, or None if it has none."""
        variables = self.design.variables
        evaluated = self.reader.evaluate(partition, [v.kind for v in variables])
        if evaluated is None or not evaluated.keep.any():
            return None
        rows = np.flatnonzero(evaluated.keep)
        auxiliary = evaluated.auxiliary.take(rows)
        codes = encode_levels(variables, evaluated.values[1:])
        for variable, coded in zip(variables, codes, strict=True):
            if variable.levels is not None:
                _require_known(variable.expression.code, coded[rows])
        endog = single_outcome(self.reader.formula, evaluated.values[0])[rows]
        return Partition(
            builder=self,
            table=evaluated.table.take(rows),
            _rows=rows,
            _codes=codes,
            endog=endog,
            weights=auxiliary.weights,
            clusters=_numbered(auxiliary.clusterings, self.clusters),
            levels=_numbered(auxiliary.fixed_effects, self.levels),
            offset=None if auxiliary.offset is None else auxiliary.offset.values,
        )

    def without_clusters(self) -> "Builder":
        """Return a copy that skips coding the clusters, for a pass that does not use them."""
        return replace(self, clusters={})


def _numbered(groupings: Sequence[Labels], known: dict[Any, int]) -> Ints | None:
    """Return each row's code in ``known`` for the first grouping, or None if there is none.

    Raises ValueError for a label that is not known.
    """
    if not groupings or not known:
        return None
    values = groupings[0].values
    code_of_label = np.array([known.get(label, -1) for label in values.distinct])
    codes = code_of_label[values.codes]
    _require_known(groupings[0].name, codes)
    return codes


def _require_known(name: str, codes: Ints) -> None:
    """Raise ValueError if a code is negative, which means that the table has changed."""
    if (codes < 0).any():
        raise ValueError(
            f"{name} has a level that it did not have when the model was built. The "
            "table must give the same rows each time it is read: build the model again."
        )


@dataclass(frozen=True)
class Partition:
    """The kept rows of a partition, whose design is built on request.

    ``_codes`` has each factor's values on all evaluated rows, of which ``_rows`` are kept.
    """

    builder: Builder
    table: Table
    _rows: Ints
    _codes: list[Floats | Ints]
    endog: Floats
    weights: Floats | None
    clusters: Ints | None
    levels: Ints | None
    offset: Floats | None

    def read(self, rows: Ints, fold_parts: Ints | None = None) -> tuple[RawRows, Any]:
        """Return `RawRows` for some kept rows, and the working response's totals or None.

        A working response replaces their outcome and weights. ``fold_parts`` marks each
        row as training or held out.
        """
        weights = None if self.weights is None else self.weights[rows]
        offset = None if self.offset is None else self.offset[rows]
        levels = [] if self.levels is None else [self.levels[rows]]
        exog = self.exog(rows)
        endog = self.endog[rows]
        clusters = None if self.clusters is None else self.clusters[rows]
        raw = RawRows(exog, endog, weights, offset, levels, fold_parts, clusters)
        if self.builder.working_response is None:
            return raw, None
        endog, weights, total = self.builder.working_response(raw)
        return raw._replace(endog=endog, weights=weights), total

    def read_table(self, rows: Ints, raw: RawRows) -> Any:
        """Return some kept rows with their table, as the builder reads them."""
        found = TableRows(self.table.take(rows), raw.exog, raw.weights)
        if self.builder.read_table is None:
            return found
        return self.builder.read_table(found)

    @property
    def step(self) -> int:
        """The number of rows in a chunk."""
        width = len(self.builder.names) + 1
        return max(_CHUNK_CELLS // width, 2 * width)

    def chunks(self, rows: Ints | None = None) -> Iterator[Ints]:
        """Split row positions (all kept rows by default) into chunks of at most `step`."""
        rows = np.arange(len(self.endog)) if rows is None else rows
        count = math.ceil(len(rows) / self.step)
        return iter(np.array_split(rows, count))

    def exog(self, rows: Ints) -> Floats:
        """Build the design of some kept rows."""
        shape = len(rows), len(self.builder.names)
        return self.builder.design.build(self._codes, self._rows[rows], shape)
