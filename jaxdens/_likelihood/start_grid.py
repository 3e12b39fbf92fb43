"""The irreducible expansion of a long series, from its series at a few starts.

Each term is a polynomial in the move, whose coefficients depend only on the coordinates that μ and σ read: for
Heston's model, on the variance alone. So its homogeneous parts in a few directions, from a Chebyshev grid in those
coordinates, give the terms of every transition, and their sum with weights that the data fix once. Pₙ scales as
Δ^(n/2), so steps may differ.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._models.coordinates import Moves, by_coordinate, distance, is_even, log_stretch, shift
from .._models.signatures import uses
from .._numerics.arrays import Array, Mask, Matrix, Real, Vector, product
from .._numerics.chebyshev import chebyshev_rule, polynomials
from .._numerics.polynomials import exponents, in_ball, monomials, spread_points
from .._transitions.irreducible import Series, form_of, part_labels, parts_of, series_from

_NODES = {1: 20, 2: 16}  # on each axis, by the number of axes: 20 give Heston's log-likelihood on the VIX to 1e-7
_ROWS_PER_START = 8  # from which a grid pays
_USUAL = 1.5  # standard deviations: the least move that a step of any length is allowed for
_FARTHEST = 40.0  # standard deviations of the median step, beyond which its series would lose digits even in float64
# The share of the farthest move that the ball of samples must hold, or else rounding is extrapolated.
_HELD = {"float64": 0.15, "float32": 0.7}
_WATCHED, _CELLS, _DIRECTIONS = 192, 8, 12  # rows that are checked for divergence, and the groups that they lead
_CHUNK = 1024  # rows whose monomials stay in the cache


class Standardised(NamedTuple):
    """Transitions by their start and their standardised move, on the host."""

    places: Float[np.ndarray, "rows axis"]  # of the starts, in (−1, 1)
    standard: Float[np.ndarray, "rows d"]  # the moves, whose spread is about the same from every start
    ratios: Float[np.ndarray, " rows"]  # of the steps to the median one
    dt: float
    corner: Float[np.ndarray, " d"]  # the start whose place is zero
    axes: Float[np.ndarray, "axis d"]  # half of the box, in u
    slopes: Float[np.ndarray, "one_and_axis d"]  # of each coordinate's log-scale, in the place
    root: Float[np.ndarray, "d d"]

    @classmethod
    def of(cls, model: Any, moves: Moves, active: tuple[int, ...]) -> "Standardised":
        u, dt = by_coordinate(model, "_coordinate", moves.x0), float(np.median(moves.dt))
        ratios, units = np.broadcast_to(moves.dt / dt, len(u)), np.eye(u.shape[1])[list(active)]
        middle, half = (u.max(axis=0) + u.min(axis=0)) / 2, np.ptp(u, axis=0) / 2 + 1e-9
        places, du = (u - middle) / half @ units.T, distance(model, moves.x, moves.x0) / np.sqrt(ratios)[:, None]
        design, floor = np.c_[np.ones(len(u)), places], abs(du).mean(axis=0) / 10 + 1e-100
        slopes = np.linalg.lstsq(design.T @ design, design.T @ np.log(abs(du) + floor))[0]
        scaled = du / np.exp(design @ slopes)
        root = np.linalg.cholesky(scaled.T @ scaled / len(u) + 1e-9 * np.eye(u.shape[1]))
        corner = shift(model, moves.x0[0], middle - u[0])
        return cls(places, scaled @ np.linalg.inv(root).T, ratios, dt, corner, units * half, slopes, root)

    @property
    def extents(self) -> Float[np.ndarray, " rows"]:
        """In standard deviations of the median step."""
        return np.maximum(np.linalg.norm(self.standard, axis=1), _USUAL) * np.sqrt(self.ratios)

    def moves(self, model: Any, places: Matrix, standard: Array) -> tuple[Matrix, Array]:
        """The starts at these places, and from each the moves in u that are so far in a median step."""
        scales = np.exp(self.slopes[0] + places @ self.slopes[1:])
        x0 = shift(model, np.broadcast_to(self.corner, scales.shape), places @ self.axes)
        return x0, standard @ self.root.T * scales[:, None]


class Starts(NamedTuple):
    """All that a program needs of a grid."""

    moves: Moves
    reaches: Float[Array, "start d d"]  # moves that the ball of samples holds
    ends: Float[Array, "start end d"]  # moves in u, of one standard deviation

    def series(self, model: Any, count: int) -> Series:
        form = form_of(model, self.moves.z[0], count)
        return jax.vmap(lambda move, reaches: series_from(model, move, form, reaches))(self.moves, self.reaches)


class Outermost(NamedTuple):
    """Weights that give the last two terms of the transitions that would diverge first."""

    across: Float[Array, "rows start"]
    along: Float[Array, "rows term end part"]

    def divergence(self, parts: Float[Array, "start end part"]) -> Real:
        last = product(self.across, parts[..., -self.along.shape[3] :].reshape(len(parts), -1))
        return abs((self.along.reshape(len(last), 2, -1) * last[:, None]).sum(axis=2)).sum(axis=1).max()


def parts_at(series: Series, ends: Float[Array, "start end d"]) -> Float[Array, "start end part"]:
    return jax.vmap(jax.vmap(parts_of, (None, 0)))(series, ends)


def suits(model: Any, active: tuple[int, ...], count: int) -> bool:
    if uses(model, "t") or uses(model, "z") or len(active) not in _NODES:
        return False
    return count > _ROWS_PER_START * _NODES[len(active)] ** len(active)


def shares_of(places: Float[Array, "rows axis"]) -> Float[Array, "degree rows"]:
    """The products of Chebyshev's polynomials on each axis."""
    each = (polynomials(column, _NODES[places.shape[1]]) for column in places.T)
    return functools.reduce(lambda a, b: (a[:, None] * b).reshape(-1, len(places)), each)


