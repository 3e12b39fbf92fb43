"""The value of t at each observation, for a model that depends on time."""

import numpy as np
import pandas as pd

from .arguments import DAYS_IN_YEAR, first_time
from .clocks import calendar_of, label
from .headings import COUNTED, unit_of
from .needs import Needs
from .table import Remarks

_YEAR = pd.Timedelta(days=DAYS_IN_YEAR)


def model_times(
    times: pd.Index | None, steps: np.ndarray, skipped: float, needs: Needs, remarks: Remarks
) -> np.ndarray:
    """`skipped` is the time that any missing rows before the first observation take."""
    t0, elapsed = float(first_time(needs.t0)), np.r_[0, np.cumsum(steps)]
    if times is None or times.dtype.kind == "f" and unit_of(times.name) == COUNTED:
        t = t0 + skipped + elapsed
        remarks.note(f"The model's t runs from {t[0]:.6g} at the first value to {t[-1]:.6g}.")
        return t
    own, origin = _own(times, needs.year)
    pace = elapsed[-1] / (own[-1] - own[0]) if own[-1] > own[0] else 1
    # A market's clock counts no weekends, so over a short span it may be a little ahead or behind.
    slack = 0.1 + (4 / 252 / elapsed[-1] if np.isclose(steps.min(), 1 / 252) else 0)
    if abs(pace - 1) > slack:
        t, origin = own[0] * pace + elapsed, f"{origin} in the unit of dt"
        remarks.warn(
            f"dt runs at {pace:.4g} times the pace of the data's own times, and t follows dt. Check any period in "
            "the model against it, or leave dt out."
        )
    else:
        calendar = calendar_of(times.unique()) if isinstance(times, pd.DatetimeIndex) and elapsed[-1] else None
        t = own[0] + elapsed if calendar and calendar.per_year <= 12 else own
        if calendar and calendar.per_year <= 12 and times[0].day == 1:  # months count as twelfths
            t += times[0].year - (needs.year or times[0].year) + (times[0].month - 1) / 12 - own[0]
        origin += " in years" * (times.dtype.kind != "f")
    if needs.t0 is not None:
        t, origin = t - t[0] + t0, "t0"
    remarks.note(f"The model's t runs from {t[0]:.6g} at {label(times[0])} to {t[-1]:.6g}, counted from {origin}.")
    return t


def _own(times: pd.Index, year: int | None) -> tuple[np.ndarray, str]:
    if isinstance(times, pd.DatetimeIndex):
        first = pd.Timestamp(np.datetime64(f"{year or times[0].year:04d}-01-01", "s")).tz_localize(
            times.tz, nonexistent="shift_forward"
        )
        return np.array((times - first) / _YEAR), f"1 January {first.year}"
    return np.array(times / _YEAR if times.dtype.kind == "m" else times, float), "the zero of the data's times"
