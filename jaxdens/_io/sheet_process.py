"""A script that reads a workbook from standard input, and writes its sheets and rows as lines of JSON.

A small or damaged workbook can make a native reader ask for gigabytes, and abort. So it runs in a process of its own,
with limits, and imports nothing from the package.
"""

import contextlib
import datetime
import importlib.util
import io
import json
import sys
from collections.abc import Iterable, Iterator
from typing import Any

_Sheet = tuple[str, Any]  # its name, and a function that gives its rows


def _calamine(file: io.BytesIO, most_cells: int) -> Iterator[_Sheet]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    def rows(name: str) -> Iterable[Any]:
        sheet = book.get_sheet_by_name(name)
        if sheet.start is None or sheet.end is None:
            return []
        if (sheet.end[0] + 1) * (sheet.end[1] + 1) > most_cells:
            raise MemoryError
        margin = [""] * sheet.start[1]
        return (row if len(row) > sheet.width else [*margin, *row] for row in sheet.iter_rows())

    book = CalamineWorkbook.from_filelike(file)
    return ((sheet.name, rows) for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet)


def _openpyxl(file: io.BytesIO, most_cells: int) -> Iterator[_Sheet]:
    """For an installation that has openpyxl alone."""
    import openpyxl

    def rows(name: str) -> Iterable[Any]:
        book[name].reset_dimensions()
        return book[name].iter_rows(values_only=True)

    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    return ((sheet.title, rows) for sheet in book.worksheets)


def _text(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value).removesuffix(".0" if isinstance(value, float) else "")


def main(wanted: str | None, most_cells: int, memory: int, seconds: int) -> None:
    with contextlib.suppress(ImportError, ValueError, OSError):  # Windows has no such limits, and macOS only some
        import resource

        for kind, most in ((resource.RLIMIT_CORE, 0), (resource.RLIMIT_CPU, seconds), (resource.RLIMIT_DATA, memory)):
            resource.setrlimit(kind, (most, most))
    reader = _calamine if importlib.util.find_spec("python_calamine") else _openpyxl
    try:
        for name, rows in reader(io.BytesIO(sys.stdin.buffer.read()), most_cells):
            print(json.dumps({"sheet": name}))
            for row in rows(name) if wanted in (None, name) else ():
                print(json.dumps(list(map(_text, row))))
    except MemoryError:
        sys.exit(1)
    except (
        BaseException
    ) as error:  # the readers raise many kinds for a damaged file, and Rust's panics are not Exception
        print(json.dumps({"error": str(error)[:200]}))


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
