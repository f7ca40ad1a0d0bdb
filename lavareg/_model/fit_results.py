"""What the results of every penalised fit have in common."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from lavareg import _checks
from lavareg._data.prediction import (
    LinearPredictor,
    Mean,
    Request,
    check_unseen_option,
    identity,
)
from lavareg._model.base import ModelBase, ResultsBase, renamed, unsupported_attributes
from lavareg._model.model_data import ModelData
from lavareg._model.predictions import PredictionDiagnostics
from lavareg._records import FitRecord
from lavareg._reports import plots
from lavareg._reports.fit_facts import estimator_label, method_label
from lavareg._reports.summary import summarize, terms_to_show
from lavareg._storage.state import FitState
from lavareg._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@unsupported_attributes(
    "bse tvalues pvalues conf_int cov_params cov_type normalized_cov_params t_test f_test "
    "wald_test wald_test_terms t_test_pairwise fvalue f_pvalue get_robustcov_results "
    "HC0_se HC1_se HC2_se HC3_se compare_f_test compare_lr_test",
    "penalised coefficients are biased by design. For an estimate with a standard error "
    "and an interval, use model.fit_effects('name of the regressor').",
)
class FitResults(ResultsBase, abc.ABC):
    """Coefficients in two parts, the penalties and their table, summaries and plots."""

    def __init__(
        self,
        model: ModelBase,
        model_data: ModelData,
        record: FitRecord,
        predictor: LinearPredictor,
        tuning: Callable[[], dict[str, Floats]] | dict[str, Floats],
        diagnostics: PredictionDiagnostics,
    ) -> None:
        self._attach(model, model_data)
        self.params = model_data.by_column(record.params)
        self._record = record
        self._predictor = predictor
        self._tuning = tuning
        self._diagnostics = diagnostics
        self._outputs = None
        if model_data.backend is not None:
            self._outputs = model_data.backend.outputs(predictor, self._mean)
        self.sparse_params = model_data.by_column(record.sparse)
        self.dense_params = model_data.by_column(record.dense)
        self.inclusion = model_data.by_column(record.included)
        self.active = model_data.identify(np.flatnonzero(record.active))
        self.lambda1 = record.lambda1
        self.lambda2 = record.lambda2
        self.lambda1_plugin = record.lambda1_plugin
        self.df = record.df
        self.k_constant = int(record.has_constant)
        self.df_model = record.df - self.k_constant
        self.df_resid = self.nobs - record.df
        self.sure = record.sure
        self.method = record.method
        self.converged = record.converged
        self.kkt_violation = record.kkt_violation
        self._describe()

    def _describe(self) -> None:
        """Set the attributes that this kind of fit has besides."""

    @property
    def _mean(self) -> Mean:
        """The inverse link, which turns the linear predictor into the fitted mean."""
        return identity

    def _row_outputs(self, error: type[Exception] = AttributeError) -> tuple[Any, Any]:
        """Return the fitted values and residuals, or raise ``error`` if there are no rows."""
        if self._outputs is None:
            raise error(
                "These results have no rows, so no fitted values or residuals: the data "
                "was removed, or was on Dask when they were saved. Use predict(data)."
            )
        return self._outputs

    @property
    def fittedvalues(self) -> Any:
        """The fitted value of each row used, fixed effects included."""
        fitted, _ = self._row_outputs()
        return fitted

    @property
    def resid(self) -> Any:
        """The outcome less the fitted values, without weights."""
        _, resid = self._row_outputs()
        return resid

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """The estimate for each level of each absorbed effect.

        With an intercept, every effect averages zero over the rows.
        """
        described = self._model_data.schema.fixed_effects
        pairs = zip(described, self._predictor.fixed_effects, strict=True)
        return {
            effect.name: pd.Series(values, pd.Index(effect.levels), copy=True)
            for effect, values in pairs
        }

    def _tuning_columns(self) -> dict[str, Floats]:
        """Return the columns of `tuning`, computing them on first use if they were put off."""
        if callable(self._tuning):
            self._tuning = self._tuning()
        return self._tuning

    @property
    def tuning(self) -> pd.DataFrame:
        """One row for each pair of penalties tried.

        ``active`` and ``df`` describe the fit on all rows. ``criterion`` is the
        held-out mean squared error (with ``criterion_se``), BIC, or else SURE; in a logit
        or Poisson fit, each is in terms of the mean deviance. For an
        average it is the estimated error on new rows, and there are the further columns
        ``scale`` and ``tails`` (how columns were scaled), ``refit`` and ``weight``.
        """
        return pd.DataFrame(self._tuning_columns(), copy=True)

    def _request(
        self, exog: Any, unseen: str, absorb: Any, bounded: Any
    ) -> Request | None:
        """Check ``predict``'s arguments, and return what it needs to predict new rows.

        Returns None if there are no new rows.
        """
        check_unseen_option(unseen)
        if bounded is None:
            bounded = self._record.clips_by_default
        else:
            bounded = _checks.flag("bounded", bounded)
        if exog is not None:
            clip_range = self._diagnostics.clip_range() if bounded else None
            return Request(self._model_data.schema, self._predictor, clip_range, unseen)
        if absorb is not None:
            raise ValueError("absorb has no effect without exog. Pass both or neither.")
        return None

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        *,
        max_terms: int | None = 25,
        eform: bool = False,
        details: bool = False,
    ) -> Summary:
        """Summarise the fit: how well it predicts, its terms, and what needs attention.

        A linear fit leads with its leave-one-out R-squared, ``1 - loo_error / var(y)``.
        Except for an average, that is left out if it would take more than a few seconds,
        and on Dask until ``loo_error`` has been asked for.

        Parameters
        ----------
        yname, xname, title : str, list of str and str, optional
            Replacements for the outcome's name, the columns' names and the title.
        max_terms : int or None, default 25
            With more columns than this, show the unpenalised, the active and the
            largest dense terms, each interaction with its main effects. None shows all.
        eform : bool, default False
            Add odds ratios for a logit, and rate ratios for a Poisson regression.
        details : bool, default False
            Add the other statistics, and the notes that explain them. Main effects then
            come on top of `max_terms`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or export it with ``as_html``, ``as_latex`` or ``as_csv``.

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> fit = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data).fit()
        >>> print(fit.summary(max_terms=5))  # doctest: +ELLIPSIS
        Lava Regression Results
        =====...
        """
        _checks.optional_text("title", title)
        details = _checks.flag("details", details)
        ratios = self._wants_ratios(eform)
        every_column = np.arange(len(self._record.params))
        sample = renamed(self._model_data.sample_record(), yname, xname, every_column)
        shown = every_column
        if max_terms is not None:
            most = _checks.whole("max_terms", max_terms, 1)
            if len(every_column) > most:
                main_effects = self._model_data.main_effects()
                shown = terms_to_show(self._record, most, main_effects, details)
        errors = self._diagnostics.errors_for_summary()
        return summarize(
            sample,
            self._record,
            shown,
            errors,
            title=title,
            ratios=ratios,
            details=details,
        )

    def summary_frame(self) -> pd.DataFrame:
        """Return every coefficient.

        Returns
        -------
        DataFrame
            The columns ``coef``, ``sparse`` and ``dense``, and a ``status``: one of
            ``"unpenalized"``, ``"active"``, ``"inactive"``, ``"thin"`` and
            ``"collinear"``. The last two were left out. An average also has ``inclusion``.

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> fit = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data).fit()
        >>> fit.summary_frame()["coef"].drop("Intercept").round(2).to_dict()
        {'value': 0.11, 'capital': 0.23}
        """
        record = self._record
        status = np.where(record.active, "active", "inactive").astype(object)
        status[record.unpenalized] = "unpenalized"
        status[record.collinear] = "collinear"
        status[record.thin] = "thin"
        parts = {"coef": record.params, "sparse": record.sparse, "dense": record.dense}
        if record.is_model_average:
            parts["inclusion"] = record.included
        index = self._model_data.column_index()
        return pd.DataFrame({**parts, "status": status}, index, copy=True)

    def plot_coefficients(self, ax: Axes | None = None) -> Figure:
        """Draw each coefficient's sparse and dense part, on the standardised scale.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> fit = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data).fit()
        >>> fit.plot_coefficients().figure.savefig("coefficients.png")
        """
        return plots.coefficients(self._model_data.sample_record(), self._record, ax)

    def plot_tuning(self, ax: Axes | None = None) -> Figure:
        """Draw the criterion over the penalties that were tried, and mark the choice.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> model = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data)
        >>> model.fit("sure").plot_tuning().figure.savefig("tuning.png")
        """
        label = self._criterion_label()
        return plots.tuning(self._tuning_columns(), self._record, label, ax)

    def _criterion_label(self) -> str:
        """Return the axis label of the tuning criterion."""
        raise NotImplementedError

    def plot_path(self, ax: Axes | None = None) -> Figure:
        """Draw the coefficients along ``lambda1``, at this ``lambda2`` and with no refit.

        The path is computed on request, so the results must still have their rows. For
        an average it is that of the fit with most weight.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> fit = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data).fit()
        >>> fit.plot_path().figure.savefig("path.png")
        """
        sample = self._model_data.sample_record()
        lambda1s, params = self._path()
        return plots.path(sample, self._record, lambda1s, params, ax)

    def _path(self) -> tuple[Floats, Floats]:
        """Return a grid of ``lambda1``, and a row of coefficients at each value."""
        raise NotImplementedError

    def remove_data(self) -> None:
        """Free the rows, keeping what `summary` and `predict` need.

        The model that was fitted, and other results from it, keep theirs.

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> fit = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data).fit()
        >>> fit.remove_data()
        >>> fit.predict({"value": [1000], "capital": [300]}).round(-1).tolist()
        [140.0]
        """
        self._tuning_columns()  # Computing them later would need the rows.
        self._outputs = None
        super().remove_data()
        self._diagnostics = self._diagnostics.without_rows(self._model_data)

    @classmethod
    def _from_saved(
        cls, model: ModelBase, model_data: ModelData, state: FitState
    ) -> Any:
        diagnostics = PredictionDiagnostics(
            model_data, state.record, state.clip_range, state.errors, state.loo_resid
        )
        return cls(
            model, model_data, state.record, state.predictor, state.tuning, diagnostics
        )

    def _saved_state(self) -> FitState:
        clip_range, errors, loo_resid = self._diagnostics.saved()
        return FitState(
            self._model_data.state,
            self._record,
            self._predictor,
            self._tuning_columns(),
            clip_range,
            errors,
            loo_resid,
        )

    def __repr__(self) -> str:
        record = self._record
        return (
            f"<{type(self).__name__} of {self.model.endog_names}: {estimator_label(record)} "
            f"({method_label(record)}), lambda1={self.lambda1:.4g}, "
            f"lambda2={self.lambda2:.4g}, {len(self.active):,} of {len(record.params):,} "
            f"terms active, df={self.df:.1f}; see summary()>"
        )
