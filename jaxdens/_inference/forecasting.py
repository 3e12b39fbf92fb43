"""Forecasts: quantiles of the fitted transition law."""

from typing import Any

import numpy as np
import pandas as pd

from .._dynamics.simulation import require_inside
from .._errors import DataError, require_count
from .._fit.intervals import critical_value
from .._fit.states import state_names
from .._io.arguments import checked_covariates, checked_steps, first_time
from .._io.steps import in_unit
from .._models.signatures import is_hidden, is_vector, uses
from .._numerics.arrays import on_host
from .._predictive.base import Ahead
from .series import labelled, observed, predictive_of, single_series


@on_host
def forecast(
    result: Any,
    steps: int = 12,
    level: float = 0.95,
    *,
    x0: Any = None,
    dt: float | None = None,
    conditioned: bool = True,
    t0: float | None = None,
    covariates: Any = None,
    states: bool = False,
) -> pd.DataFrame:
    """The `median`, `lower` and `upper` of the process at each of the next steps, indexed by time ahead.

    It starts from the last observation, at the data's usual spacing, unless `x0` and `dt` are given.
    The interval takes the parameters as known. For a fit with barriers, each row is conditioned on
    staying between them until then, unless `conditioned=False`.

    For a vector state each has a column for each coordinate. `t0` is the time of x0, by default that of the last
    observation. `covariates` has a row for the start of each step, and so begins with the one at x0.

    With a hidden state it forecasts the observations, or else the `states`, from the state's filtered law or from a
    state `x0`. If `observe` takes covariates they need one more row, for the end of the last step.
    """
    require_count("steps", steps, 1, 10**6)
    critical_value(level)
    hidden = is_hidden(getattr(result, "model", None))
    if x0 is None:
        last = single_series(result).x[-1]
        x0 = None if hidden else last
    dt = (
        single_series(result).period if dt is None else in_unit(dt, getattr(getattr(result, "_data", None), "unit", ""))
    )
    if x0 is not None:
        require_inside(result.model, x0, "x0")
    dt = checked_steps(dt)
    probabilities = np.array([0.5, (1 - level) / 2, (1 + level) / 2])
    horizons, names = pd.Index(dt * np.arange(1.0, steps + 1), name="horizon"), ["median", "lower", "upper"]
    if covariates is None and uses(result.model, "z") and steps == 1:
        covariates = single_series(result).covariates[-1:]  # type: ignore[index]
    covariates = checked_covariates(result.model, covariates)
    z = np.zeros(steps + 1)
    if covariates is not None:
        ends = hidden and not states and uses(result.model, "z", ("observe",))
        z = _future(covariates, observed(result).covariates, steps, ends)
    t0 = single_series(result).t[-1] if t0 is None and uses(result.model, "t") else first_time(t0)  # type: ignore[index]
    if x0 is not None and np.ndim(x0) != is_vector(result.model):
        raise DataError(f"x0 is one state, not shape {np.shape(x0)}. Forecast from each in turn.")
    ahead = Ahead(None if x0 is None else np.array(x0, float, ndmin=1), float(dt), float(t0), z)
    values, errors = predictive_of(result, conditioned, states).forecast(probabilities, ahead)
    columns = state_names(result) if hidden and states else getattr(getattr(result, "_data", None), "columns", ())
    table = labelled(dict(zip(names, values.swapaxes(0, 1))), columns, horizons)
    if errors is not None:
        table.attrs["error"] = float(np.max(errors / np.maximum(np.ptp(values, axis=1, keepdims=True), 1e-300)))
    return table


def _future(covariates: Any, fitted: Any, steps: int, ends: bool) -> np.ndarray:
    """With a row for the end of the last step. As for `simulate` it may always be given, and `ends` requires it."""
    if np.shape(covariates) not in ((wanted := (steps + ends, *fitted.shape[1:])), (steps + 1, *wanted[1:])):
        raise DataError(
            f"The covariates have shape {np.shape(covariates)}, but {steps} step(s) need {wanted}: a row for the start "
            f"of each, beginning with the one at x0{', and one for the end of the last' * ends}."
        )
    return np.asarray(covariates, float)[np.minimum(np.arange(steps + 1), len(covariates) - 1)]
