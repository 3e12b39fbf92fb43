"""Starting values for a panel: optima with all units alike, each then climbed with the effects by Laplace's method.

A model may fit such pooled data equally well in two ways, as when the rates of absorption and elimination change
places, and only the effects tell them apart. So every good pooled optimum is kept, and they race.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._models.coordinates import Stacked
from ..._models.effects import USUAL_SD, median_unit
from ..._models.parameters import Parameters, parameters_of
from ..._models.signatures import has_impulse, is_by_unit
from ..._solver.loop import Secant, State, maximise
from ..._solver.newton import damped_newton
from ..anchored import Anchored
from ..base import Start, objective_of
from ..pairs import Pairs
from ..unit_resolution import rough_for
from ..unit_scores import UnitProgram, effect_fields
from .general import candidates, with_positive_signs
from .hidden import NEAR, hidden_candidates, is_blind, joins

_SAMPLE = 256  # units, on which the search is made
_SCREENED, _ASCENTS, _STEPS = 24, 6, 60  # candidates in a round, those that are climbed from, and how far
_RIVALS = 3  # pooled optima that race
_MARGIN = 0.2  # in log-likelihood for each row, by which one may trail and yet win with effects


def panel_starts(parameters: Parameters, panel: Any) -> Iterator[Start]:
    given = parameters.values[parameters.free]
    if not len(given):
        yield Start(given)
        return
    rough = panel.replace(rough_modes=True, resolution=_for_search(panel))
    if parameters.given:
        state = _climbed(parameters, rough, given) if panel.effects else None
        yield Start(state.theta, state.at.hessian) if state and state.started else Start(given)
    sample, found = _sample(rough), list[State]()
    for theta in itertools.islice(_pooled(parameters, sample), _RIVALS):
        if (state := _climbed(parameters, sample.replace(), theta, found)).started:
            found.append(state)
    found.sort(key=lambda state: -state.at.value)
    for k, state in enumerate(found):
        if not any(joins(state, other) for other in found[:k]):
            state = state if sample is rough else _climbed(parameters, rough.replace(), state.theta)
            yield Start(state.theta, state.at.hessian if state.started else None)


def _is_special(resolution: Any) -> bool:
    """Whether the simplest filter cannot see all the parameters."""
    return bool(getattr(resolution, "method", None)) and (
        is_blind(resolution) or bool(resolution.visibility.structure.jumps)
    )


def _for_search(panel: Any) -> Any:
    return panel.resolution if _is_special(panel.resolution) else rough_for(panel.resolution)


def _sample(panel: Any) -> Any:
    if panel.count <= _SAMPLE:
        return panel
    spaced = lambda count: np.linspace(0, count - 1, -(-count * _SAMPLE // panel.count)).astype(int)
    return panel.replace(blocks=tuple(block.take(spaced(len(block.real))) for block in panel.blocks))


def _climbed(parameters: Parameters, panel: Any, theta: np.ndarray, rivals: list[State] | None = None) -> State:
    """Not far, so that a variance that falls towards zero can still come back."""
    over = lambda state: state.optimality.decrement < NEAR or any(joins(state, other) for other in rivals or ())
    options: Any = dict(method=functools.partial(damped_newton, caution=100), secant=Secant(differences=False))
    return maximise(objective_of(panel, parameters), parameters.bounds, theta, _STEPS, abandon=over, **options)


def _pooled(parameters: Parameters, panel: Any) -> Iterator[np.ndarray]:
    """Values for all the free parameters, best first."""
    held = dataclasses.replace(parameters.holding(effect_fields(parameters)), given=False)
    alike = panel.replace(nodes=0)
    seen, unit = isinstance(panel.data, Stacked), median_unit(parameters.model)
    if not held.free.any():
        optima: Any = [np.zeros(0)]
    elif (seen and not has_impulse(unit)) or _is_special(panel.resolution) and not is_by_unit(unit, panel.count):
        optima = _of_one_series(held, panel)
    else:
        tried = candidates(held, panel.data.moves) if seen else hidden_candidates(held, panel.data)
        optima = _searched(held, alike, tried)
    program = UnitProgram.of(parameters, panel.resolution, False)
    sds = [k for name in effect_fields(parameters) if name.startswith("sd_") for k in parameters._named(name)]
    for theta in optima:
        whole = held.complete(theta)
        # An effect on an unbounded parameter has that one's units, so it starts near what one unit's data could tell.
        for k, sd, *ends in zip(program.carriers, sds, *program.bounds):
            if np.isinf(ends).all() and parameters.free[sd]:
                information = np.diag(alike.evaluate(held, theta).record.information[:, 1].mean(axis=0))
                own = information[program.varied.index(k)]
                whole[sd] = np.hypot(USUAL_SD * whole[k], own**-0.5 if own > 0 else USUAL_SD)
        yield whole[parameters.free]


def _of_one_series(held: Parameters, panel: Any) -> Iterator[np.ndarray]:
    """The start that the model without effects would have."""
    own = parameters_of(median_unit(held.model))
    places = [held.names.index(name) for name in own.names]
    own, model = dataclasses.replace(own, free=held.free[places], given=False), own.model
    if isinstance(panel.data, Stacked):
        likelihood: Any = Pairs.of(model, own, panel.data.moves, panel.method, False)
    else:
        likelihood = Anchored.of(model, own, panel.data, panel.method)
    for start in itertools.islice(likelihood.candidates(own), 1):
        yield start.theta


def _searched(held: Parameters, alike: Any, tried: Iterator[np.ndarray]) -> list[np.ndarray]:
    objective, found = objective_of(alike, held), list[State]()

    def merit(theta: np.ndarray) -> float:
        at = objective(theta, None)
        return float(at.value) if np.isfinite(at.value + at.hessian.sum()) else -np.inf

    def climb(starts: list[tuple[float, np.ndarray]]) -> None:
        for _, theta in sorted((pair for pair in starts if pair[0] > -np.inf), key=lambda pair: -pair[0])[:_ASCENTS]:
            found.extend(filter(lambda state: state.started, [_climbed(held, alike, theta, found)]))
        found.sort(key=lambda state: -state.at.value)

    for _ in range(4):
        climb([(merit(theta), theta) for theta in itertools.islice(tried, _SCREENED)])
        if len(found) > 1 and found[1].at.value > found[0].at.value - 1 - len(found[0].theta):
            break
    if not found:
        return []
    best, least = found[0].theta, found[0].at.value - _MARGIN * alike.rows
    ends = np.c_[held.bounds.lower, held.bounds.upper]
    pairs = [pair for pair in itertools.combinations(range(min(len(best), 12)), 2) if np.array_equal(*ends[list(pair)])]
    swapped = [best[[{i: j, j: i}.get(k, k) for k in range(len(best))]] for i, j in pairs]
    climb([pair for theta in swapped if (pair := (merit(theta), theta))[0] > least])
    distinct = [
        s for k, s in enumerate(found) if s.at.value > least and not any(joins(s, other) for other in found[:k])
    ]
    return [with_positive_signs(held, objective, state) for state in distinct]
