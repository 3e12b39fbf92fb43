"""Simulated data and forecasts from a fit whose state is hidden."""

import dataclasses
from typing import Any

import jax
import numpy as np
from scipy.special import ndtri

from .._dynamics.observations import first_states, observed_from
from .._dynamics.simulation import as_key, general_paths
from .._filters.beliefs import Normal
from .._filters.evidence import seen_at
from .._filters.methods import Kalman
from .._filters.resolution import evaluate
from .._fit.states import beliefs_of
from .._io.observations import Transitions
from .._models.coordinates import state_at
from .._models.observation import Readings
from .._models.signatures import domains
from .._numerics.arrays import on_host
from .._numerics.memory import require_room
from .general_forecasts import PATHS, TOO_FAR, path_quantiles


def hidden_replicas(result: Any, data: Transitions, key: Any, count: int) -> list[Any]:
    """One series with simulated values, and with its own gaps. A first reading that was conditioned on stays."""
    beliefs, model, keys = beliefs_of(result), result.model, jax.random.split(as_key(key), 3)
    rows, visibility = beliefs.rows, beliefs.resolution.visibility
    x0 = np.array(first_states(model, visibility, rows.z[0], keys[0], count))
    held, columns = np.array(visibility.conditioned, int).reshape(-1, 2).T
    draws = beliefs.filtered.draw(0, count, np.random.default_rng(np.asarray(jax.random.key_data(keys[0]))))
    x0[:, held] = np.asarray(state_at(model, draws))[:, held]
    paths = general_paths(model, x0, np.broadcast_to(rows.dt, len(rows.y))[1:], rows.t0[1:], rows.z0[1:], keys[1])
    seen = np.array(observed_from(model, paths, rows.t, rows.z, keys[2]))
    seen[:, 0, columns] = rows.y[0, columns]
    values = np.full((count, *data.readings.y.shape), np.nan)
    values[:, beliefs.kept] = np.where(np.isnan(rows.y), np.nan, seen)
    return [
        dataclasses.replace(data, x=y[1:], x0=y[:-1]) if sound else "The simulated path exploded."
        for y, sound in zip(values.reshape(count, *data.values.shape), np.isfinite(seen).all(axis=(1, 2)))
    ]


@on_host
def hidden_quantiles(
    result: Any, probabilities: np.ndarray, x0: Any, dt: float, t0: float, z: np.ndarray, states: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Step × probability × column, or coordinate, and their errors. `z` has a row for now and for each step's end.

    With no `x0` the state starts from its filtered law.
    """
    model, t, keys = result.model, t0 + dt * np.arange(len(z)), jax.random.split(jax.random.key(0), 3)
    if x0 is None:
        beliefs, data = beliefs_of(result), result._data.readings
        rows, last, gap = beliefs.rows, beliefs.kept[-1], result._data.dt[beliefs.kept[-1] :]
        if isinstance(beliefs.resolution.method, Kalman):
            return _by_kalman(beliefs, ndtri(probabilities), dt, t, z, states)
    require_room(PATHS * len(z) * len(domains(model)), TOO_FAR)
    if x0 is None:
        x0 = state_at(model, beliefs.filtered.draw(len(rows.y) - 1, PATHS, np.random.default_rng(0)))
        if len(gap):  # the last rows hold no values
            x0 = general_paths(model, x0, gap, data.t[last:-1], data.z[last:-1], keys[2])[:, -1]
    else:
        x0 = np.tile(x0, (PATHS, 1))
    paths = general_paths(model, x0, np.full(len(z) - 1, dt), t[:-1], z[:-1], keys[0])[:, 1:]
    return path_quantiles(model, paths if states else observed_from(model, paths, t[1:], z[1:], keys[1]), probabilities)


def _by_kalman(beliefs: Any, scores: np.ndarray, dt: float, t: np.ndarray, z: np.ndarray, states: bool) -> Any:
    """The filter runs on through rows with no values."""
    model, rows, steps = beliefs.model, beliefs.rows, len(z) - 1
    blank = np.full((steps, rows.y.shape[1]), np.nan)
    ahead = Readings(blank, np.full(steps, dt), t[1:], z[1:], t[:-1], z[:-1], np.zeros(steps, bool))
    whole = Readings(*map(np.concatenate, zip(rows._replace(dt=np.broadcast_to(rows.dt, len(rows.y))), ahead)))
    found = jax.device_get(evaluate(beliefs.resolution, model, whole)[0])
    laws = Normal(found.mean[-steps:], found.covariance[-steps:])
    if states:
        values = np.stack(laws.describe(model, scores)[2:], axis=1)
    else:
        at = lambda u, row: (seen_at(model, u, row), jax.jacfwd(lambda u: seen_at(model, u, row)[0])(u))
        (mean, std), slope = jax.device_get(jax.vmap(at)(laws.mean, ahead))
        spread = np.sqrt(np.einsum("nci,nij,ncj->nc", slope, laws.covariance, slope) + std**2)
        values = mean[:, None] + scores[:, None] * spread[:, None]
    return values, 0 * values
