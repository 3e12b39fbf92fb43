"""A table with one observation to a row."""

import collections
import re
from collections.abc import Iterator
from itertools import compress, repeat

import numpy as np

from .._errors import DataError
from .cells import BETWEEN, Cells, pack
from .layout import BLANK, MOST_HEADINGS, RECORD, figure
from .rows import TextRows
from .table import Column, Remarks, Table

_FILLED = 0.6  # the share of a lone column's lines with values; a file that is double-spaced has half


def _filled(kinds: np.ndarray, start: int, stop: int, step: int = 1) -> Iterator[int]:
    return (i for i in range(start, stop, step) if kinds[i])


def read_down(
    rows: TextRows, kinds: np.ndarray, start: int, stop: int, markers: frozenset[str], remarks: Remarks
) -> Table:
    """The columns of data, without the titles and headings above them or the remarks below."""
    first, last = _body(rows, kinds, start, stop, markers)
    above = [rows.text(i) for i, _ in zip(_filled(kinds, first - 1, start - 1, -1), range(MOST_HEADINGS))]
    if ignored := int(np.count_nonzero(kinds[last + 1 : stop])):
        remarks.note(f"Ignored {ignored} line(s) after the data, from line {next(_filled(kinds, last + 1, stop)) + 1}.")
    taken, lengths, used, repeated = kinds[first : last + 1] != BLANK, collections.Counter[int](), 1, set(above)
    for offset, block in rows.blocks(first, last + 1):
        if not repeated.isdisjoint(block):
            taken[offset - first :][: len(block)] &= [text not in repeated for text in block]
        block = list(compress(block, taken[offset - first :][: len(block)].tolist()))
        lengths.update({cuts + 1: n for cuts, n in collections.Counter(map(str.count, block, repeat(BETWEEN))).items()})
        if block and max(lengths) > used:
            used = max(used, *(text.rstrip(BETWEEN).count(BETWEEN) + 1 for text in block))
    if not lengths:
        raise DataError("it has no numbers. Give a table with one observation to a row.")
    if max(lengths) == 1 and np.count_nonzero(taken) > _FILLED * (last - first):
        taken |= kinds[first : last + 1] == BLANK  # here a blank line is a missing value
    elif (blank := kinds[first : last + 1] == BLANK).any():
        remarks.note(f"Skipped {blank.sum()} blank line(s) among the data, from line {first + 1 + np.argmax(blank)}.")
    width = _declared_width(rows.delimiter, lengths, max((text.count(BETWEEN) + 1 for text in above), default=0))
    named = max((text.rstrip(BETWEEN).count(BETWEEN) + 1 for text in above[:1]), default=0)
    kept, count = min(width, max(used, min(named, used + 2))), int(np.count_nonzero(taken))  # not a run of empty ones
    if not rows.can_fill(kept * count):
        raise DataError(f"most of its {count:,} rows stop far short of its {kept:,} columns. Remove the stray cells.")
    chunks: list[list[bytes]] = [[] for _ in range(kept)]
    for offset, block in rows.blocks(first, last + 1):
        wanted = np.flatnonzero(taken[offset - first :][: len(block)]).tolist()
        if used > width or rows.delimiter == " ":
            for i in wanted:
                require_width(block[i].split(BETWEEN), width, rows.delimiter, offset + i + 1)
        for chunk, cells in zip(chunks, _columns(list(map(block.__getitem__, wanted)), kept)) if wanted else ():
            chunk.append(pack(cells))
    # Headings that contain spaces cannot be matched to columns that spaces separate.
    fitting = [
        t for t in above if (t.count(BETWEEN) + 1 == width if rows.delimiter == " " else width == 1 or BETWEEN in t)
    ]
    if rows.delimiter == " " and width > 2 and above and above[0].count(BETWEEN) + 2 == width:
        fitting = [BETWEEN + above[0]]  # nothing stands over the first column
    headings = _columns(fitting, kept)
    where = lambda i: f"line {first + 1 + np.flatnonzero(taken)[i]}"
    columns = [Column(tuple(filter(None, h)), Cells(chunk, count, where)) for chunk, h in zip(chunks, headings)]
    if fitting and not fitting[0].partition(BETWEEN)[0] and not kinds[max(first - 2, 0)]:
        columns[0].headings = ()  # a title, and not a heading over the empty corner
    return Table(columns, rows.delimiter)


