"""Any column label works wherever one does."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lavareg import LavaWarning, compare, lava, lava_glm
from tests.helpers import outcomes

DATA = outcomes(200)[["count", "d", "x", "state", "year", "pop", "t"]]
LABELS = st.one_of(
    st.integers(20, 3000),
    st.integers(20, 3000).map(np.int64),
    st.sampled_from([0.5, np.float64(2.5), ("a", 1), datetime.date(2000, 1, 31)]),
    st.sampled_from(
        [pd.Timestamp("2000-01-31"), np.str_("home town"), "class", "it's"]
    ),
)
ROLES = {
    "weights": "pop",
    "groups": "state",
    "absorb": "year",
    "offset": "t",
    "exposure": "t",
    "unpenalized": "x",
}


def relabelled(column, label):
    labels = pd.Index(
        [label if c == column else c for c in DATA], object, tupleize_cols=False
    )
    return DATA.set_axis(labels, axis=1)


@pytest.mark.parametrize("role", ROLES)
@given(label=LABELS, listed=st.booleans())
def test_a_label_in_each_role(role, label, listed):
    def fitted(data, name):
        model = lava_glm("count ~ .", data, family="poisson", **{role: name})
        results = pickle.loads(pickle.dumps(model.fit(lambda1=0.05, lambda2=1.0)))
        return results.predict(data)

    assert_allclose(
        fitted(relabelled(ROLES[role], label), [label] if listed else label),
        fitted(DATA, ROLES[role]),
    )


@given(label=LABELS)
def test_a_label_as_target_and_in_a_table(label):
    found = lava("count ~ .", relabelled("d", label)).fit_effects(label)
    assert_allclose(found.params, lava("count ~ .", DATA).fit_effects("d").params)
    assert_allclose(found.t_test({label: 0}).pvalue, found.pvalues.iloc[0])
    assert "\nDose " in str(compare({"(1)": found}, labels={label: "Dose"}))


@given(label=LABELS)
def test_a_label_as_time_and_in_two_way_clusters(label):
    def errors(data, name):
        two_way = lava("count ~ d", data, groups=[name, "x"]).fit_effects("d")
        hac = lava("count ~ d", data).fit_effects("d", cov_type="HAC", time=name)
        return two_way.bse, hac.bse

    assert_allclose(errors(relabelled("state", label), label), errors(DATA, "state"))


def test_a_label_comes_before_a_position_and_says_so():
    model = lava("count ~ .", relabelled("x", 1))
    with pytest.warns(
        LavaWarning, match="has 1, which is read as the column of that label"
    ):
        assert list(model.fit_effects(1).params.index) == ["Q(1)"]


@pytest.mark.parametrize(
    "other", ["Bogota\u0301", "Bogot\xe1\u200b", "\ufeffBogot\xe1", "\uff22ogot\xe1"]
)
@pytest.mark.parametrize("formula", ["y ~ g", "y ~ x | g"])
def test_levels_that_look_alike(df, formula, other):
    df["g"] = df.g.replace({"a": "Bogot\xe1", "b": other})
    with pytest.warns(
        LavaWarning, match="differ only by Unicode form, width or invisible"
    ):
        lava(formula, df)
