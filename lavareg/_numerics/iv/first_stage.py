"""The first stage for many instruments: the joint refit that best predicts rows left out."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtri

from lavareg._numerics.effects.weights import reml_support
from lavareg._numerics.lasso import SolverOptions
from lavareg._numerics.lava import ProfiledLava, active_hat_root
from lavareg._numerics.reduction import ReducedProblem
from lavareg._numerics.rows.source import RowChunk, Source
from lavareg._numerics.smoother import free_hat, left_out, leverages
from lavareg._numerics.tuning import noise
from lavareg._numerics.tuning.prediction_error import is_tall
from lavareg._numerics.tuning.score import ScoreSimulator
from lavareg._numerics.tuning.search import Settings, finite_lambda2_grid
from lavareg._types import Floats, Ints

_LAMBDA2_A_DECADE = 2
# The chance that any instrument of pure noise is confirmed.
_FALSE_ALARMS = 0.01


@dataclass(frozen=True)
class Stage:
    """Least squares on a support, with ridge on the other columns.

    In the singular basis its hat matrix is ``diag(1 - shrinkage) + active @ active.T``.
    """

    problem: ReducedProblem
    support: Ints
    lambda2: float
    shrinkage: Floats
    active: Floats

    @classmethod
    def of(cls, problem: ReducedProblem, support: Ints, lambda2: float) -> "Stage":
        """Fit at a support and a penalty."""
        shrinkage = problem.k_eigenvalues(lambda2)
        active = active_hat_root(problem, support, shrinkage)
        return cls(problem, support, lambda2, shrinkage, active)

    @property
    def fitted(self) -> Floats:
        """The fitted values in the singular basis."""
        target = self.problem.Uty
        return (1 - self.shrinkage) * target + self.active @ (target @ self.active)

    @property
    def df(self) -> float:
        """The trace of the hat matrix."""
        return float((1 - self.shrinkage).sum() + np.square(self.active).sum())

    def hat_rows(self, basis: Floats) -> Floats:
        """Return rows of a root of the hat matrix, given those of ``U``."""
        if np.isinf(self.lambda2):
            return basis @ self.active
        return np.hstack([basis * np.sqrt(1 - self.shrinkage), basis @ self.active])

    def parts(self) -> tuple[Floats, Floats]:
        """Return the sparse and the dense coefficients, on the working scale."""
        problem, root = self.problem, np.sqrt(self.shrinkage)
        sparse, chosen = np.zeros(len(problem.Rt)), problem.Rt[self.support]
        values = np.linalg.lstsq((chosen * root).T, root * problem.Uty, rcond=1e-10)[0]
        profile = ProfiledLava(problem, self.lambda2, SolverOptions())
        dense = profile.ridge_step(profile.sparse_residual(self.support, values))
        sparse[self.support], dense[self.support] = values, 0.0
        return sparse, dense


def choose(
    source: Source,
    problem: ReducedProblem,
    treatment: int,
    may_be_empty: bool,
    settings: Settings,
) -> Stage:
    """Compare two supports over a grid of ``lambda2``."""
    if not len(problem.eigenvalues) or problem.mean_square == 0:
        return Stage.of(problem, np.zeros(0, int), np.inf)
    simulator = ScoreSimulator(problem, settings.alpha, settings.draws, settings.seed)
    by_reml = reml_support(problem, simulator, settings)
    by_lasso = noise.iterated_lasso(
        problem, simulator, settings.c, settings.solver
    ).support
    supports = {tuple(np.sort(each)) for each in (by_reml, by_lasso)}
    supports = {
        tuple(_confirmed(source, problem, treatment, np.array(each, int)))
        for each in supports
    }
    grid = [
        np.inf,
        *finite_lambda2_grid(problem.eigenvalues, _LAMBDA2_A_DECADE, margin=30),
    ]
    stages = [
        Stage.of(problem, np.array(support, int), lambda2)
        for support in sorted(supports, key=lambda each: (len(each), each))
        for lambda2 in grid
        if support or may_be_empty or np.isfinite(lambda2)
    ]
    errors = source.sum_over_chunks(
        partial(
            _first_order_errors if is_tall(problem) else _errors, stages, treatment
        ),
        clustered=True,
        hat=not is_tall(problem),
    )
    return stages[int(np.argmax(errors <= errors.min() * (1 + 1e-10)))]


def passing_t_squared(problem: ReducedProblem) -> float:
    """Return the squared t statistic that an instrument must pass to escape shrinkage."""
    return float(ndtri(_FALSE_ALARMS / (2 * max(1, len(problem.Rt)))) ** 2)


def _confirmed(
    source: Source, problem: ReducedProblem, treatment: int, support: Ints
) -> Ints:
    """Keep the columns that stand out under robust errors too.

    The jackknife cannot undo the choice of a column that only noise favoured.
    """
    if not len(support):
        return support
    chosen = problem.Rt[support]
    inverse = np.linalg.pinv(chosen @ chosen.T, 1e-12, hermitian=True)
    values = inverse @ (chosen @ problem.Uty)
    function = partial(_squared_scores, problem, treatment, support, inverse, values)
    variances = (
        source.sum_over_chunks(function, clustered=True, hat=not is_tall(problem))
        / problem.nobs**2
    )
    return support[values**2 > passing_t_squared(problem) * variances]


def _squared_scores(
    problem: ReducedProblem,
    treatment: int,
    support: Ints,
    inverse: Floats,
    values: Floats,
    chunk: RowChunk,
) -> Floats:
    scaling = problem.scaling
    rows = scaling.partial_out(chunk.rows)
    chosen = rows[:, scaling.penalized[support]] / scaling.scale[support]
    influence, residual = chosen @ inverse, rows[:, treatment] - chosen @ values
    if not is_tall(problem):
        root = np.linalg.cholesky(
            inverse + 1e-14 * np.eye(len(inverse)) * inverse.trace()
        )
        hat = np.hstack(
            [free_hat(problem, chunk.rows), chosen @ root / np.sqrt(problem.nobs)]
        )
        residual = left_out(chunk, hat, residual)
    return np.square(chunk.cluster_sums(influence, residual)).sum(axis=0)


def _first_order_errors(stages: list[Stage], treatment: int, chunk: RowChunk) -> Floats:
    """Where leverages are small, leaving a cluster out adds ``2 e' H_gg e`` to its squares."""
    problem = stages[0].problem
    scaling = problem.scaling
    rows = scaling.partial_out(chunk.rows)
    columns, turn = scaling.standardized(rows), problem.Rt / problem.eigenvalues
    residuals = (
        rows[:, treatment]
        - np.array([turn @ each.fitted for each in stages]) @ columns.T
    )
    errors, columns = np.square(residuals).sum(axis=1), np.ascontiguousarray(columns)
    for at, (stage, residual) in enumerate(zip(stages, residuals, strict=True)):
        if chunk.indptr is None:  # Each row is given the mean leverage.
            errors[at] *= 1 + 2 * stage.df / problem.nobs
        else:
            scores = stage.hat_rows(chunk.cluster_sums(columns, residual) @ turn)
            errors[at] += 2 * np.square(scores).sum() / problem.nobs
    return errors


def _errors(stages: list[Stage], treatment: int, chunk: RowChunk) -> Floats:
    """Sum each stage's squared residuals. A row that it singles out is not predicted."""
    problem = stages[0].problem
    rows, root = problem.scaling.partial_out(chunk.rows), np.sqrt(problem.nobs)
    basis, free = problem.U_rows(rows) / root, free_hat(problem, chunk.rows)
    squares, leverage = basis**2, leverages(chunk, free)
    errors = []
    for stage in stages:
        residual = rows[:, treatment] - basis @ (root * stage.fitted)
        room = (
            1
            - leverage
            - squares @ (1 - stage.shrinkage)
            - np.square(basis @ stage.active).sum(axis=1)
        )
        if chunk.indptr is None:
            residual /= np.maximum(room, 1e-9)
        else:
            residual = left_out(
                chunk, np.hstack([free, stage.hat_rows(basis)]), residual
            )
        residual = np.where(room > 1e-9, residual, rows[:, treatment])
        errors.append(residual @ residual)
    return np.array(errors)
