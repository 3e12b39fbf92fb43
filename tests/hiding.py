"""Models with a hidden state, and their laws from SciPy alone."""

import jax.numpy as jnp
import numpy as np
from scipy import linalg, stats
from support import Reverting, cir_law

import jaxdens as jd


class Barred(Reverting):
    """Each point brings its own error bar."""

    def observe(self, x, z):
        return x, z


class Spring(jd.Diffusion):
    """A damped oscillator, seen through its position and through a mixture with its velocity."""

    stiffness: float = jd.param(lower=0)
    damping: float = jd.param(lower=0)
    sigma: float = jd.param(lower=0)
    noise: float = jd.param(lower=0)
    domain = (jd.REAL, jd.REAL)

    def drift(self, x):
        return jnp.array([x[1], -self.stiffness * x[0] - self.damping * x[1]])

    def diffusion(self, x):
        return jnp.array([[0], [self.sigma]])

    def observe(self, x, t):
        return jnp.array([x[0] + 0.1 * t, x[0] - x[1]]), jnp.array([self.noise, 0.3])


class Joint:
    """The normal law of all states and values at once, where dX = slope (X − level) dt + root dW is stationary."""

    def __init__(self, slope, root, t, level=0.0, loading=1.0, offset=0.0, std=0.0):
        slope, root, loading = np.atleast_2d(slope, root, loading)
        own, n, d = linalg.solve_continuous_lyapunov(slope, -root @ root.T), len(t), len(slope)
        lagged = linalg.expm(slope * abs(np.subtract.outer(t, t))[..., None, None]) @ own
        lagged = np.where(np.less.outer(t, t)[..., None, None], lagged.swapaxes(2, 3), lagged)
        self.states, self.level = lagged.swapaxes(1, 2).reshape(n * d, -1), np.full(n * d, level)
        self.loading, each = np.kron(np.eye(n), loading), lambda a: np.broadcast_to(a, (n, len(loading))).ravel()
        self.mean = self.loading @ self.level + each(offset)
        self.covariance = self.loading @ self.states @ self.loading.T + np.diag(each(std) ** 2)

    def draw(self, seed=0):
        return np.random.default_rng(seed).multivariate_normal(self.mean, self.covariance, method="cholesky")

    def _seen(self, y):
        seen = np.isfinite(y := np.ravel(y))
        return seen, (y - self.mean)[seen], self.covariance[np.ix_(seen, seen)]

    def log_likelihood(self, y):
        _, gap, covariance = self._seen(y)
        return stats.multivariate_normal.logpdf(gap, None, covariance)

    def log_terms(self, y):
        """Each value's log-density given those before it."""
        _, gap, covariance = self._seen(y)
        root = np.linalg.cholesky(covariance)
        return stats.norm.logpdf(np.linalg.solve(root, gap)) - np.log(np.diag(root))

    def scores(self, y):
        """Each value's given those before it."""
        (seen, gap, covariance), scores = self._seen(y), np.full(np.size(y), np.nan)
        scores[seen] = np.linalg.solve(np.linalg.cholesky(covariance), gap)
        return scores.reshape(np.shape(y))

    def given(self, y):
        """The means and standard deviations of the states."""
        seen, gap, covariance = self._seen(y)
        gain = np.linalg.solve(covariance, cross := self.loading[seen] @ self.states).T
        moments = self.level + gain @ gap, np.sqrt(abs(np.diag(self.states - gain @ cross)))
        return [a.reshape(len(y), -1).squeeze() for a in moments]


def noisy_ou(t, kappa, alpha, sigma, noise):
    return Joint(-kappa, sigma, t, alpha, std=np.reshape(noise, (-1, 1)))


def spring(t, stiffness, damping, sigma, noise):
    slope, loading = [[0, 1], [-stiffness, -damping]], [[1, 0], [1, -1]]
    return Joint(slope, [[0], [sigma]], t, 0, loading, np.c_[0.1 * t, 0 * t], [noise, 0.3])


def with_gaps(values, share=0.1, seed=0):
    """The first and last rows stay whole."""
    missing = np.random.default_rng(seed).random(values.shape) < share
    missing[[0, -1]] = False
    return np.where(missing, np.nan, values)


def cir_by_quadrature(model, y, dt, nodes=500):
    """The log-likelihood, smoothed means and standard deviations, and uniform residuals under CIR's own law."""
    x, width = np.linspace(0, 0.25, nodes + 1, retstep=True)
    x, steps = x[1:], np.broadcast_to(dt, len(y) - 1)
    kernels = {step: cir_law(model, x[:, None], step).pdf(x) * width for step in set(steps)}
    seen = np.where(np.isnan(y)[:, None], 1, stats.norm(x, model.noise).pdf(y[:, None]))
    scale = model.sigma**2 / 2 / model.kappa
    ahead, behind, total = [stats.gamma(model.alpha / scale, scale=scale).pdf(x) * width], [np.ones(nodes)], 0.0
    for row, step in zip(seen, [*steps, steps[0]]):
        total += np.log(mass := ahead[-1] @ row)
        ahead.append(ahead[-1] * row / mass @ kernels[step])
    for row, step in zip(seen[:0:-1], steps[::-1]):
        behind.append((later := kernels[step] @ (row * behind[-1])) / later.sum())
    weights = np.array(ahead[:-1]) * seen * behind[::-1]
    mean, square = (weights @ x**k / weights.sum(axis=1) for k in (1, 2))
    return total, mean, np.sqrt(square - mean**2), np.sum(ahead[:-1] * stats.norm(x, model.noise).cdf(y[:, None]), 1)
