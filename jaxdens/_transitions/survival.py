"""The survival probability at every time along a path, from one pass of the solver."""

import jax
import jax.numpy as jnp
import numpy as np

from .._dynamics.generator import Generator
from .._models.base import Diffusion
from .._numerics.arrays import Array, Matrix, Real, Vector
from .._numerics.chain import LEVELS, Chain, evolve, extrapolate
from .._numerics.flow import scan
from .._numerics.mesh import stencil

CELLS = 64  # of a mesh that holds the survival probability at all times at once
_STEPS = 4  # in time, from one knot to the next


def knots(count: int) -> np.ndarray:
    """Times left, in steps, that cover `count` steps: 0, 1, 2, ... and then geometric."""
    out = [0]
    while len(out) < 8 or out[-2] < count:
        out.append(max(out[-1] + 1, round(out[-1] * 1.4)))
    return np.array(out, float)


def survival_shapes(chain: Chain, times: Vector) -> Matrix:
    """The survival probability at each time, a column each, up to a factor for each level and time."""
    level = chain.layout.level

    def step(state: tuple[Vector, Vector], span: Real) -> tuple[tuple[Array, Array], Vector]:
        values, rate = state
        values = evolve(chain, values, span, _STEPS, rate[level] * chain.alive)
        # Taking out the decay seen so far keeps long steps accurate, and nothing underflows.
        peak = jax.lax.stop_gradient(jax.ops.segment_max(values, level, len(LEVELS)))
        values = values / peak[level]
        return (values, jax.lax.stop_gradient(rate + jnp.log(peak) / span)), values

    alive = chain.alive.astype(chain.u.dtype)
    later = scan(step, (alive, jnp.zeros(len(LEVELS), alive.dtype)), jnp.diff(times))[1]
    return jnp.concatenate([alive[None], later]).T


def expected_changes(model: Diffusion, x0: Vector, dt: Real, lower: Array, upper: Array) -> Vector:
    """The conditioned mean change from each value of an evenly spaced path that ends one step after the last."""
    count, times = len(x0), knots(len(x0))
    generator = Generator(model, x0, count * dt, lower=lower, upper=upper, shortest=dt)
    chain = generator.chain(CELLS)
    later, states = survival_shapes(chain, times * dt), generator.state(chain.u)[:, None]
    now = chain.on_mesh(evolve(chain, jnp.hstack([later, later * states]), dt, _STEPS))
    table = extrapolate(now[..., len(times) :] / now[..., : len(times)] - chain.on_mesh(states))[0]
    with jax.ensure_compile_time_eval():
        column, across = stencil(jnp.log1p(times), jnp.log1p(np.arange(count - 1.0, -1, -1)), 4)
    row, along = stencil(chain.mesh.nodes[1:-1], generator.coordinate(x0), 6)
    return jnp.sum(jnp.sum(table[row[:, :, None], column[:, None]] * across[:, None], axis=2) * along, axis=1)
