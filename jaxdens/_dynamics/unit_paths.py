"""Paths of many units, each with its own effects, steps and covariates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._models.effects import any_unit, effects_from, unit_with
from .._models.freshness import compiled
from .._models.signatures import is_hidden
from .._models.structure import Structure, structure_of
from .._numerics.arrays import Array, cast
from .._numerics.backend import block
from .observations import first_states, observed_from
from .paths import general_paths
from .visibility import Visibility, visibility_of

_TOGETHER = 256  # paths on a CPU, which wait for the slowest of them


class Design(NamedTuple):
    draws: Float[Array, "*units effect"]  # standard normal ones, from which the effects come
    x0: Float[Array, "*units path d"]  # NaN where a hidden coordinate is to be drawn from its first law
    dt: Float[Array, "*units step"]
    t: Float[Array, "*units step+1"]
    z: Float[Array, "..."]  # likewise for each row


def unit_paths(model: Any, design: Design, key: Array, drawn: bool, substeps: int | None = None) -> tuple[Array, Array]:
    """The states and the readings, by unit, path, row and coordinate. `drawn` says whether any of x0 is to be."""
    general, z = any_unit(model), design.z[0, 0]
    return _paths(model, structure_of(general, z), visibility_of(general, z) if drawn else None, design, key, substeps)


@compiled
def _paths(
    model: Any, structure: Structure, visibility: Visibility | None, design: Design, key: Array, substeps: int | None
) -> tuple[Array, Array]:
    model, design = cast((model, design), design.x0.dtype)

    def one(given: tuple[Design, Array]) -> tuple[Array, Array]:
        (draws, x0, dt, t, z), keys = given[0], jax.random.split(given[1], 3)
        unit = unit_with(model, effects_from(model, draws))
        if visibility:
            x0 = jnp.where(jnp.isnan(x0), first_states(unit, visibility, t[0], z[0], keys[0], len(x0)), x0)
        states = general_paths(unit, x0, dt, t[:-1], z[:-1], keys[1], substeps, structure)
        return states, observed_from(unit, states, t, z, keys[2]) if is_hidden(unit) else states

    count, paths = design.x0.shape[:2]
    size = min(max(block(_TOGETHER) // paths, 1), count)
    filled = jnp.arange(count + -count % size) % count  # or a last, smaller group would compile it all again
    given = jax.tree.map(lambda a: a[filled], (design, jax.random.split(key, count)))
    return jax.tree.map(lambda a: a[:count], jax.lax.map(one, given, batch_size=size))
