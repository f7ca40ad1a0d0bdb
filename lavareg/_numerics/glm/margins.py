"""A start for Poisson's fixed effects, by iterative proportional fitting.

From a constant, Newton's method lowers a level's effect by at most one a step, so a level whose
outcomes are ``exp(-20)`` of the mean takes twenty steps. But given all else, the likelihood's
maximum in one fixed effect has a closed form. Add to each level::

    log(sum(w * y) / sum(w * mu))

with sums over the level's rows, of weights w, outcomes y and current means mu.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from lavareg._numerics.glm.irls import IRLSApproximation, Iterate
from lavareg._numerics.rows.source import RawRows, Source
from lavareg._types import Floats

# The most sweeps through the fixed effects. One costs a small part of a Newton step.
_MOST_SWEEPS = 10
# Sweeps end once no effect changes by more than this. Newton's method is quick from there.
_CLOSE_ENOUGH = 0.1


class _Margins(NamedTuple):
    """Weighted sums of the outcome and of its fitted mean, by level of one fixed effect."""

    observed: Floats
    fitted: Floats

    def merge(self, other: "_Margins") -> "_Margins":
        """Return the sums over two sets of rows together."""
        return _Margins(self.observed + other.observed, self.fitted + other.fitted)


def fit_margins(source: Source, null: IRLSApproximation, start: Iterate) -> Iterate:
    """Return ``start`` with fixed effects whose fitted sums by level are near the outcome's.

    ``null`` is the Poisson model with only a constant and the offset, and ``start`` has the
    same linear predictor. Each fixed effect takes one pass over the rows in each sweep.
    """
    effects = [np.zeros_like(each) for each in start.fixed_effects]
    sweeps = _MOST_SWEEPS if len(effects) > 1 else 1  # One alone is exact at once.
    for _ in range(sweeps):
        largest_change = 0.0
        for at in range(len(effects)):
            current = null.at(null.iterate._replace(fixed_effects=effects))
            margins = source.sum_over_raw_rows(partial(_sum_by_level, current, at))
            change = _log_ratios(margins)
            effects[at] = effects[at] + change
            largest_change = max(largest_change, np.abs(change).max())
        if largest_change <= _CLOSE_ENOUGH:
            break
    pairs = zip(start.fixed_effects, effects, strict=True)
    return Iterate(start.params, [first + change for first, change in pairs])


def _log_ratios(margins: _Margins) -> Floats:
    """Return each level's ``log(observed / fitted)``, or zero where that is not finite."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        log_ratios = np.log(margins.observed / margins.fitted)
    return np.where(np.isfinite(log_ratios), log_ratios, 0.0)


def _sum_by_level(
    irls: IRLSApproximation, at: int, rows: RawRows
) -> tuple[Floats, Floats, _Margins]:
    """Sum the outcome and its mean by level of the fixed effect at position ``at``.

    The mean is that of the constant and fixed effects in ``irls.iterate``, with the offset. The
    result has the form of a `WorkingResponse`, of which only the last item is used.
    """
    weights = np.ones(len(rows.endog)) if rows.weights is None else rows.weights
    linear = np.asarray(irls.iterate.fixed_effects_of(rows))
    if rows.offset is not None:
        linear = linear + rows.offset
    mean = irls.family.mean(irls.family.clipped(linear, irls.outcome_mean))
    codes = rows.fixed_effects[at]
    levels = len(irls.iterate.fixed_effects[at])
    observed = np.bincount(codes, weights * rows.endog, levels)
    fitted = np.bincount(codes, weights * mean, levels)
    return rows.endog, weights, _Margins(observed, fitted)
