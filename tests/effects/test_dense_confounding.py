"""The warning that the default method and the adaptive one disagree."""

import numpy as np
import pytest

import lavareg
from lavareg import LavaWarning


@pytest.mark.parametrize("seed", range(3))
def test_the_default_method_warns_under_strong_dense_confounding(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(150, 250)) + rng.normal(size=(150, 3)) @ rng.normal(
        size=(3, 250)
    )
    signal = x @ np.full(250, 0.27)
    d = signal + rng.normal(size=150)
    y = d + signal + rng.normal(size=150)
    model = lavareg.LavaRegression(y, np.column_stack([np.ones(150), d, x]))
    with pytest.warns(LavaWarning, match="and the adaptive one disagree about x1"):
        default = model.fit_effects(1)
    low, high = model.fit_effects(1, method="adaptive").conf_int()[0]
    assert np.abs([low, high] - default.params).max() > 1.5 * 1.96 * default.bse[0]
