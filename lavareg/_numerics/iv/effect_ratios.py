"""The ratio of an instrument's effects on y and on d, by any effect method.

Both effects use the same weights a, so the estimate is ``b = a'y / a'd``, and its score is
``a_i (e_y - b e_d) / a'd``. If the effects are averages and the instrument is binary, b is the
local average treatment effect (Imbens and Angrist 1994; with controls, Frolich 2007).

A bias-aware method bounds the controls' coefficients in ``y - beta d``, at the true beta, by
multiples of that variable's root mean square. This use of the bounds is ours.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from lavareg._numerics.effects.covariance import Dependence
from lavareg._numerics.effects.estimand import LinearEstimator
from lavareg._numerics.effects.estimation import (
    EFFECT_METHODS,
    NO_ESTIMATE,
    Estimand,
    PendingBound,
    linear_estimator,
)
from lavareg._numerics.effects.sandwich import Sandwich
from lavareg._numerics.iv.ratio import ratio
from lavareg._numerics.rows.source import Source
from lavareg._numerics.tuning.search import Settings
from lavareg._progress import Tracker
from lavareg._records import BiasBound, Estimates, IVRecord, first_stage_strengths
from lavareg._types import Floats, Ints

# Keeps the division by a first stage of zero finite.
_LEAST_DIVISOR = 1e-150


def estimate_ratios(
    source: Source,
    estimands: Sequence[Estimand],
    dependence: Dependence,
    settings: Settings,
    track: Tracker,
    *,
    treatment: int,
    instruments: Ints,
) -> IVRecord:
    """Estimate, for each estimand, its value for y over that for the column ``treatment``."""
    sandwich = Sandwich(dependence)
    controls = []
    slopes = []
    bounds = []
    for at, estimand in enumerate(
        track(estimands, len(estimands), "Estimating effects")
    ):
        try:
            fit = linear_estimator(source, estimand, settings, treatment).structural()
            controls.append(fit.controls())
        except NO_ESTIMATE as error:
            raise type(error)(at, *error.args) from None
        assert fit.target.endogenous is not None
        on_d = replace(fit, target=fit.target.endogenous, alternatives=None, tests=())
        position = sandwich.add(estimand.completed(fit))
        sandwich.add(estimand.completed(on_d))
        slopes.append(fit.target.slope)
        if fit.bias:
            pending = PendingBound.of(estimand, fit, sandwich, position)
            bounds.append((pending, *_bias_terms(fit, on_d)))
    net, errors, others = sandwich.covariance()
    # The sandwich had y - b d and d. This turns each pair back into y and d.
    T = block_diag(*([[1, slope], [0, 1]] for slope in slopes))
    moments = Estimates.of(
        T @ net.params,
        T @ net.require_cov() @ T.T,
        net.df,
        net.overlap,
        net.n_effective,
    )
    moments = replace(moments, understated=net.understated)
    estimates = ratio(moments)
    squared_bias = None
    if bounds:
        bias = [
            _of_ratio(pending.completed(others, net.df), first_stages, slope)
            for (pending, first_stages, _), slope in zip(bounds, slopes, strict=True)
        ]
        estimates = replace(estimates, bias=bias)
        squared_bias = np.array([b[2] for b in bounds])
    is_random = EFFECT_METHODS[settings.method].is_random and controls[0].penalized
    nothing = np.zeros(len(source.whole().stats.mean) - 1)
    return IVRecord(
        method=settings.method,
        case="one instrument",
        targets=np.full(len(estimands), treatment),
        estimates=estimates,
        errors=replace(errors, n_effective=errors.n_effective[::2]),
        controls=controls,
        seed=settings.seed if is_random else None,
        instruments=instruments,
        moments=moments,
        squared_bias=squared_bias,
        strength=float(first_stage_strengths(moments).min()),
        sparse=nothing,
        dense=nothing.copy(),
    )


def _bias_terms(fit: LinearEstimator, on_d: LinearEstimator) -> tuple[Floats, Floats]:
    """Return ``a'd`` for all the weights that were compared, and Q.

    The squared bias of ``a'(y - beta d)`` is at most ``v'Qv``, for ``v = (1, -beta)``. As the
    bounds scale with that variable, Q (2, 2) is a multiple of the mean products of y and d.
    """
    bound = fit.bias
    net = fit.target
    d = on_d.target
    assert bound is not None
    assert fit.alternatives is not None
    y = net.net_of_endogenous(-net.slope)
    both = np.array([np.append(each.y, each.outside) for each in (y, d)])
    unit_bias = bound.frontier[1, bound.chosen] / (bound.outcome_rms or 1.0)
    return d.y @ fit.alternatives, unit_bias**2 * both @ both.T


def _of_ratio(bound: BiasBound, first_stages: Floats, slope: float) -> BiasBound:
    """Turn the bound on ``a'(y - slope * d)`` into one on the ratio, by dividing by ``a'd``.

    Each ratio bounds other coefficients, so imbalances cannot cancel between ratios. A zero
    ``scale`` says so.
    """
    sizes = np.maximum(np.abs(first_stages), _LEAST_DIVISOR)
    frontier = bound.frontier / sizes
    frontier[0] = slope + frontier[0] * np.sign(first_stages)
    return replace(bound, frontier=frontier, denominators=sizes, scale=0 * bound.scale)
