"""Which columns of a table hold its time, and the times in them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._errors import DataError
from .cells import Cells
from .clocks import label
from .date_parts import from_parts, with_clock
from .dates import parse_dates, parse_durations
from .headings import SECONDS, name_for, words_of
from .numeric_time import as_time, counts_from_start, direction, is_time
from .table import Column, Options, Remarks, Table
from .time_columns import (
    TIMELY,
    heading_of,
    holds_dates,
    holds_durations,
    holds_years,
    legible_numbers,
    numbers_in,
    repeats,
)


def find_time(
    table: Table, options: Options, values: list[Column], remarks: Remarks
) -> tuple[pd.Index | None, list[Column]]:
    """Each row's time, and the columns that gave it. Those known to be `values` are not considered."""
    taken = set(values)
    columns = sorted((c for c in table.columns if c not in taken), key=lambda column: not column.is_index)
    guessing = options.time is None
    if options.time is False or (guessing and not columns and not options.time_unit):
        return None, []
    lead = _dated(columns, remarks) if guessing else _named(columns, table, options.time)
    parts = None if options.time_unit or (lead and holds_dates(lead)) else from_parts(columns, table, options)
    if parts and (lead is None or lead is parts[1][0]):
        times, used = parts
        remarks.note(f"Time: {', '.join(column.title for column in used)}.")
    elif lead := lead or _counted(columns, table, options):
        lead, twins = _own_twin(lead, values, table, remarks) if guessing else (lead, [])
        times, used = _read(lead, table, options, remarks), [lead, *twins]
    else:
        return None, []
    if isinstance(times, pd.DatetimeIndex):
        times, clock = with_clock(times, [column for column in columns if column not in used])
        used += clock
    if times.hasnans:
        place = used[0].where(int(np.argmax(times.isna())))
        raise DataError(f"the entry at {place} is not a date. Supply one, or drop the row.")
    meant = options.ties and (heading_of(used[0]).kind in TIMELY or times.dtype.kind == "f")
    if guessing and used[0].is_index and used[0].is_numeric and repeats(times) and not meant:
        # Such as the year or the month of each of many days, which is a label and no clock.
        if np.sum(times[1:] > times[:-1]) >= np.sum(times[1:] < times[:-1]):
            remarks.warn(
                f"{used[0].title} repeats, as at {label(times[times.duplicated()][0])}, so it was not used as the "
                "time. If the rows are one series in order, time=False says so."
            )
            return None, []
    return times, used


def _named(columns: list[Column], table: Table, key: object) -> Column:
    if key is True:
        if not columns:
            raise DataError("it has no index or second column to be the time. Give the times themselves as time=.")
        return columns[0]
    allowed = set(columns)
    if len(found := [column for column in table.named(key) if column in allowed]) != 1:
        raise DataError(
            f"{'several columns match' if found else 'no column beside the values matches'} the time {key!r}. "
            f"Give --time (time=) a heading or a number, or none (False): {table.listed(columns)}."
        )
    return found[0]


def _dated(columns: list[Column], remarks: Remarks) -> Column | None:
    """An index of dates, or else the first such column that is not one date throughout."""

    def varies(column: Column) -> bool:
        return len(set(column.content.head(2) if isinstance(column.content, Cells) else column.content[:2])) > 1

    if len(dated := list(filter(holds_dates, columns))) < 2:
        return dated[0] if dated else None
    lead = dated[0] if dated[0].is_index else next(filter(varies, dated), dated[0])
    remarks.note(f"Time: {lead.title}, one of {len(dated)} that hold dates.")
    return lead


def _own_twin(lead: Column, values: list[Column], table: Table, remarks: Remarks) -> tuple[Column, list[Column]]:
    """In tables that stand side by side, a column's time is the nearest on its left. The others come second."""
    if lead.is_index or table.across:  # trackpy, like `set_index(drop=False)`, keeps the index as a column too
        namesakes = [c for c in table.columns if c.headings == lead.headings and c is not lead and c not in values]
        return lead, [c for c in namesakes if lead.headings and np.array_equal(c.source, lead.source)]
    words, owner, owners, twins = words_of(" ".join(lead.headings[:1])), lead, [], []
    for column in table.columns[table.columns.index(lead) + 1 :]:
        if column.is_index:
            break
        alike = words_of(" ".join(column.headings[:1])) == words and column not in values
        if alike and (holds_dates(column) if holds_dates(lead) else heading_of(column).kind in TIMELY):
            twins.append(owner := column)
        elif column in values or (twins and not values and column.is_numeric):
            owners += [owner] if values else [lead, owner]
    first, *others = dict.fromkeys(owners or [lead])
    if first is lead and not others:
        return lead, twins
    if any(a != b for other in others for a, b in zip(first.content, other.content)):
        raise DataError(
            f"it has tables side by side, each with its own time: {table.listed([first, *others])}. Read one column "
            "at a time with --column (column= of read_series), or name the time with --time (time=)."
        )
    remarks.note(f"Of several columns of times, number {table.columns.index(first) + 1} was used.")
    return first, [column for column in (lead, *twins) if column is not first]


