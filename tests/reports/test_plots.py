"""Plots show the numbers of the fit, at any size and with any names."""

import itertools
import pickle

import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose

from lavareg import LavaRegression, lava
from lavareg._reports import effect_plots
from tests.helpers import simulate


def model(p):
    y, x = simulate(60, p, small=0.01)
    names = ["const", r"$\frac{a$ b", "_x", *(f"x{j}" for j in range(p - 2))]
    return LavaRegression(y, pd.DataFrame(x, columns=names))


def drawn(plot):
    ax = Figure(layout="constrained").subplots()
    assert plot(ax=ax) is ax.figure
    ax.figure.draw_without_rendering()  # Raises if a name is read as mathematics.
    return ax


@pytest.mark.parametrize("p", [5, 5000])
def test_the_largest_terms_are_named_and_do_not_overlap(p):
    results = model(p).fit(draws=50, lambda2=[100, 10])
    for plot in results.plot_coefficients, results.plot_path:
        ax = drawn(plot)
        labels = ax.texts or ax.get_yticklabels()
        assert {r"$\frac{a$ b", "_x"} <= {label.get_text() for label in labels}
        boxes = [Text.get_window_extent(label) for label in labels]
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_coefficients_and_path_are_on_the_standardised_scale():
    results = model(5).fit(lambda2=2)
    expected = (results.params * results.model.exog.std(axis=0))[1:]
    dense, sparse = drawn(results.plot_coefficients).containers
    assert_allclose(dense.datavalues + sparse.datavalues, expected)
    lines = drawn(results.plot_path).lines[:5]
    at_fit = [
        line.get_ydata()[line.get_xdata() == results.lambda1][0] for line in lines
    ]
    assert_allclose(sorted(at_fit), sorted(expected))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "cv"},
        {"method": "reml"},
        {"lambda1": np.inf},
        {"method": "bic", "lambda2": np.inf},
        {"lambda1": [np.inf, 1, 0], "lambda2": [np.inf, 1, 0]},
    ],
)
def test_the_tuning_plot_marks_the_choice(options):
    results = model(5).fit(**options)
    ax = drawn(results.plot_tuning)
    marker = next(line for line in ax.lines if line.get_label().startswith("chosen"))
    assert_allclose(marker.get_ydata(), [results.tuning.criterion.min()])
    assert ax.get_xlim()[0] < marker.get_xdata()[0] < ax.get_xlim()[1]


@pytest.mark.parametrize("count", [2, 32])
@pytest.mark.filterwarnings("ignore::lavareg.LavaWarning")
def test_effects_are_drawn_with_their_intervals(count):
    effects = model(32).fit_effects(range(1, count + 1), method="double-selection")
    segments = np.array(drawn(effects.plot).collections[0].get_segments())
    assert_allclose(
        np.sort(segments[..., int(count > 30)], 0), np.sort(effects.conf_int(), 0)
    )


def test_nothing_to_draw_is_explained(df):
    results = lava("y ~ 1", df).fit()
    with pytest.raises(ValueError, match="no penalised columns"):
        results.plot_coefficients()
    with pytest.raises(ValueError, match="no path"):
        results.plot_path()


@pytest.mark.parametrize("usetex", [False, True])
@pytest.mark.parametrize("kind", ["effects", "coefficients"])
def test_names_stay_text_on_shared_axes_and_under_tex(df, kind, usetex):
    name = "cost_$_per_$ (%)"
    model = LavaRegression(
        df.y.rename(name), df[["x", "z"]].rename(columns={"x": name})
    )
    plot = (
        model.fit_effects(name).plot
        if kind == "effects"
        else model.fit().plot_coefficients
    )
    with matplotlib.rc_context({"text.usetex": usetex}):
        figure = matplotlib.figure.Figure()
        left, right = figure.subplots(1, 2, sharey=True)
        plot(right)
        texts = [
            t
            for t in (*left.get_yticklabels(), right.xaxis.label)
            if name in t.get_text()
        ]
    assert len(texts) == 1 + (kind == "effects")
    assert not any(each.get_usetex() or each.get_parse_math() for each in texts)


