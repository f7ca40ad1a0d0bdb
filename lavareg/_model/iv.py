"""Estimating by instruments: reading the arguments, fitting, and recording."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike
from patsy import EvalEnvironment
from statsmodels.iolib.summary import Summary

from lavareg import _checks
from lavareg._checks import choice
from lavareg._data.sample import Inputs, ModelState
from lavareg._data.tables.foreign import is_dask_frame
from lavareg._model.base import (
    ModelBase,
    namespace_of,
    restores,
    unsupported_attributes,
)
from lavareg._model.effect_results import OF_A_WHOLE_FIT, EffectResults
from lavareg._model.error_options import (
    ErrorOptions,
    for_selection,
    read_cov_type,
    read_dependence,
)
from lavareg._model.model_data import ModelData
from lavareg._numerics.effects.covariance import COVARIANCES
from lavareg._numerics.effects.estimand import NotIdentifiedError, SaturatedError
from lavareg._numerics.iv.estimators import IV_METHODS, Setting
from lavareg._numerics.iv.jackknife import ManyInstruments
from lavareg._numerics.iv.ratio import IVColumns
from lavareg._numerics.tuning.search import Settings
from lavareg._progress import untracked
from lavareg._records import IVRecord
from lavareg._reports import notes
from lavareg._reports.effect_summary import effect_warnings, summarize_iv
from lavareg._storage.state import EffectState
from lavareg._warnings import warn


def iv_record(
    model_data: ModelData, method: str, options: ErrorOptions, seed: int
) -> IVRecord:
    """Estimate the effect of the endogenous regressor."""
    chosen = IV_METHODS[choice("method", method, list(IV_METHODS))]
    defaults = chosen.covariance.labels + ManyInstruments.labels * (method == "lava")
    cov_type = read_cov_type(options.cov_type, defaults)
    covariance = COVARIANCES.get(cov_type or "", chosen.covariance)
    schema, source = model_data.schema, model_data.rows().source(untracked)
    assert schema.treatment is not None
    assert schema.instruments is not None
    dependence, described = read_dependence(model_data, source, covariance, options)
    rows: Any = for_selection(model_data, source)
    settings = Settings(seed=seed)
    try:
        setting = Setting.of(
            rows,
            model_data.column_roles(),
            IVColumns(schema.treatment, schema.instruments),
        )
        found = chosen.estimate(setting, covariance, dependence, settings)
    except NotIdentifiedError:
        raise ValueError(
            "The effect is not identified: the controls reproduce the instrument, or with the "
            "instruments the endogenous regressor. Remove what restates it."
        ) from None
    except SaturatedError:
        raise ValueError(
            "Too few rows: the controls in use leave none for a standard error. Use more "
            "rows or fewer controls."
        ) from None
    moments, first = found.moments, setting.first.scaling
    lost = np.intersect1d(first.collinear, schema.instruments)
    is_random = method == "lava" and (found.penalized or found.case == "jackknife")
    return IVRecord(
        method=method,
        targets=np.array([schema.treatment]),
        params=np.array([moments.estimate]),
        bse=np.sqrt([moments.variance]),
        selected=[found.selected],
        collinear=np.union1d(found.collinear, lost),
        thin=np.union1d(found.thin, first.thin),
        residual_shares=np.ones(1),
        n_effective=np.array([found.n_effective]),
        exact=False,
        exact_leverage=True,
        cov=np.array([[moments.variance]]),
        cov_type=cov_type,
        df_resid=found.df_resid,
        dense_shares=np.array([found.dense_share]),
        needlessly_wide=np.zeros(1, bool),
        psd_adjusted=found.psd_adjusted,
        penalized=found.penalized,
        case=found.case,
        instruments=schema.instruments,
        moments=moments.values,
        moment_cov=moments.cov,
        strength=found.strength,
        classical_f=found.classical_f,
        residual_strength=found.residual_strength,
        sparse=found.sparse,
        dense=found.dense,
        lambda2=float(found.lambda2),
        first_df=found.first_df,
        seed=seed if is_random else None,
        warnings=[
            *notes.unconverged_selection(settings.solver.exceeded),
            *described.pop("warnings", []),
        ],
        **described,
    )


@dataclass(frozen=True)
class FirstStage:
    """The regression of the endogenous regressor on the instruments, given the controls.

    Attributes
    ----------
    params, sparse_params, dense_params : Series or ndarray
        Each instrument's coefficient, and its two parts, in the data's units.
    active : list
        The instruments that are not shrunk, by name or by position among them.
    lambda2, df : float
        The penalty on the others, and the instruments' effective parameters.
    """

    __module__ = "lavareg"

    params: Any
    sparse_params: Any
    dense_params: Any
    active: list[Any]
    lambda2: float
    df: float

    def __repr__(self) -> str:
        return (
            f"<FirstStage: {len(self.active):,} of {len(self.params):,} instruments active, "
            f"lambda2={self.lambda2:.4g}, df={self.df:.1f}; see params>"
        )


@unsupported_attributes(
    OF_A_WHOLE_FIT,
    "only the effect is estimated. For the fit and its predictions, use lava().",
)
@restores(EffectState, "iv")
class IVResults(EffectResults):
    """The effect of an endogenous regressor, as returned by `LavaIV.fit`.

    It has all that `EffectResults` has, and:

    Attributes
    ----------
    first_stage : FirstStage
    strength : float
        The instrument's product with the regressor, over its standard deviation were the
        instruments irrelevant, net of the luck of selection. With one instrument it is the
        size of the first stage's t statistic. Trust the usual interval above 4.14.
    case : str
        ``"jackknife"``, ``"one instrument"`` or ``"double selection"``.
    """

    __module__ = "lavareg"
    _record: IVRecord

    def __init__(
        self, model: ModelBase, model_data: ModelData, record: IVRecord
    ) -> None:
        super().__init__(model, model_data, record)
        self.strength, self.case = record.strength, record.case
        at = record.instruments
        parts = record.sparse + record.dense, record.sparse, record.dense
        params, sparse, dense = (model_data.by_column(part[at], at) for part in parts)
        active = np.flatnonzero(record.sparse[at])
        names = (
            model_data.identify(at[active])
            if model_data.schema.labelled
            else active.tolist()
        )
        self.first_stage = FirstStage(
            params, sparse, dense, names, record.lambda2, record.first_df
        )

    def robust_conf_set(self, alpha: float = 0.05) -> list[tuple[float, float]]:
        """Return the effects that a test robust to weak instruments does not reject.

        It is Anderson and Rubin's test for one instrument, and the jackknife score test
        for more.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the coverage.

        Returns
        -------
        list of tuple
            One interval, two rays or the whole line. An unbounded set says that the
            instruments may be irrelevant.
        """
        return self._record.robust_set(
            _checks.positive("alpha", alpha, below=1), self.nobs
        )

    def summary(
        self, *, alpha: float = 0.05, title: str | None = None, eform: bool = False
    ) -> Summary:
        """Summarise the estimate, the first stage and the robust set.

        Parameters
        ----------
        alpha, title, eform
            As in `EffectResults.summary`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        _checks.optional_text("title", title)
        table = self.summary_frame(alpha, eform=eform).to_numpy()
        return summarize_iv(self._sample(), self._record, table, alpha, title)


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
        self._set_up(ModelData.read(inputs))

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
        return cls._on(ModelData.read(inputs))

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
        record = iv_record(self._model_data, method, options, _checks.seed_of(seed))
        for warning in effect_warnings(self._model_data.sample_record(), record):
            warn(warning)
        return IVResults(self, self._model_data, record)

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
