"""The optimum for a model with a vector state, time, covariates or jumps."""

import itertools

import numpy as np

from .._data.observations import Transitions
from .._densities.base import Method
from .._densities.euler import Euler, EulerInCoordinates
from .._densities.exact import Exact
from .._densities.expansion import Expansion
from .._densities.irreducible import Shorter
from .._densities.jumps.poisson import PoissonSum
from .._densities.ladder import NORMAL, ladder
from .._likelihood.groups import Group
from .._likelihood.nodes import on_nodes, pays
from .._likelihood.objective import Evaluation
from .._likelihood.plans import Plan, budget, make_plan
from .._models.coordinates import Moves, is_bounded
from .._models.jump_structure import require_valid_jumps
from .._models.parameters import Parameters
from .._models.proofs import nudged
from .._models.signatures import is_driven, uses
from .._models.structure import Structure, structure_of
from .._solver.loop import MOST_STEPS, Objective, State, maximise
from .._solver.secant import Secant, climb, differenced, hessian_error, with_hessian
from .general_start import normal_objective, plan_objective, starts
from .jump_start import GUIDE, Search, binned_objective

_ROUNDS = 12  # of planning and ascent
_SLACK = 50  # where a search for jumps found no optimum, and so accuracy is likely to be wasted
_NEAR = 0.03  # the error in one log-density that a stand-in may have
_HESSIAN = 1e-2  # and the relative error in its Hessian, of which half passes to the standard errors


def solve_general(
    parameters: Parameters, data: Transitions, method: Method, compression: bool
) -> tuple[State | None, dict[str, int]]:
    """Also counts the transitions that took each way. The state is None if the likelihood is finite at no start."""
    moves = data.moves
    structure = structure_of(parameters, moves.z[0])
    rungs = ladder(method, parameters.model, structure)
    if (
        structure.jumps
        and is_bounded(parameters.model).any()
        and (is_driven(parameters.model) or not structure.jumps.steady)
    ):
        require_valid_jumps(parameters.layout.build(nudged(parameters)), moves.x0, moves.t0, moves.z, example=True)
    guide: Method = Exact() if structure.singular else method if isinstance(method, Euler) else EulerInCoordinates()
    search = structure.jumps and Search(parameters, moves, structure)
    guide = GUIDE if search else guide
    spiked = lambda theta: bool(search and len(theta) and search.has_collapsed(theta))
    best, ways, given = None, {}, parameters.values[parameters.free]
    for number, start in enumerate(search.starts() if search else starts(parameters, guide, moves)):
        theta = start.theta
        if spiked(theta):  # there is nothing to climb to
            if best is None:
                best = start._replace(at=normal_objective(parameters, guide, moves)(theta))
                ways = {"an Euler step with jumps": len(data)}
            break
        if parameters.given and number == 0 and not spiked(given):  # they may be nearer than the guide's biased optimum
            shortfall = start.at.value - normal_objective(parameters, guide, moves)(given).value
            theta = given if shortfall < 0.02 * moves.x.size + len(theta) or not start.optimal else theta
        state, plan = _climb(
            parameters,
            moves,
            structure if compression else None,
            rungs,
            theta,
            start.at.hessian,
            _SLACK if search and not start.optimal else 1,
        )
        if best is not None and spiked(state.theta):
            continue
        margin = -1e-3 if state.optimal else 1e-3
        if state.started and (best is None or spiked(best.theta) or state.at.value > best.at.value + margin):
            best, ways = state, plan.ways
        elif state.started:
            break
        if best is not None and (best.optimal or best.stationary and number) and not spiked(best.theta):
            break
    return best, ways


class _Breakdown(Exception):
    """A few rows' solvers failed at a trial point, which other rungs might serve."""


