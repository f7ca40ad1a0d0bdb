"""The instrumental-variable model."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike
from patsy import EvalEnvironment

from lavareg import _checks
from lavareg._data.inputs import Inputs
from lavareg._data.sample import ModelState
from lavareg._data.tables.foreign import is_dask_frame
from lavareg._model.base.core import Core
from lavareg._model.base.model import ModelBase, namespace_of
from lavareg._model.base.saving import restores
from lavareg._model.effects.dependence import ErrorOptions
from lavareg._model.effects.instrumenting import iv_record
from lavareg._model.effects.iv_results import IVResults
from lavareg._reports.effects import doubts
from lavareg._warnings import warn


@restores(ModelState, "iv")
class LavaIV(ModelBase):
    """The effect of one endogenous regressor, with many instruments or many controls.

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : array_like or None
        The controls, with the constant if one is wanted.
    treatment : array_like
        The endogenous regressor.
    instruments : array_like
        The excluded instruments; there may be more of them than rows.
    unpenalized : str, int or sequence of them, optional
        Controls or instruments to leave without a penalty. Positions count through
        `exog`, `treatment` and `instruments` in turn.
    weights, groups, absorb, standardize, drop_thin, missing, penalty_factor
        As in `LavaRegression`.

    See Also
    --------
    lava_iv : Build the model from a formula.
    """

    __module__ = "lavareg"

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None,
        treatment: ArrayLike,
        instruments: ArrayLike,
        *,
        unpenalized: Hashable | Sequence[Hashable] | None = None,
        weights: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        absorb: Any = None,
        standardize: bool = True,
        drop_thin: bool = True,
        missing: str = "raise",
        penalty_factor: Any = None,
        **unknown: NoReturn,
    ) -> None:
        _checks.refuse_unknown(LavaIV, "LavaIV", unknown)
        inputs = Inputs(
            data=exog,
            endog=endog,
            instrumented=True,
            treatment=treatment,
            instruments=instruments,
            weights=weights,
            groups=groups,
            absorb=absorb,
            missing=missing,
            unpenalized=unpenalized,
            penalty_factor=penalty_factor,
            standardize=standardize,
            drop_thin=drop_thin,
        )
        self._set_up(Core.read(inputs))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: ArrayLike | None = None,
        *,
        unpenalized: Hashable | Sequence[Hashable] | None = None,
        weights: Any = None,
        groups: Any = None,
        absorb: Any = None,
        standardize: bool = True,
        drop_thin: bool = True,
        missing: str = "drop",
        penalty_factor: Any = None,
        all_levels: bool = False,
        eval_env: int | EvalEnvironment | dict[str, Any] = 0,
        **unknown: NoReturn,
    ) -> Self:
        """Build an instrumental-variable model from a formula and a table.

        Parameters
        ----------
        formula : str
            ``"y ~ controls | d ~ instruments"``, or with fixed effects
            ``"y ~ controls | effects | d ~ instruments"``, as in fixest. ``.`` can stand
            for the controls or for the instruments. It is run as Python code: never take
            one from an untrusted source.
        data, subset, unpenalized, weights, groups, absorb
        standardize, drop_thin, missing, penalty_factor, all_levels, eval_env
            As in `lava`, except that the rows must be in memory.

        Returns
        -------
        LavaIV
        """
        _checks.refuse_unknown(cls.from_formula, "lava_iv", unknown)
        if is_dask_frame(data):
            raise ValueError(
                "lava_iv needs the rows in memory, not on Dask. Select the columns that the "
                "model uses and call .compute()."
            )
        inputs = Inputs(
            data=data,
            formula=formula,
            namespace=namespace_of(eval_env),
            subset=subset,
            instrumented=True,
            all_levels=all_levels,
            weights=weights,
            groups=groups,
            absorb=absorb,
            missing=missing,
            unpenalized=unpenalized,
            penalty_factor=penalty_factor,
            standardize=standardize,
            drop_thin=drop_thin,
        )
        return cls._on(Core.read(inputs))

    def fit(
        self,
        method: str = "lava",
        *,
        seed: int | np.random.Generator = 0,
        cov_type: str | None = None,
        time: Any = None,
        maxlags: int | None = None,
        **unknown: NoReturn,
    ) -> IVResults:
        """Estimate the effect.

        Parameters
        ----------
        method : {"lava", "double-selection"}
            With several instruments, ``"lava"`` is a jackknife with a lava first stage, and
            takes all controls out without a penalty. With one, it allows for any number of
            penalised controls. Double selection allows for many of both, if few matter.
        seed, cov_type, time, maxlags
            As in `LavaRegression.fit_effects`. The jackknife has a variance of its own,
            which is robust, and clustered if the model has groups.

        Returns
        -------
        IVResults

        Raises
        ------
        ValueError
            If no instrument is left or selected, or the method is not valid for the model.

        Warns
        -----
        LavaWarning
            If the instruments are weak, or some were left out.
        """
        _checks.refuse_unknown(self.fit, "fit", unknown)
        options = ErrorOptions(cov_type, time, maxlags)
        record = iv_record(self._core, method, options, _checks.seed_of(seed))
        for doubt in doubts(self._core.sample_record(), record):
            warn(doubt)
        return IVResults(self, self._core, record)

    def fit_effects(self, *_: Any, **__: Any) -> NoReturn:
        """Refuse, as `fit` estimates the one effect that the model has."""
        raise ValueError(
            "An instrumental-variable model has one effect. Call fit() for it."
        )

    def predict(self, *_: Any, **__: Any) -> NoReturn:
        """Refuse, as only the effect is estimated."""
        raise ValueError(
            "An instrumental-variable model does not predict. For that, use lava()."
        )


lava_iv = LavaIV.from_formula
