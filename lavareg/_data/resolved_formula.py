"""Resolve a formula against a table: look up its names, expand ``.``, check instruments."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from lavareg._data.auxiliary import (
    GROUP_NAMES,
    AuxiliaryColumns,
    Offset,
    labels_from_arrays,
    labels_from_table,
    one_column,
    read_auxiliary,
    read_labels,
    split_groups,
)
from lavareg._data.formula.expression import Expression
from lavareg._data.formula.parser import (
    Formula,
    Term,
    Terms,
    check_fixed_effect_syntax,
    parse,
    parse_terms,
    quote,
    warn_if_no_effect,
)
from lavareg._data.formula.variables import Values, missing_rows
from lavareg._data.row_selection import subset_rows, weighted_rows
from lavareg._data.sample import Inputs
from lavareg._data.tables.foreign import has_labels
from lavareg._data.tables.table import Table
from lavareg._types import Ints, Mask
from lavareg._warnings import listing, warn

# Maps a factor's code to the (column, lag) pairs that it reads, such as ("x", "shift(1)").
Reads: TypeAlias = Callable[[str], set[tuple[Hashable, str]]]
# The level in a design column's name, as the "[T.b]" of "g[T.b]:x".
_LEVEL_SUFFIX = re.compile(r"\[[^]]*\](?=:|$)")


def excluded_instruments(
    outcome: str,
    controls: list[Term],
    treatment: Term,
    instruments: list[Term],
    reads: Reads,
) -> list[Term]:
    """Return the instruments that are not also controls, and warn of those that are.

    Raises ValueError if none remains, if an instrument is made from the outcome or the
    treatment, or a control from the treatment. ``reads`` gives a factor's data columns.
    """

    def columns_in(term: Term) -> set[tuple[Hashable, str]]:
        return {pair for code in term for pair in reads(code)}

    def made_from(source: Term, terms: list[Term]) -> list[str]:
        """Name those of the terms that read all the columns that ``source`` reads."""
        needed = columns_in(source)
        return [":".join(term) for term in terms if needed <= columns_in(term)]

    name = ":".join(treatment)
    for what, term in (
        (f"endogenous regressor {name}", treatment),
        (f"outcome {outcome}", (outcome,)),
    ):
        own = made_from(term, instruments)
        if own:
            raise ValueError(
                f"The {what} is among its own instruments, in {listing(own)}. Leave it out of "
                "them; for an exogenous regressor, use lava()."
            )
    shared = made_from(treatment, controls)
    if shared:
        raise ValueError(
            f"The endogenous regressor {name} is also a control, in {listing(shared)}. "
            "One endogenous regressor is supported: write it only after the last |."
        )
    known = set(map(frozenset, controls))
    excluded = [term for term in instruments if frozenset(term) not in known]
    if not excluded:
        raise ValueError(
            "No instrument is left that is not also a control. Name at least one that is "
            "excluded from the controls."
        )
    twice = [":".join(term) for term in instruments if frozenset(term) in known]
    if twice:
        warn(f"Left out of the instruments, as they are controls: {listing(twice)}.")
    return excluded


def variables_left_out_of_dot(
    instruments: list[Term], columns: Callable[[str], list[Hashable]]
) -> set[Hashable]:
    """Return the instruments' variables, which a ``.`` among the controls leaves out.

    Under ``z + z:x``, x stays a control: only with it is the product a valid instrument.
    ``columns`` maps a factor's code to the data columns that it reads.
    """
    variables_of_terms = [
        {name for code in term for name in columns(code)} for term in instruments
    ]
    # The variables that make an instrument on their own, as z does above.
    alone: set[Hashable] = set()
    for variables in variables_of_terms:
        if len(variables) == 1:
            alone |= variables
    left_out = set(alone)
    for variables in variables_of_terms:
        if variables.isdisjoint(alone):
            left_out |= variables
    return left_out


def warn_of_possible_controls(
    controls: list[Term], instruments: list[Term], reads: Reads
) -> None:
    """Warn if ``.`` leaves out a variable that may well be a control.

    That is so under ``a:b`` or ``a*b`` if neither is a control, and under ``a.shift(1)``.
    ``reads`` maps a factor's code to the (column, lag) pairs that it reads.
    """
    in_controls = {
        name for term in controls for code in term for name, _ in reads(code)
    }
    for term in instruments:
        is_interaction = len(term) > 1
        pairs = [pair for code in term for pair in sorted(reads(code), key=str)]
        absent = [
            name
            for name, lag in dict.fromkeys(pairs)
            if name not in in_controls and (lag or is_interaction)
        ]
        # One variable of an interaction is the instrument proper, and is no control.
        expected_absent = 1 if is_interaction else 0
        if len(absent) > expected_absent:
            warn(
                f"'.' leaves {listing(absent)} out of the controls, for the instrument "
                f"{':'.join(term)}. Add any that is a control, as in 'y ~ . + "
                f"{absent[-1]} | ...', or write the controls out."
            )
            return


@dataclass(frozen=True)
class ResolvedFormula:
    """A formula with ``.`` expanded and every name looked up, before any row is read.

    Attributes
    ----------
    terms, factors
        The design's terms, and the distinct factors in them.
    fixed_effects
        For each fixed effect that is read from the table, its parts (two for ``a:b``).
    weights, absorb, offsets
        As the user gave them, less the names that moved to ``fixed_effects``.
    groups
        For each clustering, (its parts, None) if it names columns, else ([], its values).
    nested
        The pairs of factors written as ``a/b``.
    all_levels
        The factors to code without a base level.
    offset_columns
        The ``offsets`` that were given as column names.
    events
        The two levels of a non-numeric binary outcome. The second is coded as one.
    """

    formula: str
    outcome: Expression
    terms: list[Term]
    factors: list[Expression]
    fixed_effects: list[list[Expression]]
    weights: Any
    groups: list[tuple[list[Expression], Any]]
    absorb: Any
    nested: list[tuple[str, str]]
    all_levels: frozenset[str]
    family: str | None
    offsets: dict[str, Any]
    treatment: Term | None
    instruments: frozenset[Term]
    offset_columns: dict[str, Hashable]
    events: list[Any] | None = None

    @property
    def outcome_kind(self) -> str:
        """The ``kind`` to evaluate the outcome as: "levels" if it has two, else "numbers"."""
        return "numbers" if self.events is None else "levels"

    def described(self) -> dict[str, Any]:
        """Return the `Schema` fields that describe the formula, the outcome and the offsets."""
        return {
            "formula": self.formula,
            "outcome": self.outcome_name,
            "family": self.family,
            "event": str(self.events[1]) if self.events else None,
            "offset_columns": self.offset_columns,
        }

    @property
    def expressions(self) -> list[Expression]:
        """The outcome, then the factors."""
        return [self.outcome, *self.factors]

    @property
    def parts(self) -> list[Expression]:
        """The expressions of all fixed effects, in one list."""
        return [part for parts in self.fixed_effects for part in parts]

    @property
    def group_parts(self) -> list[Expression]:
        """The columns of the first clustering, if it names any."""
        return self.groups[0][0] if self.groups else []

    @property
    def outcome_name(self) -> str:
        """The outcome as the summary shows it."""
        return self.outcome.code

    def candidates(
        self, table: Table, subset: Any = None
    ) -> tuple[Table, AuxiliaryColumns, int]:
        """Keep the rows that are in ``subset`` and do not have zero weight.

        Returns their table, their auxiliary columns, and the number dropped for zero
        weight. Rows with missing values are still in.
        """
        if subset is None:
            rows = None
            chosen = table
        else:
            rows = subset_rows(subset, table.index, table.has_labels)
            chosen = table.take(rows)
        weights = _auxiliary_column(self.weights, "weights", table, rows)
        auxiliary = read_auxiliary(weights, None, None, chosen.index, by_label=False)
        clusterings = []
        for (parts, values), name in zip(self.groups, GROUP_NAMES, strict=False):
            if parts:
                clusterings.append(labels_from_table(parts, chosen))
            else:
                column = _auxiliary_column(values, "groups", table, rows)
                clusterings.append(read_labels(column, name))

        # Clusters are often a fixed effect too, and text is slow to code.
        coded = {_codes_of(labels.parts): labels for labels in clusterings}
        fixed_effects = [
            coded.get(_codes_of(parts)) or labels_from_table(parts, chosen)
            for parts in self.fixed_effects
        ]
        if self.absorb is not None:
            for labels in labels_from_arrays(
                self.absorb, table.index, table.has_labels
            ):
                labels = labels.checked_against(table)
                fixed_effects.append(labels if rows is None else labels.take(rows))

        offsets = {
            argument: _auxiliary_column(value, argument, table, rows)
            for argument, value in self.offsets.items()
        }
        auxiliary = replace(
            auxiliary,
            clusterings=clusterings,
            fixed_effects=fixed_effects,
            offset=Offset.of(offsets),
        )
        weighted = weighted_rows(auxiliary)
        if weighted is None:
            return chosen, auxiliary, 0
        zero_weights = len(chosen) - len(weighted)
        return chosen.take(weighted), auxiliary.take(weighted), zero_weights

    def missing_masks(self, values: list[Values]) -> list[tuple[str, Mask]]:
        """Return (name, mask of missing rows) for the evaluated outcome and each factor."""
        pairs = zip(self.expressions, values, strict=True)
        return [(expression.code, missing_rows(value)) for expression, value in pairs]


def _codes_of(expressions: list[Expression]) -> tuple[str, ...]:
    """Return the source code of each expression."""
    return tuple(expression.code for expression in expressions)


def is_name(value: object, table: Table | None = None) -> bool:
    """Return True if an argument names a column rather than holding values.

    A tuple does so only if the table has such a column.
    """
    if isinstance(value, tuple):
        return table is not None and all(map(is_name, value)) and value in table
    return value is not None and pd.api.types.is_scalar(value)


def _unpenalized_factors(inputs: Inputs) -> set[str]:
    """List the factors of the terms and columns that ``unpenalized`` names."""
    given = inputs.unpenalized
    factors: set[str] = set()
    for item in given if pd.api.types.is_list_like(given) else [given]:
        if isinstance(item, str):
            for term in parse_terms(_LEVEL_SUFFIX.sub("", item)):
                factors |= term
        factors |= {quote(item), f"C({quote(item)})"}
    return factors


def _clustering(value: Any, table: Table) -> tuple[list[Expression], Any]:
    """Return (expressions, None) for a name such as "firm" or "a:b", else ([], the values)."""
    if not is_name(value, table):
        return [], value
    names: list[Any] = [value]
    if isinstance(value, str) and value not in table and not table.in_index(value):
        names = [name.strip() for name in value.split(":")]
    for name in names:
        table.raw(name)  # Raises if there is no such column.
    return [Expression(quote(name), [name]) for name in names], None


def _listed(groups: Any, table: Table) -> list[Any]:
    """Split ``groups`` into a list of clusterings, allowing for tuples as column names."""
    if is_name(groups, table):
        return [groups]
    return split_groups(groups, len(table), partial(is_name, table=table))


def _unlisted(value: Any, table: Table) -> Any:
    """Read ``["name"]`` as ``"name"``."""
    # In a table of one row, a list of one item is that row's value.
    is_single = isinstance(value, list | tuple) and len(value) == 1 and len(table) != 1
    if is_single and is_name(value[0], table):
        return value[0]
    return value


def _auxiliary_column(
    value: Any, argument: str, table: Table, rows: Ints | None
) -> pd.Series | None:
    """Read an argument given as a column name or as values, at ``rows`` (None for all)."""
    if value is None:
        return None
    if (
        isinstance(value, list | tuple)
        and not is_name(value, table)
        and len(value) != len(table)
        and all(isinstance(v, str) for v in value)
    ):
        raise ValueError(
            f"{argument} takes one column name or one value for each row, but got "
            f"{listing(value)}. Pass one."
        )
    if is_name(value, table):
        column = table.raw(value)
    else:
        column = one_column(value, table.index, argument, table.has_labels)
    return column if rows is None else column.take(rows)


def _split_absorb(absorb: Any, table: Table) -> tuple[list[Term], Any]:
    """Split ``absorb`` into terms for the columns that it names, and the rest, or None.

    The rest are fixed effects given as values. An unknown name raises ValueError.
    """
    if is_name(absorb, table):
        items = [absorb]
    elif isinstance(absorb, list | tuple) and len(absorb) != len(table):
        items = list(absorb)
    else:
        return [], absorb
    terms: list[Term] = []
    values = []
    for item in items:
        if not is_name(item, table):
            values.append(item)
        elif item in table or table.in_index(item):
            terms.append((quote(item),))
        else:
            raise table.unknown(item)
    return terms, values or None


def _columns_named_by(arguments: list[Any], table: Table) -> set[Hashable]:
    """Return the names among the arguments, and those of any Series or DataFrame's columns."""
    names: set[Hashable] = set()
    for value in arguments:
        if is_name(value, table):
            names.add(value)
        elif has_labels(value):
            names.update([value.name] if value.ndim == 1 else value.columns)
    return names


