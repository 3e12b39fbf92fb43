"""The normal transition law of a model whose drift is affine in u, and whose diffusion does not depend on u."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._models.coordinates import Moves, dynamics_at, origin, shift
from .._models.signatures import diffuses_in_time
from .._numerics.arrays import Array, Matrix, Real
from .._numerics.flow import scan
from .._numerics.matrices import gram, times
from .._numerics.special import exprel
from .switches import cuts_of, time_at

_DOUBLINGS = 20  # of a step a millionth as long, over which a few terms of the exponential are exact


def _slope_and_variance(model: Any, t: Real, z: Array) -> tuple[Matrix, Matrix]:
    """At the origin, so that under `vmap` transitions share them, and all that follows from them."""
    centre = origin(model).astype(t.dtype)
    slope, noise = jax.jacfwd(lambda du: dynamics_at(model, shift(model, centre, du), t, z), has_aux=True)(0 * centre)
    return slope, gram(noise)


def normal_laws(model: Any, move: Moves, steps: int) -> list[tuple[Array, Array]]:
    """The mean and covariance of the move in u.

    Where they depend on time they come from so many Runge–Kutta steps, and a second pair from half as many.
    That pair is NaN if its steps are too few to end at every switch.
    """
    if diffuses_in_time(model):
        return _integrated(model, move, steps)
    integral, covariance = propagators(model, move.dt, move.t0, move.z)
    return [(times(integral, dynamics_at(model, move.x0, move.t0, move.z)[0]), covariance)]


def doubled(covariance: Matrix, change: Matrix) -> Matrix:
    """The covariance of two such steps, each of which multiplies the state by I + change."""
    moved = covariance + times(change, covariance)
    return covariance + moved + times(moved, change.T)


def propagators(model: Any, dt: Real, t0: Real, z: Array) -> tuple[Matrix, Matrix]:
    """∫exp(As) ds and the covariance, by scaling and squaring. Unlike Van Loan's block matrix, it cannot overflow."""
    slope, variance = _slope_and_variance(model, t0, z)
    if len(slope) == 1:
        growth = exprel(rate := slope * dt)
        return growth * dt, variance * dt * growth * (1 + rate * growth / 2)
    h, identity = dt / 2**_DOUBLINGS, np.eye(len(slope), dtype=slope.dtype)
    integral, growth = (identity + slope * h / 2) * h, times(slope, variance) * h / 2

    def double(state: tuple[Matrix, Matrix], _: None) -> tuple[tuple[Array, Array], None]:
        integral, covariance = state
        change = times(slope, integral)  # exp(As) − I, which keeps its digits for a short step
        return (2 * integral + times(change, integral), doubled(covariance, change)), None

    return scan(double, (integral, (variance + growth + growth.T) * h), None, _DOUBLINGS)[0]


def _integrated(model: Any, move: Moves, steps: int) -> list[tuple[Array, Array]]:
    dtype, d, cuts = move.x0.dtype, len(move.x0), cuts_of(model, move.t0, move.dt, move.z, steps // 2 - 1)

    def coefficients(t: Real) -> tuple[Matrix, Matrix]:
        slope, variance = _slope_and_variance(model, t, move.z)
        return slope, jnp.c_[dynamics_at(model, move.x0, t, move.z)[0], variance]

    def rate(state: Matrix, slope: Matrix, source: Matrix) -> Matrix:
        moved = times(slope, state)
        return source + moved + jnp.pad(moved[:, 1:].T, ((0, 0), (1, 0)))

    def step(state: Matrix, h: Real, first: Any, middle: Any, last: Any) -> Matrix:
        k1 = rate(state, *first)
        k2 = rate(state + h / 2 * k1, *middle)
        k3 = rate(state + h / 2 * k2, *middle)
        return state + h / 6 * (k1 + 2 * (k2 + k3) + rate(state + h * k3, *last))

    def two_steps(state: Any, ends: tuple[Real, Real]) -> tuple[Any, None]:
        (fine, coarse), (low, high) = state, ends
        shares, h = low + (high - low) * np.linspace(0, 1, 5, dtype=dtype), (high - low) * move.dt / 2
        table = jax.vmap(coefficients)(time_at(move.t0, move.dt, shares, low, high))
        first, a, b, c, last = ((table[0][k], table[1][k]) for k in range(5))
        fine = step(step(fine, h, first, a, b), h, b, c, last)
        return (fine, jax.lax.stop_gradient(step(coarse, 2 * h, first, b, last))), None

    zero, edges = jnp.zeros((d, d + 1), dtype), cuts.grid(steps // 2)  # the mean, and beside it the covariance
    fine, coarse = scan(two_steps, (zero, zero), (edges[:-1], edges[1:]))[0]
    return [(law[:, 0], law[:, 1:]) for law in (fine, jnp.where(cuts.complete, coarse, np.nan))]
