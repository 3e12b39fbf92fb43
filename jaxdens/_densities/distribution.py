"""The transition distribution function and its inverse."""

import functools

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from .._dynamics.arguments import require_probability, require_steps
from .._dynamics.generator import each
from .._models.base import Diffusion, require_instance, sample
from .._models.freshness import compiled
from .._numerics.arrays import Array, cast, floats, frozen
from .kolmogorov import Kolmogorov, solve_tail

_SOLVER = Kolmogorov()


def cdf(model: Diffusion, x: Array, x0: Array, dt: Array) -> jax.Array:
    """P(X ≤ x after dt, given x0), from the backward equation, so for a step of any length."""
    require_instance(model)
    require_steps(dt)
    log, lower = tails(model, *floats(x, x0, dt))
    return jnp.where(lower, jnp.exp(log), -jnp.expm1(log))


@compiled
def tails(model: Diffusion, x: Array, x0: Array, dt: Array) -> tuple[Array, Array]:
    """The log-probability of the tail beyond x, and whether that is the lower one."""
    domain = model.domain
    inside = domain.contains(x) | jnp.isnan(x)
    log, lower = each(functools.partial(solve_tail, _SOLVER, cast(model, x.dtype)), jnp.where(inside, x, x0), x0, dt)
    log = jnp.where(domain.contains(x0), jnp.where(inside, log, -jnp.inf), jnp.nan)
    return log, jnp.where(inside, lower, x <= domain.lower)


def normal_score(log: Array, lower: Array) -> Array:
    return jnp.where(lower, 1, -1) * ndtri(jnp.exp(log))


def quantile(model: Diffusion, probability: Array, x0: Array, dt: Array) -> jax.Array:
    """The inverse of `cdf` in x. NaN if no x has that probability, as when a boundary absorbs more."""
    require_instance(model)
    require_steps(dt)
    require_probability(probability)
    return _quantile(model, *floats(probability, x0, dt))


@compiled
def _quantile(model: Diffusion, probability: Array, x0: Array, dt: Array) -> jax.Array:
    return each(functools.partial(_invert, cast(model, x0.dtype)), ndtri(probability), x0, dt)


def _invert(model: Diffusion, target: Array, x0: Array, dt: Array) -> Array:
    """Safeguarded secant steps on the normal score, which is nearly linear in the coordinate."""
    domain, tolerance = model.domain, jnp.finfo(x0.dtype).eps ** 0.5

    def miss(u: Array, model: Diffusion, target: Array, x0: Array, dt: Array) -> Array:
        log, lower = solve_tail(_SOLVER, model, domain._shift(x0, u), x0, dt)
        # Only far out in a tail does the solver give no number.
        return normal_score(jnp.where(jnp.isnan(log), -jnp.inf, log), lower) - target

    held = frozen((model, target, x0, dt))
    scale = sample(held[0], held[2])[1] * jnp.sqrt(held[3]) / domain._stretch(held[2])
    scale = jnp.minimum(scale, 1) if any(domain._closed) else scale

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, u, previous, previous_gap, low, high = state
        gap = miss(u, *held)
        high_side = gap > 0
        low, high = jnp.where(high_side, low, u), jnp.where(high_side, u, high)
        limit = scale * 2.0**count
        guess = u - jnp.clip(gap * jnp.where(count > 0, (u - previous) / (gap - previous_gap), scale), -limit, limit)
        fallback = jnp.where(jnp.isfinite(high - low), (low + high) / 2, u + jnp.where(high_side, -limit, limit))
        guess = jnp.where((guess > low) & (guess < high), guess, fallback)
        return count + 1, jnp.where(jnp.abs(gap) < tolerance, u, guess), u, gap, low, high

    zero = scale * 0
    start = (zero, zero, zero, zero + 1, zero - jnp.inf, zero + jnp.inf)
    u = jax.lax.while_loop(lambda s: (s[0] < 50) & ~(jnp.abs(s[3]) < tolerance), step, start)[2]
    # One Newton step outside the loop carries the derivatives.
    gap, slope = jax.jvp(lambda v: miss(v, model, target, x0, dt), (u,), (jnp.ones_like(u),))
    return jnp.where(jnp.abs(gap) < 1e-2, domain._shift(x0, u - gap / slope), jnp.nan)
