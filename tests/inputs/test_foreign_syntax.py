"""Formulas in R's or Stata's syntax never fit another model in silence."""

import dask.dataframe as dd
import numpy as np
import pandas as pd  # noqa: F401  Formulas use it.
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lavareg import LavaWarning, lava
from tests.helpers import assert_same_fit, frame


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("y ~ x  # + z", "Remove the comment"),
        ("y ~ c.x##c.z", "a##b as a\\*b"),
        ("y ~ x + (1 + k | g)", "no random effects"),
        ("y ~ x + (k | k)", "no random effects"),
        ("y ~ x + (x || g)", "Write fixed effects"),
        ("y ~ (x + z)^2", r"\(a \+ b\)\*\*2"),
        ("y ~ factor(g)", r"C\(name\)"),
        ("y ~ as.factor(g)", r"C\(name\)"),
        ("y ~ i.g", r"C\(name\)"),
        ("y ~ x + EntityEffects", "Write fixed effects"),
        ("y ~ x, z", "comma"),
        ("y ~ x | g[k]", r"varying slopes.*C\(unit\)"),
        ("y ~ x | g^k", "with : in place of"),
        ("y ~ x | g | 0 | k", "groups="),
        ("y ~ bs(x, df=10**9)", "df can be at most 2,000"),
        ("y ~ cr(x, 10**9)", "df can be at most 2,000"),
        ("y ~ poly(pd.to_datetime(k), 2)", "holds dates"),
        ("y ~ poly(x, 500)", "at most 30"),
        ("y ~ poly(k % 3, 3)", "more than 3 distinct"),
    ],
)
def test_what_is_refused_says_what_to_write(df, formula, remedy):
    with pytest.raises(ValueError, match=remedy):
        lava(formula, df)


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("y ~ x + x**2", r"I\(x\*\*2\)"),
        ("y**2 ~ x", r"I\(y\*\*2\)"),
        ("y ~ x*x", r"I\(x \* x\)"),
        ("y ~ x - z", r"I\(x - z\)"),
        ("y ~ x/k", r"I\(x / k\)"),
        ("y ~ I((x > 0) + (z > 0))", r"I\(1 \* a \+ b\)"),
    ],
)
def test_arithmetic_that_is_none_warns(df, formula, remedy):
    with pytest.warns(LavaWarning, match=remedy):
        lava(formula, df)


def test_what_only_resembles_foreign_syntax_is_quiet(df):
    df = df.assign(a=df.k % 2, b=df.k // 50, **{"no #": df.z})
    assert lava("y ~ (a | b)", df).exog[:, 1].sum() == (df.a | df.b).sum()
    assert lava("y ~ g/x + Q('no #') + (z + w)**2 - z:w", df).exog.shape[1] == 9


def test_poly_gives_the_contrasts_of_equally_spaced_values():
    data = frame(5).assign(t=[1, 2, 3, 4, 5])
    expected = np.array([[-2, -1, 0, 1, 2], [2, -1, -2, -1, 2]]).T / np.sqrt([10, 14])
    assert_allclose(lava("y ~ poly(t, 2)", data).exog[:, 1:], expected, atol=1e-12)
    assert_allclose(lava("y ~ poly(t, 2, raw=True)", data).exog[:, 2], data.t**2)


@given(st.integers(1, 8), st.sampled_from([0, 2000]), st.integers(1, 30))
def test_poly_is_orthonormal_and_remembers(degree, shift, partitions):
    data = frame().assign(x=lambda d: d.x + shift)
    model = lava(f"y ~ poly(x, {degree})", data)
    columns = model.exog[:, 1:]
    assert_allclose(columns.T @ columns, np.eye(degree), atol=1e-8)
    results = model.fit(lambda1=0)
    expected = np.polynomial.Polynomial.fit(data.x, data.y, degree)(data.x[:3] + 0.1)
    assert_allclose(results.predict({"x": data.x[:3] + 0.1}), expected, rtol=1e-7)
    if degree < 3:
        table = dd.from_pandas(data, npartitions=partitions // 5 + 1)
        assert_same_fit(lava(model.formula, table).fit(lambda1=0), results, 1e-7)
