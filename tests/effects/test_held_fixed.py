"""Warnings of columns that an average effect holds fixed, though they must change."""

import warnings

import numpy as np
import pandas as pd
import pytest

from lavareg import LavaRegression, LavaWarning, lava, lava_glm
from tests.effects.test_average_effects import plain, study


@pytest.fixture(scope="module")
def data():
    data = study()
    dummies = pd.get_dummies(data.g, dtype=int)
    return data.join(dummies).assign(event=1 * (data.y > 1))


def messages(model, variable, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LavaWarning)
        plain(model, variable, **options)
    return [str(each.message) for each in caught if "held fixed" in str(each.message)]


@pytest.mark.parametrize(
    ("variable", "product", "named"),
    [
        ("t", lambda df: df.t * (df.x - df.x.mean()), "made"),
        ("t", lambda df: (df.t * df.x / df.x.std()).astype("float32"), "made"),
        ("t", lambda df: (1 - df.t) * df.x, "made"),
        ("t", lambda df: df.t * (df.b - df.b.mean()), "made"),
        ("t", lambda df: (df.t - 0.5) * (df.x - 1), "x or made"),
        ("k", lambda df: (df.k - 50) * (df.x - 3) / 1e9, "made"),
        ("g", lambda df: df.c * df.x, "made"),
    ],
)
def test_a_product_with_any_origins_and_units(data, variable, product, named):
    control = "z" if variable == "g" else "b"
    model = lava(
        f"y ~ {variable} + x + {control} + made", data.assign(made=product(data))
    )
    (message,) = messages(model, variable)
    assert message.startswith(f"{named} is a function of {variable}, but is held fixed")


def test_one_product_among_many_columns():
    rng = np.random.default_rng(0)
    exog = rng.normal(size=(900, 400))
    exog[:, 200:] = exog[:, 200:] > 1.5
    exog[:, 0] = 1
    y = rng.normal(size=900)
    assert not messages(LavaRegression(y, exog), 399)
    exog[:, 7] = exog[:, 399] * (exog[:, 150] - 2)
    model = LavaRegression(y, exog)
    (message,) = messages(model, 399)
    assert message.startswith(f"{model.exog_names[7]} is a function")


def test_traits_of_four_groups_are_no_product(data):
    group = data.site % 4
    traits = {name: np.sin(group * at) for at, name in enumerate(["p", "q", "r"], 1)}
    assert not messages(lava("y ~ p + q + r", data.assign(**traits)), "p")


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("dtype", [int, bool])
def test_exclusive_dummies_in_a_nonlinear_model(data, family, dtype):
    model = lava_glm(
        "event ~ b + c + t", data.astype({"b": dtype, "c": dtype}), family=family
    )
    (message,) = messages(model, "b")
    assert message.startswith("b is never 1 together with c")
    assert "use one categorical column" in message
    assert not messages(model, "b", among="c == 0")
    assert not messages(model, "t")


def test_exclusive_dummies_that_are_harmless_or_chance(data):
    assert not messages(lava("y ~ b + c", data), "b")
    few = data[data.b == 0].groupby("event").head(3).index
    rare = data.assign(rare=1 * data.index.isin(few))
    assert not messages(lava_glm("event ~ b + rare", rare, family="binomial"), "b")
