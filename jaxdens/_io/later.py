"""Other data for a fit: read as its own were, with its columns and on its clock."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, JaxdensWarning, announce
from .arguments import DAYS_IN_YEAR
from .clocks import calendar_of, label
from .containers import table_of
from .needs import Needs
from .observations import Transitions, transitions
from .panels import panel
from .steps import EACH_GIVEN, in_unit

_ALIKE = 1.25  # the ratio within which two usual gaps are of one frequency, as months are
_CLOCK, _MODEL_TIME = "Clock:", "The model's t"  # how the notes on those begin


def read_like(fitted: Transitions, data: Any, dt: Any, time: Any, by: Any, needs: Needs) -> Transitions:
    if by is None and fitted.units is not None and fitted.units.name and (table := table_of(data, time)) is not None:
        levels = getattr(getattr(data, "index", None), "names", ())
        by = fitted.units.name if table.named(fitted.units.name) or fitted.units.name in levels else None
    if inherited := dt is None and not fitted.unit:
        clocks = [note for note in fitted.notes if note.startswith(_CLOCK)]
        if not fitted.evenly_spaced and (len(clocks) > 1 or any(EACH_GIVEN in note for note in clocks)):
            raise DataError("The fit was given steps of several lengths, so give dt for these data too.")
        dt = fitted.period
    step = in_unit(dt, fitted.unit)
    found = transitions(data, step, time, needs) if by is None else panel(data, by, step, time, needs)
    if dt is None and found.unit != fitted.unit:
        raise DataError(
            f"The fit measures time in {fitted.unit}, and these data in {found.unit}. Convert their times, or give dt "
            "in the fit's unit."
        )
    if inherited and _share_a_clock(fitted, found):
        if abs(np.log(np.median(_gaps(found)) / np.median(_gaps(fitted)))) > np.log(_ALIKE) and len(found) > 2:
            raise DataError(f"These data are not spaced as the fit's were, at dt = {dt:.6g}. Give their own dt.")
    if found.z_shape != fitted.z_shape:
        raise DataError(f"A row of the fit's covariates has shape {fitted.z_shape}, and here {found.z_shape}.")
    found = _with_columns_of(fitted, dataclasses.replace(found, unit=fitted.unit))
    found = _with_steps_of(fitted, found) if dt is None else found
    return _with_origin_of(fitted, found) if needs.timed and needs.t0 is None else found


def _share_a_clock(fitted: Transitions, found: Transitions) -> bool:
    first, second = fitted.index, found.index
    if (kind := first.dtype.kind) != second.dtype.kind or kind not in "Mmf":
        return False
    if kind == "M" and (first.tz is None) != (second.tz is None):
        raise DataError("Only one of the fit's dates and these have a time zone. Give both one, or neither.")
    return True


def _since(times: pd.Index, origin: Any) -> np.ndarray:
    """In years, or else in the times' own unit."""
    return np.array(times - origin if times.dtype.kind == "f" else (times - origin) / pd.Timedelta(days=DAYS_IN_YEAR))


def _gaps(data: Transitions) -> np.ndarray:
    return np.delete(np.diff(_since(data.index, data.index[0])), data.first_rows[1:] - 1)


def _with_columns_of(fitted: Transitions, found: Transitions) -> Transitions:
    if found.columns == fitted.columns or not set(found.columns) & set(fitted.columns):
        return found
    if sorted(found.columns) == sorted(fitted.columns):
        order = [found.columns.index(name) for name in fitted.columns]
        notes = (
            *(note for note in found.notes if not note.startswith(("State:", "Observed:"))),
            "Columns as in the fit.",
        )
        return dataclasses.replace(
            found, x=found.x[:, order], x0=found.x0[:, order], columns=fitted.columns, notes=notes
        )
    if any(name in fitted.columns and name != own for name, own in zip(found.columns, fitted.columns)):
        raise DataError(
            f"The fit's columns are {fitted.columns}, and these are {found.columns}. Put them in its order."
        )
    return found


