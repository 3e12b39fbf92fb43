"""Paths of the discrete model that Euler's likelihood stands for, with one step for each row."""

from typing import Any

import jax
import jax.numpy as jnp

from .._models.coordinates import after_impulse, by_coordinate, coefficients_at, dynamics_at, shift
from .._models.freshness import compiled
from .._models.jumps import jumps_at
from .._models.signatures import is_hidden, is_vector
from .._models.structure import Structure
from .._numerics.arrays import Array, Matrix, Real, Vector
from .._numerics.flow import scan
from .._numerics.matrices import square_root, times
from .normal_step import normal_step


@compiled
def euler_paths(model: Any, structure: Structure, x0: Matrix, dt: Vector, t: Vector, z: Array, key: Array) -> Array:
    """As `system_paths`."""

    def step(x: Matrix, inputs: tuple[Real, Real, Array, Array]) -> tuple[Matrix, Matrix]:
        x = jax.vmap(lambda x, key: _drawn(model, structure, x, *inputs[:3], key))(
            x, jax.random.split(inputs[3], len(x))
        )
        return x, x

    return jnp.concatenate([x0[None], scan(step, x0, (dt, t, z, jax.random.split(key, len(dt))))[1]]).swapaxes(0, 1)


def _drawn(model: Any, structure: Structure, x: Vector, dt: Real, t: Real, z: Array, key: Array) -> Vector:
    """Beside jumps or in a filter, the step is in logarithms where the state is positive. Several jumps are as one."""
    x, keys = after_impulse(model, x, t, z), jax.random.split(key, 3)
    moved = lambda mean, root: mean + times(root, jax.random.normal(keys[0], root.shape[1:], x.dtype))
    by = lambda drift, noise: moved(drift * dt, noise * jnp.sqrt(dt))
    calm = plain = x + by(*coefficients_at(model, x, t, z))
    if is_hidden(model):
        law = normal_step(model, structure._replace(by_euler=True), by_coordinate(model, "_coordinate", x), dt, t, z, 1)
        calm = jnp.where(law.sound, shift(model, x, moved(law.mean, square_root(law.covariance))), jnp.nan)
    elif structure.jumps:
        calm = shift(model, x, by(*dynamics_at(model, x, t, z)))
    if not structure.jumps:
        return calm
    jumps = jumps_at(model, x, t, z)
    count = jax.random.poisson(keys[1], jumps.rate * dt).astype(x.dtype)
    size = (count - jnp.sqrt(count)) * jumps._outline().mean + jnp.sqrt(count) * jumps.sample(keys[2])
    return jnp.where(count > 0, (calm if is_vector(model) else plain) + size, calm)
