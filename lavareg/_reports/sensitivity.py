"""How an effect depends on assumptions: on its bounds, and on an omitted confounder."""

from typing import Any

import numpy as np

from lavareg._checks import require
from lavareg._numerics.effects import bias_aware
from lavareg._numerics.effects.inference import tests_df
from lavareg._numerics.effects.sensitivity import confounding_bias
from lavareg._records import BiasBound, EffectRecord, IVRecord, SampleRecord
from lavareg._reports.plots import (
    AS_TEXT,
    DENSE,
    MUTED,
    SPARSE,
    axes,
    figure_of,
    legend_above,
    short,
)
from lavareg._reports.tables import (
    Report,
    Table,
    figure,
    head_table,
    number,
    shared_format,
)
from lavareg._types import Floats
from lavareg._warnings import listing

# A contour under this share of the levels' range is the zero contour.
_ZERO_LEVEL = 1e-9


def has_least_squares_weights(bound: BiasBound) -> bool:
    """Return True if the weights balance every control exactly, so no bound matters."""
    max_bias = bound.frontier[1, bound.chosen]
    return bool(max_bias == 0 and sum(bound.limits) > 0)


def bounds_tables(
    sample: SampleRecord, record: EffectRecord, details: bool
) -> list[Table]:
    """Lay out each target's bounds, largest bias and breakdown, beside least squares.

    Without ``details``, an estimate with the weights of least squares shows no bounds.
    """
    estimates = record.estimates
    bounds = estimates.bias or []
    header = ["", "sparse bound", "dense bound", "max bias", "breakdown"]
    has_baseline = any(np.isfinite(bound.baseline) for bound in bounds)
    if has_baseline:
        header += ["2SLS" if isinstance(record, IVRecord) else "OLS", "std err"]
    rows = []
    for at, bound, bias, df in zip(
        record.targets, bounds, estimates.max_bias, tests_df(estimates), strict=True
    ):
        row = [sample.names[at], *map(number, (*bound.limits, bias))]
        row.append(figure(bias_aware.breakdown(bound, df)))
        if not details and has_least_squares_weights(bound):
            row[1:] = ["" for _ in row[1:]]
        if np.isfinite(bound.baseline):
            row += [number(bound.baseline), number(bound.baseline_se)]
        elif has_baseline:
            row += ["", ""]
        rows.append(row)
    shown = [at for at in range(len(header)) if any(row[at] for row in rows)]
    if len(shown) == 1:
        return []
    header = [header[at] for at in shown]
    rows = [[row[at] for at in shown] for row in rows]
    return [Table(rows, "l" + "r" * (len(header) - 1), header)]


def _about_residuals(sample: SampleRecord, bounds: list[BiasBound]) -> list[str]:
    """Name the columns whose bounds are on their residuals."""
    columns = np.unique(np.concatenate([each.residualized for each in bounds]))
    if not len(columns):
        return []
    return [
        "A control that a few others nearly reproduce is standardised net of them: "
        f"{listing([sample.names[at] for at in columns], 3)}."
    ]


def about_bounds(sample: SampleRecord, record: EffectRecord) -> list[str]:
    """State what bias-aware intervals assume, in a sentence for a paper, and how to read it."""
    bound, *others = record.estimates.bias or []
    df = tests_df(record.estimates)[0]
    sparse, dense = (
        ("the sparse bound", "the dense bound") if others else map(figure, bound.limits)
    )
    result = "the breakdown is their largest multiple at which the 95% interval excludes zero"
    if not bound.is_scalable:
        regression = "with all" if bound.sparse + bound.dense else "without any"
        result = f"that is least squares {regression} of those controls"
    elif not others:
        breakdown = bias_aware.breakdown(bound, df)
        excludes = {
            0.0: "includes zero at any bounds",
            np.inf: "excludes zero even without bounds",
        }
        limited = f"last excludes zero at {breakdown:.3g} times these bounds"
        result = (
            f"that bias is at most {figure(record.estimates.max_bias[0])}, and the 95% "
            f"interval {excludes.get(breakdown, limited)}"
        )
    found = [
        "Intervals and p-values allow for the largest bias from controls whose standardised "
        "coefficients are the sum of a sparse part, whose absolute values add up to at most "
        f"{sparse}, and a dense part, whose Euclidean norm is at most {dense}, in units of "
        f"{sample.outcome}; {result}.",
        f"The bounds are {bound.sparse:g} and {bound.dense:g} times the outcome's standard "
        "deviation, net of the unpenalised columns. The guarantee is for their values in its "
        "units. Data can show that bounds are too small, but not that they are large enough.",
        *_about_residuals(sample, [bound, *others]),
    ]
    if sample.has_penalty_factor:
        found.append("The bounds count each coefficient times its penalty_factor.")
    if isinstance(record, IVRecord):
        found.append(
            "For the bounds, the outcome is net of the estimated effect's part."
        )
    return found


