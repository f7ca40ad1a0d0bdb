"""The records of a model's data: its raw inputs, its schema, and its numeric sample."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from lavareg._checks import finite, flag
from lavareg._data.formula.design import Design, term_name
from lavareg._data.formula.expression import Expression
from lavareg._data.formula.parser import parse_terms, quote
from lavareg._types import Floats, Ints, Matrix
from lavareg._warnings import listing, nearest, warn


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """The arguments that a model was built with, before any data is read.

    With a formula, ``data`` is the table and ``namespace`` has the caller's variables. With
    arrays, ``data`` is the design matrix and ``endog`` the outcome.
    """

    data: Any
    formula: str = ""
    namespace: Mapping[str, Any] | None = None
    endog: Any = None
    subset: Any = None
    weights: Any = None
    groups: Any = None
    absorb: Any = None
    missing: str
    unpenalized: Any
    penalty_factor: Any
    standardize: bool
    drop_thin: bool
    all_levels: bool = False
    family: str | None = None
    offset: Any = None
    exposure: Any = None
    instrumented: bool = False
    treatment: Any = None
    instruments: Any = None

    @property
    def offsets(self) -> dict[str, Any]:
        """Those of ``offset`` and ``exposure`` that were given."""
        both = {"offset": self.offset, "exposure": self.exposure}
        return {name: value for name, value in both.items() if value is not None}

    def __post_init__(self) -> None:
        for name in "standardize", "drop_thin", "all_levels":
            flag(name, getattr(self, name))
        if self.missing not in ("raise", "drop"):
            raise ValueError(
                f"missing must be 'raise' or 'drop', but got {self.missing!r}."
            )


def first_constant(low: Floats, high: Floats) -> int | None:
    """Find the first non-zero constant column from the columns' ranges."""
    constant = np.flatnonzero((low == high) & (low != 0))
    return int(constant[0]) if len(constant) else None


@dataclass(frozen=True)
class FixedEffect:
    """What is remembered of an absorbed fixed effect, to predict on new data.

    Attributes
    ----------
    levels, shares
        The levels in the sample, and each one's share of the total weight.
    parts
        The expressions that read it from a table. Empty if it was passed as an array.
    links
        For each earlier fixed effect, the connected component of each level of that effect
        and then of this one, in the graph whose edges are the rows.
    alone
        The levels that were dropped because the effect fits their rows exactly.
    row_wise
        False if its value depends on other rows.
    by_name
        Whether an effect passed as an array may be read from a new column of its name.
    """

    name: str
    levels: list[Any]
    parts: list[Expression] = field(default_factory=list)
    links: list[Ints] = field(default_factory=list)
    alone: list[Any] = field(default_factory=list)
    row_wise: bool = True
    by_name: bool = True
    shares: Floats | None = None


