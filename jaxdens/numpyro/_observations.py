"""The law of a whole series whose state is hidden."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints

from .._densities.auto import Auto
from .._densities.base import Method, require_method
from .._dynamics.arguments import checked_covariates, checked_steps, require_rows
from .._dynamics.simulation import simulate
from .._errors import InputError, ModelError, require_count
from .._likelihood.total import log_likelihood
from .._models.base import Diffusion, require_instance
from .._models.observation import row_shape
from .._models.signatures import is_hidden, name_of
from .._numerics.arrays import Array


class Observations(Distribution):
    """So many `rows` of data from one model with a hidden state, which a filter integrates out.

    NaN marks a missing value. `dt` is one number or one per transition, and `covariates` has `rows` rows. Where a grid
    fails the density is NaN, which a sampler counts as a divergence. For a batch of models use `vmap`.
    """

    arg_constraints: dict[str, Any] = {}
    pytree_data_fields = ("_arrays", "dt", "t0", "covariates")
    pytree_aux_fields = ("_rest", "method")

    def __init__(
        self,
        model: Diffusion,
        dt: Array,
        rows: int,
        method: Method = Auto(),
        *,
        t0: Array = 0.0,
        covariates: Array = None,
    ) -> None:
        require_instance(model)
        if not is_hidden(model):
            raise ModelError(f"{name_of(model)} has no hidden state. Use Path, or jd.with_noise(model, noise).")
        require_method(method, model)
        require_count("rows", rows, 2)
        require_rows(covariates := checked_covariates(model, covariates), rows)
        self._arrays, self._rest = eqx.partition(model, eqx.is_inexact_array)
        self.dt, self.method, self.t0, self.covariates = checked_steps(dt), method, t0, covariates
        super().__init__((), (rows, *row_shape(model, np.shape(covariates)[1:])), validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.real, len(self.event_shape))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws by `jd.simulate`, with the first state drawn too."""
        model, count = eqx.combine(self._arrays, self._rest), int(np.prod(sample_shape))
        found = simulate(
            model, None, self.dt, self.event_shape[0] - 1, key, count, t0=self.t0, covariates=self.covariates
        )
        return found.observations.reshape(*sample_shape, *self.event_shape)

    def log_prob(self, value: Array) -> Array:
        """`jd.log_likelihood` of each series."""
        batch, event = np.shape(value)[: -len(self.event_shape)], self.event_shape
        if np.shape(value) != batch + event:
            raise InputError(f"The observations have shape {event}, but the value has shape {np.shape(value)}.")
        model, given = eqx.combine(self._arrays, self._rest), {"t0": self.t0, "covariates": self.covariates}
        one = lambda series: log_likelihood(model, series, self.dt, self.method, **given)
        return jax.lax.map(one, jnp.reshape(value, (-1, *event))).reshape(batch) if batch else one(value)
