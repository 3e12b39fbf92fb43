"""The rows of a series, with blank ones at times between them."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .._models.observation import Readings
from .observations import Transitions

_AT_A_ROW = 1e-9  # the share of a step within which a time is a row's own


def with_rows_at(data: Transitions, times: Any) -> tuple[Readings, np.ndarray, pd.Index]:
    """The rows, the number of each time's among them, and the times as an index. Covariates hold over a step."""
    if len(data.starts) > 1:
        raise InputError("In a panel each unit has its own times. Name one with unit=.")
    asked, places = _placed(data, times)
    rows, count = data.readings, len(data.index)
    merged = np.union1d(np.arange(count), places)
    before, own = merged.astype(int), merged % 1 == 0
    elapsed, t = (np.interp(merged, np.arange(count), a) for a in (np.r_[0, np.cumsum(data.dt)], rows.t))
    dt = rows.dt if own.all() else np.r_[data.period, np.diff(elapsed)]
    y = np.where(own[:, None], rows.y[before], np.nan)
    found = Readings.of(y, dt, t, rows.z[before], merged == 0)
    return found._replace(dosed=found.dosed & np.roll(own, 1)), np.searchsorted(merged, places), asked


def _placed(data: Transitions, times: Any) -> tuple[pd.Index, np.ndarray]:
    """The times, and their places in rows. One that several rows share is the last of them."""
    asked, axis = pd.Index(times if np.ndim(times) else [times]), data.index
    if data.labels is not None and {asked.dtype.kind, data.labels.dtype.kind} <= set("iuf"):
        axis = data.labels if data.labels.is_monotonic_increasing else axis
    kind = {"M": "dates", "m": "durations"}.get(axis.dtype.kind, "numbers")
    try:
        if kind != "numbers" and asked.dtype.kind in "iuf":
            raise TypeError
        if kind == "dates":
            asked = asked.to_timestamp() if isinstance(asked, pd.PeriodIndex) else pd.DatetimeIndex(asked)
            asked = asked.tz_localize(axis.tz) if asked.tz is None else asked
        asked = pd.TimedeltaIndex(asked) if kind == "durations" else asked
        at, known = (np.asarray((a - axis[0]) / (axis[-1] - axis[0]), float) for a in (asked, axis))
    except (TypeError, ValueError):
        raise InputError(f"times must be {kind}, as the data's rows are labelled: {axis[0]} to {axis[-1]}.") from None
    if not len(at) or not (inside := (at >= 0) & (at <= 1)).all():
        stray = f", and {asked[np.argmin(inside)]} does not" if len(at) else ""
        raise InputError(
            f"times must lie from {axis[0]} to {axis[-1]}{stray}. For later ones, use jd.forecast(result, states=True)."
        )
    places = np.interp(at, known, np.arange(len(known)))
    return asked.rename(axis.name), np.where(abs(places - np.round(places)) < _AT_A_ROW, np.round(places), places)
