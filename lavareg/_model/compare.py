"""The public entry to the comparison table."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.iolib.summary import Summary

from lavareg import _checks
from lavareg._data.formula.parser import quote
from lavareg._data.sample import Schema
from lavareg._data.targets import factors_of, labelled
from lavareg._model.effect_results import EffectResults
from lavareg._model.fit_results import FitResults
from lavareg._records import SampleRecord
from lavareg._reports.comparison import Column, comparison_table, journal_table
from lavareg._types import Ints


def compare(
    results: Mapping[str, FitResults | EffectResults],
    *,
    max_terms: int | None = 25,
    labels: Mapping[Any, str] | None = None,
    stars: bool = True,
) -> Summary:
    """Tabulate several fits, or several sets of effects, with a column for each.

    Fits show their penalties, df and SURE, and beside an average their leave-one-out
    error. Effects make a table for a journal: estimates over standard errors, with rows
    for fixed effects, clusters, controls and observations.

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
    labels = {
        key: label
        for name, label in (labels or {}).items()
        for key in (quote(name), str(name))
    }
    spellings: dict[frozenset[str], str] = {}
    effects = {str(k): v for k, v in results.items() if isinstance(v, EffectResults)}
    if len(effects) == len(results):
        columns = {k: _column(each, labels, spellings) for k, each in effects.items()}
        return journal_table(columns, labels, stars)
    plain = {str(k): v for k, v in results.items() if isinstance(v, FitResults)}
    for name, fit in results.items():
        if not isinstance(fit, FitResults | EffectResults):
            raise TypeError(
                f"{name!r} is a {type(fit).__name__}, but compare takes the results of fit(), "
                "or else those of fit_effects(). For effects beside OLS, use statsmodels' "
                "summary_col."
            )
    if effects:
        raise TypeError(
            f"{next(iter(effects))!r} has standard errors, and {next(iter(plain))!r} is a "
            "penalised fit without them. compare takes the results of fit(), or else those "
            "of fit_effects(): make a table of each."
        )
    fits = {
        name: (_relabelled(fit, labels, spellings), fit._record)
        for name, fit in plain.items()
    }
    errors = None
    if any(record.averages for _, record in fits.values()):
        errors = [fit._diagnostics.error_if_available() for fit in plain.values()]
    return comparison_table(fits, most, errors)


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
    sample, schema = _sample(fit, spellings), fit._model_data.schema
    names = _row_names(schema, np.arange(len(sample.names)), labels, spellings)
    outcome = str(labels.get(sample.outcome, sample.outcome))
    return replace(sample, outcome=outcome, names=names)


def _column(
    effects: EffectResults,
    labels: Mapping[Any, str],
    spellings: dict[frozenset[str], str],
) -> Column:
    """Return one set of effects as a column of the journal table."""
    record = effects._record
    names = _row_names(effects._named.schema, record.targets, labels, spellings)
    return Column(
        _sample(effects, spellings), record, names, np.asarray(effects.pvalues)
    )
