"""The terms at many pairs, interpolated from a grid that spans them."""

import jax.numpy as jnp

from .._models.base import Diffusion, sample
from .._numerics.arrays import Array, contract, product
from .._numerics.chebyshev import chebyshev_rule, polynomials
from .grid_terms import grid_terms, least_reach, place_windows, usual_shape


def interpolated_terms(model: Diffusion, x: Array, x0: Array, dt: Array) -> tuple[Array, Array]:
    """The terms through order 4, and one estimate of the largest error in their sum."""
    domain, shape, step = model.domain, usual_shape(x.dtype), dt.max()
    move = domain._distance(x, x0)
    middle = domain._coordinate(x0) + move / 2
    reach = jnp.maximum(jnp.abs(move).max(), least_reach(jnp.mean(move**2)))
    box = jnp.stack([middle.min() - reach / 100, middle.max() + reach / 100, reach])
    windows = place_windows(domain, box, step, shape)
    terms, unresolved = grid_terms(*sample(model, windows.points), windows, shape)

    # D² is tabulated over the square of the move, so that short moves keep their relative accuracy.
    across, along = chebyshev_rule(shape.midpoints), chebyshev_rule(shape.moves)
    terms = terms.at[1].divide(along.nodes.astype(x.dtype) ** 2)
    series = product(product(across.analysis, terms), along.analysis.T)
    ratio, t = dt / step, move / reach
    factors = [1, t**2 / ratio, *(ratio**k for k in range(1, 5))]
    tails = jnp.abs(series[:, -2:]).sum(axis=(1, 2)) + jnp.abs(series[:, :, -2:]).sum(axis=(1, 2))
    error = tails.sum() + tails[1] * factors[1].max() + unresolved[:, shape.moves // 2].max()

    # Only the first term has a part that is odd in the move.
    rows, columns = (
        polynomials((2 * middle - box[0] - box[1]) / (box[1] - box[0]), shape.midpoints),
        polynomials(t, shape.moves),
    )
    level = jnp.sum(product(series[0].T, rows) * columns, axis=0) - jnp.log(ratio) / 2
    even = jnp.sum(contract("twm,wp->tmp", series[1:, :, ::2], rows) * columns[::2], axis=1)
    return jnp.stack([level, *(term * factor for term, factor in zip(even, factors[1:]))]), error
