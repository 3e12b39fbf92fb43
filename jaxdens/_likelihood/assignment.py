"""Which of a method's solvers each transition takes. It stays fixed in an ascent, so that the objective is smooth."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._numerics.arrays import Array, Flag, Indices, Mask, Vector, namespace
from .._transitions.along_path import AlongPath
from .._transitions.base import Method
from .._transitions.bridge_sampling import BridgeSampling
from .._transitions.choice import AcrossCuts, Reduced, is_for_cuts
from .._transitions.exact import Exact, ExactFinely
from .._transitions.jumps.euler import EulerWithJumps
from .._transitions.jumps.grid import JumpEquation
from .._transitions.jumps.solver import JumpSolver
from .._transitions.kolmogorov import WORST, InFrame, Kolmogorov
from .._transitions.semiclassical import AlongRay
from .._transitions.split_step import SplitStep
from .routed import EXACT, EXPANDED, SOLVED
from .truncation import ROW_BUDGET, budget

_ROUGH = 0.1  # the error that is still better than sampling would give
_FAILED = 0.5  # and at which an estimate of error no longer means much
_CLEARLY = 3  # times smaller must a dearer solver's error be, since the estimates are good to about that factor
SAMPLED, SUMMED, EULER = "importance sampling", "a sum over the number of jumps", "an Euler step with jumps"
SEMICLASSICAL = "the semiclassical density"
WAYS = SEMICLASSICAL, EXPANDED, EXACT, SUMMED, SOLVED, SAMPLED, EULER


class Assignment(NamedTuple):
    taken: Int[Array, " rows"]  # each row's solver
    errors: Float[Array, " rows"]  # when it was made
    first: Float[Array, " rows"]  # those that the first solver would have had

    def failures(self, solvers: tuple[Method, ...], errors: Float[Array, " rows"]) -> Bool[Array, " rows"]:
        """The rows whose solver has broken down. Sampling is only ever rough."""
        xp = namespace(errors, self.taken)
        sampled = xp.asarray(list(map(is_sampled, solvers)))[self.taken]
        return ~(errors < xp.where(sampled, np.inf, _FAILED + 2 * xp.minimum(self.errors, 1)))

    def is_stale(self, solvers: tuple[Method, ...], errors: Float[Array, " rows"]) -> Flag:
        """Whether the parameters have moved so far that some rows need another solver."""
        risen = namespace(errors).where(self.taken < len(solvers) - 1, errors - 2 * self.errors, 0)
        return (risen.max() > 2 * ROW_BUDGET + errors.sum() / 30) | (risen.sum() > budget(len(errors)))


def is_sampled(solver: Method) -> bool:
    return isinstance(getattr(solver, "base", solver), BridgeSampling | SplitStep)


def way_of(solver: Method) -> str:
    solver = solver.base if isinstance(solver, AcrossCuts) else solver.method if isinstance(solver, Reduced) else solver
    if is_sampled(solver):
        return SAMPLED
    ways = {JumpEquation | AlongPath | Kolmogorov | InFrame: SOLVED, JumpSolver: SUMMED, EulerWithJumps: EULER}
    return next(
        (
            way
            for kind, way in (ways | {Exact | ExactFinely: EXACT, AlongRay: SEMICLASSICAL}).items()
            if isinstance(solver, kind)
        ),
        EXPANDED,
    )


def is_better(solver: Method, error: Vector, before: Vector) -> Mask:
    return (error < before / _CLEARLY) | (before > _FAILED) & is_sampled(solver) & ~namespace(error).isnan(error)


def assign(
    solvers: tuple[Method, ...],
    errors_by: Callable[[int, Array, Array], Array],
    least: Indices,
    real: Mask,
    slack: float,
) -> Assignment:
    """Each solver is tried on the fewest rows without which the others are accurate enough, on the host or traced.

    errors_by(k, rows, the errors so far) is NaN for a row that it did not try. No row takes a solver before that in
    `least`, only the `real` ones count, and `slack` widens the budget.
    """
    xp, taken, wanting = namespace(least), least, real
    errors = first = xp.where(real, np.inf, 0)
    for k, solver in enumerate(solvers):
        worth = _ROUGH if isinstance(getattr(solver, "base", solver), BridgeSampling) else solver._worth
        found = errors_by(k, tried := wanting & (least <= k) & (errors >= worth), errors)
        better = tried & is_better(solver, found, errors)
        taken, errors = xp.where(better, k, taken), xp.where(better, found, errors)
        first = errors if k == 0 else first
        if k == 0 or solver._precise:
            order = xp.argsort(left := xp.where(wanting, errors, 0))
            wanting = wanting & (
                (xp.cumsum(left[order])[xp.argsort(order)] > slack * budget(len(real))) | (errors > ROW_BUDGET)
            )
        else:
            wanting = wanting & (errors > WORST)
        wanting = wanting & xp.isinf(first) if is_for_cuts(solvers) else wanting
    return Assignment(taken, errors, first)
