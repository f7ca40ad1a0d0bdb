"""The base classes of models and results, which are saved and pickled as one state."""

from __future__ import annotations

import copy
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from types import ModuleType, SimpleNamespace
from typing import Any, BinaryIO, NoReturn, Self

import numpy as np
import pandas as pd
from patsy import EvalEnvironment
from scipy import sparse
from statsmodels.base.model import Model

from lavareg import _checks
from lavareg._data.sample import ModelState
from lavareg._data.tables.limits import require_bytes
from lavareg._model.model_data import ModelData
from lavareg._numerics.diagnostics import PredictionErrors
from lavareg._records import SampleRecord
from lavareg._reports.tables import FormattedNumber
from lavareg._storage import archive, state
from lavareg._storage.state import version_of
from lavareg._types import Ints, Item
from lavareg._warnings import counted

# The class that rebuilds each kind of state, for each kind of model.
_CLASSES: dict[tuple[type, str], Any] = {}
# What a damaged state raises as it is decoded.
_DAMAGE = ArithmeticError, AttributeError, LookupError, TypeError, ValueError


def restores(saved: type, *kinds: str) -> Callable[[Item], Item]:
    """Return a class decorator that registers the class to rebuild a type of saved state.

    ``saved`` is the state's class, and ``kinds`` are kinds of model, such as ``"linear"``.
    """

    def mark(owner: Item) -> Item:
        for kind in kinds:
            _CLASSES[saved, kind] = owner
        return owner

    return mark


class Saveable:
    """Pickles as plain versioned state, so that a later release can read it."""

    def _saved_state(self) -> state.State:
        raise NotImplementedError

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (state.encode(self._saved_state()),)

    def __copy__(self) -> Self:
        clone = object.__new__(type(self))
        vars(clone).update(vars(self))
        return clone

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Copy what a user can change. The rest may hold modules, and never changes."""
        clone = copy.copy(self)
        memo[id(self)] = clone
        for name, value in vars(self).items():
            is_handed_out = isinstance(value, Saveable | np.ndarray | pd.Series | tuple)
            if is_handed_out or not name.startswith("_"):
                vars(clone)[name] = copy.deepcopy(value, memo)
        return clone


def _restore(stored: dict[str, Any]) -> Any:
    """Rebuild an object from its state. Pickles refer to this as ``lavareg._restore``."""
    found = state.decode(stored)
    if isinstance(found, state.ModelState):
        model_class = _CLASSES[ModelState, found.kind]
        return model_class._from_saved(found)
    model_class = _CLASSES[ModelState, found.model.kind]
    results_class = _CLASSES[type(found), found.model.kind]
    model = model_class._from_saved(found.model)
    return results_class._from_saved(model, model._model_data, found)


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

    Examples
    --------
    >>> import lavareg
    >>> from statsmodels.datasets import grunfeld
    >>> fit = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data).fit()
    >>> fit.save("investment.lava")
    >>> print(round(lavareg.load("investment.lava").params["value"], 2))
    0.11
    """
    stored = archive.read(path)
    version_of(stored)  # A foreign or newer file must not be reported as damaged.
    try:
        return _restore(stored)
    except _DAMAGE as error:
        name = os.fspath(path) if isinstance(path, str | os.PathLike) else "The file"
        raise archive.damaged(name, error) from error


# Attributes of results, which a user may look for on the model.
_ON_RESULTS = frozenset(
    ("summary", "summary_frame", "params", "sparse_params", "dense_params", "active")
) | frozenset(("fittedvalues", "resid", "rsquared", "sure", "df", "tuning", "save"))
_ON_IV_RESULTS = frozenset(
    ("summary", "summary_frame", "params", "bse", "strength", "save")
)


def namespace_of(eval_env: Any) -> Mapping[str, Any]:
    """Return the variables that a formula may use: the user's frame's, or a given dict."""
    if isinstance(eval_env, dict):
        return eval_env
    if not isinstance(eval_env, int | np.integer | EvalEnvironment):
        raise TypeError(
            "eval_env must be a dict of names, a number of frames or a patsy "
            f"EvalEnvironment, but got {type(eval_env).__name__}."
        )
    if eval_env == -1:
        return {}
    # The user's frame is two up: beyond this function and from_formula.
    return EvalEnvironment.capture(eval_env, reference=2).namespace


