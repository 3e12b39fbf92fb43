"""Cheaper likelihoods with nearly the optimum of one that sums over `Pairs`."""

from typing import Any

import numpy as np

from .._models.parameters import Parameters
from .._transitions.expansion import Expansion
from .._transitions.irreducible import Shorter
from .._transitions.jumps.choice import is_levy
from .._transitions.jumps.euler import EulerWithJumps
from .._transitions.jumps.poisson import PoissonSum
from .assignment import Assignment
from .base import AbstractLikelihood
from .groups import Group
from .samples import on_bins
from .tabled import OnStarts

_NEAR = 0.03  # the error in one log-density that a surrogate may have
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
        near = rows | (assignment.first < _NEAR)
        rest = None if near.all() else pairs.take(~near).under(Assignment(*(a[~near] for a in assignment)))
        weights = grid.weights(near)[0] * (grid.labels[0] <= 2 * first.order)
        return OnStarts(int(grid.labels[0, -1]), grid.starts, weights, grid.offsets[near].sum(), rest)
    if first.order < 3 or rows.sum() * 8.0 ** moves.x.shape[1] < _WORTH_A_LOWER_ORDER:
        return None
    errors = Group(parameters.layout, Shorter(), moves, np.ones(count), rows).terms(parameters.complete(theta)).error
    if np.sum((rough := ~(rows & (errors < 2 * _NEAR))) & rows) > (1 - _MOSTLY) * rows.sum():
        return None
    shorter = pairs.replace(solvers=(Shorter(), *pairs.solvers))
    return shorter.under(assignment._replace(taken=np.where(rough, assignment.taken + 1, 0)))


def in_bins(pairs: Any, model: Any) -> Any:
    """Where all the moves have one law."""
    binned = is_levy(model, pairs.structure) and on_bins(pairs.moves)
    return pairs.by(EulerWithJumps(), *binned) if binned else None
