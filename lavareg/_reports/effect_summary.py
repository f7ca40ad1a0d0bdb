"""The summary of estimated effects."""

from collections.abc import Callable

import numpy as np

from lavareg._records import EffectRecord, IVRecord, SampleRecord
from lavareg._reports import notes
from lavareg._reports.summary import outcome_scale, sample_head
from lavareg._reports.tables import Report, Table, figure, head_table, number
from lavareg._types import Floats, Ints
from lavareg._warnings import counted, listing

_LEAST_FREE_SHARE = 0.01
_LEAST_UNITS = 5.0
_TARGETS_DETAILED = 3


def covariance_label(sample: SampleRecord, record: EffectRecord) -> str:
    """Name the kind of standard error."""
    return record.covariance.labels[record.test_df(sample.nobs) > 0]


def plain_method(sample: SampleRecord) -> str:
    """Name the estimator that every method is when nothing is penalised."""
    return "least squares" if sample.family is None else "maximum likelihood"


def cluster_counts(record: EffectRecord) -> str:
    """Write the number of clusters, or both numbers."""
    return ", ".join(map(str, record.clusters.values()))


def units_head(record: EffectRecord) -> list[tuple[str, str]]:
    """List a summary's counts of clusters or periods, if its errors use any."""
    return [
        *[("No. Clusters:", cluster_counts(record))] * bool(record.clusters),
        *[("No. Periods:", str(record.periods))] * bool(record.periods),
    ]


def about_errors(sample: SampleRecord, record: EffectRecord) -> str:
    """Describe the standard errors in a sentence."""
    text = f"Standard errors are {record.covariance.kind}robust to heteroskedasticity"
    if record.clusters:
        text += f" and clustered by {' and '.join(record.clusters)}"
    if record.periods:
        lags = counted(record.maxlags, "lag")
        lags += f" of {record.time_step}" * bool(record.time_step)
        text += f" and to serial correlation ({lags}, Bartlett weights)"
    df = record.test_df(sample.nobs)
    return text + (f", with t({df}) tests." if df else ".")


def about_seed(record: EffectRecord) -> list[str]:
    """Name the seed, if the estimate depends on one."""
    if record.seed is None:
        return []
    return [f"The selection's penalty was simulated with seed={record.seed}."]


def effect_warnings(sample: SampleRecord, record: EffectRecord) -> list[str]:
    """List what makes an estimate fragile; each is both a warning and a note."""
    names = np.array(sample.names, dtype=object)[record.targets]
    units = min(record.clusters.values(), default=record.periods or sample.nobs)
    found = [notes.exact_fit()] * record.exact + list(record.warnings)
    if isinstance(record, IVRecord):
        found += notes.about_instruments(sample, record)
    if record.psd_adjusted:
        found.append(
            "The two-way covariance was not positive semi-definite, and was repaired: each "
            "variance is at least the larger one-way one. Joint tests are then rough."
        )
    if determined := list(names[record.residual_shares < _LEAST_FREE_SHARE]):
        effects = " and fixed effects" * bool(sample.fixed_effects)
        found.append(
            f"The controls{effects} nearly determine {listing(determined)}: under 1% of "
            "the variation is left to estimate the effect. Check for a control that "
            "restates the target."
            + " It may also barely vary within the fixed effects."
            * bool(sample.fixed_effects)
        )
    if carried := list(
        names[record.n_effective < max(1.5, min(_LEAST_UNITS, units / 3))]
    ):
        found.append(
            f"One {record.unit}, or very few, carries the estimate for {listing(carried)}, so "
            "its standard error is unreliable."
        )
    if len(record.thin):
        found.append(notes.thin_columns(sample, record.thin))
    return found


