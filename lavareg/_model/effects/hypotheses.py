"""Tests of linear hypotheses, as statsmodels' ``ContrastResults``."""

from types import SimpleNamespace

import numpy as np
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from lavareg._data.hypotheses import Hypothesis
from lavareg._numerics.effects.joint import wald
from lavareg._reports.records import EffectRecord
from lavareg._types import Floats
from lavareg._warnings import warn


def t_test(
    params: Floats, cov: Floats, hypothesis: Hypothesis, df: float, use_t: bool
) -> ContrastResults:
    """Test each restriction on its own."""
    names = [f"b{at}" for at in range(len(params))]
    data = SimpleNamespace(cov_names=names, param_names=names, xnames=names)
    model = SimpleNamespace(data=data, exog_names=names)
    results = LikelihoodModelResults(model, params, cov, scale=1.0, use_t=use_t)
    results.df_resid = df
    return results.t_test(tuple(hypothesis))


def wald_test(
    record: EffectRecord,
    cov: Floats,
    hypothesis: Hypothesis,
    df: float,
    use_f: bool,
    scalar: bool,
) -> ContrastResults:
    """Test all restrictions at once, by Hotelling's scaling if they are many."""
    found = wald(record.params, cov, *hypothesis, record.overlap)
    statistic, q = found.statistic, found.restrictions
    carried = (
        f"{q} restrictions are many for the {record.unit}s that carry them (effectively "
        f"{found.cov_df + 1:.1f})"
    )
    if found.rank < q or (q > 1 and found.hotelling_df <= 0):
        why = carried if found.hotelling_df <= 0 else "Their covariance is singular"
        warn(
            f"The restrictions cannot be tested jointly, and the p-value is NaN. {why}. "
            "Test fewer, or their sum, or use the band of conf_int(joint=True)."
        )
        statistic = np.nan
    elif found.needs_hotelling(df if use_f else np.inf):
        use_f, df = True, found.hotelling_df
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
