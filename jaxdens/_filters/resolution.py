"""A filter's resolution: the first to try, and the next."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._dynamics.switches import cuts_of
from .._dynamics.visibility import Visibility
from .._models.enclosure import STEADY, SWITCHING
from .._models.freshness import compiled, model_fingerprint
from .._models.observation import Readings
from .._models.proofs import typical
from .._numerics.arrays import Array, Indices, Mask, Real, cast, is_traced
from .._numerics.context import untraced
from .._numerics.padding import padded, padded_size
from .._transitions.base import Filter
from .grid import GridShape
from .guide import is_plain
from .methods import GridFilter, Kalman, ParticleFilter, Trajectory
from .nodes import Lattice
from .particles import ISLANDS
from .ray_step import takes_ray_steps
from .sources import has_lattice, hidden_coordinate

BUDGET = 3e-3  # for each part of the error in the log-likelihood that refining can remove
_USUAL, _ANY = 96, 112  # nodes of a lattice: for a search, and where the parameters are not known
_JUMPING = 112  # for a search with jumps, which take over some of the seen move's own noise, and so narrow the kernel
_FEW, _WIDE = 32, 48  # and of a row's own: for a law near normal, and for one with heavy tails
_NEARLY_USUAL = 64  # nodes, from which the usual lattice serves, since a search has probably compiled it
_BAND = 11  # standard deviations of the longest step
_MOST_NODES, _MOST_SUBSTEPS, _MOST_STEPS = 512, 8, 64  # beyond which an error is reported, since time grows with each
_SAFE_STEPS = 16  # of Runge–Kutta's, where their error cannot be acted on: the second that `finer` would try
_SWINGING = 0.05  # the error from the spacing, below which a larger one of the kernel excuses it
_JUMPED = 0.05  # the kernel's error that is allowed with jumps in a nonlinear model, where sub-steps are very dear
_MOST_CUTS, _ANY_CUTS = 63, 7  # in one step: that are followed, and that are allowed for where the times are traced
WARNED_LAPLACE = 1.0  # the error of Laplace's approximation that is warned of, since it is known to be rough
_ROUGH = 0.1  # and that at which particles take over where readings are not normal, and so are often weak
_SAMPLED = 0.15  # the budget for each part of a particle filter's error, which falls only as the root of its work
_PARTICLES, _MOST_WORK = 512, 2**19  # the fewest, and times the rows: at which a score takes some seconds


class FilterResolution(NamedTuple):
    """All that is static in a filter. With no `method` it is the extended Kalman filter, which only guides."""

    method: Filter | None
    visibility: Visibility
    steps: int = 4  # of Runge–Kutta's
    mesh: GridShape = GridShape(32, 8.0)
    substeps: int = 1
    orders: int = 2  # of derivative that must be right
    rays: bool = False  # whether Laplace's steps are semiclassical
    last: bool = False  # whether it is a trace's reserve
    particles: int = 0
    looking: bool = True  # whether they are drawn towards the later rows too, which a smoother needs and a filter not
    automatic: bool = False  # whether they may take over from Laplace's approximation


def first_resolution(
    method: Filter, visibility: Visibility, model: Any, rows: Readings, usual: bool = False
) -> FilterResolution:
    """Where the model's values and the steps are known, a lattice is sized for them, unless it is to be the `usual`."""
    resolution, cuts = _for_whole_steps(method, visibility, model, rows, usual), _most_cuts(visibility, model, rows)
    if not cuts and visibility.structure.timing != SWITCHING:
        return resolution
    steps = getattr(method, "steps", None) or max(resolution.steps, 4 * (cuts + 1))
    if may_subdivide(resolution) and not _is_exact(visibility):
        return resolution._replace(steps=steps, substeps=cuts + 1, mesh=resolution.mesh._replace(steps=4))
    return resolution._replace(steps=steps, mesh=resolution.mesh._replace(steps=steps))


def _most_cuts(visibility: Visibility, model: Any, rows: Readings) -> int:
    """In any step. A traced parameter may move a switch, so there is then room for two more."""
    switching, clock = visibility.structure.timing == SWITCHING, rows._replace(y=None, t=None, z=None)
    if (
        visibility.structure.timing == STEADY
        or is_traced(clock)
        or not isinstance(model_fingerprint(model), bytes | None)
    ):
        return _ANY_CUTS * switching
    with untraced():
        clock = Readings(*(a if a is None else padded(a, padded_size(len(rows.first))) for a in clock))
        most = int(np.max(np.asarray(counted_cuts(typical(model), clock, _MOST_CUTS)[0])))
    return most + 2 * (switching and is_traced(model))


