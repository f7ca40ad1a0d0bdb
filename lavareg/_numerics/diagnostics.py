"""The size of leave-one-out residuals, which gives prediction intervals."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lavareg._numerics.reduction import Reduced
from lavareg._numerics.rows.source import Block, Source
from lavareg._numerics.smoother import Smoother
from lavareg._types import Floats, Ints, Mask

# Beyond this many rows, sizes are rounded up to four digits so that few are distinct.
_MOST_EXACT = 1_000_000
_MARKS = 1000


@dataclass(frozen=True)
class Errors:
    """The weighted mean square of the residuals, and their absolute values.

    ``ranks`` counts the rows up to each of the sorted ``sizes``. ``undefined`` counts
    those that no other row can predict.
    """

    mean_square: float
    undefined: int
    sizes: Floats
    ranks: Ints

    def reach(self, alpha: float) -> float:
        """Return the size that a new row's error exceeds with a chance of ``alpha``."""
        rank = math.ceil((1 - alpha) * (self.ranks.max(initial=0) + 1) - 1e-9)
        return float(np.append(self.sizes, np.inf)[np.searchsorted(self.ranks, rank)])

    def thinned(self) -> "Errors":
        """Keep what every multiple of 0.001 needs. Any other alpha is rounded down."""
        if not len(self.ranks):
            return self
        wanted = np.ceil(
            np.arange(1, _MARKS + 1) / _MARKS * (self.ranks[-1] + 1) - 1e-9
        )
        at = np.searchsorted(self.ranks, np.minimum(wanted, self.ranks[-1]))
        return replace(self, sizes=self.sizes[at], ranks=self.ranks[at])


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


def _sums(smoother: Smoother, block: Block) -> _Sums:
    residuals = smoother.residuals(block)
    known = ~np.isnan(residuals)
    sizes, weights = (
        np.abs(residuals[known]),
        np.broadcast_to(block.roots, known.shape)[known] ** 2,
    )
    squares = float(weights @ sizes**2)
    if smoother.problem.nobs > _MOST_EXACT:
        mantissas, exponents = np.frexp(sizes)
        sizes = np.ldexp(np.ceil(mantissas * 2**13) / 2**13, exponents)
    return _Sums(squares, float(weights.sum()), *np.unique(sizes, return_counts=True))


def measure(source: Source, smoother: Smoother) -> Errors:
    """Read the rows once, or twice if fixed effects are nested in clusters.

    Then a new row can only be in a known cluster, so its error is like that of a row
    left out, not of a cluster.
    """
    total = partial(source.total, partial(_sums, smoother), hat=True, intact=True)
    sums = sizes = total(clustered=True)
    if source.effect_ranks()[0]:
        sizes = total(clustered=False)
    mean_square = sums.squares / sums.weight if sums.weight else np.nan
    undefined = smoother.problem.nobs - int(sums.counts.sum())
    return Errors(
        mean_square, undefined, sizes.sizes, np.cumsum(sizes.counts).astype(int)
    )


@dataclass(frozen=True)
class _Range:
    low: float
    high: float

    def __add__(self, other: "_Range") -> "_Range":
        return _Range(min(self.low, other.low), max(self.high, other.high))


def interaction_part(
    source: Source, problem: Reduced, working: Floats, first_order: Mask
) -> tuple[Floats, float, float] | None:
    """Return coefficients for what no linear fit can reproduce, and their range.

    There is no such part without interactions, or if the first-order columns alone
    can fit every row.
    """
    part = np.where(first_order, 0.0, working)
    if not part.any():
        return None
    if first_order.any():
        norms = np.linalg.norm(problem.columns[first_order], axis=1)
        linear = problem.columns[first_order].T / norms
        solved, _, rank, _ = np.linalg.lstsq(linear, part @ problem.columns, rcond=1e-7)
        if rank + problem.rank >= problem.nobs:
            return None
        part[first_order] = -solved / norms
    params = problem.scaling.completed(problem.scaling.user_units(part), outcome=0.0)
    found = source.total(partial(_range, params), clustered=False)
    return params, found.low, found.high


def _range(params: Floats, block: Block) -> _Range:
    values = block.rows[:, :-1] @ params / block.roots
    return _Range(float(values.min()), float(values.max()))
