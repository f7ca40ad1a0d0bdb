"""What a fit says about new rows: prediction intervals, and a range for its interactions.

Both are ours. An interval is the prediction plus and minus the ``ceil((1 - alpha)(n + 1))``-th
smallest absolute leave-one-out residual, as in the jackknife of conformal prediction.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lavareg._numerics.lava import ProfiledLava, lava_smoother
from lavareg._numerics.linalg import column_basis
from lavareg._numerics.reduction import ReducedProblem
from lavareg._numerics.rows.source import Pass, RowChunk, Source
from lavareg._numerics.smoother import LEVERAGE_ONE, LinearSmoother
from lavareg._records import FitRecord
from lavareg._types import Floats, Ints, Mask

# Beyond this many rows, residuals are rounded up to four digits so that few are distinct.
_MOST_EXACT = 1_000_000
# Four digits are this many bits.
_KEPT_BITS = 13
# Results without their rows keep this many quantiles of the residuals.
_QUANTILES = 1000
# Keeps a rank that is whole but for rounding from being rounded up to the next.
_RANK_SLACK = 1e-9
# Only a singular I - H_gg gives a residual this many times the outcome's root mean square.
_LARGEST_RESIDUAL = 1e5
# Singular values of the main effects below this share of the largest count as zero.
_MAIN_EFFECTS_RCOND = 1e-7


class Step(NamedTuple):
    """One smoother in a fit, with its fitted values (r,) in the singular basis."""

    fitted: Floats
    smoother: LinearSmoother


@dataclass(frozen=True)
class LinearFit:
    """A fit with its support fixed, which makes it linear in y.

    ``coef`` (p,) is on the standardised scale. The first of ``steps`` fits y, and a second,
    for post-lava, fits what the first leaves.
    """

    problem: ReducedProblem
    coef: Floats
    steps: list[Step]

    @classmethod
    def of(cls, problem: ReducedProblem, record: FitRecord) -> "LinearFit":
        """Rebuild a single lava fit, with its hat matrix, from its record."""
        penalized = problem.scaling.penalized
        coef = (record.sparse + record.dense)[penalized] * problem.scaling.scale
        support = np.flatnonzero(record.sparse[penalized])
        fitted = coef @ problem.Rt
        smoother = lava_smoother(problem, support, record.lambda2)
        if record.refit != "post" or not len(support):
            return cls(problem, coef, [Step(fitted, smoother)])
        # Post-lava is lava, and then least squares of its residual on the support.
        lava = ProfiledLava(problem, record.lambda2).fit(record.lambda1)
        lava_fitted = (lava.sparse + lava.dense) @ problem.Rt
        ols = LinearSmoother.low_rank(column_basis(problem.Rt[support].T))
        steps = [Step(lava_fitted, smoother), Step(fitted - lava_fitted, ols)]
        return cls(problem, coef, steps)

    def loo_residuals(self, chunk: RowChunk) -> Floats:
        """Return a chunk's leave-one-cluster-out residuals in the units of y, unweighted.

        They are NaN for rows of leverage one, which no other row can predict.
        """
        problem = self.problem
        rows, U = problem.rotate(chunk.rows)
        outcome = rows[:, -1]
        total = np.zeros(len(rows))
        for fitted, smoother in self.steps:
            resid = outcome - U @ fitted * np.sqrt(problem.nobs)
            left_out, leverage = smoother.loo_residuals(problem, chunk, U, resid)
            total = total + left_out
            if chunk.indptr is None:
                total[leverage > 1 - LEVERAGE_ONE] = np.nan
            # y is counted once: a later step only subtracts its own fitted values.
            outcome = np.zeros(len(rows))
        if chunk.indptr is not None:
            largest = _LARGEST_RESIDUAL * np.sqrt(problem.mean_square)
            total[np.abs(total) > largest] = np.nan
        return total / chunk.sqrt_w


@dataclass(frozen=True)
class PredictionErrors:
    """The distribution of the absolute leave-one-out residuals.

    ``abs_resid`` has their sorted distinct values, and ``ranks`` counts the rows up to each.
    ``mean_square`` is weighted, and ``undefined`` counts the rows of leverage one.
    """

    mean_square: float
    undefined: int
    abs_resid: Floats
    ranks: Ints

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Read a pickle. In released ones, ``abs_resid`` is called ``sizes``."""
        for name, value in state.items():
            vars(self)["abs_resid" if name == "sizes" else name] = value

    def half_width(self, alpha: float) -> float:
        """Return the half-width of a ``1 - alpha`` interval; infinite if rows are too few."""
        nobs = self.ranks.max(initial=0)
        rank = math.ceil((1 - alpha) * (nobs + 1) - _RANK_SLACK)
        if rank > nobs or not nobs:
            return math.inf
        return float(self.abs_resid[np.searchsorted(self.ranks, rank)])

    def compressed(self) -> "PredictionErrors":
        """Keep only the quantiles that an ``alpha`` of a multiple of 0.001 needs."""
        if not len(self.ranks):
            return self
        nobs = self.ranks[-1]
        levels = np.arange(1, _QUANTILES + 1) / _QUANTILES
        wanted_ranks = np.ceil(levels * (nobs + 1) - _RANK_SLACK)
        at = np.searchsorted(self.ranks, np.minimum(wanted_ranks, nobs))
        return replace(self, abs_resid=self.abs_resid[at], ranks=self.ranks[at])


