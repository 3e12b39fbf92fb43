"""The Gaussian density of one Euler step."""

from dataclasses import dataclass
from typing import ClassVar

from .._dynamics.averaging import averaged
from .._models.base import Diffusion, sample
from .._models.coordinates import Moves, coefficients_at, distance, dynamics_at, log_stretch
from .._numerics.arrays import Vector
from .._numerics.matrices import gram, log_normal
from .base import AbstractSolver, Method, Terms, gaussian


@dataclass(frozen=True)
class Euler(Method):
    """Normal with mean x0 + μ(x0) Δ and variance σ²(x0) Δ. Biased unless Δ is small.

    With jumps it adds a Poisson number of them, and for a hidden state it is the filter's step. There a coordinate that
    is positive takes a lognormal step, except in the moves of a scalar state that hold a jump.
    """

    _overflows: ClassVar[bool] = False

    def _evaluate(self, model: Diffusion, x: Vector, x0: Vector, dt: Vector) -> Terms:
        mu, sigma = sample(model, x0)
        return Terms.of(gaussian(x - x0, mu * dt, sigma**2 * dt))

    def _move(self, model: Diffusion, move: Moves) -> Terms:
        mu, sigma = coefficients_at(model, move.x0, move.t0, move.z)
        return Terms.of(log_normal(move.x - move.x0 - mu * move.dt, gram(sigma) * move.dt))


@dataclass(frozen=True)
class EulerInCoordinates(AbstractSolver):
    """The same step in logarithms and logits, which is nearer the truth and so makes a better start."""

    _overflows: ClassVar[bool] = False

    def _move(self, model: Diffusion, move: Moves) -> Terms:
        drift, noise = dynamics_at(averaged(model, move), move.x0, move.t0, move.z)
        log = log_normal(distance(model, move.x, move.x0) - drift * move.dt, gram(noise) * move.dt)
        return Terms.of(log - log_stretch(model, move.x))
