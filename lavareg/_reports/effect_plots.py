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
    largest,
    legend_above,
    name_points,
    name_rows,
    name_ticks,
    short,
)
from lavareg._types import Floats

_COLOURS = SPARSE, "#2166ac", "#1b7837", "#e08214", "#762a83", "#000000"
# How far each further set is moved aside, as a share of the distance between ticks.
_SHIFT = 0.12


class Estimates(NamedTuple):
    """A set of effects to plot. ``table`` (targets, 3) has estimate, lower and upper bound.

    The intervals have level ``1 - alpha``, and are simultaneous if ``joint``.
    """

    table: Floats
    outcome: str
    alpha: float
    joint: bool


class _Drawn(NamedTuple):
    """A plotted set's estimates and tick positions, kept on its markers for later sets."""

    estimates: Estimates
    positions: dict[Any, float]


def _earlier(ax: Any) -> list[Any]:
    """List the marker lines of the sets of estimates already drawn on the axes."""
    return [line for line in ax.lines if hasattr(line, "_lavareg")]


def _positions(ax: Any, keys: Sequence[Any]) -> dict[Any, float]:
    """Map tick keys to positions: those of earlier sets stay, and new keys follow them."""
    known = dict(earlier[-1]._lavareg.positions) if (earlier := _earlier(ax)) else {}
    new = [key for key in keys if key not in known]
    start = max(known.values(), default=-1) + 1
    return known | {key: start + at for at, key in enumerate(new)}


def _mark(ax: Any, xs: Any, ys: Any, drawn: _Drawn, **style: Any) -> str:
    """Draw one set's point estimates in the next colour, and return the effect axis' label.

    If the axes have earlier sets, add a legend that names each by its outcome.
    """
    earlier = _earlier(ax)
    colour = _COLOURS[len(earlier) % len(_COLOURS)]
    style = {"marker": "o", "linestyle": "", "label": "estimate"} | style
    (markers,) = ax.plot(xs, ys, color=colour, **style)
    markers._lavareg = drawn
    sets = [line._lavareg.estimates for line in (*earlier, markers)]
    outcomes = [short(each.outcome) for each in sets]
    if earlier:
        for at, line in enumerate([*earlier, markers]):
            if line.get_label() == "estimate":
                repeated = outcomes.count(outcomes[at]) > 1 or outcomes[at][0] == "_"
                line.set_label(f"({at + 1}) " * repeated + outcomes[at])
        legend_above(ax, 4)
    kinds = dict.fromkeys(
        f"{100 * (1 - each.alpha):g}% {'joint band' if each.joint else 'interval'}"
        for each in sets
    )
    on = f" on {outcomes[0]}" * (len(set(outcomes)) == 1)
    return f"effect{on}, with {' and '.join(kinds)}"


def _level_positions(ax: Any, levels: list[Any]) -> dict[Any, float]:
    """Map levels to x positions: their values if numeric without outliers, else their ranks."""
    if not all(isinstance(level, Real) for level in levels):
        return _positions(ax, levels)
    known, steps = _positions(ax, []), np.diff(np.sort(levels))
    # A code such as -99 for the never treated must not squeeze the rest.
    by_value = steps.max() <= 10 * np.median(steps)
    if known:
        by_value = all(key == at for key, at in known.items())
    if not by_value:
        return _positions(ax, sorted(levels))
    return known | {level: float(level) for level in levels}


def event_study(
    estimates: Estimates,
    name: str,
    levels: list[Any],
    targets: list[int],
    bases: list[int],
    ax: Any,
) -> Any:
    """Plot estimates and intervals against the levels of a factor, and return the figure.

    ``targets`` and ``bases`` are positions in ``levels``. Base levels are drawn at zero.
    """
    ax, table = axes(ax), estimates.table
    positions = _level_positions(ax, levels)
    shift = _SHIFT * len(_earlier(ax)) * np.diff(np.unique([*positions.values()])).min()
    xs = np.array([positions[level] for level in levels])
    ticks = {levels[at]: xs[at] for at in (*targets, *bases)}
    if earlier := _earlier(ax):
        ticks = positions
    ax.axhline(0, color=MUTED, linewidth=0.8)
    ax.vlines(xs[targets] + shift, table[:, 1], table[:, 2], color=MUTED)
    label = _mark(ax, xs[targets] + shift, table[:, 0], _Drawn(estimates, positions))
    if bases:
        zeros = np.zeros(len(bases))
        ax.plot(xs[bases], zeros, "o", color=MUTED, mfc="white", label="base level")
        ax.axvline(xs[bases[0]], color=DENSE, linestyle=":", zorder=0)
        legend_above(ax, 4 if earlier else 2)
    shown = sorted(ticks, key=ticks.__getitem__)[:: 1 + len(ticks) // 21]
    texts = [
        f"{v:g}" if isinstance(v, float) else str(v).removesuffix(" 00:00:00")
        for v in shown
    ]
    slanted = {"rotation": 40, "ha": "right"} if sum(map(len, texts)) > 70 else {}
    name_ticks(ax, "x", [ticks[level] for level in shown], texts, **slanted)
    ax.set_xlabel(short(name), **AS_TEXT)
    ax.set_ylabel(label, **AS_TEXT)
    return ax.figure


def effects(estimates: Estimates, names: Sequence[str], ax: Any) -> Any:
    """Plot each estimate and interval in a named row, and return the figure.

    With over 30 targets, they are sorted along the x-axis, and only the largest are named.
    """
    table = estimates.table
    if len(names) <= ONE_ROW_EACH:
        ax = axes(ax, 1.4 + 0.3 * len(names))
        positions = _positions(ax, names)
        shift = _SHIFT * len(_earlier(ax))
        rows = np.array([positions[name] for name in names]) + shift
        ax.hlines(rows, table[:, 1], table[:, 2], color=MUTED)
        label = _mark(ax, table[:, 0], rows, _Drawn(estimates, positions))
        name_rows(ax, list(map(str, positions)))
        ax.set_xlabel(label, **AS_TEXT)
        return ax.figure
    ax, order, at = axes(ax), np.argsort(table[:, 0]), np.arange(len(names))
    values, low, high = table[order].T
    width = float(np.clip(100 / len(at), 0.3, 1.5))
    ax.vlines(at, low, high, color=DENSE, linewidth=width)
    label = _mark(ax, at, values, _Drawn(estimates, {}), marker=".", ms=4)
    ax.axhline(0, color=MUTED, linewidth=0.8)
    ax.set_xlabel("targets, in the order of their estimates")
    ax.set_ylabel(label, **AS_TEXT)
    top = largest(values)
    name_points(ax, at[top], values[top], [names[order[each]] for each in top])
    return ax.figure


def balance(names: Sequence[str], before: Floats, after: Floats, ax: Any) -> Any:
    """Plot the standardised differences between two arms, for the least balanced controls."""
    shown = np.argsort(-np.fmax(np.abs(before), np.abs(after)), kind="stable")[
        :ONE_ROW_EACH
    ]
    ax, rows = axes(ax, 1.6 + 0.25 * len(shown)), np.arange(len(shown))
    ax.plot(
        before[shown], rows, "o", color=MUTED, mfc="white", label="before weighting"
    )
    ax.plot(after[shown], rows, "o", color=SPARSE, label="after weighting")
    if len(shown):
        name_rows(ax, [names[at] for at in shown])
    some = f", for the {len(shown)} least balanced of {len(names):,}" * (
        len(shown) < len(names)
    )
    ax.set_xlabel(f"treated less control, in standard deviations{some}")
    legend_above(ax)
    return ax.figure
