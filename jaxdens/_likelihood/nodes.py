"""A stand-in for many transitions, whose cost does not grow with their number.

The irreducible expansion is a polynomial in the move, and its coefficients depend only on the coordinates that μ
and σ read: for Heston's model, on the variance alone. So its sum over the data is a weighted sum over a few
moves from each of a few starts, which lie on a Chebyshev grid in those coordinates.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._densities.irreducible import series_from, terms_of
from .._models.coordinates import Moves, by_coordinate, distance, log_stretch, shift
from .._models.parameters import Layout
from .._numerics.arrays import Array
from .._numerics.chebyshev import chebyshev_rule, polynomials
from .._numerics.compiling import quick_jit
from .._numerics.flow import value_and_grad
from .._numerics.polynomials import exponents, in_ball, monomials, spread_points

_NODES = {1: 32, 2: 16}  # on each axis, by the number of axes
_BLOCK = 32
_WINDOW = 4.0  # standard deviations


class Nodes(NamedTuple):
    order: int
    starts: Moves
    ends: np.ndarray  # moves in u, the same from every start
    weights: np.ndarray  # start × end
    offset: float

    def __call__(self, layout: Layout, theta: np.ndarray) -> tuple[Array, Array]:
        """The log-likelihood and its score."""
        parts = [
            _summed(layout, self.order, theta, self.starts.take(rows), self.ends, self.weights[rows])
            for rows in np.arange(len(self.weights)).reshape(-1, _BLOCK)
        ]
        return sum(value for value, _ in parts) + self.offset, sum(score for _, score in parts)


def pays(active: tuple[int, ...], count: int) -> bool:
    return len(active) in _NODES and count > max(1000, 8 * _NODES[len(active)] ** len(active))


def on_nodes(model: Any, moves: Moves, active: tuple[int, ...], order: int) -> Nodes:
    """For a time-homogeneous model, and transitions of one length."""
    u, du = by_coordinate(model, "_coordinate", moves.x0), distance(model, moves.x, moves.x0)
    rule, d = chebyshev_rule(_NODES[len(active)]), u.shape[1]
    middle, half = (u.max(axis=0) + u.min(axis=0)) / 2, np.ptp(u, axis=0) / 2
    root = np.linalg.cholesky(du.T @ du / len(du))
    standard = np.linalg.solve(root, du.T).T
    radius = np.linalg.norm(standard, axis=1).max()
    powers, ends = _ends(d, 2 * order + 2)
    moments = 0
    for rows in np.array_split(np.arange(len(u)), -(-len(u) // 4096)):
        shares = np.ones((1, len(rows)))
        for k in active:
            lagrange = rule.analysis.T @ polynomials((u[rows, k] - middle[k]) / half[k], len(rule.nodes))
            shares = (shares[:, None] * lagrange).reshape(-1, len(rows))
        moments += shares @ monomials(standard[rows] / radius, powers)
    weights = np.linalg.solve(monomials(ends, powers).T, np.transpose(moments)).T
    grid = np.zeros((len(weights), d))
    grid[:, active] = list(itertools.product(rule.nodes, repeat=len(active)))
    x0 = shift(model, np.broadcast_to(moves.x0[0], grid.shape), middle + half * grid - u[0])
    starts = Moves(x0, x0, np.full(len(x0), np.max(moves.dt)), np.zeros(len(x0)), np.zeros(len(x0)))
    return Nodes(order, starts, radius * ends @ root.T, weights, -log_stretch(model, moves.x).sum())


@functools.cache
def _ends(d: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    powers = exponents(d, range(degree + 1))
    return powers, spread_points(in_ball(d, 3 * len(powers) + 400), powers)


@functools.partial(quick_jit, static_argnums=(0, 1))
def _summed(layout: Layout, order: int, theta: Array, starts: Moves, ends: Array, weights: Array) -> Any:
    def one(model: Any, start: Moves, weights: Array) -> Array:
        series = series_from(model, start, 2 * order, _WINDOW)
        return jnp.sum(weights * jax.vmap(lambda move: terms_of(series, move).sum())(ends))

    return value_and_grad(lambda theta: jax.vmap(one, (None, 0, 0))(layout.build(theta), starts, weights).sum())(theta)
