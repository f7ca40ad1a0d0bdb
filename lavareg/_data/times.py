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
# How far a spacing of dates may be from a whole number of steps: two days of a week.
_DATE_TOLERANCE = 0.3
# The same for other numbers: the error of months that are written to two decimals.
_NUMBER_TOLERANCE = 0.15
# How far a spacing may be from a multiple of a step such as six weeks: two days, and rounding.
_DAYS_OFF = 2.5
# A calendar unit is tried only if it is about three of the exact steps, or more.
_LEAST_STEPS_IN_UNIT = 2.9
# A step is a whole number of units if it is within this share of one.
_WHOLE_UNITS_TOLERANCE = 1e-9
# A code such as 2000.4 may be off by this share, as it is in 32 bits.
_CODE_TOLERANCE = 1e-7
# The years that a code such as 200012 can start with.
_FIRST_YEAR = 1500
_LAST_YEAR = 2200
# Computed times have up to this relative rounding error.
_RELATIVE_ROUNDING = 64 * np.finfo(float).eps
# However large a time is, it is not whole if it is further than this from an integer.
_WHOLE_TIME_TOLERANCE = 1e-6
# Times are the same if they differ by under this share of the largest spacing.
_SAME_TIME_TOLERANCE = 1e-9


class Periods(NamedTuple):
    """Times counted in periods, and the length of a period in words, such as "1 month"."""

    values: Floats
    step: str


class _Clock(NamedTuple):
    """Dates in one time zone: in ``seconds``, and counted in a ``step`` of so many seconds."""

    seconds: Floats
    periods: Floats
    step: float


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
    """Convert distinct numbers, dates or date text to periods.

    ``counts`` has the number of rows at each time.
    """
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
        clocks = [dates.tz_localize(None)]
        if dates.tz:
            clocks.insert(0, dates.tz_convert(None))
        return _from_dates(clocks, counts)
    if column.dtype.kind == "m":  # Durations.
        ticks = pd.TimedeltaIndex(column).asi8
        tick_seconds = pd.Timedelta(1, column.dt.unit) / pd.Timedelta(1, "s")
        exact, step_seconds = _in_common_step(ticks, tick_seconds)
        return _rounded_to_calendar(ticks * tick_seconds, counts, exact, step_seconds)
    values = as_floats(column, "time", "Pass numbers, dates or periods.")
    if not np.isfinite(values).all():
        raise ValueError("time has an infinite value. Drop that row first.")
    return _from_calendar_codes(values, counts) or _from_numbers(values, counts)


def _parsed(text: str) -> pd.Timestamp:
    """Read an ISO date, or a quarter or month as pandas or Stata write it."""
    text = text.strip()
    try:
        match = _YEAR_AND_PART.fullmatch(text)
        if match:
            year, letter, number = match.groups()
            month = 3 * int(number) if letter.lower() == "q" else int(number)
            return pd.Timestamp(int(year), month, 1)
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
    utc = [each.tz_convert(None) if each.tz else each for each in dates]
    local = [each.tz_localize(None) for each in dates]
    clocks = []
    for naive_dates in utc, local:
        values = np.array([each.to_datetime64() for each in naive_dates])
        clocks.append(pd.DatetimeIndex(values))
    return clocks


def _from_dates(clocks: list[pd.DatetimeIndex], counts: Ints) -> Periods:
    """Convert distinct dates to periods, in months if no two share a month.

    ``clocks`` has the same dates in UTC and in local time, and the one with the longest
    common step is used: across summer time, hours are regular in UTC and days locally.
    Dates a fixed number of days apart, such as 42, are counted in that step instead.
    ``counts`` has the number of rows at each date.
    """
    clock = max(map(_read_clock, clocks), key=lambda each: each.step)
    by_calendar = _rounded_to_calendar(clock.seconds, counts, clock.periods, clock.step)
    if clock.step < _MONTH:
        return by_calendar
    by_days = _in_long_steps(clock.seconds, counts)
    if by_days is None or np.array_equal(by_days.values, by_calendar.values):
        return by_calendar
    return by_days


