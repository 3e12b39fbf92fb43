"""Recursions in forms that take fewer steps in sequence than a plain scan."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from .arrays import Array, Count, Flag, Vector, anywhere, frozen
from .context import pure
from .flow import cond, jvp, scan


def prefixes(join: Callable[[Any, Any], Any], elements: Any) -> Any:
    """Each element joined to all before it, by an associative join(earlier, later) of whole arrays.

    It doubles the reach at each trip (Hillis and Steele 1986), and so compiles the join once, where
    `lax.associative_scan` would twice for each level. A derivative keeps only the elements, and does the rest again.
    """
    places = np.arange(len(jax.tree.leaves(elements)[0]))

    def double(current: Any, reach: Count) -> tuple[Any, None]:
        joined = join(jax.tree.map(lambda a: a[jnp.maximum(places - reach, 0)], current), current)
        kept = lambda new, old: jnp.where(jnp.expand_dims(places >= reach, range(1, old.ndim)), new, old)
        return jax.tree.map(kept, joined, current), None

    reaches = 2 ** np.arange((len(places) - 1).bit_length())
    return jax.checkpoint(lambda elements: scan(double, elements, reaches)[0])(elements)


def scan_in_stretches(step: Callable[..., Any], first: Any, inputs: Any, agree: Callable[[Any, Any], Array]) -> Any:
    """The outputs of a scan that forgets its past. The inputs' first axis counts stretches, which run side by side.

    Each starts from where the one before it last ended, until the ends `agree` with those of the sweep before. That
    takes two sweeps if a stretch is long enough to forget in, and at worst as many as there are stretches.
    """
    count = len(jax.tree.leaves(inputs)[0])
    firsts = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), first)

    @jax.jit
    def sweep(ends: Any) -> tuple[Any, Any, Flag]:
        starts = jax.tree.map(lambda a, b: jnp.concatenate([a[:1], b[:-1]]), firsts, ends)
        new, outputs = jax.vmap(lambda start, own: scan(step, start, own))(starts, inputs)
        return new, outputs, jax.vmap(agree)(*frozen((new, ends)))[:-1].all()

    found = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(sweep, firsts))
    found = scan(lambda found, _: (sweep(found[0]), None), (firsts, *found[1:]), None, min(count, 2))[0]
    more = lambda found, _: (cond(anywhere(~found[2]), lambda: sweep(found[0]), lambda: found), None)
    return (scan(jax.checkpoint(more), found, None, count - 2)[0] if count > 2 else found)[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def recurrence(step: Callable[..., Array], *columns: Vector) -> Vector:
    """The number before each x = step(x, *row), from 0. `step` is elementwise.

    A derivative adds only a linear recurrence. Both loops are then small enough for XLA to make each one kernel.
    """
    return scan(lambda x, row: (step(x, *row), x), jnp.zeros((), columns[0].dtype), columns)[1]


@recurrence.defjvp
@pure
def _recurrence_jvp(step: Callable[..., Array], columns: Any, changes: Any) -> tuple[Vector, Vector]:
    x = recurrence(step, *columns)
    slopes = jvp(lambda x: step(x, *columns), (x,), (jnp.ones_like(x),))[1]
    pushes = jvp(functools.partial(step, x), columns, changes)[1]
    return x, scan(lambda change, row: (row[0] * change + row[1], change), jnp.zeros((), x.dtype), (slopes, pushes))[1]


def linearised_scan(step: Callable[[Any, Any, Any], Any], shared: Any, first: Any, inputs: Any) -> Any:
    """The outputs of a scan of step(shared, carry, input). Their second derivatives are wrong.

    A scan of small steps spends its time between operations, and derivatives multiply those. Here all that they add
    to the loop is the linear recursion of the carry's changes. Nothing flows from `first`.
    """
    first, unravel = ravel_pytree(frozen(first))

    def flat(shared: Any, carry: Vector, each: Any) -> tuple[Vector, Array]:
        carry, output = step(shared, unravel(carry), each)
        return ravel_pytree(carry)[0], output

    still, known = frozen((shared, inputs))
    carries = scan(lambda carry, each: (flat(still, carry, each)[0], carry), first, known)[1]
    slopes, output_slopes = jax.vmap(jax.jacfwd(lambda *given: flat(still, *given)))(carries, known)
    later, outputs = jax.vmap(lambda *given: flat(shared, *given))(carries, inputs)
    changes = scan(
        lambda change, row: (jnp.sum(row[0] * change, axis=1) + row[1], change),
        0 * first,
        (slopes, later - frozen(later)),
    )[1]
    moved = lambda slope: sum(
        slope[..., k] * jnp.expand_dims(change, range(1, slope.ndim - 1)) for k, change in enumerate(changes.T)
    )
    return jax.tree.map(lambda output, slope: output + moved(slope), outputs, output_slopes)
