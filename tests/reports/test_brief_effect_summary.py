"""An effect's summary is brief, and keeps every warning and all that was dropped."""

import numpy as np
import pandas as pd
import pytest

from lavareg import LavaWarning, lava, lava_glm, lava_iv

CONTROLS = "(a + b + c + e + f)**2"


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(600, 7)), columns=list("abcefzv"))
    d = (0.3 * data.a + rng.normal(size=600) > 0).astype(int)
    signal = d + 0.5 * data.a + 0.2 * data.b
    return data.assign(
        d=d,
        s=data.z + data.v + rng.normal(size=600),
        y=signal + rng.normal(size=600),
        event=(signal > rng.logistic(size=600)).astype(int),
        firm=np.arange(600) // 10,
    )


def words(summary):
    return " ".join(str(summary).split())


@pytest.mark.parametrize("method", ["bias-aware", "adaptive", "unpenalized"])
@pytest.mark.parametrize("groups", [None, "firm"])
def test_an_average_effect_takes_at_most_22_lines(data, method, groups):
    model = lava(f"y ~ d * {CONTROLS}", data, groups=groups)
    found = model.fit_average_effects("d", among="d == 1", method=method)
    summary = found.summary()
    assert len(str(summary).splitlines()) <= 22
    _, estimand, _ = summary.extra_txt.splitlines()
    assert estimand.startswith("[1] The estimand is the average")
    assert summary.extra_txt.count(". ") == 0
    detailed = words(found.summary(details=True))
    assert "Effective rows" in detailed
    assert "Standard errors are" in detailed


def test_a_logit_s_average_effect_takes_at_most_22_lines(data):
    model = lava_glm(f"event ~ d + {CONTROLS}", data, family="binomial")
    assert len(str(model.fit_average_effects("d").summary()).splitlines()) <= 22


@pytest.mark.parametrize("bound", [1e6, np.inf])
def test_the_weights_of_least_squares_are_called_so(data, bound):
    model = lava(f"y ~ d + {CONTROLS}", data)
    found = model.fit_effects("d", method="bias-aware", dense_bound=bound)
    text = words(found.summary())
    assert "The weights are those of least squares" in text
    assert "OLS" in text
    for absent in "max bias", "largest bias", "guarantee":
        assert absent not in text
    assert "max bias" in words(found.summary(details=True))


def test_bounds_of_zero_are_not_called_least_squares_with_all_controls(data):
    model = lava(f"y ~ d + {CONTROLS}", data)
    with pytest.warns(LavaWarning, match="contradict the bounds"):
        found = model.fit_effects(
            "d", method="bias-aware", sparse_bound=0, dense_bound=0
        )
    assert "without the penalised controls" in words(found.summary())


@pytest.mark.parametrize("is_iv", [False, True])
def test_warnings_and_what_was_dropped_stay(data, is_iv):
    data = data.assign(one=1.0, few=data.firm % 4, a=data.a.mask(data.index < 3))
    with pytest.warns(LavaWarning) as caught:  # noqa: PT031
        if is_iv:
            found = lava_iv("y ~ a + one | s ~ z", data, groups="few").fit("2sls")
        else:
            found = lava("y ~ d + a + one", data, groups="few").fit_effects("d")
    text = words(found.summary())
    for warning in caught:
        assert str(warning.message) in text
    assert "Rows dropped: 3 (missing values)" in text
    assert "Left out 1 column" in text


def test_an_iv_summary_keeps_the_robust_set_and_the_first_stage(data):
    found = lava_iv("y ~ a + b | s ~ z + v", data).fit()
    text = words(found.summary())
    assert "Weak-instrument-robust 95% set" in text
    assert f"First-stage F: {found.first_stage_f:.2f}" in text
    assert "Active instruments" not in text
    assert "Active instruments" in words(found.summary(details=True))


def test_details_is_a_flag(data):
    with pytest.raises(TypeError, match="details"):
        lava("y ~ d + a", data).fit_effects("d").summary(details="yes")
