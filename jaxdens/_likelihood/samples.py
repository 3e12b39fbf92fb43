"""A few weighted moves that stand in for many, while a search looks for a model's jumps."""

import numpy as np

from .._models.coordinates import Moves
from .._numerics.chebyshev import chebyshev_rule, polynomials

_BINS, _NODES = 16, 8  # of the move, and a polynomial's nodes in each: together one block
_LARGEST, _OTHERS = 256, 768  # moves in a sample of 1,024, where the largest say most of the jumps


def on_bins(moves: Moves) -> tuple[Moves, np.ndarray] | None:
    """For a scalar model whose moves have one law: the log-density is a polynomial of the move in each bin."""
    if np.ndim(moves.dt) or len(moves.x) <= _BINS * _NODES:
        return None
    change, rule = (moves.x - moves.x0)[:, 0], chebyshev_rule(_NODES)
    centre = np.median(change)
    scale = np.quantile(abs(change - centre)[change != centre], 0.3)
    level = np.arcsinh((change - centre) / scale)
    width = np.ptp(level) / _BINS * (1 + 1e-9) + 1e-9
    bins, place = np.divmod((level - level.min()) / width, 1)
    sums = np.array([np.bincount(bins.astype(int), row, _BINS) for row in polynomials(2 * place - 1, _NODES)])
    nodes = centre + scale * np.sinh(level.min() + width * (np.arange(_BINS)[:, None] + (rule.nodes + 1) / 2))
    first = moves.take(np.zeros(nodes.size, int))
    return first._replace(x=first.x0 + nodes.reshape(-1, 1)), (sums.T @ rule.analysis).ravel()


def stratified(moves: Moves, sizes: np.ndarray) -> tuple[Moves, np.ndarray]:
    """All of the largest moves, and an even selection from the rest."""
    if (count := len(sizes)) <= _LARGEST + _OTHERS:
        return moves, np.ones(count)
    order, stride = np.argsort(-sizes), (count - _LARGEST) / _OTHERS
    rows = np.r_[np.arange(_LARGEST), _LARGEST + (np.arange(_OTHERS) + 0.5) * stride].astype(int)
    return moves.take(order[rows]), np.r_[np.ones(_LARGEST), np.full(_OTHERS, stride)]
