"""Starting values for a model with a hidden state: optima of the cheapest filter that sees the state."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._filters.methods import GridFilter, Kalman, Trajectory
from ..._filters.resolution import FilterResolution
from ..._filters.sources import has_lattice
from ..._models.coordinates import Moves
from ..._models.observation import Readings
from ..._models.parameters import Parameters
from ..._models.signatures import defines
from ..._solver.covariance import invert
from ..._solver.evaluation import DIVERGENT, Objective
from ..._solver.loop import Secant, State, maximise
from ..._solver.newton import damped_newton
from ..base import Start, objective_of
from .general import candidates, with_positive_signs
from .hidden_jumps import CEASELESS, MORE, laws_of_jumps
from .units import in_units

_ALIKE = 0.05  # in log-likelihood, between two such ascents that found one optimum
_PIECES, _PIECE, _SHARE = 6, 256, 8  # a grid looks for a start on so many stretches, or on one row in eight
NEAR = 0.02  # the decrement at which a candidate's ascent has found its optimum well enough
_LAPS = 25  # steps in a race
_HOPE = 2  # times the decrement, which is four times Newton's guess: the most that an ascent may yet gain
_MOST_STARTS = 3  # that the dear filter climbs from


def hidden_starts(parameters: Parameters, filtered: Any) -> Iterator[Start]:
    """The given values, and then optima of a quicker likelihood, best first."""
    given = parameters.values[parameters.free]
    if parameters.given or not len(given):
        yield Start(given)
    if len(given):
        rare = filtered.resolution.visibility.structure.jumps and is_blind(filtered.resolution)
        starts = _holding_jumps(parameters, filtered) if rare else map(Start, _optima(parameters, filtered))
        yield from itertools.islice(starts, _MOST_STARTS - parameters.given)


def is_blind(resolution: FilterResolution) -> bool:
    """A lattice is for a coordinate that the columns' means do not show, and so that Kalman's filter cannot see."""
    return isinstance(resolution.method, GridFilter) and has_lattice(resolution.visibility)


def _holding_jumps(parameters: Parameters, filtered: Any) -> Iterator[Start]:
    """A sample of the rows holds too few jumps to tell their law, so that is held while the rest is searched for.

    Rare jumps and ceaseless ones can each have an optimum, so guesses at both then race on all the rows.
    """
    visibility, rows = filtered.resolution.visibility, filtered.rows
    guessed = lambda thetas, guesses: laws_of_jumps(parameters, visibility, rows, thetas, guesses)
    if (rare := next(guessed(hidden_candidates(parameters, rows), itertools.repeat(MORE[0])), None)) is None:
        return
    calm = dataclasses.replace(rare, free=parameters.free & ~rare.free, given=False)
    same = filtered.replace(directions=int(parameters.free.sum()))  # which compiles nothing more
    for theta in _optima(calm, same) if calm.free.any() else [np.zeros(0)]:
        found: list[State] = []
        for law in guessed(itertools.repeat(calm.complete(theta)[parameters.free]), (CEASELESS, MORE[0])):
            found += _raced(parameters, filtered, law.values[parameters.free], found)
        yield from (Start(state.theta, state.at.hessian) for state in sorted(found, key=lambda state: -state.at.value))


def _raced(parameters: Parameters, filtered: Any, theta: np.ndarray, rivals: list[State]) -> list[State]:
    """The end of an ascent, unless it comes to a rival's or falls too far behind."""
    best = max((state.at.value for state in rivals), default=-np.inf)

    def is_beaten(state: State) -> bool:
        return state.at.value + _HOPE * state.optimality.decrement < best or any(joins(state, s) for s in rivals)

    over = lambda state: state.optimality.decrement < NEAR or is_beaten(state)
    objective, secant = objective_of(filtered, parameters), Secant(differences=False)
    state = maximise(
        objective,
        parameters.bounds,
        theta,
        _LAPS,
        method=functools.partial(damped_newton, caution=100),
        secant=secant,
        abandon=over,
    )
    return [state] if state.started and not is_beaten(state) else []


