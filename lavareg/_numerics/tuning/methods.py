"""What a tuning method returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
from scipy.optimize import brentq

from lavareg._numerics.columns import ColumnRoles
from lavareg._numerics.lava import Fit, ProfiledLava, risk_estimate
from lavareg._numerics.reduction import ReducedProblem, reduce_sample
from lavareg._numerics.rows.source import Source, Split
from lavareg._numerics.rows.sufficient_stats import SufficientStats
from lavareg._numerics.smoother import Smoother
from lavareg._numerics.threads import one_thread
from lavareg._numerics.tuning.noise import PenaltyRules, restricted_likelihood
from lavareg._numerics.tuning.prediction_error import cross_validate
from lavareg._numerics.tuning.search import (
    Criterion,
    Path,
    Search,
    Settings,
    lambda1_grid,
    lambda2_grid,
)
from lavareg._progress import Tracker
from lavareg._types import Floats


@dataclass(frozen=True)
class Estimate:
    """The chosen fit and how it was reached.

    ``edges`` lists pairs such as ``("lambda2", "smallest")``: the ends of a grid at
    which the choice lies, unless they are the lasso or the ridge limit. An
    average also has each working column's ``inclusion``, and its ``smoother``.
    """

    stats: SufficientStats
    problem: ReducedProblem
    fit: Fit
    sigma: float
    lambda1_plugin: float
    sure: float
    table: Callable[[], dict[str, Floats]]
    search_violation: float
    folds: int
    edges: tuple[tuple[str, str], ...]
    inclusion: Floats | None = None
    smoother: Smoother | None = None

    def has_constant(self) -> bool:
        """Say whether the model has a constant, if only as the sum of other columns."""
        return self.problem.has_constant(self.stats)

    def rsquared(self, *, within: bool = False) -> float:
        """Return the share of variance explained, overall or net of fixed effects."""
        stats = self.stats
        if self.problem.mean_square == 0 and not len(self.problem.scaling.unpenalized):
            return float(
                not within
                and stats.fixed_effects_ss is not None
                and stats.fixed_effects_ss[-1] > 0
            )
        variance = stats.variance(-1, stats.mean * self.has_constant(), within=within)
        return float(1 - self.fit.mse / variance) if variance > 0 else 0.0

    def converged(self, tol: float) -> bool:
        """Apply the tolerance, which an exact fit may push below rounding error."""
        fit, problem = self.fit, self.problem
        if fit.violation <= tol or not problem.is_exact:
            return bool(fit.violation <= tol)
        size = np.sqrt(problem.mean_square * problem.eigenvalues[0])
        return bool(fit.violation * fit.lambda1 <= 1e-13 * size)


# Above this, the problem of all rows makes room for those of the folds, and is built again.
_MOST_KEPT_CELLS = 2**24


class Method:
    """Search both grids for the least of a criterion that prices degrees of freedom.

    ``uses_folds`` and ``searches_lambda1`` say whether the arguments ``cv`` and
    ``lambda1_min_ratio`` have an effect. ``label_given_lambda1`` is what reports call
    the method if a given ``lambda1`` makes it another. One that ``averages`` takes
    interactions net of their margins and no ``refit``, and bounds its predictions.
    ``unfit_for_glm`` says why logit and Poisson models refuse it, if they do.
    """

    criterion_label: ClassVar[str] = "SURE"
    uses_folds: ClassVar[bool] = False
    searches_lambda1: ClassVar[bool] = True
    averages: ClassVar[bool] = False
    label_given_lambda1: ClassVar[str | None] = None
    unfit_for_glm: ClassVar[str | None] = None

    def lambda2s(self, rules: PenaltyRules) -> list[float]:
        """List the values of ``lambda2`` to try."""
        given = rules.settings.lambda2
        grid = lambda2_grid(rules.problem.eigenvalues) if given is None else given
        return grid.tolist()

    def paths(
        self, rules: PenaltyRules, lambda2s: list[float], track: Tracker
    ) -> list[Path]:
        """List the values of ``lambda1`` to try, where the user gave none."""
        ratio = rules.settings.lambda1_min_ratio
        return [
            (lambda2, lambda1_grid(rules.problem, lambda2, rules.sigma, ratio))
            for lambda2 in lambda2s
        ]

    def df_penalty(self, nobs: int) -> float:
        """Return what a degree of freedom costs, in noise variances over n."""
        return 2.0

    def scores(
        self, search: Search, split: Split, roles: ColumnRoles, refit: str | None
    ) -> Criterion:
        """Judge every pair."""
        fits, nobs = search.fits, search.problem.nobs
        risk = risk_estimate(
            fits.mse, fits.df, search.sigma, nobs, self.df_penalty(nobs)
        )
        return Criterion(risk, float(fits.violation.max()))

    def margin(self, scores: Criterion) -> float:
        """Return how much worse than the best a simpler fit may score."""
        return 0.0

    def path_problem(
        self, source: Source, roles: ColumnRoles, table: dict[str, Floats]
    ) -> ReducedProblem:
        """Return the problem to which the penalties that it reports refer."""
        return reduce_sample(source.whole(), roles)

    def estimate(
        self, source: Source, roles: ColumnRoles, settings: Settings, track: Tracker
    ) -> Estimate:
        """Choose the penalties that were not given, and fit."""
        if self.uses_folds:
            split = source.split(settings.folds, settings.seed)
        else:
            split = Split(source.whole(), 0, iter(()))
        reduce = partial(reduce_sample, split.whole, roles)
        problem = reduce()
        problem.require_enough_rows()
        given = settings.lambda1, settings.lambda2
        if any(grid is not None and grid[-1] == 0 for grid in given):
            problem.require_full_rank()

        rules = None
        if len(problem.eigenvalues) and problem.mean_square > 0:
            rules = PenaltyRules(source, problem, settings)
            sigma, lambda2s = rules.sigma, self.lambda2s(rules)
            if settings.lambda1 is None:
                paths = self.paths(rules, lambda2s, track)
            else:
                paths = [(lambda2, settings.lambda1) for lambda2 in lambda2s]
        else:
            sigma, paths = _with_nothing_to_tune(problem, settings)

        search = Search(reduce, paths, sigma, settings.solver, track)
        is_large = rules is not None and problem.Rt.size > _MOST_KEPT_CELLS
        if makes_room := self.uses_folds and is_large:
            del problem, rules
        scores = self.scores(search, split, roles, settings.refit)
        problem = search.problem
        if makes_room:
            rules = PenaltyRules(source, problem, replace(settings, sigma=float(sigma)))
        lambda1, lambda2 = search.choose(scores.criterion, self.margin(scores))
        fit = ProfiledLava(problem, lambda2, settings.solver).fit(
            lambda1, settings.refit
        )
        sure = risk_estimate(fit.mse, fit.df, sigma, problem.nobs)
        return Estimate(
            stats=split.whole.stats,
            problem=problem,
            fit=fit,
            sigma=sigma,
            lambda1_plugin=0.0 if rules is None else rules.plugin(lambda2),
            sure=np.nan if settings.refit else float(sure),
            table=partial(search.table, scores),
            search_violation=scores.violation,
            folds=split.count,
            edges=grid_edges(lambda1, lambda2, fit.sparse, dict(paths)),
        )


def _with_nothing_to_tune(
    problem: ReducedProblem, settings: Settings
) -> tuple[float, list[Path]]:
    """Handle least squares and a constant outcome, where all penalties fit alike."""
    sigma = np.sqrt(
        problem.nobs * problem.mean_square / (problem.nobs - problem.unpenalized_rank)
    )
    lambda1, lambda2 = (
        np.array([np.inf]) if given is None else given[:1]
        for given in (settings.lambda1, settings.lambda2)
    )
    known = settings.sigma if isinstance(settings.sigma, float) else sigma
    return float(known), [(float(lambda2[0]), lambda1)]


def grid_edges(
    lambda1: float, lambda2: float, sparse: Floats, paths: dict[float, Floats]
) -> tuple[tuple[str, str], ...]:
    """List the ends of grids at which a choice lies, unless they are natural limits."""
    at_limit = {"lambda1": not sparse.any(), "lambda2": np.isinf(lambda2)}
    edges = []
    for name, value, grid in (
        ("lambda1", lambda1, paths[lambda2]),
        ("lambda2", lambda2, list(paths)),
    ):
        if len(grid) > 1 and value == grid[0] and not at_limit[name]:
            edges.append((name, "largest"))
        elif len(grid) > 1 and value == grid[-1] and value > 0:
            edges.append((name, "smallest"))
    return tuple(edges)


class Sure(Method):
    """The search as it stands, at a price of two for a degree of freedom."""


class Bic(Method):
    """SURE with ``log n`` in place of two."""

    criterion_label = "BIC, on the scale of SURE"

    def df_penalty(self, nobs: int) -> float:
        return np.log(nobs)


class CrossValidation(Method):
    """The least held-out error."""

    criterion_label = "held-out mean squared error"
    uses_folds = True
    scores = staticmethod(cross_validate)


class OneStandardError(CrossValidation):
    """The simplest fit within one standard error of the best."""

    unfit_for_glm = (
        "it needs the held-out error of every pair, and each costs a fit a fold"
    )

    def margin(self, scores: Criterion) -> float:
        assert scores.standard_error is not None
        return scores.standard_error[scores.criterion.argmin()]


class Plugin(Method):
    """One ``lambda1`` for each ``lambda2``, set by a rule."""

    searches_lambda1 = False
    label_given_lambda1: ClassVar[str | None] = "sure"

    def lambda1(self, rules: PenaltyRules, lambda2: float) -> float:
        """Apply the rule."""
        return rules.plugin(lambda2)

    def paths(
        self, rules: PenaltyRules, lambda2s: list[float], track: Tracker
    ) -> list[Path]:
        if rules.settings.score != "iid":
            rules.robust(lambda2s)
        # Data without noise must not turn the rule into a zero penalty.
        least = 1e-14 * np.sqrt(rules.problem.mean_square)
        return [
            (lambda2, np.array([max(self.lambda1(rules, lambda2), least)]))
            for lambda2 in track(lambda2s, len(lambda2s), "Simulating the score")
        ]


class Reml(Plugin):
    """The plug-in rule, with the dense part counted as noise."""

    label_given_lambda1 = None
    unfit_for_glm = (
        "its normal likelihood fits working residuals badly, and it predicted worse"
    )

    def lambda2s(self, rules: PenaltyRules) -> list[float]:
        problem, given = rules.problem, rules.settings.lambda2
        if given is None:
            return [rules.reml.lambda2]
        if len(given) == 1:
            return given.tolist()
        positive, selected = given[given > 0], problem.Rt[rules.reml.support].T
        deviance = restricted_likelihood(problem, selected, positive)[0]
        return [float(positive[deviance.argmin()])]

    def lambda1(self, rules: PenaltyRules, lambda2: float) -> float:
        if rules.settings.score != "iid":
            return rules.plugin(lambda2)
        return rules.settings.c * rules.sigma * rules.simulator.marginal(lambda2)


_LEAST_RATIO = 1e-6


class Root(Plugin):
    """A rule for ``lambda1`` that needs no noise level."""

    unfit_for_glm = "it is defined for squared error, whose noise level it does without"

    def lambda1(self, rules: PenaltyRules, lambda2: float) -> float:
        if rules.settings.score == "iid":
            quantile = rules.simulator.pivotal(lambda2)
        else:
            score, spread = rules.robust([lambda2])[0]
            quantile = score / (2 * spread) if spread else 0.0
        profile = ProfiledLava(rules.problem, lambda2, rules.settings.solver)
        return _equivalent_lambda1(profile, rules.settings.c * quantile)


@one_thread()
def _equivalent_lambda1(profile: ProfiledLava, penalty: float) -> float:
    """Find the ``lambda1`` at which lava minimises ``sqrt(loss) + penalty * |x|_1``.

    It is the fixed point of ``lambda1 = 2 * penalty * sqrt(loss)``. The equation is
    piecewise linear in the square of ``lambda1``, so the search ends in a few steps.
    """

    def excess(square: float) -> float:
        loss = profile.transformed_mse(profile.solve(np.sqrt(square)))
        return 4 * penalty**2 * loss - square

    high = 4 * penalty**2 * profile.transformed_mse(profile.solve(np.inf))
    if high >= profile.lambda1_max**2:
        return float(np.sqrt(high))
    least = _LEAST_RATIO**2 * high
    while excess(high / 2) < 0:
        high /= 2
        if high < least:
            return float(np.sqrt(high))  # The fit interpolates.
    return float(np.sqrt(brentq(excess, high / 2, high, xtol=1e-13 * high)))
