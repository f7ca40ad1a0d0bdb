"""A sample from a formula and a table."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lavareg._data.formula import audit
from lavareg._data.formula.design import Design, Variable
from lavareg._data.formula.expression import Expression
from lavareg._data.formula.patsy_parts import AllLevels
from lavareg._data.formula.transforms import Call
from lavareg._data.formula.variables import (
    Levels,
    Values,
    evaluate,
    evaluate_all,
    sort_levels,
    subject_of,
)
from lavareg._data.resolved_formula import ResolvedFormula, bind
from lavareg._data.row_selection import (
    Selection,
    as_events,
    at_limits,
    complete_rows,
    is_binary,
    levels_in,
    two_levels,
)
from lavareg._data.sample import Inputs, Sample, Schema
from lavareg._data.tables.limits import require_memory
from lavareg._data.tables.table import Table
from lavareg._data.tables.text import (
    refuse_disguised_numbers,
    warn_of_quantities,
    warn_of_untidy_labels,
)
from lavareg._types import Floats, Ints, Mask
from lavareg._warnings import listing, warn


def describe(
    expression: Expression,
    values: Values,
    nobs: int,
    counts: Mapping[Any, int] | None = None,
) -> Variable:
    """Record what a factor turned out to be, from all rows or from their ``counts``."""
    if not isinstance(values, Levels):
        return Variable(expression, width=len(values))
    if values.declared is None and not values.marked:
        refuse_disguised_numbers(counts or values.counts(), subject_of(expression))
    levels = values.ordered()
    if stray := set(values.found).difference(levels):
        raise ValueError(
            f"{expression.code} has values outside the levels that it lists: "
            f"{listing(sorted(map(repr, stray)))}. Add them to levels=, or drop the rows."
        )
    found = levels if values.declared is None else sort_levels(values.found)
    warn_of_untidy_labels(found, expression.code, values.declared is not None)
    warn_of_quantities(found, nobs, expression.code, values.marked)
    return Variable(
        expression, levels=levels, contrast=values.contrast, ordered=values.is_ordered
    )


def plan(
    bound: ResolvedFormula, variables: list[Variable], rows: Callable[[int], int]
) -> Design:
    """Code the terms, if memory holds so many ``rows`` of a design of their width."""
    for each in variables:
        wanted = each.expression.code in bound.all_levels and each.contrast is None
        if wanted and len(each.levels or ()) > 2:
            each.contrast = AllLevels
    return Design.plan(
        bound.terms,
        variables,
        lambda width, why: require_memory(rows(width), width, why),
        bound.instruments.union([bound.treatment] if bound.treatment else []),
    )


def review(bound: ResolvedFormula, design: Design) -> list[Hashable]:
    """Warn of columns that do not mean what their names say, and return the names."""
    numeric = {v.expression.code for v in design.variables if v.levels is None}
    for above, below in bound.nested:
        if {above, below} <= numeric and above != below:
            warn(
                f"In a formula, {above}/{below} means {above} + {above}:{below}. For the "
                f"ratio, write I({above} / {below})."
            )
    bases = [
        f"{variable.expression.code} is coded against the level {level!r}"
        for variable in design.variables
        for level in variable.misleading_levels()[:1]
    ]
    if bases:
        warn(
            f"{listing(bases, 3)}, which no row in the sample has, so the coefficients are "
            "not the contrasts that their names say. Drop unused rows and call "
            ".cat.remove_unused_categories() first, or choose a base with Treatment()."
        )
    names: list[Hashable] = list(design.columns()[0])
    if len(set(names)) < len(names):
        index = pd.Index(names)
        raise ValueError(
            f"The design has two columns named {index[index.duplicated()][0]!r}. Rename "
            "the variable, or give the levels that print alike one type."
        )
    return names


def rounding_of(bound: ResolvedFormula, design: Design, table: Table) -> Floats | None:
    """Return the relative rounding error of each column and of the outcome, if any."""
    if not table.has_narrow_floats():
        return None
    errors = [
        audit.rounding(variable.expression, table) if variable.levels is None else 0.0
        for variable in design.variables
    ]
    return np.append(design.rounding(errors), audit.rounding(bound.outcome, table))


def examine(
    bound: ResolvedFormula, table: Table, values: list[Values], kept: Mask
) -> tuple[list[str], audit.MissingCounts]:
    """List the factors and fixed effects that pool rows, and count hidden and made gaps."""
    pairs = list(zip(bound.expressions, values, strict=True))
    pairs += [(p, evaluate(p, table, "levels")) for p in bound.parts if not p.is_column]
    pooled, gaps = [], audit.MissingCounts()
    for expression, value in pairs:
        if expression.code.isidentifier():
            continue
        pools = audit.depends_on_other_rows(expression, table, value)
        pooled += [expression.code] * pools
        gaps += audit.count_missing(expression, table, value, pools, kept)
    return pooled, gaps


def encoded(variables: list[Variable], values: list[Values]) -> list[Floats | Ints]:
    """Replace categorical values by codes into their variable's levels."""
    return [
        value.against(variable.levels or []) if isinstance(value, Levels) else value
        for variable, value in zip(variables, values, strict=True)
    ]


