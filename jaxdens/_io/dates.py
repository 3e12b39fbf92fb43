"""Dates and durations as people write them. Cells of one shape are matched once, and read together."""

import datetime
import functools
import re
import unicodedata
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from .._errors import DataError
from .cells import Cells, shape, shapes
from .clocks import calendar_of

# Beginnings of month names in English, German, French, Spanish, Italian and Dutch.
_MONTHS = (
    "jan|ene|gen fe[bv] mar|mrt|mrz|maa apr|avr|abr ma[yig]|mei jun|juin|giu jul|juil|lug aug|aou|ago se[pt] "
    "o[ckt]t nov d[ei][cz]"
).split()
_CLOCK = (
    r"(?P<hour>\d{1,3}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,12}))?)?(?: ?(?P<noon>[AP]M))?"
)
_OFFSET = r"(?P<sign>[+-])(?P<zone_hour>\d\d)(?::?(?P<zone_minute>\d\d))?"
_ZONE = rf" ?(?:Z|UTC|GMT)?(?:{_OFFSET})?(?: UTC| (?-i:[A-Z]{{1,3}}T)|\[[\w/+-]+\])?"
_PARTS = {
    "<Y>": r"(?P<year>\d{4})",
    "<y>": r"(?P<year>\d{4}|\d\d)",
    "<m>": r"(?P<month>\d\d?)",
    "<d>": r"(?P<day>\d\d?)",
    "<q>": r"Q(?P<quarter>\d)",
    "<name>": r"(?P<name>[^\W\d]{3,10})\.?",
}
_FORMS = [
    re.sub(r"(?<!P)<\w+>", lambda part: _PARTS[part[0]], form)
    for form in (
        r"<Y>[-/._年]<m>[-/._月]<d>日?",
        r"<m>(?P<mark>[-/.]) ?<d>[-/.] ?<y>",  # or with the day first
        r"<d>(?:st|nd|rd|th|\.)?[-/ ]?<name>[-/, ]*<y>",
        r"<name>[-/ ]<d>(?:st|nd|rd|th)?[-/, ]+<y>",
        r"<Y>[-/ ]<name>(?:[-/]<d>)?",
        r"<Y>(?:[-/:_年]|[- ]?M)<m>月?",
        r"<m>[-/]<Y>",
        r"<Y>[-/: ]?<q>",
        r"<q>[-/ ]?<Y>",
        r"(?P<quarter>\d)Q[- ]?<y>",
        r"<Y>[- ]?[HS](?P<half>\d)",
        r"<Y>[- ]?W(?P<week>\d\d?)(?:-(?P<weekday>\d))?",
        r"<Y>-<m>-<d>/\d{4}-\d\d-\d\d",  # a week, as pandas writes it
        r"<Y>(?P<month>\d\d)(?P<day>\d\d)(?=[T ]\d\d:)",
        r"<name>[-/ ]?<y>",
    )
]
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_TIME = rf"(?:[T ,]+{_CLOCK}{_ZONE})?"
# Left for `re` to compile on first use, since every fit imports this and few read dates from text.
_PATTERNS = [
    *(f"(?i){_WEEKDAY}{form}{_TIME}" for form in _FORMS),
    r"(?P<year>1111)(?P<month>11)(?P<day>11)T(?P<hour>11)(?P<minute>11)(?P<second>11)?Z?",
    r"(?P<year>1111)-(?P<month>11)-(?P<day>11)T(?P<hour>11)Z?",
    rf"\w{{3}} (?P<name>\w{{3}}) +(?P<day>11?) {_CLOCK}{_ZONE} (?P<year>1111)",  # C's ctime
]
_DURATION = re.compile(rf"(?:(?P<days>\d{{1,5}}) days?(?:,? |$))?(?:{_CLOCK})?", re.IGNORECASE)
_STOPWATCH = re.compile(r"(?P<minute>\d\d?):(?P<second>\d\d)[.,](?P<fraction>\d{1,12})")
DATE = re.sub(r"\(\?P<\w+>", "(?:", "|".join(form + _TIME for form in _FORMS[:-1]))
_YEAR = re.compile(r"(?:(?:FY|YR|X|Y)[ _]?)?((?:1[6-9]|2[01])\d\d)(?: \[YR\d{4}\]|年)?", re.IGNORECASE)
_NO_TIME = np.iinfo(np.int64).min  # NaT


