"""Models with a hidden state, written as a user would, and their likelihoods by other means."""

import jax.numpy as jnp
import numpy as np
from sources import reference

import jaxdens as jd

MATURITIES = np.array([1, 5, 9, 13, 17]) / 12
HESTON = ("mu", "beta", "kappa", "theta", "sigma", "rho")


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


def cubic_weights(s):
    """Lagrange's, of the nodes -1, 0, 1 and 2, at a column of places."""
    return np.hstack(
        [-s * (s - 1) * (s - 2) / 6, (s**2 - 1) * (s - 2) / 2, -s * (s + 1) * (s - 2) / 2, s * (s**2 - 1) / 6]
    )


def exact_volatility_likelihood(model, log_prices, dt, nodes=200, frequencies=320):
    """Heston's likelihood of prices alone, from the exact transform of the return given the variance at both ends.

    The transform is that of Broadie and Kaya (2006), and is inverted for each day's return.
    """
    from scipy import special, stats

    mu, beta, kappa, theta, sigma, rho = (float(getattr(model, name)) for name in HESTON)
    order, moves = 2 * kappa * theta / sigma**2 - 1, np.diff(np.asarray(log_prices)) - mu * dt
    law = stats.gamma(order + 1, scale=sigma**2 / (2 * kappa))
    roots, step = np.linspace(0, np.sqrt(law.isf(1e-16)), nodes + 1, retstep=True)
    v, widths = (roots[1:] - step / 2) ** 2, 2 * (roots[1:] - step / 2) * step
    i, j = np.nonzero(abs(np.subtract.outer(v**0.5, v**0.5)) < 5 * sigma * dt**0.5)
    v0, v1 = v[i, None], v[j, None]
    # Each pair has its own frequencies, scaled to its return's spread.
    spread = np.sqrt(((v0 + v1) / 2 + sigma**2 * dt / 12) * dt * (1 - rho**2))
    centre, pace = rho / sigma * (v1 - v0 - kappa * theta * dt), 0.1
    u = pace * (np.arange(frequencies) + 0.5) / spread
    g = np.sqrt(kappa**2 + 2 * sigma**2 * (u**2 * (1 - rho**2) / 2 - 1j * u * (beta + rho * kappa / sigma)))
    log_scale = np.log(4 * g / sigma**2) - g * dt / 2 - np.log(-np.expm1(-g * dt))
    z = np.sqrt(v0 * v1) * np.exp(log_scale)
    log = kappa / sigma**2 * (kappa * theta * dt + v0 - v1) - (v0 + v1) * g / sigma**2 / np.tanh(g * dt / 2)
    log += (
        log_scale
        - np.log(2)
        + order / 2 * np.log(v1 / v0)
        + abs(z.real)
        + order * (np.log(np.sqrt(v0 * v1)) + log_scale - np.log(z))
    )
    scores, width = np.linspace(-14, 14, 1401, retstep=True)
    table = (np.exp(log) * special.ive(order, z) @ np.exp(-1j * np.outer(u[0] * spread[0], scores))).real
    table *= pace / np.pi / spread
    masses, total, rows = law.pdf(v) * widths, 0.0, np.arange(len(i))[:, None]
    for move in moves:
        place = np.clip(((move - centre) / spread + 14) / width, 1, len(scores) - 3)
        left = place.astype(int)
        kernel = np.sum(table[rows, left + np.arange(-1, 3)] * cubic_weights(place - left), axis=1)
        masses = np.bincount(j, masses[i] * kernel, nodes) * widths
        total, masses = total + np.log(masses.sum()), masses / masses.sum()
    return total
