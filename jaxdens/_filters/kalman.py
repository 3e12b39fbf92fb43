"""Kalman's filter, and for nonlinear models its iterated, extended form, which guides the other filters.

The covariance is held as U diag(D) Uᵀ and updated one column at a time (Bierman 1977), which never subtracts one
variance from another. So an exact reading or a wide prior costs no digits, even in float32.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._dynamics.first_state import InitialLaw
from .._dynamics.row_step import step_near, step_to
from .._dynamics.visibility import Visibility
from .._models.coordinates import is_bounded
from .._models.observation import Readings
from .._numerics.arrays import Array, Mask, Matrix, Vector, anywhere, frozen, select
from .._numerics.backend import is_parallel
from .._numerics.flow import cond, scan
from .._numerics.matrices import gram, square_root, times
from .._numerics.recursion import linearised_scan
from .._transitions.base import gaussian
from .associative import Passage, filtered_laws
from .evidence import Evidence, seen_at
from .scalar import scalar_filter

_SMALL = 3  # coordinates, up to which the filter's state has fewer entries than a model has parameters
_ITERATIONS = 5  # of the linearisation at one row
_SWEEPS, _SETTLED = 5, 0.1  # of that of all rows at once, and the standard deviations that the last may move a mean


class Factored(NamedTuple):
    mean: Float[Array, "*rows d"]
    factor: Float[Array, "*rows d d"]
    scales: Float[Array, "*rows d"]

    @property
    def covariance(self) -> Matrix:
        return times(self.factor * self.scales, self.factor.T)


class Pass(NamedTuple):
    """For each row."""

    log: Float[Array, "*rows"]
    innovations: Float[Array, "*rows column"]  # for each column given those before it; 0 where there is no value
    variances: Float[Array, "*rows column"]  # theirs; 1 where there is no value
    mean: Float[Array, "*rows d"]  # of u, given the rows so far
    covariance: Float[Array, "*rows d d"]
    predicted: Float[Array, "*rows d"]  # the mean given the rows before
    slope: Float[Array, "*rows d d"]  # of that in the row before's state
    noise: Float[Array, "*rows d d"]  # the covariance that the step adds


def _ratio(top: Array, bottom: Array, otherwise: float = 0) -> Array:
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), otherwise)


def carried(belief: Factored, mean: Vector, slope: Matrix, root: Matrix) -> Factored:
    """By Thornton's weighted Gram–Schmidt. `root` is a factor of the covariance that the step adds."""
    d = len(mean)
    rows, weights = jnp.c_[times(slope, belief.factor), root], jnp.r_[belief.scales, jnp.ones_like(mean)]
    columns, scales = [], []
    for k in reversed(range(d)):
        products = times(rows, rows[k] * weights)
        scales.append(products[k])
        columns.append(jnp.where(np.arange(d) < k, _ratio(products, products[k]), np.eye(d, dtype=mean.dtype)[k]))
        rows = rows - columns[-1][:, None] * rows[k]
    return Factored(mean, jnp.stack(columns[::-1], axis=1), jnp.stack(scales[::-1]))


def updated(belief: Factored, column: tuple[Array, ...]) -> tuple[Factored, tuple[Array, Array]]:
    """The value is slope · (u − point) + noise."""
    (value, slope, variance, seen, point), (mean, factor, scales) = column, belief
    slope, earlier = jnp.where(seen, slope, 0), np.tri(len(mean), k=-1, dtype=mean.dtype)
    f = times(factor.T, slope)
    shares, gains = scales * f**2, factor * (scales * f)
    before = jnp.where(seen, variance, 1) + times(earlier, shares)
    after, innovation = before + shares, jnp.where(seen, value - times(slope[None], mean - point)[0], 0)
    mean = mean + times(factor, scales * f) * _ratio(innovation, after[-1])
    factor = factor - times(earlier, gains.T).T * _ratio(f, before)
    return Factored(mean, factor, scales * _ratio(before, after, 1)), (innovation, after[-1])


def linearised(model: Any, row: Readings, point: Vector, seen: Mask) -> tuple[Array, ...]:
    """A row for each column, as `updated` takes them."""
    (mean, std), slope = seen_at(model, point, row), jax.jacfwd(lambda u: seen_at(model, u, row)[0])(point)
    return jnp.where(seen, row.y, 0) - mean, slope, std**2, seen, jnp.broadcast_to(point, slope.shape)


