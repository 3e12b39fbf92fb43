"""Normal jumps, by a sum over their number.

A jump at a share s of the step reaches its end through the drift's slope, and so stays normal. The times of n
jumps are stood in for by one time, whose effect is scaled to give the right mean and variance. That is exact for
one jump, and for any number where the time makes no difference.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, logsumexp

from ..._dynamics.linear import normal_laws
from ..._dynamics.switches import rules_of
from ..._models.coordinates import Moves, distance, dynamics_at, shift
from ..._models.jumps import jumps_at
from ..._numerics.arrays import Array, Matrix, Real, Vector, frozen
from ..._numerics.matrices import exponential, gram, log_normal, times
from ..base import Terms, gaussian
from ..exact import ExactFinely
from .calm import Hazard, hazard_of
from .solver import JumpSolver, Reading, log_poisson, mixed

MANY = 256  # terms, which serve any rate, since a smooth summand can be sampled
_MINOR = 1e-3  # the share of the fewest jumps that are summed, below which a fall from them is no tail of the sum


class Components(NamedTuple):
    """What jumps add to the move in u. Arrays begin with axes for the time of the jumps and for their number."""

    counts: Array
    log_weights: Array  # but for a factor of hazard.mean
    when: Array  # the times, as shares of the step
    shares: Array  # their probabilities
    means: Array
    covariances: Array
    hazard: Hazard

    def at_any_time(self, values: Array) -> Array:
        """The mean over the times."""
        return times(self.shares[None], values)[0]


def components(
    model: Any, move: Moves, terms: int, nodes: int, steady: bool, pieces: int, end: Array = None, seen: Any = None
) -> Components:
    """`end` is where the diffusion alone would have ended, if that matters.

    `seen` is the move less the diffusion's mean, and the diffusion's covariance, if the counts are for that move alone.
    """
    dtype, calm = move.x0.dtype, move._replace(x=move.x0 if end is None else end)
    hazard, rule = hazard_of(model, calm, nodes, steady, pieces), rules_of(model, move, pieces, nodes)[0]
    before, after = (0 * move.x0 if end is None else distance(model, a, move.x0) for a in (calm.x, move.x))

    def at(share: Real) -> tuple[Array, ...]:
        t = move.t0 + share * move.dt
        law: Any = jumps_at(model, shift(model, move.x0, share * before), t, move.z)
        middle = share * before + (after - before) / 2
        slope = jax.jacfwd(lambda du: dynamics_at(model, shift(model, move.x0, du), t, move.z)[0])(middle)
        return law.mean.reshape(-1), law.std.reshape(-1), slope * move.dt

    means, stds, slopes = jax.vmap(at)(rule[0])
    carried = np.broadcast_to(np.eye(len(after), dtype=dtype), slopes.shape)
    carried = jax.vmap(exponential)(times(rule[1] - rule[2], slopes)) if nodes > 1 else carried
    means, covariances = jax.vmap(times)(carried, means), jax.vmap(gram)(carried * stds[:, None])
    padded = hazard.shares + rule[1] * jnp.finfo(dtype).tiny ** 0.25
    shares, counts, stride = padded / padded.sum(), jnp.arange(1, terms + 1, dtype=dtype), jnp.ones((), dtype)
    if terms == MANY:
        centre, width = frozen((hazard.mean, jnp.sqrt(hazard.mean + 1)))
        if seen:
            sizes = (times(shares[None], a)[0] for a in (means, covariances))
            centre, width = _likeliest_count(*frozen((hazard.mean, *seen, *sizes)))
        stride = jnp.ceil(width / 10)
        counts = stride * (counts - 1) + jnp.maximum(jnp.floor(centre - 0.45 * terms * stride), 1)

    def summed(values: Array) -> Array:
        usual, n = times(shares[None], values), counts.reshape(-1, *[1] * (values.ndim - 1))
        return n * usual + jnp.sqrt(n) * (values - usual)[:, None] if nodes > 1 else n * values[:, None]

    varied = ((counts - hazard.mean) ** 2 - counts) * hazard.variance / padded.sum() ** 2 / 2
    weights = log_poisson(counts, hazard.mean) - hazard.mean
    if terms == MANY:
        weights = jnp.where((counts > 20) & (hazard.mean > 20), _by_stirling(counts, hazard.mean), weights)
    return Components(
        counts, weights + jnp.log(stride) + varied, rule[0], shares, summed(means), summed(covariances), hazard
    )


def _likeliest_count(
    hazard: Real, gap: Vector, variance: Matrix, mean: Vector, covariance: Matrix
) -> tuple[Real, Real]:
    """The number of jumps given the move, which in a tail is far from the usual one, and about its spread."""

    def best(counts: Vector) -> Real:
        logs = jax.vmap(lambda n: log_normal(gap - n * mean, variance + n * covariance))(counts)
        return counts[jnp.argmax(jnp.nan_to_num(logs + log_poisson(counts, hazard), nan=-np.inf))]

    count = best(jnp.asarray(np.geomspace(1, 1e9, 64), gap.dtype))
    for reach in (0.33, 0.011):  # each the spacing before
        count = best(count * np.exp(np.linspace(-reach, reach, 64, dtype=gap.dtype)))
    pinned = jnp.sum(mean**2 / jnp.diagonal(variance + count * covariance))
    return count, (1 / (count + 1) + pinned) ** -0.5


def _by_stirling(n: Vector, hazard: Real) -> Vector:
    """The same weights for many jumps, with no large terms that cancel."""
    hazard, series = jnp.maximum(hazard, 1), (1 / 12 - (1 / 360 - 1 / (1260 * n**2)) / n**2) / n
    return n - hazard - n * jnp.log1p((n - hazard) / hazard) - jnp.log(hazard * jnp.sqrt(2 * np.pi * n)) - series


def over_times(parts: Components, logs: Matrix, variance: Matrix) -> tuple[Vector, Vector]:
    """Each count's weighted log-term from the logarithms at each time, and its error. `variance` is the diffusion's."""
    if len(parts.shares) == 1:
        return parts.log_weights + logs[0], 0 * parts.counts
    top = functools.reduce(jnp.maximum, frozen(logs)) if len(logs) < 5 else frozen(logs).max(axis=0)
    terms = parts.log_weights + top + jnp.log(parts.at_any_time(jnp.exp(logs - top)))
    parts, logs, variance = frozen((parts, logs, variance))
    mean, root = parts.at_any_time, jnp.sqrt
    moment = lambda a, k=2: mean((a - mean(a)) ** k)
    spreads = jnp.diagonal(parts.covariances + variance, axis1=2, axis2=3)
    change = jnp.sum(moment(parts.means / root(mean(spreads))) + moment(spreads / mean(spreads)) / 2, axis=1)
    size, skew = change + moment(logs), abs(moment(parts.when, 3)) / moment(parts.when) ** 1.5
    several = size * root(size) * (skew + root(change) + root(size) / 3) / 6
    several = jnp.where(parts.counts > 1, several, (size / len(parts.shares) ** 2) ** min(len(parts.shares), 4))
    return terms, several + parts.hazard.error * parts.counts / jnp.maximum(parts.hazard.mean, 1e-30)


def summed_terms(parts: Components, calm: Real, terms: Vector) -> tuple[Real, Vector, Real]:
    """The logarithm of the whole, each count's share of it, and the share of the counts that are left out."""
    log = mixed(calm, parts.hazard.mean, logsumexp(terms))
    shares, terms = frozen((jnp.exp(terms - log + jnp.log(parts.hazard.mean)), terms))
    beyond = lambda last, before: shares[last] / jnp.maximum(jnp.expm1(terms[before] - terms[last]), 1e-3)
    sampled = abs(shares[::2].sum() - shares[1::2].sum()) * (parts.counts[1] - parts.counts[0] > 1)
    lost = beyond(-1, -2) + beyond(0, 1) * (parts.counts[0] > 1) + sampled
    # Where the terms still rise towards the usual number of jumps, the sum does not even have the right size.
    rising = (terms[-1] > terms[-2]) & (frozen(parts.hazard.mean) > parts.counts[-1])
    return (
        log,
        shares,
        jnp.where(rising | (terms[0] > terms[1]) & (parts.counts[0] > 1) & (shares[0] < _MINOR), np.inf, lost),
    )


