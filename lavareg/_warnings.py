"""The package's warnings, and the wording that its messages share."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep


class LavaWarning(UserWarning):
    """The category of every warning that lavareg gives.

    Examples
    --------
    >>> import warnings, lavareg
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     bound = lavareg.sequence.relative_risk_bound([0.1, 0.1], [3, 0], sigma=1)
    >>> caught[0].category is lavareg.LavaWarning
    True
    """

    __module__ = "lavareg"


def warn(message: str) -> None:
    """Issue a LavaWarning, attributed to the first caller outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, LavaWarning, stacklevel=level)


def listing(names: Sequence[object], most: int = 5) -> str:
    """Join names with commas, and count those beyond ``most``: "a, b and 3 more"."""
    shown = ", ".join(str(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def counted(count: int, noun: str) -> str:
    """Write '1 row' or '2 rows'."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"


def nearest(name: object, known: Iterable[object]) -> str:
    """Suggest the known names closest to a misspelt one, as a sentence or ''."""
    by_text = {str(label).strip().lower(): label for label in known}
    close = difflib.get_close_matches(str(name).lower(), by_text, n=3, cutoff=0.5)
    if not close:
        return ""
    suggestions = " or ".join(repr(by_text[text]) for text in close)
    return f" Did you mean {suggestions}?"
