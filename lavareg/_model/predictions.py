"""What a fit can say about new rows: its bounds, and its leave-one-out errors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lavareg import _checks
from lavareg._data.prediction import ClipRange, LinearPredictor
from lavareg._model.model_data import ModelData
from lavareg._numerics.diagnostics import PredictionErrors, interaction_part, measure
from lavareg._numerics.reduction import reduce_sample
from lavareg._numerics.rows.source import Source
from lavareg._numerics.smoother import Smoother
from lavareg._progress import tracker
from lavareg._records import FitRecord
from lavareg._types import Floats
from lavareg._warnings import warn


@dataclass
class PredictionDiagnostics:
    """Each part reads the rows when it is first asked for, unless it is known already."""

    model_data: ModelData
    record: FitRecord
    known_bounds: ClipRange | None = None
    known_errors: PredictionErrors | None = None
    known_resid: Any = None
    smoother: Smoother | None = None

    @cached_property
    def _source(self) -> Source:
        if self.model_data.backend is None:
            raise ValueError(
                "Leave-one-out residuals, prediction intervals and bounds are computed from "
                "the rows, which these results do not have. Fit the model again, and ask "
                "for them before you save."
            )
        return self.model_data.backend.source(tracker(None))

    def _smoother(self) -> Smoother:
        """Rebuild a single fit from its record. An average comes with its smoother."""
        if self.smoother is None:
            problem, record = (
                reduce_sample(self._source.whole(), self.model_data.column_roles()),
                self.record,
            )
            kept, lambdas = problem.scaling.penalized, (record.lambda1, record.lambda2)
            working = (record.sparse + record.dense)[kept] * problem.scaling.scale
            support = np.flatnonzero(record.sparse[kept])
            self.smoother = Smoother.of(
                problem, working, support, lambdas, record.refit == "post"
            )
        return self.smoother

    def bounds(self) -> ClipRange:
        """Return the part due to interactions, and its range in training."""
        design = self.model_data.schema.design
        if self.known_bounds is None:
            self.known_bounds = (
                ClipRange(None, 0.0, 0.0)
                if design is None or not self.model_data.schema.has_interactions
                else self._bounded(design.orders())
            )
        return self.known_bounds

    def _bounded(self, orders: Any) -> ClipRange:
        smoother = self._smoother()
        first_order = orders[smoother.problem.scaling.penalized] == 1
        found = interaction_part(
            self._source, smoother.problem, smoother.working, first_order
        )
        if found is None:
            return ClipRange(None, 0.0, 0.0)
        params, low, high = found
        return ClipRange(
            LinearPredictor(params, self._source.cancelling_fixed_effects(params)),
            low,
            high,
        )

    def errors(self) -> PredictionErrors:
        """Return the sizes of the leave-one-out residuals."""
        if self.known_errors is None:
            self.known_errors = measure(self._source, self._smoother())
        return self.known_errors

    def error_if_available(self) -> float:
        """Return the leave-one-out error, or NaN if the rows went before it was known."""
        lost = self.known_errors is None and self.model_data.backend is None
        lost |= self.model_data.schema.family is not None
        return np.nan if lost else self.errors().mean_square

    def resid(self) -> Any:
        """Return the leave-one-out residuals, without labels."""
        if self.known_resid is None:
            self.known_resid = self._source.by_row(
                self._smoother().residuals, clustered=True
            )
        return self.known_resid

    def saved(self) -> tuple[ClipRange | None, PredictionErrors | None, Floats | None]:
        """Return what is known. An average's residuals cannot be found again later."""
        if self.model_data.state.sample is None:
            return (
                self.known_bounds,
                self.known_errors and self.known_errors.compressed(),
                None,
            )
        return (
            self.known_bounds,
            self.known_errors,
            self.resid() if self.record.tuner.averages else None,
        )

    def without_rows(self, model_data: ModelData) -> PredictionDiagnostics:
        """Learn what prediction needs while rows are in memory, and let go of the rest."""
        if self.model_data.state.sample is not None:
            self.bounds()
            if self.model_data.schema.family is None:
                self.errors()
        return PredictionDiagnostics(
            model_data,
            self.record,
            self.known_bounds,
            self.known_errors and self.known_errors.compressed(),
        )


class PredictionResults:
    """Predictions with intervals, as returned by `LavaResults.get_prediction`.

    The intervals are for a new outcome, and hold on average over rows like those in
    training, not for each row. There are none for its mean, as the fit is biased.

    Attributes
    ----------
    predicted_mean : Series
        The predictions.
    """

    __module__ = "lavareg"

    def __init__(self, frame: Any, errors: PredictionErrors) -> None:
        self._frame, self._errors = frame, errors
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
        """
        reach = self._errors.half_width(_checks.positive("alpha", alpha, below=1))
        if np.isinf(reach):
            warn(
                f"The fit has too few rows for intervals at alpha={alpha:g}, so they are "
                "infinite. Use a larger alpha."
            )
        mean = self._frame["mean"]
        frame = self._frame.assign(obs_ci_lower=mean - reach, obs_ci_upper=mean + reach)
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