def month_number(name: str) -> int:
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    return next((k + 1 for k, start in enumerate(_MONTHS) if re.match(start, plain)), 0)


@functools.lru_cache(2048)
def _match(form: str) -> re.Match[str] | None:
    matches = filter(None, (re.fullmatch(pattern, form) for pattern in _PATTERNS))
    return next((m for m in matches if "name" not in m.groupdict() or month_number(m["name"])), None)


def grain(cell: str) -> str:
    """The span that a date names, such as "month", or nothing if this is not a date."""
    found = _match(shape(cell)) if len(cell) < 80 else None
    if found is None:
        return ""
    parts = [part for part in ("day", "week", "month", "name", "quarter", "half") if found.groupdict().get(part)]
    return parts[0].replace("name", "month")


def looks_like_date(cell: str) -> bool:
    return bool(grain(cell))


def bare_year(cell: str) -> str:
    """1990 for FY1990, R's X1990 and the World Bank's "1990 [YR1990]". Any other cell is unchanged."""
    return found[1] if (found := _YEAR.fullmatch(cell)) else cell


def _duration(form: str) -> re.Match[str] | None:
    return _DURATION.fullmatch(form) or _STOPWATCH.fullmatch(form)


def looks_like_duration(cell: str) -> bool:
    return 0 < len(cell) < 80 and bool(_duration(cell))


class _DateFields:
    """The numbers in cells of one shape."""

    def __init__(self, match: re.Match[str], cells: list[str]) -> None:
        self.text = {name: value for name, value in match.groupdict().items() if value}
        self._match, self._codes = (
            match,
            np.frombuffer("".join(cells).encode("utf-32-le"), "<u4").reshape(len(cells), -1),
        )

    def __call__(self, name: str, default: int = 0) -> np.ndarray:
        if name not in self.text:
            return np.full(len(self._codes), default)
        digits = self._codes[:, slice(*self._match.span(name))].astype(np.int64) - ord("0")
        return digits @ 10 ** np.arange(digits.shape[1])[::-1]

    def clock(self, hours: int) -> np.ndarray:
        """Nanoseconds since midnight, or NaT."""
        hour, minute, second = self("hour"), self("minute"), self("second")
        valid = (hour <= (12 if "noon" in self.text else hours)) & (minute < 60) & (second <= 60)
        if "noon" in self.text:
            hour = hour % 12 + 12 * (self.text["noon"].upper() == "PM")
        nanoseconds = self("fraction") * 10 ** (12 - len(self.text.get("fraction", ""))) // 1000
        return np.where(valid, ((hour * 60 + minute) * 60 + second) * 10**9 + nanoseconds, _NO_TIME)

    def days(self, dayfirst: bool) -> np.ndarray:
        year = self("year")
        if len(self.text["year"]) == 2:
            year += np.where(2000 + year > datetime.date.today().year, 1900, 2000)
        if "week" in self.text:
            return weeks_of(year, self("week")) + np.asarray(self("weekday", 1) - 1).astype("timedelta64[D]")
        month = self("month", month_number(self.text["name"]) if "name" in self.text else 1)
        month, day = month + 3 * (self("quarter", 1) - 1) + 6 * (self("half", 1) - 1), self("day", 1)
        return days_of(year, day, month) if dayfirst and "mark" in self.text else days_of(year, month, day)


