"""A sum of likelihoods, and so that of a path which stayed between two barriers."""

import functools
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._models.base import Diffusion
from .._models.coordinates import ScalarMoves
from .._models.parameters import Parameters
from .._numerics.arrays import Array, Vector, namespace
from .._solver.evaluation import Evaluation
from .._solver.loop import State
from .._transitions.base import Method, Terms, density
from .._transitions.conditioned import Bridge, Killed, Survival
from .._transitions.kolmogorov import Kolmogorov
from .base import AbstractLikelihood, Report, Start, Verdict
from .kernels import DirectKernel
from .scalar import Scalar
from .statistics import Statistics, of_pairs
from .sums import evaluate


class Sum(AbstractLikelihood):
    """The first part sets the resolution and has the rows. What the others get wrong counts as a lasting error."""

    first: AbstractLikelihood
    others: tuple[Statistics, ...]
    curved = property(lambda self: self.first.curved)  # type: ignore[assignment]
    most_curved = property(lambda self: self.first.most_curved)  # type: ignore[assignment]

    def _with(self, first: AbstractLikelihood | None) -> Any:
        return first and self.replace(first=first)

    def terms(self, model: Diffusion) -> Terms:
        others = [(density(model, *part.rows[:3], part.kernel.method), part.rows.weights[0]) for part in self.others]
        parts = self.first.terms(model), *(terms._replace(log=terms.log * weight) for terms, weight in others)
        return Terms(*map(jnp.concatenate, zip(*parts)))

    def evaluate(self, parameters: Parameters, theta: Vector, curvature: bool = True) -> Evaluation:
        def added(total: Evaluation, part: Statistics) -> Evaluation:
            at = evaluate(parameters, part, theta, curvature)
            sums = {name: getattr(total, name) + getattr(at, name) for name in ("value", "score", "hessian")}
            return total._replace(lasting=total.lasting + namespace(theta).abs(at.errors.sum()), **sums)

        return functools.reduce(added, self.others, self.first.evaluate(parameters, theta, curvature))

    def begin(self, parameters: Parameters, start: Start | None) -> AbstractLikelihood:
        return self._with(self.first.begin(parameters, start))

    def following(self, last: Evaluation | None) -> Any:
        return self._with(self.first.following(last))

    def is_stale(self, state: State) -> Array:
        return self.first.is_stale(state)

    def candidates(self, parameters: Parameters) -> Iterator[Start]:
        return self.first.candidates(parameters)

    def verdict(self, parameters: Parameters, state: State) -> Verdict:
        return self.first.verdict(parameters, state)

    def refine(self, parameters: Parameters, state: State) -> AbstractLikelihood | None:
        return self._with(self.first.refine(parameters, state))

    def batched(self, parameters: Parameters, rows: int, like: Any) -> AbstractLikelihood | None:
        return self._with(self.first.batched(parameters, rows, like.first))

    def report(self, parameters: Parameters, state: State, labels: Any) -> Report:
        found = self.first.report(parameters, state, labels)
        return found._replace(method=getattr(found.method, "solver", found.method))


def conditioned(moves: ScalarMoves, method: Method, within: tuple[float, float]) -> Sum:
    # The survival probabilities of consecutive steps cancel, leaving one for each whole series.
    first, horizon = moves.x0[moves.starts], np.add.reduceat(moves.dt, moves.starts)
    survival = of_pairs(DirectKernel(Survival(*within)), first, first, horizon, -1.0)
    if isinstance(method, Kolmogorov):
        return Sum(Scalar(moves, Killed(method, *within), False), (survival,))
    return Sum(Scalar(moves, method, False), (of_pairs(DirectKernel(Bridge(*within)), *moves[:3]), survival))
