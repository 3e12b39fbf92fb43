"""Models with vector states, time or covariates, written as a user would, and their laws from SciPy alone."""

import jax
import jax.numpy as jnp
import numpy as np
from bent import linear_law
from scipy import linalg, stats
from sources import reference
from support import columns

import jaxdens as jd


class OwnHeston(jd.Diffusion):
    mu: float
    beta: float
    kappa: float = jd.param(lower=0)
    theta: float = jd.param(lower=0)
    sigma: float = jd.param(lower=0)
    rho: float = jd.param(-1, 1)
    domain = (jd.REAL, jd.POSITIVE)

    def drift(self, x):
        return jnp.array([self.mu + self.beta * x[1], self.kappa * (self.theta - x[1])])

    def diffusion(self, x):
        return jnp.sqrt(x[1]) * jnp.array([[1, 0], [self.sigma * self.rho, self.sigma * jnp.sqrt(1 - self.rho**2)]])


class Bent(jd.Diffusion):
    """X₁ = exp Y₁ and Xₖ = Yₖ + bend Y₁², for a linear Y."""

    slope: jax.Array
    level: jax.Array
    noise: jax.Array
    bend: float

    @property
    def domain(self):
        return (jd.POSITIVE,) + (jd.REAL,) * (len(self.level) - 1)

    def _jacobian(self, x):
        first = jnp.concatenate([x[:1], jnp.full(len(x) - 1, 2 * self.bend * jnp.log(x[0]))])
        return jnp.eye(len(x), dtype=x.dtype).at[:, 0].set(first)

    def drift(self, x):
        y = jnp.concatenate([jnp.log(x[:1]), x[1:] - self.bend * jnp.log(x[0]) ** 2])
        ito = jnp.sum(self.noise[0] ** 2) * jnp.concatenate([x[:1] / 2, jnp.full(len(x) - 1, self.bend)])
        return self._jacobian(x) @ (self.level + self.slope @ y) + ito

    def diffusion(self, x):
        return self._jacobian(x) @ self.noise


class Paced(jd.Diffusion):
    kappa: float = jd.param(lower=0)
    alpha: float = jd.param(lower=0)
    sigma: float = jd.param(lower=0)
    swing: float = jd.param(-1, 1)
    domain = jd.POSITIVE

    def drift(self, x, t):
        return (1 + self.swing * jnp.cos(2 * np.pi * t)) * self.kappa * (self.alpha - x)

    def diffusion(self, x, t):
        return self.sigma * jnp.sqrt((1 + self.swing * jnp.cos(2 * np.pi * t)) * x)


class Oscillator(jd.Diffusion):
    """Position and velocity, with noise in the velocity alone."""

    stiffness: float = jd.param(lower=0)
    damping: float = jd.param(lower=0)
    sigma: float = jd.param(lower=0)
    cubic: float
    domain = (jd.REAL, jd.REAL)

    def drift(self, x):
        return jnp.array([x[1], -self.stiffness * x[0] - self.damping * x[1] - self.cubic * x[0] ** 3])

    def diffusion(self, x):
        return jnp.array([[0.0], [self.sigma]])


class Pulled(jd.Diffusion):
    """Reverts to a level that two covariates set."""

    kappa: float = jd.param(lower=0)
    weights: jax.Array = jd.param(shape=2)
    sigma: float = jd.param(lower=0)

    def drift(self, x, z):
        return self.kappa * (self.weights[0] * z[0] + self.weights[1] * z[1] - x)

    def diffusion(self, x):
        return self.sigma


def case(file, name, family):
    """A model, and the columns of its reference points."""
    found = reference(file)[name]
    model = family(**{key: np.array(value)[()] for key, value in found["params"].items()})
    return model, *columns(found["points"], "x", "x0", "dt", "exact", *["t0"] * (file == "time"))


def linear_path(slope, mean, noise, dt, steps, seed=0):
    transition, covariance = linear_law(slope, noise, dt)
    path = [0 * mean]
    for shock in np.random.default_rng(seed).multivariate_normal(0 * mean, covariance, steps):
        path.append(transition @ path[-1] + shock)
    return mean + np.array(path)


def bent(d):
    random = np.random.default_rng(0)
    slope, level = 0.3 * random.normal(size=(d, d)) - np.eye(d), 0.1 * random.normal(size=d)
    return Bent(slope, level, 0.3 * np.eye(d) + 0.08 * np.tril(random.normal(size=(d, d)), -1), 0.4)


def bend(model, y):
    return np.c_[np.exp(y[:, 0]), y[:, 1:] + model.bend * y[:, :1] ** 2]


def bent_moves(model, dt, count=16):
    """x, x0 and the exact log-density. The standardised shocks are the same for any dt."""
    y0, shocks = np.random.default_rng(1).normal(size=(2, count, len(model.level))) * [[[0.3]], [[1]]]
    (transition, covariance), mean = linear_law(model.slope, model.noise, dt), -linalg.solve(model.slope, model.level)
    moves = shocks @ linalg.cholesky(covariance)
    y = mean + (y0 - mean) @ transition.T + moves
    return bend(model, y), bend(model, y0), stats.multivariate_normal(cov=covariance).logpdf(moves) - y[:, 0]
