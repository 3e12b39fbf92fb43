"""A fit's hidden states, as a labelled table."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, ModelError
from .._filters.beliefs import Beliefs
from .._filters.methods import GridFilter, ParticleFilter
from .._io.between import with_rows_at
from .._models.coordinates import by_coordinate, shift
from .._models.observation import Readings
from .._models.signatures import coordinate_names, has_effects, is_hidden, is_vector, name_of
from .._numerics.arrays import on_host
from .._progress import tracked
from .intervals import critical_value
from .units import has_own_units, marginals_of, number_of, panel_data, require_code, unit_fits


def beliefs_of(result: Any, rows: Readings | None = None, method: Any = None) -> Beliefs:
    require_hidden(result)
    return Beliefs(result.model, rows or result._data.readings, method or result.method, result._family)


def require_hidden(result: Any) -> None:
    require_code(result)
    if not is_hidden(result.model):
        raise ModelError(
            f"{name_of(result.model)} has no hidden state, so the data are its states. Fit jd.with_noise(model), or "
            "give the model a method observe(self, x)."
        )


def state_names(result: Any) -> tuple[str, ...]:
    """Those of a vector's coordinates. Under `with_noise` they are the data's own."""
    if not is_vector(model := result.model):
        return ()
    return hasattr(model, "_noisy") and result._data.columns or coordinate_names(model)


@on_host
def states(result: Any, level: float, times: Any = None, unit: Any = None) -> pd.DataFrame:
    require_hidden(result)
    if unit is not None or has_own_units(result):
        return _by_unit(result, level, times, unit)
    scores, beliefs, data = critical_value(level) * np.array([-1, 1]), beliefs_of(result), result._data
    rows, wanted = data.readings, np.flatnonzero(data.given_rows)
    index = data.row_labels[wanted]
    if times is not None:
        rows, wanted, index = with_rows_at(data, times)
        # Between rows the coordinates that are seen are hidden too, which is more than a grid holds.
        several = isinstance(beliefs.method, GridFilter) and is_vector(result.model) and len(rows.y) > len(data.index)
        beliefs = beliefs_of(result, rows, ParticleFilter() if several else None)
    smoothed = beliefs.smoothed  # first, since on a grid it filters too
    parts = [part for laws in (beliefs.filtered, smoothed) for part in laws.describe(result.model, scores)]
    values = np.full((len(rows.y), len(parts) * parts[0].shape[1]), np.nan)
    values[beliefs.kept] = np.hstack(parts)
    levels = [("filtered", "smoothed"), ("mean", "std", "lower", "upper"), *filter(None, [state_names(result)])]
    codes = np.indices(list(map(len, levels))).reshape(len(levels), -1)  # in order, so that lookups do not warn
    return pd.DataFrame(values[wanted], index, pd.MultiIndex(levels, codes))


def _by_unit(result: Any, level: float, times: Any, unit: Any) -> pd.DataFrame:
    """At the likeliest effects, widened by how far the means move when those do by a standard deviation."""
    data = panel_data(result)
    if unit is None and times is not None:
        raise InputError("In a panel each unit has its own times. Name one with unit=.")
    numbers, draws = np.arange(len(data.starts)) if unit is None else [number_of(result, unit)], np.zeros((1, 1, 0))
    if has_effects(result.model):
        found = marginals_of(result)[1]
        arms = np.linalg.cholesky(found.covariance[numbers]).swapaxes(1, 2)
        draws = found.mode[numbers, None] + np.concatenate([0 * arms[:, :1], arms, -arms], axis=1)
    draws, tables = np.broadcast_to(draws, (len(numbers), *draws.shape[1:])), []
    fits = unit_fits(result, np.concatenate(draws), np.repeat(numbers, draws.shape[1]))
    for _ in tracked(list(numbers), "States"):
        each = [states(fit, level, times) for fit in itertools.islice(fits, draws.shape[1])]
        values = np.reshape([table.to_numpy() for table in each], (len(each), len(each[0]), 2, 4, -1))
        widened = _widened(result.model, values, critical_value(level)).reshape(each[0].shape)
        tables.append(pd.DataFrame(widened, each[0].index, each[0].columns))
    return pd.concat(tables).set_axis(data.row_labels[data.given_rows]) if unit is None else tables[0]


def _widened(model: Any, values: np.ndarray, score: float) -> np.ndarray:
    """The band grows in u, and so stays inside the domain."""
    mean, std, *band = np.moveaxis(values[0], 2, 0)
    means, u = values[1:, :, :, 0], lambda x: by_coordinate(model, "_coordinate", x)
    variance = lambda a: np.nansum(np.subtract(*np.split(a, 2)) ** 2, axis=0) / 4
    reach = [
        side * np.sqrt(np.nan_to_num(u(end) - u(mean)) ** 2 + score**2 * variance(u(means)))
        for side, end in zip((-1, 1), band)
    ]
    band = [shift(model, mean, du) for du in reach] if len(means) else band
    return np.stack([mean, np.sqrt(std**2 + variance(means)), *band], axis=2)


def jump_chances(result: Any) -> tuple[pd.Series, np.ndarray]:
    """For each step, with their errors. It is NaN in a row that the filter leaves out, whose step a later one spans."""
    beliefs, data = beliefs_of(result), result._data
    found, later = np.full((2, len(data.index)), np.nan), ~data.readings.first & data.given_rows
    found[:, beliefs.kept] = np.where(beliefs.rows.first, np.nan, beliefs.jumps())
    index = data.row_labels[later]
    return pd.Series(found[0, later], index, name="probability"), np.nan_to_num(found[1, later])
