"""Minimising the GMM criterion, and looking for its other roots."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from .._errors import (
    ConvergenceWarning,
    DataError,
    InputError,
    JaxdensWarning,
    ModelError,
    announce,
    require_choice,
    require_count,
)
from .._fit.batch import batch_result, run_batch
from .._fit.batch_result import BatchResult
from .._fit.conclusion import conclude
from .._fit.failure import FLAT
from .._fit.inputs import bins_of, require_between, require_fittable
from .._io.batches import labelled_series
from .._io.observations import Transitions, transitions
from .._likelihood.starts.scalar import acts_on, find_starts
from .._models.base import Diffusion
from .._models.domains import barriers
from .._models.parameters import Parameters, parameters_of
from .._models.signatures import require_plain
from .._numerics.arrays import on_host
from .._progress import tracked
from .._solver.loop import State, maximise
from .._solver.status import Status
from ._moments import Criterion, PaperMoments, choose, columns_of, exact_moments
from ._result import GMMResult

_ZERO = 1e-5  # in J/2, within which the optimiser finds a root
_APART = 0.01  # the squared distance, in standard errors, between two solutions
_evaluate = jax.jit(Criterion.__call__, static_argnums=0)
_statistics = jax.jit(Criterion.statistics, static_argnums=0)
_RIVAL = 6.0  # in J: a solution that much worse than the best is rejected by the data


@on_host
def fit(
    model: Diffusion | type[Diffusion],
    series: Any,
    dt: Any = None,
    within: tuple[float | None, float | None] | None = None,
    fixed: Mapping[str, Any] | None = None,
    moment_order: int | tuple[int, int] = 1,
    *,
    weighting: str = "cue",
    instruments: Any = None,
    moments: Any = None,
    centered: bool = True,
    restarts: int | None = None,
    progress: bool | None = None,
    time: Any = None,
) -> GMMResult:
    """Fit by matching the conditional mean and variance of each change.

    Both are expanded through Δ^moment_order, or a pair gives the two orders. With `within=(a, b)` the
    mean is instead the exact one given that the path stays between the barriers to its end.
    `weighting` is "cue" (continuously updated) or "two-step" (from the identity).

    The default instruments are 1, x, x² and 1/x for the mean, as many as the drift has parameters,
    and 1 and x for the variance. `instruments` is a function of x that returns others, or a pair of
    such functions. `moments` replaces all the conditions: "exact" for Vasicek and CIR, or a function
    of (model, x, x0, dt) for one transition. `centered=False` leaves the mean in the weight matrix.

    `restarts` more starts, 6 by default with barriers, look for other roots. Given an instance, the
    result is the root reached from it; given a class, the one with the least J.
    """
    require_choice("weighting", weighting, ("cue", "two-step"))
    restarts = (0 if within is None else 6) if restarts is None else restarts
    require_count("restarts", restarts, 0, 10**4)
    parameters, data = _scalar_parameters(model, fixed), transitions(series, dt, time)
    require_fittable(parameters, data)
    if within is not None:
        within = barriers(within, parameters.model.domain)
        require_between(data, *within)
        if len(data.starts) > 1 or not data.evenly_spaced:
            raise DataError(
                "Conditioned GMM needs one evenly spaced series. jd.fit(..., within=...) takes any spacing, and "
                "time=False takes the rows as dt apart."
            )
    criterion = Criterion(
        parameters.layout, choose(parameters, data.x0, moment_order, moments, instruments, within), centered
    )
    columns = columns_of(data, len(data))
    solve = functools.partial(_solve, parameters, columns, weighting)
    _require_enough(criterion, parameters, columns)

    start = (
        parameters.values
        if parameters.given
        else next(iter(find_starts(parameters, bins_of(data), 0)), parameters.values)
    )
    starts = [start]
    if restarts or (within is not None and not parameters.given):
        plain = dataclasses.replace(criterion.conditions, within=None) if within else criterion.conditions  # type: ignore[type-var]
        pilot = solve(dataclasses.replace(criterion, conditions=plain), start)
        if pilot is not None and pilot.stationary:
            starts = [
                start if parameters.given else parameters.complete(pilot.theta),
                *_scatter(parameters, data, pilot, restarts),
            ]
    states = [s for start in tracked(starts, "Searching", progress) if (s := solve(criterion, start))]
    result, problems = _result(parameters, data, criterion, weighting, states)
    announce(problems)
    return result


def _scalar_parameters(model: Any, fixed: Any) -> Parameters:
    require_plain((parameters := parameters_of(model, fixed)).model, "GMM", "Use jd.fit.")
    return parameters


def fit_many(
    model: Diffusion | type[Diffusion],
    data: Any,
    dt: Any = None,
    fixed: Mapping[str, Any] | None = None,
    moment_order: int | tuple[int, int] = 1,
    *,
    instruments: Any = None,
    moments: Any = None,
    progress: bool | None = None,
    time: Any = None,
) -> BatchResult:
    """Unconditioned, continuously updated `fit` of each series, batched as `jd.fit_many` is."""
    parameters, (labels, batch) = _scalar_parameters(model, fixed), labelled_series(data, time)
    levels = parameters.model.domain._shift(np.float64(parameters.model.domain._origin), np.array([-1.0, 1.0]))
    criterion = Criterion(
        parameters.layout, on_host(choose)(parameters, levels, moment_order, moments, instruments, None), True
    )
    on_host(_require_enough)(criterion, parameters, np.ones((4, 8)))
    # One length for all, so that the criterion is compiled once.
    length = max((len(series.values) for series in batch if not isinstance(series, str)), default=0)

    def fit_one(start: Parameters, pairs: Transitions) -> tuple[GMMResult, list[JaxdensWarning]]:
        state = _solve(start, columns_of(pairs, max(length, len(pairs))), "cue", criterion, start.values)
        return _result(start, pairs, criterion, "cue", [state] if state else [])

    return batch_result(parameters, (labels, batch), run_batch(parameters, (labels, batch), dt, fit_one, progress))


def _require_enough(criterion: Criterion, parameters: Parameters, columns: np.ndarray) -> None:
    count, free = (
        jax.eval_shape(functools.partial(_statistics, criterion), parameters.values, columns)[0].size,
        parameters.free.sum(),
    )
    if not 0 < free <= count:
        raise InputError(
            f"{count} conditions take 1 to {count} free parameters, not {free}. Add instruments or fix some."
        )


def _solve(
    parameters: Parameters, columns: np.ndarray, weighting: str, criterion: Criterion, start: np.ndarray
) -> State | None:
    directions = np.eye(len(start))[parameters.free]

    def minimise(spread: np.ndarray | None, theta: np.ndarray) -> State | None:
        objective = lambda values, last: jax.tree.map(
            np.asarray, _evaluate(criterion, parameters.complete(values), directions, columns, spread)
        )
        state = maximise(objective, parameters.bounds, theta, 60)
        return state if state.started else None

    if weighting == "cue":
        return minimise(None, start[parameters.free])
    # The identity is scaled to the smallest variance, so that the optimiser's tolerance has a meaning.
    variances = np.diag(_statistics(criterion, start, columns)[1])
    first = minimise(np.eye(len(variances)) * variances.min(), start[parameters.free])
    return first and minimise(
        np.asarray(_statistics(criterion, parameters.complete(first.theta), columns)[1]), first.theta
    )


def _scatter(parameters: Parameters, data: Transitions, pilot: State, count: int) -> list[np.ndarray]:
    """The unconditioned estimate with its drift reversed, halved and so on, then draws around it."""
    whole = parameters.complete(pilot.theta)
    in_drift, in_diffusion = acts_on(parameters.at(whole), data.x0)
    linear = in_drift & ~in_diffusion & parameters.free & np.isinf(parameters.lower) & np.isinf(parameters.upper)
    starts = [np.where(linear, factor, 1) * whole for factor in (-0.5, 0.5, -1.0)] if linear.any() else []
    bounds, centre = parameters.bounds, pilot.theta
    slope = bounds.derivatives(centre)[0]
    spread = np.linalg.pinv(pilot.at.outer * np.outer(slope, slope), hermitian=True)
    draws = np.random.default_rng(0).multivariate_normal(0 * centre, 2 * spread, count, check_valid="ignore")
    draws = np.where(bounds.bounded, np.clip(draws, -2, 2), draws) * ~in_diffusion[parameters.free]
    return (starts + list(parameters.complete(bounds.inside(bounds.outside(centre) + draws))))[:count]


def _is_solution(state: State) -> bool:
    """With as many conditions as parameters, a minimum above zero is not a root."""
    exact = len(state.at.errors) == np.sum(~state.optimality.on_bound)
    return bool(state.optimal) and not (exact and state.at.value < -_ZERO)


def _distinct(states: list[State], parameters: Parameters) -> list[State]:
    """The chosen solution, then its rivals."""
    solutions = [s for s in states if _is_solution(s)]
    if not solutions:
        return [max(states, key=lambda s: s.at.value)]
    best = max(s.at.value for s in solutions)
    first = solutions[0] if parameters.given else next(s for s in solutions if s.at.value > best - _ZERO)
    kept = [first]
    for state in sorted(solutions, key=lambda s: -s.at.value):
        gaps = [state.theta - other.theta for other in kept]
        if -2 * (state.at.value - best) < _RIVAL and all(gap @ state.at.outer @ gap > _APART for gap in gaps):
            kept.append(state)
    return kept


def _result(
    parameters: Parameters, data: Transitions, criterion: Criterion, weighting: str, states: list[State]
) -> tuple[GMMResult, list[JaxdensWarning]]:
    if not states:
        raise ModelError(
            "The moment conditions are not finite at the start, or one is a combination of the others. "
            "Remove repeated instruments, or pass an instance to start from."
        )
    states = _distinct(states, parameters)
    state, conditions = states[0], criterion.conditions
    failure = (
        "No solution of the moment conditions was found, and these numbers are not estimates. Start "
        "from other values, raise restarts, or fix a parameter."
    )
    status = (
        Status.OPTIMAL if _is_solution(state) else Status.FLAT if state.stationary > state.optimal else Status.STALLED
    )
    problems: list[JaxdensWarning] = []
    if len(states) > 1:
        problems.append(
            ConvergenceWarning(
                f"The conditions have at least {len(states)} solutions that the data do not reject. See `roots`, "
                "and pass an instance to start from the one you want."
            )
        )
    within, text = None, "exact mean and variance" if conditions is exact_moments else "your own"
    if isinstance(conditions, PaperMoments):
        within = conditions.within
        mean = (
            f"conditioned on staying within ({within[0]:g}, {within[1]:g})"
            if within
            else f"to order {conditions.orders[0]}"
        )
        text = f"mean {mean}, variance to order {conditions.orders[1]}"
    roots = pd.DataFrame(
        [[*parameters.complete(s.theta), -2 * s.at.value] for s in states], columns=[*parameters.names, "j_statistic"]
    )
    return conclude(
        GMMResult,
        state._replace(at=state.at._replace(hessian=-state.at.outer)),
        parameters,
        data,
        status,
        (failure + f" {FLAT}" * (status == Status.FLAT)) * bool(status),
        problems,
        notes=data.notes,
        j_statistic=abs(2 * float(state.at.value)),
        n_moments=len(state.at.errors),
        weighting=weighting,
        within=within,
        roots=roots,
        _conditions=f"{len(state.at.errors)} conditions: {text}.",
    )