@compiled
def counted_cuts(model: Any, rows: Readings, most: int) -> tuple[Indices, Mask]:
    """How many cuts each row's step has, up to the most, and whether those are all."""
    one = lambda t0, dt, z: ((cuts := cuts_of(cast(model, t0.dtype), t0, dt, z, most, True)).count, cuts.complete)
    counts, complete = jax.vmap(one, (0, rows.axes.dt, 0))(rows.t0, rows.dt, rows.z0)
    return jnp.where(rows.first, 0, counts), complete | rows.first


def _is_exact(visibility: Visibility) -> bool:
    """Whether a normal step is the whole of a step's law."""
    return visibility.structure.linear and not visibility.structure.jumps


def may_subdivide(resolution: FilterResolution) -> bool:
    return (
        isinstance(method := resolution.method, GridFilter)
        and len(resolution.visibility.structure.reads) == 1
        and not (method.substeps or resolution.visibility.structure.by_euler)
    )


def _for_whole_steps(
    method: Filter, visibility: Visibility, model: Any, rows: Readings, usual: bool
) -> FilterResolution:
    if isinstance(method, ParticleFilter):
        return with_particles(FilterResolution(method, visibility, 8), len(rows.y))
    if isinstance(method, Trajectory):
        return FilterResolution(method, visibility, method.steps or 8)
    if not isinstance(method, GridFilter):
        # With no Hessian to be had, Laplace's approximation is taken only where it is Kalman's filter.
        steps = 8 if visibility.structure.singular and not visibility.structure.linear else 4  # its variance is as Δ³
        return FilterResolution(
            method if visibility.pins else Kalman(), visibility, getattr(method, "steps", None) or steps
        )
    nodes = method.nodes or (_WIDE if visibility.heavy or visibility.structure.jumps else _FEW)
    mesh = GridShape(nodes, min(8.0 if is_plain(visibility) else 7.0, math.sqrt(2 * nodes)))
    if has_lattice(visibility):
        mesh = GridShape(method.nodes or _ANY, 7.0)
        if not (method.nodes or is_traced((model, rows.dt, rows.z))):
            steps, z = np.atleast_1d(rows.dt), np.asarray(rows.z)[0]
            usual_dt = np.median(np.broadcast_to(steps, len(rows.y))[rows.moving])
            least = _JUMPING if visibility.structure.jumps else _USUAL
            with untraced():
                length = least if usual else _length(model, visibility, usual_dt.astype(z.dtype), z, mesh.reach)
            length = float(length) if 1 < length < _NEARLY_USUAL or length > least else least
            nodes = int(np.clip(16 * math.ceil(length / 16), 48, _MOST_NODES))
            band = _BAND * math.sqrt(steps.max() / usual_dt) * max(nodes / length, 1.25 if least == _USUAL else 1.6)
            mesh = GridShape(nodes, mesh.reach, _band(band, nodes), bool(np.ptp(steps)) or length > nodes)
    return FilterResolution(method, visibility, mesh=mesh, substeps=method.substeps or 1)


