"""Paths of a model with one set of parameters, from arguments that have been checked."""

import jax
import jax.numpy as jnp
import numpy as np

from .._models.base import Diffusion
from .._models.freshness import compiled
from .._models.laws import exact_law
from .._models.signatures import (
    has_impulse,
    has_jumps,
    is_driven,
    is_vector,
)
from .._models.structure import Structure, structure_of
from .._numerics.arrays import Array, Matrix, Real, Vector, cast
from .._numerics.flow import scan
from .noise import state_model
from .substeps import adaptive, advance, local_terms, substep
from .systems import system_paths


def general_paths(
    model: Diffusion,
    x0: Matrix,
    dt: Vector,
    t: Vector,
    z: Array,
    key: Array,
    substeps: int | None = None,
    structure: Structure | None = None,
) -> Array:
    """As `system_paths`. A scalar state that is otherwise plain has the scalar draws, which may be exact."""
    structure = structure or structure_of(model, z[0] if len(z) else np.zeros(z.shape[1:]))
    plain = not (is_vector(model) or is_driven(model) or has_jumps(model) or has_impulse(model))
    if not plain or structure.is_deterministic:
        return system_paths(model, x0, dt, t, z, key, substeps, structure)
    return scalar_paths(state_model(model), x0[:, 0], dt, key, substeps)[..., None]


@compiled
def scalar_paths(model: Diffusion, x0: Vector, dt: Vector, key: Array, substeps: int | None) -> Matrix:
    model = cast(model, x0.dtype)

    def step(x: Vector, inputs: tuple[Real, Array]) -> tuple[Vector, Vector]:
        x = draw(model, x, *inputs, substeps)
        return x, x

    later = scan(step, x0, (dt, jax.random.split(key, len(dt))))[1]
    return jnp.concatenate([x0[None], later]).T


def draw(model: Diffusion, x0: Vector, dt: Real, key: Array, substeps: int | None = None) -> Vector:
    """One transition from each element of x0."""
    law = exact_law(model)
    if substeps is None and law is not None and law.draw is not None:
        return law.draw(model, x0, dt, key)
    if substeps is None:
        return adaptive(((model, dt), x0), key, advance, jnp.ones_like(x0))

    def step(x: Vector, key: Array) -> tuple[Array, None]:
        noise = jax.random.normal(key, x.shape, x.dtype)
        return substep(model.domain, x, local_terms(model, x), dt / substeps, noise), None

    return scan(step, x0, jax.random.split(key, substeps))[0]
