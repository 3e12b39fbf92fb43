"""Panels like that of a fit: the same units, times, covariates and gaps, with new effects and new values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from .._dynamics.simulation import as_key
from .._dynamics.unit_paths import Design, unit_paths
from .._dynamics.visibility import Visibility
from .._errors import ModelError, require_count
from .._io.arguments import without_ties
from .._likelihood.units import UnitBlock
from .._models.effects import count_effects, effects_from, unit_with
from .._models.freshness import compiled
from .._models.observation import Readings
from .._models.signatures import domains, name_of
from .._numerics.arrays import Array, Matrix, Vector, cast, on_host
from .._numerics.memory import require_room
from .._predictive.units import first_state
from .units import on_rows, panel_data, unit_rows


@on_host
def simulated_rows(result: Any, key: Any, count: int) -> Float[np.ndarray, "count rows column"]:
    """A value is infinite where its path exploded. Those on which the likelihood is conditioned stay as they were."""
    data, (blocks, kept, visibility) = panel_data(result), unit_rows(result)
    require_room(4 * count * len(data.index) * len(domains(result.model)), "Take fewer replications at a time.")
    keys = jax.random.split(as_key(key), len(blocks))
    parts = [_of_block(result.model, visibility, block, key, count) for block, key in zip(blocks, keys)]
    return np.moveaxis(on_rows(blocks, kept, len(data.index), parts), 1, 0)


def _of_block(model: Any, visibility: Visibility | None, block: UnitBlock, key: Array, count: int) -> np.ndarray:
    """By unit, row, replication and column."""
    rows: Any = block.take(np.tile(np.arange(len(block.real)), count)).rows
    keys, (units, length, _), d = jax.random.split(key, 3), rows.y.shape, len(domains(model))
    draws, x0 = jax.random.normal(keys[0], (units, count_effects(model))), rows.y[:, 0]
    held, columns = np.array(visibility.conditioned if visibility else (), int).reshape(-1, 2).T
    if visibility:
        x0 = np.full((units, d), np.nan)
        if len(held):
            x0[:, held] = _first_states(model, visibility, rows, draws, jax.random.normal(keys[1], x0.shape))[:, held]
    dt = without_ties(np.where(np.tile(block.real, (count, 1)), rows.dt, 0))[:, 1:]
    seen = np.array(
        unit_paths(model, Design(draws, x0[:, None], dt, rows.t, rows.z), keys[2], bool(visibility))[1][:, 0]
    )
    seen[:, 0, columns] = rows.y[:, 0, columns]
    seen = np.where(np.isnan(rows.y), np.nan, np.where(np.isnan(seen), np.inf, seen))
    return np.moveaxis(seen.reshape(count, -1, length, seen.shape[2]), 0, 2)


@compiled
def _first_states(model: Any, visibility: Visibility, rows: Readings, draws: Matrix, noise: Matrix) -> Matrix:
    def one(rows: Readings, draws: Vector, noise: Vector) -> Vector:
        own = cast(model, noise.dtype)
        return first_state(unit_with(own, effects_from(own, draws)), visibility, rows, noise)

    return jax.vmap(one)(jax.tree.map(jnp.asarray, rows), draws, noise)


def finite_rows(result: Any, key: Any, count: int) -> np.ndarray:
    if getattr(result, "within", None):
        raise ModelError("This fit is conditioned on barriers. Use jd.conditional.simulate.")
    if np.isinf(values := simulated_rows(result, key, count)).any():
        raise ModelError(
            f"Simulated paths of {name_of(result.model)} explode, or come to states at which the law of a reading is "
            "not valid. Check the estimates, and the spread of any effects."
        )
    return values


def simulated_table(result: Any, key: Any, replications: int | None) -> pd.Series | pd.DataFrame:
    require_count("replications", 1 if replications is None else replications, 1)
    data, values = result._data, finite_rows(result, key, replications or 1)
    index = (data.with_units() if len(data.starts) > 1 else data).row_labels[data.given_rows]
    tables = [pd.DataFrame(each[data.given_rows], index, list(data.columns) or ["value"]) for each in values]
    table = tables[0] if replications is None else pd.concat(tables, keys=range(replications), names=["replication"])
    return table if data.columns else table["value"]
