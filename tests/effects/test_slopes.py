"""Average slopes at every scale, against derivatives in closed form."""

from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.special import expit

from lavareg import LavaGLM, lava, lava_glm
from lavareg._data.counterfactuals import CounterfactualPlan
from lavareg._model.averaged_rows import read_rows
from lavareg._progress import tracker

# Variables like these leave a few rows to carry the estimate, which is not the subject here.
pytestmark = pytest.mark.filterwarnings("ignore::lavareg.LavaWarning")

N = 400
RNG = np.random.default_rng(7)
UNIFORM = RNG.uniform(size=N)
NORMAL, NOISE, OTHER = RNG.normal(size=(3, N))
DECADES = np.exp(-60 * UNIFORM)
NEARLY_ZERO = np.where(NORMAL > 0, UNIFORM, 0.1 + 0.2 - 0.3)
SHARE = expit(8 * NORMAL.clip(-3, 3))
PAY = np.exp(8 + NORMAL).round() * (UNIFORM > 0.3)


def table(x):
    return pd.DataFrame({"x": x, "z": OTHER, "y": NOISE})


def slope(model, **options):
    found = model.fit_average_effects("x", method="unpenalized", **options)
    return found.params.iloc[0]


def exact_model(term, x, partitions=0):
    """A model whose outcome is its one term, so that the effect is that term's mean slope."""
    data = table(x)
    column = lava(f"y ~ {term}", data).exog[:, -1]
    data["y"] = column - column.mean()
    if partitions:
        data = dd.from_pandas(data, npartitions=partitions)
    return lava(f"y ~ {term}", data, drop_thin=False)


TERMS = {
    "log over 26 decades": ("np.log(x)", DECADES, lambda x: 1 / x),
    "log over 130 decades": ("np.log(x)", DECADES**5, lambda x: 1 / x),
    "log of a negative": ("np.log(-x)", -DECADES, lambda x: 1 / x),
    "log of a size": ("np.log(abs(x))", np.sign(NORMAL) * DECADES, lambda x: 1 / x),
    "root": ("np.sqrt(x)", DECADES, lambda x: 0.5 / np.sqrt(x)),
    "one plus tiny values": ("np.log(1 + x)", DECADES, lambda x: 1 / (1 + x)),
    "one plus tiny units": ("np.log(1 + x)", 1e-9 * UNIFORM, lambda x: 1 / (1 + x)),
    "one plus huge units": ("np.log(1 + x)", 1e14 * DECADES, lambda x: 1 / (1 + x)),
    "shifted log": ("np.log(x + 0.001)", PAY, lambda x: 1 / (x + 0.001)),
    "centred": ("center(x)", NEARLY_ZERO, np.ones_like),
    "standardised": ("standardize(x)", DECADES, lambda x: 1 / x.std()),
    "negated": ("I(1 - x)", DECADES, lambda x: -1.0),
    "far origin": ("center(x)", 1e12 + NORMAL, np.ones_like),
    "log of a far origin": ("np.log(x)", 1e7 + NORMAL, lambda x: 1 / x),
    "log odds": ("np.log(x / (1 - x))", SHARE, lambda x: 1 / (x * (1 - x))),
    "upper limit": ("np.log(1 - x)", SHARE, lambda x: -1 / (1 - x)),
    "tiny units": ("I(x**3)", 1e-14 * NORMAL, lambda x: 3 * x**2),
    "huge units": ("I(x**3)", 1e14 * NORMAL, lambda x: 3 * x**2),
    "flat at zero": ("I(x**1.5)", PAY, lambda x: 1.5 * np.sqrt(x)),
    "saturating": ("np.tanh(x)", 20 * UNIFORM, lambda x: np.cosh(x) ** -2),
    "waves": ("np.sin(x)", 1e6 * UNIFORM, np.cos),
    "kink among small values": ("np.maximum(x, 1e-9)", DECADES, lambda x: x > 1e-9),
    "log of a floor": ("np.log(x.clip(1e-9))", DECADES, lambda x: (x > 1e-9) / x),
    "rows at a kink": ("abs(x - 2)", (3 * NORMAL).round(), lambda x: np.sign(x - 2)),
    "limit for each row": (
        "np.log(x - z)",
        OTHER + DECADES**0.3,
        lambda x: 1 / (x - OTHER),
    ),
}
# At the ends of the range, a one-sided difference is accurate to four digits or more.
CARRIED_BY_AN_EXTREME = {"log over 130 decades", "log odds", "flat at zero"}


