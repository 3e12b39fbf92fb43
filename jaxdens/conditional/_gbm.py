"""Geometric Brownian motion between barriers: section 3.2 of Li, Pearson and Poteshman (2004).

The killed density is the lognormal times the bridge's survival, a series of images or of sines. It is
integrated in logarithms, because the term-by-term integrals cancel next to a barrier.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._errors import ModelError
from .._io.arguments import checked_steps
from .._models.assets import GBM
from .._models.base import require_scalar
from .._models.laws import is_exactly
from .._numerics.arrays import Array
from .._numerics.chebyshev import gauss_rule
from .._numerics.context import pure
from .._numerics.flow import jvp
from .._transitions.conditioned import log_bridge_survival
from ._inputs import between, checked, checked_horizon


def _arguments(model: GBM, lower: Array, upper: Array, *values: Array, touching: bool = False) -> list[Array]:
    require_scalar(model, "Conditioning on barriers")
    if not is_exactly(model, GBM):
        raise ModelError(f"This closed form is for GBM, not {type(model).__name__}. Use the function without gbm_.")
    lower, upper, *arrays = checked(model, lower, upper, *values, touching=touching)
    return [lower, upper, *jnp.broadcast_arrays(*arrays)]


def _log_bridge(model: GBM, lower: Array, upper: Array, x: Array, x0: Array, dt: Array) -> Array:
    ends = jnp.stack(jnp.broadcast_arrays(x0, x))
    gaps = [jnp.abs(model.domain._distance(ends, b)) / model.sigma for b in (lower, upper) if b is not None]
    return log_bridge_survival(dt, *gaps)


def _killed(model: GBM, lower: Array, upper: Array, x0: Array, dt: Array) -> tuple[Array, Array]:
    """Quadrature nodes for the next value, on a last axis, and the logarithms of their killed probabilities."""
    x0, dt = x0[..., None], dt[..., None]
    mean, spread = (model.mu - model.sigma**2 / 2) * dt, model.sigma * jnp.sqrt(dt)
    # Ends that are absent, or out of reach, are put 10 standard deviations from the likeliest point.
    a, b = (
        side * 1e6 if v is None else (model.domain._distance(v, x0) - mean) / spread
        for side, v in ((-1, lower), (1, upper))
    )
    reach = jax.lax.stop_gradient(jnp.sqrt(jnp.clip(0 * mean, a, b) ** 2 + 100))
    low, high = jnp.maximum(a, -reach), jnp.minimum(b, reach)
    rule = gauss_rule(64)
    z = low + (high - low) * rule.nodes.astype(x0.dtype)
    x = x0 * jnp.exp(mean + spread * z)
    log = jnp.log((high - low) * (rule.weights / math.sqrt(2 * np.pi)).astype(x0.dtype)) - z**2 / 2
    return x, log + _log_bridge(model, lower, upper, x, x0, dt)


@eqx.filter_jit
def _log_survival(model: GBM, lower: Array, upper: Array, x: Array, horizon: Array) -> Array:
    inside, x = between(model, lower, upper, x)
    log = jax.nn.logsumexp(_killed(model, lower, upper, x, jnp.where(horizon == 0, 1, horizon))[1], axis=-1)
    return jnp.where(inside, jnp.where(horizon == 0, 0, log), -jnp.inf)


@pure
def gbm_survival(model: GBM, x: Array, horizon: Array, lower: Array = None, upper: Array = None) -> jax.Array:
    """`survival` in closed form."""
    horizon = checked_horizon(horizon)
    return jnp.exp(_log_survival(model, *_arguments(model, lower, upper, x, horizon, touching=True)))


@pure
def gbm_drift(model: GBM, x: Array, horizon: Array, lower: Array = None, upper: Array = None) -> jax.Array:
    """`drift` in closed form."""
    horizon = checked_horizon(horizon)
    lower, upper, x, horizon = _arguments(model, lower, upper, x, horizon)
    slope = jvp(lambda v: _log_survival(model, lower, upper, v, horizon), (x,), (jnp.ones_like(x),))[1]
    return jnp.where(between(model, lower, upper, x)[0], model.mu * x + (model.sigma * x) ** 2 * slope, jnp.nan)


@pure
def gbm_expected_change(
    model: GBM, x: Array, dt: Array, horizon: Array, lower: Array = None, upper: Array = None
) -> jax.Array:
    """`expected_change` in closed form."""
    horizon = checked_horizon(horizon, dt := checked_steps(dt))
    lower, upper, x, dt, horizon = _arguments(model, lower, upper, x, dt, horizon)
    later, log = eqx.filter_jit(_killed)(model, lower, upper, x, dt)
    log += _log_survival(model, lower, upper, later, jnp.maximum(horizon - dt, 0)[..., None] + 0 * later)
    return jnp.sum(jax.nn.softmax(log, axis=-1) * (later - x[..., None]), axis=-1)


@pure
def gbm_bridge_survival(
    model: GBM, x: Array, x0: Array, dt: Array, lower: Array = None, upper: Array = None
) -> jax.Array:
    """`bridge_survival` in closed form."""
    dt = checked_steps(dt)
    _arguments(model, lower, upper, x0, touching=True)
    lower, upper, x, x0, dt = _arguments(model, lower, upper, x, x0, dt, touching=True)
    (ends, x), (starts, x0) = between(model, lower, upper, x), between(model, lower, upper, x0)
    return jnp.where(starts & ends, jnp.exp(eqx.filter_jit(_log_bridge)(model, lower, upper, x, x0, dt)), 0)
