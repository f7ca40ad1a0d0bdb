"""The average under each estimator of prediction error."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lavareg import lava
from lavareg._numerics.tuning import prediction_error
from tests.helpers import assert_same_fit, panel


@pytest.mark.parametrize("groups", [None, "state"])
def test_tall_data_estimates_errors_from_sufficient_statistics_much_alike(
    groups, monkeypatch
):
    data = panel(firms=100)
    model = lava("y ~ d + (x + z + g)**2", data, groups=groups, weights="pop")
    by_rows = model.fit("average")
    monkeypatch.setattr(prediction_error, "_MANY_ROWS", 0)
    by_factors = model.fit("average")
    assert not np.array_equal(by_factors.tuning.criterion, by_rows.tuning.criterion)
    assert_allclose(by_factors.tuning.criterion, by_rows.tuning.criterion, rtol=0.04)
    assert (by_factors.fittedvalues - by_rows.fittedvalues).std() < 0.03 * by_rows.sigma


@pytest.mark.parametrize("method", ["average", "reml"])
@pytest.mark.parametrize(
    ("side", "many"),
    [
        ({}, False),
        ({"absorb": "firm", "weights": "pop", "all_levels": True}, True),
        ({"absorb": "firm", "groups": "state", "penalty_factor": {"z": 3}}, False),
        ({"absorb": "year", "groups": "state", "unpenalized": "d"}, True),
    ],
)
@pytest.mark.filterwarnings("ignore:The intervals of")
def test_dask_gives_the_same(side, many, method, monkeypatch):
    monkeypatch.setattr(prediction_error, "_MANY_ROWS", 0 if many else 2000)
    monkeypatch.setattr(prediction_error, "_ROWS_A_PARAMETER", 1)
    data = panel().sample(frac=1, random_state=0).reset_index(drop=True)
    new = data.assign(x=2.5 * data.x, firm=data.firm + 1, g=data.g.replace("a", "new"))
    table, unknown = (dd.from_pandas(each, npartitions=3) for each in (data, new))
    found, expected = (
        lava("y ~ d + x * (z + g)", t, **side).fit(method) for t in (table, data)
    )
    assert_same_fit(
        found, expected, 1e-7, ["params", "inclusion", "df", "loo_error", "tuning"]
    )
    assert_allclose(
        found.loo_resid.compute().sort_index(), expected.loo_resid, atol=1e-7
    )
    options = {"unseen": "mean", "bounded": True}
    pd.testing.assert_frame_equal(
        found.get_prediction(unknown, **options).summary_frame().compute(),
        expected.get_prediction(new, **options).summary_frame(),
        check_index_type=False,
    )