@dataclass(frozen=True)
class _ResidualSums:
    """A weighted sum of squared residuals, and a count of each absolute residual."""

    squares: float
    weight: float
    abs_resid: Floats
    counts: Floats

    @classmethod
    def of(cls, fit: LinearFit, chunk: RowChunk) -> "_ResidualSums":
        """Sum and count a fit's leave-one-cluster-out residuals in a chunk, where defined."""
        resid = fit.loo_residuals(chunk)
        known = ~np.isnan(resid)
        abs_resid = np.abs(resid[known])
        weights = np.broadcast_to(chunk.sqrt_w, known.shape)[known] ** 2
        squares = float(weights @ abs_resid**2)
        if fit.problem.nobs > _MOST_EXACT:
            mantissas, exponents = np.frexp(abs_resid)
            rounded_up = np.ceil(mantissas * 2**_KEPT_BITS) / 2**_KEPT_BITS
            abs_resid = np.ldexp(rounded_up, exponents)
        distinct, counts = np.unique(abs_resid, return_counts=True)
        return cls(squares, float(weights.sum()), distinct, counts)

    def __add__(self, other: "_ResidualSums") -> "_ResidualSums":
        both = np.append(self.abs_resid, other.abs_resid)
        abs_resid, at = np.unique(both, return_inverse=True)
        counts = np.bincount(at, np.append(self.counts, other.counts))
        squares = self.squares + other.squares
        weight = self.weight + other.weight
        return _ResidualSums(squares, weight, abs_resid, counts)


def prediction_errors(source: Source, fit: LinearFit) -> PredictionErrors:
    """Collect a fit's leave-one-cluster-out residuals over all rows.

    If fixed effects are nested in clusters, a new row can only be in a known cluster. The
    intervals then use residuals that leave out single rows, which takes a second pass.
    """
    sums_of = partial(_ResidualSums.of, fit)
    sums = source.sum_over_chunks(sums_of, clustered=True, kind=Pass.WIDE_EACH_ROW)
    for_intervals = sums
    nested_rank, _ = source.fixed_effect_ranks()
    if nested_rank:
        for_intervals = source.sum_over_chunks(
            sums_of, clustered=False, kind=Pass.WIDE_EACH_ROW
        )
    return PredictionErrors(
        mean_square=sums.squares / sums.weight if sums.weight else np.nan,
        undefined=fit.problem.nobs - int(sums.counts.sum()),
        abs_resid=for_intervals.abs_resid,
        ranks=np.cumsum(for_intervals.counts).astype(int),
    )


@dataclass(frozen=True)
class _Range:
    """The least and the greatest value so far. Adding two gives the range of both."""

    low: float
    high: float

    @classmethod
    def of_fitted(cls, params: Floats, chunk: RowChunk) -> "_Range":
        """Return the range of ``exog @ params`` in a chunk, centred and without weights."""
        values = chunk.rows[:, :-1] @ params / chunk.sqrt_w
        return cls(float(values.min()), float(values.max()))

    def __add__(self, other: "_Range") -> "_Range":
        return _Range(min(self.low, other.low), max(self.high, other.high))


def interaction_part(
    source: Source, fit: LinearFit, first_order: Mask
) -> tuple[Floats, float, float] | None:
    """Regress the fitted values on the main effects, and describe the residual.

    ``first_order`` (p,) flags the main effects. Returns coefficients on all columns that give
    that residual, and its least and greatest value in training. Returns None if there are
    no interactions, or if the main effects alone can fit every row.
    """
    problem = fit.problem
    scaling = fit.problem.scaling
    # The main effects' own part of the fit leaves no residual, so only the rest is regressed.
    coef = np.where(first_order, 0.0, fit.coef)
    if not coef.any():
        return None
    if first_order.any():
        norms = np.linalg.norm(problem.Rt[first_order], axis=1)
        main = problem.Rt[first_order].T / norms
        solved, _, rank, _ = np.linalg.lstsq(
            main, coef @ problem.Rt, rcond=_MAIN_EFFECTS_RCOND
        )
        if rank >= problem.df_resid:
            return None
        coef[first_order] = -solved / norms
    params = scaling.with_unpenalized_coef(scaling.original_units(coef), outcome=0.0)
    found = source.sum_over_chunks(
        partial(_Range.of_fitted, params), clustered=False, kind=Pass.SCORES
    )
    return params, found.low, found.high