def _about_selection(sample: SampleRecord, record: EffectRecord) -> list[str]:
    """Name the selected controls and the dense share, for each target if they are few."""

    def note(target: str, chosen: Ints, shares: Floats) -> str:
        names = listing([sample.names[column] for column in chosen], 10) or "none"
        reach = " to ".join(
            dict.fromkeys(f"{s:.2f}" for s in (shares.min(), shares.max()))
        )
        dense = "" if np.isnan(shares).any() else f" Dense share: {reach}."
        return f"Controls selected for {target}: {names}.{dense}"

    if len(record.targets) > _TARGETS_DETAILED:
        return [
            note(
                "any target",
                np.unique(np.concatenate(record.selected)),
                record.dense_shares,
            )
            + " See selected and dense_share for each."
        ]
    each = zip(
        record.targets, record.selected, record.dense_shares[:, None], strict=True
    )
    return [note(sample.names[at], chosen, share) for at, chosen, share in each]


def estimates_table(
    sample: SampleRecord,
    record: EffectRecord,
    table: Floats,
    alpha: float,
    ratios: bool = False,
) -> Table:
    """Lay out the columns coef, std err, statistic, p-value and two bounds."""
    letter = "t" if record.test_df(sample.nobs) else "z"
    bounds = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
    header = [
        "",
        sample.family.ratio if ratios and sample.family else "coef",
        "std err",
        letter,
        f"P>|{letter}|",
        *bounds,
    ]
    rows = [
        [
            sample.names[at],
            number(b),
            number(se),
            f"{t:.3f}",
            f"{p:.3f}",
            *map(number, ends),
        ]
        for at, (b, se, t, p, *ends) in zip(record.targets, table, strict=True)
    ]

    return Table(rows, "lrrrrrr", header)


def summarize_effects(
    sample: SampleRecord,
    record: EffectRecord,
    table: Floats,
    alpha: float,
    title: str | None,
    ratios: bool = False,
) -> Report:
    """Build the head, the table of estimates and the notes."""
    selected = np.unique(np.concatenate(record.selected))
    left = [*sample_head(sample), ("Method:", record.method)]
    right = [
        ("Covariance Type:", covariance_label(sample, record)),
        ("Columns:", str(len(sample.names))),
        ("Controls selected:", str(len(selected))),
        *units_head(record),
    ]
    text = [about_errors(sample, record), record.estimator.assumes]
    if not record.penalized:
        text[1] = (
            f"No control is penalised, so the estimates are {plain_method(sample)}."
        )
    elif not np.isnan(record.dense_shares).all():
        text.append(
            "Controls that were not selected are still adjusted for, by the dense part. The "
            "dense share is how much of a target they explain, beyond the selected ones."
        )
    if sample.family is not None and not ratios:
        text.append(
            f"Effects are on the {outcome_scale(sample)}. "
            f"eform=True gives {sample.family.ratio}s."
        )
    if record.needlessly_wide.any():
        wide = [sample.names[at] for at in record.targets[record.needlessly_wide]]
        text.append(
            f"The interval for {listing(wide)} is probably over twice as wide as that of "
            "method='adaptive'."
        )
    if not record.exact_leverage:
        text.append(
            "The leverage of some fixed effects was too costly to compute, and is "
            "replaced by a degrees-of-freedom correction."
        )
    text += _about_selection(sample, record) * record.penalized + about_seed(record)
    text += effect_warnings(sample, record) + notes.about_sample(sample)
    if len(record.collinear):
        text.append(notes.collinear_columns(sample, record.collinear))
    head = head_table("Lava Effect Estimates" if title is None else title, left, right)
    return Report([head, estimates_table(sample, record, table, alpha, ratios)], text)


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
        *effect_warnings(sample, record),
        *notes.about_sample(sample),
    ]
    if record.is_strong_by_residuals:
        text.append(
            f"The strength is low because few {record.unit}s hold much of the signal. With "
            "the first stage's residuals in its variance, it is "
            f"{record.residual_strength:,.2f}, so the instruments are not weak."
        )
    if len(spent := np.setdiff1d(record.collinear, record.instruments)):
        text.append(notes.collinear_columns(sample, spent))
    head = head_table("Lava IV Estimate" if title is None else title, left, right)
    return Report([head, estimates_table(sample, record, table, alpha)], text)