def first_belief(
    model: Any, visibility: Visibility, law: InitialLaw, row: Readings, point: Vector
) -> tuple[Vector, Matrix, Mask]:
    """The mean and a factor of the covariance at a first row, and the columns left to read."""
    mean, root, seen = law.mean, square_root(law.covariance), ~jnp.isnan(row.y)
    if visibility.conditioned:
        k, c = np.transpose(visibility.conditioned)
        value, slope, _, known, _ = linearised(model, row, point, seen)
        shift = jnp.where(known[c], value[c], jnp.where(row.first, np.nan, 0)) / slope[c, k]
        mean, root = mean.at[k].set(point[k] + shift), root.at[k, k].set(seen_at(model, point, row)[1][c] / slope[c, k])
        seen = seen & ~(row.first & np.isin(np.arange(len(seen)), c))
    return mean, root, seen


def linear_step(
    model: Any, visibility: Visibility, steps: int, u: Vector, row: Readings
) -> tuple[Vector, Matrix, Matrix]:
    """The move's mean from u, its slope, and a factor of its covariance."""

    near = lambda delta: step_to(model, visibility.structure, u + delta, row, steps)
    near = near if visibility.structure.linear else step_near(model, visibility.structure, u, row, steps, 1)
    slope, step = jax.jacfwd(lambda delta: ((step := near(delta)).mean, step), has_aux=True)(jnp.zeros_like(u))
    return jnp.where(step.sound | row.first, step.mean, np.nan), slope, square_root(step.covariance)


def kalman(
    model: Any,
    visibility: Visibility,
    law: InitialLaw,
    rows: Readings,
    steps: int,
    evidence: Evidence | None = None,
    orders: int = 2,
) -> Pass:
    """Without `evidence` the model must be linear and Gaussian. Only so many `orders` of derivative are right."""
    zero, identity = jnp.zeros_like(law.mean), np.eye(len(law.mean), dtype=law.mean.dtype)
    each = lambda function, *rest: jax.vmap(function, (rows.axes, *[0] * len(rest)))(rows, *rest)
    points = jnp.zeros((len(rows.y), len(zero)), zero.dtype) if evidence is None else evidence.root
    starts = each(lambda row, point: first_belief(model, visibility, law, row, point), points)
    # What does not depend on the state is found for all rows at once, and so only once if they are alike.
    moves = each(lambda row: linear_step(model, visibility, steps, zero, row)) if visibility.linear else None
    readings = each(lambda row, seen: linearised(model, row, zero, seen), starts[2]) if visibility.gaussian else None

    def predicted(model: Any, belief: Factored, inputs: Any) -> tuple[Factored, Any, Any, Any]:
        """With the step's slope and noise, and with the step and the row as linear in the state."""
        row, (first_mean, first_root, seen), move, reading, known = inputs
        change, slope, root = move or linear_step(model, visibility, steps, belief.mean, row)
        mean = belief.mean + change + (times(slope, belief.mean) if move else 0)
        move = move or (change - times(slope, belief.mean), slope, root)
        mean, slope, root = (
            jnp.where(row.first, *pair) for pair in ((first_mean, mean), (0, slope + identity), (first_root, root))
        )
        belief = carried(belief, mean, slope, root)
        return belief, (slope, gram(root)), move, reading or iterated(model, row, seen, belief, known)

    def advance(model: Any, belief: Factored, inputs: Any) -> tuple[Factored, Pass]:
        ahead, step, _, reading = predicted(model, belief, inputs)
        belief, (innovations, variances) = scan(updated, ahead, reading)
        return belief, Pass(None, innovations, variances, belief.mean, belief.covariance, ahead.mean, *step)

    whole = rows._replace(dt=jnp.broadcast_to(rows.dt, len(rows.y)))
    blank = Factored(jnp.where(jnp.isfinite(starts[0][0]), frozen(starts[0][0]), 0), jnp.asarray(identity), zero)
    inputs, own = (whole, starts, moves, readings, evidence), functools.partial(advance, model)
    in_turn = lambda: scan(own, blank, inputs)[1]
    # An exact value that a step adds no noise to would tell infinitely much of the state before it.
    parallel = is_parallel() and not (visibility.structure.singular and any(visibility.exact))
    if parallel and moves and readings:
        found = jax.vmap(own)(_before(own, blank, inputs), inputs)[1]
    elif parallel and evidence and not orders:
        found = _relinearised(functools.partial(predicted, model), own, blank, inputs, in_turn)
    elif moves and readings and len(zero) == 1:
        found = _in_one_coordinate(rows.first, starts, moves, readings)
    elif orders == 1 and evidence is None and len(zero) <= _SMALL:
        found = linearised_scan(advance, model, blank, inputs)
    else:
        found = in_turn()
    return found._replace(log=log_of_innovations(found.innovations, found.variances, rows.y, starts[2]))


