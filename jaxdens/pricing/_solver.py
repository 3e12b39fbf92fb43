"""The pricing equation, 4.1 of Aït-Sahalia (1996), on the shared generator."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._dynamics.generator import Generator
from .._models.base import Diffusion
from .._numerics.arrays import Array, cast, elementwise
from .._numerics.chain import evolve
from ._inputs import admissible, valid

Curve = Callable[[Array], Array]
_NEAR_ZERO = 1e-5


def solve(
    model: Diffusion,
    points: Array,
    time: Array,
    payoff: Curve,
    cash_flow: Callable[[Array, Array], Array] | None = None,
    breaks: Callable[[Array], Array] | None = None,
    *,
    horizon: Array = None,
    cells: int = 96,
    steps: int = 10,
) -> Curve:
    """Today's value as a function of the rate, good wherever it can go from `points` within `horizon`.

    `breaks(rates)` gives the rates, within the range of those passed, at which the contract is not smooth.
    """
    # A zero time is answered by the payoff itself, and only the mesh needs a positive one.
    span = jnp.where(time > 0, time, 1)
    horizon = span if horizon is None else jnp.where(horizon > 0, horizon, 1)
    generator = Generator(model, points, horizon, shortest=jnp.minimum(span, horizon) / (16 if cash_flow else 1))
    anchors: Array = ()
    if breaks is not None:
        reach = generator.state(generator.mesh(cells).nodes)
        found = breaks(reach)
        anchors = jnp.where(found > reach[0], generator.coordinate(found), -1e30)
    chain = generator.chain(cells, anchors)
    rates = generator.state(chain.u)
    terminal = payoff(rates) if breaks is None else chain.averaged(lambda u: payoff(generator.state(u)))
    source = cash_flow and (lambda left: chain.averaged(lambda u: cash_flow(generator.state(u), time - left)))  # type: ignore[misc]
    values = evolve(chain, terminal, time, steps, rates, source)
    return lambda r: jnp.where(time > 0, generator.read(chain, values, r)[0], payoff(r))


def value_at(model: Diffusion, r: Array, contract: Callable[..., Curve], *terms: Array) -> Array:
    """contract(model, points, *terms)(r), broadcast, with one solution for each distinct place in `terms`."""
    model, terms = cast(model, r.dtype), tuple(jnp.broadcast_arrays(*terms))
    shape = jnp.broadcast_shapes(r.shape, terms[0].shape)
    owner = np.broadcast_to(np.arange(terms[0].size).reshape(terms[0].shape), shape).ravel()
    order = np.argsort(owner, kind="stable")
    good = admissible(model, r)
    rates = jnp.broadcast_to(jnp.where(good, r, model.domain._origin), shape).ravel()[order].reshape(terms[0].size, -1)

    def one(rates: Array, *terms: Array) -> Array:
        if model.domain.lower != 0:
            return contract(model, rates, *terms)(rates)
        # The mesh is logarithmic. Next to zero, a price is linear in the rate.
        near = rates < _NEAR_ZERO
        points = jnp.stack([jnp.where(near, _NEAR_ZERO, rates), jnp.where(near, 2 * _NEAR_ZERO, rates)])
        first, second = contract(model, points, *terms)(points)
        return jnp.where(near, first + (second - first) * (rates / _NEAR_ZERO - 1), first)

    flat = [term.ravel() for term in terms]
    values = jax.lax.map(lambda row: one(*row), (rates, *flat), batch_size=16 if len(rates) > 16 else 0)
    return valid(values.ravel()[np.argsort(order)].reshape(shape), good)


def crossing(function: Curve, rates: Array) -> Array:
    """Where a function first changes sign among rising rates, differentiably; the lowest rate if nowhere."""
    values = jax.lax.stop_gradient(function(rates))
    changes = (values[1:] > 0) != (values[:-1] > 0)
    i, found = jnp.argmax(changes), changes.any()
    low, high = jax.lax.stop_gradient((rates[i], rates[i + 1]))

    def newton(r: Array, _: Any) -> tuple[Array, None]:
        gap, slope = jax.jvp(function, (r,), (jnp.ones_like(r),))
        moved = r - gap / jnp.where(found, slope, 1)
        return jnp.where((moved > 2 * low - high) & (moved < 2 * high - low) & (moved > rates[0]), moved, r), None

    return jnp.where(found, jax.lax.scan(newton, (low + high) / 2, None, 5)[0], jax.lax.stop_gradient(rates[0]))


def roughest(function: Curve, rates: Array, count: int = 3) -> Array:
    """Up to `count` kinks or jumps, found by zooming in on fourth differences. Spare ones are the lowest rate."""
    dtype, eps = rates.dtype, jnp.finfo(rates.dtype).eps
    grid = jnp.interp(
        np.linspace(0, len(rates) - 1, 8 * len(rates), dtype=dtype), np.arange(len(rates), dtype=dtype), rates
    )

    def roughness(x: Array, step: Array) -> Array:
        values = function(x + step * np.arange(-2, 3, dtype=dtype)[:, None])
        size = jnp.abs(jnp.diff(values, 4, axis=0)[0])
        return jnp.where(size > 100 * eps * jnp.abs(values).max(axis=0), size, 0)

    def zoom(state: tuple[Array, Array], _: Any) -> tuple[tuple[Array, Array], Array]:
        centre, step = state
        x = centre + step * np.linspace(-2, 2, 33, dtype=dtype)
        sizes = roughness(x, step / 8)
        return (jnp.where(sizes.max() > 0, x[jnp.argmax(sizes)], centre), step / 8), sizes.max()

    steps = jnp.gradient(grid)
    sizes, found = (roughness(grid, steps) / steps).at[:8].set(0).at[-8:].set(0), []
    for _ in range(count):
        i = jnp.argmax(sizes)
        (centre, _), history = jax.lax.scan(zoom, (grid[i], steps[i]), None, 14)
        # Each zoom divides a smooth function's fourth difference by 4096, and a kink's by about 8.
        found.append(jnp.where((sizes[i] > 0) & (history[1] > history[0] / 100), centre, rates[0]))
        sizes = jnp.where(jnp.abs(np.arange(len(grid)) - i) < 5, 0, sizes)
    return jax.lax.stop_gradient(jnp.stack(found))


def on_arrays(function: Callable[..., Array]) -> Callable[..., Array]:
    """A user's function of one rate, and perhaps a time, for arrays of rates."""
    return lambda r, *rest: elementwise(lambda v: function(v, *rest), r)
