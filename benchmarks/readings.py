"""Models with readings of any law or with jumps, written as a user would, and their likelihoods by other means."""

import jax.numpy as jnp
import numpy as np
from latent import cubic_weights
from scipy import special, stats

import jaxdens as jd


class Polio(jd.Diffusion):
    """Zeger's (1988) trend and seasons, times the exponential of an Ornstein–Uhlenbeck process, in months."""

    kappa: float = jd.param(lower=0)
    sigma: float = jd.param(lower=0)
    b0: float
    b1: float
    b2: float
    b3: float
    b4: float
    b5: float

    def drift(self, x):
        return -self.kappa * x

    def diffusion(self, x):
        return self.sigma

    def level(self, t, xp=jnp):
        angle = np.pi * t / 6
        yearly = self.b2 * xp.cos(angle) + self.b3 * xp.sin(angle)
        return self.b0 + self.b1 * t / 1000 + yearly + self.b4 * xp.cos(2 * angle) + self.b5 * xp.sin(2 * angle)

    def observe(self, x, t):
        return jd.Poisson(jnp.exp(x + self.level(t)))


class Nile(jd.Vasicek):
    scale: float = jd.param(lower=0)

    def observe(self, x):
        return jd.StudentT(4, x, self.scale)


class Leaping(jd.Diffusion):
    kappa: float = jd.param(lower=0)
    sigma: float = jd.param(lower=0)
    rate: float = jd.param(lower=0)
    std: float = jd.param(lower=0)
    noise: float = jd.param(lower=0)

    def drift(self, x):
        return -self.kappa * x

    def diffusion(self, x):
        return self.sigma

    def jumps(self, x):
        return jd.NormalJumps(self.rate, 0.0, self.std)

    def observe(self, x):
        return x, self.noise

    def initial(self):
        return 0.0, 0.25


class Epidemic(jd.Diffusion):
    """The susceptible and the infected among 10,000, with the noise of single infections and recoveries."""

    beta: float = jd.param(lower=0)
    gamma: float = jd.param(lower=0)
    reported: float = jd.param(0, 1)
    concentration: float = jd.param(lower=0)
    domain = (jd.POSITIVE, jd.POSITIVE)
    coordinates = ("susceptible", "infected")

    def flows(self, x):
        return self.beta * x[0] * x[1] / 1e4, self.gamma * x[1]

    def drift(self, x):
        infections, recoveries = self.flows(x)
        return jnp.array([-infections, infections - recoveries])

    def diffusion(self, x):
        infections, recoveries = map(jnp.sqrt, self.flows(x))
        return jnp.array([[-infections, 0], [infections, -recoveries]])

    def observe(self, x):
        return jd.NegativeBinomial(self.reported * x[1], self.concentration)

    def initial(self):
        return jnp.array([9970.0, 30.0]), 0.0


def _a_day_on(model, x, random, steps=25):
    """By Heun's rule for the drift."""
    drift = lambda x: np.array([-(flows := model.flows(np.maximum(x, 0)))[0], flows[0] - flows[1]]) / steps
    for _ in range(steps):
        infections, recoveries = np.sqrt(np.array(model.flows(x)) / steps) * random.standard_normal(x.shape)
        shock, first = np.array([-infections, infections - recoveries]), drift(x)
        x = np.maximum(x + shock + (first + drift(x + first + shock)) / 2, 1e-12)
    return x


def _reports(model, x):
    return stats.nbinom(model.concentration, model.concentration / (model.concentration + model.reported * x[1]))


def outbreak(model, days, seed=1):
    random, x, counts = np.random.default_rng(seed), np.array([[9970.0], [30.0]]), []
    for _ in range(days):
        counts.append(_reports(model, x).rvs(random_state=random))
        x = _a_day_on(model, x, random)
    return np.ravel(counts) * 1.0


def resampled(weights, random):
    sums = np.cumsum(weights)
    return np.searchsorted(sums, (np.arange(len(sums)) + random.random()) * (sums[-1] / len(sums)))


def epidemic_by_particles(model, counts, particles, seed):
    """The bootstrap filter's log-likelihood, and its mean of the infected on each day."""
    random, x, total, means = np.random.default_rng(seed), np.tile([[9970.0], [30.0]], particles), 0.0, []
    for count in counts:
        weights = _reports(model, x).pmf(count)
        total += np.log(weights.mean())
        means.append(np.average(x[1], weights=weights))
        x = _a_day_on(model, x[:, resampled(weights, random)], random)
    return total, np.array(means)


def on_a_mesh(first, kernel, seen):
    """The log-likelihood, and each row's predicted and smoothed masses. `seen` is row × node, and 1 in a gap."""
    ahead, behind, total = [first], [np.ones(len(first))], 0.0
    for row in seen:
        total += np.log(mass := ahead[-1] @ row)
        ahead.append(ahead[-1] * row / mass @ kernel)
    for row in seen[:0:-1]:
        behind.append((later := kernel @ (row * behind[-1])) / later.sum())
    smoothed = np.array(ahead[:-1]) * seen * behind[::-1]
    return total, np.array(ahead[:-1]), smoothed / smoothed.sum(axis=1, keepdims=True)


