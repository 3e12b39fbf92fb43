"""A filter's likelihood with its discrete choices held as they were at an anchor, so that an ascent finds it smooth.

Those are the particles' parents and jumps. They are also the nodes of a lattice beside jumps, whose kernel is so narrow
that their movement would spoil the Hessian. The choices are made again once the ascent has gone far.
"""

from dataclasses import field
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from .._filters.methods import GridFilter
from .._filters.particles import Choices
from .._filters.resolution import FilterResolution
from .._filters.sources import has_lattice
from .._models.parameters import Parameters
from .._numerics.arrays import Array, Flag, Vector, namespace, product
from .._solver.evaluation import Evaluation
from .._solver.loop import State
from .base import HOST, AbstractLikelihood, Verdict
from .filtered import Filtered

_NEAR, _TRUSTED = 2.0, 25.0  # squared standard errors from the anchor: at an optimum, and on the way to one
_MOST_ANCHORINGS = 12  # after which an ascent keeps its choices, and its error tells how well they serve


class Anchored(Filtered):
    choices: Choices | None = None
    anchor: Float[Array, " free"] | None = None
    anchorings: int = field(default=0, metadata=HOST)

    @property
    def _holds_nodes(self) -> bool:
        method, visibility = self.resolution[:2]
        return isinstance(method, GridFilter) and bool(visibility.structure.jumps) and has_lattice(visibility)

    def _held(self, parameters: Parameters, theta: Vector) -> Any:
        """The particles' choices, or the parameters that place the nodes."""
        return parameters.complete(theta if self.anchor is None else self.anchor) if self._holds_nodes else self.choices

    def _at(self, resolution: FilterResolution, parameters: Parameters, theta: np.ndarray) -> Self:
        fresh = self.replace(resolution=resolution, choices=None, anchor=None)
        if not (fresh._sampled or fresh._holds_nodes):
            return fresh
        fresh = fresh.replace(anchor=theta, anchorings=self.anchorings + 1)
        if fresh._holds_nodes:
            return fresh
        blank = Choices.blank(len(self.rows.y) * resolution.substeps, resolution.particles, theta.dtype)
        return fresh.following(fresh.replace(choices=blank).evaluate(parameters, theta))

    def evaluate(self, parameters: Parameters, theta: Vector, curvature: bool = True) -> Evaluation:
        at, anchor = super().evaluate(parameters, theta, curvature), self.anchor
        if self._sampled:
            anchor = theta if self.choices is None else namespace(theta).where(self.choices.made, anchor, theta)
        return at._replace(record=at.record._replace(anchor=anchor))

    def following(self, last: Evaluation | None) -> Self:
        if not self._sampled:
            return self
        return self.replace(choices=last and last.record.approximation.choices, anchor=last and last.record.anchor)

    def _is_beyond(self, state: State, distance: float) -> Flag:
        if not (self._sampled or self.anchor is not None) or self.anchorings >= _MOST_ANCHORINGS:
            return np.False_
        if not state.at.record:  # the start was no good
            return np.False_
        gap = state.theta - state.at.record.anchor
        return state.started & (abs(product(gap, product(state.at.hessian, gap))) > distance)

    def is_stale(self, state: State) -> Flag:
        return self._is_beyond(state, _NEAR)

    def verdict(self, parameters: Parameters, state: State) -> Verdict:
        return Verdict.OUTGROWN if self._is_beyond(state, _TRUSTED) else super().verdict(parameters, state)

    def refine(self, parameters: Parameters, state: State) -> AbstractLikelihood | None:
        if self.is_stale(state):
            return self._at(self.resolution, parameters, state.theta)
        return super().refine(parameters, state)
