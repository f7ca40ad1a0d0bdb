"""Targets with many levels, from their names to a table for a paper."""

import csv
import io
import pickle

import maketables
import numpy as np
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

from lavareg import LavaRegression, LavaWarning, compare, lava
from tests.helpers import panel
from tests.saving.test_saving import through_a_file

TERM = "C(rel, Treatment(-1))"


@pytest.fixture(scope="module")
def data():
    data = panel(firms=60, years=7)
    start = np.array([3, 4, 99])[data.firm % 3]
    rel = np.where(start == 99, -1, data.year - start)
    return data.assign(
        rel=rel, treated=1 * (start < 99), y=data.y - 0.8 * np.maximum(rel + 1, 0)
    )


@pytest.fixture(scope="module")
def study(data):
    model = lava(f"y ~ {TERM} + x * z + d | firm + year", data, groups="state")
    return model.fit_effects("rel", method="adaptive")


@pytest.mark.parametrize("method", ["lava", "adaptive", "double-selection"])
def test_all_levels_share_one_base(data, method):
    model = lava(f"y ~ {TERM} | firm + year", data, groups="state")
    expected = (
        smf.ols(f"y ~ {TERM} + C(firm) + C(year)", data).fit().params.filter(like="rel")
    )
    assert_allclose(model.fit_effects("rel", method=method).params, expected)
    assert_allclose(
        model.fit_effects(expected.index[-1], method=method).params, expected.iloc[-1]
    )


def test_ways_to_name_targets(data):
    model = lava(
        "y ~ treated * (x + np.exp(z) + C(g, Sum)) + I(w**2) + np.sin(w)", data
    )
    found = model.fit_effects("treated:(x + z + g)").params.index
    assert list(found) == [
        f"treated:{name}"
        for name in ("x", "np.exp(z)", "C(g, Sum)[S.a]", "C(g, Sum)[S.b]")
    ]
    with pytest.raises(ValueError, match=r"could mean I\(w \*\* 2\), np.sin\(w\)"):
        model.fit_effects("w")


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_an_interaction_without_a_base_says_what_to_write(data):
    term = "treated:C(year, Treatment(2))"
    with pytest.raises(
        ValueError, match=r"Write treated \* C\(year, Treatment\(2\)\) in"
    ):
        lava(f"y ~ {term} | firm + year", data).fit_effects(term)
    formula = f"y ~ {term.replace(':', ' * ')}"
    found = lava(f"{formula} | firm + year", data).fit_effects(term)
    expected = smf.ols(f"{formula} + C(firm)", data).fit().params
    assert_allclose(found.params, expected[found.params.index])
    axes = found.plot(Figure().add_subplot()).axes[0]
    assert axes.get_xlabel() == "year"


def test_a_target_that_also_enters_through_controls(data):
    data = data[["y", "d", "x", "k"]]
    with pytest.warns(
        LavaWarning, match=r"also enters through the controls d:x, d:k.*\(\. - d\)"
    ):
        lava("y ~ (.)**2", data).fit_effects("d")
    for formula, targets in (
        ("y ~ d + (. - d)**2", "d"),
        ("y ~ d * center(k)", "d"),
        ("y ~ d * k", ["d", "d:k"]),
    ):
        assert "also enters" not in str(
            lava(formula, data).fit_effects(targets).summary()
        )


def test_a_list_of_targets_is_a_test_that_they_are_zero(study):
    leads = list(study.params.index[:3])
    values, cov = study.params[leads], study.cov_params().loc[leads, leads]
    assert study.wald_test(leads).statistic == pytest.approx(
        values @ np.linalg.solve(cov, values) / 3
    )
    with pytest.warns(LavaWarning, match="7 restrictions are many for the clusters"):
        assert study.f_test("rel").df_num == len(study.params)
    assert study.f_test(leads).df_denom == 29
    with pytest.raises(ValueError, match="Only targets can be tested"):
        study.wald_test([leads[0], "x"])


def test_the_plot_has_levels_along_its_axis(study):
    axes = study.plot(Figure().add_subplot(), joint=True).axes[0]
    lines = {line.get_label(): line.get_xydata() for line in axes.lines}
    assert_allclose(lines["estimate"].T, [[-4, -3, -2, 0, 1, 2, 3], study.params])
    assert_allclose(lines["base level"], [[-1, 0]])
    assert_allclose(
        np.array(axes.collections[0].get_segments())[:, :, 1],
        study.conf_int(joint=True),
    )


