"""A grid that is fine about one point and stretches smoothly away from it, and calculus of high order on its index.

Stencils are mirrored at the ends, which so reflect. Unlike a spectral method's, their errors stay local, and so a
solution keeps its relative accuracy in the tails.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .arrays import Array, Indices, Matrix, Real, Vector, constants, frozen, namespace
from .chebyshev import gauss_rule
from .flow import fori_loop, scan

_ORDER = 10  # of the differences and of interpolation
_GAUSS = 3  # points in a cell
_GRADES = np.array([0, 0.008, 0.04, 0.2, 0.55, 1])


class Axis(NamedTuple):
    """The index of u is near asinh((u − centre)/width) + far (exp(tilt u) − 1)/tilt − offset."""

    centre: Real
    width: Real
    near: Real
    far: Real
    tilt: Real
    offset: Real = 0.0

    def place(self, u: Array) -> Array:
        level = self.far * jnp.expm1(self.tilt * u) / self.tilt
        return self.near * jnp.arcsinh((u - self.centre) / self.width) + level - self.offset

    def slope(self, u: Array) -> Array:
        return self.near / jnp.hypot(u - self.centre, self.width) + self.far * jnp.exp(self.tilt * u)

    def bend(self, u: Vector) -> Vector:
        radius = jnp.hypot(u - self.centre, self.width)
        return self.far * self.tilt * jnp.exp(self.tilt * u) - self.near * (u - self.centre) / radius / radius**2

    def spanning(self, low: Real, high: Real, count: int) -> tuple["Axis", Array]:
        """The axis scaled so that `count` nodes lie from low to high, and those nodes."""
        scale = (count - 1) / (self.place(high) - self.place(low))
        axis = self._replace(near=self.near * scale, far=self.far * scale, offset=self.place(low) * scale)
        wanted, point = np.arange(count, dtype=low.dtype), lambda v: self.centre + self.width * jnp.sinh(v)
        first, last = (jnp.arcsinh((end - self.centre) / self.width) for end in (low, high))

        def halve(v: Vector, step: Real) -> tuple[Array, None]:
            return v + jnp.where(axis.place(point(v)) < wanted, step, -step), None

        steps = (last - first) * 0.5 ** np.arange(2, 14, dtype=low.dtype)
        return axis, axis._polished(point(scan(halve, (first + last) / 2 + 0 * wanted, steps)[0]), wanted)

    def in_cells(self, nodes: Vector) -> Vector:
        """The points at which `Calculus.projection` takes a function's values."""
        shares = gauss_rule(_GAUSS).nodes.astype(nodes.dtype)
        wanted = np.arange(len(nodes) - 1, dtype=nodes.dtype)[:, None] + shares
        return self._polished(nodes[:-1, None] + jnp.diff(nodes)[:, None] * shares, wanted).ravel()

    def beside(self, nodes: Vector) -> Matrix:
        """Node × point: those at which `Calculus.graded` takes values."""
        offsets = _graded()[0].astype(nodes.dtype)
        wanted = np.arange(len(nodes), dtype=nodes.dtype)[:, None] + offsets
        return self._polished(nodes[:, None] + offsets / self.slope(nodes)[:, None], wanted)

    def _polished(self, u: Array, wanted: Array) -> Array:
        return fori_loop(0, 3, lambda _, u: u - (self.place(u) - wanted) / self.slope(u), u)


class Calculus(NamedTuple):
    first: np.ndarray  # derivatives
    second: np.ndarray
    projection: np.ndarray  # values in the cells to their integral against each node's interpolant
    cells: np.ndarray  # values at the nodes to their integral over each cell
    apart: np.ndarray  # node × point in the cells: 0 in the two cells beside the node, and otherwise 1
    graded: np.ndarray  # values that crowd towards a node in those two cells, to a row of `from_band`'s argument


def _graded() -> tuple[np.ndarray, np.ndarray]:
    rule, widths = gauss_rule(4), np.diff(_GRADES)[:, None]
    nodes, weights = (_GRADES[:-1, None] + widths * rule.nodes).ravel(), (widths * rule.weights).ravel()
    return np.r_[-nodes, nodes], np.r_[weights, weights]


def from_band(band: Matrix) -> Matrix:
    """The square matrix whose row i has band[i] centred on the diagonal."""
    count, width = band.shape
    sheared = jnp.pad(band, ((0, 0), (0, count))).ravel()[:-count].reshape(count, -1)
    return sheared[:, width // 2 : width // 2 + count]


def lagrange(position: Array, size: int) -> Array:
    """The weights of nodes 0, 1, ..., on a new last axis."""
    nodes = np.arange(size)
    factors = [
        (position[..., None] - k) / np.where(nodes == k, 1, nodes - k).astype(position.dtype) for k in range(size)
    ]
    weights: Array = 1
    for k, factor in enumerate(factors):
        weights = weights * namespace(position).where(nodes == k, 1, factor)
    return weights


def _mirrored(index: Array, count: int) -> Array:
    return count - 1 - abs(count - 1 - abs(index))


@constants
def calculus(count: int) -> Calculus:
    def banded(weights: np.ndarray, rows: int, first: int) -> np.ndarray:
        matrix, row = np.zeros((rows, count)), np.arange(rows)[:, None]
        np.add.at(matrix, (row, _mirrored(row + first + np.arange(len(weights)), count)), weights)
        return matrix

    half, rule = _ORDER // 2, gauss_rule(_GAUSS)
    offsets = np.arange(-half, half + 1.0)
    basis = [np.poly(others := np.delete(offsets, k)) / np.prod(offsets[k] - others) for k in range(_ORDER + 1)]
    first, second = (banded(np.array([k * each[-1 - k] for each in basis]), count, -half) for k in (1, 2))
    within = lagrange(half - 1 + rule.nodes, _ORDER) * rule.weights[:, None]
    projection = np.stack([banded(weights, count - 1, 1 - half) for weights in within], axis=1)
    apart = np.repeat(abs(np.arange(count - 1) + 0.5 - np.arange(count)[:, None]) > 1, _GAUSS, axis=1)
    points, weights = _graded()
    graded = lagrange(points + half, _ORDER + 1) * weights[:, None]
    return Calculus(first, second, projection.reshape(-1, count), projection.sum(axis=1), apart, graded)


def stencil_at(position: Real, count: int) -> tuple[Indices, Vector]:
    """The nodes around a fractional index, and their weights."""
    first = jnp.floor(frozen(jnp.clip(position, 0, count - 1))) + 1 - _ORDER // 2
    return _mirrored(first.astype(int)[..., None] + np.arange(_ORDER), count), lagrange(position - first, _ORDER)


def interpolate(values: Matrix, weights: Vector) -> Vector:
    """Along the last axis: the values, or their logarithms if those are the smoother."""
    held, floor = frozen(values), jnp.finfo(values.dtype).tiny ** (0.45 if values.dtype == np.float64 else 0.75)
    positive = (held > floor).all(axis=-1)
    logs = jnp.log(jnp.where(positive[..., None], values, 1))
    smooth = jnp.exp(jnp.sum(logs * weights, axis=-1))
    difference = np.diff(np.eye(weights.shape[-1], dtype=values.dtype), weights.shape[-1] - 1)[:, 0]
    rough = abs(jnp.sum(frozen(logs) * difference, axis=-1)) * frozen(smooth) > abs(jnp.sum(held * difference, axis=-1))
    return jnp.where(positive & ~rough, smooth, jnp.sum(values * weights, axis=-1))
