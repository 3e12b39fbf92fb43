"""Helpers for code that runs on NumPy arrays on the host and on traced JAX arrays alike."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .context import own_settings
from .flow import cond, scan

Array: TypeAlias = Any
"""A NumPy or JAX array, or a number, as in `Float[Array, "rows d"]`. Bare, it may have any shape.

The same code runs on all three, and a type checker cannot follow a union through `namespace`.
"""

Real: TypeAlias = Float[Array, ""]
Vector: TypeAlias = Float[Array, " _"]
Matrix: TypeAlias = Float[Array, "_ _"]
Flag: TypeAlias = Bool[Array, ""]
Mask: TypeAlias = Bool[Array, " _"]
Count: TypeAlias = Int[Array, ""]
Indices: TypeAlias = Int[Array, " _"]

_P = ParamSpec("_P")
_T = TypeVar("_T")


def namespace(*arrays: Array) -> Any:
    """`jax.numpy` if any argument is a JAX array, else `numpy`, which compiles nothing."""
    for array in arrays:
        if type(array) is not np.ndarray and isinstance(array, jax.Array):
            return jnp
    return np


def constants(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Cache NumPy arrays, and hand out new views of them.

    JAX remembers, by an array's identity, the width in which it first traced it. An array that was
    traced in a float64 fit would then break a float32 program, and the other way round lose digits.
    """
    cached: Any = functools.cache(function)

    @functools.wraps(function)
    def views(*args: _P.args, **kwargs: _P.kwargs) -> Any:
        arrays = cached(*args, **kwargs)
        return (
            arrays.view()
            if isinstance(arrays, np.ndarray)
            else tuple.__new__(type(arrays), map(np.ndarray.view, arrays))
        )

    return views


def floats(*values: Array) -> list[Array]:
    """The values as JAX arrays of one floating type: float32 at the least."""
    arrays = [v if isinstance(v, int | float | jax.Array) else _from_host(v) for v in values]
    dtype = jnp.result_type(*arrays, float)
    return [jnp.asarray(a, jnp.promote_types(dtype, jnp.float32)) for a in arrays]


def _from_host(value: Any) -> Array:
    return jnp.asarray(value if isinstance(value, list | tuple) else np.asarray(value).view())  # see `constants`


def as_numbers(value: Any) -> Array:
    return jnp.asarray(value, jnp.result_type(jnp.asarray(value), float))


def cast(tree: _T, dtype: Any) -> _T:
    """The tree with every floating leaf in `dtype`."""
    return jax.tree.map(lambda a: jnp.asarray(a, dtype) if eqx.is_inexact_array(a) else a, tree)


def cut_unless(condition: Array, tree: _T) -> _T:
    """The same values, through which no derivative passes where the condition fails, not even NaN."""
    return jax.tree.map(lambda a: jnp.where(condition, a, frozen(a)) if isinstance(a, jax.Array) else a, tree)


def frozen(tree: _T) -> _T:
    """`stop_gradient` for a tree that may hold more than arrays, such as a network's activation."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if isinstance(a, jax.Array) else a, tree)


def stored(tree: _T) -> _T:
    """The same arrays. XLA would otherwise compute them again for each element of a larger array that reads them."""
    return jax.lax.optimization_barrier(tree)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def concrete(value: Array) -> np.ndarray | None:
    """The value on the host, or None while it is being traced and cannot be checked."""
    return None if is_traced(value) else np.asarray(value)


def elementwise(function: Callable[..., Array], x: jax.Array, *others: jax.Array) -> jax.Array:
    """Apply a function written for scalars to every element of x, and of other arrays of its shape."""
    scalar = with_own_constants(lambda *v: jnp.asarray(function(*v), x.dtype).reshape(()))
    return jax.vmap(scalar)(*(a.ravel() for a in (x, *others))).reshape(x.shape)


def with_own_constants(function: Callable[..., Array]) -> Callable[..., Array]:
    """A user's function, with copies of the NumPy arrays that it reads from outside.

    A program that held the arrays themselves would fix their width and contents: see `constants`.
    """

    def call(*arguments: Array) -> Array:
        found: list[Any] = []

        def arrays_of(*traced: Array) -> list[Array]:
            arrays, rest = eqx.partition(function(*traced), eqx.is_array)
            found.extend([jax.tree.structure(arrays), rest])
            return jax.tree.leaves(arrays)

        traced = jax.make_jaxpr(arrays_of)(*arguments)
        copies = [c if isinstance(c, jax.Array) else np.array(c) for c in traced.consts]
        return eqx.combine(found[0].unflatten(jax.core.eval_jaxpr(traced.jaxpr, copies, *arguments)), found[1])

    return call


def product(left: Array, right: Array) -> Array:
    """A matrix product, at full precision: a GPU's default would round to ten bits."""
    if namespace(left, right) is np:
        return left @ right
    dtype = (right if isinstance(right, jax.Array) else left).dtype
    return jnp.matmul(left.astype(dtype), right.astype(dtype), precision="highest")


