"""Quantiles of each coordinate ahead, for a model with a vector state, time, covariates or jumps."""

from typing import Any

import jax
import numpy as np
from scipy.special import ndtri

from .._dynamics.linear import normal_laws
from .._dynamics.systems import system_paths
from .._errors import ModelError
from .._io.arguments import start_times
from .._models.coordinates import Moves, shift
from .._models.freshness import compiled
from .._models.signatures import has_jumps, is_vector, name_of, uses
from .._models.structure import structure_of
from .._numerics.arrays import Array, floats, on_host
from .._numerics.memory import require_room
from .._transitions.jumps.distribution import jump_quantiles

PATHS, _BATCHES = 32_768, 16
TOO_FAR = "This forecast comes from simulated paths: take fewer steps, with a longer dt."


@on_host
def general_quantiles(
    model: Any, probabilities: np.ndarray, x0: np.ndarray, dt: float, t0: float, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Step × probability × coordinate, and their errors. `z` has a row for the start of each step."""
    steps = len(z)
    if has_jumps(model) and not (is_vector(model) or uses(model, "z")):
        horizons = dt * np.arange(1.0, steps + 1)[:, None]
        values, errors = jax.device_get(jump_quantiles(model, *floats(probabilities, x0[0], horizons, t0)))
        if (errors < 1e-3).all():
            return values[..., None], (errors * np.ptp(values, axis=1, keepdims=True))[..., None]
    elif structure_of(model, z[0]).linear and not (uses(model, "z") or has_jumps(model)):
        laws = jax.device_get(_laws(model, Moves(x0, x0, dt * np.arange(1.0, steps + 1), np.float64(t0), z[0])))
        spreads = [np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)) for _, covariance in laws]
        moves = [
            law[0][:, None] + ndtri(probabilities)[:, None] * spread[:, None] for law, spread in zip(laws, spreads)
        ]
        if (abs(moves[-1] - moves[0]) <= 1e-4 * spreads[0][:, None]).all():
            first, last = (shift(model, np.broadcast_to(x0, du.shape), du) for du in (moves[0], moves[-1]))
            return first, abs(last - first)
    require_room(PATHS * steps * len(x0), TOO_FAR)
    starts, t = np.tile(x0, (PATHS, 1)), start_times(t0, dt, steps)
    paths = system_paths(model, starts, np.full(steps, dt), t, z, jax.random.key(0))
    return path_quantiles(model, paths[:, 1:], probabilities)


def path_quantiles(model: Any, paths: Array, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not np.isfinite(paths := np.asarray(paths)).all():
        raise ModelError(f"Simulated paths of {name_of(model)} explode within the horizon. Forecast fewer steps.")
    quantiles = lambda paths: np.quantile(paths, probabilities, axis=0).swapaxes(0, 1)
    return quantiles(paths), np.std([quantiles(batch) for batch in np.split(paths, _BATCHES)], axis=0) / _BATCHES**0.5


@compiled
def _laws(model: Any, moves: Moves) -> list[tuple[Array, Array]]:
    return jax.vmap(lambda dt: normal_laws(model, moves._replace(dt=dt), 1024))(moves.dt)
