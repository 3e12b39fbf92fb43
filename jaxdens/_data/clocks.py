"""The time between dated observations."""

from typing import NamedTuple

import numpy as np
import pandas as pd

_DAYS_IN_YEAR = 365.25
_MONTH_NAMES = {1: "monthly", 3: "quarterly", 6: "half-yearly", 12: "yearly"}


class Clock(NamedTuple):
    name: str
    per_year: float  # periods in a year
    periods: np.ndarray  # between consecutive observations
    regular: bool = True


def read_clock(dates: pd.DatetimeIndex) -> Clock:
    """The clock of rising, distinct dates, each of which has an observation."""
    local = dates.tz_localize(None)
    day = local.to_numpy().astype("datetime64[D]")
    gaps = np.diff(day).astype(int)
    weekday = (day.astype(int) + 3) % 7
    if gaps.min() >= 1:
        # A few providers date the odd row on a weekend. Calendar-daily data have two rows in seven there.
        working = np.mean(weekday >= 5) < 0.1 or (len(day) > 20 and len(np.unique(weekday)) == 5)
        if working and np.mean(gaps == 1) >= 0.5 and np.mean(gaps <= 5) >= 0.9:
            return Clock("business-daily", 252, np.ones(len(gaps)))
        weeks = np.rint(gaps / 7)
        if np.median(weeks) <= 1.5 and weeks.min() == 1 and np.mean(gaps % 7 == 0) >= 0.75:
            return Clock("weekly", 52, weeks)
        months = np.diff(day.astype("datetime64[M]")).astype(int)
        if months.min() >= 1 and np.all(np.abs(gaps - months * _DAYS_IN_YEAR / 12) < 8):
            unit = max(m for m in _MONTH_NAMES if not np.any(months % m))
            return Clock(_MONTH_NAMES[unit], 12 / unit, months / unit)
    elapsed = np.asarray((dates[1:] - dates[:-1]) / pd.Timedelta(days=1), float)
    return Clock("elapsed time", _DAYS_IN_YEAR, elapsed, regular=False)


def label(value: object) -> str:
    """An index entry as a user would write it."""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return value.strftime("%Y-%m-%d")
    return str(value)
