"""How the design changes when one variable of the data is set to other values.

A `CounterfactualPlan` is made once, and then reads any rows: the whole sample in memory, or a
part of it on Dask. Only the factors that read the variable are evaluated anew, with what their
transforms learned in training. A term's slope follows from those of its factors.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lavareg._data.compared_values import as_stored, base_value, read_values
from lavareg._data.counterfactual_checks import probe_rows
from lavareg._data.formula.design import Design, Variable, term_name
from lavareg._data.formula.variables import Levels, evaluate_all, levels_of
from lavareg._data.from_formula import encode_levels
from lavareg._data.sample import Schema
from lavareg._data.slopes import Slope, Tangent
from lavareg._data.subgroups import MOST_LEVELS, Subgroups
from lavareg._data.tables.columns import is_numeric, plain
from lavareg._data.tables.table import Table
from lavareg._data.targets import level_text
from lavareg._numerics.effects.averages import Difference
from lavareg._numerics.linalg import CACHE_CELLS, spans
from lavareg._numerics.sparse_rows import as_dense
from lavareg._types import Floats, Ints, Mask
from lavareg._warnings import listing


class TableRows(NamedTuple):
    """Some of a model's rows: their part of the table, of the design, and of any weights."""

    table: Table
    exog: Floats
    weights: Floats | None = None


class Change(NamedTuple):
    """One change of a variable, with its label, and the ``words`` before and after its name.

    It is a ``slope``, or else to the first of two ``values`` from the second. Each is a Series
    of one row, which keeps the dtype. If rows at those values form two arms, ``arms`` has their
    levels, and ``names`` describes them. ``base`` says what it is measured from, for a table.
    """

    label: str
    words: tuple[str, str]
    slope: Slope | None = None
    values: Sequence[pd.Series] = ()
    arms: Sequence[Any] = ()
    names: Sequence[str] = ()
    base: str = ""


