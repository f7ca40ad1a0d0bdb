"""However times are written, HAC errors are those of the periods that they stand for."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lavareg import LavaWarning, lava

PERIODS = 96
T = np.tile(np.arange(PERIODS), 3)


@cache
def data():
    rng = np.random.default_rng(0)
    x, y = (
        np.convolve(rng.normal(size=PERIODS + 5), np.ones(6), "valid")[T]
        + rng.normal(size=len(T))
        for _ in "xy"
    )
    return pd.DataFrame({"x": x, "y": y, "t": T, "unit": np.arange(len(T)) // 8})


def hac(time, rows=slice(None), maxlags=5, **options):
    model = lava("y ~ x", data().assign(time=time)[rows], **options)
    return model.fit_effects("x", cov_type="HAC", time="time", maxlags=maxlags)


def note(effects):
    return " ".join(str(effects.summary()).split())


def dates(frequency, start="2000-01-01", **options):
    return pd.date_range(start, periods=PERIODS, freq=frequency, **options)[T]


def hours(start):
    return pd.date_range(start, periods=PERIODS, freq=pd.Timedelta(hours=1), tz="CET")[
        T
    ]


WRITINGS = {
    "1 month": dates("ME"),
    "1 quarter": dates("QS"),
    "1 year": dates("YE").date,
    "2 weeks": dates("2W").strftime("%Y-%m-%d"),
    "6 weeks": dates("42D"),
    "30 days": dates("30D", tz="CET"),
    "45 days": dates("45D").strftime("%Y%m%d").astype(int),
    "1 day": dates("D", "2021-03-01", tz="CET"),
    "1 day,": [each.isoformat() for each in dates("D", "2021-03-01", tz="CET")],
    "1 hour": hours("2021-03-27"),
    "1 hour,": hours("2021-10-30"),
    "1 month,": dates("MS").strftime("%Y-%m").astype("category"),
    "1 quarter,": [f"{2000 + t // 4}q{t % 4 + 1}" for t in T],
    "6 hours": pd.to_timedelta(6 * T, "h"),
    "1 period (M)": dates("MS").to_period("M"),
    "1 month, read from codes such as 200712": 200001 + T // 12 * 100 + T % 12,
    "1 month, read from codes such as 2007.12": 2000.01 + T // 12 + T % 12 / 100,
    "1 quarter, read from codes such as 20234": 20001 + T // 4 * 10 + T % 4,
    "1 quarter, read from codes such as 202304": 200001 + T // 4 * 100 + T % 4,
    "1 quarter, read from codes such as 202312": 200003 + T // 4 * 100 + T % 4 * 3,
    "1 month, read from codes such as 8712": 8001 + T // 12 * 100 + T % 12,
    "1 week, read from codes": dates("W", "2020-06").strftime("%G%V").astype(int),
    "1 month, B": dates("ME").strftime("%Y%m%d").astype(int),
    "0.1 units of time": np.where(np.arange(len(T)) < PERIODS, T * 0.1, T / 10),
    "0.08333 units of time": 2000 + T / 12,
    "0.083": (2000 + T / 12).round(2),
    "0.0833": (2000 + T / 12).astype("float32"),
    "1 unit of time": T + 1990,
}


@pytest.mark.parametrize("step", WRITINGS)
def test_each_writing_gives_the_same_error_and_names_its_step(step):
    found = hac(WRITINGS[step])
    assert found.bse["x"] == pytest.approx(hac(T).bse["x"], rel=1e-10)
    assert f"(5 lags of {step}" in note(found)


@given(
    step=st.sampled_from(list(WRITINGS)),
    absent=st.sets(st.integers(0, PERIODS - 1), max_size=10),
)
def test_absent_periods_stay_apart(step, absent):
    rows = ~np.isin(T, list(absent))
    assert hac(WRITINGS[step], rows).bse["x"] == pytest.approx(hac(T, rows).bse["x"])


@given(
    frequency=st.sampled_from(["W", "MS", "ME", "QS", "YE"]),
    shifts=st.dictionaries(st.integers(0, len(T) - 1), st.integers(-1, 1), max_size=12),
)
def test_dates_a_day_off_are_in_their_period(frequency, shifts):
    days = pd.to_timedelta([shifts.get(at, 0) for at in range(len(T))], "D")
    assert hac(dates(frequency) + days).bse["x"] == pytest.approx(hac(T).bse["x"])


def test_six_weekly_dates_a_day_off_are_in_their_period():
    found = hac(dates("42D") + pd.to_timedelta(1 * (T % 10 == 3), "D"))
    assert found.bse["x"] == pytest.approx(hac(T).bse["x"])
    assert "lags of 6 weeks, with times rounded to it" in note(found)


def test_first_fridays_are_months():
    assert hac(dates("WOM-1FRI")).bse["x"] == pytest.approx(hac(T).bse["x"])


def test_trading_days_keep_their_weekends():
    days = dates("B")
    assert hac(days).bse["x"] == pytest.approx(hac((days - days[0]).days).bse["x"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": T**2}, "unevenly spaced, and 5 lags of 1 unit of time pair only 4 "),
        ({"time": T // 8 * 2 + (T % 8 == 0)}, "Most rows lie in a few of the periods"),
        ({"time": T // 16, "maxlags": 1}, "time has only 6 periods"),
        ({"time": T, "groups": "unit"}, "HAC errors are not clustered by unit"),
    ],
)
def test_warnings_are_notes_too(options, message):
    with pytest.warns(LavaWarning, match=message):
        assert message in note(hac(**options))


def test_clusters_within_periods_are_not_ignored():
    assert hac(T, groups="t").bse["x"] == pytest.approx(hac(T).bse["x"])


def test_ambiguous_text_is_refused():
    with pytest.raises(ValueError, match="it has '01/02/2000'. Convert it with pandas"):
        hac(dates("MS", "2000-02-01").strftime("%d/%m/%Y"))


@pytest.mark.filterwarnings("ignore::lavareg.LavaWarning")
@pytest.mark.parametrize("maxlags", [0, 1, 7, 60, 5000])
def test_any_number_of_lags_over_uneven_times_equals_the_double_sum(maxlags):
    rng = np.random.default_rng(maxlags)
    time, (x, y) = np.cumsum(rng.integers(1, 4, 300)), rng.normal(size=(2, 300))
    model = lava("y ~ x", {"y": y, "x": x})
    found = model.fit_effects("x", cov_type="HAC", time=time, maxlags=maxlags)
    x, y = x - x.mean(), y - y.mean()
    scores = x * (y - x * (x @ y) / (x @ x)) / (x @ x)
    kernel = np.maximum(1 - np.abs(time - time[:, None]) / (maxlags + 1), 0)
    assert found.bse["x"] ** 2 == pytest.approx(scores @ kernel @ scores * 300 / 298)
