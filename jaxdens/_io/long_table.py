"""The rows of a long table, in order of their units and then of their times."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError
from .arrays import unwrapped
from .cells import Cells
from .containers import is_scalar
from .nonmem import reading_and_dose, with_events
from .table import Column, Options, Remarks, Table
from .time_columns import TIMELY, heading_of, holds_dates, holds_durations
from .timed import split_time


class LongTable(NamedTuple):
    table: Table
    columns: list[Column]  # beside the units and the time, with their rows as they were given
    order: np.ndarray  # of those rows. Those of one unit and one time keep theirs
    units: pd.Index
    codes: np.ndarray  # in that order, each row's place among the units
    times: pd.Index | None  # likewise


def long_table(table: Table, by: Any, asked: list[Any], options: Options, remarks: Remarks) -> LongTable:
    """`asked` names columns that are wanted for their values, and so are not the time."""
    found = table.named(by) if is_scalar(by) else []
    if is_scalar(by) and not found:  # NONMEM's heading is often written #ID
        found = table.named(f"#{by}")
    if len(found) > 1 and all(np.array_equal(found[0].source, twin.source) for twin in found):  # also in the index
        table, found = table._replace(columns=[c for c in table.columns if c not in found[1:]]), found[:1]
    if len(found) != 1:
        raise DataError(
            f"no one column or index level matches by={by!r} (--by). Name that of the units: "
            f"{table.listed(table.columns)}."
        )
    codes, units = _units_in(found[0])
    named = lambda: [column for key in asked for column in table.named(key)]
    if reading_and_dose(table):
        table = with_events(table, named(), options, remarks)
    wanted, rest = named(), table._replace(columns=[column for column in table.columns if column is not found[0]])
    if options.time is None:
        clock = _clock([column for column in rest.columns if column not in wanted])
        place = clock is not None and (clock.is_index and clock.label is None or rest.columns.index(clock) + 1)
        options = options._replace(time=clock.label if clock and clock.label is not None else place)
    times, columns, _ = split_time(rest, [], options, remarks)
    keys = [] if times is None else [times.to_numpy() if times.dtype.kind == "f" else times.asi8]
    order = np.lexsort([*keys, codes])
    return LongTable(table, columns, order, units, codes[order], None if times is None else times[order])


def _units_in(column: Column) -> tuple[np.ndarray, pd.Index]:
    if isinstance(cells := column.source, Cells):
        labels = pd.Series(list(cells), dtype=object)
        labels = labels.mask(labels.isin(["", "."]))
        whole = labels.str.extract(r"^(0|-?[1-9]\d{0,17})(?:[.,]0)?$", expand=False)  # 007 is a name
        labels = whole.astype(np.int64) if whole.notna().all() else labels
    else:
        labels = pd.Series(unwrapped(cells))
    codes, units = pd.factorize(labels, sort=True)
    if not len(codes):
        raise DataError("it has no rows. Check how they were selected.")
    if codes.min() < 0:
        raise DataError(f"{column.where(int(np.argmin(codes)))} has no unit in {column.title}. Supply one, or drop it.")
    name = (
        column.label if isinstance(column.label, str) else column.headings[0].lstrip("#") if column.headings else None
    )
    return codes, pd.Index(units.tolist(), name=name, tupleize_cols=False)


def _clock(columns: list[Column]) -> Column | None:
    """A panel's times are in no order, so only their kind or their heading can show them."""
    ranks = {
        column: 0 if holds_dates(column) or holds_durations(column) else 1 + max(TIMELY.index(kind), 1)
        for column in columns
        if (kind := heading_of(column).kind) in TIMELY or holds_dates(column) or holds_durations(column)
    }
    if not ranks or len(columns) == 1 and min(ranks.values()) > 2:  # a lone column of hours may be the values
        return None
    best = [column for column, rank in ranks.items() if rank == min(ranks.values())]
    if len(best := [column for column in best if column.is_index] or best) > 1:
        raise DataError(f"{' or '.join(c.title for c in best)} could be the time. Name one with time= (--time).")
    return best[0]
