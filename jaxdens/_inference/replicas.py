"""Data like those of a fit, simulated from it."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

from .._dynamics.observations import first_states, observed_from
from .._dynamics.paths import general_paths
from .._dynamics.simulation import as_key, simulate
from .._dynamics.systems import system_paths
from .._fit.result import FitResult
from .._fit.simulated import simulated_rows
from .._fit.states import beliefs_of
from .._io.batches import Batch, labelled_series
from .._io.observations import Transitions
from .._models.coordinates import state_at
from .._models.signatures import is_general, is_hidden
from ..conditional import simulate as simulate_within

_EXPLODED = "The simulated path exploded."


def replicated(result: FitResult, data: Transitions, key: Any, count: int) -> Batch:
    if len(data.starts) > 1:
        rows = simulated_rows(result, key, count).reshape(count, *data.values.shape)
        last = np.roll(data.first_rows, -1) - 1
        with_values = lambda y: dataclasses.replace(data, x=np.delete(y, data.first_rows, 0), x0=np.delete(y, last, 0))
        return pd.RangeIndex(count), [_EXPLODED if np.isinf(y).any() else with_values(y) for y in rows]
    if not is_general(result.model):
        arguments = result.model, data.x0[0], data.dt, len(data), key
        return labelled_series(
            simulate_within(*arguments, *result.within, count) if result.within else simulate(*arguments, count)
        )
    return pd.RangeIndex(count), (_hidden_replicas if is_hidden(result.model) else replicas)(result, data, key, count)


def replicas(result: FitResult, data: Transitions, key: Any, count: int) -> list[Any]:
    """The data with simulated values, or a reason. Each of several series starts from its own first value."""
    moves, parts, ends = data.moves, [], (*data.starts[1:], len(data))
    for k, rows in enumerate(map(slice, data.starts, ends)):
        own = jax.random.fold_in(as_key(key), k) if k else as_key(key)
        given = np.tile(moves.x0[rows.start], (count, 1)), np.array(data.dt[rows]), moves.t0[rows], moves.z[rows]
        parts.append(np.reshape(system_paths(result.model, *given, own), (count, -1, *data.x.shape[1:])))
    later, earlier = (np.hstack([part[:, side] for part in parts]) for side in (slice(1, None), slice(-1)))
    return [
        dataclasses.replace(data, x=x, x0=x0) if np.isfinite(x).all() else _EXPLODED for x, x0 in zip(later, earlier)
    ]


def _hidden_replicas(result: Any, data: Transitions, key: Any, count: int) -> list[Any]:
    """One series with simulated values, and with its own gaps. A first reading that was conditioned on stays."""
    beliefs, model, keys = beliefs_of(result), result.model, jax.random.split(as_key(key), 3)
    rows, visibility = beliefs.rows, beliefs.visibility
    x0 = np.array(first_states(model, visibility, rows.t[0], rows.z[0], keys[0], count))
    held, columns = np.array(visibility.conditioned, int).reshape(-1, 2).T
    if len(held):
        draws = beliefs.filtered.draw(0, count, np.random.default_rng(np.asarray(jax.random.key_data(keys[0]))))
        x0[:, held] = np.asarray(state_at(model, draws))[:, held]
    paths = general_paths(model, x0, np.broadcast_to(rows.dt, len(rows.y))[1:], rows.t0[1:], rows.z0[1:], keys[1])
    seen = np.array(observed_from(model, paths, rows.t, rows.z, keys[2]))
    seen[:, 0, columns] = rows.y[0, columns]
    values = np.full((count, *data.readings.y.shape), np.nan)
    values[:, beliefs.kept] = np.where(np.isnan(rows.y), np.nan, seen)
    return [
        dataclasses.replace(data, x=y[1:], x0=y[:-1]) if sound else _EXPLODED
        for y, sound in zip(values.reshape(count, *data.values.shape), np.isfinite(seen).all(axis=(1, 2)))
    ]
