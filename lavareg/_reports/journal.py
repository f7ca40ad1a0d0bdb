"""A journal's table of effects, average effects and IV estimates."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import chi2

from lavareg._records import (
    AverageEffectRecord,
    EffectRecord,
    IVRecord,
    LocalAverageRecord,
    SampleRecord,
)
from lavareg._reports.comparison import about_ratios, outcome_name
from lavareg._reports.effect_summary import (
    about_effective_df,
    covariance_label,
    effect_warnings,
    method_name,
)
from lavareg._reports.iv_summary import (
    STRENGTH_LABELS,
    about_first_stage_f,
    first_stage_text,
    robust_set_text,
)
from lavareg._reports.tables import FormattedNumber, Report, Table
from lavareg._types import Floats
from lavareg._warnings import listing

# A smaller mean is that of a centred outcome, and keeps the estimates' decimals.
_ROUNDED_ZERO = 1e-7
_STARS = (0.1, 0.05, 0.01)
_BIAS_AWARE = (
    "Tests allow for the largest bias within bounds on the controls' standardised "
    "coefficients, which are in standard deviations of the outcome."
)
_FACTS = (
    "Family",
    "Method",
    "Control columns",
    "Controls selected",
    "Sparse and dense bounds",
    "Largest bias",
    "Instruments",
    "First-stage F",
    "Classical F",
    *dict.fromkeys(STRENGTH_LABELS.values()),
    "Hansen's J",
    "Hansen's p-value",
    "Robust 95% set",
    "Weights",
    "Offset",
    "Exposure",
    "Standard errors",
    "Clustered by",
    "Clusters",
    "Lags",
    "Mean of the outcome",
    "Observations",
)
# The rows that a referee expects. The family says in which units the estimates are.
BRIEF_FACTS = (
    "Family",
    "Method",
    "Control columns",
    "First-stage F",
    "Classical F",
    "Clustered by",
    "Clusters",
    "Mean of the outcome",
    "Observations",
)


class Column(NamedTuple):
    """One set of effects, with a label for each, and their ``summary_frame`` (k, 6)."""

    sample: SampleRecord
    record: EffectRecord
    names: list[str]
    table: Floats


def _control_count(sample: SampleRecord, record: EffectRecord) -> int:
    """Count the columns in use that are neither targets nor instruments."""
    others = [record.targets, *map(record.for_any_target, ["collinear", "thin"])]
    if isinstance(record, AverageEffectRecord):
        others.append(record.moved)
    if isinstance(record, IVRecord):
        others.append(record.instruments)
    count = len(sample.names) - sample.has_intercept - len(np.unique(np.hstack(others)))
    # A local average's targets are further columns, and leave the endogenous regressor.
    return count - isinstance(record, LocalAverageRecord)


def _iv_facts(record: IVRecord, write: Callable[[float], str]) -> dict[str, str]:
    """Return the rows on the instruments. Of several first stages, they give the weakest."""
    is_average = isinstance(record, LocalAverageRecord)
    several = len(record.targets) > 1

    def statistic(value: float) -> str:
        return FormattedNumber(
            first_stage_text(value, ",") + (" or more" if several else "")
        )

    found = {"Instruments": f"{1 if is_average else record.instrument_count:,}"}
    if np.isfinite(record.first_stage_f):
        found["First-stage F"] = statistic(record.first_stage_f)
    if record.needs_classical_f:
        found["Classical F"] = statistic(record.classical_f)
    if record.method not in ("2sls", "liml"):
        found[STRENGTH_LABELS[record.case]] = statistic(record.strength)
    if record.overid_df:
        found["Hansen's J"] = statistic(record.overid)
        found["Hansen's p-value"] = f"{chi2.sf(record.overid, record.overid_df):.3f}"
    if record.has_robust_set and not several:
        found["Robust 95% set"] = FormattedNumber(robust_set_text(record, 0.05, write))
    return found


def facts(
    sample: SampleRecord,
    record: EffectRecord,
    labels: Any = None,
    decimals: int | None = None,
) -> dict[str, str]:
    """Return the label and text of each table row under some effects, such as the clusters.

    Numbers in the units of the outcome or of the estimates have so many ``decimals``.
    """
    decimals = _decimals(record.estimates.bse) if decimals is None else decimals
    errors = record.errors
    bounds = record.penalized and record.estimates.bias

    def write(value: float) -> str:
        return FormattedNumber(f"{value:z,.{decimals}f}")

    def label(name: str | None) -> str:
        return "" if name is None else str((labels or {}).get(name, name))

    controls = _control_count(sample, record)
    only_targets = not controls and record.shrinks_other_targets(sample)
    selected = np.setdiff1d(record.for_any_target("selected"), record.targets)
    found = {
        "Family": "" if sample.family is None else sample.family.label,
        "Method": method_name(sample, record),
        "Control columns": "other targets" if only_targets else f"{controls:,}",
        "Controls selected": f"{len(selected):,}"
        if record.penalized and not bounds
        else "",
        "Weights": label(sample.weights),
        "Offset": label(sample.offsets.get("offset")),
        "Exposure": label(sample.offsets.get("exposure")),
        "Standard errors": covariance_label(record),
        "Clustered by": ", ".join(map(label, errors.clusters)),
        "Clusters": "; ".join(f"{count:,}" for count in errors.clusters.values()),
        "Lags": f"{errors.maxlags:,}" if errors.periods else "",
        "Observations": f"{sample.nobs:,}",
    }
    if np.isfinite(record.outcome_mean):
        found["Mean of the outcome"] = _outcome_mean(record.outcome_mean, decimals)
    if bounds:
        bias = record.estimates.max_bias.max()
        unit = 10.0**-decimals
        found["Sparse and dense bounds"] = f"{bounds[0].sparse:g}, {bounds[0].dense:g}"
        found["Largest bias"] = FormattedNumber(
            f"<{write(unit)}" if 0 < bias < unit else write(bias)
        )
    if isinstance(record, IVRecord):
        found |= _iv_facts(record, write)
    return {name: found[name] for name in _FACTS if found.get(name)}


def _outcome_mean(mean: float, decimals: int) -> str:
    """Write a mean with the estimates' decimals, but with three to seven significant digits.

    The estimates are in other units if a regressor is tiny or huge, or if they are ratios.
    """
    if abs(mean) > _ROUNDED_ZERO:
        leading = math.floor(math.log10(abs(mean)))
        decimals = max(min(decimals, 6 - leading), 2 - leading, 0)
    return FormattedNumber(f"{mean:z,.{decimals}f}")


def _decimals(errors: Floats) -> int:
    """Return how many decimals to print, given the standard errors: usually three."""
    least = min((error for error in errors if error > 0), default=1.0)
    if least >= 10:
        return int(least < 100)
    return max(3, -math.floor(math.log10(least / 3)))


def _estimates(
    columns: list[Column], decimals: list[int], stars: bool
) -> list[list[str]]:
    """Return two table rows for each target: its estimates, and their standard errors."""
    rows = []
    for name in dict.fromkeys(name for column in columns for name in column.names):
        above = [name, *[""] * len(columns)]
        below = [""] * (len(columns) + 1)
        for at, (column, digits) in enumerate(zip(columns, decimals, strict=True), 1):
            if name in column.names:
                estimate, error, _, pvalue = column.table[column.names.index(name), :4]
                marks = "*" * sum(stars and pvalue < level for level in _STARS)
                above[at] = FormattedNumber(f"{estimate:z,.{digits}f}{marks}")
                below[at] = f"({error:,.{digits}f})"
        rows += [above, below]
    return rows


def _finding(warning: str, names: Sequence[str]) -> str:
    """Return a warning's first sentence, which says what was found. The rest is advice."""
    masked = warning
    for name in (name for name in names if ". " in f"{name} "):
        masked = masked.replace(name, "_" * len(name))
    end = re.search(r"\. (?=[A-Za-z])", masked)
    return warning[: end.start() + 1] if end else warning


