"""Build a model's schema from a Dask DataFrame, and give access to its rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lavareg._dask.averaging import TableOnDask
from lavareg._dask.outputs import lazy_outputs, lazy_prediction
from lavareg._dask.partitions import Partitions, StatsCache, partition_starts
from lavareg._dask.reading import SUBSET, Builder, Reader
from lavareg._dask.reducing import FoldRule, check_fold_limit
from lavareg._dask.scan import Scan, joined_probe_rows, scan, with_outcome_levels
from lavareg._dask.transform_states import learn_states
from lavareg._data.auxiliary import grouping_name, name_of
from lavareg._data.counterfactual_checks import require_movable
from lavareg._data.counterfactuals import MovedDesign
from lavareg._data.formula import audit
from lavareg._data.from_formula import checked_column_names, plan_design, rounding_of
from lavareg._data.prediction import LinearPredictor, Mean, identity
from lavareg._data.resolved_formula import is_name, resolve_formula
from lavareg._data.row_selection import count_dropped
from lavareg._data.sample import FixedEffect, Inputs, Schema
from lavareg._data.subgroups import Subgroups
from lavareg._data.tables.columns import level_codes
from lavareg._data.tables.foreign import library_of
from lavareg._data.tables.table import Table
from lavareg._data.tables.text import warn_of_untidy_labels
from lavareg._progress import Tracker

__all__ = ["OnDask", "lazy_prediction"]


def _is_series(value: Any) -> bool:
    """Return True for a Dask Series."""
    return library_of(value) == "dask" and hasattr(value, "index") and value.ndim == 1


def _as_column(frame: Any, value: Any, argument: str) -> tuple[Any, Any]:
    """Return (frame, column name) for an argument that is a name, a Dask Series or None.

    A Series that is not already a column is added as one, named ``<argument>``.
    """
    if isinstance(value, list | tuple) and len(value) == 1 and is_name(value[0]):
        return frame, value[0]
    if value is None or is_name(value):
        return frame, value
    if not _is_series(value):
        raise TypeError(
            f"With a Dask DataFrame, {argument} must be a column name or a Dask Series, "
            f"but got {type(value).__name__}. Add it to the table as a column."
        )
    if value.name in frame.columns and frame[value.name]._name == value._name:
        return frame, value.name
    return frame.assign(**{f"<{argument}>": value}), f"<{argument}>"


class OnDask:
    """The data of a model on a Dask DataFrame.

    Creating it scans the table for levels, clusters and row counts, which gives ``schema``.
    The design matrix is only ever built a chunk at a time, by `source`.
    """

    def __init__(self, inputs: Inputs, find_thin: bool, track: Tracker) -> None:
        data, subset = inputs.data, inputs.subset
        weights, groups, absorb = inputs.weights, inputs.groups, inputs.absorb
        if isinstance(absorb, list | tuple) and len(absorb) == 1:
            absorb = absorb[0]
        # As in memory, '.' leaves out the column that an argument's Series is named after.
        given = weights, groups, absorb, *inputs.offsets.values()
        reserved = [value.name for value in given if _is_series(value)]
        frame, weights = _as_column(data, weights, "weights")
        offsets = inputs.offsets
        for argument, value in offsets.items():
            frame, offsets[argument] = _as_column(frame, value, argument)
        if isinstance(groups, list | tuple) and len(groups) == 2:
            raise ValueError(
                "Two-way clusters need the rows in memory. Cluster by one of the two, or "
                "select the columns that the model uses and call .compute()."
            )
        frame, groups = _as_column(frame, groups, "groups")
        if not isinstance(absorb, list | tuple) or not all(map(is_name, absorb)):
            frame, absorb = _as_column(frame, absorb, "absorb")
        if subset is not None:
            if not _is_series(subset) or subset.dtype.kind != "b":
                raise TypeError(
                    "With a Dask DataFrame, subset must be a boolean Dask Series, such as "
                    "table['year'] > 2000."
                )
            frame = frame.assign(**{SUBSET: subset})
        columns = Table(frame._meta)
        named = replace(
            inputs, weights=weights, groups=groups, absorb=absorb, **offsets
        )
        formula = resolve_formula(named, columns, [*reserved, SUBSET])
        if len(formula.fixed_effects) > 1:
            raise ValueError(
                "Only one fixed effect can be absorbed exactly on Dask. Absorb the one with "
                "most levels, and add the others as C(name) terms listed in unpenalized=."
            )
        for name in weights, *offsets.values():
            if name is not None:
                columns.raw(name)

        reader = Reader(formula, inputs.missing, subset is not None)
        learn_states(reader, frame, track)
        reader = with_outcome_levels(reader, frame, track)
        reader, self._scan = scan(reader, frame, track)
        schema, self._builder = _plan(reader, self._scan, frame._meta)
        self.schema = _named_after_series(schema, inputs)
        self._frame, self._find_thin, self._cache = frame, find_thin, StatsCache()
        if () not in formula.terms:  # Only the design can tell if a column is constant.
            self.source(track).whole()

    def source(self, track: Tracker) -> Partitions:
        """Return the `Source` through which estimators make passes over the partitions."""
        known = self._builder, self._scan, self.schema, self._find_thin, self._cache
        return Partitions(self._frame, *known, track)

    def averages(
        self, variable: Any, among: Any, by: Any, track: Tracker
    ) -> tuple[MovedDesign, Subgroups, TableOnDask]:
        """Read the arguments of an average effect, and return the rows that it needs."""
        require_movable(self.schema, None, Table(self._frame._meta), variable)
        frame, among_column = _as_column(self._frame, among, "among")
        frame, by_column = _as_column(frame, by, "by")
        moved = MovedDesign.of(self.schema, variable)
        groups = Subgroups.of(among_column, by_column, by, Table(frame._meta))
        if _is_series(among):  # A mask, even where it is also a column.
            groups = replace(groups, among_reads=())
        return (
            moved,
            groups,
            TableOnDask(replace(self.source(track), frame=frame), moved, groups),
        )

    def folds(self, cv: Any) -> Any:
        """Convert ``cv``: a column name to a Dask Series, or an array to a `FoldRule`."""
        if isinstance(cv, str):
            Table(self._frame._meta).raw(cv)
            return self._frame[cv]
        if _is_series(cv):
            return cv
        starts = partition_starts(self._scan, kept=False)
        if not isinstance(cv, np.ndarray | list) or np.shape(cv) != (starts[-1],):
            raise ValueError(
                "With a Dask DataFrame, cv must be a number of folds, a column name, a Dask "
                f"Series or an array of {starts[-1]:,} labels. A splitter needs all rows at "
                "once: store its folds as a column."
            )
        codes, labels = level_codes(pd.Series(cv))
        check_fold_limit(len(labels))
        return FoldRule(len(labels), by_row=codes.astype(np.int8), starts=starts)

    def outputs(
        self, predictor: LinearPredictor, mean: Mean = identity
    ) -> tuple[Any, Any]:
        """Return lazy fitted values and residuals."""
        return lazy_outputs(self._frame, self._builder, predictor, mean)

    def labelled(self, values: Any) -> Any:
        """Return a lazy Series as it is, since it has its labels."""
        return values

    def table(self, columns: list[Any], names: pd.Index) -> Any:
        """Join lazy Series on the same rows into a lazy DataFrame."""
        others = dict(zip(names[1:], columns[1:], strict=True))
        return columns[0].to_frame(names[0]).assign(**others)


def _named_after_series(schema: Schema, inputs: Inputs) -> Schema:
    """Return the schema with a Series argument's name in place of, say, ``<weights>``."""
    for argument in "weights", "groups":
        if getattr(schema, argument) == f"<{argument}>":
            changed: dict[str, Any] = {
                argument: name_of(getattr(inputs, argument), argument)
            }
            schema = replace(schema, **changed)
    for argument, value in inputs.offsets.items():
        if _is_series(value):
            schema.offsets[argument] = name_of(value, argument)
            schema.offset_columns.pop(argument, None)
    if schema.fixed_effects and schema.fixed_effects[0].name == "<absorb>":
        given = inputs.absorb if _is_series(inputs.absorb) else inputs.absorb[0]
        name = name_of(given, "absorb[0]")
        by_name = name not in inputs.data.columns
        effect = replace(schema.fixed_effects[0], name=name, parts=[], by_name=by_name)
        schema = replace(schema, fixed_effects=[effect])
    return schema


