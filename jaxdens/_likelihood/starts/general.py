"""Starting values for a model with a vector state, time or covariates: the optimum of a normal likelihood."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._models.coordinates import Moves
from ..._models.parameters import Parameters
from ..._numerics.backend import accelerator
from ..._solver.covariance import flat_directions
from ..._solver.evaluation import Objective
from ..._solver.loop import MOST_STEPS, Secant, State, maximise
from ..._solver.optimality import is_on_ridge, is_singleton
from ..ascent import ascend
from ..base import Start, objective_of

_SAMPLE = 1024  # transitions on which candidates race
RACE = 80  # steps, by which a candidate that will arrive has done so
_ATTEMPTS = 24  # candidates that are climbed from
_NEWTON_LIMIT = 200  # free parameters, for a normal law's Hessian
ALIKE, _DISTINCT = 0.01, 0.1  # gaps in log-likelihood between ascents that found one optimum, and two
_BIAS = 0.02  # for each value, about the most by which a normal likelihood prefers its own optimum to the true one
_SYMMETRIC = 1e-9  # a change in log-likelihood that is rounding alone


def on_normal(parameters: Parameters, normal: Any, theta: np.ndarray, most_steps: int = MOST_STEPS) -> State:
    """An ascent of `Pairs.normal`. One on a sample stays on the host."""
    if len(theta) <= _NEWTON_LIMIT:
        if accelerator() and len(normal.moves.x) > _SAMPLE:
            return ascend(normal, parameters, theta, None, most_steps)
        return maximise(objective_of(normal, parameters), parameters.bounds, theta, most_steps)
    objective = objective_of(normal, parameters, curvature=False)
    scales = np.nan_to_num(np.diag(objective(theta).outer))
    secant = Secant(-np.diag(scales + scales.mean()), differences=False)
    return maximise(objective, parameters.bounds, theta, 5 * most_steps, secant=secant)


def sample_of(normal: Any) -> Any:
    return normal.take(np.sort(np.random.default_rng(0).permutation(len(normal.moves.x))[:_SAMPLE]))


def general_starts(parameters: Parameters, normal: Any) -> Iterator[Start]:
    return as_starts(parameters, normal, _optima(parameters, normal))


def as_starts(parameters: Parameters, normal: Any, optima: Iterator[State]) -> Iterator[Start]:
    """Given values take the place of the first optimum if they may be nearer than it, since it is biased."""
    given = parameters.values[parameters.free]
    for number, state in enumerate(optima):
        theta = state.theta
        if parameters.given and not number and not any(normal.is_spike(parameters, each) for each in (theta, given)):
            shortfall = state.at.value - normal.evaluate(parameters, given).value
            theta = given if shortfall < _BIAS * normal.moves.x.size + len(theta) or not state.optimal else theta
        yield Start(theta, state.at.hessian, sound=bool(state.optimal))


def _optima(parameters: Parameters, normal: Any) -> Iterator[State]:
    """Best first. The one that given values lead to goes before any search."""
    if parameters.given or not parameters.free.any():
        if (state := on_normal(parameters, normal, parameters.values[parameters.free])).started:
            yield state
        if not parameters.free.any() or len(state.theta) > _NEWTON_LIMIT and state.started:
            return
    sample = sample_of(normal)
    found: list[State] = []
    for candidate in candidates(parameters, normal.moves):
        if (state := on_normal(parameters, sample, candidate, RACE)).started:
            found.append(state)
            leaders = [s for s in found if s.at.value > max(s.at.value for s in found) - ALIKE]
            sound = [s for s in leaders if s.optimal and not s.optimality.on_bound.any()]
            if len(sound) > 1 or len(leaders) > 3 or len(found) == _ATTEMPTS:
                break
    found.sort(key=lambda s: -s.at.value - ALIKE * s.optimal)
    distinct = [s for k, s in enumerate(found) if k == 0 or found[k - 1].at.value - s.at.value > _DISTINCT]
    for state in distinct[:2]:
        theta = with_positive_signs(parameters, objective_of(sample, parameters), state)
        if (state := on_normal(parameters, normal, theta)).started:
            yield state


def guess(parameters: Parameters, normal: Any) -> np.ndarray | None:
    """A start for a larger model: the optimum that the hints lead to if that is sound, or else the best.

    Where the best is on a bound or a ridge, from which an ascent is slow to return, it is a point on the way there.
    """
    objective, hints = objective_of(normal, parameters), parameters.values[parameters.free]
    state: State | None = on_normal(parameters, normal, hints, RACE)
    state = state if _is_sound(state) else next(_optima(parameters, normal), None)
    if state is None:
        return None
    if not _is_sound(state):
        near = lambda each, least=state.at.value - 1: each.at.value > least
        tried = itertools.islice(candidates(parameters, normal.moves), _ATTEMPTS)
        ascents = (maximise(objective, parameters.bounds, theta, RACE, abandon=near) for theta in tried)
        state = next(filter(near, ascents), state)
    return with_positive_signs(parameters, objective, state)


def _is_sound(state: Any) -> bool:
    if not state.optimal or state.optimality.on_bound.any() or is_on_ridge(state.theta, state.at, state.optimality):
        return False
    return not flat_directions(state.at.outer, ~is_singleton(state.theta, state.at))[0].any()


def with_positive_signs(parameters: Parameters, objective: Objective, state: State) -> np.ndarray:
    """The sign of a column of σ means nothing, and users expect the positive one."""
    theta = state.theta
    for i in np.flatnonzero((theta < 0) & ~parameters.bounds.bounded)[:24]:
        flipped = np.where(np.arange(len(theta)) == i, -theta, theta)
        theta = flipped if abs(objective(flipped, None).value - state.at.value) < _SYMMETRIC else theta
    return theta


def candidates(parameters: Parameters, moves: Moves, hidden: bool = False) -> Iterator[np.ndarray]:
    """The hints, then copies in which more and more are replaced by sizes that the data suggest."""
    x, d = moves.x0, moves.x0.shape[1]
    mean, level = x.mean(axis=0), abs(x).mean(axis=0) + 1e-300
    sigma = np.sqrt(np.mean((moves.x - x) ** 2 / np.reshape(moves.dt, (-1, 1)), axis=0))
    rate = np.nan_to_num((sigma / x.std(axis=0)) ** 2 / 2, posinf=1)
    sizes = np.array(
        [mean, mean, level, rate, rate, sigma, sigma / level, sigma / level**0.5, rate / level, rate * level]
    )
    sizes = np.r_[sizes.ravel(), [1, 0.3, 0.1] * d]
    if hidden:  # a noise is about as large as one move, and a hidden variance as the square of σ
        step = sigma * np.sqrt(np.median(moves.dt))
        sizes = np.r_[sizes, step / 2, step / 2, step / level / 2, sigma**2, sigma**2]
    bounds, hints, random = parameters.bounds, parameters.values[parameters.free], np.random.default_rng(0)
    own = ~np.isin(hints, (0.5, bounds.inside(np.zeros(len(hints)))[0]))  # a hint of the model's, such as an exponent
    stems = [name.partition("[")[0] for name in parameters.names]
    yield hints
    for attempt in range(8 * _ATTEMPTS):
        draws = random.choice(sizes, len(stems)) * np.exp(random.normal(0, 0.3, len(stems)))
        arrays = np.zeros(len(stems), bool)
        # An array with an entry for each coordinate is likely to hold their means or scales, and a matrix a diagonal.
        for stem in dict.fromkeys(stems):
            rows = [k for k, each in enumerate(stems) if each == stem]
            indices = [parameters.names[k][len(stem) + 1 : -1].split(",") for k in rows]
            if d > 1 and all(len(index) == 2 and all(i.isdecimal() and int(i) < d for i in index) for index in indices):
                diagonal = (sigma, -rate, rate, sigma / level)[random.integers(4) if attempt else 0]
                draws[rows], arrays[rows] = [diagonal[int(i)] * (i == j) for i, j in indices], True
            elif d > 1 and len(rows) == d:
                choices = mean, np.log(level), sigma, rate, sigma / level
                draws[rows], arrays[rows] = choices[max(int(random.integers(-2, 5)), 0) if attempt else 0], True
        draws, arrays = draws[parameters.free], arrays[parameters.free]
        valid = (draws > bounds.lower) & (draws < bounds.upper)
        draws = np.where(valid, draws, bounds.inside(random.normal(0, 1, len(hints))))
        replaced = random.random(len(hints)) < min(0.4 + attempt / 10, 0.9) * np.where(own & (attempt < 12), 0.2, 1)
        yield np.where(replaced | arrays, draws, hints)
