"""A fit's summary is brief, leads with prediction, and survives saving."""

import io
import re

import numpy as np
import pandas as pd
import pytest

from lavareg import LavaWarning, compare, lava, lava_glm, load
from lavareg._model import predictions

EIGHT = "a + b + c + d + e + f + h + k"
LOO = "Leave-one-out R-squared"


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 8)), columns=list("abcdefhk"))
    signal = data.a + 0.2 * data.sum(axis=1)
    return data.assign(
        y=3 + signal + rng.normal(size=300),
        event=np.where(signal > rng.logistic(size=300), "yes", "no"),
        visits=rng.poisson(np.exp(signal / 2)),
        g=rng.choice(list("pqrs"), 300),
        firm=np.arange(300) // 5,
        w=rng.uniform(1, 3, 300),
    )


def head(summary):
    """Return the facts above the table by label, row by row."""
    cells = [cell for row in summary.tables[0].data for cell in row]
    pairs = zip(cells[::2], cells[1::2], strict=True)
    return {label.removesuffix(":"): value for label, value in pairs if label}


def terms(summary):
    return [row[0] for row in summary.tables[1].data[1:]]


def reloaded(results, **options):
    buffer = io.BytesIO()
    results.save(buffer, **options)
    return load(io.BytesIO(buffer.getvalue()))


@pytest.mark.parametrize(
    "fit",
    [
        lambda data: lava(f"y ~ {EIGHT}", data).fit(),
        lambda data: lava(f"y ~ {EIGHT}", data).fit("cv"),
        lambda data: lava(f"y ~ {EIGHT}", data).fit("average"),
        lambda data: lava(f"y ~ {EIGHT} | firm", data, groups="firm").fit(),
        lambda data: lava_glm(f"event ~ {EIGHT}", data, family="binomial").fit(),
        lambda data: lava_glm(f"visits ~ {EIGHT}", data, family="poisson").fit(),
    ],
)
def test_eight_regressors_take_at_most_22_lines(data, fit):
    results = fit(data)
    brief = results.summary()
    assert len(str(brief).splitlines()) <= 22
    assert len(terms(brief)) == 9
    assert {"Df", "lambda1", "lambda2"} <= set(head(brief))
    assert {"SURE", "Leave-one-out error"} & set(head(brief))
    assert "p-values" in str(results.summary(details=True))


@pytest.mark.parametrize("groups", [None, "firm"])
@pytest.mark.parametrize("constant", ["1", "0"])
def test_the_leave_one_out_rsquared_equals_that_of_refitting(data, constant, groups):
    results = lava(f"y ~ {constant} + {EIGHT}", data, weights="w", groups=groups).fit(
        lambda1=0
    )
    x = results.model.exog * np.sqrt(data.w.to_numpy())[:, None]
    y = (data.y * np.sqrt(data.w)).to_numpy()
    units = data.index if groups is None else data[groups]
    squares = 0.0
    for unit in np.unique(units):
        out = np.asarray(units == unit)
        coef = np.linalg.lstsq(x[~out], y[~out], rcond=None)[0]
        squares += np.sum((y[out] - x[out] @ coef) ** 2)
    centre = np.average(data.y, weights=data.w) if constant == "1" else 0.0
    expected = 1 - squares / (data.w @ (data.y - centre) ** 2)
    first, second, *_ = head(results.summary()).items()
    assert first == (LOO, f"{expected:.3f}")
    assert second[0].startswith("R-squared")


@pytest.mark.parametrize("groups", [None, "firm", "g"])
@pytest.mark.filterwarnings("ignore:groups .* has only 4 clusters")
def test_fixed_effects_get_no_credit_for_fitting_noise(data, groups):
    data["y"] = np.random.default_rng(1).normal(size=len(data))
    results = lava("y ~ a + b | firm", data, groups=groups).fit()
    (label, value), (beside, _), *_ = head(results.summary()).items()
    assert results.rsquared > 0.1
    assert float(value) < 0.02
    assert ("within" in label) == ("Within" in beside) == (groups is not None)


def test_the_plugin_penalty_is_shown_only_if_it_differs(data):
    model = lava(f"y ~ {EIGHT}", data)
    assert "Plug-in lambda1" not in head(model.fit().summary())
    assert "Plug-in lambda1" in head(model.fit(lambda1=0.01).summary())


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize("options", [{}, {"refit": "post"}, {"method": "average"}])
def test_saving_changes_no_summary(data, monkeypatch, options, remove_data, is_large):
    if is_large:
        monkeypatch.setattr(predictions, "_MOST_WORK_IN_SUMMARY", 1000)
    model = lava(f"y ~ {EIGHT}", data)
    before = model.fit(**options).summary()
    after = reloaded(model.fit(**options), remove_data=remove_data).summary()
    assert str(after) == str(before)
    assert (LOO in head(before)) == (not is_large or "method" in options)


def test_a_summary_does_without_errors_that_cannot_be_had(data, monkeypatch):
    interpolating = lava(f"y ~ {EIGHT}", data[:9]).fit
    assert LOO not in head(interpolating(lambda1=0).summary())

    def out_of_memory(*_):
        raise MemoryError

    monkeypatch.setattr(predictions, "prediction_errors", out_of_memory)
    assert next(iter(head(lava("y ~ a", data).fit().summary()))) == "R-squared"


@pytest.mark.parametrize(
    "formula", ["(a + b + c + g)**2", "0 + b * c * d", "g + g:b + c * b"]
)
def test_an_interaction_comes_with_its_main_effects(data, formula):
    data["y"] += 4 * data.b * data.c + 4 * data.b * (data.g == "r")
    results = lava(f"y ~ {formula}", data).fit()
    columns = set(results.params.index)
    for most in range(1, len(columns) + 1):
        brief = terms(results.summary(max_terms=most))
        assert 1 <= len(brief) <= most
        for shown in brief, terms(results.summary(max_terms=most, details=True)):
            factors = {each for name in shown for each in name.split(":")}
            factors = {re.sub(r"\[(T\.)?", "[T.", each) for each in factors}
            assert factors & columns <= set(shown)
    assert any(":" in name for name in terms(results.summary(max_terms=6)))


def test_what_was_dropped_and_few_clusters_are_still_noted(data):
    data.loc[0, "a"] = np.nan
    with pytest.warns(LavaWarning, match="only 4 clusters"):
        results = lava("y ~ a + b + I(0 * b)", data, groups="g", weights="w").fit()
    notes = results.summary().extra_txt
    assert "only 4 clusters" in notes
    assert "Rows dropped: 1 (missing values)" in notes
    assert "Left out 1 column" in notes
    assert head(results.summary())["Weights"] == "w"


@pytest.mark.parametrize("options", [{}, {"method": "cv"}, {"lambda1": [0.1, 0.2]}])
def test_the_summary_and_compare_agree(data, options):
    results = lava(f"y ~ {EIGHT} | firm", data).fit(**options)
    column = dict(compare({"a": results}).tables[0].data)
    facts = head(results.summary())
    shared = set(facts) & set(column)
    assert {"Model", "Method", "SURE", "R-squared", "Fixed effects"} <= shared
    assert all(facts[label] == column[label] for label in shared)
    assert f"({facts['Method']})" in repr(results)


def test_details_must_be_a_flag(data):
    with pytest.raises(TypeError, match="details must be True or False"):
        lava("y ~ a", data).fit().summary(details="all")
