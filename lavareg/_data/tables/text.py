"""Detect text columns that were read badly: numbers, dates, missing markers, padding."""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import islice
from numbers import Real
from typing import Any

import pandas as pd

from lavareg._warnings import warn

_NUMBER = re.compile(
    r"""[\s(+\-\u2212$€£¥'"=.,]*\d[\d.,'\u2019\s]*(e[-+]?\d+)?[\s%$€£¥)"\-]*""", re.I
)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\s*(\d{{1,4}}([-/.])\d{{1,2}}\2\d{{1,4}}|\d{{1,2}}[ -]?{_MONTH}[ -]?\d{{2,4}}"
    rf"|{_MONTH}\.? \d{{1,2}},? \d{{4}})([ T].*)?",
    re.I,
)
_MISSING_MARKERS = frozenset(
    ("", ".", "..", "-", "--", "\u2013", "\u2014", "?", "n/a", "n.a.", "#n/a", "null")
)
_FOLDED_MARKERS = _MISSING_MARKERS | {"na", "nan"}
_DATE_TYPES = (datetime.date, datetime.time, datetime.timedelta, pd.Period)
# So many distinct values show whether a column holds numbers or dates.
_MOST_VALUES_CHECKED = 20_000
# So many levels, or fewer, are plausible for any categorical variable.
_FEW_LEVELS = 20
# Text with more levels for each row than this looks like an identifier or a quantity.
_MOST_LEVELS_PER_ROW = 0.8


def _is_missing_marker(value: object) -> bool:
    """Return True for text that files use for a missing value, such as "." or "NA"."""
    return isinstance(value, str) and (
        value.strip().lower() in _MISSING_MARKERS
        or value.strip() in ("NA", "NaN", "nan")
    )


def _parses(value: object) -> bool:
    """Return True if the value's text can be read as a float."""
    try:
        float(str(value))
    except ValueError:
        return False
    return True


def check_disguised_numbers(
    counts: Mapping[Any, int] | pd.Series,
    subject: str,
    *,
    categories_allowed: bool = True,
) -> None:
    """Raise ValueError if a would-be categorical is mostly numeric text, or dates.

    Each value would otherwise become a dummy. ``counts`` maps values to their numbers of
    rows. If ``categories_allowed``, the message also suggests ``C()``.
    """
    counts = dict(islice(counts.items(), _MOST_VALUES_CHECKED))
    present = {v: count for v, count in counts.items() if not _is_missing_marker(v)}
    half_of_rows = sum(present.values()) / 2
    if categories_allowed:
        ending = ", or wrap it in C() to get one dummy for each value."
    else:
        ending = "."

    dates = [
        v for v in present if isinstance(v, _DATE_TYPES) or _DATE.fullmatch(str(v))
    ]
    if sum(present[value] for value in dates) > half_of_rows:
        raise ValueError(
            f"{subject} holds dates or times, such as {str(dates[0])!r}. Convert it "
            f"to a number, such as the year or days since a start{ending}"
        )
    numbers = [value for value in present if _NUMBER.fullmatch(str(value))]
    if sum(present[value] for value in numbers) > half_of_rows:
        first = next(iter(counts))
        unreadable = [value for value in counts if not _parses(value)]
        shown = dict.fromkeys([first, *unreadable[:1]])
        raise ValueError(
            f"{subject} is text that looks like numbers, with values such as "
            f"{' and '.join(map(repr, shown))}. Convert it "
            f"with pandas.to_numeric, or read the file with "
            f"read_csv's decimal=, thousands= and na_values= options{ending}"
        )


def _visible(text: str) -> str:
    """Normalise text to NFKC, and remove zero-width and other format characters."""
    if text.isascii():
        return text
    invisible = {ord(c): None for c in set(text) if unicodedata.category(c) == "Cf"}
    return unicodedata.normalize("NFKC", text.translate(invisible))


def warn_of_untidy_labels(
    levels: Sequence[Any], name: str, declared: bool = False
) -> None:
    """Warn of levels that look missing, are padded, or differ only by case or Unicode form.

    Among ``declared`` categories, padding matters only if it splits a level.
    """
    kinds = set(map(type, levels))
    if kinds == {tuple}:  # The cells of an interaction: check each of its parts.
        for part in zip(*levels, strict=False):
            warn_of_untidy_labels(list(dict.fromkeys(part)), name)
    if not any(issubclass(kind, str) for kind in kinds):
        return
    # There may be a million labels, so work on them as one string.
    text = levels if kinds == {str} else list(map(str, levels))
    joined = "\0".join(text)
    folded = "".join(_visible(joined).casefold().split())
    # A level's key is its text without case, spaces or invisible characters.
    keys = text if folded == joined else folded.split("\0")
    keys_repeat = keys is not levels and len(set(keys)) < len(keys)
    markers = []
    if not _FOLDED_MARKERS.isdisjoint(keys):
        markers = list(filter(_is_missing_marker, text))
    padded = []
    may_have_spaces = len(folded) != len(joined)
    if may_have_spaces and (keys_repeat or not declared):
        padded = [level for level in text if level != level.strip()]
    if markers:
        warn(
            f"{name} has the level {markers[0]!r}, which looks like a missing value but "
            "is treated as a category. If it is missing, replace it with NaN or pass "
            "it to read_csv's na_values=."
        )
    elif padded:
        warn(
            f"{name} has levels padded with spaces, such as {padded[0]!r}, which count "
            "as different from unpadded ones. Trim them with .str.strip()."
        )
    elif keys_repeat and len(keys) == len(levels):
        repeated_key, _ = Counter(keys).most_common(1)[0]
        pairs = zip(levels, keys, strict=True)
        alike = [level for level, key in pairs if key == repeated_key][:2]
        if any(_visible(str(v)) != str(v) for v in alike):
            warn(
                f"{name} has levels that differ only by Unicode form, width or invisible "
                f"characters, such as {alike[0]!a} and {alike[1]!a}, and they count as "
                "different. If they are the same, spell them alike, for example with "
                ".str.normalize('NFKC') and .str.replace."
            )
        else:
            warn(
                f"{name} has levels that differ only by case, spacing or type, such as "
                f"{alike[0]!r} and {alike[1]!r}, and they count as different. If they are "
                "the same, spell them alike, for example with .str.lower()."
            )


def warn_of_quantities(
    levels: Sequence[Any], nobs: int, name: str, meant: bool
) -> None:
    """Warn if a categorical factor is mostly numbers, or has nearly a level for each row.

    ``meant`` is True if the user wrapped it in ``C()``, which silences the first warning.
    """
    text = [level for level in levels if isinstance(level, str)]
    words = [level for level in text if not _parses(level)]
    number_count = sum(isinstance(level, Real) for level in levels)
    numeric_text_count = len(text) - len(words)
    mostly_numbers = number_count > len(words)
    mostly_numeric_text = numeric_text_count > max(_FEW_LEVELS, len(words))
    if words and (mostly_numbers or mostly_numeric_text) and not meant:
        warn(
            f"{name} has {len(levels):,} levels, mostly numbers but also {words[0]!r}, "
            "and each becomes a dummy. Stata's value labels do that to a quantity: "
            "read the file with convert_categoricals=False and blank the labelled "
            "codes. If dummies are meant, wrap it in C()."
        )
    elif len(text) > max(_FEW_LEVELS, _MOST_LEVELS_PER_ROW * nobs):
        warn(
            f"{name} is text with {len(text):,} levels in {nobs:,} rows, such as "
            f"{text[0]!r}, and each becomes a dummy. If it is a quantity, convert it "
            "to numbers; if it is an identifier, leave it out."
        )
