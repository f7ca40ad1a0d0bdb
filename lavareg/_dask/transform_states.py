"""Train stateful transforms (``center``, ``standardize``, ``poly``, ``bs``) on partitions.

The knots of ``bs`` are exact quantiles, found in two passes. The first keeps evenly spaced
order statistics, which bracket every quantile. The second counts the values below and
within each bracket.
"""

import inspect
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from lavareg._dask import passes
from lavareg._dask.passes import DaskFrame
from lavareg._dask.reading import Reader
from lavareg._dask.scan import not_row_wise_error
from lavareg._data.formula.expression import Expression, NeedsState
from lavareg._data.formula.patsy_parts import BS, MOMENT_TRANSFORMS, moment_state
from lavareg._data.formula.transforms import Call, Poly
from lavareg._data.formula.variables import evaluate
from lavareg._progress import Tracker
from lavareg._types import Floats, Ints

# Order statistics kept from each partition. More give narrower brackets.
_SKETCH_POINTS = 1024


@dataclass(frozen=True)
class Sketch:
    """A mergeable summary of some values, from which their quantiles can be bracketed.

    The sorted values are cut into runs: ``marks`` has each run's maximum and ``runs`` its
    length. ``least`` is the minimum, and ``slack`` bounds the error of a rank computed
    from the marks.
    """

    least: float
    marks: Floats
    runs: Ints
    slack: int

    @classmethod
    def of(cls, values: Floats) -> "Sketch":
        """Summarise one partition's values, of which there must be at least one."""
        ordered = np.sort(values)
        grid = np.linspace(0, len(values), _SKETCH_POINTS + 1)
        boundaries = np.unique(np.ceil(grid).astype(int))
        runs = np.diff(boundaries)
        maxima = ordered[boundaries[1:] - 1]
        return cls(
            least=float(ordered[0]), marks=maxima, runs=runs, slack=int(runs.max())
        )

    def merge(self, other: "Sketch") -> "Sketch":
        """Join two sketches."""
        marks = np.append(self.marks, other.marks)
        runs = np.append(self.runs, other.runs)
        least = min(self.least, other.least)
        return Sketch(least, marks, runs, self.slack + other.slack)

    def positions(self, probabilities: Floats) -> Floats:
        """Return where quantiles fall among the sorted values, counting from zero."""
        return probabilities * (self.runs.sum() - 1)

    def brackets(self, probabilities: Floats) -> Floats:
        """Return [low, high] for each quantile, around the two order statistics it needs."""
        order = np.argsort(self.marks)
        marks = self.marks[order]
        # The number of values up to each mark is at least this, and at most `slack` more.
        counted = np.cumsum(self.runs[order])
        ranks = np.floor(self.positions(probabilities))
        marks_surely_below = np.searchsorted(counted, ranks - self.slack, side="right")
        low = np.append(self.least, marks)[marks_surely_below]
        # The second order statistic is number ranks + 2, counting from one.
        first_surely_above = np.searchsorted(counted, ranks + 2)
        high = marks[np.minimum(first_surely_above, len(marks) - 1)]
        return np.column_stack([low, high])


@dataclass(frozen=True)
class BracketCounts:
    """For each quantile's bracket, the count below it, and (values, counts) within it."""

    below: Ints
    within: list[tuple[Floats, Floats]]

    @classmethod
    def of(cls, values: Floats, brackets: Floats) -> "BracketCounts":
        """Count one partition's values below and within each [low, high] bracket."""
        below = np.array([np.count_nonzero(values < low) for low, _ in brackets])
        inside = (values[(values >= low) & (values <= high)] for low, high in brackets)
        return cls(below, [np.unique(each, return_counts=True) for each in inside])

    def merge(self, other: "BracketCounts") -> "BracketCounts":
        """Add up the counts of two partitions."""
        within = []
        for mine, theirs in zip(self.within, other.within, strict=True):
            my_values, my_counts = mine
            their_values, their_counts = theirs
            values, at = np.unique(
                np.append(my_values, their_values), return_inverse=True
            )
            counts = np.bincount(at, np.append(my_counts, their_counts))
            within.append((values, counts))
        return BracketCounts(self.below + other.below, within)

    def quantiles(self, positions: Floats) -> Floats:
        """Return the exact quantile at each fractional rank, interpolating as NumPy does."""
        quantiles = []
        for position, below, (values, counts) in zip(
            positions, self.below, self.within, strict=True
        ):
            # The ranks, within the bracket, of the two values around the quantile.
            ranks = np.array([np.floor(position), np.ceil(position)]) - below
            low, high = values[np.searchsorted(np.cumsum(counts), ranks, side="right")]
            quantiles.append(low + (high - low) * (position % 1))
        return np.array(quantiles)


@dataclass(frozen=True)
class _Moments:
    """The count, means and centred sums of squares for ``center`` or ``standardize``."""

    kind: type
    count: int
    mean: Floats
    squares: Floats

    def merge(self, other: "_Moments") -> "_Moments":
        """Return the moments of both sets of rows together."""
        count = self.count + other.count
        difference = other.mean - self.mean
        share = other.count / count
        between = difference**2 * self.count * share
        squares = self.squares + other.squares + between
        return _Moments(self.kind, count, self.mean + difference * share, squares)


