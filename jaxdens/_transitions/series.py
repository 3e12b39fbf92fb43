"""The recursion of the irreducible expansion, which takes samples of μ and σ and knows nothing else of a model.

With the flux F = (v∇log p + ∇·v)/2 − b, the forward equation ∂log p/∂t = ∇·F + F·∇log p gives

    (n + ξ·∇ − ∇²) Pₙ / 2 = (∇ − ξ)·Aₙ + Σ Fₖ·∇Pₙ₋ₖ,  0 < k < n,

where Aₙ = Fₙ − ∇Pₙ/2 holds only earlier terms. A power of time counts as two of ξ, so it adds nothing to this.
Polynomials are held by their values at fixed points, so products are pointwise and the rest is constant matrices.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import Matrix, Real, Vector, product
from .._numerics.polynomials import exponents, in_ball, monomials, slopes, spread_points

_RADIUS = 3.0  # of the points that hold a polynomial


class Form(NamedTuple):
    d: int
    terms: int
    timed: bool = False
    additive: bool = False  # whether v is constant, which lowers each degree by two

    def space(self, n: int) -> np.ndarray:
        """The monomials of Pₙ."""
        return exponents(self.d, range(n % 2, n + 3 - 2 * self.additive, 2))

    @property
    def spaces(self) -> list[np.ndarray]:
        return [self.space(n) for n in range(1, self.terms + 1)]

    @property
    def size(self) -> int:
        """That of the last space, and so the number of points."""
        degrees = range(self.terms % 2, self.terms + 3 - 2 * self.additive, 2)
        return sum(math.comb(degree + self.d - 1, degree) for degree in degrees)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The entries of v that are sampled."""
        return [] if self.additive else list(itertools.combinations_with_replacement(range(self.d), 2))


class _Level(NamedTuple):
    """The matrices for one n. Each multiplies from the right, and a first axis is the coordinate's."""

    values: np.ndarray  # the samples' Taylor coefficients of weight n to values at the points
    solve: np.ndarray  # values of each entry of Aₙ, and last of the sum, to the coefficients of Pₙ
    gradient: np.ndarray  # coefficients of Pₙ to the values of its gradient


class _Rule(NamedTuple):
    samples: np.ndarray  # in the unit ball, then the share of the step
    analysis: np.ndarray
    degrees: np.ndarray
    slopes: np.ndarray  # Taylor coefficients to those of each derivative
    ends: list[int]  # of each weight's coefficients
    points: np.ndarray
    levels: list[_Level]


@functools.cache
def _rule(form: Form) -> _Rule:
    d, count, timed, additive = form
    lifted = lambda n, k: np.pad(exponents(d, range(n - 2 * k, n - 2 * k + 1)), ((0, 0), (0, 1)), constant_values=k)
    weights = [np.vstack([lifted(n, k) for k in range(n // 2 * timed + 1)]) for n in range(count + 1)]
    powers = np.vstack(sampled := weights[: count + 1 - additive])
    candidates = in_ball(d, 4 * len(powers) + 400)
    shares = np.sin(np.pi / 2 * (np.arange(len(candidates)) % (count + 1)) / max(count, 1)) ** 2
    samples = spread_points(np.c_[candidates, shares * timed], powers)
    points = spread_points(in_ball(d, 4 * form.size + 400), form.space(count)) * _RADIUS

    def analysis(space: np.ndarray) -> np.ndarray:
        return np.linalg.pinv(monomials(points / _RADIUS, space)) / _RADIUS ** space.sum(axis=1)[:, None]

    levels = [_Level(np.ones((1, len(points))), *np.zeros((2, 0)))]
    for n, weight in list(enumerate(weights))[1:]:
        own, flux, spatial = form.space(n), form.space(n - 1), weight[:, :d]
        to_own, to_flux, gradient = analysis(own), analysis(flux), slopes(points, own)
        divergence = [(to_own @ slope) @ to_flux for slope in slopes(points, flux)]
        laplacian = sum((each @ slope) for each, slope in zip(divergence, gradient))
        operator = (np.diag(n + own.sum(axis=1)) - laplacian) / 2
        sources = np.array([*(each - to_own * xi for each, xi in zip(divergence, points.T)), to_own])
        matrices = monomials(points, spatial), np.linalg.solve(operator, sources), gradient
        levels.append(_Level(*(a.swapaxes(-1, -2) for a in matrices)))
    ends = np.cumsum(list(map(len, sampled))).tolist()
    analysed = np.linalg.inv(monomials(samples, powers)).T
    lowered = [(powers[:, None] - unit == powers).all(axis=2) * (powers @ unit)[:, None] for unit in np.eye(d, d + 1)]
    return _Rule(samples.T, analysed, powers[:, :d].sum(axis=1), np.array(lowered), ends, points.T, levels)


def sample_points(form: Form) -> np.ndarray:
    """A column for each: a point of the unit ball, then a share of the step. The first is the start."""
    return _rule(form).samples


@functools.partial(jax.jit, static_argnums=0)
def coefficients_from(form: Form, samples: list[Vector], window: Real) -> list[Vector]:
    """Those of P₁, P₂, ..., from b and then v's `pairs`, in ξ and per step, on a ball of radius `window`.

    Each entry is an array of its own, since XLA's loops over slices of one array are slow to compile and to run.
    """
    d, rule = form.d, _rule(form)
    constant = lambda a: np.array(a, window.dtype)  # a copy, for the reason given at `constants`

    def by(values: Vector, matrix: Matrix) -> Vector:
        return product(values, constant(matrix))

    scales = jnp.exp(-constant(rule.degrees) * jnp.log(window))
    taylor = [by(a - a[0], rule.analysis) * scales for a in samples]
    place = {pair[::side]: d + k for k, pair in enumerate(form.pairs) for side in (1, -1)}
    spread = lambda i: sum(by(taylor[place[i, j]], rule.slopes[j] / 2) for j in range(d) if place)
    forcing = [
        spread(i) - taylor[i] - samples[i][0] * constant(rule.ends[0] > np.arange(len(scales))) for i in range(d)
    ]
    weights = jnp.split(jnp.stack(forcing + [a / 2 for a in taylor[d:]]), rule.ends[:-1], axis=1)
    values = [jnp.unstack(by(part, level.values)) for part, level in zip(weights, rule.levels)]  # of ∇·v/2 − b, and v/2
    fluxes, gradients, terms = [], [list(-constant(rule.points))], []  # type: ignore[var-annotated]
    for n, level in list(enumerate(rule.levels))[1:]:
        known = list(values[n - 1][:d])
        for i, j in place:
            known[i] += sum(half[place[i, j]] * gradient[j] for half, gradient in zip(values[1:], gradients[::-1]))
        squares = [flux[j] * gradient[j] for flux, gradient in zip(fluxes, gradients[::-1]) for j in range(d)]
        terms.append(sum(map(by, [*known, sum(squares)] if squares else known, level.solve)))
        if n < form.terms:
            gradients.append([by(terms[-1], matrix) for matrix in level.gradient])
            fluxes.append([a + gradient / 2 for a, gradient in zip(known, gradients[-1])])
    return terms
