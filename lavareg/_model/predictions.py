"""Prediction intervals, and the range to which predictions clip their interactions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from lavareg import _checks
from lavareg._data.prediction import ClipRange, LinearPredictor
from lavareg._data.sample import Schema
from lavareg._model.model_data import ModelData
from lavareg._numerics.diagnostics import (
    LinearFit,
    PredictionErrors,
    interaction_part,
    prediction_errors,
)
from lavareg._numerics.reduction import reduce_sample
from lavareg._numerics.rows.source import Source
from lavareg._progress import tracker
from lavareg._records import FitRecord
from lavareg._types import Floats
from lavareg._warnings import warn

# A summary computes leave-one-out errors only within these limits, which keep it to a few
# seconds: on the rows, and on the multiplications that their leverages take.
_MOST_ROWS_IN_SUMMARY = 2_000_000
_MOST_WORK_IN_SUMMARY = 1e10


def _leverages_are_cheap(schema: Schema) -> bool:
    """Return True if a summary can afford the leverage of every row.

    For n rows and k columns that takes about ``n k min(n, k)`` multiplications. The largest
    fixed effect costs little, but each level of another counts as a column.
    """
    levels = sorted(len(effect.levels) for effect in schema.fixed_effects)
    columns = len(schema.names) + sum(levels[:-1])
    work = schema.nobs * columns * min(schema.nobs, columns)
    return schema.nobs <= _MOST_ROWS_IN_SUMMARY and work <= _MOST_WORK_IN_SUMMARY


@dataclass
class PredictionDiagnostics:
    """A fit's clipping range and leave-one-out errors, each computed when first asked for.

    The ``known_`` fields hold what has been computed or loaded so far, and else None.
    """

    model_data: ModelData
    record: FitRecord
    known_range: ClipRange | None = None
    known_errors: PredictionErrors | None = None
    known_resid: Any = None
    linear_fit: LinearFit | None = None

    def _rows_and_fit(self) -> tuple[Source, LinearFit]:
        """Return the rows, and the fit with its hat matrix, rebuilding that if need be."""
        if self.model_data.backend is None:
            raise ValueError(
                "Leave-one-out residuals, prediction intervals and bounds are computed from "
                "the rows, which these results do not have. Fit the model again, and ask "
                "for them before you save."
            )
        source = self.model_data.backend.source(tracker(None))
        if self.linear_fit is None:
            problem = reduce_sample(source.whole(), self.model_data.column_roles())
            self.linear_fit = LinearFit.of(problem, self.record)
        return source, self.linear_fit

    def clip_range(self) -> ClipRange:
        """Return the part of the fit that is due to interactions, and its range in training."""
        schema = self.model_data.schema
        if self.known_range is None and schema.design and schema.has_interactions:
            source, fit = self._rows_and_fit()
            penalized = fit.problem.scaling.penalized
            is_main_effect = schema.design.orders()[penalized] == 1
            found = interaction_part(source, fit, is_main_effect)
            if found is not None:
                params, low, high = found
                part = LinearPredictor(params, source.cancelling_fixed_effects(params))
                self.known_range = ClipRange(part, low, high)
        if self.known_range is None:  # There is nothing to clip.
            self.known_range = ClipRange(None, 0.0, 0.0)
        return self.known_range

    def errors(self) -> PredictionErrors:
        """Return the distribution of the absolute leave-one-out residuals."""
        if self.known_errors is None:
            source, fit = self._rows_and_fit()
            self.known_errors = prediction_errors(source, fit)
        return self.known_errors

    def errors_for_summary(self) -> PredictionErrors | None:
        """Return the leave-one-out errors that a summary shows, or None. It never raises.

        Saving or removing the rows must not change the answer. Removing rows from memory
        computes the errors, so a large fit withholds them even if they are known. Rows on
        Dask are never read for a summary, so there they are shown only once they are known.
        """
        if self.record.is_model_average:
            return self.known_errors
        # Logit and Poisson fits have no mean squared residual, nor have those in old files.
        if np.isnan(self.record.mse):
            return None
        if not _leverages_are_cheap(self.model_data.schema):
            return None
        if self.model_data.state.sample is None:
            return self.known_errors
        try:
            return self.errors()
        except (
            MemoryError,
            ValueError,
        ):  # The latter is from a check of the memory needed.
            return None

    def error_if_available(self) -> float:
        """Return the leave-one-out mean squared error, or NaN for a GLM or without the rows."""
        if self.model_data.schema.family is not None:
            return np.nan
        if self.known_errors is None and self.model_data.backend is None:
            return np.nan
        return self.errors().mean_square

    def resid(self) -> Any:
        """Return the leave-one-out residuals, without labels."""
        if self.known_resid is None:
            source, fit = self._rows_and_fit()
            self.known_resid = source.by_row(fit.loo_residuals, clustered=True)
        return self.known_resid

    def saved(self) -> tuple[ClipRange | None, PredictionErrors | None, Floats | None]:
        """Return the clipping range, the errors and the leave-one-out residuals to save.

        Only an average saves its residuals, as they cannot be rebuilt from its record.
        """
        if self.model_data.state.sample is None:
            return self.known_range, self._compressed_errors(), None
        resid = self.resid() if self.record.is_model_average else None
        return self.known_range, self.known_errors, resid

    def _compressed_errors(self) -> PredictionErrors | None:
        """Return the errors with quantiles in place of every row's, if they are known."""
        if self.known_errors is None:
            return None
        return self.known_errors.compressed()

    def without_rows(self, model_data: ModelData) -> PredictionDiagnostics:
        """Compute what prediction needs while the rows are in memory, and return only that."""
        if self.model_data.state.sample is not None:
            self.clip_range()
            if self.model_data.schema.family is None:
                self.errors()
        errors = self._compressed_errors()
        return PredictionDiagnostics(model_data, self.record, self.known_range, errors)


