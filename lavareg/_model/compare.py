"""The public entry to the comparison table."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from lavareg import _checks
from lavareg._data.formula.parser import parse_terms, quote
from lavareg._data.sample import Schema
from lavareg._data.targets import (
    bases_of,
    binary_variable,
    factors_of,
    held_at,
    labelled,
)
from lavareg._model.effect_results import EffectResults
from lavareg._model.fit_results import FitResults
from lavareg._records import AverageEffectRecord, SampleRecord
from lavareg._reports.comparison import comparison_table
from lavareg._reports.journal import Column, journal_table
from lavareg._reports.tables import FormattedNumber, decimals_for
from lavareg._types import Ints
from lavareg._warnings import listing


def compare(
    results: Mapping[str, FitResults | EffectResults],
    *,
    max_terms: int | None = 25,
    labels: Mapping[Any, str] | None = None,
    stars: bool = True,
    eform: bool = False,
    rows: Mapping[str, Any] | None = None,
    omit: str | Sequence[str] = (),
    caption: str | None = None,
    label: str | None = None,
    details: bool = False,
    digits: int | None = None,
) -> Summary:
    """Tabulate several fits, or several sets of effects, with a column for each.

    Fits show their penalties, df and SURE, and beside an average their leave-one-out
    error. Effects, average effects and IV results make a table for a journal: estimates
    over standard errors, with rows for fixed effects, the method, controls, the first-stage F,
    clusters, the outcome's mean and observations.

    Parameters
    ----------
    results : dict
        A heading for each column, with its results: all from ``fit``, or all effects.
    max_terms : int or None, default 25
        For fits with more terms than this, show those that matter most to each. None
        shows all.
    labels : dict, optional
        What to print for outcomes, columns and fixed effects. The label of a variable
        also serves its levels and products.
    stars : bool, default True
        Mark effects with p below 0.1, 0.05 and 0.01.
    eform : bool, default False
        Show the coefficients of logit and Poisson models as odds and rate ratios. Other
        columns, and average effects, stay as they are.
    rows : dict, optional
        Rows of your own. Each name has a list with a cell for each column, or a dict by
        heading. True and False print as Yes and No.
    omit : str or list of str, optional
        In a table of effects, rows to leave out from under the estimates, by their printed
        names. ``"notes"`` leaves out the notes on single columns.
    caption, label : str, optional
        The table's caption, which is plain text, and its key for LaTeX's references.
    details : bool, default False
        In a table of effects, add the other rows, such as the kind of standard error, the
        weights, the bounds and the robust set. Fits always show all of theirs.
    digits : int, optional
        The decimals of the estimates and their standard errors. By default, in a table of
        effects, they suit the standard errors.

    Returns
    -------
    statsmodels.iolib.summary.Summary
        Print it, or export it with ``as_html``, ``as_latex`` or ``as_csv``.

    Examples
    --------
    >>> import lavareg
    >>> from statsmodels.datasets import grunfeld
    >>> model = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data)
    >>> table = lavareg.compare({"Plug-in": model.fit(), "CV": model.fit("cv")})
    >>> "Plug-in" in table.as_latex()
    True
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError("compare takes a dict of fits, such as {'lava': model.fit()}.")
    if not isinstance(labels, Mapping | None):
        raise TypeError("labels must be a dict, such as {'lwage': 'Log wage'}.")
    if len(set(map(str, results))) < len(results):
        raise ValueError("Two headings print alike. Give each column its own.")
    most = None if max_terms is None else _checks.whole("max_terms", max_terms, 1)
    stars = _checks.flag("stars", stars)
    eform = _checks.flag("eform", eform)
    details = _checks.flag("details", details)
    digits = None if digits is None else _checks.whole("digits", digits, 0)
    own_rows = _own_rows(rows, list(results))
    omitted = list(omit) if pd.api.types.is_list_like(omit) else [omit]
    _checks.optional_text("caption", caption)
    _checks.optional_text("label", label)
    if label is not None and not re.fullmatch(r"[A-Za-z0-9:._/+-]+", label):
        raise ValueError(
            f"label is a key for LaTeX, such as 'tab:wages', but got {label!r}. Use letters, "
            "digits and : . _ / + - in it. Names to print go in labels= or caption=."
        )
    if eform and not any(map(_has_ratios, results.values())):
        raise ValueError(
            "eform shows the coefficients of lava_glm as odds or rate ratios, and no column "
            "has any. Leave it out."
        )
    labels = {
        key: label
        for name, label in (labels or {}).items()
        for key in (*_as_parsed(name), quote(name), str(name))
    }
    spellings: dict[frozenset[str], str] = {}
    effects = {str(k): v for k, v in results.items() if isinstance(v, EffectResults)}
    if len(effects) == len(results):
        columns = {
            k: _column(each, effects.values(), labels, spellings, eform)
            for k, each in effects.items()
        }
        bases = [_bases(each) for each in effects.values()]
        names = _told_apart([each.names for each in columns.values()], bases)
        held = [_held_at(each) for each in effects.values()]
        names = _with_held_levels(names, held, labels)
        for heading, own in zip(columns, names, strict=True):
            columns[heading] = columns[heading]._replace(names=own)
        table = journal_table(
            columns, labels, stars, own_rows, eform, omitted, details, digits
        )
        return table.captioned(caption, label)
    plain = {str(k): v for k, v in results.items() if isinstance(v, FitResults)}
    for name, fit in results.items():
        if not isinstance(fit, FitResults | EffectResults):
            raise TypeError(
                f"{name!r} is a {type(fit).__name__}, but compare takes the results of fit(), "
                "or else those of fit_effects(). For least squares, fit the effects with "
                "method='unpenalized', or use statsmodels' summary_col."
            )
    if effects:
        raise TypeError(
            f"{next(iter(effects))!r} has standard errors, and {next(iter(plain))!r} is a "
            "penalised fit without them. compare takes the results of fit(), or else those "
            "of fit_effects(): make a table of each."
        )
    if omitted:
        raise ValueError("omit is for a table of effects. For fits, use max_terms.")
    samples = [_relabelled(fit, labels, spellings) for fit in plain.values()]
    schemas = [fit._model_data.schema for fit in plain.values()]
    bases = [bases_of(each, np.arange(len(each.names))) for each in schemas]
    names = _told_apart([each.names for each in samples], bases)
    held = [held_at(each, np.arange(len(each.names))) for each in schemas]
    names = _with_held_levels(names, held, labels)
    fits = {
        heading: (replace(sample, names=own), fit._record)
        for (heading, fit), sample, own in zip(
            plain.items(), samples, names, strict=True
        )
    }
    errors = None
    if any(record.is_model_average for _, record in fits.values()):
        errors = [fit._diagnostics.error_if_available() for fit in plain.values()]
    table = comparison_table(fits, most, errors, own_rows, eform, digits)
    return table.captioned(caption, label)


