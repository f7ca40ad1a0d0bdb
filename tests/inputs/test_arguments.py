"""Every argument is checked, and errors name what a user can act on."""

import pytest

from lavareg import compare, lava, lava_glm, lava_iv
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


@pytest.mark.parametrize(
    "call",
    [
        lambda data: lava("count ~ d", data, cluster="firm"),
        lambda data: lava_glm("count ~ d", data, family="poisson", cluster="firm"),
        lambda data: lava_iv("count ~ 1 | d ~ z", data).fit(cluster="firm"),
        lambda data: lava("count ~ d", data).fit_effects("d", groups="firm"),
        lambda data: lava("count ~ d", data).fit_average_effects(
            "d", vcov={"CRV1": "firm"}
        ),
    ],
)
def test_clusters_point_to_groups(call):
    with pytest.raises(TypeError, match="groups="):
        call(outcomes())
