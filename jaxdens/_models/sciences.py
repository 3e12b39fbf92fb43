"""Models from physics, ecology and genetics."""

import jax.numpy as jnp

from .._numerics.arrays import Array
from .base import Diffusion, param
from .domains import POSITIVE, Interval


class DoubleWell(Diffusion):
    """dX = (alpha X − beta X³) dt + sigma dW"""

    alpha: float = param()
    beta: float = param(lower=0)
    sigma: float = param(lower=0)

    def drift(self, x: Array) -> Array:
        return self.alpha * x - self.beta * x**3

    def diffusion(self, x: Array) -> Array:
        return self.sigma


class Jacobi(Diffusion):
    """dX = kappa (alpha − X) dt + sigma √(X (1 − X)) dW"""

    kappa: float = param(lower=0)
    alpha: float = param(lower=0, upper=1)
    sigma: float = param(lower=0)
    domain = Interval(0, 1)

    def drift(self, x: Array) -> Array:
        return self.kappa * (self.alpha - x)

    def diffusion(self, x: Array) -> Array:
        return self.sigma * jnp.sqrt(x * (1 - x))


class Pearson(Diffusion):
    """dX = kappa (alpha − X) dt + √(2 kappa (a X² + b X + c)) dW"""

    kappa: float = param(lower=0)
    alpha: float = param()
    a: float = param(lower=0)
    b: float = param(start=0)
    c: float = param(lower=0)

    def drift(self, x: Array) -> Array:
        return self.kappa * (self.alpha - x)

    def diffusion(self, x: Array) -> Array:
        return jnp.sqrt(2 * self.kappa * (self.a * x**2 + self.b * x + self.c))


class Logistic(Diffusion):
    """dX = rate X (1 − X/capacity) dt + sigma X dW"""

    rate: float = param(lower=0)
    capacity: float = param(lower=0)
    sigma: float = param(lower=0)
    domain = POSITIVE

    def drift(self, x: Array) -> Array:
        return self.rate * x * (1 - x / self.capacity)

    def diffusion(self, x: Array) -> Array:
        return self.sigma * x


class Gompertz(Diffusion):
    """dX = rate X log(capacity/X) dt + sigma X dW"""

    rate: float = param(lower=0)
    capacity: float = param(lower=0)
    sigma: float = param(lower=0)
    domain = POSITIVE

    def drift(self, x: Array) -> Array:
        return self.rate * x * jnp.log(self.capacity / x)

    def diffusion(self, x: Array) -> Array:
        return self.sigma * x


class Hyperbolic(Diffusion):
    """dX = −kappa X/√(1 + X²) dt + sigma dW"""

    kappa: float = param(lower=0)
    sigma: float = param(lower=0)

    def drift(self, x: Array) -> Array:
        return -self.kappa * x / jnp.sqrt(1 + x**2)

    def diffusion(self, x: Array) -> Array:
        return self.sigma


class RadialOrnsteinUhlenbeck(Diffusion):
    """dX = (theta/X − kappa X) dt + sigma dW"""

    theta: float = param(lower=0)
    kappa: float = param(lower=0)
    sigma: float = param(lower=0)
    domain = POSITIVE

    def drift(self, x: Array) -> Array:
        return self.theta / x - self.kappa * x

    def diffusion(self, x: Array) -> Array:
        return self.sigma
