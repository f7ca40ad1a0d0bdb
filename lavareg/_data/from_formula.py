"""Build the estimation sample from a formula and a table. Dask shares the steps."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from lavareg._data.formula import audit
from lavareg._data.formula.design import Design, Variable
from lavareg._data.formula.expression import Expression
from lavareg._data.formula.patsy_parts import AllLevels
from lavareg._data.formula.rounded_columns import bases_of_close_powers, rounded_columns
from lavareg._data.formula.transforms import Call
from lavareg._data.formula.variables import (
    Levels,
    Values,
    evaluate,
    evaluate_all,
    sort_levels,
    subject_of,
)
from lavareg._data.resolved_formula import ResolvedFormula, resolve_formula
from lavareg._data.row_selection import (
    Selection,
    as_events,
    boundary_masks,
    complete_rows,
    is_binary,
    levels_in,
    two_levels,
)
from lavareg._data.sample import Inputs, Sample, Schema
from lavareg._data.tables.limits import canonical, require_memory, stays_sparse
from lavareg._data.tables.table import Table
from lavareg._data.tables.text import (
    check_disguised_numbers,
    warn_of_quantities,
    warn_of_untidy_labels,
)
from lavareg._types import Floats, Ints, Mask, Matrix
from lavareg._warnings import listing, warn


def describe_factor(
    expression: Expression,
    values: Values,
    nobs: int,
    counts: Mapping[Any, int] | None = None,
) -> Variable:
    """Return the `Variable` for an evaluated factor: its width, or its levels and contrast.

    Levels that look like a data error raise or warn. ``counts`` maps each level to its
    number of rows, for Dask, where ``values`` holds the levels but no rows.
    """
    if not isinstance(values, Levels):
        return Variable(expression, width=len(values))
    if values.declared is None and not values.marked:
        check_disguised_numbers(counts or values.counts(), subject_of(expression))
    levels = values.ordered()
    stray = set(values.distinct).difference(levels)
    if stray:
        raise ValueError(
            f"{expression.code} has values outside the levels that it lists: "
            f"{listing(sorted(map(repr, stray)))}. Add them to levels=, or drop the rows."
        )
    present = levels if values.declared is None else sort_levels(values.distinct)
    warn_of_untidy_labels(present, expression.code, values.declared is not None)
    warn_of_quantities(present, nobs, expression.code, values.marked)
    return Variable(
        expression, levels=levels, contrast=values.contrast, ordered=values.is_ordered
    )


def plan_design(
    formula: ResolvedFormula,
    variables: list[Variable],
    rows: Callable[[int], int],
    may_be_sparse: bool = False,
) -> Design:
    """Choose the design's columns and contrasts, and raise if it would not fit in memory.

    ``rows(width)`` is the number of rows held at once by a design with ``width`` columns. If it
    ``may_be_sparse``, its entries are not counted yet. Sets the contrasts of ``variables``.
    """
    for variable in variables:
        wanted = variable.expression.code in formula.all_levels
        if wanted and variable.contrast is None and len(variable.levels or ()) > 2:
            variable.contrast = AllLevels

    def check_size(width: int, culprit: str) -> None:
        require_memory(
            rows(width), width, culprit, non_zeros=0 if may_be_sparse else None
        )

    # An IV model's own terms are coded last, so that they do not change the controls.
    iv_terms = set(formula.instruments)
    if formula.treatment:
        iv_terms.add(formula.treatment)
    return Design.plan(formula.terms, variables, check_size, last=iv_terms)


def checked_column_names(formula: ResolvedFormula, design: Design) -> list[Hashable]:
    """Return the design's column names, and raise ValueError if two are the same.

    Warns if ``a/b`` was probably meant as a ratio, or if a base level has no rows.
    """
    numeric = {v.expression.code for v in design.variables if v.levels is None}
    for above, below in formula.nested:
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


def rounding_of(
    formula: ResolvedFormula, design: Design, table: Table, rounded: set[Hashable]
) -> Floats | None:
    """Return the relative rounding error of each column and then the outcome, shape (p + 1,).

    It comes from the table's ``rounded`` columns. If there are none, return None.
    """
    if not rounded:
        return None
    rounded = rounded - bases_of_close_powers(design, table)
    errors = [
        audit.rounding(variable.expression, table, rounded)
        if variable.levels is None
        else 0.0
        for variable in design.variables
    ]
    of_outcome = audit.rounding(formula.outcome, table, rounded)
    return np.append(design.rounding(errors), of_outcome)


def audit_factors(
    formula: ResolvedFormula, table: Table, values: list[Values], kept: Mask
) -> tuple[list[str], audit.MissingCounts]:
    """Check the formula's computed factors and fixed effects by evaluating them again.

    Returns the code of those that depend on other rows, such as a lag, and the numbers of rows
    in which each creates or fills a missing value. ``values`` has the evaluated outcome and
    factors, and ``kept`` flags the rows of the estimation sample.
    """
    pairs = list(zip(formula.expressions, values, strict=True))
    computed = (part for part in formula.parts if not part.is_column)
    pairs += [(part, evaluate(part, table, "levels")) for part in computed]
    not_row_wise = []
    missing_counts = audit.MissingCounts()
    for expression, value in pairs:
        if expression.code.isidentifier():
            continue
        uses_other_rows = audit.depends_on_other_rows(expression, table, value)
        if uses_other_rows:
            not_row_wise.append(expression.code)
        missing_counts += audit.count_missing(
            expression, table, value, uses_other_rows, kept
        )
    return not_row_wise, missing_counts


def encode_levels(
    variables: list[Variable], values: list[Values]
) -> list[Floats | Ints]:
    """Convert each categorical factor to codes into its levels. Numbers pass through."""
    return [
        value.codes_in(variable.levels or []) if isinstance(value, Levels) else value
        for variable, value in zip(variables, values, strict=True)
    ]


def build_design(
    design: Design,
    codes: list[Floats | Ints],
    rows: Ints | None,
    shape: tuple[int, int],
    copies: int = 1,
) -> Matrix:
    """Build some rows (None for all) of a design: sparse if that pays, and only if it fits.

    ``codes`` has each variable's numbers or level codes, and ``shape`` is that of the result.
    A dense design will be held in so many ``copies``.
    """
    nobs, width = shape
    positions = np.arange(nobs) if rows is None else rows

    @cache
    def non_zeros() -> float:
        return design.count_non_zeros(codes, positions, width)

    if stays_sparse(nobs, width, non_zeros):
        require_memory(nobs, width, non_zeros=non_zeros())
        return canonical(design.build_sparse(codes, positions))
    require_memory(nobs, width, copies=copies)
    return design.build(codes, rows, shape)


def single_outcome(formula: ResolvedFormula, values: Values) -> Floats:
    """Return the evaluated outcome as floats (n,), with a two-level outcome as 0 and 1.

    Raises ValueError if it has several columns.
    """
    if isinstance(values, Levels) and formula.events is not None:
        return as_events(values, formula.events)
    if isinstance(values, Levels) or len(values) != 1:
        raise ValueError(
            f"The outcome {formula.outcome_name} has several columns, but lava fits one "
            "outcome. Fit one model for each."
        )
    return values[0]


def _iv_columns(formula: ResolvedFormula, design: Design) -> dict[str, Any]:
    """Return the schema's ``treatment`` and ``instruments`` columns, or {} if not IV."""
    if formula.treatment is None:
        return {}
    _, owners = design.columns()
    terms = [design.terms[owner][0] for owner in owners]  # The term of each column.
    own = [at for at, term in enumerate(terms) if term == formula.treatment]
    if len(own) != 1:
        raise ValueError(
            f"One endogenous regressor is supported, but {':'.join(formula.treatment)} has "
            f"{len(own)} columns. Code it as one numeric column."
        )
    return {
        "treatment": own[0],
        "instruments": np.flatnonzero([t in formula.instruments for t in terms]),
    }


