"""The instrumental-variable model and its results."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike
from patsy import EvalEnvironment
from statsmodels.iolib.summary import Summary

from lavareg import _checks
from lavareg._data.sample import ModelState
from lavareg._data.tables.foreign import is_dask_frame
from lavareg._model.base import (
    ModelBase,
    namespace_of,
    restores,
    unsupported_attributes,
)
from lavareg._model.effect_results import OF_A_WHOLE_FIT, EffectResults
from lavareg._model.error_options import ErrorOptions, for_selection, read_dependence
from lavareg._model.model_data import ModelData
from lavareg._numerics.effects.estimand import NotIdentifiedError, SaturatedError
from lavareg._numerics.iv.estimators import IV_METHODS, IVProblem
from lavareg._numerics.iv.ratio import robust_set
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
    """Estimate the effect of the endogenous regressor, and note what was left out."""
    estimate, default = IV_METHODS[_checks.choice("method", method, list(IV_METHODS))]
    cov_type = options.checked_cov_type(default, *["many IV"] * (method == "lava"))
    schema, source = model_data.schema, model_data.rows().source(untracked)
    assert schema.treatment is not None
    assert schema.instruments is not None
    dependence, warnings = read_dependence(model_data, source, cov_type, options)
    rows: Any = for_selection(model_data, source)
    settings, roles = Settings(seed=seed), model_data.column_roles()
    try:
        problem = IVProblem.of(rows, roles, schema.treatment, schema.instruments)
        record = estimate(problem, dependence, settings)
    except NotIdentifiedError:
        raise ValueError(
            "The effect is not identified: the controls reproduce the instrument, or with the "
            "instruments the endogenous regressor. Remove what is collinear with it."
        ) from None
    except SaturatedError:
        raise ValueError(
            "Too few rows: the controls in use leave none for a standard error. Use more "
            "rows or fewer controls."
        ) from None
    (controls,), first = record.controls, problem.first_stage.scaling
    absorbed = np.intersect1d(first.collinear, schema.instruments)
    collinear, thin = (
        np.union1d(controls.collinear, absorbed),
        np.union1d(controls.thin, first.thin),
    )
    return replace(
        record,
        instruments=schema.instruments,
        controls=[replace(controls, collinear=collinear, thin=thin)],
        warnings=[*notes.unconverged_selection(settings.solver.exceeded), *warnings],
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

    Examples
    --------
    >>> import lavareg, numpy as np
    >>> z, x, u = np.random.RandomState(0).normal(size=(3, 500))
    >>> data = {"y": 2 * (z + u) + x + u, "d": z + u, "x": x, "z": z}
    >>> iv = lavareg.lava_iv("y ~ x | d ~ z", data).fit()
    >>> iv.first_stage.params.round(1).to_dict()
    {'z': 1.0}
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
        instruments irrelevant, less the bias of selection. With one instrument it is the
        size of the first stage's t statistic. Trust the usual interval above 4.14.
    case : str
        ``"jackknife"``, ``"one instrument"`` or ``"double selection"``.

    Examples
    --------
    >>> import lavareg, numpy as np
    >>> z, x, u = np.random.RandomState(0).normal(size=(3, 500))
    >>> data = {"y": 2 * (z + u) + x + u, "d": z + u, "x": x, "z": z}
    >>> iv = lavareg.lava_iv("y ~ x | d ~ z", data).fit()
    >>> print(iv.params["d"].round(2), iv.bse["d"].round(2))
    1.95 0.05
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
        labelled = model_data.schema.labelled
        names = model_data.identify(at[active]) if labelled else active.tolist()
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

        Examples
        --------
        >>> import lavareg, numpy as np
        >>> z, x, u = np.random.RandomState(0).normal(size=(3, 500))
        >>> data = {"y": 2 * (z + u) + x + u, "d": z + u, "x": x, "z": z}
        >>> iv = lavareg.lava_iv("y ~ x | d ~ z", data).fit()
        >>> np.round(iv.robust_conf_set(), 2)
        array([[1.85, 2.04]])
        """
        alpha = _checks.positive("alpha", alpha, below=1)
        return robust_set(self._record.moments, alpha)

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

        Examples
        --------
        >>> import lavareg, numpy as np
        >>> z, x, u = np.random.RandomState(0).normal(size=(3, 500))
        >>> data = {"y": 2 * (z + u) + x + u, "d": z + u, "x": x, "z": z}
        >>> print(lavareg.lava_iv("y ~ x | d ~ z", data).fit().summary())  # doctest: +ELLIPSIS
        Lava IV Estimate
        =====...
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

    Examples
    --------
    >>> import lavareg, numpy as np
    >>> z, x, u = np.random.RandomState(0).normal(size=(3, 500))
    >>> d = z + u
    >>> iv = lavareg.LavaIV(2 * d + x + u, np.c_[np.ones(500), x], d, z).fit()
    >>> iv.params.round(2)
    array([1.95])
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
        self._set_up(ModelData.read(locals(), data=exog, instrumented=True))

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

        Examples
        --------
        >>> import lavareg, numpy as np
        >>> z, x, u = np.random.RandomState(0).normal(size=(3, 500))
        >>> data = {"y": 2 * (z + u) + x + u, "d": z + u, "x": x, "z": z}
        >>> lavareg.lava_iv("y ~ x | d ~ z", data).fit().params.round(2).to_dict()
        {'d': 1.95}
        """
        _checks.refuse_unknown(cls.from_formula, "lava_iv", unknown)
        if is_dask_frame(data):
            raise ValueError(
                "lava_iv needs the rows in memory, not on Dask. Select the columns that the "
                "model uses and call .compute()."
            )
        namespace = namespace_of(eval_env)
        return cls._on(ModelData.read(locals(), namespace=namespace, instrumented=True))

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

        Examples
        --------
        >>> import lavareg, numpy as np
        >>> z, x, u = np.random.RandomState(0).normal(size=(3, 500))
        >>> data = {"y": 2 * (z + u) + x + u, "d": z + u, "x": x, "z": z}
        >>> model = lavareg.lava_iv("y ~ x | d ~ z", data)
        >>> model.fit("double-selection").params.round(2).to_dict()
        {'d': 1.95}
        """
        _checks.refuse_unknown(self.fit, "fit", unknown)
        options = ErrorOptions(cov_type, time, maxlags)
        record = iv_record(self._model_data, method, options, _checks.seed_of(seed))
        for warning in effect_warnings(self._model_data.sample_record(), record):
            warn(warning)
        return IVResults(self, self._model_data, record)

    def fit_effects(self, *_: Any, **__: Any) -> NoReturn:
        """Raise ValueError, as `fit` estimates the one effect that the model has."""
        raise ValueError(
            "An instrumental-variable model has one effect. Call fit() for it."
        )

    def predict(self, *_: Any, **__: Any) -> NoReturn:
        """Raise ValueError, as only the effect is estimated."""
        raise ValueError(
            "An instrumental-variable model does not predict. For that, use lava()."
        )


lava_iv = LavaIV.from_formula
