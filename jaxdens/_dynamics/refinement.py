"""Solvers applied point by point, each to the points that those before it left inaccurate."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import AccuracyWarning, announce
from .._models.freshness import compiled
from .._numerics.arrays import Array, Flag, Matrix, anywhere, cast, frozen, is_traced
from .._numerics.backend import block
from .._numerics.compiling import quick_options
from .._numerics.flow import cond

_BATCH, _FEW = 32, 4  # points that a CPU solves for together: of all, and of those that need a second solver
_BULK = 16  # times the usual block's memory, since a derivative keeps every time step
_MANY = 1000  # points, beyond which running takes longer than optimising the code


def each(function: Callable[..., Any], *arrays: Array, wanted: Array = None) -> Any:
    """Apply a solver for scalars to broadcast arrays, a batch at a time to bound the memory.

    Only the `wanted` points cost time, and the results for the others mean nothing.
    """
    arrays = tuple(jnp.broadcast_arrays(*arrays))
    shape, count = arrays[0].shape, arrays[0].size
    table = jnp.stack([a.ravel() for a in arrays])
    size = min(count, block(_BATCH if wanted is None else _FEW, bulk=_BULK))
    solve = jax.jit(lambda batch: jax.vmap(function)(*batch) if size > 1 else function(*batch[:, 0]))
    in_batches = lambda a: jnp.pad(a, ((0, 0), (0, -count % size)), "edge").reshape(len(a), -1, size).swapaxes(0, 1)
    if wanted is None:
        results = solve(table) if count == size else jax.lax.map(jax.checkpoint(solve), in_batches(table))
        return jax.tree.map(lambda a: a.ravel()[:count].reshape(shape), results)

    def skipping(inputs: tuple[Matrix, Array]) -> Any:
        batch, needed = inputs
        blank = lambda: jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(solve, batch))
        return cond(anywhere(needed.any()), lambda: solve(jnp.where(needed, batch, batch[:, :1])), blank)

    order = jnp.argsort(~wanted.ravel())
    results = jax.lax.map(
        jax.checkpoint(skipping), (in_batches(table[:, order]), in_batches(wanted.ravel()[None, order]))
    )
    return jax.tree.map(lambda a: a.ravel()[jnp.argsort(order)].reshape(shape), results)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Solver:
    """function(*settings, *shared, *scalars), which gives one or more values and then an estimate of their error.

    An error of exactly zero marks a final answer, even NaN for an impossible argument.
    """

    function: Callable[..., tuple[Array, ...]]
    settings: tuple[Any, ...] = ()


def refine(
    solvers: Iterable[Solver], shared: tuple[Any, ...], arrays: Iterable[Array], good: float, found: Any = None
) -> tuple[Array, ...]:
    """At each point, the first result whose error is below `good`, or else the best. `found` is a result so far.

    Outside `jit`, a solver that no point needs is not even compiled.
    """
    arrays = tuple(arrays)
    good = max(good, 1e3 * float(jnp.finfo(arrays[0].dtype).eps))
    for solver in solvers:
        if found is not None and _holds((found[-1] < good).all()):
            break
        arguments = solver, good, found, arrays, *shared
        waiting = found is not None and not is_traced(arguments) and _holds((~(found[-1] < good)).sum() <= _MANY)
        try:
            found = _program(waiting)(*arguments)
        except ValueError as error:  # a closure hid a traced value, and only the outermost program takes options
            if "compiler_options" not in str(error):
                raise
            found = _program(False)(*arguments)
    return found


@functools.cache
def _program(waiting: bool) -> Callable[..., tuple[Array, ...]]:
    """Where a call outside `jit` has few points left, nearly all its wait is the compiler's."""
    return compiled(_improve, **{"compiler_options": quick_options(optimised=False)} if waiting else {})


def _improve(solver: Solver, good: float, found: Any, arrays: tuple[Array, ...], *shared: Any) -> tuple[Array, ...]:
    function = functools.partial(solver.function, *solver.settings, *cast(shared, arrays[0].dtype))

    def solved(wanted: Array) -> tuple[Array, ...]:
        *values, error = each(function, *arrays, wanted=wanted)
        return (*values, frozen(jnp.where(jnp.isnan(error + values[0]) & (error != 0), jnp.inf, error)))

    def improved() -> tuple[Array, ...]:
        better = wanted & ~(found[-1] <= (result := solved(wanted))[-1])
        return tuple(jnp.where(better, new, old) for new, old in zip(result, found))

    if found is None:
        return solved(None)
    wanted = ~(found[-1] < good)
    return cond(anywhere(wanted.any()), improved, lambda: tuple(found))


def _holds(condition: Flag) -> bool:
    """False while it is traced and cannot be known."""
    try:
        return bool(condition)
    except jax.errors.ConcretizationTypeError:
        return False


def trusted(found: tuple[Array, ...], worst: float, cause: str = "", size: int | None = None) -> Array:
    """From a value and its error: NaN where that is not below `worst`, with a warning unless it is traced."""
    value, error = found
    failed = ~(error < worst)
    if _holds(failed.any()):
        remedy = f"{cause}Check that σ is positive, or estimate the value by simulation."
        if value.dtype != np.float64:
            remedy = f"For more digits call jax.config.update('jax_enable_x64', True). {remedy}"
        count = f"{int(failed.sum())} of {size or failed.size}"
        announce(
            [AccuracyWarning(f"No solver reached an accurate answer at {count} point(s), which are NaN. {remedy}")]
        )
    return jnp.where(failed, jnp.nan, value)
