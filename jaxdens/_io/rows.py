"""A file's rows of text cells, packed, and the limits on their size."""

import bisect
import re
from collections.abc import Iterable, Iterator

from .._errors import DataError
from .cells import BETWEEN, shape

LARGEST = 200_000_000  # bytes, packed or unpacked
MOST_ROWS, MOST_COLUMNS, LONGEST_LINE = 50_000_000, 100_000, 5_000_000  # far beyond real tables, to bound the memory
MOST_CELLS = 25_000_000  # in a sheet or a Parquet file, where they can take no room at all
_END = "\x1e"  # ASCII's record separator
BLOCK = 2**17  # characters that are unpacked at a time: enough to hide Python's overhead
_PLAIN = str.maketrans({"\ufeff": None, "\u200b": None, "\x1a": None, "\0": "\ufffd"})
_PLAIN |= str.maketrans(dict.fromkeys(f"\xa0\u202f\u2009{BETWEEN}{_END}", " "))
_PLAIN |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}  # full-width digits and signs
# Digits and separators are the same in every legacy code page, so the Western one serves for all but the labels.
_PLAIN |= {0xDC00 + k: (bytes([k]).decode("cp1252", "ignore") or chr(k)).translate(_PLAIN) for k in range(128, 256)}
_UNTIDY = re.compile(r"""[\s'=](?<![\x1e\x1f])(?:(?<![^\x1e\x1f].)|(?![^\x1e\x1f]))""", re.DOTALL)  # at a cell's edge


def require_within(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise DataError(
            f"it has more than {limit:,} {what}. Keep only the part that you need, or read it in pieces and pass "
            "those to jd.compress."
        )


def require_small(size: int) -> None:
    require_within(-(-size // 10**6), LARGEST // 10**6, "MB")


def plain(text: str) -> str:
    """Without invisible characters, and with ASCII's digits and spaces."""
    text = text.translate(_PLAIN)
    return text if text.isascii() else re.sub(r"[^\D0-9]", lambda digit: str(int(digit[0])), text)


def tidy(cell: str) -> str:
    """Without padding, or the marks by which spreadsheets keep a cell as text."""
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') else cell.strip("'")


class TextRows:
    """Row i is line i + 1. The delimiter is None for a single column, and "cells" for a sheet."""

    def __init__(self, blocks: Iterable[list[str]], delimiter: str | None) -> None:
        """Each block has the texts of some rows."""
        self.delimiter, self.size = delimiter, 0
        self._blocks: list[bytes] = []
        self._starts = [0]
        self._open: tuple[int, list[str]] = (-1, [])
        for block in blocks:
            if _UNTIDY.search(text := _END.join(block)):
                text = _END.join(BETWEEN.join(map(tidy, row.split(BETWEEN))) for row in block)
            self.size += len(text) + 1
            require_small(self.size)
            self._blocks.append(text.encode(errors="replace"))
            self._starts.append(self._starts[-1] + len(block))

    def can_fill(self, cells: int) -> bool:
        """Whether a table of so many cells, its short rows padded, stays in proportion to the file."""
        return cells <= 4 * self.size + 10**6

    def __len__(self) -> int:
        return self._starts[-1]

    def _block(self, number: int) -> list[str]:
        if self._open[0] != number:
            self._open = number, self._blocks[number].decode().split(_END)
        return self._open[1]

    def text(self, i: int) -> str:
        """A row, with `BETWEEN` between its cells."""
        number = bisect.bisect_right(self._starts, i) - 1
        return self._block(number)[i - self._starts[number]]

    def __getitem__(self, i: int) -> list[str]:
        return self.text(i).split(BETWEEN)

    def shapes(self) -> Iterator[list[str]]:
        """Those of all the rows, some at a time."""
        return (shape(block.decode()).split(_END) for block in self._blocks)

    def blocks(self, start: int, stop: int) -> Iterator[tuple[int, list[str]]]:
        """The texts of some rows at a time, with the number of the first."""
        for number in range(bisect.bisect_right(self._starts, start) - 1, bisect.bisect_left(self._starts, stop)):
            offset = self._starts[number]
            yield max(start, offset), self._block(number)[max(start - offset, 0) : stop - offset]
