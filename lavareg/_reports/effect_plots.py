"""Plot estimated effects with their intervals, by target or as an event study.

Several sets of estimates can share one Axes. Each gets its own colour and legend entry.
"""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lavareg._reports.plots import (
    AS_TEXT,
    DENSE,
    MUTED,
    ONE_ROW_EACH,
    SPARSE,
    axes,
    figure_of,
    largest,
    legend_above,
    name_points,
    name_rows,
    name_ticks,
    remember_ticks,
    short,
    tick_positions,
)
from lavareg._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

_COLOURS = SPARSE, "#2166ac", "#1b7837", "#e08214", "#762a83", "#000000"
_MARKERS = "osD^v"
# The distance between neighbouring sets, and the most that all span, in distances of ticks.
_SHIFT = 0.15
_WIDEST = 0.7
# A tick's label may be off by this share of the distance between the closest two levels.
_TICK_ROUNDING = 0.01
# Numeric levels are placed by rank if a gap between them is over this many times the median.
_OUTLYING_GAP = 10
# From this many levels on, only some get a tick.
_CROWDED_TICKS = 21
# Tick labels are slanted if together they have more characters than this.
_MOST_LEVEL_TEXT = 70
# Floats hold every whole number below this size.
_EXACT_INTEGERS = 2**53


class PlottedEffects(NamedTuple):
    """A set of effects to plot. ``table`` (targets, 3) has estimate, lower and upper bound.

    The intervals have level ``1 - alpha``, and are simultaneous if ``joint``.
    """

    table: Floats
    outcome: str
    alpha: float
    joint: bool
    label: Any = None

    @property
    def values(self) -> Floats:
        """The estimates, shape (targets,)."""
        return self.table[:, 0]

    @property
    def bounds(self) -> Floats:
        """The lower and upper ends of the intervals, shape (targets, 2)."""
        return self.table[:, 1:]


class _Drawn(NamedTuple):
    """A plotted set, which is kept on its markers so that later sets can move it aside.

    ``positions`` has those of all ticks so far, and ``own`` those of its estimates.
    ``intervals`` has the lines of finite intervals, and ``unbounded`` any others. They are
    vertical if ``upright``.
    """

    estimates: PlottedEffects
    positions: dict[Any, float]
    own: Floats
    intervals: LineCollection
    unbounded: LineCollection | None
    upright: bool


def _earlier(ax: Axes) -> list[Any]:
    """List the marker lines of the sets of estimates already drawn on the axes."""
    return [line for line in ax.lines if hasattr(line, "_lavareg")]


def _segments(at: Floats, bounds: Floats, upright: bool) -> Floats:
    """Return the two ends of each interval as (x, y) points, shape (intervals, 2, 2).

    ``at`` has each interval's position, and ``bounds`` (intervals, 2) its ends.
    """
    positions = np.column_stack([at, at])
    if upright:
        return np.stack([positions, bounds], axis=-1)
    return np.stack([bounds, positions], axis=-1)


def _place_intervals(ax: Axes, drawn: _Drawn, at: Floats, colour: str) -> None:
    """Put a set's intervals at these positions. An infinite one runs across the axes."""
    bounds = drawn.estimates.bounds
    finite = np.isfinite(bounds).all(axis=1)
    ends = _segments(at[finite], bounds[finite], drawn.upright)
    drawn.intervals.set(segments=ends, color=colour)
    ax.update_datalim(ends.reshape(-1, 2))
    if drawn.unbounded is not None:
        infinite = np.isinf(bounds).any(axis=1)
        # These lines are measured in shares of the axes.
        edge_to_edge = np.tile([0.0, 1.0], (infinite.sum(), 1))
        ends = _segments(at[infinite], edge_to_edge, drawn.upright)
        drawn.unbounded.set(segments=ends, color=colour)


def _mark(
    ax: Axes,
    estimates: PlottedEffects,
    positions: dict[Any, float],
    own: Floats,
    upright: bool = True,
    linewidth: float | None = None,
    **style: Any,
) -> str:
    """Draw one set's estimates and intervals, and return the effect axis' label.

    ``positions`` has the place of every tick, and ``own`` that of each estimate. The intervals
    are vertical if ``upright``, and ``style`` is for the markers.
    """
    from matplotlib.collections import LineCollection

    # The lines start empty, as their places change with each set that is added.
    intervals = LineCollection([], linewidth=linewidth)
    ax.add_collection(intervals, autolim=False)
    unbounded = None
    if np.isinf(estimates.bounds).any():
        across = ax.get_xaxis_transform() if upright else ax.get_yaxis_transform()
        unbounded = LineCollection(
            [], linewidth=linewidth, linestyle="--", transform=across
        )
        ax.add_collection(unbounded, autolim=False)

    style = {"marker": "o", "linestyle": "", "label": "estimate"} | style
    if upright:
        (markers,) = ax.plot(own, estimates.values, color=SPARSE, **style)
    else:
        (markers,) = ax.plot(estimates.values, own, color=SPARSE, **style)
    drawn = _Drawn(estimates, positions, own, intervals, unbounded, upright)
    markers._lavareg = drawn  # type: ignore[attr-defined]
    _place_intervals(ax, drawn, own, MUTED)

    sets = [line._lavareg.estimates for line in _earlier(ax)]
    if len(sets) > 1 or estimates.label is not None:
        _side_by_side(ax)
    return _axis_label(sets)