def _columns(texts: list[str], count: int) -> list[list[str]]:
    """So many, from rows that may have more cells or fewer."""
    if set(map(str.count, texts, repeat(BETWEEN))) - {count - 1}:
        texts = [BETWEEN.join((text.split(BETWEEN, count) + [""] * count)[:count]) for text in texts]
    cells = BETWEEN.join(texts).split(BETWEEN) if texts else []
    return [cells[k::count] for k in range(count)]


def _body(rows: TextRows, kinds: np.ndarray, start: int, stop: int, markers: frozenset[str]) -> tuple[int, int]:
    """The first and last rows of data."""
    filled, numeric = kinds[:stop] != BLANK, 0
    found = {"date": collections.Counter[int](), "number": collections.Counter[int](), "": collections.Counter[int]()}
    for i in sorted({p + int(np.argmax(filled[p:])) for p in range(start, stop, (stop - start) // 300 | 1)}):
        figures = [(k, figure(cell)) for k, cell in enumerate(rows[i]) if cell]
        numeric += any(kind == "number" for _, kind in figures)
        for k, kind in figures:
            found[kind][k] += 1
    if not numeric:
        raise DataError("it has no numbers. Give a table with one observation to a row.")
    dated, shares = min((k for k, n in found["date"].items() if n > numeric / 2), default=None), found["number"]
    most = max(shares.values())
    leading = min(k for k, count in shares.items() if count >= most / 2)

    def is_data(i: int) -> bool:
        row = rows[i]
        cell = "".join(row[(k := leading if dated is None else dated) : k + 1])
        if dated is None:
            lone = sum(map(bool, row)) == 1 or leading > 0
            return figure(cell) == "number" or (lone and cell != "" and cell.lower() in markers)
        # A mistyped date beside a number is data with an error in it, not a title.
        mistyped = len(re.findall(r"\d", cell)) > max(3, len(cell) / 2)
        return figure(cell) == "date" or (mistyped and any(figure(c) == "number" for j, c in enumerate(row) if j != k))

    def only_numbers(i: int) -> bool:
        """Apart from a mistyped number in the leading column."""
        cells = [cell for cell in rows[i] if cell.lower() not in markers]
        if dated is None and i < first and len(cells) > 1 and re.search(r"(?<![^\W\d])\d", cells[0]):
            cells = cells[1:]
        return any(figure(c) == "number" for c in cells) and not any(re.search("[^\\W\\deE]", c) for c in cells)

    data = filter(is_data, _filled(kinds, start, stop))
    first = next(data)
    if dated is not None and sum(map(bool, rows[first])) == 1:
        if not all(is_data(i) for i, _ in zip(_filled(kinds, first, stop), range(3))):
            first = next(data, first)  # a date that stands alone as a title
    # A remark such as "Source: a bank, 2024" can have a number in the leading column, but stands apart and is short.
    apart = lambda i: dated is None and i > first and not kinds[i - 1] and kinds[i] != RECORD
    is_remark = lambda i: apart(i) and len(rows[i]) < len(rows[first])
    last = next(i for i in _filled(kinds, stop - 1, start - 1, -1) if is_data(i) and not is_remark(i))
    # The leading column may begin later or end sooner than the others.
    for i in _filled(kinds, last + 1, stop):
        if not only_numbers(i):
            break
        last = i
    top = first
    for i in _filled(kinds, first - 1, start - 1, -1) if dated is None else ():
        if not only_numbers(i):
            first = top if any(rows[i][1:]) else first
            break
        first, top = top, i
    return first, last


def _declared_width(delimiter: str | None, lengths: collections.Counter[int], headed: int) -> int:
    width = headed if headed > 1 and delimiter != " " else lengths.most_common(1)[0][0]
    if delimiter in (" ", "cells") and headed <= max(lengths):
        return max(lengths) if delimiter == "cells" or headed == max(lengths) else width
    return width


def require_width(row: list[str], width: int, delimiter: str | None, line: int) -> None:
    """A row with numbers beyond the table's width has been cut in the wrong place."""
    if any(figure(cell) == "number" for cell in row[width:]) or (delimiter == " " and 1 < len(row) < width):
        raise DataError(
            f"line {line} has {len(row)} cells where the table has {width}. If commas are both "
            "the separator and the decimal mark, save it with semicolons; otherwise correct that line."
        )
