"""Paths of a diffusion."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._errors import DataError, InputError, require_count
from .._models.base import Diffusion, require_instance
from .._models.domains import Interval
from .._models.freshness import compiled
from .._models.laws import exact_law
from .._numerics.arrays import Array, cast, concrete, elementwise, floats
from .._numerics.special import exprel
from .arguments import checked_steps

_ROUND = 32  # a step has at most this many rounds of this many sub-steps
_PACE = 0.04  # the longest sub-step, in units of the time over which μ or σ changes


def simulate(
    model: Diffusion,
    x0: Array,
    dt: Array,
    steps: int,
    key: Array,
    paths: int | None = None,
    *,
    substeps: int | None = None,
) -> jax.Array:
    """`steps` + 1 values from x0 on, or with `paths` an array of shape (paths, steps + 1).

    `x0` is one value or one per path, `dt` one or one per step, and `key` a JAX key or a seed. Draws
    are exact where the law is known. Otherwise each step is cut into as many sub-steps of weak order 2
    as the path needs, up to 1024, and never leaves the domain. `substeps` forces a fixed number.
    """
    key, x0, dt = path_arguments(model, x0, dt, steps, key, paths)
    if substeps is not None:
        require_count("substeps", substeps, 1)
    values = _paths(model, x0, dt, key, substeps)
    return values[0] if paths is None else values


def path_arguments(model: Diffusion, x0: Array, dt: Array, steps: int, key: Array, paths: int | None) -> list[Array]:
    """The key, one start per path and one dt per step."""
    require_instance(model)
    require_count("steps", steps, 0)
    require_count("paths", 1 if paths is None else paths, 1)
    dt = checked_steps(dt)
    require_inside(model, x0, "x0")
    x0, dt = floats(x0, dt)
    if x0.shape not in ((), (paths,)) or dt.shape not in ((), (steps,)):
        raise InputError(
            f"x0 takes one value or one per path, and dt one or one per step, not {x0.shape} and {dt.shape}."
        )
    return [as_key(key), jnp.broadcast_to(x0, paths or 1), jnp.broadcast_to(dt, steps)]


def as_key(key: Array) -> Array:
    return jax.random.key(key) if isinstance(key, int | np.integer) else key


def require_inside(model: Diffusion, x: Array, name: str) -> None:
    values = concrete(x)
    if values is not None and not (inside := model.domain.contains(values)).all():
        raise DataError(
            f"{name} = {values.flat[np.argmin(inside)]:g} lies outside the domain {model.domain} of "
            f"{type(model).__name__}. Check its units, or use a model whose domain holds it."
        )


@compiled
def _paths(model: Diffusion, x0: Array, dt: Array, key: Array, substeps: int | None) -> Array:
    model = cast(model, x0.dtype)

    def step(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        x = draw(model, x, *inputs, substeps)
        return x, x

    later = jax.lax.scan(step, x0, (dt, jax.random.split(key, len(dt))))[1]
    return jnp.concatenate([x0[None], later]).T


def draw(model: Diffusion, x0: Array, dt: Array, key: Array, substeps: int | None = None) -> Array:
    """One transition from each element of x0."""
    law = exact_law(model)
    if substeps is None and law is not None and law.draw is not None:
        return law.draw(model, x0, dt, key)
    if substeps is None:
        return _adaptive((model, x0, dt), key)

    def step(x: Array, key: Array) -> tuple[Array, None]:
        noise = jax.random.normal(key, x.shape, x.dtype)
        return substep(model.domain, x, local_terms(model, x), dt / substeps, noise), None

    return jax.lax.scan(step, x0, jax.random.split(key, substeps))[0]


def local_terms(model: Diffusion, x: Array) -> tuple[Array, ...]:
    """μ, σ, μ′, σ′, μ″ and σ″. A path, unlike a density, exists where σ is zero."""
    one, coefficients = (jnp.ones_like(x),), lambda v: (elementwise(model.drift, v), elementwise(model.diffusion, v))
    (values, slopes), (_, bends) = jax.jvp(lambda v: jax.jvp(coefficients, (v,), one), (x,), one)
    (mu, sigma), noisy = values, values[1] != 0  # the root of zero has no derivative
    slope, bend = (jnp.where(noisy, part[1], 0) for part in (slopes, bends))
    return mu, jnp.where(sigma >= 0, sigma, jnp.nan), slopes[0], slope, bends[0], bend


def substep(domain: Interval, x: Array, terms: tuple[Array, ...], h: Array, z: Array) -> Array:
    """The weak Taylor scheme of order 2, with the linear part of the drift integrated exactly."""
    mu, sigma, mu1, sigma1, mu2, sigma2 = terms
    mean = mu * h * exprel(jnp.minimum(mu1 * h, 1)) + sigma**2 * mu2 * h**2 / 4
    spread = sigma * jnp.sqrt(h * exprel(jnp.minimum(2 * mu1 * h, 1)))
    shock = (spread + (mu * sigma1 + sigma**2 * sigma2 / 2) * h**1.5 / 2) * z + sigma * sigma1 * h * (z**2 - 1) / 2
    moved = x + mean + shock
    if not any(domain._closed):
        return moved
    # Near a boundary, the distance to it is instead lognormal with the step's mean and variance.
    lower = x - domain.lower < domain.upper - x
    side, gap = jnp.where(lower, 1, -1), jnp.minimum(x - domain.lower, domain.upper - x)
    push = side * mu * h * exprel(jnp.minimum(mu1 * h, 1))
    centre = jnp.where(push > 0, gap + push, gap * jnp.exp(jnp.minimum(push / gap, 0)))
    tiny = jnp.finfo(x.dtype).tiny ** 0.25
    ratio = jnp.minimum(spread / jnp.maximum(centre, tiny), 1 / tiny)
    variance = jnp.log1p(ratio**2 * jnp.where(push > 0, (gap + push / 2) / gap, 1))
    distance = centre * jnp.exp(side * jnp.sqrt(variance) * z - variance / 2)
    edge = jnp.where(lower, domain.lower, domain.upper).astype(x.dtype)
    if all(domain._closed):
        distance = jnp.minimum(distance, 0.75 * (domain.upper - domain.lower))
    near = edge + side * jnp.maximum(distance, tiny + 2 * jnp.finfo(x.dtype).eps * jnp.abs(edge))
    return jnp.where((3 * spread + jnp.abs(mean) > gap) | ~domain.contains(moved), near, moved)


def _advance(model: Diffusion, dt: Array, key: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
    count, x, left = state
    terms = local_terms(model, x)
    mu, sigma, mu1, sigma1, mu2, sigma2 = terms
    rate = (
        jnp.abs(mu1) + jnp.abs(mu * mu2) ** 0.5 + sigma1**2 + jnp.abs(sigma * sigma2) + jnp.abs(sigma * mu2) ** (2 / 3)
    )
    parts = jnp.clip(jnp.ceil(jnp.nan_to_num(left * dt * rate / _PACE)), 1, jnp.maximum(jnp.floor(left * _ROUND**2), 1))
    share = jax.lax.stop_gradient(left / parts)
    noise = jax.random.normal(jax.random.fold_in(key, count), x.shape, x.dtype)
    moved = substep(model.domain, x, terms, jnp.where(left > 0, share, 1) * dt, noise)
    return count + 1, jnp.where(left > 0, moved, x), left - share


def _unfinished(state: tuple[Array, Array, Array]) -> Array:
    return jnp.any(state[2] > 0)


@eqx.filter_custom_jvp
def _adaptive(inputs: tuple[Diffusion, Array, Array], key: Array) -> Array:
    model, x0, dt = inputs
    return jax.lax.while_loop(_unfinished, functools.partial(_advance, model, dt, key), (0, x0, jnp.ones_like(x0)))[1]


@_adaptive.def_jvp
def _adaptive_jvp(primals: Any, tangents: Any) -> Any:
    """The same sub-steps in loops of fixed length, which reverse mode can run backwards."""

    def bounded(inputs: tuple[Diffusion, Array, Array]) -> Array:
        model, x0, dt = inputs

        def repeated(body: Callable[[Any], Any]) -> Callable[[Any], Any]:
            skipping = jax.checkpoint(
                lambda state, _: (jax.lax.cond(_unfinished(state), body, lambda s: s, state), None)
            )
            return lambda state: jax.lax.scan(skipping, state, None, _ROUND)[0]

        return repeated(repeated(functools.partial(_advance, model, dt, primals[1])))((0, x0, jnp.ones_like(x0)))[1]

    return eqx.filter_jvp(bounded, primals[:1], tangents[:1])
