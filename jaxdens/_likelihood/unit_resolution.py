"""The resolution of a unit's likelihood given its effects: a filter's, or the solvers of its transitions."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._filters.methods import GridFilter, Kalman, Laplace, Trajectory
from .._filters.resolution import FilterResolution, finer
from .._filters.running import evaluate_known
from .._filters.totals import totals
from .._models.coordinates import Moves
from .._models.effects import effects_from, unit_with
from .._models.observation import Readings
from .._models.signatures import is_general
from .._models.structure import structure_of
from .._numerics.arrays import Array, Real, cast, concrete
from .._transitions.base import Method, require_method
from .._transitions.choice import NORMAL, Reduced, solvers_for
from .._transitions.exact import Exact
from .._transitions.expansion import on_few_nodes
from .._transitions.jumps.choice import without_shortcuts
from .._transitions.kolmogorov import Kolmogorov
from .filtered import COARSE
from .marginal import Marginal, stencil_size
from .pairs import Pairs
from .truncation import TOTAL_ERROR
from .unit_scores import Solvers
from .units import UnitBlock

_LIGHT, _HEAVY = 2**12, 2**9  # rows in one call, which about fill a core's cache
_MESH = Reduced(Kolmogorov(24, 5), coarse=True)  # which errs by about 1e-6, in a sixth of the usual one's time
_MOST_MESHED, _MOST_SOLVED = 2**17, 2**13  # rows times nodes, with which that or a dearer solver may take some minutes
_SAMPLED = 32  # units whose error under Laplace's filter is found, and stands for that of all


def first_solvers(unit: Any, general: Any, moves: Moves, method: Method) -> Solvers:
    require_method(method)
    structure = structure_of(general, moves.z[0])
    if isinstance(method, Exact) and not is_general(unit):  # whose law may be known though it is not normal
        return Solvers((Reduced(method),))
    solvers = without_shortcuts(solvers_for(method, unit, structure, moves.x.dtype))
    (normal,) = Pairs(moves, solvers, method, structure).normal.solvers
    stand_in = None if isinstance(solvers[0], NORMAL) or solvers[0] == normal else normal
    if isinstance(first := solvers[0], Reduced) and moves.x.dtype == np.float64:
        first = Reduced(on_few_nodes(first.method), coarse=True)
    later = tuple(_MESH if solver == Reduced(Kolmogorov()) else solver for solver in solvers[1:3])
    return Solvers((first,), stand_in, (first, *later) if later else ())


def for_longest_step(resolution: FilterResolution, rows: Readings) -> FilterResolution:
    """Readings often thin out as the state settles, and too few of Runge–Kutta's steps would then blow up."""
    dt = concrete(rows.dt)
    if not isinstance(resolution.method, Laplace) or resolution.method.steps or dt is None or not dt.ndim:
        return resolution
    return resolution._replace(steps=min(resolution.steps * math.ceil(dt.max() / np.median(dt[rows.moving])), 32))


def call_size(resolution: FilterResolution | Solvers, block: UnitBlock, effects: int) -> int:
    """No more than a stencil for every unit."""
    if isinstance(resolution, Solvers):
        light = isinstance(resolution.used[0], (*NORMAL, Reduced)) and len(resolution.used) == 1
    else:
        light = isinstance(resolution.method, Kalman | Trajectory)
    units, rows = block.real.shape
    return max(min((_LIGHT if light else _HEAVY) // rows, units * stencil_size(effects)), 1)


def divergence(causes: Float[Array, "units 4"], blocks: tuple[UnitBlock, ...]) -> Real:
    """A grid that is too coarse can overstate the likelihood without bound."""
    return causes[:, :3].sum() / sum(block.real.sum(dtype=causes.dtype) for block in blocks) / COARSE


def causes_in_all(
    resolution: FilterResolution | Solvers, model: Any, blocks: tuple[UnitBlock, ...], found: Marginal
) -> Float[np.ndarray, " 4"]:
    """On the host, with the errors of Laplace's filter, which are too dear to find at every evaluation."""
    causes = found.causes.sum(axis=0)
    if not (isinstance(resolution, FilterResolution) and isinstance(resolution.method, Laplace)):
        return causes
    units = [(block, k) for block in blocks for k in range(len(block.real))]
    own = []
    for place in np.unique(np.linspace(0, len(units) - 1, _SAMPLED).astype(int)):
        (rows, real, number), model = units[place][0].take(units[place][1]), cast(model, found.log.dtype)
        unit, rows = jax.device_get(unit_with(model, effects_from(model, found.mode[number]))), rows.take(real)
        record, errors = evaluate_known(resolution, unit, rows)
        own.append(totals(resolution._replace(automatic=True), unit, rows, record, 0 * errors))
    return causes + np.mean(own, axis=0) * len(units)


def finer_for(
    resolution: FilterResolution | Solvers, causes: np.ndarray, rows: int, nodes: int
) -> FilterResolution | Solvers | None:
    if isinstance(resolution, Solvers):  # the later ones are a hundred times as slow, so they wait for a warning
        if not resolution.later or causes.sum() <= TOTAL_ERROR * max(1, rows / 1000):
            return None
        second = getattr(resolution.later[1], "method", resolution.later[1])
        most = math.inf if isinstance(second, NORMAL) else _MOST_MESHED if second == _MESH.method else _MOST_SOLVED
        return Solvers(resolution.later, resolution.normal) if nodes == 1 or rows * nodes <= most else None
    later = finer(resolution, causes, rows)
    return None if later is None or later.rays else later


def rough_for(resolution: FilterResolution | Solvers) -> FilterResolution | Solvers:
    """The cheapest that is still near the truth, for a search."""
    if isinstance(resolution, Solvers):
        return resolution
    guided = isinstance(resolution.method, Laplace | GridFilter)
    return FilterResolution(None, resolution.visibility, resolution.steps) if guided else resolution
