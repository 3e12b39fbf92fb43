"""The path that the drift and the impulses alone give.

A linear equation is solved exactly. Any other takes the steps of Shampine's (1982) Rosenbrock method of order 4, which
is stable however long they are. A drug that is absorbed in minutes and read a day later needs that.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._models.coordinates import after_impulse, coefficients_at, is_bounded
from .._models.signatures import diffuses_in_time
from .._models.structure import Structure
from .._numerics.arrays import Array, Mask, Matrix, Real, Vector, anywhere, select
from .._numerics.flow import cond, jvp, scan
from .._numerics.matrices import inverse_of, times
from .linear import propagators
from .switches import cuts_of, time_at

_USUAL, _FINE = 32, 1024  # steps between two rows where they check themselves
_AGREED = 1e-4  # the relative gap to a solution with half as many, which errs 16 times as much


def is_solved_exactly(model: Any, structure: Structure) -> bool:
    return structure.linear and not (diffuses_in_time(model) or is_bounded(model).any())


def _rosenbrock(model: Any, x: Vector, dt: Real, t0: Real, z: Array, steps: int) -> Vector:
    drift = lambda x, t: coefficients_at(model, x, t, z)[0]

    def step(x: Vector, ends: tuple[Real, Real]) -> tuple[Vector, None]:
        (low, high), identity = ends, np.eye(len(x), dtype=x.dtype)
        h, at = (high - low) * dt, lambda share: time_at(t0, dt, low + (high - low) * share, low, high)
        slope, rate = jax.jacfwd(lambda x: (drift(x, at(0.0)),) * 2, has_aux=True)(x)
        trend = h * h * jvp(lambda t: drift(x, t), (at(0.0),), (jnp.ones_like(h),))[1] if diffuses_in_time(model) else 0
        inverse = inverse_of(2 * identity - h * slope)
        a = times(inverse, h * rate + trend / 2)
        b = times(inverse, h * drift(x + 2 * a, at(1.0)) - 1.5 * trend - 8 * a)
        rate = h * drift(x + (48 * a + 6 * b) / 25, at(0.6))
        c = times(inverse, rate + 2.42 * trend + 14.88 * a + 2.4 * b)
        d = times(inverse, rate + 0.116 * trend - 0.896 * a - 0.432 * b - 0.4 * c)
        return x + 19 / 9 * a + b / 2 + (25 * c + 125 * d) / 108, None

    edges = jnp.asarray(cuts_of(model, t0, dt, z, steps - 1).grid(steps), x.dtype)
    return scan(step, x, (edges[:-1], edges[1:]))[0]


def _checked(model: Any, x: Vector, dt: Real, t0: Real, z: Array) -> Vector:
    """NaN if even the finest steps do not settle it."""

    def by(steps: int) -> Vector:
        fine, coarse = (_rosenbrock(model, x, dt, t0, z, count) for count in (steps, steps // 2))
        size, share = abs(x) + abs(fine), max(_AGREED, 1e4 * float(jnp.finfo(x.dtype).eps))
        return jnp.where((abs(fine - coarse) <= share * (size + share * size.max())).all(), fine, np.nan)

    rough = jnp.isnan(usual := by(_USUAL)).any() & jnp.isfinite(x).all()
    return cond(anywhere(rough), lambda: select(rough, by(_FINE), usual), lambda: usual)


def trajectory(
    model: Any,
    structure: Structure,
    x0: Vector,
    given: tuple[Vector, Vector, Array],
    dosed: Mask,
    first: Mask,
    steps: int | None = None,
) -> Matrix:
    """The state at the end of each step, `given` its length, and the time and covariates at its start.

    One that is `dosed` begins with the impulse, and one that is `first` ends at x0. With no number of Rosenbrock's
    `steps`, each checks itself.
    """
    exact = is_solved_exactly(model, structure)
    integrals = jax.vmap(lambda *step: propagators(model, *step)[0])(*given) if exact else None

    def advance(x: Vector, inputs: Any) -> tuple[Vector, Vector]:
        (dt, t, z), integral, dosed, first = inputs
        x = jnp.where(dosed, after_impulse(model, x, t, z), x)
        if exact:
            x = x + times(integral, coefficients_at(model, x, t, z)[0])
        else:
            x = _rosenbrock(model, x, dt, t, z, steps) if steps else _checked(model, x, dt, t, z)
        return (x := jnp.where(first, x0, x)), x

    return scan(advance, x0, (given, integrals, dosed, first))[1]
