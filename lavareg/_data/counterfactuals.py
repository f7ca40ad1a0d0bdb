"""How the design changes when one variable of the data is set to other values.

Only the factors that read the variable are evaluated anew, with what their transforms
learned in training. Slopes are central differences.
"""

import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lavareg._data.formula.design import Design, Variable
from lavareg._data.formula.variables import Levels, evaluate_all, levels_of
from lavareg._data.from_formula import encode_levels
from lavareg._data.sample import Sample, Schema
from lavareg._data.tables.columns import is_numeric, plain
from lavareg._data.tables.table import Table
from lavareg._numerics.linalg import spans
from lavareg._types import Floats, Ints, Mask
from lavareg._warnings import listing

# The step of a central difference, in standard deviations, or relative to a small positive
# value.
_STEP = 1e-5
# So many rows show whether a column is a function of another.
_PROBE_ROWS = 2000


class Change(NamedTuple):
    """One change of a variable: its label, its description, and its effect on the design.

    ``D`` (rows, moved columns) has the change in each averaged row. If two arms are compared,
    ``arms`` flags the sample's rows at the new value and at the base, which ``names`` describe.
    """

    label: str
    words: str
    D: Floats
    arms: tuple[Mask, Mask] | None = None
    names: tuple[str, str] = ("", "")


