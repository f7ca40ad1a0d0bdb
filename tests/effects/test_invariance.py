"""How the same data are written down does not move an effect, in any model or by any method.

Warnings are errors here, so none of these ordinary analyses may get a false one.
"""

from typing import NamedTuple

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_less

from lavareg import lava, lava_glm, lava_iv
from lavareg._numerics.effects.estimation import EFFECT_METHODS

pytestmark = [
    pytest.mark.filterwarnings("error"),
    # This one is true of some draws, and the repair must not depend on the coding either.
    pytest.mark.filterwarnings("ignore:The two-way covariance was not positive"),
]
OUTCOMES = {"linear": "y", "binomial": "event", "poisson": "count", "iv": "y"}
ESTIMANDS = {
    "coefficient": None,
    "average": {},
    "on the treated": {"among": "offer == 1"},
    "by subgroup": {"by": "g"},
    "slope": {},
}
COVARIANCES = {
    "default": (None, {}),
    "HC1": (None, {"cov_type": "HC1"}),
    "CRV1": ("firm", {"cov_type": "CRV1"}),
    "CRV3": ("firm", {"cov_type": "CRV3"}),
    "two-way": (["firm", "period"], {}),
    "HAC": (None, {"cov_type": "HAC", "time": "period"}),
}
TABLES = {
    "pandas": lambda df: df,
    "polars": pl.from_pandas,
    "Arrow": lambda df: pa.Table.from_pandas(df, preserve_index=False),
    "dict": lambda df: {name: df[name].to_numpy() for name in df},
    "Dask": lambda df: dd.from_pandas(df, npartitions=2, sort=False),
}
CONTROLS = ["x", "w", "g", "born", "I(born**2)", "size", "lag"]
CASES = [
    (model, estimand, method)
    for model in OUTCOMES
    for estimand in ESTIMANDS
    for method in EFFECT_METHODS
    if not (method == "bias-aware" and model in ("binomial", "poisson"))
    and (model, estimand) != ("iv", "slope")
]


def survey(seed, n=1200):
    """An offer and its take-up, with a calendar year and a level beside its lag as controls."""
    rng = np.random.default_rng(seed)
    df = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "w"])
    df["firm"], df["period"] = np.divmod(np.arange(n), 40)
    df["g"], df["born"] = rng.choice(["a", "b", "c"], n), rng.integers(1940, 1981, n)
    growth, u = rng.normal(size=(2, n))
    df["lag"] = rng.normal(10, 1.5, n)
    df["size"] = df.lag + growth / 50
    confounder = (((df.born - 1960) / 12) ** 2 - 1 + growth + df.x) / 4
    df["offer"] = 1 * (rng.logistic(size=n) < confounder)
    df["took"] = df.offer * (u > -1)
    index = df.took * (0.5 + df.x / 5) + confounder + (df.g == "b") / 3
    df["y"] = index + u / 2 + rng.normal(size=n)
    df["event"] = 1 * (rng.logistic(size=n) < index)
    return df.assign(count=rng.poisson(np.exp(index / 2)))


class Analysis(NamedTuple):
    model: str
    estimand: str
    method: str
    covariance: str

    def run(self, table, controls=CONTROLS, base="a"):
        """Return the estimates, their errors and their intervals' ends, one row for each."""
        groups, options = COVARIANCES[self.covariance]
        factor = f"C(g, Treatment('{base}'))"
        terms = [factor if each == "g" else each for each in controls]
        variable = "w" if self.estimand == "slope" else "offer"
        own = [variable]
        if self.estimand != "coefficient":
            own += [f"{variable}:{each}" for each in terms if each in ("x", factor)]
        outcome, options = OUTCOMES[self.model], options | {"method": self.method}
        if self.model == "iv":
            formula = f"y ~ {' + '.join(terms)} | took ~ {' + '.join(own)}"
            built = lava_iv(formula, table, groups=groups)
        else:
            formula = f"{outcome} ~ {' + '.join([*terms, 'offer', *own])}"
            family = {} if self.model == "linear" else {"family": self.model}
            built = (lava_glm if family else lava)(
                formula, table, groups=groups, **family
            )
        if self.estimand != "coefficient":
            found = built.fit_average_effects(
                variable, **ESTIMANDS[self.estimand], **options
            )
        elif self.model == "iv":
            found = built.fit(**options)
        else:
            found = built.fit_effects(variable, **options)
        return np.column_stack([found.params, found.bse, found.conf_int()])

    @property
    def runs_on_dask(self):
        is_offered = self.model == "linear" or (
            self.model != "iv" and self.estimand == "coefficient"
        )
        return is_offered and self.covariance not in ("two-way", "HAC")


@pytest.mark.parametrize(("model", "estimand", "method"), CASES)
@settings(max_examples=3)
@given(st.data())
def test_the_coding_of_the_data_does_not_move_an_effect(model, estimand, method, data):
    # Hypothesis starts from its simplest draw, so each case gets a stream of its own from it.
    seed = data.draw(st.integers(0, 2**16))
    rng = np.random.default_rng([seed, CASES.index((model, estimand, method))])
    analysis = Analysis(model, estimand, method, rng.choice(list(COVARIANCES)))
    df = survey(rng.integers(2**32))
    expected = analysis.run(df)

    units = 10 ** rng.uniform(-4, 4, 4)
    recoded = df.sample(frac=1, random_state=rng)[rng.permutation(df.columns)]
    recoded[["x", "born", "lag", "y"]] *= units
    kinds = [kind for kind in TABLES if kind != "Dask" or analysis.runs_on_dask]
    table = TABLES[rng.choice(kinds)](recoded)
    # A seed's draws go to the formula's terms in turn, so another order is another seed.
    is_seeded = EFFECT_METHODS[method].is_random
    found = analysis.run(
        table, CONTROLS if is_seeded else rng.permutation(CONTROLS).tolist()
    )
    unit = units[-1] if OUTCOMES[model] == "y" else 1.0
    assert_allclose(found / unit, expected, rtol=0, atol=1e-5 * expected[:, 1].min())

    if method in ("unpenalized", "bias-aware"):
        shifted = df.assign(
            born=df.born - rng.choice([1900, 1960]), x=df.x + rng.normal(0, 100)
        )
        found = analysis.run(shifted, base=rng.choice(["b", "c"]))
        in_errors = np.abs(found - expected) / expected[:, [1]]
        assert_array_less(in_errors, 1e-5 if method == "unpenalized" else 1.0)
