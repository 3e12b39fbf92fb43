"""Models of the price of a traded asset."""

from typing import ClassVar

import jax.numpy as jnp

from .._numerics.arrays import Array, power
from .base import Diffusion, param
from .domains import POSITIVE


class GBM(Diffusion):
    """dX = mu X dt + sigma X dW"""

    mu: float = param()
    sigma: float = param(lower=0)
    domain = POSITIVE

    def drift(self, x: Array) -> Array:
        return self.mu * x

    def diffusion(self, x: Array) -> Array:
        return self.sigma * x


class CEV(Diffusion):
    """dX = mu X dt + sigma X^rho dW"""

    mu: float = param()
    sigma: float = param(lower=0)
    rho: float = param(start=0.8)
    domain = POSITIVE

    def drift(self, x: Array) -> Array:
        return self.mu * x

    def diffusion(self, x: Array) -> Array:
        return self.sigma * power(x, self.rho)


class GeneralizedCEV(Diffusion):
    """dX = (mu − s²/2) dt + s dW, with s = beta0 + beta1 exp(−beta2 X)

    X is a log price, as in Bakshi and Ju (2005).
    """

    mu: float = param()
    beta0: float = param(lower=0)
    beta1: float = param(lower=0)
    beta2: float = param(start=0.5)
    _log_price: ClassVar[bool] = True

    def drift(self, x: Array) -> Array:
        return self.mu - self.diffusion(x) ** 2 / 2

    def diffusion(self, x: Array) -> Array:
        return self.beta0 + self.beta1 * jnp.exp(-self.beta2 * x)
