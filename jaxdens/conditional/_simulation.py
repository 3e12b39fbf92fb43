"""Paths that are conditioned to stay between the barriers."""

import jax
import jax.numpy as jnp
import numpy as np

from .._dynamics.generator import Generator
from .._dynamics.simulation import path_arguments
from .._dynamics.substeps import local_terms, substep
from .._errors import require_count
from .._models.base import Diffusion, require_scalar
from .._models.freshness import compiled
from .._numerics.arrays import Array, Matrix, Real, Vector, cast
from .._numerics.context import pure
from .._numerics.flow import jvp, scan
from .._transitions.survival import knots, survival_shapes
from ._inputs import between, checked


@pure
def simulate(
    model: Diffusion,
    x0: Array,
    dt: Array,
    steps: int,
    key: Array,
    lower: Array = None,
    upper: Array = None,
    paths: int | None = None,
    *,
    substeps: int = 32,
) -> jax.Array:
    """As `jd.simulate`, given that no barrier is touched before the last step ends.

    The scheme has weak order 1. `substeps` should make a sub-step's spread small beside the barriers' distance apart.
    """
    require_count("substeps", substeps, 1, 10**6)
    require_count("steps", steps, 1)
    require_scalar(model, "Conditioning on barriers")
    key, starts, dt = path_arguments(model, x0, dt, steps, key, paths)
    lower, upper, _, starts = checked(model, lower, upper, x0, starts)
    values = _paths(model, lower, upper, starts, dt.astype(starts.dtype), key, substeps)
    return values[0] if paths is None else values


@compiled
def _paths(model: Diffusion, lower: Array, upper: Array, x0: Vector, dt: Vector, key: Array, substeps: int) -> Matrix:
    """Next to a barrier the distance from it is a Bessel process of dimension 3, which is stepped exactly.

    What remains of the conditioned drift is smooth, and is read from a table.
    """
    model, unit = cast(model, x0.dtype), dt.mean() / substeps
    generator = Generator(model, x0, dt.sum(), lower=lower, upper=upper, shortest=unit)
    chain, times = generator.chain(96), knots(len(dt) * substeps).astype(x0.dtype) * unit
    nodes = chain.mesh.nodes[1:-1]
    logs = jnp.log(chain.on_mesh(survival_shapes(chain, times))[-1] / generator.clearance(chain.mesh, nodes)[:, None])
    table, middles = jnp.diff(logs, axis=0) / jnp.diff(nodes)[:, None], (nodes[1:] + nodes[:-1]) / 2

    def advance(x: Vector, inputs: tuple[Real, Real, Array]) -> tuple[Array, None]:
        left, h, key = inputs
        slopes = jax.vmap(lambda row: jnp.interp(left, times[1:], row[1:]))(table)
        pull = jnp.interp(generator.coordinate(x), middles, slopes) / model.domain._stretch(x)
        pull += jvp(lambda v: jnp.log(generator.clearance(chain.mesh, generator.coordinate(v))), (x,), (1 + 0 * x,))[1]
        barrier = upper if lower is None else lower if upper is None else jnp.where(x - lower < upper - x, lower, upper)
        mu, sigma, *rest = local_terms(model, x)
        z = jax.random.normal(key, (3, *x.shape), x.dtype)
        near = jnp.abs(x - barrier) < 12 * sigma * jnp.sqrt(h)
        moved = substep(model.domain, x, (mu + sigma**2 * (pull - near / (x - barrier)), sigma, *rest), h, z[0])
        radial = barrier + jnp.sign(x - barrier) * jnp.sqrt(
            (moved - barrier) ** 2 + sigma**2 * h * (z[1] ** 2 + z[2] ** 2)
        )
        moved = jnp.where(near, radial, moved)
        # A sub-step that would cross the far barrier as well is not taken.
        return jnp.where(between(model, lower, upper, moved)[0] | jnp.isnan(moved), moved, x), None

    def step(x: Vector, inputs: tuple[Real, Real, Array]) -> tuple[Vector, Vector]:
        left, span, key = inputs
        h = jnp.full(substeps, span / substeps)
        x = scan(
            advance, x, (left - h * (np.arange(substeps, dtype=x.dtype) + 0.5), h, jax.random.split(key, substeps))
        )[0]
        return x, x

    later = scan(step, x0, (jnp.cumsum(dt[::-1])[::-1], dt, jax.random.split(key, len(dt))))[1]
    return jnp.concatenate([x0[None], later]).T
