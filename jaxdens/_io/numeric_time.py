"""Time written as a number: whether a column is that, and what its numbers then count."""

import numpy as np
import pandas as pd

from .._errors import DataError
from .._models.coordinates import EVEN
from .clocks import calendar_of, whole_periods
from .dates import days_of, stamps, weeks_of
from .headings import COUNTED, OWN, SECONDS, UNITS, Heading, name_for
from .table import Column, Remarks

HUGE = 1e30  # beyond which a number is no time, and its square could overflow
_UNIX = (1e8, 4.2e9)  # seconds since 1970 that are taken for dates unasked: from 1973 to 2103
_EPOCHS = {"unix-s": 1, "unix-ms": 10**3, "unix-us": 10**6, "unix-ns": 10**9}  # ticks in a second
TIME_UNITS = (*SECONDS, "elapsed", "unix", *_EPOCHS, "spreadsheet")
_YEARS = (1600, 2200)  # between which whole numbers may be years
_CHOOSE = "--time-unit (time_unit= of read_series)"
_NAMED_UNIX = 1e11  # the most seconds in a column that is named as a date: as milliseconds they are 1973
_LAST_DATE = 2.5e11  # seconds since 1970, near the year 9999
_NEAR_EPOCH = 1e7  # seconds, or four months: elapsed time starts within them
_JITTER, _UNSORTED_JITTER = 0.15, 0.02  # in steps; values in no order are less likely to be a time
_PAST_MONTHS = 0.25  # the share of periods numbered over 12 that marks weeks, of which three quarters are
_MISFITS = 0.25  # the share of stamps that may be no date, as typing errors


def time_unit_of(word: str | None) -> str | None:
    """The full name of a unit such as "ms"."""
    return UNITS.get(word, word) if isinstance(word, str) else word


def direction(values: np.ndarray, share: float = 1.0) -> int:
    """1 if at least this share of the steps rise, -1 if they fall, and otherwise 0."""
    rises, falls = (np.count_nonzero(order(values[1:], values[:-1])) for order in (np.greater, np.less))
    return 0 if max(rises, falls) < share * (len(values) - 1) or rises == falls else 1 if rises > falls else -1


def is_regular(values: np.ndarray) -> bool:
    """Whether they are whole steps apart, most of them one, as no diffusion is."""
    gaps = np.diff(np.sort(values)).astype(float)
    if len(gaps) < 2 or not gaps.min() > 0:
        return False
    if len(gaps) < 7:
        return bool(direction(values) and np.ptp(gaps) <= EVEN * gaps.min())
    return whole_periods(gaps, 0.5, _JITTER if direction(values) else _UNSORTED_JITTER) is not None


def counts_rows(values: np.ndarray) -> bool:
    return values.dtype.kind in "iu" and bool(np.all(np.diff(values) == 1))


def counts_from_start(values: np.ndarray) -> bool:
    return bool(values[0] <= 1) and counts_rows(values)


def are_years(values: np.ndarray, earliest: int = _YEARS[0]) -> bool:
    return bool(earliest <= values.min() and _YEARS[0] <= values.max() < _YEARS[1])


def _whole(values: np.ndarray) -> np.ndarray | None:
    if values.dtype.kind in "iu" or (np.abs(values).max() < 2**53 and not np.any(values % 1)):
        return values.astype(np.int64, copy=False)
    return None


