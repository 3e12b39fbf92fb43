"""The classical Runge–Kutta rule, as one loop over its stages, so that the rates are compiled once."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float

from .._numerics.arrays import Array, Real, Vector, select
from .._numerics.flow import scan
from .switches import time_at

STAGES = np.array([[0.5, 1 / 6], [0.5, 1 / 3], [1, 1 / 3], [0, 1 / 6]])  # the next stage's offset, and the weight
STAGE_TIMES = (0, 0.5, 0.5, 1)  # as shares of a step

_State = TypeVar("_State")


def stages_between(edges: Float[Array, " edge"]) -> tuple[Vector, ...]:
    """For each stage: the ends of its step, and as shares of that step its time, the next offset and its weight."""
    shares = np.tile(np.c_[STAGE_TIMES, STAGES], (len(edges) - 1, 1)).T.astype(edges.dtype)
    return edges[:-1].repeat(4), edges[1:].repeat(4), *shares


def integrated(
    rates: Callable[[_State, Real], _State], first: _State, t0: Real, dt: Real, edges: Float[Array, " edge"]
) -> _State:
    """The state at the last of the `edges`, which are shares of the time dt after t0."""
    low, high, within, ahead, weight = stages_between(edges)
    t, h = time_at(t0, dt, low + (high - low) * within, low, high), (high - low) * dt

    def stage(states: tuple[_State, ...], now: tuple[Real, ...]) -> tuple[tuple[_State, ...], None]:
        (start, total, trial), (t, h, ahead, weight) = states, now
        change = rates(trial, t)
        total = jax.tree.map(lambda a, b: a + h * weight * b, total, change)
        start = select(ahead == 0, total, start)
        return (start, total, jax.tree.map(lambda a, b: a + h * ahead * b, start, change)), None

    return scan(stage, (first,) * 3, (t, h, ahead, weight))[0][0]
