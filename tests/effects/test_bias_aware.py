"""Bias-aware intervals: the bound is attained, the interval shortest, and outputs use it."""

import io
import pickle

import cvxpy as cp
import dask.dataframe as dd
import maketables
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.iolib.summary2 import summary_col

from lavareg import LavaRegression, LavaWarning, compare, lava, lava_glm, lava_iv, load
from tests.helpers import cases, outcomes, panel

pytestmark = pytest.mark.filterwarnings("ignore:The data contradict the bounds")
FORMULA = "y ~ d + z + (x + w + g + k)**2"


def design(n, p, kind="independent", seed=0):
    """Standardised controls, a centred target that depends on them, and an outcome."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    if kind == "collinear":
        x = rng.normal(size=(n, 3)) @ rng.normal(size=(3, p)) + x * np.geomspace(
            1, 1e-3, p
        )
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    d = x[:, 0] + x.sum(axis=1) / np.sqrt(p) + rng.normal(size=n)
    return d + x[:, 0] + rng.normal(size=n), d - d.mean(), x


def fit(y, d, x, sparse=None, dense=None, **options):
    model = LavaRegression(y, np.column_stack([np.ones(len(y)), d, x]))
    bounds = {"sparse_bound": sparse, "dense_bound": dense}
    return model.fit_effects(1, method="bias-aware", **bounds, **options)


def fit_with_fixed_bounds(y, d, x, c1, c2):
    return fit(y, d, x, c1 / y.std(), c2 / y.std())


def worst_coefficients(x, a, c1, c2):
    imbalance = x.T @ a
    theta, largest = (
        c2 * imbalance / np.linalg.norm(imbalance),
        np.abs(imbalance).argmax(),
    )
    theta[largest] += c1 * np.sign(imbalance[largest])
    return theta


def half_width(bias, se):
    return (
        se * stats.foldnorm.isf(0.05, bias / se)
        if bias < 8 * se
        else bias + 1.644854 * se
    )


@pytest.mark.parametrize("shape", [(120, 30), (40, 90)])
def test_the_largest_bias_is_attained(shape):
    y, d, x = design(*shape)
    found = fit(y, d, x, 0.2, 0.1)
    assert found.max_bias[0] > 0.01
    a = found.implied_weights[:, 0]
    assert_allclose([a @ y, a @ d, a.sum()], [found.params[0], 1, 0], atol=1e-9)
    theta = worst_coefficients(x, a, 0.2 * y.std(), 0.1 * y.std())
    assert_allclose(a @ x @ theta, found.max_bias[0], rtol=1e-8)
    expected = half_width(found.max_bias[0], found.bse[0])
    assert_allclose(
        found.conf_int()[0], found.params[0] + np.array([-1, 1]) * expected, rtol=1e-5
    )
    assert_allclose(found.conf_int(found.pvalues[0])[0, 0], 0, atol=1e-7)


@pytest.mark.parametrize("shape", [(120, 30), (60, 90)])
def test_coverage_at_the_worst_coefficients(shape):
    _, d, x = design(*shape)
    noise = np.random.default_rng(1).normal(size=(41, len(d)))
    a = fit_with_fixed_bounds(noise[0], d, x, 0.3, 0.3).implied_weights[:, 0]
    mean = d + x @ worst_coefficients(x, a, 0.3, 0.3)
    fits = [fit_with_fixed_bounds(mean + u, d, x, 0.3, 0.3) for u in noise[1:]]
    # Given its weights, an estimate is normal, so the chance that it covers is known.
    a = np.hstack([each.implied_weights for each in fits])
    half, se = (
        np.array([np.ptp(each.conf_int()) / 2 for each in fits]),
        np.linalg.norm(a, axis=0),
    )
    assert 0.93 < stats.foldnorm.cdf(half / se, np.abs(mean @ a - 1) / se).mean() < 0.98


def shortest_half_width(d, x, c1, c2, sigma):
    """Solve for the weights. The half-width is convex, so its tangents bound it below."""
    t = np.append(np.linspace(1e-6, 3, 100), 6)
    critical = stats.foldnorm.isf(0.05, t)
    slopes = np.tanh(t * critical)
    a, (bias, se) = cp.Variable(len(d)), (cp.Variable(), cp.Variable())
    constraints = [d @ a == 1, cp.sum(a) == 0, se >= sigma * cp.norm(a)]
    constraints += [bias >= c1 * cp.norm(x.T @ a, "inf") + c2 * cp.norm(x.T @ a)]
    length = cp.max(slopes * bias + (critical - t * slopes) * se)
    return cp.Problem(cp.Minimize(length), constraints).solve(cp.CLARABEL)


@pytest.mark.parametrize(
    "bounds", [(2, 0.5), (0.01, 0.01), (10, 0.01), (0.01, 10), (0.3, 0), (0, 0.3)]
)
@pytest.mark.parametrize("case", [(80, 15), (30, 50), (60, 25, "collinear")])
def test_no_convex_solver_finds_a_much_shorter_interval(case, bounds):
    y, d, x = design(*case)
    found = fit(y, d, x, *bounds, bounds_on="columns")
    norm = np.linalg.norm(found.implied_weights)
    best = shortest_half_width(d, x, *np.multiply(bounds, y.std()), sigma=1.0)
    assert 0.9999 * best <= half_width(found.max_bias[0], norm) <= 1.02 * best


@pytest.mark.parametrize(
    ("bound", "formula"), [(0, "y ~ d + x + C(year)"), (np.inf, FORMULA + " + C(year)")]
)
def test_zero_and_infinite_bounds_are_the_short_and_the_long_regression(bound, formula):
    data = panel()
    model = lava(FORMULA + " | year", data, unpenalized="x", weights="pop")
    found = model.fit_effects(
        "d", method="bias-aware", sparse_bound=bound, dense_bound=bound, cov_type="HC1"
    )
    ols = smf.wls(formula, data, weights=data["pop"]).fit(cov_type="HC1")
    assert_allclose([found.params.d, found.bse.d], [ols.params.d, ols.bse.d])
    assert "that is least squares with" in " ".join(
        str(found.summary(details=True)).split()
    )
    with pytest.raises(ValueError, match="no curve to draw"):
        found.plot_bounds()
    assert found.max_bias.d == 0


def test_infinite_bounds_need_least_squares():
    with pytest.raises(ValueError, match="infinite bound means least squares"):
        fit(*design(30, 50), dense=np.inf)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([(60, 12), (30, 45)]))
def test_units_and_order_change_nothing(seed, shape):
    (y, d, x), rng = design(*shape, seed=seed), np.random.default_rng(seed)
    rows, columns = rng.permutation(len(y)), rng.permutation(shape[1])
    changed = (x * 10.0 ** rng.integers(-6, 6, shape[1]) + 3)[rows][:, columns]
    first, second = (
        fit(y, d, x),
        fit(1e5 * y[rows] - 7, 10 * d[rows], changed, seed=seed),
    )
    assert_allclose(second.conf_int(), 1e4 * first.conf_int(), rtol=1e-6)
    assert_allclose(second.breakdown, first.breakdown, rtol=1e-5)


def test_the_breakdown_is_where_the_interval_last_excludes_zero():
    y, d, x = design(50, 80)
    (breakdown,) = fit(y, d, x).breakdown
    below, above = (
        fit(y, d, x, 2 * m, 0.5 * m) for m in breakdown * np.array([0.999, 1.001])
    )
    assert below.pvalues[0] < 0.05 < above.pvalues[0]
    assert fit(*design(200, 5)).breakdown[0] == np.inf
    y, d, x = design(200, 5)
    unrelated = (
        y
        - np.column_stack([d, x])
        @ np.linalg.lstsq(np.column_stack([d, x]), y, rcond=None)[0]
    )
    assert fit(unrelated, d, x).breakdown[0] == 0


ERRORS = [
    ({}, {"cov_type": "HC1"}),
    ({"groups": "firm", "absorb": "firm", "weights": "pop"}, {}),
    ({"groups": "state", "absorb": "year"}, {"cov_type": "CRV1"}),
    ({"groups": ["state", "k"]}, {}),
    ({"absorb": "firm"}, {"cov_type": "HAC", "time": "year"}),
]


@pytest.mark.parametrize(("options", "errors"), ERRORS)
def test_every_covariance(options, errors):
    data = panel(firms=24, years=12)
    model = lava(FORMULA, data, **options)
    found = model.fit_effects(["d", "z"], method="bias-aware", **errors)
    assert_allclose(found.implied_weights.T @ data.y, found.params)
    # The frontier behind the breakdown has the errors of the same covariance.
    ax = found.plot_bounds(Figure().subplots(), target="z").axes[0]
    multiples, estimates = ax.lines[0].get_data()
    band = ax.collections[0].get_paths()[0].vertices
    at = np.searchsorted(multiples, 0.5)
    bounds = {"sparse_bound": 2 * multiples[at], "dense_bound": multiples[at] / 2}
    again = model.fit_effects("z", method="bias-aware", **bounds, **errors)
    assert_allclose(again.params.z, estimates[at])
    assert_allclose(
        np.sort(band[band[:, 0] == multiples[at], 1]), again.conf_int().loc["z"]
    )


@pytest.mark.parametrize(
    "options", [{}, {"groups": "state", "absorb": "firm", "weights": "pop"}]
)
def test_dask_gives_the_same_numbers(options):
    data = panel().reset_index(drop=True)
    plain, lazy = (
        lava(FORMULA, each, **options).fit_effects(["d", "z"], method="bias-aware")
        for each in (data, dd.from_pandas(data, npartitions=3))
    )
    assert_allclose(lazy.summary_frame(), plain.summary_frame(), rtol=1e-7)
    assert_allclose(lazy.breakdown, plain.breakdown, rtol=1e-6)
    assert_allclose(lazy.implied_weights.compute(), plain.implied_weights, atol=1e-10)
    frames = (
        each.sensitivity("d", benchmark="x").summary_frame() for each in (lazy, plain)
    )
    assert_allclose(*frames, rtol=1e-7)


@pytest.fixture(scope="module")
def levels():
    """The effects of two levels of a factor, with more controls than rows."""
    y, _, x = design(60, 80)
    data = pd.DataFrame(x).add_prefix("x").assign(g=pd.qcut(y, 3, list("abc")), y=y)
    return lava("y ~ .", data).fit_effects("g", method="bias-aware"), data


def test_tests_allow_for_the_bias(levels):
    found, _ = levels
    tested = found.t_test(np.eye(2))
    assert_allclose(tested.pvalue, found.pvalues)
    assert_allclose(tested.conf_int(), found.conf_int())
    assert_allclose(found.wald_test([1, 0]).pvalue, found.pvalues.iloc[0])
    assert (found.pvalues > 2 * stats.norm.sf(found.tvalues.abs())).all()

    # The levels share much of their bias, which cancels in their difference.
    difference = found.t_test(([1, -1], 0.5))
    (bias,), se = difference.max_bias, difference.sd.item()
    assert 0 < bias < found.max_bias.sum()
    distance = abs(difference.effect.item() - 0.5)
    assert_allclose(difference.pvalue, stats.foldnorm.sf(distance / se, bias / se))

    values = (found.params - 1.2 * found.max_bias * [1, -1]).to_numpy()
    distance = found.params.to_numpy() - values
    inverse = np.linalg.inv(found.cov_params())
    least = optimize.minimize(
        lambda b: (distance - b) @ inverse @ (distance - b),
        [0, 0],
        bounds=[(-each, each) for each in found.max_bias],
    )
    assert least.fun > 0
    assert_allclose(
        found.wald_test((np.eye(2), values)).statistic, least.fun, rtol=1e-5
    )
    band = found.conf_int(joint=True)[1] - found.params - found.max_bias
    assert (band / found.bse).between(1.96, 2.25).all()


def test_tables_take_their_stars_from_the_bias_aware_p_value():
    y, d, x = design(50, 80)
    data = pd.DataFrame(x).add_prefix("x").assign(d=d, y=y)
    found = lava("y ~ .", data).fit_effects("d", method="bias-aware", dense_bound=5)
    assert found.tvalues.d > 2.6
    assert found.pvalues.d > 0.1
    tables = compare({"a": found}, details=True), summary_col([found], stars=True)
    assert not any("*" in str(each.tables[0]) for each in tables)
    assert "*" not in maketables.ETable([found], coef_fmt="b* (se)").df.to_string()
    assert "2, 5" in str(tables[0])


def test_the_summary_states_the_bounds_in_the_outcomes_units():
    y, d, x = design(50, 80)
    found = fit(y, d, x)
    text = " ".join(str(found.summary(details=True)).split())
    for figure in (
        f"{2 * y.std():.4g}",
        f"{y.std() / 2:.4g}",
        f"{found.max_bias[0]:.4g}",
    ):
        assert f"at most {figure}," in text
    assert f"zero at {found.breakdown[0]:.3g} times" in text


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(levels, remove_data):
    found, _ = levels
    found.save(file := io.BytesIO(), remove_data=remove_data)
    file.seek(0)
    for copy in load(file), pickle.loads(pickle.dumps(found)):
        assert str(copy.summary(details=True)) == str(found.summary(details=True))
        assert copy.t_test([1, -1]).pvalue == found.t_test([1, -1]).pvalue
        assert copy.sensitivity("g[T.b]").robustness_value > 0
    file.seek(0)
    assert hasattr(load(file), "implied_weights") != remove_data


def test_the_data_can_contradict_small_bounds():
    y, d, x = design(300, 10)
    with pytest.warns(LavaWarning, match="contradict the bounds"):
        fit(y + 3 * x[:, 5], d, x, 0.1, 0.1)
    assert "contradict" not in str(fit(y + 3 * x[:, 5], d, x).summary())
    with pytest.warns(LavaWarning, match="fit it exactly"):
        assert "contradict" not in str(fit(2.3 * d, d, x, 0.1, 0.1).summary())


def test_a_few_rows_that_carry_the_weights_get_a_warning():
    y, d, x = design(100, 10)
    with pytest.warns(LavaWarning, match="One row, or very few"):
        fit(y, d + 100 * (np.arange(100) == 3), x)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"sparse_bound": -1}, ValueError, "sparse_bound must be a number from 0"),
        ({"dense_bound": np.nan}, ValueError, "dense_bound must be a number from 0"),
        ({"dense_bound": "1"}, TypeError, "dense_bound must be a number"),
        (
            {"sparse_bound": 2.0, "method": "lava"},
            ValueError,
            "no effect with method='lava'",
        ),
    ],
)
def test_bad_bounds(options, error, message):
    with pytest.raises(error, match=message):
        lava(FORMULA, panel()).fit_effects("d", **{"method": "bias-aware"} | options)


def test_other_models_and_methods_say_why_not():
    logit = lava_glm("event ~ d + x", outcomes(), family="binomial")
    with pytest.raises(ValueError, match="linear in the outcome"):
        logit.fit_effects("d", method="bias-aware")
    for found in logit.fit_effects("d"), lava_iv("y ~ x | d ~ s", cases()).fit():
        assert (found.max_bias, found.breakdown) == (None, None)
        assert not hasattr(found, "implied_weights")
        with pytest.raises(ValueError, match="no bounds to draw"):
            found.plot_bounds()
        with pytest.raises(ValueError, match="weighted sum of the outcomes"):
            found.sensitivity()


@pytest.mark.parametrize(
    "method", ["lava", "adaptive", "double-selection", "unpenalized"]
)
def test_every_linear_method_has_implied_weights(method):
    data = panel().sample(frac=1, random_state=0)
    found = lava(FORMULA + " | firm", data, weights="pop").fit_effects(
        "d", method=method
    )
    a = found.implied_weights.d
    assert a.index.equals(data.index)
    assert_allclose([a @ data.y, a @ data.d], [found.params.d, 1])
    assert_allclose(a.groupby(data.firm).sum(), 0, atol=1e-12)


def test_unpenalized_is_least_squares_or_maximum_likelihood():
    data = panel()
    found = lava(FORMULA, data).fit_effects("d", method="unpenalized")
    ols = smf.ols(FORMULA, data).fit(cov_type="HC3")
    assert_allclose([found.params.d, found.bse.d], [ols.params.d, ols.bse.d])
    data, formula = outcomes(), "event ~ d + (x + z + g)**2"
    found = lava_glm(formula, data, family="binomial").fit_effects(
        "d", method="unpenalized"
    )
    assert_allclose(
        found.params.d, smf.logit(formula, data).fit(disp=0).params.d, rtol=1e-6
    )
    assert "maximum likelihood" in str(found.summary())
