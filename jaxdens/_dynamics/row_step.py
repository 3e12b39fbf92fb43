"""The step that leads to a row of readings, with any impulse at the row before."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from .._models.coordinates import after_impulse, distance, is_bounded, state_at
from .._models.observation import Readings
from .._models.signatures import has_impulse
from .._models.structure import Structure
from .._numerics.arrays import Array, Real, Vector
from .normal_step import Step, normal_step, step_about


def kick(model: Any, u: Vector, t: Real, z: Array) -> Vector:
    """What an impulse adds to u."""
    after = after_impulse(model, x := state_at(model, u), t, z)
    return distance(model, after, x) if is_bounded(model).any() else after - x


def kick_before(model: Any, u: Vector, row: Readings) -> Vector:
    return jnp.where(row.dosed, kick(model, u, row.t0, row.z0), 0) if has_impulse(model) else jnp.zeros_like(u)


def step_to(model: Any, structure: Structure, u: Vector, row: Readings, steps: int) -> Step:
    """From u at the row before."""
    if not has_impulse(model):
        return normal_step(model, structure, u, row.dt, row.t0, row.z0, steps)
    step = normal_step(model, structure, u + (du := kick_before(model, u, row)), row.dt, row.t0, row.z0, steps)
    return step._replace(mean=step.mean + du)


def step_near(
    model: Any, structure: Structure, u: Vector, row: Readings, steps: int, degree: int
) -> Callable[[Array], Step]:
    """The step from u + δ, with so many right derivatives in δ."""
    if not has_impulse(model):
        return step_about(model, structure, u, row.dt, row.t0, row.z0, steps, degree)
    near = step_about(model, structure, u + (own := kick_before(model, u, row)), row.dt, row.t0, row.z0, steps, degree)

    def step(delta: Vector) -> Step:
        found = near(delta + (du := kick_before(model, u + delta, row)) - own)
        return found._replace(mean=found.mean + du)

    return step
