"""The score under independent errors of equal variance, from seeded draws."""

from itertools import starmap

import numpy as np

from lavareg._numerics.reduction import Reduced
from lavareg._numerics.threads import sum_in_turns
from lavareg._numerics.tuning.scores.maxima import Maxima
from lavareg._types import Floats

_MANY_BLOCKS = 20


class ScoreSimulator:
    """One seeded set of normal draws, reused for every ``lambda2``.

    Draws are made for the columns and then rotated into the singular basis. That
    basis is arbitrary where singular values tie, and always in its signs, so
    drawing in it directly would make the penalty depend on the order of the rows.
    """

    def __init__(self, problem: Reduced, alpha: float, draws: int, seed: int) -> None:
        self._problem = problem
        self._maxima = Maxima(problem.columns, problem.spectrum, alpha, draws)
        self._known: dict[tuple[str, float], float] = {}
        rng = np.random.default_rng(seed)
        blocks = [block for _, block in self._maxima.blocks()]
        drawn = (
            (block.T, rng.standard_normal((len(block), draws))) for block in blocks
        )
        if len(blocks) > _MANY_BLOCKS:
            rotated = sum_in_turns(drawn, len(blocks), lambda pair: pair[0] @ pair[1])
        else:
            rotated = sum(
                starmap(np.matmul, drawn), np.zeros((len(problem.spectrum), draws))
            )
        self.normals = rotated / np.sqrt(problem.spectrum)[:, None]
        outside = problem.nobs - problem.rank - len(problem.spectrum)
        self._outside = rng.chisquare(outside, draws) if outside > 0 else 0.0

    def quantile(self, noise: Floats) -> float:
        """Return the ``1 - alpha`` quantile of ``max |R' x|`` over columns of noise."""
        return self._maxima.quantile(noise)

    def _scaled_quantile(self, kind: str, lambda2: float, power: float) -> float:
        key = ("plain" if np.isinf(lambda2) else kind), lambda2
        if key not in self._known:
            weights = self._problem.shrinkage(lambda2) ** power
            quantile = self._maxima.quantile(weights[:, None] * self.normals, weights)
            self._known[key] = 2 * quantile / np.sqrt(self._problem.nobs)
        return self._known[key]

    def plain(self, lambda2: float) -> float:
        """Return the quantile of the score for noise of unit variance."""
        return self._scaled_quantile("plain", lambda2, 1.0)

    def marginal(self, lambda2: float) -> float:
        """Return that quantile when a random dense part counts as noise too."""
        return self._scaled_quantile("marginal", lambda2, 0.5)

    def pivotal(self, lambda2: float) -> float:
        """Return the quantile of root-lava's score, which is free of the noise level."""
        shrinkage = self._problem.shrinkage(lambda2)
        norms = np.sqrt(shrinkage @ self.normals**2 + self._outside)
        return self.quantile(
            shrinkage[:, None] * self.normals / np.where(norms, norms, 1)
        )
