"""A table never denies or hides a part of a model."""

import csv
import io

import maketables
import pytest

from lavareg import compare, lava, lava_glm, lava_iv
from tests.helpers import cases, outcomes


def rows_of(*results, **options):
    table = compare(dict(enumerate(results)), **options).as_csv()
    return [row for row in csv.reader(io.StringIO(table)) if row]


def row(rows, name):
    (found,) = [each[1:] for each in rows if each[0] == name]
    return found


def test_an_interaction_has_one_row_in_either_order():
    data = outcomes()
    models = [
        lava("count ~ x:d + g:z | firm:year", data),
        lava("count ~ d:x + z:g | year:firm", data),
    ]
    fits = rows_of(*(each.fit(lambda1=0) for each in models))
    effects = rows_of(*(each.fit_effects("d:x") for each in models))
    for found in row(fits, "x:d"), row(fits, "g[b]:z"), row(effects, "x:d"):
        assert found[0] == found[1] != ""
    assert row(effects, "firm:year fixed effects") == ["Yes", "Yes"]


def test_a_repeated_label_or_heading_is_refused(df):
    fit = lava("y ~ x + z", df).fit()
    with pytest.raises(ValueError, match="the same label, 'Dose'"):
        compare({"a": fit}, labels={"x": "Dose", "z": "Dose"})
    with pytest.raises(ValueError, match="Two headings print alike"):
        compare({1: fit, "1": fit})


@pytest.mark.parametrize("call", [lambda m: m.fit(), lambda m: m.fit_effects("d")])
def test_offsets_and_weights_are_shown(call):
    options = {}, {"exposure": "t", "offset": "z", "weights": "pop"}
    rows = rows_of(
        *(
            call(lava_glm("count ~ d", outcomes(), family="poisson", **o))
            for o in options
        )
    )
    shown = [row(rows, name) for name in ("Exposure", "Offset", "Weights")]
    assert shown == [["", "t"], ["", "z"], ["", "pop"]]


def test_targets_that_were_shrunk_as_controls(df):
    names = ["x", "z", "w"]
    rows = rows_of(
        *(
            lava("y ~ x + z + w", df, unpenalized=u).fit_effects(names)
            for u in (None, names)
        )
    )
    assert row(rows, "Control columns") == ["other targets", "0"]
    assert ["0: Each estimate has the other targets as penalised controls."] in rows


def test_the_robust_set_has_the_digits_of_the_estimate():
    results = lava_iv("I(1e4 * y) ~ x | d ~ s", cases()).fit()
    ((low, high),) = results.robust_conf_set()
    assert row(rows_of(results), "Robust 95% set") == [f"[{low:,.0f}, {high:,.0f}]"]


def test_etable_has_one_row_for_a_fixed_effect_with_a_plus(df):
    model = lava("y ~ x", df.rename(columns={"g": "65+ band"}), absorb="65+ band")
    index = maketables.ETable([model.fit_effects("x")]).df.index
    assert [name for kind, name in index if kind == "fe"] == ["65 plus band"]
