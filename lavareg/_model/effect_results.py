"""The results of ``fit_effects``: intervals, tests, tables and plots."""

from __future__ import annotations

import copy
import sys
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from lavareg import _checks
from lavareg._data.hypotheses import Hypothesis, read_hypothesis
from lavareg._data.targets import LevelAxis, level_axis
from lavareg._model.base import (
    ModelBase,
    ResultsBase,
    renamed,
    restores,
    unsupported_attributes,
)
from lavareg._model.hypothesis_tests import t_test, wald_test
from lavareg._model.model_data import ModelData
from lavareg._model.sensitivity import SensitivityResults, analyse_sensitivity
from lavareg._numerics.effects import bias_aware
from lavareg._numerics.effects.estimand import weights_on_rows
from lavareg._numerics.effects.inference import coefficient_table, tests_df
from lavareg._progress import tracker
from lavareg._records import EffectRecord, SampleRecord
from lavareg._reports import effect_plots
from lavareg._reports.effect_summary import covariance_label, summarize_effects
from lavareg._reports.iv_summary import STRENGTH_LABELS
from lavareg._reports.journal import BRIEF_FACTS, facts
from lavareg._reports.sensitivity import bounds_plot
from lavareg._reports.summary import outcome_scale
from lavareg._storage.state import EffectState
from lavareg._types import Floats, Ints
from lavareg._warnings import listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_STATISTICS = {
    "N": "Observations",
    "n_clusters": "Clusters",
    "controls": "Control columns",
    "instruments": "Instruments",
    "first_stage_f": "First-stage F",
    "classical_f": "Classical F",
    "method": "Method",
    "outcome_mean": "Mean of the outcome",
}


class ForTableMakers:
    """The attributes by which statsmodels' ``summary_col`` and maketables read results."""

    _record: EffectRecord
    _pvalues: Any
    summary_frame: Any

    def _sample(self) -> SampleRecord:
        raise NotImplementedError

    @property
    def pvalues(self) -> Any:
        """The two-sided p-value of each estimate."""
        # maketables takes anything with p-values for a statsmodels result, which has no
        # fixed effects, and tries that before its plug-in attributes.
        if sys._getframe(1).f_globals.get("__name__") == "maketables.extractors":
            raise AttributeError("pvalues")
        return self._pvalues

    @property
    def default_model_infos(self) -> dict[str, Any]:
        """The rows that ``summary_col`` adds when it is given no ``info_dict``."""
        rows = {f"{name} FE": "Yes" for name in self._sample().fixed_effects}
        rows |= facts(self._sample(), self._record)
        return {name: lambda _, text=text: text for name, text in rows.items()}

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        names = ["b", "se", "t", "p", "ci95l", "ci95u"]
        table = self.summary_frame().set_axis(names, axis=1)
        table[["ci90l", "ci90u"]] = self.summary_frame(0.1).iloc[:, -2:].to_numpy()
        return table.rename(index=str)

    @property
    def __maketables_depvar__(self) -> str:
        return self._sample().outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        # maketables splits this at every plus sign.
        names = (name.replace("+", " plus ") for name in self._sample().fixed_effects)
        return "+".join(" ".join(name.split()) for name in names) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        clusters = list(self._record.errors.clusters) or None
        return {"vcov_type": covariance_label(self._record), "clustervar": clusters}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        rows = facts(self._sample(), self._record)
        shown = rows.keys() & BRIEF_FACTS
        return [key for key, name in _STATISTICS.items() if name in shown]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        case = getattr(self._record, "case", None)
        return _STATISTICS | ({"strength": STRENGTH_LABELS[case]} if case else {})

    def __maketables_stat__(self, key: str) -> Any:
        rows = facts(self._sample(), self._record)
        if key == "N":
            return self._sample().nobs
        labels = self.__maketables_stat_labels__ | {"se_type": "Standard errors"}
        return rows.get(labels.get(key, ""))


class Baseline(NamedTuple):
    """The least-squares estimates beside bias-aware ones, as in `EffectResults.baseline`.

    Attributes
    ----------
    params, bse : Series or ndarray
        The estimates and their standard errors, with NaN for any that is not identified.

    Examples
    --------
    >>> import lavareg
    >>> from statsmodels.datasets import grunfeld
    >>> model = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data)
    >>> model.fit_effects("value", method="bias-aware").baseline.params.round(2).to_dict()
    {'value': 0.11}
    """

    params: Any
    bse: Any


Baseline.__module__ = "lavareg"

