"""How the design changes when one variable of the data is set to other values.

A `CounterfactualPlan` is made once, and then reads any rows: the whole sample in memory, or a
part of it on Dask. Only the factors that read the variable are evaluated anew, with what their
transforms learned in training. A term's slope follows from those of its factors.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from lavareg._data.compared_values import as_stored, base_value, read_values
from lavareg._data.counterfactual_checks import probe_rows
from lavareg._data.formula.design import Design, Subterm, Variable, term_name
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

# The numbers (columns, n) or level codes (n,) of factors, by their positions in the design.
FactorValues: TypeAlias = dict[int, Floats | Ints]
# Columns that are built again match the model's within these errors.
_RELATIVE_TOLERANCE = 1e-9
_ABSOLUTE_TOLERANCE = 1e-12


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
        design = schema.design
        if design is None:
            columns = schema.positions([name], "variable")
            return cls(schema.names[columns[0]], None, columns, np.zeros(1, int))
        reads = {v.expression.code: set(v.expression.columns) for v in design.variables}
        term_reads = [
            {column for code in term for column in reads[code]}
            for term, _ in design.terms
        ]
        terms = [at for at, read in enumerate(term_reads) if name in read]
        columns = np.flatnonzero(np.isin(design.term_of_column, terms))
        # The number of other variables in each column's term.
        orders = np.array(
            [len(term_reads[at]) - 1 for at in design.term_of_column[columns]]
        )
        part = Design(design.variables, [design.terms[at] for at in terms])
        return cls(name, part, columns, orders)

    @cached_property
    def _variables(self) -> dict[int, Variable]:
        """The factors of the moved terms, by their positions among all of the design's."""
        if self.design is None:
            return {}
        positions = [at for subterm in self.design.subterms() for at, _ in subterm]
        return {at: self.design.variables[at] for at in positions}

    @property
    def reads(self) -> set[Hashable]:
        """The columns of the data that the moved terms read."""
        columns = {self.name}
        for variable in self._variables.values():
            columns.update(variable.expression.columns)
        return columns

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

    def evaluate(self, table: Table, *, only_own: bool) -> FactorValues:
        """Evaluate the moved terms' factors, or with ``only_own`` those that read the variable.

        Returns their numbers or level codes, by their positions in the design.
        """
        if self.design is None:
            return {0: table.raw(self.name).to_numpy(float)[None]}
        wanted = self.factors if only_own else self._variables
        variables = list(wanted.values())
        values = evaluate_all(
            [v.expression for v in variables], table, [v.kind for v in variables]
        )
        return dict(zip(wanted, encode_levels(variables, values), strict=True))

    def build(
        self, values: FactorValues, rows: Ints, less: FactorValues | None = None
    ) -> Floats:
        """Return the moved columns, shape (rows, columns), from the factors' ``values``.

        With ``less``, the factors at another value of the variable, return the columns at
        ``values`` minus those at ``less``. ``rows`` is sorted.
        """
        if self.design is None:  # The one factor is the variable itself.
            column = values[0].T[rows]
            return column if less is None else column - less[0].T[rows]
        if less is not None and not self._is_linear_in_factors:
            return self.build(values, rows) - self.build(less, rows)
        # Otherwise each term has one factor that changes, and that is subtracted in its place.
        subtracted = None if less is None else {at: less[at] for at in self.factors}
        are_consecutive = rows[-1] - rows[0] < len(rows)
        selection = slice(rows[0], rows[-1] + 1) if are_consecutive else rows
        shape = len(rows), len(self.columns)
        return self.design.build(values, selection, shape, subtracted)

    def build_slopes(
        self, values: FactorValues, slopes: dict[int, Floats], rows: Ints
    ) -> Floats:
        """Return the moved columns' derivatives in some rows, by the product rule.

        ``values`` has the factors, and ``slopes`` the derivatives of those that read the
        variable, by position. Each derivative takes its factor's place in the product.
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
        if self.design is None:
            return {}
        factors_of_columns = [
            [factor for factor, _, _ in use] for use in self.design.uses()
        ]
        return {
            at: np.array(
                [any(each is factor for each in used) for used in factors_of_columns]
            )
            for at, factor in self.factors.items()
        }

    @cached_property
    def _is_linear_in_factors(self) -> bool:
        """Whether each term has just one factor that reads the variable."""
        if self.design is None:
            return True
        own = self.factors
        for subterm in self.design.subterms():
            own_in_subterm = [at for at, _ in subterm if at in own]
            if len(own_in_subterm) != 1:
                return False
        return True

    def terms_without_base(self) -> list[str]:
        """Name the interactions that also have columns for the variable's base level.

        patsy codes a categorical variable so in ``d:x`` if the formula lacks ``x``.
        """
        if self.design is None:
            return []
        own = self.factors

        def has_all_levels(subterm: Subterm) -> bool:
            """Return True if the variable's factors in it have a column for every level."""
            return all(full for at, full in subterm if at in own)

        return [
            term_name(term)
            for term, subterms in self.design.terms
            if len(term) > 1 and any(map(has_all_levels, subterms))
        ]

    def changes(self, table: Table, averaged: Ints, values: Any) -> list[Change]:
        """Return the changes to average: between ``values``, from the base, or a slope.

        Without the user's ``values``, a categorical variable has a change from its base to each
        other level, and a numeric one has a slope. ``averaged`` has the positions in ``table``
        of the rows to average over. Raises ValueError if the variable does not vary.
        """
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
        has_level_for_each_value = any(
            factor.seen is not None and factor.seen.sum() == count
            for factor in self.factors.values()
        )
        is_categorical = (
            count <= 2 or has_level_for_each_value or not is_numeric(column)
        )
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
            # Rows at the two values form two arms, as the treated and the untreated do.
            has_arms = is_categorical and (count < 2 or distinct.issuperset(ends))
            is_one_of_several = len(pairs) > 1
            change = Change(
                label=f"{self.name}[T.{new}]" if is_one_of_several else str(self.name),
                words=("effect of changing ", f" from {base} to {new}"),
                values=[self._one_row(table, levels, each) for each in ends],
                arms=ends if has_arms else [],
                names=[f"{self.name} = {each}" for each in (new, base)],
                base=_measured_from(
                    base, new, is_level=count == 2 or is_one_of_several
                ),
            )
            found.append(change)
        return found

    def _one_row(self, table: Table, levels: Levels, value: Any) -> pd.Series:
        """Return a value of the variable as a Series, in the column's dtype if a row has it.

        ``levels`` is the variable's column, coded. A value that no row has must be a number
        for a numeric variable, and else raises ValueError.
        """
        column = table.raw(self.name)
        has_it = levels.codes_in([value]) == 0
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
        """Return the positions of a few rows that imply the same changes and subgroups as all.

        They have the variable's extremes and categories, and each level of ``groups.by``.
        """
        column = plain(table.raw(self.name))
        averaged = np.flatnonzero(groups.flags(table) == 1)
        found = [probe_rows(len(table)), averaged[:1]]
        one_of_each = _first_of_each(column)
        if is_numeric(column):
            # So many values show that it has over two, and more than any factor has levels.
            level_counts = [
                len(factor.levels or ()) for factor in self.factors.values()
            ]
            one_of_each = one_of_each[: 3 + max(level_counts, default=0)]
            x = column.to_numpy(float, na_value=np.nan)
            finite = np.flatnonzero(np.isfinite(x))
            if len(finite):
                found.append(finite[[x[finite].argmin(), x[finite].argmax()]])
        found.append(one_of_each)
        if groups.by is not None:
            # Two more than the limit show that it is exceeded, even if one is missing.
            firsts = _first_of_each(plain(table.take(averaged).raw(groups.by)))
            found.append(averaged[firsts[: MOST_LEVELS + 2]])
        return np.unique(np.concatenate(found))


