"""Tables in NONMEM's format, in which a row is an event: a reading (DV), a dose (AMT) or neither."""

from typing import Any

import numpy as np

from .._errors import DataError
from .cells import Cells
from .table import Column, Options, Remarks, Table

_REPEATED = "Give each dose a row of its own."
_INFUSED = "Write an infusion as a covariate that the drift reads, with a row where it starts and one where it ends."
_ROUTED = "Name it among the covariates, and read it in the model."
_DATED = "Give TIME as the whole time since each unit's start."
_UNHONOURED = {
    **dict.fromkeys(("SS", "ADDL", "II"), _REPEATED),
    **dict.fromkeys(("RATE", "DUR"), _INFUSED),
    **dict.fromkeys(("CMT", "PCMT", "DVID", "YTYPE", "ADM"), _ROUTED),
    **dict.fromkeys(("CENS", "LIMIT", "BLQ"), "Put the limit in DV, and observe it with jd.CensoredNormal."),
    **dict.fromkeys(("DATE", "DAT1", "DAT2", "DAT3"), _DATED),
    **dict.fromkeys(("CALL", "CONT", "L2"), "Drop the column if it can be done without."),
    "C": "Drop the rows that it marks as comments, and then the column.",
}


def _items(table: Table) -> dict[str, Column]:
    return {column.headings[0].strip().upper(): column for column in table.columns if column.headings}


def reading_and_dose(table: Table) -> tuple[Column, Column | None] | None:
    """DV and AMT, if the table is in this format."""
    items = _items(table)
    return (items["DV"], items.get("AMT")) if "DV" in items and {"AMT", "EVID", "MDV"} & set(items) else None


def as_numbers(table: Table, column: Column, options: Options) -> np.ndarray:
    """A dot is a blank, in memory as in a file."""
    return (
        table.parsed(cells, options) if isinstance(cells := column.content, Cells) else table.numbers(column, options)
    )


def with_events(table: Table, asked: list[Column], options: Options, remarks: Remarks) -> Table:
    """With NaN in DV where a row is no reading and 0 in AMT where it is no dose, in place of the format's flags.

    The model reads the columns that are `asked` for, and so is free to give a meaning to CMT and its like.
    """
    items, flags = _items(table), []
    for name, column in items.items():
        if name in _UNHONOURED and not (column in asked and _UNHONOURED[name] == _ROUTED):
            _require_idle(table, name, column, options)
            flags += [column] * (column not in asked)
    values = {name: as_numbers(table, items[name], options) for name in ("DV", "AMT", "EVID", "MDV") if name in items}
    reading, zeros = values["DV"], np.zeros(len(values["DV"]))
    dose, event, unread = (np.nan_to_num(values.get(name, zeros), posinf=np.inf) for name in ("AMT", "EVID", "MDV"))
    faults = {
        "EVID is not 0, 1 or 2. For a reset, 3 or 4, give the rows from there on a new ID": ~np.isin(event, (0, 1, 2)),
        "MDV is not 0 or 1. Correct it": ~np.isin(unread, (0, 1)),
        "AMT has a dose, but EVID is not 1. Correct one of them": (dose != 0) & (event != 1) & ("EVID" in items),
        "EVID is 1, but AMT has no dose. Correct one of them": (event == 1)
        & np.isnan(values.get("AMT", zeros + np.nan)),
    }
    for text, rows in faults.items():
        if rows.any():
            raise DataError(f"at {items['DV'].where(int(np.argmax(rows)))}, {text}.")
    blank = (event != 0) | (unread != 0) | (dose != 0) & (reading == 0) & ("MDV" not in items)
    if flagged := [name for name in ("EVID", "MDV") if name in items]:
        lost = np.sum(blank & (np.nan_to_num(reading) != 0))
        remarks.note(
            f"NONMEM's format: {np.sum(~blank & ~np.isnan(reading))} reading(s) and {np.count_nonzero(dose)} dose(s)."
            + f" {lost} value(s) of DV are not readings, by {' or '.join(flagged)}." * bool(lost)
        )
    own: dict[Any, np.ndarray] = {items["DV"]: np.where(blank, np.nan, reading), items.get("AMT"): dose}
    kept = [column for column in table.columns if column not in flags + [items[name] for name in flagged]]
    return table._replace(columns=[Column(c.headings, own[c], c.label, c.is_index) if c in own else c for c in kept])


def _require_idle(table: Table, name: str, column: Column, options: Options) -> None:
    """It says nothing if it is blank or 0 throughout, or names one compartment for every row."""
    try:
        values = np.nan_to_num(as_numbers(table, column, options))
    except DataError:
        if name == "C" and column.is_numeric:
            raise
        values = np.arange(2)
    else:
        values = 0 * values if name == "C" else values  # numbers there are a concentration, and no comments
    if np.ptp(values) if _UNHONOURED[name] == _ROUTED else values.any():
        raise DataError(f"NONMEM's column {name} is not honoured here. {_UNHONOURED[name]}")
