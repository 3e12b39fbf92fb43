"""Checks of time steps, times, states, covariates and probabilities, for those that are not traced."""

import datetime
from typing import Any

import jax
import numpy as np

from .._errors import DataError, InputError
from .._models.observation import Readings
from .._models.signatures import is_vector, name_of, uses
from .._numerics.arrays import Array, Matrix, Real, Vector, concrete, frozen, is_traced, namespace

DAYS_IN_YEAR = 365.25  # the Julian year


def is_duration(value: Any) -> bool:
    """Whether this is a timedelta, or an array or list of them."""
    if isinstance(value, int | float | jax.Array) or is_traced(value):
        return False
    try:
        array = np.asarray(value)
    except ValueError:  # a ragged list
        return False
    spans = (isinstance(item, datetime.timedelta | np.timedelta64) for item in array.flat)
    return array.dtype.kind == "m" or (array.dtype == object and all(spans))


def in_years(value: Any) -> Array:
    """Timedeltas as years of 365.25 days, and anything else as it is."""
    if not is_duration(value):
        return value
    spans = np.asarray(value)
    if spans.dtype == object:  # NumPy would drop the nanoseconds of pandas' own kind
        spans = np.reshape([np.timedelta64(getattr(item, "asm8", item)) for item in spans.flat], spans.shape)
    if np.datetime_data(spans.dtype)[0] in ("Y", "M"):
        years = spans / np.timedelta64(12, "M")
    else:
        years = spans / np.timedelta64(1, "s") / (86_400 * DAYS_IN_YEAR)
    return years if years.ndim else float(years)


def checked_steps(dt: Any, ties: bool = False) -> Array:
    """dt as numbers, which must be positive and finite. With `ties` some may be 0. Traced ones cannot be checked."""
    steps = concrete(dt := in_years(dt))
    if steps is not None and steps.dtype.kind in "OSUM":
        raise DataError(f"dt must be a number such as 1/12, a timedelta, or an array of either, not {dt!r}.")
    if (
        steps is not None
        and not (good := ((steps >= 0) if ties and steps.ndim else (steps > 0)) & np.isfinite(steps)).all()
    ):
        first = int(np.argmin(good))
        where = f" at position {first}" if steps.ndim else ""
        raise DataError(
            f"dt must be positive and finite, but is {steps.flat[first]:g}{where}. "
            "Give a length of time, such as 1/12 for a month when the unit is a year."
        )
    return dt


def without_ties(dt: Array) -> Array:
    """Solvers take no step of length 0, so one stands in that is too short to matter: 4e-11 of the mean, in float64."""
    xp = namespace(dt)
    return (
        xp.where(dt == 0, frozen(dt.mean()) * float(np.finfo(dt.dtype).eps) ** (2 / 3), dt)
        if dt.ndim and dt.size
        else dt
    )


def require_probability(probability: Array) -> None:
    known = concrete(probability)
    if known is not None and not ((known > 0) & (known < 1)).all():
        raise InputError("A probability must lie strictly between 0 and 1: for example 0.05, not 5.")


def checked_times(t0: Any) -> Array:
    known = concrete(t0 := in_years(0.0 if t0 is None else t0))
    if known is not None and (known.dtype.kind not in "iuf" or not np.isfinite(known).all()):
        raise DataError(
            f"t0 must be a finite number in the unit of dt, such as 0.5 for the middle of a year, not {t0!r}."
        )
    return t0


def require_covariates(model: Any, given: bool) -> None:
    if given and not uses(model, "z"):
        raise DataError(
            f"{name_of(model)} takes no covariates. Give one of its functions an argument named z, with no default, "
            "or leave covariates out."
        )
    if uses(model, "z") and not given:
        raise DataError(
            f"{name_of(model)} takes covariates z. Pass covariates= (--covariate), a row for each observation."
        )


def checked_covariates(model: Any, covariates: Any) -> Array:
    """Numbers with no gaps, or None for a model that takes none."""
    require_covariates(model, covariates is not None)
    if covariates is None or is_traced(covariates):
        return covariates if covariates is None else jax.numpy.asarray(covariates)
    try:
        values = np.asarray(covariates)
        values = values if values.dtype.kind == "f" else values.astype(np.float32 if values.dtype == bool else float)
    except (TypeError, ValueError):
        raise DataError(
            "The covariates must be numbers, with the same count in every row. Check their columns."
        ) from None
    if not (finite := np.isfinite(np.atleast_1d(values))).all():
        row = np.argwhere(~finite)[0, 0]
        raise DataError(f"The covariates have a gap at row {row}. Fill it, for example with the value before.")
    return covariates if isinstance(covariates, int | float | jax.Array) else values


def require_state(model: Any, x: Array, name: str) -> Array:
    """x with the coordinates on a last axis, which a scalar model's lacks."""
    if not is_vector(model):
        return x[..., None]
    if x.shape[-1:] != (d := len(model.domain),):
        raise DataError(
            f"{name_of(model)} has {d} coordinate(s), so {name} needs a last axis of length {d}, not shape {x.shape}."
        )
    return x


def require_rows(covariates: Array, count: int) -> None:
    if covariates is not None and (np.ndim(covariates) not in (1, 2) or len(covariates) != count):
        raise DataError(
            f"The covariates have shape {np.shape(covariates)}, but there are {count} observations. Give one row for "
            "each, the first and the last included."
        )


def first_time(t0: Any) -> Real:
    if np.ndim(t0 := checked_times(t0)):
        raise DataError(f"t0 is the time of the first value, and so one number, not shape {np.shape(t0)}.")
    return t0


def start_times(t0: Real, dt: Array, steps: int) -> Vector:
    """The time at which each step begins."""
    xp = namespace(t0, dt)
    return t0 + (xp.cumsum(dt) - dt if np.ndim(dt) else dt * xp.arange(steps))


def one_series(y: Matrix, dt: Array, t0: Real, z: Array) -> Readings:
    """One series, with one step or one for each transition."""
    xp, count = namespace(dt), len(y)
    t = start_times(t0, xp.append(dt, 0) if dt.ndim else dt, count)
    return Readings.of(y, xp.concatenate([dt[:1], dt]) if dt.ndim else dt, t, z, np.arange(count) == 0)
