"""Logit and Poisson fits at given penalties, beside other solvers."""

import warnings

import cvxpy as cp
import numpy as np
import pyfixest
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

from lavareg import LavaGLM, LavaWarning, lava_glm
from tests.helpers import OUTCOME, outcomes, simulate_glm

families = pytest.mark.parametrize("family", OUTCOME)
FAMILIES = {"binomial": sm.families.Binomial, "poisson": sm.families.Poisson}
FIXED = {"lambda1": 0.05, "lambda2": 0.3}


@families
@pytest.mark.parametrize("shape", [(80, 12), (30, 60)])
@pytest.mark.parametrize(
    ("lambda1", "lambda2"), [(0.1, 0.5), (0.1, np.inf), (np.inf, 0.2)]
)
def test_a_generic_solver_agrees(family, shape, lambda1, lambda2):
    y, x = simulate_glm(family, *shape)
    rng = np.random.default_rng(1)
    weights, offset = rng.uniform(0.5, 2, len(y)), rng.normal(size=len(y)) / 3
    share = weights / weights.sum()
    scale = np.sqrt(share @ (x[:, 1:] - share @ x[:, 1:]) ** 2)
    constant, sparse, dense = (
        cp.Variable(),
        cp.Variable(shape[1]),
        cp.Variable(shape[1]),
    )
    parts = [(sparse, lambda1, cp.norm1), (dense, lambda2, cp.sum_squares)]
    parts = [part for part in parts if np.isfinite(part[1])]
    theta = sum(part[0] for part in parts)
    index = offset + constant + x[:, 1:] / scale @ theta
    cumulant = cp.logistic(index) if family == "binomial" else cp.exp(index)
    loss = 2 * share @ (cumulant - cp.multiply(y, index))
    problem = cp.Problem(
        cp.Minimize(loss + sum(size * norm(v) for v, size, norm in parts))
    )
    problem.solve("SCS", eps=1e-10, max_iters=200_000)
    model = LavaGLM(y, x, family=family, weights=weights, offset=offset)
    results = model.fit(lambda1=lambda1, lambda2=lambda2)
    assert results.converged
    assert_allclose(results.params, [constant.value, *theta.value / scale], atol=1e-6)
    if np.isfinite(lambda1):
        assert_allclose(results.sparse_params[1:], sparse.value / scale, atol=1e-6)


@families
@pytest.mark.parametrize("formula", ["d + x * g + z", "0 + g + x", "0 + x + z"])
def test_without_a_penalty_it_is_statsmodels(family, formula):
    data, formula = outcomes(), f"{OUTCOME[family]} ~ {formula}"
    sides = {"offset": data.w / 3} | (
        {"exposure": data.t} if family == "poisson" else {}
    )
    weights = data["pop"] / data["pop"].mean()
    theirs = smf.glm(
        formula, data, family=FAMILIES[family](), freq_weights=weights, **sides
    ).fit(tol=1e-12)
    ours = lava_glm(
        formula, data, family=FAMILIES[family](), weights="pop", **sides
    ).fit(lambda1=0)
    for name in [
        "params",
        "deviance",
        "null_deviance",
        "llf",
        "llnull",
        "fittedvalues",
        "resid_response",
    ]:
        assert_allclose(
            getattr(ours, name), getattr(theirs, name), 1e-7, 1e-8, err_msg=name
        )
    for kind in "cs", "mcf":
        assert_allclose(ours.pseudo_rsquared(kind), theirs.pseudo_rsquared(kind), 1e-6)
    assert_allclose(ours.resid_pearson, theirs.resid_pearson, 1e-7)
    assert_allclose(ours.df, len(ours.params))
    if family == "poisson":
        assert_allclose(ours.scale, theirs.pearson_chi2 / theirs.df_resid, 1e-6)
    new = {name: values[:5] * 2 for name, values in sides.items()}
    for which in "mean", "linear":
        assert_allclose(
            *(r.predict(data[:5], which=which, **new) for r in (ours, theirs)), 1e-7
        )


@pytest.mark.parametrize("effects", ["firm", "firm + year"])
def test_with_fixed_effects_it_is_fepois(effects):
    data, formula = outcomes(), f"count ~ d + x + z | {effects}"
    data.loc[data.firm == 2, "count"] = 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = pyfixest.fepois(
            formula, data, vcov={"CRV1": "state"}, iwls_tol=1e-12, fixef_tol=1e-11
        )
    model = lava_glm(
        formula, data, family="poisson", groups="state", unpenalized=["x", "z"]
    )
    ours, effect = model.fit(lambda1=0), model.fit_effects("d", cov_type="CRV1")
    assert ours.nobs == (data.firm != 2).sum()
    assert_allclose(ours.params[1:], theirs.coef(), atol=1e-7)
    assert_allclose(
        [effect.params["d"], effect.bse["d"]], theirs.tidy().iloc[0, :2], 1e-6
    )
    for name, values in ours.fixed_effects.items():
        assert abs(data[name][data.firm != 2].map(values).mean()) < 1e-12
    assert_allclose(ours.predict(data).dropna(), ours.fittedvalues)
    assert_allclose(ours.resid.groupby(data.firm).sum(), 0, atol=1e-7)