@dataclass(frozen=True)
class Schema:
    """What is known about a sample without its rows.

    Attributes
    ----------
    labelled, named_columns
        Whether results should be pandas objects, and whether the names are the user's.
    low, high
        The range of each column of the design.
    dropped, missing_in
        The rows dropped for each reason, and the variables with missing values.
    rounding
        The relative rounding error of each column and of the outcome, if any of
        them came from floats of under 64 bits.
    family, event
        The family unless the model is linear, and the level that counts as one, if any.
    offsets, offset_columns
        For ``offset`` and ``exposure``, their names; and those that were given as names.
    treatment, instruments
        The positions of an endogenous regressor and of its instruments.
    """

    outcome: str
    names: list[Hashable]
    labelled: bool
    named_columns: bool
    nobs: int
    low: Floats
    high: Floats
    dropped: dict[str, int]
    missing_in: list[str]
    formula: str | None = None
    design: Design | None = None
    weights: str | None = None
    groups: str | None = None
    group_count: int = 0
    fixed_effects: list[FixedEffect] = field(default_factory=list)
    rounding: Floats | None = None
    second_groups: str | None = None
    second_count: int = 0
    family: str | None = None
    event: str | None = None
    offsets: dict[str, str] = field(default_factory=dict)
    offset_columns: dict[str, Hashable] = field(default_factory=dict)
    treatment: int | None = None
    instruments: Ints | None = None

    @property
    def intercept(self) -> int | None:
        """The position of the first non-zero constant column."""
        return first_constant(self.low, self.high)

    @property
    def has_interactions(self) -> bool:
        """Whether any term has several factors."""
        return self.design is not None and any(len(t) > 1 for t, _ in self.design.terms)

    def clusterings(self) -> dict[str, int]:
        """Map the name of each clustering to its number of clusters."""
        both = {self.groups: self.group_count, self.second_groups: self.second_count}
        return {name: count for name, count in both.items() if name is not None}

    def terms_not_row_wise(self) -> list[str]:
        """List the factors and fixed effects whose value depends on other rows."""
        variables = [] if self.design is None else self.design.variables
        factors = [each.expression.code for each in variables if not each.row_wise]
        return factors + [each.name for each in self.fixed_effects if not each.row_wise]

    def empty_levels(self) -> list[str]:
        """Describe the levels of categorical factors that no kept row has."""
        return [
            f"{level!r} of {variable.expression.code}"
            for variable in ([] if self.design is None else self.design.variables)
            if variable.levels is not None and variable.seen is not None
            for level, seen in zip(variable.levels, variable.seen, strict=True)
            if not seen
        ]

    def penalty_factors(self, given: Any, unpenalized: Ints) -> Floats | None:
        """Convert the ``penalty_factor`` argument into a multiplier for each column, or None.

        It maps columns or terms to numbers, or has a number for each column. Columns that
        are not named, the intercept and the ``unpenalized`` ones get 1.
        """
        if given is None:
            return None
        multipliers = np.ones(len(self.names))
        no_penalty = np.zeros(len(self.names), bool)
        no_penalty[unpenalized] = True
        no_penalty[[] if self.intercept is None else [self.intercept]] = True
        if isinstance(given, Mapping | pd.Series):
            for name, value in given.items():
                at = self.positions([name], "penalty_factor")
                if no_penalty[at].all() and isinstance(given, Mapping):
                    raise ValueError(
                        f"penalty_factor names {name!r}, which has no penalty. Leave it "
                        "out of penalty_factor or of unpenalized."
                    )
                multipliers[at] = finite("penalty_factor", value)
        else:
            values = finite("penalty_factor", given)
            if self.intercept is not None and values.shape == (len(multipliers) - 1,):
                values = np.insert(values, self.intercept, 1.0)
            if values.shape != multipliers.shape:
                raise ValueError(
                    f"penalty_factor has shape {values.shape}, but the design has "
                    f"{len(multipliers)} columns. Give one number for each, or a dict."
                )
            multipliers[:] = values
        multipliers[no_penalty] = 1.0
        if not (usable := (multipliers >= 1e-6) & (multipliers <= 1e6)).all():
            first = int(usable.argmin())
            raise ValueError(
                f"penalty_factor must be positive, from 1e-6 to 1e6, but "
                f"{self.names[first]} has {multipliers[first]:g}. To leave a column without a "
                "penalty, use unpenalized=."
            )
        return multipliers

    def positions(self, wanted: Any, argument: str) -> Ints:
        """Return the design columns that names, terms or positions refer to, without repeats.

        ``argument`` is the name of the user's argument, for error messages.
        """
        by_name = {name: at for at, name in enumerate(self.names)}
        single = not pd.api.types.is_list_like(wanted) or (
            isinstance(wanted, tuple)
            and (wanted in by_name or quote(wanted) in by_name)
        )
        positions: list[int] = []
        for item in [wanted] if single else wanted:
            positions += self._resolve(item, by_name, argument)
        return np.array(list(dict.fromkeys(positions)), dtype=int)

    @staticmethod
    def _terms_named(text: str, design: Design) -> list[int]:
        """Return the numbers of the design's terms that text such as ``"a*b"`` names, or [].

        A column's name also matches a factor made from it alone: "g" finds ``C(g)``.
        """
        numbers = {frozenset(term): at for at, (term, _) in enumerate(design.terms)}
        for spelling in frozenset([quote(text)]), frozenset([f"C({quote(text)})"]):
            if spelling in numbers:
                return [numbers[spelling]]
        made_of = defaultdict(list)
        for each in (variable.expression for variable in design.variables):
            if len(each.columns) == 1:
                made_of[quote(each.columns[0])].append(each.code)
        terms = []
        for term in parse_terms(text) or [frozenset([quote(text)])]:
            spellings = map(frozenset, product(*(made_of.get(c, [c]) for c in term)))
            matches = (
                [term] if term in numbers else [s for s in spellings if s in numbers]
            )
            if len(matches) > 1:
                names = [term_name(design.terms[numbers[each]][0]) for each in matches]
                raise ValueError(
                    f"{text!r} could mean {listing(names)}. Name the terms that you mean."
                )
            if not matches:
                return []
            terms.append(numbers[matches[0]])
        return terms

    def _columns_of(self, terms: list[int]) -> list[int]:
        """Return the positions of the design columns of the terms with these numbers."""
        owners = np.array(self.design.columns()[1] if self.design and terms else [])
        return [int(at) for term in terms for at in np.flatnonzero(owners == term)]

    def _columns_made_of(self, label: Hashable) -> list[int]:
        """Return the design columns of the term ``Q(label)`` or ``C(Q(label))``, or []."""
        codes = [(quote(label),), (f"C({quote(label)})",)]
        terms = [] if self.design is None else self.design.terms
        matches = [at for at, (term, _) in enumerate(terms) if term in codes]
        return self._columns_of(matches[:1])

    def _resolve(
        self, item: Any, by_name: dict[Hashable, int], argument: str
    ) -> Sequence[int]:
        """Return the design columns for one name, term or position. Names take precedence."""
        if isinstance(item, bool | np.bool_) or not isinstance(item, Hashable):
            raise TypeError(
                f"{argument} takes column names, formula terms or positions, but got "
                f"{item!r}. For a boolean mask, pass numpy.flatnonzero(mask)."
            )
        if item in by_name:
            return [by_name[item]]
        count = len(self.names)
        if isinstance(item, str) and item == "." and not self._columns_made_of(item):
            return [at for at in range(count) if at != self.intercept]
        if not isinstance(item, str) and (labelled := self._columns_made_of(item)):
            if (
                isinstance(item, int | np.integer)
                and 0 < item < count
                and [item] != labelled
            ):
                warn(
                    f"{argument} has {item}, which is read as the column of that label, not "
                    f"as a position. Write {quote(item)!r} to say so."
                )
            return labelled
        if isinstance(item, int | np.integer):
            if not -count <= item < count:
                raise ValueError(
                    f"{argument} has the position {item}, but the design has {count} "
                    f"columns. Use 0 to {count - 1}."
                )
            return [int(item) % count]
        known = list(self.names)
        if self.design is not None and isinstance(item, str):
            if columns := self._columns_of(self._terms_named(item, self.design)):
                return columns
            known += [term_name(term) for term, _ in self.design.terms]
        raise ValueError(
            f"{argument} names {item!r}, which is not a column or term of the design."
            f"{nearest(item, known) or ' See model.exog_names.'}"
        )