def _estimand(record: AverageEffectRecord, labels: Mapping[Any, str]) -> str:
    """Say what was averaged, with the user's labels for the variables."""
    pieces = list(record.estimand or record.notes[:1])
    pieces[1::2] = [str(labels.get(name, name)) for name in pieces[1::2]]
    return "".join(pieces)


def _cautions(column: Column, labels: Mapping[Any, str]) -> list[str]:
    """List what a reader of the table must know about one column."""
    sample, record, names, _ = column
    shown = np.array(sample.names, object)
    shown[record.targets] = names
    found = (
        [_estimand(record, labels)] if isinstance(record, AverageEffectRecord) else []
    )
    if record.penalized and record.estimates.bias:
        found.append(_BIAS_AWARE)
    if isinstance(record, IVRecord):
        found += about_first_stage_f(sample, record)
    found += about_effective_df(replace(sample, names=shown.tolist()), record)
    if record.shrinks_other_targets(sample):
        found.append("Each estimate has the other targets as penalised controls.")
    warnings = effect_warnings(replace(sample, names=shown.tolist()), record)
    every = [*sample.names, *names, sample.outcome, *record.errors.clusters]
    return found + [_finding(each, every) for each in warnings]


def journal_table(
    columns: Mapping[str, Column],
    labels: Mapping[Any, str],
    stars: bool,
    own_rows: list[list[str]],
    ratios: bool,
    omitted: Sequence[Any],
    details: bool,
    digits: int | None,
) -> Report:
    """Put estimates over their standard errors, and the facts of each column below.

    ``own_rows`` are the user's, and ``ratios`` says that some cells are odds or rate ratios.
    ``omitted`` names rows to leave out, or the columns' "notes". ``details`` adds the rows
    beyond `BRIEF_FACTS`, and ``digits`` replaces the decimals that suit the standard errors.
    """
    each = list(columns.values())
    outcomes = [outcome_name(c.sample, labels) for c in each]
    # All numbers on one outcome have the same decimals.
    decimals = [
        _decimals(
            np.hstack([c.table[:, 1] for c in each if c.sample.outcome == outcome])
        )
        for outcome in (c.sample.outcome for c in each)
    ]
    if digits is not None:
        decimals = [digits for _ in each]
    rows = _estimates(each, decimals, stars)
    has_one_outcome = len(set(outcomes)) == 1
    below = [] if has_one_outcome else [["Outcome", *outcomes]]
    below += own_rows
    for name in dict.fromkeys(name for c in each for name in c.sample.fixed_effects):
        absorbed = ("Yes" if name in c.sample.fixed_effects else "No" for c in each)
        below.append([f"{labels.get(name, name)} fixed effects", *absorbed])
    known = [facts(*c[:2], labels, d) for c, d in zip(each, decimals, strict=True)]
    if any("Family" in each for each in known):
        known = [{"Family": "Linear"} | each for each in known]
    below += [
        [name, *(k.get(name, "") for k in known)]
        for name in (_FACTS if details else BRIEF_FACTS)
        if any(name in k for k in known)
    ]
    offered = [*(row[0] for row in below), "notes"]
    if unknown := [name for name in omitted if name not in (*offered, *_FACTS)]:
        raise ValueError(
            f"omit has {unknown[0]!r}, which is no row under the estimates. Choose from "
            f"{listing(offered, len(offered))}."
        )
    below = [row for row in below if row[0] not in omitted]

    notes = [f"The outcome is {outcomes[0]}."] if has_one_outcome else []
    if ratios:
        notes += about_ratios([c.sample for c in each])
        notes.append(
            "Their standard errors are by the delta method, and their tests are of 1."
        )
    notes.append("Standard errors are in parentheses.")
    if stars:
        notes.append("* p < 0.1, ** p < 0.05, *** p < 0.01.")
    cautions = defaultdict(list)
    for heading, column in columns.items():
        for text in (
            () if "notes" in omitted else dict.fromkeys(_cautions(column, labels))
        ):
            cautions[text].append(heading)
    align = "l" + "c" * len(each)
    header = ["", *columns]
    table = Table(rows + below, align, header, rule_before=len(rows), bold=False)
    warnings = (f"{', '.join(where)}: {text}" for text, where in cautions.items())
    return Report([table], [" ".join(notes), *warnings], numbered=False)
