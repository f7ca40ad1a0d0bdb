"""The recipe that turns factors into a design matrix: patsy's columns, in its order."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, combinations, product
from typing import Any

import numpy as np
from patsy import Term as PatsyTerm

from lavareg._data.formula.expression import Expression
from lavareg._data.formula.parser import Term
from lavareg._data.formula.patsy_parts import Coding, pick_contrasts_for_term
from lavareg._numerics.columns import Interaction
from lavareg._types import Floats, Ints, Mask

_MAX_CATEGORICAL_IN_A_TERM = 10

# The variables multiplied in a run of columns. Each comes with None if it is numeric,
# else with whether it is coded in full rather than against a base.
Subterm = tuple[tuple[int, bool | None], ...]


@dataclass
class Variable:
    """A factor as it was in training: numeric of some width, or categorical.

    ``seen`` flags the levels that occur in rows that were fitted, and ``shares`` has
    their shares of the weight. ``ordered`` says that their dtype orders them.
    """

    expression: Expression
    width: int = 1
    levels: list[Any] | None = None
    contrast: Any = None
    seen: Mask | None = None
    shares: Floats | None = None
    ordered: bool = False
    row_wise: bool = True
    codings: dict[bool, Coding] = field(default_factory=dict)

    @property
    def kind(self) -> str:
        """How new values must be read."""
        return "numbers" if self.levels is None else "levels"

    def count(self, weights: Floats) -> None:
        """Record the weight of each level in the rows that are fitted."""
        self.seen, self.shares = weights > 0, weights / weights.sum()

    def misleading_levels(self) -> list[Any]:
        """List the levels without rows that its coefficients are measured against."""
        coding = self.codings.get(False)
        if coding is None or self.seen is None or self.levels is None:
            return []
        empty = np.flatnonzero(~self.seen)
        if coding.values.ndim == 1:
            empty = np.setdiff1d(empty, coding.values)
        return [self.levels[at] for at in empty]

    def column_names(self, full: bool | None) -> list[str]:
        """Name the columns that it contributes to a piece."""
        code = self.expression.code
        if full is not None:
            return [code + suffix for suffix in self.codings[full].suffixes]
        return (
            [code] if self.width == 1 else [f"{code}[{i}]" for i in range(self.width)]
        )


@dataclass(frozen=True)
class Design:
    """Variables, and the pieces of each term in the order of the columns."""

    variables: list[Variable]
    terms: list[tuple[Term, list[Subterm]]]

    @classmethod
    def plan(
        cls,
        terms: Sequence[Term],
        variables: list[Variable],
        check_size: Callable[[int, str], None],
        last: Collection[Term] = (),
    ) -> "Design":
        """Order and code the terms, after ``check_size`` has seen the column count.

        Those that come ``last`` take no contrast away from the others.
        """
        position = {v.expression.code: at for at, v in enumerate(variables)}
        numeric = {v.expression.code for v in variables if v.levels is None}
        # Terms that share their numeric factors compete for the same contrasts.
        families: dict[frozenset[str], list[Term]] = {frozenset(): []}
        for term in terms:
            families.setdefault(frozenset(numeric.intersection(term)), []).append(term)
        planned: list[tuple[Term, list[Subterm]]] = []
        for family in families.values():
            if len(family) == 1 and numeric.issuperset(term := family[0]):
                planned.append((term, [tuple([(position[c], None) for c in term])]))
                continue
            spanned: set[Any] = set()
            for term in sorted(family, key=lambda term: (term in last, len(term))):
                planned.append((term, _subterms(term, numeric, spanned, position)))

        design = cls(variables, planned)
        design._check_size(check_size)
        for at, full in {use for subterm in design.subterms() for use in subterm}:
            variable = variables[at]
            if full is not None and variable.levels is not None:
                variable.codings[full] = Coding.of(
                    variable.expression.code, variable.levels, variable.contrast, full
                )
        for variable in variables:
            variable.contrast = None  # Done with, and patsy's cannot be pickled.
        return design

    def subterms(self) -> list[Subterm]:
        """List all pieces in order."""
        return [subterm for _, subterms in self.terms for subterm in subterms]

    def _check_size(self, check: Callable[[int, str], None]) -> None:
        sizes = [v.width if v.levels is None else len(v.levels) for v in self.variables]
        if max(sizes, default=1) == 1 and all(v.levels is None for v in self.variables):
            return check(len(self.terms), "")

        def width(subterm: Subterm) -> int:
            return math.prod([sizes[at] - (full is False) for at, full in subterm])

        counts = [sum(map(width, subterms)) for _, subterms in self.terms]
        widest = max(range(len(counts)), key=counts.__getitem__)
        name = term_name(self.terms[widest][0])
        culprit = f"The term {name} alone has {counts[widest]:,} columns. "
        return check(sum(counts), culprit if counts[widest] > 100 else "")

    def columns(self) -> tuple[list[str], list[int]]:
        """Return the column names, and the term that each belongs to."""
        names: list[str] = []
        owners: list[int] = []
        for number, (_, subterms) in enumerate(self.terms):
            for subterm in subterms:
                parts = [self.variables[at].column_names(full) for at, full in subterm]
                if len(parts) == 1:
                    names += parts[0]
                else:  # The first factor varies fastest.
                    names += [term_name(each[::-1]) for each in product(*parts[::-1])]
            owners += [number] * (len(names) - len(owners))
        return names, owners

    @cached_property
    def term_of_column(self) -> Ints:
        """The number of the term that each column belongs to."""
        return np.array(self.columns()[1], int)

    def uses(self) -> Iterator[tuple[tuple[Variable, bool | None, int], ...]]:
        """Yield each column's variables, each with its coding and which of its columns."""
        for subterm in self.subterms():
            choices = []
            for at, full in subterm[::-1]:
                count = len(self.variables[at].column_names(full))
                choices.append([(self.variables[at], full, j) for j in range(count)])
            yield from (each[::-1] for each in product(*choices))

    def orders(self) -> Ints:
        """Return the number of factors in each column's term."""
        return np.array([len(term) for term, _ in self.terms])[self.term_of_column]

    def interactions(self) -> list[Interaction]:
        """List the terms of several factors, each with the columns of its margins."""
        owners = self.term_of_column
        starts = np.searchsorted(owners, np.arange(len(self.terms) + 1))
        columns = {
            frozenset(term): np.arange(*starts[at : at + 2])
            for at, (term, _) in enumerate(self.terms)
            if term
        }
        interactions = []
        for term in (term for term in columns if len(term) > 1):
            inside: Iterable[frozenset[str]] = columns
            if 2 ** len(term) < len(columns):
                subsets = (combinations(term, size) for size in range(1, len(term)))
                inside = map(frozenset, chain.from_iterable(subsets))
            lower = [columns[t] for t in inside if t < term and t in columns]
            margins = np.sort(np.concatenate([owners[:0], *lower]))
            interactions.append(Interaction(len(term), columns[term], margins))
        return interactions

    def rounding(self, of_variables: Sequence[float]) -> Floats:
        """Return each column's relative rounding error, from those of the variables."""
        errors: list[float] = []
        for subterm in self.subterms():
            error, count = 0.0, 1
            for at, full in subterm:
                error += of_variables[at]
                count *= len(self.variables[at].column_names(full))
            errors += [error] * count
        return np.array(errors)

    def build(
        self, values: Sequence[Floats | Ints], rows: Ints | None, shape: tuple[int, int]
    ) -> Floats:
        """Multiply out numbers and level codes on the chosen rows (all by default)."""
        matrix = np.empty(shape[::-1])
        start = 0
        for subterm in self.subterms():
            factors = []
            for at, full in subterm:
                value = values[at] if rows is None else values[at].take(rows, axis=-1)
                variable = self.variables[at]
                if full is not None:
                    value = variable.codings[full].expand(value, variable.shares)
                factors.append(value)
            start += _multiply(factors, matrix[start:])
        return matrix.T


