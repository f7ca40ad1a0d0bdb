"""Logit and Poisson fits on Dask equal those in memory."""

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose

from lavareg import lava_glm
from tests.helpers import outcomes

GRID = {"lambda1": [0.02], "lambda2": [np.inf, 0.3]}


@pytest.fixture(autouse=True)
def _in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def data():
    data = outcomes()
    data.loc[data.firm == 3, ["event", "count"]] = 0
    data.loc[4, "t"] = np.nan
    data["answer"] = data.event.map({0: "no", 1: "yes"})
    return data.sort_values("event", ignore_index=True)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("answer ~ d + x * z + g", {"family": "binomial", "offset": "t"}),
        ("I(event > 0) ~ d + x + z | firm", {"family": "binomial", "weights": "pop"}),
        (
            "count ~ d + x + z | firm",
            {"family": "poisson", "exposure": "t", "groups": "state"},
        ),
    ],
)
def test_the_same_as_in_memory(data, formula, options):
    table = dd.from_pandas(data, 3)
    here, there = (lava_glm(formula, each, **options) for each in (data, table))
    ours, theirs = here.fit(), there.fit()
    assert str(ours.summary()) == str(theirs.summary())
    assert_allclose(theirs.params, ours.params, atol=1e-8)
    assert_allclose(theirs.resid.compute(), ours.resid, atol=1e-7)
    assert_allclose(theirs.predict(table).compute(), ours.predict(data), 1e-7)
    assert_allclose(
        *(m.fit_effects("d").summary_frame() for m in (here, there)), 1e-6, 1e-9
    )


def test_cross_validation_is_the_same(data):
    data["fold"] = data.index % 2
    here, there = (
        lava_glm("count ~ d + x | firm", each, family="poisson").fit(
            "cv", cv=each["fold"], **GRID
        )
        for each in (data, dd.from_pandas(data, 2))
    )
    assert_allclose(there.tuning, here.tuning, 1e-6)


def test_wrong_outcomes_are_refused(data):
    table = dd.from_pandas(data, 3)
    for outcome, message in ("g", "needs two values"), ("count", "must be 0 or 1"):
        with pytest.raises(ValueError, match=message):
            lava_glm(f"{outcome} ~ x", table, family="binomial")