def _optima(parameters: Parameters, filtered: Any) -> Iterator[np.ndarray]:
    resolution, rows = filtered.resolution, filtered.rows
    exact = isinstance(resolution.method, Kalman)
    if blind := is_blind(resolution):
        filtered = filtered.replace(rows=_sample(parameters.model, rows))
    elif not (exact or isinstance(resolution.method, Trajectory)):
        filtered = filtered.replace(resolution=FilterResolution(None, resolution.visibility))
    count, most_ascents, most_steps = (6, 3, 40) if blind else (12, 8, 100)  # a lattice is much the dearer
    objective, tried = objective_of(filtered, parameters), hidden_candidates(parameters, rows)
    if resolution.visibility.structure.jumps and not blind:
        tried = (
            law.values[parameters.free]
            for law in laws_of_jumps(parameters, resolution.visibility, rows, tried, itertools.cycle(MORE))
        )
    found: list[State] = []
    options: Any = dict(
        method=functools.partial(
            damped_newton, caution=100 if exact or blind and resolution.visibility.structure.jumps else 1
        ),
        secant=Secant(differences=False),
        abandon=lambda state: state.optimality.decrement < NEAR or any(joins(state, other) for other in found),
    )
    for _ in range(6):
        screened = [_screened(objective, parameters, exact, theta) for theta in itertools.islice(tried, count)]
        for _, theta in sorted((pair for pair in screened if np.isfinite(pair[0])), key=lambda pair: -pair[0]):
            state = maximise(objective, parameters.bounds, theta, most_steps, **options)
            found += [state] * bool(state.started)
            best = max(found, key=lambda state: state.at.value, default=state)
            agreed = sum(joins(s, best) or s.at.value > best.at.value - _ALIKE for s in found) > 1
            agreed |= blind and best.optimality.decrement < NEAR and not best.optimality.on_bound.any()
            agreed &= not isinstance(resolution.method, Trajectory)  # it is cheap, and its rates may change places
            if agreed or len(found) == most_ascents:
                break
        if found:
            break
    found.sort(key=lambda state: -state.at.value)
    for k, state in enumerate(found):
        if not any(joins(state, other) for other in found[:k]):
            yield with_positive_signs(parameters, objective, state)


def _screened(objective: Objective, parameters: Parameters, exact: bool, theta: np.ndarray) -> tuple[float, np.ndarray]:
    """A candidate's merit. Under an `exact` filter, parameters that move no variance go to their least squares."""
    at, step = objective(theta, None), np.zeros(len(theta))
    if not (at.divergence <= DIVERGENT and np.isfinite(at.value + at.hessian.sum())):
        return -np.inf, theta
    if exact:
        step = np.nan_to_num(invert(-at.hessian, at.record.linear & ~parameters.bounds.bounded) @ at.score)
    return float(at.value - at.errors.sum() + step @ at.score / 2), theta + step


def joins(state: State, optimum: State) -> bool:
    """Whether an ascent has come so near an optimum that it would end there."""
    gap, depth = state.theta - optimum.theta, optimum.at.value - state.at.value
    return bool(0 <= depth < 1 + len(gap) and gap @ -optimum.at.hessian @ gap < 4 * (1 + len(gap)))


def _sample(model: Any, rows: Readings) -> Readings:
    """Stretches from all through the data, as series of their own, and then blank rows that keep the shape.

    A law given for the first row suits no other, so with one the stretches are the first rows.
    """
    pieces = max(_PIECES, (count := len(rows.y)) // (_SHARE * _PIECE))
    if count <= (size := pieces * _PIECE):
        return rows
    numbers = np.linspace(0, count - _PIECE, pieces).astype(int)[:, None] + np.arange(_PIECE)
    place, apart = np.arange(count), not defines(model, "initial")
    sample = rows.take(np.resize(numbers, count)) if apart else rows
    first = sample.first | apart & (place % _PIECE == 0) | (place >= size)
    return sample._replace(y=np.where(place[:, None] < size, sample.y, np.nan), first=first)


def hidden_candidates(parameters: Parameters, rows: Readings) -> Iterator[np.ndarray]:
    """From the columns with their gaps bridged: by their units, and in turn by the sizes that they suggest."""
    numbers = np.arange(len(rows.y))
    columns = [c for c in rows.y.T if np.isfinite(c).sum() > 1] or [numbers]
    y = np.transpose([np.interp(numbers, numbers[np.isfinite(c)], c[np.isfinite(c)]) for c in columns])
    later, units = np.flatnonzero(rows.moving), in_units(parameters, rows, y)
    moves = Moves(y[later], y[later - 1], np.broadcast_to(rows.dt, len(y))[later], None, None)
    for candidate in candidates(parameters, moves, hidden=True):
        yield from itertools.islice(units, 2)
        yield candidate
