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
from .._models.structure import structure_of
from .._numerics.arrays import Array, Real, cast, concrete
from .._transitions.base import Method, require_method
from .._transitions.choice import NORMAL, solvers_for
from .._transitions.jumps.choice import without_shortcuts
from .filtered import COARSE
from .marginal import Marginal, stencil_size
from .pairs import Pairs
from .truncation import TOTAL_ERROR
from .unit_scores import Solvers
from .units import Block

_LIGHT, _HEAVY = 2**13, 2**9  # rows in one call, which about fill a core's cache
_SAMPLED = 32  # units whose error under Laplace's filter is found, and stands for that of all


def first_solvers(unit: Any, general: Any, moves: Moves, method: Method) -> Solvers:
    require_method(method)
    structure = structure_of(general, moves.z[0])
    solvers = without_shortcuts(solvers_for(method, unit, structure, moves.x.dtype))
    (normal,) = Pairs(moves, solvers, method, structure).normal.solvers
    stand_in = None if isinstance(solvers[0], NORMAL) or solvers[0] == normal else normal
    return Solvers(solvers[:1], stand_in, solvers * (len(solvers) > 1))


def for_longest_step(resolution: FilterResolution, rows: Readings) -> FilterResolution:
    """Readings often thin out as the state settles, and too few of Runge–Kutta's steps would then blow up."""
    dt, resolution = concrete(rows.dt), resolution._replace(orders=2)
    if not isinstance(resolution.method, Laplace) or resolution.method.steps or dt is None or not dt.ndim:
        return resolution
    return resolution._replace(steps=min(resolution.steps * math.ceil(dt.max() / np.median(dt[rows.moving])), 32))


def call_size(resolution: FilterResolution | Solvers, block: Block, effects: int) -> int:
    """No more than a stencil for every unit."""
    if isinstance(resolution, Solvers):
        light = isinstance(resolution.used[0], NORMAL)
    else:
        light = isinstance(resolution.method, Kalman | Trajectory)
    units, rows = block.real.shape
    return max(min((_LIGHT if light else _HEAVY) // rows, units * stencil_size(effects)), 1)


def divergence(causes: Float[Array, "units 4"], blocks: tuple[Block, ...]) -> Real:
    """A grid that is too coarse can overstate the likelihood without bound."""
    return causes[:, :3].sum() / sum(block.real.sum(dtype=causes.dtype) for block in blocks) / COARSE


def causes_in_all(
    resolution: FilterResolution | Solvers, model: Any, blocks: tuple[Block, ...], found: Marginal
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


def finer_for(resolution: FilterResolution | Solvers, causes: np.ndarray, rows: int) -> FilterResolution | Solvers | None:
    if isinstance(resolution, Solvers):  # the later ones take long to compile, and far longer to run
        needed = resolution.later and not causes.sum() < TOTAL_ERROR / 2 * max(1, rows / 1000)
        return Solvers(resolution.later, resolution.normal) if needed else None
    later = finer(resolution, causes, rows)
    return None if later is None or later.rays else later


def rough_for(resolution: FilterResolution | Solvers) -> FilterResolution | Solvers:
    """The cheapest that is still near the truth, for a search."""
    if isinstance(resolution, Solvers):
        return resolution
    guided = isinstance(resolution.method, Laplace | GridFilter)
    return FilterResolution(None, resolution.visibility, resolution.steps) if guided else resolution
