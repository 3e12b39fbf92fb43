"""μ and σ with their derivatives in the parameters: the one small program that each model compiles.

On the host its shapes are fixed, and it serves the search for a start, the kernels and the plots.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from .._models.base import sample
from .._models.parameters import Layout
from .._numerics.arrays import Array, constants, namespace
from .._numerics.compiling import quick_jit

_ROWS, _POINTS = 160, 32


@functools.partial(quick_jit, static_argnums=0)
def _sample_rows(layout: Layout, vectors: Array, x: Array) -> Array:
    def one_row(vectors: Array, x: Array) -> Array:
        theta, first, second = vectors

        def along_first(theta: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda t: jnp.stack(sample(layout.build(t), x)), (theta,), (first,))

        (value, slope), (_, curvature) = jax.jvp(along_first, (theta,), (second,))
        return jnp.stack([value, slope, curvature])

    return jax.vmap(one_row)(vectors, x)


def sample_along(layout: Layout, theta: Array, first: Array, second: Array, x: Array) -> Array:
    """(μ, σ) at x, their derivative along `first`, and its derivative along `second`.

    The arguments broadcast to rows of parameters and of points. The result is 3 × row × 2 × point.
    """
    count, size = np.broadcast_shapes(np.shape(theta)[:-1], np.shape(first)[:-1], (1,))[0], x.shape[-1]
    if namespace(theta, x) is jnp:
        stacked = jnp.stack(jnp.broadcast_arrays(*map(jnp.atleast_2d, (theta, first, second))), axis=1)
        return _sample_rows(layout, stacked, jnp.broadcast_to(x, (count, size))).swapaxes(0, 1)
    vectors = np.empty((count, 3, theta.shape[-1]))
    vectors[:, 0], vectors[:, 1], vectors[:, 2] = theta, first, second
    if short := -size % _POINTS:
        x = np.concatenate([x, np.repeat(x[..., -1:], short, axis=-1)], axis=-1)
    points, pieces = x.reshape(-1, _POINTS), x.shape[-1] // _POINTS
    taken = np.arange(-(-count * pieces // _ROWS) * _ROWS).reshape(-1, _ROWS) % (count * pieces)
    parts = [_sample_rows(layout, vectors[rows // pieces], points[rows % len(points)]) for rows in taken]
    rows = (np.concatenate(parts) if len(parts) > 1 else parts[0])[: count * pieces]
    return rows.reshape(count, pieces, 3, 2, _POINTS).transpose(2, 0, 3, 1, 4).reshape(3, count, 2, -1)[..., :size]


def sample_at(layout: Layout, theta: Array, x: Array) -> Array:
    """μ and σ at a vector of points."""
    return sample_along(layout, theta, 0.0, 0.0, x)[0, 0]


@constants
def _lower_triangle(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row and column of each entry, and for each place in the square the entry that fills it."""
    i, j = np.tril_indices(count)
    entry = np.zeros((count, count), int)
    entry[i, j] = entry[j, i] = np.arange(len(i))
    return i, j, entry


def sample_twice_differentiated(layout: Layout, theta: Array, directions: Array, x: Array) -> tuple[Array, ...]:
    """(μ, σ) at x, with one more axis for their slopes along the directions, and two for their curvatures."""
    i, j, entry = _lower_triangle(len(directions))
    values, slopes, curvatures = sample_along(layout, theta, directions[i], directions[j], x.ravel()).reshape(
        3, -1, 2, *x.shape
    )
    return values[0], slopes[np.diagonal(entry)], curvatures[entry]