@pytest.mark.parametrize("partitions", [0, 3])
@pytest.mark.parametrize("case", TERMS)
def test_the_slope_of_one_term(case, partitions):
    term, x, derivative = TERMS[case]
    found = slope(exact_model(term, x, partitions))
    rtol = 1e-4 if case in CARRIED_BY_AN_EXTREME else 1e-6
    assert_allclose(found, np.mean(derivative(x)), rtol=rtol)


def test_a_limit_that_rounding_blurs():
    x = expit(6 * NORMAL.clip(-3, 3))
    found = slope(exact_model("np.log(100 - 100 * x)", x))
    assert_allclose(found, np.mean(-1 / (1 - x)), rtol=1e-4)


def test_rounding_error_inside_a_term_is_not_called_a_step():
    x = 1e5 * np.random.default_rng(0).standard_t(5, 5000)
    data = pd.DataFrame({"x": x, "y": np.arcsinh(x)})
    found = slope(lava("y ~ np.log(x + np.sqrt(x**2 + 1))", data))
    assert_allclose(found, np.mean(1 / np.hypot(1, x)), rtol=1e-3)


def test_a_power_whose_slope_falls_slowly_to_zero():
    found = slope(exact_model("I(x**1.2)", PAY))
    assert_allclose(found, np.mean(1.2 * PAY**0.2), rtol=1e-6)


@pytest.mark.parametrize("family", [None, "poisson"])
@pytest.mark.parametrize(
    ("redundant", "terms"),
    [
        ("cr(x, df=4)", "cr(x, df=4) - 1"),
        ("x + center(x)", "x"),
        ("(x + poly(x, 2)) * z", "poly(x, 2) * z"),
        ("x + bs(x, df=4)", "bs(x, df=4)"),
    ],
)
def test_collinear_factors_give_the_slope_of_what_they_span(redundant, terms, family):
    data = table(PAY).assign(y=np.exp(np.tanh(PAY / 3000) + NOISE / 3))
    build = partial(lava_glm, family=family) if family else lava
    found, expected = (
        build(f"y ~ {each}", data).fit_average_effects("x", method="unpenalized")
        for each in (redundant, terms)
    )
    assert_allclose(found.params, expected.params, rtol=1e-6)
    assert_allclose(found.bse, expected.bse, rtol=1e-6)


def test_three_values_do_not_identify_the_slope_of_a_cubic():
    model = lava("y ~ x + I(x**2) + I(x**3)", table(np.arange(N) % 3))
    with pytest.raises(ValueError, match="not identified"):
        slope(model)


@pytest.mark.parametrize("sign", [1, -1])
def test_factors_that_need_different_steps_and_their_product(sign):
    x = sign * DECADES
    log = f"np.log({sign} * x)"
    data = table(x).assign(y=2 * x + x * np.log(DECADES) + x * OTHER)
    found = slope(lava(f"y ~ center(x) + x:{log} + center(x):z + z", data))
    assert_allclose(found, np.mean(3 + np.log(DECADES) + OTHER), rtol=1e-6)


