"""Messages, summaries and tables say what is so, and name the cause."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lavareg import LavaRegression, LavaWarning, compare, lava, lava_glm, lava_iv

PLAIN = {"method": "unpenalized"}


@pytest.fixture
def data():
    rng, n = np.random.default_rng(0), 500
    df = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "w"])
    df["g"], df["z"] = rng.choice(list("abcd"), n), rng.integers(2, size=n)
    df["d"] = df.z * (rng.normal(size=n) < 1 + (df.g == "a"))
    df["pop"] = rng.uniform(1, 3, n)
    return df.assign(y=df.d + df.x + rng.normal(size=n))


def words(report):
    return " ".join(str(report).split())


def rows(table):
    return {row[0]: row[1:] for row in table.tables[0].data if row[0]}


@pytest.mark.parametrize("method", ["unpenalized", "lava"])
def test_what_makes_a_target_collinear_is_named(data, method):
    model = lava("y ~ total + x + g + w", data.eval("total = 2 * x + w"))
    with pytest.raises(
        ValueError, match="total is not identified: it is a combination of x, w\\. "
    ):
        model.fit_effects("total", method=method)


@pytest.mark.parametrize("method", ["unpenalized", "adaptive"])
@pytest.mark.parametrize("arm", [0, 1])
def test_the_empty_cell_of_an_average_is_named(data, method, arm):
    data.loc[data.g == "c", "d"] = arm
    with pytest.raises(
        ValueError, match=r"depends on the coefficient of d:g\[T.c\], which"
    ):
        lava("y ~ d * (x + g)", data).fit_average_effects("d", method=method)


def test_a_discontinuity_is_not_told_of_its_interactions(data):
    data = data.eval("r = w + 0.5").eval("above = 1 * (r >= 0)")
    lava("y ~ above * (r + I(r**2))", data).fit_effects("above", **PLAIN)
    with pytest.warns(LavaWarning, match=r"d also enters .*fit_average_effects\(\)\.$"):
        lava("y ~ d * r", data).fit_effects("d", **PLAIN)


def test_an_average_s_summary_counts_only_the_design_s_columns(data):
    found = lava("y ~ d * (x + g)", data).fit_average_effects("d", by="g")
    assert "Columns: 10 " in words(found.summary(details=True))


@pytest.mark.parametrize("weights", [None, "pop"])
def test_balance_has_the_base_level(data, weights):
    tables = [
        lava(f"y ~ d * (x + C(g, Treatment('{base}')))", data, weights=weights)
        .fit_average_effects("d", **PLAIN)
        .balance()
        .rename(index=lambda name: name[-2:].strip("]"))
        for base in "ac"
    ]
    assert tables[0].index.tolist() == [*"abcd", "x"]
    assert_allclose(tables[0], tables[1].loc[tables[0].index], atol=1e-10)


@pytest.mark.parametrize(
    ("variable", "by", "name", "at"),
    [
        ("g", None, "g", [0, 1, 2]),
        ("d", "g", "d", [0, 1, 2, 3]),
        ("d", "g", "g:d", [0, 1, 2, 3]),
        ("g", "d", "g[T.c]", [2, 3]),
        ("g", "d", "g:d[1]", [1, 3, 5]),
    ],
)
def test_a_hypothesis_may_name_a_group_of_averages(data, variable, by, name, at):
    found = lava("y ~ d * g + x", data).fit_average_effects(variable, by=by, **PLAIN)
    expected = found.wald_test(np.eye(len(found.params))[at])
    assert found.wald_test(name).pvalue == expected.pvalue
    with pytest.raises(
        ValueError, match="names 'x', but only the estimates can be tested"
    ):
        found.t_test("x")


def test_contrasts_with_different_bases_get_rows_of_their_own(data):
    models = {
        "all": lava("y ~ g + x", data),
        "some": lava("y ~ g + x", data.query("g != 'a'")),
    }
    for fit in (
        lambda model: model.fit_effects("g", **PLAIN),
        lambda model: model.fit_average_effects("g"),
        lambda model: model.fit(),
    ):
        found = rows(compare({name: fit(model) for name, model in models.items()}))
        assert "g[T.c]" not in found
        assert [bool(cell) for cell in found["g[T.c] (base a)"]] == [True, False]
        assert [bool(cell) for cell in found["g[T.c] (base b)"]] == [False, True]


def test_labels_do_not_hide_different_bases_and_equal_bases_share_a_row(data):
    results = {
        term: lava(f"y ~ {term} + x", data).fit_effects("g", **PLAIN)
        for term in ("g", "C(g)", "C(g, Treatment('b'))")
    }
    found = rows(compare(results, labels={"g": "Group"}))
    assert [bool(cell) for cell in found["Group = c (base a)"]] == [True, True, False]
    assert all(found["Group = c (base b)"][2:])


@pytest.fixture
def rebased(data):
    return data.assign(g=pd.Categorical(data.g, list("bacd")))


def test_a_level_that_one_column_alone_has_names_its_base_too(data, rebased):
    results = {
        name: lava("y ~ g + x", df).fit_effects("g", **PLAIN)
        for name, df in {"a": data, "b": rebased}.items()
    }
    found = rows(compare(results))
    assert [bool(cell) for cell in found["g[T.b] (base a)"]] == [True, False]
    assert [bool(cell) for cell in found["g[T.a] (base b)"]] == [False, True]


def test_a_main_effect_names_the_base_at_which_it_holds(data, rebased):
    models = {
        "a": lava("y ~ g * x + w", data),
        "b": lava("y ~ g * x + w", rebased),
        "c": lava("y ~ C(g, Treatment('b')) * x + w", data),
        "sum": lava("y ~ C(g, Sum) * x + w", data),
    }
    with pytest.warns(LavaWarning, match="x also enters through"):
        effects = {k: m.fit_effects(["x", "w"], **PLAIN) for k, m in models.items()}
    fits = {name: model.fit() for name, model in models.items()}
    for results in effects, fits:
        found = rows(compare(results, labels={"g": "G"}, max_terms=None))
        filled = {name: [bool(cell) for cell in row] for name, row in found.items()}
        assert filled["x (at G = a)"] == [True, False, False, False]
        assert filled["x (at G = b)"] == [False, True, True, False]
        assert filled["x (over G = a, b, c, d)"] == [False, False, False, True]
        assert all(filled["w"])
    assert "Intercept (at G = a)" in found
    assert all(rows(compare({k: effects[k] for k in "bc"}))["x"])


def test_changes_between_different_values_get_rows_of_their_own(data):
    model = lava("y ~ x + I(x**2)", data)
    table = compare(
        {to: model.fit_average_effects("x", values=(0, to)) for to in (1, 2.0)}
    )
    assert {"x (0 to 1)", "x (0 to 2)"} < set(rows(table))


def test_an_average_beside_results_from_arrays(data):
    arrays = LavaRegression(data.y.to_numpy(), data[["d", "x"]].to_numpy()).fit_effects(
        0
    )
    average = lava("y ~ t * x", data.assign(t=data.d > 0)).fit_average_effects("t")
    assert {"x1", "t"} < set(rows(compare({"a": arrays, "b": average})))


def test_labels_reach_the_sentence_on_the_estimand(data):
    data = data.rename(columns={"z": "of"})
    late = lava_iv("y ~ g | d ~ of + of:g", data).fit_average_effects("of", by="g")
    labels = {"y": "Wage", "d": "Training", "of": "Offer", "g": "Site"}
    assert (
        "local average effect of Training: the average effect of changing Offer from 0 to 1 on "
        "Wage, divided by that on Training, over all 500 rows used, within each level of Site."
    ) in words(compare({"a": late}, labels=labels))


def test_tables_name_the_event_of_a_text_outcome(data):
    data["status"] = np.where(data.y > 0, "ill", "well")
    model = lava_glm("status ~ x", data, family="binomial")
    assert "The outcome is status = well." in words(
        compare({"a": model.fit_effects("x")})
    )
    assert rows(compare({"a": model.fit()}))["Dep. Variable"] == ["status = well"]


@pytest.mark.parametrize("scale", [1e-4, 1, 1e7])
def test_the_outcome_s_mean_has_its_own_digits(data, scale):
    effects = lava("d ~ u", data.assign(u=data.x * scale)).fit_effects("u")
    (shown,) = rows(compare({"a": effects}))["Mean of the outcome"]
    assert abs(float(shown) - data.d.mean()) < 5e-4
    assert len(shown) <= 9


def test_full_compliance_has_an_infinite_first_stage_f(data):
    found = lava_iv("y ~ x | d ~ z + z:x", data.assign(d=data.z)).fit_average_effects(
        "z"
    )
    assert found.first_stage_f == np.inf
    assert not re.search(
        r"\d{10}",
        str(found.summary(details=True)) + str(compare({"a": found}, details=True)),
    )


@pytest.mark.parametrize(
    "method", ["lava", "bias-aware", "double-selection", "2sls", "liml"]
)
@pytest.mark.parametrize("instruments", ["z", "z + z:x"])
def test_an_exact_iv_fit_says_so(data, method, instruments):
    model = lava_iv(f"y ~ x + w | d ~ {instruments}", data.eval("y = 2 * d + x"))
    fit = partial(model.fit, method)
    if method == "bias-aware" and instruments != "z":
        fit = partial(model.fit_average_effects, "z")
    with pytest.warns(LavaWarning, match="the columns fit it exactly"):
        fit()


def wide(seed):
    rng, n = np.random.default_rng(seed), 200
    df = pd.DataFrame(rng.normal(size=(n, 210))).add_prefix("x")
    z, u = rng.integers(2, size=n), rng.normal(size=n)
    d = z * (u > -0.5)
    y = 5 * d + df.x0 + u / 3 + rng.normal(size=n) / 2
    return " + ".join(df), df.assign(z=z, d=d, y=y, count=rng.poisson(np.exp(2 + d)))


@pytest.mark.filterwarnings("ignore::lavareg.LavaWarning")
@pytest.mark.parametrize("kind", ["local average", "Poisson"])
def test_the_default_is_compared_with_the_adaptive_estimate_of_the_same_estimand(kind):
    controls, df = wide(0)
    model, variable = lava_iv(f"y ~ {controls} | d ~ z", df), "z"
    if kind == "Poisson":
        model, variable = lava_glm(f"count ~ d + {controls}", df, family="poisson"), "d"
    found, adaptive = (
        model.fit_average_effects(variable, method=m) for m in ("lava", "adaptive")
    )
    assert_allclose(
        found._record.controls[0].adaptive_estimate, adaptive.params["d"], 1e-8
    )