def _counted(columns: list[Column], table: Table, options: Options) -> Column | None:
    """The column of durations or of numbers that is the time."""
    headed = any(column.headings for column in table.columns)
    for column, leading in _candidates(columns, table, options):
        heading, content = heading_of(column), column.content
        if holds_durations(column) or (isinstance(content, pd.Index) and content.dtype.kind == "f"):
            return column
        if options.time_unit and (leading or heading.kind in TIMELY[:2]):
            return column
        if (values := legible_numbers(column, table, options)) is None:
            if heading.kind in TIMELY[:2]:
                return column  # and reading it will say what is wrong
        elif is_time(
            values[np.r_[True, np.diff(values) != 0]] if options.ties else values, heading, column, leading, headed
        ):
            return column
    return _named(columns, table, True) if options.time_unit else None


def _candidates(columns: list[Column], table: Table, options: Options) -> Iterator[tuple[Column, bool]]:
    """The columns that may be the time, likeliest first, and whether each leads the table."""
    kinds = {column: heading_of(column).kind for column in columns}
    leaders = [column for column in columns if column.is_index]
    for column in (c for c in table.columns[:200] if not c.is_index and (c.is_numeric or holds_years(c))):
        values = legible_numbers(column, table, options) if kinds.get(column) in ("none", "row") else None
        if values is None or not counts_from_start(values):  # row numbers may come before the time
            leaders += [column] * (column in kinds)
            break

    def times_rows(column: Column) -> bool:
        if column.is_index or column is table.columns[0]:
            return holds_durations(column)
        return holds_durations(column) and (
            isinstance(column.content, Cells) or bool(direction(np.asarray(column.content)))
        )

    named = [column for kind in TIMELY[:3] for column in columns if kinds[column] == kind][:50]
    spans = [column for column in columns[:200] if times_rows(column)]
    counters = [column for column in columns if kinds[column] == "count"][:50]
    first = [column for column in named + spans if column.is_index]
    early = [column for column in spans if column is table.columns[0]]
    late = [column for column in spans if not isinstance(column.source, Cells)]
    for column in dict.fromkeys(first + early + named + leaders + counters + late):
        yield column, column in leaders


def _read(column: Column, table: Table, options: Options, remarks: Remarks) -> pd.Index:
    content, unit = column.content, options.time_unit
    if holds_dates(column):
        if unit:
            raise DataError(f"{column.title} holds dates, so --time-unit (time_unit=) does not apply. Leave it out.")
        return parse_dates(content, options.dayfirst, remarks.notes) if isinstance(content, Cells) else content
    if holds_durations(column):
        spans = _durations(content, column, options, remarks) if isinstance(content, Cells) else content
        if unit and unit not in SECONDS:
            raise DataError(f"{column.title} holds durations, so --time-unit (time_unit=) must be a unit such as s.")
        return pd.Index(spans / pd.Timedelta(seconds=1) / SECONDS[unit], name=name_for(unit)) if unit else spans
    if isinstance(content, pd.Index) and not unit:  # a model calendar's years
        return content
    return as_time(numbers_in(column, table, options), heading_of(column), column, unit, remarks)


def _durations(cells: Cells, column: Column, options: Options, remarks: Remarks) -> pd.TimedeltaIndex:
    spans, has_days = parse_durations(cells), "day" in cells[0]
    if options.time is None and not (has_days or spans.hasnans or direction(spans.asi8) or repeats(spans)):
        if spans.max() <= pd.Timedelta(days=1):
            raise DataError(
                f"{column.title} holds times of day that neither rise nor fall, as when they pass midnight. Add the "
                "dates, or name it with --time (time=) to sort the rows by it."
            )
    remarks.note(f"Time: {column.title}, in which {cells[len(cells) - 1]} was read as {spans[-1]}.")
    return spans
