"""The part of a scalar's transition density in which it jumps, for a grid filter.

The start is carried forward to the time of the jump, and the end back to it, each as a normal law in x. The jump
bridges the gap. So the drift is followed whole however large the jump is, and each node does its own part once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Float

from .._dynamics.runge_kutta import integrated
from .._models.coordinates import coefficients_at, contains, log_stretch, state_at
from .._models.jumps import Jumps, NormalJumps, is_sound, jumps_at
from .._models.observation import Readings
from .._numerics.arrays import Array, Matrix, Real, Vector, frozen
from .._numerics.chebyshev import gauss_rule
from .._numerics.flow import jvp
from .branches import Counts, size_cells, size_moments

_TIMES = 3  # of a lone jump, by Gauss's rule. Several are put at the middle one
_NEVER = -1e4  # the log-density of a path that leaves the domain
_CELLS, _NEAR_NORMAL = 0.005, 0.1  # relative errors for sizes that are not normal: of two jumps, and of more


class Carried(NamedTuple):
    """Of each node, at each time of a jump."""

    mean: Float[Array, "*nodes time"]
    variance: Float[Array, "*nodes time"]
    log: Float[Array, "*nodes time"]  # its mass, with the chance of no jump on the way
    bent: Float[Array, "*nodes time"]  # what the drift's curvature adds to the mean, of which the like is left out
    law: Jumps
    hazard: Float[Array, "*nodes"]  # of the whole step


def _flow(model: Any, x: Vector, row: Readings, share: Real, side: int, steps: int) -> Vector:
    """The mean, variance, log-mass, hazard and `bent` after this share of the step: forward if `side` is 1."""

    def rates(state: Vector, since: Real) -> Vector:
        t, inside = row.t0 + (since if side > 0 else row.dt - since), contains(model, state[:1])
        point, variance, unit = jnp.where(inside, state[:1], x), state[1], jnp.ones_like(x)
        both = lambda x: jnp.stack([(found := coefficients_at(model, x, t, row.z0))[0][0], found[1][0, 0] ** 2])
        ((mu, a), (slope, rise)), (_, (bend, swell)) = jvp(lambda x: jvp(both, (x,), (unit,)), (point,), (unit,))
        bent, back = bend * variance / 2, side < 0
        mass = jnp.where(inside, (swell / 2 - slope) * back, _NEVER / row.dt)
        spread = a + (2 * side * slope + swell / 2) * variance
        return jnp.stack(
            [side * (mu + bent) + rise * back, spread, mass, jumps_at(model, point, t, row.z0).rate, abs(bent)]
        )

    edges = np.linspace(0, 1, steps + 1, dtype=x.dtype)
    return integrated(rates, jnp.r_[x, jnp.zeros(4, x.dtype)], 0 * share, share * row.dt, edges)


def carried(model: Any, u: Vector, row: Readings, side: int, steps: int) -> Carried:
    """From one start if `side` is 1, and from one end if it is −1."""
    x, when = state_at(model, u), gauss_rule(_TIMES).nodes.astype(u.dtype)
    shares = np.r_[when if side > 0 else 1 - when, np.ones(1, u.dtype)]
    found = jax.vmap(lambda share: _flow(model, x, row, share, side, steps))(shares)
    sound = contains(model, found[:, :1]) & (found[:, 1] > 0) & (abs(found) < jnp.finfo(u.dtype).max ** 0.2).all(axis=1)
    lost = jnp.r_[x, 1, _NEVER, jumps_at(model, x, row.t0, row.z0).rate * row.dt, 0]
    mean, variance, log, hazard, bent = jnp.where(sound[:, None], found, lost).T
    law = jax.vmap(lambda x, share: jumps_at(model, x[None], row.t0 + share * row.dt, row.z0))(mean[:-1], when)
    log = (log - hazard)[:-1] + (log_stretch(model, x) if side < 0 else 0)
    whole = jnp.where(is_sound(model, jumps_at(model, x, row.t0, row.z0), x), hazard[-1], np.nan)
    return Carried(mean[:-1], variance[:-1], log, bent[:-1], law, whole)


def log_jumped(starts: Carried, ends: Carried, dt: Real) -> tuple[Matrix, Matrix]:
    """Start × end: the log-density in u of a step with jumps, and its error."""
    weights, middle = gauss_rule(_TIMES).weights.astype(dt.dtype), _TIMES // 2
    at = lambda tree, k: jax.tree.map(lambda a: a[k], tree)
    floor = lambda rate: jnp.maximum(rate * dt, jnp.finfo(dt.dtype).tiny ** 0.5)
    end_rates, end_sizes = ends.law.rate[:, middle], jax.vmap(size_moments)(frozen(at(ends.law, (slice(None), middle))))

    def from_start(start: Carried) -> tuple[Vector, Vector]:
        blurred = lambda law, gap, variance: jax.vmap(law._log_blurred)(gap, jnp.sqrt(variance))
        gaps, variances = (ends.mean - start.mean).T, (ends.variance + start.variance).T
        masses, law = (ends.log + start.log).T, at(start.law, middle)
        lone = jax.vmap(blurred)(start.law, gaps, variances) + masses + jnp.log(floor(start.law.rate))[:, None]
        one = logsumexp(lone + np.log(weights)[:, None], axis=0)
        # The others are added to the first: the second by its cells, and any more as normal.
        counts, (mean, variance), cells = Counts.of(floor(law.rate)), size_moments(law), size_cells(law)
        others = counts.means[2:] - 1
        further = counts.logs[2:], others * mean, others * variance + counts.variances[2:] * mean**2
        logs, shifts, widths = map(jnp.concatenate, zip((cells[0] + counts.logs[1], *cells[1:]), further))
        several = jax.vmap(lambda a, b: blurred(law, gaps[middle] - a, variances[middle] + b))(shifts, widths)
        change = jnp.log((1 + floor(end_rates) / floor(law.rate)) / 2)
        several += logs[:, None] + masses[middle] + change
        total = logsumexp(terms := jnp.concatenate([one[None], several]), axis=0)

        shares, timed = frozen((jnp.exp(terms - total), jnp.minimum(abs(lone[middle] - one), 1)))
        spread = jnp.sqrt(variance + variances[middle])
        drifted = (ends.bent + start.bent)[:, middle] / spread / 2
        moved = (abs(end_sizes[0] - mean) + abs(jnp.sqrt(end_sizes[1]) - jnp.sqrt(variance))) / spread
        rough = not isinstance(law, NormalJumps)
        doubts = jnp.r_[0, 0 * cells[0] + _CELLS * rough, counts.doubts[2:] + _NEAR_NORMAL * rough]
        error = drifted + shares[0] * timed**3 + (1 - shares[0]) * (timed + moved + abs(change)) / 4
        return total, frozen(jnp.minimum(error + jnp.sum(shares * doubts[:, None], axis=0), 1))

    return jax.vmap(from_start)(starts)
