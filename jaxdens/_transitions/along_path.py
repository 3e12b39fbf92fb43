"""The forward equation, solved along the most probable path of one transition.

Around that path the log-density is nearly quadratic, however long the step or large the move. So it is held as
a polynomial in a frame that follows the path and the law's spread. The error comes from how far μ and σ bend
within a standard deviation or two of the path, and not between its ends.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._dynamics.bridge import Polygon, along, bumps_at, spread_and_bend, spread_and_polygon
from .._dynamics.runge_kutta import STAGE_TIMES, STAGES, stages_between
from .._dynamics.switches import is_uncut, time_at
from .._models.coordinates import Moves, distance, dynamics_at, log_stretch, whitened_around
from .._numerics.arrays import Array, Matrix, Real, Vector, frozen, namespace, product, select
from .._numerics.flow import scan
from .._numerics.matrices import cholesky, gram, lower_inverse, times, times_entries
from .._numerics.polynomials import exponents, in_ball, monomials, slopes, spread_points
from .base import LOG_TWO_PI, AbstractSolver, Terms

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


class _Stages(NamedTuple):
    """Runge and Kutta's, four to a step. Rates are per step."""

    time: Array
    du: Array  # the path's displacement
    velocity: Array
    noise: Array  # the share of the step's noise that has come
    growth: Array  # of its logarithm
    weight: Array
    ahead: Array


def _reading(noise: Array) -> Array:
    """Of a clock that is logarithmic at first and then even."""
    return namespace(noise).log(namespace(noise).expm1(noise / _EVEN))


def _on_curve(model: Any, move: Moves, bend: Matrix, steps: int) -> tuple[Real, _Stages]:
    """With the share at which they begin."""
    clock = np.linspace(_reading(_FIRST), _reading(1), steps + 1)
    stages = (clock[:-1, None] + (length := clock[1] - clock[0]) * np.array(STAGE_TIMES)).ravel()
    share, pace = _EVEN * np.logaddexp(0, stages), length * _EVEN / (1 + np.exp(-stages))
    share, bumps, ahead, weight = (
        a.astype(bend.dtype) for a in (share, bumps_at(share), *pace * np.tile(STAGES.T, steps))
    )
    path = jax.vmap(along, (None, None, 0, 0))(distance(model, move.x, move.x0), bend, share, bumps)
    return _FIRST, _Stages(time_at(move.t0, move.dt, share), *path, share, 1 / share, weight, ahead)


def _on_polygon(model: Any, move: Moves, polygon: Polygon, steps: int) -> tuple[Real, _Stages]:
    """The clock follows the noise, since the law changes fast after that has risen, and in part the time."""
    dtype, corners = polygon.shares.dtype, polygon.shares
    first = jnp.minimum(corners[1] / 2, _FIRST * jnp.minimum(corners[1] / polygon.noise[1], 1))
    levels = (first * polygon.noise[1] / corners[1]) ** np.linspace(1, 0, 129, dtype=dtype)[1:-1]
    table = jnp.sort(jnp.r_[first, jnp.interp(levels, polygon.noise, corners), corners[1:]])
    clock = _reading(jnp.interp(table, corners, polygon.noise)) + table / _EVEN
    shares = polygon.cuts.grid(steps, (table, (clock - clock[0]) / (clock[-1] - clock[0])))
    du, noise = polygon.at(distance(model, move.x, move.x0), shares)
    low, high, *parts = stages_between(shares)
    within, ahead, weight = (part * (high - low) for part in parts)
    velocity, pace = (jnp.diff(a.T).repeat(4, axis=-1) / (high - low) for a in (du, noise))
    du, noise = (a[:-1].T.repeat(4, axis=-1) + rate * within for a, rate in ((du, velocity), (noise, pace)))
    return first, _Stages(
        time_at(move.t0, move.dt, low + within, low, high), du.T, velocity.T, noise, pace / noise, weight, ahead
    )


