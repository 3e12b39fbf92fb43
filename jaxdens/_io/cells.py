"""Text cells, packed so that a file takes little more memory than its own size."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

BETWEEN = "\x1f"  # ASCII's unit separator
_ONES = str.maketrans("0123456789", "1111111111")
_ZERO = str.maketrans("0123456789\0", "11111111110")
_LEADING_ZERO = re.compile(r"0(?<![\d.,]0)")
_BLOCK = 4096  # cells that are unpacked at a time


def shape(text: str) -> str:
    """The text with a 1 for each digit. A column has few shapes, so each can be examined once."""
    return text.translate(_ONES)


def shapes(cells: list[str]) -> list[str]:
    return shape(BETWEEN.join(cells)).split(BETWEEN)


def number_shapes(cells: list[str]) -> set[str]:
    """The distinct shapes, with leading zeros kept: 0,123 can have no thousands mark."""
    return set(_LEADING_ZERO.sub("\0", BETWEEN.join(cells)).translate(_ZERO).split(BETWEEN))


def pack(cells: Iterable[str]) -> bytes:
    return BETWEEN.join(cells).encode(errors="replace")


class Cells:
    """A column of text. `where` names the place of a cell, for errors."""

    __slots__ = ("_chunks", "_length", "where")

    def __init__(self, chunks: list[bytes], length: int, where: Callable[[int], str]) -> None:
        self._chunks, self._length, self.where = chunks, length, where

    @classmethod
    def of(cls, cells: Iterable[str], where: Callable[[int], str]) -> "Cells":
        rest, chunks, length = iter(cells), [], 0
        while block := [cell.replace(BETWEEN, " ").replace("\0", " ") for cell in islice(rest, _BLOCK)]:
            chunks.append(pack(block))
            length += len(block)
        return cls(chunks, length, where)

    def __len__(self) -> int:
        return self._length

    def blocks(self) -> Iterator[tuple[int, list[str]]]:
        """Some cells at a time, with the position of the first."""
        start = 0
        for chunk in self._chunks:
            block = chunk.decode().split(BETWEEN)
            yield start, block
            start += len(block)

    def __iter__(self) -> Iterator[str]:
        return (cell for _, block in self.blocks() for cell in block)

    def __getitem__(self, position: int) -> str:
        return next(islice(self, position, None))

    def head(self, count: int = 200) -> list[str]:
        """The first cells that are not empty."""
        return list(islice(filter(None, self), count))

    def any(self, test: Callable[[str], bool]) -> bool:
        """Whether a cell's shape passes the test."""
        return any(test(form) for _, block in self.blocks() for form in set(shapes(block)))
