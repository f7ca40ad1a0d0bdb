"""The warning of an arm with very few events."""

from collections.abc import Sequence

import numpy as np

from lavareg._data.sample import Schema
from lavareg._data.targets import term_numbers
from lavareg._numerics.effects.few_events import ExtremeCounts, counts_by_dummy
from lavareg._numerics.rows.source import Source
from lavareg._types import Ints
from lavareg._warnings import listing

# A column has two values if its variance is this close to the greatest that its range allows.
_TWO_VALUES = 1e-11


def about_few_events(
    schema: Schema, counts: ExtremeCounts, arms: Sequence[str]
) -> list[str]:
    """Return a warning if any of the ``arms``, which are described in words, has few events."""
    found = []
    has_none = False
    for arm, rows, events, value in counts.few_events():
        shown = f"{schema.outcome} = {value:g}"
        if schema.event is not None:
            shown = f"{schema.outcome} {'=' if value else 'other than'} {schema.event}"
        has_none |= not events
        but = f" but {events}" if events else ""
        found.append(f"all{but} of the {rows:,} rows with {arms[arm]} have {shown}")
    if not found:
        return []
    warning = (
        f"An arm has very few events: {listing(found, 3)}. Its variance cannot be estimated, "
        "so the interval may be much too narrow. Pool small arms, or use an exact test."
    )
    if has_none:
        warning += (
            " This does not apply to an arm in which the event is impossible, as with "
            "one-sided compliance."
        )
    return [warning]


def few_events_by_dummy(schema: Schema, source: Source, targets: Ints) -> list[str]:
    """Return `about_few_events` for the arms that two-valued targets and their bases make."""
    stats = source.whole().stats
    terms = term_numbers(schema)
    largest = (stats.mean[:-1] - schema.low) * (schema.high - stats.mean[:-1])
    is_dummy = stats.std()[:-1] ** 2 > (1 - _TWO_VALUES) * largest
    is_dummy &= schema.low < schema.high
    if not len(targets := targets[is_dummy[targets]]):
        return []
    columns = np.flatnonzero(is_dummy & np.isin(terms, terms[targets]))
    counts = counts_by_dummy(source, columns, schema.low[columns], schema.high[columns])
    # Each arm is a combination of those columns' dummies, and of the constant.
    combinations = [np.append(columns == at, 0) for at in targets]
    arms = [f"{schema.names[at]} = {schema.high[at]:g}" for at in targets]
    for term in np.unique(terms[targets]):
        in_term = terms[columns] == term
        combinations.append(np.append(np.where(in_term, -1, 0), 1))
        first, *others = columns[in_term]
        base = f"{schema.names[first]} = {schema.low[first]:g}"
        arms.append(f"the base level beside {schema.names[first]}" if others else base)
    return about_few_events(schema, counts.times(np.transpose(combinations)), arms)
