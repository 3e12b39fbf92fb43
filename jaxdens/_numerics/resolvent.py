"""Many transition densities of one chain at once, by inverting the Laplace transform.

The inverse of a tridiagonal matrix is a product of a function of the row and one of the column, so
one sweep each way serves every pair of states. The transform is inverted on the parabola
q = vertex·(1 + iu)², as in Weideman and Trefethen (2007). With its vertex near a move's saddle point,
D²/2t², the sum does not cancel, and tails keep their relative accuracy.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .arrays import Array, Matrix, Vector, frozen, product
from .chain import Chain, excesses, extrapolate
from .mesh import STENCIL, stencil

_POLES = 16  # on the contour of the inverse transform, each of which costs a sweep of the chain
_SLOWEST = 1e-100  # a rate, over the contour's vertex, that stands for zero and can still be divided by


class Stencils(NamedTuple):
    """Where a chain is read, and the contour."""

    weights: Array  # pair × (the three functions at the inner nodes)
    rough: Array  # the same with a shorter stencil
    time: Array
    vertex: Array
    spacing: Array


def depths(distance: np.ndarray, time: np.ndarray) -> np.ndarray:
    """√(vertex·t) for moves of a distance in ∫dx/σ, rounded so that many share one contour."""
    return 2 + 3 * np.maximum(np.round((abs(distance) / np.sqrt(2 * time) - 2) / 3), 0)


def readings(nodes: np.ndarray, u: np.ndarray, u0: np.ndarray, time: np.ndarray, depth: float) -> Stencils:
    """For times within about a quarter of their middle."""

    def matrix(size: int) -> np.ndarray:
        end, start = dense = np.zeros((2, len(u), len(nodes) - 2))
        np.put_along_axis(dense, *stencil(nodes[1:-1], np.array([u, u0]), size), axis=-1)
        rising = (u >= u0)[:, None]
        return np.hstack([(end - start) * rising, (start - end) * ~rising, end])

    vertex = depth**2 / np.sqrt(time.min() * time.max())
    return Stencils(matrix(STENCIL), matrix(STENCIL - 2), time, vertex, np.float64(min(0.195, 0.42 / depth)))


def log_transitions(chain: Chain, at: Stencils) -> tuple[Vector, Vector]:
    """The log-densities in the speed measure, as `evolve` would give from a spike, and their errors."""
    # One level has a contour of its own, so that the gap between levels covers the contour's error too.
    spacing = at.spacing * np.array([[1], [0.92], [1], [1]])
    slope = 1 + 1j * spacing * np.arange(_POLES)
    poles = at.vertex * slope**2
    shifts, weights = poles[chain.layout.level], slope * spacing * np.r_[0.5, np.ones(_POLES - 1)]
    ahead, behind = jnp.c_[chain.up, chain.down[::-1]][..., None], jnp.c_[chain.down, chain.up[::-1]][..., None]
    excess = excesses(ahead, behind, jnp.stack([shifts, shifts[::-1]], axis=1))
    # The logarithm of the transform of the time to move one node on.
    steps = -jnp.log(1 + excess / jnp.where(ahead > _SLOWEST * at.vertex, ahead, _SLOWEST * at.vertex))
    rise, fall = jnp.cumsum(steps[:, 0], axis=0) - steps[:, 0], jnp.cumsum(steps[::-1, 1], axis=0)
    diagonal = chain.on_mesh((excess[:, 0] + excess[::-1, 1] - shifts) * chain.mass[:, None])
    table = jnp.concatenate([*(a - a[:, :1] for a in map(chain.on_mesh, (rise, fall))), -jnp.log(diagonal)], axis=1)

    def parts(reading: Matrix, levels: slice) -> tuple[Array, Matrix]:
        logs = product(reading, table[levels].real) + 1j * product(reading, table[levels].imag)
        logs += at.time[:, None] * poles[levels, None]
        scale = frozen(logs.real.max(axis=-1))
        return jnp.exp(logs - scale[..., None]) * weights[levels, None], scale

    terms, scale = parts(at.weights, slice(None))
    total = terms.real.sum(axis=-1)
    positive = (total > 0).all(axis=0)
    log, error = extrapolate(jnp.log(jnp.where(positive, total, 1)) + scale)

    finest, total, (rough, rough_scale) = frozen((terms[-1], total[-1], parts(at.rough, slice(-1, None))))
    interpolation = abs(rough[0].real.sum(axis=-1) * jnp.exp(rough_scale[0] - scale[-1]) - total)
    error += (interpolation + abs(finest[:, -1]) + 1e-12 * abs(finest).sum(axis=-1)) / total
    return log + jnp.log(2 * at.vertex / np.pi), jnp.where(positive, error, jnp.inf)
