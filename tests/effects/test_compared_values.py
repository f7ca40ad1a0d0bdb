"""Which values an average effect compares, and which rows make its arms."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from lavareg import lava, lava_glm
from tests.effects.test_average_effects import plain, study


@pytest.fixture(scope="module")
def data():
    data = study()
    return data.assign(arm=np.where(data.t, "active", "sham"), sex=2 - data.t)


@pytest.mark.parametrize("partitions", [0, 2])
@pytest.mark.parametrize(
    ("terms", "variable", "change"),
    [
        ("0 + C(arm, levels=['sham', 'active']) + x", "arm", "sham to active"),
        ("0 + C(arm, Treatment('sham')) + x", "arm", "sham to active"),
        ("C(arm, Sum, levels=['sham', 'active']) + x", "arm", "sham to active"),
        ("0 + C(arm == 'active') + x", "arm", "sham to active"),
        ("I(2.0 * (arm == 'active')) + x", "arm", "sham to active"),
        ("center(1 * (arm != 'sham')) + x", "arm", "sham to active"),
        ("arm.map({'active': 1, 'sham': -1}) + x", "arm", "sham to active"),
        ("I(1 * (sex == 1)) + x", "sex", "2 to 1"),
        ("0 + C(sex, Treatment(reference=2)) + x", "sex", "2 to 1"),
        ("I(1 - t) + x", "t", "0 to 1"),
    ],
)
def test_the_base_is_the_formulas(data, terms, variable, change, partitions):
    table = dd.from_pandas(data, npartitions=partitions) if partitions else data
    found = plain(lava(f"y ~ {terms}", table), variable)
    assert_allclose(found.params, smf.ols("y ~ t + x", data).fit().params.t)
    assert f"from {change}" in " ".join(str(found.summary()).split())


@pytest.mark.parametrize(
    "terms",
    [
        "0 + C(g, Treatment('b'))",
        "0 + C(g, levels=['b', 'c', 'a'])",
        "I(g == 'a') + I(g == 'c')",
        "I(1 * (g == 'a')) + I(g == 'c')",
    ],
)
def test_the_base_of_three_levels(data, terms):
    found = plain(lava(f"y ~ {terms}", data), "g").params
    means = data.groupby("g").y.mean()
    assert found.index.tolist() == ["g[T.a]", "g[T.c]"]
    assert_allclose(found, means[["a", "c"]] - means["b"])


@pytest.mark.parametrize("partitions", [0, 2])
@pytest.mark.parametrize(
    ("term", "recode", "values"),
    [
        ("v.fillna(0)", lambda df: df.t.mask((df.t == 0) & (df.z > 0)), None),
        ("C(v.fillna(1))", lambda df: df.t.mask((df.t == 1) & (df.z > 0)), None),
        ("v.fillna(0)", lambda df: df.t.mask(df.t == 0), (0, 1)),
        ("I(v == 'on')", lambda df: df.g.mask(df.t == 1, "on"), ("a", "on")),
    ],
)
def test_an_arm_has_the_rows_that_the_formula_makes_alike(
    data, term, recode, values, partitions
):
    expected = plain(lava("y ~ t * x + z", data))
    table = data.assign(v=recode(data))
    table = dd.from_pandas(table, npartitions=partitions) if partitions else table
    found = plain(lava(f"y ~ {term} * x + z", table), "v", values=values)
    assert_allclose(found.params, expected.params)
    assert_allclose(found.effective_rows, expected.effective_rows)
    assert_allclose(found.balance(), expected.balance(), atol=1e-10)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ((np.zeros(400), np.ones(400)), "two single values"),
        ([[1], [2]], "two single values"),
        (np.array([[1.0], [2.0]]), "two single values"),
        ({20, 60}, "two different values"),
        ({1: 2, 3: 4}, "two different values"),
        (pd.DataFrame([[1, 2], [3, 4]]), "two different values"),
    ],
)
def test_values_are_two_scalars_in_order(data, values, message):
    with pytest.raises(ValueError, match=f"values must be {message}"):
        plain(lava("y ~ k", data), "k", values=values)


@pytest.mark.parametrize("dtypes", [["float32"], ["Float32"], ["float32", "category"]])
def test_values_find_the_levels_of_32_bit_numbers(data, dtypes):
    dose = data.g.map({"a": 0.1, "b": 0.3, "c": 0.7})
    for dtype in dtypes:
        dose = dose.astype(dtype)
    found = plain(lava("y ~ C(v)", data.assign(v=dose)), "v", values=(0.7, 0.1))
    groups = data.groupby("g").y
    assert_allclose(found.params, groups.mean()["a"] - groups.mean()["c"])
    assert_allclose(found.effective_rows.loc["v"], groups.size()[["a", "c"]])


@pytest.mark.parametrize(
    ("outcome", "variable"),
    [
        ("I(y + (g == 'a t'))", "t"),
        ("y.round(decimals=5)", "decimals"),
        ("abs(y)", "abs"),
    ],
)
def test_an_outcome_that_only_spells_the_variables_name(data, outcome, variable):
    table = data.assign(**{variable: data.t})
    model = lava(f"{outcome} ~ {variable} + x", table)
    expected = smf.ols("v ~ t + x", data.assign(v=model.endog)).fit().params.t
    assert_allclose(plain(model, variable).params, expected)


def test_an_outcome_that_reads_a_quoted_variable(data):
    model = lava("""I(y - Q( "my x" )) ~ Q('my x')""", data.assign(**{"my x": data.x}))
    with pytest.raises(ValueError, match="also makes the outcome"):
        plain(model, "my x")


def test_an_offset_is_matched_by_its_values(data):
    table = data.assign(exposure=data.x)
    options = {"family": "poisson", "exposure": data["pop"].to_numpy()}
    found = plain(lava_glm("k ~ exposure", table, **options), "exposure")
    expected = smf.poisson("k ~ x", data, exposure=data["pop"]).fit(disp=0)
    assert_allclose(found.params, expected.params.x * data.k.mean(), rtol=1e-6)
    with pytest.raises(ValueError, match="pop also makes the exposure"):
        plain(lava_glm("k ~ pop", data, **options), "pop")


def test_weights_on_dask_that_only_keep_the_variables_name(data):
    table = dd.from_pandas(data, npartitions=2)
    expected = smf.wls("y ~ t + x", data, weights=1 + data.t).fit().params.t
    assert_allclose(
        plain(lava("y ~ t + x", table, weights=1 + table.t)).params, expected
    )
    with pytest.raises(ValueError, match="also makes the weights"):
        plain(lava("y ~ k", table, weights=table.k), "k")
