"""The labelled facts about a fit, from which its summary and `compare` both pick."""

import numpy as np

from lavareg._records import FitRecord, GLMRecord, SampleRecord
from lavareg._reports.tables import figure
from lavareg._warnings import counted


def method_label(fit: FitRecord) -> str:
    """Say how the penalties were chosen."""
    if len(fit.fixed) == 2 and not fit.is_model_average:
        return "fixed"
    if fit.folds:
        return f"{fit.method}, {counted(fit.folds, 'fold')}"
    # With lambda1 given, these two methods have only SURE left.
    lambda1_was_given = "lambda1" in fit.fixed + fit.gridded
    if lambda1_was_given and fit.method in ("plugin", "root"):
        return "sure"
    return fit.method


def estimator_label(fit: FitRecord) -> str:
    """Name the estimator: lava, ridge or the lasso, with any refit."""
    if fit.is_model_average:
        return "average of lava fits"
    has_sparse_part = not np.isinf(fit.lambda1)
    has_dense_part = not np.isinf(fit.lambda2)
    if has_dense_part and not has_sparse_part:
        return "ridge"
    name = "lasso" if has_sparse_part and not has_dense_part else "lava"
    if fit.refit == "post":
        return f"post-{name}"
    if fit.refit == "joint":
        return f"{name}, joint refit"
    return name


def with_event(outcome: str, sample: SampleRecord) -> str:
    """Return an outcome's name, with the level that is its event if its values are text."""
    return outcome if sample.event is None else f"{outcome} = {sample.event}"


def facts_of(
    sample: SampleRecord, fit: FitRecord, loo_error: float = np.nan
) -> dict[str, str]:
    """Return the text of each fact by its label. A fact that this fit lacks is absent.

    ``loo_error`` is the leave-one-out mean squared error, or NaN if it is not known.
    """
    facts = _sample_facts(sample)
    facts["Columns"] = str(len(fit.params))
    facts["Active terms"] = str(np.count_nonzero(fit.active))
    facts["Model"] = estimator_label(fit)
    facts["Method"] = method_label(fit)
    facts["Df"] = f"{fit.df:.2f}"
    statistics = {
        "lambda1": fit.lambda1,
        "lambda2": fit.lambda2,
        "Plug-in lambda1": fit.lambda1_plugin,
        "SURE": fit.sure,
        "Leave-one-out error": loo_error,
    }
    for label, value in statistics.items():
        if not np.isnan(value):
            facts[label] = figure(value)
    if isinstance(fit, GLMRecord):
        return facts | _glm_facts(fit)
    return facts | _linear_facts(sample, fit, loo_error)


def _sample_facts(sample: SampleRecord) -> dict[str, str]:
    """Return the facts about the outcome and the rows, by label."""
    facts = {
        "Dep. Variable": with_event(sample.outcome, sample),
        "No. Observations": str(sample.nobs),
        "Rows dropped": str(sum(sample.dropped.values())),
    }
    if sample.family is not None:
        facts["Family"] = sample.family.label
    if sample.fixed_effects:
        facts["Fixed effects"] = ", ".join(sample.fixed_effects)
    if sample.weights:
        facts["Weights"] = sample.weights
    if "offset" in sample.offsets:
        facts["Offset"] = sample.offsets["offset"]
    if "exposure" in sample.offsets:
        facts["Exposure"] = sample.offsets["exposure"]
    return facts


def _glm_facts(fit: GLMRecord) -> dict[str, str]:
    """Return the measures of fit of a logit or Poisson regression, by label."""
    return {
        "Pseudo R-squared": f"{fit.prsquared:.3f}",
        "Deviance": f"{fit.deviance:.6g}",
        "Log-Likelihood": f"{fit.llf:.6g}",
        "Scale": figure(fit.sigma**2),
    }


def _linear_facts(
    sample: SampleRecord, fit: FitRecord, loo_error: float
) -> dict[str, str]:
    """Return the measures of fit of a linear regression, by label.

    The R-squared is ``1 - mse / var(y)``, and the leave-one-out one has ``loo_error`` in place
    of ``mse``. Leaving out a cluster need not take its rows out of the fixed effects, so with
    both, ``var(y)`` is net of those and they get no credit.
    """
    facts = {"R-squared": f"{fit.rsquared:.3f}", "Sigma": figure(fit.sigma)}
    if sample.fixed_effects:
        facts["Within R-squared"] = f"{fit.rsquared_within:.3f}"
    # Without noise, the ratio below could be one of rounding errors.
    has_noise = fit.mse > 0 and not fit.exact
    if not has_noise or not np.isfinite(loo_error):
        return facts
    if sample.fixed_effects and sample.groups is not None:
        label = "Leave-one-out within R-squared"
        unexplained = 1 - fit.rsquared_within
    else:
        label = "Leave-one-out R-squared"
        unexplained = 1 - fit.rsquared
    loo_rsquared = 1 - unexplained * loo_error / fit.mse
    # It has no lower limit, so a very bad one gets an exponent.
    facts[label] = (
        f"{loo_rsquared:z.3f}" if loo_rsquared > -10 else figure(loo_rsquared)
    )
    return facts
