"""Staggered adoption: whether a regression with cohort-by-period effects is what it seems.

With unit and period effects, and an effect for each cohort and period, the average on the
treated is the imputation estimator of Borusyak, Jaravel and Spiess (2024). That needs the units
of a cohort to share their periods (Wooldridge 2025). Otherwise treated rows help to estimate
the unit effects, and effects that differ within a cohort bias the average.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lavareg._data.counterfactuals import MovedDesign
from lavareg._data.sample import Sample
from lavareg._data.tables.table import Table
from lavareg._model.estimand_checks import cells_of, codes_of
from lavareg._numerics.columns import ColumnRoles
from lavareg._numerics.reduction import reduce
from lavareg._numerics.rows.fixed_effects import is_nested, renumber
from lavareg._numerics.rows.in_memory import Rows
from lavareg._types import Floats, Ints, Mask

# Units whose shares of weight by period differ by less have the same.
_SAME_SHARES = 1e-9


class Cohorts(NamedTuple):
    """Each row's unit, which is a fixed effect's level, its cohort, and its cohort's period."""

    units: Ints
    cohorts: Ints
    cells: Ints

    @classmethod
    def find(cls, moved: MovedDesign, sample: Sample, table: Table) -> list["Cohorts"]:
        """Find each term that crosses a factor fixed within units with one that varies."""
        if moved.design is None or not sample.fixed_effects:
            return []
        factors = {
            each.expression.code: each.expression.columns
            for each in moved.design.variables
            if each.levels is not None and moved.name not in each.expression.columns
        }
        found = []
        for term, _ in moved.design.terms:
            names = {name for code in term for name in factors.get(code, ())}
            codes = [codes_of(table, name) for name in names] if len(names) > 1 else []
            for units in sample.fixed_effects:
                fixed = [each for each in codes if is_nested(units, each)]
                if 0 < len(fixed) < len(codes):
                    found.append(cls(units, cells_of(fixed), cells_of(codes)))
        return found

    def is_balanced(self, weights: Floats, treated: Mask) -> bool:
        """Return True if a treated cohort's units all have the same weights by period."""
        # Different shares almost never give the same mean of arbitrary numbers.
        arbitrary = np.cos(self.cells)
        means = np.bincount(self.units, weights * arbitrary) / np.bincount(
            self.units, weights
        )
        of_cohort = np.zeros(self.cohorts.max() + 1)
        of_cohort[self.cohorts] = means[self.units]
        differences = np.abs(means[self.units] - of_cohort[self.cohorts])
        return bool(differences[treated].max() < _SAME_SHARES)


def imputed_effects(rows: Rows, roles: ColumnRoles, untreated: Mask) -> Floats | None:
    """Return each row's outcome less its prediction by least squares on the untreated rows.

    ``roles`` lists the controls. The result is None if those rows cannot identify them, and
    NaN in a row whose level of some fixed effect they lack.
    """
    at = np.flatnonzero(untreated)
    codes, levels = zip(
        *(renumber(each[at]) for each in rows.fixed_effects), strict=True
    )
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
