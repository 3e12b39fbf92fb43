"""Jumps on a simulated path, by thinning (Lewis and Shedler, 1979).

Candidates come at a rate that bounds the true one over a sub-step. The sub-step ends at the first, which is taken
with the ratio of the true rate there to the bound.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._models.coordinates import dynamics_at, shift
from .._models.jumps import is_sound, jumps_at
from .._numerics.arrays import Array, Flag, Real, Vector, frozen

_REACH, _SLACK = 4.5, 1.25  # the bound is that much above the rate at so many standard deviations


def next_candidate(model: Any, x: Vector, t: Vector, z: Array, h: Real, key: Array) -> tuple[Real, Real]:
    """The time until it comes, and the bound that holds for the next h. `t` holds times from across that sub-step."""
    model, x, t, z, h = frozen((model, x, t, z, h))
    drift, noise = dynamics_at(model, x, t[0], z)
    spread = _REACH * jnp.sqrt(jnp.sum(noise**2, axis=1) * h)
    ends = jnp.vstack([0 * x, drift * h + jnp.vstack([jnp.diag(spread), -jnp.diag(spread), spread, -spread])])
    at = lambda du, t: jumps_at(model, shift(model, x, du), t, z).rate
    rates = jax.vmap(jax.vmap(at, (0, None)), (None, 0))(ends, t)
    bound = _SLACK * jnp.max(jnp.where(jnp.isfinite(rates), rates, 0), initial=0)
    return jnp.where(bound > 0, jax.random.exponential(key, (), x.dtype) / bound, np.inf), bound


def after_candidate(model: Any, x: Vector, t: Real, z: Array, bound: Real, due: Flag, key: Array) -> Vector:
    """The state, moved if a candidate is `due` and is taken. It is NaN where the law makes no sense."""
    law, (first, second) = jumps_at(model, x, t, z), jax.random.split(key)
    taken = due & (jax.random.uniform(first, (), x.dtype) * bound < law.rate)
    return jnp.where(is_sound(model, law, x), x + jnp.where(taken, law.sample(second), 0).astype(x.dtype), np.nan)
