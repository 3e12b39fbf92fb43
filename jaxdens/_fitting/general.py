"""The optimum for a model with a vector state, time or covariates."""

import functools
from collections.abc import Callable

import numpy as np

from .._data.observations import Transitions
from .._densities.base import Method
from .._densities.euler import Euler, EulerInCoordinates
from .._densities.exact import Exact
from .._densities.expansion import Expansion
from .._densities.irreducible import Shorter
from .._densities.ladder import NORMAL, ladder
from .._likelihood.groups import Group
from .._likelihood.nodes import on_nodes, pays
from .._likelihood.objective import Evaluation
from .._likelihood.plans import BUDGET, Plan, make_plan
from .._models.parameters import Parameters
from .._models.signatures import uses
from .._models.structure import Structure, structure_near
from .._solver.loop import Objective, State, maximise
from .._solver.secant import Secant, differenced, with_hessian
from .general_start import normal_objective, starts

_ROUNDS = 8  # of planning and ascent
_MOST_STEPS = 60
_NEAR = 0.03  # the error in one log-density that a stand-in may have


def solve_general(
    parameters: Parameters, data: Transitions, method: Method, compression: bool
) -> tuple[State | None, dict[str, int]]:
    """Also counts the transitions that took each way. The state is None if the likelihood is finite at no start."""
    moves = data.moves
    structure = structure_near(parameters, moves.z[0])
    rungs = ladder(method, parameters.model, structure)
    guide = Exact() if structure.singular else method if isinstance(method, Euler) else EulerInCoordinates()
    best, ways = None, {}
    for number, start in enumerate(starts(parameters, guide, moves)):
        theta = start.theta
        if parameters.given and number == 0:  # the given values may be nearer than the guide's biased optimum
            given = parameters.values[parameters.free]
            shortfall = start.at.value - normal_objective(parameters, guide, moves)(given).value
            theta = given if shortfall < 0.02 * moves.x.size + len(theta) or not start.optimal else theta
        state, plan = _climb(parameters, data, structure if compression else None, rungs, theta, start.at.hessian)
        if state.started and (best is None or state.at.value > best.at.value + (-1e-3 if state.optimal else 1e-3)):
            best, ways = state, plan.ways
        elif state.started:
            break
        if best is not None and (best.optimal or best.stationary and number):
            break
    return best, ways


def _objective(parameters: Parameters, plan: Plan, curvature: bool = False) -> Objective:
    return lambda theta: plan.evaluate(parameters.layout, parameters.complete(theta), parameters.free, curvature)


def _climb(
    parameters: Parameters,
    data: Transitions,
    structure: Structure | None,
    rungs: tuple[Method, ...],
    theta: np.ndarray,
    hessian: np.ndarray,
) -> tuple[State, Plan]:
    """Plan and ascend in turn, until the plan suits the optimum. In later rounds no row goes back, so that it ends."""
    moves, least, bounds = data.moves, np.zeros(len(data), int), parameters.bounds
    for number in range(_ROUNDS):
        plan = make_plan(rungs, moves, parameters.layout, parameters.complete(theta), least)

        def failing(state: State, plan: Plan = plan) -> bool:
            return len(rungs) > 1 and state.at.last_term > 0.3 and plan.is_stale(state.at.errors)

        if isinstance(rungs[0], NORMAL):
            state = maximise(_objective(parameters, plan, True), bounds, theta, abandon=failing)
        else:
            state = _by_secants(parameters, plan, structure, theta, hessian, failing)
        if not state.started or len(rungs) == 1 or not plan.is_stale(state.at.errors):
            break
        theta, hessian, least = state.theta, state.at.hessian, plan.taken * (number > 1)
    return state, plan


