"""The terms at many pairs, interpolated from a grid that spans them."""

import functools

import numpy as np

from .._models.base import Diffusion, OnHost, sample
from .._numerics.arrays import Array, Matrix, Real, Vector, namespace, product
from .._numerics.chebyshev import chebyshev_rule
from .grid_terms import Shape, grid_terms, least_reach, place_windows

_SHAPES = {"float64": Shape(20, 10, 15), "float32": Shape(16, 8, 11)}


def interpolated_terms(model: Diffusion | OnHost, x: Vector, x0: Vector, dt: Vector) -> tuple[Matrix, Real]:
    """The terms through order 4, and one estimate of the largest error in their sum."""
    xp, domain, shape, step = namespace(x), model.domain, _SHAPES[x.dtype.name], dt.max()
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
    factors: list[Array] = [1, t**2 / ratio, *(ratio**k for k in range(1, 5))]
    tails = xp.abs(series[:, -2:]).sum(axis=(1, 2)) + xp.abs(series[:, :, -2:]).sum(axis=(1, 2))
    error = tails.sum() + tails[1] * factors[1].max() + unresolved[:, shape.moves // 2].max()

    # Horner's rule is three times as fast as Chebyshev's. It loses digits only if the series decays slowly.
    powers = product(product(across.monomials, series), along.monomials.T)
    sizes = xp.abs(powers).sum(axis=(1, 2)) * np.finfo(x.dtype).eps
    error += sizes.sum() + sizes[1] * factors[1].max()
    # Only the first term has a part that is odd in the move.
    parts = xp.concatenate([powers[:1, :, 1::2], powers[:, :, ::2]]).transpose(1, 2, 0)
    s, parts = (2 * middle - box[0] - box[1]) / (box[1] - box[0]), parts[..., None]
    # Two short chains of multiplications run side by side, where one long one would wait on itself.
    odd, even, *rest = _horner(_horner(parts[::2], s**2) + s * _horner(parts[1::2], s**2), t**2)
    level = even + t * odd - xp.log(ratio) / 2
    return xp.stack([level, *(term * factor for term, factor in zip(rest, factors[1:]))]), error


def _horner(coefficients: Array, t: Vector) -> Array:
    return functools.reduce(lambda total, c: total * t + c, coefficients[::-1])
