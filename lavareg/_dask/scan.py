"""What a factor is, pooled over partitions as if they were one table."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lavareg._dask import passes
from lavareg._dask.reading import Evaluated, Reader
from lavareg._data.formula import audit
from lavareg._data.formula.design import Variable
from lavareg._data.formula.expression import Expression
from lavareg._data.formula.variables import (
    Levels,
    Values,
    evaluate,
    missing_rows,
    sort_levels,
    subject_of,
)
from lavareg._data.from_formula import describe, examine, single_outcome
from lavareg._data.row_selection import (
    at_limits,
    is_binary,
    require_in_range,
    two_levels,
)
from lavareg._data.tables.limits import require_finite
from lavareg._data.tables.table import Table
from lavareg._data.tables.text import refuse_disguised_numbers
from lavareg._progress import Tracker
from lavareg._types import Floats, Mask

# With more levels in one partition, numbers written as text are refused there.
_MOST_DISGUISED = 1000


@dataclass(frozen=True)
class Kind:
    """What a factor is in the partitions so far: numbers of a width, or levels.

    ``found`` counts the rows of each level, and ``kept`` the weight of those kept.
    ``mixed`` says that partitions declared different categories.
    """

    code: str
    width: int | None
    found: Counter[Any] = field(default_factory=Counter)
    kept: Counter[Any] = field(default_factory=Counter)
    declared: list[Any] | None = None
    marked: bool = False
    has_floats: bool = False
    is_ordered: bool = False
    mixed: bool = False

    @classmethod
    def of(
        cls, factor: Expression, values: Values, keep: Mask, weights: Floats | None
    ) -> "Kind":
        """Describe one partition."""
        if not isinstance(values, Levels):
            return cls(factor.code, len(values))
        counts = Counter(values.counts())
        declared, marked = values.declared, values.marked
        if len(counts) > _MOST_DISGUISED and declared is None and not marked:
            refuse_disguised_numbers(counts, subject_of(factor))
        weights = None if weights is None else weights[keep]
        sums = np.bincount(values.codes[keep], weights)
        kept = Counter(dict(zip(values.found, sums.tolist(), strict=False)))
        has_floats = any(isinstance(level, float) for level in values.found)
        ordered = values.is_ordered
        return cls(
            factor.code, None, counts, kept, declared, marked, has_floats, ordered
        )

    def merge(self, other: "Kind") -> "Kind":
        """Pool levels as concatenating the partitions would."""
        text = (any(isinstance(v, str) for v in each.found) for each in (self, other))
        clash = bool(self.found and other.found) and len(set(text)) == 2
        if self.width != other.width or clash:
            raise ValueError(
                f"{self.code} holds numbers in some partitions and text or categories "
                "in others. Give the column one dtype, with dtype= or .astype()."
            )
        declared = None
        if self.declared is not None or other.declared is not None:
            both = [*(self.declared or ()), *(other.declared or ())]
            declared = list(dict.fromkeys(both))
        found = self.found.copy()
        found.update(other.found)
        return replace(
            self,
            found=found,
            kept=self.kept + other.kept,
            declared=declared,
            mixed=self.mixed or other.mixed or self.declared != other.declared,
            has_floats=self.has_floats or other.has_floats,
        )

    def variable(self, expression: Expression, sample: Table, nobs: int) -> Variable:
        """Describe the factor for the design, given some real rows."""
        if self.width is not None:
            return Variable(expression, width=self.width)
        found = [
            float(v) if self.has_floats and type(v) is int else v for v in self.found
        ]
        contrast = None
        if self.marked:  # Contrasts do not travel to workers, so make it here.
            contrast = getattr(evaluate(expression, sample, "levels"), "contrast", None)
            if (self.mixed or contrast is not None) and expression.options_read_rows():
                raise not_row_wise_error(expression.code)
        declared = self.declared
        if self.mixed and declared is not None:
            declared = sort_levels(declared)  # As pandas would, with all rows at once.
        levels = Levels(
            np.zeros(0, int), found, declared, contrast, self.marked, self.is_ordered
        )
        variable = describe(expression, levels, nobs, self.found)
        variable.count(np.array([self.kept[level] for level in variable.levels or ()]))
        return variable


def not_row_wise_error(code: str) -> ValueError:
    """Explain why a term cannot be computed partition by partition."""
    return ValueError(
        f"The term {code} depends on other rows than its own, so it would differ between "
        "partitions. Use center() or standardize(), write out its options, or compute it "
        "as a column first."
    )


@dataclass(frozen=True)
class Group:
    """A cluster or a level: its rows, their weight, and their one home or None.

    ``limit`` says at which limit of the outcome all the rows lie, or is None.
    """

    rows: int
    weight: float
    owner: Any
    limit: int | None = None

    def merge(self, other: "Group") -> "Group":
        """Pool the rows."""
        return Group(
            self.rows + other.rows,
            self.weight + other.weight,
            self.owner if self.owner == other.owner else None,
            self.limit if self.limit == other.limit else None,
        )


@dataclass(frozen=True)
class Scan:
    """Counts over the partitions so far.

    ``sizes`` maps a partition to its rows in all and its rows kept. A cluster's home
    is a partition, and a level's home is a cluster. ``samples`` has a few rows of each
    partition, for what must be tried across them.
    """

    sizes: dict[int, tuple[int, int]]
    counts: Counter[str] = field(default_factory=Counter)
    missing: Counter[str] = field(default_factory=Counter)
    kinds: dict[int, Kind] = field(default_factory=dict)
    clusters: dict[Any, Group] = field(default_factory=dict)
    levels: dict[Any, Group] = field(default_factory=dict)
    term_missing: audit.MissingCounts = field(default_factory=Counter)
    samples: list[pd.DataFrame] = field(default_factory=list)

    def merge(self, other: "Scan") -> "Scan":
        """Pool two surveys."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        merge = passes.merge_results
        return Scan(
            *(a + b if isinstance(a, Counter) else merge(a, b) for a, b in pairs)
        )


