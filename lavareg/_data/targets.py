"""Relate targets, the columns whose effects are estimated, to the formula's terms.

This gives their labels in tables and plots, and the messages on how they are specified.
"""

import re
from collections import defaultdict
from collections.abc import Hashable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lavareg._data.formula.design import Variable, term_name
from lavareg._data.formula.parser import Term
from lavareg._data.sample import Schema
from lavareg._numerics.sparse_rows import as_dense
from lavareg._types import Floats, Ints, Mask, Matrix
from lavareg._warnings import listing

_CENTRED = re.compile(r"(center|standardize|scale)\(")
# A power such as (a + b)**2 can put a target into interactions that the user did not intend.
_POWER_OF_TERMS = re.compile(r"[.)]\s*\*\*")


def without_empty_levels(schema: Schema, columns: Ints, wanted: Any) -> Ints:
    """Remove from ``columns`` those that are all zero, such as dummies of unused levels.

    They stay if they are all that one of the names or terms in ``wanted`` refers to.
    """
    empty = (schema.low == 0) & (schema.high == 0)
    if schema.design is None or not empty[columns].any():
        return columns
    for item in wanted if pd.api.types.is_list_like(wanted) else [wanted]:
        named = schema.positions([item], "targets")
        empty[named] &= not empty[named].all()
    return columns[~empty[columns]]


def term_numbers(schema: Schema) -> Ints:
    """Return the number of each column's term. Without a formula, each column is a term."""
    if schema.design is None:
        return np.arange(len(schema.names))
    return schema.design.term_of_column.copy()


def _has_no_base(variable: Variable) -> bool:
    """Return True if a factor's reduced coding still has a column for every level."""
    coding = variable.codings.get(False)
    return coding is not None and len(coding.suffixes) == len(variable.levels or ())


def why_not_identified(schema: Schema, column: int) -> str:
    """Return advice, for an error message, on a target that is collinear with the controls."""
    if schema.design is not None:
        uses = list(schema.design.uses())[column]
        codes = [variable.expression.code for variable, _, _ in uses]
        if len(uses) > 1 and any(full for _, full, _ in uses):
            return (
                f"As written, {':'.join(codes)} has a column for every level, and no base. "
                f"Write {' * '.join(codes)} in the formula instead, and keep the target "
                f"{':'.join(codes)!r}. Margins that fixed effects absorb are left out."
            )
        variables = schema.design.variables
        if baseless := [v.expression.code for v in variables if _has_no_base(v)]:
            return (
                f"{listing(baseless)} has no base level, as under all_levels=True or "
                "AllLevels. If the target involves it, write C(name, Treatment)."
            )
    remedy = "Remove what is collinear with it."
    if empty := schema.empty_levels():
        remedy += (
            f" If it is a dummy, note that no row has the level {listing(empty)}: "
            "drop incomplete rows and unused categories first."
        )
    return remedy


def _is_cutoff(target: Floats, running: Floats) -> bool:
    """Return True if the sign of a running variable alone decides a two-valued target."""
    below = target[running < 0]
    above = target[running > 0]
    if not len(below) or not len(above):
        return False
    return bool(np.ptp(below) == 0 and np.ptp(above) == 0 and below[0] != above[0])


