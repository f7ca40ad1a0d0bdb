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

# The range allowed for a column's multiplier of the penalty.
_LEAST_PENALTY_FACTOR = 1e-6
_MOST_PENALTY_FACTOR = 1e6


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
    """Return the position of the first non-zero constant column, or None.

    ``low`` and ``high`` have each column's minimum and maximum.
    """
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
        if self.design is None:
            return False
        return any(len(term) > 1 for term, _ in self.design.terms)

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
        if self.design is None:
            return []
        described = []
        for variable in self.design.variables:
            if variable.levels is None or variable.seen is None:
                continue
            for level, seen in zip(variable.levels, variable.seen, strict=True):
                if not seen:
                    described.append(f"{level!r} of {variable.expression.code}")
        return described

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
        if self.intercept is not None:
            no_penalty[self.intercept] = True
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
        usable = multipliers >= _LEAST_PENALTY_FACTOR
        usable &= multipliers <= _MOST_PENALTY_FACTOR
        if not usable.all():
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
        is_tuple_label = isinstance(wanted, tuple) and (
            wanted in by_name or quote(wanted) in by_name
        )
        if is_tuple_label or not pd.api.types.is_list_like(wanted):
            wanted = [wanted]
        positions: list[int] = []
        for item in wanted:
            positions += self._resolve(item, by_name, argument)
        return np.array(list(dict.fromkeys(positions)), dtype=int)

    @staticmethod
    def _terms_named(text: str, design: Design) -> list[int]:
        """Return the positions in ``design.terms`` of the terms that text like ``"a*b"`` names.

        A column's name also matches a factor made from it alone: "g" finds ``C(g)``. Returns []
        if any term is not in the design, and raises ValueError if one has several matches.
        """
        # A term is a set of factors, in any order.
        position = {frozenset(term): at for at, (term, _) in enumerate(design.terms)}
        as_column = frozenset([quote(text)])
        as_categorical = frozenset([f"C({quote(text)})"])
        for term in as_column, as_categorical:
            if term in position:
                return [position[term]]

        factors_of_column = defaultdict(list)
        for variable in design.variables:
            expression = variable.expression
            if len(expression.columns) == 1:
                factors_of_column[quote(expression.columns[0])].append(expression.code)

        found = []
        for term in parse_terms(text) or [as_column]:
            if term in position:
                found.append(position[term])
                continue
            choices = [factors_of_column.get(code, [code]) for code in term]
            spellings = map(frozenset, product(*choices))
            matches = [position[each] for each in spellings if each in position]
            if not matches:
                return []
            if len(matches) > 1:
                names = [term_name(design.terms[at][0]) for at in matches]
                raise ValueError(
                    f"{text!r} could mean {listing(names)}. Name the terms that you mean."
                )
            found.append(matches[0])
        return found

    def _columns_of(self, terms: list[int]) -> list[int]:
        """Return the design columns of the terms at these positions in ``design.terms``."""
        if self.design is None or not terms:
            return []
        _, owners = self.design.columns()
        term_of_column = np.array(owners)
        columns: list[int] = []
        for term in terms:
            columns += np.flatnonzero(term_of_column == term).tolist()
        return columns

    def _columns_made_of(self, label: Hashable) -> list[int]:
        """Return the design columns of the term ``Q(label)`` or ``C(Q(label))``, or []."""
        codes = [(quote(label),), (f"C({quote(label)})",)]
        terms = [] if self.design is None else self.design.terms
        matches = [at for at, (term, _) in enumerate(terms) if term in codes]
        return self._columns_of(matches[:1])

    def _resolve(
        self, item: Any, by_name: dict[Hashable, int], argument: str
    ) -> Sequence[int]:
        """Return the design columns for one name, term or position. Names take precedence.

        ``by_name`` maps each column's name to its position, and ``argument`` names the user's
        argument in errors. "." stands for all columns but the intercept.
        """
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
        # A label that is not text, such as 3, is written Q(3) in a formula.
        labelled = [] if isinstance(item, str) else self._columns_made_of(item)
        if labelled:
            is_position = isinstance(item, int | np.integer) and 0 < item < count
            if is_position and labelled != [item]:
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
            columns = self._columns_of(self._terms_named(item, self.design))
            if columns:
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
