"""Whether a plain fit's residuals show the mark of noise in the measurements."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from .._io.observations import Transitions
from .._likelihood.sampling import sample_at
from .._models.coordinates import Moves, coefficients_at
from .._models.parameters import Layout, Parameters
from .._models.signatures import is_general
from .._numerics.arrays import Matrix, Vector
from .._numerics.compiling import quick_jit

_ROWS = 4096  # the last transitions, which are enough
_NODES = 32  # levels between which μ and σ are interpolated: one call of the sampler
_SCORE, _LEAST = 2.6, 0.05  # standard errors below zero, and the least size worth a remark


@functools.partial(quick_jit, static_argnums=0)
def _coefficients(layout: Layout, moves: Moves, theta: Vector) -> tuple[Matrix, Matrix]:
    mu, sigma = jax.vmap(lambda *point: coefficients_at(layout.build(theta), *point))(moves.x0, moves.t0, moves.z)
    return mu, jnp.linalg.norm(sigma, axis=2)


def noise_hint(parameters: Parameters, theta: np.ndarray, data: Transitions) -> str | None:
    """Noise enters two successive moves with opposite signs.

    The residuals are Euler's, less their regression on the drift, which removes what a long step would leave in them.
    The standard error allows for volatility that clusters.
    """
    if len(data) < 30:
        return None
    rows, whole = slice(-_ROWS, None), parameters.complete(theta)
    x0, dt = data.x0[rows].reshape(min(len(data), _ROWS), -1), data.dt[rows, None]
    if is_general(parameters.model):
        moves = data.moves._replace(dt=data.dt)
        mu, sigma = (
            a[: len(x0)]
            for a in _coefficients(parameters.layout, moves.take(np.resize(np.arange(len(data))[rows], _ROWS)), whole)
        )
    else:
        levels = np.sort(x0[:, 0])[np.linspace(0, len(x0) - 1, _NODES).astype(int)]
        mu, sigma = (np.interp(x0, levels, a) for a in sample_at(parameters.layout, whole, levels))
    scale = np.where(sigma > 0, sigma, np.inf) * np.sqrt(dt)
    change, pull = (data.x[rows].reshape(x0.shape) - x0) / scale, mu * dt / scale
    if not np.isfinite(change.sum() + pull.sum()):
        return None
    errors = change - pull @ np.linalg.lstsq(pull.T @ pull, pull.T @ change)[0]
    errors -= errors.mean(axis=0)
    linked = (data.x[rows][:-1] == data.x0[rows][1:]).reshape(len(x0) - 1, -1)
    products = errors[1:] * errors[:-1] * linked
    correlations = products.sum(axis=0) / np.sum(errors**2, axis=0)
    marked = (correlations < -_LEAST) & (products.sum(axis=0) < -_SCORE * np.sqrt(np.sum(products**2, axis=0)))
    if not marked.any():
        return None
    k = int(np.argmin(np.where(marked, correlations, 0)))
    return (
        f"The residuals{f' of {data.columns[k]}' if data.columns else ''} have a lag-one autocorrelation of "
        f"{correlations[k]:.2f}. Noise in the measurements does that, and inflates σ and the speed of reversion. "
        "To allow for it, fit jd.with_noise(model) (--noise), or give the model a method observe(self, x)."
    )
