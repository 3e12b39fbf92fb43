"""A unit's log-likelihood and its slopes at given effects: the one program that a panel's likelihood compiles."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.backend import get_default_device
from jax.sharding import PartitionSpec
from jaxtyping import Float

from .._filters.kalman import Pass
from .._filters.resolution import FilterResolution
from .._filters.running import errors_of, run
from .._models.bounds import Bounds
from .._models.coordinates import after_impulses
from .._models.effects import effects_from, effects_of, unit_with
from .._models.parameters import Layout, Parameters
from .._numerics.arrays import Array, Indices, Matrix, Vector, cast, frozen, namespace
from .._numerics.backend import block as block_rows
from .._numerics.compiling import quick_jit
from .._numerics.flow import jvp
from .._transitions.base import Method
from .._transitions.transition import densities
from .units import UnitBlock

_AXIS = "units"


class Solvers(NamedTuple):
    """The resolution for a state that is seen."""

    used: tuple[Method, ...]
    normal: Method | None = None  # stands in where they fail, as they may at effects that are far from likely
    later: tuple[Method, ...] = ()  # all of them, if those in use are only the first


def row_terms(
    resolution: FilterResolution | Solvers, model: Any, rows: Any
) -> tuple[Vector, Matrix, tuple[Array, ...]]:
    """Each row's log-density and its errors by cause, and the innovations and their variances if there are any."""
    if isinstance(resolution, FilterResolution):
        found = run(resolution, model, rows)
        normal = (found.innovations, found.variances) if isinstance(found, Pass) else ()
        return found.log, errors_of(resolution, model, rows, found), normal
    moves = after_impulses(model, rows)
    log, error = (terms := densities(model, moves, resolution.used)).log, frozen(terms.error)
    if resolution.normal:
        failed = ~(error < 1) | jnp.isnan(log)
        log, error = (
            jnp.where(failed, densities(model, moves, (resolution.normal,)).log, log),
            jnp.where(failed, 1, error),
        )
    return log, error[:, None] * (np.arange(4) == 3), ()


class UnitScores(NamedTuple):
    log: Float[Array, "*units"]
    score: Float[Array, "*units parameter"]  # in all of them, fixed or free
    pull: Float[Array, "*units effect"]  # the same in the standard normal draws behind the effects
    causes: Float[Array, "*units 4"]
    information: Float[Array, "*units 2 varied varied"]  # the rows' outer product, and Fisher's where that is known


