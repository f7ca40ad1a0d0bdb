"""A table never denies or hides a part of a model."""

import csv
import io
import pickle
import re
import shutil
import subprocess
import warnings
from functools import cache

import maketables
import numpy as np
import pandas as pd
import pytest

from lavareg import LavaWarning, compare, lava, lava_glm, lava_iv
from tests.helpers import cases, frame, outcomes


def rows_of(*results, **options):
    table = compare(dict(enumerate(results)), details=True, **options).as_csv()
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


HOSTILE = "a_b & 50% {c} $1 #2 ~^\\ <i> [x]. Y"


@cache
def mixed():
    data = outcomes()
    data = data.assign(
        dose=data.d + data.x / 2, on=data.x > 0, took=(data.x > 0) & (data.z > 0)
    )
    linear = lava("count ~ dose + z + on * z | year", data, groups="firm")
    with warnings.catch_warnings(action="ignore"):
        return data, {
            "OLS": linear.fit_effects("dose", method="unpenalized"),
            "bounded": linear.fit_effects("dose", method="bias-aware"),
            "ATE": linear.fit_average_effects("on"),
            "2SLS": lava_iv("count ~ 1 | dose ~ z + C(firm)", data).fit("2sls"),
            "lava": lava_iv("count ~ 1 | dose ~ z + C(firm)", data).fit(),
            "one": lava_iv("count ~ year | dose ~ z", data).fit("bias-aware"),
            "LATE": lava_iv("count ~ z | took ~ on + on:z", data).fit_average_effects(
                "on"
            ),
        }


def test_one_table_holds_every_kind_of_estimate():
    data, results = mixed()
    rows = rows_of(*results.values(), stars=False)
    for cell, each in zip(row(rows, "dose"), results.values(), strict=True):
        if "dose" in each.params:
            assert float(cell) == pytest.approx(each.params["dose"], abs=5e-4)
    assert row(rows, "Method")[3:] == [
        "2SLS",
        "lava IV",
        "bias-aware IV",
        "bias-aware LATE",
    ]
    assert set(row(rows, "Mean of the outcome")) == {f"{data['count'].mean():.3f}"}
    iv = list(results.values())[3:]
    assert row(rows, "First-stage F")[3:] == [
        f"{each.first_stage_f:,.2f}" for each in iv
    ]
    assert list(map(bool, row(rows, "Mikusheva-Sun statistic")[3:])) == [0, 1, 0, 0]
    assert list(map(bool, row(rows, "First-stage |t|")[3:])) == [0, 0, 1, 1]
    assert row(rows, "Hansen's p-value")[3] == f"{results['2SLS'].overid.pvalue:.3f}"


def test_the_notes_give_findings_and_the_summary_gives_advice():
    results = mixed()[1]
    notes = compare(results, labels={"dose": HOSTILE}).extra_txt
    assert "biased towards least squares." in notes
    assert not re.search(r"\w=|\(\)|Do not", notes)
    assert "method='lava'" in str(results["2SLS"].summary())


def test_a_finding_is_not_cut_at_a_full_stop_in_a_name():
    data = outcomes().assign(copy=lambda t: t.d + 1e-3 * t.z)
    with pytest.warns(LavaWarning, match="nearly determine"):
        effects = lava("count ~ d + copy", data).fit_effects("d")
    notes = compare({"(1)": effects}, labels={"d": "No. of Jr. staff"}).extra_txt
    assert (
        "No. of Jr. staff: under 1% of the variation is left to estimate the effect."
        in notes
    )
    assert "Check for" not in notes


def test_all_numbers_on_an_outcome_have_the_same_decimals():
    data = outcomes().assign(x=lambda t: t.x / 1000)
    effects = lava("count ~ d + x + z", data).fit_effects(
        ["d", "x"], method="bias-aware"
    )
    rows = rows_of(effects, stars=False)
    cells = [each[1] for each in rows[1:5]]
    cells += row(rows, "Mean of the outcome") + row(rows, "Largest bias")
    assert len({len(re.search(r"\.\d+", cell)[0]) for cell in cells}) == 1


def test_eform_changes_only_the_coefficients_of_a_glm():
    data = outcomes()
    model = lava_glm("count ~ d + x", data, family="poisson")
    ratio, others = (
        model.fit_effects("d"),
        [model.fit_average_effects("d"), mixed()[1]["OLS"]],
    )
    rows, plain = (
        rows_of(ratio, *others, eform=each, stars=False) for each in (True, False)
    )
    assert float(rows[1][1]) == pytest.approx(np.exp(ratio.params["d"]), abs=5e-4)
    assert [each[2:] for each in rows[1:5]] == [each[2:] for each in plain[1:5]]
    fit = model.fit()
    shown = row(rows_of(fit, eform=True), "d")[0]
    assert float(shown) == pytest.approx(np.exp(fit.params["d"]), abs=5e-5)
    with pytest.raises(ValueError, match="no column has any"):
        rows_of(*others, eform=True)


