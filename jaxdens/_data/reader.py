"""One series from a file."""

import collections
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError, require_choice
from .dates import looks_like_date, parse_dates, spelled_out
from .numbers import MISSING, decimal_mark, looks_like_number, parse_numbers
from .observations import require_distinct
from .tables import Table, read_table

_DATE_HEADING = re.compile(r"date|datum|fecha|period|^time|^(year|jahr|month|day)$", re.IGNORECASE)


class _Body(NamedTuple):
    columns: list[list[str]]
    lines: list[int]
    headings: list[list[str]]  # for each column, what stands above it, nearest first
    dated: int | None  # the column of dates


def read_series(
    path: str | os.PathLike[str],
    column: str | int | None = None,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    missing: str | Iterable[str] = (),
    sheet: str | None = None,
) -> pd.Series:
    """Read a column of numbers from delimited text or xlsx, as a Series in rising order of date.

    `column` is a heading, or a position that counts from 1. It and the other options are needed only
    where the file is ambiguous, and the error then says which. Values keep the units they are written
    in. Dated rows with no value are dropped; in an undated file they are NaN. `attrs["notes"]` says
    what was done, and a fit's summary repeats it. Files over 200 MB are refused.
    """
    require_choice("decimal", decimal, (None, ".", ","))
    markers = MISSING | {str(m).lower() for m in ([missing] if isinstance(missing, str | int | float) else missing)}
    file = Path(path).expanduser()
    notes: list[str] = []
    try:
        table = read_table(file, sheet, decimal)
        body = _body(table, markers, notes)
        dates, used = _dates(body, dayfirst, notes)
        chosen, name = _choose(body, used, column, markers)
        cells = body.columns[chosen]
        others = (cell for k, other in enumerate(body.columns) if k not in (chosen, *used) for cell in other[:200])
        values = parse_numbers(cells, body.lines, decimal or decimal_mark(cells, others, table.delimiter), markers)
        if np.isnan(values).all():
            raise DataError(f"column {name!r} has no values. Choose another with --column (column=).")
        series = pd.Series(values, dates, name=name)
        if dates is not None:
            require_distinct(dates)
            series = series.dropna().sort_index().rename_axis("date")
            if len(series) < len(values):
                notes.append(f"Dropped {len(values) - len(series)} row(s) of the file that have no value.")
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    if any("%" in cell for cell in cells[:100]):
        notes.append("Percent signs were removed, so the values read are in percent.")
    series.attrs["notes"] = [f"Data: column {name!r} of {file.name}.", *notes]
    return series


