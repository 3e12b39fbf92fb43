"""The terms through order 4 on a Chebyshev grid of midpoints and moves, with one window to a midpoint.

All of a midpoint's moves share its samples of μ and σ, and the windows depend on the data alone, so
every integral and end value is a constant matrix. The aₖ are in closed form, as in Bakshi, Ju and
Ou-Yang (2006). They divide by powers of D, which is safe because no node of the grid is a short move.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._models.domains import Interval
from .._numerics.arrays import Array, Matrix, Real, Vector, constants, frozen, namespace, product
from .._numerics.chebyshev import chebyshev_rule
from .base import LOG_TWO_PI

_HALF_WIDTH = 0.6  # of a window, as a share of the longest move, which spans ±0.5
_LEAST_REACH = 6.0  # root mean squares; the shortest move on the grid is then about one


class Shape(NamedTuple):
    midpoints: int
    moves: int  # even, so that none is zero
    nodes: int  # in a window; odd, so that one is the midpoint


class Windows(NamedTuple):
    """One row for each midpoint."""

    points: Array
    gain: Array  # √Δ dt/dx, where t runs from −1 to 1 across the window
    root_dt: Array


def usual_shape(dtype: Any) -> Shape:
    """More nodes than these would amplify rounding by more than they resolve."""
    return Shape(32, 10, 15) if dtype == np.float64 else Shape(24, 8, 11)


def least_reach(mean_square: Real) -> Real:
    """How far the grid's moves must reach, given the mean square of the data's."""
    return _LEAST_REACH * mean_square**0.5


def place_windows(domain: Interval, box: Vector, dt: Real, shape: Shape) -> Windows:
    """`box` holds the least and greatest midpoint and the longest move, in the domain's coordinate."""
    across, within = (chebyshev_rule(n).nodes.astype(box.dtype) for n in (shape.midpoints, shape.nodes))
    middle, width = (box[0] + box[1] + (box[1] - box[0]) * across) / 2, _HALF_WIDTH * box[2]
    points = domain._shift(domain._origin, middle[:, None] + width * within)
    return Windows(points, dt**0.5 / (width * domain._stretch(points)), dt**0.5)


@constants
def _matrices(shape: Shape) -> tuple[np.ndarray, ...]:
    """From a window's values to their slope, integrals over the moves, values at x and x0, and last coefficients."""
    rule, unit = chebyshev_rule(shape.nodes), np.eye(shape.nodes)
    t = chebyshev_rule(shape.moves).nodes / (2 * _HALF_WIDTH)
    integral = chebyshev.chebval(t, chebyshev.chebint(unit)) - chebyshev.chebval(-t, chebyshev.chebint(unit))
    maps = (rule.synthesis @ rule.derivative).T, integral, chebyshev.chebval(t, unit), chebyshev.chebval(-t, unit)
    return (*(rule.analysis.T @ matrix for matrix in maps), rule.analysis[-2:].T)


def grid_terms(mu: Matrix, sigma: Matrix, windows: Windows, shape: Shape) -> tuple[Array, Matrix]:
    """The rows of `expansion_terms`, each midpoint × move, and the error that the windows' nodes add."""
    xp, centre = namespace(mu), slice(shape.nodes // 2, shape.nodes // 2 + 1)
    slope, integral, end, start, last = _matrices(shape)
    speed = sigma * windows.gain  # dt/dy
    drift = mu * windows.root_dt / sigma - windows.gain * product(sigma - sigma[:, centre], slope) / 2
    potential = -(drift**2 + speed * product(drift, slope)) / 2
    lam = potential - potential[:, centre]  # a constant enters a₁ alone, and would cost the others digits
    first = speed * product(lam, slope)
    second, pace = speed * product(first, slope), 1 / speed

    distance, work, mean, square = product(xp.stack([pace, drift * pace, lam * pace, lam**2 * pace]), integral)
    inverse, mean = 1 / distance**2, mean / distance
    variance = square / distance - mean**2
    ends, bends = product(xp.stack([lam, second]), end + start)
    rise, turn = product(xp.stack([lam, first]), end - start)
    excess = ends - 2 * mean
    a2 = excess * inverse / 2
    linear = (turn / (4 * distance) - 3 * a2) * inverse  # the part of a₃ that is linear in λ
    a4 = ((bends / 8 - 3 * a2 - 3 * variance + (excess**2 + rise**2) / 4) * inverse - 6 * linear) * inverse
    level = work - product(xp.log(sigma * windows.root_dt), end) - LOG_TWO_PI / 2
    terms = xp.stack([level, -(distance**2) / 2, mean + potential[:, centre], a2, linear + variance * inverse / 2, a4])

    tails = abs(product(xp.stack([lam, pace / pace[:, centre] - 1]), last)).sum(axis=-1, keepdims=True)
    return terms, frozen(tails[0] + tails[1] * (1 + distance**2))