@families
def test_absorbed_effects_equal_unpenalised_dummies(family):
    data, start = outcomes(), f"{OUTCOME[family]} ~ d + x + z + w"
    dummies = ["C(firm)", "C(year)"]
    absorbed = lava_glm(f"{start} | firm + year", data, family=family).fit(**FIXED)
    spelt = lava_glm(
        " + ".join([start, *dummies]), data, family=family, unpenalized=dummies
    ).fit(**FIXED)
    assert_allclose(absorbed.fittedvalues, spelt.fittedvalues, 1e-8)
    assert_allclose([absorbed.df, absorbed.llf], [spelt.df, spelt.llf], 1e-8)


@families
@given(st.integers(0, 1000), st.integers(-6, 6))
def test_order_units_and_stacking_change_nothing(family, seed, power):
    y, x = simulate_glm(family, 40, 6, seed)
    plain = LavaGLM(y, x, family=family).fit(**FIXED)
    rows, units = np.random.default_rng(seed).permutation(80) % 40, np.ones(7)
    units[1] = 10.0**power
    other = LavaGLM(y[rows], x[rows] * units, family=family).fit(**FIXED)
    assert_allclose(other.params * units, plain.params, atol=1e-8)


@pytest.mark.parametrize("case", ["exposures", "counts", "column", "levels", "outlier"])
def test_extreme_scales_converge(case):
    data, rng = outcomes(), np.random.default_rng(0)
    data["t"] = 10 ** rng.uniform(0, 6, 400) if case == "exposures" else 1.0
    size = {"counts": 1e6, "levels": 10.0**data.firm}.get(case, 1)
    data["count"] = rng.poisson(size * data.t * np.exp(data.x / 2))
    data["z"] = rng.uniform(0, 3000, 400) if case == "column" else data.z
    if case == "outlier":
        data.loc[0, ["x", "count"]] = -1e4, 0
    model = lava_glm("count ~ x + z + w | firm", data, family="poisson", exposure="t")
    for results in model.fit(), model.fit(lambda1=0):
        assert results.converged
        assert results.params["x"] == pytest.approx(0.5, abs=0.12) or (
            case == "outlier" and results.lambda1 > 0
        )
    scores = results.resid @ data[["x", "z", "w"]]
    assert (abs(scores) < 1e-8 * (data["count"] @ abs(data[["x", "z", "w"]]))).all()


def test_a_row_far_on_the_wrong_side_keeps_its_pull():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(3000), rng.normal(size=3000)])
    y = 1.0 * (rng.logistic(size=3000) < 3 * x[:, 1])
    x[0, 1], y[0] = 25, 0
    params = LavaGLM(y, x, family="binomial").fit(lambda1=0).params
    assert x[0] @ params > 40
    assert_allclose((y - expit(x @ params)) @ x, 0, atol=1e-6)


@families
def test_a_fit_that_stops_short_says_so(family):
    model = LavaGLM(*simulate_glm(family, 80, 12), family=family)
    with pytest.warns(LavaWarning, match="did not converge"):
        results = model.fit(maxiter=1, **FIXED)
    assert not results.converged
    assert results.kkt_violation > 1e-3
    assert "did not converge" in str(results.summary())
    assert_allclose(
        results.params[1:], (results.sparse_params + results.dense_params)[1:]
    )


def separated(kind):
    data = outcomes()
    zero = data.event == 0
    data["count"] = (data["count"] + 1) * data.event
    data["s"] = {
        "complete": data.event + data.k / 1000,
        "dummy": 1.0 * (zero & (data.k < 20)),
        "base": 1.0 * ~(zero & (data.k < 20)),
        "sum": data.z - 1.0 * (zero & (data.k < 20)),
    }[kind]
    return data


@pytest.mark.parametrize("effects", ["", "| firm"])
@pytest.mark.parametrize(
    ("family", "kind"),
    [
        ("binomial", "complete"),
        *[(f, k) for f in OUTCOME for k in ("dummy", "base", "sum")],
    ],
)
def test_separation_is_finite_under_a_penalty_and_else_named(family, kind, effects):
    data, formula = separated(kind), f"{OUTCOME[family]} ~ s + z + x + w {effects}"
    model = lava_glm(formula, data, family=family, unpenalized="z")
    results = model.fit()
    assert results.converged
    assert np.isfinite(results.params).all()
    freed = lava_glm(formula, data, family=family, unpenalized=["z", "s"])
    for call in freed.fit, lambda: model.fit_effects("s"), lambda: model.fit(lambda1=0):
        with pytest.raises(ValueError, match=r"separated by (\w+, )*s\b") as caught:
            call()
        named = str(caught.value).partition(":")[0].replace(",", "").split()
        assert kind == "complete" or "x" not in named
        assert kind != "sum" or "z" in named


def test_fixed_effects_that_separate_together_leave_the_slopes():
    data = outcomes()
    data = data[(data.firm < 4) | (data.year >= 2)].copy()
    decided = (data.firm < 4) & (data.year >= 2)
    data.loc[decided, "count"] = 0
    formula = "count ~ d + x | firm + year"
    with pytest.warns(LavaWarning, match="predict some rows perfectly"):
        results = lava_glm(formula, data, family="poisson").fit(lambda1=0)
    rest = lava_glm(formula, data[~decided], family="poisson").fit(lambda1=0)
    assert_allclose(results.params[1:], rest.params[1:], atol=1e-6)


def test_a_selected_control_that_separates_gives_the_effect_a_warning():
    model = lava_glm("event ~ d + s + x", separated("complete"), family="binomial")
    with pytest.warns(LavaWarning) as caught:
        model.fit_effects("d")
    assert any("is separated by" in str(each.message) for each in caught)
