"""The expansion of a long series in a fit on the host, from a grid of starts."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._models.coordinates import Moves
from .._models.parameters import Layout, Parameters
from .._numerics.arrays import Array, Mask, Matrix, Vector
from .._numerics.compiling import quick_jit
from .._numerics.flow import grad
from .._solver.evaluation import Evaluation
from .._transitions.base import Method, Terms
from .._transitions.expansion import Expansion
from .._transitions.irreducible import accuracy, terms_needed
from .base import AbstractLikelihood
from .groups import Group
from .start_grid import Outermost, StartGrid, Starts, parts_at, suits

FORWARD = 32  # parameters, up to which the table's derivatives are taken in all of them
_HIGHEST = 6  # order, beyond which a series that is taken so far from its samples loses digits
_TOLERANCE = 1e-5  # of interpolation in the log-likelihood, beyond a hundredth of the expansion's own error


def grid_for(model: Any, moves: Moves, solver: Method, active: tuple[int, ...]) -> StartGrid | None:
    if not (isinstance(solver, Expansion) and solver.order <= _HIGHEST and suits(model, active, len(moves.x))):
        return None
    return grid if (grid := StartGrid(model, moves, active, terms_needed(solver.order))).sound else None


def _parts(model: Any, count: int, starts: Starts) -> Float[Array, "start end part"]:
    return parts_at(starts.series(model, count), starts.ends)


@functools.partial(quick_jit, static_argnums=(0, 1))
def _with_slopes(layout: Layout, count: int, starts: Starts, theta: Vector) -> tuple[Array, Array]:
    return jax.jacfwd(lambda theta: (_parts(layout.build(theta), count, starts),) * 2, has_aux=True)(theta)[::-1]


@functools.partial(quick_jit, static_argnums=(0, 1))
def _weighted(layout: Layout, count: int, starts: Starts, weights: Array, theta: Vector) -> tuple[Vector, Array]:
    total = lambda theta: ((weights * (parts := _parts(layout.build(theta), count, starts))).sum(), parts)
    return grad(total, has_aux=True)(theta)


class TabledGroup(NamedTuple):
    """A `Group` that interpolates its rows, at those parameters where that proves accurate."""

    group: Group
    grid: StartGrid
    order: int

    def terms(self, theta: Vector) -> Terms:
        return self.scored(theta, np.zeros(len(theta), bool), False)[0]

    def scored(self, theta: Vector, free: np.ndarray, curvature: bool) -> tuple[Terms, Matrix, Matrix]:
        (group, grid, order), numbers = self, self.grid.labels[0]
        parts, slopes = _with_slopes(group.layout, count := int(numbers[-1]), grid.starts, theta)
        each = parts[..., None] * (numbers[:, None] == np.arange(count + 1))
        found = grid.interpolated(np.concatenate([each, slopes[..., free] * (numbers <= 2 * order)[:, None]], 3), parts)
        found *= group.wanted[:, None]
        terms, scores, misses = found[:, : count + 1].T, found[:, count + 1 : -1], abs(found[:, -1])
        error, divergence = accuracy(terms, order)
        if not np.minimum(misses, 1).sum() < _TOLERANCE + 1e-9 * len(misses) + error.sum() / 100:
            return group.scored(theta, free, curvature)
        log = terms[: 2 * order + 1].sum(axis=0) + grid.offsets * group.wanted
        return Terms.of(log, error, divergence), scores, np.zeros((scores.shape[1],) * 2)


class OnStarts(AbstractLikelihood):
    """A surrogate: the weighted sum of a grid's parts, which is not checked."""

    count: int
    starts: Starts
    weights: Float[np.ndarray, "start end part"]
    offset: float
    outermost: Outermost

    @classmethod
    def of(cls, grid: StartGrid, order: int, rows: Mask) -> "OnStarts":
        weights, count = grid.weights(rows)[0] * (grid.labels[0] <= 2 * order), int(grid.labels[0, -1])
        return cls(count, grid.starts, weights, grid.offsets[rows].sum(), grid.outermost(rows))

    def terms(self, model: Any) -> Terms:
        return Terms.of((self.weights * _parts(model, self.count, self.starts)).sum() + self.offset)

    def evaluate(self, parameters: Parameters, theta: Vector, curvature: bool = True) -> Evaluation:
        given, whole = (parameters.layout, self.count, self.starts), parameters.complete(theta)
        if len(whole) <= FORWARD:
            parts, slopes = _with_slopes(*given, whole)
            score = np.tensordot(self.weights, slopes, 3)
        else:
            score, parts = _weighted(*given, self.weights, whole)
        value, square = np.sum(self.weights * parts) + self.offset, np.zeros((len(theta),) * 2)
        return Evaluation(value, score[parameters.free], square, square, self.outermost.divergence(parts), 0, 1e-7)
