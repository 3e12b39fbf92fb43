"""Models that depend on time."""

import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp

from .._errors import ModelError
from .._numerics.arrays import Array
from .base import Diffusion, param


class HullWhite(Diffusion):
    """dX = (theta(t) − kappa X) dt + sigma dW

    `theta` is a function of time in JAX, which is given and not estimated. So `fit` takes an instance.
    """

    kappa: float = param(lower=0)
    sigma: float = param(lower=0)
    theta: Callable[[Array], Array] = eqx.field(static=True)  # type: ignore[misc]

    def __check_init__(self) -> None:
        if not callable(self.theta):
            raise ModelError("HullWhite's theta is a function of time, such as lambda t: 0.02 + 0.001 * t.")

    def drift(self, x: Array, t: Array) -> Array:  # type: ignore[override]
        return self.theta(t) - self.kappa * x

    def diffusion(self, x: Array) -> Array:
        return self.sigma


class SeasonalOU(Diffusion):
    """dX = kappa (level + sine sin 2πt + cosine cos 2πt − X) dt + sigma exp(swing cos 2πt) dW"""

    kappa: float = param(lower=0)
    level: float = param()
    sine: float = param()
    cosine: float = param()
    sigma: float = param(lower=0)
    swing: float = param(start=0.1)

    def drift(self, x: Array, t: Array) -> Array:  # type: ignore[override]
        angle = 2 * math.pi * t
        return self.kappa * (self.level + self.sine * jnp.sin(angle) + self.cosine * jnp.cos(angle) - x)

    def diffusion(self, x: Array, t: Array) -> Array:  # type: ignore[override]
        return self.sigma * jnp.exp(self.swing * jnp.cos(2 * math.pi * t))