@dataclass(frozen=True)
class PoissonSum(JumpSolver):
    """For a linear model. Its jumps may depend on the state only if that is a vector."""

    terms: int = 16
    nodes: int = 1  # in time, on each piece of the step

    def _mixture(self, model: Any, move: Moves, du: Array = None) -> Any:
        """A function that mixes kernel(mean, covariance) over the components: the whole, its calm part, the error."""
        (mean, variance), *rough = normal_laws(model, move, 256 if isinstance(self.base, ExactFinely) else 16)
        seen = None if du is None else (du - mean, variance)
        parts = components(model, move, self.terms, self.nodes, True, self.pieces, seen=seen)

        def mix(kernel: Any) -> tuple[Real, Real, Real]:
            logs = jax.vmap(jax.vmap(kernel))(mean + parts.means, variance + parts.covariances)
            (terms, errors), calm = over_times(parts, logs, variance), kernel(mean, variance) - parts.hazard.mean
            log, shares, lost = summed_terms(parts, calm, terms)
            error = lost + jnp.sum(jnp.where(shares > 0, shares * errors, 0)) + parts.hazard.error
            if rough:
                error += abs(kernel(*rough[0]) - kernel(mean, variance)) / 8 * jnp.exp(calm - log)
                error += jnp.max(abs(rough[0][0] - mean) / jnp.diagonal(variance) ** 0.5) / 8
            return log, calm, frozen(jnp.where(jnp.isnan(error), np.inf, error))

        return mix

    def _move(self, model: Any, move: Moves) -> Terms:
        du = distance(model, move.x, move.x0)
        mix = self._mixture(model, move, None if self._for_tails else du)
        if self._for_tails:
            return self._odds(*jax.vmap(lambda side: _tail(mix, du[0], side))(np.array([1, -1], du.dtype)))
        return self._answer(model, move, *mix(lambda mean, variance: log_normal(du - mean, variance)))

    def _law(self, model: Any, move: Moves, low: Real, high: Real) -> Any:
        mix = self._mixture(model, move)

        def read(du: Real) -> Reading:
            density = mix(lambda mean, variance: gaussian(du, mean[0], variance[0, 0]))[::2]
            logs, errors = map(jnp.stack, zip(density, _tail(mix, du, 1), _tail(mix, du, -1)))
            return Reading(jnp.exp(logs), jnp.where(jnp.isinf(errors), np.inf, frozen(jnp.exp(logs)) * errors))

        return read


def _tail(mix: Any, du: Real, side: Real) -> tuple[Real, Real]:
    return mix(lambda mean, variance: log_ndtr(side * (du - mean[0]) / jnp.sqrt(variance[0, 0])))[::2]
