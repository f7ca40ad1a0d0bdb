"""A new covariance takes one class and one entry in a table."""

import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from lavareg import lava
from lavareg._numerics.effects.covariance_types import COVARIANCE_TYPES, CovarianceType
from tests.helpers import panel


class White(CovarianceType):
    labels = ("robust (HC0)", "cluster (CRV0)")

    def factor(self, counts):
        return 1.0


def test_a_new_covariance_serves_effects_and_averages(monkeypatch):
    monkeypatch.setitem(COVARIANCE_TYPES, "HC0", White("rows"))
    df = panel()
    expected = smf.ols("y ~ d + x", df).fit(cov_type="HC0").bse["d"]
    model = lava("y ~ d + x", df)
    options = {"method": "unpenalized", "cov_type": "HC0"}
    for found in (
        model.fit_effects("d", **options),
        model.fit_average_effects("d", **options),
    ):
        assert_allclose(found.bse["d"], expected, rtol=1e-8)
        assert "robust (HC0)" in str(found.summary())
