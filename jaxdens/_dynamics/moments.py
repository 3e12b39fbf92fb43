"""Conditional moments from the generator: E g(X) = Σ Δᵏ Lᵏg(x0)/k!, with L = μ d/dx + ½σ² d²/dx²."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import TruncationWarning, announce, require_count
from .._io.arguments import checked_steps
from .._models.base import Diffusion, require_scalar
from .._models.freshness import compiled
from .._numerics.arrays import Array, Matrix, Real, Vector, cast, concrete, elementwise, floats
from .._numerics.context import pure
from .._numerics.flow import jvp, scan
from .window import Lamperti, around

_NEXT_TERM = 0.05  # the share of a moment's change beyond which the first term left out is too large


def derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Of a function that acts on each element of an array."""
    return lambda x: jvp(function, (x,), (jnp.ones_like(x),))[1]


def generator_terms(model: Diffusion, function: Callable[[Array], Array], x0: Vector, dt: Vector, order: int) -> Matrix:
    """Δᵏ Lᵏg(x0)/k! for k = 1..order, on a first axis. g acts on arrays whose last axis is x0's."""

    def applied(g: Callable[[Array], Array]) -> Callable[[Array], Array]:
        slope = derivative(g)
        return lambda x: (
            elementwise(model.drift, x) * slope(x) + elementwise(model.diffusion, x) ** 2 * derivative(slope)(x) / 2
        )

    if order <= 2:
        first = applied(function)
        return jnp.stack([first(x0) * dt] + ([applied(first)(x0) * dt**2 / 2] if order == 2 else []))
    # Each further power of L would quadruple the traced program, so the rest is done on a window.
    process, nodes = around(model, x0, dt)

    def step(values: Matrix, k: Real) -> tuple[Matrix, Vector]:
        slope = process.derivative(values)
        return (process.drift * slope + process.derivative(slope) / 2) / (k + 1), values[len(values) // 2]

    return scan(step, applied(function)(nodes) * dt, np.arange(1, order + 1, dtype=x0.dtype))[1]


def change_moments(model: Diffusion, x0: Vector, dt: Vector, order: int, variance_order: int) -> tuple[Vector, Vector]:
    """The mean and variance of the change, each as a power series in Δ cut at its order."""
    mean = generator_terms(model, lambda x: x, x0, dt, max(order, variance_order - 1))
    square = generator_terms(model, lambda x: (x - x0) ** 2, x0, dt, variance_order).sum(axis=0)
    products = (mean[i] * mean[j] for i in range(variance_order - 1) for j in range(variance_order - 1 - i))
    return mean[:order].sum(axis=0), square - sum(products)


@pure
def conditional_moment(
    model: Diffusion, function: Callable[[Array], Array], x0: Array, dt: Array, order: int = 3
) -> jax.Array:
    """E[function(X after dt) | x0], through Δ^order. The function is smooth, of one scalar.

    Unless traced, it warns where the step is too long for the series.
    """
    x0, dt = _arguments(model, x0, dt, order)
    g = lambda x: elementwise(function, x)

    def through(order: int) -> Real:
        terms = generator_terms(cast(model, x0.dtype), g, x0.ravel(), dt.ravel(), order)
        return jnp.where(model.domain.contains(x0), g(x0) + terms.sum(axis=0).reshape(x0.shape), jnp.nan)

    return _checked(through, order, g(x0))


@pure
def mean_and_variance(model: Diffusion, x0: Array, dt: Array, order: int = 3) -> tuple[jax.Array, jax.Array]:
    """The mean and variance of X after dt, given x0, each through Δ^order. It warns as `conditional_moment` does."""
    x0, dt = _arguments(model, x0, dt, order)
    mean, variance = _checked(lambda k: _mean_and_variance(model, x0, dt, int(k)), order, jnp.stack([x0, 0 * x0]))
    return mean, variance


def _checked(through: Callable[[int], Array], order: int, start: Array) -> Array:
    """The series, with a warning where its next term is not small beside the change from `start`."""
    value = through(order)
    if concrete(value) is not None:
        allowed = _NEXT_TERM * abs(value - start) + jnp.finfo(value.dtype).eps ** 0.5 * abs(start)
        if (abs(through(order + 1) - value) > allowed).any():
            cause = f"The next term of the series exceeds {_NEXT_TERM:.0%} of those kept, so the moment is inaccurate."
            announce([TruncationWarning(f"{cause} Raise the order, shorten dt, or average over jd.simulate.")])
    return value


@compiled
def _mean_and_variance(model: Diffusion, x0: Array, dt: Array, order: int) -> jax.Array:
    change, variance = change_moments(cast(model, x0.dtype), x0.ravel(), dt.ravel(), order, order)
    start = jnp.where(model.domain.contains(x0), x0, jnp.nan)
    return jnp.stack([start + change.reshape(x0.shape), 0 * start + variance.reshape(x0.shape)])


def _arguments(model: Diffusion, x0: Array, dt: Array, order: int) -> list[Array]:
    require_scalar(model, "The series for conditional moments")
    require_count("order", order, 1, 64)
    dt = checked_steps(dt)
    return list(jnp.broadcast_arrays(*floats(x0, dt)))


def taylor(process: Lamperti, values: Matrix, count: int, factor: Array = 1.0) -> Matrix:
    """The first Taylor coefficients at a window's centre, in the variable whose d/d· is factor·d/dy."""

    def step(values: Matrix, k: Real) -> tuple[Matrix, Vector]:
        return factor * process.derivative(values) / k, values[len(values) // 2]

    return scan(step, values, np.arange(1, count + 1, dtype=values.dtype))[1]