def _digit_dates(values: np.ndarray) -> np.ndarray | None:
    """Stamps from 20240131, 202401, 202405 (a week), 20241 (a quarter) and the like, with NaT for the odd misfit."""
    whole = _whole(values)
    if whole is None:  # 1871.01 to 1871.12, or 1871.1 to 1871.4
        if not (are_years(values) and np.ptp(np.floor(values))):
            return None
        year, hundredths = np.floor(values).astype(np.int64), np.round(values % 1 * 100, 1)
        if np.isin(hundredths, range(1, 13)).all():
            return days_of(year, hundredths.astype(int))
        quarterly = np.isin(hundredths, (10, 20, 30, 40)).all()
        return days_of(year, hundredths.astype(int) // 10 * 3 - 2) if quarterly else None
    digits = len(str(int(np.median(whole))))
    earliest = _YEARS[0] if digits <= 8 else 1900  # 1701010100 is Unix time, and no hour of 1701
    if digits not in (5, 6, 8, 10, 12, 14) or not earliest <= np.median(whole) // 10 ** (digits - 4) < _YEARS[1]:
        return None
    if digits >= 8:  # in parts, to hold less at once
        dates = np.concatenate([_from_digits(part, digits) for part in np.array_split(whole, 1 + len(whole) // 8192)])
    else:
        year, rest = np.divmod(whole, 10 ** (digits - 4))
        year[(year < 1000) | (year >= _YEARS[1])] = 0
        if digits == 5:
            return days_of(year, 3 * rest - 2) if np.ptp(year) and set(np.unique(rest)) == {1, 2, 3, 4} else None
        # Weeks run to 52 or 53 and begin again, where a count of something else would run on to 99.
        weekly = np.ptp(year) and np.mean(rest > 12) > _PAST_MONTHS and 1 <= rest.min() and 50 < rest.max() <= 53
        dates = weeks_of(year, rest) if weekly else days_of(year, rest)
    wrong = np.isnat(dates).mean()
    return dates if wrong == 0 or (wrong < _MISFITS and len(whole) > 4 and not counts_rows(np.sort(whole))) else None


def _from_digits(whole: np.ndarray, digits: int) -> np.ndarray:
    """From yyyymmdd, and any hours, minutes and seconds after it."""
    year, rest = np.divmod(whole, 10 ** (digits - 4))
    month, day, hour, minute, second = (rest * 10 ** (14 - digits) // 100**k % 100 for k in range(4, -1, -1))
    valid = (year >= 1000) & (year < _YEARS[1]) & (hour <= 24) & (minute < 60) & (second <= 60)
    return days_of(year * valid, month, day) + ((hour * 60 + minute) * 60 + second).astype("timedelta64[s]")


def _epoch(values: np.ndarray, heading: Heading) -> str | None:
    """The tick by which these are times since 1970, if they are plausible as such."""
    low, high, said = float(values.min()), float(values.max()), heading.epoch or heading.kind == "date"
    for name, ticks in _EPOCHS.items():
        if heading.unit and not np.isclose(SECONDS[heading.unit] * ticks, 1):
            continue
        # Stamps rarely lie in the first years of the 1970s or after 2100, and elapsed time starts near zero.
        if _UNIX[0] <= max(high, -low) / ticks < (_NAMED_UNIX if said else _UNIX[1]):
            if (
                said
                or abs(low) / ticks > _NEAR_EPOCH
                or (not heading.unit and _has_calendar(_from_epoch(values, ticks)))
            ):
                return name
    return None


def _from_epoch(values: np.ndarray, ticks: int) -> pd.DatetimeIndex:
    if np.abs(values).max() / ticks > _LAST_DATE:
        raise DataError(f"the times reach {np.abs(values).max():g}, too far for a date. Choose another {_CHOOSE}.")
    if ticks == 10**9 and values.dtype.kind == "i":
        return pd.DatetimeIndex(values.astype("datetime64[ns]"))
    whole = _whole(values) if ticks <= 10**6 else None
    micros = np.rint(values * (1e6 / ticks)).astype(np.int64) if whole is None else whole * (10**6 // ticks)
    return pd.DatetimeIndex(micros.view("datetime64[us]"), copy=False)


def _from_spreadsheet(values: np.ndarray) -> pd.DatetimeIndex:
    return _from_epoch(np.rint((values - 25_569.0) * 86_400), 1)  # days from 30 December 1899


def _has_calendar(dates: pd.DatetimeIndex) -> bool:
    return len(dates := dates.unique().sort_values()) > 5 and calendar_of(dates) is not None


def looks_like_calendar(values: np.ndarray, earliest: int = _YEARS[0]) -> bool:
    """Whether the numbers alone show that they are years or dates."""
    if len(values) < 2:
        return False
    if are_years(values, earliest) and _whole(values) is not None:
        by_ones = np.median(np.abs(np.diff(values.astype(np.int64)))) == 1 and direction(values, 0.75)
        return bool(by_ones) or is_regular(values)
    return _digit_dates(values) is not None


def is_time(values: np.ndarray, heading: Heading, column: Column, leading: bool, headed: bool) -> bool:
    """`leading`: it is the index, or the first column of numbers. `headed`: other columns have headings."""
    kind, count, whole = heading.kind, len(values), values.dtype.kind in "iu"
    named = kind in ("time", "hint")
    if kind == "date" or (named and column.is_index):
        return True
    if not (leading or named or kind == "count") or count < 2:
        return kind == "time"
    # A slice of row numbers, such as [1000:2000], is a range. Years before 1600 come in other kinds of index.
    earliest = 1000 if column.is_index and not isinstance(column.source, pd.RangeIndex) else _YEARS[0]
    if (kind != "row" or values.min() >= 10**4) and looks_like_calendar(values, earliest):
        return True
    way, regular = direction(values), is_regular(values)
    if kind != "row" and (ticks := _epoch(values, heading)):
        if kind == "time" or heading.epoch or regular or (way and kind != "other"):
            return True
        if _has_calendar(_from_epoch(values, _EPOCHS[ticks])):
            return True
    if kind == "time":
        if not (regular or direction(values, 0.9) or not np.any(np.diff(values) < 0)):
            raise DataError(
                f"{column.title} is in no order, so it may not be the time. Pass --time (time=) with its name to sort "
                "the rows by it, or --time none (time=False) to keep their order."
            )
        return True
    if kind == "hint" and heading.unit:  # such as `hours`, which may be a variable or go round each day
        return regular or bool(way and leading and count >= 8)
    if kind == "hint":
        return regular or bool(direction(values, 0.9) and (leading or count >= 30))
    if kind == "count":
        return (regular or whole and bool(way)) and not counts_rows(values)
    if kind == "row" or (kind == "other" and count < 5 and not column.is_index):
        return False
    if whole and (counts_rows(values) or (kind == "none" and (column.is_index or headed))):
        return False  # row numbers, as pandas holds and writes them
    if whole and regular and way != 1:
        raise DataError(
            f"{column.title} could be row numbers or time, and does not rise. Pass --time (time=) with its name or "
            "number to sort the rows by it, or --time none (time=False) to keep their order."
        )
    return regular or bool(way and (column.is_index or (kind == "none" and column.label is None and count >= 30)))


def as_time(values: np.ndarray, heading: Heading, column: Column, unit: str | None, remarks: Remarks) -> pd.Index:
    """Dates, or elapsed times whose name gives their unit."""
    if unit == "unix":
        unit = _epoch(values, Heading(epoch=True)) or "unix-s"
    if unit is None and not (heading.elapsed or heading.backwards):
        if (found := _calendar_reading(values, heading, column)) is not None:
            remarks.note(f"Time: {column.title}, read as {found[1]}.")
            return found[0]
        unit = _implied_unit(values, heading, column)
    if unit in _EPOCHS or unit == "spreadsheet":
        since = "a spreadsheet's days" if unit == "spreadsheet" else f"Unix time in {UNITS[unit[5:]]}"
        remarks.note(f"Time: {column.title}, read as {since}.")
        return _from_spreadsheet(values) if unit == "spreadsheet" else _from_epoch(values, _EPOCHS[unit])
    counted = heading.kind == "count" or column.headings[:1] == (name_for(COUNTED),)
    unit = OWN if unit == "elapsed" else unit or heading.unit or (COUNTED if counted else OWN)
    if column.headings[:1] != (name := name_for(unit),):
        negated = ", which counts backwards and was negated" * heading.backwards
        remarks.note(f"Time: {column.title}{negated}, read as {name}.")
    return pd.Index(values * (-1.0 if heading.backwards else 1.0), float, name=name, copy=False)


def _calendar_reading(values: np.ndarray, heading: Heading, column: Column) -> tuple[pd.Index, str] | None:
    if heading.unit not in ("", "years", "quarters", "months", "weeks", "days"):
        return None
    if (dates := _digit_dates(values)) is not None:
        if np.isnat(dates).any():
            bad = int(np.argmax(np.isnat(dates)))
            raise DataError(
                f"{column.where(bad)} has {values[bad]}, which is not a date like the others. Correct or remove it, "
                f"or say what the numbers count with {_CHOOSE}."
            )
        return stamps(dates), "dates"
    earliest = 1000 if heading.unit or heading.kind in ("date", "none") else _YEARS[0]
    if heading.unit in ("", "years") and are_years(values, earliest) and (years := _whole(values)) is not None:
        if heading.unit or heading.kind == "date" or np.gcd.reduce(np.diff(years), initial=0) == 1:
            return stamps(days_of(years)), "years"
    return None


def _implied_unit(values: np.ndarray, heading: Heading, column: Column) -> str | None:
    if not heading.unit and are_years(values) and (heading.kind == "date" or 1 <= np.ptp(values) >= len(values) / 400):
        return "years"
    if ticks := _epoch(values, heading):
        return ticks
    if heading.unit in ("", "days") and 3000 < values.min() and values.max() < 80_000:
        if heading.kind == "date" and not heading.unit:
            return "spreadsheet"
        # Other headings need more: a calendar that skips weekends or follows the months.
        if _has_calendar(_from_spreadsheet(values)) and np.ptp(np.diff(np.sort(values))) and values.min() > 15_000:
            return "spreadsheet"
        if heading.kind == "time" and not heading.unit and 25_000 < values.min() and values.max() < 55_000:
            raise DataError(
                f"{column.title} starts at {values[0]:g}, which could be elapsed time or a spreadsheet's date. Say "
                f"which with {_CHOOSE}: spreadsheet, elapsed, or a unit such as ms."
            )
    if heading.kind == "date" and not heading.unit:
        raise DataError(
            f"{column.title} holds {values[0]:.15g}, which is not a known way to write a date. Say what it counts "
            f"with {_CHOOSE}, or ignore it with --time none (time=False) and give --dt (dt=)."
        )
    return None
