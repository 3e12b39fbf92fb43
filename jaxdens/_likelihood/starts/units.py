"""Starting values in the data's own units, by dimensional analysis of a model with a hidden state.

The hints are taken to suit data of unit size and unit memory. A change of the units of the columns and of time is
undone by one of the states and parameters, whose exponents solve linear equations in the model's slopes. Where a
model has no such symmetry, least squares gives a compromise. The likelihood then judges the candidates.
"""

import functools
import itertools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from ..._models.coordinates import coefficients_at, state_at
from ..._models.observation import Readings, observation_at
from ..._models.parameters import Layout, Parameters
from ..._models.signatures import domains
from ..._numerics.arrays import Array, Matrix, Real, Vector
from ..._numerics.compiling import quick_jit

_POINTS = 16  # random states, at which the equations for the units must all hold


@functools.partial(quick_jit, static_argnums=0)
def _sampled(layout: Layout, theta: Vector, u: Matrix, t: Real, z: Array) -> tuple[Array, ...]:
    """At each point: the state; μ, σ, and the columns' means and standard deviations; their slopes in x and theta."""

    def parts(x: Vector, theta: Vector) -> Vector:
        model = layout.build(theta)
        return jnp.concatenate([a.ravel() for a in (*coefficients_at(model, x, t, z), *observation_at(model, x, t, z))])

    def one(u: Vector) -> tuple[Array, ...]:
        x = state_at(layout.build(theta), u)
        return x, parts(x, theta), jnp.hstack(jax.jacfwd(parts, (0, 1))(x, theta))

    return jax.vmap(one)(u)


def _memory(y: np.ndarray) -> float:
    """The rows over which the autocorrelation falls by e from its first lag, which noise does not shorten."""
    spectrum = abs(np.fft.rfft((y - y.mean(axis=0)) / y.std(axis=0), 2 * len(y), axis=0)) ** 2
    lagged = np.fft.irfft(spectrum.sum(axis=1))[1 : len(y)]
    return max(float(np.argmax(lagged < lagged[0] / np.e)), 1)


def in_units(parameters: Parameters, rows: Readings, y: np.ndarray) -> Iterator[np.ndarray]:
    """Candidates for the free parameters, and then those again with random changes. `y` has no gaps."""
    theta, bounds, random = parameters.values, parameters.bounds, np.random.default_rng(0)
    d, columns, size = len(domains(parameters.model)), y.shape[1], y.std(axis=0)
    if columns != rows.y.shape[1] or not (size > 0).all():
        return
    x, values, slopes = _sampled(parameters.layout, theta, random.normal(0, 0.5, (_POINTS, d)), rows.t[0], rows.z[0])
    noises = (values.shape[1] - 2 * columns) // d - 1
    owners = np.r_[np.eye(d), np.repeat(np.eye(d), noises, axis=0), np.zeros((2 * columns, d))]
    scalings = slopes * np.c_[x, np.tile(theta, (_POINTS, 1))][:, None]
    scalings[..., :d] -= values[..., None] * owners

    def change(design: np.ndarray, effect: np.ndarray) -> np.ndarray:
        table = np.concatenate([design, np.broadcast_to(effect, values.shape)[..., None]], 2).reshape(values.size, -1)
        table = table[np.isfinite(table).all(axis=1)]
        return np.linalg.lstsq(table[:, :-1], table[:, -1], 1e-9)[0][d:]

    on_columns = lambda means, stds: np.r_[np.zeros(len(owners) - 2 * columns), means, stds]
    # A noise is about half of one move.
    stds, steps = values[:, -columns:].mean(axis=0), np.diff(y, axis=0)[~rows.first[1:]].std(axis=0)
    quieter = np.log(np.where(stds * steps > 0, steps / 2 / stds, 1))
    scaled = lambda sizes: np.exp(change(scalings, values * on_columns(np.log(sizes), quieter)))
    shifted = lambda design, by: change(design, on_columns(by, 0 * by))
    mean, pace = y.mean(axis=0), np.r_[np.ones(d), np.full(d * noises, 0.5), np.zeros(2 * columns)]
    memory = _memory(y) * np.median(np.broadcast_to(rows.dt, len(y))[rows.moving])
    timed = np.exp(change(scalings, -values * pace * np.log(memory)))
    ways = [
        (theta + shifted(slopes, mean / size - values[:, -2 * columns : -columns].mean(axis=0))) * scaled(size),
        theta * scaled(np.hypot(mean, size)),  # of a state that cannot be shifted, such as a positive one
        theta * scaled(size**0) * np.exp(shifted(scalings, mean)),  # of one that is seen in logarithms
    ]
    for attempt, way in zip(itertools.count(), itertools.cycle(ways)):
        spread = random.normal(0, 0.5, len(bounds.lower)) * bounds.bounded * (attempt >= len(ways))
        free = (way * timed)[parameters.free]
        free = np.where((free > bounds.lower) & (free < bounds.upper), free, theta[parameters.free])
        yield bounds.inside(bounds.outside(free) + spread)
