"""The rows over which an effect is averaged: the arguments ``among`` and ``by``."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lavareg._data.auxiliary import for_kept_rows
from lavareg._data.formula.variables import levels_of
from lavareg._data.resolved_formula import is_name
from lavareg._data.sample import Sample
from lavareg._data.tables.columns import plain
from lavareg._data.tables.table import Table
from lavareg._types import Floats, Ints
from lavareg._warnings import counted

# More levels suggest that ``by`` was given a continuous variable.
_MOST_LEVELS = 200


class Subgroups(NamedTuple):
    """The positions of the averaged ``rows``, with each one's code among ``levels``.

    Without ``by``, there is one level, None. ``words`` describes the rows, and ``left_out``
    reports any that have a missing value.
    """

    rows: Ints
    codes: Ints
    levels: list[Any]
    by: str | None
    words: str
    left_out: list[str]


def read_subgroups(sample: Sample, data: Any, among: Any, by: Any) -> Subgroups:
    """Select the rows that ``among`` flags, and split them by the levels of ``by``."""
    table = None if data is None else Table.of(data).take(sample.positions)
    flags, words = np.ones(len(sample.endog)), "all {} used"
    if among is not None:
        flags = _flags(among, table, sample)
        words = "the {} " + (
            "that among flags" if not isinstance(among, str) else "with {among}"
        )
    codes, name = np.zeros(len(flags), int), None
    levels: list[Any] = [None]
    missing = {"among": np.isnan(flags)}
    if by is not None:
        column = _column(by, table, sample, "by")
        values, name = (
            levels_of(plain(column)),
            str("by" if column.name is None else column.name),
        )
        codes = values.codes_in(levels := values.ordered())
        missing["by"] = (flags == 1) & (codes < 0)
    rows = np.flatnonzero((flags == 1) & (codes >= 0))
    if not len(rows):
        raise ValueError(
            "No row is left to average over: among selects none of the rows used, or by is "
            "missing in them. Check their values and types."
        )
    present, codes = np.unique(codes[rows], return_inverse=True)
    if len(present) > _MOST_LEVELS:
        raise ValueError(
            f"by has {len(present):,} levels, and each gets an estimate. Group them into "
            f"at most {_MOST_LEVELS}, as with pandas.qcut."
        )
    left_out = [
        f"The average leaves out {counted(int(mask.sum()), 'row')} where {argument} is missing."
        for argument, mask in missing.items()
        if mask.any()
    ]
    levels = [levels[at] for at in present]
    if all(isinstance(level, float) and level.is_integer() for level in levels):
        levels = list(map(int, levels))  # Missing values make whole numbers floats.
    words = words.format(counted(len(rows), "row"), among=among)
    return Subgroups(rows, codes, levels, name, words, left_out)


def _column(
    given: Any, table: Table | None, sample: Sample, argument: str
) -> pd.Series:
    """Return the sample's values of an argument that is a column's name, or has the values."""
    if isinstance(given, list | tuple) and len(given) < len(sample.endog):
        raise ValueError(
            f"{argument} takes one column, or a value for each row, but got {len(given)} "
            "items. Combine several columns into one first."
        )
    if not is_name(given):
        return for_kept_rows(given, sample.source_index, sample.positions, argument)
    if table is None:
        raise ValueError(
            f"{argument}={given!r} needs a table, and this model has arrays. Pass a value for "
            "each row instead."
        )
    return table.raw(given)


def _flags(among: Any, table: Table | None, sample: Sample) -> Floats:
    """Return 1 for each row that ``among`` selects, 0 for the others, and NaN if missing."""
    incomplete = np.zeros(len(sample.endog), bool)
    if isinstance(among, str) and table is not None and among not in table:
        unquoted = re.sub(r"'[^']*'|\"[^\"]*\"", "", among)
        words = {word.strip("`") for word in re.findall(r"`[^`]+`|\w+", unquoted)}
        used = [word for word in words if word in table or table.in_index(word)]
        frame = pd.DataFrame({name: plain(table.raw(name)).array for name in used})
        try:
            column = pd.Series(
                frame.eval(among, engine="python", local_dict={}, global_dict={})
            )
        except Exception as error:
            raise ValueError(
                f"Cannot evaluate among={among!r}: {type(error).__name__}: {error}. Write it "
                "as for DataFrame.query, such as 'treated == 1 and age < 30', or pass a mask, "
                "as you must for a variable of your own."
            ) from error
        if not re.search(r"\.(is|not)(na|null)\(", among):
            incomplete |= frame.isna().any(axis=1).to_numpy() if used else False
    else:
        column = _column(among, table, sample, "among")
    column = plain(column)
    if len(column) != len(incomplete) or not column.dropna().isin([0, 1]).all():
        raise ValueError(
            "among must be true or false in each row. Pass a mask, or a condition such as "
            "'treated == 1'."
        )
    return np.where(
        incomplete, np.nan, column.astype("Float64").to_numpy(float, na_value=np.nan)
    )
