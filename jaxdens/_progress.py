"""A progress line for long work, shown only on a terminal."""

import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

_T = TypeVar("_T")


def tracked(items: Sequence[_T], what: str, show: bool | None = None) -> Iterator[_T]:
    """Yield the items. `show=None` means only when standard error is a terminal."""
    show = (sys.stderr is not None and sys.stderr.isatty()) if show is None else show
    start = time.monotonic()
    try:
        for done, item in enumerate(items):
            if show:
                left = f", about {(time.monotonic() - start) * (len(items) / done - 1):.0f} s left" if done > 1 else ""
                print(f"\r{what}: {done / len(items):4.0%}{left}".ljust(60), end="", file=sys.stderr, flush=True)
            yield item
    finally:
        if show:
            print("\r" + " " * 60 + "\r", end="", file=sys.stderr, flush=True)
