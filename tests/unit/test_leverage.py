"""The correction that stands in for costly leverages of fixed effects."""

import pytest

from lavareg import lava
from lavareg._numerics.rows import fixed_effects
from tests.helpers import panel


@pytest.fixture
def data():
    return panel()


def test_costly_leverage_is_replaced_by_a_correction(data, monkeypatch):
    formula = "y ~ d + x + z | firm + year"
    exact = lava(formula, data, groups="state").fit_effects("d")
    monkeypatch.setattr(fixed_effects, "_MOST_DUMMY_CELLS", -1)
    corrected = lava(formula, data, groups="state").fit_effects("d")
    assert corrected.params["d"] == exact.params["d"]
    assert corrected.bse["d"] == pytest.approx(exact.bse["d"], rel=0.08)
    assert "degrees-of-freedom correction" in corrected.summary().extra_txt