def _axis_label(sets: list[PlottedEffects]) -> str:
    """Return a label such as "effect on y, with 95% interval" that is true of all sets."""
    kinds = []
    for each in sets:
        level = 100 * (1 - each.alpha)
        noun = "joint band" if each.joint else "interval"
        kinds.append(f"{level:g}% {noun}")
    intervals = " and ".join(dict.fromkeys(kinds))
    outcomes = {each.outcome for each in sets}
    if len(outcomes) > 1:
        return f"effect, with {intervals}"
    return f"effect on {short(sets[0].outcome)}, with {intervals}"


def _legend_entries(drawn: list[_Drawn]) -> list[str]:
    """Name each set by its label, or else by its outcome.

    Single estimates without labels, each at a place of its own, make one series.
    """
    places = [float(each.own[0]) for each in drawn]
    are_single = all(len(each.own) == 1 and each.upright for each in drawn)
    is_one_series = are_single and len(set(places)) == len(places)
    outcomes = [short(each.estimates.outcome) for each in drawn]
    entries = []
    for number, (each, outcome) in enumerate(zip(drawn, outcomes, strict=True), 1):
        if each.estimates.label is not None:
            entry = str(each.estimates.label)
        elif is_one_series:
            entry = "estimate"
        elif outcomes.count(outcome) > 1:
            entry = f"({number}) {outcome}"
        else:
            entry = outcome
        # Matplotlib leaves an entry out if it starts with an underscore.
        if entry.startswith("_"):
            entry = " " + entry
        entries.append(entry)
    return entries


def _side_by_side(ax: Axes) -> None:
    """Give each legend entry its colour, and its own place around every tick."""
    lines = _earlier(ax)
    drawn = [line._lavareg for line in lines]
    entries = _legend_entries(drawn)
    series = list(dict.fromkeys(entries))

    ticks = np.unique(list(drawn[-1].positions.values()))
    tick_distance = np.diff(ticks).min() if len(ticks) > 1 else 1.0
    shift = min(_SHIFT, _WIDEST / len(series)) * tick_distance
    middle = (len(series) - 1) / 2
    for line, each, entry in zip(lines, drawn, entries, strict=True):
        number = series.index(entry)
        colour = _COLOURS[number % len(_COLOURS)]
        line.set(label=entry, color=colour)
        # Once the colours are used up, they repeat with another marker.
        repeats = number // len(_COLOURS)
        if repeats:
            line.set_marker(_MARKERS[repeats % len(_MARKERS)])
        at = each.own + shift * (number - middle)
        if each.upright:
            line.set_xdata(at)
        else:
            line.set_ydata(at)
        _place_intervals(ax, each, at, colour)
        ax.update_datalim(line.get_xydata())
    ax.autoscale_view()
    if series != ["estimate"]:
        legend_above(ax, columns=4)


def _level_positions(ax: Axes, levels: list[Any]) -> dict[Any, float]:
    """Map levels to x positions: their values if numeric without outliers, else their ranks."""
    if not all(isinstance(level, Real) for level in levels):
        return tick_positions(ax, "x", levels)
    known = tick_positions(ax, "x")
    if known:  # Follow the sets that are already drawn.
        by_value = all(level == position for level, position in known.items())
    else:
        # A code such as -99 for the never treated must not squeeze the rest.
        gaps = np.diff(np.sort(levels))
        by_value = not len(gaps) or gaps.max() <= _OUTLYING_GAP * np.median(gaps)
    if not by_value:
        return tick_positions(ax, "x", sorted(levels))
    return known | {level: float(level) for level in levels}


def _level_texts(levels: list[Any]) -> list[str]:
    """Write levels for their ticks, and floats with enough digits to tell them apart."""
    floats = np.unique([level for level in levels if isinstance(level, float)])
    floats = floats[np.isfinite(floats)]
    tolerance = _TICK_ROUNDING * np.diff(floats).min(initial=np.inf)

    def text(level: Any) -> str:
        if not isinstance(level, float):
            return str(level).removesuffix(" 00:00:00")
        if level.is_integer() and abs(level) < _EXACT_INTEGERS:
            return str(int(level))
        for digits in range(6, 17):
            rounded = f"{level:.{digits}g}"
            if abs(float(rounded) - level) <= tolerance:
                return rounded
        return str(level)

    return list(map(text, levels))


