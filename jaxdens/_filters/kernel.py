"""The transition density along one hidden coordinate, while the others make their known moves.

From each start the expansion is then one polynomial. Where its last terms grow, it hands over smoothly to the
outline, which is rough but always a density. It does so for all moves from a start at once if it can, since a patchwork
of two densities loses mass.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._models.coordinates import Moves, dynamics_at, is_bounded, state_at
from .._numerics.arrays import Array, Flag, Matrix, Real, Vector, frozen, product
from .._numerics.matrices import times
from .._numerics.polynomials import exponents, monomials
from .._transitions.base import LOG_TWO_PI
from .._transitions.irreducible import Series, series_from, spaces
from .outline import Outline, Rough

_WINDOW = 3.0  # in standard deviations, on which μ and σ are sampled
_FARTHEST = 30.0  # standard deviations, beyond which powers could overflow
_USUAL, _ANY = (0.01, 0.06), (1, 4)  # last terms at which a hand-over begins and ends, for a usual move and for any
_ROUGH = 0.1  # about the error of the outline where nothing measures it


class Expanded(NamedTuple):
    series: Series
    dt: Array  # the step for which it was made. For another, Pₙ scales as Δ^(n/2)


class Source(NamedTuple):
    """All that the kernel needs of one start. Each field is smooth in it, and so can be interpolated."""

    u: Float[Array, "*starts"]
    rough: Rough
    origin: Float[Array, "*starts"] = None  # the move at which the expansion's ξ is 0
    scale: Float[Array, "*starts"] = None
    terms: Any = None  # coefficients of the log-density in ξ
    last: Any = None  # coefficients in ξ² of a bound on the last terms
    trust: Float[Array, "*starts"] = None
    jumps: Any = None  # `SeenJumps`, and the seen move


def _order(d: int, k: int) -> list[int]:
    return [*(j for j in range(d) if j != k), k]


def expanded_at(model: Any, k: int, u: Vector, dt: Real, t: Real, z: Array) -> Expanded:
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
    trust: Array  # from their size at a usual move


def polynomial_of(k: int, expanded: Expanded, dt: Real, uncut: Flag) -> Polynomial:
    (whitening, terms), ratio = expanded.series, jnp.sqrt(dt / expanded.dt)
    powers, index, halves = _tables(len(whitening), len(terms))
    gains = jnp.cumprod(jnp.full(len(terms), jnp.minimum(ratio, _FARTHEST)))
    each = jnp.concatenate([*terms, jnp.zeros(1, dt.dtype)])[index] * gains[:, None, None]
    last = product(abs(frozen(each[-2:])).sum(axis=0), halves.astype(dt.dtype))
    last = last.at[0, 0].add(jnp.where(uncut, 0, _ANY[1]))  # the series means nothing across a switch
    usual = jnp.sum(last * (1.5 ** (powers.sum(axis=1)[:, None] + 2 * np.arange(last.shape[1]))).astype(dt.dtype))
    whitening = whitening[:, np.array(_order(len(whitening), k))] / ratio
    return Polynomial(whitening, each.sum(axis=0), last, _trust(usual, *_USUAL))


def _trust(last: Array, sound: float, broken: float) -> Array:
    share = jnp.clip((broken - last) / (broken - sound), 0, 1)
    return share**2 * (3 - 2 * share)


def source_at(k: int, u: Vector, outline: Outline, polynomial: Polynomial | None, du: Vector) -> Source:
    """`du` holds the known moves."""
    d, zero, source = len(u), jnp.zeros((), u.dtype), Source(u[k], Rough.of(k, outline, du))
    known = np.array(_order(d, k))[:-1]
    if polynomial is None:
        return source
    whitening, terms, last, trust = polynomial
    level, origin, powers = jnp.log(jnp.diagonal(whitening)).sum() - d * LOG_TWO_PI / 2, zero, zero[None] + 1
    if d > 1:
        xi = times(whitening[:, :-1], du[known])
        powers = monomials(jnp.clip(xi[:-1], -_FARTHEST, _FARTHEST), _tables(d, terms.shape[1] - 3)[0])
        level, origin = level - jnp.sum(xi[:-1] ** 2) / 2, -xi[-1] / whitening[-1, -1]
    terms, last = list(jnp.sum(terms * powers[:, None], axis=0)), jnp.sum(last * abs(frozen(powers))[:, None], axis=0)
    return source._replace(
        origin=origin, scale=whitening[-1, -1], terms=[terms[0] + level, *terms[1:]], last=list(last), trust=trust
    )


def _horner(coefficients: list[Array], x: Matrix) -> Matrix:
    return functools.reduce(lambda value, coefficient: value * x + coefficient, coefficients[::-1])


def log_kernel(source: Source, u: Array, exact: bool) -> tuple[Matrix, Matrix]:
    """The log-density of reaching u, and its error. `exact` says that the outline is."""
    rough = source.rough.log_density(move := u - source.u)
    if source.terms is None:
        return rough, jnp.full_like(rough, 0 if exact else _ROUGH)
    xi = (move - source.origin) * source.scale
    near = jnp.clip(xi, -_FARTHEST, _FARTHEST)
    last = abs(_horner(source.last, frozen(near) ** 2))
    trust = source.trust * _trust(last, *_ANY)
    own = jnp.where(last < _ANY[1], _horner(source.terms, near) - xi**2 / 2, 0)
    # Where the series is passed over but still means something, it shows how far off the outline is.
    gap = jnp.where(last < _ANY[0], jnp.minimum(abs(frozen(own - rough)), 1), _ROUGH)
    error = _ROUGH * trust * jnp.minimum(last, 1) + (1 - trust) * gap
    return trust * own + (1 - trust) * jnp.where(trust < 1, rough, 0), error
