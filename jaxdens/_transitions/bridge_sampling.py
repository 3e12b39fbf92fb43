"""A transition's density by importance sampling of its sub-steps: rough, but with an answer where the others fail.

The proposal is Durham and Gallant's (2002) modified bridge, about the most probable path, and in powers of
the coordinates that steady their noise. The draws are quasi-random and fixed by the transition's end, so the result
is smooth in the parameters.
"""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from .._dynamics.bridge import Polygon, along, bumps_at, spread_and_bend, spread_and_polygon
from .._dynamics.switches import is_uncut, time_at
from .._models.coordinates import Moves, distance, dynamics_at, log_stretch, shift
from .._models.signatures import domains
from .._numerics.arrays import Array, Matrix, Real, Vector, contract, frozen
from .._numerics.flow import scan
from .._numerics.matrices import cholesky, gram, lower_inverse, times
from .._numerics.special import shifted_scores
from .base import LOG_TWO_PI, AbstractSolver, Terms

_STEPS, _PATHS = 32, 512  # in time, and paths: the error is a twentieth of the weights' relative spread
_ASTRAY = 30.0  # standard deviations from the path. So far out a draw has no weight, and could overflow
_LEAST_POWER = 1e-9  # which is divided by, and stands for none
_LEAST_GAIN = -1e4  # in a path's log-weight over a step, below which the weight is zero in any precision


@functools.cache
def _design(d: int, steps: int, paths: int) -> tuple[np.ndarray, ...]:
    """Shares of the step, which are shorter at its ends, Sobol' points, and the bridge's principal components."""
    from scipy.stats import qmc

    even = np.linspace(0, 1, steps + 1)
    shares = (even + np.sin(np.pi * even / 2) ** 2) / 2
    inner, left = shares[1:-1], 1 - shares[1:-1]
    weights = np.tril(left[:, None] * np.sqrt(np.diff(shares[:-1]) / (left * (1 - shares[:-2]))))
    points = qmc.Sobol(d * len(inner), scramble=False).random(paths).reshape(paths, -1, d)
    return shares, bumps_at(shares), points, np.linalg.svd(weights)[2]


def _stabilising_power(model: Any, move: Moves) -> Vector:
    """For each coordinate, the λ at which the noise of exp(λu) does not change with u: 1/2 for a square root."""
    middle = distance(model, move.x, move.x0) / 2
    noise = lambda du: dynamics_at(model, shift(model, move.x0, middle + du), move.t0, move.z)[1]
    power = -jnp.diagonal(jax.jacfwd(lambda du: jnp.log(jnp.sum(noise(du) ** 2, axis=1)) / 2)(0 * middle))
    power = jnp.clip(power, -1, 1) * np.array([any(domain._closed) for domain in domains(model)])
    return jnp.where(abs(power) > _LEAST_POWER, power, _LEAST_POWER)


def _estimate(model: Any, move: Moves, root: Matrix, path: Any, steps: int, paths: int) -> tuple[Real, Real]:
    """The log-density in u, and its standard error were the draws independent."""
    d, dtype, whole = len(root), root.dtype, distance(model, move.x, move.x0)
    shares, bumps, points, components = (np.array(a, dtype) for a in _design(d, steps, paths))
    shocks = contract("pjd,jk->kdp", shifted_scores(points, move.x), components)
    power = _stabilising_power(*frozen((model, move)))
    into, back = (lambda u: jnp.expm1(power * u) / power), (lambda w: jnp.log1p(power * w) / power)
    if isinstance(path, Polygon):
        shares = path.cuts.grid(steps, (shares, np.linspace(0, 1, steps + 1, dtype=dtype)))
        centres, come = path.at(whole, shares)
    else:
        centres, come = jax.vmap(lambda share, bumps: along(whole, path, share, bumps)[0])(shares, bumps), shares
    centres, starts, lengths = (
        into(centres),
        time_at(move.t0, move.dt, shares[:-1], shares[:-1]),
        jnp.diff(shares) * move.dt,
    )
    remaining = jnp.pad((1 - come[1:-1]) / (1 - come[:-2]), (0, 1))  # of the noise that was still to come
    reach = _ASTRAY * jnp.sqrt(jnp.diagonal(gram(frozen(root))))
    reach = jnp.where(np.array([any(domain._closed) for domain in domains(model)]), jnp.minimum(reach, 12), reach)

    def advance(u: Vector, shock: Vector, t: Real, h: Real, kept: Real, centre: Vector, ahead: Vector) -> Any:
        drift, noise = dynamics_at(model, shift(model, move.x0, back(u)), t, move.z)
        slope = 1 + power * u
        drift, noise = slope * (drift + power * jnp.sum(noise**2, axis=1) / 2), slope[:, None] * noise
        spread = cholesky(gram(noise) * h)
        moved = ahead + kept * (u - centre) + jnp.sqrt(kept) * times(spread, shock)
        gain = jnp.sum(shock**2 - times(lower_inverse(spread), moved - u - drift * h) ** 2) / 2
        gain += jnp.where(kept > 0, d * jnp.log(kept), -d * LOG_TWO_PI - 2 * jnp.log(jnp.diagonal(spread)).sum()) / 2
        alive = (abs(back(moved) - back(ahead)) < reach).all() & (gain > _LEAST_GAIN)
        return jnp.where(alive, moved, ahead), jnp.where(alive, gain, -np.inf)

    @jax.checkpoint
    def step(state: tuple[Matrix, Vector], constants: Any) -> tuple[tuple[Array, Array], None]:
        u, gain = jax.vmap(advance, (-1, -1, *[None] * 5), (-1, 0))(state[0], *constants)
        return (u, state[1] + gain), None

    constants = jnp.pad(shocks, ((0, 1), (0, 0), (0, 0))), starts, lengths, remaining, centres[:-1], centres[1:]
    weights = scan(step, (jnp.zeros((d, paths), dtype), jnp.zeros(paths, dtype)), constants)[0][1]
    total = logsumexp(weights)
    noise = jnp.sqrt(abs(jnp.exp(2 * (weights - total)).sum() - 1 / paths))
    return total + jnp.sum(power * whole) - float(np.log(paths)), frozen(noise)


@dataclass(frozen=True)
class BridgeSampling(AbstractSolver):
    """Its error is two standard errors, and the difference from an estimate with half as many sub-steps."""

    pieces: int = 1  # the most into which a step may be cut

    def _move(self, model: Any, move: Moves) -> Terms:
        if self.pieces > 1:
            root, path = spread_and_polygon(model, move, self.pieces)
            served, steps = path.cuts.complete, 4 * self.pieces
        else:
            (root, path), served, steps = (
                spread_and_bend(model, move),
                is_uncut(model, move.t0, move.dt, move.z),
                _STEPS,
            )
        log, noise = _estimate(model, move, root, path, steps, _PATHS)
        error = 2 * noise + abs(frozen(log) - _estimate(*frozen((model, move, root, path)), steps // 2, _PATHS // 2)[0])
        return Terms.of(log - log_stretch(model, move.x), error).unless_cut(served)
