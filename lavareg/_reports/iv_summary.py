"""The summary of an instrumental-variable estimate."""

from collections.abc import Callable

import numpy as np
from scipy.stats import chi2

from lavareg._numerics.effects.covariance_types import COVARIANCE_TYPES
from lavareg._numerics.iv.ratio import robust_set_of
from lavareg._records import IVRecord, LocalAverageRecord, SampleRecord
from lavareg._reports import notes
from lavareg._reports.effect_summary import (
    about_assumption,
    about_effective_df,
    about_errors,
    about_lags,
    about_seed,
    brief_head,
    covariance_label,
    effect_warnings,
    estimates_table,
    method_name,
    summarize_effects,
    units_head,
)
from lavareg._reports.sensitivity import about_bounds, bounds_tables
from lavareg._reports.summary import sample_head
from lavareg._reports.tables import (
    FormattedNumber,
    Report,
    Table,
    figure,
    head_table,
    number,
    shared_format,
)
from lavareg._types import Floats, Ints
from lavareg._warnings import listing

# With fewer rows or clusters for each instrument, ordinary residuals are much too small.
_FEW_UNITS = 10
# A nearly exact first stage has a larger F, whose digits mean nothing.
_LARGEST_PLAIN_F = 1e7
# What ``strength`` is in each case.
STRENGTH_LABELS = {
    "jackknife": "Mikusheva-Sun statistic",
    "one instrument": "First-stage |t|",
    "double selection": "Fitted instrument's |t|",
    "all instruments": "Fitted instrument's |t|",
}


def first_stage_text(value: float, separator: str = "") -> str:
    """Write a first stage's statistic with two decimals, and an exponent if it is huge."""
    if abs(value) >= _LARGEST_PLAIN_F:
        return f"{value:.2e}"
    return f"{value:z{separator}.2f}"


def _first_stages(
    sample: SampleRecord, record: LocalAverageRecord, alpha: float
) -> Table:
    """Lay out each local average's first stage, and its weak-instrument-robust set."""
    rows = [
        [
            sample.names[target],
            number(record.moments.params[2 * at + 1]),
            first_stage_text(record.strengths[at]),
            first_stage_text(record.strengths[at] ** 2),
            FormattedNumber(robust_set_text(record, alpha, at=at)),
        ]
        for at, target in enumerate(record.targets)
    ]
    header = ["", "first stage", "|t|", "F", f"robust {100 * (1 - alpha):g}% set"]
    return Table(rows, "lrrrr", header)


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
    "bias-aware": (
        "One instrument, with penalised controls: the estimate is the ratio of its bias-aware "
        "effects on the outcome and on the regressor."
    ),
    "2sls": (
        "Two-stage least squares, with nothing penalised. With many instruments it is biased "
        "towards least squares, by a share of about 1/F; method='lava' and 'liml' avoid that."
    ),
    "liml": (
        "Limited-information maximum likelihood, with nothing penalised. With many instruments "
        "its standard error is too small, and heteroskedasticity can bias it; method='lava' "
        "allows for both."
    ),
}


def robust_set_text(
    record: IVRecord, alpha: float, write: Callable[[float], str] = number, at: int = 0
) -> str:
    """Write the weak-instrument-robust confidence set as text, with one or two intervals."""

    def interval(low: float, high: float) -> str:
        left = "(-inf" if np.isinf(low) else f"[{write(low)}"
        return f"{left}, inf)" if np.isinf(high) else f"{left}, {write(high)}]"

    return " and ".join(interval(*each) for each in robust_set_of(record, alpha, at))


def _hansen_head(record: IVRecord) -> list[tuple[str, str]]:
    """List Hansen's statistic and its p-value, if there is such a test."""
    if not record.overid_df:
        return []
    return [
        (f"Hansen's J({record.overid_df}):", f"{record.overid:.2f}"),
        ("Prob (J):", f"{chi2.sf(record.overid, record.overid_df):.3f}"),
    ]


def _brief_head(sample: SampleRecord, record: IVRecord, title: str) -> Table:
    """Lay out the sample and the method, and the statistics that judge the instruments."""
    left, right = brief_head(sample, record)
    left.append(("Instruments:", str(record.instrument_count)))
    if np.isfinite(record.first_stage_f):
        right.append(("First-stage F:", first_stage_text(record.first_stage_f)))
    if record.needs_classical_f:
        right.append(("Classical F:", first_stage_text(record.classical_f)))
    # With one instrument, the strength is the root of the F.
    if record.method not in ("2sls", "liml") and record.case != "one instrument":
        right.append(
            (f"{STRENGTH_LABELS[record.case]}:", first_stage_text(record.strength))
        )
    return head_table(title, left + _hansen_head(record), right)


def _detailed_head(sample: SampleRecord, record: IVRecord, title: str) -> Table:
    """Lay out the sample and the method, beside the first stage's statistics."""
    shrinks = record.method not in ("2sls", "liml")
    f = record.first_stage_f
    shows_classical = not shrinks or record.needs_classical_f
    classical = record.classical_f if shows_classical else np.nan
    left = [
        *sample_head(sample),
        ("Method:", method_name(sample, record)),
        ("Case:", record.case),
    ]
    right = [
        ("Covariance Type:", covariance_label(record)),
        ("Instruments:", str(record.instrument_count)),
    ]
    if shrinks:
        right.append(("Active instruments:", str(np.count_nonzero(record.sparse))))
    if np.isfinite(f):
        right.append(("First-stage F:", first_stage_text(f)))
    if np.isfinite(classical):
        right.append(("Classical F:", first_stage_text(classical)))
    if shrinks:
        strength = first_stage_text(record.strength)
        right.append((f"{STRENGTH_LABELS[record.case]}:", strength))
        right.append(("First-stage df:", f"{record.first_df:.2f}"))
    right += units_head(record.errors)
    return head_table(title, left + _hansen_head(record), right)


