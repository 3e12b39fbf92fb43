"""Sub-steps of weak order 2 for a scalar model, and the loop that takes as many as a path needs."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._models.base import Diffusion
from .._models.domains import Interval
from .._numerics.arrays import Array, Flag, Matrix, Real, Vector, anywhere, elementwise, frozen
from .._numerics.context import pure
from .._numerics.flow import cond, jvp, scan, while_loop
from .._numerics.special import exprel

_ROUND = 32  # a step has at most this many rounds of this many sub-steps
_PACE = 0.04  # the longest sub-step, in units of the time over which μ or σ changes
LOOKS = (-2.5, -1.2, 1.2, 2.5)  # standard deviations of a sub-step, at which μ and σ are looked at before it is taken
_SURPRISE = (0.01, 0.1)  # what they may hold there that was not foreseen, in standard deviations

State = tuple[Array, Array, Array]  # sub-steps taken, the paths' values, and the share of the step that each has left


def local_terms(model: Diffusion, x: Vector) -> tuple[Array, ...]:
    """μ, σ, μ′, σ′, μ″ and σ″. A path, unlike a density, exists where σ is zero."""
    one, coefficients = (jnp.ones_like(x),), lambda v: (elementwise(model.drift, v), elementwise(model.diffusion, v))
    (values, slopes), (_, bends) = jvp(lambda v: jvp(coefficients, (v,), one), (x,), one)
    (mu, sigma), noisy = values, values[1] != 0  # the root of zero has no derivative
    slope, bend = (jnp.where(noisy, part[1], 0) for part in (slopes, bends))
    return mu, jnp.where(sigma >= 0, sigma, jnp.nan), slopes[0], slope, bends[0], bend


def substep(domain: Interval, x: Vector, terms: tuple[Array, ...], h: Array, z: Array) -> Vector:
    """The weak Taylor scheme of order 2, with the linear part of the drift integrated exactly."""
    mu, sigma, mu1, sigma1, mu2, sigma2 = terms
    mean = mu * h * exprel(jnp.minimum(mu1 * h, 1)) + sigma**2 * mu2 * h**2 / 4
    spread = sigma * jnp.sqrt(h * exprel(jnp.minimum(2 * mu1 * h, 1)))
    shock = (spread + (mu * sigma1 + sigma**2 * sigma2 / 2) * h**1.5 / 2) * z + sigma * sigma1 * h * (z**2 - 1) / 2
    moved = x + mean + shock
    if not any(domain._closed):
        return moved
    return jnp.where(
        *beside_boundary(domain, x, moved, mean, mu * h * exprel(jnp.minimum(mu1 * h, 1)), spread, z), moved
    )


def beside_boundary(
    domain: Interval, x: Array, moved: Array, mean: Array, drift: Array, spread: Array, z: Array
) -> tuple[Array, Array]:
    """Whether a boundary is near, and then where to go: the distance to it is lognormal with the step's moments."""
    lower = x - domain.lower < domain.upper - x
    side, gap = jnp.where(lower, 1, -1), jnp.minimum(x - domain.lower, domain.upper - x)
    push = side * drift
    centre = jnp.where(push > 0, gap + push, gap * jnp.exp(jnp.minimum(push / gap, 0)))
    tiny = jnp.finfo(x.dtype).tiny ** 0.25
    ratio = jnp.minimum(spread / jnp.maximum(centre, tiny), 1 / tiny)
    variance = jnp.log1p(ratio**2 * jnp.where(push > 0, (gap + push / 2) / gap, 1))
    distance = centre * jnp.exp(side * jnp.sqrt(variance) * z - variance / 2)
    edge = jnp.where(lower, domain.lower, domain.upper).astype(x.dtype)
    if all(domain._closed):
        distance = jnp.minimum(distance, 0.75 * (domain.upper - domain.lower))
    near = edge + side * jnp.maximum(distance, tiny + 2 * jnp.finfo(x.dtype).eps * jnp.abs(edge))
    return (3 * spread + jnp.abs(mean) > gap) | ~domain.contains(moved), near


