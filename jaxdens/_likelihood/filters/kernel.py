"""The transition density along one hidden coordinate, while the others make their known moves.

From each start the expansion is then one polynomial. Where its last terms grow, it hands over smoothly to the
skewed normal step, which is rough but always a density.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._densities.base import LOG_TWO_PI
from ..._densities.irreducible import Series, series_from, spaces
from ..._dynamics.normal_step import Step, warped
from ..._models.coordinates import Moves, dynamics_at, is_bounded, state_at
from ..._numerics.arrays import Array, frozen, product
from ..._numerics.matrices import cholesky, lower_inverse, times
from ..._numerics.polynomials import exponents, monomials

_WINDOW = 3.0  # in standard deviations, on which μ and σ are sampled
_FARTHEST = 30.0  # standard deviations, beyond which powers could overflow
_SOUND, _BROKEN = 0.3, 1.5  # the last terms at which the hand-over begins and ends
_ROUGH = 0.1  # about the error of the normal step where it is used


class Expanded(NamedTuple):
    series: Series
    dt: Array  # the step for which it was made. For another, Pₙ scales as Δ^(n/2)


class Source(NamedTuple):
    """All that the kernel needs of one start. Each field is smooth in it, and so can be interpolated."""

    u: Array
    mean: Array  # the normal step's move, and then its law given the other coordinates' moves
    warp: Array
    centre: Array
    spread: Array
    level: Array
    origin: Array = None  # the move at which the expansion's ξ is 0
    scale: Array = None
    terms: Any = None  # coefficients of the log-density in ξ
    last: Any = None  # coefficients in ξ² of a bound on the last terms


def _order(d: int, k: int) -> list[int]:
    return [*(j for j in range(d) if j != k), k]


def expanded_at(model: Any, k: int, u: Array, dt: Array, t: Array, z: Array) -> Expanded:
    """Beside a boundary a shorter step stands in, so that nothing overflows."""
    x0 = state_at(model, u)
    drift, noise = frozen(dynamics_at(model, x0, t, z))
    pace = jnp.max(is_bounded(model) * (jnp.sum(noise**2, axis=1) + abs(drift) / 4))
    dt = dt / jnp.maximum(frozen(dt) * pace, 1)
    count = 8 if u.dtype == np.float64 else 6
    return Expanded(series_from(model, Moves(x0, x0, dt, t, z), count, _WINDOW, _order(len(u), k)), dt)


@functools.cache
def _tables(d: int, count: int) -> tuple[np.ndarray, ...]:
    """The powers of the known ξ, and where each Pₙ's coefficient of such a power and a power of the hidden ξ lies."""
    each, powers = spaces(d, count), exponents(d - 1, range(count + 3)) if d > 1 else np.zeros((1, 0), int)
    place = {(n, *power): k for k, (n, power) in enumerate((n, p) for n, space in enumerate(each) for p in space)}
    index = [
        [[place.get((n, *known, own), len(place)) for own in range(count + 3)] for known in powers]
        for n in range(count)
    ]
    # |ξ| is at most (1 + ξ²)/2.
    halves = np.maximum(1 - abs(np.arange(count + 3)[:, None] / 2 - np.arange(count // 2 + 2)), 0)
    return powers, np.array(index), halves


class Polynomial(NamedTuple):
    """The expansion from one start over one step, by power of the known ξ and of the hidden one."""

    whitening: Array
    terms: Array
    last: Array  # a bound on the last two Pₙ, in the known |ξ| and the hidden ξ²


def polynomial_of(k: int, expanded: Expanded, dt: Array) -> Polynomial:
    (whitening, terms), ratio = expanded.series, jnp.sqrt(dt / expanded.dt)
    _, index, halves = _tables(len(whitening), len(terms))
    gains = jnp.cumprod(jnp.full(len(terms), jnp.minimum(ratio, _FARTHEST)))
    each = jnp.concatenate([*terms, jnp.zeros(1, dt.dtype)])[index] * gains[:, None, None]
    last = product(abs(frozen(each[-2:])).sum(axis=0), halves.astype(dt.dtype))
    return Polynomial(whitening[:, np.array(_order(len(whitening), k))] / ratio, each.sum(axis=0), last)


def source_at(k: int, u: Array, step: Step, polynomial: Polynomial | None, du: Array) -> Source:
    """`du` holds the known moves."""
    d, zero = len(u), jnp.zeros((), u.dtype)
    order = np.array(_order(d, k))
    known, root = order[:-1], cholesky(step.covariance[np.ix_(order, order)])
    level, centre = -jnp.log(jnp.diagonal(root)).sum() - d * LOG_TWO_PI / 2, zero
    if d > 1:
        normal, slopes = warped(step, (du - step.mean)[known], known)
        standard = times(lower_inverse(root[:-1, :-1]), normal)
        level, centre = level + jnp.sum(slopes - standard**2 / 2), jnp.sum(root[-1, :-1] * standard)
    offset, slope = warped(step, zero, k)
    level, gain = jnp.where(step.sound, level + slope, -1e6), jnp.exp(slope)
    source = Source(u[k], step.mean[k], step.warp[k], (centre - offset) / gain, root[-1, -1] / gain, level)
    if polynomial is None:
        return source
    whitening, terms, last = polynomial
    level, origin, powers = jnp.log(jnp.diagonal(whitening)).sum() - d * LOG_TWO_PI / 2, zero, zero[None] + 1
    if d > 1:
        xi = times(whitening[:, :-1], du[known])
        powers = monomials(jnp.clip(xi[:-1], -_FARTHEST, _FARTHEST), _tables(d, terms.shape[1] - 3)[0])
        level, origin = level - jnp.sum(xi[:-1] ** 2) / 2, -xi[-1] / whitening[-1, -1]
    terms, last = list(jnp.sum(terms * powers[:, None], axis=0)), jnp.sum(last * abs(frozen(powers))[:, None], axis=0)
    return source._replace(
        origin=origin, scale=whitening[-1, -1], terms=[terms[0] + level, *terms[1:]], last=list(last)
    )


def _horner(coefficients: list[Array], x: Array) -> Array:
    return functools.reduce(lambda value, coefficient: value * x + coefficient, coefficients[::-1])


def log_kernel(source: Source, u: Array, exact: bool) -> tuple[Array, Array]:
    """The log-density of reaching u, and its error. `exact` says that the normal step is."""
    move = u - source.u
    gap = move - source.mean
    bent = jnp.clip(-source.warp * gap, -30, 30)
    small = abs(bent) < 0.01
    series = _horner([1 / math.factorial(k + 1) for k in range(5)], bent)
    straight = gap * jnp.where(small, series, (jnp.exp(bent) - 1) / jnp.where(small, 1, bent))
    rough = source.level + bent - ((straight - source.centre) * (1 / source.spread)) ** 2 / 2
    if source.terms is None:
        return rough, jnp.full_like(rough, 0 if exact else _ROUGH)
    xi = (move - source.origin) * source.scale
    near = jnp.clip(xi, -_FARTHEST, _FARTHEST)
    last = abs(_horner(source.last, frozen(near) ** 2))
    share = jnp.clip((_BROKEN - last) / (_BROKEN - _SOUND), 0, 1)
    trust = share**2 * (3 - 2 * share)
    own = jnp.where(trust > 0, _horner(source.terms, near) - xi**2 / 2, 0)
    return trust * own + (1 - trust) * jnp.where(trust < 1, rough, 0), _ROUGH * jnp.minimum(last, 1)
