"""The three steps of an effect in order: estimand, weights, covariance."""

from collections.abc import Sequence

import numpy as np

from lavareg._numerics.columns import ColumnRoles
from lavareg._numerics.effects.covariance import Dependence, Sandwich
from lavareg._numerics.effects.estimand import (
    NotIdentifiedError,
    SaturatedError,
    Target,
)
from lavareg._numerics.effects.weights import EFFECT_METHODS
from lavareg._numerics.rows.source import Source
from lavareg._numerics.tuning.search import Settings
from lavareg._progress import Tracker
from lavareg._records import EffectRecord

# A variance below this share of what the outcome's own variance would give is rounding error.
_EXACT = 1e-18


def estimate_effects(
    source: Source,
    targets: Sequence[tuple[int, ColumnRoles]],
    dependence: Dependence,
    settings: Settings,
    track: Tracker,
) -> EffectRecord:
    """Estimate the coefficient of each target, given with the roles of its controls.

    NotIdentifiedError and SaturatedError have the position of the target as their argument.
    """
    method, sandwich = EFFECT_METHODS[settings.method], Sandwich(dependence)
    controls, floors = [], []
    for column, roles in track(targets, len(targets), "Estimating effects"):
        try:
            (target,) = Target.of(source.whole(), roles, column)
            fit = method.weights(source, target, settings)
            controls.append(fit.controls())
        except (NotIdentifiedError, SaturatedError) as error:
            raise type(error)(column) from None
        sandwich.add(fit)
        floors.append(_EXACT * target.outcome.mean_square * fit.squared_norm)
        del target, fit  # Frees a wide problem before the next is made.
    estimates, errors = sandwich.covariance()
    # One row that carries an estimate also gives it a zero variance.
    exact = (estimates.bse**2 <= floors) & np.greater(errors.n_effective, 1.5)
    is_random = method.is_random and any(c.penalized for c in controls)
    return EffectRecord(
        method=settings.method,
        targets=np.array([column for column, _ in targets]),
        estimates=estimates,
        errors=errors,
        controls=controls,
        exact=bool(exact.any()),
        seed=settings.seed if is_random else None,
    )
