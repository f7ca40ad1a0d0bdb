"""What all plots share. Names are always drawn as plain text."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lavareg._extras import require
from lavareg._reports.escaping import one_line
from lavareg._types import Floats, Ints

SPARSE, DENSE, MUTED = "#b2182b", "#8c9bab", "#555555"
_NAMED = 8
# Matplotlib's options for text that is neither mathtext nor TeX.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
ONE_ROW_EACH = 30


def axes(ax: Any, height: float = 4.5) -> Any:
    """Return the axes to draw on, new if none were given."""
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot", "Plotting")
        ax = pyplot.subplots(figsize=(8, height), layout="constrained")[1]
    elif not hasattr(ax, "spines"):
        raise TypeError(
            f"ax must be one Matplotlib Axes, but got {type(ax).__name__}. Pass other "
            "arguments by name."
        )
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def short(name: str) -> str:
    """Cut a long name in the middle."""
    name = one_line(name)
    return name if len(name) <= 36 else f"{name[:17]}…{name[-18:]}"


def name_ticks(
    ax: Any, side: str, at: Sequence[float], names: Sequence[str], **options: Any
) -> None:
    """Label the ticks of the ``"x"`` or ``"y"`` axis, on all panels that share it."""
    getattr(ax, f"set_{side}ticks")(at, list(map(short, names)), **options)
    for panel in getattr(ax, f"get_shared_{side}_axes")().get_siblings(ax):
        for tick in getattr(panel, f"{side}axis").get_major_ticks():
            tick.label1.set(**AS_TEXT)
            tick.label2.set(**AS_TEXT)


def name_rows(ax: Any, names: Sequence[str]) -> None:
    """Put a name on each row."""
    name_ticks(ax, "y", range(len(names)), names)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.axvline(0, color=MUTED, linewidth=0.8)


def legend_above(ax: Any, columns: int = 2, **options: Any) -> None:
    """Put the legend above the axes, with each label once."""
    handles, labels = ax.get_legend_handles_labels()
    once = dict(zip(labels, handles, strict=True))
    options = {"bbox_to_anchor": (0.5, 1), "frameon": False} | options
    legend = ax.legend(
        once.values(), once, loc="lower center", ncols=columns, **options
    )
    for text in legend.get_texts():
        text.set(**AS_TEXT)


def name_points(
    ax: Any, xs: Floats, ys: Floats, names: Sequence[str], colours: Sequence[str] = ()
) -> None:
    """Write names in the right margin, apart from each other, with leader lines."""
    low, high = ax.get_ylim()
    order = np.argsort(ys)
    steps = 0.065 * np.arange(len(ys))
    heights = np.maximum.accumulate((ys[order] - low) / (high - low) - steps)
    heights = np.minimum(heights, 0.98 - steps.max(initial=0.0)) + steps
    for at, height in zip(order, heights, strict=True):
        colour = colours[at] if colours else MUTED
        ax.annotate(
            short(names[at]),
            (xs[at], ys[at]),
            (1.04, height),
            textcoords="axes fraction",
            va="center",
            fontsize="small",
            color=colour,
            **AS_TEXT,
            arrowprops={
                "arrowstyle": "-",
                "color": colour,
                "alpha": 0.35,
                "lw": 0.6,
                "relpos": (0, 0.5),
            },
        )


def largest(values: Floats) -> Ints:
    """Find the few values that get a name."""
    return np.argsort(-np.abs(values), kind="stable")[:_NAMED]
