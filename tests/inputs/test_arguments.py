"""Every argument is checked, and errors name what a user can act on."""

import subprocess
import sys
from functools import partial

import numpy as np
import pytest

import lavareg
from lavareg import LavaWarning, compare, lava, lava_glm, lava_iv
from tests.helpers import cases, outcomes


def objects():
    data = outcomes(200)
    linear, iv = lava("count ~ d + x", data), lava_iv("y ~ x | d ~ s", cases())
    glm = lava_glm("count ~ d + x", data, family="poisson")
    fit = linear.fit()
    results = (
        fit,
        glm.fit(),
        linear.fit_effects("d"),
        iv.fit(),
        fit.get_prediction(data),
    )
    return linear, glm, iv, *results


def test_arguments_in_the_wrong_place():
    linear, _, _, fit, _, effects, _, prediction = objects()
    for call, message in [
        (lambda: prediction.conf_int(0.1), r"Write conf_int\(obs=True, alpha=0.1\)"),
        (lambda: fit.summary(0.1), "^yname must be text"),
        (lambda: effects.plot(0.1), "^ax must be one Matplotlib Axes"),
        (
            lambda: linear.fit_effects("d", "lava"),
            r"\.fit_effects\(\) takes 2 positional",
        ),
        (lambda: fit.summary(alpha=0.1), r"\.summary\(\) got an unexpected keyword"),
        (
            lambda: lava("count ~ d", outcomes(), freq_weights="k"),
            "weights= are analytic",
        ),
        (lambda: compare({"a": effects, "b": fit}), "make a table of each"),
    ]:
        with pytest.raises(TypeError, match=message):
            call()


def test_iv_does_not_advise_the_call_just_made():
    _, _, model, _, _, _, results, _ = objects()
    with pytest.raises(
        AttributeError, match=r"only the effect is estimated.* use lava\(\)"
    ):
        _ = results.rsquared
    with pytest.raises(
        AttributeError, match="'LavaIV' object has no attribute 'rsquared'"
    ):
        _ = model.rsquared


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


def test_the_summary_names_a_seed_only_if_one_was_used():
    model = lava("count ~ d + x", outcomes())
    assert "seed=4321" in str(model.fit_effects("d", seed=4321).summary())
    assert "seed" not in str(
        model.fit_effects("d", method="double-selection").summary()
    )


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


def test_the_warning_filters_are_never_changed():
    """catch_warnings is not thread-safe, and can leave a filter behind for good."""
    script = """if True:
        import sys, threading, types, warnings
        import numpy as np, lavareg
        x = np.random.default_rng(0).normal(size=(100, 4))
        sys.modules["ipykernel"] = types.ModuleType("ipykernel")
        before = list(warnings.filters)
        fit = lavareg.LavaRegression(x[:, 0], x[:, 1:]).fit
        threads = [threading.Thread(target=fit) for _ in range(4)]
        [each.start() for each in threads], [each.join() for each in threads]
        assert warnings.filters == before
    """
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
