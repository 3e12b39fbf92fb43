"""Dates whose year, month, day or hour stand in columns of their own."""

import re

import numpy as np
import pandas as pd

from .._errors import DataError
from .cells import Cells
from .dates import days_of, month_number, parse_durations, stamps, weeks_of
from .headings import SECONDS, UNITS, words_of
from .table import Column, Options, Table
from .time_columns import heading_of, holds_dates, holds_durations, legible_numbers, repeats

_PARTS = UNITS | {"m": "months", "mm": "months", "dd": "days", "dy": "days", "hh": "hours"}


def _part(columns: list[Column], unit: str) -> Column | None:
    """The column headed by just this part of a date."""
    for column in columns[:200]:
        texts = (text for text in column.headings[:2] if not re.search(r"\d", text))  # "1 Yr" is a maturity
        if any(len(words := words_of(text)) == 1 and _PARTS.get(words[0]) == unit for text in texts):
            return column if column.is_numeric or isinstance(column.content, Cells) else None
    return None


def _counts(column: Column, least: int, most: int) -> np.ndarray:
    """Months may be names, and a letter may come first, as in Q1 and M01."""
    if isinstance(cells := column.content, Cells):
        known = {cell: re.fullmatch(r"[MQW]?(\d{1,4})(\.0)?", cell, re.IGNORECASE) for cell in set(cells)}
        number = {cell: int(found[1]) if found else month_number(cell) or -1 for cell, found in known.items()}
        values = np.fromiter(map(number.__getitem__, cells), np.int64, len(cells))
    else:
        values = np.asarray(cells)
    if not (valid := np.isin(values, range(least, most + 1))).all():
        bad = int(np.argmin(valid))
        raise DataError(
            f"{column.where(bad)} has {str(cells[bad])[:80]!r} in {column.title}, where a part of a date from {least} "
            f"to {most} should be. Correct or remove it, or name another time with --time (time=)."
        )
    return values.astype(np.int64)


def from_parts(columns: list[Column], table: Table, options: Options) -> tuple[pd.DatetimeIndex, list[Column]] | None:
    """Dates from a column of years and finer ones. A heading such as `days` counts only if the dates need it."""
    year, month, quarter, week, day = (
        _part(columns, unit) for unit in ("years", "months", "quarters", "weeks", "days")
    )
    if not year or not (month or quarter or week or day) or holds_dates(year):
        return None
    years = legible_numbers(year, table, options)
    if years is None or len(years) < len(year.source) or np.any(years % 1):
        return None
    if not (1000 if len(year.headings[0]) == 1 else 1) <= years.min() <= years.max() <= 9999:
        return None
    years = years.astype(np.int64)

    def taken(column: Column | None, word: str, so_far: np.ndarray) -> Column | None:
        return column if column and (column.headings[0].lower() == word or repeats(so_far)) else None

    if month := taken(month, "month", years):
        months = _counts(month, 1, 12)
        if day := taken(day, "day", 12 * years + months):
            return stamps(days_of(years, months, _counts(day, 1, 31))), [year, month, day]
        return stamps(days_of(years, months)), [year, month]
    if day := taken(day, "doy", years):
        return stamps(days_of(years) + (_counts(day, 1, 366) - 1).astype("timedelta64[D]")), [year, day]
    if week := taken(week, "week", years):
        return stamps(weeks_of(years, _counts(week, 0, 53))), [year, week]
    if quarter := taken(quarter, "quarter", years):
        return stamps(days_of(years, 3 * _counts(quarter, 1, 4) - 2)), [year, quarter]
    return None


def with_clock(dates: pd.DatetimeIndex, others: list[Column]) -> tuple[pd.DatetimeIndex, list[Column]]:
    """The dates with the times of day that other columns give, and those columns."""
    if not others or dates.hasnans:
        return dates, []
    needed, used = repeats(dates), []
    for column in others[:200]:
        if (needed or heading_of(column).kind in ("time", "none")) and holds_durations(column):
            if ((local := dates.tz_localize(None)) == local.normalize()).all():
                content = column.content
                return _added(dates, parse_durations(content) if isinstance(content, Cells) else content), [column]
    for unit, most in (("hours", 24), ("minutes", 59), ("seconds", 60)):
        if not (needed and (part := _part(others, unit))):
            break
        used.append(part)
        dates = _added(dates, pd.to_timedelta(_counts(part, 0, most) * int(SECONDS[unit]), "s"))
        needed = repeats(dates)
    return dates, used


def _added(dates: pd.DatetimeIndex, spans: pd.TimedeltaIndex) -> pd.DatetimeIndex:
    if spans.hasnans:
        return dates.where(~spans.isna())
    return stamps(dates.tz_localize(None).to_numpy(), spans.as_unit("ns").asi8)
