"""A step's law beside a boundary, where no series converges: one hidden coordinate and one that is seen.

Where the hidden coordinate's noise is a power of its distance from the boundary, another power s of that distance has
square-root noise, and with an affine drift it is a squared Bessel process. Given both its ends, the seen move is normal
at each value of ∫s dt. That is taken as inverse Gaussian with its mean and variance, and the move's law is then
Barndorff-Nielsen's (1997) normal inverse Gaussian.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._models.coordinates import dynamics_at, state_at
from .._numerics.arrays import Array, Matrix, Real, Vector, frozen, stored
from .._numerics.special import exprel, log_scaled_bessel_i
from .._transitions.base import gaussian

_ARM = 0.25  # in u, over which the power is measured
_NEAR = 0.01  # standard deviations of √s in a step, below which the boundary is out of reach and digits are lost
_LEAST_ORDER = 0.02  # the Bessel order plus one, below which the boundary all but absorbs
_WIDEST = 25.0  # in log s
_SKEW = 10  # what the mixing adds to a log-density, times its relative spread, over the error from its third moment
_MIXTURE = 0.05  # the most error that is put down to the mixing law, which is half of an outline's


class Bessel(NamedTuple):
    """By end and start."""

    log: Matrix  # the hidden end's density in u
    mean: Matrix  # of the seen move
    std: Matrix
    lean: Matrix  # what one standard deviation of ∫s dt adds to that mean, in units of `std`
    swell: Matrix  # and to the variance, in proportion
    misfit: Matrix  # the error from how far the model departs from that form; infinite where it does not apply

    @classmethod
    def of(cls, model: Any, k: int, u0: Vector, u: Float[Array, "end start"], dt: Real, t: Real, z: Array) -> "Bessel":
        def at(u: Array) -> list[Array]:
            """The hidden drift and variance, and the seen drift, its slope on the hidden noise, and the rest."""

            def one(u: Real) -> list[Real]:
                drift, noise = dynamics_at(model, state_at(model, u * np.eye(2, dtype=u.dtype)[k]), t, z)
                slope = jnp.sum(noise[k] * noise[1 - k]) / (variance := jnp.sum(noise[k] ** 2))
                return [
                    drift[k] * dt,
                    variance * dt,
                    drift[1 - k] * dt,
                    slope,
                    jnp.sum((noise[1 - k] - slope * noise[k]) ** 2) * dt,
                ]

            return [a.reshape(u.shape) for a in jax.vmap(one)(u.ravel())]

        drift, variance = at(u0 + _ARM * np.arange(-1, 2, dtype=u0.dtype)[:, None])[:2]
        power = jnp.log(variance[0] / variance[2]) / (2 * _ARM)
        near = frozen(abs(power) * jnp.sqrt(variance[1]) > 2 * _NEAR)
        power, rise = jnp.where(near, power, 1), lambda s, m, v: s * power * (m + power * v / 2)
        spread = power**2 * variance[1]  # the variance of s in a step, over s, which starts at 1
        reach, first = 1 + spread + jnp.sqrt(spread), rise(1, drift[1], variance[1])
        pull = (first - rise(reach, *at(u0 + jnp.log(reach) / power)[:2])) / (reach - 1)
        order = 2 * (first + pull) / spread
        near &= frozen((order > _LEAST_ORDER) & (abs(pull) < 1))
        order, pull = jnp.where(near, order, 1), jnp.where(near, pull, 0)

        inside = near & frozen(abs(power * (u - u0)) < _WIDEST)
        log_s, scale = jnp.where(inside, power * (u - u0), 0), spread * exprel(-pull) / 4
        s, root, q, log_z = jnp.exp(log_s), jnp.exp(log_s / 2), spread / 4, (log_s - pull) / 2 - jnp.log(scale)
        log, higher = log_scaled_bessel_i(jnp.stack([order, order + 1])[:, None], log_z)
        # The moments of ∫s dt given both ends are Glasserman and Kim's (2011), to first order in the step.
        cross = root * jnp.exp(higher - log)
        varied = jnp.maximum(-s * jnp.expm1(2 * (higher - log)) / q - 2 * (order - 1) * cross, cross)
        mean, scatter = (1 + s + cross + q * order) / 3, q * (4 + 4 * s + 2 * cross + 5 * varied + 2 * order * q) / 45
        square = (root - jnp.exp(-pull / 2)) ** 2 / scale
        log += (order - 1) * (log_s + pull) / 2 + log_s + jnp.log(abs(power) / (2 * scale)) - square / 2
        arm = mean * jnp.sqrt(scatter / (mean**2 + scatter))
        levels = jnp.stack([mean - arm, mean + arm, s])

        own, own_variance, seen, slope, rest = at(u0 + jnp.log(levels) / power)
        slope, affine = slope / (power * levels), order * spread / 2 - pull * levels
        usual, rate = lambda a: (a[0] + a[1]) / 2, lambda a: (a[1] - a[0]) / (2 * arm)
        means, std = seen + slope * (s - 1 - affine) - rate(slope) * spread * levels / 2, jnp.sqrt(usual(rest))
        bend = lambda a: abs(a[2] - usual(a) - rate(a) * (s - mean))
        relative = abs((power * s) ** 2 * own_variance[2] / spread - s) / mean + bend(rest) / std**2
        moved = bend(seen) + bend(slope) * abs(s - 1) + abs(slope[1] - slope[0]) * jnp.sqrt(spread * mean)
        shifts = abs(rise(s, own[2], own_variance[2]) - affine[2]) / jnp.sqrt(spread * mean) + moved / std
        misfit = frozen((relative * (1 + square) / 2 + shifts * jnp.sqrt(1 + square)) / 4)
        lean, swell = (rate(a) * jnp.sqrt(scatter) for a in (means / std, rest / std**2))
        return stored(cls(log, usual(means), std, lean, swell, jnp.where(inside & (misfit < 1), misfit, np.inf)))

    def mended(self, move: Real, log: Matrix, error: Matrix) -> tuple[Matrix, Matrix]:
        """Another kernel's log-density and error at this seen move, with the two weighted by their precision."""
        usable = self.misfit < 1
        xi = (move - self.mean) / self.std
        level, bent = 1 + self.lean**2, self.swell * xi + self.lean
        radius = jnp.sqrt(level * (1 + bent**2))
        small = self.swell**2 / radius  # the inverse of the argument of K₁, whose Padé form is good to 1% even at 1
        mixing = jnp.log(level / (radius * jnp.sqrt(radius)) * (16 + 11 * small) / (16 + 5 * small))
        mixing += xi**2 * (0.5 - 1 / (radius + 1 + bent * self.lean))
        doubt = frozen(jnp.minimum(abs(mixing * self.swell) / _SKEW, _MIXTURE)) + self.misfit
        gap = jnp.where(usable, self.log + gaussian(xi, 0, 1) - jnp.log(self.std) + mixing - log, 0)
        weight = frozen(jnp.where(usable, error**2 / (error**2 + doubt**2 + 1e-30), 0))
        return log + weight * gap, jnp.where(usable, weight * doubt + (1 - weight) * error, error)
