"""Which columns of a table hold its time."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._errors import DataError
from .cells import Cells, shapes
from .clocks import label
from .dates import (
    bare_year,
    days_of,
    looks_like_date,
    looks_like_duration,
    month_number,
    parse_dates,
    parse_durations,
    stamps,
    weeks_of,
)
from .headings import SECONDS, UNITS, Heading, name_for, read_heading, words_of
from .numbers import looks_like_number
from .numeric_time import as_time, counts_rows, direction, is_time
from .table import Column, Options, Remarks, Table

_RANKS = ("date", "time", "hint", "count")
_PARTS = UNITS | {"yy": "years", "m": "months", "mm": "months", "period": "months", "dd": "days", "hh": "hours"}
_SETTLE = "name it with --time (time=). If not, --time none (time=False) says so"


def find_time(
    table: Table, options: Options, values: list[Column], remarks: Remarks
) -> tuple[pd.Index | None, list[Column]]:
    """Each row's time, and the columns that gave it. Those known to be `values` are not considered."""
    if options.time is False:
        return None, []
    taken = set(values)
    search = _Search(table, [c for c in table.columns if c not in taken], options, remarks)
    lead = search.named() if options.time is not None else search.guessed()
    if lead is None and options.time_unit:
        lead = search.first()
    if lead is None:
        return None, []
    times, used = search.completed(lead)
    if times.hasnans:
        raise DataError(
            f"The entry at {lead.where(int(np.argmax(times.isna())))} is not a date. Supply one, or drop the row."
        )
    if options.time is None and lead.is_index and lead.is_numeric and times.is_monotonic_increasing:
        if times.has_duplicates:
            remarks.warn(
                f"{_sentence(lead.title)} repeats, as at {label(times[times.duplicated()][0])}, so it was not used as "
                "the time. If the rows are one series in order, time=False says so."
            )
            return None, []
    return times, used


def report_unused(table: Table, options: Options, chosen: list[Column], remarks: Remarks) -> None:
    """Where no time was found, speak of whatever was left out that might be it."""
    taken = set(chosen)
    search = _Search(table, [c for c in table.columns if c not in taken], options, remarks)
    for column in search.columns if options.time is None and not remarks.warnings else ():
        heading, title = search.heading(column), _sentence(column.title)
        if (values := search.numbers(column)) is None:
            content = column.content
            texts = content.head(20) if isinstance(content, Cells) else [str(item) for item in content[:20]]
            years = len(set(texts)) > 2 and all(re.search(r"(?<!\d)(1[6-9]|2[01])\d\d(?!\d)", text) for text in texts)
            if years and (column.is_index or column is table.columns[0] or heading.kind in _RANKS):
                return remarks.warn(
                    f"{title} holds {texts[0]!r}, which is not a known way to write a date, so the rows keep their "
                    "order. Write dates as 2024-01-31, or pass --time none (time=False)."
                )
        elif len(values) < 3:
            continue
        elif values.dtype.kind in "iu" and heading.kind in ("none", "row", "count"):
            if (column.is_index or column is table.columns[0]) and not (values[0] <= 1 and counts_rows(values)):
                remarks.note(f"{title} was taken for row numbers. If it is the time, pass time={_key(table, column)}.")
        elif (
            column.is_index
            and not counts_rows(values)
            or words_of(column.headings[:1]) == ["t"]
            and column is table.columns[0]
            or (len(values) >= 30 and direction(values))
        ):
            return remarks.warn(f"{title} was not used, and the rows keep their order. If it is the time, {_SETTLE}.")


def in_order(times: pd.Index) -> tuple[pd.Index, np.ndarray | None]:
    """Rising times, which must be distinct, and the order of the rows if it changed."""
    ticks = times.to_numpy() if times.dtype.kind == "f" else times.asi8
    if np.all(ticks[1:] > ticks[:-1]):
        return times, None
    order = np.argsort(ticks, kind="stable")
    if (tied := np.diff(ticks[order]) == 0).any():
        repeated, what = times[order[1:][tied]].unique(), "date" if times.dtype.kind == "M" else "time"
        shown = ", ".join(map(label, repeated[:5])) + f" and {len(repeated) - 5} more" * (len(repeated) > 5)
        raise DataError(
            f"Duplicate {what}s: {shown}. Keep one value for each {what}, or name another time with --time (time=)."
        )
    return times[order], order


