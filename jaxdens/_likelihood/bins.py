"""Crude local estimates of μ and σ, from which starting values are found."""

from typing import NamedTuple

import numpy as np

MOST_BINS = 32  # as many as one call of the sampler takes
_MOST_PAIRS = 16_384  # that are binned: a start needs no more


class Bins(NamedTuple):
    """Sums over the transitions that start in each bin."""

    size: np.ndarray
    level: np.ndarray  # Σ x0
    time: np.ndarray  # Σ Δ
    change: np.ndarray  # Σ (x − x0)
    variation: np.ndarray  # Σ (x − x0)²/Δ


def bin_pairs(x: np.ndarray, x0: np.ndarray, dt: np.ndarray) -> Bins:
    stride = -(-len(x) // _MOST_PAIRS)
    change, x0, dt = x[::stride] - x0[::stride], x0[::stride], dt[::stride]
    return regroup(Bins(*stride * np.array([np.ones(len(x0)), x0, dt, change, change**2 / dt])))


def regroup(bins: Bins) -> Bins:
    """Merge neighbours. Bins are smaller at the extremes, where μ and σ say most about their shape."""
    order = np.argsort(bins.level / bins.size, kind="stable")
    total = bins.size.sum()
    count = int(np.clip(total // 12, min(3, max(total // 3, 1)), MOST_BINS))
    rank = (np.cumsum(bins.size[order]) - bins.size[order] / 2) / total
    if total > 40 * MOST_BINS:
        rank = (rank + np.arccos(1 - 2 * rank) / np.pi) / 2
    edges = np.flatnonzero(np.diff((rank * count).astype(int), prepend=-1))
    return Bins(*np.add.reduceat(np.array(bins)[:, order], edges, axis=1))
