"""Resolve a formula against a table: look up its names, expand ``.``, check instruments."""

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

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


def excluded_instruments(
    outcome: str,
    controls: list[Term],
    treatment: Term,
    instruments: list[Term],
    reads: Callable[[str], set[Any]],
) -> list[Term]:
    """Return the instruments that are not also controls, and warn of those that are.

    Raises ValueError if none remains, if an instrument is made from the outcome or the
    treatment, or a control from the treatment. ``reads`` gives a factor's data columns.
    """

    def made_from(whole: Term, terms: list[Term]) -> list[str]:
        needed = set().union(*map(reads, whole))
        return [":".join(t) for t in terms if needed <= set().union(*map(reads, t))]

    name = ":".join(treatment)
    for what, term in (
        (f"endogenous regressor {name}", treatment),
        (f"outcome {outcome}", (outcome,)),
    ):
        if own := made_from(term, instruments):
            raise ValueError(
                f"The {what} is among its own instruments, in {listing(own)}. Leave it out of "
                "them; for an exogenous regressor, use lava()."
            )
    if shared := made_from(treatment, controls):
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
    if twice := [":".join(term) for term in instruments if frozenset(term) in known]:
        warn(f"Left out of the instruments, as they are controls: {listing(twice)}.")
    return excluded


def variables_left_out_of_dot(
    instruments: list[Term], columns: Callable[[str], list[Hashable]]
) -> set[Hashable]:
    """Return the instruments' variables, which a ``.`` among the controls leaves out.

    Under ``z + z:x``, x stays a control: only with it is the product a valid instrument.
    """
    reads = {
        term: {name for code in term for name in columns(code)} for term in instruments
    }
    alone = set().union(*(names for names in reads.values() if len(names) == 1))
    return alone.union(*(names for names in reads.values() if not names & alone))


