"""The summary of an instrumental-variable estimate."""

from collections.abc import Callable

import numpy as np

from lavareg._reports import notes
from lavareg._reports.effects import (
    about_errors,
    about_seed,
    covariance_label,
    doubts,
    estimates_table,
    units_head,
)
from lavareg._reports.records import IVRecord, SampleRecord
from lavareg._reports.summary import sample_head
from lavareg._reports.tables import Report, figure, head_table, number
from lavareg._types import Floats, Ints
from lavareg._warnings import listing

_CASES = {
    "jackknife": (
        "Several instruments: the first stage is lava, and each {unit}'s own part is removed "
        "from it (a jackknife). All controls were partialled out, without a penalty. "
        "Simulation supports the intervals; no theorem does."
    ),
    "one instrument": (
        "One instrument, with penalised controls: the estimate is the ratio of its adaptive "
        "lava effects on the outcome and on the regressor. Simulation supports the intervals; "
        "no theorem does."
    ),
    "double selection": (
        "Two-stage least squares on the selected instruments and controls, which assumes that "
        "few of each matter. The robust set does not allow for selecting weak instruments."
    ),
}


def robust_set_text(
    sample: SampleRecord,
    record: IVRecord,
    alpha: float,
    write: Callable[[float], str] = number,
) -> str:
    """Write the robust set as intervals."""

    def interval(low: float, high: float) -> str:
        left = "(-inf" if np.isinf(low) else f"[{write(low)}"
        return f"{left}, inf)" if np.isinf(high) else f"{left}, {write(high)}]"

    return " and ".join(
        interval(*each) for each in record.robust_set(alpha, sample.nobs)
    )


def summarize_iv(
    sample: SampleRecord,
    record: IVRecord,
    table: Floats,
    alpha: float,
    title: str | None,
) -> Report:
    """Build the head, the estimate and the notes, which open with the robust set."""

    def named(columns: Ints) -> str:
        return listing([sample.names[at] for at in columns], 10) or "none"

    active, selected = np.flatnonzero(record.sparse), record.selected[0]
    left = [*sample_head(sample), ("Method:", record.method), ("Case:", record.case)]
    right = [
        ("Covariance Type:", covariance_label(sample, record)),
        ("Instruments:", str(len(record.used))),
        ("Active instruments:", str(len(active))),
        ("First-stage strength:", f"{record.strength:.2f}"),
        ("First-stage df:", f"{record.first_df:.2f}"),
        *units_head(record),
    ]
    case = _CASES[record.case].format(unit="cluster" if record.clusters else "row")
    if record.is_two_stage:
        case = (
            "One instrument and no penalised control: this is two-stage least squares."
        )
    shrunk = "All others" if len(active) else "All instruments"
    pooled = f" {shrunk} enter shrunk, at lambda2 = {figure(record.lambda2)}."
    sets = robust_set_text(sample, record, alpha)
    text = [
        f"Weak-instrument-robust {100 * (1 - alpha):g}% set: {sets}.",
        case,
        f"Active instruments: {named(active)}." + pooled * bool(record.dense.any()),
        *[f"Controls selected: {named(selected)}."] * record.penalized,
        *about_seed(record),
        about_errors(sample, record),
        *doubts(sample, record),
        *notes.about_sample(sample),
    ]
    if record.is_strong_by_residuals:
        text.append(
            f"The strength is low because few {record.unit}s hold much of the signal. With "
            "the first stage's residuals in its variance, it is "
            f"{record.residual_strength:,.2f}, so the instruments are not weak."
        )
    if len(spent := np.setdiff1d(record.spent, record.instruments)):
        text.append(notes.spent_columns(sample, spent))
    head = head_table("Lava IV Estimate" if title is None else title, left, right)
    return Report([head, estimates_table(sample, record, table, alpha)], text)
