"""One guard where the target has little of a dense part, and three where it has more."""

from dataclasses import replace

import numpy as np

from lavareg._numerics.effects.covariance import Covariance
from lavareg._numerics.effects.covariances.jackknife import Jackknife
from lavareg._numerics.effects.guards import gls
from lavareg._numerics.effects.selection import (
    clearly_large,
    dense_part,
    select,
)
from lavareg._numerics.effects.stepwise import forward_stepwise
from lavareg._numerics.effects.target import Target, Weighting
from lavareg._numerics.rows.source import Source
from lavareg._numerics.tuning.settings import Settings
from lavareg._types import Ints

_MOST_SHARE = 0.2
_MOST_TOTAL_SHARE = 0.25
# The lowest of three guards, in median eigenvalues, and all three as multiples of it.
_LOWEST_GUARD = 0.1, 0.5
_GUARD_STEPS = 1, 5, 25


class Adaptive:
    """Pays for several guards only where the data ask for them."""

    covariance: Covariance = Jackknife()
    is_random = True
    assumes = (
        "The adaptive method allows for a few large confounders and many small ones. "
        "Simulation supports its intervals; no theorem does."
    )

    def weigh(self, source: Source, target: Target, settings: Settings) -> Weighting:
        return adapted(target, select(target, settings))


def adapted(target: Target, selected: Ints) -> Weighting:
    """Extend a selection, and fit with the guards that the target then needs."""
    # Correlated columns can hide a confounder from the lasso.
    selected = forward_stepwise([target.outcome, target.treatment], selected)
    dense, guards = dense_part(target, selected), []
    if len(target.outcome.spectrum):
        # A few modest controls can stand in for common factors, and so hide a dense part.
        cautious = dense_part(target, clearly_large(target, selected))
        guards = [dense.lambda2]
        if dense.share >= _MOST_SHARE or cautious.total_share >= _MOST_TOTAL_SHARE:
            median, least = (
                np.median(target.outcome.spectrum),
                min(dense.lambda2, cautious.lambda2),
            )
            lowest = median * np.clip(least / median / 4, *_LOWEST_GUARD)
            guards = [lowest * step for step in _GUARD_STEPS]
    return replace(gls(target, selected, guards), dense_share=dense.share)
