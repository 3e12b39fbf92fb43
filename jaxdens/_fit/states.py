"""A fit's hidden states, as a labelled table."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import ModelError
from .._filters.beliefs import Beliefs
from .._filters.methods import GridFilter, ParticleFilter
from .._io.between import with_rows_at
from .._models.observation import Readings
from .._models.signatures import coordinate_names, is_hidden, is_vector, name_of
from .._numerics.arrays import on_host
from .intervals import critical_value


def beliefs_of(result: Any, rows: Readings | None = None, method: Any = None) -> Beliefs:
    if "_record" in vars(type(result.model)):  # loaded without its code, and says so
        result.model.drift(0.0)
    if not is_hidden(result.model):
        raise ModelError(
            f"{name_of(result.model)} has no hidden state, so the data are its states. Fit jd.with_noise(model), or "
            "give the model a method observe(self, x)."
        )
    result._parameters.layout.require_current()
    return Beliefs(result.model, rows or result._data.readings, method or result.method)


def state_names(result: Any) -> tuple[str, ...]:
    """Those of a vector's coordinates. Under `with_noise` they are the data's own."""
    if not is_vector(model := result.model):
        return ()
    return hasattr(model, "_noisy") and result._data.columns or coordinate_names(model)


@on_host
def states(result: Any, level: float, times: Any = None) -> pd.DataFrame:
    scores, beliefs, data = critical_value(level) * np.array([-1, 1]), beliefs_of(result), result._data
    rows, wanted = data.readings, np.flatnonzero(data.given_rows)
    index = (data.index if data.labels is None else data.labels)[wanted]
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


def jump_chances(result: Any) -> tuple[pd.Series, np.ndarray]:
    """For each step, with their errors. It is NaN in a row that the filter leaves out, whose step a later one spans."""
    beliefs, data = beliefs_of(result), result._data
    found, later = np.full((2, len(data.index)), np.nan), ~data.readings.first & data.given_rows
    found[:, beliefs.kept] = np.where(beliefs.rows.first, np.nan, beliefs.jumps())
    index = (data.index if data.labels is None else data.labels)[later]
    return pd.Series(found[0, later], index, name="probability"), np.nan_to_num(found[1, later])