def _as_parsed(name: Any) -> list[str]:
    """Return a formula's own spelling of a factor, such as ``a / b`` for ``a/b`` in a call."""
    terms = parse_terms(name) if isinstance(name, str) and "(" in name else None
    return [*terms[0]] if terms and len(terms) == len(terms[0]) == 1 else []


def _has_ratios(results: Any) -> bool:
    """Return True for the coefficients of a logit or Poisson model."""
    is_ours = isinstance(results, FitResults | EffectResults)
    is_glm = is_ours and results._model_data.schema.family is not None
    return is_glm and not isinstance(results._record, AverageEffectRecord)


def _own_rows(rows: Any, headings: list[Any]) -> list[list[str]]:
    """Read the user's rows, as text with a cell for each heading."""
    if not isinstance(rows, Mapping | None):
        raise TypeError("rows must be a dict, such as {'Trends': ['No', 'Yes']}.")
    found = []
    for name, cells in (rows or {}).items():
        if isinstance(cells, Mapping | pd.Series):
            if unknown := [key for key in dict(cells) if key not in headings]:
                raise ValueError(
                    f"The row {name!r} has cells for {listing(unknown)}, which is no heading. "
                    f"Use {listing(headings)}, or pass a list."
                )
            cells = [cells.get(heading) for heading in headings]
        is_list = pd.api.types.is_list_like(cells, allow_sets=False)
        if not is_list or len(cells := list(cells)) != len(headings):
            raise ValueError(
                f"The row {name!r} needs a list with a cell for each of the {len(headings)} "
                f"columns, or a dict by heading, but got {cells!r}."
            )
        found.append([str(name), *_cells(cells)])
    return found


