"""Post-double-selection (Belloni, Chernozhukov and Hansen 2014), with hdm's defaults."""

from functools import partial

import numpy as np
from scipy.special import ndtri

from lavareg._numerics.effects.covariance import Covariance
from lavareg._numerics.effects.covariances.hdm import AsInHdm
from lavareg._numerics.effects.target import Target, Weighting
from lavareg._numerics.lasso.solver import Lasso, Limits
from lavareg._numerics.reduction import Reduced
from lavareg._numerics.rows.source import Block, Source
from lavareg._numerics.threads import one_thread
from lavareg._numerics.tuning.settings import Settings
from lavareg._types import Floats, Ints

_ROUNDS = 15
_STARTING_COLUMNS = 5


class DoubleSelection:
    """Least squares on the target and the controls that predict it or the outcome."""

    covariance: Covariance = AsInHdm()
    is_random = False
    assumes = (
        "Double selection assumes that few controls matter. With many small "
        "confounders its intervals can miss badly; method='lava' allows for them."
    )

    def weigh(self, source: Source, target: Target, settings: Settings) -> Weighting:
        selected = np.union1d(
            rigorous_lasso(source, target.outcome, -1, settings.limits),
            rigorous_lasso(source, target.treatment, target.column, settings.limits),
        )
        basis = target.selected_basis(selected)
        left = target.d - basis @ (basis.T @ target.d)
        hat_root = np.column_stack([basis, left / np.linalg.norm(left)])
        return Weighting(target, selected, left / (left @ left), hat_root)


def rigorous_lasso(
    source: Source, problem: Reduced, response: int, limits: Limits
) -> Ints:
    """Run the lasso with loadings from the residuals, until they settle."""
    nobs, columns = problem.nobs, problem.columns
    if not len(columns) or problem.total == 0:
        return np.zeros(0, int)
    penalty = -2.2 * ndtri(0.1 / np.log(nobs) / (2 * len(columns))) / np.sqrt(nobs)
    norms = np.linalg.norm(columns, axis=1)
    correlations = np.abs(columns @ problem.target) / norms
    support = np.argsort(-correlations, kind="stable")[:_STARTING_COLUMNS]
    values = _least_squares(problem, support)[0]
    spread = np.sqrt(problem.total)
    least = 1e-6 * spread  # An exact fit leaves no residual to load on.
    for round_ in range(_ROUNDS):
        summand = partial(_squared_scores, problem, response, support, values)
        loadings = np.maximum(
            np.sqrt(source.total(summand, clustered=True) / nobs), least * norms
        )
        with one_thread():
            ones = np.ones_like(problem.target)
            loadings *= problem.scaling.factors
            lasso = Lasso(columns / loadings[:, None], problem.target, ones, limits)
            (stretch,) = lasso.path([penalty / 2 if round_ == 0 else penalty])
            support = next(stretch.solutions()).support
        if not len(support):
            break
        previous, (values, spread) = spread, _least_squares(problem, support)
        if abs(spread - previous) < 1e-5 * previous or spread < least:
            break
    return support


def _least_squares(problem: Reduced, support: Ints) -> tuple[Floats, float]:
    """Return the coefficients on some columns, and the spread of the residual."""
    norms = np.linalg.norm(problem.columns[support], axis=1)
    chosen = problem.columns[support].T / norms
    values = np.linalg.lstsq(chosen, problem.target, rcond=1e-10)[0]
    left = problem.target - chosen @ values
    return values / norms, float(np.sqrt(left @ left + problem.rest))


def _squared_scores(
    problem: Reduced, response: int, support: Ints, values: Floats, block: Block
) -> Floats:
    rows = problem.scaling.partial_out(block.rows)
    working = problem.scaling.working_columns(rows)
    scores = block.scores(working, rows[:, response] - working[:, support] @ values)
    return np.einsum("ij,ij->j", scores, scores)
