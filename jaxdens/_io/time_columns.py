"""What a column holds, as far as time is concerned."""

import re

import numpy as np
import pandas as pd

from .._errors import DataError
from .cells import Cells, shapes
from .dates import bare_year, looks_like_date, looks_like_duration
from .headings import UNITS, Heading, read_heading, words_of
from .numbers import looks_like_number
from .numeric_time import HUGE
from .table import Column, Options, Table

TIMELY = ("date", "time", "hint", "count")  # kinds of heading, the surest first
_LARGEST = 1e18  # well within a 64-bit integer
_LEGIBLE = 0.75  # the share of its entries that must be numbers, for a column to be read as numbers with faults


def heading_of(column: Column) -> Heading:
    """The nearest, or the one above it where units have a row of their own."""
    nearest, above = (*column.headings, "", "")[:2]
    heading = read_heading(nearest)
    is_unit = len(words := words_of(nearest)) < 2 and set(words) <= set(UNITS) and heading.kind != "time"
    return read_heading(f"{above} {nearest}") if is_unit and read_heading(above).kind in TIMELY else heading


def holds_dates(column: Column) -> bool:
    if isinstance(content := column.content, Cells):
        return 2 * sum(map(looks_like_date, forms := shapes(content.head(40)))) > len(forms) and not holds_years(column)
    return content.dtype.kind == "M"


def holds_durations(column: Column) -> bool:
    if isinstance(content := column.content, Cells):
        return 2 * sum(map(looks_like_duration, forms := shapes(content.head(40)))) > len(forms)
    return content.dtype.kind == "m"


def _year(cell: str) -> str:
    """As `bare_year`, and 1990 for the season 1990/91. One cell alone, such as 2000/01, could be a month."""
    season = re.fullmatch(r"(\d{4})[-/–](\d\d|\d{4})", cell)
    return season[1] if season and str(int(season[1]) + 1).endswith(season[2]) else bare_year(cell)


def holds_years(column: Column) -> bool:
    """Whether it has years that are not written as plain numbers."""
    head = column.content.head(14) if isinstance(column.content, Cells) else []
    return bool(head) and all(_year(cell) != cell for cell in head)


def numbers_in(column: Column, table: Table, options: Options) -> np.ndarray:
    """Every entry as a finite number. Whole ones keep their type, and so all their digits."""
    if isinstance(cells := column.content, Cells):
        if holds_years(column):
            cells = Cells.of(map(_year, cells), cells.where)
        if not any(map(looks_like_number, head := cells.head(20))):
            raise DataError(
                f"{column.title} holds {''.join(head[:1])[:80]!r}, which is not a known way to write a time. Write "
                "dates as 2024-01-31, or ignore it with --time none (time=False) and give --dt (dt=)."
            )
        whole = not cells.any(lambda form: not re.fullmatch("-?1{1,19}", form))
        try:
            values = np.fromiter(map(int, cells), np.int64, len(cells)) if whole else table.parsed(cells, options)
        except OverflowError:
            values = table.parsed(cells, options)
    else:
        values = np.asarray(cells)
    if values.dtype.kind not in "iuf" or not len(values):
        raise DataError(f"{column.title} holds neither dates nor numbers. Name another with --time (time=).")
    values = np.asarray(values, float if values.dtype.kind == "f" or values.max() >= 2**63 else np.int64)
    if values.dtype.kind == "f" and not (known := np.abs(values) < HUGE).all():
        place = column.where(int(np.argmin(known)))
        raise DataError(f"{place} has no time in {column.title}. Supply one, or drop the row.")
    return values


def legible_numbers(column: Column, table: Table, options: Options) -> np.ndarray | None:
    """Its numbers, without any faulty entries, if it is mostly numbers. A fault must not hide the time."""
    try:
        return numbers_in(column, table, options)
    except DataError:
        if not column.is_numeric:
            return None
    if isinstance(values := column.content, Cells):
        numbers = (cell.replace(",", ".") for cell in values if re.fullmatch(r"-?\d{1,19}([.,]\d{0,30})?", cell))
        values = np.fromiter(map(float, numbers), float)
    values = values[np.abs(values) < _LARGEST]
    if len(values) < max(_LEGIBLE * len(column.source), 8):
        return None
    return values if np.any(values % 1) else values.astype(np.int64)


def repeats(times: np.ndarray | pd.Index) -> bool:
    ticks = np.sort(getattr(times, "asi8", times) if times.dtype.kind in "mM" else times)
    return bool(np.any(ticks[1:] == ticks[:-1]))
