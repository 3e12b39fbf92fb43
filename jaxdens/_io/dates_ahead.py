"""The dates that follow a series' last."""

import numpy as np
import pandas as pd

from .clocks import calendar_of, seconds_between
from .headings import SECONDS
from .observations import Transitions


def dates_ahead(data: Transitions, dt: float, steps: int) -> pd.DatetimeIndex:
    """By the data's calendar, where dt is a whole number of its periods. A market's has weekdays, and no holidays."""
    dates = data.index.unique()
    calendar, last = calendar_of(dates), dates[-1] if dates[-1].nanosecond else dates[-1].as_unit("us")
    if calendar and np.isclose(periods := dt * calendar.periods.sum() / data.dt.sum(), count := round(periods)):
        if calendar.per_year > 12:
            offset = pd.offsets.BusinessDay(count) if calendar.name == "business-daily" else pd.DateOffset(weeks=count)
        else:
            months, ends = round(12 / calendar.per_year) * count, dates.is_month_end.all()
            offset = pd.offsets.MonthEnd(months) if ends else pd.DateOffset(months=months)
        return pd.DatetimeIndex([last + k * offset for k in range(1, steps + 1)], name=dates.name or "date")
    seconds = SECONDS["years"]
    if calendar or not data.unit:
        each: np.ndarray = seconds_between(dates) / data.dt[data.dt > 0]
        seconds = float(np.median(each))
    step = pd.Timedelta(seconds=seconds * dt).round("us")
    step = pd.DateOffset(days=step.days) if step == pd.Timedelta(days=step.days) else step  # across summer time
    return pd.DatetimeIndex([last + k * step for k in range(1, steps + 1)], name=dates.name or "date")
