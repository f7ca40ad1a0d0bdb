"""Warnings that an average effect is not the one that ``among`` and ``by`` seem to ask for.

Those arguments only choose rows. The effect in those rows is what the formula says it is.
"""

import ast
from collections.abc import Hashable
from itertools import pairwise

import numpy as np
import pandas as pd

from lavareg._data.counterfactuals import CounterfactualPlan, MovedDesign, TableRows
from lavareg._data.formula.parser import quote
from lavareg._data.formula.variables import levels_of
from lavareg._data.sample import Sample, Schema
from lavareg._data.subgroups import BY_VALUES
from lavareg._data.tables.columns import is_numeric, plain
from lavareg._data.tables.table import Table
from lavareg._numerics.rows.fixed_effects import is_nested
from lavareg._numerics.sparse_rows import as_dense
from lavareg._types import Floats, Ints, Mask
from lavareg._warnings import listing

# A column with more values in a condition is taken to trim the sample, and not to name a group.
_MOST_GROUPS = 20
# A smaller subgroup can have one value of a binary regressor by chance.
_LEAST_ROWS = 30


def codes_of(table: Table, name: Hashable) -> Ints:
    """Return a code from 1 for each of a column's values, and 0 for a missing one."""
    return levels_of(plain(table.raw(name))).codes + 1


def cells_of(codes: list[Ints]) -> Ints:
    """Return a code from 0 for each combination of several columns' codes."""
    cells = np.zeros(len(codes[0]), int)
    for each in codes:
        cells = pd.factorize(cells * (each.max() + 1) + each)[0]
    return cells


def _read_by(schema: Schema, columns: Ints | list[int]) -> set[Hashable]:
    """Return the data's columns that some columns of the design read."""
    every = list(schema.design.uses()) if schema.design else []
    return {
        name
        for at in (columns if every else ())
        for variable, _, _ in every[at]
        for name in variable.expression.columns
    }


def _regressors(schema: Schema) -> set[Hashable]:
    """Return the data's columns that any column of the design reads."""
    return _read_by(schema, np.arange(len(schema.names)))


def _follows_from(groups: Ints, table: Table, names: set[Hashable]) -> bool:
    """Return True if groups are cells of some columns, as event time is, or intervals."""
    discrete = []
    for name in names:
        if np.ndim(column := table.raw(name)) != 1:
            continue
        if is_numeric(column := plain(column)):
            in_order = groups[np.argsort(column.to_numpy(float), kind="stable")]
            if np.count_nonzero(np.diff(in_order)) < len(np.unique(groups)):
                return True
        if 2 * column.nunique() <= len(column):
            discrete.append(codes_of(table, name))
    if not discrete:
        return False
    cells = cells_of(discrete)
    # Any groups would be a function of cells that have one row each.
    if 2 * cells.max() < len(cells) and is_nested(cells, groups):
        return True
    return any(is_nested(each, groups) for each in discrete)


def about_subgroups(
    schema: Schema, plan: CounterfactualPlan, table: Table
) -> list[str]:
    """Warn of each grouping with which the formula does not let the effect differ."""
    moved, _, groups = plan
    found = []
    if len(groups.levels) > 1 and groups.by_name not in moved.reads:
        codes = groups.codes(table)[0]
        averaged = np.flatnonzero(codes >= 0)
        is_constant = moved.is_linear and schema.family is None
        if is_constant or (
            schema.design
            and not _follows_from(codes[averaged], table.take(averaged), moved.reads)
        ):
            found.append(_no_interaction(schema, moved, table, groups.by, "by"))
    controls = _regressors(schema)
    for name in groups.among_reads:
        is_trait = name in controls or bool(schema.fixed_effects)
        if name in moved.reads or not is_trait:
            continue
        codes = codes_of(table, name)
        is_group = len(np.unique(codes)) <= _MOST_GROUPS
        if is_group and not _follows_from(codes, table, moved.reads):
            found.append(_no_interaction(schema, moved, table, name, "among"))
    return found


def _no_interaction(
    schema: Schema, moved: MovedDesign, table: Table, column: Hashable, argument: str
) -> str:
    """Word the warning for the groups in a column of the table, with the terms to add."""
    trait = str(column)
    factor = f"C({quote(column)})"
    preparation = ""
    if column == BY_VALUES:  # A Series may differ from the data's column of its name.
        trait = "the groups in by"
        factor = "C(subgroup)"
        preparation = "store them in a new column, say subgroup, and "
    place = "the formula" if schema.treatment is None else "the instruments"
    if schema.design is None:
        place = "a formula for the model"
    remedy = f"{preparation}add {quote(moved.name)}:{factor} to {place}."
    # Groups that determine the variable, as event time does, would absorb its effect.
    if not is_nested(codes_of(table, column), codes_of(table, moved.name)):
        remedy += f" Add {factor} as a control too, unless the model already holds it."
    return (
        f"The formula has no interaction of {moved.name} with {trait}, so the estimates do not "
        f"show how the effect differs by group. {argument}= only chooses the rows: {remedy}"
    )