def _with_steps_of(fitted: Transitions, found: Transitions) -> Transitions:
    """A few dates can pass for another calendar than the fit's: two weekdays for a market's, or a weekend for none."""
    if not (_share_a_clock(fitted, found) and isinstance(found.index, pd.DatetimeIndex)):
        return found
    days, calendar = _gaps(found) * DAYS_IN_YEAR, calendar_of(fitted.index.unique().sort_values())
    if np.allclose(fitted.dt, _gaps(fitted), rtol=0, atol=2 / 24 / DAYS_IN_YEAR) and not calendar:
        steps = found.dt if np.allclose(found.dt, _gaps(found), rtol=0, atol=2 / 24 / DAYS_IN_YEAR) else _gaps(found)
    elif calendar and calendar.name == "business-daily" and 0.9 < days.min() and np.median(days) < 5:
        steps = np.full(len(found), fitted.period) if (found.index.day_of_week < 5).all() else found.dt
    else:
        return found
    if np.array_equal(steps, found.dt):
        return found
    period, notes = float(np.median(steps[steps > 0])), _with_clock_of(fitted, found)
    return dataclasses.replace(found, dt=steps, period=period, notes=notes)


def _with_clock_of(fitted: Transitions, found: Transitions) -> tuple[str, ...]:
    own = next((note for note in fitted.notes if note.startswith(_CLOCK)), "")
    return tuple(own or note if note.startswith(_CLOCK) else note for note in found.notes)


def _with_origin_of(fitted: Transitions, found: Transitions) -> Transitions:
    """t goes on from the fit's nearest row, unless each of its units began at one t0."""
    old, new, first = np.asarray(fitted.t), np.asarray(found.t), found.first_rows
    timed = _share_a_clock(fitted, found)
    own = _since(fitted.index, fitted.index[0]) if timed else old
    if timed and not (np.ptp(old[fitted.first_rows]) == 0 < np.ptp(own[fitted.first_rows])):
        starts = _carried_on(fitted, found.index[first], found.period)
    elif len(first) == len(fitted.starts) > 1:
        starts = old[fitted.first_rows] if not timed else np.full(len(first), old[0])
    else:
        starts = np.full(len(first), old[0])
    if not timed and not _begins_alike(fitted, found):
        problem = (
            f"Nothing places these data in the fit's time, which runs from {old[0]:.6g} to {old[-1]:.6g}, so t starts "
            f"at {starts[0]:.6g} again. Give t0, the time of their first value."
        )
        announce([JaxdensWarning(problem)])
    t = new + np.repeat(starts - new[first], found.sizes)
    note = f"{_MODEL_TIME} runs from {t[0]:.6g} at {label(found.index[0])} to {t[-1]:.6g}, counted as in the fit."
    return dataclasses.replace(found, t=t, notes=(*(n for n in found.notes if not n.startswith(_MODEL_TIME)), note))


def _carried_on(fitted: Transitions, times: pd.Index, period: float) -> np.ndarray:
    """t at these times, for data of that period. It follows the dates, unless the fit counted its calendar's steps."""
    old, own, places = np.asarray(fitted.t), *(_since(each, fitted.index[0]) for each in (fitted.index, times))
    order = np.argsort(own)
    after: np.ndarray = np.searchsorted(own[order], places)
    nearest: np.ndarray = order[np.minimum(after, len(own) - 1)]
    gaps, span = places - own[nearest], np.ptp(own)
    calendar = isinstance(times, pd.DatetimeIndex) and calendar_of(fitted.index.unique().sort_values())
    if not calendar or np.allclose(old - old[0], own):
        return old[nearest] + gaps * np.ptp(old) / span
    if calendar.name == "business-daily":
        days = (each.tz_localize(None).to_numpy("datetime64[D]") for each in (fitted.index[nearest], times))
        return old[nearest] + np.busday_count(*days) * fitted.period
    gaps *= np.ptp(old) / (np.rint(12 * span) / 12 if calendar.per_year <= 12 else span)
    return old[nearest] + (np.rint(gaps / fitted.period) * fitted.period if period > fitted.period / _ALIKE else gaps)


def _begins_alike(fitted: Transitions, found: Transitions) -> bool:
    """Whether one is the start of the other, or both are panels, whose units each have a time of their own."""
    count = min(len(fitted), len(found))
    alike = np.array_equal(fitted.x[:count], found.x[:count], equal_nan=True)
    return alike or len(fitted.starts) > 1 and np.ptp(np.asarray(fitted.t)[fitted.first_rows]) == 0