class ModelBase(Saveable, Model):
    """A model. Subclasses read a `ModelData` in their constructors, and add the fits."""

    def _set_up(self, model_data: ModelData) -> None:
        """Keep the data, and set the attributes that a statsmodels model has."""
        self._model_data = model_data
        sample = model_data.state.sample
        if sample is None:
            super().__init__(None, None)
        else:
            super().__init__(sample.endog, sample.exog)
            if sparse.issparse(sample.exog):
                del self.exog  # It is made dense if it is asked for.
        self.nobs = model_data.schema.nobs
        self.formula = model_data.schema.formula
        self.standardize = model_data.state.standardize
        self.drop_thin = model_data.state.drop_thin

    @classmethod
    def _on(cls, model_data: ModelData) -> Self:
        """Return a model of data that is already read, without calling the constructor."""
        model = cls.__new__(cls)
        model._set_up(model_data)
        return model

    @classmethod
    def _from_saved(cls, state: ModelState) -> Self:
        return cls._on(ModelData.of(state))

    def _saved_state(self) -> ModelState:
        return self._model_data.state

    def _handle_data(
        self, endog: Any, exog: Any, *_: Any, **__: Any
    ) -> SimpleNamespace:
        """Stand in for statsmodels' data handling, as the sample is already clean."""
        schema = self._model_data.schema
        sample = self._model_data.state.sample
        return SimpleNamespace(
            endog=endog,
            exog=exog,
            ynames=schema.outcome,
            xnames=list(schema.names),
            param_names=list(schema.names),
            row_labels=sample.index if sample is not None and schema.labelled else None,
            const_idx=schema.intercept,
            k_constant=int(schema.intercept is not None or bool(schema.fixed_effects)),
        )

    def __getattr__(self, name: str) -> Any:
        """Make a sparse ``exog`` dense on demand, and explain other missing attributes."""
        if name == "exog" and "data" in vars(self):
            rows, columns = self.data.exog.shape
            remedy = "The model holds it sparse, and its fits need no such copy."
            require_bytes(8 * rows * columns, "A dense copy of exog", remedy)
            self.exog = self.data.exog.toarray()
            return self.exog
        is_iv = "_model_data" in vars(self) and self._model_data.state.kind == "iv"
        on_results = _ON_IV_RESULTS if is_iv else _ON_RESULTS
        if name in on_results:
            raise AttributeError(
                f"{name} belongs to the results, not the model. Call fit() first, as "
                f"in model.fit().{name}."
            )
        if name in ("loglike", "score", "hessian", "information", "whiten"):
            raise AttributeError(
                f"Lava models have no {name}: they minimise a penalised loss, and "
                "maximise no likelihood."
            )
        raise AttributeError(
            f"{type(self).__name__!r} object has no attribute {name!r}"
        )

    def __repr__(self) -> str:
        schema = self._model_data.schema
        return (
            f"<{type(self).__name__} of {schema.outcome}: {schema.nobs:,} rows, "
            f"{len(schema.names):,} columns; call fit() for results>"
        )


class _NotApplicable:
    """An attribute that statsmodels users will look for, with why it is not there."""

    def __init__(self, message: str) -> None:
        self._message = message

    def __get__(self, instance: object, owner: type) -> NoReturn:
        raise AttributeError(self._message)


def unsupported_attributes(names: str, reason: str) -> Callable[[Item], Item]:
    """Return a class decorator that adds attributes which only raise, with a reason.

    ``names`` is separated by spaces.
    """

    def add(owner: Item) -> Item:
        for name in names.split():
            message = f"Lava results have no {name}: {reason}"
            setattr(owner, name, _NotApplicable(message))
        return owner

    return add


def renamed(sample: SampleRecord, yname: Any, xname: Any, shown: Ints) -> SampleRecord:
    """Return the sample with the user's names for the outcome and for some columns.

    ``xname`` has a name for each of the column positions in ``shown``. None changes nothing.
    """
    _checks.optional_text("yname", yname)
    if xname is not None and not pd.api.types.is_list_like(xname):
        raise TypeError(f"xname must be a list of names, but got {xname!r}.")
    names = np.array(sample.names, object)
    if xname is not None:
        xname = list(xname)
        if len(xname) != len(shown):
            raise ValueError(
                f"xname has {counted(len(xname), 'name')}, but params has "
                f"{counted(len(shown), 'value')}. Give one for each."
            )
        names[shown] = list(map(str, xname))
    return replace(sample, outcome=yname or sample.outcome, names=names.tolist())


class ResultsBase(Saveable):
    """Results that belong to a model, and share its data."""

    model: Any

    def _attach(self, model: ModelBase, model_data: ModelData) -> None:
        self.model = model
        self._model_data = model_data

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._model_data.schema.nobs

    def _wants_ratios(self, eform: Any) -> bool:
        """Return the checked ``eform``, which only a logit or Poisson model may set."""
        if _checks.flag("eform", eform) and self._model_data.schema.family is None:
            raise ValueError(
                "eform shows odds or rate ratios, which only lava_glm has. Leave it out."
            )
        return bool(eform)

    def remove_data(self) -> None:
        """Free the rows, keeping what `summary` and `predict` need.

        The model that was fitted, and other results from it, keep theirs.

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> model = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data)
        >>> effects = model.fit_effects("value")
        >>> effects.remove_data()
        """
        model_data = self._model_data.without_rows()
        self._attach(self.model._on(model_data), model_data)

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

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> fit = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data).fit()
        >>> fit.save("investment.lava", remove_data=True)
        >>> lavareg.load("investment.lava").params.equals(fit.params)
        True
        """
        results = self
        if _checks.truth("remove_data", remove_data):
            results = copy.copy(self)
            results.remove_data()
        archive.write(state.encode(results._saved_state(), for_file=True), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str] | BinaryIO) -> Self:
        """Read results of this class, as `lavareg.load` does.

        Parameters
        ----------
        path : str, path or binary file
            A file that `save` wrote. Never load one from an untrusted source.

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> fit = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data).fit()
        >>> fit.save("investment.lava")
        >>> lavareg.LavaResults.load("investment.lava").params.equals(fit.params)
        True
        """
        found = load(path)
        if not isinstance(found, cls):
            raise TypeError(
                f"The file holds {type(found).__name__}, not {cls.__name__}. "
                "lavareg.load() reads any results."
            )
        return found


def _register_released_path(path: str, **classes: Any) -> None:
    """Let ``pickle`` find classes under a module path that no longer has a file."""
    module = ModuleType(path)
    vars(module).update(classes)
    sys.modules[path] = module


# Released pickles of predictions and summaries name these private classes. They also name
# ``Report`` and ``Table`` in ``_reports.tables``, which must stay there.
_register_released_path("lavareg._numerics.errors", Errors=PredictionErrors)
_register_released_path("lavareg._reports.escaping", Figure=FormattedNumber)
