"""The expansion of a long series in a fit on the host, from a grid of starts."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._models.parameters import Layout, Parameters
from .._numerics.arrays import Array, Matrix, Real, Vector
from .._numerics.compiling import quick_jit
from .._numerics.flow import value_and_grad
from .._solver.evaluation import Evaluation
from .._transitions.base import Terms
from .._transitions.irreducible import accuracy
from .base import AbstractLikelihood
from .groups import Group
from .start_grid import StartGrid, Starts, parts_at

FORWARD = 32  # parameters, up to which the table's derivatives are taken in all of them
_TOLERANCE = 1e-5  # of interpolation in the log-likelihood, beyond a hundredth of the expansion's own error


def _parts(model: Any, count: int, starts: Starts) -> Float[Array, "start end part"]:
    return parts_at(starts.series(model, count), starts.ends)


@functools.partial(quick_jit, static_argnums=(0, 1))
def _with_slopes(layout: Layout, count: int, starts: Starts, theta: Vector) -> tuple[Array, Array]:
    return jax.jacfwd(lambda theta: (_parts(layout.build(theta), count, starts),) * 2, has_aux=True)(theta)[::-1]


@functools.partial(quick_jit, static_argnums=(0, 1))
def _weighted(layout: Layout, count: int, starts: Starts, weights: Array, theta: Vector) -> tuple[Real, Vector]:
    return value_and_grad(lambda theta: (weights * _parts(layout.build(theta), count, starts)).sum())(theta)


class TabledGroup(NamedTuple):
    """A `Group` that interpolates its rows, at those parameters where that proves accurate."""

    group: Group
    grid: StartGrid
    order: int

    def terms(self, theta: Vector) -> Terms:
        return self.scored(theta, np.zeros(len(theta), bool), False)[0]

    def scored(self, theta: Vector, free: np.ndarray, curvature: bool) -> tuple[Terms, Matrix, Matrix]:
        (group, grid, order), numbers = self, self.grid.labels[0]
        parts, slopes = _with_slopes(group.layout, count := int(numbers[-1]), grid.starts, theta)
        each = parts[..., None] * (numbers[:, None] == np.arange(count + 1))
        found = grid.interpolated(np.concatenate([each, slopes[..., free] * (numbers <= 2 * order)[:, None]], 3), parts)
        found *= group.wanted[:, None]
        terms, scores, misses = found[:, : count + 1].T, found[:, count + 1 : -1], abs(found[:, -1])
        error, divergence = accuracy(terms, order)
        if not np.minimum(misses, 1).sum() < _TOLERANCE + 1e-9 * len(misses) + error.sum() / 100:
            return group.scored(theta, free, curvature)
        log = terms[: 2 * order + 1].sum(axis=0) + grid.offsets * group.wanted
        return Terms.of(log, error, divergence), scores, np.zeros((scores.shape[1],) * 2)


class OnStarts(AbstractLikelihood):
    """A surrogate: the weighted sum of a grid's parts, unchecked, and the `rest` of the transitions as they are."""

    count: int
    starts: Starts
    weights: Float[np.ndarray, "start end part"]
    offset: float
    rest: AbstractLikelihood | None

    def terms(self, model: Any) -> Terms:
        total = (self.weights * _parts(model, self.count, self.starts)).sum() + self.offset
        return Terms.of(total + (self.rest.total(model) if self.rest else 0))

    def evaluate(self, parameters: Parameters, theta: Vector, curvature: bool = True) -> Evaluation:
        given, whole = (parameters.layout, self.count, self.starts), parameters.complete(theta)
        if len(whole) <= FORWARD:
            value, score = (np.tensordot(self.weights, a, 3) for a in _with_slopes(*given, whole))
        else:
            value, score = _weighted(*given, self.weights, whole)
        square = np.zeros((len(theta),) * 2)
        at = self.rest.evaluate(parameters, theta) if self.rest else Evaluation(0, 0, square, square, 0, 0)
        value, score = at.value + value + self.offset, at.score + score[parameters.free]
        return at._replace(value=value, score=score, rounding=at.rounding + 1e-7)
