"""Tests of linear hypotheses on effects, as statsmodels' ``ContrastResults``."""

from types import SimpleNamespace

import numpy as np
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from lavareg._data.hypotheses import Hypothesis
from lavareg._numerics.effects.inference import (
    combination_bias,
    combinations_df,
    distribution,
    half_widths,
    pvalues,
    wald,
)
from lavareg._records import EffectRecord, Estimates
from lavareg._types import Floats
from lavareg._warnings import warn


class BiasAwareContrast(ContrastResults):
    """statsmodels' t tests, which allow for a ``max_bias`` and have their own df each."""

    def __init__(
        self, plain: ContrastResults, values: Floats, bias: Floats, df: Floats
    ) -> None:
        self.__dict__.update(vars(plain))
        self.max_bias = bias
        self._df = df
        found = pvalues(np.ravel(self.effect) - values, np.ravel(self.sd), bias, df)
        self.pvalue = found.reshape(np.shape(plain.pvalue))

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Return a row for each combination, with its interval's lower and upper end."""
        half_width = half_widths(np.ravel(self.sd), self.max_bias, self._df, alpha)
        return np.ravel(self.effect)[:, None] + np.outer(half_width, [-1, 1])


def t_test(
    record: EffectRecord, hypothesis: Hypothesis, df: float, use_t: bool
) -> ContrastResults:
    """Test each linear restriction on its own, and warn if some have no test."""
    own_df = combinations_df(record.estimates, hypothesis[0], df if use_t else 0)
    if np.isnan(own_df).any():
        warn(
            f"One {record.errors.unit} carries an estimate in a restriction, so that cannot "
            "be tested, and its p-value is NaN. Test the other estimates."
        )
    return _t_test(record.estimates, hypothesis, df, use_t)


def _t_test(
    estimates: Estimates, hypothesis: Hypothesis, df: float, use_t: bool
) -> ContrastResults:
    """Run statsmodels' t test, and allow for any bias bound or effective df."""
    params = estimates.params
    cov = estimates.require_cov()
    names = [f"b{at}" for at in range(len(params))]
    data = SimpleNamespace(cov_names=names, param_names=names, xnames=names)
    model = SimpleNamespace(data=data, exog_names=names)
    results = LikelihoodModelResults(model, params, cov, scale=1.0, use_t=use_t)
    results.df_resid = df
    tested = results.t_test(tuple(hypothesis))
    usual = df if use_t else 0
    own_df = combinations_df(estimates, hypothesis[0], usual)
    if estimates.bias is None and (own_df == usual).all():
        return tested
    bias = np.array([combination_bias(estimates, row) for row in hypothesis[0]])
    return BiasAwareContrast(tested, hypothesis[1], bias, own_df)


def wald_test(
    record: EffectRecord, hypothesis: Hypothesis, df: float, use_f: bool, scalar: bool
) -> ContrastResults:
    """Test all restrictions at once, by Hotelling's scaling if they are many."""
    found = wald(record.estimates, *hypothesis)
    statistic = found.statistic
    q = found.restrictions
    usual = df if use_f else 0
    own_df = combinations_df(record.estimates, hypothesis[0], usual)
    if q == 1 and own_df[0] > 0 and own_df[0] != usual:
        use_f = True
        df = float(own_df[0])
    if record.estimates.bias is not None and len(hypothesis[0]) == 1:
        # One restriction has an exact test, so report the statistic that gives its p-value.
        pvalue = _t_test(record.estimates, hypothesis, df, use_f).pvalue.item()
        statistic = (
            distribution(df * use_f).isf(pvalue / 2) ** 2 if pvalue else statistic
        )
    carried = (
        f"{q} restrictions are many for the {record.errors.unit}s that carry them (effectively "
        f"{found.cov_df + 1:.1f})"
    )
    if np.isnan(own_df).any():
        warn(
            f"One {record.errors.unit} carries an estimate in the restrictions, so they cannot "
            "be tested, and the p-value is NaN. Test the other estimates."
        )
        statistic = np.nan
    elif found.rank < q or (q > 1 and found.hotelling_df <= 0):
        why = carried if found.hotelling_df <= 0 else "Their covariance is singular"
        warn(
            f"The restrictions cannot be tested jointly, and the p-value is NaN. {why}. "
            "Test fewer, or their sum, or use the band of conf_int(joint=True)."
        )
        statistic = np.nan
    elif found.needs_hotelling(df if use_f else np.inf):
        use_f = True
        df = found.hotelling_df
        statistic *= q * found.hotelling_scale
        warn(
            f"{carried}, and the usual test would reject too often. This is Hotelling's "
            f"test instead, on F({q}, {df:.1f}). A test of fewer has more power."
        )
    statistic = statistic / q if use_f else statistic
    shaped = statistic if scalar else np.array([[statistic]])
    if use_f:
        return ContrastResults(F=shaped, df_denom=df, df_num=q)
    return ContrastResults(
        chi2=shaped, df_denom=q, statistic=shaped, distribution="chi2", distargs=(q,)
    )
