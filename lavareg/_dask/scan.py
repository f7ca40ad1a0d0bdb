"""The first pass over a Dask table: count rows, and find levels and clusters."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lavareg._dask import passes
from lavareg._dask.passes import DaskFrame
from lavareg._dask.reading import Evaluated, Reader
from lavareg._data.formula import audit
from lavareg._data.formula.design import Variable
from lavareg._data.formula.expression import Expression
from lavareg._data.formula.rounded_columns import rounded_columns
from lavareg._data.formula.variables import (
    Levels,
    Values,
    evaluate,
    missing_rows,
    sort_levels,
    subject_of,
)
from lavareg._data.from_formula import audit_factors, describe_factor, single_outcome
from lavareg._data.row_selection import (
    boundary_masks,
    is_binary,
    require_in_range,
    two_levels,
)
from lavareg._data.tables.limits import require_finite
from lavareg._data.tables.table import Table
from lavareg._data.tables.text import check_disguised_numbers
from lavareg._progress import Tracker
from lavareg._types import Floats, Mask

# A partition with more levels is checked at once for numbers written as text.
_MAX_UNCHECKED_LEVELS = 1000


@dataclass(frozen=True)
class FactorSummary:
    """A factor's type over some partitions: numeric with ``width`` columns, or categorical.

    ``counts`` has the rows of each level, and ``kept`` its weight in the sample.
    ``declared`` has the categories of a categorical column, and ``mixed`` is True if those
    differ between partitions. ``marked`` is True for a factor that is written with ``C()``.
    """

    code: str
    width: int | None
    counts: Counter[Any] = field(default_factory=Counter)
    kept: Counter[Any] = field(default_factory=Counter)
    declared: list[Any] | None = None
    marked: bool = False
    has_floats: bool = False
    is_ordered: bool = False
    mixed: bool = False

    @classmethod
    def of(
        cls, factor: Expression, values: Values, keep: Mask, weights: Floats | None
    ) -> "FactorSummary":
        """Summarise a factor's values in one partition, whose sample rows ``keep`` flags."""
        if not isinstance(values, Levels):
            return cls(factor.code, width=len(values))
        counts = Counter(values.counts())
        is_categorical_by_choice = values.declared is not None or values.marked
        if len(counts) > _MAX_UNCHECKED_LEVELS and not is_categorical_by_choice:
            check_disguised_numbers(counts, subject_of(factor))
        kept_weights = None if weights is None else weights[keep]
        by_level = np.bincount(values.codes[keep], kept_weights).tolist()
        return cls(
            factor.code,
            width=None,
            counts=counts,
            kept=Counter(dict(zip(values.distinct, by_level, strict=False))),
            declared=values.declared,
            marked=values.marked,
            has_floats=any(isinstance(level, float) for level in values.distinct),
            is_ordered=values.is_ordered,
        )

    def _has_text(self) -> bool:
        """Return True if any level is a string."""
        return any(isinstance(level, str) for level in self.counts)

    def merge(self, other: "FactorSummary") -> "FactorSummary":
        """Combine the summaries of two partitions, and raise if their types differ."""
        both_have_levels = bool(self.counts and other.counts)
        clash = both_have_levels and self._has_text() != other._has_text()
        if self.width != other.width or clash:
            raise ValueError(
                f"{self.code} holds numbers in some partitions and text or categories "
                "in others. Give the column one dtype, with dtype= or .astype()."
            )
        declared = None
        if self.declared is not None or other.declared is not None:
            both = [*(self.declared or ()), *(other.declared or ())]
            declared = list(dict.fromkeys(both))
        counts = self.counts.copy()
        counts.update(other.counts)
        return replace(
            self,
            counts=counts,
            kept=self.kept + other.kept,
            declared=declared,
            mixed=self.mixed or other.mixed or self.declared != other.declared,
            has_floats=self.has_floats or other.has_floats,
        )

    def variable(self, expression: Expression, sample: Table, nobs: int) -> Variable:
        """Return the design's `Variable`. Any contrast is evaluated on ``sample``."""
        if self.width is not None:
            return Variable(expression, width=self.width)
        distinct = list(self.counts)
        if self.has_floats:  # With all rows at once, whole numbers would be floats too.
            distinct = [float(v) if type(v) is int else v for v in distinct]
        contrast = None
        if self.marked:  # Contrasts do not travel to workers, so make it here.
            contrast = getattr(evaluate(expression, sample, "levels"), "contrast", None)
            if (self.mixed or contrast is not None) and expression.options_read_rows():
                raise not_row_wise_error(expression.code)
        declared = self.declared
        if self.mixed and declared is not None:
            declared = sort_levels(declared)  # As pandas would, with all rows at once.
        levels = Levels(
            np.zeros(0, int), distinct, declared, contrast, self.marked, self.is_ordered
        )
        variable = describe_factor(expression, levels, nobs, self.counts)
        variable.count(np.array([self.kept[level] for level in variable.levels or ()]))
        return variable