@dataclass(frozen=True)
class Sample:
    """The rows used for estimation, as float64 arrays without missing or infinite values.

    Attributes
    ----------
    exog
        The design: an array or, if it is large and mostly zeros, a CSR matrix.
    clusters, second_clusters, fixed_effects
        Consecutive integer codes from zero.
    source_index, positions
        The labels of all rows of the original data, and the kept rows' positions in it.
    has_labels
        Whether those labels came with the data. If not, a Series is matched by position.
    """

    endog: Floats
    exog: Matrix
    weights: Floats | None
    clusters: Ints | None
    fixed_effects: list[Ints]
    source_index: pd.Index
    positions: Ints
    second_clusters: Ints | None = None
    offset: Floats | None = None
    has_labels: bool = True

    @property
    def index(self) -> pd.Index:
        """The labels of the kept rows."""
        if np.array_equal(self.positions, np.arange(len(self.source_index))):
            return self.source_index
        return self.source_index[self.positions]


@dataclass(frozen=True)
class ModelState:
    """A model's data and settings: all that is saved of it. ``sample`` may be absent."""

    schema: Schema
    sample: Sample | None
    unpenalized: Ints
    standardize: bool
    drop_thin: bool
    penalty_factor: Floats | None = None

    @property
    def kind(self) -> str:
        """The type of model: "linear", "glm" or "iv"."""
        if self.schema.treatment is not None:
            return "iv"
        return "linear" if self.schema.family is None else "glm"
