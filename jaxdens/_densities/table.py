"""The terms at many pairs, interpolated from a grid that spans them."""

import numpy as np

from .._models.base import Diffusion, OnHost, sample
from .._numerics.arrays import Array, namespace, product
from .._numerics.chebyshev import chebyshev_rule, polynomials
from .grid_terms import grid_terms, least_reach, place_windows, usual_shape


def interpolated_terms(model: Diffusion | OnHost, x: Array, x0: Array, dt: Array) -> tuple[Array, Array]:
    """The terms through order 4, and one estimate of the largest error in their sum."""
    xp, domain, shape, step = namespace(x), model.domain, usual_shape(x.dtype), dt.max()
    move = domain._distance(x, x0)
    middle = domain._coordinate(x0) + move / 2
    reach = xp.maximum(xp.abs(move).max(), least_reach(xp.mean(move**2)))
    box = xp.stack([middle.min() - reach / 100, middle.max() + reach / 100, reach])
    windows = place_windows(domain, box, step, shape)
    terms, unresolved = grid_terms(*sample(model, windows.points), windows, shape)

    # D² is tabulated over the square of the move, so that short moves keep their relative accuracy.
    across, along = chebyshev_rule(shape.midpoints), chebyshev_rule(shape.moves)
    terms = terms / np.where(np.arange(6)[:, None, None] == 1, along.nodes**2, 1).astype(x.dtype)
    series = product(product(across.analysis, terms), along.analysis.T)
    ratio, t = dt / step, move / reach
    factors = [1, t**2 / ratio, *(ratio**k for k in range(1, 5))]
    tails = xp.abs(series[:, -2:]).sum(axis=(1, 2)) + xp.abs(series[:, :, -2:]).sum(axis=(1, 2))
    error = tails.sum() + tails[1] * factors[1].max() + unresolved[:, shape.moves // 2].max()

    # Only the first term has a part that is odd in the move.
    rows, columns = (
        polynomials((2 * middle - box[0] - box[1]) / (box[1] - box[0]), shape.midpoints),
        polynomials(t, shape.moves),
    )
    level = xp.sum(product(series[0].T, rows) * columns, axis=0) - xp.log(ratio) / 2
    even = product(series[1:, :, ::2].swapaxes(1, 2).reshape(-1, shape.midpoints), rows)
    even = xp.sum(even.reshape(5, -1, len(x)) * columns[::2], axis=1)
    return xp.stack([level, *(term * factor for term, factor in zip(even, factors[1:]))]), error
