"""A series, or several, from a file or a table."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, InputError, require_choice, require_count
from .across import find_across, read_across
from .cells import Cells
from .clocks import in_order
from .containers import is_scalar, notes_of
from .down import read_down
from .files import read_file
from .layout import choose_table, find_tables, kinds_of
from .long_table import long_table
from .nonmem import reading_and_dose
from .numbers import MISSING
from .numeric_time import TIME_UNITS, time_unit_of
from .table import Column, Options, Remarks, Table
from .timed import EVERY, as_table, select


def read_series(
    path: Any,
    column: str | int | Sequence[str | int] | None = None,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    missing: str | Iterable[str] = (),
    sheet: str | None = None,
    table: int | None = None,
    time: Any = None,
    time_unit: str | None = None,
    repeated: bool = False,
    by: Any = None,
) -> Any:
    """Read a column of numbers as a Series in rising order of time, or several columns as a DataFrame.

    `path` names delimited text, a workbook (xlsx, xls, ods) or Parquet, of up to 200 MB. It may also be
    a table in memory, of any kind that `fit` takes. `column` is a heading, or a position that counts
    from 1. A list of them, or "*" for all, gives a DataFrame. Where time runs along the header they
    choose rows.

    The options are needed only where the data are ambiguous, and the error then says which. `time`
    names the column of times, or is False if there is none. `time_unit` says what its numbers count: a
    unit such as "ms" or "days", "elapsed", "unix" or "spreadsheet". `table` counts from 1. `repeated` lets
    rows that stand together share a time, as readings for a model with noise may.

    `by` names the column of a panel's units. The index is then the unit and the time, rows with no value are kept, and
    with no `column` all are read. A NONMEM table gives its readings and doses as `fit` takes them.

    Values keep the units they are written in. Rows that have a time and no value are dropped; without
    times they are NaN. `attrs["notes"]` says what was done, and a fit's summary repeats it.
    """
    require_choice("decimal", decimal, (None, ".", ","))
    require_choice("time_unit", time_unit := time_unit_of(time_unit), (None, *TIME_UNITS))
    require_count("table", 1 if table is None else table, 1)
    if not (is_file := isinstance(path, str | os.PathLike)) and (sheet is not None or table not in (None, 1)):
        raise InputError("sheet and table choose a part of a file. Leave them out for data in memory.")
    if time is False and time_unit:
        raise InputError("time=False says that there is no time, so time_unit does not apply. Leave one out.")
    markers = MISSING | {str(m).lower() for m in ([missing] if isinstance(missing, str | int | float) else missing)}
    options = Options(time, time_unit, dayfirst, decimal, markers, bool(repeated))
    several = np.iterable(column) and not isinstance(column, str)
    keys: list[Any] = list(column) if several else [column]  # type: ignore[arg-type]
    if not keys:
        raise InputError('The list of columns is empty. Name some, or pass "*" for all.')
    remarks = Remarks() if is_file else Remarks(notes_of(path))
    try:
        source = _table_in(path, sheet, table, keys, options, remarks) if is_file else as_table(path, time)
        if isinstance(column, tuple) and source.named(column):  # one label of a MultiIndex
            keys, several = [column], False
        if by is None:
            times, chosen = select(source, keys, options, remarks)
            frame = _frame(source, times, chosen, names := _names(source, chosen, keys), options, remarks)
        else:
            frame = _panel_frame(source, by, keys, options, remarks)
            names, several = list(frame.columns), several or frame.shape[1] > 1
    except DataError as error:
        raise DataError(f"{path if is_file else type(path).__name__}: {error}") from None
    several = several or (column == EVERY and not source.named(EVERY))
    result = frame if several else frame.iloc[:, 0]
    listed = ", ".join(map(repr, names[:12])) + " and more" * (len(names) > 12)
    origin = [f"Data: {source.noun}{'s' * (len(names) > 1)} {listed} of {Path(path).name}."] if is_file else []
    result.attrs["notes"] = [*origin, *remarks.notes]
    remarks.announce()
    return result


def _table_in(
    path: Any, sheet: str | None, number: int | None, keys: list[Any], options: Options, remarks: Remarks
) -> Table:
    rows = read_file(path, sheet, options.decimal)
    if isinstance(rows, pd.DataFrame):
        if sheet is not None or number not in (None, 1):
            raise DataError("Parquet holds one table. Leave out --sheet (sheet=) and --table (table=).")
        return as_table(rows, options.time)
    if options.time is not False and (spans := find_across(rows)):
        found = read_across(rows, *choose_table(spans, number, len(rows), remarks))
        times, named = found.columns[0], options.time not in (None, True) if is_scalar(options.time) else False
        # To ask for a column by one of the header's times is to read downwards after all.
        downwards = any(isinstance(key, str) and not found.named(key) and key in times.source for key in keys)
        if not downwards and not (named and found.named(options.time) != [times]):
            return found
    spans = find_tables(rows, kinds := kinds_of(rows), options.missing)
    return read_down(rows, kinds, *choose_table(spans, number, len(rows), remarks), options.missing, remarks)


def _names(table: Table, chosen: list[Column], keys: list[Any]) -> list[Any]:
    """A column that was asked for by a heading is called that."""
    names = table.names(column for column in chosen if column.label is None and column in table.columns)
    found = [names.get(column, column.label) for column in chosen]
    if len(keys) == len(chosen):
        return [k if isinstance(k, str) and k != EVERY and not k.isdigit() else n for k, n in zip(keys, found)]
    return found


def _panel_frame(table: Table, by: Any, keys: list[Any], options: Options, remarks: Remarks) -> pd.DataFrame:
    every = keys == [None] or keys == [EVERY] and not table.named(EVERY)
    rows = long_table(table, by, [] if every else keys, options, remarks)
    table, columns = rows.table, rows.columns
    chosen = [c for c in columns if c.is_numeric] if every else [table.choose(key, columns) for key in keys]
    chosen = chosen or [table.choose(None, columns)]
    if (events := reading_and_dose(table)) and events[1] and events[1] not in chosen and np.any(events[1].source):
        raise DataError("its doses would be ignored. Read AMT too, as a covariate (--covariate AMT).")
    if every and (texts := [column for column in columns if column not in chosen]):
        remarks.note(f"Left out, since they hold no numbers: {table.listed(texts)}.")
    values = np.column_stack([table.numbers(column, options) for column in chosen])[rows.order]
    index = rows.units[rows.codes]
    if (times := rows.times) is not None:
        times = times.rename({"M": "date", "m": "time"}.get(times.dtype.kind, times.name))
        index = pd.MultiIndex.from_arrays([index, times])
    return pd.DataFrame(values, index, pd.Index(_names(table, chosen, [] if every else keys), tupleize_cols=False))


def _frame(
    table: Table, times: pd.Index | None, chosen: list[Column], names: list[Any], options: Options, remarks: Remarks
) -> pd.DataFrame:
    times, order = (None, None) if times is None else in_order(times, options.ties)
    parts = []
    for column, name in zip(chosen, names):
        values = table.numbers(column, options)
        if np.isnan(values).all():
            raise DataError(f"{table.noun} {name!r} has no values. Choose another with --column (column=).")
        parts.append(values if order is None else values[order])
    if any(isinstance(c.source, Cells) and any("%" in cell for cell in c.source.head(100)) for c in chosen):
        remarks.note("Percent signs were removed, so the values read are in percent.")
    values = parts[0][:, None] if len(parts) == 1 and isinstance(chosen[0].source, Cells) else np.column_stack(parts)
    if times is not None:
        if (empty := np.isnan(values).all(axis=1)).any():
            remarks.note(f"Dropped {empty.sum()} row(s) that have no value.")
            times, values = times[~empty], values[~empty]
        times = times.rename({"M": "date", "m": "time"}.get(times.dtype.kind, times.name))
    return pd.DataFrame(values, times, pd.Index(names, tupleize_cols=False), copy=False)
