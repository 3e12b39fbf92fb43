"""The normal transition law of a model whose drift is affine in u, and whose diffusion does not depend on u."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._models.coordinates import Moves, by_coordinate, distance, dynamics_at, origin, shift
from .._models.signatures import diffuses_in_time
from .._numerics.arrays import Array
from .._numerics.matrices import gram, times

_DOUBLINGS = 20


def _slope_and_variance(model: Any, t: Array, z: Array) -> tuple[Array, Array]:
    """At the origin, so that under `vmap` transitions share them, and all that follows from them."""
    centre = origin(model).astype(t.dtype)
    slope, noise = jax.jacfwd(lambda du: dynamics_at(model, shift(model, centre, du), t, z), has_aux=True)(0 * centre)
    return slope, gram(noise)


def normal_laws(model: Any, move: Moves, steps: int) -> list[tuple[Array, Array]]:
    """The mean and covariance of the move in u.

    Where they depend on time they come from so many Runge–Kutta steps, and a second pair from half as many.
    """
    if diffuses_in_time(model):
        return _integrated(model, move, steps)
    integral, covariance = propagators(model, move.dt, move.t0, move.z)
    return [(times(integral, dynamics_at(model, move.x0, move.t0, move.z)[0]), covariance)]


def propagators(model: Any, dt: Array, t0: Array, z: Array) -> tuple[Array, Array]:
    """∫exp(As) ds and the covariance, by scaling and squaring. Unlike Van Loan's block matrix, it cannot overflow."""
    slope, variance = _slope_and_variance(model, t0, z)
    h, identity = dt / 2**_DOUBLINGS, np.eye(len(slope), dtype=slope.dtype)
    integral, growth = (identity + slope * h / 2) * h, times(slope, variance) * h / 2

    def double(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        integral, covariance = state
        change = times(slope, integral)  # exp(As) − I, which keeps its digits for a short step
        moved = covariance + times(change, covariance)
        return (2 * integral + times(change, integral), covariance + moved + times(moved, change.T)), None

    return jax.lax.scan(double, (integral, (variance + growth + growth.T) * h), None, _DOUBLINGS)[0]


def _integrated(model: Any, move: Moves, steps: int) -> list[tuple[Array, Array]]:
    h, dtype, d = move.dt / steps, move.x0.dtype, len(move.x0)

    def coefficients(t: Array) -> tuple[Array, Array]:
        slope, variance = _slope_and_variance(model, t, move.z)
        return slope, jnp.c_[dynamics_at(model, move.x0, t, move.z)[0], variance]

    def rate(state: Array, slope: Array, source: Array) -> Array:
        moved = times(slope, state)
        return source + moved + jnp.pad(moved[:, 1:].T, ((0, 0), (1, 0)))

    def step(state: Array, h: Array, first: Any, middle: Any, last: Any) -> Array:
        k1 = rate(state, *first)
        k2 = rate(state + h / 2 * k1, *middle)
        k3 = rate(state + h / 2 * k2, *middle)
        return state + h / 6 * (k1 + 2 * (k2 + k3) + rate(state + h * k3, *last))

    def two_steps(state: Any, number: Array) -> tuple[Any, None]:
        fine, coarse, first = state
        table = jax.vmap(coefficients)(move.t0 + h * (2 * number + np.arange(1, 5, dtype=dtype) / 2))
        a, b, c, last = ((table[0][k], table[1][k]) for k in range(4))
        fine = step(step(fine, h, first, a, b), h, b, c, last)
        return (fine, jax.lax.stop_gradient(step(coarse, 2 * h, first, b, last)), last), None

    zero = jnp.zeros((d, d + 1), dtype)  # the mean, and beside it the covariance
    laws = jax.lax.scan(two_steps, (zero, zero, coefficients(move.t0)), np.arange(steps // 2, dtype=dtype))[0][:2]
    return [(law[:, 0], law[:, 1:]) for law in laws]


def is_linear_between(model: Any, move: Moves) -> Array:
    """Whether both ends of this transition agree with the coefficients at the origin."""
    slope, variance = _slope_and_variance(model, move.t0, move.z)
    (first, before), (second, after) = (dynamics_at(model, x, move.t0, move.z) for x in (move.x0, move.x))
    spread, slack = jnp.sqrt(jnp.diagonal(variance)), jnp.finfo(slope.dtype).eps ** 0.5
    size = (
        abs(first) + abs(second) + spread**2 + times(abs(slope), abs(by_coordinate(model, "_coordinate", move.x)) + 1)
    )
    bent = abs(second - first - times(slope, distance(model, move.x, move.x0))) > slack * size
    varied = abs(gram(before) - variance) + abs(gram(after) - variance) > slack * spread[:, None] * spread
    return ~(bent.any() | varied.any())
