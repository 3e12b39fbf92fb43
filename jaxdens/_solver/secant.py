"""Newton's method on the host for an objective whose Hessian is too dear to take at every step."""

from collections.abc import Callable

import numpy as np

from .._likelihood.objective import Evaluation
from .._models.bounds import Bounds
from .loop import Objective, State, maximise
from .optimality import optimality, scaled

_DIFFERENCE = 1e-4  # in standard errors


def positive(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R and its inverse, where RᵀR is the matrix with its scaled eigenvalues made positive."""
    matrix, scale = scaled(information, np.ones(len(information), bool))
    values, vectors = np.linalg.eigh(matrix)
    roots = np.sqrt(np.maximum(abs(values), 1e-9))
    return (vectors * roots).T * scale, vectors / roots / scale[:, None]


def _made_positive(hessian: np.ndarray) -> np.ndarray:
    return (root := positive(-hessian)[0]).T @ root


class Secant:
    """The objective, with a Hessian that starts as given and follows the scores by the BFGS update.

    With none given it starts from the objective's own, and does so again after every large gain.
    """

    def __init__(self, objective: Objective, hessian: np.ndarray | None = None) -> None:
        self._objective, self._renewed = objective, hessian is None
        self._information = np.zeros((0, 0)) if hessian is None else _made_positive(hessian)
        self._last: tuple[np.ndarray, Evaluation] | None = None

    def __call__(self, theta: np.ndarray) -> Evaluation:
        at = self._objective(theta)
        if np.isfinite(at.value + at.score.sum() + at.last_term) and (
            self._last is None or at.value > self._last[1].value - 1e-3 - 10 * at.rounding
        ):
            if self._renewed and (self._last is None or at.value > self._last[1].value + 3):
                self._information = _made_positive(np.nan_to_num(at.hessian))
            if self._last is not None:
                step, change = theta - self._last[0], self._last[1].score - at.score
                expected = self._information @ step
                if (curvature := step @ expected) > 1e-10:
                    # Powell's damping keeps the matrix positive where the surface is not concave.
                    share = 1 if step @ change > curvature / 5 else 0.8 * curvature / (curvature - step @ change)
                    change = share * change + (1 - share) * expected
                    update = np.outer(change, change) / (step @ change) - np.outer(expected, expected) / curvature
                    self._information = self._information + update
            self._last = theta, at
        return at._replace(hessian=-self._information) if len(self._information) else at


def _steps(bounds: Bounds, theta: np.ndarray, information: np.ndarray) -> np.ndarray:
    """A column along each principal axis of a rough information, so that correlation costs no digits.

    A parameter beside a bound moves alone, and away from it.
    """
    alone = _DIFFERENCE / scaled(information, np.ones(len(theta), bool))[1]
    gap = abs(theta - (nearest := bounds.nearest(theta)))
    steps, inner = np.diag(np.where(nearest == bounds.lower, alone, -alone)), gap > 2 * alone
    if inner.any():
        axes = positive(information[np.ix_(inner, inner)])[1] * _DIFFERENCE
        steps[np.ix_(inner, inner)] = axes / np.maximum(np.max(abs(axes) / gap[inner, None] * 100, axis=0), 1)
    return steps


def differenced(objective: Objective, bounds: Bounds, theta: np.ndarray, at: Evaluation) -> np.ndarray:
    """The Hessian, from differences of scores. `at` is the evaluation at theta, whose own is rough."""
    steps = _steps(bounds, theta, -at.hessian)
    hessian = np.linalg.solve(steps.T, np.array([objective(theta + step).score - at.score for step in steps.T]))
    return (hessian + hessian.T) / 2


def hessian_error(objective: Objective, bounds: Bounds, state: State) -> float:
    """The relative error of the state's Hessian, from one difference along all its axes at once."""
    at = state.at
    step, inverse = _steps(bounds, state.theta, -at.hessian).mean(axis=1), positive(-at.hessian)[1]
    miss = objective(state.theta + step).score - at.score - at.hessian @ step
    return float(np.linalg.norm(miss @ inverse) / np.linalg.norm(at.hessian @ step @ inverse))


def with_hessian(state: State, bounds: Bounds, hessian: np.ndarray) -> State:
    """If it is not finite the state is no optimum, and keeps its own."""
    if not np.isfinite(hessian).all():
        return state._replace(optimality=state.optimality._replace(definite=np.False_))
    at = state.at._replace(hessian=hessian)
    return state._replace(at=at, optimality=optimality(bounds, state.theta, at))


def climb(
    objective: Objective,
    bounds: Bounds,
    theta: np.ndarray,
    hessian: np.ndarray,
    abandon: Callable[[State], bool] | None = None,
    is_stale: Callable[[State], bool] = lambda state: False,
) -> State:
    """From a rough Hessian to the optimum with a true one, unless the objective `is_stale` there."""
    for _ in range(3):
        state = maximise(Secant(objective, hessian), bounds, theta, 60 + 5 * len(theta), abandon=abandon)
        if not state.started or is_stale(state):
            break
        state = with_hessian(state, bounds, differenced(objective, bounds, state.theta, state.at))
        if state.stationary or state.steps < 3:
            break
        theta, hessian = state.theta, state.at.hessian
    return state