class _Expanded(NamedTuple):
    """A design's ``terms``, the ``instruments`` among them, and factors written as ``a/b``."""

    terms: list[Term]
    instruments: list[Term]
    nested: list[tuple[str, str]]


def _expand_terms(
    parsed: Formula,
    absorbed: list[Term],
    taken: set[Hashable],
    table: Table,
    namespace: Mapping[str, Any],
) -> _Expanded:
    """Multiply out a formula's terms: the controls, then any treatment and instruments.

    ``absorbed`` has the fixed effects, and ``taken`` the columns that ``.`` leaves out as they
    have another role. Warns of operators without effect, and checks the instruments.
    """

    @cache
    def columns_of(code: str) -> list[Hashable]:
        return Expression.bind(code, table, namespace).columns

    @cache
    def reads(code: str) -> set[tuple[Hashable, str]]:
        """Return a factor's (column, lag) pairs, or its code if it reads no column."""
        expression = Expression.bind(code, table, namespace, labels=True)
        return expression.columns_with_lags() or {(code, "")}

    @cache
    def dot() -> list[str]:
        """List the code of the columns that ``.`` stands for."""
        # Binding catches a misspelt '. - name', and 'Q("a")' must cancel the dot's a.
        written = [
            Expression.bind(code, table, namespace) for code in parsed.mentioned()
        ]
        spelling = {each.columns[0]: each.code for each in written if each.is_column}
        others = parsed.beside_dot()
        if parsed.dot_is_for_controls:
            left_out = variables_left_out_of_dot(others, columns_of)
        else:
            left_out = {name for (code,) in others for name in columns_of(code)}
        left_out |= taken
        for code in parsed.treatment or ():
            left_out.update(columns_of(code))
        names = [name for name in table.names if name not in left_out]
        return [spelling.get(name) or quote(name) for name in names]

    nested: list[tuple[str, str]] = []

    def check_operator(operator: str, left: Terms, right: Terms) -> None:
        """Warn of an operator without effect, and record ``a/b``, which may be a ratio."""
        warn_if_no_effect(operator, left, right)
        if operator == "/" and len(left.members) == len(right.members) == 1:
            (above,) = left.members.values()
            (below,) = right.members.values()
            nested.append((above[-1], below[0]))

    terms = parsed.regressors(dot, check_operator)
    instruments = parsed.instruments(dot)
    if parsed.treatment is not None:
        instruments = excluded_instruments(
            parsed.outcome, terms, parsed.treatment, instruments, reads
        )
        if parsed.dot_is_for_controls:
            others = [(parsed.outcome,), parsed.treatment, *absorbed, *terms]
            warn_of_possible_controls(others, instruments, reads)
        terms = [*terms, parsed.treatment, *instruments]
    if not terms:
        raise ValueError(
            "The formula has no regressors. Add one, or keep the intercept."
        )
    return _Expanded(terms, instruments, nested)


