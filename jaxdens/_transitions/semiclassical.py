"""The semiclassical (WKB) density, whose cost is polynomial in the number of coordinates.

With S the action of the likeliest path and A the amplitude that its neighbours give, p = A exp(−S + c + ...). The first
correction is c = ∫ ∂ᵢ∂ⱼ(aᵢⱼ A)/(2A) dt along that path, where a = σσᵀ.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from .._dynamics.curvature import heat_coefficient
from .._dynamics.rays import Course
from .._dynamics.switches import time_at
from .._models.base import Diffusion
from .._models.coordinates import Moves, Point, distance, log_stretch
from .._models.enclosure import STEADY
from .._models.structure import Structure
from .._numerics.arrays import Matrix, Real, Vector, frozen, product
from .._numerics.chebyshev import gauss_rule
from .._numerics.matrices import inverse_of, times
from .base import AbstractSolver, Method, Terms

_SQUARED = 4.0  # the next term over the square of a steady correction, as it is for a square-root law
_UNSEEN = 3.0  # the margin for one probe at one time, with which it fell short for 1 in 100 moves of random models
_BRIEF = 0.125  # the share of a step over which the correction's rate is nearly the heat kernel's
_ARM = {"float64": 0.05, "float32": 0.3}  # of a second difference, in standard deviations


@dataclass(frozen=True)
class Semiclassical(Method):
    """The density from the likeliest path between the two states, for any number of coordinates and any rank of noise.

    It estimates its own error, and where that is too large takes a further term, finer steps, and last a split step.
    A scalar model with no time or covariates always gets that term, and nothing beyond.
    """

    _remedy: ClassVar[str] = (
        "Within those steps the model is far from linear. Use method=jd.Auto(), or sample more often."
    )

    def _evaluate(self, model: Diffusion, x: Vector, x0: Vector, dt: Vector) -> Terms:
        return AlongRay(1, 16)._moves(model, Moves(x[:, None], x0[:, None], dt, 0 * dt, 0 * dt))


@dataclass(frozen=True)
class AlongRay(AbstractSolver):
    """Of order 1 it has the first correction. Of order 0 it has only that part which does not vanish as Δ².

    That is nothing for additive noise. For `curved` noise, which must be of full rank and steady, it is in closed form.
    """

    order: int
    steps: int = 8
    curved: bool = False
    _precise: ClassVar[bool] = True

    @classmethod
    def cheapest(cls, structure: Structure) -> "AlongRay":
        """Of those whose error falls as Δ²."""
        if structure.additive:
            return cls(0)
        return cls(1) if structure.singular or structure.timing != STEADY else cls(0, curved=True)

    def _move(self, model: Diffusion, move: Moves) -> Terms:
        (course, served), target = Course.of(model, move, self.steps // 2), distance(model, move.x, move.x0)
        log, error, _ = self.solve(course, target)
        return Terms.of(log - log_stretch(model, move.x), error, error).unless_cut(served)

    def solve(self, course: Course, target: Point) -> tuple[Real, Real, Real]:
        """The log-density in u, its error, and the correction that it includes."""
        aim, fine = course.aim(target), course.halved()
        ray = fine.ray(p := fine.polished(aim.p, target, aim.inverse))
        log, gap = jnp.where(aim.is_near, ray.log_density(target), np.nan), target - ray.du
        steps, (low, high) = max(self.steps // 4, 2), (course.edges[0], course.edges[-1])
        if self.order:
            rate = lambda share: _transport(course.part(low, low + share * (high - low), steps), p, False)
            parts = jax.vmap(rate)(gauss_rule(2).nodes.astype(p.dtype)) * (high - low)
            correction, size, growth = parts.sum() / 2, abs(parts.sum(axis=0)).sum() / 2, abs(parts[1] - parts[0]).sum()
            omitted, size = growth**1.5 + _SQUARED * size**2, size + growth
        elif self.curved:
            correction, omitted = (a * (high - low) for a in _at_the_middle(course, p, steps))
            omitted, size = _UNSEEN * omitted + _SQUARED * correction**2, omitted + abs(correction)
        else:
            correction, half = jnp.zeros_like(log), course.part(low, (low + high) / 2, steps)
            omitted = size = abs(_transport(*frozen((half, p)), True).sum()) * (high - low)
        # Halving Runge and Kutta's steps leaves a fifteenth of the change, but the correction has longer ones.
        error = abs(log - aim.ray.log_density(target)) * (1 / 15 + jnp.minimum(3 * size**0.5, 2))
        error += omitted + jnp.sum(abs(product(aim.inverse, gap) * gap))
        return log + correction, frozen(jnp.where(jnp.isnan(error), np.inf, error)), correction


def _at_the_middle(course: Course, p: Point, steps: int) -> tuple[Real, Real]:
    """The heat kernel's part of the correction's rate, and about the size of the rest.

    That part is all that is left of a ray which began an instant before, so a long ray less a short one shows the rest.
    """
    low, high = course.edges[0], course.edges[-1]
    middle, late = (low + share * (high - low) for share in (0.5, 0.5 - _BRIEF))
    t = time_at(course.t0, course.dt, middle, low, high)
    own = heat_coefficient(lambda du: course.dynamics(du, t)[1], course.part(low, middle, steps).end(p))
    course, p = frozen((course, p))

    def probed(begin: Real) -> Real:
        du, momentum = course.part(low, begin, steps).phase(p)
        return _transport(course.part(begin, middle, steps).starting_at(du), momentum, True).sum()

    long, short = jax.vmap(probed)(frozen(jnp.stack([low, late])))
    return own * course.dt, abs(long - short) / (1 - 2 * _BRIEF)


def _transport(course: Course, p: Point, probing: bool) -> Vector:
    """The rate of the correction for each share of the step, at the end of a ray: in parts, of which it is the sum.

    The amplitude's derivatives are differences along each column of σ, or if `probing` along one signed sum of them.
    """
    centre, (low, high) = course.end(p), (course.edges[0], course.edges[-1])
    noise = lambda du: course.dynamics(du, time_at(course.t0, course.dt, high, low, high))[1]
    variance = lambda du: product(sigma := noise(du), sigma.T)
    divergence = lambda du: (jnp.trace(jax.jacfwd(variance)(du), axis1=1, axis2=2),) * 2
    columns: Matrix = noise(centre).T
    if probing:
        signs = np.random.default_rng(0).choice([-1, 1], len(columns)).astype(p.dtype)
        columns, pull, own = product(signs, columns)[None], jnp.zeros_like(p), jnp.zeros((), p.dtype)
    else:
        slopes, pull = jax.jacfwd(divergence, has_aux=True)(centre)
        own = jnp.trace(slopes)
    arm = _ARM[p.dtype.name] * jnp.sqrt((high - low) * course.dt)
    # Moving all the arms by div a adds the amplitude's first derivative to its second differences.
    arms = jnp.r_[0 * columns[:1], arm**2 * pull / len(columns) + arm * jnp.r_[columns, -columns]]
    inverse = inverse_of(jax.jacfwd(frozen(course).end)(frozen(p)))

    def amplitude(du: Point) -> Real:
        """Beside the centre's, so that its size costs no digits."""
        ray = course.ray(course.polished(p + product(inverse, du), centre + du, inverse, 2))
        return ray._replace(spread=times(inverse, ray.spread)).log_amplitude

    amplitudes = jax.vmap(amplitude)(arms)
    changes = jnp.expm1(amplitudes[1:] - amplitudes[0])
    return (changes.reshape(2, -1).sum(axis=0) / arm**2 + own / len(columns)) * course.dt / 2
