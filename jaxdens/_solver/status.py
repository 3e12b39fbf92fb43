"""How a search ended, as a code. Only the host turns it into words."""

import enum

from .._numerics.arrays import Count, Flag, namespace
from .evaluation import DIVERGENT
from .loop import State
from .optimality import is_on_ridge

_LEVEL = 0.05  # the decrement below which a likelihood has levelled off: all that is left to gain is half that
_AT_THE_EDGE = 0.9 * DIVERGENT  # an ascent that is barred from going further ends about here


class Status(enum.IntEnum):
    OPTIMAL = 0
    NO_START = 1  # the likelihood is finite at no start
    SPIKE = 2  # it is unbounded as σ falls to zero about a few moves
    DIVERGED = 3  # the density stops being accurate where the data lead
    FLAT = 4  # the score is small, but the Hessian is not negative definite
    AT_A_LIMIT = 5  # it levels off towards a limit of the model
    STALLED = 6
    OUT_OF_STEPS = 7  # the caller's limit
    ODD_DATA = 8  # they are nearly constant, have no noise, or hang on one outlier


def status_of(state: State, spike: Flag) -> Count:
    xp = namespace(state.z)
    cases = {
        Status.NO_START: ~state.started,
        Status.SPIKE: spike,
        Status.OPTIMAL: state.optimal & ~is_on_ridge(state.theta, state.at, state.optimality),
        Status.DIVERGED: state.at.divergence > _AT_THE_EDGE,
        Status.FLAT: state.stationary & ~state.optimal,
        Status.AT_A_LIMIT: (state.optimality.decrement < _LEVEL) | (state.idle > 0),
    }
    return xp.select([xp.asarray(case, bool) for case in cases.values()], list(map(int, cases)), int(Status.STALLED))