def resolve_formula(
    inputs: Inputs, table: Table, reserved: Sequence[Hashable] = ()
) -> ResolvedFormula:
    """Parse the formula, expand its terms, and look up its names in the table or namespace.

    ``.`` stands for all columns except the ``reserved`` ones and those that serve as
    outcome, weights, clusters, fixed effects, offset, treatment or instruments.
    """
    namespace = inputs.namespace or {}
    weights = _unlisted(inputs.weights, table)
    offsets = {name: _unlisted(value, table) for name, value in inputs.offsets.items()}
    groups = [_clustering(each, table) for each in _listed(inputs.groups, table)]
    parsed = parse(inputs.formula, inputs.instrumented)
    outcome = Expression.bind(parsed.outcome, table, namespace)

    named_effects, absorb = _split_absorb(inputs.absorb, table)
    absorbed = [*parsed.absorbed, *named_effects]
    fixed_effects = [
        [Expression.bind(code, table, namespace, labels=True) for code in term]
        for term in dict.fromkeys(absorbed)
    ]
    absorbed_parts = [part for parts in fixed_effects for part in parts]
    for part in absorbed_parts:
        if not part.is_column:
            check_fixed_effect_syntax(part.code, part.columns)

    # The columns that have another role, and so are left out of '.'.
    taken: set[Hashable] = {*outcome.columns, *reserved}
    taken.update(name for part in absorbed_parts for name in part.columns)
    taken.update(part.columns[0] for parts, _ in groups for part in parts)
    group_values = [values for _, values in groups]
    absorb_values = absorb if isinstance(absorb, list | tuple) else [absorb]
    labelled_values = filter(has_labels, [*group_values, *absorb_values])
    taken |= _columns_named_by([weights, *offsets.values(), *labelled_values], table)

    expanded = _expand_terms(parsed, absorbed, taken, table, namespace)
    codes = dict.fromkeys(code for term in expanded.terms for code in term)
    unnamed = [code for code in codes if code.startswith("Q('Unnamed: ")]
    if unnamed and "Unnamed: " not in inputs.formula:
        warn(
            f"'.' in the formula includes {listing(unnamed)}, which is what pandas "
            "calls a column without a header, often a saved index. Drop it, or read "
            "the file with index_col=0."
        )
    factors = [Expression.bind(code, table, namespace) for code in codes]
    all_levels: frozenset[str] = frozenset()
    if inputs.all_levels:
        all_levels = frozenset(codes) - _unpenalized_factors(inputs)
    return ResolvedFormula(
        formula=inputs.formula,
        outcome=outcome,
        terms=expanded.terms,
        factors=factors,
        fixed_effects=fixed_effects,
        weights=weights,
        groups=groups,
        absorb=absorb,
        nested=expanded.nested,
        all_levels=all_levels,
        family=inputs.family,
        offsets=offsets,
        treatment=parsed.treatment,
        instruments=frozenset(expanded.instruments),
        offset_columns={
            argument: value
            for argument, value in offsets.items()
            if is_name(value, table)
        },
    )
