"""One ascent of a likelihood at one resolution, on the host or on an accelerator."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._models.parameters import Parameters
from .._numerics.arrays import Array, Count, Flag, namespace
from .._numerics.backend import accelerator, running_on
from .._solver.loop import MOST_STEPS, Secant, State, maximise
from .._solver.newton import damped_lbfgs
from .._solver.secant import hessian_error
from .base import AbstractLikelihood, objective_of
from .truncation import budget

_LBFGS_STEPS, _POLISHING_STEPS = 600, 5  # for a network, and then of Newton's from beside an optimum
_SAME_OPTIMUM = 1e-4  # a squared distance in standard errors
_POLISHED = 5e-7  # and one from the optimum, at which a further step is not worth a dear evaluation
_HESSIAN = 1e-2  # the relative error allowed to a surrogate's, of which half passes to the standard errors

Watch = Callable[[State], Any] | None


def ascend(
    likelihood: AbstractLikelihood,
    parameters: Parameters,
    theta: Float[np.ndarray, " free"],
    hessian: Float[np.ndarray, "free free"] | None,
    most_steps: int,
    abandon: Watch = None,
    watch: Watch = None,
) -> State:
    """To an optimum with a true Hessian. `watch` sees a surrogate's states, and `abandon` the likelihood's own.

    On an accelerator the ascent is one program, of which they see only the end.
    """
    spent, left = 0, most_steps
    if len(theta) > likelihood.most_curved:
        near = _run(likelihood, parameters, theta, None, left, abandon, False)
        if not near.started:
            return near
        theta, spent = near.theta, near.steps - 1
        left = min(left - spent, _POLISHING_STEPS)
    elif (
        len(theta)
        and not (likelihood.curved or accelerator())
        and (surrogate := likelihood.surrogate(parameters, theta))
    ):
        led = _run(surrogate, parameters, theta, hessian, left, watch)
        if led.started:
            theta, hessian, spent = led.theta, led.at.hessian, led.steps - 1
        if led.optimal:
            state, is_final = _polished(
                likelihood, parameters, led, left - spent, abandon, getattr(surrogate, "anchor", None)
            )
            if is_final:
                return state._replace(steps=state.steps + spent)
            theta, spent = state.theta, spent + state.steps - 1
        left -= spent
    state = _run(likelihood, parameters, theta, hessian, left, abandon)
    return state._replace(steps=state.steps + spent)


def _polished(
    likelihood: AbstractLikelihood, parameters: Parameters, led: State, most_steps: int, abandon: Watch, anchor: Any
) -> tuple[State, bool]:
    """From a surrogate's optimum, with its Hessian, and whether that proved good enough to keep.

    One that has the true score at an `anchor` shows its worth only by how far it has come from there.
    """
    own, hessian, abandoned = objective_of(likelihood, parameters), led.at.hessian, []
    objective = lambda theta, last: own(theta)._replace(hessian=hessian)

    def is_over(state: State) -> bool:
        abandoned.append(abandon and abandon(state))
        return abandoned[-1] or state.optimality.decrement < _POLISHED

    state = maximise(objective, parameters.bounds, led.theta, min(most_steps, _POLISHING_STEPS + 1), abandon=is_over)
    if abandoned[-1] or not state.optimal:
        return state, bool(abandoned[-1])
    apart = lambda theta: (theta - led.theta) @ -hessian @ (theta - led.theta)
    alike = apart(state.theta) + state.optimality.decrement < _SAME_OPTIMUM * (
        1 if anchor is None else min(apart(anchor), 1)
    )
    alike &= abs(state.at.value - led.at.value) < 10 * budget(len(state.at.errors))
    return state, bool(alike or hessian_error(own, parameters.bounds, state.theta, state.at) < _HESSIAN)


def climb(
    likelihood: AbstractLikelihood,
    parameters: Parameters,
    theta: Float[Array, " free"],
    hessian: Float[Array, "free free"] | None,
    most_steps: Count,
    abandon: Watch = None,
    curvature: bool = True,
    patient: Flag = False,
) -> State:
    """By the optimiser that suits the likelihood. Unless `patient`, one that has gone stale gets no true Hessian."""
    objective, options = objective_of(likelihood, parameters, curvature), dict[str, Any](abandon=abandon)
    if not curvature:
        usual, options["method"] = _LBFGS_STEPS, damped_lbfgs
    elif likelihood.curved:
        usual = MOST_STEPS
    else:  # BFGS learns about one direction in a step
        usual = 100 + 10 * len(theta)
        options["secant"] = Secant(
            hessian, True, lambda state: likelihood.is_stale(state) > patient, likelihood.jittery
        )
    return maximise(objective, parameters.bounds, theta, namespace(theta).minimum(most_steps, usual), **options)


_climb_on_device = jax.jit(functools.partial(climb, abandon=None), static_argnames="curvature")


def _run(
    likelihood: AbstractLikelihood,
    parameters: Parameters,
    theta: np.ndarray,
    hessian: np.ndarray | None,
    most_steps: int,
    abandon: Watch,
    curvature: bool = True,
) -> State:
    if (device := accelerator()) is None:
        return climb(likelihood, parameters, theta, hessian, most_steps, abandon, curvature)
    with running_on(device):
        state = jax.device_get(
            _climb_on_device(likelihood, parameters, theta, hessian, most_steps, curvature=curvature)
        )
    if abandon:
        abandon(state)
    return state
