"""Contrast coding, and all use of patsy's undocumented internals (hence ``patsy<2``)."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from patsy import ContrastMatrix, PatsyError, Treatment
from patsy.builtins import C
from patsy.contrasts import code_contrast_matrix
from patsy.redundancy import pick_contrasts_for_term
from patsy.splines import BS
from patsy.state import Center, Standardize
from patsy.util import SortAnythingKey
from scipy import sparse

from lavareg._types import Floats, Ints
from lavareg._warnings import listing, warn

__all__ = ["BS", "SortAnythingKey", "code_contrast_matrix", "pick_contrasts_for_term"]

# What C() returns, with the attributes data, contrast and levels.
MARKED_CATEGORICAL = type(C(()))
MOMENT_TRANSFORMS = (Center, Standardize)
# A number, or a bin of numbers such as "<=-5" or "(0, 1]".
_LOOKS_NUMERIC = re.compile(r"\W*\d")


def transform_class(function: object) -> Any:
    """Return the class behind ``center``, ``bs`` and their like, or None."""
    return getattr(function, "__patsy_stateful_transform__", None)


def moment_state(
    kind: type, count: int, mean: Floats, squares: Floats
) -> dict[str, Any]:
    """Return the attributes of patsy's ``center`` or ``standardize`` for these moments.

    ``squares`` has the centred sums of squares. patsy would add them up one row at a time.
    """
    if kind is Center:
        return {"_sum": mean, "_count": 1}
    return {"current_n": count, "current_mean": mean, "current_M2": squares}


class AllLevels:
    """A contrast with one column for every level, written ``C(g, AllLevels)``.

    The usual coding leaves out a base level, and a penalty then shrinks all other
    levels towards that one. With this coding the fit does not depend on which level
    comes first. In a lavareg formula it needs no import.

    Examples
    --------
    >>> import lavareg
    >>> from statsmodels.datasets import grunfeld
    >>> df = grunfeld.load_pandas().data
    >>> model = lavareg.lava("invest ~ C(firm, AllLevels)", df)
    >>> df.firm.nunique(), len(model.exog_names)  # The intercept and every firm.
    (11, 12)
    """

    __module__ = "lavareg"

    def code_with_intercept(self, levels: Sequence[Any]) -> ContrastMatrix:
        """Return one indicator for each level.

        Examples
        --------
        >>> from lavareg import AllLevels
        >>> AllLevels().code_with_intercept(["a", "b"]).matrix.tolist()
        [[1.0, 0.0], [0.0, 1.0]]
        """
        return Treatment().code_with_intercept(levels)

    def code_without_intercept(self, levels: Sequence[Any]) -> ContrastMatrix:
        """Return one indicator for each level, although they sum to the intercept.

        Examples
        --------
        >>> from lavareg import AllLevels
        >>> AllLevels().code_without_intercept(["a", "b"]).matrix.tolist()
        [[1.0, 0.0], [0.0, 1.0]]
        """
        return self.code_with_intercept(levels)


def is_contrast(value: object) -> bool:
    """Return True for a patsy contrast, such as ``Sum`` or a ``ContrastMatrix``."""
    return hasattr(value, "code_with_intercept") or isinstance(value, ContrastMatrix)


def _warn_of_base_by_position(name: str, levels: list[Any], contrast: object) -> None:
    """Warn if the 2 in ``Treatment(2)`` is read as a position, though levels look numeric."""
    # Treatment calls its base level reference, and Sum calls it omit.
    base = getattr(contrast, "reference", getattr(contrast, "omit", None))
    if not isinstance(base, int) or base in levels:
        return
    if any(_LOOKS_NUMERIC.match(str(level)) for level in levels):
        warn(
            f"{name} has no level {base}, so that is read as a position, and the base level "
            f"is {levels[base]!r}. Name the level that you mean, exactly as it is among "
            f"{listing([repr(level) for level in levels], 8)}."
        )


@dataclass(frozen=True)
class Coding:
    """How a categorical factor becomes columns, with a name suffix for each column.

    ``values`` is the contrast matrix (levels, columns) or, for plain dummies, the level
    that each column indicates (columns,).
    """

    suffixes: list[str]
    values: Floats | Ints

    @classmethod
    def of(cls, name: str, levels: list[Any], contrast: object, full: bool) -> "Coding":
        """Get a contrast's coding from patsy: of ``full`` rank, or without a base level."""
        try:
            coded = code_contrast_matrix(full, tuple(levels), contrast, Treatment)
        except (PatsyError, AttributeError) as error:
            raise ValueError(f"Cannot code the levels of {name}: {error}") from error
        if not full:
            _warn_of_base_by_position(name, levels, contrast)
        matrix = np.asarray(coded.matrix, dtype=float)
        if len(matrix) != len(levels):
            raise ValueError(
                f"The contrast of {name} has {len(matrix)} rows, but there are "
                f"{len(levels)} levels. Give it one row for each level."
            )
        is_dummy = (np.count_nonzero(matrix, axis=0) == 1) & (matrix.sum(axis=0) == 1)
        values = matrix.argmax(axis=0) if is_dummy.all() else matrix
        return cls(list(coded.column_suffixes), values)

    def expand(self, codes: Ints, shares: Floats | None) -> Floats:
        """Turn level codes (n,) into the factor's design columns, shape (columns, n).

        A negative code gets the mean over the levels, weighted by their ``shares``.
        """
        are_dummies = self.values.ndim == 1
        if are_dummies:
            level_of_column = self.values[:, None]
            columns = level_of_column == codes
        else:
            columns = self.values.T[:, codes]
        if shares is None or codes.min(initial=0) >= 0:
            return columns
        mean = shares[self.values] if are_dummies else shares @ self.values
        return np.where(codes < 0, mean[:, None], columns)

    def expand_sparse(
        self, codes: Ints, shares: Floats | None, levels: int
    ) -> sparse.csr_array:
        """Turn level codes (n,) into the factor's design columns, as a sparse (n, columns).

        There are so many ``levels``. A negative code gets the mean over them, weighted by
        their ``shares``, or zero if those are None.
        """
        if self.values.ndim == 1:  # Dummies: the values are each column's level.
            by_level = sparse.eye_array(levels, format="csr")[:, self.values]
        else:
            by_level = sparse.csr_array(self.values)
        mean = np.zeros(by_level.shape[1]) if shares is None else shares @ by_level
        # The mean is one more row, after those of the levels.
        by_level = sparse.vstack([by_level, sparse.csr_array(mean[None])], format="csr")
        return by_level[np.where(codes < 0, levels, codes)]
