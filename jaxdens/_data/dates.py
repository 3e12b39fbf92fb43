"""Dates as people write them."""

import datetime
import re
import unicodedata

import numpy as np
import pandas as pd

from .._errors import DataError
from .clocks import read_clock

# Beginnings of month names in English, German, French, Spanish, Italian and Dutch.
_MONTHS = (
    "jan|ene|gen fe[bv] mar|mrt|mrz|maa apr|avr|abr ma[yig]|mei jun|juin|giu jul|juil|lug aug|aou|ago se[pt] "
    "o[ckt]t nov d[ei][cz]"
).split()
_NAME = r"[^\W\d]{3,10}\.?"
_TIME = r"(?:[T ,]+(\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M)?) ?(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?"
_FORMS = {
    "ymd": r"(\d{4})[-/.年](\d\d?)[-/.月](\d\d?)日?",
    "either": r"(\d\d?)([-/.]) ?(\d\d?)[-/.] ?(\d{4}|\d\d)",
    "d name y": rf"(\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?({_NAME})[-/, ]*(\d{{4}}|\d\d)",
    "name d y": rf"({_NAME})[-/ ](\d\d?)(?:st|nd|rd|th)?[-/, ]+(\d{{4}}|\d\d)",
    "y name d": rf"(\d{{4}})[-/ ]({_NAME})(?:[-/](\d\d?))?",
    "name y": rf"({_NAME})[-/ ]?(\d{{4}}|\d\d)",
    "ym": r"(\d{4})(?:[-/:]|[- ]?M)(\d\d?)",
    "my": r"(\d\d?)[-/](\d{4})",
    "yq": r"(\d{4})[-/: ]?Q([1-4])",
    "qy": r"Q([1-4])[-/ ]?(\d{4})",
}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_PATTERNS = {name: re.compile(_WEEKDAY + form + _TIME, re.IGNORECASE) for name, form in _FORMS.items()}
DATE = "|".join(f"{form}{_TIME}" for name, form in _FORMS.items() if name != "name y")


def _month(name: str) -> int:
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    return next((k + 1 for k, start in enumerate(_MONTHS) if re.match(start, plain)), 0)


def _fields(cell: str) -> tuple[str, int, int, str, str, str] | None:
    """The year as written, the month and day, the separator if their order is open, the time and the zone."""
    for form, pattern in _PATTERNS.items():
        if found := pattern.fullmatch(cell):
            *p, time, zone = found.groups()
            year, month, day = {
                "ymd": lambda p: p,
                "either": lambda p: (p[3], p[0], p[2]),
                "d name y": lambda p: (p[2], _month(p[1]), p[0]),
                "name d y": lambda p: (p[2], _month(p[0]), p[1]),
                "y name d": lambda p: (p[0], _month(p[1]), p[2] or 1),
                "name y": lambda p: (p[1], _month(p[0]), 1),
                "ym": lambda p: (*p, 1),
                "my": lambda p: (p[1], p[0], 1),
                "yq": lambda p: (p[0], 3 * int(p[1]) - 2, 1),
                "qy": lambda p: (p[1], 3 * int(p[0]) - 2, 1),
            }[form](p)
            if int(month) or "name" not in form:
                return year, int(month), int(day), p[1] if form == "either" else "", time or "", zone or ""
    return None


def looks_like_date(cell: str) -> bool:
    return _fields(cell) is not None


