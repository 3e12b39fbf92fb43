"""From a file's bytes to rows of text cells."""

import codecs
import csv
import datetime
import io
import re
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from .._errors import DataError
from .dates import DATE, looks_like_date
from .numbers import MISSING, looks_like_number

LARGEST = 200_000_000  # bytes of text
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORD = re.compile(rf'"[^"]*"|(?:{DATE})(?=\s|$)|[^ \t]+(?: %)?', re.IGNORECASE)
_INVISIBLE = str.maketrans({"\ufeff": None, "\u200b": None, "\x1a": None, "\xa0": " ", "\u202f": " ", "\u2009": " "})
_INVISIBLE |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}  # full-width digits and signs


class Table(NamedTuple):
    rows: list[list[str]]
    lines: list[int]  # of each row in the file
    delimiter: str | None


def read_table(path: Path, sheet: str | None, decimal: str | None) -> Table:
    try:
        _require_small(path.stat().st_size)
        with path.open("rb") as file:
            raw = file.read(LARGEST + 1)
    except OSError as error:
        raise DataError(f"it cannot be read: {error.strerror}. Check the path.") from None
    _require_small(len(raw))
    if raw.startswith(b"PK\x03\x04"):
        return _workbook(raw, sheet)
    text = _decode(raw).translate(_INVISIBLE).rstrip("\0")
    if re.search(r"[\x00-\x08]", text[:4096]) or text.lstrip()[:1] in ("<", "{"):
        raise DataError("it is not a text table or an xlsx workbook. Unpack it, or save it as CSV or xlsx.")
    lines = re.split(r"\r*\n|\r", text)
    lines = [
        "" if line.startswith("#") and not re.match("#[A-Z/0-9]+[!?]?([,;\t]|$)", line) else line for line in lines
    ]
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE)
    delimiter = declared[1] if declared else _delimiter(lines, decimal)
    try:
        return _split([""] + lines[1:] if declared else lines, delimiter)
    except csv.Error as error:
        raise DataError(f"its quotation marks do not pair up ({error}). Close or remove the stray one.") from None


def _require_small(size: int) -> None:
    if size > LARGEST:
        raise DataError(f"it holds more than {LARGEST // 10**6} MB. Read it in pieces, and pass those to jd.compress.")


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:2000]
    if encoding is None and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    # Digits and separators are the same in every legacy code page, so a wrong guess touches only labels.
    for name in (encoding,) if encoding else ("utf-8", "cp1252", "latin-1"):
        try:
            return raw.decode(name)
        except UnicodeDecodeError:
            continue
    raise DataError(f"it is cut short or is not valid {encoding}. Download or save it again.")


def _split(lines: list[str], delimiter: str | None) -> Table:
    numbers = list(range(1, len(lines) + 1))
    if delimiter is None:
        return Table([[_clean(line.strip().strip('"'))] for line in lines], numbers, None)
    if delimiter == " ":
        return Table([[_clean(word[0].strip('"')) for word in _WORD.finditer(line)] for line in lines], numbers, " ")
    reader, rows, numbers = (
        csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True),
        [],
        [],
    )
    for row in reader:
        if reader.line_num - (numbers[-1] if numbers else 0) > 5 or (
            reader.line_num == len(lines) and "\n" in "".join(row)
        ):
            raise csv.Error(f"from line {numbers[-1] + 1 if numbers else 1}")
        rows.append([_clean(cell) for cell in row])
        numbers.append(reader.line_num)
    return Table(rows, numbers, delimiter)


def _clean(cell: str) -> str:
    """Without padding, or the marks by which spreadsheets keep a cell as text."""
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') else cell.strip("'")


def _makes_sense(cell: str) -> bool:
    return looks_like_date(cell) or looks_like_number(cell) or (cell != "" and cell.lower() in MISSING)


def _delimiter(lines: list[str], decimal: str | None) -> str | None:
    """The first separator that cuts most rows into cells which make sense. None means a single column."""
    filled = [line for line in lines[:60] + lines[60 :: max(len(lines) // 200, 1)] if line.strip()]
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
    for least in (2, 1):
        for delimiter in "\t;|, ":
            try:
                rows = [_split([line, ""], delimiter).rows[0] for line in sample]
            except csv.Error:
                continue
            known = [sum(map(_makes_sense, row)) for row in rows if len(row) > 1]
            dated = sum(any(map(looks_like_date, row)) for row in rows)
            if sum(k >= least for k in known) > len(rows) / 2 and (
                dated or not any(re.search(DATE, s) for s in sample)
            ):
                return delimiter
    return ","


def _workbook(raw: bytes, sheet: str | None) -> Table:
    try:
        import openpyxl
    except ImportError:
        raise DataError("reading xlsx needs openpyxl. Install jaxdens[excel], or save the sheet as CSV.") from None
    try:
        _require_small(sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(raw)).infolist()))
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        sheets = {}
        for page in book.worksheets:
            page.reset_dimensions()
            if sheet in (None, page.title):
                sheets[page.title] = [[_text(v) for v in row] for row in page.iter_rows(values_only=True)]
    except DataError:
        raise
    except Exception as error:  # openpyxl raises many kinds for a damaged or foreign archive
        raise DataError(f"it is not an xlsx workbook ({error}). Unpack it, or save it as CSV or xlsx.") from None
    counts = {name: sum(any(map(looks_like_number, row)) for row in rows) for name, rows in sheets.items()}
    filled = [name for name, count in counts.items() if count > 2 or count == max(counts.values())]
    if len(filled) != 1:
        raise DataError(f"its sheets are {', '.join(map(repr, book.sheetnames))}. Choose one with --sheet (sheet=).")
    return Table(sheets[filled[0]], list(range(1, len(sheets[filled[0]]) + 1)), "cells")


def _text(value: Any) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    return "" if value is None else _clean(str(value).translate(_INVISIBLE))
