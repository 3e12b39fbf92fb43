"""Aït-Sahalia's (2008) irreducible expansion, for vector states and for models that depend on time.

In the coordinates u, with the move written as ξ standard deviations, the log-density is that of a standard
normal plus Σ Pₙ(ξ). Pₙ is of size Δ^(n/2), and is a polynomial of degree n + 2 with the parity of n. The paper's
order K is n ≤ 2K. With the flux F = (v∇log p + ∇·v)/2 − b, the forward equation ∂log p/∂t = ∇·F + F·∇log p gives

    (n + ξ·∇ − ∇²) Pₙ / 2 = (∇ − ξ)·Aₙ + Σ Fₖ·∇Pₙ₋ₖ,  0 < k < n,

where Aₙ = Fₙ − ∇Pₙ/2 holds only earlier terms. A power of time counts as two of ξ, so it adds nothing to this.
Polynomials are held by their values at fixed points, so products are pointwise and the rest is constant matrices.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._dynamics.switches import is_uncut, time_at
from .._errors import ModelError
from .._models.coordinates import Moves, distance, dynamics_around, dynamics_at, log_stretch
from .._models.signatures import diffuses_in_time, domains, name_of
from .._numerics.arrays import Array, Real, Vector, product
from .._numerics.matrices import cholesky, gram, lower_inverse, times
from .._numerics.polynomials import exponents, in_ball, monomials, slopes, spread_points
from .base import LOG_TWO_PI, AbstractSolver, Terms

MOST_STATES = 4  # since the cost grows tenfold with each
_MOST_POINTS = 1100  # that hold one polynomial, whose matrices grow as the square
_HIGHEST = 10  # the order beyond which monomials lose too many digits
WINDOW = 2.0  # the least radius, in standard deviations, of the ball on which μ and σ are sampled
_RADIUS = 3.0  # of the points that hold a polynomial


def terms_needed(order: int) -> int:
    """A low order takes two terms more, as its estimate of error."""
    return 2 * (order + (order < 4))


def _space(d: int, n: int) -> np.ndarray:
    """The monomials of Pₙ."""
    return exponents(d, range(n % 2, n + 3, 2))


def _size(d: int, n: int) -> int:
    return sum(math.comb(degree + d - 1, degree) for degree in range(n % 2, n + 3, 2))


def highest_order(model: Any) -> int:
    if (d := len(domains(model))) > MOST_STATES:
        raise ModelError(
            f"The expansion takes up to {MOST_STATES} coordinates, and {name_of(model)} has {d}. Use method=jd.Exact() "
            "if it is linear, or else method=jd.Euler(), which is biased unless the steps are short."
        )
    return max(k for k in range(_HIGHEST + 1) if _size(d, 2 * k) <= _MOST_POINTS)


def require_reach(model: Any, order: int) -> None:
    if order > (highest := highest_order(model)):
        raise ModelError(
            f"For {name_of(model)}, in {len(domains(model))} dimension(s), the expansion goes up to order {highest}. "
            "Use method=jd.Auto(), which solves what order 4 cannot reach."
        )


class _Level(NamedTuple):
    """The matrices for one n. Each multiplies from the right."""

    taken: slice  # the coefficients of weight n, among those of the samples' interpolant
    values: np.ndarray  # those coefficients to values at the points
    divergence: np.ndarray  # a row of v's coefficients to the values of its divergence
    solve: np.ndarray  # values of Aₙ and of the sum to the coefficients of Pₙ
    gradient: np.ndarray  # coefficients of Pₙ to the values of its gradient


class _Rule(NamedTuple):
    samples: np.ndarray  # in the unit ball, then the share of the step
    analysis: np.ndarray
    degrees: np.ndarray
    points: np.ndarray
    levels: list[_Level]


@functools.cache
def _rule(d: int, count: int, timed: bool) -> _Rule:
    lifted = lambda n, k: np.pad(exponents(d, range(n - 2 * k, n - 2 * k + 1)), ((0, 0), (0, 1)), constant_values=k)
    weights = [np.vstack([lifted(n, k) for k in range(n // 2 * timed + 1)]) for n in range(count + 1)]
    powers = np.vstack(weights)
    candidates = in_ball(d, 4 * len(powers) + 400)
    shares = np.sin(np.pi / 2 * (np.arange(len(candidates)) % (count + 1)) / max(count, 1)) ** 2
    samples = spread_points(np.c_[candidates, shares * timed], powers)
    points = spread_points(in_ball(d, 4 * _size(d, count) + 400), _space(d, count)) * _RADIUS

    def analysis(space: np.ndarray) -> np.ndarray:
        return np.linalg.pinv(monomials(points / _RADIUS, space)) / _RADIUS ** space.sum(axis=1)[:, None]

    ends, levels = np.cumsum([0, *map(len, weights)]), []
    for n, weight in enumerate(weights):
        own, flux, spatial = _space(d, n), _space(d, n - 1), weight[:, :d]
        to_own, to_flux, gradient = analysis(own), analysis(flux), slopes(points, own)
        divergence = [(to_own @ slope) @ to_flux for slope in slopes(points, flux)]
        laplacian = sum((each @ slope) for each, slope in zip(divergence, gradient))
        operator = (np.diag(n + own.sum(axis=1)) - laplacian) / 2 + np.eye(len(own)) * (n == 0)
        sources = np.hstack([*(each - to_own * xi for each, xi in zip(divergence, points.T)), to_own])
        levels.append(
            _Level(
                slice(ends[n], ends[n + 1]),
                monomials(points, spatial).T,
                np.hstack(list(slopes(points, spatial))).T,
                np.linalg.solve(operator, sources).T,
                np.vstack(list(gradient)).T,
            )
        )
    return _Rule(samples.T, np.linalg.inv(monomials(samples, powers)).T, powers[:, :d].sum(axis=1), points.T, levels)


class Series(NamedTuple):
    """The expansion from one start."""

    whitening: Float[Array, "*rows d d"]  # from a move in u to ξ
    terms: list[Array]  # the coefficients of P₁, P₂, ... on their `spaces`


def spaces(d: int, count: int) -> list[np.ndarray]:
    return [_space(d, n) for n in range(1, count + 1)]


def series_from(model: Any, move: Moves, count: int, window: Array = None, order: Array = None) -> Series:
    """Without a `window`, μ and σ are sampled on a ball that holds the move's end, which keeps rounding small.

    Given an `order` of the coordinates, each entry of ξ depends only on those up to its own place in it.
    """
    d, dtype = len(move.x0), move.x0.dtype
    rule = _rule(d, count, diffuses_in_time(model))
    constant = lambda a: np.array(a, dtype)  # a copy, for the reason given at `constants`
    order, back = (slice(None),) * 2 if order is None else (np.array(order), np.argsort(order))
    at = lambda share: time_at(move.t0, move.dt, share) if diffuses_in_time(model) else move.t0
    root = cholesky(gram(dynamics_at(model, move.x0, at(0.0), move.z)[1][order])) * jnp.sqrt(move.dt)
    root, whitening = root[back], lower_inverse(root)[:, back]
    if window is None:
        window = jnp.sqrt(WINDOW**2 + jnp.sum(times(whitening, distance(model, move.x, move.x0)) ** 2))
    window = jax.lax.stop_gradient(jnp.asarray(window, dtype))
    t = at(constant(rule.samples[d]))
    drift, noise = dynamics_around(model, move.x0, times(root * window, constant(rule.samples[:d])), t, move.z)
    variance = gram(times(whitening, noise)).reshape(d * d, -1)
    samples = jnp.concatenate([times(whitening, drift), variance]) * move.dt
    taylor = product(samples - samples[:, :1], constant(rule.analysis)) * jnp.exp(
        -constant(rule.degrees) * jnp.log(window)
    )

    b = [samples[:d, :1]]
    fluxes: list[Array] = []
    v, gradients, terms = [], [-constant(rule.points)], []
    for n, level in enumerate(rule.levels[1:]):
        values = product(taylor[:, level.taken], constant(level.values))
        b.append(values[:d])
        v.append(values[d:].reshape(d, d, -1))
        known = product(taylor[d:, level.taken].reshape(d, -1), constant(level.divergence))
        for matrix, gradient in zip(v, gradients[::-1]):
            known += sum(matrix[k] * gradient[k] for k in range(d))
        known = known / 2 - b[n]
        squares: Array = sum((flux * gradient for flux, gradient in zip(fluxes, gradients[::-1])), 0 * known)
        sources = jnp.concatenate([known.ravel(), sum(squares[k] for k in range(d))])
        terms.append(product(sources, constant(level.solve)))
        gradients.append(product(terms[-1], constant(level.gradient)).reshape(d, -1))
        fluxes.append(known + gradients[-1] / 2)
    return Series(whitening, terms)


def terms_of(series: Series, move: Vector) -> Vector:
    """The normal log-density of a move in u, and then each Pₙ."""
    xi, d = times(series.whitening, move), len(move)
    normal = jnp.sum(jnp.log(jnp.diagonal(series.whitening)) - xi**2 / 2) - d * LOG_TWO_PI / 2
    each = spaces(d, len(series.terms))
    owner = np.repeat(np.eye(len(each)), [len(space) for space in each], axis=0)
    values = product(jnp.concatenate(series.terms) * monomials(xi, np.vstack(each)), owner)
    return jnp.concatenate([normal[None], values])


@dataclass(frozen=True)
class Shorter(AbstractSolver):
    """Order 2, with no terms beyond it to estimate its error."""

    def _move(self, model: Any, move: Moves) -> Terms:
        return expanded(model, move, 2, 4)


def expanded(model: Any, move: Moves, order: int, count: int | None = None) -> Terms:
    """One transition, from `count` terms."""
    terms = terms_of(series_from(model, move, count or terms_needed(order)), distance(model, move.x, move.x0))
    found = Terms.of(terms[: 2 * order + 1].sum() - log_stretch(model, move.x), *accuracy(terms, order))
    return found.unless_cut(is_uncut(model, move.t0, move.dt, move.z))


def accuracy(terms: Vector, order: int) -> tuple[Real, Real]:
    """The size of what the order leaves out, and that of the last terms in hand."""
    usual = last = abs(terms[-2:]).sum()
    before = abs(terms[-4:-2]).sum()
    if order >= 4:  # The last terms can be small by chance. They count as at least half of what the others foretell.
        usual = jnp.maximum(last, before**2 / (abs(terms[-6:-4]).sum() + before + 1e-30) / 2)
    ahead = jax.lax.stop_gradient(usual * jnp.sqrt(usual / (before + usual + 1e-30)))
    return abs(terms[2 * order + 1 :].sum()) + ahead, last
