"""Stateful transforms: our ``poly()``, and calling any of them despite missing values.

A stateful transform, such as ``center`` or ``bs``, learns from the training data, and
applies what it learnt to new data.
"""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from patsy import stateful_transform
from scipy.linalg import eigh_tridiagonal

from lavareg._checks import flag, whole
from lavareg._data.formula.patsy_parts import MOMENT_TRANSFORMS, moment_state
from lavareg._data.tables.columns import as_floats
from lavareg._data.tables.limits import require_memory
from lavareg._types import Floats, Mask

# Larger values are surely mistakes, and would be slow or exhaust memory.
MAX_DEGREE = 30
MAX_SPLINE_COLUMNS = 2000
# A Lanczos residual is zero if it is under this share of the nodes' spread, plus the
# rounding error of their mean, which is this share of it.
_SHARE_OF_SPREAD = 1e-10
_ROUNDING_OF_MEAN = 4e-16
# So many rows show whether a transform's argument is text.
_PROBE_ROWS = 100


def _poly_numbers(x: Any) -> Floats:
    """Return the variable of ``poly()`` as floats, or raise ValueError."""
    return as_floats(pd.Series(x), "The variable in poly()", "Convert it to numbers")


def _recurrence(nodes: Floats, weights: Floats, steps: int) -> tuple[Floats, Floats]:
    """Return the recurrence coefficients of the polynomials orthonormal on weighted nodes.

    They are the centres a (k,) and the norms b (k - 1,) in the three-term recurrence
    ``b[j] p[j+1] = (x - a[j]) p[j] - b[j-1] p[j-1]``, where p[j] has degree j. k is ``steps``,
    or the number of distinct nodes if that is less. The method is Lanczos's.
    """
    mean = weights @ nodes / weights.sum()
    nodes = nodes - mean
    negligible = _SHARE_OF_SPREAD * np.abs(nodes).max() + _ROUNDING_OF_MEAN * abs(mean)
    # Each vector of the basis is a polynomial at the nodes, times the root of their shares.
    basis = [np.sqrt(weights / weights.sum())]
    centres = []
    norms: list[float] = []
    while True:
        vector = nodes * basis[-1]
        centres.append(mean + vector @ basis[-1])
        for _ in range(2):  # A second pass removes the first one's rounding error.
            for earlier in basis:
                vector -= (vector @ earlier) * earlier
        norm = float(np.linalg.norm(vector))
        if len(basis) == steps or norm <= negligible:
            return np.array(centres), np.array(norms)
        norms.append(norm)
        basis.append(vector / norm)


class Poly:
    """``poly(x, degree, raw=False)``: columns of unit length, orthogonal in training.

    The rows seen are kept as a Gauss rule of ``degree + 1`` weighted nodes. It has all
    the moments that the polynomials depend on, so that chunks of rows merge exactly.
    """

    def __init__(self) -> None:
        self.degree = 0
        self.nodes = np.zeros(0)
        self.weights = np.zeros(0)

    def memorize_chunk(self, x: Any, degree: int = 1, raw: bool = False) -> None:
        """Add a chunk of training values to the state, as patsy's protocol asks."""
        if np.ndim(x) != 1 or np.ndim(degree):
            raise ValueError("poly() takes one column. Write poly(a, 2) * poly(b, 2)")
        self.degree = whole("The degree of poly()", degree, 1, MAX_DEGREE)
        self._add(_poly_numbers(x), np.ones(len(x)))

    def merge(self, other: "Poly") -> "Poly":
        """Return the transform that is trained on the rows of both."""
        merged = Poly()
        vars(merged).update(vars(self))
        merged._add(other.nodes, other.weights)
        return merged

    def _add(self, nodes: Floats, weights: Floats) -> None:
        """Add weighted points, and reduce all to a Gauss rule of ``degree + 1`` nodes.

        By Golub and Welsch's method, its nodes are the eigenvalues of the tridiagonal matrix of
        the recurrence. Their shares of the weight are the eigenvectors' squared first entries.
        """
        nodes = np.append(self.nodes, nodes)
        weights = np.append(self.weights, weights)
        centres, norms = _recurrence(nodes, weights, self.degree + 1)
        if len(norms):
            self.nodes, vectors = eigh_tridiagonal(centres, norms)
        else:  # All points are the same.
            self.nodes = centres
            vectors = np.ones((1, 1))
        self.weights = weights.sum() * vectors[0] ** 2

    def memorize_finish(self) -> None:
        """Finish learning, which needs no further step."""

    def transform(self, x: Any, degree: int = 1, raw: bool = False) -> Floats:
        """Return the polynomials of degrees 1 to ``degree``, or the powers if ``raw``."""
        x = _poly_numbers(x)
        if flag("raw", raw):
            return x[:, None] ** np.arange(1, self.degree + 1)
        centres, norms = _recurrence(self.nodes, self.weights, self.degree + 1)
        if len(norms) < self.degree:
            raise ValueError(
                f"poly() of degree {self.degree} needs more than {len(centres)} distinct "
                "values. Lower the degree"
            )
        # The three-term recurrence starts from zero and the constant of unit length.
        previous = np.zeros_like(x)
        current = np.full_like(x, self.weights.sum() ** -0.5)
        previous_norm = 0.0
        columns = []
        for centre, norm in zip(centres, norms, strict=False):
            following = ((x - centre) * current - previous_norm * previous) / norm
            columns.append(following)
            previous = current
            current = following
            previous_norm = norm
        return np.column_stack(columns)


