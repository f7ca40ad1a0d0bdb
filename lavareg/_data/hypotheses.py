"""Reading a linear hypothesis ``R b = q`` on the targets' coefficients ``b``.

In text, names are found first and replaced by placeholders. patsy then reads the
arithmetic, as it does for statsmodels.
"""

import re
from collections.abc import Hashable, Iterator, Mapping
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError

from lavareg._checks import finite
from lavareg._data.sample import Schema
from lavareg._data.targets import without_empty_levels
from lavareg._types import Floats, Ints
from lavareg._warnings import listing, warn

_OPERATORS = "+-*/=,"
_END = re.compile(r"\s*([-+*/=,)]|$)")
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_PIECE = re.compile(r"""'[^']*'|"[^"]*"|\*\*|.""", re.S)


class Hypothesis(NamedTuple):
    """``R b = q``: ``matrix`` is R (restrictions, targets), ``values`` is q."""

    matrix: Floats
    values: Floats


def read_hypothesis(
    given: Any,
    schema: Schema,
    targets: Ints,
    groups: Mapping[Hashable, Ints] | None = None,
) -> Hypothesis:
    """Convert a user's hypothesis on the design columns ``targets`` into ``R b = q``.

    It may be text such as ``"a - b = 0"``, names (each is zero), a mapping from names to
    values, ``R``, or ``(R, q)``. Targets that are no columns of the design come with
    ``groups``, which has every name for one or several of them, with their positions.
    """
    matrix, values = _Reader(schema, targets, groups).read(given)
    if not len(matrix) or not matrix.any(axis=1).all():
        raise ValueError(
            "The hypothesis is empty, or has a restriction in which every target has "
            "weight zero. Each must involve a target, as in 'a - b = 0'."
        )
    return Hypothesis(matrix, values)


