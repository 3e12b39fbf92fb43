"""Cheaper likelihoods with nearly the optimum of one that sums over `Pairs`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._models.parameters import Parameters
from .._solver.loop import Secant, maximise
from .._transitions.expansion import Expansion
from .._transitions.irreducible import Shorter
from .._transitions.jumps.choice import is_levy
from .._transitions.jumps.euler import EulerWithJumps
from .._transitions.jumps.poisson import PoissonSum
from .assignment import Assignment
from .base import AbstractLikelihood, Start, objective_of
from .groups import Group
from .samples import on_bins
from .starts.general import RACE, general_starts, sample_of
from .tabled import ROUGH, OnStarts, TabledGroup

_NEAR = 0.03  # the error in one log-density that a surrogate may have
_SETTING_OUT = 3.0  # and that which it may have at Euler's optimum, if it is to lead from there
_MOSTLY = 0.8  # the share of the rows that it must serve to be worth compiling
_WORTH_A_LOWER_ORDER = 5e4  # rows × 8ᵈ, below which compiling takes longer than it saves


def surrogate_of(pairs: Any, parameters: Parameters, theta: np.ndarray) -> AbstractLikelihood | None:
    """The expanded rows on a grid of starts, or else at a lower order. For Merton's model, the moves in bins."""
    first, moves, model, grid = pairs.solvers[0], pairs.moves, parameters.model, pairs.grid
    if isinstance(first, PoissonSum):
        return in_bins(pairs, model)
    if not isinstance(first, Expansion):
        return None
    count = len(moves.x)
    assignment = pairs.assignment or Assignment(*np.zeros((3, count), int))
    rows = assignment.taken == 0
    if grid:
        near = rows | (assignment.first < ROUGH)
        rest = None if near.all() else pairs.take(~near).under(Assignment(*(a[~near] for a in assignment)))
        return OnStarts.of(grid, first.order, near).replace(rest=rest)
    if first.order < 3 or rows.sum() * 8.0 ** moves.x.shape[1] < _WORTH_A_LOWER_ORDER:
        return None
    errors = Group(parameters.layout, Shorter(), moves, np.ones(count), rows).terms(parameters.complete(theta)).error
    if np.sum((rough := ~(rows & (errors < 2 * _NEAR))) & rows) > (1 - _MOSTLY) * rows.sum():
        return None
    shorter = pairs.replace(solvers=(Shorter(), *pairs.solvers), tried=None)
    return shorter.under(assignment._replace(taken=np.where(rough, assignment.taken + 1, 0)))


def led_by_grid(pairs: Any, parameters: Parameters) -> Iterator[Start]:
    """Starts from a sample, each taken to the optimum of the expansion. There few rows need a dearer solver."""
    count, order = len(pairs.moves.x), pairs.solvers[0].order
    group = Group(parameters.layout, pairs.solvers[0], pairs.moves, np.ones(count), np.ones(count, bool))
    sample = sample_of(pairs.normal)
    for start in general_starts(parameters, sample):
        start = start._replace(hessian=start.hessian * count / len(sample.moves.x))
        errors = TabledGroup(group, pairs.grid, order).terms(parameters.complete(start.theta)).error
        if np.mean(near := errors < _SETTING_OUT) > _MOSTLY:
            objective, secant = (
                objective_of(OnStarts.of(pairs.grid, order, near), parameters),
                Secant(start.hessian, False),
            )
            if (state := maximise(objective, parameters.bounds, start.theta, RACE, secant=secant)).stationary:
                start = start._replace(theta=state.theta, hessian=state.at.hessian)
        yield start


def in_bins(pairs: Any, model: Any) -> Any:
    """Where all the moves have one law."""
    binned = is_levy(model, pairs.structure) and on_bins(pairs.moves)
    return pairs.by(EulerWithJumps(), *binned) if binned else None
