"""A table with time along its header, and one series to a row."""

import functools
from itertools import groupby

import numpy as np

from .._errors import DataError
from .cells import Cells, pack
from .dates import bare_year
from .down import require_width
from .headings import read_heading, words_of
from .layout import Stretch, figure
from .numeric_time import HUGE, are_years, direction, is_regular, looks_like_calendar
from .rows import MOST_COLUMNS, TextRows, require_within
from .table import HEADER, Column, Table


def time_along(row: list[str]) -> slice | None:
    """The cells of a header that are times."""
    runs, start = [slice(0, 0)], 0
    for kind, run in groupby(figure(bare_year(cell)) if cell else "" for cell in row):
        stop = start + sum(1 for _ in run)
        runs, start = runs + [slice(start, stop)] * (bool(kind) and stop - start >= 3), stop
    span = max(runs, key=lambda run: run.stop - run.start)
    cells = row[span]
    if not cells or figure(cells[0]) == "date":
        return span if len(set(cells)) > 2 else None
    try:
        values = np.array([float(bare_year(cell).replace(",", ".")) for cell in cells])
    except ValueError:
        return None
    if len(cells) < (4 if span.start else 8) or not (np.abs(values) < HUGE).all():
        return None
    corner = row[span.start - 1] if span.start else ""
    named = read_heading(corner).kind in ("date", "time") or words_of(corner) == ["t"]
    fractional = bool(np.any(values % 1))
    years = not fractional and direction(values) and are_years(values)
    shown = years or looks_like_calendar(values) or (fractional and len(values) >= 8 and is_regular(values))
    return span if direction(values, 0.75) and (named or shown) else None


def find_across(rows: TextRows) -> list[Stretch]:
    """The tables that have time along their headers. There are none if time runs down the file."""
    rich = (i for i in range(min(len(rows), 200)) if sum(bool(figure(bare_year(c))) for c in rows[i] if c) >= 3)
    if (first := next(rich, None)) is None or (span := time_along(header := rows[first])) is None:
        return []
    below = [rows[i][: max(span.start, 1)] for i in range(first + 1, min(len(rows), first + 40)) if any(rows[i])]
    leads = [figure(row[0]) for row in below if row[0]]
    labelled = 2 * sum(any(cell and not figure(cell) for cell in row) for row in below) > len(below)
    numbered = 2 * leads.count("number") > len(leads) and len(rows) - first > span.stop - span.start + 3
    dated = 2 * sum(any(figure(cell) == "date" for cell in row) for row in below) > len(below)
    if (
        not below
        or 2 * leads.count("date") > len(leads)
        or (numbered and not labelled)
        or (dated and _dates_vary(below))
    ):
        return []
    require_within(len(rows), MOST_COLUMNS, "rows under a header of times")
    headers, after_break = [first], False
    for i in range(first + 1, len(rows)):
        row = rows[i]
        if (after_break or row[: span.start] == header[: span.start]) and time_along(row):
            headers.append(i)
        after_break = not any(row[span.start :][1:])
    return [Stretch(i, i, stop, 3, "") for i, stop in zip(headers, [*headers[1:], len(rows)])]


def _dates_vary(rows: list[list[str]]) -> bool:
    """Whether each row has a date of its own, and not just the day on which the table was made."""
    return len({cell for row in rows for cell in row if figure(cell) == "date"}) >= max(len(rows) - 2, 4)


def _place(line: int, start: int, i: int) -> str:
    return f"line {line}, cell {start + i + 1}"


def read_across(rows: TextRows, start: int, stop: int) -> Table:
    header = rows[start]
    span = time_along(header)
    assert span is not None
    count, columns = span.stop - span.start, list[Column]()
    for i in range(start, stop):
        row = rows[i]
        if len(row) <= span.start + 1 or not any(row):
            continue
        require_width(row, len(header), rows.delimiter, i + 1)
        if not rows.can_fill(len(columns) * count):
            raise DataError(f"most of its rows stop far short of its {count:,} times. Remove the stray cells.")
        cells = row[span] + [""] * (span.stop - len(row))
        names = tuple(
            filter(None, row[: span.start] + [c for c in row[span.stop :][:20] if i > start and not figure(c)])
        )
        if i == start:  # the corner names the rows, unless it names the time
            cells, names = list(map(bare_year, cells)), names[-1:]
            names = names if names and read_heading(names[0]).kind in ("date", "time", "hint") else (HEADER,)
        columns.append(Column(names, Cells([pack(cells)], count, functools.partial(_place, i + 1, span.start))))
    return Table(columns, rows.delimiter, across=True)