def spelled_out(cells: list[str], named: bool) -> list[str] | None:
    """Dates that were written as plain numbers, or None. `named` says that the header calls them dates."""
    if not cells or not all(re.fullmatch(r"\d{4,13}(\.\d+)?", cell) for cell in cells):
        return None
    whole = [cell.removesuffix(".0") for cell in cells]
    for pattern in (r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])", r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])"):
        if all(re.fullmatch(pattern, cell) for cell in whole):
            return [f"{c[:4]}-{c[4:6]}-{c[6:] or '01'}" for c in whole]
    numbers = np.array(cells, float)
    if all(re.fullmatch(r"(1[6-9]|2[01])\d\d", cell) for cell in whole) and (
        named or np.median(np.abs(np.diff(numbers))) == 1
    ):
        return [f"{cell}-01-01" for cell in whole]
    if named and numbers.min() > 3000 and numbers.max() < 80_000:  # a spreadsheet's count of days
        return list((pd.Timestamp("1899-12-30") + pd.to_timedelta(numbers, "D")).round("s").astype(str))
    if named and numbers.min() > 1e8:  # Unix time
        return list(pd.to_datetime(numbers, unit="ms" if numbers.max() > 1e11 else "s").astype(str))
    return None


def parse_dates(cells: list[str], lines: list[int], dayfirst: bool | None, notes: list[str]) -> pd.DatetimeIndex:
    parsed = []
    for cell, line in zip(cells, lines):
        if (fields := _fields(cell)) is None:
            raise DataError(f"line {line} has {cell!r} where a date should be. Correct or remove that line.")
        parsed.append(fields)
    table = pd.DataFrame(parsed, columns=["year", "month", "day", "mark", "time", "zone"])
    short, year = table.year.str.len() == 2, table.year.astype(int)
    table["year"] = year.where(~short, year + np.where(2000 + year > datetime.date.today().year, 1900, 2000))
    if short.any():
        notes.append(f"Two-digit years were read as {table.year.min()} to {table.year.max()}.")
    open_order = table.mark != ""
    swapped = table.assign(
        month=table.month.where(~open_order, table.day), day=table.day.where(~open_order, table.month)
    )
    readings = {
        first: _stamps(swapped if first else table) for first in ((False, True) if open_order.any() else (False,))
    }
    if open_order.any():
        if dayfirst is None:
            dayfirst = _order(readings, bool((table.mark == ".").all()), cells[int(open_order.argmax())])
        notes.append(f"Dates were read with the {'day' if dayfirst else 'month'} first.")
    dates = readings[bool(dayfirst and open_order.any())]
    if dates.hasnans:
        bad = int(np.argmax(dates.isna()))
        order = f" with the {'day' if dayfirst else 'month'} first" if open_order[bad] else ""
        raise DataError(f"line {lines[bad]} has {cells[bad]!r}, which is not a date{order}. Correct that line.")
    return dates


def _stamps(table: pd.DataFrame) -> pd.DatetimeIndex:
    days = pd.DatetimeIndex(pd.to_datetime(table[["year", "month", "day"]], errors="coerce"))
    times = {
        text: pd.to_datetime(f"2000-01-01 {text}", errors="coerce") - pd.Timestamp("2000-01-01")
        for text in table.time.unique()
    }
    stamps = days + pd.to_timedelta(table.time.map(times)).to_numpy()
    if table.zone.nunique() > 1 and days.has_duplicates:  # within days, a change of offset is not time passing
        offsets = {zone: pd.Timestamp(f"2000-01-01 00:00{zone or 'Z'}").utcoffset() for zone in table.zone.unique()}
        stamps -= pd.to_timedelta(table.zone.map(offsets)).to_numpy()
    return stamps


def _order(readings: dict[bool, pd.DatetimeIndex], dotted: bool, example: str) -> bool:
    """Whether the day comes first: by which reading gives real dates, or else a regular calendar."""
    invalid = {first: int(dates.isna().sum()) for first, dates in readings.items()}
    if invalid[True] != invalid[False] or invalid[True]:
        return invalid[True] < invalid[False]
    if dotted or readings[True].equals(readings[False]):
        return True
    regular = {}
    for first, dates in readings.items():
        days = dates.unique().sort_values()
        regular[first] = (
            len(days) > 14 and read_clock(days).regular and np.diff(days).max() < 8 * np.median(np.diff(days))
        )
    if regular[True] == regular[False]:
        raise DataError(
            f"{example!r} could have the day or the month first. Say which with --dayfirst or --monthfirst (dayfirst=)."
        )
    return regular[True]
