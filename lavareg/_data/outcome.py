"""Outcomes that are events or counts."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from lavareg._data.formula.variables import Levels, sort_levels
from lavareg._data.tables.foreign import row_label
from lavareg._numerics.glm.family import FAMILIES
from lavareg._types import Floats, Mask
from lavareg._warnings import listing


def is_binary(family: str | None) -> bool:
    """Say whether the outcome is an event."""
    return family is not None and FAMILIES[family].binary


def two_levels(
    found: Iterable[Any], declared: list[Any] | None, name: str
) -> list[Any]:
    """Order an outcome's levels, so that the second is the event, as in "no" and "Yes"."""
    present = set(found)
    if declared is None and all(isinstance(each, str) for each in present):
        declared = sorted(present, key=lambda text: (text.casefold(), text))
    levels = [each for each in declared or sort_levels(present) if each in present]
    if len(levels) != 2:
        raise ValueError(
            f"A binary outcome needs two values, but {name} has {len(levels):,}: "
            f"{listing([repr(each) for each in levels])}. Use rows with both outcomes, and "
            f"name the event if there are more, as in I({name} == 'yes')."
        )
    return levels


def as_events(values: Levels, levels: list[Any]) -> Floats:
    """Code the second level as one and others as zero. A third is in dropped rows only."""
    return np.where(values.codes < 0, np.nan, values.against(levels) == 1)


def levels_in(values: Levels, rows: Mask) -> list[Any]:
    """List the levels of the complete ``rows``, if all rows together have over two."""
    if len(values.found) <= 2:
        return values.found
    return [values.found[code] for code in np.unique(values.codes[rows]) if code >= 0]


def require_in_range(
    endog: Floats, family: str | None, name: str, index: pd.Index
) -> None:
    """Refuse values that the family cannot have."""
    if family is None:
        return
    wrong = (endog != 0) & (endog != 1) if is_binary(family) else endog < 0
    if not wrong.any():
        return
    at = int(wrong.argmax())
    first = f"{name} is {endog[at]:g} in row {row_label(index, at)}"
    if is_binary(family):
        raise ValueError(
            f"A binary outcome must be 0 or 1, true or false, or two text levels, but {first}. "
            + (
                "Shares are not supported: use family='poisson' or the linear model."
                if 0 < endog[at] < 1
                else f"Recode it by naming the event, as in I({name} == {endog.max():g})."
            )
        )
    raise ValueError(
        f"A Poisson outcome cannot be negative, but {first}. Correct or drop such rows, or "
        "use the linear model."
    )


def at_limits(endog: Floats, family: str | None) -> list[Mask]:
    """Flag the rows at each value that only an infinite coefficient can fit."""
    return (
        []
        if family is None
        else [endog == each for each in range(1 + is_binary(family))]
    )
