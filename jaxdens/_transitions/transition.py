"""The transition density of any model, as a pure function."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._dynamics.refinement import Solver, refine, trusted
from .._dynamics.switches import is_uncut
from .._errors import AccuracyWarning, DataError, ModelError, announce
from .._io.arguments import checked_covariates, checked_steps, checked_times, require_covariates, require_state
from .._models.base import Diffusion, require_instance
from .._models.coordinates import Moves, after_impulses, contains, origin
from .._models.freshness import compiled
from .._models.jump_structure import require_valid_jumps
from .._models.signatures import has_jumps, is_general, is_vector, require_seen, uses
from .._models.structure import structure_of
from .._numerics.arrays import Array, Mask, Real, cast, concrete, floats, frozen, in_blocks, is_traced
from .._numerics.context import pure
from .base import Method, Terms, checked_log_density, require_method
from .choice import LIGHT, NORMAL, USUAL, asked_of, block_size, is_for_cuts, shortened, solvers_for
from .guard import guarded
from .jumps.grid import JumpEquation
from .jumps.solver import JumpSolver
from .kolmogorov import WORST

_GOOD = 1e-4  # the error in one log-density at which a solver is final
_HOPELESS = 20.0  # that of a move with jumps so far in a tail that no grid reaches it
_AT_ONCE = 2  # blocks, up to which a loop over them costs more than it saves
_BENT = "The model is far from linear within those steps."
_ROUGH_JUMPS = "They lie very far in the tails, or the jumps are of nearly one size, or their law is not smooth."
_ROUGH_VECTOR = (
    "The model is far from linear within those steps, or its drift, noise or jumps depend on a coordinate that "
    "jumps, which in a vector model is followed only to first order."
)


@pure
def log_density(
    model: Diffusion,
    x: Array,
    x0: Array,
    dt: Array,
    method: Method = USUAL,
    *,
    t0: Array = 0.0,
    covariates: Array = None,
) -> jax.Array:
    """The log-density of moving from x0 to x in time dt.

    Broadcasts, and is differentiable in the model, x, x0 and dt. It is −inf outside the domain, and
    NaN where σ is not positive.

    A vector state has its coordinates on the last axis. `t0` is the time of x0, and `covariates` are those at
    x0, with one more axis than the transitions if there are several. Any impulse is applied to x0.

    With no `method` it is the expansion, or `Semiclassical()` beyond four coordinates and for singular noise.
    A vector model that holds a network stops at an earlier term if the rest is estimated below 1e-5,
    or 1e-4 in float32. A model with jumps gets the density with jumps, in which `method` serves the moves with none.
    """
    require_instance(model)
    require_seen(model, "jd.log_density")
    if not is_general(model):
        require_covariates(model, covariates is not None)
        return checked_log_density(model, x, x0, dt, method)
    moves, shape = broadcast_moves(model, x, x0, dt, t0, covariates)
    return log_densities(model, moves, asked_of(model, method)).reshape(shape)


def broadcast_moves(
    model: Diffusion, x: Array, x0: Array, dt: Array, t0: Array, covariates: Array
) -> tuple[Moves, tuple[int, ...]]:
    """A row for each, from just after any impulse at x0, and the shape that they had."""
    covariates = checked_covariates(model, covariates)
    x, x0, dt, t0, z = floats(x, x0, checked_steps(dt), checked_times(t0), 0.0 if covariates is None else covariates)
    x, x0 = (require_state(model, a, name) for a, name in ((x, "x"), (x0, "x0")))
    try:
        shape = jnp.broadcast_shapes(x.shape[:-1], x0.shape[:-1], dt.shape, t0.shape)
    except ValueError:
        shapes = [a.shape[: a.ndim - (not is_vector(model))] for a in (x, x0)]
        raise DataError(f"x, x0, dt and t0 do not broadcast: {[*shapes, dt.shape, t0.shape]}. Give one each.") from None
    row = covariate_shape(z.shape, shape, lambda row: z.ndim and structure_of(model, np.full(row, 0.5)))
    shape = jnp.broadcast_shapes(shape, z.shape[: z.ndim - len(row)])
    flat = lambda a, tail=(): jnp.broadcast_to(a, shape + tail).reshape(math.prod(shape), *tail)
    moves = Moves(flat(x, x.shape[-1:]), flat(x0, x.shape[-1:]), flat(dt) if dt.ndim else dt, flat(t0), flat(z, row))
    return after_impulses(model, moves), shape


def covariate_shape(given: tuple[int, ...], transitions: tuple[int, ...], check: Callable[..., Any]) -> tuple[int, ...]:
    """That of z. Where the last axis could be its own or the transitions', it is the first that `check` accepts."""
    refusal: Exception = DataError(
        f"The covariates have shape {given}, which does not match transitions of shape {transitions}. "
        "Give one value, or one row, for each transition."
    )
    readings = [(), given[-1:]] if len(given) <= len(transitions) else [given[-1:], ()]
    for row in readings if given else [()]:
        if all(a == b or 1 in (a, b) for a, b in zip(given[: len(given) - len(row)][::-1], transitions[::-1])):
            try:
                check(row)
                return row
            except ModelError as error:
                refusal = refusal if isinstance(refusal, ModelError) or not row and len(given) > 1 else error
    raise refusal