def reverting_on(x, kappa, alpha, sigma, dt):
    """Vasicek's stationary masses on an even mesh, and its kernel."""
    spread, decay, width = sigma / np.sqrt(2 * kappa), np.exp(-kappa * dt), x[1] - x[0]
    kernel = stats.norm(alpha + (x[:, None] - alpha) * decay, spread * np.sqrt(1 - decay**2)).pdf(x)
    return stats.norm(alpha, spread).pdf(x) * width, kernel * width


def leaping_on(x, kappa, sigma, rate, transform, dt):
    """The kernel of a process that reverts to 0 and jumps, by Fourier inversion, and its part with no jump."""
    calm, (nodes, weights) = reverting_on(x, kappa, 0, sigma, dt)[1], np.polynomial.legendre.leggauss(24)
    variance, pace = sigma**2 * -np.expm1(-2 * kappa * dt) / (2 * kappa), np.pi / np.ptp(x) / 2
    u = np.arange(pace / 2, 9 / variance**0.5, pace)
    jumps = np.exp(rate * dt * (transform(u[:, None] * np.exp(-kappa * dt * (nodes + 1) / 2)) @ weights / 2 - 1))
    starts = np.exp(1j * np.outer(x * np.exp(-kappa * dt), u) - variance * u**2 / 2) * jumps
    return np.maximum((starts @ np.exp(-1j * np.outer(u, x))).real, 0) * pace / np.pi * (x[1] - x[0]), calm * np.exp(
        -rate * dt
    )


def exact_bates_likelihood(model, log_prices, dt, nodes=150, frequencies=200):
    """Of prices alone, from Broadie and Kaya's (2006) transform of the return given the variance at both ends.

    The nodes are even in V to the power 1/3, which follows the density where it is unbounded at zero.
    """
    mu, beta, kappa, theta, sigma, rho, rate, mean, std = (float(value) for value in vars(model).values())
    order, law = 2 * kappa * theta / sigma**2 - 1, stats.gamma(2 * kappa * theta / sigma**2, scale=sigma**2 / 2 / kappa)
    roots, step = np.linspace(0, law.isf(1e-9) ** (1 / 3), nodes + 1, retstep=True)
    v, widths = (roots[1:] - step / 2) ** 3, 3 * (roots[1:] - step / 2) ** 2 * step
    i, j = np.nonzero(abs(np.subtract.outer(v**0.5, v**0.5)) < 4 * sigma * dt**0.5)
    v0, v1 = v[i, None], v[j, None]
    spread = np.sqrt(((v0 + v1) / 2 + sigma**2 * dt / 12) * dt * (1 - rho**2))
    centre, pace = mu * dt + rho / sigma * (v1 - v0 - kappa * theta * dt), 0.15
    u = pace * (np.arange(frequencies) + 0.5) / spread
    g = np.sqrt(kappa**2 + 2 * sigma**2 * (u**2 * (1 - rho**2) / 2 - 1j * u * (beta + rho * kappa / sigma)))
    log_scale = np.log(4 * g / sigma**2) - g * dt / 2 - np.log(-np.expm1(-g * dt))
    z = np.sqrt(v0 * v1) * np.exp(log_scale)
    log = kappa / sigma**2 * (kappa * theta * dt + v0 - v1) - (v0 + v1) * g / sigma**2 / np.tanh(g * dt / 2)
    log += log_scale - np.log(2) + order / 2 * np.log(v1 / v0) + abs(z.real)
    log += order * (np.log(np.sqrt(v0 * v1)) + log_scale - np.log(z))
    # The diffusion's return as masses on a mesh for each pair, to which each count of jumps adds its normal law.
    scores, width = np.linspace(-16, 16, 129, retstep=True)
    calm = (np.exp(log) * special.ive(order, z) @ np.exp(-1j * np.outer(u[0] * spread[0], scores))).real * pace / np.pi
    calm, counts, returns = np.maximum(calm, 1e-300), np.arange(1, 16), np.diff(np.asarray(log_prices))
    gaps = np.linspace(-0.4, 0.4, 80001)
    jumps = stats.norm(counts * mean, counts**0.5 * std).pdf(gaps[:, None]) @ stats.poisson.pmf(counts, rate * dt)
    masses, total, rows = law.pdf(v) * widths, 0.0, np.arange(len(i))[:, None]
    for move in returns:
        place = ((move - centre) / spread + 16) / width
        left = np.clip(place.astype(int), 1, 126)
        s, near = np.clip(place - left, -1, 2), np.log(calm[rows, left + np.arange(-1, 3)])
        kernel = np.exp(np.minimum(np.sum(near * cubic_weights(s), axis=1), near.max(axis=1) + 1) - rate * dt)
        kernel *= (abs(place[:, 0] - 64) < 63) / spread[:, 0]
        kernel += np.sum(calm * np.interp(move - centre - spread * scores, gaps, jumps), axis=1) * width
        masses = np.bincount(j, masses[i] * kernel, nodes) * widths
        total, masses = total + np.log(masses.sum()), masses / masses.sum()
    return total
