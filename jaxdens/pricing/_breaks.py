"""Where a contract is not smooth."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._dynamics.switches import cuts_of
from .._models.base import Diffusion
from .._numerics.arrays import Array, Flag, Real, Vector, frozen
from .._numerics.flow import jvp, scan

Curve = Callable[[Array], Array]


class _Along(Diffusion):
    """A payoff as a function of time, in which form its steps, corners and narrow peaks can all be found."""

    payoff: Curve = eqx.field(static=True)

    def drift(self, x: Real, t: Real) -> Real:  # type: ignore[override]
        return self.payoff(t)

    def diffusion(self, x: Real) -> Real:
        return 1.0


def breaks_between(payoff: Curve, low: Real, high: Real, most: int, spare: Real) -> tuple[Vector, Flag]:
    """Up to so many, filled up with `spare`, and whether those are all. The payoff takes one number."""
    low, width = frozen((low, high - low))
    shares, complete = cuts_of(_Along(payoff), low, width, 0 * low, most)
    return jnp.where(shares < 1, low + width * shares, spare), complete


def within(breaks: Vector, rates: Vector) -> Vector:
    """The breaks, with the lowest rate in place of those outside the rates' range."""
    return jnp.where((breaks > rates[0]) & (breaks < rates[-1]), breaks, rates[0])


def crossing(function: Curve, rates: Vector) -> Real:
    """Where a function first changes sign among rising rates, differentiably; the lowest rate if nowhere."""
    values = jax.lax.stop_gradient(function(rates))
    changes = (values[1:] > 0) != (values[:-1] > 0)
    i, found = jnp.argmax(changes), changes.any()
    low, high = jax.lax.stop_gradient((rates[i], rates[i + 1]))

    def newton(r: Real, _: Any) -> tuple[Array, None]:
        gap, slope = jvp(function, (r,), (jnp.ones_like(r),))
        moved = r - gap / jnp.where(found, slope, 1)
        return jnp.where((moved > 2 * low - high) & (moved < 2 * high - low) & (moved > rates[0]), moved, r), None

    return jnp.where(found, scan(newton, (low + high) / 2, None, 5)[0], jax.lax.stop_gradient(rates[0]))


def roughest(function: Curve, rates: Vector, count: int = 3) -> Vector:
    """Up to `count` kinks or jumps, found by zooming in on fourth differences. Spare ones are the lowest rate."""
    dtype, eps = rates.dtype, jnp.finfo(rates.dtype).eps
    grid = jnp.interp(
        np.linspace(0, len(rates) - 1, 8 * len(rates), dtype=dtype), np.arange(len(rates), dtype=dtype), rates
    )

    def roughness(x: Vector, step: Array) -> Vector:
        values = function(x + step * np.arange(-2, 3, dtype=dtype)[:, None])
        size = jnp.abs(jnp.diff(values, 4, axis=0)[0])
        return jnp.where(size > 100 * eps * jnp.abs(values).max(axis=0), size, 0)

    def zoom(state: tuple[Real, Real], _: Any) -> tuple[tuple[Array, Array], Real]:
        centre, step = state
        x = centre + step * np.linspace(-2, 2, 33, dtype=dtype)
        sizes = roughness(x, step / 8)
        return (jnp.where(sizes.max() > 0, x[jnp.argmax(sizes)], centre), step / 8), sizes.max()

    steps = jnp.gradient(grid)
    sizes, found = (roughness(grid, steps) / steps).at[:8].set(0).at[-8:].set(0), []
    for _ in range(count):
        i = jnp.argmax(sizes)
        (centre, _), history = scan(zoom, (grid[i], steps[i]), None, 14)
        # Each zoom divides a smooth function's fourth difference by 4096, and a kink's by about 8.
        found.append(jnp.where((sizes[i] > 0) & (history[1] > history[0] / 100), centre, rates[0]))
        sizes = jnp.where(jnp.abs(np.arange(len(grid)) - i) < 5, 0, sizes)
    return jax.lax.stop_gradient(jnp.stack(found))
