"""The one driver of a fit: from each start, ascend and refine in turn."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._errors import require_count
from .._likelihood.ascent import ascend
from .._likelihood.base import AbstractLikelihood, Start, Verdict, objective_of
from .._likelihood.weighted import SUSPECT
from .._models.parameters import Parameters
from .._solver.covariance import invert
from .._solver.evaluation import DIVERGENT, Evaluation
from .._solver.loop import State, maximise
from .._solver.optimality import is_on_ridge
from .._solver.secant import differenced
from .._solver.status import Status, status_of

UNLIMITED = 10**6  # steps, which no search comes near
SAME_VALUE = 1e-3  # in log-likelihood, within which two ascents have found one optimum
_DRAW_ERROR = 0.03  # in log-likelihood, and so about in standard errors: less than the noise of a thousand draws


def steps_allowed(max_iterations: int | None) -> int:
    if max_iterations is not None:
        require_count("max_iterations", max_iterations, 1)
    return max_iterations or UNLIMITED


class Outcome(NamedTuple):
    state: State
    likelihood: AbstractLikelihood  # at the resolution of the state
    status: Status
    unfinished: Start | None = None  # one that was left because its series diverged

    @classmethod
    def of(cls, likelihood: AbstractLikelihood, parameters: Parameters, state: State) -> "Outcome":
        spike = state.started and likelihood.is_spike(parameters, state.theta)
        return cls(state, likelihood, Status(int(status_of(state, spike))))

    @property
    def is_trusted(self) -> bool:
        return self.status != Status.SPIKE and bool(self.state.optimal and self.state.at.divergence < SUSPECT)

    @property
    def rank(self) -> tuple[float, ...]:
        """A value near the edge of a series' reach may be large only because it is wrong."""
        state, divergence = self.state, self.state.at.divergence
        believed = divergence < SUSPECT or state.stationary
        sound = state.started, self.status != Status.SPIKE, not self.unfinished, -max(divergence, DIVERGENT), believed
        return *sound, state.at.value + SAME_VALUE * state.optimal


class Search:
    """`watch` is shown each state. Of a bootstrap's `draw` only the estimates are used, so it can end sooner.

    `polished` estimates take the Newton step that is left at the optimum, which costs no evaluation.
    """

    def __init__(
        self,
        likelihood: AbstractLikelihood,
        parameters: Parameters,
        most_steps: int = UNLIMITED,
        watch: Callable[[State], None] = lambda state: None,
        draw: bool = False,
        polished: bool = False,
    ) -> None:
        self._likelihood, self._parameters, self._most_steps, self._watch = likelihood, parameters, most_steps, watch
        self._steps, self._verdict, self._draw, self._polished = 0, Verdict.CONTINUE, draw, polished

    def run(self) -> Outcome | None:
        """It ends when a start leads to an optimum or two end alike. None if the likelihood is finite at no start."""
        best: Outcome | None = None
        for start in self._likelihood.candidates(self._parameters):
            found = self._from(start, patient=False)
            repeated = best and not found.unfinished and abs(found.state.at.value - best.state.at.value) < SAME_VALUE
            best = max(filter(None, (found, best)), key=lambda outcome: outcome.rank)
            if best.is_trusted and not best.unfinished or repeated or self._is_over:
                break
        if best and best.unfinished and not self._is_over:
            best = self._from(best.unfinished, patient=True)
        if best is None or not best.state.started:
            return None
        if self._polished and best.status == Status.OPTIMAL and not (state := best.state).optimality.on_bound.any():
            theta, bounds = (
                state.theta + invert(-state.at.hessian, ~state.optimality.on_bound) @ state.at.score,
                self._parameters.bounds,
            )
            if ((theta > bounds.lower) & (theta < bounds.upper)).all():
                best = best._replace(state=state._replace(theta=theta))
        spent = self._steps >= self._most_steps and (best.status != Status.OPTIMAL or best.unfinished)
        return best._replace(status=Status.OUT_OF_STEPS) if spent else best

    @property
    def _is_over(self) -> bool:
        return self._verdict == Verdict.HOPELESS or self._steps >= self._most_steps

    def _is_drawn(self, likelihood: AbstractLikelihood, state: State) -> bool:
        """Whether a draw can do without a Hessian by differences, since BFGS's and the outer product agree."""
        if not self._draw or likelihood.curved or not state.optimal:
            return False
        return not is_on_ridge(state.theta, state.at, state.optimality)

    def _from(self, start: Start, patient: bool) -> Outcome:
        """Unless `patient`, a start at which the density means nothing is left for others."""
        parameters, (theta, hessian, *_) = self._parameters, start
        likelihood = self._likelihood.begin(parameters, start)
        last: tuple[AbstractLikelihood, State] | None = None

        def abandon(state: State) -> bool:
            self._watch(state)
            self._verdict = likelihood.verdict(parameters, state)
            astray = not patient and state.at.divergence > DIVERGENT
            return bool(self._verdict or astray or self._is_drawn(likelihood, state))

        while True:
            left = max(self._most_steps - self._steps, 0)
            state = ascend(likelihood, parameters, theta, hessian, left, abandon, self._watch)
            self._steps += max(int(state.steps) - 1, 0)
            # If a finer resolution fails, the one before still has its optimum, unless its Hessian was left rough.
            last = last if last and not (state.started or last[0].is_stale(last[1])) else (likelihood, state)
            # The user's start may be far off, where refining would be dear and of no use.
            lost = not patient and state.at.divergence > (SUSPECT if start.given else DIVERGENT)
            over = self._verdict == Verdict.HOPELESS or self._steps >= self._most_steps and not state.optimal
            # An error of zero may be one that only `refine` estimates, as Laplace's is.
            over = over or self._is_drawn(likelihood, state) and 0 < state.at.errors.sum() < _DRAW_ERROR
            if over or lost and start.given or (finer := likelihood.refine(parameters, state)) is None:
                return Outcome.of(last[0], parameters, last[1])._replace(unfinished=start if lost else None)
            likelihood = finer
            if state.at.divergence < SUSPECT:
                theta, hessian = state.theta, state.at.hessian


def settled(likelihood: AbstractLikelihood, parameters: Parameters) -> tuple[AbstractLikelihood, State]:
    """At the given values, and a resolution that suits them."""
    theta = parameters.values[parameters.free]
    finer: AbstractLikelihood | None = likelihood.begin(parameters, Start(theta))
    while finer:
        state = maximise(objective_of(likelihood := finer, parameters), parameters.bounds, theta, 0)
        finer = likelihood.refine(parameters, state)
    return likelihood, state


def evaluation_at(likelihood: AbstractLikelihood, parameters: Parameters) -> Evaluation:
    """The same, with a true Hessian."""
    likelihood, state = settled(likelihood, parameters)
    objective, bounds, theta = objective_of(likelihood, parameters), parameters.bounds, state.theta
    if likelihood.curved or not state.started:
        return state.at if state.started else state.at._replace(outer=state.at.outer * np.nan)
    return state.at._replace(hessian=differenced(objective, bounds, theta, state.at, likelihood.jittery))