poly = stateful_transform(Poly)


@dataclass(frozen=True)
class Call:
    """One call of a stateful transform, such as ``bs(x, df=4)``, on its usable rows.

    ``kind`` is the transform's class. ``usable`` flags the rows without missing or
    infinite input, and ``args`` has only those. The other rows get ``blank``: NaN for a
    missing input and infinity for an infinite one, so that each is reported as what it
    was.
    """

    kind: Any
    args: list[Any]
    kwargs: dict[str, Any]
    usable: Mask
    blank: Floats

    @classmethod
    def of(
        cls, kind: type, args: Sequence[Any], kwargs: dict[str, Any], nobs: int
    ) -> "Call":
        """Record a call of the transform ``kind``, less any missing or infinite rows.

        An argument is taken for data if it is an array with ``nobs`` rows.
        """
        usable = np.ones(nobs, bool)
        blank = np.full(nobs, np.inf)
        is_data = [
            np.shape(arg)[:1] == (nobs,) and hasattr(arg, "ndim") for arg in args
        ]
        for arg, has_rows in zip(args, is_data, strict=True):
            if not has_rows:
                continue
            values = np.asarray(arg)
            is_text = (isinstance(value, str) for value in values[:_PROBE_ROWS].flat)
            if kind in MOMENT_TRANSFORMS and any(is_text):
                raise TypeError("it needs numbers, not text")
            values = values[:, None] if values.ndim == 1 else values
            missing = pd.isna(values).any(axis=1)
            blank[missing] = np.nan
            usable &= ~missing
            if values.dtype.kind == "f":
                usable &= ~np.isinf(values).any(axis=1)
        if not usable.all():
            pairs = zip(args, is_data, strict=True)
            args = [arg[usable] if has_rows else arg for arg, has_rows in pairs]
        return cls(kind, list(args), kwargs, usable, blank)

    def moments(self) -> tuple[int, Floats, Floats]:
        """Return the data argument's row count, column means and centred sums of squares."""
        values = np.asarray(self.args[0] if self.args else self.kwargs["x"], float)
        values = values[:, None] if values.ndim == 1 else values
        mean = values.sum(axis=0) / max(1, len(values))
        return len(values), mean, np.square(values - mean).sum(axis=0)

    def check_size(self) -> None:
        """Raise if a spline's ``df`` or ``degree`` is too large, before patsy allocates it."""
        if not self.kind.__module__.startswith("patsy"):
            return
        names = list(inspect.signature(self.kind.transform).parameters)[1:]
        given = dict(zip(names, self.args, strict=False)) | self.kwargs
        for name in "df", "degree":
            value = given.get(name)
            if isinstance(value, Real):
                size = int(float(value))
                whole(f"A spline's {name}", size, 0, MAX_SPLINE_COLUMNS)
                require_memory(len(self.usable), size)

    def learn(self) -> dict[str, Any]:
        """Train the transform on these rows, and return its attributes as the state."""
        if self.kind in MOMENT_TRANSFORMS:
            return moment_state(self.kind, *self.moments())
        self.check_size()
        transform = self.kind()
        if self.usable.any():
            transform.memorize_chunk(*self.args, **self.kwargs)
            transform.memorize_finish()
        return vars(transform)

    def apply(self, state: dict[str, Any], index: pd.Index) -> Any:
        """Transform the usable rows with a learnt state, and give the others NaN or inf."""
        if not self.usable.any():
            return pd.Series(self.blank, index)
        transform = self.kind()
        vars(transform).update(state)
        result = transform.transform(*self.args, **self.kwargs)
        if self.usable.all():
            return result
        result = np.asarray(result, dtype=float)
        filled = np.multiply.outer(self.blank, np.ones(result.shape[1:]))
        filled[self.usable] = result
        return pd.Series(filled, index) if filled.ndim == 1 else filled
