"""A filter at one resolution, as a pure function of the model and the rows."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._dynamics.ode import is_solved_exactly
from .._dynamics.switches import cuts_of
from .._dynamics.visibility import first_law
from .._models.enclosure import STEADY
from .._models.freshness import compiled
from .._models.observation import Readings
from .._models.signatures import diffuses_in_time, moving_parts, uses
from .._numerics.arrays import Matrix, cast, frozen
from .._numerics.compiling import quick_options
from .evidence import evidence_of
from .grid import Tilts, grid_filter
from .guide import guide, roughly
from .kalman import kalman
from .laplace import Approximation, laplace
from .methods import GridFilter, Kalman, Laplace, ParticleFilter, Trajectory
from .particles import particle_filter
from .resolution import FilterResolution, counted_cuts
from .trajectory import along_trajectory
from .twist import by_all_rows, by_own_row


def subdivided(model: Any, rows: Readings, parts: int) -> Readings:
    """With blank rows at each step's cuts, and evenly between. Before a first row they are first rows too."""
    if parts == 1:
        return rows
    count = len(rows.y)
    whole, share = rows.take(np.repeat(np.arange(count), parts)), np.tile(np.arange(parts), count)
    one = lambda row: jnp.asarray(cuts_of(model, row.t0, row.dt, row.z0, parts - 1, True).grid(parts))
    edges, last = jax.vmap(one, (rows.axes,))(rows), share == parts - 1
    dt = whole.dt * (jnp.diff(edges).ravel() if uses(model, "t", moving_parts(model)) else 1 / parts)
    t0 = whole.t0 + whole.dt * edges[:, :-1].ravel()
    y = jnp.where((last | whole.first)[:, None], whole.y, np.nan)
    t = jnp.where(last | whole.first, whole.t, t0 + dt)
    return whole._replace(y=y, dt=dt, t=t, t0=t0, dosed=whole.dosed & (share == 0))


def run(resolution: FilterResolution, model: Any, rows: Readings, tilts: Tilts | None = None, held: Any = None) -> Any:
    """The filter's own record of each row. `held` are the particles' `Choices`, or a model that places a lattice."""
    (method, visibility, steps, mesh, parts, orders), given = resolution[:6], rows
    model = cast(model, rows.y.dtype)
    law, rows = first_law(model, visibility, rows.t[0], rows.z[0]), subdivided(model, rows, parts)
    if isinstance(method, Kalman):
        return kalman(model, visibility, law, rows, steps, None, orders)
    if isinstance(method, Trajectory):
        return along_trajectory(model, visibility, rows, steps)
    evidence = evidence_of(model, visibility, law, rows, steps)
    if method is None:
        return roughly(model, visibility, law, rows, steps, evidence)

    def about_the_mode() -> Approximation:
        laws = law, first_law(frozen(model), visibility, *frozen((rows.t[0], rows.z[0])))
        return laplace(model, visibility, laws, rows, evidence, steps, orders, resolution.rays)

    if isinstance(method, Laplace):
        return about_the_mode()
    on_last_parts = lambda a: jnp.concatenate([jnp.zeros_like(a)[:, None]] * (parts - 1) + [a[:, None]], axis=1)
    tilts = jax.tree.map(lambda a: on_last_parts(a).reshape(len(rows.y), *a.shape[1:]), tilts)
    if isinstance(method, ParticleFilter):
        if resolution.looking and not visibility.structure.jumps:
            twist = by_all_rows(model, visibility, rows, evidence, about_the_mode())
        else:
            twist = by_own_row(
                model, visibility, rows, evidence, guide(model, visibility, law, rows, steps, evidence).mean
            )
        sizes, key = (resolution.particles, steps, parts), jax.random.key(method.seed)
        found: Any = particle_filter(
            model, visibility, law, rows, evidence, twist, sizes, key, held, tilts and tilts.nodes
        )
    else:
        found = grid_filter(
            model, visibility, law, rows, evidence, mesh, parts, tilts, cast(held or model, rows.y.dtype)
        )
    log, errors, *rest = (a.reshape(len(given.y), parts, *a.shape[1:]) for a in found[:5])
    counted = ~given.first[:, None] | (np.arange(parts) == parts - 1)
    log, errors = jnp.where(counted, log, 0).sum(axis=1), jnp.where(counted[..., None], errors, 0).sum(axis=1)
    return type(found)(log, errors, *(a[:, -1] for a in rest), *found[5:])


def errors_of(resolution: FilterResolution, model: Any, rows: Readings, found: Any) -> Matrix:
    """Row × cause: the nodes' spacing, their reach, the band, and the transition density."""
    gridded = isinstance(resolution.method, GridFilter)
    errors = frozen(found.errors) if hasattr(found, "errors") else jnp.zeros((len(rows.y), 4), rows.y.dtype)
    stepped = isinstance(resolution.method, Trajectory) and not is_solved_exactly(
        model, resolution.visibility.structure
    )
    if stepped or isinstance(resolution.method, Kalman) and diffuses_in_time(model):
        coarse = run(resolution._replace(steps=resolution.steps // 2), *frozen((model, rows)))
        gaps = abs(coarse.log - frozen(found.log)) / 8
        errors = errors.at[:, 3].set(jnp.nan_to_num(gaps, nan=1, posinf=1) if stepped else gaps)
    if resolution.visibility.structure.timing != STEADY:
        model, rows = frozen((cast(model, rows.y.dtype), rows))
        steps = resolution.mesh.steps if gridded else resolution.steps
        complete = counted_cuts(model, subdivided(model, rows, resolution.substeps), steps - 1)[1].reshape(
            len(errors), -1
        )
        errors = errors.at[:, 3].add(jnp.where(complete.all(axis=1), 0, np.inf))
    return errors


@compiled
def evaluate(resolution: FilterResolution, model: Any, rows: Readings) -> tuple[Any, Matrix]:
    """The record, whose `log` is each row's log-density given those before it, and its errors."""
    return (found := run(resolution, model, rows)), errors_of(resolution, model, rows, found)


def padded_for(resolution: FilterResolution, rows: Readings, size: int | None = None) -> Readings:
    """A grid beside coordinates that are seen passes over blank rows at no cost. Particles never do."""
    if isinstance(resolution.method, ParticleFilter):
        return rows
    return rows.padded(
        isinstance(resolution.method, GridFilter) and len(resolution.visibility.structure.reads) > 1, size
    )


def evaluate_known(resolution: FilterResolution, model: Any, rows: Readings) -> tuple[Any, np.ndarray]:
    """On the host, by a program that similar lengths share. Laplace's record keeps its padding, for `totals`."""
    found, errors = jax.device_get(evaluate(resolution, model, padded_for(resolution, rows)))
    own = lambda tree: jax.tree.map(lambda a: a[: len(rows.y)] if a.ndim else a, tree)
    return found._replace(log=own(found.log)) if isinstance(found, Approximation) else own(found), own(errors)


@functools.cache
def hastily(function: Callable[..., Any]) -> Callable[..., Any]:
    return compiled(function, compiler_options=quick_options(optimised=False))