def test_two_sets_of_effects_on_one_axes(df):
    ax = matplotlib.figure.Figure().add_subplot()
    first = lava("y ~ x + z", df).fit_effects(["x", "z"])
    second = lava("k ~ z + w", df).fit_effects(["w", "z"])
    first.plot(ax), second.plot(ax)
    assert [each.get_text() for each in ax.get_yticklabels()] == ["x", "z", "w"]
    assert [each.get_text() for each in ax.get_legend().get_texts()] == ["y", "k"]
    lines = {line.get_label(): line for line in ax.lines}
    assert lines["y"].get_color() != lines["k"].get_color()
    assert lines["k"].get_ydata().round().tolist() == [2, 1]
    assert ax.get_xlabel() == "effect, with 95% interval"


def test_two_event_studies_on_one_axes(df):
    ax = matplotlib.figure.Figure().add_subplot()
    for count in 4, 5:
        data = df.assign(rel=df.index % count - 2)
        lava("y ~ C(rel, Treatment(-1))", data).fit_effects("rel").plot(ax)
    labels = [each.get_text() for each in ax.get_legend().get_texts()]
    assert sorted(labels) == ["(1) y", "(2) y", "base level"]
    assert [float(t.get_text()) for t in ax.get_xticklabels()] == list(ax.get_xticks())


@pytest.mark.parametrize("count", [2, 9])
def test_labelled_results_stand_side_by_side(df, count):
    ax = Figure().add_subplot()
    effects = lava("y ~ x + z", df).fit_effects(["x", "z"])
    labels = ["_a", r"$\frac{b$", *"cdefghi"][:count]
    for label in labels:
        effects.plot(ax, label=label)
    assert [each.get_text().strip() for each in ax.get_legend().get_texts()] == labels
    lines = [line for line in ax.lines if line.get_label().strip() in labels]
    assert len({(line.get_color(), line.get_marker()) for line in lines}) == count
    rows = np.array([line.get_ydata() for line in lines])
    assert_allclose(rows.mean(axis=0), [0, 1], atol=1e-12)
    assert (np.diff(rows[:, 0]) > 0).all()
    assert np.ptp(rows[:, 0]) < 0.7
    for row, intervals in zip(rows, ax.collections, strict=True):
        ends = np.array(intervals.get_segments())
        assert_allclose(ends[..., 0], effects.conf_int())
        assert_allclose(ends[:, 0, 1], row)


def test_the_horizons_of_a_local_projection(df):
    ax, estimates = Figure().add_subplot(), []
    for horizon in 0, 2, 4:
        model = lava(f"y.shift(-{horizon}) ~ x + z", df)
        for method in "unpenalized", "bias-aware":
            estimates.append(model.fit_effects("x", method=method))
            estimates[-1].plot(ax, at=horizon, label=method)
    assert [t.get_text() for t in ax.get_legend().get_texts()] == [
        "unpenalized",
        "bias-aware",
    ]
    assert list(ax.get_xticks()) == [0, 2, 4]
    lines = [line for line in ax.lines if line.get_label() == "bias-aware"]
    expected = [
        [h + 0.15, e.params["x"]]
        for h, e in zip((0, 2, 4), estimates[1::2], strict=True)
    ]
    assert_allclose([line.get_xydata()[0] for line in lines], expected)
    with pytest.raises(ValueError, match="places one estimate"):
        model.fit_effects(["x", "z"]).plot(at=1)


def tick_names(axis):
    return dict(
        zip(
            axis.get_ticklocs(),
            axis.get_major_formatter().format_ticks(axis.get_ticklocs()),
            strict=True,
        )
    )


def test_panels_that_share_rows_keep_their_names(df):
    panels = Figure().subplots(1, 4, sharey=True)
    model = lava("y ~ t + x + z + w", df.assign(t=1 * (df.k > 50)))
    first, second = model.fit_effects(["w", "z"]), model.fit_effects(["x", "w"])
    fit, average = model.fit(), model.fit_average_effects("t")
    first.plot(panels[0])
    second.plot(panels[1])
    fit.plot_coefficients(panels[2])
    average.plot_balance(panels[3])
    names = tick_names(panels[0].yaxis)
    for ax, expected in (panels[0], first.params), (panels[1], second.params):
        found = {names[row]: value for value, row in ax.lines[0].get_xydata()}
        assert found == expected.to_dict()
    bars = {
        names[round(b.get_center()[1])]: b.get_width() for b in panels[2].containers[0]
    }
    expected = (fit.dense_params * model.exog.std(axis=0)).iloc[1:]
    assert bars == pytest.approx(expected.to_dict())
    before = {names[row]: value for value, row in panels[3].lines[0].get_xydata()}
    assert set(before) == set(average.balance().index)
    assert panels[0].get_ylim() == (len(names) - 0.5, -0.5)


