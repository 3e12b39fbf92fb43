"""Checks of time steps and probabilities, for those that are not traced."""

import numpy as np

from .._errors import DataError, InputError
from .._numerics.arrays import Array, concrete


def require_steps(dt: Array, name: str = "dt") -> None:
    """Refuse steps that are not positive and finite. Traced ones cannot be checked."""
    steps = concrete(dt)
    if steps is not None and not (good := (steps > 0) & np.isfinite(steps)).all():
        first = int(np.argmin(good))
        where = f" at position {first}" if steps.ndim else ""
        raise DataError(
            f"{name} must be positive and finite, but is {steps.flat[first]:g}{where}. "
            "Give a length of time, such as 1/12 for a month when the unit is a year."
        )


def require_probability(probability: Array) -> None:
    known = concrete(probability)
    if known is not None and not ((known > 0) & (known < 1)).all():
        raise InputError("A probability must lie strictly between 0 and 1: for example 0.05, not 5.")
