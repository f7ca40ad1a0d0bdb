"""The results of a logit or Poisson lava fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from lavareg import _checks
from lavareg._data.auxiliary import ColumnLabel
from lavareg._data.prediction import Mean, identity
from lavareg._model.base import restores, unsupported_attributes
from lavareg._model.fit_results import FitResults
from lavareg._numerics.glm.irls import FAMILIES, Family, Iterate
from lavareg._numerics.glm.newton import Penalties
from lavareg._numerics.glm.optimum import coefficient_path
from lavareg._progress import tracker
from lavareg._records import CROSS_VALIDATED, GLMRecord
from lavareg._storage.state import FitState
from lavareg._types import Floats


@unsupported_attributes(
    "rsquared rsquared_within rsquared_adj sigma ssr loo_resid loo_error get_prediction",
    "it belongs to the linear model. Use deviance, prsquared, scale or predict().",
)
@unsupported_attributes(
    "aic bic", "a penalised fit has no count of parameters. Use sure, or fit('bic')."
)
@restores(FitState, "glm")
class LavaGLMResults(FitResults):
    """A logit or Poisson lava fit, as returned by `LavaGLM.fit`.

    Attributes
    ----------
    params, sparse_params, dense_params, active, inclusion
    lambda1, lambda2, lambda1_plugin, df, df_model, df_resid, method
        As in `LavaResults`. `df` is that of the last Newton step.
    deviance, null_deviance, llf, llnull : float
        As in statsmodels, with weights scaled to average 1. The null model has a
        constant and the offset.
    prsquared : float
        McFadden's pseudo R-squared.
    scale : float
        The dispersion: 1 for the logit, and Pearson's estimate for Poisson, unless given.
    sure : float
        The mean deviance plus ``2 * scale * df / nobs``, which estimates that of new
        rows. It is optimistic after tuning.
    converged : bool
        Whether Newton's method converged, and the last was solved within the tolerance.
    kkt_violation : float
        The optimality violation of that step, or its size if the method did not converge.
    steps : int
        The number of Newton steps on all rows.

    Examples
    --------
    >>> import lavareg
    >>> from statsmodels.datasets import spector
    >>> df = spector.load_pandas().data
    >>> fit = lavareg.lava_glm("GRADE ~ GPA + TUCE + PSI", df, family="binomial").fit()
    >>> print(round(fit.params["PSI"], 1))
    1.2
    """

    __module__ = "lavareg"

    _record: GLMRecord

    def _describe(self) -> None:
        """Copy the record's statistics to public attributes."""
        record = self._record
        self.deviance = record.deviance
        self.null_deviance = record.null_deviance
        self.llf = record.llf
        self.llnull = record.llnull
        self.prsquared = record.prsquared
        self.scale = record.sigma**2
        self.steps = record.steps

    @property
    def _family(self) -> Family:
        return FAMILIES[self._model_data.schema.family or ""]

    @property
    def _mean(self) -> Mean:
        return self._family.mean

    @property
    def resid_response(self) -> Any:
        """The outcome less its fitted mean, which is `resid`."""
        return self.resid

    @property
    def resid_pearson(self) -> Any:
        """`resid` over the root of the family's variance, without weights."""
        fitted = self.fittedvalues
        variance = fitted * (1 - fitted) if self._family.binary else fitted
        return self.resid / variance**0.5

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """Return a pseudo R-squared, as statsmodels' ``GLM`` does.

        Parameters
        ----------
        kind : {"cs", "mcf"}
            Cox and Snell's, or McFadden's.

        Returns
        -------
        float

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import spector
        >>> df = spector.load_pandas().data
        >>> fit = lavareg.lava_glm("GRADE ~ GPA + TUCE + PSI", df, family="binomial").fit()
        >>> print(round(fit.pseudo_rsquared("mcf"), 1))
        0.3
        """
        if _checks.choice("kind", kind, ("cs", "mcf")) == "mcf":
            return self.prsquared
        return float(-np.expm1((self.deviance - self.null_deviance) / self.nobs))

    def predict(
        self,
        exog: Any = None,
        *,
        which: str = "mean",
        offset: Any = None,
        exposure: Any = None,
        unseen: str = "raise",
        absorb: Any = None,
        bounded: bool | None = None,
    ) -> Any:
        """Predict the probability of the event, or the expected count.

        Parameters
        ----------
        exog, unseen, absorb
            As in `LavaResults.predict`.
        which : {"mean", "linear"}
            The mean of the outcome, or the linear predictor with its offset.
        offset, exposure : str, float or array_like, optional
            The new rows' own, as a column name or values. If the model was given a
            column name, the default is that column of the new rows.
        bounded : bool, optional
            Hold the part of the linear predictor that is due to interactions to its
            range in training. The default is true unless both penalties were fixed.

        Returns
        -------
        Series or ndarray
            One value for each row, NaN where an input is missing. It is a lazy Dask
            Series for a Dask frame.

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import spector
        >>> df = spector.load_pandas().data
        >>> fit = lavareg.lava_glm("GRADE ~ GPA + TUCE + PSI", df, family="binomial").fit()
        >>> fit.predict(df.tail(2)).round(1).tolist()
        [0.5, 0.2]
        """
        linear = _checks.choice("which", which, ("mean", "linear")) == "linear"
        request = self._request(exog, unseen, absorb, bounded)
        if request is not None:
            offsets = self._offsets({"offset": offset, "exposure": exposure})
            mean = identity if linear else self._mean
            request = replace(request, offsets=offsets, mean=mean)
            return self._model_data.predict(request, exog, absorb)
        if offset is not None or exposure is not None:
            raise ValueError(
                "offset and exposure have no effect without exog. Pass it too."
            )
        fitted = self._row_outputs(ValueError)[0]  # Raises if the rows are gone.
        if linear:
            return self._model_data.rows().outputs(self._predictor)[0]
        return fitted.copy()

    def _offsets(self, given: dict[str, Any]) -> dict[str, Any]:
        """Return the new rows' offset and exposure: as given, or else by column name.

        Raises ValueError if the model has one that the new rows lack, or the reverse.
        """
        schema = self._model_data.schema
        found: dict[str, Any] = {}
        for argument, column in schema.offset_columns.items():
            # A label that is a number must not be taken for the offset's value.
            found[argument] = column if isinstance(column, str) else ColumnLabel(column)
        for argument, value in given.items():
            if value is not None:
                found[argument] = value
        for argument in given:
            if argument in schema.offsets and argument not in found:
                raise ValueError(
                    f"The model has an {argument}, so predict needs that of the new rows. "
                    f"Pass it as {argument}=."
                )
            if argument in found and argument not in schema.offsets:
                raise ValueError(
                    f"The model was fitted without an {argument}, so its constant would not "
                    f"suit one. Leave {argument} out."
                )
        return found

    def _criterion_label(self) -> str:
        """Name the tuning criterion, for the axis of a plot."""
        if self.method in CROSS_VALIDATED:
            return "held-out mean deviance"
        return "mean deviance plus a penalty on df"

    def _path(self) -> tuple[Floats, Floats]:
        """Return a grid of ``lambda1`` for a plot, and a row of coefficients at each value."""
        model_data = self._model_data
        predictor = self._predictor
        return coefficient_path(
            model_data.rows().source(tracker(None)),
            model_data.column_roles(),
            self._family,
            model_data.schema.high - model_data.schema.low,
            Iterate(predictor.params, predictor.fixed_effects),
            Penalties(self.lambda1, self.lambda2),
        )