def days_of(year: np.ndarray, month: np.ndarray | int = 1, day: np.ndarray | int = 1) -> np.ndarray:
    """Dates from their parts, with NaT for one that does not exist."""
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + np.asarray(day - 1).astype("timedelta64[D]")
    valid = (year >= 1) & (year <= 9999) & (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    return np.where(valid, days, np.datetime64("NaT", "D"))


def weeks_of(year: np.ndarray, week: np.ndarray) -> np.ndarray:
    """The Mondays of ISO weeks."""
    fourth = days_of(year, 1, 4)
    mondays = fourth + (7 * (week - 1) - (fourth.astype(np.int64) + 3) % 7).astype("timedelta64[D]")
    return np.where((week >= 0) & (week <= 53), mondays, np.datetime64("NaT", "D"))


def _by_shape(
    cells: Cells, match: Callable[[str], re.Match[str] | None], what: str
) -> Iterator[tuple[np.ndarray, _DateFields]]:
    for start, block in cells.blocks():
        codes, forms = pd.factorize(np.array(shapes(block), object))
        for code, form in enumerate(forms):
            rows = np.flatnonzero(codes == code)
            if not 0 < len(form) < 80 or (found := match(form)) is None:
                raise DataError(
                    f"{cells.where(start + int(rows[0]))} has {block[rows[0]][:80]!r} where {what} should be. "
                    "Correct or remove it."
                )
            yield start + rows, _DateFields(found, list(map(block.__getitem__, rows.tolist())))


def parse_durations(cells: Cells) -> pd.TimedeltaIndex:
    """Hours, minutes and any seconds, after any days."""
    ticks = np.empty(len(cells), np.int64)
    for rows, fields in _by_shape(cells, _duration, "a time"):
        clock = fields.clock(999)
        ticks[rows] = np.where(clock == _NO_TIME, clock, clock + fields("days") * (86_400 * 10**9))
    return pd.TimedeltaIndex(ticks.view("timedelta64[ns]"), copy=False)


def parse_dates(cells: Cells, dayfirst: bool | None, notes: list[str]) -> pd.DatetimeIndex:
    readings = {first: np.empty(len(cells), "datetime64[D]") for first in (False, True)}
    clock, offset = np.zeros(len(cells), np.int64), np.zeros(len(cells), np.int16)  # no memory is taken until written
    marks, short, example = set[str](), False, 0
    for rows, fields in _by_shape(cells, _match, "a date"):
        if "mark" in fields.text and not any(marks):
            readings[True][:], example = readings[False], rows[0]
        marks.add(fields.text.get("mark", ""))
        for first in (False, True) if any(marks) else (False,):
            readings[first][rows] = fields.days(first)
        short |= len(fields.text["year"]) == 2
        if "hour" in fields.text:
            clock[rows] = fields.clock(24)
        if "sign" in fields.text:
            offset[rows] = int(fields.text["sign"] + "1") * (60 * fields("zone_hour") + fields("zone_minute"))
    if any(marks):
        dayfirst = _order(readings, marks == {"."}, cells[example]) if dayfirst is None else dayfirst
        notes.append(f"Dates were read with the {'day' if dayfirst else 'month'} first.")
    days = readings[bool(dayfirst and any(marks))]
    readings.clear()
    if (wrong := np.isnat(days) | (clock == _NO_TIME)).any():
        bad, order = int(np.argmax(wrong)), f" with the {'day' if dayfirst else 'month'} first" * any(marks)
        raise DataError(f"{cells.where(bad)} has {cells[bad]!r}, which is not a date{order}. Correct it.")
    if short:
        notes.append(f"Two-digit years were read as {str(days.min())[:4]} to {str(days.max())[:4]}.")
    if np.ptp(offset) and not np.diff(np.sort(days)).all():  # within days, a change of offset is not time passing
        clock -= offset.astype(np.int64) * (60 * 10**9)
    return stamps(days, clock)


def stamps(days: np.ndarray, nanoseconds: np.ndarray | None = None) -> pd.DatetimeIndex:
    """In microseconds, which reach any year, unless nanoseconds are needed and can reach these."""
    if nanoseconds is None or not nanoseconds.any():
        return pd.DatetimeIndex(days.astype("datetime64[us]"), copy=False)
    fine = (nanoseconds % 1000).any() and np.datetime64("1680") < days.min() and days.max() < np.datetime64("2260")
    ticks = days.astype("datetime64[ns]" if fine else "datetime64[us]")
    ticks += nanoseconds.view("timedelta64[ns]") if fine else (nanoseconds // 1000).view("timedelta64[us]")
    return pd.DatetimeIndex(ticks, copy=False)


def _order(readings: dict[bool, np.ndarray], dotted: bool, example: str) -> bool:
    """Whether the day comes first: by which reading gives real dates, or else a regular calendar."""
    invalid = {first: int(np.isnat(days).sum()) for first, days in readings.items()}
    if invalid[True] != invalid[False] or invalid[True]:
        return invalid[True] < invalid[False]
    if dotted or np.array_equal(readings[True], readings[False]):
        return True
    regular = {}
    for first, reading in readings.items():
        gaps = np.diff(days := np.unique(reading)).astype(int)
        regular[first] = len(days) > 14 and calendar_of(stamps(days)) is not None and gaps.max() < 8 * np.median(gaps)
    if regular[True] == regular[False]:
        raise DataError(
            f"{example!r} could have the day or the month first. Say which with --dayfirst or --monthfirst "
            "(dayfirst= of read_series)."
        )
    return regular[True]
