"""The likeliest path of a transition: a solution of Hamilton's equations for H = μ·p + |σᵀp|²/2, in u.

Nothing here inverts σσᵀ, so the noise may have any rank.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._models.coordinates import Coefficients, Moves, Point, dynamics_at, shift
from .._numerics.arrays import Array, Count, Flag, Real, frozen, product, select
from .._numerics.flow import grad, jvp, scan, while_loop
from .._numerics.matrices import Square, inverse_of, log_determinant, times
from .runge_kutta import integrated
from .switches import cuts_of

_MOST_TRIALS = 40  # of Newton's, of which a sound problem takes three or four
_HIT, _NEAR = 1e-10, 1e-4  # squared misses in standard deviations: that sought, and that which rounding may leave

Phase = tuple[Point, Point]  # du and p


class Ray(NamedTuple):
    """At its end."""

    du: Point
    p: Point
    action: Real
    spread: Square  # the derivative of du in the first momentum
    dilation: Real  # ∫ tr ∂²H/∂u∂p dt

    @property
    def log_amplitude(self) -> Real:
        """NaN for a ray that has crossed its neighbours."""
        return -(log_determinant(self.spread) + self.dilation) / 2

    def log_density(self, target: Point) -> Real:
        """At a point next to its end."""
        action = self.action + jnp.sum(self.p * (target - self.du))
        return self.log_amplitude - action - len(target) * float(np.log(2 * np.pi)) / 2


class Aim(NamedTuple):
    """A state of Newton's method."""

    p: Point  # at the start
    ray: Ray
    inverse: Square  # of its spread
    miss: Real

    @property
    def is_near(self) -> Flag:
        return self.miss < _NEAR


class Course(NamedTuple):
    """The start that rays share, and the ends of their Runge–Kutta steps, as shares of the time dt after t0."""

    model: Any
    x0: Point
    t0: Real
    dt: Real
    z: Array
    edges: Float[Array, " edge"]
    is_cut: bool = False  # whether the edges may be where the model switches

    @classmethod
    def of(cls, model: Any, move: Moves, steps: int) -> tuple["Course", Flag]:
        """With whether the steps are enough to end at every cut."""
        cuts = cuts_of(model, move.t0, move.dt, move.z, steps - 1)
        return cls(model, move.x0, move.t0, move.dt, move.z, cuts.grid(steps), len(cuts.shares) > 0), cuts.complete

    def halved(self) -> "Course":
        edges = jnp.stack([self.edges[:-1], (self.edges[:-1] + self.edges[1:]) / 2], axis=1)
        return self._replace(edges=jnp.append(edges.ravel(), self.edges[-1]))

    def part(self, low: Real, high: Real, steps: int) -> "Course":
        """Between two shares. It keeps all its steps if it is cut."""
        even = low + (high - low) * np.linspace(0, 1, steps + 1, dtype=self.x0.dtype)
        return self._replace(edges=jnp.clip(self.edges, low, high) if self.is_cut else even)

    def starting_at(self, du: Point) -> "Course":
        return self._replace(x0=shift(self.model, self.x0, du))

    def dynamics(self, du: Point, t: Real) -> Coefficients:
        return dynamics_at(self.model, shift(self.model, self.x0, du), t, self.z)

    def _flow(self, phase: Phase, t: Real) -> tuple[Phase, Real]:
        """With the rate of the action."""

        def energy(phase: Phase) -> tuple[Real, Real]:
            drift, noise = self.dynamics(phase[0], t)
            kinetic = jnp.sum(product(phase[1], noise) ** 2) / 2
            return jnp.sum(drift * phase[1]) + kinetic, kinetic

        (force, velocity), kinetic = grad(energy, has_aux=True)(phase)
        return (velocity, -force), kinetic

    def _integrated(self, rates: Callable[[Any, Real], Any], first: Any) -> Any:
        return integrated(jax.checkpoint(rates), first, self.t0, self.dt, self.edges)

    def phase(self, p: Point) -> Phase:
        return self._integrated(lambda phase, t: self._flow(phase, t)[0], (jnp.zeros_like(p), p))

    def end(self, p: Point) -> Point:
        return self.phase(p)[0]

    def ray(self, p: Point) -> Ray:
        units, zero = np.eye(len(p), dtype=p.dtype), jnp.zeros((), p.dtype)

        def rates(state: Any, t: Real) -> Any:
            """The fan has a row for each direction of the first momentum."""
            (du, p), (moves, momenta), *_ = state
            along = lambda unit: jvp(lambda du: self._flow((du, p), t), (du,), (unit,))
            (flow, kinetic), ((shear, pull), _) = jax.vmap(along, out_axes=(None, 0))(units)
            variance = times(noise := self.dynamics(du, t)[1], noise.T)
            fan = times(moves, shear) + times(momenta, variance), times(moves, pull) - times(momenta, shear.T)
            return flow, fan, kinetic, jnp.sum(shear * units)

        first = (jnp.zeros_like(p), p), (0 * units, units), zero, zero
        phase, (spread, _), action, dilation = self._integrated(rates, first)
        return Ray(phase[0], phase[1], action, spread.T, dilation)

    def aim(self, target: Point) -> Aim:
        """By a damped Newton's method from the path with no noise. It has no derivative."""
        course, target = frozen((self, target))

        def trial(state: tuple[Aim, Real, Count]) -> tuple[Aim, Real, Count]:
            last, share, count = state
            ray = course.ray(p := last.p + share * product(last.inverse, target - last.ray.du))
            inverse, gap = inverse_of(ray.spread), target - ray.du
            miss = lambda inverse: jnp.sum(abs(product(inverse, gap) * gap))
            nearer = (miss(last.inverse) < last.miss) & jnp.isfinite(miss(inverse) + ray.log_amplitude)
            count = jnp.where(~nearer & (last.is_near | (count == 0)), _MOST_TRIALS, count + 1)
            share = jnp.where(nearer, jnp.minimum(2 * share, 1), share / 4)
            return select(nearer, Aim(p, ray, inverse, miss(inverse)), last), share, count

        zero, square = jnp.zeros_like(target), jnp.zeros((len(target),) * 2, target.dtype)
        first = Aim(zero, Ray(zero, zero, zero[0], square, zero[0]), square, zero[0] + np.inf), zero[0] + 1, 0
        return frozen(while_loop(lambda state: (state[0].miss > _HIT) & (state[2] < _MOST_TRIALS), trial, first)[0])

    def polished(self, p: Point, target: Point, inverse: Square, rounds: int = 3) -> Point:
        """By the chord method. Each round makes one more order of p's derivatives right."""
        again = lambda p, _: (p + product(inverse, target - self.end(p)), None)
        return scan(again, p, None, rounds)[0]