def _read_clock(dates: pd.DatetimeIndex) -> _Clock:
    """Count dates in their longest common step, in whole months if no two share a month."""
    tick_seconds = pd.Timedelta(1, dates.unit) / pd.Timedelta(1, "s")
    months = np.asarray(dates.year * 12 + dates.month)
    if len(np.unique(months)) == dates.nunique():  # Months differ in length.
        periods, step = _in_common_step(months, _MONTH)
    else:
        periods, step = _in_common_step(dates.asi8, tick_seconds)
    return _Clock(dates.asi8 * tick_seconds, periods, step)


def _in_long_steps(seconds: Floats, counts: Ints) -> Periods | None:
    """Count times in a fixed step of four weeks or more, or return None if they have none.

    The step is their common one in days, or else their median spacing. ``seconds`` has the
    distinct times, and ``counts`` the number of rows at each.
    """
    days = np.rint((seconds - seconds.min()) / _DAY).astype(int)
    exact, step = _in_common_step(days, _DAY)
    if step >= _SHORTEST_MONTH:
        return Periods(exact, _step_in_words(step))
    spacings = np.diff(np.unique(days))
    if len(spacings) == 0:
        return None
    step = _DAY * float(np.quantile(spacings, 0.5, method="lower"))
    if step < _SHORTEST_MONTH:
        return None
    rounded = _on_grid(days * _DAY, counts, step, _DAYS_OFF * _DAY / step)
    if rounded is None:
        return None
    return Periods(rounded, f"{_step_in_words(step)}, with times rounded to it")


def _in_common_step(ticks: Ints, seconds_a_tick: float) -> tuple[Floats, float]:
    """Count whole-number times from the first, in their greatest common divisor g.

    Returns ``(ticks - min) / g``, and the length of g in seconds.
    """
    ticks = ticks - ticks.min()
    step = max(1, int(np.gcd.reduce(ticks)))
    return ticks / step, step * seconds_a_tick


def _rounded_to_calendar(
    seconds: Floats, counts: Ints, exact: Floats, step: float
) -> Periods:
    """Count times in the longest calendar unit that they nearly fit, else in the exact step.

    ``seconds`` has the distinct times, ``counts`` the number of rows at each, and ``exact``
    the same times in units of ``step`` seconds.
    """
    for unit, length in _SECONDS_IN.items():
        if length > _LEAST_STEPS_IN_UNIT * step:
            rounded = _on_grid(seconds, counts, length, _DATE_TOLERANCE)
            if rounded is not None:
                return Periods(rounded, f"1 {unit}, with times rounded to it")
    return Periods(exact, _step_in_words(step))


def _step_in_words(step: float) -> str:
    """Write a step of so many seconds in the longest unit that divides it."""
    for unit, length in _SECONDS_IN.items():
        units = step / length
        count = round(units)
        if count and np.isclose(count, units, rtol=_WHOLE_UNITS_TOLERANCE, atol=0):
            return counted(count, unit)
    return f"{step:g} seconds"


def _on_grid(
    times: Floats, counts: Ints, step: float, tolerance: float
) -> Floats | None:
    """Return each time's period number for periods of length ``step``, or None if uneven.

    Times under half a step apart form one period, which is dated by its time with the most
    rows. ``counts`` has the number of rows at each time. Times may be ``tolerance`` steps
    from their period's date, and the spacings of dates that far from whole steps.
    """
    distinct, codes = np.unique(times, return_inverse=True)
    counts = np.bincount(codes, counts)
    starts_period = np.diff(distinct) > step / 2
    period_of_time = np.append(0, np.cumsum(starts_period))

    # Sorted by period and then by count, the last time of each period is its commonest.
    order = np.lexsort((counts, period_of_time))
    is_last = np.append(np.diff(period_of_time[order]) > 0, True)
    commonest = order[is_last]
    dates = distinct[commonest]
    spacings = np.diff(dates) / step
    whole_steps = np.rint(spacings)
    if len(whole_steps) < 2:
        return None

    near_dates = np.abs(distinct - dates[period_of_time]).max() <= tolerance * step
    evenly_spaced = np.abs(spacings - whole_steps).max() <= tolerance
    most_rows_at_dates = 2 * counts[commonest].sum() > counts.sum()
    half_consecutive = 2 * np.count_nonzero(whole_steps == 1) >= len(whole_steps)
    if not (near_dates and evenly_spaced and most_rows_at_dates and half_consecutive):
        return None
    period_numbers = np.append(0.0, np.cumsum(whole_steps))
    return period_numbers[period_of_time][codes]


