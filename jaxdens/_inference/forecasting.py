"""Forecasts: quantiles of the fitted transition law."""

from typing import Any

import numpy as np
import pandas as pd

from .._dynamics.simulation import require_inside
from .._errors import DataError, InputError, require_count
from .._filters.methods import GridFilter
from .._fit.intervals import critical_value
from .._fit.states import state_names
from .._fit.units import marginals_of, number_of, unit_fits
from .._io.arguments import checked_covariates, checked_steps, first_time
from .._io.steps import in_unit
from .._models.signatures import has_effects, is_hidden, is_vector, name_of, uses
from .._numerics.arrays import on_host
from .._predictive.base import Ahead
from .._predictive.units import OfUnit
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
    unit: Any = None,
    new_unit: bool = False,
) -> pd.DataFrame:
    """The `median`, `lower` and `upper` of the process at each of the next steps, indexed by time ahead.

    It starts from the last observation, at the data's usual spacing, unless `x0` and `dt` are given.
    The interval takes the parameters as known. For a fit with barriers, each row is conditioned on
    staying between them until then, unless `conditioned=False`.

    For a vector state each has a column for each coordinate. `t0` is the time of x0, by default that of the last
    observation. `covariates` has a row for the start of each step, and so begins with the one at x0.

    With a hidden state it forecasts the observations, or else the `states`, from the state's filtered law or from a
    state `x0`. If `observe` takes covariates they need one more row, for the end of the last step.

    For a panel, `unit` names the one to carry on, and the interval allows for what is not known of its effects. With
    `new_unit`, or with `x0` alone, the effects are drawn afresh, and a hidden state may start from its first law.
    """
    require_count("steps", steps, 1, 10**6)
    critical_value(level)
    hidden = is_hidden(getattr(result, "model", None))
    result, law = _of_one_unit(result, unit, new_unit, x0 is not None, states)
    if x0 is None and not new_unit:
        last = single_series(result).x[-1]
        x0 = None if hidden else last
    dt = observed(result).period if dt is None else in_unit(dt, getattr(getattr(result, "_data", None), "unit", ""))
    if x0 is not None:
        require_inside(result.model, x0, "x0")
    dt = checked_steps(dt)
    probabilities = np.array([0.5, (1 - level) / 2, (1 + level) / 2])
    horizons, names = pd.Index(dt * np.arange(1.0, steps + 1), name="horizon"), ["median", "lower", "upper"]
    fresh = new_unit or len(getattr(getattr(result, "_data", None), "starts", ())) > 1
    if covariates is None and uses(result.model, "z") and steps == 1 and not fresh:
        covariates = single_series(result).covariates[-1:]  # type: ignore[index]
    covariates = checked_covariates(result.model, covariates)
    z = np.zeros(steps + 1)
    if covariates is not None:
        ends = hidden and not states and uses(result.model, "z", ("observe",))
        z = _future(covariates, observed(result).covariates, steps, ends)
    if t0 is None and uses(result.model, "t"):
        if fresh:
            raise InputError(
                f"{name_of(result.model)} depends on time. Give t0, the time at which the new unit starts."
            )
        t0 = single_series(result).t[-1]  # type: ignore[index]
    t0 = first_time(t0)
    if x0 is not None and np.ndim(x0) != is_vector(result.model):
        raise DataError(f"x0 is one state, not shape {np.shape(x0)}. Forecast from each in turn.")
    ahead = Ahead(None if x0 is None else np.array(x0, float, ndmin=1), float(dt), float(t0), z)
    values, errors = (law or predictive_of(result, conditioned, states)).forecast(probabilities, ahead)
    columns = state_names(result) if hidden and states else getattr(getattr(result, "_data", None), "columns", ())
    table = labelled(dict(zip(names, values.swapaxes(0, 1))), columns, horizons)
    if errors is not None:
        table.attrs["error"] = float(np.max(errors / np.maximum(np.ptp(values, axis=1, keepdims=True), 1e-300)))
    return table


def _of_one_unit(result: Any, unit: Any, new: bool, started: bool, states: bool) -> tuple[Any, OfUnit | None]:
    """The result for a unit that is known, and the law to forecast by if that is not the usual one."""
    model: Any = getattr(result, "model", None)
    several = len(getattr(getattr(result, "_data", None), "starts", ())) > 1
    if unit is not None:
        if new:
            raise InputError("unit names one that was fitted, and new_unit asks for another. Leave one of them out.")
        number, known = number_of(result, unit), marginals_of(result) if has_effects(model) else None
        own = next(unit_fits(result, known[1].mode[[number]] if known else np.zeros((1, 0)), [number]))
        if known and isinstance(result.method, GridFilter) and is_vector(model) and np.isnan(own._data.x[-1]).all():
            raise InputError(f"The last row of unit {unit} has no value, so this filter ends before it. Drop that row.")
        return own, known and OfUnit(model, states, (known[0], result._parameters, known[1], number))
    if several and not (new or started):
        raise InputError("This is a fit to a panel. Name the unit to forecast with unit=, or pass new_unit=True.")
    if new and not (started or is_hidden(model)):
        raise InputError(f"The state of {name_of(model)} is seen, so a new unit needs its first value. Give x0.")
    return result, OfUnit(model, states) if has_effects(model) or new and not started else None


def _future(covariates: Any, fitted: Any, steps: int, ends: bool) -> np.ndarray:
    """With a row for the end of the last step. As for `simulate` it may always be given, and `ends` requires it."""
    if np.shape(covariates) not in ((wanted := (steps + ends, *fitted.shape[1:])), (steps + 1, *wanted[1:])):
        raise DataError(
            f"The covariates have shape {np.shape(covariates)}, but {steps} step(s) need {wanted}: a row for the start "
            f"of each, beginning with the one at x0{', and one for the end of the last' * ends}."
        )
    return np.asarray(covariates, float)[np.minimum(np.arange(steps + 1), len(covariates) - 1)]
