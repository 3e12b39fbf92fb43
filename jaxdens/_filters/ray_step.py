"""A step's semiclassical density near one pair of states, for Laplace's approximation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._dynamics.curvature import heat_coefficient
from .._dynamics.rays import Course
from .._models.coordinates import Moves, dynamics_at, state_at
from .._models.observation import Readings
from .._models.structure import Structure
from .._numerics.arrays import Real, Vector, frozen
from .._numerics.differences import arm_length, arms_of, differenced
from .._transitions.semiclassical import AlongRay

_MOST_WORK = 5e5  # rays times d², at which one evaluation with its scores takes about ten seconds


def takes_ray_steps(structure: Structure, count: int) -> bool:
    """Whether the leading term may be better than the normal step, and so many rows of it are within reach."""
    d = len(structure.reads)
    if structure.linear or structure.unreached or structure.by_euler or AlongRay.cheapest(structure).order:
        return False
    return count * (4 * d**2 + 2 * d + 1) * d**2 <= _MOST_WORK


def ray_step_about(model: Any, pair: Vector, row: Readings, steps: int) -> Callable[[Vector], Real]:
    """The leading term, as a quadratic in the start and the end. It is NaN if no ray joins them."""
    u0, u = jnp.split(pair, 2)
    course, served = Course.of(model, Moves(x0 := state_at(model, u0), x0, row.dt, row.t0, row.z0), steps)
    aim = course.aim(u - u0)
    h = frozen(jnp.tile(jnp.sqrt(abs(jnp.diagonal(aim.ray.spread))), 2)) * arm_length(pair.dtype)

    def at(arm: Vector) -> Real:
        start, end = jnp.split(h * arm, 2)
        moved, target = course.starting_at(start), u - u0 + end - start
        return moved.ray(moved.polished(aim.p, target, aim.inverse)).log_density(target)

    logs = jnp.where(aim.is_near & served, jax.vmap(at)(arms_of(len(pair), 2, pair.dtype)), jnp.nan)
    logs, h = jnp.where(row.first, 0, logs), jnp.where(row.first, 1, h)
    return lambda near: differenced(logs, 2, (near - pair) / h)


def curvature_term(model: Any, pair: Vector, row: Readings) -> Real:
    """What that term lacks where the noise depends on the state. It changes too slowly to move the likeliest path."""
    noise = lambda u: dynamics_at(model, state_at(model, u), row.t0 + row.dt / 2, row.z0)[1]
    return jnp.where(row.first, 0, heat_coefficient(noise, pair.reshape(2, -1).mean(axis=0)) * row.dt)