def warn_of_possible_controls(
    controls: list[Term], instruments: list[Term], reads: Callable[[str], set[Any]]
) -> None:
    """Warn if ``.`` leaves out a variable that may well be a control.

    That is so under ``a:b`` or ``a*b`` if neither is a control, and under ``a.shift(1)``.
    """
    placed = {name for term in controls for code in term for name, _ in reads(code)}
    for term in instruments:
        read = dict.fromkeys(p for code in term for p in sorted(reads(code), key=str))
        absent = [n for n, lag in read if n not in placed and (lag or term[1:])]
        if len(absent) > bool(term[1:]):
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
            "event": self.events and str(self.events[1]),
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
        rows = (
            None
            if subset is None
            else subset_rows(subset, table.index, table.has_labels)
        )
        chosen = table if rows is None else table.take(rows)
        weights = _auxiliary_column(self.weights, "weights", table, rows)
        auxiliary = read_auxiliary(weights, None, None, chosen.index, by_label=False)
        clusterings = [
            labels_from_table(parts, chosen)
            if parts
            else read_labels(_auxiliary_column(values, "groups", table, rows), name)
            for (parts, values), name in zip(self.groups, GROUP_NAMES, strict=False)
        ]
        # Clusters are often a fixed effect too, and text is slow to code.
        known = {tuple(p.code for p in labels.parts): labels for labels in clusterings}
        fixed_effects = [
            known.get(tuple(p.code for p in parts)) or labels_from_table(parts, chosen)
            for parts in self.fixed_effects
        ]
        if self.absorb is not None:
            passed = labels_from_arrays(self.absorb, table.index, table.has_labels)
            passed = [labels.checked_against(table) for labels in passed]
            fixed_effects += [
                labels if rows is None else labels.take(rows) for labels in passed
            ]
        offset = Offset.of(
            {k: _auxiliary_column(v, k, table, rows) for k, v in self.offsets.items()}
        )
        auxiliary = replace(
            auxiliary,
            clusterings=clusterings,
            fixed_effects=fixed_effects,
            offset=offset,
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
            factors.update(*parse_terms(re.sub(r"\[[^]]*\](?=:|$)", "", item)))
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
        table.raw(name)
    return [Expression(quote(name), [name]) for name in names], None


def _listed(groups: Any, table: Table) -> list[Any]:
    """Split ``groups`` into a list of clusterings, allowing for tuples as column names."""
    if is_name(groups, table):
        return [groups]
    return split_groups(groups, len(table), partial(is_name, table=table))


def _unlisted(value: Any, table: Table) -> Any:
    """Read ``["name"]`` as ``"name"``."""
    lone = isinstance(value, list | tuple) and len(value) == 1 and len(table) != 1
    return value[0] if lone and is_name(value[0], table) else value


def _auxiliary_column(
    value: Any, argument: str, table: Table, rows: Ints | None
) -> Any:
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


def resolve_formula(
    inputs: Inputs, table: Table, reserved: Sequence[Hashable] = ()
) -> ResolvedFormula:
    """Parse the formula, expand its terms, and look up its names in the table or namespace.

    ``.`` stands for all columns except the ``reserved`` ones and those that serve as
    outcome, weights, clusters, fixed effects, offset, treatment or instruments.
    """
    formula, namespace = inputs.formula, inputs.namespace or {}
    weights = _unlisted(inputs.weights, table)
    names = partial(is_name, table=table)
    groups = [_clustering(each, table) for each in _listed(inputs.groups, table)]
    absorb = inputs.absorb
    parsed = parse(formula, inputs.instrumented)
    outcome = Expression.bind(parsed.outcome, table, namespace)
    absorbed = list(parsed.absorbed)
    listed = isinstance(absorb, list | tuple) and len(absorb) != len(table)
    if listed or names(absorb):
        items = [absorb] if names(absorb) else absorb
        for name in filter(names, items):
            if name not in table and not table.in_index(name):
                raise table.unknown(name)
            absorbed.append((quote(name),))
        absorb = [item for item in items if not names(item)] or None
    fixed_effects = [
        [Expression.bind(code, table, namespace, labels=True) for code in term]
        for term in dict.fromkeys(absorbed)
    ]

    absorbed_parts = [part for parts in fixed_effects for part in parts]
    for part in absorbed_parts:
        if not part.is_column:
            check_fixed_effect_syntax(part.code, part.columns)

    taken: set[Hashable] = {*outcome.columns, *reserved}
    taken.update(name for part in absorbed_parts for name in part.columns)
    passed = absorb if isinstance(absorb, list | tuple) else [absorb]
    offsets = {name: _unlisted(value, table) for name, value in inputs.offsets.items()}
    for value in weights, *offsets.values(), *(values for _, values in groups), *passed:
        if has_labels(value):
            taken.update([value.name] if value.ndim == 1 else value.columns)
    taken.update(filter(names, [weights, *offsets.values()]))
    taken.update(part.columns[0] for parts, _ in groups for part in parts)

    @cache
    def columns_of(code: str) -> list[Hashable]:
        return Expression.bind(code, table, namespace).columns

    @cache
    def reads(code: str) -> set[Any]:
        """Return a factor's (column, lag) pairs, or its code if it reads no column."""
        expression = Expression.bind(code, table, namespace, labels=True)
        return expression.columns_with_lags() or {(code, "")}

    @cache
    def dot() -> list[str]:
        # Binding catches a misspelt '. - name', and 'Q("a")' must cancel the dot's a.
        written = [Expression.bind(c, table, namespace) for c in parsed.mentioned()]
        spelling = {each.columns[0]: each.code for each in written if each.is_column}
        others = parsed.beside_dot()
        if parsed.dot_is_for_controls:
            used = variables_left_out_of_dot(others, columns_of)
        else:
            used = {name for (code,) in others for name in columns_of(code)}
        used = taken.union(used, *map(columns_of, parsed.treatment or ()))
        return [spelling.get(n) or quote(n) for n in table.names if n not in used]

    nested: list[tuple[str, str]] = []

    def observe(operator: str, left: Terms, right: Terms) -> None:
        warn_if_no_effect(operator, left, right)
        if operator == "/" and len(left.members) == len(right.members) == 1:
            above, below = (next(iter(each.members.values())) for each in (left, right))
            nested.append((above[-1], below[0]))

    terms, instruments = parsed.regressors(dot, observe), parsed.instruments(dot)
    if parsed.treatment is not None:
        instruments = excluded_instruments(
            outcome.code, terms, parsed.treatment, instruments, reads
        )
        if parsed.dot_is_for_controls:
            others = [(outcome.code,), parsed.treatment, *absorbed, *terms]
            warn_of_possible_controls(others, instruments, reads)
        terms = [*terms, parsed.treatment, *instruments]
    if not terms:
        raise ValueError(
            "The formula has no regressors. Add one, or keep the intercept."
        )
    codes = dict.fromkeys(code for term in terms for code in term)
    unnamed = [code for code in codes if code.startswith("Q('Unnamed: ")]
    if unnamed and "Unnamed: " not in formula:
        warn(
            f"'.' in the formula includes {listing(unnamed)}, which is what pandas "
            "calls a column without a header, often a saved index. Drop it, or read "
            "the file with index_col=0."
        )
    factors = [Expression.bind(code, table, namespace) for code in codes]
    full: frozenset[str] = frozenset()
    if inputs.all_levels:
        full = frozenset(codes) - _unpenalized_factors(inputs)
    return ResolvedFormula(
        formula,
        outcome,
        terms,
        factors,
        fixed_effects,
        weights,
        groups,
        absorb,
        nested,
        full,
        inputs.family,
        offsets,
        parsed.treatment,
        frozenset(instruments),
        {argument: value for argument, value in offsets.items() if names(value)},
    )