def targets_in_controls(
    schema: Schema, targets: Ints, centred: Mask, exog: Matrix | None
) -> list[str]:
    """Return a warning for each target term whose variables also enter a control.

    With the control ``d:x``, the coefficient of d is its effect at x = 0. That is not
    reported if x is centred, or if d switches at x = 0, as in a regression discontinuity.
    ``centred`` flags the design's columns of mean zero, and ``exog`` is the design, if at hand.
    """
    if schema.design is None:
        return []
    terms = [term for term, _ in schema.design.terms]
    numbers = term_numbers(schema)
    own = dict.fromkeys(numbers[targets].tolist())
    expressions = (variable.expression for variable in schema.design.variables)
    columns = {e.code: e.columns_with_lags() for e in expressions}
    reads = [{name for code in term for name in columns[code]} for term in terms]
    varies = np.bincount(numbers, schema.low != schema.high, len(terms))
    off_centre = np.bincount(numbers, ~centred, len(terms))
    is_centred = {
        term[0]: not off_centre[at] for at, term in enumerate(terms) if len(term) == 1
    }

    @cache
    def values_of(term: Term) -> Floats | None:
        at = np.flatnonzero(numbers == terms.index(term))
        return None if exog is None or len(at) != 1 else as_dense(exog[:, at])[:, 0]

    @cache
    def switches_with(target: Term, code: str) -> bool:
        same = (
            term
            for term in terms
            if len(term) == 1 and columns[term[0]] == columns[code]
        )
        d = values_of(target)
        running = (x for x in map(values_of, same) if x is not None)
        return d is not None and any(_is_cutoff(d, x) for x in running)

    def moves_with(target: Term, term: Term) -> bool:
        others = [code for code in term if code not in target]
        # A factor without a column of its own has no known mean, so trust its name.
        off_centre = [c for c in others if not is_centred.get(c, _CENTRED.match(c))]
        if not set(target) < set(term):
            return bool(others)
        return not all(switches_with(target, code) for code in off_centre)

    messages = []
    for number in own:
        name = term_name(terms[number])
        others = [
            term_name(term)
            for at, term in enumerate(terms)
            if reads[number]
            and reads[number] <= reads[at]
            and at not in own
            and varies[at]
            and moves_with(terms[number], term)
        ]
        if others:
            remedy = "For that, use fit_average_effects()"
            if _POWER_OF_TERMS.search(schema.formula or ""):
                remedy += (
                    f", or keep it out of them, as in 'y ~ {name} + (. - {name})**2'"
                )
            messages.append(
                f"{name} also enters through the controls {listing(others, 3)}. Its estimate "
                "holds where they do not move with it, as at zero or a base level, and is not "
                f"the average effect. {remedy}."
            )
    return messages


class LevelAxis(NamedTuple):
    """The x-axis of an event-study plot: a factor's name and its levels in order.

    ``targets`` and ``bases`` are positions in ``levels``: each target's, and the base
    levels.
    """

    name: str
    levels: list[Any]
    targets: list[int]
    bases: list[int]


def _short_name(variable: Variable) -> str:
    """Return "x" for the factor ``x``, ``Q("x")`` or ``C(x, ...)``, else its code."""
    expression = variable.expression
    plain = len(expression.columns) == 1 and re.match(r"C\(\w+[,)]", expression.code)
    if plain or expression.is_column:
        return str(expression.columns[0])
    return expression.code


def binary_variable(schema: Schema, column: int) -> str | None:
    """Return the name of the factor of two levels whose dummy a column is, or else None."""
    uses = list(schema.design.uses())[column] if schema.design else ()
    if len(uses) != 1 or len(uses[0][0].levels or ()) != 2:
        return None
    return _short_name(uses[0][0])


def bases_of(schema: Schema, columns: Ints) -> list[str]:
    """Say what each column's coefficient is measured from, as in "base a", or return "".

    A dummy is measured from its factor's base level. Other contrasts depend on all the levels.
    """
    every = [] if schema.design is None else list(schema.design.uses())
    found = []
    for at in columns:
        parts = []
        for variable, full, _ in every[at] if every else ():
            if full is False and variable.levels is not None:
                bases = [variable.levels[level] for level in base_levels(variable)]
                shown = ", ".join(map(level_text, bases or variable.levels))
                parts.append(f"base {shown}" if bases else f"levels {shown}")
        found.append("; ".join(sorted(parts)))
    return found


