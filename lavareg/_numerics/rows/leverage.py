"""Which fixed effects enter the hat matrix, and how. Every source follows this plan."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lavareg._numerics.rows.absorb import Absorber
from lavareg._numerics.spectrum import left_singular
from lavareg._types import Floats, Ints

_CHUNK_CELLS = 2**18


def affords_exact_leverage(nobs: int, levels: int) -> bool:
    """Say whether dummies for this many levels may be built."""
    return levels <= 1000 and nobs * levels <= 5e7


class HatPlan(NamedTuple):
    """Positions of fixed effects, those with most levels first.

    The ``free`` ones need no dummies. With clusters they are nested in them, and stay
    out of the hat matrix; without, the largest enters through its diagonal. The
    ``crossed`` ones enter as dummies if that is ``exact``, and else stay out.
    """

    free: list[int]
    crossed: list[int]
    exact: bool

    @classmethod
    def of(
        cls, nobs: int, sizes: Sequence[int], nested: list[bool] | None
    ) -> "HatPlan":
        """Plan from each effect's level count and, given clusters, its nesting."""
        order = sorted(range(len(sizes)), key=lambda at: -sizes[at])
        free = order[:1] if nested is None else [at for at in order if nested[at]]
        crossed = [at for at in order if at not in free]
        levels = sum(sizes[at] for at in crossed)
        return cls(free, crossed, not crossed or affords_exact_leverage(nobs, levels))


def crossed_basis(
    crossed: Sequence[Ints], free: Absorber | None, roots: Floats
) -> Floats:
    """Return an orthonormal basis of weighted dummies net of the free effects."""
    nobs, starts = len(roots), np.cumsum([0, *(code.max() + 1 for code in crossed)])
    basis = np.zeros((nobs, starts[-1]), order="F")
    for start, code in zip(starts, crossed, strict=False):
        basis[np.arange(nobs), start + code] = np.bincount(code, roots**2)[code] ** -0.5
    if free is not None:
        free.remove(basis)
    basis *= roots[:, None]
    vectors, values = left_singular(basis, floor=1e-11)
    turn, step = vectors / np.sqrt(values), _CHUNK_CELLS // len(vectors)
    for piece in np.split(basis, range(step, nobs, step)):  # This spares a copy.
        piece[:, : len(values)] = piece @ turn
    return basis[:, : len(values)]