def _plan(reader: Reader, scanned: Scan, meta: pd.DataFrame) -> tuple[Schema, Builder]:
    """Return the schema, and the `Builder` of each partition's design, from a scan.

    The columns' ranges are left infinite until the first pass that builds the design.
    """
    formula, counts = reader.formula, scanned.counts
    nobs = int(partition_starts(scanned, kept=True)[-1])
    sizes = counts["candidates"], counts["complete"], nobs
    dropped = count_dropped(counts["zeros"], *sizes, scanned.missing, reader.uniform)
    groups = grouping_name(formula.group_parts) if formula.groups else None
    sample = joined_probe_rows(reader, scanned, meta)
    audit.warn_of_missing(scanned.term_missing)
    variables = [
        scanned.kinds[at].variable(each, sample, nobs)
        for at, each in enumerate(formula.factors)
    ]
    design = plan_design(formula, variables, lambda width: min(nobs, 4 * width))
    names, alone = checked_column_names(formula, design), list(reader.singletons)
    warn_of_untidy_labels(list(scanned.clusters), f"groups ({groups})")
    shares = np.array([level.weight for level in scanned.levels.values()])
    shares /= shares.sum() or 1
    levels, fixed_effects = list(scanned.levels), []
    for parts in formula.fixed_effects:
        name = grouping_name(parts)
        warn_of_untidy_labels(levels + alone, f"The fixed effect {name}")
        fixed_effects.append(
            FixedEffect(name, levels, parts, alone=alone, shares=shares)
        )
    low, high = np.full(len(names), -np.inf), np.full(len(names), np.inf)
    if () in formula.terms:
        low[0] = high[0] = 1.0
    order = [*(each.code for each in formula.expressions), *scanned.missing]
    missing_in = sorted(
        scanned.missing, key=lambda n: (-scanned.missing[n], order.index(n))
    )
    schema = Schema(
        names=names,
        labelled=True,
        named_columns=True,
        nobs=nobs,
        low=low,
        high=high,
        dropped=dropped,
        missing_in=missing_in,
        offsets={argument: str(name) for argument, name in formula.offsets.items()},
        design=design,
        rounding=rounding_of(formula, design, sample),
        weights=None if formula.weights is None else str(formula.weights),
        groups=groups,
        group_count=len(scanned.clusters),
        fixed_effects=fixed_effects,
        **formula.described(),
    )
    cluster_codes = {label: code for code, label in enumerate(scanned.clusters)}
    level_code = {label: code for code, label in enumerate(levels)}
    return schema, Builder(reader, design, names, cluster_codes, level_code)
