"""Models with jumps, written as a user would, and their laws from NumPy and SciPy alone."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats
from sources import reference
from support import Reverting, columns

import jaxdens as jd


class Drifting(jd.Diffusion):
    mu: float
    sigma: float = jd.param(lower=0)

    def drift(self, x):
        return self.mu

    def diffusion(self, x):
        return self.sigma


class OwnMerton(Drifting):
    rate: float = jd.param(lower=0)
    mean: float
    std: float = jd.param(lower=0)

    def jumps(self, x):
        return jd.NormalJumps(rate=self.rate, mean=self.mean, std=self.std)


class OwnKou(Drifting):
    rate: float = jd.param(lower=0)
    up_share: float = jd.param(0, 1)
    up_mean: float = jd.param(lower=0)
    down_mean: float = jd.param(lower=0)

    def jumps(self, x):
        return jd.DoubleExponentialJumps(self.rate, self.up_share, self.up_mean, self.down_mean)


class OwnOU(Reverting):
    rate: float = jd.param(lower=0)
    mean: float
    std: float = jd.param(lower=0)

    def jumps(self, x):
        return jd.NormalJumps(self.rate, self.mean, self.std)


class OwnCIR(Reverting):
    a: float = jd.param(lower=0)
    b: float = jd.param(lower=0)
    mean: float = jd.param(lower=0)
    domain = jd.POSITIVE

    def diffusion(self, x):
        return self.sigma * jnp.sqrt(x)

    def jumps(self, x):
        return jd.ExponentialJumps(rate=self.a + self.b * x, mean=self.mean)


class LogisticJumps(jd.Jumps):
    centre: float
    scale: float

    def log_density(self, size):
        return jax.scipy.stats.logistic.logpdf(size, self.centre, self.scale)

    def sample(self, key):
        return self.centre + self.scale * jax.random.logistic(key)


class OwnLaw(Reverting):
    rate: float = jd.param(lower=0)
    centre: float
    scale: float = jd.param(lower=0)

    def jumps(self, x):
        return LogisticJumps(self.rate, self.centre, self.scale)


FAMILIES = {"merton": OwnMerton, "kou": OwnKou, "ou": OwnOU, "cir": OwnCIR}


def reference_case(name):
    """The model, and its x, x0, dt and exact log-density."""
    case = reference("jumps")[name]
    return FAMILIES[name](**case["params"]), *columns(case["points"], "x", "x0", "dt", "exact")


def merton_cdf(model, x, dt):
    counts = np.arange(80)[:, None]
    spread = np.sqrt(model.sigma**2 * dt + counts * model.std**2)
    scores = (x - model.mu * dt - counts * model.mean) / spread
    return stats.poisson.pmf(counts[:, 0], model.rate * dt) @ special.ndtr(scores)


def merton_path(n, mu, sigma, rate, mean, std, dt, seed=0):
    """And the number of jumps in each step."""
    random = np.random.default_rng(seed)
    counts = random.poisson(rate * dt, n)
    moves = random.normal(mu * dt + counts * mean, np.sqrt(sigma**2 * dt + counts * std**2))
    return np.r_[0, np.cumsum(moves)], counts
