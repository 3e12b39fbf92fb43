"""Transition laws known in closed form."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._numerics.arrays import Array, Real, Vector
from .._numerics.special import exprel, log_exprel, log_scaled_bessel_i
from .assets import CEV, GBM
from .base import Diffusion
from .rates import CIR, BrennanSchwartz, Dothan, InverseFeller, Merton, Vasicek
from .sciences import Gompertz, RadialOrnsteinUhlenbeck
from .signatures import has_jumps

_LARGEST_RATE = 1e4  # of a Poisson count that is drawn as one; beyond it the skewness errs by 1e-6
_NEAR_LOGNORMAL = 1e-3  # |1 − ρ| below which a series in its square replaces a Bessel function of order over 500


class ExactLaw(NamedTuple):
    log_density: Callable[[Any, Array, Array, Array], Array]  # model, x, x0, dt
    draw: Callable[[Any, Array, Array, Array], Array] | None  # model, x0, dt, key


def is_exactly(model: Diffusion, family: type[Diffusion]) -> bool:
    """Whether the model is of this family. A subclass that rewrites μ, σ or the domain, or adds jumps, is not."""
    kind = type(model)
    same = kind.drift is family.drift and kind.diffusion is family.diffusion and model.domain == family.domain
    return same and not has_jumps(model)


def exact_law(model: Diffusion) -> ExactLaw | None:
    return next((law for family, law in LAWS.items() if is_exactly(model, family)), None)


def linear_moments(level: Real, kappa: Real, a: Real, b: Real, x0: Vector, dt: Array) -> tuple[Vector, Vector]:
    """Mean change and variance over dt of dX = (level − kappa X) dt + √(a + bX) dW."""
    span = dt * exprel(-kappa * dt)
    variance = a * dt * exprel(-2 * kappa * dt) + b * span * (x0 * jnp.exp(-kappa * dt) + level * span / 2)
    return (level - kappa * x0) * span, variance


def _gaussian_law(parameters: Callable[[Any], tuple[Array, Array]], logarithmic: bool) -> ExactLaw:
    """The law when X, or its logarithm, has drift level − kappa X and constant diffusion."""

    def moments(model: Any, x0: Vector, dt: Array) -> tuple[Vector, Vector]:
        """The mean change, and its variance over σ²."""
        return linear_moments(*parameters(model), 1, 0, jnp.log(x0) if logarithmic else x0, dt)

    def log_density(model: Any, x: Array, x0: Array, dt: Array) -> Array:
        mean, variance = moments(model, x0, dt)
        variance *= jnp.where(model.sigma > 0, model.sigma, jnp.nan) ** 2
        change, jacobian = (model.domain._distance(x, x0), jnp.log(x)) if logarithmic else (x - x0, 0)
        return -(jnp.log(2 * math.pi * variance) + (change - mean) ** 2 / variance) / 2 - jacobian

    def draw(model: Any, x0: Vector, dt: Real, key: Array) -> Vector:
        mean, variance = moments(model, x0, dt)
        spread = jnp.where(model.sigma >= 0, model.sigma, jnp.nan) * jnp.sqrt(variance)
        return model.domain._shift(x0, mean + spread * jax.random.normal(key, x0.shape, x0.dtype))

    return ExactLaw(log_density, draw)


def _square_root_law(parameters: Callable[[Any], tuple[Array, Array, Array]], power: int) -> ExactLaw:
    """The law when Y = X^power follows dY = (level − kappa Y) dt + sigma √Y dW."""

    def constants(model: Any, dt: Array) -> tuple[Real, Array, Array]:
        level, kappa, sigma = parameters(model)
        shape = jnp.where((level >= 0) & (sigma > 0), 2 * level / sigma**2, jnp.nan)
        return shape, kappa * dt, -jnp.log(sigma**2 * dt / 2) - log_exprel(-kappa * dt)

    def log_density(model: Any, x: Array, x0: Array, dt: Array) -> Array:
        shape, decay, log_c = constants(model, dt)
        half = (power * model.domain._distance(x, x0) + decay) / 2  # ½ log(v/u)
        log_v = log_c + power * jnp.log(x)
        # (√u − √v)², from the larger of the two, so that it neither cancels nor overflows.
        gap = jnp.exp(log_v - jnp.where(half < 0, 2 * half, 0)) * jnp.expm1(jnp.where(half < 0, half, -half)) ** 2
        bessel = log_scaled_bessel_i(shape, math.log(2) + log_v - half)
        log = log_v - gap + (shape - 1) * half + bessel
        # Those terms cancel when the law is narrow. It is then normal, but for a little skew.
        (level, kappa, sigma), rate = parameters(model), jnp.exp(log_v - 2 * half)
        mean, variance = linear_moments(level, kappa, 0, sigma**2, x0**power, dt)
        z, size = (x**power - x0**power - mean) / jnp.sqrt(variance), shape + 2 * rate
        narrow = (1 + z**4) / size < jnp.finfo(z.dtype).eps * (gap + shape * abs(half))
        z, size = jnp.where(narrow, z, 0), jnp.where(narrow, size, 1)
        skewed = (1 + rate / size) / 3 / jnp.sqrt(size) * (z**3 - 3 * z) - (z**2 + jnp.log(2 * math.pi * variance)) / 2
        return jnp.where(narrow, skewed + power * jnp.log(x), log) + math.log(abs(power)) - jnp.log(x)

    def draw(model: Any, x0: Vector, dt: Real, key: Array) -> Vector:
        (level, kappa, sigma), (shape, decay, log_c) = parameters(model), constants(model, dt)
        mean, variance = linear_moments(level, kappa, 0, 1, x0**power, dt)
        mean, spread = x0**power + mean, sigma * jnp.sqrt(variance)
        # A law as narrow as this is normal to rounding error, and its counts would overflow.
        narrow = (sigma >= 0) & (level >= 0) & (spread < 10 * jnp.finfo(x0.dtype).eps ** 0.5 * mean)
        shape, decay, log_c = (jnp.where(narrow, 1, a) for a in (shape, decay, log_c))
        y = _noncentral_gamma(key, shape, jnp.exp(log_c - decay) * x0**power) * jnp.exp(-log_c)
        y = jnp.where(narrow, mean + spread * jax.random.normal(key, x0.shape, x0.dtype), y)
        # Where zero is attainable a draw can underflow. It is rounded up rather than down to zero.
        return jnp.maximum(y, jnp.finfo(y.dtype).tiny) ** (1 / power)

    return ExactLaw(log_density, draw)


def _noncentral_gamma(key: Array, shape: Vector, rate: Vector) -> Vector:
    """Gamma(shape + N) with N Poisson: half a noncentral chi-square."""
    keys = jax.random.split(key, 3)
    normal = jax.random.normal(keys[0], rate.shape, rate.dtype)
    # JAX draws Poisson counts in float32, which fails for large rates. There a squared normal with
    # the right mean and variance errs only in skewness, by about rate^(−3/2).
    split, large = shape > 0.5, rate > _LARGEST_RATE
    count = jax.random.poisson(keys[1], jax.lax.stop_gradient(jnp.where(split | large, 0, rate)))
    order = jnp.where(split, shape - 0.5, shape + count)
    gamma = jnp.where(order == 0, 0, jax.random.gamma(keys[2], jnp.where(order == 0, 1, order), rate.shape, rate.dtype))
    mean = jnp.where(large & ~split, rate + shape, 4)
    centre = jnp.sqrt(mean**2 - (mean - jnp.where(large & ~split, shape / 2, 0)))
    matched = (jnp.sqrt(centre) + jnp.sqrt(mean - centre) * normal) ** 2
    return jnp.where(split, gamma + (normal + jnp.sqrt(2 * rate)) ** 2 / 2, jnp.where(large, matched, gamma))


def _cev_log_density(model: CEV, x: Vector, x0: Vector, dt: Vector) -> Vector:
    """Zero absorbs when rho < 1, so the density then integrates to less than one."""
    b = 1 - model.rho
    rise = model.domain._distance(x, x0) - model.mu * dt
    log_w = 2 * jnp.log(model.sigma) + jnp.log(dt) + log_exprel(2 * b * model.mu * dt)
    log_w -= b * (2 * jnp.log(x) - rise)
    w = jnp.exp(log_w)
    # The Bessel function's order is 1/2|b|. Near b = 0 its expansion joins on to the lognormal.
    near = jnp.abs(b) < _NEAR_LOGNORMAL
    size = jnp.abs(jnp.where(near, 1, b))
    bessel = log_scaled_bessel_i(1 + 0.5 / size, -2 * jnp.log(size) - log_w) - jnp.log(size) - log_w
    limit = -(math.log(2 * math.pi) + log_w) / 2 - w / 8 + b**2 * w / 8 * (1 - w / 2 + w**2 / 48)
    gap = (rise * exprel(b * rise)) ** 2 * jnp.exp(-b * rise) / (2 * w)
    return (b - 0.5) * rise - jnp.log(x) - gap + jnp.where(near, limit, bessel)


LAWS: dict[type[Diffusion], ExactLaw] = {
    Vasicek: _gaussian_law(lambda m: (m.kappa * m.alpha, m.kappa), False),
    Merton: _gaussian_law(lambda m: (m.mu, 0.0), False),
    GBM: _gaussian_law(lambda m: (m.mu - m.sigma**2 / 2, 0.0), True),
    Dothan: _gaussian_law(lambda m: (-(m.sigma**2) / 2, 0.0), True),
    BrennanSchwartz: _gaussian_law(lambda m: (m.kappa * m.alpha - m.sigma**2 / 2, m.kappa), True),
    Gompertz: _gaussian_law(lambda m: (m.rate * jnp.log(m.capacity) - m.sigma**2 / 2, m.rate), True),
    CIR: _square_root_law(lambda m: (m.kappa * m.alpha, m.kappa, m.sigma), 1),
    InverseFeller: _square_root_law(lambda m: (m.kappa * m.alpha, m.kappa, m.sigma), -1),
    RadialOrnsteinUhlenbeck: _square_root_law(lambda m: (2 * m.theta + m.sigma**2, 2 * m.kappa, 2 * m.sigma), 2),
    CEV: ExactLaw(_cev_log_density, None),
}
