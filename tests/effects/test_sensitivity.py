"""Sensitivity to an omitted confounder, against regressions that include one."""

import pickle

import dask.dataframe as dd
import numpy as np
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from lavareg import LavaWarning, lava
from tests.helpers import panel

CONTROLS = "x + z + w + g"


def partial_r2(data, outcome, added, given):
    small, large = (
        smf.wls(f"{outcome} ~ {f}", data, weights=data["pop"]).fit()
        for f in (given, f"{given} + {added}")
    )
    return 1 - large.ssr / small.ssr


@pytest.fixture(scope="module")
def data():
    return panel()


@pytest.fixture(scope="module")
def effect(data):
    model = lava(f"y ~ d + {CONTROLS} | year", data, weights="pop")
    return model.fit_effects("d", method="unpenalized")


def test_a_confounder_of_the_robustness_value_removes_the_effect(data, effect):
    value, given = effect.sensitivity().robustness_value, f"{CONTROLS} + C(year)"
    targets = ("d", given), ("y", f"d + {given}"), ("k", f"y + d + {given}")
    v, e, noise = (
        smf.wls(f"{a} ~ {b}", data, weights=data["pop"]).fit().resid for a, b in targets
    )
    v, e, noise = (each / np.sqrt(data["pop"] @ each**2) for each in (v, e, noise))
    rest = np.sqrt(value) * e + np.sqrt(1 - value) * noise
    data = data.assign(u=np.sqrt(value) * v + np.sqrt(1 - value) * rest)
    assert_allclose(partial_r2(data, "d", "u", given), value)
    assert_allclose(partial_r2(data, "y", "u", f"d + {given}"), value)
    fit = smf.wls(f"y ~ d + u + {given}", data, weights=data["pop"]).fit()
    assert_allclose(fit.params.d, 0, atol=1e-10)


@pytest.mark.parametrize("benchmark", ["z", "g", ["z", "w"]])
def test_benchmarks_follow_cinelli_and_hazlett(data, effect, benchmark):
    names = np.atleast_1d(benchmark).tolist()
    given = " + ".join(["C(year)", *(c for c in "xzwg" if c not in names)])
    r2_d = partial_r2(data, "d", " + ".join(names), given)
    r2_y = partial_r2(data, "y", " + ".join(names), f"d + {given}")
    row = effect.sensitivity(benchmark=benchmark, multiples=2).summary_frame().loc[2]
    with_benchmark = 2 * r2_d**2 / ((1 - 2 * r2_d) * (1 - r2_d))
    eta = (np.sqrt(2) + np.sqrt(with_benchmark)) / np.sqrt(1 - with_benchmark)
    assert_allclose(row.iloc[:2], [2 * r2_d / (1 - r2_d), eta**2 * r2_y / (1 - r2_y)])
    ols = smf.wls(f"y ~ d + {CONTROLS} + C(year)", data, weights=data["pop"]).fit()
    factor = row.r2_outcome * row.r2_treatment / (1 - row.r2_treatment)
    bias = ols.bse.d * np.sqrt(ols.df_resid * factor)
    assert_allclose(
        row.iloc[2:], np.array([effect.params.d, *effect.conf_int().loc["d"]]) - bias
    )


def test_the_sign_of_the_effect_does_not_matter(data, effect):
    model = lava(f"I(-y) ~ d + {CONTROLS} | year", data, weights="pop")
    flipped = model.fit_effects("d", method="unpenalized").sensitivity(benchmark="z")
    plain = effect.sensitivity(benchmark="z")
    assert 0 < plain.robustness_value_ci < plain.robustness_value
    assert_allclose(flipped.robustness_value_ci, plain.robustness_value_ci)
    assert_allclose(flipped.summary_frame().ci_upper, -plain.summary_frame().ci_lower)


@pytest.mark.parametrize(
    "method", ["bias-aware", "adaptive", "lava", "double-selection"]
)
def test_penalised_methods_agree_with_least_squares_on_many_rows(method):
    model = lava("y ~ d + (x + z + w + g)**2", panel(firms=400))
    found, expected = (
        model.fit_effects("d", method=each).sensitivity(benchmark="z")
        for each in (method, "unpenalized")
    )
    assert_allclose(found.robustness_value, expected.robustness_value, rtol=0.03)
    assert_allclose(found.summary_frame(), expected.summary_frame(), rtol=0.03)
    assert "also enters through interactions" in str(found.summary())


def test_a_benchmark_with_its_interactions_has_the_partial_r2_of_all_its_columns():
    df = panel()
    effect = lava("y ~ d + (x + z + g)**2", df).fit_effects("d", method="unpenalized")
    found = effect.sensitivity(benchmark="z", multiples=1, interactions=True)
    full, short = (
        smf.ols(f"d ~ {c}", df).fit().ssr for c in ("(x + z + g)**2", "x * g")
    )
    r2 = 1 - full / short
    assert_allclose(found.summary_frame().r2_treatment, r2 / (1 - r2))
    listed = effect.sensitivity(benchmark=["z", "x:z", "z:g"], multiples=1)
    assert_allclose(found.summary_frame(), listed.summary_frame())
    assert "1x z and its interactions" in str(found.summary())
    assert "also enters" not in str(found.summary())
    with pytest.raises(ValueError, match="interactions has no effect without"):
        effect.sensitivity(interactions=True)


