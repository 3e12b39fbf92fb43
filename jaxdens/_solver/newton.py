"""A damped Newton ascent within bounds. It runs on NumPy on the host, and traced in `fit_many`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._likelihood.objective import STRAIN_LIMIT, Evaluation, General, Objective
from .._models.parameters import Bounds, Parameters
from .._numerics.arrays import Array, namespace

TOLERANCE = 1e-8  # on the squared distance to the optimum, in standard errors
MOST_STEPS = 200
_MOST_TRACED_STEPS = 60
_LONGEST_STEP = 2.0  # in the logarithm or logit of a bounded parameter


def scaled(matrix: Array, keep: Array) -> tuple[Array, Array]:
    """The matrix with a unit diagonal and with the identity outside `keep`, and the scale used."""
    xp = namespace(matrix)
    diagonal = xp.abs(xp.diagonal(matrix))
    scale = xp.sqrt(xp.where(diagonal > 0, diagonal, 1))
    return xp.where(keep[:, None] & keep, matrix / scale[:, None] / scale, xp.eye(len(scale))), scale


def damped_newton(bounds: Bounds) -> optax.GradientTransformationExtraArgs:
    """Turn a score into a step in unconstrained coordinates, given the Hessian and a damping.

    Eigenvalues enter by absolute value, so the step climbs even where the surface is not concave.
    """

    def update(score: Array, state: Any, params: Array, *, hessian: Array, damping: Array) -> tuple[Array, Any]:
        xp = namespace(score)
        slope, bend = bounds.derivatives(bounds.inside(params))
        direct = -hessian * slope[:, None] * slope
        scale = xp.sqrt(xp.abs(xp.diagonal(direct)) + xp.abs(score * bend))
        scale = xp.where(scale > 0, scale, 1)
        values, vectors = xp.linalg.eigh((direct - xp.diag(score * bend)) / scale[:, None] / scale)
        step = vectors @ (vectors.T @ (score * slope / scale) / (xp.abs(values) + damping + 1e-12)) / scale
        return step / xp.maximum(1, xp.max(xp.abs(step) * bounds.bounded) / _LONGEST_STEP), state

    return optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), update)


def next_damping(damping: Array, accepted: Array) -> Array:
    xp = namespace(damping, accepted)
    return xp.where(accepted, damping / 10, xp.maximum(damping * 10, 1e-3))


def least_acceptable(value: Array, distance: Array) -> Array:
    """Next to the optimum, rounding or a solver's moving mesh can hide the last, tiny gain."""
    return value - 1e-9 - 1e-12 * abs(value) - 1e-5 * (distance < 1e-3)


class Standing(NamedTuple):
    on_bound: Array
    distance: Array  # squared, from the optimum of the other parameters, in standard errors
    definite: Array


def standing(bounds: Bounds, theta: Array, at: Evaluation) -> Standing:
    """Judged in the parameters themselves: near a bound the logarithm flattens any score."""
    xp = namespace(theta, at.score)
    gap = xp.where(at.score < 0, theta - bounds.lower, bounds.upper - theta)
    gap = xp.where(xp.isfinite(gap), gap, 1e100)
    on_bound = gap * xp.abs(at.score) + gap**2 * xp.abs(xp.diagonal(at.hessian)) < 10 * TOLERANCE
    on_bound &= (at.score != 0) & (gap < 1e100)
    information, scale = scaled(-at.hessian, ~on_bound)
    values, vectors = xp.linalg.eigh(information)
    pull = vectors.T @ xp.where(on_bound, 0, at.score / scale)
    return Standing(on_bound, xp.sum(pull**2 / xp.maximum(xp.abs(values), 1e-10)), xp.all(values > 1e-10))


class Summit(NamedTuple):
    theta: np.ndarray
    at: Evaluation
    standing: Standing
    steps: int
    fine: bool = False  # whether it took the kernel with more nodes

    @property
    def stationary(self) -> bool:
        """Whether the score is small at a point where the density can be believed."""
        return bool(self.standing.distance < 100 * TOLERANCE and self.at.strain <= STRAIN_LIMIT)


def climb(
    objective: Objective,
    parameters: Parameters,
    theta: np.ndarray,
    most_steps: int = MOST_STEPS,
    wary: bool = False,
    tolerance: float = TOLERANCE,
) -> Summit | None:
    """Maximise from theta, or None if the objective is not finite there.

    The truncated likelihood is unbounded above, so no step may go where its series diverges. A
    wary climb does not set out from such a place either.
    """
    bounds, free = parameters.bounds, parameters.free
    z = bounds.outside(theta[free])
    at = objective(theta) if np.isfinite(z).all() else None
    if at is None:
        return None
    optimiser = damped_newton(bounds)
    state, damping, history = optimiser.init(z), 0.0, [at.value]
    position = standing(bounds, theta[free], at)
    for _ in range(0 if wary and at.strain > STRAIN_LIMIT else most_steps):
        stalled = len(history) > 12 and history[-1] - history[-12] < 1e-7
        if position.distance < tolerance or damping > 1e8 or stalled:
            break
        step, state = optimiser.update(at.score, state, z, hessian=at.hessian, damping=damping)
        candidate = parameters.complete(bounds.inside(z + step))
        trial = objective(candidate, least_acceptable(at.value, position.distance))
        accepted = trial is not None and trial.strain <= max(STRAIN_LIMIT, at.strain)
        damping = float(next_damping(damping, accepted))
        if trial is not None and accepted:
            z, theta, at = z + step, candidate, trial
            position = standing(bounds, theta[free], at)
            history.append(at.value)
    return Summit(theta, at, position, len(history) - 1)