def test_a_spline_with_rows_at_and_near_both_ends():
    x = np.where(NORMAL > 0, DECADES**0.3, 1 - DECADES**0.3)
    knots = [x.min()] * 4 + [0.3, 0.6] + [x.max()] * 4
    curve = BSpline(knots, [0, 1, 3, 2, 5, 9], 3)
    model = lava("y ~ bs(x, knots=[0.3, 0.6])", table(x).assign(y=curve(x)))
    assert_allclose(slope(model), curve.derivative()(x).mean(), rtol=1e-5)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize(
    ("term", "x", "derivative"),
    [
        ("x", DECADES, np.ones_like),
        ("center(x)", NEARLY_ZERO, np.ones_like),
        ("np.log(x)", DECADES, np.reciprocal),
    ],
)
def test_the_slope_of_a_mean_and_its_error(family, term, x, derivative):
    exog = np.asarray(patsy.dmatrix(term, {"x": x, "np": np}))
    index = exog[:, 1] + 3 * (term == "np.log(x)")
    rng = np.random.default_rng(1)
    is_logit = family == "binomial"
    y = rng.binomial(1, expit(index)) if is_logit else rng.poisson(np.exp(index))
    peer = (sm.Logit if is_logit else sm.Poisson)(y, exog).fit(disp=0, cov_type="HC0")

    def average(params):
        odds = np.exp(exog @ params)
        of_mean = odds / (1 + odds) ** 2 if is_logit else odds
        return np.mean(of_mean * params[1] * derivative(x))

    gradient = np.array([average(peer.params + 1e-20j * e).imag for e in np.eye(2)])
    variance = 1e40 * gradient @ peer.cov_params() @ gradient * N / (N - 2)
    model = lava_glm(f"y ~ {term}", table(x).assign(y=y), family=family)
    found = model.fit_average_effects(
        "x", method="unpenalized", cov_type="HC1", population=False
    )
    assert_allclose(found.params.x, average(peer.params), rtol=1e-5)
    assert_allclose(found.bse.x**2, variance, rtol=1e-4)


def test_a_logit_on_arrays():
    y = 1 * (UNIFORM[::-1] < expit(3 * DECADES))
    exog = np.column_stack([np.ones(N), DECADES])
    model = LavaGLM(y, exog, family="binomial")
    expected = sm.Logit(y, exog).fit(disp=0).get_margeff().margeff
    found = model.fit_average_effects(1, method="unpenalized")
    assert_allclose(found.params, expected, rtol=1e-6)


@pytest.mark.parametrize("partitions", [0, 3])
@pytest.mark.parametrize(
    ("term", "x"),
    [
        ("np.sqrt(x)", PAY),
        ("np.sqrt(1 - x)", np.minimum(2 * UNIFORM, 1)),
        ("np.sqrt(abs(x))", NORMAL.round()),
        ("I(x * np.log(x.where(x > 0, 1)))", PAY),
        ("I(1 * (x > 0))", NORMAL),
        ("I(x * (x > 3e-15))", 1e-14 * NORMAL),
        ("I(1 * (x > 1e-20))", DECADES),
        ("np.log(x + (x == 0))", PAY),
        ("I(np.exp(x) + 1e-3 * (x > 0))", (3 * NORMAL).round()),
        ("np.round(x, 2)", NORMAL),
    ],
)
def test_steps_and_infinite_slopes_are_refused(term, x, partitions):
    with pytest.raises(ValueError, match="has a step, or an infinite slope"):
        slope(exact_model(term, x, partitions))


def test_only_the_averaged_rows_need_a_slope():
    model = exact_model("np.sqrt(x)", PAY)
    expected = np.mean(0.5 / np.sqrt(PAY[PAY > 0]))
    assert_allclose(slope(model, among="x > 0"), expected, rtol=1e-6)


@pytest.mark.parametrize("partitions", [0, 3])
def test_a_filled_variable_has_no_slope_where_it_is_missing(partitions):
    x = np.where(UNIFORM < 0.2, np.nan, NORMAL)
    model = exact_model("I(x.fillna(0) ** 3)", x, partitions)
    with pytest.raises(
        ValueError, match="x is missing or infinite in some of the averaged"
    ):
        slope(model)
    assert_allclose(slope(model, among="x.notna()"), np.nanmean(3 * x**2), rtol=1e-6)


def test_rows_that_are_not_averaged_have_derivatives_or_nan():
    model = exact_model("np.sqrt(x)", PAY)
    moved, groups, rows = read_rows(
        model._model_data, "x", "x > 2000", None, tracker(False)
    )
    changes = moved.changes(rows.examples.table, np.flatnonzero(PAY > 2000), None)
    rows.plan(CounterfactualPlan(moved, changes, groups))
    (found,) = rows.read.differences(0, -1)
    others = PAY[PAY <= 2000]
    expected = 0.5 / np.sqrt(np.where(others > 0, others, np.nan))
    assert_allclose(found.change[:, 0] / found.step, expected, rtol=1e-6)
