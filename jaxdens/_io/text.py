"""From the bytes of delimited text to rows."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from .._errors import DataError
from .dates import DATE, looks_like_date
from .numbers import MISSING, looks_like_number
from .rows import LONGEST_LINE, MOST_COLUMNS, MOST_ROWS, TextRows, plain, require_within, tidy

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORD = re.compile(rf'"[^"]*"|(?:{DATE})(?=\s|$)|[^ \t]+(?: %)?', re.IGNORECASE)
_COMMENT = re.compile(r"^#(?![A-Z/0-9]+[!?]?(?:[,;\t]|$)).*", re.MULTILINE)
_PIECE, _GLIMPSE = 16_384, 1000  # bytes decoded at a time, and characters of a line that show its delimiter


def read_text(raw: bytes, decimal: str | None) -> TextRows:
    require_within(count := max(raw.count(b"\n"), raw.count(b"\r")), MOST_ROWS, "lines")
    encoding = _encoding(raw)
    head = raw[:4096].decode(encoding, "ignore").rstrip("\0")
    if re.search(r"[\x00-\x08]", head) or plain(head).lstrip()[:1] in ("<", "{"):
        raise DataError("it is not a text table, a workbook or Parquet. Unpack it, or save it as CSV.")
    lines = _lines(raw, encoding)
    if declared := re.fullmatch(r'"?sep=([^"\s]|[\t ])"?', first := next(lines), re.IGNORECASE):
        delimiter, first = declared[1], ""
    else:
        seen = _lines(raw, encoding)
        sample = chain(islice(seen, 60), islice(seen, 0, None, max(count // 200, 1)))
        delimiter = _delimiter([_beginning(line) for line in sample if line.strip()], decimal)
    try:
        return TextRows(_split(chain([first], lines), delimiter), delimiter)
    except csv.Error as error:
        raise DataError(f"its quotation marks do not pair up ({error}). Close or remove the stray one.") from None


def _pieces(raw: bytes, encoding: str) -> Iterator[str]:
    return codecs.iterdecode((raw[start : start + _PIECE] for start in range(0, len(raw), _PIECE)), encoding)


def _encoding(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:2000]
    if encoding is None and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    # Digits and separators are the same in every legacy code page, so a wrong guess touches only labels.
    for name in (encoding,) if encoding else ("utf-8", "cp1252", "latin-1"):
        try:
            sum(map(len, _pieces(raw, name)))
            return name
        except UnicodeError:
            continue
    raise DataError(f"it is cut short or is not valid {encoding}. Download or save it again.")


def _lines(raw: bytes, encoding: str) -> Iterator[str]:
    """The lines, with comments blanked."""

    def split(text: str) -> list[str]:
        text = plain(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"))
        return (_COMMENT.sub("", text) if "#" in text else text).split("\n")

    rest = ""
    for piece in _pieces(raw, encoding):
        end = max(piece.rfind("\n"), piece.rfind("\r", 0, -3) if "\n" not in piece else -1) + 1
        if end:
            yield from split(rest + piece[:end])[:-1]
        rest = piece[end:] if end else rest + piece
        require_within(len(rest), LONGEST_LINE, "characters on a line")
    yield from split(rest.rstrip("\0"))


def _beginning(line: str) -> str:
    cut = line[:_GLIMPSE]
    return cut + '"' * (len(line) > _GLIMPSE and cut.count('"') % 2)


def _split(lines: Iterable[str], delimiter: str | None) -> Iterator[list[str]]:
    """A row for each line. A quoted cell may run over a few lines, and its row is then the last of them."""
    if delimiter is None:
        yield from ([line.strip().strip('"')] for line in lines)
        return

    def checked() -> Iterator[str]:
        for line in lines:
            if len(line) > MOST_COLUMNS:
                cuts = len(line.split(None, MOST_COLUMNS)) - 1 if delimiter == " " else line.count(delimiter)
                require_within(cuts + 1, MOST_COLUMNS, "cells on a line")
            yield line + "\n"

    if delimiter == " ":
        yield from ([word[0].strip('"') for word in _WORD.finditer(line[:-1])] for line in checked())
        return
    reader, done, row = csv.reader(chain(checked(), ["\n"]), delimiter=delimiter, skipinitialspace=True), 0, []
    for row in reader:
        if (taken := reader.line_num - done) > 1:
            if taken > 5 or row[-1].endswith("\n\n"):
                raise csv.Error(f"from line {done + 1}")
            yield from [[]] * (taken - 1)
        done += taken
        yield row


def _makes_sense(cell: str) -> bool:
    return looks_like_date(cell) or looks_like_number(cell) or (cell != "" and cell.lower() in MISSING)


def _delimiter(filled: list[str], decimal: str | None) -> str | None:
    """The first separator that cuts most rows into cells which make sense. None means a single column."""
    sample = [line for line in filled if re.search(r"\d", line)]
    sample = sample[len(sample) // 3 :]
    alone = sum(looks_like_number(line.strip().strip('"')) for line in sample) > 0.9 * len(sample)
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
                    row = list(map(tidy, next(_split([line], delimiter))))
                    sensible += len(row) > 1 and sum(map(_makes_sense, row)) >= least
                    dated = dated or any(map(looks_like_date, row))
            except csv.Error:
                continue
            if sensible > len(sample) / 2 and dated:
                return delimiter
    return ","
