"""Columns under their headings: the one form to which files and Python objects are brought."""

import collections
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from .._errors import DataError, JaxdensWarning, announce
from .arrays import Content, as_floats, content_of
from .cells import Cells
from .dates import looks_like_date
from .numbers import MISSING, decimal_mark, looks_like_number, parse_numbers, require_no_codes

HEADER = "header"  # stands for a heading where time runs along the header


class Options(NamedTuple):
    """Those of `read_series`."""

    time: Any = None
    time_unit: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    missing: frozenset[str] = MISSING
    ties: bool = False  # whether rows may share a time


@dataclasses.dataclass
class Remarks:
    """What was done to the data. A summary repeats the notes, which include the warnings."""

    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)

    def note(self, text: str) -> None:
        self.notes.append(text[0].upper() + text[1:])

    def warn(self, text: str) -> None:
        self.note(text)
        self.warnings.append(self.notes[-1])

    def announce(self) -> None:
        if self.warnings:
            announce([JaxdensWarning(text) for text in self.warnings])


@dataclasses.dataclass(eq=False, slots=True)
class Column:
    headings: tuple[str, ...]  # what stands above it, nearest first
    source: Any  # text cells, or an array of any library
    label: Any = None  # its key in a Python object
    is_index: bool = False
    _content: "Content | None" = None

    @property
    def content(self) -> Content:
        if self._content is None:
            self._content = self.source if isinstance(self.source, Cells) else content_of(self.source)
        return self._content

    @property
    def title(self) -> str:
        if self.headings == (HEADER,):
            return "the header"
        kind = "index" if self.is_index else "column"
        return f"{kind} {self.headings[0][:80]!r}" if self.headings else f"the unnamed {kind}"

    @property
    def is_numeric(self) -> bool:
        content = self.content
        return content.any(looks_like_number) if isinstance(content, Cells) else content.dtype.kind in "iuf"

    @property
    def where(self) -> Callable[[int], str]:
        return self.source.where if isinstance(self.source, Cells) else "position {}".format


class Table(NamedTuple):
    columns: list[Column]  # any index comes last, so that positions are those of the columns proper
    delimiter: str | None = None
    across: bool = False  # time ran along the header, so each column was a row

    def numbers(self, column: Column, options: Options) -> np.ndarray:
        """A column as floats, with NaN where it has no value."""
        if isinstance(column.source, Cells) or options.decimal or options.missing != MISSING:
            if isinstance(cells := column.content, Cells):
                values = self.parsed(cells, options)
                require_no_codes(values, cells.where)
                return values
        values = as_floats(column.source)
        codes = [float(code) for code in options.missing - MISSING if code.lstrip("-").replace(".", "", 1).isdecimal()]
        return np.where(np.isin(values, codes), np.nan, values) if codes else values

    def parsed(self, cells: Cells, options: Options) -> np.ndarray:
        texts = (c.source for c in self.columns[:200] if isinstance(c.source, Cells) and c.source is not cells)
        others = (cell for text in texts for cell in text.head() if not looks_like_date(cell))
        return parse_numbers(cells, options.decimal or decimal_mark(cells, others, self.delimiter), options.missing)

    def named(self, key: Any) -> list[Column]:
        """The columns with this heading, or else the one at this position, counted from 1."""
        wanted, is_number = str(key).strip().casefold(), isinstance(key, int | np.integer)
        found = [c for c in self.columns if c.label is not None and type(c.label) is type(key) and c.label == key]
        if not (found or is_number):
            found = [c for c in self.columns if wanted in (heading.casefold() for heading in c.headings)]
        if not found and wanted.isdecimal() and len(wanted) < 9:
            found = self.columns[int(wanted) - 1 : int(wanted)] if int(wanted) else []
        return found

    def names(self, columns: Iterable[Column]) -> dict[Column, Any]:
        """Each one's label, or its nearest heading that tells it from the others."""
        counts = collections.Counter(heading for column in self.columns for heading in set(column.headings))
        positions = {column: k + 1 for k, column in enumerate(self.columns)}

        def name(column: Column) -> str:
            headings = [h for h in column.headings if counts[h] == 1] or column.headings
            words = (h for h in headings if not (looks_like_date(h[:10]) or looks_like_number(h)))
            return next(words, f"{self.noun} {positions[column]}")

        return {column: name(column) if column.label is None else column.label for column in columns}

    @property
    def noun(self) -> str:
        return "row" if self.across else "column"

    def listed(self, columns: list[Column]) -> str:
        shown = ", ".join(f"{self.columns.index(c) + 1} {name!r}" for c, name in self.names(columns[:40]).items())
        return shown + f" and {len(columns) - 40} more" * (len(columns) > 40)

    def choose(self, key: Any, among: list[Column]) -> Column:
        """The one column of values that `key` names, or that there is if it is None."""
        allowed = set(among)
        found = among if key is None else [column for column in self.named(key) if column in allowed]
        if len(found) > 1 or (key is None and found and isinstance(found[0].source, Cells)):
            found = [column for column in found if column.is_numeric] or (found if key is not None else [])
        if len(found) == 1:
            return found[0]
        if not (numeric := found or [column for column in among if column.is_numeric]):
            raise DataError("it has no column of numbers beside the time. Check the separator and the download.")
        problem = f"it has several {self.noun}s of numbers"
        if key is not None:
            problem = f"several {self.noun}s match {key!r}" if found else f"no {self.noun} of values matches {key!r}"
        timing = " If one is the time, name it with --time (time=)." * (len(among) == len(self.columns))
        raise DataError(
            f"{problem}. Choose one by name or number with --column (column= of read_series): "
            f"{self.listed(numeric)}.{timing}"
        )