def next_share(left: Vector, dt: Real, rate: Vector) -> Vector:
    """The share of the step that the next sub-step takes, given the share `left`."""
    parts = jnp.clip(jnp.ceil(jnp.nan_to_num(left * dt * rate / _PACE)), 1, jnp.maximum(jnp.floor(left * _ROUND**2), 1))
    return left / jax.lax.stop_gradient(parts)


def share_after_looking(left: Vector, dt: Real, share: Vector, sigma: Array, missed: tuple[Matrix, Matrix]) -> Vector:
    """A shorter share where a bump lies within the sub-step's reach, of which derivatives here show nothing.

    `missed` is by how much μ and σ there differ from Taylor's polynomials. Those have an axis more than σ.
    """
    h, most = jax.lax.stop_gradient(share * dt), lambda a: jnp.max(jnp.where(jnp.isfinite(a), abs(a), 0), axis=0)
    surprise = most(missed[0] / sigma) * jnp.sqrt(h) / _SURPRISE[0] + most(missed[1] / sigma) / _SURPRISE[1]
    return jnp.where(surprise > 1, next_share(left, dt, _PACE * jnp.minimum(surprise, 16) / h), share)


def advance(inputs: tuple[Diffusion, Real], key: Array, state: State) -> State:
    (model, dt), (count, x, left) = inputs, state
    terms = local_terms(model, x)
    mu, sigma, mu1, sigma1, mu2, sigma2 = terms
    rate = (
        jnp.abs(mu1) + jnp.abs(mu * mu2) ** 0.5 + sigma1**2 + jnp.abs(sigma * sigma2) + jnp.abs(sigma * mu2) ** (2 / 3)
    )
    share = next_share(left, dt, rate)
    held, (mu, sigma, mu1, sigma1, mu2, sigma2) = frozen((model, terms))
    reach = frozen(sigma * jnp.sqrt(share * dt)) * np.reshape(LOOKS, (-1, *[1] * x.ndim)).astype(x.dtype)
    there = [elementwise(part, frozen(x) + reach) for part in (held.drift, held.diffusion)]
    missed = there[0] - mu - reach * (mu1 + reach * mu2 / 2), there[1] - sigma - reach * (sigma1 + reach * sigma2 / 2)
    inside = model.domain.contains(frozen(x) + 2 * reach)
    share = share_after_looking(left, dt, share, sigma, (missed[0] * inside, missed[1] * inside))
    noise = jax.random.normal(jax.random.fold_in(key, count), x.shape, x.dtype)
    moved = substep(model.domain, x, terms, jnp.where(left > 0, share, 1) * dt, noise)
    return count + 1, jnp.where(left > 0, moved, x), left - share


def _unfinished(state: State) -> Flag:
    return jnp.any(state[2] > 0)


@eqx.filter_custom_jvp
def adaptive(inputs: tuple[Any, Array], key: Array, body: Callable[..., State], whole: Vector) -> Array:
    """One step, by body(first input, key, state) from the second. `whole` is a 1 for each path."""
    return while_loop(_unfinished, functools.partial(body, inputs[0], key), (0, inputs[1], whole))[1]


@adaptive.def_jvp
@pure
def _adaptive_jvp(primals: Any, tangents: Any) -> Any:
    """The same sub-steps in loops of fixed length, which reverse mode can run backwards."""
    _, key, body, whole = primals

    def repeated(body: Callable[[Any], Any]) -> Callable[[Any], Any]:
        skipping = jax.checkpoint(lambda state, _: (cond(anywhere(_unfinished(state)), body, lambda s: s, state), None))
        return lambda state: scan(skipping, state, None, _ROUND)[0]

    def bounded(inputs: tuple[Any, Vector]) -> Vector:
        _, x, left = repeated(repeated(functools.partial(body, inputs[0], key)))((0, inputs[1], whole))
        return jnp.where(left.reshape(left.shape + (1,) * (x.ndim - left.ndim)) > 0, jnp.nan, x)  # too many jumps

    return eqx.filter_jvp(bounded, primals[:1], tangents[:1])
