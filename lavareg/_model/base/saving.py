"""Loading, pickling and copying, all through one versioned state."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable
from types import FunctionType
from typing import Any, BinaryIO, Self

import numpy as np
import pandas as pd

from lavareg._storage import archive, state
from lavareg._storage.migrations import version_of
from lavareg._types import Item

_CLASSES: dict[tuple[type, str], Any] = {}


def restores(saved: type, *kinds: str) -> Callable[[Item], Item]:
    """Mark the class whose ``_from_saved`` rebuilds a state, for some kinds of model."""

    def mark(owner: Item) -> Item:
        _CLASSES.update({(saved, kind): owner for kind in kinds})
        return owner

    return mark


class Saveable:
    """Pickles as plain versioned state, so that a later release can read it."""

    def __init_subclass__(cls) -> None:
        """Keep the name of a private base out of Python's errors about arguments."""
        super().__init_subclass__()
        for base in cls.__mro__:
            if base.__module__.startswith("lavareg._") and base is not cls:
                for name, method in vars(base).items():
                    if isinstance(method, FunctionType) and not name.startswith("_"):
                        method.__qualname__ = name

    def _saved_state(self) -> state.State:
        raise NotImplementedError

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (state.encode(self._saved_state()),)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Copy what a user can change. The rest may hold modules, and never changes."""
        twin = memo[id(self)] = copy.copy(self)
        for name, value in vars(self).items():
            is_handed_out = isinstance(value, Saveable | np.ndarray | pd.Series | tuple)
            if is_handed_out or not name.startswith("_"):
                vars(twin)[name] = copy.deepcopy(value, memo)
        return twin


def _restore(stored: dict[str, Any]) -> Any:
    """Rebuild an object from its state. Pickles refer to this as ``lavareg._restore``."""
    found = state.decode(stored)
    if isinstance(found, state.ModelState):
        return _CLASSES[type(found), found.kind]._from_saved(found)
    model = _CLASSES[type(found.model), found.model.kind]._from_saved(found.model)
    return _CLASSES[type(found), found.model.kind]._from_saved(
        model, model._core, found
    )


_restore.__module__ = "lavareg"


def load(path: str | os.PathLike[str] | BinaryIO) -> Any:
    """Read results that were written by their ``save`` method.

    A saved formula is Python code, which ``predict`` runs, and loading imports the
    modules that it uses. Never load a file from an untrusted source.

    Parameters
    ----------
    path : str, path or binary file
        A file from this or any earlier release.

    Returns
    -------
    results
        Of the class that was saved.

    Raises
    ------
    ValueError
        If the file is damaged, is not lavareg's, or has a newer format.
    """
    stored = archive.read(path)
    version_of(stored)
    try:
        return _restore(stored)
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        TypeError,
        ValueError,
    ) as error:
        name = os.fspath(path) if isinstance(path, str | os.PathLike) else "The file"
        raise archive.damaged(name, error) from error
