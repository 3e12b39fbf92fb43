"""The objective: a log-likelihood with its score and Hessian, on the host or traced."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._densities.terms import omitted
from .._models.parameters import Layout
from .._numerics.arrays import Array, contract, namespace, product
from .._numerics.compiling import quick_jit
from .._numerics.flow import grad, jvp
from .grid import PRODUCTS
from .kernels import Direct, Inputs, Kernel
from .sharding import AXIS, Sharded, on_each_device
from .statistics import Statistics, block_of, of_pairs

DIVERGENT = 1.0  # the size of the last terms beyond which an expansion means nothing


class Evaluation(NamedTuple):
    value: Array
    score: Array
    hessian: Array
    outer: Array  # Σ of the outer products of each transition's score
    last_term: Array  # the largest of any transition
    errors: Array  # each row's estimated error in log-density
    unresolved: Array = 0.0  # the part of their sum that more nodes would remove
    rounding: Array = 0.0  # in the value
    null_sums: Array = 0.0  # for each null rule, what it gives for the value and then for the score
    omitted: Array = 0.0  # a cautious estimate of what an expansion of order 4 leaves out of the value


class Distributed(NamedTuple):
    """Statistics whose rows are spread over devices. Their `errors` are the largest and the rest."""

    kernel: Direct
    data: Sharded


Part = Statistics | Distributed | Callable[..., Evaluation]  # a function takes the arguments of `sum_over`
Likelihood = Sequence[Part]


def evaluate(
    layout: Layout, likelihood: Likelihood, theta: Array, directions: np.ndarray, curvature: bool = True
) -> Evaluation:
    """At the whole parameter vector, with derivatives along the given unit vectors.

    Without `curvature` only the score is right, and the Hessian is −I. The outer product and the
    rows' errors are those of the likelihood's first part; each later part adds one more error.
    """
    xp, count = namespace(theta), len(directions)
    directions = directions if count else np.zeros((1, len(theta)))
    total, *others = (sum_over(layout, part, theta, directions, curvature) for part in likelihood)
    for other in others:
        total = total._replace(
            value=total.value + other.value,
            score=total.score + other.score,
            hessian=total.hessian + other.hessian,
            errors=xp.append(total.errors, abs(other.errors.sum())),
        )
    hessian = ((total.hessian + total.hessian.T) / 2)[:count, :count] if curvature else -xp.eye(count)
    outer, null_sums = total.outer[:count, :count], total.null_sums[:, : count + 1]
    return total._replace(score=total.score[:count], hessian=hessian, outer=outer, null_sums=null_sums)


def sum_over(layout: Layout, part: Part, theta: Array, directions: Array, curvature: bool) -> Evaluation:
    if callable(part):
        return part(layout, theta, directions, curvature)
    if isinstance(part, Distributed):
        return jax.device_get(
            _across_devices(layout, part.kernel, part.data._mesh, curvature, (theta, directions), part.data._columns)
        )
    xp, count = namespace(theta), len(part.rows.x)
    # On the host a block has one size, so that no length of data needs its own compilation.
    size = part.kernel.size if xp is np else min(part.kernel.size, count)
    block = functools.partial(_block, layout, theta, directions, curvature)
    if count == size:
        total = block(part)
    else:
        one, starts = lambda start: block(block_of(part, start, size)), np.arange(0, count, size)
        each = jax.lax.map(one, starts) if xp is jnp else Evaluation(*map(np.array, zip(*map(one, starts))))
        total = Evaluation(*(a.sum(axis=0) for a in each))
        total = total._replace(last_term=each.last_term.max(), errors=each.errors.ravel()[:count])
    return total._replace(value=total.value + part.rows.offset)


def _block(layout: Layout, theta: Array, directions: Array, curvature: bool, block: Statistics) -> Evaluation:
    xp, kernel, used = namespace(theta), block.kernel, block.kernel.terms_used
    inputs, weights = kernel.inputs(layout, theta, directions, block), block.rows.weights
    terms, reported, gradient, slopes, bends = _differentiated(layout, kernel, inputs, weights, curvature)
    tangents, gradient = inputs.slopes.reshape(len(directions), -1), gradient.ravel()
    hessian = product(tangents, bends.reshape(len(bends), -1).T)
    if inputs.curvatures is not None:
        hessian += product(inputs.curvatures.reshape(*hessian.shape, -1), gradient)
    slopes, shares = slopes[:, :used], weights[:used] * terms[:used]
    flat = lambda a: a.reshape(len(a), shares.size)
    outer = product(flat(contract("itr,tsr->isr", slopes, weights[PRODUCTS[:used, :used]])), flat(slopes).T)
    null_sums = product(flat(block.null_rules[:, :used]), flat(xp.concatenate([terms[None, :used], slopes])).T)
    errors, last_term, unresolved = kernel.accuracy(terms, reported)
    return Evaluation(
        shares.sum(),
        product(tangents, gradient),
        hessian,
        outer,
        largest_of(last_term, weights[0]),
        errors * weights[0],
        xp.sum(unresolved * abs(weights[0])),
        abs(shares).sum() * np.finfo(shares.dtype).eps,
        null_sums,
        product(omitted(terms), abs(weights[0])) if len(terms) == 6 else 0 * shares.sum(),
    )


def null_tolerance(count: int, rounding: Array) -> Array:
    """The most that a grid's null rules may give for the log-likelihood of so many transitions."""
    return 3e-6 + 3e-11 * count + 10 * rounding


