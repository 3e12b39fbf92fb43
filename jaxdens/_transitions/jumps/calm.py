"""The part of a transition's density in which no jump came."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._dynamics.averaging import averaged
from ..._dynamics.switches import is_uncut, rules_of
from ..._models.coordinates import Moves, distance, dynamics_at, shift
from ..._models.jumps import jumps_at
from ..._models.signatures import uses
from ..._numerics.arrays import Array, Real, Vector, contract, frozen
from ..._numerics.flow import grad
from ..._numerics.matrices import cholesky, gram, lower_inverse, times
from ..base import LOG_TWO_PI


class Hazard(NamedTuple):
    """The rate's integral over one step, given the diffusion's ends."""

    shares: Float[Array, "*nodes"]  # of its mean, at Gauss's nodes in time
    variance: Real
    error: Real  # in the mean

    @property
    def mean(self) -> Real:
        return self.shares.sum()


def hazard_of(model: Any, move: Moves, nodes: int, steady: bool, pieces: int = 1) -> Hazard:
    """`steady` says that the rate does not depend on the state.

    To first order in the step, the bridge is Brownian about the geodesic of the metric that the noise defines.
    """
    du, dtype = distance(model, move.x, move.x0), move.x.dtype
    (shares, weights, _, complete), fewer = rules_of(model, move, pieces, nodes, max(nodes - 1, 1))
    zero = jnp.zeros((), dtype)

    def rate(u: Vector, share: Real) -> Real:
        found = jumps_at(model, shift(model, move.x0, u), move.t0 + share * move.dt, move.z).rate * move.dt
        return jnp.where((found >= 0) | (not steady), found, np.nan)

    if steady and not uses(model, "t", ("jumps",)):
        return Hazard(rate(0 * du, zero) * weights, zero, jnp.where(complete, zero, np.inf))
    on_line = lambda shares, weights: jax.vmap(lambda s: rate(s * du * (not steady), s))(shares) * weights
    line = on_line(shares, weights)
    error = jnp.where(complete, abs(line.sum() - on_line(*fewer[:2]).sum()) / 4, np.inf)
    if steady:
        return Hazard(line, zero, frozen(error))

    def local(point: Vector) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        drift, noise = dynamics_at(
            averaged(model, move), shift(model, move.x0, point[1:]), move.t0 + point[0] * move.dt, move.z
        )
        return (both := (drift * move.dt, gram(noise) * move.dt)), both

    (pull, change), (drift, variance) = jax.jacfwd(local, has_aux=True)(jnp.r_[zero + 0.5, du / 2])
    root, d = cholesky(variance), len(du)
    precision, excess = gram(lower_inverse(root).T), jnp.outer(du, du) - variance
    lowered = times(precision, excess)
    inward = contract("abl,ab->l", change[..., 1:], times(lowered, precision))
    bend = times(variance, inward) / 2 - contract("ibj,bj->i", change[..., 1:], lowered)
    reach = frozen(abs(du) + jnp.sqrt(jnp.diagonal(variance)))
    bend, corners = jnp.clip(bend, -4 * reach, 4 * reach), jnp.concatenate([root.T, -root.T]) * d**0.5

    def around(s: Real) -> Real:
        return jax.vmap(rate, (0, None))(s * du + s * (1 - s) * bend / 2 + jnp.sqrt(s * (1 - s)) * corners, s).mean()

    expected = jax.vmap(around)(shares) * weights
    gradient = grad(rate)(du / 2, zero + 0.5)
    spread = jnp.sum(times(root.T, gradient) ** 2) / 12
    # What the drift's slope, the noise's change in time and a further order would add.
    pull, correction = abs(pull[:, 1:]), abs(expected - line).sum() + spread
    driven = times(pull, abs(drift) + reach * (d > 1)) + times(abs(times(change[..., 0], precision)), reach)
    further = jnp.trace(pull) + jnp.max(abs(bend) / reach) ** 2
    # A switch in μ or σ bends the bridge in a way that this does not follow.
    error += jnp.where(is_uncut(model, move.t0, move.dt, move.z), 0, jnp.sum(abs(gradient) * reach) / 2)
    return Hazard(expected, spread, frozen(error + jnp.sum(abs(gradient) * driven) / 12 + correction * further))


def calm_part(model: Any, move: Moves, log: Real, error: Real, hazard: Hazard) -> tuple[Real, Real]:
    """Its log-density in u and the logarithm of its absolute error, from the diffusion's log-density and error.

    At a move that only a jump could make the diffusion's solver may fail, but there a bound is enough.
    """

    def normal(share: Real) -> tuple[Real, Real]:
        held, ends = frozen((model, move))
        du = distance(held, ends.x, ends.x0)
        drift, noise = dynamics_at(held, shift(held, ends.x0, share * du), ends.t0 + share * ends.dt, ends.z)
        whitening = lower_inverse(cholesky(gram(noise) * ends.dt))
        gaps = jnp.sum(times(whitening, jnp.stack([du, du - drift * ends.dt], axis=1)) ** 2, axis=0)
        return gaps.min(), jnp.log(jnp.diagonal(whitening)).sum() - len(du) * LOG_TWO_PI / 2

    gaps, peaks = jax.vmap(normal)(np.array([0, 0.5, 1], move.x.dtype))
    error = frozen(error + hazard.error)
    usable = frozen(jnp.isfinite(log + hazard.mean + hazard.variance)) & (error < 0.5)
    calm = jnp.where(usable, log - hazard.mean + hazard.variance / 2, -1e20)
    bound = jnp.where(is_uncut(model, move.t0, move.dt, move.z), peaks.max() + 2 - gaps.min() / 2, np.inf)
    return calm, jnp.where(usable, frozen(calm) + jnp.log(error), bound)