def contract(subscripts: str, *arrays: Array) -> Array:
    """`einsum`, at full precision."""
    if namespace(*arrays) is np:
        return np.einsum(subscripts, *arrays)
    return jnp.einsum(subscripts, *arrays, precision="highest")


def select(condition: Array, chosen: _T, otherwise: _T) -> _T:
    """One of two trees of arrays."""
    if namespace(condition) is np:
        return chosen if condition else otherwise
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def branch(condition: Array, chosen: Callable[[], _T], otherwise: Callable[[], _T]) -> _T:
    """`select` between cheap computations, of which the host makes only one."""
    if namespace(condition) is np:
        return chosen() if condition else otherwise()
    return select(condition, chosen(), otherwise())


@jax.custom_batching.custom_vmap
def anywhere(condition: Array) -> Array:
    """Whether it holds for any member of the enclosing `vmap`s, so that a `cond` on it still skips a branch."""
    return condition


anywhere.def_vmap(lambda size, batched, condition: (anywhere(condition.any()), False))


def unless_needless(needless: Flag, dear: Callable[[], _T], otherwise: _T) -> _T:
    """Work that costs nothing when it is not needed. A derivative does it again, and so keeps nothing."""
    return cond(anywhere(~needless), lambda: select(needless, otherwise, jax.checkpoint(dear)()), lambda: otherwise)


def in_blocks(function: Callable[[Any], _T], rows: Any, size: int) -> _T:
    """A function of a tree of rows, on so many at a time. A derivative does each block again, to bound the memory."""
    count = len(jax.tree.leaves(rows)[0])
    padded = lambda a: jnp.pad(a, [(0, -count % size)] + [(0, 0)] * (a.ndim - 1), "edge")
    blocks = jax.tree.map(lambda a: padded(a).reshape(-1, size, *a.shape[1:]), rows)
    return jax.tree.map(lambda a: a.ravel()[:count], jax.lax.map(jax.checkpoint(function), blocks))


def in_pieces(function: Callable[..., Array], size: int, *columns: Array) -> Array:
    """The sum of function(*columns) over pieces of the columns, which bounds the memory that it takes."""
    count = len(columns[0])
    if namespace(*columns) is np or count <= size:
        return sum(function(*(c[start : start + size] for c in columns)) for start in range(0, count, size))
    whole = (count - 1) // size * size
    last = function(*(c[whole:] for c in columns))
    pieces = [c[:whole].reshape(-1, size) for c in columns]
    return scan(lambda total, piece: (total + function(*piece), None), last, pieces)[0]


def on_host(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Run in float64 whatever the global setting is. Callers test results for NaN themselves."""

    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        with jax.enable_x64(True), own_settings(), np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return wrapped


def power(x: Array, exponent: Array) -> Array:
    """x**exponent for x > 0. It and its derivatives cost far less than XLA's general power."""
    return jnp.exp(exponent * jnp.log(x))
