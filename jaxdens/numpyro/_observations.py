"""The law of a whole series whose state is hidden."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints

from .._dynamics.simulation import simulate
from .._errors import InputError, ModelError, require_count
from .._io.arguments import checked_covariates, checked_steps, checked_times, require_rows
from .._likelihood.total import log_likelihood
from .._models.base import Diffusion, require_instance
from .._models.batches import one_of
from .._models.observation import row_shape
from .._models.signatures import is_hidden, name_of
from .._numerics.arrays import Array, is_traced
from .._numerics.context import own_settings, pure
from .._transitions.auto import Auto
from .._transitions.base import Method, require_method
from ._batches import OfModels


class Observations(OfModels):
    """So many `rows` of data from a model with a hidden state, which a filter integrates out.

    NaN marks a missing value. `dt` is one number, or one per transition on its last axis. `covariates` has `rows` rows,
    which a batch shares. Where a grid fails the density is NaN, which a sampler counts as a divergence.
    """

    @own_settings()
    def __init__(
        self,
        model: Diffusion,
        dt: Array,
        rows: int,
        method: Method = Auto(),
        *,
        validate_args: Any = None,
        t0: Array = 0.0,
        covariates: Array = None,
    ) -> None:
        require_instance(model)
        if not is_hidden(model):
            raise ModelError(f"{name_of(model)} has no hidden state. Use Path, or jd.with_noise(model, noise).")
        require_method(method, model)
        require_count("rows", rows, 2)
        require_rows(covariates := checked_covariates(model, covariates), rows)
        dt, t0 = (
            a if is_traced(a) else np.asarray(a, float) for a in (checked_steps(dt, ties=True), checked_times(t0))
        )
        dt, row, self.method = dt if dt.ndim else dt[None], np.shape(covariates)[1:], method
        if dt.shape[-1] not in (1, rows - 1):
            raise InputError(f"dt has shape {dt.shape}, but its last axis needs one number or {rows - 1}.")
        given = [(dt, 1), (t0, 0), *[(covariates, 1 + len(row))] * (covariates is not None)]
        super().__init__(model, given, row, (rows, *row_shape(one_of(model, row), row)), validate_args)

    dt = property(lambda self: self._given[0], doc="The steps' lengths, on a last axis.")
    t0 = property(lambda self: self._given[1], doc="The time of the first row.")
    covariates = property(lambda self: self._given[2] if len(self._given) > 2 else None, doc="Or None.")

    def validate_args(self, strict: bool = True) -> None:
        """If `strict`, refuse parameters beyond their bounds."""
        if strict and is_traced(self._arrays):
            raise RuntimeError("Cannot validate arguments inside jitted code.")
        if strict:
            self._require_within_bounds()

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.real, len(self.event_shape))

    @pure
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws by `jd.simulate`, with the first state drawn too."""
        shape, steps = tuple(sample_shape) + self._shape_of_batch(), self.event_shape[0] - 1

        def draw(model: Diffusion, dt: Array, t0: Array, *rest: Array) -> Array:
            *z, key = rest
            dt = dt if len(dt) > 1 else dt[0]
            return simulate(model, None, dt, steps, key, t0=t0, covariates=z[0] if z else None).observations

        drawn = self._map(draw, shape, jax.random.split(key, shape))
        return drawn if self.has_rsample else jax.lax.stop_gradient(drawn)

    @pure
    def log_prob(self, value: Array) -> Array:
        """`jd.log_likelihood` of each series."""
        batch, event = np.shape(value)[: -len(self.event_shape)], self.event_shape
        if np.shape(value) != batch + event:
            raise InputError(f"The observations have shape {event}, but the value has shape {np.shape(value)}.")

        def one(model: Diffusion, dt: Array, t0: Array, *rest: Array) -> Array:
            *z, series = rest if batch else (*rest, value)  # values that are known help to choose the filter
            dt = dt if len(dt) > 1 else dt[0]
            return log_likelihood(model, series, dt, self.method, t0=t0, covariates=z[0] if z else None)

        shape = jnp.broadcast_shapes(batch, self._shape_of_batch())
        return self._map(one, shape, *[jnp.broadcast_to(value, shape + event)] if batch else [])