def test_the_journal_table(data, study):
    plain = lava(f"y ~ {TERM} | year", data).fit_effects("rel")
    table = compare(
        {"(1)": plain, "(2)": study}, labels={"rel": "=Years & <more>", "firm": "Firm"}
    )
    rows = list(csv.reader(io.StringIO(table.as_csv())))
    at = [row[0] for row in rows].index("'=Years & <more> = 3")
    assert rows[at][2] == f"{study.params.iloc[-1]:.3f}***"
    assert rows[at + 1][2] == f"({study.bse.iloc[-1]:.3f})"
    for row in (
        ["Firm fixed effects", "No", "Yes"],
        ["Clusters", "", "30"],
        ["Control columns", "0", "4"],
    ):
        assert row in rows
    assert r"=Years \& \textless{}more" in table.as_latex()
    assert "&lt;more&gt;" in table.as_html()
    assert "*" not in str(compare({"a": study}, stars=False))
    with pytest.raises(TypeError, match="or else those of fit_effects"):
        compare({"a": study, "b": study.model.fit()})


def test_other_table_makers_show_the_same_facts(study):
    shown = maketables.ETable([study]).df
    cells = dict(zip(shown.index.get_level_values(-1), shown.iloc[:, 0], strict=True))
    assert cells["firm"] == cells["year"] == "x"
    assert cells["Clusters"] == "30"
    table = summary_col([study]).tables[0].iloc[:, 0]
    assert [table["firm FE"], table["Clusters"]] == ["Yes", "30"]


@pytest.mark.filterwarnings("ignore:time has only 7", "ignore:HAC errors are not clust")
@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "HAC", "time": "year", "maxlags": 1}]
)
def test_all_of_it_is_saved(data, options):
    model = lava("y ~ d + x + z * w | year", data, groups=["state", "k"])
    found = model.fit_effects("d", method="adaptive", **options)
    again = pickle.loads(pickle.dumps(model)).fit_effects(
        "d", method="adaptive", **options
    )
    for back in through_a_file(found, remove_data=True), again:
        assert str(back.summary(details=True)) == str(found.summary(details=True))
        assert back.f_test("d = 0.5").pvalue == pytest.approx(
            found.f_test("d = 0.5").pvalue
        )
        assert_allclose(back.dense_share, found.dense_share)


@pytest.mark.filterwarnings("ignore:The default method and")
def test_the_adaptive_method_pays_only_for_dense_confounding():
    ratios = {}
    for name, small in ("sparse", 0.0), ("dense", 0.15):
        found = []
        for seed in range(9):
            rng = np.random.default_rng(seed)
            x = rng.normal(size=(100, 200))
            signal = 2 * x[:, 0] + small * x.sum(axis=1)
            d = signal + rng.normal(size=100)
            model = LavaRegression(
                d + signal + rng.normal(size=100), np.column_stack([d, x])
            )
            fixed, adaptive = (
                model.fit_effects(0, method=m) for m in ("lava", "adaptive")
            )
            found.append([fixed.bse[0] / adaptive.bse[0], adaptive.dense_share[0]])
            assert ("method='adaptive'" in str(fixed.summary())) == (found[-1][0] > 2)
        ratios[name] = np.median(found, axis=0)
    assert ratios["sparse"][0] > 4 > 1.3 > ratios["dense"][0]
    assert ratios["sparse"][1] < 0.15 < 0.5 < ratios["dense"][1]


def test_centring_is_judged_in_the_weighted_sample(data):
    data = data.assign(
        w=np.exp(data.x), by_hand=lambda d: d.x - np.average(d.x, weights=d.w)
    )
    for table, weights in (
        (data, "w"),
        (data.assign(y=data.y.where(data.x > -0.5)), None),
    ):
        with pytest.warns(LavaWarning, match="also enters through"):
            lava("y ~ d * center(x)", table, weights=weights).fit_effects("d")
    assert "also enters" not in str(
        lava("y ~ d * by_hand", data, weights="w").fit_effects("d").summary()
    )


def test_all_levels_is_named_as_the_cause(data):
    with pytest.raises(
        ValueError, match="g has no base level, as under all_levels=True"
    ):
        lava("y ~ d * g", data, all_levels=True).fit_effects("d")
