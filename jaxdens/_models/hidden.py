"""Models with a hidden state."""

import functools
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._errors import ModelError
from .._numerics.arrays import Array, is_traced
from .._numerics.special import exprel
from .base import Diffusion, derived, param
from .domains import REAL
from .jumping import Bates
from .vectors import Heston, correlated


class StochasticVolatility(Heston):
    """d log S = (mu + beta V) dt + √V dW₁, dV = kappa (theta − V) dt + sigma √V dW₂, with V hidden

    `Heston` seen through the log price alone. The likelihood is given the first price, and the first V is stationary.
    """

    kappa: float = param(lower=0, start=5.0)
    sigma: float = param(lower=0, start=0.4)
    coordinates: ClassVar[tuple[str, ...]] = ("log_price", "variance")

    def observe(self, x: Array) -> tuple[Array, Array]:
        """The log price, exactly."""
        return x[0], 0.0


class StochasticVolatilityJump(Bates):
    """d log S = (mu + beta V) dt + √V dW₁ + normal jumps, dV = kappa (theta − V) dt + sigma √V dW₂, with V hidden

    `Bates` seen through the log price alone, as `StochasticVolatility` is `Heston`.
    """

    kappa: float = param(lower=0, start=5.0)
    sigma: float = param(lower=0, start=0.4)
    coordinates: ClassVar[tuple[str, ...]] = ("log_price", "variance")

    def observe(self, x: Array) -> tuple[Array, Array]:
        """The log price, exactly."""
        return x[0], 0.0


class SchwartzSmith(Diffusion):
    """dξ = mu dt + sigma_xi dW₁, dχ = −kappa χ dt + sigma_chi dW₂, seen through log futures prices

    The log spot price is ξ + χ, as in Schwartz and Smith (2000). `mu_star` is the risk-neutral drift of ξ, and
    `premium` that of χ's risk. The data have a column for each of the `maturities`, in years, and `noise` is their
    standard deviation, one for all or one each. At the first row the state is normal about 0, with covariance 100 I.

    `SchwartzSmith.at(maturities)` gives a class with that setting, for `fit` to find its own start.
    """

    mu: float = param(start=0.0)
    mu_star: float = param(start=0.0)
    premium: float = param(start=0.0)
    kappa: float = param(lower=0)
    sigma_xi: float = param(lower=0, start=0.2)
    sigma_chi: float = param(lower=0, start=0.3)
    rho: float = param(-1, 1)
    noise: Array = param(lower=0, start=0.01)
    maturities: tuple[float, ...] = eqx.field(static=True)  # type: ignore[misc]
    domain = (REAL, REAL)
    coordinates: ClassVar[tuple[str, ...]] = ("xi", "chi")

    def __post_init__(self) -> None:
        object.__setattr__(self, "maturities", _checked(self.maturities))
        if isinstance(self.noise, list | tuple):
            noise = jnp.asarray(self.noise) if is_traced(self.noise) else np.array(self.noise)
            object.__setattr__(self, "noise", noise * 1.0)
        if np.shape(self.noise) not in ((), (count := len(self.maturities),)):
            raise ModelError(f"There are {count} maturities, so noise takes one number or {count}.")

    @classmethod
    def at(cls, maturities: Array) -> type["SchwartzSmith"]:
        """The class whose maturities are these by default, with a noise for each."""
        return _at(cls, _checked(maturities))

    def drift(self, x: Array) -> Array:
        return jnp.array([self.mu, -self.kappa * x[1]])

    def diffusion(self, x: Array) -> Array:
        return correlated(self.sigma_xi, self.sigma_chi, self.rho)

    def observe(self, x: Array) -> tuple[Array, Array]:
        """Equation 9 of the paper."""
        years = jnp.asarray(self.maturities, x.dtype)
        once, twice = (years * exprel(-k * self.kappa * years) for k in (1, 2))
        variance = self.sigma_chi**2 * twice + self.sigma_xi * (
            self.sigma_xi * years + 2 * self.rho * self.sigma_chi * once
        )
        level = self.mu_star * years - self.premium * once + variance / 2
        return x[0] + jnp.exp(-self.kappa * years) * x[1] + level, self.noise

    def initial(self) -> tuple[Array, Array]:
        """Wide enough for any log price."""
        return 0.0, 100.0


@functools.cache
def _at(family: Any, maturities: tuple[float, ...]) -> Any:
    fields = {
        "noise": param(lower=0, start=0.01, shape=len(maturities)),
        "maturities": eqx.field(static=True, default=maturities),
    }
    return derived(family, family.__name__, (_at, (family, maturities)), fields)


def _checked(maturities: Array) -> tuple[float, ...]:
    try:
        years = np.array(maturities, float, ndmin=1)
    except (TypeError, ValueError):
        years = np.full(1, np.nan)
    if years.ndim != 1 or not len(years) or not ((years >= 0) & np.isfinite(years)).all():
        raise ModelError(
            f"maturities must be a time in years for each column, such as (1/12, 5/12), not {maturities!r}."
        )
    return tuple(years.tolist())