def not_row_wise_error(code: str) -> ValueError:
    """Return the error for a term that depends on other rows, which Dask cannot compute."""
    return ValueError(
        f"The term {code} depends on other rows than its own, so it would differ between "
        "partitions. Use center() or standardize(), write out its options, or compute it "
        "as a column first."
    )


@dataclass(frozen=True)
class GroupSummary:
    """The row count and total weight of one cluster or one fixed-effect level.

    ``owner`` is the one partition that holds a cluster, or the one cluster that holds a
    level; None if there are several. ``limit`` is the outcome, 0 or 1, if all rows are at
    that boundary of a GLM's range.
    """

    rows: int
    weight: float
    owner: Any
    limit: int | None = None

    def merge(self, other: "GroupSummary") -> "GroupSummary":
        """Combine the summaries of the same group from two partitions."""
        return GroupSummary(
            self.rows + other.rows,
            self.weight + other.weight,
            self.owner if self.owner == other.owner else None,
            self.limit if self.limit == other.limit else None,
        )


class PartitionSize(NamedTuple):
    """The number of a partition's ``rows``, and of those that are ``kept`` in the sample."""

    rows: int
    kept: int


@dataclass(frozen=True)
class Scan:
    """What the first pass found in some partitions.

    Attributes
    ----------
    sizes
        The size of each partition, by its number.
    counts
        The rows that are "candidates", that are "complete", and of zero weight ("zeros").
    missing, term_missing
        Missing values by variable, and the counts of `audit.count_missing`.
    kinds, clusters, levels
        A summary of each factor (by position), cluster and fixed-effect level.
    samples
        A few rows of each partition, to test if terms are row-wise across partitions.
    rounded
        The columns of under 64 bits whose values may have been rounded.
    """

    sizes: dict[int, PartitionSize]
    counts: Counter[str] = field(default_factory=Counter)
    missing: Counter[str] = field(default_factory=Counter)
    kinds: dict[int, FactorSummary] = field(default_factory=dict)
    clusters: dict[Any, GroupSummary] = field(default_factory=dict)
    levels: dict[Any, GroupSummary] = field(default_factory=dict)
    term_missing: audit.MissingCounts = field(default_factory=Counter)
    samples: list[pd.DataFrame] = field(default_factory=list)
    rounded: set[Hashable] = field(default_factory=set)

    def merge(self, other: "Scan") -> "Scan":
        """Combine the scans of two sets of partitions, field by field."""
        merge = passes.merge_results
        return Scan(
            sizes=self.sizes | other.sizes,
            counts=self.counts + other.counts,
            missing=self.missing + other.missing,
            kinds=merge(self.kinds, other.kinds),
            clusters=merge(self.clusters, other.clusters),
            levels=merge(self.levels, other.levels),
            term_missing=self.term_missing + other.term_missing,
            samples=self.samples + other.samples,
            rounded=self.rounded | other.rounded,
        )