def _cells(values: list[Any]) -> list[str]:
    """Write a row's values. Its numbers share one format, and missing values are blank."""
    sizes = [
        abs(float(v)) for v in values if isinstance(v, Real) and np.isfinite(float(v))
    ]
    is_whole = all(size.is_integer() for size in sizes)
    decimals = 0 if is_whole else decimals_for(sizes, 3)
    # A year has no thousands separator.
    comma = "" if is_whole and max(sizes, default=0) < 10_000 else ","

    def cell(value: Any) -> str:
        if isinstance(value, bool | np.bool_):
            return "Yes" if value else "No"
        if pd.api.types.is_scalar(value) and pd.isna(value):
            return ""
        if isinstance(value, Real):
            return FormattedNumber(f"{float(value):z{comma}.{min(decimals, 8)}f}")
        return str(value)

    return list(map(cell, values))


def _row_names(
    schema: Schema,
    columns: Ints,
    labels: Mapping[Any, str],
    spellings: dict[frozenset[str], str],
) -> list[str]:
    """Return the table's row names for some columns.

    ``spellings`` remembers the first name of each, so that ``a:b`` and ``b:a`` share a row.
    """
    shown = labelled(schema, columns, labels)
    names = list(map(spellings.setdefault, factors_of(schema, columns), shown))
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(
            f"Two columns of one model have the same label, {name!r}. Make them differ, "
            "with labels=."
        )
    return names


def _bases(effects: EffectResults) -> list[str]:
    """Say what each estimate is measured from, as `bases_of` does."""
    record = effects._record
    if isinstance(record, AverageEffectRecord):
        return [each.base for each in record.averages]
    return bases_of(effects._model_data.schema, record.targets)


def _told_apart(names: list[list[str]], bases: list[list[str]]) -> list[list[str]]:
    """Add its base to each row name, if that base clashes with another in any row."""
    columns = [list(zip(*each, strict=True)) for each in zip(names, bases, strict=True)]
    distinct = defaultdict(set)
    for name, base in chain(*columns):
        if base:
            distinct[name].add(base)
    disputed = {base for each in distinct.values() if len(each) > 1 for base in each}
    return [
        [f"{name} ({base})" if base in disputed else name for name, base in column]
        for column in columns
    ]


def _held_at(effects: EffectResults) -> list[dict[str, list[str]]]:
    """Give the base levels at which each estimate holds. An average holds at none."""
    record = effects._record
    if isinstance(record, AverageEffectRecord):
        return [{} for _ in record.averages]
    return held_at(effects._model_data.schema, record.targets)


