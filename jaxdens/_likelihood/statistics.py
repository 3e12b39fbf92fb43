"""Data in the form that the objective reads: weighted rows, with the kernel that evaluates them."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._models.domains import Interval
from .._numerics.arrays import Array, Count, Real, Vector, namespace
from .._transitions.base import Method
from .._transitions.grid_terms import Shape, Windows, least_reach, place_windows, usual_shape
from .compression import Compressed
from .grid import CHUNK, FACTORS, TERM_FACTORS, Grid, Rows, merge, plain_rows, project
from .kernels import GridKernel, Kernel


class Statistics(NamedTuple):
    """A sum over rows. A log-likelihood is a tuple of these, of which the first is the transitions' own."""

    kernel: Kernel
    rows: Rows
    null_rules: Float[Array, "rule term rows"]  # weights whose sums are zero if a grid is fine enough
    windows: Windows | None = None


def of_pairs(kernel: Kernel, x: Vector, x0: Vector, dt: Array, weight: Array = 1.0) -> Statistics:
    return Statistics(kernel, plain_rows(x, x0, dt, weight), np.zeros((0, len(TERM_FACTORS), len(x)), x.dtype))


def of_series(
    method: Method, domain: Interval, x: Vector, x0: Vector, dt: Array, shape: Shape | None = None
) -> Statistics:
    """Any number of transitions on a small grid, on the host or traced. `dt` is one number for even steps."""
    return on_grids(method, domain, x, x0, dt, [shape or usual_shape(x.dtype)])[0]


def on_grids(
    method: Method, domain: Interval, x: Vector, x0: Vector, dt: Array, shapes: list[Shape]
) -> list[Statistics]:
    """`of_series` for shapes from coarse to fine, in one pass: a coarser grid's moments are a finer one's first."""
    xp = namespace(x, x0, dt)
    unit, size = xp.mean(dt), CHUNK if xp is np else len(x)  # powers of Δ itself can underflow in float32

    def piece(part: slice) -> Grid:
        move = domain._distance(x[part], x0[part])
        steps = (dt[part] if np.ndim(dt) else dt) / unit
        return project(domain, x0[part], move, steps, shapes[-1][:2], least_reach(xp.mean(move**2)))

    grid = functools.reduce(merge, (piece(slice(start, start + size)) for start in range(0, len(x), size)))
    return [_of_grid(method, grid, shape, unit) for shape in shapes]


def of_compressed(method: Method, data: Compressed) -> Statistics:
    """The same small grid, from data that were compressed on one domain."""
    (stored,), (x, x0, dt, _), shape = data._grids, data._whole, usual_shape(np.float64)
    grid = merge(stored, project(stored.domain, x0, stored.domain._distance(x, x0), dt))
    reach = least_reach(grid.moments[FACTORS.index((1, 1)), 0, 0] / data.n_transitions)
    return _of_grid(method, grid.on(np.r_[grid.box[:2], max(grid.box[2], reach)]), shape, 1.0)


def of_stored_grid(kernel: Kernel, data: Compressed, shape: tuple[int, int]) -> Statistics:
    """Compressed data as they are held: the largest moves whole, then a grid of weighted pairs."""
    whole = np.zeros((4, len(TERM_FACTORS), data._whole.shape[1]))
    rules = np.concatenate([whole, *(grid.null_rules(shape) for grid in data._grids)], axis=-1)
    return Statistics(kernel, data._at(shape), rules)


def _of_grid(method: Method, grid: Grid, shape: Shape, unit: Real) -> Statistics:
    rows = grid.rows(shape[:2])
    rows = rows._replace(dt=rows.dt * unit)
    windows = place_windows(grid.domain, grid.box, rows.dt[0], shape)
    return Statistics(GridKernel(method, shape), rows, grid.null_rules(shape[:2]), windows)


def block_of(statistics: Statistics, start: Count, size: int) -> Statistics:
    """So many rows from `start` on. Beyond the end, the last row is repeated with no weight."""
    (x, x0, dt, weights, _), xp = statistics.rows, namespace(start, statistics.rows.x)
    taken = start + xp.arange(size)
    real, taken = taken < len(x), xp.minimum(taken, len(x) - 1)
    x, x0, dt, weights, rules = (xp.asarray(a)[..., taken] for a in (x, x0, dt, weights, statistics.null_rules))
    return statistics._replace(rows=Rows(x, x0, dt, weights * real), null_rules=rules * real)