def run_up(sketch: Objective, parameters: Parameters, theta: np.ndarray) -> np.ndarray:
    """Most of the way up, on cheap evaluations whose rough Hessian is corrected by the last steps (BFGS)."""
    bounds, free = parameters.bounds, parameters.free
    seen: list[tuple[np.ndarray, np.ndarray]] = []

    def corrected(theta: np.ndarray, least: float = -np.inf) -> Evaluation | None:
        if (at := sketch(theta, least)) is None:
            return None
        slope, bend = bounds.derivatives(theta[free])
        seen.append((bounds.outside(theta[free]), at.score * slope))
        information = -at.hessian * np.outer(slope, slope)
        for (z0, score0), (z1, score1) in zip(seen[-5:], seen[-5:][1:]):
            step, fall, predicted = z1 - z0, score0 - score1, information @ (z1 - z0)
            if 0 < step @ predicted / 3 < step @ fall < min(3 * step @ predicted, 10):
                information += np.outer(fall, fall) / (step @ fall) - np.outer(predicted, predicted) / (
                    step @ predicted
                )
        hessian = -(information + np.diag(at.score * bend)) / np.outer(slope, slope)
        return at._replace(hessian=hessian) if np.isfinite(hessian).all() else None

    summit = climb(corrected, parameters, theta, most_steps=10, wary=True, tolerance=1e-6)
    if summit is None or not summit.standing.distance < 1e-6:
        return summit.theta if summit else theta
    z, optimiser = bounds.outside(summit.theta[free]), damped_newton(bounds)
    step, _ = optimiser.update(summit.at.score, optimiser.init(z), z, hessian=summit.at.hessian, damping=0.0)
    return parameters.complete(bounds.inside(z + step))


def traced_climb(evaluate: Callable[[Array], Evaluation], bounds: Bounds, z: Array) -> tuple[Array, Evaluation, Array]:
    """`climb` as one device loop, in unconstrained coordinates. The value is −inf if the start is no good."""
    optimiser = damped_newton(bounds)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, z, at, damping, distance = state
        move, _ = optimiser.update(at.score, optimiser.init(z), z, hessian=at.hessian, damping=damping)
        trial = evaluate(z + move)
        accepted = (trial.value >= least_acceptable(at.value, distance)) & (trial.strain <= STRAIN_LIMIT)
        accepted &= jnp.isfinite(trial.value) & jnp.isfinite(trial.hessian).all()
        z, at = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), (z + move, trial), (z, at))
        count = jnp.where(jnp.isfinite(at.value), count + 1, _MOST_TRACED_STEPS)
        return count, z, at, next_damping(damping, accepted), standing(bounds, bounds.inside(z), at).distance

    # The first pass through the loop evaluates the start, so the criterion is compiled once.
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(evaluate, z))
    state = (0, z, blank._replace(value=blank.value - jnp.inf), blank.value, blank.value + jnp.inf)
    going = lambda s: (s[0] < _MOST_TRACED_STEPS) & (s[3] < 1e8) & (s[4] > TOLERANCE)
    count, z, at, _, _ = jax.lax.while_loop(going, step, state)
    return z, at, count


def approach(objective: General, parameters: Parameters, theta: np.ndarray, steps: int = 500) -> np.ndarray:
    """L-BFGS with backtracking, for models with too many parameters to take a Hessian at each step."""
    bounds, optimiser = parameters.bounds, optax.scale_by_lbfgs()
    z = bounds.outside(theta[parameters.free])
    state, (value, score, strain) = optimiser.init(z), objective.first_order(theta)
    for _ in range(steps):
        direction, state = optimiser.update(-score * bounds.derivatives(bounds.inside(z))[0], state, z)
        for length in 0.5 ** np.arange(30):
            moved = z - length * np.asarray(direction)
            trial = objective.first_order(parameters.complete(bounds.inside(moved)))
            if trial[0] > value and trial[2] <= max(STRAIN_LIMIT, strain) and np.isfinite(trial[1]).all():
                break
        else:
            break
        z, (value, score, strain) = moved, trial
    return parameters.complete(bounds.inside(z))
