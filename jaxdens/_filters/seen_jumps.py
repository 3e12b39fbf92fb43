"""Normal jumps in the coordinate that is seen, as in a price, beside a hidden one that they do not move.

Given both ends of the hidden coordinate the seen move is nearly normal, and a jump is far wider than the difference.
So each count of jumps adds a normal term to the kernel.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._models.coordinates import state_at
from .._models.jumps import is_sound, jumps_at
from .._numerics.arrays import Array, Matrix, Real, Vector, frozen
from .._transitions.base import LOG_TWO_PI
from .bessel import Bessel
from .branches import Counts, size_moments
from .outline import Outline, bent

_OUTLINE = 0.05  # an outline's error, over the square of how much σ changes in a step
_TRUSTED = 1e-3  # the misfit up to which Bessel's form is taken in its place


class Calm(NamedTuple):
    """For each pair of hidden ends."""

    log: Array  # the hidden end's density
    mean: Array  # of the seen move
    variance: Array
    error: Array  # in `log`
    mixing: Array  # and from taking that move as normal, if no jump blurred it

    def mended(self, bessel: Bessel) -> "Calm":
        usable = bessel.misfit < 1
        weight = frozen(jnp.where(usable, 1 / (1 + (bessel.misfit / (self.error + _TRUSTED)) ** 2), 0))
        own = bessel.log, bessel.mean, bessel.std**2, *frozen((bessel.misfit, bessel.swell**2 / 8))
        return Calm(*(a + weight * jnp.where(usable, b - a, 0) for a, b in zip(self, own)))


class SeenJumps(NamedTuple):
    """From one start. Each field is smooth in it."""

    outline: Outline
    hazard: Float[Array, "*starts"]
    climb: Float[Array, "*starts"]  # the slope of its logarithm in the hidden coordinate
    terms: Any  # for each count of jumps: its log-weight, mean, variance and relative error, and the count

    @classmethod
    def of(cls, model: Any, k: int, u: Vector, outline: Outline, dt: Real, t: Real, z: Array) -> "SeenJumps":
        at = lambda u: jumps_at(model, state_at(model, u), t + dt / 2, z)
        law, unit = at(middle := u + outline.step.mean / 2), np.eye(2, dtype=u.dtype)[k] * outline.width / 2
        rates = jax.vmap(lambda u: at(u).rate + jnp.finfo(u.dtype).tiny ** 0.5)(middle + jnp.stack([unit, -unit]))
        counts, (mean, variance) = Counts.of(law.rate * dt), (a[1 - k] for a in size_moments(law))
        terms = (
            counts.logs,
            counts.means * mean,
            counts.means * variance + counts.variances * mean**2,
            counts.doubts,
            counts.means,
        )
        hazard = jnp.where(is_sound(model, law, state_at(model, u)), law.rate * dt, np.nan)
        return cls(outline, hazard, jnp.log(rates[0] / rates[1]) / outline.width, list(zip(*terms)))

    def calm(self, k: int, move: Matrix) -> Calm:
        """`move` is the hidden one."""
        step, shift, width, whitening, loading, offset, lean, growth, share = self.outline
        warp, scale = step.warp[..., k], 1 / whitening[..., 0, 0]
        straight, log = bent(-warp, g := move - step.mean[..., k] - shift)
        log += jnp.where(step.sound > 0.5, -jnp.log(width) - LOG_TWO_PI / 2, -1e6) - (straight / width) ** 2 / 2
        mean = step.mean[..., 1 - k] + scale * (loading[..., 0] * bent(lean, g)[0] - offset[..., 0])
        variance = scale**2 * (0.5 + share * jnp.exp(jnp.clip(growth * g, -30, 30)))
        return Calm(log, mean, variance, *frozen([_OUTLINE * (a * width) ** 2 + 0 * g for a in (warp, growth)]))

    def added(self, calm: Calm, hidden: Matrix, seen: Array, log: Matrix, error: Matrix, steady: bool) -> Any:
        """To the log-density of a diffusion's moves: the total, its error, and the part with no jump."""
        growth = 0 if steady else jnp.log1p(jnp.expm1(jnp.clip(self.climb * hidden, -30, 30)) / 2)
        logs, errors, hazard = [log], [error], self.hazard * (1 if steady else jnp.exp(growth))
        for weight, mean, variance, doubt, count in self.terms:
            whole = calm.variance + variance
            gap = seen - calm.mean - mean
            logs.append(calm.log + weight + count * growth - (LOG_TWO_PI + jnp.log(whole) + gap**2 / whole) / 2)
            errors.append(
                doubt * (variance / whole) ** 2
                + jnp.minimum(calm.error + calm.mixing * (calm.variance / whole) ** 2, 0.1)
            )
        peak = frozen(jnp.max(jnp.stack(logs), axis=0))
        masses = [jnp.exp(a - peak) for a in logs]
        error = sum(a * b for a, b in zip(masses, errors)) / sum(masses)
        return jnp.log(sum(masses)) + peak - hazard, frozen(error), log - hazard