def test_the_mean_is_weighted_and_outlives_the_rows():
    data = outcomes().assign(w=lambda t: 1 + t.x**2)
    effects = lava("count ~ d", data, weights="w").fit_effects("d")
    effects.remove_data()
    shown = row(rows_of(pickle.loads(pickle.dumps(effects))), "Mean of the outcome")[0]
    assert float(shown) == pytest.approx(
        np.average(data["count"], weights=data.w), abs=5e-4
    )


def test_rows_of_the_user_s_own():
    results = list(mixed()[1].values())[:2]
    own = {
        "Trends": np.array([False, True]),
        "First year": {1: 1990},
        "Share": pd.Series([0.25, np.nan]),
        "=Sample": ("All", "=men"),
    }
    rows = rows_of(*results, rows=own)
    found = [row(rows, name) for name in ("Trends", "First year", "Share", "'=Sample")]
    assert found == [["No", "Yes"], ["", "1990"], ["0.250", ""], ["All", "'=men"]]
    for wrong in ["Yes"], "No", {"(3)": 1}, {1, 2}:
        with pytest.raises(ValueError, match="The row 'Trends'"):
            rows_of(*results, rows={"Trends": wrong})


def test_a_caption_is_text_and_a_label_is_a_key():
    table = compare(mixed()[1], caption=HOSTILE, label="tab:a_1")
    assert r"\caption{a\_b \& 50\%" in table.as_latex()
    assert r"\label{tab:a_1}" in table.as_latex()
    assert "&lt;i&gt;" in table.as_html()
    assert HOSTILE in str(table)
    with pytest.raises(ValueError, match="label is a key"):
        compare(mixed()[1], label=r"a}\input{b")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed.")
@pytest.mark.parametrize("packages", ["booktabs", "booktabs,graphicx"])
def test_every_kind_of_table_compiles(packages, tmp_path):
    data, results = mixed()
    options = {
        "labels": {"dose": HOSTILE, "count": HOSTILE},
        "caption": HOSTILE,
        "label": "a_1",
    }
    fit = lava("count ~ d + x", data).fit()
    tables = [
        compare({HOSTILE: fit}, rows={HOSTILE: [HOSTILE]}, **options),
        compare(
            results,
            rows={"[1]": [-1.5, np.inf, HOSTILE, *"*[(%"]},
            details=True,
            **options,
        ),
        *(
            each.summary(yname=HOSTILE, xname=[HOSTILE], details=details)
            for each in results.values()
            for details in (False, True)
        ),
    ]
    body = "\n".join(each.as_latex() for each in tables)
    head = rf"\documentclass{{article}}\usepackage{{{packages}}}\begin{{document}}"
    (tmp_path / "t.tex").write_text(
        f"{head}\n{body}\n\\end{{document}}", encoding="utf-8"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "t.tex"]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stdout


def test_rows_and_notes_can_be_left_out():
    model = lava("y ~ x + z + w | g", frame())
    effect = model.fit_effects("x", method="bias-aware")
    whole = rows_of(effect)
    omit = ["Largest bias", "g fixed effects", "Clusters"]
    assert rows_of(effect, omit=omit) == [row for row in whole if row[0] not in omit]
    assert len(rows_of(effect, omit=omit)) == len(whole) - 2
    assert "largest bias within" in whole[-1][0]
    assert rows_of(effect, omit="notes") == whole[:-1]
    with pytest.raises(ValueError, match="'x', which is no row under.*Observations"):
        rows_of(effect, omit="x")
    with pytest.raises(ValueError, match="for a table of effects"):
        rows_of(model.fit(), omit="notes")


@pytest.mark.parametrize(
    ("labels", "shared", "own"), [(None, "t[T.yes]", "t"), ({"t": "T"}, "T = yes", "T")]
)
def test_a_binary_average_shares_the_row_of_its_dummy(labels, shared, own):
    data = frame()
    model = lava("y ~ t + x", data.assign(t=np.where(data.z > 0, "yes", "no")))
    rows = rows_of(
        model.fit_average_effects("t", method="unpenalized"),
        model.fit_effects("t", method="unpenalized"),
        model.fit_average_effects("t", method="unpenalized", values=("yes", "no")),
        labels=labels,
    )
    average, coefficient, reversed_ = row(rows, shared)
    assert average == coefficient != reversed_ == ""
    assert row(rows, own)[:2] == ["", ""]


def test_labels_may_spell_a_transform_as_the_formula_did():
    effects = lava("I(y/2) ~ I(x+z) + w", frame()).fit_effects("I(x+z)")
    table = str(compare({"1": effects}, labels={"I(y/2)": "Half", "I(x+z)": "Sum"}))
    assert "\nSum " in table
    assert "The outcome is Half." in table
