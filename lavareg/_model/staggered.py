"""Staggered adoption: whether a regression with cohort-by-period effects is what it seems.

With unit and period effects, and an effect for each cohort and period, the average on the
treated is the imputation estimator of Borusyak, Jaravel and Spiess (2024). That needs the units
of a cohort to share their periods (Wooldridge 2025). Otherwise treated rows help to estimate
the unit effects, and effects that differ within a cohort bias the average.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from lavareg._data.counterfactuals import MovedDesign
from lavareg._data.formula.design import Variable
from lavareg._data.formula.variables import evaluate_all
from lavareg._data.from_formula import encode_levels
from lavareg._data.sample import Sample, Schema
from lavareg._data.tables.table import Table
from lavareg._model.estimand_checks import cells_of
from lavareg._numerics.columns import ColumnRoles
from lavareg._numerics.reduction import reduce
from lavareg._numerics.rows.fixed_effects import components, is_nested, renumber
from lavareg._numerics.rows.in_memory import Rows
from lavareg._types import Floats, Ints, Mask

# Units whose shares of weight by period differ by less have the same.
_SAME_SHARES = 1e-9
# Units and periods with dummies are sought among so many factors, those with most levels.
_MOST_FACTORS = 4


class Factor(NamedTuple):
    """A categorical variable, whose ``codes`` are positions in its ``levels``."""

    name: str
    levels: Sequence[Any]
    codes: Ints

    @classmethod
    def of(cls, variable: Variable, table: Table) -> "Factor":
        """Evaluate a categorical variable of the formula."""
        values = evaluate_all([variable.expression], table, [variable.kind])
        (codes,) = encode_levels([variable], values)
        return cls(
            variable.expression.code, variable.levels or [], np.asarray(codes, int)
        )

    @classmethod
    def absorbed(cls, schema: Schema, sample: Sample) -> list["Factor"]:
        """List the fixed effects."""
        return [
            cls(effect.name, effect.levels, codes)
            for effect, codes in zip(
                schema.fixed_effects, sample.fixed_effects, strict=True
            )
        ]


class Cohorts(NamedTuple):
    """Each row's unit and period, its cohort, and its cell, which has an effect of its own."""

    units: Factor
    periods: Factor
    cohorts: Ints
    cells: Ints

    @classmethod
    def find(
        cls,
        schema: Schema,
        sample: Sample,
        moved: MovedDesign,
        table: Table,
        treated: Mask,
    ) -> list["Cohorts"]:
        """Find each term that gives cohorts of units their own effects by period.

        Its cells change within a unit's treated rows, and the cohort and the period determine
        the treatment. That does not depend on how the cells are coded.
        """
        if schema.design is None or moved.design is None:
            return []
        categorical = {
            each.expression.code: each
            for each in schema.design.variables
            if each.levels is not None and moved.name not in each.expression.columns
        }
        interacted = [
            [categorical[code] for code in term if code in categorical]
            for term, _ in moved.design.terms
        ]
        if not any(interacted):
            return []
        with_dummies = [
            categorical[term[0]]
            for term, _ in schema.design.terms
            if len(term) == 1 and term[0] in categorical
        ]
        with_dummies.sort(key=lambda each: len(each.levels or ()), reverse=True)
        effects = Factor.absorbed(schema, sample)
        effects += [Factor.of(each, table) for each in with_dummies[:_MOST_FACTORS]]
        treatment = treated.astype(int)
        found = []
        for units, periods in permutations(effects, 2):
            if not is_nested(cells_of([units.codes, periods.codes]), treatment):
                continue
            for variables in filter(None, interacted):
                cells = cells_of([Factor.of(each, table).codes for each in variables])
                if is_nested(units.codes[treated], cells[treated]):
                    continue
                cohorts = _cohorts_of(units.codes, cells, treated)
                if is_nested(cells_of([cohorts, periods.codes]), treatment):
                    found.append(cls(units, periods, cohorts, cells))
        return found

    def is_balanced(self, weights: Floats, treated: Mask) -> bool:
        """Return True if a treated cohort's units all have the same weights by period."""
        # Periods may differ by region, and cells by a trait that changes, in a balanced panel.
        return any(
            self._have_same_shares(codes, weights, treated)
            for codes in (self.periods.codes, self.cells)
        )

    def _have_same_shares(self, codes: Ints, weights: Floats, treated: Mask) -> bool:
        """Return True if a treated cohort's units have the same share of weight by code."""
        # Different shares almost never give the same mean of arbitrary numbers.
        arbitrary = np.cos(codes)
        units, _ = renumber(self.units.codes)
        means = np.bincount(units, weights * arbitrary) / np.bincount(units, weights)
        of_cohort = np.zeros(self.cohorts.max() + 1)
        of_cohort[self.cohorts] = means[units]
        differences = np.abs(means[units] - of_cohort[self.cohorts])
        return bool(differences[treated].max() < _SAME_SHARES)


def _cohorts_of(units: Ints, cells: Ints, treated: Mask) -> Ints:
    """Code each row's cohort: the units that share treated cells, or the never treated."""
    count, labels = components(units[treated], cells[treated])
    of_unit = np.full(units.max() + 1, count)
    of_unit[units[treated]] = labels[units[treated]]
    return of_unit[units]


def imputed_effects(rows: Rows, roles: ColumnRoles, untreated: Mask) -> Floats | None:
    """Return each row's outcome less its prediction by least squares on the untreated rows.

    ``roles`` lists the controls. The result is None if those rows cannot identify them, and
    NaN in a row whose level of some fixed effect they lack.
    """
    at = np.flatnonzero(untreated)
    renumbered = [renumber(each[at]) for each in rows.fixed_effects]
    codes = [code for code, _ in renumbered]
    levels = [seen for _, seen in renumbered]
    subset = replace(
        rows,
        exog=rows.exog[at],
        endog=rows.endog[at],
        weights=None if rows.weights is None else rows.weights[at],
        clusters=None,
        fixed_effects=codes,
        drop_thin=False,
    )
    problem = reduce(subset.whole().stats, roles.with_unpenalized(roles.penalized))
    if problem.df_resid < 1:
        return None
    params = problem.scaling.params(np.zeros(0))
    effects = rows.endog - rows.exog @ params
    for code, seen, values in zip(
        rows.fixed_effects, levels, subset.fixed_effect_values(params), strict=True
    ):
        by_level = np.full(code.max() + 1, np.nan)
        by_level[seen] = values
        effects -= by_level[code]
    return effects
