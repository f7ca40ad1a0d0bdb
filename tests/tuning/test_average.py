"""The average, against a slow rebuilding of it from single fits."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lavareg import LavaRegression, LavaWarning, compare, lava
from lavareg.sklearn import LavaRegressor
from tests.helpers import frame, panel, simulate

FORMULA = "y ~ (x + z + g)**2 + x:z:g + k"


def prepared(model, rho, tails):
    """Residualise on margins by least squares, and apply the tails' and the orders' scales."""
    x = pd.DataFrame(model.exog, columns=model.exog_names).iloc[:, 1:]
    x, columns = x - x.mean(), []
    terms = {name: {part[0] for part in name.split(":")} for name in x}
    for name, term in terms.items():
        margins = x[[other for other in x if terms[other] < term]].to_numpy()
        left = x[name] - margins @ np.linalg.lstsq(margins, x[name], rcond=None)[0]
        left /= left.std(ddof=0)
        columns.append(
            left * rho ** (len(term) - 1) / max(1, np.mean(left**4) / 3) ** tails
        )
    return np.column_stack([np.ones(len(x)), *columns])


@pytest.mark.parametrize("groups", [None, np.arange(80) % 17])
def test_it_is_the_weighted_sum_of_single_fits(df, groups):
    df["y"] += df.x * df.z
    model = lava(FORMULA, df, groups=groups)
    results = model.fit("average")
    table = results.tuning
    singles = {
        rho: LavaRegression(
            model.endog, prepared(model, rho, tails), standardize=False, groups=groups
        )
        for rho, tails in [(1, 0.5), (0.3, 0), (0.1, 0.5)]
    }
    used = table[table.weight > 0]
    fits = [
        singles[row.scale].fit(
            lambda1=row.lambda1,
            lambda2=row.lambda2,
            refit="joint" if row.refit else None,
            score="iid",
            sigma=1,
            draws=20,
        )
        for row in used.itertuples()
    ]
    assert_allclose(used.criterion, [fit.loo_error for fit in fits], rtol=1e-6)
    for name in "fittedvalues", "df", "inclusion":
        expected = used.weight.to_numpy() @ [getattr(fit, name) for fit in fits]
        assert_allclose(getattr(results, name), expected, atol=1e-6)
    assert results.active == list(results.inclusion.index[results.inclusion > 0.5])
    assert [results.lambda1, results.lambda2] == list(
        table.iloc[table.weight.argmax(), :2]
    )
    assert_allclose(
        (results.sparse_params + results.dense_params)[1:], results.params[1:]
    )

    others, refit = table[:-1], table.iloc[-1]
    shares = (others.criterion / others.criterion.min()) ** (-80 / 16)
    assert_allclose(
        others.weight / others.weight.sum(), shares / shares.sum(), atol=1e-5
    )
    mean = np.average([fit.loo_resid for fit in fits[:-1]], 0, used.weight[:-1])
    assert refit.weight == pytest.approx(
        1 / (1 + (refit.criterion / np.mean(mean**2)) ** 20), rel=1e-4
    )
    mean = used.weight.to_numpy() @ [fit.loo_resid for fit in fits]
    assert results.loo_error == pytest.approx(np.mean(mean**2), rel=0.05)


@settings(max_examples=10)
@given(
    st.sampled_from(["x", "z", "k"]),
    st.floats(-2000, 2000),
    st.sampled_from([1e-4, 1, 50]),
)
def test_shifting_or_rescaling_a_variable_changes_nothing(name, shift, unit):
    def predicted(change):
        train, new = (
            change(each) for each in (frame(), frame(20, 1).assign(x=lambda d: 2 * d.x))
        )
        return lava(FORMULA, train).fit("average").predict(new)

    moved = predicted(lambda data: data.assign(**{name: (data[name] + shift) * unit}))
    assert_allclose(moved, predicted(lambda data: data), atol=1e-6)


@pytest.mark.parametrize("method", ["average", "plugin"])
@pytest.mark.parametrize(
    "side", [{}, {"absorb": "year", "weights": "pop", "unpenalized": "d"}]
)
def test_bounding_clips_only_what_is_not_linear(method, side):
    data = panel().assign(y=lambda d: d.y + d.x * d.z)
    model = lava("y ~ d + (x + z + w)**2", data, **side)
    results, new = model.fit(method), data.assign(x=2 * data.x, z=2 * data.z)
    free = results.predict(new, bounded=False)
    if not side:
        assert_allclose(free, lava(model.formula, new).exog @ results.params)

    effects = "| year" if side else ""
    linear = lava(
        f"fitted ~ d + x + z + w {effects}",
        data.assign(fitted=results.fittedvalues),
        weights=side.get("weights"),
    ).fit(lambda1=0)
    line = linear.predict(new)
    expected = line + (free - line).clip(linear.resid.min(), linear.resid.max())
    found = results.get_prediction(new, bounded=True).summary_frame()
    assert_allclose(found["mean"], expected, atol=1e-9)
    assert found.bounded.sum() == (~np.isclose(expected, free)).sum() > 5
    assert_allclose(
        results.predict(new), expected if method == "average" else free, atol=1e-9
    )
    assert not results.get_prediction(data, bounded=True).summary_frame().bounded.any()


def test_tall_data_needs_no_square_matrix():
    model = LavaRegression(*simulate(20_000, 10))
    tracemalloc.start()
    model.fit("average").loo_resid.sum()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15 * model.exog.nbytes


@pytest.mark.parametrize(
    "formula", ["y ~ 1", "y ~ x", "y ~ 0 + x:g", "y ~ x * z * w * g * k"]
)
def test_small_and_wide_models(df, formula):
    results = lava(formula, df[:40]).fit("average")
    assert results.tuning.weight.sum() == pytest.approx(1)
    assert_allclose(results.predict(df[:40]), results.fittedvalues)
    assert 0 < results.loo_error < 2 * df.y.var()


def test_an_exact_fit_is_found_and_reported(df):
    with pytest.warns(LavaWarning, match="fit it exactly"):
        results = lava("y ~ x * z", df.assign(y=2 * df.x)).fit("average")
    assert_allclose(results.params, [0, 2, 0, 0], atol=1e-6)


def test_given_penalties_are_its_grid(df):
    model = lava("y ~ x + z + w", df)
    assert set(model.fit("average", lambda2=np.inf).dense_params) == {0}
    assert len(model.fit("average", lambda1=[1, 0.1], lambda2=[1, 2, 3]).tuning) == 12
    for options, message in (
        ({"refit": "post"}, "refit has no"),
        ({"lambda1": 0}, "positive"),
    ):
        with pytest.raises(ValueError, match=message):
            model.fit("average", **options)


def test_its_reports(df):
    model = lava("y ~ x * g + z", df)
    results, plain = model.fit("average"), model.fit()
    text = str(results.summary(details=True))
    assert f"Leave-one-out error: {results.loo_error:.4g}" in " ".join(text.split())
    assert f"{results.inclusion['z']:.2f}\n" in text
    assert "no SURE" in text
    assert np.isnan(results.sure)
    assert results.summary_frame().inclusion.equals(results.inclusion)
    assert "fit('average')" in str(plain.summary(details=True))
    assert "average" not in str(lava("y ~ x + g", df).fit().summary(details=True))
    row = f"Leave-one-out error,{results.loo_error:.4g},{plain.loo_error:.4g}"
    assert row in compare({"a": results, "b": plain}).as_csv()


def test_as_a_scikit_learn_estimator(df):
    x, factors = df[["x", "z", "w"]], {"z": 2}
    fitted = LavaRegressor("average", penalty_factor={1: 2}).fit(x, df.y)
    expected = lava("y ~ x + z + w", df, penalty_factor=factors).fit("average")
    assert_allclose(fitted.predict(x), expected.fittedvalues)
    assert fitted.results_.loo_error == pytest.approx(expected.loo_error)
