"""What the geometry of the noise adds to a short step's log-density, for each unit of time.

The generator with no drift is half the Laplacian of the metric (σσᵀ)⁻¹, plus b·∇. With R the scalar curvature, the
first coefficient of its heat kernel is R/12 − |b|²/2 − div b/2.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._models.coordinates import Point
from .._numerics.arrays import Array, Matrix, Real, contract, product
from .._numerics.flow import jvp
from .._numerics.matrices import cholesky, gram, lower_inverse


def _along(function: Callable[[Point], Array], direction: Point) -> Callable[[Point], Array]:
    return lambda u: jvp(function, (u,), (direction,))[1]


def heat_coefficient(noise: Callable[[Point], Matrix], u: Point) -> Real:
    """For noise of full rank. Derivatives of a = σσᵀ are taken in the linear coordinates in which a is I at u."""
    root = cholesky(gram(sigma := noise(u)))
    whitening, axes, (i, j) = lower_inverse(root), root.T, np.triu_indices(len(u))
    sigma = product(whitening, sigma)
    duals = product(sigma.T, whitening)  # a⁻¹σ, transposed
    slopes = contract("ij,kjm->kim", whitening, jax.vmap(lambda axis: _along(noise, axis)(u))(axes))

    def bends(axes: Matrix, rows: Matrix, columns: Matrix) -> tuple[Real, Real]:
        bend = _along(_along(noise, axes[0]), axes[1])(u)
        return jnp.sum(product(rows, bend) * columns[::-1]), jnp.sum(bend * duals.T)

    mixed, own = jax.vmap(bends)(*(jnp.stack([a[i], a[j]], axis=1) for a in (axes, whitening, sigma)))
    trace_laplacian = 2 * (jnp.sum(own * (i == j)) + jnp.sum(slopes**2))  # ∂ₖ∂ₖaᵢᵢ
    pairs = jnp.sum(jnp.trace(slopes) ** 2) + jnp.sum(slopes * slopes.swapaxes(0, 1))
    twice_diverged = jnp.sum(jnp.where(i == j, mixed, 2 * mixed)) + pairs  # ∂ᵢ∂ⱼaᵢⱼ
    first = (first := contract("kim,jm->kij", slopes, sigma)) + first.swapaxes(1, 2)  # ∂ₖaᵢⱼ
    squares, crossed = jnp.sum(first**2), jnp.sum(first * first.swapaxes(0, 1))
    # The volume element is 1/√det a, whose logarithm has this gradient and Laplacian.
    swell, swell_laplacian = -jnp.trace(first, axis1=1, axis2=2) / 2, (squares - trace_laplacian) / 2
    b = -((diverged := jnp.trace(first)) + swell) / 2
    divergence = jnp.sum((b - diverged / 2) * swell) - (twice_diverged + swell_laplacian) / 2
    curvature = 2 * divergence - swell_laplacian + (2 * crossed - squares) / 4
    return curvature / 12 - jnp.sum(b**2) / 2 - divergence / 2
