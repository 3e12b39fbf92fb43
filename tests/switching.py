"""Models that switch in time, written as a user would, and their laws from NumPy and SciPy alone."""

import itertools

import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import jaxdens as jd


def timed(mu, sigma, law=None, on=jd.REAL, **members):
    """A model with no parameters, from functions of (x, t)."""
    parts = {"drift": lambda self, x, t: mu(x, t), "diffusion": lambda self, x, t: sigma(x, t), "domain": on}
    parts |= {"jumps": lambda self, x, t: law(x, t)} if law else {}
    return type(jd.Diffusion)("Timed", (jd.Diffusion,), parts | members)()


class Infused(jd.Diffusion):
    """A dose comes at a steady rate for half a unit of time, during which the noise is multiplied by `surge`."""

    kappa: float = jd.param(lower=0)
    dose: float
    sigma: float = jd.param(lower=0)
    start: float
    surge: float = jd.param(lower=0)

    def _on(self, t):
        return (self.start < t) & (t < self.start + 0.5)

    def drift(self, x, t):
        return -self.kappa * x + self.dose * self._on(t)

    def diffusion(self, x, t):
        return self.sigma * jnp.where(self._on(t), self.surge, 1)


class Saturated(Infused):
    cubic: float

    def drift(self, x, t):
        return super().drift(x, t) - self.cubic * x**3


def infused_moments(kappa, dose, sigma, start, surge, x0, t0, dt):
    """In closed form. It takes NumPy's or JAX's numbers."""
    weight = lambda rate, low, high: (jnp.exp(-rate * (t0 + dt - high)) - jnp.exp(-rate * (t0 + dt - low))) / rate
    low, high = jnp.clip(start, t0, t0 + dt), jnp.clip(start + 0.5, t0, t0 + dt)
    variance = weight(2 * kappa, t0, t0 + dt) + (surge**2 - 1) * weight(2 * kappa, low, high)
    return x0 * jnp.exp(-kappa * dt) + dose * weight(kappa, low, high), sigma**2 * variance


def driven_law(level, kappa, sigma, x0, t0, t1, breaks=()):
    """Of dX = (level(t) − kappa X) dt + sigma dW, by quadrature between the breaks."""
    edges = itertools.pairwise([t0, *(t for t in breaks if t0 < t < t1), t1])
    gain = sum(integrate.quad(lambda t: level(t) * np.exp(-kappa * (t1 - t)), *ends)[0] for ends in edges)
    return stats.norm(
        x0 * np.exp(-kappa * (t1 - t0)) + gain, sigma * np.sqrt(-np.expm1(-2 * kappa * (t1 - t0)) / (2 * kappa))
    )
