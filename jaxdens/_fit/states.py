"""A fit's hidden states, as a labelled table."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import ModelError
from .._filters.beliefs import Beliefs
from .._models.signatures import coordinate_names, is_hidden, is_vector, name_of
from .._numerics.arrays import on_host
from .intervals import critical_value


def beliefs_of(result: Any) -> Beliefs:
    if "_record" in vars(type(result.model)):  # loaded without its code, and says so
        result.model.drift(0.0)
    if not is_hidden(result.model):
        raise ModelError(
            f"{name_of(result.model)} has no hidden state, so the data are its states. Fit jd.with_noise(model), or "
            "give the model a method observe(self, x)."
        )
    result._parameters.layout.require_current()
    return Beliefs(result.model, result._data.readings, result.method)


def state_names(result: Any) -> tuple[str, ...]:
    """Those of a vector's coordinates. Under `with_noise` they are the data's own."""
    if not is_vector(model := result.model):
        return ()
    return hasattr(model, "_noisy") and result._data.columns or coordinate_names(model)


@on_host
def states(result: Any, level: float) -> pd.DataFrame:
    scores, beliefs = critical_value(level) * np.array([-1, 1]), beliefs_of(result)
    smoothed = beliefs.smoothed  # first, since on a grid it filters too
    parts = [part for laws in (beliefs.filtered, smoothed) for part in laws.describe(result.model, scores)]
    values = np.full((len(result._data.index), len(parts) * parts[0].shape[1]), np.nan)
    values[beliefs.kept] = np.hstack(parts)
    levels = [("filtered", "smoothed"), ("mean", "std", "lower", "upper"), *filter(None, [state_names(result)])]
    codes = np.indices(list(map(len, levels))).reshape(len(levels), -1)  # in order, so that lookups do not warn
    return pd.DataFrame(values, result._data.index, pd.MultiIndex(levels, codes))[result._data.given_rows]