def scan(reader: Reader, frame: DaskFrame, track: Tracker) -> tuple[Reader, Scan]:
    """Scan all partitions, and return the reader to use from now on with the result.

    If the fixed effect fits some levels exactly, the reader drops them and the scan is
    redone.
    """
    job = partial(_scan_partition, reader)
    scanned = passes.run(reader.project(frame), job, "Reading levels", track)
    levels = scanned.levels
    # All outcomes of such a level are at one boundary of a GLM's range.
    uniform = {
        label: level.rows for label, level in levels.items() if level.limit is not None
    }
    singletons = frozenset(
        label for label, level in levels.items() if level.rows == 1 or label in uniform
    )
    if not singletons:
        return reader, scanned
    reader = replace(reader, singletons=singletons, uniform=sum(uniform.values()))
    return scan(reader, frame, track)


def with_outcome_levels(reader: Reader, frame: DaskFrame, track: Tracker) -> Reader:
    """Return a reader that knows the two levels of a non-numeric binary outcome.

    Finding them takes one or two passes. For other outcomes, the reader is unchanged.
    """
    formula = reader.formula
    outcome = reader.formula.outcome
    is_numeric = outcome.is_column and frame.dtypes[outcome.columns[0]].kind in "iuf"
    if is_numeric or not is_binary(formula.family):
        return reader
    job = partial(_outcome_levels, reader)
    projected = reader.project(frame, outcome.columns)
    summary = passes.run(projected, job, "Reading the outcome", track)
    if summary is None or summary.width is not None:
        return reader
    levels = list(summary.counts)
    if len(levels) > 2:  # Some may be only in rows that are dropped.
        as_levels = replace(reader, formula=replace(formula, events=levels))
        again = partial(_levels_of_complete_rows, as_levels)
        levels = passes.run(reader.project(frame), again, "Reading the outcome", track)
    declared = None if summary.mixed else summary.declared
    events = two_levels(levels, declared, formula.outcome_name)
    return replace(reader, formula=replace(formula, events=events))


def _outcome_levels(
    reader: Reader, partition: pd.DataFrame, _: int
) -> FactorSummary | None:
    """Summarise the outcome in one partition, or return None if it has no values there."""
    if not len(partition):
        return None
    table = reader.candidates(partition)[0]
    if not len(table):
        return None
    values = evaluate(reader.formula.outcome, table, None)
    present = ~missing_rows(values)
    if not present.any():
        return None
    return FactorSummary.of(reader.formula.outcome, values, present, None)


def _levels_of_complete_rows(
    reader: Reader, partition: pd.DataFrame, _: int
) -> list[Any]:
    """List the outcome's levels in a partition's rows that have no missing value."""
    evaluated = reader.evaluate(partition, [None] * len(reader.formula.factors))
    if evaluated is None or not evaluated.values:
        return []
    outcome = evaluated.values[0]
    if not isinstance(outcome, Levels):
        return []
    codes = np.unique(outcome.codes[evaluated.complete])
    return [outcome.distinct[code] for code in codes]


def _scan_partition(reader: Reader, partition: pd.DataFrame, number: int) -> Scan:
    """Evaluate and check the formula on one partition, and return its `Scan`."""
    factors = reader.formula.factors
    evaluated = reader.evaluate(partition, [None] * len(factors))
    kept = 0 if evaluated is None else int(evaluated.keep.sum())
    result = Scan(sizes={number: PartitionSize(len(partition), kept)})
    if evaluated is None:
        return result
    result.missing.update(evaluated.missing_counts)
    result.counts.update(
        candidates=len(evaluated.table),
        zeros=evaluated.zero_weights,
        complete=int(evaluated.complete.sum()),
    )
    if not len(evaluated.table):
        return result
    result.term_missing.update(_check(reader, evaluated))
    result.rounded.update(rounded_columns(reader.formula.expressions, evaluated.table))

    computed = [each for each in reader.expressions if not each.is_column]
    columns = {name for each in computed for name in each.columns}
    if columns:
        probes = audit.rows_to_audit(evaluated.table, columns, spaced=3)
        result.samples.append(partition.take(evaluated.table.take(probes).rows))
    keep = evaluated.keep
    outcome, *factor_values = evaluated.values
    for at, values in enumerate(factor_values):
        # Numbers that are all missing say nothing about the factor's type.
        if isinstance(values, Levels) or not missing_rows(values).all():
            weights = evaluated.auxiliary.weights
            result.kinds[at] = FactorSummary.of(factors[at], values, keep, weights)

    auxiliary = evaluated.auxiliary.take(np.flatnonzero(keep))
    all_alike = np.zeros(kept, int)
    clusters = Levels(all_alike, [None])
    if auxiliary.groups is not None:
        clusters = auxiliary.groups.values
        this_partition = Levels(all_alike, [number])
        result.clusters.update(
            _groups(clusters, auxiliary.weights, owners=this_partition)
        )
    if auxiliary.fixed_effects:
        labels = auxiliary.fixed_effects[0].values
        result.levels.update(_groups(labels, auxiliary.weights, owners=clusters))
        endog = single_outcome(reader.formula, outcome)[keep]
        for label, limit in _limits(labels, endog, reader.formula.family).items():
            result.levels[label] = replace(result.levels[label], limit=limit)
    return result


