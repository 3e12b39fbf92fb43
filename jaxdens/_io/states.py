"""The observations of a vector state, from any Python object."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import DataError
from .._models.signatures import is_hidden, name_of
from .arrays import as_floats, library
from .containers import is_records, is_scalar, notes_of, table_of, with_times
from .stacked import report_stacked
from .table import Column, Options, Remarks, Table
from .timed import Timed, as_table, split_time
from .unused import report_unused


def _rank(data: Any) -> int:
    if isinstance(data, Mapping):
        return 2 - all(map(is_scalar, data.values()))
    if isinstance(data, list | tuple):
        return 1 + (_rank(data[0]) if data else 0)
    return 0 if is_scalar(data) else len(getattr(data, "shape", (0, 0)))


def is_list_of_tables(data: Any) -> bool:
    return isinstance(data, list | tuple) and len(data) > 0 and _rank(data[0]) > 1


def _table(data: Any, time: Any, d: int | None) -> Table:
    """A bare array holds states alone, however much like a clock one of its columns looks."""
    if isinstance(data, Table | str) or hasattr(data, "__fspath__"):
        return as_table(data, time)
    listed = isinstance(data, list | tuple)
    if listed and len(data) == 2 and (_rank(data[0]), _rank(data[1])) == (1, 2):
        return with_times(_table(data[1], None, d), data[0])
    if listed:
        bare = not (data and is_records(data, time))
    else:
        bare = library(data) in ("numpy", "jax", "jaxlib") and not data.dtype.names
    if not bare and (table := table_of(data, time)) is not None:
        return table
    values = as_floats(np.array(data, object) if listed and len({np.shape(row) for row in data}) > 1 else data)
    if values.ndim not in (1, 2):
        raise DataError(
            f"A series of vectors has shape (n, d), but this has shape {values.shape}. Pass a list of series if they "
            "share parameters, or use fit_many if each has its own."
        )
    if values.ndim == 2 and max(len(values), 8) < values.shape[1] != d:
        wide = " If the model has so many coordinates, pass an instance of it, or a DataFrame." * (d is None)
        raise DataError(
            f"The data have shape {values.shape}, but observations go in rows. Transpose them to (n, d).{wide}"
        )
    return Table([Column((), column) for column in (values.T if values.ndim == 2 else [values])])


def states(data: Any, time: Any, model: Any, row: tuple[int, ...] | None = None) -> Timed:
    """A row for each observation. Every column but the time is a coordinate, or one of a hidden state's `row`."""
    d = (row[0] or None) if row else len(model.domain) if isinstance(model.domain, tuple) else None
    table, options, remarks = _table(data, time, d), Options(time, ties=row is not None), Remarks(notes_of(data))
    proper = [column for column in table.columns if not column.is_index]
    unheaded = not any(column.headings for column in proper)
    known = (
        is_scalar(time)
        and (time is None or time is True)
        and all(c.is_numeric for c in proper)
        and (len(proper) == d or unheaded)
    )
    try:
        times, columns, levels = split_time(table, proper if known else [], options, remarks)
        report_stacked(table, times, levels + columns, columns, options, remarks)
    except DataError as error:
        raise DataError(f"The table: {error}") from None
    if times is None:
        report_unused(table, options, columns, remarks)
    names = tuple(f"x{k + 1}" if column.label is None else str(column.label) for k, column in enumerate(columns))
    if not columns or d not in (None, len(columns)):
        raise mismatch(model, names, d)
    if not unheaded:
        remarks.note(f"{'Observed' if row else 'State'}: {', '.join(names)}.")
    values = []
    for name, column in zip(names, columns):
        try:
            values.append(as_floats(column.source))
        except DataError as error:
            raise DataError(f"Column {name!r}: {error}") from None
    return Timed(times, np.column_stack(values), remarks, names)


def mismatch(model: Any, names: tuple[str, ...], count: int | None) -> DataError:
    verb, noun = ("observes", "value") if is_hidden(model) else ("has", "coordinate")
    return DataError(
        f"{name_of(model)} {verb} {count or 'one or more'} {noun}(s), but the data have {len(names)} column(s) beside "
        f"any time: {', '.join(names[:12])}. Pass one column for each {noun}, in the model's order, and name any "
        "column of times with time= (--time)."
    )