OF_A_WHOLE_FIT = (
    "rsquared rsquared_adj llf aic bic fvalue f_pvalue ssr scale resid fittedvalues predict "
    "get_prediction get_influence"
)


@unsupported_attributes(
    OF_A_WHOLE_FIT,
    "each effect comes from a regression of its own. For one fit of all columns, use "
    "model.fit().",
)
@restores(EffectState, "linear", "glm")
class EffectResults(ForTableMakers, ResultsBase):
    """Effects with standard errors, as returned by ``fit_effects``.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series or ndarray
        The estimates, their standard errors, their ratios and two-sided p-values. An estimate
        that one cluster, period or row carries has the p-value NaN, and an unbounded interval.
    selected : dict
        For each target, the list of controls that were selected. Both are names, or
        positions if the input had none.
    dense_share : Series or ndarray
        For each target, the share of its variance, beyond the selected controls, that
        the other controls explain together. Only ``"lava"`` and ``"adaptive"`` have it.
    max_bias : Series, ndarray or None
        For ``"bias-aware"``, each estimate's largest bias within the bounds. Intervals,
        p-values and tests allow for it, and `bse` does not. That method adjusts for all
        controls, and uses the `selected` ones only to compute residuals.
    method, cov_type : str
        The method, and the kind of standard error.
    use_t : bool
        Whether tests use Student's t, with one degree of freedom fewer than there
        are clusters (or periods, for Driscoll-Kraay). Else they use the normal. An estimate
        that very few carry has effective degrees of freedom instead, which `summary` gives.
    df_resid : float
        The rows less the effective parameters.

    Examples
    --------
    >>> import lavareg
    >>> from statsmodels.datasets import grunfeld
    >>> model = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data)
    >>> effects = model.fit_effects(["value", "capital"])
    >>> effects.params.round(2).to_dict()
    {'value': 0.11, 'capital': 0.23}
    """

    __module__ = "lavareg"
    _summarize: Any = staticmethod(summarize_effects)

    def __init__(
        self, model: ModelBase, model_data: ModelData, record: EffectRecord
    ) -> None:
        if np.isnan(record.outcome_mean):
            record = replace(record, outcome_mean=model_data.outcome_mean())
        self._record = record
        self._attach(model, model_data)
        model_data = self._named
        self.method = record.method
        self.cov_type = covariance_label(record)
        self.use_t = record.estimates.df > 0
        self.df_resid = min(each.df_resid for each in record.controls)
        columns = *self._table(0.05).T[:4], record.for_each_target("dense_share")
        self.params, self.bse, self.tvalues, self._pvalues, self.dense_share = (
            model_data.by_column(column, record.targets) for column in columns
        )
        self.max_bias = None
        if record.estimates.bias is not None:
            self.max_bias = model_data.by_column(
                record.estimates.max_bias, record.targets
            )
        selected = (model_data.identify(each.selected) for each in record.controls)
        self.selected = dict(
            zip(model_data.identify(record.targets), selected, strict=True)
        )

    def _attach(self, model: ModelBase, model_data: ModelData) -> None:
        """Keep a view of the model in which table makers find the names of ``params``."""
        super()._attach(copy.copy(model), model_data)
        self._named = self._with_estimates_as_columns(model_data)
        self.model.data = copy.copy(model.data)
        names = [self._named.schema.names[at] for at in self._record.targets]
        self.model.data.param_names = names

    def _with_estimates_as_columns(self, model_data: ModelData) -> ModelData:
        """Return a view of the data whose columns at ``targets`` have the estimates' names."""
        return model_data

    def _sample(self) -> SampleRecord:
        return self._named.sample_record()

    def _table(self, alpha: float, joint: bool = False) -> Floats:
        """Return six columns: estimate, standard error, t, p-value and the interval's ends."""
        alpha = _checks.positive("alpha", alpha, below=1)
        joint = _checks.flag("joint", joint)
        return coefficient_table(self._record.estimates, alpha, joint)

    def conf_int(self, alpha: float = 0.05, *, joint: bool = False) -> Any:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the coverage.
        joint : bool, default False
            Give a band that holds for all targets at once, not for each on its own.

        Returns
        -------
        DataFrame or ndarray
            One row for each target, with the lower and upper bound in columns 0 and 1.

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> model = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data)
        >>> model.fit_effects("value").conf_int(alpha=0.1).round(2)
                 0     1
        value  0.1  0.13
        """
        bounds = self._table(alpha, joint)[:, 4:]
        if not self._named.schema.labelled:
            return bounds
        return pd.DataFrame(bounds, self._named.column_index(self._record.targets))

    def cov_params(self) -> Any:
        """Return the covariance of the estimates.

        Returns
        -------
        DataFrame or ndarray

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> model = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data)
        >>> cov = model.fit_effects(["value", "capital"]).cov_params()
        >>> print(f"{cov.loc['capital', 'capital']:.4f}")
        0.0034
        """
        cov = self._record.estimates.require_cov().copy()
        index = self._named.column_index(self._record.targets)
        return pd.DataFrame(cov, index, index) if self._named.schema.labelled else cov

    def _hypothesis(self, given: Any) -> tuple[Hypothesis, float]:
        """Read a hypothesis. Also returns the degrees of freedom of a t or F test."""
        record = self._record
        df = record.estimates.df or np.nan_to_num(self.df_resid, nan=self.nobs)
        groups = self._groups_of_estimates()
        return read_hypothesis(given, self._named.schema, record.targets, groups), df

    def _groups_of_estimates(self) -> dict[Hashable, Ints] | None:
        """Name the estimates singly and in groups, if the formula's terms do not."""
        return None

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> Any:
        """Test linear combinations of the targets, one at a time.

        Parameters
        ----------
        r_matrix : str, list of str, dict, array_like or tuple
            As in statsmodels, such as ``"a - b = 0"``. Names of targets, or of their
            terms, say that they are zero. pandas objects are matched by label.
        use_t : bool, optional
            By default, the results' own.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Warns
        -----
        LavaWarning
            If one row or cluster carries a combination. Its p-value is then NaN.

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> model = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data)
        >>> effects = model.fit_effects(["value", "capital"])
        >>> effects.t_test("capital - value = 0").effect.round(2)
        array([0.11])
        """
        use_t = self.use_t if use_t is None else _checks.truth("use_t", use_t)
        return t_test(self._record, *self._hypothesis(r_matrix), use_t)

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> Any:
        """Test several restrictions at once, such as that all leads are zero.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            As in `t_test`.
        use_f : bool, optional
            Use F and not chi-squared; by default, if `use_t`.
        scalar : bool, default True
            As in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Warns
        -----
        LavaWarning
            If the restrictions are many for the clusters that carry them. The test is
            then Hotelling's, which is an F test whatever `use_f`.

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> model = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data)
        >>> effects = model.fit_effects(["value", "capital"])
        >>> print(f"{effects.wald_test('value = 0.1, capital = 0.2').pvalue:.2f}")
        0.09
        """
        use_f = self.use_t if use_f is None else _checks.truth("use_f", use_f)
        scalar = _checks.truth("scalar", scalar)
        return wald_test(self._record, *self._hypothesis(r_matrix), use_f, scalar)

    def f_test(self, r_matrix: Any) -> Any:
        """Test several restrictions at once, by F.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            As in `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> model = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data)
        >>> effects = model.fit_effects(["value", "capital"])
        >>> print(f"{effects.f_test('value = 0.1, capital = 0.2').pvalue:.2f}")
        0.09
        """
        return self.wald_test(r_matrix, use_f=True)

    def summary(
        self,
        *,
        alpha: float = 0.05,
        title: str | None = None,
        eform: bool = False,
        yname: str | None = None,
        xname: list[str] | None = None,
        details: bool = False,
    ) -> Summary:
        """Summarise the estimates, with their estimand, their assumption and any warnings.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the coverage of the intervals.
        title : str, optional
            A replacement for the title.
        eform : bool, default False
            Show odds ratios for a logit, and rate ratios for a Poisson regression, with
            standard errors by the delta method.
        yname, xname : str and list of str, optional
            Replacements for the outcome's name, and for the name of each estimate.
        details : bool, default False
            Add the other statistics, and the notes on the standard errors, the bounds and
            the selected controls.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> model = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data)
        >>> print(model.fit_effects("value").summary())  # doctest: +ELLIPSIS
        Lava Effect Estimates
        =====...
        """
        _checks.optional_text("title", title)
        details = _checks.flag("details", details)
        table = self.summary_frame(alpha, eform=eform).to_numpy()
        sample = renamed(self._sample(), yname, xname, self._record.targets)
        return self._summarize(
            sample, self._record, table, alpha, title, eform, details
        )

    def summary_frame(
        self, alpha: float = 0.05, *, eform: bool = False
    ) -> pd.DataFrame:
        """Return the summary's table as numbers.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the coverage of the intervals.
        eform : bool, default False
            As in `summary`.

        Returns
        -------
        DataFrame
            The columns ``coef``, ``std_err``, ``statistic``, ``pvalue``, ``ci_lower``
            and ``ci_upper``.

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> model = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data)
        >>> model.fit_effects("value").summary_frame()[["coef", "std_err"]].round(2)
               coef  std_err
        value  0.11     0.01
        """
        columns = ["coef", "std_err", "statistic", "pvalue", "ci_lower", "ci_upper"]
        index = self._named.column_index(self._record.targets)
        table = self._table(alpha)
        if self._wants_ratios(eform):
            with np.errstate(over="ignore"):
                table[:, [0, 4, 5]] = np.exp(table[:, [0, 4, 5]])
            table[:, 1] *= table[:, 0]
        return pd.DataFrame(table, index, columns)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        alpha: float = 0.05,
        joint: bool = False,
        label: str | float | None = None,
        at: float | None = None,
    ) -> Figure:
        """Draw the estimates with their intervals.

        For a term with ordered levels, that is an event-study plot. Several results on one
        axes stand side by side, each with its colour and legend entry.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure.
        alpha : float, default 0.05
            One less the coverage of the intervals.
        joint : bool, default False
            Draw the band that holds for all targets at once.
        label : str, optional
            The entry in the legend. Results with the same label have the same colour.
        at : float, optional
            For a single estimate, its place on the x-axis, such as the horizon of a local
            projection.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> model = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data)
        >>> effects = model.fit_effects(["value", "capital"])
        >>> effects.plot(joint=True).figure.savefig("effects.png")
        """
        sample = self._named.sample_record()
        table = self._table(alpha, joint)[:, [0, 4, 5]]
        targets = self._record.targets
        _checks.optional_text("label", None if isinstance(label, Real) else label)
        estimates = effect_plots.PlottedEffects(
            table, self._scale(), alpha, joint, label
        )
        if at is not None:
            if len(targets) > 1:
                raise ValueError(
                    f"at= places one estimate, but these results have {len(targets)}. "
                    "Estimate one target, or leave at out."
                )
            place = float(_checks.finite("at", at))
            return effect_plots.event_study(estimates, "", [place], [0], [], ax)
        if (axis := self._level_axis()) is not None:
            return effect_plots.event_study(estimates, *axis, ax)
        return effect_plots.effects(estimates, [sample.names[at] for at in targets], ax)

    def _scale(self) -> str:
        """Name what the estimates change."""
        return outcome_scale(self._sample())

    def _level_axis(self) -> LevelAxis | None:
        """Return the ordered levels against which to plot the estimates, if there are any."""
        return level_axis(self._named.schema, self._record.targets)

    @property
    def breakdown(self) -> Any:
        """The largest multiple of both bounds at which each 95% interval excludes zero.

        It is 0 if there is none, and infinite if least squares excludes zero. Methods other
        than ``"bias-aware"`` give None.
        """
        estimates = self._record.estimates
        if estimates.bias is None:
            return None
        values = list(map(bias_aware.breakdown, estimates.bias, tests_df(estimates)))
        return self._named.by_column(np.array(values), self._record.targets)

    @property
    def baseline(self) -> Baseline | None:
        """What least squares on all controls gives, with the same kind of standard error.

        For an instrument, it is two-stage least squares. It is None for methods other than
        ``"bias-aware"``, and if least squares identifies none of the estimates.
        """
        bounds = self._record.estimates.bias or []
        params = np.array([each.baseline for each in bounds])
        bse = np.array([each.baseline_se for each in bounds])
        if np.isnan(params).all():
            return None
        labelled = partial(self._named.by_column, positions=self._record.targets)
        return Baseline(labelled(params), labelled(bse))

    def _require_weights(self, name: str, error: type[Exception]) -> list[Floats]:
        """Return each estimate's coefficients for its weights, or raise if it has none."""
        if self._model_data.state.kind != "linear":
            raise error(
                f"{name} needs an estimate that is a weighted sum of the outcomes, which "
                "logit, Poisson and IV estimates are not. Use it on effects from lava()."
            )
        found = [each.weight_coef for each in self._record.controls]
        if found[0] is None:
            raise error(
                f"These effects are from an earlier release, whose files lack what {name} "
                "needs. Call fit_effects() again."
            )
        return cast(list[Floats], found)

    def _position(self, target: Any) -> int:
        """Return the position among the estimates of one target. None means the only one."""
        schema = self._named.schema
        targets = self._record.targets
        named = targets if target is None else schema.positions(target, "target")
        if len(found := np.flatnonzero(np.isin(targets, named))) != 1:
            raise ValueError(
                f"target must name one of the estimates, but got {target!r}. Choose from "
                f"{listing([schema.names[at] for at in targets])}."
            )
        return int(found[0])

    @property
    def implied_weights(self) -> Any:
        """The weights on the outcome, such that ``params = implied_weights.T @ y``.

        There is a row for each row used, and a column for each estimate. They include any
        sample weights, and are lazy on Dask.
        """
        coefs = self._require_weights("implied_weights", AttributeError)
        model_data = self._model_data
        if model_data.backend is None:
            raise AttributeError(
                "implied_weights needs the rows, which were removed, or were on Dask when the "
                "results were saved. Call fit_effects() again."
            )
        source = model_data.backend.source(tracker(None))
        names = self._record.targets
        columns = [
            source.by_row(partial(weights_on_rows, g), clustered=False) for g in coefs
        ]
        return model_data.backend.table(columns, self._named.column_index(names))

    def plot_bounds(self, ax: Axes | None = None, *, target: Any = None) -> Figure:
        """Draw a bias-aware estimate and its 95% interval against a multiple of both bounds.

        The curve runs from the regression without penalised controls towards least squares,
        and marks the `breakdown`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure.
        target : str or int, optional
            One of the targets, named as in ``fit_effects``, if there are several.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> model = lavareg.lava("invest ~ value + capital + firm", grunfeld.load_pandas().data)
        >>> model.fit_effects("value", method="bias-aware").plot_bounds().savefig("bounds.png")
        """
        record = self._record
        sample = self._sample()
        if record.estimates.bias is None:
            raise ValueError(
                f"method={self.method!r} has no bounds to draw. Use method='bias-aware'."
            )
        if ax is not None and not hasattr(ax, "spines"):
            raise TypeError(
                f"The first argument is ax, but got {ax!r}. Name the estimate with target=."
            )
        bound = record.estimates.bias[at := self._position(target)]
        if not bound.is_scalable:
            raise ValueError(
                "Every multiple of zero or infinite bounds is the same, so there is no curve "
                "to draw. Fit with the default bounds, whose curve runs between those two."
            )
        name = sample.names[record.targets[at]]
        if np.isnan(df := tests_df(record.estimates)[at]):
            raise ValueError(
                f"One {record.errors.unit} carries the estimate for {name}, so its interval is "
                "unbounded whatever the bounds, and there is no curve to draw."
            )
        return bounds_plot(bound, df, name, sample.outcome, ax)

    def sensitivity(
        self,
        target: Any = None,
        *,
        benchmark: Any = None,
        multiples: Any = (1, 2, 3),
        interactions: bool = False,
    ) -> SensitivityResults:
        """Find how strong an omitted confounder must be to overturn an effect.

        This is the analysis of Cinelli and Hazlett (2020), for effects in a linear model.

        Parameters
        ----------
        target : str or int, optional
            One of the targets, named as in ``fit_effects``, if there are several.
        benchmark : str, int or sequence of them, optional
            A control, a term, or several together, with which to compare the confounder.
        multiples : float or sequence of float, default (1, 2, 3)
            How many times as strong as the benchmark the confounder is, for both the
            treatment and the outcome.
        interactions : bool, default False
            Count all interactions and transforms of the benchmark as part of it. Otherwise
            they are held fixed, and the benchmark is much weaker than the whole variable.
            For an average effect, its product with the treatment always counts.

        Returns
        -------
        SensitivityResults

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> model = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data)
        >>> found = model.fit_effects("value").sensitivity(benchmark="capital", multiples=1)
        >>> round(found.robustness_value, 1)
        0.7
        """
        self._require_weights("sensitivity", ValueError)
        at = self._position(target)
        label = self._named.schema.names[self._record.targets[at]]
        return analyse_sensitivity(
            self._model_data,
            self._record,
            at,
            label,
            benchmark,
            multiples,
            interactions,
        )

    @classmethod
    def _from_saved(
        cls, model: ModelBase, model_data: ModelData, state: EffectState
    ) -> Any:
        return cls(model, model_data, state.record)

    def _saved_state(self) -> EffectState:
        return EffectState(self._model_data.state, self._record)

    def __repr__(self) -> str:
        record = self._record
        names = self._named.sample_record().names
        rows = zip(record.targets, self.params, self.bse, strict=True)
        shown = [f"{names[at]} = {value:.4g} ({bse:.3g})" for at, value, bse in rows]
        return f"<{type(self).__name__} ({self.method}): {listing(shown, 3)}; see summary()>"
