"""Build a model's schema from a Dask DataFrame, and give access to its rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lavareg._dask.averaging import TableOnDask
from lavareg._dask.outputs import lazy_outputs, lazy_prediction
from lavareg._dask.partitions import Partitions, StatsCache, partition_starts
from lavareg._dask.passes import DaskFrame, DaskSeries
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
from lavareg._data.resolved_formula import ResolvedFormula, is_name, resolve_formula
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


def _as_column(frame: DaskFrame, value: Any, argument: str) -> tuple[DaskFrame, Any]:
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
    # Dask gives equal computations the same _name.
    if value.name in frame.columns and frame[value.name]._name == value._name:
        return frame, value.name
    return frame.assign(**{f"<{argument}>": value}), f"<{argument}>"


def _with_arguments_as_columns(inputs: Inputs) -> tuple[DaskFrame, ResolvedFormula]:
    """Return the table with a column for each Series among the arguments, and its formula.

    Raises for what Dask cannot do: two-way clusters, or several absorbed fixed effects.
    """
    absorb = inputs.absorb
    if isinstance(absorb, list | tuple) and len(absorb) == 1:
        (absorb,) = absorb
    offsets = inputs.offsets
    # As in memory, '.' leaves out the column that an argument's Series is named after.
    arguments = [inputs.weights, inputs.groups, absorb, *offsets.values()]
    reserved = [value.name for value in arguments if _is_series(value)]

    frame, weights = _as_column(inputs.data, inputs.weights, "weights")
    for argument, value in offsets.items():
        frame, offsets[argument] = _as_column(frame, value, argument)
    if isinstance(inputs.groups, list | tuple) and len(inputs.groups) == 2:
        raise ValueError(
            "Two-way clusters need the rows in memory. Cluster by one of the two, or "
            "select the columns that the model uses and call .compute()."
        )
    frame, groups = _as_column(frame, inputs.groups, "groups")
    is_list_of_names = isinstance(absorb, list | tuple) and all(map(is_name, absorb))
    if not is_list_of_names:
        frame, absorb = _as_column(frame, absorb, "absorb")
    if inputs.subset is not None:
        if not _is_series(inputs.subset) or inputs.subset.dtype.kind != "b":
            raise TypeError(
                "With a Dask DataFrame, subset must be a boolean Dask Series, such as "
                "table['year'] > 2000."
            )
        frame = frame.assign(**{SUBSET: inputs.subset})

    table = Table(frame._meta)
    named = replace(inputs, weights=weights, groups=groups, absorb=absorb, **offsets)
    formula = resolve_formula(named, table, [*reserved, SUBSET])
    if len(formula.fixed_effects) > 1:
        raise ValueError(
            "Only one fixed effect can be absorbed exactly on Dask. Absorb the one with "
            "most levels, and add the others as C(name) terms listed in unpenalized=."
        )
    for name in [weights, *offsets.values()]:
        if name is not None:
            table.raw(name)  # Raises if there is no such column.
    return frame, formula


class OnDask:
    """The data of a model on a Dask DataFrame.

    Creating it scans the table for levels, clusters and row counts, which gives ``schema``.
    The design matrix is only ever built a chunk at a time, by `source`.
    """

    def __init__(self, inputs: Inputs, find_thin: bool, track: Tracker) -> None:
        """Scan the table. With ``find_thin``, fits will flag columns of near-zero variance."""
        frame, formula = _with_arguments_as_columns(inputs)
        reader = Reader(formula, inputs.missing, has_subset=inputs.subset is not None)
        learn_states(reader, frame, track)
        reader = with_outcome_levels(reader, frame, track)
        reader, self._scan = scan(reader, frame, track)
        schema, self._builder = _plan(reader, self._scan, frame._meta)
        self.schema = _named_after_series(schema, inputs)
        self._frame = frame
        self._find_thin = find_thin
        self._cache = StatsCache()
        has_intercept = () in formula.terms
        if not has_intercept:  # Only the design can tell if a column is constant.
            self.source(track).whole()

    def source(self, track: Tracker) -> Partitions:
        """Return the `Source` through which estimators make passes over the partitions."""
        return Partitions(
            frame=self._frame,
            builder=self._builder,
            scan=self._scan,
            schema=self.schema,
            find_thin=self._find_thin,
            cache=self._cache,
            track=track,
        )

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
        source = replace(self.source(track), frame=frame)
        return moved, groups, TableOnDask(source, moved, groups)

    def folds(self, cv: Any) -> Any:
        """Convert ``cv``: a column name to a Dask Series, or an array to a `FoldRule`."""
        if isinstance(cv, str):
            Table(self._frame._meta).raw(cv)  # Raises if there is no such column.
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
    ) -> tuple[DaskSeries, DaskSeries]:
        """Return lazy fitted values and residuals."""
        return lazy_outputs(self._frame, self._builder, predictor, mean)

    def labelled(self, values: DaskSeries) -> DaskSeries:
        """Return a lazy Series as it is, since it has its labels."""
        return values

    def table(self, columns: list[DaskSeries], names: pd.Index) -> DaskFrame:
        """Join lazy Series on the same rows into a lazy DataFrame."""
        others = dict(zip(names[1:], columns[1:], strict=True))
        return columns[0].to_frame(names[0]).assign(**others)


def _named_after_series(schema: Schema, inputs: Inputs) -> Schema:
    """Return the schema with a Series argument's name in place of, say, ``<weights>``."""
    if schema.weights == "<weights>":
        schema = replace(schema, weights=name_of(inputs.weights, "weights"))
    if schema.groups == "<groups>":
        schema = replace(schema, groups=name_of(inputs.groups, "groups"))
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

    ``meta`` is an empty table with the right columns. The columns' ranges are left infinite
    until the first pass that builds the design. Warns of suspicious data, as in memory.
    """
    formula = reader.formula
    nobs = sum(size.kept for size in scanned.sizes.values())
    dropped = count_dropped(
        scanned.counts["zeros"],
        scanned.counts["candidates"],
        scanned.counts["complete"],
        nobs,
        scanned.missing,
        reader.uniform,
    )
    groups = grouping_name(formula.group_parts) if formula.groups else None
    sample = joined_probe_rows(reader, scanned, meta)
    audit.warn_of_missing(scanned.term_missing)
    variables = [
        scanned.kinds[at].variable(factor, sample, nobs)
        for at, factor in enumerate(formula.factors)
    ]
    # Only a chunk of rows and a few square matrices are held at once.
    design = plan_design(formula, variables, lambda width: min(nobs, 4 * width))
    names = checked_column_names(formula, design)
    warn_of_untidy_labels(list(scanned.clusters), f"groups ({groups})")
    fixed_effects = _fixed_effects(reader, scanned)
    low = np.full(len(names), -np.inf)
    high = np.full(len(names), np.inf)
    if () in formula.terms:  # The intercept is the first column.
        low[0] = high[0] = 1.0
    schema = Schema(
        names=names,
        labelled=True,
        named_columns=True,
        nobs=nobs,
        low=low,
        high=high,
        dropped=dropped,
        missing_in=_most_missing_first(formula, scanned),
        offsets={argument: str(name) for argument, name in formula.offsets.items()},
        design=design,
        rounding=rounding_of(formula, design, sample, scanned.rounded),
        weights=None if formula.weights is None else str(formula.weights),
        groups=groups,
        group_count=len(scanned.clusters),
        fixed_effects=fixed_effects,
        **formula.described(),
    )
    codes_of_clusters = {label: code for code, label in enumerate(scanned.clusters)}
    codes_of_levels = {label: code for code, label in enumerate(scanned.levels)}
    return schema, Builder(reader, design, names, codes_of_clusters, codes_of_levels)


def _fixed_effects(reader: Reader, scanned: Scan) -> list[FixedEffect]:
    """Describe the one fixed effect, if there is any, and warn of untidy labels in it."""
    if not reader.formula.fixed_effects:
        return []
    (parts,) = reader.formula.fixed_effects
    name = grouping_name(parts)
    levels = list(scanned.levels)
    dropped_levels = list(reader.singletons)
    warn_of_untidy_labels(levels + dropped_levels, f"The fixed effect {name}")
    shares = np.array([level.weight for level in scanned.levels.values()])
    shares /= shares.sum() or 1
    return [FixedEffect(name, levels, parts, alone=dropped_levels, shares=shares)]


def _most_missing_first(formula: ResolvedFormula, scanned: Scan) -> list[str]:
    """List the variables with missing values, most first, and then in the formula's order."""
    order = [*(each.code for each in formula.expressions), *scanned.missing]
    return sorted(
        scanned.missing, key=lambda name: (-scanned.missing[name], order.index(name))
    )