def analysis_of(axes: int) -> Float[np.ndarray, "rule degree start"]:
    """Values at the starts to coefficients, and to those alone of the last degree and of the last but one."""
    whole = functools.reduce(np.kron, [chebyshev_rule(count := _NODES[axes]).analysis] * axes)
    degrees = np.indices([count] * axes).max(axis=0).reshape(-1, 1)
    return np.array([whole, whole * (degrees == count - 1), whole * (degrees == count - 2)])


@functools.cache
def _directions(d: int, degree: int) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
    """Unit vectors, and for each degree its monomials and their coefficients from the values there."""
    spaces = [exponents(d, range(k, k + 1)) for k in range(degree + 1)]
    points = in_ball(d, 4 * len(spaces[-1]) + 400)[1:]
    points = spread_points(points / np.linalg.norm(points, axis=1, keepdims=True), spaces[-1])
    return points, spaces, [np.linalg.pinv(monomials(points, space)) for space in spaces]


class StartGrid:
    """For `count` terms after the normal one. Where it is not `sound` the steps are too unlike."""

    def __init__(self, model: Any, moves: Moves, active: tuple[int, ...], count: int, dtype: Any = np.float64) -> None:
        self.frame, self.labels = (frame := Standardised.of(model, moves, active)), part_labels(count)
        d, farthest, nodes = moves.x.shape[1], frame.extents.max(), chebyshev_rule(_NODES[len(active)]).nodes
        self.offsets = -log_stretch(model, moves.x) - d * np.log(frame.ratios) / 2
        self.places, self.sound = np.array(list(itertools.product(nodes, repeat=len(active)))), farthest < _FARTHEST
        directions, self._spaces, self._analyses = _directions(d, count + 2)
        x0, ends = frame.moves(model, self.places, directions)
        reaches = frame.moves(model, self.places, _HELD[np.dtype(dtype).name] * farthest * np.eye(d))[1]
        zeros = np.zeros(len(x0))
        self.starts = Starts(Moves(x0, x0, zeros + frame.dt, zeros, zeros), reaches, ends)
        self._even, self._edges = is_even(frame.ratios), np.cumsum([0, *map(len, self._spaces)])

    def _chunks(self) -> Iterator[tuple[slice, Matrix, Matrix, Vector]]:
        """With each row's shares and monomials, both with the rows last, and the root of its step's ratio."""
        frame, powers = self.frame, np.vstack(self._spaces)
        for first in range(0, len(frame.ratios), _CHUNK):
            rows = slice(first, first + _CHUNK)
            yield (
                rows,
                shares_of(frame.places[rows]),
                monomials(frame.standard[rows], powers).T,
                frame.ratios[rows] ** 0.5,
            )

    def weights(self, wanted: Mask) -> Float[np.ndarray, "rule start end part"]:
        """Of the parts at the ends, in the sum over the `wanted` rows. Two null rules follow."""
        powers, moments = range(1 if self._even else self.labels[0, -1] + 1), np.zeros(())
        for rows, shares, values, roots in self._chunks():
            moments = moments + np.array([shares * (wanted[rows] * roots**n) @ values.T for n in powers])
        by_degree = np.split(moments, self._edges[1:-1], axis=2)
        parts = [by_degree[k][n * (not self._even)] @ self._analyses[k] for n, k in self.labels.T]
        return np.tensordot(analysis_of(self.places.shape[1]), np.stack(parts, axis=2), (1, 0))

    def interpolated(self, table: Float[np.ndarray, "start end part column"], checked: Array) -> Matrix:
        """Row × column: each column's sum over its parts. A last column has the null rules of the `checked` parts."""
        rules, columns = analysis_of(self.places.shape[1]), table.shape[3] + 1
        null = np.tensordot(rules[1:].sum(axis=0), checked, 1)
        table = np.concatenate([np.tensordot(rules[0], table, 1), null[..., None]], axis=3)
        coefficients = np.zeros((1 if self._even else self.labels[0, -1] + 1, columns, len(table), self._edges[-1]))
        for (n, k), part in zip(self.labels.T, table.transpose(2, 3, 0, 1)):
            coefficients[n * (not self._even), ..., self._edges[k] : self._edges[k + 1]] += part @ self._analyses[k].T
        numbers, owners = np.nonzero(coefficients.any(axis=(2, 3)))
        matrix, sums = coefficients[numbers, owners].reshape(-1, self._edges[-1]), np.eye(columns)[owners]
        found = np.empty((len(self.offsets), columns))
        for rows, shares, values, roots in self._chunks():
            own = np.einsum("csr,sr->cr", (matrix @ values).reshape(len(owners), *shares.shape), shares)
            found[rows] = (own if self._even else own * roots ** numbers[:, None]).T @ sums
        return found

    def outermost(self, wanted: Mask) -> Outermost:
        """The farthest of all the `wanted` rows, and the farthest in each direction from each part of the grid."""
        frame, (numbers, degrees) = self.frame, self.labels
        directions = abs(frame.standard @ _directions(len(frame.root), degrees[-1])[0][:_DIRECTIONS].T).argmax(axis=1)
        cells, extents = (
            np.floor((frame.places + 1) * _CELLS / 2) @ _CELLS ** np.arange(frame.places.shape[1]),
            frame.extents,
        )
        order = np.argsort(-extents * wanted)
        leaders = order[np.unique((cells * _DIRECTIONS + directions)[order], return_index=True)[1]]
        rows = np.argsort(-extents * wanted * (1 + np.isin(np.arange(len(order)), leaders)))[:_WATCHED]
        each = [
            monomials(frame.standard[rows], space) @ analysis for space, analysis in zip(self._spaces, self._analyses)
        ]
        last = np.flatnonzero(numbers >= numbers[-1] - 1)
        gains = frame.ratios[rows, None, None] ** (numbers[last] / 2) * (numbers[last] % 2 == np.arange(2)[:, None])
        weights = np.stack([each[k] for k in degrees[last]], axis=2)[:, None] * gains[:, :, None]
        return Outermost(
            shares_of(frame.places[rows]).T @ analysis_of(self.places.shape[1])[0] * wanted[rows, None], weights
        )
