"""Plots of a fit (coefficients, tuning criterion, path), and helpers for all plots.

The user's names are always drawn as plain text, never as mathtext or TeX.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from lavareg._checks import require
from lavareg._records import FitRecord, SampleRecord
from lavareg._reports.tables import one_line
from lavareg._types import Floats, Ints, Mask

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

# The colours of the sparse part, of the dense part, and of guide lines.
SPARSE = "#b2182b"
DENSE = "#8c9bab"
MUTED = "#555555"
# How many of the largest values are labelled in a crowded plot.
_NAMED = 8
# Matplotlib's options for text that is neither mathtext nor TeX.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
# Up to this many coefficients or targets each get a named row.
ONE_ROW_EACH = 30
_COEFFICIENT = "standardised coefficient"
# The least distance between labels in the margin, and the highest, as shares of the height.
_LABEL_GAP = 0.065
_TOP_LABEL = 0.98
# A plot of a tuning criterion shows at least this share of the fits, the best ones.
_SHARE_IN_VIEW = 0.6
# In an average, a fit of more weight than this is always in view.
_NOTABLE_WEIGHT = 0.01
# Marker sizes are relative to the largest weight, or to this if it is larger.
_LEAST_TOP_WEIGHT = 1e-3


def axes(ax: Axes | None, height: float = 4.5) -> Axes:
    """Return the axes to draw on, new if none were given."""
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot", "Plotting")
        _, ax = pyplot.subplots(figsize=(8, height), layout="constrained")
    elif not hasattr(ax, "spines"):
        raise TypeError(
            f"ax must be one Matplotlib Axes, but got {type(ax).__name__}. Pass other "
            "arguments by name."
        )
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def short(name: str) -> str:
    """Shorten a name to 36 characters on one line, with an ellipsis in the middle."""
    name = one_line(name)
    return name if len(name) <= 36 else f"{name[:17]}…{name[-18:]}"


def figure_of(ax: Axes) -> Figure:
    """Return the figure that can be saved, also if the axes are on a subfigure of it."""
    return ax.figure.figure


def _short_but_distinct(names: Sequence[str]) -> list[str]:
    """Shorten names, except those that would then read alike."""
    counts = Counter(map(short, set(names)))
    return [
        one_line(name) if counts[short(name)] > 1 else short(name) for name in names
    ]


def _panels(ax: Axes, axis: str) -> list[Axes]:
    """List the axes that share the ``"x"`` or ``"y"`` axis with these, which are included."""
    shared = ax.get_shared_x_axes() if axis == "x" else ax.get_shared_y_axes()
    return list(shared.get_siblings(ax))


def tick_positions(ax: Axes, axis: str, keys: Sequence[Any] = ()) -> dict[Any, float]:
    """Map names or levels to positions on an axis, the same in all panels that share it.

    Those that `remember_ticks` was given stay, and new keys follow them.
    """
    known: dict[Any, float] = {}
    for panel in _panels(ax, axis):
        for line in panel.lines:
            known |= getattr(line, f"_lavareg_{axis}_ticks", {})
    new = [key for key in dict.fromkeys(keys) if key not in known]
    start = max(known.values(), default=-1) + 1
    return known | {key: start + at for at, key in enumerate(new)}


def remember_ticks(line: Line2D, axis: str, positions: dict[Any, float]) -> None:
    """Keep the positions of ticks on a line of the plot, so that they go when it is cleared."""
    setattr(line, f"_lavareg_{axis}_ticks", positions)


class _TickNames:
    """Formats an axis' ticks as names, and keeps their labels plain text.

    Matplotlib makes ticks anew with its default options, as when a spine moves.
    """

    def __init__(self, ax: Axes, axis: str, names: dict[float, str]) -> None:
        self._ax = ax
        self._axis = axis
        self._names = names

    def __call__(self, position: float, number: int | None = None) -> str:
        """Return the name at a position, and make the label of tick ``number`` plain text."""
        if number is not None:
            for panel in _panels(self._ax, self._axis):
                ticks = getattr(panel, f"{self._axis}axis").get_major_ticks(number + 1)
                ticks[number].label1.set(**AS_TEXT)
                ticks[number].label2.set(**AS_TEXT)
        return self._names.get(position, "")


def name_ticks(
    ax: Axes, axis: str, at: Sequence[float], names: Sequence[str], **options: Any
) -> None:
    """Label the ticks of the ``"x"`` or ``"y"`` axis, on all panels that share it."""
    texts = _short_but_distinct(names)
    getattr(ax, f"set_{axis}ticks")(at, texts, **options)
    formatter = _TickNames(ax, axis, dict(zip(at, texts, strict=True)))
    getattr(ax, f"{axis}axis").set_major_formatter(formatter)
    for number, position in enumerate(at):
        formatter(position, number)


def name_rows(ax: Axes, names: Sequence[str]) -> None:
    """Label the y-axis with one name a row, from the top down, and draw a line at x = 0.

    The rows are those of `tick_positions`.
    """
    positions = tick_positions(ax, "y", names)
    name_ticks(ax, "y", list(positions.values()), list(map(str, positions)))
    ax.set_ylim(len(positions) - 0.5, -0.5)
    zero_line = ax.axvline(0, color=MUTED, linewidth=0.8)
    remember_ticks(zero_line, "y", positions)


def legend_above(ax: Axes, columns: int = 2, **options: Any) -> None:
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
    ax: Axes, xs: Floats, ys: Floats, names: Sequence[str], colours: Sequence[Any] = ()
) -> None:
    """Label the points (xs, ys) in the right margin, without overlap and with leader lines."""
    low, high = ax.get_ylim()
    texts = _short_but_distinct(names)
    order = np.argsort(ys)
    level_with_point = (ys[order] - low) / (high - low)
    # Net of the gaps below them, heights must not fall, and must leave room for all gaps.
    gaps_below = _LABEL_GAP * np.arange(len(ys))
    net_heights = np.maximum.accumulate(level_with_point - gaps_below)
    highest_net = _TOP_LABEL - gaps_below.max(initial=0.0)
    heights = np.minimum(net_heights, highest_net) + gaps_below
    for at, height in zip(order, heights, strict=True):
        colour = colours[at] if colours else MUTED
        leader = {"arrowstyle": "-", "alpha": 0.35, "lw": 0.6, "relpos": (0, 0.5)}
        ax.annotate(
            texts[at],
            (xs[at], ys[at]),
            (1.04, height),
            textcoords="axes fraction",
            va="center",
            fontsize="small",
            color=colour,
            arrowprops=leader | {"color": colour},
            **AS_TEXT,
        )


def largest(values: Floats) -> Ints:
    """Return the positions of the eight values that are largest in size, largest first."""
    return np.argsort(-np.abs(values), kind="stable")[:_NAMED]


def coefficients(sample: SampleRecord, fit: FitRecord, ax: Axes | None) -> Figure:
    """Plot the standardised penalised coefficients, stacking the sparse part on the dense."""
    used = np.flatnonzero(fit.std)
    if not len(used):
        raise ValueError("The fit has no penalised columns to plot. See summary().")
    dense = fit.dense[used] * fit.std[used]
    sparse = fit.sparse[used] * fit.std[used]
    names = [sample.names[at] for at in used]
    if len(used) <= ONE_ROW_EACH:
        ax = axes(ax, height=1.6 + 0.25 * len(used))
        _draw_bars(ax, dense, sparse, names)
    else:
        ax = axes(ax)
        _draw_spikes(ax, used, dense, sparse, fit.active[used], names)
    legend_above(ax)
    return figure_of(ax)


def _draw_bars(ax: Axes, dense: Floats, sparse: Floats, names: list[str]) -> None:
    """Draw a named row for each coefficient, with a bar for each of its two parts."""
    positions = tick_positions(ax, "y", names)
    rows = [positions[name] for name in names]
    ax.barh(rows, dense, height=0.7, color=DENSE, label="dense part")
    starts = np.where(sparse != 0, dense, 0.0)
    ax.barh(rows, sparse, height=0.35, left=starts, color=SPARSE, label="sparse part")
    name_rows(ax, names)
    ax.use_sticky_edges = False
    ax.set_xlabel(_COEFFICIENT)


def _draw_spikes(
    ax: Axes,
    columns: Ints,
    dense: Floats,
    sparse: Floats,
    active: Mask,
    names: list[str],
) -> None:
    """Draw a vertical line for each coefficient at its column, and name the largest."""
    total = dense + sparse
    width = float(np.clip(300 / len(columns), 0.4, 3))
    ax.vlines(columns, 0, dense, color=DENSE, linewidth=width, label="dense part")
    has_sparse = sparse != 0
    ax.vlines(
        columns[has_sparse],
        dense[has_sparse],
        total[has_sparse],
        color=SPARSE,
        linewidth=1.2,
    )
    ax.plot(
        columns[active], total[active], "o", color=SPARSE, ms=4, label="sparse part"
    )
    ax.set(xlabel="column of the design", ylabel=_COEFFICIENT)
    top = largest(total)
    name_points(ax, columns[top], total[top], [names[at] for at in top])


def _on_log_axis(ax: Axes, values: Floats, label: str) -> Floats:
    """Make the x-axis logarithmic, and return x positions with 0 and inf at its ends."""
    inside = values[np.isfinite(values) & (values > 0)]
    low = inside.min() if len(inside) else 1.0
    high = inside.max() if len(inside) else 1.0
    margin = max(2.0, (high / low) ** 0.08)
    place_of_zero = low / margin
    place_of_infinity = high * margin
    ax.set(xscale="log", xlabel=label)
    if (values == 0).any():
        _mark_limit(ax, place_of_zero, "0")
    if (values == np.inf).any():
        _mark_limit(ax, place_of_infinity, "∞")
    return np.clip(values, place_of_zero, place_of_infinity)


def _mark_limit(ax: Axes, position: float, text: str) -> None:
    """Draw a vertical line, with a text above the axes that says what it stands for."""
    ax.axvline(position, color=DENSE, linewidth=0.6)
    top = ax.get_xaxis_transform()
    ax.text(position, 1, text, transform=top, ha="center", va="bottom", **AS_TEXT)


def tuning(
    table: dict[str, Floats], fit: FitRecord, name: str, ax: Axes | None
) -> Figure:
    """Plot the tuning criterion against the penalty, and mark the chosen point.

    There is one curve in ``lambda1`` for each ``lambda2``, or a single curve in
    ``lambda2``. A fit that is an average shows its candidates instead. ``name`` labels
    the y-axis.
    """
    ax = axes(ax)
    if fit.is_model_average:
        return _candidates(table, fit, ax)
    criterion = table["criterion"]
    has_one_fit_each = len(np.unique(table["lambda2"])) == len(criterion)
    along = "lambda2" if has_one_fit_each else "lambda1"
    xs = _on_log_axis(ax, table[along], along)
    if along == "lambda2":
        ax.plot(xs, criterion, ".-", color=MUTED)
    else:
        _draw_paths(ax, xs, criterion, table["lambda2"], fit.lambda2)
    chosen = (table["lambda1"] == fit.lambda1) & (table["lambda2"] == fit.lambda2)
    label = f"chosen: lambda1 = {fit.lambda1:.3g}, lambda2 = {fit.lambda2:.3g}"
    ax.plot(
        xs[chosen], criterion[chosen], "o", color=SPARSE, mec="white", ms=9, label=label
    )
    # Empty fits can score far worse than the rest, and would flatten the picture.
    best = criterion.min()
    worst_in_view = max(np.quantile(criterion, _SHARE_IN_VIEW), criterion[chosen].max())
    span = worst_in_view - best
    has_outliers = criterion.max() - best > 3 * span
    if along == "lambda1" and span > 0 and has_outliers:
        ax.set_ylim(best - 0.1 * span, best + 2 * span)
    ax.set_ylabel(name)
    legend_above(ax, bbox_to_anchor=(0.5, 1.03))
    return figure_of(ax)


def _candidates(table: dict[str, Floats], fit: FitRecord, ax: Axes) -> Figure:
    """Plot criterion against df for each fit in a model average, sized by its weight."""
    is_refit = table["refit"] == 1
    df = table["df"]
    criterion = table["criterion"]
    weight = table["weight"]
    top_weight = weight[~is_refit].max(initial=_LEAST_TOP_WEIGHT)
    areas = 4 + 90 * np.sqrt(weight / top_weight).clip(max=1.5)

    # Each way of scaling the columns has its own colour.
    scalings = sorted(
        set(zip(table["scale"], table["tails"], strict=True)), reverse=True
    )
    colours = DENSE, "#2166ac", "#1b7837"
    for (scale, tails), colour in zip(scalings, colours, strict=False):
        own = (table["scale"] == scale) & (table["tails"] == tails) & ~is_refit
        label = f"scale {scale:g}, tails {tails:g}"
        ax.scatter(
            df[own], criterion[own], areas[own], colour, alpha=0.6, lw=0, label=label
        )
    if is_refit.any():
        sizes = 30 + areas[is_refit]
        ax.scatter(
            df[is_refit], criterion[is_refit], sizes, SPARSE, marker="*", label="refit"
        )
    ax.axvline(fit.df, color="black", linestyle=":", label="the average's df")

    best = criterion.min()
    worst_notable = criterion[weight > _NOTABLE_WEIGHT].max(initial=0)
    worst_in_view = max(np.quantile(criterion, _SHARE_IN_VIEW), worst_notable)
    span = worst_in_view - best
    if span > 0:
        ax.set_ylim(best - 0.1 * span, best + 1.5 * span)
    ax.set_xlabel("degrees of freedom; larger points have more weight")
    ax.set_ylabel("estimated error on new rows")
    legend_above(ax, columns=5, fontsize="small")
    return figure_of(ax)


def _draw_paths(
    ax: Axes, xs: Floats, ys: Floats, lambda2: Floats, chosen: float
) -> None:
    """Draw one curve for each ``lambda2``, coloured by value, the ``chosen`` one thick."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LogNorm

    values = np.unique(lambda2)
    inside = values[np.isfinite(values) & (values > 0)]
    # The colour scale needs two distinct ends, even for one value or none.
    low = inside[0] / 1.01 if len(inside) else 0.1
    high = inside[-1] * 1.01 if len(inside) else 10
    scale = ScalarMappable(LogNorm(low, high), "viridis")
    for value in values:
        style: dict[str, Any] = {"color": scale.to_rgba(np.clip(value, low, high))}
        if np.isinf(value):
            style = {"color": "black", "linestyle": "--", "label": "lasso"}
        on_path = lambda2 == value
        width = 2.2 if value == chosen else 0.9
        ax.plot(xs[on_path], ys[on_path], linewidth=width, **style)
    if len(inside) > 1:
        ax.figure.colorbar(scale, ax=ax, label="lambda2")