@dataclass(frozen=True)
class MovedDesign:
    """The part of a design that depends on one variable.

    ``columns`` are its positions in the design, and ``orders`` counts the other variables
    in each one's term. ``design`` builds them; with arrays it is None, and the one column is
    the variable.
    """

    name: Hashable
    design: Design | None
    columns: Ints
    orders: Ints

    @classmethod
    def of(cls, schema: Schema, name: Any) -> "MovedDesign":
        """Find the terms that read a variable."""
        if (design := schema.design) is None:
            columns = schema.positions([name], "variable")
            return cls(schema.names[columns[0]], None, columns, np.zeros(1, int))
        reads = {v.expression.code: set(v.expression.columns) for v in design.variables}
        of_term = [
            set().union(*(reads[code] for code in term)) for term, _ in design.terms
        ]
        terms = [at for at, each in enumerate(of_term) if name in each]
        columns = np.flatnonzero(np.isin(design.term_of_column, terms))
        orders = np.array(
            [len(of_term[at]) - 1 for at in design.term_of_column[columns]]
        )
        part = Design(design.variables, [design.terms[at] for at in terms])
        return cls(name, part, columns, orders)

    @cached_property
    def _variables(self) -> dict[int, Variable]:
        """The factors of the moved terms, by their positions among all of the design's."""
        design = self.design or Design([], [])
        return {
            at: design.variables[at] for each in design.subterms() for at, _ in each
        }

    @property
    def reads(self) -> set[Hashable]:
        """The columns of the data that the moved terms read."""
        variables = self._variables.values()
        return {self.name}.union(*(v.expression.columns for v in variables))

    @property
    def is_linear(self) -> bool:
        """Whether the moved terms hold nothing but the variable as it is, or its dummies."""
        own = self._variables.values()
        as_is = all(v.expression.is_column or v.levels is not None for v in own)
        return as_is and len(self.reads) == 1

    @property
    def factors(self) -> dict[int, Variable]:
        """Those factors that read the variable."""
        return {
            at: v
            for at, v in self._variables.items()
            if self.name in v.expression.columns
        }

    def evaluate(self, table: Table, *, only_own: bool) -> dict[int, Any]:
        """Evaluate the moved terms' factors, or only those that read the variable."""
        if self.design is None:
            return {0: table.raw(self.name).to_numpy(float)[None]}
        wanted = self.factors if only_own else self._variables
        variables = list(wanted.values())
        values = evaluate_all(
            [v.expression for v in variables], table, [v.kind for v in variables]
        )
        return dict(zip(wanted, encode_levels(variables, values), strict=True))

    def build(self, values: Any, rows: Ints, less: Any = None) -> Floats:
        """Return the moved columns in some rows, or their change from ``less``."""
        if self.design is None:
            return values[0].T[rows] - (0.0 if less is None else less[0].T[rows])
        if less is not None and not self._is_linear_in_factors:
            return self.build(values, rows) - self.build(less, rows)
        at = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows
        own = less and {each: less[each] for each in self.factors}
        return self.design.build(values, at, (len(rows), len(self.columns)), own)

    def build_slopes(
        self, values: Any, slopes: dict[int, Floats], rows: Ints
    ) -> Floats:
        """Return the moved columns' derivatives in some rows, by the product rule.

        ``slopes`` has the derivatives of the factors that read the variable.
        """
        if self.design is None or self._is_linear_in_factors:
            return self.build(values | slopes, rows)
        total = np.zeros((len(rows), len(self.columns)))
        for at, slope in slopes.items():
            own = self._columns_with[at]
            total[:, own] += self.build(values | {at: slope}, rows)[:, own]
        return total

    @cached_property
    def _columns_with(self) -> dict[int, Mask]:
        """For each factor that reads the variable, a flag for each moved column with it."""
        uses = list(self.design.uses()) if self.design else []
        return {
            at: np.array([any(v is factor for v, _, _ in each) for each in uses])
            for at, factor in self.factors.items()
        }

    @cached_property
    def _is_linear_in_factors(self) -> bool:
        """Whether each term has just one factor that reads the variable."""
        own, subterms = self.factors, self.design.subterms() if self.design else []
        return all(sum(at in own for at, _ in each) == 1 for each in subterms)

    def terms_without_base(self) -> list[str]:
        """Name the interactions that also have columns for the variable's base level.

        patsy codes a categorical variable so in ``d:x`` if the formula lacks ``x``.
        """
        own, terms = self.factors, self.design.terms if self.design else []
        return [
            term_name(term)
            for term, subterms in terms
            if len(term) > 1
            and any(all(full for at, full in each if at in own) for each in subterms)
        ]

    def changes(self, table: Table, averaged: Ints, values: Any) -> list[Change]:
        """Return the changes to average: between ``values``, from the base, or a slope."""
        column = plain(table.raw(self.name))
        count = column.nunique()
        if count < 2 and not column.hasnans:
            raise ValueError(
                f"{self.name} has only one value in the sample, so it has no effect."
            )
        if count < 2 and values is None:
            raise ValueError(
                f"{self.name} has only one value where it is not missing. Name the two to "
                "compare with values=(a, b), or fill the column first."
            )
        one_to_one = [
            v
            for v in self.factors.values()
            if v.seen is not None and v.seen.sum() == count
        ]
        is_categorical = count <= 2 or bool(one_to_one) or not is_numeric(column)
        if values is None and not is_categorical:
            slope = Slope.plan(self.name, self.factors, table, averaged)
            return [Change(str(self.name), ("slope in ", ""), slope)]
        levels = levels_of(column)
        distinct = set(levels.distinct)
        seen = [each for each in levels.ordered() if each in distinct]
        if values is None:
            base = base_value(table, self.name, list(self.factors.values()), seen)
            pairs = [(base, each) for each in seen if each != base]
        else:
            pairs = [read_values(values)]
        # Levels of 32 bits are found by the numbers that they stand for.
        dtype = table.dtype(self.name) if is_categorical else None
        found = []
        for base, new in pairs:
            ends = [as_stored(each, dtype, seen) for each in (new, base)]
            has_arms = is_categorical and (count < 2 or distinct.issuperset(ends))
            found.append(
                Change(
                    f"{self.name}[T.{new}]" if len(pairs) > 1 else str(self.name),
                    ("effect of changing ", f" from {base} to {new}"),
                    values=[self._one_row(table, levels, each) for each in ends],
                    arms=ends if has_arms else [],
                    names=[f"{self.name} = {each}" for each in (new, base)],
                    base=_measured_from(base, new, count == 2 or len(pairs) > 1),
                )
            )
        return found

    def _one_row(self, table: Table, levels: Levels, value: Any) -> pd.Series:
        """Return a value of the variable as a Series, in the column's dtype if a row has it."""
        column, has_it = table.raw(self.name), levels.codes_in([value]) == 0
        if has_it.any():
            return column.take([has_it.argmax()])
        if (
            is_numeric(plain(column))
            and pd.api.types.is_number(value)
            and np.isfinite(value)
        ):
            return pd.Series([float(value)])
        raise ValueError(
            f"values has {value!r}, which {self.name} never takes. Choose from "
            f"{listing([repr(level) for level in levels.distinct])}."
        )

    def examples(self, table: Table, groups: Subgroups) -> Ints:
        """Return a few rows from which the same `changes` and subgroups follow as from all.

        They have the variable's extremes and categories, and each level of ``by``.
        """
        column, selected = (
            plain(table.raw(self.name)),
            np.flatnonzero(groups.flags(table) == 1),
        )
        found = [probe_rows(len(table)), selected[:1], _first_of_each(column)]
        if is_numeric(column):
            x = column.to_numpy(float, na_value=np.nan)
            finite = np.flatnonzero(np.isfinite(x))
            most_levels = max(
                (len(v.levels or ()) for v in self.factors.values()), default=0
            )
            found[-1] = found[-1][: 3 + most_levels]
            if len(finite):
                found.append(finite[[x[finite].argmin(), x[finite].argmax()]])
        if groups.by is not None:
            firsts = _first_of_each(plain(table.take(selected).raw(groups.by)))
            found.append(selected[firsts[: MOST_LEVELS + 2]])
        return np.unique(np.concatenate(found))


