"""The length of each transition, from the observations' times and from `dt`."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError
from .arguments import DAYS_IN_YEAR, checked_steps, in_years, is_duration
from .clocks import Calendar, calendar_of, closures, label, seconds_between, whole_periods, without_rounding
from .headings import COUNTED, OWN, SECONDS, unit_of
from .table import Remarks

EACH_GIVEN = "dt as given for each transition"  # a result says so only by its note on the clock
_LONG_GAP_DAYS = 14  # longer than a market's holidays, so that data are likely to be missing


class Steps(NamedTuple):
    dt: Any
    period: float  # the usual time between observations
    unit: str  # that of dt; empty if only the user knows it


def given_steps(dt: Any, length: int, ties: bool = False) -> np.ndarray:
    try:
        if np.asarray(numbers := in_years(dt)).dtype.kind in "Mb":
            raise TypeError
        steps = np.asarray(numbers, float)
    except (TypeError, ValueError):
        raise DataError(
            f"dt must be a number such as 1/12, a timedelta, or one of them per transition, not {dt!r}."
        ) from None
    require_step_shape(steps.shape, length)
    return checked_steps(steps, ties)


def require_step_shape(shape: tuple[int, ...], length: int) -> None:
    if shape not in ((), (length - 1,)):
        raise DataError(f"dt has shape {shape}, but {length} observations need one number or {length - 1}.")


def in_unit(dt: Any, unit: str) -> Any:
    """dt for a fit whose parameters are per `unit`, to which a timedelta is converted."""
    if not is_duration(dt) or unit in ("", "years"):
        return dt
    if unit not in SECONDS:
        raise DataError("The fit's times have no known unit, so dt cannot be a timedelta. Give a number in their unit.")
    return in_years(dt) * SECONDS["years"] / SECONDS[unit]


def steps_of(
    times: pd.Index | None, dt: np.ndarray | None, duration: bool, kept: np.ndarray | None, remarks: Remarks
) -> Steps:
    """`times` rise, and are those of the rows `kept`, if any were dropped. `duration`: dt came as a timedelta."""
    if times is not None and not times.is_unique and (dt is None or not dt.ndim):
        later_rows = ~times.duplicated()[1:]
        if not later_rows.any():
            return Steps(np.zeros(len(later_rows)), 0.0, "")
        steps, lengths = steps_of(times.unique(), dt, duration, None, remarks), np.zeros(len(later_rows))
        lengths[later_rows] = steps.dt
        remarks.note(f"{np.sum(~later_rows)} row(s) repeat the time of the row before, and read the same state again.")
        return steps._replace(dt=lengths)
    later = Remarks()
    if dt is None:
        if times is None or (times.dtype.kind == "f" and unit_of(times.name) == COUNTED):
            raise DataError(
                "The series has no dates or times, so dt is needed: for example dt=1/252 (--dt 1/252) for daily data. "
                "If a column or the index does hold them, name it with time= (--time)."
                + "".join(f" {text}" for text in remarks.warnings)
            )
        steps, clock = _measured(times, later)
    else:
        if dt.ndim:
            lengths = dt if kept is None else np.add.reduceat(dt[: kept[-1]], kept[:-1])
            moving: np.ndarray = lengths[lengths > 0]
            period, clock = float(np.median(moving)) if lengths.any() else 0.0, EACH_GIVEN
        else:
            periods, each = (None, "") if times is None else _periods(times, float(dt), later)
            period, clock = float(dt), each.format(f"dt = {dt:.6g}") if each else f"dt = {dt:.6g} a row"
            if periods is None and kept is not None:
                periods = np.diff(kept)
                later.note("A transition spans any missing values.")
            lengths = dt if periods is None else dt * periods
        steps = Steps(lengths, period, "years" if duration else "")
    remarks.notes[:0] = [clock_note(clock, steps.unit), *later.notes]
    remarks.warnings += later.warnings
    return steps


def clock_note(clock: str, unit: str) -> str:
    per = {"": "unit of dt", OWN: "unit of those times"}.get(unit, unit.removesuffix("s"))
    return f"Clock: {clock}. Parameters are per {per}."


def _measured(times: pd.Index, remarks: Remarks) -> tuple[Steps, str]:
    if isinstance(times, pd.DatetimeIndex) and (calendar := calendar_of(times)):
        period = 1 / calendar.per_year
        clock = f"{calendar.name}, dt = 1/{calendar.per_year:g} year".replace("1/1 ", "1 ")
        return Steps(_in_calendar(times, calendar, remarks) * period, period, "years"), clock
    if times.dtype.kind in "mM":
        lengths, unit = without_rounding(seconds_between(times)) / SECONDS["years"], "years"
        clock = f"elapsed time, in years of {DAYS_IN_YEAR} days"
    else:
        gaps, unit = np.diff(times), unit_of(times.name)
        lengths, clock = without_rounding(gaps, times[0]), f"elapsed time, in {unit}"
        if not np.allclose(lengths, gaps, rtol=1e-6, atol=0):
            remarks.note("The times were taken to be whole steps apart, as they are to within their rounding.")
    period = float(np.median(lengths))
    return Steps(lengths, period, unit), f"{clock}, dt = {period:.6g}{' at the median' * bool(np.ptp(lengths))}"


def _periods(times: pd.Index, dt: float, remarks: Remarks) -> tuple[np.ndarray | None, str]:
    """How many periods of length dt each transition takes, and a description with a place for dt."""
    if isinstance(times, pd.DatetimeIndex) and (calendar := calendar_of(times)):
        stride = np.gcd.reduce(calendar.periods.astype(int))
        if stride > 1 and np.isclose(dt, stride / calendar.per_year, rtol=0.02):  # such as dt=5 for every fifth year
            calendar = Calendar(f"every {stride} periods of a {calendar.name} calendar", 0, calendar.periods / stride)
        return _in_calendar(times, calendar, remarks), f"{calendar.name}, {{}} as given"
    stamped = times.dtype.kind in "mM"
    gaps = seconds_between(times) if stamped else np.diff(times)
    if isinstance(times, pd.DatetimeIndex) and (closed := closures(times, gaps)).any():
        gaps = np.where(closed, np.median(gaps[~closed]), gaps)
        remarks.note(f"{closed.sum()} night(s) or weekend(s) count as one period each. Leave dt out to count them.")
    counted = not stamped and unit_of(times.name) == COUNTED and not np.any(gaps % 1)
    periods = gaps / np.gcd.reduce(gaps.astype(np.int64)) if counted else whole_periods(gaps)
    if periods is None:
        remarks.warn(
            "The times are unevenly spaced, but dt gives every row the same length. Leave dt out to use the times, "
            "or pass time=False (--time none) if that is meant."
        )
        return None, ""
    _note_gaps(periods, remarks)
    step = np.median((gaps / periods)[periods == periods.min()])
    return periods, f"{{}} as given for each step of {pd.Timedelta(seconds=step) if stamped else f'{step:.6g}'}"


def _in_calendar(dates: pd.DatetimeIndex, calendar: Calendar, remarks: Remarks) -> np.ndarray:
    _note_gaps(calendar.periods, remarks)
    if calendar.name == "business-daily":
        gaps = np.rint(seconds_between(dates) / SECONDS["days"])
        if gaps.max() > _LONG_GAP_DAYS:
            remarks.warn(
                f"The gap of {gaps.max():.0f} days after {label(dates[gaps.argmax()])} counts as one business day. "
                "If it is not a closure, pass the parts as a list of series or give dt for each transition."
            )
    return calendar.periods


def _note_gaps(periods: np.ndarray, remarks: Remarks) -> None:
    if longer := int(np.sum(periods > 1)):
        remarks.note(f"{longer} transition(s) span more than one period.")
