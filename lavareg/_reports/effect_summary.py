"""The summary of estimated effects."""

import re
from collections.abc import Sequence
from itertools import compress

import numpy as np

from lavareg._numerics.effects.covariance_types import COVARIANCE_TYPES
from lavareg._numerics.effects.inference import tests_df
from lavareg._records import (
    AverageEffect,
    AverageEffectRecord,
    EffectRecord,
    ErrorRecord,
    IVRecord,
    LocalAverageRecord,
    SampleRecord,
)
from lavareg._reports import notes
from lavareg._reports.sensitivity import (
    about_bounds,
    bounds_tables,
    has_least_squares_weights,
)
from lavareg._reports.summary import outcome_scale, sample_head
from lavareg._reports.tables import Report, Table, head_table, shared_format
from lavareg._types import Floats, Ints, Mask
from lavareg._warnings import counted, listing

# The controls nearly determine a target if they leave less than this share of its variance.
_LEAST_RESIDUAL_SHARE = 0.01
# A standard error that rests on fewer effective rows or clusters is unreliable.
_LEAST_UNITS = 5.0
_TARGETS_DETAILED = 3
_SIMULATED = (
    "method allows for a few large confounders and many small ones; simulation supports its "
    "intervals, but no theorem does."
)
_ASSUMPTIONS = {
    "lava": f"The lava {_SIMULATED}",
    "adaptive": f"The adaptive {_SIMULATED}",
    "double-selection": (
        "Double selection assumes that few controls matter: with many small "
        "confounders its intervals can miss badly; method='lava' allows for them."
    ),
}
# The sentence on standard errors within the saved description of an average.
_ABOUT_ROWS = re.compile(r" Standard errors (allow for|hold) those rows [a-z ]+\.")


def covariance_label(record: EffectRecord) -> str:
    """Name the kind of standard error, such as ``"cluster (CRV3)"``."""
    with_normal, with_t = COVARIANCE_TYPES[record.errors.cov_type].labels
    return with_t if record.estimates.df > 0 else with_normal


def plain_method(sample: SampleRecord) -> str:
    """Name the estimator that every method is when nothing is penalised."""
    return "least squares" if sample.family is None else "maximum likelihood"


def method_name(sample: SampleRecord, record: EffectRecord) -> str:
    """Name the estimator, as every summary and table prints it."""
    if isinstance(record, LocalAverageRecord):
        return f"{record.method if record.penalized else 'unpenalized'} LATE"
    if not isinstance(record, IVRecord):
        return record.method if record.penalized else plain_method(sample)
    if record.method == "liml":
        return "LIML"
    return "2SLS" if record.is_two_stage else f"{record.method} IV"


def cluster_counts(errors: ErrorRecord) -> str:
    """Write the number of clusters, or both numbers for two-way clustering."""
    return ", ".join(map(str, errors.clusters.values()))


def units_head(errors: ErrorRecord) -> list[tuple[str, str]]:
    """List a summary's counts of clusters or periods, if its errors use any."""
    counts = []
    if errors.clusters:
        counts.append(("No. Clusters:", cluster_counts(errors)))
    if errors.periods:
        counts.append(("No. Periods:", str(errors.periods)))
    return counts


def about_errors(record: EffectRecord) -> str:
    """Describe the standard errors in a sentence."""
    errors = record.errors
    df = record.estimates.df
    description = COVARIANCE_TYPES[errors.cov_type].description
    kind = f"{description}, " if description else ""
    text = f"Standard errors are {kind}robust to heteroskedasticity"
    if errors.clusters:
        text += f" and clustered by {' and '.join(errors.clusters)}"
    if errors.periods:
        lags = counted(errors.maxlags, "lag")
        if errors.time_step:
            lags += f" of {errors.time_step}"
        text += f" and to serial correlation ({lags}, Bartlett weights)"
    return text + (f", with t({df}) tests." if df else ".")


def about_lags(record: EffectRecord) -> list[str]:
    """Return the note on HAC errors, whose lags and time step were read from the data."""
    return [about_errors(record)] if record.errors.periods else []


