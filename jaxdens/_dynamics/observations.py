"""Draws of a hidden state's first value, and of the data that it gives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._models.coordinates import state_at
from .._models.freshness import compiled
from .._models.observation import law_at, observation_at, of_law
from .._models.row_law import RowLaw
from .._numerics.arrays import Array, Matrix, Real, Vector, cast
from .visibility import Visibility, first_law


class Simulation(NamedTuple):
    """What `simulate` returns for a model with a hidden state. Each has a last axis if it is a vector."""

    states: jax.Array
    observations: jax.Array


@compiled
def first_states(model: Any, visibility: Visibility, t: Real, z: Array, key: Array, count: int) -> Matrix:
    """Path × coordinate. One that the likelihood conditions on starts where u is 0."""
    model = cast(model, z.dtype)
    return state_at(model, jax.vmap(first_law(model, visibility, t, z).draw)(jax.random.split(key, count)))


@compiled
def observed_from(model: Any, x: Array, t: Vector, z: Array, key: Array) -> Array:
    """From path × row × coordinate to path × row × column."""
    model, t = cast(model, x.dtype), jnp.asarray(t, x.dtype)
    if all(law_at(model, x[0, 0], t[0], z[0]).normal):
        mean, std = jax.vmap(jax.vmap(lambda *point: observation_at(model, *point)), (0, None, None))(x, t, z)
        return mean + std * jax.random.normal(key, mean.shape, mean.dtype)
    row = jax.vmap(lambda *point: of_law(RowLaw.sample, model, *point))
    return jax.vmap(row, (0, None, None, 0))(x, t, z, jax.random.split(key, x.shape[:2]))
