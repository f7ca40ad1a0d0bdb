"""Plot estimated effects with their intervals, by target or as an event study.

Several sets of estimates can share one Axes. Each gets its own colour and legend entry.
"""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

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

_COLOURS = SPARSE, "#2166ac", "#1b7837", "#e08214", "#762a83", "#000000"
_MARKERS = "osD^v"
# The distance between neighbouring sets, and the most that all span, in distances of ticks.
_SHIFT, _WIDEST = 0.15, 0.7
# A tick's label may be off by this share of the distance between the closest two levels.
_TICK_ROUNDING = 0.01


class PlottedEffects(NamedTuple):
    """A set of effects to plot. ``table`` (targets, 3) has estimate, lower and upper bound.

    The intervals have level ``1 - alpha``, and are simultaneous if ``joint``.
    """

    table: Floats
    outcome: str
    alpha: float
    joint: bool
    label: Any = None


class _Drawn(NamedTuple):
    """A plotted set, which is kept on its markers so that later sets can move it aside.

    ``positions`` has those of all ticks so far, and ``own`` those of its estimates.
    ``intervals`` has the lines of finite intervals, and ``unbounded`` any others.
    """

    estimates: PlottedEffects
    positions: dict[Any, float]
    own: Floats
    intervals: Any
    unbounded: Any
    upright: bool


def _earlier(ax: Any) -> list[Any]:
    """List the marker lines of the sets of estimates already drawn on the axes."""
    return [line for line in ax.lines if hasattr(line, "_lavareg")]


def _segments(at: Floats, table: Floats, upright: bool) -> Floats:
    """Return the two ends of each interval as points, shape (intervals, 2, 2)."""
    ends = np.stack(np.broadcast_arrays(at[:, None], table[:, 1:]), -1)
    return ends if upright else ends[..., ::-1]


def _place_intervals(ax: Any, drawn: _Drawn, at: Floats, colour: str) -> None:
    """Put a set's intervals at these positions. An infinite one runs across the axes."""
    table = drawn.estimates.table
    finite = np.isfinite(table[:, 1:]).all(axis=1)
    ends = _segments(at[finite], table[finite], drawn.upright)
    drawn.intervals.set(segments=ends, color=colour)
    ax.update_datalim(ends.reshape(-1, 2))
    if drawn.unbounded is not None:
        infinite = np.isinf(table[:, 1:]).any(axis=1)
        edge_to_edge = np.tile([0.0, 0.0, 1.0], (infinite.sum(), 1))
        ends = _segments(at[infinite], edge_to_edge, drawn.upright)
        drawn.unbounded.set(segments=ends, color=colour)


def _mark(
    ax: Any,
    estimates: PlottedEffects,
    positions: dict[Any, float],
    own: Floats,
    upright: bool = True,
    **style: Any,
) -> str:
    """Draw one set's estimates and intervals, and return the effect axis' label."""
    from matplotlib.collections import LineCollection

    table, width = estimates.table, style.pop("linewidth", None)
    intervals = LineCollection([], linewidth=width)
    ax.add_collection(intervals, autolim=False)
    unbounded = None
    if np.isinf(table[:, 1:]).any():
        across = ax.get_xaxis_transform() if upright else ax.get_yaxis_transform()
        unbounded = LineCollection(
            [], linewidth=width, linestyle="--", transform=across
        )
        ax.add_collection(unbounded, autolim=False)
    points = (own, table[:, 0]) if upright else (table[:, 0], own)
    style = {"marker": "o", "linestyle": "", "label": "estimate"} | style
    (markers,) = ax.plot(*points, color=SPARSE, **style)
    markers._lavareg = _Drawn(estimates, positions, own, intervals, unbounded, upright)
    _place_intervals(ax, markers._lavareg, own, MUTED)
    sets = [line._lavareg.estimates for line in _earlier(ax)]
    if len(sets) > 1 or estimates.label is not None:
        _side_by_side(ax)
    kinds = dict.fromkeys(
        f"{100 * (1 - each.alpha):g}% {'joint band' if each.joint else 'interval'}"
        for each in sets
    )
    on = f" on {short(sets[0].outcome)}" * (len({each.outcome for each in sets}) == 1)
    return f"effect{on}, with {' and '.join(kinds)}"


def _legend_entries(drawn: list[_Drawn]) -> list[str]:
    """Name each set by its label, or else by its outcome.

    Single estimates without labels, each at a place of its own, make one series.
    """
    places = [float(each.own[0]) for each in drawn]
    singles = all(len(each.own) == 1 and each.upright for each in drawn)
    outcomes = [short(each.estimates.outcome) for each in drawn]
    entries = []
    for at, (each, outcome) in enumerate(zip(drawn, outcomes, strict=True)):
        if each.estimates.label is not None:
            entries.append(str(each.estimates.label))
        elif singles and len(set(places)) == len(places):
            entries.append("estimate")
        else:
            entries.append(f"({at + 1}) " * (outcomes.count(outcome) > 1) + outcome)
    # Matplotlib leaves an entry out if it starts with an underscore.
    return [" " * entry.startswith("_") + entry for entry in entries]


