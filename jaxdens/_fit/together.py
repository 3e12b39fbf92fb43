"""Many fits on an accelerator, each group of them in one program."""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._io.observations import Transitions
from .._likelihood.base import AbstractLikelihood
from .._models.parameters import Parameters
from .._numerics.backend import accelerator, block, running_on
from .._solver.loop import State
from .._solver.status import Status
from .._transitions.base import Method
from .driver import Outcome, Search
from .fit import Fitted, concluded
from .inputs import likelihood_of
from .traced import climbed_together


@dataclasses.dataclass
class Together:
    """Called with a series' number, it gives that fit.

    The first series that has an optimum leads: the others take its resolution, and its estimates if they have no start.
    One that the batch leaves short of an optimum, or that needs a finer resolution, goes on `alone`.
    """

    method: Method
    covariance: str
    within: Any
    most_steps: int
    alone: Callable[[Parameters, Transitions], Fitted]
    start: Callable[[int], Parameters]
    series: list[Transitions]
    _leader: Outcome | None = None
    _found: dict[int, tuple[AbstractLikelihood, State] | None] = dataclasses.field(default_factory=dict)

    def _likelihood(self, k: int) -> AbstractLikelihood:
        return likelihood_of(self.start(k), self.series[k], self.method, self.within)

    def __call__(self, k: int) -> Fitted:
        parameters, series = self.start(k), self.series[k]
        if self._leader is None:
            outcome = Search(self._likelihood(k), parameters, self.most_steps).run()
            self._leader = outcome if outcome and outcome.state.stationary else None
        else:
            if k not in self._found:
                self._climb_from(k, self._leader)
            outcome = (found := self._found.pop(k)) and Outcome.of(found[0], parameters, found[1])
            if outcome and (outcome.status != Status.OPTIMAL or outcome.likelihood.refine(parameters, outcome.state)):
                theta, outcome = outcome.state.theta if outcome.status == Status.OPTIMAL else None, None
                parameters = parameters if theta is None else parameters.at(parameters.complete(theta))
        if outcome is None:
            return self.alone(parameters, series)
        return concluded(outcome, parameters, series, self.covariance, self.within)

    def _climb_from(self, first: int, leader: Outcome) -> None:
        """As many series as the memory holds, of those whose length is within a factor of two of the first's."""
        octave = len(self.series[first]).bit_length()
        numbers = [k for k in range(first, len(self.series)) if len(self.series[k]).bit_length() == octave]
        rows, groups = max(len(self.series[k].index) for k in numbers), collections.defaultdict(list)
        with running_on(device := accelerator()):
            size = min(max(block(leader.likelihood.rows_at_once) // rows, 1), len(numbers))
        for k in [k for k in numbers if k not in self._found][:size]:
            start, self._found[k] = self.start(k), None
            if stage := self._likelihood(k).batched(start, rows, leader.likelihood):
                start = start if start.given else start.at(start.complete(leader.state.theta))
                leaves, tree = jax.tree.flatten((stage, start))
                groups[tree, tuple(map(np.shape, leaves))].append((k, stage, leaves))
        for (tree, _), members in groups.items():
            # A last, smaller group is filled up, so that it compiles nothing.
            filled = [members[i % len(members)][2] for i in range(size if len(groups) == 1 else len(members))]
            stages, starts = jax.tree.unflatten(tree, map(np.stack, zip(*filled)))
            with running_on(device):
                states = jax.device_get(climbed_together(stages, starts, self.most_steps))
            for i, (k, stage, _) in enumerate(members):
                self._found[k] = stage, jax.tree.map(lambda a, i=i: a[i], states)
