"""What every kind of results has in common: a core, saving, and dropping the rows."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable
from typing import Any, BinaryIO, NoReturn

from lavareg import _checks
from lavareg._model.base.core import Core
from lavareg._model.base.model import ModelBase
from lavareg._model.base.saving import Saveable
from lavareg._storage import archive, state
from lavareg._types import Item


class _NotApplicable:
    """An attribute that statsmodels users will look for, with why it is not there."""

    def __init__(self, message: str) -> None:
        self._message = message

    def __get__(self, instance: object, owner: type) -> NoReturn:
        raise AttributeError(self._message)


def lacking(names: str, reason: str) -> Callable[[Item], Item]:
    """Give a class attributes that only say why they do not apply."""

    def add(owner: Item) -> Item:
        for name in names.split():
            setattr(
                owner, name, _NotApplicable(f"Lava results have no {name}: {reason}")
            )
        return owner

    return add


class ResultsBase(Saveable):
    """Results that belong to a model, and share its core."""

    model: Any

    def _attach(self, model: ModelBase, core: Core) -> None:
        self.model, self._core = model, core

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._core.schema.nobs

    def _wants_ratios(self, eform: Any) -> bool:
        if _checks.flag("eform", eform) and self._core.schema.family is None:
            raise ValueError(
                "eform shows odds or rate ratios, which only lava_glm has. Leave it out."
            )
        return bool(eform)

    def remove_data(self) -> None:
        """Let go of the rows, keeping what `summary` and `predict` need.

        The model that was fitted, and other results from it, keep theirs.
        """
        core = self._core.without_rows()
        self._attach(self.model._on(core), core)

    def save(
        self, path: str | os.PathLike[str] | BinaryIO, remove_data: bool = False
    ) -> None:
        """Write the results to a file that `lavareg.load` and later releases can read.

        Parameters
        ----------
        path : str, path or binary file
            An existing file is replaced only once the new one is complete.
        remove_data : bool, default False
            Leave the rows out of the file. These results keep them.
        """
        results = self
        if _checks.truth("remove_data", remove_data):
            results = copy.copy(self)
            results.remove_data()
        archive.write(state.encode(results._saved_state(), for_file=True), path)
