"""The base of every model: statsmodels' interface, on a core."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, NoReturn, Self

import numpy as np
from patsy import EvalEnvironment
from statsmodels.base.model import Model

from lavareg._data.sample import ModelState
from lavareg._model.base.core import Core
from lavareg._model.base.saving import Saveable

_ON_RESULTS = frozenset(
    ("summary", "summary_frame", "params", "sparse_params", "dense_params", "active")
) | frozenset(("fittedvalues", "resid", "rsquared", "sure", "df", "tuning", "save"))
_ON_IV_RESULTS = frozenset(
    ("summary", "summary_frame", "params", "bse", "strength", "save")
)


def namespace_of(eval_env: Any) -> Mapping[str, Any]:
    """Return the names that a formula may use, counting from the caller's caller."""
    if isinstance(eval_env, dict):
        return eval_env
    if not isinstance(eval_env, int | np.integer | EvalEnvironment):
        raise TypeError(
            "eval_env must be a dict of names, a number of frames or a patsy "
            f"EvalEnvironment, but got {type(eval_env).__name__}."
        )
    if eval_env == -1:
        return {}
    return EvalEnvironment.capture(eval_env, reference=2).namespace


class ModelBase(Saveable, Model):
    """A model. Subclasses read a `Core` in their constructors, and add the fits."""

    def _set_up(self, core: Core) -> None:
        self._core, sample = core, core.state.sample
        super().__init__(
            *((None, None) if sample is None else (sample.endog, sample.exog))
        )
        self.nobs = core.schema.nobs
        self.formula = core.schema.formula
        self.standardize = core.state.standardize
        self.drop_thin = core.state.drop_thin

    @classmethod
    def _on(cls, core: Core) -> Self:
        model = cls.__new__(cls)
        model._set_up(core)
        return model

    @classmethod
    def _from_saved(cls, state: ModelState) -> Self:
        return cls._on(Core.of(state))

    def _saved_state(self) -> ModelState:
        return self._core.state

    def _handle_data(
        self, endog: Any, exog: Any, *_: Any, **__: Any
    ) -> SimpleNamespace:
        """Stand in for statsmodels' data handling, as the sample is already clean."""
        schema, sample = self._core.schema, self._core.state.sample
        return SimpleNamespace(
            endog=endog,
            exog=exog,
            ynames=schema.outcome,
            xnames=list(schema.names),
            param_names=list(schema.names),
            row_labels=sample.index if sample is not None and schema.labelled else None,
            const_idx=schema.intercept,
            k_constant=int(schema.intercept is not None or bool(schema.effects)),
        )

    def __getattr__(self, name: str) -> NoReturn:
        is_iv = "_core" in vars(self) and self._core.state.kind == "iv"
        if name in (_ON_IV_RESULTS if is_iv else _ON_RESULTS):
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
        schema = self._core.schema
        return (
            f"<{type(self).__name__} of {schema.outcome}: {schema.nobs:,} rows, "
            f"{len(schema.names):,} columns; call fit() for results>"
        )