@dataclass(frozen=True)
class MovedDesign:
    """The part of a design that depends on one variable.

    ``columns`` are its positions in the design, and ``orders`` counts the other variables
    in each one's term. ``design`` builds them from ``table``, which has the sample's rows;
    with arrays it is None, and the one column is the variable.
    """

    name: Hashable
    table: Table
    design: Design | None
    columns: Ints
    orders: Ints

    @classmethod
    def of(cls, schema: Schema, sample: Sample, data: Any, name: Any) -> "MovedDesign":
        """Find the terms that read a variable, and raise ValueError if it cannot be moved."""
        if schema.design is None:
            columns = schema.positions([name], "variable")
            name = schema.names[columns[0]]
            table = Table(pd.DataFrame({name: sample.exog[:, columns[0]]}))
            return cls(name, table, None, columns, np.zeros(1, int))
        if data is None:
            raise ValueError(
                "Average effects need the data, which a saved or pickled model does not keep. "
                "Build the model again from its formula and table."
            )
        design, table = schema.design, Table.of(data)
        _require_movable(schema, sample, table, name)
        reads = {v.expression.code: set(v.expression.columns) for v in design.variables}
        of_term = [
            set().union(*(reads[code] for code in term)) for term, _ in design.terms
        ]
        terms = [at for at, each in enumerate(of_term) if name in each]
        columns = np.flatnonzero(np.isin(design.term_of_column, terms))
        orders = np.array(
            [len(of_term[at]) - 1 for at in design.term_of_column[columns]]
        )
        if len(table) != len(sample.source_index):
            raise _changed_error()
        part = Design(design.variables, [design.terms[at] for at in terms])
        moved = cls(name, table.take(sample.positions), part, columns, orders)
        observed, every = moved.table.raw(name), np.arange(schema.nobs)
        for rows in (every[span] for span in spans(schema.nobs, len(columns))):
            rebuilt = moved.at(rows, observed.take(rows))
            if not np.allclose(
                rebuilt, sample.exog[np.ix_(rows, columns)], 1e-9, 1e-12
            ):
                raise _changed_error()
        return moved

    def factors(self) -> Iterator[Variable]:
        """Yield the formula's factors that read the variable."""
        variables = [] if self.design is None else self.design.variables
        return (each for each in variables if self.name in each.expression.columns)

    def at(self, rows: Ints, values: Any) -> Floats:
        """Return the moved columns in some rows, with the variable set to ``values`` there."""
        if self.design is None:
            return np.array(values, float)[:, None]
        table = self.table.take(rows).with_column(self.name, values)
        used = sorted({at for subterm in self.design.subterms() for at, _ in subterm})
        variables = [self.design.variables[at] for at in used]
        kinds = [each.kind for each in variables]
        codes = encode_levels(
            variables, evaluate_all([v.expression for v in variables], table, kinds)
        )
        for variable, coded in zip(variables, codes, strict=True):
            is_numeric_factor = variable.levels is None
            if not (np.isfinite(coded) if is_numeric_factor else coded >= 0).all():
                raise ValueError(
                    f"The term {variable.expression.code} is undefined, or has an unseen "
                    f"level, at some values of {self.name}. Choose others with values=."
                )
        by_position: Any = dict(zip(used, codes, strict=True))
        return self.design.build(by_position, None, (len(rows), len(self.columns)))

    def changes(self, rows: Ints, values: Any) -> list[Change]:
        """Return the changes to average over ``rows``: given, from the base, or a slope."""
        column = self.table.raw(self.name)
        levels = levels_of(plain(column))
        seen = [each for each in levels.ordered() if each in set(levels.distinct)]
        if len(seen) < 2:
            raise ValueError(
                f"{self.name} has only one value in the sample, so it has no effect."
            )
        one_to_one = [
            v
            for v in self.factors()
            if v.seen is not None and v.seen.sum() == len(seen)
        ]
        is_categorical = (
            len(seen) == 2 or bool(one_to_one) or not is_numeric(plain(column))
        )
        if values is None and not is_categorical:
            return [Change(str(self.name), f"slope in {self.name}", self._slopes(rows))]
        if values is None:
            base = self._base_level(one_to_one, levels, seen[0])
            pairs = [(base, each) for each in seen if each != base]
        elif (
            not pd.api.types.is_list_like(values)
            or len(values) != 2
            or len({*values}) < 2
        ):
            raise ValueError(
                f"values must be two different values, (from, to), but got {values!r}."
            )
        else:
            pairs = [tuple(values)]
        return [
            self._change(rows, levels, *pair, is_categorical, len(pairs) > 1)
            for pair in pairs
        ]

    def _base_level(self, factors: list[Variable], levels: Levels, default: Any) -> Any:
        """Return the value of the variable that is a factor's base level, else the default."""
        for factor in factors:
            coding = factor.codings.get(False)
            if coding is not None and coding.values.ndim == 1:
                (codes,) = encode_levels(
                    [factor], evaluate_all([factor.expression], self.table, ["levels"])
                )
                for row in np.flatnonzero(~np.isin(codes, coding.values))[:1]:
                    return levels.distinct[levels.codes[row]]
        return default

    def _change(
        self,
        rows: Ints,
        levels: Levels,
        base: Any,
        value: Any,
        has_arms: bool,
        is_one_of_many: bool,
    ) -> Change:
        """Return the change in the design when the variable goes from ``base`` to ``value``."""
        column, built, arms = self.table.raw(self.name), [], []
        for each in value, base:
            arms.append(levels.codes_in([each]) == 0)
            if arms[-1].any():  # Copying a row that has the value keeps its dtype.
                built.append(
                    self.at(rows, column.take(np.full(len(rows), arms[-1].argmax())))
                )
            elif (
                is_numeric(plain(column))
                and pd.api.types.is_number(each)
                and np.isfinite(each)
            ):
                built.append(self.at(rows, np.full(len(rows), float(each))))
            else:
                raise ValueError(
                    f"values has {each!r}, which {self.name} never takes. Choose from "
                    f"{listing([repr(level) for level in levels.distinct])}."
                )
        built[0] -= built[1]
        label = f"{self.name}[T.{value}]" if is_one_of_many else str(self.name)
        words = f"effect of changing {self.name} from {base} to {value}"
        names = f"{self.name} = {value}", f"{self.name} = {base}"
        compared = (
            (arms[0], arms[1]) if has_arms and arms[0].any() and arms[1].any() else None
        )
        return Change(label, words, built[0], compared, names)

    def _slopes(self, rows: Ints) -> Floats:
        """Return each row's derivative of the moved columns, or raise if a term has a step."""
        every = plain(self.table.raw(self.name)).to_numpy(float)
        x, low, high = every[rows], every.min(), every.max()
        for factor in self.factors():
            if factor.levels is not None or self._has_step(factor, low, high):
                raise _not_smooth_error(factor.expression.code, self.name)
        # Splines are undefined beyond the range, and logs change fast near zero.
        size = x if low > 0 else np.abs(x) + min(1.0, every.std())
        step = _STEP * np.minimum(every.std(), size)

        def difference(step: Floats) -> Floats:
            above, below = np.minimum(x + step, high), np.maximum(x - step, low)
            return (self.at(rows, above) - self.at(rows, below)) / (above - below)[
                :, None
            ]

        slopes = difference(step)
        mismatch = np.abs(difference(2 * step) - slopes).mean(axis=0)
        if (mismatch > 0.01 * np.abs(slopes).mean(axis=0)).any():
            codes = (
                each.expression
                for each in self.factors()
                if not each.expression.is_column
            )
            raise _not_smooth_error(listing([each.code for each in codes]), self.name)
        return slopes

    def _has_step(self, factor: Variable, low: float, high: float) -> bool:
        """Return True if a factor's largest increment persists as the grid gets ever finer."""
        if factor.expression.is_column:
            return False
        # Other variables in the factor can switch it off, so take rows where it moves most.
        probe = self.table.take(_probe_rows(len(self.table)))
        ends_of = (
            probe.with_column(self.name, np.full(len(probe), end))
            for end in (low, high)
        )
        first, last = (
            np.asarray(evaluate_all([factor.expression], t, ["numbers"])[0])
            for t in ends_of
        )
        moves = np.nan_to_num(np.abs(last - first)).max(axis=0)
        others = np.linspace(
            0, len(probe) - 1, 4 * (len(factor.expression.columns) > 1)
        )
        for row in [moves.argmax(), *others.astype(int)]:
            table, ends, increments = (
                probe.take(np.full(201, row)),
                (low, high),
                [],
            )
            for _ in range(4):
                grid = np.linspace(*ends, 201)
                (values,) = evaluate_all(
                    [factor.expression], table.with_column(self.name, grid), ["numbers"]
                )
                changes = np.nan_to_num(np.abs(np.diff(np.asarray(values))).max(axis=0))
                ends = grid[changes.argmax()], grid[changes.argmax() + 1]
                increments.append(changes.max())
            if increments[-1] > 0.5 * increments[-2] > 1e-9 * increments[0]:
                return True
        return False

    def functions_of_it(self, schema: Schema, sample: Sample) -> list[str]:
        """Name the other columns that plainly depend on the variable.

        They are a polynomial or log in it, or its product, or its square's, with another
        column.
        """
        column, probe = plain(self.table.raw(self.name)), _probe_rows(schema.nobs)
        if not is_numeric(column):
            levels = levels_of(column)
            if len(levels.distinct) > 2:
                return []
            column = pd.Series(levels.codes_in(levels.ordered()))
        x = column.to_numpy(float)[probe]
        others = np.setdiff1d(np.flatnonzero(schema.low < schema.high), self.columns)
        values = sample.exog[np.ix_(probe, others)]
        # Equal columns have equal sums under arbitrary weights, and others almost never do.
        weights = 2 + np.cos(np.arange(len(x)))
        sums, found = weights @ values, np.zeros(len(others), bool)
        for power in 1, 2:
            products = (weights * x**power) @ values
            products = np.append(products[products != sums], (weights * x**power).sum())
            products = np.sort(products)
            at = np.searchsorted(products, sums - 1e-7 * np.abs(sums)).clip(
                0, len(products) - 1
            )
            for j in np.flatnonzero(
                np.isclose(products[at], sums, 1e-7, 0) & (sums != 0)
            ):
                candidates = np.column_stack([np.delete(values, j, 1), np.ones(len(x))])
                same = np.isclose(
                    candidates * x[:, None] ** power, values[:, [j]], 1e-6, 0
                )
                found[j] |= same.all(axis=0).any()
        if (distinct := len(np.unique(x))) > 5:
            logs = [np.log(x)] if x.min() > 0 and distinct > 6 else []
            powers = np.vander((x - x.mean()) / x.std(), 4)
            basis, centred = (
                np.linalg.qr(np.column_stack([powers, *logs]))[0],
                values - values.mean(axis=0),
            )
            resid = np.square(centred - basis @ (basis.T @ centred)).sum(axis=0)
            found |= resid < 1e-8 * np.square(centred).sum(axis=0)
        return [str(schema.names[at]) for at in others[found]]


