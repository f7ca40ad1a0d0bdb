"""Forward stepwise selection by GLS t statistics, with the dense part as a random effect."""

from collections.abc import Sequence

import numpy as np

from lavareg._numerics.reduction import Reduced
from lavareg._numerics.spectrum import column_basis
from lavareg._numerics.threads import one_thread
from lavareg._numerics.tuning import noise
from lavareg._types import Floats, Ints

_LEAST_T = 3.3


def forward_stepwise(problems: Sequence[Reduced], selected: Ints) -> Ints:
    """Add, one at a time, the control with the largest t statistic in any regression."""
    first = problems[0]
    problems = [each for each in problems if not each.is_exact]
    if not problems or not len(first.spectrum):
        return selected
    for _ in range(min(first.nobs // 10, first.nobs - first.rank - len(selected) - 5)):
        sizes = np.max([_t_statistics(each, selected) for each in problems], axis=0)
        # Rounding must not choose among identical columns.
        best = int(np.argmax(sizes >= sizes.max() * (1 - 1e-7)))
        if sizes[best] <= _LEAST_T:
            break
        selected = np.union1d(selected, [best])
    return selected


@one_thread()
def _t_statistics(problem: Reduced, selected: Ints) -> Floats:
    """Return the size of each control's GLS t statistic, were it added."""
    found = noise.reml_given(problem, selected)
    root = np.sqrt(problem.shrinkage(found.lambda2))
    basis = column_basis(problem.columns[selected].T * root[:, None])
    left = root * problem.target - basis @ ((root * problem.target) @ basis)
    whole = np.einsum("ij,ij,j->i", problem.columns, problem.columns, root**2)
    own = whole - np.square(problem.columns @ (basis * root[:, None])).sum(axis=1)
    variance = (left @ left + problem.rest) / (
        problem.nobs - problem.rank - basis.shape[1]
    )
    variance = max(variance, 1e-20 * problem.total)
    own = np.where(own > 1e-9 * whole, own, np.inf)
    return np.abs(problem.columns @ (root * left)) / np.sqrt(own * variance)