def log_of_innovations(innovations: Matrix, variances: Matrix, y: Matrix, seen: Array) -> Vector:
    """For each row. A value that the earlier ones determine adds nothing, unless it contradicts them."""
    settled, slack = variances == 0, jnp.finfo(variances.dtype).eps ** 0.5 * (1 + abs(y))
    logs = gaussian(innovations, 0, jnp.where(settled, 1, variances))
    logs = jnp.where(settled, jnp.where(abs(innovations) > slack, -np.inf, 0), logs)
    return jnp.where(seen, logs, 0).sum(axis=1)


def _before(advance: Any, blank: Factored, inputs: Any) -> Factored:
    """The filter's state before each row, by the associative scan. The steps and the rows are linear."""

    def passage(inputs: Any) -> Passage:
        after = lambda u: _with_record(advance(blank._replace(mean=u), inputs)[1])
        (slope, gains), found = jax.jacfwd(after, has_aux=True)(blank.mean)
        weighted = gains.T * _ratio(jnp.ones_like(found.variances), found.variances)
        return Passage(
            slope,
            found.mean - blank.mean,
            found.covariance,
            -times(weighted, found.innovations),
            times(weighted, gains),
        )

    means, covariances = (jnp.roll(a, 1, axis=0) for a in filtered_laws(jax.vmap(passage)(inputs)))
    return Factored(means + blank.mean, jax.vmap(square_root)(covariances), jnp.ones_like(means))


def _in_one_coordinate(first: Mask, starts: Any, moves: Any, readings: Any) -> Pass:
    firsts = starts[0], -np.ones(1, int), starts[1]
    change, slope, root = (jnp.where(first, jnp.ravel(a), jnp.ravel(b)) for a, b in zip(firsts, moves))
    columns = tuple(jnp.where(readings[3], a.reshape(readings[3].shape), b) for a, b in zip(readings, (0, 0, 1)))
    found = scalar_filter((change, slope, root**2), columns)
    return Pass._make([None, *found, (1 + slope)[:, None, None], root[:, None, None] ** 2])


def _with_record(found: Pass) -> tuple[tuple[Array, Array], Pass]:
    return (found.mean, found.innovations), found


def _relinearised(predicted: Any, advance: Any, blank: Factored, inputs: Any, in_turn: Any) -> Pass:
    """The extended filter as the fixed point of linear ones, each about the last. If that is not reached, `in_turn`."""
    (*given, _, _, evidence), count = inputs, len(inputs[0].y)

    def again(carry: tuple[Factored, Any], _: None) -> Any:
        linear = (*given, *jax.vmap(predicted)(carry[0], inputs)[2:], evidence)
        return (_before(advance, blank, linear), carry[0].mean), None

    means = jnp.roll(jnp.where(evidence.rooted, evidence.root, blank.mean), 1, axis=0)
    first = Factored(means, jnp.broadcast_to(blank.factor, (count, *blank.factor.shape)), 0 * means)
    before, last = scan(again, (first, means), None, _SWEEPS)[0]
    found = jax.vmap(advance)(before, inputs)[1]
    spread = jnp.linalg.norm(before.factor, axis=2) + jnp.finfo(last.dtype).eps ** 0.5 * abs(last)
    unsettled = ~(abs(before.mean - last) <= _SETTLED * spread).all()
    return cond(anywhere(unsettled), lambda: select(unsettled, in_turn(), found), lambda: found)


def iterated(model: Any, row: Readings, seen: Mask, belief: Factored, known: Evidence) -> tuple[Array, ...]:
    """The row, linearised at the mode of the state given it."""
    longest = np.where(is_bounded(model), 1, np.inf).astype(row.y.dtype)

    def improve(point: Vector, _: None) -> tuple[Array, None]:
        mean = scan(updated, belief, linearised(model, row, point, seen))[0].mean
        return point + jnp.clip(mean - point, -longest, longest), None

    sharp = known.rooted & (known.spread**2 < jnp.diagonal(belief.covariance))
    point = scan(improve, jnp.where(sharp, known.root, belief.mean), None, _ITERATIONS)[0]
    return linearised(model, row, point, seen)
