"""The conditioned process at given points, on the shared generator."""

from typing import Any

import jax
import jax.numpy as jnp

from .._dynamics.generator import Generator
from .._dynamics.refinement import Solver, refine, trusted
from .._io.arguments import checked_steps
from .._models.base import Diffusion, sample
from .._numerics.arrays import Array, Real, cast
from .._numerics.chain import evolve
from .._numerics.context import pure
from .._numerics.flow import jvp
from .._transitions.conditioned import CELLS, solve_survival, steps_for, survivors
from .._transitions.kolmogorov import WORST, Kolmogorov, density_solvers
from .._transitions.near_normal import frame_expected_change, frame_survival
from ._inputs import between, checked, checked_horizon

_GOOD = 1e-5  # the error in a logarithm at which a solver is final
_LAST_STEP = 1 - 1e-6  # a horizon of one step, less float32's rounding


def _solvers(on_mesh: Any, in_frame: Any) -> list[Solver]:
    return [Solver(on_mesh, (CELLS,)), Solver(in_frame), Solver(on_mesh, (10 * CELLS,))]


def _solved(solvers: list[Solver], shared: tuple[Any, ...], needed: Array, *arrays: Array) -> Array:
    """The value where it is needed. It is zero elsewhere."""
    arrays = tuple(jnp.broadcast_arrays(*arrays, needed)[:-1])
    blank = jnp.zeros_like(arrays[0])
    value, error = refine(solvers, shared, arrays, _GOOD, (blank, jnp.where(needed, jnp.inf, blank)))
    return trusted((value, error), WORST)


@pure
def log_survival(model: Diffusion, x: Array, horizon: Array, lower: Array = None, upper: Array = None) -> jax.Array:
    """The logarithm of `survival`, which stays accurate where that underflows."""
    horizon = checked_horizon(horizon)
    return _log_survival(model, *checked(model, lower, upper, x, horizon, touching=True))


def _log_survival(model: Diffusion, lower: Array, upper: Array, x: Array, horizon: Array) -> Array:
    inside, point = between(model, lower, upper, x)
    solvers = _solvers(solve_survival, frame_survival)
    log = _solved(solvers, (model, lower, upper), inside & (horizon != 0), point, horizon)
    return jnp.where(inside, jnp.minimum(log, 0), 0 * x - jnp.inf)


@pure
def survival(model: Diffusion, x: Array, horizon: Array, lower: Array = None, upper: Array = None) -> jax.Array:
    """The probability of touching neither barrier within `horizon`, from x."""
    return jnp.exp(log_survival(model, x, horizon, lower, upper))


@pure
def drift(model: Diffusion, x: Array, horizon: Array, lower: Array = None, upper: Array = None) -> jax.Array:
    """The conditioned drift, μ + σ² ∂ log(survival)/∂x. The diffusion is unchanged."""
    horizon = checked_horizon(horizon)
    lower, upper, x, horizon = checked(model, lower, upper, x, horizon)
    (inside, point), (mu, sigma) = between(model, lower, upper, x), sample(cast(model, x.dtype), x)
    pull = _solved(_solvers(_mesh_pull, _frame_pull), (model, lower, upper), inside & (horizon != 0), point, horizon)
    return jnp.where(inside, mu + sigma**2 * pull, jnp.nan)


def _mesh_pull(cells: int, model: Diffusion, lower: Array, upper: Array, x: Real, horizon: Real) -> Any:
    generator = Generator(model, x, horizon, lower=lower, upper=upper, deviations=4.0)
    chain, values, rate = survivors(generator, x, horizon, cells)
    read = lambda v: generator.read_log(chain, values, v, rate * horizon)
    return jvp(read, (x,), (jnp.ones_like(x),), has_aux=True)[1:]


def _frame_pull(model: Diffusion, lower: Array, upper: Array, x: Real, horizon: Real) -> Any:
    solve = lambda v: frame_survival(model, lower, upper, v, horizon)
    return jvp(solve, (x,), (jnp.ones_like(x),), has_aux=True)[1:]


@pure
def expected_change(
    model: Diffusion, x: Array, dt: Array, horizon: Array, lower: Array = None, upper: Array = None
) -> jax.Array:
    """The conditioned mean of the change over the next dt. `horizon` includes that step."""
    horizon = checked_horizon(horizon, dt := checked_steps(dt))
    lower, upper, x, dt, horizon = checked(model, lower, upper, x, dt, horizon)
    inside, point = between(model, lower, upper, x)
    valid, solvers = inside & (horizon >= dt * _LAST_STEP), _solvers(_mesh_change, frame_expected_change)
    return jnp.where(valid, _solved(solvers, (model, lower, upper), valid, point, dt, horizon), jnp.nan)


def _mesh_change(cells: int, model: Diffusion, lower: Array, upper: Array, x: Real, dt: Real, horizon: Real) -> Any:
    generator = Generator(model, x, horizon, lower=lower, upper=upper, shortest=dt)
    chain, later, rate = survivors(generator, x, jnp.maximum(horizon - dt, 0), cells)
    pair = jnp.stack([later, later * (generator.state(chain.u) - x)], axis=1)
    now = evolve(chain, pair, dt, steps_for(cells), rate[chain.layout.level] * chain.alive)
    change, error = generator.read(chain, now[:, 1] / jnp.where(now[:, 0] > 0, now[:, 0], 1), x)
    error /= abs(change) + sample(model, x)[1] * jnp.sqrt(dt)
    return change, error + generator.read_log(chain, now[:, 0], x, rate * horizon)[1]


def _killed(model: Diffusion, lower: Array, upper: Array, x0: Array, x: Array, dt: Array) -> Array:
    (starts, x0), (ends, x) = between(model, lower, upper, x0), between(model, lower, upper, x)
    log = _solved(density_solvers(Kolmogorov()), (model, lower, upper), starts & ends, x, x0, dt)
    return jnp.where(starts & ends, log, -jnp.inf)


@pure
def bridge_survival(
    model: Diffusion, x: Array, x0: Array, dt: Array, lower: Array = None, upper: Array = None
) -> jax.Array:
    """The probability that a path from x0 to x in time dt touched neither barrier."""
    dt = checked_steps(dt)
    checked(model, lower, upper, x, touching=True)
    lower, upper, *points = checked(model, lower, upper, x0, x, dt, touching=True)
    return jnp.exp(jnp.minimum(_killed(model, lower, upper, *points) - _killed(model, None, None, *points), 0))


@pure
def log_density(
    model: Diffusion, x: Array, x0: Array, dt: Array, horizon: Array, lower: Array = None, upper: Array = None
) -> jax.Array:
    """The conditioned log-density of moving from x0 to x. `horizon` includes the step. −inf outside."""
    horizon = checked_horizon(horizon, dt := checked_steps(dt))
    lower, upper, x0, x, dt, horizon = checked(model, lower, upper, x0, x, dt, horizon)
    later = _log_survival(model, lower, upper, x, jnp.maximum(horizon - dt, 0))
    return _killed(model, lower, upper, x0, x, dt) + later - _log_survival(model, lower, upper, x0, horizon)
