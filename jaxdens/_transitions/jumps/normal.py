"""The tails of a linear scalar model with no jumps, in the form of those with them."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jax.scipy.stats import norm

from ..._dynamics.linear import normal_laws
from ..._models.coordinates import Moves, distance
from ..._numerics.arrays import Real, Vector
from ..base import Terms
from .solver import JumpSolver, Reading


@dataclass(frozen=True)
class NormalLaw(JumpSolver):
    def _logs(self, model: Any, move: Moves) -> Any:
        """A function from a move in u to the logarithms of a `Reading`, and their errors."""
        laws = [(mean[0], covariance[0, 0] ** 0.5) for mean, covariance in normal_laws(model, move, 256)]

        def at(du: Real) -> tuple[Vector, Vector]:
            logs = [jnp.stack([norm.logpdf(du, m, s), log_ndtr((du - m) / s), log_ndtr((m - du) / s)]) for m, s in laws]
            return logs[0], abs(logs[-1] - logs[0]) / 8

        return at

    def _law(self, model: Any, move: Moves, low: Real, high: Real) -> Any:
        at = self._logs(model, move)
        return lambda du: Reading(values := jnp.exp((found := at(du))[0]), values * found[1])

    def _move(self, model: Any, move: Moves) -> Terms:
        logs, errors = self._logs(model, move)(distance(model, move.x, move.x0)[0])
        return self._odds(logs[1:], errors[1:])