class _Reader:
    """Converts each accepted form of hypothesis into ``R b = q`` for one model's targets."""

    def __init__(
        self, schema: Schema, targets: Ints, groups: Mapping[Hashable, Ints] | None
    ) -> None:
        self._schema = schema
        self._targets = targets
        self._groups = groups
        self._labels = [schema.names[at] for at in targets]
        self._by_text = {
            str(name): name for name in [*schema.names, *self._labels, *(groups or ())]
        }

    def read(self, given: Any) -> Hypothesis:
        """Dispatch on the form of the hypothesis: text, mapping, labels or numbers."""
        if isinstance(given, str):
            return self._from_text(given)
        if hasattr(given, "coefs"):  # patsy's LinearConstraint
            return self._from_numbers(given.coefs, given.constants)
        if isinstance(given, Mapping):
            return self._stacked([self._equal_to(*pair) for pair in given.items()])
        if pd.api.types.is_list_like(given) and not isinstance(given, pd.DataFrame):
            items = list(given)
            is_labelled = isinstance(given, pd.Series) and given.dtype.kind in "biuf"
            if isinstance(given, pd.Index) or (
                not is_labelled and self._are_labels(items)
            ):
                return self._stacked([self._equal_to(item) for item in items])
            if all(isinstance(v, bool | np.bool_) for v in items) and sum(items) > 1:
                warn(
                    "True and false in a hypothesis are weights, so this tests the sum of "
                    "those targets. To test that each is zero, pass params.index[mask]."
                )
        if isinstance(given, tuple) and len(given) == 2:
            return self._from_numbers(*given)
        return self._from_numbers(given, 0.0)

    def _stacked(self, parts: list[Hypothesis]) -> Hypothesis:
        """Join several hypotheses into one that has all their restrictions."""
        return Hypothesis(
            np.vstack([np.zeros((0, len(self._targets))), *(p.matrix for p in parts)]),
            np.concatenate([np.zeros(0), *(p.values for p in parts)]),
        )

    def _rows_for(self, name: Hashable) -> Floats:
        """Return a unit row of ``R`` for each target column that a name stands for."""
        schema = self._schema
        if self._groups is not None and isinstance(name, str):
            if name not in self._groups:
                raise ValueError(
                    f"The hypothesis names {name!r}, but only the estimates can be tested, "
                    f"and they are {listing(self._labels)}."
                )
            return np.eye(len(self._targets))[self._groups[name]]
        named = schema.positions([name], "The hypothesis")
        named = without_empty_levels(schema, named, [name])
        if len(others := np.setdiff1d(named, self._targets)):
            raise ValueError(
                f"Only targets can be tested, and they are {listing(self._labels)}. "
                f"Pass {listing([schema.names[at] for at in others])} to fit_effects() too."
            )
        return 1.0 * (named[:, None] == self._targets)

    def _one_row_for(self, name: Hashable) -> Floats:
        """Return the unit row of ``R`` for a name, and raise if it has several columns."""
        if len(rows := self._rows_for(name)) > 1:
            raise ValueError(
                f"{name!r} stands for {len(rows)} columns, so it cannot be combined with "
                f"other names. Name one column, such as {self._labels[rows[0].argmax()]!r}."
            )
        return rows[0]

    def _equal_to(self, name: Hashable, value: Any = 0.0) -> Hypothesis:
        """Return the hypothesis that a target or a linear expression equals a value."""
        if isinstance(name, str):
            matrix, values = self._from_text(name)
        else:
            matrix = self._rows_for(name)
            values = np.zeros(len(matrix))
        return Hypothesis(matrix, values + finite("The hypothesis", value))

    def _are_labels(self, items: list[Any]) -> bool:
        """Return True if a list names targets, and False if it may be a row of ``R``."""
        if all(isinstance(item, str) for item in items):
            return True
        if not all(map(pd.api.types.is_hashable, items)):
            return False
        return set(items) <= set(self._labels) and not set(items) <= {-1, 0, 1, 2}

    def _from_numbers(self, matrix: Any, values: Any) -> Hypothesis:
        """Check and align a numeric ``R`` and ``q``. pandas objects are matched by label."""
        if isinstance(values, pd.Series):
            values = self._in_order_of_rows(values, matrix)
        if isinstance(matrix, list) and all(isinstance(v, pd.Series) for v in matrix):
            matrix = np.vstack([self._by_label(row) for row in matrix])
        elif isinstance(matrix, pd.Series | pd.DataFrame):
            matrix = self._by_label(matrix)
        matrix = np.atleast_2d(finite("The hypothesis", matrix))
        values = finite("The hypothesis", 0.0 if values is None else values).ravel()
        one_value_a_row = len(values) in (1, len(matrix))
        if matrix.shape[1:] != self._targets.shape or not one_value_a_row:
            raise ValueError(
                f"The hypothesis has a matrix of shape {matrix.shape} and {len(values)} "
                f"values. It needs a column for each target ({listing(self._labels)}), and "
                "a value for each row."
            )
        return Hypothesis(matrix, values * np.ones(len(matrix)))

    def _by_label(self, weights: pd.Series | pd.DataFrame) -> Floats:
        """Match weights to targets by label. A target that is not named has weight zero."""
        labels = weights.axes[-1]
        numbers = finite("The hypothesis", weights)
        if isinstance(labels, pd.RangeIndex) and not set(labels) <= set(self._labels):
            return numbers
        if not labels.is_unique:
            raise ValueError(
                "The hypothesis has a repeated label. Name each target once."
            )
        # A matrix made for all columns of the design has zeros for the controls.
        used = np.atleast_2d(numbers).any(axis=0)
        for label in labels[used]:
            if isinstance(label, str) and len(list(self._tokens(label))) != 1:
                raise ValueError(
                    f"The label {label!r} is not one name. Write such a hypothesis as text."
                )
        rows = [self._one_row_for(label) for label in labels[used]]
        return numbers[..., used] @ np.reshape(rows, (len(rows), len(self._targets)))

    def _in_order_of_rows(self, values: pd.Series, matrix: Any) -> Any:
        """Match ``q`` by label to the rows of ``R``, or to the targets that they pick."""
        rows = matrix.index if isinstance(matrix, pd.DataFrame) else pd.RangeIndex(0)
        if isinstance(values.index, pd.RangeIndex):
            return values
        if isinstance(rows, pd.RangeIndex):
            picks = self._from_numbers(matrix, 0.0).matrix != 0
            rows = [self._labels[at] for at in picks.nonzero()[1]]
            same = len(rows) == len(picks) and set(rows) == set(values.index)
            return values.loc[rows] if same else values
        if set(rows) != set(values.index):
            raise ValueError(
                "In the hypothesis (R, q), the labels of q are not those of the rows of R. "
                "Give both the same index, or pass q.to_numpy() to match by position."
            )
        return values.loc[rows]

    def _from_text(self, text: str) -> Hypothesis:
        """Parse comma-separated equations, such as ``"a = b, 2 * c = 1"``."""
        parts = []
        depth = 0
        current: list[Any] = []
        for token in [*self._tokens(text), ","]:
            depth += (token == "(") - (token == ")")
            if token == "," and depth <= 0:
                parts.append(self._from_tokens(current, text))
                current = []
            else:
                current.append(token)
        return self._stacked(parts or [self._from_tokens(current, text)])

    def _from_tokens(self, tokens: list[Any], text: str) -> Hypothesis:
        """Parse one equation. If its only name has several columns, each gets a restriction."""
        names = list(dict.fromkeys(t[0] for t in tokens if isinstance(t, list)))
        placeholders = [f"b{at}" for at in range(max(1, len(names)))]
        arithmetic = " ".join(
            placeholders[names.index(t[0])] if isinstance(t, list) else t
            for t in tokens
        )
        rows = self._rows_for(names[0]) if len(names) == 1 else None
        try:
            constraint = DesignInfo(placeholders).linear_constraint(arithmetic)
        except (PatsyError, ValueError, IndexError, RecursionError):
            raise ValueError(
                f"Cannot read the hypothesis {text[:80]!r}. It must be linear in the targets "
                f"({listing(self._labels)}), as in '2 * a - b = 1', with commas between "
                "restrictions."
            ) from None
        coefs = finite("The hypothesis", constraint.coefs)
        values = finite("The hypothesis", constraint.constants)
        if rows is not None:
            return Hypothesis(np.kron(coefs, rows), np.repeat(values, len(rows)))
        return Hypothesis(coefs @ [*map(self._one_row_for, names)], values.ravel())

    def _tokens(self, text: str) -> Iterator[str | list[Hashable]]:
        """Yield operators and numbers as text, and each name in a list of its own."""
        previous = ""
        while text := text.lstrip():
            token = self._column_at(text) or _next_token(text)
            if (
                _NUMBER.fullmatch(token)
                and self._by_text.get(token) not in self._labels
            ):
                yield token
            elif token in self._by_text:
                if previous == "=" and _NUMBER.fullmatch(token):
                    warn(
                        f"In the hypothesis, {token} is read as the target of that label. "
                        f"For the number, write {float(token):e}."
                    )
                yield [self._by_text[token]]
            else:
                yield token if token in [*_OPERATORS, "(", ")"] else [token]
            previous = token
            text = text[len(token) :]

    def _column_at(self, text: str) -> str:
        """Return the longest column name that starts the text and is a whole operand, or ""."""
        candidates = (
            name
            for name in self._by_text
            if text.startswith(name)
            and _END.match(text, len(name))
            and not text[len(name) :].lstrip().startswith("**")
        )
        return max(candidates, key=len, default="")


def _next_token(text: str) -> str:
    """Return the text's first token: an operator, a bracket, a number or a name.

    A name runs up to the next operator that is outside brackets and quotes.
    """
    if text[0] in _OPERATORS + ")":
        return text[0]
    if (number := _NUMBER.match(text)) and _END.match(text, number.end()):
        return number.group()
    pieces = _PIECE.findall(text)
    depths = list(accumulate((p in "([{") - (p in ")]}") for p in pieces))
    ends = (
        at
        for at, (piece, depth) in enumerate(zip(pieces, depths, strict=True))
        if depth < 0 or (depth == 0 and piece in list(_OPERATORS))
    )
    operand = "".join(pieces[: next(ends, len(pieces))]).rstrip()
    # Brackets around a whole operand are arithmetic; in (a + b):c they are a formula's.
    inside = depths[: len(_PIECE.findall(operand)) - 1]
    return "(" if operand.startswith("(") and all(inside) else operand
