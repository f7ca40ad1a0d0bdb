"""The instrumental-variable model."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike
from patsy import EvalEnvironment

from lavareg import _checks
from lavareg._data.sample import Inputs, ModelState
from lavareg._data.tables.foreign import is_dask_frame
from lavareg._data.tables.limits import explaining_memory_errors
from lavareg._model.averaging import AverageArguments, AverageEstimands
from lavareg._model.base import (
    ModelBase,
    namespace_of,
    restores,
)
from lavareg._model.effects import (
    Linearized,
    about_rounding,
    effect_settings,
    why_no_estimate,
)
from lavareg._model.error_options import ErrorOptions, for_selection, read_dependence
from lavareg._model.few_events import few_events_by_dummy
from lavareg._model.iv_results import IVResults, LocalAverageResults
from lavareg._model.model_data import ModelData
from lavareg._numerics.effects.bias_aware import NoLeastSquaresError
from lavareg._numerics.effects.estimand import (
    NoFirstStageError,
    NotIdentifiedError,
    SaturatedError,
)
from lavareg._numerics.iv.effect_ratios import estimate_ratios
from lavareg._numerics.iv.estimators import IV_METHODS
from lavareg._numerics.iv.problem import IVProblem, fits_exactly
from lavareg._numerics.tuning.search import Settings
from lavareg._progress import Tracker, tracker
from lavareg._records import IVRecord, LocalAverageRecord
from lavareg._reports import notes
from lavareg._reports.effect_summary import effect_warnings
from lavareg._warnings import warn


def iv_record(
    model_data: ModelData, settings: Settings, options: ErrorOptions, track: Tracker
) -> IVRecord:
    """Estimate the effect of the endogenous regressor, and note what was left out."""
    estimate, default, penalizes = IV_METHODS[settings.method]
    if settings.method == "lava":
        cov_type = options.checked_cov_type(default, "many IV")
    else:
        cov_type = options.checked_cov_type(default)
    schema = model_data.schema
    source = model_data.rows().source(track)
    assert schema.treatment is not None
    assert schema.instruments is not None
    dependence, warnings = read_dependence(model_data, source, cov_type, options)
    rows: Any = for_selection(model_data, source)
    set_up = IVProblem.of if penalizes else IVProblem.unpenalized
    try:
        problem = set_up(
            rows, model_data.column_roles(), schema.treatment, schema.instruments
        )
        record = estimate(problem, dependence, settings)
    except NotIdentifiedError:
        raise ValueError(
            "The effect is not identified: the controls reproduce the instrument, or with the "
            "instruments the endogenous regressor. Remove what is collinear with it."
        ) from None
    except (NoLeastSquaresError, NoFirstStageError) as error:
        name = schema.names[schema.treatment]
        raise ValueError(why_no_estimate(schema, error, name, "")) from None
    except SaturatedError:
        raise ValueError(
            "Too few rows: the controls in use leave none for a standard error. Use more "
            "rows or fewer controls."
        ) from None
    (controls,) = record.controls
    first = problem.first_stage.scaling
    absorbed = np.intersect1d(first.collinear, schema.instruments)
    collinear = np.union1d(controls.collinear, absorbed)
    thin = np.union1d(controls.thin, first.thin)
    exact = fits_exactly(source.whole().stats, schema.treatment, record)
    if not exact:  # Then the penalty is of the size of rounding error.
        warnings += notes.unconverged_selection(settings.solver.exceeded)
    warnings += about_rounding(model_data, source)
    if len(schema.instruments) == 1:
        warnings += few_events_by_dummy(schema, source, schema.instruments)
    return replace(
        record,
        instruments=schema.instruments,
        controls=[replace(controls, collinear=collinear, thin=thin)],
        exact=exact,
        warnings=warnings,
    )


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
        inputs = Inputs(
            data=exog,
            endog=endog,
            unpenalized=unpenalized,
            weights=weights,
            groups=groups,
            absorb=absorb,
            standardize=standardize,
            drop_thin=drop_thin,
            missing=missing,
            penalty_factor=penalty_factor,
            instrumented=True,
            treatment=treatment,
            instruments=instruments,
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
        inputs = Inputs(
            data=data,
            formula=formula,
            namespace=namespace_of(eval_env),
            subset=subset,
            unpenalized=unpenalized,
            weights=weights,
            groups=groups,
            absorb=absorb,
            standardize=standardize,
            drop_thin=drop_thin,
            missing=missing,
            penalty_factor=penalty_factor,
            all_levels=all_levels,
            instrumented=True,
        )
        return cls._on(ModelData.read(inputs))

    @explaining_memory_errors
    def fit(
        self,
        method: str = "lava",
        *,
        seed: int | np.random.Generator = 0,
        cov_type: str | None = None,
        time: Any = None,
        maxlags: int | None = None,
        progress: bool | None = None,
        sparse_bound: float | None = None,
        dense_bound: float | None = None,
        bounds_on: str = "residuals",
        **unknown: NoReturn,
    ) -> IVResults:
        """Estimate the effect.

        Parameters
        ----------
        method : {"lava", "adaptive", "bias-aware", "double-selection", "2sls", "liml"}
            With several instruments, ``"lava"`` is a jackknife with a lava first stage, and
            takes all controls out without a penalty. With one, it is ``"adaptive"``. That and
            ``"bias-aware"`` need one instrument, and allow for any number of penalised
            controls. Double selection allows for many of both, if few matter. Two-stage
            least squares, also named ``"unpenalized"``, and LIML penalise nothing.
        seed, cov_type, time, maxlags, progress
            As in `LavaRegression.fit_effects`. The jackknife has a variance of its own,
            which is robust, and clustered if the model has groups.
        sparse_bound, dense_bound : float, optional
            As there, for the outcome net of the effect of the endogenous regressor.
        bounds_on : {"residuals", "columns"}, default "residuals"
            As there.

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
        settings = effect_settings(
            self._model_data.schema,
            method,
            seed,
            list(IV_METHODS),
            sparse_bound=sparse_bound,
            dense_bound=dense_bound,
            bounds_on=bounds_on,
        )
        record = iv_record(self._model_data, settings, options, tracker(progress))
        for warning in effect_warnings(self._model_data.sample_record(), record):
            warn(warning)
        return IVResults(self, self._model_data, record)

    @explaining_memory_errors
    def fit_average_effects(
        self,
        instrument: Hashable,
        *,
        among: Any = None,
        by: Any = None,
        values: Any = None,
        population: bool = True,
        method: str | None = None,
        seed: int | np.random.Generator = 0,
        progress: bool | None = None,
        cov_type: str | None = None,
        time: Any = None,
        maxlags: int | None = None,
        sparse_bound: float | None = None,
        dense_bound: float | None = None,
        bounds_on: str = "residuals",
        **unknown: NoReturn,
    ) -> LocalAverageResults:
        """Estimate the local average treatment effect (LATE) of a binary instrument.

        It is the instrument's average effect on the outcome, over that on the endogenous
        regressor. Its interactions, written among the instruments, let both differ between
        rows.

        Parameters
        ----------
        instrument : str
            A column of the data that has two values. Every instrument in the formula must be
            made from it.
        among, by, values, population, method, seed, progress, cov_type, time, maxlags
            As in `LavaRegression.fit_average_effects`. Averaging among the rows at the
            instrument's second value gives the effect on the treated compliers.
        sparse_bound, dense_bound : float, optional
            As there, for the outcome net of the effect of the endogenous regressor.
        bounds_on : {"residuals", "columns"}, default "residuals"
            As there.

        Returns
        -------
        LocalAverageResults

        Warns
        -----
        LavaWarning
            If the instrument is weak; and as `LavaRegression.fit_average_effects` does.

        Examples
        --------
        >>> import lavareg, numpy as np
        >>> z, x, u = np.random.RandomState(0).normal(size=(3, 2000))
        >>> data = {"z": z > 0, "d": (d := 1 * (z > 0) * (u > 0)), "y": 2 * d + x + u, "x": x}
        >>> model = lavareg.lava_iv("y ~ x | d ~ z + z:x", data)
        >>> model.fit_average_effects("z").params.round(1).to_dict()
        {'d': 2.0}
        """
        _checks.refuse_unknown(self.fit_average_effects, "fit_average_effects", unknown)
        arguments = AverageArguments(
            among=among,
            by=by,
            values=values,
            population=population,
            method=method,
            seed=seed,
            progress=progress,
            errors=ErrorOptions(cov_type, time, maxlags),
            sparse_bound=sparse_bound,
            dense_bound=dense_bound,
            bounds_on=bounds_on,
        )
        model_data = self._model_data
        schema = model_data.schema
        assert schema.treatment is not None
        assert schema.instruments is not None
        averages = AverageEstimands(model_data, instrument, arguments, "bias-aware")
        estimate = partial(
            estimate_ratios, treatment=schema.treatment, instruments=schema.instruments
        )
        fields = averages.fields(estimate, Linearized(averages.rows.source))
        record = LocalAverageRecord(**fields, instrument=str(averages.plan.moved.name))
        stats = averages.rows.source.whole().stats
        record = replace(record, exact=fits_exactly(stats, schema.treatment, record))
        results = LocalAverageResults(self, model_data, record)
        for warning in effect_warnings(results._sample(), record):
            warn(warning)
        return results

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
