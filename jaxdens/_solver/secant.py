"""Hessians from scores alone: by the BFGS update on the way to an optimum, and by differences at it."""

import numpy as np
from jaxtyping import Float

from .._models.bounds import Bounds
from .._numerics.arrays import Array, Matrix, namespace, product
from .evaluation import Evaluation, Objective
from .optimality import scaled

_SHORTEST = 1e-10  # a squared step in standard errors, below which the change of the score is rounding
_LEAST_EIGENVALUE = 1e-9  # of a scaled information, which keeps steps along a flat direction finite
_POWELL = 0.2  # the least share of the expected curvature that an update may leave (Powell 1978)
# The length of a difference in standard errors, and the most of the way to a bound that it may go. In float32 a score
# has about three digits, so the differences are long, and taken on both sides to cancel the error of that.
_DIFFERENCE = {"float64": (1e-4, 0.01), "float32": (0.2, 0.1)}
_JITTERY = 0.05, 0.05  # the same for a score that has about five digits in float64


def _roots(information: Float[Array, "free free"]) -> tuple[Matrix, Matrix]:
    """R and its inverse, where RᵀR is the matrix with its scaled eigenvalues made positive."""
    xp = namespace(information)
    matrix, scale = scaled(xp.nan_to_num(information), np.ones(len(information), bool))
    values, vectors = xp.linalg.eigh(matrix)
    roots = xp.sqrt(xp.maximum(abs(values), _LEAST_EIGENVALUE))
    return (vectors * roots).T * scale, vectors / roots / scale[:, None]


def concave(hessian: Float[Array, "free free"]) -> Float[Array, "free free"]:
    return -product((root := _roots(-hessian)[0]).T, root)


def updated(hessian: Matrix, step: Float[Array, " free"], fall: Float[Array, " free"]) -> Matrix:
    """After a step over which the score fell so. Powell's damping keeps it concave where the surface is not."""
    xp, expected = namespace(hessian, step), -product(hessian, step)
    curvature, seen = product(step, expected), product(step, fall)
    share = xp.where(seen > _POWELL * curvature, 1, (1 - _POWELL) * curvature / (curvature - seen))
    fall = share * fall + (1 - share) * expected
    change = xp.outer(expected, expected) / curvature - xp.outer(fall, fall) / product(step, fall)
    return xp.where(curvature > _SHORTEST, hessian + change, hessian)


def probes(
    bounds: Bounds, theta: Float[Array, " free"], hessian: Matrix, jittery: bool = False
) -> Float[Array, "probe free"]:
    """A step along each of some axes that a rough Hessian makes independent, so that correlation costs no digits.

    A parameter beside a bound moves alone, and away from it.
    """
    xp, double = namespace(theta, hessian), theta.dtype == np.float64
    length, share = _JITTERY if jittery and double else _DIFFERENCE[theta.dtype.name]
    gap, scale = abs(theta - (nearest := bounds.nearest(theta))), scaled(hessian, np.ones(len(theta), bool))[1]
    inner = gap * scale > 2 * length
    values, vectors = xp.linalg.eigh(scaled(-hessian, inner)[0])
    root = product(vectors / xp.sqrt(xp.maximum(abs(values), _LEAST_EIGENVALUE)), vectors.T)
    axes = root * length / scale * (inner[:, None] & inner)
    axes = axes / xp.max(abs(axes) / xp.where(inner, gap, 1) / share, axis=1, keepdims=True, initial=1)
    away = xp.diag(xp.where(nearest == bounds.lower, length, -length) / scale * ~inner)
    steps = axes + away if double and not jittery else xp.concatenate([away + axes, away - axes])
    return steps.astype(theta.dtype)


def from_differences(steps: Float[Array, "probe free"], rises: Float[Array, "probe free"]) -> Matrix:
    """The Hessian under which the score rises so along each of `probes`."""
    xp, count = namespace(steps, rises), steps.shape[1]
    if len(steps) > count:
        sides = xp.sign(xp.sum(steps[:count] * steps[count:], axis=1, keepdims=True))
        steps, rises = (a[:count] + sides * a[count:] for a in (steps, rises))
    scale = xp.max(abs(steps), axis=0, initial=0)
    hessian = xp.linalg.solve(steps / scale, rises) / scale[:, None]
    return (hessian + hessian.T) / 2


def differenced(
    objective: Objective, bounds: Bounds, theta: np.ndarray, at: Evaluation, jittery: bool = False
) -> np.ndarray:
    """The Hessian, on the host. `at` is the evaluation at theta, whose own is rough."""
    steps = probes(bounds, theta, at.hessian, jittery)
    return from_differences(steps, np.array([objective(theta + step, at).score - at.score for step in steps]))


def hessian_error(objective: Objective, bounds: Bounds, theta: np.ndarray, at: Evaluation) -> float:
    """The relative error of the evaluation's Hessian, from one difference along all its axes at once."""
    step, inverse = probes(bounds, theta, at.hessian).mean(axis=0), _roots(-at.hessian)[1]
    miss = objective(theta + step, at).score - at.score - at.hessian @ step
    return float(np.linalg.norm(miss @ inverse) / np.linalg.norm(at.hessian @ step @ inverse))
