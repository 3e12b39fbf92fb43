"""The dates that follow a series' last."""

import numpy as np
import pandas as pd

from .clocks import calendar_of, seconds_between
from .headings import SECONDS
from .observations import Transitions


def dates_ahead(data: Transitions, dt: float, steps: int) -> pd.DatetimeIndex:
    """By the data's calendar, where dt is a whole number of its periods. A market's has weekdays, and no holidays."""
    dates, periods = data.index.unique(), dt / data.period
    calendar = calendar_of(dates) if len(dates) > 1 else None
    if calendar and np.isclose(periods, count := round(periods)):
        count *= int(np.gcd.reduce(calendar.periods.astype(int)))
        if calendar.per_year > 12:
            offset = pd.offsets.BusinessDay(count) if calendar.name == "business-daily" else pd.DateOffset(weeks=count)
        else:
            months, ends = round(12 / calendar.per_year) * count, dates.is_month_end.all()
            offset = pd.offsets.MonthEnd(months) if ends else pd.DateOffset(months=months)
        return pd.DatetimeIndex([dates[-1] + k * offset for k in range(1, steps + 1)], name=dates.name or "date")
    seconds = (
        np.median(seconds_between(dates) / data.dt[data.dt > 0]) if calendar or not data.unit else SECONDS["years"]
    )
    step = pd.Timedelta(seconds=seconds * dt).round("us")
    step = pd.DateOffset(days=step.days) if step == pd.Timedelta(days=step.days) else step  # across summer time
    return pd.DatetimeIndex([dates[-1] + k * step for k in range(1, steps + 1)], name=dates.name or "date")
