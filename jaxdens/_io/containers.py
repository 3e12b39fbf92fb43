"""A table from a Python object. Libraries are known by their objects, and never imported for it."""

from collections.abc import Iterable, Mapping
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError
from .across import time_along
from .arrays import Content, as_floats, content_of, library
from .cells import Cells
from .dates import looks_like_date
from .headings import read_heading
from .numeric_time import direction, is_regular, looks_like_calendar
from .table import HEADER, Column, Table


def notes_of(data: Any) -> list[str]:
    """What `read_series`, or the user, left in `attrs["notes"]`."""
    attrs = getattr(data, "attrs", None)
    notes = attrs.get("notes") if isinstance(attrs, Mapping) else None
    if isinstance(notes, Mapping):
        return [f"{key}: {value}" for key, value in notes.items()]
    if isinstance(notes, str | bytes) or not np.iterable(notes):
        notes = [] if notes is None else [notes]
    return [note.decode(errors="replace") if isinstance(note, bytes) else str(note) for note in notes]


def _column(label: Any, array: Any, is_index: bool = False) -> Column:
    parts = label if isinstance(label, tuple) else () if label is None else (label,)
    headings = [str(part) for part in parts[::-1] if str(part)]
    attrs = getattr(array, "attrs", None) if library(array) == "xarray" else None
    unit = attrs.get("units") if attrs else None
    if library(array) in ("astropy", "pint"):
        unit = getattr(array, "unit", None) or getattr(array, "units", None)
    if (unit and read_heading(unit).unit) or str(unit) in ("d", "h"):
        name = "time" if is_index and read_heading(label).kind in ("none", "other", "row") else label
        headings.insert(0, f"{name} ({unit})")
    return Column(tuple(headings), array, label, is_index)


def _index(index: pd.Index) -> list[Column]:
    if isinstance(index, pd.RangeIndex) and index.name is None and index.start in (0, 1) and index.step == 1:
        return []
    if index.dtype == object and len(index) and isinstance(index[0], tuple) and index.nlevels == 1:
        index = pd.Index(list(index))
    levels, names = [index.get_level_values(k) for k in range(index.nlevels)], list(index.names)
    # Grouping by year and month leaves the levels unnamed, or gives them all one name.
    if len(levels) in (2, 3) and len(set(names)) == 1 and all(level.dtype.kind in "iu" for level in levels):
        if len(index) and 1600 <= levels[0].min() and 1 <= levels[1].min() and levels[1].max() <= 12:
            quarters = levels[1].max() == 4 and len(levels) == 2 and levels[0].nunique() > 1
            names = ["year", "quarter" if quarters else "month", "day"]
    return [_column(name, level, True) for name, level in zip(names, levels)]


def _of_frame(frame: pd.DataFrame) -> Table:
    return _across(frame) or Table([_column(label, series) for label, series in frame.items()] + _index(frame.index))


def _across(frame: pd.DataFrame) -> Table | None:
    """A frame whose columns are times, if its rows have names, or are numbered and fewer."""
    if frame.shape[1] < 3 or frame.columns.nlevels > 1 or not (span := time_along(list(map(str, frame.columns)))):
        return None
    others = [content_of(series) for _, series in frame.iloc[:, : span.start].items()]
    others += [column.content for column in _index(frame.index)]
    texts = [content for content in others if isinstance(content, Cells)]
    if any(is_dated(content) for content in others) or not (texts or (not others and len(frame) < frame.shape[1])):
        return None
    rows = zip(zip(*texts) if texts else ((label,) for label in frame.index), frame.iloc[:, span].to_numpy())
    columns = [Column(tuple(map(str, names)), row, names[0] if len(names) == 1 else names) for names, row in rows]
    return Table([Column((HEADER,), frame.columns[span]), *columns], across=True)


def is_dated(content: Content) -> bool:
    """Whether it holds dates or durations."""
    return any(map(looks_like_date, content.head(1))) if isinstance(content, Cells) else content.dtype.kind in "mM"


def _of_xarray(data: Any) -> Table | None:
    data = data.squeeze()

    def is_timed(dimension: Any) -> bool:
        along = [coordinate for coordinate in data.coords.values() if coordinate.dims == (dimension,)]
        named = any(read_heading(name).kind in ("date", "time") for name in (dimension, *(c.name for c in along)))
        return named or dimension == "t" or any(c.dtype.kind in "mM" or library(c.values[0]) == "cftime" for c in along)

    dimensions = list(data.dims) if len(data.dims) == 1 else list(filter(is_timed, data.dims))
    if hasattr(data, "data_vars"):
        if len(dimensions) != 1 or not (arrays := [a for a in data.values() if a.dims == tuple(dimensions)]):
            raise DataError("The Dataset has no variable that runs along one dimension of time. Select one.")
        columns = [_column(array.name, array) for array in arrays]
    elif len(dimensions) != 1 or data.ndim > 2:
        return None
    elif data.ndim == 2:
        other = next(dimension for dimension in data.dims if dimension != dimensions[0])
        columns = [_column(label, data.isel({other: k})) for k, label in enumerate(data.get_index(other).tolist())]
    else:
        columns = [_column(data.name, data)]
    along = sorted(
        (c for c in data.coords.values() if c.dims == tuple(dimensions)), key=lambda c: c.name not in data.dims
    )
    stacked = [c.name for c in along if isinstance(data.indexes.get(c.name), pd.MultiIndex) and c.name in data.dims]
    return Table(columns + [_column(c.name, _coordinate(c), True) for c in along if c.name not in stacked])