def event_study(
    estimates: PlottedEffects,
    name: str,
    levels: list[Any],
    targets: list[int],
    bases: list[int],
    ax: Axes | None,
) -> Figure:
    """Plot estimates and intervals against the levels of a factor, and return the figure.

    ``targets`` and ``bases`` are positions in ``levels``. Base levels are drawn at zero.
    """
    ax = axes(ax)
    positions = _level_positions(ax, levels)
    xs = np.array([positions[level] for level in levels])
    has_earlier_sets = bool(_earlier(ax))
    if tick_positions(
        ax, "x"
    ):  # Earlier sets, here or in a shared panel, keep their ticks.
        ticks = positions
    else:
        ticks = {levels[at]: xs[at] for at in (*targets, *bases)}
    zero_line = ax.axhline(0, color=MUTED, linewidth=0.8)
    remember_ticks(zero_line, "x", positions)
    label = _mark(ax, estimates, positions, xs[targets])
    if bases:
        zeros = np.zeros(len(bases))
        ax.plot(xs[bases], zeros, "o", color=MUTED, mfc="white", label="base level")
        ax.axvline(xs[bases[0]], color=DENSE, linestyle=":", zorder=0)
        legend_above(ax, columns=4 if has_earlier_sets else 2)
    _name_levels(ax, ticks)
    if name:
        ax.set_xlabel(short(name), **AS_TEXT)
    ax.set_ylabel(label, **AS_TEXT)
    return figure_of(ax)


def _name_levels(ax: Axes, ticks: dict[Any, float]) -> None:
    """Label the x-axis with levels, given each one's position. Of many, only some are shown."""
    from_the_left = sorted(ticks, key=lambda level: ticks[level])
    step = 1 + len(ticks) // _CROWDED_TICKS
    shown = from_the_left[::step]
    texts = _level_texts(shown)
    places = [ticks[level] for level in shown]
    if sum(map(len, texts)) > _MOST_LEVEL_TEXT:
        name_ticks(ax, "x", places, texts, rotation=40, ha="right")
    else:
        name_ticks(ax, "x", places, texts)


def effects(estimates: PlottedEffects, names: Sequence[str], ax: Axes | None) -> Figure:
    """Plot each estimate and interval in a named row, and return the figure.

    With over 30 targets, they are sorted along the x-axis, and only the largest are named.
    """
    if len(names) > ONE_ROW_EACH:
        return _sorted_effects(estimates, names, axes(ax))
    ax = axes(ax, height=1.4 + 0.3 * len(names))
    positions = tick_positions(ax, "y", names)
    rows = np.array([positions[name] for name in names], float)
    label = _mark(ax, estimates, positions, rows, upright=False)
    name_rows(ax, names)
    ax.set_xlabel(label, **AS_TEXT)
    return figure_of(ax)


def _sorted_effects(
    estimates: PlottedEffects, names: Sequence[str], ax: Axes
) -> Figure:
    """Plot many estimates from the least to the greatest, and name the largest in size."""
    order = np.argsort(estimates.values)
    in_order = estimates._replace(table=estimates.table[order])
    ranks = np.arange(len(names), dtype=float)
    width = float(np.clip(100 / len(names), 0.3, 1.5))
    label = _mark(ax, in_order, {}, ranks, linewidth=width, marker=".", ms=4)
    ax.axhline(0, color=MUTED, linewidth=0.8)
    ax.set_xlabel("targets, in the order of their estimates")
    ax.set_ylabel(label, **AS_TEXT)
    top = largest(in_order.values)
    top_names = [names[at] for at in order[top]]
    name_points(ax, ranks[top], in_order.values[top], top_names)
    return figure_of(ax)


def balance(
    names: Sequence[str], before: Floats, after: Floats, ax: Axes | None
) -> Figure:
    """Plot the standardised differences between two arms, for the least balanced controls.

    ``before`` and ``after`` have each control's difference without and with the weights.
    """
    imbalance = np.fmax(np.abs(before), np.abs(after))
    shown = np.argsort(-imbalance, kind="stable")[:ONE_ROW_EACH]
    ax = axes(ax, height=1.6 + 0.25 * len(shown))
    shown_names = [names[at] for at in shown]
    positions = tick_positions(ax, "y", shown_names)
    rows = [positions[name] for name in shown_names]
    ax.plot(
        before[shown], rows, "o", color=MUTED, mfc="white", label="before weighting"
    )
    ax.plot(after[shown], rows, "o", color=SPARSE, label="after weighting")
    if len(shown):
        name_rows(ax, shown_names)
    label = "treated less control, in standard deviations"
    if len(shown) < len(names):
        label += f",\nfor the {len(shown)} least balanced of {len(names):,}"
    ax.set_xlabel(label)
    legend_above(ax)
    return figure_of(ax)
