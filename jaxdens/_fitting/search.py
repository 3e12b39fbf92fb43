"""The search for the optimum of one likelihood, from one start after another."""

from collections.abc import Callable, Iterator

import numpy as np

from .._likelihood.bins import Bins
from .._likelihood.objective import DIVERGENT, Likelihood, evaluate
from .._models.parameters import Parameters
from .._solver.loop import Objective, State, maximise
from .._solver.newton import damped_lbfgs
from .refinement import NEWTON_LIMIT
from .start import find_starts, match, targets

_SUSPECT = DIVERGENT / 2  # at the edge of the expansion's reach, a value may be large only because it is wrong


def objective_of(parameters: Parameters, likelihood: Likelihood, curvature: bool = True) -> Objective:
    directions = np.eye(len(parameters.free))[parameters.free]
    return lambda theta: evaluate(parameters.layout, likelihood, parameters.complete(theta), directions, curvature)


def search(
    parameters: Parameters,
    likelihood: Likelihood,
    bins: Callable[[], Bins],
    yielding: bool = False,
    hopeless: Callable[[State], bool] = lambda _: False,
) -> State | None:
    """Stops when a start ends at an optimum or two end alike. None if the likelihood is finite at no start.

    A `yielding` search has another to fall back on, and ends when a start from the data nears the limit of
    the density's reach. Any search ends at a state that is `hopeless`.
    """
    objective, bounds = objective_of(parameters, likelihood), parameters.bounds
    best, divergent, reach = None, None, _SUSPECT if yielding else DIVERGENT
    for number, start in enumerate(theta[parameters.free] for theta in _starts(parameters, bins)):
        if len(start) > NEWTON_LIMIT:
            near = maximise(objective_of(parameters, likelihood, False), bounds, start, 600, method=damped_lbfgs)
            return maximise(objective, bounds, near.theta, 5) if near.started else None
        state = maximise(objective, bounds, start, abandon=lambda s: s.at.last_term > reach or hopeless(s))
        if state.started and hopeless(state) or yielding and number >= parameters.given and state.at.last_term > reach:
            return state if state.started else None
        if not state.started:
            continue
        if state.at.last_term > DIVERGENT:
            divergent = min(filter(None, (divergent, state)), key=lambda s: s.at.last_term)
            continue
        if state.optimal and state.at.last_term < _SUSPECT:
            if best is None or best.at.last_term > _SUSPECT or state.at.value > best.at.value - 1e-3:
                return state
        repeated = best is not None and abs(state.at.value - best.at.value) < 1e-3
        best = max(filter(None, (best, state)), key=_rank)
        if repeated:
            break
    return maximise(objective, bounds, divergent.theta) if best is None and divergent else best


def _rank(state: State) -> tuple[bool, float]:
    return bool(state.at.last_term < _SUSPECT or state.stationary), state.at.value


def _starts(parameters: Parameters, bins: Callable[[], Bins]) -> Iterator[np.ndarray]:
    if parameters.given or not parameters.free.any():
        yield parameters.values
        if not parameters.free.any():
            return
        yield match(parameters, parameters.values[parameters.free][None], targets(bins())[None])[0][0]
    for attempt in range(3):
        yield from find_starts(parameters, bins(), attempt)[:2]
