"""The transition density and distribution function from the backward equation."""

import functools
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp

from .._dynamics.generator import Generator, each, lamperti_distance
from .._errors import require_count
from .._models.base import Diffusion, sample
from .._numerics.arrays import Array
from .._numerics.chain import evolve, saddle
from .base import Density, Method


@dataclass(frozen=True)
class Kolmogorov(Method):
    """A numerical solution of the backward equation, for steps too long for any expansion.

    Each pair gets its own mesh of `cells` cells and `steps` time steps. A boundary that the process
    can reach reflects it if the drift there points inward, and absorbs it if the drift vanishes.
    """

    cells: int = 128
    steps: int = 14

    _block: ClassVar[int] = 32
    _remedy: ClassVar[str] = "Use a finer mesh, such as jd.Kolmogorov(cells=512), and check those moves for errors."

    def __post_init__(self) -> None:
        require_count("cells", self.cells, 16)
        require_count("steps", self.steps, 4)

    def _evaluate(self, model: Diffusion, x: Array, x0: Array, dt: Array) -> Density:
        log, error = each(functools.partial(solve_density, self, model, None, None), x, x0, dt)
        return Density(log, error, jnp.zeros_like(log))


def solve_density(
    method: Kolmogorov, model: Diffusion, lower: Array | None, upper: Array | None, x: Array, x0: Array, dt: Array
) -> tuple[Array, Array]:
    """The log-density of reaching x without touching a barrier, and its estimated error."""
    generator = Generator(model, jnp.stack([x, x0]), dt, lower=lower, upper=upper, deviations=4.0)
    target = generator.coordinate(x)
    chain = generator.chain(method.cells, target[None])
    spike = chain.indicator(target)[0] / chain.mass
    rate = _tail_rate(model, x, x0, dt) * jnp.ones(len(chain.layout.coarse), x.dtype)
    if lower is not None or upper is not None:
        killing = saddle(chain, spike, dt, generator.coordinate(x0))
        rate = jnp.where(killing < 0, killing, rate)
    values = evolve(chain, spike, dt, method.steps, rate[chain.layout.level] * chain.alive)
    log, error = generator.read_log(chain, values, x0, rate * dt)
    return log + jnp.log(2 * model.domain._stretch(x)) - 2 * jnp.log(sample(model, x)[1]), error


def solve_tail(method: Kolmogorov, model: Diffusion, x: Array, x0: Array, dt: Array) -> tuple[Array, Array]:
    """The log-probability of the tail beyond x, and whether that is the lower tail."""
    generator = Generator(model, jnp.stack([x, x0]), dt, deviations=5.0)
    target = generator.coordinate(x)
    chain = generator.chain(method.cells, target[None])
    at, below = chain.indicator(target)
    mu, slope = jax.jvp(lambda v: sample(model, v)[0], (x0,), (jnp.ones_like(x0),))
    lower = x < x0 + mu * dt / (1 + jnp.maximum(-slope * dt, 0))
    share = jnp.where(at, chain.left, below)
    rate = _tail_rate(model, x, x0, dt)
    values = evolve(chain, jnp.where(lower, share, 1 - share), dt, method.steps, rate)
    return jnp.minimum(generator.read_log(chain, values, x0, rate * dt)[0], 0), lower


def _tail_rate(model: Diffusion, x: Array, x0: Array, dt: Array) -> Array:
    """How fast the density grows with time in the tails. Taking it out keeps relative accuracy there."""
    mu, sigma = sample(model, jnp.stack([x, x0]))
    rate = ((lamperti_distance(model, x, x0) / dt) ** 2 - jnp.min((mu / sigma) ** 2)) / 2
    return jax.lax.stop_gradient(jnp.maximum(rate, 0))