def about_effective_df(sample: SampleRecord, record: EffectRecord) -> list[str]:
    """Return a note on any estimates whose tests have fewer degrees of freedom than usual."""
    lowered = [
        f"{sample.names[at]} on t({df:.1f})"
        for at, df in zip(record.targets, tests_df(record.estimates), strict=True)
        if df > 0 and df != record.estimates.df
    ]
    if not lowered:
        return []
    return [
        f"Tests and intervals use effective degrees of freedom where few {record.errors.unit}s "
        f"carry an estimate: {listing(lowered, 3)}."
    ]


def about_seed(record: EffectRecord) -> list[str]:
    """Return a note that names the seed, if the estimate depends on one."""
    note = f"The selection's penalty was simulated with seed={record.seed}."
    return [] if record.seed is None else [note]


def nearly_determined(
    record: EffectRecord, nobs: int, averages: Sequence[AverageEffect]
) -> Mask:
    """Flag the targets of whose variation the controls leave under 1%.

    Any ``averages`` over some of the ``nobs`` rows are judged against those rows' share of it.
    """
    shares = record.for_each_target("residual_share")
    rows = np.array([each.rows for each in averages] or nobs)
    return shares < _LEAST_RESIDUAL_SHARE * (rows / nobs)


def _least_balanced(
    sample: SampleRecord, record: AverageEffectRecord, which: Mask
) -> str:
    """Name the variable's interactions that some bias-aware averages balance worst."""
    sizes = np.zeros(len(record.moved))
    for bound in compress(record.estimates.bias or [], which):
        imbalance = bound.imbalance[record.moved]
        scale = bound.scale[record.moved]
        sizes = np.maximum(sizes, np.abs(imbalance) / np.where(scale, scale, np.inf))
    worst = [at for at in np.argsort(-sizes, kind="stable")[:3] if sizes[at]]
    if not worst:
        return ""
    names = listing([sample.names[at] for at in record.moved[worst]])
    return (
        f" The bias bound allows for that. The weights are least balanced in {names}: "
        "merge rare categories, or use fewer interactions."
    )


def effect_warnings(sample: SampleRecord, record: EffectRecord) -> list[str]:
    """List what makes an estimate unreliable; each is both a warning and a note."""
    names = np.array(sample.names, dtype=object)[record.targets]
    errors = record.errors
    found = [notes.exact_fit()] if record.exact else []
    found += record.warnings
    found += notes.few_clusters(errors.clusters)
    # The adaptive 95% interval reaches outside this one, even with this one doubled.
    apart = np.abs(
        record.for_each_target("adaptive_estimate") - record.estimates.params
    )
    slack = (2 - record.for_each_target("adaptive_width")) * 1.96 * record.estimates.bse
    if not record.exact and (disagree := list(names[apart > slack])):
        found.append(notes.methods_disagree(disagree))
    bounds = zip(names, record.estimates.bias or [], strict=False)
    if contradicted := [name for name, bound in bounds if bound.misfit]:
        found.append(
            f"The data contradict the bounds for {listing(contradicted)}: no coefficients "
            "within them fit the outcome, so the interval may miss. Raise sparse_bound or "
            "dense_bound, or list the strongest controls as unpenalized."
        )
    if isinstance(record, IVRecord):
        found += notes.about_instruments(sample, record)
    if errors.psd_adjusted:
        found.append(
            "The two-way covariance was not positive semi-definite, and was repaired: each "
            "variance is at least the larger one-way one. Joint tests are then rough."
        )
    averages = record.averages if isinstance(record, AverageEffectRecord) else []
    is_determined = nearly_determined(record, sample.nobs, averages)
    determined = list(names[is_determined])
    if determined and isinstance(record, AverageEffectRecord):
        cause = "A category may have rows in only one arm"
        if record.averages[0].effective_rows is None:
            cause = (
                "The variable may hardly vary in them, or not near the values asked for"
            )
        found.append(
            f"The estimate for {listing(determined)} extrapolates: the data alone say little "
            f"or nothing of the effect in some of the averaged rows. {cause}, or a control may "
            "be collinear with the variable."
            + _least_balanced(sample, record, is_determined)
        )
    elif determined:
        others = "controls"
        advice = "Check for a control that is collinear with the target."
        if sample.fixed_effects:
            others += " and fixed effects"
            advice += " It may also barely vary within the fixed effects."
        found.append(
            f"The {others} nearly determine {listing(determined)}: under 1% of the variation "
            f"is left to estimate the effect. {advice}"
        )
    units = min(errors.clusters.values(), default=errors.periods or sample.nobs)
    least = max(1.5, min(_LEAST_UNITS, units / 3))
    has_no_test = np.isnan(tests_df(record.estimates))
    if untested := list(names[has_no_test]):
        found.append(
            f"One {errors.unit}, or very few, carries the estimate for {listing(untested)}, so "
            "its standard error is unreliable, and it has no p-value. Such an error can be far "
            "too small, so the interval is unbounded."
        )
    if carried := list(names[np.less(errors.n_effective, least) & ~has_no_test]):
        found.append(
            f"One {errors.unit}, or very few, carries the estimate for {listing(carried)}, so "
            "its standard error is unreliable."
        )
    if len(thin := record.for_any_target("thin")):
        found.append(notes.thin_columns(sample, thin))
    return found


