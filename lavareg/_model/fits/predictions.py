"""Predictions with their intervals."""

from __future__ import annotations

from typing import Any

import numpy as np

from lavareg import _checks
from lavareg._numerics.errors import Errors
from lavareg._warnings import warn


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
