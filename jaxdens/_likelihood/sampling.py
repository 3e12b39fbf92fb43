"""μ and σ with their derivatives in the parameters: the one small program that each model compiles.

On the host its shapes are fixed, and it serves the search for a start, the kernels and the plots.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from .._models.base import sample
from .._models.parameters import Layout
from .._numerics.arrays import Array, Matrix, Vector, constants, namespace
from .._numerics.compiling import quick_jit
from .._numerics.flow import jvp

_ROWS, _DIRECTIONS, _POINTS = 16, 10, 32  # one call serves a grid's Hessian in four parameters


@functools.partial(quick_jit, static_argnums=0)
def _sample_rows(layout: Layout, theta: Matrix, directions: Array, x: Matrix) -> tuple[Array, Array]:
    """A row's directions share its values, and so the costly functions in μ and σ."""

    def one(theta: Vector, pair: Matrix, x: Vector) -> tuple[Matrix, Array]:
        def along_first(theta: Vector) -> tuple[Matrix, Matrix]:
            return jvp(lambda t: jnp.stack(sample(layout.build(t), x)), (theta,), (pair[0],))

        (value, slope), (_, curvature) = jvp(along_first, (theta,), (pair[1],))
        return value, jnp.stack([slope, curvature])

    return jax.vmap(jax.vmap(one, (None, 0, None), (None, 0)))(theta, directions, x)


def sample_along(layout: Layout, theta: Matrix, first: Array, second: Array, x: Matrix) -> tuple[Array, Array, Array]:
    """(μ, σ) at x, their derivatives along each of `first`, and those derivatives' along each of `second`.

    `theta` is model × parameter, `x` is model × point, and the directions are model × direction × parameter.
    The values are model × 2 × point, and the derivatives model × direction × 2 × point.
    """
    xp = namespace(theta, x)
    directions = xp.stack(xp.broadcast_arrays(first, second), axis=2).astype(theta.dtype)
    values, derivatives = (_in_tiles if xp is np else _sample_rows)(layout, theta, directions, x)
    return values, derivatives[:, :, 0], derivatives[:, :, 1]


def _in_tiles(layout: Layout, theta: Matrix, directions: Array, x: Matrix) -> tuple[Array, Array]:
    """`_sample_rows` for any sizes. What a call has to spare repeats earlier entries."""
    (models, count), size = directions.shape[:2], x.shape[1]
    groups, pieces = _tiles(count, _DIRECTIONS), _tiles(size, _POINTS)
    shape, directions, x = (models, len(groups), len(pieces)), directions[:, groups], x[:, pieces]
    calls = [
        _sample_rows(layout, theta[model], directions[model, group], x[model, piece])
        for model, group, piece in zip(*np.unravel_index(_tiles(math.prod(shape), _ROWS), shape))
    ]
    values, derivatives = (
        np.concatenate(parts)[: math.prod(shape)].reshape(*shape, *parts[0].shape[1:]) for parts in zip(*calls)
    )
    values = np.moveaxis(values[:, 0], 1, -2).reshape(models, 2, -1)
    derivatives = np.moveaxis(derivatives, 2, -2).reshape(models, groups.size, 2, 2, -1)
    return values[..., :size], derivatives[:, :count, ..., :size]


def _tiles(count: int, size: int) -> np.ndarray:
    return np.arange(count + -count % size).reshape(-1, size) % count


def sample_with_slopes(layout: Layout, theta: Vector, x: Vector) -> tuple[Matrix, Array]:
    """μ and σ at a vector of points, and with one more axis their slopes in each parameter."""
    values, slopes, _ = sample_along(layout, theta[None], np.eye(len(theta) or 1, len(theta))[None], 0.0, x[None])
    return values[0], slopes[0, : len(theta)]


def sample_at(layout: Layout, theta: Vector, x: Vector) -> Matrix:
    """μ and σ at a vector of points."""
    return sample_along(layout, theta[None], np.zeros((1, 1, len(theta))), 0.0, x[None])[0][0]


@constants
def lower_triangle(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row and column of each entry, and for each place in the square the entry that fills it."""
    i, j = np.tril_indices(count)
    entry = np.zeros((count, count), int)
    entry[i, j] = entry[j, i] = np.arange(len(i))
    return i, j, entry


def sample_twice_differentiated(layout: Layout, theta: Vector, directions: Matrix, x: Array) -> tuple[Array, ...]:
    """(μ, σ) at x, with one more axis for their slopes along the directions, and two for their curvatures."""
    i, j, entry = lower_triangle(len(directions))
    parts = sample_along(layout, theta[None], directions[None, i], directions[None, j], x.reshape(1, -1))
    values, slopes, curvatures = (part.reshape(*part.shape[1:-1], *x.shape) for part in parts)
    return values, slopes[np.diagonal(entry)], curvatures[entry]