def _about_selection(sample: SampleRecord, record: EffectRecord) -> list[str]:
    """Name the selected controls and the dense share, for each target if they are few."""

    def note(target: str, selected: Ints, shares: Floats) -> str:
        names = listing([sample.names[column] for column in selected], 10) or "none"
        ends = dict.fromkeys(f"{s:.2f}" for s in (shares.min(), shares.max()))
        dense = "" if np.isnan(shares).any() else f" Dense share: {' to '.join(ends)}."
        return f"Controls selected for {target}: {names}.{dense}"

    shares = record.for_each_target("dense_share")
    if len(record.targets) > _TARGETS_DETAILED:
        text = note("any target", record.for_any_target("selected"), shares)
        return [text + " See selected and dense_share for each."]
    each = zip(record.targets, record.controls, shares[:, None], strict=True)
    return [note(sample.names[at], c.selected, share) for at, c, share in each]


def estimates_table(
    sample: SampleRecord,
    record: EffectRecord,
    table: Floats,
    alpha: float,
    ratios: bool = False,
) -> Table:
    """Lay out the columns coef, std err, statistic, p-value and two bounds."""
    letter = "t" if record.estimates.df else "z"
    first = sample.family.ratio if ratios and sample.family else "coef"
    ends = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
    header = ["", first, "std err", letter, f"P>|{letter}|", *ends]
    write = shared_format(table[:, 1], table[:, [0, 4, 5]])

    def test(statistic: float, pvalue: float) -> list[str]:
        return ["", ""] if np.isnan(pvalue) else [f"{statistic:.3f}", f"{pvalue:.3f}"]

    rows = [
        [sample.names[at], write(b), write(se), *test(t, p), *map(write, ci)]
        for at, (b, se, t, p, *ci) in zip(record.targets, table, strict=True)
    ]
    return Table(rows, "lrrrrrr", header)


def brief_head(
    sample: SampleRecord, record: EffectRecord
) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
    """List the facts on the left and on the right of a brief summary's head."""
    left = [("Dep. Variable:", sample.outcome), ("No. Observations:", str(sample.nobs))]
    if sample.family is not None:
        left.append(("Family:", sample.family.label))
    if record.errors.clusters:
        left.append(("Clustered by:", ", ".join(record.errors.clusters)))
    right = [
        ("Method:", method_name(sample, record)),
        ("Covariance Type:", covariance_label(record)),
        *units_head(record.errors),
    ]
    return left, right


def _columns_head(sample: SampleRecord, record: EffectRecord) -> tuple[str, str]:
    """Return the count of the design's columns, after which any averages are listed."""
    averages = record.averages if isinstance(record, AverageEffectRecord) else []
    return "Columns:", str(len(sample.names) - len(averages))


def _detailed_head(
    sample: SampleRecord, record: EffectRecord
) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
    """List the facts on the left and on the right of a detailed summary's head."""
    left = [*sample_head(sample), ("Method:", method_name(sample, record))]
    right = [
        ("Covariance Type:", covariance_label(record)),
        _columns_head(sample, record),
    ]
    if record.method not in ("bias-aware", "unpenalized"):
        selected = record.for_any_target("selected")
        right.append(("Controls selected:", str(len(selected))))
    return left, right + units_head(record.errors)


def _has_bounds(record: EffectRecord) -> bool:
    """Return True if the intervals allow for bias from penalised controls."""
    return record.estimates.bias is not None and record.penalized


