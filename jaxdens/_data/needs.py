"""What a model asks of its data, beyond one value at each time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._dynamics.arguments import require_covariates
from .._errors import DataError, ModelError
from .._models.signatures import is_vector, name_of, uses
from .containers import is_scalar


class Needs(NamedTuple):
    vector: Any = None  # a model, or its class, if the state is a vector
    timed: bool = False
    t0: Any = None
    covariates: Any = None
    year: int | None = None  # from whose start dated series count time, if not each from its own first

    def shared_out(self, count: int) -> list["Needs"]:
        """For each of several series. A list gives each its own t0 or covariates."""
        own = isinstance(self.covariates, list | tuple) and not any(map(is_scalar, self.covariates))
        own |= isinstance(self.covariates, np.ndarray | jax.Array) and self.covariates.ndim == 3
        starts = list(self.t0) if np.ndim(self.t0) else [self.t0] * count
        covariates = self.covariates if own else [self.covariates] * count
        for name, each in (("t0", starts), ("covariates", covariates)):
            if len(each) != count:
                raise DataError(f"There are {count} series but {len(each)} entries in {name}. Give one, or one each.")
        return [self._replace(t0=t0, covariates=z) for t0, z in zip(starts, covariates)]


def needs_of(models: Sequence[Any], t0: Any, covariates: Any) -> Needs:
    """Those of all the models together."""
    vectors = [model for model in models if is_vector(model)]
    if 0 < len(vectors) < len(models):
        raise ModelError(f"{name_of(vectors[0])} has a vector state and another model has not. Compare like with like.")
    require_covariates(next((model for model in models if uses(model, "z")), models[0]), covariates is not None)
    sized = (model for model in vectors if isinstance(model.domain, tuple))
    vector = next(sized, vectors[0]) if vectors else None
    return Needs(vector, any(uses(model, "t") for model in models), t0, covariates)