def test_event_studies_that_share_their_levels(df):
    panels, results = Figure().subplots(2, sharex=True), []
    for ax, levels in zip(panels, ("abc", "bcde"), strict=True):
        period = pd.Categorical(np.resize(list(levels), len(df)), ordered=True)
        results.append(
            lava("y ~ period", df.assign(period=period)).fit_effects("period")
        )
        results[-1].plot(ax)
    names = tick_names(panels[0].xaxis)
    for ax, effects in zip(panels, results, strict=True):
        markers = next(line for line in ax.lines if line.get_label() == "estimate")
        found = {f"period[T.{names[at]}]": value for at, value in markers.get_xydata()}
        assert found == effects.params.to_dict()


@pytest.mark.parametrize(
    "texts",
    [
        ["19991230", "19991231", "19991232"],
        ["1000000.25", "1000000.5", "1000000.75"],
        ["0.1", "0.2", "0.3"],
    ],
)
def test_ticks_of_float_levels(df, texts):
    levels = np.resize(np.array(texts, float), len(df))
    effects = lava("y ~ C(day)", df.assign(day=levels)).fit_effects("day")
    assert [each.get_text() for each in drawn(effects.plot).get_xticklabels()] == texts


def test_long_names_that_differ_in_the_middle_stay_apart(df):
    names = [f"{'a' * 20}{at}{'b' * 20}" for at in "12"]
    effects = LavaRegression(df.y, df[["x", "z"]].set_axis(names, axis=1)).fit_effects(
        names
    )
    assert [each.get_text() for each in drawn(effects.plot).get_yticklabels()] == names


def test_every_plot_on_a_subfigure_returns_the_whole_figure(df):
    model = lava("y ~ t + x + g", df.assign(t=1 * (df.k > 50)))
    fit, effect = model.fit("sure"), model.fit_average_effects("t")
    for plot in (
        fit.plot_coefficients,
        fit.plot_path,
        fit.plot_tuning,
        effect.plot,
        effect.plot_balance,
        effect.plot_bounds,
        effect.sensitivity().plot,
    ):
        figure = Figure()
        inner = figure.subfigures(1, 2)[0].subfigures(2)[1]
        assert plot(ax=inner.subplots()) is figure


def test_names_stay_text_when_the_ticks_are_made_anew():
    figure = Figure()
    left, right = figure.subplots(1, 2, sharey=True)
    model(3).fit_effects([1, 2]).plot(right)
    left.spines["left"].set_position(("outward", 5))
    copy = pickle.loads(pickle.dumps(figure))
    for each in figure, copy:
        each.draw_without_rendering()
        assert each.axes[0].get_yticklabels()[0].get_text() == r"$\frac{a$ b"


@pytest.mark.parametrize("sets", [1, 2])
@pytest.mark.parametrize("upright", [False, True])
def test_an_infinite_interval_runs_across_the_axes(upright, sets):
    table = np.array([[1.0, 0.5, 1.5], [3.0, -np.inf, np.inf]])
    estimates, ax = (
        effect_plots.PlottedEffects(table, "y", 0.05, False),
        Figure().subplots(),
    )
    for _ in range(sets):
        if upright:
            effect_plots.event_study(estimates, "t", [0, 1], [0, 1], [], ax)
        else:
            effect_plots.effects(estimates, ["a", "b"], ax)
    ax.figure.draw_without_rendering()
    low, high = ax.get_ylim() if upright else ax.get_xlim()
    assert -0.5 < low < 0.5
    assert 3 < high < 3.5
    line = ax.collections[-1]
    ends = (line.get_transform() - ax.transData).transform(line.get_segments()[0])
    assert_allclose(ends[:, int(upright)], [low, high])
    assert_allclose(ends[:, int(not upright)], 1 + 0.075 * (sets - 1))
