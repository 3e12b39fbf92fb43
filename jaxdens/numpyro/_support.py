"""A model's domain as a NumPyro constraint."""

from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp
from numpyro.distributions import constraints, transforms

from .._models.coordinates import by_coordinate, contains, log_stretch, origin, shift
from .._models.domains import Interval
from .._numerics.arrays import Array


def support_of(domain: Interval | tuple[Interval, ...]) -> Any:
    """That of one state."""
    if isinstance(domain, tuple):
        return _Box(domain)
    below, above = domain._closed
    if below and above:
        return constraints.interval(domain.lower, domain.upper)
    if below or above:
        return constraints.greater_than(domain.lower) if below else constraints.less_than(domain.upper)
    return constraints.real


class _OfDomain:
    def __init__(self, domain: tuple[Interval, ...]) -> None:
        self.intervals = domain

    def tree_flatten(self) -> Any:
        return (), ((), {"intervals": self.intervals})

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and other.intervals == self.intervals  # type: ignore[attr-defined]

    @property
    def _model(self) -> Any:
        return SimpleNamespace(domain=self.intervals)


class _Box(_OfDomain, constraints.Constraint):
    """An interval for each coordinate."""

    event_dim = 1

    def __call__(self, x: Array) -> Array:
        return contains(self._model, x)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.broadcast_to(origin(self._model).astype(prototype.dtype), prototype.shape)


class _IntoBox(_OfDomain, transforms.Transform):
    domain = constraints.real_vector

    @property
    def codomain(self) -> _Box:
        return _Box(self.intervals)

    def __call__(self, u: Array) -> Array:
        return shift(self._model, self.codomain.feasible_like(u), u)

    def _inverse(self, x: Array) -> Array:
        return by_coordinate(self._model, "_coordinate", x)

    def log_abs_det_jacobian(self, u: Array, x: Array, intermediates: Any = None) -> Array:
        return log_stretch(self._model, x)


transforms.biject_to.register(_Box, lambda box: _IntoBox(box.intervals))
