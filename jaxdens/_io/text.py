"""From the bytes of delimited text to rows."""

import csv
import json
import operator
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice, repeat

from .._errors import DataError
from .cells import BETWEEN
from .dates import DATE, looks_like_date
from .numbers import MISSING, looks_like_number
from .rows import BLOCK, LONGEST_LINE, MOST_COLUMNS, MOST_ROWS, TextRows, plain, require_within, tidy

_NEARLY_ALL = 0.9  # of a single column's lines are numbers, which leaves room for remarks
_WORD = re.compile(rf'"[^"]*"|(?:{DATE})(?=\s|$)|[^ \t]+(?: %)?', re.IGNORECASE)
_COMMENT = re.compile(r"^#(?![A-Z/0-9]+[!?]?(?:[,;\t]|$)).*", re.MULTILINE)
_GLIMPSE = 1000  # characters of a line that show its delimiter
_LONGEST_CELL = 5  # lines; a longer one comes of a stray quotation mark


def read_text(raw: bytes, decimal: str | None) -> TextRows:
    require_within(count := max(raw.count(b"\n"), raw.count(b"\r")), MOST_ROWS, "lines")
    try:  # a byte that is no UTF-8 comes through as a surrogate, which `plain` spells
        text = raw.decode(json.detect_encoding(raw), "surrogateescape").rstrip("\0")
    except UnicodeError as error:
        raise DataError(f"it is cut short or damaged ({error}). Download or save it again.") from None
    if re.search(r"[\x00-\x08]", head := text[:4096]) or plain(head).lstrip()[:1] in ("<", "{"):
        raise DataError("it is not a text table, a workbook or Parquet. Unpack it, or save it as CSV.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    lines, seen = (chain.from_iterable(_lines(text)) for _ in range(2))
    if declared := re.fullmatch(r'"?sep=([^"\s]|[\t ])"?', first := next(lines), re.IGNORECASE):
        delimiter, first = declared[1], ""
    else:
        sample = chain(islice(seen, 60), islice(seen, 0, None, max(count // 200, 1)))
        delimiter = _delimiter([_beginning(line) for line in sample if line.strip()], decimal)
    try:
        return TextRows(_split(chain([first], lines), delimiter, 16 + BLOCK * count // (len(text) + 1)), delimiter)
    except csv.Error as error:
        raise DataError(f"its quotation marks do not pair up ({error}). Close or remove the stray one.") from None


def _lines(text: str) -> Iterator[list[str]]:
    """Some at a time, with comments blanked."""
    start = 0
    while start <= len(text):
        stop = found if (found := text.find("\n", start + BLOCK)) >= 0 else len(text)
        require_within(stop - text.rfind("\n", 0, stop) - 1, LONGEST_LINE, "characters on a line")
        piece, start = plain(text[start:stop]), stop + 1
        yield (_COMMENT.sub("", piece) if "#" in piece else piece).split("\n")


def _beginning(line: str) -> str:
    cut = line[:_GLIMPSE]
    return cut + '"' * (len(line) > _GLIMPSE and cut.count('"') % 2)


def _split(lines: Iterable[str], delimiter: str | None, size: int) -> Iterator[list[str]]:
    """The text of a row for each line, so many at a time. A quoted cell's row is the last of its lines."""
    if delimiter is None:
        rows: Iterator[str] = (line.strip().strip('"') for line in lines)
    elif delimiter == " ":
        rows = (BETWEEN.join(word.strip('"') for word in _WORD.findall(line)) for line in lines)
    else:
        ended = map(operator.add, chain(lines, [""]), repeat("\n"))
        rows = map(BETWEEN.join, csv.reader(ended, delimiter=delimiter, skipinitialspace=True))
    done = 0
    while block := list(islice(rows, size)):
        if max(map(len, block)) >= MOST_COLUMNS:
            require_within(max(row.count(BETWEEN) for row in block) + 1, MOST_COLUMNS, "cells on a line")
        if "\n" in "".join(block):
            joined, block = block, []
            for row in joined:
                if row.count("\n") >= _LONGEST_CELL or row.endswith("\n\n"):
                    raise csv.Error(f"from line {done + len(block) + 1}")
                block += [""] * row.count("\n") + [row]
        done += len(block)
        yield block


def _makes_sense(cell: str) -> bool:
    return looks_like_date(cell) or looks_like_number(cell) or (cell != "" and cell.lower() in MISSING)


def _delimiter(filled: list[str], decimal: str | None) -> str | None:
    """The first separator that cuts most rows into cells which make sense. None means a single column.

    A comma or a space may belong to a number or a date, which `csv.Sniffer` and CleverCSV cannot know: they cut a
    column of decimal commas in two.
    """
    sample = [line for line in filled if re.search(r"\d", line)]
    sample = sample[len(sample) // 3 :]
    alone = sum(looks_like_number(line.strip().strip('"')) for line in sample) > _NEARLY_ALL * len(sample)
    if (
        alone
        and (decimal == "," or "," not in filled[0] if filled else True)
        and not any(" " in s.strip(" %") for s in sample)
    ):
        if not any("\t" in line.strip() for line in sample):
            return None
    undated = not any(re.search(DATE, line) for line in sample)
    for least in (2, 1):
        for delimiter in "\t;|, ":
            sensible, dated = 0, undated
            try:
                for line in sample:
                    row = list(map(tidy, next(_split([line], delimiter, 1))[0].split(BETWEEN)))
                    sensible += len(row) > 1 and sum(map(_makes_sense, row)) >= least
                    dated = dated or any(map(looks_like_date, row))
            except csv.Error:
                continue
            if sensible > len(sample) / 2 and dated:
                return delimiter
    return ","