def _sentence(text: str) -> str:
    return text[0].upper() + text[1:]


def _key(table: Table, column: Column) -> str:
    return "True" if column.is_index else str(table.columns.index(column) + 1)


def _legible(column: Column) -> np.ndarray | None:
    """The finite numbers in a column that is mostly such."""
    if not column.is_numeric:
        return None
    if isinstance(values := column.content, Cells):
        numbers = (cell.replace(",", ".") for cell in values if re.fullmatch(r"-?\d{1,19}([.,]\d{0,30})?", cell))
        values = np.fromiter(map(float, numbers), float)
    values = values[np.abs(values) < 1e18]
    if len(values) < max(0.75 * len(column.source), 8):
        return None
    return values if np.any(values % 1) else values.astype(np.int64)


def _repeats(times: pd.Index) -> bool:
    return not np.diff(np.sort(times.asi8)).all()


class _Search:
    def __init__(self, table: Table, columns: list[Column], options: Options, remarks: Remarks) -> None:
        self.table, self.options, self.remarks = table, options, remarks
        self.columns = sorted(columns, key=lambda column: not column.is_index)
        self._numbers: tuple[Column | None, np.ndarray | None] = None, None

    def heading(self, column: Column) -> Heading:
        """The nearest, or the one above it where units have a row of their own."""
        nearest, above = (*column.headings, "", "")[:2]
        heading, both = read_heading(nearest), read_heading(f"{above} {nearest}")
        is_unit = len(words := words_of(nearest)) < 2 and set(words) <= set(UNITS)
        return both if is_unit and read_heading(above).kind in _RANKS and heading.kind != "time" else heading

    def first(self) -> Column:
        if not self.columns:
            raise DataError("it has no index or second column to be the time. Give the times themselves as time=.")
        return self.columns[0]

    def named(self) -> Column:
        if self.options.time is True:
            return self.first()
        found = [column for column in self.table.named(self.options.time) if column in self.columns]
        if len(found) != 1:
            choices = self.table.listed([column for column in self.table.columns if column in self.columns])
            raise DataError(
                f"{'several columns match' if found else 'no column beside the values matches'} the time "
                f"{self.options.time!r}. Give --time (time=) a heading or a number, or none (False): {choices}."
            )
        return found[0]

    def guessed(self) -> Column | None:
        if len(self.table.columns) < 2:
            return None
        if dated := [column for column in self.columns if self.holds(column, "M")]:
            lead = dated[0] if dated[0].is_index else next((c for c in dated if self.varies(c)), dated[0])
            if len(dated) > 1:
                self.remarks.note(f"Time: {lead.title}, one of {len(dated)} that hold dates.")
            return lead
        if (year := self.part("years")) and (self.part("months") or self.part("quarters")):
            return year
        headed = any(column.headings for column in self.table.columns)
        for column, leading in self.candidates():
            heading = self.heading(column)
            if self.holds(column, "m") or (isinstance(column.content, pd.Index) and column.content.dtype.kind == "f"):
                return column
            # A time column with a fault in it is still the time, and reading it will say what is wrong.
            if (values := self.numbers(column)) is None and heading.kind in _RANKS[:2]:
                return column
            if values is None and (values := _legible(column)) is None:
                continue
            if is_time(values, heading, column, leading, headed):
                return column
        return None

    def candidates(self) -> Iterator[tuple[Column, bool]]:
        """The columns that may be the time, likeliest first, and whether each leads the table."""
        kinds = {column: self.heading(column).kind for column in self.columns}
        proper = (c for c in self.table.columns if not c.is_index and (c.is_numeric or self.holds_years(c)))
        leaders = [column for column in self.columns if column.is_index]
        for column in proper:  # row numbers may come before the time
            leaders += [column] * (column in kinds)
            values = self.numbers(column) if kinds.get(column) in ("none", "row") else None
            if len(leaders) > 8 or values is None or not (values[0] <= 1 and counts_rows(values)):
                break
        spans = [c for c in self.columns if (c.is_index or c is self.table.columns[0]) and self.holds(c, "m")]
        named = [column for rank in _RANKS[:3] for column in self.columns if kinds[column] == rank]
        indexed = [column for column in named if column.is_index]
        counted = [column for column in self.columns if kinds[column] == "count"]
        others = [column for column in self.columns if not isinstance(column.source, Cells) and self.holds(column, "m")]
        for column in dict.fromkeys([*indexed, *spans, *named[:50], *leaders, *counted[:50], *others]):
            yield column, column in leaders

    def holds(self, column: Column, kind: str) -> bool:
        """Whether it is made of dates ("M") or of durations ("m")."""
        if not isinstance(content := column.content, Cells):
            return content.dtype.kind == kind
        forms = shapes(content.head(40))
        return 2 * sum(map(looks_like_date if kind == "M" else looks_like_duration, forms)) > len(forms)

    def holds_years(self, column: Column) -> bool:
        head = column.content.head(3) if isinstance(column.content, Cells) else []
        return bool(head) and all(bare_year(cell) != cell for cell in head)

    def varies(self, column: Column) -> bool:
        content = column.content
        return len(set(content.head(2) if isinstance(content, Cells) else content[:2])) > 1

    def numbers(self, column: Column, strict: bool = False) -> np.ndarray | None:
        """Whole numbers keep their type. None unless every entry is a finite number, or an error if `strict`."""
        if self._numbers[0] is not column or (strict and self._numbers[1] is None):
            try:
                self._numbers = column, self._parsed(column)
            except DataError:
                if strict:
                    raise
                self._numbers = column, None
        return self._numbers[1]

    def _parsed(self, column: Column) -> np.ndarray:
        values = column.content
        if isinstance(cells := values, Cells):
            if self.holds_years(column):
                cells = Cells.of(map(bare_year, cells), cells.where)
            if not cells.any(lambda form: not re.fullmatch("-?1{1,19}", form)):
                try:
                    return np.fromiter(map(int, cells), np.int64, len(cells))
                except OverflowError:
                    pass
            if not any(map(looks_like_number, head := cells.head(20))):
                raise DataError(
                    f"{column.title} holds {(head or [''])[0][:80]!r}, which is not a known way to write a time. Write "
                    "dates as 2024-01-31, or ignore it with --time none (time=False) and give --dt (dt=)."
                )
            values = self.table.parsed(cells, self.options)
        assert not isinstance(values, Cells)
        if values.dtype.kind not in "iuf" or not len(values):
            raise DataError(f"{column.title} holds neither dates nor numbers. Name another with --time (time=).")
        if not (known := np.abs(values) < 1e30 if values.dtype.kind == "f" else values < 2**63).all():
            raise DataError(
                f"{column.where(int(np.argmin(known)))} has no time in {column.title}. Supply one, or drop the row."
            )
        return np.asarray(values, float if values.dtype.kind == "f" else np.int64)

    def part(self, unit: str) -> Column | None:
        """The column headed by just this part of a date."""
        for column in self.columns[:200]:
            if any(len(w := words_of(text)) == 1 and _PARTS.get(w[0]) == unit for text in column.headings[:6]):
                return column if column.is_numeric or isinstance(column.content, Cells) else None
        return None

    def counts(self, column: Column, least: int, most: int) -> np.ndarray:
        """A part of each date. Months may be names, and a letter may come first, as in Q1 and M01."""
        if isinstance(cells := column.content, Cells):
            known = {c: re.fullmatch(r"[MQW]?(\d{1,4})(\.0)?", c, re.IGNORECASE) for c in set(cells)}
            number = {c: int(found[1]) if found else month_number(c) or -1 for c, found in known.items()}
            values = np.fromiter(map(number.__getitem__, cells), np.int64, len(cells))
        else:
            values = np.asarray(cells)
        if not (valid := np.isin(values, range(least, most + 1))).all():
            bad = int(np.argmin(valid))
            raise DataError(
                f"{column.where(bad)} has {cells[bad]!r} in {column.title}, where a part of a date from {least} to "
                f"{most} should be. Correct or remove it, or name another time with --time (time=)."
            )
        return values.astype(np.int64)

    def completed(self, lead: Column) -> tuple[pd.Index, list[Column]]:
        """The times in a column, with the months, hours and so on that other columns add to them."""
        used = [lead]
        if lead is self.part("years") and not self.holds(lead, "M") and not self.options.time_unit:
            if (days := self._from_parts(used)) is not None:
                return self._with_clock(stamps(days), used), used
        times = self._read(lead)
        return self._with_clock(times, used) if isinstance(times, pd.DatetimeIndex) else times, used

    def _from_parts(self, used: list[Column]) -> np.ndarray | None:
        month, quarter, week, day = map(self.part, ("months", "quarters", "weeks", "days"))
        if not (month or quarter or week or day) or (years := self.numbers(used[0])) is None or np.any(years % 1):
            return None
        repeats = not np.diff(np.sort(years)).all()
        if not (repeats or month or quarter) or not 1 <= years.min() <= years.max() <= 9999:
            return None
        years = years.astype(np.int64)
        if month:
            used.append(month)
            days = days_of(years, months := self.counts(month, 1, 12))
            if day and (words_of(day.headings[0]) == ["day"] or _repeats(stamps(days))):
                used.append(day)
                days = days_of(years, months, self.counts(day, 1, 31))
        elif day and not quarter:
            used.append(day)
            days = days_of(years) + (self.counts(day, 1, 366) - 1)
        else:
            used.append(part := week or quarter or used[0])
            days = (
                weeks_of(years, self.counts(part, 0, 53)) if week else days_of(years, 3 * self.counts(part, 1, 4) - 2)
            )
        self.remarks.note(f"Time: {', '.join(column.title for column in used)}.")
        return days

    def _with_clock(self, dates: pd.DatetimeIndex, used: list[Column]) -> pd.DatetimeIndex:
        others = [column for column in self.columns[:200] if column not in used]
        if not others or dates.hasnans:
            return dates
        repeats = _repeats(dates)
        for column in others:
            if (repeats or self.heading(column).kind in ("time", "none")) and self.holds(column, "m"):
                if not (dates == dates.normalize()).all():
                    break
                used.append(column)
                content = column.content
                return _added(dates, parse_durations(content) if isinstance(content, Cells) else content)
        for unit, most in (("hours", 24), ("minutes", 59), ("seconds", 60)):
            if not (repeats and (part := self.part(unit))):
                break
            used.append(part)
            dates = _added(dates, pd.to_timedelta(self.counts(part, 0, most) * int(SECONDS[unit]), "s"))
            repeats = _repeats(dates)
        return dates

    def _read(self, column: Column) -> pd.Index:
        content, unit = column.content, self.options.time_unit
        if self.holds(column, "M"):
            if unit:
                raise DataError(
                    f"{column.title} holds dates, so --time-unit (time_unit=) does not apply. Leave it out."
                )
            if isinstance(content, Cells):
                return parse_dates(content, self.options.dayfirst, self.remarks.notes)
            return content
        if self.holds(column, "m"):
            spans = self._durations(content, column) if isinstance(content, Cells) else content
            if unit and unit not in SECONDS:
                raise DataError(
                    f"{column.title} holds durations, so --time-unit (time_unit=) must be a unit such as s."
                )
            return pd.Index(spans / pd.Timedelta(seconds=1) / SECONDS[unit], name=name_for(unit)) if unit else spans
        if isinstance(content, pd.Index) and not unit:
            return content
        values = self.numbers(column, strict=True)
        assert values is not None
        return as_time(values, self.heading(column), column, unit, self.remarks)

    def _durations(self, cells: Cells, column: Column) -> pd.TimedeltaIndex:
        spans = parse_durations(cells)
        if self.options.time is None and "day" not in cells[0] and not spans.hasnans and not direction(spans.asi8):
            if spans.max() <= pd.Timedelta(days=1):
                raise DataError(
                    f"{column.title} holds times of day that neither rise nor fall, as when they pass midnight. Add "
                    "the dates, or name it with --time (time=) to sort the rows by it."
                )
        self.remarks.note(
            f"Time: {column.title}, read as {'days, ' * ('day' in cells[0])}hours, minutes and any seconds."
        )
        return spans


def _added(dates: pd.DatetimeIndex, spans: pd.TimedeltaIndex) -> pd.DatetimeIndex:
    if spans.hasnans:
        return dates.where(~spans.isna())
    days, ticks = dates.tz_localize(None).to_numpy(), spans.as_unit("ns").asi8
    return stamps(days, ticks)
