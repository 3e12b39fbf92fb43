"""Constant matrices for calculus on Chebyshev and Gauss nodes.

Arrays of values have one row per node and one column per problem.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev, legendre

from .arrays import Array, Matrix, Vector, constants, namespace, product
from .flow import scan


class Chebyshev(NamedTuple):
    nodes: Float[np.ndarray, " node"]
    analysis: Float[np.ndarray, "degree node"]  # values to coefficients
    synthesis: Float[np.ndarray, "node degree"]  # coefficients to values
    derivative: Float[np.ndarray, "degree degree"]  # coefficients to those of the derivative
    monomials: Float[np.ndarray, "degree degree"]  # coefficients to those of 1, t, t², ...


class Gauss(NamedTuple):
    nodes: Float[np.ndarray, " node"]  # in (0, 1)
    weights: Float[np.ndarray, " node"]
    running: Float[np.ndarray, "node node"]  # values to their integral from 0 to each node


@constants
def chebyshev_rule(n: int) -> Chebyshev:
    """Nodes of the first kind on (−1, 1), rising. For odd n the middle one is exactly zero."""
    angles = np.pi * (2 * np.arange(n) + 1 - n) / (2 * n)
    synthesis = np.cos(np.outer(np.pi / 2 - angles, np.arange(n)))
    analysis = synthesis.T * np.r_[1.0, np.full(n - 1, 2.0)][:, None] / n
    derivative = np.vstack([chebyshev.chebder(np.eye(n)), np.zeros(n)])
    monomials = np.eye(n)
    for k in range(2, n):
        monomials[:, k] = 2 * np.roll(monomials[:, k - 1], 1) - monomials[:, k - 2]
    return Chebyshev(np.sin(angles), analysis, synthesis, derivative, monomials)


@constants
def gauss_rule(n: int) -> Gauss:
    nodes, weights = legendre.leggauss(n)
    integrals = legendre.legval(nodes, legendre.legint(np.eye(n), lbnd=-1)).T
    running = integrals @ np.linalg.inv(legendre.legvander(nodes, n - 1))
    return Gauss((nodes + 1) / 2, weights / 2, running / 2)


def on_panels(edges: jax.Array, n: int) -> tuple[jax.Array, jax.Array]:
    """Nodes and weights of Gauss's rule between each two edges, which may come in any order."""
    edges, rule = jnp.sort(edges), gauss_rule(n)
    widths = jnp.diff(edges)[:, None]
    nodes, weights = (a.astype(edges.dtype) for a in rule[:2])
    return (edges[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()


def denoised(values: jax.Array, noise: Vector) -> jax.Array:
    """Chebyshev coefficients, with those that rounding could explain set to zero.

    Repeated differentiation would otherwise amplify them. `noise` is the error in the nodes'
    positions, in units of rounding error. The operation is the identity to autodiff, because a
    coefficient that is zero here may have a derivative that is not.
    """
    n = len(values)
    centre = values[n // 2]
    coefficients = product(chebyshev_rule(n).analysis, values - centre)
    frozen = jax.lax.stop_gradient(coefficients)
    size = jnp.max(jnp.abs(jax.lax.stop_gradient(values)), axis=0) + noise * jnp.abs(frozen[1])
    rounding = jnp.where(jnp.abs(frozen) < 2 * jnp.finfo(values.dtype).eps * size, frozen, 0)
    return coefficients - rounding + np.eye(n, 1, dtype=values.dtype) * centre


def evaluate(coefficients: jax.Array, t: jax.Array) -> jax.Array:
    """Chebyshev series of shape (..., n, columns) at t of shape (points, columns), by Clenshaw's rule."""

    def step(carry: tuple[Array, Array], c: Array) -> tuple[tuple[Array, Array], None]:
        return (c[..., None, :] + 2 * t * carry[0] - carry[1], carry[0]), None

    zero = coefficients[..., :1, :] * t * 0
    (first, second), _ = scan(step, (zero, zero), jnp.moveaxis(coefficients, -2, 0), reverse=True)
    return first - t * second


def tail(values: Array) -> Array:
    """The size of the last two Chebyshev coefficients: what the nodes fail to resolve."""
    last = abs(product(chebyshev_rule(len(values)).analysis[-2:], values))
    return last[0] + last[1]


def polynomials(t: Vector, count: int) -> Matrix:
    """T₀..T_(count−1) at t, by doubling, T_(m+k) = 2 Tₘ Tₖ − T_(m−k): five array passes in place of thirty."""
    if namespace(t) is jnp:
        rows = jnp.stack([jnp.ones_like(t), t])
        while len(rows) < count:
            fresh = min(len(rows) - 1, count - len(rows))
            rows = jnp.concatenate([rows, 2 * rows[-1] * rows[1 : fresh + 1] - rows[-2::-1][:fresh]])
        return rows
    out = np.empty((count, len(t)))
    out[0], out[1], known = 1, t, 1
    while known < count - 1:
        new = out[known + 1 : 2 * known + 1]
        np.multiply(out[1 : len(new) + 1], 2 * out[known], out=new)
        new -= out[known - 1 :: -1][: len(new)]
        known *= 2
    return out