def _limits(labels: Levels, endog: Floats, family: str | None) -> dict[Any, int]:
    """Map each level whose outcomes are all at a boundary of a GLM's range to it, 0 or 1."""
    sizes = np.bincount(labels.codes)
    limits = {}
    for limit, is_at_limit in enumerate(boundary_masks(endog, family)):
        rows_at_limit = np.bincount(labels.codes, is_at_limit)
        for code in np.flatnonzero((rows_at_limit == sizes) & (sizes > 0)):
            limits[labels.distinct[code]] = limit
    return limits


def _check(reader: Reader, evaluated: Evaluated) -> audit.MissingCounts:
    """Check one partition, and return its counts from `audit.count_missing`.

    Raises ValueError for infinite values, an outcome out of range, or a term that is not
    row-wise.
    """
    formula = reader.formula
    values = evaluated.values
    keep = evaluated.keep
    index = evaluated.table.index[keep]
    endog = single_outcome(formula, values[0])[keep]
    require_in_range(endog, formula.family, formula.outcome_name, index)
    offset = evaluated.auxiliary.offset
    if offset is not None:
        offset.take(np.flatnonzero(keep)).require_finite(index)
    not_row_wise, missing_counts = audit_factors(formula, evaluated.table, values, keep)
    if not_row_wise:
        raise not_row_wise_error(not_row_wise[0])
    for expression, value in zip(formula.expressions, values, strict=True):
        if not isinstance(value, Levels) and np.isinf(value).any():
            require_finite(value[:, keep].T, [expression.code] * len(value), index)
    return missing_counts


def joined_probe_rows(reader: Reader, scanned: Scan, meta: pd.DataFrame) -> Table:
    """Return the scan's sampled rows from all partitions as one table.

    ``meta`` is an empty table with the right columns. Raises ValueError if a term turns out,
    on those rows, to depend on other rows.
    """
    if scanned.samples:
        # A column without values would have a say in the dtype, and pandas 2 warns of that.
        samples = [each.dropna(axis=1, how="all") for each in scanned.samples]
        columns = scanned.samples[0].columns
    else:
        samples = [meta]
        columns = meta.columns
    table = Table(pd.concat(samples).reindex(columns=columns))
    for expression in reader.expressions:
        if not expression.is_elementwise:
            try:
                whole = evaluate(expression, table, None)
            except ValueError as error:
                raise not_row_wise_error(expression.code) from error
            if audit.depends_on_other_rows(expression, table, whole):
                raise not_row_wise_error(expression.code)
    return table


def _groups(
    labels: Levels, weights: Floats | None, owners: Levels
) -> dict[Any, GroupSummary]:
    """Summarise each label's rows, in order of appearance.

    A label's owner is the value of ``owners`` that all its rows share, or None.
    """
    by_label = pd.Series(owners.codes).groupby(labels.codes, sort=False)
    sums = np.bincount(labels.codes, weights)
    groups = {}
    for code, size, low, high in by_label.agg(["size", "min", "max"]).itertuples():
        owner = owners.distinct[low] if low == high else None
        groups[labels.distinct[code]] = GroupSummary(size, float(sums[code]), owner)
    return groups
