"""A scalar model's likelihood at one resolution: a weighted sum over a grid's nodes, or over the pairs themselves."""

import dataclasses
from dataclasses import field
from typing import Any

import numpy as np
from jaxtyping import Float

from .._dynamics.window import FINE
from .._errors import AccuracyWarning, JaxdensWarning
from .._models.base import Diffusion
from .._models.parameters import Parameters
from .._numerics.arrays import Array, Flag, Real, Vector, namespace
from .._solver.evaluation import DIVERGENT, Evaluation
from .._solver.loop import State
from .._transitions.auto import Auto, by_boundary
from .._transitions.base import Method, Terms
from .._transitions.euler import Euler
from .base import HOST, AbstractLikelihood, Report, Verdict
from .kernels import DirectKernel, PairKernel
from .routed import BUDGET, EXPANDED
from .sampling import sample_at
from .statistics import Statistics
from .sums import evaluate, grid_error, grid_is_fine, windows_are_fine
from .truncation import SOUND, is_negligible, truncation_error, truncation_problems

NEWTON_LIMIT = 24  # free parameters, whose Hessian takes 300 samples of μ and σ
SUSPECT = DIVERGENT / 2  # at the edge of the expansion's reach, a value may be large only because it is wrong
_ONLY_EXPANDED = "Compressed and sharded data have only the expansion. Fit the series itself."


class Weighted(AbstractLikelihood):
    statistics: Any  # `Statistics`, or `Distributed` ones
    extent: Float[Array, " 4"]  # as for an `AbstractScalar`
    method: Method
    source: Any = field(default=None, metadata=HOST)  # the `AbstractScalar` whose `level` this is
    level: int = field(default=0, metadata=HOST)
    transitions: Any = field(default=None, metadata=HOST)  # gives those that the first rows are; None if no row is one
    curved, most_curved = True, NEWTON_LIMIT

    @property
    def rows_at_once(self) -> int:  # type: ignore[override]
        """A grid stands for any number."""
        return int(self.extent[0]) * 8 if self._on_grid else 4 * self.statistics.kernel.size

    @property
    def _on_grid(self) -> bool:
        return getattr(self.statistics, "windows", None) is not None

    @property
    def _has_pairs(self) -> bool:
        return hasattr(self.source, "moves")

    def terms(self, model: Diffusion) -> Terms:
        return self.source.replace(method=self.source.own_method).terms(model)

    def evaluate(self, parameters: Parameters, theta: Vector, curvature: bool = True) -> Evaluation:
        return evaluate(parameters, self.statistics, theta, curvature)

    def value(self, parameters: Parameters, state: State) -> Real:
        """Rounding averages out over the pairs but not over a grid's few windows, which shows in float32."""
        if state.z.dtype == np.float64 or not self._on_grid:
            return state.at.value
        return self.terms(parameters.layout.build(parameters.complete(state.theta))).log.sum()

    def rough(self) -> AbstractLikelihood | None:
        if not (self.level and isinstance(self.statistics, Statistics)):
            return None
        return self.replace(statistics=self.statistics._replace(kernel=DirectKernel(Euler())), method=Euler())

    def suffices(self, parameters: Parameters, state: State) -> Flag:
        """A search that fails where the grid is right would fail on the pairs too."""
        at, count = state.at, self.extent[0]
        fine = grid_is_fine(at, state.optimality.on_bound | ~state.optimal, count) & windows_are_fine(at, count)
        fine &= state.started & (at.divergence < SOUND)
        return fine & self._expansion_serves(parameters, state) if isinstance(self.method, Auto) else fine

    def reserve(self, parameters: Parameters) -> AbstractLikelihood | None:
        return self.source.pair_by_pair(parameters.model) if self._on_grid else None

    def _expansion_serves(self, parameters: Parameters, state: State) -> Flag:
        (count, *_, longest), ends, whole = self.extent, self.extent[1:3], parameters.complete(state.theta)
        sigma = lambda x: sample_at(parameters.layout, whole, x.ravel())[1].reshape(x.shape)
        missed = by_boundary(parameters.model.domain, sigma, ends, ends, longest).max() * count
        return _is_accurate(state.at) & (namespace(missed).maximum(missed, state.at.record.unresolved) < BUDGET)

    def verdict(self, parameters: Parameters, state: State) -> Verdict:
        yields = isinstance(self.method, Auto) and self._has_pairs and state.at.divergence > SUSPECT
        return Verdict.OUTGROWN if yields else Verdict.CONTINUE

    def refine(self, parameters: Parameters, state: State) -> AbstractLikelihood | None:
        at, count, kernel = state.at, self.extent[0], self.statistics.kernel
        if (routable := isinstance(self.method, Auto) and self._has_pairs) and not (state.started and _is_accurate(at)):
            return self.source.by_every_solver(parameters, state)
        if not state.started:
            return self.source.at_level(parameters, self.level + 1)
        if at.divergence > DIVERGENT and state.steps == 1:  # no statistics would help such a start
            return None
        resolved = windows_are_fine(at, count)
        if not resolved and isinstance(kernel, PairKernel) and kernel.resolution != FINE:
            return self.replace(
                statistics=self.statistics._replace(kernel=dataclasses.replace(kernel, resolution=FINE))
            )
        # Rows that are no one's transitions can neither take more nodes nor be named in a warning.
        enough = self.transitions or resolved and is_negligible(at)
        if not (enough and grid_is_fine(at, state.optimality.on_bound, count)):
            if finer := self.source.at_level(parameters, self.level + 1):
                return finer
        if routable and not self._expansion_serves(parameters, state):
            return self.source.by_every_solver(parameters, state)
        return None

    def report(self, parameters: Parameters, state: State, labels: Any) -> Report:
        at, count, automatic = state.at, int(self.extent[0]), isinstance(self.method, Auto)
        problems: list[JaxdensWarning] = []
        if self.transitions:
            rows, remedy = self.transitions(), _ONLY_EXPANDED if automatic > self._has_pairs else self.method._remedy
            problems = truncation_problems(at, remedy, lambda k: labels.name(int(rows[k])) if k < len(rows) else None)
        if not self._has_pairs and not grid_is_fine(at, state.optimality.on_bound, count):
            value, shift = grid_error(at, state.optimality.on_bound)
            problems.append(
                AccuracyWarning(
                    f"The compressed grid is too coarse here: it may move the log-likelihood by {value:.1g} and the "
                    f"estimates by {shift:.1g} standard errors. Fit the series itself."
                )
            )
        return Report(self.source.own_method, truncation_error(at), problems, f"{count} by {EXPANDED}" * automatic)


def _is_accurate(at: Evaluation) -> Flag:
    return (at.record.omitted < BUDGET) & (at.divergence < SOUND)
