"""Stateful transforms: our ``poly()``, and calling any of them despite missing values.

A stateful transform, such as ``center`` or ``bs``, learns from the training data, and
applies what it learnt to new data.
"""

import inspect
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


def _poly_numbers(x: Any) -> Floats:
    return as_floats(pd.Series(x), "The variable in poly()", "Convert it to numbers")


def _recurrence(nodes: Floats, weights: Floats, steps: int) -> tuple[Floats, Floats]:
    """Return the recurrence coefficients of the polynomials orthonormal on weighted nodes.

    They are a (k,) and b (k - 1,) in ``b[j] p[j+1] = (x - a[j]) p[j] - b[j-1] p[j-1]``,
    by the Lanczos method. k is ``steps``, or the number of distinct nodes if that is
    less.
    """
    mean = weights @ nodes / weights.sum()
    nodes = nodes - mean
    basis, centres = [np.sqrt(weights / weights.sum())], []
    norms: list[Any] = []
    while True:
        vector = nodes * basis[-1]
        centres.append(mean + vector @ basis[-1])
        for earlier in basis + basis:
            vector -= (vector @ earlier) * earlier
        norm = np.linalg.norm(vector)
        negligible = 1e-10 * np.abs(nodes).max() + 4e-16 * abs(mean)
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
        self.degree, self.nodes, self.weights = 0, np.zeros(0), np.zeros(0)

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
        """Add weighted points, and reduce all to a Gauss rule of ``degree + 1`` nodes."""
        nodes, weights = np.append(self.nodes, nodes), np.append(self.weights, weights)
        centres, norms = _recurrence(nodes, weights, self.degree + 1)
        self.nodes, vectors = centres, np.ones((1, 1))
        if len(norms):
            self.nodes, vectors = eigh_tridiagonal(centres, norms)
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
        columns = [np.zeros_like(x), np.full_like(x, self.weights.sum() ** -0.5)]
        for centre, before, norm in zip(centres, [0, *norms], norms, strict=False):
            columns.append(((x - centre) * columns[-1] - before * columns[-2]) / norm)
        return np.column_stack(columns[2:])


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
    def of(cls, kind: Any, args: Any, kwargs: dict[str, Any], nobs: int) -> "Call":
        """Record a call, removing rows with missing or infinite values from its arguments."""
        usable, blank = np.ones(nobs, bool), np.full(nobs, np.inf)
        row_wise = [np.shape(a)[:1] == (nobs,) and hasattr(a, "ndim") for a in args]
        for arg in (arg for arg, cut in zip(args, row_wise, strict=True) if cut):
            values = np.asarray(arg)
            is_text = (isinstance(value, str) for value in values[:100].flat)
            if kind in MOMENT_TRANSFORMS and any(is_text):
                raise TypeError("it needs numbers, not text")
            values = values[:, None] if values.ndim == 1 else values
            missing = pd.isna(values).any(axis=1)
            blank[missing] = np.nan
            usable &= ~missing
            if values.dtype.kind == "f":
                usable &= ~np.isinf(values).any(axis=1)
        if not usable.all():
            pairs = zip(args, row_wise, strict=True)
            args = [arg[usable] if cut else arg for arg, cut in pairs]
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
            if isinstance(size := given.get(name), Real):
                whole(f"A spline's {name}", int(float(size)), 0, MAX_SPLINE_COLUMNS)
                require_memory(len(self.usable), int(float(size)))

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