def _body(table: Table, markers: frozenset[str], notes: list[str]) -> _Body:
    """The rows of data, without the titles and headings above them or the remarks below."""
    filled = [i for i, row in enumerate(table.rows) if any(row)]
    sample = [table.rows[i] for i in filled[:: max(len(filled) // 300, 1)]]
    numeric = sum(any(map(looks_like_number, row)) for row in sample)
    votes = collections.Counter(k for row in sample for k, cell in enumerate(row) if looks_like_date(cell))
    dated = min((k for k, count in votes.items() if count > numeric / 2), default=None)
    if not numeric:
        raise DataError("it has no numbers. Give a table with one observation to a row.")

    def cell(i: int, k: int) -> str:
        return table.rows[i][k] if k < len(table.rows[i]) else ""

    shares = collections.Counter(k for row in sample for k, c in enumerate(row) if looks_like_number(c))
    leading = min(k for k, count in shares.items() if count >= max(shares.values()) / 2)

    def is_data(i: int) -> bool:
        if dated is None:
            lone = sum(map(bool, table.rows[i])) == 1 or leading > 0
            return looks_like_number(cell(i, leading)) or (lone and cell(i, leading).lower() in markers - {""})
        # A mistyped date beside a number is data with an error in it, not a title.
        mistyped = len(re.findall(r"\d", cell(i, dated))) > max(3, len(cell(i, dated)) / 2)
        return looks_like_date(cell(i, dated)) or (
            mistyped and any(looks_like_number(cell(i, k)) for k in shares if k != dated)
        )

    first = next(i for i in filled if is_data(i))
    if (
        dated is not None
        and sum(map(bool, table.rows[first])) == 1
        and not all(map(is_data, filled[filled.index(first) :][:3]))
    ):
        first = next(i for i in filled if i > first and is_data(i))  # a date that stands alone as a title
    last = next(i for i in reversed(filled) if is_data(i))
    above = [table.rows[i] for i in reversed(filled) if i < first]
    taken = [i for i in filled if first <= i <= last and table.rows[i] not in above]
    if dated is None and max(len(table.rows[i]) for i in taken) == 1 and len(taken) > 0.6 * (last - first):
        taken = [
            i for i in range(first, last + 1) if table.rows[i] not in above
        ]  # here a blank line is a missing value
    if below := [i for i in filled if i > last]:
        if not any(map(str.isalpha, " ".join(table.rows[below[0]]))) and any(
            map(looks_like_number, table.rows[below[0]])
        ):
            taken.append(below[0])
        else:
            notes.append(f"Ignored {len(below)} line(s) after the data, from line {table.lines[below[0]]}.")
    width = _width(table, taken, above)
    headings = [
        [row[k] for row in above if k < len(row) and row[k] and (width == 1 or len(row) > 1)] for k in range(width)
    ]
    if table.delimiter == " ":  # headings that contain spaces cannot be matched to columns
        headings = [[row[k] for row in above if len(row) == width] for k in range(width)]
    return _Body([[cell(i, k) for i in taken] for k in range(width)], [table.lines[i] for i in taken], headings, dated)


def _width(table: Table, taken: list[int], above: list[list[str]]) -> int:
    """The number of columns. A row with numbers beyond it has been cut in the wrong place."""
    lengths = collections.Counter(len(table.rows[i]) for i in taken)
    headed = max(map(len, above), default=0)
    width = headed if headed > 1 and table.delimiter != " " else max(lengths.most_common(1)[0][0], 1)
    if table.delimiter in (" ", "cells") and headed <= max(lengths):
        width = max(lengths) if table.delimiter == "cells" or headed == max(lengths) else width
    for i in taken:
        if any(map(looks_like_number, table.rows[i][width:])) or (
            table.delimiter == " " and 1 < len(table.rows[i]) < width
        ):
            raise DataError(
                f"line {table.lines[i]} has {len(table.rows[i])} cells where the table has {width}. If commas are both "
                "the separator and the decimal mark, save it with semicolons; otherwise correct that line."
            )
    return width


def _dates(body: _Body, dayfirst: bool | None, notes: list[str]) -> tuple[pd.DatetimeIndex | None, list[int]]:
    """The dates, if there are any, and the columns that they take up."""
    titled = {heading.lower(): k for k, headings in enumerate(body.headings) for heading in headings}
    cells: list[str] | None = None
    if body.dated is not None:
        cells, used = body.columns[body.dated], [body.dated]
    elif "year" in titled and "month" in titled:
        used = [titled[part] for part in ("year", "month", "day") if part in titled]
        cells = ["-".join(parts) for parts in zip(*(body.columns[k] for k in used))]
    else:
        for k, (column, headings) in enumerate(zip(body.columns, body.headings)):
            named = any(map(_DATE_HEADING.search, headings))
            if cells is None and len(body.columns) > 1 and (named or k == 0):
                cells, used = spelled_out(column, named), [k]
                if cells is None and named:
                    raise DataError(
                        f"column {headings[0]!r} holds {column[0]!r}, which is not a known way to write a date. "
                        "Write dates as 2024-01-31, or remove that column and give --dt (dt=)."
                    )
    if cells is None:
        return None, []
    for k, column in enumerate(body.columns):
        if all(re.fullmatch(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[AP]M)?", cell) for cell in column):
            cells, used = [f"{day} {time}" for day, time in zip(cells, column)], [*used, k]
    return parse_dates(cells, body.lines, dayfirst, notes), used


def _choose(body: _Body, used: list[int], column: str | int | None, markers: frozenset[str]) -> tuple[int, str]:
    others = [k for k in range(len(body.columns)) if k not in used]
    numeric = [k for k in others if any(looks_like_number(c) for c in body.columns[k] if c.lower() not in markers)]
    if len(numeric) > 1 and body.columns[0] in ([str(i + start) for i in range(len(body.lines))] for start in (0, 1)):
        numeric = [k for k in numeric if k]  # row numbers
    # The heading row is the nearest that tells the columns apart, and the one that names the dates if any does.
    counts = collections.Counter(heading for k in others for heading in set(body.headings[k]))
    labels = {k: [h for h in body.headings[k] if counts[h] == 1] or body.headings[k] for k in others}
    names = {
        k: next((h for h in labels[k] if not (looks_like_date(h[:10]) or looks_like_number(h))), f"column {k + 1}")
        for k in others
    }
    if column is None:
        found = numeric
    else:
        wanted = str(column).strip().casefold()
        found = [k for k in others if wanted in (heading.casefold() for heading in body.headings[k])]
        if isinstance(column, int) or (not found and wanted.isdigit()):
            found = [k for k in others if k + 1 == int(wanted)]
        found = [k for k in found if k in numeric] or found
    if len(found) == 1:
        return found[0], column if isinstance(column, str) and not column.isdigit() else names[found[0]]
    if not numeric:
        raise DataError("it has no column of numbers beside the dates. Check the separator and the download.")
    problem = (
        "it has several columns of numbers"
        if column is None
        else f"{'several columns' if found else 'no column'} match {column!r}"
    )
    listed = ", ".join(f"{k + 1} {names[k]!r}" for k in numeric[:40])
    raise DataError(f"{problem}. Choose one by name or number with --column (column=): {listed}.")