def _measured_from(base: Any, new: Any, is_level: bool) -> str:
    """Describe a change by its base level as `bases_of` does, or else by both its values."""
    if is_level:
        return f"base {level_text(base)}"
    return f"{level_text(base)} to {level_text(new)}"


def _first_of_each(column: pd.Series) -> Ints:
    """Return the position of the first row that has each value."""
    return np.flatnonzero(~column.duplicated().to_numpy())


class CounterfactualPlan(NamedTuple):
    """The averages that are wanted: one for each of the ``changes`` and each subgroup."""

    moved: MovedDesign
    changes: list[Change]
    groups: Subgroups

    def read(self, rows: TableRows) -> "CounterfactualRows":
        """Return some rows' part in the averages."""
        return CounterfactualRows(self, rows)


def _tangents(
    slope: Slope, table: Table, values: dict[int, Floats], is_averaged: bool
) -> dict[int, Tangent]:
    """Differentiate factors in some rows. Only averaged rows must have a slope."""
    if is_averaged:
        tangents = slope.tangents(table, values)
        slope.require_defined(table, tangents)
        return tangents
    try:
        return slope.tangents(table, values)
    except ValueError:  # A spline refuses values beyond its knots.
        return {}


class CounterfactualRows:
    """Some rows, with each one's subgroup in ``codes``, and the design's changes in them.

    ``missing`` has the counts of `Subgroups.codes`. Changes are built a few rows at a time.
    """

    def __init__(self, averaging: CounterfactualPlan, rows: TableRows) -> None:
        self._moved, self._changes, groups = averaging
        self._table, self.exog = rows.table, rows.exog
        self.weights = (
            np.ones(len(rows.table)) if rows.weights is None else rows.weights
        )
        self.codes, self.missing = groups.codes(rows.table)
        self._observed = self._moved.evaluate(rows.table, only_own=False)
        self._ends: dict[int, tuple[Any, Any]] = {}
        self._tangents: dict[bool, tuple[Any, dict[int, Floats]]] = {}

    def arms(self) -> Mask:
        """Flag, for each change, the rows in its two arms: shape (rows, changes, 2).

        An arm has the rows at its value, and those that the formula makes the same, as
        ``d.fillna(0)`` does.
        """
        found = np.zeros((len(self.codes), len(self._changes), 2), bool)
        if not any(each.arms for each in self._changes):
            return found
        levels = levels_of(plain(self._table.raw(self._moved.name)))
        is_recoded = not any(
            v.expression.is_column for v in self._moved.factors.values()
        )
        for at, change in enumerate(self._changes):
            codes = levels.codes_in(list(change.arms))
            found[:, at] = codes[:, None] == np.arange(2)
            if is_recoded and (others := codes < 0).any():
                alike = np.column_stack(
                    [self._is_at(v) for v in self._evaluated_ends(at)]
                )
                others &= alike.sum(axis=1) == 1
                found[others, at] = alike[others]
        return found

    def _is_at(self, values: dict[int, Any]) -> Mask:
        """Flag the rows in which the factors that read the variable have these values."""
        same = [values[at] == self._observed[at] for at in self._moved.factors]
        return np.asarray(np.vstack(same).all(axis=0))

    def matches_design(self) -> bool:
        """Return True if the table still gives the moved columns that the model has."""
        columns, every = self._moved.columns, np.arange(len(self.codes))
        for span in spans(len(every), len(columns), CACHE_CELLS):
            built, kept = (
                self._moved.build(self._observed, every[span]),
                as_dense(self.exog[span][:, columns]),
            )
            if not np.array_equal(built, kept) and not np.allclose(
                built, kept, 1e-9, 1e-12
            ):
                return False
        return True

    def differences(self, change: int, level: int) -> Iterator[Difference]:
        """Yield the moved columns' change, or derivative, in the rows of one subgroup.

        Level -1 has the rows that are not averaged, in which it may be undefined.
        """
        slope = self._changes[change].slope
        for rows in self._in_spans(level):
            if slope is None:
                high, low = self._evaluated_ends(change)
                moved = self._moved.build(high, rows, low)
            else:
                values, slopes = self._differentiated(slope, level >= 0)
                moved = self._moved.build_slopes(values, slopes, rows)
            yield Difference(rows, self.weights[rows], moved, 1.0)

    def starts(self, change: int, level: int) -> Iterator[Floats]:
        """Yield the moved columns where each of the `differences` starts, or is taken."""
        slope = self._changes[change].slope
        for rows in self._in_spans(level):
            if slope is None:
                _, values = self._evaluated_ends(change)
            else:
                values, _ = self._differentiated(slope, level >= 0)
            yield self._moved.build(values, rows)

    def _in_spans(self, level: int) -> Iterator[Ints]:
        """Yield the rows of a subgroup, a few at a time."""
        own = np.flatnonzero(self.codes == level)
        return (own[span] for span in spans(len(own), len(self._moved.columns)))

    def _evaluated_ends(self, change: int) -> tuple[Any, Any]:
        """Return the factors at the new value of a change, and at its base."""
        if change not in self._ends:
            first = np.zeros(len(self.codes), int)
            new, base = self._changes[change].values
            self._ends = {
                change: (self._at(new.take(first)), self._at(base.take(first)))
            }
        return self._ends[change]

    def _differentiated(
        self, slope: Slope, is_averaged: bool
    ) -> tuple[Any, dict[int, Floats]]:
        """Return the factors and their slopes, in the averaged rows or in the others."""
        if is_averaged not in self._tangents:
            own = list(self._moved.factors) or [0]
            values = {at: self._observed[at].copy() for at in own}
            slopes = {at: np.full(values[at].shape, np.nan) for at in own}
            wanted = np.flatnonzero((self.codes >= 0) == is_averaged)
            for span in spans(len(wanted), sum(map(len, values.values()))):
                rows = wanted[span]
                observed = {at: values[at][:, rows] for at in own}
                tangents = _tangents(
                    slope, self._table.take(rows), observed, is_averaged
                )
                for at, tangent in tangents.items():
                    values[at][:, rows] = tangent.value
                    slopes[at][:, rows] = tangent.slope
            self._tangents[is_averaged] = self._observed | values, slopes
        return self._tangents[is_averaged]

    def _at(self, values: Any) -> dict[int, Any]:
        """Evaluate the moved terms' factors, with the variable set to a value in each row."""
        moved, name = self._moved, self._moved.name
        own = moved.evaluate(self._table.with_column(name, values), only_own=True)
        for at, factor in moved.factors.items():
            defined = (
                np.isfinite(own[at]).all(axis=0)
                if factor.levels is None
                else own[at] >= 0
            )
            if not defined[self.codes >= 0].all():
                raise ValueError(
                    f"The term {factor.expression.code} is undefined, or has an unseen "
                    f"level, at some values of {name}. Choose others with values=."
                )
        return self._observed | own