def sample_from_formula(inputs: Inputs, source: Table) -> tuple[Schema, Sample]:
    """Return the schema and estimation sample of a model that was given a formula.

    As in patsy, factors are evaluated before rows with missing values are dropped. The
    formula's variables from outside the table are added to ``source``.
    """
    formula = resolve_formula(inputs, source)
    table, auxiliary, zero_weights = formula.candidates(source, inputs.subset)
    # The outcome must be numbers unless it is binary. A factor's dtype decides its kind.
    kinds = [None if is_binary(formula.family) else "numbers"]
    kinds += [None for _ in formula.factors]
    values = evaluate_all(formula.expressions, table, kinds, Call.learn)
    outcome, *factors = values
    masks = formula.missing_masks(values)
    if isinstance(outcome, Levels):
        complete, _ = complete_rows(masks, auxiliary, table.index, inputs.missing)
        present = levels_in(outcome, complete)
        events = two_levels(present, outcome.declared, formula.outcome_name)
        formula = replace(formula, events=events)
    endog = single_outcome(formula, outcome)
    selection = Selection.make(
        source.index,
        table.rows,
        zero_weights,
        masks,
        auxiliary,
        inputs.missing,
        boundary_masks(endog, formula.family),
    )
    rows = selection.rows
    nobs = len(selection.positions)

    # Each term has a column at least, and planning too many would take seconds.
    require_memory(nobs, len(formula.terms), non_zeros=0)
    variables = [
        describe_factor(expression, value, nobs)
        for expression, value in zip(formula.factors, factors, strict=True)
    ]
    design = plan_design(formula, variables, lambda _: nobs, may_be_sparse=True)
    kept = np.zeros(len(table), bool)
    kept[slice(None) if rows is None else rows] = True
    not_row_wise, missing_counts = audit_factors(formula, table, values, kept)
    audit.warn_of_missing(missing_counts)
    if not_row_wise and len(table) < len(source):
        warn(
            f"{listing(not_row_wise)} depends on other rows than its own, and does not see "
            "those outside subset or of weight zero: a lag jumps over them. If it should "
            "see them, compute it as a column first."
        )
    codes = encode_levels(variables, factors)
    for variable, coded in zip(variables, codes, strict=True):
        if variable.levels is not None:
            kept_codes = coded if rows is None else coded[rows]
            weights = selection.auxiliary.weights
            variable.count(
                np.bincount(kept_codes, weights, minlength=len(variable.levels))
            )
        variable.row_wise = variable.expression.code not in not_row_wise
    names = checked_column_names(formula, design)
    # Absorbing fixed effects makes a second copy of the design.
    copies = 2 if selection.auxiliary.fixed_effects else 1
    rounded = rounded_columns(formula.expressions, table)
    return selection.finish(
        endog.copy() if rows is None else endog[rows],
        build_design(design, codes, rows, (nobs, len(names)), copies),
        not_row_wise=not_row_wise,
        has_labels=source.has_labels,
        names=names,
        labelled=True,
        named_columns=True,
        design=design,
        rounding=rounding_of(formula, design, table, rounded),
        **formula.described(),
        **_iv_columns(formula, design),
    )
