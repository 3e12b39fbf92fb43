"""Forecasts: quantiles and means of the predictive law."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._dynamics.simulation import require_inside
from .._errors import DataError, InputError, require_count
from .._filters.methods import GridFilter
from .._io.arguments import checked_covariates, checked_steps, first_time
from .._io.dates_ahead import dates_ahead
from .._io.steps import in_unit
from .._models.domains import REAL, Interval
from .._models.signatures import domains, has_effects, is_hidden, is_vector, name_of, uses
from .._numerics.arrays import on_host
from .._predictive.base import Ahead
from .._predictive.draws import has_atoms
from .._predictive.laws import Answers, Asked
from .._predictive.units import OfUnit
from .intervals import critical_value
from .series import checked_probabilities, labelled, predictive_of, single_series, trusted_values
from .states import state_names
from .uncertainty import require_errors, widened
from .units import marginals_of, number_of, observed, unit_fits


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
    mean: bool = False,
    quantiles: Sequence[float] = (),
    shortfall: float | None = None,
    uncertainty: bool = False,
    dates: bool | None = False,
) -> pd.DataFrame:
    """The `median`, `lower` and `upper` of the process at each of the next steps, indexed by time ahead.

    `mean` adds that. Each of `quantiles` adds a column named like "5%", and `shortfall`, a probability, adds the mean
    below its quantile. `uncertainty` widens all but the mean and median for that of the estimates, by the delta method.
    `dates` indexes the rows by date, and None does so where it can. `attrs["error"]` is the largest estimated error, as
    a share of its interval.

    It starts from the last observation, at the data's usual spacing, unless `x0` and `dt` are given. For a fit with
    barriers, each row is conditioned on staying between them until then, unless `conditioned=False`.

    For a vector state each has a column for each coordinate. `t0` is the time of x0, by default that of the last
    observation. `covariates` has a row for the start of each step, and so begins with the one at x0.

    With a hidden state it forecasts the observations, or else the `states`, from the state's filtered law or from a
    state `x0`. If `observe` takes covariates they need one more row, for the end of the last step.

    For a panel, `unit` names the one to carry on, and the interval allows for what is not known of its effects. With
    `new_unit`, or with `x0` alone, the effects are drawn afresh, and a hidden state may start from its first law.
    """
    require_count("steps", steps, 1, 10**6)
    critical_value(level)
    chosen = {f"{100 * p:.10g}%": p for p in checked_probabilities("quantiles", quantiles)}
    chosen = {"median": 0.5, "lower": (1 - level) / 2, "upper": (1 + level) / 2} | chosen
    tail = checked_probabilities("shortfall", [] if shortfall is None else [shortfall])
    asked, names = Asked(np.array([*chosen.values()]), tail, bool(mean)), [*chosen, *["shortfall"] * len(tail)]
    if uncertainty:
        require_errors(result)
    whole, hidden = result, is_hidden(getattr(result, "model", None))
    of_unit = functools.partial(_of_one_unit, unit=unit, new=new_unit, started=x0 is not None, states=states)
    result = of_unit(whole)[0]
    dated = x0 is None and t0 is None and not new_unit and isinstance(single_series(result).index, pd.DatetimeIndex)
    if dates and not dated:
        raise InputError("dates needs a forecast that goes on from the last of dated data, with no x0 or t0.")
    if x0 is None and not new_unit:
        last = single_series(result).x[-1]
        x0 = None if hidden else last
    dt = observed(result).period if dt is None else in_unit(dt, getattr(getattr(result, "_data", None), "unit", ""))
    if x0 is not None:
        require_inside(result.model, x0, "x0")
    dt = checked_steps(dt)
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

    def answers(whole: Any, asked: Asked) -> Answers:
        result, law = of_unit(whole)
        return (law or predictive_of(result, conditioned, states)).forecast(asked, ahead)

    found = answers(whole, asked)
    if uncertainty:
        found = _with_uncertainty(whole, asked, found, answers, z[0] if hidden and not states else None, conditioned)
    values, index = trusted_values(found), pd.Index(dt * np.arange(1.0, steps + 1), name="horizon")
    parts = ({"mean": values[:, -1]} if mean else {}) | dict(zip(names, values.swapaxes(0, 1)))
    columns = state_names(result) if hidden and states else getattr(getattr(result, "_data", None), "columns", ())
    by_date = dated if dates is None else dates
    table = labelled(parts, columns, dates_ahead(result._data, float(dt), steps) if by_date else index)
    widths: np.ndarray = np.ptp(values[:, :3], axis=1, keepdims=True)
    shares: np.ndarray = found.errors / np.maximum(widths, 1e-300) + 0 * values
    table.attrs["error"] = float(np.nan_to_num(shares).max())
    return table


def _with_uncertainty(result: Any, asked: Asked, found: Answers, answers: Any, z: Any, conditioned: bool) -> Answers:
    """With `z` they are readings. Those of other laws than the normal stay among the values that were drawn."""
    within = conditioned and getattr(result, "within", None)
    if z is None:
        spaces = [
            Interval(max(d.lower, within[0]), min(d.upper, within[1])) if within else d for d in domains(result.model)
        ]
    else:
        spaces = [REAL] * found.values.shape[2]
    wider = widened(result, asked, found, lambda other: answers(other, asked), spaces)
    if z is None or not has_atoms(result.model, z):
        return wider
    ends, count = answers(result, Asked(np.array([0.0, 1.0]))).values, len(asked.quantiles)
    whole = (found.values[:, :count] % 1 == 0).all(axis=(0, 1)) & (ends % 1 == 0).all(axis=(0, 1))
    values = np.clip(wider.values, ends[:, :1], ends[:, 1:])
    values[:, :count] = np.where(whole, np.rint(values[:, :count]), values[:, :count])
    return wider._replace(values=values)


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
