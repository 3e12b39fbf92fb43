"""Checks on barriers, and on the points between them."""

import math

import jax.numpy as jnp
import numpy as np

from .._errors import DataError, InputError
from .._io.arguments import in_years
from .._models.base import Diffusion, require_scalar
from .._models.domains import barriers
from .._numerics.arrays import Array, concrete, floats

_LAST_STEP = 1 - 1e-12  # a horizon of one step, less float64's rounding


def checked(
    model: Diffusion, lower: Array, upper: Array, x: Array, *others: Array, touching: bool = False
) -> list[Array]:
    """The barriers, each None if absent, then the rest, all in one dtype. x may lie on a barrier if `touching`."""
    require_scalar(model, "Conditioning on barriers")
    if any(b is not None and np.ndim(b) for b in (lower, upper)):
        raise InputError("Each barrier is one number, or None. Use jax.vmap to try several.")
    if all(b is None or concrete(b) is not None for b in (lower, upper)):
        a, b = barriers((lower, upper), model.domain)
        lower, upper = (v if math.isfinite(v) else None for v in (a, b))
        if (values := concrete(x)) is not None:
            inside = (values >= a) & (values <= b) if touching else (values > a) & (values < b)
            if not (inside := inside & model.domain.contains(values)).all():
                raise DataError(
                    f"The value {values.flat[np.argmin(inside)]:g} is not between the barriers ({a:g}, {b:g}) "
                    f"and inside the domain {model.domain}. Check that they share its units."
                )
    arrays = floats(x, *others)
    return [None if b is None else jnp.asarray(b, arrays[0].dtype) for b in (lower, upper)] + arrays


def checked_horizon(horizon: Array, dt: Array = None) -> Array:
    left, step = concrete(horizon := in_years(horizon)), 0.0 if dt is None else concrete(dt)
    if left is not None and step is not None and not np.all(np.isfinite(left) & (left >= step * _LAST_STEP)):
        raise InputError(
            f"horizon is the time left from now, so it must be finite and at least {'0' if dt is None else 'dt'}."
        )
    return horizon


def between(model: Diffusion, lower: Array, upper: Array, x: Array) -> tuple[Array, Array]:
    """Whether x is strictly inside, and x with a harmless value where it is not."""
    low, high = model.domain.lower if lower is None else lower, model.domain.upper if upper is None else upper
    if lower is not None and upper is not None:
        spare = (lower + upper) / 2
    elif lower is None and upper is None:
        spare = model.domain._origin
    else:
        spare = model.domain._shift(*((upper, -0.1) if lower is None else (lower, 0.1)))
    inside = (x > low) & (x < high)
    return inside, jnp.where(inside, x, spare)
