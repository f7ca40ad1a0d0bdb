"""The size of leave-one-out residuals, which gives prediction intervals."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lavareg._numerics.reduction import ReducedProblem
from lavareg._numerics.rows.source import RowChunk, Source
from lavareg._numerics.smoother import Smoother
from lavareg._types import Floats, Ints, Mask

# Beyond this many rows, sizes are rounded up to four digits so that few are distinct.
_MOST_EXACT = 1_000_000
_MARKS = 1000


@dataclass(frozen=True)
class PredictionErrors:
    """The weighted mean square of the residuals, and their absolute values.

    ``ranks`` counts the rows up to each of the sorted ``abs_resid``. ``undefined`` counts
    those that no other row can predict.
    """

    mean_square: float
    undefined: int
    abs_resid: Floats
    ranks: Ints

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Read a pickle. In released ones, ``abs_resid`` is called ``sizes``."""
        renamed = {"abs_resid" if k == "sizes" else k: v for k, v in state.items()}
        vars(self).update(renamed)

    def half_width(self, alpha: float) -> float:
        """Return the size that a new row's error exceeds with a chance of ``alpha``."""
        rank = math.ceil((1 - alpha) * (self.ranks.max(initial=0) + 1) - 1e-9)
        return float(
            np.append(self.abs_resid, np.inf)[np.searchsorted(self.ranks, rank)]
        )

    def compressed(self) -> "PredictionErrors":
        """Keep what every multiple of 0.001 needs. Any other alpha is rounded down."""
        if not len(self.ranks):
            return self
        wanted = np.ceil(
            np.arange(1, _MARKS + 1) / _MARKS * (self.ranks[-1] + 1) - 1e-9
        )
        at = np.searchsorted(self.ranks, np.minimum(wanted, self.ranks[-1]))
        return replace(self, abs_resid=self.abs_resid[at], ranks=self.ranks[at])


@dataclass(frozen=True)
class _Sums:
    squares: float
    weight: float
    sizes: Floats
    counts: Floats

    def __add__(self, other: "_Sums") -> "_Sums":
        sizes, at = np.unique(np.append(self.sizes, other.sizes), return_inverse=True)
        counts = np.bincount(at, np.append(self.counts, other.counts))
        return _Sums(
            self.squares + other.squares, self.weight + other.weight, sizes, counts
        )


def _sums(smoother: Smoother, chunk: RowChunk) -> _Sums:
    residuals = smoother.residuals(chunk)
    known = ~np.isnan(residuals)
    sizes, weights = (
        np.abs(residuals[known]),
        np.broadcast_to(chunk.sqrt_w, known.shape)[known] ** 2,
    )
    squares = float(weights @ sizes**2)
    if smoother.problem.nobs > _MOST_EXACT:
        mantissas, exponents = np.frexp(sizes)
        sizes = np.ldexp(np.ceil(mantissas * 2**13) / 2**13, exponents)
    return _Sums(squares, float(weights.sum()), *np.unique(sizes, return_counts=True))


def measure(source: Source, smoother: Smoother) -> PredictionErrors:
    """Read the rows once, or twice if fixed effects are nested in clusters.

    Then a new row can only be in a known cluster, so its error is like that of a row
    left out, not of a cluster.
    """
    total = partial(
        source.sum_over_chunks, partial(_sums, smoother), hat=True, intact=True
    )
    sums = sizes = total(clustered=True)
    if source.fixed_effect_ranks()[0]:
        sizes = total(clustered=False)
    mean_square = sums.squares / sums.weight if sums.weight else np.nan
    undefined = smoother.problem.nobs - int(sums.counts.sum())
    return PredictionErrors(
        mean_square, undefined, sizes.sizes, np.cumsum(sizes.counts).astype(int)
    )


@dataclass(frozen=True)
class _Range:
    low: float
    high: float

    def __add__(self, other: "_Range") -> "_Range":
        return _Range(min(self.low, other.low), max(self.high, other.high))


def interaction_part(
    source: Source, problem: ReducedProblem, working: Floats, first_order: Mask
) -> tuple[Floats, float, float] | None:
    """Return coefficients for what no linear fit can reproduce, and their range.

    There is no such part without interactions, or if the first-order columns alone
    can fit every row.
    """
    part = np.where(first_order, 0.0, working)
    if not part.any():
        return None
    if first_order.any():
        norms = np.linalg.norm(problem.Rt[first_order], axis=1)
        linear = problem.Rt[first_order].T / norms
        solved, _, rank, _ = np.linalg.lstsq(linear, part @ problem.Rt, rcond=1e-7)
        if rank + problem.unpenalized_rank >= problem.nobs:
            return None
        part[first_order] = -solved / norms
    params = problem.scaling.with_unpenalized_coef(
        problem.scaling.original_units(part), outcome=0.0
    )
    found = source.sum_over_chunks(partial(_range, params), clustered=False)
    return params, found.low, found.high


def _range(params: Floats, chunk: RowChunk) -> _Range:
    values = chunk.rows[:, :-1] @ params / chunk.sqrt_w
    return _Range(float(values.min()), float(values.max()))
