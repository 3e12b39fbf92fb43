"""From a path to rows of text, or to a DataFrame where the format has types. The contents tell the format."""

import contextlib
import io
import json
import os
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from importlib.util import find_spec
from itertools import accumulate, groupby, islice
from pathlib import Path
from typing import IO

import pandas as pd

from .._errors import DataError
from .cells import BETWEEN
from .numbers import looks_like_number
from .rows import LARGEST, MOST_CELLS, TextRows, plain, require_small, require_within
from .text import read_text

_SHEET_MEMORY, _SHEET_SECONDS = 1_000_000_000, 120  # bytes and seconds, beyond which a workbook is taken to be damaged


def read_file(path: str | os.PathLike[str], sheet: str | None, decimal: str | None) -> TextRows | pd.DataFrame:
    try:
        with Path(path).expanduser().open("rb") as file:
            require_small(size := os.fstat(file.fileno()).st_size)
            raw = file.read(size or LARGEST + 1)  # a pipe has no size
    except (OSError, ValueError, RuntimeError) as error:
        if isinstance(error, DataError):
            raise
        raise DataError(f"it cannot be read: {getattr(error, 'strerror', error)}. Check the path.") from None
    require_small(len(raw))
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(raw, sheet)
    return _parquet(raw) if raw.startswith(b"PAR1") else read_text(raw, decimal)


def _parquet(raw: bytes) -> pd.DataFrame:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise DataError("reading Parquet needs pyarrow. Install jaxdens[parquet].") from None
    try:
        about = parquet.read_metadata(pyarrow.BufferReader(raw))
        groups = [about.row_group(k) for k in range(about.num_row_groups)]
        values = sum(group.column(k).num_values for group in groups for k in range(group.num_columns))
        require_within(max(values, about.num_rows), MOST_CELLS, "cells")
        require_small(sum(group.total_byte_size for group in groups))
        # As a dictionary, a text that fills a column is held once. Arrow reads no text in a DELTA encoding so.
        texts = {column.path for column in about.schema if column.physical_type == "BYTE_ARRAY"}
        chunks = (group.column(k) for group in groups for k in range(group.num_columns))
        spelt = texts & {chunk.path_in_schema for chunk in chunks if any("DELTA" in e for e in chunk.encodings)}
        file = parquet.ParquetFile(pyarrow.BufferReader(raw), read_dictionary=list(texts - spelt))
        if spelt:  # shared prefixes can hide any size
            for size in accumulate(batch.nbytes for batch in file.iter_batches(256, columns=list(spelt))):
                require_small(size)
        table = file.read(use_threads=False)
        table.validate(full=True)
        return table.to_pandas(date_as_object=False, split_blocks=True, self_destruct=True, use_threads=False)
    except DataError:
        raise
    except NotImplementedError as error:  # such as Polars' Int128
        raise DataError(
            f"it has a column that pyarrow cannot read ({str(error)[:200]}). Save that as Float64, or read the file "
            "with the library that wrote it and pass the table."
        ) from None
    except Exception as error:  # Arrow and pandas raise many kinds for a damaged file
        raise DataError(f"it is not a whole Parquet file ({str(error)[:200]}). Download or write it again.") from None


def _workbook(raw: bytes, sheet: str | None) -> TextRows:
    unpacked, xlsx = 0, False
    with contextlib.suppress(Exception):  # the reader proper will say what is wrong
        entries = zipfile.ZipFile(io.BytesIO(raw)).infolist()
        unpacked, xlsx = sum(e.file_size for e in entries), any(e.filename == "xl/workbook.xml" for e in entries)
    require_small(unpacked)
    if not (find_spec("python_calamine") or (xlsx and find_spec("openpyxl"))):
        raise DataError("reading a workbook needs python-calamine. Install jaxdens[excel], or save the sheet as CSV.")
    script, limits = Path(__file__).with_name("sheet_process.py"), (MOST_CELLS, _SHEET_MEMORY, _SHEET_SECONDS)
    command = [sys.executable, "-P", str(script), json.dumps([sheet and str(sheet), *limits])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, map(str, sys.path)))}
    pipe = subprocess.PIPE
    with subprocess.Popen(command, 2**16, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment) as child:
        assert child.stdin and child.stdout
        try:
            with contextlib.suppress(BrokenPipeError), child.stdin:
                child.stdin.write(raw)
            sheets = dict(_sheets(child.stdout))
        except BaseException:
            child.kill()
            raise
    if child.returncode:
        raise _too_large()
    counts = {name: _rows_with_numbers(rows) for name, rows in sheets.items() if sheet is None or name == str(sheet)}
    filled = [name for name, count in counts.items() if count == max(counts.values())]
    if len(filled) != 1:
        raise DataError(f"its sheets are {', '.join(map(repr, sheets))}. Choose one with --sheet (sheet=).")
    return sheets[filled[0]]


def _too_large() -> DataError:
    return DataError(
        f"it is damaged, or a sheet spans more than {MOST_CELLS:,} cells, or it takes more than "
        f"{_SHEET_MEMORY // 10**9} GB or {_SHEET_SECONDS} s to read. Delete any stray far cells, or save it as CSV."
    )


def _sheets(output: IO[bytes]) -> Iterator[tuple[str, TextRows]]:
    size, name = 0, ""

    def records() -> Iterator[tuple[str, list[str] | None]]:
        nonlocal size, name
        while line := output.readline(LARGEST):
            if not line.endswith(b"\n"):
                raise _too_large()
            record = json.loads(line)
            if isinstance(record, list):
                require_small(size := size + len(line) - 3 * len(record))
                yield name, list(map(plain, record))
            elif "error" in record:
                raise DataError(
                    f"it is not a workbook that can be read ({record['error']}). Unpack it, or save it as CSV."
                )
            else:
                yield (name := record["sheet"]), None

    for title, group in groupby(records(), lambda record: record[0]):
        rows = (BETWEEN.join(row) for _, row in group if row is not None)
        yield title, TextRows(iter(lambda rows=rows: list(islice(rows, 64)), []), "cells")  # type: ignore[misc]


def _rows_with_numbers(rows: TextRows) -> int:
    """How many, up to three."""
    count = 0
    for i in range(len(rows)):
        if (count := count + any(map(looks_like_number, filter(None, rows[i])))) == 3:
            break
    return count
