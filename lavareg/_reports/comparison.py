"""The table that compares several penalised fits."""

from collections.abc import Mapping, Sequence
from itertools import chain, zip_longest
from typing import Any

import numpy as np

from lavareg._records import FitRecord, SampleRecord
from lavareg._reports import notes
from lavareg._reports.fit_facts import facts_of, with_event
from lavareg._reports.summary import terms_by_priority
from lavareg._reports.tables import Report, Table, number
from lavareg._warnings import counted

_Fit = tuple[SampleRecord, FitRecord]
# Noise levels within this relative distance are the same, so the fits' SUREs are comparable.
_SAME_SIGMA = 1e-6
# The rows below the coefficients, by their labels in `facts_of`.
_FACT_ROWS = (
    "Dep. Variable",
    "Family",
    "Fixed effects",
    "Weights",
    "Offset",
    "Exposure",
    "Model",
    "Method",
    "lambda1",
    "lambda2",
    "Active terms",
    "Df",
    "Sigma",
    "Scale",
    "Deviance",
    "SURE",
    "Leave-one-out error",
    "R-squared",
    "Pseudo R-squared",
    "No. Observations",
    "Rows dropped",
)


def outcome_name(sample: SampleRecord, labels: Mapping[Any, str]) -> str:
    """Name the outcome by any label, and with the level that is its event if it is text."""
    name = str(labels.get(sample.outcome, sample.outcome))
    return with_event(name, sample)


def about_ratios(samples: Sequence[SampleRecord]) -> list[str]:
    """Return a note for each family whose coefficients are shown as ratios."""
    families = dict.fromkeys(each.family for each in samples if each.family)
    return [f"{each.label} coefficients are {each.ratio}s." for each in families]


def comparison_table(
    fits: Mapping[str, _Fit],
    most: int | None,
    errors: list[float] | None,
    own_rows: list[list[str]],
    ratios: bool,
    digits: int | None,
) -> Report:
    """Return one table: the terms that matter most to each fit, then its statistics.

    ``fits`` is keyed by column heading, and ``most`` limits the terms. ``errors`` has each
    fit's leave-one-out error, and is given only if one is an average, which has no SURE.
    ``own_rows`` are the user's, and ``ratios`` asks for odds or rate ratios. ``digits``
    sets the coefficients' decimals.
    """
    records = list(fits.values())
    samples = [sample for sample, _ in records]
    terms = list(dict.fromkeys(name for sample in samples for name in sample.names))
    shown = terms
    if most is not None and len(terms) > most:
        picked = _picked_in_turn(records, most)
        shown = [name for name in terms if name in picked]
    rows = _coefficient_rows(records, shown, ratios, digits)
    rows += own_rows
    rows += _fact_rows(records, errors)
    aligns = "l" + "r" * len(fits)
    table = Table(rows, aligns, ["", *fits], rule_before=len(shown))

    text = ["Penalised coefficients have no standard errors."]
    if ratios:
        text += about_ratios(samples)
    if len(shown) < len(terms):
        text.append(f"Not shown: {counted(len(terms) - len(shown), 'more term')}.")
    if any(fit.refit for _, fit in records):
        text.append("A refit has no SURE.")
    if errors is None:
        text += _about_sures(records)
    else:
        text += _about_loo_errors(samples)
    for heading, (_, fit) in fits.items():
        if not fit.converged:
            text.append(f"{heading}: {notes.not_converged(fit.kkt_violation)}")
    return Report([table], text)


def _picked_in_turn(records: list[_Fit], most: int) -> set[str]:
    """Return ``most`` names of terms: each fit's first choice, then its second, and so on."""
    rankings = []
    for sample, fit in records:
        rankings.append([sample.names[at] for at in terms_by_priority(fit, most)])
    in_turn = chain.from_iterable(zip_longest(*rankings))
    distinct = [name for name in dict.fromkeys(in_turn) if name is not None]
    return set(distinct[:most])


def _coefficient_rows(
    records: list[_Fit], terms: list[str], ratios: bool, digits: int | None
) -> list[list[str]]:
    """Return a row for each term: its name, then its coefficient in each fit that has it."""

    def write(value: float) -> str:
        return number(value) if digits is None else f"{value:z.{digits}f}"

    rows = [[name] for name in terms]
    for sample, fit in records:
        values = np.exp(fit.params) if ratios and sample.family else fit.params
        by_name = dict(zip(sample.names, values, strict=True))
        for name, row in zip(terms, rows, strict=True):
            row.append(write(by_name[name]) if name in by_name else "")
    return rows


def _fact_rows(records: list[_Fit], errors: list[float] | None) -> list[list[str]]:
    """Return a row for each fact that any fit has. ``errors`` are the leave-one-out errors."""
    if errors is None:
        errors = [np.nan for _ in records]
    columns = [
        facts_of(sample, fit, error)
        for (sample, fit), error in zip(records, errors, strict=True)
    ]
    rows = []
    for label in _FACT_ROWS:
        cells = [facts.get(label, "") for facts in columns]
        if any(cells):
            rows.append([label, *cells])
    return rows


def _about_sures(records: list[_Fit]) -> list[str]:
    """Return a note if the fits' SUREs cannot be compared with each other."""
    first_sample, first_fit = records[0]
    outcomes_and_rows = {(sample.outcome, sample.nobs) for sample, _ in records}
    sigmas = [fit.sigma for _, fit in records]
    same_sigma = np.allclose(sigmas, first_fit.sigma, rtol=_SAME_SIGMA, atol=0)
    if len(outcomes_and_rows) == 1 and same_sigma:
        return []
    noise = "sigma" if first_sample.family is None else "scale"
    return [
        f"The fits differ in outcome, rows or {noise}, so their SUREs are not "
        f"comparable. Fit the same rows, and pass each the same {noise}."
    ]


def _about_loo_errors(samples: list[SampleRecord]) -> list[str]:
    """Return the notes of a table with an average, which compares leave-one-out errors."""
    text = ["An average has no SURE, and its penalties are those of its heaviest fit."]
    distinct = {
        (each.outcome, each.nobs, each.weights, each.groups) for each in samples
    }
    if len(distinct) > 1:
        text.append(
            "The fits differ in outcome or rows, so their errors are not comparable."
        )
    return text
