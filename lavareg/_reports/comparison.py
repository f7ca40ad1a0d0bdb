"""The table that compares several penalised fits."""

from collections.abc import Callable, Mapping, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from lavareg._records import (
    FitRecord,
    GLMRecord,
    SampleRecord,
)
from lavareg._reports import notes
from lavareg._reports.summary import estimator_label, method_label, terms_by_priority
from lavareg._reports.tables import Report, Table, figure, number
from lavareg._warnings import counted

_FACTS: dict[str, Callable[[SampleRecord, FitRecord], str]] = {
    "Dep. Variable": lambda sample, _: outcome_name(sample, {}),
    "Family": lambda sample, _: sample.family.label if sample.family else "",
    "Fixed effects": lambda sample, _: ", ".join(sample.fixed_effects),
    "Weights": lambda sample, _: sample.weights or "",
    "Offset": lambda sample, _: sample.offsets.get("offset", ""),
    "Exposure": lambda sample, _: sample.offsets.get("exposure", ""),
    "Model": lambda _, fit: estimator_label(fit),
    "Method": lambda _, fit: method_label(fit),
    "lambda1": lambda _, fit: figure(fit.lambda1),
    "lambda2": lambda _, fit: figure(fit.lambda2),
    "Active terms": lambda _, fit: str(np.count_nonzero(fit.active)),
    "Df": lambda _, fit: f"{fit.df:.2f}",
    "Sigma": lambda sample, fit: figure(fit.sigma) * (sample.family is None),
    "Scale": lambda sample, fit: figure(fit.sigma**2) * (sample.family is not None),
    "Deviance": lambda _, fit: (
        f"{fit.deviance:.6g}" if isinstance(fit, GLMRecord) else ""
    ),
    "SURE": lambda _, fit: _figure_or_blank(fit.sure),
    "R-squared": lambda sample, fit: f"{fit.rsquared:.3f}" * (sample.family is None),
    "Pseudo R-squared": lambda _, f: (
        f"{f.prsquared:.3f}" if isinstance(f, GLMRecord) else ""
    ),
    "No. Observations": lambda sample, _: str(sample.nobs),
    "Rows dropped": lambda sample, _: str(sum(sample.dropped.values())),
}


def outcome_name(sample: SampleRecord, labels: Mapping[Any, str]) -> str:
    """Name the outcome by any label, and with the level that is its event if it is text."""
    name = str(labels.get(sample.outcome, sample.outcome))
    return name if sample.event is None else f"{name} = {sample.event}"


def _figure_or_blank(value: float) -> str:
    return "" if np.isnan(value) else figure(value)


def about_ratios(samples: Sequence[SampleRecord]) -> list[str]:
    """Return a note for each family whose coefficients are shown as ratios."""
    families = dict.fromkeys(each.family for each in samples if each.family)
    return [f"{each.label} coefficients are {each.ratio}s." for each in families]


def comparison_table(
    fits: Mapping[str, tuple[SampleRecord, FitRecord]],
    most: int | None,
    errors: list[float] | None,
    own_rows: list[list[str]],
    ratios: bool,
) -> Report:
    """Build one table: the terms that matter most to each fit, then its statistics.

    ``own_rows`` are the user's, and ``ratios`` asks for odds or rate ratios.
    """
    records = list(fits.values())
    terms = list(dict.fromkeys(name for sample, _ in records for name in sample.names))
    shown = terms
    if most is not None and len(terms) > most:
        ranked = (
            [s.names[at] for at in terms_by_priority(fit, most)] for s, fit in records
        )
        in_turn = (
            name for row in zip_longest(*ranked) for name in row if name is not None
        )
        picked = set(list(dict.fromkeys(in_turn))[:most])
        shown = [name for name in terms if name in picked]
    params = [
        dict(
            zip(
                sample.names,
                np.exp(fit.params) if ratios and sample.family else fit.params,
                strict=True,
            )
        )
        for sample, fit in records
    ]
    rows = [
        [n, *(number(each[n]) if n in each else "" for each in params)] for n in shown
    ]
    facts = (
        [label, *(fact(*pair) for pair in records)] for label, fact in _FACTS.items()
    )
    rows += [*own_rows, *(row for row in facts if any(row[1:]))]

    if errors is not None:
        rows.insert(-3, ["Leave-one-out error", *map(_figure_or_blank, errors)])

    text = ["Penalised coefficients have no standard errors."]
    text += about_ratios([sample for sample, _ in records]) * ratios
    if len(shown) < len(terms):
        text.append(f"Not shown: {counted(len(terms) - len(shown), 'more term')}.")
    if any(fit.refit for _, fit in records):
        text.append("A refit has no SURE.")
    if errors is not None:
        text.append(
            "An average has no SURE, and its penalties are those of its heaviest fit."
        )
    sample, fit = records[0]
    if errors is not None:
        if len({(s.outcome, s.nobs, s.weights, s.groups) for s, _ in records}) > 1:
            text.append(
                "The fits differ in outcome or rows, so their errors are not comparable."
            )
    elif any(
        (s.outcome, s.nobs) != (sample.outcome, sample.nobs)
        or not np.isclose(f.sigma, fit.sigma, rtol=1e-6, atol=0)
        for s, f in records
    ):
        noise = "sigma" if sample.family is None else "scale"
        text.append(
            f"The fits differ in outcome, rows or {noise}, so their SUREs are not "
            f"comparable. Fit the same rows, and pass each the same {noise}."
        )
    text += [
        f"{name}: {notes.not_converged(fit.kkt_violation)}"
        for name, (_, fit) in fits.items()
        if not fit.converged
    ]
    table = Table(rows, "l" + "r" * len(fits), ["", *fits], rule_before=len(shown))
    return Report([table], text)