def _solve(model: Any, move: Moves, degree: int, begun: Real, stages: _Stages) -> Real:
    """The log-density in u at the path's end. The state is that at the points, and the frame, both less √noise."""
    d, dtype = len(move.x0), move.x0.dtype
    points, derivative = (np.array(a, dtype) for a in _collocation(d, degree))
    triangle, axes = np.array(np.tri(d) - np.eye(d) / 2, dtype), range(d)

    def rates(log: Vector, frame: Matrix, now: _Stages) -> tuple[Vector, Matrix]:
        whitening = lower_inverse(spread := frame * jnp.sqrt(now.noise))
        du = [a + b for a, b in zip(jnp.unstack(now.du), times_entries(spread, list(points)))]
        drift, columns = whitened_around(model, move.x0, du, whitening, now.time, move.z)
        drift = [a * move.dt - b for a, b in zip(drift, times_entries(whitening, jnp.unstack(now.velocity)))]
        variance = [[sum(c[min(i, j)] * c[max(i, j)] for c in columns) * move.dt for j in axes] for i in axes]
        divergence = lambda entries: sum(product(a - a[0], matrix) for a, matrix in zip(entries, derivative))
        gradient = [product(log - log[0], matrix) for matrix in derivative]
        flux = [
            (divergence(row) + sum(a * g for a, g in zip(row, gradient))) / 2 - b for row, b in zip(variance, drift)
        ]
        slope = jnp.stack([product(b, derivative[..., 0].T) for b in drift])
        centre = jnp.array([[a[0] for a in row] for row in variance])
        growth = (slope + slope.T + centre) * triangle  # of the frame, by Lyapunov's equation
        carried = sum((f + c) * g for f, c, g in zip(flux, times_entries(growth, list(points)), gradient))
        return divergence(flux) + carried + d * now.growth / 2, times(frame, growth) - frame * now.growth / 2

    @jax.checkpoint
    def stage(state: Any, now: _Stages) -> tuple[Any, None]:
        (start, total, trial), weight, ahead = state, now.weight, now.ahead
        change = rates(trial[0], trial[1], now)
        total = tuple(a + weight * b for a, b in zip(total, change))
        start = select(ahead == 0, total, start)
        return (start, total, tuple(a + ahead * b for a, b in zip(start, change))), None

    drift, noise = dynamics_at(model, move.x0, time_at(move.t0, move.dt, 0.0), move.z)
    root = cholesky(gram(noise) * move.dt * begun / stages.noise[0])
    offset = times(lower_inverse(root), stages.du[0] - drift * move.dt * begun) / stages.noise[0] ** 0.5
    first = -jnp.sum((points + offset[:, None]) ** 2, axis=0) / 2, root
    log = scan(stage, (first,) * 3, stages)[0][0][0][0]
    return log - jnp.sum(jnp.log(jnp.diagonal(root))) - d * LOG_TWO_PI / 2


@dataclass(frozen=True)
class AlongPath(AbstractSolver):
    """Its error is estimated by other solutions, of lower degree and with fewer time steps."""

    degree: int
    steps: int
    pieces: int = 1  # the most into which a step may be cut

    def _move(self, model: Any, move: Moves) -> Terms:
        staged: Any = _on_polygon if self.pieces > 1 else _on_curve
        if self.pieces > 1:
            served = (path := spread_and_polygon(model, move, self.pieces)[1]).cuts.complete
        else:
            path, served = spread_and_bend(model, move)[1], is_uncut(model, move.t0, move.dt, move.z)
        log, held = _solve(model, move, self.degree, *staged(model, move, path, self.steps)), frozen((model, move))
        fewer = staged(*held, frozen(path), self.steps * 3 // 4)
        gap = lambda degree: abs(frozen(log) - _solve(*held, degree, *fewer))
        if self.degree == 4:  # Either lower degree alone can agree by chance. The power is from `error_estimates.py`.
            error = gap(4) + (gap(3) + gap(2)) ** 1.5 / 3
        else:  # Two high degrees can too, but seldom a hundred times better than the square of degree 2's error.
            error = (lower := gap(self.degree - 2)) + jnp.minimum(gap(2) ** 2 / 3, 100 * lower)
        return Terms.of(log - log_stretch(model, move.x), error, error).unless_cut(served)
