"""Many labelled series from a Python object."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from .._errors import DataError
from .arrays import as_floats, content_of
from .containers import are_times, is_dated, is_scalar, notes_of, table_of
from .covariates import names_columns
from .headings import read_heading
from .needs import Needs
from .observations import Transitions, transitions
from .states import is_list_of_tables
from .table import Options, Remarks, Table
from .timed import Timed, columns_beside, timed

Batch = tuple[pd.Index, list[Any]]  # each is `Timed` or `Transitions`, or text that says why it cannot be read


def labelled_series(data: Any, time: Any = None) -> Batch:
    """Each series, or the reason that it cannot be read. Those of one table share its time."""
    nested = isinstance(data, pd.Series) and len(data) > 0 and not is_scalar(data.iloc[0])
    listed = isinstance(data, list | tuple) or (isinstance(data, np.ndarray) and not data.dtype.names) or nested
    named = isinstance(data, Mapping) and not _shares_time(data, time)
    if not (listed or named or isinstance(data, pd.Series)) and (table := table_of(data)) is not None:
        return _of_table(table, data, time)
    batch = list(data.values() if named else np.asarray(data) if isinstance(data, jax.Array) else data)
    if not batch or is_scalar(batch[0]):
        raise DataError("A batch is a list of series or an array with one per row. For a single series use fit.")
    labels = pd.Index(list(data)) if named else pd.RangeIndex(len(batch))
    return labels, [_attempt(timed, series, time) for series in batch]


def general_batch(data: Any, dt: Any, time: Any, needs: Needs) -> Batch:
    """The transitions of each series, for a model with a vector state, time or covariates."""
    if not needs.vector and not names_columns(needs.covariates):
        (labels, batch), time = labelled_series(data, time), None
    elif isinstance(data, Mapping) and is_list_of_tables(list(data.values())):
        labels, batch = pd.Index(list(data)), list(data.values())
    elif is_list_of_tables(data) or np.ndim(data) == 3:
        labels, batch = pd.RangeIndex(len(data)), list(np.asarray(data) if isinstance(data, jax.Array) else data)
    else:
        raise DataError(
            "Here a batch is a list or dict of tables, or an array of shape (series, n, d). For one series use fit."
        )
    for name in ("t0", "covariates"):
        if isinstance(given := getattr(needs, name), Mapping):
            if lacking := [label for label in labels if label not in given]:
                raise DataError(f"{name} has no entry for the series {lacking[0]!r}. Give one for each label.")
            listed: Any = {name: [given[label] for label in labels]}
            needs = needs._replace(**listed)
    each = zip(batch, needs.shared_out(len(batch)))
    return labels, [one if isinstance(one, str) else _attempt(transitions, one, dt, time, own) for one, own in each]


def units_of(data: Transitions) -> Batch:
    """Those of a panel, each by itself."""
    units: Any = data.units
    alone = dataclasses.replace(data, notes=tuple(note for note in data.notes if note.startswith("Clock")))
    order, short = np.argsort(pd.factorize(units, sort=True)[0]), "The series is too short: it has no transition."
    return units[order], [alone.series(k) if k < len(data.starts) else short for k in order.tolist()]


def _of_table(table: Table, data: Any, time: Any) -> Batch:
    remarks = Remarks(notes_of(data))
    times, columns = columns_beside(table, Options(time), remarks)
    labels = pd.Index([k if column.label is None else column.label for k, column in enumerate(columns)])
    if isinstance(data, pd.DataFrame) and not table.across:
        kept = set(columns)
        labels = data.columns[[column in kept for column in table.columns[: data.shape[1]]]]
    return labels, [_attempt(lambda c: Timed(times, as_floats(c.source), remarks), column) for column in columns]


def _shares_time(columns: Mapping[Any, Any], time: Any) -> bool:
    """Whether a dict is a table with a column of times."""
    if time is False or are_times(time) or any(map(is_scalar, columns.values())):
        return False
    if len({len(column) for column in columns.values()}) != 1 or any(np.ndim(c) != 1 for c in columns.values()):
        return False
    if time is not None:
        return time in columns
    named = any(name == "t" or read_heading(name).kind in ("date", "time") for name in columns)
    return named or any(is_dated(content_of(column)) for column in columns.values())


def _attempt(read: Any, *arguments: Any) -> Any:
    try:
        return read(*arguments)
    except DataError as error:
        return str(error)
