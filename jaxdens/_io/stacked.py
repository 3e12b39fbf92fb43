"""Tables that stack several tracks or subjects, which must not be joined into one series."""

import numpy as np
import pandas as pd

from .._errors import DataError
from .cells import Cells
from .headings import words_of
from .table import Column, Options, Remarks, Table
from .time_columns import TIMELY, heading_of, holds_dates, legible_numbers, repeats

_UNITS = set(
    "id subject patient participant individual animal mouse particle track trajectory cell unit series path run trial "
    "ticker symbol permno firm company country station site sensor".split()
)
_APART = 6.0  # typical moves within a unit, by which those between units must be larger to give them away
_MOST_COLUMNS = 40  # that are searched for one that names tracks, which bounds the time


def _codes(column: Column) -> np.ndarray | None:
    """Numbers for its labels, if it has a few that each fill several rows."""
    content = column.content
    if not isinstance(content, Cells) and content.dtype.kind == "f" and np.any(np.asarray(content) % 1):
        return None
    if isinstance(content, Cells) and column.is_numeric and content.any(lambda form: "." in form or "," in form):
        return None
    codes, labels = pd.factorize(np.array(list(content), object) if isinstance(content, Cells) else content)
    return codes if 2 <= len(labels) <= len(codes) / 2 and codes.min() >= 0 else None


def _separates(codes: np.ndarray, values: np.ndarray | None) -> bool:
    """Whether the values move far more where the label changes than between two rows of one label."""
    if values is None or len(values) != len(codes) or len(values) < 12:
        return False
    order = np.argsort(codes, kind="stable")
    within = abs(np.diff(values[order]))[np.diff(codes[order]) == 0]
    return bool(np.median(abs(np.diff(values))[np.diff(codes) != 0]) > _APART * np.median(within) > 0)


def report_stacked(
    table: Table, times: pd.Index | None, others: list[Column], chosen: list[Column], options: Options, remarks: Remarks
) -> None:
    """`others` are the columns beside the time. One may name units by its heading, or by what it separates."""
    for column in others[:_MOST_COLUMNS]:
        words = set(words_of(" ".join(column.headings[:1])))
        named = bool(words & _UNITS) and words <= _UNITS | {"no", "nr", "num", "number", "name", "code"}
        if heading_of(column).kind in TIMELY or not named and (column in chosen or not chosen) or holds_dates(column):
            continue
        if len(chosen) == 1 and column in chosen or (codes := _codes(column)) is None:
            continue
        if not (named or _separates(codes, legible_numbers(chosen[0], table, options))):
            continue
        problem = f"{column.title} seems to name {codes.max() + 1} tracks or subjects"
        name = column.headings[0] if column.headings else table.columns.index(column) + 1
        remedy = (
            f"To take them as a panel, pass by={name!r} (--by), or a list with one series for each. If the rows are "
            "one series after all, drop the column."
        )
        if column in chosen or (named and options.time is not False if times is None else repeats(times)):
            raise DataError(f"{problem}, which are not one series. {remedy}")
        return remarks.warn(f"{problem}, but its rows were joined into one series. {remedy}")
