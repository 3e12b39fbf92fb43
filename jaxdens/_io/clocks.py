"""The time between observations, from their dates or elapsed times."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError
from .arguments import DAYS_IN_YEAR

_MONTH_NAMES = {1: "monthly", 3: "quarterly", 6: "half-yearly", 12: "yearly"}
_HOUR, _DAY = 3600, 86_400  # seconds
_DAILY, _SHORT_BREAKS = 0.5, 0.9  # least shares of one-day gaps, and of gaps up to a weekend with two holidays
_ON_WEEKENDS = 0.1  # the share of rows that a few providers date there; calendar-daily data have two in seven
_SAME_WEEKDAY = 0.75  # the share of gaps that are whole weeks, of which holidays spoil the rest
_NEXT_MULTIPLE = 1.5  # a gap over the usual one, halfway to a missed row
_DRIFT = 0.01  # the error of a period that is estimated from jittered gaps, which a long gap multiplies
_NIGHTLY = 0.7  # the share of days that end in a long gap, where a market closes each night


class Calendar(NamedTuple):
    name: str
    per_year: float  # periods in a year
    periods: np.ndarray  # between consecutive observations


def in_order(times: pd.Index, ties: bool = False) -> tuple[pd.Index, np.ndarray | None]:
    """Rising times, and the order of the rows if it changed. With `ties`, rows that stand together may share one."""
    ticks = times.to_numpy() if times.dtype.kind == "f" else times.asi8
    if np.all(ticks[1:] > ticks[:-1]):
        return times, None
    order = np.argsort(ticks, kind="stable")
    tied = np.diff(ticks[order]) == 0
    if (tied := tied & (np.diff(order) != 1) if ties else tied).any():
        repeated, what = times[order[1:][tied]].unique(), "date" if times.dtype.kind == "M" else "time"
        shown = ", ".join(map(label, repeated[:5])) + f" and {len(repeated) - 5} more" * (len(repeated) > 5)
        raise DataError(
            f"Duplicate {what}s: {shown}. Keep one value for each {what}, or name another time with --time (time=). "
            "If there are several subjects, name their column with by= (--by). Repeated readings of one take a model "
            "with noise (--noise), and rows that stand together (repeated=True of read_series)."
        )
    return (times, None) if np.all(np.diff(order) == 1) else (times[order], order)


def calendar_of(dates: pd.DatetimeIndex) -> Calendar | None:
    """The regular calendar, if any, of rising and distinct dates, each of which has an observation."""
    day, time = _days(dates)
    gaps = np.diff(day).astype(int)
    if gaps.min() < 1:
        return None
    # Away from midnight the stamps may have been moved to another zone, and so to the day before or after.
    readings = [day + np.timedelta64(k, "D") for k in (0, 1, -1)] if time.any() else [day]
    if np.mean(gaps == 1) >= _DAILY and np.mean(gaps <= 5) >= _SHORT_BREAKS:
        for k, reading in enumerate(readings):
            weekday = (reading.astype(int) + 3) % 7
            if np.mean(weekday >= 5) < _ON_WEEKENDS and (k == 0 or gaps.max() > 2):
                return Calendar("business-daily", 252, np.ones(len(gaps)))
        if len(day) > 20 and len(np.unique(weekday)) == 5:
            return Calendar("business-daily", 252, np.ones(len(gaps)))
    weeks = np.rint(gaps / 7)
    if np.median(weeks) <= _NEXT_MULTIPLE and weeks.min() == 1 and np.mean(gaps % 7 == 0) >= _SAME_WEEKDAY:
        return Calendar("weekly", 52, weeks)
    for reading in readings:
        months = np.diff(reading.astype("datetime64[M]")).astype(int)
        if months.min() >= 1 and np.all(np.abs(gaps - months * DAYS_IN_YEAR / 12) < 8):
            unit = max(m for m in _MONTH_NAMES if not np.any(months % m))
            return Calendar(_MONTH_NAMES[unit], 12 / unit, months / unit)
    return None


def _days(dates: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
    """Each date's day, and its seconds from that midnight. Stamps just either side of one midnight share its day."""
    seconds = dates.tz_localize(None).to_numpy().astype("datetime64[s]").astype(np.int64)
    day, time = np.divmod(seconds, _DAY)
    if time.any() and np.ptp(centred := (time + _DAY // 2) % _DAY - _DAY // 2) <= 3 * _HOUR:
        day, time = (seconds - centred) // _DAY, centred
    return day.astype("datetime64[D]"), time


def seconds_between(times: pd.DatetimeIndex | pd.TimedeltaIndex) -> np.ndarray:
    """Readings at one local hour are whole days apart, though summer time moves that hour in any other zone."""
    gaps = np.diff(times.asi8) / (np.timedelta64(1, "s") / np.timedelta64(1, times.unit))
    if isinstance(times, pd.DatetimeIndex) and gaps.min() >= 22 * _HOUR:
        whole = np.rint(gaps / _DAY) * _DAY
        moved = np.abs(gaps - whole)[gaps != whole]
        years = whole.sum() / _DAY / DAYS_IN_YEAR
        if len(moved) <= 2 * years + 4 and np.all((moved <= 2 * _HOUR) & (moved % (_HOUR / 2) == 0)):
            return whole
    return gaps


def whole_periods(gaps: np.ndarray, share: float = 0.1, slack: float = 0.25) -> np.ndarray | None:
    """The gaps as multiples of the shortest, if at least `share` of them are that short and all are near a multiple."""
    shortest = gaps[gaps < _NEXT_MULTIPLE * gaps.min()]
    if len(shortest) < share * len(gaps):
        return None
    ratios = gaps / shortest.mean()
    periods = np.rint(ratios)
    return periods if np.all(np.abs(ratios - periods) < slack + _DRIFT * periods) else None


def without_rounding(gaps: np.ndarray, start: float = 0.0) -> np.ndarray:
    """The gaps between times from `start`, made exact multiples of one period if only rounding says otherwise."""
    periods = whole_periods(gaps) if np.ptp(gaps) else None
    if periods is None:
        return gaps
    since, counts = np.cumsum(gaps), np.cumsum(periods)
    times, period = start + since, since[-1] / counts[-1]
    size = max(abs(start), abs(times[-1]))
    noise = size * 1e-12 + period * 1e-9
    places = 10.0 ** -np.arange(10)
    rounding = float(next((r for r in places if np.abs(times - r * np.rint(times / r)).max() <= noise), 0))
    if rounding < 1 and np.abs(times - times.astype(np.float32)).max() <= noise:
        rounding = max(rounding, size * 2.0**-22)
    simple = [1 / max(round(1 / period), 1), *(float(f"{period:.{digits}g}") for digits in (3, 6)), period]
    for tolerance in (noise, noise + (rounding if rounding < 1 and rounding <= period / 8 else 0)):
        for candidate in simple:
            if np.abs(since - counts * candidate).max() <= tolerance:
                return periods * candidate
    return gaps


def closures(dates: pd.DatetimeIndex, gaps: np.ndarray) -> np.ndarray:
    """Which gaps, in seconds, are the nights or weekends of data that are taken only in opening hours."""
    long = gaps >= max(4 * _HOUR, _NEXT_MULTIPLE * gaps.min())
    if gaps.min() > 4 * _HOUR or not long.any():
        return np.zeros(len(gaps), bool)
    local = dates.tz_localize(None)
    if gaps.min() <= _HOUR and long.sum() >= _NIGHTLY * (local.normalize().nunique() - 1) > 0:
        return long
    if ((local.day_of_week == 5) & (local.hour >= 12)).any():
        return np.zeros(len(gaps), bool)
    over_saturday = np.isin(local.day_of_week[:-1], (3, 4, 5)) & np.isin(local.day_of_week[1:], (6, 0, 1))
    return over_saturday & (gaps >= _DAY) & (gaps < 5 * _DAY)


def label(value: object) -> str:
    """An index entry as a user would write it."""
    if isinstance(value, pd.Timestamp) and (local := value.tz_localize(None)) == local.normalize():
        return value.date().isoformat()
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def place_of(entry: object) -> str:
    """An index entry, for a message."""
    if isinstance(entry, int | np.integer):
        return f"position {entry}"
    return f"time {label(entry)}" if isinstance(entry, float) else label(entry)
