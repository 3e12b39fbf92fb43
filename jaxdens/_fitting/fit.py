"""Maximum likelihood."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._data.observations import Transitions
from .._densities.auto import Auto, by_boundary
from .._densities.base import Method, require_method
from .._densities.expansion import Expansion
from .._errors import AccuracyWarning, InputError, JaxdensWarning, ModelError, announce
from .._likelihood.compression import Compressed
from .._likelihood.objective import DIVERGENT
from .._likelihood.routing import BUDGET, EXPANDED
from .._likelihood.sampling import sample_at
from .._models.base import Diffusion
from .._models.domains import barriers
from .._models.parameters import Parameters, parameters_of
from .._numerics.arrays import on_host
from .._solver.loop import State, maximise
from .._solver.optimality import grid_error, grid_is_fine, windows_are_fine
from .conclusion import conclude
from .failure import failure, is_memoryless, is_nearly_constant, is_noiseless, lag_one_slope, nearly_constant
from .inputs import Data, bins_of, count_of, read, require_between, require_fittable
from .refinement import Level, finest_level, levels, with_more_nodes
from .result import CHOSEN, FitResult, require_covariance
from .search import objective_of, search
from .truncation import is_negligible, truncation_error, truncation_problems

_MOST_STEPS = 60  # where each may solve Kolmogorov's equations


def fit(
    model: Diffusion | type[Diffusion],
    data: Any,
    dt: Any = None,
    method: Method = Auto(),
    fixed: Mapping[str, Any] | None = None,
    covariance: str = "hessian",
    *,
    within: tuple[float | None, float | None] | None = None,
    compression: bool = True,
) -> FitResult:
    """Fit a diffusion by maximum likelihood, given the first observation.

    `model` is a class, for which a start is found, or an instance to start from. `data` is a series,
    a list of independent series, or the result of `compress` or `shard`. `dt` is one number or one
    per transition, and may be left out for dated data. `fixed` holds parameters at given values.
    `covariance` is "hessian", "opg" or "sandwich".

    `within=(a, b)` conditions on the path having stayed between two barriers; either may be None.
    `compression=False` sums pair by pair, instead of on a grid that is then checked.
    """
    result, problems = quiet_fit(parameters_of(model, fixed), read(data, dt), method, covariance, within, compression)
    announce(problems)
    return result


@on_host
def quiet_fit(
    parameters: Parameters, data: Data, method: Method, covariance: str, within: Any, compression: bool = True
) -> tuple[FitResult, list[JaxdensWarning]]:
    require_method(method)
    require_covariance(covariance, within)
    require_fittable(parameters, data)
    notes = list(data.notes) if isinstance(data, Transitions) else []
    if within is not None:
        within = barriers(within, parameters.model.domain)
        if not isinstance(data, Transitions):
            raise InputError("Conditioning needs the series itself, not compressed or sharded data.")
        require_between(data, *within)
        notes.append(f"Conditioned on staying within ({within[0]:g}, {within[1]:g}).")
    if isinstance(data, Compressed):
        data._require_usable(parameters.model, method)

    state: State | None
    remedy = method._remedy
    if isinstance(method, Auto):
        state, level, ways = _solve_automatically(parameters, data, within, compression)
        notes.append(f"{CHOSEN} {', '.join(f'{count} by {way}' for way, count in ways.items() if count)}.")
        method = Expansion() if ways[EXPANDED] == count_of(data) else method
        if not isinstance(data, Transitions):
            remedy = "Compressed and sharded data have only the expansion. Fit the series itself."
    else:
        state, level = _solve(parameters, data, method, within, compression)
    if state is None:
        raise _no_start(parameters)
    problems = truncation_problems(state.at, remedy, level.name) if level.name else []
    if state.optimal and is_nearly_constant(data):
        problems.append(JaxdensWarning(nearly_constant(data)))
    if isinstance(data, Compressed) and not grid_is_fine(state.at, state.optimality.on_bound, count_of(data)):
        value, shift = grid_error(state.at, state.optimality.on_bound)
        problems.append(
            AccuracyWarning(
                f"The compressed grid is too coarse here: it may move the log-likelihood by {value:.1g} and the "
                f"estimates by {shift:.1g} standard errors. Fit the series itself."
            )
        )
    fields = dict(notes=tuple(notes), method=method, covariance_type=covariance, within=within)
    fields |= dict(log_likelihood=float(state.at.value), truncation_error=truncation_error(state.at))
    return conclude(FitResult, state, parameters, data, failure(state, parameters, data), problems, **fields)


def _solve(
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


def _solve_automatically(
    parameters: Parameters, data: Data, within: Any, compression: bool
) -> tuple[State, Level, dict[str, int]]:
    """By the expansion if it proves accurate, and otherwise each transition its own way. Also counts the ways."""
    ways, routable = {EXPANDED: count_of(data)}, isinstance(data, Transitions)
    state, level = _solve(parameters, data, Expansion(), within, compression, yielding=routable)
    if state is not None and (not routable or _expansion_serves(parameters, data, state)):
        return state, level, ways
    if not routable:
        raise _no_start(parameters)
    if state is not None and state.optimal:
        parameters = parameters.at(parameters.complete(state.theta))
    elif state is not None and (is_nearly_constant(data) or is_noiseless(data)):  # no density would find a maximum
        return state, level, ways
    # With no positive slope the likelihood can rise for ever, by less and less.
    doomed = lag_one_slope(data) <= 0 and parameters.free.any()

    def hopeless(s: State) -> bool:
        return s.steps > _MOST_STEPS or doomed and not s.optimal and is_memoryless(parameters, data, s.theta)

    level = finest_level(parameters, data, Auto(), within, compression)
    state = search(parameters, level.likelihood, functools.cache(lambda: bins_of(data)), hopeless=hopeless)
    if state is None:
        raise _no_start(parameters)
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
    return by_boundary(model.domain, sampler, extremes, extremes, data.dt.max()).max() < BUDGET / len(data)


def _no_start(parameters: Parameters) -> ModelError:
    return ModelError(
        f"No parameter values were found at which {type(parameters.model).__name__} gives the data a finite "
        "likelihood. Check that σ is positive over the data and just beyond, and that the domain is right, "
        "or pass an instance to start from."
    )
