"""Stanton's (1997) kernel regressions for the drift and the variance."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, require_choice
from .._io.observations import transitions
from .._numerics.arrays import Array, on_host
from ._kernels import Smoother, bandwidth_for

_COMBINATIONS = {1: (1.0,), 2: (2.0, -1 / 2), 3: (3.0, -3 / 2, 1 / 3)}  # of changes over 1, 2 and 3 steps
_EMPTY = 1e-6  # values within a bandwidth, below which there is no estimate


@on_host
def stanton(
    series: Any,
    dt: Any = None,
    at: Array = None,
    bandwidth: float | str | None = None,
    *,
    order: int = 1,
    kernel: str = "gaussian",
    time: Any = None,
) -> pd.DataFrame:
    """The `drift` and `variance` at each point, with an error of order Δ^order, for order 1, 2 or 3.

    They are NaN where no data are near. Beyond order 1 the variance can come out negative.
    """
    require_choice("order", order, _COMBINATIONS)
    data = transitions(series, dt, time)
    values = data.values
    if order > 1 and (len(data.starts) > 1 or not data.evenly_spaced or len(data) <= order):
        raise DataError("Orders above 1 need one evenly spaced series. Use order=1, or time=False to ignore gaps.")
    h = bandwidth_for(values, bandwidth, kernel)
    r = np.linspace(values.min(), values.max(), 101) if at is None else np.atleast_1d(np.asarray(at, float))
    drift = variance = np.zeros(len(r))
    for lag, share in enumerate(_COMBINATIONS[order]):
        start, steps = data.x0[: len(data) - lag], data.dt[lag:]
        change = data.x[lag:] - start
        count, time, moved, square = (
            Smoother(start, w, h, kernel)(r) for w in (1 + 0 * start, steps, change, change**2 / steps)
        )
        count = np.where(count * h > _EMPTY, count, np.nan)
        drift = drift + share * moved / time + 0 * count
        variance = variance + share * (square - moved**2 / time) / count
    return pd.DataFrame({"drift": drift, "variance": variance}, pd.Index(r, name="r"))
