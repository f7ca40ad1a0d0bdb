"""A dot in ``unpenalized`` stands for every column."""

from numpy.testing import assert_allclose

import lavareg
from lavareg import lava
from tests.helpers import outcomes


def test_a_dot_leaves_every_column_unpenalised():
    data = outcomes()
    found = lava("count ~ d + x * g", data, unpenalized=".").fit().params
    assert_allclose(
        found, lava("count ~ d + x * g", data).fit(lambda1=0).params, atol=1e-10
    )


def test_a_column_that_is_named_by_a_dot_is_still_that_column():
    data = outcomes()
    exog = data[["d", "x"]].rename(columns={"x": "."})
    status = (
        lavareg.LavaRegression(data["count"], exog, unpenalized=".")
        .fit()
        .summary_frame()
        .status
    )
    assert status["."] == "unpenalized" != status["d"]
