"""A model that switches, with its coefficients averaged over one step: for rough laws that read them only once."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._models.base import Diffusion
from .._models.coordinates import Moves, coefficients_at
from .._models.enclosure import SWITCHING, Timeline
from .._models.jumps import jumps_at
from .._models.signatures import has_jumps, is_vector
from .._numerics.arrays import Array, frozen, product
from .._numerics.matrices import gram, square_root
from .switches import rules_of

_PIECES = 16  # the most into which a step is divided at its cuts, for the average


class _Averaged(Diffusion):
    model: Any
    times: Array
    weights: Array
    z: Array

    @property
    def domain(self) -> Any:  # type: ignore[override]
        return self.model.domain

    def _mean(self, function: Callable[..., Any], x: Array) -> Any:
        found = eqx.filter_vmap(lambda t: function(self.model, jnp.atleast_1d(x), t, self.z))(self.times)
        mean = lambda a: product(self.weights, a.reshape(len(a), -1)).reshape(a.shape[1:]) if eqx.is_array(a) else a
        return jax.tree.map(mean, found)

    def drift(self, x: Array) -> Array:
        return self._mean(lambda *point: coefficients_at(*point)[0], x)

    def diffusion(self, x: Array) -> Array:
        variance = self._mean(lambda *point: gram(coefficients_at(*point)[1]), x)
        return square_root(variance) if is_vector(self.model) else jnp.sqrt(variance)


class _AveragedWithJumps(_Averaged):
    def jumps(self, x: Array) -> Any:
        return self._mean(jumps_at, x)


def averaged(model: Any, move: Moves) -> Any:
    """The model itself, unless it can switch."""
    if Timeline(frozen(model), frozen(move.z), move.x0.dtype, jumps=True).kind != SWITCHING:
        return model
    (rule,), family = rules_of(model, move, _PIECES, 2), _AveragedWithJumps if has_jumps(model) else _Averaged
    return family(model, move.t0 + rule.nodes * move.dt, rule.weights, move.z)
