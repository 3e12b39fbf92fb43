"""Where the tables lie among a file's rows."""

import functools
import re
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from .._errors import DataError
from .cells import BETWEEN, shape
from .dates import grain, looks_like_date
from .numbers import looks_like_number
from .rows import TextRows
from .table import Remarks

BLANK, TEXT, RECORD = range(3)  # a record begins with a number, or has a date and a number
_MOST_BREAKS, MOST_HEADINGS = 1000, 100  # between runs of records, and lines above one: they bound the search


class Stretch(NamedTuple):
    start: int  # the rows above the first record are its titles and headings
    first: int
    stop: int
    records: int
    grain: str  # what the first record's time names, such as "month"


@functools.lru_cache(4096)
def _figure(form: str) -> str:
    return "date" if looks_like_date(form) else "number" if looks_like_number(form) else ""


def figure(cell: str) -> str:
    """Whether the cell is a "date", a "number", or neither."""
    return _figure(shape(cell)) if 0 < len(cell) <= 400 else ""


def _kind(form: str) -> int:
    cells = list(filter(None, form.split(BETWEEN, 200)[:200]))
    if not cells:
        return TEXT if form.strip(BETWEEN) else BLANK
    return RECORD if figure(cells[0]) == "number" or {"date", "number"} <= set(map(figure, set(cells))) else TEXT


def kinds_of(rows: TextRows) -> np.ndarray:
    kinds = (map({form: _kind(form) for form in set(forms)}.__getitem__, forms) for forms in rows.shapes())
    return np.fromiter(chain.from_iterable(kinds), np.uint8, len(rows))


def _lead(row: list[str]) -> str:
    return next((cell for cell in row[:200] if figure(cell) == "date"), next(filter(None, row), ""))


def _grain(row: list[str]) -> str:
    lead = _lead(row)
    if sum(map(bool, row)) > 1 and (found := re.fullmatch(r"(1[6-9]|2[01])\d\d((0[1-9]|1[0-2])([0-3]\d)?)?", lead)):
        return "day" if found[4] else "month" if found[3] else "year"
    return grain(lead)


def _width(row: list[str]) -> int:
    return len(BETWEEN.join(row).rstrip(BETWEEN).split(BETWEEN))


def _runs(mask: np.ndarray) -> Iterator[tuple[int, int]]:
    """The stretches that are true."""
    stop = 0
    while stop < len(mask) and mask[start := stop + int(np.argmax(mask[stop:]))]:
        stop = start + (int(np.argmin(mask[start:])) or len(mask) - start)
        yield start, stop


def find_tables(rows: TextRows, kinds: np.ndarray, markers: frozenset[str]) -> list[Stretch]:
    """Runs of records make one table, unless a new heading or another kind of time comes between them."""
    spans: list[Stretch] = []
    above: set[str] = set()
    for number, (first, stop) in enumerate(_runs(kinds == RECORD)):
        if number == _MOST_BREAKS:
            spans[-1] = spans[-1]._replace(
                stop=len(rows), records=spans[-1].records + int((kinds[first:] == RECORD).sum())
            )
            break
        start = spans[-1].stop if spans else 0
        between = [i for i in range(max(start, first - MOST_HEADINGS), first) if kinds[i]]
        span = Stretch(start, first, stop, stop - first, _grain(rows[min(first + 1, stop - 1)]))
        if spans and not _begins_table(rows, spans[-1], span, between, above, markers):
            last = spans.pop()
            span = last._replace(stop=stop, records=last.records + span.records)
            if last.records < 3 and span.records >= 3:
                span = span._replace(grain=_grain(rows[stop - 1]))
        else:
            above = {rows.text(i) for i in between}
        spans.append(span)
    return spans or [Stretch(0, 0, len(rows), 0, "")]


def _begins_table(
    rows: TextRows, last: Stretch, span: Stretch, between: list[int], above: set[str], markers: frozenset[str]
) -> bool:
    if last.grain and span.grain and last.grain != span.grain and min(last.records, span.records) >= 3:
        return True
    labels = markers | {cell.lower() for cell in rows[last.stop - 1]}
    words = lambda i: sum(cell.lower() not in labels and not figure(cell) for cell in rows[i])
    repeated, blank = any(rows.text(i) in above for i in between), len(between) < span.first - last.stop
    # A row that lacks its value or its first cell still has a date or other numbers, and is no heading.
    telling = {"date"} if blank else {"date", "number"}
    new = [i for i in between if rows.text(i) not in above and words(i) and telling.isdisjoint(map(figure, rows[i]))]
    single = _width(rows[span.first]) == 1
    if not (repeated or any(words(i) > 1 or (blank and not single and _width(rows[i]) > 1) for i in new)):
        return False
    if min(last.records, span.records) < 3:  # a few figures about the table, or else part of it
        return bool(new) and (last.grain != span.grain or _width(rows[last.first]) != _width(rows[span.first]))
    if new or (not single and _lead(rows[span.first]) == _lead(rows[last.first])):
        return True
    return blank and not span.grain and not _continues(rows, last, span)  # a header repeats on each page


def _continues(rows: TextRows, last: Stretch, span: Stretch) -> bool:
    try:
        a, b, c, d = (
            float(_lead(rows[i]).replace(",", ".")) for i in (last.first, last.stop - 2, last.stop - 1, span.first)
        )
    except ValueError:
        return False
    return (a < b < c < d or a > b > c > d) and abs(d - c) <= 3 * abs(c - b)


def choose_table(spans: list[Stretch], wanted: int | None, length: int, remarks: Remarks) -> tuple[int, int]:
    """The rows of the table asked for. The longest is the default if it has dates, and no other has their kind."""
    tables = [span for span in spans if span.records >= 3] or [max(spans, key=lambda span: span.records)]
    listed = ", ".join(f"{k + 1} from line {span.first + 1}" for k, span in enumerate(tables[:20]))
    longest = max(tables, key=lambda span: span.records)
    plain = all(t is longest or (longest.grain not in ("", t.grain) and t.records < longest.records) for t in tables)
    if (wanted is None and not plain) or (wanted or 1) > len(tables):
        raise DataError(f"it has {len(tables)} table(s): {listed}. Choose one by number with --table (table=).")
    span = tables[(number := wanted or tables.index(longest) + 1) - 1]
    if len(tables) > 1:
        remarks.note(f"Read table {number} of {len(tables)}. --table (table=) chooses among them: {listed}.")
    for other in [other for other in spans if other.records < 3 and other is not span][:5]:
        remarks.note(f"Ignored {other.records} line(s) of figures outside the table, from line {other.first + 1}.")
    return span.start, length if span is spans[-1] else span.stop