def with_particles(resolution: FilterResolution, count: int) -> FilterResolution:
    """A short series can afford more. With jumps they cannot look ahead, and so are worth more work."""
    method = resolution.method if isinstance(resolution.method, ParticleFilter) else ParticleFilter()
    usual, work = 4 * _PARTICLES, _MOST_WORK // 4
    if resolution.visibility.structure.jumps:
        usual, work = 4 * usual, 2 * _MOST_WORK
    while usual > _PARTICLES and usual * count > work:
        usual //= 2
    particles = -(-(method.particles or usual) // ISLANDS) * ISLANDS
    return resolution._replace(method=method, particles=particles, substeps=method.substeps or 1, rays=False)


def for_any_values(resolution: FilterResolution) -> FilterResolution:
    """For a search that cannot refine as the parameters move."""
    method, mesh = resolution.method, resolution.mesh
    if isinstance(method, ParticleFilter):
        return resolution
    if not isinstance(method, GridFilter):
        return resolution._replace(steps=getattr(method, "steps", None) or max(resolution.steps, _SAFE_STEPS))
    if not has_lattice(resolution.visibility):
        return resolution
    return resolution._replace(mesh=GridShape(method.nodes or max(mesh.nodes, _ANY), mesh.reach, steps=mesh.steps))


def in_reserve(resolution: FilterResolution, denser: bool) -> FilterResolution | None:
    """The one finer grid that a trace holds: with more sub-steps for a scalar model, and if `denser` more nodes.

    Twice the sub-steps narrow the kernel by √2, so three times the nodes resolve it twice as well.
    """
    method, mesh = resolution.method, resolution.mesh
    if resolution.last or not isinstance(method, GridFilter):
        return None
    cut, denser = may_subdivide(resolution) and not resolution.visibility.structure.linear, denser and not method.nodes
    nodes, parts = ((3, 2) if cut else (2, 1)) if denser else (1, 4 if cut else 1)
    mesh = mesh._replace(nodes=nodes * mesh.nodes)
    return resolution._replace(mesh=mesh, substeps=parts * resolution.substeps, last=True) if cut or denser else None


def _band(width: float, nodes: int) -> int:
    return 2 * math.ceil(width / 2) if 3 * width < nodes else 0


@compiled
def _length(model: Any, visibility: Visibility, dt: Real, z: Array, reach: float) -> Real:
    lattice = Lattice(cast(model, z.dtype), hidden_coordinate(visibility), dt, z, reach)
    return lattice.length(lattice.span)


def finer(resolution: FilterResolution, errors: np.ndarray, count: int) -> FilterResolution | None:
    """`errors` are the totals by cause that `evaluate` gives. None if nothing that is left would help."""
    method, mesh, budget = resolution.method, resolution.mesh, BUDGET * max(1, count / 1000)
    spacing, reach, band, kernel = ~(errors <= budget)
    if isinstance(method, ParticleFilter):
        return _more_particles(resolution, method, errors, count)
    if not isinstance(method, GridFilter):
        free = not getattr(method, "steps", None) and resolution.steps < _MOST_STEPS
        if kernel and free:
            return resolution._replace(steps=4 * resolution.steps)
        helps = not (resolution.rays or resolution.visibility.impulse) and errors[1] > max(10 * budget, errors[0] / 2)
        rough = _ROUGH if resolution.visibility.laws else WARNED_LAPLACE
        sampled = resolution.automatic and is_in_reach(count) and np.isfinite(errors[3])
        if helps and takes_ray_steps(resolution.visibility.structure, count) and not (sampled and errors[0] > rough):
            return resolution._replace(rays=True)
        return with_particles(resolution, count) if sampled and errors.sum() > rough else None
    if np.isinf(errors[3]) and resolution.visibility.structure.timing != STEADY and mesh.steps <= _MOST_CUTS:
        return resolution._replace(mesh=mesh._replace(steps=4 * mesh.steps))
    if method.nodes is None and mesh.nodes < _MOST_NODES:
        wider = 1.5 if reach and mesh.reach < 20 and errors[1] > errors[3] / 3 else 1
        # The spacing's error swings as the nodes move, which spoils a Hessian however large the kernel's own error is.
        denser = 2 if spacing and not errors[0] < min(errors[3] / 3, _SWINGING) else 1
        nodes = min(int(mesh.nodes * wider * denser), _MOST_NODES)
        mesh = mesh._replace(nodes=nodes, reach=mesh.reach * wider, band=_band(mesh.band * denser * (1 + band), nodes))
        mesh = mesh._replace(short=mesh.short or nodes == _MOST_NODES)
    if mesh != resolution.mesh:
        return resolution._replace(mesh=mesh)
    structure = resolution.visibility.structure
    allowed = _JUMPED if structure.jumps and not structure.linear else min(10 * budget, BUDGET * count**0.5)
    if may_subdivide(resolution) and resolution.substeps < _MOST_SUBSTEPS and not errors[3] <= allowed:
        return resolution._replace(substeps=2 * resolution.substeps)
    return None


def _more_particles(
    resolution: FilterResolution, method: ParticleFilter, errors: np.ndarray, count: int
) -> FilterResolution | None:
    chance, *_, step = errors
    room = _MOST_WORK / (count * resolution.substeps * resolution.particles)
    if step > max(_SAMPLED, chance) and room >= 2 and not method.substeps and resolution.substeps < _MOST_SUBSTEPS:
        return resolution._replace(substeps=2 * resolution.substeps)
    if chance > max(_SAMPLED, step) and room >= 4 and not method.particles:
        return resolution._replace(particles=4 * resolution.particles)
    return None


def is_a_trial(before: FilterResolution, after: FilterResolution) -> bool:
    """Whether the change may fail or do no good, and so is kept only if the error falls."""
    sampled = isinstance(after.method, ParticleFilter) and (before.method, before.substeps) != (
        after.method,
        after.substeps,
    )
    return after.rays or sampled


def is_in_reach(count: int) -> bool:
    return count * _PARTICLES <= _MOST_WORK
