"""Kernels for transitions that the expansion cannot reach: on a mesh that a block shares, or each in its frame."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._dynamics.generator import Generator, lamperti_distance
from .._models.base import OnHost
from .._models.parameters import Layout
from .._numerics.arrays import Array, Matrix, Vector
from .._numerics.chain import build_chain, sample_points
from .._numerics.compiling import quick_jit
from .._numerics.flow import jvp
from .._numerics.mesh import Mesh
from .._numerics.resolvent import Stencils, depths, log_transitions, readings
from .._transitions.base import Terms
from .._transitions.kolmogorov import Kolmogorov
from .._transitions.near_normal import frame_density
from .kernels import Inputs, Kernel
from .sampling import lower_triangle, sample_twice_differentiated
from .statistics import Statistics, of_pairs

_PAIRS = 256  # that share one mesh and one call
_TIME_RATIO = 1.5  # of the steps in one block


class _Geometry(NamedTuple):
    points: Float[Array, " point"]  # the chain's, and then the pairs' ends
    stretch: Float[Array, " point"]
    bend: Float[Array, " point"]
    nodes: Float[Array, " node"]
    traps: Bool[Array, " 2"]
    readings: Stencils


@dataclass(frozen=True)
class MeshKernel(Kernel):
    """Its inputs are samples of μ and σ, so one compiled copy serves every model."""

    directions_per_call: ClassVar[int] = 3

    @property
    def size(self) -> int:
        return _PAIRS

    def program(self, layout: Layout) -> Any:
        return _on_mesh, ()

    def inputs(self, layout: Layout, theta: Vector, directions: Matrix, block: Any) -> Inputs:
        samples, slopes, curvatures = sample_twice_differentiated(layout, theta, directions, block.windows.points)
        return Inputs(samples, slopes, curvatures, block.windows)


def _on_mesh(samples: Matrix, geometry: _Geometry) -> tuple[Matrix, Terms]:
    drift, noise = samples / geometry.stretch
    local = lambda _: ((drift - noise**2 * geometry.bend / 2)[:-_PAIRS], noise[:-_PAIRS])
    chain = build_chain(local, Mesh(geometry.nodes, (np.False_, np.False_)), tuple(geometry.traps))
    log, error = log_transitions(chain, geometry.readings)
    log += jnp.log(2 / (noise**2 * geometry.stretch)[-_PAIRS:])
    return log[None], Terms.of(log, error, error)


_values = quick_jit(lambda samples, geometry: _on_mesh(samples, geometry)[1])


class Block(NamedTuple):
    rows: Int[np.ndarray, " rows"]  # among all the pairs
    error: Float[np.ndarray, " rows"]
    pairs: Float[np.ndarray, "3 padded"]
    geometry: _Geometry

    def statistics(self, kept: np.ndarray) -> Statistics:
        """Of the rows that are kept, then copies of them with no weight."""
        taken, geometry = np.resize(np.flatnonzero(kept), _PAIRS), self.geometry
        at, ends = geometry.readings, np.r_[: len(geometry.points) - _PAIRS, taken - _PAIRS]
        at = at._replace(weights=at.weights[taken], rough=at.rough[taken], time=at.time[taken])
        points, stretch, bend = (a[ends] for a in geometry[:3])
        geometry = geometry._replace(points=points, stretch=stretch, bend=bend, readings=at)
        x, x0, dt = self.pairs[:, taken]
        part = of_pairs(MeshKernel(Kolmogorov()), x, x0, dt, 1.0 * (np.arange(_PAIRS) < kept.sum()))
        return part._replace(windows=geometry)  # type: ignore[arg-type]


def blocks(model: OnHost, pairs: np.ndarray, rows: np.ndarray, cells: int) -> Iterator[Block]:
    """Those rows of x, x0 and dt, grouped by the length of the step, the size of the move and the place."""
    x, x0, dt = pairs[:, rows]
    depth = np.nan_to_num(depths(lamperti_distance(model, x, x0), dt), nan=2, posinf=2)
    length = np.floor(np.log(dt / dt.min()) / np.log(_TIME_RATIO))
    order = np.lexsort((x0, depth, length))
    for group in np.split(order, 1 + np.flatnonzero((np.diff(depth[order]) != 0) | (np.diff(length[order]) != 0))):
        for part in np.array_split(group, -(-len(group) // _PAIRS)):
            padded = pairs[:, rows[np.resize(part, _PAIRS)]]
            geometry = _geometry(model, padded, depth[part[0]], cells)
            error = _values(np.array(model.sample(geometry.points)), geometry).error[: len(part)]
            yield Block(rows[part], np.where(np.isnan(error), np.inf, error), padded, geometry)


def _geometry(model: OnHost, pairs: np.ndarray, depth: float, cells: int) -> _Geometry:
    dt, domain = pairs[2], model.domain
    generator = Generator(model, pairs[:2], dt.max(), shortest=dt.min(), deviations=4.0)
    mesh, (u, u0) = generator.mesh(cells), generator.coordinate(pairs[:2])
    points = np.r_[generator.state(sample_points(mesh.nodes)), pairs[0]]
    traps, at = np.array(generator.traps(mesh)), readings(mesh.nodes, u, u0, dt, depth)
    return _Geometry(points, domain._stretch(points), domain._bend(points), mesh.nodes, traps, at)


@dataclass(frozen=True)
class FrameKernel(Kernel):
    """Its inputs are the log-densities themselves. Forward mode compiles in a fraction of reverse mode's time."""

    directions_per_call: ClassVar[int] = 4

    @property
    def size(self) -> int:
        return 16

    def program(self, layout: Layout) -> Any:
        return _unchanged, ()

    def inputs(self, layout: Layout, theta: Vector, directions: Matrix, block: Any) -> Inputs:
        (i, j, entry), pairs = lower_triangle(len(directions)), np.array(block.rows[:3])
        calls = [_in_frame(layout, theta, directions[a], directions[b], pairs) for a, b in zip(i, j)]
        logs, errors, slopes, curvatures = map(np.array, zip(*calls))
        return Inputs(logs[0], slopes[np.diagonal(entry)], curvatures[entry], errors[0])

    def errors(self, layout: Layout, theta: Vector, pairs: np.ndarray) -> np.ndarray:
        count = pairs.shape[1]
        batches = pairs[:, np.resize(np.arange(count), (-(-count // self.size), self.size))].swapaxes(0, 1)
        return np.hstack([_in_frame(layout, theta, 0 * theta, 0 * theta, batch)[1] for batch in batches])[:count]


def _unchanged(log: Vector, error: Vector) -> tuple[Matrix, Terms]:
    return log[None], Terms.of(log, error, error)


@functools.partial(quick_jit, static_argnums=0)
def _in_frame(layout: Layout, theta: Vector, first: Vector, second: Vector, pairs: Matrix) -> tuple[Array, ...]:
    """The log-densities, their errors, their slopes along `first`, and those slopes' along `second`."""

    def densities(theta: Vector) -> Any:
        return jax.vmap(functools.partial(frame_density, layout.build(theta), None, None, quick=True))(*pairs)

    along_first = lambda theta: jvp(densities, (theta,), (first,), has_aux=True)
    (log, slope, error), (_, curvature, _) = jvp(along_first, (theta,), (second,))
    return log, error, slope, curvature
