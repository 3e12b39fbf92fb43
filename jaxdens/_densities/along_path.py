"""The forward equation, solved along the most probable path of one transition.

Around that path the log-density is nearly quadratic, however long the step or large the move. So it is held as
a polynomial in a frame that follows the path and the law's spread. The error comes from how far μ and σ bend
within a standard deviation or two of the path, and not between its ends.
"""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._dynamics.bridge import along, bumps_at, spread_and_bend
from .._models.coordinates import Moves, distance, dynamics_around, dynamics_at, log_stretch
from .._numerics.arrays import Array, frozen, product, select
from .._numerics.matrices import gram, lower_inverse, times
from .._numerics.polynomials import exponents, in_ball, monomials, slopes, spread_points
from .base import LOG_TWO_PI, Density, Rung

_FIRST = 5e-4  # the share of the step that Euler's law covers, at an error of its square
_EVEN = 0.25  # the share beyond which time steps stop growing


@functools.cache
def _collocation(d: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points, led by the origin, and the matrices that differentiate values there from the right."""
    radius = 0.3 if degree == 4 else 1.0  # standard deviations. Narrow is stable, but a high degree then loses digits
    powers = exponents(d, range(degree + 1))
    points = spread_points(in_ball(d, 6 * len(powers) + 400), powers)
    return radius * points.T, (slopes(points, powers) @ np.linalg.inv(monomials(points, powers))).swapaxes(
        1, 2
    ) / radius


def _stages(steps: int) -> tuple[np.ndarray, ...]:
    """Runge and Kutta's, four to a step, in a clock that is logarithmic at first and then even."""
    clock = np.linspace(np.log(np.expm1(_FIRST / _EVEN)), np.log(np.expm1(1 / _EVEN)), steps + 1)
    length = clock[1] - clock[0]
    stages = (clock[:-1, None] + length * np.array([0, 0.5, 0.5, 1])).ravel()
    share, pace = _EVEN * np.logaddexp(0, stages), length * _EVEN / (1 + np.exp(-stages))
    weights, ahead = (np.tile(a, steps) for a in ([1 / 6, 1 / 3, 1 / 3, 1 / 6], [0.5, 0.5, 1, 0]))
    return share, bumps_at(share), pace * weights, pace * ahead


def _solve(model: Any, move: Moves, root: Array, bend: Array, degree: int, steps: int) -> Array:
    """The log-density in u at the path's end. The state is that at the points, and the frame, both less √time."""
    d, dtype, whole = len(root), root.dtype, distance(model, move.x, move.x0)
    points, derivative = (np.array(a, dtype) for a in _collocation(d, degree))
    across, down = np.hstack(list(derivative)), np.vstack(list(derivative))
    stages = [np.array(a, dtype) for a in _stages(steps)]
    triangle = np.array(np.tri(d) - np.eye(d) / 2, dtype)

    def rates(log: Array, frame: Array, share: Array, bumps: Array) -> tuple[Array, Array]:
        du, velocity = along(whole, bend, share, bumps)
        whitening = lower_inverse(spread := frame * jnp.sqrt(share))
        drift, noise = dynamics_around(
            model, move.x0, du[:, None] + times(spread, points), move.t0 + share * move.dt, move.z
        )
        drift, variance = times(whitening, drift * move.dt - velocity[:, None]), gram(times(whitening, noise)) * move.dt
        gradient = product(log - log[0], across).reshape(d, -1)
        flux = product((variance - variance[..., :1]).reshape(d, -1), down)
        flux = (flux + sum(variance[k] * gradient[k] for k in range(d))) / 2 - drift
        slope = product(drift, derivative[..., 0].T)
        growth = (slope + slope.T + variance[..., 0]) * triangle  # of the frame, by Lyapunov's equation
        carried = (flux + times(growth, points)) * gradient
        change = product((flux - flux[:, :1]).ravel(), down) + sum(carried[k] for k in range(d)) + d / (2 * share)
        return change, times(frame, growth) - frame / (2 * share)

    @jax.checkpoint
    def stage(state: Any, constants: Any) -> tuple[Any, None]:
        (start, total, trial), (share, bumps, weight, ahead) = state, constants
        change = rates(trial[0], trial[1], share, bumps)
        total = tuple(a + weight * b for a, b in zip(total, change))
        start = select(ahead == 0, total, start)
        return (start, total, tuple(a + ahead * b for a, b in zip(start, change))), None

    euler = dynamics_at(model, move.x0, move.t0, move.z)[0] * move.dt * _FIRST
    offset = times(lower_inverse(root), along(whole, bend, _FIRST, stages[1][0])[0] - euler) / _FIRST**0.5
    first = -jnp.sum((points + offset[:, None]) ** 2, axis=0) / 2, root
    log = jax.lax.scan(stage, (first,) * 3, stages)[0][0][0][0]
    return log - jnp.sum(jnp.log(jnp.diagonal(root))) - d * LOG_TWO_PI / 2


@dataclass(frozen=True)
class AlongPath(Rung):
    """Its error is estimated by other solutions, of lower degree and with fewer time steps."""

    degree: int
    steps: int

    def _move(self, model: Any, move: Moves) -> Density:
        root, bend = spread_and_bend(model, move)
        held = frozen((model, move, root))
        log = _solve(model, move, root, bend, self.degree, self.steps)
        degrees = max(self.degree - 2, 4), 2
        lower, normal = (abs(frozen(log) - _solve(*held, bend, degree, self.steps * 3 // 4)) for degree in degrees)
        # What degree 4 leaves out is about the square of what degree 2 does. Two higher ones can agree by chance,
        # but seldom a hundred times better than they should.
        error = lower + (normal**2 if self.degree == 4 else jnp.minimum(normal**2 / 3, 100 * lower))
        return Density(log - log_stretch(model, move.x), error, error)
