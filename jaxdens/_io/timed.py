"""Times and values from a file's table or a Python object. Every way in ends here."""

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError
from .arrays import as_floats, library
from .cells import Cells
from .containers import are_times, notes_of, table_of, with_times
from .dates import days_of, month_number, stamps
from .numeric_time import counts_rows
from .stacked import report_stacked
from .table import Column, Options, Remarks, Table
from .times import find_time
from .unused import report_unused

EVERY = "*"


class Timed(NamedTuple):
    """One series, with its rows still in the order given."""

    times: pd.Index | None  # dates, durations, or floats whose name gives their unit
    values: np.ndarray
    remarks: Remarks
    columns: tuple[str, ...] = ()  # the names of a vector's coordinates


def as_table(data: Any, time: Any) -> Table:
    if isinstance(data, Table):
        return data
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise DataError(f"Expected a series, not the name {str(data)!r}. Read the file with jd.read_series.")
    data = list(data) if isinstance(data, Iterator) and library(data) != "pyarrow" else data
    if (table := table_of(data, time)) is not None:
        return table
    values = as_floats(data)
    if values.ndim == 2 and 1 in values.shape:
        values = values.ravel()
    if values.ndim != 1:
        raise DataError(
            f"A series has one dimension, but this has shape {values.shape}. Pass a list of series if they share "
            "parameters, use fit_many if each has its own, or name a column of times with time=. The coordinates of "
            "one vector state need jd.fit, and a model whose domain is a tuple."
        )
    return Table([Column((), values)])


def split_time(
    table: Table, asked: list[Column], options: Options, remarks: Remarks
) -> tuple[pd.Index | None, list[Column], list[Column]]:
    """The times, the columns that do not hold them, and any levels of an index that do not."""
    if are_times(options.time):
        table, options = with_times(table, options.time), options._replace(time=True)
    elif table.across and options.time is None:
        options = options._replace(time=True)
    proper = [column for column in table.columns if not column.is_index]
    try:
        times, used = find_time(table, options, proper if len(proper) == 1 else asked, remarks)
    except DataError:  # a panel's times are in no order
        report_stacked(table, None, table.columns, [], options, Remarks())
        raise
    rest = [column for column in table.columns if column not in used]
    return times, [column for column in rest if not column.is_index], [column for column in rest if column.is_index]


def columns_beside(table: Table, options: Options, remarks: Remarks) -> tuple[pd.Index | None, list[Column]]:
    """The times, and every other column, whatever it holds."""
    times, rest, levels = split_time(table, [], options, remarks)
    report_stacked(table, times, levels + rest, [], options, remarks)
    if times is None:
        report_unused(table, options, rest, remarks)
    return times, rest


def select(table: Table, keys: list[Any], options: Options, remarks: Remarks) -> tuple[pd.Index | None, list[Column]]:
    """The times, and a column of values for each key. The key None is the only such column, and "*" is all of them."""
    asked = [found[0] for key in keys if key is not None and len(found := table.named(key)) == 1]
    times, rest, levels = split_time(table, asked, options, remarks)
    if keys == [None]:  # before the choice, which a column of the units' numbers would make ambiguous
        report_stacked(table, times, levels + rest, [], options, Remarks())
    numeric = [] if asked else list(islice((column for column in rest if column.is_numeric), 2))
    if len(numeric) == 2 and not table.across and _numbers_rows(numeric[0]):
        rest.remove(numeric[0])
    chosen: list[Column] = []
    for key in keys:
        if key == EVERY and not table.named(key):
            chosen += [c for c in rest if c.is_numeric] or [table.choose(None, rest)]
        elif key is None and (stacked := _stacked(table, times, rest, options)):
            remarks.note("The rows are years, and the columns their months or quarters.")
            return stacked
        else:
            chosen.append(table.choose(key, rest))
    report_stacked(table, times, levels + rest, chosen, options, remarks)
    if times is None and len(chosen) < len(table.columns):
        report_unused(table, options, chosen, remarks)
    return times, chosen


def _numbers_rows(column: Column) -> bool:
    if isinstance(cells := column.content, Cells):
        return cells[0] in ("0", "1") and all(cell == str(i) for i, cell in enumerate(cells, int(cells[0])))
    return len(cells) > 2 and cells.dtype.kind in "iu" and cells[0] in (0, 1) and counts_rows(np.asarray(cells))


def _stacked(
    table: Table, times: pd.Index | None, columns: list[Column], options: Options
) -> tuple[pd.Index, list[Column]] | None:
    """One series from a grid with a row for each year, and a column for each month or quarter."""
    if not isinstance(times, pd.DatetimeIndex) or not 4 <= len(columns) < 40 or not times.is_year_start.all():
        return None
    titles = [(column, title) for column in columns for title in column.headings[:1]]
    months = [(month_number(title), column) for column, title in titles if title.isalpha() and month_number(title)]
    quarters = [(3 * int(t[1]) - 2, column) for column, t in titles if t.upper() in ("Q1", "Q2", "Q3", "Q4")]
    for parts, wanted in ((months, range(1, 13)), (quarters, range(1, 13, 3))):
        if [month for month, _ in parts] == list(wanted):
            days = days_of(times.year.to_numpy(np.int64)[:, None], np.array(wanted))
            values = np.column_stack([table.numbers(column, options) for _, column in parts])
            return stamps(days.ravel()), [Column((), values.ravel(), "value")]
    return None


def timed(data: Any, time: Any = None, ties: bool = False) -> Timed:
    """One series from any Python object. With `ties` a time may repeat."""
    if isinstance(data, Timed):
        return data._replace(remarks=Remarks(list(data.remarks.notes), list(data.remarks.warnings)))
    table, options, remarks = as_table(data, time), Options(time, ties=ties), Remarks(notes_of(data))
    if len(table.columns) == 1 and time is None and not table.columns[0].is_index:
        return Timed(None, as_floats(table.columns[0].source), remarks)
    try:
        times, (column,) = select(table, [None], options, remarks)
    except DataError as error:
        text = str(error)
        many = " Or use fit_many for all, or jd.fit with a vector model." * text.startswith("it has several")
        raise DataError(
            ("The table" + text[2:] if text.startswith("it ") else text[0].upper() + text[1:]) + many
        ) from None
    return Timed(times, as_floats(column.source), remarks)