def _about_method(sample: SampleRecord, record: IVRecord) -> list[str]:
    """Say how the estimate was made, and from which instruments and controls."""

    def named(columns: Ints) -> str:
        return listing([sample.names[at] for at in columns], 10) or "none"

    if record.case == "all instruments":
        return [_CASES[record.method]]
    if record.is_two_stage or record.method == "liml":
        return [
            "One instrument and no penalised control: this is two-stage least squares."
        ]
    if record.estimates.bias:
        return [_CASES["bias-aware"], *about_bounds(sample, record)]
    active = np.flatnonzero(record.sparse)
    selected = record.controls[0].selected
    shrunk = "All others" if len(active) else "All instruments"
    of_instruments = f"Active instruments: {named(active)}."
    if record.dense.any():
        of_instruments += (
            f" {shrunk} enter shrunk, at lambda2 = {figure(record.lambda2)}."
        )
    found = [_CASES[record.case].format(unit=record.errors.unit), of_instruments]
    if record.penalized:
        found.append(f"Controls selected: {named(selected)}.")
    return found


def _in_brief(sample: SampleRecord, record: IVRecord) -> list[str]:
    """Say what is estimated, and what the method assumes."""
    regressor = sample.names[record.targets[0]]
    estimand = (
        f"The estimand is the effect of {regressor} on {sample.outcome}, if the instruments "
        "are valid given the controls."
    )
    if record.estimates.bias and record.penalized:
        return [estimand, about_assumption(sample, record)]
    return [estimand, _about_method(sample, record)[0]]


def about_first_stage_f(
    sample: SampleRecord, record: IVRecord, details: bool = True
) -> list[str]:
    """Return a note if the F is missing, is of another kind than usual, or is overstated.

    With ``details``, it also says if the F has another covariance than the estimate's.
    """
    errors = record.errors
    is_jackknife = record.case == "jackknife"
    if record.needs_classical_f and np.isnan(record.first_stage_f):
        return [
            f"There is no robust first-stage F, as the residuals of the {errors.unit}s cannot "
            "estimate the variance of so many instruments, or of ones that lie within a single "
            f"{errors.unit}. The classical F assumes independent, homoskedastic errors."
        ]
    has_all = is_jackknife or record.case == "all instruments"
    if not has_all or not np.isfinite(record.first_stage_f):
        return []
    units = min(errors.clusters.values(), default=errors.periods or sample.nobs)
    kind = ("CRV1" if errors.clusters else "HC1") if is_jackknife else errors.cov_type
    if record.is_effective_f:
        return [
            "The first-stage F is the effective F of Montiel Olea and Pflueger, as some "
            f"instruments rest on too few {errors.unit}s for a robust Wald statistic."
        ]
    note = f"The first-stage F is that of all instruments, with {kind} errors"
    has_few_units = units < _FEW_UNITS * record.instrument_count
    is_lower = record.first_stage_f < record.classical_f
    if has_few_units and not is_lower and not COVARIANCE_TYPES[kind].leaves_out:
        return [
            f"{note}, which overstate it with so many instruments for the {errors.unit}s."
        ]
    return [f"{note}."] if is_jackknife and details else []


def _about_missing_hansen(record: IVRecord) -> list[str]:
    """Say why two-stage least squares with several instruments has no test of them."""
    if record.method != "2sls" or record.case != "all instruments" or record.overid_df:
        return []
    errors = record.errors
    cause = "the covariance of its moments is not positive definite"
    if (
        0
        < min(errors.clusters.values(), default=errors.periods)
        <= record.instrument_count
    ):
        cause = f"the {errors.unit}s do not outnumber the instruments"
    elif len(errors.clusters) > 1:
        cause += ", as can happen with two-way clusters. Cluster in one way to get it"
    return [f"There is no Hansen's test: {cause}."]


def summarize_iv(
    sample: SampleRecord,
    record: IVRecord,
    table: Floats,
    alpha: float,
    title: str | None,
    ratios: bool = False,
    details: bool = False,
) -> Report:
    """Build the head, the estimate and the notes, which open with any robust set."""
    title = "Lava IV Estimate" if title is None else title
    if isinstance(record, LocalAverageRecord):
        further = [_first_stages(sample, record, alpha)]
        return summarize_effects(
            sample, record, table, alpha, title, ratios, details, further
        )
    text = []
    if record.has_robust_set:
        sets = robust_set_text(record, alpha, shared_format(table[:, 1], table[:, 0]))
        text.append(f"Weak-instrument-robust {100 * (1 - alpha):g}% set: {sets}.")
    if details:
        head = _detailed_head(sample, record, title)
        text += [
            *_about_method(sample, record),
            *about_seed(record),
            about_errors(record),
        ]
    else:
        head = _brief_head(sample, record, title)
        text += _in_brief(sample, record) + about_lags(record)
    text += about_effective_df(sample, record)
    text += effect_warnings(sample, record)
    text += about_first_stage_f(sample, record, details)
    text += _about_missing_hansen(record) + notes.about_sample(sample)
    if record.is_strong_by_residuals:
        text.append(
            f"The strength is low because few {record.errors.unit}s hold much of the signal. "
            "With the first stage's residuals in its variance, it is "
            f"{record.residual_strength:,.2f}, so the instruments are not weak."
        )
    if len(collinear := np.setdiff1d(record.controls[0].collinear, record.instruments)):
        text.append(notes.collinear_columns(sample, collinear))
    tables = [head, estimates_table(sample, record, table, alpha)]
    if record.estimates.bias and record.penalized:
        tables += bounds_tables(sample, record, details)
    return Report(tables, text)
