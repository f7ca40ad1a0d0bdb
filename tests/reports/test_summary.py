"""Summaries, and their exports with awkward names."""

import csv
import io
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary import Summary

from lavareg import LavaRegression, lava, lava_iv
from tests.helpers import outcomes, simulate

AWKWARD = [
    "a_b%&#$x$",
    "<script>alert(1)</script>",
    'comma, "quote"',
    "=1+1",
    "[x]^~{}\\input",
    "*é α 收入",
]


@pytest.fixture
def awkward():
    y, x = simulate(60, len(AWKWARD), constant=False)
    exog = pd.DataFrame(x, columns=AWKWARD).assign(**{"<b>_gone": 0.0})
    return LavaRegression(pd.Series(y, name="@y_<i>"), exog).fit().summary()


def test_the_head_and_the_table_show_the_fit(df):
    df.loc[0, "x"] = np.nan
    results = lava("y ~ x + z + g", df).fit()
    summary = results.summary(details=True)
    assert isinstance(summary, Summary)
    head = dict(re.findall(r"(\S[\w .-]*):\s+(\S+)", summary.tables[0].as_text()))
    assert head["Dep. Variable"] == "y"
    assert head["Method"] == "plugin"
    for label, value in {
        "No. Observations": 79,
        "Rows dropped": 1,
        "Columns": 5,
        "Active terms": len(results.active),
        "lambda1": results.lambda1,
        "lambda2": results.lambda2,
        "Plug-in lambda1": results.lambda1_plugin,
        "Sigma": results.sigma,
        "Df": results.df,
        "SURE": results.sure,
        "R-squared": results.rsquared,
    }.items():
        assert float(head[label]) == pytest.approx(value, rel=5e-3)
    row = next(line for line in str(summary).splitlines() if line.startswith("x "))
    expected = results.summary_frame().loc["x", ["coef", "sparse", "dense"]].tolist()
    assert [float(cell) for cell in row.split()[1:]] == pytest.approx(
        expected, abs=1e-4
    )
    assert "p-values" in str(summary)
    assert max(map(len, str(summary).splitlines())) <= 78


def test_thousands_of_columns_fit_one_screen():
    results = LavaRegression(*simulate(80, 5000, small=0), unpenalized=[4000]).fit(
        draws=50
    )
    text = str(results.summary())
    shown = [row[0] for row in results.summary().tables[1].data[1:]]
    assert len(text.splitlines()) <= 55
    assert {"const", "x1", "x2", "x4000"} <= set(shown)
    assert f"{5001 - len(shown):,} more terms" in text
    assert len(results.summary_frame()) == 5001
    assert len(results.summary(max_terms=None).tables[1]) == 5002


def test_names_and_title_can_be_replaced(df):
    results = lava("y ~ x", df).fit()
    text = str(results.summary("Wage", ["Constant", "Schooling"], "Table 2"))
    assert all(word in text for word in ("Wage", "Schooling", "Table 2"))
    with pytest.raises(ValueError, match="xname has 1 name,"):
        results.summary(xname=["one"])


def test_html_keeps_names_as_text(awkward):
    tags, text = set(), []

    class Reader(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.add(tag)

        def handle_data(self, data):
            text.append(data)

    Reader().feed(awkward._repr_html_() + awkward.tables[1].as_html())
    assert tags <= {"table", "caption", "tr", "th", "td", "p", "br", "span"}
    assert all(name in "".join(text) for name in [*AWKWARD, "@y_<i>", "<b>_gone"])


def test_csv_keeps_names_as_text(awkward):
    rows = list(csv.reader(io.StringIO(awkward.as_csv())))
    cells = [cell for row in rows for cell in row]
    assert {*AWKWARD, "'=1+1", "'@y_<i>"} - {"=1+1"} <= set(cells)
    assert not any(cell.startswith(("=", "@")) for cell in cells)
    assert float(next(row for row in rows if row[0] == AWKWARD[1])[1]) < 0


def test_latex_escapes_names(awkward):
    latex = awkward.as_latex()
    assert r"a\_b\%\&\#\$x\$" in latex
    assert r"\textless{}b\textgreater{}\_gone" in latex.partition("Notes")[2]
    assert r"\input" not in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(awkward, tmp_path):
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    document = "\n".join([preamble, awkward.as_latex(), r"\end{document}"])
    (tmp_path / "table.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "table.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stdout.decode(errors="replace")


@pytest.mark.filterwarnings("ignore::lavareg.LavaWarning")
def test_effects_take_yname_and_xname():
    model = lava("count ~ d + x", outcomes())
    iv = lava_iv("count ~ x | d ~ z", outcomes()).fit()
    for each in model.fit_effects("d"), model.fit_average_effects("d"), iv:
        text = str(each.summary(yname="Visits", xname=["Dose"]))
        assert "Visits" in text
        assert "\nDose " in text
        with pytest.raises(ValueError, match="2 names, but params has 1 value"):
            each.summary(xname=["a", "b"])


def test_the_summary_names_a_seed_only_if_one_was_used():
    model = lava("count ~ d + x", outcomes())
    assert "seed=4321" in str(model.fit_effects("d", seed=4321).summary(details=True))
    assert "seed" not in str(
        model.fit_effects("d", method="double-selection").summary(details=True)
    )
