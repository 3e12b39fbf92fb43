"""The fit of a model with a hidden state."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._data.observations import Transitions
from .._densities.auto import Auto
from .._densities.base import Method
from .._dynamics.scheme import Scheme, scheme_of
from .._errors import JaxdensWarning, ModelError, TruncationWarning
from .._likelihood.filters.design import Design, finer, first_design, totals
from .._likelihood.filters.grid import has_lattice
from .._likelihood.filters.methods import GridFilter, Kalman, Laplace, require_filter
from .._likelihood.filters.objective import Filtering
from .._likelihood.filters.total import WHY_NOT_FINITE, inaccuracy, suited
from .._likelihood.objective import DIVERGENT, Evaluation
from .._models.coordinates import Moves
from .._models.observation import Readings
from .._models.parameters import Parameters
from .._models.signatures import coordinate_names, defines, name_of
from .._solver.loop import State, maximise
from .._solver.newton import damped_newton
from .._solver.secant import Secant, climb, differenced
from .conclusion import conclude
from .covariance import invert
from .failure import failure
from .general_start import candidates, with_positive_signs
from .result import FILTERED, FitResult
from .units import in_units

_SCREENED, _ASCENTS = 12, 8  # candidates for a start
_PIECES, _PIECE = 6, 256  # of the rows on which a grid looks for a start
_KINDS = {
    Kalman: "Kalman, which is exact",
    GridFilter: "GridFilter, on {nodes} nodes",
    Laplace: "Laplace, which is approximate",
}


def fit_hidden(
    parameters: Parameters, data: Transitions, method: Method, fields: dict[str, Any]
) -> tuple[FitResult, list[JaxdensWarning]]:
    model, rows = parameters.model, data.readings
    require_filter(method, model)
    scheme = scheme_of(parameters, rows.z[0])
    chosen, rows, kept = suited(method, model, scheme, rows)
    best, design = None, first_design(chosen, scheme, model, rows, usual=not parameters.given)
    for theta in itertools.islice(_starts(parameters, design, rows), 3):
        found = _solved(parameters, design, rows, theta)
        if found[0].started and (best is None or found[0].at.value > best[0].at.value - 1e-3 * found[0].optimal):
            best = found
        if best is not None and best[0].stationary:
            break
    if best is None:
        raise ModelError(f"The likelihood of {name_of(model)} is finite at no start that was tried. {WHY_NOT_FINITE}")
    state, design, errors = best
    notes = [*data.notes, _first_row(model, scheme, data.columns)]
    if len(kept) < len(data.index):
        notes.append(f"{len(data.index) - len(kept)} row(s) with no values are left out, and steps span them.")
    way = _KINDS[type(chosen)].format(nodes=design.mesh.nodes) + f" and {design.substeps} sub-steps" * (
        design.substeps > 1
    )
    notes.append(f"{FILTERED if isinstance(method, Auto) else 'Filter:'} {way}.")
    problem = inaccuracy(design.method, errors)
    fields |= dict(
        notes=tuple(notes), method=chosen, log_likelihood=float(state.at.value), truncation_error=float(errors.sum())
    )
    problems: list[JaxdensWarning] = [TruncationWarning(problem)] if problem else []
    return conclude(FitResult, state, parameters, data, failure(state, parameters, data), problems, **fields)


def _first_row(model: Any, scheme: Scheme, columns: tuple[str, ...]) -> str:
    if defines(model, "initial"):
        return "The state starts from the model's initial law."
    names = ", ".join(columns[c] if columns else coordinate_names(model)[k] for k, c in scheme.conditioned)
    given = f"The likelihood is given the first reading of {names}."
    return " ".join(
        [given] * bool(names)
        + [f"The {'rest' if names else 'state'} starts from its stationary law."] * bool(scheme.settled)
    )


def _solved(
    parameters: Parameters, design: Design, rows: Readings, theta: np.ndarray
) -> tuple[State, Design, np.ndarray]:
    """Refine and ascend in turn, until the design suits the optimum."""
    bounds, hessian = parameters.bounds, None
    while True:
        objective = Filtering(parameters, design, rows)

        def errors_at(theta: np.ndarray, objective: Filtering = objective) -> np.ndarray:
            model = parameters.layout.build(parameters.complete(theta))
            return totals(objective.design, model, rows, *objective.record(theta)[:2])

        at = objective(theta)
        gridded = isinstance(design.method, GridFilter) and np.isfinite(at.value)
        if gridded and (next_ := finer(design, errors_at(theta) / 3, len(rows.y))):
            design = next_
            continue
        if len(theta) and np.isfinite(at.hessian).all():
            state = climb(objective, bounds, theta, at.hessian if hessian is None else hessian)
        else:
            state = maximise(objective, bounds, theta, 0)
        if not state.started:
            return state, design, np.zeros(4)
        errors, theta, hessian = errors_at(state.theta), state.theta, state.at.hessian
        if (next_ := finer(design, errors, len(rows.y))) is None:
            return state, design, errors
        design = next_


def _starts(parameters: Parameters, design: Design, rows: Readings) -> Any:
    """The given values, and then optima of a quicker likelihood, best first."""
    given = parameters.values[parameters.free]
    if parameters.given or not len(given):
        yield given
        if not len(given):
            return
    # A lattice is for a coordinate that the columns' means do not show, and so that Kalman's filter cannot see.
    if blind := isinstance(design.method, GridFilter) and has_lattice(design.scheme):
        objective = Filtering(parameters, design, _sample(parameters.model, rows))
    else:
        objective = Filtering(
            parameters, design if isinstance(design.method, Kalman) else Design(None, design.scheme), rows
        )
    found: list[State] = []
    ends = lambda state: bool(state.optimality.decrement < 0.02) or any(_joins(state, other) for other in found)
    tried, exact = _candidates(parameters, rows), isinstance(design.method, Kalman)
    count, newton = 6 if blind else _SCREENED, functools.partial(damped_newton, caution=100 if exact else 1)
    for _ in range(6):
        screened = [_screened(objective, theta) for theta in itertools.islice(tried, count)]
        for _, theta in sorted((pair for pair in screened if np.isfinite(pair[0])), key=lambda pair: -pair[0]):
            state = maximise(
                Secant(objective), parameters.bounds, theta, 40 if blind else 100, method=newton, abandon=ends
            )
            found += [state] * bool(state.started)
            best = max(found, key=lambda state: state.at.value, default=state)
            agreed = sum(_joins(s, best) or s.at.value > best.at.value - 0.05 for s in found) > 1
            agreed |= blind and best.optimality.decrement < 0.02 and not best.optimality.on_bound.any()
            if agreed or len(found) == (3 if blind else _ASCENTS):
                break
        if found:
            break
    found.sort(key=lambda state: -state.at.value)
    for k, state in enumerate(found):
        if not any(_joins(state, other) for other in found[:k]):
            yield with_positive_signs(parameters, objective, state)


def _screened(objective: Filtering, theta: np.ndarray) -> tuple[float, np.ndarray]:
    """A candidate's merit. Under Kalman's filter, parameters that move no variance first go to their least squares."""
    at, bounds = objective(theta), objective.parameters.bounds
    if not (at.last_term <= DIVERGENT and np.isfinite(at.value + at.hessian.sum())):
        return -np.inf, theta
    step = np.zeros(len(theta))
    if isinstance(objective.design.method, Kalman):
        means = ~objective.record(theta)[2][2].any(axis=(1, 2))
        step = np.nan_to_num(invert(-at.hessian, means & ~bounds.bounded) @ at.score)
    return float(at.value - at.errors.sum() + step @ at.score / 2), theta + step


def _joins(state: State, optimum: State) -> bool:
    """Whether an ascent has come so near an optimum that it would end there."""
    gap, depth = state.theta - optimum.theta, optimum.at.value - state.at.value
    return bool(0 <= depth < 1 + len(gap) and gap @ -optimum.at.hessian @ gap < 4 * (1 + len(gap)))


def _sample(model: Any, rows: Readings) -> Readings:
    """Stretches from all through the data, as series of their own, and then blank rows that keep the shape.

    A law given for the first row suits no other, so with one the stretches are the first rows.
    """
    if (count := len(rows.y)) <= (size := _PIECES * _PIECE):
        return rows
    numbers = np.linspace(0, count - _PIECE, _PIECES).astype(int)[:, None] + np.arange(_PIECE)
    place, apart = np.arange(count), not defines(model, "initial")
    sample = rows.take(np.resize(numbers, count)) if apart else rows
    first = sample.first | apart & (place % _PIECE == 0) | (place >= size)
    return sample._replace(y=np.where(place[:, None] < size, sample.y, np.nan), first=first)


def _candidates(parameters: Parameters, rows: Readings) -> Iterator[np.ndarray]:
    """From the columns with their gaps bridged: by their units, and in turn by the sizes that they suggest."""
    numbers = np.arange(len(rows.y))
    columns = [c for c in rows.y.T if np.isfinite(c).sum() > 1] or [numbers]
    y = np.transpose([np.interp(numbers, numbers[np.isfinite(c)], c[np.isfinite(c)]) for c in columns])
    later, units = np.flatnonzero(rows.moving), in_units(parameters, rows, y)
    moves = Moves(y[later], y[later - 1], np.broadcast_to(rows.dt, len(y))[later], None, None)
    for candidate in candidates(parameters, moves, hidden=True):
        yield from itertools.islice(units, 2)
        yield candidate


def hidden_evaluation(parameters: Parameters, data: Transitions, method: Method) -> Evaluation:
    """With the Hessian, at the given values."""
    scheme, theta = scheme_of(parameters, data.readings.z[0]), parameters.values[parameters.free]
    method, rows, _ = suited(method, parameters.model, scheme, data.readings)
    design: Any = first_design(method, scheme, parameters.model, rows)
    while design:
        objective = Filtering(parameters, design, rows)
        design = finer(design, objective.record(theta)[1].sum(axis=0), len(rows.y))
    if not np.isfinite((at := objective(theta)).outer).all():
        return at
    return at._replace(hessian=differenced(objective, parameters.bounds, theta, at))
