"""The optimiser's one loop: Python's for NumPy's arrays, and `while_loop` for JAX's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float

from .._models.bounds import Bounds
from .._numerics.arrays import Array, Count, Flag, Matrix, Real, Vector, branch, namespace, select
from .._numerics.flow import while_loop
from .evaluation import DIVERGENT, Evaluation, Objective
from .newton import damped_newton
from .optimality import Optimality, optimality, tolerances
from .secant import concave, from_differences, probes, updated

_NEAR, _HIDDEN = 1e-3, 1e-5  # within that decrement, a solver's moving mesh can hide a gain of this size
MOST_STEPS = 200  # of Newton's: a sound problem takes tens, and one that drifts to a limit is told by then
_IDLE_GAIN, _MOST_IDLE = 1e-8, 12  # an ascent ends after so many steps in a row that gain less
_LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e8  # after a refused step, and where steps have become too short to matter
_RENEWAL = 3.0  # the gain in log-likelihood after which what BFGS has learnt is out of date
_MOST_HESSIANS = 3  # from differences, in one ascent


class State(NamedTuple):
    theta: Float[Array, " free"]
    z: Float[Array, " free"]  # the same, unconstrained
    at: Evaluation  # its value is −inf if the start was no good
    optimality: Optimality
    optimiser_state: Any
    damping: Real
    steps: Count  # the evaluation of the start counts as one
    idle: Count  # steps in a row that gained next to nothing on the best before them
    best: Real  # value so far, which is higher where rounding has excused a loss
    refused: Evaluation | None = None  # on the host, at the last trial if it was not taken

    @property
    def started(self) -> Flag:
        return namespace(self.z).greater(self.at.value, -np.inf)

    @property
    def stationary(self) -> Flag:
        """Whether the score is small at a point where the density can be believed."""
        small = self.optimality.decrement < tolerances(self.z.dtype).stationary
        return small & (self.at.divergence <= DIVERGENT)

    @property
    def optimal(self) -> Flag:
        return self.stationary & self.optimality.definite


class Secant(NamedTuple):
    """Asks for steps by BFGS, where the objective's own Hessian is only rough."""

    hessian: Float[Array, "free free"] | None = None  # to begin with; else the objective's, also after each large gain
    differences: bool = True  # whether the last Hessian must be a true one
    is_stale: Callable[[State], Any] = lambda _: False  # whether the objective is about to change, which wastes that
    jittery: bool = False  # whether the differences must be long


def blank_state(objective: Objective, bounds: Bounds, theta: Vector, optimiser: Any = None) -> State:
    """From it the first move is zero, and so evaluates the start."""
    xp, z = namespace(theta), bounds.outside(theta)
    zero, square = xp.zeros((), z.dtype), xp.zeros((len(z), len(z)), z.dtype)
    blank = Evaluation(zero, xp.zeros_like(z), square, square, zero, zero)
    if xp is jnp:
        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(objective, theta, None))
    blank = blank._replace(value=zero - np.inf, divergence=zero + np.inf)
    unknown, count = Optimality(xp.zeros(len(z), bool), zero + np.inf, xp.zeros((), bool)), xp.zeros((), int)
    return State(
        theta, z, blank, unknown, (optimiser or damped_newton(bounds)).init(z), zero, count, count, blank.value
    )


def with_hessian(state: State, bounds: Bounds, hessian: Matrix) -> State:
    """If it is not finite the state is no optimum, and keeps its own."""
    at, found = state.at._replace(hessian=hessian), state.optimality
    return branch(
        namespace(hessian).isfinite(hessian).all(),
        lambda: state._replace(at=at, optimality=optimality(bounds, state.theta, at)),
        lambda: state._replace(optimality=found._replace(definite=found.definite & False)),
    )


