"""The exact transition density, where one is known."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from .._dynamics.linear import normal_laws
from .._errors import ModelError
from .._models.base import Diffusion
from .._models.coordinates import Moves, distance, log_stretch
from .._models.laws import LAWS, exact_law
from .._numerics.arrays import Vector, frozen
from .._numerics.matrices import log_normal
from .base import AbstractSolver, Method, Terms


@dataclass(frozen=True)
class Exact(Method):
    """The closed-form density of Vasicek, GBM, CIR, InverseFeller, CEV and their relatives.

    With a vector state, time or covariates, it is the normal law of any model that is linear in x, or in log x
    where the domain is positive. Its noise may reach a coordinate through the drift alone.
    """

    _overflows: ClassVar[bool] = False

    def _evaluate(self, model: Diffusion, x: Vector, x0: Vector, dt: Vector) -> Terms:
        law = exact_law(model)
        if law is None:
            known = ", ".join(family.__name__ for family in LAWS)
            raise ModelError(
                f"No exact density is known for {type(model).__name__}, only for {known}. "
                "Use Expansion() or Kolmogorov()."
            )
        return Terms.of(law.log_density(model, x, x0, dt))

    def _move(self, model: Diffusion, move: Moves) -> Terms:
        return _normal(model, move, 16)


@dataclass(frozen=True)
class ExactFinely(AbstractSolver):
    """For steps over which coefficients that depend on time change or revert many times."""

    _overflows: ClassVar[bool] = False

    def _move(self, model: Diffusion, move: Moves) -> Terms:
        return _normal(model, move, 256)


def _normal(model: Diffusion, move: Moves, steps: int) -> Terms:
    du = distance(model, move.x, move.x0)
    log, *rough = (log_normal(du - mean, covariance) for mean, covariance in normal_laws(model, move, steps))
    error = frozen(jnp.nan_to_num(abs(rough[0] - log) / 8, nan=np.inf, posinf=np.inf)) if rough else jnp.zeros_like(log)
    return Terms.of(log - log_stretch(model, move.x), error, error)