class _Ascent:
    """Ascents of one plan's likelihood. It remembers the best point, from which to go on after a breakdown."""

    def __init__(self, parameters: Parameters, plan: Plan, theta: np.ndarray, hessian: np.ndarray) -> None:
        self.parameters, self.plan, self.theta, self.hessian = parameters, plan, theta, hessian
        self.failed, self.patient = np.zeros(len(plan.taken), bool), False

    def objective(self, theta: np.ndarray) -> Evaluation:
        at = plan_objective(self.parameters, self.plan, isinstance(self.plan.rungs[0], NORMAL))(theta)
        if len(self.plan.rungs) > 1 and not self.patient:
            self.failed = self.plan.failures(at.errors)
            failed, self.failed = self.failed, self.failed & (self.plan.taken < len(self.plan.rungs) - 1)
            if self.failed.any() and not self._is_wild(theta, failed):
                raise _Breakdown
        return at

    def _is_wild(self, theta: np.ndarray, failed: np.ndarray) -> bool:
        """Whether a trial point is just to be refused: many rows fail there, or the others are far less likely."""
        if np.array_equal(theta, self.theta):
            return False
        if failed.sum() > 3 + len(failed) / 10:
            return True
        logs = (self.plan.logs(self.parameters.layout, self.parameters.complete(each)) for each in (theta, self.theta))
        return bool(np.subtract(*logs)[~failed].sum() < -10 - 2 * failed.sum())

    def _keep(self, state: State) -> bool:
        self.theta, self.hessian = state.theta, state.at.hessian
        return False

    def run(self, objective: Objective, most_steps: int | None = None) -> State:
        most_steps = most_steps or 60 + 5 * len(self.theta)
        return maximise(objective, self.parameters.bounds, self.theta, most_steps, abandon=self._keep)

    def solve(self, structure: Structure | None) -> State:
        """A quicker stand-in leads the way, given a `structure`, and gives the Hessian if that proves accurate."""
        bounds, objective = self.parameters.bounds, self.objective
        if isinstance(self.plan.rungs[0], NORMAL) or not len(self.theta):
            return self.run(objective, MOST_STEPS)
        stand_in = structure and _stand_in(self.parameters, self.plan, structure, self.theta)
        curved = isinstance(self.plan.rungs[0], PoissonSum)  # its stand-in has an exact Hessian
        if stand_in and (led := self.run(stand_in if curved else Secant(stand_in, self.hessian))).stationary:
            own = led.at.hessian if curved else differenced(stand_in, bounds, led.theta, led.at)
            if with_hessian(led, bounds, own).optimal:
                state = self.run(lambda theta: objective(theta)._replace(hessian=own), 6)
                moved = (state.theta - led.theta) @ -own @ (state.theta - led.theta)  # in standard errors, squared
                alike = moved < 1e-4 and abs(state.at.value - led.at.value) < 10 * budget(len(self.failed))
                if state.optimal and (alike or hessian_error(objective, bounds, state) < _HESSIAN):
                    return state
        return climb(objective, bounds, self.theta, self.hessian, self._keep, self.is_stale)

    def is_stale(self, state: State) -> bool:
        return len(self.plan.rungs) > 1 and not self.patient and self.plan.is_stale(state.at.errors)


def _climb(
    parameters: Parameters,
    moves: Moves,
    structure: Structure | None,
    rungs: tuple[Method, ...],
    theta: np.ndarray,
    hessian: np.ndarray,
    slack: float,
) -> tuple[State, Plan]:
    """Plan and ascend in turn, until the plan suits the optimum.

    A row whose solver broke down stays beyond it, unless the first optimum shows that it need not. The budget has
    its `slack` until an optimum is found.
    """
    least, optima = np.zeros(len(moves.x), int), 0
    for number in itertools.count(1):
        plan = make_plan(rungs, moves, parameters.layout, parameters.complete(theta), least, slack)
        ascent = _Ascent(parameters, plan, theta, hessian)
        ascent.patient = number >= _ROUNDS or optima == 3
        try:
            state = ascent.solve(structure)
        except _Breakdown:
            least = np.where(ascent.failed, plan.taken + 1, least)
        else:
            optima += 1
            if slack > 1 and state.optimal and state.at.errors.sum() > 3 * budget(len(least)):
                slack = 1
            elif not state.started or not ascent.is_stale(state) and (optima > 1 or not least.any() or ascent.patient):
                break
            least = least * (optima > 1)
        theta, hessian = ascent.theta, ascent.hessian
    return state, plan


def _stand_in(parameters: Parameters, plan: Plan, structure: Structure, theta: np.ndarray) -> Objective | None:
    """The expanded rows on a grid of starts, or else at a lower order, and the other rows as they are.

    For Merton's model it is the moves in bins.
    """
    expansion, (layout, model), moves = plan.rungs[0], (parameters.layout, parameters.model), plan.moves
    if isinstance(expansion, PoissonSum):
        return binned_objective(parameters, moves, structure)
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
            at = plan_objective(parameters, rest)(theta) if len(rest.taken) else Evaluation(0, 0, square, square, 0, 0)
            return at._replace(value=at.value + value, score=at.score + score[free], rounding=at.rounding + 1e-7)

        return on_grid
    if rows.sum() * 8.0 ** moves.x.shape[1] < 5e4:  # compiling would take longer than it saves
        return None
    whole = parameters.complete(theta)
    rough = np.ones(len(rows), bool)
    rough[rows] = ~(Group(Shorter(), moves.take(rows)).densities(layout, whole).error < 2 * _NEAR)
    if np.sum(rough & rows) > 0.2 * rows.sum():
        return None
    taken = np.where(rough, plan.taken + 1, 0)
    return plan_objective(parameters, plan._replace(rungs=(Shorter(), *plan.rungs), taken=taken))


def evaluation_at(parameters: Parameters, data: Transitions, method: Method) -> Evaluation:
    """With the Hessian, at the given values."""
    moves, theta, bounds = data.moves, parameters.values[parameters.free], parameters.bounds
    rungs = ladder(method, parameters.model, structure_of(parameters, moves.z[0]))
    plan = make_plan(rungs, moves, parameters.layout, parameters.values, np.zeros(len(data), int))
    objective = plan_objective(parameters, plan, isinstance(rungs[0], NORMAL))
    if isinstance(rungs[0], NORMAL) or not np.isfinite((at := objective(theta)).outer).all():
        return objective(theta)
    return at._replace(hessian=differenced(objective, bounds, theta, at._replace(hessian=-at.outer)))
