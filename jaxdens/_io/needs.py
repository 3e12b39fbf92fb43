"""What a model asks of its data, beyond one value at each time."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._errors import DataError, ModelError
from .._models.observation import row_shape
from .._models.signatures import has_impulse, is_hidden, is_vector, name_of, uses
from .arguments import require_covariates
from .containers import is_scalar


class Needs(NamedTuple):
    vector: Any = None  # a model, or its class, if the state is a vector
    timed: bool = False
    t0: Any = None
    covariates: Any = None
    year: int | None = None  # from whose start dated series count time, if not each from its own first
    row: tuple[int, ...] | None = None  # the shape of a row, if the state is hidden and values may be missing
    alone: bool = True  # whether it is the only series
    dropping: bool = True  # or else one missing value makes all of them NaN
    doses: bool = False  # whether the model has an impulse, which a row that is dropped would lose

    def shared_out(self, count: int) -> list["Needs"]:
        """For each of several series. A list gives each its own t0 or covariates."""
        own = isinstance(self.covariates, list | tuple) and not any(map(is_scalar, self.covariates))
        own |= isinstance(self.covariates, np.ndarray | jax.Array) and self.covariates.ndim == 3
        starts = list(self.t0) if np.ndim(self.t0) else [self.t0] * count
        covariates = self.covariates if own else [self.covariates] * count
        for name, each in (("t0", starts), ("covariates", covariates)):
            if len(each) != count:
                raise DataError(f"There are {count} series but {len(each)} entries in {name}. Give one, or one each.")
        return [self._replace(t0=t0, covariates=z, alone=count == 1) for t0, z in zip(starts, covariates)]


def needs_of(models: Sequence[Any], t0: Any, covariates: Any) -> Needs:
    """Those of all the models together."""
    require_covariates(next((model for model in models if uses(model, "z")), models[0]), covariates is not None)
    timed = any(uses(model, "t") for model in models)
    doses = any(map(has_impulse, models))
    if hidden := [model for model in models if is_hidden(model)]:
        if len(hidden) < len(models):
            raise ModelError(
                f"{name_of(hidden[0])} has a hidden state and another model has not, so only its likelihood covers "
                "the first row. Compare like with like: for no noise, use jd.with_noise and fix the noise at 0."
            )
        sized = [model for model in hidden if not isinstance(model, type)] or [None]
        shapes = {(0,) if model is None else row_shape(model, row_of(covariates)) for model in sized}
        if len({math.prod(shape) for shape in shapes}) > 1:
            raise ModelError("The models observe different numbers of columns. Compare like with like.")
        vector = (sized[0] or hidden[0]) if (row := max(shapes)) else None
        return Needs(vector, timed, t0, covariates, None, row, doses=doses)
    vectors = [model for model in models if is_vector(model)]
    if 0 < len(vectors) < len(models):
        raise ModelError(f"{name_of(vectors[0])} has a vector state and another model has not. Compare like with like.")
    vector = next((model for model in vectors if isinstance(model.domain, tuple)), vectors[0]) if vectors else None
    return Needs(vector, timed, t0, covariates, doses=doses)


def row_of(covariates: Any) -> tuple[int, ...]:
    """The shape of z, from the covariates of one series or of several."""
    covariates = list(covariates.values()) if isinstance(covariates, Mapping) else covariates
    if not isinstance(covariates, list | tuple) or not covariates:
        return np.shape(covariates)[1:][-1:]
    if isinstance(covariates[0], str):
        return (len(covariates),)
    if np.ndim(covariates[0]) == 1 and isinstance(covariates[0], list | tuple) and len(covariates[0]) < len(covariates):
        return (len(covariates[0]),)
    return np.shape(covariates[0])[1:]
