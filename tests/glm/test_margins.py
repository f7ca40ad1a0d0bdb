"""Poisson's start from the margins saves steps, and changes no estimate."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lavareg
from lavareg import LavaWarning
from lavareg._numerics.glm import optimum
from lavareg._numerics.glm.newton import Newton


def flows():
    """Return flows between 12 countries in 4 years. Pairs differ by up to ``exp(16)``."""
    rng = np.random.default_rng(0)
    cells = pd.MultiIndex.from_product([range(12), range(12), range(4)])
    data = cells.to_frame(index=False, name=["origin", "goal", "year"])
    data["pair"] = 12 * data.origin + data.goal
    data["d"] = rng.integers(2, size=len(data))
    data["w"] = rng.uniform(0.5, 2, len(data))
    data["size"] = rng.uniform(1, 5, len(data))
    linear = rng.uniform(-8, 8, 144)[data.pair] + 0.5 * data.d + 0.1 * data.year
    data["y"] = data["size"] * np.exp(linear) * rng.gamma(4, 0.25, len(data))
    return data


def effect_and_steps(formula, data, **arguments):
    model = lavareg.lava_glm(formula, data, family="poisson", **arguments)
    with mock.patch.object(
        Newton, "_step", autospec=True, side_effect=Newton._step
    ) as step:
        results = model.fit_effects("d", cov_type="HC1")
    return [results.params["d"], results.bse["d"]], step.call_count


def start_from_constant(monkeypatch):
    monkeypatch.setattr(optimum, "fit_margins", lambda source, null, start: start)


@pytest.mark.parametrize("effects", ["pair", "origin:year + goal:year + pair"])
@pytest.mark.parametrize("arguments", [{}, {"weights": "w", "exposure": "size"}])
def test_the_margins_save_steps_and_change_no_effect(monkeypatch, effects, arguments):
    formula = f"y ~ d | {effects}"
    found, steps = effect_and_steps(formula, flows(), **arguments)
    start_from_constant(monkeypatch)
    expected, more_steps = effect_and_steps(formula, flows(), **arguments)
    assert_allclose(found, expected, rtol=1e-9)
    assert steps <= 7
    assert more_steps >= 15


def test_the_margins_of_partitions_are_those_of_all_rows():
    dd = pytest.importorskip("dask.dataframe")
    expected, steps = effect_and_steps("y ~ d | pair", flows(), weights="w")
    partitioned = dd.from_pandas(flows(), npartitions=3)
    found, dask_steps = effect_and_steps("y ~ d | pair", partitioned, weights="w")
    assert_allclose(found, expected, rtol=1e-9)
    assert dask_steps == steps


def test_a_penalised_control_keeps_the_start_from_a_constant():
    with mock.patch.object(optimum, "fit_margins") as fit_margins:
        effect_and_steps("y ~ d + w | pair", flows())
    fit_margins.assert_not_called()


def test_fixed_effects_that_separate_end_where_they_do_from_a_constant(monkeypatch):
    data = flows()
    # Origin 0 alone sends anything to goal 0, and it sends nothing elsewhere.
    data = data[(data.origin == 0) | (data.goal != 0)].copy()
    data.loc[(data.origin == 0) & (data.goal != 0), "y"] = 0.0
    with pytest.warns(LavaWarning, match="fixed effects"):
        found = effect_and_steps("y ~ d | origin + goal", data)[0]
    start_from_constant(monkeypatch)
    with pytest.warns(LavaWarning, match="fixed effects"):
        expected = effect_and_steps("y ~ d | origin + goal", data)[0]
    assert found == expected
