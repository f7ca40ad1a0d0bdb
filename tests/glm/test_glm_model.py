"""What users pass to logit and Poisson models, and what they get back."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import lavareg
from lavareg import LavaGLM, compare, lava, lava_glm
from tests.helpers import OUTCOME, outcomes

FIXED = {"lambda1": 0.02, "lambda2": 0.3}


@pytest.fixture
def data():
    return outcomes()


def logit(formula, data, **options):
    return lava_glm(formula, data, family="binomial", **options)


def poisson(formula, data, **options):
    return lava_glm(formula, data, family="poisson", **options)


def text(results, **options):
    return " ".join(str(results.summary(**options)).split())


@pytest.mark.parametrize(
    ("recode", "event"),
    [
        (lambda y: y * 1.0, "1"),
        (lambda y: y == 1, "True"),
        (lambda y: (y == 1).astype("boolean"), "True"),
        (lambda y: y.map({0: "no", 1: "Yes"}), "Yes"),
        (
            lambda y: pd.Series(pd.Categorical.from_codes(2 * y, ["z", "unused", "a"])),
            "a",
        ),
    ],
)
def test_any_coding_of_an_event_gives_one_fit(data, recode, event):
    plain = logit("event ~ x + z", data[1:]).fit(**FIXED)
    data["event"] = recode(data.event).where(data.index > 0)
    exog = sm.add_constant(data[["x", "z"]])
    for model in (
        logit("event ~ x + z", data),
        LavaGLM(data.event, exog, family="binomial", missing="drop"),
    ):
        results = model.fit(**FIXED)
        assert_allclose(results.params, plain.params)
        assert f"The event is event = {event}." in text(results, details=True)


@pytest.mark.parametrize(
    ("family", "outcome", "options", "message"),
    [
        ("binomial", "I(event + 1)", {}, r"must be 0 or 1.*Recode"),
        ("binomial", "I(2 * event - 1)", {}, "must be 0 or 1"),
        ("binomial", "I(event / 2)", {}, "Shares are not supported"),
        ("binomial", "g", {}, "needs two values, but g has 3"),
        ("binomial", "I(0 * event)", {}, "is 0 in every row"),
        ("binomial", "I(0 * event + 1)", {"weights": "pop"}, "is 1 in every row"),
        ("binomial", "I(k > 500)", {}, "needs two values"),
        ("binomial", "event", {"exposure": "t"}, "exposure needs family='poisson'"),
        ("poisson", "z", {}, "cannot be negative"),
        ("poisson", "g", {}, "must be numeric"),
        ("poisson", "I(0 * count)", {}, "is 0 in every row"),
        (
            "poisson",
            "count",
            {"exposure": "year"},
            "exposure must be finite and positive",
        ),
        ("poisson", "count", {"offset": np.ones(3)}, "lengths must match"),
        ("gamma", "count", {}, "family must be"),
        (
            sm.families.Binomial(sm.families.links.Probit()),
            "event",
            {},
            "Binomial with Probit",
        ),
        (sm.families.Gaussian, "count", {}, "Gaussian"),
    ],
)
def test_what_cannot_be_fitted_is_refused(data, family, outcome, options, message):
    with pytest.raises(ValueError, match=message):
        lava_glm(f"{outcome} ~ x + w", data, family=family, **options).fit()


@pytest.mark.parametrize(
    "options",
    [
        *({"method": m} for m in ("reml", "average", "root", "cv-1se")),
        {"refit": "joint"},
    ],
)
def test_methods_that_do_not_serve_are_refused_with_the_reason(data, options):
    with pytest.raises(
        ValueError, match="not offered for logit and Poisson models, as"
    ):
        logit("event ~ x + z", data).fit(**options)


def test_pseudo_poisson_takes_any_positive_outcome(data):
    data["flow"] = data["count"] * 0.37 + 0.1
    theirs = sm.GLM(
        data.flow, sm.add_constant(data.x), family=sm.families.Poisson()
    ).fit()
    assert_allclose(
        poisson("flow ~ x", data).fit(lambda1=0).params, theirs.params, 1e-7
    )


@pytest.mark.parametrize("family", OUTCOME)
def test_levels_without_variation_are_dropped_and_counted(data, family):
    name = OUTCOME[family]
    data.loc[data.firm == 0, name], data.loc[data.firm == 1, name] = 0, 1
    gone = data.firm <= (family == "binomial")
    results, rest = (
        lava_glm(f"{name} ~ x + z | firm + year", rows, family=family).fit(**FIXED)
        for rows in (data, data[~gone])
    )
    assert results.fittedvalues.index.equals(data.index[~gone])
    assert_allclose(results.params, rest.params)
    assert f"{gone.sum()} (no variation of the outcome in a fixed effect)" in text(
        results
    )
    assert results.predict(data).isna().equals(gone)


def test_offsets_follow_their_rows(data):
    data.loc[3, "x"] = data.loc[5, "t"] = data.loc[7, "w"] = np.nan
    data.loc[9, "pop"] = 0
    chosen, kept = data.k > 10, data[(data.k > 10) & (data["pop"] > 0)].dropna()
    clean = poisson(
        "count ~ x + z", kept, weights="pop", offset=kept.w + np.log(kept.t)
    ).fit(**FIXED)
    narrow = data[["count", "x", "z", "t", "w", "pop"]]
    for sides in (
        {"offset": "w", "exposure": "t"},
        {"offset": data.w[::-1], "exposure": data.t},
    ):
        results = poisson(
            "count ~ .", narrow, subset=chosen, weights="pop", **sides
        ).fit(**FIXED)
        assert_allclose(results.params, clean.params)
        assert_allclose(results.fittedvalues, clean.fittedvalues)
        assert "The exposure is t." in text(results, details=True)
        assert "Exposure: t " in text(results)
    assert_allclose(np.exp(results.predict(which="linear")), results.predict())


def test_predictions_use_the_new_rows_own_exposure(data):
    named, passed = (
        poisson("count ~ x", data, exposure=e).fit(**FIXED) for e in ("t", data.t)
    )
    new = data.assign(t=2 * data.t)
    new.loc[0, "t"] = np.nan
    doubled = (2 * named.fittedvalues).where(new.index > 0)
    for found in (
        named.predict(new),
        passed.predict(new, exposure=new.t[::-1]),
        passed.predict(new, exposure="t"),
    ):
        assert_allclose(found, doubled)
    assert_allclose(named.predict(data, exposure=1), named.fittedvalues / data.t)
    with pytest.raises(ValueError, match="needs that of the new rows"):
        passed.predict(new)
    with pytest.raises(ValueError, match="'t'"):
        named.predict(new[["x"]])
    with pytest.raises(ValueError, match="fitted without an offset"):
        named.predict(new, offset="w")
    with pytest.raises(ValueError, match="no effect without exog"):
        named.predict(exposure="t")


@pytest.mark.filterwarnings("ignore:Predictions extrapolate")
def test_a_tuned_fit_bounds_its_interactions(data):
    data["count"] = np.random.default_rng(0).poisson(np.exp(data.x * data.z / 3))
    model, new = poisson("count ~ x * z", data), pd.DataFrame({"x": [8.0], "z": [8.0]})
    tuned = model.fit()
    fixed = model.fit(lambda1=tuned.lambda1, lambda2=tuned.lambda2)
    assert tuned.predict(new)[0] < 100 < 1e6 < tuned.predict(new, bounded=False)[0]
    assert_allclose(fixed.predict(new), tuned.predict(new, bounded=False), 1e-6)
    assert_allclose(tuned.predict(data), tuned.fittedvalues)


@pytest.mark.parametrize(
    ("family", "ratio"), [("binomial", "odds ratio"), ("poisson", "rate ratio")]
)
def test_reports(data, family, ratio, capsys):
    model = lava_glm(
        f"{OUTCOME[family]} ~ d + (x + z + g)**2",
        data,
        family=family,
        groups=["state", "k"],
    )
    results, effects = (
        model.fit(progress=True),
        model.fit_effects("d", method="adaptive"),
    )
    assert "Choosing penalties" in capsys.readouterr().err
    assert f"Deviance: {results.deviance:.6g}" in text(results)
    assert ratio in text(results, eform=True)
    assert f"{np.exp(effects.params['d']):.4f}" in text(effects, eform=True)
    assert_allclose(
        effects.summary_frame(eform=True).iloc[:, -2:], np.exp(effects.conf_int())
    )
    assert "Pseudo R-squared" in str(
        compare({"lava": results, "lasso": model.fit(lambda2=np.inf)})
    )
    linear = lava(f"{OUTCOME[family]} ~ d + x", data).fit_effects("d")
    assert "Family,Linear," in compare({"(1)": linear, "(2)": effects}).as_csv()
    with pytest.raises(ValueError, match="only lava_glm has"):
        linear.summary(eform=True)
    for name in "plot_coefficients", "plot_tuning", "plot_path":
        assert getattr(results, name)(Figure().subplots()).axes[0].has_data()
    assert "effect on log" in effects.plot(Figure().subplots()).axes[0].get_xlabel()
    with pytest.raises(AttributeError, match="belongs to the linear model"):
        _ = results.rsquared


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(data, tmp_path, remove_data):
    data["event"] = data.event.map({0: "no", 1: "yes"})
    for model in (
        logit("event ~ d + x * z | firm", data),
        poisson("count ~ d + x * z", data, exposure="t"),
    ):
        results, effects = model.fit(), model.fit_effects("d")
        for saved in results, effects:
            saved.save(tmp_path / "file", remove_data=remove_data)
            for loaded in (
                lavareg.load(tmp_path / "file"),
                pickle.loads(pickle.dumps(saved)),
            ):
                assert type(loaded) is type(saved)
                assert text(loaded, eform=True) == text(saved, eform=True)
                if saved is results:
                    assert_allclose(
                        loaded.predict(data.assign(x=data.x * 2)),
                        saved.predict(data.assign(x=data.x * 2)),
                    )
        assert_allclose(pickle.loads(pickle.dumps(model)).fit().params, results.params)


def test_an_exposure_of_zero_is_harmless_in_a_row_that_is_dropped(data):
    data.loc[0, ["count", "t"]] = np.nan, 0
    assert poisson("count ~ x", data, exposure="t").nobs == 399


@pytest.mark.parametrize("far", [1e3, 9_999_999, 1e8, 1e11])
@pytest.mark.parametrize("rows", [1, 30])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_rows_predicted_with_certainty_add_nothing(family, rows, far):
    data, outcome = outcomes(), OUTCOME[family]
    data.loc[: rows - 1, ["x", outcome]] = -far, 0
    found, expected = (
        lava_glm(f"{outcome} ~ x", each, family=family).fit_effects("x", cov_type="HC3")
        for each in (data, data[rows:])
    )
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], 1e-5)


def test_separation_is_found_beside_a_far_row():
    data = outcomes()
    data.loc[0, ["x", "event"]] = 1e8, 1
    data["sure"] = 1 * ((data.event == 1) & (data.index % 10 == 1))
    with pytest.raises(ValueError, match="separated by .*sure"):
        lava_glm("event ~ x + sure", data, family="binomial").fit_effects(["x", "sure"])


@pytest.mark.parametrize("source", ["formula", "arrays", "dask"])
def test_an_outcome_level_only_in_dropped_rows(df, source):
    df.loc[df.g == "a", "x"] = np.nan
    if source == "arrays":
        model = LavaGLM(df.g, sm.add_constant(df.x), family="binomial", missing="drop")
    else:
        table = df if source == "formula" else dd.from_pandas(df, 3)
        model = lava_glm("g ~ x", table, family="binomial")
    expected = lava_glm("g ~ x", df.dropna(), family="binomial").fit(lambda1=0)
    assert_allclose(model.fit(lambda1=0).params, expected.params)


@pytest.mark.parametrize("family", ["logit", "Logistic", "Binomial"])
def test_other_names_of_the_logit(family):
    fits = [
        lava_glm("I(count > 1) ~ d + x", outcomes(), family=f).fit()
        for f in (family, "binomial")
    ]
    assert fits[0].params.equals(fits[1].params)


def test_a_probit_points_to_the_logit():
    with pytest.raises(ValueError, match="not offered. Use 'logit'"):
        lava_glm("I(count > 1) ~ d", outcomes(), family="probit")
