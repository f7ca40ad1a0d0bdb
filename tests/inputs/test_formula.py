"""Formulas: equal to patsy's wherever patsy can build them, and wider."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lavareg import AllLevels, LavaWarning, lava
from tests.helpers import frame

DATA = frame(60).assign(
    h=pd.Categorical(np.resize(["v", "u"], 60), categories=["v", "u", "unused"]),
    flag=np.resize([True, False, False, True], 60),
    m=np.resize([3, 1, 2, 10, 1], 60),
    incomplete=np.where(np.arange(60) % 7 == 0, np.nan, np.linspace(0, 1, 60)),
)
ATOMS = st.sampled_from(
    [
        *[
            "x",
            "z",
            "k",
            "g",
            "h",
            "flag",
            "incomplete",
            "C(m)",
            "C(g, Sum)",
            "C(m,Poly)",
        ],
        *[
            "C(g, Treatment('b'))",
            "C(m, levels=[10, 3, 2, 1])",
            "np.log( k )",
            "I(x**2)",
        ],
        *[
            "center(z)",
            "standardize(k)",
            "bs(w, df=4)",
            "cr(x, df=3)",
            "Q('w')",
            "I(x>0)",
        ],
        *["I(center(center(x) * z) - 1e-3)", "pd.cut(k, [0, 50, 100])", "0", "1", "-1"],
    ]
)
EXPRESSIONS = st.recursive(
    ATOMS,
    lambda inner: st.one_of(
        st.tuples(
            inner, st.sampled_from([" + ", "+", " - ", "*", ":", " / "]), inner
        ).map("".join),
        inner.map("({})".format),
        st.tuples(inner, st.integers(1, 3)).map(lambda pair: "({})**{}".format(*pair)),
    ),
    max_leaves=7,
)


@pytest.mark.filterwarnings("ignore:In a formula,")  # Such as x**2, which patsy drops.
@settings(max_examples=400)
@given(EXPRESSIONS)
def test_the_design_is_patsys(right):
    try:
        _, expected = patsy.dmatrices(f"y ~ {right}", DATA, return_type="dataframe")
    except patsy.PatsyError:
        with pytest.raises(ValueError, match="formula|intercept"):
            lava(f"y ~ {right}", DATA)
        return
    assume(expected.shape[1])
    model = lava(f"y ~ {right}", DATA)
    assert model.exog_names == list(expected.columns)
    assert model.data.row_labels.equals(expected.index)
    assert_allclose(model.exog, expected, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ("y ~ .", "y ~ x + z + w + g + k"),
        ("np.abs(y) ~ . - z - 1", "np.abs(y) ~ x + w + g + k - 1"),
        ("y ~ (. - w - k)**2", "y ~ (x + z + g)**2"),
        ("y~.-x+I(.5*x)", "y ~ z + w + g + k + I(.5 * x)"),
        ("y ~ I((x > 0) | (z > 0))", "y ~ I((x > 0) | (z > 0))"),
    ],
)
def test_the_dot_is_all_other_columns(df, short, long):
    expected = patsy.dmatrices(long, df, return_type="dataframe")[1]
    model = lava(short, df)
    assert model.exog_names == list(expected.columns)
    assert_allclose(model.exog, expected)


def test_awkward_names_work_through_q_and_the_dot(df):
    names = ["years of school", "région", "class", 7, "a|b~c'", "I"]
    data = df[["x", "z", "w", "k", "k", "z", "y"]].set_axis([*names, "y"], axis=1)
    quoted = """Q('years of school') + région + Q("class") + Q(7) + Q("a|b~c'") + I"""
    for formula in "y ~ .", f"y ~ {quoted}":
        model = lava(formula, data)
        assert_allclose(model.exog[:, 1:], data[names])
    assert_allclose(lava("y ~ I(I * Q(7))", data).exog[:, 1], df.z * df.k)
    assert "Q('class')" not in lava("y ~ . - Q('class')", data).exog_names
    assert len(lava('y ~ . - Q("class") - Q("région")', data).exog_names) == 5


def test_thousands_of_terms():
    values = np.random.default_rng(0).normal(size=(20, 3001))
    data = pd.DataFrame(values, columns=["y", *(f"x{j}" for j in range(3000))])
    for formula in "y ~ .", "y ~ " + " + ".join(data.columns[1:]):
        model = lava(formula, data)
        assert model.exog_names == ["Intercept", *data.columns[1:]]
        assert_allclose(model.exog[:, 1:], values[:, 1:])


def test_variables_from_the_callers_namespace_follow_their_rows(df):
    extra = df.z.iloc[::-1]  # noqa: F841
    matrix = df[["x", "w"]].to_numpy()  # noqa: F841
    model = lava("y ~ extra + matrix", df, subset=df.k > 20)
    assert model.exog_names == ["Intercept", "extra", "matrix[0]", "matrix[1]"]
    assert_allclose(model.exog[:, 1:], df.loc[df.k > 20, ["z", "x", "w"]])


def test_all_levels_makes_the_base_level_irrelevant(df):
    renamed = df.assign(g=df.g.map({"a": "zz", "b": "b", "c": "c"}))
    fits = {
        term: [
            lava(f"y ~ x + {term}", data, eval_env=-1).fit(lambda1=0.3, lambda2=1)
            for data in (df, renamed)
        ]
        for term in ("C(g, AllLevels)", "g")
    }
    assert_allclose(*(fit.fittedvalues for fit in fits["C(g, AllLevels)"]))
    assert not np.allclose(*(fit.fittedvalues for fit in fits["g"]))
    plain_patsy = patsy.dmatrix(
        "C(g, AllLevels)", df, patsy.EvalEnvironment([{"AllLevels": AllLevels}])
    )
    assert plain_patsy.shape[1] == 4


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + z", "has the form"),
        ("y ~ x ~ z", "has the form"),
        ("y + z ~ x", "exactly one outcome"),
        ("y ~ x +", "ends where it needs a term"),
        ("y ~ x z", "Cannot read 'x z'"),
        ("y ~ (x + z", "leaves a bracket open"),
        ("y ~ x + 2", "number 2"),
        ("y ~ x**z", "I\\(x\\*\\*2\\)"),
        ("y ~ 0", "no regressors"),
        ("y ~ log(k)", "Did you mean np.log"),
        ("y ~ C(id)", "no column 'id'"),
        ("y ~ I(k^2)", r"Write a power as I\(x\*\*2\)"),
        ("y ~ x + (1 | k)", "logical operators"),
        ("y ~ id", "no column 'id'"),
        ("y ~ x + kk", "no column 'kk'. Did you mean 'k'"),
        ("y ~ . - kk", "no column 'kk'"),
        ("y ~ I(x + )", "Cannot read"),
        ("y ~ " + "(" * 101 + "x" + ")" * 101, "100 levels"),
        ("y ~ I" + "(" * 101 + "x" + ")" * 101, "100 levels"),
    ],
)
def test_mistakes_are_explained(df, formula, message):
    with pytest.raises(ValueError, match=message):
        lava(formula, df)


def test_too_many_terms_are_refused():
    data = pd.DataFrame(
        np.ones((3, 701)), columns=["y", *(f"x{j}" for j in range(700))]
    )
    for formula in "y ~ (.)**2", "y ~ " + "*".join(data.columns[1:40]):
        with pytest.raises(ValueError, match="200,000 terms"):
            lava(formula, data)


def test_a_design_beyond_memory_is_refused():
    person = np.arange(1_000_000) // 2
    data = pd.DataFrame({"y": person % 3, "person": person})
    with pytest.raises(
        MemoryError, match=r"C\(person\) alone has 499,999.*absorb.*Dask"
    ):
        lava("y ~ C(person)", data)


@pytest.mark.parametrize("contrast", ["Treatment(-1)", "Sum(omit=-1)"])
@pytest.mark.parametrize(
    ("levels", "base"), [([-2, 0, 2], "2"), (["-1", "0", "1"], "'1'")]
)
def test_a_base_level_that_is_read_as_a_position(df, contrast, levels, base):
    df["rel"] = df.g.map(dict(zip("abc", levels, strict=True)))
    with pytest.warns(
        LavaWarning, match=f"no level -1, .* the base level is {base}\\."
    ):
        lava(f"y ~ C(rel, {contrast})", df)
    assert "C(g, Treatment(-1))[T.a]" in lava("y ~ C(g, Treatment(-1))", df).exog_names


@pytest.mark.parametrize(
    "term", ["bs({}x, df=4)", "center({}x)", "poly({}x, degree=2)", "cr({}x, df=3)"]
)
def test_a_transform_called_by_keyword(df, term):
    df.loc[2, "x"] = np.nan
    by_name, plain = (lava(f"y ~ {term.format(each)}", df).exog for each in ("x=", ""))
    assert len(by_name) == len(df) - 1
    np.testing.assert_array_equal(by_name, plain)


@pytest.mark.parametrize("term", ["g.cat.codes", "I(g > 'b')"])
def test_new_rows_get_the_training_categories(df, term):
    df["g"] = pd.Categorical(df.g, ["b", "c", "a"], ordered=True)
    fit = pickle.loads(pickle.dumps(lava(f"y ~ {term}", df).fit(lambda1=0)))
    expected = fit.fittedvalues[df.g == "a"].iloc[0]
    for dtype in "category", object:
        new = pd.DataFrame({"g": ["a"]}, dtype=dtype)
        assert fit.predict(new).iloc[0] == pytest.approx(expected)
    with pytest.raises(ValueError, match="'q' was not among them in training"):
        fit.predict({"g": ["q"]})
