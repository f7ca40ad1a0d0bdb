"""The ``cov_type`` that results report is one that the fit accepts."""

from functools import partial

import pytest

from lavareg import lava, lava_iv
from tests.helpers import cases


@pytest.mark.filterwarnings("ignore:HAC errors are not clustered")
@pytest.mark.parametrize("groups", [None, "shift"])
@pytest.mark.parametrize("method", ["lava", "double-selection"])
def test_the_reported_cov_type_can_be_passed_back(groups, method):
    data = cases()
    one, many = (
        lava_iv(f"y ~ x | d ~ {z}", data, groups=groups) for z in ("s", "s + z")
    )
    effects = partial(lava("y ~ d + x", data, groups=groups).fit_effects, "d")
    asked = [(many.fit, {})] + [
        (call, options)
        for call in (one.fit, effects)
        for options in ({}, {"cov_type": "HC1"}, {"cov_type": "HAC", "time": "k"})
    ]
    for call, options in asked:
        first = call(method=method, **options)
        again = call(method=method, **options | {"cov_type": first.cov_type})
        assert again.cov_type == first.cov_type
        assert again.bse.equals(first.bse)
