"""The readings of a state that has no noise and a known start, which leave nothing to filter."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._dynamics.ode import trajectory
from .._dynamics.visibility import Visibility
from .._models.coordinates import by_coordinate
from .._models.observation import Readings, initial_of, observation_at, of_law
from .._models.row_law import RowLaw
from .._numerics.arrays import Array, Real, Vector
from .kalman import Pass, log_of_innovations


class Known(NamedTuple):
    """For each row, where some readings are not normal."""

    log: Float[Array, "*rows"]
    mean: Float[Array, "*rows d"]
    covariance: Float[Array, "*rows d d"]


def along_trajectory(model: Any, visibility: Visibility, rows: Readings, steps: int) -> Pass | Known:
    given = jnp.broadcast_to(rows.dt, len(rows.y)), rows.t0, rows.z0
    x0 = initial_of(model, rows.t[0], rows.z[0])[0]
    x, seen = trajectory(model, visibility.structure, x0, given, rows.dosed, rows.first, steps), ~jnp.isnan(rows.y)
    y, normal = jnp.where(seen, rows.y, 0), seen & ~np.isin(np.arange(seen.shape[1]), visibility.laws)
    mean, std = jax.vmap(lambda *point: observation_at(model, *point))(x, rows.t, rows.z)
    innovations, variances = jnp.where(normal, y - mean, 0), jnp.where(normal, std, 1) ** 2
    log, u = log_of_innovations(innovations, variances, y, normal), by_coordinate(model, "_coordinate", x)
    nothing = jnp.zeros((*u.shape, u.shape[1]), u.dtype)
    if not visibility.laws:
        return Pass(log, innovations, variances, u, nothing, u, nothing, nothing)

    def of_laws(*point: Vector) -> Real:
        return of_law(RowLaw.log_probs, model, *point).sum()

    return Known(log + jax.vmap(of_laws)(x, rows.t, rows.z, y, seen), u, nothing)