def _measured_from(base: Any, new: Any, is_level: bool) -> str:
    """Describe a change for a table: as "base a" if ``is_level``, and else as "a to b"."""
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
        """Evaluate the plan's factors and subgroups in some rows, as `CounterfactualRows`."""
        return CounterfactualRows(self, rows)


def _tangents(
    slope: Slope, table: Table, values: dict[int, Floats], is_averaged: bool
) -> dict[int, Tangent]:
    """Differentiate the factors that have these ``values`` in a table's rows.

    Rows that are averaged must have a slope, or ValueError is raised. For other rows, a
    failure gives an empty result.
    """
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
        self._table = rows.table
        self.exog = rows.exog
        self.weights = (
            np.ones(len(rows.table)) if rows.weights is None else rows.weights
        )
        self.codes, self.missing = groups.codes(rows.table)
        self._observed = self._moved.evaluate(rows.table, only_own=False)
        self._ends: dict[int, tuple[FactorValues, FactorValues]] = {}
        self._tangents: dict[bool, tuple[FactorValues, dict[int, Floats]]] = {}

    def arms(self) -> Mask:
        """Flag, for each change, the rows in its two arms: shape (rows, changes, 2).

        An arm has the rows at its value, and those that the formula makes the same, as
        ``d.fillna(0)`` does.
        """
        in_arm = np.zeros((len(self.codes), len(self._changes), 2), bool)
        if not any(change.arms for change in self._changes):
            return in_arm
        levels = levels_of(plain(self._table.raw(self._moved.name)))
        factors = self._moved.factors.values()
        is_recoded = not any(factor.expression.is_column for factor in factors)
        for at, change in enumerate(self._changes):
            arm_of_row = levels.codes_in(
                list(change.arms)
            )  # 0, 1, or negative for neither.
            in_arm[:, at] = arm_of_row[:, None] == np.arange(2)
            in_neither = arm_of_row < 0
            if is_recoded and in_neither.any():
                at_new, at_base = self._evaluated_ends(at)
                looks_like = np.column_stack(
                    [self._is_at(at_new), self._is_at(at_base)]
                )
                joins = in_neither & (looks_like.sum(axis=1) == 1)
                in_arm[joins, at] = looks_like[joins]
        return in_arm

    def _is_at(self, values: FactorValues) -> Mask:
        """Flag the rows in which the factors that read the variable have these values."""
        same = [values[at] == self._observed[at] for at in self._moved.factors]
        return np.asarray(np.vstack(same).all(axis=0))

    def matches_design(self) -> bool:
        """Return True if the table still gives the moved columns that the model has."""
        columns = self._moved.columns
        rows = np.arange(len(self.codes))
        for span in spans(len(rows), len(columns), CACHE_CELLS):
            rebuilt = self._moved.build(self._observed, rows[span])
            stored = as_dense(self.exog[span][:, columns])
            if np.array_equal(rebuilt, stored):  # The usual case, and faster to test.
                continue
            if not np.allclose(
                rebuilt, stored, rtol=_RELATIVE_TOLERANCE, atol=_ABSOLUTE_TOLERANCE
            ):
                return False
        return True

    def differences(self, change: int, level: int) -> Iterator[Difference]:
        """Yield the moved columns' change, or derivative, in a subgroup, a few rows at a time.

        ``change`` numbers the plan's changes, and ``level`` the subgroups. Level -1 has the
        rows that are not averaged, in which the change may be undefined.
        """
        slope = self._changes[change].slope
        for rows in self._in_spans(level):
            if slope is None:
                at_new, at_base = self._evaluated_ends(change)
                moved = self._moved.build(at_new, rows, less=at_base)
            else:
                values, slopes = self._differentiated(slope, is_averaged=level >= 0)
                moved = self._moved.build_slopes(values, slopes, rows)
            yield Difference(rows, self.weights[rows], moved, 1.0)

    def starts(self, change: int, level: int) -> Iterator[Floats]:
        """Yield the moved columns at a change's base value, or where its slope is taken.

        ``change`` numbers the plan's changes, and ``level`` the subgroups. The rows come a few
        at a time, as in `differences`.
        """
        slope = self._changes[change].slope
        for rows in self._in_spans(level):
            if slope is None:
                _, values = self._evaluated_ends(change)
            else:
                values, _ = self._differentiated(slope, is_averaged=level >= 0)
            yield self._moved.build(values, rows)

    def _in_spans(self, level: int) -> Iterator[Ints]:
        """Yield the rows of a subgroup, a few at a time."""
        own = np.flatnonzero(self.codes == level)
        return (own[span] for span in spans(len(own), len(self._moved.columns)))

    def _evaluated_ends(self, change: int) -> tuple[FactorValues, FactorValues]:
        """Return the factors with every row at the new value of a change, and at its base.

        Only the latest change's result is cached, to bound the memory.
        """
        if change not in self._ends:
            new, base = self._changes[change].values  # Each is a Series of one row.
            repeated = np.zeros(len(self.codes), int)
            at_new = self._at(new.take(repeated))
            at_base = self._at(base.take(repeated))
            self._ends = {change: (at_new, at_base)}
        return self._ends[change]

    def _differentiated(
        self, slope: Slope, is_averaged: bool
    ) -> tuple[FactorValues, dict[int, Floats]]:
        """Return all factors' values, and the slopes of those that read the variable.

        Slopes are computed in the averaged rows if ``is_averaged``, and else in the others.
        Elsewhere they are NaN. The result is cached.
        """
        if is_averaged not in self._tangents:
            # A model of arrays has no factors, and its variable is at position 0.
            own = list(self._moved.factors) or [0]
            values = {at: self._observed[at].copy() for at in own}
            slopes = {at: np.full(values[at].shape, np.nan) for at in own}
            wanted = np.flatnonzero(self.codes >= 0 if is_averaged else self.codes < 0)
            width = sum(len(value) for value in values.values())
            for span in spans(len(wanted), width):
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

    def _at(self, values: pd.Series) -> FactorValues:
        """Evaluate the moved terms' factors, with the variable set to a value in each row.

        Raises ValueError if a factor is then undefined in a row that is averaged.
        """
        moved = self._moved
        name = moved.name
        own = moved.evaluate(self._table.with_column(name, values), only_own=True)
        for at, factor in moved.factors.items():
            if factor.levels is None:
                defined = np.asarray(np.isfinite(own[at]).all(axis=0))
            else:
                defined = own[at] >= 0
            if not defined[self.codes >= 0].all():
                raise ValueError(
                    f"The term {factor.expression.code} is undefined, or has an unseen "
                    f"level, at some values of {name}. Choose others with values=."
                )
        return self._observed | own
