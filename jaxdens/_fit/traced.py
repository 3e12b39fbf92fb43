"""The driver's course from one start, as a pure function: for `mle`, and for a batch on an accelerator."""

import jax
import jax.numpy as jnp

from .._likelihood.ascent import climb
from .._likelihood.base import AbstractLikelihood, objective_of
from .._models.parameters import Parameters
from .._numerics.arrays import Count, Flag, Real, Vector, select
from .._numerics.flow import while_loop
from .._solver.loop import State, blank_state

_ROUNDS = 4  # of choosing solvers and ascending; a second is rare


def solve(
    likelihood: AbstractLikelihood, parameters: Parameters, most_steps: Count, wanted: Flag
) -> tuple[State, Real]:
    """The last state, with its errors summed, and the log-likelihood. A resolution that is not needed takes no step."""
    theta, lost, best = parameters.values[parameters.free], jnp.ones((), bool), None
    stage: AbstractLikelihood | None = likelihood.begin(parameters, None)
    while stage:
        state = climbed(stage, parameters, theta, jnp.where(wanted, most_steps, -1), lost)
        at = state.at._replace(errors=abs(state.at.errors.sum() + state.at.lasting), record=())
        found = state._replace(at=at), stage.value(parameters, state)
        best = found if best is None else select(wanted, found, best)
        theta, lost = jnp.where(state.stationary, state.theta, theta), ~state.stationary
        most_steps -= jnp.maximum(state.steps - 1, 0)
        wanted, stage = wanted & ~stage.suffices(parameters, state), stage.reserve(parameters)
    assert best is not None
    return best


def climbed(stage: AbstractLikelihood, parameters: Parameters, theta: Vector, most_steps: Count, lost: Flag) -> State:
    """At one resolution. From a start that may be `lost`, a rough likelihood leads the way."""
    if rough := stage.rough():
        led = climb(rough, parameters, theta, None, jnp.where(lost & (most_steps >= 0), most_steps, -1))
        theta = jnp.where(led.optimal, led.theta, theta)
    if stage.following(None) is stage:
        return climb(stage, parameters, theta, None, most_steps)

    def again(carry: tuple[State, Count, Count]) -> tuple[State, Count, Count]:
        state, number, left = carry
        state = climb(stage, parameters, state.theta, None, left, patient=number + 1 == _ROUNDS)
        return state, number + 1, left - state.steps + 1

    first = blank_state(objective_of(stage, parameters), parameters.bounds, theta)
    unfinished = lambda carry: (carry[1] < _ROUNDS) & (carry[2] >= 0) & ((carry[1] == 0) | stage.is_stale(carry[0]))
    return while_loop(unfinished, again, (first, first.steps, first.steps + most_steps))[0]


@jax.jit
def climbed_together(stages: AbstractLikelihood, parameters: Parameters, most_steps: Count) -> State:
    """Every leaf of both has the series on its first axis."""
    one = lambda stage, parameters: climbed(stage, parameters, parameters.values[parameters.free], most_steps, True)
    return jax.vmap(one)(stages, parameters)
