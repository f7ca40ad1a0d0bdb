"""The lava model."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any, NoReturn, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from patsy import EvalEnvironment

from lavareg import _checks
from lavareg._data.prediction import LinearPredictor, Request
from lavareg._data.sample import Inputs, ModelState
from lavareg._data.tables.limits import explaining_memory_errors
from lavareg._model.average_effects import ModelWithAverages
from lavareg._model.base import namespace_of, restores
from lavareg._model.fitting import FitArguments, fit_settings, linear_predictor
from lavareg._model.linear_results import LavaResults, LavaResultsWrapper
from lavareg._model.model_data import ModelData
from lavareg._model.predictions import PredictionDiagnostics
from lavareg._numerics.tuning.average import fit_average
from lavareg._numerics.tuning.methods import TunedFit, tune_and_fit
from lavareg._progress import tracker
from lavareg._reports import notes
from lavareg._warnings import listing, warn

# Unstandardised columns this many times smaller than the largest are lost to rounding.
_WIDEST_SCALE_RATIO = 1e8


@restores(ModelState, "linear")
class LavaRegression(ModelWithAverages):
    """Linear regression whose coefficients are a few large ones plus many small ones.

    The coefficients are ``dense + sparse``, which minimise::

        mean((y - W @ gamma - X @ (dense + sparse))**2)
            + lambda2 * sum(dense**2) + lambda1 * sum(abs(sparse))

    ``W`` holds the constant, the unpenalised columns and any fixed effects.

    Parameters
    ----------
    endog : array_like
        The outcome. pandas objects are matched to the rows of `exog` by label.
    exog : array_like
        The regressors; there may be more of them than rows. A non-zero constant
        column is the intercept and is not penalised. None is added. A float64 array
        that is no view is used without a copy, so leave it unchanged meanwhile.
    unpenalized : str, int or sequence of them, optional
        Column names, formula terms or positions to leave without a penalty.
    weights : array_like, optional
        Analytic weights, as in ``WLS``. Rows of weight zero are dropped.
    groups : array_like, optional
        Cluster labels, used for folds, the plug-in penalty and standard errors. Two
        sets of them give two-way standard errors; the rest uses the first.
    absorb : array_like, DataFrame or list of array_like, optional
        The labels of one or more fixed effects.
    standardize : bool, default True
        Scale penalised columns to mean square 1 before the penalties apply.
        Coefficients are reported in the data's units either way.
    drop_thin : bool, default True
        When standardising, leave out nearly constant columns whose variance rests on
        a few rows, as they make predictions explode. Effects keep those that predict
        the outcome or the target.
    missing : {"raise", "drop"}, default "raise"
        What to do about rows with a missing value.
    penalty_factor : dict or array_like, optional
        Positive numbers for some columns or terms, or one for each column. A column
        with factor ``f`` pays ``f * lambda1`` and ``f**2 * lambda2``.

    Attributes
    ----------
    endog, exog : ndarray or None
        The rows in use; None if they are on Dask or were removed.
    endog_names, exog_names
        The name of the outcome, and those of the columns.

    See Also
    --------
    lava : Build the model from a formula.

    Examples
    --------
    >>> import lavareg
    >>> from statsmodels.datasets import grunfeld
    >>> df = grunfeld.load_pandas().data
    >>> X = df[["value", "capital"]].assign(const=1)
    >>> print(round(lavareg.LavaRegression(df.invest, X).fit().params["value"], 2))
    0.11
    """

    __module__ = "lavareg"

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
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
        _checks.refuse_unknown(LavaRegression, "LavaRegression", unknown)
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
        """Build a lava model from a formula and a table.

        Parameters
        ----------
        formula : str
            A patsy formula of any width. ``.`` stands for all other columns, and
            fixed effects follow ``|``. It is run as Python code: never take one
            from an untrusted source.
        data : DataFrame, Arrow table or dict
            A pandas, polars or Dask frame, or a dict of columns. It is not changed.
        subset : array_like, optional
            A boolean mask, or the index labels of the rows to use.
        unpenalized, standardize, drop_thin, penalty_factor
            As in `LavaRegression`.
        weights, groups, absorb : str or array_like, optional
            Column names or values, as in `LavaRegression`. ``groups=["a", "b"]`` is
            two-way clustering, and ``groups="a:b"`` makes a cluster of each pair.
        missing : {"drop", "raise"}, default "drop"
            What to do about rows with a missing value. Dropped rows are counted.
        all_levels : bool, default False
            Code each penalised factor of three or more levels with `AllLevels`, unless
            it names a contrast, so that the fit does not depend on a base level.
        eval_env : int, patsy.EvalEnvironment or dict, default 0
            Where to find names that are not columns: 0 is the caller, 1 its caller,
            and -1 nowhere.

        Returns
        -------
        LavaRegression
            The model. Call `LavaRegression.fit` for results.

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> df = grunfeld.load_pandas().data
        >>> lavareg.lava("invest ~ value * capital | firm", df).exog_names
        ['Intercept', 'value', 'capital', 'value:capital']
        """
        _checks.refuse_unknown(cls.from_formula, "lava", unknown)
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
        )
        return cls._on(ModelData.read(inputs))

    @explaining_memory_errors
    def fit(
        self,
        method: str = "plugin",
        *,
        lambda1: ArrayLike | None = None,
        lambda2: ArrayLike | None = None,
        refit: str | None = None,
        sigma: float | str | None = None,
        score: str | None = None,
        c: float = 1.1,
        alpha: float = 0.05,
        cv: Any = 5,
        seed: int | np.random.Generator = 0,
        progress: bool | None = None,
        tol: float = 1e-7,
        maxiter: int = 10_000,
        draws: int = 1000,
        lambda1_min_ratio: float | None = None,
        **unknown: NoReturn,
    ) -> LavaResults:
        """Choose the penalties that are not given, and fit.

        Parameters
        ----------
        method : {"plugin", "average", "sure", "cv", "cv-1se", "bic", "reml", "root"}
            The default takes `lambda1` from the simulated score and `lambda2` by
            SURE. ``"average"`` weighs many fits by their leave-one-out error, and
            predicts best. ``"sure"``, ``"bic"`` and the two ``"cv"`` methods search for both.
            ``"reml"`` takes `lambda2` from the restricted likelihood, and ``"root"``
            sets `lambda1` without a noise level.
        lambda1, lambda2 : float or sequence of float, optional
            A number fixes the penalty and a sequence is its grid. ``lambda1=np.inf``
            is ridge, ``lambda2=np.inf`` the lasso, and zero least squares. A method
            that has a rule for `lambda1` picks from a given grid by SURE, and
            ``"average"`` averages over it.
        refit : {None, "post", "joint"}
            Remove the shrinkage of the active terms, keeping the dense part
            (post-lava) or fitting it again.
        sigma : float or "lasso", optional
            A known noise level, or the paper's iterated lasso. The default is REML.
        score : {"iid", "robust", "cluster"}, optional
            The errors that the plug-in penalty allows for. The default is
            ``"cluster"`` if the model has groups, else ``"iid"``.
        c, alpha : float
            The plug-in penalty is `c` times the ``1 - alpha`` quantile of the score.
        cv : int, array_like or splitter, default 5
            The number of folds, a fold label for each row, or a scikit-learn
            splitter or its splits. Counted folds keep groups whole.
        seed : int or numpy.random.Generator, default 0
            Seeds the folds and the simulation. Global random state is not touched.
        progress : bool, optional
            Force the progress bar on or off. By default it appears after two
            seconds, in terminals and notebooks.
        tol : float, default 1e-7
            The largest optimality violation accepted, relative to `lambda1`.
        maxiter : int, default 10000
            The most solver steps for one pair of penalties.
        draws : int, default 1000
            The number of simulated scores, a million at most.
        lambda1_min_ratio : float, optional
            Where the default grid of `lambda1` ends, as a share of its largest
            value. By default 0.01, or less if that is still above the noise.

        Returns
        -------
        LavaResults

        Warns
        -----
        LavaWarning
            If thin columns were left out, the fit is exact, or the solver did not
            converge.

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> model = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data)
        >>> print(round(model.fit().rsquared, 2), round(model.fit("cv").rsquared, 1))
        0.82 0.8
        """
        _checks.refuse_unknown(self.fit, "fit", unknown)
        model_data = self._model_data
        arguments = FitArguments(
            method=method,
            lambda1=lambda1,
            lambda2=lambda2,
            refit=refit,
            sigma=sigma,
            score=score,
            c=c,
            alpha=alpha,
            cv=cv,
            seed=seed,
            tol=tol,
            maxiter=maxiter,
            draws=draws,
            lambda1_min_ratio=lambda1_min_ratio,
        )
        settings = fit_settings(model_data, arguments)
        track = tracker(progress)
        source = model_data.rows().source(track)
        is_average = method == "average"
        roles = model_data.column_roles(margins=is_average)
        if is_average:
            fit = fit_average(source, roles, settings, track)
        else:
            fit = tune_and_fit(source, roles, settings, track)
        self._warn_about(fit, settings.solver.tol)

        record = fit.record
        fixed_effects = source.fixed_effect_values(record.params)
        predictor = linear_predictor(
            model_data.schema, source, fit.problem.scaling, record, fixed_effects
        )
        diagnostics = PredictionDiagnostics(
            model_data, record, linear_fit=fit.linear_fit
        )
        if is_average:  # Its summary and its predictions need both.
            diagnostics.clip_range()
            diagnostics.errors()
        results = LavaResults(
            self, model_data, record, predictor, fit.table, diagnostics
        )
        return cast(LavaResults, LavaResultsWrapper(results))

    def _warn_about(self, fit: TunedFit, tol: float) -> None:
        """Warn of columns left out, an exact fit, non-convergence, and extreme scales."""
        record = fit.record
        if len(record.thin):
            warn(notes.thin_columns(self._model_data.sample_record(), record.thin))
        if record.exact:
            warn(notes.exact_fit())
        search_tolerance = max(notes.SEARCH_TOLERANCE, tol)
        if not record.converged:
            warn(notes.not_converged(record.kkt_violation))
        elif not record.exact and fit.search_violation > search_tolerance:
            warn(
                "Some of the fits compared in tuning did not converge, so the choice of "
                "penalties may be off. Raise maxiter, or leave out the smallest lambda1."
            )
        std = record.std[record.std > 0]
        scales_differ = len(std) > 0 and std.max() > _WIDEST_SCALE_RATIO * std.min()
        if scales_differ and not self._model_data.state.standardize:
            warn(
                "The scales of the penalised columns differ by a factor of "
                f"{std.max() / std.min():.0e}, so the smallest are lost to rounding. Rescale "
                "them, or use standardize=True."
            )

    @wraps(fit, assigned=("__doc__", "__annotations__"))
    def fit_regularized(self, *args: Any, **options: Any) -> LavaResults:
        if "alpha" in options:
            warn(
                "alpha is not statsmodels' penalty here, but the tail probability of the "
                "plug-in rule. For statsmodels' lasso, pass lambda1=2 * alpha and "
                "lambda2=np.inf; to set the probability, call fit()."
            )
        return self.fit(*args, **options)

    def predict(self, params: ArrayLike, exog: Any = None) -> Any:
        """Return the regression line for given coefficients.

        Parameters
        ----------
        params : array_like
            One coefficient for each column. A Series is matched by name.
        exog : array_like or DataFrame, optional
            New rows, or an array of the design's columns; by default the model's rows.

        Returns
        -------
        ndarray or Series
            Predictions without fixed effects, which `LavaResults.predict` adds.

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> model = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data)
        >>> new = {"value": [1000], "capital": [300]}
        >>> model.predict([-40, 0.1, 0.2], new).round(1).tolist()
        [120.0]
        """
        schema = self._model_data.schema
        if np.shape(params) != (len(schema.names),):
            raise ValueError(
                f"The model's predict() takes {len(schema.names)} coefficients first. "
                "To predict new data, call fit() and use predict() on its results."
            )
        if isinstance(params, pd.Series) and type(params.index) is not pd.RangeIndex:
            params = self._by_name(params)
        coefficients = np.asarray(params, dtype=float)
        if exog is not None:
            # A plain array already holds the design's columns, so no formula applies.
            is_design = isinstance(exog, np.ndarray) and not exog.dtype.names
            design = None if is_design else schema.design
            schema = replace(schema, design=design, fixed_effects=[])
            request = Request(schema, LinearPredictor(coefficients, []))
            return self._model_data.predict(request, exog)
        zeros = [np.zeros(len(effect.levels)) for effect in schema.fixed_effects]
        predictor = LinearPredictor(coefficients, zeros)
        fitted, _ = self._model_data.rows().outputs(predictor)
        return fitted

    def _by_name(self, params: pd.Series) -> pd.Series:
        """Put labelled coefficients in the order of the model's columns.

        If a label is absent, raise ValueError; but if the model's columns had no names,
        keep the given order.
        """
        schema = self._model_data.schema
        absent = [name for name in schema.names if name not in params.index]
        if absent:
            if not schema.named_columns:
                return params
            raise ValueError(
                f"params has no entry for {listing(absent)}. Label it like "
                "model.exog_names, or pass .to_numpy() to match by position."
            )
        return params.reindex(self._model_data.column_index())


lava = LavaRegression.from_formula
