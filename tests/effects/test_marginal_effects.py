"""Average effects on a logit's or Poisson model's mean, against statsmodels."""

import io

import dask.dataframe as dd
import numpy as np
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

from lavareg import compare, lava_glm, load
from tests.helpers import frame

FAMILIES = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}


def study(family, n=600, seed=0):
    data, rng = frame(n, seed), np.random.default_rng([seed, 6])
    data["t"] = 1 * (rng.logistic(size=n) < 0.7 * data.x)
    data["pop"], data["site"] = rng.uniform(0.5, 2, n), rng.integers(8, size=n)
    data["school"] = rng.integers(30, size=n)
    linear = 0.5 * data.x + 0.2 * data.z + data.site / 10 - 0.5
    mean = FAMILIES[family].link.inverse
    treated, untreated = mean(linear + 0.6 + 0.3 * data.x), mean(linear)
    observed = np.where(data.t, treated, untreated)
    y = rng.poisson(observed) if family == "poisson" else rng.binomial(1, observed)
    return data.assign(y=y, effect=treated - untreated)


def plain(model, variable="t", **options):
    return model.fit_average_effects(
        variable, method="unpenalized", cov_type="HC1", **options
    )


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("variable", ["t", "x"])
def test_maximum_likelihood_equals_get_margeff(family, variable):
    data, formula = study(family), "y ~ t + x + z + g"
    found = plain(lava_glm(formula, data, family=family), variable, population=False)
    peer = (smf.poisson if family == "poisson" else smf.logit)(formula, data)
    margins = peer.fit(disp=0, cov_type="HC0").get_margeff(dummy=True)
    effect, error = margins.summary_frame().loc[variable].iloc[:2]
    assert_allclose(found.params[variable], effect, rtol=1e-6)
    assert_allclose(found.bse[variable], error * np.sqrt(600 / 594), rtol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("population", [False, True])
@pytest.mark.parametrize("absorbed", ["", "site", "site + g"])
def test_the_error_is_the_delta_methods_with_dummies(family, population, absorbed):
    data, terms = study(family), "t * (x + z) + I(t * w**2)"
    options = {"family": family, "weights": "pop", "offset": data.w / 5}
    model = lava_glm(
        f"y ~ {terms}" + f" | {absorbed}" * bool(absorbed), data, **options
    )
    found = plain(model, among="x > 0", population=population)

    dummies = "".join(f" + C({name})" for name in absorbed.split(" + ") if name)
    exog, ones, zeros = (
        np.asarray(patsy.dmatrix(terms + dummies, data.assign(t=t)))
        for t in (data.t, 1, 0)
    )
    offset, w = data.w.to_numpy() / 5, data["pop"].to_numpy()
    peer = sm.GLM(data.y.to_numpy(), exog, FAMILIES[family], offset, var_weights=w).fit(
        tol=1e-12
    )
    shares, mean = w * (data.x.to_numpy() > 0), FAMILIES[family].link.inverse
    shares /= shares.sum()

    def effects(params):
        return mean(ones @ params + offset) - mean(zeros @ params + offset)

    average = shares @ effects(peer.params)
    gradient = approx_fprime(peer.params, lambda b: shares @ effects(b), centered=True)
    influence = peer.model.score_obs(peer.params) @ peer.cov_params() @ gradient.ravel()
    influence += population * shares * (effects(peer.params) - average)
    variance = influence @ influence * len(exog) / (len(exog) - exog.shape[1])
    assert_allclose([found.params.t, found.bse.t**2], [average, variance], rtol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", [None, "lava", "double-selection"])
def test_penalised_methods_approach_maximum_likelihood(family, method):
    data = study(family, 4000)
    model = lava_glm(
        "y ~ t * (x + z + w + g) | site", data, family=family, groups="school"
    )
    found = model.fit_average_effects("t", by="g", method=method)
    expected = model.fit_average_effects("t", by="g", method="unpenalized")
    assert found.method == (method or "adaptive")
    assert (abs(found.params - expected.params) < 0.5 * expected.bse).all()
    assert_allclose(found.bse, expected.bse, rtol=0.2)
    truth = data.groupby("g").effect.mean().to_numpy()
    assert (abs(found.params - truth) < 3 * found.bse).all()


def test_a_saturated_logit_weights_each_arm_evenly():
    data = study("binomial")
    found = plain(lava_glm("y ~ t", data, family="binomial"))
    assert_allclose(found.params.t, data.groupby("t").y.mean().diff()[1])
    assert_allclose(found.effective_rows.loc["t"], [data.t.sum(), (1 - data.t).sum()])


def test_reports_are_on_the_scale_of_the_mean():
    data = study("binomial")
    data.loc[data.site == 0, "y"] = 1
    model = lava_glm("y ~ t * x | site", data, family="binomial")
    found = model.fit_average_effects("t")
    text = " ".join(str(found.summary()).split())
    assert (
        f"on the probability of y, over all {(data.site > 0).sum()} rows used" in text
    )
    assert "a fixed effect predicts them exactly are not in the average" in text
    assert "log odds" not in text + found.plot(Figure().subplots()).axes[0].get_xlabel()
    assert "probability of y" in " ".join(str(compare({"a": found})).split())
    found.save(file := io.BytesIO())
    file.seek(0)
    assert str(load(file).summary(details=True)) == str(found.summary(details=True))
    with pytest.raises(ValueError, match="eform does not apply"):
        found.summary(eform=True)


def test_refusals():
    data = study("poisson")
    model = lava_glm("y ~ t + k", data, family="poisson", exposure="k")
    with pytest.raises(ValueError, match="also makes the exposure"):
        model.fit_average_effects("k")
    with pytest.raises(ValueError, match="not offered for logit and Poisson"):
        model.fit_average_effects("t", method="bias-aware")
    with pytest.raises(ValueError, match="overflows"):
        plain(lava_glm("y ~ x", data, family="poisson"), "x", values=(0, 1e6))
    on_dask = lava_glm("y ~ t", dd.from_pandas(data, npartitions=2), family="poisson")
    with pytest.raises(ValueError, match="rows in memory"):
        on_dask.fit_average_effects("t")
