"""The results of a linear lava fit."""

from __future__ import annotations

import abc
import os
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
from statsmodels.base.elastic_net import RegularizedResults, RegularizedResultsWrapper

from lavareg._model.base import (
    ModelBase,
    Saveable,
    load,
    restores,
    unsupported_attributes,
)
from lavareg._model.fit_results import FitResults
from lavareg._model.model_data import ModelData
from lavareg._model.predictions import PredictionResults
from lavareg._numerics.reduction import reduce_sample
from lavareg._numerics.tuning.average import heaviest_problem
from lavareg._numerics.tuning.search import coefficient_path
from lavareg._progress import tracker
from lavareg._records import CROSS_VALIDATED
from lavareg._reports import notes
from lavareg._storage.state import FitState
from lavareg._types import Floats
from lavareg._warnings import warn


@unsupported_attributes(
    "llf aic bic rsquared_adj ssr ess mse_resid mse_model mse_total scale",
    "it is defined for least squares. Use sure, df, sigma or resid, or fit('bic').",
)
@unsupported_attributes(
    "get_influence outlier_test resid_pearson wresid summary2",
    "it is defined for least squares. Use resid, summary() or summary_frame().",
)
@restores(FitState, "linear")
class LavaResults(FitResults, RegularizedResults, metaclass=abc.ABCMeta):
    """A lava fit, as returned by `LavaRegression.fit`.

    Coefficients and rows are pandas objects if the input was, and arrays otherwise.

    Attributes
    ----------
    params, sparse_params, dense_params : Series or ndarray
        The coefficients and their two parts, in the data's units. Unpenalised
        coefficients are in `params` and zero in both parts.
    active : list
        The names, or positions, of the columns whose `inclusion` is above a half.
    inclusion : Series or ndarray
        The weight of the fits in which a column has a sparse part: 0 or 1 but for an
        average.
    lambda1, lambda2 : float
        The penalties used; for an average, those of the fit with most weight.
    lambda1_plugin : float
        The plug-in penalty at this `lambda2`, whatever the method.
    df, df_model, df_resid : float
        All effective parameters; the same less the constant; ``nobs - df``.
    sure : float
        Stein's estimate of the mean squared error of the fitted values. It is
        optimistic after tuning, and NaN for a refit or an average.
    sigma : float
        The noise level, for a row of average weight.
    rsquared, rsquared_within : float
        The share of variance explained, overall and (else NaN) net of fixed effects.
    method, refit : str
        The arguments of the fit.
    converged : bool
        Whether `kkt_violation` is within the tolerance.
    kkt_violation : float
        The largest optimality violation, relative to `lambda1`.

    Examples
    --------
    >>> import lavareg
    >>> from statsmodels.datasets import grunfeld
    >>> fit = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data).fit()
    >>> print(round(fit.params["value"], 2), round(fit.rsquared, 2))
    0.11 0.82
    """

    __module__ = "lavareg"

    def _describe(self) -> None:
        RegularizedResults.__init__(self, self.model, self.params)
        record = self._record
        self.sigma = record.sigma
        self.refit = record.refit
        self.rsquared = record.rsquared
        self.rsquared_within = record.rsquared_within

    @property
    def loo_resid(self) -> Any:
        """Each row's residual in the fit without it, or without its cluster.

        The penalties, the scaling and the active terms are held fixed. It is NaN for a
        row of leverage one.
        """
        self._row_outputs()  # Raises if the rows are gone.
        return self._model_data.rows().labelled(self._diagnostics.resid().copy())

    @property
    def loo_error(self) -> float:
        """The weighted mean square of `loo_resid`, which estimates the error on new rows."""
        errors = self._diagnostics.errors()
        if errors.undefined:
            warn(notes.undefined_residuals(errors.undefined))
        return errors.mean_square

    def predict(
        self,
        exog: Any = None,
        *,
        unseen: str = "raise",
        absorb: Any = None,
        bounded: bool | None = None,
    ) -> Any:
        """Predict the outcome of new rows.

        Parameters
        ----------
        exog : DataFrame, dict, Series or array_like, optional
            New data, or one row of it. Named columns are matched by name. By
            default, the rows that were fitted.
        unseen : {"raise", "nan", "mean"}
            What to do about a row that the training rows say nothing of, such as one
            with a new level. ``"mean"`` gives a new level the mean effect of those rows.
        absorb : array_like, optional
            The new rows' fixed-effect labels, if the model got its own as arrays.
        bounded : bool, optional
            Hold the part that is due to interactions to its range in training. By
            default only an average does. Training rows are never changed.

        Returns
        -------
        Series or ndarray
            One value for each row, NaN where an input is missing. It is a lazy Dask
            Series for a Dask frame.

        Warns
        -----
        LavaWarning
            If values lie far outside the training range.

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> fit = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data).fit()
        >>> fit.predict({"value": [1000], "capital": [300]}).round(-1).tolist()
        [140.0]
        """
        request = self._request(exog, unseen, absorb, bounded)
        if request is None:
            fitted, _ = self._row_outputs(ValueError)
            return fitted.copy()
        return self._model_data.predict(request, exog, absorb)

    def get_prediction(
        self,
        exog: Any = None,
        *,
        unseen: str = "raise",
        absorb: Any = None,
        bounded: bool | None = None,
    ) -> PredictionResults:
        """Predict the outcome of new rows, with intervals from `loo_resid`.

        Parameters
        ----------
        exog, unseen, absorb, bounded
            As in `predict`.

        Returns
        -------
        PredictionResults
            Call its ``summary_frame(alpha)``.

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> fit = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data).fit()
        >>> new = fit.get_prediction({"value": [1000], "capital": [300]})
        >>> new.predicted_mean.round(-1).tolist()
        [140.0]
        """
        request = self._request(exog, unseen, absorb, bounded)
        if request is None:
            fitted, _ = self._row_outputs(ValueError)
            if isinstance(fitted, np.ndarray):
                fitted = pd.Series(fitted)
            frame = fitted.to_frame("mean").assign(bounded=False)
        else:
            request = replace(request, for_intervals=True)
            frame = self._model_data.predict(request, exog, absorb, flagged=True)
        return PredictionResults(frame, self._diagnostics.errors())

    def _criterion_label(self) -> str:
        if self.method in CROSS_VALIDATED:
            return "held-out mean squared error"
        return "BIC, on the scale of SURE" if self.method == "bic" else "SURE"

    def _path(self) -> tuple[Floats, Floats]:
        source = self._model_data.rows().source(tracker(None))
        roles = self._model_data.column_roles(margins=self._record.is_model_average)
        problem = reduce_sample(source.whole(), roles)
        if self._record.is_model_average:
            problem = heaviest_problem(source, problem, roles, self._tuning_columns())
        return coefficient_path(problem, self.lambda1, self.lambda2, self.sigma)

    @classmethod
    def _from_saved(
        cls, model: ModelBase, model_data: ModelData, state: FitState
    ) -> Any:
        return LavaResultsWrapper(super()._from_saved(model, model_data, state))


@LavaResults.register
class LavaResultsWrapper(Saveable, RegularizedResultsWrapper):
    """statsmodels' wrapper, with no labelling left to do. It counts as `LavaResults`."""

    _wrap_attrs: dict[str, str] = {}  # noqa: RUF012

    def save(
        self, path: str | os.PathLike[str] | BinaryIO, remove_data: bool = False
    ) -> None:
        """Write the results to a file; see `LavaResults.save`."""
        self._results.save(path, remove_data)

    load = staticmethod(load)

    def _saved_state(self) -> FitState:
        return self._results._saved_state()

    def __repr__(self) -> str:
        return repr(self._results)