class PredictionResults:
    """Predictions with intervals, as returned by `LavaResults.get_prediction`.

    The intervals are for a new outcome, and hold on average over rows like those in
    training, not for each row. There are none for its mean, as the fit is biased.

    Attributes
    ----------
    predicted_mean : Series
        The predictions.

    Examples
    --------
    >>> import lavareg
    >>> from statsmodels.datasets import grunfeld
    >>> fit = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data).fit()
    >>> new = fit.get_prediction({"value": [1000], "capital": [300]})
    >>> new.predicted_mean.round(-1).tolist()
    [140.0]
    """

    __module__ = "lavareg"

    def __init__(self, frame: Any, errors: PredictionErrors) -> None:
        self._frame = frame
        self._errors = errors
        self.predicted_mean = frame["mean"]

    def summary_frame(self, alpha: float = 0.05) -> Any:
        """Return each prediction with its interval.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the coverage.

        Returns
        -------
        DataFrame
            The columns ``mean``, ``obs_ci_lower`` and ``obs_ci_upper``, and ``bounded``,
            which marks the rows whose interactions were held to their training range.
            It is lazy for a Dask frame.

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> fit = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data).fit()
        >>> fit.get_prediction({"value": [1000], "capital": [300]}).summary_frame().round(-1)
            mean  obs_ci_lower  obs_ci_upper  bounded
        0  140.0         -70.0         360.0    False
        """
        miscoverage = _checks.positive("alpha", alpha, below=1)
        half_width = self._errors.half_width(miscoverage)
        if np.isinf(half_width):
            warn(
                f"The fit has too few rows for intervals at alpha={alpha:g}, so they are "
                "infinite. Use a larger alpha."
            )
        mean = self._frame["mean"]
        frame = self._frame.assign(
            obs_ci_lower=mean - half_width, obs_ci_upper=mean + half_width
        )
        return frame[["mean", "obs_ci_lower", "obs_ci_upper", "bounded"]]

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Any:
        """Return the intervals alone.

        Parameters
        ----------
        obs : bool
            Must be true. In statsmodels, false asks for an interval for the mean.
        alpha : float, default 0.05
            One less the coverage.

        Returns
        -------
        ndarray
            A row for each prediction, with the lower and the upper bound.

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> fit = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data).fit()
        >>> fit.get_prediction({"value": [1000], "capital": [300]}).conf_int(obs=True).round(-1)
        array([[-70., 360.]])
        """
        if isinstance(obs, float) and 0 < obs < 1:
            raise TypeError(
                f"The first argument is obs, not alpha. Write conf_int(obs=True, alpha={obs})."
            )
        if not _checks.truth("obs", obs):
            raise ValueError(
                "A penalised fit is biased, so it has no interval for the mean. Pass "
                "obs=True for that of a new outcome."
            )
        return self.summary_frame(alpha)[["obs_ci_lower", "obs_ci_upper"]].values

    def __repr__(self) -> str:
        return "<PredictionResults; see summary_frame()>"
