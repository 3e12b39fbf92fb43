"""A Chebyshev grid of pairs whose weighted sum stands in for any number of transitions.

Each term of the expansion is a smooth function of a pair's midpoint and move, times a known factor:
1, Δᵏ, or z = move²/Δ. So its sum over the data needs only the Chebyshev moments of the pairs under
each factor. Products of two factors are kept too, for the outer product of the scores.
"""

from typing import NamedTuple

import numpy as np

from .._models.domains import Interval
from .._numerics.arrays import Array, Matrix, Real, Vector, in_pieces, namespace, product
from .._numerics.backend import block
from .._numerics.chebyshev import chebyshev_rule, polynomials

STORED = (64, 16)  # even, so that no node has a zero move
TERM_FACTORS = ((0, 0), (1, 0), (0, 1), (0, 2), (0, 3), (0, 4))  # powers of z and of Δ
FACTORS = tuple(dict.fromkeys(TERM_FACTORS + tuple((p + q, k + j) for p, k in TERM_FACTORS for q, j in TERM_FACTORS)))
PRODUCTS = np.array([[FACTORS.index((p + q, k + j)) for p, k in TERM_FACTORS] for q, j in TERM_FACTORS])
_Z_POWER, _DT_POWER = np.array(FACTORS, np.int32).T
CHUNK = 1 << 18  # pairs that share a box before boxes are merged, which bounds the memory
_PASS = 4096  # pairs at a time, or twice that with even steps: enough to hide NumPy's overhead, yet in cache


class Rows(NamedTuple):
    """Weighted pairs. `weights` has a row for each of `FACTORS`, relative to the pair's own."""

    x: Array
    x0: Array
    dt: Array
    weights: Array
    offset: Array = 0.0  # added to the log-likelihood


def plain_rows(x: Vector, x0: Vector, dt: Array, weight: Array = 1.0) -> Rows:
    xp = namespace(x, weight)
    return Rows(x, x0, xp.broadcast_to(dt, x.shape), xp.broadcast_to(weight, (len(FACTORS), len(x))))


class Grid(NamedTuple):
    domain: Interval
    box: Array  # the least and greatest midpoint, and the largest move, in the domain's coordinate
    moments: Array  # factor × midpoint degree × move degree
    log_dt: Array  # Σ log Δ

    def rows(self, shape: tuple[int, int]) -> Rows:
        xp, (middle, move), dt = namespace(self.box), self._nodes(shape), self._step
        x, x0 = (self.domain._shift(self.domain._origin, middle + side * move / 2) for side in (1, -1))
        offset = (self.moments[0, 0, 0] * xp.log(dt) - self.log_dt) / 2
        return Rows(x, x0, xp.full(len(x), dt), self._relative(self.moments, shape), offset)

    def null_rules(self, shape: tuple[int, int]) -> Array:
        """What the two highest degrees of midpoint, and of move, each add to the terms' weights."""
        across, along = np.indices(shape)
        degrees = np.array(
            [across == shape[0] - 1, across == shape[0] - 2, along == shape[1] - 1, along == shape[1] - 2]
        )
        return self._relative(self.moments[: len(TERM_FACTORS), : shape[0], : shape[1]] * degrees[:, None], shape)

    def on(self, box: np.ndarray) -> "Grid":
        """On a larger box. Exact: the nodes reproduce the pairs' sums for every polynomial that the moments cover."""
        if np.array_equal(self.box, box):
            return self
        shape = self.moments.shape[1:]
        moments = _moments(box, *self._nodes(shape), _weights(self.moments, shape).reshape(len(FACTORS), -1), shape)
        return self._replace(box=box, moments=moments)

    @property
    def _step(self) -> Real:
        return (self.moments[FACTORS.index((0, 4)), 0, 0] / self.moments[0, 0, 0]) ** 0.25

    def _nodes(self, shape: tuple[int, int]) -> tuple[Vector, Vector]:
        across, along = np.meshgrid(*(chebyshev_rule(n).nodes for n in shape), indexing="ij")
        low, high, reach = self.box
        return (low + high + (high - low) * across.ravel()) / 2, reach * along.ravel()

    def _relative(self, moments: Array, shape: tuple[int, int]) -> Array:
        """Weights, over the factors that the nodes have themselves."""
        own = _factors(self.box[2] * chebyshev_rule(shape[1]).nodes, self._step)[: moments.shape[-3], None]
        return (_weights(moments, shape) / own).reshape(*moments.shape[:-2], -1)


def project(
    domain: Interval, x0: Vector, move: Vector, dt: Array, shape: tuple[int, int] = STORED, least_reach: Real = 0.0
) -> Grid:
    """The pairs' moments, on the host or traced. `dt` may be one number."""
    xp = namespace(x0, move, dt)
    size = _PASS if xp is np else block(_PASS)
    middle = domain._coordinate(x0) + move / 2
    low, high, reach = middle.min(), middle.max(), xp.maximum(abs(move).max(), least_reach)
    reach = xp.where(reach > 0, reach, 1e-8 * xp.maximum(xp.maximum(-low, high), 1e-20))
    box = xp.stack([low - reach / 100, high + reach / 100, reach])
    if xp is np and np.ndim(dt) and dt.min() == dt.max():
        dt = dt[0]
    if np.ndim(dt):
        uneven = lambda middle, move, dt: _moments(box, middle, move, _factors(move, dt), shape)
        return Grid(domain, box, in_pieces(uneven, size, middle, move, dt), xp.log(dt).sum())
    # With even steps z is a polynomial in the move, so four more degrees give every factor's moments.
    even = lambda middle, move: product(_across(box, middle, shape[0]), polynomials(move / reach, shape[1] + 4).T)
    rule, sums = chebyshev_rule(shape[1] + 4), in_pieces(even, 2 * size, middle, move)
    weights = product(sums, rule.analysis) * _factors(reach * rule.nodes, dt)[:, None]
    return Grid(domain, box, product(weights, rule.synthesis[:, : shape[1]]), len(move) * xp.log(dt))


def merge(first: Grid, second: Grid) -> Grid:
    box = np.r_[min(first.box[0], second.box[0]), np.maximum(first.box, second.box)[1:]]
    return Grid(first.domain, box, first.on(box).moments + second.on(box).moments, first.log_dt + second.log_dt)


def _weights(moments: Array, shape: tuple[int, int]) -> Array:
    across, along = map(chebyshev_rule, shape)
    return product(product(across.analysis.T, moments[..., : shape[0], : shape[1]]), along.analysis)


def _factors(move: Vector, dt: Array) -> Matrix:
    xp = namespace(move, dt)
    z, steps = xp.vander(move**2 / dt, 3, True).T, xp.vander(xp.atleast_1d(dt), 9, True).T
    return z[_Z_POWER] * steps[_DT_POWER]


def _moments(box: Vector, middle: Vector, move: Vector, factors: Matrix, shape: tuple[int, int]) -> Array:
    weighted = factors[:, None] * polynomials(move / box[2], shape[1])
    sums = product(weighted.reshape(-1, len(move)), _across(box, middle, shape[0]).T)
    return sums.reshape(len(factors), shape[1], shape[0]).swapaxes(1, 2)


def _across(box: Vector, middle: Vector, count: int) -> Matrix:
    return polynomials((2 * middle - (box[0] + box[1])) / (box[1] - box[0]), count)
