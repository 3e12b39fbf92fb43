"""The exact transition density, where one is known."""

from dataclasses import dataclass

from .._errors import ModelError
from .._models.base import Diffusion
from .._models.laws import LAWS, exact_law
from .._numerics.arrays import Array
from .base import Density, Method


@dataclass(frozen=True)
class Exact(Method):
    """The closed-form density of Vasicek, GBM, CIR, InverseFeller, CEV and their relatives."""

    def _evaluate(self, model: Diffusion, x: Array, x0: Array, dt: Array) -> Density:
        law = exact_law(model)
        if law is None:
            known = ", ".join(family.__name__ for family in LAWS)
            raise ModelError(
                f"No exact density is known for {type(model).__name__}, only for {known}. "
                "Use Expansion() or Kolmogorov()."
            )
        return Density.plain(law.log_density(model, x, x0, dt))
