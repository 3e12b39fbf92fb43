"""One solver on some of the transitions, in blocks of one size: on the host or traced."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._models.coordinates import Moves
from .._models.parameters import Layout
from .._numerics.arrays import Array, Count, Indices, Matrix, Real, Vector, namespace
from .._numerics.compiling import quick_jit
from .._numerics.flow import fori_loop, grad, jvp
from .._transitions.base import Method, Terms
from .._transitions.choice import block_size

_DIRECTIONS = 24  # in one call on the host, which bounds its memory


class Group(NamedTuple):
    """Its results have a row for each of the moves, which is zero unless that is `wanted`."""

    layout: Layout
    solver: Method
    moves: Moves
    weights: Float[Array, " rows"]  # in a Hessian and in the scores
    wanted: Bool[Array, " rows"]

    def _blocks(self, program: Any, theta: Vector, *rest: Array) -> tuple[list[Array], Array]:
        """The rows of program(layout, solver, moves, weights, theta, *rest), and the sum of its totals."""
        xp, count, number = namespace(theta), len(self.weights), self.wanted.sum()
        moves = self.moves if program is _curved else self.moves._replace(dt=xp.broadcast_to(self.moves.dt, count))
        size = block_size(self.solver, moves.x0.shape[1], int(number) if xp is np else count)
        order, size = (np.flatnonzero(self.wanted), size) if xp is np else (jnp.argsort(~self.wanted), min(size, count))

        def block(k: Count) -> Any:
            rows = order[xp.minimum(places := k * size + xp.arange(size), number - 1)]
            return program(
                self.layout, self.solver, moves.take(rows), self.weights[rows] * (places < number), theta, *rest
            )

        if xp is np:
            parts, totals = zip(*map(block, range(-(-number // size))))
            found = [np.concatenate(each)[:number] for each in zip(*parts)]
            return found if number == count else [_spread(a, order, count) for a in found], sum(totals)

        def add(k: Count, sums: Any) -> Any:
            (parts, total), places = block(k), k * size + jnp.arange(size)
            rows = jnp.where(places < number, order[places], count)
            return [whole.at[rows].set(part, mode="drop") for whole, part in zip(sums[0], parts)], sums[1] + total

        parts, total = jax.eval_shape(block, number)
        zeros = [jnp.zeros((count, *a.shape[1:]), a.dtype) for a in parts], jnp.zeros(total.shape, total.dtype)
        return fori_loop(0, -(-number // size), add, zeros)

    def terms(self, theta: Vector) -> Terms:
        return Terms(*self._blocks(_values, theta)[0])

    def scored(self, theta: Vector, free: np.ndarray, curvature: bool) -> tuple[Terms, Matrix, Matrix]:
        """With each row's score, and the Hessian, which without `curvature` is zero."""
        xp, count = namespace(theta), int(free.sum())
        square = xp.zeros((count, count), theta.dtype)
        if not count:
            return self.terms(theta), xp.zeros((len(self.weights), 0), theta.dtype), square
        if not curvature:
            *terms, scores = self._blocks(_scored, theta)[0]
            return Terms(*terms), scores[:, free], square
        directions = np.eye(len(free), dtype=theta.dtype)[free]
        size = min(len(free), _DIRECTIONS) if xp is np else count
        calls = [
            self._blocks(_curved, theta, directions[np.arange(k, k + size) % count]) for k in range(0, count, size)
        ]
        scores, bends = xp.hstack([call[0][-1] for call in calls]), xp.vstack([call[1] for call in calls])[:count, free]
        return Terms(*calls[0][0][:-1]), scores[:, :count], (bends + bends.T) / 2


def _spread(values: np.ndarray, rows: Indices, count: int) -> np.ndarray:
    whole = np.zeros((count, *values.shape[1:]))
    whole[rows] = values
    return whole


@functools.partial(quick_jit, static_argnums=(0, 1))
def _values(layout: Layout, solver: Method, moves: Moves, weights: Vector, theta: Vector) -> Any:
    return solver._moves(layout.build(theta), moves), 0


@functools.partial(quick_jit, static_argnums=(0, 1))
def _scored(layout: Layout, solver: Method, moves: Moves, weights: Vector, theta: Vector) -> Any:
    """In reverse mode, whose cost does not grow with the number of parameters."""
    with_log = lambda terms: (terms.log, terms)
    if solver._shared:  # but there every row would go back through the whole table
        scores, terms = jax.jacfwd(lambda t: with_log(solver._moves(layout.build(t), moves)), has_aux=True)(theta)
    else:
        one = grad(lambda t, move: with_log(solver._move(layout.build(t), move)), has_aux=True)
        scores, terms = jax.vmap(one, (None, 0))(theta, moves)
    return (*terms, scores * weights[:, None]), 0


@functools.partial(quick_jit, static_argnums=(0, 1))
def _curved(layout: Layout, solver: Method, moves: Moves, weights: Vector, theta: Vector, directions: Matrix) -> Any:
    def total(theta: Vector) -> tuple[Real, Terms]:
        return jnp.sum((terms := solver._moves(layout.build(theta), moves)).log * weights), terms

    def along(direction: Vector) -> tuple[Terms, Vector, Vector]:
        (_, terms), (bend, slopes) = jvp(grad(total, has_aux=True), (theta,), (direction,))
        return terms, slopes.log * weights, bend

    terms, scores, bends = jax.vmap(along, out_axes=(None, 1, 0))(directions)
    return (*terms, scores), bends
