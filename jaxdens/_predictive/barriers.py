"""Where each transition of a path lies in its conditioned law."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._dynamics.generator import Generator
from .._dynamics.refinement import Solver, refine
from .._models.base import Diffusion
from .._models.freshness import compiled
from .._numerics.arrays import Array, Matrix, Vector, cast, floats
from .._numerics.chain import evolve, extrapolate
from .._numerics.mesh import stencil
from .._transitions.conditioned import present
from .._transitions.kolmogorov import WORST, Kolmogorov, tail_rate
from .._transitions.survival import knots, survival_shapes

_CELLS = 192  # of the one mesh from which all transitions read their survival


def conditioned_tails(model: Diffusion, within: tuple[float, float], pairs: np.ndarray, left: np.ndarray) -> Any:
    """As `tail_probabilities`, given that no barrier is touched for the time `left` after each transition."""
    unit = pairs[2].min()
    x, x0, dt, left, times = floats(*pairs, left, knots(int(left.max() / unit) + 2) * unit)
    lower, upper = (present(barrier, x) for barrier in within)
    table = _survival_table(model, lower, upper, jnp.stack([x, x0]), times)
    solvers = [Solver(_tail, (method,)) for method in (Kolmogorov(), Kolmogorov()._finer())]
    log, below, error = map(np.asarray, refine(solvers, (model, lower, upper, table), (x, x0, dt, left), 1e-3))
    return np.where(error < WORST, log, np.nan), below


@compiled
def _survival_table(model: Diffusion, lower: Array, upper: Array, points: Matrix, times: Vector) -> tuple[Array, ...]:
    """States, times, the smooth part of the log-survival up to a constant, and its error across one cell."""
    generator = Generator(cast(model, times.dtype), points, times[-1], lower=lower, upper=upper, shortest=times[1])
    chain = generator.chain(_CELLS)
    nodes = chain.mesh.nodes[1:-1]
    logs = jnp.log(
        chain.on_mesh(survival_shapes(chain, times))[..., 1:] / generator.clearance(chain.mesh, nodes)[:, None]
    )
    rises, errors = extrapolate(jnp.diff(logs, axis=1, prepend=logs[:, :1]))
    return generator.state(nodes), times[1:], jnp.cumsum(rises, axis=0), errors.max(axis=1), jnp.stack(chain.mesh.kills)


def _tail(
    method: Kolmogorov, model: Diffusion, lower: Array, upper: Array, table: Any, *scalars: Array
) -> tuple[Array, ...]:
    (states, times, logs, errors, kills), (x, x0, dt, left) = table, scalars
    generator = Generator(model, jnp.stack([x, x0]), dt, lower=lower, upper=upper, deviations=5.0)
    target, nodes = generator.coordinate(x), generator.coordinate(states)
    chain = generator.chain(method.cells, target[None])

    column, across = stencil(jnp.log(times), jnp.log(jnp.maximum(left, times[0])), 4)
    ends = jnp.where(kills, jnp.array([-jnp.inf, jnp.inf]), nodes[np.array([0, -1])])
    row, along = stencil(nodes, jnp.clip(chain.u, *ends), 6)
    smooth = jnp.sum((logs[:, column] @ across)[row] * along, axis=-1)
    survival = jnp.exp(smooth - smooth.max()) * generator.clearance(chain.mesh._replace(kills=kills), chain.u)
    survival = jnp.where(left > 0, survival, 1) * chain.alive

    at, below = chain.indicator(target)
    share, rate = jnp.where(at, chain.left, below), tail_rate(model, x, x0, dt)
    values = evolve(chain, survival[:, None] * jnp.c_[share, 1 - share], dt, method.steps, rate * chain.alive)
    (first, error), (second, other) = (generator.read_log(chain, part, x0) for part in values.T)
    log = jnp.minimum(first, second) - jnp.logaddexp(first, second)
    return log, first < second, (error + other + jnp.interp(target, nodes, errors)) / jnp.maximum(-log, 1)
