"""Short-rate models, from table 1 of Aït-Sahalia (1996) and from Aït-Sahalia (1999)."""

import jax.numpy as jnp

from .._numerics.arrays import Array, power
from .base import Diffusion, param
from .domains import POSITIVE


class Vasicek(Diffusion):
    """dX = kappa (alpha − X) dt + sigma dW"""

    kappa: float = param(lower=0)
    alpha: float = param()
    sigma: float = param(lower=0)

    def drift(self, x: Array) -> Array:
        return self.kappa * (self.alpha - x)

    def diffusion(self, x: Array) -> Array:
        return self.sigma


class CIR(Diffusion):
    """dX = kappa (alpha − X) dt + sigma √X dW"""

    kappa: float = param(lower=0)
    alpha: float = param(lower=0)
    sigma: float = param(lower=0)
    domain = POSITIVE

    def drift(self, x: Array) -> Array:
        return self.kappa * (self.alpha - x)

    def diffusion(self, x: Array) -> Array:
        return self.sigma * jnp.sqrt(x)


class InverseFeller(Diffusion):
    """dX = X (kappa + (sigma² − kappa alpha) X) dt + sigma X^1.5 dW

    1/X follows CIR with the same parameters.
    """

    kappa: float = param(lower=0)
    alpha: float = param(lower=0)
    sigma: float = param(lower=0)
    domain = POSITIVE

    def drift(self, x: Array) -> Array:
        return x * (self.kappa + (self.sigma**2 - self.kappa * self.alpha) * x)

    def diffusion(self, x: Array) -> Array:
        return self.sigma * x * jnp.sqrt(x)


class CKLS(Diffusion):
    """dX = kappa (alpha − X) dt + sigma X^rho dW"""

    kappa: float = param(lower=0)
    alpha: float = param(lower=0)
    sigma: float = param(lower=0)
    rho: float = param(start=1)
    domain = POSITIVE

    def drift(self, x: Array) -> Array:
        return self.kappa * (self.alpha - x)

    def diffusion(self, x: Array) -> Array:
        return self.sigma * power(x, self.rho)


class NonlinearDrift(Diffusion):
    """dX = (alpha_m1/X + alpha0 + alpha1 X + alpha2 X²) dt + sigma X^rho dW"""

    alpha_m1: float = param()
    alpha0: float = param()
    alpha1: float = param()
    alpha2: float = param()
    sigma: float = param(lower=0)
    rho: float = param(start=1)
    domain = POSITIVE

    def drift(self, x: Array) -> Array:
        return self.alpha_m1 / x + self.alpha0 + self.alpha1 * x + self.alpha2 * x**2

    def diffusion(self, x: Array) -> Array:
        return self.sigma * power(x, self.rho)


class Merton(Diffusion):
    """dX = mu dt + sigma dW"""

    mu: float = param()
    sigma: float = param(lower=0)

    def drift(self, x: Array) -> Array:
        return self.mu

    def diffusion(self, x: Array) -> Array:
        return self.sigma


class Dothan(Diffusion):
    """dX = sigma X dW"""

    sigma: float = param(lower=0)
    domain = POSITIVE

    def drift(self, x: Array) -> Array:
        return 0.0

    def diffusion(self, x: Array) -> Array:
        return self.sigma * x


class CIR1980(Diffusion):
    """dX = sigma X^1.5 dW"""

    sigma: float = param(lower=0)
    domain = POSITIVE

    def drift(self, x: Array) -> Array:
        return 0.0

    def diffusion(self, x: Array) -> Array:
        return self.sigma * x * jnp.sqrt(x)


class Courtadon(Diffusion):
    """dX = kappa (alpha − X) dt + sigma X dW"""

    kappa: float = param(lower=0)
    alpha: float = param(lower=0)
    sigma: float = param(lower=0)
    domain = POSITIVE

    def drift(self, x: Array) -> Array:
        return self.kappa * (self.alpha - x)

    def diffusion(self, x: Array) -> Array:
        return self.sigma * x


class BrennanSchwartz(Diffusion):
    """dX = kappa X (alpha − log X) dt + sigma X dW"""

    kappa: float = param(lower=0)
    alpha: float = param()
    sigma: float = param(lower=0)
    domain = POSITIVE

    def drift(self, x: Array) -> Array:
        return self.kappa * x * (self.alpha - jnp.log(x))

    def diffusion(self, x: Array) -> Array:
        return self.sigma * x


class DuffieKan(Diffusion):
    """dX = kappa (alpha − X) dt + √(sigma + gamma X) dW"""

    kappa: float = param(lower=0)
    alpha: float = param(lower=0)
    sigma: float = param(lower=0)
    gamma: float = param(lower=0)
    domain = POSITIVE

    def drift(self, x: Array) -> Array:
        return self.kappa * (self.alpha - x)

    def diffusion(self, x: Array) -> Array:
        return jnp.sqrt(self.sigma + self.gamma * x)


class MarshRosenfeld(Diffusion):
    """dX = (alpha X^(delta − 1) + beta X) dt + sigma X^(delta/2) dW"""

    alpha: float = param()
    beta: float = param()
    sigma: float = param(lower=0)
    delta: float = param(start=1)
    domain = POSITIVE

    def drift(self, x: Array) -> Array:
        return self.alpha * power(x, self.delta - 1) + self.beta * x

    def diffusion(self, x: Array) -> Array:
        return self.sigma * power(x, self.delta / 2)


class Constantinides(Diffusion):
    """dX = (alpha0 + alpha1 X + alpha2 X²) dt + (sigma + gamma X) dW"""

    alpha0: float = param()
    alpha1: float = param()
    alpha2: float = param()
    sigma: float = param(lower=0)
    gamma: float = param(lower=0)
    domain = POSITIVE

    def drift(self, x: Array) -> Array:
        return self.alpha0 + self.alpha1 * x + self.alpha2 * x**2

    def diffusion(self, x: Array) -> Array:
        return self.sigma + self.gamma * x