def single_outcome(bound: ResolvedFormula, values: Values) -> Floats:
    """Return the outcome as one column."""
    if isinstance(values, Levels) and bound.events is not None:
        return as_events(values, bound.events)
    if isinstance(values, Levels) or len(values) != 1:
        raise ValueError(
            f"The outcome {bound.outcome_name} has several columns, but lava fits one "
            "outcome. Fit one model for each."
        )
    return values[0]


def _roles(bound: ResolvedFormula, design: Design) -> dict[str, Any]:
    """Find the columns of the endogenous regressor and of the instruments."""
    if bound.treatment is None:
        return {}
    terms = [design.terms[owner][0] for owner in design.columns()[1]]
    own = [at for at, term in enumerate(terms) if term == bound.treatment]
    if len(own) != 1:
        raise ValueError(
            f"One endogenous regressor is supported, but {':'.join(bound.treatment)} has "
            f"{len(own)} columns. Code it as one numeric column."
        )
    return {
        "treatment": own[0],
        "instruments": np.flatnonzero([t in bound.instruments for t in terms]),
    }


def sample_from_formula(inputs: Inputs) -> tuple[Schema, Sample]:
    """Evaluate a formula on all candidate rows, then keep the complete ones."""
    source = Table.of(inputs.data)
    bound = bind(inputs, source)
    table, auxiliary, zero_weights = bound.candidates(source, inputs.subset)
    kinds = [None if is_binary(bound.family) else "numbers"]
    values = evaluate_all(
        bound.expressions, table, kinds + [None] * len(bound.factors), Call.learn
    )
    gaps = bound.missing_masks(values)
    if isinstance(outcome := values[0], Levels):
        complete = complete_rows(gaps, auxiliary, table.index, inputs.missing)[0]
        present = levels_in(outcome, complete)
        events = two_levels(present, outcome.declared, bound.outcome_name)
        bound = replace(bound, events=events)
    endog = single_outcome(bound, values[0])
    selection = Selection.make(
        source.index,
        table.rows,
        zero_weights,
        gaps,
        auxiliary,
        inputs.missing,
        at_limits(endog, bound.family),
    )
    rows, nobs = selection.rows, len(selection.positions)

    require_memory(nobs, len(bound.terms))  # Planning so many terms takes seconds.
    factors = values[1:]
    variables = [
        describe(e, v, nobs) for e, v in zip(bound.factors, factors, strict=True)
    ]
    design = plan(bound, variables, lambda _: nobs)
    kept = np.zeros(len(table), bool)
    kept[slice(None) if rows is None else rows] = True
    pooled, missing_counts = examine(bound, table, values, kept)
    audit.warn_of_missing(missing_counts)
    if pooled and len(table) < len(source):
        warn(
            f"{listing(pooled)} depends on other rows than its own, and does not see those "
            "outside subset or of weight zero: a lag jumps over them. If it should see "
            "them, compute it as a column first."
        )
    codes = encoded(variables, factors)
    for variable, coded in zip(variables, codes, strict=True):
        if variable.levels is not None:
            at = coded if rows is None else coded[rows]
            weights = selection.auxiliary.weights
            variable.count(np.bincount(at, weights, len(variable.levels)))
        variable.row_wise = variable.expression.code not in pooled
    names = review(bound, design)
    return selection.finish(
        endog.copy() if rows is None else endog[rows],
        design.build(codes, rows, (nobs, len(names))),
        pooled=pooled,
        names=names,
        labelled=True,
        named_columns=True,
        design=design,
        rounding=rounding_of(bound, design, table),
        **bound.described(),
        **_roles(bound, design),
    )
