"""How near an optimum an evaluation is."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from .._models.bounds import Bounds
from .._numerics.arrays import Array, Flag, Mask, Matrix, Real, Vector, namespace, product
from .evaluation import Evaluation

_ROUNDING = 1e-6  # of a square in float32, with a margin
_RIDGE = 30  # how many times further the optimum lies by the outer product than by the Hessian, on a ridge


class Tolerances(NamedTuple):
    """Each is as small as the precision's rounding lets a fit reach."""

    decrement: float  # at which the search stops
    stationary: float  # and below which one that stopped short still counts: 0.001 or 0.03 standard errors
    eigenvalue: float  # of a matrix with a unit diagonal, below which it is singular
    shift: float  # of the estimates by a grid, in standard errors


def tolerances(dtype: Any) -> Tolerances:
    return Tolerances(1e-8, 1e-6, 1e-10, 3e-4) if dtype == np.float64 else Tolerances(1e-5, 1e-3, 2e-6, 1e-2)


class Optimality(NamedTuple):
    on_bound: Bool[Array, " free"]
    decrement: Real  # Newton's: the squared distance to the optimum off the bounds, in standard errors
    definite: Flag


def scaled(matrix: Matrix, keep: Mask) -> tuple[Matrix, Vector]:
    """The matrix with a unit diagonal and with the identity outside `keep`, and the scale used."""
    xp = namespace(matrix)
    diagonal = abs(xp.diagonal(matrix))
    scale = xp.sqrt(xp.where(diagonal > 0, diagonal, 1))
    return xp.where(keep[:, None] & keep, matrix / scale[:, None] / scale, xp.eye(len(scale))), scale


def optimality(bounds: Bounds, theta: Vector, at: Evaluation) -> Optimality:
    """Judged in the parameters themselves: near a bound the logarithm flattens any score."""
    xp, tolerance = namespace(theta, at.score), tolerances(at.score.dtype)
    gap = xp.where(at.score < 0, theta - bounds.lower, bounds.upper - theta)
    gain = gap * abs(at.score) + gap**2 * abs(xp.diagonal(at.hessian))
    on_bound = (gain < 10 * tolerance.decrement) & (at.score != 0)
    decrement, least = decrement_of(at.hessian, on_bound, at.score)
    return Optimality(on_bound, decrement, least > tolerance.eigenvalue)


def is_singleton(theta: Vector, at: Evaluation) -> Mask:
    """Which parameters only one transition informs, as with a single dose or an event's dummy.

    The square of the score is then the sum of its terms' squares. Both vanish at the optimum, so the outer product says
    nothing of such a parameter. They also vanish, for all transitions at once, where one that is squared is zero.
    """
    xp = namespace(theta, at.score)
    squares, informed = xp.diagonal(at.outer), xp.diagonal(at.hessian) != 0
    return (abs(at.score**2 - squares) <= _ROUNDING * squares) & informed & ((squares > 0) | (theta != 0))


def is_on_ridge(theta: Vector, at: Evaluation, found: Optimality) -> Flag:
    """Whether the score only looks small, because the Hessian takes a ridge's bend for information.

    That happens as κ → 0 with κα held. The outer product of the scores does not see the bend.
    """
    decrement = decrement_of(-at.outer, found.on_bound | is_singleton(theta, at), at.score)[0]
    return (decrement > tolerances(at.score.dtype).stationary) & (decrement > _RIDGE * found.decrement)


def decrement_of(hessian: Matrix, on_bound: Mask, scores: Array) -> tuple[Array, Real]:
    """That of each score, and the least eigenvalue of the scaled information."""
    xp, floor = namespace(hessian), tolerances(hessian.dtype).eigenvalue
    information, scale = scaled(-hessian, ~on_bound)
    values, vectors = xp.linalg.eigh(information)
    along = product(xp.where(on_bound, 0, scores / scale), vectors)
    return xp.sum(along**2 / xp.maximum(abs(values), floor), axis=-1), xp.min(values, initial=1)
