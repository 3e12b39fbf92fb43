"""The Gaussian density of one Euler step."""

from dataclasses import dataclass

from .._models.base import Diffusion, sample
from .._numerics.arrays import Array
from .base import Density, Method, gaussian


@dataclass(frozen=True)
class Euler(Method):
    """Normal with mean x0 + μ(x0) Δ and variance σ²(x0) Δ. Biased unless Δ is small."""

    def _evaluate(self, model: Diffusion, x: Array, x0: Array, dt: Array) -> Density:
        mu, sigma = sample(model, x0)
        return Density.plain(gaussian(x - x0, mu * dt, sigma**2 * dt))
