"""A scalar model's sums over weighted rows, with their score and Hessian, on the host or traced."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._models.parameters import Layout, Parameters
from .._numerics.arrays import Array, Flag, Mask, Matrix, Real, Vector, contract, namespace, product
from .._numerics.backend import block as block_rows
from .._numerics.compiling import quick_jit
from .._numerics.flow import grad, jvp
from .._solver.evaluation import Evaluation
from .._solver.optimality import decrement_of, tolerances
from .._transitions.terms import omitted
from .grid import PRODUCTS
from .kernels import DirectKernel, Inputs, Kernel
from .sharding import AXIS, Sharded, on_each_device
from .statistics import Statistics, block_of, of_pairs


class GridErrors(NamedTuple):
    """The `record` of an evaluation."""

    unresolved: Real  # the part of the rows' errors that more nodes would remove
    null_sums: Float[Array, "rule 1+free"]  # what each null rule gives for the value, and then for the score
    omitted: Real  # a cautious estimate of what an expansion of order 4 leaves out of the value


class Distributed(NamedTuple):
    """Statistics whose rows are spread over devices. Their `errors` are the largest and the rest."""

    kernel: DirectKernel
    data: Sharded


def evaluate(
    parameters: Parameters, part: Statistics | Distributed, theta: Vector, curvature: bool = True
) -> Evaluation:
    """Without `curvature` only the value and the score are right, and the Hessian is −I."""
    xp, count, whole = namespace(theta), len(theta), parameters.complete(theta)
    directions = np.eye(len(whole))[parameters.free] if count else np.zeros((1, len(whole)))
    if isinstance(part, Distributed):
        shared = whole, directions
        at = _across_devices(parameters.layout, part.kernel, part.data._mesh, curvature, shared, part.data._columns)
        at = jax.device_get(at) if xp is np else at
    else:
        at = _sum_over(parameters.layout, part, whole, directions, curvature)
    hessian = ((at.hessian + at.hessian.T) / 2)[:count, :count] if curvature else -xp.eye(count)
    record = at.record._replace(null_sums=at.record.null_sums[:, : count + 1])
    at = at if at.scores is None else at._replace(scores=at.scores[:, :count])
    return at._replace(score=at.score[:count], hessian=hessian, outer=at.outer[:count, :count], record=record)


def _sum_over(layout: Layout, part: Statistics, theta: Vector, directions: Matrix, curvature: bool) -> Evaluation:
    xp, count = namespace(theta), len(part.rows.x)
    # On the host a block has one size, so that no length of data needs its own compilation.
    size = part.kernel.size if xp is np else min(block_rows(part.kernel.size), count)
    block = functools.partial(_block, layout, theta, directions, curvature)
    if count == size:
        total = block(part)
    else:
        one, starts = lambda start: block(block_of(part, start, size)), np.arange(0, count, size)
        each = jax.lax.map(one, starts) if xp is jnp else jax.tree.map(lambda *a: np.array(a), *map(one, starts))
        total = jax.tree.map(lambda a: a.sum(axis=0), each)
        total = total._replace(divergence=each.divergence.max(), errors=each.errors.ravel()[:count])
        total = total if each.scores is None else total._replace(scores=np.concatenate(each.scores)[:count])
    return total._replace(value=total.value + part.rows.offset)


def _block(layout: Layout, theta: Vector, directions: Matrix, curvature: bool, block: Statistics) -> Evaluation:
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
    errors, divergence, unresolved = kernel.accuracy(terms, reported)
    left_out = product(omitted(terms), abs(weights[0])) if len(terms) == 6 else 0 * shares.sum()
    return Evaluation(
        shares.sum(),
        product(tangents, gradient),
        hessian,
        outer,
        largest_of(divergence, weights[0]),
        errors * weights[0],
        abs(shares).sum() * np.finfo(shares.dtype).eps,
        xp.zeros_like(left_out),
        GridErrors(xp.sum(unresolved * abs(weights[0])), null_sums, left_out),
        np.sum(weights[:used] * slopes, axis=1).T if xp is np and not len(block.null_rules) else None,
    )


def grid_error(at: Evaluation, on_bound: Mask) -> tuple[Real, Real]:
    """By how much a grid may move the log-likelihood, and the estimates in standard errors."""
    sums = at.record.null_sums
    return abs(sums[:, 0]).sum(), (decrement_of(at.hessian, on_bound, sums[:, 1:])[0] ** 0.5).sum()


def grid_is_fine(at: Evaluation, on_bound: Mask, count: int) -> Flag:
    value, shift = grid_error(at, on_bound)
    return (value < null_tolerance(count, at.rounding)) & (shift < tolerances(at.score.dtype).shift)


def windows_are_fine(at: Evaluation, count: int) -> Flag:
    return at.record.unresolved < window_tolerance(count, at.rounding)


def null_tolerance(count: int, rounding: Real) -> Real:
    """The most that a grid's null rules may give for the log-likelihood of so many transitions."""
    return 3e-6 + 3e-11 * count + 10 * rounding


def window_tolerance(count: int, rounding: Real) -> Real:
    """The most that its windows may leave unresolved."""
    return 1e-6 + 1e-10 * count + 10 * rounding


def largest_of(values: Vector, weights: Vector) -> Real:
    """A grid's node counts in full only if it stands for at least one transition."""
    xp = namespace(values)
    return xp.max(values * xp.minimum(abs(weights), 1))


def _differentiated(layout: Layout, kernel: Kernel, inputs: Inputs, weights: Matrix, curvature: bool) -> Any:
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
def _run(program: Any, inputs: Array, tangents: Array, constants: Any, weights: Matrix) -> Any:
    function, settings = program

    def value(inputs: Array) -> tuple[Real, Any]:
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
    layout: Layout, kernel: DirectKernel, mesh: Any, curvature: bool, shared: Any, columns: Matrix
) -> Evaluation:
    """Every process gets the same sums, so all take the same steps."""

    def local(shared: Any, columns: Matrix) -> Evaluation:
        own = _sum_over(layout, of_pairs(kernel, *columns), shared[0], shared[1], curvature)
        total = jax.lax.psum(own._replace(errors=own.errors.sum(), record=own.record._replace(null_sums=None)), AXIS)
        largest, divergence = jax.lax.pmax((own.errors.max(), own.divergence), AXIS)
        errors = jnp.stack([largest, total.errors - largest])
        return total._replace(
            divergence=divergence, errors=errors, record=total.record._replace(null_sums=own.record.null_sums)
        )

    return on_each_device(mesh, local, shared, columns)
