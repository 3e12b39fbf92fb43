"""Nonlinear models whose laws are known exactly, and paths of two that are not, written as a user would."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm
from scipy.stats import multivariate_normal

import jaxdens as jd

REFERENCE = json.loads((Path(__file__).parent.parent / "tests/reference/dimensions.json").read_text())


def linear_law(slope, noise, dt):
    """The transition matrix and covariance, by Van Loan's block matrix."""
    d = len(slope)
    block = expm(np.block([[-slope, noise @ noise.T], [0 * slope, slope.T]]) * dt)
    covariance = block[d:, d:].T @ block[:d, d:]
    return block[d:, d:].T, (covariance + covariance.T) / 2


class BentChain(jd.Diffusion):
    """Itô's equation for X[i] = Y[i] + bend sin Y[i − 1], where dY = slope Y dt + noise dW."""

    slope: jax.Array
    noise: jax.Array
    bend: float
    domain = property(lambda self: (jd.REAL,) * len(self.slope))

    def straight(self, x):
        y = [x[0]]
        for value in x[1:]:
            y.append(value - self.bend * jnp.sin(y[-1]))
        return jnp.stack(y)

    def drift(self, x):
        y = self.straight(x)
        mu, variance = self.slope @ y, jnp.sum(self.noise**2, axis=1)
        return mu.at[1:].add(self.bend * (jnp.cos(y) * mu - jnp.sin(y) * variance / 2)[:-1])

    def diffusion(self, x):
        return self.noise.at[1:].add(self.bend * jnp.cos(self.straight(x)[:-1, None]) * self.noise[:-1])

    def law(self, dt):
        return linear_law(np.array(self.slope, float), np.array(self.noise, float), dt)

    def path(self, dt, steps, seed=0):
        """With each transition's exact log-density. The map from Y to X keeps volumes."""
        (ahead, covariance), y = self.law(dt), [np.full(len(self.slope), 0.5)]
        shocks = np.random.default_rng(seed).multivariate_normal(0 * y[0], covariance, steps)
        for shock in shocks:
            y.append(ahead @ y[-1] + shock)
        bends = float(self.bend) * np.pad(np.sin(y)[:, :-1], ((0, 0), (1, 0)))
        return y + bends, multivariate_normal(cov=covariance).logpdf(shocks)


class Radial(jd.Diffusion):
    """X = turn Y, with independent dY = (push/Y − pull Y) dt + dW."""

    turn: jax.Array
    push: float
    pull: float
    domain = (jd.REAL,) * 8

    def drift(self, x):
        y = self.turn.T @ x
        return self.turn @ (self.push / y - self.pull * y)

    def diffusion(self, x):
        return self.turn


class BentOscillator(jd.Diffusion):
    """`BentChain` in two coordinates, with noise in the second alone."""

    stiffness: float = jd.param(lower=0)
    damping: float = jd.param(lower=0)
    sigma: float = jd.param(lower=0)
    domain = (jd.REAL, jd.REAL)

    def drift(self, x):
        v = x[1] - 0.8 * jnp.sin(x[0])
        return jnp.array([v, -self.stiffness * x[0] - self.damping * v + 0.8 * jnp.cos(x[0]) * v])

    def diffusion(self, x):
        return jnp.array([[0], [self.sigma]])

    def as_bent(self):
        return BentChain(jnp.array([[0, 1], [-self.stiffness, -self.damping]]), jnp.array([[0], [self.sigma]]), 0.8)


class Positions(BentOscillator):
    noise: float = jd.param(lower=0)

    def observe(self, x):
        return x[0], self.noise

    def initial(self):
        return jnp.zeros(2), jnp.diag(jnp.array([1e-8, 1]))


def reference(name):
    """The model, x, x0, dt and the exact log-densities."""
    case = REFERENCE[name]
    if name == "bent6":
        model = BentChain(jnp.array(case["slope"]), jnp.array(case["noise"]), case["bend"])
    else:
        model = (
            Radial(jnp.array(case["turn"]), case["push"], case["pull"])
            if "turn" in case
            else BentOscillator(4.0, 1.0, 2.0)
        )
    return model, *(np.array([point[key] for point in case["points"]]) for key in ("x", "x0", "dt", "exact"))


def heun(drift, sigma, x0, dt, steps, seed, parts=50):
    """Paths with additive noise, whose coordinates are on the first axis of x0 and on the last of the result."""
    random, x, h, path = np.random.default_rng(seed), np.asarray(x0, float), dt / parts, []
    for _ in range(steps + 1):
        for shock in random.normal(size=(parts, *x.shape)) * sigma * h**0.5:
            x = x + h * ((slope := drift(x)) + drift(x + h * slope + shock)) / 2 + shock
        path.append(x.T)
    return np.stack(path, axis=-2)


def lorenz(d, steps, paths=(), forcing=8.0, sigma=1.0, seed=0):
    """At steps of 0.05, once it has settled."""
    drift = lambda x: (np.roll(x, -1, 0) - np.roll(x, 2, 0)) * np.roll(x, 1, 0) - x + forcing
    return heun(drift, sigma, np.zeros((d, *paths)), 0.05, steps + 100, seed)[..., 100:, :]
