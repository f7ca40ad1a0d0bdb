"""The number of passes that a GLM makes over a Dask table."""

from unittest import mock

import dask
import dask.dataframe as dd
import numpy as np
import pytest

from lavareg import lava_glm
from lavareg._dask import passes
from tests.helpers import outcomes


@pytest.fixture
def data():
    data = outcomes()
    data.loc[data.firm == 3, ["event", "count"]] = 0
    data.loc[4, "t"] = np.nan
    data["answer"] = data.event.map({0: "no", 1: "yes"})
    return data.sort_values("event", ignore_index=True)


@pytest.fixture(autouse=True)
def _in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def test_a_step_is_one_pass(data):
    model = lava_glm("count ~ d + x + z", dd.from_pandas(data, 3), family="poisson")
    with mock.patch.object(passes, "run", wraps=passes.run) as run:
        results = model.fit(lambda1=0.02, lambda2=0.3)
    # The scales, the null model and the starting point take one each.
    assert results.steps < run.call_count <= results.steps + 4