def _plotted_multiples(bound: BiasBound, df: float, breakdown: float) -> Floats:
    """Choose the multiples of the bounds at which to draw the interval.

    The weights change in steps. One point in the middle of each gives a smooth curve.
    """
    marked = [1.0, breakdown] if 0 < breakdown < np.inf else [1.0]
    first = min(bias_aware.least_multiple(bound), *marked) / 10
    # Without least squares, the interval only grows with the bounds.
    grid = np.geomspace(first, max(marked) * (3 if bound.frontier[1, -1] else 30), 500)
    estimates = bias_aware.intervals_by_multiple(bound, grid, df)[0]
    steps = np.split(grid, np.flatnonzero(np.diff(estimates)) + 1)
    middles = [each[len(each) // 2] for each in steps[1:-1]]
    return np.unique([*steps[0], *middles, *steps[-1], *marked])


def bounds_plot(bound: BiasBound, df: float, target: str, outcome: str, ax: Any) -> Any:
    """Draw an estimate and its 95% interval against a multiple of its bounds."""
    ax = axes(ax)
    breakdown = bias_aware.breakdown(bound, df)
    x = _plotted_multiples(bound, df, breakdown)
    y, half = bias_aware.intervals_by_multiple(bound, x, df)
    ax.fill_between(
        x, y - half, y + half, color=DENSE, alpha=0.4, lw=0, label="95% interval"
    )
    ax.plot(x, y, color=SPARSE, label="estimate")
    ax.axhline(0, color=MUTED, linewidth=0.8)
    ax.axvline(1, color=MUTED, linestyle=":", label="the bounds in use")
    if 0 < breakdown < np.inf:
        ax.axvline(
            breakdown,
            color="black",
            linestyle="--",
            label=f"breakdown, {breakdown:.3g}",
        )
    if not bound.frontier[1, -1]:
        (ols,), (ols_half,) = bias_aware.intervals_by_multiple(
            bound, np.array([np.inf]), df
        )
        ax.errorbar(1.5 * x[-1], ols, ols_half, fmt="o", color=MUTED, label="no bounds")
    ax.set_xscale("log")
    ax.set_xlabel("multiple of both bounds; at the left, the controls are ignored")
    ax.set_ylabel(f"effect of {short(target)} on {short(outcome)}", **AS_TEXT)
    legend_above(ax, 5, fontsize="small")
    return figure_of(ax)


def summarize_sensitivity(
    names: tuple[str, str, str | None],
    estimate_and_ends: Floats,
    robustness: tuple[float, float],
    rows: Floats,
    notes: list[str],
) -> Report:
    """Build the summary of a sensitivity analysis.

    ``names`` are the target, outcome and benchmark. Each of ``rows`` has a multiple of the
    benchmark, two partial R-squared, and the adjusted estimate with its interval.
    """
    target, outcome, benchmark = names
    write = shared_format(np.diff(estimate_and_ends[1:]) / 4, estimate_and_ends)
    estimate, low, high = map(write, estimate_and_ends)
    left = [("Dep. Variable:", outcome), ("Target:", target), ("Estimate:", estimate)]
    right = [
        ("Robustness value:", f"{robustness[0]:.4f}"),
        ("For the interval:", f"{robustness[1]:.4f}"),
        ("95% interval:", f"[{low}, {high}]"),
    ]
    tables = [head_table("Sensitivity to an Omitted Confounder", left, right)]
    interval = f"; at {robustness[1]:.1%}, the 95% interval could include zero"
    text = [
        f"A confounder would have to explain {robustness[0]:.1%} of the residual variance of "
        f"{target} or of {outcome} to bring the estimate to zero, and that share of both would "
        f"be enough{interval if robustness[1] else '. The 95% interval already includes zero'}."
    ]
    if benchmark is not None:
        header = ["", "R2 treatment", "R2 outcome", "coef", "[0.025", "0.975]"]
        share = shared_format(rows[:, 1:3].ravel(), rows[:, 1:3])
        cells = [
            [f"{k:g}x {short(benchmark)}", *map(share, row[:2]), *map(write, row[2:])]
            for k, *row in rows
        ]
        tables.append(Table(cells, "lrrrrr", header))
        text.append(
            f"Each row has a confounder with a multiple of the strength of {benchmark}. It "
            "moves the estimate and its interval towards zero by the largest bias (Cinelli and "
            "Hazlett 2020)."
        )
    return Report(tables, text + notes)


def contour_plot(
    names: tuple[str, str, str | None],
    estimate: float,
    scale: float,
    robustness_value: float,
    rows: Floats,
    ax: Any,
) -> Any:
    """Draw contours of an estimate less its confounding bias, and mark the benchmarks."""
    ax = axes(ax)
    target, outcome, benchmark = names
    rows = rows[np.isfinite(rows).all(axis=1)]
    ends = 1.3 * np.max([np.full(2, robustness_value), *rows[:, 1:3]], axis=0)
    r2_d, r2_y = np.meshgrid(
        *np.outer(ends.clip(0.01, [0.98, 1]), np.linspace(0, 1, 151))
    )
    adjusted = estimate - np.copysign(confounding_bias(scale, r2_d, r2_y), estimate)
    if np.ptp(adjusted) > 0:
        ticker = require("matplotlib.ticker", "plot", "Plotting")
        levels = ticker.MaxNLocator(8).tick_values(*np.quantile(adjusted, [0.02, 0.98]))
        levels = levels[np.abs(levels) > _ZERO_LEVEL * np.ptp(levels)]
        ax.clabel(
            ax.contour(r2_d, r2_y, adjusted, levels, colors=DENSE, linestyles="-"),
            fmt="{:,.4g}".format,
            fontsize=8,
        )
    if adjusted.min() < 0 < adjusted.max():
        ax.contour(r2_d, r2_y, adjusted, [0], colors=SPARSE, linestyles="--")
        ax.plot([], [], "--", color=SPARSE, label="estimate of zero")
    ax.plot(0, 0, "k^", clip_on=False, label=f"no confounder, {estimate:,.4g}")
    for k, x, y, coef, *_ in rows:
        ax.plot(x, y, "D", color=MUTED, clip_on=False)
        label = f"{k:g}x {short(benchmark or '')}, {coef:,.4g}"
        ax.annotate(
            label, (x, y), xytext=(6, -3), textcoords="offset points", **AS_TEXT
        )
    ax.set_xlabel(f"the confounder's partial R-squared with {short(target)}", **AS_TEXT)
    ax.set_ylabel(f"with {short(outcome)}", **AS_TEXT)
    legend_above(ax)
    return figure_of(ax)