def path(
    sample: SampleRecord,
    fit: FitRecord,
    lambda1s: Floats,
    params: Floats,
    ax: Axes | None,
) -> Figure:
    """Plot standardised coefficients against ``lambda1``, and name the fit's largest.

    ``params`` has shape (len(lambda1s), p), with ``lambda1s`` in decreasing order.
    """
    ax = axes(ax)
    from matplotlib.collections import LineCollection

    used = np.flatnonzero(fit.std)
    lines = (params * fit.std).T[used]
    top = largest((fit.params * fit.std)[used])
    xlabel = f"lambda1, at lambda2 = {fit.lambda2:.3g}"
    ax.set(xscale="log", xlabel=xlabel, ylabel=_COEFFICIENT)

    # The other lines may be thousands, so they are drawn as one collection.
    others = np.delete(lines, top, axis=0)
    segments = np.stack([np.broadcast_to(lambda1s, others.shape), others], axis=-1)
    unnamed = LineCollection(list(segments), color=DENSE, linewidth=0.5, alpha=0.5)
    ax.add_collection(unnamed)
    colours = []
    for at in top:
        (line,) = ax.plot(lambda1s, lines[at], linewidth=1.6)
        colours.append(line.get_color())

    if 0 < fit.lambda1 < np.inf:
        ax.axvline(
            fit.lambda1, color="black", linestyle=":", label="lambda1 of the fit"
        )
        legend_above(ax, columns=1)
    ax.set_xlim(lambda1s[0] * 1.05, lambda1s[-1])
    ends = np.full(len(top), lambda1s[-1])
    names = [sample.names[used[at]] for at in top]
    name_points(ax, ends, lines[top, -1], names, colours)
    return figure_of(ax)
