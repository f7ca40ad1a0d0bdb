"""Progress bars, which long computations receive as a `Tracker` function."""

import sys
import time
from collections.abc import Iterable, Iterator
from importlib import import_module
from importlib.util import find_spec
from typing import Any, Protocol

from lavareg._checks import flag
from lavareg._types import Item

# By default, a call that ends sooner shows no bar.
_DELAY_SECONDS = 2.0


class Tracker(Protocol):
    """A function that wraps an iterable to report progress through it, as ``tqdm`` does."""

    def __call__(
        self, items: Iterable[Item], total: int | None, label: str
    ) -> Iterable[Item]:
        """Yield the items."""


def untracked(items: Iterable[Item], total: int | None, label: str) -> Iterable[Item]:
    """Return the items unchanged: the tracker that shows no progress."""
    return items


def _is_interactive() -> bool:
    """Return True in a terminal or a notebook."""
    in_terminal = getattr(sys.stderr, "isatty", lambda: False)()
    return in_terminal or "ipykernel" in sys.modules


def tracker(progress: Any) -> Tracker:
    """Return the tracker for the ``progress`` argument: a bar for True, and none for False.

    For None, a bar appears after two seconds, and only in a terminal or a notebook.
    """
    if progress is None:
        is_wanted = _is_interactive()
        first_delay = _DELAY_SECONDS
    else:
        is_wanted = flag("progress", progress)
        first_delay = 0.0
    if not is_wanted:
        return untracked
    # tqdm.auto warns in a notebook without widgets, which gets a text bar.
    lacks_widgets = "ipykernel" in sys.modules and not find_spec("ipywidgets")
    tqdm = import_module("tqdm" if lacks_widgets else "tqdm.auto").tqdm
    # The delay counts from now, not from the start of each loop.
    due = time.monotonic() + first_delay

    def track(items: Iterable[Item], total: int | None, label: str) -> Iterator[Item]:
        delay = max(0.0, due - time.monotonic())
        with tqdm(total=total, desc=label, delay=delay, leave=False) as bar:
            for item in items:
                yield item
                bar.update()

    return track
