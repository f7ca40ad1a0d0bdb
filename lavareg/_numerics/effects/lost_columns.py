"""Find the controls that are taken for rounding error.

What the other columns leave of a 32-bit column counts as zero if rounding could explain it.
That is right for a total beside its parts, and wrong for a year's cube that was stored in 32
bits. The data cannot tell which it is.
"""

from dataclasses import replace

import numpy as np

from lavareg._numerics.columns import ColumnRoles
from lavareg._numerics.reduction import reduce
from lavareg._numerics.rows.sufficient_stats import SufficientStats
from lavareg._types import Ints


def lost_to_rounding(stats: SufficientStats, roles: ColumnRoles) -> Ints:
    """Return the columns that earlier ones explain within rounding error, but not exactly.

    Those that the constant and fixed effects alone explain are not among them.
    """
    none = np.zeros(0, int)
    regressors = np.union1d(roles.penalized, roles.unpenalized)
    if roles.rounding is None or stats.nobs <= len(regressors):
        return none

    # Comparing the ranks is much faster than taking the columns one by one.
    together = ColumnRoles(
        penalized=regressors,
        unpenalized=none,
        intercept=roles.intercept,
        standardize=True,
        rounding=roles.rounding,
    )
    problem = reduce(stats, together)
    varying = problem.scaling.penalized
    rank = len(problem.eigenvalues)
    if rank == len(varying):
        return none
    as_exact = replace(together, penalized=varying, rounding=None)
    if rank == len(reduce(stats, as_exact).eigenvalues):
        return none

    in_order = replace(together, penalized=none, unpenalized=varying)
    within_rounding = reduce(stats, in_order).scaling.collinear
    exactly = reduce(stats, replace(in_order, rounding=None)).scaling.collinear
    return np.setdiff1d(within_rounding, exactly)
