"""Models with jumps. Their drifts are not compensated for them."""

from typing import ClassVar

import jax.numpy as jnp

from .._numerics.arrays import Array
from .base import Diffusion, param
from .jumps import DoubleExponentialJumps, ExponentialJumps, Jumps, NormalJumps
from .rates import CIR, Vasicek
from .vectors import Heston


class _LogPrice(Diffusion):
    mu: float = param()
    sigma: float = param(lower=0)
    rate: float = param(lower=0)
    _log_price: ClassVar[bool] = True

    def drift(self, x: Array) -> Array:
        return self.mu

    def diffusion(self, x: Array) -> Array:
        return self.sigma


class MertonJump(_LogPrice):
    """dX = mu dt + sigma dW + normal jumps

    X is a log price, as in Merton (1976).
    """

    mean: float = param()
    std: float = param(lower=0)

    def jumps(self, x: Array) -> Jumps:
        """At a constant rate."""
        return NormalJumps(self.rate, self.mean, self.std)


class Kou(_LogPrice):
    """dX = mu dt + sigma dW + double-exponential jumps

    X is a log price, as in Kou (2002).
    """

    up_share: float = param(0, 1)
    up_mean: float = param(lower=0)
    down_mean: float = param(lower=0)

    def jumps(self, x: Array) -> Jumps:
        """At a constant rate."""
        return DoubleExponentialJumps(self.rate, self.up_share, self.up_mean, self.down_mean)


class VasicekJump(Vasicek):
    """dX = kappa (alpha − X) dt + sigma dW + normal jumps"""

    rate: float = param(lower=0)
    mean: float = param()
    std: float = param(lower=0)

    def jumps(self, x: Array) -> Jumps:
        """At a constant rate."""
        return NormalJumps(self.rate, self.mean, self.std)


class CIRJump(CIR):
    """dX = kappa (alpha − X) dt + sigma √X dW + exponential jumps"""

    rate: float = param(lower=0)
    mean: float = param(lower=0)

    def jumps(self, x: Array) -> Jumps:
        """Upward, at a constant rate."""
        return ExponentialJumps(self.rate, self.mean)


class Bates(Heston):
    """d log S = (mu + beta V) dt + √V dW₁ + normal jumps, dV = kappa (theta − V) dt + sigma √V dW₂

    `Heston` with jumps in the log price, as in Bates (1996).
    """

    rate: float = param(lower=0)
    mean: float = param()
    std: float = param(lower=0)

    def jumps(self, x: Array) -> Jumps:
        """At a constant rate."""
        return NormalJumps(self.rate, jnp.array([self.mean, 0]), jnp.array([self.std, 0]))