def held_at(schema: Schema, columns: Ints) -> list[dict[str, list[str]]]:
    """Return, for each column, the factors that it interacts with, and their base levels.

    In ``g * x``, the coefficient of x holds at the base of g, and so does the intercept. Under
    contrasts other than dummies, it depends on all the levels, which are given instead.
    """
    if schema.design is None:
        return [{} for _ in columns]
    variables = schema.design.variables
    # By the variables of a term, the factors that extend it to a higher term.
    factors: dict[frozenset[str], dict[str, list[str]]] = defaultdict(dict)
    for subterm in schema.design.subterms():
        codes = frozenset(variables[at].expression.code for at, _ in subterm)
        for at, full in subterm:
            variable = variables[at]
            if full is False and variable.levels and not _has_no_base(variable):
                bases = [variable.levels[level] for level in base_levels(variable)]
                levels = sorted(map(level_text, bases or variable.levels))
                lower = codes - {variable.expression.code}
                factors[lower][_short_name(variable)] = levels
    every = list(schema.design.uses())
    return [
        factors[frozenset(variable.expression.code for variable, _, _ in every[at])]
        for at in columns
    ]


def level_text(level: Any) -> str:
    """Write a level. Missing values turn whole numbers into floats, which this undoes."""
    is_whole = isinstance(level, float) and level.is_integer()
    return str(int(level) if is_whole else level)


def base_levels(variable: Variable) -> Ints:
    """Return the positions of the levels without a dummy, if dummies code the factor."""
    coding = variable.codings.get(False)
    if coding is None or coding.values.ndim != 1:
        return np.zeros(0, int)
    return np.setdiff1d(np.arange(len(variable.levels or ())), coding.values)


def level_axis(schema: Schema, targets: Ints) -> LevelAxis | None:
    """Return the axis for an event-study plot of the targets, or None if there is none.

    The targets must be dummies of one term, for different levels of a factor that has at
    least three, ordered by dtype or by value.
    """
    if schema.design is None or len(set(term_numbers(schema)[targets])) > 1:
        return None
    every = list(schema.design.uses())
    for uses in zip(*(every[at] for at in targets), strict=False):
        variable, full, _ = uses[0]
        columns = [j for _, _, j in uses]
        if variable.levels is None or full is None or len(set(columns)) < len(targets):
            continue
        levels = variable.levels
        coded = variable.codings[full].values
        by_value = not any(isinstance(level, str | bool | tuple) for level in levels)
        if coded.ndim == 1 and len(levels) > 2 and (variable.ordered or by_value):
            bases = np.setdiff1d(np.flatnonzero(np.asarray(variable.seen)), coded)
            name = _short_name(variable)
            return LevelAxis(name, levels, coded[columns].tolist(), bases.tolist())
    return None


def labelled(
    schema: Schema, targets: Ints, labels: Mapping[Hashable, str]
) -> list[str]:
    """Return each target's name for a table, with the user's ``labels`` applied.

    A label may be for the column or for a variable in it: ``{"g": "Group"}`` turns
    ``C(g)[T.b]`` into "Group = b".
    """
    every = [] if schema.design is None or not labels else list(schema.design.uses())
    names = []
    for at in targets:
        parts = []
        known = False
        for variable, full, j in every[at] if every else ():
            code = variable.expression.code
            name = variable.column_names(full)[j]
            label = labels.get(code, labels.get(_short_name(variable)))
            if name not in labels and label is not None:
                level = re.sub(r"^\[(T\.)?(.*)\]$", r"\2", name[len(code) :])
                name = label if level in ("", "True") else f"{label} = {level}"
            parts.append(str(labels.get(name, name)))
            known |= label is not None or name in labels
        whole = " \u00d7 ".join(parts) if known else schema.names[at]
        names.append(str(labels.get(str(schema.names[at]), whole)))
    return names


def factors_of(schema: Schema, columns: Ints) -> list[frozenset[str]]:
    """Return the set of each column's name parts, so that ``a:b`` and ``b:a`` are equal."""
    if schema.design is None:
        return [frozenset([str(schema.names[at])]) for at in columns]
    every = list(schema.design.uses())
    return [
        frozenset(v.column_names(full)[j] for v, full, j in every[at])
        or frozenset([str(schema.names[at])])
        for at in columns
    ]