class UnitProgram(NamedTuple):
    layout: Layout
    resolution: FilterResolution | Solvers
    varied: tuple[int, ...]  # the parameters of a unit that are free or have effects
    carriers: tuple[int, ...]  # the parameter of each effect
    bounds: tuple[tuple[float, ...], ...]  # the lower and the upper ones of those
    mesh: Any  # of the devices that share the units

    @classmethod
    def of(cls, parameters: Parameters, resolution: FilterResolution | Solvers, sharded: bool) -> "UnitProgram":
        varied, carriers = _roles(parameters.layout, parameters.names, tuple(parameters.free.tolist()))
        devices = jax.local_devices(backend=get_default_device().platform) if sharded else ()
        mesh = jax.sharding.Mesh(np.array(devices), (_AXIS,)) if len(devices) > 1 else None
        bounds = tuple(tuple(ends[list(carriers)].tolist()) for ends in (parameters.lower, parameters.upper))
        return cls(parameters.layout, resolution, varied, carriers, bounds, mesh)

    def __call__(self, theta: Vector, block: UnitBlock, units: Indices, draws: Array, size: int) -> UnitScores:
        """At these units' draws, by unit and point, and so many at a time on each device."""
        xp, shape = namespace(theta, draws), draws.shape[:2]
        count = shape[0] * shape[1]
        size = min(block_rows(size, count), count) if xp is jnp else size
        size *= self.mesh.size if self.mesh else 1
        pairs = np.arange(count + -count % size).reshape(-1, size) % count
        block, draws = jax.tree.map(xp.asarray, block), draws.reshape(count, draws.shape[2]).astype(theta.dtype)
        some = lambda pairs: _scored(self, theta, block.take(xp.asarray(units)[pairs // shape[1]]), draws[pairs])
        found = jax.lax.map(some, pairs) if xp is jnp else UnitScores(*map(np.stack, zip(*map(some, pairs))))
        return UnitScores(*(a.reshape(pairs.size, *a.shape[2:])[:count].reshape(shape + a.shape[2:]) for a in found))


def effect_fields(parameters: Parameters) -> list[str]:
    """The parameters of the effects' own law."""
    return effects_of(parameters.model).fields


@functools.lru_cache(maxsize=64)
def _roles(layout: Layout, names: tuple[str, ...], free: tuple[bool, ...]) -> tuple[tuple[int, ...], ...]:
    model, stems = layout.build(np.zeros(len(names))), [name.partition("[")[0] for name in names]
    carrying, own = effects_of(model).names, effects_of(model).fields
    carriers = tuple(k for name in carrying for k, stem in enumerate(stems) if stem == name)
    return tuple(k for k, stem in enumerate(stems) if k in carriers or free[k] and stem not in own) or (0,), carriers


def _one(program: UnitProgram, theta: Vector, unit: UnitBlock, draws: Vector) -> UnitScores:
    """An effect moves its parameter as the parameter itself would, so it needs no direction of its own."""
    build, carriers = program.layout.build, np.array(program.carriers, int)
    effects, back = jax.vjp(lambda theta, draws: effects_from(build(theta), draws), theta, draws)

    def parts(theta: Vector) -> tuple[list[Array], Any]:
        log, errors, normal = row_terms(program.resolution, unit_with(build(theta), effects), unit.rows)
        return (own := [jnp.where(unit.real, log, 0), *normal]), (own, jnp.where(unit.real[:, None], errors, 0))

    directions = np.eye(len(theta), dtype=theta.dtype)[list(program.varied)]
    along = lambda direction: jvp(parts, (theta,), (direction,), has_aux=True)[1:]
    (scores, *slopes), ((log, *normal), errors) = jax.vmap(along, out_axes=(0, None))(directions)
    square = lambda rows: jnp.sum(rows[:, None] * rows, axis=2)
    outer = fisher = square(scores)
    if normal:
        variance = jnp.where(unit.real[:, None] & (normal[1] > 0), normal[1], np.inf)
        fisher = square(
            jnp.hstack([slopes[0] / jnp.sqrt(variance), slopes[1] / variance / 2**0.5]).reshape(len(scores), -1)
        )
    score = jnp.sum(scores.sum(axis=1)[:, None] * directions, axis=0)
    bounds = Bounds(*(np.array(ends, theta.dtype) for ends in program.bounds))
    spread, pull = back((score[carriers] * bounds.derivatives(theta[carriers])[0]).astype(theta.dtype))
    return UnitScores(log.sum(), score + spread, pull, errors.sum(axis=0), jnp.stack([outer, fisher]))


def scores_by_row(
    parameters: Parameters, resolution: FilterResolution | Solvers, block: UnitBlock
) -> Float[np.ndarray, "units rows free"]:
    """Of units that have no effects."""
    return np.asarray(_by_row(parameters.layout, resolution, parameters.values, block.rows))[..., parameters.free]


@functools.partial(quick_jit, static_argnums=(0, 1))
def _by_row(layout: Layout, resolution: FilterResolution | Solvers, theta: Vector, rows: Any) -> Array:
    one = lambda rows: jax.jacfwd(lambda theta: row_terms(resolution, layout.build(theta), rows)[0])(theta)
    return jax.lax.map(one, cast(rows, theta.dtype))


@functools.partial(quick_jit, static_argnums=0)
def _scored(program: UnitProgram, theta: Vector, units: UnitBlock, draws: Matrix) -> UnitScores:
    each = jax.vmap(functools.partial(_one, program), (None, 0, 0))
    if program.mesh:
        shared, split = PartitionSpec(), PartitionSpec(_AXIS)
        each = jax.shard_map(each, mesh=program.mesh, in_specs=(shared, split, split), out_specs=split, check_vma=False)
    return each(*cast((theta, units, draws), theta.dtype))