def window_tolerance(count: int, rounding: Array) -> Array:
    """The most that its windows may leave unresolved."""
    return 1e-6 + 1e-10 * count + 10 * rounding


def largest_of(values: Array, weights: Array) -> Array:
    """A grid's node counts in full only if it stands for at least one transition."""
    xp = namespace(values)
    return xp.max(values * xp.minimum(abs(weights), 1))


def _differentiated(layout: Layout, kernel: Kernel, inputs: Inputs, weights: Array, curvature: bool) -> Any:
    """The terms, their accuracy and their sum's gradient in the inputs, then the slopes of terms and gradient."""
    xp, slopes = namespace(inputs.values), inputs.slopes if curvature else inputs.slopes[:1]
    weights = weights[:6] * (np.arange(6) < kernel.terms_used)[:, None]
    call = lambda slopes: _run(kernel.program(layout), inputs.values, slopes, inputs.constants, weights)
    if xp is jnp:
        return call(jnp.asarray(slopes, inputs.values.dtype))
    count, size = len(slopes), kernel.directions_per_call
    calls = [call(slopes[np.arange(first, first + size) % count]) for first in range(0, count, size)]
    return (*calls[0][:3], *(np.concatenate([each[k] for each in calls])[:count] for k in (3, 4)))


@functools.partial(quick_jit, static_argnums=0)
def _run(program: Any, inputs: Array, tangents: Array, constants: Any, weights: Array) -> Any:
    function, settings = program

    def value(inputs: Array) -> tuple[Array, Any]:
        terms, reported = function(inputs, constants, *settings)
        return jnp.sum(weights[: len(terms)] * terms), (terms, reported)

    def along(tangent: Array) -> Any:
        (gradient, (terms, reported)), (bend, (slopes, _)) = jvp(grad(value, has_aux=True), (inputs,), (tangent,))
        return terms, reported, gradient, slopes, bend

    if len(tangents) == 1:  # which compiles faster than a batch of one
        *shared, slopes, bend = along(tangents[0])
        return *shared, slopes[None], bend[None]
    return jax.vmap(along, out_axes=(None, None, None, 0, 0))(tangents)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _across_devices(
    layout: Layout, kernel: Direct, mesh: Any, curvature: bool, shared: Any, columns: Array
) -> Evaluation:
    """Every process gets the same sums, so all take the same steps."""

    def local(shared: Any, columns: Array) -> Evaluation:
        own = sum_over(layout, of_pairs(kernel, *columns), shared[0], shared[1], curvature)
        total = jax.lax.psum(own._replace(errors=own.errors.sum(), null_sums=None), AXIS)
        largest, last_term = jax.lax.pmax((own.errors.max(), own.last_term), AXIS)
        errors = jnp.stack([largest, total.errors - largest])
        return total._replace(last_term=last_term, errors=errors, null_sums=own.null_sums)

    return on_each_device(mesh, local, shared, columns)