def _probe_rows(nobs: int) -> Ints:
    """Return the positions of up to 2,000 rows, evenly spaced."""
    return np.unique(np.linspace(0, nobs - 1, _PROBE_ROWS).astype(int))


def _require_movable(schema: Schema, sample: Sample, table: Table, name: Any) -> None:
    """Raise ValueError unless a column of the data enters the model only as a regressor."""
    assert schema.design is not None
    if not isinstance(name, Hashable) or isinstance(name, list | np.ndarray):
        raise TypeError(f"variable must name one column of the data, but got {name!r}.")
    if name not in table:
        raise table.unknown(name)
    word = re.compile(rf"(?<![\w.]){re.escape(str(name))}(?!\w)")
    unquoted = re.sub(r"""Q\(('[^']*'|"[^"]*")\)""", "", schema.outcome)
    is_quoted = any(f"Q({q}{name}{q})" in schema.outcome for q in "'\"")
    # Weights computed from a column keep its name, and are held fixed.
    is_weight = schema.weights == str(name) and np.array_equal(
        plain(table.raw(name)).to_numpy()[sample.positions], np.asarray(sample.weights)
    )
    uses = {
        "the outcome": is_quoted or word.search(unquoted),
        "a fixed effect": any(
            name in p.columns for e in schema.fixed_effects for p in e.parts
        ),
        "the weights": is_weight,
    }
    for role in (role for role, is_used in uses.items() if is_used):
        raise ValueError(
            f"{name} also makes {role}, which cannot change with it, so it has no average "
            "effect. Name a variable that is only a regressor."
        )
    variables = schema.design.variables
    if not (factors := [each for each in variables if name in each.expression.columns]):
        raise ValueError(
            f"{name} is not among the formula's regressors. Add it, or name another."
        )
    own = {each.expression.code for each in factors}
    involved = {
        code for term, _ in schema.design.terms if own & {*term} for code in term
    }
    if pooled := [
        v.expression.code
        for v in variables
        if not v.row_wise and v.expression.code in involved
    ]:
        raise ValueError(
            f"{listing(pooled)} depends on other rows than its own, so it cannot be evaluated "
            f"with {name} changed. Use center(), or compute it as a column first."
        )


def _changed_error() -> ValueError:
    return ValueError(
        "The data has changed since the model was built, or the formula uses variables from "
        "outside it. Build the model again, with all its variables in the table."
    )


def _not_smooth_error(term: str, name: Hashable) -> ValueError:
    return ValueError(
        f"{term} has a step, or an infinite slope, so there is no average slope in {name}. "
        "Pass values=(a, b) for the effect of a change from a to b."
    )