def scan(reader: Reader, frame: Any, track: Tracker) -> tuple[Reader, Scan]:
    """Survey the table, and once more if levels that say nothing have to go."""
    job = partial(_scan_partition, reader)
    found = passes.run(reader.project(frame), job, "Reading levels", track)
    uniform = {k: g.rows for k, g in found.levels.items() if g.limit is not None}
    singletons = frozenset(
        k for k, g in found.levels.items() if g.rows == 1 or k in uniform
    )
    if not singletons:
        return reader, found
    reader = replace(reader, singletons=singletons, uniform=sum(uniform.values()))
    return scan(reader, frame, track)


def with_events(reader: Reader, frame: Any, track: Tracker) -> Reader:
    """Find the two levels of a binary outcome, unless it is numeric."""
    bound, outcome = reader.formula, reader.formula.outcome
    plain = outcome.is_column and frame.dtypes[outcome.columns[0]].kind in "iuf"
    if plain or not is_binary(bound.family):
        return reader
    job = partial(_outcome_levels, reader)
    projected = reader.project(frame, outcome.columns)
    kind = passes.run(projected, job, "Reading the outcome", track)
    if kind is None or kind.width is not None:
        return reader
    found = list(kind.found)
    if len(found) > 2:  # Some may be only in rows that are dropped.
        as_levels = replace(reader, formula=replace(bound, events=found))
        again = partial(_levels_of_complete_rows, as_levels)
        found = passes.run(reader.project(frame), again, "Reading the outcome", track)
    declared = None if kind.mixed else kind.declared
    events = two_levels(found, declared, bound.outcome_name)
    return replace(reader, formula=replace(bound, events=events))


def _outcome_levels(reader: Reader, partition: pd.DataFrame, _: int) -> Kind | None:
    if not len(partition) or not len(table := reader.candidates(partition)[0]):
        return None
    values = evaluate(reader.formula.outcome, table, None)
    present = ~missing_rows(values)
    if not present.any():
        return None
    return Kind.of(reader.formula.outcome, values, present, None)