@dataclass(frozen=True)
class _Spline:
    """The options of a ``bs`` call, and a sketch of its data."""

    options: dict[str, Any]
    sketch: Sketch

    def merge(self, other: "_Spline") -> "_Spline":
        """Join the sketches of two partitions."""
        return _Spline(self.options, self.sketch.merge(other.sketch))

    @property
    def probabilities(self) -> Floats:
        """The quantile levels of the inner knots. Empty if the knots were given."""
        options = self.options
        if options["knots"] is not None or options["df"] is None:
            return np.zeros(0)
        inner = options["df"] - options["degree"]
        if options["include_intercept"]:
            inner -= 1
        return np.linspace(0, 1, max(inner, 0) + 2)[1:-1]

    def state(self, counts: BracketCounts | None) -> dict[str, Any]:
        """Return the attributes of patsy's ``BS`` as if it had been trained on all rows.

        ``counts`` gives the quantiles for the inner knots, and is None if none are needed.
        """
        options = dict(self.options)
        if counts is not None:
            positions = self.sketch.positions(self.probabilities)
            options["knots"] = counts.quantiles(positions)
        # Given the knots, a spline learns only the range of its data.
        extremes = np.array([self.sketch.least, self.sketch.marks.max()])
        spline = BS()
        spline.memorize_chunk(extremes, **options)
        spline.memorize_finish()
        return vars(spline)


def learn_states(reader: Reader, frame: DaskFrame, track: Tracker) -> None:
    """Train all stateful transforms in the formula, and store their states in its expressions.

    Each pass trains the next transform of every expression. Spline knots take one more.
    """
    while True:
        waiting = [e for e in reader.expressions if len(e.states) < _transforms(e)]
        if not waiting:
            return
        _learn_next_states(reader, waiting, frame, track)


def _learn_next_states(
    reader: Reader, waiting: Sequence[Expression], frame: DaskFrame, track: Tracker
) -> None:
    """Train the first untrained transform of each expression, and append its state there."""
    columns: list[Hashable] = [name for each in waiting for name in each.columns]
    narrow = reader.project(frame, columns)
    job = partial(_first_pass, reader, waiting)
    summaries = passes.run(narrow, job, "Learning transforms", track)
    if len(summaries) < len(waiting):
        code = next(each.code for at, each in enumerate(waiting) if at not in summaries)
        raise ValueError(f"No complete row is left: {code} is missing everywhere.")
    brackets = {
        at: summary.sketch.brackets(summary.probabilities)
        for at, summary in summaries.items()
        if isinstance(summary, _Spline) and len(summary.probabilities)
    }
    bracket_counts = {}
    if brackets:
        second = partial(_second_pass, reader, waiting, brackets)
        bracket_counts = passes.run(narrow, second, "Placing knots", track)
    for at, summary in summaries.items():
        if isinstance(summary, _Spline):
            state = summary.state(bracket_counts.get(at))
        elif isinstance(summary, Poly):
            state = vars(summary)
        else:
            state = moment_state(
                summary.kind, summary.count, summary.mean, summary.squares
            )
        waiting[at].states.append(state)


def _transforms(expression: Expression) -> int:
    """Count an expression's stateful transforms, and raise if Dask cannot train one."""
    kinds = expression.transform_classes()
    if not set(kinds) <= {*MOMENT_TRANSFORMS, BS, Poly}:
        raise ValueError(
            f"The term {expression.code} learns from all rows in a way that cannot be "
            "done exactly on partitions. On Dask, use center(), standardize(), poly() or bs(), "
            "or compute the term as columns first."
        )
    if kinds and expression.options_read_rows():
        raise not_row_wise_error(expression.code)
    return len(kinds)


def _interrupt(call: Call) -> NoReturn:
    """Stop an evaluation at an untrained transform, and hand its call to the caller."""
    raise NeedsState(call)


def _next_calls(
    reader: Reader, waiting: Sequence[Expression], partition: pd.DataFrame
) -> dict[int, Call]:
    """Return the first untrained transform call of each expression, keyed by its position."""
    table, _, _ = reader.candidates(partition)
    if not len(table):
        return {}
    calls = {}
    for at, expression in enumerate(waiting):
        try:
            evaluate(expression, table, None, _interrupt)
        except NeedsState as stop:
            if stop.call.usable.any():
                calls[at] = stop.call
    return calls


def _spline_arguments(call: Call) -> tuple[Floats, dict[str, Any]]:
    """Split a ``bs`` call into its data and its options, with defaults filled in."""
    arguments = inspect.signature(BS().memorize_chunk).bind(*call.args, **call.kwargs)
    arguments.apply_defaults()
    options = dict(arguments.arguments)
    return np.asarray(options.pop("x"), dtype=float).ravel(), options


def _first_pass(
    reader: Reader, waiting: Sequence[Expression], partition: pd.DataFrame, _: int
) -> dict[int, _Moments | _Spline | Poly]:
    """Summarise, on one partition, the input of each expression's next untrained transform."""
    summaries: dict[int, _Moments | _Spline | Poly] = {}
    for at, call in _next_calls(reader, waiting, partition).items():
        call.check_size()
        if call.kind is Poly:
            poly = Poly()
            poly.memorize_chunk(*call.args, **call.kwargs)
            summaries[at] = poly
        elif call.kind is BS:
            values, options = _spline_arguments(call)
            summaries[at] = _Spline(options, Sketch.of(values))
        else:
            count, mean, squares = call.moments()
            summaries[at] = _Moments(call.kind, count, mean, squares)
    return summaries


def _second_pass(
    reader: Reader,
    waiting: Sequence[Expression],
    brackets: dict[int, Floats],
    partition: pd.DataFrame,
    _: int,
) -> dict[int, BracketCounts]:
    """Count, on one partition, each spline's input below and within its knots' brackets."""
    counts = {}
    for at, call in _next_calls(reader, waiting, partition).items():
        if at in brackets:
            values, _options = _spline_arguments(call)
            counts[at] = BracketCounts.of(values, brackets[at])
    return counts