def term_name(term: Term) -> str:
    """Name a term as patsy does."""
    return ":".join(term) or "Intercept"


def _subterms(
    term: Term, numeric: set[str], spanned: set[Any], position: dict[str, int]
) -> list[Subterm]:
    if len(set(term) - numeric) > _MAX_CATEGORICAL_IN_A_TERM:
        raise ValueError(
            f"The term {term_name(term)} interacts more than "
            f"{_MAX_CATEGORICAL_IN_A_TERM} categorical variables. Combine them into "
            "one column first."
        )
    return [
        tuple((position[c], coded.get(c)) for c in term if c in numeric or c in coded)
        for coded in pick_contrasts_for_term(PatsyTerm(term), numeric, spanned)
    ]


def _multiply(factors: list[Floats], out: Floats) -> int:
    """Write all products of one row from each factor, and count them."""
    if len(factors) < 2:
        count = len(factors[0]) if factors else 1
        out[:count] = factors[0] if factors else 1.0
        return count
    nobs, partial, last = out.shape[1], factors[0], factors[-1]
    count = math.prod(map(len, factors))
    with np.errstate(over="ignore", invalid="ignore"):
        for factor in factors[1:-1]:
            partial = (factor[:, None] * partial).reshape(
                len(factor) * len(partial), nobs
            )
        target = out[:count].reshape(len(last), len(partial), nobs)
        np.multiply(last[:, None], partial, out=target)
    return count
