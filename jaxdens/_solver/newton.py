"""The Optax transformations that turn a score into a step in unconstrained coordinates."""

from typing import Any

import optax

from .._models.bounds import Bounds
from .._numerics.arrays import Matrix, Real, Vector, namespace, product

_LONGEST_STEP = 2.0  # in the logarithm or logit of a bounded parameter
_SHORTENING = 3e3  # under which the first refusal of a step by L-BFGS leaves a quarter of it


def damped_newton(bounds: Bounds, caution: float = 1) -> optax.GradientTransformationExtraArgs:
    """Eigenvalues enter by absolute value, so the step ascends even where the surface is not concave.

    `caution` multiplies the damping, which saves refused steps where the Hessian is rough and the optimum far.
    """

    def update(score: Vector, state: Any, params: Vector, *, hessian: Matrix, damping: Real) -> tuple[Vector, Any]:
        xp = namespace(score)
        slope, bend = bounds.derivatives(bounds.inside(params))
        direct = -hessian * slope[:, None] * slope
        scale = xp.sqrt(abs(xp.diagonal(direct)) + abs(score * bend))
        scale = xp.where(scale > 0, scale, 1)
        values, vectors = xp.linalg.eigh((direct - xp.diag(score * bend)) / scale[:, None] / scale)
        along = product(score * slope / scale, vectors) / (abs(values) + caution * damping + 1e-12)
        step = product(vectors, along) / scale
        return step / xp.max(abs(step) * bounds.bounded / _LONGEST_STEP, initial=1), state

    return optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), update)


def damped_lbfgs(bounds: Bounds) -> optax.GradientTransformationExtraArgs:
    """For models with too many parameters to take a Hessian at each step. Damping shortens the step."""
    lbfgs = optax.scale_by_lbfgs()

    def update(score: Vector, state: Any, params: Vector, *, hessian: Matrix, damping: Real) -> tuple[Vector, Any]:
        descent, state = lbfgs.update(-score * bounds.derivatives(bounds.inside(params))[0], state, params)
        return -namespace(score).asarray(descent) / (1 + _SHORTENING * damping), state

    return optax.GradientTransformationExtraArgs(lbfgs.init, update)