def _coordinate(coordinate: Any) -> Any:
    index = coordinate.indexes.get(coordinate.name)
    return coordinate.values if isinstance(index, pd.MultiIndex) else coordinate


def _of_named(columns: Iterable[tuple[Any, Any]]) -> Table:
    found = [_column(label, array) for label, array in columns]
    if len({len(column.source) for column in found}) > 1:
        raise DataError("The columns have different lengths. Use fit_many, or a list, for separate series.")
    return Table(found)


def is_scalar(value: Any) -> bool:
    return isinstance(value, str | bytes) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0


def _is_stamp(value: Any) -> bool:
    return not isinstance(value, float | int) and is_dated(content_of([value]))


def is_pair(data: Any) -> bool:
    """Whether a list or tuple is (times, values), and not two series."""
    if len(data) != 2 or any(is_scalar(part) for part in data) or len(data[0]) != len(data[1]) or not len(data[0]):
        return False
    if np.ndim(data[0]) != 1 or (isinstance(data[0], pd.Series) and data[0].index.dtype.kind != "i"):
        return False
    first = content_of(data[0])
    if isinstance(first, Cells) or first.dtype.kind not in "iuf":
        return is_dated(first)
    first = np.asarray(first)
    if len(first) < 8 or not direction(first) or is_regular(second := as_floats(data[1]).ravel()):
        return False
    # Of two growth curves, one may happen never to fall.
    return is_regular(first) or looks_like_calendar(first) or (len(first) >= 30 and not direction(second, 0.7))


def is_records(data: Any, time: Any) -> bool:
    """Whether a list or tuple has one observation in each entry, beside its time."""
    if isinstance(data[0], Mapping):
        return all(map(is_scalar, data[0].values()))
    if not isinstance(data[0], list | tuple) or not all(map(is_scalar, data[0])):
        return False
    return hasattr(data[0], "_fields") or any(map(_is_stamp, data[0][:2])) or type(time) is int


def table_of(data: Any, time: Any = None) -> Table | None:
    """None for a bare array or list of numbers."""
    if library(data) == "polars" and hasattr(data, "collect"):
        data = data.collect()
    elif library(data).startswith("dask") and hasattr(data, "index"):
        data = data.compute()
    if isinstance(data, pd.Series):
        return Table([_column(data.name, data), *_index(data.index)])
    if isinstance(data, pd.DataFrame):
        return _of_frame(data)
    if library(data) == "xarray":
        return _of_xarray(data) if hasattr(data, "coords") else None
    if library(data) == "polars":
        data = data.struct.unnest() if hasattr(getattr(data, "dtype", None), "fields") else data
        return _of_named((series.name, series) for series in data.get_columns()) if hasattr(data, "columns") else None
    if library(data) == "pyarrow":
        data = data.read_all() if hasattr(data, "read_all") else data
        if fields := getattr(getattr(data, "type", None), "names", None):
            return _of_named(zip(fields, data.flatten()))
        return _of_frame(data.to_pandas(date_as_object=False)) if hasattr(data, "column_names") else None
    if names := getattr(data, "colnames", None) or getattr(getattr(data, "dtype", None), "names", None):
        return _of_named((name, data[name]) for name in names)
    if isinstance(data, Mapping) and data:
        if all(map(is_scalar, data.values())):
            return table_of(pd.Series(list(data.values()), pd.Index(list(data))))
        if all(isinstance(part, pd.Series) for part in data.values()):
            return _of_frame(pd.DataFrame(data))
        return _of_named((label, [part] if is_scalar(part) else part) for label, part in data.items())
    if isinstance(data, list | tuple) and data and is_records(data, time):
        named = isinstance(data[0], Mapping) or hasattr(data[0], "_fields")
        return _of_frame(pd.DataFrame(list(data))) if named else _of_columns(zip_longest(*data))
    if isinstance(data, list | tuple) and time is None and is_pair(data):
        return with_times(Table([_column(None, data[1])]), data[0])
    if isinstance(data, np.ndarray) and data.ndim == 2 and 1 < data.shape[1] < len(data):
        return _of_columns(data.T) if type(time) is int or is_pair(list(data.T)) else None
    for method in ("to_pandas", "toPandas", "to_df"):  # cuDF, Modin, Spark, DuckDB, Narwhals and the like
        if library(data) != "astropy" and callable(convert := getattr(data, method, None)):
            return table_of(convert())
    return None


def _of_columns(columns: Iterable[Any]) -> Table:
    return _of_named((None, column) for column in columns)


def with_times(table: Table, times: Any) -> Table:
    """The table with these times in place of its own index."""
    columns = [column for column in table.columns if not column.is_index]
    if columns and len(times) != len(columns[0].source):
        raise DataError(f"There are {len(columns[0].source)} values but {len(times)} times. Give one time for each.")
    return table._replace(columns=[*columns, _column(getattr(times, "name", None) or "t", times, True)])


def are_times(time: Any) -> bool:
    """Whether `time=` holds the times themselves, and not the name of a column."""
    return not is_scalar(time) and not (isinstance(time, tuple) and len(time) < 4 and isinstance(time[0], str))
