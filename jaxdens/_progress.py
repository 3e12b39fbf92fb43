"""A progress line for long work, shown only on a terminal."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

_T = TypeVar("_T")
_WIDTH = 60  # characters, which cover the longest line


@contextlib.contextmanager
def status_line(show: bool | None) -> Iterator[Callable[[str], None]]:
    """A function that rewrites one line, which is cleared however the work ends. None means only on a terminal."""
    show = (sys.stderr is not None and sys.stderr.isatty()) if show is None else show

    def write(text: str, end: str = "") -> None:
        if show:
            print(f"\r{text:{_WIDTH}}", end=end, file=sys.stderr, flush=True)

    try:
        yield write
    finally:
        write("", "\r")


def tracked(items: Sequence[_T], what: str, show: bool | None = None) -> Iterator[_T]:
    """Yield the items."""
    start = time.monotonic()
    with status_line(show) as write:
        for done, item in enumerate(items):
            left = f", about {(time.monotonic() - start) * (len(items) / done - 1):.0f} s left" if done > 1 else ""
            write(f"{what}: {done / len(items):4.0%}{left}")
            yield item
