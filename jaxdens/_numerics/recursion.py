"""A scan whose first derivatives are found for all its steps at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from .arrays import Array, frozen
from .flow import scan


def linearised_scan(step: Callable[[Any, Any, Any], Any], shared: Any, first: Any, inputs: Any) -> Any:
    """The outputs of a scan of step(shared, carry, input). Their second derivatives are wrong.

    A scan of small steps spends its time between operations, and derivatives multiply those. Here all that they add
    to the loop is the linear recursion of the carry's changes. Nothing flows from `first`.
    """
    first, unravel = ravel_pytree(frozen(first))

    def flat(shared: Any, carry: Array, each: Any) -> tuple[Array, Array]:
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
