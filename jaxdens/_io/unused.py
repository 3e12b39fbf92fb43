"""Where no time was found, a word on whatever was left out and might be it."""

import re

import numpy as np

from .cells import Cells
from .numeric_time import counts_from_start, counts_rows, direction
from .table import Column, Options, Remarks, Table
from .time_columns import TIMELY, heading_of, legible_numbers


def report_unused(table: Table, options: Options, chosen: list[Column], remarks: Remarks) -> None:
    if options.time is not None:
        return
    taken = set(chosen)
    for position, column in enumerate(table.columns, 1):
        if remarks.warnings:
            return
        leading, kind = column.is_index or position == 1, heading_of(column).kind
        if column in taken or not (leading or kind in TIMELY or position <= 20):
            continue
        remedy = (
            f"so the rows keep their order. If it is the time, pass time={column.is_index or position}"
            f"{f' (--time {position})' * (not column.is_index)}. If not, time=False (--time none) says so."
        )
        if (values := legible_numbers(column, table, options)) is None:
            if leading or kind in TIMELY:
                _report_labels(column, remarks)
        elif len(values) < 3 or counts_from_start(values):
            continue
        elif leading and values.dtype.kind == "i" and (kind in ("none", "row", "count") or counts_rows(values)):
            # Row numbers that were reversed or sorted still reach down to about zero, and mostly by ones.
            steps = np.diff(np.sort(values))
            plain = (
                kind == "row"
                or np.all(values[1:] >= values[:-1])
                or (values.min() < len(values) and np.median(steps) < 3)
            )
            # Rows that were dropped may have held missing values, whose time has then passed, or holidays.
            gaps = " Its numbers have gaps, which were ignored." * bool(steps.min() > 0 and np.ptp(steps))
            if kind == "count" and not steps.min():
                gaps = " Its numbers repeat, as those of several tracks would. Pass a list with one series for each."
            (remarks.note if plain and not gaps else remarks.warn)(
                f"{column.title} was taken for row numbers, {remedy}{gaps}"
            )
        elif column.is_index or (leading and column.headings[:1] == ("t",)) or _trends(values, kind):
            remarks.warn(f"{column.title} was not used, {remedy}")


def _trends(values: np.ndarray, kind: str) -> bool:
    return bool(
        direction(values, 0.9) and len(values) >= 8 if kind in TIMELY else direction(values) and len(values) >= 30
    )


def _report_labels(column: Column, remarks: Remarks) -> None:
    content = column.content
    texts = content.head(20) if isinstance(content, Cells) else [str(item) for item in content[:20]]
    if len(set(texts)) > 2 and all(re.search(r"\d", text) for text in texts):
        dated = all(re.search(r"(?<!\d)(1[6-9]|2[01])\d\d(?!\d)|\d[^\d.]\d", text) for text in texts)
        (remarks.warn if dated or heading_of(column).kind in TIMELY else remarks.note)(
            f"{column.title} holds {texts[0][:80]!r}, which is not a known way to write a time, so the rows keep their "
            "order. Write dates as 2024-01-31, or pass time=False (--time none)."
        )
