"""Lava's own effect, always with two guards against dense confounding."""

import contextlib
from dataclasses import replace

import numpy as np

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
        fit = gls(target, selected, two_guards(target.outcome))
        fit = replace(fit, dense_share=dense_part(target, selected).share)
        # Variances go as the weights' squared lengths. The adaptive method's lies between
        # those of least squares on the selected controls and on all controls.
        variance, basis = fit.weights @ fit.weights, target.selected_basis(selected)
        left = target.d - basis @ (target.d @ basis)
        if variance * (left @ left) > 4 or variance * target.treatment.rest < 0.5:
            with contextlib.suppress(NotIdentifiedError, SaturatedError):
                other = adapted(target, selected).weights
                return replace(
                    fit,
                    adaptive_estimate=float(other @ target.y),
                    adaptive_width=float(np.sqrt(other @ other / variance)),
                )
        return fit
