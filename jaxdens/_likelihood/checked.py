"""A sampler's sum over transitions: on a grid at those parameters where the grid proves accurate, or else directly."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp

from .._models.base import Diffusion
from .._numerics.arrays import Flag, Real, anywhere, select
from .._numerics.context import pure
from .._numerics.flow import cond, jvp, value_and_grad


class CheckedGrid(Protocol):
    def total(self, model: Diffusion) -> tuple[Real, tuple[Real, Flag]]:
        """The sum, the least trust in any transition, and whether they can stand for the direct ones."""


Direct = Callable[[Any, Diffusion, Any], tuple[Real, Real]]


def checked_sum(
    direct: Direct, method: Any, model: Diffusion, data: Any, grids: list[CheckedGrid]
) -> tuple[Real, Real]:
    """direct(method, model, data), by the first of the grids that serves."""
    if not grids:
        return direct(method, model, data)
    parameters, rest = eqx.partition(model, eqx.is_inexact_array)
    return _total((direct, method), rest, parameters, data, grids)


def _directly(way: Any, rest: Any, parameters: Any, data: Any) -> tuple[Real, Real]:
    return way[0](way[1], eqx.combine(parameters, rest), data)


def _either(transform: Any, way: Any, rest: Any, parameters: Any, data: Any, grids: list[CheckedGrid]) -> Any:
    """A transform of the sum is taken within each branch, so that the one not taken costs nothing."""
    if not grids:
        return transform(lambda p: _directly(way, rest, p, data))(parameters)
    (value, (trust, fine)), gradient = transform(lambda p: grids[0].total(eqx.combine(p, rest)))(parameters)
    fine &= jnp.isfinite(sum((a.sum() for a in jax.tree.leaves(gradient)), value))
    quick, finer = ((value, trust), gradient), lambda: _either(transform, way, rest, parameters, data, grids[1:])
    return cond(anywhere(~fine), lambda: select(fine, quick, finer()), lambda: quick)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _total(way: Any, rest: Any, *inputs: Any) -> tuple[Real, Real]:
    return _either(lambda function: lambda p: (function(p), None), way, rest, *inputs)[0]


@functools.partial(_total.defjvp, symbolic_zeros=True)
@pure
def _total_jvp(way: Any, rest: Any, primals: Any, tangents: Any) -> Any:
    is_zero = lambda t: isinstance(t, jax.custom_derivatives.SymbolicZero)
    dense = jax.tree.map(lambda t: jnp.zeros(t.shape, t.dtype) if is_zero(t) else t, tangents[:2])
    if not all(map(is_zero, jax.tree.leaves(tangents[1]))):  # a grid is checked for no derivative in the data
        return jvp(functools.partial(_directly, way, rest), primals[:2], dense)
    result, gradient = _either(functools.partial(value_and_grad, has_aux=True), way, rest, *primals)
    zero = jnp.zeros_like(result[0])
    return result, (sum(jax.tree.leaves(jax.tree.map(lambda g, t: jnp.sum(g * t), gradient, dense[0])), zero), zero)