def _with_held_levels(
    names: list[list[str]],
    held: list[list[dict[str, list[str]]]],
    labels: Mapping[Any, str],
) -> list[list[str]]:
    """Add the level at which a row holds, as in "x (at g = a)", if the columns differ in it."""
    columns = [list(zip(*each, strict=True)) for each in zip(names, held, strict=True)]
    first_seen: dict[tuple[str, str], list[str]] = {}
    disputed = set()
    for name, factors in chain(*columns):
        for factor, levels in factors.items():
            if first_seen.setdefault((name, factor), levels) != levels:
                disputed.add(factor)

    def named(name: str, factors: dict[str, list[str]]) -> str:
        parts = []
        for factor in sorted(disputed.intersection(factors)):
            levels = factors[factor]
            word = "at" if len(levels) == 1 else "over"
            parts.append(f"{word} {labels.get(factor, factor)} = {', '.join(levels)}")
        return f"{name} ({'; '.join(parts)})" if parts else name

    return [[named(*row) for row in column] for column in columns]


def _sample(results: Any, spellings: dict[frozenset[str], str]) -> SampleRecord:
    """Describe the sample, with the fixed effects ``a:b`` and ``b:a`` under one name."""
    effects = {}
    for effect in results._model_data.schema.fixed_effects:
        key = frozenset(["|", *([part.code for part in effect.parts] or [effect.name])])
        name = (
            spellings.setdefault(key, effect.name) if effect.parts[1:] else effect.name
        )
        effects[name] = len(effect.levels)
    named = getattr(results, "_named", results._model_data)
    return replace(named.sample_record(), fixed_effects=effects)


def _relabelled(
    fit: FitResults, labels: Mapping[Any, str], spellings: dict[frozenset[str], str]
) -> SampleRecord:
    """Describe a fit's sample, with the user's labels for its outcome and columns."""
    sample = _sample(fit, spellings)
    schema = fit._model_data.schema
    names = _row_names(schema, np.arange(len(sample.names)), labels, spellings)
    outcome = str(labels.get(sample.outcome, sample.outcome))
    return replace(sample, outcome=outcome, names=names)


def _average_labels(
    record: AverageEffectRecord, labels: Mapping[Any, str]
) -> dict[str, str]:
    """Label averages such as ``g[b]:since[2]`` by the labels of their two variables."""
    found = {}
    for average in record.averages:
        subgroup = record.subgroup(average)
        name = shown = average.label.removesuffix(subgroup)
        for variable, label in labels.items():
            if level := re.fullmatch(rf"{re.escape(variable)}\[(?:T\.)?(.*)\]", name):
                shown = f"{label} = {level[1]}"
        shown = labels.get(name, shown)
        if subgroup and (shown != name or record.by in labels):
            shown = f"{shown}, {labels.get(record.by, record.by)} = {average.level}"
        if shown != name:
            found[average.label] = shown
    return found


def _as_dummy(results: EffectResults, beside: Iterable[EffectResults]) -> Ints | None:
    """Return the dummy of a binary variable's average effect, if another column shows that.

    The average is named ``t`` and the coefficient ``t[T.yes]``, but they share a row.
    """
    record = results._record
    schema = results._model_data.schema
    if not isinstance(record, AverageEffectRecord) or len(record.averages) > 1:
        return None
    (average,) = record.averages
    name = schema.names[average.column]
    dummy = np.array([average.column])
    is_from_base = average.contrast[average.column] > 0
    if is_from_base and binary_variable(schema, average.column) == average.label:
        for each in beside:
            if name in each._named.column_index(each._record.targets):
                return dummy
    return None


def _column(
    effects: EffectResults,
    beside: Iterable[EffectResults],
    labels: Mapping[Any, str],
    spellings: dict[frozenset[str], str],
    eform: bool,
) -> Column:
    """Return one set of effects as a column of the journal table."""
    record = effects._record
    schema = effects._named.schema
    columns = record.targets
    if isinstance(record, AverageEffectRecord):
        labels = {**_average_labels(record, labels), **labels}
    if (dummy := _as_dummy(effects, beside)) is not None:
        schema = effects._model_data.schema
        columns = dummy
    names = _row_names(schema, columns, labels, spellings)
    table = effects.summary_frame(eform=eform and _has_ratios(effects)).to_numpy()
    return Column(_sample(effects, spellings), record, names, table)
