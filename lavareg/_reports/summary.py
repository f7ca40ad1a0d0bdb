"""The summary of a lava fit."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from lavareg._numerics.diagnostics import PredictionErrors
from lavareg._records import FitRecord, SampleRecord
from lavareg._reports import fit_notes, notes
from lavareg._reports.fit_facts import facts_of
from lavareg._reports.tables import Report, Table, head_table, number
from lavareg._types import Ints
from lavareg._warnings import counted

# The exponential of anything larger overflows.
_LARGEST_EXPONENT = 709
# The facts of a head, by their labels in `facts_of`. Those that a fit lacks are skipped.
_OVERALL = ("Leave-one-out R-squared", "R-squared", "Pseudo R-squared", "Deviance")
_WITHIN = ("Leave-one-out within R-squared", "Within R-squared")
_BRIEF = (
    "Dep. Variable",
    "No. Observations",
    "Family",
    "Fixed effects",
    "Weights",
    "Offset",
    "Exposure",
    "Model",
    "Method",
    "Active terms",
    "lambda1",
    "lambda2",
    "Plug-in lambda1",
    "Df",
    "SURE",
    "Leave-one-out error",
)
_DETAILED_LEFT = (
    "Dep. Variable",
    "No. Observations",
    "Rows dropped",
    "Family",
    "Columns",
    "Active terms",
    "Model",
    "Method",
)
_DETAILED_RIGHT = (
    *_OVERALL,
    *_WITHIN,
    "Log-Likelihood",
    "lambda1",
    "lambda2",
    "Plug-in lambda1",
    "Sigma",
    "Scale",
    "Df",
    "SURE",
    "Leave-one-out error",
)


def sample_head(sample: SampleRecord) -> list[tuple[str, str]]:
    """List the facts that open the summary of an effect."""
    head = [
        ("Dep. Variable:", sample.outcome),
        ("No. Observations:", str(sample.nobs)),
        ("Rows dropped:", str(sum(sample.dropped.values()))),
    ]
    if sample.family is not None:
        head.append(("Family:", sample.family.label))
    return head


def outcome_scale(sample: SampleRecord) -> str:
    """Name what a coefficient changes."""
    if sample.family is None:
        return sample.outcome
    if sample.family.binary:
        return f"log odds of {sample.outcome}"
    return f"log mean of {sample.outcome}"


def summarize(
    sample: SampleRecord,
    fit: FitRecord,
    shown: Ints,
    errors: PredictionErrors | None,
    *,
    title: str | None,
    ratios: bool,
    details: bool,
) -> Report:
    """Return a fit's summary: its head, its table of terms and its notes.

    ``shown`` has the positions of the columns to list, and ``errors`` the leave-one-out errors
    if they are known. ``ratios`` adds odds or rate ratios, and ``details`` all facts and notes.
    """
    loo_error = np.nan if errors is None else errors.mean_square
    facts = facts_of(sample, fit, loo_error)
    if not fit.is_model_average:  # An average shows it in place of SURE.
        facts.pop("Leave-one-out error", None)
    if title is None:
        title = "Lava Regression Results"
    if details:
        left = _labelled(_DETAILED_LEFT, facts, fit)
        right = _labelled(_DETAILED_RIGHT, facts, fit)
    else:
        left, right = _brief_head(facts, fit)
    tables = [head_table(title, left, right), _terms_table(sample, fit, shown, ratios)]

    text = []
    if len(shown) < len(fit.params):
        text.append(_not_shown(fit, shown))
    has_loo_rsquared = (
        "Leave-one-out R-squared" in facts or "Leave-one-out within R-squared" in facts
    )
    uses_errors = has_loo_rsquared or fit.is_model_average
    if uses_errors and errors is not None and errors.undefined:
        text.append(notes.undefined_residuals(errors.undefined))
    if details:
        text += fit_notes.all_notes(sample, fit)
    else:
        text += fit_notes.essential_notes(sample, fit)
    if details and has_loo_rsquared:
        text.append(fit_notes.about_loo_rsquared(sample))
    return Report(tables, text)


def _labelled(
    labels: Iterable[str], facts: Mapping[str, str], fit: FitRecord
) -> list[tuple[str, str]]:
    """Return a printed label and a value for each of these facts that the fit has."""
    pairs = []
    for label in labels:
        if label not in facts:
            continue
        if label in fit.fixed:  # A penalty that the user gave.
            printed = f"{label} (fixed):"
        elif label == "R-squared" and not fit.has_constant:
            printed = f"{label} (uncentred):"
        else:
            printed = f"{label}:"
        pairs.append((printed, facts[label]))
    return pairs


def _brief_head(
    facts: Mapping[str, str], fit: FitRecord
) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
    """Return the left and right columns of a brief head, whose first row is on prediction."""
    facts = dict(facts)
    if facts.get("Plug-in lambda1") == facts["lambda1"]:
        del facts["Plug-in lambda1"]
    if "Leave-one-out within R-squared" in facts:
        first_row = _labelled(_WITHIN, facts, fit)
        rest = _labelled(_BRIEF + _OVERALL, facts, fit)
    else:
        first_row = _labelled(_OVERALL, facts, fit)
        rest = _labelled(_BRIEF + _WITHIN, facts, fit)
    if len(first_row) == 1:
        first_row.append(("", ""))
    top_left, top_right = first_row
    half = (len(rest) + 1) // 2
    return [top_left, *rest[:half]], [top_right, *rest[half:]]


def _terms_table(
    sample: SampleRecord, fit: FitRecord, shown: Ints, ratios: bool
) -> Table:
    """Return the table of the columns at ``shown``: each coefficient and its two parts."""
    header = ["", "coef", "sparse", "dense"]
    if fit.is_model_average:
        header.append("inclusion")
    if ratios and sample.family is not None:
        header.append(sample.family.ratio)

    # These columns have no parts, so a word takes their place.
    status = dict.fromkeys(fit.unpenalized, "unpenalised")
    status |= dict.fromkeys(np.append(fit.collinear, fit.thin), "left out")
    inclusion = fit.included
    rows = []
    for at in shown:
        row = [sample.names[at], number(fit.params[at])]
        if at in status:
            row += [status[at], ""]
        else:
            row += [number(fit.sparse[at]), number(fit.dense[at])]
        if fit.is_model_average:
            row.append("" if at in status else f"{inclusion[at]:.2f}")
        if ratios:
            ratio = np.exp(min(fit.params[at], _LARGEST_EXPONENT))
            row.append(number(ratio))
        rows.append(row)
    aligns = "l".ljust(len(header), "r")
    return Table(rows, aligns, header)


def terms_by_priority(fit: FitRecord, most: int) -> Ints:
    """Return the positions of at most ``most`` columns: unpenalised, active, then dense ones.

    The last two kinds are ordered by standardised size. So that no kind crowds out the next, a
    fifth of the places are kept for dense columns, and half of the rest for active ones.
    """
    by_size = np.argsort(-np.abs(fit.params * fit.std), kind="stable")
    is_only_dense = ~fit.active & (fit.sparse + fit.dense != 0)
    active = by_size[fit.active[by_size]]
    dense = by_size[is_only_dense[by_size]]

    kept_for_dense = min(len(dense), most // 5)
    other_places = most - kept_for_dense
    kept_for_active = min(len(active), other_places // 2)
    unpenalized = fit.unpenalized[: max(1, other_places - kept_for_active)]
    before_dense = np.concatenate([unpenalized, active])[:other_places]
    return np.concatenate([before_dense, dense])[:most]


def terms_to_show(
    fit: FitRecord, most: int, main_effects: Mapping[int, Sequence[int]], details: bool
) -> Ints:
    """Return the sorted positions of the columns to list, interactions with main effects.

    ``main_effects`` maps an interaction's position to theirs. An interaction is passed over if
    they would take the count beyond ``most``; with ``details`` they are added all the same.
    """
    shown: set[int] = set()
    passed_over: list[int] = []
    for at in terms_by_priority(fit, most).tolist():
        extended = shown | {at, *main_effects.get(at, ())}
        if details or len(extended) <= most:
            shown = extended
        else:
            passed_over.append(at)
    # Places that are left go to the main effects of the interactions that did not fit.
    for at in passed_over:
        for main_effect in main_effects.get(at, ()):
            if len(shown) < most:
                shown.add(main_effect)
    return np.array(sorted(shown), int)


def _not_shown(fit: FitRecord, shown: Ints) -> str:
    """Return the note that counts the terms which a summary leaves out."""
    hidden = np.setdiff1d(np.arange(len(fit.params)), shown)
    counts = {
        "unpenalised": np.isin(hidden, fit.unpenalized).sum(),
        "active": np.count_nonzero(fit.active[hidden]),
    }
    kinds = [f"{count:,} {kind}" for kind, count in counts.items() if count]
    terms = counted(len(hidden), "more term")
    if kinds:
        terms += f" ({' and '.join(kinds)})"
    return (
        f"Not shown: {terms}. Terms are picked by standardised size; "
        "summary_frame() has them all."
    )
