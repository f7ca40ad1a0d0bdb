"""Convert the ``time`` argument of HAC standard errors into a number of periods.

Whole numbers count as they are, unless they are codes such as 200012. Anything else is
counted in its common step. If a few times lie off a regular grid, as does a month-end
that is a day early, they are rounded to it.
"""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lavareg._data.auxiliary import for_kept_rows
from lavareg._data.resolved_formula import is_name
from lavareg._data.sample import Sample, Schema
from lavareg._data.tables.columns import as_floats, plain
from lavareg._data.tables.table import Table
from lavareg._types import Floats, Ints
from lavareg._warnings import counted

_DAY = 86_400.0
_MONTH = 365.25 / 12 * _DAY
_SHORTEST_MONTH = 28 * _DAY
_SECONDS_IN = {
    "year": 12 * _MONTH,
    "half-year": 6 * _MONTH,
    "quarter": 3 * _MONTH,
    "month": _MONTH,
    "week": 7 * _DAY,
    "day": _DAY,
    "hour": 3600.0,
    "minute": 60.0,
    "second": 1.0,
}
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d.*)?)?")
_YEAR_AND_PART = re.compile(r"(\d{4})[- ]?([qm])(\d\d?)", re.I)
# How far a spacing may be from a whole number of steps, as a share of one. For dates that
# is two days of a week; for other numbers, the error of months written to two decimals.
_DATE_TOLERANCE, _NUMBER_TOLERANCE = 0.3, 0.15
# How far a spacing may be from a multiple of a step such as six weeks: two days, and rounding.
_DAYS_OFF = 2.5


class Periods(NamedTuple):
    """Times counted in periods, and the length of a period in words, such as "1 month"."""

    values: Floats
    step: str


def read_times(
    time: Any, schema: Schema, sample: Sample, table: Table | None
) -> Periods:
    """Return the time of each sample row in periods, given a column name or values."""
    is_tuple_label = isinstance(time, tuple) and len(time) < schema.nobs
    if is_name(time) or is_tuple_label:
        column = _named(time, schema, sample, table)
    else:
        column = for_kept_rows(time, sample, "time")
    codes, distinct = pd.factorize(column)
    if (codes < 0).any():
        raise ValueError("time is missing in some rows of the sample. Drop them first.")
    values, step = _to_periods(distinct, np.bincount(codes))
    if not np.ptp(values):
        raise ValueError("time has only one value. Use cov_type='HC1' or 'HC3'.")
    return Periods(values[codes], step)


def _to_periods(times: pd.Index, counts: Ints) -> Periods:
    """Convert distinct numbers, dates or date text to periods. ``counts`` has their rows."""
    is_category = isinstance(times, pd.CategoricalIndex)
    column = plain(pd.Series(times.tolist() if is_category else times))
    if column.dtype == object:
        objects = [_parsed(v) if isinstance(v, str) else v for v in column]
        if all(isinstance(each, datetime.date | np.datetime64) for each in objects):
            return _from_dates(_clocks_of([*map(pd.Timestamp, objects)]), counts)
        column = pd.Series(objects)
    if isinstance(column.dtype, pd.PeriodDtype):
        step = f"1 period ({column.array.freqstr})"
        return Periods(column.array.asi8 / column.dtype.freq.n, step)
    if column.dtype.kind == "M":
        dates = pd.DatetimeIndex(column)
        utc = [dates.tz_convert(None)] if dates.tz else []
        return _from_dates([*utc, dates.tz_localize(None)], counts)
    if column.dtype.kind == "m":
        ticks = pd.TimedeltaIndex(column).asi8
        tick = pd.Timedelta(1, column.dt.unit) / pd.Timedelta(1, "s")
        return _rounded_to_calendar(ticks * tick, counts, *_in_common_step(ticks, tick))
    values = as_floats(column, "time", "Pass numbers, dates or periods.")
    if not np.isfinite(values).all():
        raise ValueError("time has an infinite value. Drop that row first.")
    return _from_calendar_codes(values, counts) or _from_numbers(values, counts)


def _parsed(text: str) -> pd.Timestamp:
    """Read an ISO date, or a quarter or month as pandas or Stata write it."""
    text = text.strip()
    try:
        if match := _YEAR_AND_PART.fullmatch(text):
            months = 3 if match[2].lower() == "q" else 1
            return pd.Timestamp(int(match[1]), months * int(match[3]), 1)
        if _ISO_DATE.fullmatch(text):
            return pd.Timestamp(text)
    except ValueError:
        pass
    raise ValueError(
        "time must be numeric, dates, or text such as '2000-12-31' or '2000Q4', but it has "
        f"{text!r}. Convert it with pandas.to_datetime(..., format=...) or to_numeric."
    )


