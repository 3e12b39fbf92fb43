"""Models and laws that tests share."""

import contextlib
import functools
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdens as jd

RATES = jd.datasets.fed_funds()["1963":"1998"]


def slow_after(count, cases):
    """For `parametrize`, where each case compiles programs of its own."""
    slow = lambda case: pytest.param(*case if isinstance(case, tuple) else [case], marks=pytest.mark.slow)
    return [case if k < count else slow(case) for k, case in enumerate(cases)]


@functools.cache
def fitted(family):
    return jd.fit(family, RATES)


class Reverting(jd.Diffusion):
    """Vasicek, which the library cannot recognise."""

    kappa: float = jd.param(lower=0)
    alpha: float
    sigma: float = jd.param(lower=0)

    def drift(self, x):
        return self.kappa * (self.alpha - x)

    def diffusion(self, x):
        return self.sigma


def model_from(mu, sigma, on=jd.REAL):
    """A model with no parameters, written as a user's own class."""

    class Own(jd.Diffusion):
        domain = on

        def drift(self, x):
            return mu(x)

        def diffusion(self, x):
            return sigma(x)

    return Own()


def reference_model(case):
    names = dict(case["params"], sqrt=jnp.sqrt, exp=jnp.exp)
    mu, sigma = (eval(f"lambda x: {case[part]}", names) for part in ("drift", "diffusion"))
    return model_from(mu, sigma, jd.REAL if case["domain"] == "real" else jd.POSITIVE)


def columns(points, *names):
    return [np.array([point[name] for point in points], float) for name in names]


def cir_law(model, x0, dt):
    """SciPy's noncentral chi-square."""
    c = 2 * model.kappa / (model.sigma**2 * -np.expm1(-model.kappa * dt))
    df = 4 * model.kappa * model.alpha / model.sigma**2
    return stats.ncx2(df, 2 * c * x0 * np.exp(-model.kappa * dt), scale=0.5 / c)


def ou_path(n, kappa=1.0, alpha=0.0, sigma=1.0, dt=0.1, seed=0):
    """An exact Vasicek path from NumPy alone. dt may vary."""
    decay = np.broadcast_to(np.exp(-kappa * dt), n)
    shocks = np.random.default_rng(seed).normal(size=n) * sigma * np.sqrt((1 - decay**2) / (2 * kappa))
    path = np.zeros(n + 1)
    for i in range(n):
        path[i + 1] = decay[i] * path[i] + shocks[i]
    return alpha + path


def ou_mle(path, dt):
    """The exact Vasicek MLE is a regression."""
    slope, intercept = np.polyfit(path[:-1], path[1:], 1)
    kappa, variance = -np.log(slope) / dt, np.var(path[1:] - slope * path[:-1])
    return np.array([kappa, intercept / (1 - slope), np.sqrt(2 * kappa * variance / (1 - slope**2))])


def newton(function, result):
    """The step to the function's optimum, and its standard errors, both in those of the result."""
    centre, axes = result.params.to_numpy(), np.diag(0.01 * result.std_errors)
    slope = lambda at: np.array([function(at + axis) - function(at - axis) for axis in axes]) / 0.02
    covariance = np.linalg.inv([(slope(centre - axis) - slope(centre + axis)) / 0.02 for axis in axes])
    return covariance @ slope(centre), np.sqrt(np.diag(covariance))


def assert_same_fit(first, second, errors=1e-3, value=1e-5):
    assert first.converged and second.converged
    assert ((first.params - second.params) / second.std_errors).abs().max() < errors
    assert abs(first.log_likelihood - second.log_likelihood) < value


@contextlib.contextmanager
def compilations():
    """The programs that JAX compiles inside the block."""
    seen, handler, logger = [], logging.Handler(), logging.getLogger("jax")
    handler.emit = lambda record: seen.extend([record.getMessage()] * record.getMessage().startswith("Compiling"))
    logger.addHandler(handler)
    try:
        with jax.log_compiles():
            yield seen
    finally:
        logger.removeHandler(handler)
