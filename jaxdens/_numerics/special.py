"""Special functions whose values and first two derivatives hold up in their limits."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from numpy.polynomial import Polynomial

from .arrays import Array, constants, frozen, namespace
from .flow import scan

_DEBYE_RADIUS = 30.0  # in the plane of order and argument, beyond which Debye's series replaces the power series
_DEBYE_TERMS = 12  # which reach float64's rounding at that radius
_SERIES_TERMS = 64  # which reach it within that radius
_SERIES_RADIUS = 0.25  # for each order, within which the closed form of `exprel` cancels


def exprel(x: Array, order: int = 1) -> Array:
    """Σ xᵏ/(k + order)!, which is (eˣ − 1)/x for order 1 and (eˣ − 1 − x)/x² for order 2."""
    xp, small = namespace(x), abs(x) < _SERIES_RADIUS * order
    near, far = xp.where(small, x, 0), xp.where(small, 1, x)
    series: Array = 0.0
    for k in reversed(range(10 + 2 * order)):
        series = series * near + 1 / math.factorial(k + order)
    closed = xp.expm1(far) / far
    for k in range(1, order):
        closed = (closed - 1 / math.factorial(k)) / far
    return xp.where(small, series, closed)


def log_exprel(x: Array) -> Array:
    """log((eˣ − 1)/x), without overflow."""
    return jnp.where(x > 0, x, 0) + jnp.log(exprel(jnp.where(x > 0, -x, x)))


@constants
def _debye_table() -> np.ndarray:
    """Row k holds uₖ(p)/pᵏ as a polynomial in p², highest power first (DLMF 10.41.9)."""
    table = np.zeros((_DEBYE_TERMS, _DEBYE_TERMS))
    u, p = Polynomial([1.0]), Polynomial([0.0, 1.0])
    for k in range(_DEBYE_TERMS):
        table[k, : k + 1] = u.coef[k::2]
        u = p**2 * (1 - p**2) * u.deriv() / 2 + ((1 - 5 * p**2) * u).integ() / 8
    return table[::-1, ::-1]


def log_scaled_bessel_i(order_plus_one: Array, log_z: Array) -> Array:
    """log I_ν(z) − z for ν > −1.

    The arguments are ν + 1 and log z, because ν can be within rounding of −1 and z can underflow.
    Debye's expansion is written in R = √(ν² + z²), so that it serves large ν and large z alike.
    """
    shifted, log_z = jnp.broadcast_arrays(order_plus_one, log_z)
    large = (shifted - 1) ** 2 + jnp.exp(2 * log_z) > _DEBYE_RADIUS**2
    debye = _debye(jnp.where(large, shifted - 1, _DEBYE_RADIUS), jnp.where(large, log_z, 0))
    return jnp.where(large, debye, _series(jnp.where(large, 1, shifted), jnp.where(large, 0, log_z)))


def _debye(nu: Array, log_z: Array) -> Array:
    z = jnp.exp(log_z)
    radius = jnp.sqrt(nu**2 + z**2)
    angle = jnp.where(z > 1, jnp.arcsinh(nu / jnp.where(z > 1, z, 1)), jnp.log(nu + radius) - log_z)

    def horner(total: Array, row: Array) -> tuple[Array, None]:
        return total / radius + jnp.polyval(row, (nu / radius) ** 2), None

    correction = scan(horner, z * 0, _debye_table().astype(z.dtype))[0]
    return nu**2 / (radius + z) - nu * angle - jnp.log(2 * math.pi * radius) / 2 + jnp.log(correction)


def _series(shifted: Array, log_z: Array) -> Array:
    z = jnp.exp(log_z)

    def horner(total: Array, k: Array) -> tuple[Array, None]:
        return 1 + total * z**2 / (4 * (k + 1) * (k + shifted)), None

    rest = scan(horner, z * 0 + 1, np.arange(_SERIES_TERMS, 0, -1, dtype=z.dtype))[0]
    front = (shifted - 1) * (log_z - math.log(2)) - jax.lax.lgamma(shifted + 1)
    return front + jnp.log(shifted + rest * z**2 / 4) - z


def shifted_scores(points: np.ndarray, value: Array) -> Array:
    """Quasi-random points as normal scores. Each `value` shifts them differently, so that errors do not add up."""
    seed = jax.lax.bitcast_convert_type(frozen(value).astype(np.float32), np.uint32).sum(dtype=np.uint32)
    offset = jax.random.uniform(jax.random.key(seed), points.shape[1:], np.float32).astype(points.dtype)
    return ndtri((points + offset) % 1 * (1 - 2e-6) + 1e-6)
