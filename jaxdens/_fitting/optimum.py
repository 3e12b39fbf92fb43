"""Finding the optimum, on statistics and by a density that prove accurate there."""

import functools
from typing import Any

import numpy as np

from .._data.observations import Transitions
from .._densities.auto import Auto, by_boundary
from .._densities.base import Method
from .._densities.expansion import Expansion
from .._errors import ModelError
from .._likelihood.objective import DIVERGENT
from .._likelihood.routing import BUDGET, EXPANDED
from .._likelihood.sampling import sample_at
from .._models.parameters import Parameters
from .._solver.loop import State, maximise
from .._solver.optimality import grid_is_fine, windows_are_fine
from .failure import is_memoryless, is_nearly_constant, is_noiseless, lag_one_slope
from .inputs import Data, bins_of, count_of
from .refinement import Level, finest_level, levels, with_more_nodes
from .search import objective_of, search
from .truncation import is_negligible

_MOST_STEPS = 60  # where each may solve Kolmogorov's equations


def solve(
    parameters: Parameters, data: Data, method: Method, within: Any, compression: bool, yielding: bool = False
) -> tuple[State | None, Level]:
    """The optimum on the first statistics that prove fine enough there, or else on the finest."""
    count, bins = count_of(data), functools.cache(lambda: bins_of(data))
    for level in levels(parameters, data, method, within, compression):
        state = search(parameters, level.likelihood, bins, yielding)
        if yielding and (state is None or not _is_accurate(state)):
            break
        if state is None:
            continue
        if not windows_are_fine(state.at, count) and (finer := with_more_nodes(level.likelihood)):
            refined = maximise(objective_of(parameters, finer), parameters.bounds, state.theta)
            state = refined if refined.started else state
        # Rows that are no one's transitions can neither take more nodes nor be named in a warning.
        enough = level.name or (windows_are_fine(state.at, count) and is_negligible(state.at))
        if enough and grid_is_fine(state.at, state.optimality.on_bound, count):
            break
        if state.stationary:
            parameters = parameters.at(parameters.complete(state.theta))
    return state, level


def solve_automatically(
    parameters: Parameters, data: Data, within: Any, compression: bool
) -> tuple[State, Level, dict[str, int]]:
    """By the expansion if it proves accurate, and otherwise each transition its own way. Also counts the ways."""
    ways, routable = {EXPANDED: count_of(data)}, isinstance(data, Transitions)
    state, level = solve(parameters, data, Expansion(), within, compression, yielding=routable)
    if state is not None and (not routable or _expansion_serves(parameters, data, state)):
        return state, level, ways
    if not routable:
        raise no_start(parameters)
    if state is not None and state.optimal:
        parameters = parameters.at(parameters.complete(state.theta))
    elif state is not None and (is_nearly_constant(data) or is_noiseless(data)):  # no density would find a maximum
        return state, level, ways
    # With no positive slope the likelihood can rise for ever, by less and less.
    doomed = lag_one_slope(data) <= 0 and parameters.free.any()

    def hopeless(s: State) -> bool:
        return bool(s.steps > _MOST_STEPS or doomed and not s.optimal and is_memoryless(parameters, data, s.theta))

    level = finest_level(parameters, data, Auto(), within, compression)
    state = search(parameters, level.likelihood, functools.cache(lambda: bins_of(data)), hopeless=hopeless)
    if state is None:
        raise no_start(parameters)
    routed: Any = level.likelihood[0]
    return state, level, routed.ways(parameters.layout, parameters.complete(state.theta))


def _is_accurate(state: State) -> bool:
    return bool(state.at.omitted < BUDGET and state.at.last_term < DIVERGENT / 10)


def _expansion_serves(parameters: Parameters, data: Any, state: State) -> bool:
    if not _is_accurate(state) or state.at.unresolved > BUDGET:
        return False
    model = parameters.layout.build(parameters.complete(state.theta))
    extremes = np.array([min(data.x.min(), data.x0.min()), max(data.x.max(), data.x0.max())])
    sampler = lambda x: sample_at(parameters.layout, parameters.complete(state.theta), x.ravel())[1].reshape(x.shape)
    return bool(by_boundary(model.domain, sampler, extremes, extremes, data.dt.max()).max() < BUDGET / len(data))


def no_start(parameters: Parameters) -> ModelError:
    return ModelError(
        f"No parameter values were found at which {type(parameters.model).__name__} gives the data a finite "
        "likelihood. Check that σ is positive over the data and just beyond, and that the domain is right, "
        "or pass an instance to start from."
    )
