"""JAX's loops, branches and derivatives, in forms that also hold under `shard_map`.

There a loop's state must vary over the same devices before and after each trip, as must a choice's two results,
and a point and its direction. And the gradient in a value that all devices share would be summed over them.
"""

from collections.abc import Callable
from typing import Any

import jax

from .context import varying


def scan(step: Callable[..., Any], state: Any, rows: Any, length: int | None = None, reverse: bool = False) -> Any:
    def body(state: Any, row: Any) -> Any:
        state, output = step(state, row)
        return varying(state), output

    return jax.lax.scan(body, varying(state), rows, length, reverse)


def while_loop(unfinished: Callable[..., Any], step: Callable[..., Any], state: Any) -> Any:
    return jax.lax.while_loop(unfinished, lambda state: varying(step(state)), varying(state))


def fori_loop(start: int, stop: int, step: Callable[..., Any], state: Any) -> Any:
    return jax.lax.fori_loop(start, stop, lambda k, state: varying(step(k, state)), varying(state))


def cond(condition: Any, chosen: Callable[..., Any], otherwise: Callable[..., Any], *operands: Any) -> Any:
    return jax.lax.cond(condition, lambda *a: varying(chosen(*a)), lambda *a: varying(otherwise(*a)), *operands)


def value_and_grad(function: Callable[..., Any], has_aux: bool = False) -> Callable[..., Any]:
    own = jax.value_and_grad(function, has_aux=has_aux)
    return lambda point, *rest: own(varying(point), *rest)


def grad(function: Callable[..., Any], has_aux: bool = False) -> Callable[..., Any]:
    own = jax.grad(function, has_aux=has_aux)
    return lambda point, *rest: own(varying(point), *rest)


def jvp(function: Callable[..., Any], point: Any, direction: Any, has_aux: bool = False) -> Any:
    floating = lambda a: varying(a) if jax.numpy.issubdtype(jax.typeof(a).dtype, jax.numpy.inexact) else a
    return jax.jvp(function, jax.tree.map(floating, point), jax.tree.map(floating, direction), has_aux=has_aux)