def test_a_benchmark_s_interactions_never_include_the_target():
    effect = lava("y ~ d * z + x * z", panel()).fit_effects("d:z", method="unpenalized")
    found = effect.sensitivity(benchmark="z", multiples=0.1, interactions=True)
    listed = effect.sensitivity(benchmark=["z", "x:z"], multiples=0.1)
    assert_allclose(found.summary_frame(), listed.summary_frame())


def test_an_impossible_multiple_is_nan_with_a_warning(effect):
    with pytest.warns(LavaWarning, match="No confounder can be over"):
        found = effect.sensitivity(benchmark="x", multiples=[0.1, 100])
    assert found.summary_frame().coef.isna().tolist() == [False, True]
    (ax,) = found.plot(Figure().subplots()).axes
    assert sum(text.get_text().startswith("0.1x x") for text in ax.texts) == 1
    assert str(pickle.loads(pickle.dumps(found)).summary()) == str(found.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "target must name one of the estimates"),
        ({"target": "w"}, "target must name one of the estimates"),
        ({"target": "d", "benchmark": "d"}, "neither the target"),
        ({"target": "d", "benchmark": "copy"}, "collinear with the other controls"),
        ({"target": "d", "benchmark": "w", "multiples": [1, 0]}, "positive numbers"),
        ({"target": "d", "multiples": 5}, "no effect without a benchmark"),
    ],
)
def test_bad_arguments(data, options, message):
    found = lava("y ~ d + x + w + z + copy", data.assign(copy=data.z)).fit_effects(
        ["d", "x"]
    )
    with pytest.raises(ValueError, match=message):
        found.sensitivity(**options)


@pytest.mark.filterwarnings("ignore:One row, or very few")
def test_a_benchmark_that_explains_too_much(effect, data):
    with pytest.warns(LavaWarning, match="r2_outcome stops at 1"):
        found = effect.sensitivity(benchmark="g", multiples=30)
    assert found.summary_frame().r2_outcome.item() == 1
    few = lava("y ~ d + (x + z + w + g)**2", data[:12]).fit_effects(
        "d", method="bias-aware"
    )
    with pytest.raises(ValueError, match="explains all that is left"):
        few.sensitivity(benchmark="(x + z + w + g)**2")


def test_a_benchmark_with_its_interactions_includes_its_transforms():
    model = lava("y ~ d + x + z + I(z**2) + x:I(z**2)", panel())
    effect = model.fit_effects("d", method="unpenalized")
    whole = effect.sensitivity(benchmark=["z", "I(z**2)", "x:I(z**2)"], multiples=1)
    found = effect.sensitivity(benchmark="z", multiples=1, interactions=True)
    assert_allclose(found.summary_frame(), whole.summary_frame())
    assert "or transforms" in str(effect.sensitivity(benchmark="z").summary())


def test_dummies_that_stand_in_for_the_intercept_are_no_benchmark():
    effect = lava("y ~ d + x + g - 1", panel()).fit_effects("d", method="unpenalized")
    with pytest.raises(ValueError, match="stands in for the intercept"):
        effect.sensitivity(benchmark="g")
    assert len(effect.sensitivity(benchmark="x", multiples=0.1).summary_frame()) == 1


def benchmark_row(terms, table, benchmark, **options):
    effect = lava(f"y ~ t + {terms}", table).fit_average_effects(
        "t", method="unpenalized"
    )
    found = effect.sensitivity(benchmark=benchmark, multiples=0.1, **options)
    return found.summary_frame()


@pytest.fixture(scope="module")
def treated(data):
    return data.assign(t=1 * (data.d > 0), born=1980 + data.k % 8)


@pytest.mark.parametrize("partitions", [0, 3])
@pytest.mark.parametrize(
    ("benchmark", "product"),
    [
        ("z", "I(z * t)"),
        ("z", "I((1 - t) * z)"),
        ("z", "t:standardize(z)"),
        ("g", "t:C(g)"),
    ],
)
def test_a_product_with_the_treatment_counts_in_any_spelling(
    treated, benchmark, product, partitions
):
    table = dd.from_pandas(treated, npartitions=partitions) if partitions else treated
    found = benchmark_row(f"z + g + {product}", table, benchmark)
    expected = benchmark_row(
        f"z + g + t:{benchmark}", treated, benchmark, interactions=True
    )
    assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["z", "born"])
def test_the_product_of_a_square_that_is_held_fixed_does_not_count(treated, name):
    terms = f"{name} + I({name}**2) + I(t * {name}) + I(t * {name}**2)"
    found = benchmark_row(terms, treated, name)
    assert_allclose(found, benchmark_row(terms, treated, [name, f"I(t * {name})"]))
    whole = benchmark_row(terms, treated, name, interactions=True)
    assert not np.allclose(found, whole)


@pytest.mark.parametrize("value", ["False", 1, None])
def test_interactions_is_true_or_false(effect, value):
    with pytest.raises(TypeError, match="interactions must be True or False"):
        effect.sensitivity(benchmark="z", interactions=value)