def _about_estimand(sample: SampleRecord, record: EffectRecord, ratios: bool) -> str:
    """Say what is estimated."""
    if isinstance(record, AverageEffectRecord):
        return _ABOUT_ROWS.sub("", record.notes[0])
    fixed = "with the other columns held fixed"
    if sample.family is None:
        return f"Effects are on {sample.outcome}, {fixed}."
    if ratios:
        return f"Effects are {sample.family.ratio}s, {fixed}."
    return (
        f"Effects are on the {outcome_scale(sample)}, {fixed}; "
        f"eform=True gives {sample.family.ratio}s."
    )


def about_assumption(sample: SampleRecord, record: EffectRecord) -> str:
    """Say in one sentence what the intervals assume of the controls."""
    plain = plain_method(sample)
    if isinstance(record, IVRecord):
        plain = "two-stage least squares"
    if not record.penalized:
        return f"No control is penalised, so the estimates are {plain_method(sample)}."
    bounds = record.estimates.bias
    if bounds is None:
        return _ASSUMPTIONS[record.method]
    if bounds[0].sparse == bounds[0].dense == 0:
        return (
            f"Both bounds are zero, so this is {plain} without the penalised controls."
        )
    is_plain = [has_least_squares_weights(bound) for bound in bounds]
    if all(is_plain):
        return f"The weights are those of {plain} with all controls."
    text = (
        "Intervals and p-values allow for the largest bias from controls whose "
        "standardised coefficients are within the bounds above"
    )
    if names := [sample.names[at] for at in compress(record.targets, is_plain)]:
        text += f"; the weights for {listing(names, 3)} are those of {plain}"
    return f"{text}."


def _explanations(
    sample: SampleRecord, record: EffectRecord, ratios: bool
) -> list[str]:
    """List a detailed summary's notes on the estimand, the errors and the method."""
    is_average = isinstance(record, AverageEffectRecord)
    text = [*record.notes] if isinstance(record, AverageEffectRecord) else []
    text += [about_errors(record), *about_effective_df(sample, record)]
    if _has_bounds(record):
        text += about_bounds(sample, record)
    else:
        text.append(about_assumption(sample, record))
    if record.penalized and not np.isnan(record.for_each_target("dense_share")).all():
        text.append(
            "Controls that were not selected are still adjusted for, by the dense part. The "
            "dense share is how much of a target they explain, beyond the selected ones."
        )
    if sample.family and not ratios and not is_average:
        text.append(
            f"Effects are on the {outcome_scale(sample)}. "
            f"eform=True gives {sample.family.ratio}s."
        )
    return text


def _about_precision(sample: SampleRecord, record: EffectRecord) -> list[str]:
    """List any notes on a needlessly wide interval, and on an approximate standard error."""
    text = []
    is_wide = record.for_each_target("adaptive_width") < 0.5
    if wide := [sample.names[at] for at in record.targets[is_wide]]:
        text.append(
            f"The interval for {listing(wide)} is probably over twice as wide as that of "
            "method='adaptive'."
        )
    if not record.errors.exact_leverage:
        text.append(
            "The leverage of some fixed effects was too costly to compute, and is "
            "replaced by a degrees-of-freedom correction."
        )
    return text


def summarize_effects(
    sample: SampleRecord,
    record: EffectRecord,
    table: Floats,
    alpha: float,
    title: str | None,
    ratios: bool = False,
    details: bool = False,
    further: Sequence[Table] = (),
) -> Report:
    """Build the head, the table of estimates, any ``further`` tables, and the notes.

    Warnings, and what was dropped, are there with or without ``details``.
    """
    if details:
        left, right = _detailed_head(sample, record)
        text = _explanations(sample, record, ratios)
    else:
        left, right = brief_head(sample, record)
        right.insert(2, _columns_head(sample, record))
        text = [
            _about_estimand(sample, record, ratios),
            about_assumption(sample, record),
            *about_lags(record),
            *about_effective_df(sample, record),
        ]
    text += _about_precision(sample, record)
    if details and record.penalized and not _has_bounds(record):
        text += _about_selection(sample, record) + about_seed(record)
    text += effect_warnings(sample, record) + notes.about_sample(sample)
    if len(collinear := record.for_any_target("collinear")):
        text.append(notes.collinear_columns(sample, collinear))
    head = head_table("Lava Effect Estimates" if title is None else title, left, right)
    tables = [head, estimates_table(sample, record, table, alpha, ratios), *further]
    if _has_bounds(record):
        tables += bounds_tables(sample, record, details)
    return Report(tables, text)
