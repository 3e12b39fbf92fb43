"""The likelihood of a model with a vector state, time, covariates or jumps: a sum over groups of rows."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._densities.base import Density, Method
from .._densities.ladder import block_size
from .._models.coordinates import Moves
from .._models.parameters import Layout
from .._numerics.arrays import Array, product
from .._numerics.compiling import quick_jit
from .._numerics.flow import grad, jvp
from .objective import Evaluation

_DIRECTIONS = 24  # in one call


class Group(NamedTuple):
    rung: Method
    moves: Moves
    weights: np.ndarray | None = None  # of the rows, in a Hessian and its scores

    def blocks(self, program: Any, layout: Layout, *arguments: Array) -> list[Any]:
        """program(layout, rung, moves, weights, *arguments) on blocks of one size, which so compiles once."""
        count, size = len(self.moves.x), block_size(self.rung, self.moves.x0.shape[1], len(self.moves.x))
        whole = self.moves._replace(dt=np.broadcast_to(self.moves.dt, count)) if program is not _curved else self.moves
        rows = np.arange(count + -count % size).reshape(-1, size)
        weights = np.r_[np.ones(count) if self.weights is None else self.weights, np.zeros(rows.size - count)]
        each = [program(layout, self.rung, whole.take(np.minimum(r, count - 1)), weights[r], *arguments) for r in rows]
        return [np.concatenate(parts)[:count] for parts in zip(*(rows for rows, _ in each))] + [
            sum(total for _, total in each)
        ]

    def densities(self, layout: Layout, theta: np.ndarray) -> Density:
        return Density(*self.blocks(_values, layout, theta)[:3])

    def with_scores(self, layout: Layout, theta: np.ndarray) -> tuple[Density, np.ndarray]:
        """And each row's score, in reverse mode, whose cost does not grow with the number of parameters."""
        *density, scores, _ = self.blocks(_scored, layout, theta)
        return Density(*density), scores

    def with_hessian(self, layout: Layout, theta: np.ndarray, directions: np.ndarray) -> tuple[Any, ...]:
        """And each row's score along the directions, and the sum's Hessian times them."""
        count, size = len(directions), min(len(theta), _DIRECTIONS)
        starts = range(0, count, size)
        calls = [self.blocks(_curved, layout, theta, directions[np.arange(k, k + size) % count]) for k in starts]
        scores, bends = np.hstack([call[3] for call in calls]), np.vstack([call[4] for call in calls])
        return Density(*calls[0][:3]), scores[:, :count], bends[:count]


def _rows(layout: Layout, rung: Method, moves: Moves, theta: Array) -> Density:
    return rung._moves(layout.build(theta), moves)


@functools.partial(quick_jit, static_argnums=(0, 1))
def _values(layout: Layout, rung: Method, moves: Moves, real: Array, theta: Array) -> Any:
    return _rows(layout, rung, moves, theta), 0


@functools.partial(quick_jit, static_argnums=(0, 1))
def _scored(layout: Layout, rung: Method, moves: Moves, real: Array, theta: Array) -> Any:
    def one(theta: Array, move: Moves) -> tuple[Array, Density]:
        return (density := rung._move(layout.build(theta), move)).log, density

    def together(theta: Array) -> tuple[Array, Density]:
        return (density := _rows(layout, rung, moves, theta)).log, density

    if rung._shared:  # in reverse mode every row would go back through the whole table
        scores, density = jax.jacfwd(together, has_aux=True)(theta)
    else:
        scores, density = jax.vmap(grad(one, has_aux=True), (None, 0))(theta, moves)
    return (*density, scores), 0


def _twice_differentiated(rows: Any, real: Array, theta: Array) -> Any:
    """A function of one direction that gives the rows, their slopes along it, and the Hessian times it."""

    def total(theta: Array) -> tuple[Array, Density]:
        return jnp.sum((density := rows(theta)).log * real), density

    def along(direction: Array) -> tuple[Density, Array, Array]:
        (_, density), (bend, slopes) = jvp(grad(total, has_aux=True), (theta,), (direction,))
        return density, slopes.log * real, bend

    return along


@functools.partial(quick_jit, static_argnums=(0, 1))
def _curved(layout: Layout, rung: Method, moves: Moves, real: Array, theta: Array, directions: Array) -> Any:
    along = _twice_differentiated(functools.partial(_rows, layout, rung, moves), real, theta)
    density, scores, bends = jax.vmap(along, out_axes=(None, 1, 0))(directions)
    return (*density, scores), bends


def summed(density: Density, scores: Array, hessian: Array, noise: Array = 0.0) -> Evaluation:
    """`noise` is what the value may hold, beside rounding, that its score does not see."""
    rounding = abs(density.log).sum() * np.finfo(density.log.dtype).eps + noise
    outer, rules = product(scores.T, scores), np.zeros((0, scores.shape[1] + 1), scores.dtype)
    last_term = density.last_term.max()
    return Evaluation(
        density.log.sum(), scores.sum(axis=0), hessian, outer, last_term, density.error, 0.0, rounding, rules
    )


def traced_evaluation(rows: Any, layout: Layout, theta: Array, directions: Array, curvature: bool) -> Evaluation:
    """A part of a likelihood, for `mle`. rows(model) gives the densities."""
    along = _twice_differentiated(lambda theta: rows(layout.build(theta)), 1, theta)
    directions = jnp.asarray(directions, theta.dtype)
    density, scores, bends = jax.lax.map(along, directions)
    density = Density(*(a[0] for a in density))
    return summed(density, scores.T, product(bends, directions.T), density.error.sum() / 300)