def _clocks_of(dates: list[pd.Timestamp]) -> list[pd.DatetimeIndex]:
    """Return two naive indexes for dates in any time zones: in UTC, and in local time."""
    utc = (each.tz_convert(None) if each.tz else each for each in dates)
    local = (each.tz_localize(None) for each in dates)
    return [
        pd.DatetimeIndex(np.array([each.to_datetime64() for each in clock]))
        for clock in (utc, local)
    ]


def _from_dates(clocks: list[pd.DatetimeIndex], counts: Ints) -> Periods:
    """Convert distinct dates to periods, in months if no two share a month.

    ``clocks`` has the same dates in UTC and in local time, and the one with the longest
    common step is used: across summer time, hours are regular in UTC and days locally.
    Dates a fixed number of days apart, such as 42, are counted in that step instead.
    """
    readings = []
    for index in clocks:
        tick = pd.Timedelta(1, index.unit) / pd.Timedelta(1, "s")
        months = np.asarray(index.year * 12 + index.month)
        by_month = len(np.unique(months)) == index.nunique()  # Months differ in length.
        ticks, length = (months, _MONTH) if by_month else (index.asi8, tick)
        readings.append((index.asi8 * tick, counts, *_in_common_step(ticks, length)))
    seconds, _, exact, step = max(readings, key=lambda each: each[-1])
    by_calendar = _rounded_to_calendar(seconds, counts, exact, step)
    by_days = _in_long_steps(seconds, counts) if step >= _MONTH else None
    if by_days is None or np.array_equal(by_days.values, by_calendar.values):
        return by_calendar
    return by_days


def _in_long_steps(seconds: Floats, counts: Ints) -> Periods | None:
    """Count times in a fixed step of four weeks or more, or return None if they have none."""
    days = np.rint((seconds - seconds.min()) / _DAY).astype(int)
    exact, step = _in_common_step(days, _DAY)
    if step >= _SHORTEST_MONTH:
        return Periods(exact, _step_in_words(step))
    if not len(spacings := np.diff(np.unique(days))):
        return None
    step = _DAY * float(np.quantile(spacings, 0.5, method="lower"))
    if step < _SHORTEST_MONTH:
        return None
    rounded = _on_grid(days * _DAY, counts, step, _DAYS_OFF * _DAY / step)
    if rounded is None:
        return None
    return Periods(rounded, f"{_step_in_words(step)}, with times rounded to it")


def _in_common_step(ticks: Ints, seconds_a_tick: float) -> tuple[Floats, float]:
    """Return ``(ticks - min) / g`` and the length of g in seconds, where g is their gcd."""
    ticks = ticks - ticks.min()
    step = max(1, int(np.gcd.reduce(ticks)))
    return ticks / step, step * seconds_a_tick


def _rounded_to_calendar(
    seconds: Floats, counts: Ints, exact: Floats, step: float
) -> Periods:
    """Count times in the longest calendar unit that they nearly fit, else in the exact step.

    ``exact`` has the times in units of ``step`` seconds. Only units of about three steps or
    more are tried.
    """
    for unit, length in _SECONDS_IN.items():
        if length > 2.9 * step:
            rounded = _on_grid(seconds, counts, length, _DATE_TOLERANCE)
            if rounded is not None:
                return Periods(rounded, f"1 {unit}, with times rounded to it")
    return Periods(exact, _step_in_words(step))


def _step_in_words(step: float) -> str:
    """Write a step of so many seconds in the longest unit that divides it."""
    for unit, length in _SECONDS_IN.items():
        if np.isclose(count := round(step / length), step / length, 1e-9, 0) and count:
            return counted(count, unit)
    return f"{step:g} seconds"


def _on_grid(
    times: Floats, counts: Ints, step: float, tolerance: float
) -> Floats | None:
    """Return each time's period number for periods of length ``step``, or None if uneven.

    Times under half a step apart form one period, dated by that with most rows. Over half
    of the rows must be at those dates, and at least half of the periods consecutive.
    """
    distinct, codes = np.unique(times, return_inverse=True)
    counts = np.bincount(codes, counts)
    period = np.append(0, np.cumsum(np.diff(distinct) > step / 2))
    order = np.lexsort((counts, period))
    modes = order[np.append(np.diff(period[order]) > 0, True)]
    spacings = np.diff(distinct[modes]) / step
    steps = np.rint(spacings)
    fits = (
        len(steps) > 1
        and np.abs(distinct - distinct[modes][period]).max() <= tolerance * step
        and np.abs(spacings - steps).max() <= tolerance
        and 2 * counts[modes].sum() > counts.sum()
        and 2 * np.count_nonzero(steps == 1) >= len(steps)
    )
    return np.append(0.0, np.cumsum(steps))[period][codes] if fits else None


