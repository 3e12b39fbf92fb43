"""The transition density and distribution function from the backward equation."""

import functools
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from .._dynamics.generator import Generator, lamperti_distance
from .._dynamics.refinement import Solver, each, refine
from .._errors import require_count
from .._models.base import Diffusion, sample
from .._numerics.arrays import Array, Flag, Real, Vector, frozen
from .._numerics.chain import evolve, saddle
from .._numerics.flow import jvp
from .base import Method, Terms, within_domain
from .near_normal import frame_density

_GOOD, WORST = 1e-4, 1e-2  # errors in a logarithm: below one a solver is final, and above the other it has failed
_PAST_MEDIAN = math.log(0.6)  # a tail's probability, clear of a half by more than a solver's error


@dataclass(frozen=True)
class Kolmogorov(Method):
    """A numerical solution of the backward equation, for steps too long for any expansion.

    Each pair gets its own mesh of `cells` cells and `steps` time steps. A boundary that the process
    can reach reflects it if the drift there points inward, and absorbs it if the drift vanishes.
    Where the mesh's estimated error is large, `log_density` turns to a frame that moves with the drift
    and then to a finer mesh, and gives NaN if both fail. A fit keeps to the mesh, and warns.
    """

    cells: int = 128
    steps: int = 14

    _block: ClassVar[int] = 32
    _refines: ClassVar[bool] = True
    _remedy: ClassVar[str] = "Use method=jd.Auto() or a finer mesh, such as jd.Kolmogorov(cells=512)."

    def __post_init__(self) -> None:
        require_count("cells", self.cells, 16, 10**5)
        require_count("steps", self.steps, 4, 10**5)

    def _evaluate(self, model: Diffusion, x: Vector, x0: Vector, dt: Vector) -> Terms:
        log, error = each(functools.partial(solve_density, self, model, None, None), x, x0, dt)
        return Terms.of(log, error)

    def _density(self, model: Diffusion, x: Array, x0: Array, dt: Array) -> Terms:
        return within_domain(self._refined, model, x, x0, dt)

    def _refined(self, model: Diffusion, x: Vector, x0: Vector, dt: Vector, found: Any = None) -> Terms:
        """A mesh that was asked to be coarse is held to a looser tolerance."""
        good = max(_GOOD, _GOOD * (Kolmogorov.cells / self.cells) ** 6)
        log, error = refine(density_solvers(self), (model, None, None), (x, x0, dt), good, found)
        return Terms.of(log, error * _leniency(log), error / max(WORST, good))

    def _finer(self) -> "Kolmogorov":
        return Kolmogorov(8 * self.cells, 4 * self.steps)


@dataclass(frozen=True)
class InFrame(Method):
    """For steps in which the drift carries the law many times its own width."""

    def _evaluate(self, model: Diffusion, x: Vector, x0: Vector, dt: Vector) -> Terms:
        return Terms.of(*each(functools.partial(frame_density, model, None, None, quick=True), x, x0, dt))


def density_solvers(method: Kolmogorov) -> list[Solver]:
    """Each takes (model, lower, upper, x, x0, dt)."""
    solvers = [(solve_density, method), (frame_density,), (solve_density, method._finer())]
    return [Solver(_leniently, solver) for solver in solvers]


def _leniency(log: Array) -> Array:
    """Far in a tail, an error counts beside the size of the log-density."""
    return jax.lax.stop_gradient(jnp.fmax(-log / 10, 1))


def _leniently(solve: Any, *arguments: Any) -> tuple[Real, Real]:
    log, error = solve(*arguments)
    return log, error / _leniency(log)


def solve_density(
    method: Kolmogorov, model: Diffusion, lower: Array | None, upper: Array | None, x: Real, x0: Real, dt: Real
) -> tuple[Real, Real]:
    """The log-density of reaching x without touching a barrier, and its estimated error."""
    generator = Generator(model, jnp.stack([x, x0]), dt, lower=lower, upper=upper, deviations=4.0)
    target = generator.coordinate(x)
    chain = generator.chain(method.cells, target[None])
    spike = chain.indicator(target)[0] / chain.mass
    rate = tail_rate(model, x, x0, dt) * jnp.ones(len(chain.layout.coarse), x.dtype)
    if lower is not None or upper is not None:
        killing = saddle(chain, spike, dt, generator.coordinate(x0))
        rate = jnp.where(killing < 0, killing, rate)
    values = evolve(chain, spike, dt, method.steps, rate[chain.layout.level] * chain.alive)
    log, error = generator.read_log(chain, values, x0, rate * dt)
    return log + jnp.log(2 * model.domain._stretch(x)) - 2 * jnp.log(sample(model, x)[1]), error


def solve_tail(method: Kolmogorov, model: Diffusion, x: Real, x0: Real, dt: Real) -> tuple[Real, Flag, Real]:
    """The log-probability of the tail beyond x, whether that is the lower tail, and the error in the logarithm."""
    generator = Generator(model, jnp.stack([x, x0]), dt, deviations=5.0)
    target = generator.coordinate(x)
    chain = generator.chain(method.cells, target[None])
    at, below = chain.indicator(target)
    mu, slope = jvp(lambda v: sample(model, v)[0], (x0,), (jnp.ones_like(x0),))
    lower = x < x0 + mu * dt / (1 + jnp.maximum(-slope * dt, 0))
    share = jnp.where(at, chain.left, below)
    rate = tail_rate(model, x, x0, dt)
    share = jnp.where(lower, share, 1 - share)
    guessed, other = evolve(chain, jnp.c_[share, 1 - share], dt, method.steps, rate).T
    # Only the smaller tail keeps its digits, and the guess of the median may have missed it.
    missed = generator.read_log(chain, frozen(guessed), x0, rate * dt)[0] > _PAST_MEDIAN
    log, error = generator.read_log(chain, jnp.where(missed, other, guessed), x0, rate * dt)
    return jnp.minimum(log, 0), lower ^ missed, error


def tail_rate(model: Diffusion, x: Real, x0: Real, dt: Real) -> Real:
    """How fast the density grows with time in the tails. Taking it out keeps relative accuracy there."""
    mu, sigma = sample(model, jnp.stack([x, x0]))
    rate = ((lamperti_distance(model, x, x0) / dt) ** 2 - jnp.min((mu / sigma) ** 2)) / 2
    return jax.lax.stop_gradient(jnp.maximum(rate, 0))