def _outcome_columns(schema: Schema) -> set[Hashable]:
    """Name the outcome, and what its code reads apart from controls, as y in ``np.log(y)``."""
    names: set[Hashable] = {schema.outcome}
    try:
        code = ast.parse(schema.outcome if schema.design else "")
    except SyntaxError:  # A quoted label, such as a date, need not be Python.
        return names
    for node in ast.walk(code):
        match node:
            case ast.Name(id=name):
                names.add(name)
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=label)]):
                names.add(label)
    return names - _regressors(schema)


def _are_intervals(groups: Ints, values: Floats) -> bool:
    """Return True if there are several large groups, whose ranges of values do not overlap."""
    by_group = pd.Series(values).groupby(groups)
    if by_group.ngroups < 2 or by_group.size().min() < _LEAST_ROWS:
        return False
    ranges = sorted(zip(by_group.min(), by_group.max(), strict=True))
    return all(high < next_low for (_, high), (next_low, _) in pairwise(ranges))


def _cuts_outcome(
    schema: Schema, sample: Sample, plan: CounterfactualPlan, table: Table
) -> bool:
    """Return True if ``among`` or ``by`` cuts the outcome into intervals, under any name."""
    if schema.design is None:  # Arrays have no table of controls to rule out.
        return False
    levels = plan.groups.codes(table)[0]
    is_averaged = levels >= 0
    every_row = np.arange(len(levels))
    groupings = [
        (every_row, is_averaged.astype(int)),
        (every_row[is_averaged], levels[is_averaged]),
    ]
    for rows, groups in groupings:
        if not _are_intervals(groups, sample.endog[rows]):
            continue
        # A fixed effect or a regressor that is strong enough also separates the outcome.
        if any(is_nested(each[rows], groups) for each in sample.fixed_effects):
            continue
        if not _follows_from(groups, table.take(rows), _regressors(schema)):
            return True
    return False


def about_selection_on_outcomes(
    schema: Schema,
    sample: Sample | None,
    plan: CounterfactualPlan,
    rows: TableRows,
    mask_name: Hashable,
) -> list[str]:
    """Warn if the averaged rows are chosen by something that the variable affects.

    ``mask_name`` is the name of a Series that was passed as ``among``, or else None.
    """
    moved, _, groups = plan
    choosers = {*groups.among_reads, mask_name, groups.by_name}
    of_outcome = choosers & _outcome_columns(schema)
    if of_outcome and schema.outcome not in of_outcome:
        names = listing(sorted(map(str, of_outcome)))
        return [
            f"The averaged rows are chosen by {names}, of which the outcome {schema.outcome} "
            f"is made. If {moved.name} affects that, the estimate is not the effect in those "
            "rows. Choose them by controls."
        ]
    if of_outcome or (sample and _cuts_outcome(schema, sample, plan, rows.table)):
        return [
            f"The averaged rows are chosen by the outcome {schema.outcome}, which "
            f"{moved.name} affects, so the estimate is not the effect in those rows. Choose "
            "them by controls."
        ]
    if schema.treatment is None:
        return []
    named = choosers & _read_by(schema, [schema.treatment])
    if not named and not _fixes_regressor(schema.treatment, plan, rows):
        return []
    regressor = schema.names[schema.treatment]
    return [
        f"The averaged rows are chosen by {regressor}, which {moved.name} affects, so the "
        f"estimate is not the effect for those with that value of {regressor}. For the "
        f"treated compliers, average among the rows with {plan.changes[0].names[0]}."
    ]


def _fixes_regressor(column: int, plan: CounterfactualPlan, rows: TableRows) -> bool:
    """Return True if a subgroup has one value of the regressor, and its arms have more."""
    regressor = as_dense(rows.exog[:, [column]])[:, 0]
    instrument = codes_of(rows.table, plan.moved.name)
    codes = plan.groups.codes(rows.table)[0]
    for level in range(len(plan.groups.levels)):
        own: Mask = codes == level
        in_its_arms = np.isin(instrument, instrument[own])
        is_large = own.sum() >= _LEAST_ROWS
        if is_large and not np.ptp(regressor[own]) and np.ptp(regressor[in_its_arms]):
            return True
    return False


def about_values(plan: CounterfactualPlan, table: Table) -> list[str]:
    """Return a warning if ``values`` are outside the variable's range."""
    name = plan.moved.name
    if not is_numeric(column := plain(table.raw(name))):
        return []
    low = column.min()
    high = column.max()
    ends = [float(end.iloc[0]) for change in plan.changes for end in change.values]
    return [
        f"values has {end:g}, but {name} only ranges from {low:.4g} to {high:.4g}. Choose "
        "values within that."
        for end in ends
        if not low <= end <= high
    ]
