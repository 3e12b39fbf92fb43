"""Models with a vector state."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._errors import ModelError
from .._numerics.arrays import Array, Matrix, Real, Vector, concrete, is_traced, power
from .._numerics.matrices import times
from .base import Diffusion, param
from .domains import POSITIVE, REAL, Interval


def _price_and_variance(model: "Heston | GARCHDiffusion | CEVVariance", v: Real) -> Vector:
    return jnp.array([model.mu + model.beta * v, model.kappa * (model.theta - v)])


def correlated(first: Real, second: Real, rho: Real) -> Matrix:
    return jnp.array([[first, 0], [rho * second, jnp.sqrt(1 - rho**2) * second]])


class Heston(Diffusion):
    """d log S = (mu + beta V) dt + √V dW₁, dV = kappa (theta − V) dt + sigma √V dW₂

    The state is (log S, V), and rho is the correlation of the two Brownian motions.
    """

    mu: float = param(start=0.05)
    beta: float = param()
    kappa: float = param(lower=0)
    theta: float = param(lower=0, start=0.05)
    sigma: float = param(lower=0)
    rho: float = param(-1, 1)
    domain = (REAL, POSITIVE)

    def drift(self, x: Array) -> Array:
        return _price_and_variance(self, x[1])

    def diffusion(self, x: Array) -> Array:
        return jnp.sqrt(x[1]) * correlated(1, self.sigma, self.rho)


class GARCHDiffusion(Diffusion):
    """d log S = (mu + beta V) dt + √V dW₁, dV = kappa (theta − V) dt + sigma V dW₂

    The state and rho are those of `Heston`. From Aït-Sahalia and Kimmel (2007).
    """

    mu: float = param(start=0.05)
    beta: float = param()
    kappa: float = param(lower=0)
    theta: float = param(lower=0, start=0.05)
    sigma: float = param(lower=0)
    rho: float = param(-1, 1)
    domain = (REAL, POSITIVE)

    def drift(self, x: Array) -> Array:
        return _price_and_variance(self, x[1])

    def diffusion(self, x: Array) -> Array:
        return correlated(jnp.sqrt(x[1]), self.sigma * x[1], self.rho)


class CEVVariance(Diffusion):
    """d log S = (mu + beta V) dt + √V dW₁, dV = kappa (theta − V) dt + sigma V^gamma dW₂

    It is `Heston` at gamma = 1/2 and `GARCHDiffusion` at 1. From Aït-Sahalia and Kimmel (2007).
    """

    mu: float = param(start=0.05)
    beta: float = param()
    kappa: float = param(lower=0)
    theta: float = param(lower=0, start=0.05)
    sigma: float = param(lower=0)
    rho: float = param(-1, 1)
    gamma: float = param(start=0.75)
    domain = (REAL, POSITIVE)

    def drift(self, x: Array) -> Array:
        return _price_and_variance(self, x[1])

    def diffusion(self, x: Array) -> Array:
        return correlated(jnp.sqrt(x[1]), self.sigma * power(x[1], self.gamma), self.rho)


class Linear(Diffusion):
    """dY = slope (Y − mean) dt + noise dW

    `noise` is lower triangular, and its diagonal is not negative. Given the class, `fit` takes d from the data.
    """

    slope: Array = eqx.field(metadata={"rank": 2})
    mean: Array = eqx.field(metadata={"rank": 1})
    noise: Array = eqx.field(metadata={"rank": 2, "triangular": True})

    def __post_init__(self) -> None:
        for name in ("slope", "mean", "noise"):
            value = getattr(self, name)
            on_device = is_traced(value) or isinstance(value, jax.Array)
            object.__setattr__(self, name, jnp.asarray(value) * 1.0 if on_device else np.array(value, float))
        square = self.mean.shape[-1:] * 2
        if not square or self.slope.shape[-2:] != square or self.noise.shape[-2:] != square:
            raise ModelError(
                "Linear needs a mean of length d, and a slope and a noise of shape (d, d), not shapes "
                f"{self.mean.shape}, {self.slope.shape} and {self.noise.shape}."
            )
        if (noise := concrete(self.noise)) is not None and np.triu(noise, 1).any():
            raise ModelError("Linear's noise must be lower triangular. Pass np.linalg.cholesky(noise @ noise.T).")

    @property
    def domain(self) -> tuple[Interval, ...]:  # type: ignore[override]
        return (REAL,) * self.mean.shape[-1]

    @classmethod
    def _of_dimension(cls, d: int) -> "Linear":
        return cls(-np.eye(d), np.zeros(d), np.eye(d))

    def drift(self, x: Array) -> Array:
        return times(self.slope, x - self.mean)

    def diffusion(self, x: Array) -> Array:
        return jnp.tril(self.noise)


class LotkaVolterra(Diffusion):
    """dX = X (alpha − beta Y) dt + sigma_x X dW₁, dY = Y (delta X − gamma) dt + sigma_y Y dW₂

    The state is (prey X, predators Y), and the two Brownian motions are independent.
    """

    alpha: float = param(lower=0)
    beta: float = param(lower=0)
    gamma: float = param(lower=0)
    delta: float = param(lower=0)
    sigma_x: float = param(lower=0)
    sigma_y: float = param(lower=0)
    domain = (POSITIVE, POSITIVE)

    def drift(self, x: Array) -> Array:
        return x * jnp.array([self.alpha - self.beta * x[1], self.delta * x[0] - self.gamma])

    def diffusion(self, x: Array) -> Array:
        return jnp.array([[self.sigma_x * x[0], 0], [0, self.sigma_y * x[1]]])