def maximise(
    objective: Objective,
    bounds: Bounds,
    theta: Float[Array, " free"],
    most_steps: Count = MOST_STEPS,
    *,
    method: Callable[[Bounds], optax.GradientTransformationExtraArgs] = damped_newton,
    secant: Secant | None = None,
    abandon: Callable[[State], Any] | None = None,
) -> State:
    """Ascend from theta. With `most_steps=-1` nothing is evaluated. On the host, `abandon` may end it at any state.

    Each trip evaluates the objective once, for a step or for a difference, so a trace holds only one copy of it.
    """
    xp, optimiser = namespace(theta), method(bounds)

    def is_climbing(s: State) -> Flag:
        far = s.optimality.decrement >= tolerances(s.z.dtype).decrement
        hopeful = s.started & (s.damping < _MOST_DAMPING) & (s.idle < _MOST_IDLE)
        return (s.steps <= most_steps) & xp.isfinite(s.z).all() & ((s.steps == 0) | far & hopeful)

    def propose(state: State) -> tuple[Vector, Callable[[Evaluation], State]]:
        """A point to try, and what follows from the evaluation there."""
        at, steps = state.at, state.steps + 1
        move, memory = optimiser.update(
            at.score, state.optimiser_state, state.z, hessian=at.hessian, damping=state.damping
        )
        theta = xp.where(move == 0, state.theta, bounds.inside(z := state.z + move))

        def taken(trial: Evaluation) -> State:
            trial = trial if secant is None else trial._replace(hessian=_learnt(secant, state, theta, trial))
            idle = xp.where(trial.value - state.best < _IDLE_GAIN, state.idle + 1, 0)
            kept, found = select(state.started, memory, state.optimiser_state), optimality(bounds, theta, trial)
            return State(
                theta, z, trial, found, kept, state.damping / 10, steps, idle, xp.maximum(state.best, trial.value)
            )

        def refused(trial: Evaluation) -> State:
            damping = xp.maximum(state.damping * 10, _LEAST_DAMPING)
            return state._replace(damping=damping, steps=steps, refused=trial if xp is np else None)

        return theta, lambda trial: branch(_gains(state, trial), lambda: taken(trial), lambda: refused(trial))

    def step(state: State) -> State:
        theta, judge = propose(state)
        return judge(objective(theta, state.at))

    state = blank_state(objective, bounds, theta, optimiser)
    if secant is None or not secant.differences or not len(theta):
        return _run(is_climbing, step, state, abandon)

    def is_probing(p: _Probing) -> Flag:
        wanted = p.state.started & p.moved & ~is_climbing(p.state)
        return branch(wanted, lambda: ~xp.asarray(secant.is_stale(p.state)), lambda: wanted)

    def advance(p: _Probing) -> _Probing:
        state, probing = p.state, is_probing(p)
        axes = branch(
            probing, lambda: probes(bounds, state.theta, state.at.hessian, secant.jittery), lambda: 0 * p.rises
        )
        theta, judge = propose(state)
        trial = objective(xp.where(probing, state.theta + axes[p.taken], theta), state.at)
        rises = xp.where(np.arange(len(axes))[:, None] == p.taken, trial.score - state.at.score, p.rises)

        def concluded() -> _Probing:
            """If the true Hessian shows that the optimum is still far, the ascent goes on with it."""
            found = with_hessian(state, bounds, from_differences(axes, rises))
            final = found.stationary | (found.steps < 3) | (p.left == 1)
            again = found._replace(damping=0 * found.damping, idle=0 * found.idle)
            return _Probing(select(final, found, again), rises, 0 * p.taken, xp.where(final, 0, p.left - 1), ~p.moved)

        probed = lambda: branch(p.taken + 1 == len(axes), concluded, lambda: p._replace(rises=rises, taken=p.taken + 1))
        return branch(probing, probed, lambda: p._replace(state=judge(trial), moved=xp.ones((), bool)))

    rises = xp.zeros(
        (len(theta) * (1 if theta.dtype == np.float64 and not secant.jittery else 2), len(theta)), theta.dtype
    )
    first = _Probing(state, rises, state.steps, state.steps + _MOST_HESSIANS, xp.zeros((), bool))
    watch = lambda p: p.moved and not p.taken and abandon and abandon(p.state)
    return _run(lambda p: (p.left > 0) & (is_climbing(p.state) | is_probing(p)), advance, first, watch).state


class _Probing(NamedTuple):
    state: State
    rises: Float[Array, "probe free"]  # of the score
    taken: Count  # probes, for the Hessian in hand
    left: Count  # Hessians
    moved: Flag  # whether there has been a step since the last of them


def _run(unfinished: Callable[[Any], Any], advance: Callable[[Any], Any], state: Any, abandon: Any) -> Any:
    if namespace(state.z if isinstance(state, State) else state.rises) is jnp:
        return while_loop(unfinished, advance, state)
    while unfinished(state):
        state = advance(state)
        if abandon and abandon(state):
            break
    return state


def _gains(state: State, trial: Evaluation) -> Flag:
    """The truncated likelihood is unbounded above, so no move may go where its series diverges."""
    xp, at = namespace(state.z), state.at
    slack = 1e-9 + 1e-12 * abs(at.value) + 10 * at.rounding + _HIDDEN * (state.optimality.decrement < _NEAR)
    gains = (trial.value >= at.value - slack) & (trial.divergence <= xp.maximum(DIVERGENT, at.divergence))
    return gains & xp.isfinite(trial.value + trial.score.sum() + trial.hessian.sum() + trial.outer.sum())


def _learnt(secant: Secant, state: State, theta: Vector, trial: Evaluation) -> Float[Array, "free free"]:
    at = state.at
    afresh = trial.value > at.value + _RENEWAL if secant.hessian is None else ~state.started
    first = lambda: concave(trial.hessian if secant.hessian is None else secant.hessian)
    hessian = branch(afresh, first, lambda: at.hessian)
    return branch(state.started, lambda: updated(hessian, theta - state.theta, at.score - trial.score), lambda: hessian)
