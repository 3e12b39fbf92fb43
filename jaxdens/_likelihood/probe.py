"""The one small program that is compiled for each model: μ and σ with directional derivatives.

Its shapes are fixed, and it serves both the search for starting values and the likelihood kernel.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from .._models.base import sample
from .._models.parameters import Layout
from .._numerics.arrays import Array
from .._numerics.compiling import quick_jit

ROWS, POINTS = 256, 32


@functools.partial(quick_jit, static_argnums=0)
def _probe(layout: Layout, vectors: Array, x: Array) -> Array:
    def one_row(vectors: Array, x: Array) -> Array:
        theta, first, second = vectors

        def along_first(theta: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda t: sample(layout.build(t), x), (theta,), (first,))

        (value, slope), (_, curvature) = jax.jvp(along_first, (theta,), (second,))
        return value, slope, curvature

    return jax.vmap(one_row, in_axes=(1, 0))(vectors, x)


def probe(layout: Layout, theta: Array, first: Array, second: Array, x: np.ndarray) -> list[Array]:
    """(μ, σ) at x, their derivative along `first`, and its derivative along `second`.

    x has ROWS × POINTS elements. The three vectors are each one for all rows, or one for each.
    """
    vectors = np.empty((3, ROWS, np.shape(theta)[-1]))
    vectors[0], vectors[1], vectors[2] = theta, first, second
    return _probe(layout, vectors, x.reshape(ROWS, POINTS))


def stacked(pair: tuple[jnp.ndarray, jnp.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    return np.stack([np.asarray(pair[0]), np.asarray(pair[1])]).reshape(2, *shape)