def _levels_of_complete_rows(
    reader: Reader, partition: pd.DataFrame, _: int
) -> list[Any]:
    found = reader.evaluate(partition, [None] * len(reader.formula.factors))
    if found is None or not found.values:
        return []
    if not isinstance(outcome := found.values[0], Levels):
        return []
    return [outcome.found[code] for code in np.unique(outcome.codes[found.complete])]


def _scan_partition(reader: Reader, partition: pd.DataFrame, number: int) -> Scan:
    factors = reader.formula.factors
    found = reader.evaluate(partition, [None] * len(factors))
    kept = 0 if found is None else int(found.keep.sum())
    result = Scan({number: (len(partition), kept)})
    if found is None:
        return result
    result.missing.update(found.missing_counts)
    complete = int(found.complete.sum())
    result.counts.update(
        candidates=len(found.table), zeros=found.zero_weights, complete=complete
    )
    if not len(found.table):
        return result
    result.term_missing.update(_check(reader, found))
    computed = (each for each in reader.expressions if not each.is_column)
    if columns := {name for each in computed for name in each.columns}:
        rows = found.table.take(audit.probe_rows(found.table, columns, spaced=3)).rows
        result.samples.append(partition.take(rows))
    for at, (factor, values) in enumerate(zip(factors, found.values[1:], strict=True)):
        if isinstance(values, Levels) or not missing_rows(values).all():
            result.kinds[at] = Kind.of(
                factor, values, found.keep, found.auxiliary.weights
            )

    auxiliary, zeros = (
        found.auxiliary.take(np.flatnonzero(found.keep)),
        np.zeros(kept, int),
    )
    clusters = Levels(zeros, [None])
    if auxiliary.groups is not None:
        clusters, here = auxiliary.groups.values, Levels(zeros, [number])
        result.clusters.update(_groups(clusters, auxiliary.weights, here))
    if auxiliary.fixed_effects:
        labels = auxiliary.fixed_effects[0].values
        endog = single_outcome(reader.formula, found.values[0])[found.keep]
        result.levels.update(_groups(labels, auxiliary.weights, clusters))
        sizes = np.bincount(labels.codes)
        for limit, at_limit in enumerate(at_limits(endog, reader.formula.family)):
            uniform = (np.bincount(labels.codes, at_limit) == sizes) & (sizes > 0)
            for level in (labels.found[code] for code in np.flatnonzero(uniform)):
                result.levels[level] = replace(result.levels[level], limit=limit)
    return result


def _check(reader: Reader, found: Evaluated) -> audit.MissingCounts:
    """Refuse infinite values, and terms whose value depends on the partitioning."""
    bound, index = reader.formula, found.table.index[found.keep]
    endog = single_outcome(bound, found.values[0])[found.keep]
    require_in_range(endog, bound.family, bound.outcome_name, index)
    if found.auxiliary.offset is not None:
        found.auxiliary.offset.take(np.flatnonzero(found.keep)).require_finite(index)
    pooled, gaps = examine(reader.formula, found.table, found.values, found.keep)
    if pooled:
        raise not_row_wise_error(pooled[0])
    for expression, value in zip(reader.formula.expressions, found.values, strict=True):
        if not isinstance(value, Levels) and np.isinf(value).any():
            names = [expression.code] * len(value)
            require_finite(value[:, found.keep].T, names, index)
    return gaps


def sample_across(reader: Reader, found: Scan, meta: pd.DataFrame) -> Table:
    """Join the partitions' samples, and refuse a term that changes when they meet."""
    # A column without values would have a say in the dtype, and pandas 2 warns of that.
    samples = [each.dropna(axis=1, how="all") for each in found.samples] or [meta]
    columns = (found.samples or [meta])[0].columns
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


def _groups(labels: Levels, weights: Floats | None, owners: Levels) -> dict[Any, Group]:
    by_label = pd.Series(owners.codes).groupby(labels.codes, sort=False)
    sums, groups = np.bincount(labels.codes, weights), {}
    for code, size, low, high in by_label.agg(["size", "min", "max"]).itertuples():
        owner = owners.found[low] if low == high else None
        groups[labels.found[code]] = Group(size, float(sums[code]), owner)
    return groups
