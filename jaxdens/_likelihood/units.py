"""The rows of a panel as blocks of units, each padded to one length so that they can be taken together."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from .._models.coordinates import Moves
from .._models.observation import Readings
from .._numerics.arrays import Array, namespace
from .._numerics.padding import may_pad, padded_size

_WASTE, _FEW_ROWS = 2, 2**13  # padded rows over real ones, and the fewest that are worth a second compilation


class UnitBlock(NamedTuple):
    """The padding is a unit's first row again."""

    rows: Any  # `Readings` or `Moves`, with the units on a first axis
    real: Bool[Array, "*units rows"]
    numbers: Int[Array, "*units"]  # among all the units

    def take(self, units: Any) -> "UnitBlock":
        return jax.tree.map(lambda a: a[units], self)


def blocks_of(rows: Readings | Moves, first: np.ndarray) -> tuple[UnitBlock, ...]:
    """`first` marks the row with which each unit begins."""
    starts = np.flatnonzero(first)
    sizes = np.diff(starts, append=len(first))
    rows = rows._replace(dt=namespace(rows.dt).broadcast_to(rows.dt, len(first)))

    def block(numbers: np.ndarray) -> UnitBlock:
        longest = padded_size(len(first)) if len(starts) == 1 and may_pad(rows) else sizes[numbers].max()
        real = (places := np.arange(longest)) < sizes[numbers, None]
        return UnitBlock(rows.take(starts[numbers, None] + places * real), real, numbers)

    return tuple(map(block, _alike(np.arange(len(starts)), sizes)))


def _alike(numbers: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    """The units in groups, which are cut where that saves the most padding."""
    ranked = np.sort(own := sizes[numbers])
    if ranked[-1] * len(own) <= max(_WASTE * own.sum(), _FEW_ROWS):
        return [numbers]
    longest = ranked[np.argmax((ranked[-1] - ranked) * np.arange(1, len(own) + 1))]
    return _alike(numbers[own <= longest], sizes) + _alike(numbers[own > longest], sizes)


def in_unit_order(blocks: tuple[UnitBlock, ...], parts: list[Any]) -> Any:
    """From a tree of arrays for each block, or for each stretch of one in turn."""
    whole = parts[0] if len(parts) == 1 else jax.tree.map(lambda *a: namespace(*a).concatenate(a), *parts)
    if len(blocks) == 1:
        return whole
    numbers = [block.numbers for block in blocks]
    order = (xp := namespace(*numbers)).argsort(xp.concatenate(numbers))
    return jax.tree.map(lambda a: a[order], whole)


def in_row_order(blocks: tuple[UnitBlock, ...], parts: list[Array]) -> np.ndarray:
    """On the host, from each block's array by unit and row to one by row of the data."""
    owners = np.concatenate([block.numbers.repeat(block.real.sum(axis=1)) for block in blocks])
    rows = np.concatenate([np.asarray(part)[block.real] for block, part in zip(blocks, parts)])
    return rows[np.argsort(owners, kind="stable")]