def _by_secants(
    parameters: Parameters,
    plan: Plan,
    structure: Structure | None,
    theta: np.ndarray,
    hessian: np.ndarray,
    failing: Callable[[State], bool],
) -> State:
    """A quicker stand-in leads the way, and also gives the Hessian if it proves to agree with the likelihood.

    Without a `structure` none is tried.
    """
    bounds, objective = parameters.bounds, _objective(parameters, plan)
    if not len(theta):
        return maximise(objective, bounds, theta)
    ascend = functools.partial(maximise, bounds=bounds, most_steps=_MOST_STEPS + 5 * len(theta))
    stand_in = structure and _stand_in(parameters, plan, structure, theta)
    if stand_in and (state := ascend(Secant(stand_in, hessian), theta=theta)).stationary:
        own = differenced(stand_in, bounds, state.theta, -state.at.hessian)
        theta, value = state.theta, state.at.value
        if with_hessian(state, bounds, own).optimal:
            state = ascend(
                lambda theta: objective(theta)._replace(hessian=own), theta=theta, most_steps=6, abandon=failing
            )
            # Unless the estimates moved by a fiftieth of a standard error.
            moved = (state.theta - theta) @ -own @ (state.theta - theta)
            if state.optimal and moved < 4e-4 and abs(state.at.value - value) < BUDGET + 2e-5 * len(plan.taken):
                return state
            theta, hessian = state.theta, own
    for _ in range(3):
        state = ascend(Secant(objective, hessian), theta=theta, abandon=failing)
        if not state.started or len(plan.rungs) > 1 and plan.is_stale(state.at.errors):
            break
        state = with_hessian(state, bounds, differenced(objective, bounds, state.theta, -state.at.hessian))
        if state.optimality.decrement < 1e-6 or state.steps < 3:
            break
        theta, hessian = state.theta, state.at.hessian
    return state


def _stand_in(parameters: Parameters, plan: Plan, structure: Structure, theta: np.ndarray) -> Objective | None:
    """The expanded rows on a grid of starts, or else at a lower order, and the other rows as they are."""
    expansion, (layout, model), moves = plan.rungs[0], (parameters.layout, parameters.model), plan.moves
    if not isinstance(expansion, Expansion) or expansion.order < 3:
        return None
    rows, free, square = plan.taken == 0, parameters.free, np.zeros((len(theta),) * 2)
    even = rows & (moves.dt == np.median(moves.dt))
    if (
        not (uses(model, "t") or uses(model, "z"))
        and even.sum() > 0.8 * rows.sum()
        and pays(structure.active, even.sum())
    ):
        nodes, rest = on_nodes(model, moves.take(even), structure.active, expansion.order), plan.only(~even)
        rest = rest._replace(taken=rest.taken * (rest.first > _NEAR))

        def on_grid(theta: np.ndarray) -> Evaluation:
            value, score = nodes(layout, parameters.complete(theta))
            at = _objective(parameters, rest)(theta) if len(rest.taken) else Evaluation(0, 0, square, square, 0, 0)
            return at._replace(value=at.value + value, score=at.score + score[free], rounding=at.rounding + 1e-7)

        return on_grid
    if rows.sum() * 8.0 ** moves.x.shape[1] < 5e4:  # compiling would take longer than it saves
        return None
    whole = parameters.complete(theta)
    rough = np.ones(len(rows), bool)
    rough[rows] = ~(Group(Shorter(), moves.take(rows)).densities(layout, whole).last_term < _NEAR)
    if np.sum(rough & rows) > 0.2 * rows.sum():
        return None
    taken = np.where(rough, plan.taken + 1, 0)
    return _objective(parameters, plan._replace(rungs=(Shorter(), *plan.rungs), taken=taken))


def evaluation_at(parameters: Parameters, data: Transitions, method: Method) -> Evaluation:
    """With the Hessian, at the given values."""
    moves, theta, bounds = data.moves, parameters.values[parameters.free], parameters.bounds
    rungs = ladder(method, parameters.model, structure_near(parameters, moves.z[0]))
    plan = make_plan(rungs, moves, parameters.layout, parameters.values, np.zeros(len(data), int))
    objective = _objective(parameters, plan, isinstance(rungs[0], NORMAL))
    if isinstance(rungs[0], NORMAL) or not np.isfinite((at := objective(theta)).outer).all():
        return objective(theta)
    return at._replace(hessian=differenced(objective, bounds, theta, at.outer))
