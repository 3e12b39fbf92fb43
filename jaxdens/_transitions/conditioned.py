"""The two factors of a conditioned likelihood: killed densities, and the chance of surviving."""

import functools
import math
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from .._dynamics.generator import Generator, lamperti_distance
from .._dynamics.refinement import each
from .._models.base import Diffusion
from .._numerics.arrays import Array, Real, Vector
from .._numerics.chain import Chain, evolve, saddle
from .base import Method, Terms
from .kolmogorov import Kolmogorov, solve_density

CELLS, STEPS = 96, 16  # of the first mesh for survival, and its steps in time


def steps_for(cells: int) -> int:
    return STEPS if cells <= CELLS else 4 * STEPS


def present(barrier: float, like: Vector) -> Array | None:
    return jnp.asarray(barrier, like.dtype) if math.isfinite(barrier) else None


@dataclass(frozen=True)
class Killed(Method):
    """The density of moving to x without touching a barrier, from the backward equation."""

    solver: Kolmogorov
    lower: float
    upper: float
    _block: ClassVar[int] = Kolmogorov._block
    _remedy: ClassVar[str] = Kolmogorov._remedy

    def _evaluate(self, model: Diffusion, x: Vector, x0: Vector, dt: Vector) -> Terms:
        solve = functools.partial(solve_density, self.solver, model, present(self.lower, x), present(self.upper, x))
        log, error = each(solve, x, x0, dt)
        return Terms.of(log, error)


@dataclass(frozen=True)
class Bridge(Method):
    """Not a density: what turns a free one into a killed one, the survival of a Brownian bridge in ∫dx/σ.

    It is exact where that coordinate has constant drift, and otherwise errs by O(Δ^1.5) next to a barrier.
    """

    lower: float
    upper: float

    def _evaluate(self, model: Diffusion, x: Vector, x0: Vector, dt: Vector) -> Terms:
        ends, barriers = jnp.stack([x0, x]), (present(self.lower, x), present(self.upper, x))
        gaps = [jnp.abs(lamperti_distance(model, ends, b)) for b in barriers if b is not None]
        return Terms.of(log_bridge_survival(dt, *gaps))


def log_bridge_survival(dt: Array, gaps: Array, others: Array | None = None) -> Array:
    """A Brownian bridge's log-survival, from its two ends' distances to one barrier and to the other."""
    if others is None:
        return jnp.log(-jnp.expm1(-2 * gaps[0] * gaps[1] / dt))
    width = gaps[0] + others[0]
    # Measured from the barrier nearest to an end, that end is a factor of every term.
    gaps = jnp.where(gaps.min(axis=0) <= others.min(axis=0), gaps, others)
    near, far = jnp.where(gaps[0] <= gaps[1], gaps, gaps[::-1])
    brief = dt < width**2 / 2
    short, long = jnp.where(brief, dt, width**2 / 2), jnp.where(brief, width**2 / 2, dt)
    k = np.arange(1, 6).reshape(-1, *[1] * near.ndim).astype(near.dtype)

    def pair(image: Array) -> Array:
        return jnp.exp(((far - near) ** 2 - (image - near) ** 2) / (2 * short)) * -jnp.expm1(-2 * near * image / short)

    images = pair(far) + jnp.sum(pair(2 * k * width + far) - pair(2 * k * width - far), axis=0)
    decay = (np.pi / width) ** 2 * long / 2
    waves = jnp.sin(k * np.pi * near / width) * jnp.sin(k * np.pi * far / width) * jnp.exp((1 - k**2) * decay)
    modes = jnp.log(2 * jnp.sqrt(2 * np.pi * long) / width * waves.sum(axis=0)) - decay + (far - near) ** 2 / (2 * long)
    return jnp.where(brief, jnp.log(images), modes)


@dataclass(frozen=True)
class Survival(Method):
    """Not a density: the log-probability of staying between the barriers for dt from x0."""

    lower: float
    upper: float
    _block: ClassVar[int] = 1

    def _evaluate(self, model: Diffusion, x: Vector, x0: Vector, dt: Vector) -> Terms:
        solve = functools.partial(solve_survival, CELLS, model, present(self.lower, x), present(self.upper, x))
        log, error = each(solve, x0, dt)
        return Terms.of(log, error)


def survivors(generator: Generator, x: Real, horizon: Real, cells: int) -> tuple[Chain, Vector, Vector]:
    """The survival probability on a chain, divided by e^(rate·horizon) for each level's rate."""
    chain = generator.chain(cells)
    alive = chain.alive.astype(x.dtype)
    rate = saddle(chain, alive, generator._span.horizon, generator.coordinate(x))
    return chain, evolve(chain, alive, horizon, steps_for(cells), rate[chain.layout.level] * alive), rate


def solve_survival(
    cells: int, model: Diffusion, lower: Array | None, upper: Array | None, x: Real, horizon: Real
) -> tuple[Real, Real]:
    generator = Generator(model, x, horizon, lower=lower, upper=upper, deviations=4.0)
    chain, values, rate = survivors(generator, x, horizon, cells)
    return generator.read_log(chain, values, x, rate * horizon)
