"""Lava's own effect, always with two guards against dense confounding."""

import contextlib
from dataclasses import replace

from lavareg._numerics.effects.covariance import Covariance
from lavareg._numerics.effects.covariances.jackknife import Jackknife
from lavareg._numerics.effects.guards import gls, two_guards
from lavareg._numerics.effects.methods.adaptive import adapted
from lavareg._numerics.effects.selection import dense_part, select
from lavareg._numerics.effects.target import (
    NotIdentifiedError,
    SaturatedError,
    Target,
    Weighting,
)
from lavareg._numerics.rows.source import Source
from lavareg._numerics.tuning.settings import Settings


class Guarded:
    """GLS on the target, the selected controls and two guards."""

    covariance: Covariance = Jackknife()
    is_random = True
    assumes = (
        "The lava method allows for a few large confounders and many small ones. "
        "Simulation supports its intervals; no theorem does."
    )

    def weigh(self, source: Source, target: Target, settings: Settings) -> Weighting:
        selected = select(target, settings)
        fit, wide = gls(target, selected, two_guards(target.outcome)), False
        # Widths go as the weights' lengths, and none is below that of least squares.
        quarter, basis = fit.weights @ fit.weights / 4, target.selected_basis(selected)
        left = target.d - basis @ (target.d @ basis)
        if quarter * (left @ left) > 1:
            with contextlib.suppress(NotIdentifiedError, SaturatedError):
                other = adapted(target, selected).weights
                wide = bool(other @ other < quarter)
        return replace(
            fit, dense_share=dense_part(target, selected).share, needlessly_wide=wide
        )
