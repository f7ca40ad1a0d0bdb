"""The summary of a lava fit."""

import numpy as np

from lavareg._numerics.diagnostics import PredictionErrors
from lavareg._records import FitRecord, GLMRecord, SampleRecord
from lavareg._reports import fit_notes, notes
from lavareg._reports.tables import Report, Table, figure, head_table, number
from lavareg._types import Ints
from lavareg._warnings import counted


def method_label(fit: FitRecord) -> str:
    """Say how the penalties were chosen."""
    if len(fit.fixed) == 2 and not fit.is_model_average:
        return "fixed"
    if fit.folds:
        return f"{fit.method}, {counted(fit.folds, 'fold')}"
    # With lambda1 given, these two methods have only SURE left.
    given = "lambda1" in fit.fixed + fit.gridded
    return "sure" if given and fit.method in ("plugin", "root") else fit.method


def estimator_label(fit: FitRecord) -> str:
    """Name the estimator: lava, ridge or the lasso, with any refit."""
    if fit.is_model_average:
        return "average of lava fits"
    if np.isinf(fit.lambda1) and not np.isinf(fit.lambda2):
        return "ridge"
    name = "lasso" if np.isinf(fit.lambda2) and not np.isinf(fit.lambda1) else "lava"
    refits = {"post": f"post-{name}", "joint": f"{name}, joint refit"}
    return refits.get(fit.refit or "", name)


def terms_by_priority(fit: FitRecord, most: int) -> Ints:
    """Pick the columns to show: unpenalised, then active, then dense ones, largest first."""
    by_size = np.argsort(-np.abs(fit.params * fit.std), kind="stable")
    active = by_size[fit.active[by_size]]
    dense = by_size[~fit.active[by_size] & ((fit.sparse + fit.dense)[by_size] != 0)]
    places = most - min(len(dense), most // 5)
    unpenalized = fit.unpenalized[: max(1, places - min(len(active), places // 2))]
    first = np.concatenate([unpenalized, active])[:places]
    return np.concatenate([first, dense])[:most]


def _not_shown(fit: FitRecord, shown: Ints) -> str:
    """Return the note that counts the terms which a summary leaves out."""
    hidden = np.setdiff1d(np.arange(len(fit.params)), shown)
    kinds = {
        "unpenalised": np.isin(hidden, fit.unpenalized).sum(),
        "active": np.count_nonzero(fit.active[hidden]),
    }
    among = " and ".join(f"{count:,} {kind}" for kind, count in kinds.items() if count)
    return (
        f"Not shown: {counted(len(hidden), 'more term')}"
        f"{f' ({among})' if among else ''}. Terms are picked by standardised size; "
        "summary_frame() has them all."
    )


def sample_head(sample: SampleRecord) -> list[tuple[str, str]]:
    """List the facts that open every summary."""
    return [
        ("Dep. Variable:", sample.outcome),
        ("No. Observations:", str(sample.nobs)),
        ("Rows dropped:", str(sum(sample.dropped.values()))),
        *([("Family:", sample.family.label)] if sample.family else []),
    ]


def outcome_scale(sample: SampleRecord) -> str:
    """Name what a coefficient changes."""
    if sample.family is None:
        return sample.outcome
    return f"log {'odds' if sample.family.binary else 'mean'} of {sample.outcome}"


def _quality(sample: SampleRecord, fit: FitRecord) -> list[tuple[str, str]]:
    """List the measures of fit for a summary's head."""
    if isinstance(fit, GLMRecord):
        return [
            ("Pseudo R-squared:", f"{fit.prsquared:.3f}"),
            ("Deviance:", f"{fit.deviance:.6g}"),
            ("Log-Likelihood:", f"{fit.llf:.6g}"),
        ]
    label = "R-squared:" if fit.has_constant else "R-squared (uncentred):"
    within = [("Within R-squared:", f"{fit.rsquared_within:.3f}")]
    return [(label, f"{fit.rsquared:.3f}"), *within * bool(sample.fixed_effects)]


def summarize(
    sample: SampleRecord,
    fit: FitRecord,
    title: str | None,
    most: int | None,
    errors: PredictionErrors | None,
    ratios: bool,
) -> Report:
    """Build the head, the table of terms and the notes. An average has ``errors``."""
    left = [
        *sample_head(sample),
        ("Columns:", str(len(fit.params))),
        ("Active terms:", str(np.count_nonzero(fit.active))),
        ("Model:", estimator_label(fit)),
        ("Method:", method_label(fit)),
    ]
    marks = {name: " (fixed)" * (name in fit.fixed) for name in ("lambda1", "lambda2")}
    right = [
        *_quality(sample, fit),
        (f"lambda1{marks['lambda1']}:", figure(fit.lambda1)),
        (f"lambda2{marks['lambda2']}:", figure(fit.lambda2)),
        ("Plug-in lambda1:", figure(fit.lambda1_plugin)),
        ("Sigma:", figure(fit.sigma))
        if sample.family is None
        else ("Scale:", figure(fit.sigma**2)),
        ("Df:", f"{fit.df:.2f}"),
        ("SURE:", figure(fit.sure))
        if errors is None
        else ("Leave-one-out error:", figure(errors.mean_square)),
    ]

    shown = np.arange(len(fit.params))
    if most is not None and len(shown) > most:
        shown = np.sort(terms_by_priority(fit, most))
    status = dict.fromkeys(fit.unpenalized, "unpenalised")
    status |= dict.fromkeys(np.append(fit.collinear, fit.thin), "left out")
    rows, averages = [], fit.is_model_average
    ratio = [sample.family.ratio] if ratios and sample.family else []
    for at in shown:
        parts = [number(fit.sparse[at]), number(fit.dense[at])]
        parts += [f"{fit.included[at]:.2f}"] if averages else []
        parts = [status[at], *[""] * (len(parts) - 1)] if at in status else parts
        parts += [number(np.exp(min(fit.params[at], 709)))] * ratios
        rows.append([sample.names[at], number(fit.params[at]), *parts])
    tables = [
        head_table("Lava Regression Results" if title is None else title, left, right),
        Table(
            rows,
            "lrrr" + "r" * (averages + ratios),
            ["", "coef", "sparse", "dense", *["inclusion"] * averages, *ratio],
        ),
    ]
    hidden = [_not_shown(fit, shown)] if len(shown) < len(fit.params) else []
    if errors is not None and errors.undefined:
        hidden.append(notes.undefined_residuals(errors.undefined))
    return Report(tables, hidden + fit_notes.about_fit(sample, fit))
