"""The conditioned process at given points, on the shared generator."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._densities.conditioned import CELLS, STEPS, solve_survival, survivors
from .._densities.kolmogorov import Kolmogorov, solve_density
from .._dynamics.arguments import require_steps
from .._dynamics.generator import Generator, each
from .._models.base import Diffusion, sample
from .._models.freshness import compiled
from .._numerics.arrays import Array, cast
from .._numerics.chain import evolve
from ._inputs import between, checked, require_horizon


def _refining(solve: Callable[..., tuple[Array, Array]], *arrays: Array) -> Array:
    """solve(*scalars, cells) for each point, on a much finer mesh if any needs it, and NaN if that fails too."""
    value, error = each(functools.partial(solve, cells=CELLS), *arrays)

    def finer() -> Array:
        value, error = each(functools.partial(solve, cells=10 * CELLS), *arrays)
        return jnp.where(error < 1e-2, value, jnp.nan)

    return jax.lax.cond(
        jnp.all(error < max(1e-5, 1e3 * jnp.finfo(value.dtype).eps)), lambda: value, jax.checkpoint(finer)
    )


def log_survival(model: Diffusion, x: Array, horizon: Array, lower: Array = None, upper: Array = None) -> jax.Array:
    """The logarithm of `survival`, which stays accurate where that underflows."""
    require_horizon(horizon)
    return _log_survival(model, *checked(model, lower, upper, x, horizon, touching=True))


@compiled
def _log_survival(model: Diffusion, lower: Array, upper: Array, x: Array, horizon: Array) -> Array:
    inside, point = between(model, lower, upper, x)
    solve = functools.partial(solve_survival, cast(model, x.dtype), lower, upper)
    log = _refining(solve, point, jnp.where(horizon == 0, 1, horizon))
    return jnp.where(inside, jnp.where(horizon == 0, 0, jnp.minimum(log, 0)), 0 * x - jnp.inf)


def survival(model: Diffusion, x: Array, horizon: Array, lower: Array = None, upper: Array = None) -> jax.Array:
    """The probability of touching neither barrier within `horizon`, from x."""
    return jnp.exp(log_survival(model, x, horizon, lower, upper))


def drift(model: Diffusion, x: Array, horizon: Array, lower: Array = None, upper: Array = None) -> jax.Array:
    """The conditioned drift, μ + σ² ∂ log(survival)/∂x. The diffusion is unchanged."""
    require_horizon(horizon)
    return _drift(model, *checked(model, lower, upper, x, horizon))


@compiled
def _drift(model: Diffusion, lower: Array, upper: Array, x: Array, horizon: Array) -> Array:
    model = cast(model, x.dtype)

    def slope(x: Array, horizon: Array, cells: int) -> tuple[Array, Array]:
        generator = Generator(model, x, horizon, lower=lower, upper=upper, deviations=4.0)
        chain, values, rate = survivors(generator, x, horizon, cells)
        read = lambda v: generator.read_log(chain, values, v, rate * horizon)
        return jax.jvp(read, (x,), (jnp.ones_like(x),), has_aux=True)[1:]

    (inside, point), (mu, sigma) = between(model, lower, upper, x), sample(model, x)
    pull = jnp.where(horizon == 0, 0, _refining(slope, point, jnp.where(horizon == 0, 1, horizon)))
    return jnp.where(inside, mu + sigma**2 * pull, jnp.nan)


def expected_change(
    model: Diffusion, x: Array, dt: Array, horizon: Array, lower: Array = None, upper: Array = None
) -> jax.Array:
    """The conditioned mean of the change over the next dt. `horizon` includes that step."""
    require_horizon(horizon, dt)
    return _expected_change(model, *checked(model, lower, upper, x, dt, horizon))


@compiled
def _expected_change(model: Diffusion, lower: Array, upper: Array, x: Array, dt: Array, horizon: Array) -> Array:
    def one(x: Array, dt: Array, horizon: Array, cells: int) -> tuple[Array, Array]:
        generator = Generator(cast(model, x.dtype), x, horizon, lower=lower, upper=upper, shortest=dt)
        chain, later, rate = survivors(generator, x, jnp.maximum(horizon - dt, 0), cells)
        states = generator.state(chain.u)
        pair = jnp.stack([later, later * (states - x)], axis=1)
        now = evolve(chain, pair, dt, STEPS, rate[chain.layout.level] * chain.alive)
        change = generator.read(chain, now[:, 1] / jnp.where(now[:, 0] > 0, now[:, 0], 1), x)[0]
        return change, generator.read_log(chain, now[:, 0], x, rate * horizon)[1]

    inside, point = between(model, lower, upper, x)
    return jnp.where(inside & (horizon >= dt * (1 - 1e-6)), _refining(one, point, dt, horizon), jnp.nan)


@compiled
def _killed(model: Diffusion, lower: Array, upper: Array, x0: Array, x: Array, dt: Array) -> Array:
    solve = functools.partial(solve_density, Kolmogorov(), cast(model, x.dtype), lower, upper)
    if lower is None and upper is None:
        return each(solve, jnp.where(model.domain.contains(x), x, x0), x0, dt)[0]
    (starts, x0), (ends, x) = between(model, lower, upper, x0), between(model, lower, upper, x)
    return jnp.where(starts & ends, each(solve, jnp.where(ends, x, x0), x0, dt)[0], -jnp.inf)


def bridge_survival(
    model: Diffusion, x: Array, x0: Array, dt: Array, lower: Array = None, upper: Array = None
) -> jax.Array:
    """The probability that a path from x0 to x in time dt touched neither barrier."""
    require_steps(dt)
    checked(model, lower, upper, x, touching=True)
    lower, upper, *points = checked(model, lower, upper, x0, x, dt, touching=True)
    return jnp.exp(jnp.minimum(_killed(model, lower, upper, *points) - _killed(model, None, None, *points), 0))


def log_density(
    model: Diffusion, x: Array, x0: Array, dt: Array, horizon: Array, lower: Array = None, upper: Array = None
) -> jax.Array:
    """The conditioned log-density of moving from x0 to x. `horizon` includes the step. −inf outside."""
    require_horizon(horizon, dt)
    lower, upper, x0, x, dt, horizon = checked(model, lower, upper, x0, x, dt, horizon)
    later = _log_survival(model, lower, upper, x, jnp.maximum(horizon - dt, 0))
    return _killed(model, lower, upper, x0, x, dt) + later - _log_survival(model, lower, upper, x0, horizon)
