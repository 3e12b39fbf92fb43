"""The spike in a likelihood with jumps, where σ falls to zero about a few moves and jumps explain all the others."""

import functools

import jax
import jax.numpy as jnp

from .._dynamics.averaging import averaged
from .._models.coordinates import Moves, distance, dynamics_at
from .._models.parameters import Layout, Parameters
from .._numerics.arrays import Count, Flag, Mask, Vector
from .._numerics.compiling import quick_jit
from .._numerics.padding import may_pad


def has_collapsed(parameters: Parameters, theta: Vector, moves: Moves) -> Flag:
    """Whether, in some coordinate, the diffusion reaches next to none of the moves, or mostly those that are zero."""
    whole = parameters.complete(theta)
    return _collapsed(parameters.layout, whole, moves.padded() if may_pad((whole, moves)) else moves, len(moves.x))


@functools.partial(quick_jit, static_argnums=0)
def _collapsed(layout: Layout, theta: Vector, moves: Moves, count: Count) -> Flag:
    model = layout.build(theta)

    def within_reach(move: Moves) -> Mask:
        drift, noise = dynamics_at(averaged(model, move), move.x0, move.t0, move.z)
        return (distance(model, move.x, move.x0) - drift * move.dt) ** 2 < 9 * jnp.sum(noise**2, axis=1) * move.dt

    near, tied = jax.vmap(within_reach, (moves.axes,))(moves), moves.x == moves.x0
    fewest = jnp.maximum(count / 50, jnp.minimum(4, count / 4))
    return ((near & ~tied).sum(axis=0) < jnp.maximum((near & tied).sum(axis=0), fewest)).any()