def _split_codes(values: Floats) -> tuple[Ints, Ints, int] | None:
    """Split codes such as 200012 or 2000.4 into the year and a part of it, or return None.

    Also returns the power of ten, ``base``, in ``digits = year * base + part``.
    """
    for scale in 1, 10, 100:  # No decimals, one or two.
        digits = np.rint(values * scale)
        if np.allclose(values * scale, digits, rtol=_CODE_TOLERANCE, atol=0):
            break
    else:
        return None
    if digits.min() < 10 or digits.max() >= 1e8:  # A code has two to eight digits.
        return None
    digits_after_year = max(0, len(f"{digits.min():.0f}") - 4)
    base = 10**digits_after_year
    year, part = np.divmod(digits.astype(int), base)
    if base == 1 or year.min() < _FIRST_YEAR or year.max() > _LAST_YEAR:
        # A year of two digits is believed only beside all twelve months, as in 8912.
        base = 100
        year, part = np.divmod(digits.astype(int), base)
        if set(part) != set(range(1, 13)):
            return None
    # Parts count from one, and any decimal point must come just after the year.
    if not part.all() or scale not in (1, base):
        return None
    return year, part, base


def _from_calendar_codes(values: Floats, counts: Ints) -> Periods | None:
    """Convert codes such as 200012 or 2000.4 to periods, or return None if they are not.

    A code is a year followed by a quarter, a month, a week, or a month and day. ``counts``
    has the number of rows with each code.
    """
    split = _split_codes(values)
    if split is None:
        return None
    year, part, base = split
    if base == 10_000:  # Four digits follow the year: the month and day.
        parts = pd.DataFrame({"year": year, "month": part // 100, "day": part % 100})
        dates = pd.to_datetime(parts, errors="coerce")
        if dates.isna().any():
            return None
        return _from_dates([pd.DatetimeIndex(dates)], counts)
    if base > 100 or not np.ptp(year):
        return None

    are_weeks = base == 100 and 52 <= part.max() <= 53 and len(np.unique(part)) > 12
    most_parts = 4 if base == 10 else 12  # Quarters have one digit, and months two.
    if are_weeks:
        # In ISO's calendar, the first week is that of 4 January.
        fourths = np.array([datetime.date(each, 1, 4).toordinal() for each in year])
        ticks = (fourths - 1) // 7 + part
        tick_seconds = 7 * _DAY
    elif part.max() <= most_parts:
        parts_in_year = 12 if part.max() > 4 else int(part.max())
        ticks = year * parts_in_year + part
        tick_seconds = 12 * _MONTH / parts_in_year
    else:
        return None
    exact, step_seconds = _in_common_step(ticks, tick_seconds)
    periods, step = _rounded_to_calendar(
        ticks * tick_seconds, counts, exact, step_seconds
    )
    return Periods(periods, f"{step}, read from codes such as {values.max():.10g}")


def _from_numbers(values: Floats, counts: Ints) -> Periods:
    """Convert numbers to periods: integers as they are, others in units of their spacing.

    That is the typical spacing if they lie near such a grid, else the smallest. ``counts``
    has the number of rows at each of the distinct ``values``.
    """
    rounding = _RELATIVE_ROUNDING * np.abs(values).max()
    if np.abs(values - np.rint(values)).max() <= min(rounding, _WHOLE_TIME_TOLERANCE):
        return Periods(np.rint(values), "1 unit of time")

    # Times that differ by rounding error, as 0.1 * 3 and 0.3 do, are one time.
    order = np.argsort(values)
    gaps = np.diff(values[order])
    least_gap = max(rounding, _SAME_TIME_TOLERANCE * gaps.max())
    is_new_time = np.append(True, gaps > least_gap)
    distinct = values[order][is_new_time]
    merged = np.empty_like(values)
    merged[order] = distinct[np.cumsum(is_new_time) - 1]

    spacings = np.diff(distinct)
    if len(spacings) == 0:
        return Periods(np.zeros_like(values), "")
    median = np.quantile(spacings, 0.5, method="lower")
    is_one_step = np.rint(spacings / median) == 1
    step = float(spacings[is_one_step].mean())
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
