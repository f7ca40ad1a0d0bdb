"""Effects side by side, as a journal prints them."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lavareg._reports.effects import (
    cluster_counts,
    covariance_label,
    doubts,
    plain_method,
)
from lavareg._reports.escaping import Figure
from lavareg._reports.iv import robust_set_text
from lavareg._reports.records import EffectRecord, IVRecord, SampleRecord
from lavareg._reports.tables import Report, Table
from lavareg._types import Floats

_STARS = (0.1, 0.05, 0.01)
_FACTS = (
    "Family",
    "Method",
    "Control columns",
    "Controls selected",
    "Instruments",
    "First-stage strength",
    "Robust 95% set",
    "Weights",
    "Offset",
    "Exposure",
    "Standard errors",
    "Clustered by",
    "Clusters",
    "Lags",
    "Observations",
)


class Column(NamedTuple):
    """One set of effects, with a label and a p-value for each."""

    sample: SampleRecord
    record: EffectRecord
    names: list[str]
    pvalues: Floats


def facts(
    sample: SampleRecord,
    record: EffectRecord,
    labels: Any = None,
    digits: int | None = None,
) -> dict[str, str]:
    """Return the rows under the estimates that apply to some effects.

    ``digits`` is the number of decimals of the first estimate.
    """
    digits = _decimals([record.bse[0]]) if digits is None else digits

    def label(name: str | None) -> str:
        return "" if name is None else str((labels or {}).get(name, name))

    others = np.concatenate([record.targets, record.spent, record.thin])
    method = record.method if record.penalized else plain_method(sample)
    first_stage = "", "", ""
    if isinstance(record, IVRecord):
        others = np.append(others, record.instruments)
        method = "2SLS" if record.is_two_stage else f"{record.method} IV"
        first_stage = (
            f"{len(record.used):,}",
            f"{record.strength:.2f}",
            robust_set_text(sample, record, 0.05, f"{{:z,.{digits}f}}".format),
        )
    controls = len(sample.names) - sample.has_intercept - len(np.unique(others))
    selected = np.setdiff1d(np.concatenate(record.selected), record.targets)
    values = (
        "" if sample.family is None else sample.family.label,
        method,
        f"{controls:,}"
        if controls or not record.shrinks_other_targets(sample)
        else "other targets",
        f"{len(selected):,}" * record.penalized,
        *first_stage,
        label(sample.weights),
        label(sample.offsets.get("offset")),
        label(sample.offsets.get("exposure")),
        covariance_label(sample, record),
        ", ".join(map(label, record.clusters)),
        cluster_counts(record),
        str(record.maxlags) * bool(record.periods),
        f"{sample.nobs:,}",
    )
    return {name: value for name, value in zip(_FACTS, values, strict=True) if value}


def _decimals(errors: list[float]) -> int:
    """Use three decimals, unless the least error needs more or is too large for them."""
    least = min((error for error in errors if error > 0), default=1.0)
    if least >= 10:
        return int(least < 100)
    return max(3, -math.floor(math.log10(least / 3)))


def _row_decimals(columns: list[Column], name: str, outcome: str) -> int:
    """Give the estimates of one target on one outcome the same decimals."""
    alike = (c for c in columns if name in c.names and c.sample.outcome == outcome)
    return _decimals([c.record.bse[c.names.index(name)] for c in alike])


def _estimates(columns: list[Column], stars: bool) -> list[list[str]]:
    rows = []
    for name in dict.fromkeys(name for column in columns for name in column.names):
        above, below = [name, *[""] * len(columns)], [""] * (len(columns) + 1)
        for at, (sample, record, names, pvalues) in enumerate(columns, 1):
            if name in names:
                j, digits = (
                    names.index(name),
                    _row_decimals(columns, name, sample.outcome),
                )
                marks = "*" * sum(stars and pvalues[j] < level for level in _STARS)
                above[at] = Figure(f"{record.params[j]:z,.{digits}f}{marks}")
                below[at] = f"({record.bse[j]:,.{digits}f})"
        rows += [above, below]
    return rows


def journal_table(
    columns: Mapping[str, Column], labels: Mapping[Any, str], stars: bool
) -> Report:
    """Put estimates over their standard errors, and the facts of each column below."""
    each = list(columns.values())
    outcomes = [str(labels.get(c.sample.outcome, c.sample.outcome)) for c in each]
    rows = _estimates(each, stars)
    below = [["Outcome", *outcomes]] * (len(set(outcomes)) > 1)
    for name in dict.fromkeys(name for c in each for name in c.sample.effects):
        absorbed = ("Yes" if name in c.sample.effects else "No" for c in each)
        below.append([f"{labels.get(name, name)} fixed effects", *absorbed])
    known = [
        facts(
            c.sample,
            c.record,
            labels,
            _row_decimals(each, c.names[0], c.sample.outcome),
        )
        for c in each
    ]
    if any("Family" in each for each in known):
        known = [{"Family": "Linear"} | each for each in known]
    below += [
        [name, *(k.get(name, "") for k in known)]
        for name in _FACTS
        if any(name in k for k in known)
    ]

    notes = [f"The outcome is {outcomes[0]}."] * (len(set(outcomes)) == 1)
    notes.append("Standard errors are in parentheses.")
    notes += ["* p < 0.1, ** p < 0.05, *** p < 0.01."] * stars
    cautions = defaultdict(list)
    for heading, (sample, record, names, _) in columns.items():
        shown = np.array(sample.names, object)
        shown[record.targets] = names
        if record.shrinks_other_targets(sample):
            cautions[
                "Each estimate has the other targets as penalised controls."
            ].append(heading)
        for doubt in doubts(replace(sample, names=shown.tolist()), record):
            cautions[doubt].append(heading)
    table = Table(
        rows + below,
        "l" + "c" * len(each),
        ["", *columns],
        rule_before=len(rows),
        bold=False,
    )
    return Report(
        [table],
        [
            " ".join(notes),
            *(f"{', '.join(where)}: {doubt}" for doubt, where in cautions.items()),
        ],
        numbered=False,
    )
