"""A Chebyshev grid of pairs whose weighted sum stands in for any number of transitions.

Each term of the expansion is a smooth function of a pair's midpoint and move, times a known factor:
1, Δᵏ, or z = move²/Δ. So its sum over the data needs only the Chebyshev moments of the pairs under
each factor. Products of two factors are kept too, for the outer product of the scores.
"""

from typing import NamedTuple

import numpy as np

from .._models.domains import Interval
from .._numerics.chebyshev import chebyshev_rule

STORED = (64, 16)  # even, so that no node has a zero move
TERM_FACTORS = ((0, 0), (1, 0), (0, 1), (0, 2), (0, 3), (0, 4))  # powers of z and of Δ
FACTORS = tuple(dict.fromkeys(TERM_FACTORS + tuple((p + q, k + j) for p, k in TERM_FACTORS for q, j in TERM_FACTORS)))
PRODUCTS = np.array([[FACTORS.index((p + q, k + j)) for p, k in TERM_FACTORS] for q, j in TERM_FACTORS])
_Z_POWER, _DT_POWER = np.array(FACTORS).T[:, :, None]
_PASS = 8000  # pairs at a time: enough to hide NumPy's overhead, few enough to stay in cache


class Rows(NamedTuple):
    """Weighted pairs. `weights` has a row for each of `FACTORS`, relative to the pair's own."""

    x: np.ndarray
    x0: np.ndarray
    dt: np.ndarray
    weights: np.ndarray
    offset: float = 0.0  # added to the log-likelihood


def plain_rows(x: np.ndarray, x0: np.ndarray, dt: np.ndarray) -> Rows:
    return Rows(x, x0, dt, np.broadcast_to(1.0, (len(FACTORS), len(x))))


class Grid(NamedTuple):
    domain: Interval
    box: np.ndarray  # the least and greatest midpoint, and the largest move, in the domain's coordinate
    moments: np.ndarray  # factor × midpoint degree × move degree
    log_dt: float  # Σ log Δ

    def rows(self, shape: tuple[int, int]) -> Rows:
        middle, move, weights = self._nodes(shape)
        dt = (self.moments[FACTORS.index((0, 4)), 0, 0] / self.moments[0, 0, 0]) ** 0.25
        x, x0 = (self.domain._shift(self.domain._origin, middle + side * move / 2) for side in (1, -1))
        weights = weights / ((move**2 / dt) ** _Z_POWER * dt**_DT_POWER)
        offset = (self.moments[0, 0, 0] * np.log(dt) - self.log_dt) / 2
        return Rows(x, x0, np.full(len(x), dt), weights, offset)

    def _nodes(self, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        across, along = map(chebyshev_rule, shape)
        weights = across.analysis.T @ self.moments[:, : shape[0], : shape[1]] @ along.analysis
        low, high, reach = self.box
        middle, move = np.meshgrid((low + high + (high - low) * across.nodes) / 2, reach * along.nodes, indexing="ij")
        return middle.ravel(), move.ravel(), weights.reshape(len(FACTORS), -1)


def project(domain: Interval, x0: np.ndarray, move: np.ndarray, dt: np.ndarray) -> Grid:
    middle = domain._distance(x0, domain._origin) + move / 2
    reach = np.abs(move).max() or 1e-8 * max(np.abs(middle).max(), 1e-300) or 1e-8
    box = np.array([middle.min() - reach / 100, middle.max() + reach / 100, reach])
    parts = [slice(start, start + _PASS) for start in range(0, len(move), _PASS)]
    if dt.min() < dt.max():
        factors = lambda p: (
            np.vander(move[p] ** 2 / dt[p], 3, True).T[_Z_POWER[:, 0]] * np.vander(dt[p], 9, True).T[_DT_POWER[:, 0]]
        )
        moments = np.sum([_moments(box, middle[p], move[p], factors(p)) for p in parts], axis=0)
        return Grid(domain, box, moments, float(np.log(dt).sum()))
    # With even steps z is a polynomial in the move, so four more degrees give every factor's moments.
    plain = sum(_across(box, middle[p]) @ _polynomials(move[p] / reach, STORED[1] + 4).T for p in parts)
    rule = chebyshev_rule(STORED[1] + 4)
    z = (reach * rule.nodes) ** 2 / dt[0]
    moments = (plain @ rule.analysis * (z**_Z_POWER * dt[0] ** _DT_POWER)[:, None]) @ rule.synthesis[:, : STORED[1]]
    return Grid(domain, box, moments, float(len(dt) * np.log(dt[0])))


def merge(first: Grid, second: Grid) -> Grid:
    """Exact: a grid's nodes reproduce its pairs' sums for every polynomial that the moments cover."""
    low, high = np.minimum(first.box, second.box), np.maximum(first.box, second.box)
    box = np.r_[low[0], high[1:]]
    moments = sum(
        g.moments if np.array_equal(g.box, box) else _moments(box, *g._nodes(STORED)) for g in (first, second)
    )
    return Grid(first.domain, box, np.asarray(moments), first.log_dt + second.log_dt)


def _moments(box: np.ndarray, middle: np.ndarray, move: np.ndarray, factors: np.ndarray) -> np.ndarray:
    weighted = factors[:, None] * _polynomials(move / box[2], STORED[1])
    sums = weighted.reshape(-1, len(move)) @ _across(box, middle).T
    return sums.reshape(len(factors), STORED[1], STORED[0]).swapaxes(1, 2)


def _across(box: np.ndarray, middle: np.ndarray) -> np.ndarray:
    return _polynomials((2 * middle - box[0] - box[1]) / (box[1] - box[0]), STORED[0])


def _polynomials(t: np.ndarray, count: int) -> np.ndarray:
    """T₀..T_(count−1) by doubling, T_(m+k) = 2 Tₘ Tₖ − T_(m−k): six array passes in place of sixty."""
    out = np.empty((count, len(t)))
    out[0], out[1], known = 1, t, 1
    while known < count - 1:
        fresh = out[known + 1 : 2 * known + 1]
        np.multiply(out[1 : len(fresh) + 1], 2 * out[known], out=fresh)
        fresh -= out[known - 1 :: -1][: len(fresh)]
        known *= 2
    return out
