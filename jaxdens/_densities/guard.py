"""One transition by a solver that may overflow, without harm to the gradient of any other."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._models.base import Diffusion
from .._models.coordinates import Moves
from .._models.freshness import model_fingerprint
from .._numerics.arrays import frozen, select
from .base import Density, Method


def guarded(rung: Method, model: Diffusion, move: Moves) -> Density:
    """A custom derivative cannot follow a traced value in a closure, so such a model goes without the guard."""
    plain = not rung._overflows or not isinstance(model_fingerprint(model), bytes | None)
    return rung._move(model, move) if plain else _guard((model, move), rung)


@eqx.filter_custom_jvp
def _guard(inputs: tuple[Diffusion, Moves], rung: Method) -> Density:
    return rung._move(*inputs)


@_guard.def_jvp
def _guard_jvp(primals: Any, tangents: Any) -> Any:
    """A pair at which a solver overflows is cut off from its inputs, or NaN would reach every other's gradient."""
    trial, rung = primals[1]._move(*frozen(primals[0])), primals[1]
    usable = jnp.isfinite(trial.log) & (trial.error < 1e6)

    def safely(inputs: tuple[Diffusion, Moves]) -> Density:
        cut = jax.tree.map(lambda a: jnp.where(usable, a, frozen(a)) if isinstance(a, jax.Array) else a, inputs)
        return select(usable, rung._move(*cut), trial)

    return eqx.filter_jvp(safely, primals[:1], tangents[:1])