def _side_by_side(ax: Any) -> None:
    """Give each legend entry its colour, and its own place around every tick."""
    lines = _earlier(ax)
    drawn = [line._lavareg for line in lines]
    entries = _legend_entries(drawn)
    series = list(dict.fromkeys(entries))
    steps = np.diff(np.unique([*drawn[-1].positions.values()]))
    shift = min(_SHIFT, _WIDEST / len(series)) * (steps.min() if len(steps) else 1.0)
    for line, each, entry in zip(lines, drawn, entries, strict=True):
        number = series.index(entry)
        turn, colour = divmod(number, len(_COLOURS))
        line.set(label=entry, color=_COLOURS[colour])
        if turn:
            line.set_marker(_MARKERS[turn % len(_MARKERS)])
        at = each.own + shift * (number - (len(series) - 1) / 2)
        (line.set_xdata if each.upright else line.set_ydata)(at)
        _place_intervals(ax, each, at, _COLOURS[colour])
        ax.update_datalim(line.get_xydata())
    ax.autoscale_view()
    if series != ["estimate"]:
        legend_above(ax, 4)


def _level_positions(ax: Any, levels: list[Any]) -> dict[Any, float]:
    """Map levels to x positions: their values if numeric without outliers, else their ranks."""
    if not all(isinstance(level, Real) for level in levels):
        return tick_positions(ax, "x", levels)
    known = tick_positions(ax, "x")
    steps = np.diff(np.sort(levels))
    # A code such as -99 for the never treated must not squeeze the rest.
    by_value = not len(steps) or steps.max() <= 10 * np.median(steps)
    if known:
        by_value = all(key == at for key, at in known.items())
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
        if level.is_integer() and abs(level) < 2**53:
            return str(int(level))
        writings = (f"{level:.{digits}g}" for digits in range(6, 17))
        close = (each for each in writings if abs(float(each) - level) <= tolerance)
        return next(close, str(level))

    return list(map(text, levels))


def event_study(
    estimates: PlottedEffects,
    name: str,
    levels: list[Any],
    targets: list[int],
    bases: list[int],
    ax: Any,
) -> Any:
    """Plot estimates and intervals against the levels of a factor, and return the figure.

    ``targets`` and ``bases`` are positions in ``levels``. Base levels are drawn at zero.
    """
    ax = axes(ax)
    positions = _level_positions(ax, levels)
    xs = np.array([positions[level] for level in levels])
    ticks = {levels[at]: xs[at] for at in (*targets, *bases)}
    earlier = _earlier(ax)
    if tick_positions(ax, "x"):
        ticks = positions
    remember_ticks(ax.axhline(0, color=MUTED, linewidth=0.8), "x", positions)
    label = _mark(ax, estimates, positions, xs[targets])
    if bases:
        zeros = np.zeros(len(bases))
        ax.plot(xs[bases], zeros, "o", color=MUTED, mfc="white", label="base level")
        ax.axvline(xs[bases[0]], color=DENSE, linestyle=":", zorder=0)
        legend_above(ax, 4 if earlier else 2)
    shown = sorted(ticks, key=ticks.__getitem__)[:: 1 + len(ticks) // 21]
    texts = _level_texts(shown)
    slanted = {"rotation": 40, "ha": "right"} if sum(map(len, texts)) > 70 else {}
    name_ticks(ax, "x", [ticks[level] for level in shown], texts, **slanted)
    if name:
        ax.set_xlabel(short(name), **AS_TEXT)
    ax.set_ylabel(label, **AS_TEXT)
    return figure_of(ax)


def effects(estimates: PlottedEffects, names: Sequence[str], ax: Any) -> Any:
    """Plot each estimate and interval in a named row, and return the figure.

    With over 30 targets, they are sorted along the x-axis, and only the largest are named.
    """
    table = estimates.table
    if len(names) <= ONE_ROW_EACH:
        ax = axes(ax, 1.4 + 0.3 * len(names))
        positions = tick_positions(ax, "y", names)
        rows = np.array([positions[name] for name in names], float)
        label = _mark(ax, estimates, positions, rows, upright=False)
        name_rows(ax, names)
        ax.set_xlabel(label, **AS_TEXT)
        return figure_of(ax)
    ax, order, at = axes(ax), np.argsort(table[:, 0]), np.arange(len(names))
    values, width = table[order, 0], float(np.clip(100 / len(at), 0.3, 1.5))
    in_order = estimates._replace(table=table[order])
    label = _mark(ax, in_order, {}, at * 1.0, marker=".", ms=4, linewidth=width)
    ax.axhline(0, color=MUTED, linewidth=0.8)
    ax.set_xlabel("targets, in the order of their estimates")
    ax.set_ylabel(label, **AS_TEXT)
    top = largest(values)
    name_points(ax, at[top], values[top], [names[order[each]] for each in top])
    return figure_of(ax)


def balance(names: Sequence[str], before: Floats, after: Floats, ax: Any) -> Any:
    """Plot the standardised differences between two arms, for the least balanced controls."""
    shown = np.argsort(-np.fmax(np.abs(before), np.abs(after)), kind="stable")[
        :ONE_ROW_EACH
    ]
    ax = axes(ax, 1.6 + 0.25 * len(shown))
    shown_names = [names[at] for at in shown]
    positions = tick_positions(ax, "y", shown_names)
    rows = [positions[name] for name in shown_names]
    ax.plot(
        before[shown], rows, "o", color=MUTED, mfc="white", label="before weighting"
    )
    ax.plot(after[shown], rows, "o", color=SPARSE, label="after weighting")
    if len(shown):
        name_rows(ax, shown_names)
    some = f",\nfor the {len(shown)} least balanced of {len(names):,}" * (
        len(shown) < len(names)
    )
    ax.set_xlabel(f"treated less control, in standard deviations{some}")
    legend_above(ax)
    return figure_of(ax)
