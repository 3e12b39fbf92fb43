"""A few weighted moves that stand in for many."""

from typing import Any

import numpy as np

from .._models.coordinates import Moves, by_coordinate, distance, is_even, shift
from .._models.signatures import uses
from .._numerics.arrays import Matrix
from .._numerics.chebyshev import chebyshev_rule, polynomials
from .._transitions.jumps.choice import is_levy
from .._transitions.jumps.euler import EulerWithJumps
from .start_grid import Standardised

_BINS, _NODES = 16, 8  # of the move, and a polynomial's nodes in each: together one block
_LARGEST, _OTHERS = 256, 768  # moves in a sample of 1,024, where the largest say most of the jumps
_PANEL, _ALONG, _ACROSS = 0.8, 14, 6  # a panel's width in the move's level, and its nodes in the move and the start
_PER_MOMENT = 4  # rows in a calibrated sample, below which its weights swing widely
_WORTH_PANELS = 3  # times fewer moves, from which they pay for a second program


def on_panels(model: Any, moves: Moves, active: tuple[int, ...]) -> tuple[Moves, np.ndarray, np.ndarray] | None:
    """For a scalar model and even steps: in each panel the log-density is a polynomial of the move and the start.

    They come with weights and null rules. A panel with few moves keeps them as they are.
    """
    if moves.x.shape[1] > 1 or uses(model, "t") or uses(model, "z") or not is_even(np.atleast_1d(moves.dt)):
        return None
    u, du = by_coordinate(model, "_coordinate", moves.x0)[:, 0], distance(model, moves.x, moves.x0)[:, 0]
    place = (u - (middle := (u.max() + u.min()) / 2)) / (half := np.ptp(u) / 2 + 1e-9)
    usual = abs(du - np.median(du)) <= np.quantile(abs(du - np.median(du)), 0.9)  # jumps say little of the drift
    slope = np.linalg.lstsq(np.c_[place, place**0][usual], du[usual])[0][0] * bool(active)
    gap = du - slope * place - (centre := np.median(du - slope * place))
    level = np.arcsinh(gap / (scale := 2 * np.median(abs(gap)) + 1e-3 * np.std(du) + 1e-100)) / _PANEL
    along, across = chebyshev_rule(_ALONG), chebyshev_rule(_ACROSS if active else 1)
    panels, within = np.divmod(level, 1)
    numbers, counts = np.unique(panels, return_counts=True)
    numbers = numbers[counts > len(along.nodes) * len(across.nodes)]
    kept, size = ~np.isin(panels, numbers), len(along.nodes) * len(across.nodes)
    if _WORTH_PANELS * (kept.sum() + size * len(numbers)) > len(u):
        return None
    pairs = [
        (len(rule.nodes) - 1 - np.arange(len(rule.nodes))) // 2 == np.arange(2)[:, None] for rule in (along, across)
    ]
    masks = [1, *pairs[0][..., None], *pairs[1] * bool(active)]
    weights = np.zeros((len(masks), len(numbers), size * len(numbers) + kept.sum()))
    for k, number in enumerate(numbers):
        rows = panels == number
        sums = polynomials(2 * within[rows] - 1, _ALONG) @ polynomials(place[rows], _ACROSS)[: len(across.nodes)].T
        weights[:, k, k * size : (k + 1) * size] = [
            (along.analysis.T @ (sums * m) @ across.analysis).ravel() for m in masks
        ]
    gaps = scale * np.sinh(_PANEL * (numbers[:, None] + (along.nodes + 1) / 2)).reshape(-1, 1)
    starts, changes = np.broadcast_arrays(middle + half * across.nodes - u[0], gaps + centre + slope * across.nodes)
    x0 = shift(model, moves.x0[0], starts.reshape(-1, 1))
    x, x0 = np.r_[shift(model, x0, changes.reshape(-1, 1)), moves.x[kept]], np.r_[x0, moves.x0[kept]]
    zeros, whole = np.zeros(len(x)), weights[0].sum(axis=0) + (np.arange(len(x)) >= size * len(numbers))
    return Moves(x, x0, np.mean(moves.dt), zeros, zeros), whole, weights[1:].reshape(2, 2, *weights.shape[1:])


def calibrated(frame: Standardised, scores: Matrix, size: int) -> tuple[np.ndarray, np.ndarray] | None:
    """So many rows, and weights under which their scores, starts and moves have the two moments of the whole.

    A row is drawn in proportion to its leverage, and its weight is calibrated as in surveys (Deville and Särndal 1992).
    For Bates's model on the VIX, 2,048 rows then give the Hessian to 2e-4, where unadjusted weights give 2e-2.
    """
    values, vectors = np.linalg.eigh((unit := scores / (abs(scores).max(axis=0) + 1e-300)).T @ unit / len(unit))
    standard = unit @ vectors[:, (kept := values > 1e-12 * values[-1])] / np.sqrt(values[kept])
    features, leverage = np.c_[np.ones(len(unit)), standard, frame.places, frame.standard], np.sum(standard**2, axis=1)
    if _PER_MOMENT * len((pairs := np.triu_indices(features.shape[1]))[0]) > size:
        return None
    chances = leverage + leverage.mean() / 3 + 1e-9
    for _ in range(20):
        chances = np.minimum(chances * size / chances.sum(), 1)
    order = np.argsort(-chances)
    rows = order[np.diff(np.floor(np.cumsum(chances[order]) + 0.5), prepend=0) > 0]
    moments, weights = features[rows][:, pairs[0]] * features[rows][:, pairs[1]], 1 / chances[rows]
    freedom, missing = np.sqrt(weights - 1), (features.T @ features)[pairs] - weights @ moments
    return rows, weights + freedom * np.linalg.lstsq(moments.T * freedom, missing, 1e-6)[0]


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


def in_bins(pairs: Any, model: Any) -> Any:
    """`Pairs`, where all the moves have one law."""
    binned = is_levy(model, pairs.structure) and on_bins(pairs.moves)
    return pairs.by(EulerWithJumps(), *binned) if binned else None


def stratified(moves: Moves, sizes: np.ndarray) -> tuple[Moves, np.ndarray]:
    """All of the largest moves, and an even selection from the rest."""
    if (count := len(sizes)) <= _LARGEST + _OTHERS:
        return moves, np.ones(count)
    order, stride = np.argsort(-sizes), (count - _LARGEST) / _OTHERS
    rows = np.r_[np.arange(_LARGEST), _LARGEST + (np.arange(_OTHERS) + 0.5) * stride].astype(int)
    return moves.take(order[rows]), np.r_[np.ones(_LARGEST), np.full(_OTHERS, stride)]
