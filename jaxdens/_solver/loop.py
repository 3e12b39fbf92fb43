"""One step of the optimiser, under Python's loop for NumPy arrays and `while_loop` for JAX's."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._likelihood.objective import DIVERGENT, Evaluation
from .._models.bounds import Bounds
from .._numerics.arrays import Array, namespace, select
from .._numerics.flow import while_loop
from .newton import damped_newton
from .optimality import Optimality, optimality, tolerances

MOST_STEPS = 200
Objective = Callable[[Array], Evaluation]
"""A function of the free parameters."""


class State(NamedTuple):
    theta: Array  # the free parameters
    z: Array  # the same, unconstrained
    at: Evaluation  # its value is −inf if the start was no good
    optimality: Optimality
    optimiser_state: Any
    damping: Array
    steps: Array
    idle: Array  # steps in a row that gained next to nothing

    @property
    def started(self) -> Array:
        return self.at.value > -np.inf

    @property
    def stationary(self) -> Array:
        """Whether the score is small at a point where the density can be believed."""
        small = self.optimality.decrement < 100 * tolerances(self.z.dtype).decrement
        return small & (self.at.last_term <= DIVERGENT)

    @property
    def optimal(self) -> Array:
        return self.stationary & self.optimality.definite


def step(objective: Objective, bounds: Bounds, optimiser: optax.GradientTransformationExtraArgs, state: State) -> State:
    """Try one move, and take it if it gains. From a blank state the move is zero, and evaluates the start.

    The truncated likelihood is unbounded above, so no move may go where its series diverges.
    """
    xp, at = namespace(state.z), state.at
    move, optimiser_state = optimiser.update(
        at.score, state.optimiser_state, state.z, hessian=at.hessian, damping=state.damping
    )
    z = state.z + move
    theta = xp.where(move == 0, state.theta, bounds.inside(z))
    trial = objective(theta)
    # Next to the optimum, rounding or a solver's moving mesh can hide the last, tiny gain.
    slack = 1e-9 + 1e-12 * abs(at.value) + 10 * at.rounding + 1e-5 * (state.optimality.decrement < 1e-3)
    accepted = (trial.value >= at.value - slack) & (trial.last_term <= xp.maximum(DIVERGENT, at.last_term))
    accepted &= xp.isfinite(trial.value + trial.score.sum() + trial.hessian.sum() + trial.outer.sum())
    refused = state._replace(damping=xp.maximum(state.damping * 10, 1e-3), steps=state.steps + 1)
    if xp is np and not accepted:
        return refused
    idle = xp.where(trial.value - at.value < 1e-8, state.idle + 1, 0)
    optimiser_state = select(state.started, optimiser_state, state.optimiser_state)
    moved = State(
        theta, z, trial, optimality(bounds, theta, trial), optimiser_state, state.damping / 10, state.steps + 1, idle
    )
    return select(accepted, moved, refused)


def maximise(
    objective: Objective,
    bounds: Bounds,
    theta: Array,
    most_steps: Array = MOST_STEPS,
    *,
    method: Callable[[Bounds], optax.GradientTransformationExtraArgs] = damped_newton,
    abandon: Callable[[State], bool] | None = None,
) -> State:
    """Ascend from theta. On the host, `abandon` may end the ascent at any state."""
    xp, optimiser, z = namespace(theta), method(bounds), bounds.outside(theta)
    zero, square = xp.zeros((), z.dtype), xp.zeros((len(z), len(z)), z.dtype)
    blank = Evaluation(zero, xp.zeros_like(z), square, square, zero, zero)
    if xp is jnp:
        objective = jax.jit(objective)  # so that it is traced once
        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(objective, theta))
    blank = blank._replace(value=zero - np.inf, last_term=zero + np.inf)
    unknown = Optimality(xp.zeros(len(z), bool), zero + np.inf, xp.zeros((), bool))
    state = State(theta, z, blank, unknown, optimiser.init(z), zero, xp.zeros((), int), xp.zeros((), int))

    def unfinished(s: State) -> Array:
        far = s.optimality.decrement >= tolerances(z.dtype).decrement
        hopeful = s.started & (s.damping < 1e8) & (s.idle < 12)
        return (s.steps <= most_steps) & xp.isfinite(s.z).all() & ((s.steps == 0) | far & hopeful)

    advance = functools.partial(step, objective, bounds, optimiser)
    if xp is jnp:
        return while_loop(unfinished, advance, state)
    while unfinished(state):
        state = advance(state)
        if abandon and state.started and abandon(state):
            break
    return state
