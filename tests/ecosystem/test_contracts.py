"""What users of statsmodels, scikit-learn, pandas and threadpoolctl may rely on."""

import inspect
import pickle
from collections import defaultdict

import numpy as np
import polars as pl
import pytest
import sklearn
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.model_selection import GroupKFold, KFold, PredefinedSplit
from sklearn.pipeline import make_pipeline

from lavareg import LavaRegression, LavaWarning, lava
from lavareg.sklearn import LavaRegressor
from tests.helpers import assert_same_fit

GRID = {"lambda2": [np.inf, 1]}


def test_alpha_is_not_statsmodels_penalty(df):
    model = lava("y ~ x + z", df)
    with pytest.warns(LavaWarning, match="not statsmodels' penalty"):
        assert_same_fit(model.fit_regularized(alpha=0.9), model.fit(alpha=0.9))
    with pytest.raises(TypeError, match="penalties are lambda1 and lambda2"):
        model.fit_regularized(L1_wt=1)


@pytest.mark.parametrize("formula", ["y ~ 0 + g + x", "y ~ 0 + x + z"])
@pytest.mark.parametrize("free", [None, 0])
def test_r_squared_finds_the_constant_that_statsmodels_finds(df, formula, free):
    df["y"] += 50
    found, expected = (
        lava(formula, df, unpenalized=free).fit(lambda1=0),
        smf.ols(formula, df).fit(),
    )
    assert_allclose(
        [found.rsquared, found.df_model], [expected.rsquared, expected.df_model]
    )
    assert ("uncentred" in str(found.summary())) == (not expected.k_constant)


def test_the_models_predict(df):
    model = lava("y ~ x + g", df)
    results = model.fit()
    assert_allclose(
        model.predict(results.params[::-1], model.exog), results.fittedvalues
    )
    with pytest.raises(ValueError, match="no entry for x"):
        model.predict(results.params.rename({"x": "z"}))


def test_later_edits_do_not_reach_the_model(df):
    sizes, numbers = defaultdict(float, a=1.0, b=3.0), df[["x", "z"]].copy()
    models = [
        lava(
            "y ~ x + g.map(sizes)",
            df,
        ),
        lava("y ~ x", frame := df.assign(w=df.k * 1.0), weights="w"),
        LavaRegression(df.y, numbers.to_numpy()),
    ]
    before = [model.fit() for model in map(pickle.loads, map(pickle.dumps, models))]
    first = models[0].fit()
    assert len(sizes) == 2
    frame.loc[frame.z > 0, "w"] = numbers.iloc[:40] = sizes["a"] = 100.0
    for model, results in zip(models, before, strict=True):
        assert_same_fit(model.fit(), results)
    assert_allclose(first.predict(df), first.fittedvalues)


def test_splits_count_the_rows_that_were_passed_in(df):
    df.loc[3, "x"] = np.nan
    model, labels = lava("y ~ x + z", df), (df.k % 4).to_numpy()
    splitter, expected = PredefinedSplit(labels), model.fit("cv", cv=labels, **GRID)
    for cv in splitter, splitter.split(), PredefinedSplit(np.delete(labels, 3)):
        assert_allclose(model.fit("cv", cv=cv, **GRID).tuning, expected.tuning)
    with pytest.raises(ValueError, match="positions among the 80 rows"):
        model.fit("cv", cv=list(KFold(3).split(np.arange(90))))


def test_scikit_learns_forms_of_cv(df):
    df = df.sample(frac=1, random_state=0)
    x, groups = df[["x", "z", "w"]], df.k % 11
    splits = list(GroupKFold(4).split(x, groups=groups))
    labels = sum(
        fold * np.isin(np.arange(80), test) for fold, (_, test) in enumerate(splits)
    )
    expected = LavaRegressor("cv", cv=labels, **GRID).fit(x, df.y).results_.tuning
    fits = [
        LavaRegressor("cv", cv=cv, **GRID).fit(x, df.y)
        for cv in (splits, df.k * 0 + labels)
    ]
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(LavaRegressor("cv", cv=GroupKFold(4), **GRID))
        fits.append(pipeline.fit(x, df.y, groups=groups)[-1])
    for fit in fits:
        assert_allclose(fit.results_.tuning, expected)
    with pytest.raises(ValueError, match="Use 0 to 2"):
        LavaRegressor(unpenalized=[3]).fit(x, df.y)


def test_a_polars_mask_is_a_subset(df):
    table = pl.from_pandas(df)
    for mask in table["k"] > 50, (table["k"] > 50).to_arrow():
        assert lava("y ~ x", table, subset=mask).nobs == (df.k > 50).sum()


def test_help_and_missing_attributes_are_readable(df):
    assert "lambda1: 'ArrayLike | None'" in str(inspect.signature(LavaRegression.fit))
    model = lava("y ~ x", df)
    for owner, name, reason in (
        (model.fit(), "aic", "defined for least squares"),
        (model.fit(), "t_test", "fit_effects"),
        (model.fit_effects("x"), "rsquared", "a regression of its own"),
        (model, "loglike", "no likelihood"),
    ):
        with pytest.raises(AttributeError, match=f"no {name}: .*{reason}"):
            getattr(owner, name)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 10**12}, "draws.*at most 1,000,000"),
        ({"lambda1": range(1, 10**12)}, "lambda1 can have at most 10,000"),
        (
            {"lambda1": range(1, 5000), "lambda2": range(1, 5000)},
            "at most 1,000,000 pairs",
        ),
    ],
)
def test_absurd_sizes_are_refused(df, options, message):
    with pytest.raises(ValueError, match=message):
        lava("y ~ x", df).fit(**options)


def test_an_exact_fit_has_converged(df):
    with pytest.warns(LavaWarning, match="fit it exactly") as caught:
        results = lava("y ~ x + z + w", df.assign(y=2 * df.w)).fit()
    assert len(caught) == 1
    assert results.converged
