"""Derivatives of one transition among many: kept from the overflow of the others, and taken the cheaper way."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._models.base import Diffusion
from .._models.coordinates import Moves
from .._models.freshness import model_fingerprint
from .._numerics.arrays import Real, cut_unless, frozen, select
from .._numerics.context import pure
from .._numerics.flow import grad
from .base import Method, Terms
from .expansion import Expansion
from .irreducible import expanded_safely

_OVERFLOWING = 1e6  # an error so large that a derivative may overflow though the value does not


def guarded(solver: Method, model: Diffusion, move: Moves) -> Terms:
    return _guard((model, move), solver) if solver._overflows and _is_closed(model) else solver._move(model, move)


def _is_closed(model: Diffusion) -> bool:
    """A custom derivative cannot follow a traced value in a closure, so such a model goes without."""
    return isinstance(model_fingerprint(model), bytes | None)


@eqx.filter_custom_jvp
def _guard(inputs: tuple[Diffusion, Moves], solver: Method) -> Terms:
    found = solver._move(*inputs)
    # A part that is constant must be batched as it is in the derivative, or under `vmap` JAX fails to transpose that.
    return select(jnp.isfinite(found.log), found, found)


@_guard.def_jvp
@pure
def _guard_jvp(primals: Any, tangents: Any) -> Any:
    """A pair at which a solver overflows is cut off from its inputs, or NaN would reach every other's gradient."""
    if isinstance(solver := primals[1], Expansion):
        return eqx.filter_jvp(lambda a: expanded_safely(*a, solver.order, _OVERFLOWING), primals[:1], tangents[:1])
    trial = solver._move(*frozen(primals[0]))
    usable = jnp.isfinite(trial.log) & (trial.error < _OVERFLOWING)

    def safely(inputs: tuple[Diffusion, Moves]) -> Terms:
        return select(usable, solver._move(*cut_unless(usable, inputs)), trial)

    return eqx.filter_jvp(safely, primals[:1], tangents[:1])


def in_reverse(function: Callable[..., Terms], model: Diffusion, *rest: Any) -> Terms:
    """function(model, *rest), whose errors have no derivative. One reverse pass serves every forward direction."""
    return _reversed((model, *rest), function) if _is_closed(model) else function(model, *rest)


@eqx.filter_custom_jvp
def _reversed(inputs: tuple[Any, ...], function: Callable[..., Terms]) -> Terms:
    return function(*inputs)


@_reversed.def_jvp
@pure
def _reversed_jvp(primals: Any, tangents: Any) -> Any:
    (inputs, function), is_none = primals, lambda leaf: leaf is None
    varied, held = eqx.partition(inputs, jax.tree.map(lambda t: t is not None, tangents[0], is_leaf=is_none))

    def log(varied: Any) -> tuple[Real, Terms]:
        return (found := function(*eqx.combine(varied, held))).log, found

    gradient, found = grad(log, has_aux=True)(varied)
    change = sum(jnp.sum(g * t) for g, t in zip(*map(jax.tree.leaves, (gradient, tangents[0]))))
    return found, Terms.of(change)
