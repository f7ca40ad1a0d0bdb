"""A journal's table has the rows that a referee expects, and the rest on request."""

import re

import maketables
import numpy as np
import pandas as pd
import pytest

from lavareg import compare, lava, lava_iv

EXPECTED = [
    "year fixed effects",
    "Method",
    "Control columns",
    "First-stage F",
    "Clustered by",
    "Clusters",
    "Mean of the outcome",
    "Observations",
]


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(600, 6)), columns=list("abzvue"))
    data = data.assign(firm=np.arange(600) // 10, year=np.arange(600) % 10)
    data["d"] = data.z + data.v + data.u
    data["y"] = data.d + data.a + data.e
    return data


@pytest.fixture
def columns(data):
    linear = lava("y ~ d + a + b | year", data, groups="firm")
    instrumented = lava_iv("y ~ a + b | year | d ~ z + v", data, groups="firm")
    methods = ["unpenalized", "lava", "bias-aware", "double-selection"]
    found = {method: linear.fit_effects("d", method=method) for method in methods}
    for method in "2sls", "liml", "lava":
        found[f"IV, {method}"] = instrumented.fit(method)
    return found


def rows(table):
    return {row[0]: row[1:] for row in table.tables[0].data[1:]}


def test_the_default_rows_are_those_that_a_referee_expects(columns):
    brief = rows(compare(columns))
    detailed = rows(compare(columns, details=True))
    assert list(brief) == ["d", "", *EXPECTED]
    assert brief.items() <= detailed.items()
    assert {"Largest bias", "Standard errors", "Hansen's J"} <= detailed.keys()


def test_omit_takes_the_rows_that_only_details_shows(columns):
    further = (
        rows(compare(columns, details=True)).keys() - rows(compare(columns)).keys()
    )
    for details in False, True:
        table = compare(columns, omit=list(further), details=details)
        assert str(table) == str(compare(columns))


@pytest.mark.parametrize("digits", [0, 2, 5])
def test_digits_sets_the_decimals(data, digits):
    model = lava("y ~ d + a", data.assign(y=data.y - data.y.mean() + 0.56))
    effect = model.fit_effects("d")
    found = rows(compare({"a": effect}, digits=digits, stars=False))
    assert found["d"] == [f"{effect.params['d']:.{digits}f}"]
    assert found[""] == [f"({effect.bse['d']:.{digits}f})"]
    assert float(found["Mean of the outcome"][0]) == 0.56
    fit = model.fit()
    found = rows(compare({"a": fit}, digits=digits))
    assert found["d"] == [f"{fit.params['d']:.{digits}f}"]


def test_maketables_has_the_same_rows(columns):
    index = maketables.ETable([columns["IV, lava"]]).df.index
    shown = {name for kind, name in index if kind == "stats"}
    assert shown == set(EXPECTED) - {"year fixed effects", "Clustered by"}


def test_bad_options_are_refused(data):
    fits = {"a": lava("y ~ d + a", data).fit()}
    with pytest.raises(ValueError, match="digits"):
        compare(fits, digits=-1)
    with pytest.raises(TypeError, match="details"):
        compare(fits, details="yes")


def test_a_missing_sure_is_blank(data):
    model = lava("y ~ d + a + b", data)
    fits = {"a": model.fit(), "b": model.fit(refit="post"), "c": model.fit("average")}
    assert "nan" not in str(compare(fits))


@pytest.mark.parametrize("instruments", ["z", "z + v"])
def test_a_nearly_exact_first_stage_has_a_short_f(data, instruments):
    data["d"] = data.eval(instruments) + 1e-5 * data.u
    found = lava_iv(f"y ~ a | d ~ {instruments}", data).fit("2sls")
    for details in False, True:
        for report in (
            found.summary(details=details),
            compare({"a": found}, details=details),
        ):
            assert f"{found.first_stage_f:.2e}" in str(report)
            assert not re.search(r"[\d,]{10}", str(report))


def test_a_method_has_one_printed_name(columns):
    names = rows(compare(columns))["Method"]
    for name, results in zip(names, columns.values(), strict=True):
        for details in False, True:
            assert re.search(
                f"Method: +{name}( {{3}}|\n)", str(results.summary(details=details))
            )