def _from_calendar_codes(values: Floats, counts: Ints) -> Periods | None:
    """Convert codes such as 200012 or 2000.4 to periods, or return None if they are not.

    A code is a year followed by a quarter, a month, a week, or a month and day.
    """
    for scale in 1, 10, 100:
        if np.allclose(values * scale, codes := np.rint(values * scale), 1e-7, 0):
            break
    else:
        return None
    if codes.min() < 10 or codes.max() >= 1e8:
        return None
    base = 10 ** max(0, len(f"{codes.min():.0f}") - 4)
    year, part = np.divmod(codes.astype(int), base)
    if base == 1 or year.min() < 1500 or year.max() > 2200:
        # A year of two digits is believed only beside all twelve months, as in 8912.
        base = 100
        year, part = np.divmod(codes.astype(int), base)
        if set(part) != set(range(1, 13)):
            return None
    if not part.all() or scale not in (1, base):
        return None
    if base == 10_000:
        parts = pd.DataFrame({"year": year, "month": part // 100, "day": part % 100})
        dates = pd.to_datetime(parts, errors="coerce")
        if dates.isna().any():
            return None
        return _from_dates([pd.DatetimeIndex(dates)], counts)
    if base > 100 or not np.ptp(year):
        return None
    if base == 100 and 52 <= part.max() <= 53 and len(np.unique(part)) > 12:
        # In ISO's calendar, the first week is that of 4 January.
        fourths = np.array([datetime.date(each, 1, 4).toordinal() for each in year])
        ticks, seconds = (fourths - 1) // 7 + part, 7 * _DAY
    elif part.max() <= (4 if base == 10 else 12):
        a_year = 12 if part.max() > 4 else int(part.max())
        ticks, seconds = year * a_year + part, 12 * _MONTH / a_year
    else:
        return None
    exact = _in_common_step(ticks, seconds)
    periods, step = _rounded_to_calendar(ticks * seconds, counts, *exact)
    return Periods(periods, f"{step}, read from codes such as {values.max():.10g}")


def _from_numbers(values: Floats, counts: Ints) -> Periods:
    """Convert numbers to periods: integers as they are, others in units of their spacing.

    That is the typical spacing if they lie near such a grid, else the smallest.
    """
    rounding = 64 * np.finfo(float).eps * np.abs(values).max()
    if np.abs(values - np.rint(values)).max() <= min(rounding, 1e-6):
        return Periods(np.rint(values), "1 unit of time")
    order, merged = np.argsort(values), np.empty_like(values)
    spacings = np.diff(values[order])
    # Times that differ by rounding error, as 0.1 * 3 and 0.3 do, are one time.
    is_first = np.append(True, spacings > max(rounding, 1e-9 * spacings.max()))
    merged[order] = values[order][is_first][np.cumsum(is_first) - 1]
    if not len(spacings := np.diff(np.unique(merged))):
        return Periods(np.zeros_like(values), "")
    typical = np.quantile(spacings, 0.5, method="lower")
    step = float(spacings[np.rint(spacings / typical) == 1].mean())
    periods = _on_grid(merged, counts, step, _NUMBER_TOLERANCE)
    if periods is None:
        step = spacings.min()
        periods = ((merged - merged.min()) / step).round(2)
    return Periods(periods, f"{step:.4g} units of time")


def _named(name: Any, schema: Schema, sample: Sample, table: Table | None) -> pd.Series:
    """Return the sample's values of a named time variable: a fixed effect, column or index."""
    for effect, codes in zip(schema.fixed_effects, sample.fixed_effects, strict=True):
        if effect.name == str(name) and effect.by_name:
            return pd.Series(effect.levels).take(codes)
    if table is not None:
        return table.raw(name).take(sample.positions)
    if name in sample.source_index.names:
        return pd.Series(sample.index.get_level_values(name))
    raise ValueError(
        f"time={name!r} names a column, but this model has no table to find it in. Pass "
        f"the values, as in time=data[{name!r}]."
    )