def log_densities(model: Diffusion, moves: Moves, method: Method, count: int | None = None) -> jax.Array:
    """For a model with a vector state, time or covariates, and so many moves that are not padding.

    Outside `jit`, a doubtful value comes with a warning.
    """
    require_method(method)
    if not len(moves.x):
        return moves.t0
    solvers = solvers_for(method, model, structure_of(model, moves.z[0]), moves.x.dtype)
    require_valid_jumps(model, moves.x0, moves.t0, moves.z)
    found = densities(model, moves, shortened(solvers, method) if is_traced((model, moves)) else solvers)
    if len(solvers) == 1 and not isinstance(solvers[0], NORMAL):
        return found.log
    if is_for_cuts(solvers):  # the expansion answers as it was asked to, wherever it applies
        found = found._replace(reducible=jnp.where(_are_uncut(model, moves), 0, found.reducible))
    return believed(found, "log-densities", model, count)


@compiled
def _are_uncut(model: Diffusion, moves: Moves) -> Mask:
    one = lambda move: jnp.asarray(is_uncut(cast(model, moves.x.dtype), move.t0, move.dt, move.z))
    return jax.vmap(one, (moves.axes,))(moves)


def why_rough(model: Any) -> str:
    return _BENT if not has_jumps(model) else _ROUGH_VECTOR if is_vector(model) else _ROUGH_JUMPS


def believed(found: Terms, subject: str, model: Any, count: int | None = None) -> jax.Array:
    """NaN where nothing is known. Outside `jit`, values that are only rough come with a warning."""
    # Far in a tail, the order of magnitude is worth having.
    doubt = jnp.where(has_jumps(model) & (found.error < -found.log / 3), jnp.minimum(found.error, 0.5), found.error)
    error = concrete(found.error)
    if error is not None and (rough := (error > WORST) & (np.asarray(doubt) < 1)).any():
        problem = (
            f"{rough.sum()} of {count or rough.size} {subject} are rough, with estimated errors of up to "
            f"{error[rough].max():.1g}. {why_rough(model)}"
        )
        announce([AccuracyWarning(problem)])
    cause = "A step may hold too many switches or pulses in time: sample more often. " * uses(model, "t")
    return trusted((found.log, doubt), 1.0, cause, count)


def densities(model: Diffusion, moves: Moves, solvers: tuple[Method, ...]) -> Terms:
    """Each transition by the first solver that is accurate, or else by the best."""
    moves, inside, known = _inside(model, moves)
    found = by_solver(solvers[0], model, moves)
    if later := [solver for solver in solvers[1:] if not solver._shared]:
        columns = [*moves.x.T, *moves.x0.T, moves.dt + 0 * moves.t0, moves.t0, *moves.z.reshape(len(inside), -1).T]
        error = jnp.where(inside, jnp.where(jnp.isnan(found.reducible + found.log), np.inf, found.reducible), 0)
        final = (
            _are_uncut(model, moves)
            if is_for_cuts(solvers)
            else isinstance(solvers[0], JumpEquation) & (error > _HOPELESS) & (error < -found.log / 3)
        )
        log, error = found.log, frozen(jnp.where(final, 0, error))
        for k, solver in enumerate(later):
            good = _GOOD / 3 if isinstance(solver, JumpSolver) else WORST if k and not solvers[k]._precise else _GOOD
            pointwise = Solver(_from_columns, (solver, moves.x.shape[1], moves.z.shape[1:]))
            log, error = refine([pointwise], (model,), columns, max(good, solver._worth), (log, error))
        divergence = jnp.where(final, found.divergence, error + found.lasting)
        found = Terms(log, jnp.where(final, found.reducible, error), found.lasting, divergence)
    return _finished(found, inside, known)


@compiled
def _inside(model: Diffusion, moves: Moves) -> tuple[Moves, Mask, Mask]:
    """Points outside the domain are kept away from the solvers and their gradients."""
    x, x0 = moves[:2]
    inside, known = contains(model, x) & contains(model, x0), (moves.dt > 0) & ~jnp.isnan(x + x0).any(axis=1)
    start = jnp.where(contains(model, x)[:, None], x, origin(model).astype(x.dtype))
    start = jnp.where(contains(model, x0)[:, None], x0, start)
    return moves._replace(x=jnp.where(inside[:, None], x, start), x0=start), inside, known


@jax.jit
def _finished(found: Terms, inside: Mask, known: Mask) -> Terms:
    log = jnp.where(known, jnp.where(inside, found.log, -np.inf), np.nan)
    return Terms(log, *(jnp.where(inside & known, a, 0) for a in found[1:]))


@compiled
def by_solver(solver: Method, model: Diffusion, moves: Moves) -> Terms:
    count, size = len(moves.x), min(len(moves.x), block_size(solver, moves.x.shape[1], len(moves.x)))
    model = cast(model, moves.x.dtype)

    def block(moves: Moves) -> Terms:
        one = functools.partial(guarded, solver, model)
        return (
            solver._moves(model, moves)
            if solver._shared or not solver._overflows
            else jax.vmap(one, (moves.axes,))(moves)
        )

    if count <= size * (1 if solver._shared else _AT_ONCE) or isinstance(solver, LIGHT):
        return block(moves)
    if np.ndim(moves.dt):
        return in_blocks(block, moves, size)
    return in_blocks(lambda rows: block(rows._replace(dt=moves.dt)), moves._replace(dt=None), size)


def _from_columns(solver: Method, d: int, row: tuple[int, ...], model: Diffusion, *columns: Array) -> tuple[Real, Real]:
    x, x0, (dt, t0), z = jnp.split(jnp.stack(columns), [d, 2 * d, 2 * d + 2])
    return guarded(solver, model, Moves(x, x0, dt, t0, z.reshape(row)))[:2]
