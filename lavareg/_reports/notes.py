"""What a reader must know about a fit, in the words of both notes and warnings."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import chdtri

from lavareg._records import (
    FEW_CLUSTERS,
    LEAST_STRENGTH,
    IVRecord,
    SampleRecord,
)
from lavareg._reports.iv_advice import use_lava
from lavareg._types import Ints
from lavareg._warnings import counted, listing

# With fewer rows for each fixed effect, a logit's bias is over 4%.
_FEW_ROWS = 25
# A fit that is only compared with others, or selects, need not be as exact as one returned.
SEARCH_TOLERANCE = 1e-4


def _named(sample: SampleRecord, positions: Ints) -> str:
    return listing([sample.names[at] for at in positions], 3)


def thin_columns(sample: SampleRecord, thin: Ints) -> str:
    """Return the note on columns that were left out for their near-zero variance."""
    return (
        f"Left out {counted(len(thin), 'thin column')} (nearly constant, with the "
        f"variance in under five rows): {_named(sample, thin)}. drop_thin=False keeps them."
    )


def collinear_columns(
    sample: SampleRecord, columns: Ints, margins: bool = False
) -> str:
    """Return the note on columns that were left out as constant or collinear."""
    others = "unpenalised columns"
    if sample.fixed_effects:
        others += " and fixed effects"
    if margins and sample.has_interactions:
        others += " or their own margins"
    return (
        f"Left out {counted(len(columns), 'column')}, constant or collinear with the "
        f"{others}: {_named(sample, columns)}."
    )


def few_clusters(counts: Mapping[str, int]) -> list[str]:
    """Return a note on each clustering that has few clusters, given the count of each."""
    return [
        f"groups ({name}) has only {count} clusters. With so few, clustered penalties and "
        "standard errors are unreliable."
        for name, count in counts.items()
        if count < FEW_CLUSTERS
    ]


def exact_fit() -> str:
    """Return the note on an outcome that is constant or fitted exactly."""
    return (
        "The outcome is constant, or the columns fit it exactly. With no noise, penalties "
        "and standard errors mean little. Check that no regressor is a copy of the outcome."
    )


def not_converged(violation: float) -> str:
    """Return the note on a solver that did not converge."""
    return (
        f"The solver did not converge: its optimality violation is {violation:.1e} of "
        "lambda1. Raise maxiter, or use a larger lambda1 if it is near rounding error."
    )


def unconverged_selection(violations: Sequence[float]) -> list[str]:
    """Return a note, if the lasso did not converge in selecting controls or instruments."""
    if (worst := max(violations, default=0.0)) <= SEARCH_TOLERANCE:
        return []
    return [
        f"The solver did not converge in selecting columns: its optimality violation is "
        f"{worst:.1e} of lambda1, so the selection and the estimate may be off. Leave out "
        "nearly collinear columns, or list the important ones as unpenalized."
    ]


def methods_disagree(targets: Sequence[object]) -> str:
    """Report targets for which the default method's interval may be much too narrow."""
    return (
        f"The default method and the adaptive one disagree about {listing(targets)}: the "
        "adaptive interval reaches outside twice this one. Under strong dense confounding, "
        "the default often misses. Pass 'adaptive' as the method."
    )


def about_glm(
    sample: SampleRecord, converged: bool, effects_separate: bool
) -> list[str]:
    """List what puts a logit or Poisson fit in doubt; each is a warning and a note."""
    found = []
    if not converged:
        found.append(
            "The fit did not converge, so its coefficients are not the optimum. Raise "
            "maxiter, or use larger penalties."
        )
    if effects_separate:
        found.append(
            "The fixed effects together predict some rows perfectly. Those rows say nothing "
            "of the coefficients, and their effects have no finite value."
        )
    rows = sample.nobs / (sum(sample.fixed_effects.values()) or 1)
    is_logit = sample.family and sample.family.binary
    if is_logit and sample.fixed_effects and rows < _FEW_ROWS:
        found.append(
            f"There are only {rows:.1f} rows for each fixed effect. A logit's coefficients are "
            "then biased away from zero (the incidental parameter problem), by a share of "
            "about one over that number. Consider the linear model, or a conditional logit."
        )
    return found


def about_instruments(sample: SampleRecord, record: IVRecord) -> list[str]:
    """Return the notes on weak or collinear instruments, and on a powerless Hansen's test."""
    found = []
    if record.is_overfitted:
        harm = "two-stage least squares is biased towards least squares"
        if record.method == "liml":
            harm = "LIML's standard error is too small"
        untrusted = "Do not trust its interval"
        if record.has_robust_set:
            untrusted = "Neither its interval nor its robust set can be trusted"
        # This F is the lesser of two, so it may not be the one that tables show.
        is_classical = record.smaller_f == record.classical_f
        kind = " if errors are homoskedastic" if is_classical else ""
        source = ""
        if record.case == "double selection" and not is_classical:
            source = "judged by the t of their fitted values, "
        found.append(
            f"The instruments are weak: {source}the first-stage F of "
            f"{counted(round(record.first_df), 'instrument')} is {record.smaller_f:.2f}{kind}, "
            f"under {record.least_f:.3g}, so {harm}. {untrusted}; {use_lava(sample, record)}."
        )
    elif record.is_weak:
        name = (
            "Mikusheva-Sun statistic"
            if record.case == "jackknife"
            else "first-stage |t|"
        )
        found.append(
            f"The instruments are weak: their strength ({name}) is {record.strength:.2f}, "
            f"under {LEAST_STRENGTH}. Do not trust the standard error or the usual interval; "
            "report the robust set, robust_conf_set(), instead."
        )
    # J is about Jc / (1 + Jc / G), for the statistic Jc with centred scores and G clusters.
    clusters = min(record.errors.clusters.values(), default=np.inf)
    critical = chdtri(record.overid_df, 0.05) if record.overid_df else 0.0
    if critical > max(clusters / 2, record.overid):
        found.append(
            f"Hansen's test has little or no power with {clusters} clusters, as its statistic "
            f"cannot exceed that number and must reach {critical:.1f}. Do not read its p-value "
            "as support for the instruments."
        )
    if len(
        absorbed := np.intersect1d(record.instruments, record.controls[0].collinear)
    ):
        found.append(
            f"Left out {counted(len(absorbed), 'instrument')} that the controls, fixed "
            f"effects or other instruments absorb: {_named(sample, absorbed)}."
        )
    return found


def undefined_residuals(count: int) -> str:
    """Report rows without a leave-one-out residual."""
    return (
        f"The leave-one-out error omits {counted(count, 'row')} of leverage one, as no "
        "other row can predict them."
    )


def about_sample(sample: SampleRecord) -> list[str]:
    """Describe dropped rows, weights and fixed effects."""
    notes = []
    if sample.family is not None and sample.family.binary:
        notes.append(f"The event is {sample.outcome} = {sample.event or 1}.")
    notes += [f"The {argument} is {name}." for argument, name in sample.offsets.items()]
    if sample.dropped:
        reasons = [f"{count:,} ({why})" for why, count in sample.dropped.items()]
        note = f"Rows dropped: {', '.join(reasons)}."
        if sample.missing_in:
            note += f" Missing values are in {listing(sample.missing_in, 3)}."
        notes.append(note)
    if sample.weights is not None:
        notes.append(f"Weighted by {sample.weights}, scaled to average 1.")
    if sample.fixed_effects:
        each = (f"{n} ({counted(k, 'level')})" for n, k in sample.fixed_effects.items())
        notes.append(f"Fixed effects absorbed: {', '.join(each)}.")
    return notes
