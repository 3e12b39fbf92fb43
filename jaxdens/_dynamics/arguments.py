"""Checks of time steps and probabilities, for those that are not traced."""

import datetime
from typing import Any

import jax
import numpy as np

from .._errors import DataError, InputError
from .._numerics.arrays import Array, concrete, is_traced

DAYS_IN_YEAR = 365.25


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


def checked_steps(dt: Any) -> Array:
    """dt as numbers, which must be positive and finite. Traced ones cannot be checked."""
    steps = concrete(dt := in_years(dt))
    if steps is not None and steps.dtype.kind in "OSUM":
        raise DataError(f"dt must be a number such as 1/12, a timedelta, or an array of either, not {dt!r}.")
    if steps is not None and not (good := (steps > 0) & np.isfinite(steps)).all():
        first = int(np.argmin(good))
        where = f" at position {first}" if steps.ndim else ""
        raise DataError(
            f"dt must be positive and finite, but is {steps.flat[first]:g}{where}. "
            "Give a length of time, such as 1/12 for a month when the unit is a year."
        )
    return dt


def require_probability(probability: Array) -> None:
    known = concrete(probability)
    if known is not None and not ((known > 0) & (known < 1)).all():
        raise InputError("A probability must lie strictly between 0 and 1: for example 0.05, not 5.")
