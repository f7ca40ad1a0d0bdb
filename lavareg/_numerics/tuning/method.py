"""What a tuning method is. Each file of ``methods`` overrides the steps that differ."""

from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np

from lavareg._numerics.fit import Profile, risk_estimate
from lavareg._numerics.progress import Tracker
from lavareg._numerics.reduction import Reduced, reduce_part
from lavareg._numerics.rows.source import Source, Split
from lavareg._numerics.scaling import Layout
from lavareg._numerics.tuning import grids
from lavareg._numerics.tuning.estimate import Estimate
from lavareg._numerics.tuning.rules import Rules
from lavareg._numerics.tuning.search import Path, Scores, Search
from lavareg._numerics.tuning.settings import Settings
from lavareg._types import Floats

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

    def lambda2s(self, rules: Rules) -> list[float]:
        """List the values of ``lambda2`` to try."""
        given = rules.settings.lambda2
        grid = grids.lambda2_grid(rules.problem.spectrum) if given is None else given
        return grid.tolist()

    def paths(self, rules: Rules, lambda2s: list[float], track: Tracker) -> list[Path]:
        """List the values of ``lambda1`` to try, where the user gave none."""
        ratio = rules.settings.lambda1_min_ratio
        return [
            (lambda2, grids.lambda1_grid(rules.problem, lambda2, rules.sigma, ratio))
            for lambda2 in lambda2s
        ]

    def price(self, nobs: int) -> float:
        """Return what a degree of freedom costs, in noise variances over n."""
        return 2.0

    def scores(
        self, search: Search, split: Split, layout: Layout, refit: str | None
    ) -> Scores:
        """Judge every pair."""
        fits, nobs = search.fits, search.problem.nobs
        risk = risk_estimate(fits.mse, fits.df, search.sigma, nobs, self.price(nobs))
        return Scores(risk, float(fits.violation.max()))

    def margin(self, scores: Scores) -> float:
        """Return how much worse than the best a simpler fit may score."""
        return 0.0

    def path_problem(
        self, source: Source, layout: Layout, table: dict[str, Floats]
    ) -> Reduced:
        """Return the problem to which the penalties that it reports refer."""
        return reduce_part(source.whole(), layout)

    def estimate(
        self, source: Source, layout: Layout, settings: Settings, track: Tracker
    ) -> Estimate:
        """Choose the penalties that were not given, and fit."""
        if self.uses_folds:
            split = source.split(settings.folds, settings.seed)
        else:
            split = Split(source.whole(), 0, iter(()))
        reduce = partial(reduce_part, split.whole, layout)
        problem = reduce()
        problem.require_enough_rows()
        given = settings.lambda1, settings.lambda2
        if any(grid is not None and grid[-1] == 0 for grid in given):
            problem.require_full_rank()

        rules = None
        if len(problem.spectrum) and problem.total > 0:
            rules = Rules(source, problem, settings)
            sigma, lambda2s = rules.sigma, self.lambda2s(rules)
            if settings.lambda1 is None:
                paths = self.paths(rules, lambda2s, track)
            else:
                paths = [(lambda2, settings.lambda1) for lambda2 in lambda2s]
        else:
            sigma, paths = _with_nothing_to_tune(problem, settings)

        search = Search(reduce, paths, sigma, settings.limits, track)
        is_large = rules is not None and problem.columns.size > _MOST_KEPT_CELLS
        if makes_room := self.uses_folds and is_large:
            del problem, rules
        scores = self.scores(search, split, layout, settings.refit)
        problem = search.problem
        if makes_room:
            rules = Rules(source, problem, replace(settings, sigma=float(sigma)))
        lambda1, lambda2 = search.choose(scores.criterion, self.margin(scores))
        fit = Profile(problem, lambda2, settings.limits).fit(lambda1, settings.refit)
        sure = risk_estimate(fit.mse, fit.df, sigma, problem.nobs)
        return Estimate(
            factor=split.whole.factor,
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
    problem: Reduced, settings: Settings
) -> tuple[float, list[Path]]:
    """Handle least squares and a constant outcome, where all penalties fit alike."""
    sigma = np.sqrt(problem.nobs * problem.total / (problem.nobs - problem.rank))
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
