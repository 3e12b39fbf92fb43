"""Lengths to which the host pads its rows, so that series of similar length share a compiled program."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .arrays import Array, is_traced

_HEADROOM, _MOST_WASTE = 1.1, 1.5  # over a length: of a size that is new, and of one that is used again
_LEAST, _LONGEST = 32, 2**20  # rows; beyond the second, running takes longer than compiling
_in_use: set[int] = set()
_alike: contextvars.ContextVar[tuple[tuple[int, int], ...]] = contextvars.ContextVar("alike", default=())


@contextlib.contextmanager
def padded_alike(*ranges: tuple[int, int]) -> Iterator[None]:
    """Within it, all the lengths in one of these ranges share a size, however much that wastes."""
    token = _alike.set(ranges)
    try:
        yield
    finally:
        _alike.reset(token)


def may_pad(tree: Any) -> bool:
    """Whether its arrays are known, and not spread over devices."""
    spread = lambda a: isinstance(a, jax.Array) and len(a.sharding.device_set) > 1
    return not is_traced(tree) and not any(map(spread, jax.tree.leaves(tree)))


def padded_size(count: int) -> int:
    """The least in use that will do, so that a slowly growing series crosses no boundary just after it has compiled."""
    count = next((most for least, most in _alike.get() if least <= count <= most), count)
    if count > _LONGEST:
        return count
    if known := [size for size in tuple(_in_use) if count <= size <= max(_MOST_WASTE * count, _LEAST)]:
        return min(known)
    step = 1 << max(count.bit_length() - 4, 0)
    _in_use.add(size := max(-(-int(_HEADROOM * count) // step) * step, _LEAST))
    return size


def padded(rows: Array, size: int, filler: Array = None) -> Array:
    """With copies of the first row, or of the filler. One number, which stands for all rows, stays as it is."""
    if not np.ndim(rows):
        return rows
    rows = np.asarray(rows)
    more = np.broadcast_to(rows[0] if filler is None else filler, (size - len(rows), *rows.shape[1:]))
    return np.concatenate([rows, more], dtype=rows.dtype)


def sum_of_first(values: Array, count: int) -> jax.Array:
    if len(values) == count or is_traced(values):
        return values[:count].sum()
    return jax.device_put(np.asarray(values)[:count].sum(), values.sharding if values.committed else None)
