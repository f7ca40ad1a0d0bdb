"""The model and its results as a statsmodels user meets them, mistakes included."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.base.elastic_net import RegularizedResults, RegularizedResultsWrapper
from statsmodels.base.model import Model

from lavareg import LavaRegression, LavaResults, LavaWarning, lava
from tests.helpers import assert_same_fit, raw_model, simulate


def test_belongs_to_the_regularized_framework(df):
    model = lava("y ~ x + g", df)
    results = model.fit_regularized()
    assert isinstance(model, Model)
    assert isinstance(results, RegularizedResultsWrapper)
    assert isinstance(results, LavaResults)
    assert issubclass(LavaResults, RegularizedResults)
    assert (model.endog_names, model.exog_names) == ("y", list(results.params.index))
    assert_allclose(model.predict(results.params, df), results.fittedvalues)
    assert "80 rows" in repr(model)
    assert "terms active" in repr(results)


def test_formula_frames_and_arrays_agree_and_keep_their_kind(df):
    y, x = patsy.dmatrices("y ~ x * g + z", df, return_type="dataframe")
    formula = lava("y ~ x * g + z", df).fit()
    frames = LavaRegression(y, x).fit()
    arrays = LavaRegression(y.to_numpy(), x.to_numpy()).fit()
    assert_same_fit(formula, frames)
    assert_same_fit(formula, arrays)
    assert isinstance(frames.resid, pd.Series)
    assert isinstance(arrays.params, np.ndarray)
    assert isinstance(arrays.resid, np.ndarray)
    assert frames.active == list(x.columns[arrays.active])
    parts = formula.sparse_params + formula.dense_params
    assert_allclose(parts[1:], formula.params[1:])
    assert parts["Intercept"] == 0


def test_unpenalized_takes_names_terms_and_positions(df):
    spellings = [["g", "x : g"], ["g[T.b]", 2, "g:x"], [1, 2, -2, -1]]
    fits = [lava("y ~ x * g", df, unpenalized=each).fit() for each in spellings]
    assert list(fits[0].summary_frame().status).count("unpenalized") == 5
    for other in fits[1:]:
        assert_same_fit(fits[0], other)


@pytest.mark.parametrize(
    ("formula", "free"),
    [("y ~ 1", None), ("y ~ x + g", ["x", "g"]), ("y ~ 0 + x", "x")],
)
def test_with_nothing_penalised_it_is_least_squares(df, formula, free):
    ols = smf.ols(formula, df).fit()
    for method in "plugin", "cv", "reml":
        results = lava(formula, df, unpenalized=free).fit(method)
        assert_allclose(results.params, ols.params)
        assert (results.sigma**2, results.df_resid) == pytest.approx(
            (ols.scale, ols.df_resid)
        )
        assert results.rsquared == pytest.approx(ols.rsquared, abs=1e-12)


def test_subset_takes_a_mask_or_labels(df):
    df.index = df.index[::-1] + 100
    mask = df.k > 30
    expected = lava("y ~ center(x) + g", df[mask]).fit()
    for subset in mask, mask.to_numpy(), mask.sort_index(), df.index[mask], list(mask):
        results = lava("y ~ center(x) + g", df, subset=subset).fit()
        assert_same_fit(results, expected)
        assert results.resid.index.equals(df.index[mask])


def test_eval_env(df):
    def double(values):
        return 2 * values

    def one_deeper():
        return lava("y ~ double(x)", df, eval_env=1)

    for model in (
        lava("y ~ double(x)", df),
        one_deeper(),
        lava("y ~ double(x)", df, eval_env={"double": double}),
        lava("y ~ double(x)", df, eval_env=patsy.EvalEnvironment.capture()),
    ):
        assert_allclose(model.exog[:, 1], 2 * df.x)
    with pytest.raises(ValueError, match="double.*not defined"):
        lava("y ~ double(x)", df, eval_env=-1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lambda1": -1}, "lambda1 cannot be negative"),
        ({"lambda2": [1, np.nan]}, "lambda2 cannot be negative or NaN"),
        ({"lambda1": []}, "grid for lambda1 is empty"),
        ({"lambda1": "big"}, "number or a sequence"),
        ({"lamda1": 1}, "'lamda1'. Did you mean 'lambda1'"),
        ({"method": "aic"}, "method must be one of 'plugin'"),
        ({"refit": True}, "refit must be one of"),
        ({"refit": "post", "lambda1": np.inf}, "no effect"),
        ({"sigma": 0}, "sigma.*positive"),
        ({"sigma": "ols"}, "sigma.*'lasso'"),
        ({"alpha": 1}, "alpha must be between 0 and 1"),
        ({"alpha": 1e-4}, "draws.*at least 10000"),
        ({"c": -1}, "c must be"),
        ({"seed": None}, "seed"),
        ({"progress": "yes"}, "True or False"),
        ({"cv": 3}, "cv has no effect"),
        ({"lambda1_min_ratio": 0.1}, "no effect"),
        ({"score": "cluster"}, "needs clusters"),
        ({"method": "cv", "cv": 81}, "more folds than the 80 rows"),
        ({"method": "cv", "cv": 1}, "at least 2"),
        ({"method": "cv", "cv": "loo"}, "number of folds"),
        ({"method": "cv", "cv": [0] * 80}, "only one distinct"),
        ({"method": "cv", "cv": [0, 1]}, "80 rows"),
    ],
)
def test_bad_arguments_of_fit(df, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lava("y ~ x + z", df).fit(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"standardise": False}, "Did you mean 'standardize'"),
        ({"standardize": "no"}, "True or False"),
        ({"missing": "none"}, "'raise' or 'drop'"),
        ({"unpenalized": "xx"}, "Did you mean 'x'"),
        ({"unpenalized": [7]}, "position 7"),
        ({"unpenalized": [True, False]}, "boolean mask"),
        ({"subset": [0, 1] * 40}, "more than once.*boolean mask"),
        ({"groups": ["g", "k", "z"]}, "one clustering or two"),
        ({"subset": [999]}, "not in the index"),
        ({"subset": [False] * 80}, "no rows"),
    ],
)
def test_bad_arguments_of_the_model(df, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lava("y ~ x + z", df, **options)


def test_bad_arrays():
    y, x = simulate(20, 3)
    with pytest.raises(ValueError, match=r"shape \(19,\), but the data has 20 rows"):
        LavaRegression(y[1:], x)
    with pytest.raises(ValueError, match="endog must be one column"):
        LavaRegression(x[:, :2], x)
    with pytest.raises(TypeError, match="'wieghts'. Did you mean 'weights'"):
        LavaRegression(y, x, wieghts=y)
    with pytest.raises(ValueError, match="Too few rows"):
        LavaRegression(y[:2], x[:2]).fit()
    for bad, message in (np.nan, "missing value"), (np.inf, "infinite value"):
        spoilt = np.where(np.arange(20) == 7, bad, 0)
        with pytest.raises(ValueError, match=f"y has an? {message}.*row 7"):
            LavaRegression(y + spoilt, x)
        with pytest.raises(ValueError, match=f"2 has an? {message}.*row 7"):
            LavaRegression(y, x + np.where([0, 0, 1, 0], spoilt[:, None], 0))


def test_the_wrong_object_is_told_where_to_look(df):
    model = lava("y ~ x", df)
    for name in "summary", "params":
        with pytest.raises(AttributeError, match=r"Call fit\(\)"):
            getattr(model, name)
    for name in "bse", "pvalues", "conf_int":
        with pytest.raises(AttributeError, match="fit_effects"):
            getattr(model.fit(), name)
    with pytest.raises(ValueError, match="on its results"):
        model.predict(df)


def test_unscaled_columns_of_wildly_different_size_get_a_warning():
    y, x = simulate(40, 4)
    with pytest.warns(LavaWarning, match="scales of the penalised columns"):
        raw_model(y, x * [1, 1e13, 1, 1, 1]).fit(lambda1=np.inf, lambda2=1)


def test_all_levels_codes_the_penalised_factors(df):
    df = df.assign(two=df.k > 50, h=(df.k % 3).astype("category"), m=df.k % 4)
    data = df[["y", "g", "two", "h", "m"]]
    found = lava("y ~ . - m + C(m, Sum)", data, all_levels=True, unpenalized="h")
    expected = lava("y ~ C(g, AllLevels) + two + h + C(m, Sum)", data, unpenalized="h")
    assert found.exog_names[1:4] == ["g[a]", "g[b]", "g[c]"]
    assert_allclose(found.exog, expected.exog)


def test_a_penalty_factor_is_a_change_of_scale(df):
    model = lava("y ~ g + x + z", df)
    factors, penalties = np.array([1, 2, 2, 0.5, 1]), {"lambda1": 0.2, "lambda2": 0.7}
    scales = np.append(1, model.exog[:, 1:].std(axis=0)) * factors
    expected = raw_model(model.endog, model.exog / scales).fit(**penalties)
    for given in (
        {"g": 2, "x": 0.5},
        factors,
        factors[1:],
        pd.Series(factors, model.exog_names)[::-1],
    ):
        found = lava(model.formula, df, penalty_factor=given).fit(**penalties)
        assert_allclose(found.params * scales, expected.params)
    assert expected.active


def test_a_penalty_factor_reaches_the_selection_of_controls(df):
    for factor, selected in (1, ["x"]), (100, []):
        model = lava("y ~ w + x", df, penalty_factor={"x": factor})
        assert (
            model.fit_effects("w", method="double-selection").selected["w"] == selected
        )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"x": 0}, "use unpenalized="),
        ({"x": np.nan}, "finite"),
        ({"xx": 2}, "Did you mean 'x'"),
        ({"z": 2}, "has no penalty"),
        ([1, 2, 3, 4], "3 columns"),
    ],
)
def test_bad_penalty_factors(df, given, message):
    with pytest.raises(ValueError, match=message):
        lava("y ~ x + z", df, unpenalized="z", penalty_factor=given)
