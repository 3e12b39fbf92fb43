"""Models with a hidden state, written as a user would, and their likelihoods by other means."""

import jax.numpy as jnp
import numpy as np
from sources import reference

import jaxdens as jd

MATURITIES = np.array([1, 5, 9, 13, 17]) / 12


class Oil(jd.Diffusion):
    """Schwartz and Smith (2000), with the 13-month contract seen exactly."""

    mu: float
    mu_star: float
    premium: float
    kappa: float = jd.param(lower=0)
    sigma_xi: float = jd.param(lower=0)
    sigma_chi: float = jd.param(lower=0)
    rho: float = jd.param(-1, 1)
    e1: float = jd.param(lower=0)
    e5: float = jd.param(lower=0)
    e9: float = jd.param(lower=0)
    e17: float = jd.param(lower=0)
    domain = (jd.REAL, jd.REAL)

    def drift(self, x):
        return jnp.array([self.mu, -self.kappa * x[1]])

    def diffusion(self, x):
        return jnp.array([[self.sigma_xi, 0], [self.rho * self.sigma_chi, self.sigma_chi * jnp.sqrt(1 - self.rho**2)]])

    def observe(self, x):
        f, level = futures(self, jnp)
        return x[0] + f * x[1] + level, jnp.array([self.e1, self.e5, self.e9, 0, self.e17])

    def initial(self):
        return jnp.array([np.log(22.89), 0]), 100 * jnp.eye(2)


def futures(p, xp):
    """Each log price's loading on χ, and its constant."""
    f = xp.exp(-p.kappa * MATURITIES)
    variance = (1 - f**2) * p.sigma_chi**2 / (2 * p.kappa) + p.sigma_xi**2 * MATURITIES
    variance += 2 * (1 - f) * p.rho * p.sigma_chi * p.sigma_xi / p.kappa
    return f, p.mu_star * MATURITIES - (1 - f) * p.premium / p.kappa + variance / 2


class NoisyCIR(jd.Diffusion):
    kappa: float = jd.param(lower=0)
    alpha: float = jd.param(lower=0)
    sigma: float = jd.param(lower=0)
    noise: float = jd.param(lower=0)
    domain = jd.POSITIVE

    def drift(self, x):
        return self.kappa * (self.alpha - x)

    def diffusion(self, x):
        return self.sigma * jnp.sqrt(x)

    def observe(self, x):
        return x, self.noise


def noisy_cir():
    """The reference optimum, its monthly series and its log-likelihood."""
    case = reference("latent")["noisy_cir_fit"]
    return NoisyCIR(**case["params"]), np.array(case["series"], float), case["log_likelihood"]
