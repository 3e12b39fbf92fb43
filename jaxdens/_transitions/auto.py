"""The expansion where it is accurate, and a convergent method for the other transitions."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from .._dynamics.window import finest
from .._models.base import Diffusion, OnHost, sample
from .._models.domains import Interval
from .._models.freshness import compiled
from .._models.laws import exact_law
from .._numerics import backend
from .._numerics.arrays import Array, Matrix, Vector, frozen, in_blocks, namespace
from .base import Method, Terms
from .expansion import terms_at
from .kolmogorov import WORST, Kolmogorov
from .terms import omitted

_TOLERANCE = 1e-5  # in one log-density
_BLOCK = 2048  # pairs at a time on a CPU, which bounds the memory
ROUNDINGS = 3e3  # that an estimate of error holds by itself, which in float32 is more than the tolerance


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """`Expansion()` for the transitions where its estimated error is small, and for the others the exact
    law if it is known, or else a numerical solution of Kolmogorov's equations.
    """

    _refines: ClassVar[bool] = True
    _block: ClassVar[int] = 128
    _remedy: ClassVar[str] = "They lie very far in the model's tails: check them for errors, or try another model."

    def _evaluate(self, model: Diffusion, x: Vector, x0: Vector, dt: Vector) -> Terms:
        log, error = _expanded(model, x, x0, dt)
        hard = ~(error < max(_TOLERANCE, ROUNDINGS * jnp.finfo(x.dtype).eps))
        if exact_law(model) is not None:
            return _or_exact(model, x, x0, dt, log, error, hard)
        solved = Kolmogorov()._refined(model, x, x0, dt, (log, jnp.where(hard, error, 0)))
        error = jnp.where(hard, solved.error, error)
        return Terms.of(solved.log, error, jnp.where(hard, solved.divergence, error / WORST))


@compiled
def _expanded(model: Diffusion, x: Vector, x0: Vector, dt: Vector) -> tuple[Vector, Vector]:
    def block(pairs: tuple[Array, ...]) -> tuple[Vector, Vector]:
        x, x0, dt = pairs
        error = expansion_error(frozen(model), *frozen((*terms_at(model, x, x0, dt, 4, finest(x.dtype)), x, x0, dt)))
        # Where it fails it is given a harmless pair, so that its overflow cannot reach a gradient.
        usable = error < 1
        terms = terms_at(model, jnp.where(usable, x, x0), x0, jnp.where(usable, dt, dt * 1e-6), 4, finest(x.dtype))[0]
        return jnp.where(usable, terms.sum(axis=0), jnp.nan), jnp.where(usable, error, jnp.inf)

    return in_blocks(block, (x, x0, dt), min(len(x), backend.block(_BLOCK, bulk=4)))


@compiled
def _or_exact(model: Diffusion, x: Array, x0: Array, dt: Array, log: Array, error: Array, hard: Array) -> Terms:
    exact = exact_law(model).log_density(model, x, x0, dt)  # type: ignore[union-attr]
    return Terms.of(jnp.where(hard, exact, log), jnp.where(hard, 0, error))


def expansion_error(
    model: Diffusion | OnHost, terms: Matrix, unresolved: Vector, x: Vector, x0: Vector, dt: Vector
) -> Vector:
    """For each pair: the omitted terms, the nodes' error, rounding, and paths that come by way of a boundary."""
    rounding = np.finfo(terms.dtype).eps * abs(terms[1:3]).sum(axis=0)
    return omitted(terms) + unresolved + rounding + by_boundary(model.domain, lambda v: sample(model, v)[1], x, x0, dt)


def by_boundary(domain: Interval, sigma: Callable[[Array], Array], x: Vector, x0: Vector, dt: Array) -> Vector:
    """The share of such paths, exp(−2dd₀/Δ), to which the series is blind.

    The distances d are in ∫dx/σ, for a σ that goes on as a power of the distance to the boundary.
    """
    xp, share = namespace(x), 0 * x
    for side, closed in zip((-1, 1), domain._closed):
        if closed:
            points = domain._shift(xp.stack([x, x0]), np.array([0, side], x.dtype)[:, None, None])
            here, nearer = sigma(points) / domain._stretch(points)
            nearness = here * xp.maximum(xp.log(nearer / here), 1e-10)
            share = share + xp.exp(-2 / (dt * nearness[0] * nearness[1]))
    return share
