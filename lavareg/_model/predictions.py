"""What a fit can say about new rows: its bounds, and its leave-one-out errors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lavareg import _checks
from lavareg._data.prediction import Bounds, Line
from lavareg._model.model_data import Core
from lavareg._numerics.diagnostics import Errors, interaction_part, measure
from lavareg._numerics.reduction import reduce_part
from lavareg._numerics.rows.source import Source
from lavareg._numerics.smoother import Smoother
from lavareg._progress import tracker
from lavareg._records import FitRecord
from lavareg._types import Floats
from lavareg._warnings import warn


@dataclass
class Outlook:
    """Each part reads the rows when it is first asked for, unless it is known already."""

    core: Core
    record: FitRecord
    known_bounds: Bounds | None = None
    known_errors: Errors | None = None
    known_resid: Any = None
    smoother: Smoother | None = None

    @cached_property
    def _source(self) -> Source:
        if self.core.backend is None:
            raise ValueError(
                "Leave-one-out residuals, prediction intervals and bounds are computed from "
                "the rows, which these results do not have. Fit the model again, and ask "
                "for them before you save."
            )
        return self.core.backend.source(tracker(None))

    def _smoother(self) -> Smoother:
        """Rebuild a single fit from its record. An average comes with its smoother."""
        if self.smoother is None:
            problem, record = (
                reduce_part(self._source.whole(), self.core.layout()),
                self.record,
            )
            kept, lambdas = problem.scaling.kept, (record.lambda1, record.lambda2)
            working = (record.sparse + record.dense)[kept] * problem.scaling.scale
            support = np.flatnonzero(record.sparse[kept])
            self.smoother = Smoother.of(
                problem, working, support, lambdas, record.refit == "post"
            )
        return self.smoother

    def bounds(self) -> Bounds:
        """Return the part due to interactions, and its range in training."""
        design = self.core.schema.design
        if self.known_bounds is None:
            self.known_bounds = (
                Bounds(None, 0.0, 0.0)
                if design is None or not self.core.schema.has_interactions
                else self._bounded(design.orders())
            )
        return self.known_bounds

    def _bounded(self, orders: Any) -> Bounds:
        smoother = self._smoother()
        first_order = orders[smoother.problem.scaling.kept] == 1
        found = interaction_part(
            self._source, smoother.problem, smoother.working, first_order
        )
        if found is None:
            return Bounds(None, 0.0, 0.0)
        params, low, high = found
        return Bounds(Line(params, self._source.null_effects(params)), low, high)

    def errors(self) -> Errors:
        """Return the sizes of the leave-one-out residuals."""
        if self.known_errors is None:
            self.known_errors = measure(self._source, self._smoother())
        return self.known_errors

    def error_if_available(self) -> float:
        """Return the leave-one-out error, or NaN if the rows went before it was known."""
        lost = self.known_errors is None and self.core.backend is None
        lost |= self.core.schema.family is not None
        return np.nan if lost else self.errors().mean_square

    def resid(self) -> Any:
        """Return the leave-one-out residuals, without labels."""
        if self.known_resid is None:
            self.known_resid = self._source.by_row(
                self._smoother().residuals, clustered=True
            )
        return self.known_resid

    def saved(self) -> tuple[Bounds | None, Errors | None, Floats | None]:
        """Return what is known. An average's residuals cannot be found again later."""
        if self.core.state.sample is None:
            return (
                self.known_bounds,
                self.known_errors and self.known_errors.thinned(),
                None,
            )
        return (
            self.known_bounds,
            self.known_errors,
            self.resid() if self.record.tuner.averages else None,
        )

    def without_rows(self, core: Core) -> Outlook:
        """Learn what prediction needs while rows are in memory, and let go of the rest."""
        if self.core.state.sample is not None:
            self.bounds()
            if self.core.schema.family is None:
                self.errors()
        return Outlook(
            core,
            self.record,
            self.known_bounds,
            self.known_errors and self.known_errors.thinned(),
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

    def __init__(self, frame: Any, errors: Errors) -> None:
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
        reach = self._errors.reach(_checks.positive("alpha", alpha, below=1))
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
