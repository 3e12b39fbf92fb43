"""The log-likelihood with its score and Hessian in the free parameters, for any method."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._densities.base import Density, Method
from .._models.parameters import Layout, Parameters
from .._numerics.arrays import Array, namespace
from .._numerics.compiling import quick_jit
from .grid import Rows
from .sharding import AXIS, Sharded, on_each_device

STRAIN_LIMIT = 1.0


class Evaluation(NamedTuple):
    value: Array
    score: Array
    hessian: Array
    outer: Array  # Σ of the outer products of each transition's score
    strain: Array  # the largest of any transition
    errors: Array  # each row's estimated error in log-density
    unresolved: Array = 0.0  # the part of their sum that more nodes would remove


Objective = Callable[..., Evaluation | None]
"""objective(theta, least=−inf) is None where the value is below `least`, or is not finite."""


def blocks(rows: Rows, size: int) -> Iterator[Rows]:
    """Rows in pieces of one size, so that no length of data needs its own compilation."""
    for start in range(0, len(rows.x), size):
        taken = np.arange(start, start + size)
        real, taken = taken < len(rows.x), np.minimum(taken, len(rows.x) - 1)
        yield Rows(rows.x[taken], rows.x0[taken], rows.dt[taken], rows.weights[:, taken] * real)


def total(parts: list[Evaluation], rows: Rows) -> Evaluation | None:
    value, score, hessian, outer = (np.sum(column, axis=0) for column in list(zip(*parts))[:4])
    if not all(np.isfinite(a).all() for a in (value, score, hessian)):
        return None
    errors = np.concatenate([part.errors for part in parts])[: len(rows.x)]
    strain = max(part.strain for part in parts)
    return Evaluation(
        value + rows.offset,
        score,
        (hessian + hessian.T) / 2,
        outer,
        strain,
        errors,
        sum(part.unresolved for part in parts),
    )


def worst(strain: Array, weights: Array) -> Array:
    """A grid's node counts in full only if it stands for at least one transition."""
    xp = namespace(strain)
    return xp.max(strain * xp.minimum(xp.abs(weights), 1))


def along(layout: Layout, method: Method, theta: Array, direction: Array, columns: Array) -> Any:
    """Densities and the score, with the derivatives of both along one direction."""
    x, x0, dt, weights = columns

    def value(theta: Array) -> tuple[Array, Density]:
        density = method._evaluate(layout.build(theta), x, x0, dt)
        return jnp.sum(weights * density.log), density

    (score, density), (curvature, slopes) = jax.jvp(jax.grad(value, has_aux=True), (theta,), (direction,))
    return density, score, slopes.log, curvature


def traced_evaluation(layout: Layout, method: Method, theta: Array, directions: Array, columns: Array) -> Evaluation:
    """A whole evaluation inside one program, along the given unit vectors."""
    density, score, slopes, curvature = jax.vmap(
        lambda direction: along(layout, method, theta, direction, columns), out_axes=(None, None, 0, 0)
    )(directions)
    return _block_evaluation(density, directions @ score, slopes, curvature @ directions.T, columns[3])


def _block_evaluation(density: Density, score: Array, slopes: Array, hessian: Array, weights: Array) -> Evaluation:
    outer = (slopes * weights) @ slopes.T
    strain = worst(density.strain, weights)
    return Evaluation(density.log @ weights, score, hessian, outer, strain, density.error * weights)


_along = quick_jit(along, static_argnums=(0, 1))


class General:
    """The objective for any method: one compiled program for each pair of model and method."""

    def __init__(self, parameters: Parameters, rows: Rows, method: Method) -> None:
        self._call = functools.partial(_along, parameters.layout, method)
        self._free, self._rows, self._size = parameters.free, rows, method._block
        self._directions = np.eye(len(self._free))[self._free]

    def _pass(self, theta: np.ndarray, direction: np.ndarray) -> list[Any]:
        pieces = (np.array([b.x, b.x0, b.dt, b.weights[0]]) for b in blocks(self._rows, self._size))
        return [(*jax.device_get(self._call(theta, direction, piece)), piece[3]) for piece in pieces]

    def first_order(self, theta: np.ndarray) -> tuple[float, np.ndarray, float]:
        """The value, score and strain alone."""
        parts = self._pass(theta, 0 * theta)
        strain = max(worst(part[0].strain, part[4]) for part in parts)
        return (
            sum(part[0].log @ part[4] for part in parts),
            np.sum([part[1] for part in parts], axis=0)[self._free],
            strain,
        )

    def __call__(self, theta: np.ndarray, least: float = -np.inf) -> Evaluation | None:
        passes = [self._pass(theta, self._directions[0] if self._free.any() else 0 * theta)]
        if not sum(part[0].log @ part[4] for part in passes[0]) >= least:
            return None
        passes += [self._pass(theta, direction) for direction in self._directions[1:]]
        parts, count = [], len(self._directions)
        for block in zip(*passes):
            density, score, *_, weights = block[0]
            slopes, hessian = (np.array([part[k] for part in block])[:count] for k in (2, 3))
            parts.append(_block_evaluation(density, score[self._free], slopes, hessian[:, self._free], weights))
        return total(parts, self._rows)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _across_devices(layout: Layout, method: Method, mesh: Any, shared: Any, columns: Array) -> Evaluation:
    def local(shared: Any, columns: Array) -> Evaluation:
        size = min(method._block, columns.shape[1])
        padded = jnp.pad(columns, ((0, 0), (0, -columns.shape[1] % size)), mode="edge")
        pieces = padded.at[3, columns.shape[1] :].set(0).reshape(4, -1, size).swapaxes(0, 1)
        parts = jax.lax.map(lambda piece: traced_evaluation(layout, method, shared[0], shared[1], piece), pieces)
        sums = [jax.lax.psum(part.sum(axis=0), AXIS) for part in parts[:4]]
        largest, overall = jax.lax.pmax(parts.errors.max(), AXIS), jax.lax.psum(parts.errors.sum(), AXIS)
        return Evaluation(*sums, jax.lax.pmax(parts.strain.max(), AXIS), jnp.stack([largest, overall - largest]))  # type: ignore[call-arg]

    return on_each_device(mesh, local, shared, columns)


def distributed(parameters: Parameters, data: Sharded, method: Method) -> Objective:
    """Every process gets the same sums, so all take the same steps. `errors` is the largest and the rest."""
    directions = np.eye(len(parameters.free))[parameters.free]

    def objective(theta: np.ndarray, least: float = -np.inf) -> Evaluation | None:
        result = jax.device_get(
            _across_devices(parameters.layout, method, data._mesh, (theta, directions), data._columns)
        )
        return result if result.value >= least and all(np.isfinite(a).all() for a in result[:3]) else None

    return objective


def plus(first: Objective, *others: Objective) -> Objective:
    """The sum, with the first's outer product. The others' errors count as one more row."""

    def objective(theta: np.ndarray, least: float = -np.inf) -> Evaluation | None:
        total = first(theta)
        for other in others:
            part = total and other(theta)
            if total is None or part is None:
                return None
            value, score, hessian = (a + b for a, b in zip(total[:3], part))
            total = total._replace(
                value=value, score=score, hessian=hessian, errors=np.r_[total.errors, abs(part.errors.sum())]
            )
        return total if total and total.value >= least else None

    return objective
